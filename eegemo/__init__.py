"""Emotion recognition from EEG, with scores that can be believed.

The public names are those in `__all__` here and in `eegemo.features`, `.networks` and `.extend`.
"""

import importlib
from typing import TYPE_CHECKING, Any

from eegemo.core.errors import DataWarning, UserError
from eegemo.core.version import __version__

if TYPE_CHECKING:
    from eegemo.analysis.audit import Audit
    from eegemo.analysis.explain.explanation import Explanation
    from eegemo.api import (
        audit_leakage,
        compare_runs,
        configure,
        evaluate,
        explain_scores,
        load_features,
    )
    from eegemo.datasets.memory import Trials
    from eegemo.evaluation.run import Run, load_run
    from eegemo.evaluation.saving import save_model
    from eegemo.experiment.settings import Experiment
    from eegemo.io.reader import read_recording
    from eegemo.io.recording import Recording
    from eegemo.prediction.stream import Stream
    from eegemo.prediction.trained import TrainedModel, load_model
    from eegemo.training.batch import Batch
    from eegemo.training.callbacks import BestEpoch
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule

__all__ = [
    "Audit",
    "Batch",
    "BestEpoch",
    "DataWarning",
    "EEGClassifier",
    "EEGDataModule",
    "Experiment",
    "Explanation",
    "Recording",
    "Run",
    "Stream",
    "TrainedModel",
    "Trials",
    "UserError",
    "__version__",
    "audit_leakage",
    "compare_runs",
    "configure",
    "evaluate",
    "explain_scores",
    "load_features",
    "load_model",
    "load_run",
    "read_recording",
    "save_model",
]

# Imported on first use, so that `eegemo --help` does not wait for NumPy or PyTorch.
_HOMES = {
    "Audit": "analysis.audit",
    "Experiment": "experiment.settings",
    "Run": "evaluation.run",
    "Stream": "prediction.stream",
    "TrainedModel": "prediction.trained",
    "Trials": "datasets.memory",
    "Batch": "training.batch",
    "BestEpoch": "training.callbacks",
    "EEGClassifier": "training.classifier",
    "EEGDataModule": "training.datamodule",
    "save_model": "evaluation.saving",
    "Explanation": "analysis.explain.explanation",
    "Recording": "io.recording",
    "read_recording": "io.reader",
    "load_model": "prediction.trained",
    "load_run": "evaluation.run",
}


def __getattr__(name: str) -> Any:
    if name in ("features", "networks", "extend"):
        return importlib.import_module(f"eegemo.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'eegemo' has no attribute {name!r}")
    return getattr(importlib.import_module(f"eegemo.{_HOMES.get(name, 'api')}"), name)


def __dir__() -> list[str]:
    return __all__
