"""The keys that decide the features, read from Hydra's composed config and checked together.

Most features are computed from a signal. *Ready-made* ones come with the data instead: SEED's
published features, a table's, or those of `Trials.from_features`. Keys that act on a signal are
then refused.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field

from eegemo.core.errors import UserError
from eegemo.core.settings import Settings
from eegemo.data.band_checks import bands_of, require_unfiltered
from eegemo.data.cache import SourceProgress
from eegemo.data.cache_folder import default_cache_folder
from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.windows import Windows, load_windows
from eegemo.datasets.base import Dataset, Defaults
from eegemo.datasets.memory import InMemory
from eegemo.datasets.publishes_features import PublishesFeatures
from eegemo.datasets.table import FeatureTable
from eegemo.electrodes.channels import chosen_channels, matching_key
from eegemo.features.base import Feature
from eegemo.features.gpu import computing_on
from eegemo.features.published import NO_RATE, Given, Published, ReadyMade
from eegemo.preprocessing.settings import Preprocessing

Adapt = Literal["none", "adabn", "coral", "dann", "own"]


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
        feature = component(Feature, values, "feature")
        dataset = component(Dataset, values, "dataset")
        feature = _with_published_variable(feature, dataset)
        dataset, ready_made_seconds = _dataset_for(feature, dataset)
        defaults = dataset.defaults()
        table = table_in(dataset)
        if isinstance(feature, Given) and table:
            feature = feature.replace(holds=table.features.kind)
        preprocess = _preprocessing(values, defaults)
        # A baseline that is subtracted from the signal is not subtracted from the feature too.
        feature = feature.resolve(defaults.has_baseline and not preprocess.subtract_baseline)
        _require_baseline_use(feature, preprocess)
        window = _windowing(values, feature, ready_made_seconds)
        channels = values.get("channels", "auto")
        if channels == "auto":
            channels = defaults.channels
        settled = {
            "dataset": dataset,
            "feature": feature,
            "channels": channels,
            "preprocess": preprocess,
            "window": window,
            "cache": values.get("cache"),
        }
        settings = cls.parse(settled, "")

        settings = settings.replace(channels=_without_dropped(settings.channels, dataset))
        if ready_made_seconds:
            _require_no_signal_keys(settings, ready_made_seconds)
        # A saved model passes its feature as an object. The user could not change those bands.
        if not isinstance(values.get("feature"), Feature):
            settings.require_bands(defaults)
        return settings

    def require_bands(self, defaults: Defaults | None = None) -> None:
        """Refuse a band of which filters have removed half or more, and warn of a smaller loss."""
        if bands := bands_of(self.feature):
            defaults = defaults or self.dataset.defaults()
            require_unfiltered(bands, self.preprocess, defaults.applied, self.dataset.name)

    def pipeline(self) -> Pipeline:
        """Return the pipeline from a recording to features that these keys describe."""
        return Pipeline(chosen_channels(self.channels), self.preprocess, self.window, self.feature)

    def cache_folder(self) -> Path:
        """Return the folder that the key `cache` names, or else the default folder."""
        return self.cache.expanduser() if self.cache else default_cache_folder()

    def windows(
        self, on_progress: SourceProgress | None = None, keep_features: bool = True
    ) -> Windows:
        """Read the data set through the cache; see `load_windows`."""
        folder = self.cache_folder()
        with computing_on(*self.device):
            return load_windows(self.dataset, self.pipeline(), folder, on_progress, keep_features)


DATA_KEYS = tuple(name for name, field in DataSettings.model_fields.items() if not field.exclude)


def component(base: Any, values: Mapping[str, Any], key: str) -> Any:
    """Build the `Component` that the keys under `key` name, unless it is already an object."""
    value = values.get(key)
    if isinstance(value, base):
        return value
    return base.from_dict(key_group(values, key))


def key_group(values: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Return a copy of the keys under `key`, and refuse a plain value in their place."""
    group = values.get(key) or {}
    if not isinstance(group, Mapping):
        example = "window.seconds" if key == "window" else f"{key}.KEY"
        raise UserError(f"{key}={group} is not valid. Set one of its keys, as in {example}=….")
    return dict(group)


def _without_dropped(channels: str | tuple[str, ...], dataset: Dataset) -> str | tuple[str, ...]:
    """Check `channels`, and take `dataset.drop_channels` out of a named set."""
    chosen = chosen_channels(channels) or ()
    dropped_keys = {matching_key(name) for name in dataset.dropped_channels()}
    dropped = [name for name in chosen if matching_key(name) in dropped_keys]
    if not dropped:
        return channels
    if not isinstance(channels, str) or len(dropped) == len(chosen):
        raise UserError(
            f"dataset.drop_channels leaves out {', '.join(dropped)}, which channels, or a saved "
            "model, asks for. Do not drop those, or choose other channels."
        )
    return tuple(name for name in chosen if name not in dropped)


def _windowing(
    values: Mapping[str, Any], feature: Feature, ready_made_seconds: float | None
) -> Windowing:
    """Parse the `window.*` keys. `window.seconds=auto` becomes the feature's default."""
    if isinstance(values.get("window"), Windowing):
        return values["window"]
    keys = key_group(values, "window")
    if keys.get("seconds", "auto") == "auto":
        keys["seconds"] = ready_made_seconds or feature.default_seconds()
    return Windowing.parse(keys, "window")


def _preprocessing(values: Mapping[str, Any], defaults: Defaults) -> Preprocessing:
    """Parse the `preprocess.*` keys, over the data set's defaults."""
    if isinstance(values.get("preprocess"), Preprocessing):
        return values["preprocess"]
    keys = {**defaults.preprocess, **key_group(values, "preprocess")}
    return Preprocessing.parse(keys, "preprocess")


