"""An audit's findings in plain words.

The verdict is a list of sentences. The first can be quoted alone. The others deal in turn with
leaks, the factors, the inner electrodes, shuffled windows, and the limits of the test.
"""

from eegemo.analysis.audit import Audit
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.chance import ALPHA, clearly_beats_chance
from eegemo.analysis.controls import NO_SIGNAL, UNEXPLAINED_MARKERS
from eegemo.analysis.permutation import is_too_coarse
from eegemo.evaluation.run import Run
from eegemo.experiment.advice import advised
from eegemo.experiment.leak_remedies import TO_RECORD, TO_RECORD_STIMULI
from eegemo.experiment.leaks import LEAKS
from eegemo.reporting.caveats import describe_underfitting
from eegemo.reporting.chance_wording import UNIT_PLURALS, against_chance, describe_score
from eegemo.reporting.factor_wording import factor_names, factor_sentences


def verdict(audit: Audit) -> list[str]:
    """Return the sentences of an audit's verdict."""
    results = audit.summary
    leak_free = audit.runs["sound_split"]
    model_score = results.sound_split if results.p_value <= ALPHA else None
    sentences = [
        _headline(results, leak_free),
        *_leak_sentences(results, leak_free),
        *factor_sentences(results.factors, model_score),
        *_central_sentences(results),
        shuffling_sentence(audit),
        *_caveats(results),
    ]
    if underfitting := describe_underfitting(leak_free):
        sentences.append(advised(underfitting, results.advice.get("underfitting")))
    return sentences


def _headline(results: AuditResults, leak_free: Run) -> str:
    """Say whether the leak-free score beats chance, and what else could explain it."""
    causes = factor_names(results.confounds)
    doubt = f"{causes} could explain all or part of it"
    if results.noise_beats_chance:
        accuracy = leak_free.summary.metrics.balanced_accuracy
        score = describe_score(accuracy.mean, accuracy.ci95)
        sentence = (
            f"Pure noise scores {results.noise_sound_split:.1%} on the leak-free split, above "
            f"the chance level of {results.chance:.0%}, so the {score} is no evidence about the EEG"
        )
        return f"{sentence}: {doubt}." if causes else f"{sentence}."

    finding = against_chance(leak_free.summary, results.p_value, results.permutation)
    if results.p_value > ALPHA:
        return f"{finding}."
    if causes:
        return f"{finding}, but {doubt}."
    if leak_free.summary.leaky:
        return f"{finding}, but a leak in the split could explain it."
    if _markers_may_name_clips(results):
        return f"{finding}, but the markers may name clips, which could explain it."
    return f"{finding}, and none of the confounds that were checked explains it."


def _markers_may_name_clips(results: AuditResults) -> bool:
    """Whether the stimulus went unchecked although the markers tell more than the class."""
    return any(factor.reason == UNEXPLAINED_MARKERS for factor in results.factors.values())


def _leak_sentences(results: AuditResults, leak_free: Run) -> list[str]:
    """Name the leaks that the audit avoided, what it used instead, and any leak that remains."""
    sentences = []
    for leak in results.avoided_leaks:
        finding = f"Your own configuration is leaky. {LEAKS[leak]}"
        sentences.append(advised(finding, results.advice.get(f"avoided_leak:{leak}")))
    if results.avoided_leaks:
        instead = results.sound_protocol
        if "scaling" in results.avoided_leaks and leak_free.config["normalize"] == "train":
            instead += ", scaled by each training set"
        sentences.append(f"The audit used this instead: {instead}.")
    for leak in leak_free.summary.leaks:
        finding = f"The split is not free of leaks after all. {LEAKS[leak]}"
        advice = results.advice.get(f"leak:{leak}")
        sentences.append(advised(finding, advice, TO_RECORD.get(leak, "")))
    return sentences


