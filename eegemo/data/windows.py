"""A data set as labelled windows: a matrix of features and a table with a row for each window.

A *source* is what a data set reads at one time, such as one subject's file, and its *entry* in the
cache holds its features. `load_windows` reads each source's entry, chooses the trials and windows
that can be used, and joins them.
"""

import itertools
import operator
import time
import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, collect_warnings, warn, warn_of_each
from eegemo.data import input_account
from eegemo.data.cache import Entry, SourceProgress, load_entries
from eegemo.data.cache_folder import cache_bound, prune
from eegemo.data.cleaning_summary import list_faults, summarise_cleaning
from eegemo.data.copies import link_copies
from eegemo.data.factor_columns import USER_PREFIX
from eegemo.data.feature_matrix import join_features
from eegemo.data.pipeline import Pipeline
from eegemo.data.sequence_coverage import is_covered, report_uncovered
from eegemo.data.source_features import describe_trial, require_same_layout
from eegemo.data.trial_selection import Row, Selection, select_trials
from eegemo.datasets.base import Dataset, KnownTrial, Source
from eegemo.datasets.factor_columns import named_columns, require_known_factors
from eegemo.datasets.kept_open import release_all
from eegemo.features.base import Layout
from eegemo.features.published import NO_RATE
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.splits.sequences import PLACE, input_rows, sequence_rows, window_places

_START_DECIMALS = 6  # a digest takes start times to the microsecond, which ignores rounding


@dataclass(frozen=True)
class Windows:
    """Every labelled window of a data set.

    Attributes:
        x: Unscaled float32 features, shaped (windows, layout.size). Never write to it: when it is
            too large for memory, it is a read-only `np.memmap` of a file in the cache.
        table: A row per window: `subject`, `session`, `trial`, `start`, `label` (an index into
            `classes`), and its trial's `stimulus`, `link` (equal for trials that share samples),
            `recording` (the file), `seconds`, `amplitude`, `position` (the place in the session's
            order, or NaN), `fingerprint` and `landmarks` (which identify its samples), and a
            short trial's `edges` (its first and last sample). `part`
            counts the breaks in the trial that lie before the window. With `window.sequence`,
            `place` tells which windows are consecutive; see `splits.sequences`. The columns of
            `data.factor_columns` hold the set-up, the signal's quality and the user's factors.
        left_out: Trials that have no window here, or none in a sequence, each with its `reason`.
        n_computed: How many sources were not in the cache.
        eye_methods: How eye artefacts were removed: by `ica`, `regression`, both or neither.
        shown: For a feature that cannot be drawn, such as `te_hog`: the layout and the values of
            what it was made from, with the same rows as `x`.
        cleaning: What was found, repaired and left out, as `results.json` records it.
        faults: Each bad electrode of each trial; see `list_faults`.
        account: What of the input was used and left out; see `core.account`.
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
    faults: list[dict[str, Any]] = field(default_factory=list)
    account: list[dict[str, Any]] = field(default_factory=list)

    @property
    def labels(self) -> np.ndarray:
        """Each window's class, as an index into `classes`."""
        return self.table["label"].to_numpy()

    def trials(self) -> pd.DataFrame:
        """Return the first row of each trial."""
        return self.table.drop_duplicates(TRIAL_KEY)

    def class_counts(self) -> dict[str, dict[str, int]]:
        """Return each class's number of `trials` and of `windows` that are in some input."""
        used = self.table.loc[is_covered(self.table, self.layout.sequence), [*TRIAL_KEY, "label"]]
        trials = np.bincount(used.drop_duplicates()["label"], minlength=len(self.classes))
        windows = np.bincount(used["label"], minlength=len(self.classes))
        return {
            name: {"trials": int(trials[index]), "windows": int(windows[index])}
            for index, name in enumerate(self.classes)
        }

    def digest(self) -> str:
        """Return checksums, end to end, of the features and of all that a split depends on.

        Run folders store it and compare its parts by position. So the checksums and their order
        must never change, and a new one may only be appended.
        """
        trials = self.trials()
        # A file's path changes when the data are moved, so only the grouping by file counts.
        without_paths = trials.assign(recording=trials["recording"].factorize()[0])
        window_places = self.table[["start", "part"]].round(_START_DECIMALS).to_numpy(float)
        checksums = (
            _checksum(self.x.data),
            _checksum_of_columns(trials, "label", "stimulus", "link"),
            _checksum_of_columns(without_paths, "position", "recording", "seconds"),
            _checksum(window_places.tobytes()),
            _checksum(repr(self.classes).encode()),
        )
        return "".join(checksums)

    def label_digests(self) -> dict[str, str]:
        """Return, for each subject, a checksum of which trial has which class."""
        trials = self.trials()
        trials = trials.assign(label=np.array(self.classes)[trials["label"]])
        return {
            str(subject): _checksum_of_columns(rows, "label")
            for subject, rows in trials.groupby("subject")
        }


