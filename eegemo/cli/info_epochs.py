"""What `eegemo info` says of a file of epochs, and of where their classes could come from."""

import math
from collections import Counter

from eegemo.core.text import listed
from eegemo.datasets.cells import holds_classes
from eegemo.io.epochs import Epochs
from eegemo.io.text.table import column_name
from eegemo.reporting.facts import MAX_MARKERS, tallied
from eegemo.reporting.suggestions import override

# The values of a column are tallied if there are at most this many, as there are of classes.
_MAX_VALUES_TALLIED = 6
_MAX_COLUMNS_NAMED = 12
# The window of `experiment=recommended`, which shorter epochs cannot fill.
_RECOMMENDED_WINDOW_SECONDS = 3


def epoch_facts(epochs: Epochs) -> dict[str, str]:
    """Return the lines on a file's epochs: their times, events and metadata, and those dropped."""
    columns = []
    for name in epochs.columns:
        values = _values_in(epochs, name)
        is_tallied = 0 < len(values) <= _MAX_VALUES_TALLIED
        columns.append(f"{name} ({tallied(values)})" if is_tallied else name)
    return {
        "Epochs": epochs.describe(),
        "At time zero": tallied(_events_at_zero(epochs), MAX_MARKERS),
        "Metadata": listed(columns, _MAX_COLUMNS_NAMED) if columns else "",
        "Dropped": tallied(Counter(epoch.reason for epoch in epochs.dropped), MAX_MARKERS),
    }


def keys_for_epochs(epochs: Epochs | None) -> list[str] | None:
    """Return the keys with which to train on these epochs, or None if the classes are in doubt."""
    class_keys = _class_keys(epochs) if epochs else None
    if epochs is None or class_keys is None:
        return None
    seconds = epochs.tmax - max(epochs.tmin, 0)
    if seconds >= _RECOMMENDED_WINDOW_SECONDS:
        return class_keys
    # Rounding down leaves a window that still fits after resampling.
    window_seconds = math.floor(seconds * 4) / 4
    return [*class_keys, f"window.seconds={window_seconds:g}"] if window_seconds > 0 else None


def _class_keys(epochs: Epochs) -> list[str] | None:
    """Return the keys that give these epochs their classes, or None if that is in doubt."""
    columns = [column_name(name) for name in epochs.columns]
    n_event_kinds = len(_events_at_zero(epochs))
    if "label" in columns or (1 < n_event_kinds <= _MAX_VALUES_TALLIED and not columns):
        return []
    if n_event_kinds > 1 or len(columns) != 1:
        return None
    values = _values_in(epochs, epochs.columns[0])
    if holds_classes(values) and 1 < len(values) <= _MAX_VALUES_TALLIED:
        return [override("dataset.target", columns[0])]
    return None


def metadata_advice(epochs: Epochs | None) -> str | None:
    """Say how the metadata could give the classes, if there are any."""
    if epochs is None or not epochs.columns:
        return None
    names = listed([column_name(name) for name in epochs.columns], _MAX_COLUMNS_NAMED)
    return f"choose a column with dataset.target: {names}"


def _values_in(epochs: Epochs, column: str) -> Counter[str]:
    """Count the epochs by their value in a column of the metadata."""
    return Counter(epoch.cells[column] for epoch in epochs.kept if epoch.cells.get(column))


def _events_at_zero(epochs: Epochs) -> Counter[str]:
    """Count the epochs by the event around which each was cut."""
    return Counter(epoch.events[0] for epoch in epochs.kept if epoch.events)
