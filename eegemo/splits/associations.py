"""Statistics that tell whether a grouping of trials is confounded with their class.

A *grouping* is an integer array that gives each trial the number of its group, counted from 0, or
`NO_GROUP`. Subjects, sessions, files and stimuli are all groupings. `labels` gives each trial's
class, also counted from 0. A group is *pure* if all its trials have one class.

A *scope* is a wider grouping that sets what chance would give. Sessions, for example, are judged
within the scope of their subject, so that a subject who gives mostly high ratings does not make
their sessions look pure.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

NO_GROUP = -1

# The limits below are judgements. Lower ones would flag well-designed studies by chance, and
# higher ones would miss a confound that a few odd labels have blurred.

# An agreement this close to full needs no test, which a small study could never pass.
_NEARLY_FULL_KAPPA = 0.9
# A lower agreement is strong if it reaches this kappa, with at most this p-value.
_STRONG_KAPPA = 0.45
_STRONG_P_VALUE = 0.01
# A weaker agreement counts however small it is, but only if its p-value leaves no doubt.
_BEYOND_DOUBT_P_VALUE = 0.0005
# Neighbouring trials that agree this well form runs long enough for drift to pass for the class.
_LONG_RUNS_KAPPA = 0.3

# A pure group is no accident if chance would give a whole study fewer such groups than this.
_MAX_PURE_GROUPS_BY_CHANCE = 0.1
# Larger groups are counted as this large, which keeps the binomial coefficients finite.
_MAX_COUNTED_GROUP_SIZE = 50

# Trials whose lengths span less than this share of their mean count as equally long.
_MIN_LENGTH_SPREAD = 0.01
# Length is confounded if the class explains this share of the variance of the lengths' ranks.
_NEARLY_ALL_EXPLAINED = 0.9
# Length is also confounded if the class explains only this share, with at most this p-value.
_MIN_EXPLAINED = 0.02
_LENGTH_P_VALUE = 0.005


@dataclass(frozen=True)
class Agreement:
    """How far trials that share a factor share their class. The default is no agreement.

    Attributes:
        kappa: Cohen's kappa: 0 for what chance gives, and 1 for full agreement.
        p_value: The probability of so much agreement if the classes were dealt at random.
    """

    kappa: float = 0.0
    p_value: float = 1.0

    @property
    def is_strong(self) -> bool:
        """Whether the agreement is nearly full, or is high and significant."""
        if self.kappa >= _NEARLY_FULL_KAPPA:
            return True
        return bool(self.kappa >= _STRONG_KAPPA and self.p_value <= _STRONG_P_VALUE)

    @property
    def is_real(self) -> bool:
        """Whether the agreement counts as a confound: it is strong, or weak but beyond doubt."""
        if self.is_strong:
            return True
        return bool(self.kappa > 0 and self.p_value <= _BEYOND_DOUBT_P_VALUE)


def group_by(*columns: np.ndarray | pd.Series) -> np.ndarray:
    """Return the grouping in which rows that are equal in all these columns share a group.

    Groups are numbered in the order of their first rows. A row with a missing value has no group.
    """
    codes = np.array([pd.factorize(column)[0] for column in columns])
    is_complete = (codes >= 0).all(axis=0)
    groups = np.full(codes.shape[1], NO_GROUP)
    if is_complete.any():
        n_values = codes.max(axis=1) + 1
        combined = np.ravel_multi_index(tuple(codes[:, is_complete]), tuple(n_values))
        groups[is_complete] = pd.factorize(combined)[0]
    return groups


def merge_groupings(*groupings: np.ndarray) -> np.ndarray:
    """Return the finest grouping that keeps every group of all these groupings whole.

    Two trials end up together if a chain of shared groups leads from one to the other. A trial
    that has no group in any of them becomes a group of its own.
    """
    n_trials = len(groupings[0])
    # Each trial starts with its own index, and takes the lowest in its groups until none changes.
    merged = np.arange(n_trials)
    while True:
        previous = merged
        for groups in groupings:
            # `NO_GROUP` is -1, so an extra place at the end receives the trials with no group.
            lowest_in_group = np.full(groups.max() + 2, n_trials)
            np.minimum.at(lowest_in_group, groups, merged)
            merged = np.where(groups >= 0, lowest_in_group[groups], merged)
        if np.array_equal(merged, previous):
            return group_by(merged)


def class_counts(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Count each group's members by class, shaped (groups, classes). All must have a group."""
    n_groups = groups.max() + 1
    n_classes = labels.max() + 1
    counts = np.bincount(groups * n_classes + labels, minlength=n_groups * n_classes)
    return counts.reshape(n_groups, n_classes)


