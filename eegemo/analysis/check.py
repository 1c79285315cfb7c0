"""What a study holds before any training: its trials, its signal's quality and its design.

Whatever stops training is reported as an obstacle, and the rest is still described.
"""

import contextlib
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts import MUSCLE_BAND, Sites, eye_traces, why_not_on_scalp
from eegemo.core.errors import UserError, Warnings, collect_warnings
from eegemo.core.text import listed, natural_key
from eegemo.data.cache import SourceProgress
from eegemo.data.pipeline import unbroken_spans
from eegemo.data.settings import component
from eegemo.data.source_features import describe_trial
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError, file_span
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.caps import directions_of
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Block, Feature, Kind, Segment
from eegemo.features.published import ReadyMade
from eegemo.io.recording import Recording, Signal
from eegemo.models.ridge import Ridge
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair
from eegemo.preprocessing.quality import FLAT, Verdict, pool_findings
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.design import Design
from eegemo.splits.grouping import TRIAL_KEY

QUALITY_COLUMNS = ["subject", "session", "channel", "status", "reason"]
FREQUENCIES = np.arange(1, 71)  # Hz
MAINS = (50, 60)
HUM_DECIBELS = 6  # above the neighbouring frequencies, from which there is hum

_CHUNK_SECONDS, _MOST_CHUNKS = 30, 10  # a longer trial is sampled at even steps
_BLINK_BAND, _BLINK_HEIGHT, _BLINK_SECONDS = (1, 8), 4, 0.25  # the height is in robust SDs
_MOST_BAD_SHARE = 0.2
_ODD_AMPLITUDE, _ODD_MUSCLE = 5, 4  # times the median subject's
_FEWEST_TO_COMPARE = 5  # subjects


@dataclass
class Check:
    """What `run_check` found.

    Attributes:
        dataset: The data set that was read, which is the whole recordings if it has no labels.
        trials: A row per trial: `subject`, `session`, `trial`, `class` (None if it has none),
            `event`, `stimulus`, `position`, `seconds`, `sfreq`, `ratings`, its `span` and
            `baseline` in its file, the measures of `_measure_signal`, and why it is `left_out`.
        subjects: A row per subject, by name: see `_describe_subjects`.
        spectra: Each subject's power density in dB at `FREQUENCIES`; NaN beyond the Nyquist rate.
        quality: `QUALITY_COLUMNS` for each subject, session and electrode, and the `share` of the
            time that it is bad.
        unmeasured: Why `blinks`, `muscle` or the whole `signal` could not be measured.
        markers: How often each marker occurs within the trials that have no class.
        obstacles: The errors with which `train` would stop.
        confounds: A sentence on each factor that goes with the class. None without two classes.
    """

    dataset: Dataset
    trials: pd.DataFrame
    subjects: pd.DataFrame
    spectra: pd.DataFrame
    quality: pd.DataFrame
    unmeasured: dict[str, str]
    markers: Counter[str]
    obstacles: list[str]
    confounds: list[str] | None
    warnings: Warnings

    @property
    def classes(self) -> list[str]:
        found = set(self.trials["class"].dropna())
        declared = [name for name in (found and self.dataset.classes()) or () if name in found]
        return declared + sorted(found.difference(declared), key=natural_key)

    @property
    def worth_excluding(self) -> dict[str, str]:
        """The reason for each subject who is. No label decides it."""
        return {str(name): why for name, why in self.subjects["exclude"].items() if why}


