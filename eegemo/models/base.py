"""The one small interface behind which every model trains, predicts and is saved."""

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, get_args

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.registry import Component
from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import TrainingSet
from eegemo.features.base import Feature, Kind, Layout
from eegemo.training.settings import FitContext


class Classifier(Protocol):
    """A fitted model. It takes scaled float32 features shaped (windows, layout.size)."""

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Shaped (windows, classes)."""

    def embed(self, x: np.ndarray) -> np.ndarray | None:
        """The representation that it has learnt, if it has one."""

    def tensors(self) -> Tensors:
        """All that `Model.restore` needs."""


@dataclass(frozen=True)
class Validation:
    """Answers for some `rows` of the training set, from models that were not fitted on them."""

    rows: np.ndarray
    probabilities: np.ndarray


@dataclass(frozen=True)
class Fitted:
    """A classifier, and what was chosen while fitting it, such as the epoch or C."""

    classifier: Classifier
    chosen: dict[str, Any]
    validation: Validation | None = None


class Model(Component):
    """A recipe for a classifier. Its fields are the `model.*` keys.

    It is either an `ArrayModel`, which fits itself, or a `Network`, which Lightning trains.
    """

    group = "model"
    package = "eegemo.models"
    accepts: ClassVar[tuple[Kind, ...]] = get_args(Kind)
    uses_gpu: ClassVar[bool] = False
    keeps_geometry: ClassVar[bool] = False  # see Scaler.keep_geometry

    class_weight: Literal["none", "balanced"] = "balanced"

    @abc.abstractmethod
    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier: ...

    def fits(self, kinds: Sequence[Kind]) -> bool:
        return all(kind in self.accepts for kind in kinds)

    def require_fit(self, feature: Feature) -> None:
        """Refuse a feature that makes no sense for this model."""
        kinds = [part.kind for part in feature.parts()]
        if self.fits(kinds):
            return
        known = {name: getattr(Feature.lookup(name), "kind", None) for name in Feature.names()}
        features = [name for name, kind in known.items() if kind and self.fits([kind])]
        raise UserError(
            f"model={self.name} cannot use feature={feature.name}. Choose a feature that it can "
            f"use ({', '.join(features)}), or a model that takes any, such as svm or logreg."
        )

    def class_weights(self, y: np.ndarray) -> np.ndarray:
        """A weight per class, with a mean of 1 over the windows."""
        counts = np.bincount(y)
        if self.class_weight == "none":
            return np.ones(len(counts))
        return len(y) / (len(counts) * counts)


class ArrayModel(Model):
    """A model that is fitted to the arrays of a training set, without Lightning."""

    @abc.abstractmethod
    def fit(self, data: TrainingSet, context: FitContext) -> Fitted: ...
