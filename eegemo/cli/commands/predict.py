"""`eegemo predict`: apply a saved model to recordings.

The *predictions* are a table with a row for each window, and the columns `recording`, `start`,
`predicted` and `p_CLASS` for each class.

A *baseline* is a stretch of rest whose features are subtracted. A *calibration* is a set of the
subject's recordings, by which some models scale that subject's features. A model that *adapts*
meets each recording with the same running mean, unless they are all of the same wearer.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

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
    parse_span,
    print_adaptation,
    print_model,
    save_if_asked,
)
from eegemo.core.errors import UserError, warn

if TYPE_CHECKING:
    import pandas as pd

    from eegemo.io.recording import Signal
    from eegemo.prediction.predictor import Span
    from eegemo.prediction.trained import TrainedModel

SUMMARY = "apply a saved model to recordings"

# The timeline has a panel for each recording, and more would make it too tall to read.
_MAX_PLOTTED_RECORDINGS = 24
# An existing --out is read only so far to find its header, since it may be any large file.
_MAX_HEADER_BYTES = 4096


def add_arguments(parser: ArgumentParser) -> None:
    """Add the model, the recordings, and the flags for the outputs."""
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
    parser.add_argument(
        "--same-wearer",
        action="store_true",
        help="carry a running mean from each recording to the next, in the order given",
    )
    add_reading_arguments(parser)
    parser.epilog = "example:\n  eegemo predict runs/mine rest.edf --out rest.csv --plot rest.svg"


def run(options: Namespace) -> None:
    """Load the model, calibrate it if asked, predict each recording, and write the results."""
    _check_arguments(options)
    span = _span_to_predict(options.span)
    model = open_model_of_signals(options)
    if options.repair:
        model = model.repairing(True)
    check_save(options, model, calibrates=bool(options.calibration))
    _check_wearers(options, model)
    print_model(model)

    baseline = open_baseline(model, options)
    model = calibrate_from_files(model, options, baseline, span)
    if options.recordings:
        print_adaptation(model, options.freeze)
        if model.adapts and _has_several_wearers(options):
            print("Each recording is taken alone. For one sitting, in order, add --same-wearer.")
        print()
        predictions, model = _predict_recordings(model, options, baseline, span)
        _write_table(predictions, options.out)
        if options.plot:
            _write_plot(predictions, model, options.plot)
    save_if_asked(model, options)


def _check_arguments(options: Namespace) -> None:
    """Refuse a missing RECORDING, or a wrong --out or --plot, before any work is done."""
    only_saves_model = options.save_model and not options.out and not options.plot
    if not options.recordings and not only_saves_model:
        message = "Name a RECORDING to predict."
        if options.calibration:
            message += " Put it before --calibration, which takes every file after it."
        raise UserError(message)

    check_out(options, options.recordings)
    if options.out:
        _require_replaceable(options.out)

    if options.plot:
        if options.plot.suffix.lower() not in (".svg", ".png", ".pdf"):
            raise UserError(f"--plot {options.plot} is not valid. End it with .svg, .png or .pdf.")
        if len(options.recordings) > _MAX_PLOTTED_RECORDINGS:
            raise UserError(
                f"--plot draws at most {_MAX_PLOTTED_RECORDINGS} recordings. Give fewer at a time."
            )


def _has_several_wearers(options: Namespace) -> bool:
    """Whether there are several recordings, each of which a running mean would follow anew."""
    is_each_alone = not options.same_wearer and not options.freeze
    return is_each_alone and len(set(options.recordings)) > 1


def _check_wearers(options: Namespace, model: TrainedModel) -> None:
    """Name a --same-wearer that has no effect, and refuse to save one of several running means."""
    if options.same_wearer and not model.adapts:
        warn("This model keeps no running mean, so --same-wearer is not used.")
    if options.save_model and model.adapts and _has_several_wearers(options):
        raise UserError(
            "--save-model keeps one wearer's running mean, and each of these recordings has its "
            "own. Give one recording, or add --same-wearer."
        )


def _require_replaceable(out: Path) -> None:
    """Refuse to overwrite a file, unless it is empty or holds what `predict` can make again."""
    if not out.is_file() or out.stat().st_size == 0:
        return
    with out.open("rb") as file:
        header = file.readline(_MAX_HEADER_BYTES).strip()
    if not header.startswith(b"recording,start,predicted"):
        raise UserError(f"--out {out} holds something other than predictions. Choose another.")
    if header.endswith(b",time"):  # Only `live` adds this column.
        raise UserError(f"--out {out} holds live answers, which would be lost. Choose another.")


def _span_to_predict(text: str | None) -> Span | None:
    """Return the (start, end) seconds of --span, or None for the whole of each recording."""
    if not text:  # A script may pass an empty variable, as in --span "$SPAN".
        return None
    span = parse_span(text)
    if span is None:
        raise UserError(f"--span {text} is not valid. Give seconds as START:END, like 0:60.")
    return span


def _predict_recordings(
    model: TrainedModel, options: Namespace, baseline: Signal | Span | None, span: Span | None
) -> tuple[pd.DataFrame, TrainedModel]:
    """Print a line for each recording. Return a row for each window, and the model after the last.

    A recording that fails does not stop the others, so that one error can name every fault. That
    error does end the command, since a table that lacked recordings would be taken for complete.
    """
    import pandas as pd

    from eegemo.prediction.recordings import (
        extract_features,
        predict_windows,
        warn_of_bad_electrodes,
    )
    from eegemo.prediction.wearer import mean_follows

    follows = mean_follows(model, options.freeze)
    model_after = model
    tables = []
    faults = []
    bad_electrodes = {}
    for path in dict.fromkeys(options.recordings):  # A file that is named twice counts once.
        try:
            recording = open_file(model, path, options)
            # This refuses a model that still needs calibration. It is checked here, so that the
            # error also names any unreadable file. A repeated message is shown once.
            model.require_calibration()
            # One warning after the loop names the bad electrodes of all the recordings.
            features = extract_features(
                model, recording, baseline, span, options.filtered, warn_of_bad=False
            )
            model_before = model_after if options.same_wearer else model
            table, model_after = predict_windows(model_before, features, path, follows)
        except UserError as error:
            faults.append(str(error))
            continue
        bad_electrodes[path] = features.bad_electrodes
        print(f"{path}: {_summarize(table, model)}", flush=True)
        table.insert(0, "recording", path)
        tables.append(table)
    warn_of_bad_electrodes(model, bad_electrodes)

    if faults:
        lines = list(dict.fromkeys(faults))
        if tables and (options.out or options.save_model):
            lines.append("Nothing was written.")
        raise UserError("\n".join(lines))
    return pd.concat(tables, ignore_index=True), model_after


def _summarize(table: pd.DataFrame, model: TrainedModel) -> str:
    """Name one recording's likeliest class, and give the share of its windows in each class."""
    if "epoch" in table:  # Epochs differ in class, so the file has no one answer.
        return _summarize_epochs(table, model)
    mean_probabilities = {name: table[f"p_{name}"].mean() for name in model.classes}
    likeliest = max(model.classes, key=lambda name: mean_probabilities[name])
    shares = []
    for name in model.classes:
        share = (table["predicted"] == name).mean()
        shares.append(f"{name} {share:.0%}")
    return (
        f"{likeliest} (mean probability {mean_probabilities[likeliest]:.2f}); "
        f"{len(table)} windows: {', '.join(shares)}"
    )


