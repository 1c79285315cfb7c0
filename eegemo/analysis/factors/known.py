"""A study's factors, and the views in which a model could come to read each of them.

A *view* describes each window by a few numbers, its *basis*. Names get a column each. Numbers get
overlapping ramps, so that near values look alike and a trend shows. A *shared* view is read alike
for everyone. An *owned* one has separate columns for each subject or session, since a model that
trains on some of their trials can learn their own way, such as a drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import sparse

from eegemo.analysis.factors.quantities import quantities_in
from eegemo.core.text import natural_key
from eegemo.data.factor_columns import FAULTS, LOST, SETUP_PREFIX, USER_PREFIX
from eegemo.splits.associations import NO_GROUP, group_by

# A number is read through at most this many ramps. They follow a trend with one or two bends.
_MAX_RAMPS = 4
# Times since the onset are told apart up to this many, and then grouped by their quantiles.
_MAX_ONSETS = 64
# Lengths and onsets are compared to a tenth of a second, so that rounding tells none apart.
_SECONDS_DECIMALS = 1
# A column's values serve as names only if each has so many trials on average. Rarer names predict
# nothing, and holding them fixed would take away most of any model's lead.
_MIN_TRIALS_FOR_NAME = 3

# The groupings of `Design` whose trials a session's own views can tell apart.
_SESSION_GROUPINGS = ("session", "recording", "time")

Owner = Literal["nobody", "subject", "session"]


@dataclass(frozen=True)
class View:
    """One way to read a factor.

    Attributes:
        aspect: Which side of the factor it is, such as `position` or `trend`.
        basis: Shaped (windows, columns). A window whose value is not known has an empty row.
        levels: A number for each window, which is equal where the rows of `basis` are.
        owner: Who has columns of their own.
        is_ordered: Whether the levels follow each other in time, in the order of their numbers.
        groupings: The groupings of `Design` that this view recognises. A permutation must take
            them apart, or the view would score as well with any labels.
        measures: For a factor that is measured from the signal, those measures. A discriminant
            then scores them, scaled as the run's features are.
    """

    aspect: str
    basis: sparse.csr_array
    levels: np.ndarray
    owner: Owner = "nobody"
    is_ordered: bool = False
    groupings: tuple[str, ...] = ()
    measures: np.ndarray | None = None

    def owners(self, table: pd.DataFrame) -> np.ndarray:
        """Return the number of each window's owner."""
        if self.owner == "nobody":
            return np.zeros(len(table), int)
        if self.owner == "subject":
            return group_by(table["subject"])
        return group_by(table["subject"], table["session"])

    def columns(self, table: pd.DataFrame) -> sparse.csr_array:
        """Return the basis, with separate columns for each owner."""
        if self.owner == "nobody":
            return self.basis
        entries = self.basis.tocoo()
        columns = group_by(self.owners(table)[entries.row], entries.col)
        shape = (len(table), columns.max() + 1)
        return sparse.csr_array((entries.data, (entries.row, columns)), shape=shape)


@dataclass(frozen=True)
class Factor:
    """A factor with its views. One that is not known has none, and may have a `reason`."""

    name: str
    views: Sequence[View]
    reason: str | None = None


def known_factors(table: pd.DataFrame) -> list[Factor]:
    """Return the factors that a table of windows tells of. The eyes and muscle are not in it."""

    def column(name: str) -> pd.Series:
        return table[name] if name in table else pd.Series(np.nan, table.index)

    lengths = column("seconds").astype(float).round(_SECONDS_DECIMALS)
    starts = column("start")
    if "seconds" in table:  # Windows that were only put together as a trial have no onset.
        starts = starts.where(lengths.notna())
    setup_views = []
    for name in _columns_under(table, SETUP_PREFIX):
        setup_views += _and_owned(_by_name(name, table[SETUP_PREFIX + name]))
    factors = [
        Factor("stimulus", _and_owned(_by_name("stimulus", column("stimulus"), ("stimulus",)))),
        Factor("order", _order_views(column("position").astype(float))),
        Factor("session", _session_views(table["session"], column("recording"))),
        Factor("length", _and_owned(_by_number("length", lengths))),
        Factor("onset", _by_name("onset", _onsets(starts))),
        Factor("quality", _quality_views(column(FAULTS), column(LOST))),
        Factor("setup", setup_views),
    ]
    for name in _columns_under(table, USER_PREFIX):
        factors.append(column_factor(name, table[USER_PREFIX + name], table))
    return factors


