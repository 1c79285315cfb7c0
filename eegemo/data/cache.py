"""Features on disk, one file per source, within a bound. The folder is always safe to delete."""

import contextlib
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

import numpy as np
import platformdirs

from eegemo.core.atomic import PARTIAL_SUFFIX, atomic_path
from eegemo.core.code_digest import code_digest
from eegemo.core.errors import AbsentChannelsError, DataWarning, UserError, warn
from eegemo.core.tensorfile import DamagedFileError, read_tensors, write_tensors
from eegemo.core.version import __version__
from eegemo.data.pipeline import Extraction, Pipeline
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.features.base import Layout
from eegemo.io.recording import Signal, breaks_of

_FINGERPRINT_STEPS = 256


def cache_keys(
    dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline, builder: Callable[..., object]
) -> list[str]:
    """For each source, a digest of all that its features depend on when `builder` makes them."""
    components = (dataset, *pipeline.feature.parts())
    has_plugin = any(not type(part).__module__.startswith("eegemo.") for part in components)
    settings = {k: v for k, v in dataset.to_dict().items() if k not in dataset.keys_outside_cache}
    shared = {
        "dataset": settings,
        "pipeline": pipeline.to_dict()
        | {"window": [pipeline.window.seconds, pipeline.window.overlap]},
        "code": code_digest(builder, pipeline, pipeline.preprocess, pipeline.window, *components),
        # A plugin can call built-in components by name, which its code does not show.
        "release": __version__ if has_plugin else None,
    }
    return [
        digest_of(shared, source.subject, dict(source.details), [*map(_file_facts, source.files)])
        for source in sources
    ]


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


def signal_fingerprint(signal: Signal, channels: Sequence[str]) -> str | None:
    """16 hex digits that name the raw samples of these channels, or None if they are flat.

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


@dataclass(frozen=True)
class TrialRecord:
    """What is kept of a trial besides its features. Classes are derived later, from these."""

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
    silent_baseline: bool = False
    eye_method: str | None = None


@dataclass
class Entry:
    """The features of one source: the windows of its trials, in order.

    Attributes:
        parts: Per window, how many of its trial's breaks lie before it.
        silent: Per window, whether every channel was flat or missing.
        layout: None if every trial is shorter than a window.
        warnings: Those given while it was built, so that a warm cache repeats them.
        computed: False if it came from the cache.
        shown: As in `Extraction`.
    """

    subject: str
    x: np.ndarray
    starts: np.ndarray
    parts: np.ndarray
    silent: np.ndarray
    layout: Layout | None
    trials: list[TrialRecord]
    warnings: list[str]
    computed: bool
    shown: tuple[Layout, np.ndarray] | None = None


def describe_trial(subject: str, session: str, number: int) -> str:
    return f"Subject {subject}, session {session}, trial {number}"


def build_entry(dataset: Dataset, source: Source, pipeline: Pipeline, path: Path) -> Entry:
    """Compute a source's features, and store them at `path`."""
    entry = _compute(dataset, source, pipeline)
    header = {
        "layout": entry.layout and entry.layout.to_dict(),
        "trials": [asdict(trial) for trial in entry.trials],
        "warnings": entry.warnings,
    }
    tensors = {"x": entry.x, "starts": entry.starts, "parts": entry.parts, "silent": entry.silent}
    if entry.shown:
        header["shown"], tensors["shown"] = entry.shown[0].to_dict(), entry.shown[1]
    write_tensors(path, tensors, header, durable=False)
    return entry


def load_entry(source: Source, path: Path) -> Entry:
    """Read what `build_entry` stored, or raise `DamagedFileError`."""
    tensors, header = read_tensors(path)
    return Entry(
        source.subject,
        tensors["x"],
        tensors["starts"],
        tensors["parts"],
        tensors["silent"],
        header["layout"] and Layout.from_dict(header["layout"]),
        [TrialRecord(**trial) for trial in header["trials"]],
        header["warnings"],
        computed=False,
        shown=(Layout.from_dict(header["shown"]), tensors["shown"]) if "shown" in header else None,
    )


def _compute(dataset: Dataset, source: Source, pipeline: Pipeline) -> Entry:
    trials: list[TrialRecord] = []
    rows, starts, silent, layout = [], [np.empty(0)], [np.empty(0, bool)], None
    parts, shown = [np.empty(0, np.int64)], []
    with _collected_warnings() as messages:
        for trial in dataset.read(source):
            where = describe_trial(source.subject, trial.session, trial.number)
            try:
                found = pipeline.extract(trial.signal, trial.baseline, where)
            except MissingChannelsError as error:
                raise AbsentChannelsError(
                    f"{error} Choose among those, or use channels=all."
                ) from error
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
            parts.append(np.searchsorted(breaks, found.starts, side="right"))
            silent.append(found.silent)
            shown += [found.shown] if found.shown else []
    return Entry(
        source.subject,
        np.concatenate(rows) if rows else np.empty((0, 0), np.float32),
        np.concatenate(starts),
        np.concatenate(parts),
        np.concatenate(silent),
        layout,
        trials,
        messages,
        computed=True,
        shown=(shown[0][0], np.concatenate([values for _, values in shown])) if shown else None,
    )


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Gather the block's `DataWarning`s. If it fails they are shown, since they may say why."""
    messages: list[str] = []
    failed = True
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield messages
        failed = False
    finally:
        messages += dict.fromkeys(str(w.message) for w in caught if w.category is DataWarning)
        for other in caught:
            if other.category is not DataWarning:
                warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
        for message in messages if failed else ():
            warn(message)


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
        fingerprint=signal_fingerprint(signal, rows),
        silent_baseline=found.silent_baseline,
        eye_method=found.eye_method,
    )


