"""The advice that an audit's findings call for. `audit.json` holds it by the finding's name."""

from dataclasses import replace

from eegemo.analysis.audit import Audit
from eegemo.analysis.chance import ALPHA
from eegemo.analysis.permutation import is_too_coarse
from eegemo.evaluation.remedies import advise_on_underfitting
from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.leak_remedies import advise_on_leak
from eegemo.experiment.settings import AuditSettings, Experiment
from eegemo.experiment.split_remedies import advise_more_tests, advise_new_stimuli
from eegemo.splits.schemes import Split


def with_advice(audit: Audit, experiment: Experiment) -> Audit:
    """Return this experiment's audit with the advice that can be followed on each finding."""
    results = audit.summary
    leak_free = audit.runs["sound_split"]
    test = results.permutation
    as_audited = experiment.replace(
        split=Split.from_stored(leak_free.config["split"]),
        normalize=leak_free.config["normalize"],
        running=leak_free.config.get("running", {}),
    )
    adviser = Adviser(as_audited, "audit")
    advice = {f"leak:{leak}": advise_on_leak(adviser, leak) for leak in leak_free.summary.leaks}
    for leak in results.avoided_leaks:
        trainer = Adviser(experiment, "train", adviser.table)
        advice[f"avoided_leak:{leak}"] = advise_on_leak(trainer, leak)

    if not test.exact or test.untestable == "time":
        advice["retraining"] = advise_exact_test(adviser)
    if test.scores and is_too_coarse(test.scores, results.sound_split):
        advice["too_coarse"] = _advise_finer_test(adviser)
    if results.same_stimulus_on_both_sides and "stimulus" in results.confounds:
        advice["same_stimuli"] = advise_new_stimuli(adviser)
    if leak_free.summary.underfitting:
        advice["underfitting"] = advise_on_underfitting(adviser)
    followable = {finding: entry for finding, entry in advice.items() if entry}
    return replace(audit, results=results.replace(advice=followable).to_dict())


def advise_exact_test(adviser: Adviser) -> Advice | None:
    """Advise retraining for each permutation, however long that takes."""
    return adviser.offer(Remedy("For an exact test, which takes longer", {"audit.retrain": True}))


def _advise_finer_test(adviser: Adviser) -> Advice | None:
    """Advise more permutations if their number keeps p above `ALPHA`, and else more test data."""
    smallest_p_value = 1 / (adviser.experiment.audit.permutations + 1)
    if smallest_p_value <= ALPHA:
        return advise_more_tests(adviser)
    keys = {"audit.permutations": AuditSettings().permutations}
    return adviser.offer(Remedy("To make more permutations", keys))
