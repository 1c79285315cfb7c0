"""The key `model.loss`: building the loss that the user names, and giving it the class weights.

Its `_target_` may be a class, a function of (logits, y), or a factory that returns either kind of
loss. In Python it may also be a module that is already made. `Criterion` makes them all alike.

An argument called `weight`, `weights`, `class_weight` or `class_weights` gets the class weights,
and `n_classes` or `num_classes` is filled in.
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.targets import Target, parameters, unfilled

Loss = Callable[..., torch.Tensor]

_KEY = "model.loss"
# A loss takes the class weights in the first of these arguments that it has.
_WEIGHT_ARGUMENTS = ("weight", "weights", "class_weight", "class_weights")
# Class weights that differ by no more than this factor hardly matter, so a loss may lack them.
_MAX_NEGLIGIBLE_WEIGHT_RATIO = 1.2


class Criterion(nn.Module):
    """Wraps a user's loss, so that it takes logits and classes and returns one number.

    Args:
        loss: A module or a function of (logits, y). It may return a value for each window.
        **tensors: Further arguments of each call. As buffers, they follow the module to its device.

    Attributes:
        takes_weights: Whether `make_loss` found an argument for class weights. A run records it.
    """

    def __init__(self, loss: Loss, **tensors: torch.Tensor) -> None:
        super().__init__()
        self.loss = loss
        self.takes_weights = False
        for name, values in tensors.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, logits: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the mean loss of (batch, n_classes) logits for (batch,) classes."""
        if _is_negative_log_likelihood(self.loss):
            logits = logits.log_softmax(dim=1)  # On raw logits it would fall without bound.
        # PyTorch's losses need the logits and the class weights to have the same type.
        for buffer in self.buffers():
            if buffer.is_floating_point():
                logits = logits.to(buffer.dtype)
                break
        tensors = dict(self.named_buffers(recurse=False))
        return self.loss(logits, y, **tensors).mean()


def _is_negative_log_likelihood(loss: Loss) -> bool:
    """Tell whether a loss is PyTorch's NLL, which takes log-probabilities and not logits."""
    unwrapped = getattr(loss, "func", loss)  # The loss may be a functools.partial.
    return isinstance(unwrapped, nn.NLLLoss) or unwrapped is nn.functional.nll_loss


def make_loss(target: Target, class_weights: Sequence[float]) -> Criterion:
    """Build the loss that the user named, and try it once, so that a fault shows at the start."""
    n_classes = len(class_weights)
    call = target.bind(_KEY, {"n_classes": n_classes, "num_classes": n_classes})
    weights = torch.tensor(class_weights)

    weight_argument = _find_weight_argument(call)
    tensors = {}
    if weight_argument:
        tensors = _weight_tensors(call, weight_argument, weights)
    elif weights.max() > _MAX_NEGLIGIBLE_WEIGHT_RATIO * weights.min():
        warn(
            f"The classes are of unequal size, and {target.path} takes no class weights. Give it "
            "an argument `weight`, or set model.class_weight=none."
        )

    try:
        criterion = _make_criterion(call, tensors)
        has_gradient = _has_gradient(criterion, n_classes)
    except Exception as error:  # A user's code may raise anything.
        raise UserError(
            f"{_KEY}: {target.path} fails with {type(error).__name__}: {error}\nA loss takes "
            "logits shaped (batch, classes) and class numbers shaped (batch,), as "
            f"torch.nn.CrossEntropyLoss does. Its arguments are the keys {_KEY}.NAME."
        ) from error
    if not has_gradient:
        raise UserError(f"{_KEY}: {target.path} has no gradient, so nothing could be learnt.")
    criterion.takes_weights = weight_argument is not None
    return criterion


def _find_weight_argument(call: functools.partial) -> str | None:
    """Return the name of the argument in which the loss takes class weights, if it has one."""
    arguments = parameters(call)
    for name in _WEIGHT_ARGUMENTS:
        if name in arguments:
            return name
    return None


def _weight_tensors(
    call: functools.partial, argument: str, class_weights: torch.Tensor
) -> dict[str, torch.Tensor]:
    """Return `{argument: weights}` to pass to the loss, or {} if the argument is to keep its value.

    Args:
        call: The user's loss, with the arguments from the config bound to it.
        argument: The name under which the loss takes class weights.
    """
    # A value that the user set in the config shows as the default of a partial call.
    value = parameters(call)[argument].default
    if isinstance(value, list):  # These are the user's own weights.
        return {argument: torch.tensor(value, dtype=torch.float32)}
    is_set_by_user = argument in call.keywords
    is_single_number = isinstance(value, int | float)  # It does not weigh the classes.
    if is_set_by_user or is_single_number:
        return {}
    return {argument: class_weights}


def _make_criterion(call: functools.partial, tensors: dict[str, torch.Tensor]) -> Criterion:
    """Wrap the loss. A class or a factory gets the tensors once, and a loss at every call."""
    if isinstance(call.func, nn.Module):
        return Criterion(call.func, **tensors)
    is_class = isinstance(call.func, type)
    # A loss function still lacks its logits and classes, and a factory lacks nothing.
    is_factory = not unfilled(functools.partial(call, **tensors))
    if is_class or is_factory:
        return Criterion(call(**tensors))
    return Criterion(call, **tensors)


def _has_gradient(criterion: Criterion, n_classes: int) -> bool:
    """Try the loss on a made-up batch, and tell whether a gradient would reach the logits."""
    # A loss that wants one-hot targets could accept a square batch by broadcasting.
    n_windows = n_classes + 1
    logits = torch.linspace(-1, 1, n_windows * n_classes).view(n_windows, n_classes)
    logits.requires_grad_()
    y = torch.arange(n_windows) % n_classes
    with torch.enable_grad():
        return criterion(logits, y).requires_grad
