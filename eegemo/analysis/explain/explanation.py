"""The whole of `explain`: ranking the bands and electrodes, and gathering `explain.json`."""

import functools
import json
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eegemo.analysis.explain.curves import electrode_curve, learning_curve
from eegemo.analysis.explain.differences import class_differences
from eegemo.analysis.explain.findings import findings
from eegemo.analysis.explain.refits import Answers, Scoring, Tested, answer_cuts
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.core.atomic import explain_write_errors, write_json
from eegemo.core.code_digest import model_code_digest
from eegemo.core.errors import UserError, collect_warnings
from eegemo.evaluation.interim import new_folder, require_empty
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.results import gather_results, prediction_table
from eegemo.evaluation.runner import run_label
from eegemo.experiment.keys import essential
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment
from eegemo.models.base import ArrayModel

EXPLANATION = "explain.json"
EXPLANATION_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Explanation:
    """A finished explanation: its folder, and the contents of `explain.json`.

    Examples:
        >>> def best_electrode(found: Explanation) -> str:  # `eegemo.explain_scores` makes one
        ...     return found.results["electrodes"][0]["name"]
    """

    folder: Path
    results: dict[str, Any] = field(repr=False)


def run_explanation(experiment: Experiment, listener: Listener, command: str) -> Explanation:
    """Score an experiment, and then again with less of its bands, electrodes and subjects."""
    out = experiment.out and experiment.out.expanduser()
    if out and not (out / EXPLANATION).is_file():
        require_empty(out)
    began = time.perf_counter()
    windows = experiment.windows(listener.on_sources)
    feature_seconds = time.perf_counter() - began
    planned = plan_run(experiment, windows, feature_seconds)
    experiment, plan = planned.experiment, planned.plan
    origin = {
        "config": experiment.to_dict(),
        "digest": windows.digest() + model_code_digest(experiment.model),
    }
    origin = json.loads(json.dumps(origin))
    if out and (out / EXPLANATION).is_file():
        return _finished(out, origin, listener)
    if out:
        with explain_write_errors(out):
            out.mkdir(parents=True, exist_ok=True)

    variants, scoring = Variants(experiment, windows), Scoring(experiment, windows, plan.folds)
    retrain = experiment.explain.retrain
    if retrain == "auto":
        retrain = isinstance(experiment.model, ArrayModel)
    n_bands = len(variants.bands)
    n_electrodes = len(windows.layout.channels) if variants.has_electrodes else 0
    cuts = [*_cuts("bands", n_bands), *_cuts("channels", n_electrodes)]

    listener.on_stage("Without each band and electrode, and with each alone")
    finished, tests = answer_cuts(variants, plan.folds, cuts, retrain, listener.on_progress)
    whole = [fitted.probabilities for fitted in finished]
    predictions = prediction_table(windows, plan.folds, whole, experiment)
    run = gather_results(planned, finished, predictions, command, windows.digest())
    rank = functools.partial(_ranking, scoring, whole, compared=n_bands + n_electrodes)
    channels = [str(name) for name in windows.layout.channels]
    results = {
        "format": EXPLANATION_FORMAT,
        **scoring.accuracy(scoring.measure(whole).hits),
        "chance": run.chance,
        "bands": rank(variants.band_names, tests[: 2 * n_bands]),
        "electrodes": rank(channels[:n_electrodes], tests[2 * n_bands :]),
        "method": {
            "retrained": retrain,
            "bands": ("planes" if variants.bands_are_planes else "filtered") if n_bands else None,
            "electrodes": ("silenced" if variants.recomputes_electrodes else "cut")
            if n_electrodes
            else None,
            "alone_has_links": variants.linked,
            "has_signal": variants.has_signal,
            "intervals_over": "trials" if scoring.over_trials else "subjects",
        },
    }
    with collect_warnings():  # the whole feature has given those that concern the user
        listener.on_stage("Fewer electrodes")
        results |= electrode_curve(variants, scoring, whole, listener.on_progress)
        listener.on_stage("Fewer subjects")
        results |= learning_curve(experiment, windows, plan.folds, whole, listener.on_progress)
        results |= class_differences(variants)
    results |= {"run": run.to_dict(), **origin}
    results = {"format": EXPLANATION_FORMAT, **findings(results), **results}
    folder = out or new_folder(f"explain-{run_label(experiment)}")
    write_json(folder / EXPLANATION, results)
    return Explanation(folder, json.loads(json.dumps(results)))


def _cuts(kind: str, count: int) -> list[Cut]:
    """Return, for each of `count` bands or channels, the cut without it and then with it alone."""
    cuts = []
    for number in range(count):
        others = tuple(other for other in range(count) if other != number)
        cuts += [Cut("without", **{kind: others}), Cut("alone", **{kind: (number,)})]
    return cuts


def _ranking(
    scoring: Scoring, answers: Answers, names: Sequence[str], tests: Sequence[Tested], compared: int
) -> list[dict[str, Any]]:
    """Rank bands or electrodes, given the whole feature's `answers` and the `tests` of `_cuts`.

    Importance is the mean of three parts of `Measured.agreement`. What is lost without one misses
    whatever its neighbours share. What it gives alone misses what shows only against the others,
    and favours a quiet electrode at the edge of an effect. The trained model's reliance on it is
    greatest at the centre.
    """
    whole, nothing = scoring.measure(answers), scoring.guessing()
    rows: list[dict[str, Any]] = []
    gains = {}
    for name, lacking, only in zip(names, tests[::2], tests[1::2], strict=True):
        without = scoring.measure(lacking.answers) if lacking.answers else None
        alone = scoring.measure(only.answers) if only.answers else None
        reliance = scoring.reliance(answers, lacking.withheld) if lacking.withheld else 0
        if len(names) == 1:
            without, alone, reliance = nothing, whole, whole.agreement
        lost = whole.agreement - (without or whole).agreement
        gains[name] = (lost + (alone or nothing).agreement + reliance) / 3
        importance, bounds = scoring.estimate(gains[name], compared)
        row: dict[str, Any] = {
            "name": name,
            "importance": importance,
            "ci95": bounds,
            "lost": without and scoring.change(whole.hits - without.hits, compared),
            "alone": alone and scoring.accuracy(alone.hits, compared),
        }
        rows.append(row)
    rows.sort(key=lambda row: -row["importance"])
    for row in rows:
        # Any of them might have come first, so every pair counts as a comparison.
        lead = gains[rows[0]["name"]] - gains[row["name"]]
        _, bounds = scoring.estimate(lead, max(1, math.comb(len(rows), 2)))
        row["behind_first"] = bool(bounds and bounds[0] > 0)
    return rows


def _finished(folder: Path, origin: dict[str, Any], listener: Listener) -> Explanation:
    """Return the explanation that a folder holds, if it is of the same config, data and model."""

    def identity(record: dict[str, Any]) -> list[Any]:
        return [essential(record["config"]), record["config"]["explain"], record["digest"]]

    try:
        stored = json.loads((folder / EXPLANATION).read_text("utf-8"))
        if stored["format"] == EXPLANATION_FORMAT and identity(stored) == identity(origin):
            listener.on_note(f"{folder} already holds this explanation.")
            return Explanation(folder, stored)
    except (OSError, ValueError, LookupError, TypeError):
        pass
    raise UserError(
        f"out={folder} holds an explanation of other keys, data or code. Choose a new folder."
    )
