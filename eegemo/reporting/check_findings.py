"""The sentences for what a check stores, which its own output and a run's page both show."""

from collections.abc import Collection, Sequence
from statistics import median

from eegemo.analysis.check.class_differences import BANDS, MIN_SUBJECTS
from eegemo.analysis.check.summary import (
    CheckedFactors,
    CheckSummary,
    SubjectFault,
    UnlikeSubjects,
    UnusedColumns,
)
from eegemo.core.text import counted, listed, natural_key
from eegemo.experiment.advice import advised
from eegemo.reporting.factor_wording import factor_sentence, factor_sentences
from eegemo.splits.design import describe_factors

PLACES = {
    "front": "at the front",
    "centre": "at the centre",
    "back": "at the back",
    "unplaced": "at the electrodes of unknown position",
}

# The groups of one class that a split can keep whole, each with the factor that recognises it.
# Folds that do keep them whole leave that factor at chance, so its score does not tell of them.
_FACTOR_OF_GROUP = {"subject": None, "session": "session", "recording": "session", "time": "order"}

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


def describe_telling_factors(summary: CheckSummary) -> list[str]:
    """Return a text on each factor that goes with the class, and on each group of one class."""
    design_factors = summary.design_factors or []
    if summary.factors is None:
        return describe_factors(design_factors)
    results = summary.factors.results
    telling = [name for name, result in results.items() if result.goes_with_class]
    n_scored = sum(result.p_value is not None for result in results.values())
    groups = [name for name in design_factors if name in _FACTOR_OF_GROUP]
    unmentioned_groups = [name for name in groups if _FACTOR_OF_GROUP[name] not in telling]
    sentences = [factor_sentence(name, results[name], n_scored) for name in telling]
    return sentences + describe_factors(unmentioned_groups)


def describe_other_factors(summary: CheckSummary) -> list[str]:
    """Say how the factors were scored, and sum up those that do not go with the class."""
    if summary.design_factors is None:
        return []
    factors = summary.factors
    if factors is None:
        return ["No factor could be scored, since that takes windows and folds."]
    folds = "the run's folds" if factors.is_own_split else "the leak-free folds that an audit uses"
    sentences = [
        f"Each score is a balanced accuracy with no model of the EEG, on {folds}: "
        f"{factors.protocol}. Only an audit can tell whether a factor explains a model's score."
    ]
    telling_sentences = describe_telling_factors(summary)
    sentences += [
        text for text in factor_sentences(factors.results) if text not in telling_sentences
    ]
    silent = [name for name, result in factors.column_results.items() if not result.goes_with_class]
    if silent:
        sentences.append(
            f"Unused columns that are not seen to go with the class: {listed(silent)}."
        )
    return sentences


def describe_unused_columns(summary: CheckSummary, audited: Collection[str] = ()) -> list[str]:
    """Return a text on the unused columns that go with the class, and one on such ratings.

    Args:
        audited: The factors of an audit that was made since. Nothing more need be said of them.
    """
    factors = summary.factors
    if factors is None:
        return []
    texts = []
    if factors.unused_columns and not set(factors.unused_columns.names) <= set(audited):
        comment = "An audit ignores a column that is not named as a factor."
        texts.append(_describe_columns(factors, factors.unused_columns, comment))
    if factors.unused_ratings and not set(factors.unused_ratings.names) <= set(audited):
        comment = (
            "A number that describes the circumstances, such as the hour or the room, could be a "
            "confound. If it is another rating, this is no surprise and no fault, though a score "
            "may then reflect what that rating measures."
        )
        texts.append(_describe_columns(factors, factors.unused_ratings, comment))
    return texts


def _describe_columns(factors: CheckedFactors, columns: UnusedColumns, comment: str) -> str:
    """Give each column's score, and then the comment and the advice."""
    results = factors.column_results
    sentences = [factor_sentence(name, results[name], len(results)) for name in columns.names]
    return advised(" ".join([*sentences, comment]), columns.advice)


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
    unlike = median(finding.subjects.values())
    usual = median(finding.others.values())
    return (
        f"{opening}: {names}. Their {measure_name(finding)} is {unlike:+.1f} dB in {first} against "
        f"{second}, and that of {len(finding.others):,} others is {usual:+.1f} dB (medians)."
    )


def measure_name(finding: UnlikeSubjects) -> str:
    """Return a text such as "alpha (8–13 Hz) at the back"."""
    low, high = BANDS[finding.band]
    return f"{finding.band} ({low}–{high} Hz) {PLACES[finding.region]}"
