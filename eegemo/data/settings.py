"""The keys that decide the features."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from pydantic import Field

from eegemo.core.errors import UserError, warn
from eegemo.core.settings import Settings
from eegemo.data.cache import SourceProgress
from eegemo.data.cache_folder import default_cache_folder
from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.windows import Windows, load_windows
from eegemo.datasets.base import Dataset, Defaults
from eegemo.datasets.memory import InMemory
from eegemo.datasets.seed import PublishesFeatures
from eegemo.electrodes.channels import chosen_channels
from eegemo.features.base import Feature
from eegemo.features.gpu import computing_on
from eegemo.features.published import NO_RATE, Given, Published, ReadyMade
from eegemo.preprocessing.settings import Preprocessing

Adapt = Literal["none", "adabn", "coral", "dann"]
_NOTCH_HZ = 1.0  # either side of the mains and of each harmonic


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
        dataset, ready_seconds = _source_of(feature, component(Dataset, values, "dataset"))
        defaults = dataset.defaults()
        feature = feature.resolve(defaults.has_baseline)
        _require_baseline_use(feature)
        window = values.get("window")
        if not isinstance(window, Windowing):
            window = key_group(values, "window")
            if window.get("seconds", "auto") == "auto":
                window["seconds"] = ready_seconds or feature.default_seconds()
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
        if ready_seconds:
            _require_no_signal_keys(settings, ready_seconds)
        if not isinstance(values.get("feature"), Feature):  # a saved model's cannot be changed
            settings.require_bands(defaults)
        return settings

    def require_bands(self, defaults: Defaults | None = None) -> None:
        """Refuse a band of which filters have removed half or more, and warn of a smaller loss."""
        if not (bands := list(_bands(self.feature))):
            return
        applied = (defaults or self.dataset.defaults()).applied
        filters = _filters(self.preprocess, applied, self.dataset.name)
        for name, low, high in bands:
            cutting = [each for each in filters if each.low > low or each.high < high]
            if mains := self.preprocess.mains:
                tone = mains * round((low + high) / 2 / mains)
                if tone and tone - _NOTCH_HZ <= low and high <= tone + _NOTCH_HZ:
                    raise UserError(
                        f"feature.bands: {name} is removed by preprocess.mains={mains}. Choose a "
                        "wider band, or set preprocess.mains=null."
                    )
            if not cutting:
                continue
            first = max(low, *(each.low for each in cutting))
            last = min(high, *(each.high for each in cutting))
            causes = " and ".join(each.cause for each in cutting)
            remedies = [each.remedy(low, high) for each in cutting]
            remedy = "Choose other feature.bands" + (
                f", or set {' '.join(remedies)}" if all(remedies) else ""
            )
            if last - first <= (high - low) / 2:
                extent = "is removed" if last <= first else "loses half or more of its width"
                raise UserError(
                    f"feature.bands: {name} {extent} before the feature is computed, by {causes}. "
                    f"{remedy}."
                )
            warn(
                f"feature.bands: of {name}, only {first:g}–{last:g} Hz is left by {causes}. "
                f"{remedy}."
            )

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


def _wrapped(dataset: Dataset) -> Dataset | None:
    """Return the data set that this one relabels, or is the noise twin of."""
    inner = getattr(dataset, "original", None)
    return inner if isinstance(inner, Dataset) else None


def holds_features(dataset: Dataset) -> bool:
    """Whether a configured data set gives ready-made features instead of a signal."""
    if inner := _wrapped(dataset):
        return holds_features(inner)
    if isinstance(dataset, InMemory):
        return dataset.features is not None
    return isinstance(dataset, PublishesFeatures) and dataset.published is not None


def _source_of(feature: Feature, dataset: Dataset) -> tuple[Dataset, float | None]:
    """Return the data set as this feature reads it, and a ready-made feature's window length."""
    if any(isinstance(part, ReadyMade) and part is not feature for part in feature.parts()):
        raise UserError("feature.of: a ready-made feature cannot be fused. Use it alone.")
    if inner := _wrapped(dataset):
        inner, seconds = _source_of(feature, inner)
        return dataset.replace(original=inner), seconds
    if isinstance(dataset, PublishesFeatures):
        variable = feature.variable if isinstance(feature, Published) else None
        dataset = dataset.replace(published=variable)
        if variable:
            return dataset, dataset.window_seconds
    held = dataset.features if isinstance(dataset, InMemory) else None
    if held and isinstance(feature, Given):
        return dataset, held[1]
    if held:
        raise UserError(
            f"feature={feature.name} is computed from the signal, and Trials.from_features has "
            "none. Leave feature out, or give the signal with eegemo.Trials(…)."
        )
    if isinstance(feature, ReadyMade):
        owners = "seed and seed_iv" if isinstance(feature, Published) else "Trials.from_features"
        raise UserError(
            f"feature={feature.name} reads the ready-made features of {owners}, and "
            f"dataset={dataset.name} has none. Use a feature that is computed from the signal, "
            "such as feature=de, and train a model on that."
        )
    return dataset, None


