"""The electrodes whose signal was not their own, since they were interpolated or flat.

What such an electrode seems to hold comes from its neighbours, or from the fault itself. So it is
never said to matter, and is never advised. A noisy electrode that was left as recorded is not
among them, because a strong effect at one electrode can look like noise.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.explain.facts import FaultyElectrode
from eegemo.data.windows import Windows
from eegemo.preprocessing.quality import FLAT
from eegemo.preprocessing.rejection import losses_differ
from eegemo.splits.grouping import TRIAL_KEY

# An electrode is faulty from this share of the windows on. Most electrodes of a real study fail in
# a few trials, and a lower limit would leave few to speak of.
MIN_FAULTY_SHARE = 0.2


class FaultShares(NamedTuple):
    """The share of a window's trial for which an electrode was `interpolated`, or was left `flat`.

    Each has a row for each window, and a column for each electrode.
    """

    interpolated: pd.DataFrame
    flat: pd.DataFrame


def fault_shares(windows: Windows, channels: list[str]) -> FaultShares:
    """Spread the trials' faults at these electrodes over the trials' windows."""
    columns = [*TRIAL_KEY, "channel", "reason", "repaired", "share"]
    faults = pd.DataFrame(windows.faults, columns=columns).astype({"repaired": bool})
    window_trials = pd.MultiIndex.from_frame(windows.table[TRIAL_KEY])

    def by_window(rows: pd.DataFrame) -> pd.DataFrame:
        if rows.empty:
            return pd.DataFrame(0.0, windows.table.index, channels)
        # A long trial is judged in chunks, each of which has a row.
        by_trial = rows.pivot_table("share", TRIAL_KEY, "channel", aggfunc="sum")
        shares = by_trial.reindex(index=window_trials, columns=channels).fillna(0).clip(upper=1)
        return shares.set_axis(windows.table.index)

    is_left_flat = ~faults["repaired"] & (faults["reason"] == FLAT)
    return FaultShares(by_window(faults[faults["repaired"]]), by_window(faults[is_left_flat]))


def faulty_electrodes(windows: Windows) -> list[FaultyElectrode]:
    """Return the electrodes that were faulty often, or more often in one class than in another."""
    channels = [str(name) for name in windows.layout.channels]
    interpolated, flat = fault_shares(windows, channels)
    trials = windows.trials()
    faulty = []
    for name in channels:
        shares = interpolated[name] + flat[name]
        if not shares.any():
            continue
        shares_by_class = shares[trials.index].groupby(trials["label"])
        goes_with_class = losses_differ(
            {str(label): np.asarray(class_shares) for label, class_shares in shares_by_class}
        )
        if shares.mean() >= MIN_FAULTY_SHARE or goes_with_class:
            electrode = FaultyElectrode(
                name=name,
                fault="interpolated" if interpolated[name].sum() >= flat[name].sum() else "flat",
                share=float(shares.mean()),
                goes_with_class=goes_with_class,
            )
            faulty.append(electrode)
    return faulty


def often_faulty(windows: Windows) -> list[str]:
    """Name the electrodes that were faulty often. No label has a part in that."""
    return [row.name for row in faulty_electrodes(windows) if row.share >= MIN_FAULTY_SHARE]
