"""Estimating the signal at bad electrodes from the good ones, by where they all lie."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.electrodes.caps import Direction

# The length of the kernel's series, as in MNE.
_LEGENDRE_TERMS = 50


class Spline(NamedTuple):
    """A spherical spline's order, and the ridge term that keeps its equations stable."""

    order: int
    smoothing: float


# The settings of MNE's `interpolate_bads`.
STIFF = Spline(order=4, smoothing=1e-5)
# This one leans more on the nearest electrodes. On real EEG of 19 and of 32 electrodes its error is
# smaller, and it changes fewer answers.
SUPPLE = Spline(order=2, smoothing=1e-3)


def interpolation_weights(
    bad: Sequence[str],
    good: Sequence[str],
    directions: Mapping[str, Direction],
    spline: Spline = STIFF,
) -> np.ndarray:
    """Return the (bad, good) matrix that estimates bad electrodes from good ones.

    The weights are spherical splines (Perrin et al., 1989). Each row sums to one, so they hold for
    any reference.
    """
    targets = tuple(directions[name] for name in bad)
    sources = tuple(directions[name] for name in good)
    return _spline_weights(targets, sources, spline)


@functools.lru_cache(maxsize=64)  # a bad electrode tends to stay so from trial to trial
def _spline_weights(
    targets: tuple[Direction, ...], sources: tuple[Direction, ...], spline: Spline
) -> np.ndarray:
    """Solve for the (targets, sources) weights. They are read-only, since the cache shares them."""
    # The kernel is a Legendre series in the cosine of the angle between two electrodes.
    degrees = np.arange(1.0, _LEGENDRE_TERMS + 1)
    coefficients = (2 * degrees + 1) / (4 * np.pi * (degrees * (degrees + 1)) ** spline.order)
    cosines = np.array([*sources, *targets]) @ np.transpose(sources)
    kernel = np.polynomial.legendre.legval(cosines, [0, *coefficients])

    n_sources = len(sources)
    between_sources = kernel[:n_sources] + spline.smoothing * np.eye(n_sources)
    targets_to_sources = kernel[n_sources:]
    # A further row and column of ones add the constraint that a target's weights sum to one.
    system = np.pad(between_sources, (0, 1), constant_values=1)
    system[-1, -1] = 0
    right_sides = np.pad(targets_to_sources, [(0, 0), (0, 1)], constant_values=1)
    solution = np.linalg.solve(system, right_sides.T).T
    weights = solution[:, :n_sources]
    weights.flags.writeable = False
    return weights
