"""What an `mne.Epochs` says of its epochs. `io.epochs` has the terms, and `fif` opens the file."""

import itertools
from collections import defaultdict
from typing import Any

import numpy as np

from eegemo.io.epochs import DroppedEpoch, Epoch, Epochs, metadata_text
from eegemo.io.events import Event, is_bad_span

# The reason in MNE's drop log for an event that no epoch was asked for.
_NOT_CUT = "IGNORED"
# A reason names this many causes, such as the channels that were out of range.
_MAX_CAUSES_NAMED = 3


def describe_epochs(epochs: Any) -> Epochs:
    """Return the times, events and metadata of MNE's epochs, and those that it has dropped."""
    sfreq = float(epochs.info["sfreq"])
    names_by_code = defaultdict(list)
    for name, code in epochs.event_id.items():
        names_by_code[code].append(str(name))

    onsets = _onsets(epochs)
    all_cells = _metadata_cells(epochs)
    kept = []
    for index, code in enumerate(epochs.events[:, 2]):
        names = tuple(names_by_code[code] or [str(code)])
        kept.append(Epoch(int(epochs.selection[index]), names, onsets[index], all_cells[index]))

    dropped = []
    for rank, causes in enumerate(epochs.drop_log):
        if causes and _NOT_CUT not in causes:
            reason = f"dropped in MNE ({', '.join(causes[:_MAX_CAUSES_NAMED])})"
            dropped.append(DroppedEpoch(rank, reason))
    return Epochs(len(epochs.times), round(-epochs.tmin * sfreq), sfreq, kept, dropped)


def _has_real_onsets(epochs: Any) -> bool:
    """Whether the events are times. An `EpochsArray` without events numbers its epochs instead."""
    samples = np.sort(epochs.events[:, 0])
    return bool((np.diff(samples) > 1).any())


def _onsets(epochs: Any) -> list[float | None]:
    """Return each epoch's time in the original recording, or None for each if that is unknown."""
    if not _has_real_onsets(epochs):
        return [None] * len(epochs.events)
    # Events count the original samples even after resampling. MNE has no public name for that rate.
    original_rate = np.ravel(getattr(epochs, "_raw_sfreq", epochs.info["sfreq"]))[0]
    return (epochs.events[:, 0] / float(original_rate)).tolist()


def _metadata_cells(epochs: Any) -> list[dict[str, str]]:
    """Return each epoch's row of the metadata as text."""
    if epochs.metadata is None or epochs.metadata.empty:
        return [{} for _ in epochs.events]
    cells = []
    for row in epochs.metadata.to_dict("records"):
        cells.append({str(name): metadata_text(value) for name, value in row.items()})
    return cells


def joined_events(epochs: Any, layout: Epochs) -> list[Event]:
    """Return each epoch's own event and its annotations, in seconds of the joined epochs."""
    events: list[Event] = []
    annotations = epochs.get_annotations_per_epoch()
    for index, (epoch, annotated) in enumerate(zip(layout.kept, annotations, strict=True)):
        own_events = [(0.0, 0.0, name) for name in epoch.events]
        zero_seconds = layout.zero_of(index) / layout.sfreq
        for onset, duration, description, *_ in itertools.chain(own_events, annotated):
            label = str(description)
            start = max(onset, layout.tmin)
            end = min(onset + duration, layout.tmax)
            begins_inside = layout.tmin <= onset < layout.tmax
            if begins_inside or (is_bad_span(label) and start < end):
                events.append((zero_seconds + start, end - start, label))
    return _without_doubles(events, layout.sfreq)


def _without_doubles(events: list[Event], sfreq: float) -> list[Event]:
    """Keep the last of events with one label and sample, as an epoch's own is often annotated."""
    by_place = {(round(event[0] * sfreq), event[2]): event for event in events}
    return list(by_place.values())
