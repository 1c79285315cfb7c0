"""Choosing the column that gives listed trials their classes.

That column is the *target*. If it holds names, those are the classes, which `dataset.class_map`
may group or select. If it holds numbers, they are ratings, which `RatedDataset` cuts into low and
high. The column comes with the study, as a manifest's does, or is in the table that
`dataset.labels` joins to the study. A *listed trial* is one that has not been read; see `listing`.
"""

import abc
import functools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import AfterValidator, field_validator

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Dataset, absolute_path
from eegemo.datasets.cells import KEYS, LABEL, holds_classes, value_of
from eegemo.datasets.join import Join, match_key, read_label_table
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import MAX_CHOICES_SHOWN, marker_key
from eegemo.datasets.misfit import require_fit
from eegemo.datasets.missing_codes import warn_of_rating_codes
from eegemo.datasets.rated import JOINT_TARGETS, RatedDataset, ratings_for
from eegemo.datasets.schedule_table import refuse_schedule
from eegemo.datasets.table_account import (
    note_matches,
    note_spare_rows,
    note_unused_trials,
    note_value_columns,
)
from eegemo.electrodes.names import repeated
from eegemo.io.text.decoding import check_encoding, parse_number
from eegemo.io.text.table import Table, column_name

# The value of `dataset.target` that leaves the choice of the column to eegemo.
AUTO = "auto"


class Target(NamedTuple):
    """Where the classes come from.

    Attributes:
        name: The column, or `quadrant` or `calm_stress`, which need two columns.
        is_rating: Whether it holds numbers to cut at a threshold, and not classes.
        table: The file name of the joined table that has the column, or None if there is none.
    """

    name: str
    is_rating: bool
    table: str | None = None


def as_mapping(value: Mapping[str, str] | Sequence[str] | None) -> dict[str, str]:
    """Return a key such as `dataset.events` as a mapping. A list maps each name to itself."""
    if value is None:
        return {}
    if isinstance(value, Mapping):
        return dict(value)
    return {name: name for name in value}


def format_mapping(pairs: Mapping[str, str]) -> str:
    """Return such text as "S1=joy, sad". A name that maps to itself is written once."""
    return ", ".join(key if key == name else f"{key}={name}" for key, name in pairs.items())


def check_mapping(value: object) -> object:
    """Validate a key that takes a list of names, or a mapping of names to classes.

    Return the value, with a single name wrapped in a list. Raise `ValueError` if it is invalid.
    """
    if value is None:
        return None
    names = value if isinstance(value, dict | list | tuple) else [value]
    entries = list(names)
    if isinstance(names, dict):
        entries += names.values()
    # The exact type is compared, since `isinstance` would take true and false for numbers.
    are_names = all(type(entry) in (str, int, float) and entry != "" for entry in entries)
    if not entries or not are_names:
        raise ValueError("it should be a list such as [joy,sad], or a mapping: {1:joy,2:sad}")
    if twice := repeated([marker_key(str(name)) for name in names]):
        raise ValueError(f"it names the marker {twice[0]} twice")
    return names


