"""Finding runs, and joining the jobs into which one run was split, by fold or by subject.

A *job* is a run of some of the folds (`split.only_fold`) or of some of the subjects. A merged run
exists only in memory. It is scored anew from its jobs' predictions, and has the first job's folder.
Whole runs that differ only in `seed` are not merged, but gathered in a `SeedGroup`.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from eegemo.analysis.run_keys import SUBJECT_KEYS, differing_keys
from eegemo.analysis.seeds import SeedGroup
from eegemo.core.errors import UserError, warn
from eegemo.core.output_folder import AUDIT
from eegemo.evaluation.flags import Flags
from eegemo.evaluation.run import CONFIG, RESULTS, Run, load_run
from eegemo.evaluation.scores import score_stored
from eegemo.evaluation.shared_training import total_lost_hits
from eegemo.evaluation.summary import (
    ClassCount,
    Cleaning,
    LostHits,
    Results,
    RunningFacts,
    Stimuli,
    Timings,
    devices_of,
)
from eegemo.splits.grouping import TRIAL_KEY

Item = TypeVar("Item")

# The jobs of one run may differ in these keys. What `split.by_design` chose shows in `split.unit`.
_KEYS_THAT_JOBS_MAY_CHANGE = (*SUBJECT_KEYS, "save", "split.allow_fewer", "split.by_design")


def find_runs(folders: Iterable[Path]) -> list[Run]:
    """Return the finished runs in and under these folders, each once."""
    by_real_path: dict[Path, Path] = {}
    for folder in folders:
        for run_folder in _finished_run_folders(folder):
            by_real_path.setdefault(run_folder.resolve(), run_folder)
    return [load_run(run_folder) for run_folder in by_real_path.values()]


def _finished_run_folders(folder: Path) -> list[Path]:
    """Return the folders of finished runs, and warn of each unfinished one."""
    if not folder.is_dir():
        raise UserError(f"{folder} is not a folder. Name the folders of runs or sweeps.")
    finished = {path.parent for path in folder.rglob(RESULTS)}
    for stored_folds in sorted(folder.rglob("cells")):  # a run stores its folds in `cells`
        run_folder = stored_folds.parent
        is_unfinished = run_folder not in finished and (run_folder / CONFIG).is_file()
        if is_unfinished and not _is_in_audit_of(run_folder, finished):
            warn(f"{run_folder} is left out: it is unfinished. Repeat its command.")
    if not finished:
        raise UserError(f"{folder} holds no finished run: there is no {RESULTS} under it.")
    return sorted(path for path in finished if not _is_in_audit_of(path, finished))


def _is_in_audit_of(folder: Path, run_folders: Collection[Path]) -> bool:
    """Whether this is one of the controls that `audit RUN` made within one of these runs."""
    return folder.parent.name == AUDIT.name and folder.parent.parent in run_folders


def merge_runs(runs: Sequence[Run]) -> list[Run]:
    """Join runs that differ only in `split.only_fold`, then those that differ only in subjects.

    Pooled runs of different subjects stay apart, since their models had different training sets.
    A merged run has every flag that any of its jobs has.
    """
    with_all_folds = _join(runs, _are_other_folds, _merge_folds)
    return _join(with_all_folds, _are_other_subjects, _merge_subjects)


def group_seeds(runs: Sequence[Run]) -> list[SeedGroup]:
    """Gather whole runs that differ only in `seed`, in order of first appearance.

    A run that repeats a seed is a copy if it gave the same answers, and otherwise stands apart.
    """
    groups = []
    for members in gather(runs, _are_seeds_of_one_experiment):
        by_seed: dict[int, Run] = {}
        copies = []
        for run in sorted(members, key=lambda member: member.config["seed"]):
            if run.config["seed"] in by_seed:
                copies.append(run)
            else:
                by_seed[run.config["seed"]] = run
        groups.append(SeedGroup(tuple(by_seed.values()), tuple(copies)))
    return groups


def gather(
    items: Iterable[Item], belong_together: Callable[[Item, Item], bool]
) -> list[list[Item]]:
    """Put each item in the first group where it belongs with every member, or else in a new one."""
    groups: list[list[Item]] = []
    for item in items:
        for group in groups:
            if all(belong_together(item, member) for member in group):
                group.append(item)
                break
        else:
            groups.append([item])
    return groups


def folders_of(run: Run) -> list[str]:
    """Return the folders of a merged run's jobs, or else the run's own."""
    return run.summary.merged_from or [str(run.folder)]


def _join(
    runs: Sequence[Run],
    belong_together: Callable[[Run, Run], bool],
    merge: Callable[[list[Run]], Run],
) -> list[Run]:
    """Merge each group of runs that belong together."""
    groups = gather(runs, belong_together)
    return [group[0] if len(group) == 1 else merge(group) for group in groups]


def _only_fold(run: Run) -> Any:
    """Return the run's `split.only_fold`: a fold's number, or None for all folds.

    A run that was merged from only some of the folds has a list of their numbers.
    """
    return run.config["split"]["only_fold"]


def _are_other_folds(run: Run, other: Run) -> bool:
    """Whether the two ran different single folds of the same experiment on the same data."""
    if _only_fold(run) is None or _only_fold(other) is None:
        return False
    return (
        _only_fold(run) != _only_fold(other)
        and run.summary.label_digests == other.summary.label_digests
        and run.summary.n_windows == other.summary.n_windows
        and _is_same_experiment(run, other, "split.only_fold")
    )


def _are_other_subjects(run: Run, other: Run) -> bool:
    """Whether the two ran the same experiment, with a model per subject, on different subjects."""
    return (
        not run.config["split"]["pooled"]
        and _is_same_experiment(run, other)
        and set(run.summary.tested_subjects).isdisjoint(other.summary.tested_subjects)
    )


def _are_seeds_of_one_experiment(run: Run, other: Run) -> bool:
    """Whether the two ran the same experiment on the same data, with other seeds or as copies."""
    if not _is_same_experiment(run, other, "seed") or not _have_same_windows(run, other):
        return False
    if run.config["seed"] != other.config["seed"]:
        return True
    return _answers(run).equals(_answers(other))


def _have_same_windows(run: Run, other: Run) -> bool:
    """Whether the runs had the same features and labels. Data may change under the same keys."""
    ours = run.summary
    theirs = other.summary
    if ours.label_digests != theirs.label_digests or ours.n_windows != theirs.n_windows:
        return False
    if ours.merged_from or theirs.merged_from:  # a merged run has only its first job's digest
        return True
    # A later release's digest has further checksums at its end.
    shorter, longer = sorted([ours.data_digest, theirs.data_digest], key=len)
    return longer.startswith(shorter)


def _answers(run: Run) -> pd.DataFrame:
    """Return the answer to each test window, in an order that does not depend on the jobs."""
    window_key = [*TRIAL_KEY, "start"]
    return run.predictions[[*window_key, "predicted"]].sort_values(window_key, ignore_index=True)


def _is_same_experiment(run: Run, other: Run, *also_ignored: str) -> bool:
    """Whether the runs have the same code and keys, but for those that jobs may change."""
    if run.summary.model_code != other.summary.model_code:
        return False
    return differing_keys(run, other).issubset(_KEYS_THAT_JOBS_MAY_CHANGE + also_ignored)


def _merge_folds(jobs: list[Run]) -> Run:
    """Merge jobs of single folds. If any fold is missing, the protocol names those present."""
    jobs = sorted(jobs, key=_only_fold)
    numbers = [_only_fold(job) for job in jobs]
    first = jobs[0].summary
    n_tested = sum(len(job.predictions) for job in jobs)
    is_complete = len(jobs) == first.n_folds or n_tested == first.n_windows

    protocol = first.protocol.removesuffix(f", fold {numbers[0]} alone")
    if not is_complete:
        protocol += f", folds {', '.join(map(str, numbers))} alone"
    split = jobs[0].config["split"] | {"only_fold": None if is_complete else numbers}
    config = jobs[0].config | {"split": split}
    return _merge(jobs, config, first.replace(protocol=protocol))


def _merge_subjects(jobs: list[Run]) -> Run:
    """Merge jobs of different subjects, whose data add up."""
    summaries = [job.summary for job in jobs]
    subjects = []
    label_digests = {}
    for summary in summaries:
        subjects += summary.tested_subjects
        label_digests.update(summary.label_digests)
    results = summaries[0].replace(
        n_windows=sum(summary.n_windows for summary in summaries),
        class_counts=_total_class_counts(summaries),
        label_digests=label_digests,
        cleaning=_total_cleaning(summaries),
    )
    dataset = jobs[0].config["dataset"] | {"subjects": subjects}
    return _merge(jobs, jobs[0].config | {"dataset": dataset}, results)


def _total_cleaning(summaries: Sequence[Results]) -> Cleaning | None:
    """Add up what the cleaning found in jobs of different subjects, if each has recorded it."""
    cleanings = [summary.cleaning for summary in summaries if summary.cleaning]
    if len(cleanings) < len(summaries):
        return None
    lost = {}
    for name in _union(list(cleaning.lost) for cleaning in cleanings):
        by_job = pd.DataFrame(each.lost[name].to_dict() for each in cleanings if name in each.lost)
        counts = by_job.drop(columns="share").sum()
        share = counts.drop("windows").sum() / counts["windows"]
        lost[name] = counts.to_dict() | {"share": round(share, 4)}
    return cleanings[0].replace(
        flat_references=_union(cleaning.flat_references for cleaning in cleanings),
        bad_electrodes=_union(cleaning.bad_electrodes for cleaning in cleanings),
        trials_repaired=sum(cleaning.trials_repaired for cleaning in cleanings),
        lost=lost,
        lost_unequally=any(cleaning.lost_unequally for cleaning in cleanings),
        repaired_unequally=_union(cleaning.repaired_unequally for cleaning in cleanings),
    )


def _total_class_counts(summaries: Sequence[Results]) -> dict[str, ClassCount]:
    """Add up the jobs' numbers of trials and windows in each class."""
    totals: dict[str, ClassCount] = {}
    for summary in summaries:
        for name, count in summary.class_counts.items():
            so_far = totals.get(name, ClassCount(trials=0, windows=0))
            totals[name] = ClassCount(
                trials=so_far.trials + count.trials, windows=so_far.windows + count.windows
            )
    return totals