DEFAULT_GB = 20
# The folder is the user's choice, so nothing in it is deleted unless it is named like this.
_OURS = re.compile(
    rf"[0-9a-f]{{32}}\.(safetensors|npy)|\.[0-9a-f]{{32}}{re.escape(PARTIAL_SUFFIX)}"
)
# Another job may be writing a partial file, or have workers that open a mapped one by its name.
_IN_USE_SECONDS = 24 * 3600

# Called with the sources that are done and the sources in all.
SourceProgress = Callable[[int, int], None]


def default_cache_folder() -> Path:
    return Path(os.environ.get("EEGEMO_CACHE") or platformdirs.user_cache_dir("eegemo"))


def gigabytes_from(variable: str) -> float | None:
    """The bytes that an environment variable gives in GB, or None if it is not set."""
    if not (text := os.environ.get(variable, "").strip()):
        return None
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e9
    raise UserError(f"{variable}={text} is not valid. Give a number of GB, such as 2.5, or inf.")


def cache_bound() -> float:
    """The most bytes that the cache keeps."""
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


@dataclass(frozen=True)
class Slot:
    """The place in the cache of one source's features."""

    dataset: Dataset
    source: Source
    pipeline: Pipeline
    path: Path

    def read(self) -> Entry:
        """The features, computed and stored first if they are absent or damaged."""
        try:
            entry = load_entry(self.source, self.path)
        except DamagedFileError:
            return build_entry(self.dataset, self.source, self.pipeline, self.path)
        mark_used(self.path)
        return entry


def find_slots(
    dataset: Dataset, sources: Sequence[Source], pipeline: Pipeline, folder: Path
) -> list[Slot]:
    """Each source's slot. The data set first checks the sources that it will have to read."""
    keys = cache_keys(dataset, sources, pipeline, build_entry)
    slots = [
        Slot(dataset, source, pipeline, folder / "features" / f"{key}.safetensors")
        for source, key in zip(sources, keys, strict=True)
    ]
    if absent := [slot.source for slot in slots if not os.path.isfile(slot.path)]:  # noqa: PTH113
        dataset.check(absent)
    return slots


def mark_used(path: Path) -> None:
    # Access times are often switched off, so the modification time serves.
    with contextlib.suppress(OSError):
        os.utime(path)


def prune(folder: Path, needed: Collection[Path], since: float) -> None:
    """Delete what killed builds left, then the least recently used files until the rest fit.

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


_MEMORY_SHARE = 0.5  # of the machine's or the job's memory, that features may take


def join_features(slots: Sequence[Slot], kept: Sequence[np.ndarray], width: int) -> np.ndarray:
    """The rows of each slot that its mask in `kept` marks, as float32 (windows, width).

    Sources are read one at a time. A matrix beyond `memory_allowance` is a read-only `np.memmap`.
    """
    shape = (sum(int(mask.sum()) for mask in kept), width)
    if 4 * shape[0] * width > memory_allowance():
        return _mapped(slots, kept, shape)
    x, filled = np.empty(shape, np.float32), 0
    for rows in _kept_rows(slots, kept):
        x[filled : filled + len(rows)] = rows
        filled += len(rows)
    return x


def _kept_rows(slots: Sequence[Slot], kept: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
    for slot, mask in zip(slots, kept, strict=True):
        if mask.any():
            x = slot.read().x
            if len(x) != len(mask):
                raise UserError(
                    f"The recording of subject {slot.source.subject} changed while it was being "
                    "read. Run the command again."
                )
            yield x if mask.all() else x[mask]


def _mapped(
    slots: Sequence[Slot], kept: Sequence[np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Jobs that need the same rows share one file, and so its pages in memory."""
    name = digest_of([slot.path.name for slot in slots], [zlib.crc32(mask.data) for mask in kept])
    path = slots[0].path.with_name(f"{name}.npy")
    if _holds(path, shape, _kept_rows(slots, kept)):
        mark_used(path)
    else:
        with atomic_path(path) as scratch, scratch.open("wb") as file:
            header = {"descr": np.dtype(np.float32).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            for rows in _kept_rows(slots, kept):
                file.write(rows.data)
    return np.load(path, mmap_mode="r")


def _holds(path: Path, shape: tuple[int, int], parts: Iterator[np.ndarray]) -> bool:
    with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
        np.lib.format.read_magic(file)
        if np.lib.format.read_array_header_1_0(file) == (shape, False, np.float32):
            return all(file.read(rows.nbytes) == rows.tobytes() for rows in parts)
    return False


def memory_allowance() -> float:
    """The most bytes of features to hold in memory."""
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
    """The limits of Linux's control groups, by which Slurm and containers ration memory."""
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
