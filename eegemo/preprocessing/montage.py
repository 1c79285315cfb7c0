"""Reading a signal's electrodes: finding the bad ones, interpolating them, and re-referencing.

A `Montage` says which electrodes must be read for the chosen channels, and `Montage.read` cleans
them, before any filter runs. A *label* is an electrode's name as the recording spells it, and a
*row* is an electrode's index in `Montage.labels`. `missing` maps a row to a mask of the samples in
which that row has no signal. `silent` is a mask of the samples in which no row has a signal.

A recording may hold its own reference as a channel, which is then flat. Such a *flat reference* is
not dead: re-referencing gives it a signal, so it is neither named as bad nor repaired.

The average reference is taken over the chosen channels, so that a new recording needs no others. A
flat reference is told from a dead electrode by the EEG fading towards it. That test can err either
way at the rim of the cap.

An interpolated electrode is a weighted sum of the others. Its PLV, correlation and mutual
information with its neighbours are too high, its transfer entropy means nothing, and it has less
power of its own. A covariance loses a rank, which the feature's shrinkage makes up for.
"""

import functools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.electrodes.caps import Direction, directions_of
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.electrodes.interpolation import STIFF, SUPPLE, Spline, interpolation_weights
from eegemo.electrodes.names import canonical_name
from eegemo.io.recording import Recording, Signal
from eegemo.preprocessing.dropouts import Dropouts, blank, bridge, repair
from eegemo.preprocessing.faults import Fault, find_faults
from eegemo.preprocessing.quality import FLAT
from eegemo.preprocessing.rejection import marked_samples
from eegemo.preprocessing.settings import Preprocessing

# An interpolation needs this many good electrodes with known positions.
FEWEST_SOURCES = 6
# With fewer chosen channels, a recording's other electrodes help to find and to repair bad ones.
_MIN_SELF_SUFFICIENT_CHANNELS = 16
# The ears and mastoids. Readers keep them among the auxiliary signals, and not as EEG.
_EAR = re.compile(r"[AM][12]", re.IGNORECASE)

# A flat electrode with such a name is taken for the reference if positions cannot decide.
_NAMED_AS_REFERENCE = re.compile(r"Cz|E129|E257|.*REF.*", re.IGNORECASE)
# Positions can decide only if this many other electrodes have one.
_MIN_PLACED_ELECTRODES = 3
_USUAL_REFERENCE_SITES = ("Cz", "FCz", "CPz", "Fz", "AFz", "Pz", "TP9", "TP10")
# A flat electrode is the reference if the EEG around it is below this share of the cap's mean.
_FADING_LIMIT = 0.9
# At the usual sites of a reference the limit is looser.
_USUAL_SITE_FADING_LIMIT = 1.1
# An electrode with this many times the median amplitude may be bad, and has no say in that test.
_LOUD_FACTOR = 2.0


class Rows(NamedTuple):
    """A stretch of all of a montage's rows, before any is judged.

    Attributes:
        bridged: A copy of `raw` with no offsets, and with lines across dropouts and annotations.
        annotated: Marks the samples under a BAD_ annotation.
    """

    raw: Recording
    bridged: Recording
    dropouts: Dropouts
    annotated: np.ndarray | None


class Diagnosis(NamedTuple):
    """The fault of each bad row, and the flat row that is the recording's own reference."""

    faults: dict[int, Fault]
    reference: int | None


@dataclass(frozen=True)
class Chunk:
    """A stretch of the chosen channels, with no break or NaN, as `Montage.read` returns it.

    Attributes:
        faults: The reason for each bad electrode, among the chosen ones and the reference.
        repaired: The electrodes that were interpolated, throughout or in a gap.
        reference: The flat electrode that is taken to be the recording's own reference.
        annotated: Marks the samples under a BAD_ annotation.
        unusable: Marks the samples in which an electrode is bad, and could not be repaired.
    """

    recording: Recording
    dropouts: Dropouts
    faults: dict[str, str] = field(default_factory=dict)
    repaired: tuple[str, ...] = ()
    reference: str | None = None
    annotated: np.ndarray | None = None
    unusable: np.ndarray | None = None


