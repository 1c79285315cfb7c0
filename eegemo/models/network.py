"""Models that are a neural network with a recipe for training it.

Each class adds to the one before:

- `TrainedNetwork` starts a network for training, and restores one from saved weights.
- `Network` builds that network from an encoder for each feature and a last linear layer.
- `BuiltInNetwork` takes the encoder from `eegemo.networks`. Its subclasses end this file.

The training itself is in `eegemo.training`. `NetworkClassifier` applies the result to arrays.

A *block* is one feature's array for a window, and a *fusion* is several features side by side.
A *layout* says where each block lies in a window's flat row of values. A *recipe* is
the keys that say how a network is trained, such as `epochs` and `lr`; see `Recipe`.
"""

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

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.targets import import_named
from eegemo.core.tensorfile import Tensors, under_prefix
from eegemo.features.base import Block, Feature, Kind, Layout
from eegemo.models.augment_keys import as_stored, code_of
from eegemo.models.base import Model
from eegemo.models.files import find_model_file, read_model_file
from eegemo.models.own_classifier import (
    WholeClassifier,
    is_classifier_class,
    is_whole,
    network_tensors,
)
from eegemo.models.recipe import Recipe
from eegemo.models.weights import redraw_weights
from eegemo.networks import ccnn, dgcnn, eegnet, rcnn, tsception
from eegemo.networks.adaptation import ensure_batch_norm
from eegemo.networks.adapter import AdaptedNetwork
from eegemo.networks.base import EncoderNetwork
from eegemo.networks.float32 import full_precision
from eegemo.networks.freezing import keeping_frozen_modes, start_training_mode
from eegemo.networks.hooks import refuse_unused_hooks
from eegemo.networks.precision import as_float32_encoder
from eegemo.networks.recurrent import RecurrentNetwork

# A user's code is saved with its answers to some fixed windows, under this name.
PROBE = "probe"
# How far a restored network's logits may lie from the saved ones. The limits are loose, so that
# another device's rounding passes and only other code is warned of.
_PROBE_RELATIVE_TOLERANCE = 1e-2
_PROBE_ABSOLUTE_TOLERANCE = 1e-3
# The windows that are predicted at a time. This bounds the memory of the activations.
_PREDICTION_BATCH = 64
# The outputs of the dense layer that replaces the encoder, for a plain vector in a fusion.
_VECTOR_BRANCH_WIDTH = 64
# PyTorch's error lists every weight that does not fit, so a message quotes only its beginning.
_MAX_ERROR_CHARACTERS = 300


