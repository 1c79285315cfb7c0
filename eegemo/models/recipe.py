"""A network's *recipe*: the `model.*` keys that say how it is trained.

Every `Network` is a `Recipe`. The keys stand apart from `eegemo.training`, which acts on them, so
that a config can be checked without the slow import of Lightning.
"""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PlainSerializer,
    PlainValidator,
    PositiveFloat,
    PositiveInt,
    field_serializer,
    field_validator,
    model_validator,
)

from eegemo.core.settings import Settings
from eegemo.core.targets import Target, TargetKeys, describe
from eegemo.data.settings import Adapt
from eegemo.models.augment_keys import AugmentKeys

Weights = Literal["torch", "lecun", "truncated_normal"]
Monitor = Literal["balanced_accuracy", "accuracy", "macro_f1", "loss"]

DEFAULT_MONITOR: Monitor = "balanced_accuracy"


def _word_or_target(literal: object) -> PlainValidator:
    """Return the validator of a key that takes one of some words, a `_target_` or an object."""
    words = get_args(literal)

    def validate(value: object) -> str | Target:
        if isinstance(value, str) and value in words:
            return value
        if callable(value):
            return Target(describe(value)["_target_"], given=value)
        if isinstance(value, Target | Mapping) or (isinstance(value, str) and "." in value):
            return Target.parse(value)
        raise ValueError(f"it should be one of {', '.join(words)}, or have a _target_")

    return PlainValidator(validate)


def _word_or_keys(value: str | Target) -> str | dict[str, Any]:
    """Serialise such a key."""
    return value.to_dict() if isinstance(value, Target) else value


def _refuse_null_classifier(value: object) -> object:
    """Tell whoever tries `_target_=null` in a sweep what names the built-in classifier."""
    if isinstance(value, Mapping) and value.get("_target_", "") is None:
        raise ValueError("for the built-in training step, set its _target_ to eegemo.EEGClassifier")
    return value


_OptimizerWord = Literal["adam", "adamw", "sgd"]
_ScheduleWord = Literal["constant", "plateau", "cosine"]
_AS_WORD_OR_KEYS = PlainSerializer(_word_or_keys)
Optimizer = Annotated[_OptimizerWord | Target, _word_or_target(_OptimizerWord), _AS_WORD_OR_KEYS]
Schedule = Annotated[_ScheduleWord | Target, _word_or_target(_ScheduleWord), _AS_WORD_OR_KEYS]


class StepRecipe(Settings):
    """The `model.*` keys that decide one training step. `EEGClassifier` takes these.

    Attributes:
        lr: The learning rate, from which a schedule starts.
        weight_decay: An L2 penalty, which `adamw` decouples from the gradient.
        optimizer: `sgd` has a momentum of 0.9. A `_target_` names any other optimizer, or a
            function of the weights, which gets `lr` and `weight_decay` unless it has its own.
        schedule: `cosine` falls to 0 over the epochs. `plateau` halves the rate after four epochs
            without a lower training loss. A `_target_` names any other scheduler, or a function of
            the optimizer. Its `max_lr` is `lr`, and its `T_max`, `total_steps` or
            `num_training_steps` is the length of training. Beside it, `interval` is `epoch` or
            `step`, and `monitor` names the metric of `ReduceLROnPlateau`, by default `train_loss`.
        mixup: Blend pairs of windows, in shares drawn from Beta(α, α) with this α. 0 is off.
        label_smoothing: The share of a window's label that the cross-entropy spreads evenly over
            all classes. Class weights weigh that share too, which favours a rare class, so keep it
            small with very unequal classes.
        adapt_weight: The weight of the loss that `adapt=coral` or `adapt=dann` adds.
    """

    lr: PositiveFloat = 1e-3
    weight_decay: float = Field(0.0, ge=0)
    optimizer: Optimizer = "adam"
    schedule: Schedule = "constant"
    mixup: float = Field(0.0, ge=0)
    label_smoothing: float = Field(0.0, ge=0, lt=1)
    adapt_weight: PositiveFloat = 1.0


