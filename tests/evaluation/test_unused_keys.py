"""Every key changes something, or is named as unused, or is refused."""

import typing

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, UserError
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.cli.benchmark import BenchmarkSweep
from eegemo.cli.benchmark_words import Arguments
from eegemo.core.environment import CONF
from eegemo.core.errors import collect_warnings
from eegemo.core.settings import Settings
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.results import prediction_table
from eegemo.experiment.planning import plan_run
from eegemo.experiment.unused_keys import warn_of_unused_keys
from tests.support.commands import QUICK
from tests.support.lightning import lightning_may_warn

pytestmark = [pytest.mark.slow, lightning_may_warn]

TINY = ["dataset.n_subjects=3", "dataset.n_trials=12", "dataset.n_channels=4", "dataset.seconds=3"]
TINY += ["channels=all", "window.seconds=1", "split.only_fold=1", "trainer.accelerator=cpu"]
RIDGE = ["feature=de", "model=ridge"]
# Unequal classes give `class_weight` something to do.
UNEQUAL = ["dataset.n_trials=11", "dataset.n_sessions=1", "split=loso", "feature=de"]
NETWORK = [*UNEQUAL, "model=dgcnn", "model.width=2", "model.hidden=4", "model.epochs=2"]
NETWORK += ["model.batch_size=16", "feature.layout=channels"]

# Another valid value for each key whose type does not suggest one.
OTHER_VALUES = {
    "channels": ["Fp1", "Fp2"],
    "dataset.subjects": ["02", "03"],
    "dataset.exclude": ["01"],
    "dataset.sessions": ["1"],
    "dataset.offset_seconds": 0.5,
    "dataset.crop_seconds": 2,
    "preprocess.band": [2, 50],
    "preprocess.sfreq": 100,
    "window.seconds": 1.5,
    "window.reject": 60,
    "feature.bands": [[8, 13]],
    "feature.shrinkage": 0.5,
    "feature.layout": "channels",
    "split.unit": "window",
    "split.only_fold": 2,
    "split.test": ["2"],
    "model.C": [30],
    "model.gamma": [9],
    "model.k": [2],
    "model.penalty": [1],
    "model.of": ["knn"],
    "model.max_windows": 30,
    "model.validation_share": 0.7,
    "model.schedule": "cosine",
    "model.optimizer": "sgd",
    "model.loss": {"_target_": "torch.nn.MultiMarginLoss"},
    "model.init": "absent",
    "model.augment": ["noise"],
    "trainer.precision": "64",
    "trainer.max_time": "00:00:01:00",
    "trainer.devices": [0],
    "logger.entity": "lab",
    "logger.project": "study",
    "logger.group": "first",
    "logger.tags": ["a"],
}
# These keys act on what this test does not look at, or only on data that it does not have.
TESTED_ELSEWHERE = {
    "where and how a run is shown": "out cache report save jobs callbacks dataset.title "
    "dataset.root "
    "logger.name trainer.enable_progress_bar trainer.accelerator trainer.devices",
    "faulty or confounded data": "preprocess.eyes preprocess.repair window.keep_silent "
    "preprocess.allow_filtered_bands "
    "split.allow_fewer split.allow_untrained_classes split.by_design split.test_every_class",
    "the code of a user": "model.classifier",
    "longer training": "model.patience model.monitor split.validate_every_class",
    "other commands, or the typed words": "audit explain validation feature.fast",
}
EXEMPT = {key for keys in TESTED_ELSEWHERE.values() for key in keys.split()}


def other_values(key, current, annotation):
    """Yield values to try for a key, of which the first valid one is used."""
    if key in OTHER_VALUES:
        yield OTHER_VALUES[key]
    elif isinstance(current, bool):
        yield not current
    else:
        yield from (value for value in literals_in(annotation) if value not in (current, "auto"))
        if isinstance(current, int) and current > 0:
            yield from (current - 1, current + 1)
        elif isinstance(current, float) and current:
            yield from (current * 2, current / 2)
        else:
            yield from (0.5, 2, True)


