"""The one order of a study's rows, which depends on what they say and not on how they are listed.

Folds, seeds, links and the order of channels all follow the order of the trials. So the rows of a
manifest or a folder are sorted before anything is numbered. A *row* is as in `recording_list`.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

from eegemo.core.text import natural_key
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.recording_list import RecordingList

# Each scale has words that put sessions in order, as regular expressions from early to late.
_TIME_SCALES = (
    (
        "baseline",
        "pre(test|treatment)?|before",
        "during|mid",
        "post(test|treatment)?|after",
        "follow(up)?",
    ),
    ("morning|am", "noon|midday", "afternoon|pm", "evening", "night"),
    ("first|one", "second|two", "third|three", "fourth|four", "fifth|five", "last|final"),
    ("train(ing)?|calibration", "val(idation)?", "test(ing)?"),
    ("test", "retest"),
    ("mon(day)?", "tue(sday)?", "wed(nesday)?", "thu(rsday)?", "fri(day)?", "sat(urday)?"),
)


class SortedRows(RecordingList):
    """A study whose rows are put in order.

    Attributes:
        row_order: `sorted` goes by subject, session, trial, position, path and start. `listed`
            keeps the order of a manifest's rows, or that of the alphabet for a folder's sessions.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {
        **RecordingList.when_not_stored,
        "row_order": "listed",
    }

    row_order: Literal["sorted", "listed"] = "sorted"

    def tolerant(self) -> Self:
        """Also take the rows as listed, which leaves no doubt of the trials' numbers."""
        return super().tolerant().replace(row_order="listed")

    @property
    def _sorts_rows(self) -> bool:
        """Whether `dataset.row_order` asks for sorted rows."""
        return self.row_order == "sorted"


def sorted_rows(rows: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Sort rows by subject and session, and then as `_place_in_session` says."""
    return with_sessions_in_order(sorted(rows, key=_place_in_session))


def with_sessions_in_order(rows: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Sort rows by subject and session. The rows of one session keep their order."""
    sessions = sessions_in_order(row.session for row in rows)
    ranks = {session: rank for rank, session in enumerate(sessions)}
    return sorted(rows, key=lambda row: (natural_key(row.subject), ranks[row.session]))


def sessions_in_order(names: Iterable[str]) -> list[str]:
    """Sort sessions by name, or by their numbers and words of time if they all have such a word.

    Examples:
        >>> sessions_in_order(["day2_pre", "day1_post", "day1_pre"])
        ['day1_pre', 'day1_post', 'day2_pre']
    """
    sessions = sorted(set(names), key=natural_key)
    if ranks := _ranks_by_words(sessions):
        sessions.sort(key=lambda name: (_numbers_in(name), ranks[name]))
    return sessions


def names_tell_order(sessions: Sequence[str]) -> bool:
    """Return whether numbers or words of time order these sessions, and not just the alphabet."""
    return all(map(_numbers_in, sessions)) or bool(_ranks_by_words(sessions))


def _ranks_by_words(sessions: Sequence[str]) -> dict[str, int]:
    """Return each session's place on the first of `_TIME_SCALES` that has them all, if any has."""
    for scale in _TIME_SCALES:
        ranks = {}
        for name in sessions:
            words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)
            for rank, pattern in enumerate(scale):
                if any(re.fullmatch(pattern, word.lower()) for word in words):
                    ranks[name] = rank
        if len(ranks) == len(sessions):
            return ranks
    return {}


def _numbers_in(name: str) -> list[int]:
    """Return the numbers in a session's name."""
    return [int(digits) for digits in re.findall(r"\d+", name)]


def _place_in_session(row: ListedTrial) -> tuple[Any, ...]:
    """Return a key that sorts by number, position, run, path and time. A missing value is last."""
    return (
        not row.number,
        row.number,
        row.sequence is None,
        row.sequence or 0,
        natural_key(row.columns.get("run", "")),
        natural_key(row.path.as_posix()),
        row.path,
        row.span_start,
        row.span_end,
        # Rows may repeat a span, and then whatever else they say decides.
        repr((row.label, row.stimulus, row.baseline, row.event, sorted(row.columns.items()))),
    )
