"""The audit: how much of a configuration's score is leakage, and whether the rest beats chance.

It makes four runs, each in a folder of its own: the data and their noise twin (see `noise`), each
with a leak-free split and with shuffled windows. Stored names call the leak-free split
`sound_split`, and the shuffled one `window_split`. It then asks three things of the leak-free
score:

- Does it beat chance? See `permutation`.
- Could a factor, such as the order or the eyes, explain it? See `factors`.
- Do the inner electrodes show it too? See `artefacts`.

This module finds the facts. `reporting.verdict` puts them into sentences, and `workflows` calls
both.
"""

import contextlib
import functools
import json
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.analysis.audit_plans import AuditPlan, plan_audit
from eegemo.analysis.audit_summary import AUDIT_FORMAT, REUSED_AUDIT_FORMATS, AuditResults
from eegemo.analysis.chance import clearly_beats_chance
from eegemo.analysis.controls import run_controls
from eegemo.analysis.noise import NoiseTwin
from eegemo.analysis.shared_test import shared_permutation_test
from eegemo.analysis.step_origin import origin_of_steps
from eegemo.core.atomic import write_json
from eegemo.core.errors import DataWarning
from eegemo.core.output_folder import AUDIT, OutputFolder
from eegemo.data.cache import cache_key
from eegemo.data.factor_columns import USER_PREFIX
from eegemo.data.windows import Windows
from eegemo.datasets.base import dataset_label
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.run import Run, warn_of_unpredicted
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.runner import require_trainable, run_label, run_planned
from eegemo.evaluation.source_run import SourceRun
from eegemo.evaluation.steps import Steps
from eegemo.evaluation.workers import Workers
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import AuditSettings, Experiment
from eegemo.legacy.audits import had_default_time_limit

AUDIT_FILE = "audit.json"
# Each run's name is that of its folder, and the key of its score in `audit.json`.
RUN_TITLES = {
    "window_split": "Data, shuffled windows",
    "sound_split": "Data, leak-free split",
    "noise_window_split": "Noise, shuffled windows",
    "noise_sound_split": "Noise, leak-free split",
}


@dataclass(frozen=True, eq=False)
class Audit:
    """A finished audit: its folder, the contents of `audit.json`, and its four runs by name.

    Examples:
        >>> def p_value(audit: Audit) -> float:  # `eegemo.audit_leakage` makes one
        ...     return audit.results["p_value"]
    """

    folder: Path
    results: dict[str, Any] = field(repr=False)
    runs: dict[str, Run] = field(repr=False)

    @functools.cached_property
    def summary(self) -> AuditResults:
        """The typed form of `results`, for eegemo's own code. It may change between releases."""
        return AuditResults.from_dict(self.results)


@contextlib.contextmanager
def run_audit(
    experiment: Experiment, listener: Listener, command: str, source: SourceRun | None = None
) -> Iterator[Audit]:
    """Do what earlier attempts left undone, and yield the audit while its folder is claimed.

    A new audit has no verdict yet, and no `audit.json`. The caller gives it both by `finish_audit`.

    Args:
        command: What the audit records as the way to repeat it.
        source: The finished run of this experiment, which is then not trained again.
    """
    experiment = experiment.replace(save="none")
    output = OutputFolder(experiment.out, AUDIT, f"audit-{run_label(experiment)}")
    output.require_usable()
    require_trainable(experiment)
    windows = experiment.windows(listener.on_sources)
    if source:
        has_leaks = bool(source.require_same(windows, listener).leaks)
        if has_leaks and "by_design" not in source.run.config["split"]:
            # An earlier release made the run, and its kind of split cannot avoid every leak.
            experiment = experiment.replace(split={"by_design": True})
    leak_free_folder = output.path / "sound_split" if experiment.out else None
    plan = plan_audit(experiment, windows, leak_free_folder, listener)
    if source and not source.is_same_as(plan.leak_free):
        listener.on_note(
            f"The run in {source.run.folder} is leaky, so the audit makes a leak-free one, and its "
            f"verdict is about that: {plan.leak_free.plan.split.describe()}."
        )

    with output.claim() as folder:
        listener.on_folder(folder)
        results = _load_finished_results(folder, experiment.audit, _columns_digest(windows))
        if results is None:  # more models will be trained, and compared with the first run's
            RunFolder(folder / "sound_split").require_same_model_code(plan.leak_free.experiment)
        with Workers(plan.leak_free.experiment, folder) as workers:
            runs = _make_runs(plan, folder, workers, listener, command, source)
            if results is None:
                origin = origin_of_steps(plan.leak_free, experiment.audit.to_dict())
                origin["columns"] = _columns_digest(windows)
                steps = Steps(output.steps_path, origin, workers)
                steps.tell_of_earlier_work(listener)
                results = _examine(plan, runs, folder, steps, listener, command, source)
        yield Audit(folder, results.to_dict(), runs)


