"""A simulated task in which only the order of the windows tells the class."""

import numpy as np

import eegemo

SFREQ = 128
CHANNELS = ["F3", "F4", "P3", "P4"]
# With these, a run on `circling` has one fold, which tests subject 1.
KEYS = ("feature=de", "window.seconds=1", "split=loso", "split.only_fold=1", "report=false")


def circling_signal(direction, seconds, rng, gain=4.0):
    """Return noise whose loud electrode moves on each second, forwards (1) or backwards (-1)."""
    loud = (rng.integers(4) + direction * np.arange(seconds)) % 4
    amplitudes = np.where(np.arange(4)[:, None] == loud, gain, 1.0)
    return rng.normal(0, 10, (4, seconds * SFREQ)) * amplitudes.repeat(SFREQ, axis=1)


def circling(n_trials=20, seconds=8, gain=4.0, flipped_subject=None, n_subjects=3):
    """Return trials in which every electrode is loud equally often, whatever the class.

    With a `gain` of 1 they are plain noise. One subject's labels can be flipped.
    """
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(1, n_subjects + 1), n_trials)
    labels = np.concatenate([rng.permutation(n_trials) % 2 for _ in range(n_subjects)])
    signals = [circling_signal(2 * label - 1, seconds, rng, gain) for label in labels]
    labels = np.where(subjects == flipped_subject, 1 - labels, labels)
    return eegemo.Trials(signals, labels, subject=subjects, sfreq=SFREQ, channels=CHANNELS)
