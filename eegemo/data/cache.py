"""The cache of features: finding each source's entry on disk, or computing and storing it.

A *source* is what a data set reads at one time, such as one subject's file. Its *entry* is one file
with the features of all its trials. The file is named by a *key*, a hash of everything that the
features depend on, so a stale entry is never found and needs no invalidating.

`data.source_features` computes an entry, and `data.cache_folder` deletes old ones.
"""

import contextlib
import functools
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from eegemo.core.atomic import FileInUseError
from eegemo.core.code_digest import feature_code_digest
from eegemo.core.errors import DataWarning, TrialWarning, UserError, Warnings
from eegemo.core.ownership import is_plugin
from eegemo.core.tensorfile import DamagedFileError, read_tensors, write_tensors
from eegemo.core.threads import map_in_threads
from eegemo.data.cache_folder import mark_used
from eegemo.data.pipeline import Pipeline
from eegemo.data.source_features import TrialRecord, compute_source, uses_plugin
from eegemo.datasets.base import Dataset, Source
from eegemo.features.base import Layout

_HELD_BYTES = 128e6  # new features up to this size stay in memory, and are not read back
_SMALL_SOURCE_BYTES = 32e6  # larger sources are read one at a time, which bounds memory
_MAX_THREADS = 4  # more would only queue for the GIL
_KEY_DIGITS = 32  # `data.cache_folder` knows the cache's files by this length

# Called with the number of sources that are done, and the number of all sources.
SourceProgress = Callable[[int, int], None]


@dataclass
class Entry:
    """The cached features of one source: the windows of its trials, in order.

    Attributes:
        path: Its file in the cache.
        reload: Reads the entry again, and computes it first if its file has gone.
        x: The features, or None once they have been released to save memory.
        starts: Per window, the second at which it starts.
        breaks_before: Per window, how many of its trial's breaks lie before it.
        silent: Per window, whether every channel was flat or missing.
        lost: Per window, the `Loss` for which it is left out, or 0.
        layout: None if every trial is shorter than a window.
        warnings: The warnings from computing it, which are repeated whenever it is used.
        account: What was used and left out as it was read; see `core.account`.
        spare_channels: The electrodes that its signals have and its features lack.
        computed: False if it came from the cache.
        shown: What reports draw in place of a `DerivedFeature`: its basis's layout and values.
    """

    subject: str
    path: Path
    reload: Callable[[], "Entry"]
    x: np.ndarray | None
    starts: np.ndarray
    breaks_before: np.ndarray
    silent: np.ndarray
    lost: np.ndarray
    layout: Layout | None
    trials: list[TrialRecord]
    warnings: Warnings
    account: list[dict[str, Any]]
    spare_channels: list[str]
    computed: bool
    shown: tuple[Layout, np.ndarray] | None

    def take_features(self) -> np.ndarray:
        """Return the features, and drop the entry's reference to them to save memory.

        If they have been dropped already, they are read from the cache again.
        """
        if self.x is None:
            return self.reload().take_features()
        x = self.x
        self.x = None
        return x


def load_entries(
    dataset: Dataset,
    sources: Sequence[Source],
    pipeline: Pipeline,
    folder: Path,
    on_progress: SourceProgress | None = None,
    keep_features: bool = True,
) -> list[Entry]:
    """Return each source's entry, computing those that the cache lacks.

    Most entries come without their features, which `Entry.take_features` reads when they are
    needed. With `keep_features`, newly computed features stay in memory if they are small.
    """
    paths = _entry_paths(dataset, sources, pipeline, folder)
    # Unlike `Path.is_file`, this does not raise for a folder that cannot be read.
    uncached = [index for index, path in enumerate(paths) if not os.path.isfile(path)]  # noqa: PTH113
    uncached_sources = [sources[index] for index in uncached]
    n_threads = _threads_for(dataset, uncached_sources, pipeline)
    held_bytes_per_entry = _HELD_BYTES / max(len(uncached), 1) if keep_features else 0
    report = on_progress or (lambda done, total: None)
    entries: list[Entry] = []

    def load(index: int) -> Entry:
        entry = _load_entry(dataset, sources[index], pipeline, paths[index])
        is_small = entry.x is not None and entry.x.nbytes <= held_bytes_per_entry
        if not (entry.computed and is_small):
            entry.x = None
        return entry

    def load_range(indices: range, max_threads: int) -> None:
        with contextlib.closing(map_in_threads(load, indices, max_threads)) as loaded:
            for entry in loaded:
                entries.append(entry)
                report(len(entries), len(sources))

    # `check` raises for faulty sources. A plugin's may refuse what its `read` would accept.
    if uncached and is_plugin(dataset):
        dataset.check(uncached_sources)
    report(0, len(sources))
    # Threads start after the first computed source, which imports libraries and compiles kernels.
    first_threaded = uncached[0] + 1 if uncached else len(sources)
    try:
        load_range(range(first_threaded), max_threads=1)
        load_range(range(first_threaded, len(sources)), n_threads)
    except UserError:
        # One source has failed. Let `check` raise a single error for the faults of all that remain.
        dataset.check([sources[index] for index in uncached if index >= len(entries)])
        raise
    return entries


