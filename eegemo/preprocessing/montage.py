"""Reading a signal's electrodes: finding the bad ones, interpolating them, and re-referencing."""

import functools
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.electrodes.caps import Direction, directions_of, interpolation_weights
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.electrodes.names import canonical_name
from eegemo.io.recording import Recording, Signal
from eegemo.preprocessing.dropouts import Dropouts, blank, bridge, repair
from eegemo.preprocessing.quality import FLAT, Fault, find_faults
from eegemo.preprocessing.rejection import marked_samples
from eegemo.preprocessing.settings import Preprocessing

FEWEST_SOURCES = 6  # good electrodes, with known positions, that an interpolation needs
_ENOUGH_CHANNELS = 16  # with fewer, a recording's other electrodes help to find and to repair
_EAR = re.compile(r"[AM][12]", re.IGNORECASE)
_NAMED_AS_REFERENCE = re.compile(r"Cz|E129|E257|.*REF.*", re.IGNORECASE)
_USUAL_SITES = ("Cz", "FCz", "CPz", "Fz", "AFz", "Pz", "TP9", "TP10")  # of a reference
# The limits of the ratio in `_unlike_reference`. The usual sites get the benefit of the doubt.
_REFERENCE_LIMIT, _USUAL_SITE_LIMIT = 0.9, 1.1
_LOUD = 2.0  # times the median amplitude; such an electrode may be bad, and has no say in that


