"""The text exports of consumer headsets: recognising each, and its unstated rate and units."""

import re
from dataclasses import replace
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.electrodes.names import Kind, canonical_name
from eegemo.io.stored import Column, check_size, in_any_case
from eegemo.io.text.clock import Clock, clock_of_day, find_clock, parse_time
from eegemo.io.text.decoding import detect_encoding
from eegemo.io.text.dialect import (
    Dialect,
    find_delimiter,
    marker_columns,
    plain_dialect,
    split_line,
    stated_rate,
)

_ENOBIO_CHANNELS = (8, 20, 32)
_ACCELEROMETER_AXES = 3
_MAX_INFO_BYTES = 2**20
_UNIX_SECONDS = (1e9, 1e10)
# By the column of the time stamps, from BrainFlow's table of boards: the EEG, and its usual rates.
_BRAINFLOW_BOARDS = {
    5: (range(1, 5), (256.0, 250.0)),  # Muse 2016
    6: (range(1, 5), (256.0, 250.0)),  # Muse 2 and S
    13: (range(1, 5), (200.0,)),  # Ganglion
    17: (range(8), (250.0,)),  # Unicorn
    22: (range(1, 9), (250.0,)),  # Cyton
    30: (range(1, 17), (125.0, 250.0)),  # Cyton with Daisy
}


def enobio_files(path: Path) -> list[Path]:
    return [in_any_case(path.with_suffix(".info"))]


def enobio(path: Path, dialect: Dialect) -> Dialect:
    """Describe an Enobio file: EEG in nV, perhaps acceleration, a marker and Unix milliseconds.

    The channel names are in the .info file beside it.
    """
    info, (file,) = "", enobio_files(path)
    if file.is_file():
        with file.open("rb") as opened:
            content = opened.read(_MAX_INFO_BYTES)
        info = content.decode(detect_encoding(file, content), errors="replace")

    def stated(key: str, pattern: str = r"\d{1,12}") -> str:
        match = re.search(rf"^\s*{key}:[ \t]*({pattern})", info, re.MULTILINE)
        return match[1].strip() if match else ""

    n_signals = len(dialect.columns) - 2
    usual = [n for n in (n_signals, n_signals - _ACCELEROMETER_AXES) if n in _ENOBIO_CHANNELS]
    listed = len(re.findall(r"^\s*Channel \d+:", info, re.MULTILINE))
    n_eeg = listed or int(stated("Number of EEG channels") or max(usual, default=0))
    if not 0 < n_eeg <= n_signals:
        raise UserError(
            f"{path}: its rows of {len(dialect.columns)} cells do not show which columns are EEG. "
            f"Put its own {file.name} beside it."
        )
    sfreq = float(stated("EEG sampling rate") or 0) or None
    unit = stated("EEG units", r"\S+") or "nV"
    eeg = [Column(stated(f"Channel {n + 1}", ".*"), unit, sfreq) for n in range(n_eeg)]
    others = [*[""] * (n_signals - n_eeg), "Marker", "Timestamp"]
    return replace(
        dialect,
        format="Enobio text",
        columns=[*eeg, *(Column(label, kind=Kind.NOT_EEG) for label in others)],
        clock=Clock(n_signals + 1, 1e-3),
        markers=(n_signals,),
        claimed_samples=int(stated("Number of records of EEG") or 0),
    )


def brainflow(dialect: Dialect, row: list[str]) -> Dialect | None:
    """Recognise a BrainFlow file, whose rows end in Unix seconds and usually a marker."""
    width = len(dialect.columns)
    values = [parse_time(cell, dialect.decimal) for cell in row[:width]]
    stamps = [i for i, value in enumerate(values) if _UNIX_SECONDS[0] < value < _UNIX_SECONDS[1]]
    if not stamps or (clock := stamps[-1]) < max(width - 2, 2):
        return None
    is_counted = values[0].is_integer() and values[0] >= 0
    is_known = clock in _BRAINFLOW_BOARDS and (is_counted or 0 in _BRAINFLOW_BOARDS[clock][0])
    if not (is_known or (is_counted and clock == width - 2)):
        return None
    eeg, rates = _BRAINFLOW_BOARDS[clock] if is_known else (range(1, clock), ())
    names = {clock: "Timestamp", clock + 1: "Marker"}
    return replace(
        dialect,
        format="BrainFlow CSV",
        columns=[
            column
            if index in eeg
            else replace(column, label=names.get(index, ""), kind=Kind.NOT_EEG)
            for index, column in enumerate(dialect.columns)
        ],
        clock=Clock(clock, 1.0),
        headset_rates=rates,
        markers=tuple(range(clock + 1, width)),
    )


