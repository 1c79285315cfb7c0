"""The classifiers that `cross_validate` hands back with `keep_models`.

They may come from a worker or from a `FoldStore`, and may be sent on to other workers. A classical
model's classifier is simply pickled on the way. PyTorch cannot pickle every module, such as one
with `weight_norm`, so a network travels as its weights, and is built again where it arrives.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eegemo.core.tensorfile import Tensors
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.features import gpu
from eegemo.features.base import Layout
from eegemo.models.base import ArrayModel, Classifier
from eegemo.splits.folds import Fold


@dataclass(frozen=True)
class _PortableNetwork:
    """A network's `Classifier` that is pickled as its weights and the settings that build it."""

    classifier: Classifier
    experiment: Experiment
    layout: Layout
    n_classes: int

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Return the network's class probabilities, shaped (windows, classes)."""
        return self.classifier.probabilities(x)

    def embed(self, x: np.ndarray) -> np.ndarray | None:
        """Return the network's embedding of the windows."""
        return self.classifier.embed(x)

    def tensors(self) -> Tensors:
        """Return the network's weights."""
        return self.classifier.tensors()

    def __reduce__(self) -> tuple[Any, ...]:
        """Tell `pickle` to rebuild this object with `_restore_network`."""
        return _restore_network, (self.experiment, self.layout, self.n_classes, self.tensors())


def portable(planned: PlannedRun, classifier: Classifier) -> Classifier:
    """Return a newly fitted classifier in a form that can be sent to another process."""
    if isinstance(planned.experiment.model, ArrayModel):
        return classifier
    windows = planned.windows
    return _PortableNetwork(classifier, planned.experiment, windows.layout, len(windows.classes))


def restore_classifier(planned: PlannedRun, fold: Fold, tensors: Tensors) -> Classifier:
    """Build a fold's classifier again from what its `tensors` returned."""
    model = planned.experiment.model
    windows = planned.windows
    if not isinstance(model, ArrayModel):
        return _restore_network(planned.experiment, windows.layout, len(windows.classes), tensors)
    # Unlike a network, a classical model knows only the classes of its training set.
    n_learnt_classes = len(np.unique(windows.labels[fold.train]))
    return model.restore(windows.layout, n_learnt_classes, tensors)


def _restore_network(
    experiment: Experiment, layout: Layout, n_classes: int, weights: Tensors
) -> _PortableNetwork:
    """Build a network from its weights, on the CUDA GPU that training would use if there is one."""
    classifier: Any = experiment.model.restore(layout, n_classes, weights)
    with gpu.computing_on(experiment.trainer.accelerator, experiment.trainer.devices):
        device = gpu.device()
    if device:
        classifier.to(device)
    return _PortableNetwork(classifier, experiment, layout, n_classes)
