"""Finding one edition of a public data set, among whatever else a user's folder holds.

A data set is passed around in several *editions*, such as recordings, cleaned recordings and
features, whose files often have the same names. A loader describes the edition that it reads with a
`FileNaming`, and each of the others with an `Edition`. Those are named in the account if they lie
beside it, and in the refusal if they are all that there is.
"""

import re
import stat
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.account import note_left_out, note_used
from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import override, shell_line
from eegemo.core.text import listed
from eegemo.datasets.public import (
    Contents,
    NameMatches,
    archive_stem,
    contents_of,
    default_root,
)

# The name of a folder that holds one session, such as `2` or `Session_02`.
SESSION_FOLDER = r"(?:session|ses|day)?[ _-]?0?(?P<session_folder>[123])"
# The folders into which one copy of a data set is sorted: by session or subject, and GAMEEMO's.
_SORTING_FOLDER = re.compile(
    r"""
    \(? (session|ses|day|subject|sub|s|p|data_preprocessed_p)? [ _-]? \d{1,3} \)?
    | (raw|preprocessed)\ eeg\ data | \.csv\ format
    """,
    re.IGNORECASE | re.VERBOSE,
)


@dataclass(frozen=True)
class Edition:
    """An edition that a loader tells from the one that it reads.

    Attributes:
        what: Its name in messages, such as "SEED's published features".
        path: A regular expression for the end of its files' paths, in any letter case.
        keys: The words after `eegemo train` that read it, but for the root. Empty if none do.
        advice: A sentence that gives the way on, where no keys read it.
        folder: The publisher's folder of it, if `FileNaming.folder` may name that.
    """

    what: str
    path: str
    keys: tuple[str, ...] = ()
    advice: str = ""
    folder: str | None = None

    def files_among(self, files: Iterable[Path]) -> list[Path]:
        """Return the files that belong to it."""
        pattern = re.compile(rf"/(?:{self.path})$", re.IGNORECASE)
        return [path for path in files if pattern.search(path.as_posix())]

    def way_on(self, place: Path) -> str:
        """Say how to read it. A command comes last on its line, so that it can be copied."""
        if not self.keys:
            return f"eegemo does not read those. {self.advice}"
        dataset_key, *other_keys = self.keys
        words = ["eegemo", "train", dataset_key, override("dataset.root", place), *other_keys]
        return f"To read those, run: {shell_line(words)}"


class OtherEditionError(UserError):
    """A folder holds the data set, but not in the edition that was asked for."""

    edition: Edition


