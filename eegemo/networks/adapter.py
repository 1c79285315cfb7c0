"""Fitting a user's network to the data: its constructor's arguments, its input and its output.

A network from another library does not say what shape of input it takes. `adapt_network` therefore
builds it for each `Arrangement` in turn, with the arguments that `facts_of` offers, and *probes*
it: it passes a few fixed windows through. The first network that returns logits is kept, wrapped
in an `AdaptedNetwork` that reshapes its input and output from then on.

The *facts* are constructor arguments that follow from the data, such as `n_classes`.
A *block* is one feature's array for a window, and a *plane* is a 2-D slice of it, usually one band.
A *layout* says where each block lies in a window's flat row of values.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.targets import parameters
from eegemo.electrodes.caps import HEAD_RADIUS, directions_of
from eegemo.features.base import Layout

# How a window is handed over: as (planes, height, width), as (channels, values), or as (values,).
Arrangement = Literal["planes", "channels", "flat"]

# Three windows are the fewest that give a probe two batch sizes above one.
_N_PROBE_WINDOWS = 3
# A prime that scrambles the probe's values. Saved models store their answers to the probe, so
# neither this nor `_N_PROBE_WINDOWS` may change.
_PROBE_MODULUS = 1009
# Probabilities are raised to this before their logarithm is taken, so that it is finite.
_MIN_PROBABILITY = 1e-12
# A library's error can hold a whole tensor, so a message quotes only its start.
_MAX_FAULT_CHARACTERS = 300


class AdaptedNetwork(nn.Module):
    """Gives any module its windows in the arrangement that it takes, and returns its logits.

    Attributes:
        input_shape: The shape of a window as eegemo holds it.
        shape: The shape of a window as `network` takes it.
        cells: For a feature on the grid, the cell of each channel.
        gives_probabilities: Whether `network` ends in a softmax, which a logarithm then undoes.
        extras: Further arguments of every call to `network`.
    """

    def __init__(self, network: nn.Module, layout: Layout, arrangement: Arrangement) -> None:
        super().__init__()
        block = layout.blocks[0]
        self.network = network
        self.arrangement = arrangement
        self.input_shape = block.shape if len(layout.blocks) == 1 else (layout.size,)
        self.shape = arranged_shape(layout, arrangement)
        self.cells = list(block.cells or ())
        self.gives_probabilities = False
        self.extras: dict[str, Any] = {}
        # braindecode's LaBraM looks each electrode's embedding up by name, at every call.
        if "ch_names" in parameters(network.forward):
            self.extras["ch_names"] = [str(name) for name in layout.channels]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits, shaped (batch, classes)."""
        output = _class_scores(self.network(self._arrange(x), **self.extras))
        if self.gives_probabilities:
            return output.clamp_min(_MIN_PROBABILITY).log()
        return output

    def _arrange(self, x: torch.Tensor) -> torch.Tensor:
        """Return a batch of windows in the shape that the network takes."""
        if self.arrangement == "channels":
            x = x.reshape(-1, *self.input_shape)
            if self.cells:
                x = x.flatten(2)[..., self.cells]  # (batch, planes, channels)
            x = x.transpose(1, 2)  # the channels now come before the planes
        return x.reshape(-1, *self.shape).contiguous()

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the input of the last linear or convolutional layer, shaped (batch, width).

        The windows themselves are returned if there is no such input with a row for each window.
        """
        layers = [
            layer
            for layer in self.network.modules()
            if isinstance(layer, nn.Linear | nn.Conv1d | nn.Conv2d)
        ]
        embedding = x

        def remember_input(_layer: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
            nonlocal embedding
            if inputs:
                embedding = inputs[0]

        if layers:
            with layers[-1].register_forward_pre_hook(remember_input):
                self(x)
        if len(embedding) != len(x):
            embedding = x
        return embedding.reshape(len(x), -1)

    @torch.no_grad()
    def probe(self, n_windows: int = _N_PROBE_WINDOWS) -> torch.Tensor:
        """Return the logits, in evaluation mode, for the last `n_windows` of the fixed windows."""
        windows = _probe_windows(self.input_shape)[-n_windows:]
        was_training = {layer: layer.training for layer in self.modules()}
        try:
            self.eval()
            any_weight = next(self.parameters())
            return self(windows.to(device=any_weight.device, dtype=any_weight.dtype))
        finally:
            for layer, training in was_training.items():
                layer.training = training


def _probe_windows(window_shape: tuple[int, ...]) -> torch.Tensor:
    """Return the probe's fixed windows. They look like noise, but use no random generator."""
    steps = torch.arange(_N_PROBE_WINDOWS * math.prod(window_shape), dtype=torch.float64)
    values = (steps.square() % _PROBE_MODULUS).sin()
    return values.reshape(_N_PROBE_WINDOWS, *window_shape)


def _class_scores(output: Any) -> torch.Tensor:
    """Take the tensor of class scores out of whatever a network returned."""
    if isinstance(output, Mapping):
        output = output.get("logits", output)
    if isinstance(output, tuple | list):  # the other members are attention maps and the like
        output = output[0]
    if not isinstance(output, torch.Tensor):
        raise TypeError(f"it returns a {type(output).__name__}, and not a tensor of logits")
    # A network that ends in a convolution gives (batch, classes, 1, 1).
    if output.ndim > 2 and math.prod(output.shape[2:]) == 1:
        output = output.flatten(1)
    return output


