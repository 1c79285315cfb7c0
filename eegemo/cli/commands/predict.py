"""`eegemo predict`: apply a saved model to recordings."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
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
    parse_span,
    print_model,
    save_calibrated,
)
from eegemo.core.errors import UserError

if TYPE_CHECKING:
    import pandas as pd

    from eegemo.io.recording import Signal
    from eegemo.prediction.predictor import Span
    from eegemo.prediction.trained import TrainedModel

SUMMARY = "apply a saved model to recordings"

_MOST_PLOTTED = 24


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument(
        "recordings", nargs="*", metavar="RECORDING", help="none are needed with --save-model"
    )
    parser.add_argument("--out", type=output_path, metavar="F.csv", help="write a row per window")
    parser.add_argument("--span", metavar="START:END", help="predict only these seconds")
    parser.add_argument(
        "--plot", type=output_path, metavar="F.svg", help="the timeline: SVG, PNG or PDF"
    )
    parser.add_argument("--repair", action="store_true", help="interpolate bad electrodes")
    add_reading_arguments(parser)
    parser.epilog = "example:\n  eegemo predict runs/mine rest.edf --out rest.csv --plot rest.svg"


def run(options: Namespace) -> None:
    from eegemo.prediction.trained import load_model

    _check_outputs(options)
    span = options.span and parse_span(options.span)
    if options.span and not span:
        raise UserError(
            f"--span {options.span} is not valid. Give seconds as START:END, like 0:60."
        )
    model = load_model(options.model, options.device, network=options.network)
    model = model.repairing(options.repair or None)
    check_save(options, model, calibrates=bool(options.calibration))
    print_model(model)
    baseline = open_baseline(options)
    model = calibrate_from_files(model, options, baseline, span)
    if options.recordings:
        print()
        _write(_predict(model, options, baseline, span), model, options)
    save_calibrated(model, options)


def _predict(
    model: TrainedModel, options: Namespace, baseline: Signal | Span | None, span: Span | None
) -> pd.DataFrame:
    import pandas as pd

    from eegemo.prediction.recordings import (
        answer_windows,
        extract_features,
        warn_of_bad_electrodes,
    )

    tables, faults, bad = [], [], {}
    for path in dict.fromkeys(options.recordings):
        try:
            recording = open_file(path, options)
            model.require_calibration()
            found = extract_features(model, recording, baseline, span, options.filtered, False)
            table, bad[path] = answer_windows(model, found, path), found.bad_electrodes
        except UserError as error:
            faults.append(str(error))
            continue
        print(f"{path}: {_summary(table, model)}", flush=True)
        table.insert(0, "recording", path)
        tables.append(table)
    warn_of_bad_electrodes(model, bad)
    if faults:  # a file that silently lacked some recordings would be taken for complete
        ending = ["Nothing was written."] if tables and (options.out or options.save_model) else []
        raise UserError("\n".join([*dict.fromkeys(faults), *ending]))
    return pd.concat(tables, ignore_index=True)


def _check_outputs(options: Namespace) -> None:
    if not options.recordings and (options.out or options.plot or not options.save_model):
        late = " Put it before --calibration, which takes every file after it." * bool(
            options.calibration
        )
        raise UserError(f"Name a RECORDING to predict.{late}")
    check_out(options, options.recordings)
    if (out := options.out) and out.is_file() and out.stat().st_size:
        with out.open("rb") as file:
            header = file.readline(4096).strip()
        if not header.startswith(b"recording,start,predicted"):
            raise UserError(f"--out {out} holds something other than predictions. Choose another.")
        if header.endswith(b",time"):
            raise UserError(f"--out {out} holds live answers, which would be lost. Choose another.")
    if options.plot and options.plot.suffix.lower() not in (".svg", ".png", ".pdf"):
        raise UserError(f"--plot {options.plot} is not valid. End it with .svg, .png or .pdf.")
    if options.plot and len(options.recordings) > _MOST_PLOTTED:
        raise UserError(f"--plot draws at most {_MOST_PLOTTED} recordings. Give fewer at a time.")


def _summary(table: pd.DataFrame, model: TrainedModel) -> str:
    means = {name: table[f"p_{name}"].mean() for name in model.classes}
    best = max(means, key=means.__getitem__)
    shares = ", ".join(
        f"{name} {(table['predicted'] == name).mean():.0%}" for name in model.classes
    )
    return f"{best} (mean probability {means[best]:.2f}); {len(table)} windows: {shares}"


def _write(predictions: pd.DataFrame, model: TrainedModel, options: Namespace) -> None:
    from eegemo.core.csvfile import write_csv
    from eegemo.evaluation.flags import Flags
    from eegemo.evaluation.run import describe_smoothing

    if options.out:
        write_csv(options.out, predictions)
        print(f"Predictions: {options.out}")
    else:
        print("Add --out F.csv to keep a row per window.")
    if options.plot:
        from eegemo.reporting.figures import write_timeline

        flags = [f"{flag} model" for flag in Flags.of_model(model.about).raised]
        if seconds := model.smoothing.seconds:
            flags.append(describe_smoothing(seconds))
        write_timeline(predictions, model.classes, flags, options.plot)
        print(f"Timeline: {options.plot}")
