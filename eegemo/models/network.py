"""Models that are a neural network with a recipe for training it."""

import abc
import hashlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat, PositiveInt
from torch import nn

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.core.tensorfile import Tensors, under_prefix
from eegemo.features.base import Block, Feature, Kind, Layout
from eegemo.models.base import Model, model_file, read_model_file
from eegemo.models.recipe import Recipe
from eegemo.networks import ccnn, dgcnn, eegnet, rcnn, tsception
from eegemo.networks.adaptation import ensure_batch_norm
from eegemo.networks.adapter import AdaptedNetwork
from eegemo.networks.base import EncoderNetwork

PROBE = "probe"  # the name under which `AdaptedNetwork.probe` is saved beside the weights
_PREDICTION_BATCH = 64
_VECTOR_BRANCH_WIDTH = 64


class TrainedNetwork(Recipe, Model):
    """A model that Lightning trains: a registered `Network`, or any module by `model=module`."""

    uses_gpu = True

    @abc.abstractmethod
    def build(self, layout: Layout, n_classes: int) -> nn.Module:
        """Return a new network, from (batch, *input_shape) to logits, that also has `embed`."""

    def named_code(self) -> list[Any]:
        code = super().named_code()
        if self.initial_file:  # the same path may hold other weights by now
            code.append(hashlib.sha256(model_file(self.initial_file).read_bytes()).hexdigest())
        return code

    def for_prediction(self, network: object = None) -> Self:
        # A model gets shared, so it keeps no path of its maker's.
        model = super().for_prediction(network)
        return model.replace(init=None, freeze=False) if self.initial_file else model

    def start(self, layout: Layout, classes: Sequence[str]) -> nn.Module:
        """Return the network as training begins: new, or with `init`'s weights; frozen if asked."""
        network = self.build(layout, len(classes))
        if not self.initial_file and self.freeze is not True:
            return network
        with torch.random.fork_rng(devices=[]):
            wider = self.build(layout, len(classes) + 1)
        weights, saved_classes = {}, classes
        if self.initial_file:
            _, tensors, header = read_model_file(self.initial_file)
            weights, saved_classes = (
                _weights(under_prefix("classifier", tensors)),
                header["classes"],
            )
            for each in (network, wider):
                _match_batch_norm(each, weights)
        # The last layer is whatever grows with the number of classes, be it linear or not.
        own, grown = network.state_dict(), wider.state_dict()
        last = {name for name in own if name in grown and own[name].shape != grown[name].shape}
        if self.initial_file:
            new = {name: own[name] for name in last if list(saved_classes) != list(classes)}
            try:
                network.load_state_dict(weights | new)
            except RuntimeError as error:
                raise UserError(
                    f"The weights of model.init={self.init} do not fit this network. Give it the "
                    f"layers that they were trained in. ({' '.join(str(error).split())[:300]})"
                ) from error
        if self.freeze is True:
            for name, weight in network.named_parameters():
                weight.requires_grad_(name in last)
        return network

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> "NetworkClassifier":
        with torch.random.fork_rng(devices=[]):  # leaves the caller's random state unchanged
            network = self.build(layout, n_classes)
        _match_batch_norm(network, tensors)
        network.load_state_dict(_weights(tensors))
        return NetworkClassifier(network.eval())


def _weights(tensors: Tensors) -> dict[str, torch.Tensor]:
    return {name: torch.tensor(values) for name, values in tensors.items() if name != PROBE}


def _match_batch_norm(network: nn.Module, weights: Mapping[str, Any]) -> None:
    if any(name.endswith("running_mean") for name in weights.keys() - network.state_dict()):
        ensure_batch_norm(network)  # adapt=adabn added this layer in training


