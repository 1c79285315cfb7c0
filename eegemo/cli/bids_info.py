"""`eegemo info` on a BIDS folder."""

from pathlib import Path

from eegemo.cli.facts import counted, override, print_training_command, show, tallied
from eegemo.datasets.bids.layout import fetch_command, find_scans, unfetched
from eegemo.datasets.bids.sources import RELEASES
from eegemo.datasets.bids.survey import TaskSurvey, survey_task

_MOST_VALUES = 40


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
