"""Band power for each subject, class, electrode and band, as a table for the user's own statistics.

It is Welch's estimate, with the run's own windows as the segments: their Hann periodograms are
averaged, and integrated over the band. The signal is the preprocessed one, whatever the run's
feature is, and no baseline's power is subtracted.

The columns of `band_power.csv` are:

- `subject`, `class` and `electrode`. A subject's sessions are pooled.
- `low_hz` and `high_hz`: the feature's bands, or else `variants.SIGNAL_BANDS`. A band narrower than
  1 / `window.seconds` is left out.
- `power_uv2`: the power in µV², which a filter's edge lowers. It is empty without any window.
- `n_windows`: the windows in which the electrode had a signal.
- `interpolated` and `interpolated_share`: whether the electrode was interpolated in any of the
  windows, and in what share.
"""

import numpy as np
import pandas as pd

from eegemo.analysis.explain.faulty import fault_shares
from eegemo.analysis.explain.variants import Variants
from eegemo.core.errors import UserError
from eegemo.features.base import Edges
from eegemo.features.spectral import PowerSpectralDensity

BAND_POWER_FILE = "band_power.csv"


def band_power_table(variants: Variants) -> pd.DataFrame:
    """Return a row for each subject, class, electrode and band. The run must have a signal.

    Raises:
        UserError: No band can be measured in these windows.
    """
    bands = _measurable_bands(variants)
    density = PowerSpectralDensity(bands=bands, baseline="none", layout="channels")
    measured = variants.compute([density])
    channels = [str(name) for name in measured.layout.channels]
    log_densities = measured.x.reshape(len(measured.x), len(bands), len(channels))
    interpolated = fault_shares(variants.windows, channels).interpolated.to_numpy()

    tables = []
    groups = measured.table.groupby(["subject", "label"], sort=False).indices
    for (subject, label), rows in groups.items():
        table = _mean_powers(log_densities[rows], interpolated[rows], channels, bands)
        table.insert(0, "subject", subject)
        table.insert(1, "class", variants.windows.classes[label])
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _measurable_bands(variants: Variants) -> list[Edges]:
    """Return the feature's bands or else the usual ones, if the windows are long enough."""
    bands = variants.bands or variants.signal_bands()
    # The frequencies of a window's spectrum lie this far apart.
    resolution = variants.layout.sfreq / variants.window_lengths.min()
    wide_bands = [(low, high) for low, high in bands if high - low >= resolution]
    if not wide_bands:
        raise UserError(f"Windows this short resolve only {resolution:g} Hz, and so no band.")
    return wide_bands


def _mean_powers(
    log_densities: np.ndarray, interpolated: np.ndarray, channels: list[str], bands: list[Edges]
) -> pd.DataFrame:
    """Return a row for each electrode and band, from the windows of one subject and class.

    Args:
        log_densities: Shaped (windows, bands, channels), and 0 where there was no signal.
        interpolated: Shaped (windows, channels); see `FaultShares`.
    """
    has_signal = log_densities != 0
    densities = np.ma.masked_array(np.exp(log_densities, dtype=float), ~has_signal)
    mean_densities = densities.mean(axis=0).filled(np.nan)
    n_windows = has_signal.sum(axis=0)
    interpolated_shares = interpolated.mean(axis=0)

    rows = []
    for channel, name in enumerate(channels):
        for band, (low, high) in enumerate(bands):
            row = {
                "electrode": name,
                "low_hz": low,
                "high_hz": high,
                "power_uv2": mean_densities[band, channel] * (high - low),
                "n_windows": n_windows[band, channel],
                "interpolated": interpolated_shares[channel] > 0,
                "interpolated_share": round(interpolated_shares[channel], 4),
            }
            rows.append(row)
    return pd.DataFrame(rows)
