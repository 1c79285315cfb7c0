"""`eegemo prepare`: fill the feature cache, and with export=FILE.npz export it."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.errors import UserError

if TYPE_CHECKING:
    from eegemo.cli.hydra import Composed
    from eegemo.data.settings import DataSettings

SUMMARY = "fill the feature cache, and with export=FILE.npz export it"


def add_arguments(parser: ArgumentParser) -> None:
    add_config_arguments(parser, sweeps=True)
    parser.epilog = config_help(
        "prepare feature=de export=features.npz", own_keys=["export=FILE.npz"]
    )


def run(options: Namespace) -> None:
    from eegemo.cli.hydra import compose_command
    from eegemo.cli.overrides import key_of
    from eegemo.cli.queries import answered_query

    others = [word for word in options.overrides if key_of(word) != "export"]
    if answered_query(Namespace(**vars(options) | {"overrides": others})):
        return
    composed = compose_command(options)
    with composed.environment():  # hydra.job.env_set may name the cache
        planned: list[tuple[DataSettings, Path | None]] = []
        for job in _jobs(composed):
            job.require_single()
            if (plan := _settings(job.request.overrides, job.values())) not in planned:
                planned.append(plan)
        if composed.has_launcher or not composed.request.multirun:
            composed.warn_of_unused_sweep()
        if len(planned) > 1 and planned[0][1]:
            raise UserError("export= names one file, so it cannot be used in a sweep.")
        for settings, export in planned:
            _prepare(settings, export)


def _jobs(composed: Composed) -> list[Composed]:
    from dataclasses import replace

    from eegemo.cli.hydra import compose
    from eegemo.cli.overrides import expand_sweep, is_continuous, with_choices

    request = composed.request
    if not request.multirun:
        return [composed]
    words = with_choices(composed.sweep_words(), [])
    if composed.has_tuner:  # values that a tuner draws from an interval are not known yet
        words = [word for word in words if not is_continuous(word)]
    jobs, _ = expand_sweep(words, composed.loader)
    return [compose(replace(request, overrides=job, multirun=False)) for job in jobs]


def _settings(words: Sequence[str], values: dict[str, Any]) -> tuple[DataSettings, Path | None]:
    from eegemo.cli.overrides import key_of
    from eegemo.experiment.settings import settings_to_prepare

    export = values.pop("export", None)
    if export is not None and not str(export).endswith(".npz"):
        raise UserError(f"export={export} is not valid. Name a file that ends in .npz.")
    groups = {key_of(word).lstrip("~").partition(".")[0] for word in words}
    return settings_to_prepare(values, groups), export and Path(export).expanduser()


def _prepare(settings: DataSettings, export: Path | None) -> None:
    import numpy as np

    from eegemo.cli.display import Display, describe_windows
    from eegemo.core.atomic import atomic_path
    from eegemo.data.windows import export_arrays

    with Display() as display:
        windows = settings.windows(display.on_sources, keep_features=export is not None)
    print(f"{settings.feature.name} of {settings.dataset.name}: {describe_windows(windows)}")
    work = f"{windows.n_computed} recordings computed" if windows.n_computed else "already complete"
    print(f"Cache: {settings.cache_folder()} ({work})")
    if export:
        with atomic_path(export) as scratch, scratch.open("wb") as file:
            arrays: dict[str, Any] = export_arrays(windows, settings.dataset.simulated)
            np.savez(file, **arrays)
        print(f"Exported: {export}")
