"""Where a live session's answers go.

An `Output` takes only answers: it is an `AnswerFile`, or `lsl.Publisher`. A `View` shows the user
everything that happens.
"""

import codecs
import csv
import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import BinaryIO, Protocol

import numpy as np

from eegemo.core.atomic import explain_write_errors
from eegemo.core.csvfile import guard
from eegemo.core.errors import UserError
from eegemo.prediction.electrode_quality import Quality

# At most this much of an existing file's first line is read, since the file may be anything.
_MAX_HEADER_BYTES = 4096
# An answer is dated at most a day back, so that a wild time stamp cannot overflow the date.
_MAX_AGE_SECONDS = 86_400


@dataclass(frozen=True)
class Answer:
    """The model's answer to one window.

    Attributes:
        start: The window's start, in seconds from the session's first sample.
        predicted: The name of the likeliest class.
        probabilities: One for each class.
        stamp: When the window ended, on the input's clock.
        age: Seconds since then.
    """

    start: float
    predicted: str
    probabilities: np.ndarray
    stamp: float
    age: float


class Output(Protocol):
    """Something that stores or sends on each answer."""

    def write(self, answer: Answer) -> None:
        """Take one window's answer. The session calls this as soon as the answer is known."""


class AnswerFile:
    """Appends `predict`'s columns and the time of day, a row at a time, so a crash loses none.

    Args:
        path: A new CSV file, or one that an earlier session with the same classes wrote.
        classes: The names of the classes.
        recording: The value for the column `recording`.
    """

    def __init__(self, path: Path, classes: Sequence[str], recording: str) -> None:
        self._path = path
        self._recording = recording
        probability_columns = [f"p_{name}" for name in classes]
        header = _csv_line(["recording", "start", "predicted", *probability_columns, "time"])
        with explain_write_errors(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("a+b") as file:
                is_empty = file.tell() == 0
                if is_empty:
                    file.write(header)
                else:
                    self._require_header(file, header)
                    _finish_last_line(file)

    def write(self, answer: Answer) -> None:
        """Append the answer as a row. Its `time` is the time of day at which its window ended."""
        age = timedelta(seconds=min(answer.age, _MAX_AGE_SECONDS))
        window_end = datetime.now().astimezone() - age
        time_of_day = window_end.isoformat(timespec="milliseconds")
        cells = [self._recording, answer.start, answer.predicted, *answer.probabilities]
        with explain_write_errors(self._path), self._path.open("ab") as file:
            file.write(_csv_line([*cells, time_of_day]))

    def _require_header(self, file: BinaryIO, header: bytes) -> None:
        """Refuse to append to a file that has other columns."""
        file.seek(0)
        # A spreadsheet may have saved it with a byte-order mark and other line ends.
        first_line = file.readline(_MAX_HEADER_BYTES).removeprefix(codecs.BOM_UTF8)
        if first_line.strip() != header.strip():
            raise UserError(
                f"--out {self._path} holds something other than live answers for these "
                "classes. Choose another."
            )


def _finish_last_line(file: BinaryIO) -> None:
    """Add a line end if the file lacks its last one, so that the next row starts a line."""
    file.seek(-1, os.SEEK_END)
    if file.read() != b"\n":
        file.write(b"\n")


def _csv_line(cells: Sequence[object]) -> bytes:
    """Return one row of CSV, with each cell guarded against being run as a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([guard(cell) for cell in cells])
    return text.getvalue().encode()


class View:
    """Receives a session's events. Subclasses display them; this base class ignores them."""

    def on_note(self, text: str) -> None:
        """Tell the user of something that happened."""

    def on_instruction(self, text: str, seconds_left: float) -> None:
        """Show what the subject is to do now. It is called again as the time runs down."""

    def on_quality(self, seconds: float, quality: Mapping[str, Quality]) -> None:
        """Show the time reached, and the state of each electrode."""

    def on_mean(self, text: str, is_settling: bool) -> None:
        """Show how far a running mean has come, and whether it is still mostly the training's."""

    def on_answer(self, answer: Answer) -> None:
        """Show a window's answer."""

    def on_pause(self, reason: str) -> None:
        """Show why there are no answers at present."""
