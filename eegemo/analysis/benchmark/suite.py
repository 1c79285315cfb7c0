"""A suite: the YAML file that describes a table of methods by tasks.

A *method* is a row, a *task* is a column, and a *cell* is one method on one task. The file gives
each of them *words*, which are the KEY=VALUE arguments of `train`.
"""

import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import yaml
from pydantic import BeforeValidator, Field, ValidationError, model_validator

from eegemo.analysis.seeds import RECALL_PREFIX
from eegemo.core.environment import CONF
from eegemo.core.errors import UserError, choices_hint
from eegemo.core.file_names import visible_files
from eegemo.core.settings import Settings
from eegemo.evaluation.metrics import PAPER_METRICS

Metric = Literal["accuracy", "balanced_accuracy", "macro_f1"]
Average = Literal["subjects", "folds", "windows"]

_FOLDER = "suite"
# Spaces separate words, except within quotes.
_WORD = re.compile(r"""(?:'[^']*'|"[^"]*"|\S)+""")
_PLUS_OR_MINUS = re.compile(r"±|\+/?-")


def _as_words(value: object) -> object:
    """Split a text into words. As in a shell, a word may stand in quotes as a whole."""
    if not isinstance(value, str):
        return value
    words = []
    for word in _WORD.findall(value):
        is_quoted = word[0] in "'\"" and word[-1] == word[0]
        words.append(word[1:-1] if is_quoted else word)
    return words


def _as_tuple(value: object) -> object:
    """Take a single text for a list of one."""
    return (value,) if isinstance(value, str) else value


def _none_as_empty(value: object) -> object:
    """Take a name with nothing after its colon for one that has no keys of its own."""
    return {} if value is None else value


Words = Annotated[tuple[str, ...], BeforeValidator(_as_words)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_tuple)]


class Figure(Settings):
    """A published score. The file gives it in percent, as 82.55 or "89.48 ± 8.49"."""

    mean: float
    sd: float | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_percent(cls, value: object) -> dict[str, float]:
        """Turn the file's percent into fractions, and refuse what looks like a fraction already."""
        try:
            numbers = [float(part) for part in _PLUS_OR_MINUS.split(str(value), maxsplit=1)]
        except ValueError:
            raise ValueError(f"{value} is not a figure such as 82.55 or 89.48 ± 8.49") from None
        if not 1 < numbers[0] <= 100:
            raise ValueError(f"{value} is not in percent. Write 82.55, and not 0.8255")
        fractions = [round(number / 100, 10) for number in numbers]
        return dict(zip(("mean", "sd"), fractions, strict=False))


class SuiteCell(Settings):
    """What a suite says of one cell.

    Attributes:
        published: A figure of the suite's metric, or else a figure for each of several metrics.
        source: Where they are published, if not in the suite's source.
    """

    keys: Words = ()
    published: Any = None
    source: str | None = None
    departures: Texts = ()

    def figures(self, metric: Metric) -> dict[str, Figure]:
        """Return the published figures by their metric. A single figure is that of `metric`."""
        if self.published is None:
            return {}
        by_metric = self.published
        if not isinstance(by_metric, Mapping):
            by_metric = {metric: self.published}
        return {name: Figure.model_validate(value) for name, value in by_metric.items()}


class Method(Settings):
    """A row of the table.

    Attributes:
        keys: None for a method that eegemo lacks, whose row only quotes its published figures.
        tasks: The tasks that it runs on, or None for all.
    """

    keys: Words | None = ()
    tasks: Texts | None = None
    cells: dict[str, SuiteCell] = Field(default_factory=dict)
    departures: Texts = ()

    def has_task(self, task: str) -> bool:
        """Whether the row has a cell in this task's column."""
        if self.keys is None:
            return task in self.cells
        return self.tasks is None or task in self.tasks


class Task(Settings):
    """A column of the table.

    Attributes:
        average: Over what the published figures are averaged. eegemo averages over subjects.
        leak_free: The words that turn each of its cells into the score that stands beside it.
    """

    keys: Words = ()
    average: Average = "subjects"
    leak_free: Words = ()
    departures: Texts = ()


