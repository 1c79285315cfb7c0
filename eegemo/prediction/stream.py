"""Predicting a signal while it arrives.

Each window goes through the pipeline of training with a fixed margin of signal on either side.
So nothing depends on how the samples were cut up, or on how long the stream has run.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, collect_warnings, warn, warn_of_each
from eegemo.data.pipeline import Extraction, Pipeline
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.features.base import Feature, band_edges
from eegemo.features.spectral import LevelFeature
from eegemo.features.transfer import TransferEntropy
from eegemo.io.recording import Recording, Signal
from eegemo.prediction.predictor import (
    Predictor,
    Span,
    answer_table,
    explain_missing,
    require_baseline_signal,
    settle_baseline,
    warn_of_low_rate,
)
from eegemo.prediction.smoothing import smooth
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair
from eegemo.preprocessing.filters import resampling_ratio
from eegemo.preprocessing.montage import Montage, warn_of_odd_references
from eegemo.preprocessing.rejection import Loss

Quality = Literal["good", "flat", "wild", "missing", "repaired"]

_NAME = "The stream"
_SPOILT: dict[int, str] = {
    Loss.REJECTED: "the signal or its baseline is beyond window.reject",
    Loss.BAD_ELECTRODE: "the baseline has a bad electrode that cannot be interpolated",
    Loss.ANNOTATED: "the baseline lies under a BAD_ annotation",
}
_FAMILIARITY_WINDOWS = 12  # the first ones, which are compared with the training data
_SETTLED_SECONDS = 8  # of baseline that are kept, so that filters settle before its last second

_SHORTEST_DELAY, _LONGEST_DELAY = 0.5, 4.0  # seconds
# A filter rings for about so many cycles of its low edge, or of its width if it is narrow.
_EDGE_CYCLES, _WIDTH_CYCLES = 3, 1.5
_HISTORY = 3  # the margin before a window, in delays; a longer one adds no latency
_LEAST_HISTORY = 1.5  # seconds

# The limits of an electrode's quality.
_BAND = (2.0, 30.0)  # Hz: clear of drift and of mains hum, which a model's filters remove
_WILD_MICROVOLTS = 100.0  # standard deviation over a second; a hard blink reaches about 70
_WILD_FACTOR = 8.0  # times the largest amplitude in training
_FLAT_MICROVOLTS = 0.5  # standard deviation over half a second: an amplifier's own noise
_FLAT_SHARE = 0.05  # of the smallest amplitude in training, where that is less


def check_timing(model: Predictor, step: float, delay: float | None) -> float:
    """Refuse a model or a pace that cannot run live, and return the delay to use."""
    pipeline = model.prediction_pipeline()
    require_streamable(pipeline)
    _require_at_least("step", step, 1 / model.sfreq, "seconds")
    if delay is None:
        return default_delay(pipeline, model.sfreq)
    _require_at_least("delay", delay, 0, "seconds")
    return delay


def require_streamable(pipeline: Pipeline) -> None:
    """Refuse a pipeline that needs the rest of a trial, and say what to train instead."""
    reasons = []
    if pipeline.window.seconds == "trial":
        reasons.append(("it takes whole trials", "window.seconds=3"))
    if pipeline.preprocess.eyes:
        why = "it fits the removal of eye artefacts (ICA or regression) to a whole recording"
        reasons.append((why, "preprocess.eyes=false"))
    reasons += filter(None, map(_obstacle, pipeline.feature.parts()))
    if reasons:
        causes, remedies = (dict.fromkeys(texts) for texts in zip(*reasons, strict=True))
        raise UserError(
            f"This model cannot predict live: {', and '.join(causes)}. "
            f"Train one with {' and '.join(remedies)}."
        )


def _obstacle(feature: Feature) -> tuple[str, str] | None:
    other = "another feature, such as feature=de"
    if feature.auxiliary:
        return f"feature={feature.name} needs signals other than EEG", other
    if isinstance(feature, TransferEntropy) and feature.bands:
        return "its wavelet packets span many seconds to come", "feature.bands=null"
    if isinstance(feature, LevelFeature) and feature.smoothing == "lds":
        remedy = "feature.smoothing=none (smoothing.seconds averages over the past alone)"
        return "LDS smoothing runs back from a trial's end", remedy
    if type(feature).finish not in (Feature.finish, LevelFeature.finish):
        return f"feature={feature.name} reworks a whole trial's windows", other
    return None


def default_delay(pipeline: Pipeline, sfreq: float) -> float:
    """Seconds past a window's end after which the slowest of its filters has died down."""
    cleaning = pipeline.preprocess
    passed = [cleaning.band, getattr(cleaning, "published_band", None)]
    floor = max([cleaning.drift or 0, *(band[0] for band in passed if band)])
    bands = [cleaning.band] if cleaning.band else []
    kept = [
        edges
        for part in pipeline.feature.parts()
        for edges in band_edges(getattr(part, "bands", None), sfreq).values()
    ]
    # A slower high-pass before a band rings only at frequencies that the band drops.
    ringing = [_EDGE_CYCLES / (low or floor) for low, _ in kept if low or floor]
    ringing += [_WIDTH_CYCLES / (high - low) for low, high in [*bands, *kept]]
    return min(max(_SHORTEST_DELAY, *ringing), _LONGEST_DELAY)


