"""Reading a finished run folder. A run of an older format is upgraded here, as it is opened.

Besides the files that `Run` opens, the folder has `cells/` with the finished folds,
`overview.safetensors` with what the figures need, and `.hydra/` with Hydra's `config.yaml`,
`hydra.yaml` and `overrides.yaml`. In `predictions.csv`, `trial` and `fold` count from 1, and
`start` is in seconds from the start of the stimulus. In `curves.csv`, `cell` is the fold's name. In
both, text that a spreadsheet would run as a formula has a leading apostrophe, which is removed
here.
"""

import functools
import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from eegemo.core.csvfile import read_csv
from eegemo.core.errors import UserError, warn
from eegemo.core.file_names import visible_files
from eegemo.core.version import require_known_format
from eegemo.evaluation.scores import score_stored
from eegemo.evaluation.summary import Results
from eegemo.legacy.runs import complete_config, upgrade_results

# The format of the run folders that this release writes, and the newest that it reads.
RUN_FORMAT = 4

# The files of a run folder.
RESULTS = "results.json"
CONFIG = "config.yaml"
PREDICTIONS = "predictions.csv"
CURVES = "curves.csv"
REPORT = "report.html"
OVERVIEW = "overview.safetensors"

# The curves have these metrics of each side. Any column beyond these is one that a user logged.
CURVE_METRICS = ("loss", "accuracy", "balanced_accuracy")
BUILT_IN_CURVES = (
    *(f"{side}_{metric}" for side in ("train", "val", "test") for metric in CURVE_METRICS),
    "val_macro_f1",
)


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run.

    Attributes:
        folder: Its run folder.
        results: The contents of `results.json`. An older run gains the later keys, and its
            intervals are computed again.
        config: The contents of `config.yaml`.
        predictions: A row per test window: `subject`, `session`, `trial`, `start`, `fold`,
            `label`, `predicted` and a `p_<class>` column for each class.
        curves: A row per fold and epoch; empty for a classical model.

    Examples:
        >>> import tempfile, eegemo
        >>> keys = ["feature=de", "model=knn", "dataset.n_subjects=2", "dataset.n_channels=4"]
        >>> with tempfile.TemporaryDirectory() as out:
        ...     run = eegemo.evaluate(eegemo.configure(*keys, "report=false", f"out={out}"))
        >>> run.flags, run.config["split"]["unit"]
        (['simulated'], 'trial')
        >>> sorted(run.results["metrics"]["balanced_accuracy"])
        ['ci95', 'mean', 'std']
    """

    folder: Path
    results: dict[str, Any] = field(repr=False)
    config: dict[str, Any] = field(repr=False)
    predictions: pd.DataFrame = field(repr=False)
    curves: pd.DataFrame = field(repr=False)

    @functools.cached_property
    def summary(self) -> Results:
        """The typed form of `results`, for eegemo's own code. It may change between releases."""
        return Results.from_dict(self.results)

    @functools.cached_property
    def full_config(self) -> dict[str, Any]:
        """Its `config` with the later keys that an older run lacks, for eegemo's own code."""
        return complete_config(self.config)

    @property
    def flags(self) -> list[str]:
        """Which of `simulated`, `leaky`, `transductive`, `same_stimuli` and `adaptive` apply."""
        return self.summary.flags.raised_names

    @property
    def marks(self) -> list[str]:
        """The short texts that are shown beside its score: its flags, and any smoothing."""
        if self.summary.smoothing_seconds:
            return [*self.flags, describe_smoothing(self.summary.smoothing_seconds)]
        return self.flags

    @property
    def models(self) -> list[Path]:
        """The files of its saved models."""
        return visible_files(self.folder / "models", "*.safetensors")


def load_run(folder: str | Path) -> Run:
    """Open the folder of a finished run, written by this or an earlier release.

    Args:
        folder: The folder that holds `results.json`.

    Raises:
        UserError: The run is unfinished or damaged, or comes from a later release.

    Examples:
        >>> import tempfile, eegemo
        >>> keys = ["feature=de", "model=knn", "dataset.n_subjects=2", "dataset.n_channels=4"]
        >>> with tempfile.TemporaryDirectory() as out:
        ...     _ = eegemo.evaluate(eegemo.configure(*keys, "report=false", f"out={out}"))
        ...     run = eegemo.load_run(out)
        >>> list(run.predictions.columns[-4:])
        ['label', 'predicted', 'p_negative', 'p_positive']
    """
    folder = Path(folder).expanduser()
    if not (folder / RESULTS).is_file():
        is_unfinished = (folder / CONFIG).is_file()
        remedy = "Repeat its command to finish it." if is_unfinished else "Name a run folder."
        raise UserError(f"{folder} has no {RESULTS}. {remedy}")
    try:
        return _read_run(folder)
    except UserError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise _damaged(folder, error) from error


def _read_run(folder: Path) -> Run:
    """Read, upgrade and check a run's files. `load_run` turns any error into a `UserError`."""
    results = json.loads((folder / RESULTS).read_text("utf-8-sig"))
    require_known_format(results.get("format"), RUN_FORMAT, folder / RESULTS)
    predictions = read_csv(folder / PREDICTIONS, ["subject", "session", "label", "predicted"])
    n_tested = sum(row["n_windows"] for row in results["per_subject"])
    if len(predictions) != n_tested or predictions.isna().any(axis=None):
        raise ValueError(f"{PREDICTIONS} should hold {n_tested} whole rows")
    curves = read_csv(folder / CURVES, ["cell"])
    config = read_config(folder)

    def score_again(values: Mapping[str, Any]) -> dict[str, Any]:
        """Score the predictions with today's code, for the upgrade of an older run."""
        return score_stored(Results.from_dict(values), config, predictions).to_dict()

    results = upgrade_results(results, config, predictions, score_again)
    Results.from_dict(results)  # a missing or mistyped key is refused now, and not at its first use
    return Run(folder, results, config, predictions, curves)


def read_config(folder: Path) -> dict[str, Any]:
    """Return a run folder's `config.yaml` as it is stored. The run need not be finished."""
    try:
        return dict(yaml.safe_load((folder / CONFIG).read_text("utf-8-sig")))
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise _damaged(folder, error) from error


def _damaged(folder: Path, cause: Exception) -> UserError:
    """Return the error for a run folder whose files cannot be read."""
    return UserError(
        f"The run in {folder} is damaged: {cause}. Restore it, or train again with a new out."
    )


def warn_of_unpredicted(run: Run) -> None:
    """Warn if a tested class was never an answer, for a caller that prints no caveats."""
    if run.summary.never_predicted:
        warn(f"The run never predicted {', '.join(run.summary.never_predicted)}.")


def describe_smoothing(seconds: float) -> str:
    """Return the phrase on smoothing that both the stored protocol and `Run.marks` use."""
    return f"smoothed over {seconds:g} s"
