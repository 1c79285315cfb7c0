"""Reading the part of a trial's baseline that is subtracted, from a feature or from the signal.

A baseline is the rest that was recorded before a trial. A *span* is a range of its samples with no
break in the recording. The last span of a second or more is used. If possible, it is chosen from
outside the BAD_ annotations.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from eegemo.core.errors import NoBaselineError
from eegemo.data.signal_notes import dropout_notes, shortening_note
from eegemo.features.base import Feature, Segment
from eegemo.io.recording import Signal
from eegemo.preprocessing.montage import Chunk, Montage
from eegemo.preprocessing.rejection import bad_spans
from eegemo.preprocessing.settings import Preprocessing

# Where only a baseline's last second counts, this much of it lets the filters settle.
_SETTLING_SECONDS = 8


class BaselineReader:
    """Reads one trial's baseline. A long trial is cleaned in chunks, and each calls `read`.

    Args:
        baseline: None is refused, as is a baseline without a whole second.
        spans: Its spans of samples between one break and the next.
        where: Names the trial in messages.

    Attributes:
        notes: The warnings about the baseline so far.
    """

    def __init__(
        self,
        baseline: Signal | None,
        spans: Sequence[range],
        channels: Sequence[str],
        preprocess: Preprocessing,
        feature: Feature,
        where: str,
    ) -> None:
        if baseline is None or not _lasting_a_second(spans, baseline.sfreq):
            unbroken = " without a break" if len(spans) > 1 else ""
            key, off = baseline_switch(preprocess)
            raise NoBaselineError(
                f"{where} has no baseline of 1 s or more{unbroken}, which {key} needs. "
                f"Give it one, or train with {key}={off}."
            )
        self._baseline = baseline
        self._channels = channels
        self._where = f"{where}, in its baseline"
        self._annotated = bad_spans(baseline)
        self._span = _last_usable_span(spans, self._annotated, baseline.sfreq)
        self._montage = Montage.of(channels, baseline.channels, preprocess, self._where)
        self.notes: list[str] = []
        if len(self._span) < baseline.n_samples:
            cause = "breaks" if self._span in spans else "BAD_ annotations"
            self.notes.append(shortening_note(self._where, "last", self._span, baseline, cause))
        if preprocess.repairs_by_window and not preprocess.subtract_baseline:
            # A fault before the part that a stream keeps must not count here either.
            self._span = self._span[needless_samples(feature, len(self._span), baseline.sfreq) :]

    def read(self, known_bad: Collection[str], known_reference: str | None) -> Chunk:
        """Read the baseline with the bad electrodes and the reference that its trial has shown."""
        chunk = self._montage.read(
            self._baseline, self._span, self._annotated, known_bad, known_reference, find=False
        )
        seconds = len(self._span) / self._baseline.sfreq
        # The baseline's faults are reported nowhere, so a flat channel must count as a gap here.
        gaps = self._montage.gaps_to_report(replace(chunk, faults={}), start=0, end=seconds)
        # The electrodes that are bad in the trial too are reported by `cleaning_summary`.
        unreported = [name for name in self._channels if name in gaps and name not in known_bad]
        self.notes += dropout_notes(unreported, self._where)
        return chunk


def needless_samples(feature: Feature, n_samples: int, sfreq: float) -> int:
    """Count the first samples of a baseline that a feature can do without."""
    modes = {part.baseline for part in feature.parts()} - {"none"}
    excess_seconds = math.floor(n_samples / sfreq) - _SETTLING_SECONDS
    if modes != {"last"} or excess_seconds <= 0:
        return 0
    return round(excess_seconds * sfreq)


def baseline_switch(preprocess: Preprocessing) -> tuple[str, str]:
    """Return the key for which a pipeline needs a baseline, and the value that turns it off."""
    if preprocess.subtract_baseline:
        return "preprocess.subtract_baseline", "false"
    return "feature.baseline", "none"


def without_waveform(signal: np.ndarray, baseline: Segment, first_sample: int) -> np.ndarray:
    """Subtract the mean waveform of a baseline's seconds from each second of a signal.

    A second in which a channel was flat or missing does not count in that channel's mean.

    Args:
        signal: Shaped (channels, samples).
        baseline: Cut into seconds.
        first_sample: Where the signal starts, counted from the start of the trial's first second.
    """
    n_live_seconds = np.count_nonzero(~baseline.dead, axis=0)
    waveform = baseline.windows().sum(axis=0) / np.maximum(n_live_seconds, 1)[:, None]
    places_in_second = (first_sample + np.arange(signal.shape[1])) % baseline.length
    return signal - waveform.take(places_in_second, axis=1)


def _lasting_a_second(spans: Sequence[range], sfreq: float) -> list[range]:
    """Return the spans that last a second or more."""
    return [span for span in spans if len(span) >= round(sfreq)]


def _last_usable_span(spans: Sequence[range], annotated: np.ndarray, sfreq: float) -> range:
    """Return the last span of a second or more, preferring one that has no BAD_ annotation."""
    long_spans = _lasting_a_second(spans, sfreq)
    clear_spans: list[range] = []
    for span in long_spans:
        clear_spans += _outside_annotations(span, annotated)
    candidates = _lasting_a_second(clear_spans, sfreq) or long_spans
    return candidates[-1]


def _outside_annotations(span: range, annotated: np.ndarray) -> Iterator[range]:
    """Yield the pieces of a span between the `annotated` (start, stop) pairs. Some are empty."""
    start = span.start
    for annotation_start, annotation_stop in sorted(annotated.tolist()):
        yield range(start, min(annotation_start, span.stop))
        start = max(start, annotation_stop)
    yield range(start, span.stop)
