"""The one rule for the folder that a command writes: claim it, resume it, or refuse it.

- A new or empty folder is claimed. Hidden files, such as `.DS_Store` or `Thumbs.db`, do not count.
- A folder that the same command began is resumed, unless it was begun with other keys.
- Any other folder is refused, and so is one that another process is writing to.

A claim is a lock, which the system releases when its process dies, and a small hidden file that
names the command. A command deletes only what it wrote itself.

*Keys* are config keys with their values, such as `{"model.name": "svm"}`. A *step* is a finished
piece of a command's work, which is saved in a hidden folder so that the command can resume.
"""

import contextlib
import itertools
import json
import shutil
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock

from eegemo.core.atomic import explain_write_errors, is_scratch, write_json
from eegemo.core.errors import UserError
from eegemo.core.file_names import is_hidden

_CLAIM = ".eegemo.json"
_CLAIM_FORMAT = 1
_LOCK = ".eegemo.lock"
_STEPS = ".eegemo-steps"
# A refusal names this many changed keys, which is enough to recognise the mistake.
_MAX_KEYS_NAMED = 4


class FolderError(UserError):
    """An output folder cannot be used. The fault is the folder's, and not the configuration's."""


@dataclass(frozen=True)
class FolderKind:
    """What a command writes.

    Attributes:
        name: How the claim file records it.
        description: How a message names it.
        signs: Files or folders that show this kind. One of them is the first visible thing that
            the command writes. They also serve where there is no claim file, as in a folder of an
            earlier release.
        allows_other_files: Whether it may be written beside files that are not its own.
    """

    name: str
    description: str
    signs: tuple[str, ...] = ()
    allows_other_files: bool = False


RUN = FolderKind("run", "a single run", signs=("results.json", "cells"))
AUDIT = FolderKind("audit", "an audit", signs=("audit.json", "sound_split"))
EXPLANATION = FolderKind("explain", "an explanation", signs=("explain.json",))
CHECK = FolderKind("check", "a check", signs=("quality.csv",))
# Each job of a sweep claims a folder of its own, so the jobs can stand beside earlier runs.
SWEEP = FolderKind("sweep", "a sweep", allows_other_files=True)
_KINDS = (RUN, AUDIT, EXPLANATION, CHECK, SWEEP)