def run_check(values: Mapping[str, Any], on_progress: SourceProgress) -> Check:
    """Describe the study that these composed config keys name."""
    with collect_warnings() as warnings:
        experiment, obstacles = _settings(values)
        reader = _Reader(experiment, labelled=not obstacles)
        trials = reader.read_all(on_progress)
        obstacles += reader.faults
        if trials["class"].isna().all() and not obstacles:
            obstacles.append(
                f"No trial has a class ({experiment.dataset.label_rule()}), mostly because "
                f"{trials['left_out'].mode()[0]}. Choose another dataset.target."
            )
        try:
            if not obstacles:
                _rehearse(experiment, trials, on_progress)
        except UserError as error:
            obstacles.append(str(error))
    # A subject is judged by the trials that a model would see, if there are any yet.
    seen = trials[
        trials["class"].notna()
        | ~trials["class"].notna().groupby(trials["subject"]).transform("any")
    ]
    quality, measured = _quality(seen), seen.dropna(subset="spectrum")
    spectra = pd.DataFrame(list(measured["spectrum"]), measured["subject"], FREQUENCIES, float)
    spectra = spectra.groupby("subject", sort=False).median()
    return Check(
        experiment.dataset,
        trials,
        _describe_subjects(seen, spectra, quality, reader.subjects),
        spectra,
        quality,
        reader.unmeasured(),
        reader.markers,
        obstacles,
        _confounds(trials),
        warnings,
    )


def _settings(values: Mapping[str, Any]) -> tuple[Experiment, list[str]]:
    """Return the experiment, or one on the whole recordings and why there are no trials yet."""
    # The model is never used, and looking up a network would import PyTorch.
    values = {**values, "model": Ridge(), "adapt": "none", "callbacks": {}}
    dataset, obstacles = component(Dataset, values, "dataset"), []
    try:
        dataset.sources()
    except UserError as error:
        dataset, obstacles = _whole_recordings(dataset, error), [str(error)]
    return Experiment.from_dict(values | {"dataset": dataset}), obstacles


def _whole_recordings(dataset: Dataset, error: UserError) -> Dataset:
    with contextlib.suppress(UserError):
        whole = dataset.unlabelled()
        if whole is not None and whole.sources():
            return whole
    raise error


class _Reader:
    """Reads every trial once, and keeps a row of facts and measures for each."""

    def __init__(self, experiment: Experiment, labelled: bool) -> None:
        self.dataset, self.pipeline = experiment.dataset, experiment.pipeline()
        self.labelled = labelled
        self.subjects: list[str] = []
        self.faults: list[str] = []
        self.markers: Counter[str] = Counter()
        self._objections: dict[str, list[str | None]] = {"blinks": [], "muscle": []}
        self._applied = self.dataset.defaults().applied

    def read_all(self, on_progress: SourceProgress) -> pd.DataFrame:
        sources, rows, errors = self.dataset.sources(), [], []
        self.subjects = list(dict.fromkeys(source.subject for source in sources))
        for done, source in enumerate(sources):
            on_progress(done, len(sources))
            try:
                rows += self._read(source)
            except UserError as error:
                errors.append(error)
        on_progress(len(sources), len(sources))
        if not rows:
            self.dataset.check(sources)
            raise (errors or [UserError(f"dataset={self.dataset.name} has no trials.")])[0]
        self.faults = list(dict.fromkeys(map(str, errors)))
        self._assign_classes(rows)
        return pd.DataFrame(rows).astype({"position": float})

    def _read(self, source: Source) -> list[dict[str, Any]]:
        rows: list[dict[str, Any]] = []
        sites, shows = None, set()
        for trial in self.dataset.read_trials(source):
            signal, row = trial.signal, _facts_of(source, trial, len(rows))
            rows.append(row)
            if isinstance(signal, FeatureRows) or signal.n_samples < signal.sfreq:
                continue
            if sites is None or not shows:  # the first trial may just have been flat
                sites = Sites.of(directions_of(signal.channels))
                shows = self._measurable(sites, signal)
            row["spectrum"], measures = _measure_signal(signal, sites, shows)
            row |= measures | self._judge(signal, describe_trial(*(row[key] for key in TRIAL_KEY)))
            if not self.labelled and (events := getattr(signal, "events", None)) is not None:
                self.markers.update(events["label"])
        return rows

    def _judge(self, signal: Signal, where: str) -> dict[str, Any]:
        """Return the electrodes that are `judged`, and the `findings` of bad ones among them."""
        pipeline = self.pipeline
        try:
            findings = pipeline.findings(signal, where)
        except UserError:  # a chosen channel or the reference is absent, which `_rehearse` reports
            pipeline = replace(pipeline, channels=None, preprocess=Preprocessing())
            findings = pipeline.findings(signal, where)
        return {"judged": pipeline.channels or tuple(signal.channels), "findings": findings}

    def _measurable(self, sites: Sites, signal: Signal) -> set[str]:
        sample = repair(signal.read(None, 0, round(_CHUNK_SECONDS * signal.sfreq)))[0]
        eyes = why_not_on_scalp("eyes", sites, sample, self._applied)
        found = {
            "blinks": eyes or (None if sites.forehead else "no electrode lies on the forehead"),
            "muscle": why_not_on_scalp("muscle", sites, sample, self._applied),
        }
        if any("EOG" in name for name in sample.auxiliary):
            found["blinks"] = None
        for kind, objection in found.items():
            self._objections[kind].append(objection)
        return {kind for kind, objection in found.items() if objection is None}

    def unmeasured(self) -> dict[str, str]:
        if not self._objections["blinks"]:
            return {"signal": "the data hold ready-made features, or no trial of a second or more"}
        return {kind: str(found[0]) for kind, found in self._objections.items() if all(found)}

    def _assign_classes(self, rows: list[dict[str, Any]]) -> None:
        ratings = defaultdict(list)
        for row in rows:
            ratings[row["subject"]].append(row["ratings"])
        rules = {subject: self.dataset.for_person(own) for subject, own in ratings.items()}
        for row in rows:
            label, name, reason = row.pop("label"), None, "it has no label"
            try:
                if self.labelled:
                    name = rules[row["subject"]].class_of(label, row["ratings"])
                    reason = "it belongs to no class"
            except UnlabelledTrialError as error:
                reason = str(error)
            row |= {"class": name, "left_out": reason if name is None else None}


