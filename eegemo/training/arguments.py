"""The arguments with which an experiment's `EEGClassifier`, or its `model.classifier`, is made."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from eegemo.core.errors import UserError
from eegemo.core.targets import Target
from eegemo.models.own_classifier import bind_classifier, classifier_facts
from eegemo.models.recipe import Recipe, StepRecipe
from eegemo.training.datamodule import EEGDataModule


def arguments_from_experiment(data: EEGDataModule, recipe: Recipe) -> dict[str, Any]:
    """Return the arguments of `EEGClassifier` for this fold, all but the network and the loss."""
    arguments = {
        "n_classes": len(data.classes),
        "class_weights": data.class_weights,
        "adapt": data.experiment.adapt,
        "seed": data.seed,
    }
    for name in StepRecipe.model_fields:
        if name != "label_smoothing":
            arguments[name] = getattr(recipe, name)
    # A 0 would override the default of a subclass that has its own argument of this name.
    if smoothing := recipe.shared_key("label_smoothing"):
        arguments["label_smoothing"] = smoothing
    return arguments


def weights_or_ones(
    class_weights: Sequence[float] | torch.Tensor | None, n_classes: int
) -> list[float]:
    """Return the class weights as plain floats. Without any, all classes weigh the same."""
    if class_weights is None:
        return [1.0] * n_classes
    return [float(weight) for weight in class_weights]


def bind_configured(
    asked_class: type, target: Target, data: EEGDataModule, changes: Mapping[str, Any]
) -> functools.partial:
    """Return the experiment's `model.classifier` with its keys and the facts that it asks for.

    Args:
        asked_class: Whose `from_datamodule` was called. It is used if it extends that classifier.
        changes: The caller's arguments, which win over the keys.
    """
    facts = classifier_facts(data.windows.layout, data.input_shape, len(data.subjects))
    call = bind_classifier(target, facts)
    definition: Any = call.func
    if issubclass(asked_class, definition):
        definition = asked_class
    elif not issubclass(definition, asked_class):
        raise UserError(
            f"The experiment's model.classifier is {target.path}, and not {asked_class.__name__}. "
            "Use EEGClassifier.from_datamodule, or leave out that key."
        )
    return functools.partial(definition, *call.args, **{**call.keywords, **changes})
