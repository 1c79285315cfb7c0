"""Sweeps: many jobs of `train`, each in its own folder, of which none can stop another."""

import contextlib
import functools
import hashlib
import os
import re
import sys
import traceback
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from hydra.types import RunMode
from omegaconf import OmegaConf

from eegemo.cli.display import print_comparison
from eegemo.cli.hydra import Composed, compose
from eegemo.cli.job import running_job, set_up_logging
from eegemo.cli.launch import Job, Outcome, launch
from eegemo.cli.overrides import expand_sweep, key_of, literal, with_choices
from eegemo.core.errors import UserError
from eegemo.evaluation.interim import continue_in, new_folder
from eegemo.evaluation.run import REPORT, RESULTS, Run
from eegemo.experiment.settings import Experiment
from eegemo.models.base import Model
from eegemo.reporting.pages import percent
from eegemo.workflows import compare_and_report, train_and_report

_LONGEST_NAME = 120


def run_grid(shared: Composed) -> int:
    """Run every combination, compare those that finish, and list the others."""
    variants, swept = expand_sweep(shared.sweep_words(), shared.loader)
    variants = _with_own_keys(shared, variants, swept)
    sweep = Sweep(shared, len(variants))
    names = [sweep.add(words, swept) for words in variants]
    sweep.require_a_job()
    with sweep.started(f"Sweep of {len(names)} jobs"):
        size = shared.config.hydra.sweeper.max_batch_size or len(names)
        for first in range(0, len(names), max(size, 1)):
            sweep.run(names[first : first + size])
        if finished := [sweep.folder / name for name in sweep.finished()]:
            report = any(job.experiment.report for job in sweep.jobs.values())
            page = sweep.folder / REPORT if report else None
            print_comparison(compare_and_report(finished, page))
            print(
                f"\nComparison: {page}" if page else f"\nSweep folder: {sweep.folder}", flush=True
            )
    return sweep.list_failures()


def _with_own_keys(
    shared: Composed, variants: list[list[str]], swept: Sequence[str]
) -> list[list[str]]:
    """In a sweep over models, give each job only the `model.*` keys that its model has.

    A key that no model of the sweep has stays in every job, so that a typing error is refused.
    """
    if not {"model", "experiment"}.intersection(swept):
        return variants
    known: list[set[str]] = []
    for words in variants:
        groups = [word for word in words if key_of(word) in ("model", "experiment")]
        try:
            composed = compose(replace(shared.request, overrides=groups, multirun=False))
            known.append(set(Model.lookup(str(composed.select("model.name"))).model_fields))
        except UserError:  # the job itself is refused for it later
            known.append(set())

    def is_anothers(word: str, own: set[str]) -> bool:
        group, name, *_ = [*key_of(word).split("."), ""]
        return group == "model" and name not in own and any(name in other for other in known)

    pairs = zip(variants, known, strict=True)
    kept = [tuple(word for word in words if not is_anothers(word, own)) for words, own in pairs]
    return [list(words) for words in dict.fromkeys(kept)]


