"""What `eegemo info` prints for a study: a known data set, BIDS, a manifest or a folder."""

import contextlib
import textwrap
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from eegemo.cli.facts import (
    command_line,
    count_and_names,
    override,
    print_training_command,
    show,
    tallied,
)
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.text import listed, natural_key
from eegemo.data.cache_folder import cache_usage
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError
from eegemo.datasets.bids.files import Scan, find_scans, unfetched
from eegemo.datasets.bids.pointers import fetch_command
from eegemo.datasets.bids.ratings import TABLE_KINDS, read_table_of, table_path
from eegemo.datasets.bids.releases import RELEASES
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.bids.survey import (
    UNCUT,
    TaskSurvey,
    code_meanings,
    events_key,
    keys_for_markers,
    survey_task,
)
from eegemo.datasets.cells import KEYS, LABEL, holds_classes, number_in
from eegemo.datasets.folder import recordings_under
from eegemo.datasets.manifest import Manifest
from eegemo.datasets.path_pattern import PathPattern, propose_pattern
from eegemo.datasets.recognition import read_all

_MOST_VALUES = 40
_MOST_MEANINGS = 60
_NO_READING = Reading()
_NO_GUESS = "No command is given, since it would be a guess. Begin with:"
_CHOOSE_EVENTS = (
    "dataset.events=[A,B] names the events that start a trial, and dataset.trial_seconds or "
    "dataset.end_event says how long one lasts"
)
_LATER_MARKERS = (
    "dataset.answers={CODE:1,CODE:2,…} gives a trial the rating or class of such an event after "
    "it. For several questions, name them all with dataset.questions={CODE:valence,CODE:arousal,…} "
    "and choose one with dataset.target"
)


def show_dataset(dataset: Dataset, sources: list[Source], trials: list[Trial]) -> None:
    subjects = list(dict.fromkeys(source.subject for source in sources))
    facts: dict[str, object] = {
        "Subjects": count_and_names(subjects),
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
            "Channels": count_and_names(signal.channels),
            "Baseline": "yes" if trials[0].baseline else "no",
        }
    facts["Cache"] = cache_usage()
    show(f"dataset={dataset.name} dataset.root={dataset.root}", facts)


def show_bids(root: Path, reading: Reading = _NO_READING) -> None:
    scans = find_scans(root)
    subjects = list(dict.fromkeys(scan.subject for scan in scans))
    sessions = sorted({scan.entities["ses"] for scan in scans if "ses" in scan.entities})
    tasks = {
        task: survey_task([scan for scan in scans if scan.task == task], reading)
        for task in sorted({scan.task for scan in scans})
    }
    pointers, n_absent = unfetched(scans), sum(not scan.has_signal_file for scan in scans)
    facts = {
        "Subjects": count_and_names(subjects),
        "Sessions": sessions and count_and_names(sessions),
        "Tasks": count_and_names(list(tasks)),
        "Recordings": len(scans),
        "No signal": n_absent and f"{n_absent} of them have sidecars only",
        "Not fetched": pointers and f"{len(pointers)} files. Run: {fetch_command(root, pointers)}",
    }
    show(f"{root}: EEG in BIDS", facts)
    release = next((release for release in RELEASES if release.is_in(root)), None)
    _show_events(scans, tasks, with_doubts=release is None)
    place = override("dataset.root", root)
    if release:
        print_training_command([f"dataset={release.name}", place], len(subjects))
        return
    show("Labels can come from:", _label_sources(scans, tasks, sessions))
    sure = {task: survey.keys for task, survey in tasks.items() if survey.keys}
    if len(sure) == 1:
        ((task, keys),) = sure.items()
        chosen = [f"dataset.task={task}"] * (len(tasks) > 1)
        words = ["dataset=bids", place, *chosen, *keys, *_reading_words(reading)]
        print_training_command(words, len(subjects))
    else:
        _print_no_guess(["dataset=bids", place, *_reading_words(reading)])


def _print_no_guess(words: Sequence[str]) -> None:
    print(f"{_NO_GUESS} {command_line(words)}")
    print("Add the keys that fit the study, and see the trials that they give with `eegemo check`.")