def _checksum(content: bytes | memoryview) -> str:
    return f"{zlib.crc32(content):08x}"


def _checksum_of_columns(trials: pd.DataFrame, *columns: str) -> str:
    """Return a checksum of the trials' keys and these columns."""
    text = trials[[*TRIAL_KEY, *columns]].to_csv(index=False, lineterminator="\n")
    return _checksum(text.encode())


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
    require_known_factors(dataset)
    cache_bound()  # called only to raise for a mistyped EEGEMO_CACHE_GB before the work begins
    with collect_account() as account:
        sources = dataset.sources()
    entries, dropped_channels = _load_with_shared_channels(
        dataset, sources, pipeline, cache, on_progress, keep_features
    )
    layout = replace(_common_layout(entries, pipeline), sequence=pipeline.window.sequence)
    input_account.add_files(account, dataset, sources)
    input_account.add_channels(account, entries, pipeline, layout)
    input_account.narrow_feature_columns(account, layout)
    input_account.require_dropped_channels(account, dataset, layout)

    with collect_warnings() as messages:  # they are shown below, and also kept for the results
        if dropped_channels:
            warn(f"Not every recording has {', '.join(dropped_channels)}, so none uses them.")
        selection = select_trials(dataset, entries, pipeline.window.keep_silent)
        cleaning = summarise_cleaning(selection.labelled, pipeline)
        if keep_features:
            x = join_features(entries, selection.window_masks, layout.size)
        else:
            n_windows = sum(trial["n_windows"] for trial in selection.used)
            x = np.empty((n_windows, 0), np.float32)
        selection.used = link_copies(selection.used, layout.size)
        factors = _user_factors(dataset, selection.used)
    warn_of_each(messages)

    trials, classes = _trial_table(dataset, selection)
    if layout.sfreq == NO_RATE and not dataset.defaults().knows_trials:
        trials["seconds"] = np.nan
    table = _window_table(trials.assign(**factors), entries, selection.window_masks)
    left_out = selection.left_out
    with collect_warnings() as sequence_messages:
        if layout.sequence > 1:
            table[PLACE] = _places(entries, selection.window_masks)
            left_out = left_out + report_uncovered(table, classes, layout.sequence)
    warn_of_each(sequence_messages)

    return Windows(
        x=x,
        table=table,
        layout=layout,
        classes=classes,
        left_out=left_out,
        warnings=[*messages, *sequence_messages],
        n_computed=sum(entry.computed for entry in entries),
        eye_methods=tuple(sorted(set(trials["eye_method"].dropna()))),
        shown=_join_shown(entries, selection.window_masks) if keep_features else None,
        cleaning=cleaning,
        faults=list_faults(selection.labelled),
        account=input_account.with_trials(account, selection, left_out),
    )


