"""SAM 40: Ghosh, Deb, Sengupta et al., Data in Brief 40:107772, 2022.

A subject does four tasks in each of three rounds. The publisher calls a round a trial; here a trial
is one task of one round. Each has a MAT file, such as `Stroop_sub_40_trial3.mat`, that holds
channels × samples as `Data`, or in the publisher's filtered copy as `Clean_data`.

The ratings of stress are in `scales.xls`, with a row per subject. Relaxing is not rated.

    (any)   Trial_1                  Trial_2                  Trial_3
    (any)   Maths  Symmetry  Stroop  Maths  Symmetry  Stroop  Maths  Symmetry  Stroop
    1       6      3         3       …

Trials 1–4 are the first round's tasks in the order of `TASKS`, 5–8 the second's and 9–12 the
third's. The files do not give the order within a round. The reader of the filtered copy has met no
real file.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.editions import Edition, FileNaming, report_stand_in
from eegemo.datasets.public import (
    NameMatches,
    default_root,
    require_array,
    sorted_recordings,
    warn_of_count,
    warn_off_scale,
    warn_unless_microvolts,
)
from eegemo.datasets.rated import Median, RatedDataset
from eegemo.io.binary.matfile import load_mat
from eegemo.io.recording import Recording
from eegemo.io.text.decoding import parse_number
from eegemo.io.text.table import read_cells

# The order of the publisher's Coordinates.locs.
CHANNELS = (
    "Cz", "Fz", "Fp1", "F7", "F3", "FC1", "C3", "FC5",
    "FT9", "T7", "CP5", "CP1", "P3", "P7", "PO9", "O1",
    "Pz", "Oz", "O2", "PO10", "P8", "P4", "CP2", "CP6",
    "T8", "FT10", "FC6", "C4", "FC2", "F4", "F8", "Fp2",
)  # fmt: skip
SFREQ = 128.0
SAMPLES_PER_TRIAL = 3200  # 25 s
N_ROUNDS = 3
RELAX = "relax"
TASKS = (RELAX, "arithmetic", "mirror_image", "stroop")
_RATINGS_TABLE = "scales.xls"
# The table of ratings has other names for the tasks than the files have.
_TASK_OF_HEADING = {"maths": "arithmetic", "symmetry": "mirror_image", "stroop": "stroop"}
_RATINGS_PER_ROUND = len(_TASK_OF_HEADING)
_HIGHEST_RATING = 10
_FILTERED = Edition(
    "SAM 40's filtered recordings", r"filtered_data/[^/]+_trial\d\.mat", folder="filtered_data"
)
_FILES = FileNaming(
    name="sam40",
    stem=rf"(?P<task>{'|'.join(TASKS)})_sub_(?P<subject>\d+)_trial(?P<round>[1-{N_ROUNDS}])",
    suffixes=(".mat",),
    wanted="SAM 40's raw_data/Relax_sub_1_trial1.mat … Stroop_sub_40_trial3.mat",
    how_to_get="It is open: download it from https://doi.org/10.6084/m9.figshare.14562090.v1.",
    folder="raw_data",
    editions=(_FILTERED,),
)
_FILTERED_FILES = dataclasses.replace(_FILES, folder=_FILTERED.folder)

_Task = Annotated[
    Literal["relax", "arithmetic", "mirror_image", "stroop"],
    BeforeValidator(lambda name: str(name).lower()),
]


@register("sam40")
class Sam40(RatedDataset):
    """40 subjects relax and do three stressful tasks, three times for 25 s; 32 channels at 128 Hz.

    Attributes:
        target: `state` for relaxed against stressed, `task`, or `stress` for the rating.
        tasks: The tasks whose trials are used.
    """

    how_to_get = _FILES.how_to_get

    target: Literal["state", "task", "stress"] = "state"
    threshold: Annotated[float, Field(ge=1, le=_HIGHEST_RATING)] | Median = 5.0
    tasks: OneOrMore[_Task] | None = None

    @model_validator(mode="after")
    def _leaves_two_classes(self) -> Self:
        """Refuse a choice of tasks that gives fewer than two classes, or only unrated trials."""
        tasks = self._chosen_tasks()
        if len(self.classes()) < 2 or tasks == [RELAX]:
            raise ValueError(
                f"dataset.tasks=[{','.join(tasks)}] leaves nothing to tell apart under "
                f"dataset.target={self.target}. Add a task, or choose another target"
            )
        return self

    def defaults(self) -> Defaults:
        """Band-pass the EEG to 4–45 Hz, which is also the default for a user's own recordings."""
        return Defaults(preprocess={"band": [4, 45]})

    def classes(self) -> Sequence[str]:
        """Return low and high for the rating, and otherwise the classes of the chosen tasks."""
        if self.target == "stress":
            return ("low", "high")
        names = [self._class_of_task(task) for task in self._chosen_tasks()]
        return tuple(dict.fromkeys(names))

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return the class of a trial, whose label is its task; None if that task is not used."""
        if label is None or label not in self._chosen_tasks():
            return None
        if self.target != "stress":
            return self._class_of_task(label)
        if label == RELAX:
            return None  # it is not rated
        return super().class_of(label, ratings)

    def leaves_trial_unused(self, trial: Trial) -> bool:
        """Whether the trial's task is not among `tasks`."""
        return trial.label not in self._chosen_tasks()

    def keys_in_cache(self) -> dict[str, Any]:
        """Return the keys, with `tasks` in one order however the user gave them."""
        return super().keys_in_cache() | {"tasks": self._chosen_tasks()}

    def label_rule(self) -> str:
        """Describe how the task or the rating gives the class, and which tasks are used.

        The text is compared with that stored in saved models, and `legacy.parse_label_rule` parses
        the tasks back from it, so its wording must not change.
        """
        if self.target == "state":
            rule = "relaxed is relax; stressed is any other task"
        elif self.target == "task":
            rule = "the task"
        else:
            rule = super().label_rule()
        if self.tasks:
            rule += f", among {', '.join(self._chosen_tasks())}"
        return rule

    def find_sources(self) -> list[Source]:
        """Return a source per subject.

        Its files are a recording for each trial, followed by the table of ratings if there is one.
        `details["numbers"]` has the `_trial_number` of each recording.
        """
        subject_of = {}
        number_of = {}
        for path, match in self._find_files().items():
            subject_of[path] = int(match["subject"])
            number_of[path] = _trial_number(match["task"], int(match["round"]))
        recordings = sorted_recordings(subject_of, lambda path: (subject_of[path], number_of[path]))
        table = self._ratings_table(recordings[0].parent)

        sources = []
        for subject, group in itertools.groupby(recordings, lambda path: subject_of[path]):
            files = list(group)
            details = {"numbers": [number_of[path] for path in files]}
            if table:
                files.append(table)
            sources.append(Source(str(subject), tuple(files), details))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield a trial for each of a subject's files, with its task and any rating of stress."""
        trial_numbers = source.details["numbers"]
        n_trials = len(trial_numbers)
        recordings = source.files[:n_trials]
        stress = {}
        has_table = len(source.files) > n_trials
        if has_table:
            ratings_table = source.files[-1]
            stress = _read_stress(ratings_table, int(source.subject))
        n_published = len(TASKS) * N_ROUNDS
        if n_trials < n_published:
            warn(f"Subject {source.subject} has {n_trials} of SAM 40's {n_published} files.")

        has_checked_unit = False
        for path, number in zip(recordings, trial_numbers, strict=True):
            task = task_of_trial(number)
            is_chosen = task in self._chosen_tasks()
            file = _TrialFile(path, checks_unit=is_chosen and not has_checked_unit)
            has_checked_unit |= is_chosen
            yield Trial(
                file.recording if is_chosen else file,
                number,
                label=task,
                ratings={"stress": stress[number]} if number in stress else {},
            )

    def _find_files(self) -> NameMatches:
        """Return the raw recordings, or the filtered ones if there are no others."""
        if _FILES.is_in(self.root) or not _FILTERED_FILES.is_in(self.root):
            return _FILES.find(self.root)
        matches = _FILTERED_FILES.find(self.root)
        place = self.root or default_root(self.name)
        report_stand_in(matches, place, _FILTERED.what, is_chosen=_FILTERED.folder in place.parts)
        return matches

    def _chosen_tasks(self) -> list[str]:
        """Return the tasks to use, in the order of `TASKS` however the user gave them."""
        if not self.tasks:
            return list(TASKS)
        return [task for task in TASKS if task in self.tasks]

    def _class_of_task(self, task: str) -> str:
        """Return a task's class under `target=task` or `target=state`."""
        if self.target == "task":
            return task
        return "relaxed" if task == RELAX else "stressed"

    def _ratings_table(self, folder: Path) -> Path | None:
        """Return the table of ratings, if it lies in the recordings' folder or the one above."""
        for table in (folder / _RATINGS_TABLE, folder.parent / _RATINGS_TABLE):
            if table.is_file():
                return table
        if self.target == "stress":
            raise UserError(
                f"dataset.target=stress needs SAM 40's {_RATINGS_TABLE} in {folder} or the folder "
                f"above. {_FILES.how_to_get}"
            )
        return None


