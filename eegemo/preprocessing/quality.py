"""Finding bad electrodes in a signal, without labels.

The criteria are those of PREP (Bigdely-Shamlo et al., 2015), with pops, clipping and bridges added.
Electrodes are compared with each other second by second, so what they share condemns none: a
blink, a movement or the reference. docs/cleaning.md says on which data the limits were set.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eegemo.core.text import listed
from eegemo.io.recording import Recording
from eegemo.preprocessing.dropouts import Dropouts

FLAT = "flat"

_RATE = 120  # Hz; a signal is averaged down to no less than this
_SLOW_RATE = 32  # Hz; differences at this rate hold about 4–16 Hz, where muscle is weak
_SHORTEST = 0.45  # seconds that can be judged
_NEIGHBOURS = 5
_FEWEST = 3  # electrodes that can be compared with each other
_MANY = 12  # with fewer electrodes, one bad one would spoil their mean
_ROUNDS = 3  # a gross fault can hide a slight one

_FAULTY_SHARE = 0.25  # of the seconds, from which a lasting fault condemns an electrode
_CLIPPED_SHARE = 0.01  # of the samples
_POP_EVERY = 40  # seconds; rarer pops are left to `window.reject`
# Shares of the median electrode's amplitude. Z-scoring makes a forehead faint between blinks.
_FAINT, _FAINT_AT_TIMES = 0.1, 0.01
_FAINT_MICROVOLTS = 2.0
# These are limits of the ratios in `_Measures`.
_NOISY, _SOMEWHAT_NOISY, _SMOOTH = 5.0, 3.5, 0.7
_HUM, _POP, _CREST, _BRIDGED = 6.0, 18.0, 5.0, 0.1
_ERROR, _SOME_ERROR, _UNEXPLAINED = 6.0, 2.5, 0.9
_UNCORRELATED, _ALONE = 0.2, 1.2

# An electrode is named if it is bad for this share of a session, or for this long on end.
_NAMED_SHARE, _NAMED_SECONDS = 0.15, 20.0
_MOST_LISTED = 8


class Fault(NamedTuple):
    """What is wrong with an electrode, and a mask of when, over equal spans of about a second."""

    reason: str
    when: np.ndarray


class Finding(NamedTuple):
    """An electrode that was bad in one trial, or in one chunk of so many seconds."""

    channel: str
    reason: str
    seconds: float
    repaired: bool


class Verdict(NamedTuple):
    """An electrode's commonest fault in a session, and the share of the time that it was bad."""

    reason: str
    share: float
    repaired: bool


def pool_findings(findings: Iterable[Finding], seconds: float) -> dict[str, Verdict]:
    """Name the bad electrodes of a session or a recording that lasts so many seconds."""
    by_channel: dict[str, list[Finding]] = {}
    for finding in findings:
        by_channel.setdefault(finding.channel, []).append(finding)
    verdicts = {}
    for channel, own in by_channel.items():
        share = min(1.0, sum(each.seconds for each in own) / seconds)
        is_certain = any(each.reason == FLAT or each.seconds >= _NAMED_SECONDS for each in own)
        if is_certain or share >= _NAMED_SHARE:
            reason = Counter(each.reason for each in own).most_common(1)[0][0]
            verdicts[channel] = Verdict(reason, round(share, 4), all(f.repaired for f in own))
    return verdicts


def describe_bad_electrodes(
    found: Mapping[str, Mapping[str, Verdict]], repairing: bool, key: str
) -> str:
    """Summarise the bad electrodes of each named session or recording.

    Args:
        key: What switches repair on, for a user who has not.
    """

    def name(channel: str, verdict: Verdict) -> str:
        part = f", {max(verdict.share, 0.01):.0%} of the time" * (verdict.share < 0.9)
        return f"{channel} ({verdict.reason}{part})"

    def places(repaired: bool) -> str:
        named = {
            where: [name(*pair) for pair in own.items() if pair[1].repaired == repaired]
            for where, own in found.items()
        }
        texts = [f"{where}: {listed(own, _MOST_LISTED)}" for where, own in named.items() if own]
        more = [f"and {len(texts) - _MOST_LISTED} more"] * (len(texts) > _MOST_LISTED)
        return "; ".join(texts[:_MOST_LISTED] + more)

    if not repairing:
        return f"Bad electrodes were found in {places(False)}. To interpolate them, add {key}."
    sentences = []
    if done := places(True):
        sentences.append(f"Bad electrodes were interpolated (preprocess.repair) in {done}.")
    if left := places(False):
        sentences.append(
            f"Too few good electrodes with known positions remain to interpolate those of {left}. "
            "The windows in which they are bad are left out."
        )
    return " ".join(sentences)


