"""The one test against chance that a run's audit and its explanation share.

Whichever command comes first makes it, and keeps its outcome in a hidden folder of the run's.
"""

import zlib
from typing import Any

import numpy as np

from eegemo.analysis.audit_summary import PermutationDetails
from eegemo.analysis.permutation import PermutationTest, permutation_test
from eegemo.analysis.step_origin import origin_of_steps
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.source_run import SourceRun, training_keys
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun

_FOLDER = ".eegemo-chance"
_STEP_NAME = "test"


def shared_permutation_test(
    planned: PlannedRun,
    predicted: np.ndarray,
    training_seconds: float,
    steps: Steps,
    listener: Listener,
    source: SourceRun | None,
) -> PermutationTest:
    """Do as `permutation_test` does, unless the `source` run has that very test already."""

    def make_test(_: None) -> dict[str, Any]:
        test = permutation_test(planned, predicted, training_seconds, steps, listener)
        return {"p_value": test.p_value, "details": test.details.to_dict()}

    kept = Steps()
    if source and source.is_same_as(planned):
        of_run = Steps(source.run.folder / _FOLDER, _origin(planned, predicted))
        if of_run.are_finished(_STEP_NAME, 1):
            listener.on_note("The run has been tested against chance already, and that is reused.")
            kept = of_run
        elif source.keeps_output:
            kept = of_run
    (outcome,) = kept.run(_STEP_NAME, make_test, [None])
    return PermutationTest(outcome["p_value"], PermutationDetails.from_dict(outcome["details"]))


def _origin(planned: PlannedRun, predicted: np.ndarray) -> dict[str, Any]:
    """Return everything that determines the test."""
    origin = origin_of_steps(planned, planned.experiment.audit.to_dict())
    origin["keys"] = training_keys(planned.experiment)
    origin["predicted"] = zlib.crc32(predicted.astype(np.int64).tobytes())
    return origin
