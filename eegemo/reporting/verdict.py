"""An audit's findings in plain words.

The verdict is a list of sentences. The first can be quoted alone. The others deal in turn with
leakage, the study's design, the eyes and the muscles, and the limits of the test.
"""

from typing import NamedTuple

from eegemo.analysis.audit import Audit
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.chance import ALPHA, MARGIN, clearly_beats_chance
from eegemo.analysis.confounds import is_above_chance, reaches
from eegemo.analysis.permutation import is_too_coarse
from eegemo.core.text import listed
from eegemo.evaluation.run import Run
from eegemo.experiment.leaks import LEAKS
from eegemo.reporting.artefact_wording import artefact_sentences, describe_reach
from eegemo.reporting.caveats import describe_underfitting

# The plural of each unit that labels can be permuted between.
UNIT_PLURALS = {
    "trial": "trials",
    "block": "blocks",
    "session": "sessions",
    "stimulus": "stimuli",
    "subject": "subjects",
}
# How a sentence names each confound.
_CAUSES = {
    "stimulus": "the stimulus",
    "order": "the order of the trials",
    "session": "the session",
    "length": "the length of the trials",
    "eyes": "eye activity",
    "muscle": "muscle activity",
}


class _FactorWording(NamedTuple):
    """The words for a score without EEG: what it knows, the remedy, and what to say without one."""

    knowledge: str
    advice: str
    if_unknown: str


_FACTOR_WORDING = {
    "stimulus": _FactorWording(
        "which stimulus was shown",
        "Compare with split.unit=stimulus",
        "The data name no stimuli, so what they give away cannot be measured.",
    ),
    "order": _FactorWording(
        "a trial's place in its session",
        "Drift or fatigue could be taken for the class; only recordings in varied orders can tell",
        "The order of the trials is not known, so what it gives away cannot be measured.",
    ),
    "length": _FactorWording(
        "how long a trial is",
        "Make the trials equally long with dataset.crop_seconds, or use fixed windows",
        "The length of the trials is not known, so what it gives away cannot be measured.",
    ),
}


def verdict(audit: Audit) -> list[str]:
    """Return the sentences of an audit's verdict."""
    results = audit.summary
    leak_free = audit.runs["sound_split"]
    on_artefacts = artefact_sentences(
        results.artefact_scores, results.sound_split, results.chance, results.p_value
    )
    sentences = [
        _headline(results, leak_free),
        *_leak_sentences(results, leak_free),
        _shuffling_sentence(audit),
        *_design_sentences(results),
        *on_artefacts,
        *_caveats(results),
    ]
    if underfitting := describe_underfitting(leak_free):
        sentences.append(underfitting)
    return sentences


def _headline(results: AuditResults, leak_free: Run) -> str:
    """Say whether the leak-free score beats chance, and what else could explain it."""
    test = results.permutation
    chance = f"{results.chance:.0%}"
    score = f"balanced accuracy of {results.sound_split:.1%}"
    if interval := leak_free.summary.metrics.balanced_accuracy.ci95:
        low, high = interval
        score += f" (95% interval {low:.1%} to {high:.1%})"
    causes = listed(_CAUSES[name] for name in results.confounds)
    doubt = f"{causes} could explain all or part of it"

    if results.noise_beats_chance:
        sentence = (
            f"Pure noise scores {results.noise_sound_split:.1%} on the leak-free split, above "
            f"the chance level of {chance}, so the {score} is no evidence about the EEG"
        )
        return f"{sentence}: {doubt}." if causes else f"{sentence}."
    if test.untestable:
        why = _why_untestable(results)
        return f"The {score} cannot be tested against chance (p = 1), because {why}."

    evidence = (
        f"p = {results.p_value:.3g}, from {len(test.scores)} permutations between whole "
        f"{UNIT_PLURALS[test.unit]}"
    )
    if not test.exact:
        evidence = f"approximate {evidence}"
    if results.p_value > ALPHA:
        return f"The {score} cannot be told from chance, {chance} ({evidence})."

    if causes:
        ending = f"but {doubt}"
    elif leak_free.summary.leaky:
        ending = "but a leak in the split could explain it"
    else:
        ending = "and none of the confounds that were checked explains it"
    return f"The {score} beats chance, {chance} ({evidence}), {ending}."


def _why_untestable(results: AuditResults) -> str:
    """Return the clause that says why no permutation could be scored."""
    units = UNIT_PLURALS[results.permutation.unit]
    if results.permutation.untestable == "design":
        return f"the class goes with whole {units}, and the design leaves none to exchange"
    return (
        f"the same {units} are on both sides, and the models were not retrained for the "
        "permutations"
    )


