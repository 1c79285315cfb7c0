"""A stand-in for a GPU, which tests the GPU's path on a machine that has none.

    with stand_in_gpu("cuda") as gpu:
        eegemo.evaluate(...)
    assert gpu.n_operations and not gpu.waits

Values stay on the CPU, and each storage is marked as on the device or not. As a real GPU does, the
stand-in refuses an operation that mixes devices, and as `mps` it refuses float64. It also notes
each operation for which the host would wait. It imitates no kernel, speed or random generator, and
lasts only in this thread of this process.
"""

import contextlib
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import torch
from lightning.fabric.accelerators import MPSAccelerator
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from eegemo.core import gpu_hardware
from eegemo.features import gpu as feature_gpu

CPU = torch.device("cpu")
# The host needs the result of these, or its size, before it can go on.
_WAITING_OPERATIONS = {
    *("_local_scalar_dense", "item", "is_nonzero", "equal", "allclose", "_linalg_check_errors"),
    *("nonzero", "argwhere", "masked_select", "bincount"),
    *("_unique", "_unique2", "unique_dim", "unique_consecutive"),
}
_INDEXING_OPERATIONS = {"index", "index_put", "index_put_", "_index_put_impl_"}
# These take tensors of two devices, and say nothing of where their result lies.
_NEUTRAL_OPERATIONS = {"_has_compatible_shallow_copy_type", "set_", "is_same_size"}
_FROM_HOST_VALUES = (torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor)
_REPOSITORY = Path(__file__).parents[2]


@dataclass
class StandInGPU:
    """The device, and what has happened on it.

    Attributes:
        waits: Each operation for which the host waited, with the line that asked for it. A copy to
            the host waits, and so does one to the device without `non_blocking`.
        uploads: Each copy to the device, whether or not it waited.
        n_operations: How many operations ran on the device.
    """

    device: torch.device
    waits: list[str] = field(default_factory=list)
    uploads: list[str] = field(default_factory=list)
    n_operations: int = 0
    # Within a call on the device, PyTorch's own code makes its new tensors there.
    is_in_call: bool = False
    is_checking: bool = True

    def holds(self, value: object) -> bool:
        """Whether the value is a tensor on this device."""
        if not isinstance(value, Tensor) or value.layout != torch.strided:
            return False
        with torch._C.DisableTorchFunction():
            return getattr(value.untyped_storage(), "stand_in", None) is self

    def mark(self, result):
        """Put every tensor of a result on this device."""
        for tensor in _tensors_in(result):
            is_double = tensor.dtype in (torch.float64, torch.complex128)
            if is_double and self.device.type == "mps" and not _is_in_renorms_gradient():
                raise TypeError("Cannot convert a MPS Tensor to float64 dtype.")
            tensor.untyped_storage().stand_in = self
        return result

    def note_wait(self, operation: str) -> None:
        self.waits.append(f"{operation} at {_calling_line()}")

    def note_upload(self, non_blocking: bool = False) -> None:
        self.uploads.append(f"upload at {_calling_line()}")
        if not non_blocking:
            self.note_wait("upload")

    @contextlib.contextmanager
    def setting(self, **attributes: bool) -> Iterator[None]:
        earlier = {name: getattr(self, name) for name in attributes}
        vars(self).update(attributes)
        try:
            yield
        finally:
            vars(self).update(earlier)


def _tensors_in(values) -> list[Tensor]:
    return [value for value in tree_leaves(values) if isinstance(value, Tensor)]


def _is_in_renorms_gradient() -> bool:
    """Whether that is being computed. It sums in float64 on a CPU, and on no GPU."""
    node = torch._C._current_autograd_node()
    return node is not None and node.name().startswith("RenormBackward")


def _calling_line() -> str:
    """Return the innermost line of the package or its tests that is running."""
    frame = sys._getframe()
    while frame:
        path = frame.f_code.co_filename
        if path != __file__ and path.startswith(str(_REPOSITORY)) and "site-packages" not in path:
            return f"{Path(path).relative_to(_REPOSITORY).as_posix()}:{frame.f_lineno}"
        frame = frame.f_back
    return "a line outside the repository"


