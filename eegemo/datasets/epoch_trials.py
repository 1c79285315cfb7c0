"""How the epochs of a file become listed trials. `io.epochs` and `listing` have the terms.

An epoch's trial runs from time zero to the epoch's end, and what comes before is its baseline. The
keys of a `TrialRule` move those edges, but never out of the epoch. The trial's *anchor* is the
sample from which the rule counts: time zero, unless `dataset.events` names later markers.

A dropped epoch becomes an unused trial, so that the later epochs keep their numbers.

An epoch's class is its event at time zero, unless the path or the manifest gives a label.
`dataset.events` chooses or renames the events, also by a tag such as `fear` in `fear/film`. Among
the metadata, `label`, `session`, `stimulus` and `position` mean what they do in a manifest, and
epochs with the same `trial` stay on one side of a split. To take a file's epochs as one trial, give
its row a `trial`, or a `start` and an `end`.
"""

import bisect
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eegemo.core.account import note_left_out
from eegemo.core.errors import UserError
from eegemo.datasets.listing import ListedTrial
from eegemo.datasets.markers import Marker, Span, TrialRule, marker_key
from eegemo.io.epochs import Epochs
from eegemo.io.recording import Signal

# Every feature that subtracts a baseline needs a whole second of it.
MIN_BASELINE_SECONDS = 1.0
# Whether two epochs hold the same signal can be told from this many samples, and not from fewer.
_MIN_COMPARED_SAMPLES = 32
# Shared samples correlate more than this, even after each epoch was filtered by itself.
_MIN_SHARED_CORRELATION = 0.5
# So many pairs of epochs are compared, lest an artefact in one pair decide.
_N_COMPARED_PAIRS = 3


class EpochTrial(NamedTuple):
    """A listed trial, with the index of its epoch. That is None unless one epoch holds it."""

    trial: ListedTrial
    epoch_index: int | None


class _Anchor(NamedTuple):
    """The sample from which an epoch's trial is timed, and the event there with its class."""

    sample: int
    event: str | None
    class_name: str | None = None


def event_names(epochs: Epochs | None) -> list[str]:
    """Return every name by which `dataset.events` can choose some of these epochs."""
    events = [event for epoch in epochs.kept for event in epoch.events] if epochs else []
    return [name for event in events for name in _names_of(event)]


def _names_of(event: str) -> list[str]:
    """Return the names by which an event can be chosen. MNE's `fear/film` is also `fear`."""
    return list(dict.fromkeys([event, *event.split("/")]))


