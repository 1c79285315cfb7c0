"""Choosing the device that PyTorch computes on, and finding out why a GPU cannot be used.

PyTorch and Lightning count a card that the driver lists, even if no kernel can run on it. So all of
eegemo asks `choose_device`, and tells Lightning the answer. Asking opens no CUDA context, which
would hold some hundreds of megabytes of the card.
"""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from eegemo.core import gpu_hardware
from eegemo.core.errors import UserError

Devices = int | Sequence[int] | str

_INSTALL_PAGE = "https://pytorch.org/get-started/locally/"
# A build names its kernels as `sm_86` if they are compiled, and as `compute_86` if they are source.
_ARCHITECTURE = re.compile(r"(sm|compute)_(\d+)(\d)[a-z]?")


@dataclass(frozen=True)
class Device:
    """The CPU, or one GPU.

    Attributes:
        index: The GPU's number among those that this process can see.
        name: The name of a CUDA card, such as `Tesla T4`.
    """

    kind: Literal["cpu", "cuda", "mps"] = "cpu"
    index: int = 0
    name: str = ""

    def __str__(self) -> str:
        """Return PyTorch's name for it, such as `cuda:1`."""
        return f"cuda:{self.index}" if self.kind == "cuda" else self.kind

    @property
    def label(self) -> str:
        """What a run records. It has no index, since each worker numbers its own GPU 0."""
        return f"{self.kind} ({self.name})" if self.name else self.kind


CPU = Device()


def choose_device(accelerator: str, devices: Devices = 1) -> Device:
    """Return the device for `trainer.accelerator` and `trainer.devices`.

    `auto` falls back to the CPU. A GPU that either key asks for and that cannot be used is refused.
    """
    if gpus := usable_gpus(accelerator, devices):
        return gpus[0]
    if isinstance(devices, list | tuple):
        request = f"trainer.devices=[{devices[0]}]"
        remedy = "leave that key out, and set trainer.accelerator=cpu"
    elif accelerator in ("auto", "cpu"):
        return CPU
    else:
        request = f"trainer.accelerator={accelerator}"
        remedy = "set trainer.accelerator=cpu"
    if accelerator == "cpu":
        raise UserError(f"{request} names a GPU, beside trainer.accelerator=cpu. Leave one out.")
    reason = gpu_fault(accelerator, devices) or "This machine has no such GPU that PyTorch can see."
    raise UserError(f"{request} cannot be used. {reason} To train on the CPU, {remedy}.")


def usable_gpus(accelerator: str, devices: Devices = 1) -> list[Device]:
    """Return the GPUs that these keys allow and that PyTorch can compute on, perhaps none."""
    if accelerator == "cpu":
        return []
    gpus: list[Device] = []
    if accelerator != "mps":
        gpus, _ = _examine_cuda(devices)
    if not gpus and accelerator != "cuda":
        gpus, _ = _examine_mps()
        if gpus:
            gpus = [gpus[index] for index in _indices(devices, len(gpus))]
    return gpus


def gpu_fault(accelerator: str, devices: Devices = 1) -> str:
    """Return why a GPU that is present cannot be used, with the remedy, or "" if none is so."""
    if accelerator == "mps":
        _, fault = _examine_mps()
        return fault
    _, fault = _examine_cuda(devices)
    fault = fault or _unseen_card_fault()
    if not fault and accelerator != "cuda":
        _, fault = _examine_mps()
    return fault


def cuda_names(gpus: Sequence[Device]) -> list[str]:
    """Return the values of CUDA_VISIBLE_DEVICES that confine a process to each of these cards."""
    if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
        names = visible.split(",")
        return [names[gpu.index] for gpu in gpus]
    return [str(gpu.index) for gpu in gpus]


def fix_cublas_workspace() -> None:
    """Give cuBLAS the setting that `trainer.deterministic` needs. Call it before using a GPU.

    Lightning sets it only once that key is met. But some versions of PyTorch read it at the
    process's first product of matrices, which may be a feature's or an earlier run's.
    """
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")


