"""What users wait for, each beside its alternative, with the answers checked as equal.

    python -m benchmarks.workflows [recommended] [manifest] [loso] [memory] [busy] [audit] [jobs]

Every side is a new process, timed from start to finish. The data are simulated, in the layouts and
sizes of SAM 40 and FACED (3.3 GB of temporary files), and come from the page cache.
"""

import argparse
import compileall
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import eegemo
from benchmarks import workflow_peers as peers
from benchmarks.usage import measure
from eegemo.analysis.permutation import Scorer
from eegemo.core.seeds import derive_seed
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.evaluation.relabelling import Labellings, predict_labellings
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment

Row = tuple[str, str, str, str]  # the work, eegemo, the alternative, and their ratio

RECOMMENDED = "experiment=recommended"
TWO_TASKS = "dataset.target=task dataset.tasks=[relax,arithmetic]"
REPEATS = 3  # of a command that takes only seconds; their median counts
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


@dataclass(frozen=True)
class Timed:
    seconds: float
    peak_bytes: float
    printed: list[str]
    out: Path

    def predictions(self) -> pd.DataFrame:
        return pd.read_csv(self.out / "predictions.csv", dtype={"subject": str})

    def read(self, name: str) -> dict:
        return json.loads((self.out / name).read_text("utf-8"))


@dataclass(frozen=True)
class Bench:
    """Temporary files and caches. `scale` multiplies the numbers of subjects."""

    folder: Path
    scale: float
    real_sam40: Path | None

    def subjects(self, full: int) -> int:
        return max(4, round(self.scale * full))

    @functools.cached_property
    def sam40(self) -> str:
        peers.write_sam40(self.folder / "sam40", self.subjects(40))
        words = f"dataset=sam40 dataset.root={self.folder / 'sam40'}"
        # This compiles the kernels, and lets Matplotlib list the fonts.
        self.run(f"train {RECOMMENDED} {words} dataset.subjects=[1,2]", report=True)
        return words

    @functools.cached_property
    def pyriemann_on_sam40(self) -> Timed:
        return self.pyriemann(self.folder / "sam40")

    def pyriemann(self, root: Path) -> Timed:
        # Threads slow pyRiemann's small matrices down, so it gets the setting that suits it.
        return self.python("-m", peers.__name__, root, **ONE_THREAD)

    def python(self, *words: object, out: Path = Path(), **environment: str) -> Timed:
        usage = measure(*words, **environment)
        return Timed(usage.seconds, usage.peak_bytes, usage.printed, out)

    def run(
        self, words: str, cold: bool = False, report: bool = False, **environment: str
    ) -> Timed:
        """An eegemo command. With `cold`, it starts from an empty cache."""
        new = Path(tempfile.mkdtemp(dir=self.folder))
        keys = [f"cache={(new if cold else self.folder) / 'cache'}", f"out={new / 'run'}"]
        keys.append(f"report={report}")
        return self.python("-m", "eegemo", *words.split(), *keys, out=new / "run", **environment)

    def configure(self, words: str) -> Experiment:
        return eegemo.configure(*words.split(), f"cache={self.folder / 'cache'}")


def require_equal(ours: np.ndarray, theirs: np.ndarray, what: str) -> None:
    """Float32 may tip a window that lies on the boundary, but no more than one in a thousand."""
    if len(ours) != len(theirs) or np.sum(ours != theirs) > max(1, len(ours) / 1000):
        sys.exit(f"The answers differ from those of {what}.")


def plain_fold(bench: Bench, words: str, run: Timed) -> float:
    """The seconds that scikit-learn takes for the run's first fold, with the same answers."""
    windows, found = bench.configure(words).windows(), run.predictions().query("fold == 1")
    test = windows.table["subject"].isin(found["subject"]).to_numpy()
    (x,) = windows.layout.unflatten(windows.x)
    began = time.perf_counter()
    theirs = peers.plain_ridge(x, windows.labels, test)
    seconds = time.perf_counter() - began
    require_equal(found["predicted"].to_numpy(), np.array(windows.classes)[theirs], "scikit-learn")
    return seconds


def timed_row(work: str, ours: float, theirs: float, peer: str, note: str = "") -> Row:
    return work, f"{ours:.1f} s{note}", f"{theirs:.1f} s, {peer}", f"{theirs / ours:.2f}×"


