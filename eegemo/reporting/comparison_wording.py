"""Sentences on a group of compared runs, for the terminal and the comparison page."""

from eegemo.analysis.chance import ALPHA
from eegemo.analysis.comparison import ProtocolGroup
from eegemo.reporting.caveats import caveats


def group_caveats(group: ProtocolGroup) -> list[str]:
    """Return the runs' caveats, prefixed by the run's label unless all runs share the caveat."""
    caveats_by_label = {label: caveats(run) for label, run in group.runs.items()}
    notes = []
    for label, run_caveats in caveats_by_label.items():
        for caveat in run_caveats:
            is_common = all(caveat in others for others in caveats_by_label.values())
            notes.append(caveat if is_common else f"{label}: {caveat}")
    return list(dict.fromkeys(notes))


def group_conclusion(group: ProtocolGroup) -> str:
    """Say how many runs beat chance, which is best, and whether that is certain."""
    scores = group.scores
    if scores["p_chance"].isna().all():
        return "With no scores from two or more subjects, nothing can be tested."
    beats_chance = (scores["p_chance"] <= ALPHA) & (scores["balanced_accuracy"] > scores["chance"])
    if len(scores) == 1:
        return "It beats chance." if beats_chance.all() else "It cannot be told from chance."

    best = scores["run"].iloc[0]
    tests_of_best = group.pairs[group.pairs["run"] == best]
    close_rivals = tests_of_best.loc[tests_of_best["p_holm"] > ALPHA, "other"]
    if len(tests_of_best) < len(scores) - 1:
        standing = "some runs have no scores per subject to test it against"
    elif len(close_rivals):
        standing = f"it cannot be told apart from {' or '.join(close_rivals)}"
    else:
        standing = "it is ahead of every other run"
    return (
        f"{beats_chance.sum()} of {len(scores)} runs beat chance. {best} scores highest, and "
        f"{standing} (tests at the {ALPHA:.0%} level, corrected for their number)."
    )
