"""The facts of each trial of a table of features, once `study` has put the rows in order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import natural_key
from eegemo.datasets.cells import NO_NAME, name_key, number_in, usual_spellings
from eegemo.datasets.feature_table.files import Rows
from eegemo.datasets.feature_table.roles import Role
from eegemo.datasets.memory import is_trial_number
from eegemo.io.text.large_table import Column


class Names(NamedTuple):
    """A column of names: each row's index into `names`, which are sorted, or -1 if it has none."""

    codes: np.ndarray
    names: list[str]

    def at(self, rows: np.ndarray) -> list[str | None]:
        """Return the names in these rows."""
        choices = np.array([*self.names, None], object)
        return choices[self.codes[rows]].tolist()


class TableTrial(NamedTuple):
    """A trial. Its windows are the rows `Study.order[start:stop]`, and `cells` are its target's."""

    session: str
    number: int
    start: int
    stop: int
    cells: tuple[str | None, ...]
    stimulus: str | None
    position: float | None
    stretch: int


def names_in(column: Column) -> Names:
    """Read a column as names. Those that differ only in case or spaces are one name."""
    import pandas as pd

    codes, cells = pd.factorize(column.texts())
    commonest_first = [cell for _, cell in sorted(zip(-np.bincount(codes), cells, strict=True))]
    filled = [cell for cell in commonest_first if cell and cell.lower() not in NO_NAME]
    spellings = usual_spellings(filled)
    names = sorted(spellings.values(), key=lambda name: (natural_key(name), name))
    code_of = {name_key(name): code for code, name in enumerate(names)}
    new_codes = np.array([code_of.get(name_key(cell), -1) for cell in cells], np.int32)
    return Names(new_codes[codes], names)


@dataclass(frozen=True)
class TrialMaker:
    """Makes the trials of ordered rows.

    Attributes:
        roles: The column of each role.
        order: The rows that are used, trial by trial.
        starts: Where each trial begins in `order`.
        session_of_trial: Rising numbers, one for each session of each subject.
    """

    rows: Rows
    roles: Mapping[Role, str]
    order: np.ndarray
    starts: np.ndarray
    session_of_trial: np.ndarray
    stretch_of_trial: np.ndarray

    def by_subject(
        self,
        subjects: Names,
        sessions: Names,
        trial_names: Sequence[Names],
        targets: Mapping[str, Names],
        times: np.ndarray | None,
    ) -> dict[str, list[TableTrial]]:
        """Return each subject's trials."""
        first_rows = self.order[self.starts]
        stops = [*self.starts[1:].tolist(), len(self.order)]
        cells = [self._of_each_trial(names, key) for key, names in targets.items()]
        stimuli = self._role_of_each_trial("stimulus")
        fields = zip(
            sessions.at(first_rows),
            self._numbers(trial_names),
            self.starts.tolist(),
            stops,
            zip(*cells, strict=True) if cells else [(None,)] * len(stops),
            stimuli,
            self._positions(times if trial_names else None),
            self.stretch_of_trial.tolist(),
            strict=True,
        )
        trials: dict[str, list[TableTrial]] = {}
        for subject, trial_fields in zip(subjects.at(first_rows), fields, strict=True):
            trials.setdefault(str(subject), []).append(TableTrial._make(trial_fields))
        return trials

    def _of_each_trial(self, names: Names, key: str) -> list[str | None]:
        """Return each trial's name in a column, and refuse a trial whose rows differ in it."""
        differs = np.diff(names.codes[self.order], prepend=0) != 0
        differs[self.starts] = False
        if differs.any():
            rows = self.rows
            pair = self.order[differs.argmax() - 1 :][:2]
            first, second = (name or "empty" for name in names.at(pair))
            raise UserError(
                f"{rows.columns[key].name} is {first} at {rows.place_of(pair[0])}, but {second} at "
                f"{rows.place_of(pair[1])}, and both rows are of one trial. Correct that cell, or "
                "name the column that tells trials apart, as in dataset.columns={NAME:subject}, "
                "{NAME:session} or {NAME:run}. If a column is not what its name suggests, leave it "
                "out with dataset.ignore."
            )
        return names.at(self.order[self.starts])

    def _role_of_each_trial(self, role: Role) -> list[str | None]:
        """Return each trial's name in a role's column, or None for each if there is no column."""
        if role not in self.roles:
            return [None] * len(self.starts)
        key = self.roles[role]
        return self._of_each_trial(names_in(self.rows.columns[key]), key)

    def _numbers(self, trial_names: Sequence[Names]) -> list[int]:
        """Return the table's own numbers of the trials, or else count them in each session."""
        import pandas as pd

        if trial_names and all(is_trial_number(_unpadded(name)) for name in trial_names[-1].names):
            numbers = [int(str(name)) for name in trial_names[-1].at(self.order[self.starts])]
            if len(set(zip(self.session_of_trial.tolist(), numbers, strict=True))) == len(numbers):
                return numbers
        if "trial" in self.roles:
            warn(
                "The table's trials have no number of their own within a session, so they are "
                "counted from 1, in the order of their names."
            )
        sessions = pd.Series(self.session_of_trial)
        return (sessions.groupby(sessions).cumcount() + 1).tolist()

    def _positions(self, times: np.ndarray | None) -> list[float | None]:
        """Return each trial's place in its session, from the position column or else the times."""
        import pandas as pd

        if "position" in self.roles:
            places = pd.Series(map(self._position_in, self._role_of_each_trial("position")))
        elif times is not None and self._follow_each_other(times):
            places = pd.Series(times[self.starts])
        else:
            return [None] * len(self.starts)
        ranks = places.astype(float).groupby(self.session_of_trial).rank(method="min")
        return [None if np.isnan(rank) else rank for rank in ranks]

    def _position_in(self, cell: str | None) -> float | None:
        """Return the number in a cell of the position column."""
        number = number_in(cell or "")
        if cell and number is None:
            raise UserError(
                f"The column {self.roles['position']} is taken for each trial's "
                f"place in time, and {cell!r} is no number. Leave it out with dataset.ignore."
            )
        return number

    def _follow_each_other(self, times: np.ndarray) -> bool:
        """Whether no two trials of a session overlap, as they do if each one's time starts at 0."""
        beginnings = times[self.starts]
        ends = np.maximum.reduceat(times, self.starts)
        by_time = np.lexsort([beginnings, self.session_of_trial])
        begins_session = np.diff(self.session_of_trial[by_time]) != 0
        return bool((begins_session | (beginnings[by_time][1:] > ends[by_time][:-1])).all())


def _unpadded(name: str) -> str:
    """Return `007` as `7`."""
    return name.lstrip("0") or "0"
