"""Finding short trials that are plainly neighbours in one recording, though nothing says so.

If a recording is cut into pieces and each is given as a trial, a model can find a test trial's
class by recognising the piece beside it. Two signs show such *neighbours*, even when shuffled:

- The signal runs on. One trial's last sample is all but the first of another of its class.
- The features lie in clumps. A class falls into groups with empty space between them, and the other
  classes have no such group in the same place, wherever the class's mean is moved.

Both are sought within a subject's session, so that no effect of the subject or the session counts.
Each is a question to a sample of the trials, the *probes*. A separate trial says yes at most about
half the time, and a study has neighbours if clearly more probes do.

Ready-made features of one steady recording for each class show neither sign. They cannot be told
from separate trials with a strong effect of the class.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegemo.data.windows import Windows
from eegemo.splits.associations import group_by
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

# Clumps are sought only if the typical trial has no more windows, so that other runs pay nothing.
_MAX_WINDOWS_OF_PIECE = 4
# A class needs this many trials in a session for its shape to show.
_MIN_TRIALS = 6
# These bound the cost: the sessions that are searched, the probes of a class, and the features.
_MAX_SESSIONS = 16
_MAX_PROBES = 48
_MAX_FEATURES = 256
# The yeses must exceed what chance gives by this many standard deviations.
_MIN_EXCESS = 3.0
# So many of a probe's nearest trials must be of its class that chance does it at most this often.
_MAX_CHANCE_OF_PURE_CLUMP = 0.26
# Empty space is sought towards the trial at this quantile of distance. That trial is in another
# clump even if there are only two, and is no outlier.
_FAR_QUANTILE = 0.75
# A split divides the neighbours if it trains on the neighbour of more than this share of the tested
# probes. One that cuts a recording once, as `first_trials` does, divides only a few.
_MAX_DIVIDED_SHARE = 0.25


class _Probe(NamedTuple):
    """A trial, its neighbour if it seems to have one, and how likely that is by chance at most."""

    trial: int
    neighbour: int | None
    chance: float = 0.5


def divides_neighbours(windows: Windows, folds: Sequence[Fold]) -> bool:
    """Whether trials that are neighbours in one recording are on both sides of these folds."""
    table = windows.table
    has_edges = "edges" in table and table["edges"].notna().any()
    trial_of_row = group_by(*(table[key] for key in TRIAL_KEY))
    has_few_windows = np.median(np.bincount(trial_of_row)) <= _MAX_WINDOWS_OF_PIECE
    if not has_edges and not has_few_windows:
        return False

    _, first_rows = np.unique(trial_of_row, return_index=True)
    trials = table.iloc[first_rows]
    labels = trials["label"].to_numpy()
    running_on: list[_Probe] = []
    clumped: list[_Probe] = []
    for session in _sessions_to_search(trials):
        if has_edges:
            running_on += _probe_edges(session, trials["edges"].to_numpy(), labels)
        if has_few_windows and windows.x.size:
            features = _mean_features(windows.x, trial_of_row, session)
            clumped += _probe_clumps(session, features, labels[session])
    return any(
        _exceed_chance(probes) and _are_divided(probes, trial_of_row, folds)
        for probes in (running_on, clumped)
    )


def _sessions_to_search(trials: pd.DataFrame) -> list[np.ndarray]:
    """Return the trials of some of the subjects' sessions."""
    sessions = list(trials.groupby(["subject", "session"]).indices.values())
    if len(sessions) == len(trials):  # every row was given as a subject or a session of its own
        return [np.arange(len(trials))]
    large_sessions = [session for session in sessions if len(session) >= _MIN_TRIALS]
    return [large_sessions[index] for index in _spread(len(large_sessions), _MAX_SESSIONS)]


def _spread(count: int, most: int) -> np.ndarray:
    """Return at most `most` indices below `count`, evenly spaced."""
    return np.linspace(0, count - 1, min(count, most)).astype(int)


def _standardised(values: np.ndarray) -> np.ndarray:
    """Give each column the mean 0 and, unless it is constant, the standard deviation 1."""
    deviations = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(deviations > 0, deviations, 1)


