"""The saved model: tensors, and JSON that holds registered names. No pickle, no import path."""

import os
from pathlib import Path
from typing import Any

from eegemo.core.atomic import PARTIAL_SUFFIX, explain_write_errors
from eegemo.core.errors import UserError, warn
from eegemo.core.tensorfile import (
    DamagedFileError,
    Tensors,
    read_header,
    read_tensors,
    under_prefix,
    with_prefix,
    write_tensors,
)
from eegemo.core.version import __version__, require_known_format
from eegemo.data.pipeline import Pipeline
from eegemo.data.scaling import Scaler
from eegemo.features.base import Layout
from eegemo.legacy import upgrade_model_header
from eegemo.models.base import Model
from eegemo.prediction.smoothing import Smoothing
from eegemo.prediction.trained import Familiarity, TrainedModel

MODEL_FORMAT = 2


def save_model(trained: TrainedModel, path: Path) -> None:
    header = {
        "content": "model",
        "format": MODEL_FORMAT,
        "version": __version__,
        "pipeline": trained.pipeline.to_dict(),
        "layout": trained.scaler.layout.to_dict(),
        "normalize": trained.scaler.mode,
        "model": trained.model.to_dict(),
        "classes": trained.classes,
        "learnt": trained.learnt,
        "about": trained.about,
        "smoothing": trained.smoothing.to_dict(),
        "applied": dict(trained.applied),
        "eye_methods": trained.eye_methods,
    }
    tensors = (
        with_prefix("scaler", trained.scaler.tensors)
        | with_prefix("classifier", trained.classifier.tensors())
        | with_prefix("familiarity", trained.familiarity.tensors())
    )
    write_tensors(path, tensors, header)


def check_destination(path: str | Path) -> Path:
    """Refuse a path that is no model's name, cannot be written, or holds anything else."""
    target = Path(path).expanduser()
    if target.suffix != ".safetensors":
        raise UserError(f"{target} is no name for a model. End it with .safetensors.")
    with explain_write_errors(target):
        target.parent.mkdir(parents=True, exist_ok=True)
        probe = target.with_name(f".{target.stem}{PARTIAL_SUFFIX}")
        probe.write_bytes(b"")
        probe.unlink()
        is_taken = target.exists()
    if is_taken:
        try:
            is_copy = "calibration_windows" in read_header(target).get("about", {})
        except DamagedFileError:
            is_copy = False
        if not is_copy:
            raise UserError(
                f"{target} exists, and only a calibrated model is overwritten. Choose another name."
            )
    return target


def load_model(path: str | Path, device: str | None = None) -> TrainedModel:
    """Open a model that a run saved in its `models` folder.

    Args:
        path: A `.safetensors` file, or a run folder with a final model or just one.
        device: Where a network is to run, such as `cuda:1` or `mps`. By default, on the CPU.

    Example:
        >>> import tempfile, eegemo
        >>> keys = ["model=knn", "dataset.n_subjects=1", "dataset.n_trials=8", "report=false"]
        >>> experiment = eegemo.configure(*keys, f"out={tempfile.mkdtemp()}")
        >>> model = load_model(eegemo.evaluate(experiment).folder)
        >>> model.classes, model.sfreq, model.about["simulated"]
        (('negative', 'positive'), 128.0, True)
    """
    if not isinstance(path, str | os.PathLike):
        raise UserError(f"{path!r} is not a path. Give a model's file, such as run.models[0].")
    path = _model_path(Path(path).expanduser())
    try:
        header = read_header(path)
        if header.get("content") != "model":
            raise DamagedFileError("it holds something else")
        require_known_format(header.get("format"), MODEL_FORMAT, path)
        tensors, header = read_tensors(path)
    except DamagedFileError as error:
        if path.suffix == ".ckpt":
            raise UserError(
                f"{path} is a Lightning checkpoint, which holds no preprocessing or scaling. Open "
                "it with EEGClassifier.load_from_checkpoint, and write a model with "
                "eegemo.save_model."
            ) from error
        raise UserError(
            f"{path} is not a whole eegemo model: {error}. Use a file from a run's models folder."
        ) from error
    try:
        trained = _restore(header, tensors)
    except UserError as error:
        raise UserError(f"{path} cannot be opened. {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        raise UserError(
            f"{path} does not fit the code of the model that it names ({error}). "
            "If that model comes from a plugin, install the version that saved it."
        ) from error
    if device not in (None, "cpu"):
        _move(trained, str(device))
    return trained


def _move(trained: TrainedModel, device: str) -> None:
    if not hasattr(trained.classifier, "to"):
        warn(f"model={trained.model.name} runs on the CPU, so the device {device} is not used.")
        return
    try:
        trained.classifier.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:  # PyTorch raises any of these
        raise UserError(
            f"The device {device} cannot be used: {str(error).splitlines()[0].rstrip('.')}. "
            "Give one that this machine has, such as cpu, cuda:0 or mps."
        ) from error


def _restore(header: dict[str, Any], tensors: Tensors) -> TrainedModel:
    layout, model = Layout.from_dict(header["layout"]), Model.from_stored(header["model"])
    learnt = tuple(header["learnt"])
    header = upgrade_model_header(header)
    return TrainedModel(
        Pipeline.from_dict(header["pipeline"]),
        Scaler(header["normalize"], layout, model.keeps_geometry, under_prefix("scaler", tensors)),
        model,
        model.restore(layout, len(learnt), under_prefix("classifier", tensors)),
        tuple(header["classes"]),
        learnt,
        Familiarity.from_tensors(under_prefix("familiarity", tensors)),
        header["about"],
        Smoothing.parse(header["smoothing"], "smoothing"),
        header["applied"],
        tuple(header["eye_methods"]),
    )


def _model_path(path: Path) -> Path:
    """The file itself, or the obvious model of a run folder."""
    if not path.exists():
        raise UserError(
            f"{path} does not exist. Give a .safetensors file from a run's models folder."
        )
    if not path.is_dir():
        return path
    folder = path / "models" if (path / "models").is_dir() else path
    saved = sorted(folder.glob("*.safetensors")) if folder.name == "models" else []
    obvious = [file for file in saved if file.stem == "final"] or saved
    if len(obvious) == 1:
        return obvious[0]
    if not saved:
        raise UserError(f"{path} holds no saved model. Train with save=final and a new out.")
    raise UserError(f"{path} holds {len(saved)} models. Name one, such as {saved[0]}.")