def finish_audit(audit: Audit, verdict: list[str]) -> Audit:
    """Add the verdict and write `audit.json`, which marks the audit as finished."""
    results = audit.summary.replace(verdict=verdict).to_dict()
    write_json(audit.folder / AUDIT_FILE, results)
    return Audit(audit.folder, results, audit.runs)


def _make_runs(
    plan: AuditPlan,
    folder: Path,
    workers: Workers,
    listener: Listener,
    command: str,
    source: SourceRun | None,
) -> dict[str, Run]:
    """Finish the four runs, or open those that are finished, and return them by name."""
    leak_free = plan.leak_free.experiment
    runs = {}

    def run_variant(name: str, experiment: Experiment, windows: Windows) -> None:
        """Finish or open the run in the subfolder `name`, and add it to `runs`."""
        listener.on_stage(RUN_TITLES[name])
        experiment = experiment.replace(out=folder / name)
        experiment = RunFolder(folder / name, on_note=listener.on_note).resume(experiment)
        runs[name] = run_planned(plan_run(experiment, windows), listener, command, workers, source)

    listener.on_stage(RUN_TITLES["sound_split"])
    in_own_folder = plan.leak_free.with_settings(out=folder / "sound_split")
    runs["sound_split"] = run_planned(in_own_folder, listener, command, workers, source)
    del in_own_folder  # its scaler may hold a copy of the features
    warn_of_unpredicted(runs["sound_split"])

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # the leak-free run has given them
        shuffled = leak_free.replace(split=plan.window_split)
        run_variant("window_split", shuffled, plan.leak_free.windows)

        twin = NoiseTwin.of(leak_free.dataset, leak_free.seed, listener.on_sources)
        on_noise = leak_free.replace(dataset=twin)
        noise_windows = on_noise.windows(listener.on_sources)
        run_variant("noise_sound_split", on_noise, noise_windows)
        run_variant("noise_window_split", on_noise.replace(split=plan.window_split), noise_windows)
    return runs


def _examine(
    plan: AuditPlan,
    runs: dict[str, Run],
    folder: Path,
    steps: Steps,
    listener: Listener,
    command: str,
    source: SourceRun | None,
) -> AuditResults:
    """Test the leak-free score against chance and the confounds, and gather all the findings."""
    planned = plan.leak_free
    leak_free = runs["sound_split"].summary
    scores = {name: run.summary.metrics.balanced_accuracy.mean for name, run in runs.items()}

    listener.on_stage("Permutation test")
    predicted_names = runs["sound_split"].predictions["predicted"]
    predicted = pd.Index(planned.windows.classes).get_indexer(predicted_names)
    seconds = leak_free.timings.training_seconds
    test = shared_permutation_test(planned, predicted, seconds, steps, listener, source)

    controls = run_controls(
        planned, predicted, leak_free.chance, test.p_value, folder, steps, listener
    )

    return AuditResults(
        format=AUDIT_FORMAT,
        dataset=dataset_label(planned.experiment.dataset.to_dict()),
        feature=leak_free.feature,
        model=leak_free.model,
        chance=leak_free.chance,
        simulated=leak_free.simulated,
        transductive=leak_free.transductive,
        same_stimuli=leak_free.same_stimuli,
        adaptive=leak_free.adaptive,
        smoothing_seconds=planned.experiment.smoothing.seconds,
        window_split=scores["window_split"],
        sound_split=scores["sound_split"],
        noise_window_split=scores["noise_window_split"],
        noise_sound_split=scores["noise_sound_split"],
        noise_beats_chance=clearly_beats_chance(runs["noise_sound_split"]),
        goes_with_class=planned.design.factors,
        avoided_leaks=plan.avoided_leaks,
        p_value=test.p_value,
        same_stimulus_on_both_sides="stimulus" in leak_free.shared_by_both_sides,
        sound_protocol=leak_free.protocol,
        window_protocol=runs["window_split"].summary.protocol,
        command=command,
        settings=planned.experiment.audit.to_dict(),
        permutation=test.details,
        **controls.stored_keys(),
        columns_digest=_columns_digest(planned.windows),
    )


def _columns_digest(windows: Windows) -> str | None:
    """Return a checksum of the columns that the user has named as factors, if there are any."""
    names = [name for name in windows.table if name.startswith(USER_PREFIX)]
    if not names:
        return None
    return cache_key(windows.table[names].to_csv(index=False, lineterminator="\n"))


def _load_finished_results(
    folder: Path, settings: AuditSettings, columns_digest: str | None
) -> AuditResults | None:
    """Return the results of an earlier attempt with the same `audit.*` keys and factors, if any.

    The four runs check that the other keys and the data are the same.
    """
    try:
        stored = json.loads((folder / AUDIT_FILE).read_text("utf-8"))
        results = AuditResults.from_dict(stored)
    except (OSError, ValueError):  # the file is absent or damaged, or has an earlier format's keys
        return None
    if results.format not in REUSED_AUDIT_FORMATS or results.columns_digest != columns_digest:
        return None
    if settings.minutes is None and had_default_time_limit(stored):
        settings = settings.replace(minutes=results.settings["minutes"])
    return results if results.settings == settings.to_dict() else None
