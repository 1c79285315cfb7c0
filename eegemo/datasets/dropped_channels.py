"""`dataset.drop_channels`: reading a signal as if some of its electrodes had not been recorded."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from eegemo.core.account import note_left_out
from eegemo.core.errors import UserError
from eegemo.electrodes.channels import matching_key
from eegemo.io.recording import Excerpt, Signal

DROPPED = "named in dataset.drop_channels"


def without_channels(signal: Signal, names: Sequence[str]) -> Signal:
    """Return the signal without these electrodes, in any spelling. It need not have them."""
    keys = {matching_key(name) for name in names}
    dropped = [label for label in signal.channels if matching_key(label) in keys]
    if not dropped:
        return signal
    if len(dropped) == len(signal.channels):
        raise UserError("dataset.drop_channels leaves no electrode. Drop fewer.")
    note_left_out("channel", dropped, DROPPED)
    if hasattr(signal, "planes"):
        return _features_without(signal, dropped)
    return Excerpt(signal, 0, signal.n_samples, frozenset(dropped))


def _features_without(rows: Any, dropped: Sequence[str]) -> Signal:
    """Cut electrodes out of `FeatureRows`, from both axes if they are matrices."""
    kept = [index for index, label in enumerate(rows.channels) if label not in dropped]
    x = rows.x[:, :, kept]
    if x.shape[3] == len(rows.channels):
        x = x[..., kept]
    return replace(rows, x=x, channels=[rows.channels[index] for index in kept])
