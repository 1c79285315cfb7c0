"""Classes for listed trials: tables that are joined to them, and the column that is the target."""

import abc
import contextlib
import functools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Annotated, ClassVar, NamedTuple

from pydantic import AfterValidator, field_validator

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.text import counted, listed
from eegemo.datasets.base import Dataset, absolute_path, match_subject
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import marker_key
from eegemo.datasets.public import brief, file_stamp
from eegemo.datasets.rated import JOINT_TARGETS, RatedDataset
from eegemo.electrodes.names import repeated
from eegemo.io.text.decoding import check_encoding, parse_number
from eegemo.io.text.table import Row, Table, column_name, read_table

AUTO = "auto"
LABEL = "label"
# The columns that say which trials a row is about.
KEYS = ("subject", "session", "task", "run", "trial", "stimulus")
_SYNONYMS = {
    "subject": ("participant_id", "subject_id", "participant"),
    "session": ("session_id",),
    "trial": ("trial_number",),
    "stimulus": ("stim_file",),
}
# "NA" and "none" may be someone's initials or a class.
NO_NAME = ("n/a", "#n/a", "nan")


def tidy_name(text: str) -> str:
    """Collapse spaces, and turn the 1.0 that pandas writes in a column with gaps into 1."""
    return re.sub(r"^(-?\d+)[.,]0$", r"\1", " ".join(text.split()))


def name_key(text: str) -> str:
    return tidy_name(text).replace(" ", "").casefold()


def usual_spellings(cells: Iterable[str]) -> dict[str, str]:
    """The commonest spelling among those that differ only in case or spaces."""
    spellings: dict[str, str] = {}
    for text, _ in Counter(map(tidy_name, cells)).most_common():
        spellings.setdefault(name_key(text), text)
    return spellings


def _join_key(text: str) -> str:
    """Normalise a name, so that `ses-01`, `01` and `1.0` match."""
    bare = re.sub(r"^(?:sub|ses|task|run)-", "", name_key(text))
    return str(int(bare)) if bare.isdecimal() else bare


def number_in(text: str, decimal: str | None = ".") -> float | None:
    """Return the number that a cell holds, or None if it holds none."""
    with contextlib.suppress(ValueError):
        value = parse_number(text, decimal)
        return None if math.isnan(value) else value
    return None


def _fault_in_number(text: str, decimal: str | None = ".") -> str | None:
    try:
        parse_number(text, decimal)
    except ValueError as error:
        return str(error)
    return None


def holds_classes(cells: Iterable[str]) -> bool:
    """Whether a column is one of names. With any number in it, it is one of ratings."""
    filled = [cell for cell in cells if cell and cell.lower() not in NO_NAME]
    return bool(filled) and not any(re.fullmatch(r"[-+−]?[\d.,\s]+", cell) for cell in filled)


def with_cells(
    trial: ListedTrial, cells: Mapping[str, str], decimal: str | None = "."
) -> ListedTrial:
    """Return the trial with these cells as its columns, and the numbers among them as ratings."""
    numbers = {name: number_in(text, decimal) for name, text in cells.items() if name not in KEYS}
    ratings = {k: v for k, v in (trial.ratings | numbers).items() if v is not None}
    return replace(trial, columns={**trial.columns, **cells}, ratings=ratings)


def read_label_table(path: Path, encoding: str | None) -> Table:
    """Read a table whose header has any of `KEYS`."""
    if not path.is_file():
        raise UserError(f"dataset.labels={path} is no file. Give a CSV, TSV or XLSX table.")
    return _read_label_table(path, encoding, file_stamp(path))


@functools.lru_cache(maxsize=4)
def _read_label_table(path: Path, encoding: str | None, _stamp: tuple) -> Table:
    names = [*KEYS, *(name for synonyms in _SYNONYMS.values() for name in synonyms)]
    table = with_standard_keys(read_table(path, (), any_of=names, encoding=encoding))
    if not table.rows or set(table.columns) <= set(KEYS) - {"stimulus"}:
        raise UserError(f"{path} gives no labels. It needs rows, and a label or rating column.")
    return table


