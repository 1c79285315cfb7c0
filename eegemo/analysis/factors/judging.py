"""The one rule by which a factor is named as a confound.

A factor is *ruled out* if the model still beats chance with it held fixed, and keeps most of its
lead. A confound is a factor that goes with the class and is not ruled out. That does not show that
the model used it, only that the model's score cannot be told from its doing.

A factor that takes most of the lead from a model that beat chance is a confound too, even if its
own score could be luck among so many. The suspects are also held fixed all together.
"""

from collections.abc import Sequence

import numpy as np

from eegemo.analysis.chance import ALPHA
from eegemo.analysis.factors.holding import Answers, neighbours_p_value
from eegemo.analysis.factors.known import Factor
from eegemo.analysis.factors.results import FactorResult, HeldFixed
from eegemo.analysis.factors.scoring import ScoredView, score_views
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun

# A factor is seldom known exactly, as when a fault goes unnoticed. So if it takes away most of a
# lead, the rest may be its doing too, however significant that rest is.
_MOST = 0.5


def judge_factors(
    planned: PlannedRun,
    factors: Sequence[Factor],
    predicted: np.ndarray,
    chance: float,
    p_value: float,
    steps: Steps | None = None,
) -> dict[str, FactorResult]:
    """Score each factor, and ask of those that predict the class whether they explain the model.

    Args:
        predicted: The class that the run gave each of its test windows, in the table's order.
        p_value: That of the model's score against chance.
    """
    scored = score_views(planned, factors, steps)
    results = {name: factor.result for name, factor in scored.items()}
    suspects = {name: factor.predicting for name, factor in scored.items() if factor.predicting}
    if not suspects:
        return results

    answers = Answers(planned, predicted, chance)
    beats_chance = p_value <= ALPHA
    held_views = []
    for name, views in suspects.items():
        views = [view for view in views if not _changes_too_often(planned, answers, view)]
        held_views += views
        held = answers.hold(views)
        is_confound = _is_confound(results[name].goes_with_class, held, beats_chance)
        results[name] = results[name].replace(held_fixed=held, is_confound=is_confound)

    # Several factors may each explain a part, and together explain all.
    if len(suspects) > 1 and not any(result.is_confound for result in results.values()):
        jointly = answers.hold(held_views)
        for name in suspects:
            if _is_confound(results[name].goes_with_class, jointly, beats_chance):
                results[name] = results[name].replace(is_confound=True, only_jointly=True)
    return results


def confounds_among(results: dict[str, FactorResult]) -> list[str]:
    """Return the names of the factors that could explain the score."""
    return [name for name, result in results.items() if result.is_confound]


def still_beats_chance(held: HeldFixed) -> bool:
    """Whether the model beats chance with the factor held fixed."""
    return held.p_value is not None and held.p_value <= ALPHA


def _is_ruled_out(held: HeldFixed) -> bool:
    """Whether the model beats chance with the factor held fixed, and keeps most of its lead."""
    return still_beats_chance(held) and held.share <= _MOST


def _is_confound(goes_with_class: bool, held: HeldFixed, beats_chance: bool) -> bool:
    """Judge a factor whose own score has p ≤ 0.05."""
    if goes_with_class:
        return not _is_ruled_out(held)
    # Among so many factors, its score may be luck. The answers would not then follow it.
    return beats_chance and held.share > _MOST


def _changes_too_often(planned: PlannedRun, answers: Answers, scored: ScoredView) -> bool:
    """Whether an order that cannot be held fixed is ruled out by its repeats, as ABABAB… may be."""
    if not scored.view.is_ordered or _is_ruled_out(answers.hold([scored])):
        return False
    return neighbours_p_value(planned, scored.view) <= ALPHA
