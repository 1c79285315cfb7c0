"""A sweep's folder, which holds a folder for each job and the files that sum the jobs up.

It follows the rule of `core.output_folder`. Unlike another command's folder it may hold the user's
files too, so a summary file is replaced only if its contents show that eegemo wrote it. The claim
file cannot show that: an earlier release wrote none, and the user may have added a file since.

Some summary files, the *companions*, cannot be recognised by their contents. A sweep therefore
*reserves* their names with an empty hidden file, which stays if the sweep is killed. The repeated
sweep then knows that such a companion is the killed sweep's.

A grid's summary is `report.html`, `report.csv`, `report_pairs.csv` and `report.tex`. A tuner's is
`trials.csv` and `optimization_results.yaml`. A later sweep may add jobs to the folder, and the
summary is then of that sweep's jobs.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.atomic import write_text
from eegemo.core.output_folder import SWEEP, FolderError, OutputFolder
from eegemo.evaluation.run import REPORT

RANKING = "trials.csv"  # Optuna calls a candidate a trial, and so do this file and its column
RANKING_COLUMNS = ["trial", "validation_balanced_accuracy"]

# A page's title and a table's header lie well within this many bytes of its start.
_HEAD_BYTES = 2048


@dataclass(frozen=True)
class SummaryFile:
    """A file that a sweep writes at its end, and how to recognise one that eegemo wrote.

    Attributes:
        mark: A text that eegemo's file has near its start.
        companions: The files that are written with it and have no mark. They count as eegemo's
            only beside a file that has the mark, or if an unfinished sweep has reserved them.
    """

    name: str
    mark: str
    companions: tuple[str, ...] = ()


GRID_SUMMARY = (
    SummaryFile(REPORT, "<title>Comparison of runs</title>"),
    SummaryFile(
        "report.csv", "protocol,run,dataset,feature,model,", ("report_pairs.csv", "report.tex")
    ),
)
# Hydra's sweeper plugins write optimization_results.yaml, for other programs as well.
TUNER_SUMMARY = (SummaryFile(RANKING, ",".join(RANKING_COLUMNS), ("optimization_results.yaml",)),)


@contextlib.contextmanager
def claim_sweep_folder(
    out: Path | None, summary: Sequence[SummaryFile], label: str = "sweep"
) -> Iterator[Path]:
    """Lock a sweep's folder, and yield its path. A new one that stays empty is removed again.

    Args:
        out: The folder that the user named, or None for a new one under `runs`.
        summary: The files that this sweep will write beside its jobs.
        label: The end of a new folder's name.
    """
    output = OutputFolder(out, SWEEP, label)
    output.require_usable()
    folder = output.path
    for summary_file in summary:
        _require_replaceable(output, summary_file)

    if out is None:
        new_folders = [folder]
    else:
        new_folders = [path for path in (folder, *folder.parents) if not path.exists()]
    claim_files: list[Path] = []
    try:
        with output.claim():
            claim_files = list(folder.glob(".*"))
            with _reserving_companions(output, summary):
                yield folder
    finally:
        if new_folders and claim_files:
            _remove_if_unused(new_folders, claim_files)


@contextlib.contextmanager
def _reserving_companions(output: OutputFolder, summary: Sequence[SummaryFile]) -> Iterator[None]:
    """Reserve the companions' names within the block, and afterwards only those that were written.

    The reservations lie among the folder's steps, which are removed when the sweep finishes.
    """
    names: list[str] = []
    for summary_file in summary:
        names += summary_file.companions
    for name in names:
        write_text(_reservation(output, name), "")
    try:
        yield
    finally:
        with contextlib.suppress(OSError):  # `rmdir` fails while any reservation remains
            for name in names:
                if not (output.path / name).exists():
                    _reservation(output, name).unlink()
            output.steps_path.rmdir()


def _reservation(output: OutputFolder, name: str) -> Path:
    """Return the hidden file whose presence shows that a sweep has reserved this file name."""
    return output.steps_path / f"{name}.reserved"


def _require_replaceable(output: OutputFolder, summary_file: SummaryFile) -> None:
    """Refuse a folder where the sweep would overwrite a file that eegemo did not write."""
    folder = output.path
    if _has_mark(folder / summary_file.name, summary_file.mark):
        return
    for name in (summary_file.name, *summary_file.companions):
        if (folder / name).exists() and not _reservation(output, name).exists():
            raise FolderError(
                f"The sweep would overwrite {folder / name}, which no sweep wrote. "
                "Move that file, or choose another out."
            )


def _has_mark(path: Path, mark: str) -> bool:
    """Whether the file exists, and has this text near its start."""
    try:
        with path.open("rb") as file:
            return mark.encode() in file.read(_HEAD_BYTES)
    except OSError:
        return False


def _remove_if_unused(new_folders: Sequence[Path], claim_files: Sequence[Path]) -> None:
    """Remove a sweep's new folder if it holds only the claim, as when every job was refused.

    Args:
        new_folders: The sweep's folder, and then each parent that was made for it.
    """
    with contextlib.suppress(OSError):  # such as a parent that another command now uses
        entries = set(new_folders[0].iterdir())
        if not entries.issubset(claim_files):  # on Windows, a released lock's file has gone
            return
        for path in entries:
            path.unlink()
        for folder in new_folders:
            folder.rmdir()
