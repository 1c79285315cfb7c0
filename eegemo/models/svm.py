"""`model=svm`: a support vector machine with an RBF kernel.

libsvm fits it, through scikit-learn, and this module predicts from the fitted arrays. There is one
"contest" for each pair of classes. These arrays are saved:

- `support`: the support vectors, shaped (vectors, values).
- `weights` and `bias`: each contest's decision from the kernel, shaped (vectors, pairs), (pairs,).
- `contests`: +1 for a pair's first class and -1 for its second, shaped (pairs, classes).
- `gamma`: the kernel's coefficient.
- `sharpness`: the inverse temperature of the softmax that turns class scores into probabilities.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.models.classical import ClassicalModel, softmax, squared_distances

# Up to this many windows the kernel is precomputed (1.2 GB), many times faster than by libsvm.
_PRECOMPUTED_WINDOWS = 12_000
# Beyond that, libsvm may cache this much of the kernel, which is about the same memory.
_KERNEL_CACHE_MEGABYTES = 1000
# The sharpness where no search fits one. A window on the margin then gets a probability of 0.88.
_DEFAULT_SHARPNESS = 2.0
# The sharpnesses that a search chooses from: ten steps to each factor of ten.
_SHARPNESS_OPTIONS = np.geomspace(0.1, 10, 21)
# Added to a probability, so that its logarithm is finite.
_PROBABILITY_FLOOR = 1e-12


@register("svm")
class SupportVectorMachine(ClassicalModel):
    """A support vector machine with an RBF kernel, whose `C` and `gamma` are searched.

    `gamma` is a multiple of scikit-learn's `scale`, 1 / (values × their variance).

    Probabilities are a softmax of the decision values, with a sharpness fitted on the validation
    folds. libsvm's probabilities would be fitted on shuffled windows, and so be overconfident.
    """

    C: OneOrMore[PositiveFloat] = (1.0, 10.0, 100.0)
    gamma: OneOrMore[PositiveFloat] = (1.0, 0.25, 4.0)

    def candidates(self) -> Sequence[dict[str, Any]]:
        """Return a candidate for each pair of a `gamma` and a `C`. `C` varies fastest."""
        return [{"C": c, "gamma": gamma} for gamma, c in itertools.product(self.gamma, self.C)]

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Fit with libsvm, and return the arrays that the module's docstring lists."""
        gamma = chosen["gamma"] * _gamma_scale(x)
        if len(x) <= _PRECOMPUTED_WINDOWS:
            # The kernel is computed in place, since a copy of it could take another 1.2 GB.
            kernel = squared_distances(x, x)
            kernel *= -gamma
            np.exp(kernel, out=kernel)
            solver = self._solve(kernel, y, C=chosen["C"], kernel="precomputed")
        else:
            solver = self._solve(
                x, y, C=chosen["C"], gamma=gamma, cache_size=_KERNEL_CACHE_MEGABYTES
            )
        return {
            **_pairwise_weights(solver),
            "support": x[solver.support_],
            "gamma": np.array(gamma),
            "sharpness": np.array(chosen.get("sharpness", _DEFAULT_SHARPNESS)),
        }

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Compute the kernel against the support vectors, and turn it into probabilities."""
        kernel = np.exp(-tensors["gamma"] * squared_distances(x, tensors["support"]))
        return softmax(tensors["sharpness"] * _class_scores(kernel, tensors))

    def try_candidates(self, x: np.ndarray, y: np.ndarray, x_validation: np.ndarray) -> np.ndarray:
        """Return each candidate's class scores. The distances are computed once for all of them."""
        scale = _gamma_scale(x)
        train_distances = squared_distances(x, x) * scale
        validation_distances = squared_distances(x_validation, x) * scale
        scores = []
        for gamma in self.gamma:  # The loops run in the order of `candidates`.
            train_kernel = np.exp(-gamma * train_distances)
            validation_kernel = np.exp(-gamma * validation_distances)
            for c in self.C:
                solver = self._solve(train_kernel, y, C=c, kernel="precomputed")
                support_kernel = validation_kernel[:, solver.support_]
                scores.append(_class_scores(support_kernel, _pairwise_weights(solver)))
        return np.stack(scores)

    def calibrate(
        self, chosen: dict[str, Any], scores: np.ndarray, y: np.ndarray
    ) -> dict[str, Any]:
        """Add the sharpness under which the held-out windows' true classes are likeliest."""
        # The probabilities are shaped (options, windows, classes).
        probabilities = softmax(_SHARPNESS_OPTIONS[:, None, None] * scores)
        of_true_class = probabilities[:, np.arange(len(y)), y]
        log_likelihoods = np.log(of_true_class + _PROBABILITY_FLOOR).sum(axis=1)
        best = _SHARPNESS_OPTIONS[log_likelihoods.argmax()]
        return {**chosen, "sharpness": round(float(best), 3)}

    def probabilities_of(self, scores: np.ndarray, chosen: dict[str, Any]) -> np.ndarray:
        """Return the softmax of the class scores, multiplied by the chosen sharpness."""
        return softmax(chosen.get("sharpness", _DEFAULT_SHARPNESS) * scores)

    def _solve(self, x: np.ndarray, y: np.ndarray, **settings: Any) -> Any:
        """Return scikit-learn's `SVC`, fitted to windows or to their precomputed kernel."""
        from sklearn.svm import SVC

        class_weight = dict(enumerate(self.class_weights(y)))
        return SVC(class_weight=class_weight, **settings).fit(x, y)


