"""Scores from a table of predictions, per window and per trial, with their intervals.

A score is a mean over subjects, and its interval starts from Student's. It is then widened for
what makes subjects' scores depend on each other: shared training data, and shared stimuli.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from eegemo.core.text import natural_key
from eegemo.splits.design import Design, on_both_sides
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

METRICS = ("accuracy", "balanced_accuracy", "macro_f1", "roc_auc", "kappa")
# In cross-validation, A's data help to predict B's and B's to predict A's, so each chance likeness
# counts twice. That doubles the variance of the mean, and hides a little of it from the spread.
SHARED_TRAINING = 1.5
_FEWEST_TEST_WINDOWS = 4
_FEWEST_SCORABLE_SHARE = 0.75
_LUCK = 1.4  # about one standard error above 1, for a variance from a dozen stimuli
_Z = 1.959964

Stimuli = Mapping[str, Mapping[str, Mapping[str, str]]]  # by subject, session and trial


@dataclass(frozen=True)
class Sampling:
    """What an interval must know of a run beyond its predictions.

    Attributes:
        pooled: Whether each model answered for several subjects.
        trained: False for a saved model, which none of these data shaped.
        stimuli: The trials' stimuli, if the models were tested on stimuli that were new to them.
        fix_label: The whole study shows that they go with the class. Otherwise the test trials may
            still show it, as those of several merged jobs do.
    """

    pooled: bool
    trained: bool = True
    stimuli: Stimuli = field(default_factory=dict)
    fix_label: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, folds: Sequence[Fold]) -> "Sampling":
        """Describe these folds of a table of windows."""
        new = "stimulus" in table and not on_both_sides(table["stimulus"], folds)
        stimuli = _stimuli_by_trial(table) if new else {}
        fix_label = bool(stimuli) and Design(table).stimuli_fix_label
        return cls(folds[0].subject is None, len(folds[0].train) > 0, stimuli, fix_label)

    @classmethod
    def of_saved(cls, table: pd.DataFrame, knows_stimuli: bool) -> "Sampling":
        """Describe the test of one saved model on a table of windows."""
        return cls(True, False, {} if knows_stimuli else _stimuli_by_trial(table))

    @classmethod
    def of_run(
        cls, results: Mapping[str, Any], config: Mapping[str, Any], predictions: pd.DataFrame
    ) -> "Sampling":
        """Describe a stored run. Before format 3 no stimuli were stored, so they are inferred."""
        split = config["split"]
        fix_label = "stimulus" in results.get("goes_with_class", [])
        sampling = cls(split["pooled"], "scored_model" not in results, fix_label=fix_label)
        if "new_stimuli" in results or "stimulus" in results["shared_by_both_sides"]:
            return replace(sampling, stimuli=results.get("new_stimuli", {}))
        trials = predictions.drop_duplicates(TRIAL_KEY).astype(str)
        if results["dataset"] in ("seed", "faced", "deap"):  # a trial's number names its clip
            names = trials["trial"]
        elif results["dataset"] == "seed_iv":
            names = trials["session"] + " " + trials["trial"]
        elif split["unit"] == "stimulus":  # a pooled fold tests clips of its own
            by_fold = split["pooled"] and split["name"] == "kfold"
            names = trials["fold"] + " " + trials["label"] if by_fold else trials["trial"]
        else:
            return sampling
        return replace(sampling, stimuli=_stimuli_by_trial(trials.assign(stimulus=names)))


def _stimuli_by_trial(table: pd.DataFrame) -> Stimuli:
    stimuli: dict[str, dict[str, dict[str, str]]] = {}
    named = table[[*TRIAL_KEY, "stimulus"]].drop_duplicates(TRIAL_KEY).dropna()
    for subject, session, trial, stimulus in named.astype(str).to_numpy():
        stimuli.setdefault(subject, {}).setdefault(session, {})[trial] = stimulus
    return stimuli


@dataclass(frozen=True)
class Estimate:
    """A mean, with its standard error and that error's degrees of freedom.

    Attributes:
        std: The spread over subjects; None for a pool or a single subject.
        error: None for a single subject, and infinite where too few stimuli were tested.
    """

    mean: float
    std: float | None = None
    error: float | None = None
    freedom: float = 1.0

    def interval(self, level: float = 0.95) -> list[float] | None:
        """Return the two-sided interval, which is not clipped to what a score can be."""
        if self.error is None:
            return None
        reach = float(special.stdtrit(self.freedom, (1 + level) / 2)) * self.error
        return [self.mean - reach, self.mean + reach]

    @property
    def ci95(self) -> list[float] | None:
        return self.interval()

    def p_value(self, against: float = 0.0) -> float:
        """Return the two-sided p-value that goes with the interval, or NaN if there is none."""
        if self.error is None:
            return np.nan
        return float(2 * special.stdtr(self.freedom, -abs(self.mean - against) / self.error))


class Sample:
    """A run's test windows, as a sample of subjects and perhaps of stimuli.

    Args:
        rows: The `subject`, `session`, `trial`, `fold` and `label` of each test window.
        scorable: Which subjects count in the mean, if that is not to be judged from these rows.
    """

    def __init__(
        self, rows: pd.DataFrame, sampling: Sampling, scorable: np.ndarray | None = None
    ) -> None:
        self.subjects, self.truth = rows["subject"].factorize()[0], rows["label"].factorize()[0]
        counts = confusions(self.truth, self.truth, self.subjects, self.truth.max() + 1)
        self.scorable = scorable_subjects(counts) if scorable is None else scorable
        self.is_pool, self.trained = not self.scorable.any(), sampling.trained
        self.counted = self.scorable[self.subjects] | self.is_pool
        # A unit has a score of its own: it is a subject, or else the pool.
        self.units = np.zeros_like(self.subjects) if self.is_pool else self.subjects
        self.trials = rows.groupby(TRIAL_KEY, sort=False).ngroup().to_numpy()
        self.stimuli = _stimulus_numbers(rows, self.trials, sampling)
        several = "fold" in rows and rows["fold"].nunique() > 1
        self.subject_factor = SHARED_TRAINING if sampling.pooled and several else 1.0
        # Subjects' own models share no windows, but one's test clips are another's training clips.
        self.stimulus_factor = SHARED_TRAINING if several or not sampling.pooled else 1.0

    @classmethod
    def of(cls, table: pd.DataFrame, folds: Sequence[Fold]) -> "Sample":
        """Return the sample of these folds' test windows, which it takes fold after fold."""
        tested = table.iloc[np.concatenate([fold.test for fold in folds])]
        numbers = np.repeat([fold.number for fold in folds], [len(fold.test) for fold in folds])
        return cls(tested.assign(fold=numbers), Sampling.of(table, folds))

    def describe(self) -> str:
        """Return a sentence for a paper's methods on how the intervals are made."""
        text = "Intervals are Student's 95% intervals over subjects"
        if self.stimuli is not None:
            text += ", with the variance between stimuli added, since those are a sample too"
        if self.subject_factor > 1 or (self.stimuli is not None and self.stimulus_factor > 1):
            text += f"; errors are multiplied by {SHARED_TRAINING}, since folds share training data"
        return f"{text}."

    def weights(self, balanced: bool = True) -> np.ndarray:
        """Return each window's share of the mean score."""
        counts = np.zeros((self.units.max() + 1, self.truth.max() + 1))
        np.add.at(counts, (self.units, self.truth), 1)
        within = counts * (counts > 0).sum(axis=1, keepdims=True)
        each = within[self.units, self.truth] if balanced else counts.sum(axis=1)[self.units]
        return self.counted / each / max(self.scorable.sum(), 1)

    def mean(self, values: np.ndarray) -> Estimate:
        """Estimate the mean over subjects of the mean over classes of a value of each window.

        For hits, that is the balanced accuracy. For two models' difference in hits, it is the
        paired difference.
        """
        weights = self.weights()
        scores = np.bincount(self.units, weights * values) * max(self.scorable.sum(), 1)
        return self.estimate(scores if self.is_pool else scores[self.scorable], values, weights)

    def estimate(self, scores: np.ndarray, values: np.ndarray, weights: np.ndarray) -> Estimate:
        """Estimate the mean of the units' `scores`.

        Args:
            values, weights: Each window's influence on the mean is its value times its weight.
                They show how the score varies between trials and stimuli, and within a pool.
        """
        mean, n = float(np.mean(scores)), len(np.unique(self.subjects[self.counted]))
        if n < 2:
            return Estimate(mean)
        std = None if self.is_pool else float(np.std(scores, ddof=1))
        spread = _Spread(values[self.counted], weights[self.counted], self.truth[self.counted])
        subjects = self.subjects[self.counted]
        variance, freedom = spread.between(subjects) if std is None else (std**2 / n, n - 1.0)
        parts = [(self.subject_factor**2 * variance, freedom)]
        if self.stimuli is not None:
            stimuli = self.stimuli[self.counted]
            of_stimuli, stimulus_freedom = spread.between(stimuli)
            noise = spread.within(subjects, stimuli, crossed=True)
            # The noise of single trials is in both variances, and counts once. The stimuli add what
            # exceeds it by more than luck easily gives, since no estimate can fall below zero.
            added = max(0.0, of_stimuli - (_LUCK * noise if noise < np.inf else variance))
            parts.append((self.stimulus_factor**2 * added, stimulus_freedom))
        if min(freedom for _, freedom in parts) < 1:
            return Estimate(mean, std, np.inf)
        variance = sum(part for part, _ in parts)
        if variance > 1e-18:  # Satterthwaite's degrees of freedom
            freedom = variance**2 / sum(part**2 / own for part, own in parts)
            freedom = min(freedom, max(own for _, own in parts))
        # Subjects who happen to score alike are no surer than their trials. If those are all alike
        # too, as at 100%, the interval is Wilson's for so many trials without an exception.
        trials = self.trials[self.counted]
        least = _Z * np.sqrt(spread.within(subjects, trials))
        if max(variance, least**2) <= 1e-18:
            least = _Z**2 / (len(np.unique(trials)) + _Z**2)
        error = max(np.sqrt(variance), least / special.stdtrit(freedom, 0.975))
        return Estimate(mean, std, float(error), float(freedom))


