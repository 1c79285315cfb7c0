"""What `eegemo info` says of a recording that seems to have a class on every sample."""

import contextlib
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.quoting import override
from eegemo.datasets.bids.signal import Reading, ScanSignal
from eegemo.datasets.state_column import MAX_NUMBERED_CLASSES, read_runs
from eegemo.io.binary.arrays import read_vector
from eegemo.io.formats import open_stored
from eegemo.reporting.facts import tallied

_NAME_OF_CLASSES = re.compile(
    r"label|class|state|emotion|condition|target|mood|task|phase|valence|arousal|^y$", re.IGNORECASE
)
# A file is read again for each column that is tried.
_MAX_COLUMNS_TRIED = 3
# Runs can be told at any rate, so this stands in for one that is not known yet.
_ASSUMED_SFREQ = 128.0


class StateColumn(NamedTuple):
    """A column that could be `dataset.state_column`, and how many runs each of its values has."""

    name: str
    counts: Counter[str]

    @property
    def key(self) -> str:
        """The override that uses it."""
        return override("dataset.state_column", self.name)

    def describe(self) -> str:
        """Say what the column holds, and what the key makes of it."""
        return (
            f"{self.name} has a class on every sample. With {self.key}, each run of one value is "
            f"a trial: {tallied(self.counts)}"
        )


def find_state_column(path: Path, reading: Reading) -> StateColumn | None:
    """Return the likeliest column with a few values that each last, or None."""
    reading = reading._replace(sfreq=reading.sfreq or _ASSUMED_SFREQ)
    with collect_warnings(), contextlib.suppress(UserError):
        for name in _candidates(path, reading)[:_MAX_COLUMNS_TRIED]:
            with contextlib.suppress(UserError):
                runs = read_runs(path, reading._replace(state_column=name))
                counts = Counter(run.value for run in runs if run.value and not run.is_brief)
                if 2 <= len(counts) <= MAX_NUMBERED_CLASSES:
                    return StateColumn(name, counts)
    return None


def _candidates(path: Path, reading: Reading) -> list[str]:
    """Return the columns and arrays that have a name of classes, and then the last column.

    A headset's other columns, such as those of contact quality, have few values too.
    """
    signal = reading.open(path)
    recording = signal.file if isinstance(signal, ScanSignal) else signal
    _, array_names = read_vector(path, "")
    names = [name for name in (*recording.left_out, *array_names) if _NAME_OF_CLASSES.search(name)]
    last_label = open_stored(path, reading.variable, as_fallback=True).columns[-1].label
    # The values of a column of markers are offered as events already.
    if last_label in recording.left_out and last_label not in names and recording.events.empty:
        names.append(last_label)
    return names
