"""DEAP: Koelstra et al., IEEE Transactions on Affective Computing 3(1), 2012."""

import contextlib
import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from eegemo.core.errors import TrialWarning, UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    FileNaming,
    brief,
    default_root,
    files_under,
    numbers,
    one_per_subject,
    warn_of_count,
    warn_off_scale,
    warn_unless_microvolts,
)
from eegemo.datasets.rated import NinePointThreshold, RatedDataset
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.electrodes.names import canonical_name
from eegemo.io.binary.edf import open_edf
from eegemo.io.binary.matfile import load_mat
from eegemo.io.binary.pickles import load_arrays
from eegemo.io.recording import Recording
from eegemo.io.stored import microvolts_per, parsing
from eegemo.io.text.table import Row, Table, read_table, refuse_rows

FILE_NAME = "participant_ratings.csv"
RATINGS = ("valence", "arousal", "dominance", "liking")
_NUMBERS = ("participant_id", "trial", "experiment_id")


@dataclass(frozen=True)
class Viewing:
    """One subject's viewing of one video. `position` is its place in their order, from 1."""

    position: int
    video: int
    ratings: dict[str, float]


def find_ratings(root: Path) -> list[Path]:
    """The copies of the table in `root`, or else beside it if it is a folder like data_original."""
    folder = root.parent if root.is_file() else root
    files = files_under(folder)
    while not (found := _tables_among(files)) and folder.name.lower().startswith("data_"):
        folder = folder.parent
        files = files_under(folder, depth=2)
    return found


def _tables_among(files: list[Path]) -> list[Path]:
    def named(name: str) -> list[Path]:
        return [path for path in files if path.name.lower() == name]

    return named(FILE_NAME) or named(FILE_NAME.replace(".csv", ".xlsx"))


def read_viewings(path: Path, subject: int) -> list[Viewing]:
    """One subject's rows, in the order shown."""
    table = read_table(path, (*_NUMBERS, *RATINGS))
    viewings, faults = [], []
    lines: dict[tuple[str, int], int] = {}
    for row in table.rows:
        participant, position, video = (_whole_number(table, row, name) for name in _NUMBERS)
        if participant != subject:
            continue
        for name, number in (("Trial", position), ("Experiment_id", video)):
            if (first := lines.setdefault((name, number), row.line)) != row.line:
                faults.append(
                    (row.line, f"subject {subject} has {name} {number} on line {first} too")
                )
        ratings = {name: table.number(row, name) for name in RATINGS}
        viewings.append(Viewing(position, video, ratings))
    refuse_rows(path, faults)
    return sorted(viewings, key=lambda viewing: viewing.position)


def _whole_number(table: Table, row: Row, column: str) -> int:
    value = table.number(row, column)
    if not value.is_integer() or value < 1:
        raise UserError(
            f"{table.path}, line {row.line}: {column} should be a whole number from 1, "
            f"not {row[column]!r}. Correct that cell."
        )
    return int(value)


CHANNELS = CHANNEL_SETS["deap32"]
PERIPHERAL = ("hEOG", "vEOG", "zEMG", "tEMG", "GSR", "Respiration", "Plethysmograph", "Temperature")
BASELINE_SECONDS = 3
N_VIDEOS = 40
_SFREQ = 128


