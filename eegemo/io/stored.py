"""What every format's reader returns, and the tools that the readers share.

A reader works in two steps. It first reads the header and returns a `Stored`, with a `Column` for
each signal in the file. `contents.interpret` then chooses among the columns and calls
`Stored.load`, which returns their `Samples`. Values are read only when `Samples.fetch` is called.

A column's *index* counts all the columns of the file, and its *position* counts only those that
were loaded. After `load([0, 2, 5])`, `fetch([2], start, stop)` reads the column with index 5.

A *note* is a sentence about a file that `eegemo info` shows. `warn_and_note` makes it a warning.
"""

import contextlib
import functools
import gzip
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eegemo.core.atomic import explain_write_errors
from eegemo.core.errors import DataWarning, UserError, warn
from eegemo.electrodes.names import Kind
from eegemo.io.breaks import Break
from eegemo.io.epochs import Epochs
from eegemo.io.events import Event
from eegemo.io.signatures import refuse_other_kind

# A header's counts are checked against these two limits before any memory is taken, so that a
# damaged header cannot exhaust it.
MAX_COLUMNS = 2048
MAX_VALUES = 2**33  # channels × samples: 37 hours of 64 channels at 1 kHz
# A small gzip file can unpack to any size, and must not fill the disk.
MAX_UNPACKED_BYTES = 16 * 2**30
# In Hz. A rate outside these bounds is a mistake, or belongs to something other than raw EEG.
MIN_SFREQ = 32.0
MAX_SFREQ = 100_000.0

_GZIP_CHUNK_BYTES = 2**20
# `pick_rows` copies this many samples at a time, so that they stay in the processor's cache.
_TILE_SAMPLES = 1024
# A library's error is cut to this length, since it may quote a whole damaged header.
_MAX_CAUSE_CHARACTERS = 200
# With these warnings, SciPy puts text in place of a variable and MNE reads a truncated FIF file.
_WARNINGS_OF_DAMAGE = ("Unreadable variable", "Invalid tag")

_NOT_EEG_TYPE = re.compile(r"E[CKM]G|GSR|EDA|PPG|RESP|TEMP|MISC|STIM|TRIG|MARK|STATUS|MEG|FID")
_MICROVOLTS_PER_SYMBOL = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
_PREFIX_SYMBOLS = {"micro": "u", "milli": "m", "nano": "n"}
_MICRO_SPELLINGS = {
    "\x83\xca": "u",  # µ in Shift JIS, and then in UTF-8, each read as Latin-1
    "Âµ": "u",
    "Âμ": "u",
    "Î¼": "u",
    "µ": "u",
    "μ": "u",
    "Μ": "u",
    "礦": "uV",  # µV in Windows-1252, read as GBK
    "мкВ": "uV",
    "ìêÂ": "uV",  # the same in Windows-1251, read as Latin-1
}
# µ is the only prefix that a wrong encoding can spoil.
_GARBLED_MICRO = re.compile(r"(?:[^\0-\x7f]|\?)[^A-Za-z]*V(?:olts?)?", re.IGNORECASE)

# Reads values: given which channels, a first sample and a stop, it returns (channels, samples).
Fetch = Callable[[list[int], int, int], np.ndarray]


class ClockWarning(DataWarning):
    """A file has markers that cannot be placed, since another clock timed them."""


@dataclass(frozen=True)
class Column:
    """One stored signal. Whatever the file does not state is empty or None.

    Attributes:
        kind: The type of signal that the format states. If None, the label decides.
        stream: The index of the device that recorded it, since an XDF file may hold several.
        holds_classes: Whether the user has named it as the column with each sample's class.
        holds_times: Whether it is read as the samples' time stamps.
    """

    label: str = ""
    unit: str = ""
    sfreq: float | None = None
    kind: Kind | None = None
    stream: int = 0
    holds_classes: bool = False
    holds_times: bool = False


