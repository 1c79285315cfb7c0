"""Testing a saved model on every trial of a data set, and writing the result as a run."""

import contextlib
import json
import time
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import numpy as np
import pandas as pd

from eegemo.core.atomic import write_json
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import (
    AbsentChannelsError,
    NoBaselineError,
    UserError,
    choices_hint,
    collect_warnings,
    warn,
)
from eegemo.data.cache import SourceProgress
from eegemo.data.identity import OPEN_ENDED
from eegemo.data.pipeline import Pipeline
from eegemo.data.windows import Windows, load_windows
from eegemo.datasets.base import Dataset
from eegemo.datasets.relabelled import Relabelled
from eegemo.evaluation.intervals import Sampling
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.results import gather_results, prediction_table, span_numbers
from eegemo.evaluation.run import CURVES, OVERVIEW, PREDICTIONS, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.scores import score_predictions
from eegemo.experiment.overlap import Names, find_overlap
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.legacy import OTHER_CUTS_UNKNOWN, RECORDINGS_UNKNOWN, about_as_stored, label_keys_in
from eegemo.models.base import Fitted
from eegemo.prediction.trained import TrainedModel
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.splits.schemes import Sides, Split

ClassMap = Mapping[str, str | None]  # from the data's class to the model's; None leaves it out


def windows_for(
    model: TrainedModel, experiment: Experiment, on_progress: SourceProgress
) -> Windows:
    """The windows that `model.predict` would cut from each trial."""
    dataset, pipeline = experiment.dataset, model.prediction_pipeline()
    pipeline = replace(pipeline, window=pipeline.window.replace(keep_silent=False))

    def load(chosen: Pipeline) -> Windows:
        try:
            return load_windows(dataset, chosen, experiment.cache_folder(), on_progress)
        except AbsentChannelsError as error:  # the usual remedies name keys that the model fixes
            raise UserError(
                f"{error.__cause__} Train a model on those, with channels=[…]."
            ) from None
        except NoBaselineError as error:
            raise UserError(
                f"This model subtracts a baseline, which dataset={dataset.name} cannot give. "
                "Add baselines to the data, or train a model with feature.baseline=none. "
                f"({str(error).partition('. ')[0]}.)"
            ) from None

    if pipeline.window.seconds != "trial":
        return load(pipeline)
    # A model of whole trials cuts far longer ones, and a raw signal, to the length that it knows.
    cut = replace(pipeline, window=pipeline.window.replace(seconds=model.window_seconds))
    if model.scaler.layout.blocks[0].kind == "raw":
        return load(cut)
    whole = load(pipeline)
    if (whole.table["seconds"] < 2 * model.window_seconds).all():
        return whole
    return _mix(whole, load(cut), 2 * model.window_seconds)


def labelled_as_model(
    keys: Mapping[str, Any], about: Mapping[str, Any], typed: Collection[str]
) -> dict[str, Any]:
    """Return the `dataset.*` keys, with the model's label rule in those that are at their default.

    The keys stay as they are if the data cannot be labelled by that rule.
    """
    kind = Dataset.lookup(str(keys.get("name")))
    is_same = kind.name == about["dataset"]
    is_relabelled = keys.get("labels") and "target" not in kind.model_fields
    fields = (Relabelled if is_relabelled else kind).model_fields
    stored = about.get("training_data", {}).get("label_keys", {}) if is_same else {}
    theirs = label_keys_in(about["label_rule"]) | {k: v for k, v in stored.items() if v != "auto"}
    if not is_same and theirs.get("threshold") != "median" and not _same_scale(kind, about):
        theirs.pop("threshold", None)
    free = [
        key
        for key, field in fields.items()
        if f"dataset.{key}" not in typed and keys.get(key, field.default) == field.default
    ]
    inherited = {key: value for key, value in theirs.items() if key in free}
    # An older model has only the words of its rule, so each target is tried for the same words.
    is_open = is_same and "target" in free and "target" not in theirs
    for target in get_args(fields["target"].annotation) if is_open else ():
        with contextlib.suppress(UserError):
            candidate = {**keys, **inherited, "target": target}
            if Dataset.from_dict(candidate).label_rule() == about["label_rule"]:
                return candidate
    with contextlib.suppress(UserError), collect_warnings():
        dataset = Dataset.from_dict({**keys, **inherited})
        if inherited and dataset.sources():
            return {**keys, **inherited}
    return dict(keys)