class Sweep:
    """A sweep's folder, its jobs by name, and the outcome of each."""

    def __init__(self, shared: Composed, total: int | None) -> None:
        self.shared, self.total = shared, total
        self.out = shared.out()
        self.names: list[str] = []
        self.jobs: dict[str, Job] = {}
        self.outcomes: dict[str, Outcome] = {}

    @functools.cached_property
    def folder(self) -> Path:
        folder = Path(str(self.out)).expanduser() if self.out else new_folder("sweep")
        if folder.is_file() or (folder / RESULTS).exists() or (folder / "cells").exists():
            raise UserError(f"out={folder} is a file or a single run's folder. Choose another out.")
        self.shared.set_output_dir(folder)
        return folder

    def add(self, words: Sequence[str], swept: Sequence[str]) -> str:
        """Plan a job, or record why it is refused. Returns its name, which is its folder's."""
        name = _name([word for word in words if key_of(word) in swept], self.names)
        words = [*words, f"hydra.job.num={len(self.names)}"]
        if self.shared.config.hydra.mode == RunMode.MULTIRUN:
            words = with_choices(words, ["hydra.mode=RUN"])
        try:
            composed = compose(replace(self.shared.request, overrides=words, multirun=False))
            OmegaConf.copy_cache(self.shared.config, composed.config)  # one ${now:…} for all
            experiment = composed.experiment()
            self._require_same_sweep(composed)
            self.check(experiment)
            if (subdir := composed.select("hydra.sweep.subdir")) != "auto":
                if (chosen := str(subdir)).casefold() in map(str.casefold, self.names):
                    raise UserError(f"hydra.sweep.subdir gives {chosen} to another job as well.")
                name = chosen
            environment = composed.select("hydra.job.env_set")
            self.jobs[name] = Job(name, composed.request, experiment, environment)
        except UserError as error:
            self.outcomes[name] = Outcome(2, str(error))
        self.names.append(name)
        return name

    def check(self, experiment: Experiment) -> None:
        """Hook for a subclass to refuse a job that its kind of sweep cannot use."""

    def describe(self, run: Run) -> str:
        score = percent(run.summary.metrics.balanced_accuracy.mean)
        return f"Balanced accuracy {score}%"

    def require_a_job(self) -> None:
        if not self.jobs:
            raise UserError("\n".join(dict.fromkeys(o.message for o in self.outcomes.values())))

    @contextlib.contextmanager
    def started(self, title: str) -> Iterator[None]:
        """Announce the sweep, to the user and to Hydra's callbacks."""
        print(f"{title} in {self.folder}", flush=True)
        config, name = self.shared.config, self.shared.request.config_name
        set_up_logging(self.shared, "hydra_logging")
        with self.shared.resolving():
            callbacks = self.shared.callbacks()
            callbacks.on_multirun_start(config, config_name=name)
        try:
            yield
        except KeyboardInterrupt:
            if self.shared.has_launcher:  # otherwise the job's display prints this advice
                advice = f"To resume, repeat the command with out={self.folder}"
                print(f"Finished work is kept. {advice}", file=sys.stderr)
            raise
        with self.shared.resolving():
            callbacks.on_multirun_end(config, config_name=name)

    def run(self, names: Sequence[str]) -> None:
        """Run those of the named jobs that have no outcome yet."""
        jobs = []
        for name in dict.fromkeys(name for name in names if name not in self.outcomes):
            try:
                jobs.append(self._placed(self.jobs[name]))
            except UserError as error:
                self.outcomes[name] = Outcome(2, str(error))
        if not self.shared.has_launcher:
            self.outcomes |= {job.name: self._run_here(job) for job in jobs}
        elif jobs:
            self.outcomes |= launch(jobs, self.shared, self.folder)

    def finished(self) -> list[str]:
        return [name for name, outcome in self.outcomes.items() if not outcome.status]

    def list_failures(self) -> int:
        """Say which jobs did not finish and why, and return the command's exit status."""
        failed = {name: outcome for name, outcome in self.outcomes.items() if outcome.status}
        if not failed:
            return 0
        print(f"\n{len(failed)} of {len(self.outcomes)} jobs did not finish:", file=sys.stderr)
        for name, outcome in failed.items():
            verb = "was refused" if outcome.status == 2 else "failed"
            print(f"- {name} {verb}: {outcome.message}", file=sys.stderr)
        if all(outcome.status == 2 for outcome in failed.values()):
            return 2
        print(f"To resume them, repeat the command with out={self.folder}", file=sys.stderr)
        return 1

    def _require_same_sweep(self, job: Composed) -> None:
        for plugin in ("launcher", "sweeper"):
            if job.select(f"hydra.{plugin}", False) != self.shared.select(f"hydra.{plugin}", False):
                raise UserError(
                    f"Its preset sets Hydra's {plugin}, which cannot differ between jobs. Sweep "
                    f"that preset alone, or give the same hydra/{plugin} keys on the command line."
                )
        if self.shared.select("out") not in (None, job.select("out")):
            raise UserError(
                "out names the whole sweep's folder, so it cannot depend on a swept key. Name "
                "each job's folder with hydra.sweep.subdir, as in hydra.sweep.subdir=${model.name}."
            )

    def _placed(self, job: Job) -> Job:
        """Give a job its folder and its W&B group. Refuses a folder that holds other work."""
        continue_in(self.folder / job.name, job.experiment)
        words = [f"out={literal(str(self.folder / job.name))}"]
        logger = job.experiment.logger
        if logger.name == "wandb" and not (logger.group or os.environ.get("WANDB_RUN_GROUP")):
            words.insert(0, f"logger.group={literal(self.folder.resolve().name)}")
        overrides = with_choices(job.request.overrides, words)
        return replace(job, request=replace(job.request, overrides=overrides))

    def _run_here(self, job: Job) -> Outcome:
        count = f"{self.names.index(job.name) + 1}{f'/{self.total}' if self.total else ''}"
        print(f"\n[{count}] {job.name}", flush=True)
        try:
            with running_job(compose(job.request), train_and_report, in_sweep=True) as running:
                run = train_and_report(running.experiment, running.display)
                running.finish(run, run.folder)
            score = self.describe(run)
        except UserError as error:
            print("Refused; the reason is listed at the end.", flush=True)
            return Outcome(2, str(error))
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and error.code == 143:  # SIGTERM ends the sweep
                raise
            traceback.print_exc()
            return Outcome(1, f"{type(error).__name__}: {error}")
        print(score + (f" ({', '.join(run.marks)})" if run.marks else ""), flush=True)
        return Outcome(0)


def _name(swept_words: Sequence[str], taken: Sequence[str]) -> str:
    """A folder name made from the words that are swept."""
    text = ",".join(swept_words) or "job"
    name = re.sub(r"[^\w=,.+-]+", "_", re.sub(r"[\[\]'\"]", "", text))
    if len(name.encode()) > _LONGEST_NAME or name.casefold() in map(str.casefold, taken):
        head = name.encode()[:_LONGEST_NAME].decode(errors="ignore")
        name = f"{head}_{hashlib.sha256(text.encode()).hexdigest()[:8]}"
    return name
