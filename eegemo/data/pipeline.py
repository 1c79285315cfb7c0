"""The one path from a recording to features, shared by training and prediction."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, Literal

import numpy as np
from pydantic import Field, PositiveFloat

from eegemo.core.errors import DataWarning, NoBaselineError, UserError, warn
from eegemo.core.settings import Settings
from eegemo.features.base import DerivedFeature, Feature, Layout, Segment
from eegemo.features.published import ReadyMade
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.preprocessing.dropouts import Dropouts
from eegemo.preprocessing.eyes import EyeMethod, eye_method
from eegemo.preprocessing.filters import resampling_ratio
from eegemo.preprocessing.montage import Chunk, Montage
from eegemo.preprocessing.quality import Finding
from eegemo.preprocessing.rejection import Loss, bad_spans, beyond_limit, touched
from eegemo.preprocessing.settings import Preprocessing

# A longer signal is processed a chunk at a time, with margins in which the filters settle.
CHUNK_SECONDS = 300
MARGIN_SECONDS = 15
MIN_WINDOW_SAMPLES = 8
PLAUSIBLE_MICROVOLTS = (0.1, 5000.0)


class Windowing(Settings):
    """The `window.*` keys.

    Attributes:
        seconds: A window's length, or `trial` for one window a trial.
        overlap: The share of a window that the next one repeats.
        keep_silent: Train on and score windows in which, or in whose baseline, every channel is
            flat or missing. Prediction never answers for them.
        reject: The peak-to-peak range, in µV, beyond which a window is left out, or `auto`.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {"keep_silent": True}

    seconds: PositiveFloat | Literal["trial"]
    overlap: float = Field(0.0, ge=0, lt=1)
    keep_silent: bool = False
    reject: PositiveFloat | Literal["auto"] | None = None

    def samples(self, sfreq: float, available: int) -> tuple[int, int]:
        """A window's length and step in a signal of `available` samples."""
        if self.seconds == "trial":
            return (max(available, MIN_WINDOW_SAMPLES),) * 2
        length = round(self.seconds * sfreq)
        if length < MIN_WINDOW_SAMPLES:
            raise UserError(
                f"window.seconds={self.seconds:g} is only {length} samples at {sfreq:g} Hz. "
                f"Choose a window of at least {MIN_WINDOW_SAMPLES} samples."
            )
        return length, max(1, round(length * (1 - self.overlap)))


def unbroken_spans(signal: Signal) -> list[range]:
    """Return the spans of samples between one break and the next."""
    edges = (0, *breaks_of(signal), signal.n_samples)
    return [range(first, last) for first, last in itertools.pairwise(edges)]


def _outside(annotated: np.ndarray, span: range) -> Iterator[range]:
    """Yield what is left of a span without the `annotated` ones, in order."""
    start = span.start
    for first, stop in sorted(annotated.tolist()):
        yield range(start, min(first, span.stop))
        start = max(start, stop)
    yield range(start, span.stop)


