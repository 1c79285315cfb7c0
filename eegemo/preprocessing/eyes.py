"""Eye artefacts: regression on EOG channels where there are some, and ICA otherwise.

Both methods are fitted to a trial, and give an `Estimator`. The caller subtracts its estimate from
the trial and from the trial's baseline, which is often too short to be fitted alone.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from eegemo.core.errors import UserError, warn
from eegemo.io.recording import Recording
from eegemo.preprocessing.filters import keep_band

# Gives the artefact in a recording, shaped like its data.
Estimator = Callable[[Recording], np.ndarray]
EyeMethod = Literal["regression", "ica"]

# An eye component must be strongest at one of these electrodes.
_NEAR_EYES = ("Fp1", "Fp2", "Fpz", "AF7", "AF8", "AF3", "AF4", "AFz", "F7", "F8")
# Fits see only what lies above this, in Hz, since drift would dominate them.
_FIT_ABOVE = 1.0
# The eyes' artefact lies below this, in Hz. Faster waves in an eye component are EEG, and stay.
_EYES_BELOW = 15.0
# A shorter recording has too few samples, and too few blinks, for ICA.
_MIN_ICA_SECONDS = 5.0
# An eye component makes up much of the electrode at which it is strongest.
_MIN_CORRELATION = 0.5
# It also comes in bursts, which raise its excess kurtosis. Steady frontal EEG has about 0.
_MIN_KURTOSIS = 2.0
# A direction with less than this share of the largest variance holds only rounding errors.
_MIN_VARIANCE_SHARE = 1e-7


def fit_eye_artefact(recording: Recording, drift: float | None) -> Estimator:
    """Return a function that estimates the eye artefact, fitted to this recording.

    Args:
        drift: The edge in Hz of the high-pass that the EEG has had already, or None. The EOG
            channels get the same filter.
    """
    eog_names = _live_eog_names(recording)
    if eog_names:
        return _fit_regression(recording, eog_names, drift)
    return _fit_ica(recording)


def eye_method(recording: Recording) -> EyeMethod:
    """Return the method that `fit_eye_artefact` uses for this recording."""
    return "regression" if _live_eog_names(recording) else "ica"


def _live_eog_names(recording: Recording) -> list[str]:
    """Name the recording's EOG channels that are not flat."""
    return [name for name, row in recording.auxiliary.items() if "EOG" in name and np.ptp(row) > 0]


def _fit_regression(recording: Recording, names: Sequence[str], drift: float | None) -> Estimator:
    """Fit each electrode as a weighted sum of the EOG channels in `names`.

    This follows Gratton, Coles and Donchin (1983), but with one set of weights for blinks and eye
    movements, fitted in the band where the eyes dominate.
    """
    eog = keep_band(_eog_rows(recording, names, drift), recording.sfreq, _FIT_ABOVE, _EYES_BELOW)
    scalp = keep_band(recording.data, recording.sfreq, _FIT_ABOVE, _EYES_BELOW)
    weights = np.linalg.lstsq(eog.T, scalp.T, rcond=1e-6)[0].T  # (electrodes, EOG channels)

    def estimate(signal: Recording) -> np.ndarray:
        return weights @ _eog_rows(signal, names, drift)

    return estimate


def _eog_rows(recording: Recording, names: Sequence[str], drift: float | None) -> np.ndarray:
    """Return these EOG channels as rows, with offset and drift removed as the EEG's were."""
    missing = [name for name in names if name not in recording.auxiliary]
    if missing:
        raise UserError(
            f"preprocess.eyes: the baseline lacks {', '.join(missing)}, which its trial has. "
            "Record both with the same channels."
        )
    rows = np.array([recording.auxiliary[name] for name in names], dtype=np.float64)
    rows -= rows.mean(axis=1, keepdims=True)
    return keep_band(rows, recording.sfreq, drift) if drift else rows


def _fit_ica(recording: Recording) -> Estimator:
    """Fit the artefact as the independent components that look like the eyes, if there are any.

    This follows Jung et al. (2000), but the components are found by FastICA and picked by rule.
    """
    is_frontal = np.isin(recording.channels, _NEAR_EYES)
    n_channels = len(recording.channels)
    if not is_frontal.any() or n_channels < 2:
        raise UserError(
            "preprocess.eyes needs an EOG channel, or several electrodes with one near the eyes "
            f"({', '.join(_NEAR_EYES)}). Add one to channels, or set preprocess.eyes=false."
        )
    is_live = np.ptp(recording.data, axis=1) > 0
    is_too_short = recording.n_samples < _MIN_ICA_SECONDS * recording.sfreq
    projection = np.zeros((n_channels, n_channels))  # from the channels to the eyes' part of them
    if is_too_short or not (is_frontal & is_live).any():
        warn(
            f"Eye artefacts were left in a recording: ICA needs {_MIN_ICA_SECONDS:g} s of signal "
            "and a working electrode near the eyes."
        )
    else:
        data = keep_band(recording.data[is_live], recording.sfreq, _FIT_ABOVE)
        mixing, unmixing = _independent_components(data)
        is_eye = _eye_components(data, mixing, unmixing, is_frontal[is_live], recording.sfreq)
        projection[np.ix_(is_live, is_live)] = mixing[:, is_eye] @ unmixing[is_eye]

    def estimate(signal: Recording) -> np.ndarray:
        return keep_band(projection @ signal.data, signal.sfreq, 0, _EYES_BELOW)

    return estimate


def _independent_components(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixing (channels, components) and unmixing (components, channels) matrices."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    # Whitened here, because an average reference or bridged electrodes lower the rank.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(data)))
    has_signal = variances > _MIN_VARIANCE_SHARE * variances[-1]
    whitening = (axes[:, has_signal] / np.sqrt(variances[has_signal])).T
    ica = FastICA(whiten=False, max_iter=100, random_state=0)
    with warnings.catch_warnings():
        # Near-Gaussian components never converge, but eye components are not Gaussian.
        warnings.simplefilter("ignore", ConvergenceWarning)
        ica.fit((whitening @ data).T)
    unmixing = ica.components_ @ whitening
    return np.linalg.pinv(unmixing), unmixing


def _eye_components(
    data: np.ndarray, mixing: np.ndarray, unmixing: np.ndarray, is_frontal: np.ndarray, sfreq: float
) -> np.ndarray:
    """Return a mask of the components that look like the eyes.

    Such a component is strongest at a frontal electrode, correlates with that electrode's signal,
    and comes in bursts.
    """
    slow = keep_band(data, sfreq, 0, _EYES_BELOW)
    components = _z_scores(unmixing @ slow)
    peak_rows = np.abs(mixing).argmax(axis=0)
    correlation = np.abs(np.mean(components * _z_scores(slow[peak_rows]), axis=1))
    kurtosis = np.mean(components**4, axis=1) - 3
    return is_frontal[peak_rows] & (correlation > _MIN_CORRELATION) & (kurtosis > _MIN_KURTOSIS)


def _z_scores(rows: np.ndarray) -> np.ndarray:
    """Give each row mean 0 and standard deviation 1."""
    return (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
