"""Laying out named facts as aligned text, for `eegemo info` and `eegemo check`.

A *block* is a title with a line for each fact:

    rest.edf: EDF
      Rate:         500 Hz
      Channels:     3 (Fz Cz Pz)
"""

from collections import Counter
from collections.abc import Mapping, Sequence

# Names are padded to at least this width, so that the usual blocks of facts line up.
_MIN_NAME_WIDTH = 13
# A tally names this many values unless told otherwise, which keeps it to a line or two.
_MAX_TALLIED = 12
# A study's markers get a longer tally, since the user must choose among them.
MAX_MARKERS = 40
# A longer value is cut in a tally, since a cell may hold a whole sentence.
_MAX_VALUE_LETTERS = 40


def fact_block(title: str, facts: Mapping[str, object]) -> str:
    """Return a title, and under it a line for each fact that is not empty or 0."""
    longest_name = max((len(f"{name}:") for name in facts), default=0)
    width = max(_MIN_NAME_WIDTH, longest_name)
    lines = [fact_line(name, value, width) for name, value in facts.items() if value]
    return "\n".join([title, *lines])


def fact_line(name: str, value: object, width: int = _MIN_NAME_WIDTH) -> str:
    """Return one indented line of a block, with the name and its colon padded to `width`."""
    label = f"{name}:"
    return f"  {label:<{width}} {value}"


def count_and_names(names: Sequence[str]) -> str:
    """Return a text such as "3 (Fz Cz Pz)"."""
    return f"{len(names)} ({' '.join(names)})"


def tallied(counts: Counter[str], limit: int = _MAX_TALLIED) -> str:
    """Return the commonest values with their counts, as in "joy ×4, sad ×3 and 2 more"."""
    commonest = counts.most_common(limit)
    text = ", ".join(f"{name[:_MAX_VALUE_LETTERS]} ×{count}" for name, count in commonest)
    if len(counts) > limit:
        text += f" and {len(counts) - limit} more"
    return text
