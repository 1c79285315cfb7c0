"""Folds of whole trials or subjects for every `cv` within a scikit-learn estimator.

A search, a calibration or a stack cross-validates within its training set. If its folds divide a
trial, it favours whatever recognises trials. scikit-learn hands `groups` only to the outermost
search, and its metadata routing does not reach a stack's folds. So the folds are drawn here, before
the fit, for every *subset* of the training windows that an estimator at any depth may be fitted to.

A splitter is shown only `X` and `y`. `_DrawnFolds` tells the subsets apart by their size and their
labels, which survive every transformer.

`cv=3` or the default gives stratified folds of the groups, and fewer folds if a class has too few.
`cv=GroupKFold()` gets the groups as its own. Any other splitter is used as it is, with a warning.
"""

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from eegemo.core.errors import warn
from eegemo.core.seeds import derive_seed
from eegemo.data.folds import Rows, TrainingSet
from eegemo.splits.grouping import deal_folds, group_ids

# scikit-learn makes this many folds for `cv=None`.
_DEFAULT_FOLDS = 5


def set_inner_folds(estimator: Any, data: TrainingSet, rows: np.ndarray) -> None:
    """Give every `cv` within the estimator folds of whole groups, for a fit to these rows."""
    _set_folds(estimator, _Groups(data), [rows])


def estimators_within(estimator: Any) -> list[Any]:
    """Return the estimators one level down: steps, voters, a search's estimator and candidates."""
    if type(estimator).__name__ == "FrozenEstimator":  # What it holds is never fitted or cloned.
        return []
    return list(_estimators_in(estimator.get_params(deep=False)))


def _estimators_in(value: Any) -> Iterator[Any]:
    """Yield the estimators in a parameter's value, through any lists and dicts."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _estimators_in(item)
    elif hasattr(value, "get_params") and not isinstance(value, type):
        yield value


def _set_folds(estimator: Any, groups: "_Groups", subsets: list[np.ndarray]) -> None:
    """Replace the `cv` of an estimator that is fitted to these subsets, and of those within it."""
    inner_subsets = list(subsets)  # A search ends by refitting to all that it was given.
    if _needs_folds(estimator, groups):
        has_inner_cv = any(_has_cv_at_any_depth(inner) for inner in estimators_within(estimator))
        drawn = []
        for rows in subsets:
            folds = groups.folds(estimator.cv, rows)
            if has_inner_cv:
                folds = groups.made_recognisable(folds, rows, inner_subsets)
            drawn.append(_Subset(groups.data.y[rows], folds))
        estimator.cv = _DrawnFolds(drawn, estimator.cv, type(estimator).__name__)
    for inner in estimators_within(estimator):
        _set_folds(inner, groups, inner_subsets)


def _has_cv_at_any_depth(estimator: Any) -> bool:
    """Whether the estimator, or any within it, cross-validates."""
    if "cv" in estimator.get_params(deep=False):
        return True
    return any(_has_cv_at_any_depth(inner) for inner in estimators_within(estimator))


def _needs_folds(estimator: Any, groups: "_Groups") -> bool:
    """Whether to replace the estimator's `cv`. Warn of one that stays, and may divide groups."""
    if "cv" not in estimator.get_params(deep=False):
        return False
    cv = estimator.cv
    if isinstance(cv, str):  # With "prefit" there are no folds.
        return False
    if _takes_groups(cv):
        return True
    if groups.are_single_windows:
        return False
    if cv is None or isinstance(cv, numbers.Integral):
        return True
    warn(
        f"model.estimator: the cv of {type(estimator).__name__} knows nothing of trials or "
        "subjects, so it favours whatever recognises them. The test score is not inflated. Give "
        "cv a number or GroupKFold(), and its folds keep them whole."
    )
    return False


def _takes_groups(cv: Any) -> bool:
    """Whether this is a splitter such as `GroupKFold`, or is derived from one."""
    return any("Group" in base.__name__ for base in type(cv).__mro__)