@dataclass(frozen=True)
class Cut:
    """One window with its margins.

    Attributes:
        start: The window's start, in seconds of the stream.
        samples: Shaped (channels, samples), at the signal's rate.
        span: The window's place among `samples`.
        first: Its first sample once `samples` are resampled.
    """

    start: float
    samples: np.ndarray
    span: slice
    first: int


class SlidingWindows:
    """Buffers samples, and cuts them into overlapping windows with margins for the filters.

    Args:
        sfreq: The rate of the samples.
        model_sfreq: The rate on whose sample grid the windows lie.
        length: A window's samples at that rate.
        step: Seconds from one window to the next.
        delay: Seconds of margin after a window.
    """

    def __init__(
        self, sfreq: float, model_sfreq: float, length: int, step: float, delay: float
    ) -> None:
        self._sfreq, self._model_sfreq, self._length = sfreq, model_sfreq, length
        self._ratio = resampling_ratio(sfreq, model_sfreq)
        self._step = step * model_sfreq
        self._after = round(delay * sfreq)
        self._before = round(max(_HISTORY * delay, _LEAST_HISTORY) * model_sfreq)
        self.restart(0.0)

    def restart(self, seconds: float) -> None:
        """Forget all samples. The next one, and the next window, come at this time."""
        self._origin = seconds
        self._pushed: list[np.ndarray] = []
        self._dropped = self._count = self._index = 0

    @property
    def seconds(self) -> float:
        return self._origin + self._count / self._sfreq

    def add(self, samples: np.ndarray) -> None:
        if samples.size:
            self._pushed.append(samples)
            self._count += samples.shape[1]

    def finished(self, at_end: bool = False) -> Iterator[Cut]:
        """Yield the windows whose later margin is complete. `at_end` waives that margin."""
        while True:
            start = round(self._index * self._step)
            end = math.ceil((start + self._length) / self._ratio)
            if self._count < end + (0 if at_end else self._after):
                return
            self._index += 1
            first, resampled_first = self._margin_before(start)
            held = self._pushed[0] if len(self._pushed) == 1 else np.hstack(self._pushed)
            samples = held[:, first - self._dropped : end + self._after - self._dropped]
            unneeded = max(0, first - math.ceil(self._sfreq) - self._dropped)
            self._pushed, self._dropped = [held[:, unneeded:]], self._dropped + unneeded
            span = slice(math.floor(start / self._ratio) - first, end - first)
            seconds = self._origin + start / self._model_sfreq
            yield Cut(seconds, samples, span, start - resampled_first)

    def _margin_before(self, start: int) -> tuple[int, int]:
        """Where a window's earlier margin begins, as a sample of the signal and of the model.

        The two must fall together for resampling to meet the grid of `predict`. With an odd rate
        they seldom do, so the closest pair within a second serves.
        """
        up, down = self._ratio.numerator, self._ratio.denominator
        latest = max(0, start - self._before)
        choices = np.arange(latest, max(-1, latest - min(up, math.ceil(self._model_sfreq))), -1)
        best = int(choices[np.argmin(choices * down % up)])
        return best * down // up, best


