"""What the networks share: an encoder for each feature, and one linear layer on top."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
import yaml
from torch import nn

from eegemo.core.environment import CONF
from eegemo.core.errors import UserError

# On Apple's GPUs, batch norm's backward pass is wrong with channels_last (PyTorch issue 175189).
_CHANNELS_LAST_DEVICES = ("cpu", "cuda")


def read_defaults(name: str) -> dict[str, Any]:
    """Return the keys of `conf/model/<name>.yaml`, the one place for a network's defaults."""
    return yaml.safe_load((CONF / "model" / f"{name}.yaml").read_text("utf-8"))


class EncoderNetwork(nn.Module):
    """Gives each feature of a window to its encoder, and their joined outputs to `head`.

    Args:
        shapes: Each feature's (planes, height, width). Several lie end to end in a flat input.
        encoders: For each, a module from (batch, *shape) to (batch, width).
        make_head: Makes the last layer, given the encoders' total width.
        channels_last: Use that faster memory format on the devices where it is known to be right.
    """

    # A public network keeps its constructor's arguments, so that a checkpoint can rebuild it.
    arguments: dict[str, Any]

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        encoders: Sequence[nn.Module],
        make_head: Callable[[int], nn.Module],
        channels_last: bool = True,
    ) -> None:
        super().__init__()
        self.shapes = [tuple(shape) for shape in shapes]
        self.sizes = [math.prod(shape) for shape in shapes]
        self.input_shape = self.shapes[0] if len(shapes) == 1 else (sum(self.sizes),)
        self.channels_last = channels_last
        self.encoders = nn.ModuleList(encoders)
        self._arrange_weights()
        with torch.no_grad():
            width = self.eval().embed(torch.zeros(1, *self.input_shape)).shape[1]
        self.head = make_head(width)
        self.train()

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the embedding, which is the last layer's input, shaped (batch, width)."""
        if x.shape[1:] not in (self.input_shape, (sum(self.sizes),)):
            raise UserError(
                f"This network takes batches of {self.input_shape}, not {tuple(x.shape[1:])}. "
                "Make it with input_shape=data.input_shape."
            )
        inputs = [x] if len(self.shapes) == 1 else x.split(self.sizes, dim=1)
        memory_format = self._memory_format(x.device)
        outputs = [
            encoder(each.reshape(-1, *shape).contiguous(memory_format=memory_format))
            for encoder, each, shape in zip(self.encoders, inputs, self.shapes, strict=True)
        ]
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs, dim=1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.head(self.embed(x))

    def _memory_format(self, device: torch.device) -> torch.memory_format:
        suits = self.channels_last and device.type in _CHANNELS_LAST_DEVICES
        return torch.channels_last if suits else torch.contiguous_format

    def _arrange_weights(self) -> None:
        for weight in self.encoders.parameters():
            if weight.ndim == 4:
                weight.data = weight.data.to(memory_format=self._memory_format(weight.device))

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        # Every move to another device comes through here, and would keep the old device's format.
        super()._apply(*arguments, **options)
        self._arrange_weights()
        return self


def pool_over_time(length: int) -> nn.Module:
    """Return an average pool that keeps a last, partial span of samples."""
    # There is no padding to count, but with the default torch.compile gives wrong gradients.
    return nn.AvgPool2d((1, length), ceil_mode=True, count_include_pad=False)


def checked_shape(input_shape: Sequence[int]) -> tuple[int, int, int]:
    if len(input_shape) != 3 or min(input_shape) < 1:
        raise UserError(
            f"input_shape={tuple(input_shape)} is not (planes, height, width). For a fusion of "
            "features, use EEGClassifier.from_datamodule, which gives each its own branch."
        )
    planes, height, width = map(int, input_shape)
    return planes, height, width