def recommended(bench: Bench) -> Iterator[Row]:
    words = f"{RECOMMENDED} {bench.sam40} {TWO_TASKS}"
    work = f"`{RECOMMENDED}`, from files to the score, {bench.subjects(40)} subjects"
    yield from without_and_with_report(bench, words, work, bench.pyriemann_on_sam40)
    if real := bench.real_sam40:
        words = f"{RECOMMENDED} dataset=sam40 dataset.root={real} {TWO_TASKS}"
        work = f"`{RECOMMENDED}`, from files to the score, real SAM 40"
        yield from without_and_with_report(bench, words, work, bench.pyriemann(real))


def without_and_with_report(bench: Bench, words: str, work: str, peer: Timed) -> Iterator[Row]:
    plain_runs = []
    page_runs = []
    for _ in range(REPEATS):  # they take turns, so that a change in the machine's pace hits both
        plain_runs.append(bench.run(f"train {words}", cold=True))
        page_runs.append(bench.run(f"train {words}", cold=True, report=True))
    if not all((run.out / "report.html").is_file() for run in page_runs):
        sys.exit("A run ended without its report.")
    yield beside_pyriemann(bench, words, work, plain_runs, peer)
    without = median_seconds(plain_runs)
    with_page = median_seconds(page_runs)
    yield (
        "The same with its report",
        f"{with_page:.1f} s, {with_page / without:.2f} times as long",
        f"{peer.seconds:.1f} s, the same",
        f"{peer.seconds / with_page:.2f}×",
    )


def median_seconds(runs: list[Timed]) -> float:
    return statistics.median(run.seconds for run in runs)


def manifest(bench: Bench) -> Iterator[Row]:
    bench.sam40  # noqa: B018  (writes the files)
    paths = [p for task in peers.TASKS[:2] for p in sorted(bench.folder.glob(f"sam40/{task}_*"))]
    rows = [(path, path.name.split("_")[2], path.name.split("_")[0]) for path in paths]
    table = bench.folder / "manifest.csv"
    pd.DataFrame(rows, columns=["path", "subject", "label"]).to_csv(table, index=False)
    names = ",".join(CHANNEL_SETS["deap32"])
    data = f"dataset.root={table} dataset.sfreq=128 dataset.channel_names=[{names}]"
    work = f"`{RECOMMENDED}` on a manifest of {len(paths)} small files"
    words = f"{RECOMMENDED} dataset=manifest {data} dataset.row_order=listed"
    runs = [bench.run(f"train {words}", cold=True) for _ in range(REPEATS)]
    yield beside_pyriemann(bench, words, work, runs, bench.pyriemann_on_sam40)


def beside_pyriemann(bench: Bench, words: str, work: str, runs: list[Timed], theirs: Timed) -> Row:
    plain_fold(bench, words, runs[0])
    score = runs[0].read("results.json")["metrics"]["balanced_accuracy"]["mean"]
    peer = f"pyRiemann and logistic regression (scores {float(theirs.printed[-1]):.0%})"
    return timed_row(work, median_seconds(runs), theirs.seconds, peer, f" (scores {score:.0%})")


def loso(bench: Bench) -> Iterator[Row]:
    subjects, root = bench.subjects(123), bench.folder / "faced"
    peers.write_faced(root, subjects)
    words = f"{RECOMMENDED} split=loso dataset=faced dataset.root={root} dataset.target=valence"
    ours = bench.run(f"train {words}")  # nothing of these files is in the cache yet
    features = ours.read("results.json")["timings"]["features_seconds"]
    theirs = features + subjects * plain_fold(bench, words, ours)
    work = f"The same with `split=loso`, {subjects} subjects of FACED's size"
    peer = f"the same features and {subjects} times one fold in scikit-learn"
    yield timed_row(work, ours.seconds, theirs, peer, f", {ours.peak_bytes / 1e9:.1f} GB")


def memory(bench: Bench) -> Iterator[Row]:
    few = max(2, round(10 * bench.scale))
    data = "dataset.n_trials=8 dataset.seconds=32 feature=raw window.seconds=1"
    further = 9 * few * 8 * 32 * 128 * 32 * 4  # subjects × trials × samples × channels × bytes
    for model in ("knn", "ridge", "eegnet trainer.max_epochs=1 trainer.limit_train_batches=20"):
        words = f"train {data} split=kfold_people split.only_fold=1 model={model}"
        small, large = (bench.run(f"{words} dataset.n_subjects={n}") for n in (few, 10 * few))
        yield (
            f"Peak memory, `feature=raw model={model.split()[0]}`",
            f"{large.peak_bytes / 1e6:.0f} MB for {10 * few} subjects",
            f"{small.peak_bytes / 1e6:.0f} MB for {few}",
            f"{(large.peak_bytes - small.peak_bytes) / further:.2f} per further byte of features",
        )


