"""The one sentence that says whether a score beats chance.

Only `analysis.permutation` decides that. A page without its test says what an interval shows.
"""

from collections.abc import Sequence

from eegemo.analysis.audit_summary import PermutationDetails
from eegemo.analysis.chance import ALPHA
from eegemo.evaluation.summary import Results

# The plural of each unit that labels can be permuted between.
UNIT_PLURALS = {
    "trial": "trials",
    "block": "blocks",
    "session": "sessions",
    "stimulus": "stimuli",
    "subject": "subjects",
}


def describe_score(score: float, bounds: Sequence[float] | None) -> str:
    """Return a text such as "balanced accuracy of 76.6% (95% interval 70.1% to 83.0%)"."""
    text = f"balanced accuracy of {score:.1%}"
    if bounds:
        low, high = bounds
        text += f" (95% interval {low:.1%} to {high:.1%})"
    return text


def against_chance(run: Results, p_value: float, test: PermutationDetails) -> str:
    """Say what the permutation test shows of a run's score. The caller ends the sentence."""
    accuracy = run.metrics.balanced_accuracy
    score = describe_score(accuracy.mean, accuracy.ci95)
    if test.untestable:
        why = _why_untestable(test)
        return f"The {score} cannot be tested against chance (p = 1), because {why}"

    evidence = (
        f"p = {p_value:.3g}, from {len(test.scores)} permutations between whole "
        f"{UNIT_PLURALS[test.unit]}"
    )
    if not test.exact:
        evidence = f"approximate {evidence}"
    outcome = "beats chance" if p_value <= ALPHA else "cannot be told from chance"
    return f"The {score} {outcome}, {run.chance:.0%} ({evidence})"


def describe_test(test: PermutationDetails) -> str:
    """Return the methods paragraph's sentence on a test that had permutations."""
    how = "retraining for each" if test.retrained else "with the predictions held fixed"
    return (
        f"The score was tested against chance by {len(test.scores)} permutations of the labels "
        f"between whole {UNIT_PLURALS[test.unit]}, {how}."
    )


def _why_untestable(test: PermutationDetails) -> str:
    """Return the clause that says why no permutation could be scored."""
    units = UNIT_PLURALS[test.unit]
    if test.untestable == "design":
        return f"the class goes with whole {units}, and the design leaves none to exchange"
    return (
        f"the same {units} are on both sides, and the models were not retrained for the "
        "permutations"
    )
