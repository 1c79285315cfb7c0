"""Running a suite: each of its cells is a job of one sweep, and their results make the table.

A cell has a job for each seed. A leaky cell has as many again, for its leak-free score.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from eegemo.analysis.benchmark.forecast import Forecast, Forecaster
from eegemo.analysis.benchmark.suite import Method, Suite, SuiteCell
from eegemo.analysis.benchmark.table import TABLE_COLUMNS, Benchmark, Cell, Result, Status
from eegemo.analysis.seeds import SeedGroup
from eegemo.cli.benchmark_display import print_benchmark, print_forecast, print_plan
from eegemo.cli.benchmark_words import (
    Arguments,
    CellWords,
    choose,
    folder_names,
    own_methods,
    slug,
)
from eegemo.cli.foreign_keys import Choices
from eegemo.cli.hydra import Request, compose
from eegemo.cli.job_process import FAILED, REFUSED
from eegemo.cli.overrides import expand_sweep, key_of, split_override, with_choices
from eegemo.cli.sweep import Sweep, report_failure
from eegemo.cli.sweep_folder import SummaryFile
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.quoting import to_type
from eegemo.core.text import listed
from eegemo.datasets.noise_shapes import NOISE_OF
from eegemo.evaluation.run import REPORT, RESULTS, load_run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.runner import require_trainable
from eegemo.experiment.keys import is_incidental
from eegemo.experiment.settings import Experiment
from eegemo.reporting.benchmark_report import COMPANIONS, TABLE, TITLE_START, write_benchmark

_SUMMARY = (
    SummaryFile(REPORT, f"<title>{TITLE_START}"),
    SummaryFile(TABLE, ",".join(TABLE_COLUMNS[:8]), COMPANIONS),
)
# This holds out whole trials, or something larger where the study's design calls for that.
_WITHOUT_SHUFFLED_WINDOWS = ("split.unit=auto",)
# These keys say where the data are and where the jobs run, and change no score.
_KEYS_OF_PLACES = ("dataset.root", "hydra", "launcher_defaults")
# A message lists the tasks of this many methods, since a pattern may choose dozens.
_MAX_METHODS_DESCRIBED = 4


@dataclass
class PlannedCell:
    """A cell's words, and the names of its jobs. A row that is only quoted has neither."""

    method: str
    task: str
    in_suite: SuiteCell
    words: list[str] = field(default_factory=list)
    jobs: list[str] = field(default_factory=list)
    leak_free_jobs: list[str] = field(default_factory=list)