@dataclasses.dataclass
class _TrialFile:
    """A trial's signal, which is loaded only when it is asked for. An unchosen task's seldom is."""

    file: Path  # Under the name `path`, `file_span` would take it for a reader's recording.
    checks_unit: bool
    channels: Sequence[str] = CHANNELS
    sfreq: float = SFREQ

    @functools.cached_property
    def recording(self) -> Recording:
        """The whole file, with a warning if it is unlike the publisher's."""
        variables = load_mat(self.file)
        name = "Clean_data" if "Clean_data" in variables else "Data"
        eeg = require_array(variables.get(name), (len(CHANNELS), "samples"), name, self.file)
        warn_of_count(eeg.shape[1], SAMPLES_PER_TRIAL, "samples", self.file)
        if self.checks_unit:
            warn_unless_microvolts(eeg, self.file)
        return Recording(eeg, CHANNELS, SFREQ)

    @property
    def n_samples(self) -> int:
        return self.recording.n_samples

    def read(
        self, channels: Sequence[str] | None = None, start: int = 0, stop: int | None = None
    ) -> Recording:
        """Read samples `start` to `stop` of these channels."""
        return self.recording.read(channels, start, stop)


def _trial_number(task: str, round_number: int) -> int:
    """Return 1–4 for the tasks of the first round, 5–8 for the second, and 9–12 for the third."""
    return (round_number - 1) * len(TASKS) + TASKS.index(task.lower()) + 1


