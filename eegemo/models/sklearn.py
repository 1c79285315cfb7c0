"""`model=sklearn`: any scikit-learn classifier or pipeline, on the same folds as every model."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.targets import TargetKeys
from eegemo.core.tensorfile import Tensors
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import Normalize
from eegemo.features.base import Feature, Layout
from eegemo.models.base import ArrayModel, Classifier, FitContext, Fitted, Validation
from eegemo.models.classical import SEARCH_FOLDS, ClassicalModel, in_rows_of, softmax
from eegemo.splits.grouping import group_ids

_KEY = "model.estimator"
_NEEDS_PICKLE = (
    "A scikit-learn estimator cannot be saved without a pickle, and a saved model holds no code."
)
# pyRiemann's steps take covariance matrices, except those in this module, which estimate them.
_ESTIMATES_COVARIANCES = "pyriemann.estimation"
_TAKE_SIGNALS = ("Xdawn",)


@register("sklearn")
class Estimator(ArrayModel):
    """A scikit-learn classifier, cloned for each fold.

    Attributes:
        input: `vectors` are (windows, values). `matrices` are (windows, channels, channels) for a
            covariance and (windows, channels, samples) for the raw signal. `auto` gives matrices
            to an estimator with a step from pyRiemann or MNE, or whose tags ask for them.
    """

    cannot_save: ClassVar[str] = _NEEDS_PICKLE

    estimator: TargetKeys
    input: Literal["auto", "vectors", "matrices"] = "auto"
    class_weight: Literal["none", "balanced"] = "none"

    def make(self) -> Any:
        """Return a new, unfitted estimator."""
        from sklearn.base import clone, is_regressor

        named, path = self.estimator.resolve(_KEY), self.estimator.path
        try:
            if hasattr(named, "fit") and not isinstance(named, type):
                made = clone(named).set_params(**self.estimator.keywords(_KEY))
            else:
                made = clone(self.estimator.bind(_KEY, {})())
        except UserError:
            raise
        except Exception as error:
            raise UserError(f"{_KEY}: {path} gives no scikit-learn estimator: {error}") from error
        if not hasattr(made, "predict") or (hasattr(made, "score") and is_regressor(made)):
            raise UserError(
                f"{_KEY}: {path} is not a classifier. Give one, or a pipeline that ends in one, "
                "such as sklearn.svm.SVC."
            )
        return made

    @property
    def takes_matrices(self) -> bool:
        if self.input != "auto":
            return self.input == "matrices"
        return _wanted_kind(self.make()) is not None

    @property
    def keeps_geometry(self) -> bool:  # type: ignore[override]
        return self.takes_matrices

    def scaling(self, normalize: Normalize) -> Normalize:
        # Such a pipeline is written for the matrices as they are, and does its own scaling.
        return "none" if normalize == "train" and self.takes_matrices else normalize

    def require_fit(self, feature: Feature) -> None:
        kinds, wanted = [part.kind for part in feature.parts()], _wanted_kind(self.make())
        if not self.takes_matrices:
            return
        if len(kinds) > 1:
            raise UserError(f"{_KEY} takes matrices, which a fusion lacks. Choose one feature.")
        if self.input == "auto" and wanted not in ("any", kinds[0]):
            needs = {"raw": "the signal", "covariance": "covariance matrices"}[str(wanted)]
            raise UserError(
                f"{_KEY} takes {needs}, which feature={feature.name} does not give. Use "
                f"feature={wanted}, or set model.input to vectors or matrices yourself."
            )

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        classifier = self._fit(data, np.arange(len(data.y)))
        chosen = {"probabilities": classifier.method}
        for name, value in getattr(classifier.estimator, "best_params_", {}).items():
            chosen[name] = value if type(value) in (int, float, bool) else str(value)
        return Fitted(classifier, chosen, self._validate(data) if context.validate else None)

    def _fit(self, data: TrainingSet, rows: np.ndarray) -> "_FittedEstimator":
        estimator, y, seed = self.make(), data.y[rows], data.seed % 2**32
        unseeded = (
            name
            for name, value in estimator.get_params().items()
            if name.rpartition("__")[2] == "random_state" and value is None
        )
        estimator.set_params(**dict.fromkeys(unseeded, seed))
        fitted = _FittedEstimator(estimator, data.layout, data.n_classes, self.takes_matrices)
        x, extras = fitted.shaped(data.features[rows]), {}
        if self.class_weight == "balanced":
            step = f"{estimator.steps[-1][0]}__" if hasattr(estimator, "steps") else ""
            extras[f"{step}sample_weight"] = self.class_weights(y)[y]
        if "Group" in type(getattr(estimator, "cv", None)).__name__:
            extras["groups"] = group_ids(data.table, data.units[0])[rows]
        try:
            with one_blas_thread(), _numpy_seeded(seed):
                estimator.fit(x, y, **extras)
        except (ValueError, TypeError) as error:
            raise UserError(
                f"{_KEY} cannot be fitted to windows shaped {x.shape}: {str(error).strip()}\n"
                "Check its parameters, model.input (vectors or matrices) and model.class_weight."
            ) from error
        return fitted

    def _validate(self, data: TrainingSet) -> Validation | None:
        sample = data.thinned(ClassicalModel.search_windows)
        folds = sample.validation_folds(SEARCH_FOLDS)
        try:
            held = [
                self._fit(sample, train).probabilities(sample.features[validation])
                for train, validation in folds
            ]
        except ValueError:
            warn(f"{_KEY} fails on a share of the training set, so it has no validation score.")
            return None
        if not held:
            return None
        rows = np.concatenate([validation for _, validation in folds])
        return in_rows_of(data, sample, Validation(rows, np.concatenate(held)))

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        raise UserError(_NEEDS_PICKLE)


@dataclass(frozen=True)
class _FittedEstimator:
    estimator: Any
    layout: Layout
    n_classes: int
    takes_matrices: bool

    @property
    def method(self) -> str:
        """The estimator's method from which the probabilities come."""
        methods = ("predict_proba", "decision_function", "predict")
        return next(name for name in methods if hasattr(self.estimator, name))

    def shaped(self, x: np.ndarray) -> np.ndarray:
        if not self.takes_matrices:
            return np.asarray(x).take(self.layout.distinct(), axis=1)
        block = self.layout.blocks[0]
        planes = np.asarray(x, np.float64).reshape(-1, *block.shape)
        if block.kind == "covariance":
            return _block_diagonal(_matrix_exponential(planes))
        return planes[:, 0] if block.shape[0] == 1 else planes

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        x = self.shaped(x)
        with one_blas_thread():
            predicted = np.asarray(self.estimator.predict(x)).astype(int).ravel()
            scores = None if self.method == "predict" else getattr(self.estimator, self.method)(x)
        if self.method == "decision_function":
            scores = np.asarray(scores, float)
            scores = softmax(np.stack([0 * scores, scores], 1) if scores.ndim == 1 else scores)
        if scores is None or scores.shape[1] != self.n_classes:  # as for one-against-one scores
            return np.eye(self.n_classes)[predicted]
        # `predict` has the last word: a tuned threshold, or SVC's Platt scaling, may overrule it.
        scores, rows = np.array(scores, float), np.arange(len(x))
        overruled = rows[scores.astype(np.float32).argmax(axis=1) != predicted]
        scores[overruled, predicted[overruled]] = 1.001 * scores[overruled].max(axis=1)
        return scores / scores.sum(axis=1, keepdims=True)

    def embed(self, x: np.ndarray) -> None:
        return None

    def tensors(self) -> Tensors:
        raise UserError(_NEEDS_PICKLE)


