"""Recognising the same EEG again, whichever loader read it and wherever it was cut.

A saved model records ids of its training data, so that a score on those data is marked as leaky.
The ids are hashes, since models get shared. Each kind survives a different change:

| Id | Made from | Survives |
|---|---|---|
| study | a data set's name, or its folder | changes to its files |
| path | the path of a trial's recording | any way of reading or cutting it |
| file | a file's size and some of its bytes | moving, copying and renaming |
| fingerprint | the middle of a trial's samples | another file format, unit or offset |
| landmarks | a few steep moments in a trial | all that, and a cut at other times |

The cache stores each trial's fingerprint and landmarks. `training_ids` collects a model's ids, and
`recognise` finds them in other data. `experiment.overlap` decides what a match means.

Saved models hold these ids, so their definitions and the constants here must never change.
"""

import hashlib
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from eegemo.core.errors import collect_warnings
from eegemo.datasets.base import Dataset, is_noise
from eegemo.datasets.memory import FeatureRows, InMemory
from eegemo.io.recording import Signal
from eegemo.splits.grouping import TRIAL_KEY

# These data sets can hold anyone's recordings, so their name does not identify a study.
OPEN_ENDED = ("manifest", "bids", "folder", "table", "memory", "simulated")

_LONG_ID_DIGITS = 16  # of a study, a path or a fingerprint
_SHORT_ID_DIGITS = 12  # of a file or a landmark

_FILE_SAMPLE_BYTES = 2**14  # hashed at a file's start, middle and end, to spare reading it all
_MIN_RECORDING_BYTES = 4096  # a smaller file is taken to be a table, and not a recording
_MAX_RECORDING_SIZE_RATIO = 10  # so is a file this many times smaller than its source's largest

_FINGERPRINT_STEPS = 256  # from one sample to the next, each of which gives a bit per channel

_MAX_LANDMARKS = 16  # of a trial, which keeps a saved model's header small
_MIN_MATCHING_LANDMARKS = 2  # of a subject, so that no chance match marks a score as leaky
_RANKED_SAMPLES = 48  # in a landmark, over all its channels
_RANKING_HZ = 100  # at a higher rate, neighbouring samples say little more than one does
_CHUNK_SAMPLES = 2**20  # landmarks are sought in this many samples at a time, to bound memory

_MAX_PIECE_SECONDS = 10  # a longer trial is not taken for a piece of a recording
_MAX_EDGE_CHANNELS = 16  # these tell one moment from another, and keep the cache's header small


# The ids of a study and of its files


def study_id(dataset: Dataset) -> str:
    """Identify the study within which a subject's name always means the same subject.

    A public data set is one study wherever it lies. Otherwise a folder, or a `Trials`, is one.
    Its noise has subjects of the same names, who are not those people.
    """
    if is_noise(dataset.to_dict()):
        return f"{dataset.name}-noise"
    if dataset.name not in OPEN_ENDED:
        return dataset.name
    if isinstance(dataset, InMemory):
        return _text_id(repr(dataset.find_sources()))
    if dataset.root is None:
        return f"{dataset.name}-{getattr(dataset, 'seed', '')}"
    root = dataset.root.resolve()
    return _text_id(str(root if root.is_dir() else root.parent))


