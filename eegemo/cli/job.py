"""One job of a command: what the config's `hydra` block asks for, and `--cfg` and `--info`."""

import contextlib
import logging
from argparse import Namespace
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeVar

import yaml
from hydra.core.utils import JobReturn, JobStatus, configure_log
from omegaconf import OmegaConf

from eegemo.cli.display import Display
from eegemo.cli.hydra import Composed, compose, compose_command, hydra_session, hydra_words
from eegemo.cli.overrides import as_sweep, expand_sweep, is_continuous, key_of, with_choices
from eegemo.core.atomic import write_text
from eegemo.core.errors import UserError, choices_hint, warn
from eegemo.evaluation.run import RESULTS, Run
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.workflows import train_and_report

_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _InFolder(Protocol):
    @property
    def folder(self) -> Path: ...


_Result = TypeVar("_Result", bound=_InFolder)


def train(composed: Composed, in_sweep: bool = False) -> Run:
    """Train and test the composed experiment, and show its progress."""
    with hydra_job(composed, train_and_report) as outcome:
        experiment = composed.experiment()
        bar = experiment.trainer.enable_progress_bar
        with _RecordingDisplay(composed, bar, in_sweep) as display:
            run = train_and_report(experiment, display)
        outcome.return_value, outcome.working_dir = run, str(run.folder)
    return run


def analyse(
    composed: Composed, task: Callable[[Experiment, Display], _Result]
) -> tuple[Experiment, _Result]:
    """Audit or explain the composed experiment, and show the progress."""
    with hydra_job(composed, task) as outcome:
        experiment = composed.experiment()
        with Display(experiment.trainer.enable_progress_bar) as display:
            result = task(experiment, display)
        write_hydra_folder(composed, result.folder)
        outcome.return_value, outcome.working_dir = result, str(result.folder)
    return experiment, result


@contextlib.contextmanager
def hydra_job(composed: Composed, task: Callable[..., Any]) -> Iterator[JobReturn]:
    """Set the job's environment, and call Hydra's callbacks with the outcome that is yielded."""
    composed.require_single()
    composed.warn_of_unused_sweep()
    if composed.config.hydra.job.chdir:
        warn("hydra.job.chdir has no effect: paths stay relative to where the command began.")
    with composed.environment(), _hydra_callbacks(composed, task) as outcome:
        yield outcome


def write_hydra_folder(
    composed: Composed, folder: Path, keys: Collection[str] | None = None, renew: bool = False
) -> None:
    """Write Hydra's three files to `.hydra`: the config as composed, its own, and the words.

    Args:
        keys: The config's keys that the command uses, if not all.
        renew: Replace the files of an earlier command.
    """
    composed.set_output_dir(folder)
    name = composed.select("hydra.output_subdir")
    if name is None or ((folder / name / "hydra.yaml").exists() and not renew):
        return
    config: Any = OmegaConf.to_container(composed.config, enum_to_str=True)
    files = {
        "hydra": {"hydra": config.pop("hydra")},
        "config": {key: value for key, value in config.items() if keys is None or key in keys},
        "overrides": [word for word in composed.request.overrides if not word.startswith("hydra")],
    }
    for stem, content in files.items():
        text = yaml.safe_dump(content, sort_keys=False, allow_unicode=True)
        write_text(folder / name / f"{stem}.yaml", text)


def set_up_logging(composed: Composed, kind: str) -> None:
    """Configure `job_logging` or `hydra_logging` if asked to. eegemo itself prints, not logs."""
    hydra = composed.config.hydra
    if hydra.verbose or hydra.runtime.choices.get(f"hydra/{kind}") != "default":
        with composed.resolving():
            configure_log(hydra[kind], hydra.verbose)


class _RecordingDisplay(Display):
    """Writes `.hydra` as soon as the run has a folder, so that a killed run has it too."""

    def __init__(self, composed: Composed, bar: bool, in_sweep: bool) -> None:
        super().__init__(bar, in_sweep)
        self.composed = composed

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        if not (folder / RESULTS).exists():
            write_hydra_folder(self.composed, folder, renew=True)
            set_up_logging(self.composed, "job_logging")
        super().on_start(planned, folder, n_kept)


