"""`model=logreg`: logistic regression with an L2 penalty."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import PositiveFloat

from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.tensorfile import Tensors
from eegemo.models.classical import ClassicalModel, softmax

# On unscaled features the solver may not converge. After this many steps the fit is near enough
# to be judged as it is.
_MAX_SOLVER_STEPS = 500


@register("logreg")
class LogisticRegression(ClassicalModel):
    """Multinomial logistic regression, fitted by scikit-learn.

    `C` is the inverse of the penalty's strength, as in scikit-learn. A list of values is searched.
    """

    C: OneOrMore[PositiveFloat] = (0.01, 0.001, 0.1, 1.0)

    def candidates(self) -> Sequence[dict[str, Any]]:
        """Return one candidate for each value of `model.C`."""
        return [{"C": value} for value in self.C]

    def fit_vectors(self, x: np.ndarray, y: np.ndarray, chosen: dict[str, Any]) -> Tensors:
        """Fit with scikit-learn, and return a row of `weights` and a `bias` for each class."""
        from sklearn import exceptions, linear_model

        class_weight = dict(enumerate(self.class_weights(y)))
        solver = linear_model.LogisticRegression(
            C=chosen["C"], class_weight=class_weight, max_iter=_MAX_SOLVER_STEPS
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", exceptions.ConvergenceWarning)
            solver.fit(x, y)

        weights = solver.coef_.astype(np.float64)
        bias = solver.intercept_.astype(np.float64)
        if len(bias) == 1:
            # Two classes get one row, which scores the second against the first. A row of zeros
            # for the first lets one softmax serve any number of classes.
            weights = np.vstack([0 * weights, weights])
            bias = np.append(0, bias)
        return {"weights": weights, "bias": bias}

    def predict_vectors(self, x: np.ndarray, tensors: Tensors) -> np.ndarray:
        """Return the softmax of each class's linear score."""
        return softmax(x @ tensors["weights"].T + tensors["bias"])