def with_standard_keys(table: Table) -> Table:
    """Rename such columns as `participant_id`, empty the n/a cells, and unify the spellings."""
    names = {name: name for name in table.columns}
    for key, synonyms in _SYNONYMS.items():
        present = [name for name in (key, *synonyms) if name in names]
        names |= dict.fromkeys(present[:1], key)
    spellings = {
        name: usual_spellings(row[name] for row in table.rows)
        for name in names
        if holds_classes(row[name] for row in table.rows) or name == LABEL
    }

    def cell(row: Row, name: str) -> str:
        if row[name].lower() in NO_NAME:
            return ""
        return spellings[name][name_key(row[name])] if name in spellings else row[name]

    rows = [Row(r.line, {new: cell(r, old) for old, new in names.items()}) for r in table.rows]
    return replace(table, columns=list(names.values()), rows=rows)


def value_of(trial: ListedTrial, name: str) -> str:
    """Return what a trial has under a column's name, or an empty text."""
    own = {"subject": trial.subject, "session": trial.session, "stimulus": trial.stimulus}
    own |= {LABEL: trial.label}
    return (own[name] if name in own else trial.columns.get(name)) or ""


@dataclass(frozen=True)
class Join:
    """A table's rows, matched to numbered trials by the columns of `KEYS` that both have.

    Attributes:
        rows: For each trial, the rows that match it.
    """

    table: Table
    trials: Sequence[ListedTrial]
    keys: Sequence[str]
    rows: Sequence[Sequence[Row]]

    @classmethod
    def of(cls, table: Table, trials: Sequence[ListedTrial]) -> "Join":
        keys = [
            key
            for key in KEYS
            if key in table.columns and (key == "trial" or any(value_of(t, key) for t in trials))
        ]
        if not keys:
            raise UserError(
                f"{table.path} cannot be joined to the trials, which have no "
                f"{' or '.join(key for key in KEYS if key in table.columns)}. Give it a column "
                "subject, session or trial."
            )
        spell = {key: _speller(key, {value_of(trial, key) for trial in trials}) for key in keys}
        by_key = defaultdict(list)
        for row in table.rows:
            by_key[tuple(spell[key](row[key]) for key in keys)].append(row)
        joins = []
        for numbers in _numberings(trials, keys):
            wanted = (
                tuple(_join_key(number if key == "trial" else value_of(trial, key)) for key in keys)
                for trial, number in zip(trials, numbers, strict=True)
            )
            joins.append(cls(table, trials, keys, [by_key.get(key, []) for key in wanted]))
        return min(joins, key=lambda join: len(join.unmatched))

    @functools.cached_property
    def unmatched(self) -> list[Row]:
        matched = {row.line for rows in self.rows for row in rows}
        return [row for row in self.table.rows if row.line not in matched]

    def applied(self) -> list[ListedTrial]:
        """Return the trials with the table's cells, which are empty for a trial with no row."""
        self._require_one_answer()
        if "trial" in self.keys and any(_join_key(row["trial"]) == "0" for row in self.unmatched):
            raise UserError(
                f"{self.table.path} counts trials from 0, but they count from 1, so every label "
                "would go to the wrong trial. Add 1 to its trial column."
            )
        joined = []
        for trial, rows in zip(self.trials, self.rows, strict=True):
            cells = {name: rows[0][name] if rows else "" for name in self._values}
            label = cells.pop(LABEL, trial.label) or None
            stimulus = cells.pop("stimulus", trial.stimulus) or None
            named = replace(trial, label=label, stimulus=stimulus)
            joined.append(with_cells(named, cells, self.table.decimal))
        return joined

    @property
    def _values(self) -> list[str]:
        return [name for name in self.table.columns if name not in self.keys]

    def _require_one_answer(self) -> None:
        for rows in self.rows:
            if len({tuple(name_key(row[name]) for name in self._values) for row in rows}) > 1:
                raise UserError(
                    f"{self.table.path}: lines {listed((row.line for row in rows), 8)} give "
                    f"different values for {self._describe(rows[0])}. Remove all but one, or tell "
                    f"them apart. Rows are matched by {listed(self.keys)}; the trials have no "
                    f"other of the table's columns."
                )

    def _describe(self, row: Row) -> str:
        return ", ".join(f"{key} {row[key] or '(empty)'}" for key in self.keys)

    def _name(self, rows: Sequence[Row]) -> str:
        lines = listed((row.line for row in rows), 20)
        first = "" if len(rows) == 1 else "the first is "
        return f"{self.table.path}, line {lines} ({first}{self._describe(rows[0])})"

    def idle_rows(self, ignored: Collection[int]) -> list[str]:
        """Name the rows that match no trial, less those on the `ignored` lines."""
        idle = [row for row in self.unmatched if row.line not in ignored]
        return [f"{self._name(idle)}: no trial matches, so that is not used."] if idle else []

    def doubts(self, ignored: Collection[int] = ()) -> list[str]:
        """Name the rows that match no trial, and those that match twice."""
        notes = self.idle_rows(ignored)
        copies = {row.line: row for rows in self.rows if len(rows) > 1 for row in rows}
        if copies:
            notes.append(f"{self._name(list(copies.values()))}: a trial is given twice, alike.")
        uses = Counter(
            (rows[0].line, trial.subject)
            for trial, rows in zip(self.trials, self.rows, strict=True)
            if rows and "trial" in self.keys
        )
        # Without a subject column, a table is a schedule that all sessions may well share.
        shared = {line for (line, _), count in uses.items() if count > 1 and "subject" in self.keys}
        if shared:
            notes.append(
                f"{self._name([row for row in self.table.rows if row.line in shared])}: one row "
                "labels several trials of that number. If they differ, add a column session, "
                "task or run."
            )
        return notes

    def require_any(self) -> None:
        if not any(self.rows):
            examples = "; ".join(
                f"{key} {brief(dict.fromkeys(value_of(t, key) or t.number for t in self.trials))}"
                for key in self.keys
            )
            raise UserError(
                f"No row of {self.table.path} matches a trial. Its first is about "
                f"{self._describe(self.table.rows[0])}, and the trials have {examples}. "
                "Spell them alike."
            )

    def require_aligned(self) -> None:
        """Refuse to count trials through events of several kinds when many are left over."""
        pairs = list(zip(self.trials, self.rows, strict=True))
        rated = {trial.subject for trial, rows in pairs if rows}
        pairs = [(trial, rows) for trial, rows in pairs if trial.subject in rated]
        kinds = Counter(trial.event for trial, _ in pairs if trial.event)
        n_bare = sum(not rows for _, rows in pairs)
        if "trial" in self.keys and len(kinds) > 1 and 3 * n_bare >= len(pairs):
            raise UserError(
                f"{self.table.path} has no row for {n_bare:,} of {counted(len(pairs), 'trial')}. "
                f"Every event of the kinds {listed(kinds, 8)} was counted as a trial, so its rows "
                "may go to the wrong ones. Name the events that it counts with dataset.events."
            )


