"""The sentences of an audit's verdict on the eyes, the muscles and the inner electrodes."""

from typing import NamedTuple

from eegemo.analysis.artefacts.scores import NO_SIGNAL
from eegemo.analysis.audit_summary import ArtefactScore, ArtefactScores
from eegemo.analysis.chance import ALPHA
from eegemo.analysis.confounds import artefact_confounds, judge_artefact, judge_central, reaches

_ARTEFACT_NAMES = {"eyes": "the eyes", "muscle": "muscle"}


class _ModelResult(NamedTuple):
    """The leak-free score that the artefacts are set against. It `is_significant` by its test."""

    score: float
    chance: float
    is_significant: bool


def artefact_sentences(
    scores: ArtefactScores, model_score: float, chance: float, p_value: float
) -> list[str]:
    """Return a sentence on each score, beside the model's leak-free score and its `p_value`."""
    if all(artefact.details.reason == NO_SIGNAL for artefact in scores):
        return [f"Eyes and muscle cannot be told from the brain here: {NO_SIGNAL}."]
    model = _ModelResult(model_score, chance, is_significant=p_value <= ALPHA)
    confounds = artefact_confounds(scores, model_score, chance)
    return [
        _artefact_sentence("Eye activity", scores.eyes, model),
        _artefact_sentence("Muscle activity", scores.muscle, model),
        _central_sentence(scores.central, confounds, model),
    ]


def describe_reach(score: float, model_score: float) -> str:
    """Return how much a confound with this score could explain, as "all of the model's 76.6%"."""
    amount = "all" if reaches(score, model_score) else "a part"
    return f"{amount} of the model's {model_score:.1%}"


def _artefact_sentence(subject: str, artefact: ArtefactScore, model: _ModelResult) -> str:
    """Say what the eyes or the muscles score alone, and what follows from that."""
    if artefact.score is None:
        return f"{subject} cannot be measured: {artefact.details.reason}."
    opening = f"{subject} alone scores {artefact.score:.1%} (p = {artefact.details.p_value:.2g})"
    finding = judge_artefact(artefact, model.score, model.chance)
    if finding == "confound" and model.is_significant:
        reach = describe_reach(artefact.score, model.score)
        return f"{opening}, so the classes differ in it, and that could explain {reach}."
    if finding == "confound":
        return f"{opening}, so the classes differ in it."
    if finding == "little":
        return f"{opening}, which could explain little of the model's {model.score:.1%}."
    if finding == "uncertain":
        return f"{opening}, which is too uncertain to show that the classes differ in it."
    return f"{opening}, so this gives no sign that the classes differ in it."


def _central_sentence(central: ArtefactScore, confounds: list[str], model: _ModelResult) -> str:
    """Say what the inner electrodes score, and whether that speaks for the brain."""
    if central.score is None:
        return f"The inner electrodes cannot be scored alone: {central.details.reason}."
    opening = (
        "On the inner electrodes at 8–20 Hz, which eyes and muscle spoil least, the same "
        f"configuration scores {central.score:.1%}"
    )
    artefacts = " and ".join(_ARTEFACT_NAMES[kind] for kind in confounds)
    finding = judge_central(central, model.chance)

    if finding == "unknown":
        return f"{opening}, from too few subjects to tell whether that beats chance."
    if finding == "above" and confounds:
        return (
            f"{opening}, above chance. So the classes appear to differ both in the brain and in "
            f"{artefacts}, though a strong artefact reaches these electrodes too."
        )
    if finding == "above":
        return f"{opening}, above chance, which speaks for a difference in the brain."

    sentence = f"{opening}, which cannot be told from chance."
    if confounds:
        return f"{sentence} So nothing here shows a difference in the brain beyond {artefacts}."
    if model.is_significant:
        return f"{sentence} What the model uses may lie in other bands or at the edge of the cap."
    return sentence
