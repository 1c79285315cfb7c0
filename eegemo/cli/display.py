"""One progress display for a whole run."""

import sys
import time
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn
from rich.progress import TimeElapsedColumn as Elapsed

from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import describe_protocol
from eegemo.reporting.pages import duration

_PACE_SECONDS = 3  # of steady work, from which the whole run's time is estimated
_LONG_SECONDS = 30
_LOG_SECONDS = 30  # between progress lines where there is no terminal to redraw


def plain_console(stderr: bool = False) -> Console:
    """A console that prints users' text as it is, with no markup and no line breaks of its own."""
    return Console(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        soft_wrap=True,
        force_jupyter=False,  # a live bar in a notebook would need ipywidgets
    )


def describe_windows(windows: Windows) -> str:
    counts = ", ".join(f"{name} {n['trials']}" for name, n in windows.class_counts().items())
    n_subjects = windows.table["subject"].nunique()
    return (
        f"{len(windows.table):,} windows of {windows.layout.describe()} from {n_subjects} "
        f"{'subject' if n_subjects == 1 else 'subjects'}; trials: {counts}"
    )


class Display(Listener):
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, bar: bool = True, in_sweep: bool = False) -> None:
        self.in_sweep = in_sweep
        self.console = plain_console(stderr=True)
        self.live = bar and sys.stderr.isatty()
        self.progress = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            Elapsed(),
            console=self.console,
            transient=True,
            disable=not self.live,
            refresh_per_second=4,
        )
        self.task: TaskID | None = None
        self.folder: Path | None = None
        self.first_step: tuple[float, float] | None = None
        self.estimated = self.staged = False
        self.last_line = time.monotonic()
        self.caveat = ""

    def __enter__(self) -> Self:
        self.progress.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if self.live:
            self.progress.stop()
        if kind is KeyboardInterrupt and self.folder:
            folder = self.folder.parent if self.staged or self.in_sweep else self.folder
            self.on_note(f"Finished work is kept. To resume, repeat the command with out={folder}")

    def on_note(self, text: str) -> None:
        self.console.print(text)

    def on_stage(self, title: str) -> None:
        self.staged = True
        self.first_step, self.estimated, self.caveat = None, False, ""
        self.console.print(title, style="bold")

    def on_sources(self, done: int, total: int) -> None:
        self.show(done / total, f"Features, recording {min(done + 1, total)} of {total}")

    def on_start(
        self, experiment: Experiment, windows: Windows, folder: Path, n_folds: int, n_kept: int
    ) -> None:
        self.folder = folder
        if getattr(experiment.model, "patience", None):
            self.caveat = ", or less with early stopping"
        if not self.staged:
            self.on_note(f"{experiment.dataset.name}: {describe_windows(windows)}")
            self.on_note(f"Labels: {experiment.dataset.label_rule()}")
        raised = [
            name.upper() for name, up in experiment.flags.items() if up and name != "simulated"
        ]
        marks = f" ({', '.join(raised)})" if raised else ""
        kept = f", of which {n_kept} finished earlier" if n_kept else ""
        models = f"{n_folds} {'model' if n_folds == 1 else 'models'}{kept}"
        self.on_note(f"Training {models}: {describe_protocol(experiment)}{marks}")

    def on_progress(self, share: float, activity: str) -> None:
        self.show(share, activity if share < 1 else "Writing the results")
        now = time.monotonic()
        if self.estimated or not share:
            return
        # The pace is taken from the first step on, which leaves out imports and warming up.
        self.first_step = self.first_step or (now, share)
        elapsed, done = now - self.first_step[0], share - self.first_step[1]
        if elapsed >= _PACE_SECONDS and done > 0:
            self.estimated = True
            if (remaining := elapsed / done * (1 - share)) >= _LONG_SECONDS:
                self.on_note(f"Estimated time: about {duration(remaining)}{self.caveat}")

    def show(self, share: float, text: str) -> None:
        if self.live:
            if self.task is None:
                self.task = self.progress.add_task(text, total=1.0001)  # a finished task stops
            self.progress.update(self.task, completed=share, description=text)
        elif time.monotonic() - self.last_line >= _LOG_SECONDS:
            self.last_line = time.monotonic()
            self.on_note(f"{share:4.0%} {text}")
