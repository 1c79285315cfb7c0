"""The keys that decide the features, and those that split and scale them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, NonNegativeInt

from eegemo.core.errors import UserError
from eegemo.core.settings import Settings
from eegemo.data.cache import SourceProgress, default_cache_folder
from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.scaling import Normalize
from eegemo.data.windows import Windows, load_windows
from eegemo.datasets.base import Dataset
from eegemo.electrodes.channels import chosen_channels
from eegemo.features.base import Feature
from eegemo.features.gpu import computing_on
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.calibration import Calibration, CalibrationSettings
from eegemo.splits.folds import Plan, plan_folds
from eegemo.splits.schemes import Split

Adapt = Literal["none", "adabn", "coral", "dann"]


class DataSettings(Settings):
    """The keys that decide the features."""

    dataset: Dataset
    channels: str | tuple[str, ...]
    preprocess: Preprocessing
    window: Windowing
    feature: Feature
    cache: Path | None = None

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Check a composed config, and fill in what the data set and the feature bring."""
        settled = cls.parse(dict(values) | cls._parts(values), "")
        chosen_channels(settled.channels)
        return settled

    @classmethod
    def _parts(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        dataset = Dataset.from_dict(key_group(values, "dataset"))
        defaults = dataset.defaults()
        feature = Feature.from_dict(key_group(values, "feature")).resolve(defaults.has_baseline)
        _require_baseline_use(feature)
        window = key_group(values, "window")
        if window.get("seconds", "auto") == "auto":
            window["seconds"] = feature.default_seconds()
        channels = values.get("channels", "auto")
        preprocess = {**defaults.preprocess, **key_group(values, "preprocess")}
        return {
            "dataset": dataset,
            "feature": feature,
            "channels": defaults.channels if channels == "auto" else channels,
            "preprocess": Preprocessing.parse(preprocess, "preprocess"),
            "window": Windowing.parse(window, "window"),
        }

    def pipeline(self) -> Pipeline:
        return Pipeline(chosen_channels(self.channels), self.preprocess, self.window, self.feature)

    def cache_folder(self) -> Path:
        return self.cache.expanduser() if self.cache else default_cache_folder()

    def feature_device(self) -> tuple[str, Any]:
        """Where PLV and PCC are computed, as Lightning's accelerator and devices."""
        return "cpu", 1

    def windows(
        self, on_progress: SourceProgress | None = None, keep_features: bool = True
    ) -> Windows:
        folder = self.cache_folder()
        with computing_on(*self.feature_device()):
            return load_windows(self.dataset, self.pipeline(), folder, on_progress, keep_features)

    def to_dict(self) -> dict[str, Any]:
        parts = {key: value.to_dict() for key, value in self if isinstance(value, Settings)}
        return super().to_dict() | parts


class FoldSettings(DataSettings):
    """The keys that decide the features, and what each model is trained and tested on.

    `Experiment` adds the model, and overrides the three members that depend on it.
    """

    split: Split
    normalize: Normalize = "train"
    calibration: CalibrationSettings = Field(default_factory=CalibrationSettings)
    seed: NonNegativeInt = 0
    adapt: Adapt = "none"

    @classmethod
    def _parts(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        parts = super()._parts(values)
        split = Split.from_dict(key_group(values, "split"))
        return parts | {
            "split": split.resolve(parts["dataset"].defaults().split_unit),
            "calibration": CalibrationSettings.parse(values.get("calibration", {}), "calibration"),
        }

    @property
    def keeps_geometry(self) -> bool:
        """See `Scaler.keep_geometry`."""
        return False

    def model_keys(self) -> dict[str, Any]:
        """The values of the `model.*` keys."""
        return {}

    def class_weights(self, y: np.ndarray) -> np.ndarray:
        """A weight for each class of a training set."""
        return np.ones(y.max() + 1)

    def plan(self, table: pd.DataFrame) -> Plan:
        """The folds of these windows. Every command and the DataModule split through this."""
        plan = plan_folds(table, self.split, self.seed, self.dataset.label_rule())
        if self.normalize == "session":
            _require_mixed_sessions(table)
        if calibration := self.calibration_of(table):
            calibration.require_tests(table, self.calibration.trials)
            return calibration.restrict(plan, table)
        return plan

    def calibration_of(self, table: pd.DataFrame) -> Calibration | None:
        """Which of these windows calibrate and which are scored, with `normalize=calibration`."""
        if self.normalize != "calibration":
            return None
        return Calibration.of(table, self.calibration.trials)


def key_group(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    group = values.get(key) or {}
    if not isinstance(group, Mapping):
        example = "window.seconds" if key == "window" else f"{key}.KEY"
        raise UserError(f"{key}={group} is not valid. Set one of its keys, as in {example}=….")
    return dict(group)


def _require_mixed_sessions(table: pd.DataFrame) -> None:
    if table.groupby(["subject", "session"])["label"].nunique().max() == 1:
        raise UserError(
            "Each session has only one class, so normalize=session would erase the difference "
            "between the classes. Use normalize=train, or normalize=subject."
        )


def _require_baseline_use(feature: Feature) -> None:
    for part in feature.parts():
        if part.baseline != "none" and not part.subtracts_baseline:
            raise UserError(
                f"feature={part.name} subtracts no baseline, so feature.baseline={part.baseline} "
                "is not valid. Use feature.baseline=none, or a feature such as de."
            )
