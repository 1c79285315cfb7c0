"""Reading a finished run folder."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from eegemo.core.csvfile import read_csv
from eegemo.core.errors import UserError
from eegemo.core.version import require_known_format
from eegemo.evaluation.flags import raised_flags
from eegemo.evaluation.scores import complete_scores

RUN_FORMAT = 3
RESULTS = "results.json"
CONFIG = "config.yaml"
PREDICTIONS = "predictions.csv"
CURVES = "curves.csv"
REPORT = "report.html"
OVERVIEW = "overview.safetensors"


@dataclass(frozen=True, eq=False)
class Run:
    """A finished run.

    Attributes:
        folder: Its run folder.
        results: The contents of `results.json`.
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

    @property
    def flags(self) -> list[str]:
        """Which of `simulated`, `leaky`, `transductive` and `same_stimuli` apply."""
        return raised_flags(self.results)

    @property
    def marks(self) -> list[str]:
        """The labels shown beside its score: its flags, and any smoothing."""
        seconds = self.results.get("smoothing_seconds")
        return self.flags + ([describe_smoothing(seconds)] if seconds else [])

    @property
    def models(self) -> list[Path]:
        """The files of its saved models."""
        return sorted((self.folder / "models").glob("*.safetensors"))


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
        unfinished = (folder / CONFIG).is_file()
        remedy = "Repeat its command to finish it." if unfinished else "Name a run folder."
        raise UserError(f"{folder} has no {RESULTS}. {remedy}")
    try:
        results = json.loads((folder / RESULTS).read_text("utf-8-sig"))
        require_known_format(results.get("format"), RUN_FORMAT, folder / RESULTS)
        predictions = read_csv(folder / PREDICTIONS, ["subject", "session", "label", "predicted"])
        expected = sum(row["n_windows"] for row in results["per_subject"])
        if len(predictions) != expected or predictions.isna().any(axis=None):
            raise ValueError(f"{PREDICTIONS} should hold {expected} whole rows")
        curves = read_csv(folder / CURVES, ["cell"])
    except UserError:
        raise
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise UserError(_damaged(folder, error)) from error
    config = read_config(folder)
    return Run(folder, complete_scores(results, config, predictions), config, predictions, curves)


def read_config(folder: Path) -> dict[str, Any]:
    try:
        return dict(yaml.safe_load((folder / CONFIG).read_text("utf-8-sig")))
    except (OSError, ValueError, TypeError, yaml.YAMLError) as error:
        raise UserError(_damaged(folder, error)) from error


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested settings under dotted keys, as they are typed."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def describe_smoothing(seconds: float) -> str:
    return f"smoothed over {seconds:g} s"


def _damaged(folder: Path, error: Exception) -> str:
    return f"The run in {folder} is damaged: {error}. Restore it, or train again with a new out."