def _wanted_kind(estimator: Any) -> str | None:
    """Return the kind of feature whose matrices an estimator takes, `any`, or None for vectors."""
    module, name = type(estimator).__module__, type(estimator).__name__
    if module.startswith(_ESTIMATES_COVARIANCES) and name != "Shrinkage":
        return "raw"
    if module.startswith("pyriemann."):
        return "raw" if name in _TAKE_SIGNALS else "covariance"
    if module.startswith("mne."):
        return "raw" if name in ("CSP", "SPoC", "SSD", "XdawnTransformer") else "any"
    inner = [step for _, step in getattr(estimator, "steps", ())]
    inner += [step for _, step, *_ in getattr(estimator, "transformer_list", ())]
    inner += [step for _, step in getattr(estimator, "estimators", None) or ()]
    inner += [estimator.estimator] if hasattr(estimator, "estimator") else []
    for place, step in enumerate(inner):
        if kind := _wanted_kind(step):
            return "any" if place else kind  # an earlier step may turn one kind into another
    with contextlib.suppress(AttributeError):  # scikit-learn has tags from 1.6 on
        tags = estimator.__sklearn_tags__().input_tags
        return "any" if tags.three_d_array and not tags.two_d_array else None
    return None


def _matrix_exponential(tangents: np.ndarray) -> np.ndarray:
    """Undo the scaler's logarithm, which keeps any re-centring on a subject."""
    values, vectors = np.linalg.eigh(tangents)
    return (vectors * np.exp(values)[..., None, :]) @ vectors.swapaxes(-1, -2)


def _block_diagonal(planes: np.ndarray) -> np.ndarray:
    """Join the bands' matrices into one that is still positive definite."""
    count, n_planes, n, _ = planes.shape
    joined = np.zeros((count, n_planes * n, n_planes * n))
    for plane in range(n_planes):
        joined[:, plane * n : (plane + 1) * n, plane * n : (plane + 1) * n] = planes[:, plane]
    return joined


@contextlib.contextmanager
def _numpy_seeded(seed: int) -> Iterator[None]:
    """Seed NumPy's global generator, which an unseeded splitter within an estimator draws on."""
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
