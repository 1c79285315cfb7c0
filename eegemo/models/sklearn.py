"""`model=sklearn`: any scikit-learn classifier or pipeline, on the same folds as every model.

Most estimators take each window as a vector. Those of pyRiemann and MNE take it as a matrix: a
covariance, or channels by samples. `_wanted_kind` finds out which by looking through an estimator's
steps, and `_FittedEstimator.arrange` hands the windows over in that form.
"""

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
from eegemo.models.base import ArrayModel, Classifier, Fitted, Validation
from eegemo.models.classical import SEARCH_FOLDS, ClassicalModel, in_rows_of, softmax
from eegemo.models.fit_context import FitContext
from eegemo.models.inner_folds import set_inner_folds

_KEY = "model.estimator"
_NEEDS_PICKLE = (
    "A scikit-learn estimator cannot be saved without a pickle, and a saved model holds no code."
)
# MNE's spatial filters, which take the signal. Its other steps take matrices of any kind.
_MNE_SIGNAL_STEPS = ("CSP", "SPoC", "SSD", "XdawnTransformer")
# NumPy's global generator, and so scikit-learn, takes only seeds below this.
_SEED_LIMIT = 2**32
# A predicted class that is not the likeliest is raised to this multiple of the likeliest. That is
# little enough to keep the probabilities, and enough to survive rounding to float32.
_OVERRULING_FACTOR = 1.001


@register("sklearn")
class Estimator(ArrayModel):
    """A scikit-learn classifier, cloned for each fold.

    Every `random_state` that is None gets the fold's seed. Classes reach it as numbers from 0. Its
    probabilities come from `predict_proba`, or else from a softmax of `decision_function`, which is
    not calibrated, or else they are 0 and 1.

    Vectors are float32, without the grid's empty cells and a symmetric matrix's lower triangle. The
    covariances of several bands become the blocks of one block-diagonal matrix. Matrices are not
    z-scored: `normalize=train` becomes `none`, while `subject`, `session` and `calibration` still
    re-centre each subject.

    Attributes:
        input: `vectors` are (windows, values). `matrices` are (windows, channels, channels) for a
            covariance and (windows, channels, samples) for the raw signal. `auto` gives matrices
            to an estimator with a step from pyRiemann or MNE, or whose tags ask for them.
        estimator: By `_target_`, its class, a function that returns it, or the estimator itself.
        class_weight: `balanced` passes `sample_weight` to its fit, and in a pipeline to the last
            step.
    """

    cannot_save: ClassVar[str] = _NEEDS_PICKLE

    estimator: TargetKeys
    input: Literal["auto", "vectors", "matrices"] = "auto"
    class_weight: Literal["none", "balanced"] = "none"

    def make(self) -> Any:
        """Return a new, unfitted estimator, from the user's estimator, class or function."""
        from sklearn.base import clone, is_classifier, is_regressor

        source = self.estimator.resolve(_KEY)
        path = self.estimator.path
        try:
            is_estimator = hasattr(source, "fit") and not isinstance(source, type)
            if is_estimator:
                estimator = clone(source).set_params(**self.estimator.keywords(_KEY))
            else:
                factory = self.estimator.bind(_KEY, {})
                estimator = clone(factory())
        except UserError:
            raise
        except Exception as error:  # A user's code may raise anything.
            raise UserError(f"{_KEY}: {path} gives no scikit-learn estimator: {error}") from error

        can_score = hasattr(estimator, "score")
        # A stack gets its `predict` only once it is fitted.
        can_predict = hasattr(estimator, "predict") or (can_score and is_classifier(estimator))
        if not can_predict or (can_score and is_regressor(estimator)):
            raise UserError(
                f"{_KEY}: {path} is not a classifier. Give one, or a pipeline that ends in one, "
                "such as sklearn.svm.SVC."
            )
        return estimator

    @property
    def takes_matrices(self) -> bool:
        """Whether the estimator gets each window as a matrix, and not as a vector."""
        if self.input != "auto":
            return self.input == "matrices"
        return _wanted_kind(self.make()) is not None

    @property
    def keeps_geometry(self) -> bool:  # type: ignore[override]
        """Whether the scaler must keep covariances whole, as an estimator of matrices needs."""
        return self.takes_matrices

    def scaling(self, normalize: Normalize) -> Normalize:
        """Skip the default scaling for a pipeline that takes matrices, since it does its own."""
        if normalize == "train" and self.takes_matrices:
            return "none"
        return normalize

    def require_fit(self, feature: Feature) -> None:
        """Refuse an estimator that cannot be built, or that wants other matrices than these."""
        kinds = [part.kind for part in feature.parts()]
        wanted = _wanted_kind(self.make())
        if not self.takes_matrices:
            return
        if len(kinds) > 1:
            raise UserError(f"{_KEY} takes matrices, which a fusion lacks. Choose one feature.")
        if self.input == "auto" and wanted not in ("any", kinds[0]):
            needs = "the signal" if wanted == "raw" else "covariance matrices"
            raise UserError(
                f"{_KEY} takes {needs}, which feature={feature.name} does not give. Use "
                f"feature={wanted}, or set model.input to vectors or matrices yourself."
            )

    def fit(self, data: TrainingSet, context: FitContext) -> Fitted:
        """Fit the whole training set, and record what a search within the estimator chose."""
        training_set = data.without_validation()
        classifier = self._fit(training_set, np.arange(len(training_set.y)))

        chosen = {"probabilities": classifier.method}
        for name, value in _best_parameters(classifier.estimator).items():
            # `chosen` is stored as JSON, so anything but a plain number is kept as text.
            chosen[name] = value if type(value) in (int, float, bool) else str(value)

        validation = self._validate(data) if context.validate else None
        return Fitted(classifier, chosen, validation)

    def _fit(self, data: TrainingSet, rows: np.ndarray) -> "_FittedEstimator":
        """Fit a new estimator to these rows of the training set."""
        from eegemo.models.weighted_pipeline import (
            let_inner_pipelines_take_weights,
            sample_weight_argument,
        )

        estimator = self.make()
        seed = data.seed % _SEED_LIMIT
        _seed_unseeded_steps(estimator, seed)
        classifier = _FittedEstimator(estimator, data.layout, data.n_classes, self.takes_matrices)
        x = classifier.arrange(data.features[rows])
        y = data.y[rows]

        fit_arguments = {}
        if self.class_weight == "balanced":
            let_inner_pipelines_take_weights(estimator)
            fit_arguments[sample_weight_argument(estimator)] = self.class_weights(y)[y]

        try:
            with one_blas_thread(), _numpy_seeded(seed):
                set_inner_folds(estimator, data, rows)
                estimator.fit(x, y, **fit_arguments)
        except (ValueError, TypeError) as error:
            raise UserError(
                f"{_KEY} cannot be fitted to windows shaped {x.shape}: {str(error).strip()}\n"
                "Check its parameters, model.input (vectors or matrices) and model.class_weight."
            ) from error
        return classifier

    def _validate(self, data: TrainingSet) -> Validation | None:
        """Return held-out probabilities from folds like a classical model's search, if possible."""
        sample = data.thinned(ClassicalModel.search_windows)
        folds = sample.validation_folds(SEARCH_FOLDS)
        if not folds:
            return None

        probabilities = []
        try:
            for train_rows, validation_rows in folds:
                classifier = self._fit(sample, train_rows)
                probabilities.append(classifier.probabilities(sample.features[validation_rows]))
        except ValueError:
            warn(f"{_KEY} fails on a share of the training set, so it has no validation score.")
            return None

        validated_rows = np.concatenate([validation_rows for _, validation_rows in folds])
        validation = Validation(validated_rows, np.concatenate(probabilities))
        return in_rows_of(data, sample, validation)

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> Classifier:
        """Always refuse, since no saved model can hold an estimator."""
        raise UserError(_NEEDS_PICKLE)


