"""What the loaders of public data sets share: finding, checking and cutting their files.

A loader finds its files among the `Contents` of `dataset.root`; see `editions`. While it
reads a file, it refuses an array of the wrong shape with `require_array`. Smaller departures from
the published data set only get a warning, since users often hold partial or converted copies.
"""

import itertools
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.io.recording import Recording

# So many levels of folders below `dataset.root` are always searched.
_SEARCH_DEPTH = 4
# Further levels are searched while they add up to so few folders and files that a wrong root, such
# as a whole disk, is soon refused.
_MAX_DEPTH = 16
_MAX_DEEP_FOLDERS = 2_000
_MAX_DEEP_FILES = 50_000
# Hidden files and macOS's metadata, except ".csv format" and ".mat format", which are GAMEEMO's.
_HIDDEN_NAME = re.compile(r"\.(?!(csv|mat) format$)|__MACOSX")
# The name of an archive, or of the first part of one. Its stem ends before any suffix.
_ARCHIVE_NAME = re.compile(r"(?P<stem>[^.]+).*\.(zip|rar|7z|tar|gz|tgz|bz2|xz|zst)(\.001)?")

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
    """Return the files down to `depth` folders below `root`, level by level."""
    levels = itertools.islice(_levels_of(root), depth + 1)
    return [path for files, _ in levels for path in files]


def _levels_of(root: Path) -> Iterator[tuple[list[Path], list[Path]]]:
    """Yield the files and the folders of each level below `root`.

    Hidden files and macOS's metadata are left out. A folder that several symbolic links lead to is
    listed once.
    """
    folders = [root]
    visited: set[Path] = set()
    while folders:
        entries = []
        for folder in folders:
            real_folder = folder.resolve()
            if real_folder not in visited:
                visited.add(real_folder)
                entries += _visible_entries(folder)
        folders = list(filter(os.path.isdir, entries))  # unlike Path.is_dir, it never raises
        yield sorted(set(entries) - set(folders)), folders


def _visible_entries(folder: Path) -> list[Path]:
    """Return a folder's files and folders that are not hidden. Warn if it cannot be read."""
    try:
        entries = sorted(folder.iterdir())
    except OSError as error:
        warn(f"The folder {folder} is skipped: {error.strerror}.")
        return []
    return [path for path in entries if not _HIDDEN_NAME.match(path.name)]


@dataclass(frozen=True)
class Contents:
    """The files in a place where a data set is looked for.

    Attributes:
        near: Those in the levels that are always searched.
        deep: Those further down.
        stopped_at: The last level that was searched, if there are folders below it.
    """

    place: Path
    near: list[Path]
    deep: list[Path]
    stopped_at: int | None = None

    @property
    def files(self) -> list[Path]:
        """All the files, level by level."""
        return self.near + self.deep

    @property
    def archives(self) -> list[str]:
        """The names of the archives."""
        return [path.name for path in self.files if archive_stem(path)]

    def describe(self) -> str:
        """Say what a place without recordings holds, as a clause that follows its path."""
        finding = "and found none"
        if self.stopped_at is not None:
            finding += (
                f" down to {self.stopped_at} levels of folders, where the search stopped because "
                "there are so many"
            )
        if archives := self.archives:
            return f"{finding}; unpack {listed(archives, most=5)} first"
        if self.stopped_at is not None:
            return finding
        if self.files == [self.place]:
            return "which is a file of another name"
        if not self.files:
            return "which holds no files"
        return f"which holds {listed([path.name for path in self.files], most=5)}"


def contents_of(place: Path) -> Contents:
    """Search a folder as deep as is cheap. A file holds itself, and a missing place nothing."""
    if not os.path.isdir(place):  # noqa: PTH112, since Path.is_dir may raise
        return Contents(place, [place] if os.path.lexists(place) else [], [])
    near: list[Path] = []
    deep: list[Path] = []
    n_deep_folders = 0
    for depth, (files, folders) in enumerate(_levels_of(place)):
        if depth <= _SEARCH_DEPTH:
            near += files
        else:
            deep += files
        if depth < _SEARCH_DEPTH or not folders:
            continue
        # A level is searched whole or not at all, so that no data set is found in part.
        n_deep_folders += len(folders)
        if depth == _MAX_DEPTH or n_deep_folders > _MAX_DEEP_FOLDERS or len(deep) > _MAX_DEEP_FILES:
            return Contents(place, near, deep, stopped_at=depth)
    return Contents(place, near, deep)


def archive_stem(path: Path) -> str | None:
    """Return `s01` for `S01.zip` or `s01.dat.gz`, and None for a file that is no archive."""
    match = _ARCHIVE_NAME.fullmatch(path.name.lower())
    return match["stem"] if match else None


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