class _Placement(TorchFunctionMode):
    """Answers the calls that name a device, move a tensor or ask where one is."""

    def __init__(self, gpu: StandInGPU) -> None:
        super().__init__()
        self.gpu = gpu

    def __torch_function__(self, function, types, args=(), kwargs=None):
        gpu = self.gpu
        kwargs = dict(kwargs or {})
        name = getattr(function, "__name__", "")
        is_held = bool(args) and gpu.holds(args[0])

        if name == "__get__":
            return self._attribute(function, args[0]) if is_held else function(*args)
        if name in ("__set__", "_parse_to", "device"):
            return function(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        if name == "pin_memory":
            return args[0].clone()
        if is_held and name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {gpu.device} device type tensor to numpy.")
        if is_held and name in ("numpy", "tolist", "__repr__"):
            return function(self._moved("cpu", args[0]), *args[1:], **kwargs)
        if is_held and name == "__deepcopy__":
            with gpu.setting(is_checking=False):
                return gpu.mark(function(*args, **kwargs))
        if function in _FROM_HOST_VALUES:
            return self._from_values(function, args, kwargs)
        if kwargs.get("device") is not None:
            return self._created(function, args, kwargs)

        is_on_device = any(map(gpu.holds, tree_leaves((args, kwargs))))
        if is_on_device and name == "one_hot" and len(args) + len(kwargs) > 1:
            # Only the CPU's kernel reads the labels, to check their range.
            with gpu.setting(is_checking=False):
                return gpu.mark(function(*args, **kwargs))
        with gpu.setting(is_in_call=is_on_device):
            return function(*args, **kwargs)

    def _attribute(self, getter, tensor):
        device = self.gpu.device
        answers = {"device": device, "is_cpu": False, f"is_{device.type}": True}
        attribute = getattr(getter.__self__, "__name__", "")
        return answers[attribute] if attribute in answers else getter(tensor)

    def _means_gpu(self, device) -> bool:
        kind = "cuda" if isinstance(device, int) else torch.device(device).type
        if kind not in ("cpu", "meta", self.gpu.device.type):
            raise RuntimeError(f"This machine has no {kind} device.")
        return kind == self.gpu.device.type

    def _moved(self, method, tensor, *args, **kwargs):
        gpu = self.gpu
        memory_format = kwargs.pop("memory_format", torch.preserve_format)
        copy = kwargs.pop("copy", False)
        if method in ("cpu", "cuda"):
            device = method
            dtype = None
            non_blocking = kwargs.get("non_blocking", False)
        else:
            device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **kwargs)
            if args and gpu.holds(args[0]):
                device = gpu.device
        was_held = gpu.holds(tensor)
        to_gpu = was_held if device is None else self._means_gpu(device)
        conversion = {"dtype": dtype or tensor.dtype, "memory_format": memory_format}
        if to_gpu == was_held:
            return tensor.to(**conversion, copy=copy)
        with gpu.setting(is_checking=False):
            moved = tensor.to(**conversion, copy=True)
        if not to_gpu:
            gpu.note_wait("download")
            return moved
        gpu.note_upload(non_blocking)
        return gpu.mark(moved)

    def _from_values(self, function, args, kwargs):
        device = kwargs.pop("device", None)
        if device is None and self.gpu.holds(args[0]):
            device = self.gpu.device
        if function is Tensor.new_tensor:
            tensor = torch.tensor(*args[1:], **{"dtype": args[0].dtype} | kwargs)
        else:
            tensor = function(*args, **kwargs)
        return tensor if device is None else self._moved("to", tensor, device)

    def _created(self, function, args, kwargs):
        if not self._means_gpu(kwargs["device"]):
            with self.gpu.setting(is_checking=False):
                return function(*args, **kwargs)
        with self.gpu.setting(is_in_call=True):
            return self.gpu.mark(function(*args, **kwargs | {"device": CPU}))


class _Operations(TorchDispatchMode):
    """Checks each operation, also in the backward pass, and passes the mark on to its result."""

    def __init__(self, gpu: StandInGPU) -> None:
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            return self._run(operation, args, kwargs or {})

    def _run(self, operation, args, kwargs):
        gpu = self.gpu
        name = operation.overloadpacket.__name__
        inputs = _tensors_in((args, kwargs))
        is_on_device = any(map(gpu.holds, inputs)) if inputs else gpu.is_in_call
        if not is_on_device or not gpu.is_checking or name in _NEUTRAL_OPERATIONS:
            return operation(*args, **kwargs)

        gpu.n_operations += 1
        if name == "copy_":
            self._note_copy(*args, **kwargs)
            return operation(*args, **kwargs)
        if name in _INDEXING_OPERATIONS and gpu.holds(args[0]):
            self._note_indices(name, *args[1:3])
            inputs = _tensors_in((args[0], args[2:]))
        # A single number on the host may take part, unless it is written to.
        strays = [tensor for tensor in inputs if not gpu.holds(tensor) and tensor.ndim]
        writes_to_host = name.endswith("_") and not gpu.holds(inputs[0])
        if strays or writes_to_host:
            raise RuntimeError(
                f"Expected all tensors to be on the same device, but {name} found {gpu.device} "
                "and cpu."
            )
        if kwargs.get("generator") is not None:
            raise RuntimeError(f"Expected a '{gpu.device.type}' device type for generator.")
        counts_repeats = name == "repeat_interleave" and "output_size" not in kwargs
        if name in _WAITING_OPERATIONS or counts_repeats:
            gpu.note_wait(name)
        return gpu.mark(operation(*args, **kwargs))

    def _note_copy(self, target, source, non_blocking=False) -> None:
        if not self.gpu.holds(target):
            self.gpu.note_wait("download")
        elif not self.gpu.holds(source) and source.ndim:
            self.gpu.note_upload(non_blocking)

    def _note_indices(self, operation, indices, values=None) -> None:
        # A mask that sets one number becomes `masked_fill`, which need not count its entries.
        fills = values is not None and values.ndim == 0 and not self.gpu.holds(values)
        for index in _tensors_in(indices):
            if not self.gpu.holds(index):
                self.gpu.note_upload()
            elif index.dtype == torch.bool and not fills:
                self.gpu.note_wait(f"{operation} by a mask")


