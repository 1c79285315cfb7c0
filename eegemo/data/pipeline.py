"""The one path from a recording to features, shared by training and prediction.

`Pipeline.extract` divides a signal three times:

- A *span* runs from one break in the recording to the next. No window or filter crosses a break.
- A *chunk* is a few minutes of a span, with margins. It is read, cleaned and filtered at once.
  Where repair treats its windows differently, `data.window_repair` cuts it into *pieces* first.
- A *window* is a few seconds of a chunk. The feature turns it into one row of values.

Spans and chunks count the signal's own samples. Windows count samples at the *output rate*, which
differs if `preprocess.sfreq` is set. `ratio` is the output rate divided by the signal's rate.

A feature's *parts* are the features that a fusion joins, or else just the feature itself. A *note*
is the text of a warning about the signal.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from eegemo.core.errors import DataWarning, UserError, warn
from eegemo.core.settings import Settings
from eegemo.data.baseline import BaselineReader, without_waveform
from eegemo.data.margins import Margins, default_delay
from eegemo.data.signal_notes import amplitude_notes, dropout_notes, shortening_note
from eegemo.data.window_repair import JudgedWindow, Piece, WindowRepair, findings_in_windows
from eegemo.features.base import Block, DerivedFeature, Feature, Layout, Segment
from eegemo.features.published import ReadyMade
from eegemo.io.recording import Recording, Signal, breaks_of
from eegemo.preprocessing.dropouts import Dropouts
from eegemo.preprocessing.eyes import EyeMethod, eye_method
from eegemo.preprocessing.filters import resampling_ratio
from eegemo.preprocessing.montage import Chunk, Montage
from eegemo.preprocessing.quality import Finding
from eegemo.preprocessing.rejection import Loss, bad_spans, beyond_limit, windows_touching
from eegemo.preprocessing.settings import Preprocessing

CHUNK_SECONDS = 300  # a longer signal is processed a chunk at a time, which bounds memory
_MARGIN_SECONDS = 15  # read on either side of a chunk's windows, so that the filters settle
_RUN_OUT_SECONDS = 1.0  # longer than the lag of a band that is 2 Hz wide
_MIN_WINDOW_SAMPLES = 8  # fewer are too few to measure anything
_AMPLITUDE_SAMPLES = 500  # about this many of a chunk's samples estimate its amplitude


class Windowing(Settings):
    """The `window.*` keys.

    Attributes:
        seconds: A window's length, or `trial` for one window a trial, which is then the trial's
            longest unbroken span. In a config, `auto` is the feature's choice.
        overlap: The share of a window that the next one repeats.
        sequence: How many consecutive windows make one input; see `splits.sequences`. The pipeline
            itself gives single windows, whatever this is.
        keep_silent: Train on and score windows in which, or in whose baseline, every channel is
            flat or missing. Prediction never answers for them.
        reject: The peak-to-peak range, in µV, beyond which a window is left out, or `auto`.
    """

    when_not_stored: ClassVar[Mapping[str, Any]] = {"keep_silent": True}

    seconds: PositiveFloat | Literal["trial"]
    overlap: float = Field(0.0, ge=0, lt=1)
    sequence: PositiveInt = 1
    keep_silent: bool = False
    reject: PositiveFloat | Literal["auto"] | None = None

    @model_validator(mode="after")
    def _refuse_sequence_of_trials(self) -> Self:
        if self.seconds == "trial" and self.sequence > 1:
            raise ValueError(
                f"window.sequence={self.sequence} takes several windows of a trial, and "
                "window.seconds=trial gives one. Set window.seconds to a number"
            )
        return self

    @property
    def step_seconds(self) -> float | None:
        """The time from one window to the next, or None for windows of whole trials."""
        if self.seconds == "trial":
            return None
        return self.seconds * (1 - self.overlap)

    def samples(self, sfreq: float, available: int) -> tuple[int, int]:
        """Return a window's length and step, in a signal of `available` samples."""
        if self.seconds == "trial":
            length = max(available, _MIN_WINDOW_SAMPLES)
            return length, length
        length = round(self.seconds * sfreq)
        if length < _MIN_WINDOW_SAMPLES:
            raise UserError(
                f"window.seconds={self.seconds:g} is only {length} samples at {sfreq:g} Hz. "
                f"Choose a window of at least {_MIN_WINDOW_SAMPLES} samples."
            )
        step = max(1, round(length * (1 - self.overlap)))
        return length, step


