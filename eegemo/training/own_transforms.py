"""The entries of `model.augment` that name a user's transform, or one of braindecode's.

A `_target_` may be a function of `x` or of `(x, y)`, a class of such callables, or a factory that
returns one. In Python it may also be an object that is already made. `OwnTransform` makes them all
alike, seeds them, and checks what they return. The *facts* are the arguments that follow from the
data, such as `sfreq`; see `networks.adapter`.

NumPy's generators `rng` and `random_state` are filled in too. The global generators, and those that
a transform holds, follow `seed`. So a run repeats and resumes exactly, unless the transform keeps
other state. A saved model or a checkpoint never imports a transform.

braindecode's transforms need `feature=raw`, and get (batch, channels, samples), each window of a
sequence on its own. Its SegmentationReconstruction joins pieces of several windows of one class, so
`batch.subject` and the like no longer describe them.
"""

import contextlib
import copy
import functools
import inspect
import random
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import nn

from eegemo.core.errors import UserError
from eegemo.core.ownership import is_library, package_of
from eegemo.core.seeds import derive_seed
from eegemo.core.targets import Target, parameters, unfilled
from eegemo.features.base import Feature, Layout
from eegemo.models.augment_keys import is_braindecode, require_raw
from eegemo.networks.adapter import facts_of

Generator = np.random.RandomState | np.random.Generator | torch.Generator | random.Random

# A second argument gets the labels only under one of these names. Any other may be a strength that
# the user forgot to set.
_LABEL_ARGUMENTS = ("y", "label", "labels", "target", "targets")
# With a number as their default, these arguments say how much to transform, and are no facts.
_AMOUNT_ARGUMENTS = ("channels", "n_channels", "n_samples")
_N_SEEDS = 2**32


