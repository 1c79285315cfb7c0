"""The files of a BIDS folder: its EEG recordings, their sidecars and their tables."""

import contextlib
import functools
import json
import math
import os
import shlex
import statistics
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError
from eegemo.core.text import natural_key
from eegemo.datasets.markers import Marker
from eegemo.datasets.public import brief, file_stamp
from eegemo.io.events import is_bad_span
from eegemo.io.text.decoding import decimal_mark, parse_number
from eegemo.io.text.table import Row, Table, column_name, read_table

DESCRIPTION = "dataset_description.json"
# In order of preference: a sidecar alone stands for a recording that has not been fetched.
_ENDINGS = (".edf", ".bdf", ".vhdr", ".set", ".fif", ".json")
_SEARCH_DEPTH = 2
_COMPANIONS = {".vhdr": (".eeg", ".vmrk"), ".set": (".fdt",)}
_LFS = b"version https://git-lfs"
_LONGEST_POINTER = 1024

_MISSING = ("n/a", "nan")
# The standard columns that are neither a class nor a rating.
TIMING = ("onset", "duration", "sample", "response_time")
_SKIPPED = "bad_acq_skip"  # MNE's filler for unrecorded time, which has a break at each end
_BREAKS = (
    *("boundary", "bad boundary", "edge boundary", "new segment", "new segment/"),
    *("discontinuity", _SKIPPED),
)
_KIND_COLUMNS = ("trial_type", "value", "event_type", "type")
_CACHED_TABLES = 2048  # a run lists its sources several times


@dataclass(frozen=True)
class Scan:
    """One EEG recording.

    Attributes:
        root: The data set's folder.
        path: Its signal file, or its `_eeg.json` where there is none.
        entities: The key-value pairs in its name, such as `{"sub": "01", "task": "films"}`.
    """

    root: Path
    path: Path
    entities: Mapping[str, str]

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def session(self) -> str:
        return self.entities.get("ses", "1")

    @property
    def task(self) -> str:
        return self.entities.get("task", "")

    @property
    def has_signal_file(self) -> bool:
        return self.path.suffix.lower() != ".json"

    def sidecars(self, ending: str, beside: str | None = None) -> list[Path]:
        """The files such as `events.tsv` that apply to it, from the most general to its own.

        By BIDS's inheritance principle, these lie in its folder or above, and have no entity in
        their name that its own name lacks. Letter case is ignored, as some data sets vary it.

        Args:
            beside: A folder beside `eeg` to look in instead, such as `beh`.
        """
        below = self.path.parent.relative_to(self.root)
        below = below.with_name(beside) if beside else below
        own = _comparable(self.entities)
        found = []
        for folder in (*reversed(below.parents), below):
            fitting = [
                (len(entities), self.root / folder / name)
                for name in _names_in(self.root / folder)
                if f"_{name}".lower().endswith(f"_{ending}")
                and (entities := _entities(name)) is not None
                and _comparable(entities) <= own
            ]
            found += [path for _, path in sorted(fitting)]
        return found

    def table(self, name: str, beside: str | None = None) -> Path | None:
        """Return the nearest TSV file of this kind. BIDS does not merge tables."""
        return next(reversed(self.sidecars(f"{name}.tsv", beside)), None)

    def metadata(self, name: str = "eeg") -> dict[str, Any]:
        """Merge the JSON sidecars of this kind. The nearest one takes precedence."""
        return {k: v for path in self.sidecars(f"{name}.json") for k, v in read_json(path).items()}


def find_root(place: Path) -> Path | None:
    """`place` if it is an EEG-BIDS folder, or else the only one that lies just below it."""
    folders = [place]
    for depth in range(_SEARCH_DEPTH + 1):
        if depth:
            folders = [path for folder in folders for path in _listing(folder)]
        if roots := [folder for folder in folders if next(_eeg_files(folder), None)]:
            return roots[0] if len(roots) == 1 else None
    return None


def find_scans(root: Path) -> list[Scan]:
    """Every recording, by subject, session, task and run."""
    files: dict[Path, list[Path]] = {}
    for path in _eeg_files(root):
        files.setdefault(path.with_name(path.stem.lower()), []).append(path)
    scans = []
    for paths in files.values():
        path, *others = sorted(paths, key=lambda path: _ENDINGS.index(path.suffix.lower()))
        if twins := [other for other in others if other.suffix.lower() != ".json"]:
            raise UserError(f"{path} and {twins[0]} are two files for one recording. Remove one.")
        scans.append(Scan(root, path, _own_entities(path, root)))
    # A sidecar that several runs inherit is no recording of its own.
    folders = {scan.path.parent for scan in scans if not scan.has_signal_file}
    inherited = {
        path
        for scan in scans
        if scan.path.parent in folders
        for path in scan.sidecars("eeg.json")
        if path != scan.path
    }
    scans = [scan for scan in scans if scan.path not in inherited]
    return sorted(scans, key=lambda scan: natural_key(scan.path.relative_to(root).as_posix()))


