"""Sweeps: many jobs of `train`, each in its own folder, of which none can stop another.

A grid runs every combination of the swept values. It plans all its jobs, claims its folder, runs
the jobs here or under a launcher, and compares those that finish. A job is *refused* for a mistake
of the user's, and *fails* for any other cause. `cli.tuning` builds on the same `Sweep` class.

A job's *words* are its KEY=VALUE arguments. A *launcher* is a Hydra plugin that runs the jobs in
other processes or on a cluster.
"""

import contextlib
import signal
import sys
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd
from hydra.types import RunMode
from omegaconf import OmegaConf

from eegemo.analysis.comparison import all_scores
from eegemo.cli.display import how_to_resume, print_comparison
from eegemo.cli.foreign_keys import Choices, field_set_by
from eegemo.cli.hydra import Composed, compose
from eegemo.cli.job import running_job, set_up_logging
from eegemo.cli.job_names import default_name, is_taken
from eegemo.cli.job_process import FAILED, FINISHED, REFUSED, Job, Outcome
from eegemo.cli.launch import launch
from eegemo.cli.overrides import expand_sweep, key_of, with_choices
from eegemo.cli.sweep_folder import GRID_SUMMARY, SummaryFile, claim_sweep_folder
from eegemo.core.errors import UserError
from eegemo.core.quoting import literal, to_type
from eegemo.core.tracebacks import report_error, wants_whole_traceback
from eegemo.evaluation.run import REPORT, Run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.experiment.settings import Experiment
from eegemo.models.base import Model
from eegemo.reporting.pages import percent
from eegemo.reporting.wandb_start import sweep_group
from eegemo.workflows import compare_and_report, train_and_report

# Training exits with this status when the process is told to terminate. That ends the sweep too.
_TERMINATED = 128 + signal.SIGTERM
# These groups decide which model a job has.
_MODEL_GROUPS = ("model", "experiment")


def run_grid(shared: Composed) -> int:
    """Run every combination, compare those that finish, and return the exit status.

    Args:
        shared: The config that the jobs share, which lacks the swept keys.
    """
    combinations, swept_keys = expand_sweep(shared.sweep_words(), shared.loader)
    if any(key in _MODEL_GROUPS for key in swept_keys):
        combinations = _without_other_models_keys(shared, combinations)
    sweep = Sweep(shared, len(combinations))
    names = [sweep.add(words, swept_keys) for words in combinations]
    sweep.require_a_job()

    writes_page = any(job.experiment.report for job in sweep.jobs.values())
    with sweep.start(f"Sweep of {len(names)} jobs", GRID_SUMMARY if writes_page else ()):
        sweep.run_all()
        _compare_finished_jobs(sweep, writes_page)
    return sweep.list_failures()


def _compare_finished_jobs(sweep: "Sweep", writes_page: bool) -> None:
    """Print the comparison of the finished jobs, and write its page if `writes_page`."""
    job_folders = [sweep.folder / name for name in sweep.finished_job_names()]
    if not job_folders:
        return
    page = sweep.folder / REPORT if writes_page else None
    groups = compare_and_report(job_folders, page)
    print_comparison(groups)
    if page:
        print(f"\nComparison: {page}", flush=True)
    else:
        print(f"\nSweep folder: {sweep.folder}", flush=True)
    sweep.log_table("comparison", all_scores(groups), page)


def _without_other_models_keys(shared: Composed, combinations: list[list[str]]) -> list[list[str]]:
    """In a sweep over models, give each job only the `model.*` keys that its model has.

    A key that no model of the sweep has stays in every job, so that a typing error is refused.
    Jobs that become equal are run once.
    """
    choices = Choices(shared)
    fields_by_job = [choices.fields(Model, words) for words in combinations]
    fields_of_any_model = set().union(*fields_by_job)
    distinct_jobs = []
    for words, fields in zip(combinations, fields_by_job, strict=True):
        foreign_fields = fields_of_any_model - fields
        job_words = [word for word in words if field_set_by(word, "model") not in foreign_fields]
        if job_words not in distinct_jobs:
            distinct_jobs.append(job_words)
    return distinct_jobs


