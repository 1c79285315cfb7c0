"""Choosing among settings without letting the test windows take part in the choice.

A *candidate* is one set of values that a tuner tries, and is trained as a whole run. It is judged
by its validation score, which comes from its training windows. The *winner* is the best by that
score, and only its test score may be quoted. Any tuner can keep to this with a `Tuning`:

    tuning = Tuning()
    for name, experiment in candidates.items():  # each has validation=true
        tuning.admit(experiment)
        score = tuning.record(name, eegemo.evaluate(experiment))
    winner = tuning.ranking()[0]
"""

import enum
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from eegemo.core.errors import UserError
from eegemo.evaluation.run import Run
from eegemo.evaluation.scores import has_model_per_session
from eegemo.experiment.settings import Experiment
from eegemo.splits.grouping import TRIAL_KEY

# These keys, and all under them, decide which windows are tested.
_TEST_SET_KEYS = ("dataset", "split", "seed")


class RankedCandidate(NamedTuple):
    """A candidate's name, and its balanced accuracy on its validation windows."""

    name: str
    validation_score: float


class Optimism(enum.Enum):
    """Why the winner's test windows had a part in choosing it, despite the guards."""

    # One fold's test windows are another fold's training and validation windows.
    SEVERAL_FOLDS = enum.auto()
    # A tuned key changed what was held out, as `normalize=calibration` does.
    DIFFERENT_TEST_SETS = enum.auto()


class Tuning:
    """The candidates of one search, and the guards that keep their test scores out of it.

    Attributes:
        scores: The validation score of each recorded candidate, by its name.
    """

    def __init__(self) -> None:
        self.scores: dict[str, float] = {}
        self._test_set_config: dict[str, Any] | None = None  # the first candidate's
        self._scalings: set[tuple[str, float]] = set()
        self._tested_trial_sets: set[frozenset[Any]] = set()

    def admit(self, experiment: Experiment) -> None:
        """Refuse a candidate with no validation set, or with other data, split or seed."""
        require_validation_set(experiment)
        config = experiment.to_dict()
        if self._test_set_config is None:
            self._test_set_config = {key: config[key] for key in _TEST_SET_KEYS}
        changed_keys = [key for key in _TEST_SET_KEYS if config[key] != self._test_set_config[key]]
        require_tunable(changed_keys)
        self._require_fair_scalings(experiment)

    def _require_fair_scalings(self, experiment: Experiment) -> None:
        """Refuse to compare running means, or one with another scaling, within the training set.

        There each subject is centred on all their windows, whatever the `running.*` keys are.
        """
        self._scalings.add((experiment.normalize, experiment.running.prior_seconds))
        has_running = any(normalize == "running" for normalize, _ in self._scalings)
        if has_running and len(self._scalings) > 1 and not experiment.split.names_validation:
            raise UserError(
                "A running mean follows only subjects who are held out by the split, so this "
                "validation score cannot choose normalize or running.prior_seconds. Name "
                "validation subjects, as in split=fixed split.test=1-4 split.validation=5-8."
            )

    def record(self, name: str, run: Run) -> float:
        """Record a finished candidate, and return the only score that a tuner may be given."""
        self.scores[name] = validation_score(run)
        tested_trials = run.predictions[list(TRIAL_KEY)].itertuples(index=False)
        self._tested_trial_sets.add(frozenset(tested_trials))
        return self.scores[name]

    def ranking(self) -> list[RankedCandidate]:
        """Return the recorded candidates, best first. The earlier one wins a tie."""
        candidates = [RankedCandidate(name, score) for name, score in self.scores.items()]
        return sorted(candidates, key=lambda candidate: -candidate.validation_score)

    def optimism(self, winner: Run) -> Optimism | None:
        """Return why the winner's test score may be too high, or None if it is unbiased."""
        predictions = winner.predictions
        n_folds = predictions["fold"].nunique()
        if has_model_per_session(winner.config["split"]):  # those of other sessions share nothing
            n_folds = predictions.groupby(["subject", "session"])["fold"].nunique().max()
        if n_folds > 1:
            return Optimism.SEVERAL_FOLDS
        if len(self._tested_trial_sets) > 1:
            return Optimism.DIFFERENT_TEST_SETS
        return None


def require_tunable(keys: Iterable[str]) -> None:
    """Refuse to search over a dotted key that decides which windows are tested."""
    for key in keys:
        if key.partition(".")[0] in _TEST_SET_KEYS:
            raise UserError(
                f"{key} cannot be tuned: it decides what is tested, so one candidate would be "
                "validated on another's test windows. Give it one value, or sweep it in a grid."
            )


def require_validation_set(experiment: Experiment) -> None:
    """Refuse an experiment that has no validation set, or whose validation score is leaky."""
    _require_fair_validation(experiment.split.to_dict())
    if experiment.split.names_validation:
        return
    model = experiment.model
    if hasattr(model, "patience") and model.patience is None:
        raise UserError(
            "With model.patience=null a network has no validation set, and a tuner may not see "
            "the test score. Give model.patience a number of epochs."
        )


def _require_fair_validation(split: Mapping[str, Any]) -> None:
    """Refuse the `split.*` keys under which a validation score would mislead a tuner."""
    if split.get("validation") == "test":
        raise UserError(
            "With split.validation=test the validation score is the test score, which a tuner may "
            "not see. Use split.validation=null."
        )
    if split.get("validation_unit") == "window":
        raise UserError(
            "With split.validation_unit=window the validation score is leaky, so a tuner would "
            "favour a model that recognises trials. Use split.validation_unit=null."
        )


def validation_score(run: Run) -> float:
    """Return a run's balanced accuracy on its validation windows, or refuse if it has none."""
    _require_fair_validation(run.config["split"])
    metrics = run.summary.validation_metrics
    if metrics is None:
        raise UserError(
            f"The run in {run.folder} has no validation score, and a tuner may not see the test "
            "score. Give it more training trials or subjects, or a new out if it was run before."
        )
    return metrics.balanced_accuracy.mean
