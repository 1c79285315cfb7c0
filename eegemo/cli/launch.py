"""Spreading a sweep's jobs over cores, GPUs or a cluster, through Hydra's launchers."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import joblib
from hydra._internal.callbacks import Callbacks
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

from eegemo.cli.compose import Composed
from eegemo.cli.hydra_setup import hydra_session
from eegemo.cli.overrides import literal
from eegemo.cli.process import Job, Outcome, Process, Slots, Task
from eegemo.core.atomic import explain_write_errors
from eegemo.core.errors import UserError
from eegemo.core.threads import visible_gpus
from eegemo.evaluation.run import RESULTS

# The jobs write their own folders and logs.
_SILENT_HYDRA = (
    "hydra.sweep.subdir=.",
    "hydra.output_subdir=null",
    "hydra.job.chdir=false",
    "hydra/job_logging=none",
    "hydra/hydra_logging=none",
)


def launch(jobs: Sequence[Job], shared: Composed, folder: Path) -> dict[str, Outcome]:
    """Run the jobs under the launcher that the sweep's config chooses and configures."""
    settings = shared.select("hydra.launcher")
    kind = settings["_target_"].rpartition(".")[2]
    if "hydra_submitit_launcher" in settings["_target_"] and sys.platform == "win32":
        raise UserError("submitit needs signals that Windows lacks. Use hydra/launcher=joblib.")
    slots = _slots(settings, jobs) if kind in ("JoblibLauncher", "LocalLauncher") else None
    if slots and kind == "JoblibLauncher":
        settings |= {"n_jobs": slots.count, "batch_size": "1"}
    logs = (folder / "logs").absolute()
    with explain_write_errors(logs):
        logs.mkdir(parents=True, exist_ok=True)
    processes = [Process.of(job, logs, slots) for job in jobs]
    name = shared.config.hydra.runtime.choices["hydra/launcher"]
    print(f"Launching with {name}. Each job's output goes to {folder / 'logs'}", flush=True)
    if "hydra_submitit_launcher" in settings["_target_"]:
        from eegemo.cli.cluster import submit

        outcomes = submit(processes, settings, "local" if kind == "LocalLauncher" else "slurm")
    else:
        outcomes = _launch_with_plugin(processes, settings, folder)
    # A job whose answer was lost on the way may have finished all the same.
    return {
        job.name: Outcome(0) if outcome.lost and (folder / job.name / RESULTS).exists() else outcome
        for job, outcome in zip(jobs, outcomes, strict=True)
    }


def _launch_with_plugin(
    processes: Sequence[Process], settings: dict[str, Any], folder: Path
) -> list[Outcome]:
    """The plugin is given only each job's number, so that no job's config can stop it."""
    with hydra_session() as hydra:
        words = [f"hydra.sweep.dir={literal(str(folder.absolute()))}", *_SILENT_HYDRA]
        config = hydra.compose_config(None, words, RunMode.MULTIRUN)
        config.hydra.launcher = DictConfig(settings)
        launcher = Plugins.instance().instantiate_launcher(
            hydra_context=HydraContext(hydra.config_loader, Callbacks()),
            task_function=Task(processes),
            config=config,
        )
        try:
            returns = launcher.launch([[f"+job={n}"] for n in range(len(processes))], 0)
            return [done.return_value for done in returns]
        except Exception as error:
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            return [Outcome(1, f"the launcher failed: {cause}", lost=True)] * len(processes)


def _slots(settings: dict[str, Any], jobs: Sequence[Job]) -> Slots:
    asked = settings.get("n_jobs", -1)
    at_once = None if asked == -1 else joblib.effective_n_jobs(asked or 1)
    experiments = [job.experiment for job in jobs]
    gpu = any(e.model.uses_gpu and e.trainer.accelerator != "cpu" for e in experiments)
    return Slots.divide(len(jobs), at_once, joblib.cpu_count(), visible_gpus() if gpu else [])
