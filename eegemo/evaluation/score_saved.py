"""Testing a saved model on every trial of a data set, and writing the result as a run.

Nothing is trained, so the run has a single fold that is all test windows. Whether its score is
leaky depends on what the model was trained on, and not on a split.

A model that scales each subject is scaled to each new one as in training. So `normalize=subject`
and `session` make the run transductive, and calibration trials are not scored. A model with a
running mean starts each subject from any wearer's mean that it holds, unless `--reset` is given.
"""

import json
import time
import zlib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.atomic import write_json
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import (
    UserError,
    warn,
)
from eegemo.core.output_folder import FolderError
from eegemo.core.tensorfile import with_prefix
from eegemo.data.identity import OPEN_ENDED
from eegemo.data.running import RunningScaler
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset, trained_on
from eegemo.evaluation.file_reading import read_as_model
from eegemo.evaluation.intervals import Sampling
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.results import gather_results, prediction_table, span_numbers, with_elapsed
from eegemo.evaluation.run import CURVES, OVERVIEW, PREDICTIONS, RESULTS, Run, load_run
from eegemo.evaluation.run_folder import RunFolder
from eegemo.evaluation.score_labels import (
    ClassMap,
    label_rule_note,
    labelled_as_model,
    match_classes,
    relabel,
)
from eegemo.evaluation.score_windows import windows_for
from eegemo.evaluation.scores import score_predictions
from eegemo.evaluation.summary import Results
from eegemo.experiment.overlap import Names, Overlap, find_overlap
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.running_traps import tells_the_time
from eegemo.experiment.settings import Experiment
from eegemo.legacy import about_as_stored, leak_check_caveat
from eegemo.models.base import Fitted
from eegemo.prediction.trained import TrainedModel
from eegemo.splits.folds import Fold, Plan
from eegemo.splits.schemes import Sides, Split
from eegemo.splits.sequences import PLACE, covered_rows, input_rows
from eegemo.splits.timeline import Timeline

# The data digest of a scored run ends with these hex digits of the model's checksum.
_CHECKSUM_DIGITS = 8
# The columns that tell whose windows are scaled together, by the value of `normalize`.
_SCALING_GROUPS = {
    "subject": ["subject"],
    "session": ["subject", "session"],
    "running": ["subject"],
}
# A sample of this size shows whether the features are like those that the model was trained on.
_FAMILIARITY_WINDOWS = 500


