"""A data set as labelled windows: a matrix of features and a table with a row for each."""

import hashlib
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegemo.core.errors import TrialWarning, UserError, collect_warnings, warn, warn_of_each
from eegemo.core.text import listed
from eegemo.data.cache import (
    Entry,
    SourceProgress,
    TrialRecord,
    cache_bound,
    describe_trial,
    join_features,
    load_entries,
    prune,
    require_same_layout,
)
from eegemo.data.pipeline import Pipeline
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.features.base import Layout
from eegemo.preprocessing.montage import warn_of_odd_references
from eegemo.preprocessing.quality import Finding, describe_bad_electrodes, pool_findings
from eegemo.preprocessing.rejection import (
    Loss,
    count_losses,
    describe_losses,
    losses_differ,
    remedy_for,
)
from eegemo.splits.grouping import TRIAL_KEY

_TRIAL_FACTS = (
    *("stimulus", "link", "recording", "seconds", "amplitude", "position"),
    *("fingerprint", "landmarks"),
)

Row = dict[str, Any]  # one trial, by column name


class _Labelled(NamedTuple):
    """A trial with its class, and the `Loss` of each of its windows."""

    subject: str
    record: TrialRecord
    label: str
    lost: np.ndarray


@dataclass(frozen=True)
class Windows:
    """Every labelled window of a data set.

    Attributes:
        x: Unscaled float32 features, shaped (windows, layout.size). Never write to it: when it is
            too large for memory, it is a read-only `np.memmap` of a file in the cache.
        table: A row per window: `subject`, `session`, `trial`, `start`, `label` (an index into
            `classes`), and its trial's `stimulus`, `link`, `recording`, `seconds`, `amplitude`,
            `position` (NaN if unknown), `fingerprint` and `landmarks` (which identify its samples).
            `part` counts the breaks in the trial that lie before the window.
        left_out: Trials that have no window here, each with its `reason`.
        n_computed: How many sources were not in the cache.
        eye_methods: How eye artefacts were removed: by `ica`, `regression`, both or neither.
        shown: For a feature that cannot be drawn, such as `te_hog`: the layout and the values of
            what it was made from, with the same rows as `x`.
        cleaning: What was found, repaired and left out, as `results.json` records it.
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
    cleaning: dict[str, Any] = field(default_factory=dict)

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
        """Return a checksum of the features and of everything that a split depends on."""
        trials = self.trials()
        # A file's path changes when the data are moved, so only the grouping by file counts.
        design = trials.assign(recording=trials["recording"].factorize()[0])
        checksums = (
            f"{zlib.crc32(self.x.data):08x}",
            _digest(trials, "label", "stimulus", "link"),
            _digest(design, "position", "recording", "seconds"),
            f"{zlib.crc32(self.table[['start', 'part']].round(6).to_numpy(float).tobytes()):08x}",
            f"{zlib.crc32(repr(self.classes).encode()):08x}",
        )
        return "".join(checksums)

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
    entries = load_entries(dataset, sources, pipeline, cache, on_progress, keep_features)
    montages = {i: entry.layout.channels for i, entry in enumerate(entries) if entry.layout}
    needed = {entry.path for entry in entries}
    dropped: list[str] = []
    if len(set(montages.values())) > 1:
        shared, dropped = _shared_channels(list(montages.values()))
        differing = [index for index, channels in montages.items() if channels != shared]
        others, narrow = [sources[index] for index in differing], pipeline.with_channels(shared)
        narrowed = load_entries(dataset, others, narrow, cache, on_progress, keep_features=False)
        for index, entry in zip(differing, narrowed, strict=True):
            entries[index] = entry
            needed.add(entry.path)
    prune(cache, needed, began)

    layout = _common_layout(entries, pipeline)
    with collect_warnings() as messages:
        if dropped:
            warn(f"Not every recording has {', '.join(dropped)}, so none uses them.")
        used, left_out, kept, labelled = _select_trials(
            dataset, entries, pipeline.window.keep_silent
        )
        cleaning = _cleaning(labelled, pipeline)
        x = np.empty((sum(trial["n_windows"] for trial in used), 0), np.float32)
        if keep_features:
            x = join_features(entries, kept, layout.size)
        _warn_of_copies(x, used)
    warn_of_each(messages)
    trials, classes = _trial_table(dataset, used, left_out)
    eye_methods = tuple(sorted(set(trials.pop("eye_method").dropna())))
    table = trials.loc[trials.index.repeat(trials.pop("n_windows"))].reset_index(drop=True)
    mask = np.concatenate(kept)
    table.insert(3, "start", np.concatenate([entry.starts for entry in entries])[mask])
    table["part"] = np.concatenate([entry.spans for entry in entries])[mask]
    return Windows(
        x,
        table,
        layout,
        classes,
        left_out,
        list(messages),
        n_computed=sum(entry.computed for entry in entries),
        eye_methods=eye_methods,
        shown=_shown(entries, kept) if keep_features else None,
        cleaning=cleaning,
    )


def _select_trials(
    dataset: Dataset, entries: Sequence[Entry], keep_silent: bool
) -> tuple[list[Row], list[Row], list[np.ndarray], list[_Labelled]]:
    """Give each trial its class, and warn of what cannot be used.

    Returns:
        The trials that are used, those left out with a `reason`, each entry's window mask, and
        every trial that has a class and a window, whether it is used or not.
    """
    ratings: dict[str, list[dict[str, float]]] = defaultdict(list)
    for entry in entries:
        ratings[entry.subject] += [trial.ratings for trial in entry.trials]
    rules = {subject: dataset.for_person(theirs) for subject, theirs in ratings.items()}
    kept = [(~entry.silent | keep_silent) & (entry.lost == Loss.NONE) for entry in entries]
    rows: list[Row] = []
    labelled = []
    for entry, mask in zip(entries, kept, strict=True):
        warn_of_each(entry.warnings)
        if not entry.trials:
            reason = " ".join(entry.warnings) or "their recording holds no trial"
            rows.append({"subject": entry.subject, "reason": reason})
        ends = np.cumsum([trial.n_windows for trial in entry.trials], dtype=int)
        rule = rules[entry.subject]
        for trial, end in zip(entry.trials, ends, strict=True):
            own = slice(end - trial.n_windows, end)
            lost = entry.lost[own]
            row, name = _trial_row(rule, entry.subject, trial, mask[own], lost, keep_silent)
            rows.append(row)
            if name is not None and trial.n_windows:
                labelled.append(_Labelled(entry.subject, trial, name, lost))
    used = [row for row in rows if "reason" not in row]
    counts = Counter(row["label"] for row in used)
    lone = [name for name, count in counts.items() if count == 1]
    if lone and len(used) > 2:
        warn(
            f"Only one trial has the class {', '.join(map(str, lone))}. Check its spelling, or "
            "for ratings set dataset.target."
        )
    return used, [row for row in rows if "reason" in row], kept, labelled


def _trial_row(
    dataset: Dataset,
    subject: str,
    trial: TrialRecord,
    kept: np.ndarray,
    lost: np.ndarray,
    keep_silent: bool,
) -> tuple[Row, str | None]:
    """Return a trial's facts, or the `reason` to leave it out (which clears `kept`), and class."""
    identity = {"subject": subject, "session": trial.session, "trial": trial.number}
    where = describe_trial(subject, trial.session, trial.number)
    try:
        name = dataset.class_of(trial.label, trial.ratings)
        fault = None if name is None else _fault(trial, kept | (lost > 0), keep_silent)
    except UnlabelledTrialError as error:
        name, fault = None, str(error)
    if fault:
        warn(f"{where} is left out: {fault}.", TrialWarning)
    if fault or name is None:
        kept[:] = False
        return {**identity, "reason": fault or "it belongs to no class"}, name
    if not kept.any():  # `_cleaning` sums these up in one warning
        return {**identity, "reason": f"no window is left of it ({describe_losses(lost)})"}, name
    if n_silent := np.sum(~kept & (lost == Loss.NONE)):
        warn(
            f"{where}: {n_silent} of its {len(kept)} windows had no signal in any channel, "
            "and are left out.",
            TrialWarning,
        )
    facts = {key: getattr(trial, key) for key in (*_TRIAL_FACTS, "eye_method")}
    return {**identity, "label": name, **facts, "n_windows": int(kept.sum())}, name


