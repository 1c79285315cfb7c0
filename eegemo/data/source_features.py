"""Computing what the cache stores of one source: its trials' features and facts.

A *source* is what a data set reads at one time, such as one subject's recording. `compute_source`
returns the contents of the source's file in the cache, which `data.cache` reads as an `Entry`.

- The tensors have a row per window: `x`, `starts`, `spans` (the trial's breaks before the window),
  `silent`, `lost`, and `shown` for a derived feature.
- The header has the `layout` of `x`, the layout of `shown`, the `trials` as `TrialRecord`s, the
  `warnings` as pairs of a message and whether it is about one trial, the reading's `account`, and
  the `spare_channels` that the features leave out.
"""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from eegemo.core.account import collect_account
from eegemo.core.errors import (
    AbsentChannelsError,
    DataWarning,
    TrialWarning,
    UserError,
    Warnings,
    collect_warnings,
    warn,
    warn_of_each,
)
from eegemo.core.ownership import is_plugin
from eegemo.core.tensorfile import Tensors
from eegemo.data.identity import edge_samples, landmarks, signal_fingerprint
from eegemo.data.pipeline import Extraction, Pipeline
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.features.base import Layout
from eegemo.io.recording import breaks_of
from eegemo.preprocessing.recording_setup import interpolated_on_reading, setup_of


@dataclass(frozen=True)
class TrialRecord:
    """What the cache keeps of a trial besides its windows.

    It has no class: that is derived later from the label or the ratings, so that a change of
    `dataset.target` needs no new features. The fields up to `position` are the `Trial`'s.
    `fingerprint`, `landmarks` and `edges` identify its samples; see `data.identity`. The others
    with a default come from its `Extraction`, and keep that if the trial has no window.
    `faults` and `setup` are described in `data.factor_columns`.
    """

    session: str
    number: int
    label: str | None
    ratings: dict[str, float]
    stimulus: str | None
    link: str | None
    recording: str | None
    position: float | None
    seconds: float
    n_breaks: int
    n_windows: int = 0
    amplitude: float = 0.0
    fingerprint: str | None = None
    landmarks: str = ""
    edges: list[list[float]] | None = None
    silent_baseline: bool = False
    eye_method: str | None = None
    findings: Sequence[Sequence[Any]] = ()  # each a `Finding`, which JSON stores as a list
    reference: str | None = None
    faults: str | None = None
    setup: dict[str, str | None] = field(default_factory=dict)


def describe_trial(subject: str, session: str, number: int) -> str:
    """Name a trial at the start of a message."""
    return f"Subject {subject}, session {session}, trial {number}"


def uses_plugin(dataset: Dataset, pipeline: Pipeline) -> bool:
    """Tell whether a plugin's code reads the data or computes part of the feature."""
    return is_plugin(dataset) or any(is_plugin(part) for part in pipeline.feature.parts())


def compute_source(
    dataset: Dataset, source: Source, pipeline: Pipeline
) -> tuple[Tensors, dict[str, Any]]:
    """Read a source and extract its features. Return the tensors and the header of its entry."""
    records: list[TrialRecord] = []
    trial_tensors: list[Tensors] = []
    layout = None
    shown_layout = None
    spare_channels: set[str] = set()
    has_plugin = uses_plugin(dataset, pipeline)
    with _collect_data_warnings(has_plugin) as collected, collect_account() as account:
        for trial in dataset.read_trials(source):
            where = describe_trial(source.subject, trial.session, trial.number)
            is_unused = dataset.leaves_trial_unused(trial)
            extraction = None if is_unused else _extract(pipeline, trial, where)
            record = _trial_record(trial, is_unused)
            if extraction is None:
                records.append(record)
                continue
            labels = match_channels(extraction.layout.channels, trial.signal.channels, where)
            records.append(_with_signal_facts(record, trial, extraction, labels))
            if layout is None:  # the first trial settles the channels and their order for the rest
                layout = extraction.layout
                pipeline = pipeline.with_channels(layout.channels)
                shown_layout = extraction.shown[0] if extraction.shown else None
            require_same_layout(layout, extraction.layout, where)
            spare_channels |= set(trial.signal.channels) - set(labels)
            trial_tensors.append(_window_tensors(trial, extraction))

    header: dict[str, Any] = {
        "layout": layout.to_dict() if layout else None,
        "trials": [asdict(record) for record in records],
        "warnings": [(message, kind is TrialWarning) for message, kind in collected.items()],
        "account": account.to_list(),
        "spare_channels": sorted(spare_channels),
    }
    if shown_layout:
        header["shown"] = shown_layout.to_dict()
    return _join_trials(trial_tensors), header


def require_same_layout(expected: Layout, actual: Layout, where: str) -> None:
    """Refuse features that cannot go into one matrix with the others."""
    if actual.sfreq != expected.sfreq:
        raise UserError(
            f"{where} is sampled at {actual.sfreq:g} Hz and others at {expected.sfreq:g} Hz. "
            "Set preprocess.sfreq to bring them to one rate."
        )
    if actual != expected:
        raise UserError(
            f"{where} gives windows of {actual.describe()} and others of {expected.describe()}. "
            "Set window.seconds to a number, so that all have one length."
        )


