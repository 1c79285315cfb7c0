"""Whether p-values and intervals keep their word on simulated studies, with and without an effect.

python -m benchmarks.null_studies nothing [--studies 308] [--normalize running] [--by design split]
python -m benchmarks.null_studies effect [--studies 100]
python -m benchmarks.null_studies adapt [--studies 20]
python -m benchmarks.null_studies protocols [--studies 100]

Features are simulated in memory, and go through eegemo's own planning, scaling, fitting, scoring
and permutations.

A simulated study has 12 subjects × 12 trials, whose features vary with the subject, session, clip,
trial, trial length and time, and not with the class. It gets 19 permutations. The aims are p ≤ 0.05
in 5% of the studies, and 95% coverage. No threshold was chosen on the seeds below.

In `nothing`, each of 15 designs meets 11 splits, the `normalize` modes, smoothing or none, and
`ridge` and `knn`. The studies that are refused or flagged are not scored.

- `nothing --seed 3000000 --studies 264 --normalize train window none subject session calibration`
  refused 1,112 studies and flagged 1,081. Of the other 1,767, 2.9% had p ≤ 0.05, and 99.1% of the
  intervals covered chance. Those rates are uncertain by 1 point. The worst design or split had 6.4%
  and 97.6%, uncertain by 4 points. Coverage is above 95% because an interval below chance is
  extended to it. These figures were taken with errors multiplied by 1.5, and with the confounds of
  release 0.3.
- `nothing --seed 4000000 --studies 44 --normalize running` refused 188 and flagged 162. Of the
  other 310, 2.9% had p ≤ 0.05, and 98.7% of the intervals covered chance.
- `adapt --studies 15` trains a small network with `adabn`, `coral` and `dann`. None of its 45
  studies had an approximate p ≤ 0.05, and every interval covered chance.

`protocols --studies 150` tries the splits of the field's benchmarks with `ridge`. Its rates are
uncertain by about 4 points:

    Split                                   p ≤ 0.05  Covers chance
    fixed, 3 test subjects                      5.3%          99.3%
    fixed, 6 test subjects                      4.0%          98.7%
    fixed, 6 test subjects, on new stimuli      5.3%          98.0%
    per_class by session, testing a third       4.7%          98.7%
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
from eegemo.analysis.chance import ALPHA
from eegemo.analysis.factors.judging import confounds_among, judge_factors
from eegemo.analysis.factors.known import known_factors
from eegemo.analysis.permutation import permutation_test
from eegemo.data.windows import Windows
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.evaluation.results import prediction_table, run_scores
from eegemo.experiment.planning import plan_run
from eegemo.features.base import Block, Layout

# A study is small, so that thousands can be run.
SUBJECTS = 12
TRIALS = 12  # of each subject
WINDOWS = 2  # of each trial
VALUES = 25  # of each window
WINDOW_SECONDS = 3.0
TRIAL_SECONDS = WINDOWS * WINDOW_SECONDS
PERMUTATIONS = 19  # with 19, p ≤ 0.05 means that none reached the score
ROUNDING = 1e-9  # an interval that ends this close to chance still covers it
TRIAL_INDICES = np.arange(TRIALS)


# Each design takes a subject's number and a generator, and gives the columns of their trials.


def shuffled(rng, sessions=1, classes=2):
    """Each session has the classes equally often, in a random order."""
    session_size = TRIALS // sessions
    labels = np.concatenate([rng.permutation(session_size) % classes for _ in range(sessions)])
    return {"label": labels, "session": TRIAL_INDICES // session_size}


def in_turns(subject, turns, as_sessions):
    """The classes take turns, and every other subject begins with the second."""
    turn = TRIAL_INDICES // (TRIALS // turns)
    return {"label": (turn + subject) % 2, "session": turn if as_sessions else 0}


def with_clips(rng, odd_share, sessions=1):
    """Everyone sees the same clips in an order of their own, and rates a share of them oddly."""
    session_size = TRIALS // sessions
    clips = np.concatenate([rng.permutation(session_size) for _ in range(sessions)])
    is_rated_oddly = rng.random(TRIALS) < odd_share
    labels = (clips + is_rated_oddly) % 2
    return {"label": labels, "stimulus": clips, "session": TRIAL_INDICES // session_size}


def with_lengths(rng):
    """The trials of the second class are 3 s longer on average."""
    trials = shuffled(rng)
    return trials | {"seconds": TRIAL_SECONDS + 3 * trials["label"] + 4 * rng.random(TRIALS)}


def with_bias(rng):
    """Each subject gives the second class at a rate of their own."""
    return {"label": rng.random(TRIALS) < rng.uniform(0.25, 0.6)}


DESIGNS = {
    "Random order": lambda subject, rng: shuffled(rng),
    "Random order, four subjects": lambda subject, rng: shuffled(rng) if subject < 4 else None,
    "Three classes, two sessions": lambda subject, rng: shuffled(rng, sessions=2, classes=3),
    "Biased raters": lambda subject, rng: with_bias(rng),
    "Sessions of two or four trials": lambda subject, rng: shuffled(rng, 6 if subject % 2 else 3),
    "A day for each class": lambda subject, rng: in_turns(subject, 2, as_sessions=True),
    "Two days for each class": lambda subject, rng: in_turns(subject, 4, as_sessions=True),
    "A block for each class": lambda subject, rng: in_turns(subject, 2, as_sessions=False),
    "Two blocks for each class": lambda subject, rng: in_turns(subject, 4, as_sessions=False),
    "The same blocks for everyone": lambda subject, rng: in_turns(0, 2, as_sessions=False),
    "One class for each subject": lambda subject, rng: {"label": np.full(TRIALS, subject % 2)},
    "Clips rated almost alike": lambda subject, rng: with_clips(rng, odd_share=0.05),
    "Clips rated partly alike": lambda subject, rng: with_clips(rng, odd_share=0.2),
    "Clips shown twice": lambda subject, rng: with_clips(rng, odd_share=0, sessions=2),
    "One class lasts longer": lambda subject, rng: with_lengths(rng),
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
# The splits of the field's benchmarks. A session has six trials here, so the shares are larger.
PROTOCOLS = {
    "fixed, 3 subjects": "split=fixed split.test=0-2 split.validation=3-4",
    "fixed, 6 subjects": "split=fixed split.test=0-5 split.validation=6-7",
    "fixed, new stimuli": "split=fixed split.test=0-5 split.validation=6-7 split.new_stimuli=true",
    "per_class, by session": "split=per_class split.by_session=true split.test_share=0.34",
}
PROTOCOL_DESIGNS = {"Random order, two sessions": lambda subject, rng: shuffled(rng, sessions=2)}
# Each protocol's design, and an effect that is found most of the time.
PROTOCOL_STUDIES = [
    ("Random order", "fixed, 3 subjects", 0.6),
    ("Random order", "fixed, 6 subjects", 0.6),
    ("Clips rated almost alike", "fixed, new stimuli", 1.5),
    ("Random order, two sessions", "per_class, by session", 1.0),
]
OPTIONS = {
    "split": list(SPLITS),
    "normalize": ["train", "window", "none", "subject", "session", "calibration", "running"],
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
# The confound that stands for each of `Design.factors`.
CONFOUND_OF_FACTOR = {"stimulus": "stimulus", "length": "length"}
CONFOUND_OF_FACTOR |= dict.fromkeys(["time", "position"], "order")
CONFOUND_OF_FACTOR |= dict.fromkeys(["subject", "session", "session_name", "recording"], "session")
NETWORK = "model=rcnn model.width=4 model.epochs=2 model.patience=null trainer.precision=32"


def simulate(design, seed, effect=0.0, clip_spread=1.0, kind="vector"):
    """Return a study's windows. Every factor moves the features, and the class by `effect` SDs.

    The subject, session, clip, trial and window each add a random vector. So do the trial's length
    and a drift through the session, half of which is alike for everyone.
    """
    rng = np.random.default_rng(seed)

    def draw(*shape):
        return rng.standard_normal((*shape, VALUES))

    clip_offsets = draw(TRIALS) * clip_spread
    class_offsets = draw(3)
    common_drift = draw()
    length_offset = draw()
    class_offsets -= class_offsets[:2].mean(axis=0)
    class_offsets *= effect / 2 / class_offsets[0].std()

    subject_columns = []
    subject_features = []
    for subject in range(SUBJECTS):
        designed = (DESIGNS | PROTOCOL_DESIGNS)[design](subject, rng)
        if designed is None:
            continue
        defaults = {"session": 0, "stimulus": None, "seconds": TRIAL_SECONDS}
        columns = defaults | {"subject": f"s{subject}"} | designed
        columns = {name: np.broadcast_to(value, TRIALS) for name, value in columns.items()}
        labels = columns["label"].astype(int)
        sessions = columns["session"]
        positions = TRIAL_INDICES - sessions.searchsorted(sessions) + 1.0

        subject_offset = draw()
        session_offsets = draw(TRIALS)
        x = subject_offset + session_offsets[sessions] + draw(TRIALS) + class_offsets[labels]
        x += np.outer(positions / positions.max(), common_drift + draw())
        x += np.outer(np.log(columns["seconds"] / TRIAL_SECONDS), length_offset)
        if "stimulus" in designed:
            x += clip_offsets[columns["stimulus"]]
            columns["stimulus"] = columns["stimulus"].astype(str)
        columns["label"] = labels
        columns["session"] = (sessions + 1).astype(str)
        columns["position"] = positions
        columns["trial"] = TRIAL_INDICES + 1
        subject_columns.append(columns)
        subject_features.append(x)

    table = window_table(subject_columns)
    x = np.concatenate(subject_features).repeat(WINDOWS, axis=0) + draw(len(table))
    shape = (1, VALUES, 1) if kind == "vector" else (1, 5, 5)
    layout = Layout(tuple("abcde"), 128.0, (Block("simulated", kind, shape),))
    classes = tuple("abc"[: table["label"].max() + 1])
    return Windows(x.astype(np.float32), table, layout, classes)


def window_table(subject_columns):
    """Return a row for each window, from the columns of each subject's trials."""
    table = {}
    for name in subject_columns[0]:
        by_trial = np.concatenate([columns[name] for columns in subject_columns])
        table[name] = by_trial.repeat(WINDOWS)
    starts = np.arange(len(table["label"])) % WINDOWS * WINDOW_SECONDS
    return pd.DataFrame(table).assign(start=starts, link=None, recording=None, part=0)