class NoSplit(Split):
    """The split of a run that trains nothing: every window is tested."""

    name = "none"

    def sides(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[Sides]:
        """Yield the only fold's masks: no window trains, and every window tests."""
        yield Sides(np.zeros(len(table), bool), np.ones(len(table), bool))

    def summary(self) -> str:
        """Return the phrase that stands for the split in the run's protocol."""
        return "a saved model, tested without training"

    def describe(self) -> str:
        """Return only the summary, since no unit is held out and no model is trained."""
        return self.summary()


@dataclass(frozen=True)
class Scoring:
    """A saved model and how to test it.

    Attributes:
        path: Where the model was loaded from.
        experiment: The model's own settings, with the user's data set, smoothing and calibration.
        classes: The value of `--map`: the model's class for a class of the data with another name.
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
        """Make a `Scoring` from the user's config, with the model's settings in place of theirs.

        The channels, preprocessing, windows, feature and scaling are always the model's. So is the
        label rule, except for the dotted keys in `typed`, which the user typed.
        """
        dataset_keys = read_as_model(values["dataset"], model.file_memory)
        set_by_model = {
            "dataset": labelled_as_model(dataset_keys, model.about, typed),
            "channels": model.channels or "all",  # A plain vector of features names none.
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
        if isinstance(model.scaler, RunningScaler):
            prior = {"prior_seconds": model.scaler.prior_seconds}
            set_by_model["running"] = {**values.get("running", {}), **prior}
        experiment = Experiment.from_dict({**values, **set_by_model})
        return cls(model, path, experiment, classes or {}, names)

    def extra_keys(self) -> dict[str, Any]:
        """Return the keys of `config.yaml` that a training run does not have."""
        keys = {"path": str(self.path), "classes": dict(self.classes), "people": self.names}
        return {"scored_model": keys}

    def config(self) -> dict[str, Any]:
        """Return the contents of `config.yaml`."""
        return self.experiment.to_dict() | self.extra_keys()


def run_scoring(scoring: Scoring, listener: Listener, command: str) -> Run:
    """Compute the model's features for the data set, predict them, and write the run folder."""
    model = scoring.model
    folder_label = f"score-{scoring.experiment.dataset.name}-{scoring.experiment.model.name}"
    folder = RunFolder(scoring.experiment.out, folder_label, listener.on_note, scoring.extra_keys())
    experiment = folder.resume(scoring.experiment)
    _warn_of_absent_bands(experiment)

    began = time.perf_counter()
    windows = windows_for(model, experiment, listener.on_sources)
    feature_seconds = time.perf_counter() - began
    matches = match_classes(windows.classes, model.classes, scoring.classes)
    windows = relabel(windows, model.classes, matches)
    planned = PlannedRun.of(experiment, windows, _plan_test(experiment, windows), feature_seconds)
    if tells_the_time(experiment, windows.table, planned.folds):
        planned = replace(planned, leaks=("clock",))
    _warn_of_unfamiliar_data(model, planned)
    fitted = Fitted(classifier=None, chosen={}, probabilities=_predict(model, planned))
    predictions = prediction_table(windows, planned.folds, [fitted.probabilities])
    predictions = with_elapsed(planned, predictions)

    digest = _digest_of_data_and_model(windows, model, folder)
    with folder.claim(experiment, digest):
        if not folder.is_finished:
            results = gather_results(planned, [fitted], predictions, command, digest)
            results = _allow_for_training_data(results, scoring, windows, matches, predictions)
            write_csv(folder.path / CURVES, pd.DataFrame(columns=["cell", "epoch"]))
            Overview.of(windows, fitted.embedding, np.empty(0, int)).save(folder.path / OVERVIEW)
            write_csv(folder.path / PREDICTIONS, predictions)
            write_json(folder.path / RESULTS, results.to_dict())
    return load_run(folder.path)


def _warn_of_absent_bands(experiment: Experiment) -> None:
    """Warn where training would refuse, since a saved model's bands cannot be changed."""
    try:
        experiment.data_settings().require_bands()
    except UserError as error:
        without_remedy = str(error).rpartition(". ")[0]
        warn(f"This model uses a band that these data lack. {without_remedy}.")


def _plan_test(experiment: Experiment, windows: Windows) -> Plan:
    """Return one fold that trains on nothing, and tests on all but any calibration trials."""
    table = windows.table
    group_columns = _SCALING_GROUPS.get(experiment.normalize)
    if group_columns and table.groupby(group_columns)["label"].nunique().max() < 2:
        raise UserError(
            f"This model scales each {group_columns[-1]} on their own data, and each has only one "
            "class here, which the scaling would erase. Use a model with normalize=train."
        )
    rows = np.arange(len(table))
    fold = Fold(
        name="saved",
        subject=None,
        number=1,
        train=rows[:0],  # no rows, since the saved model is only tested
        test=rows,
        seed=experiment.seed,
        split=experiment.split,
    )
    plan = Plan([fold], left_out=[])
    length = experiment.window.sequence
    if length > 1:
        ends = input_rows(table, length)
        reason = f"none of their trials holds a sequence of {length} windows"
        if not len(ends):  # only `--map` can have left out all the trials that hold one
            raise UserError(f"The classes that --map keeps cannot be scored: {reason}.")
        plan = plan.narrowed_to([replace(fold, test=ends)], table, lambda subject: reason)
    if calibration := experiment.calibration_of(table):
        calibration.require_tests(table, experiment.calibration.trials)
        plan = calibration.restrict(plan, table)
    for row in plan.left_out:
        warn(f"Subject {row['subject']} is left out: {row['reason']}.")
    return plan


def _warn_of_unfamiliar_data(model: TrainedModel, planned: PlannedRun) -> None:
    """Warn if the amplitude, or else the features, are unlike those of the model's training."""
    windows = planned.windows
    name = f"dataset={planned.experiment.dataset.name}"
    amplitude = float(windows.table["amplitude"].median())
    has_familiar_amplitude = model.familiarity.check_amplitude(amplitude, name)
    # Scaling each subject on their own data makes any features look familiar.
    if has_familiar_amplitude and not model.scaler.per_subject:
        step = 1 + len(windows.x) // _FAMILIARITY_WINDOWS
        model.familiarity.check_features(model.scaler.transform(windows.x[::step]), name)


def _predict(model: TrainedModel, planned: PlannedRun) -> np.ndarray:
    """Return the model's probabilities for the test windows. No label reaches the model."""
    experiment = planned.experiment
    table = planned.windows.table
    x = planned.windows.x
    model = replace(model, smoothing=experiment.smoothing)
    calibration = experiment.calibration_of(table)
    spans = span_numbers(table)
    starts = table["start"].to_numpy()
    test_rows = planned.folds[0].test
    is_tested = np.isin(np.arange(len(table)), covered_rows(test_rows, model.sequence))

    timeline = experiment.timeline(table) if model.adapts else None

    probabilities = np.zeros((len(table), len(model.classes)), np.float32)
    group_columns = _SCALING_GROUPS.get(experiment.normalize, ["subject"])
    for group_rows in table.groupby(group_columns).indices.values():
        rows = group_rows[is_tested[group_rows]]
        if not len(rows):
            continue
        group_model = model
        if model.scaler.per_subject:
            scaling_rows = group_rows[calibration.used[group_rows]] if calibration else group_rows
            group_model = model.calibrated_on(x[scaling_rows])
        if timeline:
            scaled = _followed_in_time(model, x, rows, timeline)
        else:
            scaled = group_model.scaler.transform(x[rows])
        if model.sequence == 1:
            probabilities[rows] = model.probabilities(scaled, starts[rows], spans[rows])
        else:
            places = table[PLACE].to_numpy()[rows]
            ends, answers = model.sequence_probabilities(scaled, starts[rows], places)
            probabilities[rows[ends]] = answers
    return probabilities[test_rows]


def _followed_in_time(
    model: TrainedModel, x: np.ndarray, rows: np.ndarray, timeline: Timeline
) -> np.ndarray:
    """Scale one subject's `rows` of `x`, each by their running mean up to itself."""
    (order,) = timeline.in_order(rows)
    _, followed = model.follow_windows(x[rows[order]], timeline.seconds[rows[order]])
    scaled = np.empty_like(followed)
    scaled[order] = followed
    return scaled


def _digest_of_data_and_model(windows: Windows, model: TrainedModel, folder: RunFolder) -> str:
    """Return the run's data digest, and refuse a finished folder with a different digest.

    The digest ends with the model's checksum, since the same path may hold another model by now.
    """
    data_digest = windows.digest()
    checksum = _checksum(model)
    if not folder.is_finished:
        return data_digest + checksum
    stored = load_run(folder.path).summary.data_digest
    # An earlier release stored fewer checksums of the data, so that part is compared as a prefix.
    has_same_data = data_digest.startswith(stored[:-_CHECKSUM_DIGITS])
    if not has_same_data or not stored.endswith(checksum):
        raise FolderError(
            f"out={folder.path} holds the score of another model or other data. Choose another."
        )
    return stored


def _checksum(model: TrainedModel) -> str:
    """Return a checksum of the model's weights and of its record of its training."""
    # Keys that an upgrade added are left out, so that an older folder's checksum still matches.
    checksum = zlib.crc32(json.dumps(about_as_stored(model.about), sort_keys=True).encode())
    tensors = model.classifier.tensors()
    if model.adapts:  # Two wearers' copies of a model may differ in nothing else.
        tensors = tensors | with_prefix("scaler", model.scaler.tensors)
    for _, values in sorted(tensors.items()):
        checksum = zlib.crc32(np.asarray(values).tobytes(), checksum)
    return f"{checksum:0{_CHECKSUM_DIGITS}x}"


def _allow_for_training_data(
    results: Results,
    scoring: Scoring,
    windows: Windows,
    matches: ClassMap,
    predictions: pd.DataFrame,
) -> Results:
    """Return the results with the flags and intervals that the model's training data call for."""
    about = scoring.model.about
    experiment = scoring.experiment
    overlap = find_overlap(about, experiment.dataset, windows, scoring.names)
    seen_in_training = ["subject"] if overlap.subjects else []
    shared = [*seen_in_training, "stimulus"] if overlap.stimuli else seen_in_training
    sampling = Sampling.of_saved(windows.table, knows_stimuli=overlap.stimuli)
    scores = score_predictions(
        predictions, windows.classes, pooled=True, seen=seen_in_training, sampling=sampling
    )
    return results.with_scores(scores).replace(
        new_stimuli=sampling.stimuli,
        simulated=experiment.dataset.simulated or about["simulated"],
        leaky=bool(overlap.subjects or results.leaks),
        transductive=experiment.flags["transductive"] or overlap.adapted,
        same_stimuli=overlap.stimuli,
        shared_by_both_sides=shared,
        shares=None,
        notes=_notes(about, experiment.dataset, overlap, matches),
        scored_model={
            "path": str(scoring.path),
            "dataset": trained_on(about),
            "classes": dict(matches),
            "trained_on_people": overlap.subjects,
            "trained_on_trials": overlap.trials,
        },
    )


def _notes(
    about: Mapping[str, Any], dataset: Dataset, overlap: Overlap, matches: ClassMap
) -> list[str]:
    """Return what `results.json` tells its reader about how these data relate to the model's."""
    notes = [overlap.leak(), overlap.doubt()]
    renamed = [f"{old} as {new}" for old, new in matches.items() if new and new != old]
    if renamed:
        notes.append(f"Scored: {', '.join(renamed)}.")
    notes.append(label_rule_note(about, dataset))
    if seconds := about.get("followed_seconds"):
        notes.append(
            f"Every subject's running mean starts from the {seconds:.0f} s of one wearer that the "
            "model holds. That suits only later recordings of that wearer. Otherwise add --reset."
        )
    # In public data sets, the subjects' names settle whether the model has seen them.
    are_both_public = {about["dataset"], dataset.name}.isdisjoint(OPEN_ENDED)
    is_overlap_known = are_both_public or bool(overlap.subjects)
    notes.append(leak_check_caveat(about, is_overlap_known))
    return [note for note in notes if note]
