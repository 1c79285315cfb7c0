"""What an epoched EEGLAB set says of its epochs. `io.epochs` has the terms.

An event may have fields of the user's, and those of the event at time zero are an epoch's metadata.
Its field `urevent` points into the set's list of that name, which keeps the events of the original
recording with their latencies. That list gives the epochs' times, and shows which are missing.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from eegemo.io.epochs import DroppedEpoch, Epoch, Epochs

# Latencies need not be whole samples, and resampling rounds them.
_MAX_SAMPLES_FROM_ZERO = 1.0


class SetEvent(NamedTuple):
    """An entry of `event` or `urevent`. `sample` and `original` count from 0, and may be NaN."""

    label: str
    sample: float
    original: float
    cells: Mapping[str, str]


def describe_epochs(
    shape: Epochs, n_epochs: int, events: Sequence[SetEvent], originals: Sequence[SetEvent]
) -> Epochs:
    """Return the epochs of a set, of which `shape` gives the length, time zero and rate."""
    locking = _events_at_zero(shape, n_epochs, events)
    places = _places_among_originals(locking, originals)
    kept = []
    for index, epoch_events in enumerate(locking):
        names = tuple(dict.fromkeys(event.label for event in epoch_events if event.label))
        cells: dict[str, str] = {}
        for event in reversed(epoch_events):
            cells |= {name: text for name, text in event.cells.items() if text}
        if places:
            onset = originals[places[index]].sample / shape.sfreq
            kept.append(Epoch(places[index], names, onset, cells))
        else:
            kept.append(Epoch(index, names, None, cells))
    dropped = _dropped_epochs(places, originals)
    return Epochs(shape.length, shape.zero, shape.sfreq, kept, dropped)


def _events_at_zero(
    shape: Epochs, n_epochs: int, events: Sequence[SetEvent]
) -> list[list[SetEvent]]:
    """Return each epoch's events at time zero, the nearest first."""
    # Where time zero lies outside the epochs, their events are put at the nearest edge.
    zero = min(max(shape.zero, 0), shape.length - 1)
    nearby = defaultdict(list)
    for event in events:
        if math.isfinite(event.sample):
            index = round(event.sample) // shape.length
            distance = abs(event.sample - index * shape.length - zero)
            if distance <= _MAX_SAMPLES_FROM_ZERO:
                nearby[index].append((distance, event))
    events_by_epoch = []
    for index in range(n_epochs):
        nearest_first = sorted(nearby[index], key=lambda pair: pair[0])
        events_by_epoch.append([event for _, event in nearest_first])
    return events_by_epoch


def _places_among_originals(
    locking: Sequence[Sequence[SetEvent]], originals: Sequence[SetEvent]
) -> list[int]:
    """Return where each epoch's event is among the original ones, or nothing if any is unknown."""
    places = []
    for epoch_events in locking:
        if not epoch_events or not 0 <= epoch_events[0].original < len(originals):
            return []
        places.append(int(epoch_events[0].original))
    are_timed = all(math.isfinite(originals[place].sample) for place in places)
    return places if are_timed and len(set(places)) == len(places) else []


def _dropped_epochs(places: Sequence[int], originals: Sequence[SetEvent]) -> list[DroppedEpoch]:
    """Return the original events that are of a kind at which epochs were cut, and have none."""
    kinds = {originals[place].label for place in places}
    kept_samples = {originals[place].sample for place in places}
    dropped = []
    for place, event in enumerate(originals):
        if event.label in kinds and event.sample not in kept_samples:
            dropped.append(DroppedEpoch(place, "its epoch was removed in EEGLAB", event.label))
    return dropped