def shuffling_sentence(audit: Audit) -> str:
    """Say what shuffling the windows gains, and whether that is leakage."""
    shuffled = audit.summary.window_split
    on_noise = audit.summary.noise_window_split
    gain = shuffled - audit.summary.sound_split
    if clearly_beats_chance(audit.runs["noise_window_split"]):
        lowest, _ = _interval_of(audit.runs["window_split"])
        _, highest_on_noise = _interval_of(audit.runs["noise_window_split"])
        judgement = "is leakage" if highest_on_noise >= lowest else "is inflated by leakage"
        return (
            f"The shuffled-window score of {shuffled:.1%} {judgement}: pure noise scores "
            f"{on_noise:.1%} under the same protocol."
        )
    _, highest = _interval_of(audit.runs["sound_split"])
    if shuffled <= highest:
        return (
            f"Shuffling windows ({shuffled:.1%}) gains nothing beyond the score's uncertainty; "
            f"noise scores {on_noise:.1%} with it."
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


def _interval_of(run: Run) -> list[float]:
    """Return the ends of a run's interval. A single subject has none, and gets its score twice."""
    score = run.summary.metrics.balanced_accuracy
    return score.ci95 or [score.mean, score.mean]


def _central_sentences(results: AuditResults) -> list[str]:
    """Say what the inner electrodes score, and whether that speaks for the brain."""
    score, details = results.central
    if details.reason == NO_SIGNAL:  # The sentence on the eyes and the muscles has said so.
        return []
    if score is None:
        return [f"The inner electrodes cannot be scored alone: {details.reason}."]
    opening = (
        "On the inner electrodes at 8–20 Hz, which eyes and muscle spoil least, the same "
        f"configuration scores {score:.1%}"
    )
    if details.p_value is None:
        return [f"{opening}, which was not tested against chance."]
    opening += f" (p = {details.p_value:.2g})"
    artefacts = [name for name in results.confounds if name in ("eyes", "muscle")]
    others = [name for name in results.confounds if name not in artefacts]
    if _markers_may_name_clips(results):
        others.append("stimulus")

    if details.p_value > ALPHA:
        sentence = f"{opening}, which cannot be told from chance."
        if artefacts:
            beyond = factor_names(artefacts)
            sentence += f" So nothing here shows a difference in the brain beyond {beyond}."
        elif results.p_value <= ALPHA:
            sentence += " What the model uses may lie in other bands or at the edge of the cap."
        return [sentence]
    if others:
        return [f"{opening}. That beats chance, but {factor_names(others)} could explain it too."]
    if artefacts:
        return [
            f"{opening}, which beats chance. So the classes appear to differ both in the brain and "
            f"in {factor_names(artefacts)}, though a strong artefact reaches these electrodes too."
        ]
    if results.p_value > ALPHA:
        return [f"{opening}. That beats chance, but it is a second try, and needs new data."]
    return [f"{opening}, which beats chance, and speaks for a difference in the brain."]


def _caveats(results: AuditResults) -> list[str]:
    """Say what limits the permutation test and the leak-free split."""
    test = results.permutation
    units = UNIT_PLURALS[test.unit]
    sentences = []
    if not test.exact or test.untestable == "time":
        finding = "The models were not retrained for each permutation."
        sentences.append(advised(finding, results.advice.get("retraining")))
    if test.untestable == "design":
        sentences.append(f"A test needs two or more {units} of each class that could have swapped.")
    elif test.scores and is_too_coarse(test.scores, results.sound_split):
        finding = f"There are too few test {units} or permutations for this test to tell much."
        advice = results.advice.get("too_coarse")
        sentences.append(advised(finding, advice, f"That needs more {units}."))

    if results.same_stimulus_on_both_sides and "stimulus" in results.confounds:
        finding = (
            "Warning: the same stimulus is on both sides of the leak-free split, so a model may "
            "recognise the stimulus instead of the emotion."
        )
        sentences.append(advised(finding, results.advice.get("same_stimuli"), TO_RECORD_STIMULI))
    return sentences
