"""Fitting a user's network to the data: its constructor's arguments, its input and its output."""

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

_PROBES = 3


class AdaptedNetwork(nn.Module):
    """Gives any module its windows in the arrangement that it takes, and returns its logits."""

    def __init__(self, network: nn.Module, layout: Layout, arrangement: Arrangement) -> None:
        super().__init__()
        self.network, self.arrangement = network, arrangement
        block = layout.blocks[0]
        self.input_shape = block.shape if len(layout.blocks) == 1 else (layout.size,)
        self.shape, self.cells = arranged_shape(layout, arrangement), list(block.cells or ())
        self.gives_probabilities = False
        # braindecode's LaBraM looks each electrode's embedding up by name, at every call.
        asks = "ch_names" in parameters(network.forward)
        self.extras = {"ch_names": list(map(str, layout.channels))} if asks else {}

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if self.arrangement == "channels":
            x = x.reshape(-1, *self.input_shape)
            x = x.flatten(2)[..., self.cells].mT if self.cells else x.transpose(1, 2)
        output = self.network(x.reshape(-1, *self.shape).contiguous(), **self.extras)
        if isinstance(output, Mapping):
            output = output.get("logits", output)
        if isinstance(output, tuple | list):  # the other members are attention maps and the like
            output = output[0]
        if not isinstance(output, torch.Tensor):
            raise TypeError(f"it returns a {type(output).__name__}, and not a tensor of logits")
        if output.ndim > 2 and math.prod(output.shape[2:]) == 1:
            output = output.flatten(1)
        return output.clamp_min(1e-12).log() if self.gives_probabilities else output

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the input of the last layer that has weights, shaped (batch, width)."""
        seen = [x]
        layers = [
            m for m in self.network.modules() if isinstance(m, nn.Linear | nn.Conv1d | nn.Conv2d)
        ]
        for layer in layers[-1:]:
            with layer.register_forward_pre_hook(lambda _, given: seen.extend(given[:1])):
                self(x)
        return (seen[-1] if len(seen[-1]) == len(x) else x).reshape(len(x), -1)

    @torch.no_grad()
    def probe(self, last: int = _PROBES) -> torch.Tensor:
        """Return the answers, in evaluation mode, to the `last` of some fixed windows."""
        steps = torch.arange(_PROBES * math.prod(self.input_shape), dtype=torch.float64)
        x = (steps.square() % 1009).sin().reshape(_PROBES, *self.input_shape)[-last:]
        modes = {layer: layer.training for layer in self.modules()}
        try:
            return self.eval()(x.to(next(self.parameters())))
        finally:
            for layer, training in modes.items():
                layer.training = training


def adapt_network(
    make: Callable[[Mapping[str, Any]], nn.Module],
    layout: Layout,
    n_classes: int,
    arrangements: list[Arrangement],
    name: str,
) -> AdaptedNetwork:
    """Build a network for each arrangement in turn, until one gives a logit for each class.

    Args:
        make: Builds the network from the facts of the data, of which it takes what it needs.
    """
    faults: dict[str, list[str]] = {}
    state = torch.get_rng_state()
    for arrangement in arrangements:
        torch.set_rng_state(state)  # the weights must not depend on the attempts before
        try:
            network = make(facts_of(layout, n_classes, arrangement))
            adapted = AdaptedNetwork(network, layout, arrangement)
            # Two batch sizes show a network that takes the batch for another dimension.
            fewer, output = adapted.probe(_PROBES - 1), adapted.probe()
            for count, logits in ((_PROBES - 1, fewer), (_PROBES, output)):
                if logits.shape != (count, n_classes):
                    raise ValueError(f"{count} windows give outputs shaped {tuple(logits.shape)}")
        except UserError:
            raise
        except Exception as error:  # a user's code may raise anything
            shape = ", ".join(map(str, arranged_shape(layout, arrangement)))
            fault = f"{type(error).__name__}: {str(error).strip()[:300]}"
            faults.setdefault(fault, []).append(f"(batch, {shape})")
            last = error
            continue
        if not torch.allclose(fewer, output[1:], rtol=1e-3, atol=1e-4):
            warn(
                f"In evaluation mode, {name} answers a window differently in another batch. Either "
                "it stays random, as with F.dropout without training=self.training, or it mixes a "
                "batch's windows, as an RNN without batch_first=True does. The second lets test "
                "windows help each other, which makes the score too high."
            )
        sums_to_one = torch.allclose(output.sum(dim=1), torch.ones(_PROBES))
        adapted.gives_probabilities = sums_to_one and bool((output >= 0).all())
        return adapted
    tried = "".join(f"\n  With {' or '.join(shapes)}: {fault}" for fault, shapes in faults.items())
    raise UserError(
        f"{name} does not turn these windows into logits shaped (batch, {n_classes}).{tried}\n"
        "Check its arguments under model.network, and that feature and window.seconds suit it. "
        "Most networks of other libraries take feature=raw."
    ) from last


def arranged_shape(layout: Layout, arrangement: Arrangement) -> tuple[int, ...]:
    block = layout.blocks[0]
    if arrangement == "flat":
        return (layout.size,)
    if arrangement == "planes":
        return block.shape
    planes, height, width = block.shape
    return (len(block.cells), planes) if block.cells else (height, planes * width)


def facts_of(layout: Layout, n_classes: int, arrangement: Arrangement) -> dict[str, Any]:
    """Return what a constructor may ask for, under eegemo's, braindecode's and TorchEEG's names."""
    block, shape = layout.blocks[0], arranged_shape(layout, arrangement)
    n_channels, n_values = arranged_shape(layout, "channels")
    if block.kind == "vector" and arrangement == "flat":
        n_channels = len(layout.channels)
    in_channels = n_values if arrangement == "channels" and block.kind != "raw" else shape[0]
    sfreq = int(layout.sfreq) if float(layout.sfreq).is_integer() else layout.sfreq
    return {
        "input_shape": shape,
        "channels": tuple(layout.channels),
        "cells": block.cells,
        "in_features": layout.size,
        "in_channels": in_channels,
        "grid_size": block.shape[1:],
        "chs_info": lambda: _channel_info(layout),  # only a network that asks waits for MNE
        **dict.fromkeys(("n_classes", "n_outputs", "num_classes"), n_classes),
        **dict.fromkeys(("n_channels", "n_chans", "num_electrodes"), n_channels),
        **dict.fromkeys(("n_samples", "n_times", "chunk_size"), n_values),
        **dict.fromkeys(("sfreq", "sampling_rate"), sfreq),
    }


def _channel_info(layout: Layout) -> list[dict[str, Any]]:
    """Return MNE's `info["chs"]`, with each known electrode's place on a spherical head."""
    import mne

    info = mne.create_info(list(map(str, layout.channels)), layout.sfreq, "eeg")
    directions = directions_of(layout.channels)
    for channel in info["chs"]:
        if direction := directions.get(channel["ch_name"]):
            channel["loc"][:] = [*(HEAD_RADIUS * np.array(direction)), *[0] * 9]
    return list(info["chs"])
