"""What predicting a whole recording and predicting a stream have in common.

A signal goes through the `Pipeline` of training to features, through the `Scaler` and the
`Classifier` to probabilities, and through smoothing to a table of answers. `Predictor` holds those
parts. `recordings` takes a whole recording that way, and `stream` a signal that is still arriving.

An *answer* is a window's predicted class and its probabilities. A *baseline* is a stretch of rest
whose features some models subtract from each window's. To *calibrate* is to fit the scaler to one
subject's recordings. A model that *adapts* centres a wearer on their windows so far; see `wearer`.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.data.pipeline import Extraction, Pipeline
from eegemo.data.running import RunningScaler
from eegemo.data.scaling import Scaler, as_sequences, chunks
from eegemo.electrodes.channels import MissingChannelsError
from eegemo.features.published import ReadyMade
from eegemo.io.recording import Signal, as_signal
from eegemo.models.base import ArrayModel, Classifier, Model
from eegemo.prediction.familiarity import Familiarity
from eegemo.prediction.file_memory import FileMemory
from eegemo.prediction.smoothing import Smoothing, smooth
from eegemo.preprocessing.publisher import after_publisher
from eegemo.splits.sequences import sequence_ends, sequence_rows, stretch_numbers

Span = tuple[float, float]  # a start and an end, in seconds from the start of a recording

CALIBRATION_ADVICE = (
    "Calibration recordings must come from the same subject and span all the classes: "
    "scaling on one state erases the signal."
)
# At most this many evenly spaced windows are compared with the training data, to bound the time.
_MAX_COMPARED_WINDOWS = 500
# A rate below this share of the model's is warned of. It lets 125 Hz pass for 128 Hz.
_MIN_RATE_SHARE = 0.9
# A window's start is rounded to a microsecond, so that starts compare equal and print short.
_START_DECIMALS = 6
# Sequences repeat their windows, so only this many values of them are made at a time.
_SEQUENCE_CHUNK_VALUES = 2**22


@dataclass(frozen=True, repr=False)
class Predictor:
    """A fitted pipeline, scaler and classifier. `TrainedModel` adds the public methods to it.

    Attributes:
        classes: The names of the classes, in the order of the probabilities.
        learnt: For each output of the classifier, the index of its class in `classes`. A class
            that was absent from training may have no output.
        about: What it was trained on, and its held-out score, protocol and flags.
        applied: What the data set's publisher had done, as values of the `preprocess.*` keys.
        eye_methods: How eye artefacts were removed in training: `regression`, `ica` or both.
        file_memory: How its training files were read, where they did not state it.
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
    file_memory: FileMemory = field(default_factory=FileMemory)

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
    def adapts(self) -> bool:
        """Whether it centres a wearer on their windows so far, as `normalize=running` does."""
        return isinstance(self.scaler, RunningScaler)

    @property
    def followed_seconds(self) -> float:
        """How much of one wearer's signal its running mean holds. It is 0 without one."""
        if isinstance(self.scaler, RunningScaler):
            return self.scaler.followed_seconds
        return 0.0

    @property
    def window_seconds(self) -> float:
        """The length of a window. For a model of whole trials, that of its longest trial."""
        seconds = self.pipeline.window.seconds
        if seconds == "trial":
            return self.familiarity.trial_seconds
        return seconds

    @property
    def sequence(self) -> int:
        """How many consecutive windows make one input."""
        return self.pipeline.window.sequence

    @property
    def input_seconds(self) -> float:
        """How much unbroken signal one answer takes: a window, or a sequence of them."""
        step_seconds = self.window_seconds * (1 - self.pipeline.window.overlap)
        return self.window_seconds + (self.sequence - 1) * step_seconds

    def require_calibration(self) -> None:
        """Refuse a model that still needs calibration, or that takes ready-made features."""
        if isinstance(self.pipeline.feature, ReadyMade):
            raise self.pipeline.feature.no_signal()
        if self.needs_calibration:
            raise UserError(
                f"This model scales each subject on their own data (normalize={self.scaler.mode}). "
                "Give recordings with --calibration (Python: model.calibrate(…).predict(…)). "
                + CALIBRATION_ADVICE
            )

    def check_familiar(self, x: np.ndarray, amplitude: float, name: str) -> None:
        """Warn if unscaled features, or their signal's amplitude, are unlike the training data."""
        if not self.familiarity.check_amplitude(amplitude, name):
            return  # One warning is enough.
        stride = 1 + len(x) // _MAX_COMPARED_WINDOWS
        scaled = self.scaler.transform(x[::stride])
        self.familiarity.check_features(scaled, name)

    def follow_windows(self, x: np.ndarray, seconds: float | np.ndarray) -> tuple[Self, np.ndarray]:
        """Scale one subject's next windows, which a model that adapts also takes into its mean.

        Args:
            x: Unscaled features shaped (windows, size), in the order of time.
            seconds: How much new signal each window brings.

        Returns:
            The model after the last window, and the scaled windows.
        """
        if not isinstance(self.scaler, RunningScaler):
            return self, self.scaler.transform(x)
        scaler, scaled = self.scaler.follow(x, seconds)
        return self.with_mean_of(scaler), scaled

    def with_mean_of(self, scaler: RunningScaler) -> Self:
        """Return a copy with this scaler. Its `about` tells its file from a trained model's own."""
        about = {**self.about, "followed_seconds": scaler.followed_seconds}
        return replace(self, scaler=scaler, about=about)

    def probabilities(
        self, scaled: np.ndarray, starts: np.ndarray, trials: np.ndarray | None = None
    ) -> np.ndarray:
        """Classify and smooth scaled features shaped (windows, size).

        `starts` gives each window's start in seconds. Only windows with the same number in `trials`
        are averaged together; see `smooth`.
        """
        unsmoothed = class_probabilities(self.classifier, scaled, self.learnt, len(self.classes))
        return smooth(unsmoothed, starts, self.smoothing.seconds, self.window_seconds, trials)

    def sequence_probabilities(
        self, scaled: np.ndarray, starts: np.ndarray, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Answer each sequence among these windows, as `probabilities` answers each window.

        Args:
            places: They tell which windows are consecutive; see `splits.sequences`.

        Returns:
            The number of each window that ends a sequence, and those sequences' probabilities.
        """
        ends = sequence_ends(places, self.sequence)
        rows = sequence_rows(ends, self.sequence)
        inputs = as_sequences(scaled, rows, isinstance(self.model, ArrayModel))
        n_classes = len(self.classes)
        unsmoothed = np.empty((len(ends), n_classes), np.float32)
        for chunk in chunks(len(ends), self.sequence * scaled.shape[1], _SEQUENCE_CHUNK_VALUES):
            unsmoothed[chunk] = class_probabilities(
                self.classifier, inputs[chunk], self.learnt, n_classes
            )
        stretches = stretch_numbers(places)[ends]
        return ends, smooth(unsmoothed, starts[ends], self.smoothing.seconds, trials=stretches)

    def repairing(self, repair: bool | None) -> Self:
        """Return the model with `preprocess.repair` set to this value. None keeps the old value."""
        if repair is None:
            return self
        cleaning = self.pipeline.preprocess.replace(repair=bool(repair))
        pipeline = replace(self.pipeline, preprocess=cleaning)
        return replace(self, pipeline=pipeline)

    def prediction_pipeline(self, filtered: bool | None = None) -> Pipeline:
        """Return the pipeline of training, plus the filter of the training data's publisher.

        Args:
            filtered: Whether the new signal has been through that filter already. With None, the
                filter is applied only if the signal's spectrum shows that it has not.
        """
        if filtered:
            return self.pipeline
        always_filter = filtered is not None
        cleaning = after_publisher(
            self.pipeline.preprocess, self.applied, self.sfreq, always_filter
        )
        return replace(self.pipeline, preprocess=cleaning)


AnyPredictor = TypeVar("AnyPredictor", bound=Predictor)


def settle_baseline(model: Predictor, baseline: Signal | Span | None) -> Signal | Span | None:
    """Check the baseline that the user gave, and return it, or None if the model subtracts none."""
    if not model.pipeline.needs_baseline:
        if baseline is not None:
            warn("This model subtracts no baseline, so the one given is not used.")
        return None
    if baseline is None:
        raise UserError(
            "This model subtracts a baseline. Give one with --baseline, as START:END in "
            "seconds or as a second file (Python: baseline=(start, end) or a Recording)."
        )
    baseline = as_signal(baseline)
    if isinstance(baseline, Signal):
        return baseline
    return as_span(baseline, "baseline")


def as_span(value: Any, key: str) -> Span:
    """Return the user's value for the argument `key` as two floats, or refuse it."""
    if not isinstance(value, str):  # The text "12" would otherwise pass as (1, 2).
        with contextlib.suppress(TypeError, ValueError):
            start, end = value
            return float(start), float(end)
    alternative = ", or a Recording from eegemo.read_recording" if key == "baseline" else ""
    raise UserError(f"{key}={value!r} is not valid. Give (start, end) in seconds{alternative}.")


def require_baseline_signal(extraction: Extraction, name: str) -> None:
    """Refuse features from which a flat or missing baseline was subtracted."""
    if extraction.silent_baseline:
        raise UserError(
            f"The baseline given for {name} is flat or missing where it counts, which is usually "
            "its last second. Give one that ends in good signal."
        )


def explain_missing(error: MissingChannelsError) -> UserError:
    """Return the error for a signal that lacks some of the model's electrodes, with its remedy."""
    return UserError(f"{error} Train a model on those, with channels=[…].")


def warn_of_low_rate(model: Predictor, sfreq: float, name: str) -> None:
    """Warn if the rate of the signal `name` is too low for the frequencies that the model saw."""
    if sfreq < _MIN_RATE_SHARE * model.sfreq:
        warn(
            f"{name} is sampled at {sfreq:g} Hz and the model at {model.sfreq:g} Hz, "
            f"so it lacks whatever the model learnt above {sfreq / 2:g} Hz."
        )


def class_probabilities(
    classifier: Classifier, x: np.ndarray, learnt: Sequence[int], n_classes: int
) -> np.ndarray:
    """Return float32 probabilities for all classes, with zero for any that is not in `learnt`."""
    probabilities = np.zeros((len(x), n_classes), np.float32)
    probabilities[:, list(learnt)] = classifier.probabilities(x)
    return probabilities


def probability_table(probabilities: np.ndarray, classes: Sequence[str]) -> pd.DataFrame:
    """Return a row for each window, with the columns `predicted` and `p_<class>`."""
    return pd.DataFrame(_answer_columns(probabilities, classes))


def answer_table(
    starts: np.ndarray, probabilities: np.ndarray, classes: Sequence[str]
) -> pd.DataFrame:
    """Return the table that `predict` and a stream give: `start`, `predicted` and `p_<class>`."""
    columns = _answer_columns(probabilities, classes)
    return pd.DataFrame({"start": starts.round(_START_DECIMALS), **columns})


def _answer_columns(probabilities: np.ndarray, classes: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the columns `predicted` and `p_<class>` by name."""
    class_names = np.array(classes, dtype=object)
    columns = {"predicted": class_names[probabilities.argmax(axis=1)]}
    for name, values in zip(classes, probabilities.T, strict=True):
        columns[f"p_{name}"] = values
    return columns
