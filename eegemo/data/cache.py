"""Features on disk, one file per source, within a bound. The folder is always safe to delete."""

import contextlib
import functools
import hashlib
import json
import math
import os
import re
import sys
import time
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import platformdirs

from eegemo.core.atomic import PARTIAL_SUFFIX, atomic_path
from eegemo.core.code_digest import feature_code_digest
from eegemo.core.errors import (
    AbsentChannelsError,
    DataWarning,
    TrialWarning,
    UserError,
    Warnings,
    collect_warnings,
    warn,
    warn_of_each,
)
from eegemo.core.ownership import is_plugin
from eegemo.core.tensorfile import DamagedFileError, Tensors, read_tensors, write_tensors
from eegemo.core.threads import map_in_threads
from eegemo.data.identity import landmarks
from eegemo.data.pipeline import Extraction, Pipeline
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.memory import FeatureRows
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.features.base import Layout
from eegemo.io.recording import Signal, breaks_of

_MEMORY_SHARE = 0.5  # of the machine's or the job's memory, that features may take
_HELD_BYTES = 128e6  # new features up to this size stay in memory, and are not read back
_SMALL_SOURCE_BYTES = 32e6  # larger sources are read one at a time, which bounds memory
_MOST_THREADS = 4  # more would only queue for the GIL
_FINGERPRINT_STEPS = 256
DEFAULT_GB = 20
# The folder is the user's choice, so nothing in it is deleted unless it is named like this.
_OURS = re.compile(
    rf"[0-9a-f]{{32}}\.(safetensors|npy)|\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}"
)
# Another job may be writing a partial file, or have workers that open a mapped one by its name.
_IN_USE_SECONDS = 24 * 3600

# Called with the sources that are done and the sources in all.
SourceProgress = Callable[[int, int], None]


@dataclass(frozen=True)
class TrialRecord:
    """A trial's metadata in the cache. Its class is derived later, from the label or ratings."""

    session: str
    number: int
    label: str | None
    ratings: dict[str, float]
    stimulus: str | None
    link: str | None
    recording: str | None
    position: float | None
    seconds: float
    n_breaks: int
    n_windows: int = 0
    amplitude: float = 0.0
    fingerprint: str | None = None
    landmarks: str = ""
    silent_baseline: bool = False
    eye_method: str | None = None
    findings: Sequence[Sequence[Any]] = ()  # each a `Finding`, which JSON stores as a list
    reference: str | None = None


@dataclass
class Entry:
    """The cached features of one source: the windows of its trials, in order.

    Attributes:
        path: Its file in the cache.
        reload: Reads the entry again, and computes it first if its file has gone.
        x: The features, or None once they have been released to save memory.
        spans: Per window, how many of its trial's breaks lie before it.
        silent: Per window, whether every channel was flat or missing.
        lost: As in `Extraction`.
        layout: None if every trial is shorter than a window.
        warnings: Those given while it was built, so that a warm cache repeats them.
        computed: False if it came from the cache.
        shown: As in `Extraction`.
    """

    subject: str
    path: Path
    reload: Callable[[], "Entry"]
    x: np.ndarray | None
    starts: np.ndarray
    spans: np.ndarray
    silent: np.ndarray
    lost: np.ndarray
    layout: Layout | None
    trials: list[TrialRecord]
    warnings: Warnings
    computed: bool
    shown: tuple[Layout, np.ndarray] | None

    def take_features(self) -> np.ndarray:
        """Return the features, from the cache if need be, and release them."""
        x, self.x = self.x, None
        return self.reload().take_features() if x is None else x


def load_entries(
    dataset: Dataset,
    sources: Sequence[Source],
    pipeline: Pipeline,
    folder: Path,
    on_progress: SourceProgress | None = None,
    keep_features: bool = True,
) -> list[Entry]:
    """Return each source's entry, computing those that the cache lacks."""
    paths = _paths(dataset, sources, pipeline, folder)
    absent = [index for index, path in enumerate(paths) if not os.path.isfile(path)]  # noqa: PTH113
    threads = _threads_for(dataset, [sources[index] for index in absent], pipeline)
    report = on_progress or (lambda done, total: None)
    room = _HELD_BYTES if keep_features else 0
    entries: list[Entry] = []

    def load(index: int) -> Entry:
        entry = _load_entry(dataset, sources[index], pipeline, paths[index])
        size = 0 if entry.x is None else entry.x.nbytes
        if not entry.computed or size * max(len(absent), 1) > room:
            entry.x = None
        return entry

    if absent and is_plugin(dataset):  # its `check` may refuse what its `read` accepts
        dataset.check([sources[index] for index in absent])
    report(0, len(sources))
    # The first source goes alone, because it imports libraries and compiles kernels.
    alone = absent[0] + 1 if absent else len(sources)
    try:
        for indices, most in ((range(alone), 1), (range(alone, len(sources)), threads)):
            with contextlib.closing(map_in_threads(load, indices, most)) as loaded:
                for entry in loaded:
                    entries.append(entry)
                    report(len(entries), len(sources))
    except UserError:
        # One source has failed, so list the faults of all that remain in a single error.
        dataset.check([sources[index] for index in absent if index >= len(entries)])
        raise
    return entries


