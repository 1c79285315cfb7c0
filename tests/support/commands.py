"""Running eegemo as a user would."""

import json
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import eegemo
from eegemo.cli.main import main

ROOT = Path(__file__).parents[2]
SMALL_DATA = [
    "dataset.n_subjects=3",
    "dataset.n_trials=12",
    "dataset.n_channels=8",
    "dataset.seconds=6",
]
QUICK = [*SMALL_DATA, "feature=de", "model=knn", "report=false"]
TINY_NETWORK = ["model=rcnn", "model.width=4", "model.hidden=8", "model.epochs=2"]


class Finished(NamedTuple):
    status: int
    out: str
    err: str

    def ok(self):
        assert self.status == 0, self.err
        return self

    def refusal(self):
        assert self.status == 2, self.out + self.err
        assert "Traceback" not in self.err
        return self.err


def run_here(capsys, *words):
    capsys.readouterr()
    try:
        status = main([str(word) for word in words])
    except SystemExit as stop:
        status = stop.code
    return Finished(status, *capsys.readouterr())


def run_apart(command, *words, **options):
    """Run a command in a new process."""
    line = [sys.executable, "-m", f"eegemo.{command}", *map(str, words)]
    done = subprocess.run(line, capture_output=True, text=True, timeout=280, **options)
    return Finished(done.returncode, done.stdout, done.stderr)


def evaluate(out, *words):
    return eegemo.evaluate(eegemo.configure(*words, f"out={out}"))


def results_in(folder):
    return json.loads((Path(folder) / "results.json").read_text("utf-8"))


def visible_names(folder):
    """Return the sorted names in a folder, without the hidden files by which it is claimed."""
    return sorted(path.name for path in Path(folder).iterdir() if not path.name.startswith("."))


def balanced(run):
    return run.results["metrics"]["balanced_accuracy"]["mean"]
