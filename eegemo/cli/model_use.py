"""What `predict` and `live` share: a saved model's arguments, and acting on them.

Some models need more than the signal itself. A *baseline* is a stretch of rest whose features are
subtracted. A *calibration* is a set of the subject's recordings, from which a model that scales
each subject separately takes its statistics. A model that *adapts* keeps a running mean of one
wearer, which a calibration may start. A `Span` is a (start, end) in seconds.
"""

from __future__ import annotations

import re
from argparse import ArgumentParser, BooleanOptionalAction, Namespace, _ActionsContainer
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.core.errors import UserError

if TYPE_CHECKING:
    from eegemo.io.recording import Signal
    from eegemo.prediction.predictor import Span
    from eegemo.prediction.trained import TrainedModel

# Two numbers of seconds, as in 0:60, 0-60 or [0, 60].
_SPAN = re.compile(r"\[?(?P<start>\d*\.?\d+)\s*[:,-]\s*(?P<end>\d*\.?\d+)\]?")


def add_model_arguments(parser: ArgumentParser) -> None:
    """Add MODEL, and the flags for its baseline, its calibration and its network."""
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="a saved model, or its run folder"
    )
    group = parser.add_argument_group("what a model may need")
    group.add_argument(
        "--baseline", metavar="START:END|FILE", help="seconds of the signal, or a second file"
    )
    group.add_argument(
        "--calibration",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="this subject's recordings, spanning all classes, if the model scales per subject "
        "or adapts; put it after the other files",
    )
    group.add_argument(
        "--save-model",
        type=Path,
        metavar="F.safetensors",
        help="keep the model with its calibration, or with its running mean at the end",
    )
    add_reset_argument(group)
    group.add_argument(
        "--freeze", action="store_true", help="keep the running mean as it is, or as calibrated"
    )
    group.add_argument(
        "--filtered",
        action=BooleanOptionalAction,
        help="whether the signal has been filtered as the training data's publisher did; "
        "by default its spectrum decides",
    )
    add_network_argument(group)
    group.add_argument("--device", help="where a network runs, such as cuda:1 or mps; default: cpu")


def add_network_argument(parser: _ActionsContainer) -> None:
    """Add --network, by which the user permits the import of a saved model's network class."""
    parser.add_argument(
        "--network",
        metavar="MODULE.CLASS",
        help="the network or classifier of yours that the model needs, which is then imported",
    )


def add_reset_argument(parser: _ActionsContainer) -> None:
    """Add --reset, which `open_model` acts on."""
    parser.add_argument(
        "--reset", action="store_true", help="forget the wearer whose running mean the model holds"
    )


def open_model(options: Namespace, device: str | None = None) -> TrainedModel:
    """Load MODEL, with the flags --network and --reset."""
    from eegemo.prediction.trained import load_model

    model = load_model(options.model, device, network=options.network)
    return model.reset() if options.reset else model


def open_model_of_signals(options: Namespace) -> TrainedModel:
    """Load MODEL onto --device, and refuse one that no recording could serve."""
    from eegemo.features.published import ReadyMade

    model = open_model(options, options.device)
    if isinstance(model.pipeline.feature, ReadyMade):
        refusal = model.pipeline.feature.no_signal()
        raise UserError(f"{refusal} To test it on other such features, use `eegemo score`.")
    return model


def output_path(text: str) -> Path:
    """Expand a leading `~/`. Windows's shells never do, and no shell does in `--out=~/file`."""
    path = Path(text)
    # Any other name that begins with ~, such as ~draft.csv, is meant as it stands.
    if path.parts and path.parts[0] == "~":
        return path.expanduser()
    return path


def print_model(model: TrainedModel) -> None:
    """Print the model's score and protocol, its calibration, and any filter that it adds."""
    from eegemo.cli.display import print_provenance

    print_provenance(model.about)
    n_windows = model.about.get("calibration_windows")
    if n_windows:
        print(f"Calibrated to one subject, on {n_windows} windows. It is for them alone.")
    if model.followed_seconds:
        print(
            f"It has followed one wearer for {model.followed_seconds:.0f} s. For anyone else, or "
            "once the headset has been put on anew, add --reset."
        )
    band = getattr(model.prediction_pipeline().preprocess, "published_band", None)
    if band:
        low, high = band
        print(
            f"Its training data were published filtered to {low:g}–{high:g} Hz, and a "
            "signal that is not yet so filtered will be."
        )


