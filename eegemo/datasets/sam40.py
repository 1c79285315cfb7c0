"""SAM 40: Ghosh, Deb, Sengupta et al., Data in Brief 40:107772, 2022."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.settings import OneOrMore
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.public import (
    FileNaming,
    brief,
    numbers,
    one_each,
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
_CHANNELS = (
    *("Cz", "Fz", "Fp1", "F7", "F3", "FC1", "C3", "FC5", "FT9", "T7", "CP5", "CP1", "P3", "P7"),
    *("PO9", "O1", "Pz", "Oz", "O2", "PO10", "P8", "P4", "CP2", "CP6", "T8", "FT10", "FC6", "C4"),
    *("FC2", "F4", "F8", "Fp2"),
)
_SFREQ = 128.0
_N_SAMPLES = 3200
_N_ROUNDS = 3
_RELAX = "relax"
_TASKS = (_RELAX, "arithmetic", "mirror_image", "stroop")
_TASK_OF_HEADING = {"maths": "arithmetic", "symmetry": "mirror_image", "stroop": "stroop"}
_SCALES = "scales.xls"
_FILES = FileNaming(
    name="sam40",
    stem=rf"({'|'.join(_TASKS)})_sub_(\d+)_trial([1-{_N_ROUNDS}])",
    suffixes=(".mat",),
    wanted="SAM 40's raw_data/Relax_sub_1_trial1.mat … Stroop_sub_40_trial3.mat",
    how_to_get="It is open: download it from https://doi.org/10.6084/m9.figshare.14562090.v1.",
    folder="raw_data",
)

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
    keys_outside_cache: ClassVar[frozenset[str]] = RatedDataset.keys_outside_cache | {"tasks"}

    target: Literal["state", "task", "stress"] = "state"
    threshold: Annotated[float, Field(ge=1, le=10)] | Median = 5.0
    tasks: OneOrMore[_Task] | None = None

    @model_validator(mode="after")
    def _leaves_two_classes(self) -> Self:
        if len(self.classes()) < 2 or self._chosen() == [_RELAX]:
            raise ValueError(
                f"dataset.tasks=[{','.join(self._chosen())}] leaves nothing to tell apart under "
                f"dataset.target={self.target}. Add a task, or choose another target"
            )
        return self

    def defaults(self) -> Defaults:
        return Defaults(preprocess={"band": [4, 45]})

    def classes(self) -> Sequence[str]:
        if self.target == "stress":
            return ("low", "high")
        return tuple(dict.fromkeys(map(self._class_of_task, self._chosen())))

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        if label is None or label not in self._chosen():
            return None
        if self.target != "stress":
            return self._class_of_task(label)
        return None if label == _RELAX else super().class_of(label, ratings)

    def label_rule(self) -> str:
        rule = {"state": "relaxed is relax; stressed is any other task", "task": "the task"}
        among = f", among {', '.join(self._chosen())}" if self.tasks else ""
        return (rule.get(self.target) or super().label_rule()) + among

    def find_sources(self) -> list[Source]:
        found = _FILES.find(self.root)
        keys = {path: (int(m[2]), _trial_number(m[1], int(m[3]))) for path, m in found.items()}
        files = one_each(found, keys.__getitem__)
        scales = self._scales(files[0].parent)
        sources = []
        for subject, group in itertools.groupby(files, lambda path: keys[path][0]):
            paths = list(group)
            details = {"numbers": [keys[path][1] for path in paths]}
            sources.append(Source(str(subject), (*paths, *scales), details))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        trial_numbers = source.details["numbers"]
        stress = {}
        if scales := source.files[len(trial_numbers) :]:
            stress = _read_stress(scales[0], int(source.subject))
        if len(trial_numbers) < (expected := len(_TASKS) * _N_ROUNDS):
            warn(f"Subject {source.subject} has {len(trial_numbers)} of SAM 40's {expected} files.")
        for path, number in zip(source.files, trial_numbers, strict=False):
            variables = load_mat(path)
            name = "Clean_data" if "Clean_data" in variables else "Data"
            data = numbers(variables.get(name), (len(_CHANNELS), "samples"), name, path)
            warn_of_count(data.shape[1], _N_SAMPLES, "samples", path)
            if path == source.files[0]:
                warn_unless_microvolts(data, path)
            yield Trial(
                Recording(data, _CHANNELS, _SFREQ),
                number,
                label=_TASKS[(number - 1) % len(_TASKS)],
                ratings={"stress": stress[number]} if number in stress else {},
            )

    def _chosen(self) -> list[str]:
        return [task for task in _TASKS if task in (self.tasks or _TASKS)]

    def _class_of_task(self, task: str) -> str:
        if self.target == "task":
            return task
        return "relaxed" if task == _RELAX else "stressed"

    def _scales(self, folder: Path) -> list[Path]:
        """The table of ratings, if it lies in the recordings' folder or the one above."""
        found = [
            place / _SCALES for place in (folder, folder.parent) if (place / _SCALES).is_file()
        ]
        if not found and self.target == "stress":
            raise UserError(
                f"dataset.target=stress needs SAM 40's {_SCALES} in {folder} or the folder above. "
                f"{_FILES.how_to_get}"
            )
        return found[:1]


def _trial_number(task: str, round_: int) -> int:
    """1–4 for the tasks of the publisher's trial 1, 5–8 for trial 2, and 9–12 for trial 3."""
    return (round_ - 1) * len(_TASKS) + _TASKS.index(task.lower()) + 1


def _read_stress(path: Path, subject: int) -> dict[int, float]:
    """A subject's ratings by trial number. One header row names the trials, the next the tasks."""
    cells: list[list[str]] = [*read_cells(path), [], []]
    rounds, headings, *rows = cells
    expected = [f"trial_{n}" for n in range(1, _N_ROUNDS + 1)]
    tasks = [_TASK_OF_HEADING.get(heading.lower(), "") for heading in headings[1:10]]
    if [cell.lower() for cell in rounds[1:10:3]] != expected or not (tasks and all(tasks)):
        raise UserError(
            f"{path} should begin with the rows Trial_1 … Trial_3 and Maths, Symmetry, Stroop, but "
            f"has {brief(filter(None, [*rounds, *headings]))}. Use the publisher's own file."
        )
    own = next((row[1:] for row in rows if row[:1] == [str(subject)]), [])
    try:
        stress = {
            _trial_number(task, 1 + column // 3): parse_number(cell, ".")
            for column, (task, cell) in enumerate(zip(tasks, own, strict=False))
        }
    except ValueError as error:
        raise UserError(
            f"{path}, subject {subject}: a rating {error}. Correct that cell."
        ) from None
    warn_off_scale(({"stress": value} for value in stress.values()), 10, path)
    return stress
