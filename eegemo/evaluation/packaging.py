"""Saving a fitted classifier with the pipeline and the scaler that feed it."""

from pathlib import Path

import pandas as pd

from eegemo.data.windows import Windows
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.fitting import FittedFold
from eegemo.evaluation.results import describe_model, prediction_table
from eegemo.prediction.model_file import save_model
from eegemo.prediction.trained import Familiarity, TrainedModel


def write_model(
    experiment: Experiment,
    windows: Windows,
    done: FittedFold,
    path: Path,
    predictions: pd.DataFrame | None = None,
) -> None:
    """Write a fold's model, tied to the channels and the rate that it was trained at.

    Its held-out score is that of `predictions`, or else of its own test windows.
    """
    data, layout = done.data, windows.layout
    if predictions is None:
        predictions = prediction_table(windows, [data.fold], [done.probabilities], experiment)
    at_rate = experiment.replace(preprocess=experiment.preprocess.replace(sfreq=layout.sfreq))
    trained = TrainedModel(
        at_rate.pipeline().with_channels(layout.channels),
        data.scaler,
        experiment.model,
        done.fitted.classifier,
        windows.classes,
        done.learnt,
        Familiarity.of(data.train.features, data.train.table),
        describe_model(experiment, windows, data.fold, predictions),
        smoothing=experiment.smoothing,
        applied=dict(experiment.dataset.defaults().applied),
        eye_methods=windows.eye_methods,
    )
    save_model(trained, path)