@dataclass(frozen=True)
class Extraction:
    """The features of one signal.

    Attributes:
        x: Float32, shaped (windows, layout.size).
        starts: Seconds from the start of the signal to each window.
        amplitude: The typical channel's standard deviation after preprocessing, in µV.
        silent: Per window, whether every channel was flat or missing.
        silent_baseline: Whether every channel was flat or missing in the subtracted baseline.
        lost: Per window, the `Loss` for which it is left out, or 0. Such a window's `x` is 0.
        findings: The bad electrodes of each chunk.
        repaired: The electrodes that were interpolated, anywhere in the signal.
        judged: What repair did in each window. It is empty unless windows are repaired one by one.
        reference: The flat electrode that was taken to be the recording's own reference.
        eye_method: How eye artefacts were removed, if they were. `ica` if any chunk needed it.
        shown: What reports draw in place of a `DerivedFeature`: its basis's layout and values.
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
    judged: tuple[JudgedWindow, ...] = ()
    reference: str | None = None
    eye_method: EyeMethod | None = None
    shown: tuple[Layout, np.ndarray] | None = None


@dataclass(frozen=True)
class Pipeline:
    """Picks channels (None for all), preprocesses, cuts windows and computes the feature."""

    channels: tuple[str, ...] | None
    preprocess: Preprocessing
    window: Windowing
    feature: Feature

    @property
    def needs_baseline(self) -> bool:
        """Whether a baseline is subtracted, from the signal or by any part of the feature."""
        if self.preprocess.subtract_baseline:
            return True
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
            known_bad, known_reference: As in `Montage.read`. Not for repair by window.
        """
        if isinstance(self.feature, ReadyMade):
            return _take_ready_made(self.feature, signal, self.channels, where)
        channels = self.channels or tuple(signal.channels)
        montage = Montage.of(channels, signal.channels, self.preprocess, where)
        sfreq = float(self.preprocess.sfreq or signal.sfreq)
        ratio = resampling_ratio(signal.sfreq, sfreq)

        notes = []
        spans = unbroken_spans(signal)
        if starts is not None:
            spans = spans[-1:]
        elif self.window.seconds == "trial" and len(spans) > 1:
            spans = [max(spans, key=len)]
            notes.append(shortening_note(where, "longest", spans[0], signal))
        length, step = self.window.samples(sfreq, math.floor(len(spans[0]) * ratio))
        starts_by_span = _place_windows(spans, length, step, ratio, starts)
        if not starts_by_span:
            return None

        blocks = tuple(part.block(channels, sfreq, length) for part in self.feature.parts())
        extractor = _Extractor(
            pipeline=self,
            signal=signal,
            montage=montage,
            layout=Layout(channels, sfreq, blocks),
            length=length,
            baseline_reader=self._baseline_reader(baseline, channels, where),
            known_bad=known_bad,
            reference=known_reference,
            where=where,
        )
        for span, window_starts in starts_by_span.items():
            extractor.add_span(span, window_starts, ratio)
        extraction = extractor.result()

        if not quiet:
            notes += extractor.notes() + amplitude_notes(extraction.amplitude, where)
            for note in dict.fromkeys(notes):
                warn(note, category)
        return extraction

    def findings(self, signal: Signal, where: str) -> list[Finding]:
        """Find the electrodes that are bad for a signal as a whole, and compute no feature."""
        channels = self.channels or tuple(signal.channels)
        montage = Montage.of(channels, signal.channels, self.preprocess, where)
        annotated = bad_spans(signal)
        findings = []
        for span in unbroken_spans(signal):
            for samples in _equal_chunks(span, signal.sfreq):
                chunk = montage.read(signal, samples, annotated)
                findings += _findings_in(chunk, len(samples) / signal.sfreq)
        return findings

    def _baseline_reader(
        self, baseline: Signal | None, channels: Sequence[str], where: str
    ) -> BaselineReader | None:
        """Return a reader of the baseline, or None if no baseline is subtracted."""
        if not self.needs_baseline:
            return None
        spans = [] if baseline is None else unbroken_spans(baseline)
        return BaselineReader(baseline, spans, channels, self.preprocess, self.feature, where)

    def to_dict(self) -> dict[str, Any]:
        """Return the settings as plain values, for a saved model and for the cache's key."""
        return {
            "channels": self.channels,
            "preprocess": self.preprocess.to_dict(),
            "window": self.window.to_dict(),
            "feature": self.feature.to_dict(),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Pipeline":
        """Rebuild a saved model's pipeline from what `to_dict` returned, in any release."""
        preprocess = Preprocessing.complete_stored(values["preprocess"])
        window = Windowing.complete_stored(values["window"])
        return cls(
            channels=tuple(values["channels"]) if values["channels"] else None,
            preprocess=Preprocessing.parse(preprocess, "preprocess"),
            window=Windowing.parse(window, "window"),
            feature=Feature.from_stored(values["feature"]),
        )


def _take_ready_made(
    feature: ReadyMade, signal: Signal, channels: tuple[str, ...] | None, where: str
) -> Extraction:
    """Take features that come with the data, of which none is silent or lost."""
    x, starts, layout = feature.take(signal, channels, where)
    return Extraction(
        x,
        starts,
        layout,
        amplitude=0.0,
        silent=np.zeros(len(x), bool),
        silent_baseline=False,
        lost=np.zeros(len(x), np.int8),
    )


# Dividing a signal into spans, chunks and windows


def unbroken_spans(signal: Signal) -> list[range]:
    """Return the spans of samples between one break and the next."""
    edges = (0, *breaks_of(signal), signal.n_samples)
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def _place_windows(
    spans: Sequence[range], length: int, step: int, ratio: Fraction, wanted: range | None
) -> dict[range, range]:
    """Return where whole windows start in each span that holds any, at the output rate.

    Args:
        ratio: The output rate divided by the signal's.
        wanted: The only starts to consider. By default, one every `step` samples.
    """
    starts_by_span = {}
    for span in spans:
        last_start = math.floor(len(span) * ratio) - length
        if wanted is None:
            starts = range(0, last_start + 1, step)
        else:
            starts = range(wanted.start, min(wanted.stop, last_start + 1), wanted.step)
        if starts:
            starts_by_span[span] = starts
    return starts_by_span


def _chunks_with_margins(
    span: range, starts: range, length: int, sfreq: float, ratio: Fraction
) -> Iterator[tuple[range, range]]:
    """Divide a span's windows among chunks, so that memory does not grow with the span.

    Args:
        starts: Where the span's windows start, in samples at the output rate.
        length: The samples in a window, at the output rate.
        sfreq: The output rate.

    Yields:
        The samples of the signal to read, and where each window starts in them once resampled.
    """
    n_chunks = min(len(starts), math.ceil(len(starts) * length / (CHUNK_SECONDS * sfreq)))
    margin = _MARGIN_SECONDS * sfreq
    for chunk_starts in np.array_split(np.array(starts), n_chunks):
        # A resampling period turns `ratio.denominator` samples into `ratio.numerator`. Starting on
        # a whole period keeps all the chunks on one grid of samples.
        periods_before = max(0, int(chunk_starts[0] - margin) // ratio.numerator)
        first_sample = periods_before * ratio.denominator
        stop_sample = math.ceil(int(chunk_starts[-1] + length + margin) / ratio)
        local_starts = chunk_starts - periods_before * ratio.numerator
        samples = span[first_sample:stop_sample]
        yield samples, range(local_starts[0], local_starts[-1] + 1, starts.step)


def _equal_chunks(span: range, sfreq: float) -> list[range]:
    """Cut a span into chunks of one size, without margins."""
    if not span:
        return []
    n_chunks = math.ceil(len(span) / (CHUNK_SECONDS * sfreq))
    size = math.ceil(len(span) / n_chunks)
    return [span[start : start + size] for start in range(0, len(span), size)]


def _segment_of(
    recording: Recording,
    channels: tuple[str, ...],
    dropouts: Dropouts,
    starts: range,
    length: int,
    baseline: Segment | None = None,
) -> Segment:
    """Put a preprocessed recording together with its windows, as a feature takes them."""
    sfreq = recording.sfreq
    return Segment(
        signal=recording.data,
        channels=channels,
        sfreq=sfreq,
        length=length,
        step=starts.step,
        first=starts.start,
        dead=dropouts.dead(np.array(starts) / sfreq, length / sfreq),
        baseline=baseline,
        auxiliary=recording.auxiliary,
    )


def _with_run_out(segment: Segment) -> Segment:
    """Prolong a segment with its last values, so that a feature's filters use all of it.

    A filter's forward pass lags. Without a run-out, the last samples never reach the backward pass.
    """
    n_added = round(_RUN_OUT_SECONDS * segment.sfreq)
    signal = np.pad(segment.signal, [(0, 0), (0, n_added)], "edge")
    auxiliary = {
        name: np.pad(values, (0, n_added), "edge") for name, values in segment.auxiliary.items()
    }
    return replace(segment, signal=signal, auxiliary=auxiliary)


def _whole_seconds(baseline: Recording, channels: tuple[str, ...], dropouts: Dropouts) -> Segment:
    """Cut a baseline into windows of one second, counted back from its end."""
    length = min(round(baseline.sfreq), baseline.n_samples)
    starts = range(baseline.n_samples % length, baseline.n_samples, length)
    return _segment_of(baseline, channels, dropouts, starts, length)


# Computing the features


class _ChunkFacts(NamedTuple):
    """What is kept of a piece besides its features. See `Extraction` for the other fields.

    Attributes:
        basis_values: For each `DerivedFeature` among the parts, what it was made from, as rows.
        gaps: The channels with flat or missing signal that the user should hear of.
    """

    basis_values: list[np.ndarray]
    gaps: set[str]
    lost: np.ndarray
    silent: np.ndarray
    silent_baseline: bool
    amplitude: float
    eye_method: EyeMethod | None
    repaired: tuple[str, ...]


@dataclass
class _Extractor:
    """Computes one signal's features span by span, and collects what it learns on the way.

    Attributes:
        length: The samples in a window, at the output rate.
        reference: The flat electrode that is taken to be the recording's own reference. Once a
            chunk has shown it, it holds for the chunks that follow, unless repair is by window.
    """

    pipeline: Pipeline
    signal: Signal
    montage: Montage
    layout: Layout
    length: int
    baseline_reader: BaselineReader | None
    known_bad: Collection[str]
    reference: str | None
    where: str

    def __post_init__(self) -> None:
        self._parts = self.pipeline.feature.parts()
        self._annotated = bad_spans(self.signal)
        # Selects the one-second windows of the baseline that are subtracted: the last, or all.
        uses_last = any(part.baseline == "last" for part in self._parts)
        self._used_baseline_windows = slice(-1, None) if uses_last else slice(None)
        self._chunks: list[_ChunkFacts] = []
        self._findings: list[Finding] = []
        self._judged: list[JudgedWindow] = []
        self._span_rows: list[np.ndarray] = []
        self._span_start_seconds: list[np.ndarray] = []

    def add_span(self, span: range, starts: range, ratio: Fraction) -> None:
        """Compute the windows that start at these places in an unbroken span."""
        sfreq = self.layout.sfreq
        chunks = []
        values = []
        for samples, local_starts in _chunks_with_margins(span, starts, self.length, sfreq, ratio):
            place_in_span = int((samples.start - span.start) * ratio)
            share_of_span = len(local_starts) / len(starts)
            seconds = share_of_span * len(span) / self.signal.sfreq
            for piece in self._clean(samples, local_starts, seconds):
                piece_values, facts = self._process(piece, place_in_span + piece.place)
                values.append(piece_values)
                chunks.append(facts)
        is_kept = _joined([chunk.lost for chunk in chunks]) == Loss.NONE
        self._chunks += chunks
        self._span_rows.append(self._rows_of_span(values, is_kept))
        self._span_start_seconds.append(span.start / self.signal.sfreq + np.array(starts) / sfreq)

    def result(self) -> Extraction:
        """Join all the spans that were added."""
        chunks = self._chunks
        repaired: set[str] = set()
        for chunk in chunks:
            repaired.update(chunk.repaired)
        eye_methods = [chunk.eye_method for chunk in chunks]
        # A piece may be a single spoilt window, so each counts by its windows.
        n_windows = [len(chunk.lost) for chunk in chunks]
        amplitudes = np.repeat([chunk.amplitude for chunk in chunks], n_windows)
        return Extraction(
            x=_joined(self._span_rows),
            starts=_joined(self._span_start_seconds),
            layout=self.layout,
            amplitude=_typical_amplitude(amplitudes),
            silent=_joined([chunk.silent for chunk in chunks]),
            silent_baseline=chunks[-1].silent_baseline,
            lost=_joined([chunk.lost for chunk in chunks]),
            findings=tuple(self._findings),
            repaired=frozenset(repaired),
            judged=tuple(self._judged),
            reference=self.reference,
            eye_method="ica" if "ica" in eye_methods else eye_methods[0],
            shown=self._shown(),
        )

    def notes(self) -> list[str]:
        """Return the warnings about the baseline, and about gaps in the signal."""
        baseline_notes = self.baseline_reader.notes if self.baseline_reader else []
        gaps: set[str] = set()
        for chunk in self._chunks:
            gaps |= chunk.gaps
        channels_with_gaps = [name for name in self.layout.channels if name in gaps]
        return baseline_notes + dropout_notes(channels_with_gaps, self.where)

    def _clean(self, samples: range, starts: range, seconds: float) -> list[Piece]:
        """Read a chunk, repair and re-reference it, and note its bad electrodes.

        Args:
            samples: The chunk's samples in the signal, with its margins.
            starts: Where its windows start within the chunk, at the output rate.
            seconds: How much of the signal the chunk counts for, without its margins. This weighs
                its bad electrodes in the summary.
        """
        preprocess = self.pipeline.preprocess
        if not preprocess.repairs_by_window:
            chunk = self.montage.read(
                self.signal, samples, self._annotated, self.known_bad, self.reference
            )
            self.reference = chunk.reference
            self._findings += _findings_in(chunk, seconds)
            return [Piece(chunk, starts, place=0)]

        sfreq = self.layout.sfreq
        delay = default_delay(preprocess, self.pipeline.feature, sfreq)
        margins = Margins(self.signal.sfreq, sfreq, self.length, delay)
        repair = WindowRepair(self.montage, self.signal, samples, self._annotated)
        pieces, windows = repair.clean(starts, margins)
        for window in windows:
            self.reference = window.outcome.reference or self.reference
        self._findings += findings_in_windows(windows, seconds)
        self._judged += windows
        return pieces

    def _process(self, piece: Piece, place_in_span: int) -> tuple[list[np.ndarray], _ChunkFacts]:
        """Filter and measure a chunk, or a piece of one.

        Args:
            place_in_span: Where the piece starts within its span, at the output rate.

        Returns:
            The values of each part of the feature, before `Feature.finish`, and the piece's facts.
        """
        chunk = piece.chunk
        starts = piece.starts
        self._require_auxiliary(chunk.recording)
        baseline_chunk = None
        if self.baseline_reader:
            # What is interpolated in a trial must be so in the baseline that it is compared to.
            bad_electrodes = {*chunk.faults, *self.known_bad}
            baseline_chunk = self.baseline_reader.read(bad_electrodes, chunk.reference)

        segment = self._preprocess(chunk, baseline_chunk, starts)
        measured = self._less_baseline(segment, place_in_span)
        if piece.is_cut:
            measured = _with_run_out(measured)
        values, basis_values = self._compute(measured)

        begin_seconds = starts[0] / self.layout.sfreq
        end_seconds = (starts[-1] + self.length) / self.layout.sfreq
        facts = _ChunkFacts(
            basis_values=basis_values,
            gaps=self.montage.gaps_to_report(chunk, begin_seconds, end_seconds),
            lost=self._losses(chunk, baseline_chunk, segment),
            silent=np.asarray(segment.dead.all(axis=1)),
            silent_baseline=self._is_silent(segment.baseline),
            amplitude=_amplitude_of(segment.signal),
            eye_method=eye_method(chunk.recording) if self.pipeline.preprocess.eyes else None,
            repaired=chunk.repaired,
        )
        return values, facts

    def _require_auxiliary(self, recording: Recording) -> None:
        """Refuse a recording that lacks a signal other than EEG that the feature needs."""
        for part in self._parts:
            if missing := [name for name in part.auxiliary if name not in recording.auxiliary]:
                raise UserError(
                    f"feature={part.name} needs the signals {', '.join(missing)}, which "
                    f"{self.where} lacks. Use a data set that has them, such as deap, or another "
                    "feature."
                )

    def _preprocess(self, chunk: Chunk, baseline_chunk: Chunk | None, starts: range) -> Segment:
        """Filter a chunk and its baseline alike, and mark the windows in them."""
        channels = self.layout.channels
        raw_baseline = baseline_chunk.recording if baseline_chunk else None
        clean, clean_baseline = self.pipeline.preprocess.apply(chunk.recording, raw_baseline)
        baseline = None
        if baseline_chunk and clean_baseline:
            baseline = _whole_seconds(clean_baseline, channels, baseline_chunk.dropouts)
        return _segment_of(clean, channels, chunk.dropouts, starts, self.length, baseline)

    def _less_baseline(self, segment: Segment, place_in_span: int) -> Segment:
        """Apply `preprocess.subtract_baseline`. Faults are judged on the signal before this."""
        if not self.pipeline.preprocess.subtract_baseline:
            return segment
        assert segment.baseline is not None  # `BaselineReader` has refused a trial without one
        signal = without_waveform(segment.signal, segment.baseline, place_in_span)
        return replace(segment, signal=signal)

    def _compute(self, segment: Segment) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Return each part's values, and the flat values of each `DerivedFeature`'s basis."""
        values = []
        basis_values = []
        for part in self._parts:
            if isinstance(part, DerivedFeature):
                basis = part.basis().compute(segment)
                values.append(part.derive(basis))
                basis_values.append(basis.reshape(len(basis), -1).astype(np.float32))
            else:
                values.append(part.compute(segment))
        return values, basis_values

    def _losses(self, chunk: Chunk, baseline_chunk: Chunk | None, segment: Segment) -> np.ndarray:
        """Return each window's `Loss`. A baseline that is mostly spoilt spoils them all."""
        reject = self.pipeline.window.reject
        lost = _window_losses(chunk, segment, reject)
        if baseline_chunk and segment.baseline:
            baseline_losses = _window_losses(baseline_chunk, segment.baseline, reject)
            baseline_losses = baseline_losses[self._used_baseline_windows]
            if np.count_nonzero(baseline_losses) > len(baseline_losses) / 2:
                lost = np.maximum(lost, baseline_losses.max())
        return lost

    def _is_silent(self, baseline: Segment | None) -> bool:
        """Whether every channel is flat or missing in all of the baseline that is subtracted."""
        return baseline is not None and bool(baseline.dead[self._used_baseline_windows].all())

    def _rows_of_span(self, values: list[list[np.ndarray]], is_kept: np.ndarray) -> np.ndarray:
        """Finish the windows of one span, and flatten each into a row. Lost windows get zeros.

        Only the kept windows are finished, so that no smoother carries the others into them.

        Args:
            values: For each chunk, the values of each part of the feature.
        """
        if not is_kept.any():
            return np.zeros((len(is_kept), self.layout.size), np.float32)
        columns = []
        for index, (part, block) in enumerate(zip(self._parts, self.layout.blocks, strict=True)):
            part_values = np.concatenate([chunk_values[index] for chunk_values in values])
            if not is_kept.all():
                part_values = part_values[is_kept]
            columns.append(self._finish(part, block, part_values))
        kept_rows = _joined(columns, axis=1)
        if is_kept.all():
            return kept_rows
        rows = np.zeros((len(is_kept), self.layout.size), np.float32)
        rows[is_kept] = kept_rows
        return rows

    def _finish(self, part: Feature, block: Block, values: np.ndarray) -> np.ndarray:
        """Call a feature's `finish`, check what it returns, and flatten each window."""
        finished = np.asarray(part.finish(values), dtype=np.float32)
        if finished.shape[1:] != block.shape:
            raise UserError(
                f"feature={part.name} computed windows shaped {finished.shape[1:]}, but its "
                f"block() says {block.shape}. Make the two agree."
            )
        if not np.isfinite(finished).all():
            raise UserError(
                f"feature={part.name} is not finite for {self.where}. Check that recording's "
                "values."
            )
        return finished.reshape(len(finished), -1)

    def _shown(self) -> tuple[Layout, np.ndarray] | None:
        """Return `Extraction.shown`, or None if no part is a `DerivedFeature`."""
        bases = [part.basis() for part in self._parts if isinstance(part, DerivedFeature)]
        if not bases:
            return None
        layout = self.layout
        blocks = tuple(basis.block(layout.channels, layout.sfreq, self.length) for basis in bases)
        # The bases go side by side, and the chunks one below another.
        values = np.block([chunk.basis_values for chunk in self._chunks])
        return replace(layout, blocks=blocks), values


def _window_losses(
    chunk: Chunk, segment: Segment, reject: float | Literal["auto"] | None
) -> np.ndarray:
    """Return the `Loss` of each of a segment's windows. A later reason overrides an earlier one."""
    lost = np.zeros(len(segment.dead), np.int8)
    if reject:
        lost[beyond_limit(segment.windows(), segment.sfreq, reject)] = Loss.REJECTED
    bad_samples = {Loss.BAD_ELECTRODE: chunk.unusable, Loss.ANNOTATED: chunk.annotated}
    for loss, mask in bad_samples.items():
        if mask is not None:
            start_seconds = (segment.first + segment.step * np.arange(len(lost))) / segment.sfreq
            window_seconds = segment.length / segment.sfreq
            is_lost = windows_touching(mask, chunk.recording.sfreq, start_seconds, window_seconds)
            lost[is_lost] = loss
    return lost


def _findings_in(chunk: Chunk, seconds: float) -> list[Finding]:
    """Return a `Finding` for each bad electrode of a chunk that counts for `seconds` of signal."""
    return [
        Finding(channel, reason, seconds, channel in chunk.repaired)
        for channel, reason in chunk.faults.items()
    ]


def _amplitude_of(signal: np.ndarray) -> float:
    """Estimate the typical channel's standard deviation, from evenly spaced samples."""
    stride = 1 + signal.shape[1] // _AMPLITUDE_SAMPLES
    return _typical_amplitude(signal[:, ::stride].std(axis=1))


def _typical_amplitude(amplitudes: np.ndarray) -> float:
    """Return the median amplitude, ignoring channels or chunks that are flat throughout."""
    if not amplitudes.any():
        return 0.0
    return float(np.median(amplitudes[amplitudes > 0]))


def _joined(arrays: list[np.ndarray], axis: int = 0) -> np.ndarray:
    """Concatenate arrays. If there is only one, return it without a copy."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis)
