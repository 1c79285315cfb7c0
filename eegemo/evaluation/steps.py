"""Running the many small steps of an audit or an explanation, side by side and resumably.

A step is a few cross-validations, such as a batch of permutations or one electrode left out. Its
result is kept on disk as soon as it is known, so that a killed command goes on where it stopped.

A step's *outcome* is the dict `{"result": …, "warnings": […]}`. It is stored as
`FOLDER/ORIGIN_HASH/NAME-INDEX.safetensors`. A stored result comes back with lists for its tuples.
"""

import contextlib
import copy
import functools
import hashlib
import json
from collections.abc import Callable, Generator, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np

from eegemo.core.errors import DataWarning, collect_warnings, warn
from eegemo.core.tensorfile import DamagedFileError, Tensors, read_tensors, write_tensors
from eegemo.core.threads import map_in_threads
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.workers import Workers

Item = TypeVar("Item")

# In a stored result, a dict with only this key stands for the array of that name.
_ARRAY_KEY = "__array__"
# These hex digits of a hash name the folder. Paths must stay short for Windows.
_ORIGIN_DIGITS = 16


class Steps:
    """Runs steps on the workers, and keeps their results in a folder.

    Args:
        folder: Where results are kept, such as `OutputFolder.steps_path`. None keeps nothing.
        origin: Whatever determines the results, as JSON values: the keys, and the digests of the
            data and the code. Results of another origin are never read.
        workers: By default, the steps run in this process.
    """

    def __init__(
        self, folder: Path | None = None, origin: object = None, workers: Workers | None = None
    ) -> None:
        self.workers = workers
        self.max_threads = 1
        self.folder = None
        if folder:
            origin_hash = hashlib.sha256(json.dumps(origin, sort_keys=True).encode()).hexdigest()
            self.folder = folder / origin_hash[:_ORIGIN_DIGITS]

    def in_threads(self, max_threads: int) -> Self:
        """Return the same steps, for work that is safe in threads. Workers take precedence."""
        steps = copy.copy(self)
        steps.max_threads = max_threads
        return steps

    def tell_of_earlier_work(self, listener: Listener) -> None:
        """Say whether the steps of an earlier attempt will be used, if there are any."""
        if self.folder is None or not self.folder.parent.is_dir():
            return
        if self.folder.is_dir():
            listener.on_note("Resuming: the steps that an earlier attempt finished are kept.")
        else:
            listener.on_note(
                "The keys, the data or the code have changed since an earlier attempt, so its "
                "steps are done again."
            )

    def run(
        self,
        name: str,
        work: Callable[[Item], Any],
        items: Sequence[Item],
        listener: Listener | None = None,
    ) -> list[Any]:
        """Return `work(item)` for each item, computing those that no earlier attempt finished.

        Args:
            name: Unique among this origin's calls, and safe in a file name. The same name must
                always come with the same items in the same order.
            work: Returns arrays, numbers, text and None, in lists or in dicts with text keys. It
                may be sent to other processes, so it must not rely on what an earlier item did.
            listener: Is told of the progress.
        """
        listener = listener or Listener()
        outcomes: dict[int, dict[str, Any]] = {}
        for index in range(len(items)):
            if outcome := self._load(name, index):
                outcomes[index] = outcome
        remaining = [(index, item) for index, item in enumerate(items) if index not in outcomes]

        listener.on_progress(0, name)
        with contextlib.closing(self._compute(work, remaining)) as finished:
            for n_done, (index, outcome) in enumerate(finished, start=1):
                self._save(name, index, outcome)
                outcomes[index] = outcome
                listener.on_progress(n_done / len(remaining), name)

        # Warnings come in the items' order, however the steps finished or were resumed.
        for index in range(len(items)):
            for message in outcomes[index]["warnings"]:
                warn(message, DataWarning)
        return [outcomes[index]["result"] for index in range(len(items))]

    def are_finished(self, name: str, n_items: int) -> bool:
        """Whether `run` would compute nothing, so that a caller can skip preparing its inputs."""
        return all(self._load(name, index) for index in range(n_items))

    def _compute(
        self, work: Callable[[Item], Any], steps: Sequence[tuple[int, Item]]
    ) -> Generator[tuple[int, dict[str, Any]], None, None]:
        """Yield each step's index and outcome, in the order in which they finish."""
        run_step = functools.partial(_run_step, work)
        if self.workers and self.workers.count > 1 and len(steps) > 1:
            with contextlib.closing(self.workers.map(run_step, steps)) as finished:
                for (index, _), outcome in finished:
                    yield index, outcome
        else:
            with contextlib.closing(map_in_threads(run_step, steps, self.max_threads)) as finished:
                for (index, _), outcome in zip(steps, finished, strict=True):
                    yield index, outcome

    def _save(self, name: str, index: int, outcome: dict[str, Any]) -> None:
        """Store a step's outcome, if there is a folder."""
        if self.folder is None:
            return
        arrays: Tensors = {}
        header = _without_arrays(outcome, arrays)
        # A step that a power cut damages is only done again, so nobody waits for the disk.
        write_tensors(self.folder / f"{name}-{index}.safetensors", arrays, header, durable=False)

    def _load(self, name: str, index: int) -> dict[str, Any] | None:
        """Return a step's stored outcome, or None if it is absent or damaged."""
        if self.folder is None:
            return None
        try:
            arrays, header = read_tensors(self.folder / f"{name}-{index}.safetensors")
        except DamagedFileError:
            return None
        return _with_arrays(header, arrays)


def _run_step(work: Callable[[Item], Any], step: tuple[int, Item]) -> dict[str, Any]:
    """Return a step's result with its warnings, so that a resumed command gives them too."""
    _, item = step
    with collect_warnings() as warnings:
        result = work(item)
    return {"result": result, "warnings": list(warnings)}


def _without_arrays(value: Any, arrays: Tensors) -> Any:
    """Return a nested value as JSON can hold it. Its arrays are moved to `arrays`, by name."""
    if isinstance(value, np.ndarray):
        array_name = str(len(arrays))
        arrays[array_name] = value
        return {_ARRAY_KEY: array_name}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: _without_arrays(member, arrays) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_without_arrays(member, arrays) for member in value]
    return value


def _with_arrays(value: Any, arrays: Tensors) -> Any:
    """Undo `_without_arrays`."""
    if isinstance(value, dict) and _ARRAY_KEY in value:
        return arrays[value[_ARRAY_KEY]]
    if isinstance(value, dict):
        return {key: _with_arrays(member, arrays) for key, member in value.items()}
    if isinstance(value, list):
        return [_with_arrays(member, arrays) for member in value]
    return value