class TrainedNetwork(Recipe, Model):
    """A model that Lightning trains: a registered `Network`, or any module by `model=module`."""

    uses_gpu = True

    @abc.abstractmethod
    def build(self, layout: Layout, n_classes: int) -> nn.Module:
        """Return a new network, from (batch, *input_shape) to logits, that also has `embed`."""

    def _with_inert_targets(self) -> Self:
        """Also mark those in the list `model.augment`."""
        model = super()._with_inert_targets()
        entries = model.shared_key("augment")
        return model.replace(augment=as_stored(entries)) if entries else model

    def named_code(self) -> list[Any]:
        """Add the user's transforms, and a hash of `model.init`'s file, which may be replaced."""
        code = super().named_code()
        code += code_of(self.shared_key("augment"))
        if self.initial_file:
            contents = find_model_file(self.initial_file).read_bytes()
            code.append(hashlib.sha256(contents).hexdigest())
        return code

    def for_prediction(self, network: object = None) -> Self:
        """Drop `model.init`. A saved model gets shared, and must not reveal a private path."""
        model = self if network is None else self._with_named_code(network)
        if self.initial_file:
            return model.replace(init=None, freeze=False)
        return model

    def _with_named_code(self, names: object) -> Self:
        """Hand the classes that the user has named to the keys that they belong to."""
        named = import_named(names, "--network")
        classifiers = [item for item in named if is_classifier_class(item)]
        others = [item for item in named if not is_classifier_class(item)]
        target = self.classifier_target
        if target is None or not classifiers:
            return self._with_network(named)
        model = self.replace(classifier=target.naming(classifiers + others, "--network"))
        # Any other names may be those of the classifier's own arguments.
        return model._with_network(others) if others and "network" in self.targets() else model

    def _with_network(self, named: Sequence[Any]) -> Self:
        """Return the model with the network that the user named. Only `model=module` has a use."""
        return super().for_prediction(named)

    def code_to_name(self, tensors: Tensors) -> list[str]:
        """Return the user's classifier, if the model answers with its code."""
        target = self.classifier_target
        return [target.path] if target and is_whole(tensors) else []

    def start(self, layout: Layout, classes: Sequence[str]) -> nn.Module:
        """Return the network as training begins.

        Its weights are drawn as `model.weights` says, or are those of `model.init`. With
        `model.freeze`, only its last layer can learn.
        """
        network = self.build(layout, len(classes))
        refuse_unused_hooks(network)
        self._redraw(network, layout, len(classes))
        is_frozen = self.freeze is True  # A plugin may use this name for something of its own.
        if not is_frozen:
            start_training_mode(network)
        if not self.initial_file and not is_frozen:
            return network

        # A second network with one class more shows which weights make up the last layer.
        with torch.random.fork_rng(devices=[]):  # It must use up none of training's random numbers.
            wider_network = self.build(layout, len(classes) + 1)

        if self.initial_file:
            _load_initial_weights(self, network, wider_network, classes)
        if is_frozen:
            last_layer = _last_layer(network, wider_network)
            for name, weight in network.named_parameters():
                weight.requires_grad_(name in last_layer)
        return network

    def _redraw(self, network: nn.Module, layout: Layout, n_classes: int) -> None:
        """Draw the weights as `model.weights` says, but for those that are frozen or pretrained."""
        weights = self.shared_key("weights")
        twin = None
        if weights != "torch" and not self.initial_file:
            # The generator has moved on, so a weight that comes out the same again was not drawn.
            with torch.random.fork_rng(devices=[]):
                twin = self.build(layout, n_classes)
        redraw_weights(network, weights, twin)

    def restore(self, layout: Layout, n_classes: int, tensors: Tensors) -> "NetworkClassifier":
        """Build the network, load the saved weights into it, and put it in evaluation mode."""
        users_code = ",".join(self.code_to_name(tensors))
        try:
            with torch.random.fork_rng(devices=[]):  # The caller's random state stays unchanged.
                network = self._with_weights(layout, n_classes, tensors)
        except RuntimeError as error:
            if not users_code:
                raise
            raise UserError(
                f"Its weights do not fit that network. Name the class that it was trained with, "
                f"{users_code}, as it was then. ({abridge(error)})"
            ) from error
        classifier = NetworkClassifier(network.eval())
        if users_code and PROBE in tensors:
            _warn_of_changed_code(classifier.tensors()[PROBE], tensors[PROBE], users_code)
        return classifier

    def _with_weights(self, layout: Layout, n_classes: int, tensors: Tensors) -> nn.Module:
        """Build the network, or the user's whole classifier, and load the saved weights."""
        target = self.classifier_target
        if target and is_whole(tensors):
            if target.stored and target.given is None:
                names = ",".join(self.code_to_name(tensors))
                raise UserError(
                    f"It answers with the code of {target.path}, and code that a file names is "
                    f"never imported unasked. If you trust it, name it: --network {names}, or in "
                    f"Python network={names!r}."
                )
            return WholeClassifier.rebuilt(target, self.build(layout, n_classes), layout, tensors)
        network = self.build(layout, n_classes)
        _match_batch_norm(network, tensors)
        network.load_state_dict(_state_dict(tensors))
        return network


def _warn_of_changed_code(answers: np.ndarray, saved_answers: np.ndarray, name: str) -> None:
    """Warn of a user's code that takes the saved weights, but computes something else with them."""
    is_unchanged = np.allclose(
        answers, saved_answers, rtol=_PROBE_RELATIVE_TOLERANCE, atol=_PROBE_ABSOLUTE_TOLERANCE
    )
    if not is_unchanged:
        warn(
            f"This network does not answer as {name} did when it was saved, so the model's score "
            "does not hold for it. Use its code as it was then."
        )


