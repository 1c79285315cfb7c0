"""A live session: a baseline and a calibration where the model needs them, and then answers."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.io.recording import Recording
from eegemo.prediction.extraction import Span
from eegemo.prediction.live.answers import Answer, Output
from eegemo.prediction.live.source import Feed
from eegemo.prediction.quality import describe_faults, judge
from eegemo.prediction.stream import Stream, baseline_samples
from eegemo.prediction.trained import TrainedModel
from eegemo.splits.calibration import FEWEST_WINDOWS

LEAD_SECONDS = 3  # in which to read an instruction
BASELINE_SECONDS = 5
_FILLING = "a window is filling"


def rehearse(model: TrainedModel, sfreq: float) -> None:
    """Run the pipeline on noise, to load its code and meet any refusal before the session."""
    shape = len(model.channels), math.ceil((model.window_seconds + 1) * sfreq)
    noise = Recording(np.random.default_rng(0).normal(0, 10, shape), model.channels, sfreq)
    model.prediction_pipeline().extract(noise, noise, "The signal", quiet=True)


def record_baseline(feed: Feed, model: TrainedModel, span: Span | None = None) -> Recording:
    """The given seconds of the signal, or else a rest that the subject is asked for."""
    if span is None:
        task = "sit still and relax, with your eyes open"
        return _record(feed, model, "Baseline", task, BASELINE_SECONDS, BASELINE_SECONDS)[0]
    samples = baseline_samples(span, feed.sfreq)
    for _ in feed.take(samples.start / feed.sfreq):
        pass
    feed.view.on_instruction("Baseline: sit still and relax", len(samples) / feed.sfreq)
    chunks = list(feed.take(len(samples) / feed.sfreq))
    edges = np.cumsum([0, *(chunk.samples.shape[1] for chunk in chunks)])
    if edges[-1] < len(samples):
        raise _ended("baseline")
    breaks = [at for at, chunk in zip(edges, chunks, strict=False) if chunk.lost is not None]
    data = np.hstack([chunk.samples for chunk in chunks])
    return Recording(data, model.channels, feed.sfreq, breaks=breaks)


def record_calibration(feed: Feed, model: TrainedModel, seconds: float) -> list[Recording]:
    """Ask the subject for `seconds` of each class in turn."""
    recordings = []
    for number, name in enumerate(model.classes, start=1):
        title = f"Calibration {number} of {len(model.classes)}"
        task = f"do what the class “{name}” stands for"
        recordings += _record(feed, model, title, task, seconds, model.window_seconds)
    return recordings


def shortest_calibration(model: TrainedModel) -> int:
    """The fewest seconds of each class that give enough windows."""
    return math.ceil(math.ceil(FEWEST_WINDOWS / len(model.classes)) * model.window_seconds)


def _record(
    feed: Feed, model: TrainedModel, title: str, task: str, seconds: float, shortest: float
) -> list[Recording]:
    """Gather `seconds` of good signal, in unbroken runs that are at least `shortest` long."""
    for countdown in range(LEAD_SECONDS, 0, -1):
        feed.view.on_instruction(f"{title}: get ready to {task}", countdown)
        _next_second(feed, model, title)
    runs: list[list[np.ndarray]] = [[]]
    faults = ""
    while (left := seconds - sum(map(len, runs))) > 0 or len(runs[-1]) < shortest:
        feed.view.on_instruction(f"{title}: now {task}", max(left, shortest - len(runs[-1])))
        samples, found = _next_second(feed, model, title)
        if found and found != faults:
            feed.view.on_note(f"{title}: waiting, as {found}.")
        if faults := found:
            runs = [*(run for run in runs if len(run) >= shortest), []]
        else:
            runs[-1].append(samples)
    return [Recording(np.hstack(run), model.channels, feed.sfreq) for run in runs]


def _next_second(feed: Feed, model: TrainedModel, title: str) -> tuple[np.ndarray, str]:
    """A second of signal, rounded up to whole samples, and its faults in words."""
    count = math.ceil(feed.sfreq)
    chunks = list(feed.take(count / feed.sfreq))
    if sum(chunk.samples.shape[1] for chunk in chunks) < count:
        raise _ended(title.split()[0].lower())
    signal = Recording(np.hstack([chunk.samples for chunk in chunks]), model.channels, feed.sfreq)
    quality = judge(signal, slice(None), model.familiarity.amplitudes)
    feed.view.on_quality(feed.seconds, quality)
    broken = any(chunk.lost is not None for chunk in chunks)
    return signal.data, "samples were lost" if broken else describe_faults(quality)


def _ended(what: str) -> UserError:
    return UserError(
        f"The signal ended before the {what} was complete. Allow it more time, or give the "
        f"{what} as a file, with --{what}."
    )


def answer_live(feed: Feed, model: TrainedModel, stream: Stream, outputs: Sequence[Output]) -> int:
    """Answer each window until the signal ends, and return how many were answered."""
    stream.flush(lost=feed.seconds)  # so that `start` counts from the session's first sample
    view, count = feed.view, 0
    origin = 0.0  # the source's time at a `start` of 0

    def tell_change(start: float, faults: str) -> None:
        state = f"no answers while {faults}" if faults else "all electrodes are good again"
        view.on_note(f"At {start:.2f} s: {state}.")

    def hand_on(table: pd.DataFrame) -> int:
        for start, predicted, *probabilities in table.to_numpy() if len(table) else ():
            stamp = origin + start + model.window_seconds
            age = max(feed.source.now() - stamp, 0)
            answer = Answer(start, predicted, np.array(probabilities, np.float32), stamp, age)
            for output in outputs:
                output.write(answer)
            view.on_answer(answer)
        return len(table)

    stream.on_change = tell_change
    view.on_pause(_FILLING)
    for chunk in feed.take():
        if chunk.lost is not None:
            count += hand_on(stream.flush(chunk.lost))
            view.on_pause(_FILLING)
        origin = chunk.stamp - stream.seconds
        count += hand_on(stream.push(chunk.samples, newest_only=chunk.late))
        if stream.faults:
            view.on_pause(stream.faults)
        view.on_quality(stream.seconds, stream.quality)
    return count + hand_on(stream.flush())
