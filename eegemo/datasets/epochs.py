"""The steps by which `Trials.from_epochs` reads one `mne.Epochs`.

MNE is never imported here: the object is recognised by its attributes. `argument` is always how the
user's call refers to the object, such as `epochs['01']`, for messages.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.core.text import counted, listed
from eegemo.datasets.arguments import factor_cells, facts_of
from eegemo.datasets.base import Cell
from eegemo.datasets.epoch_trials import MIN_BASELINE_SECONDS
from eegemo.io.events import is_bad_span
from eegemo.io.recording import Recording

if TYPE_CHECKING:
    import pandas as pd

_MICROVOLTS_PER_VOLT = 1e6


def usable_epochs(epochs: Any, argument: str) -> Any:
    """Return the epochs without those that MNE rejects, or refuse them if none is left."""
    if not hasattr(epochs, "event_id") or not hasattr(epochs, "get_data"):
        raise UserError(f"{argument} must be an mne.Epochs, not {type(epochs).__name__}.")
    if not epochs.preload:
        # MNE rejects epochs as it loads them, which would change `events` in the user's object.
        epochs = epochs.copy().drop_bad(verbose="error")
    if not len(epochs.events):
        raise UserError(f"{argument} holds no epoch. Leave that subject out.")
    return epochs


def channel_labels(epochs: Any) -> dict[str, str]:
    """Return a label for each EEG, EOG and EMG channel, by its name in MNE.

    eegemo recognises an eye or muscle channel by its label alone, so `EOG` or `EMG` is put before
    a name that lacks that word.
    """
    labels = {}
    for name, kind in _channel_types(epochs).items():
        if kind == "eeg":
            labels[name] = name
        elif kind in ("eog", "emg"):
            mark = kind.upper()
            labels[name] = name if mark in name.upper() else f"{mark} {name}"
    return labels


def warn_of_bad_channels(epochs: Any, argument: str) -> None:
    """Warn that the EEG channels in `info["bads"]` are used like any others."""
    kinds = _channel_types(epochs)
    bad_channels = [name for name in epochs.info["bads"] if kinds[name] == "eeg"]
    if bad_channels:
        warn(
            f"{argument} marks {listed(bad_channels)} as bad, but they are used. Interpolate or "
            "drop them first, or set preprocess.repair=true."
        )


def _channel_types(epochs: Any) -> dict[str, str]:
    """Return MNE's type of each channel, such as "eeg", by the channel's name."""
    return dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))


def epoch_labels(epochs: Any, argument: str, target: str | None, threshold: Any) -> Sequence[Any]:
    """Return each epoch's class: its event's name, or what the metadata's column `target` gives."""
    if target is None:
        if threshold is not None:
            raise UserError("threshold needs target, the metadata's column of ratings.")
        class_names = {code: name for name, code in epochs.event_id.items()}
        if len(class_names) < len(epochs.event_id):
            raise UserError(
                f"{argument}.event_id gives one code two names. Keep one for each class."
            )
        return [class_names[code] for code in epochs.events[:, 2]]

    column = _metadata_column(epochs, argument, "target", target)
    if column.isna().any():
        raise UserError(
            f"{argument}.metadata lacks {target} for {counted(int(column.isna().sum()), 'epoch')}. "
            f"Fill it in, or drop them with epochs[epochs.metadata[{target!r}].notna()]."
        )
    is_numeric = column.dtype.kind in "iuf"
    if threshold is None:
        if is_numeric and (column % 1).any():
            raise UserError(f"target: {target} holds ratings. Cut them, as with threshold=5.")
        return column.tolist()
    if not isinstance(threshold, numbers.Real) or not math.isfinite(threshold):
        raise UserError(f"threshold must be a number, not {threshold!r}.")
    if not is_numeric:
        raise UserError(f"{argument}.metadata has text in {target}. Correct it, or drop threshold.")
    return ["high" if rating > threshold else "low" for rating in column]


