"""Measuring a trial's signal as it was recorded: its spectrum, amplitude, blinks and muscle.

A trial is read in chunks. Each chunk is cut into frames of one second, whose periodograms are
averaged (Welch's method, without overlap), so the spectrum has steps of about 1 Hz.

`Sites` says which of a cap's electrodes lie on the forehead, where blinks show, and on the outer
ring, where muscle shows.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts import MUSCLE_BAND, Sites, eye_traces, why_not_on_scalp
from eegemo.data.pipeline import unbroken_spans
from eegemo.electrodes.caps import directions_of
from eegemo.io.recording import Recording, Signal
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.dropouts import repair

# Every spectrum is given at these frequencies, in Hz. They include the mains, 50 and 60 Hz.
FREQUENCIES = np.arange(1, 71)
MAINS_HERTZ = (50, 60)
# The mains count as hum if they lie this far above the neighbouring frequencies.
HUM_DECIBELS = 6
# The neighbours lie this many Hz from the mains, beyond the reach of the taper's main lobe.
_HUM_NEIGHBOURS = (-4, -3, 3, 4)

# The regions of the scalp. The electrodes whose position is unknown make the last.
REGIONS = ("front", "centre", "back", "unplaced")
# The centre reaches this far forwards and backwards on a unit sphere: from FC to CP.
_MAX_CENTRE_FORWARDNESS = 0.45

# These two bound the time that a long trial takes to measure. Its chunks are spread evenly.
_CHUNK_SECONDS = 30
_MAX_CHUNKS = 10

# The amplitude is taken in this band, in Hz, which blinks and muscle disturb least.
_AMPLITUDE_BAND = (4, 30)
# Muscle shows at a few outer electrodes, which the median would miss. The maximum would instead
# follow a single bad electrode.
_MUSCLE_QUANTILE = 0.75
# This floor, in µV²/Hz, keeps the logarithm of a silent frequency finite.
_MIN_POWER = 1e-30

# A blink is a peak in this band, in Hz, that is higher than this many robust SDs.
_BLINK_BAND = (1, 8)
_BLINK_FILTER_ORDER = 2
_BLINK_HEIGHT = 4
# Peaks that are no further apart than this belong to one blink.
_BLINK_SECONDS = 0.25
# The standard deviation of normal noise is this multiple of its median absolute deviation.
_SD_PER_MAD = 1.4826


class SignalMeasures(NamedTuple):
    """One trial's measures. Those that could not be taken are NaN.

    Attributes:
        spectrum: The median electrode's power density in dB, at `FREQUENCIES`. It is None if the
            trial was not measured at all, and all NaN if every electrode is flat.
        amplitude: The RMS of that spectrum at 4–30 Hz, in µV.
        blinks: Blinks a minute.
        muscle: The RMS in `MUSCLE_BAND` at the upper quartile of the outer electrodes, in µV.
        regional_spectra: The mean of the good electrodes' spectra in dB, for each region with any.
    """

    spectrum: np.ndarray | None = None
    amplitude: float = math.nan
    blinks: float = math.nan
    muscle: float = math.nan
    regional_spectra: dict[str, np.ndarray] | None = None


def why_unmeasurable(
    signal: Signal, sites: Sites, applied: Mapping[str, Any]
) -> dict[str, str | None]:
    """Return why this signal cannot show `blinks` and `muscle`, with None for each that it can.

    Args:
        applied: The filters that the publisher applied, as in `Defaults.applied`.
    """
    sample, _ = repair(signal.read(None, 0, round(_CHUNK_SECONDS * signal.sfreq)))
    why_no_blinks = why_not_on_scalp("eyes", sites, sample, applied)
    if not why_no_blinks and not sites.forehead:
        why_no_blinks = "no electrode lies on the forehead"
    if any("EOG" in name for name in sample.auxiliary):  # an EOG channel always shows blinks
        why_no_blinks = None
    why_no_muscle = why_not_on_scalp("muscle", sites, sample, applied)
    return {"blinks": why_no_blinks, "muscle": why_no_muscle}


def regions_of(channels: Sequence[str]) -> dict[str, str]:
    """Return the region of each electrode whose position is known."""
    regions = {}
    for name, (_, forward, _) in directions_of(channels, fine=True).items():
        if abs(forward) <= _MAX_CENTRE_FORWARDNESS:
            regions[name] = "centre"
        else:
            regions[name] = "front" if forward > 0 else "back"
    return regions


def measure_signal(
    signal: Signal, sites: Sites, artefacts: Collection[str], bad_channels: Collection[str]
) -> SignalMeasures:
    """Measure a trial's spectrum and amplitude, and those `artefacts` that it can show.

    Args:
        artefacts: Any of `blinks` and `muscle`.
        bad_channels: These are left out of the regions' means, which one of them could sway.
    """
    frame_length = round(signal.sfreq)
    taper = np.hanning(frame_length + 1)[:-1]
    hertz = np.fft.rfftfreq(frame_length, 1 / signal.sfreq)
    power = np.zeros((len(signal.channels), len(hertz)))
    n_seconds = 0
    n_blinks = 0
    for chunk in _chunks_of(signal):
        n_frames = chunk.n_samples // frame_length
        n_samples = n_frames * frame_length
        frames = chunk.data[:, :n_samples].reshape(-1, n_frames, frame_length)
        spectra = np.fft.rfft((frames - frames.mean(axis=2, keepdims=True)) * taper)
        power += (spectra.real**2 + spectra.imag**2).sum(axis=1)
        n_seconds += n_frames
        if "blinks" in artefacts:
            n_blinks += count_blinks(chunk.read(stop=n_samples), sites)

    has_signal = power.any(axis=1)
    if not has_signal.any():
        return SignalMeasures(spectrum=np.full(len(FREQUENCIES), np.nan))
    power *= 2 / (n_seconds * signal.sfreq * np.sum(taper**2))  # a one-sided density, in µV²/Hz
    median_power = np.median(power[has_signal], axis=0)

    low, high = _AMPLITUDE_BAND
    in_band = (hertz >= low) & (hertz <= high)
    amplitude = math.sqrt(median_power[in_band].sum())
    blinks = 60 * n_blinks / n_seconds if "blinks" in artefacts else math.nan
    muscle = math.nan
    outer_names = list(itertools.chain.from_iterable(sites.ring.values()))
    is_outer = has_signal & np.isin(signal.channels, outer_names)
    if "muscle" in artefacts and is_outer.any():
        muscle = _muscle_rms(power[is_outer], hertz)

    region_of = regions_of(signal.channels)
    regions = np.array([region_of.get(name, "unplaced") for name in signal.channels])
    is_good = has_signal & ~np.isin(signal.channels, list(bad_channels))
    regional_spectra = {}
    for region in REGIONS:
        region_power = power[is_good & (regions == region)]
        if len(region_power):
            regional_spectra[region] = _spectrum_of(region_power, hertz)
    spectrum = _spectrum_of(median_power[None], hertz)
    return SignalMeasures(spectrum, amplitude, blinks, muscle, regional_spectra)


def _spectrum_of(power: np.ndarray, hertz: np.ndarray) -> np.ndarray:
    """Return the mean in dB of these densities (electrodes × `hertz`), at `FREQUENCIES`."""
    decibels = 10 * np.log10(np.maximum(power, _MIN_POWER)).mean(axis=0)
    # The last bin lies at the Nyquist rate, where the one-sided scaling does not hold.
    return np.interp(FREQUENCIES, hertz[:-1], decibels[:-1], right=np.nan)


def _chunks_of(signal: Signal) -> Iterator[Recording]:
    """Yield up to `_MAX_CHUNKS` evenly spread chunks of a second or more, with gaps bridged."""
    chunk_length = round(_CHUNK_SECONDS * signal.sfreq)
    min_length = round(signal.sfreq)
    edges = []
    for span in unbroken_spans(signal):
        for start in range(span.start, span.stop - min_length + 1, chunk_length):
            edges.append((start, min(start + chunk_length, span.stop)))
    step = max(1, math.ceil(len(edges) / _MAX_CHUNKS))
    for start, stop in edges[::step]:
        chunk, _ = repair(signal.read(None, start, stop))
        yield chunk


def _muscle_rms(outer_power: np.ndarray, hertz: np.ndarray) -> float:
    """Return the muscle measure, from the outer electrodes' densities (electrodes × `hertz`)."""
    low, high = MUSCLE_BAND
    in_band = (hertz >= low) & (hertz < high)
    band_power = outer_power[:, in_band].sum(axis=1)
    return math.sqrt(np.quantile(band_power, _MUSCLE_QUANTILE))


