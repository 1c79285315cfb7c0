"""Reading one DEAP subject's trials from either of the two forms that the publisher gives.

- Preprocessed (`.dat` or `.mat`): `data` is videos × channels × samples at 128 Hz, and each row
  begins with the baseline. `labels` is videos × ratings. Both are in the order of the videos.
- Original (`.bdf`): one continuous recording, in the order in which the subject watched the videos.
  Its last channel holds markers. The n-th video marker belongs to the viewing with position n in
  the table of ratings, which says which video that was.

Both forms give their trials in the order of the videos, and number them by the video.
"""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import TrialWarning, UserError, warn
from eegemo.core.text import listed
from eegemo.datasets.base import Trial
from eegemo.datasets.deap_ratings import HIGHEST_RATING, RATINGS, Viewing, read_viewings
from eegemo.datasets.public import (
    require_array,
    warn_of_count,
    warn_off_scale,
    warn_unless_microvolts,
)
from eegemo.electrodes.channels import CHANNEL_SETS, DEAP_PERIPHERAL
from eegemo.electrodes.names import canonical_name
from eegemo.io.binary.edf import open_edf
from eegemo.io.binary.matfile import load_mat
from eegemo.io.binary.pickles import load_arrays
from eegemo.io.recording import Recording
from eegemo.io.stored import microvolts_per, parsing

# The rows of a preprocessed file are the electrodes and then the peripheral signals.
_CHANNELS = CHANNEL_SETS["deap32"]
PREPROCESSED_SFREQ = 128
N_VIDEOS = 40
VIDEO_SECONDS = 60
BASELINE_SECONDS = 3
# Ratings have two decimals, so two copies of one may differ by 0.01 through rounding.
_MAX_RATING_DIFFERENCE = 0.011

# The marker codes of the original files.
_FIXATION_BEFORE = 3
_VIDEO_START = 4
_FIXATION_AFTER = 5
# Subjects up to this one were recorded in Twente, and the later ones in Geneva.
_LAST_SUBJECT_IN_TWENTE = 22
# The peripheral signals that are the difference of two channels of an original file.
_BIPOLAR_PAIRS = {
    "hEOG": ("EXG1", "EXG2"),
    "vEOG": ("EXG3", "EXG4"),
    "zEMG": ("EXG5", "EXG6"),
    "tEMG": ("EXG7", "EXG8"),
}
# The peripheral signals that are a single channel of an original file, with that channel's label.
_SENSORS = {"GSR": "GSR1", "Respiration": "RESP", "Plethysmograph": "PLET", "Temperature": "TEMP"}


def read_preprocessed(path: Path, subject: int, ratings_file: Path | None) -> Iterator[Trial]:
    """Yield the trials of a preprocessed file, as views of its array.

    Args:
        ratings_file: The table of ratings, if there is one. The file's ratings are checked by it.
    """
    contents = load_mat(path) if path.suffix.lower() == ".mat" else load_arrays(path)
    arrays = contents if isinstance(contents, dict) else {}
    data = require_array(arrays.get("data"), ("trials", "channels", "samples"), "data", path)
    labels = require_array(arrays.get("labels"), (len(data), len(RATINGS)), "labels", path)
    n_trials, n_rows, n_samples = data.shape
    n_eeg = len(_CHANNELS)
    n_baseline = BASELINE_SECONDS * PREPROCESSED_SFREQ
    if n_rows not in (n_eeg, n_eeg + len(DEAP_PERIPHERAL)) or n_samples <= n_baseline:
        raise UserError(
            f"{path}: data is shaped {data.shape}, but DEAP has 40 channels (or just the 32 of "
            f"EEG), and {n_baseline} samples before each video. Use the publisher's own files."
        )

    ratings = [dict(zip(RATINGS, map(float, row), strict=True)) for row in labels]
    warn_of_count(n_trials, N_VIDEOS, "trials", path)
    warn_unless_microvolts(data[0, :n_eeg], path)
    warn_off_scale(ratings, HIGHEST_RATING, path)
    if ratings_file:
        _warn_if_ratings_differ(labels, path, subject, ratings_file)

    for video, rows in enumerate(data, start=1):
        peripheral = dict(zip(DEAP_PERIPHERAL, rows[n_eeg:], strict=False))
        with_baseline = Recording(rows[:n_eeg], _CHANNELS, float(PREPROCESSED_SFREQ), peripheral)
        yield _video_trial(with_baseline, video, ratings[video - 1])