_MUSE_SITES = ("TP9", "AF7", "AF8", "TP10")
_MUSE_RATES = (256.0, 220.0)  # the second is the first model's
_UNICORN_RATE = 250.0
_UNICORN_EEG = [f"EEG_{number}" for number in range(1, 9)]
_UNICORN_OTHERS = {"VALIDATION_INDICATOR", "BATTERY_LEVEL"}
_EMOTIV_LABELS = re.compile(r"\blabels: *(COUNTER [\w ]+)")
_OPENVIBE_TIME = re.compile(r"Time:(\d+(?:\.\d+)?) ?Hz", re.IGNORECASE)
_OPENBCI_CHANNELS = (4, 8, 16)
_OPENBCI_OTHER_COLUMNS = 4  # before the time: the index and three axes of acceleration


def find_dialect(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """The dialect of a headset's export, or else of a plain table."""
    if any(re.match(r'\s*"?%\s*OpenBCI', line, re.IGNORECASE) for line in lines[:10]):
        return _openbci(path, encoding, lines)
    for index, line in enumerate(lines[:10]):
        if _EMOTIV_LABELS.search(line):
            return _older_emotiv(path, encoding, lines, index)
    dialect = plain_dialect(path, encoding, lines)
    if path.suffix.lower() == ".easy":
        return enobio(path, dialect)
    listed = [column.label.upper().replace(" ", "_") for column in dialect.columns]
    labels = set(listed)
    rows = [split_line(line, dialect.delimiter) for line in lines[dialect.first_line :][:3]]
    if not any(labels):
        return next(filter(None, (brainflow(dialect, row) for row in rows)), dialect)
    if stated := _OPENVIBE_TIME.fullmatch(dialect.columns[0].label):
        return _openvibe(dialect, float(stated[1]), listed)
    if rows and listed[0] == "TIME_(S)" and listed[-1] == "SAMPLING_RATE":
        return _older_openvibe(dialect, rows[0])
    if labels >= {*_UNICORN_EEG} and labels & _UNICORN_OTHERS and "EEG_9" not in labels:
        return _unicorn(dialect, listed)
    if {f"RAW_{site}" for site in _MUSE_SITES} <= labels:
        markers = tuple(index for index, label in enumerate(listed) if label == "ELEMENTS")
        return replace(_muse(dialect, "Mind Monitor CSV"), has_event_rows=True, markers=markers)
    if {f"ALPHA_{site}" for site in _MUSE_SITES} <= labels:
        raise UserError(
            f"{path} is a Mind Monitor file with band powers but no RAW columns. "
            "Record with the raw EEG included."
        )
    if {"TIMESTAMPS", *_MUSE_SITES} <= labels:
        return _muse(dialect, "muse-lsl CSV")
    if "EEG.COUNTER" in labels or "headset type" in dialect.preamble.lower():
        claimed = re.search(r"\bsamples: *(\d{1,18})", dialect.preamble)
        dialect = _only_electrodes(dialect, "EmotivPRO CSV")
        return replace(dialect, claimed_samples=int(claimed[1]) if claimed else 0)
    return dialect


def _only_electrodes(dialect: Dialect, format: str) -> Dialect:
    columns = [
        replace(column, unit=column.unit or "µV")
        if canonical_name(column.label)
        else replace(column, kind=Kind.NOT_EEG)
        for column in dialect.columns
    ]
    return replace(dialect, format=format, columns=columns)


def _muse(dialect: Dialect, format: str) -> Dialect:
    return replace(_only_electrodes(dialect, format), headset_rates=_MUSE_RATES)


def _older_emotiv(path: Path, encoding: str, lines: list[str], index: int) -> Dialect:
    """TestBench and early EmotivPRO name the columns within the line of settings."""
    settings = lines[index]
    labels = _EMOTIV_LABELS.findall(settings)[0].split()
    header = find_delimiter(lines[index + 1 :]).join(labels)
    dialect = plain_dialect(path, encoding, [*[""] * index, header, *lines[index + 1 :]])
    rate = re.search(r"\bsampling: *(\d{1,6})", settings)
    columns = [
        replace(column, sfreq=float(rate[1]) if rate else None) for column in dialect.columns
    ]
    clock = None
    if {"TIME_STAMP_s", "TIME_STAMP_ms"} <= set(labels[: dialect.min_cells]):
        clock = Clock(labels.index("TIME_STAMP_s"), 1.0, 60, labels.index("TIME_STAMP_ms"))
    return _only_electrodes(replace(dialect, columns=columns, clock=clock), "Emotiv CSV")


def _openvibe(dialect: Dialect, sfreq: float, labels: list[str]) -> Dialect:
    is_dated = labels[-3:] == ["EVENT_ID", "EVENT_DATE", "EVENT_DURATION"]
    end = len(labels) - 3 * is_dated
    return replace(
        dialect,
        format="OpenViBE CSV",
        columns=[replace(column, sfreq=sfreq) for column in dialect.columns],
        clock=Clock(0, 1.0),
        min_cells=end,
        markers=tuple(range(end, len(labels))) or dialect.markers,
        has_dated_markers=is_dated,
    )


def _older_openvibe(dialect: Dialect, first_row: list[str]) -> Dialect:
    """Version 1 states the rate in the last cell of the first row."""
    *signals, last = dialect.columns
    rate = re.match(r"\d{1,6}", "".join(first_row[len(signals) :]))
    columns = [replace(column, sfreq=float(rate[0]) if rate else None) for column in signals]
    columns.append(replace(last, kind=Kind.NOT_EEG))
    return replace(dialect, format="OpenViBE CSV", columns=columns, min_cells=len(signals))


def _unicorn(dialect: Dialect, labels: list[str]) -> Dialect:
    columns = [
        replace(column, unit=column.unit or "µV", sfreq=_UNICORN_RATE)
        if label in _UNICORN_EEG
        else replace(column, kind=Kind.NOT_EEG)
        for column, label in zip(dialect.columns, labels, strict=True)
    ]
    return replace(dialect, format="Unicorn CSV", columns=columns)


def _openbci(path: Path, encoding: str, lines: list[str]) -> Dialect:
    """Both dialects of the GUI's text file: the older one has no row of column names."""
    samples = [index for index, line in enumerate(lines) if re.match(r'\s*"?\d', line)]
    if not samples:
        raise UserError(f"{path} has a header but no samples. Copy or record it again.")
    first, example = samples[0], lines[samples[len(samples) // 2]]
    # Where commas are also decimal marks, only the space after one shows that a cell has ended.
    delimiter = next((d for d in ";\t" if d in example), ",")
    if delimiter == "," and re.match(r"\d+(,\d+)?, -?\d+,\d+, ", example):
        delimiter = ", "
    cells = split_line(example.rstrip(" ,;"), delimiter)
    check_size(path, len(cells))
    preamble = "\n".join(lines[:first])
    named = next((line for line in lines[:first] if "exg channel" in line.lower()), "")
    labels = [label for label in split_line(named, delimiter) if label]
    if stated := re.search(r"Number of channels *= *(\d{1,9})", preamble, re.IGNORECASE):
        n_eeg = int(stated[1])
    else:
        before_time = next((i for i, cell in enumerate(cells) if ":" in cell), len(cells))
        n_eeg = named.lower().count("exg channel") or before_time - _OPENBCI_OTHER_COLUMNS
    if n_eeg >= len(cells) or not (stated or named or n_eeg in _OPENBCI_CHANNELS):
        raise UserError(
            f"{path}: its rows of {len(cells)} cells do not show which columns are EEG. "
            "Add or correct the line '%Number of channels = N' at its top."
        )
    labels = labels or ["Sample Index", *(f"EXG Channel {n}" for n in range(n_eeg))]
    labels += [""] * (len(cells) - len(labels))
    sfreq = stated_rate(preamble)
    of_day = (clock for column, cell in enumerate(cells) if (clock := clock_of_day(column, cell)))
    return Dialect(
        format="OpenBCI text",
        encoding=encoding,
        delimiter=delimiter,
        decimal="," if any("," in cell for cell in cells) else ".",
        preamble=preamble,
        columns=[
            Column(label, "µV", sfreq, None if 1 <= index <= n_eeg else Kind.NOT_EEG)
            for index, label in enumerate(labels)
        ],
        first_line=first,
        min_cells=n_eeg + 1,
        clock=next(of_day, None) or find_clock(labels, cells),
        has_filler_row=True,
        markers=marker_columns(labels),
        counter=0,
    )
