"""`normalize=running` beside the other scalings, on real recordings.

python -m benchmarks.running data/eegmat data/sam40 [--choose]

Each figure is a mean over three draws of the folds, which also draw the random orders. With
`--choose` it scores other settings on inner folds, which lie within each training set.

docs/results.md has its figures, whose 95% intervals take the constant factor 1.3.

The method and its prior were first tried on these subjects. Other priors and forgetting were then
scored on inner folds, and nothing was changed.

On EEGMAT the real order is rest and then arithmetic. SAM 40's files give a trial's round, but not
its place in the round. So its rounds are taken in turn, each as relaxing, arithmetic, mirror images
and Stroop. Both real orders are the same for everyone, which a running mean can exploit, and
neither data set has a trial of more than a minute.

The other settings are priors from 15 to 240 s, with and without a half-life of 60 to 240 s. None
beat the default by more than 0.4 points. The sessions last five minutes at most, so they say
nothing of hours of wear.
"""

import warnings

import numpy as np
import pandas as pd

import eegemo
from benchmarks.real_data import (
    EEGMAT,
    FOUR_TASKS,
    STATE,
    TWO_TASKS,
    folder_parser,
    markdown,
    per_subject,
    tasks_in,
    with_interval,
)
from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.evaluation.results import prediction_table
from eegemo.experiment.planning import plan_run
from eegemo.splits.folds import Fold

SEEDS = (0, 1, 2)
RANDOM_ORDER = {"order": "random"}
SCALINGS = {
    "`train`": {},
    "`running`, real order": {"normalize": "running"},
    "`running`, random orders": {"normalize": "running", "running": RANDOM_ORDER},
    "`calibration`": {"normalize": "calibration"},
    "`subject` (transductive)": {"normalize": "subject"},
}
WINDOW_KEY = ["subject", "session", "trial", "start"]
PRIORS = (15, 30, 60, 120, 240)  # in seconds
HALF_LIVES = (np.inf, 240, 120, 60)  # in seconds


def answers(experiment, windows):
    """Return a run's predictions, or None if it is refused."""
    try:
        planned = plan_run(experiment, windows)
    except eegemo.UserError:  # EEGMAT has no trial to spare for a calibration.
        return None
    probabilities = [fitted.probabilities for fitted in cross_validate(planned)]
    return prediction_table(windows, planned.folds, probabilities, experiment)


def column_of(experiment):
    """Return each scaling's score, above its gain over `train` on the same windows."""
    windows = experiment.windows()
    plain_runs = [answers(experiment.replace(seed=seed), windows) for seed in SEEDS]
    cells = []
    for keys in SCALINGS.values():
        runs = [answers(experiment.replace(seed=seed, **keys), windows) for seed in SEEDS]
        if runs[0] is None:
            cells.append("")
            continue
        scores = sum(map(per_subject, runs)) / len(SEEDS)
        same_windows = [
            run[WINDOW_KEY].merge(plain) for run, plain in zip(runs, plain_runs, strict=True)
        ]
        gains = scores - sum(map(per_subject, same_windows)) / len(SEEDS)
        gain = f"<br>{with_interval(gains, sign='+')}" if keys else ""
        cells.append(with_interval(scores) + gain)
    return cells


def followed(x, step, prior, half_life):
    """Centre windows that are already centred on the training mean, forgetting as it goes."""
    kept_share = 0.5 ** (step / half_life)
    total = np.zeros(x.shape[1], np.float32)
    seconds = prior
    centred = np.empty_like(x)
    for index, window in enumerate(x):
        total = kept_share * total + step * window
        seconds = kept_share * seconds + step
        centred[index] = window - total / seconds
    return centred


def inner_scores(experiment):
    """Return each setting's balanced accuracy on inner folds, by the order of the trials."""
    experiment = experiment.replace(normalize="running")
    windows = experiment.windows()
    table = windows.table
    outer = plan_run(experiment, windows)
    timelines = {
        "real": experiment.timeline(table),
        "random": experiment.replace(running=RANDOM_ORDER).timeline(table),
    }
    step = experiment.window.step_seconds
    parts = []
    for fold in outer.folds:
        for train, held_out in outer.scale(fold).train.validation_folds(3):
            rows = fold.train[held_out]
            inner = Fold("inner", None, 1, fold.train[train], rows, fold.seed, fold.split)
            planned = outer.with_folds([inner])
            (fitted,) = cross_validate(planned, FitOptions(keep_models=True))
            x = planned.scale(inner).scaler.transform(windows.x[rows])
            settings = pd.MultiIndex.from_product([timelines, PRIORS, HALF_LIVES])
            for order, prior, half_life in settings:
                for indices in timelines[order].in_order(rows):
                    centred = followed(x[indices], step, prior, half_life)
                    part = table.iloc[rows[indices]][["subject", "label"]].assign(
                        predicted=fitted.classifier.probabilities(centred).argmax(axis=1)
                    )
                    parts.append(part.assign(order=order, prior=prior, half_life=half_life))
    by_setting = pd.concat(parts).groupby(["order", "prior", "half_life"])
    return by_setting.apply(lambda part: per_subject(part).mean())


def main():
    parser = folder_parser(__doc__)
    parser.add_argument("--choose", action="store_true", help="score settings on inner folds")
    options = parser.parse_args()
    warnings.simplefilter("ignore", eegemo.DataWarning)
    tasks = tasks_in(options)
    experiments = {
        task: eegemo.configure("experiment=recommended", *tasks[task])
        for task in (EEGMAT, TWO_TASKS, FOUR_TASKS, STATE)
    }
    if options.choose:
        scores = [inner_scores(experiments[task]) for task in (EEGMAT, TWO_TASKS, FOUR_TASKS)]
        print((sum(scores) / len(scores)).unstack().round(1).to_string())
        return
    columns = [column_of(experiment) for experiment in experiments.values()]
    rows = [list(row) for row in zip(SCALINGS, *columns, strict=True)]
    print(markdown(["`normalize`", *experiments], rows))


if __name__ == "__main__":
    main()
