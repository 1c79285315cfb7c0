"""`dataset=folder`: recordings whose paths say whose they are, and perhaps what class they have.

Each file that `dataset.pattern` matches becomes a *row*, like a line of a manifest; see
`recording_list`. The parts of the path that the pattern names are the row's *cells*. With the
pattern `{label}/{subject}_{trial}.edf`, the file `joy/p1_2.edf` has the cells label `joy`, subject
`p1` and trial `2`.
"""

import difflib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from pydantic import field_validator

from eegemo.core.account import NOT_CHOSEN, note_left_out, note_used
from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import to_type
from eegemo.core.registry import register
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.cells import (
    LABEL,
    MIN_TYPO_SIMILARITY,
    name_key,
    usual_spellings,
    with_cells,
)
from eegemo.datasets.editions import relative_names
from eegemo.datasets.listing import TRIAL_NUMBER_LIMIT, ListedTrial, dense_ranks
from eegemo.datasets.path_pattern import (
    MEANINGFUL_NAMES,
    PathPattern,
    check_pattern,
    compose_accents,
    propose_pattern,
)
from eegemo.datasets.public import files_under
from eegemo.datasets.recording_list import (
    Fault,
    group_faults,
    warn_of_padded_subjects,
)
from eegemo.datasets.row_order import SortedRows, with_sessions_in_order
from eegemo.io.formats import READERS, companions

# Files are looked for this many folders deep. It bounds the search if the root is far too high.
_MAX_DEPTH = 8

# For each relative path that a pattern matches, what each of the pattern's names stands for.
_Matches = Mapping[str, Mapping[str, str]]


def recordings_under(root: Path) -> tuple[list[str], list[str]]:
    """Return the relative paths of the files that may be recordings, and of the other files."""
    paths = [file.relative_to(root).as_posix() for file in files_under(root, _MAX_DEPTH)]
    recordings = []
    other_files = []
    for path in sorted(paths, key=natural_key):
        if path.lower().endswith(tuple(READERS)):
            recordings.append(path)
        else:
            other_files.append(path)
    return recordings, other_files


@register("folder")
class Folder(SortedRows):
    """Recordings in a folder. Each is a trial, or with `events` its markers start the trials.

    Attributes:
        pattern: Their paths below `root`, with `{subject}` and any of `{session}`, `{trial}`,
            `{stimulus}` and `{label}`. Any other name in braces matches anything.
    """

    pattern: str | None = None

    @field_validator("pattern")
    @classmethod
    def _valid_pattern(cls, pattern: str | None) -> str | None:
        if pattern is not None:
            check_pattern(pattern)
        return pattern

    def rows(self) -> Sequence[ListedTrial]:
        """Return a row for each recording that matches the pattern, and warn of other files."""
        root = self._root_folder()
        recordings, other_files = recordings_under(root)
        # The table of labels may be a CSV file, which a recording may be too.
        recordings = [path for path in recordings if root / path != self.labels]

        pattern = PathPattern(self.pattern or "")
        matches = {}
        for path in recordings:
            if cells := pattern.match(compose_accents(path)):
                matches[path] = cells
        if not matches:
            raise UserError(self._why_no_match(recordings))
        _warn_of_misspelt_names(pattern)
        _warn_of_ambiguous_paths(pattern, matches)

        rows = _rows_of(root, pattern, matches)
        self._warn_of_unused_files(root, recordings + other_files, rows)
        warn_of_padded_subjects(root, {row.subject for row in rows})
        rows.sort(key=_reading_order)
        rows = _numbered(with_sessions_in_order(rows) if self._sorts_rows else rows)
        self._note_rows(root, rows)
        return rows

    def _note_rows(self, root: Path, rows: Sequence[ListedTrial]) -> None:
        """Note the files of subjects who are not chosen, and those that lose their numbers."""
        subjects = self.chosen_among([row.subject for row in rows])
        unchosen = [file for row in rows if row.subject not in subjects for file in row.files]
        note_left_out("file", relative_names(unchosen, root), NOT_CHOSEN)
        if self._trials_start_at_markers:
            return
        renumbered = []
        for row in rows:
            if row.subject in subjects and "trial" in row.columns and not row.number:
                renumbered.append(row.path)
        use = "under new trial numbers, since {trial} does not count from 1 through the session"
        note_used("file", relative_names(renumbered, root), use)

    def _root_folder(self) -> Path:
        """Return `root`, or refuse it if it is not a folder."""
        if self.root is None or not self.root.is_dir():
            fault = f"{self.root} is not one" if self.root else "it is not set"
            raise UserError(f"dataset=folder needs dataset.root=FOLDER, but {fault}.")
        return self.root

    def _why_no_match(self, paths: Sequence[str]) -> str:
        """Explain that the pattern matches none of these recordings, and propose one that does."""
        if not paths:
            return f"{self.root} holds no recording. Their endings are {', '.join(READERS)}."
        if self.pattern is None:
            fault = "dataset=folder needs dataset.pattern, such as {label}/{subject}_{trial}.edf"
        else:
            fault = f"dataset.pattern={self.pattern} matches no file"
        message = f"{fault}. {self.root} holds {listed(paths, most=4)}."
        if proposal := propose_pattern(paths):
            message += f" This may fit: {to_type('dataset.pattern', proposal)}"
        return message

    def _warn_of_unused_files(
        self, root: Path, paths: Sequence[str], rows: Sequence[ListedTrial]
    ) -> None:
        """Name the files that belong to no row, since the pattern may have missed a recording."""
        used_files = {file for row in rows for file in row.files}
        if self.labels:
            used_files.add(self.labels)
        unused = [path for path in paths if root / path not in used_files]
        for path in unused:
            is_recording = path.lower().endswith(tuple(READERS))
            reason = (
                "no match for dataset.pattern" if is_recording else "in no format of recordings"
            )
            note_left_out("file", [path], reason)
        if unused:
            warn(
                f"dataset.pattern matches {counted(len(rows), 'recording')} in {root}, and "
                f"leaves out {counted(len(unused), 'other file')}: {listed(unused, most=5)}."
            )

    def refuse(self, faults: Sequence[Fault]) -> None:
        """Raise one error that lists the files that cannot be read, if there are any."""
        if not faults:
            return
        n_files = len({fault.line for fault in faults})
        report = [f"{counted(n_files, 'file')} in {self.root} cannot be read:"]
        for group in group_faults(faults):
            report.append(f"  {group.cause}.")
            if group.other_lines:
                report.append(f"    The same goes for {len(group.other_lines):,} more.")
        raise UserError("\n".join(report))

    def _describe_label_origin(self) -> str:
        """Say whether markers or the paths give the labels, as part of `label_rule`."""
        if self.events:
            return super()._describe_label_origin()
        return f"{{label}} in {self.pattern}"

    @property
    def _no_labels_advice(self) -> str:
        """The advice for a folder without labels, which is to add `{label}` to the pattern."""
        return "has no labels, since dataset.pattern has no {label}. Add it"


