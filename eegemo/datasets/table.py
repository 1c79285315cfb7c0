"""`dataset=table`: features in a CSV or Excel table, with a row for each window.

It gives the trials that `Trials.from_features` would. The package `feature_table` reads the files
and groups their rows, and keeps the last table in memory, so that a command parses it once.

A row is left out if it has no class, has a feature that is empty, infinite or a code such as -999,
is all zeros, or repeats another with its time. So is a column that is mostly empty. Nothing is
filled in. `explain` shows a band by its usual edges, which may differ from those of the headset
that named it.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, PositiveFloat

from eegemo.core.account import NOT_CHOSEN, note_left_out, note_used
from eegemo.core.errors import UserError, warn, warn_of_each
from eegemo.core.registry import register
from eegemo.core.settings import as_list
from eegemo.core.text import listed
from eegemo.datasets.arguments import RowsKind
from eegemo.datasets.base import (
    Cell,
    ChosenSources,
    Dataset,
    Defaults,
    KnownTrial,
    Source,
    Trial,
    can_split_trials,
)
from eegemo.datasets.cells import holds_classes, number_in
from eegemo.datasets.feature_table.files import find_files, read_rows, storage_by_name
from eegemo.datasets.feature_table.roles import RATING, Role, names_classes, why_no_feature
from eegemo.datasets.feature_table.study import Keys, Study, study_of
from eegemo.datasets.feature_table.trials import TableTrial
from eegemo.datasets.join import match_key
from eegemo.datasets.labels import AUTO, LabelledDataset, Target, as_mapping
from eegemo.datasets.memory import FeatureRows, ReadyFeatures, in_class_order
from eegemo.datasets.missing_codes import warn_of_rating_codes
from eegemo.datasets.rated import JOINT_TARGETS, ratings_for
from eegemo.io.text.large_table import Column, Storage
from eegemo.io.text.table import column_name

# What a table lacks if nothing in it tells the trials apart.
NEEDS_TRIALS = (
    "The table does not say which rows come from one trial or recording. Neighbouring rows are "
    "nearly alike, so a split that divides them is leaky. A sound score needs a column trial, or "
    "a column subject and a split of whole subjects. If such a column has another name, set "
    '"dataset.columns={NAME:trial}" or "dataset.columns={NAME:subject}".'
)
# A rating that has only these values has been cut into classes already.
_CLASS_CODES = {"-1", "0", "1"}
# The label of a trial whose value `class_map` does not list. No class has this name.
_UNMAPPED = ""
# Any other role's column is stored as text.
_STORAGE_OF_ROLE: Mapping[Role, Storage] = {
    "time": "exact",
    "window": "exact",
    "feature": "compact",
}
# A refusal offers this many columns, so that it stays short.
_MAX_CHOICES = 12
# Rows that seem to be more seconds apart than this are more likely stamped in milliseconds.
_MAX_LIKELY_STEP = 60


@register("table")
class FeatureTable(LabelledDataset):
    """Features that were computed elsewhere, such as a headset's band powers.

    Attributes:
        root: A table, a folder of tables, or a path with `*` in it.
        pattern: The paths of a folder's tables. Each of its names becomes a column.
        ignore: Columns that are no features. A name may have `*` in it.
        columns: The role of each column whose name does not tell it.
        step_seconds: The time from one row to the next. With None the time column tells it.
    """

    # The cache holds each trial's label, which these keys decide.
    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {"at_threshold"}
    # This is no key here, so that `dataset.labels` is joined as it is to a public data set.
    labels: ClassVar[None] = None  # type: ignore[misc]

    pattern: str | None = None
    ignore: Annotated[tuple[str, ...] | None, BeforeValidator(as_list)] = None
    columns: dict[str, Role] | None = None
    step_seconds: PositiveFloat | None = None

    def study(self) -> Study:
        """Return what the table holds now. It is parsed again only if it has changed."""
        stated = tuple((self.columns or {}).items())
        rows = read_rows(find_files(self.root, self.pattern), self._storages(), self.encoding)
        keys = Keys(self.target, stated, self.ignore or (), tuple(self.factor_names()))
        return study_of(rows, keys)

    def _storages(self) -> frozenset[tuple[str, Storage]]:
        """Return the columns that the keys need in another form than their names suggest."""
        storages: dict[str, Storage] = {}
        for name, role in (self.columns or {}).items():
            storages[name] = _STORAGE_OF_ROLE.get(role, "text")
        if self.target not in (AUTO, *JOINT_TARGETS):
            storages[self.target] = "text"
        return frozenset(
            (column_name(name), storage)
            for name, storage in storages.items()
            if storage != storage_by_name(name)
        )

    @property
    def features(self) -> ReadyFeatures:
        """What its features are."""
        study = self.study()
        kind: RowsKind = "electrodes" if study.features.channels else "vector"
        return ReadyFeatures(kind, self.step_seconds or study.step_seconds or 1.0)

    def defaults(self) -> Defaults:
        """Return the split that the table allows."""
        study = self.study()
        return Defaults(split_unit=self._split_unit(study), knows_trials=study.knows_trials)

    def _split_unit(self, study: Study) -> str:
        """Split by trial if a subject has enough, else by subject, and else shuffle the rows."""
        for trials in study.trials.values():
            has_stretches = trials[0].stretch != trials[-1].stretch
            if has_stretches and can_split_trials(self._class_sizes(trials)):
                return "trial"
        if len(study.trials) > 1:
            return "subject"
        return "trial" if study.knows_trials else "window"

    def _class_sizes(self, trials: Sequence[TableTrial]) -> list[int]:
        """Count a subject's trials of each class, or guess where they are not known yet."""
        if not any(trials[0].cells) or self.cuts_ratings():
            return [len(trials) // 2] * 2
        return list(Counter(trial.cells for trial in trials).values())

    def find_sources(self) -> list[Source]:
        """Return a source for each subject, and note what became of the rows and columns."""
        study = self.study()
        self._target_cache.clear()  # The table may have changed.
        for heading, items in study.account.items.items():
            note = note_used if heading.used else note_left_out
            note(heading.kind, items, heading.reason, heading.where)
        warn_of_each(study.warnings)
        if self._split_unit(study) == "window":
            warn(NEEDS_TRIALS)
        if not self.step_seconds and (study.step_seconds or 0) > _MAX_LIKELY_STEP:
            step = self.features.seconds
            warn(
                f"By {study.roles['time']}, the rows are {step:g} s apart. If it counts "
                f"milliseconds, set dataset.step_seconds={step / 1000:g}."
            )
        if study.target:
            self._check_target(study)
        subjects = self.chosen_among(list(study.trials))
        _note_rows(study, subjects)
        # Which columns are features depends on every file.
        files = tuple(dict.fromkeys(part.file.path for part in study.rows.parts))
        details = {"features": study.features.columns}
        return ChosenSources(
            Source(subject, files, details) for subject in study.trials if subject in subjects
        )

    def sessions_of(self, source: Source) -> Sequence[str]:
        """Return a subject's sessions."""
        return list({trial.session: None for trial in self.study().trials[source.subject]})

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a subject's trials."""
        study = self.study()
        trials = study.trials[source.subject]
        first = trials[0].start
        x = study.values(first, trials[-1].stop)
        _, channels, planes = study.features
        seconds = self.features.seconds
        target = self._target() if study.target else None
        class_map = {match_key(cell): name for cell, name in as_mapping(self.class_map).items()}
        trials_per_stretch = Counter(trial.stretch for trial in trials)
        for trial in trials:
            is_linked = trials_per_stretch[trial.stretch] > 1
            label = None
            ratings = {}
            if target and target.is_rating:
                ratings = _ratings_of(trial, target)
            elif class_map:
                label = class_map.get(match_key(trial.cells[0] or ""), _UNMAPPED)
            else:
                label = trial.cells[0]
            values = x[trial.start - first : trial.stop - first]
            breaks = np.flatnonzero(study.follows_gap[trial.start + 1 : trial.stop]) + 1
            yield Trial(
                FeatureRows(values, channels, planes, seconds, tuple(breaks.tolist())),
                number=trial.number,
                label=label,
                ratings=ratings,
                session=trial.session,
                stimulus=trial.stimulus,
                link=f"{source.subject}#{trial.stretch}" if is_linked else None,
                recording=_file_of(trial, study),
                position=trial.position,
            )

    # The classes

    def _target(self) -> Target:
        """Return the column of the classes. Its numbers are ratings, unless they must be codes."""
        settings = repr([self.root, self.target, self.class_map, self.threshold])
        if settings not in self._target_cache:  # It is asked for several times for each trial.
            self._target_cache[settings] = self._target_of(self.study())
        return self._target_cache[settings]

    def cuts_ratings(self) -> bool:
        """Whether the classes are cut from a rating at the threshold."""
        return self._target().is_rating

    def _target_of(self, study: Study) -> Target:
        """Return what `_target` does, or refuse a table without classes."""
        if study.target is None:
            others = [study.rows.columns[key].name for key in study.others]
            others = [name for name in others if why_no_feature(name) in (None, RATING)]
            choices = f", such as {listed(others, _MAX_CHOICES)}" if others else ""
            raise UserError(
                f"{study.rows.title} has no column named label, class, emotion or valence. Add "
                f"one, or set dataset.target to the column of the classes{choices}. Where each "
                "file holds one class, name it, as in 'dataset.pattern={subject}_{label}.csv'."
            )
        return Target(study.target, self._holds_ratings(study))

    def _holds_ratings(self, study: Study) -> bool:
        """Whether the target is cut at the threshold."""
        name = str(study.target)
        cells = study.target_cells
        if name not in study.rows.columns:  # It is a joint target.
            return True
        if self.class_map or holds_classes(cells):
            return False
        if self.threshold != type(self).model_fields["threshold"].default:
            return True
        if names_classes(name):
            return all(number_in(cell) is not None for cell in cells) and "." in "".join(cells)
        return not _CLASS_CODES.issuperset(cells)

    def _check_target(self, study: Study) -> None:
        """Refuse text among ratings, and warn of a threshold or a `class_map` that misses."""
        target = self._target()
        if not target.is_rating:
            self._check_class_map(study.target_cells, target)
            return
        ratings: dict[str, set[float]] = {name: set() for name in ratings_for(target.name)}
        for trials in study.trials.values():
            for trial in trials:
                for name, cell in zip(ratings_for(target.name), trial.cells, strict=True):
                    if number_in(cell or "") is None:
                        raise UserError(
                            f"{study.rows.place_of(study.order[trial.start])}: {name} holds "
                            f"{cell!r}, which is not a number. Correct or empty that cell. If the "
                            "column holds classes, list them in dataset.class_map."
                        )
                for name, rating in _ratings_of(trial, target).items():
                    ratings[name].add(rating)
        for name, values in ratings.items():
            warn_of_rating_codes(name, values)
        self._check_threshold(ratings.get(target.name, set()), target)

    def classes(self) -> Sequence[str] | None:
        """Return a rating's classes, those of `class_map`, or the column's own in order."""
        return super().classes() or in_class_order(self.study().target_cells)

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return a trial's class, or None if `class_map` does not list its value."""
        return None if label == _UNMAPPED else super().class_of(label, ratings)

    def _describe_column(self, name: str) -> str:
        return f"the column {name}"

    # The factors

    def listed_trials(self) -> Sequence[KnownTrial]:
        """Return the trials of the chosen subjects."""
        study = self.study()
        chosen = self.chosen_among(list(study.trials))
        known = []
        for subject, trials in study.trials.items():
            if subject in chosen:
                known += [
                    KnownTrial(subject, trial.session, trial.number, trial.stimulus, {})
                    for trial in trials
                ]
        return known

    def columns_of(self, trials: Sequence[KnownTrial]) -> dict[str, list[Cell]]:
        """Return the cells of each further column that has one value throughout each trial."""
        study = self.study()
        start_of = {}
        for subject, subject_trials in study.trials.items():
            for trial in subject_trials:
                start_of[subject, trial.session, trial.number] = trial.start
        starts = np.array(list(start_of.values()))
        first_rows = study.order[[start_of[trial[:3]] for trial in trials]]

        columns = {}
        for key in study.others:
            column = study.rows.columns[key]
            if not _varies_within_trials(column, study.order, starts):
                pairs = zip(column.numbers[first_rows], column.texts()[first_rows], strict=True)
                columns[key] = [_cell_of(number, word) for number, word in pairs]
            elif key in map(column_name, self.factor_names()):
                raise UserError(
                    f"dataset.factors: {column.name} differs between the rows of one trial. Give "
                    "one value for all its rows, such as their mean."
                )
        return columns


def _note_rows(study: Study, subjects: set[str]) -> None:
    """Note the rows of these subjects as used, and the other subjects' as left out."""
    is_chosen = np.zeros(len(study.rows.lines), bool)
    is_of_other = np.zeros(len(study.rows.lines), bool)
    for subject, trials in study.trials.items():
        mask = is_chosen if subject in subjects else is_of_other
        mask[study.order[trials[0].start : trials[-1].stop]] = True
    study.rows.note(is_chosen)
    study.rows.note(is_of_other, NOT_CHOSEN)


def _ratings_of(trial: TableTrial, target: Target) -> dict[str, float]:
    """Return the ratings that a trial's class is cut from."""
    numbers = [number_in(cell or "") for cell in trial.cells]
    pairs = zip(ratings_for(target.name), numbers, strict=True)
    return {name: number for name, number in pairs if number is not None}


def _file_of(trial: TableTrial, study: Study) -> str | None:
    """Return the file that a trial begins in, if the table has several."""
    rows = study.rows
    if rows.parts[0].file == rows.parts[-1].file:
        return None
    return str(rows.parts[rows.part_of_row[study.order[trial.start]]].file.path.resolve())


def _varies_within_trials(column: Column, order: np.ndarray, starts: np.ndarray) -> bool:
    """Whether two rows of some trial differ in this column."""
    numbers = np.nan_to_num(column.numbers[order], nan=np.inf)
    words = column.texts()[order]
    differs = (numbers[1:] != numbers[:-1]) | (words[1:] != words[:-1])
    return bool(np.delete(differs, starts[1:] - 1).any())


def _cell_of(number: np.floating, word: str) -> Cell:
    """Return a factor's value: a number, a name, or None."""
    if not word:
        return None if np.isnan(number) else float(str(number))  # as written, and not as float32
    as_number = number_in(word)
    return word if as_number is None else as_number
