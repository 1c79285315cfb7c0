"""The advice of a check: commands that clean the signal, or that leave subjects out.

Each is tried on the study before it is offered; see `eegemo.experiment.advice`.
"""

from collections.abc import Collection
from typing import Any

import pandas as pd

from eegemo.analysis.check.measures import HUM_DECIBELS, hum_of
from eegemo.core.text import counted
from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.settings import Experiment
from eegemo.preprocessing.settings import Preprocessing


def commonest_hum(spectra: pd.DataFrame) -> int | None:
    """Return the mains frequency at which the most of these subjects' spectra have hum, if any."""
    n_with_hum = (hum_of(spectra) >= HUM_DECIBELS).sum()
    return int(n_with_hum.idxmax()) if n_with_hum.any() else None


def removes_hum(preprocess: Preprocessing, hertz: int) -> bool:
    """Whether these steps leave none of this frequency, by a notch, a band or a lower rate."""
    is_above_band = preprocess.band is not None and preprocess.band[1] < hertz
    is_above_nyquist = preprocess.sfreq is not None and preprocess.sfreq / 2 < hertz
    return preprocess.mains == hertz or is_above_band or is_above_nyquist


def cleaning_advice(adviser: Adviser, can_repair: bool, hum_hertz: int | None) -> Advice | None:
    """Return one command with the cleaning steps that the study needs and the keys lack."""
    preprocess = adviser.experiment.preprocess
    keys: dict[str, Any] = {}
    aims = []
    if can_repair and not preprocess.repair:
        keys["preprocess.repair"] = True
        aims.append("interpolate the bad electrodes")
    if hum_hertz and not removes_hum(preprocess, hum_hertz):
        keys["preprocess.mains"] = hum_hertz
        aims.append("remove the hum")
    if not keys:
        return None
    return adviser.offer(Remedy(f"To {' and '.join(aims)}", keys))


def exclusion_advice(adviser: Adviser, subjects: Collection[str]) -> Advice | None:
    """Return the command that leaves these subjects out, as well as those already excluded."""
    if not subjects:
        return None
    keys = {"dataset.exclude": _all_excluded(adviser.experiment, subjects)}
    return adviser.offer(Remedy(f"To leave out {counted(len(subjects), 'subject')}", keys))


def without_subjects(experiment: Experiment, subjects: Collection[str]) -> Experiment:
    """Return the experiment that `exclusion_advice` gives."""
    return experiment.replace(dataset={"exclude": _all_excluded(experiment, subjects)})


def _all_excluded(experiment: Experiment, subjects: Collection[str]) -> list[str]:
    """Return the subjects whom the experiment excludes, followed by these."""
    return [*(experiment.dataset.exclude or ()), *subjects]