def _threads_for(dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline) -> int:
    """Decide how many of these sources may be computed at once."""
    # A plugin may not be thread-safe, and scikit-learn's ICA changes the global warning filters.
    if not sources or uses_plugin(dataset, pipeline) or pipeline.preprocess.eyes:
        return 1
    for source in sources:
        size = sum(Path(file).stat().st_size for file in source.files)
        if size == 0 or size > _SMALL_SOURCE_BYTES:  # without files, its size is unknown
            return 1
    return _MAX_THREADS


def _entry_paths(
    dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline, folder: Path
) -> list[Path]:
    """Name each source's file by its key: a hash of its settings, its code and its own files."""
    dataset_keys = dataset.keys_in_cache()
    # An entry holds every window, one by one. So these two keys must not change its key.
    window = pipeline.window.replace(keep_silent=False, sequence=1)
    pipeline_keys = pipeline.to_dict() | {"window": window.to_dict()}
    feature = pipeline.feature
    code = feature_code_digest(dataset, pipeline.preprocess, feature, *feature.parts())
    shared_key = cache_key(dataset_keys, pipeline_keys, code)

    paths = []
    for source in sources:
        file_states = [_file_state(Path(file)) for file in source.files]
        key = cache_key(shared_key, source.subject, dict(source.details), file_states)
        paths.append(folder / "features" / f"{key}.safetensors")
    return paths


def cache_key(*facts: object) -> str:
    """Hash some JSON-like values into the name of a file in the cache."""
    text = json.dumps(facts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:_KEY_DIGITS]


def _file_state(path: Path) -> list[object]:
    """Return facts that change whenever a file does, without reading it."""
    try:
        stat = path.stat()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    # The change time catches a copy that kept the old size and modification time.
    return [str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


def _load_entry(dataset: Dataset, source: Source, pipeline: Pipeline, path: Path) -> Entry:
    """Read an entry, or compute and store it if its file is absent or damaged."""
    try:
        tensors, header = read_tensors(path)
        mark_used(path)
        computed = False
    except DamagedFileError:
        tensors, header = compute_source(dataset, source, pipeline)
        with contextlib.suppress(FileInUseError):  # another job has stored it, and is reading it
            write_tensors(path, tensors, header, durable=False)
        computed = True

    warnings: Warnings = {}
    for message, is_about_one_trial in header["warnings"]:
        warnings[message] = TrialWarning if is_about_one_trial else DataWarning
    shown = None
    if "shown" in header:
        shown = (Layout.from_dict(header["shown"]), tensors["shown"])
    return Entry(
        subject=source.subject,
        path=path,
        reload=functools.partial(_load_entry, dataset, source, pipeline, path),
        x=tensors["x"],
        starts=tensors["starts"],
        breaks_before=tensors["spans"],
        silent=tensors["silent"],
        lost=tensors["lost"],
        layout=Layout.from_dict(header["layout"]) if header["layout"] else None,
        trials=[TrialRecord(**trial) for trial in header["trials"]],
        warnings=warnings,
        account=header["account"],
        spare_channels=header["spare_channels"],
        computed=computed,
        shown=shown,
    )
