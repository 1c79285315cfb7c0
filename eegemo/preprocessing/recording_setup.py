"""How a trial was recorded, as far as its file and its samples show.

Recordings from two sites or amplifiers can be told apart by such things alone, even after they have
been brought to one rate and one set of electrodes.
"""

import zlib
from pathlib import Path

import numpy as np

from eegemo.datasets.base import Trial, file_span
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.names import canonical_name
from eegemo.io.formats import READERS, ending_of
from eegemo.io.recording import Excerpt, Signal
from eegemo.preprocessing.montage import is_usual_reference

SETUP_PARTS = ("rate", "reference", "cap", "format")

# So much signal shows its reference, and is quick to read.
_INSPECTED_SECONDS = 2.0
# With an average reference, the channels' sum varies by less than this share of what it would if
# they were unrelated. Rounding leaves about 0.01, and any other reference gives 1 or more.
_MAX_RELATIVE_SUM = 0.1


def setup_of(trial: Trial, flat_reference: str | None) -> dict[str, str | None]:
    """Describe each of `SETUP_PARTS` in a few words, or give None where it is unknown.

    Args:
        flat_reference: The flat electrode that preprocessing took for the reference, if any.
    """
    signal = trial.signal
    if isinstance(signal, FeatureRows):
        return dict.fromkeys(SETUP_PARTS)
    return {
        # A rate that is estimated from time stamps differs a little from file to file.
        "rate": f"{round(signal.sfreq)} Hz",
        "reference": flat_reference or _reference_of(signal),
        "cap": _cap_of(signal),
        "format": _format_of(trial),
    }


def interpolated_on_reading(signal: Signal) -> set[str]:
    """Name the channels that a BIDS sidecar marks as bad, and that are replaced as it is read."""
    while isinstance(signal, Excerpt):
        signal = signal.whole
    return set(getattr(signal, "marked_bad", ()))


def _reference_of(signal: Signal) -> str | None:
    """Tell the reference from the middle of a signal, or from an end if the middle is flat."""
    length = round(_INSPECTED_SECONDS * signal.sfreq)
    last_start = max(0, signal.n_samples - length)
    for start in (last_start // 2, 0, last_start):
        data = signal.read(None, start, start + length).data
        is_complete = np.isfinite(data).all(axis=1)
        data = data[is_complete]
        is_flat = np.ptp(data, axis=1) == 0
        if is_flat.all():
            continue
        unrelated_sum = np.sqrt(data.var(axis=1).sum())
        if data.sum(axis=0).std() < _MAX_RELATIVE_SUM * unrelated_sum:
            return "average"
        for name in np.array(signal.channels)[is_complete][is_flat].tolist():
            if is_usual_reference(name):  # a flat electrode elsewhere is more likely dead
                return name
        return "as recorded"
    return None


def _cap_of(signal: Signal) -> str:
    """Describe a set of electrodes, whatever their order and spelling."""
    names = sorted(canonical_name(name) or name for name in signal.channels)
    checksum = zlib.crc32(" ".join(names).encode(errors="replace"))
    return f"{len(names)} electrodes ({checksum:08x})"


def _format_of(trial: Trial) -> str | None:
    """Return the ending of a trial's file, without its dot."""
    span = file_span(trial.signal)
    ending = ending_of(span.path if span else Path(trial.recording or ""))
    return ending.removeprefix(".") if ending in READERS else None