def _facts_of(source: Source, trial: Trial, index: int) -> dict[str, Any]:
    signal, span = trial.signal, file_span(trial.signal)
    seconds = signal.n_samples / signal.sfreq
    return {
        "subject": source.subject,
        "session": str(trial.session),
        "trial": int(trial.number),
        "label": None if trial.label is None else str(trial.label),
        "event": trial.event,
        "stimulus": trial.stimulus,
        "position": trial.position,
        "link": trial.link,
        "recording": trial.recording,
        "seconds": seconds,
        "sfreq": signal.sfreq,
        "channels": tuple(map(str, signal.channels)),
        "ratings": dict(trial.ratings),
        "span": span,
        "baseline": file_span(trial.baseline),
        # A loader that reads a file for each trial into memory leaves no span.
        "own_file": Path(source.files[index]) if index < len(source.files) else None,
        "sample": sample_of(trial),
        "judged": (),
        "spectrum": None,
    } | dict.fromkeys(("amplitude", "blinks", "muscle"), math.nan)


def sample_of(trial: Trial) -> np.ndarray:
    """Return a few values of a trial and its baseline, by which another reading is compared."""
    if isinstance(trial.signal, FeatureRows):
        return np.empty(0)
    found = [
        signal.read(None, at, at + 1).data.ravel()
        for signal in (trial.signal, trial.baseline)
        if signal is not None and signal.n_samples
        for at in (0, signal.n_samples - 1)
    ]
    return np.concatenate([np.empty(0), *found])