def _cleaning(trials: list[_Labelled], pipeline: Pipeline) -> dict[str, Any]:
    """Sum up the bad electrodes and the lost windows, with one warning for each."""
    sessions: dict[tuple[str, str], list[TrialRecord]] = defaultdict(list)
    losses: dict[str, list[np.ndarray]] = defaultdict(list)
    for trial in trials:
        sessions[trial.subject, trial.record.session].append(trial.record)
        losses[trial.label].append(trial.lost)
    has_sessions = len({session for _, session in sessions}) > 1
    found, bad = {}, []
    for (subject, session), records in sessions.items():
        findings = (Finding(*each) for record in records for each in record.findings)
        if verdicts := pool_findings(findings, sum(record.seconds for record in records)):
            found[f"subject {subject}" + f", session {session}" * has_sessions] = verdicts
        place = {"subject": subject, "session": session}
        bad += [{**place, "channel": name, **each._asdict()} for name, each in verdicts.items()]
    if found:
        key = "preprocess.repair=true (for a saved model, --repair)"
        warn(describe_bad_electrodes(found, pipeline.preprocess.repair, key))
    by_class = {name: np.concatenate(losses[name]) for name in sorted(losses)}
    records = [trial.record for trial in trials]
    warn_of_odd_references(record.reference for record in records)
    return {
        "reference": pipeline.preprocess.to_dict()["reference"],
        "repair": pipeline.preprocess.repair,
        "reject": pipeline.window.reject,
        "flat_references": sorted({record.reference for record in records if record.reference}),
        "bad_electrodes": bad,
        "trials_repaired": sum(any(Finding(*f).repaired for f in r.findings) for r in records),
        "lost": {name: count_losses(lost) for name, lost in by_class.items()},
        "lost_unequally": _warn_of_losses(by_class),
        "repaired_unequally": _warn_of_repairs(trials),
    }


