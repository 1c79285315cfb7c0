"""Repairing each window by itself, by the one rule of training, `predict` and a stream.

A window is judged from its *stretch*: itself and the margins that a stream reads with it; see
`data.margins`. The electrodes that are bad there are interpolated throughout that stretch. So a
fault alters only the windows whose stretch it touches, and no repair has a seam within a filter's
reach.

Filtering every stretch apart would be slow. So consecutive windows that get the same *treatment*
form one *piece*, which is cleaned and filtered at once. A piece ends where its last stretch ends,
and so never holds a fault that its own treatment leaves in.

Later signal decides no repair. With `preprocess.repair_by=trial` it does, so a late fault changes
early answers and a stream can differ from `predict`. `preprocess.eyes` is fitted to whole trials,
so with it they are repaired whole too.

A fault that all electrodes share cannot be repaired. `predict` then leaves out the windows that a
stream does. Training and `score` keep them, unless they are silent or `window.reject` is set.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import mode
from typing import NamedTuple

import numpy as np

from eegemo.core.kernels import kernel
from eegemo.data.margins import Margins
from eegemo.io.recording import Signal
from eegemo.preprocessing.faults import are_faultless
from eegemo.preprocessing.montage import Chunk, Diagnosis, Montage, Rows
from eegemo.preprocessing.quality import Finding

# A *surge* is a second with this many times the amplitude of the quietest one, over all channels.
# It may be a movement, which no repair mends, and it rings further than a margin reaches.
_SURGE_FACTOR = 3.0
# About this rate, in Hz, is enough to see one.
_SURGE_RATE = 64
# About this many samples tell how far the levels of two pieces differ.
_N_LEVEL_PROBES = 100
# So many stretches are measured at once: enough to hide the cost of a call, and stay in the cache.
_BATCH_SIZE = 8


class Piece(NamedTuple):
    """Cleaned signal, and the windows that are cut from it.

    Attributes:
        starts: Where the windows start within the piece, at the output rate.
        place: Where the piece starts within its chunk, at the output rate.
        is_cut: Whether it ends with its last window's margin, as all that a stream reads does.
    """

    chunk: Chunk
    starts: range
    place: int
    is_cut: bool = False


class Outcome(NamedTuple):
    """What repair found and did in one window. See `Chunk` for the fields."""

    faults: dict[str, str]
    repaired: tuple[str, ...]
    reference: str | None


class JudgedWindow(NamedTuple):
    """A window's stretch in the signal, its `span` among those `samples`, and its outcome."""

    samples: range
    span: slice
    outcome: Outcome


class _Treatment(NamedTuple):
    """All that decides how a stretch is cleaned: its bad rows, and its flat reference's row."""

    bad_rows: frozenset[int]
    reference: int | None


class _Verdict(NamedTuple):
    """A stretch's diagnosis. With a `treatment` of None, it is cleaned apart from any other."""

    diagnosis: Diagnosis
    outcome: Outcome
    treatment: _Treatment | None


_FAULTLESS = _Verdict(Diagnosis({}, None), Outcome({}, (), None), _Treatment(frozenset(), None))