def _show_events(scans: Sequence[Scan], tasks: Mapping[str, TaskSurvey], with_doubts: bool) -> None:
    every: dict[str, Counter[str]] = defaultdict(Counter)
    for task, survey in tasks.items():
        values = {name: tallied(counts, _MOST_VALUES) for name, counts in survey.values.items()}
        ranges = {name: f"{low:.3g} to {high:.3g}" for name, (low, high) in survey.ranges.items()}
        show(f"Events of the task {task}:{' none' * (not values and not ranges)}", values | ranges)
        for doubt in survey.doubts if with_doubts else ():
            print(f"  {'Note:':<13} {doubt}")
        for name in (*survey.values, *survey.ranges):
            every[name].update(survey.values.get(name, ()))
    if meanings := code_meanings(scans, every):
        shown = {code: textwrap.shorten(text, 120) for code, text in meanings.items()}
        show("What events.json says they mean:", dict(list(shown.items())[:_MOST_MEANINGS]))
        if len(shown) > _MOST_MEANINGS:
            print(f"  and {len(shown) - _MOST_MEANINGS} more")


def _label_sources(
    scans: Sequence[Scan], tasks: Mapping[str, TaskSurvey], sessions: Sequence[str]
) -> dict[str, str]:
    """Say where this study may keep its labels, and which keys reach each place."""
    found = {}
    usable = (survey.kinds for survey in tasks.values() if UNCUT not in survey.doubts)
    if kinds := next(filter(None, usable), None):
        column = f"With dataset.label_column={kinds}, " * (kinds != "trial_type")
        found["Events"] = column + _CHOOSE_EVENTS
        found["Later events"] = _LATER_MARKERS
    for survey in tasks.values():
        for name, before in survey.rated_before.items():
            later = f" {events_key([before])} (it follows that event)" if before else ""
            found[f"Column {name}"] = f"dataset.target={name}{later}"
    for kind in TABLE_KINDS:
        if columns := _columns_of(scans, kind):
            found[f"{kind}.tsv"] = f"dataset.target=COLUMN, one of {', '.join(columns)}"
    grouping = "; dataset.class_map={A:calm,B:calm,C:tense} groups them into classes"
    if len(tasks) > 1:
        found["Tasks"] = f"dataset.target=task{grouping}. Or choose some with dataset.task"
    if len(sessions) > 1:
        found["Sessions"] = f"dataset.target=session{grouping}"
    has_runs = len({(scan.subject, scan.session, scan.task) for scan in scans}) < len(scans)
    keys = ["subject", *["session"] * bool(sessions), *["task"] * (len(tasks) > 1)]
    found["Your table"] = (
        f"dataset.labels=TABLE joins ratings that are kept elsewhere. Give it the columns "
        f"{', '.join(keys + ['run'] * has_runs)}, trial (if a recording has several) and a label "
        "or ratings"
    )
    return found


def _columns_of(scans: Sequence[Scan], kind: str) -> list[str]:
    """Describe the columns of the tables of one kind, such as `mood (2 to 8)`."""
    cells: dict[str, list[str]] = defaultdict(list)
    for path in dict.fromkeys(filter(None, (table_path(scan, kind) for scan in scans))):
        with contextlib.suppress(UserError):  # a run that needs the table says what is wrong
            for row in read_table_of(scans[0], path, None).rows:
                for name, cell in row.cells.items():
                    cells[name] += [cell] * bool(cell and name not in KEYS)
    return [f"{name} ({_values_in_words(own)})" for name, own in cells.items() if own]


def _values_in_words(cells: Sequence[str]) -> str:
    numbers = [number for number in map(number_in, cells) if number is not None]
    if holds_classes(cells) or not numbers:
        return listed((cell[:24] for cell in dict.fromkeys(cells)), 4)
    return f"{min(numbers):g} to {max(numbers):g}"


def _reading_keys(reading: Reading) -> dict[str, Any]:
    return {key: value for key, value in reading._asdict().items() if value is not None}


