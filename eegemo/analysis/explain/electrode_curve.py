"""The score against the number of electrodes, and that of the named sets of electrodes.

Each fold orders the electrodes on its own training set, and is then trained anew on the first few.
The number to recommend is judged within the training sets too, so no test label has a part in any
choice. Each fold is one step, and so is each batch of named sets.

A *count* is a number of electrodes. The *montage* is all the electrodes that the run has, and a
*named set* is one of `NAMED_SETS`. A set's *sites* are its electrodes' standard names.
"""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from eegemo.analysis.explain.facts import TOLERANCE, ChannelSet, ElectrodePoint, Selection
from eegemo.analysis.explain.faulty import faulty_electrodes, often_faulty
from eegemo.analysis.explain.refits import retrain_on
from eegemo.analysis.explain.scoring import Answers, Scoring
from eegemo.analysis.explain.selection import N_VALIDATION_SETS, Selector, retrain_on_montages
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core.errors import UserError, collect_warnings
from eegemo.electrodes.channels import CHANNEL_SETS, match_channels
from eegemo.evaluation.listener import Listener, PartOfStage
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel
from eegemo.splits.folds import Fold

# The last of these holds the sites of all the others.
NAMED_SETS = ("emotion4", "emotion8", "emotion22")
# A set that has no more than this share of its sites would not deserve its name.
_MIN_SHARE_OF_SITES = 0.8
# A smaller part of the chosen set has too little to do with the score that the set was given.
_MIN_SUPPORTED_SHARE = 0.5
# The numbers of electrodes for `explain.counts=auto`. A network gets fewer, since it trains slowly.
_COUNTS = (1, 2, 4, 8, 16, 32, 64)
_NETWORK_COUNTS = (4, 8)
_NETWORK_COUNT_IN_SMALL_MONTAGE = 2


class ElectrodeCurve(NamedTuple):
    """How few electrodes will do. `channels` is the chosen set, before `electrodes_to_use`."""

    points: list[ElectrodePoint]
    channel_sets: list[ChannelSet]
    channels: list[str] | None
    selection: Selection | None


def electrode_curve(
    planned: PlannedRun, variants: Variants, whole: Answers, steps: Steps, listener: Listener
) -> ElectrodeCurve:
    """Score fewer electrodes, and recommend the smallest set that will do.

    Args:
        whole: The run's answers with all the electrodes.
    """
    channels = [str(name) for name in variants.layout.channels]
    n_sound = len(channels) - len(often_faulty(planned.windows))
    counts = _counts_to_try(planned.experiment, len(channels))
    counts = [count for count in counts if count <= n_sound]
    if not variants.has_electrodes or not counts:
        return ElectrodeCurve(points=[], channel_sets=[], channels=None, selection=None)

    variants.prepare_bases()
    selector = Selector(planned, variants)
    folds_share = len(planned.folds) / (len(planned.folds) + 1)  # the named sets count as a fold
    try_counts = functools.partial(_try_counts, planned, variants, selector, counts)
    by_fold = steps.run(
        "chosen electrodes", try_counts, planned.folds, PartOfStage(listener, 0, folds_share)
    )
    sets_progress = PartOfStage(listener, folds_share, 1)
    channel_sets = _score_named_sets(planned, variants, whole, steps, sets_progress)

    orders = [result["order"] for result in by_fold]
    ranked_channels = [channels[number] for number in _pooled_order(orders, variants)]
    answers_by_count = _answers_by_count(counts, by_fold)
    points = _points(Scoring(planned), answers_by_count, whole, ranked_channels)

    scored_counts = list(answers_by_count)
    fewest_count = _fewest_that_will_do(counts, scored_counts, by_fold)
    recommended_count = fewest_count or max(scored_counts, default=len(channels))
    named_orders = {}
    for fold, order in zip(planned.folds, orders, strict=True):
        named_orders[fold.name] = [channels[number] for number in order]
    selection = Selection(
        feature=selector.feature_name,
        is_enough=fewest_count is not None,
        orders=named_orders,
        count=recommended_count,
    )
    return ElectrodeCurve(points, channel_sets, ranked_channels[:recommended_count], selection)


