"""`eegemo live`: predict from a headset's stream, as the signal arrives.

`run` first does all that needs no signal, so that a mistake shows before the subject is asked for
anything. It then opens the stream, records any baseline and calibration, and answers each window
until the signal ends. The steps themselves are in `eegemo.prediction.live.session`.

A *calibration* is a set of the subject's recordings, by which some models scale their features. A
model that *adapts* needs none, and is saved with its running mean however the session ends.
A *baseline* is a stretch of rest whose features are subtracted. It is a recording (`Signal`) or
a `Span`, the start and end in seconds of a part of the live signal. An *answer* is one window's
probabilities. A *rehearsal* runs the pipeline on noise, so that its slow imports come early.
"""

from __future__ import annotations

import contextlib
import math
import signal
import sys
import threading
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from eegemo.cli.arguments import add_reading_arguments
from eegemo.cli.model_use import (
    add_model_arguments,
    calibrate_from_files,
    check_out,
    check_save,
    open_baseline,
    open_file,
    open_model_of_signals,
    output_path,
    print_adaptation,
    print_model,
    save_if_asked,
)
from eegemo.core.errors import UserError, warn

if TYPE_CHECKING:
    from eegemo.io.recording import Signal
    from eegemo.prediction.live.feed import Feed
    from eegemo.prediction.live.inputs import LiveInput
    from eegemo.prediction.live.outputs import Output
    from eegemo.prediction.predictor import Span
    from eegemo.prediction.stream import Stream
    from eegemo.prediction.trained import TrainedModel

SUMMARY = "predict from a headset's stream, as the signal arrives"

_HELP = """example:
  eegemo live runs/mine --out answers.csv
  eegemo live runs/mine --replay rest.edf --speed 4

It reads Lab Streaming Layer (LSL). On a terminal it asks for what the stream does not state,
and it records a baseline or a calibration that the model needs and that no flag gives.
A model of normalize=running needs no calibration.
"""

