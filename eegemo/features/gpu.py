"""The features that suit a GPU, in PyTorch. Each takes a tensor on any device.

They match the functions of the same names in `measures`, which describe them. A run chooses its GPU
with `computing_on`, and a feature asks `device` whether there is one to use.
"""

import contextlib
import ctypes
import functools
import math
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING

import numpy as np

from eegemo.core.device import Devices, fix_cublas_workspace, usable_gpus
from eegemo.features.batches import check_finite, check_signal

if TYPE_CHECKING:
    from torch import Tensor

# This many values go to the GPU at a time, which keeps the intermediates to about half a gigabyte.
_CHUNK_VALUES = 2**23
# The GPUs that `computing_on` has allowed, or None for the CPU.
_WANTED_DEVICES: ContextVar[Devices | None] = ContextVar("gpu", default=None)


@functools.cache
def has_driver() -> bool:
    """Whether a CUDA driver is installed. This is far quicker than importing PyTorch to ask."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


@contextlib.contextmanager
def computing_on(accelerator: str, devices: Devices = 1) -> Iterator[None]:
    """Make PLV and PCC run on a GPU within the `with` block, if there is a CUDA GPU to use.

    Outside such a block they run on the CPU.

    Args:
        accelerator, devices: As for Lightning's `Trainer`. Only the first device is used.
    """
    token = _WANTED_DEVICES.set(devices if accelerator in ("auto", "gpu", "cuda") else None)
    try:
        yield
    finally:
        _WANTED_DEVICES.reset(token)


def device() -> str | None:
    """Return the GPU to use, such as `cuda:0`, or None for the CPU."""
    devices = _WANTED_DEVICES.get()
    if devices is None or not has_driver():
        return None
    gpus = usable_gpus("cuda", devices)
    if not gpus:
        return None
    fix_cublas_workspace()
    return str(gpus[0])


def run_on(target: str, measure: Callable[["Tensor"], "Tensor"], windows: np.ndarray) -> np.ndarray:
    """Measure (windows, channels, samples) on a device, a chunk at a time."""
    import torch

    n_chunks = max(1, min(len(windows), windows.size // _CHUNK_VALUES))
    results = []
    for chunk in np.array_split(windows, n_chunks):
        tensor = torch.from_numpy(chunk.copy()).to(target)  # windows may be a read-only view
        results.append(measure(tensor).numpy(force=True))
    return np.concatenate(results)


def pcc(x: "Tensor") -> "Tensor":
    """Return Pearson's correlation between the channels of (..., channels, samples)."""
    centred = _centred(x)
    unit_rows = _divided(centred, centred.norm(dim=-1, keepdim=True))
    correlation = _symmetric(unit_rows @ unit_rows.mT).clamp(-1, 1)
    return _in_dtype_of(x, correlation)


def plv(x: "Tensor") -> "Tensor":
    """Return the phase-locking value between the channels of (..., channels, samples)."""
    import torch

    centred = _centred(x)
    n_samples = x.shape[-1]
    if not centred.numel():  # the FFT refuses an empty batch, and `pcc` gives the same shape
        return pcc(x)
    # The Hilbert transform turns every frequency by 90°, and has nothing at 0 Hz or at Nyquist.
    spectrum = torch.fft.rfft(centred) * -1j
    spectrum[..., 0] = 0
    spectrum[..., (n_samples + 1) // 2 :] = 0
    analytic = torch.complex(centred, torch.fft.irfft(spectrum, n_samples))
    phasors = _divided(analytic, analytic.abs())
    locking = (phasors @ phasors.mH).abs() / n_samples
    return _in_dtype_of(x, _symmetric(locking).clamp(max=1))


def differential_entropy(x: "Tensor") -> "Tensor":
    """Return the differential entropy of each channel of (..., channels, samples)."""
    variance = _centred(x).square().mean(dim=-1)
    entropy = (2 * math.pi * math.e * variance).log() / 2
    return _in_dtype_of(x, entropy.where(variance > 0, 0))


def _centred(x: "Tensor") -> "Tensor":
    """Check a signal and subtract each channel's mean, in the device's best precision."""
    check_signal(tuple(x.shape), x.dtype, real=not x.is_complex())
    check_finite(x.isfinite().all())
    # TF32 and autocast can round float32, but leave float64 alone. Apple's GPUs lack float64.
    x = x.float() if x.device.type == "mps" else x.double()
    x = x - x[..., :1]  # leaves a constant channel exactly 0
    return x - x.mean(dim=-1, keepdim=True)


def _divided(values: "Tensor", sizes: "Tensor") -> "Tensor":
    """Divide values by their sizes. Those of size 0 stay 0."""
    return values / sizes.where(sizes > 0, 1)


def _symmetric(matrices: "Tensor") -> "Tensor":
    """Make matrices exactly symmetric, which rounding in their product may not have left them."""
    return (matrices + matrices.mT) / 2


def _in_dtype_of(x: "Tensor", result: "Tensor") -> "Tensor":
    """Convert the result to the dtype of the signal `x`, unless `x` holds integers."""
    return result.to(x.dtype) if x.is_floating_point() else result