@functools.cache
def configured(words):
    fixed = [
        f"audit.permutations={PERMUTATIONS}",
        f"window.seconds={WINDOW_SECONDS}",
        "trainer.enable_progress_bar=false",
    ]
    return eegemo.configure(*fixed, *words.split())


def experiment_for(design, seed, split, normalize="train", smoothing=0, model="ridge"):
    """Return a study's configuration. `model` is a model's name, or the words that choose one."""
    model_words = model if "=" in model else f"model={model}"
    experiment = configured(f"{(SPLITS | PROTOCOLS)[split]} {model_words}")
    if design == "One class lasts longer":  # only a feature of the whole trial can show its length
        experiment = experiment.replace(window={"seconds": "trial"})
    return experiment.replace(seed=seed, normalize=normalize, smoothing={"seconds": smoothing})


def score_and_test(planned, stop_early):
    """Return a run's balanced accuracy, its answers, and its p-value against chance."""
    windows = planned.windows
    probabilities = [fitted.probabilities for fitted in cross_validate(planned)]
    predictions = prediction_table(windows, planned.folds, probabilities, planned.experiment)
    score = run_scores(planned, predictions, shared=[]).metrics.balanced_accuracy
    predicted = pd.Index(windows.classes).get_indexer(predictions["predicted"])
    test = permutation_test(planned, predicted, enough=1 if stop_early else None)
    return score, predicted, test.p_value


