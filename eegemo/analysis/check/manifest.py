"""Writing a check's trials as a manifest, and proving it by reading it back.

A *manifest* is a CSV table with a row for each trial, and a *span* is an interval of a recording.
A manifest can only name spans of recording files. A data set's loader may do more, such as
unpacking a publisher's layout or mending the signal. So the manifest is offered for training only
if `dataset=manifest` reads the same trials from it.

`trials` is always a table of the form that `eegemo.analysis.check.trials` describes.

A manifest sorts its classes by name, counts positions without the unlabelled trials, and does not
know of a publisher's filter. So its folds and saved models can differ slightly from those of the
data set's own loader.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from eegemo.analysis.check.folder import TRIALS, UNLABELLED, write_editable_table
from eegemo.analysis.check.study import Check
from eegemo.analysis.check.trials import edge_samples
from eegemo.core.atomic import with_escaped_bytes
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.output_folder import OutputFolder
from eegemo.datasets.base import Dataset, FileSpan, KnownTrial, Trial
from eegemo.datasets.cutting import CutDataset
from eegemo.datasets.factor_columns import require_known_factors
from eegemo.datasets.manifest import Manifest
from eegemo.splits.grouping import TRIAL_KEY

# The `dataset.*` keys that say how a file is read, and that a manifest takes too.
_READING_KEYS = ("drop_channels", "sfreq", "channel_names", "unit", "variable", "bad_channels")
# These columns are written even if they are empty, for the user to fill in.
_REQUIRED_COLUMNS = ("path", *TRIAL_KEY, "label", "start", "end")
# A manifest with this column takes its trials from the markers, and not from its rows.
_MARKERS_COLUMN = "events"
# A time with this many decimals of a second still names its sample at any rate of EEG.
_TIME_DECIMALS = 7
# Two readings of a sample may differ by this share, since one may be in single precision.
_SAMPLE_TOLERANCE = 1e-4

TrialAspect = Literal["class", "electrodes", "length", "samples"]


@dataclass(frozen=True)
class NoRecordingFiles:
    """Some trials are not spans of files, so a manifest cannot point to them."""


@dataclass(frozen=True)
class Unreadable:
    """Reading the manifest ended with this error."""

    error: str


@dataclass(frozen=True)
class ChangedTrial:
    """The first trial that the manifest gives differently, by subject, session and number."""

    key: tuple[str, str, int]
    aspect: TrialAspect


@dataclass(frozen=True)
class LostTrials:
    """The manifest gives `count` trials too few."""

    count: int


ManifestFault = NoRecordingFiles | Unreadable | ChangedTrial | LostTrials


@dataclass(frozen=True)
class WrittenManifest:
    """A study's `trials.csv`.

    Attributes:
        keys: The `dataset.*` keys with which `dataset=manifest` reads its files and factors.
        fault: Why it does not give the same trials, or None if it does.
        n_unlabelled: The trials that are in `unlabelled.csv` instead, since they have no class.
    """

    path: Path
    keys: dict[str, Any]
    fault: ManifestFault | None
    n_unlabelled: int


def write_manifest(check: Check, folder: OutputFolder) -> WrittenManifest:
    """Write the trials that have a class, or all of them with empty labels if none has one."""
    trials = _with_whole_file_spans(check.trials)
    is_in_manifest = trials["class"].notna() | trials["class"].isna().all()
    n_unlabelled = int((~is_in_manifest).sum())
    table = _manifest_table(trials, check.dataset)
    write_editable_table(folder, TRIALS, table[is_in_manifest])
    if n_unlabelled:
        write_editable_table(folder, UNLABELLED, table[~is_in_manifest])

    path = (folder.path / TRIALS).absolute()
    dataset_keys = check.dataset.model_dump(exclude_defaults=True)
    keys = {key: dataset_keys[key] for key in _READING_KEYS if key in dataset_keys}
    if isinstance(check.dataset, CutDataset) and "channel_names" in keys:
        keys["channel_names"] = check.dataset.unlabelled().channel_names  # less a state column
    if factors := check.dataset.factor_names():
        keys["factors"] = list(factors)
    has_only_markers = trials["event"].notna().any() and trials["stimulus"].isna().all()
    if has_only_markers and "stimulus_column" in dataset_keys:
        keys["stimulus_column"] = None  # The user has said that the markers name no clips.
    if trials["span"].isna().any():
        return WrittenManifest(path, keys, NoRecordingFiles(), n_unlabelled)
    if not check.classes:  # a manifest without labels gives no trials to compare
        return WrittenManifest(path, keys, None, n_unlabelled)

    fault = _read_back(path, keys, trials[is_in_manifest])
    if fault:
        # A loader knows the rate and the electrodes of files that do not state them.
        first_trial = trials.iloc[0]
        fuller_keys = {"sfreq": float(first_trial["sfreq"])}
        fuller_keys |= {"channel_names": first_trial["channels"], **keys}
        if _read_back(path, fuller_keys, trials[is_in_manifest]) is None:
            return WrittenManifest(path, fuller_keys, None, n_unlabelled)
    return WrittenManifest(path, keys, fault, n_unlabelled)


def _with_whole_file_spans(trials: pd.DataFrame) -> pd.DataFrame:
    """Give each trial its whole file as its span, if the loader reads one file for each trial.

    Such a loader holds the signal in memory, so its trials have no span of their own.
    """
    if trials["span"].notna().any() or trials["source_file"].isna().any():
        return trials
    files_and_lengths = zip(trials["source_file"], trials["seconds"], strict=True)
    return trials.assign(span=[FileSpan(path, 0.0, seconds) for path, seconds in files_and_lengths])


def _manifest_table(trials: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Return the trials in a manifest's columns, without the optional ones that are empty."""
    table = pd.DataFrame(
        {
            "path": [_path_of(span) for span in trials["span"]],
            "subject": trials["subject"],
            "session": trials["session"],
            "trial": trials["trial"],
            "label": trials["class"],
            "start": _times_of(trials["span"], "start"),
            "end": _times_of(trials["span"], "end"),
            "baseline_start": _times_of(trials["baseline"], "start"),
            "baseline_end": _times_of(trials["baseline"], "end"),
            "stimulus": trials["stimulus"],
            "event": trials["event"],
            "position": trials["position"].map("{:g}".format, na_action="ignore"),
        }
    )
    further = _further_columns(trials, dataset)
    table = table.join(further.drop(columns=[*table.columns, _MARKERS_COLUMN], errors="ignore"))
    is_written = table.notna().any() | table.columns.isin(_REQUIRED_COLUMNS)
    return table.loc[:, is_written]