def _warn_if_ratings_differ(labels: np.ndarray, path: Path, subject: int, table: Path) -> None:
    """Compare a file's ratings with the table's, since some unofficial copies have altered them."""
    try:
        viewings = read_viewings(table, subject)
    except UserError as error:
        warn(f"The ratings in the recordings could not be checked against the table. {error}")
        return
    differing = []
    for viewing in viewings:
        if viewing.video > len(labels):
            continue
        differences = abs(labels[viewing.video - 1] - list(viewing.ratings.values()))
        if np.any(differences > _MAX_RATING_DIFFERENCE):
            differing.append(viewing.video)
    if differing:
        warn(
            f"The ratings in {path} differ from {table} for trial "
            f"{listed(sorted(differing), most=5)}, so it may be an altered copy. "
            "Its own ratings are used."
        )


def _video_trial(
    with_baseline: Recording, video: int, ratings: dict[str, float], position: int | None = None
) -> Trial:
    """Split a recording that begins with the baseline into a trial and its baseline."""
    onset = round(BASELINE_SECONDS * with_baseline.sfreq)
    return Trial(
        with_baseline.read(start=onset),
        video,
        ratings=ratings,
        baseline=with_baseline.read(stop=onset),
        stimulus=str(video),
        position=position,
    )


class _Markers(NamedTuple):
    """The markers of an original file, as indices of samples in rising order.

    Attributes:
        video_onsets: Where each video starts.
        boundaries: Where a video or a fixation starts. Each ends whatever came before it.
    """

    video_onsets: np.ndarray
    boundaries: np.ndarray


def read_original(path: Path, subject: int, ratings_file: Path) -> Iterator[Trial]:
    """Yield the trials of an original file, average-referenced, each read from disk in its turn.

    A subject whose markers cannot be paired with the table's rows gets a warning and no trials.
    """
    viewings = read_viewings(ratings_file, subject)
    if not viewings:
        raise UserError(
            f"{ratings_file} has no rows for subject {subject}. "
            "Use the whole table, or leave that subject out with dataset.subjects."
        )
    file = _OriginalFile(path, in_twente=subject <= _LAST_SUBJECT_IN_TWENTE)
    markers = _read_markers(path)
    n_videos = len(markers.video_onsets)
    if file.truncated:
        n_videos = _count_whole_videos(file, markers)
        viewings = [viewing for viewing in viewings if viewing.position <= n_videos]
        warn(f"{path} is truncated, so only its first {n_videos} trials are whole and used.")
        if not viewings:
            return

    positions = [viewing.position for viewing in viewings]
    if positions != list(range(1, n_videos + 1)):
        warn(
            f"Subject {subject:02} is left out: {path} marks {n_videos} videos, but "
            f"{ratings_file} has {len(viewings)} trials, up to {positions[-1]}, so the "
            "two cannot be paired. The preprocessed files need no pairing."
        )
        return
    warn_of_count(n_videos, N_VIDEOS, "trials", path)
    ratings = [viewing.ratings for viewing in viewings]
    warn_off_scale(ratings, HIGHEST_RATING, f"Subject {subject:02} in {ratings_file}")
    yield from _cut_trials(file, markers, viewings, subject)


def _read_markers(path: Path) -> _Markers:
    """Read the markers from a file's last channel. A marker is a change of that channel's code."""
    from mne.io import read_raw_bdf

    with parsing(path, "BDF"):
        # From subject 24 on the status channel has no name, and would be scaled like a signal.
        raw = read_raw_bdf(path, stim_channel=-1, encoding="latin1", verbose="critical")
        status = raw.get_data([len(raw.ch_names) - 1], verbose="critical")[0]
    # In those files the second byte is set too, so BioSemi's usual 16-bit mask is too wide.
    code_of_sample = status.astype(np.int64) & 0xFF
    changes = np.flatnonzero(np.diff(code_of_sample)) + 1
    codes = code_of_sample[changes]
    is_boundary = np.isin(codes, (_FIXATION_BEFORE, _VIDEO_START, _FIXATION_AFTER))
    return _Markers(video_onsets=changes[codes == _VIDEO_START], boundaries=changes[is_boundary])


def _count_whole_videos(file: "_OriginalFile", markers: _Markers) -> int:
    """Count the videos that end before a truncated file does. Only the last can be cut off."""
    onsets = markers.video_onsets
    # A video is whole if another marker follows it, or if the file holds its full length.
    has_later_marker = onsets < markers.boundaries.max(initial=0)
    has_full_length = onsets + VIDEO_SECONDS * file.sfreq <= file.n_samples
    return int(np.count_nonzero(has_later_marker | has_full_length))


