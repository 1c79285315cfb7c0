"""A whole configuration, checked and with every `auto` value resolved.

Hydra composes plain dicts, and `Experiment.from_dict` turns them into frozen settings. The order
matters: the data set gives the defaults of the features and of the split, and the feature decides
which models fit. `Experiment.replace` repeats whichever of those checks a change calls for.

A *group* is a top-level key with keys under it, such as `split`. A *component* is a group whose
`name` chooses its class: the data set, feature, split or model. A split's *unit* is what it never
divides between training and test, such as a trial or a subject. `DATA_KEYS` are the top-level keys
that decide the features.
"""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, ClassVar, Literal, Self

import pandas as pd
from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError

from eegemo.core.code_digest import GPU_FEATURES
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.quoting import shell_line, split_flags
from eegemo.core.registry import Component
from eegemo.core.settings import Settings
from eegemo.data.cache import SourceProgress
from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.running import RunningSettings
from eegemo.data.scaling import Normalize
from eegemo.data.settings import (
    DATA_KEYS,
    Adapt,
    DataSettings,
    component,
    holds_features,
    key_group,
)
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.datasets.table import NEEDS_TRIALS
from eegemo.experiment.logger_settings import LoggerSettings
from eegemo.features.base import Feature
from eegemo.features.fusion import Fusion
from eegemo.models.base import ArrayModel, Model
from eegemo.models.fit_context import TrainerSettings
from eegemo.prediction.smoothing import Smoothing
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.calibration import Calibration, CalibrationSettings
from eegemo.splits.folds import Plan, plan_folds
from eegemo.splits.grouping import copy_links
from eegemo.splits.schemes import Split
from eegemo.splits.sequences import plan_sequences
from eegemo.splits.timeline import Timeline

# Each of these keys names a command's output folder.
_FOLDER_KEYS = ("out", "hydra.run.dir", "hydra.sweep.dir")
# The function of `eegemo` that does the work of each command.
FUNCTION_OF_COMMAND = {"train": "evaluate", "audit": "audit_leakage", "explain": "explain_scores"}


class AuditSettings(Settings):
    """The `audit.*` keys.

    Attributes:
        permutations: The most permutations of the labels that are made.
        retrain: Train anew for each permutation. `auto` does so if an exact test needs that and it
            is affordable. `true` makes all the permutations, however long that takes.
        minutes: A time limit for the retraining. Without a limit, what is affordable follows from
            the data's size and the kind of model, and so is the same on every machine. Set it for a
            model of your own that is far slower or quicker than the built-in ones.
    """

    permutations: PositiveInt = 999
    retrain: bool | Literal["auto"] = "auto"
    minutes: PositiveFloat | None = None


class ExplainSettings(Settings):
    """The `explain.*` keys.

    Attributes:
        retrain: Train anew without each band and electrode, and on each alone. `auto` does so
            for every model but a network.
        counts: The numbers of electrodes to choose and score. `auto` is 1, 2, 4, 8 and so on, or 4
            and 8 for a network. `[]` skips that curve.
        subjects: The numbers of subjects to train on, for the learning curve. `auto` is an eighth,
            a quarter, a half and, except for a network, three quarters. `[]` skips that curve.
    """

    retrain: bool | Literal["auto"] = "auto"
    counts: Literal["auto"] | tuple[PositiveInt, ...] = "auto"
    subjects: Literal["auto"] | tuple[PositiveInt, ...] = "auto"


