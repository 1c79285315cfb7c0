"""Folds of few stimuli: each tests every class, and earlier runs keep the folds that they had."""

import numpy as np
import pytest
import yaml

import eegemo
from eegemo.analysis.run_keys import differing_keys
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.commands import balanced
from tests.support.windows import make_table, with_clips

BY_STIMULUS = ["split=kfold", "split.unit=stimulus", "split.folds=6", "report=false"]
pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


def six_clips():
    """Two clips of each of three classes. The EEG tells nothing of either."""
    subject, clip = np.divmod(np.arange(2 * 6 * 4) // 4, 6)
    x = np.random.default_rng(0).normal(size=(len(clip), 5))
    return eegemo.Trials.from_features(
        x, clip % 3, subject=subject, trial=clip + 1, stimulus=clip.astype(str)
    )


def train(out, *words):
    return eegemo.evaluate(eegemo.configure(*words, f"out={out}", data=six_clips()))


def as_released(folder):
    """Take the key out of a folder's config, which release 0.3 did not have."""
    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    del config["split"]["test_every_class"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config), "utf-8")


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize(("n_clips", "n_folds"), [(6, 2), (12, 4), (15, 10)])
def test_folds_are_fewer_only_where_most_would_test_one_stimulus(n_clips, n_folds, pooled):
    table = with_clips(make_table(people=2, sessions=1, trials=n_clips, windows=1))
    split = Split.from_dict({"name": "kfold", "unit": "stimulus", "pooled": pooled})
    plan = plan_folds(table, split.resolve("trial"), 0)
    assert plan.n_folds == n_folds and f"{n_folds} folds" in plan.split.describe()
    if n_folds < 10:
        assert all(table["label"].iloc[fold.test].nunique() == 3 for fold in plan.folds)


@pytest.mark.slow
def test_a_model_without_the_eeg_scores_chance_on_two_clips_of_each_class(tmp_path):
    words = [*BY_STIMULUS, "model=majority"]
    assert balanced(train(tmp_path / "old", *words, "split.test_every_class=false")) == 0
    assert balanced(train(tmp_path / "new", *words)) == pytest.approx(1 / 3)


@pytest.mark.slow
def test_a_run_that_a_release_began_resumes_with_its_folds(tmp_path):
    whole = train(tmp_path, *BY_STIMULUS, "split.test_every_class=false")
    as_released(tmp_path)
    (tmp_path / "results.json").unlink()
    (tmp_path / "cells/subject-1-fold-6.safetensors").unlink()
    assert train(tmp_path, *BY_STIMULUS).predictions.equals(whole.predictions)


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "differs"), [("stimulus", True), ("trial", False)])
def test_a_released_run_differs_from_a_new_one_only_if_it_held_out_stimuli(tmp_path, unit, differs):
    new = train(tmp_path, *BY_STIMULUS, f"split.unit={unit}")
    as_released(tmp_path)
    assert bool(differing_keys(new, eegemo.load_run(tmp_path))) == differs
