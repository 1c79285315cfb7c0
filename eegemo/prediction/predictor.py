"""From a new recording to class probabilities: the steps that `predict` and `stream` share."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.core.tensorfile import Tensors
from eegemo.data.pipeline import Extraction, Pipeline, unbroken_spans
from eegemo.data.scaling import Features, Scaler, standardisation
from eegemo.datasets.bids.signal import Reading
from eegemo.electrodes.channels import MissingChannelsError
from eegemo.features.published import ReadyMade
from eegemo.io.recording import Excerpt, Signal, as_signal, breaks_of, excerpt
from eegemo.models.base import Classifier, Model
from eegemo.prediction.smoothing import Smoothing, smooth
from eegemo.preprocessing.montage import warn_of_odd_references
from eegemo.preprocessing.quality import Verdict, describe_bad_electrodes, pool_findings
from eegemo.preprocessing.rejection import Loss, describe_losses, remedy_for
from eegemo.preprocessing.settings import after_publisher

Span = tuple[float, float]  # seconds from the start of a recording

_UNNAMED = "The recording"
_AMPLITUDE_FACTOR = 5.0
_FAR_DEVIATIONS = 3.0  # familiar data lie at a median of about 0.7
CALIBRATION_ADVICE = (
    "Calibration recordings must come from the same subject and span all the classes: "
    "scaling on one state erases the signal."
)


@dataclass(frozen=True)
class Familiarity:
    """Statistics of the training data, by which out-of-distribution input is noticed.

    Attributes:
        mean: The mean of each scaled feature value.
        factor: 1 / its standard deviation, or 0 where it is constant.
        amplitudes: The range of the trials' amplitudes in µV, which shows a wrong unit even
            where the feature does not, as with PLV.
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


@dataclass(frozen=True, repr=False)
class Predictor:
    """A fitted pipeline, scaler and classifier. `TrainedModel` adds the public methods to it.

    Attributes:
        classes: The names of the classes, in the order of the probabilities.
        learnt: The classes, as indices, that occurred in its training data.
        about: What it was trained on, and its held-out score, protocol and flags.
        applied: What the data set's publisher had done, as values of the `preprocess.*` keys.
        eye_methods: How eye artefacts were removed in training: `regression`, `ica` or both.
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

    def require_calibration(self) -> None:
        """Refuse a model that cannot answer for a recording as it is."""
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
        if self.familiarity.check_amplitude(amplitude, name):
            self.familiarity.check_features(self.scaler.transform(x[:: 1 + len(x) // 500]), name)

    def probabilities(
        self, x: np.ndarray, starts: np.ndarray, trials: np.ndarray | None = None
    ) -> np.ndarray:
        """Scale, classify and smooth features shaped (windows, size); see `smooth`."""
        scaled = self.scaler.transform(x)
        each = class_probabilities(self.classifier, scaled, self.learnt, len(self.classes))
        return smooth(each, starts, self.smoothing.seconds, self.window_seconds, trials)

    def repairing(self, repair: bool | None) -> Self:
        """Return the model with `preprocess.repair` switched on or off, or with None as it is."""
        if repair is None:
            return self
        cleaning = self.pipeline.preprocess.replace(repair=bool(repair))
        return replace(self, pipeline=replace(self.pipeline, preprocess=cleaning))

    def prediction_pipeline(self, filtered: bool | None = None) -> Pipeline:
        """The pipeline of training, with the filter that the data set's publisher had applied."""
        if filtered:
            return self.pipeline
        always = filtered is not None
        cleaning = after_publisher(self.pipeline.preprocess, self.applied, self.sfreq, always)
        return replace(self.pipeline, preprocess=cleaning)


@dataclass(frozen=True)
class Extracted:
    """The features of one recording's windows, without those that are silent or spoilt.

    Attributes:
        x: Unscaled features, shaped (windows, layout.size).
        starts: Seconds from the start of the recording.
        spans: Per window, a number that changes at each break and at the baseline.
        amplitude: The typical channel's standard deviation after preprocessing, in µV.
        bad_electrodes: The verdict on each electrode that is bad.
    """

    x: np.ndarray
    starts: np.ndarray
    spans: np.ndarray
    amplitude: float
    bad_electrodes: dict[str, Verdict]