class Suite(Settings):
    """A whole suite's file.

    Attributes:
        source: The citation of its published figures.
        metric: The score in the table.
        keys: The words of every cell.
        departures: A sentence for each way in which it differs from the original protocol.
    """

    title: str
    description: str = ""
    source: str | None = None
    metric: Metric = "balanced_accuracy"
    keys: Words = ()
    departures: Texts = ()
    tasks: dict[str, Annotated[Task, BeforeValidator(_none_as_empty)]] = Field(min_length=1)
    methods: dict[str, Annotated[Method, BeforeValidator(_none_as_empty)]] = Field(min_length=1)

    @model_validator(mode="after")
    def _check_methods(self) -> Self:
        """Refuse a method that names a task that it does not have, or a figure that is unusable."""
        for name, method in self.methods.items():
            for task in [*(method.tasks or ()), *method.cells]:
                if task not in self.tasks:
                    hint = choices_hint(repr(task), [repr(known) for known in self.tasks])
                    raise ValueError(f"methods.{name} names the unknown task {task!r}. {hint}")
                if not method.has_task(task):
                    raise ValueError(f"methods.{name} has a cell for {task!r}, but not that task")
            for task, cell in method.cells.items():
                self._check_figures(cell, f"methods.{name}.cells.{task}.published")
        return self

    def _check_figures(self, cell: SuiteCell, place: str) -> None:
        """Refuse a figure that is no percentage, has no source, or is of an unknown metric."""
        try:
            figures = cell.figures(self.metric)
        except ValidationError as error:
            raise ValueError(f"{place}: {_cause(error.errors()[0]['msg'])}") from None
        if figures and not (cell.source or self.source):
            raise ValueError(f"{place} needs a source. Give one in the cell, or for the suite")
        for metric in figures:
            if metric not in PAPER_METRICS and not metric.startswith(RECALL_PREFIX):
                hint = choices_hint(metric, [*PAPER_METRICS, f"{RECALL_PREFIX}CLASS"])
                raise ValueError(f"{place}: {metric} is not a metric. {hint}")


def suite_files(config_dir: Path | None = None) -> dict[str, Path]:
    """Return the built-in suites and those in the user's `config_dir/suite`, by name."""
    folders = [CONF / _FOLDER]
    if config_dir:
        folders.append(config_dir / _FOLDER)
    files: dict[str, Path] = {}
    for folder in folders:
        files |= {path.stem: path for path in visible_files(folder, "*.yaml")}
    return files


def load_suite(name: str, config_dir: Path | None = None) -> Suite:
    """Read and check the suite of this name, or else the file at this path."""
    files = suite_files(config_dir)
    path = files.get(name) or Path(name).expanduser()
    if not path.is_file():
        hint = choices_hint(name, files)
        raise UserError(f"{name} is neither a suite nor a file. {hint} Or name a YAML file.")
    try:
        with path.open("rb") as file:
            values = yaml.load(file, _SuiteLoader)
    except yaml.reader.ReaderError as error:
        raise UserError(f"{path} is not UTF-8 text ({error.reason}). Save it as that.") from error
    except (yaml.YAMLError, OSError) as error:
        cause = " ".join(str(error).split())
        if "'\\t'" in cause:
            cause += ". Indent with spaces, and not with tabs."
        raise UserError(f"The suite {path} cannot be read: {cause}") from error
    if not isinstance(values, dict):
        raise UserError(f"{path} is not a suite, which has `tasks` and `methods`.")
    try:
        return Suite.model_validate({"title": path.stem} | values)
    except ValidationError as error:
        faults = "\n".join(f"- {_describe_fault(fault)}" for fault in error.errors())
        raise UserError(f"The suite {path} is not valid:\n{faults}") from None


class _SuiteLoader(yaml.SafeLoader):
    """Reads every name as text, so that `No` stays a name, and refuses a name that comes twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        """Return a mapping's items. PyYAML calls this, and would keep the last of two names."""
        names = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value == "<<":
                continue
            if key.value in names:
                raise yaml.YAMLError(f"line {key.start_mark.line + 1} repeats {key.value!r}.")
            names.add(key.value)
            key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def _describe_fault(fault: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors as a line that says where in the file it lies."""
    place = ".".join(str(name) for name in fault["loc"])
    if fault["type"] == "extra_forbidden":
        return f"{place} is not a part of a suite. A key of train goes under `keys`, as KEY=VALUE."
    if fault["type"] == "model_type":
        return f"{place} must be a mapping, such as {{keys: model=svm}}."
    cause = _cause(fault["msg"]).removesuffix(".")
    return f"{place}: {cause}." if place else f"{cause}."


def _cause(message: str) -> str:
    """Return a validator's message without the words that pydantic puts before it."""
    return message.removeprefix("Value error, ")