def adapt_network(
    make: Callable[[Mapping[str, Any]], nn.Module],
    layout: Layout,
    n_classes: int,
    arrangements: list[Arrangement],
    name: str,
) -> AdaptedNetwork:
    """Build a network for each arrangement in turn, until one gives a logit for each class.

    Args:
        make: Builds the network from the result of `facts_of`, of which it takes what it needs.
        layout: The channels, the rate and the features of a window.
        n_classes: The number of logits.
        arrangements: The arrangements to try, in order.
        name: What messages call the network.
    """
    shapes_by_fault: dict[str, list[str]] = {}
    last_error = None
    rng_state = torch.get_rng_state()
    for arrangement in arrangements:
        torch.set_rng_state(rng_state)  # the weights must not depend on the attempts before
        try:
            network = make(facts_of(layout, n_classes, arrangement))
            adapted = AdaptedNetwork(network, layout, arrangement)
            # Two batch sizes expose a network that mistakes the batch axis for another axis.
            output_without_first = adapted.probe(_N_PROBE_WINDOWS - 1)
            full_output = adapted.probe()
            _check_output_shape(output_without_first, _N_PROBE_WINDOWS - 1, n_classes)
            _check_output_shape(full_output, _N_PROBE_WINDOWS, n_classes)
        except UserError:
            raise
        except Exception as error:  # a user's code may raise anything
            fault = f"{type(error).__name__}: {str(error).strip()[:_MAX_FAULT_CHARACTERS]}"
            lengths = ", ".join(str(length) for length in arranged_shape(layout, arrangement))
            shapes_by_fault.setdefault(fault, []).append(f"(batch, {lengths})")
            last_error = error
            continue
        _warn_if_batch_matters(name, output_without_first, full_output)
        adapted.gives_probabilities = _are_probabilities(full_output)
        return adapted

    attempts = ""
    for fault, shapes in shapes_by_fault.items():
        attempts += f"\n  With {' or '.join(shapes)}: {fault}"
    raise UserError(
        f"{name} does not turn these windows into logits shaped (batch, {n_classes}).{attempts}\n"
        "Check its arguments under model.network, and that feature and window.seconds suit it. "
        "Most networks of other libraries take feature=raw."
    ) from last_error


def _check_output_shape(output: torch.Tensor, n_windows: int, n_classes: int) -> None:
    """Raise `ValueError` unless the output has a row for each window and a column per class."""
    if output.shape != (n_windows, n_classes):
        raise ValueError(f"{n_windows} windows give outputs shaped {tuple(output.shape)}")


def _warn_if_batch_matters(
    name: str, output_without_first: torch.Tensor, full_output: torch.Tensor
) -> None:
    """Warn if leaving the first window out of the probe changed the answers to the others."""
    if not torch.allclose(output_without_first, full_output[1:], rtol=1e-3, atol=1e-4):
        warn(
            f"In evaluation mode, {name} answers a window differently in another batch. Either "
            "it stays random, as with F.dropout without training=self.training, or it mixes a "
            "batch's windows, as an RNN without batch_first=True does. The second lets test "
            "windows help each other, which makes the score too high."
        )


def _are_probabilities(output: torch.Tensor) -> bool:
    """Return whether no score is negative and each window's scores sum to one."""
    sums_to_one = torch.allclose(output.sum(dim=1), torch.ones(len(output)))
    return sums_to_one and bool((output >= 0).all())


def arranged_shape(layout: Layout, arrangement: Arrangement) -> tuple[int, ...]:
    """Return the shape that one window has in this arrangement."""
    block = layout.blocks[0]
    if arrangement == "flat":
        return (layout.size,)
    if arrangement == "planes":
        return block.shape
    planes, height, width = block.shape
    if block.cells:  # on the grid, each channel is one cell of every plane
        return (len(block.cells), planes)
    return (height, planes * width)


def facts_of(layout: Layout, n_classes: int, arrangement: Arrangement) -> dict[str, Any]:
    """Return what a constructor may ask for, under eegemo's, braindecode's and TorchEEG's names."""
    block = layout.blocks[0]
    shape = arranged_shape(layout, arrangement)
    n_channels, values_per_channel = arranged_shape(layout, "channels")
    if block.kind == "vector" and arrangement == "flat":
        n_channels = len(layout.channels)
    # Graph networks, which take (channels, features), mean a channel's features by `in_channels`.
    takes_features_by_channel = arrangement == "channels" and block.kind != "raw"
    in_channels = values_per_channel if takes_features_by_channel else shape[0]
    # Networks derive kernel sizes from the rate, so a whole rate is given as an integer.
    sfreq = int(layout.sfreq) if float(layout.sfreq).is_integer() else layout.sfreq
    return {
        "input_shape": shape,
        "channels": tuple(layout.channels),
        "cells": block.cells,
        "in_features": layout.size,
        "in_channels": in_channels,
        "grid_size": block.shape[1:],
        "chs_info": lambda: _channel_info(layout),  # only a network that asks waits for MNE
        "n_classes": n_classes,
        "n_outputs": n_classes,
        "num_classes": n_classes,
        "n_channels": n_channels,
        "n_chans": n_channels,
        "num_electrodes": n_channels,
        "n_samples": values_per_channel,
        "n_times": values_per_channel,
        "chunk_size": values_per_channel,
        "sfreq": sfreq,
        "sampling_rate": sfreq,
    }


def _channel_info(layout: Layout) -> list[dict[str, Any]]:
    """Return MNE's `info["chs"]`, with each known electrode's place on a spherical head."""
    import mne

    names = [str(name) for name in layout.channels]
    info = mne.create_info(names, layout.sfreq, "eeg")
    directions = directions_of(layout.channels)
    for channel in info["chs"]:
        if direction := directions.get(channel["ch_name"]):
            # The first three of MNE's twelve numbers are the position. The others start as NaN.
            channel["loc"][:3] = HEAD_RADIUS * np.array(direction)
            channel["loc"][3:] = 0
    return list(info["chs"])
