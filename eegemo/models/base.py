"""The one small interface behind which every model trains, predicts and is saved."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self, get_args

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import Component
from eegemo.core.targets import Target, describe
from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import FoldData, TrainingSet
from eegemo.data.scaling import Normalize
from eegemo.features.base import Feature, Kind, Layout
from eegemo.training.settings import EpochRow, FitContext


class Classifier(Protocol):
    """A fitted model. It takes scaled float32 features shaped (windows, layout.size)."""

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Return class probabilities shaped (windows, classes)."""

    def embed(self, x: np.ndarray) -> np.ndarray | None:
        """Return the learnt representation of each window, or None if the model has none."""

    def tensors(self) -> Tensors:
        """Return the arrays from which `Model.restore` rebuilds the classifier."""


@dataclass(frozen=True)
class Validation:
    """Probabilities for some training `rows`, from models that were not fitted on them."""

    rows: np.ndarray
    probabilities: np.ndarray


def _no_rows() -> np.ndarray:
    return np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class Fitted:
    """The result of fitting one fold. A model gives the first three fields, and the run the rest.

    Attributes:
        classifier: None, like `data`, once the fold is stored, so that a run holds one model.
        chosen: What was chosen while fitting, such as the epoch or C.
        validation: From a model, its rows and classes count within the training set. From
            `Runner.fit` on, they are the data set's.
        probabilities: For the fold's test windows, shaped (windows, the data set's classes).
        embedding: Principal components of what a network makes of some test windows, or empty.
        curve: A row per epoch.
        data: The scaled windows that it was trained and tested on.
    """

    classifier: Classifier | None
    chosen: dict[str, Any]
    validation: Validation | None = None
    probabilities: np.ndarray = field(default_factory=_no_rows)
    embedding: np.ndarray = field(default_factory=_no_rows)
    curve: list[EpochRow] = field(default_factory=list)
    seconds: float = 0.0
    data: FoldData | None = None


class Model(Component):
    """A recipe for a classifier. Its fields are the `model.*` keys.

    It is either an `ArrayModel`, which fits itself, or a `Network`, which Lightning trains.
    """

    group = "model"
    package = "eegemo.models"
    accepts: ClassVar[tuple[Kind, ...]] = get_args(Kind)
    uses_gpu: ClassVar[bool] = False
    keeps_geometry: ClassVar[bool] = False  # see Scaler.keep_geometry
    cannot_save: ClassVar[str] = ""  # why it has no saved model, if it has none

    class_weight: Literal["none", "balanced"] = "balanced"

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild a model from a file's keys, with every `_target_` among them made inert."""
        model = super().from_stored(values)
        return model.replace(**{k: replace(v, stored=True) for k, v in model.targets().items()})

    def targets(self) -> dict[str, Target]:
        """Return the keys that name code of the user's."""
        return {key: value for key, value in self if isinstance(value, Target)}

    def named_code(self) -> list[Any]:
        """Return what decides the model besides its class and its keys, for `code_digest`."""
        targets = self.targets().items()
        return [each for key, target in targets for each in target.code(f"model.{key}")]

    def with_network(self, network: object) -> Self:
        """Return a stored model that is built from the class which the user has named."""
        if network is not None:
            warn(f"model={self.name} is built without code of yours, so the network is not used.")
        return self

    def scaling(self, normalize: Normalize) -> Normalize:
        """Return the `normalize` that this model runs with, given the configured one."""
        return normalize

    @abc.abstractmethod
    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier: ...

    def fits(self, kinds: Sequence[Kind]) -> bool:
        return all(kind in self.accepts for kind in kinds)

    def require_fit(self, feature: Feature) -> None:
        """Refuse a feature that makes no sense for this model."""
        kinds = [part.kind for part in feature.parts()]
        if self.fits(kinds):
            self.named_code()  # a misspelt `_target_` fails now, before any feature is computed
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


def own_model_name(given: object) -> str:
    """Return the `model=` choice that takes this object: `sklearn` or `module`."""
    is_network = hasattr(given, "forward")
    if hasattr(given, "fit") and not is_network:
        return "sklearn"
    if callable(given) and (isinstance(given, type) or not is_network):
        return "module"
    built = " A network that is already built would carry one fold's training into the next."
    raise UserError(
        f"model= takes a scikit-learn classifier, or a function (input_shape, n_classes) that "
        f"returns an nn.Module, and not a {type(given).__name__}.{built * is_network} A built-in "
        'model is chosen by a word, as in configure("model=svm").'
    )


def own_model(given: Any, keys: Mapping[str, Any] | None = None) -> Model:
    """Make a model of a scikit-learn classifier, or of a function that builds an `nn.Module`.

    Args:
        keys: Its other `model.*` keys, such as `epochs`.
    """
    name = own_model_name(given)
    key, values = "estimator" if name == "sklearn" else "network", dict(keys or {})
    arguments = dict(values.get(key) or {})
    if arguments.pop("_target_", None):
        raise UserError(f"Give either model= or model.{key}._target_, and not both.")
    if name == "sklearn" and hasattr(given, "get_params") and not isinstance(given, type):
        from sklearn.base import clone

        given = clone(given)  # a later change to the user's object must not reach the experiment
    target = Target(describe(given)["_target_"], arguments, given)
    return Model.from_dict(values | {"name": name, key: target})
