"""Patterns such as `{label}/{subject}_{trial}.edf`: matching paths to one, and proposing one.

In a pattern, `{name}` stands for a part of a file's or folder's name, which becomes a column of
the trial. `*` stands for any such part, and `**/` for any number of folders.

A name takes as little as it can, so `{subject}_{label}.edf` reads `ann_very_sad.edf` as `ann` and
`very_sad`. A name such as `{subject}` that occurs twice must stand for the same text.
"""

import bisect
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from eegemo.datasets.cells import KEYS, LABEL
from eegemo.io.text.table import column_name

# The names in braces that mean something to eegemo. Any other name just matches anything.
MEANINGFUL_NAMES = (*KEYS, LABEL)

# A name in braces, or a wildcard. The group makes `split` return these between the literal texts.
_PLACEHOLDER = re.compile(r"(\{[^{}/]*\}|\*\*/|\*)")
# Python gives a path's bytes that are not UTF-8 as the characters from U+DC80 on.
_LETTERS_OF_BYTES = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}
_FOLDERS = re.compile(r"(?:[^/]+/)*")

# The words that commonly stand before a number of each kind, as `sub` does in `sub01`.
_NUMBER_PREFIXES = {
    "subject": ("s", "p", "sub", "subj", "subject", "participant", "user", "pp", "id", "person"),
    "session": ("ses", "sess", "session", "day", "visit"),
    "trial": ("t", "tr", "trial", "round", "rep"),
    "run": ("r", "run", "block"),
    "stimulus": ("clip", "video", "film", "song", "stim", "stimulus", "game", "g"),
}
# A run of digits or of letters. It keeps a sign that follows a separator, as in `1_+ve`.
_WORD = re.compile(r"((?:(?<![^_/])[+-])?(?:\d+|[^\W\d_]+))")
# A word with more values than this is unlikely to be a class, so it is not proposed as `{label}`.
_MAX_PROPOSED_CLASSES = 12


class _Step(NamedTuple):
    """A placeholder of a pattern, and the literal text that follows it.

    Attributes:
        name: The name in its braces, or "" for a wildcard.
        takes_folders: Whether it is `**/`.
        literal_finder: Matches at each place where the literal text begins.
    """

    name: str
    takes_folders: bool
    literal_length: int
    literal_finder: re.Pattern[str]

    def ends_from(self, path: str, start: int, ends: list[int]) -> list[int]:
        """Return those of the sorted `ends` that the placeholder can reach from `start`."""
        if self.takes_folders:
            return [end for end in ends if end >= start and _FOLDERS.fullmatch(path, start, end)]
        earliest = start + 1 if self.name else start
        slash = path.find("/", start)
        latest = slash if slash >= 0 else len(path)
        return ends[bisect.bisect_left(ends, earliest) : bisect.bisect_right(ends, latest)]