def _reading_words(reading: Reading) -> list[str]:
    """Return the `dataset.*` keys that say what the reading flags said."""
    return [
        f"dataset.{key}=[{','.join(value)}]"
        if isinstance(value, tuple)
        else override(f"dataset.{key}", f"{value:g}" if isinstance(value, float) else value)
        for key, value in _reading_keys(reading).items()
    ]


def show_manifest(path: Path, reading: Reading) -> None:
    manifest = Manifest.parse({"root": path, **_reading_keys(reading)}, "dataset")
    rows = manifest.rows()
    if any(row.label or "valence" in row.columns for row in rows):
        sources = manifest.sources()
        show_dataset(manifest, sources, read_all(manifest, sources))
        return
    markers = manifest.markers_of(rows)
    labels = Counter(marker.label for own in markers for marker in own)
    columns = list(dict.fromkeys(name for row in rows for name in row.columns if name not in KEYS))
    subjects = list(dict.fromkeys(row.subject for row in rows))
    facts = {
        "Subjects": count_and_names(subjects),
        "Rows": len(rows),
        "Markers": tallied(labels, _MOST_VALUES) or "none",
        "Columns": ", ".join(columns),
    }
    show(f"{path}: a manifest with no label column", facts)
    words = ["dataset=manifest", override("dataset.root", path), *_reading_words(reading)]
    if keys := "events" not in columns and keys_for_markers(markers):
        print_training_command([*words, *keys], len(subjects))
        return
    ways = {
        "Markers": labels and _CHOOSE_EVENTS,
        "Later markers": labels and _LATER_MARKERS,
        "A column": "name it label, or choose it with dataset.target",
        "Your table": "dataset.labels=TABLE is joined by subject, session, trial or stimulus",
    }
    show("Labels can come from:", ways)
    _print_no_guess(words)


def show_folder(root: Path, reading: Reading) -> None:
    paths, _ = recordings_under(root)
    if not paths:
        raise UserError(
            f"{root} is neither a run folder nor a known data set nor in BIDS, and holds no "
            "recording. For a sweep, use `eegemo report`."
        )
    proposal = propose_pattern(paths)
    pattern = PathPattern(proposal or "**/*")
    matches = {path: found for path in paths if (found := pattern.match(path)) is not None}
    others = [path for path in paths if path not in matches]
    first = next(iter(matches), paths[0])
    facts: dict[str, object] = {
        "Files": f"{len(paths):,}, such as {first}",
        "Pattern": proposal and f"{proposal} (a proposal: check what each name stands for)",
    }
    values = {name: Counter(found[name] for found in matches.values()) for name in pattern.names}
    for name, counts in values.items():
        names = listed(sorted(counts, key=natural_key), 12)
        facts[f"{{{name}}}"] = tallied(counts) if name == LABEL else f"{len(counts)} ({names})"
    facts["Not matched"] = others and f"{len(others):,} ({listed(others, 5)})"
    markers: Counter[str] = Counter()
    try:
        with collect_warnings():
            signal = reading.open(root / first)
    except UserError as error:
        is_read, facts["First file"] = False, str(error)
    else:
        is_read, markers = True, Counter(signal.events["label"])
        seconds = signal.n_samples / signal.sfreq
        facts["First file"] = f"{seconds:.1f} s at {signal.sfreq:g} Hz"
        facts["Its channels"] = count_and_names(signal.channels)
        facts["Its markers"] = tallied(markers, _MOST_VALUES)
    show(f"{root}: a folder of recordings", facts)
    words = ["dataset=folder", override("dataset.root", root)]
    words += [override("dataset.pattern", proposal)] * bool(proposal) + _reading_words(reading)
    if is_read and LABEL in values:
        print_training_command(words, len(values["subject"]))
        return
    ways = {
        "Paths": "write {subject} and {label} in dataset.pattern where the paths have them",
        "Markers": markers and _CHOOSE_EVENTS,
        "Your table": "dataset.labels=TABLE is joined by subject, session, trial or stimulus",
    }
    if LABEL not in values:
        show("Labels can come from:", ways)
    _print_no_guess(words)