def print_adaptation(model: TrainedModel, freeze: bool) -> None:
    """Say what it means for the answers that the model adapts, if it does."""
    from eegemo.prediction.wearer import describe_mean

    if not model.adapts:
        return
    if freeze:
        print(f"The running mean is frozen: {describe_mean(model)}.")
    else:
        print(
            "This model adapts: each answer is relative to the wearer's signal so far. The first "
            "answers are the least sure, and a state that lasts is slowly taken for their normal."
        )


def parse_span(text: str) -> Span | None:
    """Return the seconds of START:END, or None if the text has another form."""
    match = _SPAN.fullmatch(text.strip())
    if match is None:
        return None
    return (float(match["start"]), float(match["end"]))


def open_file(model: TrainedModel, path: str, options: Namespace) -> Signal:
    """Open a recording, with the flags --sfreq, --channels, --unit and --variable.

    The model supplies what neither those nor the file state.
    """
    from eegemo.datasets.bids.signal import Reading

    # With a headset, those flags describe its stream. A file takes them only for what it lacks.
    flags_describe_stream = options.command == "live" and not options.replay
    reading = Reading(options.sfreq, options.channels, options.unit, options.variable)
    return model.file_memory.open(
        Path(path).expanduser(), reading, as_fallback=flags_describe_stream
    )


def open_baseline(model: TrainedModel, options: Namespace) -> Signal | Span | None:
    """Return what --baseline gives: a span of the signal, a second recording, or None."""
    if not options.baseline:
        return None
    span = parse_span(options.baseline)
    if span is not None:
        return span
    return open_file(model, options.baseline, options)


def calibrate_from_files(
    model: TrainedModel, options: Namespace, baseline: Signal | Span | None, span: Span | None
) -> TrainedModel:
    """Return the model calibrated on the files of --calibration, or unchanged without any."""
    from eegemo.prediction.trained import CALIBRATION_ADVICE

    if not options.calibration:
        return model
    recordings = [open_file(model, path, options) for path in options.calibration]
    if model.scaler.per_subject or model.adapts:
        print(CALIBRATION_ADVICE)
    return model.calibrate(*recordings, baseline=baseline, span=span, filtered=options.filtered)


def check_out(options: Namespace, recordings: Sequence[str | None]) -> None:
    """Refuse an --out that would overwrite one of the command's inputs, or that is not a CSV."""
    out = options.out
    if not out:
        return
    inputs = [options.model, *recordings, *options.calibration, options.baseline]
    input_paths = [Path(path).resolve() for path in inputs if path]
    if out.resolve() in input_paths:
        raise UserError(f"--out {out} is one of the inputs. Choose another name.")
    if out.suffix.lower() != ".csv":
        raise UserError(f"--out {out} is not valid. Name a file that ends in .csv.")


def check_save(options: Namespace, model: TrainedModel, calibrates: bool) -> None:
    """Refuse a --save-model that would have nothing to keep, or no place to keep it.

    Args:
        calibrates: Whether the command is going to calibrate the model.
    """
    from eegemo.prediction.trained import check_destination

    if not options.save_model:
        return
    if not model.scaler.per_subject and not model.adapts:
        raise UserError(
            f"--save-model keeps a calibration, and this model takes none (normalize="
            f"{model.scaler.mode}). Leave it out, or train with normalize=calibration or running."
        )
    if model.scaler.per_subject and not calibrates:
        raise UserError("--save-model keeps a calibration. Give one, with --calibration FILE….")
    check_destination(options.save_model)


def save_if_asked(model: TrainedModel, options: Namespace) -> None:
    """Write the model if --save-model asks for it."""
    if not options.save_model:
        return
    model.save(options.save_model)
    if model.adapts:
        print(f"Model with {model.followed_seconds:.0f} s of this wearer: {options.save_model}")
        if options.freeze:
            print("--freeze is not saved with it. Give that again, or the mean moves on.")
    else:
        print(f"Calibrated model: {options.save_model}")