def _further_columns(trials: pd.DataFrame, dataset: Dataset) -> pd.DataFrame:
    """Return the ratings and the study's other columns, whether or not they are factors."""
    facts = trials[[*TRIAL_KEY, "stimulus", "ratings"]].itertuples(index=False, name=None)
    with collect_warnings():  # the first reading has reported them
        cells = dataset.columns_of([KnownTrial(*row) for row in facts])
    class_columns = dataset.class_columns()
    columns = pd.DataFrame(list(trials["ratings"]), index=trials.index)
    for name, values in cells.items():
        # The label stands for these, and a copy would contradict a label that the user corrects.
        if name not in class_columns:
            columns[name] = values
    return columns


def _path_of(span: FileSpan | None) -> str | None:
    """Return a span's file as a manifest spells it, or None where there is no span."""
    return with_escaped_bytes(str(span.path.absolute())) if span else None


def _times_of(spans: pd.Series, edge: Literal["start", "end"]) -> list[float | None]:
    """Return the start or the end of each span in seconds, with None where there is no span."""
    return [round(getattr(span, edge), _TIME_DECIMALS) if span else None for span in spans]


def _read_back(path: Path, keys: Mapping[str, Any], trials: pd.DataFrame) -> ManifestFault | None:
    """Read the manifest with these keys, and return its first difference from `trials`, or None."""
    expected_rows = {}
    for row in trials.to_dict("records"):
        expected_rows[row["subject"], row["session"], row["trial"]] = row
    try:
        with collect_warnings():  # the first reading has reported them
            manifest = Manifest.parse({"root": path, **keys}, "dataset")
            require_known_factors(manifest)
            for source in manifest.sources():
                for trial in manifest.read_trials(source):
                    key = (source.subject, trial.session, trial.number)
                    aspect = _changed_aspect(trial, expected_rows.pop(key, None))
                    if aspect:
                        return ChangedTrial(key, aspect)
    except UserError as error:
        return Unreadable(str(error))
    return LostTrials(len(expected_rows)) if expected_rows else None


def _changed_aspect(trial: Trial, row: Mapping[Hashable, Any] | None) -> TrialAspect | None:
    """Return how a trial that was read back differs from its row, or None if it is the same."""
    signal = trial.signal
    samples = edge_samples(trial)
    if row is None or row["class"] != trial.label:  # no row means that the trial was renamed
        return "class"
    if row["channels"] != tuple(signal.channels):
        return "electrodes"
    if not np.isclose(row["seconds"], signal.n_samples / signal.sfreq):
        return "length"
    if samples.shape != row["edge_samples"].shape:
        return "samples"
    if np.allclose(samples, row["edge_samples"], rtol=_SAMPLE_TOLERANCE, atol=0, equal_nan=True):
        return None
    return "samples"
