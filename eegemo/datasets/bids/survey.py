"""What a BIDS folder holds, and the keys to start training with. Only sidecars are read."""

import itertools
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from eegemo.datasets.bids.files import TIMING, EventTable, Scan, numbers_in, read_events
from eegemo.datasets.listing import SHORTEST_SECONDS, Marker

# A column of numbers with more values than this is shown by its range.
_MOST_CODES = 40
_LABEL_COLUMNS = ("trial_type", "value")
_LONGEST_SUGGESTED_SECONDS = 60
_MOST_LISTED = 8
_WINDOW = 3  # seconds, which most features want


@dataclass(frozen=True)
class TaskSurvey:
    """The events of one task, over all its recordings.

    Attributes:
        values: For each column of names or codes, how often each value occurs.
        ranges: For each column of other numbers, the lowest and the highest.
        keys: The overrides that make trials of these events; None if none do.
    """

    n_recordings: int
    values: dict[str, Counter[str]]
    ranges: dict[str, tuple[float, float]]
    keys: list[str] | None


def survey_task(scans: Sequence[Scan]) -> TaskSurvey:
    tables = [events for scan in scans if (events := read_events(scan))]
    values: dict[str, Counter[str]] = defaultdict(Counter)
    numbers = defaultdict(list)
    for events in tables:
        for row in events.rows:
            for name, cell in row.cells.items():
                if cell and name not in TIMING:
                    values[name][cell] += 1
            for name, number in numbers_in(events.table, row).items():
                numbers[name].append(number)
    ranges = {
        name: (min(found), max(found))
        for name, found in numbers.items()
        if len(found) == values[name].total()
        and name not in _LABEL_COLUMNS
        and (len(values[name]) > _MOST_CODES or not all(map(float.is_integer, found)))
    }
    named = {name: counts for name, counts in values.items() if name not in ranges}
    return TaskSurvey(len(scans), named, ranges, _starting_keys(tables, list(named)))


def _starting_keys(tables: Sequence[EventTable], columns: Sequence[str]) -> list[str] | None:
    for column in [*(name for name in _LABEL_COLUMNS if name in columns), *columns]:
        recordings = [list(events.possible_trials(column).values()) for events in tables]
        if (keys := keys_for_markers(recordings)) is not None:
            return [f"dataset.label_column={column}"] * (column != _LABEL_COLUMNS[0]) + keys
    return None


def keys_for_markers(
    recordings: Sequence[Sequence[Marker]], must_name: bool = False
) -> list[str] | None:
    """Overrides that make trials of the markers, or None if there are no two kinds of them.

    Markers that have a duration are all taken. Failing those, the two commonest start trials
    that last until the next marker.
    """
    markers = [marker for own in recordings for marker in own]
    lasting = Counter(marker.label for marker in markers if marker.duration >= SHORTEST_SECONDS)
    if len(lasting) > 1:
        named = [_events_key(list(lasting))] if len(lasting) <= _MOST_LISTED or must_name else []
        return named + _window_key(
            statistics.median(m.duration for m in markers if m.label in lasting)
        )
    gaps = defaultdict(list)
    for own in recordings:
        for marker, following in itertools.pairwise(own):
            gaps[marker.label].append(following.onset - marker.onset)
    room = {label: statistics.median(seconds) for label, seconds in gaps.items()}
    counts = Counter(marker.label for marker in markers)
    by_merit = sorted(counts, key=lambda name: (room.get(name, _WINDOW) < _WINDOW, -counts[name]))
    labels = by_merit[:2]
    if len(labels) < 2:
        return None
    seconds = min([_LONGEST_SUGGESTED_SECONDS, *(room[name] for name in labels if name in room)])
    whole = max(int(seconds), 1)
    return [_events_key(labels), f"dataset.trial_seconds={whole}", *_window_key(whole)]


def _window_key(trial_seconds: float) -> list[str]:
    return ["window.seconds=1"] if trial_seconds < _WINDOW else []


def _events_key(labels: Sequence[str]) -> str:
    # Hydra would read a bare true, null or 1e3 as something other than text.
    bare = re.compile(r"(?!(?:true|false|null|nan|inf)$)[a-z]\w*|\d+", re.IGNORECASE | re.ASCII)
    quoted = (
        name if bare.fullmatch(name) else "'" + name.replace("'", "\\'") + "'" for name in labels
    )
    return f"dataset.events=[{','.join(quoted)}]"