def _cut_trials(
    file: "_OriginalFile", markers: _Markers, viewings: list[Viewing], subject: int
) -> Iterator[Trial]:
    """Yield the trial of each viewing in the order of the videos, and warn of short ones."""
    short_videos = []
    for viewing in sorted(viewings, key=lambda viewing: viewing.video):
        onset = int(markers.video_onsets[viewing.position - 1])
        start = onset - round(BASELINE_SECONDS * file.sfreq)
        if start < 0:
            warn(
                f"Subject {subject:02}, trial {viewing.video} is left out: it has no baseline.",
                TrialWarning,
            )
            continue
        full_stop = onset + round(VIDEO_SECONDS * file.sfreq)
        stop = min(full_stop, file.n_samples)
        later_markers = markers.boundaries[markers.boundaries > onset]
        # A marker that is at most a second early is jitter, and must not cost a window.
        if later_markers.size and later_markers[0] < full_stop - file.sfreq:
            stop = min(int(later_markers[0]), stop)
        if stop < full_stop:
            short_videos.append(viewing.video)
        with_baseline = file.read(start, stop)
        yield _video_trial(with_baseline, viewing.video, viewing.ratings, viewing.position)
    if short_videos:
        videos = listed(short_videos, most=5)
        warn(f"{file.path}: the video ends before {VIDEO_SECONDS} s in trial {videos}.")


class _OriginalFile:
    """The signals of an original file, found by name because the two sites order them differently.

    Args:
        in_twente: Whether it was recorded in Twente, where GSR is in nanosiemens and not in ohms.
    """

    def __init__(self, path: Path, in_twente: bool) -> None:
        """Check the file's channels and rates, and prepare to read the channels that are used."""
        stored = open_edf(path)
        labels = [canonical_name(column.label) or column.label.upper() for column in stored.columns]
        faulty = [name for name in _CHANNELS if labels.count(name) != 1]
        if faulty:
            raise UserError(
                f"{path} should have each of DEAP's 32 electrodes once, but lacks or repeats "
                f"{listed(faulty, most=5)}. Use the publisher's own files."
            )
        sfreq = stored.columns[0].sfreq
        if sfreq is None or any(column.sfreq != sfreq for column in stored.columns):
            raise UserError(f"{path} mixes sampling rates. Use the publisher's own files.")

        peripheral_labels = [label for pair in _BIPOLAR_PAIRS.values() for label in pair]
        peripheral_labels += _SENSORS.values()
        absent = [label for label in peripheral_labels if label not in labels]
        if absent:
            warn(f"{path} lacks {listed(absent, most=5)}, so some peripheral signals are missing.")

        wanted = [*_CHANNELS, *peripheral_labels]
        rows = sorted(labels.index(label) for label in wanted if label in labels)
        self._samples = stored.load(rows)
        self._labels = [labels[row] for row in rows]
        self._scales = [microvolts_per(stored.columns[row].unit) or 1.0 for row in rows]
        self._in_twente = in_twente
        self.path = path
        self.sfreq = sfreq
        self.n_samples = self._samples.n_samples
        self.truncated = self._samples.truncation is not None

    def read(self, start: int, stop: int) -> Recording:
        """Read a range of samples as average-referenced EEG, with the peripheral signals."""
        every_row = list(range(len(self._labels)))
        values = self._samples.fetch(every_row, start, stop)
        values *= np.array(self._scales)[:, None]
        signals = dict(zip(self._labels, values, strict=True))
        eeg = np.stack([signals[name] for name in _CHANNELS])
        # A dead electrode stays flat, so that it is still seen to be dead.
        is_live = np.ptp(eeg, axis=1) > 0
        if is_live.any():
            eeg[is_live] -= eeg[is_live].mean(axis=0)
        return Recording(eeg, _CHANNELS, self.sfreq, self._peripheral(signals))

    def _peripheral(self, signals: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Derive the peripheral signals, as the preprocessed files have them, from the channels."""
        peripheral = {}
        for name, (plus, minus) in _BIPOLAR_PAIRS.items():
            if plus in signals and minus in signals:
                peripheral[name] = signals[plus] - signals[minus]
        for name, label in _SENSORS.items():
            if label in signals:
                peripheral[name] = signals[label]
        if self._in_twente and "GSR" in peripheral:
            nanosiemens = peripheral["GSR"]
            # A conductance in nanosiemens becomes a resistance in ohms.
            peripheral["GSR"] = 1e9 / np.where(nanosiemens > 0, nanosiemens, np.nan)
        return peripheral
