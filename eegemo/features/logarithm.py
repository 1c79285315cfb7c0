"""The logarithms of many small positive definite matrices, without their eigenvectors.

Most of an eigendecomposition's time goes to its iteration on a tridiagonal matrix T. The logarithm
needs none, since it is an integral over u from 0 to 1:

    log T = ∫ (I − (I + u (T − I))⁻¹) / u du

Each such inverse is a short recurrence, and all the *nodes* u of a Gauss–Legendre rule run side by
side in vector registers. Their number follows from how far the eigenvalues can lie apart.
"""

import functools
import math

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.core.threads import one_blas_thread

# The rule's error, which is about that of rounding.
_TOLERANCE = 1e-14
# The nodes come in multiples of this, which fill the vector registers.
_NODES_AT_ONCE = 16
# Beyond this ratio of the eigenvalues, rounding outweighs the rule's error.
_MAX_CONDITION = 1e8
# A reflection is skipped if the squares that it would clear sum to less. Eigenvalues are near 1.
_NEGLIGIBLE = 1e-50


def bounded_logarithm(matrices: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Return the logarithm of each symmetric matrix in (..., n, n).

    Args:
        least: Shaped (..., 1, 1). A positive bound that no eigenvalue of that matrix is below.

    >>> bounded_logarithm(np.diag(np.exp([1, 2])), np.ones((1, 1))).round(6).diagonal().tolist()
    [1.0, 2.0]
    """
    n = matrices.shape[-1]
    traces = np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]
    conditions = np.fmin(np.fmax(traces / least - (n - 1), 1), _MAX_CONDITION)
    # The rule converges fastest if the eigenvalues lie as far below 1 as above.
    centres = least * np.sqrt(conditions)
    scaled = np.ascontiguousarray(matrices / centres, np.float64).reshape(-1, n, n)

    rotations = np.empty_like(scaled)
    tridiagonals = np.zeros((len(scaled), 2, n))
    _tridiagonalise(scaled, tridiagonals, rotations)
    inner = np.empty_like(scaled)
    _integrate(tridiagonals, *_rule(_n_nodes(conditions.max(initial=1))), inner)
    with one_blas_thread():
        logarithms = rotations.mT @ (inner @ rotations)
    return logarithms.reshape(matrices.shape) + np.log(centres) * np.eye(n)


def _n_nodes(condition: float) -> int:
    """Return how many nodes are enough if the eigenvalues lie within this ratio of each other."""
    root = max(condition, 2) ** 0.25
    gain_per_node = ((root - 1) / (root + 1)) ** 2
    needed = math.log(_TOLERANCE) / math.log(gain_per_node)
    return _NODES_AT_ONCE * math.ceil(needed / _NODES_AT_ONCE)


@functools.cache
def _rule(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Legendre nodes between 0 and 1, and their weights divided by the nodes."""
    places, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (places + 1) / 2, weights / (places + 1)


@kernel("const f8[:, :, ::1]", "f8[:, :, ::1]", "f8[:, :, ::1]", reorder=True)
def _tridiagonalise(matrices: np.ndarray, tridiagonals: np.ndarray, rotations: np.ndarray) -> None:
    """Find for each matrix A a rotation Q, by Householder's reflections, and T = Q A Qᵀ.

    Args:
        tridiagonals: Gets each T's diagonal, and the entries beside it, shaped (matrices, 2, n).
    """
    n = matrices.shape[1]
    # A and Q lie side by side, and whole rows are updated: one long loop beats two short ones.
    work = np.empty((n, 2 * n))
    normal = np.zeros(2 * n)
    change = np.empty(2 * n)
    for index in range(len(matrices)):
        for i in range(n):
            for j in range(n):
                work[i, j] = matrices[index, i, j]
                work[i, n + j] = 0
            work[i, n + i] = 1

        for k in range(n - 1):
            first = work[k, k + 1]
            rest = 0.0
            for j in range(k + 2, n):
                normal[j] = work[k, j]
                rest += normal[j] ** 2
            tridiagonals[index, 1, k] = first
            if rest < _NEGLIGIBLE:
                continue
            length = math.copysign(math.sqrt(first**2 + rest), first)
            tridiagonals[index, 1, k] = -length
            normal[: k + 1] = 0
            normal[k + 1] = first + length
            factor = 1 / (length * normal[k + 1])

            change[:] = 0
            for i in range(k + 1, n):
                weight = factor * normal[i]
                for j in range(2 * n):
                    change[j] += weight * work[i, j]
            overlap = 0.0
            for j in range(n):
                overlap += change[j] * normal[j]
            for j in range(n):
                change[j] -= factor * overlap / 2 * normal[j]
            for i in range(k + 1, n):
                normal_i = normal[i]
                change_i = change[i]
                for j in range(2 * n):
                    work[i, j] -= normal_i * change[j] + change_i * normal[j]

        for i in range(n):
            tridiagonals[index, 0, i] = work[i, i]
            for j in range(n):
                rotations[index, i, j] = work[i, n + j]


@kernel("const f8[:, :, ::1]", "const f8[::1]", "const f8[::1]", "f8[:, :, ::1]", reorder=True)
def _integrate(
    tridiagonals: np.ndarray, nodes: np.ndarray, weights: np.ndarray, out: np.ndarray
) -> None:
    """Put the logarithm of each tridiagonal matrix into `out`."""
    n = out.shape[1]
    n_nodes = len(nodes)
    inverse_pivots = np.empty((n, n_nodes))
    # Above the diagonal, an entry of an inverse is its row's ratio times the entry below it.
    ratios = np.empty((n, n_nodes))
    carried = np.empty(n_nodes)
    entries = np.empty(n_nodes)
    for index in range(len(out)):
        carried[:] = 0  # what elimination adds to the next pivot
        for i in range(n):
            excess = tridiagonals[index, 0, i] - 1
            beside = tridiagonals[index, 1, i]
            for u in range(n_nodes):
                inverse_pivots[i, u] = 1 / (1 + nodes[u] * excess + carried[u])
            for u in range(n_nodes):
                ratios[i, u] = -nodes[u] * beside * inverse_pivots[i, u]
                carried[u] = nodes[u] * beside * ratios[i, u]

        carried[:] = 0  # the inverses' diagonal entry in the column to the right
        for j in range(n - 1, -1, -1):
            total = 0.0
            for u in range(n_nodes):
                carried[u] = inverse_pivots[j, u] + ratios[j, u] ** 2 * carried[u]
                entries[u] = weights[u] * carried[u]
                total += weights[u] * (1 - carried[u])
            out[index, j, j] = total
            for i in range(j - 1, -1, -1):
                total = 0.0
                for u in range(n_nodes):
                    entries[u] *= ratios[i, u]
                    total -= entries[u]
                out[index, i, j] = total
                out[index, j, i] = total