class Experiment(Settings):
    """Every config key, as typed and frozen values. `eegemo.configure` makes one.

    Its public members are those keys and `replace`.

    Examples:
        >>> import eegemo
        >>> experiment = eegemo.configure("feature=de", "model=svm")
        >>> experiment.model.name, experiment.window.seconds
        ('svm', 1.0)
    """

    hints: ClassVar[Mapping[str, str]] = {"export": "It belongs to the command prepare."}

    dataset: Dataset
    channels: str | tuple[str, ...]
    preprocess: Preprocessing
    window: Windowing
    feature: Feature
    cache: Path | None = None
    split: Split
    normalize: Normalize = "train"
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    running: RunningSettings = Field(default_factory=RunningSettings)
    seed: NonNegativeInt = 0
    adapt: Adapt = "none"
    model: Model
    smoothing: Smoothing = Field(default_factory=Smoothing)
    validation: bool = True
    save: Literal["auto", "none", "all", "final"] = "auto"
    trainer: TrainerSettings = Field(default_factory=TrainerSettings)
    callbacks: dict[str, dict[str, Any]] = Field(default_factory=dict)  # `_target_` and arguments
    jobs: PositiveInt | Literal["auto"] = 1
    audit: AuditSettings = Field(default_factory=AuditSettings)
    explain: ExplainSettings = Field(default_factory=ExplainSettings)
    logger: LoggerSettings = Field(default_factory=LoggerSettings)
    report: bool = True
    out: Path | None = None
    overrides: tuple[str, ...] = Field((), exclude=True)  # as typed, to repeat the run
    # The arguments of `configure`, such as `data`, that were Python objects and cannot be typed.
    objects: tuple[str, ...] = Field((), exclude=True)
    # Gives the config of other words, so that advice can be tried. `cli` sets it.
    recompose: Callable[..., dict[str, Any]] | None = Field(None, exclude=True, repr=False)
    # Only the data can show these leaks, so `plan_run` sets them.
    shares_recordings: bool = Field(False, exclude=True)  # whether any of `LEAKS` applies
    shares_stimuli: bool = Field(False, exclude=True)
    pretrained_on: tuple[str, ...] = Field((), exclude=True)  # test subjects whom `model.init` saw

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Check a composed config. The data's groups, `split` and `model` may be objects."""
        groups = _groups_other_than_model(values, DataSettings.from_dict(values))
        model = component(Model, values, "model")
        model.require_fit(groups["feature"])
        groups["normalize"] = model.scaling(values.get("normalize", "train"))
        if isinstance(model, ArrayModel):
            _require_no_network_keys(model, values.get("adapt", "none"), groups["callbacks"])
        return cls.parse({**values, **groups, "model": model}, "")

    def replace(self, **changes: Any) -> Self:
        """Return a copy with other values for these keys, which are checked as by `configure`.

        A group takes a dict of the keys to change, or its own `replace(…)`. Values that were
        `auto` stay as they were resolved.

        Examples:
            >>> import eegemo
            >>> experiment = eegemo.configure("model=knn", "split=kfold")
            >>> changed = experiment.replace(seed=1, split={"folds": 3})
            >>> changed.seed, changed.split.folds
            (1, 3)
        """
        changes = {
            key: _checked_group(key, getattr(self, key, None), value)
            for key, value in changes.items()
        }
        values = dict(self) | changes
        try:
            changed = self.model_validate(values)
        except ValidationError as error:
            raise UserError(self._explain(error.errors(), values, "")) from None
        return changed._rechecked_after(set(changes))

    def _rechecked_after(self, changed_keys: set[str]) -> Self:
        """Repeat the checks across groups that these changed top-level keys call for."""
        updates: dict[str, Any] = {}
        if changed_keys.intersection(DATA_KEYS):
            data = DataSettings.from_dict(dict(self))
            updates = {key: getattr(data, key) for key in DATA_KEYS}
            if changed_keys & {"dataset", "preprocess", "feature"}:
                with collect_warnings():  # a band's small loss was reported by `configure`
                    data.require_bands()
        checked = self.model_copy(update=updates)
        if "split" in changed_keys and checked.split.unit in ("auto", *checked.split.refuses):
            split = checked.split.resolve(checked.dataset.defaults().split_unit)
            checked = checked.model_copy(update={"split": split})
        if changed_keys & {"model", "feature", "adapt", "normalize"}:
            model = checked.model
            model.require_fit(checked.feature)
            checked = checked.model_copy(update={"normalize": model.scaling(checked.normalize)})
            if isinstance(model, ArrayModel):
                _require_no_network_keys(model, checked.adapt, callbacks={})
        return checked

    def command(self, name: str) -> str:
        """Return the command line that repeats the work in a new folder.

        An experiment that was given Python objects has no such line, and gets Python instead.
        """
        words = without_output_folder(self.overrides)
        if not self.objects:
            return shell_line(["python", "-m", f"eegemo.{name}", *words])
        return python_call(name, words, self.objects)

    def to_dict(self) -> dict[str, Any]:
        """Return every config key as plain values, in the form that `from_dict` takes."""
        # Each group writes itself, since pydantic would leave out a subclass's keys and its name.
        groups = {key: value.to_dict() for key, value in self if isinstance(value, Settings)}
        return super().to_dict() | groups

    @property
    def computes_features_on_gpu(self) -> bool:
        """Whether PLV or PCC take a GPU, if there is one: beside a network, or when asked to.

        Otherwise a sweep of classical models would open a CUDA context for each core.
        """
        trainer = self.trainer
        if trainer.accelerator in ("cpu", "mps"):
            return False
        if not any(part.name in GPU_FEATURES for part in self.feature.parts()):
            return False
        is_asked_for = trainer.accelerator != "auto" or isinstance(trainer.devices, tuple)
        return self.model.uses_gpu or is_asked_for

    def data_settings(self) -> DataSettings:
        """Return the keys that decide the features, and the device that computes them."""
        accelerator = self.trainer.accelerator if self.computes_features_on_gpu else "cpu"
        device = (accelerator, self.trainer.devices)
        keys = {key: getattr(self, key) for key in DATA_KEYS}
        return DataSettings.model_construct(**keys, device=device)

    def pipeline(self) -> Pipeline:
        """Return the steps that turn a recording into windows of features."""
        return self.data_settings().pipeline()

    def cache_folder(self) -> Path:
        """Return the folder in which the features are cached."""
        return self.data_settings().cache_folder()

    def windows(
        self, on_progress: SourceProgress | None = None, keep_features: bool = True
    ) -> Windows:
        """Return every labelled window, and compute the features that the cache lacks.

        Args:
            on_progress: Is called with the number of sources that are done, and their total.
            keep_features: Whether to return the features too, and not only the windows' table.
        """
        return self.data_settings().windows(on_progress, keep_features)

    def plan(self, table: pd.DataFrame, split: Split | None = None) -> Plan:
        """Return the folds of the windows in `table`, by `split` or else the experiment's split.

        If no such split keeps copies of a recording together, it divides them, which is a leak.
        """
        split = split or self.split
        try:
            return self._plan(table, split)
        except UserError as error:
            lacks_trials = holds_features(self.dataset) and not self.dataset.defaults().knows_trials
            if lacks_trials and split.unit != "window":
                raise UserError(f"{error} {NEEDS_TRIALS}") from None
            is_copy = copy_links(table).notna()
            if not is_copy.any():
                raise
        return self._plan(table.assign(link=table["link"].mask(is_copy)), split)

    def _plan(self, table: pd.DataFrame, split: Split) -> Plan:
        """Return folds that keep linked trials together, and test no window that calibrates."""
        plan_rows = functools.partial(
            plan_folds, split=split, seed=self.seed, label_rule=self.dataset.label_rule()
        )
        if self.window.sequence == 1:
            plan = plan_rows(table)
        else:
            plan = plan_sequences(table, split, self.window.sequence, plan_rows)
        if self.normalize == "session":
            _require_mixed_sessions(table)
        if self.normalize == "running":
            _require_mixed_subjects(table)
        calibration = self.calibration_of(table)
        if calibration:
            calibration.require_tests(table, self.calibration.trials)
            return calibration.restrict(plan, table)
        return plan

    def calibration_of(self, table: pd.DataFrame) -> Calibration | None:
        """Return which windows calibrate and which are scored, if `normalize=calibration`."""
        if self.normalize != "calibration":
            return None
        return Calibration.of(table, self.calibration.trials)

    def timeline(self, table: pd.DataFrame) -> Timeline:
        """Return the order in which `normalize=running` meets these windows."""
        seed = self.seed if self.running.order == "random" else None
        return Timeline.of(table, self.window.step_seconds, seed)

    @property
    def flags(self) -> dict[str, bool]:
        """The flags that must be shown wherever this experiment's score is."""
        return {
            "simulated": self.dataset.simulated,
            "leaky": self.split.unit == "window" or self.shares_recordings,
            "transductive": self.normalize in ("subject", "session") or self.adapt != "none",
            "same_stimuli": self.shares_stimuli,
            "adaptive": self.normalize == "running",
        }