@dataclass(frozen=True)
class EpochCutter:
    """Lists the trials of one row whose file holds epochs.

    Attributes:
        markers: All markers of the file, in order of time.
        classes: The class of each event that `dataset.events` names. If it is empty, every epoch
            is a trial, and keeps the row's label.
    """

    row: ListedTrial
    epochs: Epochs
    markers: Sequence[Marker]
    classes: Mapping[str, str]
    rule: TrialRule

    def trials(self) -> list[EpochTrial]:
        """Return the trials in the order in which their epochs were cut, and account for others."""
        anchors = self._anchors()
        ranked = []
        for index, epoch in enumerate(self.epochs.kept):
            anchor = anchors[index]
            if not self._is_in_row(index):
                continue
            if anchor is None:
                name = f"epoch {index + 1} of {self.row.subject}'s {self.row.path.name}"
                reason = "its event is not in dataset.events"
                note_left_out("trial", [name], reason)
            else:
                ranked.append((epoch.rank, EpochTrial(self._trial_of(index, anchor), index)))
        if not ranked:
            return []

        ranks = [rank for rank, _ in ranked]
        is_whole_file = self.row.span == (0.0, None)
        for dropped in self.epochs.dropped:
            is_unwanted = self.classes and dropped.event and not self._named([dropped.event])
            if is_unwanted or not (is_whole_file or min(ranks) < dropped.rank < max(ranks)):
                continue
            placeholder = replace(self._template(), unused=True, dropped=dropped.reason)
            ranked.append((dropped.rank, EpochTrial(placeholder, None)))
        return [trial for _, trial in sorted(ranked, key=lambda pair: pair[0])]

    def notes(self) -> list[str]:
        """Say where the keys ask for more than an epoch holds. The text suits any file."""
        epochs = self.epochs
        rule = self.rule
        extent = f"The epochs run from {epochs.tmin:.4g} to {epochs.tmax:.4g} s"
        start = max(rule.offset, epochs.tmin)
        seconds_before = min(start, 0) - epochs.tmin
        half_sample = 0.5 / epochs.sfreq
        notes = []
        if rule.offset and rule.offset < epochs.tmin - half_sample:
            notes.append(
                f"{extent}, so a trial begins with its epoch, and not at "
                f"dataset.offset_seconds={rule.offset:g}."
            )
        if rule.seconds and rule.offset + rule.seconds > epochs.tmax + half_sample:
            notes.append(
                f"{extent}, so a trial ends with its epoch, after {epochs.tmax - start:.4g} s and "
                f"not dataset.trial_seconds={rule.seconds:g}."
            )
        if half_sample < seconds_before < MIN_BASELINE_SECONDS - half_sample:
            notes.append(
                f"{extent}. The first {seconds_before:.4g} s of each are not used, since a "
                f"baseline needs {MIN_BASELINE_SECONDS:g} s."
            )
        elif rule.baseline_seconds and rule.baseline_seconds > seconds_before + half_sample:
            notes.append(
                f"{extent}, so a baseline lasts {max(seconds_before, 0):.4g} s, and not "
                f"dataset.baseline_seconds={rule.baseline_seconds:g}."
            )
        return notes

    def _anchors(self) -> list[_Anchor | None]:
        """Return each epoch's anchor, or None if `dataset.events` leaves the epoch out."""
        epochs = self.epochs
        anchors: list[_Anchor | None] = []
        for index, epoch in enumerate(epochs.kept):
            zero = epochs.zero_of(index)
            if not self.classes:
                anchors.append(_Anchor(zero, next(iter(epoch.events), None)))
            elif named := self._named(epoch.events):
                anchors.append(_Anchor(zero, *named))
            else:
                anchors.append(None)
        # Where the named events are at time zero, one at another time is a neighbouring epoch's.
        if any(anchors):
            return anchors
        return [self._anchor_at_marker(index) for index in range(len(epochs.kept))]

    def _anchor_at_marker(self, index: int) -> _Anchor | None:
        """Return the named marker of an epoch that is nearest to time zero, if it has one."""
        anchors = []
        for sample, marker in self._markers_in(self.epochs.samples_of(index)):
            if named := self._named([marker.label]):
                anchors.append(_Anchor(sample, *named))
        zero = self.epochs.zero_of(index)
        return min(anchors, key=lambda anchor: abs(anchor.sample - zero), default=None)

    def _named(self, events: Sequence[str]) -> tuple[str, str] | None:
        """Return the one of these simultaneous events that the user has named, with its class."""
        classes_by_key = {marker_key(name): value for name, value in self.classes.items()}
        events_by_class: dict[str, str] = {}
        for event in events:
            for name in _names_of(event):
                if class_name := classes_by_key.get(marker_key(name)):
                    events_by_class.setdefault(class_name, event)
        if len(events_by_class) > 1:
            raise UserError(
                f"dataset.events gives the epochs {' and '.join(events)} of {self.row.path} the "
                f"classes {' and '.join(events_by_class)}. Name events that exclude each other."
            )
        return next(((event, name) for name, event in events_by_class.items()), None)

    def _markers_in(self, samples: range) -> list[tuple[int, Marker]]:
        """Return the markers among these samples, each with its sample."""

        def sample_of(marker: Marker) -> int:
            return round(marker.onset * self.epochs.sfreq)

        first = bisect.bisect_left(self.markers, samples.start, key=sample_of)
        stop = bisect.bisect_left(self.markers, samples.stop, key=sample_of)
        return [(sample_of(marker), marker) for marker in self.markers[first:stop]]

    def _is_in_row(self, index: int) -> bool:
        """Whether an epoch's time zero, or its nearest sample, lies in the span of the row."""
        samples = self.epochs.samples_of(index)
        sample = min(max(self.epochs.zero_of(index), samples.start), samples.stop - 1)
        return self.row.span_start <= sample / self.epochs.sfreq < self.row.span_end

    def _template(self) -> ListedTrial:
        """Return what all trials of the row share."""
        trial = replace(self.row, marked=True, is_epoch=True)
        if len(self.epochs.kept) == 1 and not self.classes:
            return trial
        # A trial number that the file has is not that of the epochs in it.
        columns = {name: cell for name, cell in trial.columns.items() if name != "trial"}
        return replace(trial, number=0, columns=columns)

    def _trial_of(self, index: int, anchor: _Anchor) -> ListedTrial:
        """Return the trial of an epoch. It is unused if the rule leaves nothing of the epoch."""
        sfreq = self.epochs.sfreq
        samples = self.epochs.samples_of(index)
        wanted_first = anchor.sample + round(self.rule.offset * sfreq)
        first = max(wanted_first, samples.start)
        stop = samples.stop
        if self.rule.seconds:
            stop = min(stop, wanted_first + round(self.rule.seconds * sfreq))
        for sample, marker in self._markers_in(range(anchor.sample + 1, stop)):
            if self.rule.is_end(marker):
                stop = min(stop, sample)

        label = anchor.class_name if self.classes else self.row.label
        trial = replace(self._template(), label=label, event=anchor.event)
        if stop <= first:
            reason = "its epoch holds nothing from dataset.offset_seconds to the trial's end"
            return replace(trial, unused=True, dropped=reason)
        baseline_stop = min(first, anchor.sample, self.epochs.zero_of(index))
        return replace(
            trial,
            span=(first / sfreq, stop / sfreq),
            baseline=self.row.baseline or self._baseline(range(samples.start, baseline_stop)),
            start=(first - anchor.sample) / sfreq,
        )

    def _baseline(self, before: range) -> Span | None:
        """Return the baseline among the samples before a trial, or None if they are too few."""
        sfreq = self.epochs.sfreq
        if self.rule.baseline_seconds:
            before = before[-round(self.rule.baseline_seconds * sfreq) :]
        if len(before) < round(MIN_BASELINE_SECONDS * sfreq):
            return None
        return before.start / sfreq, before.stop / sfreq


