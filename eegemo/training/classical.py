"""Training and testing one fold's classical model, which works on arrays and needs no Lightning."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from eegemo.data.folds import FoldData
from eegemo.data.scaling import chunks
from eegemo.models.base import ArrayModel, Classifier, Fitted, Validation
from eegemo.models.fit_context import FitContext
from eegemo.prediction.predictor import class_probabilities

# The test windows are scaled and predicted this many feature values at a time, to bound the memory.
_CHUNK_VALUES = 2**22


def fit_classical(model: ArrayModel, data: FoldData, context: FitContext, n_classes: int) -> Fitted:
    """Fit a model to the fold's training set, and predict its test windows.

    The model knows only the classes that the training set has, which are `data.learnt`. The result
    has probabilities for all `n_classes`, and they are zero for the other classes.
    """
    fitted = model.fit(data.seen, context)
    assert fitted.classifier is not None
    probabilities = _predict_test_windows(fitted.classifier, data, n_classes)
    if fitted.predict_without:
        answers = _answers_without_subjects(fitted.predict_without, data, n_classes)
        fitted = replace(fitted, predict_without=None, answers_without=answers)
    validation = fitted.validation
    if validation:
        for_all_classes = np.zeros((len(validation.rows), n_classes), np.float32)
        for_all_classes[:, list(data.learnt)] = validation.probabilities
        validation = Validation(validation.rows, for_all_classes)
    return replace(fitted, validation=validation, probabilities=probabilities, data=data)


def _predict_test_windows(classifier: Classifier, data: FoldData, n_classes: int) -> np.ndarray:
    """Return probabilities shaped (test windows, n_classes)."""
    parts = [np.empty((0, n_classes), np.float32)]  # The final model has no test windows.
    n_windows, n_values = data.test_features.shape
    for rows in chunks(n_windows, n_values, _CHUNK_VALUES):
        x = data.test_features[rows]
        parts.append(class_probabilities(classifier, x, data.learnt, n_classes))
    return np.concatenate(parts)


def _answers_without_subjects(
    predict_without: Callable[[np.ndarray], np.ndarray], data: FoldData, n_classes: int
) -> np.ndarray:
    """Return the data set's classes, shaped (training subjects, test windows)."""
    learnt = np.array(data.learnt, np.min_scalar_type(-n_classes))
    parts = []
    n_windows, n_values = data.test_features.shape
    for rows in chunks(n_windows, n_values, _CHUNK_VALUES):
        parts.append(learnt[predict_without(data.test_features[rows])])
    return np.concatenate(parts, axis=1)
