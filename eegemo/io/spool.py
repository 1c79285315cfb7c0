"""A store for parsed samples that keeps a long recording out of memory.

Its temporary file takes 8 bytes a value, in the folder that `TMPDIR` names.
"""

import tempfile
import threading
import weakref
from pathlib import Path

import numpy as np

from eegemo.core.atomic import explain_write_errors

# A `Spool` moves to disk at this size, and is read back in pieces of this size.
_MAX_BYTES_IN_MEMORY = 32 * 2**20


class Spool:
    """Parsed samples as rows of float64, which move to a temporary file once they are many.

    A format that cannot be read from the middle, such as text, is parsed into one of these once.
    All rows are appended before any is fetched.

    Attributes:
        width: The number of values in a row, one for each channel.
        n_rows: The number of samples so far.
    """

    def __init__(self, width: int) -> None:
        self.width = width
        self.n_rows = 0
        self._file = tempfile.SpooledTemporaryFile(_MAX_BYTES_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()  # threads that fetch share the file's position
        weakref.finalize(self, self._file.close)

    def append(self, rows: np.ndarray) -> None:
        """Add samples that are shaped (samples, width)."""
        with explain_write_errors(Path(tempfile.gettempdir())):
            self._file.write(rows.astype(np.float64, copy=False).tobytes())
        self.n_rows += len(rows)

    def fetch(self, positions: list[int], start: int, stop: int) -> np.ndarray:
        """Return samples `start` to `stop` of these channels, shaped (positions, stop - start)."""
        values = np.empty((len(positions), stop - start))
        row_bytes = values.itemsize * self.width
        rows_per_read = _MAX_BYTES_IN_MEMORY // row_bytes
        with self._lock:
            self._file.seek(start * row_bytes)
            for offset in range(0, stop - start, rows_per_read):
                target = values[:, offset : offset + rows_per_read]
                content = self._file.read(target.shape[1] * row_bytes)
                rows = np.frombuffer(content).reshape(-1, self.width)
                target[:] = rows.T[positions]
        return values
