"""A saved model's features for a new recording: its span, its baseline and its silent windows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.data.pipeline import Extraction, Pipeline, Windowing, unbroken_spans
from eegemo.electrodes.channels import MissingChannelsError
from eegemo.io.recording import Excerpt, Signal, breaks_of, excerpt

if TYPE_CHECKING:
    from eegemo.prediction.trained import TrainedModel

Span = tuple[float, float]  # seconds from the start of a recording


@dataclass(frozen=True)
class Extracted:
    """The windows of one recording that hold a signal.

    Attributes:
        x: Unscaled features, shaped (windows, layout.size).
        starts: Seconds from the start of the recording.
        stretches: Per window, a number that changes at each break and at the baseline.
        amplitude: The typical channel's standard deviation after preprocessing, in µV.
    """

    x: np.ndarray
    starts: np.ndarray
    stretches: np.ndarray
    amplitude: float


def extract_features(
    model: "TrainedModel",
    recording: Signal,
    baseline: Signal | Span | None,
    span: Span | None,
    filtered: bool | None,
) -> Extracted:
    """The arguments are those of `TrainedModel.predict`."""
    name = name_of(recording)
    if not isinstance(recording, Signal):
        raise UserError(
            f"{name} is a {type(recording).__name__}, not a Recording. Read a file with "
            "eegemo.read_recording, or wrap an array in eegemo.Recording."
        )
    pieces, rest = _pieces(recording, name, settle_baseline(model, baseline), span)
    found = []
    for piece in pieces:
        try:
            extraction = _pipeline_for(model, piece, filtered).extract(piece, rest, name)
        except MissingChannelsError as error:
            raise explain_missing(error) from None
        if extraction:
            found.append(replace(extraction, starts=extraction.starts + piece.first / piece.sfreq))
    if not found:
        outside = ", outside its baseline," if isinstance(rest, Excerpt) else ""
        unbroken = " between any two breaks" if breaks_of(recording) else ""
        raise UserError(
            f"{name}{outside} is shorter than one window of {model.window_seconds:g} s{unbroken}."
        )
    warn_of_low_rate(model, recording.sfreq, name)
    _warn_of_eye_method(model, found[0], name)
    edges = sorted([*breaks_of(recording), *(piece.first for piece in pieces)])
    x, starts = _without_silence(found, name)
    # A sample's grace, as a start is rounded to the model's rate.
    stretches = np.searchsorted(np.array(edges) / recording.sfreq, starts + 1 / model.sfreq)
    return Extracted(x, starts, stretches, found[-1].amplitude)


def settle_baseline(model: "TrainedModel", baseline: Signal | Span | None) -> Signal | Span | None:
    """The baseline that the model is to use, checked; None if it subtracts none."""
    if not model.pipeline.needs_baseline:
        if baseline is not None:
            warn("This model subtracts no baseline, so the one given is not used.")
        return None
    if baseline is None:
        raise UserError(
            "This model subtracts a baseline. Give one with --baseline, as START:END in "
            "seconds or as a second file (Python: baseline=(start, end) or a Recording)."
        )
    return baseline if isinstance(baseline, Signal) else _as_span(baseline, "baseline")


def require_live_baseline(found: Extraction, name: str) -> None:
    if found.silent_baseline:
        raise UserError(
            f"The baseline given for {name} is flat or missing where it counts, which is usually "
            "its last second. Give one that ends in good signal."
        )


def explain_missing(error: MissingChannelsError) -> UserError:
    return UserError(f"{error} Train a model on those, with channels=[…].")


def warn_of_low_rate(model: "TrainedModel", sfreq: float, name: str) -> None:
    if sfreq < 0.9 * model.sfreq:
        warn(
            f"{name} is sampled at {sfreq:g} Hz and the model at {model.sfreq:g} Hz, "
            f"so it lacks whatever the model learnt above {sfreq / 2:g} Hz."
        )


def name_of(recording: Signal) -> str:
    return str(getattr(recording, "path", "The recording"))


def _pieces(
    recording: Signal, name: str, baseline: Signal | Span | None, span: Span | None
) -> tuple[list[Excerpt], Signal | None]:
    """The parts of a recording to predict, and their baseline."""
    start, end = (None, None) if span is None else _as_span(span, "span")
    whole = excerpt(recording, start, end, name)
    if not isinstance(baseline, tuple):
        return [whole], baseline
    rest = excerpt(recording, *baseline, f"The baseline of {name}")
    before = Excerpt(recording, whole.first, min(whole.last, rest.first))
    after = Excerpt(recording, max(whole.first, rest.last), whole.last)
    return [piece for piece in (before, after) if piece.n_samples > 0], rest


def _pipeline_for(model: "TrainedModel", piece: Signal, filtered: bool | None) -> Pipeline:
    """A model of whole trials cuts a far longer recording into trials like those it knows."""
    pipeline = model.prediction_pipeline(filtered)
    is_long = max(map(len, unbroken_spans(piece))) / piece.sfreq >= 2 * model.window_seconds
    is_raw = model.scaler.layout.blocks[0].kind == "raw"
    if pipeline.window.seconds == "trial" and (is_long or is_raw):
        return replace(pipeline, window=Windowing(seconds=model.window_seconds))
    return pipeline


def _warn_of_eye_method(model: "TrainedModel", found: Extraction, name: str) -> None:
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


def _without_silence(found: list[Extraction], name: str) -> tuple[np.ndarray, np.ndarray]:
    """Features and starts, less the windows that hold no signal: a model would answer those too."""
    require_live_baseline(found[0], name)
    live = ~np.concatenate([piece.silent for piece in found])
    if not live.any():
        raise UserError(f"{name} is flat or missing in every channel and window. Check the file.")
    if not live.all():
        warn(f"{name}: {np.sum(~live)} windows with no signal in any channel are left out.")
    x = np.concatenate([piece.x for piece in found])
    return x[live], np.concatenate([piece.starts for piece in found])[live]


def _as_span(given: Any, key: str) -> Span:
    try:
        start, end = map(float, () if isinstance(given, str) else given)
    except (TypeError, ValueError):
        other = ", or a Recording from eegemo.read_recording" if key == "baseline" else ""
        raise UserError(
            f"{key}={given!r} is not valid. Give (start, end) in seconds{other}."
        ) from None
    return start, end