class Network(TrainedNetwork):
    """A network for `model=`. You write `encoder`; training, fusion and saving come from here.

    Its fields are the `model.*` keys. It inherits those of the training recipe, such as `epochs`
    and `lr`, and may give them other defaults. `accepts` lists the kinds of feature that it takes.

    Examples:
        >>> class Mlp(Network):
        ...     hidden: int = 32
        ...
        ...     def encoder(self, block, channels, sfreq):
        ...         return nn.Sequential(nn.Flatten(), nn.Linear(block.size, self.hidden))
        >>> Mlp(hidden=8).encoder(Block("plv", "matrix", (1, 4, 4)), (), 128)[1]
        Linear(in_features=16, out_features=8, bias=True)
    """

    accepts: ClassVar[tuple[Kind, ...]] = ("matrix", "covariance", "electrodes")
    # This is off for plugins, since PyTorch computes some layers wrongly in that memory format.
    channels_last: ClassVar[bool] = False

    dropout: float = Field(0.5, ge=0, lt=1)

    @abc.abstractmethod
    def encoder(self, block: Block, channels: tuple[str, ...], sfreq: float) -> nn.Module:
        """A module from (batch, *block.shape) to (batch, width): all but the last linear layer."""

    def head(self, width: int, n_classes: int) -> nn.Module:
        return nn.Linear(width, n_classes)

    def require_fit(self, feature: Feature) -> None:
        super().require_fit(feature)
        if self.freeze is True and not self.initial_file:
            raise UserError(
                "model.freeze=true would keep random weights. Name a saved model with model.init."
            )

    def fits(self, kinds: Sequence[Kind]) -> bool:
        # In a fusion, a plain vector gets a dense branch beside this network's own.
        own = [kind for kind in kinds if kind != "vector"] or kinds
        return super().fits(own)

    def build(self, layout: Layout, n_classes: int) -> EncoderNetwork:
        encoders = [
            self.encoder(block, layout.channels, layout.sfreq)
            if block.kind in self.accepts
            else nn.Sequential(nn.Flatten(), nn.Linear(block.size, _VECTOR_BRANCH_WIDTH), nn.ReLU())
            for block in layout.blocks
        ]
        shapes = [block.shape for block in layout.blocks]
        return EncoderNetwork(
            shapes, encoders, lambda width: self.head(width, n_classes), self.channels_last
        )


class BuiltInNetwork(Network):
    """One of `eegemo.networks`, whose arguments are keys of the same names.

    A subclass declares the keys' types. Their defaults stand in `conf/model`, from where the
    module's own signature takes them too.
    """

    module: ClassVar[Callable[..., EncoderNetwork]]
    channels_last = True

    def facts(self, block: Block, channels: tuple[str, ...], sfreq: float) -> dict[str, Any]:
        """Return the module's arguments that come from the data, such as the sampling rate."""
        return {}

    def build(self, layout: Layout, n_classes: int) -> EncoderNetwork:
        if len(layout.blocks) > 1:
            return super().build(layout, n_classes)
        return self._network(layout.blocks[0], layout.channels, layout.sfreq, n_classes)

    def encoder(self, block: Block, channels: tuple[str, ...], sfreq: float) -> nn.Module:
        return self._network(block, channels, sfreq, n_classes=2).encoders[0]

    def _network(
        self, block: Block, channels: tuple[str, ...], sfreq: float, n_classes: int
    ) -> EncoderNetwork:
        module = type(self).module
        names = inspect.signature(module).parameters
        keys = {name: getattr(self, name) for name in names if hasattr(self, name)}
        return module(block.shape, n_classes, **keys, **self.facts(block, channels, sfreq))


@dataclass(frozen=True)
class NetworkClassifier:
    """A trained network, applied to arrays in float32 on whichever device it is."""

    network: Any  # as `TrainedNetwork.build` returns it

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        return self._apply(lambda batch: self.network(batch).softmax(dim=1), x)

    def embed(self, x: np.ndarray) -> np.ndarray:
        return self._apply(self.network.embed, x)

    def tensors(self) -> Tensors:
        state = self.network.state_dict()
        if isinstance(self.network, AdaptedNetwork):
            state[PROBE] = self.network.probe()
        return {name: values.cpu().numpy() for name, values in state.items()}

    def to(self, device: str) -> None:
        self.network.to(device)

    def _apply(self, function: Callable[[torch.Tensor], torch.Tensor], x: np.ndarray) -> np.ndarray:
        device = next(self.network.parameters()).device
        with torch.inference_mode():
            batches = torch.from_numpy(x).split(_PREDICTION_BATCH)
            return torch.cat([function(batch.to(device)).cpu() for batch in batches]).numpy()


