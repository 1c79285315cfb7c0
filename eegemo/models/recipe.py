"""The keys of training, checked without importing Lightning."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_serializer,
    field_validator,
    model_validator,
)

from eegemo.core.settings import Settings
from eegemo.core.targets import TargetKeys
from eegemo.data.settings import Adapt

EpochRow = dict[str, float]  # `epoch`, `train_loss`, `train_accuracy`, `val_loss`, …
Share = Annotated[float, Field(gt=0, le=1)]
Precision = Literal["auto", "32-true", "bf16-mixed", "16-mixed", "64-true", "bf16-true"]

_SHORT_PRECISIONS = {"64": "64-true", "32": "32-true", "bf16": "bf16-mixed", "16": "16-mixed"}


def _full_precision(value: object) -> object:
    return _SHORT_PRECISIONS.get(str(value), value)


class TrainerSettings(Settings):
    """Arguments of Lightning's Trainer, under their own names."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: PositiveInt | tuple[NonNegativeInt, ...] | Literal["auto"] = 1
    precision: Annotated[Precision, BeforeValidator(_full_precision)] = "auto"
    max_epochs: PositiveInt | None = None
    min_epochs: NonNegativeInt | None = None
    max_steps: int = Field(-1, ge=-1)
    min_steps: NonNegativeInt | None = None
    max_time: Annotated[str, Field(pattern=r"^\d+:\d+:\d+:\d+$")] | None = None
    limit_train_batches: PositiveInt | Share | None = None
    limit_val_batches: NonNegativeInt | Share | None = None
    check_val_every_n_epoch: PositiveInt = 1
    num_sanity_val_steps: NonNegativeInt = 0
    accumulate_grad_batches: PositiveInt = 1
    gradient_clip_val: Annotated[float, Field(ge=0)] | None = None
    gradient_clip_algorithm: Literal["norm", "value"] | None = None
    deterministic: bool | Literal["warn"] | None = None
    benchmark: bool | None = None
    detect_anomaly: bool = False
    fast_dev_run: bool | NonNegativeInt = False
    log_every_n_steps: PositiveInt = 50
    enable_progress_bar: bool = True
    overfit_batches: NonNegativeInt | Share = 0
    profiler: Literal["simple", "advanced", "pytorch"] | None = None
    checkpoint_minutes: NonNegativeFloat | None = 3.0  # not a Trainer argument; see TimedCheckpoint

    @field_validator("devices")
    @classmethod
    def _one_device(cls, devices: int | tuple[int, ...] | str) -> int | tuple[int, ...] | str:
        if devices == "auto":
            return 1
        if (len(devices) if isinstance(devices, tuple) else devices) != 1:
            raise ValueError(
                "a model trains on one device. To use several GPUs, set jobs=auto, which gives "
                "each model its own, or write a Lightning program with strategy=ddp"
            )
        return devices


class LoggerSettings(Settings):
    """The `logger.*` keys. All but `name` are W&B's."""

    name: Literal["csv", "tensorboard", "wandb"] = "csv"
    project: str = "eegemo"
    entity: str | None = None
    group: str | None = None
    tags: tuple[str, ...] = ()
    offline: bool = False
    # With `logger._target_`, every other key is an argument of that Lightning logger.
    own: TargetKeys | None = Field(None, exclude=True)

    @classmethod
    def parse(cls, values: object, key: str) -> Self:
        if not isinstance(values, Mapping) or not values.get("_target_"):
            return super().parse(values, key)
        # `logger=csv` is the default choice, and its name is not meant for another logger.
        return cls(own={k: v for k, v in values.items() if (k, v) != ("name", "csv")})

    def to_dict(self) -> dict[str, Any]:
        return {"name": "csv", **self.own.to_dict()} if self.own else super().to_dict()


class StepRecipe(Settings):
    """The `model.*` keys that decide a training step."""

    lr: PositiveFloat = 1e-3
    weight_decay: float = Field(0.0, ge=0)
    optimizer: Literal["adam", "adamw", "sgd"] = "adam"
    schedule: Literal["constant", "plateau", "cosine"] = "constant"
    mixup: float = Field(0.0, ge=0)  # α of the Beta distribution
    adapt_weight: PositiveFloat = 1.0  # of CORAL's or DANN's loss


class Recipe(StepRecipe):
    """Every `model.*` key of a network's training."""

    bf16_on_cpu: ClassVar[bool] = True  # whether `trainer.precision=auto` may choose it

    epochs: PositiveInt = 20
    batch_size: int = Field(64, ge=2)
    patience: PositiveInt | None = 5
    validation_share: float = Field(0.2, gt=0, lt=1)
    channel_dropout: float = Field(0.0, ge=0, lt=1)
    weight_averaging: float = Field(0.0, ge=0, lt=1)  # the decay of a moving average, per step
    test_curves: bool = False
    loss: TargetKeys | None = None  # by default, cross-entropy
    init: Path | None = None  # a saved model whose weights training starts from
    freeze: bool = False  # train the last layer alone

    @field_validator("loss", mode="wrap")
    @classmethod
    def _allow_method(cls, value: Any, validate: Callable[[Any], Any]) -> Any:
        """A plugin may have a method `loss`, which pydantic takes for this key's default."""
        return value if inspect.isfunction(value) else validate(value)

    @field_serializer("loss", mode="wrap")
    def _omit_method(self, value: Any, serialize: Callable[[Any], Any]) -> Any:
        return None if inspect.isfunction(value) else serialize(value)

    @property
    def initial_file(self) -> Path | None:
        """`init`, unless a plugin uses that key for something of its own."""
        return self.init if isinstance(self.init, Path) else None


class ModuleSettings(StepRecipe):
    """The arguments of an `EEGClassifier`."""

    hints: ClassVar[Mapping[str, str]] = {"criterion": "The argument for that is `loss`."}

    n_classes: int = Field(ge=2)
    class_weights: tuple[NonNegativeFloat, ...]
    adapt: Adapt
    seed: NonNegativeInt | None

    @model_validator(mode="after")
    def _a_weight_for_each_class(self) -> Self:
        if len(self.class_weights) != self.n_classes:
            raise ValueError(f"class_weights needs {self.n_classes} values, one for each class")
        return self


@dataclass(frozen=True)
class FitContext:
    """What a fit needs besides data: the trainer's settings, progress hooks and folders.

    Attributes:
        validate: Return validation probabilities, even where they need extra fits.
        folder: The run folder, for logs and profiles. Without one, nothing is written.
        checkpoint: The checkpoint file that a long fit writes and resumes from.
        chosen: An earlier fit's `Fitted.chosen`. A classical model then takes it, and does not
            search again.
    """

    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    on_epoch: Callable[[EpochRow], None] = lambda row: None
    on_progress: Callable[[float], None] = lambda share: None
    validate: bool = False
    folder: Path | None = None
    checkpoint: Path | None = None
    chosen: dict[str, Any] | None = None