class OutputFolder:
    """The folder that one command writes. Making this object writes nothing.

    Call `require_usable` before the slow work, so that a wrong `out` fails at once. Write only
    within `claim`.

    Args:
        out: The folder that the user named. If it is None, a new one is made under `runs`.
        kind: What will be written.
        label: The end of a new folder's name.
    """

    def __init__(self, out: Path | None, kind: FolderKind, label: str = "") -> None:
        self.kind = kind
        self._path = out.expanduser() if out else None
        self._label = label

    @property
    def path(self) -> Path:
        """The folder. If the user named none, it is made now."""
        if self._path is None:
            self._path = _new_folder(self._label)
        return self._path

    @property
    def exists(self) -> bool:
        """Whether the folder is there. Unlike `path`, this never makes it."""
        return self._path is not None and self._path.is_dir()

    @property
    def steps_path(self) -> Path:
        """Where an unfinished command keeps the results of its finished steps."""
        return self.path / _STEPS

    @property
    def is_unfinished(self) -> bool:
        """Whether a command claimed this folder, and was stopped or is still at work."""
        return self.exists and self._read_claim().get("finished") is False

    def require_usable(self, keys: Mapping[str, Any] | None = None) -> None:
        """Refuse a file, another command's folder, other files, or work done with other `keys`."""
        if self._path is None or not self._path.exists():
            return
        if not self.path.is_dir():
            raise FolderError(f"out={self.path} is a file. Name a folder.")
        if not self.holds_anything():
            return
        stored_kind = self.stored_kind()
        if stored_kind is None and self.kind.allows_other_files:
            return
        if stored_kind is None:
            raise FolderError(f"out={self.path} holds other files. Choose a new or empty folder.")
        # A folder that looks empty needs more words.
        hint = "" if self._has_visible_files() else f" That work is in its hidden folder {_STEPS}."
        if stored_kind != self.kind:
            raise FolderError(
                f"out={self.path} holds other files: those of {stored_kind.description}. "
                f"Choose a new or empty folder.{hint}"
            )
        stored_keys = self._read_claim().get("keys")
        if keys is not None and isinstance(stored_keys, dict):
            wanted_keys = json.loads(json.dumps(keys))  # a tuple is stored as a list
            changed = changed_keys(stored_keys, wanted_keys)
            if changed:
                refusal = other_keys_error(self.path, self.kind, changed, stored_keys, wanted_keys)
                raise FolderError(f"{refusal}{hint}")

    @contextlib.contextmanager
    def claim(self, keys: Mapping[str, Any] | None = None) -> Iterator[Path]:
        """Lock the folder for this command, and yield its path.

        If the block ends without an error, the folder counts as finished and its steps are removed.

        Args:
            keys: The flat keys that decide the result. A later command must have the same ones.
        """
        self.require_usable(keys)  # no lock file is left in a folder that is refused
        with self._locked():
            self.require_usable(keys)  # another command may have written here in the meantime
            remove_scratch_files(self.path)
            claim = {"format": _CLAIM_FORMAT, "command": self.kind.name, "keys": keys}
            was_finished = self.holds_anything() and not self.is_unfinished
            write_json(self.path / _CLAIM, claim | {"finished": was_finished})
            yield self.path
            write_json(self.path / _CLAIM, claim | {"finished": True})
            shutil.rmtree(self.steps_path, ignore_errors=True)

    def discard(self) -> None:
        """Remove a folder that this command made and gave up on. Refuse one that is in use."""
        if not self.exists:
            return
        with self._locked():
            shutil.rmtree(self.path, ignore_errors=True)
        # Windows keeps the lock's file, and so the folder, until the lock is released.
        with contextlib.suppress(OSError):
            self.path.rmdir()

    def holds_anything(self) -> bool:
        """Whether there is a visible file, or a finished step, to protect."""
        return self._has_visible_files() or any(self.steps_path.rglob("*.safetensors"))

    def stored_kind(self) -> FolderKind | None:
        """Return which command's work the folder holds, or None if it holds none."""
        if not self.holds_anything():
            return None
        claimed_by = self._read_claim().get("command")
        for kind in _KINDS:
            # The claim file outlasts `rm *`, so it does not vouch for visible files by itself.
            needs_sign = bool(kind.signs) and self._has_visible_files()
            if kind.name == claimed_by and not needs_sign:
                return kind
        for kind in _KINDS:
            if any((self.path / sign).exists() for sign in kind.signs):
                return kind
        return None

    def _has_visible_files(self) -> bool:
        return any(not is_hidden(entry.name) for entry in self.path.iterdir())

    def _read_claim(self) -> dict[str, Any]:
        """Return the claim file's contents, or {} if the file is absent or damaged."""
        try:
            return dict(json.loads((self.path / _CLAIM).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """Make the folder and hold its lock. Refuse at once if another process holds the lock."""
        lock = filelock.FileLock(self.path / _LOCK, timeout=0)
        with explain_write_errors(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                lock.acquire()
            except filelock.Timeout:
                raise FolderError(
                    f"Another run is writing to {self.path}. Wait for it, or choose another out."
                ) from None
        try:
            yield
        finally:
            lock.release()


def changed_keys(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Return the keys whose values differ. A key that one side lacks counts as None there."""
    return [key for key in {**stored, **wanted} if stored.get(key) != wanted.get(key)]


def other_keys_error(
    folder: Path,
    kind: FolderKind,
    changed: Sequence[str],
    stored: Mapping[str, Any],
    wanted: Mapping[str, Any],
) -> FolderError:
    """Return the refusal of a folder whose work was done with other values of these keys."""
    # Another model or feature changes all of its keys, and its name alone says enough.
    changed_names = [key for key in changed if key.endswith(".name")]
    named = (changed_names or changed)[:_MAX_KEYS_NAMED]
    changes = ", ".join(f"{key} was {stored.get(key)}, now {wanted.get(key)}" for key in named)
    return FolderError(
        f"out={folder} holds {kind.description} with a different configuration ({changes}). "
        "Choose another out, or repeat its command to resume it."
    )


def remove_scratch_files(folder: Path) -> None:
    """Remove the half-written files that a killed command left directly in a claimed folder."""
    for entry in folder.glob(".*"):
        if not is_scratch(entry):
            continue
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        else:
            entry.unlink(missing_ok=True)


def _new_folder(label: str) -> Path:
    """Create a folder under `runs` that no other command has or can get."""
    name = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{label}"
    attempts = itertools.count(2)
    folder = Path("runs") / name
    with explain_write_errors(folder):
        folder.parent.mkdir(exist_ok=True)
        while True:
            try:
                folder.mkdir()
                return folder
            except FileExistsError:
                folder = folder.with_name(f"{name}_{next(attempts)}")
