"""An experiment's windows with some of their bands or electrodes left out.

Stored values are cut where that is exact: planes that are bands, and features whose values each
depend on their own electrodes alone. Covariances are cut before they are shrunk and mapped.
Anything else goes through the pipeline again, with the signal altered after preprocessing.
"""

import functools
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.threads import one_blas_thread
from eegemo.data.scaling import chunks
from eegemo.data.windows import Windows
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Block, DerivedFeature, Edges, Feature, Layout, Segment
from eegemo.features.connectivity import Covariance, LogCovariance, logarithm_without, without_floor
from eegemo.features.fusion import Fusion
from eegemo.features.published import ReadyMade
from eegemo.features.spectral import DifferentialEntropy
from eegemo.splits.grouping import TRIAL_KEY

SIGNAL_BANDS = ((1, 4), (4, 8), (8, 13), (13, 20), (20, 30), (30, 45))
_BATCH_BYTES = 200e6  # of the variants that one pass over the recordings computes
_FILLER_MICROVOLTS = 0.01


@dataclass(frozen=True)
class Cut:
    """What a variant keeps, as channel numbers or as numbers in `Variants.bands`.

    Attributes:
        purpose: `without` keeps all but one, and `alone` keeps one. A `montage` is what the key
            `channels` would give, in whatever shape that has.
    """

    purpose: Literal["without", "alone", "montage"]
    channels: tuple[int, ...] | None = None
    bands: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Variant:
    """Windows with a `Cut` applied.

    Attributes:
        source: The columns of `windows.x` that hold a value.
        target: The column of the whole feature that each of those stands for. None if the feature
            has changed its shape in a way that has no such map.
    """

    windows: Windows
    source: np.ndarray
    target: np.ndarray | None


@dataclass(frozen=True)
class _Values:
    """One part's block and values, and a mask of where they lie in its whole block."""

    block: Block
    x: np.ndarray
    place: np.ndarray | None


