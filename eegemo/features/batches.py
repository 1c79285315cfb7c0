"""What the feature functions share: checking input, and working through it in chunks."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.threads import for_each_slice

if TYPE_CHECKING:
    import torch

Array = TypeVar("Array", np.ndarray, "torch.Tensor")
# Takes C-ordered float64 (windows, channels, samples), and gives a result per window.
Measure = Callable[[np.ndarray], np.ndarray]

# Larger chunks spill from a core's cache. With smaller ones, threads queue for the GIL.
_CHUNK_VALUES = 160_000


def per_window(
    x: Any, measure: Measure, pairwise: bool = True, on_gpu: Callable[[Any], Any] | None = None
) -> Any:
    """Measure each window of an array or tensor shaped (..., channels, samples).

    Returns:
        The kind given, shaped (..., channels, channels) if `pairwise` and else (..., channels).
        It is float32 for floats of that size or less, and otherwise float64.
    """
    # Whoever holds a tensor has imported PyTorch already.
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(x, torch.Tensor):
        return _per_window_of_array(x, measure, pairwise)
    x = x.detach()
    if x.is_floating_point() and x.element_size() < 4:
        x = x.float()
    if on_gpu and x.device.type != "cpu":
        return on_gpu(x)
    result = torch.from_numpy(_per_window_of_array(x.numpy(force=True), measure, pairwise))
    return (result.float() if x.device.type == "mps" else result).to(x.device)


def _per_window_of_array(x: Any, measure: Measure, pairwise: bool) -> np.ndarray:
    try:
        x = np.ma.filled(x.astype(float), np.nan) if np.ma.is_masked(x) else np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"The signal is not an array of numbers: {error}") from None
    check_signal(x.shape, x.dtype, real=x.dtype.kind in "biuf")
    *batch, channels, samples = x.shape
    windows = x.reshape(-1, channels, samples)
    shape = (channels, channels) if pairwise else (channels,)
    narrow = x.dtype.kind == "f" and x.dtype.itemsize <= 4
    out = np.empty((len(windows), *shape), np.float32 if narrow else np.float64)

    def measure_chunk(chunk: slice) -> None:
        out[chunk] = measure(np.ascontiguousarray(windows[chunk], dtype=np.float64))

    size = max(1, _CHUNK_VALUES // (channels * samples))
    for_each_slice(measure_chunk, len(windows), size, windows.size)
    return out.reshape(*batch, *shape)


def check_signal(shape: tuple[int, ...], dtype: object, real: bool) -> None:
    if not real:
        raise UserError(f"The signal must hold real numbers, not {dtype}.")
    if len(shape) < 2 or shape[-2] < 1 or shape[-1] < 2:
        raise UserError(
            "The signal must be shaped (..., channels, samples), with at least one channel and "
            f"two samples, not {shape}."
        )


def check_finite(finite: object) -> None:
    """Refuse NaN or infinity. Kernels report them, which saves a pass over the signal."""
    if not finite:
        raise UserError("The signal holds NaN or infinite values. Fill or drop those samples.")
