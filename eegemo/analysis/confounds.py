"""The rules by which an audit names a confound: something else that could explain a score.

A confound does not show that the model used it, only that the model's score cannot rule it out.
A *factor* is something other than the EEG that is known of a trial, such as its session. A *leak*
lets a model score without recognising the classes. `splits.design` finds both.
"""

from typing import Literal

from eegemo.analysis.audit_summary import ArtefactScore, ArtefactScores
from eegemo.analysis.chance import ALPHA, MARGIN
from eegemo.analysis.design_scores import DesignScores
from eegemo.experiment.leaks import sees_length
from eegemo.experiment.planning import PlannedRun

# An artefact is tested at this stricter level, so that few studies get a false alarm.
_STRICT_ALPHA = 0.01
# An artefact with less than this share of the model's lead over chance explains too little of it.
_MIN_SHARE_OF_LEAD = 0.25

# What the score of the eyes or the muscles shows:
#   confound   The classes differ in it, by enough to explain all or a part of the model's score.
#   little     They differ in it, but by little beside the model.
#   uncertain  Its score is above chance, but its test does not bear that out.
#   none       Its score is at chance, or there is none.
ArtefactFinding = Literal["confound", "little", "uncertain", "none"]
# Whether the score of the inner electrodes beats chance. It is `unknown` without an interval.
CentralFinding = Literal["above", "chance", "unknown"]


def design_confounds(planned: PlannedRun, scores: DesignScores, chance: float) -> list[str]:
    """Return which of `stimulus`, `order`, `session` and `length` could explain a run's score.

    A factor is named only if the design confounds it with the class. So a score without EEG that
    is high by luck names nothing.
    """
    factors = set(planned.design.factors)
    leaks = set(planned.design.leaks(planned.folds))
    confounds = []

    if "stimulus" in leaks:
        confounds.append("stimulus")

    is_order_confounded = bool(factors & {"time", "position"})
    if is_order_confounded and is_above_chance(scores.order, chance):
        confounds.append("order")

    splits_a_one_class_group = bool(leaks & {"subject", "session", "recording"})
    # Only a model of several subjects can learn that a class has the same session for all of them.
    can_learn_session_name = "session_name" in factors and planned.experiment.split.pooled
    if splits_a_one_class_group or can_learn_session_name:
        confounds.append("session")

    can_learn_length = "length" in factors and sees_length(planned.experiment)
    if can_learn_length and is_above_chance(scores.length, chance):
        confounds.append("length")
    return confounds


def artefact_confounds(scores: ArtefactScores, model_score: float, chance: float) -> list[str]:
    """Return which of `eyes` and `muscle` could explain the model's leak-free score."""
    confounds = []
    if judge_artefact(scores.eyes, model_score, chance) == "confound":
        confounds.append("eyes")
    if judge_artefact(scores.muscle, model_score, chance) == "confound":
        confounds.append("muscle")
    return confounds


def judge_artefact(artefact: ArtefactScore, model_score: float, chance: float) -> ArtefactFinding:
    """Return what the score of the eyes or the muscles shows, beside the model's."""
    score = artefact.score
    p_value = artefact.details.p_value
    if score is None or p_value is None or not is_above_chance(score, chance):
        return "none"
    # An artefact that rivals an above-chance model is tested at the same level as that model.
    rivals_model = is_above_chance(model_score, chance) and reaches(score, model_score)
    if p_value > (ALPHA if rivals_model else _STRICT_ALPHA):
        return "uncertain"
    if score < chance + _MIN_SHARE_OF_LEAD * (model_score - chance):
        return "little"
    return "confound"


def judge_central(central: ArtefactScore, chance: float) -> CentralFinding:
    """Return whether the score of the inner electrodes beats chance."""
    if not is_above_chance(central.score, chance):
        return "chance"
    if not central.details.ci95:
        return "unknown"
    low, _ = central.details.ci95
    return "above" if low > chance else "chance"


def is_above_chance(score: float | None, chance: float) -> bool:
    """Whether there is a score, and it exceeds chance by more than the margin."""
    return score is not None and score > chance + MARGIN


def reaches(score: float, other_score: float) -> bool:
    """Whether a score is at least as high as another, give or take the margin."""
    return score >= other_score - MARGIN
