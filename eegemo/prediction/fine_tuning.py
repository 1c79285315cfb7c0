"""`model.init`: checking that a saved network suits the experiment that is to start from it."""

from collections.abc import Iterator, Mapping
from typing import Any

from eegemo.core.errors import UserError, warn
from eegemo.data.pipeline import Pipeline
from eegemo.data.scaling import Normalize
from eegemo.features.base import Layout
from eegemo.models.base import Model
from eegemo.models.recipe import Recipe
from eegemo.prediction.trained import TrainedModel, inspect_model

# These give z-scores of each value, so a network may go from one of them to another.
_Z_SCORES = ("train", "subject", "session", "calibration")
_NOT_LAYERS = (*Recipe.model_fields, "class_weight", "dropout", "network")


def pretraining_of(model: Model) -> list[dict[str, Any]]:
    """Return the `about` of the model that this one starts from, and of those before that."""
    if not isinstance(model, Recipe) or not model.initial_file:
        return []
    about = dict(inspect_model(model.initial_file).about)
    earlier = about.pop("pretraining", [])
    return [about, *earlier]


def require_same_input(
    model: Model, pipeline: Pipeline, layout: Layout, normalize: Normalize
) -> None:
    """Refuse layers, electrodes, features or a scaling that are not the saved network's."""
    if not isinstance(model, Recipe) or not model.initial_file:
        return
    saved = inspect_model(model.initial_file)
    name = f"model.init={model.init}"
    if not isinstance(saved.model, Recipe):
        raise UserError(f"{name} holds model={saved.model.name}. Only a network is fine-tuned.")
    if keys := list(_keys_to_set(saved, model, pipeline, layout, normalize)):
        advice = ""
        if any(key.startswith("channels=") for key in keys):
            advice = " If these data lack some, pretrain on the electrodes that both have."
        raise UserError(
            f"{name} was trained with other settings, so its weights do not fit this run. Set: "
            f"{' '.join(keys)}.{advice}"
        )
    if saved.scaler.layout.blocks != layout.blocks:
        raise UserError(
            f"{name} takes {saved.scaler.layout.describe()} values, and these windows have "
            f"{layout.describe()}. Give both the same window.seconds and electrodes."
        )
    cleaning = pipeline.preprocess.replace(sfreq=layout.sfreq).to_dict()
    milder = list(_differing("preprocess", saved.pipeline.preprocess.to_dict(), cleaning))
    milder += [f"normalize={saved.scaler.mode}"] * (saved.scaler.mode != normalize)
    before, now = (each.targets().get("network") for each in (saved.model, model))
    if before and now:
        milder += _differing("model.network", before.to_dict(), now.to_dict())
    if milder:
        warn(f"{name} was trained with {' '.join(milder)}, unlike this run. It may transfer worse.")


def _keys_to_set(
    saved: TrainedModel, model: Model, pipeline: Pipeline, layout: Layout, normalize: Normalize
) -> Iterator[str]:
    layers = {key: value for key, value in saved.model.to_dict().items() if key not in _NOT_LAYERS}
    yield from _differing("model", layers, model.to_dict())
    if saved.model.name != model.name and "network" in saved.model.targets():
        yield from _differing("model.network", saved.model.to_dict()["network"], {})
    yield from _differing("feature", saved.pipeline.feature.to_dict(), pipeline.feature.to_dict())
    if saved.channels != layout.channels:  # in another order, each meets another's weights
        yield f"channels={_typed(saved.channels)}"
    if saved.pipeline.window.seconds != pipeline.window.seconds:
        yield f"window.seconds={saved.pipeline.window.seconds}"
    if saved.sfreq != layout.sfreq and any(b.kind == "raw" for b in saved.scaler.layout.blocks):
        yield f"preprocess.sfreq={saved.sfreq:g}"
    modes = {saved.scaler.mode, normalize}
    if len(modes) > 1 and not modes.issubset(_Z_SCORES):
        yield f"normalize={saved.scaler.mode}"


def _differing(group: str, saved: Mapping[str, Any], current: Mapping[str, Any]) -> Iterator[str]:
    """Yield the KEY=VALUE words that would make `current` like `saved`."""
    if saved.get("name") != current.get("name") and group in ("model", "feature"):
        yield f"{group}={saved['name']}"
        return
    for key, value in saved.items():
        if current.get(key) != value:
            yield f"{group}.{key}={_typed(value)}"


def _typed(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    return (
        "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    )
