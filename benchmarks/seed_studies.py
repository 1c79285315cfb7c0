"""Whether intervals and paired tests stay true when runs are averaged over seeds.

    python -m benchmarks.seed_studies --studies 150

No model is trained. A simulated method answers each window rightly with a chance that varies with
the subject, the trial and the seed. Two methods are equally good, and a third is better.

Each row below is 150 simulated studies of 10 subjects and three seeds, and the better method gains
10 points. The first column is how often p ≤ 0.05 with no effect, for the worst of accuracy,
balanced accuracy and macro F1. The aims are 5% there and 95% coverage. Rates are uncertain by about
4 points.

    Design                                       p ≤ 0.05  Covers score  Covers gain  Finds it
    Seeds agree exactly                              4.0%         95.3%        95.3%     70.0%
    The same test trials                             5.3%         97.3%        96.7%     76.7%
    Each seed draws its test trials                  4.0%         94.0%        97.3%     55.3%
    Each seed draws its test subjects                2.0%         96.7%        99.3%     42.7%
    One model, whose seed moves all by 4 points      7.3%         97.3%        96.0%     42.0%
    A pool, with a rare class                        6.0%         94.0%        96.7%     71.3%
"""

import argparse
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.real_data import markdown
from eegemo.analysis.seeds import SeedGroup
from eegemo.evaluation.metrics import PAPER_METRICS
from tests.support.seeded_runs import run_of

N_SUBJECTS = 10
N_TRIALS = 12
N_WINDOWS = 4
# The true accuracy of the two equal methods, and what the better one gains.
ACCURACY = 0.65
GAIN = 0.1
# The SDs of the chance of a right answer. Each method has its own luck with a subject and a trial.
SUBJECT_SD = 0.06
METHOD_SUBJECT_SD = 0.05
METHOD_TRIAL_SD = 0.06


@dataclass(frozen=True)
class Design:
    """How a study is tested, and what its seeds change.

    Attributes:
        redrawn: What each seed holds out anew: a third of the `trial`s or half the `subject`s.
        fresh_share: The share of the windows whose answer each seed draws anew.
        seed_sd: The SD of the luck that a seed brings to all subjects alike.
        is_pool: Whether each subject has one class, so that the runs are scored as pools.
    """

    pooled: bool = False
    redrawn: str | None = None
    fresh_share: float = 0.3
    seed_sd: float = 0.0
    is_pool: bool = False


DESIGNS = {
    "Seeds agree exactly": Design(fresh_share=0.0),
    "The same test trials": Design(),
    "Each seed draws its test trials": Design(redrawn="trial"),
    "Each seed draws its test subjects": Design(pooled=True, redrawn="subject"),
    "One model, whose seed moves all subjects by 4 points": Design(pooled=True, seed_sd=0.04),
    "A pool, with a rare class": Design(pooled=True, is_pool=True),
}


def simulate(design: Design, n_seeds: int, gains: list[float], rng) -> list[SeedGroup]:
    """Return the runs of a method for each gain, all on the same study and the same splits."""
    subjects, trials, starts = np.indices((N_SUBJECTS, N_TRIALS, N_WINDOWS)).reshape(3, -1)
    labels = (subjects < 3).astype(int) if design.is_pool else trials % 2
    table = pd.DataFrame({"subject": subjects.astype(str), "trial": trials + 1, "start": starts})
    table = table.assign(session="1", fold=1, label=labels)
    tests = [_draw_test(design, subjects, trials, rng) for _ in range(n_seeds)]
    skills = ACCURACY + rng.normal(0, SUBJECT_SD, N_SUBJECTS)

    methods = []
    for gain in gains:
        own_skills = skills + gain + rng.normal(0, METHOD_SUBJECT_SD, N_SUBJECTS)
        trial_luck = rng.normal(0, METHOD_TRIAL_SD, (N_SUBJECTS, N_TRIALS))
        chances = own_skills[subjects] + trial_luck[subjects, trials]
        lasting_draws = rng.random(len(table))
        runs = []
        for seed, is_tested in enumerate(tests):
            is_fresh = rng.random(len(table)) < design.fresh_share
            draws = np.where(is_fresh, rng.random(len(table)), lasting_draws)
            is_right = draws < chances + rng.normal(0, design.seed_sd)
            answers = np.where(is_right, labels, 1 - labels)
            runs.append(run_of(table[is_tested], answers[is_tested], seed, design.pooled))
        methods.append(SeedGroup(tuple(runs)))
    return methods


def _draw_test(design: Design, subjects: np.ndarray, trials: np.ndarray, rng) -> np.ndarray:
    """Return a mask of one seed's test windows. Trials are drawn in pairs, one of each class."""
    if design.redrawn == "subject":
        return rng.permutation(N_SUBJECTS)[subjects] < N_SUBJECTS // 2
    if design.redrawn == "trial":
        n_pairs = N_TRIALS // 2
        ranks = rng.random((N_SUBJECTS, n_pairs)).argsort(axis=1)
        return ranks[subjects, trials // 2] < n_pairs // 3
    return np.ones(len(subjects), bool)


def study(design: Design, n_seeds: int, seed: int) -> dict[str, float]:
    """Simulate one study, and return what its intervals and tests say."""
    rng = np.random.default_rng(seed)
    plain, equal, better = simulate(design, n_seeds, [0.0, 0.0, GAIN], rng)
    low, high = plain.score("balanced_accuracy").ci95
    gain = better.difference(plain, "balanced_accuracy")
    outcome = {
        metric: plain.difference(equal, metric).p_value() <= 0.05 for metric in PAPER_METRICS
    }
    outcome["covers_score"] = low <= ACCURACY <= high
    outcome["covers_gain"] = gain.ci95[0] <= GAIN <= gain.ci95[1]
    outcome["finds_gain"] = gain.ci95[0] > 0
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=150)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    header = ["Design", "No effect: p ≤ 0.05", "Covers the score", "Covers the gain", "Finds it"]
    rows = []
    for number, (name, design) in enumerate(DESIGNS.items()):
        seeds = number * arguments.studies + np.arange(arguments.studies)
        rates = pd.DataFrame([study(design, arguments.seeds, seed) for seed in seeds]).mean()
        worst_false_rate = rates[list(PAPER_METRICS)].max()
        shown = [worst_false_rate, *rates[["covers_score", "covers_gain", "finds_gain"]]]
        rows.append([name, *(f"{rate:.1%}" for rate in shown)])
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
