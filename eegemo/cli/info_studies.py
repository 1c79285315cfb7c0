"""What `eegemo info` prints for a study: a known data set, a BIDS folder or a manifest."""

import contextlib
from argparse import Namespace
from collections import Counter
from pathlib import Path

from eegemo.cli.facts import counted, override, print_training_command, show, tallied
from eegemo.core.errors import UserError
from eegemo.data.cache import cache_usage
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError
from eegemo.datasets.bids.files import fetch_command, find_scans, unfetched
from eegemo.datasets.bids.sources import RELEASES
from eegemo.datasets.bids.survey import TaskSurvey, keys_for_markers, survey_task
from eegemo.datasets.manifest import Reading, markers_of_rows, read_listing
from eegemo.io.text.table import refuse_rows

_MOST_VALUES = 40
_MOST_MARKERS = 40


def show_dataset(dataset: Dataset, sources: list[Source], trials: list[Trial]) -> None:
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


def show_bids(root: Path) -> None:
    scans = find_scans(root)
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    sessions = sorted({scan.entities["ses"] for scan in scans if "ses" in scan.entities})
    tasks = {
        task: survey_task([scan for scan in scans if scan.task == task])
        for task in sorted({scan.task for scan in scans})
    }
    pointers, n_absent = unfetched(scans), sum(not scan.has_signal_file for scan in scans)
    facts = {
        "Subjects": counted(subjects),
        "Sessions": sessions and counted(sessions),
        "Tasks": counted(list(tasks)),
        "Recordings": len(scans),
        "No signal": n_absent and f"{n_absent} of them have sidecars only",
        "Not fetched": pointers and f"{len(pointers)} files. Run: {fetch_command(root, pointers)}",
    }
    show(f"{root}: EEG in BIDS", facts)
    for task, survey in tasks.items():
        values = {name: tallied(counts, _MOST_VALUES) for name, counts in survey.values.items()}
        ranges = {name: f"{low:.3g} to {high:.3g}" for name, (low, high) in survey.ranges.items()}
        show(f"Events of the task {task}:{' none' * (not values and not ranges)}", values | ranges)
    if words := _dataset_words(root, tasks):
        print_training_command(words, len(subjects))
    else:
        print("Its events give no two classes. To use the files' own markers, write a manifest.")


def _dataset_words(root: Path, tasks: dict[str, TaskSurvey]) -> list[str]:
    place = override("dataset.root", root)
    if release := next((release for release in RELEASES if release.is_in(root)), None):
        return [f"dataset={release.name}", place]
    for task, survey in tasks.items():
        if survey.keys is not None:
            return [
                "dataset=bids",
                place,
                *[f"dataset.task={task}"] * (len(tasks) > 1),
                *survey.keys,
            ]
    return ["dataset=bids", place, "dataset.target=task"] if len(tasks) > 1 else []


def show_marker_table(path: Path, options: Namespace) -> None:
    listing = read_listing(path, None, None, marked=True)
    refuse_rows(path, listing.faults)
    names = options.channels and tuple(options.channels)
    reading = Reading(options.sfreq, names, options.unit)
    markers = markers_of_rows(path, listing.trials, reading)
    labels = Counter(marker.label for own in markers for marker in own)
    ratings = list(dict.fromkeys(name for trial in listing.trials for name in trial.ratings))
    if not labels and not ratings:
        raise UserError(
            f"{path} has no label column, and its recordings have no markers. "
            "Name the column of classes label."
        )
    subjects = list(dict.fromkeys(trial.subject for trial in listing.trials))
    facts = {
        "Subjects": counted(subjects),
        "Rows": len(listing.trials),
        "Markers": tallied(labels, _MOST_MARKERS),
        "Ratings": ", ".join(ratings),
    }
    show(f"{path}: a manifest with no label column", facts)
    keys = keys_for_markers(markers, must_name=True) or [f"dataset.target={r}" for r in ratings[:1]]
    if keys:
        words = ["dataset=manifest", override("dataset.root", path), *keys]
        print_training_command(words, len(subjects))