def read_preprocessed(
    path: Path, subject: int, ratings_file: Path | None = None
) -> Iterator[Trial]:
    """A subject's trials in video order, as views of the file's array."""
    stored = load_mat(path) if path.suffix.lower() == ".mat" else load_arrays(path)
    arrays = stored if isinstance(stored, dict) else {}
    data = numbers(arrays.get("data"), ("trials", "channels", "samples"), "data", path)
    labels = numbers(arrays.get("labels"), (len(data), len(RATINGS)), "labels", path)
    n_eeg, n_baseline = len(CHANNELS), BASELINE_SECONDS * _SFREQ
    if data.shape[1] not in (n_eeg, n_eeg + len(PERIPHERAL)) or data.shape[2] <= n_baseline:
        raise UserError(
            f"{path}: data is shaped {data.shape}, but DEAP has 40 channels (or just the 32 of "
            f"EEG), and {n_baseline} samples before each video. Use the publisher's own files."
        )
    ratings = [dict(zip(RATINGS, map(float, row), strict=True)) for row in labels]
    warn_of_count(len(data), N_VIDEOS, "trials", path)
    warn_unless_microvolts(data[0, :n_eeg], path)
    warn_off_scale(ratings, 9, path)
    if ratings_file:
        _compare_with_table(labels, path, subject, ratings_file)
    for video, rows in enumerate(data, start=1):
        peripheral = dict(zip(PERIPHERAL, rows[n_eeg:], strict=False))
        whole = Recording(rows[:n_eeg], CHANNELS, float(_SFREQ), peripheral)
        yield video_trial(whole, video, ratings[video - 1])


def video_trial(
    whole: Recording, video: int, ratings: dict[str, float], position: int | None = None
) -> Trial:
    """Split a recording that begins with the baseline into a trial and its baseline."""
    onset = round(BASELINE_SECONDS * whole.sfreq)
    baseline, signal = whole.read(stop=onset), whole.read(start=onset)
    return Trial(
        signal, video, ratings=ratings, baseline=baseline, stimulus=str(video), position=position
    )


def _compare_with_table(labels: np.ndarray, path: Path, subject: int, table: Path) -> None:
    try:
        viewings = read_viewings(table, subject)
    except UserError as error:
        warn(f"The ratings in the recordings could not be checked against the table. {error}")
        return
    differing = sorted(
        viewing.video
        for viewing in viewings
        if viewing.video <= len(labels)
        and np.any(abs(labels[viewing.video - 1] - list(viewing.ratings.values())) > 0.011)
    )
    if differing:
        warn(
            f"The ratings in {path} differ from {table} for trial {brief(differing)}, so it may "
            "be an altered copy. Its own ratings are used."
        )


_VIDEO_SECONDS = 60
_FIXATION_BEFORE, _VIDEO, _FIXATION_AFTER = 3, 4, 5
_LAST_IN_TWENTE = 22
_PAIRS = {
    "hEOG": ("EXG1", "EXG2"),
    "vEOG": ("EXG3", "EXG4"),
    "zEMG": ("EXG5", "EXG6"),
    "tEMG": ("EXG7", "EXG8"),
}
_SENSORS = {"GSR": "GSR1", "Respiration": "RESP", "Plethysmograph": "PLET", "Temperature": "TEMP"}


def read_original(path: Path, subject: int, ratings_file: Path) -> Iterator[Trial]:
    """A subject's trials in video order, average-referenced, each read from disk in its turn."""
    viewings = read_viewings(ratings_file, subject)
    if not viewings:
        raise UserError(
            f"{ratings_file} has no rows for subject {subject}. "
            "Use the whole table, or leave that subject out with dataset.subjects."
        )
    file = _OriginalFile(path, in_twente=subject <= _LAST_IN_TWENTE)
    times, codes = _read_markers(path)
    onsets = times[codes == _VIDEO]
    ends = np.append(times[np.isin(codes, (_FIXATION_BEFORE, _VIDEO, _FIXATION_AFTER))], np.inf)
    if file.truncated:
        last_end = ends[:-1].max(initial=0)
        onsets = onsets[
            (onsets < last_end) | (onsets + _VIDEO_SECONDS * file.sfreq <= file.n_samples)
        ]
        viewings = [viewing for viewing in viewings if viewing.position <= len(onsets)]
        warn(f"{path} is truncated, so only its first {len(onsets)} trials are whole and used.")
        if not viewings:
            return
    if [viewing.position for viewing in viewings] != list(range(1, len(onsets) + 1)):
        warn(
            f"Subject {subject:02} is left out: {path} marks {len(onsets)} videos, but "
            f"{ratings_file} has {len(viewings)} trials, up to {viewings[-1].position}, so the "
            "two cannot be paired. The preprocessed files need no pairing."
        )
        return
    warn_of_count(len(onsets), N_VIDEOS, "trials", path)
    warn_off_scale((v.ratings for v in viewings), 9, f"Subject {subject:02} in {ratings_file}")

    short = []
    for viewing in sorted(viewings, key=lambda viewing: viewing.video):
        onset = int(onsets[viewing.position - 1])
        start = onset - round(BASELINE_SECONDS * file.sfreq)
        if start < 0:
            warn(
                f"Subject {subject:02}, trial {viewing.video} is left out: it has no baseline.",
                TrialWarning,
            )
            continue
        full = onset + round(_VIDEO_SECONDS * file.sfreq)
        marked = ends[ends > onset][0]
        # A marker that is only a little early is jitter, and must not cost a window.
        stop = min(int(marked) if marked < full - file.sfreq else full, file.n_samples)
        if stop < full:
            short.append(viewing.video)
        yield video_trial(file.read(start, stop), viewing.video, viewing.ratings, viewing.position)
    if short:
        warn(f"{path}: the video ends before {_VIDEO_SECONDS} s in trial {brief(short)}.")