def busy(bench: Bench) -> Iterator[Row]:
    words = f"train {RECOMMENDED} {bench.sam40} {TWO_TASKS}"
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as other:
        try:
            runs = [bench.run(words, cold=True, **each) for each in ({}, ONE_THREAD) * 2]
        finally:
            other.kill()
    ours, theirs = (min(run.seconds for run in runs[side::2]) for side in (0, 1))
    require_equal(*(run.predictions()["predicted"].to_numpy() for run in runs[:2]), "one thread")
    yield timed_row(f"`{RECOMMENDED}` beside a busy core", ours, theirs, "on one thread")


def audit(bench: Bench) -> Iterator[Row]:
    real = bench.real_sam40
    words = f"{RECOMMENDED} {f'dataset=sam40 dataset.root={real}' if real else bench.sam40}"
    ours = bench.run(f"audit {words}", cold=True)
    test = ours.read("audit.json")["permutation"]

    experiment = bench.configure(words)
    planned = plan_run(experiment, experiment.windows())
    exchange = planned.design.exchange()
    rng = np.random.default_rng(derive_seed(0, "permutation"))
    labels = np.stack([exchange.permute(planned.windows.labels, rng) for _ in range(2)])
    to_retrain = Labellings(labels, exchange.units, keep_folds=np.zeros(len(labels), bool))
    began = time.perf_counter()
    predictions = predict_labellings(planned, to_retrain, Steps(), "retraining")
    each = (time.perf_counter() - began) / len(labels)
    scores = Scorer(planned).of_labellings(to_retrain, predictions)
    two_windows = 2 / labels.shape[1]  # rounding may tip a window that lies on the boundary
    if not np.allclose(scores, test["scores"][: len(scores)], rtol=0, atol=two_windows):
        sys.exit("A permutation's score differs from that of a real refit.")
    count, kind = len(test["scores"]), "exact" if test["exact"] else "approximate"
    data = "SAM 40" if real else "SAM 40's size"
    work = f"`audit`, {data}, {planned.windows.table['subject'].nunique()} subjects"
    peer = f"{count} times one refitted permutation"
    yield timed_row(work, ours.seconds, count * each, peer, f" ({count} permutations, {kind})")


def jobs(bench: Bench) -> Iterator[Row]:
    cases = {
        "svm": f"dataset.n_subjects={bench.subjects(32)} dataset.n_trials=40",
        "ccnn": f"dataset.n_subjects={bench.subjects(4)} trainer.max_epochs=2",
    }
    for model, keys in cases.items():
        words = f"feature=de model={model} split=kfold {keys}"
        bench.configure(words).windows()
        ours, theirs = bench.run(f"train {words} jobs=2"), bench.run(f"train {words}", **ONE_THREAD)
        require_equal(
            *(run.predictions()["predicted"].to_numpy() for run in (ours, theirs)), "one job"
        )
        work = f"`jobs=2`, {len(ours.read('results.json')['cells'])} `{model}` models"
        yield timed_row(work, ours.seconds, theirs.seconds, "on one core")


def main() -> None:
    parts = {
        part.__name__: part for part in (recommended, manifest, loso, memory, busy, audit, jobs)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"some of {', '.join(parts)}; all by default")
    parser.add_argument(
        "--scale", type=float, default=1, help="a share of the subjects, for a trial"
    )
    parser.add_argument("--sam40", type=Path, help="the folder of SAM 40, to time the real data")
    options = parser.parse_args()
    if unknown := set(options.names) - set(parts):
        parser.error(f"there is no part named {', '.join(unknown)}")
    if hasattr(os, "sched_setaffinity"):  # the rows are about two cores
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    compileall.compile_dir(Path(eegemo.__file__).parent, quiet=2)  # as installing does
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.scale, options.sam40)
        print("| Work | eegemo | Beside it | Ratio |\n|---|--:|---|--:|")
        for name in options.names or parts:
            for row in parts[name](bench):
                print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
