"""Keeping the frozen parts of a module still from epoch to epoch, while the rest trains.

`networks.freezing` says what is frozen. A user's classifier may freeze or thaw a part between
epochs, and the part's mode then follows. If its `on_train_epoch_start` calls `train()` or `eval()`
on a part, that is obeyed.

A part that a loader left in `eval()` mode is switched to training mode, unless it is frozen or
`model.freeze` is set. A frozen part's batch norm keeps its statistics, and its dropout stays in the
mode that it came in. A part outside the network that is frozen from the start, such as a momentum
teacher, keeps its mode too.
"""

import functools
from collections.abc import Collection, Mapping
from typing import Any

from torch import nn

from eegemo.core.errors import warn
from eegemo.networks.freezing import frozen_layers, keeps_statistics, start_training_mode


class FrozenParts:
    """The modes of a classifier's frozen layers. It holds their names, so it is copied safely.

    Its methods take the classifier as `module`.

    Args:
        network: The classifier's network, as it was handed over.
        holds_statistics: Whether a frozen norm keeps its statistics. `adapt` needs them to change.
    """

    def __init__(self, network: nn.Module, holds_statistics: bool) -> None:
        self._holds_statistics = holds_statistics
        self._frozen: set[str] = set()  # The layers that were frozen at the last look.
        self._held: set[str] = set()  # Those of them that are kept in evaluation mode.
        self._at_start: dict[str, dict[str, bool]] | None = None  # `_switches` as the fit began
        self._resumed: Mapping[str, Any] = {}
        self._is_watching = False  # It is from an epoch's start to that epoch's first batch.
        self._came_in_evaluation_mode = not network.training

    def before_fit(self, module: Any) -> None:
        """Prepare for a new fit. What was frozen in an earlier one may have been thawed since."""
        self._at_start = None
        self._resumed = {}
        self._is_watching = False
        if module.frozen:  # `model.freeze` keeps the modes that the network came in.
            return
        if self._came_in_evaluation_mode:
            self._came_in_evaluation_mode = False
            start_training_mode(module.network)
        if not self._holds_statistics and any(map(keeps_statistics, frozen_layers(module.network))):
            warn(
                f"adapt={module.settings.adapt} works through the statistics of batch norm, so it "
                "may change those in the network's frozen parts too. With adapt=none they stay."
            )

    def before_epoch(self, module: Any) -> None:
        """Set the modes, and from then on note which layers the user's hook switches."""
        if self._is_watching:  # A second call must not undo what that hook has done so far.
            return
        if self._at_start is None:
            self._begin(module)
        layers = dict(module.named_modules())
        frozen = _frozen_names(module)
        # A callback that evaluates between epochs usually ends with `train()` on everything.
        for name in self._held & frozen:
            layers[name].training = False
        self._follow(layers, frozen, switched=())
        for layer in layers.values():
            _watch(layer)
        self._is_watching = True

    def before_batch(self, module: Any) -> None:
        """At an epoch's first batch, follow what the user's hook has frozen or thawed."""
        if self._resumed:  # A fit that resumes within an epoch skips that epoch's start.
            self.before_epoch(module)
        if not self._is_watching:
            return
        self._is_watching = False
        layers = dict(module.named_modules())
        switched = {name for name, layer in layers.items() if not _stop_watching(layer)}
        self._follow(layers, _frozen_names(module), switched)

    def _begin(self, module: Any) -> None:
        """Record the switches as a fit begins, and repeat what a resumed fit had changed."""
        self._at_start = _switches(module)
        frozen = _frozen_names(module)
        # The network's frozen layers count as newly frozen. A part of the classifier's own keeps
        # its mode, since a momentum teacher, for one, is frozen and yet needs new statistics.
        own_frozen = {name for name in frozen if not name.startswith("network.")}
        self._frozen = (self._frozen - frozen) | own_frozen
        self._held = set()
        if not self._resumed:
            return
        self._frozen = set(self._resumed["frozen"])
        self._held = set(self._resumed["held"])
        for name, weight in module.named_parameters():
            weight.requires_grad_(self._resumed["learns"].get(name, weight.requires_grad))
        for name, layer in module.named_modules():
            layer.training = self._resumed["trains"].get(name, layer.training)
        self._resumed = {}

    def _follow(
        self, layers: Mapping[str, nn.Module], frozen: set[str], switched: Collection[str]
    ) -> None:
        """Change the mode of each layer that was frozen or thawed, unless the user has set it."""
        for name, layer in layers.items():
            if name in switched:
                continue
            is_newly_frozen = name in frozen and name not in self._frozen
            is_thawed = name in self._frozen and name not in frozen
            if is_newly_frozen and self._holds_statistics and keeps_statistics(layer):
                layer.training = False
            elif is_thawed:
                layer.training = True
        self._frozen = frozen
        self._held = {name for name in frozen if not layers[name].training}

    def state_dict(self, module: nn.Module) -> dict[str, Any]:
        """Return what this fit has changed. A hook that did so in an earlier epoch is not rerun."""
        if self._at_start is None:
            return {}
        now = _switches(module)
        if not module.training:  # A checkpoint during validation finds every layer in that mode.
            now["trains"] = {}
        state: dict[str, Any] = {"frozen": sorted(self._frozen), "held": sorted(self._held)}
        for kind, values in now.items():
            before = self._at_start[kind]
            state[kind] = {name: on for name, on in values.items() if on != before.get(name)}
        return state

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Keep a checkpoint's state for the next epoch, by when the optimizers have been made."""
        self._resumed = state


def _frozen_names(module: Any) -> set[str]:
    """Return the names of the classifier's frozen layers."""
    layers = frozen_layers(module.network)
    for part in module.children():
        if part is not module.network:
            layers |= frozen_layers(part)
    # `model.freeze` keeps even the statistics of a norm that lies beside the last layer.
    if module.frozen and _learning_names(module.network).isdisjoint(module.frozen):
        layers.update(module.network.modules())
    if not layers:
        return set()
    return {name for name, layer in module.named_modules() if layer in layers}


def _learning_names(network: nn.Module) -> set[str]:
    """Return the names of the weights that learn."""
    return {name for name, weight in network.named_parameters() if weight.requires_grad}


def _switches(module: nn.Module) -> dict[str, dict[str, bool]]:
    """Return, by name, whether each weight learns and whether each layer is in training mode."""
    return {
        "learns": {name: weight.requires_grad for name, weight in module.named_parameters()},
        "trains": {name: layer.training for name, layer in module.named_modules()},
    }


# A layer's mode cannot show that `eval()` was called on it while it was in that mode already, as
# when a user thaws a part and keeps its statistics. So its `train`, which `eval` calls too, is
# shadowed by one that removes itself.


def _watch(layer: nn.Module) -> None:
    """Shadow the layer's `train`, unless the user has replaced it."""
    vars(layer).setdefault("train", functools.partial(_train_unwatched, layer))


def _train_unwatched(layer: nn.Module, mode: bool = True) -> nn.Module:
    """Stand in for one call of a watched layer's `train`."""
    _stop_watching(layer)
    return layer.train(mode)


def _stop_watching(layer: nn.Module) -> bool:
    """Give a layer its own `train` back, and return whether it was still being watched."""
    shadow = vars(layer).get("train")
    is_watched = isinstance(shadow, functools.partial) and shadow.func is _train_unwatched
    if is_watched:
        del vars(layer)["train"]
    return is_watched