def task_of_trial(number: int) -> str:
    """Return the task of the trial that `_trial_number` gave this number."""
    return TASKS[(number - 1) % len(TASKS)]


def _read_stress(path: Path, subject: int) -> dict[int, float]:
    """Return a subject's ratings of stress by trial number; none if the table has no such row."""
    rows = read_cells(path)
    trial_numbers = _rated_trials(rows, path)
    cells = []
    for row in rows[2:]:  # The first two rows are headers.
        if row and row[0] == str(subject):
            cells = row[1:]
            break

    stress = {}
    for number, cell in zip(trial_numbers, cells, strict=False):
        try:
            stress[number] = parse_number(cell, ".")
        except ValueError as error:
            raise UserError(
                f"{path}, subject {subject}: a rating {error}. Correct that cell."
            ) from None
    warn_off_scale([{"stress": value} for value in stress.values()], _HIGHEST_RATING, path)
    return stress


def _rated_trials(rows: list[list[str]], path: Path) -> list[int]:
    """Return the trial that each column of ratings is about, from the table's two header rows."""
    round_row = rows[0] if rows else []
    task_row = rows[1] if len(rows) > 1 else []
    rating_columns = slice(1, 1 + N_ROUNDS * _RATINGS_PER_ROUND)
    # A round's name stands above the first of its columns only.
    round_names = [cell.lower() for cell in round_row[rating_columns][::_RATINGS_PER_ROUND]]
    headings = [cell.lower() for cell in task_row[rating_columns]]

    has_rounds = round_names == [f"trial_{number}" for number in range(1, N_ROUNDS + 1)]
    has_tasks = bool(headings) and set(headings) <= set(_TASK_OF_HEADING)
    if not has_rounds or not has_tasks:
        header_cells = [cell for cell in round_row + task_row if cell]
        raise UserError(
            f"{path} should begin with the rows Trial_1 … Trial_3 and Maths, Symmetry, Stroop, but "
            f"has {listed(header_cells, most=5)}. Use the publisher's own file."
        )
    numbers = []
    for column, heading in enumerate(headings):
        round_number = 1 + column // _RATINGS_PER_ROUND
        numbers.append(_trial_number(_TASK_OF_HEADING[heading], round_number))
    return numbers
