"""The score against the number of electrodes, and against the number of subjects trained on."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.explain.refits import Answers, Progress, Scoring, retrained
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.seeds import derive_seed
from eegemo.core.threads import one_blas_thread
from eegemo.data.folds import TrainingSet
from eegemo.data.windows import Windows
from eegemo.electrodes.channels import CHANNEL_SETS, match_channels
from eegemo.evaluation.interim import Runner
from eegemo.evaluation.results import describe_protocol
from eegemo.experiment.fold_scaler import FoldScaler
from eegemo.experiment.settings import Experiment
from eegemo.features.connectivity import LogCovariance
from eegemo.models.base import ArrayModel
from eegemo.models.fit_context import FitContext
from eegemo.models.ridge import Ridge
from eegemo.splits.folds import Fold
from eegemo.splits.schemes import KFold

NAMED_SETS = ("emotion4", "emotion8", "emotion22")
TOLERANCE = 0.02  # of balanced accuracy: a set that loses less will do
_SELECTION_WINDOWS = 4000
_VALIDATIONS = 3  # the fewest validation sets, over all folds, on which a count is chosen
_DRAWS = 3  # of the training subjects, for each point of a classical model's learning curve


def forward_selection(data: TrainingSet, owners: np.ndarray, n_channels: int) -> list[int]:
    """Order the electrodes by forward stepwise regression of the class on the training windows.

    Each step takes the value that explains most of what is left of the classes, among those that
    bring a new electrode. A neighbour that repeats a chosen electrode thus comes late.

    Args:
        owners: Shaped (2, layout.size): each value's two channel numbers, or -1.
    """
    data = data.thinned(_SELECTION_WINDOWS)
    columns = np.intersect1d(data.layout.distinct(), np.flatnonzero(owners[0] >= 0))
    owners, x = owners[:, columns], data.x.take(columns, axis=1)
    weights = 1 / np.bincount(data.y)[data.y]
    weights, roots = weights / weights.sum(), np.sqrt(weights / weights.sum())[:, None]
    targets = np.eye(data.n_classes)[data.y]
    x, targets = ((values - weights @ values) * roots for values in (x, targets))
    left, products = np.einsum("ij,ij->j", x, x), targets.T @ x
    least, basis = 1e-6 * left + 1e-12, np.empty((len(x), 0))
    order: list[int] = []
    while True:
        gains = (products**2).sum(axis=0) / np.maximum(left, least)
        gains[(left <= least) | np.isin(owners, order).all(axis=0)] = 0
        if not gains.any():
            return order + [row for row in range(n_channels) if row not in order]
        best = int(gains.argmax())
        new = {int(row) for row in owners[:, best]}.difference(order)
        order += sorted(new, key=lambda row: (-gains[(owners == row).any(axis=0)].sum(), row))
        direction = x[:, best] - basis @ (basis.T @ x[:, best])
        direction /= np.linalg.norm(direction)
        basis, along = np.column_stack([basis, direction]), direction @ x
        left, products = left - along**2, products - np.outer(direction @ targets, along)


class Selection:
    """Chooses electrodes, and how many, from a fold's training set alone.

    It works on the experiment's own feature. Where that is the raw signal, or its values belong to
    no electrode, log-covariance stands in.
    """

    def __init__(self, variants: Variants) -> None:
        experiment = variants.experiment.replace(model=Ridge(), adapt="none")
        each = zip(variants.parts, variants.layout.blocks, variants.owners, strict=True)
        self.stands_in = variants.has_signal and any(
            part.uses_eeg and (block.kind == "raw" or owners is None)
            for part, block, owners in each
        )
        if self.stands_in:
            feature = LogCovariance(bands=variants.bands or None, baseline="none")
            windows = variants.computed([feature], None)
            variants = Variants(experiment.replace(feature=feature), windows)
        self.variants, self.experiment = variants, experiment
        self.scaler = FoldScaler(experiment, variants.windows)
        owners = [
            np.broadcast_to(-1 if own is None else own[:, None], (2, *block.shape)).reshape(2, -1)
            for block, own in zip(variants.layout.blocks, variants.owners, strict=True)
        ]
        self._owners = np.hstack(owners)

    def order(self, fold: Fold) -> list[int]:
        """Return the channel numbers, the most useful first."""
        data, count = self.scaler.scale(fold).train, len(self.variants.layout.channels)
        with one_blas_thread():
            return forward_selection(data, self._owners, count)

    def validate(self, fold: Fold, counts: Sequence[int], most: int) -> list[list[float]]:
        """Score a ridge classifier on each count of electrodes, within the training set.

        Returns:
            For each of up to `most` validation sets, a score per count; NaN if there is none.
        """
        windows, scores = self.variants.windows, []
        chosen = [dict(Ridge().candidates()[0])]
        for train, held in self.scaler.scale(fold).train.validation_folds(_VALIDATIONS)[:most]:
            inner = replace(fold, train=fold.train[train], test=fold.train[held])
            order, scoring = self.order(inner), Scoring(self.experiment, windows, [inner])
            sets = [order[:count] for count in counts]
            found = _on_montages(self.experiment, self.variants, inner, sets, chosen)
            scores.append([scoring.mean(scoring.measure(a).hits) if a else np.nan for a in found])
        return scores


def _on_montages(
    experiment: Experiment,
    variants: Variants,
    fold: Fold,
    montages: Sequence[Sequence[int]],
    chosen: list[dict[str, Any]] | None = None,
) -> list[Answers | None]:
    """Train and test one fold on each set of channel numbers, cutting its own subjects only."""
    subjects = variants.windows.table["subject"]
    rows = np.flatnonzero(subjects.isin(subjects.iloc[np.union1d(fold.train, fold.test)]))
    own = replace(fold, train=rows.searchsorted(fold.train), test=rows.searchsorted(fold.test))
    cuts = [Cut("montage", tuple(montage)) for montage in montages]
    found = variants.of(cuts, None if len(rows) == len(subjects) else rows)
    return [retrained(experiment, variants.windows, each, [own], chosen) for each in found]


def electrode_counts(experiment: Experiment, n_channels: int) -> list[int]:
    """Return the numbers of electrodes to try."""
    asked = experiment.explain.counts
    if asked != "auto":
        return sorted({count for count in asked if count < n_channels})
    if not isinstance(experiment.model, ArrayModel) and experiment.explain.retrain is not True:
        return [count for count in (4, 8) if count < n_channels] or [2][: n_channels > 2]
    return [2**power for power in range(7) if 2**power < n_channels]


def named_sets(channels: Sequence[str]) -> dict[str, dict[str, int]]:
    """Return the channel number of each site, for the `NAMED_SETS` that a montage mostly has."""
    numbers: dict[str, int] = {}
    with collect_warnings():  # a numbered cap's nearest electrodes stand in
        for site in CHANNEL_SETS[NAMED_SETS[-1]]:
            with contextlib.suppress(UserError):
                (name,) = match_channels([site], channels, "The montage")
                if list(channels).index(name) not in numbers.values():
                    numbers[site] = list(channels).index(name)
    found = {
        name: {site: numbers[site] for site in CHANNEL_SETS[name] if site in numbers}
        for name in NAMED_SETS
    }
    return {name: own for name, own in found.items() if len(own) > 0.8 * len(CHANNEL_SETS[name])}


def electrode_curve(
    variants: Variants, scoring: Scoring, whole: Answers, on_progress: Progress
) -> dict[str, Any]:
    """Return the keys of `explain.json` that say how few electrodes will do."""
    experiment, folds, channels = variants.experiment, scoring.folds, variants.layout.channels
    named, counts = named_sets(channels), electrode_counts(experiment, len(channels))
    if not variants.has_electrodes or not counts:
        return {"electrode_curve": [], "channel_sets": [], "channels": None, "selection": None}
    selection = Selection(variants)
    orders, validation, by_fold = [], [], []
    for number, fold in enumerate(folds):
        on_progress(number / (len(folds) + 1), fold.name)
        orders.append(selection.order(fold))
        most = math.ceil(_VALIDATIONS / len(folds))
        validation += selection.validate(fold, [*counts, len(channels)], most)
        by_fold.append(_on_montages(experiment, variants, fold, [orders[-1][:n] for n in counts]))
    ranked = [str(channels[row]) for row in _pooled(orders, variants)]

    points = []
    for count, found in zip(counts, zip(*by_fold, strict=True), strict=True):
        if all(found):
            answers = [each[0] for each in found]
            point = _point(scoring, answers, whole)
            points.append({"electrodes": count, **point, "channels": ranked[:count]})
    on_progress(len(folds) / (len(folds) + 1), "named sets")
    sets, cuts = [], [Cut("montage", tuple(rows.values())) for rows in named.values()]
    for (name, rows), variant in zip(named.items(), variants.of(cuts), strict=True):
        if own := retrained(experiment, variants.windows, variant, folds):
            lacks = [site for site in CHANNEL_SETS[name] if site not in rows]
            point = _point(scoring, own, whole)
            sets.append({"name": name, "electrodes": len(rows), "lacks": lacks, **point})

    scored = [point["electrodes"] for point in points]
    enough = _fewest(counts, scored, np.reshape(validation, (-1, len(counts) + 1)))
    count = enough or max(scored, default=len(channels))
    points.append(
        {"electrodes": len(channels), **_point(scoring, whole, whole), "channels": ranked}
    )
    return {
        "electrode_curve": points,
        "channel_sets": sets,
        "channels": ranked[:count],
        "selection": {
            "feature": "log_covariance" if selection.stands_in else experiment.feature.name,
            "is_enough": bool(enough),
            "orders": {
                fold.name: [str(channels[row]) for row in order]
                for fold, order in zip(folds, orders, strict=True)
            },
        },
    }


def _pooled(orders: Sequence[Sequence[int]], variants: Variants) -> Sequence[int]:
    """Return one order of the electrodes for those of all the folds."""
    # The reciprocal of a place is large only near the top, where the order means something.
    merits = 1 / (1 + np.argsort(orders, axis=1))
    if any(part.uses_eeg and part.kind == "vector" for part in variants.parts):
        # A mean could part the pairs that asymmetry needs, so the most typical order stands.
        return orders[int(np.argmax(merits @ merits.mean(axis=0)))]
    return np.argsort(-merits.mean(axis=0), kind="stable").tolist()


def _fewest(counts: Sequence[int], scored: Sequence[int], validation: np.ndarray) -> int | None:
    """Return the lowest `scored` count from which on validation loses less than `TOLERANCE`."""
    fewest = None
    for column, count in reversed(list(enumerate(counts))):
        lost = validation[:, -1] - validation[:, column]
        if count in scored and np.isfinite(lost).any():
            if np.nanmean(lost) > TOLERANCE:
                break
            fewest = count
    return fewest


def _point(scoring: Scoring, answers: Answers, whole: Answers) -> dict[str, Any]:
    """Return a score, and how much lower it is than that of `whole`."""
    hits = scoring.measure(answers).hits
    lost = None if answers is whole else scoring.change(scoring.measure(whole).hits - hits)
    return {**scoring.accuracy(hits), "lost": lost}


def learning_curve(
    experiment: Experiment,
    windows: Windows,
    folds: Sequence[Fold],
    whole: Answers,
    on_progress: Progress,
) -> dict[str, Any]:
    """Return the keys of `explain.json` that say whether more subjects would help.

    Every point is tested on the same windows. A split that does not hold out whole subjects cannot
    give such a curve, so folds of whole subjects then take its place.
    """
    table, is_classical = windows.table, isinstance(experiment.model, ArrayModel)
    nothing: dict[str, Any] = {"learning_curve": [], "learning_protocol": None}
    asked = experiment.explain.subjects
    if not asked or table["subject"].nunique() < 3:
        return nothing
    runner, context = Runner(experiment, windows), FitContext(experiment.trainer)

    def answer(folds: Sequence[Fold]) -> Answers:
        return [runner.fit(fold, table, context).probabilities for fold in folds]

    subjects = table["subject"].to_numpy()
    if any(np.isin(pd.unique(subjects[f.test]), pd.unique(subjects[f.train])).any() for f in folds):
        split = KFold(unit="subject", pooled=True, folds=6 if is_classical else 3, allow_fewer=True)
        try:
            plan = experiment.replace(split=split).plan(table)
        except UserError:
            return nothing
        experiment, folds = experiment.replace(split=plan.split), plan.folds
        runner = Runner(experiment, windows)
        on_progress(0, "all subjects")
        whole = answer(folds)

    trained = [len(set(subjects[fold.train])) for fold in folds]
    shares = (1 / 8, 1 / 4, 1 / 2, 3 / 4) if is_classical else (1 / 8, 1 / 4, 1 / 2)
    usual = [max(1, round(share * min(trained))) for share in shares]
    sizes = sorted({size for size in (usual if asked == "auto" else asked) if size < min(trained)})
    draws = [
        [_subject_order(table.iloc[fold.train], fold.seed, draw) for fold in folds]
        for draw in range(_DRAWS if is_classical else 1)
    ]
    scoring, points = Scoring(experiment, windows, folds), []
    best = scoring.measure(whole).hits
    for number, size in enumerate(sizes):
        on_progress(sum(sizes[:number]) / sum(sizes), f"{size} of {min(trained)} subjects")
        hits = []
        # Larger draws overlap so much that one of them will do.
        for orders in draws if size <= min(trained) / 2 else draws[:1]:
            smaller = [
                replace(fold, train=fold.train[np.isin(subjects[fold.train], order[:size])])
                for fold, order in zip(folds, orders, strict=True)
            ]
            try:
                if all(len(set(windows.labels[fold.train])) > 1 for fold in smaller):
                    hits.append(scoring.measure(answer(smaller)).hits)
            except ValueError:  # a model may need more windows than so few subjects have
                break
        if hits:
            mean = np.mean(hits, axis=0)
            lost = scoring.change(best - mean)
            points.append({"subjects": size, **scoring.accuracy(mean), "lost": lost})
    last = {"subjects": round(float(np.mean(trained))), **scoring.accuracy(best)}
    return {
        "learning_curve": [*points, last | {"lost": None}],
        "learning_protocol": describe_protocol(experiment),
    }


def _subject_order(table: pd.DataFrame, seed: int, draw: int) -> list[str]:
    """Shuffle the subjects so that the first few have all the classes, where each has only one."""
    rng = np.random.default_rng(derive_seed(seed, "subjects", draw))
    labels = table.groupby("subject", sort=False)["label"].agg(["min", "max"])
    labels = labels.iloc[rng.permutation(len(labels))]
    turns = labels.groupby(["min", "max"]).cumcount()
    return list(turns.sort_values(kind="stable").index)