@dataclass(frozen=True)
class _FittedEstimator:
    """Makes a `Classifier` of a scikit-learn estimator."""

    estimator: Any
    layout: Layout
    n_classes: int
    takes_matrices: bool

    @property
    def method(self) -> str:
        """The estimator's method from which the probabilities come."""
        for name in ("predict_proba", "decision_function"):
            if hasattr(self.estimator, name):
                return name
        return "predict"

    def arrange(self, x: np.ndarray) -> np.ndarray:
        """Return windows shaped (windows, layout.size) as the estimator's vectors or matrices."""
        if not self.takes_matrices:
            return np.asarray(x).take(self.layout.distinct(), axis=1)
        block = self.layout.blocks[0]
        planes = np.asarray(x, np.float64).reshape(-1, *block.shape)
        if block.kind == "covariance":
            return _block_diagonal(_matrix_exponential(planes))
        if block.shape[0] == 1:  # A single plane, such as the raw signal, becomes a plain matrix.
            return planes[:, 0]
        return planes

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Return probabilities whose likeliest class is always the one that `predict` gives."""
        x = self.arrange(x)
        with one_blas_thread():
            predicted = np.asarray(self.estimator.predict(x)).astype(int).ravel()
            estimates = self._estimate_probabilities(x)
        # One-against-one scores have a column for each pair of classes, and are of no use.
        if estimates is None or estimates.shape[1] != self.n_classes:
            return np.eye(self.n_classes)[predicted]
        return _agreeing_with(predicted, estimates)

    def _estimate_probabilities(self, x: np.ndarray) -> np.ndarray | None:
        """Return the estimator's probabilities or a softmax of its decisions, if it has either."""
        if self.method == "predict_proba":
            return self.estimator.predict_proba(x)
        if self.method == "predict":
            return None
        decisions = np.asarray(self.estimator.decision_function(x), float)
        if decisions.ndim == 1:  # Two classes get one value, for the second against the first.
            decisions = np.stack([0 * decisions, decisions], axis=1)
        return softmax(decisions)

    def embed(self, x: np.ndarray) -> None:
        """Return None, since an estimator exposes no learnt representation."""
        return None

    def tensors(self) -> Tensors:
        """Always refuse, since an estimator's state is not plain arrays."""
        raise UserError(_NEEDS_PICKLE)


