"""An experiment's windows with some of their bands or electrodes left out.

A `Cut` says what is kept, and a `Variant` is the windows after that cut. A feature has one *part*,
or several if it is a fusion, and each part is cut in one of two ways:

- Its stored values are cut, where that is exact. That holds for planes that are bands, and for a
  part whose values each depend on their own electrodes alone. Some parts are cut from a *basis*
  that has this property, and are then finished anew: a covariance is shrunk again, and `te_hog`
  is derived again from what is left of `te`.
- Otherwise it is *recomputed*: the recordings go through the pipeline again, with an altered
  signal. One pass over the recordings serves a whole batch of cuts.

The *whole* feature is the uncut one. A *plane* is a 2-D slice of a window's values, usually one
band. A value's *owners* are the one or two electrodes that it is computed from. An electrode's
*partners* are the other electrodes, with which it is paired in a feature such as `plv`.

A model that needs its whole input shape gets constants in place of what is left out. A fusion's
`peripheral` part stays in, except where a band or an electrode is tested alone.
"""

import functools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.explain.altered import AlteredFeature
from eegemo.analysis.explain.cutting import CutValues, keep_electrodes, keep_planes
from eegemo.analysis.machine_faults import is_machine_fault
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.threads import for_each_slice, one_blas_thread
from eegemo.data.scaling import chunks
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Block, DerivedFeature, Edges, Feature
from eegemo.features.connectivity import Covariance, LogCovariance, logarithm_without, without_floor
from eegemo.features.fusion import Fusion
from eegemo.features.published import ReadyMade
from eegemo.splits.grouping import TRIAL_KEY

# The bands, in Hz, that are filtered out of the signal for a feature that has none of its own.
SIGNAL_BANDS = ((1, 4), (4, 8), (8, 13), (13, 20), (20, 30), (30, 45))
# One of those is not tested if preprocessing has left only a sliver of it.
_MIN_BAND_HERTZ = 1
# The variants of one pass over the recordings are in memory together. More would save passes.
_MAX_BATCH_BYTES = 200e6
FLOAT32_BYTES = 4
# The windows that are decomposed at a time, which bounds their float64 copies.
_DECOMPOSED_WINDOWS = 16

# The values that the pipeline gave for one cut, by the number of the part.
_RecomputedParts = dict[int, CutValues]


@dataclass(frozen=True)
class Cut:
    """What a variant keeps: either some channel numbers, or some numbers in `Variants.bands`.

    Attributes:
        purpose: `without` keeps all but one, and `alone` keeps one. A `montage` is what the key
            `channels` would give, in whatever shape that has.
    """

    purpose: Literal["without", "alone", "montage"]
    channels: tuple[int, ...] | None = None
    bands: tuple[int, ...] | None = None

    @property
    def keeps_nothing(self) -> bool:
        """Whether it leaves out the only band or electrode that there is."""
        return not self.channels and not self.bands


@dataclass(frozen=True)
class Variant:
    """Windows with a `Cut` applied.

    Attributes:
        columns: The columns of `windows.x` that hold a value, unlike a grid's empty cells.
        columns_in_whole: The column of the whole feature that each of those stands for. None if
            the feature has changed its shape in a way that has no such map.
        has_partners: Whether an electrode alone has kept its pairs with all the others.
    """

    windows: Windows
    columns: np.ndarray
    columns_in_whole: np.ndarray | None
    has_partners: bool


class Basis(NamedTuple):
    """The values that a part is cut from, shaped (windows, *block.shape)."""

    block: Block
    values: np.ndarray


