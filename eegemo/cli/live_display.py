"""`eegemo live` on the terminal: the dashboard or plain lines, and questions about the stream."""

import contextlib
import math
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from rich.console import Console, ConsoleOptions, Group, RenderableType, RenderResult
from rich.live import Live
from rich.panel import Panel
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from eegemo.cli.arguments import channel_names
from eegemo.core.errors import UserError
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.run import describe_smoothing
from eegemo.prediction.electrode_quality import Quality
from eegemo.prediction.live.lsl_description import (
    FLAG_FORMS,
    StreamDescription,
    StreamFlags,
    find_unstated,
)
from eegemo.prediction.live.outputs import Answer, View
from eegemo.prediction.trained import TrainedModel

_HISTORY_SECONDS = 60
_REDRAW_SECONDS = 0.2
_COLOURS = ("cyan", "magenta", "green", "yellow", "blue", "red")
_QUALITY_STYLES = {
    "good": "green",
    "flat": "bold yellow",
    "wild": "bold red",
    "missing": "bold red",
    "repaired": "bold cyan",
}


@contextlib.contextmanager
def open_view(model: TrainedModel, input_name: str) -> Iterator[View]:
    if not sys.stdout.isatty():
        yield PlainLines(model)
        return
    console = Console(markup=False, emoji=False, highlight=False)
    dashboard = Dashboard(model, input_name, console.print)
    # Drawing only between windows keeps a second thread from reading a history that is changing.
    with Live(dashboard, console=console, auto_refresh=False) as live:
        dashboard.redraw = live.refresh
        yield dashboard


class PlainLines(View):
    """A line for each answer, note and new instruction."""

    def __init__(self, model: TrainedModel) -> None:
        self._classes, self._instruction = model.classes, ""

    def on_note(self, text: str) -> None:
        try:
            print(text, flush=True)
        except BrokenPipeError:  # as after `| head`
            # Python flushes once more as it exits, which would fail too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            raise UserError("The program that read the answers has closed its input.") from None

    def on_instruction(self, text: str, seconds_left: float) -> None:
        if text != self._instruction:
            self._instruction = text
            self.on_note(f"{text} ({seconds_left:g} s).")

    def on_answer(self, answer: Answer) -> None:
        pairs = zip(self._classes, answer.probabilities, strict=True)
        shares = ", ".join(f"{name} {p:.2f}" for name, p in pairs)
        self.on_note(f"{answer.start:8.2f} s  {answer.predicted}  ({shares})")


