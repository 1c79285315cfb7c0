"""Copying an epoch's training batches to a GPU, many at a time.

A copy costs the host as much as a few layers do, and on Apple's GPUs it waits for all queued work.
So consecutive batches are cut and copied together, as one *block*, and each step gets a view of it.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

from eegemo.training.batch import Batch, parts_on_device

# This holds an epoch of most features, and is little even for many processes that share a GPU.
BLOCK_BYTES = 16 * 2**20


def uploaded_in_blocks(
    rows_of_batches: Sequence[np.ndarray],
    make_batch: Callable[[np.ndarray], Batch],
    window_bytes: int,
    device: torch.device,
) -> Iterator[Batch]:
    """Yield the batches of these rows, on the device."""
    largest_batch = max((len(rows) for rows in rows_of_batches), default=1)
    batches_per_block = max(BLOCK_BYTES // (largest_batch * window_bytes), 1)
    for first in range(0, len(rows_of_batches), batches_per_block):
        members = rows_of_batches[first : first + batches_per_block]
        block = make_batch(np.concatenate(members))
        yield from parts_on_device(block, [len(rows) for rows in members], device)
