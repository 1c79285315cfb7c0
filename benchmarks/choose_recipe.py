"""The comparison from which `experiment=recommended` was chosen.

Each candidate is scored on inner folds of whole subjects, in the training set of each of the six
outer folds. No model here is tested on its outer fold's test subjects.

    python -m benchmarks.choose_recipe data/eegmat data/sam40

The five candidates were fixed beforehand. The rule was to take the simplest and fastest one within
noise of the best mean, and all five were within it. The winner was already known to do well on
these subjects, and every subject serves in some inner fold. So the choice is not independent of the
scores in docs/results.md. On SAM 40 it used relaxing or arithmetic, with which the other tasks
share subjects and trials.

Three settings were chosen on the same inner folds after outer scores were known: the band filters'
order, the scaling of a calibration, and repair. Adding the delta band gained nothing beyond noise,
and DEAP's preprocessed files lack it.
"""

import time
from dataclasses import replace

import pandas as pd

import eegemo
from benchmarks.real_data import (
    EEGMAT,
    TWO_TASKS,
    folder_parser,
    markdown,
    per_subject,
    tasks_in,
    with_interval,
)
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment

LOG_RIDGE = "feature=log_covariance feature.order=3 model=ridge"
TANGENT = "feature=covariance_fine feature.shrinkage=0.03"
CANDIDATES = {
    "Log-covariance, ridge": LOG_RIDGE,
    "The same with a tenth of the penalty": f"{LOG_RIDGE} model.penalty=1",
    "The same with shrinkage 0.001": f"{LOG_RIDGE} feature.shrinkage=0.001",
    "Each fold's tangent space, ridge": f"{TANGENT} model=ridge",
    "`experiment=tangent_ensemble`": "experiment=tangent_ensemble",
}
TASKS = (EEGMAT, TWO_TASKS)
MODES = ("train", "subject")
INNER_FOLDS = 3


def inner_scores(experiment: Experiment) -> pd.Series:
    """Each subject's score, over the inner folds that test them."""
    planned = plan_run(experiment, experiment.windows())
    table = planned.windows.table
    inner = experiment.replace(split=experiment.split.replace(folds=INNER_FOLDS))
    answers = []
    for outer in planned.folds:
        for fold in inner.replace(seed=outer.seed).plan(table.iloc[outer.train]).folds:
            fold = replace(fold, train=outer.train[fold.train], test=outer.train[fold.test])
            (fitted,) = cross_validate(planned.with_folds([fold]))
            predicted = fitted.probabilities.argmax(axis=1)
            answers.append(table.iloc[fold.test].assign(predicted=predicted))
    return per_subject(pd.concat(answers))


def compare(candidates: dict[str, str], tasks: dict[str, list[str]]) -> str:
    scores, seconds = {}, {}
    for name, words in candidates.items():
        began = time.process_time()
        for task in TASKS:
            common = [*tasks[task], *words.split(), "split=kfold_people"]
            found = {m: inner_scores(eegemo.configure(*common, f"normalize={m}")) for m in MODES}
            scores[name, task] = pd.DataFrame(found)
        seconds[name] = time.process_time() - began

    overall = {name: [scores[name, task].mean(axis=1) for task in TASKS] for name in candidates}
    best = max(overall.values(), key=lambda samples: sum(sample.mean() for sample in samples))
    rows = [
        [
            name,
            *(" / ".join(f"{mean:.1f}" for mean in scores[name, task].mean()) for task in TASKS),
            f"{sum(sample.mean() for sample in own) / len(own):.1f}",
            with_interval(*(a - b for a, b in zip(own, best, strict=True)), sign="+")
            if own is not best
            else "",
            f"{seconds[name]:.0f} s",
        ]
        for name, own in overall.items()
    ]
    return markdown(["Candidate", *TASKS, "Mean", "Less the best", "CPU time"], rows)


def main() -> None:
    tasks = tasks_in(folder_parser(__doc__).parse_args())
    print(compare(CANDIDATES, tasks))


if __name__ == "__main__":
    main()
