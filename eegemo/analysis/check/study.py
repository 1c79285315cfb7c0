"""Checking a study: read its trials, rehearse training on them, and pool the measures.

Whatever would stop `train` is noted as an *obstacle*, and the rest is still described. Nothing
here writes a file. To *rehearse* training is to cut the windows and plan the folds, without
computing a feature or fitting a model.
"""

import contextlib
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from eegemo.analysis.check.class_differences import (
    band_powers,
    class_spectra,
    find_unlike_subjects,
    regional_spectra,
)
from eegemo.analysis.check.factors import check_factors
from eegemo.analysis.check.remedies import (
    cleaning_advice,
    commonest_hum,
    exclusion_advice,
    without_subjects,
)
from eegemo.analysis.check.subjects import (
    describe_subjects,
    electrode_quality,
    find_subject_faults,
    representative_trials,
    subject_levels,
    subject_spectra,
)
from eegemo.analysis.check.summary import CheckSummary
from eegemo.analysis.check.trials import read_study
from eegemo.core.account import collect_account
from eegemo.core.errors import UserError, Warnings, collect_warnings
from eegemo.core.text import natural_key
from eegemo.data.cache import SourceProgress
from eegemo.data.settings import component, edition_for, holds_features
from eegemo.data.windows import Windows
from eegemo.datasets.base import Dataset
from eegemo.evaluation.summary import AccountEntry
from eegemo.experiment.advice import Advice, Adviser
from eegemo.experiment.planning import plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Block, Feature, Kind, Segment
from eegemo.features.published import ReadyMade
from eegemo.models.ridge import Ridge
from eegemo.preprocessing.settings import Preprocessing
from eegemo.splits.design import Design
from eegemo.splits.grouping import TRIAL_KEY


@dataclass(frozen=True, eq=False)
class Check:
    """What `check_study` found.

    Attributes:
        dataset: The data set that was read. Without labels, each whole recording is a trial.
        preprocess: The cleaning that training would do.
        trials: A row for each trial: see `eegemo.analysis.check.trials`.
        classes: The classes that occur, in the data set's order.
        subjects: A row for each subject: see `describe_subjects`.
        summary: The findings that are stored.
        spectra: Each subject's power density in dB. It is NaN beyond the Nyquist rate.
        powers: Each trial's power in each region and band: see `band_powers`.
        quality: A row for each electrode in each session: see `electrode_quality`.
        can_repair: Whether there is a bad electrode that `preprocess.repair` can interpolate.
        n_trials_repaired: In how many trials the rehearsal of training interpolated an electrode.
            Training's count may differ a little, since its feature sets the windows' margins.
        unmeasured: For `blinks` and `muscle`, the reason if no recording can show that artefact.
        markers: How often each marker occurs. They are counted only in a study without labels.
        obstacles: The errors with which `train` would stop.
        warnings: What `train` would warn of.
    """

    dataset: Dataset
    preprocess: Preprocessing
    trials: pd.DataFrame
    classes: list[str]
    subjects: pd.DataFrame
    summary: CheckSummary
    spectra: pd.DataFrame
    powers: pd.DataFrame
    quality: pd.DataFrame
    can_repair: bool
    n_trials_repaired: int
    unmeasured: dict[str, str]
    markers: Counter[str]
    obstacles: list[str]
    warnings: Warnings

    @property
    def bad_electrodes(self) -> pd.DataFrame:
        """The rows of `quality` whose electrode is bad."""
        return self.quality[self.quality["status"] == "bad"]

    def levels_by_class(self, measure: str) -> pd.DataFrame:
        """Return `blinks` or `muscle` for each subject (rows) in each class (columns)."""
        columns = {
            name: subject_levels(class_trials, measure)
            for name, class_trials in self.trials.groupby("class")
        }
        return pd.DataFrame(columns).reindex(self.subjects.index)


def check_study(
    values: Mapping[str, Any], overrides: Sequence[str], on_progress: SourceProgress
) -> Check:
    """Describe the study that these config keys name.

    It takes keys and not an `Experiment`, since a study without labels gives no valid experiment.

    Args:
        overrides: The KEY=VALUE words that gave the keys, which the advice repeats.
    """
    windows = None
    with collect_warnings() as warnings, collect_account() as account:
        experiment, obstacles = _experiment_to_check(values)
        experiment = experiment.replace(overrides=tuple(overrides))
        has_labels = not obstacles
        study = read_study(experiment, has_labels, on_progress)
        trials = study.table
        obstacles += study.errors
        if not obstacles:
            try:
                windows = _rehearse_training(experiment, trials, on_progress)
            except UserError as error:
                obstacles.append(str(error))

    representative = representative_trials(trials)
    quality = electrode_quality(representative)
    spectra = subject_spectra(representative)
    subjects = describe_subjects(representative, spectra, quality, study.subjects)
    worth_excluding = find_subject_faults(subjects)
    classes = _classes_in(trials, experiment.dataset)
    spectra_of_trials = regional_spectra(trials)
    powers = band_powers(spectra_of_trials)
    summary = CheckSummary(
        has_signal=study.has_signal,
        worth_excluding=worth_excluding,
        class_spectra=class_spectra(spectra_of_trials, classes),
        unlike_subjects=find_unlike_subjects(powers, classes),
        design_factors=_design_factors(trials, experiment.dataset),
        input=AccountEntry.all_of(account.to_list() if windows is None else windows.account),
    )

    if windows is not None:
        adviser = Adviser(experiment, "train", windows.table)
        needs_repair = study.can_repair and bool((quality["status"] == "bad").any())
        summary = summary.replace(
            factors=check_factors(experiment, windows),
            cleaning_advice=cleaning_advice(adviser, needs_repair, commonest_hum(spectra)),
            exclusion_advice=exclusion_advice(adviser, worth_excluding),
        )
    elif has_labels and worth_excluding:
        summary = summary.replace(
            exclusion_advice=_advice_past_obstacle(experiment, worth_excluding)
        )
    return Check(
        dataset=experiment.dataset,
        preprocess=experiment.preprocess,
        trials=trials,
        classes=classes,
        subjects=subjects,
        summary=summary,
        spectra=spectra,
        powers=powers,
        quality=quality,
        can_repair=study.can_repair,
        n_trials_repaired=0 if windows is None else windows.cleaning.get("trials_repaired", 0),
        unmeasured=study.unmeasured,
        markers=study.markers,
        obstacles=obstacles,
        warnings=warnings,
    )