class LabelledDataset(RatedDataset):
    """A data set whose classes may come from any column, also of a table that is joined to it.

    A subclass says with `_target` which column that is, and calls the private steps below as it
    lists or reads its trials.

    Attributes:
        target: A column of classes or of ratings, `quadrant` or `calm_stress`.
        labels: The table to join.
        class_map: The class of each value of the target. Trials with other values are left out.
        encoding: The text encoding of the tables. With None it is detected.
        unmatched: What becomes of a join that leaves both rows and trials without a match.
    """

    keys_outside_cache: ClassVar[frozenset[str]] = RatedDataset.keys_outside_cache | {
        "labels",
        "class_map",
    }
    when_not_stored: ClassVar[Mapping[str, Any]] = {"unmatched": "skip"}

    target: str = AUTO
    labels: Annotated[Path, AfterValidator(absolute_path)] | None = None
    class_map: dict[str, str] | tuple[str, ...] | None = None
    encoding: str | None = None
    unmatched: Literal["refuse", "skip"] = "refuse"

    _valid_class_map = field_validator("class_map", mode="before")(check_mapping)

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is not None:
            check_encoding(encoding)
        return encoding

    @functools.cached_property
    def _target_cache(self) -> dict[str, Target]:
        """The targets that `_target` has resolved, by the settings that each was resolved for.

        A single cached target would be wrong, since the copies that `replace` makes share the dict.
        """
        return {}

    @abc.abstractmethod
    def _target(self) -> Target:
        """Return what `dataset.target` means for these data."""

    def tolerant(self) -> Self:
        """Return a copy that refuses no doubtful join, to settle the other keys with.

        That comes before a run's folder is opened, and an older run may have accepted the join.
        """
        return self.replace(unmatched="skip")

    @property
    def _sorts_rows(self) -> bool:
        """Whether a table's rows are sorted wherever their order could count."""
        return True

    def classes(self) -> Sequence[str] | None:
        """Return a rating's classes, or those of `class_map`, or None to take the labels found."""
        if self._target().is_rating:
            return RatedDataset.classes(self._with_resolved_target())
        return classes_in(self.class_map)

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return a trial's class: its thresholded rating if the target is one, else its label."""
        if self._target().is_rating:
            return RatedDataset.class_of(self._with_resolved_target(), label, ratings)
        # `_with_classes` has already made the label the class.
        return Dataset.class_of(self, label, ratings)

    def class_columns(self) -> set[str]:
        """Return the columns that the resolved target needs."""
        return set(ratings_for(self._target().name))

    def label_rule(self) -> str:
        """Describe the target, the table that it is in, and any threshold or `class_map`.

        The text is compared with that stored in saved models, so its wording must not change.
        """
        target = self._target()
        if target.is_rating:
            rule = RatedDataset.label_rule(self._with_resolved_target())
            if target.table:
                rule += f", from {target.table}"
            return rule
        if target.table:
            rule = f"the column {target.name} of {target.table}"
        else:
            rule = self._describe_column(target.name)
        if self.class_map:
            rule += f": {format_mapping(as_mapping(self.class_map))}"
        return rule

    def require_numbers(self) -> None:
        """Refuse a target that could be a rating by its name, but holds only text."""
        target = self._target()
        if not target.is_rating and self._may_be_rating(target.name):
            raise UserError(
                f"dataset.threshold needs numbers, but no cell of the column {target.name} of "
                f"{target.table or self.root} is one. Write its ratings as plain numbers, or leave "
                "the threshold out to take each of its values as a class."
            )

    def _describe_column(self, name: str) -> str:
        """Describe a column that is not from a joined table, as part of `label_rule`."""
        owner = "recording" if name in ("task", "run") else "trial"
        return f"each {owner}'s {name}"

    def _with_resolved_target(self) -> RatedDataset:
        """Return a copy whose `target` is the rating's exact name, as `RatedDataset` needs it."""
        return self.replace(target=self._target().name)

    def _label_table(self) -> Table | None:
        """Return the table of `dataset.labels`, or None if that key is not set."""
        if self.labels is None:
            return None
        refuse_schedule(self.labels, self.encoding)
        return read_label_table(self.labels, self.encoding, self._sorts_rows)

    def _target_in(self, table: Table) -> Target | None:
        """Return the target if this table has it, and refuse a faulty rating in it."""
        value_columns = [column for column in table.columns if column not in KEYS]
        if self.target == AUTO and value_columns:
            name = _default_target(table, value_columns)
        else:
            name = column_name(self.target)
        needed_columns = ratings_for(name)
        if not set(needed_columns) <= set(value_columns):
            return None

        is_rating = self._is_rating(name, [row[name] for row in table.rows])
        if is_rating:
            for row in table.rows:
                for column in needed_columns:
                    table.number(row, column)  # It is called only to refuse a cell with text.
        return Target(name, is_rating, table.path.name)

    def _is_rating(self, name: str, cells: Sequence[str]) -> bool:
        """Return whether the target of this name, with these cells, is cut at a threshold."""
        if name in JOINT_TARGETS:
            return True
        return self._may_be_rating(name) and not holds_classes(cells)

    def _may_be_rating(self, name: str) -> bool:
        """Return whether numbers in the column of this name would be ratings, and not codes."""
        return name != LABEL and name not in KEYS and not self.class_map

    def _lines_left_out(self, join: Join) -> set[int]:
        """Return the label table's lines about subjects or tasks that the user has left out."""
        lines = set()
        if self.subjects or self.exclude:
            lines |= join.lines_about_others("subject")
        if getattr(self, "task", None):  # Only BIDS has this key.
            lines |= join.lines_about_others("task")
        return lines

    def _accept_join(self, join: Join, ignored: Collection[int] = ()) -> None:
        """Refuse a table that does not fit the trials, or else note its rows and keys.

        Args:
            ignored: The lines of the rows that are about subjects or tasks that are not chosen.
        """
        self._require_fit(join, ignored)
        note_matches(join)
        note_spare_rows(join, ignored)

    def _require_fit(self, join: Join, ignored: Collection[int]) -> None:
        """Refuse a join that is unmatched on both sides, unless `dataset.unmatched` allows it."""
        if self.unmatched == "refuse":
            require_fit(join, ignored)

    def _note_value_columns(self, table: Table, target: Target) -> None:
        """Note what a joined table's columns are used for, other than its keys."""
        columns = [column for column in table.columns if column not in KEYS]
        class_columns = ratings_for(target.name)
        note_value_columns(self, columns, class_columns, table.path.name)

    def _with_classes(self, trials: Sequence[ListedTrial], target: Target) -> list[ListedTrial]:
        """Make each trial's label its class, unless the class is cut from a rating.

        A trial whose value `class_map` does not list is marked as unused.
        """
        if target.is_rating:
            return list(trials)
        class_map = {match_key(value): name for value, name in as_mapping(self.class_map).items()}
        labelled = []
        unmapped = []
        for trial in trials:
            value = value_of(trial, target.name)
            class_name = class_map.get(match_key(value)) if class_map else value
            is_unmapped = bool(value) and not class_name
            if is_unmapped and not trial.unused:
                unmapped.append(trial)
            unused = trial.unused or is_unmapped
            labelled.append(replace(trial, label=class_name or None, unused=unused))
        note_unused_trials(unmapped, f"dataset.class_map has no class for that {target.name}")
        return labelled

    def _check_class_map(self, values: Sequence[str], target: Target) -> None:
        """Warn of entries of `class_map` that are not among the target's `values`.

        If a class is thereby left with no trial, refuse, since the entry is likely misspelt.
        """
        class_map = as_mapping(self.class_map)
        distinct_values = list(dict.fromkeys(value for value in values if value))
        present = {match_key(value) for value in distinct_values}
        absent = [entry for entry in class_map if match_key(entry) not in present]
        classes_with_trials = {name for entry, name in class_map.items() if entry not in absent}
        for entry in absent:
            fault = f"dataset.class_map: no trial has the {target.name} {entry}."
            if class_map[entry] not in classes_with_trials:
                hint = choices_hint(entry, distinct_values, MAX_CHOICES_SHOWN)
                raise UserError(f"{fault} {hint}")
            warn(fault)

    def _check_ratings(self, trials: Sequence[ListedTrial], target: Target) -> None:
        """Refuse text among ratings, and warn of a threshold that puts all trials in one class."""
        for name in ratings_for(target.name):
            for trial in trials:
                _require_number_or_empty(trial, name)
            rated = [trial for trial in trials if name in trial.ratings]
            warn_of_rating_codes(name, {trial.ratings[name] for trial in rated})

        ratings = {trial.ratings[target.name] for trial in trials if target.name in trial.ratings}
        self._check_threshold(ratings, target)

    def _check_threshold(self, ratings: set[float], target: Target) -> None:
        """Warn of a threshold that puts all these ratings in one class."""
        # With fewer than two distinct ratings, no other threshold would help.
        if len(ratings) < 2 or self.threshold == "median":
            return
        if not min(ratings) <= self.threshold <= max(ratings):
            warn(
                f"{target.name} runs from {min(ratings):g} to {max(ratings):g}, so "
                f"dataset.threshold={self.threshold:g} puts every trial in one class. Choose "
                "another threshold or median, or if the numbers are codes, list them in "
                "dataset.class_map."
            )


def classes_in(value: Mapping[str, str] | Sequence[str] | None) -> tuple[str, ...] | None:
    """Return the classes that a key such as `dataset.events` names, in order, or None if unset."""
    class_names = as_mapping(value).values()
    return tuple(dict.fromkeys(class_names)) or None


def _default_target(table: Table, value_columns: Sequence[str]) -> str:
    """Return the column that `target=auto` means: `label`, else `valence`, else the only one."""
    for name in (LABEL, "valence"):
        if name in value_columns:
            return name
    if len(value_columns) > 1:
        raise UserError(
            f"{table.path} has the columns {listed(value_columns)}. Choose the one that gives "
            "the classes with dataset.target, or name it label."
        )
    return value_columns[0]


def _require_number_or_empty(trial: ListedTrial, rating: str) -> None:
    """Refuse a trial whose cell for this rating holds text."""
    if rating in trial.ratings:
        return
    try:
        parse_number(value_of(trial, rating), decimal=".")  # It is called only for its error.
    except ValueError as error:
        raise UserError(
            f"For {trial.place}, {rating} {error}. Correct that cell. If the column "
            "holds classes, list them in dataset.class_map."
        ) from None
