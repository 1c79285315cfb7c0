"""The sentences for what a check stores, which its own output and a run's page both show."""

from collections.abc import Sequence
from statistics import median

from eegemo.analysis.check.class_differences import BANDS, MIN_SUBJECTS
from eegemo.analysis.check.summary import CheckSummary, SubjectFault, UnlikeSubjects
from eegemo.core.text import counted, listed, natural_key

PLACES = {
    "front": "at the front",
    "centre": "at the centre",
    "back": "at the back",
    "unplaced": "at the electrodes of unknown position",
}

_SUBJECT_FAULTS = {
    "unread": "no trial could be read",
    "flat": "the signal is flat throughout",
    "bad_electrodes": "on average, {size:.0%} of the electrodes are bad",
    "strong": "the signal is {size:,.0f} times as strong as the median subject's",
    "weak": "the median subject's signal is {size:,.0f} times as strong",
    "muscle": "there is {size:.0f} times the median subject's muscle activity",
}
_PATTERNS = {
    "reversed": "The class difference is reversed in {subjects}, as if the labels were swapped",
    "absent": "The class difference is absent in {subjects}, as if both classes were alike there",
    "apart": "The class difference is unlike the others' in {subjects}",
}
_LOOK_AT_LABELS = (
    "Look at these subjects' labels and files, and correct only what the study's own records show "
    "to be wrong: people do differ. Nobody was left out for this. Leaving subjects out for their "
    "class difference, or relabelling them by it, would inflate the score."
)


def describe_subject_faults(faults: Sequence[SubjectFault]) -> str:
    """Return the reasons to exclude one subject, joined into a phrase."""
    return listed(_SUBJECT_FAULTS[fault.kind].format(size=fault.size) for fault in faults)


def describe_exclusion(subject: str, faults: Sequence[SubjectFault]) -> str:
    """Say in a sentence that a subject is worth excluding, and why."""
    return f"Subject {subject} is worth excluding: {describe_subject_faults(faults)}."


def describe_class_differences(summary: CheckSummary) -> list[str]:
    """Return a text for each group of unlike subjects and one on what to do, or else say why not.

    There is no text if the signal of fewer than two classes was measured.
    """
    if len({spectrum.name for spectrum in summary.class_spectra}) < 2:
        return []
    if summary.unlike_subjects is None:
        return [
            "The subjects' class differences were not compared, since that takes "
            f"{MIN_SUBJECTS} subjects who each have two classes."
        ]
    if not summary.unlike_subjects:
        return [
            "No subject's class difference in band power is clearly unlike the others'. Wrong "
            "labels would show here only where the classes differ strongly."
        ]
    return [*map(_describe_unlike_subjects, summary.unlike_subjects), _LOOK_AT_LABELS]


def _describe_unlike_subjects(finding: UnlikeSubjects) -> str:
    """Name the subjects, and give their class difference beside the others'."""
    names = listed(sorted(finding.subjects, key=natural_key))
    opening = _PATTERNS[finding.pattern].format(subjects=counted(len(finding.subjects), "subject"))
    first, second = finding.classes
    own = median(finding.subjects.values())
    usual = median(finding.others.values())
    return (
        f"{opening}: {names}. Their {measure_name(finding)} is {own:+.1f} dB in {first} against "
        f"{second}, and that of {len(finding.others):,} others is {usual:+.1f} dB (medians)."
    )


def measure_name(finding: UnlikeSubjects) -> str:
    """Return a text such as "alpha (8–13 Hz) at the back"."""
    low, high = BANDS[finding.band]
    return f"{finding.band} ({low}–{high} Hz) {PLACES[finding.region]}"