@register("rcnn")
class ResidualCnnModel(BuiltInNetwork):
    """`ResidualCNN` and its recipe."""

    module = rcnn.ResidualCNN
    shortcuts: ClassVar[bool] = True

    epochs: PositiveInt = rcnn.DEFAULTS["epochs"]
    batch_size: int = Field(rcnn.DEFAULTS["batch_size"], ge=2)
    lr: PositiveFloat = rcnn.DEFAULTS["lr"]
    width: PositiveInt = rcnn.DEFAULTS["width"]
    units: PositiveInt = rcnn.DEFAULTS["units"]
    hidden: PositiveInt = rcnn.DEFAULTS["hidden"]
    input_shortcut: bool = rcnn.DEFAULTS["input_shortcut"]


@register("cnn")
class PlainCnnModel(ResidualCnnModel):
    """`rcnn` without its shortcuts."""

    shortcuts = False


@register("ccnn")
class ContinuousCnnModel(BuiltInNetwork):
    """`ContinuousCNN` and its recipe."""

    module = ccnn.ContinuousCNN

    epochs: PositiveInt = ccnn.DEFAULTS["epochs"]
    lr: PositiveFloat = ccnn.DEFAULTS["lr"]
    patience: PositiveInt | None = ccnn.DEFAULTS["patience"]
    hidden: PositiveInt = ccnn.DEFAULTS["hidden"]


@register("dgcnn")
class DgcnnModel(BuiltInNetwork):
    """`DGCNN` and its recipe."""

    module = dgcnn.DGCNN

    epochs: PositiveInt = dgcnn.DEFAULTS["epochs"]
    patience: PositiveInt | None = dgcnn.DEFAULTS["patience"]
    order: PositiveInt = dgcnn.DEFAULTS["order"]
    width: PositiveInt = dgcnn.DEFAULTS["width"]
    hidden: PositiveInt = dgcnn.DEFAULTS["hidden"]

    def facts(self, block: Block, channels: tuple[str, ...], sfreq: float) -> dict[str, Any]:
        return {"cells": block.cells}


@register("eegnet")
class EegNetModel(BuiltInNetwork):
    """`EEGNet` and its recipe."""

    module = eegnet.EEGNet
    accepts = ("raw",)
    when_not_stored: ClassVar = {"scale_with_rate": False}

    epochs: PositiveInt = eegnet.DEFAULTS["epochs"]
    batch_size: int = Field(eegnet.DEFAULTS["batch_size"], ge=2)
    patience: PositiveInt | None = eegnet.DEFAULTS["patience"]
    temporal_filters: PositiveInt = eegnet.DEFAULTS["temporal_filters"]
    spatial_filters: PositiveInt = eegnet.DEFAULTS["spatial_filters"]
    scale_with_rate: bool = eegnet.DEFAULTS["scale_with_rate"]

    def facts(self, block: Block, channels: tuple[str, ...], sfreq: float) -> dict[str, Any]:
        return {"sfreq": sfreq}

    def head(self, width: int, n_classes: int) -> nn.Module:
        return eegnet.limited_head(width, n_classes)


@register("tsception")
class TSceptionModel(BuiltInNetwork):
    """`TSception` and its recipe."""

    module = tsception.TSception
    accepts = ("raw",)

    epochs: PositiveInt = tsception.DEFAULTS["epochs"]
    batch_size: int = Field(tsception.DEFAULTS["batch_size"], ge=2)
    patience: PositiveInt | None = tsception.DEFAULTS["patience"]
    temporal_filters: PositiveInt = tsception.DEFAULTS["temporal_filters"]
    spatial_filters: PositiveInt = tsception.DEFAULTS["spatial_filters"]
    hidden: PositiveInt = tsception.DEFAULTS["hidden"]

    def facts(self, block: Block, channels: tuple[str, ...], sfreq: float) -> dict[str, Any]:
        return {"sfreq": sfreq, "channels": channels}
