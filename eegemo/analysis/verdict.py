"""An audit's numbers in plain words."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from eegemo.evaluation.run import Run

ALPHA = 0.05
_MARGIN = 0.05  # a gap smaller than five points is not called leakage
_UNITS = {"trial": "trials", "stimulus": "stimuli", "subject": "subjects"}
_CONFOUNDS = {
    "stimulus_only": (
        "which stimulus was shown",
        "the stimulus",
        "Compare with split.unit=stimulus",
    ),
    "order_only": (
        "a trial's place in its session",
        "the order",
        "Drift or fatigue could be taken for the class; only recordings in varied orders can tell",
    ),
}
_UNKNOWN = {
    "stimulus_only": "The data name no stimuli, so what they give away cannot be measured.",
    "order_only": "The order of the trials is not known, so what it gives away cannot be measured.",
}


def verdict(results: Mapping[str, Any], runs: Mapping[str, Run]) -> list[str]:
    """Write the sentences on leakage, on the leak-free score, on confounds and on caveats."""
    return [
        _leakage(results, runs),
        _signal(results),
        *_confounds(results),
        *_caveats(results, runs),
    ]


def _leakage(results: Mapping[str, Any], runs: Mapping[str, Run]) -> str:
    window, noise = results["window_split"], results["noise_window_split"]
    gap, noise_leaks = window - results["sound_split"], _beats_chance(runs["noise_window_split"])
    if noise_leaks:
        return (
            f"The shuffled-window score of {window:.1%} "
            f"{'is leakage' if noise >= window - _MARGIN else 'is inflated by leakage'}: "
            f"pure noise scores {noise:.1%} under the same protocol."
        )
    if gap > _MARGIN and _beats_chance(runs["window_split"]):
        return (
            f"The shuffled-window score of {window:.1%} is {100 * gap:.1f} points above the "
            f"leak-free one. Noise gains nothing ({noise:.1%}), so the likely leakage is in the "
            "recordings: windows of one trial or subject resemble each other."
        )
    return f"Shuffling windows ({window:.1%}) gains little here; noise scores {noise:.1%} with it."


def _signal(results: Mapping[str, Any]) -> str:
    test = results["permutation"]
    evidence = (
        f"{'' if test['exact'] else 'approximate '}p = {results['p_value']:.3g}, from "
        f"{len(test['scores'])} permutations between whole {_UNITS[test['unit']]}"
    )
    score = f"The leak-free score of {results['sound_split']:.1%}"
    if results["p_value"] <= ALPHA:
        return f"{score} is real signal: it beats chance, {results['chance']:.0%} ({evidence})."
    return f"{score} cannot be told from chance, {results['chance']:.0%} ({evidence})."


def _confounds(results: Mapping[str, Any]) -> list[str]:
    notes, model = [], results["sound_split"]
    for key, (knowledge, cause, advice) in _CONFOUNDS.items():
        if (score := results[key]) is None:
            notes.append(_UNKNOWN[key])
            continue
        found = f"Knowing only {knowledge}, with no EEG, scores {score:.1%}"
        if score <= results["chance"] + _MARGIN:
            notes.append(f"{found}, so this gives no sign that {cause} explains the model's score.")
        else:
            reach = "all" if score >= model else "a part"
            notes.append(
                f"{found}, so {cause} could explain {reach} of the model's {model:.1%}. That "
                f"shows a confound in the design, not that the model used it. {advice}."
            )
    return notes


def _caveats(results: Mapping[str, Any], runs: Mapping[str, Run]) -> list[str]:
    test, notes = results["permutation"], []
    if not test["exact"]:
        notes.append(
            "The p-value is approximate, and errs towards finding signal: the models were not "
            "retrained for each permutation. Raise audit.minutes, or set audit.retrain=true."
        )
    scores = np.array(test["scores"])
    ties = np.sum(scores >= max(scores.max(), results["sound_split"]) - 1e-12)
    if (1 + ties) / (1 + len(scores)) > ALPHA:
        notes.append(
            f"There are too few test {_UNITS[test['unit']]} or permutations for this test to tell "
            "much. Use split=kfold, more data or a higher audit.permutations."
        )
    if results["same_stimulus_on_both_sides"]:
        notes.append(
            "Warning: the same stimulus is on both sides of the leak-free split, so a model may "
            "recognise the stimulus instead of the emotion. Compare with split.unit=stimulus."
        )
    return notes


def _beats_chance(run: Run) -> bool:
    """Whether the score exceeds chance by the margin, and by three binomial standard errors."""
    chance, score = run.results["chance"], run.results["metrics"]["balanced_accuracy"]["mean"]
    error = np.sqrt(chance * (1 - chance) / len(run.predictions))
    return bool(score - chance > max(_MARGIN, 3 * error))
