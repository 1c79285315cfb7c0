"""Finding bad electrodes in a signal, without labels.

The criteria are those of PREP (Bigdely-Shamlo et al., 2015), with pops, clipping and bridges added.
`find_faults` first picks out the flat and the clipping electrodes. It then compares the others with
each other second by second. So what they all share, such as a blink, a movement or the reference,
makes none of them bad. `electrode_measures` has the statistics. They are made from *steps*, the
differences between successive samples, and *slow waves*, the signal at about 4–16 Hz. A *row* is an
electrode's index in the recording.

The limits were set by planting faults in real EEG. They trade missed faults against false alarms,
and benchmarks/cleaning.py gives the data and both rates.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.io.recording import Recording
from eegemo.preprocessing.dropouts import Dropouts
from eegemo.preprocessing.electrode_measures import (
    ELECTRODES,
    SECONDS,
    Measures,
    lower_median,
    measure_electrodes,
    norm,
    slow_waves,
    steps_by_second,
    upper_median,
)
from eegemo.preprocessing.quality import FLAT, UNLIKE

# A shorter signal has too few slow waves to be judged.
_MIN_SECONDS = 0.45
_MIN_SAMPLES = 16
# If only two electrodes differ, nothing says which of them is bad.
_MIN_COMPARED_ELECTRODES = 3
# A gross fault can hide a slight one, so the remaining electrodes are compared again.
_MAX_ROUNDS = 3
# An electrode is bad if a lasting fault shows in this share of the seconds.
_MIN_FAULTY_SHARE = 0.25

# Flat: a second's amplitude is below this share of the median electrode's.
_FAINT_SHARE = 0.1
# In a z-scored recording, a forehead electrode is faint between its blinks. So if an electrode has
# `_FAINT_OVERALL_SHARE` of the median amplitude overall, a second is flat only below this share.
_FAINT_AT_TIMES_SHARE = 0.01
_FAINT_OVERALL_SHARE = 2 * _FAINT_SHARE
# Slow waves above this size, in µV, are never flat, however loud the other electrodes are.
_MAX_FLAT_MICROVOLTS = 2.0

# Clipping: this share of the samples stay at the electrode's highest or lowest value.
_MIN_CLIPPED_SHARE = 0.01
# That value is also this many times as common as the next one. A coarsely quantised signal repeats
# its extremes too, but less often than other values.
_MIN_PILE_UP = 3
# A first look at about this many samples spares most electrodes the full test.
_N_CLIPPING_PROBES = 1000

# The other limits apply to the ratios in `Measures`.

# Mains: the hum is this many times that of most electrodes.
_HUM_LIMIT = 6.0
# Noisy: the steps are this many times the median electrode's.
_STEP_SIZE_LIMIT = 5.0
# A lower limit holds in a second whose slow waves also have a moderate error.
_SUSPECT_STEP_SIZE_LIMIT = 3.5
_MODERATE_ERROR = 2.5
# Large steps that are smoother than this are a blink, and not noise.
_BLINK_SMOOTHNESS = 0.7
# Popping: one step is this many times the usual step, and stands out from its own second.
_PEAK_LIMIT = 18.0
_CREST_LIMIT = 5.0
# Pops that come less often than once in this many seconds are left to `window.reject`.
_MAX_SECONDS_PER_POP = 40
# Unlike its neighbours: the error in predicting it from them is this many times the usual error.
_ERROR_LIMIT = 6.0
# An error counts only if it is this share of the electrode's own amplitude. One that is merely
# loud, as near the eyes, has a large error too, but its neighbours predict most of it.
_MIN_UNEXPLAINED = 0.9
# One second's few slow waves give a rough error, so the error must show in this many seconds.
_MIN_UNLIKE_SECONDS = 3
# Also unlike its neighbours: it correlates less than this with every other electrode.
_MIN_CORRELATION = 0.2
# Short signals correlate by chance, so that limit is raised by this value / √seconds.
_CHANCE_CORRELATION = 0.2
# Being uncorrelated says more, the better the other electrodes agree. Their usual correlation
# times this electrode's usual error must exceed this.
_MIN_ISOLATION = 1.2
# Bridged: its distance to the nearest electrode is below this share of the usual one.
_BRIDGED_DISTANCE = 0.1

# A *gross* fault would ring through the filters, so one second of it is enough where brief faults
# count. Its limits lie beyond what muscles and blinks reach.
_GROSS_HUM_LIMIT = 2 * _HUM_LIMIT
_GROSS_STEP_SIZE_LIMIT = 2 * _STEP_SIZE_LIMIT
_GROSS_ERROR_LIMIT = 3 * _ERROR_LIMIT
_GROSS_FAINT_SHARE = 0.04


class Fault(NamedTuple):
    """What is wrong with an electrode, and when.

    Attributes:
        reason: A word for messages, such as `flat` or `noisy`.
        when: A mask with a value for each second of the signal, true where the electrode is bad.
        samples: A mask of the only samples that need repair, or None if all of them do.
    """

    reason: str
    when: np.ndarray
    samples: np.ndarray | None = None


class _Symptom(NamedTuple):
    """One kind of fault. An electrode is bad if it shows the fault for `min_seconds` or more."""

    reason: str
    shown: np.ndarray  # a mask shaped (electrodes, seconds)
    min_seconds: float


def find_faults(
    recording: Recording,
    dropouts: Dropouts,
    ignored: np.ndarray | None = None,
    pick_reference: Callable[[list[int], np.ndarray], int | None] | None = None,
    brief: bool = False,
) -> tuple[dict[int, Fault], int | None]:
    """Find the bad electrodes of a recording that has no NaN.

    Args:
        ignored: A mask of samples that say nothing of any one electrode, such as those under a BAD_
            annotation. A second that holds such a sample is skipped.
        pick_reference: Chooses the reference among the rows that are flat throughout, given the
            slow waves shaped (rows, seconds, samples). Without it, those rows are all bad.
        brief: Whether a gross fault counts even if it shows in only one second. That suits a window
            and its margins, but would condemn an electrode for a whole trial. Clipping then
            spoils only the clipped samples, if the electrode is otherwise good.

    Returns:
        The fault of each bad row, and the row that `pick_reference` chose, or None.
    """
    if _is_too_short(recording.n_samples, recording.sfreq):
        return {}, None
    steps, rate = steps_by_second(recording.data, recording.sfreq)
    n_electrodes, n_seconds, _ = steps.shape
    is_judged = np.ones(n_seconds, bool)
    if ignored is not None:
        is_judged = _share_by_second(ignored, n_seconds) == 0
        steps = np.ascontiguousarray(steps[:, is_judged])
    if not is_judged.any():
        return {}, None
    waves = slow_waves(steps, rate)

    is_flat = _faint_seconds(waves, _GROSS_FAINT_SHARE if brief else _FAINT_AT_TIMES_SHARE)
    is_mostly_missing = np.zeros_like(is_flat)
    for row, missing in dropouts.missing.items():
        is_mostly_missing[row] = _share_by_second(missing, n_seconds)[is_judged] > 0.5
    is_flat |= is_mostly_missing
    always_flat_rows = np.flatnonzero(is_flat.all(axis=1)).tolist()
    reference = None
    if pick_reference is not None and always_flat_rows:
        reference = pick_reference(always_flat_rows, waves)
    is_reference = np.arange(n_electrodes) == reference
    is_too_flat = is_flat.mean(axis=1) >= _MIN_FAULTY_SHARE
    if brief:  # A brief dropout is no fault, since its gap is filled alone.
        is_too_flat |= (is_flat & ~is_mostly_missing).any(axis=1)
    flat_rows = np.flatnonzero(is_too_flat & ~is_reference).tolist()
    faults = {row: Fault(FLAT, is_flat[row]) for row in flat_rows}

    clippings = {}
    for row, is_clipped in _clipped_samples(recording.data).items():
        when = _share_by_second(is_clipped, n_seconds)[is_judged] > 0
        if when.any() and row not in faults:
            # The mask lacks the first sample, which repeats none.
            clippings[row] = Fault("clipping", when, np.append(False, is_clipped))
    if not brief:
        for row, clipping in clippings.items():
            faults[row] = clipping._replace(samples=None)

    for _ in range(_MAX_ROUNDS):
        good_rows = [row for row in range(n_electrodes) if row not in faults]
        if len(good_rows) < _MIN_COMPARED_ELECTRODES:
            break
        selection = good_rows if faults else slice(None)  # a slice makes no copy
        measures = measure_electrodes(steps[selection], waves[selection], rate)
        new_faults = _apply_limits(measures, is_reference[selection], brief)
        if not new_faults:
            break
        for index, fault in new_faults.items():
            faults[good_rows[index]] = fault

    for row, clipping in clippings.items():
        if row in faults:
            faults[row] = Fault(clipping.reason, clipping.when | faults[row].when)
        else:
            faults[row] = clipping
    return {row: _over_all_seconds(faults[row], is_judged) for row in sorted(faults)}, reference


def are_faultless(signals: Sequence[np.ndarray], sfreq: float) -> np.ndarray:
    """Mark the signals in which `find_faults` would find nothing, with `brief`.

    Most have no fault, and this sees that in all of them at once. Where it marks none, there may
    still be no fault.

    Args:
        signals: Of one shape, (electrodes, samples), and with no dropout and nothing to ignore.
    """
    n_electrodes, n_samples = signals[0].shape
    if _is_too_short(n_samples, sfreq) or n_electrodes < _MIN_COMPARED_ELECTRODES:
        return np.zeros(len(signals), bool)
    each_steps, rates = zip(*(steps_by_second(data, sfreq) for data in signals), strict=True)
    steps = np.stack(each_steps)
    waves = slow_waves(steps, rates[0])

    is_suspect = np.asarray(_faint_seconds(waves, _GROSS_FAINT_SHARE).any(axis=SECONDS))
    measures = measure_electrodes(steps, waves, rates[0])
    for symptom in _symptoms(measures, np.zeros(n_electrodes, bool), brief=True):
        is_suspect |= symptom.shown.sum(axis=SECONDS) >= symptom.min_seconds
    is_clipping = np.array([bool(_clipped_samples(data)) for data in signals])
    return ~is_suspect.any(axis=1) & ~is_clipping


def _is_too_short(n_samples: int, sfreq: float) -> bool:
    """Whether a signal is too short to be judged."""
    return n_samples < max(_MIN_SAMPLES, _MIN_SECONDS * sfreq)


def _faint_seconds(waves: np.ndarray, at_times_share: float) -> np.ndarray:
    """Mark, shaped (electrodes, seconds), where the slow waves are far fainter than the others'."""
    amplitude = norm(waves) / waves.shape[-1] ** 0.5
    usual_amplitude = upper_median(amplitude, ELECTRODES)
    is_faint_overall = norm(amplitude) < _FAINT_OVERALL_SHARE * norm(usual_amplitude)
    shares = np.where(is_faint_overall, _FAINT_SHARE, at_times_share)
    return amplitude < np.minimum(shares[..., None] * usual_amplitude, _MAX_FLAT_MICROVOLTS)