class Variants:
    """Makes the variants of an experiment's windows. It keeps the values that they all share.

    Where a method takes `rows`, they are the only windows that are wanted, and must be whole
    subjects'. None stands for all the windows.

    Attributes:
        parts: The features of a fusion, or else the one feature.
        owners: For each part, the two channels that each value belongs to, if that is known. See
            `Feature.value_electrodes`.
        has_signal: False for ready-made features, which cannot be recomputed.
        bands: The edges of the bands that can be left out. Empty if there are none.
        bands_are_planes: Whether those are the feature's own. Otherwise the signal is filtered.
        has_electrodes: Whether electrodes can be left out.
    """

    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self.experiment = experiment
        self.windows = windows
        self.layout = windows.layout
        self.parts = experiment.feature.parts()
        self.eeg_part_numbers = [number for number, part in enumerate(self.parts) if part.uses_eeg]
        self.has_signal = not any(isinstance(part, ReadyMade) for part in self.parts)

        channels = self.layout.channels
        self.owners = [
            part.value_electrodes(block, channels) if channels else None
            for part, block in zip(self.parts, self.layout.blocks, strict=True)
        ]
        knows_owners = all(self.owners[number] is not None for number in self.eeg_part_numbers)
        uses_electrodes = bool(self.eeg_part_numbers and channels)
        self.has_electrodes = uses_electrodes and (self.has_signal or knows_owners)

        plane_bands = self._plane_bands()
        self.bands_are_planes = bool(plane_bands)
        self.bands = plane_bands
        if not plane_bands and self.eeg_part_numbers and self.has_signal:
            self.bands = self.signal_bands()

        # Both are by the number of the part, and are filled when they are first needed.
        self._bases: dict[int, Basis] = {}
        self._spectra: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def band_names(self) -> list[str]:
        """The bands' names in `explain.json`, such as `13-20`."""
        return [f"{low:g}-{high:g}" for low, high in self.bands]

    @property
    def recomputes_electrodes(self) -> bool:
        """Whether some part needs the pipeline again to leave an electrode out."""
        return bool(self._parts_to_recompute(Cut("alone", channels=(0,))))

    def of(self, cuts: Sequence[Cut], rows: np.ndarray | None = None) -> Iterator[Variant | None]:
        """Yield each cut's variant, or None where nothing is left or the feature refuses it."""
        batch_size = self._batch_size(rows)
        for start in range(0, len(cuts), batch_size):
            batch = cuts[start : start + batch_size]
            for cut, recomputed in zip(batch, self._recompute(batch, rows), strict=True):
                if recomputed is None or cut.keeps_nothing:
                    yield None
                else:
                    yield self._variant(cut, rows, recomputed)

    def batches(self, cuts: Sequence[Cut]) -> list[list[Cut]]:
        """Divide cuts into the smallest batches that cost no further pass over the recordings."""
        recomputed_cuts = [cut for cut in cuts if self._parts_to_recompute(cut)]
        batch_size = self._batch_size(None)
        batches = []
        for start in range(0, len(recomputed_cuts), batch_size):
            batches.append(recomputed_cuts[start : start + batch_size])
        batches.extend([cut] for cut in cuts if cut not in recomputed_cuts)
        return batches

    def basis(self, part_number: int) -> Basis:
        """Return the values that a part is cut from, which may be its own."""
        if part_number not in self._bases:
            self._bases[part_number] = self._compute_basis(part_number)
        return self._bases[part_number]

    def prepare_bases(self) -> None:
        """Compute the bases now, so that workers share them and need not each compute their own."""
        for part_number in self.eeg_part_numbers:
            if self.has_electrodes and self.parts[part_number].separable():
                self.basis(part_number)

    def prepare_spectra(self) -> None:
        """Likewise decompose the covariances, from which each electrode is to be left out."""
        for part_number in self.eeg_part_numbers:
            if self.has_electrodes and isinstance(self.parts[part_number], LogCovariance):
                self._spectrum(part_number)

    def compute(self, parts: Sequence[Feature], rows: np.ndarray | None = None) -> Windows:
        """Return other features of the same windows, through the experiment's own pipeline."""
        table = self._table(rows)
        dataset = self.experiment.dataset
        if rows is not None:
            dataset = dataset.replace(subjects=tuple(table["subject"].unique()))
        feature = Fusion.model_construct(of=tuple(parts), baseline="none")
        settings = self.experiment.data_settings().replace(dataset=dataset, feature=feature)

        with collect_warnings():  # these were shown when the data were first read
            if any(isinstance(part, AlteredFeature) for part in parts):
                # Variants would crowd the cache, and a plugin may not be safe in threads.
                scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                with scratch, one_blas_thread():
                    windows = settings.replace(cache=Path(scratch.name)).windows()
            else:
                windows = settings.windows()
        return _with_rows_of(table, windows, dataset.name)

    # Which bands there are.

    def _plane_bands(self) -> list[Edges]:
        """Return the bands of the planes, if every part that uses the EEG has the same ones."""
        bands_by_part = [
            self.parts[number].plane_edges(self.layout.blocks[number])
            for number in self.eeg_part_numbers
        ]
        if not bands_by_part or any(bands != bands_by_part[0] for bands in bands_by_part):
            return []
        return bands_by_part[0] or []

    def signal_bands(self) -> list[Edges]:
        """Return what the sampling rate and any earlier filters have left of `SIGNAL_BANDS`."""
        publishers_band = self.experiment.dataset.defaults().applied.get("band")
        passbands = [(0, self.layout.sfreq / 2), self.experiment.preprocess.band, publishers_band]
        applied_passbands = [band for band in passbands if band]
        lowest = max(low for low, _ in applied_passbands)
        highest = min(high for _, high in applied_passbands)
        bands = [(max(low, lowest), min(high, highest)) for low, high in SIGNAL_BANDS]
        return [(low, high) for low, high in bands if high - low >= _MIN_BAND_HERTZ]

    # Recomputing parts from an altered signal.

    def _batch_size(self, rows: np.ndarray | None) -> int:
        """Return how many cuts one pass over the recordings may serve."""
        n_windows = len(self.windows.table) if rows is None else len(rows)
        variant_bytes = FLOAT32_BYTES * self.layout.size * n_windows
        return max(1, int(_MAX_BATCH_BYTES // variant_bytes))

    def _parts_to_recompute(self, cut: Cut) -> list[int]:
        """Return the numbers of the parts whose stored values cannot give this cut."""
        if cut.keeps_nothing or not self.has_signal:
            return []
        if cut.bands is not None:
            return [] if self.bands_are_planes else self.eeg_part_numbers
        return [
            number
            for number in self.eeg_part_numbers
            if not self.parts[number].separable() and not self._needs_partners(number, cut)
        ]

    def _recompute(
        self, cuts: Sequence[Cut], rows: np.ndarray | None
    ) -> list[_RecomputedParts | None]:
        """Return each cut's recomputed parts, or None for a cut that the feature refuses."""
        requests: list[tuple[int, int]] = []  # the number of a cut, and that of a part
        for cut_number, cut in enumerate(cuts):
            requests.extend((cut_number, number) for number in self._parts_to_recompute(cut))
        parts_by_cut: list[_RecomputedParts] = [{} for _ in cuts]
        if not requests:
            return list(parts_by_cut)

        try:
            features = [self._altered(number, cuts[cut_number]) for cut_number, number in requests]
            windows = self.compute(features, rows)
        except (ValueError, LookupError) as error:  # a plugin may need the electrodes that are gone
            if is_machine_fault(error):
                raise
            if len(cuts) == 1:
                warn(f"The feature fails when a band or electrode is left out: {error}")
                return [None]
            # The other cuts of the batch may still work, so each is tried by itself.
            return [self._recompute([cut], rows)[0] for cut in cuts]

        outputs = zip(windows.layout.blocks, windows.layout.unflatten(windows.x), strict=True)
        for (cut_number, part_number), (block, values) in zip(requests, outputs, strict=True):
            # A silenced or filtered signal gives the whole shape, and a montage has its own.
            mask = None if cuts[cut_number].purpose == "montage" else block.occupied()
            parts_by_cut[cut_number][part_number] = CutValues(block, values, mask)
        return list(parts_by_cut)

    def _altered(self, part_number: int, cut: Cut) -> Feature:
        """Return the feature that computes a part from the signal that a cut leaves."""
        part = self.parts[part_number]
        altered = AlteredFeature(part=part, baseline=part.baseline)
        if cut.channels is not None:
            names = tuple(str(self.layout.channels[channel]) for channel in cut.channels)
            return altered.replace(electrodes=names, silences=cut.purpose != "montage")
        assert cut.bands is not None
        if cut.purpose == "alone":
            return altered.replace(band=self.bands[cut.bands[0]], keeps_band=True)
        return altered.replace(band=self.bands[_left_out(cut.bands, len(self.bands))])

    # Putting a variant together.

    def _variant(
        self, cut: Cut, rows: np.ndarray | None, recomputed: _RecomputedParts
    ) -> Variant | None:
        """Cut each part, and join those that have values left."""
        kept_parts: dict[int, CutValues] = {}
        for number in range(len(self.parts)):
            values = self._cut_part(number, cut, rows, recomputed.get(number))
            if values is not None:
                kept_parts[number] = values
            elif cut.purpose == "montage":  # `train` would refuse these channels too
                return None
        if not any(number in self.eeg_part_numbers for number in kept_parts):
            return None

        has_partners = any(self._needs_partners(number, cut) for number in kept_parts)
        channels = self.layout.channels
        if cut.channels is not None and not has_partners:
            channels = tuple(channels[channel] for channel in cut.channels)
        blocks = tuple(values.block for values in kept_parts.values())
        windows = replace(
            self.windows,
            x=_joined_parts([values.x for values in kept_parts.values()]),
            table=self._table(rows),
            layout=replace(self.layout, channels=channels, blocks=blocks),
            shown=None,
        )
        is_occupied = np.concatenate([block.occupied().ravel() for block in blocks])
        columns_in_whole = self._columns_in_whole(kept_parts)
        return Variant(windows, np.flatnonzero(is_occupied), columns_in_whole, has_partners)

    def _columns_in_whole(self, kept_parts: dict[int, CutValues]) -> np.ndarray | None:
        """Return the whole feature's columns that the kept values stand for, if all have one."""
        spans = [span for _, span in self.layout.spans()]
        columns = []
        for number, values in kept_parts.items():
            if values.mask_in_whole is None:
                return None
            columns.append(spans[number].start + np.flatnonzero(values.mask_in_whole))
        return np.hstack(columns)

    def _table(self, rows: np.ndarray | None) -> pd.DataFrame:
        """Return the table of the windows in `rows`, numbered from zero."""
        if rows is None:
            return self.windows.table
        return self.windows.table.iloc[rows].reset_index(drop=True)

    # Cutting one part.

    def _cut_part(
        self, part_number: int, cut: Cut, rows: np.ndarray | None, recomputed: CutValues | None
    ) -> CutValues | None:
        """Return what a cut leaves of one part, or None if it leaves nothing."""
        block = self.layout.blocks[part_number]
        owners = self.owners[part_number]
        if recomputed:
            has_silenced_electrodes = cut.channels is not None and cut.purpose != "montage"
            if has_silenced_electrodes and owners is not None:  # their values are mere noise
                return keep_electrodes(block, recomputed.x, owners, cut.channels or ())
            return recomputed

        whole_values = self.layout.unflatten(self.windows.x)[part_number]
        if not self.parts[part_number].uses_eeg:  # such a part stays in, unless something is alone
            if cut.purpose == "alone":
                return None
            return CutValues(block, _rows_of(whole_values, rows), block.occupied())
        if cut.bands is not None:
            return keep_planes(block, _rows_of(whole_values, rows), cut.bands)
        return self._cut_electrodes(part_number, cut, rows)

    def _cut_electrodes(
        self, part_number: int, cut: Cut, rows: np.ndarray | None
    ) -> CutValues | None:
        """Cut electrodes out of a part's basis. Return None if the part refuses those left."""
        assert cut.channels is not None
        part = self.parts[part_number]
        with_partners = self._needs_partners(part_number, cut)
        is_refused = self.has_signal and self._block_on(part, cut.channels) is None
        if is_refused and not with_partners:
            return None
        if isinstance(part, DerivedFeature):
            return self._cut_derived(part_number, cut, rows)
        if isinstance(part, Covariance):
            return self._cut_covariance(part_number, cut, rows)
        block = self.layout.blocks[part_number]
        values = _rows_of(self.basis(part_number).values, rows)
        return keep_electrodes(block, values, self.owners[part_number], cut.channels, with_partners)

    def _cut_derived(self, part_number: int, cut: Cut, rows: np.ndarray | None) -> CutValues:
        """Cut the basis of a `DerivedFeature`, and derive the feature from what is left."""
        part = self.parts[part_number]
        assert isinstance(part, DerivedFeature) and cut.channels is not None
        basis = self.basis(part_number)
        values = _rows_of(basis.values, rows)
        owners = part.basis().value_electrodes(basis.block, self.layout.channels)
        with_partners = self._needs_partners(part_number, cut)
        cut_basis = keep_electrodes(basis.block, values, owners, cut.channels, with_partners)
        assert cut_basis is not None

        montage_block = self._block_on(part, cut.channels)
        if cut.purpose == "montage" and montage_block:
            return CutValues(montage_block, part.derive(cut_basis.x), None)
        # With zeros in place of what is left out, the derived values keep their whole shape.
        block = self.layout.blocks[part_number]
        return CutValues(block, part.derive(values * cut_basis.mask_in_whole), block.occupied())

    def _cut_covariance(self, part_number: int, cut: Cut, rows: np.ndarray | None) -> CutValues:
        """Cut the sample covariances, and only then shrink them and take any logarithm.

        Both of those steps mix all the electrodes, so the finished values cannot be cut.
        """
        part = self.parts[part_number]
        assert isinstance(part, Covariance) and cut.channels is not None
        block = self.layout.blocks[part_number]
        only_reorders = len(cut.channels) == len(self.layout.channels)
        values = self.basis(part_number).values
        if only_reorders:  # neither step depends on the order, so the finished values serve
            values = self.layout.unflatten(self.windows.x)[part_number]
        owners = self.owners[part_number]
        cut_values = keep_electrodes(block, _rows_of(values, rows), owners, cut.channels)
        assert cut_values is not None
        if only_reorders:
            return cut_values

        matrices = cut_values.x  # these are a copy, which is finished in place
        lengths = _rows_of(self.window_lengths, rows)[:, None, None, None]
        # One decomposition of the whole matrices gives their logarithm without any one electrode.
        has_shortcut = isinstance(part, LogCovariance) and cut.purpose == "without" and rows is None
        with one_blas_thread():
            for chunk in chunks(len(matrices), block.size):
                if has_shortcut:
                    eigenvalues, eigenvectors = self._spectrum(part_number)
                    factor, addition = part.shrinking(matrices[chunk], lengths[chunk])
                    # Shrinking scales and shifts the eigenvalues, and keeps the eigenvectors.
                    shrunk = factor * eigenvalues[chunk][..., None] + addition
                    shrunk = shrunk[..., 0].astype(np.float32)
                    lost_channel = _left_out(cut.channels, len(self.layout.channels))
                    matrices[chunk] = logarithm_without(shrunk, eigenvectors[chunk], lost_channel)
                else:
                    in_float64 = matrices[chunk].astype(float)
                    matrices[chunk] = part.from_sample(in_float64, lengths[chunk])
        return cut_values

    def _needs_partners(self, part_number: int, cut: Cut) -> bool:
        """Whether the cut keeps one electrode, and the part has values only for pairs."""
        if cut.purpose != "alone" or cut.channels is None:
            return False
        if not self.has_signal:
            return self.layout.blocks[part_number].kind == "matrix"
        part = self.parts[part_number]
        can_find_pairs = self.owners[part_number] is not None or isinstance(part, DerivedFeature)
        return can_find_pairs and self._block_on(part, cut.channels) is None

    def _block_on(self, part: Feature, channels: Sequence[int]) -> Block | None:
        """Return a part's block on these channel numbers, or None if it refuses them."""
        names = tuple(self.layout.channels[channel] for channel in channels)
        try:
            return part.block(names, self.layout.sfreq, int(self.window_lengths.min()))
        except ValueError:  # a `UserError`, or a plugin's search for an electrode that has gone
            return None

    # The values that all variants share.

    @functools.cached_property
    def window_lengths(self) -> np.ndarray:
        """The number of samples in each window."""
        table = self.windows.table
        if self.experiment.window.seconds == "trial":
            seconds = table["seconds"].to_numpy()
        else:
            seconds = np.full(len(table), self.experiment.window.seconds)
        return np.round(seconds * self.layout.sfreq)

    def _compute_basis(self, part_number: int) -> Basis:
        """Get the values of the feature that `Feature.separable` names, or else the part's own."""
        part = self.parts[part_number]
        basis_feature = part.separable() or part
        if basis_feature is part:
            windows = self.windows
            block_number = part_number
        else:
            windows = self.compute([basis_feature])
            block_number = 0
        values = windows.layout.unflatten(windows.x)[block_number]
        if isinstance(part, Covariance):
            values = without_floor(values)
        return Basis(windows.layout.blocks[block_number], values)

    def _spectrum(self, part_number: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and the eigenvectors of a part's sample covariances."""
        if part_number not in self._spectra:
            samples = self.basis(part_number).values
            eigenvalues = np.empty(samples.shape[:-1], np.float32)
            eigenvectors = np.empty_like(samples)

            def decompose(chunk: slice) -> None:
                eigenvalues[chunk], eigenvectors[chunk] = np.linalg.eigh(samples[chunk])

            for_each_slice(decompose, len(samples), _DECOMPOSED_WINDOWS, samples.size)
            # Rounding can leave an eigenvalue below zero.
            self._spectra[part_number] = (np.maximum(eigenvalues, 0), eigenvectors)
        return self._spectra[part_number]


def _left_out(kept_numbers: Sequence[int], count: int) -> int:
    """Return the one number below `count` that is not kept."""
    (number,) = set(range(count)).difference(kept_numbers)
    return number


def _rows_of(values: np.ndarray, rows: np.ndarray | None) -> np.ndarray:
    """Return these rows of `values`. None stands for all the rows, and makes no copy."""
    return values if rows is None else values[rows]


def _joined_parts(values_by_part: Sequence[np.ndarray]) -> np.ndarray:
    """Return the parts' values as one float32 row for each window, without a needless copy."""
    flat_parts = [values.reshape(len(values), -1) for values in values_by_part]
    joined = flat_parts[0] if len(flat_parts) == 1 else np.hstack(flat_parts)
    return np.ascontiguousarray(joined, np.float32)


def _with_rows_of(table: pd.DataFrame, windows: Windows, dataset_name: str) -> Windows:
    """Return newly computed windows with exactly the rows of `table`, in its order."""
    window_key = [*TRIAL_KEY, "start"]
    computed_keys = pd.MultiIndex.from_frame(windows.table[window_key])
    order = computed_keys.get_indexer(pd.MultiIndex.from_frame(table[window_key]))
    if (order < 0).any():
        raise UserError(
            f"dataset={dataset_name} gave other windows when it was read again, so they cannot "
            "be compared. Make sure that its files and its trials do not change."
        )
    is_in_order = np.array_equal(order, np.arange(len(windows.x)))
    x = windows.x if is_in_order else windows.x[order]
    return replace(windows, x=x, table=table)
