"""Whether intervals cover the true score in 95% of simulated studies, and how much they find.

    python -m benchmarks.intervals [--studies 400] [--first-seed 100000] [--only ridge]

Features are simulated in memory, and go through eegemo's own planning, scaling, fitting and
intervals. With an effect, the true score is the mean over all the studies of its row.

The constant and the limits in `evaluation.shared_training` were chosen on seeds below 100,000.

Each row below is 400 simulated studies, in six folds of subjects unless it says otherwise. A cell
has the coverage in %, the half-width in points, and the % of intervals that lie above chance or
zero. Coverage is uncertain by about 2 points, and is taken before an interval is extended to
chance. The last column is the % that the audit's approximate permutation test finds.

    Study                               True    The constant       Estimated  p ≤ 0.05
    ridge, 10 subjects                  58.0   90.8/9.4/35.5  93.0/10.0/34.0
    ridge, 24 subjects                  58.6   94.8/5.9/81.5   92.8/5.5/84.0
    ridge, 60 subjects                  74.7  98.5/5.8/100.0  94.8/5.0/100.0
    ridge, 24, paired gain               4.4   98.8/4.9/43.2   98.0/4.3/49.5
    ridge, 24, paired, no effect         0.0    94.8/6.1/2.8    93.0/6.1/4.0
    ridge, 24, no effect                50.0    95.0/4.7/1.8    93.8/4.9/2.8       2.8
    ridge, 6, LOSO, no effect           50.0   97.8/10.8/0.8   98.5/12.3/0.5       1.8
    ridge, 12, LOSO                     61.8   94.8/9.6/68.0   94.8/9.6/68.0
    ridge, 12, LOSO, no effect          50.0    94.5/7.1/2.8    95.0/7.6/2.0       3.5
    ridge, 24, two folds                59.8   93.8/6.1/87.0   93.8/6.4/80.0
    ridge, 24, two folds, no effect     50.0    96.8/4.8/1.5    96.5/5.2/1.5       2.2
    ridge, 16, folds of trials          60.4   97.8/7.9/76.2   96.5/7.6/78.0
    ridge, 16, new clips, no effect     50.0   94.8/10.9/2.0
    ridge, 24, a class each, no effect  50.0   95.8/13.9/2.2                       2.8
    knn, 24 subjects                    58.8   90.0/5.9/82.0
    knn, 24, no effect                  50.0    98.2/4.9/0.8                       1.8
    logreg, 24 subjects                 60.6   97.2/6.3/93.0
    logreg, 24, no effect               50.0    95.8/4.8/1.2                       2.8
    logreg, 12, LOSO, no effect         50.0    96.0/7.1/1.5                       2.5
    svm, 24, two folds                  59.8   94.8/6.1/87.8
    svm, 24, two folds, no effect       50.0    96.0/4.8/1.8                       3.5

The constant is right on average, but covered only 90% for `knn` with an effect. No network was
simulated.
"""

import argparse
import functools
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import eegemo
from benchmarks.real_data import markdown
from eegemo.analysis.chance import ALPHA
from eegemo.analysis.permutation import permutation_test
from eegemo.data.windows import Windows
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.intervals import Estimate, Sample, Sampling
from eegemo.evaluation.metrics import class_indices, hits_of
from eegemo.evaluation.results import lost_hits_of, prediction_table
from eegemo.evaluation.shared_training import SubjectLosses
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.features.base import Block, Layout

TRIALS = 16  # of each subject
WINDOWS = 2  # of each trial
VALUES = 20  # of each window
# The SD of the strength of a subject's effect, which is 1 on average.
STRENGTH_SD = 0.7
# The constant of eegemo 0.3, for comparison.
EARLIER_CONSTANT = 1.5
FIRST_REPORTED_SEED = 100_000

SIX_FOLDS = "split=kfold_people"
TWO_FOLDS = "split=kfold_people split.folds=2"
LOSO = "split=loso"
POOLED_TRIALS = "split=kfold_pooled split.folds=4"
NEW_CLIPS = "split=kfold split.folds=4 split.unit=stimulus split.pooled=true"


