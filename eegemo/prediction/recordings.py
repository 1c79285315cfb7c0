"""Predicting a whole recording.

`extract_features` runs the model's pipeline on the recording, and leaves out the windows that
cannot be answered. `predict_windows` classifies the others. They are two steps because calibration
needs only the first.

A *break* is a point at which the recording was interrupted. An *excerpt* is a part of the recording
that is to be predicted, and an *extraction* is the pipeline's result for one excerpt. A window is
*silent* if no channel has any signal, and *spoilt* if the cleaning rejects it;
`preprocessing.rejection.Loss` lists the causes.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import mode

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.data.pipeline import Extraction, Pipeline, unbroken_spans
from eegemo.datasets.bids.signal import Reading
from eegemo.electrodes.channels import MissingChannelsError
from eegemo.io.epochs import Epochs
from eegemo.io.recording import Excerpt, Signal, as_signal, breaks_of, excerpt
from eegemo.prediction.electrode_quality import after_cleaning, describe_faults, judge_electrodes
from eegemo.prediction.epochs import (
    epoch_numbers,
    epochs_of,
    from_time_zero,
    have_baselines,
    own_baseline,
)
from eegemo.prediction.predictor import (
    AnyPredictor,
    Predictor,
    Span,
    answer_table,
    as_span,
    explain_missing,
    require_baseline_signal,
    settle_baseline,
    warn_of_low_rate,
)
from eegemo.prediction.streamable import is_streamable
from eegemo.prediction.wearer import LongStay
from eegemo.preprocessing.montage import Montage, warn_of_odd_references
from eegemo.preprocessing.quality import Verdict, describe_bad_electrodes, pool_findings
from eegemo.preprocessing.rejection import Loss, describe_losses, remedy_for
from eegemo.splits.sequences import covered_rows, sequence_ends, window_places

# For each recording's name, the verdict on each of its bad electrodes.
BadElectrodes = Mapping[str, Mapping[str, Verdict]]

# What messages call a recording that came from no file.
_UNNAMED = "The recording"


@dataclass(frozen=True)
class RecordingFeatures:
    """The features of one recording's windows, without those that are silent or spoilt.

    Attributes:
        x: Unscaled features, shaped (windows, layout.size).
        starts: Seconds from the start of the recording.
        spans: Per window, a number that changes at each break and at the baseline. Smoothing
            averages only windows with the same number.
        places: They tell which windows are consecutive; see `splits.sequences`.
        step_seconds: How much new signal each window brings. For whole trials, their length.
        amplitude: The typical channel's standard deviation after preprocessing, in µV.
        bad_electrodes: The verdict on each electrode that is bad.
        epochs: The recording's epochs, if it is not continuous.
    """

    x: np.ndarray
    starts: np.ndarray
    spans: np.ndarray
    places: np.ndarray
    step_seconds: float
    amplitude: float
    bad_electrodes: dict[str, Verdict]
    epochs: Epochs | None = None


def extract_features(
    model: Predictor,
    recording: Signal,
    baseline: Signal | Span | None,
    span: Span | None,
    filtered: bool | None,
    warn_of_bad: bool = True,
) -> RecordingFeatures:
    """Run the model's pipeline on a recording. The arguments are those of `TrainedModel.predict`.

    Args:
        warn_of_bad: Whether to warn of bad electrodes. A caller with many recordings passes False,
            and gives one warning for all of them.
    """
    recording = _open_recording(model, recording)
    name = name_of(recording)
    epochs = epochs_of(recording)
    if baseline is not None or not (epochs and have_baselines(epochs)):
        baseline = settle_baseline(model, baseline)
    excerpts, baseline_signal = _split_off_baseline(recording, baseline, span, name)
    if epochs:
        excerpts = from_time_zero(excerpts, epochs)

    extractions = _extract_excerpts(model, excerpts, baseline_signal, filtered, name)
    if not extractions and epochs:
        raise UserError(
            f"{name} holds {epochs.describe()}, and none that is asked for has a window of "
            f"{model.window_seconds:g} s after time zero. Cut longer epochs, or train with a "
            "shorter window.seconds."
        )
    if not extractions:
        outside = ", outside its baseline," if isinstance(baseline_signal, Excerpt) else ""
        unbroken = " between any two breaks" if breaks_of(recording) else ""
        raise UserError(
            f"{name}{outside} is shorter than one window of {model.window_seconds:g} s{unbroken}."
        )
    warn_of_low_rate(model, recording.sfreq, name)
    _warn_of_eye_method(model, extractions[0], name)

    findings = [finding for extraction in extractions for finding in extraction.findings]
    seconds = sum(part.n_samples for part in excerpts) / recording.sfreq
    bad_electrodes = pool_findings(findings, seconds)
    bad_electrodes_text = ""
    if bad_electrodes:
        bad_electrodes_text = _describe_bad_electrodes(model, {name: bad_electrodes})

    for extraction in extractions:
        require_baseline_signal(extraction, name)
    is_usable = _usable_windows(extractions, name, bad_electrodes_text)
    x = np.concatenate([extraction.x for extraction in extractions])[is_usable]
    starts = np.concatenate([extraction.starts for extraction in extractions])

    warn_of_odd_references(extraction.reference for extraction in extractions)
    if warn_of_bad:
        warn_of_bad_electrodes(model, {name: bad_electrodes})

    spans = _span_numbers(recording, excerpts, starts, model.sfreq)
    windowing = _pipeline_for(model, excerpts[0], filtered).window
    return RecordingFeatures(
        x=x,
        starts=starts[is_usable],
        spans=spans[is_usable],
        places=window_places(spans, is_usable),
        step_seconds=windowing.step_seconds or seconds / len(starts),
        amplitude=extractions[-1].amplitude,
        bad_electrodes=bad_electrodes,
        epochs=epochs,
    )


def predict_windows(
    model: AnyPredictor, features: RecordingFeatures, name: str, follows: bool
) -> tuple[pd.DataFrame, AnyPredictor]:
    """Return the table of answers to a recording's features, with a warning if they are odd.

    Args:
        follows: Whether the model's running mean takes these windows in.

    Returns:
        The table, and the model as it is after the recording.
    """
    model.check_familiar(features.x, features.amplitude, name)
    features = in_answers(model, features, name)
    seconds = features.step_seconds if follows else 0.0
    model_after, scaled = model.follow_windows(features.x, seconds)
    starts = features.starts
    if model.sequence == 1:
        probabilities = model.probabilities(scaled, starts, features.spans)
    else:
        ends, probabilities = model.sequence_probabilities(scaled, starts, features.places)
        starts = starts[ends]
    if follows:
        long_stay = LongStay(model, name)
        for answer in probabilities:
            long_stay.add(answer, seconds)
    table = answer_table(starts, probabilities, model.classes)
    if features.epochs:
        table["epoch"] = epoch_numbers(starts, features.epochs)
    return table, model_after


def in_answers(model: Predictor, features: RecordingFeatures, name: str) -> RecordingFeatures:
    """Keep the windows that count in an answer, and warn of those that are in no sequence."""
    ends = sequence_ends(features.places, model.sequence)
    if not len(ends):
        raise UserError(
            f"{name} has no {model.sequence} consecutive windows that can be used, which this "
            f"model needs for an answer. Give {model.input_seconds:g} s of good, unbroken signal."
        )
    rows = covered_rows(ends, model.sequence)
    n_unused = len(features.x) - len(rows)
    if not n_unused:
        return features
    warn(
        f"{name}: {n_unused:,} of {len(features.x):,} windows count in no answer, since they "
        f"are not among {model.sequence} consecutive ones that can be used."
    )
    return replace(
        features,
        x=features.x[rows],
        starts=features.starts[rows],
        spans=features.spans[rows],
        places=features.places[rows],
    )


def warn_of_bad_electrodes(model: Predictor, bad_electrodes: BadElectrodes) -> None:
    """Name the bad electrodes of these recordings, if they have any, in one warning."""
    if any(bad_electrodes.values()):
        warn(_describe_bad_electrodes(model, bad_electrodes))


def name_of(recording: Signal) -> str:
    """Return what messages call the recording, which is its path if it has one."""
    return str(getattr(recording, "path", _UNNAMED))


def _open_recording(model: Predictor, recording: Signal) -> Signal:
    """Return what the user passed as a `Signal`. It may also be a path or an MNE object."""
    if isinstance(recording, str | os.PathLike):
        # The file is read with its BIDS sidecars, as in training.
        recording = model.file_memory.open(Path(recording).expanduser(), Reading())
    recording = as_signal(recording)
    if not isinstance(recording, Signal):
        raise UserError(
            f"{name_of(recording)} is a {type(recording).__name__}, not a Recording. Read a file "
            "with eegemo.read_recording, or wrap an array in eegemo.Recording."
        )
    return recording


def _split_off_baseline(
    recording: Signal, baseline: Signal | Span | None, span: Span | None, name: str
) -> tuple[list[Excerpt], Signal | None]:
    """Return the excerpts of a recording that are to be predicted, and their baseline's signal.

    A baseline within the recording is not predicted, so it may cut the wanted span in two.
    """
    if span is None:
        wanted = excerpt(recording, None, None, name)
    else:
        start, end = as_span(span, "span")
        wanted = excerpt(recording, start, end, name)
    if not isinstance(baseline, tuple):
        return [wanted], baseline

    baseline_start, baseline_end = baseline
    baseline_signal = excerpt(recording, baseline_start, baseline_end, f"The baseline of {name}")
    before = Excerpt(recording, wanted.first, min(wanted.last, baseline_signal.first))
    after = Excerpt(recording, max(wanted.first, baseline_signal.last), wanted.last)
    excerpts = [part for part in (before, after) if part.n_samples > 0]
    return excerpts, baseline_signal


def _extract_excerpts(
    model: Predictor,
    excerpts: list[Excerpt],
    baseline: Signal | None,
    filtered: bool | None,
    name: str,
) -> list[Extraction]:
    """Return the features of each excerpt that holds a window, timed from the recording's start."""
    extractions = []
    for part in excerpts:
        try:
            pipeline = _pipeline_for(model, part, filtered)
            extraction = pipeline.extract(part, baseline or own_baseline(part), name)
        except MissingChannelsError as error:
            raise explain_missing(error) from None
        if extraction is not None:
            if extraction.judged and is_streamable(model.pipeline):
                extraction = _without_faulty_windows(model, extraction, part, name)
            offset = part.first / part.sfreq
            extractions.append(replace(extraction, starts=extraction.starts + offset))
    return extractions


