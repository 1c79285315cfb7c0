"""`model.loss`: any loss, with the class weights where it takes them."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import nn

from eegemo.core.errors import UserError, warn
from eegemo.core.targets import Target, parameters, unfilled

Loss = Callable[..., torch.Tensor]

_KEY = "model.loss"
_WEIGHT_NAMES = ("weight", "weights", "class_weight", "class_weights")
_UNEVEN = 1.2  # classes whose weights differ by less than this factor hardly need them


class Criterion(nn.Module):
    """Gives a loss its logits, and returns the mean of its values.

    Args:
        tensors: Further arguments of a function, which move to the module's device.
    """

    def __init__(self, loss: Loss, **tensors: torch.Tensor) -> None:
        super().__init__()
        self.loss, self.takes_weights = loss, False
        for name, values in tensors.items():
            self.register_buffer(name, values, persistent=False)

    def forward(self, logits: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        function = getattr(self.loss, "func", self.loss)
        if isinstance(function, nn.NLLLoss) or function is nn.functional.nll_loss:
            logits = logits.log_softmax(dim=1)  # on logits it would fall without bound
        own = next((each for each in self.buffers() if each.is_floating_point()), logits)
        return self.loss(logits.to(own.dtype), y, **dict(self.named_buffers(recurse=False))).mean()


def make_loss(target: Target, class_weights: Sequence[float]) -> Criterion:
    """Build the loss that the user named: a class, a function of (logits, y), or a factory."""
    weights, n_classes = torch.tensor(class_weights), len(class_weights)
    call = target.bind(_KEY, {"n_classes": n_classes, "num_classes": n_classes})
    tensors = {}
    name = next((name for name in _WEIGHT_NAMES if name in parameters(call)), None)
    default = name and parameters(call)[name].default
    if name and isinstance(default, list):  # the user's own weights
        tensors[name] = torch.tensor(default, dtype=torch.float32)
    elif name and name not in call.keywords and not isinstance(default, int | float):
        tensors[name] = weights
    elif not name and weights.max() > _UNEVEN * weights.min():
        warn(
            f"The classes are of unequal size, and {target.path} takes no class weights. Give it "
            "an argument `weight`, or set model.class_weight=none."
        )
    try:
        needs = unfilled(functools.partial(call, **tensors))
        if isinstance(call.func, type) or not (needs or isinstance(call.func, nn.Module)):
            criterion = Criterion(call(**tensors))
        else:
            criterion = Criterion(
                call.func if isinstance(call.func, nn.Module) else call, **tensors
            )
        count = n_classes + 1  # a batch that is not square shows a loss that wants one-hot targets
        logits = torch.linspace(-1, 1, count * n_classes).view(count, -1).requires_grad_()
        with torch.enable_grad():
            has_gradient = criterion(logits, torch.arange(count) % n_classes).requires_grad
    except Exception as error:  # a user's code may raise anything
        raise UserError(
            f"{_KEY}: {target.path} fails with {type(error).__name__}: {error}\nA loss takes "
            "logits shaped (batch, classes) and class numbers shaped (batch,), as "
            f"torch.nn.CrossEntropyLoss does. Its arguments are the keys {_KEY}.NAME."
        ) from error
    if not has_gradient:
        raise UserError(f"{_KEY}: {target.path} has no gradient, so nothing could be learnt.")
    criterion.takes_weights = name is not None
    return criterion
