"""The steps of a live session.

`rehearse` tries the pipeline before any signal is read. `record_baseline` and `record_calibration`
then guide the subject, if the model needs either. Last, `answer_live` passes each window's answer
to the outputs until the signal ends. All three read from the same `Feed`, one after the other.

A *fault* is a missing, flat or wild electrode (see `electrode_quality`), or a loss of samples.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.electrodes.caps import directions_of
from eegemo.io.recording import Recording
from eegemo.prediction.electrode_quality import Quality, describe_faults, judge_electrodes
from eegemo.prediction.live.feed import Feed
from eegemo.prediction.live.inputs import named_references
from eegemo.prediction.live.outputs import Answer, Output
from eegemo.prediction.predictor import Span
from eegemo.prediction.stream import Stream, baseline_samples
from eegemo.prediction.trained import TrainedModel
from eegemo.prediction.wearer import describe_mean, is_settling
from eegemo.preprocessing.montage import FEWEST_SOURCES
from eegemo.splits.calibration import FEWEST_WINDOWS

# An instruction is shown this long before its recording begins, so that the subject can read it.
LEAD_SECONDS = 3
# The rest that is recorded as a baseline. Often only its last second counts, and the others let the
# subject and the filters settle.
BASELINE_SECONDS = 5
# The standard deviation of the noise that replaces the EEG in a rehearsal.
_NOISE_MICROVOLTS = 10
# Why there is no answer at the start, and after a loss.
_WINDOW_IS_FILLING = "a window is filling"


def rehearse(model: TrainedModel, sfreq: float) -> None:
    """Run the pipeline on noise, so that its slow imports and its errors precede the session."""
    channels = list(dict.fromkeys([*model.channels, *named_references(model)]))
    n_samples = math.ceil((model.window_seconds + 1) * sfreq)
    data = np.random.default_rng(0).normal(0, _NOISE_MICROVOLTS, (len(channels), n_samples))
    noise = Recording(data, channels, sfreq)
    baseline = noise
    model.prediction_pipeline().extract(noise, baseline, "The signal", quiet=True)


def record_baseline(feed: Feed, model: TrainedModel, span: Span | None = None) -> Recording:
    """Record the baseline from `span` of the signal, or else ask the subject to rest for it."""
    if span is not None:
        return _record_baseline_span(feed, span)
    recordings = _record_guided(
        feed,
        model,
        purpose="baseline",
        title="Baseline",
        task="sit still and relax, with your eyes open",
        seconds=BASELINE_SECONDS,
        min_span_seconds=BASELINE_SECONDS,
    )
    return recordings[0]


def record_calibration(feed: Feed, model: TrainedModel, seconds: float) -> list[Recording]:
    """Ask the subject for `seconds` of each class in turn."""
    recordings = []
    for number, name in enumerate(model.classes, start=1):
        recordings += _record_guided(
            feed,
            model,
            purpose="calibration",
            title=f"Calibration {number} of {len(model.classes)}",
            task=f"do what the class “{name}” stands for",
            seconds=seconds,
            min_span_seconds=model.window_seconds,
        )
    return recordings


def shortest_calibration(model: TrainedModel) -> int:
    """Return the fewest seconds of each class that give enough windows to calibrate on."""
    windows_per_class = math.ceil(FEWEST_WINDOWS / len(model.classes))
    return math.ceil(windows_per_class * model.window_seconds)


def _record_baseline_span(feed: Feed, span: Span) -> Recording:
    """Skip to the span that the user chose, and record it whatever its quality."""
    wanted = baseline_samples(span, feed.sfreq)
    for _ in feed.take(wanted.start / feed.sfreq):  # Discard the signal before the span.
        pass
    seconds = len(wanted) / feed.sfreq
    feed.view.on_instruction("Baseline: sit still and relax", seconds)

    parts = []
    breaks = []
    n_recorded = 0
    for packet in feed.take(seconds):
        if packet.lost is not None:
            breaks.append(n_recorded)
        parts.append(packet.samples)
        n_recorded += packet.n_samples
    if n_recorded < len(wanted):
        raise _ended_early("baseline")
    return Recording(np.hstack(parts), feed.input.channels, feed.sfreq, breaks=breaks)


def _record_guided(
    feed: Feed,
    model: TrainedModel,
    *,
    purpose: str,
    title: str,
    task: str,
    seconds: float,
    min_span_seconds: float,
) -> list[Recording]:
    """Show an instruction, and gather good signal a second at a time. A fault ends a span.

    A *span* is a stretch of good signal with no fault in it.

    Args:
        purpose: `baseline` or `calibration`.
        title: The heading of the instruction.
        task: What the subject is to do.
        seconds: How much good signal is needed in all.
        min_span_seconds: A span that a fault ends sooner than this is thrown away.

    Returns:
        A recording for each unbroken span of good signal.
    """
    for countdown in range(LEAD_SECONDS, 0, -1):
        feed.view.on_instruction(f"{title}: get ready to {task}", countdown)
        _next_second(feed, model, purpose)

    # A span is a list with one array for each second, so its length is its seconds.
    finished_spans: list[list[np.ndarray]] = []
    current_span: list[np.ndarray] = []
    last_faults = ""
    while True:
        recorded = sum(len(span) for span in finished_spans) + len(current_span)
        seconds_left = max(seconds - recorded, min_span_seconds - len(current_span))
        if seconds_left <= 0:
            break
        feed.view.on_instruction(f"{title}: now {task}", seconds_left)

        samples, faults = _next_second(feed, model, purpose)
        if faults:
            if faults != last_faults:
                feed.view.on_note(f"{title}: waiting, as {faults}.")
            if len(current_span) >= min_span_seconds:
                finished_spans.append(current_span)
            current_span = []
        else:
            current_span.append(samples)
        last_faults = faults

    finished_spans.append(current_span)
    return [Recording(np.hstack(span), feed.input.channels, feed.sfreq) for span in finished_spans]


def _next_second(feed: Feed, model: TrainedModel, purpose: str) -> tuple[np.ndarray, str]:
    """Read a second of signal, rounded up to whole samples, and show its electrodes' quality.

    Returns:
        The samples, and a text on their faults, which is "" if there are none.
    """
    n_samples = math.ceil(feed.sfreq)
    packets = list(feed.take(n_samples / feed.sfreq))
    if sum(packet.n_samples for packet in packets) < n_samples:
        raise _ended_early(purpose)
    samples = np.hstack([packet.samples for packet in packets])
    signal = Recording(samples, feed.input.channels, feed.sfreq)

    # An input's first rows are the model's electrodes.
    model_electrodes = Recording(signal.data[: len(model.channels)], model.channels, feed.sfreq)
    quality = judge_electrodes(model_electrodes, slice(None), model.familiarity.amplitudes)
    quality |= _verdicts_after_cleaning(model, signal, quality)
    feed.view.on_quality(feed.seconds, quality)

    if any(packet.lost is not None for packet in packets):
        return signal.data, "samples were lost"
    return signal.data, describe_faults(quality)


def _verdicts_after_cleaning(
    model: TrainedModel, signal: Recording, quality: Mapping[str, Quality]
) -> dict[str, Quality]:
    """Return new verdicts on the bad electrodes, if the model's cleaning can deal with them all."""
    cleaning = model.pipeline.preprocess
    bad_names = [name for name, verdict in quality.items() if verdict != "good"]
    if not bad_names:
        return {}
    # The input may spell the model's electrodes in its own way.
    label_of = dict(zip(quality, signal.channels, strict=False))
    bad_labels = [label_of[name] for name in bad_names]

    if cleaning.repair and _can_interpolate(set(bad_labels), signal.channels):
        return dict.fromkeys(bad_names, "repaired")
    if cleaning.reference and len(bad_names) == 1:
        # The electrode that the signal was recorded against is exactly flat.
        is_exactly_flat = np.ptp(signal.read(bad_labels).data) == 0
        if is_exactly_flat:
            return {bad_names[0]: "good"}
    return {}


