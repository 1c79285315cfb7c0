"""A trained model with everything that it needs to label a new recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.io.recording import Signal
from eegemo.prediction.predictor import (
    CALIBRATION_ADVICE,
    Familiarity,
    Predictor,
    Span,
    answer_table,
    extract_features,
    name_of,
)
from eegemo.prediction.predictor import class_probabilities as class_probabilities
from eegemo.prediction.predictor import probability_table as probability_table
from eegemo.prediction.stream import Stream
from eegemo.splits.calibration import FEWEST_WINDOWS


@dataclass(frozen=True, repr=False)
class TrainedModel(Predictor):
    """A trained model with its preprocessing and scaling, as `load_model` returns it.

    Its public members are `predict`, `stream`, `calibrate`, `save`, `needs_calibration`,
    `classes`, `channels`, `sfreq` and `about`.

    Attributes:
        classes: The names of the classes, in the order of the probabilities.
        about: What it was trained on, and its held-out score, protocol and flags.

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
        probabilities = self.probabilities(found.x, found.starts, found.spans)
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
    ) -> Stream:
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


__all__ = ["Familiarity", "TrainedModel"]