def judge(planned, predicted, p_value):
    """Return the confounds that the run's audit would name."""
    factors = known_factors(planned.windows.table)
    chance = 1 / len(planned.windows.classes)
    return confounds_among(judge_factors(planned, factors, predicted, chance, p_value))


def study(experiment, windows, stop_early=True):
    """Return a study's outcome: `refused`, `flagged`, or `scored` with its p-value and interval."""
    try:
        with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
            planned = plan_run(experiment, windows)
    except eegemo.UserError:
        return {"outcome": "refused"}
    chance = 1 / len(windows.classes)
    flags = planned.experiment.flags
    if flags["leaky"] or flags["same_stimuli"]:
        return {"outcome": "flagged"}
    score, predicted, p_value = score_and_test(planned, stop_early)
    # Any other confound would be a false alarm, which must not hide an error of the test.
    planted = {CONFOUND_OF_FACTOR[name] for name in planned.design.factors}
    if planted and planted.intersection(judge(planned, predicted, p_value)):
        return {"outcome": "flagged"}
    low, high = score.ci95 or (0, 1)
    return {
        "outcome": "scored",
        "score": score.mean,
        "rejects": p_value <= ALPHA,
        "covers": low - ROUNDING <= chance <= high + ROUNDING,
        "beats": low > chance + ROUNDING,
        "width": high - low,
    }