def _experiment_to_check(values: Mapping[str, Any]) -> tuple[Experiment, list[str]]:
    """Return the experiment, and the obstacles so far.

    If the data set cannot list its trials, the experiment takes each whole recording as a trial,
    and the data set's error is the obstacle.
    """
    dataset = component(Dataset, values, "dataset")
    dataset = edition_for(component(Feature, values, "feature"), dataset)
    obstacles = []
    try:
        dataset.sources()  # called only for its error
    except UserError as error:
        dataset = _whole_recordings(dataset)
        if dataset is None:
            raise
        obstacles.append(str(error))
    # The model is never used, and looking up a network would import PyTorch.
    model_keys = {"model": Ridge(), "adapt": "none", "callbacks": {}}
    return Experiment.from_dict({**values, **model_keys, "dataset": dataset}), obstacles


def _whole_recordings(dataset: Dataset) -> Dataset | None:
    """Return a data set of the same recordings without labels, or None if there is no such set."""
    with contextlib.suppress(UserError):
        unlabelled = dataset.unlabelled()
        if unlabelled is not None and unlabelled.sources():
            return unlabelled
    return None


class _NoFeature(Feature):
    """A feature that costs nothing, for a pipeline that is run only for its errors and warnings."""

    name = "check"
    kind: ClassVar[Kind] = "vector"

    def block(self, channels: tuple[str, ...], sfreq: float, length: int) -> Block:
        """Declare a single value for each window."""
        return Block(self.name, self.kind, (1, 1, 1))

    def compute(self, segment: Segment) -> np.ndarray:
        """Return a zero for each window."""
        return np.zeros((segment.n_windows, 1, 1, 1))


def _rehearse_training(
    experiment: Experiment, trials: pd.DataFrame, on_progress: SourceProgress
) -> Windows:
    """Cut the windows and plan the folds as `train` would, and update `left_out` in `trials`.

    Raises:
        UserError: Training would stop with this error.
    """
    if trials["class"].isna().all():
        commonest_reason = trials["left_out"].mode()[0]
        raise UserError(
            f"No trial has a class ({experiment.dataset.label_rule()}), mostly because "
            f"{commonest_reason}. Choose another dataset.target."
        )
    experiment = _without_feature(experiment)
    windows = experiment.windows(on_progress, keep_features=False)

    reason_of_trial = {}
    for row in windows.left_out:
        trial_key = tuple(row.get(column) for column in TRIAL_KEY)
        reason_of_trial[trial_key] = row["reason"]
    trial_keys = trials[TRIAL_KEY].itertuples(index=False, name=None)
    trials["left_out"] = [reason_of_trial.get(key) for key in trial_keys]
    plan_run(experiment, windows)  # called only for its errors and warnings
    return windows


def _without_feature(experiment: Experiment) -> Experiment:
    """Return the experiment with a feature that costs nothing."""
    if isinstance(experiment.feature, ReadyMade):
        return experiment
    return experiment.replace(feature=_NoFeature(baseline="none"))


def _advice_past_obstacle(experiment: Experiment, subjects: Collection[str]) -> Advice | None:
    """Return the command that leaves these subjects out, if training would then no longer stop."""
    try:
        with collect_warnings():
            others = _without_feature(without_subjects(experiment, subjects))
            table = others.windows(keep_features=False).table
    except UserError:
        return None
    return exclusion_advice(Adviser(experiment, "train", table), subjects)


def _classes_in(trials: pd.DataFrame, dataset: Dataset) -> list[str]:
    """Return the classes that occur: first those that the data set declares, in its order."""
    present = set(trials["class"].dropna())
    if not present:
        return []
    declared = [name for name in dataset.classes() or () if name in present]
    return declared + sorted(present.difference(declared), key=natural_key)


def _design_factors(trials: pd.DataFrame, dataset: Dataset) -> list[str] | None:
    """Return what the design confounds with the class, in the trials that training would use."""
    used_trials = trials[trials["left_out"].isna()].rename(columns={"class": "label"})
    if used_trials["label"].nunique() < 2:
        return None
    if holds_features(dataset) and not dataset.defaults().knows_trials:
        used_trials = used_trials.drop(columns="seconds")
    return Design(used_trials).factors