def _same_scale(kind: type[Dataset], about: Mapping[str, Any]) -> bool:
    """Whether a threshold carries over. Public data sets show their scale by their default one."""
    if kind.name in OPEN_ENDED or about["dataset"] not in Dataset.names():
        return True
    both = (each.model_fields.get("threshold") for each in (kind, Dataset.lookup(about["dataset"])))
    return len({field and field.default for field in both}) == 1


def _other_rule(about: Mapping[str, Any], dataset: Dataset) -> str | None:
    """A sentence on a label rule that differs from the model's, where the two can be compared."""
    trained, tested = about["label_rule"], dataset.label_rule()
    keys = [label_keys_in(rule) for rule in (trained, tested)]
    if trained == tested or (keys[0] == keys[1] and (keys[0] or about["dataset"] != dataset.name)):
        return None
    return (
        f"The label rule differs from the model's. In training: {trained}. Here: {tested}. "
        "If that is not meant, set dataset.target and dataset.threshold as in training."
    )


def match_classes(
    found: tuple[str, ...], known: tuple[str, ...], given: ClassMap
) -> dict[str, str | None]:
    """The model's class for each class `found` in the data: as `given`, or else by its name."""
    for source, target in given.items():
        if _named(source, found) is None:
            raise UserError(
                f"--map: the data have no class {source}. {choices_hint(source, found)}"
            )
        if target is not None and _named(target, known) is None:
            raise UserError(
                f"--map: the model has no class {target}. {choices_hint(target, known)}"
            )
    mapped = {
        _named(source, found): target and _named(target, known) for source, target in given.items()
    }
    if unmatched := [name for name in found if name not in mapped and not _named(name, known)]:
        raise UserError(
            f"The model's classes are {', '.join(known)}, and it has none for the data's "
            f"{', '.join(unmatched)}. Say which is which, as in --map {unmatched[0]}={known[0]}, "
            f"or leave a class out with --map {unmatched[0]}="
        )
    matches = {name: mapped.get(name, _named(name, known)) for name in found}
    if not any(matches.values()):
        raise UserError("--map leaves out every class, so there is nothing to score.")
    return matches


def relabel(windows: Windows, classes: tuple[str, ...], matches: ClassMap) -> Windows:
    """The windows labelled with the model's `classes`, less those that were left out."""
    targets = [matches[name] for name in windows.classes]
    labels = np.array([classes.index(name) if name else -1 for name in targets])[windows.labels]
    relabelled = replace(windows, table=windows.table.assign(label=labels), classes=classes)
    if (kept := labels >= 0).all():
        return relabelled
    dropped = windows.table[~kept].drop_duplicates(TRIAL_KEY)[TRIAL_KEY].to_dict("records")
    return replace(
        relabelled,
        x=windows.x[kept],
        table=relabelled.table[kept].reset_index(drop=True),
        shown=windows.shown and (windows.shown[0], windows.shown[1][kept]),
        left_out=windows.left_out + [t | {"reason": "--map leaves its class out"} for t in dropped],
    )


def _named(name: str, names: tuple[str, ...]) -> str | None:
    """Find `name` in `names`: exactly, or else as the only match but for case and spaces."""
    alike = [each for each in names if each.casefold().split() == name.casefold().split()]
    return name if name in names else alike[0] if len(alike) == 1 else None


def _mix(whole: Windows, cut: Windows, long_from: float) -> Windows:
    """The short trials from `whole` and the long ones from `cut`, in the data set's order."""
    short, long = whole.table["seconds"] < long_from, cut.table["seconds"] >= long_from
    table = pd.concat([whole.table[short], cut.table[long]], ignore_index=True)
    places = pd.MultiIndex.from_frame(whole.table[TRIAL_KEY]).unique()
    order = np.argsort(
        places.get_indexer(pd.MultiIndex.from_frame(table[TRIAL_KEY])), kind="stable"
    )

    def join(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first[short], second[long]])[order]

    shown = whole.shown and cut.shown and (whole.shown[0], join(whole.shown[1], cut.shown[1]))
    table = table.iloc[order].reset_index(drop=True)
    return replace(whole, x=join(whole.x, cut.x), table=table, shown=shown)


_CHECKSUM_DIGITS = 8
_CURVE_COLUMNS = ["cell", "epoch"]
_SCALED_PER = {"subject": ["subject"], "session": ["subject", "session"]}


