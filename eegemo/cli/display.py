"""What the commands show on the terminal: progress while they work, and tables at the end."""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn
from rich.progress import TimeElapsedColumn as Elapsed
from rich.table import Table

from eegemo.analysis.comparison import ProtocolGroup
from eegemo.data.windows import Windows
from eegemo.datasets.base import study_name
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import describe_protocol
from eegemo.evaluation.run import REPORT, Run, describe_smoothing
from eegemo.experiment.planning import PlannedRun
from eegemo.reporting.caveats import caveats
from eegemo.reporting.comparison_wording import group_caveats, group_conclusion
from eegemo.reporting.pages import SCORE_HEADER, duration, interval, percent, score_rows
from eegemo.reporting.wording import (
    STIMULI_UNKNOWN,
    describe_published,
    flag_meanings,
    model_flag_meanings,
)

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
            folder = self.folder.parent if self.in_sweep else self.folder
            self.on_note(f"Finished work is kept. To resume, repeat the command with out={folder}")

    def on_note(self, text: str) -> None:
        self.console.print(text)

    def on_stage(self, title: str) -> None:
        self.staged = True
        self.first_step, self.estimated, self.caveat = None, False, ""
        self.console.print(title, style="bold")

    def on_sources(self, done: int, total: int) -> None:
        self.show(done / total, f"Features, recording {min(done + 1, total)} of {total}")

    def on_folder(self, folder: Path) -> None:
        self.folder = self.folder or folder  # an audit's own, and not those of its runs

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        experiment = planned.experiment
        windows = planned.windows
        n_folds = len(planned.folds)
        if getattr(experiment.model, "patience", None):
            self.caveat = ", or less with early stopping"
        if not self.staged:
            self.on_note(f"{experiment.dataset.display_name}: {describe_windows(windows)}")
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
                self.task = self.progress.add_task(text, total=1.0001)  # rich stops at 100%
            self.progress.update(self.task, completed=share, description=text)
        elif time.monotonic() - self.last_line >= _LOG_SECONDS:
            self.last_line = time.monotonic()
            self.on_note(f"{share:4.0%} {text}")


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], wrapped: int = 0
) -> None:
    """Print a table in which only the column `wrapped` gives way on a narrow screen."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(
            name, justify="right" if index else "left", no_wrap=index != wrapped, overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    console = plain_console()
    console.print(f"\n{title}", style="bold")
    console.print(table, soft_wrap=False)


def print_flags(meanings: Mapping[str, str]) -> None:
    for flag, meaning in meanings.items():
        plain_console().print(f"{flag.upper()}: {meaning}", style="yellow")


def print_run(run: Run) -> None:
    results = run.summary
    title = f"{results.feature} + {results.model} on {study_name(run.config['dataset'])}"
    if results.smoothing_seconds:
        title += f", {describe_smoothing(results.smoothing_seconds)}"
    print_table(title, SCORE_HEADER, score_rows(results))
    print_flags(flag_meanings(results))
    for note in [*caveats(run), describe_published(results)]:
        if note:
            print(note)
    report = f" (open {REPORT})" if (run.folder / REPORT).exists() else ""
    print(f"Run folder: {run.folder}{report}")


def print_comparison(groups: Sequence[ProtocolGroup]) -> None:
    header = ("%", "Balanced\naccuracy", "95% interval", "Accuracy", "Majority\nclass")
    for group in groups:
        rows = [
            (
                row.run,
                percent(row.balanced_accuracy),
                interval((row.ci95_low, row.ci95_high)),
                percent(row.accuracy),
                percent(row.majority_accuracy),
            )
            for row in group.scores.itertuples()
        ]
        print_table(group.title, header, rows)
        print_flags(flag_meanings(group.best.summary))
        print(*group_caveats(group), group_conclusion(group), sep="\n")


def print_provenance(about: Mapping[str, Any]) -> None:
    """What a saved model was trained on, and how well it did."""
    balanced = about["metrics"]["balanced_accuracy"]
    bounds = f" (95% interval {interval(balanced['ci95'])})" if balanced["ci95"] else ""
    print(f"Trained on: {about['dataset']}, subjects {', '.join(about['subjects'])}")
    print(f"Held-out balanced accuracy: {percent(balanced['mean'])}%{bounds}")
    print(f"Protocol: {about['protocol']}. The score is that of {about['scored']}.")
    flags = Flags.of_model(about)
    print_flags(model_flag_meanings(flags))
    if flags.same_stimuli is None:
        print(f"This model is of format 1. {STIMULI_UNKNOWN}")
