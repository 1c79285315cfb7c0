"""The key `model.augment`: a list of transforms for training batches.

An *entry* of the list is a built-in transform with its arguments, or a `Target` that names a
user's or a library's. The transforms themselves are in `eegemo.training.augmentation`. Their keys
stand apart from them, so that a config can be checked without the slow import of PyTorch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar

from pydantic import Field, NonNegativeFloat, PlainSerializer, PlainValidator

from eegemo.core.entries import entry_name, with_keys
from eegemo.core.errors import UserError, choices_hint
from eegemo.core.ownership import is_plugin, package_of
from eegemo.core.settings import Settings, as_list
from eegemo.core.targets import Target, describe
from eegemo.features.base import Bands, Feature

KEY = "model.augment"

Chance = Annotated[float, Field(ge=0, le=1)]

# The advice for names that users expect among the built-in transforms.
_HINTS = {
    "mixup": "mixup also blends the labels, so it has a key of its own. Set model.mixup=0.2, "
    "which works beside this list",
    "channel_dropout": "in this list, channel_dropout is called electrode_dropout",
}


class BuiltIn(Settings):
    """The keys of one of eegemo's transforms.

    Attributes:
        probability: The chance that a window, or a sequence of them, is transformed at all.
    """

    name: ClassVar[str]

    probability: Chance = 1.0

    def to_dict(self) -> dict[str, Any]:
        """Return the keys as plain values, with the transform's name."""
        return {"name": self.name, **super().to_dict()}

    def require_fit(self, feature: Feature, has_sequences: bool) -> None:
        """Refuse a feature for which the transform has no meaning, as far as its keys tell."""


class NoiseKeys(BuiltIn):
    """Gaussian noise.

    Attributes:
        sd: Its standard deviation, in the units of the scaled features.
    """

    name = "noise"

    sd: NonNegativeFloat = 0.1


class ElectrodeDropoutKeys(BuiltIn):
    """Hides electrodes.

    Attributes:
        share: The chance that each electrode is hidden.
    """

    name = "electrode_dropout"

    share: float = Field(0.1, ge=0, lt=1)

    def require_fit(self, feature: Feature, has_sequences: bool) -> None:
        """Refuse plain vectors."""
        if all(part.kind == "vector" for part in feature.parts()):
            raise UserError(
                f"{KEY}: {self.name} needs values that belong to electrodes, and "
                f"feature={feature.name} is a plain vector. Leave it out, or use noise."
            )


class TimeMaskKeys(BuiltIn):
    """Hides a stretch of time.

    It needs `feature=raw` or `window.sequence`. In a sequence it hides at least one window, and
    never all.

    Attributes:
        share: Its length, as a share of a window's samples or of a sequence's windows.
    """

    name = "time_mask"

    probability: Chance = 0.5
    share: float = Field(0.2, gt=0, lt=1)

    def require_fit(self, feature: Feature, has_sequences: bool) -> None:
        """Refuse an input that has no axis of time."""
        if has_sequences or any(part.kind == "raw" for part in feature.parts()):
            return
        raise UserError(
            f"{KEY}: {self.name} needs an axis of time, and a window of feature={feature.name} "
            "has none. Use feature=raw, or set window.sequence so that it can hide whole windows."
        )


class BandMaskKeys(BuiltIn):
    """Hides one frequency band.

    It needs two bands, or `feature=raw`, from which it removes theta, alpha, beta or gamma.

    Attributes:
        bands: Those to draw it from. None stands for the feature's own.
    """

    name = "band_mask"

    probability: Chance = 0.5
    bands: Bands = None

    def require_fit(self, feature: Feature, has_sequences: bool) -> None:
        """Refuse a feature that is known to have no band, or nothing but one band."""
        parts = feature.parts()
        if not all(map(_has_known_bands, parts)):
            return
        bands_of_parts = {getattr(part, "bands", None) for part in parts}
        if len(bands_of_parts) > 1:
            return
        bands = bands_of_parts.pop() or ()
        if len(bands) < 2:
            raise self.too_few_bands(feature)

    def too_few_bands(self, feature: Feature) -> UserError:
        """Return the error for a feature in which there is no band to hide, or nothing else."""
        remedy = 'Set feature.bands, as in "feature.bands=[theta,alpha,beta,gamma]"'
        if feature.name == "given":
            remedy = "Name its planes after bands, as in Trials.from_features(…, bands=[…])"
        elif not any(hasattr(part, "bands") for part in feature.parts()):
            remedy = "Choose another feature"
        return UserError(
            f"{KEY}: {self.name} needs the raw signal or several frequency bands, and "
            f"feature={feature.name} has fewer than two. {remedy}, or leave {self.name} out."
        )