def _gamma_scale(x: np.ndarray) -> float:
    """Return the gamma that scikit-learn calls `scale`: 1 / (values × their variance)."""
    variance = float(x.var(dtype=np.float64))
    if variance == 0:
        variance = 1.0
    return 1 / (x.shape[1] * variance)


def _pairwise_weights(solver: Any) -> Tensors:
    """Return the `weights`, `bias` and `contests` of a fitted `SVC`.

    libsvm packs the weights into one row fewer than there are classes. A support vector of class i
    keeps its weight against class j in row j if j < i, and in row j - 1 if j > i. This unpacks them
    into a column for each pair. A positive decision is a vote for the pair's first class.
    """
    n_classes = len(solver.n_support_)
    vector_classes = np.repeat(np.arange(n_classes), solver.n_support_)
    pairs = np.array(list(itertools.combinations(range(n_classes), 2)))
    packed = solver.dual_coef_

    columns = []
    for first, second in pairs:
        # The vectors of all other classes get a weight of 0.
        weights_of_first = packed[second - 1] * (vector_classes == first)
        weights_of_second = packed[first] * (vector_classes == second)
        columns.append(weights_of_first + weights_of_second)

    sign = -1 if n_classes == 2 else 1  # scikit-learn flips the two-class case.
    one_hot = np.eye(n_classes)
    return {
        "weights": sign * np.stack(columns, axis=1),
        "bias": sign * solver.intercept_,
        "contests": one_hot[pairs[:, 0]] - one_hot[pairs[:, 1]],
    }


def _class_scores(kernel: np.ndarray, tensors: Tensors) -> np.ndarray:
    """Return scores shaped (windows, classes), given the kernel shaped (windows, vectors)."""
    decisions = kernel @ tensors["weights"] + tensors["bias"]  # (windows, pairs)
    margins = decisions @ tensors["contests"]  # (windows, classes)
    if margins.shape[1] == 2:
        # The two margins are opposites. Halved, they differ by the decision value.
        return margins / 2
    # Votes decide, as in libsvm. The margins, squeezed to under a third of a vote, break ties.
    votes = np.sign(decisions) @ tensors["contests"] / 2
    tie_breaks = margins / (3 * (np.abs(margins) + 1))
    return votes + tie_breaks