def judge(signal: Recording, span: slice, amplitudes: tuple[float, float]) -> dict[str, Quality]:
    """The quality of each channel within `span`. The samples around it let a filter settle.

    Args:
        amplitudes: The lowest and highest that the model was trained on, in µV.
    """
    repaired, dropouts = repair(signal)
    filtered = band_pass(repaired.data, signal.sfreq, *_BAND, order=4)
    loudest = _deviations(filtered[:, span], signal.sfreq).max(axis=0)
    quietest = _deviations(repaired.data[:, span], signal.sfreq / 2).min(axis=0)
    flat = quietest < min(_FLAT_MICROVOLTS, _FLAT_SHARE * amplitudes[0])
    flat[[row for row, stuck in dropouts.missing.items() if stuck[span].any()]] = True
    wild = ~(loudest <= max(_WILD_MICROVOLTS, _WILD_FACTOR * amplitudes[1]))
    missing = ~np.isfinite(signal.data[:, span]).all(axis=1)
    verdicts = np.select([missing, flat, wild], ["missing", "flat", "wild"], "good")
    return dict(zip(signal.channels, verdicts.tolist(), strict=True))


def _deviations(samples: np.ndarray, length: float) -> np.ndarray:
    """Return standard deviations shaped (spans, channels), over spans of about `length` samples."""
    spans = np.array_split(samples, max(1, round(samples.shape[1] / length)), axis=1)
    return np.array([span.std(axis=1) for span in spans])


def describe_faults(quality: Mapping[str, Quality]) -> str:
    """Return a text such as `Fp1 is flat; T7, T8 are wild`, or "" if every electrode is good."""
    phrases = []
    for fault in ("missing", "flat", "wild"):
        names = [name for name, verdict in quality.items() if verdict == fault]
        if len(names) == len(quality) > 1:
            hint = "" if fault == "missing" else " (check the reference electrode and the unit)"
            return f"every electrode is {fault}{hint}"
        if names:
            phrases.append(f"{', '.join(names)} {'is' if len(names) == 1 else 'are'} {fault}")
    return "; ".join(phrases)


