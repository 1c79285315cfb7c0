"""Reading every trial of a study once, into a table of facts and measures.

The table has a row for each trial, with these columns:

- `subject`, `session` and `trial` name it.
- `class` is its class, or None. `left_out` is why training would not use it, or None.
- `event`, `stimulus`, `position`, `link`, `recording` and `ratings` are those of its `Trial`.
- `seconds`, `sfreq` and `channels` describe its signal.
- `span` and `baseline` are `FileSpan`s, or None where the loader gives no excerpt of a file.
  `source_file` is the source's nth file for its nth trial, in case each file is one trial.
- `edge_samples` are a few values, by which another reading of the trial is compared.
- `spectrum`, `amplitude`, `blinks`, `muscle` and `regional_spectra` are its `SignalMeasures`.
- `judged` are the electrodes that were searched for faults, and `findings` are those faults.

A `Source` is what a data set reads at one time, such as one subject's file. It yields trials.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts import Sites
from eegemo.analysis.check.measures import SignalMeasures, measure_signal, why_unmeasurable
from eegemo.core.errors import UserError, collect_warnings
from eegemo.data.cache import SourceProgress
from eegemo.data.source_features import describe_trial
from eegemo.datasets.base import Dataset, Source, Trial, UnlabelledTrialError, file_span
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.caps import directions_of
from eegemo.experiment.settings import Experiment
from eegemo.io.recording import Signal
from eegemo.preprocessing.settings import Preprocessing

_Row = dict[str, Any]


@dataclass(frozen=True)
class StudyTrials:
    """What one reading of a study gave.

    Attributes:
        table: A row for each trial, as the module's docstring describes.
        subjects: Every subject of the data set, even if none of their trials could be read.
        errors: The message for each recording that could not be read.
        markers: How often each marker occurs. They are counted only in a study without labels.
        has_signal: Whether any trial was measured. Ready-made features and trials of less than a
            second are not.
        unmeasured: For `blinks` and `muscle`, the reason if no recording can show that artefact.
        can_repair: Whether there is a bad electrode that `preprocess.repair` can interpolate.
    """

    table: pd.DataFrame
    subjects: list[str]
    errors: list[str]
    markers: Counter[str]
    has_signal: bool
    unmeasured: dict[str, str]
    can_repair: bool


def read_study(
    experiment: Experiment, has_labels: bool, on_progress: SourceProgress
) -> StudyTrials:
    """Read and measure every trial, and carry on past the recordings that cannot be read.

    Raises:
        UserError: No trial at all can be read.
    """
    dataset = experiment.dataset
    reader = _SourceReader(experiment, count_markers=not has_labels)
    sources = dataset.sources()
    rows = []
    errors = []
    for n_done, source in enumerate(sources):
        on_progress(n_done, len(sources))
        try:
            rows += reader.read(source)
        except UserError as error:
            errors.append(error)
    on_progress(len(sources), len(sources))

    if not rows:
        dataset.check(sources)  # called only for its error, which lists all sources' faults
        if errors:
            raise errors[0]
        raise UserError(f"dataset={dataset.name} has no trials.")
    sessions = dataset.chosen_sessions(row["session"] for row in rows)
    rows = [row for row in rows if row["session"] in sessions]
    _assign_classes(rows, dataset, has_labels)
    return StudyTrials(
        table=pd.DataFrame(rows).astype({"position": float}),
        subjects=list(dict.fromkeys(source.subject for source in sources)),
        errors=list(dict.fromkeys(str(error) for error in errors)),
        markers=reader.markers,
        has_signal=bool(reader.why_unmeasurable),
        unmeasured=reader.unmeasured(),
        can_repair=reader.can_repair,
    )


class _SourceReader:
    """Turns sources into rows, and gathers what holds for the study as a whole.

    Attributes:
        why_unmeasurable: For `blinks` and `muscle`, a reason for each examined signal that cannot
            show the artefact, and a None for each signal that can.
    """

    def __init__(self, experiment: Experiment, count_markers: bool) -> None:
        self._dataset = experiment.dataset
        self._pipeline = experiment.pipeline()
        self._applied = self._dataset.defaults().applied
        self._count_markers = count_markers
        self.can_repair = False
        self.markers: Counter[str] = Counter()
        self.why_unmeasurable: dict[str, list[str | None]] = defaultdict(list)

    def read(self, source: Source) -> list[_Row]:
        """Return a row for each trial of one source. It has the trial's `label`, and no class."""
        rows = []
        sites = None
        artefacts: list[str] = []
        for index, trial in enumerate(self._dataset.read_trials(source)):
            row = _facts_of(source, trial, index)
            rows.append(row)
            signal = trial.signal
            # Ready-made features have no signal, and a spectrum needs a whole second.
            if isinstance(signal, FeatureRows) or signal.n_samples < signal.sfreq:
                continue
            # The first trial decides which artefacts its whole source can show. If it can show
            # none, it may just be flat, so the next trial is examined too.
            if sites is None or not artefacts:
                sites = Sites.of(directions_of(signal.channels))
                artefacts = self._measurable_artefacts(signal, sites)
            trial_name = describe_trial(row["subject"], row["session"], row["trial"])
            row |= self._judge_electrodes(signal, trial_name)
            bad_channels = {finding.channel for finding in row["findings"]}
            if bad_channels and not self.can_repair:
                self.can_repair = self._is_repairable(signal, trial_name)
            row |= measure_signal(signal, sites, artefacts, bad_channels)._asdict()
            if self._count_markers:
                events = getattr(signal, "events", None)
                if events is not None:
                    self.markers.update(events["label"])
        return rows

    def unmeasured(self) -> dict[str, str]:
        """Return each artefact that no signal could show, with the first signal's reason."""
        return {
            artefact: str(reasons[0])
            for artefact, reasons in self.why_unmeasurable.items()
            if all(reasons)
        }

    def _measurable_artefacts(self, signal: Signal, sites: Sites) -> list[str]:
        """Return which of `blinks` and `muscle` this signal can show, and record why not."""
        reasons = why_unmeasurable(signal, sites, self._applied)
        for artefact, reason in reasons.items():
            self.why_unmeasurable[artefact].append(reason)
        return [artefact for artefact, reason in reasons.items() if reason is None]

    def _judge_electrodes(self, signal: Signal, trial_name: str) -> _Row:
        """Look for bad electrodes as training would, and return `judged` and `findings`."""
        pipeline = self._pipeline
        try:
            findings = pipeline.findings(signal, trial_name)
        except UserError:
            # A chosen channel or the reference is absent. The rehearsal of training reports that,
            # and meanwhile the electrodes that are there can still be judged.
            pipeline = replace(pipeline, channels=None, preprocess=Preprocessing())
            findings = pipeline.findings(signal, trial_name)
        return {"judged": pipeline.channels or tuple(signal.channels), "findings": findings}

    def _is_repairable(self, signal: Signal, trial_name: str) -> bool:
        """Whether `preprocess.repair` would interpolate any of this signal's electrodes."""
        repairing = self._pipeline.preprocess.replace(repair=True)
        try:
            with collect_warnings():  # They may be of a key that the user has not set.
                findings = replace(self._pipeline, preprocess=repairing).findings(
                    signal, trial_name
                )
        except UserError:
            return False
        return any(finding.repaired for finding in findings)


