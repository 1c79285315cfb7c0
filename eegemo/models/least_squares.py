"""Ridge regression in closed form, which `model=ridge` is built on.

The *Gram matrix* holds the products of the centred features with each other. It is the costly part,
and depends on no target. So one such matrix serves every penalty and every labelling, the fits
without each subject, and the folds of a search within its windows.
"""

from collections.abc import Sequence

import numpy as np

from eegemo.data.scaling import Features, ScaledRows, chunks
from eegemo.models.downdates import dual_slopes_without, primal_slopes_without

# The least that is added to the Gram matrix's diagonal, as a share of its trace. It outweighs
# float32's rounding, which could leave the matrix indefinite.
_MIN_PENALTY_SHARE = 1e-6
# From this share on, the condition number is at most a thousand. Solving in float32 then rounds no
# more than the Gram matrix did, and takes half the time.
FLOAT32_PENALTY_SHARE = 1e-3
# Some windows can be fitted from the Gram matrix of all, if centring them on their own mean keeps
# this share of their squares. With less, as beside a wild subject, rounding would show.
_MIN_CENTRED_SHARE = 0.5


class LeastSquares:
    """Ridge regression on some columns of the features, through the smaller Gram matrix.

    Call the centred features X. With more windows than columns it solves the primal problem, with
    XᵀX, and reads X only in chunks. Otherwise it solves the dual problem, with XXᵀ, and keeps X.

    Attributes:
        mean: The mean of each of the columns.
        gram: XᵀX or XXᵀ.
        centred: X for the dual problem, and None for the primal one.
    """

    def __init__(self, features: Features, columns: np.ndarray) -> None:
        self.features = ScaledRows.of(features)
        self.columns = columns
        self.centred: np.ndarray | None = None
        self._last_factor: tuple[float, np.ndarray] | None = None
        if len(features) > len(columns):
            moments = self.features.scatter(columns)
            self.mean = moments.mean
            self.gram = moments.squares
        else:
            x = self.features.read_columns(columns)
            self.mean = x.mean(axis=0, dtype=np.float64)
            x -= self.mean.astype(x.dtype)
            self.centred = x
            self.gram = x @ x.T

    def solve(self, targets: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Regress targets shaped (windows, k) on the features.

        Returns:
            The slopes, and Xᵀ × targets, which is the sum of the centred windows weighted by each
            target. Both are shaped (columns, k).
        """
        targets = targets.astype(np.float32, copy=False)
        if self.centred is None:
            sums = self._weighted_sums(targets)
            return _solve_with(self._factor(penalty), sums), sums

        centred_targets = targets - targets.mean(axis=0)
        dual_solution = _solve_with(self._factor(penalty), centred_targets).astype(np.float32)
        # One pass over X serves both.
        products = np.hstack([dual_solution, targets]).T @ self.centred
        slopes, sums = np.vsplit(products.astype(np.float64), 2)
        return slopes.T, sums.T

    def outputs_of_fits_to(
        self, rows: np.ndarray, targets: np.ndarray, penalties: Sequence[float]
    ) -> list[np.ndarray] | None:
        """Regress targets on some of a dual problem's windows, without reading X again.

        Args:
            targets: Shaped (rows, k).

        Returns:
            For each penalty, X × slopes for all the windows, shaped (windows, k). None if these
            rows need a Gram matrix of their own.
        """
        assert self.centred is not None
        gram = self.gram[rows].take(rows, axis=1)
        squares = gram.trace(dtype=np.float64)
        centred_squares = squares - gram.sum(dtype=np.float64) / len(rows)
        if centred_squares <= _MIN_CENTRED_SHARE * squares:
            return None

        targets_and_ones = np.column_stack([targets, np.ones(len(rows))])
        outputs = []
        for penalty in penalties:
            factor = _penalised_factor(gram, centred_squares, penalty / len(rows), may_round=True)
            solutions = _solve_with(factor, targets_and_ones)
            # An intercept makes each dual solution sum to zero, which is the same as centring.
            intercepts = solutions[:, :-1].sum(axis=0) / solutions[:, -1].sum()
            dual_solution = np.zeros((len(self.gram), targets.shape[1]), self.gram.dtype)
            dual_solution[rows] = solutions[:, :-1] - solutions[:, -1:] * intercepts
            outputs.append((self.gram @ dual_solution).astype(np.float64))
        return outputs

    def solve_without(
        self, groups: Sequence[np.ndarray], y: np.ndarray, penalty: float
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Regress the one-hot classes on the features, without each group of rows in turn.

        The groups must hold every row once. λ stays that of all the windows.

        Returns:
            For each group, the slopes, and the sum of the remaining rows of X in each class. Both
            are shaped (columns, classes).
        """
        one_hot = np.eye(y.max() + 1, dtype=np.float32)[y]
        group_sums = [self._centred_rows(rows).T @ one_hot[rows] for rows in groups]
        total_sums = np.sum(group_sums, axis=0, dtype=np.float64)
        other_sums = [total_sums - sums for sums in group_sums]
        factor = self._factor(penalty)
        if self.centred is not None:
            return dual_slopes_without(groups, self.centred, factor, one_hot), other_sums

        slopes = []
        for rows, sums in zip(groups, other_sums, strict=True):
            class_sizes = np.bincount(np.delete(y, rows))
            n_others = class_sizes.sum()
            centred_sums = sums - np.outer(sums.sum(axis=1) / n_others, class_sizes)
            group = self._centred_rows(rows)
            slopes.append(primal_slopes_without(group, n_others, factor, centred_sums))
        return slopes, other_sums

    def _centred_rows(self, rows: np.ndarray) -> np.ndarray:
        """Return some rows of X."""
        if self.centred is not None:
            return self.centred[rows]
        return self.features[rows].take(self.columns, axis=1) - self.mean

    def _weighted_sums(self, targets: np.ndarray) -> np.ndarray:
        """Return Xᵀ × targets, reading the features a chunk at a time."""
        n_windows, width = self.features.shape
        mean = np.zeros(width, np.float32)
        mean[self.columns] = self.mean
        sums = np.zeros((targets.shape[1], width))
        for chunk in chunks(n_windows, width):
            values = self.features[chunk]  # This is a new array, so it may be changed.
            values -= mean
            # With a target for each unit, most targets are 0 throughout a chunk, and are skipped.
            nonzero = np.flatnonzero(targets[chunk].any(axis=0))
            sums[nonzero] += targets[chunk][:, nonzero].T @ values
        return sums[:, self.columns].T

    def _factor(self, penalty: float) -> np.ndarray:
        """Return the lower Cholesky factor of gram + λI. The last one is kept for another call.

        λ is `penalty` times the features' total variance, which is the trace divided by the number
        of windows.
        """
        if self._last_factor and self._last_factor[0] == penalty:
            return self._last_factor[1]
        self._last_factor = None  # This frees its memory for the next.
        trace = self.gram.trace(dtype=np.float64)
        is_dual = self.centred is not None
        factor = _penalised_factor(self.gram, trace, penalty / len(self.features), is_dual)
        self._last_factor = (penalty, factor)
        return factor


def _penalised_factor(
    gram: np.ndarray, trace: float, penalty_share: float, may_round: bool
) -> np.ndarray:
    """Return the lower Cholesky factor of gram + λI, where λ is `penalty_share` of `trace`.

    Args:
        may_round: Work in float32, if the penalty is large enough for that.
    """
    from scipy.linalg import cholesky

    is_float32_enough = may_round and penalty_share >= FLOAT32_PENALTY_SHARE
    # The transpose is the same matrix, in the order that LAPACK works in without a copy.
    matrix: np.ndarray = gram.astype(np.float32 if is_float32_enough else np.float64).T
    if trace == 0:  # Every feature is constant.
        trace = 1.0
    matrix[np.diag_indices(len(matrix))] += trace * max(penalty_share, _MIN_PENALTY_SHARE)
    return cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)


def _solve_with(factor: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve a system whose lower Cholesky factor is given, in that factor's precision."""
    from scipy.linalg import cho_solve

    return cho_solve((factor, True), values.astype(factor.dtype), check_finite=False)