def _agreeing_with(predicted: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return a copy of the probabilities in which each window's predicted class is the likeliest.

    An estimator's `predict` may disagree with its probabilities, as with a tuned threshold or
    SVC's Platt scaling. The score must then be that of `predict`.
    """
    probabilities = np.array(probabilities, float)
    # A run stores probabilities as float32, so that is the precision in which they must agree.
    likeliest = probabilities.astype(np.float32).argmax(axis=1)
    overruled = np.flatnonzero(likeliest != predicted)
    highest = probabilities[overruled].max(axis=1)
    probabilities[overruled, predicted[overruled]] = _OVERRULING_FACTOR * highest
    return probabilities / probabilities.sum(axis=1, keepdims=True)


def _seed_unseeded_steps(estimator: Any, seed: int) -> None:
    """Set every `random_state` that the user left at None, at any depth of the estimator."""
    seeds = {}
    for name, value in estimator.get_params().items():
        parameter = name.rpartition("__")[2]  # A step's parameter is named `step__parameter`.
        if parameter == "random_state" and value is None:
            seeds[name] = seed
    estimator.set_params(**seeds)


def _best_parameters(estimator: Any) -> dict[str, Any]:
    """Return what a fitted search chose, be it the estimator or a pipeline's last step."""
    if hasattr(estimator, "steps"):
        return _best_parameters(estimator.steps[-1][1])
    return getattr(estimator, "best_params_", {})


def _wanted_kind(estimator: Any) -> str | None:
    """Return the kind of matrices that an estimator takes, or None if it takes vectors.

    The kind is `raw`, `covariance`, or `any` where it is unknown.
    """
    module = type(estimator).__module__
    name = type(estimator).__name__
    if module.startswith("pyriemann."):
        # pyRiemann's steps take covariances, except Xdawn and those that estimate covariances.
        estimates_covariances = module.startswith("pyriemann.estimation") and name != "Shrinkage"
        return "raw" if estimates_covariances or name == "Xdawn" else "covariance"
    if module.startswith("mne."):
        return "raw" if name in _MNE_SIGNAL_STEPS else "any"

    for position, step in enumerate(_inner_estimators(estimator)):
        if kind := _wanted_kind(step):
            # An earlier step may turn one kind into another, so only the first step is decisive.
            return kind if position == 0 else "any"

    with contextlib.suppress(AttributeError):  # scikit-learn has tags from 1.6 on.
        tags = estimator.__sklearn_tags__().input_tags
        if tags.three_d_array and not tags.two_d_array:
            return "any"
    return None


def _inner_estimators(estimator: Any) -> list[Any]:
    """Return the estimators directly within a pipeline, a union, a vote or a search."""
    inner = [step for _, step in getattr(estimator, "steps", ())]
    inner += [entry[1] for entry in getattr(estimator, "transformer_list", ())]
    inner += [voter for _, voter in getattr(estimator, "estimators", None) or ()]
    if hasattr(estimator, "estimator"):
        inner.append(estimator.estimator)
    return inner


def _matrix_exponential(tangents: np.ndarray) -> np.ndarray:
    """Turn the scaler's matrix logarithms back into covariances. Any re-centring is kept."""
    eigenvalues, eigenvectors = np.linalg.eigh(tangents)
    scaled = eigenvectors * np.exp(eigenvalues)[..., None, :]
    return scaled @ eigenvectors.swapaxes(-1, -2)


def _block_diagonal(covariances: np.ndarray) -> np.ndarray:
    """Join each window's matrices, one for each band, into one that is still positive definite."""
    n_windows, n_bands, n_channels, _ = covariances.shape
    size = n_bands * n_channels
    joined = np.zeros((n_windows, size, size))
    for band in range(n_bands):
        band_slice = slice(band * n_channels, (band + 1) * n_channels)
        joined[:, band_slice, band_slice] = covariances[:, band]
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