def electrodes_to_use(
    curve: ElectrodeCurve,
    supported_names: Collection[str],
    planned: PlannedRun,
    variants: Variants,
    steps: Steps,
) -> list[str] | None:
    """Return the chosen electrodes that are shown to matter, or None if those would not do."""
    if not curve.channels or not curve.selection or not curve.selection.is_enough:
        return None
    names = [name for name in curve.channels if name in supported_names]
    if len(names) < _MIN_SUPPORTED_SHARE * len(curve.channels):
        return None
    if names == curve.channels:
        return names
    # A feature or a network may need the others, such as both electrodes of a mirrored pair.
    montage = [variants.layout.channels.index(name) for name in names]
    train_fold = functools.partial(retrain_on_montages, [montage], planned, variants)
    ((answers,),) = steps.run("electrodes to use", train_fold, planned.folds[:1])
    return names if answers else None


def _counts_to_try(experiment: Experiment, n_channels: int) -> list[int]:
    """Return the numbers of electrodes to try, rising, and all below the montage's own."""

    def below_montage(counts: Sequence[int]) -> list[int]:
        """Return the distinct counts that are smaller than the montage, rising."""
        return sorted({count for count in counts if count < n_channels})

    if experiment.explain.counts != "auto":
        return below_montage(experiment.explain.counts)
    if isinstance(experiment.model, ArrayModel) or experiment.explain.retrain is True:
        return below_montage(_COUNTS)
    return below_montage(_NETWORK_COUNTS) or below_montage([_NETWORK_COUNT_IN_SMALL_MONTAGE])


def _try_counts(
    planned: PlannedRun, variants: Variants, selector: Selector, counts: list[int], fold: Fold
) -> dict[str, Any]:
    """Order one fold's electrodes, and train the fold on the first few for each count.

    Returns:
        A dict that a step can store. `order` has the channel numbers, the most useful first.
        `validation` is what `Selector.validate` gives. `answers` has, for each count, what
        `retrain_on` gives.
    """
    order = selector.order(fold)
    max_validation_sets = math.ceil(N_VALIDATION_SETS / len(planned.folds))
    validation = selector.validate(fold, counts, max_validation_sets)
    montages = [order[:count] for count in counts]
    answers = retrain_on_montages(montages, planned, variants, fold)
    return {"order": order, "validation": validation, "answers": answers}


def _answers_by_count(counts: list[int], by_fold: list[dict[str, Any]]) -> dict[int, Answers]:
    """Join the folds' answers for each count with which every fold could be trained."""
    answers_by_count = {}
    for index, count in enumerate(counts):
        fold_answers = [result["answers"][index] for result in by_fold]
        if all(fold_answers):
            answers_by_count[count] = [probabilities for (probabilities,) in fold_answers]
    return answers_by_count


def _points(
    scoring: Scoring,
    answers_by_count: dict[int, Answers],
    whole: Answers,
    ranked_channels: list[str],
) -> list[ElectrodePoint]:
    """Return the point of each count, and last that of all the electrodes."""
    whole_hits = scoring.measure(whole).hits
    points = []
    for count, answers in answers_by_count.items():
        hits = scoring.measure(answers).hits
        point = ElectrodePoint(
            electrodes=count,
            **scoring.accuracy(hits).to_dict(),
            lost=scoring.change(whole_hits - hits),
            channels=ranked_channels[:count],
        )
        points.append(point)
    last_point = ElectrodePoint(
        electrodes=len(ranked_channels),
        **scoring.accuracy(whole_hits).to_dict(),
        lost=None,
        channels=ranked_channels,
    )
    return [*points, last_point]


def _pooled_order(orders: Sequence[Sequence[int]], variants: Variants) -> Sequence[int]:
    """Merge the folds' orders of the channel numbers into one."""
    places = np.argsort(orders, axis=1)  # shaped (folds, channels)
    # The reciprocal of a place is large only near the top, where the order means something.
    merits = 1 / (1 + places)
    mean_merits = merits.mean(axis=0)
    if any(part.uses_eeg and part.kind == "vector" for part in variants.parts):
        # A mean could separate the pairs that asymmetry needs, so the most typical order is used.
        return orders[int(np.argmax(merits @ mean_merits))]
    return np.argsort(-mean_merits, kind="stable").tolist()


