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

    Args:
        measure: Computes a chunk of windows on the CPU.
        pairwise: Whether it gives a value for each pair of channels, or for each channel.
        on_gpu: Computes the result for a tensor that is not on the CPU. If this is None, such a
            tensor is copied to the CPU for `measure`.

    Returns:
        An array or a tensor, as `x` is, shaped (..., channels, channels) or (..., channels).
        It is float32 if `x` holds floats of 32 bits or fewer, and otherwise float64.
    """
    # Importing PyTorch is slow. If it has not been imported yet, `x` cannot be a tensor.
    torch = sys.modules.get("torch")
    if torch is None or not isinstance(x, torch.Tensor):
        return _per_window_of_array(x, measure, pairwise)
    x = x.detach()
    if x.is_floating_point() and x.element_size() < 4:  # NumPy has no bfloat16
        x = x.float()
    if on_gpu and x.device.type != "cpu":
        return on_gpu(x)
    values = _per_window_of_array(x.numpy(force=True), measure, pairwise)
    result = torch.from_numpy(values)
    if x.device.type == "mps":  # Apple's GPUs lack float64
        result = result.float()
    return result.to(x.device)


def _per_window_of_array(x: Any, measure: Measure, pairwise: bool) -> np.ndarray:
    """Check an array, and measure its windows in chunks that are spread over the threads."""
    x = _as_array(x)
    check_signal(x.shape, x.dtype, real=x.dtype.kind in "biuf")
    *batch_shape, n_channels, n_samples = x.shape
    windows = x.reshape(-1, n_channels, n_samples)
    result_shape = (n_channels, n_channels) if pairwise else (n_channels,)
    is_narrow_float = x.dtype.kind == "f" and x.dtype.itemsize <= 4
    out = np.empty((len(windows), *result_shape), np.float32 if is_narrow_float else np.float64)

    def measure_chunk(chunk: slice) -> None:
        out[chunk] = measure(np.ascontiguousarray(windows[chunk], dtype=np.float64))

    windows_per_chunk = max(1, _CHUNK_VALUES // (n_channels * n_samples))
    for_each_slice(measure_chunk, len(windows), windows_per_chunk, windows.size)
    return out.reshape(*batch_shape, *result_shape)


def _as_array(x: Any) -> np.ndarray:
    """Convert the caller's signal. Masked samples become NaN, so that they are refused later."""
    try:
        if np.ma.is_masked(x):
            return np.ma.filled(x.astype(float), np.nan)
        return np.asarray(x)
    except (ValueError, TypeError, RuntimeError) as error:
        raise UserError(f"The signal is not an array of numbers: {error}") from None


def check_signal(shape: tuple[int, ...], dtype: object, real: bool) -> None:
    """Refuse an array or a tensor that is not real numbers shaped (..., channels, samples)."""
    if not real:
        raise UserError(f"The signal must hold real numbers, not {dtype}.")
    if len(shape) < 2 or shape[-2] < 1 or shape[-1] < 2:
        raise UserError(
            "The signal must be shaped (..., channels, samples), with at least one channel and "
            f"two samples, not {shape}."
        )


def check_finite(finite: object) -> None:
    """Raise a `UserError` unless `finite` is true, which says the signal has no NaN or infinity.

    The caller finds that out while it computes, which saves a pass over the signal.
    """
    if not finite:
        raise UserError("The signal holds NaN or infinite values. Fill or drop those samples.")