class Dashboard(View):
    """Each class's probability now and over the last minute, and each electrode's state."""

    def __init__(self, model: TrainedModel, input_name: str, note: Callable[[str], None]) -> None:
        self.redraw: Callable[[], None] = lambda: None
        self._model, self._input_name, self._note = model, input_name, note
        self._answers: deque[Answer] = deque()
        self._quality: Mapping[str, Quality] = {}
        self._seconds, self._drawn = 0.0, -math.inf
        self._status: Text | None = Text("Waiting for the signal")  # None while answers come

    def on_note(self, text: str) -> None:
        self._note(text)

    def on_instruction(self, text: str, seconds_left: float) -> None:
        self._status = Text(f" {text}: {seconds_left:g} s ", "bold reverse")
        self.redraw()

    def on_pause(self, reason: str) -> None:
        status = Text(f"No answer: {reason}", "bold yellow")
        if status != self._status:
            self._status = status
            self.redraw()

    def on_answer(self, answer: Answer) -> None:
        self._status = None
        self._answers.append(answer)
        while self._answers[0].start < answer.start - _HISTORY_SECONDS:
            self._answers.popleft()

    def on_quality(self, seconds: float, quality: Mapping[str, Quality]) -> None:
        self._seconds, self._quality = seconds, quality
        if time.monotonic() - self._drawn >= _REDRAW_SECONDS:
            self._drawn = time.monotonic()
            self.redraw()

    def __rich__(self) -> RenderableType:
        minutes, seconds = divmod(int(self._seconds), 60)
        status = self._status or Text(self._answers[-1].predicted, "bold")
        rows: list[RenderableType] = [
            status,
            "",
            self._probabilities(),
            "",
            self._electrodes(),
            "",
            self._score(),
        ]
        title = Text(f"{self._input_name}, {minutes}:{seconds:02}")
        panel = Panel(Group(*rows), title=title, title_align="left", padding=(0, 1))
        return Group(panel, "")  # a line for the echo of Ctrl-C, which would otherwise shift it

    def _probabilities(self) -> Table:
        table = Table(box=None, expand=True, pad_edge=False, header_style="dim")
        table.add_column(no_wrap=True, max_width=20)
        table.add_column("now", ratio=1)
        table.add_column(justify="right", width=4)
        table.add_column("the last minute", ratio=3)
        ends = np.array([answer.start for answer in self._answers]) + self._model.window_seconds
        for index, name in enumerate(self._model.classes):
            colour = _COLOURS[index % len(_COLOURS)]
            past = np.array([answer.probabilities[index] for answer in self._answers])
            now = None if self._status else float(past[-1])
            table.add_row(
                Text(name, colour),
                ProgressBar(1, now or 0, complete_style=colour, finished_style=colour),
                "" if now is None else f"{now:.0%}",
                _Sparkline(self._seconds - ends, past, colour),
            )
        return table

    def _electrodes(self) -> Text:
        labels = []
        for name in self._model.channels:
            state = self._quality.get(name)
            label = name if state in (None, "good") else f"{name} {state}"
            labels.append(Text(label, _QUALITY_STYLES.get(state or "", "dim")))
        good = sum(self._quality.get(name) == "good" for name in self._model.channels)
        count = Text(
            f"{good} of {len(labels)} electrodes good:" if self._quality else "Electrodes:", "dim"
        )
        return Text("  ").join([count, *labels])

    def _score(self) -> Text:
        balanced = self._model.about["metrics"]["balanced_accuracy"]["mean"]
        text = Text(f"Held-out balanced accuracy {balanced:.1%}", "dim")
        if seconds := self._model.smoothing.seconds:
            text.append(f", {describe_smoothing(seconds)}")
        for flag in Flags.of_model(self._model.about).raised:
            text.append(f"  {flag.upper()}", "not dim yellow")
        return text


class _Sparkline:
    """Values from 0 to 1 over the last minute, newest on the right, and blank where none came."""

    def __init__(self, ages: np.ndarray, values: np.ndarray, colour: str) -> None:
        self._ages, self._values, self._colour = ages, values, colour

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        levels, width = "_.,-=+*#" if options.ascii_only else "▁▂▃▄▅▆▇█", options.max_width
        bins = np.linspace(-_HISTORY_SECONDS, 0, width + 1)
        counts, _ = np.histogram(-self._ages, bins)
        totals, _ = np.histogram(-self._ages, bins, weights=self._values)
        marks = [
            levels[min(int(total / count * len(levels)), len(levels) - 1)] if count else " "
            for total, count in zip(totals, counts, strict=True)
        ]
        yield Text("".join(marks), self._colour, no_wrap=True)


def ask_for_unstated(
    stated: StreamDescription, given: StreamFlags, model: TrainedModel
) -> StreamFlags:
    """Ask on a terminal for what the stream does not state, and add the answers to `given`."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        return given
    flags = []
    while missing := find_unstated(stated, given, model):
        key, what = next(iter(missing.items()))
        print(f"{stated.title} does not state {what}.")
        try:
            text = input(f"Type {FLAG_FORMS[key]}: ").strip()
        except EOFError:
            text = ""
        if not text:
            return given
        try:
            value = _value(key, text)
            answered = replace(given, **{key: value})
            find_unstated(stated, answered, model)  # this refuses a wrong answer
        except UserError as error:
            print(error)
            continue
        given = answered
        flags.append(f"--{key} {','.join(value) if key == 'channels' else text}")
    if flags:
        print(f"To skip these questions next time, add {' '.join(flags)}")
    return given


def _value(key: str, text: str) -> Any:
    if key != "sfreq":
        return channel_names(text) if key == "channels" else text
    try:
        return float(text)
    except ValueError:
        raise UserError(f"{text} is not a number such as 250.") from None
