"""What a BIDS folder holds before any label is chosen, for `eegemo info` and `eegemo check`.

A *scan* is one EEG recording with its *sidecars*, the JSON and TSV files that describe it.
"""

import contextlib
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.datasets.bids.files import Scan, find_scans
from eegemo.datasets.bids.ratings import read_table_of, table_path
from eegemo.datasets.bids.releases import RELEASES, Release
from eegemo.datasets.bids.signal import Reading
from eegemo.datasets.bids.survey import UNCUT, TaskSurvey, code_meanings, survey_task
from eegemo.datasets.cells import KEYS


@dataclass(frozen=True)
class BidsStudy:
    """The facts of a BIDS folder.

    Each is read when it is first asked for, and may then raise a `UserError`. So one damaged
    sidecar does not hide what the others say.
    """

    root: Path
    reading: Reading = field(default_factory=Reading)

    @cached_property
    def scans(self) -> list[Scan]:
        """Every EEG recording under the root."""
        return find_scans(self.root)

    @property
    def subjects(self) -> list[str]:
        """The subjects' names, in the order of the scans."""
        return list(dict.fromkeys(scan.subject for scan in self.scans))

    @property
    def sessions(self) -> list[str]:
        """The names after `ses-` in the file names, which many studies do not have."""
        return sorted({scan.entities["ses"] for scan in self.scans if "ses" in scan.entities})

    @property
    def has_runs(self) -> bool:
        """Whether any task has several recordings in one session."""
        distinct = {(scan.subject, scan.session, scan.task) for scan in self.scans}
        return len(distinct) < len(self.scans)

    @cached_property
    def tasks(self) -> dict[str, TaskSurvey]:
        """The survey of each task's events, by the task's name."""
        surveys = {}
        for task in sorted({scan.task for scan in self.scans}):
            task_scans = [scan for scan in self.scans if scan.task == task]
            surveys[task] = survey_task(task_scans, self.reading)
        return surveys

    @cached_property
    def release(self) -> Release | None:
        """The public data set that this folder holds, if eegemo has a loader for it."""
        for release in RELEASES:
            if release.is_in(self.root):
                return release
        return None

    @property
    def kind_column(self) -> str | None:
        """The column that tells events apart, in the first task whose events can place trials."""
        for survey in self.tasks.values():
            if survey.kinds and UNCUT not in survey.doubts:
                return survey.kinds
        return None

    def event_meanings(self) -> dict[str, str]:
        """Return what `events.json` says of the codes and columns that occur in any task."""
        values: dict[str, Counter[str]] = defaultdict(Counter)
        for survey in self.tasks.values():
            for column in (*survey.values, *survey.ranges):
                values[column].update(survey.values.get(column, ()))
        return code_meanings(self.scans, values)

    def table_columns(self, kind: str) -> dict[str, list[str]]:
        """Return the filled cells of each column that may hold labels, in the tables of a kind.

        Args:
            kind: One of `TABLE_KINDS`: `beh`, `sessions` or `participants`.
        """
        paths = dict.fromkeys(table_path(scan, kind) for scan in self.scans)
        columns: dict[str, list[str]] = {}
        for path in filter(None, paths):
            with contextlib.suppress(UserError):  # a run that needs the table says what is wrong
                for row in read_table_of(self.scans[0], path, None).rows:
                    for name, cell in row.cells.items():
                        columns.setdefault(name, []).append(cell)
        return {
            name: list(filter(None, cells))
            for name, cells in columns.items()
            if name not in KEYS and any(cells)
        }
