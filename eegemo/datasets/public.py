"""What the loaders of public data sets share: finding, checking and cutting their files."""

import os
import re
import stat
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.io.recording import Recording

_PLAUSIBLE_STEP_MICROVOLTS = (0.02, 2000.0)
_DEPTH = 4
# GAMEEMO keeps its recordings in folders named ".csv format".
_HIDDEN = re.compile(r"\.(?!csv format$)|__MACOSX")
_ARCHIVES = (".zip", ".rar", ".7z", ".tar", ".gz", ".tgz")

# Re-referencing and artefact removal are left out: they cannot be repeated from a description.
PUBLISHER_FILTERS: Mapping[str, Mapping[str, Any]] = {
    "amigos": {"band": (4.0, 45.0)},
    "deap": {"band": (4.0, 45.0)},  # its preprocessed files only
    "eegmat": {"band": (0.5, 45.0)},
    "faced": {"band": (0.05, 47.0)},  # its pickles only
    "seed": {"band": (0.0, 75.0)},
}


def default_root(name: str) -> Path:
    """Where a data set is looked for when `dataset.root` is not given."""
    return Path.cwd() / "data" / name


def file_stamp(path: Path) -> tuple[int, int, int]:
    """Return a cache key that changes whenever the file does."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def files_under(root: Path, depth: int = _DEPTH) -> list[Path]:
    """The files down to `depth` folders below `root`, less hidden ones and macOS sidecars."""
    files: list[Path] = []
    folders, seen = [root], set()
    for _ in range(depth + 1):
        entries = []
        for folder in folders:
            if (real := folder.resolve()) in seen:
                continue
            seen.add(real)
            try:
                entries += sorted(folder.iterdir())
            except OSError as error:
                warn(f"The folder {folder} is skipped: {error.strerror}.")
        entries = [path for path in entries if not _HIDDEN.match(path.name)]
        folders = list(filter(os.path.isdir, entries))  # unlike Path.is_dir, it never raises
        files += sorted(set(entries) - set(folders))
    return files


@dataclass(frozen=True)
class FileNaming:
    """How a data set's recordings are named, and what to tell someone who lacks them.

    Attributes:
        name: The registered name of the data set.
        stem: A regular expression for a file's name less its suffix, in any letter case.
        suffixes: The suffixes that recordings have.
        wanted: The files, in words.
        how_to_get: A sentence.
        folder: The publisher's folder of recordings. Where it exists, others are ignored,
            because folders of features hold files of the same names.
    """

    name: str
    stem: str
    suffixes: tuple[str, ...]
    wanted: str
    how_to_get: str
    folder: str | None = None

    def find(self, root: Path | None) -> dict[Path, re.Match[str]]:
        """The recordings in `root`, a folder or one file, each with the match of its stem."""
        place = root or default_root(self.name)
        try:
            files = files_under(place) if stat.S_ISDIR(place.stat().st_mode) else [place]
        except FileNotFoundError:
            raise self._refusal(root, "which does not exist") from None
        except OSError as error:
            raise self._refusal(root, f"which cannot be read ({error.strerror})") from None
        typed = [path for path in files if path.suffix.lower() in self.suffixes]
        typed = [path for path in typed if self._in_folder(path)] or typed
        matches = {path: re.match(self.stem, path.stem, re.IGNORECASE) for path in typed}
        found = {path: m for path, m in matches.items() if m and m[0] == path.stem}
        if not found:
            raise self._refusal(root, _describe(place, files))
        if renamed := [str(path) for path, m in matches.items() if m and path not in found]:
            warn(f"Not read, since the names differ from {self.wanted}: {brief(renamed)}.")
        return found

    def _in_folder(self, path: Path) -> bool:
        return any(parent.name == self.folder for parent in path.parents[:2])

    def _refusal(self, root: Path | None, finding: str) -> UserError:
        place = root or default_root(self.name)
        lead = "dataset.root" if root else "dataset.root is not set"
        return UserError(
            f"{lead}: looked for {self.wanted} in {place}, {finding}. "
            f"Set dataset.root to the folder that holds the data. {self.how_to_get}"
        )


def one_each(files: Iterable[Path], identity: Callable[[Path], tuple]) -> list[Path]:
    """Sort files by `identity`, and refuse two files of the same recording."""
    chosen: dict[tuple, Path] = {}
    for path in files:
        if (other := chosen.setdefault(identity(path), path)) != path:
            raise UserError(
                f"{other} and {path} are two files for the same recording. "
                "Remove one, or set dataset.root to the folder of the copy to use."
            )
    return [chosen[key] for key in sorted(chosen)]


def one_per_subject(found: dict[Path, re.Match[str]]) -> list[tuple[str, Path]]:
    """Each subject's name and file in order, where the first group of the stem is their number."""
    return [(found[path][1], path) for path in one_each(found, lambda p: (int(found[p][1]),))]


