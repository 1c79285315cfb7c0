"""`feature=fusion`: several features of the same windows, which are called its *parts*.

The pipeline computes each of `Fusion.parts` separately, and puts their values side by side.
"""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.features.base import Block, Feature, Kind, Segment


def _as_features(value: object) -> tuple[Feature, ...]:
    """Build the features in `feature.of`, from names or dicts. A nested fusion is flattened."""
    if not value:
        raise ValueError("it is empty. Name the features to fuse, such as [plv,de]")
    entries = value if isinstance(value, list | tuple) else [value]
    features: list[Feature] = []
    for index, entry in enumerate(entries):
        keys = entry if isinstance(entry, Mapping) else {"name": entry}
        if "name" not in keys:
            raise ValueError(f"{entry} has no name. Write it like {{name: plv, bands: alpha}}")
        part = Feature.from_dict(keys, f"feature.of[{index}]")
        if isinstance(part, Fusion):
            features += part.parts_with_baseline()
        else:
            features.append(part)
    return tuple(features)


def _as_dicts(features: tuple[Feature, ...]) -> list[dict[str, Any]]:
    return [feature.to_dict() for feature in features]


# The type of `feature.of`, which is read from names or dicts and is stored as dicts.
_Parts = Annotated[tuple[Feature, ...], BeforeValidator(_as_features), PlainSerializer(_as_dicts)]


@register("fusion")
class Fusion(Feature):
    """The features in `of`, side by side. Each is computed alone and keeps its own block."""

    kind: ClassVar[Kind] = "vector"

    of: _Parts = Field(("plv", "de"), validate_default=True)

    @classmethod
    def complete_stored(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give each stored part the earlier values of the keys that it lacks."""
        parts = [Feature.lookup(part["name"]).complete_stored(part) for part in values["of"]]
        return {**values, "of": parts}

    def parts(self) -> tuple[Feature, ...]:
        """Return the features in `of`, which the pipeline computes in place of the fusion."""
        return self.of

    def default_seconds(self) -> float | Literal["trial"]:
        """Return the longest default window of the parts, or `trial` if every part has that."""
        defaults = [part.default_seconds() for part in self.of]
        in_seconds = [default for default in defaults if default != "trial"]
        return max(in_seconds, default="trial")

    def parts_with_baseline(self) -> list[Feature]:
        """Return the parts, with the fusion's `baseline` passed on to them.

        Only a part that subtracts a baseline, and whose own `baseline` is `auto`, receives it.
        """
        wants_baseline = self.baseline not in ("auto", "none")
        if wants_baseline and not any(part.subtracts_baseline for part in self.of):
            raise UserError(
                f"feature.baseline={self.baseline}: no feature in feature.of subtracts a baseline. "
                "Set feature.baseline=none."
            )
        parts = []
        for part in self.of:
            if part.subtracts_baseline and part.baseline == "auto":
                part = part.replace(baseline=self.baseline)
            parts.append(part)
        return parts

    def resolve(self, has_baseline: bool) -> Self:
        """Resolve `baseline=auto` in each part.

        The fusion's own `baseline` becomes that of the first part that subtracts a baseline.
        """
        parts = tuple(part.resolve(has_baseline) for part in self.parts_with_baseline())
        modes = [part.baseline for part in parts if part.subtracts_baseline]
        return self.replace(of=parts, baseline=modes[0] if modes else "none")

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Describe the one vector that `compute` returns. The pipeline uses the parts' blocks."""
        size = sum(part.block(channels, sfreq, length).size for part in self.of)
        return Block(self.name, self.kind, (1, size, 1))

    def compute(self, segment: Segment) -> np.ndarray:
        """Return the parts' values end to end, for a caller that wants one vector."""
        rows = [part.compute(segment).reshape(segment.n_windows, -1) for part in self.of]
        return np.concatenate(rows, axis=1)[:, None, :, None]
