"""What a reader should know beside a run's score, other than its flags.

A *pool* is all test windows scored together, where subjects cannot be scored one by one. A *pooled*
split is another thing: one model serves several subjects. A *factor* is something other than the
EEG that is known of a trial, such as its session, and that may be confounded with the class.
"""

from collections.abc import Iterator, Sequence

import pandas as pd

from eegemo.core.text import counted, listed
from eegemo.evaluation.metrics import window_confusions
from eegemo.evaluation.run import Run
from eegemo.evaluation.scores import never_predicted
from eegemo.evaluation.summary import Results
from eegemo.experiment.leaks import LEAKS
from eegemo.reporting.wording import STIMULI_UNKNOWN, describe_shares
from eegemo.splits.design import describe_factors

# How far a holdout may miss `split.test_share` without a note. Whole trials seldom meet it exactly.
_MAX_UNREMARKED_SHARE_GAP = 0.05
# The stored chance level is rounded, so an interval that ends at chance differs from it slightly.
_CHANCE_TOLERANCE = 1e-9
# The `model.*` keys that tell the DE paper's network with its printed recipe.
_PRINTED_CCNN = {"name": "ccnn", "lr": 1e-6, "weight_decay": 0.5}


def caveats(run: Run) -> list[str]:
    """Return the sentences to print under the run's scores."""
    results = run.summary
    notes = list(results.notes)
    if underfitting := describe_underfitting(run):
        notes.append(underfitting)
    notes += _design_caveats(run)
    notes += _interval_caveats(results)
    notes += _scored_subject_caveats(results)
    notes += _split_caveats(run)

    can_weight = run.config["model"]["class_weight"] == "none" and results.scored_model is None
    unpredicted = describe_unpredicted(run.predictions, results.classes, can_weight)
    if unpredicted:
        notes.append(unpredicted)
    if results.same_stimuli is None:
        notes.append(f"This run is of format 1. {STIMULI_UNKNOWN}")
    if results.subjects_left_out:
        subjects = ", ".join(results.subjects_left_out)
        notes.append(f"Subjects left out: {subjects}. results.json says why.")
    if results.n_trials_left_out:
        notes.append(f"Trials left out: {results.n_trials_left_out}. results.json says why.")
    return notes


def describe_underfitting(run: Run) -> str | None:
    """Say that the run's networks have not fitted their training sets, and what to change."""
    finding = run.summary.underfitting
    if finding is None:
        return None
    score = f"{finding.balanced_accuracy:.0%} balanced accuracy"
    epochs = counted(finding.epochs, "epoch")
    if finding.n_measured == 1:
        fact = (
            f"The network has not fitted its training set: after {epochs} it has {score} on its "
            "own training windows."
        )
    else:
        fact = (
            f"{finding.n_short} of {finding.n_measured} networks did not fit their training sets: "
            f"after {epochs} they have a mean of {score} on their own training windows."
        )
    return f"{fact} So the test score may understate the method. {_remedy_for_underfitting(run)}"


def _remedy_for_underfitting(run: Run) -> str:
    """Name the keys that would let the run's network fit."""
    config = run.full_config
    model = config["model"]
    trainer = config["trainer"]
    if trainer["fast_dev_run"]:
        return "Leave out trainer.fast_dev_run."
    if _PRINTED_CCNN.items() <= model.items():
        return "The printed recipe does not converge, and experiment=de_ccnn_converged does."
    epochs_key = "trainer.max_epochs" if trainer["max_epochs"] else "model.epochs"
    limits = [f"trainer.{key}" for key in ("max_time", "limit_train_batches") if trainer[key]]
    if trainer["max_steps"] >= 0:
        limits.append("trainer.max_steps")
    if model["freeze"] is True:
        limits.append("model.freeze")
    remedy = f"Raise {epochs_key}, or try another model.lr than {model['lr']:g}"
    if limits:
        remedy += f", or leave out {listed(limits)}"
    return f"{remedy}."


