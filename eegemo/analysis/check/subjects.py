"""Pooling the trials' measures by subject, and finding the subjects who are worth excluding.

`trials` is always a table of the form that `eegemo.analysis.check.trials` describes.
"""

import itertools
from collections.abc import Sequence

import pandas as pd

from eegemo.analysis.check.measures import FREQUENCIES, hum_of
from eegemo.analysis.check.summary import SubjectFault
from eegemo.preprocessing.quality import FLAT, Verdict, pool_findings

QUALITY_COLUMNS = ["subject", "session", "channel", "status", "reason"]

# The next three limits are rules of thumb. Stricter ones would also name usable subjects.
# From this share of bad electrodes, a subject is worth excluding. Fewer can be interpolated.
_BAD_ELECTRODE_SHARE = 0.2
# A subject's amplitude may be this many times higher or lower than the median subject's.
_MAX_AMPLITUDE_RATIO = 5
# A subject's muscle activity may be this many times higher than the median subject's.
_MAX_MUSCLE_RATIO = 4
# The median of fewer subjects is too unsteady to compare anyone with.
_MIN_SUBJECTS_TO_COMPARE = 5


def representative_trials(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the trials by which subjects are judged: those with a class, which a model would see.

    A subject who has no trial with a class is judged by all their trials.
    """
    has_class = trials["class"].notna()
    subject_has_class = has_class.groupby(trials["subject"]).transform("any")
    return trials[has_class | ~subject_has_class]


def electrode_quality(trials: pd.DataFrame) -> pd.DataFrame:
    """Pool each session's findings of bad electrodes, as `train` does.

    Returns:
        A row for each electrode in each session, with `QUALITY_COLUMNS` and the `share` of the
        time that it is bad.
    """
    judged_trials = trials[trials["judged"].map(bool)]
    sessions = judged_trials.groupby(["subject", "session"], sort=False)
    rows = []
    for (subject, session), session_trials in sessions:
        channels = list(itertools.chain.from_iterable(session_trials["judged"]))
        findings = itertools.chain.from_iterable(session_trials["findings"])
        verdicts = pool_findings(findings, session_trials["seconds"].sum())
        if session_trials["amplitude"].isna().all():
            # If every electrode is flat, none stands out, so the search has reported no fault.
            verdicts = dict.fromkeys(channels, Verdict(FLAT, share=1.0, repaired=False))
        for channel in dict.fromkeys([*channels, *verdicts]):
            verdict = verdicts.get(channel)
            if verdict:
                rows.append((subject, session, channel, "bad", verdict.reason, verdict.share))
            else:
                rows.append((subject, session, channel, "good", "", 0.0))
    return pd.DataFrame(rows, columns=[*QUALITY_COLUMNS, "share"]).astype({"share": float})


def subject_spectra(trials: pd.DataFrame) -> pd.DataFrame:
    """Return the median spectrum of each measured subject (rows) at `FREQUENCIES` (columns)."""
    measured = trials.dropna(subset="spectrum")
    spectra = pd.DataFrame(
        list(measured["spectrum"]), index=measured["subject"], columns=FREQUENCIES, dtype=float
    )
    return spectra.groupby("subject", sort=False).median()


def subject_levels(trials: pd.DataFrame, measure: str) -> pd.Series:
    """Return each subject's `amplitude`, `muscle` or `blinks`.

    The first two are the median trial's. Blinks are a rate, in which each second counts alike.
    """
    if measure != "blinks":
        return trials.groupby("subject")[measure].median()
    seconds = trials["seconds"].where(trials["blinks"].notna())
    weighted_rates = (trials["blinks"] * seconds).groupby(trials["subject"]).sum()
    return weighted_rates / seconds.groupby(trials["subject"]).sum()


def describe_subjects(
    trials: pd.DataFrame, spectra: pd.DataFrame, quality: pd.DataFrame, names: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each of these subjects, by name.

    Returns:
        Their `amplitude`, `muscle` and `blinks`, and their `hum` in dB. `bad_share` is the share of
        their electrodes that are bad, averaged over time and sessions. `was_read` says whether
        they have any trial, and `is_flat` whether all that was measured is flat.
    """
    subjects = pd.DataFrame(index=pd.Index(names, name="subject"))
    for measure in ("amplitude", "muscle", "blinks"):
        subjects[measure] = subject_levels(trials, measure)
    subjects["hum"] = hum_of(spectra).max(axis=1)
    subjects["bad_share"] = quality.groupby("subject")["share"].mean()
    subjects["was_read"] = subjects.index.isin(trials["subject"])
    subjects["is_flat"] = subjects.index.isin(spectra.index) & subjects["amplitude"].isna()
    return subjects


def find_subject_faults(subjects: pd.DataFrame) -> dict[str, list[SubjectFault]]:
    """Return the faults of each subject who has any, from the table of `describe_subjects`."""
    levels = subjects[["amplitude", "muscle"]]
    median_levels = levels.median().where(levels.count() >= _MIN_SUBJECTS_TO_COMPARE)
    ratios = levels / median_levels
    faults_of_subject = {}
    for name, subject in subjects.iterrows():
        faults = _faults_of(subject, ratios.loc[name])
        if faults:
            faults_of_subject[str(name)] = faults
    return faults_of_subject


def _faults_of(subject: pd.Series, ratio_to_median: pd.Series) -> list[SubjectFault]:
    """Return up to two faults: the gravest of the subject alone, and the gravest by comparison.

    Args:
        subject: The subject's row from `describe_subjects`.
        ratio_to_median: The subject's `amplitude` and `muscle`, divided by the median subject's.
    """
    faults = []
    if not subject["was_read"]:
        faults.append(SubjectFault(kind="unread"))
    elif subject["is_flat"]:
        faults.append(SubjectFault(kind="flat"))
    elif subject["bad_share"] >= _BAD_ELECTRODE_SHARE:
        faults.append(SubjectFault(kind="bad_electrodes", size=subject["bad_share"]))

    amplitude_ratio = ratio_to_median["amplitude"]
    if amplitude_ratio > _MAX_AMPLITUDE_RATIO:
        faults.append(SubjectFault(kind="strong", size=amplitude_ratio))
    elif amplitude_ratio < 1 / _MAX_AMPLITUDE_RATIO:
        faults.append(SubjectFault(kind="weak", size=1 / amplitude_ratio))
    elif ratio_to_median["muscle"] > _MAX_MUSCLE_RATIO:
        faults.append(SubjectFault(kind="muscle", size=ratio_to_median["muscle"]))
    return faults