def _require_no_signal_keys(settings: DataSettings, seconds: float) -> None:
    """Refuse the keys that act on a signal, since they would be recorded but not applied."""
    preprocess, dataset = settings.preprocess, settings.dataset
    unused = {
        "preprocess": Preprocessing(sfreq=NO_RATE if preprocess.sfreq == NO_RATE else None),
        "window": Windowing(seconds=seconds),
        "dataset": dataset.replace(offset_seconds=None, crop_seconds=None),
    }
    for group, neutral in unused.items():
        for key, value in getattr(settings, group):
            if value != getattr(neutral, key):
                raise UserError(
                    f"{group}.{key}={value} needs the signal, and feature={settings.feature.name} "
                    f"comes ready-made, in windows of {seconds:g} s. Leave that key out."
                )


class _Filter(NamedTuple):
    """The Hz that a filter passes, and its key, which a publisher's filter lacks."""

    low: float
    high: float
    cause: str
    key: str | None = None

    def remedy(self, low: float, high: float) -> str:
        """Return the override that would pass this band too, or nothing if none can."""
        if self.key == "drift":
            return f"preprocess.drift={f'{low:g}' if low else 'null'}"
        wider = f"preprocess.band=[{min(low, self.low):g},{max(high, self.high):g}]"
        return wider if self.key else ""


def _filters(preprocess: Preprocessing, applied: Mapping[str, Any], dataset: str) -> list[_Filter]:
    found, publisher = [], f"the filter that the publisher of {dataset} applied"
    if band := preprocess.band:
        found.append(_Filter(*band, f"preprocess.band=[{band[0]:g},{band[1]:g}]", "band"))
    if drift := preprocess.drift:
        found.append(_Filter(drift, math.inf, f"preprocess.drift={drift:g}", "drift"))
    if band := applied.get("band"):
        found.append(_Filter(band[0], band[1], f"{publisher} ({band[0]:g}–{band[1]:g} Hz)"))
    if drift := applied.get("drift"):
        found.append(_Filter(drift, math.inf, f"{publisher} (above {drift:g} Hz)"))
    return found


def _bands(feature: Feature) -> Iterator[tuple[str, float, float]]:
    """Yield the name and the edges of each band that a feature takes from the signal."""
    for part in feature.parts():
        bands = None if isinstance(part, ReadyMade) else getattr(part, "bands", None)
        for band in bands if isinstance(bands, tuple | list) else ():
            match part.named_bands.get(band) if isinstance(band, str) else band:
                case (int() | float() as low, int() | float() as high):  # a plugin's may be others
                    hz = f"{low:g}–{high:g} Hz"
                    yield f"{band} ({hz})" if isinstance(band, str) else hz, low, high
