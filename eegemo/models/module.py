"""`model=module`: any `nn.Module`, trained by the same recipe as the built-in networks.

The user names a class or a function. This module calls it with the user's arguments and with the
"facts" of the data that it asks for by name, such as `n_classes` or `n_chans`. `networks.adapter`
lists the facts, and finds the arrangement of a window that the network takes.
"""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import nn

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.core.targets import TargetKeys, parameters, unfilled
from eegemo.core.tensorfile import Tensors
from eegemo.features.base import Feature, Layout
from eegemo.models.network import TrainedNetwork
from eegemo.networks.adapter import (
    AdaptedNetwork,
    Arrangement,
    adapt_network,
    check_choice_of_output,
)
from eegemo.networks.hooks import refuse_unused_hooks
from eegemo.networks.outputs import Output
from eegemo.networks.precision import widen_half_precision

_KEY = "model.network"


@register("module")
class OwnNetwork(TrainedNetwork):
    """A user's network, or one from a library such as braindecode or TorchEEG.

    Attributes:
        network: Its class, or a function that returns it, by `_target_`. Arguments that are facts
            of the data, such as `input_shape` and `n_classes`, are filled in.
        input: How it takes a window. `auto` uses the first arrangement that gives logits.
        output: The index or key of the logits, if it returns several outputs. By default a tuple's
            first member is taken, or a dictionary's `logits`.
    """

    # On CPUs with AMX, PyTorch's bf16 convolutions hang or go wrong for some shapes.
    bf16_on_cpu = False

    network: TargetKeys
    input: Literal["auto", "planes", "channels", "flat"] = "auto"
    output: Output = None

    def require_fit(self, feature: Feature) -> None:
        """Refuse a misspelt `_target_`. Only `build` can find out whether the feature suits."""
        self.named_code()  # This is called for its error, if the import fails.

    def code_to_name(self, tensors: Tensors) -> list[str]:
        """Put the network first."""
        return [self.network.path, *super().code_to_name(tensors)]

    def _with_network(self, named: Sequence[Any]) -> Self:
        """Return the saved model with the class that the user named, which it needs to be built."""
        return self.replace(network=self.network.naming(list(named), "--network"))

    def build(self, layout: Layout, n_classes: int) -> AdaptedNetwork:
        """Return the user's network, wrapped so that it takes these windows and gives logits."""
        arrangements = self._arrangements(layout)
        path = self.network.path
        return adapt_network(self._make, layout, n_classes, arrangements, path, self.output)

    def start(self, layout: Layout, classes: Sequence[str]) -> nn.Module:
        """Also check `model.output`, which a saved model can no longer change."""
        # The user's code may draw the weights on a GPU, whose generator the caller has not seeded.
        torch.cuda.manual_seed_all(torch.initial_seed())
        network = super().start(layout, classes)
        assert isinstance(network, AdaptedNetwork)
        with torch.random.fork_rng(devices=[]):  # It must use up none of training's random numbers.
            check_choice_of_output(network, len(classes), self.network.path)
        return network

    def _arrangements(self, layout: Layout) -> list[Arrangement]:
        """Return the arrangements of a window to try on the network, the likeliest first."""
        is_fusion = len(layout.blocks) > 1
        if is_fusion:
            if self.input not in ("auto", "flat"):
                raise UserError("A fusion's features lie end to end. Use model.input=flat.")
            return ["flat"]
        if self.input != "auto":
            return [self.input]
        # braindecode's networks take (channels, samples), and some misread a fourth dimension.
        if "n_chans" in parameters(self.network.resolve(_KEY)):
            return ["channels", "planes", "flat"]
        return ["planes", "channels", "flat"]

    def _make(self, facts: Mapping[str, Any]) -> nn.Module:
        """Call the user's class or function, and return the new network."""
        factory = self.network.resolve(_KEY)
        path = self.network.path
        if isinstance(factory, nn.Module) and self.network.stored:
            raise UserError(
                f"Give {path} itself, and not a network that is already built. The file holds its "
                "arguments, and it is built from those."
            )
        if isinstance(factory, nn.Module):
            raise UserError(
                f"{path} is a network that is already built, and each fold needs new weights. Give "
                "its class, or a function (input_shape, n_classes) that builds it."
            )

        call = self.network.bind(_KEY, _facts_for(factory, facts))
        if not isinstance(call.func, type):
            call = _fill_leading_arguments(call, facts)
        if missing := unfilled(call):
            if isinstance(factory, type) and not self.network.stored:
                refuse_unused_hooks(factory)  # It may be a classifier, which needs a network.
            raise UserError(
                f"{path} needs {missing[0]}. Set {_KEY}.{missing[0]}, or call it by one of the "
                f"names that are filled in from the data: {', '.join(facts)}."
            )

        network = call()
        # A saved model is only asked for answers, so it has no use for its network's hooks.
        if isinstance(network, nn.Module) and not self.network.stored:
            refuse_unused_hooks(network)
        if not isinstance(network, nn.Module) or not list(network.parameters()):
            raise UserError(
                f"{path} gives a {type(network).__name__}, which is not an nn.Module with weights. "
                "For a scikit-learn classifier, use model=sklearn."
            )
        widen_half_precision(network)
        return network


def _facts_for(factory: Any, facts: Mapping[str, Any]) -> dict[str, Any]:
    """Return the facts of the data that may be passed by name to this class or function."""
    arguments = parameters(factory)
    offered = dict(facts)
    if "chs_info" in arguments:
        # This fact comes as a function, so that it is computed only for a network that takes it.
        offered["chs_info"] = facts["chs_info"]()
    if "channels" in arguments and _is_integer(arguments["channels"]):
        # Here `channels` is a layer's width, and not the electrodes' names.
        del offered["channels"]
    return offered


def _is_integer(argument: inspect.Parameter) -> bool:
    """Tell whether an argument's default or annotation shows that it takes an integer."""
    return isinstance(argument.default, int) or argument.annotation in (int, "int")


def _fill_leading_arguments(call: functools.partial, facts: Mapping[str, Any]) -> functools.partial:
    """Pass the input's shape and the number of classes as a function's first two arguments.

    The function may call them what it likes. An argument that has a value already keeps it.
    """
    missing = unfilled(call)
    values = {}
    for name, fact in zip(parameters(call), ("input_shape", "n_classes"), strict=False):
        if name in missing:
            values[name] = facts[fact]
    return functools.partial(call, **values)