def scan_at(path: Path) -> Scan | None:
    """Return the scan of a file that is named as in BIDS, also one that was copied elsewhere."""
    entities = _entities(path.name)
    if not entities or "sub" not in entities or not path.stem.lower().endswith("_eeg"):
        return None
    path = Path(os.path.abspath(path))  # noqa: PTH100, since resolve() would follow DataLad's links
    subject = [folder for folder in path.parents[:3] if folder.name == f"sub-{entities['sub']}"]
    return Scan((subject[0] if subject else path).parent, path, entities)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        try:
            values = json.loads(content)
        except UnicodeDecodeError:  # in free text, which is not used
            values = json.loads(content.decode("latin-1"))
    except (OSError, ValueError, RecursionError) as error:
        raise UserError(f"{path} cannot be read as JSON ({error}). Correct or fetch it.") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} should hold a JSON object, in braces. Correct it.")
    return values


def _listing(folder: Path) -> list[Path]:
    return [folder / name for name in sorted(_names_in(folder))]


def _names_in(folder: Path) -> list[str]:
    """What a folder holds, with broken links and without hidden files."""
    try:
        return [name for name in os.listdir(folder) if not name.startswith(".")]  # noqa: PTH208
    except OSError:
        return []


def _eeg_files(root: Path) -> Iterator[Path]:
    for subject in (path for path in _listing(root) if path.name.startswith("sub-")):
        sessions = [path for path in _listing(subject) if path.name.startswith("ses-")]
        for folder in (subject, *sessions):
            for path in _listing(folder / "eeg"):
                if path.stem.lower().endswith("_eeg") and path.suffix.lower() in _ENDINGS:
                    yield path


def _entities(name: str) -> dict[str, str] | None:
    """Return the BIDS entities in a file's name, or None if it is not a BIDS name."""
    parts = [part.partition("-") for part in name.split("_")[:-1]]
    return {key.lower(): value for key, _, value in parts} if all(p[2] for p in parts) else None


def _own_entities(path: Path, root: Path) -> dict[str, str]:
    """Return a recording's entities, and refuse a name that contradicts its folders."""
    folders = dict(part.split("-", 1) for part in path.relative_to(root).parts[:-2])
    entities = _entities(path.name)
    if entities is None or any(entities.get(key, own) != own for key, own in folders.items()):
        expected = "_".join(f"{key}-{value}" for key, value in folders.items())
        raise UserError(
            f"{path} should be named like {expected}_task-NAME_eeg{path.suffix}, after its "
            "folders. Rename or move it."
        )
    return entities | folders


def _comparable(entities: Mapping[str, str]) -> set[tuple[str, str]]:
    # Only files of positions state a space, and a run's number may be padded.
    return {
        (key, value.lstrip("0") if key == "run" else value.lower())
        for key, value in entities.items()
        if key != "space"
    }


def read_sidecar(
    scan: Scan, path: Path, required: Sequence[str], encoding: str | None = None
) -> Table:
    """Read a TSV file, with its n/a cells emptied. It is parsed again only if it changes."""
    _require_rows(scan, path)
    return _parse_sidecar(path, tuple(required), encoding, file_stamp(path))


def _require_rows(scan: Scan, path: Path) -> None:
    if is_pointer(path):
        command = fetch_command(scan.root, [path])
        raise UserError(f"{path} has not been fetched, and only points to its rows. Run: {command}")


@functools.lru_cache(maxsize=_CACHED_TABLES)
def _parse_sidecar(
    path: Path, required: tuple[str, ...], encoding: str | None, _stamp: tuple
) -> Table:
    table = read_table(path, required, encoding=encoding)
    rows = [
        Row(row.line, {k: "" if v.lower() in _MISSING else v for k, v in row.cells.items()})
        for row in table.rows
    ]
    # A list such as 1,2 in another column must not turn an onset of 12.345 into 12,345.
    cells = (row[name] for name in map(column_name, required) for row in rows)
    return replace(table, rows=rows, decimal=decimal_mark(cells, "\t"))


def numbers_in(table: Table, row: Row) -> dict[str, float]:
    """Return the numeric cells of a row, which may be ratings."""
    found = {}
    for name in table.columns:
        if row[name] and name not in TIMING:
            try:
                found[name] = parse_number(row[name], table.decimal)
            except ValueError:
                continue
    return {name: value for name, value in found.items() if not math.isnan(value)}