def _can_interpolate(bad_labels: set[str], all_labels: Sequence[str]) -> bool:
    """Tell whether the bad electrodes all have known positions, and enough good ones do too."""
    with_position = set(directions_of(all_labels))
    if not bad_labels <= with_position:
        return False
    n_sources = len(with_position - bad_labels)
    return n_sources >= max(FEWEST_SOURCES, len(bad_labels))


def _ended_early(purpose: str) -> UserError:
    """Return the error for a signal that ended during the `baseline` or the `calibration`."""
    return UserError(
        f"The signal ended before the {purpose} was complete. Allow it more time, or give the "
        f"{purpose} as a file, with --{purpose}."
    )


def answer_live(feed: Feed, model: TrainedModel, stream: Stream, outputs: Sequence[Output]) -> int:
    """Answer each window until the signal ends, and return how many were answered."""
    stream.flush(lost=feed.seconds)  # This makes `start` count from the session's first sample.
    view = feed.view
    dispatcher = _AnswerDispatcher(feed, model, outputs)

    def note_faults(start: float, faults: str) -> None:
        """Tell the user that the answers stop or resume, whenever the stream's faults change."""
        if faults:
            state = f"no answers while {faults}"
        elif stream.repaired:
            state = "the answers resume"
        else:
            state = "all electrodes are good again"
        view.on_note(f"At {start:.2f} s: {state}.")

    stream.on_change = note_faults
    view.on_pause(_WINDOW_IS_FILLING)
    repaired: tuple[str, ...] = ()
    for packet in feed.take():
        if packet.lost is not None:
            dispatcher.send(stream.flush(packet.lost))
            view.on_pause(_WINDOW_IS_FILLING)

        # The origin is set anew for each packet, so that an inexact rate does not add up.
        dispatcher.origin = packet.stamp - stream.seconds
        dispatcher.send(stream.push(packet.samples, newest_only=packet.late))

        if stream.repaired != repaired:
            repaired = stream.repaired
            view.on_note(f"At {stream.seconds:.2f} s: {_describe_repair(repaired)}.")
        if stream.faults:
            view.on_pause(stream.faults)
        if stream.follows:
            model_now = stream.model
            view.on_mean(describe_mean(model_now), is_settling(model_now))
        view.on_quality(stream.seconds, stream.quality)

    dispatcher.send(stream.flush())
    return dispatcher.n_sent


