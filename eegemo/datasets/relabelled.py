"""A published or a plugin's data set, with its classes taken from `dataset.labels`.

Such a data set's trials are known only once they are read. So the table is divided among the
subjects when the sources are listed, and is joined to the trials as each source is read.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.datasets.base import (
    Cell,
    ChosenSources,
    Dataset,
    Defaults,
    KnownTrial,
    Source,
    Trial,
    columns_from,
)
from eegemo.datasets.cells import KEYS, cells_of
from eegemo.datasets.join import Join
from eegemo.datasets.labels import AUTO, LabelledDataset, Target
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.missing_codes import warn_of_rating_codes
from eegemo.datasets.rated import ratings_for
from eegemo.datasets.table import FeatureTable
from eegemo.datasets.table_account import note_matches, note_spare_rows
from eegemo.io.text.table import Row, Table

# The keys that are about the table's labels, and so are not passed to the original data set.
_LABEL_KEYS = ("labels", "class_map", "encoding", "target", "threshold", "at_threshold")
# This key is about the table too, unless a plugin has a field of that name.
_UNMATCHED = "unmatched"


class Relabelled(LabelledDataset):
    """Another data set under its own name, whose trials are joined to a table when read.

    Attributes:
        original: The data set that lists and reads the trials.
    """

    original: Dataset = Field(exclude=True)

    @classmethod
    def of(cls, dataset_class: type[Dataset], values: Mapping[str, Any]) -> "Relabelled":
        """Build `dataset_class` from the `dataset.*` keys, and wrap it to use `dataset.labels`."""
        keys = {key: value for key, value in values.items() if key != "name"}
        original_keys = {key: value for key, value in keys.items() if key not in _LABEL_KEYS}
        if _UNMATCHED in dataset_class.model_fields:
            keys.pop(_UNMATCHED, None)
        else:
            original_keys.pop(_UNMATCHED, None)
        original = dataset_class.parse(original_keys, "dataset")

        wrapper_keys = {key: value for key, value in keys.items() if key in cls.model_fields}
        for key in original._keys_of_plugin():
            wrapper_keys.pop(key, None)
        if wrapper_keys.get("threshold") == "auto":
            # This is DENS's default, which suits its own ratings and means nothing for a table.
            del wrapper_keys["threshold"]
        cls.validate_given(wrapper_keys, "dataset")
        relabelled = cls(original=original, **wrapper_keys)

        # The data set's YAML file states its usual target, which the table need not have.
        is_usual_target = wrapper_keys.get("target") == getattr(original, "target", None)
        if is_usual_target and relabelled._target_in(relabelled._table()) is None:
            return relabelled.replace(target=AUTO)
        return relabelled

    @property
    def name(self) -> str:  # type: ignore[override]
        """The original's name, under which results are stored."""
        return self.original.name

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        """Whether the original's EEG is generated."""
        return self.original.simulated

    def to_dict(self) -> dict[str, Any]:
        """Return the keys of the original and of the wrapper together, as the user gave them."""
        wrapper_keys = super().to_dict()
        for key in self.original._keys_of_plugin():
            del wrapper_keys[key]
        if _UNMATCHED in type(self.original).model_fields:
            del wrapper_keys[_UNMATCHED]
        return self.original.to_dict() | wrapper_keys

    def keys_in_cache(self) -> dict[str, Any]:
        """Return the keys that the original's `read` depends on, and those of the wrapper's."""
        return self.original.keys_in_cache() | super().keys_in_cache()

    def defaults(self) -> Defaults:
        """Return the original's defaults, but split by subject unless the table labels trials."""
        defaults = self.original.defaults()
        columns = self._table().columns
        if "trial" in columns or "stimulus" in columns:
            return defaults
        return replace(defaults, split_unit="subject")

    def check(self, sources: Sequence[Source]) -> None:
        """Let the original report the faults of these sources."""
        self.original.check(sources)

    def _table(self) -> Table:
        """Return the table of `dataset.labels`, which this data set always has."""
        table = self._label_table()
        assert table is not None
        return table

    def _target(self) -> Target:
        """Return the table's column that `dataset.target` means, or refuse a missing column."""
        if self.target not in self._target_cache:
            table = self._table()
            target = self._target_in(table)
            if target is None:
                value_columns = [column for column in table.columns if column not in KEYS]
                hint = choices_hint(self.target, value_columns)
                raise UserError(f"dataset.target: {table.path} has no column {self.target}. {hint}")
            self._target_cache[self.target] = target
        return self._target_cache[self.target]

    def find_sources(self) -> list[Source]:
        """Return the original's sources, each with its subject's rows of the table."""
        original = self.original.replace(subjects=self.subjects, exclude=self.exclude)
        if original._shared_key("sessions"):  # the table is matched against all the sessions
            original = original.replace(sessions=None)
        sources = original.sources()
        self._target_cache.clear()  # The table may have changed.
        table = self._table()
        target = self._target()
        self._check_class_map([row[target.name] for row in table.rows], target)

        if target.is_rating:
            for name in ratings_for(target.name):
                warn_of_rating_codes(name, {table.number(row, name) for row in table.rows})

        self._note_value_columns(table, target)
        n_sources = Counter(source.subject for source in sources)
        rows_by_subject = self._rows_by_subject(table, list(n_sources))
        if isinstance(original, FeatureTable):  # Its trials are known before they are read.
            join = Join.of(table, _from_known(original.listed_trials()))
            self._require_fit(join, self._lines_left_out(join))
        relabelled_sources = ChosenSources()
        for source in sources:
            # The rows are a part of the cache key, so that a corrected table takes effect.
            details = {
                **source.details,
                "label_rows": [[row.line, row.cells] for row in rows_by_subject[source.subject]],
                "classes": [target.name, self.class_map],
                "is_only_source": n_sources[source.subject] == 1,
            }
            relabelled_sources.append(replace(source, details=details))
        return relabelled_sources

    def sessions_of(self, source: Source) -> Sequence[str]:
        """Return the sessions that the original knows a source to have."""
        return self.original.sessions_of(source)

    def columns_of(self, trials: Sequence[KnownTrial]) -> dict[str, list[Cell]]:
        """Return the trials' ratings, and the cells of their rows in the table."""
        if not trials:
            return {}
        joined = Join.of(self._table(), _from_known(trials)).trials_with_cells()
        return super().columns_of(trials) | columns_from([cells_of(trial) for trial in joined])

    def _rows_by_subject(self, table: Table, subjects: list[str]) -> dict[str, Sequence[Row]]:
        """Return the table's rows that may be about each subject, and warn of unmatched rows."""
        if "subject" not in table.columns:
            return dict.fromkeys(subjects, table.rows)
        # One stand-in trial for each subject lets a join do the matching of the names.
        stand_ins = [_stand_in(subject) for subject in subjects]
        join = Join.of(replace(table, columns=["subject"]), stand_ins)
        join.require_any()
        ignored = self._lines_left_out(join)
        self._require_fit(join, ignored)
        note_spare_rows(join, ignored)
        for note in join.notes_on_unmatched(ignored):
            warn(note)
        return dict(zip(subjects, join.rows, strict=True))

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the original's trials with the table's labels, less those that are left out."""
        trials = list(self.original.read(source))
        table = self._table()
        if not trials:
            return
        subject_lines = {line for line, _ in source.details["label_rows"]}
        subject_rows = [row for row in table.rows if row.line in subject_lines]
        listed_trials = [_as_listed(source.subject, trial) for trial in trials]
        join = Join.of(replace(table, rows=subject_rows), listed_trials)

        # A row that matches nothing here may be about another of the subject's recordings.
        ignored = set() if source.details["is_only_source"] else subject_lines
        for note in join.doubts(ignored):
            warn(note)

        joined_trials = self._with_classes(join.trials_with_cells(), self._target())
        try:
            self._require_fit(join, ignored)
        except UserError as error:
            scope = f"These counts are of subject {source.subject} alone. Check the others too."
            raise UserError(f"{error} {scope}") from error
        note_matches(join)
        if source.details["is_only_source"]:
            note_spare_rows(join, ignored)
        for trial, joined in zip(trials, joined_trials, strict=True):
            if not joined.unused:
                label = joined.label or None
                yield replace(trial, label=label, ratings=joined.ratings, stimulus=joined.stimulus)


def _stand_in(subject: str) -> ListedTrial:
    """Return a listed trial of which only the subject is known."""
    return ListedTrial(line=0, files=(), subject=subject, session="1", span=(0, None))


def _from_known(trials: Sequence[KnownTrial]) -> list[ListedTrial]:
    """Convert trials of which only the keys are known to what `Join` takes."""
    listed_trials = []
    for trial in trials:
        stand_in = replace(_stand_in(trial.subject), session=trial.session, number=trial.number)
        listed_trials.append(replace(stand_in, stimulus=trial.stimulus))
    return listed_trials


def _as_listed(subject: str, trial: Trial) -> ListedTrial:
    """Convert a trial that has been read to a `ListedTrial`, which is what `Join` takes."""
    return replace(
        _stand_in(subject),
        session=str(trial.session),
        number=trial.number,
        label=trial.label,
        ratings=dict(trial.ratings),
        stimulus=None if trial.stimulus is None else str(trial.stimulus),
    )
