"""How much of a configuration's score is leakage, and whether the rest beats chance."""

import contextlib
import json
import warnings
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.analysis.artefacts import artefact_confounds, artefact_scores
from eegemo.analysis.confounds import design_confounds, length_only, order_only, stimulus_only
from eegemo.analysis.noise import NoiseTwin
from eegemo.analysis.permutation import permutation_test
from eegemo.analysis.verdict import beats_chance, verdict
from eegemo.core.atomic import write_json
from eegemo.core.errors import DataWarning, UserError, warn
from eegemo.data.windows import Windows
from eegemo.evaluation.interim import continue_in, new_folder, require_empty, run_experiment
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.run import CONFIG, Run, read_config, warn_of_unpredicted
from eegemo.evaluation.runner import run_label
from eegemo.experiment.leaks import find_leaks
from eegemo.experiment.settings import Experiment
from eegemo.legacy import split_as_stored
from eegemo.splits.design import Design
from eegemo.splits.folds import Plan
from eegemo.splits.schemes import Holdout, KFold, Split

AUDIT = "audit.json"
AUDIT_FORMAT = 3
SCORES = {
    "window_split": "data, shuffled windows",
    "sound_split": "data, leak-free split",
    "noise_window_split": "noise, shuffled windows",
    "noise_sound_split": "noise, leak-free split",
}
WITHOUT_EEG = {
    "stimulus_only": "No EEG, stimulus only",
    "order_only": "No EEG, order only",
    "length_only": "No EEG, length only",
}
CONFOUNDS = ("stimulus", "order", "session", "length", "eyes", "muscle")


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


def run_audit(experiment: Experiment, listener: Listener, command: str) -> Audit:
    """Score the data and their noise twin, with shuffled windows and with a leak-free split."""
    windows = experiment.windows(listener.on_sources)
    out = experiment.out and experiment.out.expanduser()
    design = Design(windows.table)
    asked, window_split = _two_splits(experiment, out)
    leak_free, plan, avoided = _without_leaks(asked, windows.table, design, out)
    leak_free = leak_free.replace(split=plan.split, save="none")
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
        **{flag: value for flag, value in real.summary.flags.to_dict().items() if flag != "leaky"},
        "smoothing_seconds": experiment.smoothing.seconds,
        **{name: runs[name].results["metrics"]["balanced_accuracy"]["mean"] for name in SCORES},
        "stimulus_only": stimulus_only(windows.table, plan.folds),
        "order_only": order_only(windows.table, plan.folds),
        "length_only": length_only(windows.table, plan.folds),
        "noise_beats_chance": beats_chance(runs["noise_sound_split"]),
        "goes_with_class": design.factors,
        "avoided_leaks": avoided,
        "p_value": permutation.pop("p_value"),
        "same_stimulus_on_both_sides": "stimulus" in real.results["shared_by_both_sides"],
        "sound_protocol": real.results["protocol"],
        "window_protocol": runs["window_split"].results["protocol"],
        "command": command,
        "settings": experiment.audit.to_dict(),
        "permutation": permutation,
    }
    results |= artefact_scores(leak_free, windows, plan.folds, listener, folder)
    found = design_confounds(leak_free, design, plan.folds, results) + artefact_confounds(results)
    results["confounds"] = [name for name in CONFOUNDS if name in found]
    results["verdict"] = verdict(results, runs)
    write_json(folder / AUDIT, results)
    return Audit(folder, results, runs)


def _two_splits(experiment: Experiment, out: Path | None) -> tuple[Experiment, Split]:
    """Return the experiment with its trials kept whole, and the split that shuffles its windows."""
    whole = leaky = experiment.split
    if whole.unit == "window":
        whole = whole.replace(unit="auto").resolve(experiment.dataset.defaults().split_unit)
    elif "window" in whole.refuses:
        leaky = Holdout(unit="window", pooled=whole.pooled)
    else:
        leaky = whole.replace(unit="window", unit_is_open=False)
    return experiment.replace(split=_resumed(whole, out)), _resumed(leaky, out)


def _without_leaks(
    experiment: Experiment, table: pd.DataFrame, design: Design, out: Path | None
) -> tuple[Experiment, Plan, list[str]]:
    """Return the nearest experiment that has no leak, its plan, and the leaks that it avoids.

    Blocks in time stay as they were split, since `order_only` measures what they give away.
    """
    plan = experiment.plan(table)
    found = find_leaks(experiment, design, plan.folds)
    # An audit that an earlier release began knew only of recordings.
    known = {"subject", "session", "recording"} if plan.split.by_design else {"recording"}
    if known.intersection(found):
        subjects = KFold(unit="subject", pooled=True, folds=6, allow_fewer=True)
        blocks = [KFold(unit="block", pooled=plan.split.pooled)] * design.has_blocks_to_spare()
        for split in [*blocks * plan.split.by_design, subjects]:
            with contextlib.suppress(UserError):
                other = experiment.replace(split=_resumed(split, out))
                experiment, plan = other, other.plan(table)
                break
    if plan.split.by_design and design.scaling_leaks(experiment.normalize, plan.folds):
        experiment = experiment.replace(normalize="train")
    left = find_leaks(experiment, design, plan.folds)
    if avoided := [leak for leak in found if leak not in left]:
        warn(
            "This configuration is leaky, so the audit's leak-free score is from another: "
            f"{plan.split.describe()}, with normalize={experiment.normalize}."
        )
    return experiment, plan, avoided


def _resumed(split: Split, out: Path | None) -> Split:
    """Return the split as it behaved when the audit in `out` began."""
    if not out or not (out / "sound_split" / CONFIG).is_file():
        return split
    stored = read_config(out / "sound_split")["split"]
    return split_as_stored(split, stored).replace(by_design=stored.get("by_design", False))


def _finished(folder: Path, experiment: Experiment) -> dict[str, Any] | None:
    """The results of an earlier attempt with the same `audit.*` keys."""
    try:
        stored = json.loads((folder / AUDIT).read_text("utf-8"))
    except (OSError, ValueError):
        return None
    wanted = {"format": AUDIT_FORMAT, "settings": experiment.audit.to_dict()}
    return stored if wanted.items() <= stored.items() else None
