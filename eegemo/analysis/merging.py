"""Finding runs, and joining the jobs into which one run was split, by fold or by subject."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from eegemo.core.errors import UserError, warn
from eegemo.evaluation.caveats import never_predicted
from eegemo.evaluation.flags import FLAGS, flag_values
from eegemo.evaluation.run import CONFIG, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import essential
from eegemo.evaluation.scores import Sampling, score_stored


def find_runs(folders: Iterable[Path]) -> list[Run]:
    """The finished runs in and under these folders, each once."""
    found: dict[Path, Path] = {}
    for folder in folders:
        if not folder.is_dir():
            raise UserError(f"{folder} is not a folder. Name the folders of runs or sweeps.")
        finished = {path.parent for path in folder.rglob(RESULTS)}
        for folds in sorted(folder.rglob("cells")):
            if folds.parent not in finished and (folds.parent / CONFIG).is_file():
                warn(f"{folds.parent} is left out: it is unfinished. Repeat its command.")
        if not finished:
            raise UserError(f"{folder} holds no finished run: there is no {RESULTS} under it.")
        for path in sorted(finished):
            found.setdefault(path.resolve(), path)
    return [load_run(path) for path in found.values()]


def merge_runs(runs: Sequence[Run]) -> list[Run]:
    """Join runs that differ only in `split.only_fold`, then those that differ only in subjects.

    Pooled runs of different subjects stay apart, since their models had different training sets.
    A merged run has every flag that any of its jobs has.
    """
    by_fold = _join(runs, _are_other_folds, _merge_folds)
    return _join(by_fold, _are_other_subjects, _merge_subjects)


def subjects_of(run: Run) -> list[str]:
    return [row["subject"] for row in run.results["per_subject"]]


def _join(
    runs: Sequence[Run], belong: Callable[[Run, Run], bool], merge: Callable[[list[Run]], Run]
) -> list[Run]:
    groups: list[list[Run]] = []
    for run in runs:
        home = next((group for group in groups if all(belong(run, other) for other in group)), None)
        if home is None:
            groups.append([run])
        else:
            home.append(run)
    return [group[0] if len(group) == 1 else merge(group) for group in groups]


def _are_other_folds(run: Run, other: Run) -> bool:
    folds = {each.config["split"].get("only_fold") for each in (run, other)}
    return (
        len(folds - {None}) == 2
        and run.results["label_digests"] == other.results["label_digests"]
        and run.results["n_windows"] == other.results["n_windows"]
        and _recipe(run, "split.only_fold") == _recipe(other, "split.only_fold")
    )


def _are_other_subjects(run: Run, other: Run) -> bool:
    return (
        not run.config["split"]["pooled"]
        and _recipe(run) == _recipe(other)
        and not set(subjects_of(run)) & set(subjects_of(other))
    )


def _recipe(run: Run, *apart_from: str) -> str:
    ignored = ("dataset.subjects", "dataset.exclude", "save", "split.allow_fewer", *apart_from)
    ignored += ("split.by_design",)  # whatever it chose shows in split.unit
    settings = {
        k: v for k, v in essential(run.config).items() if k not in ignored and v is not None
    }
    settings["code"] = run.results.get("model_code")  # a user's code may change under the same keys
    return json.dumps([settings, run.config["dataset"]["root"]], sort_keys=True)


def _merge_folds(runs: list[Run]) -> Run:
    runs = sorted(runs, key=lambda run: run.config["split"]["only_fold"])
    first, numbers = runs[0], [run.config["split"]["only_fold"] for run in runs]
    n_tested = sum(len(run.predictions) for run in runs)
    whole = len(runs) == first.results.get("n_folds") or n_tested == first.results["n_windows"]
    protocol = first.results["protocol"].removesuffix(f", fold {numbers[0]} alone")
    if not whole:
        protocol += f", folds {', '.join(map(str, numbers))} alone"
    config = first.config | {
        "split": first.config["split"] | {"only_fold": None if whole else numbers}
    }
    return _merge(runs, config, {"protocol": protocol})


def _merge_subjects(runs: list[Run]) -> Run:
    every = [run.results for run in runs]
    counts = [results["class_counts"] for results in every]
    totals = {
        "n_windows": sum(results["n_windows"] for results in every),
        "class_counts": {
            name: {k: sum(c[name][k] for c in counts if name in c) for k in ("trials", "windows")}
            for name in dict.fromkeys(name for count in counts for name in count)
        },
        "label_digests": {k: v for results in every for k, v in results["label_digests"].items()},
    }
    subjects = [subject for run in runs for subject in subjects_of(run)]
    config = runs[0].config | {"dataset": runs[0].config["dataset"] | {"subjects": subjects}}
    return _merge(runs, config, totals)


def _merge(runs: list[Run], config: dict[str, Any], changed: dict[str, Any]) -> Run:
    every = [run.results for run in runs]

    def union(key: str) -> list[Any]:
        return list({str(item): item for each in every for item in each.get(key, [])}.values())

    classes, shared = union("classes"), union("shared_by_both_sides")
    predictions = pd.concat([run.predictions for run in runs], ignore_index=True).fillna(0.0)
    results = every[0] | changed | {flag: _any_flag(every, flag) for flag in FLAGS}
    results |= {key: union(key) for key in ("left_out", "warnings", "leaks", "goes_with_class")}
    results |= {"classes": classes, "shared_by_both_sides": shared}
    results["new_stimuli"] = _stimuli(runs) if "stimulus" not in shared else {}
    results |= score_stored(results, config, predictions)
    results |= {
        "never_predicted": never_predicted(predictions, classes),
        "cells": [fold for each in every for fold in each["cells"]],
        "validation_metrics": None,  # the jobs keep scores, not the answers behind them
        "shares": None,
        "timings": {key: sum(r["timings"][key] for r in every) for key in every[0]["timings"]},
        "merged_from": [
            folder for run in runs for folder in run.results.get("merged_from", [str(run.folder)])
        ],
    }
    curves = pd.concat([run.curves for run in runs], ignore_index=True)
    return replace(runs[0], results=results, config=config, predictions=predictions, curves=curves)


def _stimuli(runs: list[Run]) -> dict[str, Any]:
    merged: dict[str, Any] = {}
    for run in runs:
        stimuli = Sampling.of_run(run.results, run.config, run.predictions).stimuli
        for subject, sessions in stimuli.items():
            for session, trials in sessions.items():
                merged.setdefault(subject, {}).setdefault(session, {}).update(trials)
    return merged


def _any_flag(every: list[dict[str, Any]], flag: str) -> bool | None:
    values = {flag_values(results)[flag] for results in every}
    return True if True in values else None if None in values else False
