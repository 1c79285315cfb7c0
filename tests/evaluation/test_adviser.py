"""A remedy becomes advice only if it can be followed, and is written in the run's own words."""

import json
import sys

import pytest

import eegemo
from eegemo.cli.run_argument import open_source_run
from eegemo.core.output_folder import AUDIT
from eegemo.core.quoting import shell_line
from eegemo.experiment.advice import Adviser, Remedy
from tests.support.commands import QUICK, evaluate
from tests.support.windows import make_table


def offered(keys, *words, command="train", **options):
    experiment = eegemo.configure("model=knn", *words, **options)
    return Adviser(experiment, command, make_table(people=3)).offer(Remedy("To try", keys))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"preprocess.repair": True}, ["experiment=recommended"]),  # it is on
        ({"split": "kfold", "split.unit": "trial"}, ["split=kfold"]),  # the folds are the same
        ({"split": "kfold_people"}, ["split=loso"]),  # and so they are with three subjects
        ({"split": "kfold", "split.folds": 500}, []),  # there are too few trials
        ({"adapt": "coral"}, []),  # the model refuses it
        ({"calibration.trials": 2}, []),  # nothing would use it
        ({"audit.retrain": True}, []),  # and `train` would not use this
    ],
)
def test_what_cannot_be_followed_or_changes_nothing_is_not_offered(keys, words):
    assert offered(keys, *words) is None


def test_the_words_that_the_keys_overrule_are_dropped_with_the_folder():
    words = ["split=holdout", "+split.test_share=0.3", "normalize=none", "out=a b", "seed=1"]
    advice = offered({"split": "loso", "normalize": "window"}, *words)
    assert advice.line == "python -m eegemo.train model=knn seed=1 split=loso normalize=window"


@pytest.mark.slow
def test_a_users_preset_is_part_of_what_is_tried(tmp_path):
    (tmp_path / "experiment").mkdir()
    preset = tmp_path / "experiment/mine.yaml"
    preset.write_text("# @package _global_\nseed: 3\n")
    advice = offered({"split": "loso"}, "experiment=mine", config_dir=tmp_path)
    assert f"experiment=mine split=loso --config-dir {shell_line([tmp_path])}" in advice.line
    preset.write_text("# @package _global_\nsplit: {test_share: 0.3}\n")  # which loso refuses
    assert offered({"split": "loso"}, "experiment=mine", config_dir=tmp_path) is None


@pytest.mark.slow
def test_trying_advice_on_a_stored_run_imports_nothing_that_its_command_names(
    tmp_path, monkeypatch
):
    run = evaluate(tmp_path / "run", *QUICK)
    (tmp_path / "named_in_a_file").mkdir()
    (tmp_path / "named_in_a_file/__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    command = f"{run.summary.command} 'hydra.searchpath=[pkg://named_in_a_file]'"
    (run.folder / "results.json").write_text(json.dumps(run.results | {"command": command}))

    experiment = open_source_run(run.folder, [], AUDIT).experiment
    assert Adviser(experiment, "audit").offer(Remedy("To try", {"split": "loso"}))
    assert "named_in_a_file" not in sys.modules
