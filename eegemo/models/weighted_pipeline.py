"""Bringing `model.class_weight=balanced` to the last step of a scikit-learn pipeline.

A search, a vote or a calibration passes `sample_weight` on to the estimators within it. A pipeline
takes weights only under its last step's name, which those do not know.
"""

from typing import Any

from sklearn.pipeline import Pipeline

from eegemo.models.inner_folds import estimators_within


class WeightedPipeline(Pipeline):
    """A pipeline that takes `sample_weight`, and gives it to its last step alone."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Any:
        """Fit the steps, and the last one with the weights."""
        if sample_weight is not None:
            params[sample_weight_argument(self)] = sample_weight
        return super().fit(X, y, **params)


def let_inner_pipelines_take_weights(estimator: Any) -> None:
    """Turn each pipeline within the estimator, at any depth, into a `WeightedPipeline`."""
    for inner in estimators_within(estimator):
        if type(inner) is Pipeline:
            inner.__class__ = WeightedPipeline  # It may stand in a tuple, and so cannot be swapped.
        let_inner_pipelines_take_weights(inner)


def sample_weight_argument(estimator: Any) -> str:
    """Return the argument of `fit` that takes weights. A pipeline hands them to its last step."""
    if not hasattr(estimator, "steps"):
        return "sample_weight"
    last_step_name = estimator.steps[-1][0]
    return f"{last_step_name}__sample_weight"
