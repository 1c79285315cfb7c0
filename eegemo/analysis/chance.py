"""The thresholds by which a score is said to beat chance."""

import numpy as np

from eegemo.evaluation.intervals import RETRAINED_SPREAD, Sample, Sampling
from eegemo.evaluation.run import Run

# The customary level of significance.
ALPHA = 0.05
# Two scores that are this close are equal but for rounding, and so count as a tie.
TIE_TOLERANCE = 1e-12
# The standard errors by which a run must exceed chance in `clearly_beats_chance`. That is strict,
# since a false alarm on noise would lead an audit's verdict.
_MIN_STANDARD_ERRORS = 3.0
# The standard deviation of a fair guess, which scores 0 or 1.
_GUESS_DEVIATION = 0.5


def clearly_beats_chance(run: Run) -> bool:
    """Whether a run exceeds chance by far more than its trials vary.

    It is meant for noise. Noise has no differences between subjects, so the error is taken over
    trials, and the test works for any number of subjects.
    """
    excess = run.summary.metrics.balanced_accuracy.mean - run.summary.chance
    # A handful of trials can all be right by luck, and then show no spread.
    error_of_guessing = _GUESS_DEVIATION / np.sqrt(len(run.predictions))
    error = max(_error_over_trials(run), error_of_guessing)
    return bool(excess > _MIN_STANDARD_ERRORS * error)


def _error_over_trials(run: Run) -> float:
    """Return the standard error of a run's balanced accuracy, with its trials as the sample."""
    rows = run.predictions
    sample = Sample(rows, Sampling(pooled=False))
    hits = (rows["label"] == rows["predicted"]).to_numpy(float)
    recalls = np.bincount(sample.truth, hits) / np.bincount(sample.truth)
    window_deviations = sample.weights() * (hits - recalls[sample.truth])
    trial_deviations = np.bincount(sample.trials, window_deviations)
    error = np.sqrt(trial_deviations @ trial_deviations)
    if rows["fold"].nunique() > 1:
        error *= RETRAINED_SPREAD
    return float(error)
