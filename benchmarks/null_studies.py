"""Whether p-values and intervals keep their word on simulated studies, with and without an effect.

python -m benchmarks.null_studies nothing [--studies 264] [--by design split normalize model]
python -m benchmarks.null_studies effect [--studies 100]
python -m benchmarks.null_studies adapt [--studies 20]

Features are simulated in memory, and go through eegemo's own planning, scaling, fitting, scoring
and permutations. `effect` also runs under eegemo 0.2, with that release on PYTHONPATH.
"""

import argparse
import functools
import itertools
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import eegemo
from eegemo.analysis.permutation import permutation_test
from eegemo.data.windows import Windows
from eegemo.experiment.planning import plan_run
from eegemo.features.base import Block
from eegemo.models.fit_context import FitContext

IS_EARLIER_RELEASE = eegemo.__version__.startswith("0.2")
if IS_EARLIER_RELEASE:
    from eegemo.data.layout import Layout
    from eegemo.evaluation.fitting import FoldFitter as Runner
    from eegemo.evaluation.predictions import prediction_table

    from eegemo.evaluation.results import _scores as run_scores
else:
    from eegemo.evaluation.interim import Runner
    from eegemo.evaluation.results import prediction_table, run_scores
    from eegemo.features.base import Layout

SUBJECTS, TRIALS, WINDOWS, VALUES = 12, 12, 2, 25
PERMUTATIONS = 19  # with 19, p ≤ 0.05 means that none reached the score
PLACES = np.arange(TRIALS)


