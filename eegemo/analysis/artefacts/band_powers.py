"""The measures of the eyes and the muscles in one signal: a few log band powers for each window.

The eyes' measures are the scalp's `vertical` and `horizontal` trace, and each EOG channel. The
muscles' are each site of the outer ring, the `ring` as a whole, and each EMG channel.
The *outer ring* is the circle through Fp1, T7 and O1, and the *inner* electrodes lie above it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.analysis.artefacts.sites import (
    EYE_BAND,
    MIN_MUSCLE_RATE,
    MUSCLE_BAND,
    RING_AZIMUTHS,
    Sites,
    Traces,
    eye_traces,
)
from eegemo.data.pipeline import CHUNK_SECONDS, unbroken_spans
from eegemo.features.base import Edges
from eegemo.io.recording import Recording, Signal
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair

# The measures that come from the EEG's electrodes, and not from an EOG or EMG channel.
SCALP_MEASURES = ("vertical", "horizontal", "ring", *RING_AZIMUTHS)

# This much signal is read on each side of the windows, for the filters to settle in.
_SETTLING_SECONDS = 3
# A filter is padded by this many cycles of its lowest frequency, which covers its ringing.
_PADDING_CYCLES = 2
# The orders of the Butterworth filters. Muscle's is steeper, since beta and the mains lie close.
_EYE_FILTER_ORDER = 4
_MUSCLE_FILTER_ORDER = 6
# A power of no more µV² than this is only rounding, so the channel is flat.
_MAX_FLAT_POWER = 1e-12
# The median of fewer inner electrodes would follow a single bad one.
_MIN_INNER_ELECTRODES = 3

# The values of each window, by the kind of artefact (`eyes` or `muscle`) and the measure's name.
WindowMeasures = dict[tuple[str, str], np.ndarray]


class _Bounds(NamedTuple):
    """For each window of a chunk, its first sample and the sample after its last."""

    starts: np.ndarray
    stops: np.ndarray


def window_measures(
    signal: Signal, sites: Sites, starts: np.ndarray, seconds: float
) -> WindowMeasures:
    """Return each window's measures. A flat channel gives NaN.

    Args:
        starts: Where the windows begin, in ascending seconds from the start of the signal.
        seconds: Their length. A window ends at the next break, if not before.
    """
    sfreq = signal.sfreq
    first_samples = np.minimum(np.round(starts * sfreq).astype(int), signal.n_samples - 1)
    length = round(min(seconds, CHUNK_SECONDS) * sfreq)
    margin = round(_SETTLING_SECONDS * sfreq)
    # A long signal is read a chunk at a time, which bounds the memory.
    chunk_of_window = first_samples // round(CHUNK_SECONDS * sfreq)

    measures: WindowMeasures = {}
    for span in unbroken_spans(signal):
        in_span = (span.start <= first_samples) & (first_samples < span.stop - 1)
        for chunk in np.unique(chunk_of_window[in_span]):
            rows = np.flatnonzero(in_span & (chunk_of_window == chunk))
            read_start = max(span.start, first_samples[rows[0]] - margin)
            read_stop = min(span.stop, first_samples[rows[-1]] + length + margin)
            recording, _ = repair(signal.read(None, read_start, read_stop))
            window_starts = first_samples[rows] - read_start
            window_stops = np.minimum(window_starts + length, read_stop - read_start)
            bounds = _Bounds(window_starts, window_stops)
            fill_in(measures, _chunk_measures(recording, sites, bounds), rows, len(starts))
    return measures


def fill_in(
    measures: WindowMeasures, part: WindowMeasures, rows: np.ndarray, n_windows: int
) -> None:
    """Copy the measures of some `rows` into those of all the windows, where the others are NaN."""
    for key, values in part.items():
        if key not in measures:
            measures[key] = np.full(n_windows, np.nan)
        measures[key][rows] = values


def _chunk_measures(recording: Recording, sites: Sites, bounds: _Bounds) -> WindowMeasures:
    """Return the measures of the windows in one unbroken piece of signal."""
    measures: WindowMeasures = {}
    traces = _auxiliary_traces(recording, "EOG") | eye_traces(recording, sites)
    eye_powers = _log_powers(traces, recording.sfreq, EYE_BAND, _EYE_FILTER_ORDER, bounds)
    for name, values in eye_powers.items():
        measures["eyes", name] = values
    if recording.sfreq >= MIN_MUSCLE_RATE:
        for name, values in _muscle_measures(recording, sites, bounds).items():
            measures["muscle", name] = values
    return measures


def _muscle_measures(recording: Recording, sites: Sites, bounds: _Bounds) -> dict[str, np.ndarray]:
    """Return, by name, the muscles' measures of each window."""

    def muscle_powers(traces: Traces) -> dict[str, np.ndarray]:
        """Return each trace's log power in `MUSCLE_BAND`, for each window."""
        return _log_powers(traces, recording.sfreq, MUSCLE_BAND, _MUSCLE_FILTER_ORDER, bounds)

    measures = muscle_powers(_auxiliary_traces(recording, "EMG"))
    scalp_powers = muscle_powers(dict(zip(recording.channels, recording.data, strict=True)))

    def average_power(names: Sequence[str], average: Callable[..., np.ndarray]) -> np.ndarray:
        """Average over the electrodes that are not flat throughout."""
        live = [scalp_powers[name] for name in names if not np.isnan(scalp_powers[name]).all()]
        if not live:
            return np.full(len(bounds.starts), np.nan)
        return average(live, axis=0)

    # Muscle is strongest on the ring, so subtracting the inner electrodes' level leaves it, and
    # removes what all electrodes share: the amplifier's gain and the brain's gamma.
    has_inner_level = len(sites.inner) >= _MIN_INNER_ELECTRODES
    inner_level = average_power(sites.inner, np.median) if has_inner_level else 0
    whole_ring = []
    for site, names in sites.ring.items():
        measures[site] = average_power(names, np.mean) - inner_level
        whole_ring.extend(names)
    if has_inner_level:
        # Muscle at the reference, or all round the head, raises the inner level just as much.
        measures["ring"] = average_power(whole_ring, np.mean)
    return measures


def _auxiliary_traces(recording: Recording, kind: str) -> Traces:
    """Return the channels beside the EEG whose names hold `EOG`, or `EMG`."""
    return {name: trace for name, trace in recording.auxiliary.items() if kind in name.upper()}


def _log_powers(
    traces: Traces, sfreq: float, band: Edges, order: int, bounds: _Bounds
) -> dict[str, np.ndarray]:
    """Return, for each trace, the logarithm of its power in the band in each window."""
    if not traces:
        return {}
    data = np.array(list(traces.values()))
    data -= data[:, :1]  # this leaves a flat channel exactly zero
    low, high = band
    filtered = band_pass(
        data, sfreq, low, high, order, padding=round(_PADDING_CYCLES * sfreq / low)
    )

    # With running sums, each window's energy is one subtraction, however the windows overlap.
    n_traces, n_samples = filtered.shape
    running_energy = np.zeros((n_traces, n_samples + 1))
    np.cumsum(filtered**2, axis=1, out=running_energy[:, 1:])
    energy = running_energy[:, bounds.stops] - running_energy[:, bounds.starts]
    power = energy / (bounds.stops - bounds.starts)
    log_power = np.log(np.where(power > _MAX_FLAT_POWER, power, np.nan))
    return dict(zip(traces, log_power, strict=True))