class OwnTransform(nn.Module):
    """Calls a user's or a library's transform on a copy of a batch, under the run's seed.

    Args:
        key: The entry's config key, such as `model.augment.0`.
    """

    def __init__(
        self, target: Target, key: str, feature: Feature, layout: Layout, n_classes: int
    ) -> None:
        super().__init__()
        self.name = f"{key}: {target.path}"
        # A constructor may draw random numbers too.
        with _seeded_globally(_draw_seed()):
            self.transform = _make(target, key, layout, n_classes)
        # These are seeded again for every batch, so a checkpoint need not store their state.
        self.generators = _generators_of(self.transform)

        callee = getattr(self.transform, "func", self.transform)  # It may be a functools.partial.
        self.signal_shape = None  # The (channels, samples) that braindecode takes for a window.
        if is_braindecode(callee):
            require_raw(target.path, feature)
            self.signal_shape = layout.blocks[0].shape[1:]
        self.may_reorder = package_of(type(callee).__module__) == "braindecode"

        call = self.transform.forward if isinstance(self.transform, nn.Module) else self.transform
        arguments = list(parameters(call))
        missing = unfilled(call)
        self.takes_labels = len(arguments) > 1 and arguments[1] in _LABEL_ARGUMENTS
        self.needs_labels = self.takes_labels and arguments[1] in missing
        batch_arguments = arguments[:2] if self.takes_labels else arguments[:1]
        _require_filled([name for name in missing if name not in batch_arguments], target, key)

    def forward(self, x: torch.Tensor, y: torch.Tensor | None) -> torch.Tensor:
        """Return the transformed batch, and refuse a change of its shape or of its labels."""
        if y is None and self.needs_labels:
            raise UserError(f"{self.name} needs the labels. Pass them: self.augmented(x, y).")
        windows = x
        if self.signal_shape:  # Each window of a sequence is transformed on its own.
            windows = x.reshape(-1, *self.signal_shape)
            if y is not None:
                y = y.repeat_interleave(len(windows) // len(x))

        # Many transforms work in place, so they get copies.
        arguments = [windows.clone()]
        if self.takes_labels and y is not None:
            arguments.append(y.clone())
        seed = _draw_seed()
        with _seeded_globally(seed):
            for number, generator in enumerate(self.generators):
                _reseed(generator, derive_seed(seed, number))
            output = self._call(arguments)

        labels = arguments[1] if len(arguments) > 1 else None
        if isinstance(output, tuple | list) and len(output) == 2:
            output, labels = output
        transformed = self._as_batch(output, like=windows)
        if y is not None and labels is not None:
            transformed = self._in_order_of_labels(transformed, labels, y)
        return transformed.reshape(x.shape)

    def _call(self, arguments: list[torch.Tensor]) -> Any:
        """Call the transform. If it fails, say what it was given."""
        try:
            return self.transform(*arguments)
        except Exception as error:
            # The error keeps its type and its traceback, which shows the user's own line.
            x = arguments[0]
            error.add_note(f"{self.name} was given a batch shaped {tuple(x.shape)} on {x.device}.")
            raise

    def _as_batch(self, output: object, like: torch.Tensor) -> torch.Tensor:
        """Return what the transform gave as a tensor like its input. It may have used NumPy."""
        if isinstance(output, np.ndarray):
            output = torch.from_numpy(output.copy())  # PyTorch cannot view a reversed array.
        if not isinstance(output, torch.Tensor):
            raise UserError(
                f"{self.name} returns a {type(output).__name__}. It must return x, or (x, y)."
            )
        if output.shape != like.shape:
            raise UserError(
                f"{self.name} turns a batch shaped {tuple(like.shape)} into one shaped "
                f"{tuple(output.shape)}. It must keep the shape, since test windows are not "
                "transformed and each label needs its window."
            )
        return output.to(like)

    def _in_order_of_labels(self, x: torch.Tensor, labels: object, y: torch.Tensor) -> torch.Tensor:
        """Return windows with these `labels` so that they go with `y`, or refuse other labels."""
        if isinstance(labels, np.ndarray | torch.Tensor) and labels.shape == y.shape:
            labels = torch.as_tensor(labels, device=y.device)
            if (labels == y).all():
                return x
            # braindecode's SegmentationReconstruction shuffles the windows with their labels.
            if self.may_reorder and (labels.sort().values == y.sort().values).all():
                reordered = torch.empty_like(x)
                reordered[y.argsort(stable=True)] = x[labels.argsort(stable=True)]
                return reordered
        raise UserError(
            f"{self.name} changes the labels, and a transform may change only the windows. For "
            "mixup, set model.mixup=0.2. For other labels, write a training_step of your own, and "
            "name its class with model.classifier._target_."
        )


def _make(target: Target, key: str, layout: Layout, n_classes: int) -> Callable[..., Any]:
    """Return the callable that takes a batch, with the user's arguments and the facts."""
    definition = target.resolve(key)
    facts = _facts_for(definition, layout, n_classes)
    call = target.bind(key, facts)
    if isinstance(definition, type):
        _require_filled(unfilled(call), target, key)
    elif not _is_factory(call):
        # Each fold gets a copy, so that no state passes from one fold to the next.
        has_arguments = call.args or call.keywords
        return copy.deepcopy(call if has_arguments else definition)

    try:
        transform = call()
    except Exception as error:  # A user's code may raise anything.
        raise UserError(
            f"{key}: {target.path} refuses its arguments, with {type(error).__name__}: {error}"
        ) from error
    if not callable(transform):
        raise UserError(
            f"{key}: {target.path} gives a {type(transform).__name__}, which cannot be called. A "
            "transform takes x or (x, y), in a function or in a method `__call__` or `forward`."
        )
    return transform


def _is_factory(call: functools.partial) -> bool:
    """Whether a function has all its arguments, so that it makes a transform and is not one."""
    if not inspect.isfunction(call.func):
        return False
    kinds = [argument.kind for argument in inspect.signature(call).parameters.values()]
    return not unfilled(call) and inspect.Parameter.VAR_POSITIONAL not in kinds


def _facts_for(definition: Any, layout: Layout, n_classes: int) -> dict[str, Any]:
    """Return the facts that may be passed by name: a network's, and those of transforms alone."""
    arrangement: Any = "planes" if len(layout.blocks) == 1 else "flat"
    facts = facts_of(layout, n_classes, arrangement)
    facts["ordered_ch_names"] = [str(name) for name in layout.channels]  # braindecode's name
    facts["random_state"] = np.random.RandomState(_draw_seed())
    facts["rng"] = np.random.default_rng(_draw_seed())

    arguments = parameters(definition)
    if "chs_info" in arguments:
        facts["chs_info"] = facts["chs_info"]()  # It is computed only for those who take it.
    for name in _AMOUNT_ARGUMENTS:
        if name in arguments and isinstance(arguments[name].default, int):
            del facts[name]
    return facts


def _require_filled(missing: list[str], target: Target, key: str) -> None:
    """Refuse a transform that still lacks some of its arguments."""
    if missing:
        raise UserError(
            f"{key}: {target.path} needs {missing[0]}. Set {key}.{missing[0]}. Only the batch x, "
            "its labels y and facts of the data, such as sfreq and channels, are filled in."
        )


def _draw_seed() -> int:
    """Draw from PyTorch's generator on the CPU, which follows the run's seed and the epoch."""
    return int(torch.randint(_N_SEEDS, (), device="cpu"))


@contextlib.contextmanager
def _seeded_globally(seed: int) -> Iterator[None]:
    """Seed the global generators of NumPy and Python within the block, and then restore them."""
    numpy_state = np.random.get_state()  # noqa: NPY002
    python_state = random.getstate()
    np.random.seed(seed)  # noqa: NPY002
    random.seed(derive_seed(seed, "python"))
    try:
        yield
    finally:
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)


def _generators_of(transform: object) -> list[Generator]:
    """Return the generators that a transform holds, and those of the transforms within it."""
    reached = [transform]
    reached_ids = {id(transform)}
    for holder in reached:  # What is appended is visited too.
        for member in _members_of(holder):
            if id(member) not in reached_ids:
                reached_ids.add(id(member))
                reached.append(member)
    return [member for member in reached if isinstance(member, Generator)]


def _members_of(holder: object) -> list[object]:
    """Return what a callable or a container holds: its attributes, arguments or items."""
    if isinstance(holder, list | tuple):
        return list(holder)
    if isinstance(holder, dict):
        return list(holder.values())
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if inspect.ismethod(holder):
        return [holder.__self__]
    if inspect.isfunction(holder):
        if is_library(package_of(holder.__module__)):
            return []
        outside = inspect.getclosurevars(holder)
        return [*outside.nonlocals.values(), *outside.globals.values()]
    if not callable(holder) or isinstance(holder, type):
        return []
    code = [getattr(type(holder), name, None) for name in ("__call__", "forward")]
    return [*getattr(holder, "__dict__", {}).values(), *filter(inspect.isfunction, code)]


def _reseed(generator: Generator, seed: int) -> None:
    """Seed a generator of any kind in place, since the transform keeps its own reference to it."""
    if isinstance(generator, np.random.Generator):
        bit_generator = generator.bit_generator
        bit_generator.state = type(bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
