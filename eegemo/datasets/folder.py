"""A folder of recordings whose paths say whose they are, and the pattern that such paths follow."""

import difflib
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import field_validator

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.labels import KEYS, LABEL, name_key, usual_spellings, with_cells
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.public import files_under
from eegemo.datasets.study import Fault, RecordingList, distinct_faults, doubt_padded_subjects
from eegemo.io.formats import READERS, companions
from eegemo.io.text.table import column_name

_MEANINGFUL = (*KEYS, LABEL)
_DEEPEST = 8
_TOKEN = re.compile(r"(\{[^{}/]*\}|\*\*/|\*)")


def _slashed(pattern: str) -> str:
    return _composed(pattern).replace("\\", "/").removeprefix("./")


def names_in(pattern: str) -> list[str]:
    """Return the names in a pattern's braces, each once."""
    return list(dict.fromkeys(map(column_name, re.findall(r"\{([^{}/]+)\}", pattern))))


class PathPattern:
    """A pattern such as `{label}/{subject}_{trial}.edf`, which ignores letter case.

    Examples:
        >>> PathPattern(r"{label}\\s{subject}_*.edf").match("very_sad/S07_final_2.EDF")
        {'label': 'very_sad', 'subject': '07'}
    """

    def __init__(self, text: str) -> None:
        self.text, self.names = _slashed(text), names_in(_slashed(text))
        self._shortest, self._longest = self._compile("+?"), self._compile("+")

    def _compile(self, repeat: str) -> re.Pattern[str]:
        regex, seen = "", set()
        for place, token in enumerate(_TOKEN.split(self.text)):
            name = column_name(token[1:-1]) if token.startswith("{") else ""
            if place % 2 == 0:
                regex += re.escape(token)
            elif name in seen:
                regex += f"(?P=n{self.names.index(name)})" if name in _MEANINGFUL else "[^/]+"
            elif name:
                regex += f"(?P<n{self.names.index(name)}>[^/]{repeat})"
                seen.add(name)
            else:
                regex += "(?:[^/]+/)*" if token == "**/" else "[^/]*"
        return re.compile(regex, re.IGNORECASE)

    def match(self, path: str) -> dict[str, str] | None:
        """Return what each name stands for in a relative path, or None if it does not match."""
        found = self._shortest.fullmatch(path)
        return found and dict(zip(self.names, found.groups(), strict=True))

    def is_ambiguous(self, path: str) -> bool:
        """Whether a path divides among the names in two ways, with none meant for the rest."""
        has_spare = "*" in self.text or not set(self.names) <= set(_MEANINGFUL) or "{}" in self.text
        first, second = self._shortest.fullmatch(path), self._longest.fullmatch(path)
        return bool(first and second and not has_spare and first.groups() != second.groups())


def recordings_under(root: Path) -> tuple[list[str], list[str]]:
    """Return the relative paths of the files that may be recordings, and of the other files."""
    files = [path.relative_to(root).as_posix() for path in files_under(root, _DEEPEST)]
    files.sort(key=natural_key)
    recordings = [name for name in files if name.lower().endswith(tuple(READERS))]
    return recordings, sorted(set(files) - set(recordings), key=natural_key)