def _chunks_of(signal: Signal) -> Iterator[Recording]:
    """Yield up to `_MOST_CHUNKS` evenly spread chunks of a second or more, with gaps bridged."""
    length, second = round(_CHUNK_SECONDS * signal.sfreq), round(signal.sfreq)
    edges = [
        (first, min(first + length, span.stop))
        for span in unbroken_spans(signal)
        for first in range(span.start, span.stop - second + 1, length)
    ]
    for first, last in edges[:: 1 + max(len(edges) - 1, 0) // _MOST_CHUNKS]:
        yield repair(signal.read(None, first, last))[0]


def _measure_signal(
    signal: Signal, sites: Sites, shows: set[str]
) -> tuple[np.ndarray, dict[str, float]]:
    """Return a trial's spectrum in dB at `FREQUENCIES`, and its measures as recorded.

    The spectrum is Welch's, of the median electrode. `amplitude` is its RMS at 4–30 Hz, and
    `muscle` the RMS in `MUSCLE_BAND` at the ring's upper quartile, both in µV. `blinks` is a rate a
    minute.
    """
    second = round(signal.sfreq)
    taper, hertz = np.hanning(second + 1)[:-1], np.fft.rfftfreq(second, 1 / signal.sfreq)
    power, n_seconds, n_blinks = np.zeros((len(signal.channels), len(hertz))), 0, 0
    for chunk in _chunks_of(signal):
        count = chunk.n_samples // second
        frames = chunk.data[:, : count * second].reshape(-1, count, second)
        spectra = np.fft.rfft((frames - frames.mean(axis=2, keepdims=True)) * taper)
        power += (spectra.real**2 + spectra.imag**2).sum(axis=1)
        n_seconds += count
        if "blinks" in shows:
            n_blinks += count_blinks(chunk.read(stop=count * second), sites)
    live = power.any(axis=1)
    if not live.any():
        return np.full(len(FREQUENCIES), np.nan), {}
    power *= 2 / (n_seconds * signal.sfreq * np.sum(taper**2))
    typical = np.median(power[live], axis=0)
    measures = {"amplitude": math.sqrt(typical[(hertz >= 4) & (hertz <= 30)].sum())}
    if "blinks" in shows:
        measures["blinks"] = 60 * n_blinks / n_seconds
    ring = live & np.isin(signal.channels, [name for own in sites.ring.values() for name in own])
    if "muscle" in shows and ring.any():
        band = (hertz >= MUSCLE_BAND[0]) & (hertz < MUSCLE_BAND[1])
        measures["muscle"] = math.sqrt(np.quantile(power[ring][:, band].sum(axis=1), 0.75))
    decibels = 10 * np.log10(np.maximum(typical, 1e-30))
    return np.interp(FREQUENCIES, hertz[:-1], decibels[:-1], right=np.nan), measures


def count_blinks(recording: Recording, sites: Sites) -> int:
    """Count the peaks that stand out of the vertical EOG, or else of the forehead's signal."""
    eog = {name: row for name, row in recording.auxiliary.items() if "EOG" in name and np.ptp(row)}
    vertical = [row for name, row in eog.items() if "V" in name.upper()]
    scalp = eye_traces(recording, sites).get("vertical")
    traces = vertical or ([scalp] if scalp is not None else list(eog.values()))
    if not traces:
        return 0
    sfreq = recording.sfreq
    trace = band_pass(traces[0][None], sfreq, *_BLINK_BAND, 2, padding=round(sfreq))[0]
    trace -= np.median(trace)
    if traces[0] is not scalp and np.sum(trace**3) < 0:  # an EOG may be wired either way round
        trace = -trace
    above = np.flatnonzero(trace > _BLINK_HEIGHT * 1.4826 * np.median(np.abs(trace)))
    return int(np.sum(np.diff(above, prepend=-np.inf) > _BLINK_SECONDS * sfreq))


class _NoFeature(Feature):
    """A feature that costs nothing, for a pipeline that is run only for what it finds."""

    name = "check"
    kind: ClassVar[Kind] = "vector"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        return Block(self.name, self.kind, (1, 1, 1))

    def compute(self, segment: Segment) -> np.ndarray:
        return np.zeros((segment.n_windows, 1, 1, 1))


def _rehearse(experiment: Experiment, trials: pd.DataFrame, on_progress: SourceProgress) -> None:
    """Cut the windows and plan the folds as `train` would, and note which trials are `left_out`."""
    if not isinstance(experiment.feature, ReadyMade):
        experiment = experiment.replace(feature=_NoFeature(baseline="none"))
    windows = experiment.windows(on_progress, keep_features=False)
    reasons = {tuple(map(row.get, TRIAL_KEY)): row["reason"] for row in windows.left_out}
    keys = trials[TRIAL_KEY].itertuples(index=False, name=None)
    trials["left_out"] = [reasons.get(key) for key in keys]
    plan_run(experiment, windows)


def _quality(trials: pd.DataFrame) -> pd.DataFrame:
    """Pool each session's findings of bad electrodes, as `train` does."""
    judged, rows = trials[trials["judged"].map(bool)], []
    for place, own in judged.groupby(["subject", "session"], sort=False):
        verdicts = pool_findings(itertools.chain(*own["findings"]), own["seconds"].sum())
        if own["amplitude"].isna().all():  # silence in every channel is otherwise no one's fault
            verdicts = dict.fromkeys(itertools.chain(*own["judged"]), Verdict(FLAT, 1.0, False))
        for name in dict.fromkeys(itertools.chain(*own["judged"], verdicts)):
            found = verdicts.get(name)
            status = ("bad", found.reason, found.share) if found else ("good", "", 0.0)
            rows.append((*place, name, *status))
    return pd.DataFrame(rows, columns=[*QUALITY_COLUMNS, "share"]).astype({"share": float})


def _confounds(trials: pd.DataFrame) -> list[str] | None:
    used = trials[trials["left_out"].isna()].rename(columns={"class": "label"})
    return Design(used).findings() if used["label"].nunique() > 1 else None


def hum_of(spectra: pd.DataFrame) -> pd.DataFrame:
    """Return how many dB each spectrum's 50 and 60 Hz lie above the frequencies 3–4 Hz away."""
    sides = (-4, -3, 3, 4)
    # The higher side counts, so that the slope of a low-pass is not taken for a peak.
    return pd.DataFrame({hz: spectra[hz] - spectra[np.add(hz, sides)].max(axis=1) for hz in MAINS})


def _describe_subjects(
    trials: pd.DataFrame, spectra: pd.DataFrame, quality: pd.DataFrame, names: Sequence[str]
) -> pd.DataFrame:
    """Return each subject's `amplitude`, `blinks`, `muscle`, `hum`, `bad` and reason to `exclude`.

    `bad` is the share of their electrodes that are, averaged over time and sessions.
    """
    by_subject = trials.groupby("subject")
    subjects = by_subject[["amplitude", "muscle"]].median().reindex(names)
    subjects["blinks"] = blink_rates(trials, "subject")
    subjects["hum"] = hum_of(spectra).max(axis=1)
    subjects["bad"] = quality.groupby("subject")["share"].mean()
    subjects["read"] = subjects.index.isin(trials["subject"])
    subjects["flat"] = subjects.index.isin(spectra.index) & subjects["amplitude"].isna()
    levels = subjects[["amplitude", "muscle"]]
    times = levels / levels.median().where(levels.count() >= _FEWEST_TO_COMPARE)
    subjects["exclude"] = [
        listed(_faults_of(own, times.loc[name])) for name, own in subjects.iterrows()
    ]
    return subjects


def blink_rates(trials: pd.DataFrame, by: str) -> pd.Series:
    """Return the blinks a minute of each group of trials, in which each second counts alike."""
    seconds = trials["seconds"].where(trials["blinks"].notna())
    return (trials["blinks"] * seconds).groupby(trials[by]).sum() / seconds.groupby(
        trials[by]
    ).sum()


def _faults_of(subject: pd.Series, times_median: pd.Series) -> Iterator[str]:
    if not subject["read"]:
        yield "no trial could be read"
    elif subject["flat"]:
        yield "the signal is flat throughout"
    elif subject["bad"] >= _MOST_BAD_SHARE:
        yield f"on average, {subject['bad']:.0%} of the electrodes are bad"
    amplitude = times_median["amplitude"]
    if amplitude > _ODD_AMPLITUDE:
        yield f"the signal is {amplitude:,.0f} times as strong as the median subject's"
    elif amplitude < 1 / _ODD_AMPLITUDE:
        yield f"the median subject's signal is {1 / amplitude:,.0f} times as strong"
    elif times_median["muscle"] > _ODD_MUSCLE:
        yield f"there is {times_median['muscle']:.0f} times the median subject's muscle activity"
