"""An audit's numbers in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from eegemo.analysis.artefacts import artefact_sentences
from eegemo.analysis.confounds import MARGIN
from eegemo.core.text import listed
from eegemo.evaluation.intervals import SHARED_TRAINING, Sample, Sampling
from eegemo.evaluation.run import Run
from eegemo.experiment.leaks import LEAKS

ALPHA = 0.05
_NOISE_Z = 3.0  # strict, since a false alarm would lead the verdict
UNITS = {
    "trial": "trials",
    "block": "blocks",
    "session": "sessions",
    "stimulus": "stimuli",
    "subject": "subjects",
}
_CAUSES = {
    "stimulus": "the stimulus",
    "order": "the order of the trials",
    "session": "the session",
    "length": "the length of the trials",
    "eyes": "eye activity",
    "muscle": "muscle activity",
}
# For each score without EEG: what it knows, the remedy, and what to say if it cannot be measured.
_WITHOUT_EEG = {
    "stimulus": (
        "which stimulus was shown",
        "Compare with split.unit=stimulus",
        "The data name no stimuli, so what they give away cannot be measured.",
    ),
    "order": (
        "a trial's place in its session",
        "Drift or fatigue could be taken for the class; only recordings in varied orders can tell",
        "The order of the trials is not known, so what it gives away cannot be measured.",
    ),
    "length": (
        "how long a trial is",
        "Make the trials equally long with dataset.crop_seconds, or use fixed windows",
        "The length of the trials is not known, so what it gives away cannot be measured.",
    ),
}


def verdict(results: Mapping[str, Any], runs: Mapping[str, Run]) -> list[str]:
    """Write one sentence to quote, and then those on leakage, on confounds and on caveats."""
    return [
        _headline(results, runs["sound_split"]),
        *_leaks(results, runs["sound_split"]),
        _shuffling(results, runs),
        *_confounds(results),
        *artefact_sentences(results),
        *_caveats(results),
    ]


def beats_chance(run: Run) -> bool:
    """Whether a run on noise exceeds chance by the margin, and beyond what its trials vary by.

    Noise has no differences between subjects, so this holds for any number of them.
    """
    rows = run.predictions
    sample = Sample(rows, Sampling(pooled=False))
    weights, hits = sample.weights(), (rows["label"] == rows["predicted"]).to_numpy(float)
    recalls = np.bincount(sample.truth, hits) / np.bincount(sample.truth)
    by_trial = np.bincount(sample.trials, weights * (hits - recalls[sample.truth]))
    error = np.sqrt(by_trial @ by_trial) * (SHARED_TRAINING if rows["fold"].nunique() > 1 else 1)
    excess = run.results["metrics"]["balanced_accuracy"]["mean"] - run.results["chance"]
    # A handful of trials can all be right by luck, and then show no spread.
    least = _NOISE_Z * 0.5 / np.sqrt(len(rows))
    return bool(excess > max(MARGIN, _NOISE_Z * error, least))


def _headline(results: Mapping[str, Any], run: Run) -> str:
    test, chance = results["permutation"], f"{results['chance']:.0%}"
    bounds = run.results["metrics"]["balanced_accuracy"]["ci95"]
    score = f"balanced accuracy of {results['sound_split']:.1%}"
    if bounds:
        score += f" (95% interval {bounds[0]:.1%} to {bounds[1]:.1%})"
    causes = listed(_CAUSES[name] for name in results["confounds"])
    doubt = f"{causes} could explain all or part of it"
    if results["noise_beats_chance"]:
        return (
            f"Pure noise scores {results['noise_sound_split']:.1%} on the leak-free split, above "
            f"the chance level of {chance}, so the {score} is no evidence about the EEG"
            f"{f': {doubt}' if causes else ''}."
        )
    if test["untestable"]:
        why = (
            f"the class goes with whole {UNITS[test['unit']]}, and the design leaves none to "
            "exchange"
            if test["untestable"] == "design"
            else f"the same {UNITS[test['unit']]} are on both sides, and the models were not "
            "retrained for the permutations"
        )
        return f"The {score} cannot be tested against chance (p = 1), because {why}."
    evidence = (
        f"{'' if test['exact'] else 'approximate '}p = {results['p_value']:.3g}, from "
        f"{len(test['scores'])} permutations between whole {UNITS[test['unit']]}"
    )
    if results["p_value"] > ALPHA:
        return f"The {score} cannot be told from chance, {chance} ({evidence})."
    if run.results["leaky"] and not causes:
        causes, doubt = "a leak", "a leak in the split could explain it"
    ending = f"but {doubt}" if causes else "and none of the confounds that were checked explains it"
    return f"The {score} beats chance, {chance} ({evidence}), {ending}."


def _leaks(results: Mapping[str, Any], run: Run) -> list[str]:
    notes = [f"Your own configuration is leaky. {LEAKS[leak]}" for leak in results["avoided_leaks"]]
    if notes:
        scaling = f", with normalize={run.config['normalize']}"
        notes.append(f"The audit used this instead: {results['sound_protocol']}{scaling}.")
    remaining: Sequence[str] = run.results.get("leaks", [])
    return notes + [f"The split is not free of leaks after all. {LEAKS[key]}" for key in remaining]


def _shuffling(results: Mapping[str, Any], runs: Mapping[str, Run]) -> str:
    window, noise = results["window_split"], results["noise_window_split"]
    gap = window - results["sound_split"]
    if beats_chance(runs["noise_window_split"]):
        return (
            f"The shuffled-window score of {window:.1%} "
            f"{'is leakage' if noise >= window - MARGIN else 'is inflated by leakage'}: "
            f"pure noise scores {noise:.1%} under the same protocol."
        )
    if gap > MARGIN and beats_chance(runs["window_split"]):
        return (
            f"The shuffled-window score of {window:.1%} is {100 * gap:.1f} points above the "
            f"leak-free one. Noise gains nothing ({noise:.1%}), so the likely leakage is in the "
            "recordings: windows of one trial or subject resemble each other."
        )
    if gap > MARGIN:
        return (
            f"Shuffling windows gives {window:.1%}, and noise scores {noise:.1%} with it. Too few "
            "windows were tested to tell whether the gain is leakage or luck."
        )
    return f"Shuffling windows ({window:.1%}) gains little here; noise scores {noise:.1%} with it."


def _confounds(results: Mapping[str, Any]) -> list[str]:
    notes, model = [], results["sound_split"]
    for name, (knowledge, advice, unknown) in _WITHOUT_EEG.items():
        score, cause = results[f"{name}_only"], _CAUSES[name]
        if score is None:
            notes.append(unknown)
            continue
        found = f"Knowing only {knowledge}, with no EEG, scores {score:.1%}"
        if name in results["confounds"]:
            reach = "all" if score >= model - MARGIN else "a part"
            notes.append(
                f"{found}, so {cause} could explain {reach} of the model's {model:.1%}. That "
                f"shows a confound in the design, not that the model used it. {advice}."
            )
        elif score <= results["chance"] + MARGIN:
            notes.append(f"{found}, so this gives no sign that {cause} explains the model's score.")
        elif name == "length" and "length" in results["goes_with_class"]:
            notes.append(f"{found}, but the model's windows all have one length.")
        else:
            notes.append(f"{found}, which luck can give with so few trials.")
    if "session_name" in results["goes_with_class"] and "session" in results["confounds"]:
        notes.append(
            "Each class tends to have the same session for every subject, so practice or a change "
            "of set-up could be taken for the class. Only recordings in varied orders can tell."
        )
    return notes


def _caveats(results: Mapping[str, Any]) -> list[str]:
    test, notes = results["permutation"], []
    units = UNITS[test["unit"]]
    if not test["exact"]:
        notes.append(
            "The models were not retrained for each permutation. For an exact p-value, raise "
            "audit.minutes or set audit.retrain=true."
        )
    if test["untestable"] == "design":
        notes.append(f"A test needs two or more {units} of each class that could have swapped.")
    elif scores := test["scores"]:
        ties = np.sum(np.array(scores) >= max(*scores, results["sound_split"]) - 1e-12)
        if (1 + ties) / (1 + len(scores)) > ALPHA:
            notes.append(
                f"There are too few test {units} or permutations for this test to tell much. "
                "Use split=kfold, more data or a higher audit.permutations."
            )
    if results["same_stimulus_on_both_sides"]:
        notes.append(
            "Warning: the same stimulus is on both sides of the leak-free split, so a model may "
            "recognise the stimulus instead of the emotion. Compare with split.unit=stimulus."
            if "stimulus" in results["confounds"]
            else "In the leak-free split the same stimulus is on both sides, but it does not go "
            "with the class."
        )
    return notes
