"""How a permutation test may shuffle the labels of a study.

Shuffling single windows would give labels that no study could have had, and so a p-value that is
far too small. Three groupings of the windows limit the shuffle:

- A *unit* is what moves as a whole: a trial, a block (see `design`), a session, a stimulus or a
  subject.
- A *stratum* holds the units that may swap labels with each other, such as one subject's trials.
- A *slot* is a trial's place within its unit. When two units swap, each label keeps its slot.

For example, let the units be two clips, with a slot for each of three subjects:

    real labels    clip A: high high low    clip B: low  low  low
    swapped        clip A: low  low  low    clip B: high high low

The subjects thus agree on the permuted labels exactly as far as they do on the real ones.

`Design.exchange` chooses all three for a study.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eegemo.splits.associations import class_counts, group_by, in_pure_group


class _UnitIndex(NamedTuple):
    """The look-up tables of an `Exchange`, with its units and strata renumbered from 0."""

    stratum_of_unit: np.ndarray
    unit_of_window: np.ndarray
    window_in_slot: np.ndarray  # shaped (units, slots): the row of one window in each slot


@dataclass(frozen=True)
class Exchange:
    """Permutes whole units within each stratum, keeping each unit's sequence of labels.

    Attributes:
        name: What the units are: `trial`, `block`, `session`, `stimulus` or `subject`.
        units: The number of each window's unit.
        strata: The number of each window's stratum.
        slots: The place of each window's trial within its unit.
    """

    name: str
    units: np.ndarray
    strata: np.ndarray
    slots: np.ndarray

    def sharing_labels(self, labels: np.ndarray) -> np.ndarray:
        """Return a group number for each window. No permutation gives a group two labels.

        If every unit has a single class, the groups are the units. Otherwise they are the slots.
        """
        if in_pure_group(self.units, labels).all():
            return self.units
        return group_by(self.units, self.slots)

    def fixing(self, fixed: np.ndarray) -> "Exchange":
        """Return a copy that never moves a unit with a window in the mask `fixed`."""
        in_fixed_unit = np.isin(self.units, self.units[fixed])
        # A unit that is alone in its stratum cannot move. Negative stratum numbers are still free.
        private_strata = -1 - self.units
        return replace(self, strata=np.where(in_fixed_unit, private_strata, self.strata))

    def within(self, rows: np.ndarray | slice) -> "Exchange":
        """Return the exchange for only these rows of the table of windows."""
        return Exchange(self.name, self.units[rows], self.strata[rows], self.slots[rows])

    def permute(self, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return new labels for the windows. Each unit gets the labels of a random donor unit."""
        index = self._index
        n_units = len(index.stratum_of_unit)
        # Both orders list the units stratum by stratum, so pairing them up crosses no stratum.
        receivers = np.argsort(index.stratum_of_unit, kind="stable")
        donors = np.lexsort((rng.random(n_units), index.stratum_of_unit))
        donor_of_unit = np.empty(n_units, int)
        donor_of_unit[receivers] = donors
        donor_of_window = donor_of_unit[index.unit_of_window]
        return labels[index.window_in_slot[donor_of_window, self.slots]]

    def only_renames(self, labels: np.ndarray) -> bool:
        """Whether permuting can do no more than rename the classes, as by swapping high and low.

        All permutations then score alike, so a permutation test has nothing to compare with.
        """
        index = self._index
        class_of_unit = class_counts(index.unit_of_window, labels).argmax(axis=1)
        unit_counts = class_counts(index.stratum_of_unit, class_of_unit)  # (strata, classes)
        has_several_classes = (unit_counts > 0).sum(axis=1) > 1
        if not has_several_classes.any():
            return True
        # In a single stratum with one unit of each class, the classes can only swap names.
        return bool(len(unit_counts) == 1 and unit_counts.max() == 1)

    @cached_property
    def _index(self) -> _UnitIndex:
        """The look-up tables, which are built once for all permutations."""
        _, first_windows, unit_of_window = np.unique(
            self.units, return_index=True, return_inverse=True
        )
        _, stratum_of_unit = np.unique(self.strata[first_windows], return_inverse=True)
        window_in_slot = np.full((len(first_windows), self.slots.max() + 1), -1)
        window_in_slot[unit_of_window, self.slots] = np.arange(len(unit_of_window))
        if (window_in_slot < 0).any():
            # A unit with few trials may be the donor of a longer unit. So its empty slots are
            # filled by cycling through its own trials.
            for windows in window_in_slot:
                is_empty = windows < 0
                windows[is_empty] = np.resize(windows[~is_empty], is_empty.sum())
        return _UnitIndex(stratum_of_unit, unit_of_window, window_in_slot)
