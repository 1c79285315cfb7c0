"""What the commands show on the terminal: progress while they work, and tables at the end."""

import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import (
    BarColumn,
    Progress,
    TaskID,
    TaskProgressColumn,
    TextColumn,
    TimeElapsedColumn,
)
from rich.table import Table

from eegemo.analysis.comparison import ProtocolGroup
from eegemo.core.quoting import to_type
from eegemo.core.text import counted
from eegemo.data.windows import Windows
from eegemo.datasets.base import study_name, trained_on
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import describe_protocol
from eegemo.evaluation.run import REPORT, Run, describe_smoothing
from eegemo.evaluation.source_run import is_part_of_run
from eegemo.experiment.placement import describe_device
from eegemo.experiment.planning import PlannedRun
from eegemo.reporting.averages import describe_averages
from eegemo.reporting.caveats import caveats
from eegemo.reporting.comparison_wording import (
    CROSS_PAIRS_CAUTION,
    CROSS_PAIRS_TITLE,
    describe_cross_pair,
    describe_spread,
    group_caveats,
    group_conclusion,
    group_flag_meanings,
)
from eegemo.reporting.pages import (
    SCORE_HEADER,
    duration,
    interval,
    mean_and_sd,
    percent,
    score_rows,
)
from eegemo.reporting.wording import (
    STIMULI_UNKNOWN,
    describe_published,
    flag_meanings,
    model_flag_meanings,
)

# The remaining time is estimated from this much steady work. With less, the estimate would come
# sooner but be less exact.
_PACE_SECONDS = 3
# A shorter wait is not worth announcing.
_MIN_ANNOUNCED_SECONDS = 30
# The pause between lines of progress where there is no terminal to redraw, as in a job's log.
_LOG_LINE_SECONDS = 30
# rich stops a bar's clock at 100%, and the same bar goes on to further stages.
_BAR_TOTAL = 1.0001
# More pairs across protocols would push the tables of scores off the screen.
_MAX_CROSS_PAIRS = 6


def plain_console(stderr: bool = False) -> Console:
    """Return a console that prints users' text as it is, adding no markup and no line breaks."""
    return Console(
        stderr=stderr,
        markup=False,
        emoji=False,
        highlight=False,
        soft_wrap=True,
        force_jupyter=False,  # a live bar in a notebook would need ipywidgets
    )


def how_to_resume(folder: Path) -> str:
    """Return the advice that follows Ctrl-C."""
    return f"Finished work is kept. To resume, repeat the command with {to_type('out', folder)}"


def describe_windows(windows: Windows) -> str:
    """Return a line on the windows' number and shape, their subjects, and each class's trials."""
    trial_counts = [f"{name} {count['trials']}" for name, count in windows.class_counts().items()]
    subjects = counted(windows.table["subject"].nunique(), "subject")
    shape = windows.layout.describe()
    if windows.layout.sequence > 1:
        shape += f", in sequences of {windows.layout.sequence},"
    return (
        f"{len(windows.table):,} windows of {shape} from {subjects}; "
        f"trials: {', '.join(trial_counts)}"
    )


class _ProgressPoint(NamedTuple):
    """A moment of a stage, and the share of its work that was done by then."""

    time: float
    share: float


