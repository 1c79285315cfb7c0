"""Choosing electrodes, and judging how many will do, from a fold's training set alone.

A *value* is one column of the features, and its *owners* are the two channels that it is computed
from, which may be the same. A *montage* is a list of channel numbers to train on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from eegemo.analysis.explain.faulty import often_faulty
from eegemo.analysis.explain.refits import retrain_on
from eegemo.analysis.explain.scoring import Answers, Scoring
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.scaling import ScaledRows
from eegemo.experiment.planning import PlannedRun
from eegemo.features.connectivity import LogCovariance
from eegemo.models.ridge import Ridge
from eegemo.splits.folds import Fold

# A training set is dealt into so many validation sets. A number of electrodes is judged on at least
# as many, over all the folds.
N_VALIDATION_SETS = 3
# The regression takes a sample of so many windows, which bounds its time and its memory.
_MAX_SELECTION_WINDOWS = 4000
# A value is used up once the chosen ones explain all but this share of its variance. The floor
# keeps a constant value from dividing by zero.
_MIN_VARIANCE_SHARE = 1e-6
_VARIANCE_FLOOR = 1e-12


def forward_selection(data: TrainingSet, owners: np.ndarray, n_channels: int) -> list[int]:
    """Order the electrodes by forward stepwise regression of the class on the training windows.

    Each step takes the value that explains most of what is left of the classes, among those that
    bring a new electrode. A neighbour that repeats a chosen electrode thus comes late.

    Args:
        owners: Shaped (2, layout.size): each value's two channel numbers, or -1.
    """
    data = data.thinned(_MAX_SELECTION_WINDOWS)
    columns = np.intersect1d(data.layout.distinct(), np.flatnonzero(owners[0] >= 0))
    owners = owners[:, columns]
    x = _centred_and_weighted(ScaledRows.of(data.features).read_columns(columns), data.y)
    targets = _centred_and_weighted(np.eye(data.n_classes)[data.y], data.y)

    # These two describe what is left of each value once the chosen values are regressed out.
    variances = np.einsum("ij,ij->j", x, x)
    covariances = targets.T @ x
    min_variances = _MIN_VARIANCE_SHARE * variances + _VARIANCE_FLOOR
    chosen_basis = np.empty((len(x), 0))  # orthonormal columns that span the chosen values
    order: list[int] = []
    while True:
        gains = (covariances**2).sum(axis=0) / np.maximum(variances, min_variances)
        is_used_up = variances <= min_variances
        has_no_new_electrode = np.isin(owners, order).all(axis=0)
        gains[is_used_up | has_no_new_electrode] = 0
        if not gains.any():
            break

        best = int(gains.argmax())
        new_channels = set(owners[:, best].tolist()).difference(order)
        order += _by_total_gain(new_channels, owners, gains)

        # One step of Gram-Schmidt takes the chosen value out of all the others.
        direction = x[:, best] - chosen_basis @ (chosen_basis.T @ x[:, best])
        direction /= np.linalg.norm(direction)
        chosen_basis = np.column_stack([chosen_basis, direction])
        projections = direction @ x
        variances = variances - projections**2
        covariances = covariances - np.outer(direction @ targets, projections)

    useless_channels = [channel for channel in range(n_channels) if channel not in order]
    return order + useless_channels


def _centred_and_weighted(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Scale (windows, values) so that their dot products are covariances with balanced classes."""
    weights = 1 / np.bincount(y)[y]
    weights = weights / weights.sum()
    return (values - weights @ values) * np.sqrt(weights)[:, None]


def _by_total_gain(channels: set[int], owners: np.ndarray, gains: np.ndarray) -> list[int]:
    """Order the electrodes that one value brings, by the summed gains of each one's values."""

    def total_gain(channel: int) -> float:
        return gains[(owners == channel).any(axis=0)].sum()

    return sorted(channels, key=lambda channel: (-total_gain(channel), channel))


