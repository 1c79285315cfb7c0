"""Comparing runs: ranked and tested within a protocol, and never across protocols."""

import itertools
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.analysis.merging import merge_runs, subjects_of
from eegemo.analysis.verdict import ALPHA
from eegemo.core.text import listed, natural_key
from eegemo.evaluation.caveats import caveats
from eegemo.evaluation.flags import flag_meanings, flag_values
from eegemo.evaluation.run import Run, flatten
from eegemo.evaluation.run_folder import essential
from eegemo.evaluation.scores import Estimate, Sample, Sampling, score_stored
from eegemo.splits.grouping import TRIAL_KEY


def paired_difference(run: Run, other: Run | None = None) -> Estimate:
    """Estimate a run's balanced accuracy, less another's on the windows or trials that both have.

    Runs with other window lengths differ in their windows, so each trial's share of hits is paired.
    """
    runs = [run] if other is None else [run, other]
    rows = pd.concat([each.predictions.assign(run=n) for n, each in enumerate(runs)])
    samplings = [Sampling.of_run(each.results, each.config, each.predictions) for each in runs]
    sampling = max(samplings, key=lambda each: len(each.stimuli))
    hits = (rows["label"] == rows["predicted"]).to_numpy(float)
    if other is None:
        return Sample(rows, sampling).mean(hits)
    trials = rows.assign(hit=hits).groupby([*TRIAL_KEY, "run"])["hit"].mean().unstack()
    differences = (trials[0] - trials[1]).rename("difference").dropna().reset_index()
    rows = run.predictions.merge(differences, on=TRIAL_KEY)
    gaps = (subject_scores(run) - subject_scores(other)).dropna()
    if rows.empty:  # other seeds held out other trials, so only the subjects are paired
        rows = run.predictions.assign(difference=run.predictions["subject"].map(gaps).fillna(0))
    values = rows["difference"].to_numpy()
    if len(gaps) < 2:
        return Sample(rows, sampling).mean(values)
    rows = rows[rows["subject"].isin(gaps.index)]
    sample = Sample(rows, sampling, np.ones(rows["subject"].nunique(), bool))
    return sample.estimate(gaps.to_numpy(), rows["difference"].to_numpy(), sample.weights())


def holm(p_values: Sequence[float]) -> np.ndarray:
    """Holm's correction for having made all these tests."""
    p = np.asarray(p_values, dtype=float)
    order = np.argsort(p)
    adjusted = np.empty_like(p)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


_PAIR_COLUMNS = ["run", "other", "difference", "ci95_low", "ci95_high", "effect_size", "p_value"]
# Given the same subjects and labels, these do not change what is tested.
_NOT_DATA = ("subjects", "exclude", "title")
_NOT_PROTOCOL = ("validate_every_class", "allow_untrained_classes", "allow_fewer", "by_design")
# Under these, a key that another run lacks is a choice too, such as one more step of a pipeline.
_OWN_CODE = ("model.network.", "model.loss.", "model.estimator.", "model.init")
_PHRASES = {"window.seconds": "{} s windows", "normalize": "{} scaling"}


@dataclass(frozen=True, eq=False)
class ProtocolGroup:
    """Runs with the same data, subjects, split, calibration, smoothing and flags, best first.

    Attributes:
        runs: By a label that says how each differs from the others.
        scores: A row per run. `p_chance` is Holm-corrected over the runs.
        pairs: A row per pair of runs. `p_holm` is Holm-corrected over the pairs.
    """

    title: str
    runs: dict[str, Run]
    scores: pd.DataFrame
    pairs: pd.DataFrame

    @property
    def flags(self) -> list[str]:
        return next(iter(self.runs.values())).flags

    @property
    def marks(self) -> list[str]:
        return next(iter(self.runs.values())).marks

    @property
    def flag_meanings(self) -> dict[str, str]:
        return flag_meanings(next(iter(self.runs.values())).results)

    def caveats(self) -> list[str]:
        """The runs' caveats, each led by its run's label unless all runs have it."""
        found = {label: caveats(run) for label, run in self.runs.items()}
        notes = [
            note if all(note in others for others in found.values()) else f"{label}: {note}"
            for label, own in found.items()
            for note in own
        ]
        return list(dict.fromkeys(notes))

    def conclusion(self) -> str:
        """Which run is best, whether that is certain, and how many beat chance."""
        scores, best = self.scores, self.scores["run"].iloc[0]
        if scores["p_chance"].isna().all():
            return "With no scores from two or more subjects, nothing can be tested."
        above = (scores["p_chance"] <= ALPHA) & (scores["balanced_accuracy"] > scores["chance"])
        if len(scores) == 1:
            return "It beats chance." if above.all() else "It cannot be told from chance."
        rivals = self.pairs[self.pairs["run"] == best]
        close = rivals.loc[rivals["p_holm"] > ALPHA, "other"]
        if len(rivals) < len(scores) - 1:
            lead = "some runs have no scores per subject to test it against"
        elif len(close):
            lead = f"it cannot be told apart from {' or '.join(close)}"
        else:
            lead = "it is ahead of every other run"
        return (
            f"{above.sum()} of {len(scores)} runs beat chance. {best} scores highest, and {lead} "
            f"(tests at the {ALPHA:.0%} level, corrected for their number)."
        )


