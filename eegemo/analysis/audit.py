"""How much of a configuration's score is leakage, and whether the rest beats chance."""

import json
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.analysis.confounds import order_only, stimulus_only
from eegemo.analysis.noise import NoiseTwin
from eegemo.analysis.permutation import permutation_test
from eegemo.analysis.verdict import verdict
from eegemo.core.atomic import write_json
from eegemo.core.errors import DataWarning, warn
from eegemo.data.windows import Windows
from eegemo.evaluation.caveats import warn_of_unpredicted
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.flags import flag_values
from eegemo.evaluation.run import CONFIG, Run, read_config
from eegemo.evaluation.run_folder import continue_in, new_folder, require_empty
from eegemo.evaluation.runner import Listener, run_experiment, run_label
from eegemo.legacy import split_as_stored
from eegemo.splits.folds import Plan, shares_recordings
from eegemo.splits.schemes import Holdout, KFold, Split

AUDIT = "audit.json"
AUDIT_FORMAT = 2
SCORES = {
    "window_split": "data, shuffled windows",
    "sound_split": "data, leak-free split",
    "noise_window_split": "noise, shuffled windows",
    "noise_sound_split": "noise, leak-free split",
}
WITHOUT_EEG = {"stimulus_only": "No EEG, stimulus only", "order_only": "No EEG, order only"}


@dataclass(frozen=True, eq=False)
class Audit:
    """A finished audit: its folder, the contents of `audit.json`, and its four runs by name."""

    folder: Path
    results: dict[str, Any] = field(repr=False)
    runs: dict[str, Run] = field(repr=False)


def run_audit(experiment: Experiment, listener: Listener, command: str) -> Audit:
    """Score the data and their noise twin, with shuffled windows and with a leak-free split."""
    windows = experiment.windows(listener.on_sources)
    out = experiment.out and experiment.out.expanduser()
    plan, window_split = _two_splits(experiment, windows.table, out)
    leak_free = experiment.replace(split=plan.split, save="none")
    if out and (out / "sound_split").is_dir():
        leak_free = continue_in(out / "sound_split", leak_free, listener.on_note)
    elif out:
        require_empty(out)
    folder = out or new_folder(f"audit-{run_label(experiment)}")

    def run(name: str, variant: Experiment, data: Windows) -> Run:
        listener.on_stage(SCORES[name].capitalize())
        return run_experiment(variant.replace(out=folder / name), listener, command, data)

    runs = {"sound_split": run("sound_split", leak_free, windows)}
    warn_of_unpredicted(runs["sound_split"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # they have been given once
        runs["window_split"] = run("window_split", leak_free.replace(split=window_split), windows)
        twin = NoiseTwin.of(experiment.dataset, experiment.seed, listener.on_sources)
        noise = leak_free.replace(dataset=twin)
        noise_windows = noise.windows(listener.on_sources)
        for name, split in (
            ("noise_sound_split", leak_free.split),
            ("noise_window_split", window_split),
        ):
            runs[name] = run(name, noise.replace(split=split), noise_windows)
        del noise_windows

    if stored := _finished(folder, experiment):
        return Audit(folder, stored, runs)
    listener.on_stage("Permutation test")
    real = runs["sound_split"]
    test = permutation_test(
        leak_free,
        windows,
        pd.Index(windows.classes).get_indexer(real.predictions["predicted"]),
        real.results["timings"]["training_seconds"],
        lambda share: listener.on_progress(share, "permutations"),
    )
    permutation = asdict(test)
    results = {
        "format": AUDIT_FORMAT,
        **{key: real.results[key] for key in ("dataset", "feature", "model", "chance")},
        **{flag: value for flag, value in flag_values(real.results).items() if flag != "leaky"},
        "smoothing_seconds": experiment.smoothing.seconds,
        **{name: runs[name].results["metrics"]["balanced_accuracy"]["mean"] for name in SCORES},
        "stimulus_only": stimulus_only(windows.table, plan.folds),
        "order_only": order_only(windows.table, plan.folds),
        "p_value": permutation.pop("p_value"),
        "same_stimulus_on_both_sides": "stimulus" in real.results["shared_by_both_sides"],
        "sound_protocol": real.results["protocol"],
        "window_protocol": runs["window_split"].results["protocol"],
        "command": command,
        "settings": experiment.audit.to_dict(),
        "permutation": permutation,
    }
    results["verdict"] = verdict(results, runs)
    write_json(folder / AUDIT, results)
    return Audit(folder, results, runs)


def _two_splits(
    experiment: Experiment, table: pd.DataFrame, out: Path | None
) -> tuple[Plan, Split]:
    """The plan of the leak-free split, and its leaky counterpart."""

    def resumed(split: Split) -> Split:
        if out and (out / "sound_split" / CONFIG).is_file():
            return split_as_stored(split, read_config(out / "sound_split")["split"])
        return split

    def plan(split: Split) -> Plan:
        return experiment.replace(split=resumed(split)).plan(table)

    leak_free = leaky = experiment.split
    if leak_free.unit == "window":
        leak_free = leak_free.replace(unit="auto").resolve(experiment.dataset.defaults().split_unit)
    elif "window" in leak_free.refuses:
        leaky = Holdout(unit="window", pooled=leak_free.pooled)
    else:
        leaky = leak_free.replace(unit="window", unit_is_open=False)
    planned = plan(leak_free)
    if shares_recordings(table, planned.folds):
        warn("Trials are cut from one-class recordings, so the leak-free split holds out subjects.")
        planned = plan(KFold(unit="subject", pooled=True, folds=6, allow_fewer=True))
    return planned, resumed(leaky)


def _finished(folder: Path, experiment: Experiment) -> dict[str, Any] | None:
    """The results of an earlier attempt with the same `audit.*` keys."""
    try:
        stored = json.loads((folder / AUDIT).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    wanted = {"format": AUDIT_FORMAT, "settings": experiment.audit.to_dict()}
    return stored if wanted.items() <= stored.items() else None
