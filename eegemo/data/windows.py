"""A data set as labelled windows: a matrix of features and a table with a row for each."""

import hashlib
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.data.cache import (
    Entry,
    Slot,
    SourceProgress,
    TrialRecord,
    cache_bound,
    describe_trial,
    find_slots,
    join_features,
    prune,
    require_same_layout,
)
from eegemo.data.pipeline import Pipeline
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.features.base import Layout
from eegemo.splits.grouping import TRIAL_KEY

_TRIAL_FACTS = ("stimulus", "link", "recording", "seconds", "amplitude", "position", "fingerprint")


@dataclass
class Selection:
    """The windows that are used.

    Attributes:
        trials: A row for each trial that has any: its key, its class name, its facts and
            `n_windows`.
        kept: For each entry, a mask of its windows.
        left_out: The other trials, each with its `reason`.
        messages: What the user should be warned of.
    """

    trials: list[dict[str, Any]] = field(default_factory=list)
    kept: list[np.ndarray] = field(default_factory=list)
    left_out: list[dict[str, Any]] = field(default_factory=list)
    messages: list[str] = field(default_factory=list)
    eye_methods: set[str] = field(default_factory=set)

    def add(self, dataset: Dataset, entry: Entry, keep_silent: bool) -> None:
        self.messages += entry.warnings
        if not entry.trials:
            reason = " ".join(entry.warnings) or "their recording holds no trial"
            self.left_out.append({"subject": entry.subject, "reason": reason})
        kept = np.ones_like(entry.silent) if keep_silent else ~entry.silent
        self.kept.append(kept)
        ends = np.cumsum([trial.n_windows for trial in entry.trials], dtype=int)
        for trial, mask in zip(entry.trials, np.split(kept, ends), strict=False):
            identity = {"subject": entry.subject, "session": trial.session, "trial": trial.number}
            where = describe_trial(entry.subject, trial.session, trial.number)
            try:
                name = dataset.class_of(trial.label, trial.ratings)
                fault = None if name is None else _fault(trial, mask, keep_silent)
            except UnlabelledTrialError as error:
                name, fault = None, str(error)
            if fault or name is None:
                mask[:] = False
                self.left_out.append({**identity, "reason": fault or "it belongs to no class"})
                self.messages += [f"{where} is left out: {fault}."] if fault else []
                continue
            if silent := int(np.sum(~mask)):
                self.messages.append(
                    f"{where}: {silent} of its {len(mask)} windows had no signal in any channel, "
                    "and are left out."
                )
            facts = {key: getattr(trial, key) for key in _TRIAL_FACTS}
            self.trials.append({**identity, "label": name, **facts, "n_windows": int(mask.sum())})
            self.eye_methods |= {trial.eye_method} if trial.eye_method else set()


def select_windows(dataset: Dataset, entries: Sequence[Entry], keep_silent: bool) -> Selection:
    ratings: dict[str, list[dict[str, float]]] = defaultdict(list)
    for entry in entries:
        ratings[entry.subject] += [trial.ratings for trial in entry.trials]
    rules = {subject: dataset.for_person(theirs) for subject, theirs in ratings.items()}
    selection = Selection()
    for entry in entries:
        selection.add(rules[entry.subject], entry, keep_silent)
    counts = Counter(trial["label"] for trial in selection.trials)
    if (lone := [name for name, count in counts.items() if count == 1]) and counts.total() > 2:
        selection.messages.append(
            f"Only one trial has the class {', '.join(map(str, lone))}. Check its spelling, or "
            "for ratings set dataset.target."
        )
    return selection


def _fault(trial: TrialRecord, live: np.ndarray, keep_silent: bool) -> str | None:
    """Why a trial that has a class cannot be used, if it cannot."""
    if not trial.n_windows and trial.n_breaks:
        return f"breaks cut its {trial.seconds:g} s into parts that are shorter than a window"
    if not trial.n_windows:
        return f"its {trial.seconds:g} s are shorter than a window"
    if not live.any():
        return "it is flat or missing in every channel and window"
    if trial.silent_baseline and not keep_silent:
        return "its baseline is flat or missing in every channel"
    return None


def trial_table(dataset: Dataset, selection: Selection) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """A row per trial, whose `label` is an index into the classes that are returned too."""
    if not selection.trials:
        reasons = Counter(trial["reason"] for trial in selection.left_out)
        raise UserError(
            f"No trial of dataset={dataset.name} has a class ({dataset.label_rule()}) and a usable "
            f"window. The commonest reason: {reasons.most_common(1)[0][0]}. "
            "Choose another dataset.target or other subjects."
        )
    trials = pd.DataFrame(selection.trials).astype({"position": float})
    repeated = trials.loc[trials.duplicated(TRIAL_KEY), TRIAL_KEY]
    if len(repeated):
        raise UserError(
            f"{describe_trial(*repeated.iloc[0])} occurs twice in dataset={dataset.name}. "
            "Give each trial of a session its own number."
        )
    classes = _classes(dataset, set(trials["label"]))
    return trials.assign(label=trials["label"].map(classes.index)), classes