def _warn_of_repairs(trials: list[_Labelled]) -> list[str]:
    """Name and return the electrodes that are interpolated more often in one class."""
    by_class: dict[str, list[set[str]]] = defaultdict(list)
    for trial in trials:
        findings = (Finding(*each) for each in trial.record.findings)
        by_class[trial.label].append({each.channel for each in findings if each.repaired})
    unequal = [
        channel
        for channel in sorted(set().union(*(names for own in by_class.values() for names in own)))
        if losses_differ({k: np.array([channel in n for n in own]) for k, own in by_class.items()})
    ]
    if unequal:
        warn(
            f"One class has more interpolated trials than another at {listed(unequal, 8)}. A model "
            "can see an interpolation, so that is a confound. Leave those electrodes out of "
            "channels, or if their signal is real, set preprocess.repair=false."
        )
    return unequal


def _warn_of_losses(by_class: dict[str, np.ndarray]) -> bool:
    """State the share of each class that is left out, and return whether they differ."""
    if not any(lost.any() for lost in by_class.values()):
        return False
    every = np.concatenate(list(by_class.values()))
    shares = ", ".join(f"{name} {np.mean(lost > 0):.1%}" for name, lost in by_class.items())
    if every.all():
        raise UserError(f"Every window is left out: {describe_losses(every)}. {remedy_for(every)}")
    warn(
        f"Left out: {np.count_nonzero(every):,} of {len(every):,} windows "
        f"({describe_losses(every)}). The share of each class: {shares}."
    )
    if differ := losses_differ(by_class):
        warn(
            f"The share of windows that are left out differs between the classes ({shares}). "
            "Artefacts thus go with the class, which is a confound: weaker ones remain, and a "
            "model can learn them. `eegemo audit` scores the eyes and the muscles alone."
        )
    return differ


def _fault(trial: TrialRecord, live: np.ndarray, keep_silent: bool) -> str | None:
    """Return the reason why a labelled trial cannot be used, or None if it can."""
    if not trial.n_windows and trial.n_breaks:
        return f"breaks cut its {trial.seconds:g} s into spans that are shorter than a window"
    if not trial.n_windows:
        return f"its {trial.seconds:g} s are shorter than a window"
    if not live.any():
        return "it is flat or missing in every channel and window"
    if trial.silent_baseline and not keep_silent:
        return "its baseline is flat or missing in every channel"
    return None


def _trial_table(
    dataset: Dataset, used: list[Row], left_out: list[Row]
) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return a table with a row per trial, and the classes that its `label` column indexes."""
    if not used:
        reasons = Counter(trial["reason"] for trial in left_out)
        raise UserError(
            f"No trial of dataset={dataset.name} has a class ({dataset.label_rule()}) and a usable "
            f"window. The commonest reason: {reasons.most_common(1)[0][0]}. "
            "Choose another dataset.target or other subjects."
        )
    trials = pd.DataFrame(used).astype({"position": float})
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


def _shown(entries: list[Entry], kept: list[np.ndarray]) -> tuple[Layout, np.ndarray] | None:
    found = [(*entry.shown, mask) for entry, mask in zip(entries, kept, strict=True) if entry.shown]
    return (found[0][0], np.concatenate([x[mask] for _, x, mask in found])) if found else None


def _shared_channels(montages: list[tuple[str, ...]]) -> tuple[tuple[str, ...], list[str]]:
    """The channels that all montages have, in the first one's order, and the others."""
    every = list(dict.fromkeys(name for montage in montages for name in montage))
    shared = tuple(name for name in every if all(name in montage for montage in montages))
    if not shared:
        raise UserError("The recordings have no channel in common. Train on them apart.")
    return shared, [name for name in every if name not in shared]


def _warn_of_copies(x: np.ndarray, trials: list[Row]) -> None:
    """Warn if unlinked trials have the very same features, as copies of one file do."""
    seen: dict[bytes, dict[str, Any]] = {}
    start = 0
    for trial in trials:
        window = x[start]
        start += trial["n_windows"]
        if not window.size or not (trial["amplitude"] or trial["landmarks"]) or not np.ptp(window):
            continue
        other = seen.setdefault(hashlib.sha256(window.data).digest(), trial)
        if other is not trial and (trial["link"] is None or trial["link"] != other["link"]):
            first, second = (describe_trial(*(t[key] for key in TRIAL_KEY)) for t in (other, trial))
            warn(
                f"{first} and {second} begin with identical features. If one recording "
                "is a copy of another, remove it: copies leak across any split."
            )
            return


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
