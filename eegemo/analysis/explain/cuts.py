"""Training a run on the whole feature, and then testing it with each cut.

A *cut* leaves out some bands or electrodes; see `variants`. It is tested in up to two ways:

- *Withheld*: the models of the whole feature answer, with the missing values held at their mean.
- *Retrained*: new models are trained on what is left.

The first way needs the models in memory, and there may be hundreds. So the folds are taken in
groups: a group's models are trained, every cut is tested on that group, and the models are dropped.
Each batch of cuts on one group is a step, which can run in a worker and is kept for resuming.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from eegemo.analysis.explain.refits import retrain_on, retrain_together
from eegemo.analysis.explain.scoring import Answers
from eegemo.analysis.explain.variants import FLOAT32_BYTES, Cut, Variant, Variants
from eegemo.data.scaling import ScaledRows
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.fold_store import FoldStore
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.models.base import ArrayModel, Classifier, Fitted
from eegemo.models.ridge import Ridge
from eegemo.prediction.predictor import class_probabilities
from eegemo.splits.folds import Fold

# These two bound the memory of a group's models. Smaller groups cost time, since every variant is
# made again for each group. A classical model may be as large as its training set.
_MAX_NETWORKS_IN_GROUP = 10
_MAX_GROUP_TRAINING_BYTES = 1e9
# These two only steer the progress bar. With its search, the first training takes about as long as
# retraining for so many cuts. Where nothing is retrained, it takes about this share of the time.
_TRAINING_COST_IN_CUTS = 5
_TRAINING_SHARE_WITHOUT_RETRAINING = 0.6


@dataclass
class CutAnswers:
    """The folds' answers with one cut. Each is None if the feature or the model cannot take it.

    Attributes:
        answers: The answers of retrained models if retraining is on, and otherwise `withheld`.
        withheld: The answers of the whole feature's models. With retraining, only a cut whose
            purpose is `without` has them.
        has_partners: See `Variant.has_partners`.
    """

    answers: Answers | None = field(default_factory=list)
    withheld: Answers | None = field(default_factory=list)
    has_partners: bool = False

    def extend(self, later_folds: "CutAnswers") -> None:
        """Append the answers of the next group. A cut that fails in any group has no answers."""
        self.answers = _joined(self.answers, later_folds.answers)
        self.withheld = _joined(self.withheld, later_folds.withheld)
        self.has_partners = self.has_partners or later_folds.has_partners


class CutResults(NamedTuple):
    """Each fold's result on the whole feature, without its model, and the answers with each cut."""

    fitted_folds: list[Fitted]
    by_cut: dict[Cut, CutAnswers]


def answer_cuts(
    planned: PlannedRun,
    variants: Variants,
    cuts: Sequence[Cut],
    retrain: bool,
    steps: Steps,
    store: FoldStore,
    listener: Listener,
) -> CutResults:
    """Train each fold on the whole feature, and test it with each cut.

    Args:
        retrain: Also train anew for each cut.
        store: Keeps the whole feature's folds, with their models for as long as those are needed.
    """
    # With a scaler of its own, this stage frees its scaled copy of the features when it ends.
    whole_run = planned.with_windows(planned.windows)
    batches = variants.batches(cuts)
    groups = _fold_groups(planned)
    training_share = _TRAINING_SHARE_WITHOUT_RETRAINING
    if retrain:
        training_share = _TRAINING_COST_IN_CUTS / (_TRAINING_COST_IN_CUTS + len(cuts))

    def answer_group(
        folds: list[Fold], step_name: str, progress: Listener
    ) -> tuple[list[Fitted], list[Any]]:
        """Train a group's folds, and test every cut on them.

        Returns:
            The folds' results without their models, and what `answer_batch` gave for each batch.
        """
        group_run = whole_run.with_folds(folds)
        needs_models = not steps.are_finished(step_name, len(batches))
        options = FitOptions(keep_models=needs_models, store=store, measure_losses=True)
        training_progress = PartOfStage(progress, 0, training_share)
        fitted_folds = cross_validate(group_run, options, steps.workers, training_progress)

        models = []
        if needs_models:
            variants.prepare_bases()
            variants.prepare_spectra()
            for fold, fitted in zip(folds, fitted_folds, strict=True):
                models.append(_WholeModel.of(group_run, fold, fitted))
        tester = _CutTester(planned.with_folds(folds), variants, models, retrain)
        cuts_progress = PartOfStage(progress, training_share, 1)
        step_results = steps.run(step_name, tester.answer_batch, batches, cuts_progress)

        fitted_folds = [replace(fitted, classifier=None) for fitted in fitted_folds]
        if len(groups) > 1:
            # Store the folds again without their models, since all of those could fill the disk.
            for fold, fitted in zip(folds, fitted_folds, strict=True):
                store.save(group_run, fold, fitted)
        return fitted_folds, step_results

    results = CutResults(fitted_folds=[], by_cut={cut: CutAnswers() for cut in cuts})
    for number, folds in enumerate(groups):
        share_before = len(results.fitted_folds) / len(planned.folds)
        share_after = share_before + len(folds) / len(planned.folds)
        progress = PartOfStage(listener, share_before, share_after)
        step_name = f"bands and electrodes, part {number + 1}"
        fitted_folds, step_results = answer_group(folds, step_name, progress)

        results.fitted_folds.extend(fitted_folds)
        for batch, batch_results in zip(batches, step_results, strict=True):
            for cut, fields in zip(batch, batch_results, strict=True):
                results.by_cut[cut].extend(CutAnswers(**fields))
    return results


