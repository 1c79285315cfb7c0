"""How a network's weights start (`model.weights`)."""

import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.models.recipe import Weights

_LAYER_TYPES = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# Yang et al.'s continuous CNN starts from these, whatever a layer's size.
_TRUNCATED_SD = 0.1
_TRUNCATED_LIMIT = 0.2
_BIASES = {"lecun": 0.0, "truncated_normal": 0.1}
_MAX_NAMED_LAYERS = 5


def redraw_weights(network: nn.Module, weights: Weights, twin: nn.Module | None = None) -> None:
    """Draw the weights of the network's convolutions and linear layers anew.

    Other layers, such as batch norm, stay as they were built, and so does a frozen layer.

    Args:
        twin: The same network, built from other random numbers. It shows which layers are
            pretrained, and those stay too.
    """
    if weights == "torch":
        return
    layers_by_name: dict[str, nn.Module] = {
        name: layer
        for name, layer in network.named_modules()
        if isinstance(layer, _LAYER_TYPES) and _learning_weights(layer)
    }
    if not layers_by_name:
        raise UserError(
            f"model.weights={weights} starts convolutions and linear layers, and this network "
            "has none that learns. Use model.weights=torch."
        )
    layers = list(layers_by_name.values())
    if twin is not None:
        layers = _layers_to_draw(layers_by_name, twin, weights)

    # A layer with a limited norm keeps its weights under another name, so they are known by shape.
    parameters = [parameter for layer in layers for parameter in _learning_weights(layer)]
    for parameter in parameters:
        is_bias = parameter.ndim == 1
        if is_bias:
            nn.init.constant_(parameter, _BIASES[weights])
        elif weights == "lecun":  # a normal distribution with a variance of 1 / inputs
            nn.init.kaiming_normal_(parameter, nonlinearity="linear")
        else:
            nn.init.trunc_normal_(parameter, 0, _TRUNCATED_SD, -_TRUNCATED_LIMIT, _TRUNCATED_LIMIT)


def _learning_weights(layer: nn.Module) -> list[nn.Parameter]:
    """Return those of a layer's weights that are not frozen."""
    return [parameter for parameter in layer.parameters() if parameter.requires_grad]


def _layers_to_draw(
    layers: dict[str, nn.Module], twin: nn.Module, weights: Weights
) -> list[nn.Module]:
    """Leave out the pretrained layers, unless none would remain. Either way, say so."""
    twin_layers = dict(twin.named_modules())
    pretrained = [name for name in layers if _is_given(layers[name], twin_layers.get(name))]
    if len(pretrained) == len(layers):
        warn(
            f"model.weights={weights} replaces weights that the network's own code loads or fixes. "
            "If they are pretrained, keep them with model.weights=torch."
        )
        return list(layers.values())
    if pretrained:
        names = [name.removeprefix("network.") for name in pretrained]
        warn(
            f"model.weights={weights} leaves the layers that the network's own code loads or "
            f"fixes as they are: {listed(names, most=_MAX_NAMED_LAYERS)}."
        )
    return [layer for name, layer in layers.items() if name not in pretrained]


def _is_given(layer: nn.Module, twin_layer: nn.Module | None) -> bool:
    """Return whether a layer's weights were not drawn at random, and are no mere constant."""
    if twin_layer is None:
        return False
    for weight, twin_weight in zip(layer.parameters(), twin_layer.parameters(), strict=False):
        if weight.ndim > 1 and weight.min() < weight.max() and torch.equal(weight, twin_weight):
            return True
    return False