class Stream:
    """What `model.stream` returns.

    Attributes:
        delay: Seconds of signal past a window's end that its answer waits for.
        quality: For each of the model's electrodes in the latest window: `good`, `flat`, `wild`,
            `missing` or `repaired`. A window is answered only if all are good or repaired.
        faults: Why the latest window got no answer, in words, or empty if it got one.
        repaired: The electrodes that `preprocess.repair` interpolated in the latest window.
        on_change: Called with a window's start and its faults in words, whenever they change.
            By default it warns of each fault.

    Examples:
        >>> import tempfile, eegemo
        >>> keys = ["model=knn", "dataset.n_subjects=1", "dataset.n_trials=8", "report=false"]
        >>> experiment = eegemo.configure(*keys, f"out={tempfile.mkdtemp()}")
        >>> model = eegemo.load_model(eegemo.evaluate(experiment).models[0])
        >>> eeg = next(experiment.dataset.read(experiment.dataset.sources()[0])).signal
        >>> stream = model.stream(128, eeg.channels)
        >>> stream.push(eeg.data[:, :384]).empty  # a window of 3 s, but not yet its delay
        True
        >>> stream.push(eeg.data[:, 384:512])["start"].tolist()
        [0.0, 0.25, 0.5]
        >>> stream.delay, stream.quality["Fp1"]
        (0.5, 'good')
        >>> stream.flush(lost=10)["start"].tolist(), stream.seconds
        ([0.75, 1.0], 14.0)
    """

    def __init__(
        self,
        model: Predictor,
        sfreq: float,
        channels: Sequence[str],
        baseline: Signal | Span | None,
        step: float,
        delay: float | None,
        filtered: bool | None,
    ) -> None:
        self._model, self._pipeline = model, model.prediction_pipeline(filtered)
        model.require_calibration()
        self.delay = check_timing(model, step, delay)
        _require_at_least("sfreq", sfreq, 1, "Hz")
        self._rows, self._n_rows = model_rows(model, channels, _NAME), len(channels)
        self._names = self._judged = self._labels = model.channels
        cleaning = self._pipeline.preprocess
        self._uses_montage = bool(cleaning.reference or cleaning.repair)
        if self._uses_montage:  # other rows may be the reference, or help to repair
            montage = Montage.of(model.channels, channels, cleaning, _NAME)
            self._rows, self._names = list(range(len(channels))), tuple(channels)
            self._judged, self._labels = montage.names, montage.labels[: len(montage.names)]
        self._reference: str | None = None
        self._warned: set[str] = set()
        warn_of_low_rate(model, sfreq, _NAME)
        self.sfreq = float(sfreq)
        self.quality: dict[str, Quality] = {}
        self.on_change: Callable[[float, str], None] = _warn_of_faults

        self._length = self._pipeline.window.samples(model.sfreq, 0)[0]
        self._windows = SlidingWindows(self.sfreq, model.sfreq, self._length, step, self.delay)
        self.faults = ""
        self._recent: deque[tuple[float, np.ndarray]] = deque()
        self._first: list[Extraction] = []
        # The empty table is sliced from one with a row, so that it has the same dtypes.
        row = np.zeros((1, len(model.classes)), np.float32)
        self._no_answers = answer_table(np.zeros(1), row, model.classes)[:0]
        self._baseline: Recording | None = None
        self._resting: tuple[range, list[np.ndarray]] | None = None
        settled = settle_baseline(model, baseline)
        if isinstance(settled, tuple):
            self._resting = baseline_samples(settled, self.sfreq), []
        elif settled is not None:
            rows = model_rows(model, settled.channels, "The baseline")
            own = settled.read([settled.channels[row] for row in rows])
            whole = settled.read() if self._uses_montage else replace(own, channels=model.channels)
            self._keep_baseline(whole)

    @property
    def seconds(self) -> float:
        """The time reached: the signal pushed so far, and what was reported lost."""
        return self._windows.seconds

    @property
    def repaired(self) -> tuple[str, ...]:
        return tuple(name for name, verdict in self.quality.items() if verdict == "repaired")

    def push(self, samples: np.ndarray, *, newest_only: bool = False) -> pd.DataFrame:
        """Take the next samples, and return the windows that they finish, as `predict` does.

        Args:
            samples: Microvolts shaped (channels, samples), with NaN for any that were lost.
            newest_only: Skip all but the last of those windows, to catch up.
        """
        self._windows.add(self._past_baseline(self._checked(samples)))
        cuts = self._windows.finished()
        return self._table(deque(cuts, maxlen=1) if newest_only else cuts)

    def flush(self, lost: float = 0.0) -> pd.DataFrame:
        """Return the windows that still wait for their delay. Call it at the end, or at a break.

        No window, filter or average joins the signal before the call to that after it.

        Args:
            lost: Seconds that are missing before the next sample, so that `start` stays true.
        """
        _require_at_least("lost", lost, 0, "seconds")
        if self._resting and self.seconds + lost > self._resting[0].start / self.sfreq:
            raise UserError(
                f"{_NAME} broke off before its baseline was complete. Start a new stream."
            )
        answers = self._table(self._windows.finished(at_end=True))
        self._restart(self.seconds + lost)
        return answers

    def _restart(self, seconds: float) -> None:
        self._windows.restart(seconds)
        self._recent.clear()

    def _checked(self, samples: np.ndarray) -> np.ndarray:
        values = np.asarray(samples)
        if values.ndim != 2 or len(values) != self._n_rows or values.dtype.kind not in "iuf":
            raise UserError(
                f"{_NAME} takes numbers shaped ({self._n_rows} channels, samples), not "
                f"{values.dtype.name} shaped {values.shape}. Transpose a chunk that comes from LSL."
            )
        return values[self._rows].astype(np.float64, copy=False)  # picking rows has copied them

    def _past_baseline(self, samples: np.ndarray) -> np.ndarray:
        """Set aside those samples that come before the end of a baseline given as a span."""
        if not self._resting:
            return samples
        (span, kept), seen = self._resting, round(self.seconds * self.sfreq)
        before, after = samples[:, : span.stop - seen], samples[:, span.stop - seen :]
        kept.append(before[:, max(0, span.start - seen) :])
        self._restart((seen + before.shape[1]) / self.sfreq)
        if seen + before.shape[1] == span.stop:
            self._resting = None
            self._keep_baseline(Recording(np.hstack(kept), self._names, self.sfreq))
        return after

    def _keep_baseline(self, baseline: Recording) -> None:
        # The pipeline filters the baseline anew for each window, so a long one is shortened.
        modes = {part.baseline for part in self._pipeline.feature.parts()} - {"none"}
        spare = math.floor(baseline.n_samples / baseline.sfreq) - _SETTLED_SECONDS
        if modes == {"last"} and spare > 0:
            baseline = baseline.read(start=round(spare * baseline.sfreq))
        self._baseline = replace(baseline, data=baseline.data.copy())

    def _table(self, cuts: Iterable[Cut]) -> pd.DataFrame:
        answers = [(cut.start, found) for cut in cuts if (found := self._answer(cut)) is not None]
        if not answers:
            return self._no_answers.copy()
        starts, probabilities = map(np.array, zip(*answers, strict=True))
        return answer_table(starts, probabilities, self._model.classes)

    def _answer(self, cut: Cut) -> np.ndarray | None:
        model, signal = self._model, Recording(cut.samples, self._names, self.sfreq)
        own = replace(signal.read(self._labels), channels=self._judged)
        self.quality = judge(own, cut.span, model.familiarity.amplitudes)
        found = None
        if self._uses_montage or not describe_faults(self.quality):
            found = self._extract(signal, own, cut)
        faults = describe_faults(self.quality) or _SPOILT.get(found.lost[0] if found else 0, "")
        if faults != self.faults:
            self.faults = faults
            self.on_change(cut.start, faults)
        if faults:
            self._recent.clear()
            return None
        assert found is not None
        require_baseline_signal(found, "the stream")
        self._check_familiar(found)
        return self._smoothed(cut.start, model.probabilities(found.x, found.starts)[0])

    def _extract(self, signal: Recording, own: Recording, cut: Cut) -> Extraction:
        """Compute one window's features, and bring `quality` up to date with what was cleaned."""
        # An electrode that is flat throughout may be the reference, which the pipeline decides.
        varies = dict(zip(own.channels, (own.data != own.data[:, :1]).any(axis=1), strict=True))
        bad = [name for name, verdict in self.quality.items() if verdict != "good" and varies[name]]
        with collect_warnings() as notes:
            found = self._pipeline.extract(
                signal,
                self._baseline,
                _NAME,
                starts=range(cut.first, cut.first + 1),
                quiet=bool(self._first or describe_faults(self.quality)),
                known_bad=bad,
                known_reference=self._reference,
            )
            assert found is not None
            warn_of_odd_references([found.reference])
        warn_of_each({text: kind for text, kind in notes.items() if text not in self._warned})
        self._warned.update(notes)
        self._reference = found.reference or self._reference
        if found.reference and self.quality[found.reference] == "flat":
            self.quality[found.reference] = "good"
        for finding in found.findings if found.lost[0] == Loss.BAD_ELECTRODE else ():
            if self.quality[finding.channel] == "good":
                self.quality[finding.channel] = "wild"
        # A gap in every electrode at once has nothing to be interpolated from.
        if any(v == "good" for name, v in self.quality.items() if name != found.reference):
            self.quality |= dict.fromkeys(found.repaired, "repaired")
        return found

    def _check_familiar(self, found: Extraction) -> None:
        if len(self._first) < _FAMILIARITY_WINDOWS:
            self._first.append(found)
            if len(self._first) == _FAMILIARITY_WINDOWS:
                x = np.concatenate([window.x for window in self._first])
                self._model.check_familiar(x, found.amplitude, _NAME)

    def _smoothed(self, start: float, probabilities: np.ndarray) -> np.ndarray:
        seconds = self._model.smoothing.seconds
        self._recent.append((start, probabilities))
        while self._recent[0][0] < start - seconds - 1:
            self._recent.popleft()
        starts, recent = map(np.array, zip(*self._recent, strict=True))
        return smooth(recent, starts, seconds)[-1]


def model_rows(model: Predictor, channels: Sequence[str], name: str) -> list[int]:
    """Return the index in `channels` of each of the model's electrodes."""
    if isinstance(channels, str) or not all(isinstance(label, str) for label in channels):
        raise UserError(f"channels={channels!r} is not valid. Give a list of names, one per row.")
    labels = list(channels)
    try:
        return [labels.index(label) for label in match_channels(model.channels, labels, name)]
    except MissingChannelsError as error:
        raise explain_missing(error) from None


def baseline_samples(span: Span, sfreq: float) -> range:
    start, end = span
    if not 0 <= start <= end - 1 < math.inf:
        raise UserError(f"The baseline {start:g}–{end:g} s is not a span of 1 s or more.")
    return range(round(start * sfreq), round(end * sfreq))


def _require_at_least(key: str, value: object, least: float, unit: str) -> None:
    if not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise UserError(f"{key}={value!r} is not valid. Give {least:.3g} {unit} or more.")


def _warn_of_faults(start: float, faults: str) -> None:
    if faults:
        warn(f"{_NAME} gives no answers from {start:.2f} s on, while {faults}.")