def compare(runs: Sequence[Run]) -> list[ProtocolGroup]:
    groups: dict[str, list[Run]] = {}
    for run in map(_with_todays_intervals, merge_runs(runs)):
        # An older run lacks the keys that were added since, which are null in a newer one.
        given = {k: v for k, v in flatten(_protocol(run)).items() if v is not None}
        groups.setdefault(json.dumps(given, sort_keys=True), []).append(run)
    protocols = [_protocol(members[0]) for members in groups.values()]
    datasets = _differences([flatten({"dataset": p["dataset"]}) for p in protocols], "dataset.name")
    titles = [_title(runs[0], name) for runs, name in zip(groups.values(), datasets, strict=True)]
    return [
        _group(members, title if titles.count(title) == 1 else f"{title} (set {number})")
        for number, (members, title) in enumerate(zip(groups.values(), titles, strict=True), 1)
    ]


def _with_todays_intervals(run: Run) -> Run:
    """Return an older run with its intervals computed again. Its folder is not changed."""
    if "interval_method" in run.results:
        return run
    found = score_stored(run.results, run.config, run.predictions)
    keys = ("metrics", "trial_metrics", "interval_method")
    return replace(run, results=run.results | {key: found[key] for key in keys})


def _title(run: Run, dataset: str) -> str:
    subjects = sorted(subjects_of(run), key=natural_key)
    who = f"subjects {', '.join(subjects)}" if len(subjects) <= 6 else f"{len(subjects)} subjects"
    return f"{dataset}, {who}: {run.results['protocol']}"


def all_scores(groups: Sequence[ProtocolGroup]) -> pd.DataFrame:
    return pd.concat([group.scores for group in groups], ignore_index=True)


def subject_scores(run: Run) -> pd.Series:
    """The balanced accuracy of each subject who counts in the run's mean."""
    rows = [row for row in run.results["per_subject"] if row["scored"]]
    rows.sort(key=lambda row: natural_key(row["subject"]))
    return pd.Series({row["subject"]: row["balanced_accuracy"] for row in rows}, dtype=float)


def _protocol(run: Run) -> dict[str, Any]:
    calibrated = run.config["normalize"] == "calibration"
    return {
        "dataset": {k: v for k, v in run.config["dataset"].items() if k not in _NOT_DATA},
        "split": {k: v for k, v in run.config["split"].items() if k not in _NOT_PROTOCOL},
        "calibration": run.config["calibration"] if calibrated else None,
        "subjects": sorted(subjects_of(run)),
        "labels": run.results["label_digests"],
        "marks": run.marks,
    }


def _differences(configs: list[dict[str, Any]], *always: str) -> list[str]:
    """A label for each config: its `always` values, and any other keys that tell it apart."""
    labels = []
    for config in configs:
        like = [other for other in configs if all(other[key] == config[key] for key in always)]
        # A key that only follows from the feature or the model would clutter the label.
        absent = {key: None if key.startswith(_OWN_CODE) else config[key] for key in config}
        keys = [key for key in config if any(o.get(key, absent[key]) != config[key] for o in like)]
        settings = ", ".join(_in_words(key, config[key], keys) for key in keys)
        name = " + ".join(str(config[key]) for key in always)
        labels.append(f"{name} ({settings})" if settings else name)
    return labels


