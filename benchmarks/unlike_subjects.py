"""How often `eegemo check` names subjects for their class difference, in simulated studies.

    python benchmarks/unlike_subjects.py [STUDIES]

No signal is made. Each trial's band powers are drawn in dB, as the sum of its subject's effect in
that class and of the trial's noise. The effect is in alpha, and strongest at the back. Both vary
together between bands and regions, and the noise has heavy tails.

It counts the sound studies in which anyone is named, and the faulty and sound subjects who are
named where the effect is absent in some or swapped. In 200 studies a cell, at most 3% of the sound
studies had anyone named. A swapped label was nearly always found among 30 subjects with an effect
of 8 ± 2 dB, and hardly ever with one of 1 ± 1 dB.
"""

import sys
from collections.abc import Callable

import numpy as np
import pandas as pd

from eegemo.analysis.check.class_differences import BANDS, find_unlike_subjects

CLASSES = ["closed", "open"]
MEASURES = pd.MultiIndex.from_product([["front", "centre", "back"], BANDS])
# How much of the effect each measure shows.
PROFILE = np.outer([0.6, 0.7, 1.0], [0.2, 1.0, 0.25, 0.0]).ravel()
# The SD of a trial's noise, and of a subject's own class difference beside the effect, in dB.
TRIAL_SD = 0.8
SUBJECT_SD = 0.5

Effect = Callable[[np.random.Generator, int], np.ndarray]

SOUND: dict[str, Effect] = {
    "No effect": lambda rng, n: np.zeros(n),
    "Weak: 1 ± 1 dB": lambda rng, n: rng.normal(1, 1, n),
    "Strong: 6 ± 3 dB": lambda rng, n: rng.normal(6, 3, n),
    "Strong and skewed: 6 ± 4 dB": lambda rng, n: rng.gamma(2.25, 6 / 2.25, n),
}
# For each planted fault: the effect's mean and SD, the share of subjects who have the fault, and
# what it multiplies their effect by.
PLANTED = {
    "8 ± 2 dB, absent in 60%": (8, 2, 0.6, 0),
    "6 ± 3 dB, absent in 60%": (6, 3, 0.6, 0),
    "8 ± 2 dB, swapped in 10%": (8, 2, 0.1, -1),
    "6 ± 3 dB, swapped in 10%": (6, 3, 0.1, -1),
    "1 ± 1 dB, swapped in 10%": (1, 1, 0.1, -1),
}
# The subjects, and each one's trials of a class.
SIZES = [(10, 1), (30, 1), (30, 20), (100, 1)]


def noise(rng: np.random.Generator, n_rows: int) -> np.ndarray:
    """Draw rows of unit variance. A third is common to all measures, and a third to each band."""
    degrees = 6
    common = rng.standard_t(degrees, (n_rows, 1))
    of_band = np.tile(rng.standard_t(degrees, (n_rows, len(BANDS))), 3)
    of_measure = rng.standard_t(degrees, (n_rows, len(MEASURES)))
    return (common + of_band + of_measure) / np.sqrt(3 * degrees / (degrees - 2))


def named_subjects(rng: np.random.Generator, effects: np.ndarray, n_trials: int) -> set[int]:
    """Simulate a study whose subjects have these effects, and return those who are named."""
    n_subjects = len(effects)
    differences = np.outer(effects, PROFILE) + SUBJECT_SD * noise(rng, n_subjects)
    means = np.concatenate([differences / 2, -differences / 2]).repeat(n_trials, axis=0)
    subjects = [str(number) for number in range(n_subjects)]
    cells = pd.MultiIndex.from_product([CLASSES, subjects], names=["class", "subject"])
    values = means + TRIAL_SD * noise(rng, len(means))
    powers = pd.DataFrame(values, cells.repeat(n_trials), MEASURES)
    findings = find_unlike_subjects(powers, CLASSES) or []
    return {int(name) for finding in findings for name in finding.subjects}


def false_alarms(effect: Effect, n_subjects: int, n_trials: int, n_studies: int) -> float:
    """Return the share of sound studies in which anyone is named."""
    rng = np.random.default_rng([0, n_subjects, n_trials])
    studies = [named_subjects(rng, effect(rng, n_subjects), n_trials) for _ in range(n_studies)]
    return float(np.mean([bool(named) for named in studies]))


def found_shares(fault: str, n_subjects: int, n_trials: int, n_studies: int) -> tuple[float, float]:
    """Return the shares that are named of the subjects with a planted fault, and of the others."""
    mean, sd, share, multiple = PLANTED[fault]
    rng = np.random.default_rng([1, n_subjects, n_trials])
    is_faulty = np.arange(n_subjects) < round(share * n_subjects)
    is_named = np.zeros((n_studies, n_subjects), bool)
    for study in range(n_studies):
        effects = rng.normal(mean, sd, n_subjects) * np.where(is_faulty, multiple, 1)
        is_named[study, list(named_subjects(rng, effects, n_trials))] = True
    return is_named[:, is_faulty].mean(), is_named[:, ~is_faulty].mean()


def main(n_studies: int) -> None:
    """Print a table of the sound studies, and of those with a planted fault."""
    sizes = [f"{n_subjects} × {n_trials}" for n_subjects, n_trials in SIZES]
    print("Subjects × trials of each class:", *sizes, sep=" | ")
    print("Sound studies in which anyone is named, %")
    for name, effect in SOUND.items():
        cells = [f"{100 * false_alarms(effect, *size, n_studies):.1f}" for size in SIZES]
        print(name, *cells, sep=" | ", flush=True)
    print("Faulty subjects who are named, % (and sound ones)")
    for fault in PLANTED:
        shares = [found_shares(fault, *size, n_studies) for size in SIZES]
        cells = [f"{100 * faulty:.0f} ({100 * sound:.1f})" for faulty, sound in shares]
        print(fault, *cells, sep=" | ", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
