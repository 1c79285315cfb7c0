"""What the loaders of public data sets share: finding, checking and cutting their files.

A loader describes its files with a `FileNaming`, which finds them under `dataset.root`. While it
reads a file, it refuses an array of the wrong shape with `require_array`. Smaller departures from
the published data set only get a warning, since users often hold partial or converted copies.
"""

import os
import re
import stat
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.io.recording import Recording

# How many levels of folders are searched below `dataset.root`. More levels would find data that
# lie deeper, but would take long where the root is a wrong and large folder.
_SEARCH_DEPTH = 4
# Hidden files and macOS's metadata, except ".csv format", where GAMEEMO keeps its recordings.
_HIDDEN_NAME = re.compile(r"\.(?!csv format$)|__MACOSX")
_ARCHIVE_SUFFIXES = (".zip", ".rar", ".7z", ".tar", ".gz", ".tgz")

# The range of EEG's typical change from one sample to the next. It is wide, because it only has to
# tell microvolts from units that differ by a factor of 1,000 or more.
_MIN_STEP_MICROVOLTS = 0.02
_MAX_STEP_MICROVOLTS = 2000.0
# The unit is judged by this many samples, so that the check costs nothing on a long recording.
_SAMPLES_TO_JUDGE_UNIT = 256

# The filters that each publisher has applied to its files, for `Defaults.applied`.
# Re-referencing and artefact removal are left out: they cannot be repeated from a description.
PUBLISHER_FILTERS: Mapping[str, Mapping[str, Any]] = {
    "amigos": {"band": (4.0, 45.0)},
    "deap": {"band": (4.0, 45.0)},  # its preprocessed files only
    "eegmat": {"band": (0.5, 45.0)},
    "faced": {"band": (0.05, 47.0)},  # its pickles only
    "seed": {"band": (0.0, 75.0)},
}

# The path of each recording, with the match of `FileNaming.stem` on its name.
NameMatches = dict[Path, re.Match[str]]


def default_root(name: str) -> Path:
    """Return the folder in which a data set is looked for when `dataset.root` is not given."""
    return Path.cwd() / "data" / name


def file_stamp(path: Path) -> tuple[int, int, int]:
    """Return a cache key that changes whenever the file does."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def files_under(root: Path, depth: int = _SEARCH_DEPTH) -> list[Path]:
    """Return the files down to `depth` folders below `root`, level by level.

    Hidden files and macOS's metadata are left out. A folder that several symbolic links lead to is
    listed once.
    """
    files: list[Path] = []
    folders = [root]
    visited: set[Path] = set()
    for _ in range(depth + 1):
        entries = []
        for folder in folders:
            real_folder = folder.resolve()
            if real_folder not in visited:
                visited.add(real_folder)
                entries += _visible_entries(folder)
        folders = list(filter(os.path.isdir, entries))  # unlike Path.is_dir, it never raises
        files += sorted(set(entries) - set(folders))
    return files


def _visible_entries(folder: Path) -> list[Path]:
    """Return a folder's files and folders that are not hidden. Warn if it cannot be read."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        warn(f"The folder {folder} is skipped: {error.strerror}.")
        return []
    return [path for path in entries if not _HIDDEN_NAME.match(path.name)]


@dataclass(frozen=True)
class FileNaming:
    """How a data set's recordings are named, and what to tell someone who lacks them.

    Attributes:
        name: The registered name of the data set.
        stem: A regular expression for a file's name without its suffix, in any letter case.
            Its named groups, such as `subject`, say which recording the file holds.
        suffixes: The suffixes that recordings have.
        wanted: A description of the files, for messages.
        how_to_get: A sentence that says where to get the data.
        folder: The publisher's folder of recordings. Where it exists, others are ignored,
            because folders of features hold files of the same names.
    """

    name: str
    stem: str
    suffixes: tuple[str, ...]
    wanted: str
    how_to_get: str
    folder: str | None = None

    def find(self, root: Path | None) -> NameMatches:
        """Return the recordings in `root`, which is a folder or one file.

        A file whose name only begins like a recording's, such as `s02 (1).dat`, gets a warning.

        Raises:
            UserError: There is no recording.
        """
        place = root or default_root(self.name)
        try:
            is_folder = stat.S_ISDIR(place.stat().st_mode)
            files = files_under(place) if is_folder else [place]
        except FileNotFoundError:
            raise self._not_found(root, "which does not exist") from None
        except OSError as error:
            raise self._not_found(root, f"which cannot be read ({error.strerror})") from None

        matches = {}
        renamed = []
        for path in self._candidates(files):
            match = re.match(self.stem, path.stem, re.IGNORECASE)
            if match and match[0] == path.stem:
                matches[path] = match
            elif match:
                renamed.append(path)
        if not matches:
            raise self._not_found(root, _describe_contents(place, files))
        if renamed:
            warn(f"Not read, since the names differ from {self.wanted}: {listed(renamed, most=5)}.")
        return matches

    def _candidates(self, files: list[Path]) -> list[Path]:
        """Return the files with a recording's suffix; only those in `folder`, if it has any."""
        with_suffix = [path for path in files if path.suffix.lower() in self.suffixes]
        in_folder = [path for path in with_suffix if self.folder in enclosing_folders(path)]
        return in_folder or with_suffix

    def _not_found(self, root: Path | None, finding: str) -> UserError:
        """Return the error that says where the recordings were looked for, and what was there."""
        place = root or default_root(self.name)
        lead = "dataset.root" if root else "dataset.root is not set"
        return UserError(
            f"{lead}: looked for {self.wanted} in {place}, {finding}. "
            f"Set dataset.root to the folder that holds the data. {self.how_to_get}"
        )


