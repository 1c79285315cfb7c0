"""The tuner's guards, as a Python program uses them."""

import pytest

import eegemo
from eegemo.evaluation.tuning import Optimism, Tuning
from tests.support.commands import QUICK, evaluate

WORDS = [*QUICK, "dataset.subjects=[1]", "validation=true"]


@pytest.mark.slow
@pytest.mark.parametrize("word", ["seed=1", "split=kfold", "dataset.n_trials=14"])
def test_a_candidate_with_another_test_set_is_refused(word):
    tuning = Tuning()
    tuning.admit(eegemo.configure(*WORDS))
    tuning.admit(eegemo.configure(*WORDS, "model.k=3"))
    with pytest.raises(eegemo.UserError, match="cannot be tuned"):
        tuning.admit(eegemo.configure(*WORDS, word))


def test_the_earlier_candidate_wins_a_tie_and_one_test_set_is_untouched(tmp_path):
    run = evaluate(tmp_path / "holdout", *WORDS)
    tuning = Tuning()
    score = tuning.record("z", run)
    tuning.record("a", run)
    assert score == run.results["validation_metrics"]["balanced_accuracy"]["mean"]
    assert tuning.ranking() == [("z", score), ("a", score)]
    assert tuning.optimism(run) is None

    folded = evaluate(tmp_path / "kfold", *WORDS, "split=kfold", "split.folds=2")
    tuning.record("folded", folded)
    assert tuning.optimism(run) is Optimism.DIFFERENT_TEST_SETS
    assert tuning.optimism(folded) is Optimism.SEVERAL_FOLDS
