"""Simulated studies for the worked methods. The first six subjects train, and eight are tested."""

from typing import NamedTuple

import numpy as np

import eegemo

N_TRAINING = 6
N_TESTED = 8
N_SUBJECTS = N_TRAINING + N_TESTED
# The split is fixed, since a stratified one would move with the labels.
FIXED_SPLIT = ("split=fixed", f"split.test={N_TRAINING + 1}-{N_SUBJECTS}")
CLASS_OF_TRIAL = np.array([0, 1, 0, 1])
CHANNELS = """Fp1 Fp2 F3 F4 F7 F8 C3 C4 T7 T8 P3 P4 P7 P8 O1 O2
AF3 AF4 FC1 FC2 FC5 FC6 CP1 CP2 CP5 CP6 PO3 PO4 Fz Cz Pz Oz"""
BANDS = ["theta", "alpha", "beta", "gamma"]


class Study(NamedTuple):
    """Features shaped (subjects, trials, windows, values), and classes (subjects, trials)."""

    x: np.ndarray
    classes: np.ndarray
    has_clips: bool = False  # Everyone then sees the same clip in the trial of the same number.

    def trials(self):
        subject, trial, _ = np.indices(self.x.shape[:3]).reshape(3, -1)
        n_channels = self.x.shape[-1] // len(BANDS)
        return eegemo.Trials.from_features(
            self.x.reshape(-1, len(BANDS), n_channels),
            self.classes[subject, trial],
            subject=subject + 1,
            trial=trial + 1,
            stimulus=trial + 1 if self.has_clips else None,
            channels=CHANNELS.split()[:n_channels],
            bands=BANDS,
        )


def noise(seed, n_windows=20, n_values=32):
    """No value says anything of the class."""
    shape = (N_SUBJECTS, len(CLASS_OF_TRIAL), n_windows, n_values)
    x = np.random.default_rng(seed).normal(size=shape)
    return Study(x, np.tile(CLASS_OF_TRIAL, (N_SUBJECTS, 1)))


def muscle_shortcut(seed):
    """One value tells everyone's class, and most of the others show muscle tone.

    Each subject has a tone of their own. Those who train also tense up in the second class, so the
    muscle is the easier cue. Those who are tested tense up in half of the trials of each class.
    The one value alone would score 0.98.
    """
    study = noise(seed)
    study.x[..., 0] += 4 * study.classes[:, :, None]

    is_tense = study.classes.copy()
    is_tense[N_TRAINING:] = [0, 0, 1, 1]
    own_tone = np.concatenate([np.linspace(-1, 1, N_TRAINING), np.linspace(-1, 1, N_TESTED)])
    tone = own_tone[:, None] + 2 * is_tense
    study.x[..., 8:] = tone[:, :, None, None] + 0.1 * study.x[..., 8:]
    return study


def shared_response(seed):
    """Two values follow the clip alike in everyone, and the first is higher in the second class.

    Each of the other values has a level of its own in each trial, as with a drifting electrode.
    Those levels separate the few training trials by accident, but cannot match two people's
    moments. All subjects are drawn alike, and the first value alone would score 0.97.
    """
    n_windows = 32
    study = noise(seed, n_windows, n_values=128)
    rng = np.random.default_rng([seed, 1])
    response = rng.normal(size=(len(CLASS_OF_TRIAL), n_windows, 2))
    response[..., 0] += 4 * CLASS_OF_TRIAL[:, None]

    x = 0.2 * study.x
    x[..., :2] += response
    x[..., 2:] += rng.normal(size=(*study.classes.shape, 1, 126))
    return Study(x, study.classes, has_clips=True)