def python_call(command: str, words: Iterable[str], objects: Iterable[str] = ()) -> str:
    """Return the Python that does what a command does with these words.

    Examples:
        >>> python_call("train", ["seed=1", "--config-dir", "mine"], ["data"])
        "eegemo.evaluate(eegemo.configure('seed=1', config_dir='mine', data=…))"
    """
    key_words, flags = split_flags(words)
    arguments = [repr(word) for word in key_words]
    if folder := dict(itertools.pairwise(flags)).get("--config-dir"):
        arguments.append(f"config_dir={folder!r}")
    arguments += [f"{argument}=…" for argument in objects]
    function = FUNCTION_OF_COMMAND.get(command, command)
    return f"eegemo.{function}(eegemo.configure({', '.join(arguments)}))"


def without_output_folder(words: Iterable[str]) -> list[str]:
    """Drop the words that name the output folder, so that the command can be run in a new one.

    Examples:
        >>> without_output_folder(["model=svm", "+out=runs/a", "--config-dir", "out"])
        ['model=svm', '--config-dir', 'out']
    """
    other_words = []
    for word in words:
        key, equals_sign, _ = word.partition("=")
        names_folder = equals_sign and key.strip().lstrip("+") in _FOLDER_KEYS
        if not names_folder:
            other_words.append(word)
    return other_words