def _merge(jobs: list[Run], config: dict[str, Any], results: Results) -> Run:
    """Join the jobs' tables and records, and score the whole.

    Args:
        config, results: The first job's, with the changes that this kind of merge needs.
    """
    summaries = [job.summary for job in jobs]
    # A job whose subjects lack a class has no column for it, and gave it no probability.
    predictions = pd.concat([job.predictions for job in jobs], ignore_index=True).fillna(0.0)
    curves = pd.concat([job.curves for job in jobs], ignore_index=True)
    shared = _union(summary.shared_by_both_sides for summary in summaries)
    folds = []
    folders = []
    for job in jobs:
        folds += job.summary.cells
        folders += folders_of(job)

    results = results.replace(
        classes=_union(summary.classes for summary in summaries),
        left_out=_union(summary.left_out for summary in summaries),
        warnings=_union(summary.warnings for summary in summaries),
        leaks=_union(summary.leaks for summary in summaries),
        goes_with_class=_union(summary.goes_with_class for summary in summaries),
        shared_by_both_sides=shared,
        new_stimuli={} if "stimulus" in shared else _all_new_stimuli(summaries),
        cells=folds,
        validation_metrics=None,  # the jobs keep these scores, but not the answers behind them
        shares=None,
        trial_seconds=_range_of_all([summary.trial_seconds for summary in summaries]),
        eye_methods=_union(summary.eye_methods for summary in summaries),
        advice=None,  # its commands would each repeat a single job
        timings=_total_timings(summaries),
        device=devices_of(folds),
        lost_hits=_all_lost_hits(summaries),
        running=_all_running_facts(jobs),
        input=[],  # each job has its own
        merged_from=folders,
        **Flags.of_any([summary.flags for summary in summaries]).to_dict(),
    )
    results = results.with_scores(score_stored(results, config, predictions))
    return replace(
        jobs[0], results=results.to_dict(), config=config, predictions=predictions, curves=curves
    )


