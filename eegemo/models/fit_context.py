"""What one fit is given besides its data: the `trainer.*` keys, progress hooks and folders.

Every model's `fit` takes a `FitContext`, so this file does not import Lightning.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveInt,
    field_validator,
)

from eegemo.core.device import CPU, Device, choose_device
from eegemo.core.settings import Settings

# One row of the learning curves: `epoch`, `train_loss`, `train_accuracy`, `val_loss` and so on.
EpochRow = dict[str, float]
# A share of the batches, which Lightning takes in place of their number.
Share = Annotated[float, Field(gt=0, le=1)]
Precision = Literal["auto", "32-true", "bf16-mixed", "16-mixed", "64-true", "bf16-true"]

# Lightning also takes these short names. A run stores the full name, so that 32 equals 32-true.
_SHORT_PRECISIONS = {"64": "64-true", "32": "32-true", "bf16": "bf16-mixed", "16": "16-mixed"}


def _full_precision(value: object) -> object:
    """Spell out a short name of a precision, such as 32. Leave any other value to be checked."""
    return _SHORT_PRECISIONS.get(str(value), value)


class TrainerSettings(Settings):
    """The `trainer.*` keys: arguments of Lightning's Trainer, under Lightning's names.

    Attributes:
        precision: `auto` chooses bf16 where the hardware has it, and float32 elsewhere. `32` stands
            for `32-true`. A run's test predictions and its saved model use float32, unless the
            network is built in float64.
        enable_progress_bar: Whether eegemo's display of the whole run is shown.
        checkpoint_minutes: How often a network in training is saved, so that a killed run can
            resume. None never saves it. The Trainer has no such argument; see `TimedCheckpoint`.
        accelerator: The kind of device on which a network trains. `auto` takes the CPU if no GPU
            is usable, and says why. With `gpu`, a classical model's PLV and PCC go there too.
        devices: One device, or which one, as in `[1]`. To use several, set `jobs`.
        max_epochs: Replaces `model.epochs`.
        min_epochs: Early stopping waits for so many epochs.
        max_steps: Training ends after so many steps. -1 sets no limit.
        min_steps: Early stopping waits for so many steps.
        max_time: A model's training ends after this long, given as `DD:HH:MM:SS`.
        limit_train_batches: The number, or the share, of the training batches that an epoch uses.
        limit_val_batches: The number, or the share, of the validation batches that are scored.
        check_val_every_n_epoch: The epochs from one validation to the next.
        num_sanity_val_steps: The validation batches that are tried before training.
        accumulate_grad_batches: The batches whose gradients make one step.
        gradient_clip_val: Clips the gradients at this value.
        gradient_clip_algorithm: Whether their norm or each value is clipped.
        deterministic: With `true`, only operations that repeat exactly on a GPU are allowed. By
            default only convolutions are held to that, and with `false` nothing is.
        benchmark: Lets cuDNN search for its fastest convolutions.
        detect_anomaly: Stops at the operation that gives a NaN gradient.
        fast_dev_run: Runs one batch, or so many, to find errors quickly.
        log_every_n_steps: How often a logger gets the values that are logged in a step.
        overfit_batches: Trains on only this number, or this share, of the batches.
        profiler: Times the training, and writes under `profiles/` in the run folder.
    """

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
    checkpoint_minutes: NonNegativeFloat | None = 3.0

    @field_validator("devices")
    @classmethod
    def _one_device(cls, devices: int | tuple[int, ...] | str) -> int | tuple[int, ...] | str:
        """Refuse several devices. Lightning takes either their number or a list of them."""
        if devices == "auto":
            return 1
        n_devices = len(devices) if isinstance(devices, tuple) else devices
        if n_devices != 1:
            raise ValueError(
                "a model trains on one device. To use several GPUs, set jobs=auto, which gives "
                "each model its own, or write a Lightning program with strategy=ddp"
            )
        return devices

    def device(self) -> Device:
        """Return the device on which a network trains with these keys. This imports PyTorch."""
        device = choose_device(self.accelerator, self.devices)
        lacks_precision = device.kind == "mps" and self.precision == "64-true"
        return CPU if lacks_precision and self.accelerator == "auto" else device


@dataclass(frozen=True)
class FitContext:
    """What a fit needs besides data. The defaults report nothing and write nothing.

    Attributes:
        trainer: The `trainer.*` keys.
        on_epoch: A network calls this with each epoch's row of the learning curves.
        on_progress: The model calls this with the share of the fit that is done, from 0 to 1.
        validate: Return validation probabilities, even where they need extra fits.
        folder: The run folder, for logs and profiles.
        checkpoint: The checkpoint file that a long fit writes and resumes from.
        chosen: An earlier fit's `Fitted.chosen`. A classical model then uses those settings, and
            does not search again.
        measure_fit: A network also scores a sample of its own training windows.
        leave_subjects_out: A model that can do so cheaply also gives `Fitted.predict_without`.
    """

    trainer: TrainerSettings = field(default_factory=TrainerSettings)
    on_epoch: Callable[[EpochRow], None] = lambda row: None
    on_progress: Callable[[float], None] = lambda share: None
    validate: bool = False
    folder: Path | None = None
    checkpoint: Path | None = None
    chosen: dict[str, Any] | None = None
    measure_fit: bool = False
    leave_subjects_out: bool = False
