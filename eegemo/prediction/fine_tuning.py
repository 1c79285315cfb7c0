"""`model.init`: checking that a saved network suits the experiment that is to start from it.

A difference that makes the saved weights meaningless, such as other electrodes, is refused. A
difference that may only make them transfer worse, such as another filter, gives a warning. Either
message lists the *overrides*, the KEY=VALUE arguments that would remove the difference.
"""

from collections.abc import Mapping
from typing import Any

from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import override, shell_line
from eegemo.data.pipeline import Pipeline
from eegemo.data.scaling import Normalize
from eegemo.features.base import Layout
from eegemo.models.base import Model
from eegemo.models.recipe import Recipe
from eegemo.prediction.trained import TrainedModel, inspect_model

# These values of `normalize` all give z-scores, so a network may go from one of them to another.
_Z_SCORE_MODES = {"train", "subject", "session", "calibration", "running"}
# The `model.*` keys that may differ from the saved network's. All others decide its layers.
_KEYS_FREE_TO_DIFFER = (*Recipe.model_fields, "class_weight", "dropout", "network")


def pretraining_of(model: Model) -> list[dict[str, Any]]:
    """Return the training record (`about`) of `model.init`, followed by its predecessors'.

    The list is empty for a model that starts from no saved network.
    """
    if not isinstance(model, Recipe) or not model.initial_file:
        return []
    about = dict(inspect_model(model.initial_file).about)
    earlier = about.pop("pretraining", [])
    return [about, *earlier]


def require_same_input(
    model: Model, pipeline: Pipeline, layout: Layout, normalize: Normalize
) -> None:
    """Refuse layers, electrodes, features or a scaling that are not those of `model.init`."""
    if not isinstance(model, Recipe) or not model.initial_file:
        return
    saved = inspect_model(model.initial_file)
    name = f"model.init={model.init}"
    if not isinstance(saved.model, Recipe):
        raise UserError(f"{name} holds model={saved.model.name}. Only a network is fine-tuned.")

    required = _layer_differences(saved.model, model)
    required += _input_differences(saved, pipeline, layout, normalize)
    if required:
        message = (
            f"{name} was trained with other settings, so its weights do not fit this run. Set: "
            f"{shell_line(required)}."
        )
        if saved.channels != layout.channels:
            message += " If these data lack some, pretrain on the electrodes that both have."
        raise UserError(message)

    if saved.scaler.layout.blocks != layout.blocks:
        raise UserError(
            f"{name} takes {saved.scaler.layout.describe()} values, and these windows have "
            f"{layout.describe()}. Give both the same window.seconds and electrodes."
        )

    if mild := _mild_differences(saved, model, pipeline, layout, normalize):
        warn(f"{name} was trained with {shell_line(mild)}, unlike this run. It may transfer worse.")


def _layer_differences(saved: Model, current: Model) -> list[str]:
    """Return the overrides that would give the current network the saved one's layers."""
    saved_keys = saved.to_dict()
    if saved.name != current.name:
        overrides = [f"model={saved.name}"]
        if "network" in saved.targets():
            overrides += _overrides_to_match("model.network", saved_keys["network"], {})
        return overrides
    layer_keys = {
        key: value for key, value in saved_keys.items() if key not in _KEYS_FREE_TO_DIFFER
    }
    return _overrides_to_match("model", layer_keys, current.to_dict())


def _input_differences(
    saved: TrainedModel, pipeline: Pipeline, layout: Layout, normalize: Normalize
) -> list[str]:
    """Return the overrides that would give the network the kind of input that it was trained on."""
    saved_feature = saved.pipeline.feature
    if saved_feature.name != pipeline.feature.name:
        overrides = [f"feature={saved_feature.name}"]
    else:
        overrides = _overrides_to_match(
            "feature", saved_feature.to_dict(), pipeline.feature.to_dict()
        )

    # The order counts too, or each electrode would meet another one's weights.
    if saved.channels != layout.channels:
        overrides.append(override("channels", saved.channels))

    if saved.pipeline.window.seconds != pipeline.window.seconds:
        overrides.append(f"window.seconds={saved.pipeline.window.seconds}")

    # Only a network of sequences has a recurrent head. That head takes any length.
    if (saved.sequence == 1) != (layout.sequence == 1):
        overrides.append(f"window.sequence={saved.sequence}")

    takes_raw_signal = any(block.kind == "raw" for block in saved.scaler.layout.blocks)
    if takes_raw_signal and saved.sfreq != layout.sfreq:
        overrides.append(f"preprocess.sfreq={saved.sfreq:g}")

    both_are_z_scores = saved.scaler.mode in _Z_SCORE_MODES and normalize in _Z_SCORE_MODES
    if saved.scaler.mode != normalize and not both_are_z_scores:
        overrides.append(f"normalize={saved.scaler.mode}")
    return overrides


def _mild_differences(
    saved: TrainedModel, model: Model, pipeline: Pipeline, layout: Layout, normalize: Normalize
) -> list[str]:
    """Return the overrides for the differences that leave the saved weights usable."""
    cleaning = pipeline.preprocess.replace(sfreq=layout.sfreq)
    overrides = _overrides_to_match(
        "preprocess", saved.pipeline.preprocess.to_dict(), cleaning.to_dict()
    )

    if saved.scaler.mode != normalize:
        overrides.append(f"normalize={saved.scaler.mode}")

    if saved.sequence != layout.sequence:
        overrides.append(f"window.sequence={saved.sequence}")
    if saved.sequence > 1 and saved.pipeline.window.overlap != pipeline.window.overlap:
        overrides.append(f"window.overlap={saved.pipeline.window.overlap:g}")

    # Whether a user's network has the same layers shows only when the weights are loaded.
    saved_network = saved.model.targets().get("network")
    network = model.targets().get("network")
    if saved_network and network:
        overrides += _overrides_to_match(
            "model.network", saved_network.to_dict(), network.to_dict()
        )
    return overrides


def _overrides_to_match(
    group: str, saved: Mapping[str, Any], current: Mapping[str, Any]
) -> list[str]:
    """Return the overrides that would give a config group's keys their saved values."""
    overrides = []
    for key, value in saved.items():
        if current.get(key) != value:
            overrides.append(override(f"{group}.{key}", value))
    return overrides
