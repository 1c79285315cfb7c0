"""Recognising EEG that a model was trained on, whichever loader read it and wherever it was cut.

Saved models hold these ids, so their definitions must never change.
"""

import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from eegemo.datasets.memory import FeatureRows
from eegemo.io.recording import Signal

_MOST_LANDMARKS = 16  # of a trial
_RANKED_SAMPLES = 48  # in a landmark, over all its channels
_CHUNK_SAMPLES = 2**20
_FILE_BYTES = 2**14  # of each of the three places that are hashed


def file_id(path: Path) -> str:
    """Identify a file by its size and by some of its content, so that a copy has the same id."""
    size = path.stat().st_size
    content = str(size).encode()
    with path.open("rb") as file:
        for place in (0, size // 2, max(size - _FILE_BYTES, 0)):
            file.seek(place)
            content += file.read(_FILE_BYTES)
    return _short_hash(content)


def landmarks(signal: Signal, channels: Sequence[str]) -> str:
    """Return ids, joined by spaces, of moments in a trial that any other cut of it also holds.

    A landmark is the steepest step within half a second either side. Its id hashes the rank order
    of the next samples, which no unit, offset or number type changes. Keeping the smallest ids
    (MinHash) makes two overlapping cuts keep the same ones. Ready-made features have one a window.
    """
    if isinstance(signal, FeatureRows):
        rows = signal.x.reshape(len(signal.x), -1).astype(np.float32)
        found = Counter(_short_hash(row.tobytes()) for row in rows)
    else:
        chosen = list(dict.fromkeys(channels[at] for at in (0, len(channels) // 2, -1)))
        found = Counter(
            _short_hash(ranks.tobytes())
            for start in range(0, signal.n_samples, _CHUNK_SAMPLES)
            for ranks in _ranks_at_landmarks(
                signal.read(chosen, start, start + _CHUNK_SAMPLES).data, signal.sfreq
            )
        )
    # An id that recurs comes from a flat or periodic signal, which other recordings have too.
    return " ".join(sorted(name for name, count in found.items() if count == 1)[:_MOST_LANDMARKS])


def _ranks_at_landmarks(data: np.ndarray, sfreq: float) -> Iterator[np.ndarray]:
    stride = max(1, round(sfreq / 100))  # neighbours at a high rate say little more than one does
    offsets = stride * np.arange(_RANKED_SAMPLES // len(data))
    reach = max(1, round(sfreq / 2))
    data = np.nan_to_num(data.astype(np.float64), posinf=0, neginf=0)
    steps = np.abs(data[:, stride:] - data[:, :-stride]).sum(axis=0)
    if len(steps) < reach:
        return
    # Only the steepest step of each block can be the steepest within reach.
    padded = np.pad(steps, (reach, 2 * reach))
    blocks = padded[reach : reach + -(-len(steps) // reach) * reach].reshape(-1, reach)
    peaks = blocks.argmax(axis=1) + reach * np.arange(len(blocks))
    steepest = sliding_window_view(padded, 2 * reach + 1)[peaks].max(axis=1)
    peaks = peaks[(steps[peaks] == steepest) & (steepest > 0) & (peaks + offsets[-1] < len(steps))]
    ranks = data[:, peaks[:, None] + offsets].argsort(axis=-1, kind="stable").astype(np.uint8)
    yield from ranks.swapaxes(0, 1)


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]
