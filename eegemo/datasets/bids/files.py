"""The files of a BIDS folder: its EEG recordings, and the sidecars that describe them.

    participants.tsv
    task-films_eeg.json
    sub-01/ses-1/eeg/sub-01_ses-1_task-films_eeg.edf       (the folder ses-1 is optional)
    sub-01/ses-1/eeg/sub-01_ses-1_task-films_events.tsv
    sub-01/ses-1/beh/sub-01_ses-1_task-films_beh.tsv

A file's name consists of *entities*, which are key-value pairs such as `sub-01`, and then an ending
that says what it holds. A *scan* is one recording. A *sidecar* is a TSV or JSON file about scans.
It applies to every scan in or below its folder whose name has all of its entities, so the
`task-films_eeg.json` above applies to every subject. BIDS calls this inheritance.
"""

import functools
import json
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError
from eegemo.core.text import listed, natural_key
from eegemo.datasets.bids.pointers import fetch_command, is_pointer
from eegemo.datasets.public import file_stamp
from eegemo.io.text.decoding import decimal_mark
from eegemo.io.text.table import Row, Table, column_name, read_table

# The suffixes of a scan's file. JSON comes last, as a sidecar stands for a scan only if its signal
# file is absent.
_SCAN_SUFFIXES = (".edf", ".bdf", ".vhdr", ".set", ".fif", ".json")
# The other files of a recording, in the formats that have several.
_COMPANION_SUFFIXES = {".vhdr": (".eeg", ".vmrk"), ".set": (".fdt",)}
# How many levels of folders are searched for the data set, below the one that the user names.
_SEARCH_DEPTH = 2
# How a table writes that a cell has no value.
_MISSING_VALUES = ("n/a", "nan")
# A command lists its sources several times, so this many parsed tables are kept.
MAX_CACHED_TABLES = 2048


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
        """Whether there is a file of samples, and not only the `_eeg.json` that describes it."""
        return self.path.suffix.lower() != ".json"

    def sidecars(self, ending: str, beside: str | None = None) -> list[Path]:
        """Return the sidecars of one kind that apply to this scan, from general to specific.

        Letter case is ignored, as some data sets vary it.

        Args:
            ending: The kind of sidecar, such as `events.tsv`.
            beside: A folder beside `eeg` to look in instead, such as `beh`.
        """
        scan_folder = self.path.parent.relative_to(self.root)
        if beside:
            scan_folder = scan_folder.with_name(beside)
        sidecars = []
        for folder in (*reversed(scan_folder.parents), scan_folder):
            sidecars += self._sidecars_in(self.root / folder, ending)
        return sidecars

    def _sidecars_in(self, folder: Path, ending: str) -> list[Path]:
        """Return one folder's sidecars that apply, those with the fewest entities first."""
        scan_entities = _comparable(self.entities)
        applicable = []
        for name in _names_in(folder):
            # The underscore in front lets a name without entities, such as events.tsv, match.
            if not f"_{name}".lower().endswith(f"_{ending}"):
                continue
            entities = _entities_in(name)
            if entities is not None and _comparable(entities) <= scan_entities:
                applicable.append((len(entities), folder / name))
        return [path for _, path in sorted(applicable)]

    def table(self, name: str, beside: str | None = None) -> Path | None:
        """Return the most specific TSV file of a kind, such as `events`. BIDS merges no tables."""
        tables = self.sidecars(f"{name}.tsv", beside)
        return tables[-1] if tables else None

    def metadata(self, name: str = "eeg") -> dict[str, Any]:
        """Merge the JSON sidecars of a kind. A more specific one overrules a more general one."""
        merged: dict[str, Any] = {}
        for path in self.sidecars(f"{name}.json"):
            merged |= read_json(path)
        return merged


def find_root(place: Path) -> Path | None:
    """Return `place` if it is an EEG-BIDS folder, or else the only one that lies just below it."""
    folders = [place]
    for depth in range(_SEARCH_DEPTH + 1):
        if depth > 0:
            folders = [path for folder in folders for path in _paths_in(folder)]
        roots = [folder for folder in folders if any(_eeg_files(folder))]
        if roots:
            return roots[0] if len(roots) == 1 else None
    return None


