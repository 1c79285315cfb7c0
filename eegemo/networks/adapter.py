"""Fitting a user's network to the data: its constructor's arguments, its input and its output.

A network from another library does not say what shape of input it takes. `adapt_network` therefore
builds it for each `Arrangement` in turn, with the arguments that `facts_of` offers, and *probes*
it: it passes a few fixed windows through. The first network that returns logits is kept, wrapped
in an `AdaptedNetwork` that reshapes its input and output from then on.

The *facts* are constructor arguments that follow from the data, such as `n_classes`.
A *block* is one feature's array for a window, and a *plane* is a 2-D slice of it, usually one band.
A *layout* says where each block lies in a window's flat row of values.
"""

import copy
import math
from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.targets import parameters
from eegemo.core.tracebacks import user_lines
from eegemo.electrodes.caps import HEAD_RADIUS, directions_of
from eegemo.features.base import Layout
from eegemo.networks.outputs import Output, as_overrides, class_scores, outputs_shaped
from eegemo.networks.precision import in_type_of
from eegemo.networks.selection import Selection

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
        window_shape: The shape of a window as eegemo holds it.
        input_shape: The same, after the length of `window.sequence` if that is more than 1.
        shape: The shape of that input as `network` takes it.
        select_cells: For a feature on the grid, it picks the cell of each channel.
        output: Which of `network`'s outputs holds the logits, as `model.output` says.
        gives_probabilities: Whether `network` ends in a softmax, which a logarithm then undoes.
        extras: Further arguments of every call to `network`.
    """

    def __init__(
        self, network: nn.Module, layout: Layout, arrangement: Arrangement, output: Output = None
    ) -> None:
        super().__init__()
        block = layout.blocks[0]
        self.network = network
        self.arrangement = arrangement
        self.window_shape = block.shape if len(layout.blocks) == 1 else (layout.size,)
        self.input_shape = layout.of_input(self.window_shape)
        self.shape = layout.of_input(arranged_shape(layout, arrangement))
        self.select_cells = Selection(block.cells) if block.cells else None
        self.output = output
        self.gives_probabilities = False
        self.extras: dict[str, Any] = {}
        # braindecode's LaBraM looks each electrode's embedding up by name, at every call.
        if "ch_names" in parameters(network.forward):
            self.extras["ch_names"] = [str(name) for name in layout.channels]

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits, shaped (batch, classes)."""
        return self._logits_in(self._result(x))

    def _result(self, x: torch.Tensor) -> Any:
        """Return whatever the network returns for a batch of windows."""
        return self.network(self._arrange(in_type_of(self.network, x)), **self.extras)

    def _logits_in(self, result: Any) -> torch.Tensor:
        """Return the logits that the network's result holds."""
        scores = class_scores(result, self.output)
        if self.gives_probabilities:
            return scores.clamp_min(_MIN_PROBABILITY).log()
        return scores

    def _arrange(self, x: torch.Tensor) -> torch.Tensor:
        """Return a batch of windows in the shape that the network takes."""
        if self.arrangement == "channels":
            x = x.reshape(-1, *self.window_shape)
            if self.select_cells is not None:
                x = self.select_cells(x.flatten(2))  # (batch, planes, channels)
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
        return self._logits_in(self.probe_result(n_windows))

    @torch.no_grad()
    def probe_result(self, n_windows: int = _N_PROBE_WINDOWS, training: bool = False) -> Any:
        """Return all that the network returns for those windows, and keep its modes."""
        windows = probe_windows(self.input_shape)[-n_windows:]
        was_training = {layer: layer.training for layer in self.modules()}
        try:
            self.train(training)
            any_weight = next(self.parameters())
            return self._result(windows.to(device=any_weight.device, dtype=any_weight.dtype))
        finally:
            for layer, mode in was_training.items():
                layer.training = mode


def probe_windows(window_shape: tuple[int, ...]) -> torch.Tensor:
    """Return the probe's fixed windows. They look like noise, but use no random generator."""
    steps = torch.arange(_N_PROBE_WINDOWS * math.prod(window_shape), dtype=torch.float64)
    values = (steps.square() % _PROBE_MODULUS).sin()
    return values.reshape(_N_PROBE_WINDOWS, *window_shape)


