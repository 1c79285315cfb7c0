"""Naming the keys that were set and that have no effect beside the other keys' values.

Such a key is not refused, since the jobs of a sweep share their keys. Each *rule* here yields the
keys that an experiment cannot use, with the reason. A key counts as *set* if it differs from its
class's default, wherever its value came from. Where built-in options set a key that users commonly
overrule, its rule asks whether the key was typed.

tests/evaluation/test_unused_keys.py changes every key, and fails if one has no effect and no rule.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from eegemo.core.code_digest import GPU_FEATURES
from eegemo.core.errors import warn
from eegemo.core.settings import Settings
from eegemo.core.text import listed
from eegemo.experiment.logger_settings import LoggerSettings
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Feature
from eegemo.models.fit_context import TrainerSettings
from eegemo.models.recipe import Recipe

# The `trainer.*` keys that a classical model's run may follow too, as `precision=32` or the CPU.
_TRAINER_KEYS_OF_EVERY_MODEL = ("enable_progress_bar", "accelerator", "devices", "precision")
_VALIDATION_LOOP_KEYS = ("limit_val_batches", "check_val_every_n_epoch", "num_sanity_val_steps")
_DENOISING_KEYS = ("denoise_first", "denoise_levels", "shrink")
# The `preprocess.*` keys that change the EEG alone.
_EEG_CLEANING_KEYS = ("drift", "mains", "eyes", "band", "reference", "repair", "subtract_baseline")
# These splits draw nothing at random, unless they hold out stimuli.
_SPLITS_WITHOUT_A_DRAW = ("loso", "session", "first_trials", "fixed")


class Unused(NamedTuple):
    """Keys or hooks without an effect, if there are any, and a reason that follows "since"."""

    names: list[str]
    reason: str


def warn_of_unused_keys(experiment: Experiment) -> None:
    """Warn of each key that the experiment sets, and that its other keys leave without effect."""
    rules = (
        _window_keys,
        _repair_keys,
        _feature_keys,
        _run_keys,
        _classical_keys,
        _network_keys,
        _replaced_keys,
    )
    for rule in rules:
        warn_of(rule(experiment))


def warn_of(findings: Iterable[Unused]) -> None:
    """Give a warning for each finding that names something."""
    for names, reason in findings:
        if names:
            verb = "is" if len(names) == 1 else "are"
            warn(f"{listed(names, most=len(names))} {verb} not used, since {reason}.")


def set_keys(group: str, settings: Settings, names: Iterable[str]) -> list[str]:
    """Return the dotted keys of those of these fields that differ from their defaults."""
    fields = type(settings).model_fields
    keys = []
    for name in names:
        if name in fields and getattr(settings, name) != fields[name].default:
            keys.append(f"{group}.{name}")
    return keys


def typed_values(experiment: Experiment) -> dict[str, str]:
    """Return the last value that was typed for each key, as text."""
    values = {}
    for word in experiment.overrides:
        key, _, value = word.partition("=")
        values[key.strip().lstrip("+")] = value
    return values


def is_built_in(component: Settings) -> bool:
    """Whether the class is eegemo's. A plugin may give a key's name another meaning."""
    return type(component).__module__.startswith("eegemo.")


def _window_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the keys that relate a window to its neighbours, where it has none within reach."""
    window = experiment.window
    smoothing_keys = set_keys("smoothing", experiment.smoothing, ["seconds"])
    if window.seconds == "trial":
        keys = set_keys("window", window, ["overlap"]) + smoothing_keys
        for group, part in _built_in_parts(experiment.feature):
            keys += set_keys(group, part, ["smoothing"])
        yield Unused(keys, "each trial is one window. Give window.seconds a number")
        return
    step = window.seconds * (1 - window.overlap)
    if round(experiment.smoothing.seconds - step, 2) < 0:  # A step is rounded to whole samples.
        reason = f"windows start {step:g} s apart. Raise it to that, or raise window.overlap"
        yield Unused(smoothing_keys, reason)


def _repair_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find `preprocess.repair_by` where nothing is repaired, or whole trials must be."""
    if "preprocess.repair_by" not in typed_values(experiment):
        return
    cleaning = experiment.preprocess
    if not cleaning.repair:
        yield Unused(["preprocess.repair_by"], "preprocess.repair is false")
    elif cleaning.eyes and cleaning.repair_by == "window":
        yield Unused(["preprocess.repair_by"], "preprocess.eyes needs whole trials")


def _feature_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the keys of filters that do not run, or whose output no feature reads."""
    for group, part in _built_in_parts(experiment.feature):
        if getattr(part, "bands", ()) is None:
            keys = set_keys(group, part, ["order", "zero_phase", "denoise", *_DENOISING_KEYS])
            yield Unused(keys, f"{group}.bands=null filters nothing. Name the bands")
        elif not getattr(part, "denoise", True):
            yield Unused(set_keys(group, part, _DENOISING_KEYS), f"{group}.denoise is false")

    reads_eeg = any(part.uses_eeg for part in experiment.feature.parts())
    if not reads_eeg and experiment.window.reject is None:
        typed = typed_values(experiment)  # The data set's own steps are not the user's doing.
        keys = set_keys("preprocess", experiment.preprocess, _EEG_CLEANING_KEYS)
        typed_keys = [key for key in keys if key in typed]
        yield Unused(typed_keys, f"feature={experiment.feature.name} reads no EEG")


def _built_in_parts(feature: Feature) -> Iterator[tuple[str, Feature]]:
    """Yield the feature, or each part of a fusion, with the key under which it is set."""
    for index, part in enumerate(feature.parts()):
        if is_built_in(part):
            yield ("feature" if part is feature else f"feature.of[{index}]"), part