def _load_with_shared_channels(
    dataset: Dataset,
    sources: Sequence[Source],
    pipeline: Pipeline,
    cache: Path,
    on_progress: SourceProgress | None,
    keep_features: bool,
) -> tuple[list[Entry], list[str]]:
    """Load every source's entry, all with the same channels, and prune the cache.

    With `channels=all`, sources may turn out to differ. Those are then computed a second time, with
    only the channels that all have.

    Returns:
        The entries, and the channels that were dropped because some sources lack them.
    """
    began = time.time()
    entries = load_entries(dataset, sources, pipeline, cache, on_progress, keep_features)
    needed_files = {entry.path for entry in entries}

    channel_lists = {
        index: entry.layout.channels for index, entry in enumerate(entries) if entry.layout
    }
    dropped_channels: list[str] = []
    if len(set(channel_lists.values())) > 1:
        shared_channels, dropped_channels = _shared_channels(list(channel_lists.values()))
        differing = [
            index for index, channels in channel_lists.items() if channels != shared_channels
        ]
        narrowed_entries = load_entries(
            dataset,
            [sources[index] for index in differing],
            pipeline.with_channels(shared_channels),
            cache,
            on_progress,
            keep_features=False,
        )
        for index, entry in zip(differing, narrowed_entries, strict=True):
            entries[index] = entry
            needed_files.add(entry.path)

    release_all()
    prune(cache, needed_files, began)
    return entries, dropped_channels


def _shared_channels(channel_lists: list[tuple[str, ...]]) -> tuple[tuple[str, ...], list[str]]:
    """Return the channels that are in every list, in the first list's order, and the others."""
    all_channels = dict.fromkeys(itertools.chain.from_iterable(channel_lists))
    in_every_list = set(all_channels).intersection(*channel_lists)
    shared = tuple(channel for channel in all_channels if channel in in_every_list)
    if not shared:
        raise UserError("The recordings have no channel in common. Train on them apart.")
    return shared, [channel for channel in all_channels if channel not in shared]


def _common_layout(entries: list[Entry], pipeline: Pipeline) -> Layout:
    """Return the layout that all the entries with a window share, or refuse them."""
    layouts = [entry.layout for entry in entries if entry.layout]
    if not layouts:
        raise _no_whole_window(entries, pipeline)
    for entry in entries:
        if entry.layout:
            require_same_layout(layouts[0], entry.layout, f"Subject {entry.subject}")
    return layouts[0]


def _no_whole_window(entries: list[Entry], pipeline: Pipeline) -> UserError:
    """Return the error for a data set in which every trial is shorter than a window."""
    trials = [trial for entry in entries for trial in entry.trials]
    longest = max((trial.seconds for trial in trials), default=0)
    cause = f"the longest lasts {longest:g} s"
    if any(trial.n_breaks for trial in trials):
        cause += ", and no window may span a break"
    return UserError(
        f"No trial is as long as window.seconds={pipeline.window.seconds}: {cause}. "
        "Choose a shorter window."
    )


def _user_factors(dataset: Dataset, trials: list[Row]) -> dict[str, pd.Series]:
    """Return a column for each factor that the user has named, with a value for each trial."""
    if not trials:
        return {}
    fields_of = operator.itemgetter(*TRIAL_KEY, "stimulus", "ratings")
    known = [KnownTrial(*fields_of(trial)) for trial in trials]
    return {USER_PREFIX + name: values for name, values in named_columns(dataset, known).items()}


