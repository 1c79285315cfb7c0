"""An audit's controls of a leak-free run: every factor, and the run on its inner electrodes."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts.central import score_central
from eegemo.analysis.artefacts.measures import Measures, measure_artefacts
from eegemo.analysis.audit_summary import FACTORS_WITH_KEYS, ArtefactDetails, ArtefactScore
from eegemo.analysis.factors.judging import confounds_among, judge_factors
from eegemo.analysis.factors.known import Factor, known_factors, measured_factor
from eegemo.analysis.factors.results import FactorResult
from eegemo.core.errors import collect_warnings
from eegemo.datasets.base import Dataset
from eegemo.datasets.stimuli import SAY_WHAT_MARKERS_ARE
from eegemo.datasets.study import SpanDataset
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun

NO_SIGNAL = "the data hold ready-made features, and no signal"
UNEXPLAINED_MARKERS = f"the markers tell more than the class. {SAY_WHAT_MARKERS_ARE}"
# The kind of channel that records each artefact directly.
_CHANNEL_KINDS = {"eyes": "EOG", "muscle": "EMG"}


class Controls(NamedTuple):
    """What the controls found.

    Attributes:
        measures: For the eyes and for muscle, the names of the band powers that were used.
    """

    factors: dict[str, FactorResult]
    measures: dict[str, list[str]]
    central: ArtefactScore

    def stored_keys(self) -> dict[str, Any]:
        """Return the findings under their keys in `audit.json`."""
        keys: dict[str, Any] = {
            f"{name}_only": self.factors[name].score for name in FACTORS_WITH_KEYS
        }
        details = {}
        for kind in _CHANNEL_KINDS:
            factor = self.factors[kind]
            if factor.score is None:
                details[f"{kind}_only"] = ArtefactDetails(reason=factor.reason)
            else:
                details[f"{kind}_only"] = ArtefactDetails(
                    p_value=factor.p_value, measures=self.measures[kind]
                )
        return keys | {
            "central_only": self.central.score,
            "artefacts": details | {"central_only": self.central.details},
            "factors": self.factors,
            "confounds": confounds_among(self.factors),
        }


def run_controls(
    planned: PlannedRun,
    predicted: np.ndarray,
    chance: float,
    p_value: float,
    folder: Path,
    steps: Steps,
    listener: Listener,
) -> Controls:
    """Make the controls on a run's own windows and folds.

    Args:
        predicted, chance, p_value: As for `judge_factors`.
        folder: The audit's folder. The run on the inner electrodes is kept in its `central_only`.
    """
    listener.on_stage("Eyes, muscle and the other factors")
    with collect_warnings():  # these were shown when the data were first read and split
        measures = measure_artefacts(planned, steps, listener)
        factors = all_factors(planned.experiment.dataset, planned.windows.table, measures)
        results = judge_factors(planned, factors, predicted, chance, p_value, steps)
        if measures is None:
            return Controls(results, {}, ArtefactScore.missing(NO_SIGNAL))
        central = score_central(
            planned, measures.directions, folder / "central_only", steps, listener
        )
    names = {kind: list(values.columns) for kind, values in measures.values.items()}
    return Controls(results, names, central)


def all_factors(dataset: Dataset, table: pd.DataFrame, measures: Measures | None) -> list[Factor]:
    """Return the factors that a table of windows tells of, and then the eyes and muscle."""
    artefacts = [_artefact_factor(kind, measures) for kind in _CHANNEL_KINDS]
    stimulus, *others = known_factors(table)
    if isinstance(dataset, SpanDataset) and dataset.markers_may_name_stimuli():
        stimulus = Factor(stimulus.name, [], UNEXPLAINED_MARKERS)
    return [stimulus, *others, *artefacts]


def _artefact_factor(kind: str, measures: Measures | None) -> Factor:
    """Return the `eyes` or `muscle` as a factor, which says why if it cannot be measured."""
    if measures is None:
        return Factor(kind, [], NO_SIGNAL)
    values = measures.values[kind]
    if values.empty:
        reason = measures.reasons.get(kind, "the electrodes that would show it are flat")
        return Factor(kind, [], f"{reason}, and there is no {_CHANNEL_KINDS[kind]} channel")
    return measured_factor(kind, values.to_numpy())