@contextlib.contextmanager
def _hydra_callbacks(composed: Composed, task: Callable[..., Any]) -> Iterator[JobReturn]:
    config, name = composed.config, composed.request.config_name
    outcome = JobReturn(list(composed.request.overrides), config, status=JobStatus.COMPLETED)
    with composed.resolving():
        callbacks = composed.callbacks()
        if not composed.in_sweep:
            callbacks.on_run_start(config, config_name=name)
        callbacks.on_job_start(config, task_function=task)
    try:
        yield outcome
    except BaseException as error:
        outcome.return_value, outcome.status = error, JobStatus.FAILED
        raise
    finally:
        with composed.resolving():
            callbacks.on_job_end(config, outcome)
            if not composed.in_sweep:
                callbacks.on_run_end(config, config_name=name, job_return=outcome)


def answered_query(
    options: Namespace, config_of: Callable[[Composed], dict[str, Any]] | None = None
) -> bool:
    """Print what --cfg or --info asks for. False if neither is given, and the command runs.

    Args:
        config_of: Gives the job's keys and values, if they are not just its experiment's.
    """
    if not (options.cfg or options.info):
        if options.resolve or options.package:
            raise UserError("--resolve and --package go with --cfg. Add it, or leave them out.")
        return False
    composed = compose_command(options)
    if options.info:
        _show_info(composed, options.info)
    else:
        _show_config(composed, options.cfg, options.package, options.resolve, config_of)
    return True


def _show_config(
    composed: Composed,
    section: str,
    package: str | None,
    resolve: bool,
    config_of: Callable[[Composed], dict[str, Any]] | None,
) -> None:
    """Show every key with its value. The job's keys are always resolved, Hydra's on request."""
    if section not in ("job", "hydra", "all"):
        raise UserError(
            f"--cfg {section} is not valid. {choices_hint(section, ['job', 'hydra', 'all'])}"
        )
    shown: Any = {}
    if section != "hydra":
        job = _first_job(composed)
        with job.environment():
            shown |= config_of(job) if config_of else job.experiment().to_dict()
    if section != "job":
        if resolve and (out := composed.out()) is not None:
            composed.set_output_dir(Path(str(out)).expanduser())
        with composed.resolving():
            node = composed.config.hydra
            own = {key: node[key] for key in node if key not in ("help", "hydra_help")}
            shown["hydra"] = {key: _plain(value, resolve) for key, value in own.items()}
    for name in package.split(".") if package else []:
        if not isinstance(shown, dict) or name not in shown:
            hint = choices_hint(name, shown) if isinstance(shown, dict) else "Shorten it."
            raise UserError(f"--package {package} is not in the configuration. {hint}")
        shown = shown[name]
    text = yaml.safe_dump(shown, sort_keys=False, allow_unicode=True)
    print(text.removesuffix("...\n"), end="")


def _plain(value: Any, resolve: bool) -> Any:
    if not OmegaConf.is_config(value):
        return getattr(value, "name", value)  # an enumeration's member
    try:
        return OmegaConf.to_container(value, resolve=resolve, enum_to_str=True)
    except ValueError:  # it refers to what only a running job has, such as its number
        return OmegaConf.to_container(value, enum_to_str=True)


def _show_info(composed: Composed, topic: str) -> None:
    """Hydra's own account of its plugins, and of where the configuration comes from."""
    if topic not in _TOPICS:
        raise UserError(f"--info {topic} is not valid. {choices_hint(topic, _TOPICS)}")
    composed = _first_job(composed)
    composed.require_single()
    request, root = composed.request, logging.getLogger()
    level, handlers = root.level, root.handlers[:]  # Hydra prints through the root logger
    try:
        with hydra_session(request.config_dir) as hydra, composed.resolving():
            hydra.show_info(topic, request.config_name, hydra_words(hydra, request))
    finally:
        root.setLevel(level)
        root.handlers[:] = handlers


def _first_job(composed: Composed) -> Composed:
    """Return a single run as it is, and for a sweep its first job, without the tuned keys."""
    if not composed.request.multirun:
        return composed
    words = with_choices(composed.sweep_words(), [])
    drawn = [word for word in words if (sweep := as_sweep(word)) and is_continuous(sweep)]
    jobs, _ = expand_sweep([word for word in words if word not in drawn], composed.loader)
    before = f", before {', '.join(map(key_of, drawn))} is drawn" if drawn else ""
    print(f"# The first job of the sweep{before}")
    return compose(
        replace(composed.request, overrides=[*jobs[0], "hydra.job.num=0"], multirun=False)
    )
