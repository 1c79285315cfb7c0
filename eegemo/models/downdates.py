"""Ridge regressions without one group of windows at a time, from the factorisation for all.

To *downdate* is to take windows out of a solved problem, which costs far less than solving anew.
Call the centred features X. `factor` is the lower Cholesky factor of the penalised Gram matrix, as
`least_squares` makes it. The penalty stays as it is, and the intercept is fitted again.

The targets are the one-hot classes, so each group's slopes are shaped (columns, classes).
"""

from collections.abc import Sequence

import numpy as np


def dual_slopes_without(
    groups: Sequence[np.ndarray], centred: np.ndarray, factor: np.ndarray, one_hot: np.ndarray
) -> list[np.ndarray]:
    """Return the slopes without each group, given the factor of XXᵀ + λI.

    Args:
        groups: The row numbers of each group.
        centred: X.
        one_hot: Each window's class, shaped (windows, classes).
    """
    from scipy.linalg import get_lapack_funcs

    # The factor's inverse turns the dual problem into plain least squares.
    invert_triangle = get_lapack_funcs("trtri", [factor])
    whitening, _ = invert_triangle(factor, lower=True)
    whitened_targets = whitening @ one_hot
    whitened_intercept = whitening.sum(axis=1, dtype=np.float64)

    residuals = []
    for rows in groups:
        # A window with an intercept of its own is fitted exactly, and so has no say in the slopes.
        intercepts = np.column_stack([whitened_intercept, whitening[:, rows]])
        offsets = np.linalg.solve(intercepts.T @ intercepts, intercepts.T @ whitened_targets)
        residuals.append(whitened_targets - intercepts @ offsets)
    dual_solutions = whitening.T @ np.hstack(residuals, dtype=whitening.dtype)
    slopes = dual_solutions.T.astype(centred.dtype) @ centred
    return np.hsplit(slopes.T, len(groups))


def primal_slopes_without(
    group: np.ndarray, n_others: int, factor: np.ndarray, other_sums: np.ndarray
) -> np.ndarray:
    """Return the slopes without one group, given the factor of XᵀX + λI.

    Args:
        group: The group's rows of X.
        n_others: The number of windows that remain.
        other_sums: The sum of the remaining rows of X in each class, shaped (columns, classes).
            They must be centred on the mean of those rows.
    """
    from scipy.linalg import cho_solve, solve_triangular

    # The last row moves the centre to the mean of the windows that remain.
    shift = group.sum(axis=0, dtype=np.float64) / np.sqrt(n_others)
    removed = np.vstack([group, shift])
    n_removed, n_columns = removed.shape
    if n_removed > n_columns:
        return np.linalg.solve(factor @ factor.T - removed.T @ removed, other_sums)

    # Woodbury's identity needs only a system as large as the group.
    whitened = solve_triangular(factor, removed.T, lower=True, check_finite=False)
    slopes = cho_solve((factor, True), other_sums, check_finite=False)
    corrections = np.linalg.solve(np.eye(n_removed) - whitened.T @ whitened, removed @ slopes)
    return slopes + cho_solve((factor, True), removed.T @ corrections, check_finite=False)
