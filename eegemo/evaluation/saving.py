"""Saving a fitted classifier with its pipeline, its scaler and a record of its training data.

PyTorch is imported inside the functions that need it.
"""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.evaluation.results import describe_protocol, prediction_table, run_scores
from eegemo.experiment.overlap import describe_training_data
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.models.base import ArrayModel, Fitted, Model
from eegemo.prediction.familiarity import Familiarity
from eegemo.prediction.fine_tuning import pretraining_of
from eegemo.prediction.trained import TrainedModel
from eegemo.prediction.trained import save_model as write_model_file
from eegemo.splits.folds import Fold
from eegemo.training.fitting import (
    as_classifier,
    in_fold_order,
    predicted_batches,
    require_converged,
)

if TYPE_CHECKING:
    from eegemo.models.network import Network, NetworkClassifier
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule


def write_model(
    planned: PlannedRun,
    fitted: Fitted,
    path: Path,
    predictions: pd.DataFrame | None = None,
) -> None:
    """Write a fold's model, tied to the channels and the rate that it was trained at.

    Its held-out score is that of `predictions`, or else of its own test windows.
    """
    experiment = planned.experiment
    windows = planned.windows
    if experiment.model.cannot_save:
        return
    data, layout = fitted.data, windows.layout
    assert data is not None and fitted.classifier is not None
    # A network has an output for every class, even one that its training set lacks.
    every_class = tuple(range(len(windows.classes)))
    if predictions is None:
        answers = fitted.probabilities
        if experiment.adapt == "adabn":
            # The run adapts to each test subject in turn, and the file to all of them at once.
            answers = fitted.classifier.probabilities(data.test_x)
        predictions = prediction_table(windows, [data.fold], [answers], experiment)
    at_rate = experiment.replace(preprocess=experiment.preprocess.replace(sfreq=layout.sfreq))
    trained = TrainedModel(
        at_rate.pipeline().with_channels(layout.channels),
        data.scaler,
        experiment.model.for_prediction(),
        fitted.classifier,
        windows.classes,
        data.learnt if isinstance(experiment.model, ArrayModel) else every_class,
        Familiarity.of(data.train.features, data.train.table),
        describe_model(planned, data.fold, predictions),
        smoothing=experiment.smoothing,
        applied=dict(experiment.dataset.defaults().applied),
        eye_methods=windows.eye_methods,
    )
    write_model_file(trained, path)


def describe_model(planned: PlannedRun, fold: Fold, predictions: pd.DataFrame) -> dict[str, Any]:
    """A saved model's `about`, with the score of `predictions` as its held-out one."""
    experiment = planned.experiment
    table = planned.windows.table
    trained = table.iloc[fold.train]
    if len(fold.test):
        scored = "this model, on its own test windows"
    elif experiment.split.pooled or table["subject"].nunique() == 1:
        scored = "the run's other models; this one was then fitted on all the data"
    else:
        scored = "the run's per-subject models; this one pools everyone and was never tested"
    shared = ["subject"] * (experiment.split.unit != "subject" and experiment.split.name != "loso")
    scores = run_scores(planned, predictions, shared)
    adapted = table.iloc[fold.test] if experiment.adapt != "none" else table.iloc[:0]
    pretraining = pretraining_of(experiment.model)
    return ({"pretraining": pretraining} if pretraining else {}) | {
        "dataset": experiment.dataset.name,
        "label_rule": experiment.dataset.label_rule(),
        "subjects": list(trained["subject"].unique()),
        **experiment.flags,
        "protocol": describe_protocol(experiment),
        "calibration_trials": experiment.calibration.trials,
        "scored": scored,
        "metrics": scores.metrics.to_dict(),
        "majority_accuracy": scores.majority_accuracy,
        "training_data": describe_training_data(experiment.dataset, table, trained, adapted),
    }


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
    from eegemo.training.classifier import EEGClassifier
    from eegemo.training.datamodule import EEGDataModule

    if not isinstance(module, EEGClassifier) or not isinstance(data, EEGDataModule):
        raise UserError("save_model takes an EEGClassifier, its EEGDataModule and a path.")
    if module.trained_on not in (None, data.training_id):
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
    module = copy.deepcopy(module).float().eval()
    model = _registered_model(module, data)
    classifier = as_classifier(_rebuilt(model, module, data).network, data)
    probabilities = in_fold_order(predicted_batches(module, data, "test"), data)
    fitted = Fitted(classifier, {}, probabilities=probabilities, data=data.scaled)
    planned = data.planned
    if model is not data.experiment.model:  # its pretraining may give the run other flags
        planned = plan_run(data.experiment.replace(model=model), data.windows)
    write_model(planned, fitted, Path(path).expanduser())


def _registered_model(module: "EEGClassifier", data: "EEGDataModule") -> "Network":
    """The `model=` choice, with its keys, that builds the module's network."""
    from eegemo.models.network import BuiltInNetwork, Network

    blueprint = module.blueprint or {}
    if "model" in blueprint:
        own = data.experiment.model.to_dict() == blueprint["model"]
        stored = Network.from_stored(blueprint["model"]).for_prediction()
        return data.experiment.model if own else stored  # type: ignore[return-value]
    for name in Model.names() if blueprint else ():
        choice = Model.lookup(name)
        if (
            issubclass(choice, BuiltInNetwork)
            and choice.module is type(module.network)
            and getattr(choice, "shortcuts", None) == blueprint.get("shortcuts")
        ):
            return choice(
                **{key: blueprint[key] for key in choice.model_fields if key in blueprint}
            )
    raise UserError(
        f"{type(module.network).__name__} is not a registered network, and a saved model holds no "
        "code. Give its class to eegemo.configure(model=…) and use EEGClassifier.from_datamodule, "
        "or keep it as a Lightning checkpoint."
    )


def _rebuilt(
    model: "Network", module: "EEGClassifier", data: "EEGDataModule"
) -> "NetworkClassifier":
    """Rebuild the network as `load_model` will, and check that it gives the module's answers."""
    import torch

    tensors = {name: w.cpu().numpy() for name, w in module.network.state_dict().items()}
    x = next(iter(data.batches.evaluation("test", data.batch_size)))[0][:64]
    try:
        rebuilt = model.restore(data.windows.layout, len(data.classes), tensors)
        with torch.no_grad():
            torch.testing.assert_close(
                rebuilt.network(x), module(x.to(module.device)).cpu(), atol=1e-2, rtol=1e-2
            )
    except (RuntimeError, AssertionError) as error:
        raise UserError(
            f"model={model.name}, built for these data, does not give the module's answers. Its "
            "input_shape, n_classes, sfreq, channels or cells differ from the data's, or its "
            "layers or forward were changed. Use EEGClassifier.from_datamodule."
        ) from error
    return rebuilt