def answer_windows(model: Predictor, found: Extracted, name: str) -> pd.DataFrame:
    """Return the table of answers to a recording's features, with a warning if they are odd."""
    model.check_familiar(found.x, found.amplitude, name)
    probabilities = model.probabilities(found.x, found.starts, found.spans)
    return answer_table(found.starts, probabilities, model.classes)


def warn_of_bad_electrodes(model: Predictor, found: Mapping[str, Mapping[str, Verdict]]) -> None:
    """Name the bad electrodes of these recordings, if they have any, in one warning."""
    if any(found.values()):
        warn(_describe_bad(model, found))


def _describe_bad(model: Predictor, found: Mapping[str, Mapping[str, Verdict]]) -> str:
    named = {name.replace(_UNNAMED, _UNNAMED.lower()): own for name, own in found.items()}
    key = "--repair (Python: repair=True; in training: preprocess.repair=true)"
    return describe_bad_electrodes(named, model.pipeline.preprocess.repair, key)


def extract_features(
    model: Predictor,
    recording: Signal,
    baseline: Signal | Span | None,
    span: Span | None,
    filtered: bool | None,
    name_bad: bool = True,
) -> Extracted:
    """Run the model's pipeline on a recording. The arguments are those of `predict`.

    Args:
        name_bad: Warn of bad electrodes. A caller with many recordings sums them up itself.
    """
    if isinstance(recording, str | os.PathLike):  # with its BIDS sidecars, as in training
        recording = Reading().open(Path(recording).expanduser())
    recording = as_signal(recording)
    name = name_of(recording)
    if not isinstance(recording, Signal):
        raise UserError(
            f"{name} is a {type(recording).__name__}, not a Recording. Read a file with "
            "eegemo.read_recording, or wrap an array in eegemo.Recording."
        )
    excerpts, rest = _excerpts(recording, name, settle_baseline(model, baseline), span)
    found = []
    for each in excerpts:
        try:
            extraction = _pipeline_for(model, each, filtered).extract(each, rest, name)
        except MissingChannelsError as error:
            raise explain_missing(error) from None
        if extraction:
            found.append(replace(extraction, starts=extraction.starts + each.first / each.sfreq))
    if not found:
        outside = ", outside its baseline," if isinstance(rest, Excerpt) else ""
        unbroken = " between any two breaks" if breaks_of(recording) else ""
        raise UserError(
            f"{name}{outside} is shorter than one window of {model.window_seconds:g} s{unbroken}."
        )
    warn_of_low_rate(model, recording.sfreq, name)
    _warn_of_eye_method(model, found[0], name)
    edges = sorted([*breaks_of(recording), *(each.first for each in excerpts)])
    findings = [finding for each in found for finding in each.findings]
    bad = pool_findings(findings, sum(each.n_samples for each in excerpts) / recording.sfreq)
    x, starts = _usable(found, name, _describe_bad(model, {name: bad}) if bad else "")
    warn_of_odd_references(each.reference for each in found)
    if name_bad:
        warn_of_bad_electrodes(model, {name: bad})
    # One sample is added, since a window's start is rounded to the model's rate.
    spans = np.searchsorted(np.array(edges) / recording.sfreq, starts + 1 / model.sfreq)
    return Extracted(x, starts, spans, found[-1].amplitude, bad)


def settle_baseline(model: Predictor, baseline: Signal | Span | None) -> Signal | Span | None:
    """Check and return the baseline to use, or None if the model subtracts none."""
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
    return baseline if isinstance(baseline, Signal) else _as_span(baseline, "baseline")


def require_baseline_signal(found: Extraction, name: str) -> None:
    if found.silent_baseline:
        raise UserError(
            f"The baseline given for {name} is flat or missing where it counts, which is usually "
            "its last second. Give one that ends in good signal."
        )


def explain_missing(error: MissingChannelsError) -> UserError:
    return UserError(f"{error} Train a model on those, with channels=[…].")