def index_of_epoch(trial: ListedTrial, epochs: Epochs) -> int | None:
    """Return the index of the epoch that holds all of a trial's span, or None if none does."""
    if math.isinf(trial.span_end):
        return None
    first_index = round(trial.span_start * epochs.sfreq) // epochs.length
    last_index = (round(trial.span_end * epochs.sfreq) - 1) // epochs.length
    return first_index if first_index == last_index < len(epochs.kept) else None


def overlaps_are_real(epochs: Epochs, signal: Signal) -> bool:
    """Whether the epochs that overlap by their onsets hold the same signal there.

    People who build epochs from an array often make up the events' times. Those still give an
    order. Where the samples cannot tell, the times are believed.
    """
    timed = [(epoch.onset, index) for index, epoch in enumerate(epochs.kept)]
    in_order = sorted((onset, index) for onset, index in timed if onset is not None)
    pairs = []
    for (onset, index), (next_onset, next_index) in itertools.pairwise(in_order):
        n_shared = epochs.length - round((next_onset - onset) * epochs.sfreq)
        is_stored = epochs.samples_of(max(index, next_index)).stop <= signal.n_samples
        if n_shared >= _MIN_COMPARED_SAMPLES and is_stored:
            pairs.append((n_shared, index, next_index))

    for n_shared, index, next_index in sorted(pairs, reverse=True)[:_N_COMPARED_PAIRS]:
        tail = epochs.samples_of(index)[-n_shared:]
        head = epochs.samples_of(next_index)[:n_shared]
        correlation = _typical_correlation(
            signal.read(None, tail.start, tail.stop).data,
            signal.read(None, head.start, head.stop).data,
        )
        if math.isnan(correlation) or correlation > _MIN_SHARED_CORRELATION:
            return True
    return not pairs


def _typical_correlation(signal: np.ndarray, other: np.ndarray) -> float:
    """Return the median correlation of two signals' channels, or NaN if all are flat."""
    with np.errstate(invalid="ignore", divide="ignore"):
        products = (signal * other).mean(axis=1) - signal.mean(axis=1) * other.mean(axis=1)
        correlations = products / (signal.std(axis=1) * other.std(axis=1))
    finite = correlations[np.isfinite(correlations)]
    return float(np.median(finite)) if finite.size else math.nan


class _Stretch(NamedTuple):
    """The samples of the original recording that a trial uses, and the trial's place in a list."""

    first: int
    stop: int
    place: int


def overlapping_groups(listed: Sequence[EpochTrial], epochs: Epochs) -> list[list[int]]:
    """Return the groups of places in `listed` whose trials overlap in the original recording."""
    stretches = []
    for place, (trial, index) in enumerate(listed):
        onset = None if index is None else epochs.kept[index].onset
        if index is None or onset is None or trial.unused:
            continue
        samples = epochs.samples_of(index)
        first = round(trial.span_start * epochs.sfreq)
        if trial.baseline and round(trial.baseline[0] * epochs.sfreq) in samples:
            first = min(first, round(trial.baseline[0] * epochs.sfreq))
        # MNE includes the sample at tmax, so epochs that merely touch share that one.
        stop = round(trial.span_end * epochs.sfreq) - 1
        shift = round(onset * epochs.sfreq) - epochs.zero_of(index)
        stretches.append(_Stretch(first + shift, stop + shift, place))

    groups: list[list[int]] = []
    covered_until = -math.inf
    for stretch in sorted(stretches):
        if stretch.first >= covered_until:
            groups.append([])
        groups[-1].append(stretch.place)
        covered_until = max(covered_until, stretch.stop)
    return [group for group in groups if len(group) > 1]