def enclosing_folders(path: Path) -> list[str]:
    """Return the names of a file's folder and the one above, since SEED-IV nests its sessions."""
    return [parent.name for parent in path.parents[:2]]


def _describe_contents(place: Path, files: list[Path]) -> str:
    """Say what a place without recordings holds, as a clause that follows its path."""
    archives = [path.name for path in files if path.suffix.lower() in _ARCHIVE_SUFFIXES]
    if archives:
        return f"and found none; unpack {listed(archives, most=5)} first"
    if files == [place]:
        return "which is a file of another name"
    if not files:
        return "which holds no files"
    names = [path.name for path in files]
    return f"which holds {listed(names, most=5)}"


def sorted_recordings(files: Iterable[Path], identify: Callable[[Path], tuple]) -> list[Path]:
    """Sort files by the recording that they hold, and refuse two files of the same recording.

    Args:
        identify: Returns what identifies a file's recording, such as its subject and session.
    """
    by_recording: dict[tuple, Path] = {}
    for path in files:
        first_path = by_recording.setdefault(identify(path), path)
        if first_path != path:
            raise _duplicate_error(first_path, path)
    return [by_recording[recording] for recording in sorted(by_recording)]


def require_single_file(matches: NameMatches) -> Path:
    """Return the file of a data set that comes as one file, and refuse a second copy."""
    paths = list(matches)
    if len(paths) > 1:
        raise _duplicate_error(paths[0], paths[1])
    return paths[0]


def _duplicate_error(first: Path, second: Path) -> UserError:
    """Return the error for two files that hold the same recording."""
    return UserError(
        f"{first} and {second} are two files for the same recording. "
        "Remove one, or set dataset.root to the folder of the copy to use."
    )


def one_per_subject(matches: NameMatches) -> list[tuple[str, Path]]:
    """Return each subject's name and file, in order. `stem` must have a numeric group `subject`."""
    files = sorted_recordings(matches, lambda path: (int(matches[path]["subject"]),))
    return [(matches[path]["subject"], path) for path in files]


def one_per_trial(matches: NameMatches) -> list[tuple[str, int, Path]]:
    """Return the subject's name, the trial's number and the file of each trial, in order.

    `FileNaming.stem` must have the numeric groups `subject` and `trial`.
    """

    def subject_and_trial(path: Path) -> tuple[int, int]:
        return int(matches[path]["subject"]), int(matches[path]["trial"])

    files = sorted_recordings(matches, subject_and_trial)
    return [(matches[path]["subject"], int(matches[path]["trial"]), path) for path in files]


def require_array(value: object, shape: tuple[int | str, ...], name: str, path: Path) -> np.ndarray:
    """Return a variable of a file if it is an array of real numbers, and refuse it otherwise.

    Args:
        shape: The shape that it must have. A word, such as "samples", allows any length but 0.
        name: The variable's name, for the message.
    """
    if value is None:
        fault = "is missing"
    elif not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf":
        fault = "does not hold real numbers"
    elif not _has_shape(value, shape):
        fault = f"is shaped {value.shape}"
    else:
        return value
    lengths = ", ".join(map(str, shape))
    raise UserError(
        f"{path}: {name} should be an array shaped ({lengths}), but {fault}. "
        "Check `dataset` and dataset.root, and use the publisher's own files."
    )


def _has_shape(array: np.ndarray, shape: tuple[int | str, ...]) -> bool:
    """Return whether an array has this shape, in which a word stands for any length but 0."""
    if array.ndim != len(shape):
        return False
    for length, expected in zip(array.shape, shape, strict=True):
        fits = length > 0 if isinstance(expected, str) else length == expected
        if not fits:
            return False
    return True


def warn_unless_microvolts(eeg: np.ndarray, path: Path) -> None:
    """Warn if `eeg`, shaped (channels, samples), seems to be in another unit than microvolts.

    It judges by the change between samples, which an amplifier's offset does not affect.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        beginning = eeg[:, :_SAMPLES_TO_JUDGE_UNIT].astype(float)
        steps = np.abs(np.diff(beginning))
    steps = steps[np.isfinite(steps) & (steps > 0)]
    if not steps.size:
        return
    step = np.median(steps)
    if not _MIN_STEP_MICROVOLTS <= step <= _MAX_STEP_MICROVOLTS:
        warn(
            f"{path} is read as microvolts, but its EEG typically changes by {step:.2g} a sample, "
            "which suggests another unit."
        )


def warn_off_scale(ratings: Iterable[Mapping[str, float]], top: int, where: object) -> None:
    """Warn of ratings outside the scale from 1 to `top`.

    Args:
        ratings: Each trial's ratings by name.
        where: The file or the subject that has them, for the message.
    """
    off_scale = []
    for trial_ratings in ratings:
        for name, value in trial_ratings.items():
            if value < 1 or value > top:
                off_scale.append(f"{name} {value:g}")
    if off_scale:
        warn(
            f"{where} has ratings outside 1–{top} ({listed(off_scale, most=5)}), so it may be an "
            "altered copy. They are used as they are."
        )


def warn_of_count(count: int, expected: int, things: str, path: Path) -> None:
    """Warn if a file's `count` of `things`, such as "trials", differs from the published one."""
    if count != expected:
        warn(f"{path} holds {count} {things}, where the published data set has {expected}.")


def last_seconds_of(recording: Recording, seconds: float | None) -> tuple[Recording, float]:
    """Return a view of a recording's last `seconds`, and the time at which that view starts.

    A recording that is shorter stays whole, as it does with `seconds=None`.
    """
    if seconds is None:
        return recording, 0.0
    first_sample = max(recording.n_samples - round(seconds * recording.sfreq), 0)
    return recording.read(start=first_sample), first_sample / recording.sfreq