class _OriginalFile:
    """The signals of one file, found by name because the two sites order them differently."""

    def __init__(self, path: Path, in_twente: bool) -> None:
        stored = open_edf(path)
        labels = [canonical_name(c.label) or c.label.upper() for c in stored.columns]
        if faulty := [name for name in CHANNELS if labels.count(name) != 1]:
            raise UserError(
                f"{path} should have each of DEAP's 32 electrodes once, but lacks or repeats "
                f"{brief(faulty)}. Use the publisher's own files."
            )
        sfreq = stored.columns[0].sfreq
        if sfreq is None or any(column.sfreq != sfreq for column in stored.columns):
            raise UserError(f"{path} mixes sampling rates. Use the publisher's own files.")
        others = [*(name for pair in _PAIRS.values() for name in pair), *_SENSORS.values()]
        if absent := [name for name in others if name not in labels]:
            warn(f"{path} lacks {brief(absent)}, so some peripheral signals are missing.")
        rows = sorted(labels.index(name) for name in (*CHANNELS, *others) if name in labels)
        self._samples = stored.load(rows)
        self._names = [labels[row] for row in rows]
        self._scales = [microvolts_per(stored.columns[row].unit) or 1.0 for row in rows]
        self._in_twente = in_twente
        self.sfreq, self.n_samples = sfreq, self._samples.n_samples
        self.truncated = self._samples.truncation is not None

    def read(self, start: int, stop: int) -> Recording:
        values = self._samples.fetch(list(range(len(self._names))), start, stop)
        values *= np.array(self._scales)[:, None]
        signals = dict(zip(self._names, values, strict=True))
        eeg = np.stack([signals[name] for name in CHANNELS])
        # A dead electrode stays flat, so that it is still seen to be dead.
        if (live := np.ptp(eeg, axis=1) > 0).any():
            eeg[live] -= eeg[live].mean(axis=0)
        peripheral = {
            name: signals[plus] - signals[minus]
            for name, (plus, minus) in _PAIRS.items()
            if plus in signals and minus in signals
        } | {name: signals[label] for name, label in _SENSORS.items() if label in signals}
        if self._in_twente and "GSR" in peripheral:
            nanosiemens = peripheral["GSR"]
            peripheral["GSR"] = 1e9 / np.where(nanosiemens > 0, nanosiemens, np.nan)
        return Recording(eeg, CHANNELS, self.sfreq, peripheral)