class Recipe(StepRecipe):
    """Every `model.*` key of a network's training.

    Attributes:
        bf16_on_cpu: Whether `trainer.precision=auto` may choose bf16 on a CPU. It is not a key.
        epochs: The longest training, unless `trainer.max_epochs` is set.
        batch_size: Windows in a step. Batch norm needs at least two.
        patience: Stop after this many epochs without a better validation score. With None,
            every epoch runs, and only a split's own validation set chooses among them.
        monitor: The validation metric that chooses the epoch, and that `patience` watches. It is
            over all validation windows together, and the lower loss breaks a tie. A tuner ranks
            runs by balanced accuracy, whatever this is.
        validation_share: The share of the training set that is set aside for validation.
        channel_dropout: The chance that a channel's values in a training window are set to 0.
        augment: The transforms of each training batch, in order. `noise` takes `sd` (0.1).
            `electrode_dropout` takes `share` (0.1), and `time_mask` `share` (0.2). `band_mask`
            takes `bands`. Each also takes `probability`, which is 0.5 for the masks and otherwise
            1. `model.augment.noise.sd=0.2` sets one argument, of an entry that is given by its
            name, the last part of its import path, or its place from 0.
        weight_averaging: Validate and test a moving average of the weights, with this decay at
            each step. 0 is off.
        test_curves: Add each epoch's test scores to the learning curves, for display only. No
            callback can see them. Under `weight_averaging` they are those of the unaveraged
            weights.
        loss: A loss in place of the weighted cross-entropy.
        classifier: A subclass of `EEGClassifier`, which then trains the network.
        weights: How the convolutions and linear layers start. `torch` leaves them as the network's
            code draws them. `lecun` is normal with a variance of 1 / inputs and no bias.
            `truncated_normal` has an SD of 0.1, cut at ±0.2, and biases of 0.1. Frozen and
            pretrained layers stay as they are.
        init: A saved model, or its run folder, from whose weights every fold starts. The last layer
            is new if the classes' names or their order differ. The scaler is fitted anew.
        freeze: Train only the last layer. Batch norm keeps its statistics, unless `adapt` is set.
    """

    bf16_on_cpu: ClassVar[bool] = True

    keys_left_to_plugins: ClassVar[tuple[str, ...]] = (
        "weights",
        "monitor",
        "label_smoothing",
        "classifier",
        "augment",
    )

    epochs: PositiveInt = 20
    batch_size: int = Field(64, ge=2)
    patience: PositiveInt | None = 5
    monitor: Monitor = DEFAULT_MONITOR
    validation_share: float = Field(0.2, gt=0, lt=1)
    channel_dropout: float = Field(0.0, ge=0, lt=1)
    augment: AugmentKeys = ()
    weight_averaging: float = Field(0.0, ge=0, lt=1)
    test_curves: bool = False
    loss: TargetKeys | None = None
    classifier: Annotated[TargetKeys | None, BeforeValidator(_refuse_null_classifier)] = None
    weights: Weights = "torch"
    init: Path | None = None
    freeze: bool = False

    @field_validator("loss", mode="wrap")
    @classmethod
    def _allow_method(cls, value: Any, validate: Callable[[Any], Any]) -> Any:
        """Skip validation if `loss` is a plugin's method, which pydantic takes for a default."""
        return value if inspect.isfunction(value) else validate(value)

    @field_serializer("loss", mode="wrap")
    def _omit_method(self, value: Any, serialize: Callable[[Any], Any]) -> Any:
        """Store a plugin's method `loss` as if the key were not set."""
        return None if inspect.isfunction(value) else serialize(value)

    @model_validator(mode="after")
    def _smooth_only_the_cross_entropy(self) -> Self:
        """Refuse `label_smoothing` beside a loss that replaces the one which it would change."""
        if isinstance(self.loss, Target) and self.shared_key("label_smoothing"):
            raise ValueError(
                "model.label_smoothing changes the cross-entropy, which model.loss replaces. Set "
                "it to 0, and use model.loss.label_smoothing if your loss has that argument"
            )
        return self

    def shared_key(self, key: str) -> Any:
        """Return the value of one of `keys_left_to_plugins` that training is to act on.

        That is the default if a plugin declares the name itself. The plugin may be older than the
        key, and mean something else by it.
        """
        if self._redeclares(key, Recipe):
            return Recipe.model_fields[key].default
        return getattr(self, key)

    @property
    def classifier_target(self) -> Target | None:
        """The user's classifier, or None if there is none or a plugin has that key for itself."""
        target: Target | None = self.shared_key("classifier")
        return target

    @property
    def initial_file(self) -> Path | None:
        """The file that `init` names, or None if a plugin uses that key for something else."""
        return self.init if isinstance(self.init, Path) else None


class ModuleSettings(StepRecipe):
    """The checked arguments of an `EEGClassifier`, whose docstring describes them."""

    hints: ClassVar[Mapping[str, str]] = {"criterion": "The argument for that is `loss`."}

    n_classes: int = Field(ge=2)
    class_weights: tuple[NonNegativeFloat, ...]
    adapt: Adapt
    seed: NonNegativeInt | None

    @field_validator("optimizer", "schedule", mode="before")
    @classmethod
    def _distrust_import_paths(cls, value: Any) -> Any:
        """Mark an import path as stored, since `load_from_checkpoint` passes a file's values."""
        if isinstance(value, Mapping) or (isinstance(value, str) and "." in value):
            return replace(Target.parse(value), stored=True)
        return value

    @model_validator(mode="after")
    def _a_weight_for_each_class(self) -> Self:
        """Refuse class weights whose number is not `n_classes`."""
        if len(self.class_weights) != self.n_classes:
            raise ValueError(f"class_weights needs {self.n_classes} values, one for each class")
        return self