def _examine_cuda(devices: Devices) -> tuple[list[Device], str]:
    """Return the usable cards among `devices`, and the fault of one that is not usable."""
    import torch

    gpus = []
    fault = ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch warns of the faults that are returned here.
        if not torch.cuda.is_available():
            return [], ""
        for index in _indices(devices, torch.cuda.device_count()):
            try:
                name = torch.cuda.get_device_name(index)  # This starts CUDA's driver.
            except (RuntimeError, AssertionError) as error:
                return [], _driver_fault(str(error))
            if kernel_fault := _kernel_fault(index, name):
                fault = kernel_fault
            else:
                gpus.append(Device("cuda", index, name))
    return gpus, fault


def _indices(devices: Devices, n_gpus: int) -> Sequence[int]:
    """Return the numbers of the cards that `trainer.devices` allows."""
    if not isinstance(devices, list | tuple):
        return range(n_gpus)
    if devices[0] >= n_gpus:
        raise UserError(
            f"trainer.devices asks for GPU {devices[0]}, but there are only {n_gpus}, counted "
            "from 0."
        )
    return devices[:1]


def _kernel_fault(index: int, name: str) -> str:
    """Return the fault of a card that this build of PyTorch has no kernels for, or ""."""
    import torch

    matches = map(_ARCHITECTURE.fullmatch, torch.cuda.get_arch_list())
    builds = [(match[1], (int(match[2]), int(match[3]))) for match in matches if match]
    if not builds:  # AMD's cards, which PyTorch also calls `cuda`, have other names.
        return ""
    capability = tuple(torch.cuda.get_device_capability(index))
    for form, version in builds:
        # Compiled kernels run within their generation, and source on any later card.
        is_same_generation = version[0] == capability[0]
        if version <= capability and (form == "compute" or is_same_generation):
            return ""
    is_too_old = all(capability < version for _, version in builds)
    age = "an older" if is_too_old else "a newer"
    return (
        f"PyTorch {torch.__version__} has no kernels for the {name}, whose compute capability is "
        f"{capability[0]}.{capability[1]}. Install a build for {age} CUDA from {_INSTALL_PAGE}."
    )


def _driver_fault(error: str) -> str:
    """Return the fault of a card on which CUDA does not start, given PyTorch's error."""
    import torch

    first_sentence = re.split(r"\.\s|\n", error.strip())[0].rstrip(".")
    quoted = f" ({first_sentence})" if first_sentence else ""
    return (
        f"CUDA {torch.version.cuda}, which this PyTorch is built for, does not start{quoted}. "
        f"Update NVIDIA's driver, or install a build for an older CUDA from {_INSTALL_PAGE}."
    )


def _unseen_card_fault() -> str:
    """Return why PyTorch does not see a card that NVIDIA's driver lists, or "" if there is none."""
    import torch

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return ""
        n_counted = torch.cuda.device_count()
    answer = gpu_hardware.ask_driver()
    cards = gpu_hardware.cards_in(answer)
    if not cards and gpu_hardware.awaits_restart(answer):
        return "NVIDIA's driver and its libraries differ in version. Restart the machine."
    if not cards and not n_counted:
        return ""
    if gpu_hardware.are_cards_hidden():
        return "CUDA_VISIBLE_DEVICES hides every GPU. Unset it, or ask your cluster for a GPU."
    if cards and torch.version.cuda is None:
        return (
            f"PyTorch {torch.__version__} is built without CUDA, so it cannot use the "
            f"{cards[0].name}. Run `pip uninstall torch`, and install a build with CUDA from "
            f"{_INSTALL_PAGE}."
        )
    return _driver_fault(str(caught[0].message) if caught else "")


def _examine_mps() -> tuple[list[Device], str]:
    """Return Apple's GPU if it is usable, and otherwise the fault of one that is present."""
    import torch

    if not torch.backends.mps.is_available():
        if not gpu_hardware.is_apple_silicon():
            return [], ""
        return [], "PyTorch cannot use this Mac's GPU. Update macOS, to version 14 or later."
    from lightning.fabric.accelerators import MPSAccelerator

    if not MPSAccelerator.is_available():
        return [], "Lightning uses a Mac's GPU only on Apple silicon, and without DISABLE_MPS=1."
    try:
        torch.empty(1, device="mps")
    except RuntimeError:
        return [], "This Mac's GPU gives PyTorch no memory, as happens in a virtual machine."
    return [Device("mps")], ""
