"""The methods paragraph's sentences on who and what was lost, and on what was repaired.

They are written from what a run recorded, and never from its keys.
"""

from collections import Counter
from collections.abc import Iterator

from eegemo.core.text import counted, listed, natural_key
from eegemo.evaluation.summary import BadElectrode, Cleaning, Results

# A paragraph names this many subjects or electrodes, and counts the others.
_MAX_NAMED = 8
# Words that tell a trial's stored reason for being left out, and how the paragraph gives it.
_TRIAL_LOSSES = {
    "belongs to no class": "for belonging to no class",
    "shorter than a window": "for being shorter than a window",
    "flat or missing": "for having no signal",
    "no window is left": "for having no unspoilt window",
}
_OTHER_TRIAL_LOSS = "for having no valid label"


def subject_sentences(source: str, results: Results) -> Iterator[str]:
    """Say where the data came from, with how many subjects, and who had no usable trial."""
    n_used = len(results.label_digests)
    lost = set(results.subjects_without_trials)
    yield f"The data came from {source}, with {counted(n_used + len(lost), 'subject')}."
    if lost:
        yield f"Of these, {len(lost)} had no usable trial ({_named(lost)}), which left {n_used}."


def lost_trial_sentences(results: Results) -> Iterator[str]:
    """Count the trials that were left out, by their reason."""
    reasons = [entry.reason for entry in results.left_out if entry.trial is not None]
    if not reasons:
        return
    n_used = sum(count.trials for count in results.class_counts.values())
    losses = Counter(map(_kind_of_loss, reasons))
    counts = listed(f"{count:,} {kind}" for kind, count in losses.most_common())
    yield f"Of {counted(n_used + len(reasons), 'trial')}, we left out {counts}."


def untested_subject_sentences(results: Results) -> Iterator[str]:
    """Say which subjects with usable trials do not count in the score, and why."""
    subjects_by_reason: dict[str, set[str]] = {}
    for entry in results.left_out:
        if entry.trial is None and entry.subject in results.label_digests:
            subjects_by_reason.setdefault(entry.reason, set()).add(entry.subject)
    for reason, subjects in subjects_by_reason.items():
        yield f"We could not test {_named(subjects)}, since {reason}."
    unscored = {row.subject for row in results.per_subject if not row.scored}
    if unscored and results.scored_over == "people":
        yield f"The mean leaves out {_named(unscored)}, for too few test windows or classes."


def repair_sentences(cleaning: Cleaning, by_window: bool) -> Iterator[str]:
    """Say which electrodes were bad, and what became of them."""
    bad = cleaning.bad_electrodes
    n_repaired = sum(electrode.repaired for electrode in bad)
    n_unrepaired = len(bad) - n_repaired
    if bad:
        yield f"An automatic check found {_count_electrodes(bad)}."
    elif not cleaning.trials_repaired:
        yield "An automatic check found no bad electrode."
    if cleaning.trials_repaired:
        # A fault may be repaired that is too brief for its electrode to be named as bad.
        what = counted(n_repaired, "electrode") if n_repaired else "brief faults"
        trials = counted(cleaning.trials_repaired, "trial")
        yield f"We interpolated {what} by spherical splines [@perrin1989], in {trials}."
        if by_window:
            yield (
                "Each window was judged with the margins of its filters, and an electrode was "
                "replaced, by splines of order 2, only in the windows for which it was bad."
            )
    if cleaning.repaired_unequally:
        electrodes = listed(cleaning.repaired_unequally, _MAX_NAMED)
        yield f"One class had more trials interpolated than another at {electrodes}."
    if n_unrepaired and cleaning.repair:
        which = f"the other {n_unrepaired:,}" if n_repaired else "any of them"
        yield (
            f"Too few good electrodes with known positions remained to interpolate {which}, so we "
            "left out the windows in which one was bad."
        )
    elif n_unrepaired:
        yield "We used that signal as it was recorded."


def lost_window_sentences(cleaning: Cleaning) -> Iterator[str]:
    """Say how windows were rejected, and how many of each class were lost to which cause."""
    if cleaning.reject:
        if cleaning.reject == "auto":
            limit = "a limit set from that window alone"
        else:
            limit = f"{cleaning.reject:g} µV"
        yield f"A window was rejected if its peak-to-peak range exceeded {limit}."
    by_class = cleaning.lost.values()
    causes = {
        "for their range": sum(lost.rejected for lost in by_class),
        "for a bad electrode": sum(lost.bad_electrode for lost in by_class),
        "for being marked as bad": sum(lost.annotated for lost in by_class),
    }
    if not any(causes.values()):
        yield "No window was rejected."
        return
    n_windows = sum(lost.windows for lost in by_class)
    counts = listed(f"{count:,} {cause}" for cause, count in causes.items() if count)
    shares = listed(f"{lost.share:.1%} of {name}" for name, lost in cleaning.lost.items())
    sentence = f"Of {counted(n_windows, 'window')}, we left out {counts}: {shares}"
    if cleaning.lost_unequally:
        sentence += ", which differs between the classes"
    yield f"{sentence}."


def _kind_of_loss(reason: str) -> str:
    """Return how the paragraph gives a trial's stored reason for being left out."""
    for words, kind in _TRIAL_LOSSES.items():
        if words in reason:
            return kind
    return _OTHER_TRIAL_LOSS


def _count_electrodes(electrodes: list[BadElectrode]) -> str:
    """Return a text such as "3 bad electrodes in 2 subjects"."""
    n_subjects = len({electrode.subject for electrode in electrodes})
    text = f"{counted(len(electrodes), 'bad electrode')} in {counted(n_subjects, 'subject')}"
    if len({electrode.session for electrode in electrodes}) > 1:
        text += ", counting each session apart"
    return text


def _named(subjects: set[str]) -> str:
    """Return a text such as "subjects 2 and 10"."""
    noun = "subject" if len(subjects) == 1 else "subjects"
    return f"{noun} {listed(sorted(subjects, key=natural_key), _MAX_NAMED)}"
