"""`eegemo info`."""

import contextlib
from argparse import Namespace
from collections import Counter
from pathlib import Path

import numpy as np

from eegemo.cli.bids_info import show_bids
from eegemo.cli.facts import counted, show, tallied
from eegemo.cli.marker_info import show_marker_table
from eegemo.core.errors import UserError
from eegemo.core.version import __version__
from eegemo.data.cache import cache_usage
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError
from eegemo.datasets.bids.layout import find_root, is_pointer
from eegemo.datasets.public import brief
from eegemo.datasets.recognition import lists_recordings_only, recognise_datasets
from eegemo.io.reader import RecordingFile, open_recording
from eegemo.preprocessing.dropouts import repair

_SAMPLE_SECONDS = 60
# Files with these endings hold one recording, even where they are a part of a data set.
_RECORDINGS_FIRST = (".edf", ".bdf")


def run(options: Namespace) -> None:
    if options.path is None:
        show(f"eegemo {__version__}", {"Cache": cache_usage()})
        return
    path = options.path.expanduser()
    if is_pointer(path):
        raise UserError(f"{path} only points to its content. Fetch it with: datalad get {path}")
    if not path.exists():
        raise UserError(f"{path} does not exist. Check the path.")
    if path.suffix == ".safetensors":
        _show_model(path)
    elif (path / "results.json").exists() or (path / "cells").exists():
        _show_run(path)
    elif (path / "audit.json").exists():
        print(f"{path} is an audit. Its verdict is in report.html and audit.json.")
        _show_run(path / "sound_split")
    elif find_root(path) == path:
        show_bids(path)
    elif lists_recordings_only(path):
        show_marker_table(path, options)
    elif path.suffix.lower() not in _RECORDINGS_FIRST and (found := recognise_datasets(path)):
        for dataset, sources, trials in found:
            _show_dataset(dataset, sources, trials)
    elif root := find_root(path):
        show_bids(root)
    elif path.is_dir():
        raise UserError(
            f"{path} is neither a run folder nor a known data set nor in BIDS. Name one recording "
            "in it, list your recordings in a manifest, or for a sweep use `eegemo report`."
        )
    else:
        _show_recording(open_recording(path, options.sfreq, options.channels, options.unit))


def _show_recording(recording: RecordingFile) -> None:
    sample, dropouts = repair(recording.read(stop=round(_SAMPLE_SECONDS * recording.sfreq)))
    spread = np.median(sample.data.std(axis=1))
    seconds = recording.n_samples / recording.sfreq
    labels = Counter(recording.events["label"])
    breaks = [f"{at / recording.sfreq:g}" for at in recording.breaks]
    facts: dict[str, object] = {
        "Rate": f"{recording.sfreq:g} Hz",
        "Length": f"{seconds:g} s ({recording.n_samples:,} samples)",
        "Channels": counted(sample.channels),
        "Eye channels": " ".join(recording.auxiliary),
        "Left out": ", ".join(recording.left_out),
        "Amplitude": f"{spread:.3g} µV (the median channel's SD in the first minute)",
        "Flat spans": " ".join(sample.channels[row] for row in dropouts.missing),
        "Events": labels and f"{labels.total()} ({tallied(labels)})",
        "Breaks": breaks and f"{len(breaks)} (at {brief(breaks)} s)",
        "Notes": " ".join(recording.notes),
    }
    show(f"{recording.path}: {recording.format}", facts)


def _show_dataset(dataset: Dataset, sources: list[Source], trials: list[Trial]) -> None:
    subjects = list(dict.fromkeys(source.subject for source in sources))
    facts: dict[str, object] = {
        "Subjects": counted(subjects),
        "Recordings": len(sources),
        "Labels": dataset.label_rule(),
    }
    if trials:
        classes: Counter[str | None] = Counter()
        for trial in trials:
            with contextlib.suppress(UnlabelledTrialError):
                classes[dataset.class_of(trial.label, trial.ratings)] += 1
        signal, seconds = trials[0].signal, [t.signal.n_samples / t.signal.sfreq for t in trials]
        lengths = "–".join(dict.fromkeys(f"{s:.0f}" for s in (min(seconds), max(seconds))))
        counts = ", ".join(f"{name} {count}" for name, count in classes.items() if name)
        facts |= {
            "Trials" if dataset.name == "manifest" else "First file": f"{counts}; {lengths} s each",
            "Split by": dataset.defaults().split_unit,
            "Rate": f"{signal.sfreq:g} Hz",
            "Channels": counted(signal.channels),
            "Baseline": "yes" if trials[0].baseline else "no",
        }
    facts["Cache"] = cache_usage()
    show(f"dataset={dataset.name} dataset.root={dataset.root}", facts)


def _show_model(path: Path) -> None:
    from eegemo.cli.summary import print_provenance
    from eegemo.prediction.model_file import load_model

    model = load_model(path)
    pipeline = model.pipeline
    needs = ["--baseline"] * pipeline.needs_baseline + ["--calibration"] * model.needs_calibration
    steps = (f"{key}={value}" for key, value in pipeline.preprocess.to_dict().items() if value)
    facts: dict[str, object] = {
        "Classes": ", ".join(model.classes),
        "Channels": counted(model.channels),
        "Preprocess": ", ".join(steps),
        "Publisher": ", ".join(f"{key}={value}" for key, value in model.applied.items()),
        "Window": f"{model.window_seconds:g} s, giving {model.scaler.layout.describe()} values",
        "Normalize": model.scaler.mode,
        "Smoothing": model.smoothing.seconds and f"over the last {model.smoothing.seconds:g} s",
        "Needs": " and ".join(needs),
    }
    show(f"{path}: {pipeline.feature.name} + {model.model.name}", facts)
    print_provenance(model.about)


def _show_run(folder: Path) -> None:
    from eegemo.cli.summary import print_run
    from eegemo.evaluation.run import load_run

    finished = load_run(folder)
    print(finished.results["command"])
    print(finished.results["protocol"])
    print_run(finished)