def null_studies(designs, count, seed, scalings=OPTIONS["normalize"]):
    """Yield `count` studies of each design, which go through the options in a random order."""
    combinations = list(itertools.product(*(OPTIONS | {"normalize": scalings}).values()))
    unshuffled = [range(len(combinations))] * len(designs)
    orders = np.random.default_rng(seed).permuted(unshuffled, axis=1)
    for number in range(count):
        for index, (design, order) in enumerate(zip(designs, orders, strict=True)):
            combination = combinations[order[number % len(combinations)]]
            options = dict(zip(OPTIONS, combination, strict=True))
            study_seed = seed + 100 * number + index
            experiment = experiment_for(design, study_seed, **options)
            yield {"design": design, **options, **study(experiment, simulate(design, study_seed))}


def effect_studies(count, seed):
    """Yield `count` studies of each of `EFFECTS`."""
    for study_seed in range(seed, seed + count):
        for design, split, effect in EFFECTS:
            windows = simulate(design, study_seed, effect, clip_spread=0)
            outcome = study(experiment_for(design, study_seed, split), windows, stop_early=False)
            yield {"design": f"{design}; {split}", **outcome}


def protocol_studies(count, seed):
    """Yield `count` studies of each of `PROTOCOL_STUDIES` with no effect, and a fifth with one."""
    for study_seed in range(seed, seed + count):
        for design, split, real_effect in PROTOCOL_STUDIES:
            experiment = experiment_for(design, study_seed, split)
            effects = [0] if study_seed % 5 else [0, real_effect]
            for effect in effects:
                outcome = study(experiment, simulate(design, study_seed, effect))
                yield {"design": f"{split}; effect {effect}", **outcome}


def adapted_studies(count, seed):
    """Yield `count` studies of each adaptation. Networks get the approximate test."""
    for study_seed in range(seed, seed + count):
        design = "A block for each class" if study_seed % 2 else "Random order"
        for adapt in ("adabn", "coral", "dann"):
            model = f"{NETWORK} adapt={adapt} split.folds=3 audit.retrain=false"
            experiment = experiment_for(design, study_seed, "kfold_people", model=model)
            windows = simulate(design, study_seed, kind="matrix")
            yield {"design": f"adapt={adapt}", **study(experiment, windows)}


def markdown(outcomes, by):
    """Return a table of the outcomes, with a row for each value of the column `by`."""
    lines = [
        f"| {by.capitalize()} | Refused | Flagged | Scored | p ≤ 0.05 | Interval covers chance "
        "| Interval is above chance | Mean width |",
        "|---|--:|--:|--:|--:|--:|--:|--:|",
    ]
    groups = list(outcomes.groupby(by, sort=False))
    groups.append(("All", outcomes))
    for name, group in groups:
        cells = [str((group["outcome"] == kind).sum()) for kind in ("refused", "flagged", "scored")]
        scored = group[group["outcome"] == "scored"]
        for column in ("rejects", "covers", "beats", "width"):
            cells.append(f"{scored[column].astype(float).mean():.1%}" if len(scored) else "–")
        lines.append(f"| {name} | {' | '.join(cells)} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["nothing", "effect", "adapt", "protocols"])
    parser.add_argument("--studies", type=int, default=308, help="of each design")
    parser.add_argument("--seed", type=int, default=1_000_000)
    parser.add_argument("--by", nargs="+", default=["design"], choices=["design", *OPTIONS])
    scalings = OPTIONS["normalize"]
    parser.add_argument("--normalize", nargs="+", default=scalings, choices=scalings)
    parser.add_argument("--csv", type=Path, help="keep each study's outcome here as it comes")
    options = parser.parse_args()
    generators = {
        "nothing": functools.partial(null_studies, list(DESIGNS), scalings=options.normalize),
        "effect": effect_studies,
        "adapt": adapted_studies,
        "protocols": protocol_studies,
    }
    began = time.process_time()
    rows = []
    for row in generators[options.kind](options.studies, options.seed):
        rows.append(row)
        if options.csv and len(rows) % len(DESIGNS) == 0:
            pd.DataFrame(rows).to_csv(options.csv, index=False)
    outcomes = pd.DataFrame(rows)
    if options.csv:
        outcomes.to_csv(options.csv, index=False)
    for column in options.by:
        print(markdown(outcomes, column), end="\n\n")
    print(f"{len(rows)} simulated studies in {time.process_time() - began:.0f} CPU-seconds")


if __name__ == "__main__":
    main()
