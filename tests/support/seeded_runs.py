"""Runs made of synthetic predictions, for the tests of comparisons. No model is trained."""

import functools
from dataclasses import replace
from pathlib import Path

import numpy as np

import eegemo
from eegemo.analysis.seeds import SeedGroup
from eegemo.evaluation.intervals import Sampling
from eegemo.evaluation.scores import score_predictions
from eegemo.prediction.predictor import probability_table
from tests.support.commands import ROOT
from tests.support.windows import make_table

CLASSES = ["a", "b", "c"]


@functools.cache
def _base():
    return eegemo.load_run(ROOT / "tests/fixtures/format_3/run")


def run_of(table, answers, seed=0, pooled=False, name="ridge", **results):
    """A run that gave these answers to the table's windows. Labels and answers are numbers."""
    base = _base()
    classes = CLASSES[: max(table["label"].max(), answers.max()) + 1]
    windows = table[["subject", "session", "trial", "start", "fold"]].reset_index(drop=True)
    windows["label"] = np.array(classes)[table["label"]]
    predictions = windows.join(probability_table(np.eye(len(classes))[answers], classes))
    scores = score_predictions(predictions, classes, pooled, (), Sampling(pooled)).to_dict()
    own = {"classes": classes, "model": name, "new_stimuli": {}, "goes_with_class": []}
    config = base.config | {
        "seed": seed,
        "split": base.config["split"] | {"pooled": pooled},
        "model": base.config["model"] | {"name": name},
    }
    return replace(
        base,
        folder=Path(f"{name}_{seed}"),
        results=base.results | scores | own | results,
        config=config,
        predictions=predictions,
    )


def answers_with(table, chances, rng):
    """Answers that are right with these chances, and otherwise the next class."""
    labels = table["label"].to_numpy()
    is_right = rng.random(len(table)) < chances
    return np.where(is_right, labels, (labels + 1) % (labels.max() + 1))


def study(people=8, classes=2):
    table = make_table(people=people, sessions=1, trials=12, classes=classes)
    return table.assign(fold=1 + table["trial"] % 2)


def seeds_of(table, seeds, mean=0.7, name="ridge", pooled=False):
    """A method whose skill differs widely between subjects, and whose seeds answer otherwise."""
    rng = np.random.default_rng([*seeds, len(name)])
    subjects = table["subject"].factorize()[0]
    chances = mean + rng.permutation(np.linspace(-0.25, 0.25, subjects.max() + 1))[subjects]
    runs = [run_of(table, answers_with(table, chances, rng), seed, pooled, name) for seed in seeds]
    return SeedGroup(tuple(runs))