class Variants:
    """Makes the variants of an experiment's windows.

    Attributes:
        bands: The edges of the bands that can be left out. Empty if there are none.
        bands_are_planes: Whether those are the feature's own. Otherwise the signal is filtered.
        has_electrodes: Whether electrodes can be left out.
        linked: Whether an electrode alone has stood for its links to all the others.
    """

    def __init__(self, experiment: Experiment, windows: Windows) -> None:
        self.experiment, self.windows, self.layout = experiment, windows, windows.layout
        self.parts = experiment.feature.parts()
        self.has_signal = not any(isinstance(part, ReadyMade) for part in self.parts)
        self._eeg = [index for index, part in enumerate(self.parts) if part.uses_eeg]
        blocks, channels = self.layout.blocks, self.layout.channels
        self.owners = [
            part.value_electrodes(block, channels) if channels else None
            for part, block in zip(self.parts, blocks, strict=True)
        ]
        own = [self.parts[index].plane_edges(blocks[index]) for index in self._eeg]
        self.bands_are_planes = bool(own and own[0] and own.count(own[0]) == len(own))
        self.bands: list[Edges] = (own[0] or []) if self.bands_are_planes else self._signal_bands()
        known = all(self.owners[index] is not None for index in self._eeg)
        self.has_electrodes = bool(self._eeg and channels and (self.has_signal or known))
        self.linked = False
        self._bases: dict[int, tuple[Block, np.ndarray]] = {}
        self._spectra: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def _signal_bands(self) -> list[Edges]:
        if not self._eeg or not self.has_signal:
            return []
        cleaning, applied = self.experiment.preprocess, self.experiment.dataset.defaults().applied
        passed = [(0, self.layout.sfreq / 2), cleaning.band, applied.get("band")]
        lowest = max(band[0] for band in passed if band)
        highest = min(band[1] for band in passed if band)
        bands = [(max(low, lowest), min(high, highest)) for low, high in SIGNAL_BANDS]
        return [(low, high) for low, high in bands if high - low >= 1]

    @property
    def band_names(self) -> list[str]:
        return [f"{low:g}-{high:g}" for low, high in self.bands]

    @property
    def recomputes_electrodes(self) -> bool:
        return any(self._is_recomputed(index, Cut("alone", (0,))) for index in self._eeg)

    def of(self, cuts: Sequence[Cut], rows: np.ndarray | None = None) -> Iterator[Variant | None]:
        """Yield each cut's variant, or None where nothing is left or the feature refuses it.

        Args:
            rows: The only windows that are wanted, which are whole subjects'.
        """
        size = max(1, int(_BATCH_BYTES // (4 * self.layout.size * len(self._table(rows)))))
        for start in range(0, len(cuts), size):
            batch = cuts[start : start + size]
            for cut, computed in zip(batch, self._recomputed(batch, rows), strict=True):
                yield None if computed is None else self._variant(cut, rows, computed)

    def basis(self, index: int) -> tuple[Block, np.ndarray]:
        """Return the block and the values that a part is cut from. See `Feature.separable`."""
        if index not in self._bases:
            part = self.parts[index]
            basis = part.separable() or part
            found = self.windows if basis is part else self.computed([basis], None)
            number = index if basis is part else 0
            values = found.layout.unflatten(found.x)[number]
            if isinstance(part, Covariance):
                values = without_floor(values)
            self._bases[index] = found.layout.blocks[number], values
        return self._bases[index]

    @functools.cached_property
    def band_levels(self) -> Windows | None:
        """A level for each band and electrode: the feature's own, or else the log of the power."""
        channels = self.layout.channels
        for index in self._eeg if self.bands_are_planes or not self.has_signal else ():
            part, owners = self.parts[index], self.owners[index]
            if self.layout.blocks[index].kind == "electrodes" and owners is not None:
                block, values = self.basis(index)
                cells = [np.flatnonzero(owners[0] == row)[0] for row in range(len(channels))]
                values = values.reshape(*values.shape[:2], -1)[..., cells]
                break
            if self.layout.blocks[index].kind == "covariance" or isinstance(part, Covariance):
                block, sample = self.basis(index)
                block = replace(block, name="log power")
                power = np.diagonal(sample, axis1=2, axis2=3)
                values = np.log(np.where(power > 0, power, 1))  # 0 where dead, as in DE
                break
        else:
            if not (self.has_signal and self.bands):
                return None
            entropy = DifferentialEntropy(bands=self.bands, baseline="none", layout="channels")
            found = self.computed([entropy], None)
            block, values = replace(found.layout.blocks[0], name="log power"), 2 * found.x
        block = Block(block.name, "electrodes", (block.shape[0], len(channels), 1), block.planes)
        x = np.ascontiguousarray(values).reshape(len(values), -1)
        return replace(self.windows, x=x, layout=replace(self.layout, blocks=(block,)), shown=None)

    def _table(self, rows: np.ndarray | None) -> pd.DataFrame:
        table = self.windows.table
        return table if rows is None else table.iloc[rows].reset_index(drop=True)

    def _is_recomputed(self, index: int, cut: Cut) -> bool:
        if cut.bands is not None:
            return not self.bands_are_planes
        part = self.parts[index]
        return self.has_signal and not part.separable() and not self._needs_partners(index, cut)

    def _needs_partners(self, index: int, cut: Cut) -> bool:
        """Whether the cut keeps one electrode, and the part has values only for pairs."""
        part = self.parts[index]
        if cut.purpose != "alone" or cut.channels is None:
            return False
        if not self.has_signal:
            return self.layout.blocks[index].kind == "matrix"
        paired = self.owners[index] is not None or isinstance(part, DerivedFeature)
        return paired and self._block(part, cut.channels) is None

    def _block(self, part: Feature, channels: Sequence[int]) -> Block | None:
        """Return a part's block on these channels, or None if it refuses them."""
        names = tuple(self.layout.channels[row] for row in channels)
        try:
            return part.block(names, self.layout.sfreq, int(self._lengths.min()))
        except ValueError:  # a `UserError`, or a plugin's search for an electrode that has gone
            return None

    @functools.cached_property
    def _lengths(self) -> np.ndarray:
        """The samples in each window."""
        seconds, table = self.experiment.window.seconds, self.windows.table
        each = table["seconds"].to_numpy() if seconds == "trial" else np.full(len(table), seconds)
        return np.round(each * self.layout.sfreq)

    def _recomputed(
        self, cuts: Sequence[Cut], rows: np.ndarray | None
    ) -> list[dict[int, _Values] | None]:
        """Return, for each cut, the parts that need the pipeline; None if that refuses the cut."""
        wanted = [
            (number, index)
            for number, cut in enumerate(cuts)
            for index in self._eeg
            if self._is_recomputed(index, cut) and (cut.channels or cut.bands)
        ]
        results: list[dict[int, _Values]] = [{} for _ in cuts]
        if not wanted:
            return list(results)
        try:
            found = self.computed([self._altered(i, cuts[number]) for number, i in wanted], rows)
        except (ValueError, LookupError) as error:  # a plugin may need the electrodes that are gone
            if len(cuts) == 1:
                warn(f"The feature fails when a band or electrode is left out: {error}")
                return [None]
            return [self._recomputed([cut], rows)[0] for cut in cuts]
        each = zip(wanted, found.layout.blocks, found.layout.unflatten(found.x), strict=True)
        for (number, index), block, values in each:
            same = cuts[number].purpose != "montage"
            results[number][index] = _Values(block, values, block.occupied() if same else None)
        return list(results)

    def _altered(self, index: int, cut: Cut) -> Feature:
        part = self.parts[index]
        altered = _Altered(part=part, baseline=part.baseline)
        if cut.channels is not None:
            names = tuple(str(self.layout.channels[row]) for row in cut.channels)
            return altered.replace(electrodes=names, fills=cut.purpose != "montage")
        kept = cut.bands or ()
        if cut.purpose == "alone":
            return altered.replace(band=self.bands[kept[0]], passes=True)
        (lost,) = set(range(len(self.bands))).difference(kept)
        return altered.replace(band=self.bands[lost])

    def computed(self, parts: Sequence[Feature], rows: np.ndarray | None) -> Windows:
        """Return other features of the same windows, through the experiment's own pipeline."""
        table, dataset = self._table(rows), self.experiment.dataset
        if rows is not None:
            dataset = dataset.replace(subjects=tuple(table["subject"].unique()))
        feature = Fusion.model_construct(of=tuple(parts), baseline="none")
        settings = self.experiment.data_settings().replace(dataset=dataset, feature=feature)
        with collect_warnings():  # they were given when the data were first read
            if any(isinstance(part, _Altered) for part in parts):
                # Variants would crowd the cache, and a plugin may not be safe in threads.
                scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
                with scratch, one_blas_thread():
                    found = settings.replace(cache=Path(scratch.name)).windows()
            else:
                found = settings.windows()
        key = [*TRIAL_KEY, "start"]
        index = pd.MultiIndex.from_frame(found.table[key])
        order = index.get_indexer(pd.MultiIndex.from_frame(table[key]))
        if (order < 0).any():
            raise UserError(
                f"dataset={dataset.name} gave other windows when it was read again, so they cannot "
                "be compared. Make sure that its files and its trials do not change."
            )
        in_order = np.array_equal(order, np.arange(len(found.x)))
        return replace(found, x=found.x if in_order else found.x[order], table=table)

    def _variant(
        self, cut: Cut, rows: np.ndarray | None, computed: dict[int, _Values]
    ) -> Variant | None:
        if not (cut.channels or cut.bands):
            return None
        kept: list[_Values] = []
        targets, has_eeg, has_partners = [], False, False
        for index, (_, span) in enumerate(self.layout.spans()):
            found = self._part(index, cut, rows, computed.get(index))
            if found is None and cut.purpose == "montage":
                return None
            if found is not None:
                kept.append(found)
                has_eeg |= index in self._eeg
                has_partners |= self._needs_partners(index, cut)
                if found.place is not None:
                    targets.append(span.start + np.flatnonzero(found.place))
        if not has_eeg:
            return None
        self.linked |= has_partners
        channels = self.layout.channels
        if cut.channels is not None and not has_partners:
            channels = tuple(channels[row] for row in cut.channels)
        layout = Layout(channels, self.layout.sfreq, tuple(each.block for each in kept))
        flat = [each.x.reshape(len(each.x), -1) for each in kept]
        x = np.ascontiguousarray(flat[0] if len(flat) == 1 else np.hstack(flat), np.float32)
        windows = replace(self.windows, x=x, table=self._table(rows), layout=layout, shown=None)
        source = np.flatnonzero(np.concatenate([each.block.occupied().ravel() for each in kept]))
        return Variant(windows, source, np.hstack(targets) if len(targets) == len(kept) else None)

    def _part(
        self, index: int, cut: Cut, rows: np.ndarray | None, computed: _Values | None
    ) -> _Values | None:
        part, block = self.parts[index], self.layout.blocks[index]
        chosen = slice(None) if rows is None else rows
        whole = self.layout.unflatten(self.windows.x)[index]
        if not part.uses_eeg:
            place = block.occupied()
            return None if cut.purpose == "alone" else _Values(block, whole[chosen], place)
        owners = self.owners[index]
        if computed and (cut.channels is None or cut.purpose == "montage" or owners is None):
            return computed
        if cut.channels is None:
            return _planes(block, whole[chosen], list(cut.bands or ()))
        if computed:
            return _electrodes(block, computed.x, owners, cut.channels)
        partners = self._needs_partners(index, cut)
        real = self._block(part, cut.channels) if self.has_signal else block
        if real is None and not partners:
            return None
        basis, values = self.basis(index)
        if isinstance(part, DerivedFeature):
            owners = part.basis().value_electrodes(basis, self.layout.channels)
            found = _electrodes(basis, values[chosen], owners, cut.channels, partners)
            assert found is not None
            if cut.purpose == "montage" and real:
                return _Values(real, part.derive(found.x), None)
            return _Values(block, part.derive(values[chosen] * found.place), block.occupied())
        if not isinstance(part, Covariance):
            return _electrodes(block, values[chosen], owners, cut.channels, partners)
        found = _electrodes(block, values[chosen], owners, cut.channels)
        assert found is not None
        lost = set(range(len(self.layout.channels))).difference(cut.channels)
        is_quick = isinstance(part, LogCovariance) and cut.purpose == "without" and rows is None
        lengths = self._lengths[chosen, None, None, None]
        with one_blas_thread():
            for chunk in chunks(len(found.x), block.size):
                if is_quick:
                    factor, addition = part.shrinking(found.x[chunk], lengths[chunk])
                    powers, vectors = (each[chunk] for each in self._spectrum(index))
                    shrunk = (factor * powers[..., None] + addition)[..., 0].astype(np.float32)
                    found.x[chunk] = logarithm_without(shrunk, vectors, min(lost))
                else:
                    found.x[chunk] = part.from_sample(found.x[chunk].astype(float), lengths[chunk])
        return found

    def _spectrum(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the eigenvalues and the eigenvectors of a part's sample covariances."""
        if index not in self._spectra:
            sample = self.basis(index)[1]
            powers, vectors = np.empty(sample.shape[:-1], np.float32), np.empty_like(sample)
            for chunk in chunks(len(sample), sample[0].size):
                powers[chunk], vectors[chunk] = np.linalg.eigh(sample[chunk])
            self._spectra[index] = np.maximum(powers, 0), vectors
        return self._spectra[index]


def _planes(block: Block, values: np.ndarray, kept: list[int]) -> _Values:
    place = np.zeros(block.shape, bool)
    place[kept] = block.occupied()[kept]
    names = tuple(block.planes[plane] for plane in kept)
    narrow = replace(block, shape=(len(kept), *block.shape[1:]), planes=names)
    return _Values(narrow, values[:, kept], place)


def _electrodes(
    block: Block,
    values: np.ndarray,
    owners: np.ndarray | None,
    kept: Sequence[int],
    partners: bool = False,
) -> _Values | None:
    """Keep the values that belong to the `kept` electrodes alone, or with `partners` to any."""
    assert owners is not None
    theirs = np.isin(owners, kept)
    mask = theirs.any(axis=0) if partners else theirs.all(axis=0)
    if not mask.any():
        return None
    place, rows = np.broadcast_to(mask, block.shape), list(kept)
    if partners or block.kind == "vector":
        return _Values(replace(block, cells=tuple(np.flatnonzero(mask))), values * mask, place)
    if block.cells is not None:
        cells = tuple(block.cells[row] for row in rows)
        return _Values(replace(block, cells=cells), values * mask, place)
    values = values.take(rows, axis=2)
    if block.kind in ("matrix", "covariance"):
        values = values.take(rows, axis=3)
    return _Values(replace(block, shape=values.shape[1:]), values, place)


class _Altered(Feature):
    """A feature of a signal that has lost some electrodes or frequencies.

    Attributes:
        electrodes: Those that are kept, or None for all.
        fills: Give the others a faint noise that is the same in every window, in place of dropping
            them. The feature then keeps its shape, and takes no logarithm of zero.
        band: The frequencies to remove, or with `passes` the only ones to keep.
    """

    name = "altered"

    part: Feature
    electrodes: tuple[str, ...] | None = None
    fills: bool = True
    band: Edges | None = None
    passes: bool = False

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        return self.part.block(channels if self.fills else self.electrodes or (), sfreq, length)

    def compute(self, segment: Segment) -> np.ndarray:
        return self.part.compute(self._altered(segment))

    def finish(self, values: np.ndarray) -> np.ndarray:
        return self.part.finish(values)

    def _altered(self, segment: Segment) -> Segment:
        from scipy.fft import dct, idct

        segment = replace(segment, baseline=segment.baseline and self._altered(segment.baseline))
        signal, samples = segment.signal, segment.signal.shape[1]
        if self.band:
            # A retrained model would amplify whatever the skirts of a Butterworth filter let pass.
            frequencies = np.arange(samples) * segment.sfreq / (2 * samples)
            inside = (self.band[0] <= frequencies) & (frequencies < self.band[1])
            return replace(segment, signal=idct(dct(signal) * (inside == self.passes)))
        assert self.electrodes is not None
        rows = [segment.channels.index(name) for name in self.electrodes]
        if not self.fills:
            dead = segment.dead[:, rows]
            return replace(segment, signal=signal[rows], channels=self.electrodes, dead=dead)
        period = segment.step
        noise = np.random.default_rng(0).normal(0, _FILLER_MICROVOLTS, (period, len(signal))).T
        filled, dead = noise[:, (np.arange(samples) - segment.first) % period], segment.dead.copy()
        filled[rows] = signal[rows]
        dead[:, np.setdiff1d(range(len(signal)), rows)] = False
        return replace(segment, signal=filled, dead=dead)