def _in_words(key: str, value: Any, beside: Sequence[str]) -> str:
    """Describe a setting, as in "theta band" or "3 s windows"."""
    if key in _PHRASES and value is not None and value != "trial":
        return _PHRASES[key].format("no" if value == "none" else _value_in_words(value))
    names = [name for name in key.split(".") if name not in ("name", "_target_")]
    # The group is named only where it is needed, as for a model's and a feature's `width`.
    alike = sum(other.endswith(f".{names[-1]}") for other in beside) > 1
    name = " ".join(names if alike or names[-1] == "seconds" else names[-1:]).replace("_", " ")
    if value is None or isinstance(value, bool) or value in ("none", []):
        return f"with {name}" if value is True else f"no {name}"
    if name == "bands" and isinstance(value, list):
        bands = [b if isinstance(b, str) else f"{_value_in_words(b, '–')} Hz" for b in value]
        return f"{listed(bands)} band{'s' * (len(bands) > 1)}"
    if name == "band":
        return f"filtered to {_value_in_words(value, '–')} Hz"
    return f"{name} {_value_in_words(value)}"


def _value_in_words(value: Any, between: str = " ") -> str:
    if isinstance(value, dict):
        return str(value.get("name") or _value_in_words(list(value.values())))
    if isinstance(value, list):
        return between.join(map(_value_in_words, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _group(runs: list[Run], title: str) -> ProtocolGroup:
    runs = sorted(runs, key=lambda run: -run.results["metrics"]["balanced_accuracy"]["mean"])
    configs = [essential(run.config) | {"dataset.subjects": None} for run in runs]
    labels = _differences(configs, "feature.name", "model.name")
    labelled = {
        label if labels.count(label) == 1 else f"{label} [{run.folder}]": run
        for label, run in zip(labels, runs, strict=True)
    }
    scores = pd.DataFrame([_score_row(title, label, run) for label, run in labelled.items()])
    tested = scores["p_chance"].notna()
    scores.loc[tested, "p_chance"] = holm(scores.loc[tested, "p_chance"])
    return ProtocolGroup(title, labelled, scores, _pairs(labelled))


def _score_row(title: str, label: str, run: Run) -> dict[str, Any]:
    results = run.results
    balanced = results["metrics"]["balanced_accuracy"]
    low, high = balanced["ci95"] or (np.nan, np.nan)
    p_chance = paired_difference(run).p_value(results["chance"])
    return {
        "protocol": title,
        "run": label,
        **{key: results[key] for key in ("dataset", "feature", "model")},
        **flag_values(results),
        "n_subjects": len(results["per_subject"]),
        "balanced_accuracy": balanced["mean"],
        "ci95_low": low,
        "ci95_high": high,
        "accuracy": results["metrics"]["accuracy"]["mean"],
        "macro_f1": results["metrics"]["macro_f1"]["mean"],
        "trial_balanced_accuracy": results["trial_metrics"]["balanced_accuracy"]["mean"],
        "majority_accuracy": results["majority_accuracy"],
        "chance": results["chance"],
        "p_chance": p_chance,
        "training_seconds": results["timings"]["training_seconds"],
        "folder": " | ".join(results.get("merged_from", [str(run.folder)])),
        "smoothing_seconds": results.get("smoothing_seconds", 0.0),
        **{name: results["metrics"][name]["mean"] for name in ("roc_auc", "kappa")},
    }


def _pairs(runs: dict[str, Run]) -> pd.DataFrame:
    """Test each pair of runs. The effect size is Cohen's d_z, or NaN with no spread."""
    rows = []
    for first, second in itertools.combinations(runs, 2):
        found = paired_difference(runs[first], runs[second])
        if found.ci95:
            size = found.mean / found.std if found.std and found.std > 1e-12 else np.nan
            bounds = np.clip(found.ci95, -1, 1)
            rows.append((first, second, found.mean, *bounds, size, found.p_value()))
    pairs = pd.DataFrame(rows, columns=_PAIR_COLUMNS)
    return pairs.assign(p_holm=holm(pairs["p_value"]))
