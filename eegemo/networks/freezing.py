"""Which layers of a network are frozen, and putting the others in training mode.

PyTorch has two switches. `requires_grad` says whether a weight learns. A layer's *mode* says
whether dropout acts, and whether batch norm updates its statistics. A user who freezes a part often
sets only the first, and a loader of pretrained weights sets only the second.

A part is *frozen* if it has weights and none of them learns. A layer with no weights, such as
dropout or batch norm with `affine=False`, goes with the part that it lies in.
"""

import contextlib
from collections.abc import Iterator, Sequence

from torch import nn


def frozen_layers(network: nn.Module) -> set[nn.Module]:
    """Return every module of the network that is frozen, or lies in a frozen part."""
    if all(weight.requires_grad for weight in network.parameters()):
        return set()  # Training asks at every epoch, and the search takes as long as a small step.
    return set(_frozen_within(network))


def keeps_statistics(layer: nn.Module) -> bool:
    """Return whether this is a norm that updates its running statistics in training mode."""
    return getattr(layer, "track_running_stats", False) is True


@contextlib.contextmanager
def evaluation_mode(network: nn.Module) -> Iterator[None]:
    """Put the network in evaluation mode, and afterwards give each layer its own mode back."""
    modes = {layer: layer.training for layer in network.modules()}
    try:
        network.eval()
        yield
    finally:
        for layer, mode in modes.items():
            layer.training = mode


@contextlib.contextmanager
def keeping_frozen_modes(network: nn.Module) -> Iterator[None]:
    """Put each frozen layer that is in evaluation mode back into it after the block."""
    frozen_in_evaluation_mode = [layer for layer in frozen_layers(network) if not layer.training]
    yield
    for layer in frozen_in_evaluation_mode:
        layer.training = False


def start_training_mode(network: nn.Module) -> None:
    """Put the parts that learn in training mode, and leave a frozen part's dropout as it is."""
    with keeping_frozen_modes(network):
        for part in list(_parts_to_switch(network)):
            part.train()  # A user's class may override this, to keep some of its layers still.


def _parts_to_switch(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the outermost parts that a loader seems to have left in evaluation mode.

    A norm or a dropout that is in that mode while the layers beside it train was set so on purpose.
    """
    if _learns_in_evaluation_mode(module):
        yield module
        return
    children = list(module.children())
    has_loaded_layers = any(map(_learns_in_evaluation_mode, children))
    for child in children:
        if has_loaded_layers and not child.training:
            yield child
        else:
            yield from _parts_to_switch(child)


def _learns_in_evaluation_mode(module: nn.Module) -> bool:
    """Return whether a module other than a norm is in evaluation mode, though it learns."""
    return not module.training and not keeps_statistics(module) and _learns(module)


def _frozen_within(module: nn.Module) -> Iterator[nn.Module]:
    """Yield the frozen modules within one that has weights."""
    if not _has_weights(module):
        return
    if not _learns(module):
        yield from module.modules()
        return
    children = list(module.children())
    for index, child in enumerate(children):
        if _has_weights(child):
            yield from _frozen_within(child)
        elif _goes_with_frozen_neighbours(child, children[:index], children[index + 1 :]):
            yield from child.modules()


def _goes_with_frozen_neighbours(
    layer: nn.Module, earlier: Sequence[nn.Module], later: Sequence[nn.Module]
) -> bool:
    """Decide for a layer with no weights, in a module of which only some layers may be frozen."""
    before = next(filter(_has_weights, reversed(earlier)), None)
    after = next(filter(_has_weights, later), None)
    neighbours = [neighbour for neighbour in (before, after) if neighbour is not None]
    if neighbours and not any(map(_learns, neighbours)):
        return True
    # A norm belongs to the layer that it follows. After a whole frozen part, it begins a new head.
    follows_frozen_layer = before is not None and _is_single_layer(before) and not _learns(before)
    return follows_frozen_layer and keeps_statistics(layer)


def _is_single_layer(module: nn.Module) -> bool:
    """Return whether a module holds no others, but for the constraints on its weights."""
    return all(name == "parametrizations" for name, _ in module.named_children())


def _has_weights(module: nn.Module) -> bool:
    """Return whether the module, or any within it, has a weight."""
    return next(module.parameters(), None) is not None


def _learns(module: nn.Module) -> bool:
    """Return whether any of the module's weights learns."""
    return any(weight.requires_grad for weight in module.parameters())