def find_scans(root: Path) -> list[Scan]:
    """Return every recording of a BIDS folder, sorted by subject, session, task and run."""
    files_by_stem = defaultdict(list)
    for path in _eeg_files(root):
        files_by_stem[path.parent, path.stem.lower()].append(path)
    scans = []
    for files in files_by_stem.values():
        path = _main_file(files)
        scans.append(Scan(root, path, _scan_entities(path, root)))
    scans = _without_inherited_sidecars(scans)
    return sorted(scans, key=lambda scan: natural_key(scan.path.relative_to(root).as_posix()))


def _main_file(files: list[Path]) -> Path:
    """Return the signal file among files of one stem, or else the JSON. Refuse two signal files."""
    files = sorted(files, key=lambda path: _SCAN_SUFFIXES.index(path.suffix.lower()))
    signal_files = [path for path in files if path.suffix.lower() != ".json"]
    if len(signal_files) > 1:
        raise UserError(
            f"{signal_files[0]} and {signal_files[1]} are two files for one recording. Remove one."
        )
    return files[0]


def _without_inherited_sidecars(scans: list[Scan]) -> list[Scan]:
    """Remove each lone `_eeg.json` that other scans inherit, since it is not a recording."""
    folders_with_lone_sidecars = {scan.path.parent for scan in scans if not scan.has_signal_file}
    inherited: set[Path] = set()
    for scan in scans:
        if scan.path.parent in folders_with_lone_sidecars:
            inherited |= set(scan.sidecars("eeg.json")) - {scan.path}
    return [scan for scan in scans if scan.path not in inherited]


def scan_at(path: Path) -> Scan | None:
    """Return the scan of a file that is named as in BIDS, also one that was copied elsewhere."""
    entities = _entities_in(path.name)
    if not entities or "sub" not in entities or not path.stem.lower().endswith("_eeg"):
        return None
    path = Path(os.path.abspath(path))  # noqa: PTH100, since resolve() would follow DataLad's links
    # In a data set, the subject's folder is at most the third above: sub-01/ses-1/eeg/.
    for folder in path.parents[:3]:
        if folder.name == f"sub-{entities['sub']}":
            return Scan(folder.parent, path, entities)
    return Scan(path.parent, path, entities)


def _names_in(folder: Path) -> list[str]:
    """Return the names in a folder, with broken links and without hidden files."""
    try:
        names = os.listdir(folder)  # noqa: PTH208
    except OSError:
        return []
    return [name for name in names if not name.startswith(".")]


def _paths_in(folder: Path, prefix: str = "") -> list[Path]:
    """Return the sorted paths in a folder whose names begin with `prefix`."""
    return [folder / name for name in sorted(_names_in(folder)) if name.startswith(prefix)]


def _eeg_files(root: Path) -> Iterator[Path]:
    """Yield each `sub-*/[ses-*/]eeg/*_eeg.*` that may stand for a scan."""
    for subject_folder in _paths_in(root, "sub-"):
        session_folders = _paths_in(subject_folder, "ses-")
        for folder in (subject_folder, *session_folders):
            for path in _paths_in(folder / "eeg"):
                if path.stem.lower().endswith("_eeg") and path.suffix.lower() in _SCAN_SUFFIXES:
                    yield path


def _entities_in(name: str) -> dict[str, str] | None:
    """Return the entities in a file's name, or None if it is not a BIDS name."""
    entities = {}
    for part in name.split("_")[:-1]:  # the last part is the ending
        key, _, value = part.partition("-")
        if not value:
            return None
        entities[key.lower()] = value
    return entities


