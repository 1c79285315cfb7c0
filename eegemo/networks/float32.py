"""Making a network compute in full float32, so that it gives the same answers on any device.

Newer NVIDIA GPUs can round a float32 product's inputs to *TF32*, which has 10 bits after the point
where float32 has 23. PyTorch does so by default in convolutions and recurrent layers, and in matrix
products on request. That suits training, but moves a probability in its fourth or fifth decimal.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off mixed precision and TF32 on this device, within the block."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, enabled=False))
        if device.type == "cuda":
            stack.enter_context(_without_tf32())
        yield


def _without_tf32() -> contextlib.AbstractContextManager[None]:
    """Return a block without TF32, using the kind of switch that the program itself uses.

    PyTorch 2.9 added a second kind, and refuses to read the older ones once the two disagree.
    """
    try:
        cudnn_allows_tf32 = torch.backends.cudnn.allow_tf32
        matmul_precision = torch.get_float32_matmul_precision()
    except RuntimeError:
        return _newer_switches_off()
    return _older_switches_off(cudnn_allows_tf32, matmul_precision)


@contextlib.contextmanager
def _older_switches_off(cudnn_allows_tf32: bool, matmul_precision: str) -> Iterator[None]:
    """Turn TF32 off within the block, and end with these settings."""
    # Setting the products' precision also sets the CPU's, so the default is left alone.
    products_are_rounded = matmul_precision != "highest"
    torch.backends.cudnn.allow_tf32 = False
    if products_are_rounded:
        torch.set_float32_matmul_precision("highest")
    try:
        yield
    finally:
        torch.backends.cudnn.allow_tf32 = cudnn_allows_tf32
        if products_are_rounded:
            torch.set_float32_matmul_precision(matmul_precision)


@contextlib.contextmanager
def _newer_switches_off() -> Iterator[None]:
    """Turn TF32 off within the block, for each kind of operation that has a `fp32_precision`."""
    cudnn: Any = torch.backends.cudnn
    operations = [cudnn.conv, cudnn.rnn, torch.backends.cuda.matmul]
    original_precisions = [operation.fp32_precision for operation in operations]
    for operation in operations:
        operation.fp32_precision = "ieee"
    try:
        yield
    finally:
        for operation, precision in zip(operations, original_precisions, strict=True):
            operation.fp32_precision = precision
