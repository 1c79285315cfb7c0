"""The trained model that users hold, and its file.

The file is a `.safetensors` file. Its JSON header holds the settings of the pipeline, the scaler
and the model, by their registered names; `save_model` lists its keys. Its arrays come under three
prefixes: `scaler`, `classifier` and `familiarity`.

It has no pickle. The import path of a user's network or loss is only a record, and is never
followed. A header of an older format is upgraded as the file is opened.
"""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.atomic import PARTIAL_SUFFIX, explain_write_errors
from eegemo.core.device import gpu_fault, usable_gpus
from eegemo.core.errors import UserError, warn
from eegemo.core.tensorfile import (
    DamagedFileError,
    Tensors,
    read_header,
    under_prefix,
    with_prefix,
    write_tensors,
)
from eegemo.core.version import __version__
from eegemo.data.pipeline import Pipeline
from eegemo.data.running import RunningScaler, make_scaler
from eegemo.features.base import Layout
from eegemo.io.recording import Signal
from eegemo.legacy import upgrade_model_header
from eegemo.models.base import Model
from eegemo.models.files import MODEL_FORMAT, read_model_file
from eegemo.prediction.familiarity import Familiarity
from eegemo.prediction.file_memory import FileMemory
from eegemo.prediction.predictor import CALIBRATION_ADVICE, Predictor, Span
from eegemo.prediction.recordings import extract_features, in_answers, name_of, predict_windows
from eegemo.prediction.smoothing import Smoothing
from eegemo.prediction.stream import Stream
from eegemo.prediction.wearer import mean_follows
from eegemo.splits.calibration import FEWEST_WINDOWS