class PathPattern:
    """A pattern such as `{label}/{subject}_{trial}.edf`, which ignores letter case.

    Attributes:
        text: The pattern, with forward slashes.
        names: The names in its braces, each once.

    Examples:
        >>> PathPattern(r"{label}\\s{subject}_*.edf").match("very_sad/S07_final_2.EDF")
        {'label': 'very_sad', 'subject': '07'}
    """

    def __init__(self, text: str) -> None:
        self.text = _normalised(text)
        self.names = _names_in(self.text)
        tokens = _PLACEHOLDER.split(self.text)
        self._beginning = re.compile(re.escape(tokens[0]), re.IGNORECASE)
        self._steps = []
        for placeholder, literal in zip(tokens[1::2], tokens[2::2], strict=True):
            name = column_name(placeholder[1:-1]) if placeholder.startswith("{") else ""
            finder = re.compile(f"(?={re.escape(literal)})", re.IGNORECASE)
            self._steps.append(_Step(name, placeholder == "**/", len(literal), finder))

    def match(self, path: str) -> dict[str, str] | None:
        """Return what each name stands for in a relative path, or None if it does not match."""
        return self._read(path, longest_names=False)

    def _read(self, path: str, longest_names: bool) -> dict[str, str] | None:
        """Divide a path among the placeholders. A wildcard takes as much as it can.

        A regular expression would try every division, of which nine names have billions.
        """
        beginning = self._beginning.match(path)
        if beginning is None:
            return None
        viable_ends = self._viable_ends(path)

        def read_from(index: int, start: int, values: dict[str, str]) -> dict[str, str] | None:
            if index == len(self._steps):
                return values if start == len(path) else None
            step = self._steps[index]
            ends = step.ends_from(path, start, viable_ends[index])
            is_new_name = bool(step.name) and step.name not in values
            if longest_names or not is_new_name:
                ends.reverse()
            for end in ends:
                text = path[start:end]
                new_values = values | {step.name: text} if is_new_name else values
                # A second `{subject}` must be the same subject. Only that can fail a viable end.
                if step.name in MEANINGFUL_NAMES and new_values[step.name].lower() != text.lower():
                    continue
                reading = read_from(index + 1, end + step.literal_length, new_values)
                if reading is not None:
                    return reading
            return None

        return read_from(0, beginning.end(), {})

    def _viable_ends(self, path: str) -> list[list[int]]:
        """Return where each placeholder may end so that the rest of the pattern fits the rest."""
        viable_ends: list[list[int]] = []
        next_step = None
        for step in reversed(self._steps):
            ends = []
            for literal in step.literal_finder.finditer(path):
                rest = literal.start() + step.literal_length
                if next_step is None:
                    fits = rest == len(path)
                else:
                    fits = bool(next_step.ends_from(path, rest, viable_ends[0]))
                if fits:
                    ends.append(literal.start())
            viable_ends.insert(0, ends)
            next_step = step
        return viable_ends

    def is_ambiguous(self, path: str) -> bool:
        """Return whether a path divides among the names in more than one way.

        A wildcard or a name without meaning is there to take up the surplus of a path, so a
        pattern that has one never counts as ambiguous.
        """
        has_wildcard = "*" in self.text or "{}" in self.text
        has_meaningless_name = any(name not in MEANINGFUL_NAMES for name in self.names)
        if has_wildcard or has_meaningless_name:
            return False
        return self._read(path, longest_names=False) != self._read(path, longest_names=True)


def check_pattern(pattern: str) -> None:
    """Raise `ValueError`, with the remedy, if this cannot be a `dataset.pattern`."""
    text = _normalised(pattern)
    literal_text = _PLACEHOLDER.sub("", text)
    if "{" in literal_text or "}" in literal_text:
        raise ValueError("a brace is not closed. Write each name like {subject}")
    has_drive = re.match(r"[a-z]:/", text, re.IGNORECASE)
    if has_drive or text.startswith(("/", "../")):
        raise ValueError("it should begin below dataset.root, as {label}/{subject}.edf does")
    if "subject" not in _names_in(text):
        raise ValueError("it needs {subject}, to say whose each recording is")


def compose_accents(path: str) -> str:
    """Spell each accented letter as one character, as a keyboard does. macOS stores it as two.

    A byte that is not UTF-8, as in an archive from an old system, is taken as a letter of Latin-1.
    """
    return unicodedata.normalize("NFC", path.translate(_LETTERS_OF_BYTES))


def _normalised(pattern: str) -> str:
    """Spell a pattern as the relative paths that it is matched with are spelt."""
    return compose_accents(pattern).replace("\\", "/").removeprefix("./")


def _names_in(pattern: str) -> list[str]:
    """Return the names in a pattern's braces, each once."""
    names = [column_name(name) for name in re.findall(r"\{([^{}/]+)\}", pattern)]
    return list(dict.fromkeys(names))


# Proposing a pattern. A path is split into words, which are runs of digits or of letters. Among
# paths of one `_Shape`, the words at the same place form a column, which may be given a name.
# For example, `sad/p1.edf` and `joy/p2.edf` have the columns (sad, joy), (p, p) and (1, 2).


class _Shape(NamedTuple):
    """What the paths that one pattern describes have in common.

    Attributes:
        separators: The text before each word, and after the last.
        are_numbers: Whether each word is a number.
        ending: The file's suffix, in lower case.
    """

    separators: tuple[str, ...]
    are_numbers: tuple[bool, ...]
    ending: str


