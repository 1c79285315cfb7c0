"""The folder of a check, whose tables of trials the user may correct by hand.

It follows the rule of `OutputFolder`, and adds two refusals so that no correction is ever lost:

- A finished check is not run again in its folder.
- A check that was stopped is run again, unless one of its tables has been edited since. To tell,
  a copy of each table is kept in the folder's hidden `steps_path` until the check has finished.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from eegemo.core.atomic import explain_write_errors, write_bytes
from eegemo.core.csvfile import write_csv
from eegemo.core.output_folder import CHECK, FolderError, OutputFolder

QUALITY = "quality.csv"
TRIALS = "trials.csv"
UNLABELLED = "unlabelled.csv"
_EDITABLE_TABLES = (TRIALS, UNLABELLED)


def require_check_folder(out: Path | None) -> None:
    """Refuse an `out` that a check could not claim now. This writes nothing."""
    folder = OutputFolder(out, CHECK)
    folder.require_usable()
    if folder.exists:
        _require_nothing_to_lose(folder)


@contextlib.contextmanager
def claim_check_folder(out: Path | None, dataset_name: str) -> Iterator[OutputFolder]:
    """Lock `out`, or a new folder, and clear it of the tables of a check that was stopped."""
    require_check_folder(out)  # no lock or claim is left in a folder that is refused
    folder = OutputFolder(out, CHECK, f"check-{dataset_name}")
    with folder.claim() as path:
        _require_nothing_to_lose(folder)  # another check may have finished here in the meantime
        # With other keys, this check might not write the same tables, and would leave a stale one.
        for name in _EDITABLE_TABLES:
            with explain_write_errors(path / name):
                (path / name).unlink(missing_ok=True)
        yield folder


def write_editable_table(folder: OutputFolder, name: str, table: pd.DataFrame) -> None:
    """Write `trials.csv` or `unlabelled.csv` into a claimed folder.

    The copy is written first, so that a kill at any moment leaves no table without its copy.
    """
    copy = folder.steps_path / name
    write_csv(copy, table)
    write_bytes(folder.path / name, copy.read_bytes())


def _require_nothing_to_lose(folder: OutputFolder) -> None:
    """Refuse a finished check, and an unfinished one whose tables have been edited."""
    if not folder.is_unfinished and folder.holds_anything():
        raise FolderError(
            f"out={folder.path} holds other files: those of a finished check, whose {TRIALS} may "
            "have been corrected by hand. Choose a new or empty folder."
        )
    for name in _EDITABLE_TABLES:
        if _is_edited(folder.path / name, folder.steps_path / name):
            raise FolderError(
                f"out={folder.path} holds an unfinished check, whose {name} has been edited since. "
                "Move that file away, or choose a new or empty folder."
            )


def _is_edited(table: Path, copy: Path) -> bool:
    """Whether a table exists, and cannot be shown to equal the copy that the check kept."""
    if not table.exists():
        return False
    try:
        return table.read_bytes() != copy.read_bytes()
    except OSError:
        return True
