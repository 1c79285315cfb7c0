"""The keys that decide the features, and what the data layer needs of an experiment."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Protocol, Self, runtime_checkable

import numpy as np
import pandas as pd
from pydantic import Field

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
from eegemo.splits.calibration import CalibrationSettings
from eegemo.splits.folds import Plan
from eegemo.splits.schemes import Split

Adapt = Literal["none", "adabn", "coral", "dann"]


class DataSettings(Settings):
    """The keys that decide the features.

    Attributes:
        device: Where PLV and PCC are computed, as Lightning's accelerator and devices.
    """

    dataset: Dataset
    channels: str | tuple[str, ...]
    preprocess: Preprocessing
    window: Windowing
    feature: Feature
    cache: Path | None = None
    device: tuple[str, Any] = Field(("cpu", 1), exclude=True)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """Check these keys of a composed config, with the data set's and the feature's defaults."""
        dataset = component(Dataset, values, "dataset")
        defaults = dataset.defaults()
        feature = component(Feature, values, "feature").resolve(defaults.has_baseline)
        _require_baseline_use(feature)
        window = values.get("window")
        if not isinstance(window, Windowing):
            window = key_group(values, "window")
            if window.get("seconds", "auto") == "auto":
                window["seconds"] = feature.default_seconds()
            window = Windowing.parse(window, "window")
        channels = values.get("channels", "auto")
        preprocess = values.get("preprocess")
        if not isinstance(preprocess, Preprocessing):
            preprocess = {**defaults.preprocess, **key_group(values, "preprocess")}
            preprocess = Preprocessing.parse(preprocess, "preprocess")
        settled = {
            "dataset": dataset,
            "feature": feature,
            "channels": defaults.channels if channels == "auto" else channels,
            "preprocess": preprocess,
            "window": window,
            "cache": values.get("cache"),
        }
        settings = cls.parse(settled, "")
        chosen_channels(settings.channels)
        return settings

    def pipeline(self) -> Pipeline:
        return Pipeline(chosen_channels(self.channels), self.preprocess, self.window, self.feature)

    def cache_folder(self) -> Path:
        return self.cache.expanduser() if self.cache else default_cache_folder()

    def windows(
        self, on_progress: SourceProgress | None = None, keep_features: bool = True
    ) -> Windows:
        folder = self.cache_folder()
        with computing_on(*self.device):
            return load_windows(self.dataset, self.pipeline(), folder, on_progress, keep_features)


@runtime_checkable
class FoldSettings(Protocol):
    """What scaling and the DataModule need of an `Experiment`, which is in a higher layer."""

    @property
    def dataset(self) -> Dataset: ...

    @property
    def split(self) -> Split: ...

    @property
    def normalize(self) -> Normalize: ...

    @property
    def calibration(self) -> CalibrationSettings: ...

    @property
    def adapt(self) -> Adapt: ...

    @property
    def keeps_geometry(self) -> bool: ...

    def pipeline(self) -> Pipeline: ...

    def windows(
        self, on_progress: SourceProgress | None = None, keep_features: bool = True
    ) -> Windows: ...

    def plan(self, table: pd.DataFrame) -> Plan: ...

    def model_keys(self) -> dict[str, Any]: ...

    def class_weights(self, y: np.ndarray) -> np.ndarray: ...


DATA_KEYS = tuple(name for name, field in DataSettings.model_fields.items() if not field.exclude)


def component(base: Any, values: Mapping[str, Any], key: str) -> Any:
    """Build the `Component` that the keys under `key` name, unless it is already an object."""
    given = values.get(key)
    return given if isinstance(given, base) else base.from_dict(key_group(values, key))


def key_group(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    group = values.get(key) or {}
    if not isinstance(group, Mapping):
        example = "window.seconds" if key == "window" else f"{key}.KEY"
        raise UserError(f"{key}={group} is not valid. Set one of its keys, as in {example}=….")
    return dict(group)


def _require_baseline_use(feature: Feature) -> None:
    for part in feature.parts():
        if part.baseline != "none" and not part.subtracts_baseline:
            raise UserError(
                f"feature={part.name} subtracts no baseline, so feature.baseline={part.baseline} "
                "is not valid. Use feature.baseline=none, or a feature such as de."
            )
