"""Telling a table of features from a recording or a manifest, by its header alone."""

import re
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.datasets.feature_table.electrodes import names_band, place_of
from eegemo.datasets.feature_table.files import TABLE_ENDINGS, find_files
from eegemo.datasets.feature_table.roles import names_classes, usual_role, why_no_feature
from eegemo.io.text.clock import find_clock, parse_time
from eegemo.io.text.large_table import MAX_PEEKED_FILES, Layout, peek

# A table of labels or a manifest has fewer columns of numbers than this that nothing explains.
_MIN_FEATURES = 3
# A list of events has one of these, and so does a manifest whose column of paths is misnamed.
_NAMES_IN_LISTS = {"duration", "file", "filename"}
_FRACTION = re.compile(r"[+-]?\d*[.,]\d+(?:e[+-]?\d+)?", re.IGNORECASE)
# The last word of a recording's column may be its unit, or the first its kind.
_WORDS_OF_SIGNALS = {"eeg", "raw", "uv", "μv", "µv", "mv", "v", "ref"}
_SOCKET = re.compile(r"(?:e[ex]g|ch|chan|channel|e[ex]g channel)[\s_.]*\d+", re.IGNORECASE)
# Rows that come at a lower rate than this, in Hz, are windows and not samples.
_MIN_RATE = 20


def holds_features(path: Path) -> bool:
    """Whether a file is a table of features, or a folder holds little else."""
    try:
        if path.is_file():
            return path.suffix.lower() in TABLE_ENDINGS and _is_feature_table(path)
        files = find_files(path, None)
        n_files = sum(other.is_file() for other in path.rglob("[!.]*"))
        is_mostly_tables = len(files) >= n_files / 2
        tried = files[:MAX_PEEKED_FILES]
        return is_mostly_tables and all(_is_feature_table(file.path) for file in tried)
    except UserError:  # The reader of recordings or of manifests says what is wrong.
        return False


def _is_feature_table(path: Path) -> bool:
    """Whether a header has no signal, and has bands, or else a class beside many numbers."""
    layout = peek(path)
    if layout is None or "path" in map(str.lower, layout.names):
        return False
    names = [name for name in layout.names if not usual_role(name) and not why_no_feature(name)]
    has_class = any(map(names_classes, layout.names)) or "valence" in map(str.lower, layout.names)
    has_bands = sum(map(names_band, names)) > 1
    if _has_signal(layout):
        return False
    lists_trials = not _NAMES_IN_LISTS.isdisjoint(map(str.lower, layout.names))
    return has_bands or (
        has_class and not lists_trials and _n_measures(layout, names) >= _MIN_FEATURES
    )


def _n_measures(layout: Layout, names: list[str]) -> int:
    """Count those of these columns that hold a fraction, as names and most ratings do not."""
    with_fraction = set()
    for row in layout.first_rows:
        for name, cell in zip(layout.names, row, strict=False):
            if _FRACTION.fullmatch(cell):
                with_fraction.add(name)
    return len(with_fraction.intersection(names))


def _has_signal(layout: Layout) -> bool:
    """Whether some columns are channels of a recording, at a rate that EEG can have."""
    places = [place_of(name) for name in layout.names]
    electrodes = [place for place in places if place and _WORDS_OF_SIGNALS.issuperset(place.words)]
    n_rows_of_cap = len({place.electrode.rstrip("0123456789") for place in electrodes})
    is_numbered_only = n_rows_of_cap == 1 and len(electrodes) > 2  # as are f1, f2 and f3
    has_electrodes = bool(electrodes) and not is_numbered_only
    has_sockets = any(_SOCKET.fullmatch(name) for name in layout.names)
    return (has_electrodes or has_sockets) and not _is_slow(layout)


def _is_slow(layout: Layout) -> bool:
    """Whether rows are stamped too far apart to be samples, as in Mind Monitor's usual export."""
    clock = find_clock(layout.names, layout.first_rows[0])
    if clock is None or clock.seconds_per_unit is None:
        return False
    cells = [row[clock.column] for row in layout.first_rows if len(row) > clock.column]
    steps = np.diff([parse_time(cell, layout.decimal) for cell in cells]) * clock.seconds_per_unit
    return bool(len(steps) and np.median(steps) > 1 / _MIN_RATE)
