"""Saving a fitted classifier with its pipeline, its scaler and a record of its training data.

PyTorch is imported inside the functions that need it.
"""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.data.folds import FoldData
from eegemo.data.settings import table_in
from eegemo.data.windows import Windows
from eegemo.datasets.base import is_noise
from eegemo.evaluation.file_reading import memory_of
from eegemo.evaluation.results import describe_protocol, prediction_table, run_scores
from eegemo.evaluation.resuming.config import with_missing_keys
from eegemo.evaluation.summary import LostHits
from eegemo.experiment.overlap import describe_training_data
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.models.base import ArrayModel, Fitted, Model
from eegemo.prediction.familiarity import Familiarity
from eegemo.prediction.fine_tuning import pretraining_of
from eegemo.prediction.trained import TrainedModel
from eegemo.prediction.trained import save_model as write_model_file
from eegemo.splits.folds import Fold

if TYPE_CHECKING:
    from eegemo.models.network import NetworkClassifier, TrainedNetwork
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule

# A rebuilt network is compared with the module on this many windows. The tolerance is loose, since
# the module may be on a GPU, and a wrong architecture differs by far more.
_COMPARED_WINDOWS = 64
_COMPARISON_TOLERANCE = 1e-2
# So many evenly spaced windows show how far apart the training subjects lie, in bounded time.
_MAX_MEASURED_WINDOWS = 2000


def write_model(
    planned: PlannedRun,
    fitted: Fitted,
    path: Path,
    predictions: pd.DataFrame | None = None,
    lost_hits: LostHits | None = None,
) -> None:
    """Write a fold's model to `path`, with the channels and the rate that it was trained at.

    The file records a held-out score: that of `predictions`, or else that of the fold's test
    windows. `lost_hits` are those of `predictions`. A model that cannot be saved is skipped.
    """
    experiment = planned.experiment
    windows = planned.windows
    if experiment.model.cannot_save:
        return
    data = fitted.data
    assert data is not None and fitted.classifier is not None
    if predictions is None:
        probabilities = fitted.probabilities
        if experiment.adapt == "adabn":
            # The run adapts to each test subject in turn, and the file to all of them at once.
            probabilities = fitted.classifier.probabilities(data.test_x)
        predictions = prediction_table(windows, [data.fold], [probabilities], experiment)
    output_classes = data.learnt
    if not isinstance(experiment.model, ArrayModel):
        # A network has an output for every class, even one that its training set lacks.
        output_classes = tuple(range(len(windows.classes)))
    preprocess = experiment.preprocess.replace(sfreq=windows.layout.sfreq)
    pipeline = experiment.replace(preprocess=preprocess).pipeline()
    trained = TrainedModel(
        pipeline=pipeline.with_channels(windows.layout.channels),
        scaler=data.scaler,
        model=experiment.model.for_prediction(),
        classifier=fitted.classifier,
        classes=windows.classes,
        learnt=output_classes,
        familiarity=_familiarity(data, windows),
        about=describe_model(planned, data.fold, predictions, lost_hits),
        smoothing=experiment.smoothing,
        applied=dict(experiment.dataset.defaults().applied),
        eye_methods=windows.eye_methods,
        file_memory=memory_of(experiment.dataset),
    )
    write_model_file(trained, path)


def _familiarity(data: FoldData, windows: Windows) -> Familiarity:
    """Measure the training windows, scaled as the saved model scales a new subject's first ones."""
    if data.scaler.mode != "running":
        return Familiarity.of(data.window_features, data.train.table)
    # Training subjects are centred on themselves, so any new subject would look far from them.
    stride = 1 + len(data.fold.train) // _MAX_MEASURED_WINDOWS
    scaled = data.scaler.transform(windows.x[data.fold.train[::stride]])
    return Familiarity.of(scaled, data.train.table)


def describe_model(
    planned: PlannedRun, fold: Fold, predictions: pd.DataFrame, lost_hits: LostHits | None
) -> dict[str, Any]:
    """Return a saved model's `about`: what it was trained on, its flags and its held-out score."""
    experiment = planned.experiment
    table = planned.windows.table
    train_table = table.iloc[fold.seen]
    empty_table = table.iloc[:0]
    adapted_table = empty_table if experiment.adapt == "none" else table.iloc[fold.test]
    holds_out_subjects = experiment.split.unit == "subject" or experiment.split.name == "loso"
    shared = [] if holds_out_subjects else ["subject"]
    scores = run_scores(planned, predictions, shared, lost_hits=lost_hits)

    about: dict[str, Any] = {}
    if pretraining := pretraining_of(experiment.model):
        about["pretraining"] = pretraining
    if is_noise(experiment.dataset.to_dict()):
        about["noise"] = True
    if table_of_features := table_in(experiment.dataset):
        about["columns"] = table_of_features.study().features.columns
    return about | {
        "dataset": experiment.dataset.name,
        "label_rule": experiment.dataset.label_rule(),
        "subjects": list(train_table["subject"].unique()),
        **experiment.flags,
        "protocol": describe_protocol(experiment),
        "calibration_trials": experiment.calibration.trials,
        "scored": _whose_score(planned, fold),
        "metrics": scores.metrics.to_dict(),
        "majority_accuracy": scores.majority_accuracy,
        "training_data": describe_training_data(
            experiment.dataset, table, train_table, adapted_table
        ),
    }


