"""`eegemo info`: show what is understood of a recording, data set, model or run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from eegemo.cli.arguments import add_reading_arguments
from eegemo.cli.facts import show
from eegemo.core.errors import UserError
from eegemo.core.version import __version__

SUMMARY = "show what is understood of a recording, data set, model or run"

# Files with these endings hold one recording, even where they belong to a data set.
_RECORDINGS_FIRST = (".edf", ".bdf")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "path", type=Path, nargs="?", metavar="PATH", help="leave it out to see the feature cache"
    )
    add_reading_arguments(parser)


def run(options: Namespace) -> None:
    from eegemo.cli.info_files import show_model, show_recording, show_run
    from eegemo.cli.info_studies import show_bids, show_dataset, show_folder, show_manifest
    from eegemo.data.cache_folder import cache_usage
    from eegemo.datasets.bids.files import find_root
    from eegemo.datasets.bids.pointers import is_pointer
    from eegemo.datasets.bids.signal import Reading, ScanSignal
    from eegemo.datasets.recognition import is_manifest, recognise_datasets

    if options.path is None:
        show(f"eegemo {__version__}", {"Cache": cache_usage()})
        return
    path = options.path.expanduser()
    names = options.channels and tuple(options.channels)
    reading = Reading(options.sfreq, names, options.unit, options.variable)
    if is_pointer(path):
        raise UserError(f"{path} only points to its content. Fetch it with: datalad get {path}")
    if not path.exists():
        raise UserError(f"{path} does not exist. Check the path.")
    if path.suffix == ".safetensors":
        show_model(path)
    elif (path / "results.json").exists() or (path / "cells").exists():
        show_run(path)
    elif (path / "audit.json").exists():
        print(f"{path} is an audit. Its verdict is in report.html and audit.json.")
        show_run(path / "sound_split")
    elif (path / "explain.json").exists():
        print(f"{path} is an explanation. Its findings are in report.html and explain.json.")
    elif find_root(path) == path:
        show_bids(path, reading)
    elif is_manifest(path):
        show_manifest(path, reading)
    elif path.suffix.lower() not in _RECORDINGS_FIRST and (found := recognise_datasets(path)):
        for dataset, sources, trials in found:
            show_dataset(dataset, sources, trials)
    elif root := find_root(path):
        show_bids(root, reading)
    elif path.is_dir():
        show_folder(path, reading)
    else:
        signal = reading.open(path, as_fallback=False)
        show_recording(signal.file if isinstance(signal, ScanSignal) else signal)
