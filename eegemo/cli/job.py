"""One job of a command, run as the config's `hydra` block asks.

A job is a single run, audit, explanation or scoring, whether alone or as part of a sweep. eegemo
does not use `@hydra.main`, so this module does what Hydra would do around a job. It sets the job's
environment variables, calls Hydra's callbacks, and writes the `.hydra` folder.

The keys under `hydra`, whether typed or in a preset, act as follows:

- `launcher` and `sweeper` apply to a sweep of `train`, and cannot differ between its jobs.
- `mode: MULTIRUN` stands for `-m`, and `hydra.mode=RUN` undoes it.
- `run.dir` and `sweep.dir` are the folder if there is no `out`, and `sweep.subdir` is each job's.
- `output_subdir` is where Hydra's files go, and with `null` they go nowhere.
- `job.env_set`, `job.env_copy`, `callbacks` and `searchpath` work as in any Hydra program, except
  that `prepare` calls no callbacks.
- `job.chdir` has no effect, since paths stay relative to where the command began.
"""

import contextlib
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from hydra.core.utils import JobReturn, JobStatus, configure_log
from omegaconf import OmegaConf

from eegemo.analysis.audit import Audit
from eegemo.analysis.explain.explanation import Explanation
from eegemo.cli.command_keys import unused_by_command
from eegemo.cli.display import Display, describe_output
from eegemo.cli.hydra import Composed, Request, compose
from eegemo.cli.queries import answer_query_if_asked, answer_query_on_run
from eegemo.cli.run_argument import source_run_of
from eegemo.core.atomic import write_text
from eegemo.core.errors import warn
from eegemo.core.output_folder import FolderKind
from eegemo.evaluation.run import RESULTS, Run
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import warn_of

Analysis = TypeVar("Analysis", Audit, Explanation)


@dataclass(frozen=True)
class RunningJob:
    """What a command needs for its task: the checked experiment, and a display for the progress."""

    experiment: Experiment
    display: Display
    _composed: Composed
    _outcome: JobReturn

    def finish(self, result: object, folder: Path) -> None:
        """Record the task's result and its folder, for `.hydra` and for Hydra's callbacks."""
        if not isinstance(result, Run):  # a run's `.hydra` was written as the run began
            write_hydra_folder(self._composed, folder)
        self._outcome.return_value = result
        self._outcome.working_dir = str(folder)


def run_analysis(
    options: Namespace, kind: FolderKind, task: Callable[..., Analysis]
) -> tuple[Analysis, str] | None:
    """Audit or explain the run, or else the keys, that a command line names.

    Returns:
        The result, and the words that tell where it is. None if only a query was answered.
    """
    source = source_run_of(options, kind)
    if source:
        if answer_query_on_run(options, source.experiment.to_dict()):
            return None
        experiment = source.experiment
        with Display(experiment.trainer.enable_progress_bar) as display:
            result = task(experiment, display, source)
    else:
        if answer_query_if_asked(options):
            return None
        with running_job(compose(Request.of(options)), task) as job:
            experiment = job.experiment
            result = task(experiment, job.display)
            job.finish(result, result.folder)
    return result, describe_output(result.folder, experiment.report)


@contextlib.contextmanager
def running_job(
    composed: Composed, task: Callable[..., Any], in_sweep: bool = False
) -> Iterator[RunningJob]:
    """Set up a job, and yield its experiment and display. Within the block, do the task.

        with running_job(composed, train_and_report) as job:
            run = train_and_report(job.experiment, job.display)
            job.finish(run, run.folder)

    Args:
        task: The function that the caller will call. It is only passed to Hydra's callbacks.
        in_sweep: Whether this process runs a sweep, whose folder is then the folder to resume.
    """
    with hydra_job(composed, task) as outcome:
        experiment = composed.experiment()
        warn_of(unused_by_command(experiment, task, composed.in_sweep))
        shows_bar = experiment.trainer.enable_progress_bar
        with _HydraFolderDisplay(composed, shows_bar, in_sweep) as display:
            yield RunningJob(experiment, display, composed, outcome)