@dataclass(frozen=True)
class _Spread:
    """Cluster-robust variances of a weighted sum of windows' values, with the classes as strata."""

    values: np.ndarray
    weights: np.ndarray
    truth: np.ndarray

    def between(self, clusters: np.ndarray) -> tuple[float, float]:
        """Return the variance if these clusters are a sample, and its degrees of freedom."""
        ids, clusters = np.unique(clusters, return_inverse=True)
        shares = np.zeros((len(ids), self.truth.max() + 1))
        np.add.at(shares, (clusters, self.truth), self.weights)
        freedom = len(ids) - len(np.unique(shares.argmax(axis=1)))
        sums = np.bincount(clusters, self.weights * self._less_means(self.values, self.truth))
        return float(sums @ sums) * len(ids) / max(freedom, 1), freedom

    def within(self, subjects: np.ndarray, items: np.ndarray, crossed: bool = False) -> float:
        """Return the variance that is due to the differences among each subject's items.

        With `crossed`, subjects share the items, and what they agree on is left out.
        """
        strata = subjects * (self.truth.max() + 1) + self.truth
        pairs = np.unique(strata * (items.max() + 1) + items, return_inverse=True)[1]
        residuals = self._less_means(self.values, strata)
        freedom = pairs.max() + 1 - len(np.unique(strata))
        if crossed:
            residuals = self._less_means(residuals, items)
            freedom -= len(np.unique(items)) - len(np.unique(self.truth))
        if freedom < 1:
            return np.inf if crossed else 0.0
        sums = np.bincount(pairs, self.weights * residuals)
        return float(sums @ sums) * len(sums) / freedom

    def _less_means(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        totals = np.bincount(groups, self.weights * values)[groups]
        return values - totals / np.bincount(groups, self.weights)[groups]


def _stimulus_numbers(
    rows: pd.DataFrame, trials: np.ndarray, sampling: Sampling
) -> np.ndarray | None:
    """Number each window's stimulus, if subjects share stimuli that go with the class."""
    named = sampling.stimuli
    if not named:
        return None
    each = rows.iloc[np.unique(trials, return_index=True)[1]][[*TRIAL_KEY, "label"]]
    names = [
        named.get(subject, {}).get(session, {}).get(trial, f"{subject} {session} {trial}")
        for subject, session, trial in each[TRIAL_KEY].astype(str).to_numpy()
    ]
    each = each.assign(stimulus=names)
    shared = each.drop_duplicates(["subject", "stimulus"])["stimulus"].duplicated().any()
    fixed = shared and (sampling.fix_label or Design(each).stimuli_fix_label)
    return each["stimulus"].factorize()[0][trials] if fixed else None


def confusions(
    truth: np.ndarray, predicted: np.ndarray, subjects: np.ndarray, n_classes: int
) -> np.ndarray:
    """Counts shaped (subjects, true class, predicted class). All three arguments are indices."""
    counts = np.zeros((subjects.max() + 1, n_classes, n_classes), int)
    np.add.at(counts, (subjects, truth, predicted), 1)
    return counts


def metrics_of(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Each metric of (..., true, predicted) counts, over the classes that occur in them."""
    hits = np.diagonal(confusion, axis1=-2, axis2=-1)
    true, predicted = confusion.sum(axis=-1), confusion.sum(axis=-2)

    def class_mean(count: np.ndarray, whole: np.ndarray) -> np.ndarray:
        return (count / np.where(whole > 0, whole, 1)).sum(axis=-1) / (whole > 0).sum(axis=-1)

    total = true.sum(axis=-1)
    accuracy, expected = hits.sum(axis=-1) / total, (true * predicted).sum(axis=-1) / total**2
    return {
        "accuracy": accuracy,
        "balanced_accuracy": class_mean(hits, true),
        "macro_f1": class_mean(2 * hits, true + predicted),
        "kappa": (accuracy - expected) / np.where(expected < 1, 1 - expected, 1),
    }


def scorable_subjects(counts: np.ndarray) -> np.ndarray:
    """A mask of the subjects to average over. All False where the pool is to be scored instead."""
    true = counts.sum(axis=2)
    scorable = ((true > 0).sum(axis=1) > 1) & (true.sum(axis=1).round() >= _FEWEST_TEST_WINDOWS)
    return scorable & (scorable.mean() >= _FEWEST_SCORABLE_SHARE)


def scored_units(counts: np.ndarray, scorable: np.ndarray) -> np.ndarray:
    """The confusion matrices to average: the scorable subjects', or else the pool's."""
    return counts[scorable] if scorable.any() else counts.sum(axis=0, keepdims=True)


def balanced_accuracy_of(counts: np.ndarray) -> float:
    """Return the balanced accuracy that a run would report for each subject's confusion matrix."""
    counts = counts[counts.any(axis=(1, 2))]
    units = scored_units(counts, scorable_subjects(counts))
    return float(metrics_of(units)["balanced_accuracy"].mean())


def window_confusions(
    predictions: pd.DataFrame, classes: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Each subject's confusion matrix, and the subjects."""
    subjects, names = pd.factorize(predictions["subject"])
    index = pd.Index(classes)
    truth, predicted = (index.get_indexer(predictions[key]) for key in ("label", "predicted"))
    return confusions(truth, predicted, subjects, len(classes)), list(names)


def score_predictions(
    predictions: pd.DataFrame,
    classes: Sequence[str],
    pooled: bool,
    seen: Sequence[str] = (),
    sampling: Sampling | None = None,
) -> dict[str, Any]:
    """Return the keys of `results.json` that follow from `predictions.csv`.

    Args:
        predictions: A row per test window.
        classes: The names of its `p_<class>` columns.
        pooled: Whether one model answered for everyone.
        seen: The columns whose test values the models also met in training, such as `subject`.
            A model can learn the commonest class of each, so chance allows for that.
        sampling: Without it, the intervals know of no stimuli.
    """
    sampling = sampling or Sampling(pooled)
    windows, subjects = window_confusions(predictions, classes)
    scorable = scorable_subjects(windows)
    true = windows.sum(axis=2)
    told_apart = [] if pooled and (scorable.any() or not seen) else list(seen or ["subject"])
    truth, subject_of, group_of = _indices(predictions, classes, told_apart)
    commonest = _best_answers(truth, group_of, np.ones(len(truth)))
    commonest = np.bincount(subject_of, commonest, len(subjects))
    majority = commonest / true.sum(axis=1)
    trials = _trial_predictions(predictions, classes)
    sample = Sample(predictions, sampling, scorable)
    metrics, per_window = _summaries(predictions, classes, sample)
    trial_metrics, per_trial = _summaries(trials, classes, Sample(trials, sampling, scorable))
    n_trials = np.bincount(trials["subject"].factorize()[0])
    each = per_window | {f"trial_{name}": values for name, values in per_trial.items()}
    per_subject = {
        name: {
            "subject": name,
            "scored": bool(scorable[subject]),
            "n_windows": int(windows[subject].sum()),
            "n_trials": int(n_trials[subject]),
            "majority_accuracy": float(majority[subject]),
            **{key: None if np.isnan(v[subject]) else float(v[subject]) for key, v in each.items()},
        }
        for subject, name in enumerate(subjects)
    }
    return {
        "majority_accuracy": float(
            majority[scorable].mean() if scorable.any() else commonest.sum() / true.sum()
        ),
        "chance": _chance(truth, subject_of, group_of, true, scorable),
        "metrics": metrics,
        "trial_metrics": trial_metrics,
        "scored_over": "people" if scorable.any() else "pool",
        "interval_method": sample.describe() if metrics["accuracy"]["ci95"] else None,
        "per_subject": [per_subject[name] for name in sorted(subjects, key=natural_key)],
    }


def score_stored(
    results: Mapping[str, Any], config: Mapping[str, Any], predictions: pd.DataFrame
) -> dict[str, Any]:
    """Score a stored run's predictions again, as `score_predictions` does today."""
    split, sampling = config["split"], Sampling.of_run(results, config, predictions)
    seen = seen_in_training(split, results["shared_by_both_sides"])
    return score_predictions(predictions, results["classes"], split["pooled"], seen, sampling)


def complete_scores(
    results: Mapping[str, Any], config: Mapping[str, Any], predictions: pd.DataFrame
) -> dict[str, Any]:
    """Return an older run's results with the metrics that they lack. No stored value changes."""
    if set(METRICS) <= results["metrics"].keys():
        return dict(results)
    found = score_stored(results, config, predictions)
    rows = {row["subject"]: row for row in found["per_subject"]}

    def completed(stored: Mapping[str, Any], today: Mapping[str, Any]) -> dict[str, Any]:
        return {**stored, **{key: value for key, value in today.items() if key not in stored}}

    return {
        **results,
        **{key: completed(results[key], found[key]) for key in ("metrics", "trial_metrics")},
        "per_subject": [completed(row, rows[row["subject"]]) for row in results["per_subject"]],
    }


def _summaries(
    predictions: pd.DataFrame, classes: Sequence[str], sample: Sample
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return each metric's `mean`, `std` and `ci95`, and its value for each subject."""
    scorable = sample.scorable
    counts, _ = window_confusions(predictions, classes)
    truth = pd.Index(classes).get_indexer(predictions["label"])
    probabilities = predictions[[f"p_{name}" for name in classes]].to_numpy(float)
    areas, placements = _roc_areas(truth, probabilities, sample.subjects)
    per_subject = metrics_of(counts) | {"roc_auc": areas}
    units = scored_units(counts, scorable)
    if sample.is_pool:
        areas, placements = _roc_areas(truth, probabilities, sample.units)
    scores = metrics_of(units) | {"roc_auc": areas if sample.is_pool else areas[scorable]}
    hits = (predictions["label"] == predictions["predicted"]).to_numpy(float)
    guess = float(np.mean(1 / (units.sum(axis=2) > 0).sum(axis=1)))
    influences = {"roc_auc": placements, "kappa": hits / max(1 - guess, 0.5)}
    estimates = {
        name: sample.estimate(
            scores[name], influences.get(name, hits), sample.weights(name != "accuracy")
        )
        for name in METRICS
    }
    # Holding a group out tilts training against it, which can push a score far below chance. No
    # model is really worse than a guess on new data, so the interval then reaches up to chance.
    shortfall = max(0.0, guess - (estimates["balanced_accuracy"].ci95 or [0, 1])[1])
    at_chance = {"balanced_accuracy": guess, "roc_auc": 0.5, "kappa": 0.0}
    summaries = {}
    for name, estimate in estimates.items():
        if bounds := estimate.ci95:
            low, high = bounds
            if sample.trained:
                high = max(high, at_chance.get(name, high + shortfall))
            bounds = [max(-1.0 if name == "kappa" else 0.0, low), min(1.0, high)]
        summaries[name] = {"mean": estimate.mean, "std": estimate.std, "ci95": bounds}
    if np.isnan(estimates["roc_auc"].mean):  # a saved model may be tested on a single class
        summaries["roc_auc"] = {"mean": None, "std": None, "ci95": None}
    return summaries, {name: per_subject[name] for name in METRICS}


def _roc_areas(
    truth: np.ndarray, probabilities: np.ndarray, groups: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each group's ROC AUC, and each window's influence on it (DeLong's placement values).

    Each class that a group has is taken against the rest. A group of one class gets NaN.
    """
    areas, influence = np.full(groups.max() + 1, np.nan), np.zeros(len(truth))
    for group in range(len(areas)):
        rows = np.flatnonzero(groups == group)
        present, each = np.unique(truth[rows]), []
        for label in present if len(present) > 1 else ():
            own, rest = rows[truth[rows] == label], rows[truth[rows] != label]
            above = _share_below(probabilities[own, label], probabilities[rest, label])
            below = 1 - _share_below(probabilities[rest, label], probabilities[own, label])
            influence[own] += above
            influence[rest] += below / (len(present) - 1)
            each.append(above.mean())
        areas[group] = np.mean(each) if each else np.nan
    return areas, influence


def _share_below(values: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return the share of `others` that lie below each value. A tie counts half."""
    others = np.sort(others)
    ranks = others.searchsorted(values, "left") + others.searchsorted(values, "right")
    return ranks / (2 * len(others))


def seen_in_training(split: Mapping[str, Any], shared: Sequence[str]) -> list[str]:
    """Derive `seen` for `score_predictions` from a run's `split` and `shared_by_both_sides`."""
    if "subject" not in shared:
        return []
    return ["subject", "session"] if split["name"] == "first_trials" else ["subject"]


def _indices(
    predictions: pd.DataFrame, classes: Sequence[str], columns: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's class, its subject, and its group among those that the columns make."""
    truth = pd.Index(classes).get_indexer(predictions["label"])
    groups = predictions.groupby(columns).ngroup().to_numpy() if columns else np.zeros_like(truth)
    return truth, predictions["subject"].factorize()[0], groups


def _best_answers(truth: np.ndarray, groups: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Mask the windows that are right when each group gets the one answer that scores best."""
    totals = np.zeros((groups.max() + 1, truth.max() + 1))
    np.add.at(totals, (groups, truth), worth)
    return truth == totals.argmax(axis=1)[groups]


def _chance(
    truth: np.ndarray,
    subjects: np.ndarray,
    groups: np.ndarray,
    true: np.ndarray,
    scorable: np.ndarray,
) -> float:
    """The best balanced accuracy of one answer per group. `true` counts (subjects, classes)."""
    if scorable.any():
        weight = scorable / scorable.sum() / (true > 0).sum(axis=1)
        worth = weight[subjects] / true[subjects, truth]
    else:
        totals = true.sum(axis=0)
        worth = 1 / totals[truth] / (totals > 0).sum()
    return round(float(worth[_best_answers(truth, groups, worth)].sum()), 12)


def _trial_predictions(predictions: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """A trial's class is the one with the highest mean probability over its test windows."""
    columns = [f"p_{name}" for name in classes]
    grouped = predictions.groupby([*TRIAL_KEY, "label"], sort=False)
    trials = grouped[columns].mean()
    best = np.array(classes, dtype=object)[trials.to_numpy().argmax(axis=1)]
    if "fold" in predictions:
        trials["fold"] = grouped["fold"].first()
    return trials.reset_index().assign(predicted=best)