def _chunks(
    span: range, starts: range, length: int, sfreq: float, ratio: Fraction
) -> Iterator[tuple[range, range]]:
    """Divide an unbroken span so that memory does not grow with its length.

    Args:
        starts: Where its windows start, in samples at `sfreq`, which is `ratio` times its own rate.

    Yields:
        The samples of the signal to read, and where each window starts in them once resampled.
    """
    count = min(len(starts), math.ceil(len(starts) * length / (CHUNK_SECONDS * sfreq)))
    margin = MARGIN_SECONDS * sfreq
    for group in np.array_split(np.array(starts), count):
        # Starting on a whole resampling period keeps the chunks on one sample grid.
        periods = max(0, int(group[0] - margin) // ratio.numerator)
        stop = math.ceil(int(group[-1] + length + margin) / ratio)
        local = group - periods * ratio.numerator
        yield span[periods * ratio.denominator : stop], range(local[0], local[-1] + 1, starts.step)


def segment_of(
    recording: Recording,
    channels: tuple[str, ...],
    dropouts: Dropouts,
    starts: range,
    length: int,
    baseline: Segment | None = None,
) -> Segment:
    sfreq = recording.sfreq
    dead = dropouts.dead(np.array(starts) / sfreq, length / sfreq)
    return Segment(
        recording.data,
        channels,
        sfreq,
        length,
        starts.step,
        starts.start,
        dead,
        baseline,
        recording.auxiliary,
    )


def _findings(chunk: Chunk, seconds: float) -> list[Finding]:
    return [Finding(*fault, seconds, fault[0] in chunk.repaired) for fault in chunk.faults.items()]


def seconds_of(baseline: Recording, channels: tuple[str, ...], dropouts: Dropouts) -> Segment:
    """Cut the baseline into whole seconds, counted back from its end."""
    second = min(round(baseline.sfreq), baseline.n_samples)
    starts = range(baseline.n_samples % second, baseline.n_samples, second)
    return segment_of(baseline, channels, dropouts, starts, second)


@dataclass(frozen=True)
class Extraction:
    """The features of one signal.

    Attributes:
        x: Float32, shaped (windows, layout.size).
        starts: Seconds from the start of the signal to each window.
        amplitude: The typical channel's standard deviation after preprocessing, in µV.
        silent: Per window, whether every channel was flat or missing.
        silent_baseline: Whether that is so of the baseline seconds that were subtracted.
        lost: Per window, the `Loss` for which it is left out, or 0. Such a window's `x` is 0.
        findings: The bad electrodes of each chunk.
        repaired: The electrodes that were interpolated, throughout or in a gap.
        reference: The flat electrode that was taken to be the recording's own reference.
        eye_method: How eye artefacts were removed, if they were. `ica` if any chunk needed it.
        shown: The layout and the values of what any `DerivedFeature` was made from.
    """

    x: np.ndarray
    starts: np.ndarray
    layout: Layout
    amplitude: float
    silent: np.ndarray
    silent_baseline: bool
    lost: np.ndarray
    findings: tuple[Finding, ...] = ()
    repaired: frozenset[str] = frozenset()
    reference: str | None = None
    eye_method: EyeMethod | None = None
    shown: tuple[Layout, np.ndarray] | None = None


def typical_amplitude(amplitudes: np.ndarray) -> float:
    """Return the median amplitude, ignoring channels or chunks that are flat throughout."""
    return float(np.median(amplitudes[amplitudes > 0])) if amplitudes.any() else 0.0


def _amplitude_of(signal: np.ndarray) -> float:
    return typical_amplitude(signal[:, :: 1 + signal.shape[1] // 500].std(axis=1))


def shortening_note(
    where: str, which: str, span: range, signal: Signal, cause: str = "breaks"
) -> str:
    return (
        f"{where}: the signal has {cause}, so only its {which} unbroken "
        f"{len(span) / signal.sfreq:.3g} s of {signal.n_samples / signal.sfreq:.3g} s are used."
    )


def dropout_notes(faulty: list[str], where: str) -> list[str]:
    note = (
        f"{where}: flat or missing signal in {', '.join(faulty)}. Short gaps were bridged; "
        "in longer ones the channel counts as silent."
    )
    return [note] if faulty else []


def amplitude_notes(amplitude: float, where: str) -> list[str]:
    low, high = PLAUSIBLE_MICROVOLTS
    note = f"{where}: an amplitude of {amplitude:.2g} µV is unlike EEG. Check the unit."
    return [note] if amplitude and not low <= amplitude <= high else []


@dataclass(frozen=True)
class Pipeline:
    """Picks channels (None for all), preprocesses, cuts windows and computes the feature."""

    channels: tuple[str, ...] | None
    preprocess: Preprocessing
    window: Windowing
    feature: Feature

    @property
    def needs_baseline(self) -> bool:
        return any(part.baseline != "none" for part in self.feature.parts())

    def with_channels(self, channels: tuple[str, ...]) -> "Pipeline":
        return replace(self, channels=channels)

    def extract(
        self,
        signal: Signal,
        baseline: Signal | None,
        where: str,
        *,
        starts: range | None = None,
        quiet: bool = False,
        category: type[DataWarning] = DataWarning,
        known_bad: Collection[str] = (),
        known_reference: str | None = None,
    ) -> Extraction | None:
        """Compute each window's features, or return None if the signal holds no whole one.

        No window, filter or smoother spans a break: windows begin anew after each.

        Args:
            where: Names the signal in warnings and refusals.
            starts: The first samples, at the output rate, of the only windows that are wanted.
                They count from the signal's last break, if it has one.
            quiet: Give no warning of dropouts, breaks or the amplitude.
            category: The category of those warnings.
            known_bad, known_reference: As in `Montage.read`.
        """
        if isinstance(self.feature, ReadyMade):
            given, begins, layout = self.feature.take(signal, self.channels, where)
            none = np.zeros(len(given), np.int8)
            return Extraction(given, begins, layout, 0.0, none > 0, False, none)
        channels = self.channels or tuple(signal.channels)
        montage = Montage.of(channels, signal.channels, self.preprocess, where)
        sfreq = float(self.preprocess.sfreq or signal.sfreq)
        ratio = resampling_ratio(signal.sfreq, sfreq)
        spans = unbroken_spans(signal)
        notes = []
        if starts is not None:
            spans = spans[-1:]
        elif self.window.seconds == "trial" and len(spans) > 1:
            spans = [max(spans, key=len)]
            notes.append(shortening_note(where, "longest", spans[0], signal))
        length, step = self.window.samples(sfreq, math.floor(len(spans[0]) * ratio))
        placed = {}
        for span in spans:
            stop = math.floor(len(span) * ratio) - length + 1
            wanted = range(0, stop, step) if starts is None else starts
            if fitting := range(wanted.start, min(wanted.stop, stop), wanted.step):
                placed[span] = fitting
        if not placed:
            return None
        blocks = tuple(part.block(channels, sfreq, length) for part in self.feature.parts())
        layout = Layout(channels, sfreq, blocks)
        read_rest = self._baseline_reader(baseline, channels, where, notes)

        x, times, shown, silent, amplitudes, methods, lost = [], [], [], [], [], [], []
        annotated, findings = bad_spans(signal), []
        gaps: set[str] = set()
        repaired: set[str] = set()
        for span, firsts in placed.items():
            values, losses = [], []
            for samples, windows in _chunks(span, firsts, length, sfreq, ratio):
                chunk = montage.read(signal, samples, annotated, known_bad, known_reference)
                known_reference = chunk.reference
                self._require_auxiliary(chunk.recording, where)
                # What is interpolated in a trial must be so in the baseline that it is compared to.
                rest = read_rest({*chunk.faults, *known_bad}, known_reference)
                segment = self._preprocessed(chunk, rest, channels, windows, length)
                own, bases = self._compute(segment)
                values.append(own)
                shown.append(bases)
                losses.append(self._losses(chunk, segment, rest))
                silent.append(np.asarray(segment.dead.all(axis=1)))
                amplitudes.append(_amplitude_of(segment.signal))
                methods.append(eye_method(chunk.recording) if self.preprocess.eyes else None)
                share = len(windows) / len(firsts)
                findings += _findings(chunk, share * len(span) / signal.sfreq)
                repaired.update(chunk.repaired)
                edges = windows[0] / sfreq, (windows[-1] + length) / sfreq
                gaps |= montage.gaps_to_report(chunk, *edges)
            lost.append(_joined(losses))
            x.append(self._rows(values, lost[-1] == Loss.NONE, layout, where))
            times.append(span.start / signal.sfreq + np.array(firsts) / sfreq)

        amplitude = typical_amplitude(np.array(amplitudes))
        notes += dropout_notes([name for name in channels if name in gaps], where)
        notes += amplitude_notes(amplitude, where)
        for note in () if quiet else dict.fromkeys(notes):
            warn(note, category)
        return Extraction(
            _joined(x),
            _joined(times),
            layout,
            amplitude,
            _joined(silent),
            self._is_silent(segment.baseline),
            _joined(lost),
            tuple(findings),
            frozenset(repaired),
            known_reference,
            "ica" if "ica" in methods else methods[0],
            self._shown(shown, layout, length),
        )

    def findings(self, signal: Signal, where: str) -> list[Finding]:
        """Find a signal's bad electrodes as `extract` does, without computing a feature."""
        channels = self.channels or tuple(signal.channels)
        montage = Montage.of(channels, signal.channels, self.preprocess, where)
        annotated, found = bad_spans(signal), []
        for span in filter(None, unbroken_spans(signal)):
            size = math.ceil(len(span) / math.ceil(len(span) / (CHUNK_SECONDS * signal.sfreq)))
            for samples in (span[first : first + size] for first in range(0, len(span), size)):
                chunk = montage.read(signal, samples, annotated)
                found += _findings(chunk, len(samples) / signal.sfreq)
        return found

    def _preprocessed(
        self,
        chunk: Chunk,
        rest: Chunk | None,
        channels: tuple[str, ...],
        starts: range,
        length: int,
    ) -> Segment:
        clean, clean_rest = self.preprocess.apply(chunk.recording, rest.recording if rest else None)
        seconds = seconds_of(clean_rest, channels, rest.dropouts) if rest and clean_rest else None
        return segment_of(clean, channels, chunk.dropouts, starts, length, seconds)

    def _losses(self, chunk: Chunk, segment: Segment, rest: Chunk | None = None) -> np.ndarray:
        """Return each window's `Loss`. A baseline that is mostly spoilt spoils them all."""
        lost = np.zeros(len(segment.dead), np.int8)
        if self.window.reject:
            lost[beyond_limit(segment.windows(), segment.sfreq, self.window.reject)] = Loss.REJECTED
        for mask, loss in ((chunk.unusable, Loss.BAD_ELECTRODE), (chunk.annotated, Loss.ANNOTATED)):
            if mask is not None:
                starts = (segment.first + segment.step * np.arange(len(lost))) / segment.sfreq
                seconds = segment.length / segment.sfreq
                lost[touched(mask, chunk.recording.sfreq, starts, seconds)] = loss
        if rest and segment.baseline:
            used = self._losses(rest, segment.baseline)[self._baseline_seconds()]
            if np.count_nonzero(used) > len(used) / 2:
                lost = np.maximum(lost, used.max())
        return lost

    def _compute(self, segment: Segment) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return each part's values, and the flat values of each `DerivedFeature`'s basis."""
        values, bases = [], []
        for part in self.feature.parts():
            if isinstance(part, DerivedFeature):
                basis = part.basis().compute(segment)
                values.append(part.derive(basis))
                bases.append(basis.reshape(len(basis), -1).astype(np.float32))
            else:
                values.append(part.compute(segment))
        return values, bases

    def _shown(
        self, chunks: list[list[np.ndarray]], layout: Layout, length: int
    ) -> tuple[Layout, np.ndarray] | None:
        bases = [part.basis() for part in self.feature.parts() if isinstance(part, DerivedFeature)]
        if not bases:
            return None
        blocks = tuple(basis.block(layout.channels, layout.sfreq, length) for basis in bases)
        return replace(layout, blocks=blocks), np.block(chunks)

    def _baseline_seconds(self) -> slice:
        uses_last = any(part.baseline == "last" for part in self.feature.parts())
        return slice(-1 if uses_last else 0, None)

    def _is_silent(self, baseline: Segment | None) -> bool:
        return baseline is not None and bool(baseline.dead[self._baseline_seconds()].all())

    def _baseline_reader(
        self, baseline: Signal | None, channels: Sequence[str], where: str, notes: list[str]
    ) -> Callable[[Collection[str], str | None], Chunk | None]:
        """Return a function that reads the baseline, given what its trial has shown."""
        if not self.needs_baseline:
            return lambda known_bad, known_reference: None
        spans = [] if baseline is None else unbroken_spans(baseline)
        usable = [span for span in spans if baseline and len(span) >= round(baseline.sfreq)]
        if baseline is None or not usable:
            unbroken = " without a break" if len(spans) > 1 else ""
            raise NoBaselineError(
                f"{where} has no baseline of 1 s or more{unbroken}, which feature.baseline needs. "
                "Give it one, or train with feature.baseline=none."
            )
        where, annotated = f"{where}, in its baseline", bad_spans(baseline)
        clear = [each for span in usable for each in _outside(annotated, span)]
        span = ([each for each in clear if len(each) >= round(baseline.sfreq)] or usable)[-1]
        if len(span) < baseline.n_samples:
            cause = "breaks" if span in spans else "BAD_ annotations"
            notes.append(shortening_note(where, "last", span, baseline, cause))
        montage = Montage.of(channels, baseline.channels, self.preprocess, where)

        def read(known_bad: Collection[str], known_reference: str | None) -> Chunk:
            chunk = montage.read(baseline, span, annotated, known_bad, known_reference, find=False)
            gaps = montage.gaps_to_report(replace(chunk, faults={}), 0, len(span) / baseline.sfreq)
            # The trial's own bad electrodes are named in the summary.
            notes.extend(dropout_notes([n for n in channels if n in gaps - set(known_bad)], where))
            return chunk

        return read

    def _require_auxiliary(self, recording: Recording, where: str) -> None:
        for part in self.feature.parts():
            if missing := [name for name in part.auxiliary if name not in recording.auxiliary]:
                raise UserError(
                    f"feature={part.name} needs the signals {', '.join(missing)}, which {where} "
                    "lacks. Use a data set that has them, such as deap, or another feature."
                )

    def _rows(
        self, chunks: list[list[np.ndarray]], kept: np.ndarray, layout: Layout, where: str
    ) -> np.ndarray:
        """Finish the windows of one unbroken span, and flatten each into a row.

        Only the `kept` ones are finished, so that no smoother carries the others into them.
        """
        if not kept.all():
            x = np.zeros((len(kept), layout.size), np.float32)
            if kept.any():
                parts = [np.concatenate(found)[kept] for found in zip(*chunks, strict=True)]
                x[kept] = self._rows([parts], kept[kept], layout, where)
            return x
        rows = []
        values = zip(*chunks, strict=True)
        for part, block, found in zip(self.feature.parts(), layout.blocks, values, strict=True):
            whole = np.asarray(part.finish(np.concatenate(found)), dtype=np.float32)
            if whole.shape[1:] != block.shape:
                raise UserError(
                    f"feature={part.name} computed windows shaped {whole.shape[1:]}, but its "
                    f"block() says {block.shape}. Make the two agree."
                )
            if not np.isfinite(whole).all():
                raise UserError(
                    f"feature={part.name} is not finite for {where}. Check that recording's values."
                )
            rows.append(whole.reshape(len(whole), -1))
        return _joined(rows, axis=1)

    def to_dict(self) -> dict[str, Any]:
        return {
            "channels": self.channels,
            "preprocess": self.preprocess.to_dict(),
            "window": self.window.to_dict(),
            "feature": self.feature.to_dict(),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Pipeline":
        return cls(
            values["channels"] and tuple(values["channels"]),
            Preprocessing.parse(Preprocessing.complete_stored(values["preprocess"]), "preprocess"),
            Windowing.parse(Windowing.complete_stored(values["window"]), "window"),
            Feature.from_stored(values["feature"]),
        )


def _joined(arrays: list[np.ndarray], axis: int = 0) -> np.ndarray:
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
