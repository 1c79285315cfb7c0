"""Measuring the eyes and the muscles in all the windows of an audit.

The recordings are read again, and measured as they were read. Cleaning could hide an artefact from
these measures, and yet leave enough of it for the model.

A *measure* is a log band power; see `band_powers`. A *source* is what a data set reads at one time,
such as one subject's file. An *objection* is a reason why the scalp cannot show an artefact.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts.band_powers import (
    SCALP_MEASURES,
    WindowMeasures,
    fill_in,
    window_measures,
)
from eegemo.analysis.artefacts.sites import Sites, why_not_on_scalp
from eegemo.data.settings import holds_features
from eegemo.datasets.base import Dataset, Source
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.caps import Direction, directions_of
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.preprocessing.dropouts import repair
from eegemo.splits.grouping import TRIAL_KEY

_KINDS = ("eyes", "muscle")
# This much of a source's first trial is searched for a filter. It gives a steady spectrum.
_SAMPLE_SECONDS = 20
# A measure is used if this share of the data has it. One that is mostly filled in says little.
_MIN_MEASURED_SHARE = 0.5


@dataclass(frozen=True)
class Measures:
    """What the recordings show of the eyes and the muscles in an audit's windows.

    Attributes:
        values: For `eyes` and for `muscle`, a row per window and a column per usable measure.
        reasons: For `eyes` or `muscle`, why the scalp gives no measure, if it gives none.
        directions: The position of each electrode that has one.
    """

    values: dict[str, pd.DataFrame]
    reasons: dict[str, str]
    directions: dict[str, Direction]


class _SourceMeasures(TypedDict):
    """The measures of one source, in the plain values that a step can store.

    Attributes:
        rows: The row numbers of its windows.
        keys: The kind and the name of each measure.
        columns: The values of each measure, in the order of `rows`.
        objections: For `eyes` and for `muscle`, what `why_not_on_scalp` says.
        directions: The position of each of its electrodes that has one.
    """

    rows: np.ndarray
    keys: list[tuple[str, str]]
    columns: list[np.ndarray]
    objections: dict[str, str | None]
    directions: dict[str, Direction]


def measure_artefacts(planned: PlannedRun, steps: Steps, listener: Listener) -> Measures | None:
    """Measure every window of a run, in a step for each source. Return None without a signal."""
    dataset = planned.experiment.dataset
    if holds_features(dataset):
        return None
    table = planned.windows.table
    seconds = planned.experiment.window.seconds
    measure_source = functools.partial(
        _measure_source,
        dataset,
        dataset.defaults().applied,  # Asked once, since it may list all the study's files.
        table.groupby(TRIAL_KEY).indices,
        table["start"].to_numpy(),
        math.inf if seconds == "trial" else seconds,
    )
    results = steps.run("measuring", measure_source, dataset.sources(), listener)
    by_source = [result for result in results if result is not None]
    if not by_source:
        return None
    return _gather(by_source, len(table))


def _measure_source(
    dataset: Dataset,
    applied: Mapping[str, Any],
    rows_by_trial: Mapping[Any, np.ndarray],
    starts: np.ndarray,
    seconds: float,
    source: Source,
) -> _SourceMeasures | None:
    """Measure the windows of one source. Return None if it has no window, or no signal.

    Args:
        applied: The filters that the publisher applied, as in `Defaults.applied`.
        rows_by_trial: The row numbers of each trial's windows, by its subject, session and number.
        starts: Where each of the run's windows begins, in seconds.
        seconds: The windows' length.
    """
    sites = None
    directions: dict[str, Direction] = {}
    objections = {}
    measures: WindowMeasures = {}
    measured_rows = []
    for trial in dataset.read_trials(source):
        signal = trial.signal
        rows = rows_by_trial.get((source.subject, str(trial.session), trial.number))
        if rows is None or isinstance(signal, FeatureRows):
            continue
        if sites is None:  # the first trial stands for the source's montage and filters
            directions = directions_of(signal.channels)
            sites = Sites.of(directions)
            sample, _ = repair(signal.read(None, 0, round(_SAMPLE_SECONDS * signal.sfreq)))
            objections = {kind: why_not_on_scalp(kind, sites, sample, applied) for kind in _KINDS}
        trial_measures = window_measures(signal, sites, starts[rows] - trial.start, seconds)
        fill_in(measures, trial_measures, rows, len(starts))
        measured_rows.append(rows)

    if not measured_rows:
        return None
    source_rows = np.concatenate(measured_rows)
    return _SourceMeasures(
        rows=source_rows,
        keys=list(measures),
        columns=[column[source_rows] for column in measures.values()],
        objections=objections,
        directions=directions,
    )


def _gather(by_source: Sequence[_SourceMeasures], n_windows: int) -> Measures:
    """Join the sources' measures, and keep those that most of the data have."""
    measures: WindowMeasures = {}
    directions: dict[str, Direction] = {}
    # A stored step gives lists where a fresh one has tuples, so both are unpacked.
    for source in by_source:
        source_measures = {}
        for (kind, name), column in zip(source["keys"], source["columns"], strict=True):
            source_measures[kind, name] = column
        fill_in(measures, source_measures, source["rows"], n_windows)
        for name, (right, forward, up) in source["directions"].items():
            directions[name] = (right, forward, up)

    values = {}
    reasons = {}
    for kind in _KINDS:
        columns = {name: column for (of_kind, name), column in measures.items() if of_kind == kind}
        table = pd.DataFrame(columns)
        reason = _prevailing_objection([source["objections"][kind] for source in by_source])
        if reason:
            reasons[kind] = reason
            table = table.drop(columns=list(SCALP_MEASURES), errors="ignore")
        table = table.loc[:, table.notna().mean() >= _MIN_MEASURED_SHARE]
        # A missing value becomes a typical one, which says nothing of the class.
        values[kind] = table.fillna(table.median())
    return Measures(values, reasons, directions)


def _prevailing_objection(objections: list[str | None]) -> str | None:
    """Return the sources' commonest objection to the scalp, or None if enough of them have none."""
    if objections.count(None) >= _MIN_MEASURED_SHARE * len(objections):
        return None
    reasons = [objection for objection in objections if objection]
    return max(reasons, key=reasons.count)
