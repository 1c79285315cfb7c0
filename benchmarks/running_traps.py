"""What `normalize=running` does to simulated studies that are prone to its traps.

python -m benchmarks.running_traps order|stay|sides [--studies 100]

- `order` has no effect and no drift, so only the running mean itself can tell the time.
- `stay` has a clear effect, and one class goes on for a long time.
- `sides` has no effect, and every subject is on both sides of the split.

Each study has 18 subjects, and the model is `ridge`. The limits in
`eegemo.experiment.running_traps` were chosen on other seeds. In `order` and `sides`, an interval
should lie above chance in 2.5% of the studies. One order for everyone gave up to 53% balanced
accuracy where it was flagged. A gap that is too small to be flagged can still add half a point.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd

import eegemo
from benchmarks.null_studies import configured
from benchmarks.real_data import markdown
from eegemo.data.windows import Windows
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.evaluation.results import prediction_table, run_scores
from eegemo.experiment.planning import plan_run
from eegemo.features.base import Block, Layout

SUBJECTS = 18
VALUES = 100
FIRST_SEED = 1000  # The limits in `experiment.running_traps` were chosen on lower seeds.
NEW_SUBJECTS = "split=kfold_people split.folds=3"
WINDOW_SECONDS = 3.0
# In standard deviations of a window's own noise.
SUBJECT_SPREAD = 2.0
TRIAL_SPREAD = 0.5
# The classes of each subject's trials, and how many windows a trial has.
ORDERS = {
    "One trial of each class, in one order": (lambda rng: [0, 1], 20),
    "One trial, then three of the other class": (lambda rng: [0, 1, 1, 1], 20),
    "The same four, in random orders": (lambda rng: rng.permutation([0, 1, 1, 1]), 20),
    "Three rounds of one and two, in one order": (lambda rng: [0, 1, 1] * 3, 8),
    "Ten such rounds": (lambda rng: [0, 1, 1] * 10, 8),
    "Three rounds, in random orders": (lambda rng: rng.permutation([0, 1] * 3), 8),
}
SPLITS_OF_TRIALS = ["split=kfold split.folds=3", "split=kfold_pooled split.folds=3"]


def simulate(seed, order, n_windows, effect=0.0, values=VALUES):
    """Return a study in which each subject, trial and window adds a random vector."""
    rng = np.random.default_rng(seed)
    class_offsets = effect * rng.standard_normal((4, values))
    tables = []
    features = []
    for subject in range(SUBJECTS):
        labels = np.asarray(order(rng))
        x = SUBJECT_SPREAD * rng.standard_normal(values) + class_offsets[labels]
        x += TRIAL_SPREAD * rng.standard_normal(x.shape)
        x = x.repeat(n_windows, axis=0)
        features.append(x + rng.standard_normal(x.shape))
        trials = np.arange(1, len(labels) + 1).repeat(n_windows)
        columns = {"subject": f"s{subject}", "trial": trials, "position": trials.astype(float)}
        columns["label"] = labels.repeat(n_windows)
        columns["start"] = np.tile(np.arange(n_windows), len(labels)) * WINDOW_SECONDS
        tables.append(pd.DataFrame(columns))
    table = pd.concat(tables, ignore_index=True).assign(
        session="1", stimulus=None, link=None, recording=None, part=0
    )
    table["seconds"] = n_windows * WINDOW_SECONDS
    layout = Layout(("Cz",), 128.0, (Block("simulated", "vector", (1, values, 1)),))
    classes = tuple("abcd"[: table["label"].max() + 1])
    return Windows(np.concatenate(features).astype(np.float32), table, layout, classes)


def run(words, windows, seed):
    """Return a planned run, its predictions and its balanced accuracy."""
    with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
        planned = plan_run(configured(words).replace(seed=seed), windows)
    probabilities = [fitted.probabilities for fitted in cross_validate(planned)]
    predictions = prediction_table(windows, planned.folds, probabilities, planned.experiment)
    score = run_scores(planned, predictions, shared=[]).metrics.balanced_accuracy
    return planned, predictions, score


def null_cells(words, studies):
    """Return the mean score and its spread, the share above chance, and the share flagged."""
    scores = []
    n_above = 0
    n_flagged = 0
    for seed, windows in enumerate(studies):
        planned, _, score = run(words, windows, seed)
        scores.append(100 * score.mean)
        n_above += score.ci95[0] > 1 / len(windows.classes)
        n_flagged += planned.experiment.flags["leaky"]
    shares = [f"{count / len(scores):.0%}" for count in (n_above, n_flagged)]
    return [f"{np.mean(scores):.1f} ± {np.std(scores):.1f}", *shares]


def order_trap(count):
    rows = []
    for name, (order, n_windows) in ORDERS.items():
        studies = [
            simulate(seed, order, n_windows) for seed in range(FIRST_SEED, FIRST_SEED + count)
        ]
        for class_weight in ("balanced", "none"):
            words = f"model=ridge model.class_weight={class_weight} {NEW_SUBJECTS}"
            plain = null_cells(words, studies)
            running = null_cells(f"{words} normalize=running", studies)
            rows.append([name, class_weight, *plain[:2], *running])
    header = ["Design", "`class_weight`", "`train`", "Above chance", "`running`", "Above chance"]
    return markdown([*header, "Flagged leaky"], rows)


def sides_trap(count):
    order, n_windows = ORDERS["Three rounds, in random orders"]
    # With this many values a model can learn its training trials by heart, as a leak needs.
    studies = [simulate(seed, order, n_windows, values=400) for seed in range(count)]
    rows = []
    for split in SPLITS_OF_TRIALS:
        for normalize in ("train", "running"):
            words = f"model=ridge {split} normalize={normalize}"
            rows.append(
                [f"`{split.split()[0]} normalize={normalize}`", *null_cells(words, studies)]
            )
    return markdown(["Keys", "Score", "Above chance", "Flagged leaky"], rows)


def stay_trap(count):
    """Each subject stays in one class for ten minutes, and then in the other."""
    minutes = [0, 1, 2, 5, 10, 11, 20]
    n_windows = round(600 / WINDOW_SECONDS)
    rows = []
    for normalize in ("train", "running"):
        shares = []
        for seed in range(count):
            windows = simulate(seed, lambda rng: rng.permutation(2), n_windows, effect=0.3)
            words = f"model=ridge {NEW_SUBJECTS} normalize={normalize}"
            _, predictions, _ = run(words, windows, seed)
            elapsed = predictions.groupby("subject").cumcount() * WINDOW_SECONDS / 60
            hits = predictions["predicted"] == predictions["label"]
            shares.append(hits.groupby(pd.cut(elapsed, minutes, right=False)).mean())
        rows.append([f"`{normalize}`", *(f"{100 * share:.0f}" for share in np.mean(shares, 0))])
    spans = [f"{start}–{end}" for start, end in itertools.pairwise(minutes)]
    return markdown(["Minutes", *spans], rows)


def main():
    traps = {"order": order_trap, "stay": stay_trap, "sides": sides_trap}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trap", choices=list(traps))
    parser.add_argument("--studies", type=int, default=100, help="of each design")
    options = parser.parse_args()
    print(traps[options.trap](options.studies))


if __name__ == "__main__":
    main()