@dataclass(frozen=True, repr=False)
class TrainedModel(Predictor):
    """A trained model with its preprocessing and scaling, as `load_model` returns it.

    Its public members are `predict`, `stream`, `calibrate`, `save`, `needs_calibration`,
    `classes`, `channels`, `sfreq` and `about`, and for `normalize=running` also `follow`, `reset`
    and `followed_seconds`. A model never changes: those that would change it return a copy.

    Attributes:
        classes: The names of the classes, in the order of the probabilities.
        about: What it was trained on, and its held-out score, protocol and flags.

    Examples:
        >>> import tempfile, eegemo
        >>> keys = ["model=knn", "dataset.n_subjects=1", "dataset.n_trials=8", "report=false"]
        >>> experiment = eegemo.configure(*keys, "normalize=subject", f"out={tempfile.mkdtemp()}")
        >>> run = eegemo.evaluate(experiment)
        >>> model = eegemo.load_model(run.models[0])
        >>> trials = list(experiment.dataset.read(experiment.dataset.sources()[0]))
        >>> mine = model.calibrate(*(trial.signal for trial in trials))
        >>> model.needs_calibration, mine.needs_calibration
        (True, False)
        >>> mine.predict(trials[0].signal, span=(0, 9))["start"].tolist()
        [0.0, 3.0, 6.0]
        >>> mine.save(run.folder / "mine.safetensors")
        >>> eegemo.load_model(run.folder / "mine.safetensors").needs_calibration
        False
    """

    def __repr__(self) -> str:
        classes = ", ".join(self.classes)
        return f"<TrainedModel: {self.model.name} on {self.pipeline.feature.name}; {classes}>"

    def predict(
        self,
        recording: Signal,
        *,
        baseline: Signal | Span | None = None,
        span: Span | None = None,
        filtered: bool | None = None,
        repair: bool | None = None,
        freeze: bool = False,
    ) -> pd.DataFrame:
        """Return `start`, `predicted` and `p_<class>` for each window of a recording.

        A model of `window.sequence` answers each window that ends a sequence, under that window's
        `start`. With `normalize=running`, each call starts from the mean that the model holds.

        A path may stand for the recording, and is then opened as the command opens it. Windows
        begin anew after each break. Those with no signal, under a `BAD_` annotation or beyond
        `window.reject` get no row.

        Args:
            recording: EEG with all of the model's channels, in any order and at any rate.
            baseline: For a model that subtracts one: another recording, or a (start, end) in
                seconds of this one, which is then not predicted.
            span: The (start, end) in seconds to predict, if not the whole recording.
            filtered: Whether the recording has been through the filter that the training data's
                publisher applied, such as DEAP's 4–45 Hz. By default its spectrum decides.
            repair: Whether to interpolate bad electrodes. By default, as in its training.
            freeze: Keep a running mean as it is, so that it does not follow this signal.
        """
        self.require_calibration()
        features = extract_features(self.repairing(repair), recording, baseline, span, filtered)
        follows = mean_follows(self, freeze)
        table, _ = predict_windows(self, features, name_of(recording), follows)
        return table

    def stream(
        self,
        sfreq: float,
        channels: Sequence[str],
        *,
        baseline: Signal | Span | None = None,
        step: float = 0.25,
        delay: float | None = None,
        filtered: bool | None = None,
        repair: bool | None = None,
        freeze: bool = False,
    ) -> Stream["TrainedModel"]:
        """Predict a signal while it arrives: `push` its samples to the stream that this returns.

        `Stream` has an example.

        Args:
            sfreq: The signal's samples a second.
            channels: The name of each row that will be pushed. Spare ones are ignored.
            baseline: As for `predict`. With a (start, end), the answers begin at its end.
            step: Seconds from one window to the next.
            delay: Seconds of signal past a window's end that its filters get to see. The default
                suits the model's filters; a shorter one answers sooner and less exactly.
            filtered, repair, freeze: As for `predict`.
        """
        model = self.repairing(repair)
        return Stream(model, sfreq, channels, baseline, step, delay, filtered, freeze)

    def calibrate(
        self,
        *recordings: Signal,
        baseline: Signal | Span | None = None,
        span: Span | None = None,
        filtered: bool | None = None,
        repair: bool | None = None,
    ) -> "TrainedModel":
        """Return a copy scaled to one subject, for `normalize=subject`, `session` or `calibration`.

        The recordings need no labels, but must span the classes about equally. The other
        arguments are as for `predict`. With `normalize=running` a calibration is optional: the mean
        starts afresh, and follows these recordings.
        """
        if self.adapts:
            return self.reset().follow(
                *recordings, baseline=baseline, span=span, filtered=filtered, repair=repair
            )
        if not self.scaler.per_subject:
            warn("This model does not scale per subject, so the calibration is not used.")
            return self
        model = self.repairing(repair)
        extracted = []
        for recording in recordings:
            extracted.append(extract_features(model, recording, baseline, span, filtered))
        for recording, features in zip(recordings, extracted, strict=True):
            self.familiarity.check_amplitude(features.amplitude, name_of(recording))

        count = sum(len(features.x) for features in extracted)
        if count < FEWEST_WINDOWS:
            raise UserError(f"{count} windows are too few to calibrate on. {CALIBRATION_ADVICE}")
        x = np.concatenate([features.x for features in extracted])
        return self.calibrated_on(x)

    def follow(
        self,
        *recordings: Signal,
        baseline: Signal | Span | None = None,
        span: Span | None = None,
        filtered: bool | None = None,
        repair: bool | None = None,
    ) -> "TrainedModel":
        """Return a copy whose running mean has gone on through these recordings of its wearer.

        It takes the windows that `predict` would, given the same arguments.
        """
        if not self.adapts:
            warn("This model keeps no running mean, so it does not follow the recordings.")
            return self
        if not recordings:
            raise UserError("Give a recording of the wearer. To forget them, use model.reset().")
        model = self
        for recording in recordings:
            name = name_of(recording)
            features = extract_features(self.repairing(repair), recording, baseline, span, filtered)
            self.familiarity.check_amplitude(features.amplitude, name)
            features = in_answers(self, features, name)
            model, _ = model.follow_windows(features.x, features.step_seconds)
        return model

    def reset(self) -> "TrainedModel":
        """Return a copy whose running mean has forgotten its wearer, and is the training mean."""
        if not isinstance(self.scaler, RunningScaler):
            warn("This model keeps no running mean, so there is nothing to reset.")
            return self
        return self.with_mean_of(self.scaler.reset())

    def save(self, path: str | Path) -> None:
        """Write the model, with any calibration or wearer's mean, to a `.safetensors` file."""
        save_model(self, check_destination(path))

    def calibrated_on(self, x: np.ndarray) -> "TrainedModel":
        """Return a copy whose scaler is fitted to unscaled features shaped (windows, size)."""
        scaler, _ = self.scaler.fit_transform(x)
        about = {**self.about, "calibration_windows": len(x)}
        return replace(self, scaler=scaler, about=about)


def save_model(trained: TrainedModel, path: Path) -> None:
    """Write the model's file, over any that is there. `_restore` reads what this writes."""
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
    if trained.file_memory:
        header["file_memory"] = trained.file_memory.to_dict()
    tensors = (
        with_prefix("scaler", trained.scaler.tensors)
        | with_prefix("classifier", trained.classifier.tensors())
        | with_prefix("familiarity", trained.familiarity.tensors())
    )
    write_tensors(path, tensors, header)


def check_destination(path: str | Path) -> Path:
    """Return the path at which a user wants a model saved, or refuse it.

    It must end in `.safetensors` and be writable. Only a subject's own copy may be there already,
    since that can be made again without training.
    """
    target = Path(path).expanduser()
    if target.suffix != ".safetensors":
        raise UserError(f"{target} is no name for a model. End it with .safetensors.")

    with explain_write_errors(target):
        # An empty file is written now, so that no calibration is recorded in vain.
        target.parent.mkdir(parents=True, exist_ok=True)
        probe_file = target.with_name(f".{target.stem}{PARTIAL_SUFFIX}")
        probe_file.write_bytes(b"")
        probe_file.unlink()
        is_taken = target.exists()

    if is_taken and not _is_subjects_copy(target):
        raise UserError(
            f"{target} exists, and only a calibrated model is overwritten, or one that was saved "
            "with a wearer's mean. Choose another name."
        )
    return target