def brief(names: Iterable[object], limit: int = 5) -> str:
    """Join names with commas, and count the rest after `limit` of them."""
    words = [str(name) for name in names]
    rest = len(words) - limit
    return ", ".join(words[:limit]) + (f" and {rest} more" if rest > 0 else "")


def _describe(place: Path, files: list[Path]) -> str:
    if archives := [path.name for path in files if path.suffix.lower() in _ARCHIVES]:
        return f"and found none; unpack {brief(archives)} first"
    if files == [place]:
        return "which is a file of another name"
    if not files:
        return "which holds no files"
    return f"which holds {brief(path.name for path in files)}"


def numbers(value: object, shape: tuple[int | str, ...], name: str, path: Path) -> np.ndarray:
    """`value` as an array of real numbers. A word in `shape` stands for any length but 0."""
    wanted = f"({', '.join(map(str, shape))})"
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf":
        found = "is missing" if value is None else "does not hold real numbers"
    elif value.ndim != len(shape) or any(
        length == 0 if isinstance(expected, str) else length != expected
        for length, expected in zip(value.shape, shape, strict=True)
    ):
        found = f"is shaped {value.shape}"
    else:
        return value
    raise UserError(
        f"{path}: {name} should be an array shaped {wanted}, but {found}. "
        "Check `dataset` and dataset.root, and use the publisher's own files."
    )


def warn_unless_microvolts(eeg: np.ndarray, path: Path) -> None:
    """Judge the unit by the typical step between samples of `eeg`, shaped (channels, samples)."""
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.abs(np.diff(eeg[:, :256].astype(float)))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    low, high = _PLAUSIBLE_STEP_MICROVOLTS
    if steps.size and not low <= (step := np.median(steps)) <= high:
        warn(
            f"{path} is read as microvolts, but its EEG typically changes by {step:.2g} a sample, "
            "which suggests another unit."
        )


def warn_off_scale(ratings: Iterable[Mapping[str, float]], top: int, where: object) -> None:
    """Warn of ratings outside 1 to `top`, given each trial's."""
    odd = [
        f"{name} {value:g}"
        for trial in ratings
        for name, value in trial.items()
        if value < 1 or value > top
    ]
    if odd:
        warn(
            f"{where} has ratings outside 1–{top} ({brief(odd)}), so it may be an altered copy. "
            "They are used as they are."
        )


def warn_of_count(found: int, expected: int, things: str, path: Path) -> None:
    if found != expected:
        warn(f"{path} holds {found} {things}, where the published data set has {expected}.")


def last_seconds_of(recording: Recording, seconds: float | None) -> tuple[Recording, float]:
    """A view of the last `seconds`, or of all for None, and the time at which it starts."""
    if seconds is None:
        return recording, 0.0
    first = max(recording.n_samples - round(seconds * recording.sfreq), 0)
    return recording.read(start=first), first / recording.sfreq
