"""What a reader should know beside a run's score, other than its flags.

A *pool* is all test windows scored together, where subjects cannot be scored one by one. A *pooled*
split is another thing: one model serves several subjects. A *factor* is something other than the
EEG that is known of a trial, such as its session, and that may be confounded with the class.
"""

from collections.abc import Iterator
from dataclasses import replace

from eegemo.core.text import counted, listed
from eegemo.datasets.table import NEEDS_TRIALS
from eegemo.evaluation.metrics import count_subjects_missing_a_class
from eegemo.evaluation.run import Run
from eegemo.evaluation.summary import Results
from eegemo.experiment.advice import advised
from eegemo.experiment.leak_remedies import TO_RECORD
from eegemo.experiment.leaks import LEAKS
from eegemo.experiment.running_traps import describe_running
from eegemo.reporting.account_wording import feature_lines, left_out_lines
from eegemo.reporting.wording import STIMULI_UNKNOWN, describe_shares
from eegemo.splits.design import describe_factors

# How far a holdout may miss `split.test_share` without a note. Whole trials seldom meet it exactly.
_MAX_UNREMARKED_SHARE_GAP = 0.05
# The stored chance level is rounded, so an interval that ends at chance differs from it slightly.
_CHANCE_TOLERANCE = 1e-9


def caveats(run: Run) -> list[str]:
    """Return the sentences to print under the run's scores, with their advice."""
    results = run.summary
    notes = [*_flag_advice(results), *results.notes]
    if is_table_without_trials(run):
        notes.append(NEEDS_TRIALS)
    if underfitting := describe_underfitting(run):
        notes.append(underfitting)
    notes += _design_caveats(run)
    notes += _running_caveats(results)
    notes += _interval_caveats(results)
    notes += _scored_subject_caveats(results)
    notes += _split_caveats(run)
    if unpredicted := describe_unpredicted(run):
        notes.append(unpredicted)
    notes += _cleaning_advice(results)
    if results.same_stimuli is None:
        notes.append(f"This run is of format 1. {STIMULI_UNKNOWN}")
    if subjects := dict.fromkeys([*results.subjects_without_trials, *results.subjects_left_out]):
        noun = "subject" if len(subjects) == 1 else "subjects"
        notes.append(f"Left out: {noun} {', '.join(subjects)}. results.json says why.")
    if results.input:
        notes += feature_lines(results.input)
        notes += left_out_lines(results.input)
    elif results.n_trials_left_out:
        notes.append(
            f"Left out: {counted(results.n_trials_left_out, 'trial')}. results.json says why."
        )
    return notes


def caveats_without_advice(run: Run) -> list[str]:
    """Return the caveats for a page of several runs, where each would have another command."""
    return caveats(replace(run, results=run.results | {"advice": None}))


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
    fact += " So the test score may understate the method."
    return _with_advice(fact, run.summary, "underfitting")


def describe_unpredicted(run: Run) -> str | None:
    """Say which tested classes were never an answer, overall or for some subjects."""
    results = run.summary
    if results.never_predicted:
        finding = f"The run never predicted {', '.join(results.never_predicted)}."
        return _with_advice(finding, results, "never_predicted")
    n_subjects = count_subjects_missing_a_class(run.predictions, results.classes)
    if not n_subjects:
        return None
    finding = (
        f"The model never predicts one of the classes for {n_subjects} of "
        f"{len(results.per_subject)} subjects."
    )
    if run.config["split"]["pooled"]:
        finding += " Their features may be offset from the others'."
    return _with_advice(finding, results, "subject_offsets")


def _with_advice(finding: str, results: Results, name: str, otherwise: str = "") -> str:
    """Add the stored advice of this name to a finding, or `otherwise` if none could be followed."""
    if results.advice is None:  # none was tried
        return finding
    return advised(finding, results.advice.get(name), otherwise)


def is_table_without_trials(run: Run) -> bool:
    """Whether a table's rows were shuffled, and no other split could be advised."""
    advice = run.summary.advice
    is_shuffled_table = run.summary.dataset == "table" and run.config["split"]["unit"] == "window"
    return is_shuffled_table and advice is not None and not advice.get("shuffled_windows")


def _flag_advice(results: Results) -> Iterator[str]:
    """Say how to get a score without a flag. The flag itself says what it means."""
    if results.advice is None:
        return
    if advice := results.advice.get("shuffled_windows"):
        yield advised("The windows were shuffled.", advice)
    if advice := results.advice.get("same_stimuli"):
        yield advised("The test stimuli were also trained on.", advice)


def _cleaning_advice(results: Results) -> Iterator[str]:
    """Advise on the bad electrodes, which the run's warnings name, and tell of brief faults."""
    if results.advice is None or results.cleaning is None:
        return
    has_warned = any(electrode.repaired for electrode in results.cleaning.bad_electrodes)
    if results.cleaning.trials_repaired and not has_warned:
        trials = counted(results.cleaning.trials_repaired, "trial")
        yield f"Brief faults of electrodes were interpolated in {trials} (preprocess.repair)."
    if advice := results.advice.get("unrepaired"):
        subjects = {electrode.subject for electrode in results.cleaning.bad_electrodes}
        finding = f"Bad electrodes of {counted(len(subjects), 'subject')} were used as they are."
        yield advised(finding, advice)
    if advice := results.advice.get("repaired_unequally"):
        electrodes = listed(results.cleaning.repaired_unequally)
        yield advised(f"One class had more trials interpolated at {electrodes}.", advice)


def _design_caveats(run: Run) -> Iterator[str]:
    """Explain the run's leaks, and the confounds that no split can remove."""
    for leak in run.summary.leaks:
        yield _with_advice(LEAKS[leak], run.summary, f"leak:{leak}", TO_RECORD.get(leak, ""))
    unavoidable_factors = []
    if run.config["split"]["pooled"]:
        unavoidable_factors += ["position", "session_name"]
    if run.config["window"]["seconds"] == "trial":
        unavoidable_factors.append("length")
    factors = [factor for factor in run.summary.goes_with_class if factor in unavoidable_factors]
    yield from describe_factors(factors)


def _running_caveats(results: Results) -> Iterator[str]:
    """Say in which order a running mean took the trials, and where it does not suit the study."""
    if results.running is None:
        return
    yield from describe_running(**results.running.to_dict())
    if "subject" in results.shared_by_both_sides and results.scored_model is None:
        finding = (
            "The model was trained on these subjects, yet their running means began anew in the "
            "test windows. normalize=running is meant for new subjects."
        )
        yield _with_advice(finding, results, "known_subjects")


def _interval_caveats(results: Results) -> Iterator[str]:
    """Explain an interval that spans everything, or that ends exactly at chance."""
    bounds = results.metrics.balanced_accuracy.ci95
    if bounds is None:
        return
    if bounds == [0, 1]:
        finding = "Too few subjects or stimuli were tested to bound the score."
        yield _with_advice(finding, results, "unbounded", "That needs more of them.")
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
            f"Of the windows, {describe_shares(results.shares)}. That differs from the "
            f"{asked_share:.0%} that split.test_share asks for, since {cause}."
        )


def _tests_known_subjects(results: Results) -> bool:
    """Whether several subjects were tested, by models that had been trained on their data."""
    return "subject" in results.shared_by_both_sides and len(results.per_subject) > 1