def describe_unpredicted(
    predictions: pd.DataFrame, classes: Sequence[str], can_weight: bool = False
) -> str | None:
    """Return a sentence on tested classes that were never an answer, overall or for some subjects.

    Args:
        can_weight: Whether to suggest class weights, which the run did not use.
    """
    missed_classes = never_predicted(predictions, classes)
    if missed_classes:
        sentence = f"The run never predicted {', '.join(missed_classes)}."
        if can_weight:
            sentence += " If it is rare, try model.class_weight=balanced."
        return sentence

    counts, subjects = window_confusions(predictions, classes)
    was_tested = counts.sum(axis=2) > 0
    was_answer = counts.sum(axis=1) > 0
    n_affected = int((was_tested & ~was_answer).any(axis=1).sum())
    if n_affected:
        return (
            f"The model never predicts one of the classes for {n_affected} of {len(subjects)} "
            "subjects. Their features may be offset from the others'; try normalize=calibration."
        )
    return None


def _design_caveats(run: Run) -> Iterator[str]:
    """Explain the run's leaks, and the confounds that no split can remove."""
    for leak in run.summary.leaks:
        yield LEAKS[leak]
    unavoidable_factors = []
    if run.config["split"]["pooled"]:
        unavoidable_factors += ["position", "session_name"]
    if run.config["window"]["seconds"] == "trial":
        unavoidable_factors.append("length")
    factors = [factor for factor in run.summary.goes_with_class if factor in unavoidable_factors]
    yield from describe_factors(factors)


def _interval_caveats(results: Results) -> Iterator[str]:
    """Explain an interval that spans everything, or that ends exactly at chance."""
    bounds = results.metrics.balanced_accuracy.ci95
    if bounds is None:
        return
    if bounds == [0, 1]:
        yield "Too few subjects or stimuli were tested to bound the score. Try split=kfold."
    elif abs(bounds[1] - results.chance) < _CHANCE_TOLERANCE:
        yield (
            "The score is below chance, as happens when holding a group out tilts the training "
            "set against it. That is no finding, so the interval is extended to chance."
        )


def _scored_subject_caveats(results: Results) -> Iterator[str]:
    """Say where the score is not a mean over every one of several subjects."""
    unscored = [row.subject for row in results.per_subject if not row.scored]
    if results.scored_over == "pool":
        yield (
            "Subjects have too few test windows or classes to be scored one by one, so all test "
            "windows are scored as one pool."
        )
        if _tests_known_subjects(results):
            yield _describe_chance_in_pool(results)
    elif unscored:
        yield f"Too few test windows or classes to count in the mean: {', '.join(unscored)}."
    elif len(results.per_subject) == 1:
        yield "Only one subject was tested, which gives no interval."


def _describe_chance_in_pool(results: Results) -> str:
    """Say whether a pool's chance level allows for learning each subject's commonest class."""
    opening = "A model can learn each subject's commonest class"
    if results.chance_allows_for_subjects:
        return f"{opening}, which alone could score {results.chance:.1%}. That is taken as chance."
    return f"{opening}, and this format-1 run's chance level does not allow for that."


def _split_caveats(run: Run) -> Iterator[str]:
    """Say where the split tests something else than a reader would assume from its keys."""
    results = run.summary
    split = run.config["split"]
    if split["pooled"] and _tests_known_subjects(results) and results.scored_model is None:
        yield "The same subjects are on both sides, so this is no score for new subjects."

    if split.get("validation_unit") == "window":
        yield (
            "Validation windows come from trials that also train, so the validation score is "
            "leaky. The test score is not affected by that leak."
        )

    asked_share = split.get("test_share")  # only `holdout` and `per_class` have this key
    if results.shares is None or asked_share is None:
        return
    if abs(results.shares.test - asked_share) > _MAX_UNREMARKED_SHARE_GAP:
        cause = "groups stay whole and each class is tested"
        if split["name"] == "per_class":
            cause = "it is a share of whole trials, rounded down"
        yield (
            f"Of the windows, {describe_shares(results.shares)}. That differs from "
            f"split.test_share={asked_share:g}, since {cause}."
        )


def _tests_known_subjects(results: Results) -> bool:
    """Whether several subjects were tested, by models that had been trained on their data."""
    return "subject" in results.shared_by_both_sides and len(results.per_subject) > 1