def _without_faulty_windows(
    model: Predictor, extraction: Extraction, signal: Signal, name: str
) -> Extraction:
    """Mark as lost the windows that a stream would not answer for the quality of an electrode.

    Repair compares electrodes with each other, so it leaves a fault that they all share.
    """
    montage = Montage.of(model.channels, signal.channels, model.pipeline.preprocess, name)
    labels = montage.labels[: len(montage.names)]
    lost = extraction.lost.copy()
    faults = []
    for index, window in enumerate(extraction.judged):
        if lost[index] or extraction.silent[index]:
            continue
        stretch = signal.read(labels, window.samples.start, window.samples.stop)
        stretch = replace(stretch, channels=montage.names)
        quality = judge_electrodes(stretch, window.span, model.familiarity.amplitudes)
        quality = after_cleaning(quality, window.outcome.repaired, window.outcome.reference)
        if fault := describe_faults(quality):
            lost[index] = Loss.BAD_ELECTRODE
            faults.append(fault)
    if len(faults) == len(lost):
        raise UserError(f"{name} has no window that can be answered, since {mode(faults)}.")
    if faults:
        warn(f"{name} has a fault that repair cannot mend: at times {mode(faults)}.")
    return replace(extraction, lost=lost)


def _pipeline_for(model: Predictor, signal: Signal, filtered: bool | None) -> Pipeline:
    """Return the model's pipeline, adapted to this signal if the model takes whole trials.

    For such a model, a signal with room for two training trials is cut into windows of one trial's
    length. For a model of the raw signal it is always cut, since the input's length is fixed.
    """
    pipeline = model.prediction_pipeline(filtered)
    if pipeline.window.seconds != "trial":
        return pipeline

    longest_span_samples = max(len(span) for span in unbroken_spans(signal))
    holds_two_trials = longest_span_samples / signal.sfreq >= 2 * model.window_seconds
    takes_raw_signal = model.scaler.layout.blocks[0].kind == "raw"
    if not holds_two_trials and not takes_raw_signal:
        return pipeline
    window = pipeline.window.replace(seconds=model.window_seconds, overlap=0.0)
    return replace(pipeline, window=window)


