"""A study's design: which of its factors go with the class.

The factors are the subject, session, recording, stimulus, time and trial length. A model can
score by recognising any that goes with the class. Default splits, flags, permutations, intervals
and the audit's confounds are all derived from this one description.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import special

from eegemo.splits.grouping import TRIAL_KEY

_FACTS = ["stimulus", "link", "recording", "position", "seconds"]
_FIXED_BY_SUBJECT = 0.6  # raters' biases give a lower kappa, and scoring each subject removes them
_FIXED_BY_REPEAT = 0.5
_RARE = 0.1  # the expected number of sessions in a study that would have one class by chance
_MOSTLY, _FEW = 0.9, 0.25

# For each factor that goes with the class, what a reader should be told.
_FINDINGS = {
    "subject": "Each subject has one class, or nearly, so only a split of whole subjects can tell "
    "the class from the subject.",
    "session": "Some sessions have one class, or nearly. A model can score by recognising the "
    "session, unless sessions are kept whole.",
    "recording": "Several trials of one class are cut from one file. A model can score by "
    "recognising the file, unless files are kept whole.",
    "time": "Trials of one class follow each other in blocks. A model can score by slow drift, "
    "unless blocks are kept whole.",
    "stimulus": "The stimulus gives the class away. A model can score by recognising the clip, "
    "unless it is tested on other clips (split.unit=stimulus).",
    "position": "The classes come in much the same order in every session, so drift or fatigue "
    "could be taken for the class. Only recordings in varied orders can rule that out.",
    "session_name": "Each class tends to have the same session for every subject, so practice or "
    "a change of set-up could be taken for the class. Only varied orders can rule that out.",
    "length": "A trial's length goes with its class, and features of whole trials depend on "
    "length. Use windows of a fixed length, or dataset.crop_seconds.",
}


class Sided(Protocol):
    """A fold: the row numbers of its training and its test windows."""

    @property
    def train(self) -> np.ndarray: ...

    @property
    def test(self) -> np.ndarray: ...


@dataclass(frozen=True)
class Agreement:
    """How far trials that share a factor share their class: Cohen's kappa, and its p-value."""

    kappa: float = 0.0
    p_value: float = 1.0

    @property
    def is_strong(self) -> bool:
        return bool(self.kappa >= 0.9 or (self.kappa >= 0.45 and self.p_value <= 0.01))

    def __bool__(self) -> bool:
        """Whether it is strong, or weaker but beyond doubt. A few odd labels change neither."""
        return bool(self.is_strong or (self.kappa >= 0.1 and self.p_value <= 0.0005))