def warn_of_low_rate(model: Predictor, sfreq: float, name: str) -> None:
    if sfreq < 0.9 * model.sfreq:
        warn(
            f"{name} is sampled at {sfreq:g} Hz and the model at {model.sfreq:g} Hz, "
            f"so it lacks whatever the model learnt above {sfreq / 2:g} Hz."
        )


def name_of(recording: Signal) -> str:
    return str(getattr(recording, "path", _UNNAMED))


def _excerpts(
    recording: Signal, name: str, baseline: Signal | Span | None, span: Span | None
) -> tuple[list[Excerpt], Signal | None]:
    """Return the spans of a recording to predict, and their baseline."""
    start, end = (None, None) if span is None else _as_span(span, "span")
    whole = excerpt(recording, start, end, name)
    if not isinstance(baseline, tuple):
        return [whole], baseline
    rest = excerpt(recording, *baseline, f"The baseline of {name}")
    before = Excerpt(recording, whole.first, min(whole.last, rest.first))
    after = Excerpt(recording, max(whole.first, rest.last), whole.last)
    return [each for each in (before, after) if each.n_samples > 0], rest


def _pipeline_for(model: Predictor, signal: Signal, filtered: bool | None) -> Pipeline:
    """A model of whole trials cuts a far longer recording into trials like those it knows."""
    pipeline = model.prediction_pipeline(filtered)
    is_long = max(map(len, unbroken_spans(signal))) / signal.sfreq >= 2 * model.window_seconds
    is_raw = model.scaler.layout.blocks[0].kind == "raw"
    if pipeline.window.seconds == "trial" and (is_long or is_raw):
        return replace(
            pipeline, window=pipeline.window.replace(seconds=model.window_seconds, overlap=0.0)
        )
    return pipeline


def _warn_of_eye_method(model: Predictor, found: Extraction, name: str) -> None:
    if not model.eye_methods or found.eye_method in (None, *model.eye_methods):
        return
    if found.eye_method == "ica":
        warn(
            f"{name} has no EOG channel, so its eye artefacts are removed by ICA, whereas the "
            "model's training data were cleaned by regression on EOG. The features may differ. "
            "Record an EOG channel, or train with preprocess.eyes=false."
        )
    else:
        warn(
            f"{name} has EOG channels, so its eye artefacts are removed by regression, whereas "
            "the model's training data were cleaned by ICA. The features may differ. To use ICA, "
            "leave the EOG channels out."
        )


def _usable(found: list[Extraction], name: str, bad: str) -> tuple[np.ndarray, np.ndarray]:
    """Return features and starts without silent or spoilt windows, which a model would classify.

    Args:
        bad: Describes the bad electrodes, which may be why no window is left.
    """
    require_baseline_signal(found[0], name)
    kept = ~np.concatenate([each.silent for each in found])
    if not kept.any():
        raise UserError(f"{name} is flat or missing in every channel and window. Check the file.")
    if not kept.all():
        warn(f"{name}: {np.sum(~kept)} windows with no signal in any channel are left out.")
    lost = np.concatenate([each.lost for each in found])[kept]
    if lost.all():
        refusal = f"{name}: every window is left out ({describe_losses(lost)})."
        raise UserError(" ".join(filter(None, [refusal, bad, remedy_for(lost)])))
    if lost.any():
        warn(f"{name}: of {len(lost):,} windows, these get no answer: {describe_losses(lost)}.")
    kept[kept] = lost == Loss.NONE
    x = np.concatenate([each.x for each in found])
    return x[kept], np.concatenate([each.starts for each in found])[kept]


def _as_span(given: Any, key: str) -> Span:
    try:
        start, end = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        other = ", or a Recording from eegemo.read_recording" if key == "baseline" else ""
        raise UserError(
            f"{key}={given!r} is not valid. Give (start, end) in seconds{other}."
        ) from None
    return start, end


def class_probabilities(
    classifier: Classifier, x: np.ndarray, learnt: Sequence[int], n_classes: int
) -> np.ndarray:
    """Return float32 probabilities, with zero for a class that the classifier never saw."""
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
