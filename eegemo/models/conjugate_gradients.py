"""The ridge regressions of several folds at once, by conjugate gradients.

A Gram matrix takes windows² × columns steps, and each fold needs its own, since each has its own
z-score. A well penalised regression is also reached in a dozen or two products with the features,
and one pass over them then serves all folds. That pays where nothing else needs the Gram matrix.

A fold's other windows are multiplied by zero, and each target stops by its own error. So a fold
owes nothing to its test windows, and nothing to the labels that the other folds train on.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from eegemo.data.scaling import ScaledRows
from eegemo.models.least_squares import FLOAT32_PENALTY_SHARE

# A target is solved once its residual has shrunk to this share. The slopes are then about as near
# as those from a float32 Gram matrix.
_TOLERANCE = 1e-5
# Real EEG takes about so many iterations, and the worst problem that is admitted about the most.
_USUAL_ITERATIONS = 20
_MAX_ITERATIONS = 100
# With fewer targets, a product takes as long as with this many, since it waits for the memory.
_MIN_TARGETS_IN_COST = 16
# The features are not centred beforehand, as no one centre is every fold's own. If their means are
# more than this many deviations from zero, float32 would lose too many digits.
_MAX_OFFSET = 30


class Regression(NamedTuple):
    """One fold's problem.

    Attributes:
        features: Its training windows. All folds' must be rows of the same `x`, with one `scale`.
        targets: Shaped (windows, k).
        penalty: A multiple of the features' total variance.
    """

    features: ScaledRows
    targets: np.ndarray
    penalty: float


def iterating_pays(sizes: Sequence[int], n_windows: int, n_columns: int, n_targets: int) -> bool:
    """Whether iterating takes fewer steps than the Gram matrices of training sets of these sizes.

    Args:
        n_windows: Those of all folds together.
        n_targets: Those of one fold.
    """
    gram_steps = sum(size * min(size, n_columns) for size in sizes)
    all_targets = max(len(sizes) * n_targets, _MIN_TARGETS_IN_COST)
    # An iteration has two products, and a Gram matrix is half of one, since it is symmetric.
    return 4 * _USUAL_ITERATIONS * n_windows * all_targets < gram_steps


def outputs_of(regressions: Sequence[Regression], columns: np.ndarray) -> list[np.ndarray] | None:
    """Solve each regression on these columns, and apply its slopes to all the rows of `x`.

    Returns:
        For each, an array shaped (rows of `x`, k), which lacks the intercept. None if float32 is
        too coarse for one of them.
    """
    scalings = []
    for regression in regressions:
        scaling = _scaling_of(regression, columns)
        if scaling is None:
            return None
        scalings.append(scaling)

    first = regressions[0].features
    x = ScaledRows(first.x, np.arange(len(first.x)), first.scale).read_columns(columns)
    # From here on, each array has a row for each target of each fold.
    counts = [regression.targets.shape[1] for regression in regressions]
    factors = np.repeat([scaling.factor for scaling in scalings], counts, axis=0)
    ridges = np.repeat([scaling.ridge for scaling in scalings], counts).astype(np.float32)
    targets = np.zeros((sum(counts), len(x)), np.float32)
    trains = np.zeros_like(targets)
    stops = np.cumsum(counts)
    for regression, start, stop in zip(regressions, stops - counts, stops, strict=True):
        targets[start:stop, regression.features.rows] = regression.targets.T
        trains[start:stop, regression.features.rows] = 1

    system = _NormalEquations(x, trains, factors, ridges[:, None])
    slopes = system.solve(targets)
    if slopes is None:
        return None
    return np.hsplit(system.outputs(slopes).T.astype(np.float64), stops[:-1])


class _Scaling(NamedTuple):
    """The factor of a fold's z-score, and λ, which is added to its Gram matrix's diagonal."""

    factor: np.ndarray
    ridge: float


def _scaling_of(regression: Regression, columns: np.ndarray) -> _Scaling | None:
    """Return a regression's scaling, or None if it cannot be solved in float32."""
    features = regression.features
    if regression.penalty / len(features) < FLOAT32_PENALTY_SHARE:
        return None
    factor = np.ones(len(columns), np.float32)
    if features.factor is not None:
        factor = features.factor[columns]
    moments = features.moments()
    squared_factor = np.square(factor, dtype=np.float64)
    total_variance = moments.squares[columns] @ squared_factor / moments.count
    squared_offset = moments.mean[columns] ** 2 @ squared_factor
    if squared_offset >= _MAX_OFFSET**2 * total_variance:
        return None
    return _Scaling(factor, regression.penalty * total_variance)


class _NormalEquations(NamedTuple):
    """(XᵀX + λI) × slopes = Xᵀ × target, where X is the z-scored training windows of each target.

    Attributes:
        x: All the windows, shaped (windows, columns).
        trains: 1 for each target's training windows and otherwise 0, shaped (targets, windows).
        factors: Shaped (targets, columns).
        ridges: λ, shaped (targets, 1).
    """

    x: np.ndarray
    trains: np.ndarray
    factors: np.ndarray
    ridges: np.ndarray

    def outputs(self, slopes: np.ndarray) -> np.ndarray:
        """Apply the slopes to all the windows. The result is shaped (targets, windows)."""
        return (slopes * self.factors) @ self.x.T

    def solve(self, targets: np.ndarray) -> np.ndarray | None:
        """Return slopes shaped (targets, columns), or None if they do not converge."""
        residuals = self._weighted_sums(targets)
        directions = residuals.copy()
        slopes = np.zeros_like(residuals)
        errors = _dots(residuals, residuals)
        max_errors = _TOLERANCE**2 * errors
        for _ in range(_MAX_ITERATIONS):
            is_open = errors > max_errors
            if not is_open.any():
                return slopes if np.isfinite(errors).all() else None
            changes = self._weighted_sums(self.outputs(directions)) + self.ridges * directions
            steps = _ratios(errors, _dots(directions, changes), is_open)
            slopes += steps * directions
            residuals -= steps * changes
            new_errors = _dots(residuals, residuals)
            directions = residuals + _ratios(new_errors, errors, is_open) * directions
            errors = new_errors
        return None

    def _weighted_sums(self, weights: np.ndarray) -> np.ndarray:
        """Return Xᵀ × weights. Centring the weights does the same as centring X would."""
        means = _dots(weights, self.trains) / self.trains.sum(axis=1, keepdims=True)
        centred = (weights - means) * self.trains
        return (centred @ self.x) * self.factors


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot product of each pair of rows, as a column."""
    return (first * second).sum(axis=1, keepdims=True)


def _ratios(numerators: np.ndarray, denominators: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """Divide for the targets that are still open, and give 0 for those that are solved."""
    return np.divide(numerators, denominators, out=np.zeros_like(numerators), where=is_open)