def literals_in(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [value for part in typing.get_args(annotation) for value in literals_in(part)]


def with_other_value(experiment, group, name):
    settings = getattr(experiment, group) if group else experiment
    key = f"{group}.{name}".lstrip(".")
    annotation = type(settings).model_fields[name].annotation
    for value in other_values(key, getattr(settings, name), annotation):
        changes = {group: {name: value}} if group else {name: value}
        try:
            changed = experiment.replace(**changes)
        except UserError as error:
            if f"{key}={value} is not valid:" in str(error):
                continue
            raise
        return changed.replace(overrides=(*experiment.overrides, f"{key}={value}"))
    pytest.fail(f"Give {key} a value in OTHER_VALUES.")


def features(experiment):
    windows = experiment.windows()
    return [windows.layout, windows.x.tobytes(), windows.labels.tobytes()]


def answers(experiment):
    planned = plan_run(experiment, experiment.windows())
    planned = planned.with_folds(planned.folds[:1])
    (fitted,) = cross_validate(planned, FitOptions(validate=True))
    table = prediction_table(planned.windows, planned.folds, [fitted.probabilities], experiment)
    validated = fitted.validation and np.asarray(fitted.validation.rows).tolist()
    return [table.to_csv(), validated, [sorted(row) for row in fitted.curve]]


def ignored_keys(words, groups, outcome):
    """Change each key of these groups, and return those that make no difference and no sound."""
    experiment = eegemo.configure(*TINY, *words)
    before = outcome(experiment)
    ignored = []
    for group in groups:
        settings = getattr(experiment, group) if group else experiment
        for name, field in type(settings).model_fields.items():
            key = f"{group}.{name}".lstrip(".")
            if field.exclude or key in EXEMPT or isinstance(getattr(settings, name), Settings):
                continue
            try:
                with collect_warnings() as warnings:
                    changed = with_other_value(experiment, group, name)
                    warn_of_unused_keys(changed)
                    is_named = any(key in text.partition(" not used")[0] for text in warnings)
                    if not is_named and outcome(changed) == before:
                        ignored.append(key)
            except UserError:
                continue
    return ignored


@pytest.mark.parametrize(
    ("words", "groups"),
    [
        (RIDGE, ["dataset", "preprocess", "window", "feature"]),
        ([*RIDGE, "window.seconds=trial"], ["window", "feature"]),
        ([*RIDGE, "feature.bands=null"], ["feature"]),
        (["feature=psd"], ["feature"]),
        (["feature=plv"], ["feature"]),
        (["feature=mi", "feature.bands=alpha"], ["feature"]),
        (["feature=covariance"], ["feature"]),
        (["feature=te_hog"], ["feature"]),
        (["feature=te", "feature.denoise=false"], ["feature"]),
        (["feature=te", "feature.bands=null"], ["feature"]),
    ],
    ids=" ".join,
)
def test_no_key_of_the_features_is_ignored(words, groups):
    assert ignored_keys(["model=ridge", *words], groups, features) == []


@pytest.mark.parametrize(
    ("words", "groups"),
    [
        (RIDGE, ["", "split", "calibration", "smoothing", "trainer", "logger"]),
        ([*RIDGE, "split=kfold", "split.folds=3"], ["split"]),
        ([*RIDGE, "split=per_class"], ["split"]),
        ([*RIDGE, "split=session"], ["split"]),
        *[([*UNEQUAL, f"model={name}"], ["model"]) for name in ("ridge", "svm", "knn", "ensemble")],
        (NETWORK, ["model"]),
        ([*NETWORK, "model.patience=null"], ["split"]),
    ],
    ids=" ".join,
)
def test_no_key_of_the_training_is_ignored(words, groups):
    assert ignored_keys(words, groups, answers) == []


def unused_by(*words):
    """The names that warnings call unused."""
    with collect_warnings() as warnings:
        eegemo.configure(*words)
    return " ".join(text.partition(" not used")[0] for text in warnings if " not used" in text)


@pytest.mark.parametrize(
    ("word", "moot_beside", "used_beside"),
    [
        ("model.adapt_weight=2", "adapt=adabn", "adapt=coral"),
        ("calibration.trials=2", "normalize=subject", "normalize=calibration"),
        ("trainer.max_epochs=2", "model=svm", "model=rcnn"),
        ("model.validation_share=0.3", "model.patience=null", "model.patience=2"),
        ("model.epochs=2", "trainer.max_epochs=3", "seed=1"),
        ("model.patience=2", "trainer.limit_val_batches=0", "seed=1"),
        ("trainer.min_epochs=2", "model.patience=null", "seed=1"),
        ("trainer.check_val_every_n_epoch=2", "model.patience=null", "seed=1"),
        ("trainer.gradient_clip_algorithm=value", "seed=1", "trainer.gradient_clip_val=1"),
        ("trainer.log_every_n_steps=1", "logger=csv", "callbacks=lr_monitor"),
        ("logger.project=study", "logger=csv", "logger=wandb"),
        ("smoothing.seconds=2", "window.seconds=3", "window.seconds=2"),
        ("split.pooled=false", "split=loso", "split=kfold"),
        ("feature.order=5", "feature.bands=null", "feature.bands=alpha"),
        ("audit.minutes=1", "audit.retrain=true", "seed=1"),
    ],
)
def test_a_key_is_named_only_where_it_has_no_effect(word, moot_beside, used_beside):
    assert word.partition("=")[0] in unused_by(word, moot_beside)
    assert unused_by(word, used_beside) == ""


def test_keys_that_only_some_data_or_features_overrule_are_named():
    assert "dataset.last_seconds" in unused_by(
        "dataset=seed", "dataset.last_seconds=60", "dataset.crop_seconds=30"
    )
    assert "preprocess.mains" in unused_by("feature=peripheral", "model=svm", "preprocess.mains=50")
    assert "feature.of[1].order" in unused_by(
        "feature=fusion", "feature.of=[de,{name:plv,order:5}]"
    )
    assert "feature.fast" in unused_by("feature.fast=false")


def test_replace_refuses_a_unit_that_the_split_would_ignore():
    with pytest.raises(UserError, match="split=loso cannot hold out shuffled windows"):
        eegemo.configure("split=loso", "model=knn").replace(split={"unit": "window"})


def test_a_change_by_replace_is_named_when_it_runs(tmp_path):
    experiment = eegemo.configure(*QUICK).replace(calibration={"trials": 2}, out=tmp_path)
    with pytest.warns(DataWarning, match="calibration.trials is not used"):
        eegemo.evaluate(experiment)


def test_another_commands_key_is_named_once_and_the_run_goes_on(cli):
    shown = cli("train", *QUICK, "audit.permutations=9", "trainer.max_epochs=2").ok()
    assert shown.err.count("audit.permutations is not used") == 1
    assert shown.err.count("trainer.max_epochs is not used") == 1


@pytest.mark.parametrize("preset", sorted(path.stem for path in CONF.glob("experiment/*.yaml")))
def test_no_preset_has_an_unused_key(preset):
    assert unused_by(f"experiment={preset}") == ""


@pytest.mark.parametrize("name", sorted(path.stem for path in CONF.glob("suite/*.yaml")))
def test_no_suite_has_an_unused_key(name):
    suite = load_suite(name)
    arguments = Arguments.parse([f"tasks={next(iter(suite.tasks))}"], noise=True)
    with collect_warnings() as warnings:
        for cell in BenchmarkSweep(suite, arguments, config_dir=None).cells:
            eegemo.configure(*cell.words)
    assert [text for text in warnings if " not used" in text] == []
