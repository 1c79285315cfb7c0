"""Training and testing a run's folds again, on a variant of its features.

A *variant* is the windows with some bands or electrodes left out; see `variants`.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from eegemo.analysis.explain.scoring import Answers
from eegemo.analysis.explain.variants import Variant
from eegemo.analysis.machine_faults import is_machine_fault
from eegemo.core.errors import warn
from eegemo.core.ownership import is_plugin
from eegemo.core.threads import one_blas_thread
from eegemo.data.windows import Windows
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.experiment.planning import PlannedRun
from eegemo.features.base import Layout
from eegemo.models.conjugate_gradients import iterating_pays
from eegemo.models.ridge import Ridge

# So many folds are fitted together. Each holds a table of its windows, so this bounds the memory.
_MAX_FOLDS_TOGETHER = 24


def retrain_on(
    variant: Variant | None,
    planned: PlannedRun,
    chosen: Mapping[str, dict[str, Any]] | None = None,
) -> Answers | None:
    """Cross-validate on a variant. Return None if there is none, or if the model cannot use it.

    This is called within a step, so the folds run in turn and are not stored.

    Args:
        planned: The run on the whole feature, with the folds to train.
        chosen: By fold name, the hyperparameters to take in place of a search.
    """
    if variant is None:
        return None
    fault = "its probabilities are not finite"
    for windows in _shapes_to_try(variant, planned.windows.layout):
        try:
            fitted_folds = cross_validate(planned.with_windows(windows), FitOptions(chosen=chosen))
        except (ValueError, RuntimeError, IndexError) as error:  # it may need the whole shape
            if is_machine_fault(error):
                raise
            fault = str(error)
            continue
        answers = [fitted.probabilities for fitted in fitted_folds]
        if all(np.isfinite(probabilities).all() for probabilities in answers):
            return answers
    warn(f"The model fails when a band or electrode is left out: {fault}")
    return None


def retrain_together(planned: PlannedRun, chosen: Mapping[str, dict[str, Any]]) -> Answers | None:
    """Return the answers of `cross_validate` with `chosen`, up to rounding, by a quicker way.

    That way is `Ridge.answer_together`. Return None where it does not apply, or is not quicker.
    """
    model = planned.experiment.model
    windows = planned.windows
    if not isinstance(model, Ridge) or is_plugin(model):  # a subclass may fit in a way of its own
        return None
    if windows.layout.sequence > 1 or planned.scaler.scaler.maps_covariances:
        return None
    sizes = [len(fold.train) for fold in planned.folds]
    n_classes = len(windows.classes)
    if not iterating_pays(sizes, len(windows.x), len(windows.layout.distinct()), n_classes - 1):
        return None

    answers = []
    for start in range(0, len(planned.folds), _MAX_FOLDS_TOGETHER):
        folds = planned.folds[start : start + _MAX_FOLDS_TOGETHER]
        scaled_folds = [planned.scale(fold) for fold in folds]
        with one_blas_thread():
            learnt_answers = model.answer_together(
                scaled_folds, [chosen[fold.name] for fold in folds]
            )
        if learnt_answers is None:
            return None
        for data, learnt_probabilities in zip(scaled_folds, learnt_answers, strict=True):
            probabilities = np.zeros((len(learnt_probabilities), n_classes), np.float32)
            probabilities[:, list(data.learnt)] = learnt_probabilities
            answers.append(probabilities)
    return answers


def _shapes_to_try(variant: Variant, whole_layout: Layout) -> Iterator[Windows]:
    """Yield a variant's windows, and then the same in the whole shape, filled with constants."""
    yield variant.windows
    if variant.columns_in_whole is None:
        return
    x = np.tile(_constant_row(whole_layout), (len(variant.windows.x), 1))
    x[:, variant.columns_in_whole] = variant.windows.x[:, variant.columns]
    yield replace(variant.windows, x=x, layout=whole_layout)


def _constant_row(layout: Layout) -> np.ndarray:
    """Return a row of zeros, with identity matrices where values must be positive definite."""
    blocks = []
    for block in layout.blocks:
        values = np.zeros(block.shape, np.float32)
        if block.kind == "covariance":
            values[:] = np.eye(*block.shape[1:])
        blocks.append(values.ravel())
    return np.concatenate(blocks)