def column_factor(name: str, values: pd.Series, table: pd.DataFrame) -> Factor:
    """Return a user's column as a factor. It has a value for each window of the table."""
    views = []
    trials = group_by(table["subject"], table["session"], table["trial"])
    n_known_trials = len(np.unique(trials[values.notna()]))
    if _MIN_TRIALS_FOR_NAME * values.nunique() <= n_known_trials:
        views += _by_name(name, values)
    for quantity in quantities_in(values):
        views += _by_number(name, quantity)
    if not views and n_known_trials:
        return Factor(name, [], "too few trials share a value, and the values are no quantity")
    return Factor(name, _and_owned(views))


def measured_factor(name: str, measures: np.ndarray) -> Factor:
    """Return a factor of measures shaped (windows, measures), such as the eyes' band powers."""
    basis = sparse.csr_array(measures - measures.mean(axis=0))
    return Factor(name, [View(name, basis, np.arange(len(measures)), measures=measures)])


def dummies(groups: np.ndarray) -> sparse.csr_array:
    """Return a column for each group, with 1 in the rows of its members."""
    rows = np.flatnonzero(groups != NO_GROUP)
    shape = (len(groups), groups.max() + 1)
    return sparse.csr_array((np.ones(len(rows)), (rows, groups[rows])), shape=shape)


def _columns_under(table: pd.DataFrame, prefix: str) -> list[str]:
    """Return the names of the columns with this prefix, without it."""
    return [name.removeprefix(prefix) for name in table if name.startswith(prefix)]


def _and_owned(views: Sequence[View]) -> list[View]:
    """Return each view, and the same with columns for each subject."""
    return [*views, *(replace(view, owner="subject") for view in views)]


def _by_name(aspect: str, values: pd.Series, groupings: tuple[str, ...] = ()) -> list[View]:
    """Return a view with a column for each value, or no view if none is known."""
    levels, _ = pd.factorize(values, sort=pd.api.types.is_numeric_dtype(values))
    if levels.max() == NO_GROUP:
        return []
    return [View(aspect, dummies(levels), levels, groupings=groupings)]


def _by_number(aspect: str, values: pd.Series) -> list[View]:
    """Return a view that follows a number smoothly, or no view if none is known."""
    levels, distinct = pd.factorize(values, sort=True)
    if not len(distinct):
        return []
    # With a ramp for every value, one that is held out would have no neighbour to learn from.
    n_ramps = np.clip(len(distinct) // 2, 2, _MAX_RAMPS)
    # Ranks spread any values evenly, so that the same ramps suit all.
    ranks = values.rank().to_numpy()
    span = max(np.nanmax(ranks) - np.nanmin(ranks), 1)
    places = (ranks - np.nanmin(ranks)) / span * (n_ramps - 1)
    ramps = 1 - np.abs(places[:, None] - np.arange(n_ramps))
    return [View(aspect, sparse.csr_array(np.nan_to_num(ramps).clip(min=0)), levels)]


def _order_views(positions: pd.Series) -> list[View]:
    """Return the views of a trial's place in its session: as a position, and as a trend."""
    by_position = [replace(view, is_ordered=True) for view in _by_name("position", positions)]
    trends = _by_number("trend", positions)
    drifts = [replace(view, owner="session", groupings=("time",)) for view in trends]
    return [*_and_owned(by_position), *trends, *drifts]


def _session_views(sessions: pd.Series, recordings: pd.Series) -> list[View]:
    """Return the views of a session: its name, its place among the days, and its files."""
    (by_name,) = _by_name("session", sessions)
    views = [by_name, replace(by_name, owner="subject", groupings=_SESSION_GROUPINGS)]
    names = sorted(sessions.unique(), key=natural_key)
    if len(names) > 2:
        days = pd.Series(pd.Index(names).get_indexer(sessions), dtype=float)
        views += _and_owned(_by_number("trend", days))
    return views + _by_name("recording", recordings, _SESSION_GROUPINGS)


def _onsets(starts: pd.Series) -> pd.Series:
    """Return each window's time since its trial began, grouped if there are many."""
    onsets = starts.astype(float).round(_SECONDS_DECIMALS)
    if onsets.nunique() <= _MAX_ONSETS:
        return onsets
    return pd.qcut(onsets, _MAX_ONSETS, labels=False, duplicates="drop")


def _quality_views(faults: pd.Series, lost_shares: pd.Series) -> list[View]:
    """Return the views of which electrodes were faulty, and of how many windows were lost."""
    views = _by_number("rejections", lost_shares.astype(float))
    if faults.notna().any():
        levels, lists = pd.factorize(faults.fillna(""))
        is_faulty = pd.Series(lists).str.get_dummies(",").to_numpy(float)
        # The last two columns are for any fault at all, and for none.
        has_fault = is_faulty.any(axis=1)
        by_list = sparse.csr_array(np.column_stack([is_faulty, has_fault, ~has_fault]))
        views.append(View("faults", by_list[levels], levels))
    return _and_owned(views)
