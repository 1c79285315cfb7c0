"""What the stored steps of an audit or an explanation were computed from.

A step is reused only if its *origin* is unchanged; see `evaluation.steps`. The digest of the
features is not enough for that, because some steps read the recordings again: an audit measures
channels that the features may lack, and an explanation computes other features.
"""

from pathlib import Path
from typing import Any

from eegemo.core.code_digest import feature_code_digest, model_code_digest
from eegemo.data.cache import cache_key
from eegemo.datasets.base import Dataset
from eegemo.experiment.keys import essential
from eegemo.experiment.planning import PlannedRun


def origin_of_steps(planned: PlannedRun, command_keys: dict[str, Any]) -> dict[str, Any]:
    """Return everything that determines the steps' results, as JSON values.

    Args:
        command_keys: The `audit.*` or the `explain.*` keys, which `essential` leaves out.
    """
    experiment = planned.experiment
    feature = experiment.feature
    return {
        "keys": essential(experiment.to_dict()),
        "command_keys": command_keys,
        "windows": planned.windows.digest(),
        "recordings": _recordings_digest(experiment.dataset),
        "feature_code": feature_code_digest(
            experiment.dataset, experiment.preprocess, feature, *feature.parts()
        ),
        "model_code": model_code_digest(experiment.model),
        # A function outside the features' scope gets the digest of all the code that computes.
        "analysis_code": feature_code_digest(origin_of_steps),
    }


def _recordings_digest(dataset: Dataset) -> str:
    """Return a hash that changes when a recording does. No file is read."""
    states = []
    for source in dataset.sources():
        stats = [Path(file).stat() for file in source.files]
        file_states = [(stat.st_size, stat.st_mtime_ns) for stat in stats]
        # Arrays in memory have no files. Their `details` hold a hash of their values instead.
        states.append([source.subject, dict(source.details), file_states])
    return cache_key(states)