class WindowRepair:
    """Cleans one chunk of a signal, window by window.

    Args:
        samples: The chunk's samples in the signal. The methods count from the first of them.
        annotated: The signal's BAD_ annotations, from `bad_spans`.
    """

    def __init__(
        self, montage: Montage, signal: Signal, samples: range, annotated: np.ndarray
    ) -> None:
        self._montage = montage
        self._samples = samples
        # Stretches overlap, so a file is read only this once.
        self._raw = signal.read(montage.labels, samples.start, samples.stop)
        self._annotated = annotated - samples.start

    def clean(self, starts: range, margins: Margins) -> tuple[list[Piece], list[JudgedWindow]]:
        """Clean the windows that start at these samples of the output rate."""
        everything = range(len(self._samples))
        stretches = [margins.around(start) for start in starts]
        parts = [everything[stretch.samples.start : stretch.samples.stop] for stretch in stretches]
        all_rows = None
        faultless: set[range] = set()
        if len(parts) > 1:
            all_rows = self._montage.load(self._raw, everything, self._annotated)
            faultless = self._faultless(all_rows, parts)
        verdicts = [_FAULTLESS if part in faultless else self._judge(part) for part in parts]
        windows = []
        for stretch, part, verdict in zip(stretches, parts, verdicts, strict=True):
            samples = self._samples[part.start : part.stop]
            windows.append(JudgedWindow(samples, stretch.span, verdict.outcome))

        pieces: list[Piece] = []
        for first, last in _runs([verdict.treatment for verdict in verdicts]):
            verdict = verdicts[first]
            begin = parts[first].start
            end = parts[last].stop
            place = starts[first] - stretches[first].resampled_start
            # Beyond the outermost stretches, further signal lets the filters settle better.
            is_cut_at_begin = first == 0 and begin > 0
            if is_cut_at_begin and self._is_alike(verdict, range(parts[first].stop)):
                begin = 0
                place = 0
            is_cut_at_end = last == len(starts) - 1 and end < everything.stop
            if is_cut_at_end and self._is_alike(verdict, everything[parts[last].start :]):
                end = everything.stop

            if all_rows and range(begin, end) == everything:
                rows = all_rows
                all_rows = None  # cleaning alters them
            else:
                rows = self._montage.load(self._raw, range(begin, end), self._annotated)
            chunk = self._montage.clean(rows, verdict.diagnosis)
            if self._is_spared(chunk, parts[first], stretches[first].span):
                chunk = replace(chunk, unusable=None)
            if pieces:
                _match_level(chunk, pieces[-1].chunk, n_shared=parts[first - 1].stop - begin)
            piece_starts = range(starts[first] - place, starts[last] - place + 1, starts.step)
            is_cut = end == stretches[last].samples.stop
            pieces.append(Piece(chunk, piece_starts, place, is_cut))
        return pieces, windows

    def _faultless(self, rows: Rows, stretches: Sequence[range]) -> set[range]:
        """Return stretches for which `_judge` would give `_FAULTLESS`. This only saves time."""
        masks = list(rows.dropouts.missing.values())
        if rows.annotated is not None:
            masks.append(rows.annotated)
        sfreq = self._raw.sfreq
        signals_by_length: dict[int, dict[range, np.ndarray]] = defaultdict(dict)
        for stretch in stretches:
            within = slice(stretch.start, stretch.stop)
            data = rows.bridged.data[:, within]
            if not any(mask[within].any() for mask in masks) and not _has_surge(data, sfreq):
                signals_by_length[len(stretch)][stretch] = data

        faultless: set[range] = set()
        for signals in signals_by_length.values():
            candidates = list(signals)
            for first in range(0, len(candidates), _BATCH_SIZE):
                batch = candidates[first : first + _BATCH_SIZE]
                is_faultless = are_faultless([signals[stretch] for stretch in batch], sfreq)
                faultless.update(itertools.compress(batch, is_faultless))
        return faultless

    def _judge(self, samples: range) -> _Verdict:
        """Judge these samples, with no regard to any others."""
        rows = self._montage.load(self._raw, samples, self._annotated)
        diagnosis = self._montage.diagnose(rows, brief=True)
        chunk = self._montage.clean(rows, diagnosis)
        outcome = Outcome(chunk.faults, chunk.repaired, chunk.reference)

        # Where a piece ends decides how a gap is bridged, and how an unrepaired fault rings.
        rows_with_gaps = set(rows.dropouts.missing) - {*diagnosis.faults, diagnosis.reference}
        is_patched = any(fault.samples is not None for fault in diagnosis.faults.values())
        if rows_with_gaps or is_patched:
            return _Verdict(diagnosis, outcome, treatment=None)
        if chunk.unusable is not None or _has_surge(rows.bridged.data, self._raw.sfreq):
            return _Verdict(diagnosis, outcome, treatment=None)
        # A bad electrode that only helps to repair has no effect while nothing is repaired.
        bad_rows = frozenset(diagnosis.faults if chunk.repaired else ())
        return _Verdict(diagnosis, outcome, _Treatment(bad_rows, diagnosis.reference))

    def _is_alike(self, verdict: _Verdict, samples: range) -> bool:
        """Whether these samples call for the same treatment as a window's verdict does."""
        if verdict.treatment is None:
            return False
        return self._judge(samples).treatment == verdict.treatment

    def _is_spared(self, chunk: Chunk, stretch: range, span: slice) -> bool:
        """Whether a fault that could not be repaired lies only in a window's margins.

        Faults are timed to a second, which may reach into the window. So it is judged alone too.
        """
        if chunk.unusable is None:
            return False
        is_unusable = chunk.unusable[span]
        if is_unusable.all() or not is_unusable.any():
            return not is_unusable.any()
        rows = self._montage.load(self._raw, stretch[span], self._annotated)
        diagnosis = self._montage.diagnose(rows, brief=True)
        return not diagnosis.faults and not rows.dropouts.missing