def shuffled(rng, sessions=1, classes=2):
    """Each session has the classes equally often, in a random order."""
    size = TRIALS // sessions
    labels = np.concatenate([rng.permutation(size) % classes for _ in range(sessions)])
    return {"label": labels, "session": PLACES // size}


def in_turns(subject, turns, as_sessions):
    """The classes take turns, and every other subject begins with the second."""
    turn = PLACES // (TRIALS // turns)
    return {"label": (turn + subject) % 2, "session": turn * as_sessions}


def with_clips(rng, odd, sessions=1):
    """Everyone sees the same clips in an order of their own, and rates a share of them oddly."""
    clips = np.concatenate([rng.permutation(TRIALS // sessions) for _ in range(sessions)])
    labels = (clips + (rng.random(TRIALS) < odd)) % 2
    return {"label": labels, "stimulus": clips, "session": PLACES // (TRIALS // sessions)}


def with_lengths(rng):
    trials = shuffled(rng)
    return trials | {"seconds": 6 + 3 * trials["label"] + 4 * rng.random(TRIALS)}


# From a subject's number and a generator to the columns of their trials.
DESIGNS = {
    "Random order": lambda s, rng: shuffled(rng),
    "Random order, four subjects": lambda s, rng: shuffled(rng) if s < 4 else None,
    "Three classes, two sessions": lambda s, rng: shuffled(rng, sessions=2, classes=3),
    "Biased raters": lambda s, rng: {"label": rng.random(TRIALS) < rng.uniform(0.25, 0.6)},
    "Sessions of two or four trials": lambda s, rng: shuffled(rng, sessions=(3, 6)[s % 2]),
    "A day for each class": lambda s, rng: in_turns(s, 2, as_sessions=True),
    "Two days for each class": lambda s, rng: in_turns(s, 4, as_sessions=True),
    "A block for each class": lambda s, rng: in_turns(s, 2, as_sessions=False),
    "Two blocks for each class": lambda s, rng: in_turns(s, 4, as_sessions=False),
    "The same blocks for everyone": lambda s, rng: in_turns(0, 2, as_sessions=False),
    "One class for each subject": lambda s, rng: {"label": np.full(TRIALS, s % 2)},
    "Clips rated almost alike": lambda s, rng: with_clips(rng, odd=0.05),
    "Clips rated partly alike": lambda s, rng: with_clips(rng, odd=0.2),
    "Clips shown twice": lambda s, rng: with_clips(rng, odd=0, sessions=2),
    "One class lasts longer": lambda s, rng: with_lengths(rng),
}
SPLITS = {
    "holdout": "split=holdout",
    "holdout, pooled": "split=holdout split.pooled=true",
    "holdout of subjects": "split=holdout split.unit=subject split.test_share=0.33",
    "kfold": "split=kfold split.folds=3",
    "kfold of trials, pooled": "split=kfold_pooled split.folds=3",
    "kfold of stimuli, pooled": "split=kfold split.folds=3 split.unit=stimulus split.pooled=true",
    "kfold_people": "split=kfold_people",
    "loso": "split=loso",
    "loso, new stimuli": "split=loso split.unit=stimulus",
    "session, pooled": "split=session split.pooled=true",
    "first_trials": "split=first_trials split.train_trials=8",
}
OPTIONS = {
    "split": list(SPLITS),
    "normalize": ["train", "window", "none", "subject", "session", "calibration"],
    "smoothing": [0, 6],
    "model": ["ridge", "knn"],
}
# Well-designed studies: the design, the split, and an effect that is found most of the time.
EFFECTS = [
    ("Random order", "kfold_people", 0.2),
    ("Random order", "kfold of trials, pooled", 0.2),
    ("Random order", "holdout", 0.6),
    ("A day for each class", "kfold_people", 0.6),
    ("Clips shown twice", "kfold of stimuli, pooled", 0.3),
]
NETWORK = "model=rcnn model.width=4 model.epochs=2 model.patience=null trainer.precision=32"


def simulate(design, seed, effect=0.0, clip_spread=1.0, kind="vector"):
    """Return a study's windows. Every factor moves the features, and the class by `effect` SDs.

    The subject, session, clip, trial and window each add a random vector. So do the trial's length
    and a drift through the session, half of which is alike for everyone.
    """
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal((*shape, VALUES))

    clips, classes, drift, by_length = draw(TRIALS) * clip_spread, draw(3), draw(), draw()
    classes -= classes[:2].mean(axis=0)
    classes *= effect / 2 / classes[0].std()
    tables, values = [], []
    for subject in range(SUBJECTS):
        if (columns := DESIGNS[design](subject, rng)) is None:
            continue
        own = {"session": 0, "stimulus": None, "seconds": 6.0, "subject": f"s{subject}"} | columns
        own = {key: np.broadcast_to(value, TRIALS) for key, value in own.items()}
        labels, sessions = own["label"].astype(int), own["session"]
        position = PLACES - sessions.searchsorted(sessions) + 1.0
        x = draw() + draw(TRIALS)[sessions] + draw(TRIALS) + classes[labels]
        x += np.outer(position / position.max(), drift + draw())
        x += np.outer(np.log(own["seconds"] / 6), by_length)
        if "stimulus" in columns:
            x += clips[own["stimulus"]]
            own["stimulus"] = own["stimulus"].astype(str)
        facts = {"label": labels, "session": (sessions + 1).astype(str), "position": position}
        tables.append(own | facts | {"trial": PLACES + 1})
        values.append(x)
    table = pd.DataFrame(
        {key: np.concatenate([own[key] for own in tables]).repeat(WINDOWS) for key in tables[0]}
    )
    table = table.assign(start=table.index % WINDOWS * 3.0, link=None, recording=None, part=0)
    x = np.concatenate(values).repeat(WINDOWS, axis=0) + draw(len(table))
    shape = (1, VALUES, 1) if kind == "vector" else (1, 5, 5)
    layout = Layout(tuple("abcde"), 128.0, (Block("simulated", kind, shape),))
    return Windows(x.astype(np.float32), table, layout, tuple("abc"[: table["label"].max() + 1]))


@functools.cache
def configured(words):
    fixed = f"audit.permutations={PERMUTATIONS} window.seconds=3 trainer.enable_progress_bar=false"
    return eegemo.configure(*f"{fixed} {words}".split())


def experiment_for(design, seed, split, normalize="train", smoothing=0, model="ridge"):
    base = configured(f"{SPLITS[split]} {model if '=' in model else f'model={model}'}")
    whole_trials = design == "One class lasts longer"
    return base.replace(
        seed=seed,
        normalize=normalize,
        smoothing=base.smoothing.replace(seconds=smoothing),
        window=base.window.replace(seconds="trial") if whole_trials else base.window,
    )


def is_flagged(experiment, windows, plan):
    """Whether the run is marked as leaky or same_stimuli, or its audit would list a confound."""
    if experiment.flags["leaky"] or experiment.flags["same_stimuli"]:
        return True
    if IS_EARLIER_RELEASE:
        return False
    from eegemo.analysis import confounds
    from eegemo.splits.design import Design

    table, design = windows.table, Design(windows.table)
    found = {"chance": 1 / len(windows.classes), "order_only": None, "length_only": None}
    for key in ("order_only", "length_only") if design.factors else ():
        found[key] = getattr(confounds, key)(table, plan.folds)
    return bool(confounds.design_confounds(experiment, design, plan.folds, found))


def study(experiment, windows, training_seconds=0.0, stop_early=True):
    """Return a study's outcome: `refused`, `flagged`, or `scored` with its p-value and interval."""
    try:
        with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
            experiment, plan = plan_run(experiment, windows)
    except eegemo.UserError:
        return {"outcome": "refused"}
    if is_flagged(experiment, windows, plan):
        return {"outcome": "flagged"}
    fit, context = Runner(experiment, windows).fit, FitContext(experiment.trainer)
    answers = [fit(fold, windows.table, context).probabilities for fold in plan.folds]
    predictions = prediction_table(windows, plan.folds, answers, experiment)
    scores = run_scores(experiment, windows, predictions, [])
    score = (scores if IS_EARLIER_RELEASE else scores.to_dict())["metrics"]["balanced_accuracy"]
    predicted = pd.Index(windows.classes).get_indexer(predictions["predicted"])
    early = {"enough": 1} if stop_early else {}
    test = permutation_test(experiment, windows, predicted, training_seconds, **early)
    low, high = score["ci95"] or (0, 1)
    chance = 1 / len(windows.classes)
    return {
        "outcome": "scored",
        "score": score["mean"],
        "rejects": test.p_value <= 0.05,
        "covers": low - 1e-9 <= chance <= high + 1e-9,
        "beats": low > chance + 1e-9,
        "width": high - low,
    }


def null_studies(designs, count, seed):
    """Yield `count` studies of each design, which go through the options in a random order."""
    every = [dict(zip(OPTIONS, each, strict=True)) for each in itertools.product(*OPTIONS.values())]
    orders = np.random.default_rng(seed).permuted([range(len(every))] * len(designs), axis=1)
    for number in range(count):
        for index, (design, order) in enumerate(zip(designs, orders, strict=True)):
            options, own = every[order[number % len(every)]], seed + 100 * number + index
            experiment = experiment_for(design, own, **options)
            yield {"design": design, **options, **study(experiment, simulate(design, own))}


def effect_studies(count, seed):
    for own, (design, split, effect) in itertools.product(range(seed, seed + count), EFFECTS):
        windows = simulate(design, own, effect, clip_spread=0)
        found = study(experiment_for(design, own, split), windows, stop_early=False)
        yield {"design": f"{design}; {split}", **found}


def adapted_studies(count, seed):
    """Networks are too slow to retrain, so these get the approximate test."""
    for own, adapt in itertools.product(range(seed, seed + count), ("adabn", "coral", "dann")):
        design = ("Random order", "A block for each class")[own % 2]
        model = f"{NETWORK} adapt={adapt} split.folds=3"
        experiment = experiment_for(design, own, "kfold_people", model=model)
        windows = simulate(design, own, kind="matrix")
        yield {"design": f"adapt={adapt}", **study(experiment, windows, np.inf)}


def markdown(outcomes, by):
    lines = [
        f"| {by.capitalize()} | Refused | Flagged | Scored | p ≤ 0.05 | Interval covers chance "
        "| Interval is above chance | Mean width |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    for name, own in [*outcomes.groupby(by, sort=False), ("All", outcomes)]:
        cells = [str((own["outcome"] == kind).sum()) for kind in ("refused", "flagged", "scored")]
        scored = own[own["outcome"] == "scored"]
        for key in ("rejects", "covers", "beats", "width"):
            cells.append(f"{scored[key].astype(float).mean():.1%}" if len(scored) else "–")
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["nothing", "effect", "adapt"])
    parser.add_argument("--studies", type=int, default=264, help="of each design")
    parser.add_argument("--seed", type=int, default=1_000_000)
    parser.add_argument("--by", nargs="+", default=["design"], choices=["design", *OPTIONS])
    parser.add_argument("--csv", type=Path, help="keep each study's outcome here as it comes")
    options = parser.parse_args()
    studies = {
        "nothing": functools.partial(null_studies, list(DESIGNS)),
        "effect": effect_studies,
        "adapt": adapted_studies,
    }[options.kind](options.studies, options.seed)
    began, rows = time.process_time(), []
    for row in studies:
        rows.append(row)
        if options.csv and len(rows) % 15 == 0:
            pd.DataFrame(rows).to_csv(options.csv, index=False)
    if options.csv:
        pd.DataFrame(rows).to_csv(options.csv, index=False)
    print(*(markdown(pd.DataFrame(rows), by) for by in options.by), sep="\n\n")
    print(f"\n{len(rows)} simulated studies in {time.process_time() - began:.0f} CPU-seconds")


if __name__ == "__main__":
    main()
