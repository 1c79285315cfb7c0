"""`eegemo prepare`: fill the feature cache, and with export=FILE.npz export it.

It takes the keys of `train`, sweeps included, so that it can compute the features of a sweep before
that sweep starts.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.errors import UserError

if TYPE_CHECKING:
    from eegemo.cli.hydra import Composed
    from eegemo.data.settings import DataSettings

SUMMARY = "fill the feature cache, and with export=FILE.npz export it"


class _Task(NamedTuple):
    """One set of features to compute, and the file to export them to, if any."""

    settings: DataSettings
    export: Path | None


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's keys and Hydra's flags, -m included."""
    add_config_arguments(parser, sweeps=True)
    parser.epilog = config_help(
        "prepare feature=de export=features.npz", command_keys=["export=FILE.npz"]
    )


def run(options: Namespace) -> None:
    """Check every job's keys, and then compute each distinct set of features."""
    from eegemo.cli.hydra import compose_command
    from eegemo.cli.queries import answer_query_if_asked

    if answer_query_if_asked(_without_export(options)):
        return
    composed = compose_command(options)
    with composed.environment():  # hydra.job.env_set may name the cache.
        tasks = _distinct_tasks(composed)
        # This command runs every job itself, so it never uses a launcher.
        if composed.has_launcher or not composed.request.multirun:
            composed.warn_of_unused_sweep()
        if len(tasks) > 1 and tasks[0].export:
            raise UserError("export= names one file, so it cannot be used in a sweep.")
        for task in tasks:
            _prepare(task.settings, task.export)


def _without_export(options: Namespace) -> Namespace:
    """Return the options without `export=`. It is not a key of the experiment that --cfg shows."""
    from eegemo.cli.overrides import key_of

    copy = Namespace(**vars(options))
    copy.overrides = [word for word in options.overrides if key_of(word) != "export"]
    return copy


def _distinct_tasks(composed: Composed) -> list[_Task]:
    """Return the jobs' tasks, each once. Jobs that differ only in their model share a task."""
    tasks = []
    for job in _jobs(composed):
        job.require_single()
        task = _task_of(job)
        if task not in tasks:
            tasks.append(task)
    return tasks


def _jobs(composed: Composed) -> list[Composed]:
    """Return the config of each job of a sweep, or else the command's only config."""
    from dataclasses import replace

    from eegemo.cli.hydra import compose
    from eegemo.cli.overrides import expand_sweep, is_continuous, with_choices

    request = composed.request
    if not request.multirun:
        return [composed]
    words = with_choices(composed.sweep_words(), [])  # This leaves one word for each key.
    if composed.has_tuner:  # The values that a tuner draws from an interval are not known yet.
        words = [word for word in words if not is_continuous(word)]
    overrides_of_jobs, _ = expand_sweep(words, composed.loader)
    jobs = []
    for overrides in overrides_of_jobs:
        job_request = replace(request, overrides=overrides, multirun=False)
        jobs.append(compose(job_request))
    return jobs


def _task_of(job: Composed) -> _Task:
    """Check one job's keys, and return its features' settings and its `export`."""
    from eegemo.cli.overrides import key_of
    from eegemo.experiment.settings import settings_to_prepare

    values = job.values()
    export = values.pop("export", None)
    if export is not None:
        if not str(export).endswith(".npz"):
            raise UserError(f"export={export} is not valid. Name a file that ends in .npz.")
        export = Path(export).expanduser()

    typed_groups = set()
    for word in job.request.overrides:
        key = key_of(word).lstrip("~")  # Hydra's ~KEY deletes a key.
        typed_groups.add(key.partition(".")[0])
    return _Task(settings_to_prepare(values, typed_groups), export)


def _prepare(settings: DataSettings, export: Path | None) -> None:
    """Compute the features that the cache lacks, describe the windows, and write any export."""
    import numpy as np

    from eegemo.cli.display import Display, describe_windows
    from eegemo.core.atomic import atomic_path
    from eegemo.data.windows import export_arrays
    from eegemo.datasets.base import dataset_label
    from eegemo.evaluation.summary import AccountEntry
    from eegemo.reporting.account_wording import left_out_lines

    with Display() as display:
        windows = settings.windows(display.on_sources, keep_features=export is not None)
    name = dataset_label(settings.dataset.to_dict())
    print(f"{settings.feature.name} of {name}: {describe_windows(windows)}")
    for line in left_out_lines(AccountEntry.all_of(windows.account)):
        print(line)
    work = f"{windows.n_computed} recordings computed" if windows.n_computed else "already complete"
    print(f"Cache: {settings.cache_folder()} ({work})")
    if export:
        arrays: dict[str, Any] = export_arrays(windows, settings.dataset.simulated)
        # NumPy gets an open file, since it would append .npz to the scratch file's name.
        with atomic_path(export) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)
        print(f"Exported: {export}")