def settings_to_prepare(values: Mapping[str, Any], typed: Collection[str]) -> DataSettings:
    """Return the settings of the features, for the command `prepare`.

    `prepare` uses no other key, but a mistake in another key is still refused if the user typed it.
    The model is looked up only if the user named a model, since a network imports PyTorch.

    Args:
        typed: The top-level keys that the command line sets, such as `model` for `model.lr=1`.
    """
    data = DataSettings.from_dict(values)
    has_device = key_group(values, "trainer").get("accelerator", "auto") != "auto"
    has_other_keys = bool(set(typed) - {*DATA_KEYS, "export", "experiment"})
    if "model" in typed:
        trainer = Experiment.from_dict(values).trainer
    elif has_device or has_other_keys:
        without_model = {key: value for key, value in values.items() if key != "model"}
        groups = _groups_other_than_model(values, data)
        Experiment.validate_given(without_model | groups, "")
        trainer = groups["trainer"]
    else:
        return data
    if not has_device:
        return data
    return data.replace(device=(trainer.accelerator, trainer.devices))


def _groups_other_than_model(values: Mapping[str, Any], data: DataSettings) -> dict[str, Any]:
    """Check each group of keys that does not depend on the model."""
    split = component(Split, values, "split")
    callbacks = key_group(values, "callbacks")
    return {key: getattr(data, key) for key in DATA_KEYS} | {
        "split": split.resolve(data.dataset.defaults().split_unit),
        "calibration": CalibrationSettings.parse(values.get("calibration", {}), "calibration"),
        "running": RunningSettings.parse(values.get("running", {}), "running"),
        "callbacks": {name: keys for name, keys in callbacks.items() if keys is not None},
        "smoothing": Smoothing.parse(values.get("smoothing", {}), "smoothing"),
        "trainer": TrainerSettings.parse(values.get("trainer", {}), "trainer"),
        "audit": AuditSettings.parse(values.get("audit", {}), "audit"),
        "explain": ExplainSettings.parse(values.get("explain", {}), "explain"),
        "logger": LoggerSettings.parse(values.get("logger", {}), "logger"),
    }


def _checked_group(key: str, current: object, value: Any) -> Any:
    """Return the checked new value of a top-level key, for `Experiment.replace`.

    pydantic trusts a settings object as it is, so a group is validated here from its keys.

    Args:
        value: A whole group, or a dict of the keys to change in the `current` one.
    """
    if not isinstance(current, Settings) or value is current:
        return value
    if isinstance(value, Mapping):
        if isinstance(current, Component) and value.get("name", current.name) != current.name:
            return current.from_dict(value)
        value = _unchecked_copy(current, value)
    elif not isinstance(value, Settings):
        shown = repr(value) if isinstance(value, str | int | float | None) else "…"
        raise UserError(
            f"{key}={shown} is not valid in replace. Give a dict of the {key}.* keys to change, or "
            f"choose another {key} with eegemo.configure."
        )
    keys = dict(value)
    if isinstance(value, Fusion):  # it takes its parts by their keys, and not as objects
        keys["of"] = [part.to_dict() if isinstance(part, Feature) else part for part in value.of]
    try:
        return value.model_validate(keys)
    except ValidationError as error:
        raise UserError(value._explain(error.errors(), keys, key)) from None


def _unchecked_copy(group: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return a copy of a group with these keys changed, without validating them."""
    updates = dict(changes)
    if "name" not in dict(group):  # a component's name chooses its class, and is no field
        updates.pop("name", None)
    if isinstance(group, Split) and "unit" in updates:
        updates["unit_is_open"] = False  # the study's design must not overrule a unit that is given
    return group.model_copy(update=updates)


def _require_mixed_sessions(table: pd.DataFrame) -> None:
    """Refuse to centre each session where that would remove all that tells the classes apart."""
    if table.groupby(["subject", "session"])["label"].nunique().max() == 1:
        raise UserError(
            "Each session has only one class, so normalize=session would erase the difference "
            "between the classes. Use normalize=train, or normalize=subject."
        )


def _require_mixed_subjects(table: pd.DataFrame) -> None:
    """Refuse a running mean where it would take every subject's class for their offset."""
    if table.groupby("subject")["label"].nunique().max() == 1:
        raise UserError(
            "Each subject has only one class, so normalize=running would erase the difference "
            "between the classes. Use normalize=train."
        )


def _require_no_network_keys(model: Model, adapt: object, callbacks: Mapping[str, Any]) -> None:
    """Refuse, or warn of, keys that only a network uses, given a classical model."""
    if adapt in ("adabn", "coral", "dann", "own"):
        raise UserError(
            f"adapt={adapt} adapts a neural network, and model={model.name} is not one. Choose a "
            "network such as model=rcnn, or use normalize=subject, which suits any model."
        )
    if callbacks:
        warn(
            f"model={model.name} is not trained by Lightning, so these callbacks are not used: "
            f"{', '.join(callbacks)}."
        )
