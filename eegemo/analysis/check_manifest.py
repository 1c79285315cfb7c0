"""The trials that `check` found, written as a manifest and proved by reading it back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.check import Check, sample_of
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError, collect_warnings
from eegemo.data.source_features import describe_trial
from eegemo.datasets.base import FileSpan
from eegemo.datasets.manifest import Manifest
from eegemo.splits.grouping import TRIAL_KEY

TRIALS, UNLABELLED = "trials.csv", "unlabelled.csv"
_READING_KEYS = ("sfreq", "channel_names", "unit", "variable", "bad_channels")
_ALWAYS = ("path", *TRIAL_KEY, "label", "start", "end")


@dataclass(frozen=True)
class WrittenManifest:
    """A study's `trials.csv`.

    Attributes:
        keys: The `dataset.*` keys with which `dataset=manifest` reads its files.
        fault: Why it does not give the same trials, or None if it does.
        n_unlabelled: The trials that are in `unlabelled.csv` instead, since they have no class.
    """

    path: Path
    keys: dict[str, Any] = field(default_factory=dict)
    fault: str | None = None
    n_unlabelled: int = 0


def write_manifest(check: Check, folder: Path) -> WrittenManifest:
    """Write the trials that have a class, or all of them with empty labels if none has one."""
    trials, path = check.trials, (folder / TRIALS).absolute()
    is_listed = trials["class"].notna() | trials["class"].isna().all()
    in_own_files = trials["span"].isna().all() and trials["own_file"].notna().all()
    if in_own_files:
        spans = map(FileSpan, trials["own_file"], 0 * trials["seconds"], trials["seconds"])
        trials = trials.assign(span=list(spans))
    table = _manifest_rows(trials)
    write_csv(path, table[is_listed])
    if not is_listed.all():
        write_csv(folder / UNLABELLED, table[~is_listed])

    given = check.dataset.model_dump(exclude_defaults=True)
    keys = {key: given[key] for key in _READING_KEYS if key in given}
    fault = None
    if trials["span"].isna().any():
        fault = f"dataset={check.dataset.name} has no recording files that a manifest could read"
    elif check.classes:
        fault = _first_difference(path, keys, trials[is_listed])
        # A loader knows the rate and the electrodes of files that do not state them.
        known = {"sfreq": float(trials["sfreq"][0]), "channel_names": trials["channels"][0]}
        if fault and not _first_difference(path, known | keys, trials[is_listed]):
            keys, fault = known | keys, None
    return WrittenManifest(path, keys, fault, int((~is_listed).sum()))


def _manifest_rows(trials: pd.DataFrame) -> pd.DataFrame:
    def seconds(column: str, edge: str) -> list[float | None]:
        return [round(getattr(span, edge), 7) if span else None for span in trials[column]]

    table = pd.DataFrame(
        {
            "path": [str(span.path.absolute()) if span else None for span in trials["span"]],
            **{key: trials[key] for key in TRIAL_KEY},
            "label": trials["class"],
            "start": seconds("span", "start"),
            "end": seconds("span", "end"),
            "baseline_start": seconds("baseline", "start"),
            "baseline_end": seconds("baseline", "end"),
            **{key: trials[key] for key in ("stimulus", "event")},
            "position": trials["position"].map("{:g}".format, na_action="ignore"),
        }
    )
    ratings = pd.DataFrame(list(trials["ratings"]), index=trials.index)
    table = table.join(ratings.drop(columns=table.columns, errors="ignore"))
    return table.loc[:, table.notna().any() | table.columns.isin(_ALWAYS)]


def _first_difference(path: Path, keys: Mapping[str, Any], trials: pd.DataFrame) -> str | None:
    """Read the manifest, and describe the first way in which it departs from `trials`."""
    wanted = {tuple(row[key] for key in TRIAL_KEY): row for row in trials.to_dict("records")}
    try:
        with collect_warnings():
            manifest = Manifest.parse({"root": path, **keys}, "dataset")
            for source in manifest.sources():
                for trial in manifest.read_trials(source):
                    key = source.subject, trial.session, trial.number
                    row, signal, sample = wanted.pop(key, None), trial.signal, sample_of(trial)
                    if row is None or row["class"] != trial.label:
                        what = "name or class"
                    elif row["channels"] != tuple(signal.channels):
                        what = "electrodes"
                    elif not np.isclose(row["seconds"], signal.n_samples / signal.sfreq):
                        what = "length"
                    elif sample.shape != row["sample"].shape or not np.allclose(
                        sample, row["sample"], rtol=1e-4, atol=0, equal_nan=True
                    ):
                        what = "samples or baseline"
                    else:
                        continue
                    where = describe_trial(*key).replace("Subject", "subject", 1)
                    return f"a manifest would change the {what} of {where}"
    except UserError as error:
        cause = " ".join(str(error).splitlines()[:2]).rstrip(".")
        return f"a manifest cannot read its files as this data set does ({cause})"
    return f"a manifest would lose {len(wanted)} of the trials" if wanted else None