def _load_initial_weights(
    model: TrainedNetwork, network: nn.Module, wider_network: nn.Module, classes: Sequence[str]
) -> None:
    """Load `model.init` into the network. If the classes differ, its last layer stays new."""
    assert model.initial_file is not None
    saved = read_model_file(model.initial_file)
    tensors = under_prefix("classifier", saved.tensors)
    if is_whole(tensors):
        warn(f"model.init={model.init} starts the network. Its classifier's own parts start anew.")
    weights = _state_dict(network_tensors(tensors))
    _match_batch_norm(network, weights)
    _match_batch_norm(wider_network, weights)

    if list(saved.header["classes"]) != list(classes):
        new_weights = network.state_dict()
        for name in _last_layer(network, wider_network):
            weights[name] = new_weights[name]

    try:
        network.load_state_dict(weights)
    except RuntimeError as error:
        raise UserError(
            f"The weights of model.init={model.init} do not fit this network. Give it the "
            f"layers that they were trained in. ({abridge(error)})"
        ) from error


def _last_layer(network: nn.Module, wider_network: nn.Module) -> set[str]:
    """Return the names of the last layer's weights, be that layer linear or not.

    They are the weights that have another shape in `wider_network`, which has one class more.
    """
    wider_weights = wider_network.state_dict()
    names = set()
    for name, weight in network.state_dict().items():
        if name in wider_weights and weight.shape != wider_weights[name].shape:
            names.add(name)
    return names


def _state_dict(tensors: Tensors) -> dict[str, torch.Tensor]:
    """Convert a saved classifier's arrays to the weights that `load_state_dict` takes."""
    return {name: torch.tensor(values) for name, values in tensors.items() if name != PROBE}


def _match_batch_norm(network: nn.Module, weights: Mapping[str, Any]) -> None:
    """Add the batch norm that `adapt=adabn` adds in training, if the saved weights have it."""
    extra_names = weights.keys() - network.state_dict().keys()
    if any(name.endswith("running_mean") for name in extra_names):
        ensure_batch_norm(network)


def abridge(error: Exception) -> str:
    """Return the beginning of an error's text, on one line."""
    one_line = " ".join(str(error).split())
    return one_line[:_MAX_ERROR_CHARACTERS]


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
    # Whether to use PyTorch's channels-last memory format. It is off for plugins, since PyTorch
    # computes some layers wrongly in that format.
    channels_last: ClassVar[bool] = False

    dropout: float = Field(0.5, ge=0, lt=1)

    @abc.abstractmethod
    def encoder(self, block: Block, channels: tuple[str, ...], sfreq: float) -> nn.Module:
        """Return all layers but the last linear one: (batch, *block.shape) to (batch, width)."""

    def head(self, width: int, n_classes: int) -> nn.Module:
        """Return the last layer, from the encoders' joined outputs to the logits."""
        return nn.Linear(width, n_classes)

    def require_fit(self, feature: Feature) -> None:
        """Also refuse to freeze a network that has no trained weights."""
        super().require_fit(feature)
        if self.freeze is True and not self.initial_file:
            raise UserError(
                "model.freeze=true would keep random weights. Name a saved model with model.init."
            )

    def fits(self, kinds: Sequence[Kind]) -> bool:
        """Also accept plain vectors beside another kind, since `build` gives them a dense layer."""
        other_kinds = [kind for kind in kinds if kind != "vector"]
        if other_kinds:
            return super().fits(other_kinds)
        return super().fits(kinds)

    def build(self, layout: Layout, n_classes: int) -> nn.Module:
        """Return a network with an encoder for each feature, and one head for all of them.

        With `window.sequence`, a GRU reads the windows' embeddings, and the head takes its state.
        """
        encoders = []
        for block in layout.blocks:
            if block.kind in self.accepts:
                # A plugin may have put it on a GPU. The Trainer moves the whole network later.
                encoder = self.encoder(block, layout.channels, layout.sfreq).cpu()
                encoders.append(as_float32_encoder(encoder))
            else:
                encoders.append(_vector_branch(block))
        shapes = [block.shape for block in layout.blocks]

        def make_head(width: int) -> nn.Module:
            return self.head(width, n_classes)

        def no_head(width: int) -> nn.Module:
            return nn.Identity()

        with keeping_frozen_modes(nn.ModuleList(encoders)):  # A new network is in training mode.
            if layout.sequence == 1:
                return EncoderNetwork(shapes, encoders, make_head, self.channels_last)
            headless = EncoderNetwork(shapes, encoders, no_head, self.channels_last)
            return RecurrentNetwork(headless, layout.sequence, make_head)