@dataclass(frozen=True)
class EventTable:
    """An `events.tsv`: its rows that have an onset, in time order, with their times."""

    table: Table
    rows: Sequence[Row]
    times: Sequence[tuple[float, float]]  # onset and duration

    def markers(self, column: str) -> list[Marker]:
        """A marker per row, labelled by this column."""
        return [Marker(*time, row[column]) for time, row in zip(self.times, self.rows, strict=True)]

    def possible_trials(self, column: str) -> dict[int, Marker]:
        """The markers with a label, by row, less those of breaks and bad spans."""
        return {
            at: marker
            for at, (marker, row) in enumerate(zip(self.markers(column), self.rows, strict=True))
            if marker.label and not any(map(_is_bookkeeping, (marker.label, row["trial_type"])))
        }

    def doubts(self) -> list[str]:
        """Return the warnings about rows without an onset, or with an impossible duration."""
        timed = {row.line for row in self.rows}
        lines = [row.line for row in self.table.rows if row.line not in timed]
        note = f"{self.table.path}, line {brief(lines)} has no onset, and is left out."
        odd = [row.line for row in self.rows if _duration(self.table, row) is None]
        other = (
            f"{self.table.path}, line {brief(odd)}: the duration is negative or no number, so the "
            "event is taken to have none."
        )
        return [note] * bool(lines) + [other] * bool(odd)

    @property
    def bad_spans(self) -> list[tuple[float, float, str]]:
        """The onset, duration and label of each `BAD_` annotation."""
        return [
            (*time, label)
            for time, row in zip(self.times, self.rows, strict=True)
            for label in [row[name] for name in _KIND_COLUMNS if is_bad_span(row[name])][:1]
        ]

    @property
    def samples_per_unit(self) -> float | None:
        """The `sample` column over the onsets: the sampling rate, if those are in seconds."""
        pairs = zip(self.times, (row["sample"] for row in self.rows), strict=True)
        with contextlib.suppress(ValueError):
            ratios = [float(sample) / onset for (onset, _), sample in pairs if sample and onset > 0]
            return statistics.median(ratios)
        return None

    @functools.cached_property
    def breaks(self) -> Sequence[float]:
        """The times at which EEGLAB, MNE or BrainVision marked a cut or a pause."""
        times = []
        for (onset, duration), row in zip(self.times, self.rows, strict=True):
            labels = {row[name].lower() for name in _KIND_COLUMNS}
            if _SKIPPED in labels:
                times += [onset, onset + duration]
            elif labels.intersection(_BREAKS):
                times.append(onset)
        return times


def _is_bookkeeping(label: str) -> bool:
    return label.lower() in _BREAKS or is_bad_span(label)


def read_events(scan: Scan, encoding: str | None = None) -> EventTable | None:
    """A recording's events, or None if it has no table of them."""
    path = scan.table("events")
    if path is None:
        return None
    _require_rows(scan, path)
    return _parse_events(path, encoding, file_stamp(path))


@functools.lru_cache(maxsize=_CACHED_TABLES)
def _parse_events(path: Path, encoding: str | None, stamp: tuple) -> EventTable:
    table = _parse_sidecar(path, ("onset",), encoding, stamp)
    timed = []
    for row in table.rows:
        if not math.isnan(onset := table.number(row, "onset")):
            timed.append(((onset, _duration(table, row) or 0.0), row))
    timed.sort(key=lambda pair: pair[0][0])
    return EventTable(table, [row for _, row in timed], [time for time, _ in timed])


def _duration(table: Table, row: Row) -> float | None:
    """Return an event's duration, 0 if it has none, and None if the cell cannot be one."""
    try:
        seconds = parse_number(row["duration"], table.decimal)
    except ValueError:
        return None
    return None if seconds < 0 else 0.0 if math.isnan(seconds) else seconds


def is_pointer(path: Path) -> bool:
    """Whether a file is a git-annex or Git LFS pointer whose content has not been fetched."""
    if not path.exists():
        return path.is_symlink()
    head = _small_content(path)
    return head.startswith(_LFS) or b"/annex/objects/" in head.partition(b"\n")[0]


def _small_content(path: Path) -> bytes:
    try:
        return path.read_bytes() if path.stat().st_size <= _LONGEST_POINTER else b""
    except OSError:  # the file's reader says why
        return b""


def unfetched(scans: Iterable[Scan]) -> dict[Path, Scan]:
    """Return the files of these recordings that are only pointers."""
    return {
        path: scan
        for scan in scans
        for path in (scan.path, *map(scan.path.with_suffix, _COMPANIONS.get(scan.path.suffix, ())))
        if is_pointer(path)
    }


def fetch_command(root: Path, pointers: Iterable[Path]) -> str:
    """The shell command that fetches the folders of the subjects whose files these are."""
    paths = list(pointers)
    folders = list(dict.fromkeys(path.relative_to(root).parts[0] for path in paths))
    if _small_content(paths[0]).startswith(_LFS):
        return f'git -C {shlex.quote(str(root))} lfs pull --include="{",".join(folders)}"'
    return f"datalad -C {shlex.quote(str(root))} get {' '.join(folders)}"


def require_fetched(scans: Iterable[Scan]) -> None:
    if pointers := unfetched(scans):
        root = next(iter(pointers.values())).root
        raise UserError(
            f"{brief((path.name for path in pointers), 3)}: the signal has not been fetched, and "
            "the file only points to it. Choose the subjects that you have with dataset.subjects, "
            f"or run: {fetch_command(root, pointers)}"
        )