def propose_pattern(paths: Sequence[str]) -> str | None:
    """Return a pattern for the commonest shape among relative paths, or None if none stands out.

    Examples:
        >>> propose_pattern(["sad/p1_1.edf", "sad/p2_1.edf", "joy/p1_2.edf", "notes.txt"])
        '{label}/p{subject}_{trial}.edf'
    """
    words_by_shape = defaultdict(list)
    for path in paths:
        shape, words = _split_path(path)
        words_by_shape[shape].append(words)
    shape = max(words_by_shape, key=lambda shape: len(words_by_shape[shape]))
    columns = list(zip(*words_by_shape[shape], strict=True))
    names = _name_columns(columns)

    # Braces and stars would be taken for placeholders.
    has_special_character = re.search(r"[{}*]", "".join(shape.separators))
    if "subject" not in names.values() or has_special_character:
        return None
    pattern = ""
    for index, column in enumerate(columns):
        word = "{" + names[index] + "}" if index in names else column[0]
        pattern += shape.separators[index] + word
    return pattern + shape.separators[-1] + shape.ending


def _split_path(path: str) -> tuple[_Shape, list[str]]:
    """Return a path's shape and its words."""
    stem, ending = os.path.splitext(compose_accents(path))  # noqa: PTH122, as it is only text
    parts = _WORD.split(stem)  # Separators and words alternate.
    separators = tuple(parts[0::2])
    words = parts[1::2]
    are_numbers = tuple(word.isdecimal() for word in words)
    return _Shape(separators, are_numbers, ending.lower()), words


def _name_columns(columns: Sequence[Sequence[str]]) -> dict[int, str]:
    """Guess what the columns of words stand for. Return the names by the columns' indices.

    A column that gets no name has the same word in every path, and stays literal text.
    """
    columns = [tuple(map(str.casefold, column)) for column in columns]
    varying = [index for index, column in enumerate(columns) if len(set(column)) > 1]
    # A folder often repeats a part of its files' names. Such a column takes the first one's name.
    first_equal = {index: columns.index(columns[index]) for index in varying}

    names = _name_prefixed_numbers(columns, varying)
    unnamed = [index for index in varying if index not in names and first_equal[index] == index]
    numbers = [index for index in unnamed if columns[index][0].isdecimal()]
    texts = [index for index in unnamed if index not in numbers]

    # Of the texts, the one with most values may be the subject, and that with fewest the label.
    # A lone text beside numbers is left for the label, since a number can be the subject.
    texts.sort(key=lambda index: len(set(columns[index])))
    if texts and "subject" not in names.values() and (len(texts) > 1 or not numbers):
        names[texts.pop()] = "subject"
    if texts and len(set(columns[texts[0]])) <= _MAX_PROPOSED_CLASSES:
        names[texts[0]] = LABEL

    # The numbers take the remaining names in order. If they are too few, there is no session.
    free_names = [name for name in ("subject", "session", "trial") if name not in names.values()]
    if len(numbers) < len(free_names) and "session" in free_names:
        free_names.remove("session")
    names.update(zip(numbers, free_names, strict=False))

    # Any other varying column gets the name of the column that it repeats, or a meaningless one.
    for index in varying:
        if index not in names:
            names[index] = names.get(first_equal[index], f"any{index + 1}")
    return names


def _name_prefixed_numbers(
    columns: Sequence[Sequence[str]], varying: Sequence[int]
) -> dict[int, str]:
    """Name the columns of numbers that follow a constant word such as `sub` or `day`.

    `varying` has the indices of the columns whose words differ between paths. The names are
    returned by the columns' indices.
    """
    names: dict[int, str] = {}
    for index in range(1, len(columns)):
        if index - 1 in varying or not columns[index][0].isdecimal():
            continue
        prefix = columns[index - 1][0]
        for name, prefixes in _NUMBER_PREFIXES.items():
            if prefix in prefixes and name not in names.values():
                names[index] = name
    return names