def _vector_branch(block: Block) -> nn.Module:
    """Return the dense layer that encodes a plain vector in a fusion."""
    return nn.Sequential(nn.Flatten(), nn.Linear(block.size, _VECTOR_BRANCH_WIDTH), nn.ReLU())


class BuiltInNetwork(Network):
    """One of `eegemo.networks`, whose arguments are keys of the same names.

    A subclass declares the keys' types. Their defaults are in `conf/model`, from where the
    module's own signature takes them too.
    """

    module: ClassVar[Callable[..., EncoderNetwork]]
    channels_last = True

    def facts(self, block: Block, channels: tuple[str, ...], sfreq: float) -> dict[str, Any]:
        """Return the module's arguments that come from the data, such as the sampling rate."""
        return {}

    def build(self, layout: Layout, n_classes: int) -> nn.Module:
        """Return the module itself, or for a fusion or a sequence a network of its encoders."""
        if len(layout.blocks) > 1 or layout.sequence > 1:
            return super().build(layout, n_classes)
        return self._network(layout.blocks[0], layout.channels, layout.sfreq, n_classes)

    def encoder(self, block: Block, channels: tuple[str, ...], sfreq: float) -> nn.Module:
        """Build the whole module, and return it without its head, as one branch of a fusion."""
        network = self._network(block, channels, sfreq, n_classes=2)  # any number would do
        return network.encoders[0]

    def _network(
        self, block: Block, channels: tuple[str, ...], sfreq: float, n_classes: int
    ) -> EncoderNetwork:
        """Build the module for one feature, passing it each key that it has an argument for."""
        module = type(self).module
        argument_names = inspect.signature(module).parameters
        keys = {name: getattr(self, name) for name in argument_names if hasattr(self, name)}
        facts = self.facts(block, channels, sfreq)
        return module(block.shape, n_classes, **keys, **facts)


@dataclass(frozen=True)
class NetworkClassifier:
    """The `Classifier` of a trained network. It runs on its device, and answers in float32."""

    network: Any  # as `TrainedNetwork.build` returns it

    def probabilities(self, x: np.ndarray) -> np.ndarray:
        """Return the softmax of the network's logits, shaped (windows, classes)."""
        return self._apply(lambda batch: self.network(batch).softmax(dim=1), x)

    def embed(self, x: np.ndarray) -> np.ndarray:
        """Return the input of the network's last layer, shaped (windows, width)."""
        return self._apply(self.network.embed, x)

    def tensors(self) -> Tensors:
        """Return the weights. A user's code adds its `PROBE`, which shows a change of that code."""
        if isinstance(self.network, WholeClassifier):
            return self.network.to_tensors() | {PROBE: self.network.probe().cpu().numpy()}
        state = self.network.state_dict()
        if isinstance(self.network, AdaptedNetwork):
            state[PROBE] = self.network.probe()
        return {name: values.cpu().numpy() for name, values in state.items()}

    def to(self, device: str) -> None:
        """Move the network to a device, such as `cuda:0`. `load_model` calls this."""
        self.network.to(device)

    def _apply(self, function: Callable[[torch.Tensor], torch.Tensor], x: np.ndarray) -> np.ndarray:
        """Apply a function to the windows in batches, on the network's device."""
        device = next(self.network.parameters()).device
        outputs = []
        with torch.inference_mode(), full_precision(device):
            for batch in torch.from_numpy(x).split(_PREDICTION_BATCH):
                outputs.append(function(batch.to(device)).float().cpu())
            return torch.cat(outputs).numpy()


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
        """Pass the grid cell of each channel, so that empty cells do not become nodes."""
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
        """Pass the sampling rate, from which the kernels' lengths follow."""
        return {"sfreq": sfreq}

    def head(self, width: int, n_classes: int) -> nn.Module:
        """Return EEGNet's last layer with its limited norm, for use in a fusion."""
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
        """Pass the sampling rate for the kernels, and the names that pair the hemispheres."""
        return {"sfreq": sfreq, "channels": channels}