@dataclass(frozen=True)
class _Measures:
    """Statistics shaped (electrodes, seconds), or (electrodes,) for the last two.

    None depends on the unit, and only the last on the reference.

    Attributes:
        fast: The size of the steps from sample to sample, over the median electrode's.
        smoothness: The correlation of each step with the next, which is high in a blink.
        peak: The largest step, over the usual step.
        crest: The largest step, over that second's own steps.
        hum: The steps that 50 or 60 Hz cause, over the usual step or the upper quartile's hum.
        error: What the neighbours do not predict at 4–16 Hz, over the median electrode's.
        unexplained: That error over the electrode's own amplitude.
        nearest: The electrical distance to the nearest electrode, over the median electrode's.
        correlation: The highest with any other electrode, as recorded.
    """

    fast: np.ndarray
    smoothness: np.ndarray
    peak: np.ndarray
    crest: np.ndarray
    hum: np.ndarray
    error: np.ndarray
    unexplained: np.ndarray
    nearest: np.ndarray
    correlation: np.ndarray


def _median(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return the lower median, which on small arrays is far quicker than `np.median`."""
    return np.sort(values, axis).take((values.shape[axis] - 1) // 2, axis)


def _ratio(values: np.ndarray, usual: np.ndarray) -> np.ndarray:
    return values / np.maximum(usual, 1e-15)


def _norm(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i->...", values, values))


def _steps(data: np.ndarray, sfreq: float) -> tuple[np.ndarray, float]:
    """Return float32 differences shaped (electrodes, seconds, samples), and their rate."""
    factor = max(1, int(sfreq // _RATE))
    if factor > 1:
        whole = data[:, : data.shape[1] // factor * factor]
        data = whole.reshape(len(data), -1, factor) @ np.full(factor, 1 / factor)
    sfreq /= factor
    count = max(1, round(data.shape[1] / sfreq))
    length = (data.shape[1] - 1) // count
    steps = np.empty((len(data), count * length), np.float32)
    np.subtract(data[:, 1 : count * length + 1], data[:, : count * length], out=steps)
    return steps.reshape(len(data), count, length), sfreq


@functools.lru_cache(maxsize=64)
def _bases(length: int, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that pick the hum, and the slow waves, out of one second's steps."""
    samples = np.arange(length)
    drifts = (1, np.linspace(-1, 1, length))  # the mains' frequency is never exact
    tones = [np.exp(2j * np.pi * hz / sfreq * samples) for hz in (50, 60) if hz < sfreq / 2]
    columns = [
        part(tone * drift) for tone in tones for drift in drifts for part in (np.real, np.imag)
    ]
    hum = np.linalg.qr(np.array(columns).T)[0] if columns else np.zeros((length, 1))
    step = max(1.0, sfreq / _SLOW_RATE)
    offsets = (samples[:, None] - np.arange(step, length - step, step)) / (1.5 * step)
    slow = np.cos(np.pi / 2 * offsets.clip(-1, 1)) ** 2
    return np.ascontiguousarray(hum, np.float32), slow.astype(np.float32)


def _prediction_errors(distances: np.ndarray) -> np.ndarray:
    """Return the matrix that gives each electrode less the best prediction by its nearest ones.

    This is ordinary kriging on the electrical distances, which are the variances of the
    differences between electrodes. Its weights sum to one, so the reference cancels.
    """
    identity = np.eye(len(distances), dtype=np.float32)
    count, rows = min(_NEIGHBOURS, len(distances) - 1), np.arange(len(distances))[:, None]
    near = np.argsort(distances - identity, axis=1)[:, 1 : count + 1]
    own = distances[rows, near]
    gram = own[:, :, None] + own[:, None] - distances[near[:, :, None], near[:, None]]
    gram += (0.02 * own[:, :1, None] + 1e-4 * own[:, -1:, None] + 1e-30) * np.eye(count)
    weights = np.linalg.solve(gram, np.ones((len(gram), count, 1)))[..., 0]
    identity[rows, near] = -weights / weights.sum(axis=1, keepdims=True)
    return identity


def _measure(steps: np.ndarray, waves: np.ndarray, sfreq: float) -> _Measures:
    n_channels, n_seconds, length = steps.shape
    by_second = (n_channels, n_seconds, -1)
    hum_basis, slow_basis = _bases(length, sfreq)

    common = steps.mean(axis=0) if n_channels >= _MANY else np.median(steps, axis=0)
    rows = (steps - common).reshape(-1, length)
    tones = rows @ hum_basis
    rows -= tones @ hum_basis.T
    hum, fast = _norm(tones.reshape(by_second)), _norm(rows.reshape(by_second))
    following = np.einsum("ij,ij->i", rows[:, 1:], rows[:, :-1]).reshape(fast.shape)
    peak = np.abs(rows, out=rows).max(axis=1).reshape(fast.shape) * length**0.5
    usual = _median(fast)

    # Each second counts alike, so that one movement does not decide who the neighbours are.
    local = waves - common @ slow_basis
    own = _norm(local)
    weights = _ratio(np.ones_like(usual), np.sort(own, 0)[n_channels // 2])
    local = (local * weights[:, None]).reshape(n_channels, -1)
    covariance = (local @ local.T).astype(float)
    distances = np.maximum(
        covariance.diagonal()[:, None] + covariance.diagonal() - 2 * covariance, 0
    )
    error = _norm((_prediction_errors(distances) @ local).reshape(by_second))
    nearest = np.sort(distances, axis=1)[:, 1]
    recorded = _ratio(waves, _norm(waves)[..., None]).reshape(n_channels, -1)
    products = recorded @ recorded.T / n_seconds
    np.fill_diagonal(products, 0)
    return _Measures(
        _ratio(fast, usual),
        _ratio(following, fast**2),
        _ratio(peak, np.maximum(usual, _median(fast, 1)[:, None])),
        _ratio(peak, fast),
        _ratio(hum, np.maximum(usual, np.sort(hum, 0)[3 * (n_channels - 1) // 4])),
        _ratio(error, _median(error)),
        _ratio(error, own * weights),
        np.sqrt(_ratio(nearest, np.sort(nearest)[n_channels // 2])),
        np.abs(products).max(axis=1),
    )


def _unusual(found: _Measures, reference: np.ndarray) -> dict[int, Fault]:
    """Apply the limits. `reference` marks an electrode that is flat by right."""
    n_seconds = found.fast.shape[1]
    lasting = _FAULTY_SHARE * n_seconds
    steady = max(lasting, min(n_seconds, 3))  # one second's few slow waves give a rough error
    # Short signals correlate by chance.
    is_alone = (found.correlation < _UNCORRELATED + 0.2 / n_seconds**0.5) & ~reference
    # Being uncorrelated says more, the better the other electrodes agree.
    is_alone &= _median(found.correlation) * _median(found.error, 1) > _ALONE
    own_error = found.error * (found.unexplained > _UNEXPLAINED)
    is_loud = found.fast > np.where(own_error > _SOME_ERROR, _SOMEWHAT_NOISY, _NOISY)
    always = np.ones(n_seconds, bool)
    tests = (
        ("mains", (found.hum > _HUM) & (found.hum > found.fast), lasting),
        ("noisy", is_loud & (found.smoothness < _SMOOTH) & (found.crest <= _CREST), lasting),
        ("popping", (found.peak > _POP) & (found.crest > _CREST), n_seconds / _POP_EVERY),
        ("unlike its neighbours", (own_error > _ERROR) | is_alone[:, None], steady),
        ("bridged", (found.nearest < _BRIDGED)[:, None] & always, lasting),
    )
    faults: dict[int, Fault] = {}
    for reason, when, least in tests:
        for row in np.flatnonzero(when.sum(axis=1) >= least).tolist():
            faults.setdefault(row, Fault(reason, np.any([test[1][row] for test in tests], axis=0)))
    return faults


def _share_by_second(mask: np.ndarray, n_seconds: int) -> np.ndarray:
    edges = np.arange(n_seconds + 1) * len(mask) // n_seconds
    return np.add.reduceat(mask, edges[:-1], dtype=float) / np.diff(edges)


def _clipped(data: np.ndarray) -> dict[int, np.ndarray]:
    """Mark, in each row that has enough of them, the samples that stay at its highest or lowest."""
    probes = np.ascontiguousarray(data[:, :: 1 + data.shape[1] // 1000])
    at_rail = (probes == probes.max(axis=1)[:, None]) | (probes == probes.min(axis=1)[:, None])
    found = {}
    for row in np.flatnonzero(at_rail.sum(axis=1) > 2 + _CLIPPED_SHARE * probes.shape[1]).tolist():
        values = data[row]
        top, bottom = values.max(), values.min()
        held = ((values[1:] == top) | (values[1:] == bottom)) & (values[1:] == values[:-1])
        # A coarsely quantised signal also repeats its extremes, but less often than other values.
        counts = np.unique(values, return_counts=True)[1]
        piles_up = len(counts) > 2 and max(counts[0] / counts[1], counts[-1] / counts[-2]) > 3
        if piles_up and held.sum() > max(2, _CLIPPED_SHARE * len(values) / 2):
            found[row] = held
    return found


def find_faults(
    recording: Recording,
    dropouts: Dropouts,
    ignored: np.ndarray | None = None,
    pick_reference: Callable[[list[int], np.ndarray], int | None] | None = None,
) -> tuple[dict[int, Fault], int | None]:
    """Return the fault of each bad row of a finite recording, and the row that is its reference.

    Args:
        ignored: Marks samples that say nothing of any one electrode.
        pick_reference: Chooses the reference among the rows that are flat throughout, given the
            slow waves shaped (rows, seconds, samples). Without it, those rows are all bad.
    """
    if recording.n_samples < max(16, _SHORTEST * recording.sfreq):
        return {}, None
    steps, sfreq = _steps(recording.data, recording.sfreq)
    n_channels, n_seconds, length = steps.shape
    judged = np.ones(n_seconds, bool)
    if ignored is not None:
        judged = _share_by_second(ignored, n_seconds) == 0
        steps = np.ascontiguousarray(steps[:, judged])
    if not judged.any():
        return {}, None
    waves = (steps.reshape(-1, length) @ _bases(length, sfreq)[1]).reshape(*steps.shape[:2], -1)

    level = _norm(waves) / waves.shape[2] ** 0.5
    usual = np.sort(level, axis=0)[n_channels // 2]
    limits = np.where(_norm(level) < 2 * _FAINT * _norm(usual), _FAINT, _FAINT_AT_TIMES)
    flat = level < np.minimum(limits[:, None] * usual, _FAINT_MICROVOLTS)
    for row, missing in dropouts.missing.items():
        flat[row] |= _share_by_second(missing, n_seconds)[judged] > 0.5
    always_flat = np.flatnonzero(flat.all(axis=1)).tolist()
    reference = pick_reference(always_flat, waves) if pick_reference and always_flat else None
    is_reference = np.arange(n_channels) == reference
    often_flat = (flat.mean(axis=1) >= _FAULTY_SHARE) & ~is_reference
    faults = {row: Fault(FLAT, flat[row]) for row in np.flatnonzero(often_flat).tolist()}
    for row, held in _clipped(recording.data).items():
        when = _share_by_second(held, n_seconds)[judged] > 0
        if when.any():
            faults.setdefault(row, Fault("clipping", when))

    for _ in range(_ROUNDS):
        rows = [row for row in range(n_channels) if row not in faults]
        if len(rows) < _FEWEST:
            break
        chosen = rows if faults else slice(None)
        found = _unusual(_measure(steps[chosen], waves[chosen], sfreq), is_reference[chosen])
        faults |= {rows[index]: fault for index, fault in found.items()}
        if not found:
            break

    def in_all_seconds(fault: Fault) -> Fault:
        when = np.zeros(n_seconds, bool)
        when[judged] = fault.when
        return Fault(fault.reason, when)

    return {row: in_all_seconds(faults[row]) for row in sorted(faults)}, reference