class BenchmarkSweep(Sweep):
    """The jobs of a suite's chosen cells."""

    def __init__(self, suite: Suite, arguments: Arguments, config_dir: Path | None) -> None:
        shared = compose(Request(arguments.shared, config_dir, multirun=True))
        if shared.has_tuner:
            raise UserError("A benchmark tunes nothing. Tune with train -m, and leave this out.")
        super().__init__(shared, total=None)
        self.suite = suite
        self.arguments = arguments
        self.own_methods = own_methods(arguments, suite)
        self.cells = self._choose_cells()

    def _choose_cells(self) -> list[PlannedCell]:
        """Return the cells of the chosen rows and columns with their words, column by column."""
        suite = self.suite
        all_methods = suite.methods | self.own_methods
        chosen_methods = choose(all_methods, self.arguments.methods, "methods")
        # An own row runs whether or not `methods=` names it.
        methods = {name: all_methods[name] for name in chosen_methods} | self.own_methods
        cell_words = CellWords(suite, self.arguments, Choices(self.shared))
        tasks = choose(suite.tasks, self.arguments.tasks, "tasks")
        cells = []
        for task in tasks:
            for name, method in methods.items():
                if method.has_task(task):
                    cell = PlannedCell(name, task, method.cells.get(task, SuiteCell()))
                    if method.keys is not None:
                        cell.words = _words_of(cell, method, cell_words)
                    cells.append(cell)

        all_words = [cell.words for cell in cells if cell.words]
        limits = _describe_limits(suite, methods, tasks)
        if not all_words:
            raise UserError(f"These methods run on none of these tasks. {limits}")
        if limits and self.arguments.methods and self.arguments.tasks:
            warn(f"Some of the chosen cells do not run. {limits}")
        cell_words.require_known_data(list(dict.fromkeys(map(cell_words.dataset_of, all_words))))
        _warn_of_unused(self.arguments.shared, all_words)
        return cells

    def plan(self) -> None:
        """Add every cell's jobs, or record why they are refused."""
        task_folders = folder_names(self.suite.tasks)
        method_folders = folder_names([*self.suite.methods, *self.own_methods])
        for cell in self.cells:
            if not cell.words:
                continue
            name = f"{task_folders[cell.task]}-{method_folders[cell.method]}"
            cell.jobs = self._add_seeds(cell.words, name)
            if leak_free_words := self._leak_free_words(cell):
                words = with_choices(cell.words, leak_free_words)
                cell.leak_free_jobs = self._add_seeds(words, f"{name}-leak_free")
        self.total = len(self.names)

    def check(self, experiment: Experiment) -> None:
        """Refuse at once what would otherwise stop a job only when its turn comes."""
        require_trainable(experiment)

    def _add_seeds(self, words: Sequence[str], name: str) -> list[str]:
        """Add a job for each seed, and return their names."""
        seeds_words, swept_keys = expand_sweep(words, self.shared.loader)
        for key in swept_keys:
            if key != "seed":
                raise UserError(
                    f"{key} has several values, and in a benchmark only seed and the keys of your "
                    f"own row may. Write {key}=[…] for a list."
                )
        job_names = []
        for job_words in seeds_words:
            # Seed 0 has no suffix, so that its job is kept when further seeds are added.
            seed = dict(map(split_override, job_words)).get("seed", "0")
            suffix = "" if seed == "0" else f"-seed_{seed}"
            job_names.append(self.add(job_words, swept_keys, name + suffix))
        return job_names

    def _leak_free_words(self, cell: PlannedCell) -> Sequence[str]:
        """Return the words that take the leak out of a cell, or none if it has no leak."""
        job = self.jobs.get(cell.jobs[0])
        if job is None:
            return ()
        task_words = self.suite.tasks[cell.task].leak_free
        if not task_words and job.experiment.split.unit == "window":
            return _WITHOUT_SHUFFLED_WINDOWS
        return task_words

    def require_resumable(self) -> None:
        """Refuse the whole command if a cell's earlier work in `out` cannot stand in the table.

        Otherwise a slip in the keys would replace a finished table by one of refusals.
        """
        if self.out is None:
            return
        for name, job in self.jobs.items():
            folder = RunFolder(self.out / name)
            folder.resume(job.experiment)  # called only for its error
            if folder.has_edited_model(job.experiment):
                raise UserError(
                    f"The model's code has changed since {folder.path} was made. Give the row "
                    "another name= to keep the other rows, or delete that folder."
                )
            if folder.is_finished:
                _require_data(job.experiment)

    def forecast(self) -> dict[str, Forecast]:
        """Forecast each job that has not finished. Refuse those that lack data or cannot split."""
        forecaster = Forecaster()
        forecasts = {}
        for name, job in list(self.jobs.items()):
            if self.out and RunFolder(self.out / name).is_finished:
                continue
            try:
                _require_data(job.experiment)
                forecasts[name] = forecaster.forecast(job.experiment)
            except UserError as error:
                self.refuse(name, error)
                del self.jobs[name]
            except Exception as error:  # a plugin may raise anything, which must stop no other cell
                self.outcomes[name] = report_failure(error)
        return forecasts

    def other_finished_jobs(self) -> list[str]:
        """Return the names of the finished runs in the folder that this command did not ask for."""
        finished = [path.parent.name for path in sorted(self.folder.glob(f"*/{RESULTS}"))]
        return [name for name in finished if name not in self.names]

    def results(self, command: str) -> Benchmark:
        """Gather what came of every cell. Call this once all jobs have an outcome."""
        cells = []
        for cell in self.cells:
            finished_cell = Cell(
                cell.method,
                cell.task,
                result=self._result(cell.jobs),
                leak_free=self._result(cell.leak_free_jobs) if cell.leak_free_jobs else None,
                published=cell.in_suite.figures(self.suite.metric),
                source=cell.in_suite.source or self.suite.source,
                departures=cell.in_suite.departures,
            )
            cells.append(finished_cell)
        changes = [word for word in self.arguments.shared if _can_change_scores(word)]
        own_names = list(self.own_methods)
        return Benchmark(self.suite, cells, own_names, changes, self.arguments.noise, command)

    def _result(self, job_names: Sequence[str]) -> Result:
        """Join the seeds' runs. If one is missing, the others would not be what was asked for."""
        if not job_names:
            return Result("quoted")
        for name in job_names:
            outcome = self.outcomes[name]
            if not outcome.is_finished:
                status: Status = "refused" if outcome.status == REFUSED else "failed"
                return Result(status, reason=outcome.message)
        runs = tuple(load_run(self.folder / name) for name in job_names)
        return Result("finished", SeedGroup(runs))


