"""Predicting a signal while it arrives.

Each window goes through the pipeline of training with a fixed margin of signal on either side.
So nothing depends on how the samples were cut up, or on how long the stream has run.

`Stream.push` hands the samples to `SlidingWindows`, which returns each window once its margins are
complete. `Stream._answer` then judges the window's electrodes, computes its features, classifies it
and averages it with the windows before. A window with a fault gets no answer.

With `window.sequence`, each window is answered together with the earlier windows of its sequence.
Those lie as far apart as in training, whatever the stream's step is. So do the windows that a
running mean follows, which are examined even if they are not answered; see `wearer`.

A *fault* is an electrode that is missing, flat or wild (see `electrode_quality`), or a reason for
which the cleaning rejects the window. A pushed array has a *row* for each channel. A channel's
*label* is the stream's spelling, and its *name* is the standard one.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, NamedTuple

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError, collect_warnings, warn, warn_of_each
from eegemo.data.baseline import needless_samples
from eegemo.data.pipeline import Extraction
from eegemo.electrodes.channels import MissingChannelsError, match_channels
from eegemo.io.recording import Recording, Signal
from eegemo.prediction.electrode_quality import (
    Quality,
    after_cleaning,
    describe_faults,
    judge_electrodes,
    with_findings,
)
from eegemo.prediction.predictor import (
    AnyPredictor,
    Predictor,
    Span,
    answer_table,
    explain_missing,
    require_baseline_signal,
    settle_baseline,
    warn_of_low_rate,
)
from eegemo.prediction.sliding_windows import PaddedWindow, SlidingWindows
from eegemo.prediction.smoothing import smooth
from eegemo.prediction.streamable import check_timing, require_at_least
from eegemo.prediction.wearer import LongStay, StreamMean, mean_follows
from eegemo.preprocessing.montage import Montage, warn_of_odd_references
from eegemo.preprocessing.rejection import Loss

# What messages call the signal.
_NAME = "The stream"
# Why the pipeline left out a window whose electrodes look good.
_LOSS_REASONS: dict[int, str] = {
    Loss.REJECTED: "the signal or its baseline is beyond window.reject",
    Loss.BAD_ELECTRODE: "the baseline has a bad electrode that cannot be interpolated",
    Loss.ANNOTATED: "the baseline lies under a BAD_ annotation",
}
# Why a window without a fault of its own gets no answer.
_EARLIER_FAULT = "an earlier window of the sequence has a fault"
# So many first windows are compared with the training data. More would judge more surely, but
# warn later.
_FAMILIARITY_WINDOWS = 12


@dataclass(frozen=True)
class _PendingBaseline:
    """A baseline that was given as a span of the stream, and has not all arrived yet."""

    span: range  # in samples, from the start of the stream
    parts: list[np.ndarray] = field(default_factory=list)  # what has arrived of it


class _Examined(NamedTuple):
    """A window's features, which are None if it has a fault, and the text on any such faults."""

    extraction: Extraction | None
    faults: str


