"""What differs between the classes, measured on the features themselves and with no model.

A linear model's weights would be no substitute: they are large where noise must be cancelled, as
well as where the classes differ.

A *contrast* is one class against the mean of the others. It is taken of *levels*, which are a value
for each band and electrode, and of *links*, which are a value for each band and pair of electrodes.
A *unit* is a subject, or the pool of all windows; see `scoring`. A fusion has a *part* for each
of its features. A part's *basis* is the values that it is derived from, such as `te` for `te_hog`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eegemo.analysis.explain.facts import Differences, Link, Links
from eegemo.analysis.explain.faulty import faulty_electrodes
from eegemo.analysis.explain.scoring import ALPHA, Scoring
from eegemo.analysis.explain.variants import Variants
from eegemo.data.scaling import chunks
from eegemo.experiment.planning import PlannedRun
from eegemo.features.base import Block, DerivedFeature
from eegemo.features.connectivity import Covariance
from eegemo.features.spectral import DifferentialEntropy
from eegemo.splits.folds import Fold

# So many links are kept for each contrast. More would hide each other when drawn on a head.
_MAX_LINKS = 20
# So many values are standardised at once, which bounds the memory of their float64 copies.
_CHUNK_VALUES = 2**22
# A smaller variance is only rounding, and the value counts as constant.
_MIN_VARIANCE = 1e-12
# Cohen's d is stored with so many decimals.
_DECIMALS = 3


class _Measure(NamedTuple):
    """The values that are compared, with a row for each window, and the block that names them."""

    block: Block
    values: np.ndarray


class _Contrasts:
    """Compares each class with the mean of the others, within subjects who have several classes.

    Attributes:
        names: One for each contrast. Two classes have a single contrast.
    """

    def __init__(self, planned: PlannedRun) -> None:
        # A fold that tests every window gives them all the weights and intervals of a score.
        rows = np.arange(len(planned.windows.table))
        no_rows = rows[:0]
        all_windows = Fold("all", subject=None, number=1, train=no_rows, test=rows, seed=0)
        self._scoring = Scoring(planned.with_folds([all_windows]))

        classes = planned.windows.classes
        if len(classes) == 2:
            labels = [1]
            self.names = [f"{classes[1]} − {classes[0]}"]
        else:
            labels = list(range(len(classes)))
            self.names = [f"{name} − the others" for name in classes]

        factors = np.stack([self._window_factors(label) for label in labels])
        # A contrast is a mean over only those units that have its class.
        shares = (factors != 0) @ self._scoring.weights
        self._factors = factors / np.where(shares > 0, shares, 1)[:, None]

    def _window_factors(self, label: int) -> np.ndarray:
        """Return the factors on the windows' values that make their weighted mean a contrast.

        The weights give each of a unit's n classes a share of 1/n. So a factor of n picks out one
        class's mean, and one of -n/(n-1) subtracts the mean of the others.
        """
        truth = self._scoring.truth
        factors = np.zeros(len(truth))
        for rows in self._scoring.unit_windows:
            unit_labels = np.unique(truth[rows])
            if label in unit_labels:
                n_classes = len(unit_labels)
                factor_of_others = -n_classes / max(n_classes - 1, 1)
                factors[rows] = np.where(truth[rows] == label, n_classes, factor_of_others)
        return factors

    def standardised(self, x: np.ndarray) -> np.ndarray:
        """Centre (windows, values) within subjects, and divide by the spread within classes."""
        truth = self._scoring.truth
        weights = self._scoring.weights
        centred = np.zeros(x.shape)
        variance = np.zeros(x.shape[1])
        for rows in self._scoring.unit_windows:
            centred[rows] = x[rows] - np.average(x[rows], axis=0, weights=weights[rows])
            for label in np.unique(truth[rows]):
                class_rows = rows[truth[rows] == label]
                variance += weights[class_rows].sum() * centred[class_rows].var(axis=0)
        # With one window for each subject and class, only the whole spread is known.
        variance = np.where(variance > _MIN_VARIANCE, variance, weights @ centred**2)
        variance = np.where(variance > _MIN_VARIANCE, variance, np.inf)  # a constant becomes 0
        return centred / np.sqrt(variance)

    def effect_sizes(self, x: np.ndarray) -> np.ndarray:
        """Return Cohen's d of each column of (windows, values), shaped (contrasts, values)."""
        weighted_factors = self._factors * self._scoring.weights
        sizes = []
        for columns in chunks(x.shape[1], len(x), _CHUNK_VALUES):
            sizes.append(weighted_factors @ self.standardised(x[:, columns]))
        return np.hstack(sizes)

    def is_certain(self, contrast: int, standardised: np.ndarray, n_comparisons: int) -> bool:
        """Whether a contrast is significant in one column, at p ≤ 0.05 by Bonferroni's method."""
        estimate = self._scoring.sample.mean(self._factors[contrast] * standardised)
        return bool(estimate.p_value() <= ALPHA / n_comparisons)


def level_differences(planned: PlannedRun, variants: Variants) -> Differences | None:
    """Compare the classes at each band and electrode. Return None if there are no such levels."""
    levels = _levels(variants)
    if levels is None:
        return None
    contrasts = _Contrasts(planned)
    x = np.ascontiguousarray(levels.values).reshape(len(levels.values), -1)
    sizes = contrasts.effect_sizes(x)
    standardised = contrasts.standardised(x)
    is_certain = np.zeros(sizes.shape, bool)
    for contrast, column in np.ndindex(sizes.shape):
        values = standardised[:, column]
        is_certain[contrast, column] = contrasts.is_certain(contrast, values, sizes.size)

    shape = (len(contrasts.names), levels.block.shape[0], len(variants.layout.channels))
    return Differences(
        measure=levels.block.name,
        contrasts=contrasts.names,
        planes=_plane_names(levels.block),
        bands=variants.band_names,
        d=sizes.reshape(shape).round(_DECIMALS).tolist(),
        certain=(is_certain.reshape(shape) & _is_sound(planned)).tolist(),
    )