def typed_columns(
    labels: Sequence[str], types: Sequence[str], units: str | Sequence[str], sfreq: float | None
) -> list[Column]:
    """Return columns whose kind follows the type, such as EEG, EOG or ECG, that a format states.

    Types are free text in some formats. An unknown type rules a channel out only if other channels
    have the type EEG.

    Args:
        units: One unit for all the columns, or one for each.
    """
    types = [channel_type.upper() for channel_type in types]
    if isinstance(units, str):
        units = [units] * len(labels)
    some_are_typed_eeg = "EEG" in types

    columns = []
    for label, channel_type, unit in zip(labels, types, units, strict=True):
        has_other_type = bool(channel_type) and "EEG" not in channel_type
        kind = None
        if "EOG" in channel_type:
            kind = Kind.EYE
        elif _NOT_EEG_TYPE.match(channel_type) or (has_other_type and some_are_typed_eeg):
            kind = Kind.NOT_EEG
        if channel_type == "EMG" and "EMG" not in label.upper():
            # Later steps recognise a muscle channel by the EMG in its name.
            label = f"EMG {label}"
        columns.append(Column(label, unit, sfreq, kind))
    return columns


@dataclass(frozen=True)
class Truncation:
    """The evidence that a file ends early.

    Attributes:
        stated_samples: The length that its header states.
        sign: Any other evidence, as a clause such as "line 90 is half written".
    """

    stated_samples: int | None = None
    sign: str = ""


def truncation_of(n_present: int, n_stated: int) -> Truncation | None:
    """Return a `Truncation` if a file holds fewer samples than its header states."""
    return Truncation(n_stated) if n_present < n_stated else None


@dataclass(frozen=True)
class Samples:
    """The values of the loaded columns.

    Attributes:
        fetch: Given positions among the loaded columns, a start and a stop, returns the values
            in each column's own unit, shaped (positions, stop - start).
        measured_sfreq: The rate according to the file's time stamps.
        events: Given the rate, returns the markers in seconds of the samples joined end to end.
        breaks: Given the rate, returns the breaks that no marker stands for.
        truncation: Set if the file ends early. `n_samples` then counts what it holds.
        epochs: Set if the samples are epochs, joined end to end.
    """

    n_samples: int
    fetch: Fetch
    measured_sfreq: float | None = None
    notes: Sequence[str] = ()
    events: Callable[[float], Sequence[Event]] = lambda sfreq: ()
    breaks: Callable[[float], Sequence[Break]] = lambda sfreq: ()
    truncation: Truncation | None = None
    epochs: Epochs | None = None


@dataclass(frozen=True)
class Stored:
    """A file whose header has been read.

    Attributes:
        format: The name of its file format, for display.
        load: Given the ascending indices of columns that share one rate, returns their `Samples`.
        has_clock: Whether the file has time stamps, from which `load` may measure the rate.
    """

    format: str
    columns: Sequence[Column]
    load: Callable[[list[int]], Samples]
    has_clock: bool = False


@functools.lru_cache(maxsize=256)
def microvolts_per(unit: str) -> float | None:
    """Return the µV in one `unit`, such as `mV` or `microvolts`, or None for a non-voltage."""
    for spelling, plain in _MICRO_SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    symbol = unit.strip().lower()
    for prefix, letter in _PREFIX_SYMBOLS.items():
        symbol = symbol.replace(prefix, letter)
    if "olt" in symbol:  # "volt" and "volts" become "v"
        symbol = symbol.removesuffix("s").removesuffix("olt")
    return _MICROVOLTS_PER_SYMBOL.get(symbol)


def is_other_unit(unit: str) -> bool:
    """Return whether a unit is stated, and is something other than a voltage."""
    return bool(unit) and microvolts_per(unit) is None


def is_garbled_micro(unit: str) -> bool:
    """Return whether a unit, such as `?V`, looks like µV that a wrong encoding has spoiled."""
    return bool(_GARBLED_MICRO.fullmatch(unit)) and microvolts_per(unit) is None


def decode_text(content: bytes) -> str:
    """Decode the text of a binary format as UTF-8, or else as Latin-1."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def warn_and_note(path: Path, note: str, category: type[DataWarning] = DataWarning) -> str:
    """Give a `DataWarning` about a file, and return its text for the file's notes."""
    warn(f"{path}: {note}", category)
    return note


