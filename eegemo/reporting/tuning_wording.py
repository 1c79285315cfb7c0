"""Sentences on how far the test score of a tuner's winner can be trusted."""

from eegemo.evaluation.tuning import Optimism

_QUOTE_ONLY_THE_WINNER = (
    "Only the winner's test score may be quoted: to choose by another's would overstate it."
)
_OPTIMISM_SENTENCES = {
    Optimism.SEVERAL_FOLDS: (
        "Even this one is optimistic. One fold's test windows are another's training and "
        "validation windows, so they had a part in the choice. For a score that had none, "
        "tune on a single holdout, or test the winner on other subjects."
    ),
    Optimism.DIFFERENT_TEST_SETS: (
        "Even this one may be optimistic. The tuned keys changed what was held out, so other "
        "candidates were validated on its test windows. Test the winner on other subjects."
    ),
}


def winner_cautions(optimism: Optimism | None) -> list[str]:
    """Return what must be said beside the winner's test score."""
    cautions = [_QUOTE_ONLY_THE_WINNER]
    if optimism is not None:
        cautions.append(_OPTIMISM_SENTENCES[optimism])
    return cautions
