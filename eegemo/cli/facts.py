"""How `eegemo info` lays out what it has found."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

_MOST_SHOWN = 12


def show(title: str, facts: Mapping[str, object]) -> None:
    """Print the facts that have a value, aligned under a title."""
    print(title)
    width = max([13, *(len(name) + 1 for name in facts)])
    for name, value in facts.items():
        if value:
            print(f"  {name + ':':<{width}} {value}")


def count_and_names(names: Sequence[str]) -> str:
    return f"{len(names)} ({' '.join(names)})"


def tallied(counts: Counter[str], limit: int = _MOST_SHOWN) -> str:
    """The commonest values with their counts, as in `joy ×4, sad ×3 and 2 more`."""
    shown = ", ".join(f"{name[:40]} ×{count}" for name, count in counts.most_common(limit))
    return shown + (f" and {len(counts) - limit} more" if len(counts) > limit else "")


def override(key: str, value: object) -> str:
    """`key=value`, with the value quoted where Hydra would not take it bare."""
    return (
        f"{key}={value}"
        if re.fullmatch(r"[\w/\\.:+@-]+", str(value), re.ASCII)
        else f"{key}='{value}'"
    )


def command_line(words: Sequence[str]) -> str:
    """The words as one line. Double quotes mean the same to POSIX shells and to Windows."""
    return " ".join(
        word if re.fullmatch(r"[\w/\\.:+@=-]+", word) else f'"{word}"' for word in words
    )


def print_training_command(words: Sequence[str], n_subjects: int) -> None:
    """Suggest the recommended recipe with these overrides."""
    split = ["split.unit=trial"] * (n_subjects == 1)  # testing on new subjects takes two
    print("To start from:")
    print(f"  {command_line(['eegemo', 'train', 'experiment=recommended', *words, *split])}")
