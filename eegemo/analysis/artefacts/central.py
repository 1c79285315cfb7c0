"""The `central_only` score: the user's own run again, where eyes and muscle spoil the EEG least.

The run uses only the inner electrodes (see `sites`), and only `CENTRAL_BAND`, which lies above the
eyes' band and below the muscles'.
"""

import zlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from eegemo.analysis.artefacts.sites import POSITIONS_UNKNOWN, Sites
from eegemo.analysis.audit_summary import ArtefactDetails, ArtefactScore
from eegemo.analysis.machine_faults import is_machine_fault
from eegemo.analysis.permutation import permutation_test
from eegemo.core.errors import UserError
from eegemo.core.output_folder import RUN, OutputFolder
from eegemo.core.ownership import is_plugin
from eegemo.data.windows import Windows
from eegemo.electrodes.caps import Direction, directions_of
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.metrics import class_indices
from eegemo.evaluation.relabelling import can_refit
from eegemo.evaluation.run import RESULTS, Run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.runner import run_planned
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.base import NAMED_BANDS, Edges, Feature
from eegemo.features.fusion import Fusion
from eegemo.io.recording import Recording
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.grouping import TRIAL_KEY

CENTRAL_BAND = (8.0, 20.0)
CENTRAL_TITLE = "Inner electrodes, 8–20 Hz"

# With these, p can fall to 0.005, and the control adds little to the time of an audit.
_MAX_PERMUTATIONS = 199
# A band that is cut to fewer Hz than this is dropped, since a window cannot resolve it.
_MIN_BAND_WIDTH = 1
# White noise with this share of a channel's SD lies 33 dB below its density at 8–20 Hz.
_NOISE_FLOOR = 0.05


def score_central(
    planned: PlannedRun,
    directions: Mapping[str, Direction],
    folder: Path,
    steps: Steps,
    listener: Listener,
) -> ArtefactScore:
    """Repeat the leak-free run on its inner electrodes and within `CENTRAL_BAND`.

    Args:
        directions: The positions of the recordings' electrodes. It may take a whole cap to know
            the positions, and the run may use only a part of the cap.
        folder: Where that run is kept.
    """
    listener.on_stage(CENTRAL_TITLE)
    channels = planned.windows.layout.channels
    used_directions = {name: directions[name] for name in channels if name in directions}
    used_directions |= directions_of(channels)
    if not used_directions:
        return ArtefactScore.missing(POSITIONS_UNKNOWN)
    inner_names = Sites.of(used_directions).inner
    inner = tuple(name for name in channels if name in inner_names)
    if not inner:
        return ArtefactScore.missing("every electrode that is used lies on the outer ring")
    return _score_on(inner, planned, folder, steps, listener)


def _score_on(
    inner: tuple[str, ...],
    planned: PlannedRun,
    folder: Path,
    steps: Steps,
    listener: Listener,
) -> ArtefactScore:
    """Run the configuration on the `inner` electrodes, or say why it cannot run on them.

    A user's own feature or network may fail in any way on fewer electrodes. So any error is
    taken as the reason, unless it is the machine's fault.
    """
    try:
        experiment = _central_experiment(planned, inner).replace(out=folder)
        windows = _same_windows(experiment.windows(listener.on_sources), planned.windows)
    except Exception as error:
        if is_machine_fault(error):
            raise
        return _cannot_run(error)

    experiment = RunFolder(folder, on_note=listener.on_note).resume(experiment)
    is_new_folder = not folder.exists()
    try:
        central = plan_run(experiment, windows)
        run = run_planned(central, listener, "part of an audit", steps.workers)
    except Exception as error:
        if is_machine_fault(error):
            raise
        if is_new_folder and not (folder / RESULTS).exists():
            OutputFolder(folder, RUN).discard()  # `report` would ask the user to finish that run
        return _cannot_run(error)

    score = run.summary.metrics.balanced_accuracy
    p_value = _test_against_chance(central, run, steps, listener)
    details = ArtefactDetails(p_value=p_value, ci95=score.ci95, electrodes=list(inner))
    return ArtefactScore(score.mean, details)


def _test_against_chance(
    central: PlannedRun, run: Run, steps: Steps, listener: Listener
) -> float | None:
    """Give the run on the inner electrodes the whole run's test, or None if that cannot be made.

    The audit's time for retraining belongs to the whole run, so only a model that refits retrains.
    """
    settings = central.experiment.audit
    retrain = settings.retrain if can_refit(central.experiment) else False
    n_permutations = min(settings.permutations, _MAX_PERMUTATIONS)
    central = central.with_settings(audit={"permutations": n_permutations, "retrain": retrain})
    predicted = class_indices(run.predictions["predicted"], central.windows.classes)
    seconds = run.summary.timings.training_seconds
    test = permutation_test(central, predicted, seconds, steps, listener, name="inner permutations")
    return None if test.details.untestable else test.p_value