def _warn_of_eye_method(model: Predictor, extraction: Extraction, name: str) -> None:
    """Warn if the recording's eye artefacts were removed in another way than in training."""
    method = extraction.eye_method
    if not model.eye_methods or method is None or method in model.eye_methods:
        return
    if method == "ica":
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


def _describe_bad_electrodes(model: Predictor, bad_electrodes: BadElectrodes) -> str:
    """Return sentences that name each recording's bad electrodes, and say how to repair them."""
    by_name = {}
    for name, verdicts in bad_electrodes.items():
        name_within_sentence = name.replace(_UNNAMED, _UNNAMED.lower())
        by_name[name_within_sentence] = verdicts
    repair_option = "--repair (Python: repair=True; in training: preprocess.repair=true)"
    return describe_bad_electrodes(by_name, model.pipeline.preprocess.repair, repair_option)


def _usable_windows(
    extractions: list[Extraction], name: str, bad_electrodes_text: str
) -> np.ndarray:
    """Return a mask of the windows that are neither silent nor spoilt, and warn of the others.

    A model would classify those like any other. A recording with no usable window is refused, with
    `bad_electrodes_text`, since bad electrodes may be the reason.
    """
    is_silent = np.concatenate([extraction.silent for extraction in extractions])
    if is_silent.all():
        raise UserError(f"{name} is flat or missing in every channel and window. Check the file.")
    if is_silent.any():
        warn(f"{name}: {is_silent.sum()} windows with no signal in any channel are left out.")

    all_losses = np.concatenate([extraction.lost for extraction in extractions])
    losses = all_losses[~is_silent]
    is_spoilt = losses != Loss.NONE
    if is_spoilt.all():
        sentences = [
            f"{name}: every window is left out ({describe_losses(losses)}).",
            bad_electrodes_text,
            remedy_for(losses),
        ]
        raise UserError(" ".join(sentence for sentence in sentences if sentence))
    if is_spoilt.any():
        warn(f"{name}: of {len(losses):,} windows, these get no answer: {describe_losses(losses)}.")
    return ~is_silent & (all_losses == Loss.NONE)


def _span_numbers(
    recording: Signal, excerpts: list[Excerpt], starts: np.ndarray, model_sfreq: float
) -> np.ndarray:
    """Number each window by its unbroken span. A span begins at each break and at each excerpt."""
    first_samples = [*breaks_of(recording)]
    first_samples += [part.first for part in excerpts]
    span_starts = np.array(sorted(first_samples)) / recording.sfreq
    # One sample is added, since a window's start is rounded to the model's rate.
    return np.searchsorted(span_starts, starts + 1 / model_sfreq)
