"""The text exports of consumer headsets: recognising each, and its unstated rate and units.

`find_dialect` recognises an export by its first lines or its labels. Most exports are plain tables,
so a device's function takes the plain `Dialect` and adds what is known of the device: which columns
are EEG, their unit, the rate, and where the markers are. Each function describes its layout.
"""

import re
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.siblings import in_any_case
from eegemo.io.stored import Column, check_size
from eegemo.io.text.clock import Clock, clock_of_day, find_clock, parse_time
from eegemo.io.text.decoding import detect_encoding
from eegemo.io.text.dialect import (
    Dialect,
    find_delimiter,
    find_marker_columns,
    plain_dialect,
    split_line,
    stated_rate,
)

# A recorder's own line is looked for among this many, in case a title was put above it.
_SIGNATURE_SEARCH_LINES = 10
# This many rows are tried for BrainFlow's layout, in case the first is empty or incomplete.
_EXAMPLE_ROWS = 3

_OPENBCI_SIGNATURE = re.compile(r'\s*"?%\s*OpenBCI', re.IGNORECASE)
_OPENBCI_CHANNEL_COUNTS = (4, 8, 16)  # of Ganglion, Cyton, and Cyton with Daisy
_ACCELEROMETER_AXES = 3  # x, y and z, a column each

_EMOTIV_LABELS = re.compile(r"\blabels: *(COUNTER [\w ]+)")
# The older Emotiv files count seconds within the minute.
_EMOTIV_CLOCK_CYCLE_SECONDS = 60

_OPENVIBE_TIME_LABEL = re.compile(r"Time:(\d+(?:\.\d+)?) ?Hz", re.IGNORECASE)
_OPENVIBE_EVENT_LABELS = ["EVENT_ID", "EVENT_DATE", "EVENT_DURATION"]

_MUSE_SITES = ("TP9", "AF7", "AF8", "TP10")
# The order matters: 256 Hz is assumed unless the time stamps fit 220 Hz, the oldest model's rate.
_MUSE_RATES = (256.0, 220.0)
_MIND_MONITOR_RAW_LABELS = {f"RAW_{site}" for site in _MUSE_SITES}
_MIND_MONITOR_BAND_LABELS = {f"ALPHA_{site}" for site in _MUSE_SITES}
_MUSE_LSL_LABELS = {"TIMESTAMPS", *_MUSE_SITES}

_UNICORN_RATE = 250.0
_UNICORN_EEG_LABELS = {f"EEG_{number}" for number in range(1, 9)}
_UNICORN_STATUS_LABELS = {"VALIDATION_INDICATOR", "BATTERY_LEVEL"}

_ENOBIO_CHANNEL_COUNTS = (8, 20, 32)  # of its three models
# An .info file is short, so a wrong file of that name is not read whole.
_MAX_INFO_BYTES = 2**20
_INFO_NUMBER = r"\d{1,12}"  # the pattern of a whole number in an .info file

# Values in this range are Unix time in seconds, from the year 2001 to 2286.
_MIN_UNIX_SECONDS = 1e9
_MAX_UNIX_SECONDS = 1e10


class _Board(NamedTuple):
    """A device that BrainFlow records: its EEG's columns, and its rates with the usual first."""

    eeg_columns: range
    rates: tuple[float, ...]


# From BrainFlow's table of boards. A file does not name its board, but the column of its time
# stamps tells them apart.
_BRAINFLOW_BOARD_BY_CLOCK_COLUMN = {
    5: _Board(range(1, 5), (256.0, 250.0)),  # Muse 2016
    6: _Board(range(1, 5), (256.0, 250.0)),  # Muse 2 and S
    13: _Board(range(1, 5), (200.0,)),  # Ganglion
    17: _Board(range(8), (250.0,)),  # Unicorn
    22: _Board(range(1, 9), (250.0,)),  # Cyton
    30: _Board(range(1, 17), (125.0, 250.0)),  # Cyton with Daisy
}


