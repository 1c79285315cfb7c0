"""What every format reader shares: a file's columns, its companions, and loading its samples."""

import contextlib
import functools
import gzip
import re
import tempfile
import threading
import warnings
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from eegemo.core.atomic import explain_write_errors
from eegemo.core.errors import DataWarning, UserError, warn
from eegemo.electrodes.names import Kind
from eegemo.io.breaks import Break
from eegemo.io.events import Event

MAX_COLUMNS = 2048
MAX_VALUES = 2**33  # channels × samples: 37 hours of 64 channels at 1 kHz
MAX_UNPACKED_BYTES = 16 << 30
MIN_SFREQ, MAX_SFREQ = 32.0, 100_000.0

Fetch = Callable[[list[int], int, int], np.ndarray]

_NO_EEG_TYPE = re.compile(r"E[CKM]G|GSR|EDA|PPG|RESP|TEMP|MISC|STIM|TRIG|MARK|STATUS|MEG|FID")
_MICROVOLTS = {"v": 1e6, "mv": 1e3, "uv": 1.0, "nv": 1e-3}
_UNIT_SPELLINGS = {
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


class ClockWarning(DataWarning):
    """A file has markers that cannot be placed, since another clock timed them."""


@dataclass(frozen=True)
class Column:
    """One stored signal. Whatever the file does not state is empty or None.

    Attributes:
        kind: What the format itself says the signal is, where its label may not tell.
        stream: Its stream, in a format that has several.
    """

    label: str = ""
    unit: str = ""
    sfreq: float | None = None
    kind: Kind | None = None
    stream: int = 0


def typed_columns(
    labels: Sequence[str], types: Sequence[str], units: str | Sequence[str], sfreq: float | None
) -> list[Column]:
    """Return columns whose kind follows the type, such as EEG, EOG or ECG, that a format states.

    Types are free text in some formats. One that is not known rules a channel out only where
    others are typed EEG.
    """
    upper = [kind.upper() for kind in types]
    units = [units] * len(labels) if isinstance(units, str) else units
    columns = []
    for label, kind, unit in zip(labels, upper, units, strict=True):
        if "EOG" in kind:
            columns.append(Column(label, unit, sfreq, Kind.EYE))
        elif _NO_EEG_TYPE.match(kind) or (kind and "EEG" not in kind and "EEG" in upper):
            # Muscle channels are known by their label from here on.
            name = f"EMG {label}" if kind == "EMG" and "EMG" not in label.upper() else label
            columns.append(Column(name, unit, sfreq, Kind.NOT_EEG))
        else:
            columns.append(Column(label, unit, sfreq))
    return columns


@dataclass(frozen=True)
class Truncation:
    """The mark of a file that ends early.

    Attributes:
        stated_samples: The length that its header states.
        sign: How else it shows, as a clause.
    """

    stated_samples: int | None = None
    sign: str = ""


def truncation_of(held: int, stated: int) -> Truncation | None:
    return Truncation(stated) if held < stated else None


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
    """

    n_samples: int
    fetch: Fetch
    measured_sfreq: float | None = None
    notes: Sequence[str] = ()
    events: Callable[[float], Sequence[Event]] = lambda sfreq: ()
    breaks: Callable[[float], Sequence[Break]] = lambda sfreq: ()
    truncation: Truncation | None = None


@dataclass(frozen=True)
class Stored:
    """A file whose header has been read.

    Attributes:
        format: The name of its file format, for display.
        load: Prepares the columns with these ascending indices, which share one rate.
        has_clock: Whether loading may measure the rate.
    """

    format: str
    columns: Sequence[Column]
    load: Callable[[list[int]], Samples]
    has_clock: bool = False


@functools.lru_cache(maxsize=256)
def microvolts_per(unit: str) -> float | None:
    """Return the µV in one `unit`, or None if it is not a voltage."""
    for spelling, plain in _UNIT_SPELLINGS.items():
        unit = unit.replace(spelling, plain)
    short = unit.strip().lower().replace("micro", "u").replace("milli", "m").replace("nano", "n")
    return _MICROVOLTS.get(short.removesuffix("s").removesuffix("olt") if "olt" in short else short)


def is_garbled_micro(unit: str) -> bool:
    return bool(_GARBLED_MICRO.fullmatch(unit)) and microvolts_per(unit) is None


def decode_text(content: bytes) -> str:
    """Decode the text of a binary format as UTF-8, or else as Latin-1."""
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def doubt(path: Path, note: str, category: type[DataWarning] = DataWarning) -> str:
    """Give a `DataWarning` about a file, and return its text for the file's notes."""
    warn(f"{path}: {note}", category)
    return note


def holds_more(path: Path, claimed: str, held: str) -> str:
    return doubt(path, f"Its header counts {claimed}, but it holds {held}. All of it is read.")


def ways_to_give(argument: str) -> str:
    """Say how to give an argument of `open_recording` in Python, a command and a config."""
    key = "channel_names" if argument == "channels" else argument
    return f"{argument}= in Python, --{argument} on the command line, dataset.{key} for a study"


def check_size(path: Path, n_columns: int, n_samples: int = 0) -> None:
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
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_inside = 0
        self._filters = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_inside:
                self._filters.enter_context(warnings.catch_warnings(action="ignore"))
                warnings.simplefilter("always", DataWarning)  # other threads may be giving these
                for message in _WARNINGS_OF_DAMAGE:
                    warnings.filterwarnings("error", message)
            self._n_inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._n_inside -= 1
            if not self._n_inside:
                self._filters.close()


# With these warnings, SciPy puts text in place of a variable and MNE reads a truncated FIF file.
_WARNINGS_OF_DAMAGE = ("Unreadable variable", "Invalid tag")
quiet_libraries = _QuietLibraries()


@contextlib.contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Silence a library's warnings, and turn whatever it raises into a refusal of `path`."""
    try:
        with quiet_libraries:
            yield
    except UserError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
        raise UserError(
            f"{path} cannot be read as {kind}: it is damaged, truncated or of another type "
            f"({cause}). Copy or export it again."
        ) from error


def pick_rows(data: np.ndarray, rows: list[int]) -> np.ndarray:
    """Return `data[rows]`, copied in cache-sized tiles: twice as fast on column-major arrays."""
    picked = np.empty((len(rows), data.shape[1]), data.dtype)
    for start in range(0, data.shape[1], 1024):
        picked[:, start : start + 1024] = data[rows, start : start + 1024]
    return picked


def unpack_gzip(path: Path, target: Path) -> None:
    """Write what a gzip file holds to `target`, also if the file is truncated."""
    with gzip.open(path) as packed, target.open("wb") as file, contextlib.suppress(EOFError):
        while chunk := packed.read1(2**20):
            with explain_write_errors(target.parent):
                file.write(chunk)
            if file.tell() > MAX_UNPACKED_BYTES:
                raise UserError(
                    f"{path} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 30} GiB. "
                    "Unpack it yourself, and give the unpacked file."
                )


_MAX_BYTES_IN_MEMORY = 2**25


class Spool:
    """Rows of float64 that move from memory to a temporary file once they are many."""

    def __init__(self, width: int) -> None:
        self.width, self.n_rows = width, 0
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        with explain_write_errors(Path(tempfile.gettempdir())):
            self._file.write(rows.astype(np.float64, copy=False).tobytes())
        self.n_rows += len(rows)

    def fetch(self, positions: list[int], start: int, stop: int) -> np.ndarray:
        values = np.empty((len(positions), stop - start))
        row_bytes = values.itemsize * self.width
        step = _MAX_BYTES_IN_MEMORY // row_bytes
        with self._lock:
            self._file.seek(start * row_bytes)
            for done in range(0, stop - start, step):
                chunk = values[:, done : done + step]
                rows = np.frombuffer(self._file.read(chunk.shape[1] * row_bytes))
                chunk[:] = rows.reshape(-1, self.width).T[positions]
        return values


class Sibling(NamedTuple):
    """A header's data or marker file, with a remark if it is not the one that the header names."""

    path: Path
    remark: str = ""
    is_doubtful: bool = False

    def notes(self, header: Path) -> list[str]:
        if self.is_doubtful:
            doubt(header, self.remark)
        return [self.remark] if self.remark else []

    def require(self, header: Path) -> Path:
        if not self.path.is_file():
            raise UserError(
                f"{header} keeps its samples in {self.path.name}, which is not there. "
                "Put that file beside it, under that name."
            )
        return self.path


def find_sibling(header: Path, named: str, ending: str) -> Sibling:
    """Find a header's data or marker file: the one of the same name, or else the one it names.

    Renaming files leaves the old name in the header, where it may now be another subject's file.
    """
    written = PureWindowsPath(named or f"{header.stem}{ending}")
    own = in_any_case(header.with_name(header.stem + written.suffix))
    other = header.parent / written.as_posix()
    if not other.is_file():
        other = in_any_case(header.parent / written.name)
    if not other.is_file():
        if not own.is_file() or own == other:
            return Sibling(other)
        return Sibling(own, f"It names {written.name}, which is not there, so {own.name} is read.")
    if own.is_file():
        if own.samefile(other):
            return Sibling(own)
        remark = (
            f"It names {other.name}, but {own.name} lies beside it and is read instead, so that "
            f"two headers do not share one recording. If {other.name} is meant, remove {own.name}."
        )
        return Sibling(own, remark, True)
    if (rival := other.with_suffix(header.suffix)).is_file():
        remark = (
            f"It names {other.name}, which belongs to {rival.name}, so the two share one "
            f"recording. If that is a mistake, put {own.name} beside it."
        )
        return Sibling(other, remark, True)
    return Sibling(other, f"It names {other.name}, which is read.")


def in_any_case(path: Path) -> Path:
    """Return `path`, or the one file whose name differs from it only in letter case."""
    if path.exists() or not path.parent.is_dir():
        return path
    found = [file for file in path.parent.iterdir() if file.name.lower() == path.name.lower()]
    return found[0] if len(found) == 1 else path