def _clipped_samples(data: np.ndarray) -> dict[int, np.ndarray]:
    """Mark, in each row that has enough of them, the samples that stay at its highest or lowest."""
    if not (data[:, 1:] == data[:, :-1]).any():  # as is usual unless the values are coarse
        return {}
    stride = 1 + data.shape[1] // _N_CLIPPING_PROBES
    probes = np.ascontiguousarray(data[:, ::stride])
    is_highest = probes == probes.max(axis=1, keepdims=True)
    is_lowest = probes == probes.min(axis=1, keepdims=True)
    n_extremes = (is_highest | is_lowest).sum(axis=1)
    is_suspect = n_extremes > 2 + _MIN_CLIPPED_SHARE * probes.shape[1]  # 2 are always there

    clipped = {}
    for row in np.flatnonzero(is_suspect).tolist():
        values = data[row]
        is_extreme = (values[1:] == values.max()) | (values[1:] == values.min())
        stays_extreme = is_extreme & (values[1:] == values[:-1])
        # The first sample of each clipped run is no repeat, so half the share is enough.
        min_repeats = max(2, _MIN_CLIPPED_SHARE * len(values) / 2)
        if stays_extreme.sum() > min_repeats and _piles_up_at_an_extreme(values):
            clipped[row] = stays_extreme
    return clipped