def _cannot_run(error: Exception) -> ArtefactScore:
    """Return no score, with the error's first sentence as the reason."""
    first_line, _, _ = str(error).partition("\n")
    first_sentence, _, _ = first_line.partition(". ")
    cause = first_sentence.rstrip(".") or repr(error)
    return ArtefactScore.missing(f"this configuration cannot run on the inner electrodes ({cause})")


def _central_experiment(planned: PlannedRun, inner: tuple[str, ...]) -> Experiment:
    """Return the same configuration on the `inner` electrodes and within `CENTRAL_BAND`."""
    experiment = planned.experiment
    feature = experiment.feature
    parts = [_with_central_bands(part) for part in feature.parts() if not part.auxiliary]
    if not parts:
        raise UserError(f"feature={feature.name} is not computed from the EEG.")
    feature = feature.replace(of=tuple(parts)) if isinstance(feature, Fusion) else parts[0]

    band = _cut_to_central(experiment.preprocess.band or CENTRAL_BAND)
    if band is None:
        raise UserError("preprocess.band leaves nothing of 8–20 Hz.")
    # ICA finds the eyes by the forehead's electrodes, which are now gone.
    can_remove_eyes = planned.windows.eye_methods == ("regression",)
    cleaning = experiment.preprocess.replace(band=band, eyes=can_remove_eyes)
    if any(is_plugin(part) for part in parts):
        cleaning = _OverNoiseFloor(**dict(cleaning))

    window = experiment.window.replace(reject=None)  # `_same_windows` picks the windows instead
    return experiment.replace(channels=inner, preprocess=cleaning, window=window, feature=feature)


def _with_central_bands(feature: Feature) -> Feature:
    """Cut a feature's bands to `CENTRAL_BAND`.

    Filtering the signal is not enough, since a logarithm would restore the filter's residue.
    """
    bands = getattr(feature, "bands", None)
    if not bands:
        return feature
    cut_bands = []
    try:
        for band in bands:
            edges = NAMED_BANDS[band] if isinstance(band, str) else band
            cut_band = _cut_to_central(edges)
            if cut_band and cut_band not in cut_bands:
                cut_bands.append(cut_band)
    except (KeyError, TypeError):  # a plugin's `bands` may mean anything
        return feature
    return feature.replace(bands=tuple(cut_bands) or (CENTRAL_BAND,))


def _cut_to_central(band: Edges) -> Edges | None:
    """Return the part of a band that lies within `CENTRAL_BAND`, or None if too little does."""
    band_low, band_high = band
    central_low, central_high = CENTRAL_BAND
    low = max(band_low, central_low)
    high = min(band_high, central_high)
    if high - low < _MIN_BAND_WIDTH:
        return None
    return float(low), float(high)


class _OverNoiseFloor(Preprocessing):
    """Cleaning that buries the band-pass's residue, for a plugin whose bands cannot be cut."""

    noise_floor: float = _NOISE_FLOOR

    def apply(
        self, recording: Recording, baseline: Recording | None = None
    ) -> tuple[Recording, Recording | None]:
        """Clean the recording and its baseline as usual, and then add noise to both."""
        clean_recording, clean_baseline = super().apply(recording, baseline)
        if clean_baseline is None:
            return self._with_noise(clean_recording), None
        return self._with_noise(clean_recording), self._with_noise(clean_baseline)

    def _with_noise(self, recording: Recording) -> Recording:
        """Add faint white noise. The samples seed it, so a signal always gets the same noise."""
        rng = np.random.default_rng(zlib.crc32(recording.data.tobytes()))
        noise_levels = self.noise_floor * recording.data.std(axis=1, keepdims=True)
        data = recording.data + noise_levels * rng.normal(size=recording.data.shape)
        return Recording(data, recording.channels, recording.sfreq, recording.auxiliary)


def _same_windows(central: Windows, original: Windows) -> Windows:
    """Return the `central` features of the `original` windows, so that the folds are the same."""
    window_key = [*TRIAL_KEY, "start"]
    central_index = pd.MultiIndex.from_frame(central.table[window_key])
    rows = central_index.get_indexer(pd.MultiIndex.from_frame(original.table[window_key]))
    is_present = rows >= 0  # the inner electrodes may all be flat where others are not
    x = central.x
    if not np.array_equal(rows, np.arange(len(x))):  # the features are copied only if they must be
        x = x[rows[is_present]]
    table = original.table[is_present].reset_index(drop=True)
    return replace(original, x=x, table=table, layout=central.layout, shown=None)