def _is_sound(planned: PlannedRun) -> np.ndarray:
    """Mask the electrodes that are not faulty."""
    faulty_names = [electrode.name for electrode in faulty_electrodes(planned.windows)]
    return ~np.isin(planned.windows.layout.channels, faulty_names)


def _levels(variants: Variants) -> _Measure | None:
    """Return a level for each band and electrode: the feature's own, or else the log power."""
    if not variants.has_electrodes:
        return None
    if variants.bands_are_planes or not variants.has_signal:
        for part_number in variants.eeg_part_numbers:
            if levels := _levels_of_part(variants, part_number):
                return levels
    if not variants.has_signal or not variants.bands:
        return None
    entropy = DifferentialEntropy(bands=variants.bands, baseline="none", layout="channels")
    windows = variants.compute([entropy])
    # Differential entropy is half the log power, but for a constant.
    return _Measure(replace(windows.layout.blocks[0], name="log power"), 2 * windows.x)


def _levels_of_part(variants: Variants, part_number: int) -> _Measure | None:
    """Return the levels that a part's own values hold, shaped (windows, planes, channels)."""
    kind = variants.layout.blocks[part_number].kind
    owners = variants.owners[part_number]
    if kind == "electrodes" and owners is not None:
        block, values = variants.basis(part_number)
        channel_numbers = range(len(variants.layout.channels))
        cells = [np.flatnonzero(owners[0] == channel)[0] for channel in channel_numbers]
        flat_planes = values.reshape(*values.shape[:2], -1)
        return _Measure(block, flat_planes[..., cells])
    if kind == "covariance" or isinstance(variants.parts[part_number], Covariance):
        block, covariances = variants.basis(part_number)
        return _Measure(replace(block, name="log power"), np.log(_powers(covariances)))
    return None


def _powers(covariances: np.ndarray) -> np.ndarray:
    """Return the matrices' diagonals. A dead channel gets 1, so its logarithm is 0, as in DE."""
    powers = np.diagonal(covariances, axis1=2, axis2=3)
    return np.where(powers > 0, powers, 1)


def link_differences(planned: PlannedRun, variants: Variants) -> list[Links]:
    """Return the links that differ most, for each part that relates pairs of electrodes."""
    contrasts = _Contrasts(planned)
    channels = [str(name) for name in variants.layout.channels]
    is_sound = _is_sound(planned)
    if is_sound.sum() < 2:
        return []
    return [
        _strongest_links(measure, contrasts, channels, is_sound)
        for measure in _connectivity(variants)
    ]


def _connectivity(variants: Variants) -> Iterator[_Measure]:
    """Yield the matrices of each part that has, or is made from, a value for every pair."""
    n_channels = len(variants.layout.channels)
    for part_number, part in enumerate(variants.parts):
        kind = variants.layout.blocks[part_number].kind
        if isinstance(part, DerivedFeature):
            kind = part.basis().kind
        if kind not in ("matrix", "covariance") or n_channels < 2:
            continue
        block, matrices = variants.basis(part_number)
        if block.shape[1:] != (n_channels, n_channels):
            continue
        if isinstance(part, Covariance):  # a covariance also holds the power of both electrodes
            deviations = np.sqrt(_powers(matrices))
            correlations = matrices / deviations[..., None] / deviations[..., None, :]
            yield _Measure(replace(block, name="correlation"), correlations)
        else:
            yield _Measure(block, matrices)


def _strongest_links(
    measure: _Measure, contrasts: _Contrasts, channels: list[str], is_sound: np.ndarray
) -> Links:
    """Return, for each contrast, the links of sound electrodes that differ most either way."""
    planes = _plane_names(measure.block)
    is_link = measure.block.distinct() & ~np.eye(len(channels), dtype=bool)
    is_link &= np.outer(is_sound, is_sound)
    x = measure.values[:, is_link]
    link_places = np.argwhere(is_link)  # a plane, a row and a column for each column of x
    sizes = contrasts.effect_sizes(x)

    strongest = []
    for contrast, contrast_name in enumerate(contrasts.names):
        largest_first = np.argsort(-np.abs(sizes[contrast]), kind="stable")
        for column in largest_first[:_MAX_LINKS]:
            plane, source, target = link_places[column]
            standardised = contrasts.standardised(x[:, [column]])[:, 0]
            link = {
                "contrast": contrast_name,
                "plane": planes[plane],
                "from": channels[source],
                "to": channels[target],
                "d": round(float(sizes[contrast, column]), _DECIMALS),
                "certain": contrasts.is_certain(contrast, standardised, sizes.size),
            }
            strongest.append(Link.from_dict(link))
    return Links(
        measure=measure.block.name,
        directed=not measure.block.symmetric,
        contrasts=contrasts.names,
        planes=planes,
        n_links=len(link_places),
        strongest=strongest,
    )


def _plane_names(block: Block) -> list[str]:
    """Return the names of a block's planes, which are usually bands, or else number them."""
    if block.planes:
        return list(block.planes)
    return [f"plane {number + 1}" for number in range(block.shape[0])]
