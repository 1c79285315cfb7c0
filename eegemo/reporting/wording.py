"""Sentences on a run's flags, split and published figure, for the terminal and the pages."""

from eegemo.evaluation.flags import Flags
from eegemo.evaluation.summary import Results, Shares
from eegemo.experiment.leaks import FLAG_MEANINGS

# Two flags mean something else when `eegemo score` tests a saved model.
_SCORED_MODEL_MEANINGS = FLAG_MEANINGS | {
    "simulated": "The model's training data or these data are simulated, so the score says nothing "
    "about real EEG.",
    "leaky": "The model was trained on some of these subjects or recordings, so this is no score "
    "for new subjects.",
}
# It is said of a run or a model whose `same_stimuli` is None.
STIMULI_UNKNOWN = (
    "It was made before eegemo checked whether the same stimuli are in training and test, and it "
    "may have had them. Train again to find out."
)


def flag_meanings(results: Results) -> dict[str, str]:
    """Return the run's raised flags, each with a sentence that says what it means."""
    meanings = FLAG_MEANINGS
    if results.scored_model:
        meanings = _SCORED_MODEL_MEANINGS
        if results.leaks and not results.scored_model.trained_on_people:
            meanings = meanings | {"leaky": FLAG_MEANINGS["leaky"]}
    return {flag: meanings[flag] for flag in results.flags.raised_names}


def model_flag_meanings(flags: Flags) -> dict[str, str]:
    """Return a saved model's raised flags, each with a sentence that says what it means."""
    return {flag: FLAG_MEANINGS[flag] for flag in flags.raised_names}


def describe_shares(shares: Shares) -> str:
    """Return a text such as "54% train, 14% validate and 32% test"."""
    text = f"{shares.train:.0%} train"
    if shares.validation:
        text += f", {shares.validation:.0%} validate"
    return f"{text} and {shares.test:.0%} test"


def describe_published(results: Results) -> str | None:
    """Quote the published accuracy beside a run's, without claiming to reproduce it."""
    published = results.published
    if published is None:
        return None
    accuracy = f"{100 * published.accuracy:.2f}"
    if published.std:
        accuracy += f" ± {100 * published.std:.2f}"
    text = (
        f"Published for this data set and protocol: {accuracy}% accuracy over "
        f"{published.n_subjects} subjects; this run tested {len(results.per_subject)}. "
        f"The figure is quoted from {published.citation}."
    )
    if published.trial_counts:
        trials_here = {name: count.trials for name, count in results.class_counts.items()}
        comparisons = [
            f"{name} {trials_here.get(name, 0)} (published {n_published})"
            for name, n_published in published.trial_counts.items()
        ]
        text += f" Trials here: {', '.join(comparisons)}."
    return text
