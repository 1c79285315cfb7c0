"""Plain, slow versions of the steps of published protocols, in SciPy and NumPy alone."""

import numpy as np
from scipy.signal import butter, sosfiltfilt


def entropy_in_bits(signal, sfreq, bands):
    """The DE of each second of (channels, samples), shaped (seconds, bands, channels)."""
    n_seconds = signal.shape[1] // sfreq
    entropy = np.empty((n_seconds, len(bands), len(signal)))
    for plane, band in enumerate(bands):
        filtered = sosfiltfilt(butter(3, band, "band", fs=sfreq, output="sos"), signal)
        for second in range(n_seconds):
            variance = filtered[:, second * sfreq : (second + 1) * sfreq].var(axis=1)
            entropy[second, plane] = np.log2(2 * np.pi * np.e * variance) / 2
    return entropy


def kalman(series):
    """LibEER's forward filter along the first axis, in the textbook's two steps."""
    gain = 0.01 / (0.01 + 1)
    estimates = [series.mean(axis=0) + gain * (series[0] - 0.01)]
    posterior = (1 - gain) * 0.01
    for measured in series[1:]:
        prior = posterior + 0.0001
        gain = prior / (prior + 1)
        estimates.append((1 - gain) * estimates[-1] + gain * measured)
        posterior = (1 - gain) * prior
    return np.array(estimates)


def less_mean_second(signal, baseline, sfreq):
    """Subtract the mean of the baseline's seconds from each whole second of the signal."""
    waveform = baseline.reshape(len(baseline), -1, sfreq).mean(axis=1)
    n_seconds = signal.shape[1] // sfreq
    return signal[:, : n_seconds * sfreq] - np.tile(waveform, n_seconds)


def windows_of(signal, length):
    """Cut (channels, samples) into (windows, channels, length), and drop what is left over."""
    starts = range(0, signal.shape[1] - length + 1, length)
    return np.stack([signal[:, start : start + length] for start in starts])


def centred(signal):
    return signal - signal.mean(axis=-1, keepdims=True)


def tones(frequencies, sfreq, seconds, n_channels):
    """A sum of tones of 10 µV, with another phase on each channel."""
    time = np.arange(round(seconds * sfreq)) / sfreq
    phases = np.arange(n_channels)[:, None]
    return sum(10 * np.sin(2 * np.pi * frequency * time + phases) for frequency in frequencies)