class NoSplit(Split):
    """The split of a run that trains nothing: every window is tested."""

    name = "none"

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        yield np.zeros(len(table), bool), np.ones(len(table), bool)

    def summary(self) -> str:
        return "a saved model, tested without training"

    def describe(self) -> str:
        return self.summary()


@dataclass(frozen=True)
class Scoring:
    """A saved model and how to test it.

    Attributes:
        path: Where the model was loaded from.
        experiment: The model's own settings, with the user's data set, smoothing and calibration.
        classes: The model's class for those of the data that are named otherwise.
        names: Whether a name means the same subject as in the model's training data.
    """

    model: TrainedModel
    path: Path
    experiment: Experiment
    classes: ClassMap = field(default_factory=dict)
    names: Names = "auto"

    @classmethod
    def of(
        cls,
        model: TrainedModel,
        path: Path,
        values: Mapping[str, Any],
        classes: ClassMap | None = None,
        names: Names = "auto",
        typed: Collection[str] = (),
    ) -> "Scoring":
        """Check a composed config, in which every key that the model fixes is the model's.

        The label rule is the model's too, but for the `typed` keys.
        """
        fixed = {
            "dataset": labelled_as_model(values["dataset"], model.about, typed),
            "channels": model.channels,
            "preprocess": model.pipeline.preprocess,
            "window": model.pipeline.window.replace(keep_silent=False),
            "feature": model.pipeline.feature,
            "model": model.model,
            "normalize": model.scaler.mode,
            "split": NoSplit(unit="subject", pooled=True),
            "adapt": "none",
            "callbacks": {},
            "save": "none",
        }
        return cls(model, path, Experiment.from_dict({**values, **fixed}), classes or {}, names)

    def own_keys(self) -> dict[str, Any]:
        """The keys of `config.yaml` that a training run does not have."""
        own = {"path": str(self.path), "classes": dict(self.classes), "people": self.names}
        return {"scored_model": own}

    def config(self) -> dict[str, Any]:
        """The contents of `config.yaml`."""
        return self.experiment.to_dict() | self.own_keys()


def run_scoring(scoring: Scoring, listener: Listener, command: str) -> Run:
    """Compute the model's features for the data set, predict them, and write the run folder."""
    model = scoring.model
    label = f"score-{scoring.experiment.dataset.name}-{scoring.experiment.model.name}"
    folder = RunFolder(scoring.experiment.out, label, listener.on_note, scoring.own_keys())
    experiment = folder.resume(scoring.experiment)
    try:
        experiment.data_settings().require_bands()
    except UserError as error:  # the model's bands cannot be changed, and it is still scored
        warn(f"This model uses a band that these data lack. {str(error).rpartition('. ')[0]}.")
    began = time.perf_counter()
    windows = windows_for(model, experiment, listener.on_sources)
    feature_seconds = time.perf_counter() - began
    matches = match_classes(windows.classes, model.classes, scoring.classes)
    windows = relabel(windows, model.classes, matches)
    plan = _plan(experiment, windows)
    probabilities = _probabilities(model, experiment, windows, plan.folds[0].test)
    predictions = prediction_table(windows, plan.folds, [probabilities])

    # The same path may hold another model by now, which gives other answers.
    digest = f"{windows.digest()}{_checksum(model)}"
    out = folder.path
    if folder.is_finished:
        stored = load_run(out).summary.data_digest
        # An earlier release stored fewer checksums of the data, and then the model's.
        digest = digest[: len(stored) - _CHECKSUM_DIGITS] + digest[-_CHECKSUM_DIGITS:]
    if folder.is_finished and stored != digest:
        raise UserError(
            f"out={out} holds the score of another model or other data. Choose another."
        )
    with folder.claim(experiment, digest):
        if not folder.is_finished:
            fitted = Fitted(None, {}, probabilities=probabilities)
            planned = PlannedRun.of(experiment, windows, plan, feature_seconds)
            results = gather_results(planned, [fitted], predictions, command, digest)
            results = results.replace(**_judge(scoring, windows, matches, predictions))
            write_csv(out / CURVES, pd.DataFrame(columns=_CURVE_COLUMNS))
            Overview.of(windows, fitted.embedding, np.empty(0, int)).save(out / OVERVIEW)
            write_csv(out / PREDICTIONS, predictions)
            write_json(out / RESULTS, results.to_dict())
    return load_run(out)


