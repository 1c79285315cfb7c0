"""The one small interface behind which every model trains, predicts and is saved.

A `Model` holds the `model.*` keys and has learnt nothing. Fitting it to a fold gives a `Fitted`,
whose `Classifier` turns features into class probabilities. To be saved, a classifier hands over its
arrays (`Classifier.tensors`), from which the model can build it again (`Model.restore`).

A feature's *kind* is the form of its values, such as `covariance` or `raw`. A *layout* says where
each feature lies in a window's flat row of values. See `features.base`.
"""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Protocol, Self, get_args

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import Component
from eegemo.core.targets import Target
from eegemo.core.tensorfile import Tensors
from eegemo.data.folds import FoldData, TrainingSet
from eegemo.data.scaling import Normalize
from eegemo.features.base import Feature, Kind, Layout
from eegemo.models.fit_context import EpochRow, FitContext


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
    """Return an empty matrix, the default of the arrays that the evaluation fills in later."""
    return np.empty((0, 0), np.float32)


@dataclass(frozen=True)
class Fitted:
    """The result of fitting one fold.

    The model fills in the first three fields and `predict_without`. The evaluation adds the others.

    Attributes:
        classifier: The fitted model. It is set to None once the fold is stored, and so is `data`,
            so that a run holds only one model in memory.
        chosen: What was chosen while fitting, such as the epoch or C.
        validation: Held-out probabilities within the training set. A model numbers their rows and
            classes within that set. The evaluation renumbers them as the whole data set's.
        probabilities: For the fold's test windows, shaped (windows, the data set's classes).
        embedding: Principal components of what a network makes of some test windows, or empty.
        curve: A row per epoch.
        seconds: How long the fold took.
        device: The label of the device that trained it. None if an earlier release stored the fold.
        data: The scaled windows that it was trained and tested on.
        training_fit: How well a network answers its training windows, if that was asked. It has
            the fields of `evaluation.summary.TrainingFit`.
        predict_without: Gives the classes that some windows would get without each training
            subject, shaped (subjects in order of first appearance, windows).
        answers_without: What that gives for the test windows, in the data set's classes, or empty.
            The function is then dropped.
    """

    classifier: Classifier | None
    chosen: dict[str, Any]
    validation: Validation | None = None
    probabilities: np.ndarray = field(default_factory=_no_rows)
    embedding: np.ndarray = field(default_factory=_no_rows)
    curve: list[EpochRow] = field(default_factory=list)
    seconds: float = 0.0
    data: FoldData | None = None
    training_fit: dict[str, Any] | None = None
    predict_without: Callable[[np.ndarray], np.ndarray] | None = None
    answers_without: np.ndarray = field(default_factory=_no_rows)
    device: str | None = "cpu"


class Model(Component):
    """A recipe for a classifier. Its fields are the `model.*` keys.

    It is either an `ArrayModel`, which fits itself, or a `TrainedNetwork`, which Lightning trains.

    Attributes:
        accepts: The kinds of feature that it can use.
        uses_gpu: Whether it trains on a GPU where there is one.
        fits_in_threads: Whether several folds may be fitted at once in threads. That needs a fit
            that is thread-safe and mostly frees the GIL.
        keeps_geometry: Whether covariances must be scaled as whole matrices, and not value by
            value. See `Scaler.keep_geometry`.
        cannot_save: A sentence that says why the model cannot be saved, or "" if it can. Callers
            test it as a boolean, and show it as the message.
        class_weight: With `balanced`, every class counts alike, however few windows it has.
    """

    group = "model"
    package = "eegemo.models"
    accepts: ClassVar[tuple[Kind, ...]] = get_args(Kind)
    uses_gpu: ClassVar[bool] = False
    fits_in_threads: ClassVar[bool] = False
    keeps_geometry: ClassVar[bool] = False
    cannot_save: ClassVar[str] = ""

    class_weight: Literal["none", "balanced"] = "balanced"

    @classmethod
    def from_stored(cls, values: Mapping[str, Any]) -> Self:
        """Rebuild a model from a file's keys, and mark each `_target_` as not to be imported."""
        return super().from_stored(values)._with_inert_targets()

    def _with_inert_targets(self) -> Self:
        """Return the model with each `_target_` marked as read from a file."""
        inert = {key: replace(target, stored=True) for key, target in self.targets().items()}
        return self.replace(**inert)

    def targets(self) -> dict[str, Target]:
        """Return the keys that name the user's code, such as `network` or `loss`."""
        return {key: value for key, value in self if isinstance(value, Target)}

    def named_code(self) -> list[Any]:
        """Import and return the user's classes and functions that the keys name.

        The model's code digest, by which a resumed run notices edited code, hashes them too.
        """
        code = []
        for key, target in self.targets().items():
            code.extend(target.code(f"model.{key}"))
        return code

    def for_prediction(self, network: object = None) -> Self:
        """Return the model with only the keys that prediction needs, on saving or opening it.

        Args:
            network: The class or function that the user named on opening the file, or several.
                `code_to_name` says which are needed.
        """
        if network is not None:
            warn(f"model={self.name} is built without code of yours, so the network is not used.")
        return self

    def code_to_name(self, tensors: Tensors) -> list[str]:
        """Return the import paths that the user must name to open these saved arrays."""
        return []

    def scaling(self, normalize: Normalize) -> Normalize:
        """Return the `normalize` to run with. A model may override the configured value."""
        return normalize

    @abc.abstractmethod
    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        """Rebuild a fitted classifier from the arrays that its `tensors` returned."""

    def fits(self, kinds: Sequence[Kind]) -> bool:
        """Tell whether the model can use a feature whose parts are of these kinds."""
        return all(kind in self.accepts for kind in kinds)

    def require_fit(self, feature: Feature) -> None:
        """Refuse a feature that this model cannot use. "Fit" means "suit" here and in `fits`."""
        kinds = [part.kind for part in feature.parts()]
        if not self.fits(kinds):
            usable = ", ".join(_usable_features(self))
            raise UserError(
                f"model={self.name} cannot use feature={feature.name}. Choose a feature that it "
                f"can use ({usable}), or a model that takes any, such as svm or logreg."
            )
        self.named_code()  # A misspelt `_target_` fails now, before any feature is computed.

    def class_weights(self, y: np.ndarray) -> np.ndarray:
        """Return a weight for each class. The weights have a mean of 1 over the windows."""
        counts = np.bincount(y)
        if self.class_weight == "none":
            return np.ones(len(counts))
        return len(y) / (len(counts) * counts)


class ArrayModel(Model):
    """A model that is fitted to the arrays of a training set, without Lightning."""

    hints: ClassVar[Mapping[str, str]] = dict.fromkeys(
        ("classifier", "augment", "optimizer", "schedule"),
        "It is for the training of a network, and this model is none. Add one, as in model=dgcnn.",
    )

    @abc.abstractmethod
    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Fit a classifier to the training set, after searching any settings within that set."""


def _usable_features(model: Model) -> list[str]:
    """Return the names of the registered features that the model can use."""
    names = []
    for name in Feature.names():
        kind = getattr(Feature.lookup(name), "kind", None)  # A plugin may not declare one.
        if kind and model.fits([kind]):
            names.append(name)
    return names
