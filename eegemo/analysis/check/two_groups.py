"""Whether the subjects' values of one class difference form two groups, or only one.

People differ, so a wide spread is no sign of a fault. The values form two groups only if a mixture
of two normal distributions explains them far better than any single distribution does, even one
with heavy tails, or with a long tail of subjects who respond strongly.

Wrong labels leave two marks, which are tried as mixtures of their own. These have fewer parameters
than a free mixture, and so need less evidence:

- `mirrored`: one group is the other's mirror image, as if its classes were swapped.
- `one_at_zero`: one group is centred on zero, as if its classes had been recorded alike.
- `free`: the groups lie anywhere.

*Evidence* is a natural logarithm of a likelihood ratio, less a cost for each further parameter.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

_Mixture = Literal["mirrored", "one_at_zero", "free"]

# What each mixture's further parameters cost. `benchmarks/unlike_subjects.py` shows how seldom a
# sound study then has anyone named.
_COST: dict[_Mixture, float] = {"mirrored": 0.0, "one_at_zero": 1.0, "free": 3.0}
# The groups' centres must be this many of their SDs apart. Closer ones overlap too much to say who
# is in which, and a narrow group within a wide one would count as two.
_MIN_SEPARATION = 3.0
# A group's variance is drawn towards the pooled one, which counts as this many subjects. Otherwise
# a few values that are close by chance would make a very likely group.
_POOLED_WEIGHT = 2
# No group's SD is taken to be lower than this, in dB. Finer differences mean nothing in EEG.
_MIN_SD = 0.25


class TwoGroups(NamedTuple):
    """The best division of the values. `is_high` says which of them are in the higher group."""

    is_high: np.ndarray
    evidence: float


class _Normal(NamedTuple):
    """A normal distribution for each division of the values. Both arrays are divisions × 1."""

    mean: np.ndarray
    sd: np.ndarray

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Return the log density of each value, as divisions × values."""
        return -0.5 * ((values - self.mean) / self.sd) ** 2 - np.log(math.sqrt(math.tau) * self.sd)


def find_two_groups(values: np.ndarray, min_evidence: float) -> TwoGroups | None:
    """Divide these differences, in dB, into two groups, if the evidence for that is enough."""
    thresholds = np.unique(values)[:-1]
    if not len(thresholds):
        return None
    is_high = values > thresholds[:, None]  # divisions × values
    mixtures = [_best_mixture(values, is_high, kind) for kind in _COST]
    best = max(mixtures, key=lambda mixture: mixture.evidence)

    # Most values are explained by one normal distribution, which takes no time to fit.
    normal = _Normal(values.mean(), np.maximum(values.std(), _MIN_SD))
    evidence = best.evidence - normal.log_density(values).sum()
    if evidence >= min_evidence:
        evidence = min(evidence, best.evidence - _long_tailed_log_likelihood(values))
    return best._replace(evidence=evidence) if evidence >= min_evidence else None


def _best_mixture(values: np.ndarray, is_high: np.ndarray, kind: _Mixture) -> TwoGroups:
    """Return a mixture's likeliest division. Its `evidence` is not yet relative to one group."""
    low, high = _fit_groups(values, is_high, kind)
    high_share = is_high.mean(axis=1, keepdims=True)
    log_densities = np.logaddexp(
        np.log(1 - high_share) + low.log_density(values),
        np.log(high_share) + high.log_density(values),
    )
    separation = (high.mean - low.mean) / np.sqrt((low.sd**2 + high.sd**2) / 2)
    is_separated = separation[:, 0] >= _MIN_SEPARATION
    log_likelihoods = np.where(is_separated, log_densities.sum(axis=1), -np.inf)
    best = log_likelihoods.argmax()
    return TwoGroups(is_high[best], log_likelihoods[best] - _COST[kind])


def _fit_groups(values: np.ndarray, is_high: np.ndarray, kind: _Mixture) -> tuple[_Normal, _Normal]:
    """Return the distributions of the low and of the high group, for each division."""
    if kind == "mirrored":
        mirrored = np.where(is_high, values, -values)
        mean = mirrored.mean(axis=1, keepdims=True)
        sd = np.maximum(mirrored.std(axis=1, keepdims=True), _MIN_SD)
        return _Normal(-mean, sd), _Normal(mean, sd)

    low_mean = _mean_of(values, ~is_high)
    high_mean = _mean_of(values, is_high)
    if kind == "one_at_zero":
        is_low_nearer_zero = np.abs(low_mean) <= np.abs(high_mean)
        low_mean = np.where(is_low_nearer_zero, 0, low_mean)
        high_mean = np.where(is_low_nearer_zero, high_mean, 0)
    squares = (values - np.where(is_high, high_mean, low_mean)) ** 2
    low = _Normal(low_mean, _sd_of(squares, ~is_high))
    high = _Normal(high_mean, _sd_of(squares, is_high))
    return low, high


def _mean_of(values: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Return a group's mean for each division."""
    return (values * is_member).sum(axis=1, keepdims=True) / is_member.sum(axis=1, keepdims=True)


def _sd_of(squares: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Return a group's SD for each division, from all values' squared distances to their means."""
    pooled_variance = squares.mean(axis=1, keepdims=True)
    total = (squares * is_member).sum(axis=1, keepdims=True) + _POOLED_WEIGHT * pooled_variance
    weight = is_member.sum(axis=1, keepdims=True) + _POOLED_WEIGHT
    return np.maximum(np.sqrt(total / weight), _MIN_SD)


def _long_tailed_log_likelihood(values: np.ndarray) -> float:
    """Return the log likelihood of the best single distribution that has long tails.

    The logistic one has two. Gumbel's has one, which points away from zero, as effects do.
    """
    from scipy import stats  # slow to import, and seldom needed

    skewed = stats.gumbel_r if values.mean() >= 0 else stats.gumbel_l
    families = (stats.logistic, skewed)
    return max(family.logpdf(values, *family.fit(values)).sum() for family in families)
