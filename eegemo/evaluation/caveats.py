"""What a reader should know beside a run's score, other than its flags."""

from collections.abc import Iterator, Sequence

import pandas as pd

from eegemo.core.errors import warn
from eegemo.evaluation.flags import flag_values
from eegemo.evaluation.run import Run
from eegemo.evaluation.scores import window_confusions
from eegemo.experiment.planning import LEAKS
from eegemo.legacy import CHANCE_UNCORRECTED, STIMULI_UNKNOWN
from eegemo.splits.design import describe_factors

_NOTABLE_SHARE = 0.05  # how far a holdout may miss split.test_share without a note


def caveats(run: Run) -> list[str]:
    """Sentences to print under the run's scores."""
    results = run.results
    notes = [*results.get("notes", []), *_of_design(run), *_how_scored(run), *_how_split(run)]
    unweighted = run.config["model"]["class_weight"] == "none" and "scored_model" not in results
    if note := describe_unpredicted(run.predictions, results["classes"], unweighted):
        notes.append(note)
    if flag_values(results)["same_stimuli"] is None:
        notes.append(f"This run is of format 1. {STIMULI_UNKNOWN}")
    if absent := [row["subject"] for row in results["left_out"] if "trial" not in row]:
        notes.append(f"Subjects left out: {', '.join(absent)}. results.json says why.")
    if n_trials := sum("trial" in row for row in results["left_out"]):
        notes.append(f"Trials left out: {n_trials}. results.json says why.")
    return notes


def warn_of_unpredicted(run: Run) -> None:
    """For a caller that prints no caveats: warn if a tested class was never an answer."""
    if names := never_predicted(run.predictions, run.results["classes"]):
        warn(f"The run never predicted {', '.join(names)}.")


def never_predicted(predictions: pd.DataFrame, classes: Sequence[str]) -> list[str]:
    """The classes that were tested and were never an answer."""
    missed = set(predictions["label"].unique()) - set(predictions["predicted"].unique())
    return [name for name in classes if name in missed]


def describe_unpredicted(
    predictions: pd.DataFrame, classes: Sequence[str], unweighted: bool = False
) -> str | None:
    """A sentence on tested classes that were never an answer, in the run or for some subjects."""
    if names := ", ".join(never_predicted(predictions, classes)):
        advice = " If it is rare, try model.class_weight=balanced." * unweighted
        return f"The run never predicted {names}.{advice}"
    counts, subjects = window_confusions(predictions, classes)
    tested, answered = counts.sum(axis=2) > 0, counts.sum(axis=1) > 0
    if n_subjects := int((tested & ~answered).any(axis=1).sum()):
        return (
            f"The model never predicts one of the classes for {n_subjects} of {len(subjects)} "
            "subjects. Their features may be offset from the others'; try normalize=calibration."
        )
    return None


def _of_design(run: Run) -> Iterator[str]:
    """Explain the run's leaks, and the confounds that no split can remove."""
    results = run.results
    yield from (LEAKS[leak] for leak in results.get("leaks", []))
    unavoidable = ["position", "session_name"] * run.config["split"]["pooled"]
    unavoidable += ["length"] * (run.config["window"]["seconds"] == "trial")
    yield from describe_factors(f for f in results.get("goes_with_class", []) if f in unavoidable)


def _how_scored(run: Run) -> Iterator[str]:
    results, subjects = run.results, run.results["per_subject"]
    balanced = results["metrics"]["balanced_accuracy"]
    if balanced["ci95"] and "interval_method" not in results:
        yield (
            "This run's stored intervals ignore shared training data and stimuli, and may be too "
            "narrow. `eegemo report` computes them again."
        )
    elif balanced["ci95"] == [0, 1]:
        yield "Too few subjects or stimuli were tested to bound the score. Try split=kfold."
    elif balanced["ci95"] and abs(balanced["ci95"][1] - results["chance"]) < 1e-9:
        yield (
            "The score is below chance, as happens when holding a group out tilts the training "
            "set against it. That is no finding, so the interval is extended to chance."
        )
    if results["scored_over"] == "pool":
        yield (
            "Subjects have too few test windows or classes to be scored one by one, so all test "
            "windows are scored as one pool."
        )
        if "subject" in results["shared_by_both_sides"] and len(subjects) > 1:
            yield "A model can learn each subject's commonest class, " + (
                f"which alone could score {results['chance']:.1%}. That is taken as chance."
                if results["format"] > 1
                else CHANCE_UNCORRECTED
            )
    elif unscored := [row["subject"] for row in subjects if not row["scored"]]:
        yield f"Too few test windows or classes to count in the mean: {', '.join(unscored)}."
    elif len(subjects) == 1:
        yield "Only one subject was tested, which gives no interval."


def _how_split(run: Run) -> Iterator[str]:
    results, split = run.results, run.config["split"]
    shared = "subject" in results["shared_by_both_sides"]
    if (
        shared
        and split["pooled"]
        and "scored_model" not in results
        and len(results["per_subject"]) > 1
    ):
        yield "The same subjects are on both sides, so this is no score for new subjects."
    shares = results.get("shares")
    if shares and abs(shares["test"] - split.get("test_share", shares["test"])) > _NOTABLE_SHARE:
        yield (
            f"Of the windows, {describe_shares(shares)}. That differs from split.test_share="
            f"{split['test_share']:g}, since groups stay whole and each class is tested."
        )


def describe_shares(shares: dict[str, float]) -> str:
    """As in "54% train, 14% validate and 32% test"."""
    validate = f", {shares['validation']:.0%} validate" if shares["validation"] else ""
    return f"{shares['train']:.0%} train{validate} and {shares['test']:.0%} test"
