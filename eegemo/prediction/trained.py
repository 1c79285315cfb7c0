"""A trained model with everything that it needs to label a new recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.core.tensorfile import Tensors
from eegemo.data.pipeline import Pipeline
from eegemo.data.scaling import Features, Scaler, standardisation
from eegemo.io.recording import Signal
from eegemo.models.base import Classifier, Model
from eegemo.prediction.extraction import Span, extract_features, name_of
from eegemo.prediction.smoothing import Smoothing, smooth
from eegemo.preprocessing.settings import after_publisher
from eegemo.splits.calibration import FEWEST_WINDOWS

if TYPE_CHECKING:
    from eegemo.prediction.stream import Stream

_AMPLITUDE_FACTOR = 5.0
_FAR_DEVIATIONS = 3.0  # familiar data lie at a median of about 0.7


@dataclass(frozen=True)
class Familiarity:
    """Summary statistics of the training data.

    Attributes:
        mean: Of each scaled feature value.
        factor: 1 / its standard deviation, or 0 where it is constant.
        amplitudes: The lowest and the highest trial's, in µV. PLV alone would hide wrong units.
        trial_seconds: The length of the longest trial.
    """

    mean: np.ndarray
    factor: np.ndarray
    amplitudes: tuple[float, float]
    trial_seconds: float

    @classmethod
    def of(cls, x: Features, table: pd.DataFrame) -> "Familiarity":
        low, high = table["amplitude"].quantile([0.02, 0.98])
        return cls(*standardisation(x), (low, high), float(table["seconds"].max()))

    def check_amplitude(self, amplitude: float, name: str) -> bool:
        """Whether the amplitude is familiar, with a warning if not."""
        low, high = self.amplitudes
        if not low / _AMPLITUDE_FACTOR <= amplitude <= high * _AMPLITUDE_FACTOR:
            warn(
                f"{name} is far from the training data: its amplitude is {amplitude:.3g} µV, and "
                f"theirs was {low:.3g}–{high:.3g} µV. Check the unit (--unit, or dataset.unit for "
                "a manifest) and the electrodes."
            )
            return False
        return True

    def check_features(self, x: np.ndarray, name: str) -> None:
        deviations = np.abs((x - self.mean) * self.factor)[:, self.factor > 0]
        if deviations.size and (distance := float(np.median(deviations))) > _FAR_DEVIATIONS:
            warn(
                f"{name} is far from the training data: its features lie {distance:.1f} standard "
                "deviations away. Check the unit, reference and headset before trusting the result."
            )

    def tensors(self) -> Tensors:
        facts = {"amplitudes": self.amplitudes, "trial_seconds": self.trial_seconds}
        return {"mean": self.mean, "factor": self.factor} | {
            k: np.array(v) for k, v in facts.items()
        }

    @classmethod
    def from_tensors(cls, tensors: Tensors) -> "Familiarity":
        low, high = tensors["amplitudes"].tolist()
        return cls(tensors["mean"], tensors["factor"], (low, high), float(tensors["trial_seconds"]))


CALIBRATION_ADVICE = (
    "Calibration recordings must come from the same subject and span all the classes: "
    "scaling on one state erases the signal."
)


@dataclass(frozen=True, repr=False)
class TrainedModel:
    """What `load_model` returns.

    Its public parts are `predict`, `stream`, `calibrate`, `save`, `needs_calibration`, `classes`,
    `channels`, `sfreq` and `about`.

    Attributes:
        classes: The names of the classes, in the order of the probabilities.
        learnt: The classes, as indices, that occurred in its training data.
        about: What it was trained on, and its held-out score, protocol and flags.
        applied: What the data set's publisher had done, as values of the `preprocess.*` keys.
        eye_methods: How eye artefacts were removed in training: `regression`, `ica` or both.

    Example:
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

    pipeline: Pipeline
    scaler: Scaler
    model: Model
    classifier: Classifier
    classes: tuple[str, ...]
    learnt: tuple[int, ...]
    familiarity: Familiarity
    about: dict[str, Any]
    smoothing: Smoothing = field(default_factory=Smoothing)
    applied: Mapping[str, Any] = field(default_factory=dict)
    eye_methods: tuple[str, ...] = ()

    @property
    def channels(self) -> tuple[str, ...]:
        """The electrodes that a recording must have."""
        return self.scaler.layout.channels

    @property
    def sfreq(self) -> float:
        """The rate, in Hz, to which a recording is resampled."""
        return self.scaler.layout.sfreq

    @property
    def needs_calibration(self) -> bool:
        """Whether `calibrate` must come before `predict` or `stream`."""
        return self.scaler.needs_calibration

    @property
    def window_seconds(self) -> float:
        seconds = self.pipeline.window.seconds
        return self.familiarity.trial_seconds if seconds == "trial" else seconds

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
    ) -> pd.DataFrame:
        """Return `start`, `predicted` and `p_<class>` for each window of a recording.

        Args:
            recording: EEG with all of the model's channels, in any order and at any rate.
            baseline: For a model that subtracts one: another recording, or a (start, end) in
                seconds of this one, which is then not predicted.
            span: The (start, end) in seconds to predict, if not the whole recording.
            filtered: Whether the recording has been through the filter that the training data's
                publisher applied, such as DEAP's 4–45 Hz. By default its spectrum decides.
        """
        self.require_calibration()
        found = extract_features(self, recording, baseline, span, filtered)
        self.check_familiar(found.x, found.amplitude, name_of(recording))
        probabilities = self.probabilities(found.x, found.starts, found.stretches)
        return answer_table(found.starts, probabilities, self.classes)

    def stream(
        self,
        sfreq: float,
        channels: Sequence[str],
        *,
        baseline: Signal | Span | None = None,
        step: float = 0.25,
        delay: float | None = None,
        filtered: bool | None = None,
    ) -> "Stream":
        """Predict a signal while it arrives: `push` its samples to the stream that this returns.

        `Stream` has an example.

        Args:
            sfreq: The signal's samples a second.
            channels: The name of each row that will be pushed. Spare ones are ignored.
            baseline: As for `predict`. With a (start, end), the answers begin at its end.
            step: Seconds from one window to the next.
            delay: Seconds of signal past a window's end that its filters get to see. The default
                suits the model's filters; a shorter one answers sooner and less exactly.
            filtered: As for `predict`.
        """
        from eegemo.prediction.stream import Stream  # which builds on this module

        return Stream(self, sfreq, channels, baseline, step, delay, filtered)

    def calibrate(
        self,
        *recordings: Signal,
        baseline: Signal | Span | None = None,
        span: Span | None = None,
        filtered: bool | None = None,
    ) -> "TrainedModel":
        """Return a copy scaled to one subject, for `normalize=subject`, `session` or `calibration`.

        The recordings need no labels, but must span the classes about equally. The other
        arguments are as for `predict`.
        """
        if not self.scaler.per_subject:
            warn("This model does not scale per subject, so the calibration is not used.")
            return self
        found = [extract_features(self, each, baseline, span, filtered) for each in recordings]
        for recording, features in zip(recordings, found, strict=True):
            self.familiarity.check_amplitude(features.amplitude, name_of(recording))
        if (count := sum(len(features.x) for features in found)) < FEWEST_WINDOWS:
            raise UserError(f"{count} windows are too few to calibrate on. {CALIBRATION_ADVICE}")
        return self.calibrated_on(np.concatenate([features.x for features in found]))

    def save(self, path: str | Path) -> None:
        """Write the model, with its calibration if it has one, to a `.safetensors` file."""
        from eegemo.prediction.model_file import check_destination, save_model  # as in `stream`

        save_model(self, check_destination(path))

    def calibrated_on(self, x: np.ndarray) -> "TrainedModel":
        """A copy that is scaled to unscaled features shaped (windows, size)."""
        about = {**self.about, "calibration_windows": len(x)}
        return replace(self, scaler=self.scaler.fit_transform(x)[0], about=about)

    def require_calibration(self) -> None:
        if self.needs_calibration:
            raise UserError(
                f"This model scales each subject on their own data (normalize={self.scaler.mode}). "
                "Give recordings with --calibration (Python: model.calibrate(…).predict(…)). "
                + CALIBRATION_ADVICE
            )

    def check_familiar(self, x: np.ndarray, amplitude: float, name: str) -> None:
        """Warn if unscaled features, or their signal's amplitude, are unlike the training data."""
        if self.familiarity.check_amplitude(amplitude, name):
            self.familiarity.check_features(self.scaler.transform(x[:: 1 + len(x) // 500]), name)

    def probabilities(
        self, x: np.ndarray, starts: np.ndarray, trials: np.ndarray | None = None
    ) -> np.ndarray:
        """Scale, classify and smooth features shaped (windows, size); see `smooth`."""
        scaled = self.scaler.transform(x)
        each = class_probabilities(self.classifier, scaled, self.learnt, len(self.classes))
        return smooth(each, starts, self.smoothing.seconds, self.window_seconds, trials)

    def prediction_pipeline(self, filtered: bool | None = None) -> Pipeline:
        """The pipeline of training, with the filter that the data set's publisher had applied."""
        if filtered:
            return self.pipeline
        always = filtered is not None
        cleaning = after_publisher(self.pipeline.preprocess, self.applied, self.sfreq, always)
        return replace(self.pipeline, preprocess=cleaning)


def class_probabilities(
    classifier: Classifier, x: np.ndarray, learnt: Sequence[int], n_classes: int
) -> np.ndarray:
    """Float32, with zero for a class that the classifier never saw."""
    probabilities = np.zeros((len(x), n_classes), np.float32)
    probabilities[:, list(learnt)] = classifier.probabilities(x)
    return probabilities


def probability_table(probabilities: np.ndarray, classes: Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame(_answers(probabilities, classes))


def answer_table(
    starts: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]
) -> pd.DataFrame:
    return pd.DataFrame({"start": starts.round(6), **_answers(probabilities, classes)})


def _answers(probabilities: np.ndarray, classes: Sequence[str]) -> dict[str, np.ndarray]:
    predicted = np.array(classes, dtype=object)[probabilities.argmax(axis=1)]
    columns = zip(classes, probabilities.T, strict=True)
    return {"predicted": predicted, **{f"p_{name}": values for name, values in columns}}