def _read_markers(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The samples at which the marker code changes, and the code that it changes to."""
    from mne.io import read_raw_bdf

    with parsing(path, "BDF"):
        # From subject 24 on the status channel has no name, and would be scaled like a signal.
        raw = read_raw_bdf(path, stim_channel=-1, encoding="latin1", verbose="critical")
        status = raw.get_data([len(raw.ch_names) - 1], verbose="critical")[0]
    # In those files the second byte is set too, so BioSemi's usual 16-bit mask is too wide.
    codes = status.astype(np.int64) & 0xFF
    changes = np.flatnonzero(np.diff(codes)) + 1
    return changes, codes[changes]


_PREFERRED_FIRST = (".dat", ".mat", ".bdf")
_FILES = FileNaming(
    name="deap",
    stem=r"s(\d+)",
    suffixes=_PREFERRED_FIRST,
    wanted="DEAP's s01 … s32 (.dat, .mat or .bdf)",
    how_to_get="It needs a signed licence: see https://www.eecs.qmul.ac.uk/mmv/datasets/deap/.",
)


@register("deap")
class Deap(RatedDataset):
    """32 subjects rate 40 music videos; 32 EEG channels and 8 peripheral ones."""

    how_to_get = _FILES.how_to_get
    keys_outside_cache: ClassVar[frozenset[str]] = RatedDataset.keys_outside_cache | {
        "format",
        "ratings_file",
    }

    target: Literal["valence", "arousal", "dominance", "liking", "quadrant", "calm_stress"] = (
        "valence"
    )
    threshold: NinePointThreshold = 5.0
    format: Literal["auto", "dat", "mat", "bdf"] = "auto"
    ratings_file: Path | None = None

    def defaults(self) -> Defaults:
        original = self.format == "bdf"
        # Settings can be composed without the files, whose absence `find_sources` reports.
        with contextlib.suppress(UserError):
            original = _is_original(self._recordings()[0][1])
        if not original:
            return Defaults(has_baseline=True, applied=PUBLISHER_FILTERS["deap"])
        cleaning = {"drift": 0.5, "mains": 50, "eyes": True, "band": [4, 45], "sfreq": 128}
        return Defaults(preprocess=cleaning, has_baseline=True)

    def find_sources(self) -> list[Source]:
        recordings = self._recordings()
        table = self._ratings_table(needed=_is_original(recordings[0][1]))
        return [
            Source(subject, (path, table) if table else (path,)) for subject, path in recordings
        ]

    def read(self, source: Source) -> Iterator[Trial]:
        path, *table = source.files
        read = read_original if _is_original(path) else read_preprocessed
        return read(path, int(source.subject), *table)

    def _recordings(self) -> list[tuple[str, Path]]:
        """Each subject's file, all in one form."""
        naming = _FILES
        if self.format != "auto":
            wanted = f"DEAP's s01.{self.format} … s32.{self.format} (dataset.format={self.format})"
            naming = dataclasses.replace(naming, suffixes=(f".{self.format}",), wanted=wanted)
        found = naming.find(self.root)
        form = min((path.suffix.lower() for path in found), key=_PREFERRED_FIRST.index)
        chosen = {path: match for path, match in found.items() if path.suffix.lower() == form}
        subjects = {int(match[1]) for match in chosen.values()}
        if others := [path.name for path, match in found.items() if int(match[1]) not in subjects]:
            warn(
                f"DEAP is read from its {form} files, which leaves out the subjects of "
                f"{brief(others)}. Set dataset.format to choose a form."
            )
        return one_per_subject(chosen)

    def _ratings_table(self, needed: bool) -> Path | None:
        if self.ratings_file:
            path = self.ratings_file.expanduser().absolute()
            if not path.is_file():
                raise UserError(f"dataset.ratings_file: {path} is not a file. Name {FILE_NAME}.")
            return path
        root = self.root or default_root(self.name)
        found = find_ratings(root)
        if len(found) == 1:
            return found[0]
        if needed:
            finding = f"there are several: {brief(found)}" if found else f"it is not in {root}"
            raise UserError(
                f"DEAP's BDF files need {FILE_NAME}, from the publisher's metadata_csv archive, "
                f"but {finding}. Name it with dataset.ratings_file."
            )
        return None


def _is_original(path: Path) -> bool:
    return path.suffix.lower() == ".bdf"