class Display(Listener):
    """Shows a task's progress: as a bar on a terminal, and as a line now and then in a log.

    Use it as a context manager. It then tells the user how to resume after Ctrl-C. The task calls
    the `on_…` methods, which `Listener` describes.

    Args:
        bar: Whether a terminal gets the bar.
        in_sweep: Whether the task is a sweep's job. The sweep then says how to resume.

    Attributes:
        has_stages: Whether the task has named stages, as an audit has.
    """

    def __init__(self, bar: bool = True, in_sweep: bool = False) -> None:
        self.has_stages = False
        self._in_sweep = in_sweep
        self._console = plain_console(stderr=True)
        self._has_bar = bar and sys.stderr.isatty()
        self._bar = Progress(
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TaskProgressColumn(),
            TimeElapsedColumn(),
            console=self._console,
            transient=True,
            disable=not self._has_bar,
            refresh_per_second=4,
        )
        self._bar_task: TaskID | None = None
        self._last_log_line = time.monotonic()
        self._folder: Path | None = None
        self._has_named_device = False
        # These three are for the estimate of the time, which each stage makes once.
        self._first_point: _ProgressPoint | None = None
        self._has_estimated = False
        self._may_stop_early = False

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, kind: type[BaseException] | None, *exception: object) -> None:
        """Remove the bar, and after Ctrl-C name the folder from which the task can resume."""
        self._remove_bar()
        if kind is KeyboardInterrupt and self._folder and not self._in_sweep:
            self.on_note(how_to_resume(self._folder))

    def show_scores(self, run: Run) -> None:
        """Print a run's scores in place of the bar."""
        self._remove_bar()
        print_scores(run)

    def _remove_bar(self) -> None:
        if self._has_bar:
            self._bar.stop()
            self._has_bar = False

    def on_note(self, text: str) -> None:
        """Print a line to stderr, above the bar."""
        self._console.print(text)

    def on_stage(self, title: str) -> None:
        """Print the stage's title, and start a new estimate of the time."""
        self.has_stages = True
        self._first_point = None
        self._has_estimated = False
        self._may_stop_early = False
        self._console.print(title, style="bold")

    def on_sources(self, done: int, total: int) -> None:
        """Show how many recordings have their features."""
        self.show(done / total, f"Features, recording {min(done + 1, total)} of {total}")

    def on_folder(self, folder: Path) -> None:
        """Remember the folder to resume from. An audit's folder comes before those of its runs."""
        if self._folder is None:
            self._folder = folder

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        """Announce a run's training, and describe its data unless the run is one of many stages."""
        experiment = planned.experiment
        if getattr(experiment.model, "patience", None):
            self._may_stop_early = True
        if not self.has_stages:
            self.on_note(f"{experiment.dataset.display_name}: {describe_windows(planned.windows)}")
            self.on_note(f"Labels: {experiment.dataset.label_rule()}")
        self.on_note(_describe_training(planned, n_kept))
        if n_kept < len(planned.folds) and not self._has_named_device:
            self._has_named_device = True
            self.on_note(describe_device(experiment))

    def on_progress(self, share: float, activity: str) -> None:
        """Move the bar, and estimate the remaining time once in each stage."""
        self.show(share, activity if share < 1 else "Writing the results")
        if share and not self._has_estimated:
            self._estimate_time(share)

    def show(self, share: float, text: str) -> None:
        """Show that this share of the work is done, and what is going on."""
        if self._has_bar:
            if self._bar_task is None:
                self._bar_task = self._bar.add_task(text, total=_BAR_TOTAL)
            self._bar.update(self._bar_task, completed=share, description=text)
        elif time.monotonic() - self._last_log_line >= _LOG_LINE_SECONDS:
            self._last_log_line = time.monotonic()
            self.on_note(f"{share:4.0%} {text}")

    def _estimate_time(self, share: float) -> None:
        """Announce the remaining time, once the pace is known and if the wait is long.

        The pace is measured from the first report of progress, which leaves out the warming up.
        """
        now = time.monotonic()
        if self._first_point is None:
            self._first_point = _ProgressPoint(now, share)
        seconds_passed = now - self._first_point.time
        share_gained = share - self._first_point.share
        if seconds_passed < _PACE_SECONDS or share_gained <= 0:
            return
        self._has_estimated = True
        remaining_seconds = seconds_passed / share_gained * (1 - share)
        if remaining_seconds >= _MIN_ANNOUNCED_SECONDS:
            caveat = ", or less with early stopping" if self._may_stop_early else ""
            self.on_note(f"Estimated time: about {duration(remaining_seconds)}{caveat}")


def _describe_training(planned: PlannedRun, n_kept: int) -> str:
    """Return the line that announces a run. `n_kept` of its models were finished earlier."""
    experiment = planned.experiment
    line = f"Training {counted(len(planned.folds), 'model')}"
    if n_kept:
        line += f", of which {n_kept} finished earlier"
    line += f": {describe_protocol(experiment)}"
    raised_flags = [name for name, is_raised in experiment.flags.items() if is_raised]
    design_flags = [name.upper() for name in raised_flags if name != "simulated"]
    if design_flags:
        line += f" ({', '.join(design_flags)})"
    return line


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], wrapped: int = 0
) -> None:
    """Print a table in which only the column of index `wrapped` wraps on a narrow screen."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        justify: JustifyMethod = "left" if index == 0 else "right"
        table.add_column(name, justify=justify, no_wrap=index != wrapped, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = plain_console()
    console.print(f"\n{title}", style="bold")
    console.print(table, soft_wrap=False)


def print_flags(meanings: Mapping[str, str]) -> None:
    """Print a yellow line for each of a score's flags, such as LEAKY, with its meaning."""
    for flag, meaning in meanings.items():
        plain_console().print(f"{flag.upper()}: {meaning}", style="yellow")


