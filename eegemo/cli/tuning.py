"""Sweeps that a tuner steers. It is told each candidate's validation score, and no test score."""

import copy
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from omegaconf import DictConfig

from eegemo.cli.display import print_flags, print_run, print_table
from eegemo.cli.hydra import Composed, Request, compose, plugin_context
from eegemo.cli.job import running_job
from eegemo.cli.launch import Outcome
from eegemo.cli.overrides import as_sweep, key_of, with_choices
from eegemo.cli.sweep import Sweep
from eegemo.core.atomic import explain_write_errors
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError
from eegemo.evaluation.run import Run, load_run
from eegemo.experiment.settings import Experiment
from eegemo.reporting.pages import percent
from eegemo.reporting.wording import flag_meanings
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.workflows import complete_report, train_and_report

# Where Optuna, Nevergrad and Ax take a search space in a form of their own.
_OWN_SPACES = ("search_space", "custom_search_space", "parametrization", "ax_config.params")

_RANKING = "trials.csv"  # Optuna calls a candidate a trial, and so do this file and its column
_DECIDE_THE_TEST_SET = ("dataset", "split", "seed")
_MOST_SHOWN = 10


def run_tuner(shared: Composed) -> int:
    """Run the candidates that Hydra's sweeper plugin asks for, and name the winner."""
    words = with_choices(shared.sweep_words(), [])
    space = [sweep for sweep in map(as_sweep, words) if sweep]
    _require_tunable([key_of(word) for word in space])
    if not space and not any(shared.select(f"hydra.sweeper.{k}", False) for k in _OWN_SPACES):
        raise UserError("Nothing is swept. Give a key a range, as in 'model.C=interval(0.01,1)'.")
    candidates = _Candidates(shared, words)
    config = _tuner_config(shared, candidates)
    with candidates.started("Tuning on the validation score"):
        try:
            _sweep(shared, config, candidates, space)
        finally:
            if not any(candidates.folder.iterdir()):
                candidates.folder.rmdir()
        if candidates.scores:
            _name_the_winner(candidates)
    return candidates.list_failures()


def run_for_wandb_agent(request: Request) -> int:
    """Run one candidate for `wandb agent`, which reads the validation score from W&B."""
    words = [re.sub("=None$", "=null", word) for word in request.overrides]  # as Python prints it
    composed = compose(replace(request, overrides=["logger=wandb", *words, "validation=true"]))
    experiment = composed.experiment()
    if request.multirun or experiment.logger.name != "wandb":
        raise UserError("Under wandb agent, train runs once and logs to W&B. Drop -m and logger=.")
    _require_validation(experiment)
    with running_job(composed, train_and_report) as job:
        run = train_and_report(job.experiment, job.display)
        job.finish(run, run.folder)
    print(f"Validation balanced accuracy: {percent(_validation_score(run))}%")
    print_flags(flag_meanings(run.summary))
    print(f"Run folder: {run.folder}. Only the winner's test score may be quoted.")
    return 0


class _Candidates(Sweep):
    """The candidates that a tuner draws. The sweeper plugin calls this as its launcher."""

    def __init__(self, shared: Composed, words: Sequence[str]) -> None:
        super().__init__(shared, None)
        self.words = words
        self.named: dict[tuple[str, ...], str] = {}  # a tuner may draw the same values twice
        self.scores: dict[str, float] = {}
        self.tested: set[frozenset[Any]] = set()  # the trials on which each candidate was tested
        self.test_set: dict[str, Any] | None = None

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        batch = [tuple(chosen) for chosen in job_overrides]
        for chosen in batch:
            if chosen not in self.named:
                # A candidate's report would show its test score. The winner gets one at the end.
                words = with_choices(self.words, [*chosen, "validation=true", "report=false"])
                self.named[chosen] = self.add(words, [key_of(word) for word in chosen])
        self.run([self.named[chosen] for chosen in batch])
        return [self._answer(chosen) for chosen in batch]

    def check(self, experiment: Experiment) -> None:
        _require_validation(experiment)
        config = experiment.to_dict()
        test_set = {key: config[key] for key in _DECIDE_THE_TEST_SET}
        self.test_set = self.test_set or test_set
        _require_tunable([key for key in test_set if test_set[key] != self.test_set[key]])

    def describe(self, run: Run) -> str:
        return f"Validation balanced accuracy {percent(_validation_score(run))}%"

    def _answer(self, chosen: tuple[str, ...]) -> JobReturn:
        name = self.named[chosen]
        if not self.outcomes[name].status:
            try:
                run = load_run(self.folder / name)
                self.scores[name] = _validation_score(run)
                self.tested.add(frozenset(run.predictions[list(TRIAL_KEY)].itertuples(index=False)))
                return JobReturn(
                    chosen, status=JobStatus.COMPLETED, _return_value=self.scores[name]
                )
            except UserError as error:
                self.outcomes[name] = Outcome(2, str(error))
        return _Failure(chosen, _return_value=_NoScoreError(self.outcomes[name].message))