def warn_of_surplus(path: Path, claimed: str, present: str) -> str:
    """Warn that a file is longer than its header claims, and return the note."""
    return warn_and_note(
        path, f"Its header counts {claimed}, but it holds {present}. All of it is read."
    )


def ways_to_give(argument: str) -> str:
    """Say how to give an argument of `open_recording` in Python, a command and a config."""
    key = "channel_names" if argument == "channels" else argument
    return f"{argument}= in Python, --{argument} on the command line, dataset.{key} for a study"


def check_size(path: Path, n_columns: int, n_samples: int = 0) -> None:
    """Refuse a file that is over `MAX_COLUMNS` or `MAX_VALUES`."""
    if n_columns > MAX_COLUMNS:
        raise UserError(
            f"{path} has {n_columns:,} channels or columns, and the limit is {MAX_COLUMNS:,}. "
            "Save just the EEG, with a column per channel."
        )
    if n_columns * n_samples > MAX_VALUES:
        raise UserError(
            f"{path} has {n_columns} channels of {n_samples:,} samples, and the limit is "
            f"{MAX_VALUES:,} values. Split it into shorter recordings."
        )


class _QuietLibraries:
    """A context manager that silences libraries' warnings, and that threads may share.

    Warning filters belong to the process, so two threads with a `catch_warnings` each would
    restore each other's. Here the first thread to enter sets them and the last restores them.
    A warning that means a damaged file is raised as an error instead.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._filters = contextlib.ExitStack()

    def __enter__(self) -> None:
        """Set the warning filters, unless another thread has already done so."""
        with self._lock:
            if self._n_inside == 0:
                self._filters.enter_context(warnings.catch_warnings(action="ignore"))
                warnings.simplefilter("always", DataWarning)  # other threads may be giving these
                for message in _WARNINGS_OF_DAMAGE:
                    warnings.filterwarnings("error", message)
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        """Restore the warning filters if this is the last thread to leave."""
        with self._lock:
            self._n_inside -= 1
            if self._n_inside == 0:
                self._filters.close()


quiet_libraries = _QuietLibraries()


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Silence a library's warnings, and turn whatever it raises into a refusal of `path`.

    Args:
        kind: What the file should be, such as "an XLSX workbook".
    """
    try:
        with quiet_libraries:
            yield
    except UserError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise UserError(
            f"Cannot read {path}: {error.strerror or error}. Check the path and its permissions."
        ) from error
    except MemoryError:
        raise UserError(f"{path} does not fit in memory. Split it into smaller files.") from None
    except Exception as error:
        refuse_other_kind(path)
        one_line = " ".join(str(error).split())
        cause = one_line[:_MAX_CAUSE_CHARACTERS].rstrip(".") or type(error).__name__
        raise UserError(
            f"{path} cannot be read as {kind}: it may be damaged, truncated or of another type "
            f"({cause}). Copy or export it again."
        ) from error


def pick_rows(data: np.ndarray, rows: list[int]) -> np.ndarray:
    """Return `data[rows]`, copied in cache-sized tiles: twice as fast on column-major arrays."""
    picked = np.empty((len(rows), data.shape[1]), data.dtype)
    for start in range(0, data.shape[1], _TILE_SAMPLES):
        tile = slice(start, start + _TILE_SAMPLES)
        picked[:, tile] = data[rows, tile]
    return picked


def unpack_gzip(path: Path, target: Path) -> None:
    """Write what a gzip file holds to `target`, also if the file is truncated."""
    with gzip.open(path) as packed, target.open("wb") as file, contextlib.suppress(EOFError):
        # Unlike `read`, `read1` hands over the last whole bytes before a truncated file raises.
        while chunk := packed.read1(_GZIP_CHUNK_BYTES):
            with explain_write_errors(target.parent):
                file.write(chunk)
            if file.tell() > MAX_UNPACKED_BYTES:
                raise UserError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 2**30} GiB. "
                    "Unpack it yourself, and give the unpacked file."
                )