def print_run(run: Run) -> None:
    """Print a finished run's scores, its flags and caveats, and its folder."""
    print_scores(run)
    print_run_folder(run)


def print_scores(run: Run) -> None:
    """Print a finished run's scores, flags and caveats. A pipe gets them at once too."""
    results = run.summary
    title = f"{results.feature} + {results.model} on {study_name(run.config['dataset'])}"
    if results.smoothing_seconds:
        title += f", {describe_smoothing(results.smoothing_seconds)}"
    print_table(title, SCORE_HEADER, score_rows(results))
    averages = describe_averages(run)
    if averages:
        print(averages)
    print_flags(flag_meanings(results))
    for note in [*caveats(run), describe_published(results)]:
        if note:
            print(note)
    sys.stdout.flush()


def print_run_folder(run: Run) -> None:
    """Print where a run is, and its page if it has one."""
    report = f" (open {REPORT})" if (run.folder / REPORT).exists() else ""
    print(f"Run folder: {run.folder}{report}")


def describe_output(folder: Path, has_report: bool) -> str:
    """Name the folder of an audit, an explanation or a check, and the page to open."""
    if not has_report:
        return str(folder)
    run_page = folder.parent / REPORT
    if is_part_of_run(folder) and run_page.exists():
        return f"{folder} (open {run_page})"
    return f"{folder} (open {REPORT})"


def print_comparison(groups: Sequence[ProtocolGroup]) -> None:
    """Print a table of scores and a conclusion for each group of comparable runs."""
    for group in groups:
        _print_group_scores(group)
        spread = describe_spread(group)
        if spread:
            print(spread)
        print_flags(group_flag_meanings(group))
        for caveat in group_caveats(group):
            print(caveat)
        print(group_conclusion(group))
        if len(group.cross_pairs):
            _print_cross_pairs(group)


def _print_group_scores(group: ProtocolGroup) -> None:
    """Print a line of scores for each row of the group."""
    header = ["%", "Balanced\naccuracy", "95% interval", "Accuracy", "Majority\nclass"]
    if group.has_seeds:
        header.append("SD over\nseeds (n)")
    lines = []
    for row in group.scores.itertuples():
        line = [
            row.run,
            mean_and_sd(row.balanced_accuracy, row.balanced_accuracy_sd),
            interval((row.ci95_low, row.ci95_high)),
            mean_and_sd(row.accuracy, row.accuracy_sd),
            percent(row.majority_accuracy),
        ]
        if group.has_seeds:
            line.append(f"{percent(row.balanced_accuracy_seed_sd)} ({row.n_seeds})")
        lines.append(line)
    print_table(group.title, header, lines)


def _print_cross_pairs(group: ProtocolGroup) -> None:
    """Print the first tests of the group's rows against those of other protocols."""
    print(f"{CROSS_PAIRS_TITLE}:")
    for pair in group.cross_pairs.head(_MAX_CROSS_PAIRS).itertuples():
        print(f"- {describe_cross_pair(pair)}")
    if len(group.cross_pairs) > _MAX_CROSS_PAIRS:
        print(f"- The comparison's page has all {len(group.cross_pairs)} pairs.")
    print(CROSS_PAIRS_CAUTION)


def print_provenance(about: Mapping[str, Any]) -> None:
    """Print what a saved model was trained on and how well it did, from its metadata `about`."""
    balanced = about["metrics"]["balanced_accuracy"]
    bounds = f" (95% interval {interval(balanced['ci95'])})" if balanced["ci95"] else ""
    print(f"Trained on: {trained_on(about)}, subjects {', '.join(about['subjects'])}")
    print(f"Held-out balanced accuracy: {percent(balanced['mean'])}%{bounds}")
    print(f"Protocol: {about['protocol']}. The score is that of {about['scored']}.")
    flags = Flags.of_model(about)
    print_flags(model_flag_meanings(flags))
    if flags.same_stimuli is None:
        print(f"This model is of format 1. {STIMULI_UNKNOWN}")
