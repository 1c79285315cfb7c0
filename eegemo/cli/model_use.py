"""What `predict` and `live` share: a saved model's arguments, and acting on them."""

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


def add_model_arguments(parser: ArgumentParser) -> None:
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
        help="this subject's recordings, spanning all classes, if the model scales per subject; "
        "put it after the other files",
    )
    group.add_argument(
        "--save-model", type=Path, metavar="F.safetensors", help="keep the calibrated model"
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
    parser.add_argument(
        "--network",
        metavar="MODULE.CLASS",
        help="for model=module, the network that it was trained with, which is then imported",
    )


def output_path(text: str) -> Path:
    """Windows's shells leave a ~ as it is, and so does any shell in --out=~/file."""
    return Path(text).expanduser() if Path(text).parts[:1] == ("~",) else Path(text)


def print_model(model: TrainedModel) -> None:
    """Print the model's score and protocol, its calibration, and any filter that it adds."""
    from eegemo.cli.display import print_provenance

    print_provenance(model.about)
    if count := model.about.get("calibration_windows"):
        print(f"Calibrated to one subject, on {count} windows. It is for them alone.")
    if band := getattr(model.prediction_pipeline().preprocess, "published_band", None):
        print(
            f"Its training data were published filtered to {band[0]:g}–{band[1]:g} Hz, and a "
            "signal that is not yet so filtered will be."
        )


def parse_span(text: str) -> Span | None:
    match = re.fullmatch(r"\[?(\d*\.?\d+)\s*[:,-]\s*(\d*\.?\d+)\]?", text.strip())
    return (float(match[1]), float(match[2])) if match else None


def open_file(path: str, options: Namespace) -> Signal:
    from eegemo.datasets.bids.signal import Reading

    # With a headset, the reading flags describe its stream, and a file may state otherwise.
    for_a_stream = options.command == "live" and not options.replay
    reading = Reading(options.sfreq, options.channels, options.unit, options.variable)
    return reading.open(Path(path).expanduser(), as_fallback=for_a_stream)


def open_baseline(options: Namespace) -> Signal | Span | None:
    if not options.baseline:
        return None
    return parse_span(options.baseline) or open_file(options.baseline, options)


def calibrate_from_files(
    model: TrainedModel, options: Namespace, baseline: Signal | Span | None, span: Span | None
) -> TrainedModel:
    from eegemo.prediction.trained import CALIBRATION_ADVICE

    if not options.calibration:
        return model
    recordings = [open_file(path, options) for path in options.calibration]
    if model.scaler.per_subject:
        print(CALIBRATION_ADVICE)
    return model.calibrate(*recordings, baseline=baseline, span=span, filtered=options.filtered)


def check_out(options: Namespace, recordings: Sequence[str | None]) -> None:
    inputs = [options.model, *recordings, *options.calibration, options.baseline]
    out = options.out
    if out and out.resolve() in [Path(path).resolve() for path in inputs if path]:
        raise UserError(f"--out {out} is one of the inputs. Choose another name.")
    if out and out.suffix.lower() != ".csv":
        raise UserError(f"--out {out} is not valid. Name a file that ends in .csv.")


def check_save(options: Namespace, model: TrainedModel, calibrates: bool) -> None:
    from eegemo.prediction.trained import check_destination

    if not options.save_model:
        return
    if not model.scaler.per_subject:
        raise UserError(
            f"--save-model keeps a calibration, and this model takes none (normalize="
            f"{model.scaler.mode}). Leave it out, or train with normalize=calibration."
        )
    if not calibrates:
        raise UserError("--save-model keeps a calibration. Give one, with --calibration FILE….")
    check_destination(options.save_model)


def save_calibrated(model: TrainedModel, options: Namespace) -> None:
    if options.save_model:
        model.save(options.save_model)
        print(f"Calibrated model: {options.save_model}")