@register("folder")
class Folder(RecordingList):
    """Recordings in a folder, each a trial, or with `events` the holder of marked trials.

    Attributes:
        pattern: Their paths below `root`, with `{subject}` and any of `{session}`, `{trial}`,
            `{stimulus}` and `{label}`. Any other name in braces matches anything.
    """

    pattern: str | None = None

    @field_validator("pattern")
    @classmethod
    def _names_the_subject(cls, pattern: str | None) -> str | None:
        if pattern is None:
            return None
        text = _slashed(pattern)
        if re.search("[{}]", _TOKEN.sub("", text)):
            raise ValueError("a brace is not closed. Write each name like {subject}")
        if re.match(r"/|[a-z]:/|\.\./", text, re.IGNORECASE):
            raise ValueError("it should begin below dataset.root, as {label}/{subject}.edf does")
        if "subject" not in names_in(text):
            raise ValueError("it needs {subject}, to say whose each recording is")
        return pattern

    def rows(self) -> Sequence[ListedTrial]:
        if self.root is None or not self.root.is_dir():
            given = f"{self.root} is not one" if self.root else "it is not set"
            raise UserError(f"dataset=folder needs dataset.root=FOLDER, but {given}.")
        paths, no_recordings = recordings_under(self.root)
        paths = [name for name in paths if self.root / name != self.labels]
        pattern = PathPattern(self.pattern or "")
        matches = {path: found for path in paths if (found := pattern.match(_composed(path)))}
        if not matches:
            raise UserError(self._why_no_match(paths))
        self._doubt_pattern(pattern, matches)
        spellings = {n: usual_spellings(m[n] for m in matches.values()) for n in pattern.names}
        rows = [
            _row(line, self.root / path, {n: spellings[n][name_key(v)] for n, v in found.items()})
            for line, (path, found) in enumerate(matches.items(), start=1)
        ]
        used = {file for row in rows for file in row.files} | {self.labels}
        if others := [name for name in (*paths, *no_recordings) if self.root / name not in used]:
            warn(
                f"dataset.pattern matches {counted(len(rows), 'recording')} in {self.root}, and "
                f"leaves out {counted(len(others), 'other file')}: {listed(others, 5)}."
            )
        doubt_padded_subjects(self.root, {row.subject for row in rows})
        order = ("subject", "session", "run", "trial")
        rows.sort(key=lambda row: [natural_key(row.columns.get(name, "")) for name in order])
        return _numbered(rows)

    def _why_no_match(self, paths: Sequence[str]) -> str:
        if not paths:
            return f"{self.root} holds no recording. Their endings are {', '.join(READERS)}."
        proposal = propose_pattern(paths)
        advice = f" This may fit: \"dataset.pattern='{proposal}'\"" if proposal else ""
        if self.pattern is None:
            lead = "dataset=folder needs dataset.pattern, such as {label}/{subject}_{trial}.edf"
        else:
            lead = f"dataset.pattern={self.pattern} matches no file"
        return f"{lead}. {self.root} holds {listed(paths, 4)}.{advice}"

    def _doubt_pattern(self, pattern: PathPattern, matches: dict[str, dict[str, str]]) -> None:
        absent = [name for name in _MEANINGFUL if name not in pattern.names]
        for name in set(pattern.names) - set(_MEANINGFUL):
            for meant in difflib.get_close_matches(name, absent, n=1, cutoff=0.8):
                warn(f"dataset.pattern: {{{name}}} matches anything. Did you mean {{{meant}}}?")
        if unclear := [path for path in matches if pattern.is_ambiguous(path)]:
            reading = ", ".join(f"{name} {value}" for name, value in matches[unclear[0]].items())
            warn(
                f"dataset.pattern fits {counted(len(unclear), 'path')} in more than one way. "
                f"{unclear[0]} is read as {reading}. If that is wrong, spell out more of the path."
            )

    def refuse(self, faults: Sequence[Fault]) -> None:
        report = [
            f"  {cause}." + f"\n    The same goes for {len(others):,} more." * bool(others)
            for (_, *others), cause in distinct_faults(faults)
        ]
        if report:
            files = counted(len({line for line, _ in faults}), "file")
            raise UserError("\n".join([f"{files} in {self.root} cannot be read:", *report]))

    def _own_labels_in_words(self) -> str:
        return super()._own_labels_in_words() if self.events else f"{{label}} in {self.pattern}"

    @property
    def _lacks_labels(self) -> str:
        return "has no labels, since dataset.pattern has no {label}. Add it"


def _composed(path: str) -> str:
    # macOS spells an accent in a file's name as two characters, and a keyboard as one.
    return unicodedata.normalize("NFC", path)


def _row(line: int, path: Path, values: dict[str, str]) -> ListedTrial:
    row = ListedTrial(
        line,
        (path, *companions(path)),
        values["subject"],
        values.get("session", "1"),
        (0.0, None),
        label=values.get(LABEL),
        stimulus=values.get("stimulus"),
    )
    return with_cells(row, {name: text for name, text in values.items() if name != LABEL})