def _classes(dataset: Dataset, found: set[str]) -> tuple[str, ...]:
    declared = dataset.classes() or sorted(found)
    if unknown := found.difference(declared):
        raise UserError(
            f"dataset={dataset.name} has trials of {', '.join(sorted(unknown))}, which its "
            "classes() do not list. Add them there."
        )
    return tuple(name for name in declared if name in found)


@dataclass(frozen=True)
class Windows:
    """Every labelled window of a data set.

    Attributes:
        x: Unscaled float32 features, shaped (windows, layout.size). Never write to it: when it is
            too large for memory, it is a read-only `np.memmap` of a file in the cache.
        table: A row per window: `subject`, `session`, `trial`, `start`, `label` (an index into
            `classes`), and its trial's `stimulus`, `link`, `recording`, `seconds`, `amplitude`,
            `position` (NaN if unknown) and `fingerprint` (see `signal_fingerprint`). `part`
            counts the breaks in the trial that lie before the window.
        left_out: Trials that have no window here, each with its `reason`.
        n_computed: How many sources were not in the cache.
        eye_methods: How eye artefacts were removed: by `ica`, `regression`, both or neither.
        shown: For a feature that cannot be drawn, such as `te_hog`: the layout and the values of
            what it was made from, with the same rows as `x`.
    """

    x: np.ndarray
    table: pd.DataFrame
    layout: Layout
    classes: tuple[str, ...]
    left_out: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    n_computed: int = 0
    eye_methods: tuple[str, ...] = ()
    shown: tuple[Layout, np.ndarray] | None = None

    @property
    def labels(self) -> np.ndarray:
        return self.table["label"].to_numpy()

    def trials(self) -> pd.DataFrame:
        """The first row of each trial."""
        return self.table.drop_duplicates(TRIAL_KEY)

    def class_counts(self) -> dict[str, dict[str, int]]:
        trials = np.bincount(self.trials()["label"], minlength=len(self.classes))
        windows = np.bincount(self.labels, minlength=len(self.classes))
        return {
            name: {"trials": int(trials[index]), "windows": int(windows[index])}
            for index, name in enumerate(self.classes)
        }

    def digest(self) -> str:
        """Changes when any feature value does, or anything that a split depends on."""
        return f"{zlib.crc32(self.x.data):08x}{_digest(self.trials(), 'label', 'stimulus', 'link')}"

    def label_digests(self) -> dict[str, str]:
        """For each subject, a digest of which trial has which class."""
        named = self.trials().assign(label=lambda rows: np.array(self.classes)[rows["label"]])
        return {str(subject): _digest(rows, "label") for subject, rows in named.groupby("subject")}


def _digest(trials: pd.DataFrame, *columns: str) -> str:
    text = trials[[*TRIAL_KEY, *columns]].to_csv(index=False, lineterminator="\n")
    return f"{zlib.crc32(text.encode()):08x}"


def load_windows(
    dataset: Dataset,
    pipeline: Pipeline,
    cache: Path,
    on_progress: SourceProgress | None = None,
    keep_features: bool = True,
) -> Windows:
    """Read a data set through the cache.

    Without `keep_features`, `x` has no columns, and memory does not grow with the data set.
    """
    began = time.time()
    cache_bound()  # a mistyped bound is refused before the work, not after it
    sources = dataset.sources()
    slots = find_slots(dataset, sources, pipeline, cache)
    entries = _survey(slots, on_progress)
    montages = {i: entry.layout.channels for i, entry in enumerate(entries) if entry.layout}
    needed = {slot.path for slot in slots}
    messages = []
    if len(set(montages.values())) > 1:
        shared, dropped = _shared_channels(list(montages.values()))
        if dropped:
            messages.append(f"Not every recording has {', '.join(dropped)}, so none uses them.")
        differing = [index for index, channels in montages.items() if channels != shared]
        others = [sources[index] for index in differing]
        narrowed = find_slots(dataset, others, pipeline.with_channels(shared), cache)
        needed |= {slot.path for slot in narrowed}
        surveyed = _survey(narrowed, on_progress)
        for index, slot, entry in zip(differing, narrowed, surveyed, strict=True):
            slots[index], entries[index] = slot, entry
    prune(cache, needed, began)

    layout = _common_layout(entries, pipeline)
    selection = select_windows(dataset, entries, pipeline.window.keep_silent)
    x = np.empty((sum(trial["n_windows"] for trial in selection.trials), 0), np.float32)
    if keep_features:
        x = join_features(slots, selection.kept, layout.size)
    messages = list(dict.fromkeys([*messages, *selection.messages, *_copies(x, selection.trials)]))
    for message in messages:
        warn(message)
    trials, classes = trial_table(dataset, selection)
    table = trials.loc[trials.index.repeat(trials.pop("n_windows"))].reset_index(drop=True)
    kept = np.concatenate(selection.kept)
    table.insert(3, "start", np.concatenate([entry.starts for entry in entries])[kept])
    table["part"] = np.concatenate([entry.parts for entry in entries])[kept]
    return Windows(
        x,
        table,
        layout,
        classes,
        selection.left_out,
        messages,
        n_computed=sum(entry.computed for entry in entries),
        eye_methods=tuple(sorted(selection.eye_methods)),
        shown=_shown(entries, selection.kept) if keep_features else None,
    )