class Stream(Generic[AnyPredictor]):
    """What `model.stream` returns.

    `push(samples)` returns the windows that the samples finish, and with `newest_only=True` only
    the last. `seconds` is the time reached. `model` is the model with its running mean as it
    stands, to `save` or to start another stream.

    Smoothing averages all of the stream's windows of the last seconds. So smoothed answers match
    those of `predict` only if `step` is the step of training. A window with a fault stays out of a
    running mean. Without repair, `predict` does answer such a window, so their later answers then
    differ too.

    Attributes:
        delay: Seconds of signal past a window's end that its answer waits for.
        quality: For each of the model's electrodes in the latest window: `good`, `flat`, `wild`,
            `missing` or `repaired`. A window is answered only if all are good or repaired.
        faults: A text on why the latest window got no answer, or "" if it was answered.
        repaired: The electrodes that `preprocess.repair` interpolated in the latest window.
        on_change: Called with a window's start and `faults`, whenever `faults` changes.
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
        model: AnyPredictor,
        sfreq: float,
        channels: Sequence[str],
        baseline: Signal | Span | None,
        step: float,
        delay: float | None,
        filtered: bool | None,
        freeze: bool = False,
    ) -> None:
        self._model = model
        self._pipeline = model.prediction_pipeline(filtered)
        model.require_calibration()
        self.delay = check_timing(model, step, delay)
        require_at_least("sfreq", sfreq, 1, "Hz")
        self.sfreq = float(sfreq)
        self._choose_channels(channels)
        warn_of_low_rate(model, sfreq, _NAME)

        self.quality: dict[str, Quality] = {}
        self.faults = ""
        self.on_change: Callable[[float, str], None] = _warn_of_faults

        self.follows = mean_follows(model, freeze)
        self._mean = StreamMean(model) if self.follows else None
        self._long_stay = LongStay(model, _NAME) if self.follows else None

        # The 0 stands for a trial's length, which matters only to a model of whole trials.
        window_samples, training_step = self._pipeline.window.samples(model.sfreq, 0)
        self._windows = SlidingWindows(
            self.sfreq,
            model.sfreq,
            resampled_length=window_samples,
            step_seconds=step,
            margin_after_seconds=self.delay,
            resampled_lags=range((model.sequence - 1) * training_step, 0, -training_step),
            resampled_grid_step=training_step if self.follows else None,
        )
        self._step = step
        self._empty_table = _empty_answer_table(model.classes)
        # The start and the probabilities of each window that smoothing may still need.
        self._recent_answers: deque[tuple[float, np.ndarray]] = deque()
        # By their start, the windows that a later sequence may hold again.
        self._examined: dict[float, _Examined] = {}
        # The features of the first answered windows, for the comparison with the training data.
        self._first_extractions: list[Extraction] = []
        # The flat electrode that the signal was recorded against, once the pipeline has found it.
        self._reference: str | None = None
        self._warnings_given: set[str] = set()

        self._baseline: Recording | None = None
        self._pending_baseline: _PendingBaseline | None = None
        baseline = settle_baseline(model, baseline)
        if isinstance(baseline, tuple):
            self._pending_baseline = _PendingBaseline(baseline_samples(baseline, self.sfreq))
        elif baseline is not None:
            self._keep_baseline(self._read_baseline(baseline))

    @property
    def seconds(self) -> float:
        """The time reached: the signal pushed so far, and what was reported lost."""
        return self._windows.seconds

    @property
    def model(self) -> AnyPredictor:
        """The model, with any running mean as it stands now. Save it to keep that mean."""
        if self._mean is None:
            return self._model
        return self._model.with_mean_of(self._mean.scaler)

    @property
    def repaired(self) -> tuple[str, ...]:
        """The electrodes that were interpolated in the latest window."""
        return tuple(name for name, verdict in self.quality.items() if verdict == "repaired")

    def push(self, samples: np.ndarray, *, newest_only: bool = False) -> pd.DataFrame:
        """Take the next samples, and return the windows that they finish, as `predict` does.

        Args:
            samples: Microvolts shaped (channels, samples), with NaN for any that were lost.
            newest_only: Skip all but the last of those windows, to catch up.
        """
        samples = self._pick_rows(samples)
        samples = self._set_aside_baseline(samples)
        self._windows.add(samples)
        windows: Iterable[PaddedWindow] = self._windows.cut_ready_windows()
        if newest_only:
            windows = _asking_only_newest(list(windows))
        return self._answer_all(windows)

    def flush(self, lost: float = 0.0) -> pd.DataFrame:
        """Return the windows that still wait for their delay. Call it at the end, or at a break.

        No window, filter or average joins the signal before the call to that after it.

        Args:
            lost: Seconds that are missing before the next sample, so that `start` stays true.
        """
        require_at_least("lost", lost, 0, "seconds")
        pending = self._pending_baseline
        if pending is not None and self.seconds + lost > pending.span.start / self.sfreq:
            raise UserError(
                f"{_NAME} broke off before its baseline was complete. Start a new stream."
            )
        answers = self._answer_all(self._windows.cut_ready_windows(at_end=True))
        self._restart(self.seconds + lost)
        return answers

    def _choose_channels(self, channels: Sequence[str]) -> None:
        """Decide which of the pushed rows are kept, and which electrodes are judged.

        Usually both are just the model's electrodes. A model with a reference or with repair keeps
        all rows, since any may be the reference or help to repair. It also judges its reference.
        """
        model = self._model
        rows_of_model = model_rows(model, channels, _NAME)
        self._n_pushed_rows = len(channels)
        cleaning = self._pipeline.preprocess
        self._keeps_all_rows = bool(cleaning.reference or cleaning.repair)
        if self._keeps_all_rows:
            montage = Montage.of(model.channels, channels, cleaning, _NAME)
            self._kept_rows = list(range(len(channels)))
            self._kept_labels = tuple(channels)
            # The judged electrodes have standard names, and labels as the stream spells them.
            self._judged_names = montage.names
            # The montage's labels begin with those of its names.
            self._judged_labels = montage.labels[: len(montage.names)]
        else:
            self._kept_rows = rows_of_model
            self._kept_labels = model.channels
            self._judged_names = model.channels
            self._judged_labels = model.channels

    def _pick_rows(self, samples: np.ndarray) -> np.ndarray:
        """Check the pushed samples, and return a float64 copy of the rows that are kept."""
        values = np.asarray(samples)
        has_right_shape = values.ndim == 2 and len(values) == self._n_pushed_rows
        holds_numbers = values.dtype.kind in "iuf"
        if not has_right_shape or not holds_numbers:
            raise UserError(
                f"{_NAME} takes numbers shaped ({self._n_pushed_rows} channels, samples), not "
                f"{values.dtype.name} shaped {values.shape}. Transpose a chunk that comes from LSL."
            )
        # Picking the rows has copied them already.
        return values[self._kept_rows].astype(np.float64, copy=False)

    def _restart(self, seconds: float) -> None:
        """Forget the signal and the answers so far. The next sample comes at this time."""
        self._windows.restart(seconds)
        self._recent_answers.clear()
        self._examined.clear()
        if self._mean:
            self._mean.restart()

    def _read_baseline(self, baseline: Signal) -> Recording:
        """Read a baseline that is a separate recording, with the channels that the model needs."""
        rows = model_rows(self._model, baseline.channels, "The baseline")
        if self._keeps_all_rows:
            return baseline.read()
        labels = [baseline.channels[row] for row in rows]
        return replace(baseline.read(labels), channels=self._model.channels)

    def _set_aside_baseline(self, samples: np.ndarray) -> np.ndarray:
        """Collect the samples of a pending baseline, and return only those that come after it."""
        pending = self._pending_baseline
        if pending is None:
            return samples
        n_before = round(self.seconds * self.sfreq)
        n_until_end = pending.span.stop - n_before
        until_end = samples[:, :n_until_end]
        n_until_start = max(0, pending.span.start - n_before)
        pending.parts.append(until_end[:, n_until_start:])

        # Time moves on, though no window is cut from these samples.
        n_reached = n_before + until_end.shape[1]
        self._restart(n_reached / self.sfreq)
        if n_reached == pending.span.stop:
            self._pending_baseline = None
            self._keep_baseline(Recording(np.hstack(pending.parts), self._kept_labels, self.sfreq))
        return samples[:, n_until_end:]

    def _keep_baseline(self, baseline: Recording) -> None:
        """Keep a copy of the baseline, shortened if only its last second is subtracted.

        The pipeline filters the baseline anew for each window, so a long one would be slow.
        """
        first = needless_samples(self._pipeline.feature, baseline.n_samples, baseline.sfreq)
        if first:
            baseline = baseline.read(start=first)
        self._baseline = replace(baseline, data=baseline.data.copy())

    def _answer_all(self, windows: Iterable[PaddedWindow]) -> pd.DataFrame:
        """Return a table with a row for each of the windows that can be answered."""
        starts = []
        answers = []
        for window in windows:
            if not window.is_asked:
                self._only_follow(window)
                continue
            probabilities = self._answer(window)
            if probabilities is not None:
                starts.append(window.start)
                answers.append(probabilities)
        if not answers:
            return self._empty_table.copy()
        return answer_table(np.array(starts), np.array(answers), self._model.classes)

    def _only_follow(self, window: PaddedWindow) -> None:
        """Examine a window for the running mean alone, and leave `quality` as it is."""
        quality = self.quality
        self._examined[window.start] = self._examine(window)
        self.quality = quality
        self._follow(window)

    def _follow(self, window: PaddedWindow) -> None:
        """Pass an examined window to the running mean, if it lies on the mean's grid."""
        if self._mean and window.is_on_grid:
            extraction = self._examined[window.start].extraction
            self._mean.follow(window.start, extraction.x if extraction else None)

    def _answer(self, window: PaddedWindow) -> np.ndarray | None:
        """Return a window's probabilities, or None if it has none. It sets `faults`."""
        *earlier, newest = self._examine_sequence(window)
        self._follow(window)
        faults = newest.faults
        if not faults and any(examined.faults for examined in earlier):
            faults = _EARLIER_FAULT
        if faults != self.faults:
            self.faults = faults
            self.on_change(window.start, faults)
        if faults:
            self._recent_answers.clear()  # No average reaches across a fault.
            return None

        assert newest.extraction is not None
        require_baseline_signal(newest.extraction, "the stream")
        self._check_familiar(newest.extraction)
        if len(earlier) + 1 < self._model.sequence:  # The first sequence is still filling.
            return None
        rows = [examined.extraction.x for examined in [*earlier, newest] if examined.extraction]
        scaled = self._scale(window, np.concatenate(rows))
        probabilities = self._smooth(window.start, self._classify(scaled))
        if self._long_stay:
            self._long_stay.add(probabilities, self._step)
        return probabilities

    def _scale(self, window: PaddedWindow, x: np.ndarray) -> np.ndarray:
        """Scale the features of a window's sequence."""
        if self._mean is None:
            return self._model.scaler.transform(x)
        starts = [member.start for member in (*window.earlier, window)]
        return self._mean.scale(starts, x)

    def _classify(self, x: np.ndarray) -> np.ndarray:
        """Return the probabilities of one input, given the scaled features of its windows."""
        # A single answer is averaged with no other, so the windows' real starts do not matter.
        places = np.arange(len(x))
        if self._model.sequence == 1:
            return self._model.probabilities(x, starts=places)[0]
        _, probabilities = self._model.sequence_probabilities(x, starts=places, places=places)
        return probabilities[0]

    def _examine_sequence(self, window: PaddedWindow) -> list[_Examined]:
        """Examine the windows of a sequence, oldest first, but none of them a second time."""
        sequence = [*window.earlier, window]
        for member in sequence:
            if member.start not in self._examined:
                self._examined[member.start] = self._examine(member)
        examined = [self._examined[member.start] for member in sequence]

        oldest_needed = window.start - self._model.input_seconds
        for start in [start for start in self._examined if start < oldest_needed]:
            del self._examined[start]
        return examined

    def _examine(self, window: PaddedWindow) -> _Examined:
        """Judge one window's electrodes, and compute its features. It sets `quality`."""
        signal = Recording(window.samples, self._kept_labels, self.sfreq)
        judged = replace(signal.read(self._judged_labels), channels=self._judged_names)
        self.quality = judge_electrodes(judged, window.span, self._model.familiarity.amplitudes)

        # A reference or a repair may clear a fault, so then even a faulty window is cleaned.
        extraction = None
        if self._keeps_all_rows or not describe_faults(self.quality):
            extraction = self._extract(signal, judged, window)
            self._revise_quality(extraction)

        faults = describe_faults(self.quality)
        if not faults and extraction is not None:
            faults = _LOSS_REASONS.get(extraction.lost[0], "")
        return _Examined(None if faults else extraction, faults)

    def _extract(self, signal: Recording, judged: Recording, window: PaddedWindow) -> Extraction:
        """Run the pipeline on one window. Each of its warnings is given only once in a stream.

        Args:
            signal: All kept rows of the window, with its margins.
            judged: Only the electrodes in `quality`.
            window: Where the window lies in `signal`.
        """
        known_bad = []
        known_reference = None
        if not self._pipeline.preprocess.repairs_by_window:
            known_bad = self._visibly_bad(judged)
            known_reference = self._reference

        # The pipeline's remarks on the signal are wanted once, and not beside a fault's warning.
        has_answered = bool(self._first_extractions)
        has_faults = bool(describe_faults(self.quality))
        with collect_warnings() as warnings:
            extraction = self._pipeline.extract(
                signal,
                self._baseline,
                _NAME,
                starts=range(window.resampled_start, window.resampled_start + 1),
                quiet=has_answered or has_faults,
                known_bad=known_bad,
                known_reference=known_reference,
            )
            assert extraction is not None
            warn_of_odd_references([extraction.reference])

        new_warnings = {
            text: category
            for text, category in warnings.items()
            if text not in self._warnings_given
        }
        warn_of_each(new_warnings)
        self._warnings_given.update(new_warnings)
        if extraction.reference:
            self._reference = extraction.reference
        return extraction

    def _visibly_bad(self, judged: Recording) -> list[str]:
        """Name the electrodes whose `quality` is bad, which repair by trial is told of."""
        # An electrode that is flat throughout may be the reference, so the pipeline decides on it.
        varies = (judged.data != judged.data[:, :1]).any(axis=1)
        names = []
        for name, is_varying in zip(judged.channels, varies, strict=True):
            if is_varying and self.quality[name] != "good":
                names.append(name)
        return names

    def _revise_quality(self, extraction: Extraction) -> None:
        """Bring `quality` up to date with what the pipeline found and repaired."""
        self.quality = after_cleaning(self.quality, extraction.repaired, extraction.reference)
        # `lost` has an entry for each window, and this extraction has only one window.
        if extraction.lost[0] == Loss.BAD_ELECTRODE:
            self.quality = with_findings(self.quality, extraction.findings)

    def _check_familiar(self, extraction: Extraction) -> None:
        """Collect the first windows, and compare them with the training data once all are there."""
        if len(self._first_extractions) == _FAMILIARITY_WINDOWS:
            return
        self._first_extractions.append(extraction)
        if len(self._first_extractions) == _FAMILIARITY_WINDOWS:
            x = np.concatenate([window.x for window in self._first_extractions])
            self._model.check_familiar(x, extraction.amplitude, _NAME)

    def _smooth(self, start: float, probabilities: np.ndarray) -> np.ndarray:
        """Return a window's probabilities averaged with those of the last `smoothing.seconds`."""
        seconds = self._model.smoothing.seconds
        self._recent_answers.append((start, probabilities))
        # A second more is kept, so that `smooth` alone decides on a window at the very limit.
        oldest_start = start - seconds - 1
        while self._recent_answers[0][0] < oldest_start:
            self._recent_answers.popleft()
        starts, answers = zip(*self._recent_answers, strict=True)
        return smooth(np.array(answers), np.array(starts), seconds)[-1]


