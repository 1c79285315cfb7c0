"""How `eegemo live` shows a session: a dashboard on a terminal, and plain lines anywhere else.

Both are a `View`, which the session tells of each answer, note, instruction and pause. An *answer*
is one window's probabilities, and an *instruction* tells the subject what to do in a baseline or a
calibration.
"""

import contextlib
import errno
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eegemo.core.errors import UserError
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.run import describe_smoothing
from eegemo.prediction.electrode_quality import Quality
from eegemo.prediction.live.outputs import Answer, View
from eegemo.prediction.trained import TrainedModel

# The dashboard's history, which its heading calls "the last minute".
_HISTORY_SECONDS = 60
# The dashboard is redrawn at most this often, since drawing takes time from the answers.
_REDRAW_SECONDS = 0.2
# Each class has the next of these colours.
_CLASS_COLOURS = ("cyan", "magenta", "green", "yellow", "blue", "red")
_QUALITY_STYLES = {
    "good": "green",
    "flat": "bold yellow",
    "wild": "bold red",
    "missing": "bold red",
    "repaired": "bold cyan",
}
# A sparkline's marks, from a probability of 0 to one of 1.
_BLOCK_MARKS = "▁▂▃▄▅▆▇█"
_ASCII_MARKS = "_.,-=+*#"


@contextlib.contextmanager
def open_view(model: TrainedModel, input_name: str) -> Iterator[View]:
    """Yield the view that suits the output. A dashboard stays on the screen within the block."""
    if not sys.stdout.isatty():
        yield PlainLines(model)
        return
    console = Console(markup=False, emoji=False, highlight=False)
    dashboard = Dashboard(model, input_name, console.print)
    # Rich's own refresh would draw from a second thread, while the history is changing.
    with Live(dashboard, console=console, auto_refresh=False) as live:
        dashboard.redraw = live.refresh
        yield dashboard


class PlainLines(View):
    """Prints a line for each answer, note and new instruction, for a log or another program."""

    def __init__(self, model: TrainedModel) -> None:
        self._classes = model.classes
        self._last_instruction = ""
        self._was_settling = False

    def on_note(self, text: str) -> None:
        """Print a line, and end the session if nothing reads the output any more."""
        try:
            print(text, flush=True)
        except OSError as error:
            # The reader has gone, as after `| head`. Windows calls that an invalid argument.
            if not isinstance(error, BrokenPipeError) and error.errno != errno.EINVAL:
                raise
            # Python flushes once more as it exits, which would fail too.
            nowhere = os.open(os.devnull, os.O_WRONLY)
            os.dup2(nowhere, sys.stdout.fileno())
            raise UserError("The program that read the answers has closed its input.") from None

    def on_instruction(self, text: str, seconds_left: float) -> None:
        """Print an instruction once, though the session repeats it as it counts down."""
        if text != self._last_instruction:
            self._last_instruction = text
            self.on_note(f"{text} ({seconds_left:g} s).")

    def on_mean(self, text: str, is_settling: bool) -> None:
        """Print a line when a running mean begins to settle, and one when that is over."""
        if is_settling != self._was_settling:
            self._was_settling = is_settling
            self.on_note(f"{_mean_heading(is_settling)}: {text}.")

    def on_answer(self, answer: Answer) -> None:
        """Print a line such as `   12.25 s  rest  (rest 0.81, task 0.19)`."""
        pairs = zip(self._classes, answer.probabilities, strict=True)
        probabilities = ", ".join(f"{name} {probability:.2f}" for name, probability in pairs)
        self.on_note(f"{answer.start:8.2f} s  {answer.predicted}  ({probabilities})")


