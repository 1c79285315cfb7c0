"""How a network's weights start (`model.weights`)."""

from torch import nn

from eegemo.core.errors import UserError
from eegemo.models.recipe import Weights

_LAYER_TYPES = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
# Yang et al.'s continuous CNN starts from these, whatever a layer's size.
_TRUNCATED_SD = 0.1
_TRUNCATED_LIMIT = 0.2
_BIASES = {"lecun": 0.0, "truncated_normal": 0.1}


def redraw_weights(network: nn.Module, weights: Weights) -> None:
    """Draw the weights of the network's convolutions and linear layers anew.

    Other layers, such as batch norm, stay as they were built, and so does a frozen layer.
    """
    if weights == "torch":
        return
    layers = [module for module in network.modules() if isinstance(module, _LAYER_TYPES)]
    # A layer with a limited norm keeps its weights under another name, so they are known by shape.
    parameters = []
    for layer in layers:
        parameters += [parameter for parameter in layer.parameters() if parameter.requires_grad]
    if not parameters:
        raise UserError(
            f"model.weights={weights} starts convolutions and linear layers, and this network "
            "has none that learns. Use model.weights=torch."
        )
    for parameter in parameters:
        is_bias = parameter.ndim == 1
        if is_bias:
            nn.init.constant_(parameter, _BIASES[weights])
        elif weights == "lecun":  # a normal distribution with a variance of 1 / inputs
            nn.init.kaiming_normal_(parameter, nonlinearity="linear")
        else:
            nn.init.trunc_normal_(parameter, 0, _TRUNCATED_SD, -_TRUNCATED_LIMIT, _TRUNCATED_LIMIT)