def adapt_network(
    make: Callable[[Mapping[str, Any]], nn.Module],
    layout: Layout,
    n_classes: int,
    arrangements: list[Arrangement],
    name: str,
    output: Output = None,
) -> AdaptedNetwork:
    """Build a network for each arrangement in turn, until one gives a logit for each class.

    Args:
        make: Builds the network from the result of `facts_of`, of which it takes what it needs.
        layout: The channels, the rate and the features of a window.
        n_classes: The number of logits.
        arrangements: The arrangements to try, in order.
        name: What messages call the network.
        output: Which of the network's outputs holds the logits.
    """
    shapes_by_fault: dict[str, list[str]] = {}
    last_error = None
    better_outputs: list[int | str] = []  # the outputs that would have served as logits
    rng_state = torch.get_rng_state()
    for arrangement in arrangements:
        torch.set_rng_state(rng_state)  # the weights must not depend on the attempts before
        result = None
        try:
            network = make(facts_of(layout, n_classes, arrangement))
            adapted = AdaptedNetwork(network, layout, arrangement, output)
            # Two batch sizes expose a network that mistakes the batch axis for another axis.
            result_without_first = adapted.probe_result(_N_PROBE_WINDOWS - 1)
            result = adapted.probe_result()
            output_without_first = class_scores(result_without_first, output)
            full_output = class_scores(result, output)
            _check_output_shape(output_without_first, _N_PROBE_WINDOWS - 1, n_classes)
            _check_output_shape(full_output, _N_PROBE_WINDOWS, n_classes)
        except UserError:
            raise
        except Exception as error:  # a user's code may raise anything
            fault = _describe_fault(error)
            shape = layout.of_input(arranged_shape(layout, arrangement))
            lengths = ", ".join(str(length) for length in shape)
            shapes_by_fault.setdefault(fault, []).append(f"(batch, {lengths})")
            last_error = error
            better_outputs = better_outputs or outputs_shaped(result, (_N_PROBE_WINDOWS, n_classes))
            continue
        _warn_if_batch_matters(name, output_without_first, full_output)
        adapted.gives_probabilities = are_probabilities(full_output)
        return adapted

    if better_outputs:
        raise _other_output_error(name, n_classes, better_outputs)
    attempts = ""
    for fault, shapes in shapes_by_fault.items():
        attempts += f"\n  With {' or '.join(shapes)}: {fault}"
    if layout.sequence > 1:
        attempts += (
            f"\nThe second axis is the {layout.sequence} windows of window.sequence. For a network "
            "of single windows, leave that key out."
        )
    raise UserError(
        f"{name} does not turn these windows into logits shaped (batch, {n_classes}).{attempts}\n"
        "Check its arguments under model.network, and that feature and window.seconds suit it. "
        "Most networks of other libraries take feature=raw."
    ) from last_error


def _describe_fault(error: Exception) -> str:
    """Return the start of an error's text, and under it any of the user's lines that led to it."""
    fault = f"{type(error).__name__}: {str(error).strip()[:_MAX_FAULT_CHARACTERS]}"
    return f"{fault}\n{user_lines(error)}".rstrip()


def _other_output_error(name: str, n_classes: int, outputs: list[int | str]) -> UserError:
    """Return the refusal of a network whose logits are not in the output that was taken."""
    return UserError(
        f"{name} returns several outputs, and the one that was taken is not shaped as logits are, "
        f"(batch, {n_classes}). Say which holds them: {as_overrides(outputs)}."
    )


def check_choice_of_output(adapted: AdaptedNetwork, n_classes: int, name: str) -> None:
    """Warn if several outputs might be the logits, and refuse a `model.output` with no use."""
    result = adapted.probe_result()
    if adapted.output is None:
        candidates = outputs_shaped(result, (_N_PROBE_WINDOWS, n_classes))
        if len(candidates) > 1 and "logits" not in candidates:
            warn(
                f"{name} returns {len(candidates)} outputs that are shaped as logits are, and the "
                f"first is taken. Say which holds them: {as_overrides(candidates)}."
            )
        return

    if isinstance(result, torch.Tensor):
        # It may return more while it trains. A copy keeps its batch norm from changing.
        result = copy.deepcopy(adapted).probe_result(training=True)
    if isinstance(result, torch.Tensor):
        raise UserError(
            f"{name} returns one tensor, so model.output={adapted.output} has nothing to choose "
            "among. Leave the key out."
        )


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


def are_probabilities(output: torch.Tensor) -> bool:
    """Return whether no score is negative and each window's scores sum to one."""
    sums = output.sum(dim=1)
    sums_to_one = torch.allclose(sums, torch.ones_like(sums))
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
    """Return what a constructor may ask for, under eegemo's, braindecode's and TorchEEG's names.

    braindecode's names are `n_outputs`, `n_chans`, `n_times`, `sfreq` and `chs_info`. TorchEEG's
    are `num_classes`, `num_electrodes`, `chunk_size`, `sampling_rate`, `grid_size` and
    `in_channels`.
    """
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
    # Without sequences, an argument of this name means something else, and keeps its default.
    sequence_facts = {"sequence_length": layout.sequence} if layout.sequence > 1 else {}
    return {
        **sequence_facts,
        "input_shape": layout.of_input(shape),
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
