"""How often an audit clears a study whose design is drawn at random, with and without an effect.

python -m benchmarks.random_studies nothing|sound|unrelated [--studies 500] [--seed 2000000]

A study is *cleared* if its score beats chance, its split has no leak, and no confound is named.

- In `nothing`, the class has no effect on the EEG. Up to three factors go with the class, each with
  a strength from faint to total, and each factor may or may not show in the EEG.
- In `sound`, the class has a clear effect. Factors show in the EEG, but go with the class only
  where they leave no trace, and then weakly. Some studies have one alternating order for everyone.
- `unrelated` has no effect and no factor that goes with the class, so a confound is a false alarm.

A simulated study has 8 to 24 subjects, one to four sessions, one of four splits, and `ridge` or
`knn`. The rule was settled on other seeds of this simulator than those of these figures:

             Studies  Cleared  At chance  A confound  Leaky or refused
    nothing      300     1.7%      58.3%       35.0%              5.0%
    sound        100     100%          0           0                 0
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import eegemo
from benchmarks.null_studies import SPLITS, configured, judge, score_and_test
from eegemo.data.windows import Windows
from eegemo.experiment.planning import plan_run
from eegemo.features.base import Block, Layout

VALUES = 16  # of each window
WINDOW_SECONDS = 3.0
USUAL_SPLITS = ["kfold_people", "kfold_people", "kfold of trials, pooled", "kfold", "holdout"]
# These are settled before the classes, which then lean on them.
CAUSES = [
    "clip",
    "position",
    "trend",
    "drift",
    "day",
    "ageing",
    "session",
    "site",
    "fatigue",
    "cap",
]
# These follow from the classes.
CONSEQUENCES = ["length", "fault"]
FACTORS = CAUSES + CONSEQUENCES
# In logits. The weakest moves a trial's odds by a fifth, and the strongest all but fixes its class.
WEAKEST, STRONGEST = 0.2, 6.0
# In standard deviations of each value. A window's own noise has 1, and so has a trial's.
SOUND_EFFECT = 0.9


def draw_trials(rng):
    """Return a row for each trial, with every factor but those that follow from the class."""
    n_subjects = rng.integers(8, 25)
    n_sessions = rng.choice([1, 1, 2, 4])
    n_in_session = rng.choice([12, 20, 32]) // n_sessions
    index = pd.MultiIndex.from_product([range(n_subjects), range(n_sessions), range(n_in_session)])
    trials = index.to_frame(index=False, name=["subject", "day", "position"])
    trials["session"] = trials["subject"] * n_sessions + trials["day"]
    n_clips = n_sessions * n_in_session
    trials["clip"] = np.concatenate([rng.permutation(n_clips) for _ in range(n_subjects)])
    trials["site"] = rng.integers(3, size=n_subjects * n_sessions)[trials["session"]]
    trials["cap"] = rng.integers(2, size=n_subjects * n_sessions)[trials["session"]]
    trials["fatigue"] = rng.normal(size=len(trials))
    return trials


def pattern(factor, trials, rng, width):
    """Return how a factor moves something, shaped (trials, width), with a spread of about 1."""
    if factor in ("trend", "drift", "ageing", "fatigue"):
        column = {"trend": "position", "drift": "position", "ageing": "day"}.get(factor, factor)
        values = trials[column] - trials[column].mean()
        values = values.to_numpy() / max(values.std(), 1e-9)
        owners = trials["subject"] if factor == "drift" else np.zeros(len(trials), int)
        slopes = rng.normal(size=(owners.max() + 1, width))
        return values[:, None] * (np.sign(slopes) if width == 1 else slopes)[owners]
    return rng.normal(size=(trials[factor].max() + 1, width))[trials[factor]]


def simulate(rng, strengths, traces, effect=0.0, alternates=False):
    """Return a study's windows.

    Args:
        strengths: For each factor that goes with the class, how strongly, in logits.
        traces: For each factor that shows in the EEG, by how many standard deviations.
        effect: How far apart the classes themselves lie.
    """
    trials = draw_trials(rng)
    logits = np.zeros(len(trials))
    for factor in CAUSES:
        logits += strengths.get(factor, 0) * pattern(factor, trials, rng, 1)[:, 0]
    labels = (rng.random(len(trials)) < special.expit(logits)).astype(int)
    if alternates:
        labels = (trials["position"] + trials["day"]).to_numpy() % 2
    sign = labels - 0.5
    is_long = rng.random(len(trials)) < special.expit(2 * sign * strengths.get("length", 0))
    fault_logits = 2 * sign * strengths.get("fault", 0) - 1
    trials["fault"] = (rng.random(len(trials)) < special.expit(fault_logits)).astype(int)

    x = rng.normal(size=(trials["subject"].max() + 1, VALUES))[trials["subject"]]
    x += rng.normal(size=x.shape) + effect * np.outer(sign, rng.choice([-1, 1], VALUES))
    for factor in [*CAUSES, "fault"]:
        x += traces.get(factor, 0) * pattern(factor, trials, rng, VALUES)

    n_windows = 2 + 2 * is_long if "length" in strengths | traces else np.full(len(trials), 2)
    rows = np.repeat(np.arange(len(trials)), n_windows)
    onsets = np.concatenate([np.arange(count) for count in n_windows])
    response = traces.get("length", 0) * rng.normal(size=(4, VALUES))  # to every trial's onset
    x = x[rows] + response[onsets] + rng.normal(size=(len(rows), VALUES))
    table = pd.DataFrame(
        {
            "subject": "s" + trials["subject"].astype(str),
            "session": (trials["day"] + 1).astype(str),
            "trial": trials["position"] + 1,
            "label": labels,
            "stimulus": trials["clip"].astype(str),
            "position": trials["position"] + 1.0,
            "seconds": WINDOW_SECONDS * n_windows,
            "quality:faults": np.where(trials["fault"], "Cz", ""),
            "setup:cap": trials["cap"].astype(str),
            "factor:site": trials["site"].astype(str),
            "factor:fatigue": trials["fatigue"],
        }
    )
    table = table.iloc[rows].reset_index(drop=True)
    table = table.assign(start=WINDOW_SECONDS * onsets, link=None, recording=None, part=0)
    layout = Layout(("Cz",), 128.0, (Block("simulated", "vector", (1, VALUES, 1)),))
    return Windows(x.astype(np.float32), table, layout, ("a", "b"))


def draw_study(kind, seed):
    """Return a study's windows, and the factors that go with its class."""
    rng = np.random.default_rng(seed)
    leaning = list(rng.choice(FACTORS, rng.integers(1, 4), replace=False))
    traces = {factor: rng.uniform(0, 0.5) for factor in FACTORS if rng.random() < 0.3}
    if kind == "unrelated":
        return simulate(rng, {}, traces), []
    if kind == "nothing":
        strengths = {name: WEAKEST * (STRONGEST / WEAKEST) ** rng.random() for name in leaning}
        traces |= {factor: rng.uniform(0.3, 2) for factor in leaning if rng.random() < 0.8}
        alternates = rng.random() < 0.1
        return simulate(rng, strengths, traces, alternates=alternates), leaning

    if rng.random() < 0.25:
        traces.pop(
            "position", None
        )  # With one order for all, that could not be told from the class.
        return simulate(rng, {}, traces, SOUND_EFFECT, alternates=True), ["alternation"]
    strengths = {factor: rng.uniform(0, 0.6) for factor in leaning if factor not in traces}
    return simulate(rng, strengths, traces, SOUND_EFFECT), list(strengths)


