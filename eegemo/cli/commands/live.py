"""`eegemo live`: predict from a headset's stream, as the signal arrives."""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_reading_arguments
from eegemo.cli.model_use import (
    add_model_arguments,
    calibrate_from_files,
    check_out,
    check_save,
    open_baseline,
    open_file,
    output_path,
    print_model,
    save_calibrated,
)
from eegemo.core.errors import UserError, warn

if TYPE_CHECKING:
    from eegemo.io.recording import Signal
    from eegemo.prediction.live.inputs import LiveInput
    from eegemo.prediction.live.outputs import Output
    from eegemo.prediction.predictor import Span
    from eegemo.prediction.trained import TrainedModel

SUMMARY = "predict from a headset's stream, as the signal arrives"

_HELP = """example:
  eegemo live runs/mine --out answers.csv
  eegemo live runs/mine --replay rest.edf --speed 4

It reads Lab Streaming Layer (LSL). On a terminal it asks for what the stream does not state,
and it records a baseline or a calibration that the model needs and that no flag gives.
"""


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--stream", metavar="NAME", help="the LSL stream, if there are several")
    source.add_argument("--replay", metavar="FILE", help="play a recording in place of a headset")
    parser.add_argument(
        "--speed", type=_speed, metavar="N|max", help="replay N times as fast as it was recorded"
    )
    parser.add_argument(
        "--seconds", type=_positive, default=math.inf, metavar="N", help="end after so much signal"
    )
    parser.add_argument("--out", type=output_path, metavar="F.csv", help="append a row per window")
    parser.add_argument(
        "--publish",
        metavar="NAME",
        help="the name of the LSL stream of answers; default: eegemo, and none for a replay",
    )
    parser.add_argument(
        "--step", type=_positive, default=0.25, metavar="S", help="seconds between windows (0.25)"
    )
    parser.add_argument(
        "--delay", type=float, metavar="S", help="seconds that filters look ahead; default: enough"
    )
    parser.add_argument(
        "--calibration-seconds",
        type=_positive,
        default=30,
        metavar="N",
        help="how long to record each class, if no --calibration is given (30)",
    )
    add_reading_arguments(parser, "what a stream or a file does not state")
    parser.epilog = _HELP


def _positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise ArgumentTypeError(f"{text} is not a number above 0")


def _speed(text: str) -> float:
    return math.inf if text in ("max", "inf") else _positive(text)


def run(options: Namespace) -> None:
    from eegemo.cli.live_display import open_view
    from eegemo.io.recording import Signal
    from eegemo.prediction.live import session
    from eegemo.prediction.live.feed import Feed
    from eegemo.prediction.live.lsl import Publisher
    from eegemo.prediction.live.outputs import AnswerFile
    from eegemo.prediction.predictor import settle_baseline
    from eegemo.prediction.trained import load_model

    model = load_model(options.model, options.device, network=options.network)
    delay = _check(model, options)
    print_model(model)
    baseline = open_baseline(options)
    if baseline is not None:
        baseline = settle_baseline(model, baseline)
    # Files are tried before the subject is asked for anything, unless they need their baseline.
    files_first = baseline is not None or not model.pipeline.needs_baseline
    if files_first:
        model = calibrate_from_files(model, options, baseline, None)
    _check_seconds(model, options, baseline)
    publish = options.publish or (None if options.replay else "eegemo")
    outputs: list[Output] = []
    if publish:
        outputs.append(Publisher(publish, model.classes, from_lsl=not options.replay))
    session.rehearse(model, 2 * model.sfreq)  # the first call is slow, so it precedes the stream
    live_input = _open_input(model, options)
    session.rehearse(model, live_input.sfreq)
    if options.out:
        outputs.append(AnswerFile(options.out, model.classes, live_input.name))
    print(
        f"\nReading {live_input.name} at {live_input.sfreq:g} Hz. "
        f"A window of {model.window_seconds:g} s starts every {options.step:g} s, "
        f"and is answered {delay:.2g} s after it ends."
    )
    if publish:
        print(f"Publishing the LSL stream {publish}: {', '.join(model.classes)}.")
    print("Ctrl-C ends the session.", flush=True)

    with open_view(model, live_input.name) as view:
        feed = Feed(live_input, view, options.seconds)
        if model.pipeline.needs_baseline and not isinstance(baseline, Signal):
            baseline = session.record_baseline(feed, model, baseline)
        if not files_first:
            model = calibrate_from_files(model, options, baseline, None)
        if model.needs_calibration:
            if options.replay:
                warn(
                    "With no --calibration, the replay itself calibrates the model. That is right "
                    "only if the recording follows the instructions shown."
                )
            recordings = session.record_calibration(feed, model, options.calibration_seconds)
            model = model.calibrate(*recordings, baseline=baseline, filtered=options.filtered)
        save_calibrated(model, options)
        settings = {"step": options.step, "delay": delay, "filtered": options.filtered}
        stream = model.stream(live_input.sfreq, live_input.channels, baseline=baseline, **settings)
        count = session.answer_live(feed, model, stream, outputs)
    if not count:
        raise UserError(
            f"No window was answered in {feed.seconds:.4g} s. One takes {model.window_seconds:g} s "
            "of good signal from every electrode."
        )
    kept = f" They are in {options.out}." if options.out else ""
    print(f"{count} windows answered in {feed.seconds:.5g} s.{kept}")