def _metadata_column(epochs: Any, argument: str, key: str, name: Any) -> "pd.Series":
    """Return the column of the metadata that the argument `key` names, or refuse that name."""
    present = [] if epochs.metadata is None else list(epochs.metadata)
    if name not in present:
        hint = choices_hint(str(name), map(str, present)) if present else "Add it there."
        raise UserError(f"{key}: {argument}.metadata has no column {name}. {hint}")
    return epochs.metadata[name]


def baseline_samples(epochs: Any, argument: str) -> int:
    """Count an epoch's samples before time zero, and refuse too few for a baseline and a trial."""
    sfreq = epochs.info["sfreq"]
    n_samples = round(-epochs.tmin * sfreq)
    if not round(MIN_BASELINE_SECONDS * sfreq) <= n_samples < len(epochs.times) - 1:
        raise UserError(
            f"baseline=True needs epochs from -{MIN_BASELINE_SECONDS:g} s or earlier to after time "
            f"zero, and {argument} runs from {epochs.tmin:.4g} to {epochs.tmax:.4g} s. Cut them "
            "so, or drop baseline."
        )
    return n_samples


def epoch_facts(epochs: Any, labels: Sequence[Any], subject: Any, session: int) -> "pd.DataFrame":
    """Return each epoch's label, session, stimulus and position, as `facts_of` does.

    If the epochs' metadata have a column `session`, `stimulus` or `position`, that column is used.
    """
    onsets = epochs.events[:, 0]
    # An EpochsArray without real events numbers its epochs 0, 1, 2, …, which is not a time.
    has_real_onsets = (np.abs(np.diff(onsets)) > 1).any()
    facts = {"session": session, "stimulus": None, "position": onsets if has_real_onsets else None}
    if epochs.metadata is not None:
        for name in facts:
            if name in epochs.metadata:
                facts[name] = epochs.metadata[name]
    return facts_of(len(labels), "epoch", labels, subject, **facts)


def epoch_factors(epochs: Any, argument: str, subject: Any, factors: Any) -> dict[str, list[Cell]]:
    """Return each epoch's cells for the argument `factors` of `Trials.from_epochs`."""
    n_epochs = len(epochs.events)
    columns = {}
    if isinstance(factors, Mapping):
        for name, by_subject in factors.items():
            if not isinstance(by_subject, Mapping) or subject not in by_subject:
                raise UserError(
                    f"factors[{name!r}] has no value for the subject {subject!r}. Map each key of "
                    "epochs to a value, or list the names of columns of the epochs' metadata."
                )
            columns[name] = [by_subject[subject]] * n_epochs
    elif factors is not None:
        for name in np.atleast_1d(factors).tolist():
            columns[name] = _metadata_column(epochs, argument, "factors", name)
    return factor_cells(columns, n_epochs, "epoch")


def epoch_recordings(epochs: Any, labels: Mapping[str, str]) -> list[Recording]:
    """Return each epoch in microvolts, with the channels that `channel_labels` gave."""
    microvolts = epochs.get_data(picks=list(labels), verbose="error") * _MICROVOLTS_PER_VOLT
    channels = list(labels.values())
    recordings = []
    for data, annotations in zip(microvolts, epochs.get_annotations_per_epoch(), strict=True):
        events = _bad_spans(annotations, epochs.tmin)
        recordings.append(Recording(data, channels, epochs.info["sfreq"], events=events))
    return recordings


def _bad_spans(annotations: Sequence[tuple], tmin: float) -> list[tuple[float, float, str]]:
    """Return an epoch's BAD_ annotations, timed from its first sample instead of its event."""
    spans = []
    for event_onset, duration, description, *_ in annotations:
        label = str(description)
        if not is_bad_span(label):
            continue
        onset = event_onset - tmin
        if onset < 0:  # Only the part within the epoch is kept.
            duration = duration + onset
            onset = 0
        spans.append((onset, duration, label))
    return spans
