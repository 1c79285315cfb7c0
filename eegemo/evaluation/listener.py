"""How a long task tells its caller what is happening."""

from pathlib import Path

from eegemo.experiment.planning import PlannedRun
from eegemo.models.fit_context import EpochRow
from eegemo.splits.folds import Fold


class Listener:
    """Receives a task's events. Each method does nothing until a subclass overrides it."""

    def on_stage(self, title: str) -> None:
        """A stage of a longer task begins, such as one of an audit's runs."""

    def on_note(self, text: str) -> None:
        """Show the user a remark that is not a warning."""

    def on_sources(self, done: int, total: int) -> None:
        """Features are being read or computed: `done` of `total` sources are ready."""

    def on_folder(self, folder: Path) -> None:
        """An output folder has been claimed. An audit reports its own first, and then its runs'."""

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        """A run's training begins. `n_kept` of its folds were finished by an earlier attempt."""

    def on_progress(self, share: float, activity: str) -> None:
        """A `share`, from 0 to 1, of the stage's work is done. `activity` names the fold or step.

        Work that an earlier attempt finished is not counted.
        """

    def on_epoch(self, fold: Fold, row: EpochRow) -> None:
        """A network has finished an epoch."""


class PartOfStage(Listener):
    """Reports the progress of one part of a stage as progress of the whole stage.

    Args:
        listener: Receives the stage's progress, and the epochs and notes as they are.
        start: The share of the stage that was done before this part.
        end: The share that is done after it.
    """

    def __init__(self, listener: Listener, start: float, end: float) -> None:
        self._listener = listener
        self._start = start
        self._end = end

    def on_note(self, text: str) -> None:
        """Pass the note on."""
        self._listener.on_note(text)

    def on_progress(self, share: float, activity: str) -> None:
        """Pass on the part's share as a share of the whole stage."""
        self._listener.on_progress(self._start + share * (self._end - self._start), activity)

    def on_epoch(self, fold: Fold, row: EpochRow) -> None:
        """Pass the epoch on."""
        self._listener.on_epoch(fold, row)
