"""What differs between the classes, measured on the features themselves and with no model.

A linear model's weights would be no substitute: they are large where noise must be cancelled, as
well as where the classes differ.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eegemo.analysis.explain.refits import Scoring
from eegemo.analysis.explain.variants import Variants
from eegemo.data.scaling import chunks
from eegemo.features.base import Block, DerivedFeature
from eegemo.features.connectivity import Covariance
from eegemo.splits.folds import Fold

MOST_LINKS = 20  # for each contrast


class _Contrasts:
    """Each class against the mean of the others, within subjects who have several classes."""

    def __init__(self, variants: Variants) -> None:
        windows = variants.windows
        rows, classes = np.arange(len(windows.table)), windows.classes
        everything = Fold("all", None, 1, rows[:0], rows, 0)
        self.scoring = scoring = Scoring(variants.experiment, windows, [everything])
        numbers = [1] if len(classes) == 2 else list(range(len(classes)))
        others = classes[0] if len(classes) == 2 else "the others"
        self.names = [f"{classes[number]} − {others}" for number in numbers]
        # The weighted mean of a value times these factors is the difference of class means.
        self.factors = np.zeros((len(numbers), len(rows)))
        for own in scoring.units:
            present = np.unique(scoring.truth[own])
            for factors, number in zip(self.factors, numbers, strict=True):
                if number in present:
                    against = -len(present) / max(len(present) - 1, 1)
                    factors[own] = np.where(scoring.truth[own] == number, len(present), against)
        shares = (self.factors != 0) @ scoring.weights
        self.factors /= np.where(shares > 0, shares, 1)[:, None]

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Centre (windows, values) within subjects, and divide by the spread within classes."""
        scoring, centred = self.scoring, np.zeros(x.shape)
        variance = np.zeros(x.shape[1])
        for own in scoring.units:
            centred[own] = x[own] - np.average(x[own], axis=0, weights=scoring.weights[own])
            for label in np.unique(scoring.truth[own]):
                alike = own[scoring.truth[own] == label]
                variance += scoring.weights[alike].sum() * centred[alike].var(axis=0)
        # With one window for each subject and class, only the whole spread is known.
        variance = np.where(variance > 1e-12, variance, scoring.weights @ centred**2)
        return centred / np.sqrt(np.where(variance > 1e-12, variance, np.inf))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """Return Cohen's d of each value, shaped (contrasts, values)."""
        weighted = self.factors * self.scoring.weights
        columns = chunks(x.shape[1], len(x), 2**22)
        return np.hstack([weighted @ self.standardised(x[:, chunk]) for chunk in columns])

    def is_certain(self, contrast: int, standardised: np.ndarray, compared: int) -> bool:
        """Whether one value differs, at p ≤ 0.05 with Bonferroni's correction for `compared`."""
        found = self.scoring.sample.mean(self.factors[contrast] * standardised)
        return bool(found.p_value() <= 0.05 / compared)


def class_differences(variants: Variants) -> dict[str, Any]:
    """Return the keys `differences` and `links` of `explain.json`; None where there are none."""
    contrasts = _Contrasts(variants)
    links = [_links(contrasts, variants, *found) for found in _connectivity(variants)]
    return {"differences": _levels(contrasts, variants), "links": links}


def _levels(contrasts: _Contrasts, variants: Variants) -> dict[str, Any] | None:
    levels = variants.band_levels if variants.has_electrodes else None
    if levels is None:
        return None
    block, sizes = levels.layout.blocks[0], contrasts.sizes(levels.x)
    columns, shape = contrasts.standardised(levels.x).T, (len(sizes), *block.shape[:2])
    certain = [
        contrasts.is_certain(contrast, column, sizes.size)
        for contrast in range(len(sizes))
        for column in columns
    ]
    return {
        "measure": block.name,
        "contrasts": contrasts.names,
        "planes": _plane_names(block),
        "bands": variants.band_names,
        "d": sizes.reshape(shape).round(3).tolist(),
        "certain": np.reshape(certain, shape).tolist(),
    }


def _connectivity(variants: Variants) -> Iterator[tuple[str, Block, np.ndarray]]:
    """Yield the name, block and matrices of each part that relates pairs of electrodes."""
    n_channels = len(variants.layout.channels)
    for index, part in enumerate(variants.parts):
        kind = (
            part.basis().kind
            if isinstance(part, DerivedFeature)
            else variants.layout.blocks[index].kind
        )
        if kind not in ("matrix", "covariance") or n_channels < 2:
            continue
        block, values = variants.basis(index)
        if block.shape[1:] != (n_channels, n_channels):
            continue
        if isinstance(part, Covariance):  # covariances also hold the power of both electrodes
            power = np.diagonal(values, axis1=2, axis2=3)
            deviations = np.sqrt(np.where(power > 0, power, 1))
            yield "correlation", block, values / deviations[..., None] / deviations[..., None, :]
        else:
            yield block.name, block, values


def _links(
    contrasts: _Contrasts, variants: Variants, measure: str, block: Block, values: np.ndarray
) -> dict[str, Any]:
    channels, planes = variants.layout.channels, _plane_names(block)
    pairs = block.distinct() & ~np.eye(len(channels), dtype=bool)
    x, places = values[:, pairs], np.argwhere(pairs)
    sizes, strongest = contrasts.sizes(x), []
    for contrast, own in enumerate(sizes):
        for column in np.argsort(-np.abs(own), kind="stable")[:MOST_LINKS]:
            plane, first, second = places[column]
            standardised = contrasts.standardised(x[:, [column]])[:, 0]
            link = {
                "contrast": contrasts.names[contrast],
                "plane": planes[plane],
                "from": str(channels[first]),
                "to": str(channels[second]),
                "d": round(float(own[column]), 3),
                "certain": contrasts.is_certain(contrast, standardised, sizes.size),
            }
            strongest.append(link)
    return {
        "measure": measure,
        "directed": not block.symmetric,
        "contrasts": contrasts.names,
        "planes": planes,
        "n_links": len(places),
        "strongest": strongest,
    }


def _plane_names(block: Block) -> list[str]:
    return list(block.planes) or [f"plane {number + 1}" for number in range(block.shape[0])]
