"""A support vector machine with an RBF kernel."""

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
_SHARPNESS = 2.0  # the softmax's inverse temperature, unless a search fits one


@register("svm")
class SupportVectorMachine(ClassicalModel):
    """`gamma` is a multiple of scikit-learn's `scale`, 1 / (values × their variance).

    Probabilities are a softmax of the decision values, with a sharpness fitted on the validation
    folds. libsvm's own would be fitted on shuffled windows, and so be overconfident.
    """

    C: OneOrMore[PositiveFloat] = (1.0, 10.0, 100.0)
    gamma: OneOrMore[PositiveFloat] = (1.0, 0.25, 4.0)

    def candidates(self) -> Sequence[dict[str, Any]]:
        return [{"C": c, "gamma": gamma} for gamma in self.gamma for c in self.C]

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        gamma = chosen["gamma"] * _scale(x)
        if len(x) <= _PRECOMPUTED_WINDOWS:
            kernel = squared_distances(x, x)
            np.exp(np.multiply(kernel, -gamma, out=kernel), out=kernel)
            solver = self._solve(kernel, y, C=chosen["C"], kernel="precomputed")
        else:
            solver = self._solve(x, y, C=chosen["C"], gamma=gamma, cache_size=1000)
        return {
            **_pairwise_weights(solver),
            "support": x[solver.support_],
            "gamma": np.array(gamma),
            "sharpness": np.array(chosen.get("sharpness", _SHARPNESS)),
        }

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        kernel = np.exp(-tensors["gamma"] * squared_distances(x, tensors["support"]))
        return softmax(tensors["sharpness"] * _class_scores(kernel, tensors))

    def try_candidates(self, x: np.ndarray, y: np.ndarray, held: np.ndarray) -> np.ndarray:
        within, across = squared_distances(x, x) * _scale(x), squared_distances(held, x) * _scale(x)
        scores = []
        for gamma in self.gamma:
            kernel, held_kernel = np.exp(-gamma * within), np.exp(-gamma * across)
            for c in self.C:
                solver = self._solve(kernel, y, C=c, kernel="precomputed")
                scores.append(
                    _class_scores(held_kernel[:, solver.support_], _pairwise_weights(solver))
                )
        return np.stack(scores)

    def calibrate(
        self, chosen: dict[str, Any], scores: np.ndarray, y: np.ndarray
    ) -> dict[str, Any]:
        options = np.geomspace(0.1, 10, 21)
        correct = softmax(options[:, None, None] * scores)[:, np.arange(len(y)), y]
        best = options[np.log(correct + 1e-12).sum(axis=1).argmax()]
        return {**chosen, "sharpness": round(float(best), 3)}

    def probabilities_of(self, scores: np.ndarray, chosen: dict[str, Any]) -> np.ndarray:
        return softmax(chosen.get("sharpness", _SHARPNESS) * scores)

    def _solve(self, x: np.ndarray, y: np.ndarray, **settings: Any) -> Any:
        from sklearn.svm import SVC

        return SVC(class_weight=dict(enumerate(self.class_weights(y))), **settings).fit(x, y)


def _scale(x: np.ndarray) -> float:
    return 1 / (x.shape[1] * (float(x.var(dtype=np.float64)) or 1.0))


def _pairwise_weights(solver: Any) -> Tensors:
    """One column of weights over the support vectors for each pair of classes.

    libsvm packs them: a vector of class i keeps its weight against class j in row j, less one if
    j > i. A positive decision is a vote for the pair's first class.
    """
    n_classes = len(solver.n_support_)
    owner = np.repeat(np.arange(n_classes), solver.n_support_)
    pairs = np.array(list(itertools.combinations(range(n_classes), 2)))
    packed = solver.dual_coef_
    columns = [packed[j - 1] * (owner == i) + packed[i] * (owner == j) for i, j in pairs]
    sign = -1 if n_classes == 2 else 1  # scikit-learn flips the two-class case
    return {
        "weights": sign * np.stack(columns, axis=1),
        "bias": sign * solver.intercept_,
        "contests": np.eye(n_classes)[pairs[:, 0]] - np.eye(n_classes)[pairs[:, 1]],
    }


def _class_scores(kernel: np.ndarray, tensors: Tensors) -> np.ndarray:
    decisions = kernel @ tensors["weights"] + tensors["bias"]
    margins = decisions @ tensors["contests"]
    if margins.shape[1] == 2:
        return margins / 2
    # Votes decide, as in libsvm. The margins, squeezed to under a third of a vote, break ties.
    return np.sign(decisions) @ tensors["contests"] / 2 + margins / (3 * (np.abs(margins) + 1))