def _is_subjects_copy(path: Path) -> bool:
    """Tell whether a file holds a model that was calibrated, or that has followed a wearer."""
    try:
        header = read_header(path)
    except DamagedFileError:
        return False
    about = header.get("about", {})
    return "calibration_windows" in about or "followed_seconds" in about


def load_model(
    path: str | Path, device: str | None = None, *, network: object = None
) -> TrainedModel:
    """Open a model that a run saved in its `models` folder.

    Args:
        path: A `.safetensors` file, or a run folder with a final model or just one.
        device: Where a network is to run, such as `cuda:1` or `mps`. By default, on the CPU.
        network: For `model=module`, its class or function, such as `mylab.Net`. The file only
            records the name, and opening it imports nothing.

    Examples:
        >>> import tempfile, eegemo
        >>> keys = ["model=knn", "dataset.n_subjects=1", "dataset.n_trials=8", "report=false"]
        >>> experiment = eegemo.configure(*keys, f"out={tempfile.mkdtemp()}")
        >>> model = load_model(eegemo.evaluate(experiment).folder)
        >>> model.classes, model.sfreq, model.about["simulated"]
        (('negative', 'positive'), 128.0, True)
    """
    if not isinstance(path, str | os.PathLike):
        raise UserError(f"{path!r} is not a path. Give a model's file, such as run.models[0].")
    trained = _open(Path(path), network, with_weights=True)
    if device not in (None, "cpu"):
        _move_to_device(trained, str(device))
    return trained


def inspect_model(path: Path) -> TrainedModel:
    """Open a model for its description, without the user's code. The result cannot predict."""
    return _open(path, None, with_weights=False)


def _open(path: Path, network: object, with_weights: bool) -> TrainedModel:
    """Read and rebuild a model, and name its file in any error."""
    file = read_model_file(path)
    try:
        return _restore(file.header, file.tensors, network, with_weights)
    except UserError as error:
        raise UserError(f"{file.path} cannot be opened. {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        raise UserError(
            f"{file.path} does not fit the code of the model that it names ({error}). "
            "If that model comes from a plugin, install the version that saved it."
        ) from error


def _restore(
    header: dict[str, Any], tensors: Tensors, network: object, with_weights: bool
) -> TrainedModel:
    """Build a model from its file's header and arrays.

    Args:
        network: The class or function that the user named, for `model=module`.
        with_weights: Whether to build the classifier too. Otherwise it is None.
    """
    layout = Layout.from_dict(header["layout"])
    model = Model.from_stored(header["model"])
    if model.cannot_save:  # the reason, or "" if there is none
        raise UserError(model.cannot_save)
    model = model.for_prediction(network)
    learnt = tuple(header["learnt"])

    classifier: Any = None
    if with_weights:
        classifier = model.restore(layout, len(learnt), under_prefix("classifier", tensors))

    header = upgrade_model_header(header)
    scaler_tensors = under_prefix("scaler", tensors)
    return TrainedModel(
        pipeline=Pipeline.from_dict(header["pipeline"]),
        scaler=make_scaler(header["normalize"], layout, model.keeps_geometry, scaler_tensors),
        model=model,
        classifier=classifier,
        classes=tuple(header["classes"]),
        learnt=learnt,
        familiarity=Familiarity.from_tensors(under_prefix("familiarity", tensors)),
        about=header["about"],
        smoothing=Smoothing.parse(header["smoothing"], "smoothing"),
        applied=header["applied"],
        eye_methods=tuple(header["eye_methods"]),
        file_memory=FileMemory.from_dict(header.get("file_memory")),
    )


def _move_to_device(trained: TrainedModel, device: str) -> None:
    """Move a network to the device. Any other model stays on the CPU, with a warning."""
    if not hasattr(trained.classifier, "to"):
        warn(f"model={trained.model.name} runs on the CPU, so the device {device} is not used.")
        return
    # Weights can be moved even to a card on which no kernel runs.
    if device.startswith("cuda") and not usable_gpus("cuda"):
        fault = gpu_fault("cuda")
        if fault:
            raise UserError(f"The device {device} cannot be used. {fault}")
    try:
        trained.classifier.to(device)
    except (RuntimeError, AssertionError, ImportError) as error:  # PyTorch raises any of these.
        reason = str(error).splitlines()[0].rstrip(".")
        raise UserError(
            f"The device {device} cannot be used: {reason}. "
            "Give one that this machine has, such as cpu, cuda:0 or mps."
        ) from error
