"""Run `eegemo benchmark open`, and put its table into docs/results.md.

    python -m benchmarks.results data/eegmat data/sam40 [--out runs/results]

An interrupted call resumes in the same folder. The page shows the table in five parts.

A gain is taken subject by subject, on the same test windows. Calibration and sequences answer for
fewer windows, so their base is scored on just those. The seed is 0. Another draws other folds,
which moves a score by a point or two.
"""

import re
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import pandas as pd

import eegemo
from benchmarks.real_data import folder_parser, markdown
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.evaluation.intervals import Sample, Sampling

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
RECOMMENDED = "recommended"
ENSEMBLE = "tangent_ensemble"
SHUFFLED = "EEGMAT shuffled"
# Each worked method's row is compared with that of its plain twin. A twin itself has no base.
TWIN_OF = {
    "DE + DGCNN": None,
    "adversarial": "DE + DGCNN",
    "contrastive": "DE + DGCNN",
    "Single window": None,
    "Single window + smoothing": "Single window",
    "sequence": "Single window",
}


class Results:
    """The scores and differences in a benchmark's folder, as the page writes them."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.cells = pd.read_csv(folder / "table.csv", index_col=["method", "task"])
        pairs = pd.read_csv(folder / "pairs.csv").query("not leak_free")
        self.pairs = pairs.set_index(["method", "other", "task"])

    def tasks(self, method: str) -> list[str]:
        return list(self.cells.loc[method].index)

    def run(self, method: str, task: str) -> eegemo.Run:
        return eegemo.load_run(self.folder / self.cells.loc[(method, task), "folder"])

    def score(self, method: str, task: str) -> str:
        if (method, task) not in self.cells.index:
            return ""
        cell = self.cells.loc[method, task]
        return with_interval(cell["mean"], cell["ci95_low"], cell["ci95_high"])

    def gain(self, method: str, base: str, task: str) -> str:
        """The method's score less that of `base`, which is an earlier row of the suite."""
        run = self.run(method, task)
        base_run = self.run(base, task)
        if len(run.predictions) < len(base_run.predictions):
            return gain_on_own_windows(run, base_run)
        pair = self.pairs.loc[base, method, task]
        return with_interval(-pair["difference"], -pair["ci95_high"], -pair["ci95_low"], "+")


def gain_on_own_windows(run: eegemo.Run, base: eegemo.Run) -> str:
    """The gain of a run that tests fewer windows, as one with calibration or sequences does."""
    keys = ["subject", "session", "trial", "start"]
    windows = run.predictions
    base_answers = windows[keys].merge(base.predictions, "left", keys)["predicted"]
    hits = (windows["predicted"] == windows["label"]).to_numpy(float)
    base_hits = (base_answers == windows["label"]).to_numpy(float)
    gain = Sample(windows, Sampling.of_run(run.summary, run.config)).mean(hits - base_hits)
    return with_interval(gain.mean, *gain.ci95, "+")


def with_interval(mean: float, low: float, high: float, sign: str = "") -> str:
    text = f"{100 * mean:{sign}.1f} ({100 * low:{sign}.1f} to {100 * high:{sign}.1f})"
    return text.replace("-", "−")


def recipe(results: Results) -> str:
    rows = []
    for task in results.tasks(RECOMMENDED):
        if task == SHUFFLED:
            continue
        chance = 100 / len(results.run(RECOMMENDED, task).summary.classes)
        scores = [results.score(method, task) for method in (RECOMMENDED, ENSEMBLE)]
        rows.append([task, f"{chance:.0f}", *scores, results.gain(ENSEMBLE, RECOMMENDED, task)])
    return markdown(["Task", "Chance", RECOMMENDED, ENSEMBLE, "Gain of the ensemble"], rows)


def scores_with_gains(results: Results, base_of: Mapping[str, str | None]) -> str:
    """A row for each method, whose cells have its score above any gain over its base."""
    tasks = results.tasks(next(iter(base_of)))
    rows = []
    for method, base in base_of.items():
        cells = dict.fromkeys(tasks, "")
        for task in results.tasks(method):
            cells[task] = results.score(method, task)
            if base:
                cells[task] += f"<br>{results.gain(method, base, task)}"
        rows.append([method, *cells.values()])
    return markdown(["Method", *tasks], rows)


def other_methods(results: Results, methods: Sequence[str]) -> str:
    rows = [
        [name, results.score(name, SHUFFLED), results.score(name, "EEGMAT")] for name in methods
    ]
    return markdown(["Method", "Shuffled windows (leaky)", "Subjects held out"], rows)


def tables(results: Results) -> dict[str, str]:
    """Each part of the table by the name of its mark. Together they show every cell."""
    additions = {}
    networks = {}
    others = []
    for method in load_suite("open").methods:
        name, _, addition = method.partition(" + ")
        if name == RECOMMENDED and addition:
            additions[method] = RECOMMENDED
        elif name == "rcnn_new_people":  # beside the linear model with the same scaling
            networks[method] = method.replace(name, RECOMMENDED)
        elif name == "Plain network":
            networks[method] = RECOMMENDED
        elif method not in TWIN_OF:
            others.append(method)
    return {
        "recipe": recipe(results),
        "gains": scores_with_gains(results, additions),
        "networks": scores_with_gains(results, networks),
        "worked": scores_with_gains(results, TWIN_OF),
        "others": other_methods(results, others),
    }


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("--out", type=Path, default="runs/results", help="the benchmark's folder")
    options = parser.parse_args()
    words = [f"data.eegmat={options.eegmat}", f"data.sam40={options.sam40}", f"out={options.out}"]
    status = subprocess.call([sys.executable, "-m", "eegemo", "benchmark", "open", *words])
    if status:
        sys.exit(status)

    page = PAGE.read_text("utf-8")
    for name, table in tables(Results(options.out)).items():
        between_marks = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        page = re.sub(between_marks, f"{table}\n", page)
    PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