def group_sizes(groups: np.ndarray) -> np.ndarray:
    """Return the size of each trial's group, or 0 where it has none."""
    from_zero = groups + 1  # `bincount` refuses `NO_GROUP`
    sizes = np.bincount(from_zero)[from_zero]
    return np.where(groups >= 0, sizes, 0)


def in_pure_group(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mark the trials whose group has a single class. A trial with no group is not marked."""
    return _same_class_counts(groups, labels) == group_sizes(groups)


def in_improbably_pure_group(
    groups: np.ndarray, labels: np.ndarray, scopes: np.ndarray
) -> np.ndarray:
    """Mark the trials of pure groups that shuffling their scope's labels would rarely give.

    This finds a single pure session in a study whose other sessions are all mixed.
    """
    size = np.minimum(group_sizes(groups), _MAX_COUNTED_GROUP_SIZE)
    scope_class_counts = class_counts(scopes, labels)[scopes]
    # Count the ways to draw a group of this size from its scope: those of one class, and all.
    pure_deals = special.comb(scope_class_counts, size[:, None]).sum(axis=1)
    all_deals = special.comb(group_sizes(scopes), size)
    n_groups = groups.max() + 1
    expected_by_chance = pure_deals / all_deals * n_groups
    return in_pure_group(groups, labels) & (expected_by_chance < _MAX_PURE_GROUPS_BY_CHANCE)


def group_agreement(labels: np.ndarray, groups: np.ndarray, scopes: np.ndarray) -> Agreement:
    """Measure how much more often two trials share their class in a group than in its scope.

    All three arguments have a value for each trial. A trial's *partners* are the other trials of
    its group.
    """
    has_partner = (group_sizes(groups) > 1) & (group_sizes(scopes) > 1)
    if not has_partner.any():
        return Agreement()
    observed = _share_of_agreeing_partners(labels, groups, has_partner)
    expected = _share_of_agreeing_partners(labels, scopes, has_partner)

    # Pearson's chi-squared test of groups against classes, summed over the scopes.
    statistic = 0.0
    degrees_of_freedom = 0
    for scope in np.unique(scopes[has_partner]):
        in_scope = has_partner & (scopes == scope)
        n_trials = in_scope.sum()
        counts = class_counts(group_by(groups[in_scope]), group_by(labels[in_scope]))
        expected_counts = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / n_trials
        statistic += np.sum((counts - expected_counts) ** 2 / expected_counts) * (1 - 1 / n_trials)
        degrees_of_freedom += (counts.shape[0] - 1) * (counts.shape[1] - 1)
    if degrees_of_freedom == 0 or expected == 1:
        return Agreement()
    kappa = (observed - expected) / (1 - expected)
    return Agreement(kappa, special.chdtrc(degrees_of_freedom, statistic))


def runs_in_time(labels: np.ndarray, sessions: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Group consecutive trials of one class, if such runs are longer than chance would give.

    Args:
        positions: Each trial's place in its session's order, or NaN where that is unknown.

    Returns:
        Each trial's run. If the classes look randomly ordered, no trial has a group.
    """
    runs = np.full(len(labels), NO_GROUP)
    class_orders = []
    has_position = ~np.isnan(positions)
    for session in np.unique(sessions[has_position]):
        trials = np.flatnonzero((sessions == session) & has_position)
        trials = trials[np.argsort(positions[trials], kind="stable")]
        class_order = labels[trials]
        # The order of two trials says nothing, and nor does that of a single class.
        if len(trials) > 2 and np.ptp(class_order) > 0:
            starts_a_run = np.diff(class_order, prepend=-1) != 0
            runs[trials] = runs.max() + np.cumsum(starts_a_run)
            class_orders.append(tuple(class_order))
    if class_orders and _come_in_blocks(class_orders):
        return runs
    return np.full(len(labels), NO_GROUP)


def lengths_differ_by_class(lengths: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the Kruskal–Wallis test finds that the trials' lengths differ between the classes."""
    lengths_vary = np.ptp(lengths) > _MIN_LENGTH_SPREAD * lengths.mean()  # False if any is NaN
    n_classes = labels.max() + 1
    if not lengths_vary or n_classes == 1:
        return False
    ranks = pd.Series(lengths).rank().to_numpy()
    ranks = ranks - ranks.mean()
    between_classes = np.sum(np.bincount(labels, ranks) ** 2 / np.bincount(labels))
    explained = between_classes / (ranks @ ranks)
    if explained >= _NEARLY_ALL_EXPLAINED:
        return True
    p_value = special.chdtrc(n_classes - 1, (len(ranks) - 1) * explained)
    return bool(explained >= _MIN_EXPLAINED and p_value <= _LENGTH_P_VALUE)


def _same_class_counts(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Count, for each trial, the trials of its class in its group, itself included."""
    from_zero = groups + 1  # `class_counts` refuses `NO_GROUP`
    return class_counts(from_zero, labels)[from_zero, labels]


def _share_of_agreeing_partners(
    labels: np.ndarray, groups: np.ndarray, counted: np.ndarray
) -> float:
    """Return the probability that a trial has the same class as another trial of its group.

    Args:
        counted: A mask of the trials to average over. None of them may be alone in its group.
    """
    agreeing_partners = _same_class_counts(groups, labels) - 1
    partners = group_sizes(groups) - 1
    return float(np.mean(agreeing_partners[counted] / partners[counted]))


def _come_in_blocks(class_orders: list[tuple[int, ...]]) -> bool:
    """Whether these sessions' sequences of classes have too few runs to be random."""
    overall = _neighbour_agreement(class_orders)
    if overall.is_strong:
        return True
    # Long runs let drift pass for the class, even if their order was once drawn at random.
    if overall.kappa >= _LONG_RUNS_KAPPA and overall.p_value <= _BEYOND_DOUBT_P_VALUE:
        return True
    # If all subjects were given one random order, its runs are a single accident. So this last
    # and most sensitive test counts each distinct order only once.
    return _neighbour_agreement(set(class_orders)).is_real


def _neighbour_agreement(class_orders: Iterable[tuple[int, ...]]) -> Agreement:
    """Measure how far neighbours in these sequences share a class, beyond a random order.

    This is the Wald–Wolfowitz runs test, with its statistic summed over the sequences.
    """
    excess = 0.0  # how many more neighbours agree than chance would give
    greatest_excess = 0.0  # the same if all neighbours agreed
    variance = 0.0
    for class_order in class_orders:
        n = len(class_order)
        counts = np.bincount(class_order).astype(float)
        # The ordered pairs and triples of trials that have one class.
        pairs = counts @ (counts - 1)
        triples = (counts * (counts - 1)) @ (counts - 2)
        n_agreeing = np.sum(np.diff(class_order) == 0)
        n_expected = pairs / n
        excess += n_agreeing - n_expected
        greatest_excess += n - 1 - n_expected
        variance += (pairs * (n - 3) + pairs**2 / n - 2 * triples) / (n * (n - 1))
    z_score = excess / np.sqrt(max(variance, 1e-12))  # the variance is 0 if no class repeats
    return Agreement(excess / greatest_excess, special.ndtr(-z_score))