@dataclass(frozen=True)
class Case:
    """A kind of study.

    Attributes:
        effect: The distance between the classes in each value. A subject's, a trial's and a
            window's offsets each have an SD of 1.
        rival_noise: If given, the score is the gain over the same model on features with so much
            further noise in each trial.
        clip_spread: If given, clips fix the class, and each adds an offset with this SD.
        is_pool: Whether each subject has one class.
    """

    subjects: int
    effect: float
    model: str = "ridge"
    split: str = SIX_FOLDS
    rival_noise: float | None = None
    clip_spread: float | None = None
    is_pool: bool = False


CASES = {
    "ridge, 10 subjects": Case(10, 0.235),
    "ridge, 24 subjects": Case(24, 0.215),
    "ridge, 60 subjects": Case(60, 0.6),
    "ridge, 24, paired gain": Case(24, 0.75, rival_noise=1.4),
    "ridge, 24, paired, no effect": Case(24, 0.0, rival_noise=1.4),
    "ridge, 24, no effect": Case(24, 0.0),
    "ridge, 6, LOSO, no effect": Case(6, 0.0, split=LOSO),
    "ridge, 12, LOSO": Case(12, 0.3, split=LOSO),
    "ridge, 12, LOSO, no effect": Case(12, 0.0, split=LOSO),
    "ridge, 24, two folds": Case(24, 0.25, split=TWO_FOLDS),
    "ridge, 24, two folds, no effect": Case(24, 0.0, split=TWO_FOLDS),
    "ridge, 16, folds of trials": Case(16, 0.25, split=POOLED_TRIALS),
    "ridge, 16, new clips, no effect": Case(16, 0.0, split=NEW_CLIPS, clip_spread=0.5),
    "ridge, 24, a class each, no effect": Case(24, 0.0, is_pool=True),
    "knn, 24 subjects": Case(24, 0.4, "knn"),
    "knn, 24, no effect": Case(24, 0.0, "knn"),
    "logreg, 24 subjects": Case(24, 0.25, "logreg"),
    "logreg, 24, no effect": Case(24, 0.0, "logreg"),
    "logreg, 12, LOSO, no effect": Case(12, 0.0, "logreg", LOSO),
    "svm, 24, two folds": Case(24, 0.3, "svm", TWO_FOLDS),
    "svm, 24, two folds, no effect": Case(24, 0.0, "svm", TWO_FOLDS),
}


@functools.cache
def planned_for(case: Case) -> PlannedRun:
    """Return the design and the folds, which all the studies of a case share."""
    subjects, trials, windows = np.indices((case.subjects, TRIALS, WINDOWS)).reshape(3, -1)
    table = pd.DataFrame(
        {
            "subject": subjects.astype(str),
            "session": "1",
            "trial": trials + 1,
            "stimulus": None if case.clip_spread is None else trials.astype(str),
            "label": subjects % 2 if case.is_pool else trials % 2,
            "seconds": float(WINDOWS),
            "start": windows.astype(float),
        }
    )
    table = table.assign(position=np.nan, link=None, recording=None, part=0)
    layout = Layout(("a",), 128.0, (Block("simulated", "vector", (1, VALUES, 1)),))
    x = np.zeros((len(table), VALUES), np.float32)
    keys = ["window.seconds=1", "audit.retrain=false", "audit.permutations=99"]
    experiment = eegemo.configure(f"model={case.model}", *keys, *case.split.split())
    return plan_run(experiment, Windows(x, table, layout, ("a", "b")))