class Selector:
    """Orders a fold's electrodes, and scores the first few with a ridge classifier.

    It works on the experiment's own feature. Where that is the raw signal, or its values belong to
    no electrode, it uses log-covariance instead.

    Attributes:
        feature_name: The name of the feature that it works on.
        faulty: The numbers of the channels that are never chosen.
    """

    def __init__(self, planned: PlannedRun, variants: Variants) -> None:
        channels = planned.windows.layout.channels
        self.faulty = [channels.index(name) for name in often_faulty(planned.windows)]
        if _needs_stand_in(variants):
            feature = LogCovariance(bands=variants.bands or None, baseline="none")
            experiment = planned.experiment.replace(model=Ridge(), adapt="none", feature=feature)
            variants = Variants(experiment, variants.compute([feature]))
        variants.prepare_bases()
        self.feature_name = variants.experiment.feature.name
        self._variants = variants
        self._owners = _owners_by_column(variants)
        self._owners[:, np.isin(self._owners, self.faulty).any(axis=0)] = -1
        ridge_run = planned.with_settings(model=Ridge(), adapt="none")
        self._ridge_run = ridge_run.with_windows(variants.windows)

    def order(self, fold: Fold) -> list[int]:
        """Return the channel numbers, the most useful first and the faulty ones last."""
        training_set = self._training_set(fold)
        with one_blas_thread():
            order = forward_selection(training_set, self._owners, self._n_channels)
        return sorted(order, key=lambda channel: channel in self.faulty)

    def validate(self, fold: Fold, counts: Sequence[int], max_sets: int) -> list[list[float]]:
        """Score each count of electrodes, and then all of them, within the training set.

        Returns:
            For each of up to `max_sets` validation sets, those scores. A count that the feature
            refuses has NaN.
        """
        without_search = {fold.name: dict(Ridge().candidates()[0])}
        validation_sets = self._training_set(fold).validation_folds(N_VALIDATION_SETS)
        scores_by_set = []
        for train_rows, validation_rows in validation_sets[:max_sets]:
            inner = replace(fold, train=fold.train[train_rows], test=fold.train[validation_rows])
            order = self.order(inner)  # the validation windows have no part in this order
            montages = [order[:count] for count in [*counts, self._n_channels]]
            scoring = Scoring(self._ridge_run.with_folds([inner]))
            scores = []
            for answers in retrain_on_montages(
                montages, self._ridge_run, self._variants, inner, without_search
            ):
                scores.append(scoring.balanced_accuracy(answers) if answers else np.nan)
            scores_by_set.append(scores)
        return scores_by_set

    def _training_set(self, fold: Fold) -> TrainingSet:
        """Scale a fold's training set. Threads cannot share a scaler, so it gets a new one."""
        run = self._ridge_run
        if not run.scaler.scaler.maps_covariances:  # that is slow, and is never done in threads
            run = run.with_windows(run.windows)
        return run.scale(fold).train

    @property
    def _n_channels(self) -> int:
        return len(self._variants.layout.channels)


def _needs_stand_in(variants: Variants) -> bool:
    """Whether a regression on the feature's own values could not tell the useful electrodes."""
    if not variants.has_signal:
        return False
    for number in variants.eeg_part_numbers:
        if variants.layout.blocks[number].kind == "raw" or variants.owners[number] is None:
            return True
    return False


def _owners_by_column(variants: Variants) -> np.ndarray:
    """Return the two channel numbers of each column of the features, or -1 where it has none."""
    owners_by_part = []
    for block, plane_owners in zip(variants.layout.blocks, variants.owners, strict=True):
        owners = np.full((2, *block.shape), -1)
        if plane_owners is not None:
            owners[:] = plane_owners[:, None]  # every plane has the same
        owners_by_part.append(owners.reshape(2, -1))
    return np.hstack(owners_by_part)


def retrain_on_montages(
    montages: Sequence[Sequence[int]],
    planned: PlannedRun,
    variants: Variants,
    fold: Fold,
    chosen: Mapping[str, dict[str, Any]] | None = None,
) -> list[Answers | None]:
    """Train and test one fold on each list of channel numbers. See `retrain_on`.

    Each fold has montages of its own, so only the windows of the fold's subjects are cut.
    """
    subjects = variants.windows.table["subject"]
    fold_subjects = subjects.iloc[np.concatenate([fold.train, fold.set_aside, fold.test])]
    rows = np.flatnonzero(subjects.isin(fold_subjects))
    renumbered_fold = replace(
        fold,
        train=rows.searchsorted(fold.train),
        test=rows.searchsorted(fold.test),
        set_aside=rows.searchsorted(fold.set_aside),
    )
    fold_run = planned.with_folds([renumbered_fold])

    cuts = [Cut("montage", channels=tuple(montage)) for montage in montages]
    wanted_rows = None if len(rows) == len(subjects) else rows
    return [retrain_on(variant, fold_run, chosen) for variant in variants.of(cuts, wanted_rows)]
