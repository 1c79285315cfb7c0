"""Planning an audit's runs: one split that is free of leaks, and one that shuffles windows.

The leak-free run is the user's own configuration where that has no leak, and otherwise the nearest
one that has none. Blocks in time are the exception. They stay as they were split, since the score
`order_only` measures what they give away.

A *one-class group* is a subject, session or recording whose trials all have the same class. If a
split puts such a group on both sides, a model can score by recognising the group. `splits.design`
defines blocks, and `experiment.leaks` lists the leaks.
"""

import contextlib
from pathlib import Path
from typing import NamedTuple

from eegemo.core.errors import UserError, Warnings, collect_warnings, warn, warn_of_each
from eegemo.data.windows import Windows
from eegemo.datasets.table import NEEDS_TRIALS
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.run import CONFIG, read_config
from eegemo.evaluation.run_folder import RunFolder
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.legacy.audits import split_as_audited
from eegemo.splits.schemes import Holdout, KFold, Split

# The leaks that come from a one-class group on both sides, which a coarser split avoids.
_GROUP_LEAKS = frozenset({"subject", "session", "recording"})
# The split to use when blocks cannot be held out. It has six folds, like `kfold_people`.
_SUBJECT_SPLIT = KFold(unit="subject", pooled=True, folds=6, allow_fewer=True)


class AuditPlan(NamedTuple):
    """What an audit's four runs are made from.

    Attributes:
        leak_free: The run on the data with the leak-free split.
        window_split: The split that shuffles windows.
        avoided_leaks: The keys of `LEAKS` that the user's configuration has and `leak_free` lacks.
    """

    leak_free: PlannedRun
    window_split: Split
    avoided_leaks: list[str]


class _Candidate(NamedTuple):
    """A possible leak-free run. Its warnings are held back until it is chosen."""

    planned: PlannedRun
    warnings: Warnings


def plan_audit(
    experiment: Experiment, windows: Windows, leak_free_folder: Path | None, listener: Listener
) -> AuditPlan:
    """Choose the two splits, and plan the leak-free run. Nothing is written.

    Args:
        leak_free_folder: Where an earlier attempt would have left that run, if `out` is set.
    """
    whole_trial_split, window_split = _two_splits(experiment)
    whole_trial_split = _as_begun(whole_trial_split, leak_free_folder)
    window_split = _as_begun(window_split, leak_free_folder)

    requested = _plan_quietly(experiment.replace(split=whole_trial_split), windows)
    chosen = _without_validation_leak(requested)
    chosen = _keeping_groups_whole(chosen, leak_free_folder)
    chosen = _without_clock_leak(chosen)
    chosen = _without_scaling_leak(chosen)
    avoided_leaks = [leak for leak in requested.planned.leaks if leak not in chosen.planned.leaks]
    if avoided_leaks:
        scaling = f"normalize={chosen.planned.experiment.normalize}"
        if "clock" in avoided_leaks:
            scaling += f" running.order={chosen.planned.experiment.running.order}"
        warn(
            "This configuration is leaky, so the audit's leak-free score is from another: "
            f"{chosen.planned.plan.split.describe()}, with {scaling}."
        )

    chosen = _with_resumed_defaults(chosen, leak_free_folder, listener)
    warn_of_each(chosen.warnings)
    return AuditPlan(chosen.planned, window_split, avoided_leaks)


def _two_splits(experiment: Experiment) -> tuple[Split, Split]:
    """Return the user's split in two versions: with trials kept whole, and with windows mixed."""
    split = experiment.split
    if split.unit == "window":
        default_unit = experiment.dataset.defaults().split_unit
        if default_unit == "window":
            raise UserError(f"An audit needs a leak-free split, and there is none. {NEEDS_TRIALS}")
        return split.replace(unit="auto").resolve(default_unit), split
    if "window" in split.refuses:
        shuffled = Holdout(unit="window", pooled=split.pooled, by_session=split.by_session)
        return split, shuffled.replace(seed=split.seed)
    return split, split.replace(unit="window", unit_is_open=False)


def _without_validation_leak(candidate: _Candidate) -> _Candidate:
    """Return the candidate without `split.validation=test`, if it has that."""
    planned = candidate.planned
    if "validation" not in planned.leaks:
        return candidate
    return _plan_quietly(planned.experiment.replace(split={"validation": None}), planned.windows)


def _keeping_groups_whole(candidate: _Candidate, leak_free_folder: Path | None) -> _Candidate:
    """Return the candidate with a coarser split, if it needs one and the data allow one."""
    planned = candidate.planned
    for split in _coarser_splits(planned):
        with contextlib.suppress(UserError):  # the data do not allow this split
            seeded_split = split.replace(seed=planned.plan.split.seed)
            experiment = planned.experiment.replace(split=_as_begun(seeded_split, leak_free_folder))
            return _plan_quietly(experiment, planned.windows)
    return candidate


def _coarser_splits(planned: PlannedRun) -> list[Split]:
    """List the splits that would keep a run's one-class groups whole, finest first."""
    split = planned.plan.split
    if not split.by_design:  # an earlier release's split, which knew only of recordings
        return [_SUBJECT_SPLIT] if "recording" in planned.leaks else []
    if _GROUP_LEAKS.isdisjoint(planned.leaks):
        return []
    if planned.design.has_blocks_to_spare():
        return [KFold(unit="block", pooled=split.pooled), _SUBJECT_SPLIT]
    return [_SUBJECT_SPLIT]


def _without_clock_leak(candidate: _Candidate) -> _Candidate:
    """Return the candidate with its trials in random orders, if a running mean tells the time."""
    planned = candidate.planned
    if "clock" not in planned.leaks:
        return candidate
    return _plan_quietly(planned.experiment.replace(running={"order": "random"}), planned.windows)


def _without_scaling_leak(candidate: _Candidate) -> _Candidate:
    """Return the candidate with `normalize=train`, if its own scaling gives the classes away."""
    planned = candidate.planned
    if planned.plan.split.by_design and "scaling" in planned.leaks:
        return _plan_quietly(planned.experiment.replace(normalize="train"), planned.windows)
    return candidate


def _with_resumed_defaults(
    candidate: _Candidate, leak_free_folder: Path | None, listener: Listener
) -> _Candidate:
    """Return the candidate with any earlier defaults that its folder began with.

    Raises:
        FolderError: The folder holds another run.
    """
    experiment = candidate.planned.experiment
    resumed = RunFolder(leak_free_folder, on_note=listener.on_note).resume(experiment)
    if resumed.to_dict() == experiment.to_dict():
        return candidate
    return _plan_quietly(resumed, candidate.planned.windows)


def _plan_quietly(experiment: Experiment, windows: Windows) -> _Candidate:
    """Plan a run, and hold back its warnings."""
    with collect_warnings() as warnings:
        planned = plan_run(experiment, windows)
    return _Candidate(planned, warnings)


def _as_begun(split: Split, leak_free_folder: Path | None) -> Split:
    """Return the split as it behaved when the audit began, which may be under another release."""
    if leak_free_folder is None or not (leak_free_folder / CONFIG).is_file():
        return split
    return split_as_audited(split, read_config(leak_free_folder)["split"])