def file_id(path: Path) -> str:
    """Identify a file by its size and by some of its content, so that a copy has the same id."""
    size = path.stat().st_size
    content = str(size).encode()
    with path.open("rb") as file:
        for offset in (0, size // 2, max(size - _FILE_SAMPLE_BYTES, 0)):
            file.seek(offset)
            content += file.read(_FILE_SAMPLE_BYTES)
    return _short_id(content)


def _recording_files(dataset: Dataset) -> dict[str, list[Path]]:
    """Return each subject's recordings: the larger files that no other subject's trials use."""
    if isinstance(dataset, InMemory):
        return {}
    with collect_warnings():  # discards warnings that were shown when the data were read
        sources = dataset.find_sources()
    subjects_of_file = defaultdict(set)
    for source in sources:
        for file in source.files:
            subjects_of_file[Path(file)].add(source.subject)

    recordings: dict[str, list[Path]] = defaultdict(list)
    for source in sources:
        unshared = [path for path in map(Path, source.files) if len(subjects_of_file[path]) == 1]
        sizes = {path: path.stat().st_size for path in unshared if path.is_file()}
        # Tables of labels or electrodes are often the same in other studies, and far smaller.
        largest = max(sizes.values(), default=0)
        min_size = max(_MIN_RECORDING_BYTES, largest / _MAX_RECORDING_SIZE_RATIO)
        recordings[source.subject] += [path for path, size in sizes.items() if size >= min_size]
    return recordings


# The ids of a trial's samples


def signal_fingerprint(signal: Signal, channels: Sequence[str]) -> str | None:
    """Identify these channels' raw samples. Return None if they are flat, or ready-made features.

    It records only whether each of 256 samples in the middle is above the one before. The unit,
    the offset, rounding in the last digits and the order of the channels thus change nothing.
    If the middle is flat, the start is used instead, or failing that the end.
    """
    if isinstance(signal, FeatureRows):
        return None
    n_samples = _FINGERPRINT_STEPS + 1
    last_start = max(0, signal.n_samples - n_samples)
    for start in (last_start // 2, 0, last_start):
        data = signal.read(channels, start, start + n_samples).data
        rises = data[:, 1:] > data[:, :-1]
        if rises.any():
            channel_bits = sorted(row.tobytes() for row in np.packbits(rises, axis=1))
            return _long_id(b"".join(channel_bits))
    return None


def landmarks(signal: Signal, channels: Sequence[str]) -> str:
    """Return ids, joined by spaces, of moments in a trial that any other cut of it also holds.

    A landmark is the steepest step within half a second either side. Its id hashes the rank order
    of the next samples, which no unit, offset or number type changes. Keeping the smallest ids
    (MinHash) makes two overlapping cuts keep the same ones. Among ready-made features, each window
    is a landmark.
    """
    if isinstance(signal, FeatureRows):
        rows = signal.x.reshape(len(signal.x), -1).astype(np.float32)
        counts = Counter(_short_id(row.tobytes()) for row in rows)
    else:
        counts = Counter(_landmark_ids_of_samples(signal, channels))
    # An id that recurs comes from a flat or periodic signal, which other recordings have too.
    unique_ids = sorted(landmark for landmark, count in counts.items() if count == 1)
    return " ".join(unique_ids[:_MAX_LANDMARKS])


def edge_samples(signal: Signal, channels: Sequence[str]) -> list[list[float]] | None:
    """Return a short trial's first and last sample, which show if another trial continues it."""
    if isinstance(signal, FeatureRows) or signal.n_samples > _MAX_PIECE_SECONDS * signal.sfreq:
        return None
    stride = math.ceil(len(channels) / _MAX_EDGE_CHANNELS)
    edges = signal.read(channels[::stride]).data[:, [0, -1]].T
    return np.nan_to_num(edges.astype(float), posinf=0, neginf=0).round(3).tolist()


def _landmark_ids_of_samples(signal: Signal, channels: Sequence[str]) -> Iterator[str]:
    """Yield the id of every landmark in the first, the middle and the last channel together."""
    three_channels = [channels[0], channels[len(channels) // 2], channels[-1]]
    distinct_channels = list(dict.fromkeys(three_channels))
    for start in range(0, signal.n_samples, _CHUNK_SAMPLES):
        data = signal.read(distinct_channels, start, start + _CHUNK_SAMPLES).data
        for ranks in _ranks_at_landmarks(data, signal.sfreq):
            yield _short_id(ranks.tobytes())


def _ranks_at_landmarks(data: np.ndarray, sfreq: float) -> Iterator[np.ndarray]:
    """Yield the rank order of the samples after each landmark, shaped (channels, ranked)."""
    stride = max(1, round(sfreq / _RANKING_HZ))
    ranked_offsets = stride * np.arange(_RANKED_SAMPLES // len(data))
    half_second = max(1, round(sfreq / 2))
    data = np.nan_to_num(data.astype(np.float64), posinf=0, neginf=0)
    steepness = np.abs(data[:, stride:] - data[:, :-stride]).sum(axis=0)
    if len(steepness) < half_second:
        return
    peaks = _local_peaks(steepness, reach=half_second)
    peaks = peaks[peaks + ranked_offsets[-1] < len(steepness)]
    samples = data[:, peaks[:, None] + ranked_offsets]  # channels × peaks × ranked
    ranks = samples.argsort(axis=-1, kind="stable").astype(np.uint8)
    yield from ranks.swapaxes(0, 1)


def _local_peaks(values: np.ndarray, reach: int) -> np.ndarray:
    """Return where a value is positive, and the highest within `reach` places on either side."""
    # In a block of `reach` values only the highest can be a peak, so only that one is checked.
    n_blocks = math.ceil(len(values) / reach)
    padded = np.pad(values, (reach, 2 * reach))
    blocks = padded[reach : reach + n_blocks * reach].reshape(n_blocks, reach)
    candidates = blocks.argmax(axis=1) + reach * np.arange(n_blocks)
    highest_nearby = sliding_window_view(padded, 2 * reach + 1)[candidates].max(axis=1)
    return candidates[(values[candidates] == highest_nearby) & (highest_nearby > 0)]


# Recording a model's training data, and finding them again


class Recognised(NamedTuple):
    """What some data share with a model's training data.

    Attributes:
        trials: The `TRIAL_KEY` of each trial whose samples or path the model was trained on.
        subjects: Those with such a trial, or with a file that the model was trained on.
        adapted: Whether the model was adapted to any of the trials, without their labels.
    """

    trials: pd.DataFrame
    subjects: set[str]
    adapted: bool


def training_ids(dataset: Dataset, trained: pd.DataFrame, adapted: pd.DataFrame) -> dict[str, Any]:
    """Return the ids that a saved model stores of its training data.

    Args:
        trained: The rows of `Windows.table` that it was trained on.
        adapted: The rows that it saw without their labels.
    """
    files = _recording_files(dataset)
    file_ids: set[str] = set()
    for subject in trained["subject"].unique():
        file_ids.update(file_id(path) for path in files.get(subject, ()))
    return {
        "study": study_id(dataset),
        "recordings": sorted(set(_recording_ids(trained)["id"])),
        "files": sorted(file_ids),
        "landmarks": " ".join(sorted(set(_landmark_ids(trained)["id"]))),
        "adapted_to": sorted({*_recording_ids(adapted)["id"], *_landmark_ids(adapted)["id"]}),
    }


def recognise(stored: Mapping[str, Any], dataset: Dataset, table: pd.DataFrame) -> Recognised:
    """Find a model's `training_ids` among the windows of a data set.

    Args:
        stored: The ids. Models of earlier formats lack some or all of the keys.
        table: The data set's `Windows.table`.
    """
    recording_ids = _recording_ids(table)
    landmark_ids = _landmark_ids(table)

    by_recording = recording_ids[recording_ids["id"].isin(stored.get("recordings", []))]
    by_landmark = landmark_ids[landmark_ids["id"].isin(stored.get("landmarks", "").split())]
    matches_of_subject = by_landmark.groupby("subject")["id"].transform("nunique")
    by_landmark = by_landmark[matches_of_subject >= _MIN_MATCHING_LANDMARKS]
    trials = pd.concat([by_recording, by_landmark]).drop_duplicates(TRIAL_KEY)[TRIAL_KEY]

    subjects = set(trials["subject"])
    stored_file_ids = {*stored.get("files", []), *stored.get("recordings", [])}
    for subject, paths in _recording_files(dataset).items():
        if any(_is_among(path, stored_file_ids) for path in paths):
            subjects.add(subject)

    all_ids = {*recording_ids["id"], *landmark_ids["id"]}
    adapted = not all_ids.isdisjoint(stored.get("adapted_to", []))
    return Recognised(trials, subjects, adapted)


def _is_among(path: Path, ids: set[str]) -> bool:
    """Whether a file's content id, or the id of its path, is one of these ids."""
    return file_id(path) in ids or _text_id(str(path.resolve())) in ids


def _recording_ids(table: pd.DataFrame) -> pd.DataFrame:
    """Return the `TRIAL_KEY` and an `id`, with a row for each trial's path and fingerprint."""
    trials = table.drop_duplicates(TRIAL_KEY)
    path_ids = trials[TRIAL_KEY].assign(id=trials["recording"].map(_text_id, na_action="ignore"))
    fingerprints = trials[TRIAL_KEY].assign(id=trials["fingerprint"])
    return pd.concat([path_ids, fingerprints]).dropna(subset="id")


def _landmark_ids(table: pd.DataFrame) -> pd.DataFrame:
    """Return the `TRIAL_KEY` and an `id`, with a row for each landmark of each trial."""
    trials = table.drop_duplicates(TRIAL_KEY)
    id_lists = trials[TRIAL_KEY].assign(id=trials["landmarks"].str.split())
    return id_lists.explode("id").dropna()


def _text_id(text: str) -> str:
    return _long_id(text.encode(errors="replace"))


def _long_id(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_LONG_ID_DIGITS]


def _short_id(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_SHORT_ID_DIGITS]