def count_blinks(recording: Recording, sites: Sites) -> int:
    """Count the peaks that stand out of the trace which shows blinks best.

    That is the vertical EOG, or else the forehead's signal, or else any other EOG channel.
    """
    # A flat channel, whose peak-to-peak range is 0, is left out.
    eog = {name: row for name, row in recording.auxiliary.items() if "EOG" in name and np.ptp(row)}
    vertical_eog = [row for name, row in eog.items() if "V" in name.upper()]
    if vertical_eog:
        return _count_peaks(vertical_eog[0], recording.sfreq, may_be_inverted=True)
    forehead = eye_traces(recording, sites).get("vertical")
    if forehead is not None:
        return _count_peaks(forehead, recording.sfreq, may_be_inverted=False)
    if eog:
        return _count_peaks(next(iter(eog.values())), recording.sfreq, may_be_inverted=True)
    return 0


def _count_peaks(trace: np.ndarray, sfreq: float, may_be_inverted: bool) -> int:
    """Count the slow, high peaks of one trace.

    Args:
        may_be_inverted: An EOG may be wired either way round. Its skew then shows the blinks' sign.
    """
    low, high = _BLINK_BAND
    trace = band_pass(trace[None], sfreq, low, high, _BLINK_FILTER_ORDER, padding=round(sfreq))[0]
    trace -= np.median(trace)
    if may_be_inverted and np.sum(trace**3) < 0:
        trace = -trace
    threshold = _BLINK_HEIGHT * _SD_PER_MAD * np.median(np.abs(trace))
    high_samples = np.flatnonzero(trace > threshold)
    # A blink begins at each high sample that follows a long gap, and at the first high sample.
    gaps = np.diff(high_samples, prepend=-np.inf)
    return int(np.sum(gaps > _BLINK_SECONDS * sfreq))


def hum_of(spectra: pd.DataFrame) -> pd.DataFrame:
    """Return how many dB each spectrum's 50 and 60 Hz lie above the frequencies 3–4 Hz away.

    Args:
        spectra: A spectrum in dB in each row, with `FREQUENCIES` as the columns.

    Returns:
        A table with the same rows, and the columns 50 and 60.
    """
    hum = {}
    for hertz in MAINS_HERTZ:
        neighbours = [hertz + step for step in _HUM_NEIGHBOURS]
        # The higher side counts, so that the slope of a low-pass is not taken for a peak.
        hum[hertz] = spectra[hertz] - spectra[neighbours].max(axis=1)
    return pd.DataFrame(hum)