def run_benchmark(
    suite: Suite, arguments: Arguments, config_dir: Path | None, command: str, dry_run: bool
) -> int:
    """Say what the suite will cost, run it, and write its table. Return the exit status."""
    sweep = BenchmarkSweep(suite, arguments, config_dir)
    print(f"{suite.title}: planning the cells, from each task's first subject", flush=True)
    sweep.plan()
    sweep.require_resumable()
    forecasts = sweep.forecast()
    sweep.require_a_job()
    if dry_run:
        print_plan(sweep.names, forecasts, sweep.outcomes)
    print_forecast(sweep.names, forecasts, sweep.outcomes, sweep.shared.has_launcher)
    if dry_run:
        return sweep.exit_status()

    with sweep.start("Benchmark", _SUMMARY, label="benchmark"):
        sweep.run_all()
        benchmark = sweep.results(command)
        write_benchmark(benchmark, sweep.folder)
    print_benchmark(benchmark)
    print(f"\nTable: {sweep.folder / REPORT}, with {TABLE} and table.tex beside it", flush=True)
    if others := sweep.other_finished_jobs():
        warn(
            f"The table has only this command's cells, and not {listed(others, most=3)}, which "
            "finished earlier. To have those in it, repeat the command with their keys too."
        )
    sweep.log_table("benchmark", benchmark.table, sweep.folder / REPORT)
    if sweep.exit_status() == FAILED:
        out = to_type("out", sweep.folder)
        advice = f"To try the failed cells again, repeat the command with {out}"
        print(advice, file=sys.stderr)
    return sweep.exit_status()


def _describe_limits(suite: Suite, methods: Mapping[str, Method], tasks: Sequence[str]) -> str:
    """Say where each method runs that lacks one of these tasks. Return "" if none lacks any."""
    sentences = []
    for name, method in methods.items():
        if method.keys is None:
            sentences.append(f"{name} is only quoted.")
        elif not all(method.has_task(task) for task in tasks):
            its_tasks = [slug(task) or task for task in suite.tasks if method.has_task(task)]
            sentences.append(f"The suite has {name} only for tasks={','.join(its_tasks)}.")
    if not sentences:
        return ""
    shown = sentences[:_MAX_METHODS_DESCRIBED]
    if n_more := len(sentences) - len(shown):
        shown.append(f"The like holds for {n_more} more.")
    return " ".join([*shown, "A row of your own, by feature= or model=, runs on every task."])


def _words_of(cell: PlannedCell, method: Method, cell_words: CellWords) -> list[str]:
    """Return a cell's words. A malformed word's error says where in the suite to look."""
    try:
        return cell_words.of(method, cell.task)
    except UserError as error:
        raise UserError(f"In the keys of {cell.method} ({cell.task}): {error}") from error


def _require_data(experiment: Experiment) -> None:
    """Refuse a data set whose files are not found, with the advice that suits a benchmark."""
    dataset = experiment.dataset
    try:
        with collect_warnings():  # the job itself gives them
            dataset.sources()
    except UserError as error:
        if not dataset.how_to_get or dataset.how_to_get not in str(error):
            raise
        message = str(error).replace("Set dataset.root to", f"Set data.{dataset.name} to")
        if dataset.name in NOISE_OF:
            message += " To try the suite without it, use --noise."
        raise UserError(message) from error


def _can_change_scores(word: str) -> bool:
    """Whether a typed word departs from the suite's protocol."""
    key = key_of(word)
    return not is_incidental(key) and not key.startswith(_KEYS_OF_PLACES)


def _warn_of_unused(typed_words: Sequence[str], words_by_cell: Sequence[Sequence[str]]) -> None:
    """Name the typed keys that no chosen row's model or feature has."""
    used_keys: set[str] = set()
    for words in words_by_cell:
        used_keys.update(map(key_of, words))
    unused_keys = [key_of(word) for word in typed_words if key_of(word) not in used_keys]
    if unused_keys:
        warn(f"None of these methods uses {listed(unused_keys)}.")