def _fold_groups(planned: PlannedRun) -> list[list[Fold]]:
    """Divide the folds into groups whose models fit in memory together."""
    folds = planned.folds
    size = _MAX_NETWORKS_IN_GROUP
    if isinstance(planned.experiment.model, ArrayModel):
        n_kept_rows = len(folds[0].train)
        if type(planned.experiment.model) is Ridge:  # it keeps float64 weights for each class
            n_kept_rows = 2 * len(planned.windows.classes)
        model_bytes = FLOAT32_BYTES * planned.windows.layout.size * n_kept_rows
        size = max(1, int(_MAX_GROUP_TRAINING_BYTES // model_bytes))
    return [folds[start : start + size] for start in range(0, len(folds), size)]


@dataclass(frozen=True)
class _WholeModel:
    """One fold's model of the whole feature.

    Attributes:
        chosen: Its hyperparameters; see `Fitted.chosen`.
        learnt: The classes that it knows; see `FoldData.learnt`.
        training_mean: The mean of its scaled training windows.
    """

    fold: Fold
    classifier: Classifier
    chosen: dict[str, Any]
    learnt: tuple[int, ...]
    training_mean: np.ndarray

    @classmethod
    def of(cls, planned: PlannedRun, fold: Fold, fitted: Fitted) -> Self:
        """Return a fitted fold's model. The fold is scaled again, since a result keeps no data."""
        assert fitted.classifier is not None
        data = planned.scale(fold)
        features = ScaledRows.of(data.window_features)
        mean = features.moments().mean  # the moments are from before the fold's own z-score
        if features.shift is not None:
            mean = (mean - features.shift) * features.factor
        return cls(fold, fitted.classifier, fitted.chosen, data.learnt, mean.astype(np.float32))

    def answer(self, variant: Variant, variant_run: PlannedRun) -> np.ndarray:
        """Answer for the test windows, with the values that the variant lacks held at their mean.

        The variant is scaled by its own training windows, since leaving an electrode out of a
        matrix logarithm, or a band out of the signal, shifts every value that remains.
        """
        variant_x = variant_run.scale(self.fold).test_x
        # Gathering every column is several times as quick as scattering those that are there.
        sources = np.full(len(self.training_mean), -1)
        sources[variant.columns_in_whole] = variant.columns
        x = variant_x.take(sources, axis=-1)
        np.copyto(x, self.training_mean, where=sources < 0)
        return class_probabilities(self.classifier, x, self.learnt, len(variant.windows.classes))


@dataclass(frozen=True)
class _CutTester:
    """Tests cuts on one group of folds. It holds all that a worker needs for that."""

    planned: PlannedRun
    variants: Variants
    models: list[_WholeModel]
    retrain: bool

    def answer_batch(self, cuts: Sequence[Cut]) -> list[dict[str, Any]]:
        """Return the fields of each cut's `CutAnswers`, since a step keeps only plain values."""
        results = []
        for cut, variant in zip(cuts, self.variants.of(cuts), strict=True):
            results.append(vars(self._answer(cut, variant)))
        return results

    def _answer(self, cut: Cut, variant: Variant | None) -> CutAnswers:
        """Test one cut on this group's folds, by withholding, by retraining, or by both."""
        if variant is None:
            return CutAnswers(answers=None, withheld=None)
        if self.retrain and cut.purpose == "alone":
            answers = retrain_on(variant, self.planned)
            return CutAnswers(answers=answers, withheld=None, has_partners=variant.has_partners)

        variant_run = self.planned.with_windows(variant.windows)
        withheld = [model.answer(variant, variant_run) for model in self.models]
        if not self.retrain:
            return CutAnswers(
                answers=withheld, withheld=withheld, has_partners=variant.has_partners
            )
        # Losing one band or electrode of many hardly moves the best hyperparameters.
        chosen = {model.fold.name: model.chosen for model in self.models}
        answers = retrain_together(variant_run, chosen) or retrain_on(variant, self.planned, chosen)
        return CutAnswers(answers=answers, withheld=withheld)


def _joined(earlier: Answers | None, later: Answers | None) -> Answers | None:
    """Return two groups' answers in one list, or None if either group has none."""
    if earlier is None or later is None:
        return None
    return earlier + later