@dataclass(frozen=True)
class Chunk:
    """The chosen channels of an unbroken span, finite, and repaired and re-referenced if asked.

    Attributes:
        faults: The reason for each bad electrode, among the chosen ones and the reference.
        repaired: Those that were interpolated.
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
        names: Those that features depend on: the chosen channels, then others of the reference.
        labels: The signal's own names for these, and then for any that only help to repair them.
        n_chosen: How many of them become features.
        reference: The rows whose mean is subtracted, together with the auxiliary signals `ears`.
        present: All of the signal's channels, which say what cap it is.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    n_chosen: int
    reference: tuple[int, ...]
    ears: tuple[str, ...]
    repairs: bool
    present: tuple[str, ...]
    where: str

    @classmethod
    def of(
        cls, channels: Sequence[str], present: Sequence[str], settings: Preprocessing, where: str
    ) -> "Montage":
        names, labels = list(channels), match_channels(channels, present, where)
        reference, ears = [], []
        if settings.reference == "average":
            reference = list(range(len(names)))
        for name in settings.reference if isinstance(settings.reference, tuple) else ():
            try:
                (label,) = match_channels([name], present, where)
            except MissingChannelsError:
                if not _EAR.fullmatch(name):
                    raise _lacks_reference([name], where) from None
                ears.append(name.upper())
                continue
            if label not in labels:
                names, labels = [*names, name], [*labels, label]
            reference.append(labels.index(label))
        if reference == [0] and len(channels) == 1 and not ears:
            raise UserError(
                f"preprocess.reference would subtract {channels[0]} from itself, and leave no "
                "signal. Choose more channels, or another reference."
            )
        if settings.repair and len(channels) < _ENOUGH_CHANNELS:
            labels += sorted(set(directions_of(present, fine=True)).difference(labels))
        rows = tuple(names), tuple(labels), len(channels), tuple(reference), tuple(ears)
        return cls(*rows, settings.repair, tuple(present), where)

    @property
    def rereferences(self) -> bool:
        return bool(self.reference or self.ears)

    @functools.cached_property
    def _directions(self) -> dict[str, Direction]:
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
        """Read and clean unbroken samples.

        Args:
            annotated: The signal's `bad_spans`.
            known_bad: Electrodes to repair, whether or not these samples show their fault.
            known_reference: An electrode that other samples have shown to be the reference.
            find: Look for bad electrodes even if nothing would be done about them.
        """
        raw = signal.read(self.labels, samples.start, samples.stop)
        recording, dropouts = repair(raw)
        marked = marked_samples(annotated, samples)
        if marked is not None:
            recording = blank(recording, marked)
        if not (find or self.repairs or self.rereferences):
            return Chunk(recording, dropouts, annotated=marked)

        silent = dropouts.in_every_channel()
        masks = [mask for mask in (marked, silent) if mask is not None]
        pick = functools.partial(self._pick_reference, raw, known_bad, known_reference)
        ignored = np.logical_or.reduce(masks) if masks else None
        faults, own_reference = find_faults(recording, dropouts, ignored, pick)
        missing = dict(dropouts.missing)
        repaired: list[int] = []
        unusable = None

        def revive(row: int) -> None:
            missing.pop(row, None)
            if silent is not None:
                missing[row] = silent

        if own_reference is not None:
            revive(own_reference)
        if self.repairs:
            for row, name in enumerate(self.names):
                if name in known_bad:
                    faults.setdefault(row, Fault("", np.zeros(1, bool)))
            gaps = {
                row: mask if silent is None else mask & ~silent for row, mask in missing.items()
            }
            repaired = self._interpolate(recording.data, faults, gaps)
            for row in repaired:
                revive(row)
            unusable = self._unusable(faults, repaired, recording.n_samples)
        elif self.rereferences and own_reference is None:
            # A lone flat electrode may be the reference after all, and is named either way.
            flat = [row for row, mask in missing.items() if mask.all() and _is_finite(raw, row)]
            if len(flat) == 1:
                revive(flat[0])
        data = recording.data[: self.n_chosen]
        if self.rereferences:
            data = self._rereferenced(recording, missing)

        names = dict(enumerate(self.names))
        missing = {row: mask for row, mask in missing.items() if row < self.n_chosen}
        return Chunk(
            Recording(data, raw.channels[: self.n_chosen], raw.sfreq, recording.auxiliary),
            Dropouts(missing, self.n_chosen, raw.sfreq),
            {names[row]: f.reason for row, f in faults.items() if row in names and f.reason},
            tuple(names[row] for row in repaired),
            None if own_reference is None else names.get(own_reference),
            marked,
            unusable,
        )

    def _pick_reference(
        self,
        raw: Recording,
        known_bad: Collection[str],
        known_reference: str | None,
        flat: list[int],
        waves: np.ndarray,
    ) -> int | None:
        """Return the flat row that is the recording's reference, if they are not all just dead."""
        names = dict(enumerate(self.names))
        possible = [row for row in flat if _is_finite(raw, row) and names.get(row) not in known_bad]
        if not self.rereferences:  # it then stays flat, which is as bad for a model
            return None
        if known := [row for row in possible if row in names and names[row] == known_reference]:
            return known[0]
        scores = {row: self._unlike_reference(row, flat, waves) for row in possible}
        return min((row for row in scores if scores[row] < 1), key=scores.__getitem__, default=None)

    def _unlike_reference(self, row: int, flat: list[int], waves: np.ndarray) -> float:
        """Score below 1 if the EEG fades towards this electrode, as it does towards a reference."""
        levels = np.linalg.norm(waves, axis=(1, 2))
        loud = np.flatnonzero(levels > _LOUD * np.median(levels)).tolist()
        label, others = self.labels[row], self._placed([*flat, *loud])
        if label not in self._directions or len(others) < 3:
            return 0.0 if _NAMED_AS_REFERENCE.fullmatch(label) else np.inf
        # Weights by inverse distance carry less noise than splines, which matters at the rim.
        places = np.array([self._directions[self.labels[each]] for each in (row, *others)])
        weights = np.linalg.norm(places[1:] - places[0], axis=1).clip(1e-3) ** -4.0
        there = np.tensordot(weights / weights.sum(), waves[others], 1)
        shared = waves[others].mean(axis=0)
        sizes = np.linalg.norm([there, shared], axis=2)
        limit = _USUAL_SITE_LIMIT if canonical_name(label) in _USUAL_SITES else _REFERENCE_LIMIT
        return float(np.median(sizes[0] / np.maximum(sizes[1], 1e-15))) / limit

    def _placed(self, without: Collection[int]) -> list[int]:
        rows = enumerate(self.labels)
        return [row for row, label in rows if label in self._directions and row not in without]

    def _interpolate(
        self, data: np.ndarray, faults: dict[int, Fault], gaps: dict[int, np.ndarray]
    ) -> list[int]:
        """Replace the bad rows, and fill the gaps of others, in place. Return the rows done."""
        broken = {*faults, *(row for row, mask in gaps.items() if mask.any())}
        needed = [row for row in sorted(broken) if row < len(self.names)]
        if not needed:
            return []
        rows = [row for row in needed if self.labels[row] in self._directions]
        sources = self._placed(broken)
        if len(sources) < max(
            FEWEST_SOURCES, len(broken)
        ):  # a brief gap spoils a source but little
            sources, rows = self._placed(faults), [row for row in rows if row in faults]
        if not rows or len(sources) < max(FEWEST_SOURCES, len(faults)):
            return []
        bad, good = ([self.labels[row] for row in chosen] for chosen in (rows, sources))
        estimates = interpolation_weights(bad, good, self._directions) @ data[sources]
        for row, estimate in zip(rows, estimates, strict=True):
            if row in faults:
                data[row] = estimate
            else:  # the gap is a straight line by now, so this joins on without a step
                data[row] += estimate - bridge(estimate, gaps[row])
        return rows

    def _unusable(
        self, faults: dict[int, Fault], repaired: list[int], n_samples: int
    ) -> np.ndarray | None:
        masks = [
            fault.when[np.arange(n_samples) * len(fault.when) // n_samples]
            for row, fault in faults.items()
            if row < len(self.names) and row not in repaired
        ]
        return np.logical_or.reduce(masks) if masks else None

    def _rereferenced(self, recording: Recording, missing: dict[int, np.ndarray]) -> np.ndarray:
        """Subtract the reference from the chosen rows, and mark one that it cancels as dead."""
        auxiliary = {name.upper(): values for name, values in recording.auxiliary.items()}
        if absent := [name for name in self.ears if name not in auxiliary]:
            raise _lacks_reference(absent, self.where)
        dead = [row for row, mask in missing.items() if mask.all()]
        rows = [row for row in self.reference if row not in dead]
        total = recording.data[rows].sum(axis=0) + sum(auxiliary[name] for name in self.ears)
        if self.ears:
            total -= total.mean()
        data = recording.data[: self.n_chosen] - total / max(1, len(rows) + len(self.ears))
        data[[row for row in dead if row < self.n_chosen]] = 0
        if len(rows) == 1 and not self.ears:
            missing[rows[0]] = np.ones(recording.n_samples, bool)
        return data

    def gaps_to_report(self, chunk: Chunk, start: float, end: float) -> set[str]:
        """Name the channels with a gap between two times, unless they are named as bad."""
        cancelled = self.reference if len(self.reference) == 1 and not self.ears else ()
        rows = chunk.dropouts.rows_within(start, end).difference(cancelled)
        return {self.names[row] for row in rows if chunk.faults.get(self.names[row]) != FLAT}


def warn_of_odd_references(names: Iterable[str | None]) -> None:
    """Name the flat electrodes that were taken for the reference at sites where it seldom is."""
    known = {name for name in names if name and not _NAMED_AS_REFERENCE.fullmatch(name)}
    if odd := sorted(known.difference(_USUAL_SITES)):
        warn(
            f"A flat electrode is taken to be the recording's own reference: {listed(odd)}. If it "
            "was not, it is dead: leave it out of channels, or set its samples to NaN."
        )


def _is_finite(recording: Recording, row: int) -> bool:
    return bool(np.isfinite(recording.data[row]).any())


def _lacks_reference(names: Sequence[str], where: str) -> UserError:
    return UserError(
        f"{where} lacks {listed(names)}, which preprocess.reference names. If the signal was "
        "recorded against it, add it as a channel of zeros. Otherwise train with another "
        "reference, such as preprocess.reference=average."
    )
