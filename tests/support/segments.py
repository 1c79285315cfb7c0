"""Signals and segments for testing features."""

import numpy as np

from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.features.base import Feature, Segment


def noise(*shape, seed=0):
    return 10 * np.random.default_rng(seed).normal(size=shape)


def tone(frequency, sfreq=128, seconds=4, amplitude=10, phase=0):
    time = np.arange(round(seconds * sfreq)) / sfreq
    return amplitude * np.sin(2 * np.pi * frequency * time + phase)


def feature(name, **keys):
    return Feature.from_dict({"name": name, **keys})


def segment(signal, sfreq=128, seconds=1, channels=None, dead=(), **fields):
    """Back-to-back windows of the signal, in all of which the rows in `dead` are dead."""
    signal = np.array(signal, dtype=np.float64)
    signal.flags.writeable = False
    length = round(seconds * sfreq)
    mask = np.zeros((signal.shape[1] // length, len(signal)), dtype=bool)
    mask[:, list(dead)] = True
    names = tuple(channels or CHANNEL_SETS["te10"][: len(signal)])
    return Segment(signal, names, sfreq, length, length, 0, mask, **fields)