def _shown(entries: list[Entry], kept: list[np.ndarray]) -> tuple[Layout, np.ndarray] | None:
    parts = [(*entry.shown, mask) for entry, mask in zip(entries, kept, strict=True) if entry.shown]
    return (parts[0][0], np.concatenate([x[mask] for _, x, mask in parts])) if parts else None


def _survey(slots: Sequence[Slot], on_progress: SourceProgress | None) -> list[Entry]:
    """Bring every slot into the cache, and keep all of each entry but its features."""
    report = on_progress or (lambda done, total: None)
    entries = []
    for done, slot in enumerate(slots):
        report(done, len(slots))
        entries.append(slot.read())
        entries[-1].x = np.empty((0, 0), np.float32)
    report(len(slots), len(slots))
    return entries


def _shared_channels(montages: list[tuple[str, ...]]) -> tuple[tuple[str, ...], list[str]]:
    """The channels that all montages have, in the first one's order, and the others."""
    every = list(dict.fromkeys(name for montage in montages for name in montage))
    shared = tuple(name for name in every if all(name in montage for montage in montages))
    if not shared:
        raise UserError("The recordings have no channel in common. Train on them apart.")
    return shared, [name for name in every if name not in shared]


def _copies(x: np.ndarray, trials: list[dict[str, Any]]) -> list[str]:
    """A warning if unlinked trials have the very same features, as copies of one file do."""
    seen: dict[bytes, dict[str, Any]] = {}
    start = 0
    for trial in trials:
        window = x[start]
        start += trial["n_windows"]
        if not window.size or not trial["amplitude"] or not np.ptp(window):
            continue
        other = seen.setdefault(hashlib.sha256(window.data).digest(), trial)
        if other is not trial and (trial["link"] is None or trial["link"] != other["link"]):
            first, second = (describe_trial(*(t[key] for key in TRIAL_KEY)) for t in (other, trial))
            return [
                f"{first} and {second} begin with identical features. If one recording "
                "is a copy of another, remove it: copies leak across any split."
            ]
    return []


def _common_layout(entries: list[Entry], pipeline: Pipeline) -> Layout:
    layouts = [(entry.subject, entry.layout) for entry in entries if entry.layout]
    if not layouts:
        longest = max((trial.seconds for entry in entries for trial in entry.trials), default=0)
        broken = any(trial.n_breaks for entry in entries for trial in entry.trials)
        raise UserError(
            f"No trial is as long as window.seconds={pipeline.window.seconds}: the longest lasts "
            f"{longest:g} s{', and no window may span a break' if broken else ''}. "
            "Choose a shorter window."
        )
    for subject, layout in layouts:
        require_same_layout(layouts[0][1], layout, f"Subject {subject}")
    return layouts[0][1]


def export_arrays(windows: Windows, simulated: bool) -> dict[str, np.ndarray]:
    """Unscaled features `x`, an entry per window of each table column, and what they refer to.

    A fusion's `x` is flat, and each of its parts is also given in shape as `x_1`, `x_2`, ….
    """
    table, blocks = windows.table, windows.layout.unflatten(windows.x)
    parts = {f"x_{n}": block for n, block in enumerate(blocks, 1)} if len(blocks) > 1 else {}
    return {
        "x": windows.x if parts else blocks[0],
        **parts,
        "label": np.array(windows.classes)[windows.labels],
        "subject": table["subject"].to_numpy(dtype=str),
        "session": table["session"].to_numpy(dtype=str),
        "trial": table["trial"].to_numpy(),
        "start": table["start"].to_numpy(),
        "classes": np.array(windows.classes),
        "channels": np.array(windows.layout.channels),
        "sfreq": np.array(windows.layout.sfreq),
        "simulated": np.array(simulated),
    }