def outcome_of(kind, seed):
    """Audit one study, and return its row of the table."""
    windows, leaning = draw_study(kind, seed)
    rng = np.random.default_rng([seed, 1])
    split = rng.choice(USUAL_SPLITS)
    model = "knn" if rng.random() < 0.15 else "ridge"
    row = {"seed": seed, "split": split, "model": model, "factors": " ".join(leaning)}
    try:
        with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
            planned = plan_run(
                configured(f"{SPLITS[split]} model={model}").replace(seed=seed), windows
            )
    except eegemo.UserError:
        return row | {"outcome": "refused"}
    if planned.experiment.flags["leaky"]:
        return row | {"outcome": "leaky"}

    score, predicted, p_value = score_and_test(planned, stop_early=True)
    row |= {"score": score.mean, "outcome": "at chance"}
    if p_value > 0.05 and kind != "unrelated":
        return row
    confounds = judge(planned, predicted, p_value)
    row["confounds"] = " ".join(confounds)
    if confounds:
        return row | {"outcome": "confound"}
    return row | {"outcome": "cleared"} if p_value <= 0.05 else row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("kind", choices=["nothing", "sound", "unrelated"])
    parser.add_argument("--studies", type=int, default=500)
    parser.add_argument("--seed", type=int, default=2_000_000)
    parser.add_argument("--csv", help="keep each study's outcome here")
    options = parser.parse_args()
    began = time.process_time()
    seeds = range(options.seed, options.seed + options.studies)
    outcomes = pd.DataFrame([outcome_of(options.kind, seed) for seed in seeds])
    if options.csv:
        outcomes.to_csv(options.csv, index=False)
    print(pd.crosstab(outcomes["split"], outcomes["outcome"], margins=True))
    print(outcomes["outcome"].value_counts(normalize=True).map("{:.1%}".format).to_string())
    print(f"{len(outcomes)} simulated studies in {time.process_time() - began:.0f} CPU-seconds")


if __name__ == "__main__":
    main()