class _NoScoreError(Exception):
    """Given to the sweeper for a candidate with no score. It raises this if too many fail."""


class _Failure(JobReturn):
    """A failed job's return. Hydra's own prints the error, which the sweep lists at its end."""

    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        raise self._return_value


def _sweeper(shared: Composed) -> dict[str, Any]:
    return shared.select("hydra.sweeper", resolve=False)


def _tuner_config(shared: Composed, candidates: _Candidates) -> DictConfig:
    """The config for the sweeper plugin, once the sweep has a folder."""
    settings = _sweeper(shared)
    if (direction := settings.get("direction", "maximize")) != "maximize":
        raise UserError(
            f"hydra.sweeper.direction={direction} is not valid. The tuner is given one number, "
            "the validation balanced accuracy, to maximise. Leave the key out."
        )
    with explain_write_errors(candidates.folder):
        candidates.folder.mkdir(parents=True, exist_ok=True)
    config = copy.deepcopy(shared.config)
    if "params" in settings:
        config.hydra.sweeper.params = None  # the search space is passed as arguments
    return config


def _sweep(shared: Composed, config: DictConfig, candidates: _Candidates, space: list[str]) -> None:
    with shared.resolving():
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=plugin_context(shared.loader),
            task_function=lambda _: None,
            config=config,
        )
    inner: Any = getattr(sweeper, "sweeper", sweeper)  # a plugin may wrap its implementation
    if not hasattr(inner, "launcher"):
        raise UserError("This sweeper has no `launcher` to run its candidates. Use another.")
    inner.launcher = candidates
    for name in ("optuna", "hydra_plugins.hydra_optuna_sweeper"):
        if not config.hydra.verbose:
            logging.getLogger(name).setLevel(logging.ERROR)  # the sweep prints its own progress
    parser = OverridesParser.create(shared.loader)
    arguments = [_without_glob(parser, word) for word in space]
    try:
        sweeper.sweep(arguments)
    except UserError:
        raise
    except AssertionError as error:
        if candidates.names or not _sweeper(shared).get("storage"):
            raise
        raise UserError(
            "Optuna cannot open hydra.sweeper.storage, as happens to Optuna 2 with SQLAlchemy 2. "
            "Leave the key out, since a repeated command resumes without it, or run "
            "pip install 'sqlalchemy<2' and name a new database."
        ) from error
    except _NoScoreError:
        candidates.require_a_job()
        print("The tuner stopped early: too many candidates failed.", flush=True)
    except (ValueError, NotImplementedError) as error:
        if not candidates.names:
            raise UserError(f"The sweeper cannot search {' '.join(space)}: {error}") from error
        candidates.require_a_job()
        # With no finished candidate a sweeper fails to name a best one, and the list says why.
        if candidates.scores or not any(outcome.status for outcome in candidates.outcomes.values()):
            raise


def _without_glob(parser: OverridesParser, word: str) -> str:
    """Spell out a `glob()`, since the plugins parse it without knowing the groups."""
    (parsed,) = parser.parse_overrides([word])
    if parsed.value_type != ValueType.GLOB_CHOICE_SWEEP:
        return word
    return f"{key_of(word)}=choice({','.join(parsed.sweep_string_iterator())})"


def _validation_score(run: Run) -> float:
    metrics = run.summary.validation_metrics
    if metrics is None:
        raise UserError(
            f"The run in {run.folder} has no validation score, and a tuner may not see the test "
            "score. Give it more training trials or subjects, or a new out if it was run before."
        )
    return metrics.balanced_accuracy.mean


def _require_validation(experiment: Experiment) -> None:
    if getattr(experiment.model, "patience", True) is None:
        raise UserError(
            "With model.patience=null a network has no validation set, and a tuner may not see "
            "the test score. Give model.patience a number of epochs."
        )


def _require_tunable(keys: Sequence[str]) -> None:
    if refused := [key for key in keys if key.partition(".")[0] in _DECIDE_THE_TEST_SET]:
        raise UserError(
            f"{refused[0]} cannot be tuned: it decides what is tested, so one candidate would be "
            "validated on another's test windows. Give it one value, or sweep it in a grid."
        )


def _name_the_winner(candidates: _Candidates) -> None:
    ranked = sorted(candidates.scores.items(), key=lambda item: -item[1])  # the first wins a tie
    table = pd.DataFrame(ranked, columns=["trial", "validation_balanced_accuracy"])
    ranking = candidates.folder / _RANKING
    write_csv(ranking, table)
    rows = [(name, percent(score)) for name, score in ranked[:_MOST_SHOWN]]
    title = f"The best of {len(ranked)} candidates, all of which are in {ranking}"
    print_table(title, ("%", "Validation balanced accuracy"), rows)

    name = ranked[0][0]
    winner = load_run(candidates.folder / name)
    if candidates.shared.select("report") is not False:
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
    elif len(candidates.tested) > 1:
        print(
            "Even this one may be optimistic. The tuned keys changed what was held out, so other "
            "candidates were validated on its test windows. Test the winner on other subjects.",
            flush=True,
        )
