"""The windows on which a saved model is scored: those that its own `predict` would cut."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from eegemo.core.errors import AbsentChannelsError, NoBaselineError, UserError
from eegemo.data.baseline import baseline_switch
from eegemo.data.cache import SourceProgress
from eegemo.data.pipeline import Pipeline
from eegemo.data.settings import table_in
from eegemo.data.windows import Windows, load_windows
from eegemo.experiment.settings import Experiment
from eegemo.io.text.table import column_name
from eegemo.prediction.trained import TrainedModel
from eegemo.splits.grouping import TRIAL_KEY


def windows_for(
    model: TrainedModel, experiment: Experiment, on_progress: SourceProgress
) -> Windows:
    """Return the windows that `model.predict` would cut from each trial of the data set."""
    _require_same_columns(model, experiment)
    pipeline = model.prediction_pipeline()
    pipeline = replace(pipeline, window=pipeline.window.replace(keep_silent=False))
    if pipeline.window.seconds != "trial":
        return _load(experiment, pipeline, on_progress)

    # The model was trained on whole trials. A trial that is at least twice as long as those is cut
    # to their length. Every trial is cut if the model takes the raw signal, whose length is fixed.
    cutting_pipeline = replace(
        pipeline, window=pipeline.window.replace(seconds=model.window_seconds)
    )
    if model.scaler.layout.blocks[0].kind == "raw":
        return _load(experiment, cutting_pipeline, on_progress)
    whole = _load(experiment, pipeline, on_progress)
    long_seconds = 2 * model.window_seconds
    if (whole.table["seconds"] < long_seconds).all():
        return whole
    return _join_short_and_long(
        whole, _load(experiment, cutting_pipeline, on_progress), long_seconds
    )


def _require_same_columns(model: TrainedModel, experiment: Experiment) -> None:
    """Refuse a table of other features than the model's, though they have the same shape."""
    table = table_in(experiment.dataset)
    trained_columns = model.about.get("columns")
    if table is None or not trained_columns or getattr(model.pipeline.feature, "bands", None):
        return
    features = table.study().features
    if model.channels:  # Electrodes are chosen by name, and so are any `feature.bands`.
        noun = "band"
        names = (model.scaler.layout.blocks[0].planes, features.planes)
    else:
        noun = "feature"
        names = (trained_columns, tuple(features.columns))
    pairs = itertools.zip_longest(*names, fillvalue="none")
    for number, (trained, given) in enumerate(pairs, start=1):
        if column_name(trained) != column_name(given):
            raise UserError(
                f"The model's {noun} {number} is {trained}, and this table's is {given}. Give it "
                "the model's columns in the same order. `eegemo info` shows a table's features."
            )


def _load(experiment: Experiment, pipeline: Pipeline, on_progress: SourceProgress) -> Windows:
    """Load the data set's windows through the model's pipeline.

    Two errors get another remedy, since their usual remedy is to change a key that the saved model
    determines.
    """
    dataset = experiment.dataset
    try:
        return load_windows(dataset, pipeline, experiment.cache_folder(), on_progress)
    except AbsentChannelsError as error:
        raise UserError(f"{error.__cause__} Train a model on those, with channels=[…].") from None
    except NoBaselineError as error:
        first_sentence = str(error).partition(". ")[0]
        key, off = baseline_switch(pipeline.preprocess)
        raise UserError(
            f"This model subtracts a baseline, which dataset={dataset.name} cannot give. "
            f"Add baselines to the data, or train a model with {key}={off}. "
            f"({first_sentence}.)"
        ) from None


def _join_short_and_long(whole: Windows, cut: Windows, long_seconds: float) -> Windows:
    """Return the short trials from `whole` and the long ones from `cut`, in the data's order."""
    is_short = whole.table["seconds"] < long_seconds
    is_long = cut.table["seconds"] >= long_seconds
    table = pd.concat([whole.table[is_short], cut.table[is_long]], ignore_index=True)
    trials_in_order = pd.MultiIndex.from_frame(whole.table[TRIAL_KEY]).unique()
    trial_numbers = trials_in_order.get_indexer(pd.MultiIndex.from_frame(table[TRIAL_KEY]))
    order = np.argsort(trial_numbers, kind="stable")

    def join(whole_values: np.ndarray, cut_values: np.ndarray) -> np.ndarray:
        """Pick and order the rows of two arrays in the same way as those of `table`."""
        return np.concatenate([whole_values[is_short], cut_values[is_long]])[order]

    shown = None
    if whole.shown and cut.shown:
        shown_layout, whole_values = whole.shown
        _, cut_values = cut.shown
        shown = (shown_layout, join(whole_values, cut_values))
    table = table.iloc[order].reset_index(drop=True)
    return replace(whole, x=join(whole.x, cut.x), table=table, shown=shown)