def _leak_sentences(results: AuditResults, leak_free: Run) -> list[str]:
    """Name the leaks that the audit avoided, what it used instead, and any leak that remains."""
    sentences = []
    for leak in results.avoided_leaks:
        sentences.append(f"Your own configuration is leaky. {LEAKS[leak]}")
    if results.avoided_leaks:
        sentences.append(
            f"The audit used this instead: {results.sound_protocol}, with "
            f"normalize={leak_free.config['normalize']}."
        )
    for leak in leak_free.summary.leaks:
        sentences.append(f"The split is not free of leaks after all. {LEAKS[leak]}")
    return sentences


def _shuffling_sentence(audit: Audit) -> str:
    """Say what shuffling the windows gains, and whether that is leakage."""
    shuffled = audit.summary.window_split
    on_noise = audit.summary.noise_window_split
    gain = shuffled - audit.summary.sound_split
    if clearly_beats_chance(audit.runs["noise_window_split"]):
        judgement = "is leakage" if reaches(on_noise, shuffled) else "is inflated by leakage"
        return (
            f"The shuffled-window score of {shuffled:.1%} {judgement}: pure noise scores "
            f"{on_noise:.1%} under the same protocol."
        )
    if gain <= MARGIN:
        return (
            f"Shuffling windows ({shuffled:.1%}) gains little here; noise scores {on_noise:.1%} "
            "with it."
        )
    if clearly_beats_chance(audit.runs["window_split"]):
        return (
            f"The shuffled-window score of {shuffled:.1%} is {100 * gain:.1f} points above the "
            f"leak-free one. Noise gains nothing ({on_noise:.1%}), so the likely leakage is in the "
            "recordings: windows of one trial or subject resemble each other."
        )
    return (
        f"Shuffling windows gives {shuffled:.1%}, and noise scores {on_noise:.1%} with it. Too few "
        "windows were tested to tell whether the gain is leakage or luck."
    )


def _design_sentences(results: AuditResults) -> list[str]:
    """Say what the study's design gives away without any EEG."""
    sentences = [
        _factor_sentence("stimulus", results.stimulus_only, results),
        _factor_sentence("order", results.order_only, results),
        _factor_sentence("length", results.length_only, results),
    ]
    if "session_name" in results.goes_with_class and "session" in results.confounds:
        sentences.append(
            "Each class tends to have the same session for every subject, so practice or a change "
            "of set-up could be taken for the class. Only recordings in varied orders can tell."
        )
    return sentences


def _factor_sentence(factor: str, score: float | None, results: AuditResults) -> str:
    """Say what one factor scores alone, and what follows from that."""
    wording = _FACTOR_WORDING[factor]
    if score is None:
        return wording.if_unknown
    cause = _CAUSES[factor]
    opening = f"Knowing only {wording.knowledge}, with no EEG, scores {score:.1%}"
    if factor in results.confounds:
        return (
            f"{opening}, so {cause} could explain {describe_reach(score, results.sound_split)}. "
            f"That shows a confound in the design, not that the model used it. {wording.advice}."
        )
    if not is_above_chance(score, results.chance):
        return f"{opening}, so this gives no sign that {cause} explains the model's score."
    if factor == "length" and "length" in results.goes_with_class:
        return f"{opening}, but the model's windows all have one length."
    return f"{opening}, which luck can give with so few trials."


def _caveats(results: AuditResults) -> list[str]:
    """Say what limits the permutation test and the leak-free split."""
    test = results.permutation
    units = UNIT_PLURALS[test.unit]
    sentences = []
    if not test.exact:
        sentences.append(
            "The models were not retrained for each permutation. For an exact p-value, raise "
            "audit.minutes or set audit.retrain=true."
        )
    if test.untestable == "design":
        sentences.append(f"A test needs two or more {units} of each class that could have swapped.")
    elif test.scores and is_too_coarse(test.scores, results.sound_split):
        sentences.append(
            f"There are too few test {units} or permutations for this test to tell much. "
            "Use split=kfold, more data or a higher audit.permutations."
        )

    if not results.same_stimulus_on_both_sides:
        return sentences
    if "stimulus" in results.confounds:
        sentences.append(
            "Warning: the same stimulus is on both sides of the leak-free split, so a model may "
            "recognise the stimulus instead of the emotion. Compare with split.unit=stimulus."
        )
    else:
        sentences.append(
            "In the leak-free split the same stimulus is on both sides, but it does not go with "
            "the class."
        )
    return sentences
