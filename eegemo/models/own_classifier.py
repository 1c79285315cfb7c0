"""`model.classifier`: making the user's subclass of `EEGClassifier`, and saving what it has learnt.

Most such classifiers only train their network in another way. The network alone is then saved, and
opens without their code. One that answers with parts of its own is saved *whole*: beside the
network's weights, its file has the other weights and the arguments that came from the data.
"""

import functools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import nn

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.targets import Target, parameters, takes_any_keyword, unfilled
from eegemo.core.tensorfile import Tensors, under_prefix, with_prefix
from eegemo.features.base import Layout
from eegemo.models.recipe import StepRecipe
from eegemo.networks.adapter import AdaptedNetwork, probe_windows
from eegemo.networks.base import EncoderNetwork
from eegemo.networks.recurrent import RecurrentNetwork

KEY = "model.classifier"
# What a classifier's constructor may ask for by name, besides `network` and `n_classes`.
FACTS = ("n_subjects", "input_shape", "channels", "sfreq")
# The names, among a saved classifier's arrays, of what a whole one adds to its network's weights.
_PARTS = "own_parts"
_ARGUMENTS = "own_arguments"
_SIGNATURE = "def __init__(self, network, n_classes, …, **recipe)"


def is_classifier_class(definition: object) -> bool:
    """Whether this is `EEGClassifier` or a subclass. That class lies in a later layer."""
    return isinstance(definition, type) and hasattr(definition, "logits_and_embedding")


def bind_classifier(target: Target, facts: Mapping[str, Any]) -> functools.partial:
    """Return the user's class with its keys, and with those `facts` that it asks for by name."""
    definition = target.resolve(KEY)
    if not is_classifier_class(definition):
        raise UserError(
            f"{KEY}._target_={target.path} is not a subclass of eegemo.EEGClassifier. Derive it "
            "from that class. An nn.Module goes under model=module model.network._target_."
        )
    if not takes_any_keyword(definition):
        raise UserError(
            f"{target.path} does not take the run's seed, class weights and model.* keys. Write "
            f"{_SIGNATURE}, and call super().__init__(network, n_classes, **recipe)."
        )
    # `**recipe` would swallow a misspelt name, and the base class would not know what was meant.
    accepted = [*parameters(definition), *StepRecipe.model_fields]
    for name in target.arguments:
        if name not in accepted and not name.startswith("_"):
            hint = choices_hint(name, _own_arguments(definition) or accepted)
            raise UserError(f"{KEY}.{name} is not an argument of {target.path}. {hint}")

    call = target.bind(KEY, facts)
    missing = [name for name in unfilled(call) if name not in ("network", "n_classes")]
    if missing:
        raise UserError(
            f"{target.path} needs {missing[0]}. Set {KEY}.{missing[0]}, or call it by one of the "
            f"names that are filled in: network, n_classes, {', '.join(facts)}."
        )
    return call


def _own_arguments(definition: type) -> list[str]:
    """Return the arguments that a subclass adds to those of `EEGClassifier`."""
    root = [base for base in definition.__mro__ if is_classifier_class(base)][-1]
    return [name for name in parameters(definition) if name not in parameters(root)]


def classifier_facts(
    layout: Layout, input_shape: tuple[int, ...], n_subjects: int
) -> dict[str, Any]:
    """Return the value of each of `FACTS`."""
    return {
        "n_subjects": n_subjects,
        "input_shape": input_shape,
        "channels": tuple(str(name) for name in layout.channels),
        "sfreq": layout.sfreq,
    }


def make_classifier(call: functools.partial, arguments: Mapping[str, Any]) -> Any:
    """Make the user's classifier. Its own keys win over the `arguments` that eegemo gives."""
    classifier = call.func(*call.args, **{**arguments, **call.keywords})
    if classifier.settings.seed is None and arguments["seed"] is not None:
        raise UserError(
            f"{type(classifier).__name__} does not pass on the run's seed, class weights and "
            "model.* keys. Call super().__init__(network, n_classes, **recipe)."
        )
    return classifier


class WholeClassifier(nn.Module):
    """Stands in for a network, and answers by the `forward` of the user's classifier.

    Attributes:
        arguments: The plain values, besides its keys, with which the classifier is made again.
    """

    def __init__(self, classifier: Any, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self.classifier = classifier
        self.arguments = dict(arguments)
        self.input_shape = tuple(arguments["input_shape"])

    @classmethod
    def rebuilt(
        cls, target: Target, network: nn.Module, layout: Layout, tensors: Tensors
    ) -> "WholeClassifier":
        """Make the classifier around a new network, and load the arrays of `to_tensors`."""
        stored = json.loads(tensors[_ARGUMENTS].tobytes())
        facts = classifier_facts(layout, tuple(stored["input_shape"]), int(stored["n_subjects"]))
        arguments = {name: stored[name] for name in ("n_classes", "class_weights", "adapt", "seed")}
        classifier = make_classifier(
            bind_classifier(target, facts), arguments | {"network": network}
        )

        arrays = with_prefix("network", network_tensors(tensors)) | under_prefix(_PARTS, tensors)
        # A part that only training makes, such as a loss's weights, has no place here.
        needed = classifier.state_dict().keys()
        state = {name: torch.tensor(values) for name, values in arrays.items() if name in needed}
        classifier.load_state_dict(state)
        device = next(network.parameters()).device  # A user's code may have put it on a GPU.
        return cls(classifier.to(device), stored)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits of windows that may be flat."""
        return self.classifier(x.reshape(-1, *self.input_shape))

    @torch.no_grad()
    def probe(self) -> torch.Tensor:
        """Return the logits of some fixed windows, by which a later change of code shows."""
        return self(probe_windows(self.input_shape).to(self.classifier.device, torch.float32))

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the network's embedding, or the windows if the user has replaced the network."""
        network = self.classifier.network
        if isinstance(network, EncoderNetwork | RecurrentNetwork | AdaptedNetwork):
            return network.embed(x)
        return x.flatten(1)

    def to_tensors(self) -> Tensors:
        """Return the arrays to save. The network's have their usual names, for `model.init`."""
        arrays = {
            name: values.cpu().numpy() for name, values in self.classifier.state_dict().items()
        }
        parts = {name: values for name, values in arrays.items() if not name.startswith("network.")}
        arguments = np.frombuffer(json.dumps(self.arguments).encode(), np.uint8)
        return (
            under_prefix("network", arrays) | with_prefix(_PARTS, parts) | {_ARGUMENTS: arguments}
        )


def is_whole(tensors: Tensors) -> bool:
    """Whether a saved classifier's arrays are those of a `WholeClassifier`."""
    return _ARGUMENTS in tensors


def network_tensors(tensors: Tensors) -> Tensors:
    """Return a saved classifier's arrays without those that a whole one adds."""
    return {
        name: values
        for name, values in tensors.items()
        if name != _ARGUMENTS and not name.startswith(f"{_PARTS}.")
    }