@dataclass(frozen=True)
class Montage:
    """The electrodes that a pipeline reads of one signal.

    Attributes:
        names: The electrodes that features depend on: first the chosen channels, and then any
            further electrodes in `preprocess.reference`.
        labels: The signal's labels for `names`, and then those of any electrodes that are read only
            to help find and interpolate bad ones.
        n_chosen: How many of the first rows are chosen channels, and so become features.
        reference: The rows whose mean is subtracted, together with the auxiliary signals `ears`.
        repairs: Whether to interpolate bad electrodes.
        spline: How to interpolate them.
        present: All of the signal's channels, which say what cap it is.
        where: Names the signal in an error.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    n_chosen: int
    reference: tuple[int, ...]
    ears: tuple[str, ...]
    repairs: bool
    spline: Spline
    present: tuple[str, ...]
    where: str

    @classmethod
    def of(
        cls, channels: Sequence[str], present: Sequence[str], settings: Preprocessing, where: str
    ) -> "Montage":
        """Work out what to read for the chosen `channels`, from a signal that has `present`."""
        names = list(channels)
        labels = match_channels(channels, present, where)
        reference = []
        ears = []
        if settings.reference == "average":
            reference = list(range(len(names)))
        elif settings.reference is not None:
            for name in settings.reference:
                label = _reference_label(name, present, where)
                if label is None:
                    ears.append(name.upper())
                    continue
                if label not in labels:
                    names.append(name)
                    labels.append(label)
                reference.append(labels.index(label))
        if reference == [0] and len(channels) == 1 and not ears:
            raise UserError(
                f"preprocess.reference would subtract {channels[0]} from itself, and leave no "
                "signal. Choose more channels, or another reference."
            )
        if settings.repair and len(channels) < _MIN_SELF_SUFFICIENT_CHANNELS:
            placed_labels = set(directions_of(present, fine=True))
            labels += sorted(placed_labels.difference(labels))
        return cls(
            names=tuple(names),
            labels=tuple(labels),
            n_chosen=len(channels),
            reference=tuple(reference),
            ears=tuple(ears),
            repairs=settings.repair,
            spline=SUPPLE if settings.repair_by == "window" else STIFF,
            present=tuple(present),
            where=where,
        )

    @property
    def rereferences(self) -> bool:
        """Whether a reference is subtracted."""
        return bool(self.reference or self.ears)

    @functools.cached_property
    def _directions(self) -> dict[str, Direction]:
        """The position on the head of each of the signal's channels that has a known one."""
        return directions_of(self.present, fine=True)

    def read(
        self,
        signal: Signal,
        samples: range,
        annotated: np.ndarray,
        known_bad: Collection[str] = (),
        known_reference: str | None = None,
        find: bool = True,
    ) -> Chunk:
        """Read and clean a range of samples that has no break in it.

        The steps are to bridge dropouts and BAD_ annotations, to find the bad electrodes, and then,
        if the settings ask for it, to interpolate those and to subtract the reference.

        Args:
            annotated: The first sample and the stop of each BAD_ annotation, from `bad_spans`.
            known_bad: Electrodes to repair, whether or not these samples show their fault.
            known_reference: An electrode that other samples have shown to be the reference.
            find: Look for bad electrodes even if nothing would be done about them.
        """
        rows = self.load(signal, samples, annotated)
        if not (find or self.repairs or self.rereferences):
            return Chunk(rows.bridged, rows.dropouts, annotated=rows.annotated)
        diagnosis = self.diagnose(rows, known_bad, known_reference)
        return self.clean(rows, diagnosis, known_bad)

    def load(self, signal: Signal, samples: range, annotated: np.ndarray) -> Rows:
        """Read the rows, and bridge their dropouts and BAD_ annotations."""
        raw = signal.read(self.labels, samples.start, samples.stop)
        bridged, dropouts = repair(raw)
        is_annotated = marked_samples(annotated, samples)
        if is_annotated is not None:
            bridged = blank(bridged, is_annotated)
        return Rows(raw, bridged, dropouts, is_annotated)

    def diagnose(
        self,
        rows: Rows,
        known_bad: Collection[str] = (),
        known_reference: str | None = None,
        *,
        brief: bool = False,
    ) -> Diagnosis:
        """Find the bad rows and the flat reference. `brief` is as in `find_faults`."""
        choose = functools.partial(self._pick_reference, rows.raw, known_bad, known_reference)
        ignored = _union([rows.annotated, rows.dropouts.in_every_channel()])
        faults, reference = find_faults(rows.bridged, rows.dropouts, ignored, choose, brief)
        return Diagnosis(faults, reference)

    def clean(self, rows: Rows, diagnosis: Diagnosis, known_bad: Collection[str] = ()) -> Chunk:
        """Interpolate and re-reference, as far as the settings ask. It alters `rows.bridged`."""
        raw, recording, dropouts, is_annotated = rows
        faults = dict(diagnosis.faults)
        flat_reference = diagnosis.reference
        silent = dropouts.in_every_channel()
        missing = dict(dropouts.missing)
        if flat_reference is not None:
            _mark_as_live(missing, flat_reference, silent)

        repaired: list[int] = []
        unusable = None
        if self.repairs:
            for row, name in enumerate(self.names):
                if name in known_bad and row not in faults:
                    # These samples show no fault, so there is no reason to report, and no bad time.
                    faults[row] = Fault(reason="", when=np.zeros(1, bool))
            repaired = self._interpolate(recording.data, faults, _gaps(missing, silent))
            for row in repaired:
                _mark_as_live(missing, row, silent)
            unusable = self._unusable_samples(faults, repaired, recording.n_samples)
        elif self.rereferences and flat_reference is None:
            # A single flat electrode may be the reference after all, so let re-referencing give it
            # a signal. It stays among the faults, so the user is still told of it.
            flat_rows = [row for row in _dead_rows(missing) if _has_numbers(raw, row)]
            if len(flat_rows) == 1:
                _mark_as_live(missing, flat_rows[0], silent)

        data = recording.data[: self.n_chosen]
        if self.rereferences:
            data = self._subtract_reference(recording, missing)
        chosen_missing = {row: mask for row, mask in missing.items() if row < self.n_chosen}
        return Chunk(
            Recording(data, raw.channels[: self.n_chosen], raw.sfreq, recording.auxiliary),
            Dropouts(chosen_missing, self.n_chosen, raw.sfreq),
            faults=self._reasons_by_name(faults),
            repaired=tuple(self.names[row] for row in repaired),
            reference=None if flat_reference is None else self._name_of(flat_reference),
            annotated=is_annotated,
            unusable=unusable,
        )

    def gaps_to_report(self, chunk: Chunk, start: float, end: float) -> set[str]:
        """Name the channels with a gap between two times in seconds, except those found flat."""
        rows = chunk.dropouts.rows_within(start, end)
        if len(self.reference) == 1 and not self.ears:
            rows.discard(self.reference[0])  # it is silent only because it cancels itself
        names = {self.names[row] for row in rows}
        return {name for name in names if chunk.faults.get(name) != FLAT}

    def _name_of(self, row: int) -> str | None:
        """Return the row's name, or None if it is read only to help with repair."""
        return self.names[row] if row < len(self.names) else None

    def _reasons_by_name(self, faults: dict[int, Fault]) -> dict[str, str]:
        """Return the faults to report: those that were seen in electrodes that features need."""
        return {
            self.names[row]: fault.reason
            for row, fault in faults.items()
            if row < len(self.names) and fault.reason
        }

    def _placed_rows(self, without: Collection[int]) -> list[int]:
        """Return the rows with a known position, except those in `without`."""
        return [
            row
            for row, label in enumerate(self.labels)
            if label in self._directions and row not in without
        ]

    def _pick_reference(
        self,
        raw: Recording,
        known_bad: Collection[str],
        known_reference: str | None,
        flat_rows: list[int],
        waves: np.ndarray,
    ) -> int | None:
        """Return the flat row that is the recording's reference, or None if all are just dead.

        Args:
            waves: The slow waves that `find_faults` made, shaped (rows, seconds, samples).
        """
        if not self.rereferences:  # it would stay flat, which is as bad for a model as a dead one
            return None
        candidates = [
            row
            for row in flat_rows
            if _has_numbers(raw, row) and self._name_of(row) not in known_bad
        ]
        if known_reference is not None:
            for row in candidates:
                if self._name_of(row) == known_reference:
                    return row
        best_row = None
        best_score = 1.0  # only a score below 1 indicates a reference
        for row in candidates:
            score = self._fading_score(row, flat_rows, waves)
            if score < best_score:
                best_row = row
                best_score = score
        return best_row

    def _fading_score(self, row: int, flat_rows: list[int], waves: np.ndarray) -> float:
        """Score below 1 if the EEG fades towards this flat electrode, as towards a reference.

        The other electrodes give an estimate of the signal at its place. That is near zero at the
        reference, and as large as anywhere else at a dead electrode.
        """
        amplitudes = np.linalg.norm(waves, axis=(1, 2))
        loud_rows = np.flatnonzero(amplitudes > _LOUD_FACTOR * np.median(amplitudes)).tolist()
        other_rows = self._placed_rows(without=flat_rows + loud_rows)
        label = self.labels[row]
        if label not in self._directions or len(other_rows) < _MIN_PLACED_ELECTRODES:
            return 0.0 if _NAMED_AS_REFERENCE.fullmatch(label) else np.inf

        # Weights by inverse distance carry less noise than splines, which matters at the rim.
        other_places = np.array([self._directions[self.labels[other]] for other in other_rows])
        distances = np.linalg.norm(other_places - self._directions[label], axis=1)
        weights = distances.clip(min=1e-3) ** -4.0
        estimate = np.tensordot(weights / weights.sum(), waves[other_rows], 1)
        cap_mean = waves[other_rows].mean(axis=0)
        estimate_size, cap_size = np.linalg.norm([estimate, cap_mean], axis=2)  # for each second
        fading = float(np.median(estimate_size / np.maximum(cap_size, 1e-15)))
        if canonical_name(label) in _USUAL_REFERENCE_SITES:
            return fading / _USUAL_SITE_FADING_LIMIT
        return fading / _FADING_LIMIT

    def _interpolate(
        self, data: np.ndarray, faults: dict[int, Fault], gaps: dict[int, np.ndarray]
    ) -> list[int]:
        """Interpolate from the good electrodes, in place, and return the rows that were changed.

        A row in `faults` is replaced throughout, unless its fault names `samples`. Those, and the
        `gaps`, are filled in alone. If too few good electrodes have known positions, nothing is
        changed.
        """
        rows_with_gaps = {row for row, mask in gaps.items() if mask.any()}
        broken_rows = rows_with_gaps.union(faults)
        needed_rows = [row for row in sorted(broken_rows) if row < len(self.names)]
        if not needed_rows:
            return []
        targets = [row for row in needed_rows if self.labels[row] in self._directions]
        sources = self._placed_rows(without=broken_rows)
        if len(sources) < max(FEWEST_SOURCES, len(broken_rows)):
            # A brief gap hardly spoils a source, so leave the gaps and repair only the faults.
            sources = self._placed_rows(without=faults)
            targets = [row for row in targets if row in faults]
        if not targets or len(sources) < max(FEWEST_SOURCES, len(faults)):
            return []

        target_labels = [self.labels[row] for row in targets]
        source_labels = [self.labels[row] for row in sources]
        weights = interpolation_weights(target_labels, source_labels, self._directions, self.spline)
        for row, estimate in zip(targets, weights @ data[sources], strict=True):
            fault = faults.get(row)
            if fault and fault.samples is None:
                data[row] = estimate
                continue
            to_fill = _union([gaps.get(row), fault.samples if fault else None])
            assert to_fill is not None
            # Those samples are a straight line by now, so this joins on without a step.
            data[row] += estimate - bridge(estimate, to_fill)
        return targets

    def _unusable_samples(
        self, faults: dict[int, Fault], repaired: list[int], n_samples: int
    ) -> np.ndarray | None:
        """Mark the samples in which an electrode that features need is bad and unrepaired."""
        masks = []
        for row, fault in faults.items():
            if row < len(self.names) and row not in repaired:
                second_of_sample = np.arange(n_samples) * len(fault.when) // n_samples
                masks.append(fault.when[second_of_sample])
        return _union(masks)

    def _subtract_reference(
        self, recording: Recording, missing: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Return the chosen rows minus the mean of the reference's live electrodes.

        If the reference is a single electrode, that electrode becomes 0, and is added to `missing`.
        """
        auxiliary = {name.upper(): values for name, values in recording.auxiliary.items()}
        absent_ears = [name for name in self.ears if name not in auxiliary]
        if absent_ears:
            raise _lacks_reference(absent_ears, self.where)
        dead_rows = _dead_rows(missing)
        live_rows = [row for row in self.reference if row not in dead_rows]
        total = recording.data[live_rows].sum(axis=0) + sum(auxiliary[name] for name in self.ears)
        if self.ears:  # auxiliary signals still have their offsets
            total -= total.mean()
        n_summed = len(live_rows) + len(self.ears)
        data = recording.data[: self.n_chosen] - total / max(1, n_summed)
        chosen_dead_rows = [row for row in dead_rows if row < self.n_chosen]
        data[chosen_dead_rows] = 0
        if len(live_rows) == 1 and not self.ears:
            missing[live_rows[0]] = np.ones(recording.n_samples, bool)
        return data


def is_usual_reference(name: str) -> bool:
    """Whether amplifiers often record against the electrode of this name."""
    return name in _USUAL_REFERENCE_SITES or bool(_NAMED_AS_REFERENCE.fullmatch(name))


def warn_of_odd_references(names: Iterable[str | None]) -> None:
    """Warn of flat electrodes that were taken for the reference at an unusual site."""
    odd_names = set()
    for name in names:
        if name and not is_usual_reference(name):
            odd_names.add(name)
    if odd_names:
        warn(
            "A flat electrode is taken to be the recording's own reference: "
            f"{listed(sorted(odd_names))}. If it was not, it is dead: leave it out of channels, "
            "or set its samples to NaN."
        )


def _reference_label(name: str, present: Sequence[str], where: str) -> str | None:
    """Return the signal's label for a reference electrode, or None for an ear outside the EEG."""
    try:
        return match_channels([name], present, where)[0]
    except MissingChannelsError:
        if _EAR.fullmatch(name):
            return None
        raise _lacks_reference([name], where) from None


def _union(masks: Sequence[np.ndarray | None]) -> np.ndarray | None:
    """Mark the samples that any of these masks marks. None stands for no mask."""
    arrays = [mask for mask in masks if mask is not None]
    return np.logical_or.reduce(arrays) if arrays else None


def _gaps(missing: dict[int, np.ndarray], silent: np.ndarray | None) -> dict[int, np.ndarray]:
    """Return the missing samples that can be filled: those in which not every channel is silent."""
    if silent is None:
        return missing
    return {row: mask & ~silent for row, mask in missing.items()}


def _mark_as_live(missing: dict[int, np.ndarray], row: int, silent: np.ndarray | None) -> None:
    """Note in `missing` that this row has a signal now, except where every channel is silent."""
    missing.pop(row, None)
    if silent is not None:
        missing[row] = silent


def _dead_rows(missing: dict[int, np.ndarray]) -> list[int]:
    """Return the rows that lack every sample."""
    return [row for row, mask in missing.items() if mask.all()]


def _has_numbers(recording: Recording, row: int) -> bool:
    """Whether the row has a finite sample. One that is all NaN is dead, and never the reference."""
    return bool(np.isfinite(recording.data[row]).any())


def _lacks_reference(names: Sequence[str], where: str) -> UserError:
    """Return the error for a signal that lacks electrodes which `preprocess.reference` names."""
    return UserError(
        f"{where} lacks {listed(names)}, which preprocess.reference names. If the signal was "
        "recorded against it, add it as a channel of zeros. Otherwise train with another "
        "reference, such as preprocess.reference=average."
    )
