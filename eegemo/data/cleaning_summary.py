"""Summing up what cleaning found, repaired and left out over a whole data set.

Cleaning that falls unequally on the classes is a confound, so that gets a warning of its own.
"""

from collections import defaultdict
from typing import Any

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.data.pipeline import Pipeline
from eegemo.data.source_features import TrialRecord
from eegemo.data.trial_selection import LabelledTrial
from eegemo.preprocessing.montage import warn_of_odd_references
from eegemo.preprocessing.quality import Finding, describe_bad_electrodes, pool_findings
from eegemo.preprocessing.rejection import count_losses, describe_losses, losses_differ, remedy_for

_MAX_LISTED_ELECTRODES = 8  # in a warning, which counts the others


def summarise_cleaning(trials: list[LabelledTrial], pipeline: Pipeline) -> dict[str, Any]:
    """Return the `cleaning` of `results.json`, and give one warning for each kind of fault.

    Besides the values of the keys `reference`, `repair` and `reject`, it holds:

    - `flat_references`: the flat channels that were taken for a recording's reference.
    - `bad_electrodes`: each one's `subject`, `session`, `channel` and `reason`, its `share` of the
      time, and whether it was `repaired`.
    - `trials_repaired`: how many trials had an electrode replaced.
    - `lost`: for each class, its `windows`; those `rejected`, `annotated`, or with a
      `bad_electrode`; and their `share`.
    - `lost_unequally`: whether those shares differ between the classes.
    - `repaired_unequally`: the electrodes that were interpolated more often in one class.
    """
    records = [trial.record for trial in trials]
    bad_electrodes = _report_bad_electrodes(trials, pipeline.preprocess.repair)
    warn_of_odd_references(record.reference for record in records)
    losses = _losses_by_class(trials)
    lost_unequally = _report_losses(losses)
    repaired_unequally = _report_unequal_repairs(trials)
    return {
        "reference": pipeline.preprocess.to_dict()["reference"],
        "repair": pipeline.preprocess.repair,
        "reject": pipeline.window.reject,
        "flat_references": sorted({record.reference for record in records if record.reference}),
        "bad_electrodes": bad_electrodes,
        "trials_repaired": sum(1 for record in records if _repaired_electrodes(record)),
        "lost": {label: count_losses(lost) for label, lost in losses.items()},
        "lost_unequally": lost_unequally,
        "repaired_unequally": repaired_unequally,
    }


def list_faults(trials: list[LabelledTrial]) -> list[dict[str, Any]]:
    """Return a row for each `Finding`, with its trial and the `share` of it that was affected."""
    rows = []
    for trial in trials:
        record = trial.record
        key = {"subject": trial.subject, "session": record.session, "trial": record.number}
        for finding in _findings_of(record):
            rows.append(key | finding._asdict() | {"share": finding.seconds / record.seconds})
    return rows


def _findings_of(record: TrialRecord) -> list[Finding]:
    """Return the trial's bad electrodes, which the cache stores as plain lists."""
    return [Finding(*fields) for fields in record.findings]


def _repaired_electrodes(record: TrialRecord) -> set[str]:
    """Name the bad electrodes that were interpolated in this trial."""
    return {finding.channel for finding in _findings_of(record) if finding.repaired}


def _report_bad_electrodes(trials: list[LabelledTrial], repair: bool) -> list[dict[str, Any]]:
    """Warn of the bad electrodes, and return a row for each in each session."""
    sessions: dict[tuple[str, str], list[TrialRecord]] = defaultdict(list)
    for trial in trials:
        sessions[trial.subject, trial.record.session].append(trial.record)
    has_sessions = len({session for _, session in sessions}) > 1

    rows = []
    verdicts_by_place = {}
    for (subject, session), records in sessions.items():
        findings = []
        for record in records:
            findings += _findings_of(record)
        verdicts = pool_findings(findings, sum(record.seconds for record in records))
        if not verdicts:
            continue
        place = f"subject {subject}, session {session}" if has_sessions else f"subject {subject}"
        verdicts_by_place[place] = verdicts
        for channel, verdict in verdicts.items():
            row = {"subject": subject, "session": session, "channel": channel}
            rows.append(row | verdict._asdict())

    if verdicts_by_place:
        how_to_repair = "preprocess.repair (for a saved model, --repair)"
        warn(describe_bad_electrodes(verdicts_by_place, repair, how_to_repair))
    return rows


def _losses_by_class(trials: list[LabelledTrial]) -> dict[str, np.ndarray]:
    """Return, for each class, each window's `Loss`: why it is left out, or 0 if it is kept."""
    trial_losses: dict[str, list[np.ndarray]] = defaultdict(list)
    for trial in trials:
        trial_losses[trial.label].append(trial.lost)
    return {label: np.concatenate(trial_losses[label]) for label in sorted(trial_losses)}


def _report_losses(losses: dict[str, np.ndarray]) -> bool:
    """Warn of the share of each class that is left out, and return whether the shares differ."""
    if not any(lost.any() for lost in losses.values()):
        return False
    all_losses = np.concatenate(list(losses.values()))
    causes = describe_losses(all_losses)
    if all_losses.all():
        raise UserError(f"Every window is left out: {causes}. {remedy_for(all_losses)}")

    shares = ", ".join(f"{label} {np.mean(lost > 0):.1%}" for label, lost in losses.items())
    warn(
        f"Left out: {np.count_nonzero(all_losses):,} of {len(all_losses):,} windows "
        f"({causes}). The share of each class: {shares}."
    )
    shares_differ = losses_differ(losses)
    if shares_differ:
        warn(
            f"The share of windows that are left out differs between the classes ({shares}). "
            "Artefacts thus go with the class, which is a confound: weaker ones remain, and a "
            "model can learn them. `eegemo audit` scores the eyes and the muscles alone."
        )
    return shares_differ


def _report_unequal_repairs(trials: list[LabelledTrial]) -> list[str]:
    """Warn of the electrodes that are interpolated more often in one class, and return them."""
    repairs_by_class: dict[str, list[set[str]]] = defaultdict(list)  # a set for each trial
    ever_repaired: set[str] = set()
    for trial in trials:
        repaired = _repaired_electrodes(trial.record)
        repairs_by_class[trial.label].append(repaired)
        ever_repaired |= repaired

    unequal = []
    for channel in sorted(ever_repaired):
        is_repaired = {}
        for label, repairs in repairs_by_class.items():
            is_repaired[label] = np.array([channel in repaired for repaired in repairs])
        if losses_differ(is_repaired):  # the same test of proportions, on repaired trials
            unequal.append(channel)

    if unequal:
        warn(
            "One class has more interpolated trials than another at "
            f"{listed(unequal, _MAX_LISTED_ELECTRODES)}. A model can see an interpolation, so that "
            "is a confound. If their signal is real, they need no repair."
        )
    return unequal