def _has_known_bands(part: Feature) -> bool:
    """Whether a feature's key `bands`, or the lack of it, tells what bands its planes hold."""
    if is_plugin(part):
        return False
    return part.name not in ("raw", "given", "published")


Entry = BuiltIn | Target

BUILT_IN: Mapping[str, type[BuiltIn]] = {
    keys.name: keys for keys in (NoiseKeys, ElectrodeDropoutKeys, TimeMaskKeys, BandMaskKeys)
}


def _parse_entries(value: Any) -> tuple[Entry, ...]:
    """Check the value of `model.augment`. This imports none of the code that it names."""
    if value is None or value == "none":
        return ()
    items: Any = as_list(value)
    return tuple(_parse_entry(item, f"{KEY}.{index}") for index, item in enumerate(items))


def _parse_entry(item: Any, key: str) -> Entry:
    """Check one entry: a name, an import path, either with arguments, or an object from Python."""
    if isinstance(item, BuiltIn | Target):
        return item
    if callable(item):
        return Target(describe(item)["_target_"], given=item)
    item = with_keys(item)
    if not entry_name(item):
        raise ValueError(
            f"{item} names no transform. Write it like {{name:noise,sd:0.2}}, or like "
            "{_target_:mylab.Flip,probability:0.5}"
        )
    if "_target_" not in item:
        return _parse_built_in(item, key)
    if item.get("random_state") is not None:
        raise ValueError("a transform's random numbers follow the key seed. Leave random_state out")
    return Target.parse(item)


def _parse_built_in(item: Mapping[str, Any], key: str) -> BuiltIn:
    """Check an entry that has a `name`."""
    arguments = dict(item)
    name = str(arguments.pop("name"))
    if name in _HINTS:
        raise ValueError(_HINTS[name])
    if name not in BUILT_IN:
        raise ValueError(
            f"there is no transform named {name}. {choices_hint(name, BUILT_IN)} Any other goes "
            "by its import path, as in mylab.flip or {_target_:mylab.Flip,probability:0.5}"
        )
    return BUILT_IN[name].parse(arguments, key)


def _as_dicts(entries: Sequence[Entry]) -> list[dict[str, Any]]:
    """Return each entry with all its keys, so that a later change of a default alters no run."""
    return [entry.to_dict() for entry in entries]


# The type of `model.augment`.
AugmentKeys = Annotated[
    tuple[Entry, ...], PlainValidator(_parse_entries), PlainSerializer(_as_dicts)
]


def as_stored(entries: Sequence[Entry]) -> tuple[Entry, ...]:
    """Mark entries that were read from a file, so that no `_target_` among them is imported."""
    return tuple(
        replace(entry, stored=True) if isinstance(entry, Target) else entry for entry in entries
    )


def code_of(entries: Sequence[Entry]) -> list[Any]:
    """Import and return the classes and functions that the entries name."""
    code = []
    for index, entry in enumerate(entries):
        if isinstance(entry, Target):
            code += entry.code(f"{KEY}.{index}")
    return code


def is_braindecode(transform: Any) -> bool:
    """Whether a class, function or object is one of braindecode's transforms, or extends one."""
    cls = transform if isinstance(transform, type) else type(transform)
    modules = [getattr(definition, "__module__", None) for definition in (transform, *cls.__mro__)]
    return "braindecode" in map(package_of, modules)


def require_raw(path: str, feature: Feature) -> None:
    """Refuse any feature but the signal, which braindecode's transforms take their input for."""
    if [part.kind for part in feature.parts()] != ["raw"]:
        raise UserError(
            f"{KEY}: {path} transforms the signal, and would misread feature={feature.name}. "
            f"Use feature=raw, or one of {', '.join(BUILT_IN)}."
        )


def require_fitting(entries: Sequence[Entry], feature: Feature, has_sequences: bool) -> None:
    """Refuse, before any feature is computed, an entry that has no meaning for this input."""
    for index, entry in enumerate(entries):
        if isinstance(entry, BuiltIn):
            entry.require_fit(feature, has_sequences)
        elif not entry.stored and is_braindecode(entry.resolve(f"{KEY}.{index}")):
            require_raw(entry.path, feature)