def find_dialect(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """Return the dialect of a headset's export, or else that of a plain table."""
    top_lines = lines[:_SIGNATURE_SEARCH_LINES]
    if any(_OPENBCI_SIGNATURE.match(line) for line in top_lines):
        return _openbci(path, encoding, lines)
    for index, line in enumerate(top_lines):
        if _EMOTIV_LABELS.search(line):
            return _older_emotiv(path, encoding, lines, index)

    dialect = plain_dialect(path, encoding, lines)
    if path.suffix.lower() == ".easy":
        return _enobio(path, dialect)
    example_lines = lines[dialect.first_sample_line : dialect.first_sample_line + _EXAMPLE_ROWS]
    example_rows = [split_line(line, dialect.delimiter) for line in example_lines]
    if any(column.label for column in dialect.columns):
        return _recognise_by_labels(path, dialect, example_rows)
    for row in example_rows:
        if brainflow := _brainflow(dialect, row):
            return brainflow
    return dialect


def _recognise_by_labels(path: Path, dialect: Dialect, example_rows: list[list[str]]) -> Dialect:
    """Return the dialect of the headset whose header this is, or else `dialect` as it is."""
    labels = [column.label.upper().replace(" ", "_") for column in dialect.columns]
    label_set = set(labels)
    if time_label := _OPENVIBE_TIME_LABEL.fullmatch(dialect.columns[0].label):
        return _openvibe(dialect, labels, sfreq=float(time_label[1]))
    if example_rows and labels[0] == "TIME_(S)" and labels[-1] == "SAMPLING_RATE":
        return _older_openvibe(dialect, example_rows[0])
    has_eight_channels = label_set >= _UNICORN_EEG_LABELS and "EEG_9" not in label_set
    if has_eight_channels and label_set & _UNICORN_STATUS_LABELS:
        return _unicorn(dialect, labels)
    if label_set >= _MIND_MONITOR_RAW_LABELS:
        return _mind_monitor(dialect, labels)
    if label_set >= _MIND_MONITOR_BAND_LABELS:
        raise UserError(
            f"{path} is a Mind Monitor file with band powers but no RAW columns. "
            "Record with the raw EEG included."
        )
    if label_set >= _MUSE_LSL_LABELS:
        return _muse_lsl(dialect)
    if "EEG.COUNTER" in label_set or "headset type" in dialect.preamble.lower():
        return _emotivpro(dialect)
    return dialect


def _mark_non_electrodes(columns: list[Column]) -> list[Column]:
    """Mark every column that names no electrode as not EEG. Electrodes are in µV by default."""
    return [
        replace(column, unit=column.unit or "µV")
        if canonical_name(column.label)
        else replace(column, kind=Kind.NOT_EEG)
        for column in columns
    ]


def _muse_lsl(dialect: Dialect) -> Dialect:
    """Describe a muse-lsl file: `timestamps` and a Muse's four electrodes, with no rate."""
    return replace(
        dialect,
        format="muse-lsl CSV",
        columns=_mark_non_electrodes(dialect.columns),
        headset_rates=_MUSE_RATES,
    )


def _mind_monitor(dialect: Dialect, labels: list[str]) -> Dialect:
    """Describe a Mind Monitor file, which has a Muse's EEG in `RAW_` columns among many others.

    A marker is a row by itself, with only a time and a text under `Elements`.
    """
    return replace(
        dialect,
        format="Mind Monitor CSV",
        columns=_mark_non_electrodes(dialect.columns),
        headset_rates=_MUSE_RATES,
        has_event_rows=True,
        marker_columns=tuple(index for index, label in enumerate(labels) if label == "ELEMENTS"),
    )


def _emotivpro(dialect: Dialect) -> Dialect:
    """Describe an EmotivPRO file: a line of `key:value` settings above a plain table.

    The settings state the number of samples, by which a truncated file is recognised later.
    """
    claimed = re.search(r"\bsamples: *(\d{1,18})", dialect.preamble)
    return replace(
        dialect,
        format="EmotivPRO CSV",
        columns=_mark_non_electrodes(dialect.columns),
        claimed_samples=int(claimed[1]) if claimed else 0,
    )


def _older_emotiv(path: Path, encoding: str, lines: list[str], settings_index: int) -> Dialect:
    """Describe a file of TestBench or early EmotivPRO, which has no header.

    Its line of settings, at `settings_index`, holds the rate and the labels instead:

        title:rest, sampling:128, labels:COUNTER INTERPOLATED AF3 F7 … TIME_STAMP_s TIME_STAMP_ms
    """
    settings = lines[settings_index]
    sample_lines = lines[settings_index + 1 :]
    labels = _EMOTIV_LABELS.findall(settings)[0].split()
    # With a header in place of the settings, the file is a plain table. The empty lines keep
    # every line at its index.
    header = find_delimiter(sample_lines).join(labels)
    empty_lines = [""] * settings_index
    dialect = plain_dialect(path, encoding, [*empty_lines, header, *sample_lines])

    rate = re.search(r"\bsampling: *(\d{1,6})", settings)
    sfreq = float(rate[1]) if rate else None
    columns = [replace(column, sfreq=sfreq) for column in dialect.columns]
    clock = None
    # The settings may list more labels than a row has cells.
    present_labels = labels[: dialect.min_cells]
    if "TIME_STAMP_s" in present_labels and "TIME_STAMP_ms" in present_labels:
        clock = Clock(
            column=labels.index("TIME_STAMP_s"),
            seconds_per_unit=1.0,
            cycle=_EMOTIV_CLOCK_CYCLE_SECONDS,
            milliseconds_column=labels.index("TIME_STAMP_ms"),
        )
    return replace(dialect, format="Emotiv CSV", columns=_mark_non_electrodes(columns), clock=clock)


def _openvibe(dialect: Dialect, labels: list[str], sfreq: float) -> Dialect:
    """Describe a file of OpenViBE 2, whose first label states the rate, as in `Time:250Hz`.

    Its last three columns usually hold the markers' codes, onsets and durations:

        Time:250Hz,Epoch,Fp1,Cz,Event Id,Event Date,Event Duration
    """
    marker_columns = dialect.marker_columns
    min_cells = len(labels)
    has_timed_markers = labels[-len(_OPENVIBE_EVENT_LABELS) :] == _OPENVIBE_EVENT_LABELS
    if has_timed_markers:
        first_marker_column = len(labels) - len(_OPENVIBE_EVENT_LABELS)
        marker_columns = tuple(range(first_marker_column, len(labels)))
        min_cells = first_marker_column  # a row without a marker may end before these columns
    return replace(
        dialect,
        format="OpenViBE CSV",
        columns=[replace(column, sfreq=sfreq) for column in dialect.columns],
        clock=Clock(column=0, seconds_per_unit=1.0),
        min_cells=min_cells,
        marker_columns=marker_columns,
        has_timed_markers=has_timed_markers,
    )


def _older_openvibe(dialect: Dialect, first_row: list[str]) -> Dialect:
    """Describe a file of OpenViBE 1, whose last column has the rate in the first row only."""
    signal_columns = dialect.columns[:-1]
    rate_cell = "".join(first_row[len(signal_columns) :])  # "" if the row lacks it
    rate = re.match(r"\d{1,6}", rate_cell)
    sfreq = float(rate[0]) if rate else None
    columns = [replace(column, sfreq=sfreq) for column in signal_columns]
    columns.append(replace(dialect.columns[-1], kind=Kind.NOT_EEG))
    return replace(dialect, format="OpenViBE CSV", columns=columns, min_cells=len(signal_columns))


def _unicorn(dialect: Dialect, labels: list[str]) -> Dialect:
    """Describe a Unicorn file: `EEG 1` to `EEG 8` in µV, at a rate that it does not state."""
    columns = [
        replace(column, unit=column.unit or "µV", sfreq=_UNICORN_RATE)
        if label in _UNICORN_EEG_LABELS
        else replace(column, kind=Kind.NOT_EEG)
        for column, label in zip(dialect.columns, labels, strict=True)
    ]
    return replace(dialect, format="Unicorn CSV", columns=columns)


def _brainflow(dialect: Dialect, row: list[str]) -> Dialect | None:
    """Describe a BrainFlow file, or return None if `row` is not from one.

    It has no header. A usual row has a counter, the EEG, other signals, Unix seconds and a marker.
    """
    n_columns = len(dialect.columns)
    values = [parse_time(cell, dialect.decimal) for cell in row[:n_columns]]
    unix_time_columns = [
        index for index, value in enumerate(values) if _MIN_UNIX_SECONDS < value < _MAX_UNIX_SECONDS
    ]
    if not unix_time_columns:
        return None
    clock_column = unix_time_columns[-1]
    board = _brainflow_board(clock_column, n_columns, first_value=values[0])
    if board is None:
        return None

    labels = {clock_column: "Timestamp", clock_column + 1: "Marker"}
    columns = []
    for index, column in enumerate(dialect.columns):
        if index not in board.eeg_columns:
            column = replace(column, label=labels.get(index, ""), kind=Kind.NOT_EEG)
        columns.append(column)
    return replace(
        dialect,
        format="BrainFlow CSV",
        columns=columns,
        clock=Clock(clock_column, seconds_per_unit=1.0),
        headset_rates=board.rates,
        marker_columns=tuple(range(clock_column + 1, n_columns)),
    )


def _brainflow_board(clock_column: int, n_columns: int, first_value: float) -> _Board | None:
    """Infer the board from the layout of a row, or return None if the row is not BrainFlow's.

    Args:
        clock_column: The index of the column that holds Unix time.
        first_value: The number in the row's first cell, which on most boards is a counter.
    """
    n_after_clock = n_columns - clock_column - 1
    # A counter and at least one channel come before the time, and only a marker may follow it.
    if clock_column < 2 or n_after_clock > 1:
        return None
    begins_with_counter = first_value.is_integer() and first_value >= 0
    board = _BRAINFLOW_BOARD_BY_CLOCK_COLUMN.get(clock_column)
    if board:
        board_begins_with_eeg = 0 in board.eeg_columns  # the Unicorn has no counter there
        if begins_with_counter or board_begins_with_eeg:
            return board
    if begins_with_counter and n_after_clock == 1:
        # On an unknown board, every column between the counter and the time may be EEG.
        return _Board(eeg_columns=range(1, clock_column), rates=())
    return None


def enobio_files(path: Path) -> list[Path]:
    """Return the one companion of an Enobio `.easy` file, its `.info` file, which may not exist."""
    return [in_any_case(path.with_suffix(".info"))]


def _enobio(path: Path, dialect: Dialect) -> Dialect:
    """Describe an Enobio file: EEG in nV, perhaps acceleration, a marker and Unix milliseconds.

    It has no header. The channels' names and the rate are in the `.info` file beside it.
    """
    (info_path,) = enobio_files(path)
    info = _read_enobio_info(info_path)
    n_signals = len(dialect.columns) - 2  # all but the marker and the time
    n_eeg = _count_enobio_channels(info, n_signals)
    if not 0 < n_eeg <= n_signals:
        raise UserError(
            f"{path}: its rows of {len(dialect.columns)} cells do not show which columns are EEG. "
            f"Put its own {info_path.name} beside it."
        )

    sfreq = float(_info_number(info, "EEG sampling rate")) or None
    unit = _info_text(info, "EEG units", r"\S+") or "nV"
    columns = []
    for number in range(1, n_eeg + 1):
        columns.append(Column(_info_text(info, f"Channel {number}", ".*"), unit, sfreq))
    for _ in range(n_signals - n_eeg):
        columns.append(Column(kind=Kind.NOT_EEG))
    columns.append(Column("Marker", kind=Kind.NOT_EEG))
    columns.append(Column("Timestamp", kind=Kind.NOT_EEG))
    return replace(
        dialect,
        format="Enobio text",
        columns=columns,
        clock=Clock(column=n_signals + 1, seconds_per_unit=1e-3),
        marker_columns=(n_signals,),
        claimed_samples=_info_number(info, "Number of records of EEG"),
    )


def _read_enobio_info(path: Path) -> str:
    """Return the text of an `.info` file, or "" if it is not there."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        content = file.read(_MAX_INFO_BYTES)
    return content.decode(detect_encoding(path, content), errors="replace")


def _count_enobio_channels(info: str, n_signals: int) -> int:
    """Return the number of EEG channels by the `.info` file, or else by the width. 0 is unknown."""
    if channel_lines := re.findall(r"^\s*Channel \d+:", info, re.MULTILINE):
        return len(channel_lines)
    if stated := _info_text(info, "Number of EEG channels", _INFO_NUMBER):
        return int(stated)
    for count in (n_signals, n_signals - _ACCELEROMETER_AXES):
        if count in _ENOBIO_CHANNEL_COUNTS:
            return count
    return 0


def _info_text(info: str, key: str, pattern: str) -> str:
    """Return the part of a `key: value` line's value that matches `pattern`, or ""."""
    match = re.search(rf"^\s*{key}:[ \t]*({pattern})", info, re.MULTILINE)
    return match[1].strip() if match else ""


def _info_number(info: str, key: str) -> int:
    """Return the whole number in a `key: value` line, or 0 if there is no such line."""
    return int(_info_text(info, key, _INFO_NUMBER) or 0)


def _openbci(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """Describe a text file of the OpenBCI GUI.

    Lines of settings begin with `%`. A row of labels follows, in the newer layout only. Each row
    then has a counter, the EEG in µV, three axes of acceleration, and perhaps further columns:

        %Number of channels = 8
        %Sample Rate = 250 Hz
        Sample Index, EXG Channel 0, EXG Channel 1, …
        0, 0.0, 0.0, …          a filler row of zeros, written whenever recording starts
        1, 12.5, -3.1, …
    """
    sample_indices = [index for index, line in enumerate(lines) if re.match(r'\s*"?\d', line)]
    if not sample_indices:
        raise UserError(f"{path} has a header but no samples. Copy or record it again.")
    first_sample_line = sample_indices[0]
    # The first row is often only zeros, and the last may be cut, so the example is from between.
    example = lines[sample_indices[len(sample_indices) // 2]]
    delimiter = _openbci_delimiter(example)
    cells = split_line(example.rstrip(" ,;"), delimiter)
    check_size(path, len(cells))

    preamble = "\n".join(lines[:first_sample_line])
    header = next((line for line in lines[:first_sample_line] if "exg channel" in line.lower()), "")
    n_eeg = _count_openbci_channels(preamble, header, cells)
    if n_eeg is None or n_eeg >= len(cells):
        raise UserError(
            f"{path}: its rows of {len(cells)} cells do not show which columns are EEG. "
            "Add or correct the line '%Number of channels = N' at its top."
        )
    labels = [label for label in split_line(header, delimiter) if label]
    if not labels:
        labels = ["Sample Index"] + [f"EXG Channel {number}" for number in range(n_eeg)]
    labels += [""] * (len(cells) - len(labels))

    sfreq = stated_rate(preamble)
    columns = []
    for index, label in enumerate(labels):
        column = Column(label, unit="µV", sfreq=sfreq)
        is_eeg = 1 <= index <= n_eeg  # column 0 is the counter
        columns.append(column if is_eeg else replace(column, kind=Kind.NOT_EEG))
    return Dialect(
        format="OpenBCI text",
        encoding=encoding,
        delimiter=delimiter,
        decimal="," if any("," in cell for cell in cells) else ".",
        preamble=preamble,
        columns=columns,
        first_sample_line=first_sample_line,
        min_cells=n_eeg + 1,
        clock=_openbci_clock(labels, cells),
        has_filler_row=True,
        marker_columns=find_marker_columns(labels),
        counter_column=0,
    )


def _openbci_delimiter(line: str) -> str:
    """Return the delimiter of a row of samples. A spreadsheet may have changed the GUI's comma."""
    for delimiter in ";\t":
        if delimiter in line:
            return delimiter
    # In a row such as `1, 12,5, -3,1, …`, a bare comma is a decimal mark. Only a comma with a
    # space after it separates cells.
    has_decimal_commas = re.match(r"\d+(,\d+)?, -?\d+,\d+, ", line)
    return ", " if has_decimal_commas else ","


def _count_openbci_channels(preamble: str, header: str, cells: list[str]) -> int | None:
    """Return the number of EEG channels, by the settings, the labels or the width of a row."""
    if stated := re.search(r"Number of channels *= *(\d{1,9})", preamble, re.IGNORECASE):
        return int(stated[1])
    if header:
        return header.lower().count("exg channel")
    # In the older layout, only the counter, the EEG and the acceleration come before the time.
    n_before_time = next((index for index, cell in enumerate(cells) if ":" in cell), len(cells))
    n_eeg = n_before_time - 1 - _ACCELEROMETER_AXES
    return n_eeg if n_eeg in _OPENBCI_CHANNEL_COUNTS else None


def _openbci_clock(labels: list[str], cells: list[str]) -> Clock | None:
    """Return the column with the time of day, which needs no label, or else a labelled time."""
    for column, cell in enumerate(cells):
        if clock := clock_of_day(column, cell):
            return clock
    return find_clock(labels, cells)
