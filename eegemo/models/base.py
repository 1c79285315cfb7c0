"""The one small interface behind which every model trains, predicts and is saved."""

import abc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Protocol, Self, get_args

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import Component
from eegemo.core.targets import Target, describe
from eegemo.core.tensorfile import DamagedFileError, Tensors, read_header, read_tensors
from eegemo.core.version import require_known_format
from eegemo.data.folds import FoldData, TrainingSet
from eegemo.data.scaling import Normalize
from eegemo.features.base import Feature, Kind, Layout
from eegemo.models.recipe import EpochRow, FitContext

MODEL_FORMAT = 3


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
    fits_in_threads: ClassVar[bool] = False  # it is thread-safe, and mostly frees the GIL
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

    def for_prediction(self, network: object = None) -> Self:
        """Return the model as a saved file holds it, with the `network` that the user named."""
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
    if hasattr(given, "fit") and (hasattr(given, "get_params") or not is_network):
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


def read_model_file(path: Path) -> tuple[Path, Tensors, dict[str, Any]]:
    """Return a saved model's file, tensors and header. `path` may be its run folder."""
    path = model_file(path)
    try:
        header = read_header(path)
        if header.get("content") != "model":
            raise DamagedFileError("it holds something else")
        require_known_format(header.get("format"), MODEL_FORMAT, path)
        tensors, header = read_tensors(path)
    except DamagedFileError as error:
        if path.suffix == ".ckpt":
            raise UserError(
                f"{path} is a Lightning checkpoint, which holds no preprocessing or scaling. Open "
                "it with EEGClassifier.load_from_checkpoint, and write a model with "
                "eegemo.save_model."
            ) from error
        raise UserError(
            f"{path} is not a whole eegemo model: {error}. Use a file from a run's models folder."
        ) from error
    return path, tensors, header


def model_file(path: Path) -> Path:
    """Return the file itself, or the obvious model of a run folder."""
    path = path.expanduser()
    if not path.exists():
        raise UserError(
            f"{path} does not exist. Give a .safetensors file from a run's models folder."
        )
    if not path.is_dir():
        return path
    folder = path / "models" if (path / "models").is_dir() else path
    saved = sorted(folder.glob("*.safetensors")) if folder.name == "models" else []
    obvious = [file for file in saved if file.stem == "final"] or saved
    if len(obvious) == 1:
        return obvious[0]
    if not saved:
        raise UserError(f"{path} holds no saved model. Train with save=final and a new out.")
    raise UserError(f"{path} holds {len(saved)} models. Name one, such as {saved[0]}.")