def _numbered(rows: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Let `{run}` and `{trial}` order a session in time, and `{trial}` number it, if they can."""
    sessions = defaultdict(list)
    for row in rows:
        sessions[row.subject, row.session].append(row)
    numbered = []
    for members in sessions.values():
        texts = [
            [r.columns[name] for name in ("run", "trial") if name in r.columns] for r in members
        ]
        if not all(own and all(map(str.isdecimal, own)) for own in texts):
            numbered += members
            continue
        places = [tuple(map(int, own)) for own in texts]
        ranks = {place: rank for rank, place in enumerate(sorted(set(places)), start=1)}
        numbers = [int(row.columns.get("trial", 0)) for row in members]
        # Trials that count from 0, or anew for each class, cannot keep their numbers.
        keeps = len(set(numbers)) == len(members) and 0 < min(numbers) <= max(numbers) < 2**31
        numbered += [
            replace(row, number=number * keeps, sequence=ranks[place])
            for row, number, place in zip(members, numbers, places, strict=True)
        ]
    return numbered


_PREFIXES = {
    "subject": r"s|p|sub|subj|subject|participant|user|pp|id|person",
    "session": r"ses|sess|session|day|visit",
    "trial": r"t|tr|trial|round|rep",
    "run": r"r|run|block",
    "stimulus": r"clip|video|film|song|stim|stimulus|game|g",
}
_MOST_CLASSES = 12


def propose_pattern(paths: Sequence[str]) -> str | None:
    """Return a pattern for the commonest shape among relative paths, or None if none stands out.

    Examples:
        >>> propose_pattern(["sad/p1_1.edf", "sad/p2_1.edf", "joy/p1_2.edf", "notes.txt"])
        '{label}/p{subject}_{trial}.edf'
    """
    shapes = defaultdict(list)
    for path in paths:
        stem, ending = os.path.splitext(_composed(path))  # noqa: PTH122, since it is no local path
        words = re.split(r"(\d+|[^\W\d_]+)", stem)
        shapes[tuple(words[::2]), tuple(map(str.isdecimal, words[1::2])), ending.lower()].append(
            words[1::2]
        )
    (gaps, _, ending), members = max(shapes.items(), key=lambda shape: len(shape[1]))
    columns = list(zip(*members, strict=True))
    names = _name_columns(columns)
    if "subject" not in names.values() or re.search(r"[{}*']", "".join(gaps)):
        return None
    words = [f"{{{names[at]}}}" if at in names else column[0] for at, column in enumerate(columns)]
    return "".join(gap + word for gap, word in zip(gaps, [*words, ending], strict=True))


def _name_columns(columns: Sequence[Sequence[str]]) -> dict[int, str]:
    """Guess what each word of the paths stands for, by the word before it or else by its place."""
    folded = [tuple(word.casefold() for word in column) for column in columns]
    varying = [at for at, column in enumerate(folded) if len(set(column)) > 1]
    names: dict[int, str] = {}
    for at, column in enumerate(folded):
        prefix = folded[at - 1][0] if at and at - 1 not in varying and column[0].isdecimal() else ""
        meant = [name for name, known in _PREFIXES.items() if re.fullmatch(known, prefix)]
        if meant and meant[0] not in names.values():
            names[at] = meant[0]
    unnamed = [at for at in varying if at not in names and folded.index(folded[at]) == at]
    words = sorted(
        (at for at in unnamed if not folded[at][0].isdecimal()), key=lambda at: len(set(folded[at]))
    )
    numbers = [at for at in unnamed if at not in words]
    needs_subject = "subject" not in names.values()
    if words and needs_subject and (len(words) > 1 or not numbers):
        names[words.pop()] = "subject"
    if words and len(set(folded[words[0]])) <= _MOST_CLASSES:
        names[words[0]] = LABEL
    free = [name for name in ("subject", "session", "trial") if name not in names.values()]
    if len(numbers) < len(free) and "session" in free:
        free.remove("session")
    names |= zip(numbers, free, strict=False)
    for at in varying:  # a folder often repeats a part of its files' names
        names.setdefault(at, names.get(folded.index(folded[at]), f"any{at + 1}"))
    return names