def _threads_for(dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline) -> int:
    """Decide how many of these sources may be computed at once."""
    # A plugin may not be thread-safe, and scikit-learn's ICA changes the global warning filters.
    if _has_plugin(dataset, pipeline) or pipeline.preprocess.eyes:
        return 1
    sizes = [sum(Path(file).stat().st_size for file in source.files) for source in sources]
    is_small = sizes and all(0 < size <= _SMALL_SOURCE_BYTES for size in sizes)
    return _MOST_THREADS if is_small else 1


def _has_plugin(dataset: Dataset, pipeline: Pipeline) -> bool:
    return any(map(is_plugin, (dataset, *pipeline.feature.parts())))


def _paths(
    dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline, folder: Path
) -> list[Path]:
    """Name each source's file by its cache key: a hash of all that its features depend on."""
    shared = digest_of(
        {k: v for k, v in dataset.to_dict().items() if k not in dataset.keys_outside_cache},
        pipeline.to_dict() | {"window": pipeline.window.replace(keep_silent=False).to_dict()},
        feature_code_digest(
            dataset, pipeline.preprocess, pipeline.feature, *pipeline.feature.parts()
        ),
    )
    keys = (
        digest_of(shared, source.subject, dict(source.details), [*map(_file_facts, source.files)])
        for source in sources
    )
    return [folder / "features" / f"{key}.safetensors" for key in keys]