def _fewest_that_will_do(
    counts: list[int], scored_counts: list[int], by_fold: list[dict[str, Any]]
) -> int | None:
    """Return the smallest count that, like every larger one, loses at most `TOLERANCE`.

    The loss is that on the validation sets, against all the electrodes. A count is passed over if
    it has no such score, or no point on the curve.
    """
    scores_by_set = []
    for result in by_fold:
        scores_by_set.extend(result["validation"])
    scores = np.reshape(scores_by_set, (-1, len(counts) + 1))
    whole_scores = scores[:, -1]

    fewest = None
    for column in reversed(range(len(counts))):
        losses = whole_scores - scores[:, column]
        if counts[column] not in scored_counts or not np.isfinite(losses).any():
            continue
        if np.nanmean(losses) > TOLERANCE:
            break
        fewest = counts[column]
    return fewest


def _score_named_sets(
    planned: PlannedRun, variants: Variants, whole: Answers, steps: Steps, listener: Listener
) -> list[ChannelSet]:
    """Cross-validate on each named set that the montage, the feature and the model allow."""
    faulty_names = [electrode.name for electrode in faulty_electrodes(planned.windows)]
    sites_by_set = _named_sets_in(variants.layout.channels, faulty_names)
    cuts = {name: Cut("montage", tuple(sites.values())) for name, sites in sites_by_set.items()}
    batches = variants.batches(list(cuts.values()))
    retrain_batch = functools.partial(_retrain_batch, planned, variants)
    answers_by_batch = steps.run("named sets", retrain_batch, batches, listener)
    answers_by_cut: dict[Cut, Answers | None] = {}
    for batch, batch_answers in zip(batches, answers_by_batch, strict=True):
        answers_by_cut.update(zip(batch, batch_answers, strict=True))

    scoring = Scoring(planned)
    whole_hits = scoring.measure(whole).hits
    channel_sets = []
    for name, sites in sites_by_set.items():
        answers = answers_by_cut[cuts[name]]
        if answers is None:
            continue
        hits = scoring.measure(answers).hits
        channel_set = ChannelSet(
            name=name,
            electrodes=len(sites),
            lacks=[site for site in CHANNEL_SETS[name] if site not in sites],
            **scoring.accuracy(hits).to_dict(),
            lost=scoring.change(whole_hits - hits),
        )
        channel_sets.append(channel_set)
    return channel_sets


def _retrain_batch(
    planned: PlannedRun, variants: Variants, cuts: Sequence[Cut]
) -> list[Answers | None]:
    """Cross-validate on each cut's variant. This is one step."""
    return [retrain_on(variant, planned) for variant in variants.of(cuts)]


def _named_sets_in(
    channels: Sequence[str], faulty_names: Collection[str]
) -> dict[str, dict[str, int]]:
    """Return the channel number of each sound site, for the `NAMED_SETS` that mostly have one."""
    all_numbers = _channel_numbers_of(CHANNEL_SETS[NAMED_SETS[-1]], channels)
    numbers = {
        site: number for site, number in all_numbers.items() if channels[number] not in faulty_names
    }
    sites_by_set = {}
    for name in NAMED_SETS:
        sites = {site: numbers[site] for site in CHANNEL_SETS[name] if site in numbers}
        if len(sites) > _MIN_SHARE_OF_SITES * len(CHANNEL_SETS[name]):
            sites_by_set[name] = sites
    return sites_by_set


def _channel_numbers_of(sites: Sequence[str], channels: Sequence[str]) -> dict[str, int]:
    """Find the sites that a montage has. No electrode stands for more than one."""
    numbers: dict[str, int] = {}
    for site in sites:
        try:
            # On a numbered cap the nearest electrode is taken. The warning of that is dropped.
            with collect_warnings():
                (name,) = match_channels([site], channels, "The montage")
        except UserError:
            continue
        number = list(channels).index(name)
        if number not in numbers.values():
            numbers[site] = number
    return numbers