def _run_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the keys that belong to another choice of `normalize`, `logger` or `audit.retrain`."""
    if experiment.normalize != "calibration":
        keys = set_keys("calibration", experiment.calibration, ["trials"])
        yield Unused(keys, "only normalize=calibration sets trials aside to calibrate")
    if experiment.normalize != "running":
        keys = set_keys("running", experiment.running, ["prior_seconds", "order"])
        yield Unused(keys, "only normalize=running keeps a running mean")
    if experiment.logger.name != "wandb":
        wandb_fields = [name for name in LoggerSettings.model_fields if name not in ("name", "own")]
        keys = set_keys("logger", experiment.logger, wandb_fields)
        yield Unused(keys, "nothing goes to W&B. Add logger=wandb")
    if experiment.audit.retrain != "auto":
        keys = set_keys("audit", experiment.audit, ["minutes"])
        yield Unused(keys, "only audit.retrain=auto goes by the time")


def _classical_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the keys of a network's training, beside a classical model."""
    model = experiment.model
    if isinstance(model, Recipe):
        return
    trainer = experiment.trainer
    fields = [
        key for key in TrainerSettings.model_fields if key not in _TRAINER_KEYS_OF_EVERY_MODEL
    ]
    keys = set_keys("trainer", trainer, fields)
    if trainer.precision != "32-true":
        keys += set_keys("trainer", trainer, ["precision"])
    features_use_gpu = any(part.name in GPU_FEATURES for part in experiment.feature.parts())
    if not (features_use_gpu or model.uses_gpu or trainer.accelerator == "cpu"):
        keys += set_keys("trainer", trainer, ["accelerator", "devices"])
    keys += _validation_draw_keys(experiment)
    yield Unused(keys, f"model={model.name} is not a network, which Lightning would train")


def _validation_draw_keys(experiment: Experiment) -> list[str]:
    """Return `split.validate_every_class` if it was typed. The runs of old releases all have it."""
    keys = set_keys("split", experiment.split, ["validate_every_class"])
    return [key for key in keys if key in typed_values(experiment)]


def _network_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the keys that a network's training never comes to."""
    model = experiment.model
    if not isinstance(model, Recipe):
        return
    trainer = experiment.trainer
    yield from _network_validation_keys(experiment, model)
    if not trainer.gradient_clip_val:
        keys = set_keys("trainer", trainer, ["gradient_clip_algorithm"])
        yield Unused(keys, "trainer.gradient_clip_val is not set")
    if trainer.overfit_batches:
        keys = set_keys("trainer", trainer, ["limit_train_batches"])
        yield Unused(keys, "trainer.overfit_batches takes its place")
    if trainer.accelerator in ("cpu", "mps"):
        yield Unused(set_keys("trainer", trainer, ["benchmark"]), "it is for CUDA")

    # The user's own training code may read, log or stop in ways that cannot be seen from here.
    if model.classifier_target:
        return
    if experiment.adapt in ("none", "adabn"):
        keys = set_keys("model", model, ["adapt_weight"])
        yield Unused(keys, "only adapt=coral and adapt=dann add a loss to weigh")
    if experiment.callbacks:
        return
    if model.patience is None and not trainer.max_time:
        keys = set_keys("trainer", trainer, ["min_epochs", "min_steps"])
        yield Unused(keys, "with model.patience=null training never stops early")
    if experiment.logger.name != "tensorboard" and not experiment.logger.own:
        keys = set_keys("trainer", trainer, ["log_every_n_steps"])
        yield Unused(keys, "the learning curves have a row for each epoch, and none for a step")


def _network_validation_keys(experiment: Experiment, recipe: Recipe) -> Iterator[Unused]:
    """Find the keys on validation, where a network draws no validation set or never validates."""
    split = experiment.split
    if not split.names_validation and recipe.patience is not None:
        return
    keys = set_keys("model", recipe, ["validation_share"]) + _validation_draw_keys(experiment)
    draws_stimuli = (
        split.unit == "stimulus" or split.unit_is_open or getattr(split, "new_stimuli", False)
    )
    if split.name in _SPLITS_WITHOUT_A_DRAW and not draws_stimuli:
        keys += set_keys("split", split, ["seed"])
    if split.names_validation:
        yield Unused(keys, "the split has its own validation set")
        return
    keys += set_keys("split", split, ["validation_unit"])
    keys += set_keys("trainer", experiment.trainer, _VALIDATION_LOOP_KEYS)
    yield Unused(
        keys,
        "a network with model.patience=null does not validate. To run every epoch and keep the "
        "best, set it to the number of epochs",
    )


def _replaced_keys(experiment: Experiment) -> Iterator[Unused]:
    """Find the typed keys whose value something else overrules."""
    typed = typed_values(experiment)
    trainer = experiment.trainer
    if "model.epochs" in typed and trainer.max_epochs and isinstance(experiment.model, Recipe):
        yield Unused(["model.epochs"], "trainer.max_epochs takes its place")
    if typed.get("model.patience", "null") != "null" and trainer.limit_val_batches == 0:
        yield Unused(["model.patience"], "trainer.limit_val_batches=0 skips validation")
    if typed.get("split.pooled", "").lower() == "false" and experiment.split.pooled:
        yield Unused(["split.pooled=false"], "a held-out subject can have no model of their own")
    if typed.get("dataset.last_seconds", "null") != "null" and experiment.dataset.crop_seconds:
        yield Unused(["dataset.last_seconds"], "dataset.crop_seconds takes its place")
    if "feature.fast" in typed and is_built_in(experiment.feature):
        yield Unused(["feature.fast"], "there is one way to compute it. Leave it out")
