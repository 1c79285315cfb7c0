"""The user's own recordings, listed in a table."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from pydantic import model_validator

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.listing import AUTO, LABEL, Entry, SpanDataset, sources_of, trials_of
from eegemo.datasets.manifest.marked import Reading, marked_sources
from eegemo.datasets.manifest.rows import Listing, forget_listings, read_listing
from eegemo.datasets.rated import RatedDataset
from eegemo.io.recording import excerpt
from eegemo.io.text.table import refuse_rows


@register("manifest")
class Manifest(SpanDataset):
    """A table with a row per trial: `path`, `subject`, and a label or ratings.

    With `events` it has a row per recording, and the markers give the trials and their classes.
    """

    @model_validator(mode="after")
    def _marker_keys_need_markers(self) -> Self:
        for key in ("trial_seconds", "end_event", "baseline_seconds"):
            if getattr(self, key) and not self.events:
                raise ValueError(
                    f"dataset.{key} needs dataset.events, the markers that start a trial. "
                    "Without markers, give the times in the table's columns"
                )
        return self

    def find_sources(self) -> list[Source]:
        entries = self._entries()
        if not self.events:
            return sources_of(entries)
        # Finding markers means opening recordings, so only the chosen subjects' are opened.
        subjects = self.chosen_among([entry.subject for entry in entries])
        rows = [entry for entry in entries if entry.subject in subjects]
        table = self._listing().path
        return marked_sources(table, rows, self._reading, self._class_by_marker, self._trial_rule)

    def check(self, sources: Sequence[Source]) -> None:
        """Refuse at once every row of these sources that its recording cannot serve."""
        chosen = {(source.subject, source.files[0]) for source in sources}
        entries = [entry for entry in self._entries() if (entry.subject, entry.files[0]) in chosen]
        refuse_rows(self._listing().path, self._faults_in_recordings(entries))

    def read(self, source: Source) -> Iterator[Trial]:
        return trials_of(source, self._reading.open(source.files[0]))

    def classes(self) -> Sequence[str] | None:
        rule = self._resolved()
        return self._marker_classes() if rule.target == LABEL else RatedDataset.classes(rule)

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        rule = self._resolved()
        if rule.target == LABEL:
            return Dataset.class_of(rule, label, ratings)
        return RatedDataset.class_of(rule, label, ratings)

    def label_rule(self) -> str:
        rule = self._resolved()
        if rule.target != LABEL:
            return RatedDataset.label_rule(rule)
        if self.events:
            return f"the markers {self._markers_in_words()}"
        return "the table's label column"

    @property
    def _reading(self) -> Reading:
        return Reading(self.sfreq, self.channel_names, self.unit)

    def _resolved(self) -> "Manifest":
        """These settings, with the target as the table's column is named."""
        return self.replace(target=self._listing().target)

    def _listing(self) -> Listing:
        if self.root is None:
            raise UserError(
                "dataset=manifest needs dataset.root=FILE: a CSV, TSV or XLSX table with the "
                "columns path, subject and label."
            )
        target = None if self.target == AUTO else self.target
        return read_listing(self.root, target, self.encoding, bool(self.events))

    def _entries(self) -> Sequence[Entry]:
        listing = self._listing()
        if not all(map(Path.exists, {file for entry in listing.entries for file in entry.files})):
            forget_listings()  # a recording has gone since the table was read
            listing = self._listing()
        if listing.faults:
            # Nothing will run, so look into the recordings too and tell everything in one go.
            refuse_rows(
                listing.path, [*listing.faults, *self._faults_in_recordings(listing.entries)]
            )
        return listing.entries

    def _faults_in_recordings(self, entries: Sequence[Entry]) -> Iterator[tuple[int, str]]:
        by_file = sorted(entries, key=lambda entry: entry.files)
        for files, group in itertools.groupby(by_file, lambda entry: entry.files):
            first, *others = group
            try:
                # Any doubts are voiced when the file is read in earnest.
                with warnings.catch_warnings(action="ignore"):
                    recording = self._reading.open(files[0])
            except UserError as error:
                yield first.line, str(error)
                yield from ((entry.line, f"the same file as line {first.line}") for entry in others)
                continue
            for entry in (first, *others):
                for span, what in ((entry.span, ""), (entry.baseline, "the baseline in ")):
                    try:
                        if span:
                            excerpt(recording, *span, what + files[0].name)
                    except UserError as error:
                        yield entry.line, str(error)