class _Groups:
    """A training set's groups, for each unit that its validation may keep whole."""

    def __init__(self, data: TrainingSet) -> None:
        self.data = data
        self._subjects = data.table["subject"].to_numpy()
        self._ids_by_unit = [group_ids(data.table, unit) for unit in data.units]

    @property
    def are_single_windows(self) -> bool:
        """Whether no group has several windows, so that no fold could divide one."""
        return self._ids_by_unit[0].max() + 1 == len(self.data.y)

    def folds(self, cv: Any, rows: np.ndarray) -> list[Rows]:
        """Return folds of these rows, as positions among them, or [] if groups are too few."""
        y = self.data.y[rows]
        if _takes_groups(cv):
            return list(cv.split(rows, y, self._ids_by_unit[0][rows]))
        for ids in self._ids_by_unit:
            groups = self._with_calibration_joined(ids)[rows]
            if folds := self._deal(cv or _DEFAULT_FOLDS, y, groups, self._subjects[rows]):
                return folds
        return []

    def made_recognisable(
        self, folds: Sequence[Rows], rows: np.ndarray, known: list[np.ndarray]
    ) -> list[Rows]:
        """Add the rows that each fold trains on to the `known` subsets, and return the folds.

        A fold gives up its last training window if it could be taken for a differently grouped
        subset of the same size.
        """
        recognisable = []
        for train, validation in folds:
            while any(self._is_mistakable(rows[train], other) for other in known):
                train = train[:-1]
            known.append(rows[train])
            recognisable.append((train, validation))
        return recognisable

    def _is_mistakable(self, rows: np.ndarray, other_rows: np.ndarray) -> bool:
        """Whether two subsets have one size, and yet folds of one would divide the other."""
        if len(rows) != len(other_rows):
            return False
        for ids in self._ids_by_unit:
            if not np.array_equal(pd.factorize(ids[rows])[0], pd.factorize(ids[other_rows])[0]):
                return True
        return False

    def _with_calibration_joined(self, ids: np.ndarray) -> np.ndarray:
        """Make one group of each subject's calibration trials, since each gives the others away."""
        if self.data.calibrating is None:
            return ids
        joined = ids.copy()
        for subject in pd.unique(self._subjects):
            members = np.unique(joined[self.data.calibrating & (self._subjects == subject)])
            if len(members):
                joined[np.isin(joined, members)] = members[0]
        return joined

    def _deal(
        self, n_folds: int, y: np.ndarray, groups: np.ndarray, subjects: np.ndarray
    ) -> list[Rows]:
        """Deal the groups to folds, and to fewer where a class has fewer groups than folds."""
        groups_per_class = pd.Series(groups).groupby(y).nunique()
        n_folds = min(n_folds, groups_per_class.min())
        if n_folds < 2:
            return []
        seed = self.data.seed if self.data.validation_seed is None else self.data.validation_seed
        rng = np.random.default_rng(derive_seed(seed, "validation"))
        fold_of_window = deal_folds(y, groups, subjects, n_folds, rng)
        folds = []
        for fold in range(n_folds):
            validates = fold_of_window == fold
            if len(np.unique(y[~validates])) < len(groups_per_class):
                return []
            folds.append((np.flatnonzero(~validates), np.flatnonzero(validates)))
        return folds


class _Subset(NamedTuple):
    """The classes of a subset's windows, and its folds."""

    labels: np.ndarray
    folds: list[Rows]

    def matches(self, n_windows: int, y: Any) -> bool:
        """Whether these are its windows. `y` may be recoded, as for one class against the rest."""
        if n_windows != len(self.labels):
            return False
        if y is None:
            return True
        _, first_windows, classes = np.unique(self.labels, return_index=True, return_inverse=True)
        codes = np.asarray(y)
        return np.array_equal(codes[first_windows][classes], codes)


@dataclass(frozen=True, repr=False)
class _DrawnFolds:
    """A scikit-learn splitter that answers with the folds that were drawn for its windows.

    Attributes:
        cv: What the user gave.
        owner: The name of the estimator that it belongs to.
    """

    subsets: Sequence[_Subset]
    cv: Any
    owner: str

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Share the folds. scikit-learn copies every parameter for each fit of a search."""
        return self

    def __repr__(self) -> str:
        return repr(self.cv)

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds of these windows, or else of the whole training set."""
        if X is None:
            return len(self.subsets[0].folds)
        return len(list(self.split(X, y)))

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[Rows]:
        """Yield each fold's training and validation positions, as scikit-learn's splitters do."""
        from sklearn.model_selection import check_cv

        for subset in self.subsets:
            if subset.folds and subset.matches(len(X), y):
                return iter(subset.folds)
        fault = (
            f"the folds of {self.owner} cannot keep trials or subjects whole. A class has too few "
            "of them, or the estimator around it draws windows of its own, as bagging does"
        )
        if _takes_groups(self.cv):
            raise ValueError(f"{fault}.")
        warn(f"model.estimator: {fault}. They are folds of windows instead.")
        return check_cv(self.cv, y, classifier=True).split(X, y)
