"""The work of `eegemo.configure`, whose caller may give Python objects beside KEY=VALUE words.

`data` takes the place of the config's data set, and `model` that of its model.
"""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from eegemo.cli.hydra import Request, compose
from eegemo.cli.overrides import key_of
from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset
from eegemo.datasets.memory import InMemory, Trials
from eegemo.experiment.settings import Experiment
from eegemo.models.own import own_model, own_model_name


def compose_experiment(
    overrides: Sequence[str],
    config_dir: Path | None = None,
    data: Trials | None = None,
    model: object = None,
) -> Experiment:
    """Compose the KEY=VALUE words, put `data` and `model` in place, and check the experiment."""
    if model is not None:
        overrides = _with_word_for_model(overrides, model)
    elif data is not None and _needs_a_model_for_vectors(overrides, data):
        overrides = ["model=ridge", *overrides]
    composed = compose(Request(overrides, config_dir))
    composed.require_single()

    values = composed.values()
    object_names = []
    if data is not None:
        typed_keys = {key_of(word) for word in overrides}
        values |= _values_for_data(data, values, typed_keys)
        object_names.append("data")
    if model is not None:
        values["model"] = own_model(model, values["model"])
        object_names.append("model")
    experiment = composed.experiment_from(values, object_names)
    composed.warn_of_unused_sweep()
    return experiment


def _with_word_for_model(overrides: Sequence[str], model: object) -> list[str]:
    """Add the `model=` word that suits the object, and refuse a word for another model."""
    model_word = f"model={own_model_name(model)}"
    for word in overrides:
        if key_of(word) == "model" and word != model_word:
            raise UserError(f"model= takes the place of {word}. Give only one.")
    return list(dict.fromkeys([*overrides, model_word]))


def _needs_a_model_for_vectors(overrides: Sequence[str], data: Trials) -> bool:
    """Whether the data are plain vectors and no model is chosen. The default needs images."""
    if any(key_of(word) in ("model", "experiment") for word in overrides):
        return False
    ready_features = InMemory.of(data, {}).features
    return ready_features is not None and ready_features.kind == "vector"


def _values_for_data(
    data: Trials, values: Mapping[str, Any], typed_keys: Collection[str]
) -> dict[str, Any]:
    """Return the `dataset` of these trials and, if they are ready-made features, their `feature`.

    The composed keys of those two groups are mostly dropped, since they belong to the data set and
    the feature that are replaced. Only the typed keys stay, and the keys of every data set.
    """
    if "dataset" in typed_keys or "dataset.root" in typed_keys:
        raise UserError("data= takes the place of dataset and dataset.root. Give only one.")
    general_fields = Dataset.model_fields.keys() - {"root"}
    dataset_fields = general_fields | _typed_fields("dataset", typed_keys)
    dataset = InMemory.of(data, _select_keys(values["dataset"], dataset_fields))

    chose_other_feature = "feature" in typed_keys and values["feature"].get("name") != "given"
    if dataset.features is None or chose_other_feature:
        return {"dataset": dataset}
    feature = _select_keys(values["feature"], _typed_fields("feature", typed_keys))
    feature |= {"name": "given", "holds": dataset.features.kind}
    return {"dataset": dataset, "feature": feature}


def _typed_fields(group: str, typed_keys: Collection[str]) -> set[str]:
    """Return the fields of a group that were typed, such as `bands` for `feature.bands`."""
    return {key.split(".")[1] for key in typed_keys if key.startswith(f"{group}.")}


def _select_keys(values: Mapping[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """Return the items of `values` whose key is among `keys`."""
    return {key: value for key, value in values.items() if key in keys}
