"""Whole commands on generated files of full size, each in a new process: time and peak memory.

    python -m benchmarks.commands

It writes about 3 GB of temporary files. Further subjects are links to the same file, so the files
come from the page cache and the disk's own speed is left out.
"""

import json
import os
import shutil
import sys
import tempfile
from pathlib import Path

import edfio
import numpy as np
import scipy.io

from benchmarks.usage import measure
from eegemo.electrodes.channels import GRID_CELLS
from tests.support.deap import random_deap, write_deap
from tests.support.seed import random_seed_trials, write_seed

REPEATS = 3  # of a command that takes only seconds; the quickest counts
LOAD_SEED = "import sys, scipy.io\nfor path in sys.argv[1:]: scipy.io.loadmat(path)"
UNTIL_FIRST_STEP = """
import os, sys
from eegemo.cli import display, main
display.Display.on_progress = lambda self, share, activity: share and os._exit(0)
main.main(sys.argv[1:])
"""


def python(*words):
    """Seconds and peak megabytes."""
    usage = measure(*words)
    return usage.seconds, usage.peak_bytes / 1e6


def eegemo(words):
    return python("-m", "eegemo", *words.split())


def show(what, *runs):
    seconds, megabytes = min(runs)
    print(f"| {what} | {seconds:.2f} | {megabytes:.0f} |", flush=True)


def prepare(words):
    shutil.rmtree("cold", ignore_errors=True)
    return eegemo(f"prepare cache=cold {words}")


def deap():
    first = write_deap(Path("deap"), *random_deap())
    for person in range(2, 33):
        first.with_name(f"s{person:02}.dat").hardlink_to(first)
    words = "dataset=deap dataset.root=deap feature="
    for feature in ("de", "plv"):
        prepare(f"{words}{feature} dataset.subjects=[1]")  # compiles the kernels
        show(f"`prepare`, DEAP, `{feature}`, 32 subjects", prepare(words + feature))
    # Beside the row of 32 subjects, this shows that memory does not grow with their number.
    show("`prepare`, DEAP, `de`, 3 subjects", prepare(f"{words}de dataset.subjects=[1,2,3]"))


def seed(compressed, people):
    root = Path(f"seed-{people}")
    first = write_seed(root, random_seed_trials(), date="1", compressed=compressed)
    for name in [f"{p}_{s}.mat" for p in range(1, people + 1) for s in (1, 2, 3)][1:]:
        first.with_name(name).hardlink_to(first)
    what = f"{3 * people} {'compressed' if compressed else 'uncompressed'} SEED files"
    show(f"`loadmat` alone, {what}", python("-c", LOAD_SEED, *root.iterdir()))
    show(f"`prepare`, `plv`, {what}", prepare(f"dataset=seed dataset.root={root} feature=plv"))


def start_up():
    eegemo("prepare")
    for what, words in {
        "`train --help`": ["-m", "eegemo.train", "--help"],
        "Importing Lightning": ["-c", "import os, lightning.pytorch; os._exit(0)"],
        "`train` to the end of its first step": ["-c", UNTIL_FIRST_STEP, "train"],
    }.items():
        show(what, *(python(*words) for _ in range(REPEATS)))
    eegemo(
        "train dataset.subjects=[1] split=kfold model.width=1 model.hidden=1 channels=emotion4 "
        "trainer.max_epochs=1 report=false out=folds"
    )
    cells = json.loads(Path("folds/results.json").read_text("utf-8"))["cells"]
    print(f"| One fold of a trivial network | {np.median([c['seconds'] for c in cells]):.2f} | |")


def write_edf(path, names, seconds, sfreq):
    rng = np.random.default_rng(0)
    signals = [
        edfio.EdfSignal(
            rng.normal(0, 15, seconds * sfreq), sfreq, label=name, physical_dimension="uV"
        )
        for name in names
    ]
    edfio.Edf(signals).write(path)


def predict():
    names = [*GRID_CELLS, "AF7", "AF8"]
    write_edf("minute.edf", names, 60, 500)
    for out, words in {
        "rcnn": "trainer.max_epochs=1",
        "recommended": "experiment=recommended",
    }.items():
        eegemo(
            f"train {words} dataset.subjects=[1,2] split=holdout save=final report=false out={out}"
        )
        runs = [eegemo(f"predict {out} minute.edf --out p.csv") for _ in range(REPEATS)]
        show(f"`predict`, one minute, `{out}`", *runs)
    write_edf("long.edf", names, 7200, 1000)
    eegemo(
        "train dataset.n_channels=62 dataset.sfreq=1000 dataset.subjects=[1] model=logreg "
        "report=false out=wide"
    )
    show("`predict`, two hours, 64 channels, 1 kHz", eegemo("predict wide long.edf --out p.csv"))


def write_cap_study(names, n_subjects):
    """Write trials of SAM 40's size, in which each of four classes makes one electrode louder."""
    lines = ["path,subject,label"]
    for subject in range(1, n_subjects + 1):
        rng = np.random.default_rng(subject)
        mixing = 10 * np.eye(len(names)) + rng.normal(size=(len(names), len(names)))
        for trial in range(12):
            label = trial % 4
            sources = rng.normal(size=(len(names), 25 * 128))
            sources[label] *= 1.15
            scipy.io.savemat(f"cap-{subject}-{trial}.mat", {"Data": mixing @ sources})
            lines.append(f"cap-{subject}-{trial}.mat,{subject},{'abcd'[label]}")
    Path("cap.csv").write_text("\n".join(lines), "utf-8")
    channels = f"dataset.channel_names=[{','.join(names)}]"
    return f"dataset=manifest dataset.root=cap.csv dataset.sfreq=128 {channels}"


def explain(n_electrodes=64, n_subjects=20):
    names = [*GRID_CELLS, "AF7", "AF8"][:n_electrodes]
    run = eegemo(f"explain experiment=recommended {write_cap_study(names, n_subjects)} out=cap")
    ranking = json.loads(Path("cap/explain.json").read_text("utf-8"))["electrodes"]
    if {row["name"] for row in ranking[:4]} != set(names[:4]):
        sys.exit("`explain` did not rank the four planted electrodes first.")
    show(f"`explain`, `recommended`, {n_electrodes} electrodes, {n_subjects} subjects", run)


def main():
    parts = {
        "deap": deap,
        "seed": lambda: (seed(True, 3), seed(False, 15)),
        "start": start_up,
        "predict": predict,
        "explain": explain,
    }
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["EEGEMO_CACHE"] = str(Path(folder) / "cache")
        print("| Command | Seconds | Peak MB |\n|---|--:|--:|")
        for name in sys.argv[1:] or parts:
            parts[name]()


if __name__ == "__main__":
    main()
