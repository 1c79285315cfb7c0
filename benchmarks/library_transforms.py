"""Train with each of braindecode's transforms in `model.augment`, on a little simulated data.

    python benchmarks/library_transforms.py [NAME…]

It shows that a transform runs, changes the weights, and resumes to the same weights. It does not
show that it helps. braindecode is not a dependency of eegemo.

These passed on a CPU with braindecode 1.8.1: AmplitudeScale, BandRotation, BandstopFilter,
ChannelsDropout, ChannelsReref, ChannelsShuffle, ChannelsSymmetry, Compose, FTSurrogate,
FrequencyShift, GaussianNoise, MaskEncoding, SegmentationReconstruction, SensorsXRotation,
SensorsYRotation, SensorsZRotation, SignFlip, SmoothTimeMask and TimeReverse. Its Mixup changes the
labels, and is refused.
"""

import logging
import sys
import tempfile
import warnings
from pathlib import Path

import lightning as L
import torch
from braindecode import augmentation

import eegemo

DATA = "dataset.n_subjects=2 dataset.n_trials=4 dataset.seconds=8 channels=emotion8 split=loso"
RUN = "feature=raw window.seconds=2 model=eegnet model.batch_size=8 model.patience=null"
FLIP = "{_target_:braindecode.augmentation.SignFlip,probability:0.5}"
# Every other transform needs only a probability.
ARGUMENTS = {
    "BandRotation": "probability:0.5,electrodes_per_band:4",
    "Compose": f"transforms:[{FLIP},{FLIP}]",
    "Mixup": "alpha:0.2",
}
# These are base classes, and the one that does nothing.
LEFT_OUT = ("Transform", "SensorsRotation", "IdentityTransform")


def train(entry: str, epochs: int, checkpoint: Path, resume: bool = False) -> torch.Tensor:
    """Return the weights after these epochs, and save the checkpoint."""
    words = [*f"{DATA} {RUN}".split(), f"model.augment=[{entry}]"]
    data = eegemo.EEGDataModule(eegemo.configure(*words))
    module = eegemo.EEGClassifier.from_datamodule(data)
    trainer = L.Trainer(max_epochs=epochs, devices=1, barebones=True, deterministic="warn")
    trainer.fit(module, data, ckpt_path=checkpoint if resume else None)
    trainer.save_checkpoint(checkpoint)
    return torch.cat([weight.detach().flatten() for weight in module.parameters()])


def try_transform(name: str, plain_weights: torch.Tensor, checkpoint: Path) -> str:
    """Return what became of training with one transform."""
    arguments = ARGUMENTS.get(name, "probability:0.5")
    entry = f"{{_target_:braindecode.augmentation.{name},{arguments}}}"
    weights = train(entry, 2, checkpoint)
    train(entry, 1, checkpoint)
    resumed_weights = train(entry, 2, checkpoint, resume=True)
    if not weights.isfinite().all():
        return "FAILED: the weights are not finite"
    if torch.equal(weights, plain_weights):
        return "FAILED: it changed nothing"
    if not torch.equal(weights, resumed_weights):
        return "FAILED: it resumed to other weights"
    return "ran, and resumed exactly"


def transform_names() -> list[str]:
    """Return the names of braindecode's transforms."""
    names = []
    for name in augmentation.__all__:
        member = getattr(augmentation, name)
        is_transform = isinstance(member, type) and issubclass(member, augmentation.Transform)
        if is_transform and name not in LEFT_OUT:
            names.append(name)
    return sorted(names)


def main(chosen: list[str]) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = Path(folder, "last.ckpt")
        plain_weights = train("", 2, checkpoint)
        for name in chosen or transform_names():
            try:
                outcome = try_transform(name, plain_weights, checkpoint)
            except (ValueError, AssertionError, RuntimeError, TypeError) as error:
                outcome = f"FAILED: {error}"
            print(f"{name}: {outcome}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