def model_rows(model: Predictor, channels: Sequence[str], name: str) -> list[int]:
    """Return the index in `channels` of each of the model's electrodes.

    Args:
        name: What messages call the signal that has these channels.
    """
    if isinstance(channels, str) or not all(isinstance(label, str) for label in channels):
        raise UserError(f"channels={channels!r} is not valid. Give a list of names, one per row.")
    labels = list(channels)
    try:
        matched = match_channels(model.channels, labels, name)
    except MissingChannelsError as error:
        raise explain_missing(error) from None
    return [labels.index(label) for label in matched]


def baseline_samples(span: Span, sfreq: float) -> range:
    """Convert a baseline's span from seconds to samples. It must last at least a second."""
    start, end = span
    if not 0 <= start <= end - 1 < math.inf:  # This refuses NaN too.
        raise UserError(f"The baseline {start:g}–{end:g} s is not a span of 1 s or more.")
    return range(round(start * sfreq), round(end * sfreq))


def _asking_only_newest(windows: list[PaddedWindow]) -> list[PaddedWindow]:
    """Keep the last window that is asked for, and the others only if a running mean needs them."""
    asked = [window for window in windows if window.is_asked]
    kept = []
    for window in windows:
        if asked and window is asked[-1]:
            kept.append(window)
        elif window.is_on_grid:
            kept.append(replace(window, is_asked=False))
    return kept


def _empty_answer_table(classes: Sequence[str]) -> pd.DataFrame:
    """Return a table of no answers. It is sliced from one with a row, to have the same dtypes."""
    probabilities = np.zeros((1, len(classes)), np.float32)
    return answer_table(np.zeros(1), probabilities, classes)[:0]


def _warn_of_faults(start: float, faults: str) -> None:
    """Warn when a fault begins or changes. This is a stream's default `on_change`."""
    if faults:
        warn(f"{_NAME} gives no answers from {start:.2f} s on, while {faults}.")