def _warn_of_misspelt_names(pattern: PathPattern) -> None:
    """Warn of a name such as `{sesion}`, which would match anything and mean nothing."""
    absent = [name for name in MEANINGFUL_NAMES if name not in pattern.names]
    for name in pattern.names:
        if name in MEANINGFUL_NAMES:
            continue
        if similar := difflib.get_close_matches(name, absent, n=1, cutoff=MIN_TYPO_SIMILARITY):
            warn(f"dataset.pattern: {{{name}}} matches anything. Did you mean {{{similar[0]}}}?")


def _warn_of_ambiguous_paths(pattern: PathPattern, matches: _Matches) -> None:
    """Warn of paths that the pattern fits in several ways, and show how the first is read."""
    ambiguous = [path for path in matches if pattern.is_ambiguous(path)]
    if not ambiguous:
        return
    example = ambiguous[0]
    reading = ", ".join(f"{name} {value}" for name, value in matches[example].items())
    warn(
        f"dataset.pattern fits {counted(len(ambiguous), 'path')} in more than one way. "
        f"{example} is read as {reading}. If that is wrong, spell out more of the path."
    )


def _rows_of(root: Path, pattern: PathPattern, matches: _Matches) -> list[ListedTrial]:
    """Return a row for each matched file. Values that differ only in case get one spelling."""
    spellings = {}
    for name in pattern.names:
        spellings[name] = usual_spellings(match[name] for match in matches.values())

    rows = []
    for line, (path, match) in enumerate(matches.items(), start=1):
        cells = {name: spellings[name][name_key(text)] for name, text in match.items()}
        label = cells.pop(LABEL, None)
        file = root / path
        row = ListedTrial(
            line=line,
            files=(file, *companions(file)),
            subject=cells["subject"],
            session=cells.get("session", "1"),
            span=(0.0, None),
            label=label,
            stimulus=cells.get("stimulus"),
        )
        rows.append(with_cells(row, cells))
    return rows


def _reading_order(row: ListedTrial) -> list[list[tuple[int, str]]]:
    """Return a key that sorts rows by subject, session, run and trial, with 2 before 10."""
    names = ("subject", "session", "run", "trial")
    return [natural_key(row.columns.get(name, "")) for name in names]


def _numbered(rows: Sequence[ListedTrial]) -> list[ListedTrial]:
    """Return the rows, session by session, with the numbers and order that their paths state."""
    rows_by_session = defaultdict(list)
    for row in rows:
        rows_by_session[row.subject, row.session].append(row)
    numbered = []
    for session_rows in rows_by_session.values():
        numbered += _numbered_session(session_rows)
    return numbered


def _numbered_session(rows: list[ListedTrial]) -> list[ListedTrial]:
    """Set the `sequence` and `number` of one session's rows from their paths.

    `{run}` and `{trial}` give the sequence, and `{trial}` gives the number. The rows stay as they
    are if the pattern has neither name, or if one of the values is not a whole number.
    """
    times = []
    for row in rows:
        numerals = [row.columns[name] for name in ("run", "trial") if name in row.columns]
        if not numerals or not all(numeral.isdecimal() for numeral in numerals):
            return rows
        times.append(tuple(int(numeral) for numeral in numerals))

    # Trials that count from 0, or anew for each class, cannot keep their numbers.
    numbers = [int(row.columns.get("trial", 0)) for row in rows]
    are_unique = len(set(numbers)) == len(numbers)
    are_in_range = all(0 < number < TRIAL_NUMBER_LIMIT for number in numbers)
    if not (are_unique and are_in_range):
        numbers = [0] * len(rows)  # `number_trials` will count them.
    return [
        replace(row, number=number, sequence=rank)
        for row, number, rank in zip(rows, numbers, dense_ranks(times), strict=True)
    ]