def _scan_entities(path: Path, root: Path) -> dict[str, str]:
    """Return the entities of a recording's name and folders, and refuse them if they differ."""
    folder_names = path.relative_to(root).parts[:-2]  # the subject's, and any session's
    folder_entities = dict(name.split("-", 1) for name in folder_names)
    name_entities = _entities_in(path.name)
    if name_entities is None or any(
        name_entities.get(key, value) != value for key, value in folder_entities.items()
    ):
        raise UserError(
            f"{path} should be named like {'_'.join(folder_names)}_task-NAME_eeg{path.suffix}, "
            "after its folders. Rename or move it."
        )
    return name_entities | folder_entities


def _comparable(entities: Mapping[str, str]) -> set[tuple[str, str]]:
    """Return entities in the form in which those of a sidecar and of a scan are compared."""
    pairs = set()
    for key, value in entities.items():
        if key == "run":
            pairs.add((key, value.lstrip("0")))  # run-01 is run-1
        elif key != "space":  # Only files of positions have this entity, so no scan would match it.
            pairs.add((key, value.lower()))
    return pairs


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON sidecar, and refuse one that does not hold an object."""
    try:
        content = path.read_bytes()
        try:
            values = json.loads(content)
        except UnicodeDecodeError:
            # Such bytes are in free text, where a wrong letter does no harm.
            values = json.loads(content.decode("latin-1"))
    except (OSError, ValueError, RecursionError) as error:
        raise UserError(f"{path} cannot be read as JSON ({error}). Correct or fetch it.") from None
    if not isinstance(values, dict):
        raise UserError(f"{path} should hold a JSON object, in braces. Correct it.")
    return values


def read_sidecar(
    scan: Scan, path: Path, required: Sequence[str], encoding: str | None = None
) -> Table:
    """Read a TSV sidecar of a scan, with its n/a cells emptied.

    The table is parsed again only if the file changes, so callers must not alter it.

    Args:
        required: The columns that it must have. They also decide its decimal mark.
    """
    require_fetched_table(scan, path)
    return parse_sidecar(path, tuple(required), encoding, file_stamp(path))


@functools.lru_cache(maxsize=MAX_CACHED_TABLES)
def parse_sidecar(
    path: Path, required: tuple[str, ...], encoding: str | None, _stamp: tuple
) -> Table:
    """Parse a table for `read_sidecar`. `_stamp` only serves to miss the cache after a change."""
    table = read_table(path, required, encoding=encoding)
    rows = [_without_missing_values(row) for row in table.rows]
    # A list such as 1,2 in another column must not turn an onset of 12.345 into 12,345.
    required_cells = (row[name] for name in map(column_name, required) for row in rows)
    return replace(table, rows=rows, decimal=decimal_mark(required_cells, "\t"))


def _without_missing_values(row: Row) -> Row:
    """Return the row with its n/a cells emptied."""
    cells = {
        column: "" if cell.lower() in _MISSING_VALUES else cell
        for column, cell in row.cells.items()
    }
    return Row(row.line, cells)


def unfetched(scans: Iterable[Scan]) -> dict[Path, Scan]:
    """Return the files of these recordings that are only pointers, each with its scan."""
    pointers = {}
    for scan in scans:
        suffixes = _COMPANION_SUFFIXES.get(scan.path.suffix, ())
        companions = [scan.path.with_suffix(suffix) for suffix in suffixes]
        for path in (scan.path, *companions):
            if is_pointer(path):
                pointers[path] = scan
    return pointers


def require_fetched(scans: Iterable[Scan]) -> None:
    """Refuse recordings whose files are only pointers, and give the command that fetches them."""
    pointers = unfetched(scans)
    if not pointers:
        return
    first_scan = next(iter(pointers.values()))
    names = [path.name for path in pointers]
    raise UserError(
        f"{listed(names, most=3)}: the signal has not been fetched, and the file only points to "
        "it. Choose the subjects that you have with dataset.subjects, "
        f"or run: {fetch_command(first_scan.root, pointers)}"
    )


def require_fetched_table(scan: Scan, path: Path) -> None:
    """Refuse a sidecar that is only a pointer, and give the command that fetches it."""
    if is_pointer(path):
        command = fetch_command(scan.root, [path])
        raise UserError(f"{path} has not been fetched, and only points to its rows. Run: {command}")