def digest_of(*facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def _file_facts(file: Path | str) -> list[object]:
    path = Path(file)
    try:
        stat = path.stat()
    except OSError as error:
        raise UserError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    # The change time catches a copy that kept the old size and modification time.
    return [str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]


def _load_entry(dataset: Dataset, source: Source, pipeline: Pipeline, path: Path) -> Entry:
    """Read an entry, or compute and store it if its file is absent or damaged."""
    try:
        (tensors, header), computed = read_tensors(path), False
        mark_used(path)
    except DamagedFileError:
        (tensors, header), computed = _compute(dataset, source, pipeline), True
        write_tensors(path, tensors, header, durable=False)
    return Entry(
        source.subject,
        path,
        functools.partial(_load_entry, dataset, source, pipeline, path),
        tensors["x"],
        tensors["starts"],
        tensors["spans"],
        tensors["silent"],
        tensors["lost"],
        header["layout"] and Layout.from_dict(header["layout"]),
        [TrialRecord(**trial) for trial in header["trials"]],
        {text: TrialWarning if of_trial else DataWarning for text, of_trial in header["warnings"]},
        computed,
        (Layout.from_dict(header["shown"]), tensors["shown"]) if "shown" in header else None,
    )


def _compute(
    dataset: Dataset, source: Source, pipeline: Pipeline
) -> tuple[Tensors, dict[str, Any]]:
    """Read a source and extract its features. Return the tensors and the header of its entry."""
    trials: list[TrialRecord] = []
    rows, starts, silent, layout = [], [np.empty(0)], [np.empty(0, bool)], None
    spans, lost, shown = [np.empty(0, np.int64)], [np.empty(0, np.int8)], []
    with _collected_warnings(_has_plugin(dataset, pipeline)) as collected:
        for trial in dataset.read_trials(source):
            where = describe_trial(source.subject, trial.session, trial.number)
            try:
                found = pipeline.extract(trial.signal, trial.baseline, where, category=TrialWarning)
            except MissingChannelsError as error:
                remedy = "Choose among those, or use channels=all."
                raise AbsentChannelsError(f"{error} {remedy}") from error
            trials.append(_record(trial, found, where))
            if found is None:
                continue
            if layout is None:
                layout = found.layout
                pipeline = pipeline.with_channels(layout.channels)
            require_same_layout(layout, found.layout, where)
            rows.append(found.x)
            starts.append(found.starts + trial.start)
            breaks = np.array(breaks_of(trial.signal)) / trial.signal.sfreq
            spans.append(np.searchsorted(breaks, found.starts, side="right"))
            silent.append(found.silent)
            lost.append(found.lost)
            shown += [found.shown] if found.shown else []
    tensors = {
        "x": np.concatenate(rows) if rows else np.empty((0, 0), np.float32),
        "starts": np.concatenate(starts),
        "spans": np.concatenate(spans),
        "silent": np.concatenate(silent),
        "lost": np.concatenate(lost),
    }
    header: dict[str, Any] = {
        "layout": layout and layout.to_dict(),
        "trials": [asdict(trial) for trial in trials],
        "warnings": [(text, kind is TrialWarning) for text, kind in collected.items()],
    }
    if shown:
        header["shown"] = shown[0][0].to_dict()
        tensors["shown"] = np.concatenate([values for _, values in shown])
    return tensors, header


@contextlib.contextmanager
def _collected_warnings(has_plugin: bool) -> Iterator[Warnings]:
    """Collect the block's `DataWarning`s. If it fails they are shown, since they may say why."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if issubclass(category, DataWarning):
            warn(str(message), category)
        else:
            show_other(message, category, *where)

    try:
        with collect_warnings() as collected, contextlib.ExitStack() as stack:
            if has_plugin:  # a plugin calls `warnings.warn` itself, and never runs in a thread
                stack.enter_context(warnings.catch_warnings(action="always", category=DataWarning))
                warnings.showwarning = show  # type: ignore[assignment]
            yield collected
    except Exception:
        warn_of_each(collected)
        raise


def describe_trial(subject: str, session: str, number: int) -> str:
    return f"Subject {subject}, session {session}, trial {number}"


def require_same_layout(expected: Layout, found: Layout, where: str) -> None:
    if found.sfreq != expected.sfreq:
        raise UserError(
            f"{where} is sampled at {found.sfreq:g} Hz and others at {expected.sfreq:g} Hz. "
            "Set preprocess.sfreq to bring them to one rate."
        )
    if found != expected:
        raise UserError(
            f"{where} gives windows of {found.describe()} and others of {expected.describe()}. "
            "Set window.seconds to a number, so that all have one length."
        )


def _record(trial: Trial, found: Extraction | None, where: str) -> TrialRecord:
    signal = trial.signal
    record = TrialRecord(
        session=str(trial.session),
        number=int(trial.number),
        label=None if trial.label is None else str(trial.label),
        ratings={name: float(value) for name, value in trial.ratings.items()},
        stimulus=None if trial.stimulus is None else str(trial.stimulus),
        link=trial.link,
        recording=trial.recording,
        position=None if trial.position is None else float(trial.position),
        seconds=signal.n_samples / signal.sfreq,
        n_breaks=len(breaks_of(signal)),
    )
    if found is None:
        return record
    rows = match_channels(found.layout.channels, signal.channels, where)
    return replace(
        record,
        n_windows=len(found.x),
        amplitude=found.amplitude,
        fingerprint=None if isinstance(signal, FeatureRows) else signal_fingerprint(signal, rows),
        landmarks=landmarks(signal, rows),
        silent_baseline=found.silent_baseline,
        eye_method=found.eye_method,
        findings=found.findings,
        reference=found.reference,
    )


def signal_fingerprint(signal: Signal, channels: Sequence[str]) -> str | None:
    """Return 16 hex digits that identify these channels' raw samples, or None if they are flat.

    It records only whether each of 256 samples in the middle is above the one before. The unit,
    the offset, rounding in the last digits and the order of the channels thus change nothing.
    Saved models hold these, so the definition must never change.
    """
    spare = max(0, signal.n_samples - _FINGERPRINT_STEPS - 1)
    for start in (spare // 2, 0, spare):
        data = signal.read(channels, start, start + _FINGERPRINT_STEPS + 1).data
        if (rises := data[:, 1:] > data[:, :-1]).any():
            rows = sorted(row.tobytes() for row in np.packbits(rises, axis=1))
            return hashlib.sha256(b"".join(rows)).hexdigest()[:16]
    return None


def default_cache_folder() -> Path:
    return Path(os.environ.get("EEGEMO_CACHE") or platformdirs.user_cache_dir("eegemo"))


def gigabytes_from(variable: str) -> float | None:
    """Return the bytes that an environment variable gives in GB, or None if it is not set."""
    if not (text := os.environ.get(variable, "").strip()):
        return None
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise UserError(f"{variable}={text} is not valid. Give a number of GB, such as 2.5, or inf.")


def cache_bound() -> float:
    """Return the most bytes that the cache keeps."""
    bound = gigabytes_from("EEGEMO_CACHE_GB")
    return DEFAULT_GB * 1e9 if bound is None else bound


@dataclass(frozen=True)
class CacheUsage:
    """Where the cache is, and the bytes that it holds and may hold (infinite for no bound)."""

    folder: Path
    n_files: int
    size: int
    bound: float

    def __str__(self) -> str:
        size = f"{self.size / 1e9:.1f} GB" if self.size >= 1e9 else f"{self.size / 1e6:.1f} MB"
        bound = f"at most {self.bound / 1e9:g} GB" if self.bound < math.inf else "no bound"
        return f"{self.folder} ({size}; {bound}, set by EEGEMO_CACHE_GB)"


def cache_usage(folder: Path | None = None) -> CacheUsage:
    """Measure the cache in `folder`, or the default one."""
    folder = folder or default_cache_folder()
    sizes = [stat.st_size for _, stat in _files(folder)]
    return CacheUsage(folder, len(sizes), sum(sizes), cache_bound())


def mark_used(path: Path) -> None:
    # Access times are often switched off, so the modification time serves.
    with contextlib.suppress(OSError):
        os.utime(path)


def prune(folder: Path, needed: Collection[Path], since: float) -> None:
    """Delete abandoned partial files, then the least recently used files until the rest fit.

    No lock is needed, because a job that finds an entry gone computes it again.

    Args:
        needed: Files to keep even beyond the bound.
        since: Files that any job has used since this time are kept too.
    """
    files = sorted(_files(folder), key=lambda file: file[1].st_mtime)
    excess = sum(stat.st_size for _, stat in files) - cache_bound()
    for path, stat in files:
        idle = time.time() - stat.st_mtime > _IN_USE_SECONDS
        if path.suffix == PARTIAL_SUFFIX:
            spare = idle
        else:
            unused = stat.st_mtime < since and path not in needed
            spare = excess > 0 and unused and (idle or path.suffix != ".npy")
        if spare:
            with contextlib.suppress(OSError):  # Windows keeps a file that is open
                path.unlink(missing_ok=True)
                excess -= stat.st_size


def _files(folder: Path) -> list[tuple[Path, os.stat_result]]:
    found = []
    with contextlib.suppress(OSError):
        for path in (folder / "features").iterdir():
            if _OURS.fullmatch(path.name):
                with contextlib.suppress(OSError):  # another job has just removed it
                    found.append((path, path.stat()))
    return found


def join_features(entries: Sequence[Entry], kept: Sequence[np.ndarray], width: int) -> np.ndarray:
    """Join the rows of each entry that its mask in `kept` marks, as float32 (windows, width).

    Sources are read one at a time. A matrix beyond `memory_allowance` is a read-only `np.memmap`.
    """
    shape = (sum(int(mask.sum()) for mask in kept), width)
    if 4 * shape[0] * width > memory_allowance():
        return _mapped(entries, kept, shape)
    x, filled = np.empty(shape, np.float32), 0
    for rows in _kept_rows(entries, kept):
        x[filled : filled + len(rows)] = rows
        filled += len(rows)
    return x


def _kept_rows(entries: Sequence[Entry], kept: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    for entry, mask in zip(entries, kept, strict=True):
        if mask.any():
            x = entry.take_features()
            if len(x) != len(mask):
                raise UserError(
                    f"The recording of subject {entry.subject} changed while it was being "
                    "read. Run the command again."
                )
            yield x if mask.all() else x[mask]


def _mapped(
    entries: Sequence[Entry], kept: Sequence[np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Map the rows from one file, whose pages are shared by all jobs that need the same rows."""
    name = digest_of(
        [entry.path.name for entry in entries], [zlib.crc32(mask.data) for mask in kept]
    )
    path = entries[0].path.with_name(f"{name}.npy")
    if _holds(path, shape, _kept_rows(entries, kept)):
        mark_used(path)
    else:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for rows in _kept_rows(entries, kept):
                file.write(rows.data)
    return np.load(path, mmap_mode="r")


def _holds(path: Path, shape: tuple[int, int], chunks: Iterator[np.ndarray]) -> bool:
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        np.lib.format.read_magic(file)
        if np.lib.format.read_array_header_1_0(file) == (shape, False, np.float32):
            return all(file.read(rows.nbytes) == rows.tobytes() for rows in chunks)
    return False


def memory_allowance() -> float:
    """Return the most bytes of features to hold in memory."""
    given = gigabytes_from("EEGEMO_MEMORY_GB")
    return _MEMORY_SHARE * min([_physical_memory(), *_job_limits()]) if given is None else given


def _physical_memory() -> int:
    if sys.platform == "win32":
        import ctypes

        kilobytes = ctypes.c_ulonglong()
        known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return kilobytes.value * 1024 if known else 8 * 10**9  # some virtual machines do not tell
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _job_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """Yield the limits of Linux's cgroups, by which Slurm and containers ration memory."""
    try:
        lines = membership.read_text("utf-8").splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            folder = Path(group.lstrip("/"))
            for ancestor in (folder, *folder.parents):
                with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / controllers / ancestor / name).read_text("utf-8"))
