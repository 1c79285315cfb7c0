"""Eye artefacts: regression on EOG channels where there are some, and ICA otherwise."""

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

_NEAR_EYES = ("Fp1", "Fp2", "Fpz", "AF7", "AF8", "AF3", "AF4", "AFz", "F7", "F8")
_FIT_ABOVE = 1.0  # Hz; drift would dominate a fit
_EYES_BELOW = 15.0  # Hz; faster waves in an eye component are EEG, and stay
_MIN_SECONDS = 5.0
_MIN_CORRELATION = 0.5
_MIN_KURTOSIS = 2.0


def fit_eye_artefact(recording: Recording, drift: float | None) -> Estimator:
    """Fit the eye artefact of a recording that is already high-passed at `drift` Hz."""
    eog = _live_eog(recording)
    return _fit_regression(recording, eog, drift) if eog else _fit_ica(recording)


def eye_method(recording: Recording) -> EyeMethod:
    """Return the method that `fit_eye_artefact` uses for this recording."""
    return "regression" if _live_eog(recording) else "ica"


def _live_eog(recording: Recording) -> list[str]:
    return [name for name, row in recording.auxiliary.items() if "EOG" in name and np.ptp(row) > 0]


def _fit_regression(recording: Recording, names: Sequence[str], drift: float | None) -> Estimator:
    """Regression after Gratton, Coles and Donchin (1983), but with one set of weights for blinks
    and eye movements, fitted in the band where the eyes dominate.
    """

    def eog(source: Recording) -> np.ndarray:
        if missing := [name for name in names if name not in source.auxiliary]:
            raise UserError(
                f"preprocess.eyes: the baseline lacks {', '.join(missing)}, which its trial has. "
                "Record both with the same channels."
            )
        rows = np.array([source.auxiliary[name] for name in names], dtype=np.float64)
        rows -= rows.mean(axis=1, keepdims=True)
        return keep_band(rows, source.sfreq, drift) if drift else rows

    eyes, scalp = (
        keep_band(rows, recording.sfreq, _FIT_ABOVE, _EYES_BELOW)
        for rows in (eog(recording), recording.data)
    )
    weights = np.linalg.lstsq(eyes.T, scalp.T, rcond=1e-6)[0].T
    return lambda source: weights @ eog(source)


def _fit_ica(recording: Recording) -> Estimator:
    """Removal of components after Jung et al. (2000), but found by FastICA and picked by rule.

    A recording with no component that looks like the eyes is left alone.
    """
    frontal = np.isin(recording.channels, _NEAR_EYES)
    if not frontal.any() or len(frontal) < 2:
        raise UserError(
            "preprocess.eyes needs an EOG channel, or several electrodes with one near the eyes "
            f"({', '.join(_NEAR_EYES)}). Add one to channels, or set preprocess.eyes=false."
        )
    live = np.ptp(recording.data, axis=1) > 0
    projection = np.zeros((len(live), len(live)))
    if recording.n_samples < _MIN_SECONDS * recording.sfreq or not (frontal & live).any():
        warn(
            f"Eye artefacts were left in a recording: ICA needs {_MIN_SECONDS:g} s of signal "
            "and a working electrode near the eyes."
        )
    else:
        data = keep_band(recording.data[live], recording.sfreq, _FIT_ABOVE)
        mixing, unmixing = _independent_components(data)
        eyes = _eye_components(data, mixing, unmixing, frontal[live], recording.sfreq)
        projection[np.ix_(live, live)] = mixing[:, eyes] @ unmixing[eyes]
    return lambda source: keep_band(projection @ source.data, source.sfreq, 0, _EYES_BELOW)


def _independent_components(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mixing (channels, components) and unmixing (components, channels) matrices."""
    from sklearn.decomposition import FastICA
    from sklearn.exceptions import ConvergenceWarning

    # Whitened here, because an average reference or bridged electrodes lower the rank.
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(data)))
    kept = variances > 1e-7 * variances[-1]
    whitening = (axes[:, kept] / np.sqrt(variances[kept])).T
    with warnings.catch_warnings():
        # Near-Gaussian components never converge, but eye components are not Gaussian.
        warnings.simplefilter("ignore", ConvergenceWarning)
        ica = FastICA(whiten=False, max_iter=100, random_state=0).fit((whitening @ data).T)
    unmixing = ica.components_ @ whitening
    return np.linalg.pinv(unmixing), unmixing


def _eye_components(
    data: np.ndarray, mixing: np.ndarray, unmixing: np.ndarray, frontal: np.ndarray, sfreq: float
) -> np.ndarray:
    """Mark the components that peak at a frontal electrode, follow it, and come in bursts."""
    slow = keep_band(data, sfreq, 0, _EYES_BELOW)
    sources = _z_scores(unmixing @ slow)
    peak = np.abs(mixing).argmax(axis=0)
    correlation = np.abs(np.mean(sources * _z_scores(slow[peak]), axis=1))
    kurtosis = np.mean(sources**4, axis=1) - 3
    return frontal[peak] & (correlation > _MIN_CORRELATION) & (kurtosis > _MIN_KURTOSIS)


def _z_scores(rows: np.ndarray) -> np.ndarray:
    return (rows - rows.mean(axis=1, keepdims=True)) / rows.std(axis=1, keepdims=True)
