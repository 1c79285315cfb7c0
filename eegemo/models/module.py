"""`model=module`: any `nn.Module`, trained by the same recipe as the built-in networks."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Self

import numpy as np
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.targets import TargetKeys, parameters, unfilled
from eegemo.core.tensorfile import Tensors
from eegemo.features.base import Feature, Layout
from eegemo.models.network import PROBE, NetworkClassifier, TrainedNetwork
from eegemo.networks.adapter import AdaptedNetwork, Arrangement, adapt_network

_KEY = "model.network"


@register("module")
class OwnNetwork(TrainedNetwork):
    """A user's network, or one from a library such as braindecode or TorchEEG.

    Attributes:
        network: Its class, or a function that returns it. Arguments that are facts of the data
            are filled in; see `facts_of`.
        input: How it takes a window. `auto` uses the first arrangement that gives logits.
    """

    # On CPUs with AMX, PyTorch's bf16 convolutions hang or go wrong for some shapes.
    bf16_on_cpu = False

    network: TargetKeys
    input: Literal["auto", "planes", "channels", "flat"] = "auto"

    def require_fit(self, feature: Feature) -> None:
        self.named_code()

    def for_prediction(self, network: object = None) -> Self:
        model = super().for_prediction()
        if network is None:
            return model
        return model.replace(network=self.network.naming(network, "--network"))

    def build(self, layout: Layout, n_classes: int) -> AdaptedNetwork:
        arrangements = self._arrangements(layout)
        return adapt_network(self._make, layout, n_classes, arrangements, self.network.path)

    def _arrangements(self, layout: Layout) -> list[Arrangement]:
        if len(layout.blocks) > 1:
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
        named, path = self.network.resolve(_KEY), self.network.path
        if isinstance(named, nn.Module):
            raise UserError(
                f"{path} is a network that is already built, and each fold needs new weights. Give "
                "its class, or a function (input_shape, n_classes) that builds it."
            )
        asked, known = parameters(named), dict(facts)
        if "chs_info" in asked:
            known["chs_info"] = known["chs_info"]()
        width = asked.get("channels")
        if width and (isinstance(width.default, int) or width.annotation in (int, "int")):
            del known["channels"]  # here it is a layer's width, and not the electrodes' names
        call = self.network.bind(_KEY, known)
        if not isinstance(call.func, type):  # a function may call its two arguments what it likes
            leading = zip(parameters(call), ("input_shape", "n_classes"), strict=False)
            own = {name: facts[fact] for name, fact in leading if name in unfilled(call)}
            call = functools.partial(call, **own)
        if missing := unfilled(call):
            raise UserError(
                f"{path} needs {missing[0]}. Set {_KEY}.{missing[0]}, or call it by one of the "
                f"names that are filled in from the data: {', '.join(facts)}."
            )
        network = call()
        if not isinstance(network, nn.Module) or not list(network.parameters()):
            raise UserError(
                f"{path} gives a {type(network).__name__}, which is not an nn.Module with weights. "
                "For a scikit-learn classifier, use model=sklearn."
            )
        return network

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> NetworkClassifier:
        try:
            classifier = super().restore(layout, n_classes, tensors)
        except RuntimeError as error:
            raise UserError(
                f"Its weights do not fit that network. Name the class that it was trained with, "
                f"{self.network.path}, as it was then. ({' '.join(str(error).split())[:300]})"
            ) from error
        answers = classifier.tensors()[PROBE]
        if not np.allclose(answers, tensors.get(PROBE, answers), rtol=1e-2, atol=1e-3):
            warn(
                f"This network does not answer as {self.network.path} did when it was saved, so "
                "the model's score does not hold for it. Use its code as it was then."
            )
        return classifier