def _facts_of(source: Source, trial: Trial, index: int) -> _Row:
    """Return the row of a source's `index`th trial, with its measures still empty."""
    signal = trial.signal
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
        "seconds": signal.n_samples / signal.sfreq,
        "sfreq": signal.sfreq,
        "channels": tuple(map(str, signal.channels)),
        "ratings": dict(trial.ratings),
        "span": file_span(signal),
        "baseline": file_span(trial.baseline),
        "source_file": Path(source.files[index]) if index < len(source.files) else None,
        "edge_samples": edge_samples(trial),
        "judged": (),
        **SignalMeasures()._asdict(),
    }


def edge_samples(trial: Trial) -> np.ndarray:
    """Return the first and last samples of a trial and of its baseline, as one flat array."""
    if isinstance(trial.signal, FeatureRows):
        return np.empty(0)
    samples = [np.empty(0)]
    for signal in (trial.signal, trial.baseline):
        if signal is None or not signal.n_samples:
            continue
        for index in (0, signal.n_samples - 1):
            samples.append(signal.read(None, index, index + 1).data.ravel())
    return np.concatenate(samples)


def _assign_classes(rows: list[_Row], dataset: Dataset, has_labels: bool) -> None:
    """Replace each row's `label` by its `class`, and by why it is `left_out` if it has none.

    This must wait for all rows, since a class may depend on the median of a subject's ratings.
    """
    ratings_of_subject = defaultdict(list)
    for row in rows:
        ratings_of_subject[row["subject"]].append(row["ratings"])
    rule_of_subject = {
        subject: dataset.for_person(ratings) for subject, ratings in ratings_of_subject.items()
    }
    for row in rows:
        label = row.pop("label")
        row["class"] = None
        if not has_labels:
            row["left_out"] = "it has no label"
            continue
        try:
            row["class"] = rule_of_subject[row["subject"]].class_of(label, row["ratings"])
        except UnlabelledTrialError as error:
            row["left_out"] = str(error)
        else:
            row["left_out"] = "it belongs to no class" if row["class"] is None else None