def _speller(key: str, known: set[str]) -> Callable[[str], str]:
    """Return a function from a table's cell to the join key of the value that it means."""
    exact = set(map(_join_key, known))
    stems = defaultdict(list)
    for name in known if key == "stimulus" else ():
        path = PureWindowsPath(name)
        for short in {path.name, path.stem}:
            stems[_join_key(short)].append(name)

    @functools.cache
    def spell(text: str) -> str:
        if text and _join_key(text) not in exact:
            if key == "subject":
                with contextlib.suppress(UserError):
                    return _join_key(match_subject(text, sorted(known)))
            if len(stems[_join_key(text)]) == 1:
                return _join_key(stems[_join_key(text)][0])
        return _join_key(text)

    return spell


def _numberings(trials: Sequence[ListedTrial], keys: Sequence[str]) -> Iterator[list[str]]:
    """Yield what `trial` may mean: the count within a task or run, and that in the session."""
    stated = [trial.columns.get("trial") for trial in trials]
    scope = [key for key in keys if key in ("task", "run")]
    if "trial" in keys and scope and not any(stated):
        counts: Counter[tuple[str, ...]] = Counter()
        numbers = []
        for trial in trials:
            within = tuple(value_of(trial, key) for key in ("subject", "session", *scope))
            counts[within] += 1
            numbers.append(str(counts[within]))
        yield numbers
    yield [text or str(trial.number) for text, trial in zip(stated, trials, strict=True)]


class Target(NamedTuple):
    """The column that classes come from, and the name of the joined table that has it, if any."""

    name: str
    is_rating: bool
    table: str | None = None


def ratings_for(target: str) -> tuple[str, ...]:
    return ("valence", "arousal") if target in JOINT_TARGETS else (target,)


def as_mapping(value: Mapping[str, str] | Sequence[str] | None) -> dict[str, str]:
    """Let a list stand for a mapping of each name to itself."""
    return dict(value) if isinstance(value, Mapping) else {name: name for name in value or ()}


def mapping_in_words(pairs: Mapping[str, str]) -> str:
    return ", ".join(key if key == name else f"{key}={name}" for key, name in pairs.items())


def check_mapping(value: object) -> object:
    """Validate a list of names, or a mapping of names to classes."""
    if value is None:
        return None
    names = value if isinstance(value, dict | list | tuple) else [value]
    cells = [*names, *names.values()] if isinstance(names, dict) else names
    if not cells or any(type(cell) not in (str, int, float) or cell == "" for cell in cells):
        raise ValueError("it should be a list such as [joy,sad], or a mapping: {1:joy,2:sad}")
    if twice := repeated([marker_key(str(name)) for name in names]):
        raise ValueError(f"it names the marker {twice[0]} twice")
    return names