def features(case: Case, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a study's features, shaped (subjects, trials, windows, values)."""
    x = rng.standard_normal((case.subjects, TRIALS, WINDOWS, VALUES))
    x += rng.standard_normal((case.subjects, TRIALS, 1, VALUES))
    x += rng.standard_normal((case.subjects, 1, 1, VALUES))
    if case.clip_spread is not None:
        x += rng.normal(0, case.clip_spread, (TRIALS, 1, VALUES))
    strengths = rng.normal(1, STRENGTH_SD, (case.subjects, 1, 1, 1))
    signs = labels.reshape(case.subjects, TRIALS, WINDOWS, 1) - 0.5
    return x + case.effect * strengths * signs


def answers(
    planned: PlannedRun, x: np.ndarray, measure_losses: bool = True
) -> tuple[pd.DataFrame, SubjectLosses | None]:
    """Cross-validate these features, and return the predictions and any losses."""
    windows = replace(planned.windows, x=x.reshape(-1, VALUES).astype(np.float32))
    planned = planned.with_windows(windows)
    # A search would take most of the time, so each model keeps its first candidate.
    settings = planned.experiment.model.candidates()[0]
    chosen = {fold.name: settings for fold in planned.folds}
    finished = cross_validate(planned, FitOptions(chosen=chosen, measure_losses=measure_losses))
    probabilities = [fitted.probabilities for fitted in finished]
    predictions = prediction_table(windows, planned.folds, probabilities)
    return predictions, SubjectLosses.of(lost_hits_of(planned, finished), predictions)


def study(case: Case, seed: int) -> dict[str, Estimate]:
    """Simulate one study, and return its estimate under each allowance for shared training."""
    rng = np.random.default_rng(seed)
    planned = planned_for(case)
    x = features(case, planned.windows.labels, rng)
    predictions, losses = answers(planned, x)
    values = hits_of(predictions)
    if case.rival_noise is not None:
        noise = rng.normal(0, case.rival_noise, (case.subjects, TRIALS, 1, VALUES))
        rival_predictions, rival_losses = answers(planned, x + noise)
        values = values - hits_of(rival_predictions)
        losses = losses.minus(rival_losses) if losses and rival_losses else None

    sampling = Sampling.of(planned.windows.table, planned.folds)
    earlier = Sample(predictions, sampling)
    earlier.subject_factor = earlier.stimulus_factor = EARLIER_CONSTANT
    estimates = {
        "earlier": earlier.mean(values),
        "constant": Sample(predictions, sampling).mean(values),
    }
    sample = Sample(predictions, sampling.with_losses(losses))
    if sample.is_factor_estimated:
        estimates["estimated"] = sample.mean(values)
    return estimates


@dataclass(frozen=True)
class Rates:
    """What the intervals of many studies did. They are not extended to chance here."""

    truth: float
    coverage: float
    half_width: float
    power: float

    def __str__(self) -> str:
        return f"{100 * self.coverage:.1f} / {100 * self.half_width:.1f} / {100 * self.power:.1f}"


def rates(case: Case, seeds: range) -> dict[str, Rates]:
    """Simulate a study for each seed, and return the rates under each allowance."""
    studies = [study(case, seed) for seed in seeds]
    no_finding = 0.5 if case.rival_noise is None else 0.0
    truth = no_finding
    if case.effect:
        truth = float(np.mean([estimates["constant"].mean for estimates in studies]))
    by_allowance = {}
    for name in studies[0]:
        low, high = np.transpose([estimates[name].ci95 for estimates in studies])
        coverage = np.mean((low <= truth) & (truth <= high))
        power = np.mean(low > no_finding)
        by_allowance[name] = Rates(truth, coverage, np.mean(high - low) / 2, power)
    return by_allowance


def false_positive_rate(case: Case, seeds: range) -> float:
    """Return how often the audit's approximate permutation test finds an effect."""
    planned = planned_for(case)
    n_found = 0
    for seed in seeds:
        x = features(case, planned.windows.labels, np.random.default_rng(seed))
        predictions, _ = answers(planned, x, measure_losses=False)
        predicted = class_indices(predictions["predicted"], planned.windows.classes)
        n_found += permutation_test(planned, predicted).p_value <= ALPHA
    return n_found / len(seeds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=FIRST_REPORTED_SEED)
    parser.add_argument("--only", default="", help="run the rows whose name contains this")
    arguments = parser.parse_args()
    rows = []
    for number, (name, case) in enumerate(CASES.items()):
        if arguments.only not in name:
            continue
        first_seed = arguments.first_seed + number * arguments.studies
        seeds = range(first_seed, first_seed + arguments.studies)
        found = rates(case, seeds)
        cells = [str(found.get(key, "")) for key in ("earlier", "constant", "estimated")]
        false_positives = ""
        if not case.effect and case.rival_noise is None and case.split != NEW_CLIPS:
            false_positives = f"{100 * false_positive_rate(case, seeds):.1f}"
        rows.append([name, f"{100 * found['constant'].truth:.1f}", *cells, false_positives])
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Study", "True score", "Times 1.5", "The constant", "Estimated", "p ≤ 0.05"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
