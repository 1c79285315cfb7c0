"""A published or a plugin's data set, with its classes taken from `dataset.labels`."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pydantic import Field

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.datasets.base import ChosenSources, Dataset, Defaults, Source, Trial
from eegemo.datasets.labels import KEYS, Join, LabelledDataset, Target, value_of
from eegemo.datasets.listing import ListedTrial
from eegemo.io.text.table import Row, Table

_LABEL_KEYS = ("labels", "class_map", "encoding", "target", "threshold", "at_threshold")


class Relabelled(LabelledDataset):
    """Another data set under its own name, whose trials are joined to a table when read."""

    original: Dataset = Field(exclude=True)

    @classmethod
    def of(cls, kind: type[Dataset], values: Mapping[str, Any]) -> "Relabelled":
        """Build it from the `dataset.*` keys of a data set that has no `labels` of its own."""
        keys = {key: value for key, value in values.items() if key != "name"}
        original = kind.parse({k: v for k, v in keys.items() if k not in _LABEL_KEYS}, "dataset")
        own = {key: value for key, value in keys.items() if key in cls.model_fields}
        if own.get("threshold") == "auto":
            del own["threshold"]
        cls.validate_given(own, "dataset")
        relabelled = cls(original=original, **own)
        # The data set's YAML file states its usual target, which the table need not have.
        is_usual = own.get("target") == getattr(original, "target", None)
        if is_usual and not relabelled._target_in(relabelled._table()):
            return relabelled.replace(target="auto")
        return relabelled

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.original.name

    @property
    def simulated(self) -> bool:  # type: ignore[override]
        return self.original.simulated

    def to_dict(self) -> dict[str, Any]:
        return self.original.to_dict() | super().to_dict()

    def defaults(self) -> Defaults:
        defaults = self.original.defaults()
        by_subject = not {"trial", "stimulus"}.intersection(self._table().columns)
        return replace(defaults, split_unit="subject") if by_subject else defaults

    def check(self, sources: Sequence[Source]) -> None:
        self.original.check(sources)

    def _table(self) -> Table:
        table = self._label_table()
        assert table is not None
        return table

    def _target(self) -> Target:
        if self.target not in self._targets:
            table = self._table()
            target = self._target_in(table)
            if target is None:
                hint = choices_hint(self.target, (n for n in table.columns if n not in KEYS))
                raise UserError(f"dataset.target: {table.path} has no column {self.target}. {hint}")
            self._targets[self.target] = target
        return self._targets[self.target]

    def find_sources(self) -> list[Source]:
        sources = self.original.replace(subjects=self.subjects, exclude=self.exclude).sources()
        self._targets.clear()  # the table may have changed
        table, target = self._table(), self._target()
        self._check_values([row[target.name] for row in table.rows], target)
        counts = Counter(source.subject for source in sources)
        rows: dict[str, Sequence[Row]] = dict.fromkeys(counts, table.rows)
        if "subject" in table.columns:
            subjects = [ListedTrial(0, (), name, "1", (0, None)) for name in counts]
            join = Join.of(replace(table, columns=["subject"]), subjects)
            join.require_any()
            rows = dict(zip(counts, join.rows, strict=True))
            for note in join.idle_rows(self._rows_of_others(join)):
                warn(note)
        described = []
        for source in sources:
            # The rows are a part of the cache key, so that a corrected table takes effect.
            details = {
                "label_rows": [[row.line, row.cells] for row in rows[source.subject]],
                "classes": [target.name, self.class_map],
                "is_only_source": counts[source.subject] == 1,
            }
            described.append(replace(source, details={**source.details, **details}))
        return ChosenSources(described)

    def read(self, source: Source) -> Iterator[Trial]:
        trials, table = list(self.original.read(source)), self._table()
        if not trials:
            return
        lines = {line for line, _ in source.details["label_rows"]}
        table = replace(table, rows=[row for row in table.rows if row.line in lines])
        join = Join.of(table, [_listed(source.subject, trial) for trial in trials])
        # A row that matches nothing here may be about another of the subject's recordings.
        for note in join.doubts(() if source.details["is_only_source"] else lines):
            warn(note)
        joined = self._with_classes(join.applied(), self._target())
        for trial, row in zip(trials, joined, strict=True):
            if not row.unused:
                label = value_of(row, "label") or None
                yield replace(trial, label=label, ratings=row.ratings, stimulus=row.stimulus)


def _listed(subject: str, trial: Trial) -> ListedTrial:
    stimulus = None if trial.stimulus is None else str(trial.stimulus)
    facts = trial.number, trial.label, dict(trial.ratings), stimulus
    return ListedTrial(0, (), subject, str(trial.session), (0, None), *facts)
