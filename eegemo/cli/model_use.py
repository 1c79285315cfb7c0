"""What `predict` and `live` both do with a saved model and their common arguments."""

import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from eegemo.cli.summary import print_provenance
from eegemo.core.errors import UserError
from eegemo.io.reader import open_recording
from eegemo.io.recording import Signal
from eegemo.prediction.extraction import Span
from eegemo.prediction.model_file import check_destination
from eegemo.prediction.trained import CALIBRATION_ADVICE, TrainedModel


def print_model(model: TrainedModel) -> None:
    """Print the model's score and protocol, its calibration, and any filter that it adds."""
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
    # With a headset, the reading flags describe its stream, and a file may state otherwise.
    for_a_stream = options.command == "live" and not options.replay
    return open_recording(
        path, options.sfreq, options.channels, options.unit, as_fallback=for_a_stream
    )


def open_baseline(options: Namespace) -> Signal | Span | None:
    if not options.baseline:
        return None
    return parse_span(options.baseline) or open_file(options.baseline, options)


def calibrate_from_files(
    model: TrainedModel, options: Namespace, baseline: Signal | Span | None, span: Span | None
) -> TrainedModel:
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