def _trial_table(dataset: Dataset, selection: Selection) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Return a table with a row per used trial, and the classes that its `label` column indexes."""
    if not selection.used:
        reasons = Counter(trial["reason"] for trial in selection.left_out)
        commonest_reason, _ = reasons.most_common(1)[0]
        raise UserError(
            f"No trial of dataset={dataset.name} has a class ({dataset.label_rule()}) and a usable "
            f"window. The commonest reason: {commonest_reason}. "
            "Choose another dataset.target or other subjects."
        )
    trials = pd.DataFrame(selection.used).astype({"position": float})
    repeated = trials.loc[trials.duplicated(TRIAL_KEY), TRIAL_KEY]
    if len(repeated):
        raise UserError(
            f"{describe_trial(*repeated.iloc[0])} occurs twice in dataset={dataset.name}. "
            "Give each trial of a session its own number."
        )
    classes = _ordered_classes(dataset, set(trials["label"]))
    return trials.assign(label=trials["label"].map(classes.index)), classes


def _ordered_classes(dataset: Dataset, labels: set[str]) -> tuple[str, ...]:
    """Return the classes that occur, in the data set's order, or else in alphabetical order."""
    declared = dataset.classes() or sorted(labels)
    if undeclared := labels.difference(declared):
        raise UserError(
            f"dataset={dataset.name} has trials of {', '.join(sorted(undeclared))}, which its "
            "classes() do not list. Add them there."
        )
    return tuple(name for name in declared if name in labels)


def _window_table(
    trials: pd.DataFrame, entries: Sequence[Entry], window_masks: Sequence[np.ndarray]
) -> pd.DataFrame:
    """Repeat each trial's row for each of its windows, and add their `start` and `part`."""
    trial_of_window = trials.index.repeat(trials["n_windows"])
    trial_columns = trials.drop(columns=["eye_method", "n_windows"])
    table = trial_columns.loc[trial_of_window].reset_index(drop=True)

    is_used = np.concatenate(window_masks)
    starts = np.concatenate([entry.starts for entry in entries])
    breaks_before = np.concatenate([entry.breaks_before for entry in entries])
    table.insert(len(TRIAL_KEY), "start", starts[is_used])
    table["part"] = breaks_before[is_used]
    return table


def _places(entries: Sequence[Entry], window_masks: Sequence[np.ndarray]) -> np.ndarray:
    """Return each used window's place, by which `splits.sequences` knows the consecutive ones."""
    trial_lengths = [trial.n_windows for entry in entries for trial in entry.trials]
    trial_of_window = np.repeat(np.arange(len(trial_lengths)), trial_lengths)
    breaks_before = np.concatenate([entry.breaks_before for entry in entries])
    begins_trial = np.diff(trial_of_window, prepend=0) != 0
    follows_break = np.diff(breaks_before, prepend=0) != 0
    spans = np.cumsum(begins_trial | follows_break)
    return window_places(spans, np.concatenate(window_masks))


def _join_shown(
    entries: Sequence[Entry], window_masks: Sequence[np.ndarray]
) -> tuple[Layout, np.ndarray] | None:
    """Return `Windows.shown`: the used windows of what a derived feature was made from."""
    layout = None
    rows = []
    for entry, mask in zip(entries, window_masks, strict=True):
        if entry.shown:
            entry_layout, values = entry.shown
            layout = layout or entry_layout
            rows.append(values[mask])
    return (layout, np.concatenate(rows)) if layout else None


def export_arrays(windows: Windows, simulated: bool) -> dict[str, np.ndarray]:
    """Return the unscaled features `x`, each window's facts, and the classes, channels and rate.

    A fusion's `x` is flat, and each of its parts is also given in shape as `x_1`, `x_2`, ….
    With `window.sequence`, `sequences` has the rows of each input, so `x[sequences]` is the inputs.

    `x` is shaped (windows, planes, height, width). The facts are `label` (the class's name),
    `subject`, `session`, `trial` and `start`. The other keys are `classes`, `channels`, `sfreq` and
    `simulated`.
    """
    blocks = windows.layout.unflatten(windows.x)
    if len(blocks) == 1:
        features = {"x": blocks[0]}
    else:
        features = {"x": windows.x}
        for number, block in enumerate(blocks, start=1):
            features[f"x_{number}"] = block
    table = windows.table
    length = windows.layout.sequence
    if length > 1:
        features["sequences"] = sequence_rows(input_rows(table, length), length)
    return {
        **features,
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