def _summarize_epochs(table: pd.DataFrame, model: TrainedModel) -> str:
    """Count the epochs by their likeliest class."""
    columns = [f"p_{name}" for name in model.classes]
    likeliest = table.groupby("epoch")[columns].mean().idxmax(axis=1)
    counts = [f"{name} {(likeliest == f'p_{name}').sum()}" for name in model.classes]
    return f"{len(likeliest)} epochs, of {len(table)} windows: {', '.join(counts)}"


def _write_table(predictions: pd.DataFrame, out: Path | None) -> None:
    """Write the predictions to --out, or say how they could be kept."""
    from eegemo.core.csvfile import write_csv

    if out:
        write_csv(out, predictions)
        print(f"Predictions: {out}")
    else:
        print("Add --out F.csv to keep a row per window.")


def _write_plot(predictions: pd.DataFrame, model: TrainedModel, path: Path) -> None:
    """Draw the timeline, with notes of the model's flags and of its smoothing."""
    from eegemo.evaluation.flags import Flags
    from eegemo.evaluation.run import describe_smoothing
    from eegemo.reporting.figures import write_timeline

    notes = [f"{flag} model" for flag in Flags.of_model(model.about).raised_names]
    if model.smoothing.seconds:
        notes.append(describe_smoothing(model.smoothing.seconds))
    write_timeline(predictions, model.classes, notes, path)
    print(f"Timeline: {path}")