def _describe_repair(repaired: Sequence[str]) -> str:
    """Return a phrase that names the electrodes that are now being interpolated."""
    if not repaired:
        return "no more repair"
    return f"{', '.join(repaired)} repaired by interpolation"


class _AnswerDispatcher:
    """Stamps each of a stream's answers, and passes it to the outputs and the view.

    Attributes:
        origin: The time on the input's clock that corresponds to a `start` of 0.
        n_sent: The number of answers so far.
    """

    def __init__(self, feed: Feed, model: TrainedModel, outputs: Sequence[Output]) -> None:
        self._feed = feed
        self._window_seconds = model.window_seconds
        self._outputs = outputs
        self.origin = 0.0
        self.n_sent = 0

    def send(self, table: pd.DataFrame) -> None:
        """Pass on each row of a table that the stream returned."""
        if len(table) == 0:  # Most tables are empty, and converting one takes time.
            return
        for start, predicted, *probabilities in table.to_numpy():
            stamp = self.origin + start + self._window_seconds
            age = max(self._feed.input.now() - stamp, 0)
            answer = Answer(start, predicted, np.array(probabilities, np.float32), stamp, age)
            for output in self._outputs:
                output.write(answer)
            self._feed.view.on_answer(answer)
        self.n_sent += len(table)
