"""The advice that a run's findings call for. It is tried while the data are at hand, and stored.

`results.json` holds it under `advice`, by the name of the finding. A finding that no command can
help has no entry. `reporting.caveats` words the findings.
"""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from eegemo.electrodes.caps import directions_of
from eegemo.evaluation.metrics import count_subjects_missing_a_class
from eegemo.evaluation.summary import Results
from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.leak_remedies import SCALE_BY_TRAINING_SET, advise_on_leak
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.running_traps import MAX_FADED_SHARE, running_facts
from eegemo.experiment.settings import Experiment
from eegemo.experiment.split_remedies import advise_more_tests, advise_new_stimuli, is_as_sound
from eegemo.preprocessing.montage import FEWEST_SOURCES
from eegemo.splits.folds import Plan

# The `model.*` keys that tell the DE paper's network with its printed recipe.
_PRINTED_CCNN = {"name": "ccnn", "lr": 1e-6, "weight_decay": 0.5}
# Each `trainer.*` key that can cut training short, and the value at which it does not.
_NO_TRAINING_LIMIT = {
    "fast_dev_run": False,
    "max_time": None,
    "limit_train_batches": None,
    "max_steps": -1,
}
# A network that has not fitted is advised this many times its epochs.
_EPOCHS_FACTOR = 4


def advise_on_run(
    planned: PlannedRun, results: Results, predictions: pd.DataFrame
) -> dict[str, Advice]:
    """Return the advice that can be followed on each of a finished run's findings."""
    adviser = Adviser(planned.experiment, "train", planned.windows.table)
    advice = {f"leak:{leak}": advise_on_leak(adviser, leak) for leak in results.leaks}
    if planned.experiment.split.unit == "window":
        remedy = Remedy("To keep each trial on one side", {"split.unit": "auto"})
        advice["shuffled_windows"] = adviser.offer(remedy)
    elif "stimulus" in planned.design.leaks(planned.folds):
        advice["same_stimuli"] = advise_new_stimuli(adviser)
    if results.running and "subject" in results.shared_by_both_sides:
        advice["known_subjects"] = adviser.offer(SCALE_BY_TRAINING_SET)
    if results.underfitting:
        advice["underfitting"] = advise_on_underfitting(adviser)
    if results.metrics.balanced_accuracy.ci95 == [0, 1]:
        advice["unbounded"] = advise_more_tests(adviser)
    if results.never_predicted:
        remedy = Remedy("To give each class the same weight", {"model.class_weight": "balanced"})
        advice["never_predicted"] = adviser.offer(remedy)
    elif count_subjects_missing_a_class(predictions, results.classes):
        advice["subject_offsets"] = _advise_centring(adviser)
    advice["unrepaired"] = _advise_repair(adviser, results)
    advice["repaired_unequally"] = _advise_leaving_out_repaired(adviser, results)
    return {finding: entry for finding, entry in advice.items() if entry}


def advise_on_underfitting(adviser: Adviser) -> Advice | None:
    """Advise what would let the experiment's network fit its training set."""
    config = adviser.experiment.to_dict()
    model = config["model"]
    trainer = config["trainer"]
    limits: dict[str, Any] = {
        f"trainer.{key}": no_limit
        for key, no_limit in _NO_TRAINING_LIMIT.items()
        if trainer[key] != no_limit
    }
    if limits:
        return adviser.offer(Remedy("To let training run its course", limits))
    if _is_printed_ccnn(model):
        purpose = "The printed recipe does not converge. To train with one that does"
        remedies = [Remedy(purpose, {"model": "ccnn_converged"})]
        if "experiment=de_ccnn" in adviser.experiment.overrides:  # this keeps the typed model keys
            remedies.insert(0, Remedy(purpose, {"experiment": "de_ccnn_converged"}))
        return adviser.offer(
            *remedies, helps=lambda changed, _: not _is_printed_ccnn(changed.model.to_dict())
        )
    if model["freeze"] is True:
        return adviser.offer(Remedy("To train all its layers", {"model.freeze": False}))
    key = "trainer.max_epochs" if trainer["max_epochs"] else "model.epochs"
    epochs = trainer["max_epochs"] or model["epochs"]
    return adviser.offer(Remedy("To train for longer", {key: _EPOCHS_FACTOR * epochs}))


def _is_printed_ccnn(model: Mapping[str, Any]) -> bool:
    """Whether these `model.*` keys are the DE paper's, as it prints them."""
    return _PRINTED_CCNN.items() <= model.items()


def _advise_centring(adviser: Adviser) -> Advice | None:
    """Advise a scaling that removes each subject's offset from a model of everyone."""
    experiment = adviser.experiment
    is_centred = experiment.normalize in ("subject", "session", "calibration", "running")
    if is_centred or not experiment.split.pooled:
        return None

    remedies = [
        Remedy("To centre each subject on their first trials", {"normalize": "calibration"})
    ]
    # Centring a subject of one class would remove that class's effect.
    if adviser.table.groupby("subject")["label"].nunique().min() > 1:
        purpose = "To centre each subject on their windows so far"
        remedies.append(Remedy(purpose, {"normalize": "running"}))
        purpose = "To centre each subject on all their windows, which is transductive"
        remedies.append(Remedy(purpose, {"normalize": "subject"}))

    def helps(changed: Experiment, plan: Plan) -> bool:
        facts = running_facts(changed, adviser.table, plan.folds)
        if facts and facts["faded_share"] > MAX_FADED_SHARE:
            return False
        return is_as_sound(adviser, changed, plan)

    return adviser.offer(*remedies, helps=helps)


def _advise_repair(adviser: Adviser, results: Results) -> Advice | None:
    """Advise interpolating the bad electrodes, if enough others have known positions."""
    if results.cleaning is None or not results.cleaning.bad_electrodes:
        return None
    placed = directions_of(results.channels)
    has_placed_fault = any(bad.channel in placed for bad in results.cleaning.bad_electrodes)
    if not has_placed_fault or len(placed) <= FEWEST_SOURCES:
        return None
    return adviser.offer(Remedy("To interpolate them", {"preprocess.repair": True}))


def _advise_leaving_out_repaired(adviser: Adviser, results: Results) -> Advice | None:
    """Advise doing without the electrodes whose repair goes with the class."""
    if results.cleaning is None or not results.cleaning.repaired_unequally:
        return None
    others = [name for name in results.channels if name not in results.cleaning.repaired_unequally]
    return adviser.offer(Remedy("To do without those electrodes", {"channels": others}))