def _all_running_facts(jobs: Sequence[Run]) -> RunningFacts | None:
    """Join what the jobs found of their running means, if they kept any."""
    facts = [job.summary.running for job in jobs if job.summary.running]
    if not facts:
        return None
    orders = [job_facts.order for job_facts in facts]
    faded_shares = [job_facts.faded_share for job_facts in facts]
    faded_share = np.average(faded_shares, weights=[len(job.predictions) for job in jobs])
    order = "numbered" if "numbered" in orders else orders[0]
    sessions = _union(job_facts.sessions for job_facts in facts)
    return RunningFacts(order=order, sessions=sessions, faded_share=round(faded_share, 4))


def _range_of_all(ranges: Sequence[Sequence[float]]) -> list[float]:
    """Return the lowest and the highest end of these ranges, or [] if one is unknown."""
    if not all(ranges):
        return []
    return [min(low for low, _ in ranges), max(high for _, high in ranges)]


def _union(lists: Iterable[Sequence[Item]]) -> list[Item]:
    """Return the lists' items, each once, in order of first appearance."""
    by_text = {}
    for items in lists:
        for item in items:
            by_text[str(item)] = item
    return list(by_text.values())


def _all_new_stimuli(summaries: Sequence[Results]) -> Stimuli:
    """Join the jobs' `new_stimuli`, which name a stimulus by subject, session and trial."""
    merged: Stimuli = {}
    for summary in summaries:
        for subject, sessions in summary.new_stimuli.items():
            merged_sessions = merged.setdefault(subject, {})
            for session, trials in sessions.items():
                merged_sessions.setdefault(session, {}).update(trials)
    return merged


def _all_lost_hits(summaries: Sequence[Results]) -> LostHits | None:
    """Add up the jobs' lost hits, or return None if any job did not measure them."""
    measured = [summary.lost_hits for summary in summaries if summary.lost_hits]
    return total_lost_hits(measured) if len(measured) == len(summaries) else None


def _total_timings(summaries: Sequence[Results]) -> Timings:
    """Add up the seconds that the jobs spent on features and on training."""
    return Timings(
        features_seconds=sum(summary.timings.features_seconds for summary in summaries),
        training_seconds=sum(summary.timings.training_seconds for summary in summaries),
    )
