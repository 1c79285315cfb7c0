"""`eegemo info`: show what is understood of a recording, data set, model or run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from eegemo.cli.arguments import add_reading_arguments
from eegemo.core.errors import UserError
from eegemo.core.file_names import is_hidden
from eegemo.core.quoting import shell_line
from eegemo.core.version import __version__
from eegemo.reporting.facts import fact_block

SUMMARY = "show what is understood of a recording, data set, model or run"

# Files with these endings hold one recording, even where they belong to a data set.
_RECORDING_ENDINGS = (".edf", ".bdf")
# The stems of the files that a grid, a tuner or a benchmark writes beside its jobs.
_SWEEP_SUMMARIES = (
    "table",
    "pairs",
    "further",
    "report",
    "report_pairs",
    "report_figures",
    "trials",
    "optimization_results",
    "wandb",
    "logs",
)


def add_arguments(parser: ArgumentParser) -> None:
    """Add the path, and the flags that tell how to read a recording."""
    parser.add_argument(
        "path", type=Path, nargs="?", metavar="PATH", help="leave it out to see the feature cache"
    )
    add_reading_arguments(parser)


def run(options: Namespace) -> None:
    """Describe the path, or the feature cache if no path is given."""
    from eegemo.data.cache_folder import cache_usage
    from eegemo.datasets.bids.pointers import fetch_command, is_pointer

    if options.path is None:
        print(fact_block(f"eegemo {__version__}", {"Cache": cache_usage()}))
        return
    path = options.path.expanduser()
    if is_pointer(path):
        command = fetch_command(path.parent, [path])
        raise UserError(f"{path} only points to its content. Fetch it with: {command}")
    if not path.exists():
        raise UserError(f"{path} does not exist. Check the path.")
    _show_path(path, options)


def _show_path(path: Path, options: Namespace) -> None:
    """Describe a model, run, audit or explanation. Take any other path for the user's data."""
    from eegemo.cli.info_files import show_model, show_run

    if path.suffix == ".safetensors":
        show_model(path)
    elif path.name == "models" and _is_run(path.parent):
        show_run(path.parent)
    elif _is_run(path):
        show_run(path)
    elif (path / "audit.json").exists():
        print(f"{path} is an audit. Its verdict is in report.html and audit.json.")
        show_run(path / "sound_split")
    elif (path / "explain.json").exists():
        print(f"{path} is an explanation. Its findings are in report.html and explain.json.")
    elif description := _describe_other_output(path):
        print(description)
    else:
        _show_data(path, options)


def _is_run(path: Path) -> bool:
    """Whether this is the folder of a run, finished or not."""
    return (path / "results.json").exists() or (path / "cells").exists()


def _describe_other_output(path: Path) -> str | None:
    """Describe the folder of a check, a sweep or an unfinished command. Return None for others."""
    from eegemo.core.output_folder import CHECK, SWEEP, OutputFolder

    folder = OutputFolder(path, SWEEP)  # the kind matters only to a command that writes
    kind = folder.stored_kind() if folder.exists else None
    if kind and folder.is_unfinished:
        return (
            f"{path} is {kind.description}, which is unfinished. Repeat its command to finish it."
        )
    if kind is CHECK and (path / "trials.csv").exists():
        return f"{path} is a check. It lists the trials in trials.csv."
    if folder.exists and _holds_only_runs(path):
        if (path / "table.tex").exists():
            return f"{path} holds runs, as a benchmark does. Its table is in report.html."
        command = shell_line(["eegemo", "report", path])
        return f"{path} holds runs, as a sweep does. To compare them: {command}"
    return None


def _holds_only_runs(folder: Path) -> bool:
    """Whether a folder has runs, and besides them only a sweep's summary files.

    A sweep's claim cannot tell this, since a sweep may be written beside the user's recordings.
    """
    entries = [entry for entry in folder.iterdir() if not is_hidden(entry.name)]
    others = [entry for entry in entries if not _is_run(entry)]
    has_runs = len(others) < len(entries)
    return has_runs and all(entry.stem in _SWEEP_SUMMARIES for entry in others)


def _show_data(path: Path, options: Namespace) -> None:
    """Describe a path as BIDS, a manifest, a known data set, a folder or a single recording."""
    from eegemo.cli.info_files import show_recording
    from eegemo.cli.info_labels import show_if_labels
    from eegemo.cli.info_states import find_state_column
    from eegemo.cli.info_studies import show_bids, show_dataset, show_folder, show_manifest
    from eegemo.cli.info_table import show_if_table
    from eegemo.datasets.bids.files import find_root
    from eegemo.datasets.bids.signal import Reading, ScanSignal
    from eegemo.datasets.recognition import find_release, is_manifest, recognise_datasets

    channel_names = tuple(options.channels) if options.channels else options.channels
    reading = Reading(options.sfreq, channel_names, options.unit, options.variable)
    bids_root = find_root(path)
    if bids_root == path:
        show_bids(path, reading)
        return
    if not any(reading) and (show_if_table(path) or show_if_labels(path)):
        return
    if is_manifest(path):
        show_manifest(path, reading)
        return

    is_one_recording = path.suffix.lower() in _RECORDING_ENDINGS
    datasets = [] if is_one_recording else recognise_datasets(path)
    if datasets:
        for dataset, sources, first_trials in datasets:
            show_dataset(dataset, sources, first_trials)
    elif bids_root := bids_root or find_release(path):  # The BIDS folder lies below the path.
        show_bids(bids_root, reading)
    elif path.is_dir():
        show_folder(path, reading)
    else:
        signal = reading.open(path, as_fallback=False)
        show_recording(signal.file if isinstance(signal, ScanSignal) else signal)
        if states := find_state_column(path, reading):
            print(f"{states.describe()}. `eegemo info` on its folder gives the other keys.")
