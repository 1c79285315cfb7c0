"""A tuner's trials: each is scored on validation data, and the best one is named."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
from hydra.core.utils import JobReturn, JobStatus

from eegemo.cli.compose import Composed
from eegemo.cli.overrides import key_of, with_choices
from eegemo.cli.process import Outcome
from eegemo.cli.summary import print_run, print_table
from eegemo.cli.sweep import Sweep
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError
from eegemo.evaluation.experiment import Experiment
from eegemo.evaluation.run import Run, load_run
from eegemo.reporting.pages import percent
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.workflows import complete_report

TRIALS = "trials.csv"
_DECIDE_THE_TEST_SET = ("dataset", "split", "seed")
_MOST_SHOWN = 10


def validation_score(run: Run) -> float:
    metrics = run.results.get("validation_metrics")
    if not metrics:
        raise UserError(
            f"The run in {run.folder} has no validation score, and a tuner may not see the test "
            "score. Give it more training trials or subjects, or a new out if it was run before."
        )
    return float(metrics["balanced_accuracy"]["mean"])


class Trials(Sweep):
    """A sweep that stands in for the sweeper plugin's launcher."""

    def __init__(self, shared: Composed, words: Sequence[str]) -> None:
        super().__init__(shared, None)
        self.words = words
        self.named: dict[tuple[str, ...], str] = {}  # a tuner may draw the same values twice
        self.scores: dict[str, float] = {}
        self.tested: set[frozenset[Any]] = set()  # the EEG trials that each was tested on
        self.test_set: dict[str, Any] | None = None

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        batch = [tuple(chosen) for chosen in job_overrides]
        for chosen in batch:
            if chosen not in self.named:
                # A trial's report would show its test score. The winner gets one at the end.
                words = with_choices(self.words, [*chosen, "validation=true", "report=false"])
                self.named[chosen] = self.add(words, [key_of(word) for word in chosen])
        self.run([self.named[chosen] for chosen in batch])
        return [self._answer(chosen) for chosen in batch]

    def check(self, experiment: Experiment) -> None:
        require_validation(experiment)
        config = experiment.to_dict()
        test_set = {key: config[key] for key in _DECIDE_THE_TEST_SET}
        self.test_set = self.test_set or test_set
        require_tunable([key for key in test_set if test_set[key] != self.test_set[key]])

    def describe(self, run: Run) -> str:
        return f"Validation balanced accuracy {percent(validation_score(run))}%"

    def _answer(self, chosen: tuple[str, ...]) -> JobReturn:
        name = self.named[chosen]
        if not self.outcomes[name].status:
            try:
                run = load_run(self.folder / name)
                self.scores[name] = validation_score(run)
                self.tested.add(frozenset(run.predictions[list(TRIAL_KEY)].itertuples(index=False)))
                return JobReturn(
                    chosen, status=JobStatus.COMPLETED, _return_value=self.scores[name]
                )
            except UserError as error:
                self.outcomes[name] = Outcome(2, str(error))
        return _Failure(chosen, _return_value=TrialError(self.outcomes[name].message))


class TrialError(Exception):
    """What a sweeper gets for a trial with no score, and raises if too many have none."""


class _Failure(JobReturn):
    """A failed job's return. Hydra's own prints the error, which the sweep lists at its end."""

    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        raise self._return_value


def require_validation(experiment: Experiment) -> None:
    if getattr(experiment.model, "patience", True) is None:
        raise UserError(
            "With model.patience=null a network has no validation set, and a tuner may not see "
            "the test score. Give model.patience a number of epochs."
        )


def require_tunable(keys: Sequence[str]) -> None:
    if refused := [key for key in keys if key.partition(".")[0] in _DECIDE_THE_TEST_SET]:
        raise UserError(
            f"{refused[0]} cannot be tuned: it decides what is tested, so one trial would be "
            "validated on another's test windows. Give it one value, or sweep it in a grid."
        )


def name_the_winner(trials: Trials) -> None:
    ranked = sorted(trials.scores.items(), key=lambda item: -item[1])  # the first wins a tie
    table = pd.DataFrame(ranked, columns=["trial", "validation_balanced_accuracy"])
    write_csv(trials.folder / TRIALS, table)
    rows = [(name, percent(score)) for name, score in ranked[:_MOST_SHOWN]]
    title = f"The best of {len(ranked)} trials, all of which are in {trials.folder / TRIALS}"
    print_table(title, ("%", "Validation balanced accuracy"), rows)

    name = ranked[0][0]
    winner = load_run(trials.folder / name)
    if trials.shared.select("report") is not False:
        complete_report(winner)
    print(f"\nWinner by validation: {name}")
    print_run(winner)
    print("Only the winner's test score may be quoted: to choose by another's would overstate it.")
    if winner.predictions["fold"].nunique() > 1:
        print(
            "Even this one is optimistic. One fold's test windows are another's training and "
            "validation windows, so they had a part in the choice. For a score that had none, "
            "tune with split=holdout, or test the winner on other subjects.",
            flush=True,
        )
    elif len(trials.tested) > 1:
        print(
            "Even this one may be optimistic. The tuned keys changed what was held out, so other "
            "trials were validated on its test windows. Test the winner on other subjects.",
            flush=True,
        )
