"""A tuner sees validation scores, and nothing of the test."""

from pathlib import Path

import pandas as pd
import pytest
import yaml

import eegemo
from eegemo.evaluation import runner
from tests.support.commands import QUICK, SMALL_DATA, balanced, results_in
from tests.support.presets import write_preset

TUNE = ["train", "-m", *QUICK, "model=logreg", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4"]
RANGE = "model.C=tag(log,interval(0.0001,1))"


def tuned(folder):
    best = yaml.safe_load(Path(folder, "optimization_results.yaml").read_text())
    return best, pd.read_csv(Path(folder, "trials.csv"))


@pytest.mark.slow
def test_the_winner_is_best_by_validation_whatever_the_test_labels(cli, monkeypatch):
    shown = cli(*TUNE, RANGE, "validation=false", "out=true_labels").ok().out
    best, table = tuned("true_labels")
    runs = {name: results_in(f"true_labels/{name}") for name in table["trial"]}
    scores = [run["validation_metrics"]["balanced_accuracy"]["mean"] for run in runs.values()]
    assert len(runs) == 4 and min(scores) < max(scores) == scores[0] == best["best_value"]
    winner = f"model.C={best['best_params']['model.C']}"
    assert f"Winner by validation: {winner}\n" in shown and "Only the winner's test" in shown
    assert "optimistic" not in shown and shown.count("Run folder") == 1

    plan_run = runner.plan_run

    def permute_test_labels(experiment, windows, feature_seconds):
        planned = plan_run(experiment, windows, feature_seconds)
        table = windows.table
        column = table.columns.get_loc("label")
        for fold in planned.folds:
            table.iloc[fold.test, column] = table["label"].to_numpy()[fold.test][::-1]
        vars(windows).pop("labels", None)
        return planned

    monkeypatch.setattr(runner, "plan_run", permute_test_labels)
    cli(*TUNE, RANGE, "out=permuted").ok()
    assert tuned("permuted")[0] == best and tuned("permuted")[1].equals(table)
    before = eegemo.load_run(f"true_labels/{winner}")
    after = eegemo.load_run(f"permuted/{winner}")
    assert balanced(after) < balanced(before) - 0.2


@pytest.mark.slow
def test_a_preset_tunes_past_refused_and_repeated_candidates(cli, tmp_path):
    text = """defaults: [override /hydra/sweeper: optuna]
hydra: {sweeper: {n_trials: 4, params: {model: 'choice(knn,nope)', feature: 'glob(plv)'}}}"""
    words = [*SMALL_DATA, "dataset.subjects=[1]", "split=kfold", "split.folds=2", "report=false"]
    done = cli("train", "-m", *words, *write_preset(tmp_path, text), "out=s")
    assert "1 of 2 jobs did not finish" in done.refusal() and "Error executing" not in done.err
    assert list(tuned("s")[1]["trial"]) == ["model=knn,feature=plv"]
    assert done.out.count("Validation balanced accuracy ") <= 2 and "is optimistic" in done.out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ([RANGE, "hydra.sweeper.direction=minimize"], "to maximise"),
        (["seed=range(9)"], "seed cannot be tuned"),
        (["split.test_share=interval(0.1,0.5)"], "cannot be tuned"),
        ([], "Nothing is swept"),
        (["model.c=interval(0.1,1)"], "model.c is not a key"),
        ([RANGE, "hydra.sweeper.n_trial=2"], "Did you mean hydra.sweeper.n_trials?"),
        (["model=rcnn", "model.patience=null", "model.lr=interval(0.1,1)"], "no validation set"),
    ],
)
def test_what_cannot_be_tuned_is_refused_before_training(cli, words, advice):
    assert advice in cli(*TUNE, *words, "out=s").refusal()
    assert not list(Path().iterdir())


@pytest.mark.slow
def test_a_run_without_a_validation_score_gives_the_tuner_nothing(cli, monkeypatch):
    gather_results = runner.gather_results

    def without_validation(*arguments):
        return gather_results(*arguments).model_copy(update={"validation_metrics": None})

    monkeypatch.setattr(runner, "gather_results", without_validation)
    done = cli(*TUNE, RANGE, "hydra.sweeper.n_trials=1", "out=s")
    assert "has no validation score" in done.refusal() and "Winner" not in done.out


@pytest.mark.slow
def test_it_is_said_if_the_candidates_were_not_tested_alike(cli):
    words = ["normalize=train,calibration", "calibration.trials=2", "hydra/sweeper/sampler=grid"]
    assert "changed what was held out" in cli(*TUNE, *words, "out=s").ok().out


def test_cfg_shows_what_the_tuner_is_told(cli):
    shown = yaml.safe_load(cli(*TUNE, "seed=3", "-c", "hydra", "--resolve").ok().out)
    sweeper = shown["hydra"]["sweeper"]
    assert (sweeper["direction"], sweeper["sampler"]["seed"]) == ("maximize", 3)


def test_a_grid_refuses_an_interval(cli):
    assert "hydra/sweeper=optuna" in cli("train", "-m", RANGE).refusal()


@pytest.mark.slow
def test_a_winner_is_named_though_the_last_of_a_grid_samplers_candidates_fails(cli, monkeypatch):
    gather_results = runner.gather_results
    calls = []

    def fail_after_the_first(*arguments):
        calls.append(arguments)
        if len(calls) > 1:
            raise eegemo.UserError("No good.")
        return gather_results(*arguments)

    monkeypatch.setattr(runner, "gather_results", fail_after_the_first)
    done = cli(*TUNE, "model.C=0.1,1", "hydra/sweeper/sampler=grid", "out=s")
    assert "1 of 2 jobs did not finish" in done.refusal() and "Winner by validation" in done.out
    assert len(pd.read_csv("s/trials.csv")) == 1