def _extract(pipeline: Pipeline, trial: Trial, where: str) -> Extraction | None:
    """Extract a trial's features, and give a missing channel the remedy that suits training."""
    try:
        return pipeline.extract(trial.signal, trial.baseline, where, category=TrialWarning)
    except MissingChannelsError as error:
        raise AbsentChannelsError(f"{error} Choose among those, or use channels=all.") from error


def _trial_record(trial: Trial, is_unused: bool) -> TrialRecord:
    """Collect a trial's facts as plain values that JSON can store. An unused one stays unread."""
    signal = trial.signal
    return TrialRecord(
        session=str(trial.session),
        number=int(trial.number),
        label=None if trial.label is None else str(trial.label),
        ratings={name: float(value) for name, value in trial.ratings.items()},
        stimulus=None if trial.stimulus is None else str(trial.stimulus),
        link=trial.link,
        recording=trial.recording,
        position=None if trial.position is None else float(trial.position),
        seconds=0.0 if is_unused else signal.n_samples / signal.sfreq,
        n_breaks=len(breaks_of(signal)),
    )


def _with_signal_facts(
    record: TrialRecord, trial: Trial, extraction: Extraction, channels: Sequence[str]
) -> TrialRecord:
    """Add what is known once a trial has windows. `channels` are the signal's own labels."""
    signal = trial.signal
    return replace(
        record,
        n_windows=len(extraction.x),
        amplitude=extraction.amplitude,
        fingerprint=signal_fingerprint(signal, channels),
        landmarks=landmarks(signal, channels),
        edges=edge_samples(signal, channels),
        silent_baseline=extraction.silent_baseline,
        eye_method=extraction.eye_method,
        findings=extraction.findings,
        reference=extraction.reference,
        faults=_faulty_electrodes(trial, extraction, channels),
        setup=setup_of(trial, extraction.reference),
    )


def _faulty_electrodes(trial: Trial, extraction: Extraction, labels: Sequence[str]) -> str | None:
    """Join the names of the used electrodes that are bad or interpolated, if that can be known.

    Args:
        labels: The signal's label for each channel of the extraction.
    """
    if isinstance(trial.signal, FeatureRows):
        return None
    names = {finding.channel for finding in extraction.findings} | extraction.repaired
    marked_bad = interpolated_on_reading(trial.signal)
    for name, label in zip(extraction.layout.channels, labels, strict=True):
        if label in marked_bad:
            names.add(name)
    return ",".join(sorted(names))


def _window_tensors(trial: Trial, extraction: Extraction) -> Tensors:
    """Return one trial's rows of the entry's tensors."""
    break_seconds = np.array(breaks_of(trial.signal)) / trial.signal.sfreq
    if isinstance(trial.signal, FeatureRows):  # A quotient may round to just after the start.
        break_seconds = np.array(trial.signal.breaks) * trial.signal.seconds
    tensors = {
        "x": extraction.x,
        "starts": np.asarray(extraction.starts + trial.start, np.float64),
        "spans": np.searchsorted(break_seconds, extraction.starts, side="right").astype(np.int64),
        "silent": extraction.silent,
        "lost": extraction.lost,
    }
    if extraction.shown:
        tensors["shown"] = extraction.shown[1]
    return tensors


def _join_trials(trial_tensors: list[Tensors]) -> Tensors:
    """Put the trials' rows one after another. A source may have no window at all."""
    if not trial_tensors:
        return {
            "x": np.empty((0, 0), np.float32),
            "starts": np.empty(0, np.float64),
            "spans": np.empty(0, np.int64),
            "silent": np.empty(0, bool),
            "lost": np.empty(0, np.int8),
        }
    joined = {}
    for name in trial_tensors[0]:
        joined[name] = np.concatenate([tensors[name] for tensors in trial_tensors])
    return joined


@contextlib.contextmanager
def _collect_data_warnings(has_plugin: bool) -> Iterator[Warnings]:
    """Collect the `DataWarning`s of a `with` block. If it raises, show them: they may say why."""
    redirection = _redirect_python_warnings() if has_plugin else contextlib.nullcontext()
    try:
        with collect_warnings() as collected, redirection:
            yield collected
    except Exception:
        warn_of_each(collected)
        raise


@contextlib.contextmanager
def _redirect_python_warnings() -> Iterator[None]:
    """Pass on to `warn` any `DataWarning` that a plugin gives with Python's `warnings.warn`.

    This changes global state, which is safe because a plugin never runs in a thread.
    """
    show_as_usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *location: Any) -> None:
        if issubclass(category, DataWarning):
            warn(str(message), category)
        else:
            show_as_usual(message, category, *location)

    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield
