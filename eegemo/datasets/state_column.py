"""`dataset.state_column`: trials from a column that has a class on every sample.

Each *run* of one value is a trial. A break in the recording does not end it, so that both parts
stay on one side of a split. A *note* is the text of a warning.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import to_type
from eegemo.core.text import counted, listed
from eegemo.datasets.bids.signal import Reading, ScanSignal
from eegemo.datasets.cells import LABEL, NO_NAME, name_key, number_in, usual_spellings, with_cells
from eegemo.datasets.kept_open import keeping_open
from eegemo.datasets.listing import ListedTrial, part_of
from eegemo.datasets.markers import SHORTEST_SECONDS
from eegemo.datasets.public import file_stamp
from eegemo.io.epochs import Epochs
from eegemo.io.events import is_trigger
from eegemo.io.states import States, read_states
from eegemo.io.text.decoding import is_missing
from eegemo.io.text.table import column_name

# A column with more different numbers than this holds a measurement or a rating, and not classes.
MAX_NUMBERED_CLASSES = 30


class Run(NamedTuple):
    """A stretch of a recording, in seconds, and its value. It is "" where the cells are empty."""

    start: float
    end: float
    value: str

    @property
    def seconds(self) -> float:
        return self.end - self.start

    @property
    def is_brief(self) -> bool:
        """Whether it is too short for a trial, as a pulse or a step between two codes is."""
        return self.seconds < SHORTEST_SECONDS


def runs_in(row: ListedTrial, reading: Reading) -> list[Run]:
    """Return the runs that lie in a row's span. The file is read again only if it has changed."""
    stamps = tuple(file_stamp(file) for file in row.files)
    with keeping_open(row.files):
        all_runs = _cached_runs(row.path, reading, stamps)
    runs = []
    for start, end, value in all_runs:
        inside = Run(max(start, row.span_start), min(end, row.span_end), value)
        if inside.seconds > 0:
            runs.append(inside)
    return runs


# Listing a study asks for each recording several times, so the cache must hold a whole study.
@functools.lru_cache(maxsize=4096)
def _cached_runs(path: Path, reading: Reading, _stamps: tuple) -> list[Run]:
    """Call `read_runs`. `_stamps` only makes the cache miss once a file has changed."""
    return read_runs(path, reading)


def read_runs(path: Path, reading: Reading) -> list[Run]:
    """Read a recording's runs, and refuse a column that does not hold states."""
    name = str(reading.state_column)
    with collect_warnings():  # They are given when the trials are read.
        recording = reading.open(path)
        require_continuous(path, recording.epochs, "dataset.state_column")
        file = recording.file if isinstance(recording, ScanSignal) else recording
        states = read_states(file, name, reading.channel_names, reading.variable)
    runs = _tidy_runs(states)
    _require_lasting_values(path, name, runs)
    return runs


def require_continuous(path: Path, epochs: Epochs | None, cutter: str) -> None:
    """Refuse a file of epochs, which are trials already and have no time between them."""
    if epochs is not None:
        raise UserError(
            f"{path} holds epochs, but {cutter} cuts a continuous recording. Take the classes from "
            "the epochs' events or metadata, or give dataset.labels a table of trial and label."
        )


def _tidy_runs(states: States) -> list[Run]:
    """Empty the cells that say "missing", and join runs that differ only in their spelling."""
    distinct = set(states.values)
    missing = {value for value in distinct if value.lower() in NO_NAME}
    # Among numbers, NA and none are gaps too. Among names they may be classes.
    if all(is_missing(value) or number_in(value) is not None for value in distinct):
        missing = {value for value in distinct if is_missing(value)}
    keys = {value: "" if value in missing else name_key(value) for value in distinct}

    edges = states.edges.tolist()
    runs: list[Run] = []
    previous_key = None
    for start, end, value in zip(edges, edges[1:], states.values, strict=False):
        if keys[value] == previous_key:
            runs[-1] = runs[-1]._replace(end=end)
        else:
            runs.append(Run(start, end, value if keys[value] else ""))
        previous_key = keys[value]
    return runs


def _require_lasting_values(path: Path, name: str, runs: Sequence[Run]) -> None:
    """Refuse a column of markers, and one that changes all the time."""
    filled = [run for run in runs if run.value]
    brief = [run for run in filled if run.is_brief]
    lasting_values = {run.value for run in filled if not run.is_brief}
    recording_seconds = runs[-1].end
    if sum(run.seconds for run in brief) > recording_seconds / 2:
        raise UserError(
            f"{path}: {name} changes {len(runs) - 1:,} times in {recording_seconds:g} s, so it is "
            "a continuous signal, and not a class. Give dataset.state_column a column that keeps "
            "its value for a whole trial, or give dataset.labels a table of start, end and label."
        )
    if len(brief) > 1 and lasting_values <= {"0"}:
        values = listed(dict.fromkeys(run.value for run in brief), most=5)
        advice = "use dataset.events and dataset.trial_seconds in place of dataset.state_column"
        if not is_trigger(name):
            advice = f"rename it marker, and {advice}"
        raise UserError(
            f"{path}: {name} has {values} only for a moment, so it holds markers, and not a "
            f"class on every sample. Fill in the samples between them, or {advice}."
        )


def trials_of_runs(
    rows: Sequence[ListedTrial], runs_by_row: Sequence[list[Run]], name: str, target: str
) -> tuple[list[ListedTrial], list[str]]:
    """Return a trial for each lasting run that has a value, and notes on the other runs.

    Args:
        name: `dataset.state_column`.
        target: `dataset.target`. If it names that column too, the column's numbers are ratings.
    """
    spellings = usual_spellings(sorted(run.value for runs in runs_by_row for run in runs))
    trials = []
    places_by_finding: dict[str, list[str]] = defaultdict(list)
    for row, all_runs in zip(rows, runs_by_row, strict=True):
        runs, bridged = _bridging_gaps(all_runs)
        places_by_finding["bridged"] += [_place(row, run) for run in bridged]
        for run in runs:
            if not run.value:
                places_by_finding["empty"].append(_place(row, run))
            elif run.is_brief:
                places_by_finding["brief"].append(_place(row, run))
            else:
                value = spellings[name_key(run.value)]
                trial = replace(part_of(row, run.start, run.end), label=value)
                trials.append(_with_value(trial, column_name(name), column_name(target), value))

    note_used("column", [name], "as the class of each sample")
    note_left_out("trial", places_by_finding["brief"], f"{name} keeps its value for only a moment")
    findings = {
        "empty": "is empty in {}, which no trial holds",
        "bridged": "is empty or differs for a moment in {}, where the trial goes on",
        "brief": f"keeps its value for under {SHORTEST_SECONDS:g} s in {{}}, which no trial holds",
    }
    notes = []
    for finding, words in findings.items():
        if places := places_by_finding[finding]:
            count = counted(len(places), "stretch", "stretches")
            notes.append(f"The column {name} {words.format(count)}: {listed(places, most=3)}.")
    return trials, notes


def _bridging_gaps(runs: Sequence[Run]) -> tuple[list[Run], list[Run]]:
    """Join equal runs across a few empty or mistyped cells. Return those gaps too.

    The two halves of a trial would otherwise fall on both sides of a split.
    """
    joined: list[Run] = []
    gaps = []
    for run in runs:
        if len(joined) > 1 and _is_interruption(joined[-2], joined[-1], run):
            gaps.append(joined.pop())
            joined[-1] = joined[-1]._replace(end=run.end)
        else:
            joined.append(run)
    return joined, gaps


def _is_interruption(before: Run, middle: Run, after: Run) -> bool:
    """Return whether a run is only a moment's gap in one trial."""
    if not middle.is_brief or not before.value or name_key(before.value) != name_key(after.value):
        return False
    # Where two values flicker, neither is the trial's.
    return not middle.value or not (before.is_brief or after.is_brief)


def _place(row: ListedTrial, run: Run) -> str:
    """Name a run in a message."""
    return f"{row.path.name} at {run.start:g}–{run.end:g} s"


def _with_value(trial: ListedTrial, column: str, target: str, value: str) -> ListedTrial:
    """Store a run's value under its column's name too, if a table or the target asks by that."""
    if column == "stimulus":
        return replace(trial, stimulus=value)
    if column != LABEL and column in ("trial", target):
        return with_cells(trial, {column: value})
    return trial


def require_few_classes(trials: Sequence[ListedTrial], name: str) -> None:
    """Refuse to make a class of each number in a column that has very many."""
    numbers = {number_in(trial.label or "") for trial in trials}
    values = sorted(number for number in numbers if number is not None)
    if len(values) > MAX_NUMBERED_CLASSES:
        target = to_type("dataset.target", column_name(name))
        raise UserError(
            f"dataset.state_column={name} has {len(values):,} different numbers, from "
            f"{values[0]:g} to {values[-1]:g}, which are too many for classes. If they are "
            f"ratings, add {target} and dataset.threshold. If they are "
            "codes, list them in dataset.class_map."
        )
