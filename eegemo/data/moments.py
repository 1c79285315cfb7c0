"""Means and squared deviations of rows of features, computed in pieces and shared between folds."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

_MAX_SAVED_RANGES = 8  # each may hold a scatter matrix, so this bounds memory
_MIN_SHARE_TO_REUSE = 0.9  # subsets with a smaller share of the rows overlap too little
# The moments of a part take the memory of four rows, and pooling them the time of several.
_MIN_PART_ROWS = 32
_MAX_PARTS = 200


@dataclass(frozen=True)
class Moments:
    """The mean and the spread of `count` rows of values.

    Attributes:
        mean: Float64, shaped (values,).
        squares: Sums of squared deviations from it, shaped (values,); or, as a scatter matrix, of
            their products, shaped (values, values).
    """

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, scatter: bool = False) -> "Moments":
        """Measure rows shaped (count, values). `scatter` asks for the whole scatter matrix."""
        mean = values.mean(axis=0, dtype=np.float64)
        if scatter:
            centred = values - mean.astype(values.dtype)
            return cls(len(values), mean, centred.T @ centred)
        centred = values - mean
        return cls(len(values), mean, np.einsum("ij,ij->j", centred, centred))

    def __add__(self, other: "Moments") -> "Moments":
        """Return the moments of two sets of rows taken together."""
        count = self.count + other.count
        mean_gap = other.mean - self.mean
        # The pooled squares are the sum of each set's squares and a term for the gap between means.
        gap_weight = np.sqrt(self.count * other.count / count)
        weighted_gap = (mean_gap * gap_weight).astype(self.squares.dtype)
        is_scatter = self.squares.ndim == 2
        squares = np.outer(weighted_gap, weighted_gap) if is_scatter else weighted_gap**2
        squares += self.squares
        squares += other.squares
        return Moments(count, self.mean + mean_gap * (other.count / count), squares)


# The moments of ranges of consecutive rows, by their first row and the row after their last.
SavedMoments = dict[tuple[int, int], Moments]


@dataclass(frozen=True)
class SharedMoments:
    """Computes the moments of subsets of `count` rows, reusing work between similar subsets.

    The rows are halved again and again, and the ranges that a subset holds whole are saved for the
    next one. Leaving out one subject after another thus reads each row a few times in all, rather
    than once per fold. Subtracting the test rows from a total would be as quick, but their values
    would reach the result through rounding. Here the test rows are never read, and a result does
    not depend on what was asked before.

    Attributes:
        measure: Gives the moments of at most `chunk_rows` rows, from their row numbers.
        saved: The largest whole ranges of the last subset. It is updated in place.
    """

    count: int
    chunk_rows: int
    measure: Callable[[np.ndarray], Moments]
    saved: SavedMoments

    def of(self, rows: np.ndarray) -> Moments:
        """Return the moments of these distinct row numbers, of which there is at least one."""
        rows = np.sort(rows)
        if len(rows) < _MIN_SHARE_TO_REUSE * self.count:
            return self.measure_in_chunks(rows)
        to_save: SavedMoments = {}
        moments = self._by_halving(rows, 0, self.count, to_save)
        self.saved.clear()
        self.saved.update(to_save)
        return moments

    def _by_halving(
        self, rows: np.ndarray, start: int, stop: int, to_save: SavedMoments
    ) -> Moments:
        """Return the moments of sorted `rows`, which all lie from `start` up to `stop`.

        If the rows fill that range, its moments are reused or measured, and are added to `to_save`.
        Otherwise the range is halved, until few enough rows remain to measure them at once.
        """
        if len(rows) == stop - start:  # the subset holds this range whole
            moments = self.saved.pop((start, stop), None) or self.measure_in_chunks(rows)
            to_save[start, stop] = moments
            if len(to_save) > _MAX_SAVED_RANGES:
                shortest = min(to_save, key=lambda edges: edges[1] - edges[0])
                del to_save[shortest]
            return moments
        if len(rows) <= self.chunk_rows:
            return self.measure(rows)

        middle = (start + stop) // 2
        n_below = int(np.searchsorted(rows, middle))
        if n_below == 0:
            return self._by_halving(rows, middle, stop, to_save)
        if n_below == len(rows):
            return self._by_halving(rows, start, middle, to_save)
        lower = self._by_halving(rows[:n_below], start, middle, to_save)
        upper = self._by_halving(rows[n_below:], middle, stop, to_save)
        return lower + upper

    def measure_in_chunks(self, rows: np.ndarray) -> Moments:
        """Measure the rows `chunk_rows` at a time, and pool the results."""
        row_chunks = np.array_split(rows, math.ceil(len(rows) / self.chunk_rows))
        return functools.reduce(operator.add, map(self.measure, row_chunks))


@dataclass(frozen=True, eq=False)
class Parts:
    """Ranges of rows that training sets tend to hold whole or not at all, such as the subjects'.

    Each is measured once, however many folds train on it. As with `SharedMoments`, a subset's
    moments owe nothing to any other row, nor to what was asked before.

    Attributes:
        edges: The first row of each part, and last the number of rows.
        saved: The moments of the parts that have been measured, by their numbers.
    """

    edges: np.ndarray
    saved: dict[int, Moments] = field(default_factory=dict)

    @classmethod
    def of(cls, groups: np.ndarray) -> "Parts | None":
        """Make a part of each run of one group. Return None if they are too small or too many."""
        changes = np.flatnonzero(groups[1:] != groups[:-1]) + 1
        if len(changes) + 1 > min(_MAX_PARTS, len(groups) / _MIN_PART_ROWS):
            return None
        return cls(np.concatenate([[0], changes, [len(groups)]]))

    def pool(self, rows: np.ndarray, measure: Callable[[np.ndarray], Moments]) -> Moments | None:
        """Return the moments of these distinct rows, or None if they divide a part."""
        n_held = np.diff(np.searchsorted(np.sort(rows), self.edges))
        numbers = np.flatnonzero(n_held).tolist()
        if not np.array_equal(n_held[numbers], np.diff(self.edges)[numbers]):
            return None
        for number in numbers:
            if number not in self.saved:
                self.saved[number] = measure(np.arange(self.edges[number], self.edges[number + 1]))
        return functools.reduce(operator.add, (self.saved[number] for number in numbers))