@dataclass(frozen=True)
class FileNaming:
    """How the files of the edition to read are named, and what to tell someone who lacks them.

    Attributes:
        name: The registered name of the data set.
        stem: A regular expression for a file's name without its suffix, in any letter case.
            Its named groups, such as `subject`, say which recording the file holds.
        suffixes: The suffixes that recordings have.
        wanted: A description of the files, for messages.
        how_to_get: A sentence that says where to get the data.
        folder: The publisher's folder of these files. Where it has some, no others are read.
        editions: The editions that may lie beside it, the most useful first. Their files are
            never taken for these, except those of the edition whose folder is `folder`.
    """

    name: str
    stem: str
    suffixes: tuple[str, ...]
    wanted: str
    how_to_get: str
    folder: str | None = None
    editions: tuple[Edition, ...] = ()

    @property
    def others(self) -> list[Edition]:
        """The editions but the one that is to be read."""
        if self.folder is None:
            return list(self.editions)
        return [edition for edition in self.editions if edition.folder != self.folder]

    def find(self, root: Path | None) -> NameMatches:
        """Return the recordings in `root`, which is a folder or one file.

        Whatever else looks like the data set's is noted in the account.

        Raises:
            UserError: There is no recording.
        """
        place = root or default_root(self.name)
        try:
            is_folder = stat.S_ISDIR(place.stat().st_mode)
        except FileNotFoundError:
            raise self._not_found(root, "which does not exist") from None
        except OSError as error:
            raise self._not_found(root, f"which cannot be read ({error.strerror})") from None
        contents = contents_of(place)
        matches = self._matches_in(contents)
        if not matches:
            raise self._refusal(root, contents)
        if is_folder:
            self._report_unused(place, contents, matches)
            _report_scattered(place, matches)
        return matches

    def is_in(self, root: Path | None) -> bool:
        """Return whether `find` would find a recording. Nothing is noted."""
        return bool(self._matches_in(contents_of(root or default_root(self.name))))

    def _matches_in(self, contents: Contents) -> NameMatches:
        """Return the recordings. A copy that lies near the root hides those that lie deep."""
        matches = self._matches_among(contents.near)
        if not matches:
            return self._matches_among(contents.deep)
        copies = set(map(copy_folder, matches))
        rest_of_copies = [path for path in contents.deep if copy_folder(path) in copies]
        return self._matches_among([*matches, *rest_of_copies])

    def _matches_among(self, files: Sequence[Path]) -> NameMatches:
        """Return the recordings that are no other edition's; only those in `folder`, if any are."""
        matches = {}
        for path in files:
            if match := self._match(path):
                matches[path] = match
        claimed = {path for edition in self.others for path in edition.files_among(matches)}
        unclaimed = [path for path in matches if path not in claimed]
        in_folder = [path for path in unclaimed if self.folder and lies_in(path, self.folder)]
        return {path: matches[path] for path in in_folder or unclaimed}

    def _match(self, path: Path) -> re.Match[str] | None:
        """Match a file's whole name, if it has a recording's suffix."""
        if path.suffix.lower() not in self.suffixes:
            return None
        return re.fullmatch(self.stem, path.stem, re.IGNORECASE)

    def _report_unused(self, place: Path, contents: Contents, matches: NameMatches) -> None:
        """Note the files that look like the data set's and are not read. Warn of likely losses."""
        unused = [path for path in contents.files if path not in matches]
        unused = note_editions(self.others, unused, place)
        read_names = {path.name.lower() for path in matches}
        copies = [path for path in unused if self._match(path)]
        read_folders = relative_names(dict.fromkeys(map(copy_folder, matches)), place)
        reason = f"outside the copy that is read, in {listed(read_folders, most=2)}"
        note_left_out("file", relative_names(copies, place), reason)
        lacking = [path for path in copies if path.name.lower() not in read_names]
        if lacking:
            warn(
                f"Not read, since they lie {reason}: {listed(lacking, most=5)}. If they belong "
                "to it, move them there."
            )

        renamed = [path for path in unused if self._is_renamed(path)]
        note_left_out("file", relative_names(renamed, place), f"not named like {self.wanted}")
        if renamed:
            warn(f"Not read, since the names differ from {self.wanted}: {listed(renamed, most=5)}.")

        read_stems = {path.stem.lower() for path in matches}
        packed = []
        for path in unused:
            stem = archive_stem(path)
            if stem and re.fullmatch(self.stem, stem, re.IGNORECASE) and stem not in read_stems:
                packed.append(path)
        note_left_out("file", relative_names(packed, place), "in need of unpacking")
        if packed:
            warn(f"Not read, since they are archives: {listed(packed, most=5)}. Unpack them.")

    def _is_renamed(self, path: Path) -> bool:
        """Return whether a name only begins like a recording's, as `s02 (1).dat` does."""
        if path.suffix.lower() not in self.suffixes or self._match(path):
            return False
        return re.match(self.stem, path.stem, re.IGNORECASE) is not None

    def _refusal(self, root: Path | None, contents: Contents) -> UserError:
        """Return the error for a place that exists and has no recording."""
        place = root or default_root(self.name)
        for edition in self.others:
            if files := edition.files_among(contents.files):
                example = relative_names(files[:1], place)[0]
                finding = f"but it holds {edition.what}, such as {example}"
                if archives := contents.archives:
                    finding += f" (and {listed(archives, most=3)}, which may need unpacking)"
                message = f"{self._looked(root)}, {finding}. {edition.way_on(place)}"
                error = OtherEditionError(message)
                error.edition = edition
                return error
        return self._not_found(root, contents.describe())

    def _not_found(self, root: Path | None, finding: str) -> UserError:
        """Return the error that says where the recordings were looked for, and what was there."""
        return UserError(
            f"{self._looked(root)}, {finding}. "
            f"Set dataset.root to the folder that holds the data. {self.how_to_get}"
        )

    def _looked(self, root: Path | None) -> str:
        """Say what was looked for, and where."""
        lead = "dataset.root" if root else "dataset.root is not set"
        return f"{lead}: looked for {self.wanted} in {root or default_root(self.name)}"


def note_editions(editions: Sequence[Edition], files: list[Path], place: Path) -> list[Path]:
    """Note the files of these editions as left out, and return the other files."""
    for edition in editions:
        claimed = set(edition.files_among(files))
        note_left_out("file", relative_names(claimed, place), f"another edition: {edition.what}")
        files = [path for path in files if path not in claimed]
    return files


def report_stand_in(files: Iterable[Path], place: Path, what: str, is_chosen: bool) -> None:
    """Note that an edition is read in place of the raw recordings. Warn unless it was asked for."""
    note_used("file", relative_names(files, place), f"as {what}")
    if not is_chosen:
        warn(f"{place} holds {what} and no raw ones, so those are read.")


def _report_scattered(place: Path, matches: NameMatches) -> None:
    """Warn if the recordings come from several folders, which may be different copies."""
    folders = sorted(set(map(copy_folder, matches)))
    names = [path.name.lower() for path in matches]
    has_repeats = len(set(names)) < len(names)  # `sorted_recordings` refuses those
    if len(folders) < 2 or has_repeats:
        return
    warn(
        f"The files in {listed(folders, most=3)} are read as one data set. If those are different "
        "copies, set dataset.root to one of them."
    )
    note_used("file", relative_names(matches, place), f"together, from {len(folders)} folders")


def copy_folder(path: Path) -> Path:
    """Return the folder of the copy that a file belongs to, above any that sort its files."""
    folder = path.parent
    while _SORTING_FOLDER.fullmatch(folder.name):
        folder = folder.parent
    return folder


def lies_in(path: Path, folder: str) -> bool:
    """Return whether a file's folder has this name, or the one above, as where sessions nest."""
    return any(parent.name.lower() == folder.lower() for parent in path.parents[:2])


def session_of_folder(path: Path) -> str | None:
    """Return "1", "2" or "3" if a file's folder is named after that session."""
    match = re.fullmatch(SESSION_FOLDER, path.parent.name, re.IGNORECASE)
    return match["session_folder"] if match else None


def relative_names(paths: Iterable[Path], place: Path) -> list[str]:
    """Return paths as the account names them: from `place`, with forward slashes."""
    names = []
    for path in paths:
        is_below = place in path.parents
        names.append(path.relative_to(place).as_posix() if is_below else path.name)
    return names