# The name of the LSL stream of answers, unless --publish gives another.
_DEFAULT_STREAM_NAME = "eegemo"
# How long each class is recorded for a model that needs a calibration.
_DEFAULT_CALIBRATION_SECONDS = 30
# What a service manager sends, and a terminal that is closed. Windows lacks the second.
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def add_arguments(parser: ArgumentParser) -> None:
    """Add the model, and the flags for the signal's source, the timing and the outputs."""
    add_model_arguments(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--stream", metavar="NAME", help="the LSL stream, if there are several")
    source.add_argument("--replay", metavar="FILE", help="play a recording in place of a headset")
    parser.add_argument(
        "--speed",
        type=_parse_speed,
        metavar="N|max",
        help="replay N times as fast as it was recorded",
    )
    parser.add_argument(
        "--seconds",
        type=_parse_positive,
        default=math.inf,
        metavar="N",
        help="end after so much signal",
    )
    parser.add_argument("--out", type=output_path, metavar="F.csv", help="append a row per window")
    parser.add_argument(
        "--publish",
        metavar="NAME",
        help="the name of the LSL stream of answers; default: eegemo, and none for a replay",
    )
    parser.add_argument(
        "--step",
        type=_parse_positive,
        default=0.25,
        metavar="S",
        help="seconds between windows (0.25)",
    )
    parser.add_argument(
        "--delay", type=float, metavar="S", help="seconds that filters look ahead; default: enough"
    )
    parser.add_argument(
        "--calibration-seconds",
        type=_parse_positive,
        metavar="N",
        help="how long to record each class, if no --calibration is given (30); "
        "a model that adapts records none without it",
    )
    add_reading_arguments(parser, "what a stream or a file does not state")
    parser.epilog = _HELP


def _parse_positive(text: str) -> float:
    """Parse a flag's value as a finite number above 0."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise ArgumentTypeError(f"{text} is not a number above 0")
    return value


def _parse_speed(text: str) -> float:
    """Parse --speed. An infinite speed replays without waiting."""
    return math.inf if text in ("max", "inf") else _parse_positive(text)


def run(options: Namespace) -> None:
    """Run one live session, from loading the model to the count of its answers."""
    from eegemo.cli.live_display import open_view
    from eegemo.prediction.live import session
    from eegemo.prediction.live.feed import Feed
    from eegemo.prediction.live.lsl import Publisher
    from eegemo.prediction.live.outputs import AnswerFile
    from eegemo.prediction.predictor import settle_baseline
    from eegemo.prediction.streamable import check_timing

    model = open_model_of_signals(options)
    calibration_seconds = _seconds_to_calibrate(model, options)
    _check_arguments(model, options, calibration_seconds)
    delay = check_timing(model, options.step, options.delay)
    print_model(model)

    baseline = open_baseline(model, options)
    if baseline is not None:
        baseline = settle_baseline(model, baseline)
    # Calibration files are tried now, unless they need a baseline that is still to be recorded.
    files_wait_for_baseline = baseline is None and model.pipeline.needs_baseline
    if not files_wait_for_baseline:
        model = calibrate_from_files(model, options, baseline, span=None)
    _check_seconds(model, options, baseline, calibration_seconds)

    outputs: list[Output] = []
    published_name = _name_to_publish(options)
    if published_name:
        outputs.append(Publisher(published_name, model.classes, from_lsl=not options.replay))
    # The first rehearsal is slow, so it comes before the stream is opened. The stream's rate is
    # not known yet. Twice the model's rate is used, so that the resampling is rehearsed too.
    session.rehearse(model, 2 * model.sfreq)
    live_input = _open_replay(model, options) if options.replay else _open_headset(model, options)
    session.rehearse(model, live_input.sfreq)
    if options.out:
        outputs.append(AnswerFile(options.out, model.classes, live_input.name))
    _print_start(model, live_input, options.step, delay, published_name)
    if options.replay:
        _print_unlike_predict(model, options.step)

    with open_view(model, live_input.name) as view:
        feed = Feed(live_input, view, options.seconds)
        if _must_record_baseline(baseline, model):
            baseline = session.record_baseline(feed, model, baseline)
        if files_wait_for_baseline:
            model = calibrate_from_files(model, options, baseline, span=None)
        if calibration_seconds:
            model = _calibrate_from_feed(model, feed, options, baseline, calibration_seconds)
        if calibration_seconds or options.calibration:
            save_if_asked(model, options)
        print_adaptation(model, options.freeze)

        stream = model.stream(
            live_input.sfreq,
            live_input.channels,
            baseline=baseline,
            step=options.step,
            delay=delay,
            filtered=options.filtered,
            freeze=options.freeze,
        )
        with _saving_mean_at_end(stream, options):
            n_answers = session.answer_live(feed, model, stream, outputs)
    _report_end(model, n_answers, feed.seconds, options.out)


def _seconds_to_calibrate(model: TrainedModel, options: Namespace) -> float:
    """Return how long each class is to be recorded for a calibration, or 0 for none."""
    asked_seconds = options.calibration_seconds
    if not options.calibration:
        if model.needs_calibration:
            return asked_seconds or _DEFAULT_CALIBRATION_SECONDS
        if model.adapts:
            return asked_seconds or 0
    if asked_seconds:
        warn("No calibration has to be recorded, so --calibration-seconds is not used.")
    return 0


@contextlib.contextmanager
def _saving_mean_at_end(stream: Stream[TrainedModel], options: Namespace) -> Iterator[None]:
    """Act on --save-model for a running mean, also if an error or a signal ends the block."""
    if not options.save_model or not stream.model.adapts:
        yield
        return
    # By default these signals end Python at once. Only the main thread may handle them.
    handled = []
    if threading.current_thread() is threading.main_thread():
        handled = [kind for kind in _ENDING_SIGNALS if signal.getsignal(kind) == signal.SIG_DFL]
    for kind in handled:
        signal.signal(kind, lambda number, frame: sys.exit(128 + number))
    try:
        yield
    finally:
        # A session without an answer must not replace a kept mean by an empty one.
        if stream.model.followed_seconds:
            save_if_asked(stream.model, options)
        for kind in handled:
            signal.signal(kind, signal.SIG_DFL)


def _check_arguments(model: TrainedModel, options: Namespace, calibration_seconds: float) -> None:
    """Refuse flags that contradict each other or the model, before the headset is sought."""
    from eegemo.prediction.live import session

    check_out(options, [options.replay])
    check_save(options, model, calibrates=model.needs_calibration or bool(options.calibration))
    if options.speed and not options.replay:
        raise UserError("--speed is for a recording. Give one with --replay, or leave it out.")
    shortest_seconds = session.shortest_calibration(model)
    if 0 < calibration_seconds < shortest_seconds:
        raise UserError(
            f"--calibration-seconds {calibration_seconds:g} gives too few windows. "
            f"Give {shortest_seconds} or more."
        )


def _check_seconds(
    model: TrainedModel,
    options: Namespace,
    baseline: Signal | Span | None,
    calibration_seconds: float,
) -> None:
    """Refuse a --seconds that leaves no time for a window after the baseline and calibration."""
    from eegemo.prediction.live import session

    needed_seconds = model.input_seconds
    if _must_record_baseline(baseline, model):
        if baseline is None:
            needed_seconds += session.LEAD_SECONDS + session.BASELINE_SECONDS
        else:
            _, baseline_end = baseline
            needed_seconds += baseline_end
    if calibration_seconds:
        needed_seconds += len(model.classes) * (session.LEAD_SECONDS + calibration_seconds)
    if options.seconds < needed_seconds:
        raise UserError(
            f"--seconds {options.seconds:g} ends before the first answer, which takes "
            f"{needed_seconds:g} s of signal with any baseline and calibration. Give more."
        )


def _must_record_baseline(
    baseline: Signal | Span | None, model: TrainedModel
) -> TypeGuard[Span | None]:
    """Tell whether the model needs a baseline that no file has given."""
    from eegemo.io.recording import Signal

    return model.pipeline.needs_baseline and not isinstance(baseline, Signal)


def _name_to_publish(options: Namespace) -> str | None:
    """Return the name of the LSL stream of answers, or None for a replay without --publish."""
    if options.publish:
        return options.publish
    return None if options.replay else _DEFAULT_STREAM_NAME


def _open_replay(model: TrainedModel, options: Namespace) -> LiveInput:
    """Open --replay, to play the model's electrodes and the spare ones that cleaning can use."""
    from eegemo.prediction.live.inputs import Replay, spare_rows
    from eegemo.prediction.stream import model_rows

    recording = open_file(model, options.replay, options)
    rows = model_rows(model, recording.channels, options.replay)
    labels = [*recording.channels, *getattr(recording, "auxiliary", ())]
    model_labels = [labels[row] for row in rows]
    spare_labels = [labels[row] for row in spare_rows(model, labels, rows)]
    played_labels = model_labels + spare_labels
    # The model has no names for the spare electrodes. If there are any, every channel therefore
    # keeps its name from the file.
    channels = played_labels if spare_labels else model.channels
    return Replay(recording, played_labels, options.replay, options.speed or 1.0, channels)


def _open_headset(model: TrainedModel, options: Namespace) -> LiveInput:
    """Find the LSL stream, and ask the user for whatever neither it nor a flag states."""
    from eegemo.cli.live_questions import ask_for_unstated
    from eegemo.prediction.live.lsl import Headset, find_stream
    from eegemo.prediction.live.lsl_description import StreamFlags

    print("Looking for the EEG stream…", flush=True)
    flags = StreamFlags(options.sfreq, options.channels, options.unit)
    stream = find_stream(options.stream)
    return Headset(stream, lambda description: ask_for_unstated(description, flags, model), model)


def _print_start(
    model: TrainedModel,
    live_input: LiveInput,
    step: float,
    delay: float,
    published_name: str | None,
) -> None:
    """Say what is read, when the answers come, and where they are published."""
    print(
        f"\nReading {live_input.name} at {live_input.sfreq:g} Hz. "
        f"A window of {model.window_seconds:g} s starts every {step:g} s, "
        f"and is answered {delay:.2g} s after it ends."
    )
    if model.sequence > 1:
        print(f"An answer takes a sequence of {model.sequence} windows: {model.input_seconds:g} s.")
    if published_name:
        print(f"Publishing the LSL stream {published_name}: {', '.join(model.classes)}.")
    print("Ctrl-C ends the session.", flush=True)


def _print_unlike_predict(model: TrainedModel, step: float) -> None:
    """Say so if smoothing averages other windows than it does in `predict`."""
    training_step = model.pipeline.window.step_seconds
    assert training_step is not None  # A model of whole trials has been refused.
    smooths = model.smoothing.seconds >= min(step, training_step)
    if smooths and not math.isclose(step, training_step):
        print(
            f"Each answer averages the windows of the last {model.smoothing.seconds:g} s, and "
            f"predict cuts one every {training_step:g} s. To get its answers, add "
            f"--step {training_step:g}."
        )


def _calibrate_from_feed(
    model: TrainedModel,
    feed: Feed,
    options: Namespace,
    baseline: Signal | Span | None,
    seconds: float,
) -> TrainedModel:
    """Guide the subject through each class, and return the model calibrated on that signal."""
    from eegemo.prediction.live import session

    if options.replay:
        warn(
            "With no --calibration, the replay itself calibrates the model. That is right "
            "only if the recording follows the instructions shown."
        )
    recordings = session.record_calibration(feed, model, seconds)
    return model.calibrate(*recordings, baseline=baseline, filtered=options.filtered)


def _report_end(model: TrainedModel, n_answers: int, seconds: float, out: Path | None) -> None:
    """Print how many windows were answered, or fail if there were none."""
    if n_answers == 0:
        raise UserError(
            f"No window was answered in {seconds:.4g} s. One takes {model.input_seconds:g} s "
            "of good signal from every electrode."
        )
    message = f"{n_answers} windows answered in {seconds:.5g} s."
    if out:
        message += f" They are in {out}."
    print(message)