class Dashboard(View):
    """Shows each class's probability now and over the last minute, and each electrode's state.

    Args:
        model: Gives the classes, the electrodes and the held-out score.
        input_name: The stream or the file, for the title.
        print_note: Prints a line above the dashboard.

    Attributes:
        redraw: Draws the dashboard on the screen. `open_view` sets this.
    """

    def __init__(
        self, model: TrainedModel, input_name: str, print_note: Callable[[str], None]
    ) -> None:
        self.redraw: Callable[[], None] = lambda: None
        self._model = model
        self._input_name = input_name
        self._print_note = print_note
        self._answers: deque[Answer] = deque()  # Those of the last minute, oldest first.
        self._quality: Mapping[str, Quality] = {}
        self._mean_line: Text | None = None  # Only a running mean that follows has one.
        self._signal_seconds = 0.0
        self._drawn_at = -math.inf
        # The status says why there is no answer now, and is None while answers come.
        self._status: Text | None = Text("Waiting for the signal")

    def on_note(self, text: str) -> None:
        """Print a line above the dashboard."""
        self._print_note(text)

    def on_instruction(self, text: str, seconds_left: float) -> None:
        """Show the instruction and its countdown as the headline."""
        self._status = Text(f" {text}: {seconds_left:g} s ", style="bold reverse")
        self.redraw()

    def on_pause(self, reason: str) -> None:
        """Show as the headline why there is no answer now."""
        status = Text(f"No answer: {reason}", style="bold yellow")
        if status != self._status:
            self._status = status
            self.redraw()

    def on_mean(self, text: str, is_settling: bool) -> None:
        """Store the line on the running mean, which stands out while that is still settling."""
        style = "yellow" if is_settling else "dim"
        self._mean_line = Text(f"{_mean_heading(is_settling)}: {text}", style=style)

    def on_answer(self, answer: Answer) -> None:
        """Add the answer to the history. It is drawn by `on_quality`, which follows each packet."""
        self._status = None
        self._answers.append(answer)
        while self._answers[0].start < answer.start - _HISTORY_SECONDS:
            self._answers.popleft()

    def on_quality(self, seconds: float, quality: Mapping[str, Quality]) -> None:
        """Store the electrodes' state after `seconds` of signal, and redraw if that is due."""
        self._signal_seconds = seconds
        self._quality = quality
        if time.monotonic() - self._drawn_at >= _REDRAW_SECONDS:
            self._drawn_at = time.monotonic()
            self.redraw()

    def __rich__(self) -> RenderableType:
        """Return the whole dashboard. Rich calls this at each redraw."""
        headline = self._status or Text(self._answers[-1].predicted, style="bold")
        body = Group(
            headline,
            "",
            self._probability_table(),
            "",
            self._electrode_line(),
            "",
            self._score_line(),
        )
        if self._mean_line:
            body = Group(body, self._mean_line)
        minutes, seconds = divmod(int(self._signal_seconds), 60)
        title = Text(f"{self._input_name}, {minutes}:{seconds:02}")
        panel = Panel(body, title=title, title_align="left", padding=(0, 1))
        # The blank line takes the echo of Ctrl-C, which would otherwise shift the panel.
        return Group(panel, "")

    def _probability_table(self) -> Table:
        """Return a row for each class: its name, a bar, a percentage and a sparkline."""
        table = Table(box=None, expand=True, pad_edge=False, header_style="dim")
        table.add_column(no_wrap=True, max_width=20)
        table.add_column("now", ratio=1)
        table.add_column(justify="right", width=len("100%"))
        table.add_column("the last minute", ratio=3)

        window_starts = np.array([answer.start for answer in self._answers])
        window_ends = window_starts + self._model.window_seconds
        ages = self._signal_seconds - window_ends
        for index, name in enumerate(self._model.classes):
            colour = _CLASS_COLOURS[index % len(_CLASS_COLOURS)]
            history = np.array([answer.probabilities[index] for answer in self._answers])
            if self._status:  # The last answer is stale, so it is not shown as the present one.
                probability = 0.0
                percentage = ""
            else:
                probability = float(history[-1])
                percentage = f"{probability:.0%}"
            bar = ProgressBar(
                total=1, completed=probability, complete_style=colour, finished_style=colour
            )
            sparkline = _Sparkline(ages, history, colour)
            table.add_row(Text(name, style=colour), bar, percentage, sparkline)
        return table

    def _electrode_line(self) -> Text:
        """Return the count of good electrodes, and each one's name with any fault."""
        labels = []
        n_good = 0
        for name in self._model.channels:
            quality = self._quality.get(name)
            if quality is None:  # It has not been judged yet.
                labels.append(Text(name, style="dim"))
            elif quality == "good":
                labels.append(Text(name, style=_QUALITY_STYLES[quality]))
                n_good += 1
            else:
                labels.append(Text(f"{name} {quality}", style=_QUALITY_STYLES.get(quality, "dim")))
        heading = f"{n_good} of {len(labels)} electrodes good:" if self._quality else "Electrodes:"
        return Text("  ").join([Text(heading, style="dim"), *labels])

    def _score_line(self) -> Text:
        """Return the model's held-out score and flags, which say how far to trust the answers."""
        balanced_accuracy = self._model.about["metrics"]["balanced_accuracy"]["mean"]
        text = Text(f"Held-out balanced accuracy {balanced_accuracy:.1%}", style="dim")
        smoothing_seconds = self._model.smoothing.seconds
        if smoothing_seconds:
            text.append(f", {describe_smoothing(smoothing_seconds)}")
        for flag in Flags.of_model(self._model.about).raised_names:
            text.append(f"  {flag.upper()}", style="not dim yellow")
        return text


def _mean_heading(is_settling: bool) -> str:
    """Return the words before the description of a running mean."""
    return "Still settling" if is_settling else "Adapting"


class _Sparkline:
    """A chart of the last minute in one line, newest on the right, and blank where nothing came.

    Args:
        ages: How many seconds ago each value came.
        values: The probabilities, from 0 to 1.
        colour: The chart's colour.
    """

    def __init__(self, ages: np.ndarray, values: np.ndarray, colour: str) -> None:
        self._ages = ages
        self._values = values
        self._colour = colour

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        """Fill the width that Rich offers. Each character shows the mean of its stretch of time."""
        marks = _ASCII_MARKS if options.ascii_only else _BLOCK_MARKS
        times = -self._ages
        edges = np.linspace(-_HISTORY_SECONDS, 0, options.max_width + 1)
        counts, _ = np.histogram(times, edges)
        totals, _ = np.histogram(times, edges, weights=self._values)

        line = ""
        for total, count in zip(totals, counts, strict=True):
            if count == 0:
                line += " "
            else:
                level = int(total / count * len(marks))
                line += marks[min(level, len(marks) - 1)]  # A mean of 1 takes the highest mark.
        yield Text(line, style=self._colour, no_wrap=True)
