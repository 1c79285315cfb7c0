"""Telling a fault of the machine from the failure of a model or a feature.

An audit and an explanation try a configuration on fewer electrodes or bands, and record it as a
finding if it fails there. A full disk or a lack of memory is not such a finding, and may depend on
`jobs`. It must stop the command, which can then be resumed.
"""

from eegemo.core.atomic import WriteError
from eegemo.core.output_folder import FolderError
from eegemo.evaluation.workers import WorkerError

_MACHINE_ERRORS = (FolderError, WorkerError, WriteError, OSError, MemoryError)
# PyTorch reports a lack of memory as a `RuntimeError` with these words, on a GPU and on the CPU.
_OUT_OF_MEMORY_PHRASES = ("out of memory", "can't allocate memory")


def is_machine_fault(error: Exception) -> bool:
    """Whether an error comes from the disk, the memory, a worker or the output folder."""
    if isinstance(error, RuntimeError):
        return any(phrase in str(error) for phrase in _OUT_OF_MEMORY_PHRASES)
    return isinstance(error, _MACHINE_ERRORS)
