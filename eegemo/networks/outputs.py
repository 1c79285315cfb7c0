"""`model.output`: which of a network's several outputs holds the logits.

A network may return a tensor, or several *outputs* in a tuple, a list, a dictionary or a dataclass.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import torch

from eegemo.core.errors import UserError, choices_hint

# An output's index or its key. None takes a tuple's first member, or a dictionary's `logits`.
Output = int | str | None

_USUAL_KEY = "logits"


def class_scores(result: Any, output: Output) -> torch.Tensor:
    """Take the tensor of class scores out of whatever a network returned."""
    # Some networks return several outputs only while they train, and otherwise just the logits.
    if not isinstance(result, torch.Tensor):
        result = _usual_output(result) if output is None else _chosen_output(result, output)
    if not isinstance(result, torch.Tensor):
        raise TypeError(f"it returns a {type(result).__name__}, and not a tensor of logits")
    return _without_unit_axes(result)


def outputs_shaped(result: Any, shape: tuple[int, int]) -> list[int | str]:
    """Return the index or key of each output that has this shape, (windows, classes)."""
    return [
        name
        for name, value in _outputs_by_name(result).items()
        if isinstance(value, torch.Tensor) and _without_unit_axes(value).shape == shape
    ]


def as_overrides(outputs: list[int | str]) -> str:
    """Return the words that choose each of these outputs, joined by "or"."""
    return " or ".join(f"model.output={output}" for output in outputs)


def _usual_output(result: Any) -> Any:
    """Return the output that is taken if the user names none."""
    if isinstance(result, Mapping):
        result = result.get(_USUAL_KEY, result)
    if isinstance(result, tuple | list):  # The other members are attention maps and the like.
        result = result[0]
    return result


def _chosen_output(result: Any, output: int | str) -> Any:
    """Return the output that the user named, or refuse a name that none has."""
    outputs = _outputs_by_name(result)
    if output in outputs:
        return outputs[output]
    if isinstance(result, tuple | list):
        if isinstance(output, int) and -len(result) <= output < 0:
            return result[output]
        if output in getattr(result, "_fields", ()):  # a named tuple
            return getattr(result, str(output))
    if not outputs:
        return result
    hint = choices_hint(output, map(str, outputs))
    raise UserError(f"model.output={output} is not among the network's outputs. {hint}")


def _outputs_by_name(result: Any) -> Mapping[Any, Any]:
    """Return each of several outputs under its index or key. A lone tensor gives none."""
    if isinstance(result, Mapping):
        return result
    if isinstance(result, tuple | list):
        return dict(enumerate(result))
    if dataclasses.is_dataclass(result):
        return {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
    return {}


def _without_unit_axes(scores: torch.Tensor) -> torch.Tensor:
    """Flatten (batch, classes, 1, 1), which a network that ends in a convolution gives."""
    if scores.ndim > 2 and math.prod(scores.shape[2:]) == 1:
        return scores.flatten(1)
    return scores