def _require_baseline_use(feature: Feature, preprocess: Preprocessing) -> None:
    """Refuse `feature.baseline` where it would be ignored, or subtract the baseline twice."""
    for part in feature.parts():
        if part.baseline != "none" and not part.subtracts_baseline:
            raise UserError(
                f"feature={part.name} subtracts no baseline, so feature.baseline={part.baseline} "
                "is not valid. Use feature.baseline=none, or a feature such as de."
            )
        if part.baseline != "none" and preprocess.subtract_baseline:
            raise UserError(
                f"feature.baseline={part.baseline} and preprocess.subtract_baseline=true would "
                "both subtract the baseline. Set feature.baseline=none or "
                "preprocess.subtract_baseline=false."
            )


def _wrapped(dataset: Dataset) -> Dataset | None:
    """Return the data set inside a wrapper, or None if this one is not a wrapper.

    A wrapper gives another data set's trials other labels, or noise in place of their EEG.
    """
    inner = getattr(dataset, "original", None)
    return inner if isinstance(inner, Dataset) else None


def table_in(dataset: Dataset) -> FeatureTable | None:
    """Return the table of features that a data set is or wraps, or else None."""
    if inner := _wrapped(dataset):
        return table_in(inner)
    return dataset if isinstance(dataset, FeatureTable) else None


def holds_features(dataset: Dataset) -> bool:
    """Tell whether a configured data set gives ready-made features instead of a signal."""
    if inner := _wrapped(dataset):
        return holds_features(inner)
    if isinstance(dataset, InMemory | FeatureTable):
        return dataset.features is not None
    return isinstance(dataset, PublishesFeatures) and dataset.published is not None


def edition_for(feature: Feature, dataset: Dataset) -> Dataset:
    """Return the data set, set to list the published features if the feature is those."""
    if not isinstance(feature, Published):
        return dataset
    matched, _ = _dataset_for(_with_published_variable(feature, dataset), dataset)
    return matched


def _with_published_variable(feature: Feature, dataset: Dataset) -> Feature:
    """Replace `feature.variable=auto` by the data set's default."""
    if inner := _wrapped(dataset):
        return _with_published_variable(feature, inner)
    is_auto = isinstance(feature, Published) and feature.variable == "auto"
    if is_auto and isinstance(dataset, PublishesFeatures):
        return feature.replace(variable=dataset.variables[0])
    return feature


def _dataset_for(feature: Feature, dataset: Dataset) -> tuple[Dataset, float | None]:
    """Match a data set with a feature, refusing a pair of which only one is ready-made.

    Returns:
        The data set, set to read the signal or the published feature as needed. Then the length in
        seconds of the ready-made windows, or None if the feature is computed from the signal.
    """
    if any(isinstance(part, ReadyMade) and part is not feature for part in feature.parts()):
        raise UserError("feature.of: a ready-made feature cannot be fused. Use it alone.")
    if inner := _wrapped(dataset):
        inner, seconds = _dataset_for(feature, inner)
        return dataset.replace(original=inner), seconds

    if isinstance(dataset, PublishesFeatures):
        variable = feature.variable if isinstance(feature, Published) else None
        dataset = dataset.reading(variable)
        if variable:
            return dataset, dataset.window_seconds
    if isinstance(dataset, FeatureTable):
        if not isinstance(feature, Given):
            raise UserError(
                f"dataset=table holds ready-made features and no signal, so feature={feature.name} "
                "cannot be had. Leave feature out, or give the recordings with dataset=folder."
            )
        return dataset, dataset.features.seconds
    if isinstance(dataset, InMemory) and dataset.features:
        if not isinstance(feature, Given):
            raise UserError(
                f"feature={feature.name} is computed from the signal, and Trials.from_features has "
                "none. Leave feature out, or give the signal with eegemo.Trials(…)."
            )
        return dataset, dataset.features.seconds
    if isinstance(feature, ReadyMade):
        owners = (
            "seed, seed_iv and faced" if isinstance(feature, Published) else "Trials.from_features"
        )
        raise UserError(
            f"feature={feature.name} reads the ready-made features of {owners}, and "
            f"dataset={dataset.name} has none. Use a feature that is computed from the signal, "
            "such as feature=de, and train a model on that."
        )
    return dataset, None


def _crop_of_ready_made(settings: DataSettings, seconds: float) -> float | None:
    """Return the `crop_seconds` that can be applied: whole windows of published features."""
    crop = settings.dataset.crop_seconds
    if crop is None or not isinstance(settings.feature, Published):
        return None
    if crop % seconds:
        raise UserError(
            f"dataset.crop_seconds={crop:g} would cut a window of feature=published in two. Give "
            f"a multiple of {seconds:g}."
        )
    return crop


def _require_no_signal_keys(settings: DataSettings, seconds: float) -> None:
    """Refuse the keys that act on a signal, since they would be recorded but not applied."""
    # A saved model stores its layout's rate in this key, which for such features is `NO_RATE`.
    sfreq = NO_RATE if settings.preprocess.sfreq == NO_RATE else None
    crop = _crop_of_ready_made(settings, seconds)
    # Each group of keys as it is if the user has set nothing that acts on a signal.
    neutral_groups = {
        "preprocess": Preprocessing(sfreq=sfreq),
        "window": Windowing(seconds=seconds, sequence=settings.window.sequence),
        "dataset": settings.dataset.replace(offset_seconds=None, crop_seconds=crop),
    }
    for group, neutral in neutral_groups.items():
        for key, value in getattr(settings, group):
            if value != getattr(neutral, key):
                raise UserError(
                    f"{group}.{key}={value} needs the signal, and feature={settings.feature.name} "
                    f"comes ready-made, in windows of {seconds:g} s. Leave that key out."
                )
