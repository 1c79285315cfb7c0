"""The audit's scores that need no EEG."""

import functools

import numpy as np
import pytest
from sklearn.metrics import balanced_accuracy_score

import eegemo
from eegemo.analysis.factors.known import column_factor, known_factors
from eegemo.analysis.factors.scoring import score_factors
from eegemo.data.windows import Windows
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.folds import plan_folds
from eegemo.splits.schemes import Split
from tests.support.windows import make_table, vector_layout, with_clips


def run_of(table, split_name, **split_keys):
    """A planned run of these windows, whose features say nothing."""
    split = Split.from_dict({"name": split_name, **split_keys}).resolve("trial")
    classes = tuple("abc"[: table["label"].max() + 1])
    windows = Windows(np.zeros((len(table), 1), np.float32), table, vector_layout(1), classes)
    return PlannedRun.of(eegemo.configure("model=knn"), windows, plan_folds(table, split, 0))


def only(name, planned):
    factors = [factor for factor in known_factors(planned.windows.table) if factor.name == name]
    return score_factors(planned, factors)[name].score


stimulus_only, order_only, length_only = (
    functools.partial(only, name) for name in ("stimulus", "order", "length")
)


@pytest.mark.parametrize("seed", range(3))
def test_a_name_is_scored_by_a_vote_of_the_other_people(seed):
    table = make_table(people=6, sessions=1, trials=12, seed=seed)  # five voters never tie
    scores = []
    for subject, rows in table.groupby("subject"):
        votes = table[table["subject"] != subject].groupby("trial")["label"].mean() > 0.5
        scores.append(balanced_accuracy_score(rows["label"], rows["trial"].map(votes)))
    planned = run_of(table, "loso")
    assert stimulus_only(planned) == pytest.approx(np.mean(scores))
    clips = column_factor("clip", table["stimulus"], table)
    assert score_factors(planned, [clips])["clip"].score == pytest.approx(np.mean(scores))


def test_clips_that_fix_the_class_give_everything_until_they_are_held_out():
    table = with_clips(make_table(trials=15))
    assert stimulus_only(run_of(table, "loso")) == 1
    assert stimulus_only(run_of(table, "kfold")) == pytest.approx(1 / 3)


def test_classes_shown_in_blocks_are_found_within_one_person():
    table = make_table(people=2, sessions=1, trials=20)
    table = table.assign(position=table["trial"], label=(table["trial"] > 10).astype(int))
    assert order_only(run_of(table, "kfold")) >= 0.9


def test_counterbalanced_blocks_are_found_where_the_model_knows_the_subject():
    table = make_table(people=6, sessions=1, trials=20)
    late = table["trial"] > 10
    odd = table["subject"].astype(int) % 2 == 1
    table = table.assign(position=table["trial"], label=(late ^ odd).astype(int))
    assert order_only(run_of(table, "kfold", unit="trial", pooled=True)) >= 0.9
    assert order_only(run_of(table, "loso")) <= 0.5


def test_length_scores_what_a_threshold_between_the_classes_would():
    table = make_table(people=12, trials=40, windows=1)
    noise = np.random.default_rng(0).normal(size=len(table))
    longer = table.assign(seconds=np.exp(noise + 1.35 * table["label"]))
    assert length_only(run_of(longer, "loso")) == pytest.approx(0.75, abs=0.03)  # Φ(1.35 / 2)
    assert length_only(run_of(table.assign(seconds=6.0), "loso")) == 0.5


def test_what_the_data_do_not_say_is_none():
    table = make_table().assign(stimulus=None, position=np.nan)
    planned = run_of(table, "loso")
    assert (stimulus_only(planned), order_only(planned)) == (None, None)


def test_a_guess_is_among_all_classes_even_if_training_lacks_one():
    table = make_table(people=1, sessions=1, trials=3, classes=3)
    planned = run_of(table, "kfold", folds=3, allow_untrained_classes=True)
    assert stimulus_only(planned) == pytest.approx(1 / 3)


def test_on_eegmat_the_order_gives_every_answer(real_data, tmp_path):
    words = ["dataset=eegmat", f"dataset.root={real_data}/eegmat", "dataset.subjects=[2,3,4]"]
    words += ["channels=emotion4", "feature=plv", "model=knn", "audit.permutations=1"]
    found = eegemo.audit_leakage(eegemo.configure(*words, f"out={tmp_path}")).results
    assert (found["stimulus_only"], found["order_only"]) == (None, 1)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "No EEG, order only" in page
