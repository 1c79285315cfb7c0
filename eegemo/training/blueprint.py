"""A *blueprint* describes a network in plain values, so that a checkpoint can rebuild it.

A blueprint names only registered classes, so opening a checkpoint runs no code that the file chose.
Checkpoints store blueprints in two forms:

- `{"model": the model.* keys, "layout": the features' layout}`, for an experiment's network.
- `{"network": a class in eegemo.networks, "input_shape": …, its other arguments}`, for one that the
  user made by hand.
"""

from collections.abc import Mapping
from typing import Any

from torch import nn

import eegemo.networks as networks
from eegemo.core.errors import UserError
from eegemo.features.base import Layout
from eegemo.models.base import Model
from eegemo.networks.base import EncoderNetwork

Blueprint = Mapping[str, Any]


def model_blueprint(model: Model, layout: Layout) -> Blueprint:
    """Return the blueprint of the network that a `model=` choice builds for these features."""
    return {"model": model.to_dict(), "layout": layout.to_dict()}


def network_blueprint(network: nn.Module) -> Blueprint | None:
    """Return the blueprint of one of `eegemo.networks`, or None for any other module."""
    name = type(network).__name__
    is_built_in = getattr(networks, name, None) is type(network)  # False for a subclass
    if isinstance(network, EncoderNetwork) and is_built_in:
        return {"network": name, "input_shape": network.input_shape, **network.arguments}
    return None


def build_network(blueprint: Blueprint | None, n_classes: int, named_class: object) -> nn.Module:
    """Build an untrained network, into which a checkpoint's weights fit.

    Args:
        blueprint: What the checkpoint holds, which is None for an unregistered network.
        n_classes: The number of its outputs.
        named_class: For `model=module`, the class that the user has named again, or else None.
    """
    if blueprint is None:
        raise UserError(
            "The network is not a registered one, so its checkpoint holds only the weights. "
            "Pass it in: load_from_checkpoint(path, network=YourNetwork(…))."
        )
    if "model" in blueprint:
        keys = blueprint["model"]
        model_class = Model.lookup(str(keys.get("name")))
        # `from_stored` makes sure that no `_target_` among the keys is imported.
        model: Any = model_class.from_stored(keys).for_prediction(named_class)
        return model.build(Layout.from_dict(blueprint["layout"]), n_classes)

    arguments = dict(blueprint)
    name = arguments.pop("network", None)
    if name not in networks.__all__:
        raise UserError(f"There is no network named {name!r}. Upgrade eegemo to open it.")
    network_class = getattr(networks, name)
    return network_class(n_classes=n_classes, **arguments)