class Sweep:
    """A sweep's jobs, and the outcome of each. A job's name is that of its folder.

    Attributes:
        shared: The config that the jobs share.
        total: How many jobs there will be, if that is known.
        names: Every job so far, in order, the refused ones included.
        jobs: The jobs that could be planned, by name.
        outcomes: The outcome of each job that has ended or was refused, by name.
        out: The folder that the user named, if any.
        folder: The sweep's folder. It is set by `start`.
    """

    folder: Path

    def __init__(self, shared: Composed, total: int | None) -> None:
        self.shared = shared
        self.total = total
        self.names: list[str] = []
        self.jobs: dict[str, Job] = {}
        self.outcomes: dict[str, Outcome] = {}
        out = shared.out()
        self.out = Path(str(out)) if out else None

    def add(self, words: Sequence[str], swept_keys: Sequence[str], name: str = "") -> str:
        """Plan a job, or record why it is refused. Return the job's name.

        Args:
            words: All the job's KEY=VALUE words.
            swept_keys: The keys that differ between the jobs, from which the name is made.
            name: A name to use in place of that one.
        """
        swept_words = [word for word in words if key_of(word) in swept_keys]
        name = default_name([name] if name else swept_words, self.names, self.out)
        try:
            composed = self._compose_job(words)
            experiment = composed.experiment()
            self._require_same_sweep(composed)
            self.check(experiment)
            name = self._chosen_name(composed) or name
            environment = composed.select("hydra.job.env_set")
            self.jobs[name] = Job(name, composed.request, experiment, environment)
        except UserError as error:
            self.refuse(name, error)
        self.names.append(name)
        return name

    def check(self, experiment: Experiment) -> None:
        """Accept any job. `add` calls this, and a subclass raises a UserError to refuse a job."""

    def describe(self, run: Run) -> str:
        """Return the score to print when a job has finished."""
        score = percent(run.summary.metrics.balanced_accuracy.mean)
        return f"Balanced accuracy {score}%"

    def refuse(self, name: str, error: UserError) -> None:
        """Record a job's refusal, which `list_failures` prints at the end."""
        self.outcomes[name] = Outcome(REFUSED, str(error))

    def require_a_job(self) -> None:
        """Refuse the whole sweep if no job could be planned, and give each reason once."""
        if not self.jobs:
            reasons = dict.fromkeys(outcome.message for outcome in self.outcomes.values())
            raise UserError("\n".join(reasons))

    @contextlib.contextmanager
    def start(
        self, title: str, summary: Sequence[SummaryFile], label: str = "sweep"
    ) -> Iterator[None]:
        """Claim the sweep's folder, and announce the sweep to the user and to Hydra's callbacks.

        Args:
            summary: The files that the caller will write beside the jobs.
            label: The end of a new folder's name.
        """
        config = self.shared.config
        config_name = self.shared.request.config_name
        with claim_sweep_folder(self.out, summary, label) as folder:
            self.folder = folder
            self.shared.set_output_dir(folder)
            print(f"{title} in {folder}", flush=True)
            set_up_logging(self.shared, "hydra_logging")
            with self.shared.resolving():
                callbacks = self.shared.callbacks()
                callbacks.on_multirun_start(config, config_name=config_name)
            try:
                yield
            except KeyboardInterrupt:
                print(how_to_resume(folder), file=sys.stderr)
                raise
            with self.shared.resolving():
                callbacks.on_multirun_end(config, config_name=config_name)

    def run(self, names: Sequence[str]) -> None:
        """Run those of the named jobs that have no outcome yet."""
        jobs = []
        for name in dict.fromkeys(names):  # a name may be given twice
            if name in self.outcomes:
                continue
            try:
                jobs.append(self._with_folder(self.jobs[name]))
            except UserError as error:
                self.refuse(name, error)
        if not self.shared.has_launcher:
            for job in jobs:
                self.outcomes[job.name] = self._run_here(job)
        elif jobs:
            self.outcomes.update(launch(jobs, self.shared, self.folder))

    def run_all(self) -> None:
        """Run every job, and hand a launcher at most `hydra.sweeper.max_batch_size` at a time."""
        batch_size = self.shared.config.hydra.sweeper.max_batch_size or len(self.names)
        for first in range(0, len(self.names), max(batch_size, 1)):
            self.run(self.names[first : first + batch_size])

    def log_table(self, title: str, table: pd.DataFrame, page: Path | None) -> None:
        """Send a table to W&B, with the settings of the first job that logs there."""
        for job in self.jobs.values():
            logger = job.experiment.logger
            if logger.name == "wandb":
                from eegemo.reporting.wandb_logger import log_table

                log_table(logger, self.folder, title, table, page, job.experiment.overrides)
                return

    def finished_job_names(self) -> list[str]:
        """Return the names of the jobs that have finished."""
        return [name for name, outcome in self.outcomes.items() if outcome.is_finished]

    def unfinished_outcomes(self) -> dict[str, Outcome]:
        """Return the outcomes of the jobs that failed or were refused, by name."""
        return {name: outcome for name, outcome in self.outcomes.items() if not outcome.is_finished}

    def exit_status(self) -> int:
        """Return 0 if every job finished, 2 if the others were all refused, and else 1."""
        statuses = {outcome.status for outcome in self.unfinished_outcomes().values()}
        if not statuses:
            return FINISHED
        return REFUSED if statuses == {REFUSED} else FAILED

    def list_failures(self) -> int:
        """Say which jobs did not finish and why, and return the command's exit status."""
        unfinished = self.unfinished_outcomes()
        if not unfinished:
            return FINISHED
        print(f"\n{len(unfinished)} of {len(self.outcomes)} jobs did not finish:", file=sys.stderr)
        for name, outcome in unfinished.items():
            verb = "was refused" if outcome.status == REFUSED else "failed"
            print(f"- {name} {verb}: {outcome.message}", file=sys.stderr)
        status = self.exit_status()
        if status == FAILED:
            out = to_type("out", self.folder)
            print(f"To resume them, repeat the command with {out}", file=sys.stderr)
        return status

    def _compose_job(self, words: Sequence[str]) -> Composed:
        """Compose the next job's config, as a single run that knows its number in the sweep."""
        words = [*words, f"hydra.job.num={len(self.names)}"]
        if self.shared.config.hydra.mode == RunMode.MULTIRUN:  # or the job would start a sweep too
            words = with_choices(words, ["hydra.mode=RUN"])
        composed = compose(replace(self.shared.request, overrides=words, multirun=False))
        OmegaConf.copy_cache(self.shared.config, composed.config)  # all jobs get the same ${now:…}
        return composed

    def _require_same_sweep(self, job: Composed) -> None:
        """Refuse a job whose swept keys change the sweep's launcher, sweeper or folder."""
        for plugin in ("launcher", "sweeper"):
            key = f"hydra.{plugin}"
            if job.select(key, resolve=False) != self.shared.select(key, resolve=False):
                raise UserError(
                    f"Its preset sets Hydra's {plugin}, which cannot differ between jobs. Sweep "
                    f"that preset alone, or give the same hydra/{plugin} keys on the command line."
                )
        if self.shared.select("out") not in (None, job.select("out")):
            raise UserError(
                "out names the whole sweep's folder, so it cannot depend on a swept key. Name "
                "each job's folder with hydra.sweep.subdir, as in hydra.sweep.subdir=${model.name}."
            )

    def _chosen_name(self, job: Composed) -> str | None:
        """Return the name that `hydra.sweep.subdir` gives the job, or None if it gives none."""
        name = str(job.select("hydra.sweep.subdir"))
        if name == "auto":
            return None
        if Path(name) == Path():
            raise UserError(
                "hydra.sweep.subdir names the sweep's own folder, and each job needs one within "
                "it. Leave the key out, or write hydra.sweep.subdir=${hydra.job.num}."
            )
        if is_taken(name, self.names):
            raise UserError(f"hydra.sweep.subdir gives {name} to another job as well.")
        return name

    def _with_folder(self, job: Job) -> Job:
        """Give a job its folder and its W&B group. Refuse a folder that holds other work."""
        job_folder = self.folder / job.name
        RunFolder(job_folder).resume(job.experiment)  # called only for its error
        words = []
        logger = job.experiment.logger
        if logger.name == "wandb" and not logger.group:
            words.append(f"logger.group={literal(sweep_group(logger, self.folder))}")
        words.append(f"out={literal(str(job_folder))}")
        overrides = with_choices(job.request.overrides, words)
        return replace(job, request=replace(job.request, overrides=overrides))

    def _run_here(self, job: Job) -> Outcome:
        """Run a job in this process. Only Ctrl-C or SIGTERM also ends the sweep."""
        position = str(self.names.index(job.name) + 1)
        if self.total:
            position += f"/{self.total}"
        print(f"\n[{position}] {job.name}", flush=True)
        try:
            with running_job(compose(job.request), train_and_report, in_sweep=True) as running:
                run = train_and_report(running.experiment, running.display)
                running.finish(run, run.folder)
            score = self.describe(run)
        except UserError as error:
            if wants_whole_traceback():
                traceback.print_exception(error)
            print("Refused; the reason is listed at the end.", flush=True)
            return Outcome(REFUSED, str(error))
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and error.code == _TERMINATED:
                raise
            return report_failure(error)
        if run.marks:
            score += f" ({', '.join(run.marks)})"
        print(score, flush=True)
        return Outcome(FINISHED)


def report_failure(error: BaseException) -> Outcome:
    """Print an error that stopped one job, and return that job's outcome."""
    user_lines = report_error(error)
    return Outcome(FAILED, f"{type(error).__name__}: {error}\n{user_lines}".rstrip())