def _squared_distances(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return a row for each point, with its squared distance to each of the others."""
    return (points**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * points @ others.T


# The signal runs on


def _probe_edges(session: np.ndarray, edges: np.ndarray, labels: np.ndarray) -> Iterator[_Probe]:
    """Ask of each probe whether a trial of its class begins where it ends.

    Among all ends and beginnings, a probe's end *meets* another if each is the other's nearest.
    Only such probes are asked. A separate trial's end meets an end as often as a beginning.
    """
    trials = [int(trial) for trial in session if isinstance(edges[trial], list)]
    if len(trials) < _MIN_TRIALS:
        return
    beginnings = [edges[trial][0] for trial in trials]
    ends = [edges[trial][1] for trial in trials]
    points = _standardised(np.array(beginnings + ends))

    def nearest_to(indices: np.ndarray) -> np.ndarray:
        distances = _squared_distances(points[indices], points)
        distances[np.arange(len(indices)), indices] = np.inf
        return distances.argmin(axis=1)

    probes = _spread(len(trials), _MAX_PROBES)
    probe_ends = len(trials) + probes
    nearest = nearest_to(probe_ends)
    meets = (nearest != probes) & (nearest_to(nearest) == probe_ends)
    class_shares = np.bincount(labels[trials]) / len(trials)
    for probe, follower in zip(probes[meets], nearest[meets], strict=True):
        label = labels[trials[probe]]
        is_beginning = follower < len(trials)
        has_neighbour = is_beginning and labels[trials[follower]] == label
        # Honest trials may follow each other without a gap, and then share a class by chance.
        chance = max(0.5, class_shares[label])
        yield _Probe(trials[probe], trials[follower] if has_neighbour else None, chance)


# The features lie in clumps


def _mean_features(x: np.ndarray, trial_of_row: np.ndarray, session: np.ndarray) -> np.ndarray:
    """Return some of the features, averaged over the windows of each of a session's trials."""
    rows = np.flatnonzero(np.isin(trial_of_row, session))
    values = x[np.ix_(rows, _spread(x.shape[1], _MAX_FEATURES))].astype(float)
    return _standardised(pd.DataFrame(values).groupby(trial_of_row[rows]).mean().to_numpy())


def _probe_clumps(
    session: np.ndarray, features: np.ndarray, labels: np.ndarray
) -> Iterator[_Probe]:
    """Ask of each probe whether it lies in a clump, and whether only its class has that clump."""
    classes, sizes = np.unique(labels, return_counts=True)
    if len(classes) < 2:
        return
    for label in classes[sizes >= _MIN_TRIALS]:
        trials = session[labels == label]
        members = features[labels == label]
        probes = _spread(len(members), _MAX_PROBES)
        distances = _squared_distances(members[probes], members)
        by_distance = distances.argsort(axis=1)  # each row begins with the probe, or with its equal
        sorted_distances = np.take_along_axis(distances, by_distance, axis=1)

        far_members = by_distance[:, round(_FAR_QUANTILE * (len(members) - 1))]
        space_nearby = _space_between(members, probes, by_distance[:, 1])
        in_clump = space_nearby < _space_between(members, probes, far_members)

        class_share = len(members) / len(features)
        n_nearest = math.ceil(math.log(_MAX_CHANCE_OF_PURE_CLUMP, class_share))
        clump_radius = sorted_distances[:, min(n_nearest, len(members) - 1)]
        for other_label in classes[classes != label]:
            others = features[labels == other_label]
            in_clump &= clump_radius < _distance_to_moved_class(members, probes, others)

        for probe, nearest, is_clumped in zip(probes, by_distance[:, 1], in_clump, strict=True):
            yield _Probe(trials[probe], trials[nearest] if is_clumped else None)


def _space_between(members: np.ndarray, probes: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Return the squared distance from halfway between two members to the nearest third one.

    In a single cloud of any shape, a far partner leads inwards, where there is less space.
    """
    halfway = (members[probes] + members[partners]) / 2
    distances = _squared_distances(halfway, members)
    for endpoints in (probes, partners):
        distances[np.arange(len(probes)), endpoints] = np.inf
    return distances.min(axis=1)


def _distance_to_moved_class(
    members: np.ndarray, probes: np.ndarray, others: np.ndarray
) -> np.ndarray:
    """Move another class onto the probes' own, and return each probe's squared distance to it."""
    moved = others + members.mean(axis=0) - others.mean(axis=0)
    # Clumps that both classes have, but in unequal shares, are still apart. This joins them.
    nearest = _squared_distances(members[probes], moved).argmin(axis=1)
    moved += (members[probes] - moved[nearest]).mean(axis=0)
    return _squared_distances(members[probes], moved).min(axis=1)


# Judging the probes


def _exceed_chance(probes: Sequence[_Probe]) -> bool:
    """Whether clearly more probes have a neighbour than separate trials would."""
    chances = np.array([probe.chance for probe in probes])
    n_with_neighbour = sum(probe.neighbour is not None for probe in probes)
    deviation = math.sqrt(np.sum(chances * (1 - chances)))
    return bool(n_with_neighbour > chances.sum() + _MIN_EXCESS * deviation)


def _are_divided(probes: Sequence[_Probe], trial_of_row: np.ndarray, folds: Sequence[Fold]) -> bool:
    """Whether the folds often train on the neighbour of a trial that they test."""
    pairs = [(probe.trial, probe.neighbour) for probe in probes if probe.neighbour is not None]
    tested, beside = np.array(pairs + [pair[::-1] for pair in pairs]).T
    n_tested = 0
    n_divided = 0
    for fold in folds:
        is_tested = np.isin(tested, trial_of_row[fold.test])
        n_tested += is_tested.sum()
        n_divided += np.isin(beside[is_tested], trial_of_row[fold.train]).sum()
    return bool(n_divided > _MAX_DIVIDED_SHARE * n_tested)