class LabelledDataset(RatedDataset):
    """A data set whose classes may come from any column, also of a table that is joined to it.

    Attributes:
        target: A column of classes or of ratings, `quadrant` or `calm_stress`.
        labels: The table to join.
        class_map: The class of each value of the target. Trials with other values are left out.
        encoding: Of the tables; None detects it.
    """

    keys_outside_cache: ClassVar[frozenset[str]] = RatedDataset.keys_outside_cache | {
        "labels",
        "class_map",
    }

    target: str = AUTO
    labels: Annotated[Path, AfterValidator(absolute_path)] | None = None
    class_map: dict[str, str] | tuple[str, ...] | None = None
    encoding: str | None = None

    _valid_class_map = field_validator("class_map", mode="before")(check_mapping)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            check_encoding(encoding)
        return encoding

    @functools.cached_property
    def _targets(self) -> dict[str, Target]:
        """The target that was last found for each set of keys, since `replace` copies this."""
        return {}

    @abc.abstractmethod
    def _target(self) -> Target:
        """Return `target` as the data resolve it."""

    def classes(self) -> Sequence[str] | None:
        if self._target().is_rating:
            return RatedDataset.classes(self._rating_rule())
        return tuple(dict.fromkeys(as_mapping(self.class_map).values())) or None

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        if self._target().is_rating:
            return RatedDataset.class_of(self._rating_rule(), label, ratings)
        return Dataset.class_of(self, label, ratings)

    def label_rule(self) -> str:
        target = self._target()
        if target.is_rating:
            rule = RatedDataset.label_rule(self._rating_rule())
            return f"{rule}, from {target.table}" if target.table else rule
        if target.table:
            rule = f"the column {target.name} of {target.table}"
        else:
            rule = self._column_in_words(target.name)
        return f"{rule}: {mapping_in_words(as_mapping(self.class_map))}" if self.class_map else rule

    def _column_in_words(self, name: str) -> str:
        return f"each {'recording' if name in ('task', 'run') else 'trial'}'s {name}"

    def _rating_rule(self) -> RatedDataset:
        return self.replace(target=self._target().name)

    def _label_table(self) -> Table | None:
        return read_label_table(self.labels, self.encoding) if self.labels else None

    def _target_in(self, table: Table) -> Target | None:
        """Return the target if this table has it, and refuse a faulty rating in it."""
        name = column_name(self.target)
        values = [column for column in table.columns if column not in KEYS]
        if self.target == AUTO and values:
            usual = [column for column in (LABEL, "valence") if column in values][:1] or values
            if len(usual) > 1:
                raise UserError(
                    f"{table.path} has the columns {listed(values)}. Choose the one that gives "
                    "the classes with dataset.target, or name it label."
                )
            name = usual[0]
        if not set(ratings_for(name)) <= set(values):
            return None
        is_rating = self._is_rating(name, [row[name] for row in table.rows])
        for row in table.rows if is_rating else ():
            for column in ratings_for(name):
                table.number(row, column)
        return Target(name, is_rating, table.path.name)

    def _is_rating(self, name: str, cells: Sequence[str]) -> bool:
        if name in JOINT_TARGETS:
            return True
        return not (name in (LABEL, *KEYS) or self.class_map or holds_classes(cells))

    def _rows_of_others(self, join: Join) -> set[int]:
        """Return the lines of the rows whose subject or task the user has left out."""
        narrowed = ["subject"] * bool(self.subjects or self.exclude)
        narrowed += ["task"] * bool(getattr(self, "task", None))
        lines = set()
        for key in set(narrowed).intersection(join.keys):
            present = {value_of(trial, key) for trial in join.trials}
            spell, chosen = _speller(key, present), set(map(_join_key, present))
            lines |= {row.line for row in join.unmatched if spell(row[key]) not in chosen}
        return lines

    def _with_classes(self, trials: Sequence[ListedTrial], target: Target) -> list[ListedTrial]:
        """Make each trial's label its class, unless that is cut from a rating."""
        if target.is_rating:
            return list(trials)
        classes = {_join_key(key): name for key, name in as_mapping(self.class_map).items()}
        labelled = []
        for trial in trials:
            value = value_of(trial, target.name)
            name = classes.get(_join_key(value)) if classes else value
            unused = trial.unused or bool(value and not name)
            labelled.append(replace(trial, label=name or None, unused=unused))
        return labelled

    def _check_values(self, values: Sequence[str], target: Target) -> None:
        """Refuse a `class_map` with a class that no trial can get, as it is likely misspelt."""
        found = list(dict.fromkeys(filter(None, values)))
        present, classes = set(map(_join_key, found)), as_mapping(self.class_map)
        absent = [key for key in classes if _join_key(key) not in present]
        served = {name for key, name in classes.items() if key not in absent}
        for key in absent:
            fault = f"dataset.class_map: no trial has the {target.name} {key}."
            if classes[key] not in served:
                raise UserError(f"{fault} {choices_hint(key, found[:40])}")
            warn(fault)

    def _check_ratings(self, trials: Sequence[ListedTrial], target: Target) -> None:
        """Refuse text among ratings, and doubt a threshold that puts all in one class."""
        for name in ratings_for(target.name):
            for trial in trials:
                text = "" if name in trial.ratings else value_of(trial, name)
                if fault := _fault_in_number(text):
                    raise UserError(
                        f"For {trial.place}, {name} {fault}. Correct that cell. If the column "
                        "holds classes, list them in dataset.class_map."
                    )
        values = {trial.ratings[target.name] for trial in trials if target.name in trial.ratings}
        cut = self.threshold
        if len(values) > 1 and cut != "median" and not min(values) <= float(cut) <= max(values):
            warn(
                f"{target.name} runs from {min(values):g} to {max(values):g}, so "
                f"dataset.threshold={cut:g} puts every trial in one class. Choose another "
                "threshold or median, or if the numbers are codes, list them in dataset.class_map."
            )
