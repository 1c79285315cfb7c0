"""The work that the feature benchmark times, done by eegemo and by its peers."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from benchmarks import feature_peers as peers
from benchmarks.feature_peers import RATE, Method, in_batches
from eegemo import features
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.features.base import Feature, Segment
from eegemo.preprocessing.butterworth import band_pass
from eegemo.preprocessing.filters import resample
from eegemo.preprocessing.wavelets import packet_band


@dataclass(frozen=True)
class Case:
    """One row of a table.

    Attributes:
        shape: Of the input: windows or whole trials, × channels × samples.
        peers: Each under its name. A feature has the usual library call, and then plain NumPy.
        first_peer_items: How much of the input the first peer is given, to keep the run short.
        tolerance: The largest difference allowed, as a share of the largest value.
    """

    title: str
    shape: tuple[int, int, int]
    ours: Method
    peers: Mapping[str, Method]
    first_peer_items: int | None = None
    dtype: type = np.float64
    tolerance: float = 1e-4

    def signal(self, items: int | None = None) -> np.ndarray:
        """Seeded noise, smooth in time and mixed over channels as EEG is."""
        rng = np.random.default_rng(0)
        count, channels, n = self.shape
        mixing = np.eye(channels) + rng.normal(scale=0.2, size=(channels, channels))
        white = rng.normal(size=(items or count, channels, n))
        smooth = np.fft.irfft(np.fft.rfft(white) / np.sqrt(1 + np.arange(n // 2 + 1)), n)
        return (100 * mixing @ smooth).astype(self.dtype)


def of_trials(length: int, **keys: object) -> Method:
    """A feature as a run computes it: each trial is filtered whole, and then cut."""

    @in_batches(1)
    def compute(trials: np.ndarray) -> np.ndarray:
        _, channels, n = trials.shape
        dead = np.zeros((n // length, channels), dtype=bool)
        segment = Segment(trials[0], CHANNEL_SETS["deap32"], RATE, length, length, 0, dead)
        return np.squeeze(Feature.from_dict(keys).resolve(has_baseline=False).compute(segment))

    return compute


def scipy_band_pass(trials: np.ndarray) -> np.ndarray:
    from scipy.signal import sosfiltfilt

    return sosfiltfilt(peers.butterworth((8, 12)), trials[0])[None]


def scipy_resample(trials: np.ndarray) -> np.ndarray:
    """From 500 to 128 Hz with eegemo's filter. SciPy's default is only 6 dB down at 64 Hz."""
    from scipy.signal import firwin, resample_poly

    taps = firwin(2 * 35 * 125 + 1, 0.925 / 125, window=("kaiser", 8))
    return resample_poly(trials, 32, 125, axis=-1, window=taps, padtype="antireflect")


def pywavelets_beta(trials: np.ndarray) -> np.ndarray:
    import pywt

    tree = pywt.WaveletPacket(trials[0], "db5", maxlevel=6)
    for hertz, node in enumerate(tree.get_level(6, order="freq")):
        if not 13 <= hertz < 30:
            node.data = np.zeros_like(node.data)
    return tree.reconstruct()[None]


def numpy_entropy(windows: np.ndarray) -> np.ndarray:
    return np.log(2 * np.pi * np.e * windows.var(axis=-1)) / 2


WINDOWS, TRIALS = (240, 32, 600), (4, 32, 60 * RATE)
FEATURES = {
    "plv": Case(
        "PLV, 32×600",
        WINDOWS,
        features.plv,
        {"SciPy's `hilbert`": peers.scipy_plv, "plain": peers.plain_plv},
        40,
    ),
    "pcc": Case(
        "PCC, 32×600",
        WINDOWS,
        features.pcc,
        {"`numpy.corrcoef`": peers.numpy_pcc, "plain": peers.plain_pcc},
    ),
    "mi": Case(
        "MI, 32×600",
        (80, 32, 600),
        features.mutual_information,
        {"pyinform": peers.pyinform_mi, "plain": peers.plain_mi},
        4,
    ),
    "te": Case(
        "TE, 10×7680",
        (20, 10, 7680),
        features.transfer_entropy,
        {"pyinform": peers.pyinform_te, "plain": peers.plain_te},
        8,
        tolerance=1e-6,
    ),
    "de": Case(
        "DE, 32×128, 4 bands",
        TRIALS,
        of_trials(RATE, name="de", layout="channels"),
        {"SciPy's `sosfiltfilt`": peers.scipy_de, "plain": peers.plain_de},
    ),
    "covariance": Case(
        "Covariance, 32×384, 6 bands",
        TRIALS,
        of_trials(
            peers.COVARIANCE_SAMPLES,
            name="covariance",
            bands=peers.COVARIANCE_BANDS,
            shrinkage=peers.SHRINKAGE,
        ),
        {"SciPy and scikit-learn": peers.sklearn_covariance, "plain": peers.plain_covariance},
        2,
    ),
}
# The parts of those features and of preprocessing that are not a library's.
PARTS = {
    "filter": Case(
        "Band-pass, 32×7680",
        TRIALS,
        in_batches(1)(lambda trials: band_pass(trials[0], RATE, 8, 12, 3)[None]),
        {"SciPy's `sosfiltfilt`": in_batches(1)(scipy_band_pass)},
    ),
    "resampler": Case(
        "Resampling, 19×30000, 500 to 128 Hz",
        (2, 19, 30_000),
        in_batches(1)(lambda trials: resample(trials[0], 500, RATE)[None]),
        {"SciPy's `resample_poly`": scipy_resample},
    ),
    "packets": Case(
        "Wavelet-packet beta band, 10×7680",
        (4, 10, 7680),
        in_batches(1)(lambda trials: packet_band(trials[0], RATE, 13, 30)[None]),
        {"PyWavelets' `WaveletPacket`": in_batches(1)(pywavelets_beta)},
    ),
    "variance": Case(
        "Variance, 32×600",
        WINDOWS,
        features.differential_entropy,
        {"`numpy.var`": in_batches(4)(numpy_entropy)},
    ),
}