def _piles_up_at_an_extreme(values: np.ndarray) -> bool:
    """Whether the lowest or the highest value is far more common than the value next to it."""
    _, counts = np.unique(values, return_counts=True)
    if len(counts) <= 2:
        return False
    return bool(max(counts[0] / counts[1], counts[-1] / counts[-2]) > _MIN_PILE_UP)


def _apply_limits(measures: Measures, is_reference: np.ndarray, brief: bool) -> dict[int, Fault]:
    """Return the fault of each electrode that shows some symptom for long enough.

    The first such symptom gives the `reason`. `when` has the seconds that show any symptom at all.
    """
    symptoms = _symptoms(measures, is_reference, brief)
    faults: dict[int, Fault] = {}
    for symptom in symptoms:
        if not symptom.shown.any():  # as is usual, and quick to see
            continue
        is_bad = symptom.shown.sum(axis=1) >= symptom.min_seconds
        for row in np.flatnonzero(is_bad).tolist():
            when = np.any([other.shown[row] for other in symptoms], axis=0)
            faults.setdefault(row, Fault(symptom.reason, when))
    return faults


def _symptoms(measures: Measures, is_reference: np.ndarray, brief: bool) -> list[_Symptom]:
    """Test each electrode and second for every symptom.

    Args:
        is_reference: A mask of the recording's own reference, which is flat. It correlates with no
            other electrode, and that is not a fault.
    """
    n_seconds = measures.step_size.shape[SECONDS]
    is_humming = (measures.hum > _HUM_LIMIT) & (measures.hum > measures.step_size)

    error = np.where(measures.unexplained > _MIN_UNEXPLAINED, measures.error, 0)
    step_limit = np.where(error > _MODERATE_ERROR, _SUSPECT_STEP_SIZE_LIMIT, _STEP_SIZE_LIMIT)
    is_noisy = (
        (measures.step_size > step_limit)
        & (measures.smoothness < _BLINK_SMOOTHNESS)
        & (measures.crest <= _CREST_LIMIT)
    )
    is_popping = (measures.peak > _PEAK_LIMIT) & (measures.crest > _CREST_LIMIT)

    min_correlation = _MIN_CORRELATION + _CHANCE_CORRELATION / n_seconds**0.5
    usual_correlation = lower_median(measures.correlation, ELECTRODES)
    isolation = usual_correlation * lower_median(measures.error, SECONDS)
    is_isolated = (measures.correlation < min_correlation) & (isolation > _MIN_ISOLATION)
    is_isolated &= ~is_reference[:, None]
    is_unlike = (error > _ERROR_LIMIT) | is_isolated

    is_bridged = measures.nearest_distance < _BRIDGED_DISTANCE
    min_lasting_seconds = _MIN_FAULTY_SHARE * n_seconds
    min_unlike_seconds = max(min_lasting_seconds, min(n_seconds, _MIN_UNLIKE_SECONDS))
    symptoms = [
        _Symptom("mains", is_humming, min_lasting_seconds),
        _Symptom("noisy", is_noisy, min_lasting_seconds),
        _Symptom("popping", is_popping, n_seconds / _MAX_SECONDS_PER_POP),
        _Symptom(UNLIKE, is_unlike, min_unlike_seconds),
        _Symptom("bridged", np.repeat(is_bridged, n_seconds, SECONDS), min_lasting_seconds),
    ]
    if brief:
        symptoms += [
            _Symptom("mains", is_humming & (measures.hum > _GROSS_HUM_LIMIT), 1),
            _Symptom("noisy", is_noisy & (measures.step_size > _GROSS_STEP_SIZE_LIMIT), 1),
            _Symptom(UNLIKE, error > _GROSS_ERROR_LIMIT, 1),
        ]
    return symptoms


def _share_by_second(mask: np.ndarray, n_seconds: int) -> np.ndarray:
    """Cut a mask of samples into `n_seconds` equal spans, and return the marked share of each."""
    edges = np.arange(n_seconds + 1) * len(mask) // n_seconds
    return np.add.reduceat(mask, edges[:-1], dtype=float) / np.diff(edges)


def _over_all_seconds(fault: Fault, is_judged: np.ndarray) -> Fault:
    """Spread a fault's mask of the judged seconds over all seconds. The skipped ones are good."""
    when = np.zeros(len(is_judged), bool)
    when[is_judged] = fault.when
    return fault._replace(when=when)
