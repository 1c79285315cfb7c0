"""What the networks share: an encoder for each feature, and one linear layer on top.

An *encoder* is every layer but the last. It turns a feature, shaped (planes, height, width), into
a flat *embedding*. A *plane* is like an image's colour channel, and usually holds one frequency
band. The *head* is the last layer, which turns the embedding into logits.

Two things must not change in any network. Saved models store weights under the names of the
modules' attributes. A seed's initial weights depend on the order in which the layers are made.
"""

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
        shapes: Each feature's (planes, height, width). A flat input holds several end to end.
        encoders: For each feature, a module from (batch, *shape) to (batch, width).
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

        # One blank window shows the embedding's width. Evaluation mode keeps it from changing
        # batch norm's statistics or drawing random numbers.
        self.eval()
        with torch.no_grad():
            embedding = self.embed(torch.zeros(1, *self.input_shape))
        self.width = embedding.shape[1]
        self.head = make_head(self.width)
        self.train()

    def embed(self, x: torch.Tensor) -> torch.Tensor:
        """Return the embedding, which is the last layer's input, shaped (batch, width)."""
        flat_shape = (sum(self.sizes),)
        if x.shape[1:] not in (self.input_shape, flat_shape):
            raise UserError(
                f"This network takes batches of {self.input_shape}, not {tuple(x.shape[1:])}. "
                "Make it with input_shape=data.input_shape."
            )
        features = [x] if len(self.shapes) == 1 else x.split(self.sizes, dim=1)
        memory_format = self._memory_format(x.device)
        embeddings = []
        for encoder, feature, shape in zip(self.encoders, features, self.shapes, strict=True):
            batch = feature.reshape(-1, *shape).contiguous(memory_format=memory_format)
            embeddings.append(encoder(batch))
        return embeddings[0] if len(embeddings) == 1 else torch.cat(embeddings, dim=1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return the logits, shaped (batch, classes)."""
        return self.head(self.embed(x))

    def _memory_format(self, device: torch.device) -> torch.memory_format:
        """Return the order in which inputs and kernels should lie in memory on this device."""
        if self.channels_last and device.type in _CHANNELS_LAST_DEVICES:
            return torch.channels_last
        return torch.contiguous_format

    def _arrange_weights(self) -> None:
        """Put the convolutions' kernels in the memory format that suits their device."""
        for weight in self.encoders.parameters():
            if weight.ndim == 4:
                weight.data = weight.data.to(memory_format=self._memory_format(weight.device))

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        """Give the weights the memory format of their new device, which a move alone does not.

        PyTorch calls this for every `.to()`, `.cpu()` and `.cuda()`.
        """
        super()._apply(*arguments, **options)
        self._arrange_weights()
        return self


def pool_over_time(length: int) -> nn.Module:
    """Return an average pool over `length` samples. It also keeps a shorter last group."""
    # There is no padding to count, but with the default torch.compile gives wrong gradients.
    return nn.AvgPool2d((1, length), ceil_mode=True, count_include_pad=False)


def checked_shape(input_shape: Sequence[int]) -> tuple[int, int, int]:
    """Return `input_shape` as plain (planes, height, width), and refuse any other shape."""
    if len(input_shape) != 3 or min(input_shape) < 1:
        raise UserError(
            f"input_shape={tuple(input_shape)} is not (planes, height, width). For a fusion of "
            "features or window.sequence, use EEGClassifier.from_datamodule, which gives each "
            "feature its own branch and a sequence a recurrent head."
        )
    planes, height, width = map(int, input_shape)
    return planes, height, width