def _check(model: TrainedModel, options: Namespace) -> float:
    """Refuse what can be known before the headset is sought, and return the answers' delay."""
    from eegemo.prediction.live import session
    from eegemo.prediction.streamable import check_timing

    check_out(options, [options.replay])
    check_save(options, model, calibrates=model.needs_calibration or bool(options.calibration))
    if options.speed and not options.replay:
        raise UserError("--speed is for a recording. Give one with --replay, or leave it out.")
    shortest = session.shortest_calibration(model)
    if (
        model.needs_calibration
        and options.calibration_seconds < shortest
        and not options.calibration
    ):
        raise UserError(
            f"--calibration-seconds {options.calibration_seconds:g} gives too few windows. "
            f"Give {shortest} or more."
        )
    return check_timing(model, options.step, options.delay)


def _check_seconds(model: TrainedModel, options: Namespace, baseline: Signal | Span | None) -> None:
    from eegemo.io.recording import Signal
    from eegemo.prediction.live import session

    needed = model.window_seconds
    if model.pipeline.needs_baseline and not isinstance(baseline, Signal):
        needed += baseline[1] if baseline else session.LEAD_SECONDS + session.BASELINE_SECONDS
    if model.needs_calibration and not options.calibration:
        needed += len(model.classes) * (session.LEAD_SECONDS + options.calibration_seconds)
    if options.seconds < needed:
        raise UserError(
            f"--seconds {options.seconds:g} ends before the first answer, which takes {needed:g} s "
            "of signal with any baseline and calibration. Give more."
        )


def _open_input(model: TrainedModel, options: Namespace) -> LiveInput:
    from eegemo.cli.live_display import ask_for_unstated
    from eegemo.prediction.live.inputs import Replay, spare_rows
    from eegemo.prediction.live.lsl import Headset, find_stream
    from eegemo.prediction.live.lsl_description import StreamFlags
    from eegemo.prediction.stream import model_rows

    if options.replay:
        recording = open_file(options.replay, options)
        rows = model_rows(model, recording.channels, options.replay)
        names = [*recording.channels, *getattr(recording, "auxiliary", ())]
        spare = [names[row] for row in spare_rows(model, names, rows)]
        played = [*(names[row] for row in rows), *spare]
        channels = played if spare else model.channels
        return Replay(recording, played, options.replay, options.speed or 1.0, channels)
    print("Looking for the EEG stream…", flush=True)
    given = StreamFlags(options.sfreq, options.channels, options.unit)
    return Headset(
        find_stream(options.stream), lambda own: ask_for_unstated(own, given, model), model
    )