def _cuda_functions(gpu: StandInGPU, name: str, capability: tuple[int, int], memory: int) -> dict:
    """Return what replaces the functions of `torch.cuda`, for a machine with this one card."""
    major, minor = capability
    properties = SimpleNamespace(name=name, major=major, minor=minor, total_memory=memory, uuid="0")
    answers = {
        "is_available": True,
        "device_count": 1,
        "current_device": 0,
        "get_device_name": name,
        "get_device_capability": capability,
        "get_device_properties": properties,
        "get_arch_list": ["sm_75", "sm_80", "sm_86", "sm_90", "sm_100", "sm_120", "compute_120"],
        "mem_get_info": (memory, memory),
        "is_current_stream_capturing": False,
        "get_rng_state": torch.zeros(16, dtype=torch.uint8),
        "get_rng_state_all": [],
        **dict.fromkeys(["init", "set_device", "set_rng_state", "set_rng_state_all"]),
    }
    functions = {function: mock.Mock(return_value=answer) for function, answer in answers.items()}
    functions["is_bf16_supported"] = lambda including_emulation=True: (
        including_emulation or major >= 8
    )
    functions["synchronize"] = lambda device=None: gpu.note_wait("synchronize")
    return functions


@contextlib.contextmanager
def stand_in_gpu(
    kind: str = "cuda",
    name: str = "Tesla T4",
    capability: tuple[int, int] = (7, 5),
    memory: int = 16 * 2**30,
) -> Iterator[StandInGPU]:
    """Give the machine one GPU, `cuda` or `mps`, within the block. The rest describes a CUDA card.

    Under mixed precision the CPU's autocast stands in for the device's.
    """
    gpu = StandInGPU(torch.device(kind, 0))
    start_autocast = torch.autocast.__init__

    def start_on_cpu(self, device_type, *args, **kwargs):
        start_autocast(self, "cpu", *args, **kwargs)

    patch = mock.patch.object
    is_mps = kind == "mps"
    patches = [
        patch(torch.autocast, "__init__", start_on_cpu),
        patch(torch.backends.cudnn, "is_acceptable", lambda tensor: False),
        patch(torch.backends.mps, "is_available", lambda: is_mps),
        patch(MPSAccelerator, "is_available", staticmethod(lambda: is_mps)),
        patch(feature_gpu, "has_driver", lambda: not is_mps),
    ]
    if is_mps:
        patches.append(patch(torch.cuda, "is_available", lambda: False))
        patches.append(patch(torch.cuda, "device_count", lambda: 0))
        patches.append(patch(torch.mps, "get_rng_state", lambda device=None: torch.zeros(1)))
        patches.append(patch(torch.mps, "set_rng_state", lambda state, device=None: None))
    else:
        patches.append(patch(torch.version, "cuda", "13.0"))
        functions = _cuda_functions(gpu, name, capability, memory)
        patches.append(mock.patch.multiple(torch.cuda, **functions))
    with contextlib.ExitStack() as stack:
        for context in (*patches, _Placement(gpu), _Operations(gpu)):
            stack.enter_context(context)
        yield gpu


@contextlib.contextmanager
def listing_cards(*names: str, free_gib: int = 15, mode: str = "Default") -> Iterator[mock.Mock]:
    """Make `nvidia-smi` list these cards, or be absent. Yield the mock that runs it."""
    lines = [f"GPU-{index}, {free_gib * 1024}, {mode}, {name}" for index, name in enumerate(names)]
    run = mock.Mock(return_value=SimpleNamespace(stdout="\r\n".join(lines).encode()))
    programs = SimpleNamespace(run=run, SubprocessError=subprocess.SubprocessError)
    paths = SimpleNamespace(which=lambda program: program if names else None)
    with mock.patch.multiple(gpu_hardware, subprocess=programs, shutil=paths):
        yield run