def findings_in_windows(windows: Sequence[JudgedWindow], seconds: float) -> list[Finding]:
    """Sum up the bad electrodes of windows that together count for `seconds` of signal."""
    reasons: dict[tuple[str, bool], list[str]] = defaultdict(list)  # one for each window
    for window in windows:
        for channel, reason in window.outcome.faults.items():
            reasons[channel, channel in window.outcome.repaired].append(reason)

    findings = []
    for (channel, is_repaired), window_reasons in reasons.items():
        share = len(window_reasons) / len(windows)
        findings.append(Finding(channel, mode(window_reasons), share * seconds, is_repaired))
    return findings


def _match_level(chunk: Chunk, previous: Chunk, n_shared: int) -> None:
    """Shift a piece's channels, in place, to the level of the piece before, where the two overlap.

    Each piece loses its own offsets. Without a high-pass, a trial would thus get steps.
    """
    data = chunk.recording.data
    differences = previous.recording.data[:, -n_shared:] - data[:, :n_shared]
    stride = 1 + n_shared // _N_LEVEL_PROBES
    data += np.median(differences[:, ::stride], axis=1, keepdims=True)


def _has_surge(data: np.ndarray, sfreq: float) -> bool:
    """Whether some second of (electrodes, samples) is far louder than another."""
    stride = max(1, int(sfreq // _SURGE_RATE))
    probes = data[:, ::stride]
    n_seconds = int(data.shape[1] // sfreq)
    if n_seconds < 2 or probes.shape[1] <= n_seconds:
        return False
    powers = _step_powers(probes, n_seconds)  # Steps ignore drift.
    return bool(powers.max() > _SURGE_FACTOR**2 * powers.min())


@kernel("const f8[:, :]", "i8", reorder=True)
def _step_powers(data: np.ndarray, n_parts: int) -> np.ndarray:
    """Sum the squared steps between samples over all rows, in each of `n_parts` equal parts."""
    n_steps = data.shape[1] - 1
    powers = np.zeros(n_parts)
    for part in range(n_parts):
        samples = data[:, part * n_steps // n_parts : (part + 1) * n_steps // n_parts + 1]
        power = 0.0
        for row in range(len(samples)):
            for t in range(samples.shape[1] - 1):
                power += (samples[row, t + 1] - samples[row, t]) ** 2
        powers[part] = power
    return powers


def _runs(treatments: Sequence[_Treatment | None]) -> Iterator[tuple[int, int]]:
    """Yield the first and the last index of each run of one treatment. None never forms a run."""
    edges = [0]
    for index, (previous, treatment) in enumerate(itertools.pairwise(treatments), start=1):
        if treatment is None or treatment != previous:
            edges.append(index)
    edges.append(len(treatments))
    for first, stop in itertools.pairwise(edges):
        yield first, stop - 1