def _whose_score(planned: PlannedRun, fold: Fold) -> str:
    """Say which models earned the score in `about`. The final model has no test set of its own."""
    if len(fold.test):
        return "this model, on its own test windows"
    if planned.experiment.split.pooled or planned.windows.table["subject"].nunique() == 1:
        return "the run's other models; this one was then fitted on all the data"
    return "the run's per-subject models; this one pools everyone and was never tested"


def save_model(module: "EEGClassifier", data: "EEGDataModule", path: str | Path) -> None:
    """Write a model for `load_model` and the commands `predict`, `score` and `live`.

    The file holds the weights, the preprocessing, the feature, the fold's scaler, and the score on
    the fold's test windows. It holds no code, so the network must be one of `eegemo.networks`, or
    the experiment's own, from `EEGClassifier.from_datamodule`.

    Args:
        module: The trained module. It is left as it is.
        data: The data that it was trained on.
        path: The file to write, such as `model.safetensors`.

    Examples:
        >>> import eegemo
        >>> words = "dataset.n_subjects=1 dataset.n_trials=10 dataset.n_channels=4 model.width=4"
        >>> data = eegemo.EEGDataModule(eegemo.configure(*words.split()))
        >>> module = eegemo.EEGClassifier.from_datamodule(data)  # and then train it
        >>> eegemo.save_model(module, data, "model.safetensors")
        >>> eegemo.load_model("model.safetensors").classes
        ('negative', 'positive')
    """
    from eegemo.training.answers import (
        as_classifier,
        in_fold_order,
        predicted_batches,
        require_converged,
        to_saved_precision,
    )
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule

    if not isinstance(module, EEGClassifier) or not isinstance(data, EEGDataModule):
        raise UserError("save_model takes an EEGClassifier, its EEGDataModule and a path.")
    if module.trained_on and not data.has_training_id(module.trained_on):
        raise UserError(
            "The module was trained on another fold or experiment than these data, so their scaler "
            "and test score are not its own. Give the EEGDataModule that it was trained with."
        )
    if module.trained_on is None:
        warn(
            "No Trainer has fitted this module on an EEGDataModule. If it is untrained, or was "
            "trained on other windows, the saved model and its score mean nothing."
        )
    require_converged(module)
    module = copy.deepcopy(module).eval()
    to_saved_precision(module)
    model = _registered_model(module, data)
    if model.classifier_target is None:
        classifier = as_classifier(_rebuilt(model, module, data).network, data)
    else:  # It is checked in the same way as it is written.
        classifier = as_classifier(module.network, data, owner=module)
    probabilities = in_fold_order(predicted_batches(module, data, "test"), data)
    fitted = Fitted(classifier, chosen={}, probabilities=probabilities, data=data.scaled)
    planned = data.planned
    if model is not data.experiment.model:  # its pretraining may give the run other flags
        planned = plan_run(data.experiment.replace(model=model), data.windows)
    write_model(planned, fitted, Path(path).expanduser())


def _registered_model(module: "EEGClassifier", data: "EEGDataModule") -> "TrainedNetwork":
    """Return the `model=` choice, with its keys, that builds the module's network.

    The module's `blueprint` holds those keys if it came from `from_datamodule`. If it was given one
    of `eegemo.networks`, the blueprint holds that network's arguments.
    """
    from eegemo.models.network import BuiltInNetwork, Network, TrainedNetwork

    blueprint = module.blueprint or {}
    if "model" in blueprint:
        configured = data.experiment.model
        stored_keys = with_missing_keys(configured, blueprint["model"])
        # Only the configured model may follow a `_target_`, since the user named it there.
        if isinstance(configured, TrainedNetwork) and configured.to_dict() == stored_keys:
            return configured
        return Network.from_stored(blueprint["model"]).for_prediction()
    if blueprint:
        for choice in map(Model.lookup, Model.names()):
            if not issubclass(choice, BuiltInNetwork) or choice.module is not type(module.network):
                continue
            # `rcnn` and `cnn` are one module, with and without its shortcuts.
            if getattr(choice, "shortcuts", None) == blueprint.get("shortcuts"):
                keys = {key: blueprint[key] for key in choice.model_fields if key in blueprint}
                return choice(**keys)
    raise UserError(
        f"{type(module.network).__name__} is not a registered network, and a saved model holds no "
        "code. Give its class to eegemo.configure(model=…) and use EEGClassifier.from_datamodule, "
        "or keep it as a Lightning checkpoint."
    )


def _rebuilt(
    model: "TrainedNetwork", module: "EEGClassifier", data: "EEGDataModule"
) -> "NetworkClassifier":
    """Rebuild the network as `load_model` will, and check that it gives the module's answers."""
    import torch

    state = module.network.state_dict()
    tensors = {name: weights.cpu().numpy() for name, weights in state.items()}
    first_batch, _ = next(iter(data.batches.evaluation("test", data.batch_size)))
    x = first_batch[:_COMPARED_WINDOWS]
    try:
        rebuilt = model.restore(data.windows.layout, len(data.classes), tensors)
        with torch.no_grad():
            expected = module(x.to(module.device)).float().cpu()
            device = next(rebuilt.network.parameters()).device  # A user's code may choose a GPU.
            answers = rebuilt.network(x.to(device)).float().cpu()
            torch.testing.assert_close(
                answers, expected, atol=_COMPARISON_TOLERANCE, rtol=_COMPARISON_TOLERANCE
            )
    except (RuntimeError, AssertionError) as error:
        raise UserError(
            f"model={model.name}, built for these data, does not give the module's answers. Its "
            "input_shape, n_classes, sfreq, channels or cells differ from the data's, or its "
            "layers or forward were changed. Use EEGClassifier.from_datamodule."
        ) from error
    return rebuilt
