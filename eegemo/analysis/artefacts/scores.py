"""An audit's three scores of where a model's evidence lies: the eyes, the muscles, or the brain."""

from pathlib import Path

from eegemo.analysis.artefacts.central import score_central
from eegemo.analysis.artefacts.discriminant import score_and_test
from eegemo.analysis.artefacts.measures import Measures, measure_artefacts
from eegemo.analysis.audit_summary import ArtefactDetails, ArtefactScore, ArtefactScores
from eegemo.core.errors import collect_warnings
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun

NO_SIGNAL = "the data hold ready-made features, and no signal"
# The kind of channel that records each artefact directly.
_CHANNEL_KINDS = {"eyes": "EOG", "muscle": "EMG"}


def score_artefacts(
    planned: PlannedRun, folder: Path, steps: Steps, listener: Listener
) -> ArtefactScores:
    """Score the eyes, the muscles and the inner electrodes, on a run's own windows and folds.

    Args:
        planned: The audit's leak-free run.
        folder: The audit's folder. The run on the inner electrodes is kept in its `central_only`.
    """
    listener.on_stage("Eyes and muscle")
    with collect_warnings():  # these were shown when the data were first read and split
        measures = measure_artefacts(planned, steps, listener)
        if measures is None:
            missing = ArtefactScore.missing(NO_SIGNAL)
            return ArtefactScores(eyes=missing, muscle=missing, central=missing)
        eyes = _score_measures("eyes", planned, measures, steps)
        muscle = _score_measures("muscle", planned, measures, steps)
        central = score_central(
            planned, measures.directions, folder / "central_only", steps.workers, listener
        )
    return ArtefactScores(eyes, muscle, central)


def _score_measures(
    kind: str, planned: PlannedRun, measures: Measures, steps: Steps
) -> ArtefactScore:
    """Score the measures of the `eyes` or of `muscle`, or say why there are none."""
    values = measures.values[kind]
    if values.empty:
        reason = measures.reasons.get(kind, "the electrodes that would show it are flat")
        return ArtefactScore.missing(f"{reason}, and there is no {_CHANNEL_KINDS[kind]} channel")
    score, p_value = score_and_test(planned, values.to_numpy(), steps, kind)
    return ArtefactScore(score, ArtefactDetails(p_value=p_value, measures=list(values.columns)))