def _plan(experiment: Experiment, windows: Windows) -> Plan:
    """One fold that trains on nothing, and tests on all but any calibration trials."""
    table, rows = windows.table, np.arange(len(windows.table))
    plan = Plan([Fold("saved", None, 1, rows[:0], rows, experiment.seed, experiment.split)], [])
    columns = _SCALED_PER.get(experiment.normalize)
    if columns and table.groupby(columns)["label"].nunique().max() < 2:
        raise UserError(
            f"This model scales each {columns[-1]} on their own data, and each has only one class "
            "here, which the scaling would erase. Use a model with normalize=train."
        )
    if calibration := experiment.calibration_of(table):
        calibration.require_tests(table, experiment.calibration.trials)
        plan = calibration.restrict(plan, table)
    for row in plan.left_out:
        warn(f"Subject {row['subject']} is left out: {row['reason']}.")
    return plan


def _probabilities(
    model: TrainedModel, experiment: Experiment, windows: Windows, tested: np.ndarray
) -> np.ndarray:
    """The model's answers to the `tested` rows. No label reaches it."""
    table, x = windows.table, windows.x
    model = replace(model, smoothing=experiment.smoothing)
    calibration = experiment.calibration_of(table)
    spans, starts = span_numbers(table), table["start"].to_numpy()
    scored = np.isin(np.arange(len(table)), tested)
    answers = np.zeros((len(table), len(model.classes)), np.float32)
    name = f"dataset={experiment.dataset.name}"
    familiar = model.familiarity.check_amplitude(float(table["amplitude"].median()), name)
    if familiar and not model.scaler.per_subject:
        model.familiarity.check_features(model.scaler.transform(x[:: 1 + len(x) // 500]), name)
    groups = _SCALED_PER.get(experiment.normalize, ["subject"])
    for own in table.groupby(groups).indices.values():
        if len(rows := own[scored[own]]):
            scaled_by = own[calibration.used[own]] if calibration else own
            theirs = model.calibrated_on(x[scaled_by]) if model.scaler.per_subject else model
            answers[rows] = theirs.probabilities(x[rows], starts[rows], spans[rows])
    return answers[tested]


def _judge(
    scoring: Scoring, windows: Windows, matches: ClassMap, predictions: pd.DataFrame
) -> dict[str, Any]:
    """The results that depend on what the model was trained on."""
    about, experiment = scoring.model.about, scoring.experiment
    overlap = find_overlap(about, experiment.dataset, windows, scoring.names)
    renamed = [f"{old} as {new}" for old, new in matches.items() if new and new != old]
    notes = [overlap.leak(), overlap.doubt(), renamed and f"Scored: {', '.join(renamed)}."]
    notes.append(_other_rule(about, experiment.dataset))
    if "training_data" not in about:
        notes.append(RECORDINGS_UNKNOWN)
    elif "landmarks" not in about["training_data"] and not overlap.subjects:
        # In a public data set, the subjects' names settle it.
        is_settled = {about["dataset"], experiment.dataset.name}.isdisjoint(OPEN_ENDED)
        notes.append(None if is_settled else OTHER_CUTS_UNKNOWN)
    seen = ["subject"] * bool(overlap.subjects)
    sampling = Sampling.of_saved(windows.table, knows_stimuli=overlap.stimuli)
    return score_predictions(predictions, windows.classes, True, seen, sampling).to_dict() | {
        "new_stimuli": sampling.stimuli,
        "simulated": experiment.dataset.simulated or about["simulated"],
        "leaky": bool(overlap.subjects),
        "transductive": experiment.flags["transductive"] or overlap.adapted,
        "same_stimuli": overlap.stimuli,
        "shared_by_both_sides": seen + ["stimulus"] * overlap.stimuli,
        "shares": None,
        "notes": [note for note in notes if note],
        "scored_model": {
            "path": str(scoring.path),
            "dataset": about["dataset"],
            "classes": dict(matches),
            "trained_on_people": overlap.subjects,
            "trained_on_trials": overlap.trials,
        },
    }


def _checksum(model: TrainedModel) -> str:
    checksum = zlib.crc32(json.dumps(about_as_stored(model.about), sort_keys=True).encode())
    for _, values in sorted(model.classifier.tensors().items()):
        checksum = zlib.crc32(np.asarray(values).tobytes(), checksum)
    return f"{checksum:08x}"