@contextlib.contextmanager
def hydra_job(composed: Composed, task: Callable[..., Any]) -> Iterator[JobReturn]:
    """Set the job's environment, and call Hydra's callbacks before and after it.

    The caller fills in the outcome that is yielded, and the callbacks then receive it.
    """
    composed.require_single()
    composed.warn_of_unused_sweep()
    if composed.config.hydra.job.chdir:
        warn("hydra.job.chdir has no effect: paths stay relative to where the command began.")
    with composed.environment(), _hydra_callbacks(composed, task) as outcome:
        yield outcome


def write_hydra_folder(
    composed: Composed, folder: Path, keys: Collection[str] | None = None, renew: bool = False
) -> None:
    """Write Hydra's three files to `.hydra`: the job's config, Hydra's own, and the overrides.

    Args:
        keys: The config's top-level keys that the command uses, if not all.
        renew: Replace the files of an earlier command.
    """
    composed.set_output_dir(folder)
    subfolder_name = composed.select("hydra.output_subdir")
    if subfolder_name is None:
        return
    hydra_folder = folder / subfolder_name
    if (hydra_folder / "hydra.yaml").exists() and not renew:
        return

    job_config: Any = OmegaConf.to_container(composed.config, enum_to_str=True)
    hydra_config = {"hydra": job_config.pop("hydra")}
    if keys is not None:
        job_config = {key: value for key, value in job_config.items() if key in keys}
    overrides = [word for word in composed.request.overrides if not word.startswith("hydra")]
    contents = {"hydra.yaml": hydra_config, "config.yaml": job_config, "overrides.yaml": overrides}
    for name, content in contents.items():
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
        write_text(hydra_folder / name, text)


def set_up_logging(composed: Composed, kind: str) -> None:
    """Configure Python's logging, but only if the user asks: eegemo prints, and does not log.

    Args:
        kind: Hydra's name for the settings, `job_logging` or `hydra_logging`.
    """
    hydra = composed.config.hydra
    chosen_option = hydra.runtime.choices.get(f"hydra/{kind}")
    if hydra.verbose or chosen_option != "default":
        with composed.resolving():
            configure_log(hydra[kind], hydra.verbose)


class _HydraFolderDisplay(Display):
    """A display that writes `.hydra` as a run begins, so that a killed run has that folder too."""

    def __init__(self, composed: Composed, bar: bool, in_sweep: bool) -> None:
        super().__init__(bar, in_sweep)
        self._composed = composed

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        """Write `.hydra` and set up the job's logging, and then announce the run."""
        is_finished = (folder / RESULTS).exists()
        # A run that is a stage of an audit has other keys than the composed ones.
        if not is_finished and not self.has_stages:
            write_hydra_folder(self._composed, folder, renew=True)
            set_up_logging(self._composed, "job_logging")
        super().on_start(planned, folder, n_kept)


@contextlib.contextmanager
def _hydra_callbacks(composed: Composed, task: Callable[..., Any]) -> Iterator[JobReturn]:
    """Call `hydra.callbacks` around a job. A sweep's job has no `on_run_start` or `on_run_end`."""
    config = composed.config
    config_name = composed.request.config_name
    outcome = JobReturn(list(composed.request.overrides), config, status=JobStatus.COMPLETED)
    with composed.resolving():
        callbacks = composed.callbacks()
        if not composed.in_sweep:
            callbacks.on_run_start(config, config_name=config_name)
        callbacks.on_job_start(config, task_function=task)
    try:
        yield outcome
    except BaseException as error:
        outcome.return_value = error
        outcome.status = JobStatus.FAILED
        raise
    finally:
        with composed.resolving():
            callbacks.on_job_end(config, outcome)
            if not composed.in_sweep:
                callbacks.on_run_end(config, config_name=config_name, job_return=outcome)
