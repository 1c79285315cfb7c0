"""The sentences on a study's factors. Every page and command words each of them in this one way."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from eegemo.analysis.chance import ALPHA
from eegemo.analysis.factors.judging import still_beats_chance
from eegemo.analysis.factors.results import FactorResult
from eegemo.core.text import listed


class _Words(NamedTuple):
    """How a sentence names a factor, and what a study can do about it if it is a confound."""

    name: str
    remedy: str


_WORDS = {
    "stimulus": _Words("the stimulus", "Only stimuli that the model has not met can rule it out"),
    "order": _Words("the order of the trials", "Only recordings in varied orders can rule it out"),
    "session": _Words("the session", "Only one mix of classes in all sessions can rule it out"),
    "length": _Words("the length of the trials", "Only trials of one length can rule it out"),
    "onset": _Words("the time since a trial began", "Only trials of one length can rule it out"),
    "quality": _Words("the signal's quality", "Only equally sound recordings can rule it out"),
    "setup": _Words("the recording's set-up", "Only one set-up for all classes can rule it out"),
    "eyes": _Words("eye activity", ""),
    "muscle": _Words("muscle activity", ""),
}
_HOW_TO_NAME_STIMULI = (
    "Your own study can name what was shown in a column stimulus, or with dataset.stimulus_column."
)
# How a sentence names the aspects that predict the class, where a factor has several.
_ASPECTS = {
    "order": {"position": "by position", "trend": "as a trend"},
    "session": {"trend": "as a trend over the sessions", "recording": "by file"},
    "quality": {"faults": "by faulty electrodes", "rejections": "by rejected windows"},
    "setup": {name: f"by {name}" for name in ("rate", "reference", "cap", "format")},
}


def factor_name(name: str) -> str:
    """Return a factor as a sentence names it, such as "the order of the trials"."""
    return _WORDS[name].name if name in _WORDS else f"the column “{name}”"


def factor_names(names: Iterable[str]) -> str:
    """List several factors in a sentence."""
    names = list(names)
    return listed(map(factor_name, names), most=len(names))


def factor_sentences(
    factors: Mapping[str, FactorResult], model_score: float | None = None
) -> list[str]:
    """Return a sentence on each factor that predicts the class, and then sum up the others.

    Args:
        model_score: The score that the factors were held against, if it beats chance.
    """
    known = {
        name: factor
        for name, factor in factors.items()
        if factor.p_value is not None and not factor.reason
    }
    predicting = [name for name, factor in known.items() if _predicts(factor)]
    predicting.sort(key=lambda name: not factors[name].is_confound)
    sentences = [
        factor_sentence(name, factors[name], len(known), model_score) for name in predicting
    ]

    if silent := [name for name in known if name not in predicting]:
        sentences.append(f"There is no sign that the class goes with {_either(silent)}.")
    by_reason: dict[str | None, list[str]] = {}
    for name in factors.keys() - known.keys():
        by_reason.setdefault(factors[name].reason, []).append(name)
    for reason in sorted(by_reason, key=str):
        names = factor_names(name for name in factors if name in by_reason[reason])
        why = reason or "the data do not say"
        sentence = f"{_capitalised(names)} could not be checked: {why}."
        if reason is None and "stimulus" in by_reason[reason]:
            sentence += f" {_HOW_TO_NAME_STIMULI}"
        sentences.append(sentence)
    return sentences


def factor_sentence(
    name: str, factor: FactorResult, n_factors: int, model_score: float | None = None
) -> str:
    """Say what a factor scores alone, and what is left of the model's score with it held fixed."""
    details = [_ASPECTS[name][each] for each in factor.aspects if each in _ASPECTS.get(name, ())]
    evidence = ", ".join([*details, f"p = {factor.p_value:.2g}"])
    opening = f"{_capitalised(factor_name(name))} alone scores {factor.score:.1%} ({evidence})"
    if not factor.goes_with_class and not factor.is_confound:
        return f"{opening}, which luck can give among {n_factors} factors."

    sentence = f"{opening}, so it goes with the class."
    if model_score is not None and factor.held_fixed:
        sentence += f" {_held_fixed_sentence(factor, model_score)}"
        if factor.held_fixed.known < 1:
            share = min(factor.held_fixed.known, 0.99)  # Rounding must not make it all of them.
            sentence += f" That rests on the {share:.0%} of the windows for which it is known."
    remedy = (
        _WORDS[name].remedy if name in _WORDS else "Only a study that balances it can rule it out"
    )
    if factor.is_confound and remedy:
        sentence += f" {remedy}."
    return sentence


def _held_fixed_sentence(factor: FactorResult, model_score: float) -> str:
    """Say how much of the model's score a factor could explain."""
    held = factor.held_fixed
    assert held is not None
    model = f"the model's {model_score:.1%}"
    if held.p_value is None:
        return f"It gives the class away, and could explain all of {model}."
    left = f"With it held fixed, {held.score:.1%} is left of {model}"
    test = f"({_p_text(held.p_value)})"
    if not still_beats_chance(held):
        return f"{left}, which cannot be told from chance {test}."
    left += f", which still beats chance {test}"
    if factor.only_jointly:
        return f"{left}, but the factors together could explain it."
    if factor.is_confound:
        return f"{left}, but it could explain most of the lead ({held.share:.0%})."
    if "position" in factor.aspects:
        return f"{left}: drift cannot give it, and the order is no confound."
    return f"{left} and is most of the lead, so it is no confound."


def _p_text(p_value: float) -> str:
    """Write a p-value from a formula, whose tiny values are not to be taken literally."""
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"


def _predicts(factor: FactorResult) -> bool:
    """Whether a factor's own score beats chance, before their number is allowed for."""
    return factor.p_value is not None and factor.p_value <= ALPHA


def _either(names: list[str]) -> str:
    """List factors as alternatives."""
    *others, last = map(factor_name, names)
    return f"{', '.join(others)} or {last}" if others else last


def _capitalised(text: str) -> str:
    """Begin a text with a capital, and leave the rest as it is."""
    return text[0].upper() + text[1:]
