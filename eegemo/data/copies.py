"""Finding the trials of a study that are copies of each other, and linking them.

A file that is entered twice, perhaps under another subject's name, would let a model be tested on
what it was trained on. Trials with the same `link` stay on one side of every split, so copies are
given one. They are known by the ids of `data.identity`, and so also in another format or unit, or
where they were cut at other times. A copy that was filtered or resampled is not recognised.
"""

import itertools
import operator
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence

import pandas as pd

from eegemo.core.errors import warn
from eegemo.core.text import counted
from eegemo.data.source_features import describe_trial
from eegemo.data.trial_selection import Row
from eegemo.splits.associations import group_by, merge_groupings
from eegemo.splits.grouping import COPY_LINK, TRIAL_KEY

# Two cuts of one recording share at least this many landmarks, and this share of the shorter's.
# One alone may match by chance.
_MIN_SHARED_LANDMARKS = 2
_MIN_SHARED_SHARE = 0.25
# Ready-made features with fewer values than this in a whole trial may be equal by chance.
_MIN_IDENTIFYING_VALUES = 8


def link_copies(trials: Sequence[Row], n_features: int) -> list[Row]:
    """Return the trials with one `link` for each set of copies, and warn if there are any.

    Args:
        trials: The rows of `Selection.used`.
        n_features: The number of values in a window.
    """
    same_samples = [*_identical_pairs(trials, n_features), *_overlapping_pairs(trials, n_features)]
    pairs = [
        (first, second)
        for first, second in same_samples
        if trials[first]["link"] is None or trials[first]["link"] != trials[second]["link"]
    ]
    if not pairs:
        return list(trials)

    groups = _groups_of(trials, pairs)
    groups_with_copies = {groups[first] for first, _ in pairs}
    _warn_of_copies(trials, pairs)
    return [
        trial | {"link": f"{COPY_LINK}{group}"} if group in groups_with_copies else trial
        for trial, group in zip(trials, groups, strict=True)
    ]


def _landmarks_of(trial: Row, n_features: int) -> list[str]:
    """Return a trial's landmarks, or none if they could be another trial's by chance."""
    landmarks = trial["landmarks"].split()
    # Without a fingerprint the features are ready-made, and each landmark is a window of them.
    if trial["fingerprint"] is None and len(landmarks) * n_features < _MIN_IDENTIFYING_VALUES:
        return []
    return landmarks


def _identical_pairs(trials: Sequence[Row], n_features: int) -> Iterator[tuple[int, int]]:
    """Pair each trial with the first that has the same samples from beginning to end."""
    first_by_identity: dict[Hashable, int] = {}
    for index, trial in enumerate(trials):
        if _landmarks_of(trial, n_features):
            identity = (trial["fingerprint"], trial["landmarks"])
        elif trial["fingerprint"]:  # a very short or a periodic signal has no landmark
            identity = (trial["fingerprint"], trial["amplitude"])
        else:
            continue
        first = first_by_identity.setdefault(identity, index)
        if first != index:
            yield first, index


def _overlapping_pairs(trials: Sequence[Row], n_features: int) -> Iterator[tuple[int, int]]:
    """Pair the trials that share many of their landmarks."""
    landmarks = [_landmarks_of(trial, n_features) for trial in trials]
    holders = defaultdict(list)
    for index, trial_landmarks in enumerate(landmarks):
        for landmark in trial_landmarks:
            holders[landmark].append(index)

    n_shared: Counter[tuple[int, int]] = Counter()
    for indices in holders.values():
        n_shared.update(itertools.pairwise(indices))  # a chain joins as many trials as all pairs do
    for (first, second), count in n_shared.items():
        n_of_shorter = min(len(landmarks[first]), len(landmarks[second]))
        if count >= max(_MIN_SHARED_LANDMARKS, _MIN_SHARED_SHARE * n_of_shorter):
            yield first, second


def _groups_of(trials: Sequence[Row], pairs: Sequence[tuple[int, int]]) -> list[int]:
    """Number the sets of trials that are joined by these pairs, or by a link that they had."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    firsts, seconds = zip(*pairs, strict=True)
    graph = coo_array(([1] * len(pairs), (firsts, seconds)), shape=(len(trials), len(trials)))
    _, copies = connected_components(graph, directed=False)
    links = group_by(pd.Series([trial["link"] for trial in trials]))
    return merge_groupings(copies, links).tolist()


def _warn_of_copies(trials: Sequence[Row], pairs: Sequence[tuple[int, int]]) -> None:
    """Name the first copy, and count the others."""
    key_of = operator.itemgetter(*TRIAL_KEY)
    first, second = (describe_trial(*key_of(trials[index])) for index in min(pairs))
    message = f"{first} and {second} hold the same recording."
    n_further = len({copy for _, copy in pairs}) - 1
    if n_further:
        message += f" The study has {counted(n_further, 'more such pair')}."
    warn(
        f"{message} Copies are kept on one side of a split, but they still count twice in the "
        "score and its interval. Remove them, or leave a subject out with dataset.exclude."
    )