@dataclass(frozen=True)
class Exchange:
    """What a permutation test may exchange: whole `units`, within each of the `strata`.

    A unit takes over another's labels slot by slot. So a clip that one subject rated oddly hands
    that odd rating on, and the permuted labels agree as far as the real ones do.

    Attributes:
        name: `trial`, `block`, `session`, `stimulus` or `subject`.
        units, strata, slots: A number for each window.
    """

    name: str
    units: np.ndarray
    strata: np.ndarray
    slots: np.ndarray

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Exchange":
        return Design(table).exchange()

    def sharing_labels(self, labels: np.ndarray) -> np.ndarray:
        """Number the groups of windows that have one label under every permutation."""
        pure = _is_pure(self.units, labels).all()
        return self.units if pure else _numbered(self.units, self.slots)

    def fixing(self, fixed: np.ndarray) -> "Exchange":
        """Return an exchange in which any unit with a window in `fixed` keeps its label."""
        alone = np.isin(self.units, self.units[fixed])
        return replace(self, strata=np.where(alone, -1 - self.units, self.strata))

    def within(self, rows: np.ndarray | slice) -> "Exchange":
        """Return the exchange among these windows alone."""
        return Exchange(self.name, self.units[rows], self.strata[rows], self.slots[rows])

    def permute(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a random relabelling of the windows."""
        strata, unit_of, source = self._arranged
        donors = np.empty(len(strata), int)
        donors[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(strata)), strata))
        return labels[source[donors[unit_of], self.slots]]

    def only_renames(self, labels: np.ndarray) -> bool:
        """Whether every permutation leaves the classes as they are, but for their names."""
        strata, unit_of, _ = self._arranged
        modes = _counts(unit_of, labels).argmax(axis=1)
        counts = _counts(strata, modes)
        mixed = counts[(counts > 0).sum(axis=1) > 1]
        return not len(mixed) or (len(counts) == 1 and mixed.max() == 1)

    @cached_property
    def _arranged(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each unit's stratum, each window's unit, and a window for each (unit, slot)."""
        _, first, unit_of = np.unique(self.units, return_index=True, return_inverse=True)
        source = np.full((len(first), self.slots.max() + 1), -1)
        source[unit_of, self.slots] = np.arange(len(unit_of))
        for row in source if (source < 0).any() else ():
            row[row < 0] = np.resize(row[row >= 0], (row < 0).sum())
        return np.unique(self.strata[first], return_inverse=True)[1], unit_of, source


class Design:
    """The factors of a study's trials, and which of them go with the class.

    Args:
        table: A row per window or per trial, with `subject`, `session`, `trial` and `label`. Any
            of `stimulus`, `link`, `recording`, `position` and `seconds` may be absent or empty.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.trial_of = _numbered(*(table[key] for key in TRIAL_KEY))
        first = np.unique(self.trial_of, return_index=True)[1]
        self._trials = table.iloc[first].reindex(columns=[*TRIAL_KEY, "label", *_FACTS])
        self._labels = _numbered(self._trials["label"])
        self._everyone = np.zeros(len(first), int)
        self._subjects = _numbered(self._trials["subject"])
        self._sessions = _numbered(self._subjects, self._trials["session"])

    @cached_property
    def factors(self) -> list[str]:
        """The factors that go with the class, as keys of `_FINDINGS`."""
        names = _numbered(self._trials["session"])
        found = dict.fromkeys(self._blocks_by_factor, True) | {
            "stimulus": (self._stimuli >= 0).any(),
            "position": self._across_subjects(_numbered(self._trials["position"])),
            "session_name": "session" in self._blocks_by_factor and self._across_subjects(names),
            "length": _differs_by_class(self._trials["seconds"].to_numpy(float), self._labels),
        }
        return [name for name in _FINDINGS if found.get(name)]

    def findings(self, factors: Iterable[str] | None = None) -> list[str]:
        """Return a sentence on each factor that goes with the class."""
        return describe_factors(self.factors if factors is None else factors)

    @cached_property
    def stimuli_fix_label(self) -> bool:
        """Whether the subjects agree on a stimulus's class, fully or in part."""
        return bool(_agreement(self._labels, _numbered(self._trials["stimulus"]), self._everyone))

    @cached_property
    def repeats_fix_label(self) -> bool:
        """Whether subjects see a stimulus more than once, and it keeps its class when they do."""
        return bool(self._repeats.kappa >= _FIXED_BY_REPEAT)

    @property
    def blocks(self) -> np.ndarray:
        """For each window, its block: the trials of one class that were recorded together.

        They share a file, a session or a span of time. Any other trial is a block of its own.
        """
        return _joined(self._everyone - 1, *self._blocks_by_factor.values())[self.trial_of]

    @property
    def has_blocks(self) -> bool:
        """Whether some block holds several trials."""
        return bool(self._blocks_by_factor)

    def has_blocks_to_spare(self) -> bool:
        """Whether most subjects have two blocks of each class, one to train on and one to test."""
        blocks = _joined(self._everyone - 1, *self._blocks_by_factor.values())
        first = np.unique(blocks, return_index=True)[1]
        modes = _counts(blocks, self._labels).argmax(axis=1)
        return bool(((_counts(self._subjects[first], modes) > 1).sum(axis=1) > 1).mean() > 0.5)

    def leaks(self, folds: Sequence[Sided]) -> list[str]:
        """Return the factors that go with the class and lie on both sides of some fold."""
        groups = self._blocks_by_factor | {"stimulus": self._stimuli}
        return [name for name, ids in groups.items() if on_both_sides(ids[self.trial_of], folds)]

    def scaling_leaks(self, normalize: str, folds: Sequence[Sided]) -> bool:
        """Whether a subject or session is centred as a whole, and then split.

        Centred trials sum to zero, so a test trial is minus the sum of its group's training
        trials, and their labels give its own away. A model of a single group learns nothing from
        that, since centring shifts all its windows alike.
        """
        if normalize not in ("subject", "session"):
            return False
        groups = (self._subjects if normalize == "subject" else self._sessions)[self.trial_of]
        return on_both_sides(groups, [fold for fold in folds if np.ptp(groups[fold.train])])

    def exchange(self, across_sessions: bool = False) -> Exchange:
        """Return the coarsest units that go with the class. Finer ones overstate the evidence.

        Args:
            across_sessions: Let a subject's units be exchanged between their sessions.
        """
        links = _numbered(self._trials["link"])
        groups = self._blocks_by_factor | {"stimulus": self._stimuli}
        # One odd session would tie all the clips that it showed into a single unit.
        if self.stimuli_fix_label:
            groups = {key: ids for key, ids in groups.items() if np.mean(ids >= 0) > _FEW}
            groups["stimulus"] = self._stimuli
        units = _joined(*groups.values(), np.where(_is_pure(links, self._labels), links, -1))
        names = {"stimulus": "stimulus", "subject": "subject", "session": "session"}
        found = [name for name, ids in groups.items() if (ids >= 0).any()]
        name = next((names[key] for key in names if key in found), "block" if found else "trial")
        strata = self._everyone
        if "subject" not in found:
            # Sessions that were given every class keep them. Others are mixed only by chance.
            mixed = ~_is_pure(self._sessions, self._labels)
            by_session = name != "session" and mixed.mean() >= _MOSTLY and not across_sessions
            strata = _joined(units, self._sessions if by_session else self._subjects)
            if not _counts(strata, self._labels).astype(bool).sum(axis=1).max() > 1:
                strata = _joined(units, self._subjects)
        owners = self._subjects if name == "stimulus" else self._everyone
        turns = pd.Series(units).groupby([units, owners]).cumcount()
        each = (units, strata, _numbered(owners, turns))
        return Exchange(name, *(ids[self.trial_of] for ids in each))

    def _across_subjects(self, groups: np.ndarray) -> bool:
        return bool(_agreement(self._labels, groups, self._everyone))

    @cached_property
    def _repeats(self) -> Agreement:
        own = _numbered(self._subjects, self._trials["stimulus"])
        return _agreement(self._labels, own, self._subjects)

    @cached_property
    def _stimuli(self) -> np.ndarray:
        """Each trial's stimulus where stimuli go with the class, and else -1."""
        if self.stimuli_fix_label:
            return _numbered(self._trials["stimulus"])
        if self.repeats_fix_label or self._repeats:  # each subject has ratings of their own
            return _numbered(self._subjects, self._trials["stimulus"])
        return self._everyone - 1

    @cached_property
    def _blocks_by_factor(self) -> dict[str, np.ndarray]:
        """For each factor that groups trials of one class: each trial's group, or -1."""
        labels, subjects, sessions = self._labels, self._subjects, self._sessions
        files, none = _numbered(self._trials["recording"]), self._everyone - 1
        by_subject = _agreement(labels, subjects, self._everyone).kappa >= _FIXED_BY_SUBJECT
        # With one trial each, subjects have no agreement to measure.
        if by_subject or _is_pure(subjects, labels).all():
            return {"subject": subjects}
        # A few subjects of one class are not scored, so their files give nothing away.
        unscored = _is_pure(subjects, labels)
        files = np.where(unscored & (unscored.mean() <= _FEW), none, files)
        groups = {
            "session": sessions
            if _agreement(labels, sessions, subjects)
            else np.where(_is_oddly_pure(sessions, labels, subjects), sessions, none),
            "recording": files
            if _agreement(labels, files, sessions)
            else np.where(_is_pure(files, labels), files, none),
            "time": _runs(labels, sessions, self._trials["position"].to_numpy(float)),
        }
        return {name: ids for name, ids in groups.items() if _sizes(ids).max() > 1}


def describe_factors(factors: Iterable[str]) -> list[str]:
    """Return a sentence on each of these `Design.factors`."""
    return [_FINDINGS[name] for name in factors]


def with_blocks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a `block` column. One that it has stays, whatever the labels are."""
    return table if "block" in table else table.assign(block=Design(table).blocks)


def on_both_sides(groups: np.ndarray | pd.Series, folds: Sequence[Sided]) -> bool:
    """Whether some fold has one of these groups in both its training and its test set."""
    codes = (groups.factorize()[0] if isinstance(groups, pd.Series) else groups) + 1
    if not codes.any():  # 0 stands for no group
        return False
    for fold in folds:
        trained = np.bincount(codes[fold.train], minlength=codes.max() + 1) > 0
        trained[0] = False
        if trained[codes[fold.test]].any():
            return True
    return False


def _numbered(*columns: np.ndarray | pd.Series) -> np.ndarray:
    """Number the distinct rows of these columns from 0. A row with a missing value gets -1."""
    codes = np.array([pd.factorize(column)[0] for column in columns])
    known, numbers = (codes >= 0).all(axis=0), np.full(codes.shape[1], -1)
    if known.any():
        flat = np.ravel_multi_index(tuple(codes[:, known]), tuple(codes.max(axis=1) + 1))
        numbers[known] = pd.factorize(flat)[0]
    return numbers


def _counts(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Count the members of each (group, class)."""
    shape = (groups.max() + 1, labels.max() + 1)
    return np.bincount(groups * shape[1] + labels, minlength=shape[0] * shape[1]).reshape(shape)


def _sizes(groups: np.ndarray) -> np.ndarray:
    """Return the size of each trial's group, or 0 where it has none."""
    return np.bincount(groups + 1)[groups + 1] * (groups >= 0)


def _is_pure(groups: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Mask the trials whose group has a single class."""
    return _counts(groups + 1, labels)[groups + 1, labels] == _sizes(groups)


def _is_oddly_pure(groups: np.ndarray, labels: np.ndarray, scopes: np.ndarray) -> np.ndarray:
    """Mask the trials of one-class groups that a random deal of their scope would rarely give."""
    size, alike = _sizes(groups)[:, None], _counts(scopes, labels)[scopes]
    ways = special.comb(alike, np.minimum(size, 50)).sum(axis=1)
    probability = ways / special.comb(_sizes(scopes), np.minimum(size[:, 0], 50))
    return _is_pure(groups, labels) & (probability * (groups.max() + 1) < _RARE)


def _joined(*groupings: np.ndarray) -> np.ndarray:
    """Number the sets of trials that any of these groupings connects. -1 connects nothing."""
    numbers = np.arange(len(groupings[0]))
    while True:
        before = numbers
        for groups in groupings:
            lowest = np.full(groups.max() + 2, len(numbers))
            np.minimum.at(lowest, groups, numbers)
            numbers = np.where(groups >= 0, lowest[groups], numbers)
        if np.array_equal(numbers, before):
            return _numbered(numbers)


def _agreement(labels: np.ndarray, groups: np.ndarray, scopes: np.ndarray) -> Agreement:
    """Measure how far two trials of a group agree on the class, beyond any two of their scope."""
    shared = (_sizes(groups) > 1) & (_sizes(scopes) > 1)
    if not shared.any():
        return Agreement()

    def agreeing(ids: np.ndarray) -> float:
        others = _counts(ids + 1, labels)[ids + 1, labels] - 1
        return float(np.mean(others[shared] / (_sizes(ids)[shared] - 1)))

    found, expected = agreeing(groups), agreeing(scopes)
    # Pearson's chi-squared test of groups against classes, summed over the scopes.
    statistic, freedom = 0.0, 0
    for scope in np.unique(scopes[shared]):
        own = shared & (scopes == scope)
        counts = _counts(_numbered(groups[own]), _numbered(labels[own]))
        even = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / own.sum()
        statistic += np.sum((counts - even) ** 2 / even) * (1 - 1 / own.sum())
        freedom += (counts.shape[0] - 1) * (counts.shape[1] - 1)
    if not freedom or expected == 1:
        return Agreement()
    return Agreement((found - expected) / (1 - expected), special.chdtrc(freedom, statistic))


def _runs(labels: np.ndarray, sessions: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Number the runs of one class in time, if the Wald–Wolfowitz test finds too few; else -1."""
    runs, orders = np.full(len(labels), -1), []
    for session in np.unique(sessions[~np.isnan(positions)]):
        own = np.flatnonzero((sessions == session) & ~np.isnan(positions))
        own = own[np.argsort(positions[own], kind="stable")]
        if len(own) > 2 and np.ptp(labels[own]):
            runs[own] = runs.max() + np.cumsum(np.diff(labels[own], prepend=-1) != 0)
            orders.append(tuple(labels[own]))
    if orders:
        every = _neighbours(orders)
        # One random order that all subjects share is a single draw, so it counts once. Long runs
        # in it let drift pass for the class all the same.
        long = every.kappa >= 0.3 and every.p_value <= 0.0005
        if long or every.is_strong or _neighbours(set(orders)):
            return runs
    return np.full(len(labels), -1)


def _neighbours(orders: Iterable[tuple[int, ...]]) -> Agreement:
    """Measure how far neighbours in these sequences of classes agree, beyond a random order."""
    excess = most = variance = 0.0
    for order in orders:
        n, counts = len(order), np.bincount(order).astype(float)
        pairs, triples = counts @ (counts - 1), (counts * (counts - 1)) @ (counts - 2)
        excess += np.sum(np.diff(order) == 0) - pairs / n
        most += n - 1 - pairs / n
        variance += (pairs * (n - 3) + pairs**2 / n - 2 * triples) / (n * (n - 1))
    return Agreement(excess / most, special.ndtr(-excess / np.sqrt(max(variance, 1e-12))))


def _differs_by_class(lengths: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the Kruskal–Wallis test finds that the trials' lengths go with their classes."""
    if not np.ptp(lengths) > 0.01 * lengths.mean() or not labels.any():
        return False
    ranks = pd.Series(lengths).rank().to_numpy()
    ranks = ranks - ranks.mean()
    explained = np.sum(np.bincount(labels, ranks) ** 2 / np.bincount(labels)) / (ranks @ ranks)
    p_value = special.chdtrc(labels.max(), (len(ranks) - 1) * explained)
    return bool(explained >= 0.9 or (explained >= 0.02 and p_value <= 0.005))
