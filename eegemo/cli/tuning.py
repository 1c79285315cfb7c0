"""Sweeps that a tuner steers: one of Hydra's sweeper plugins, such as Optuna, or `wandb agent`.

A *candidate* is one set of values that a tuner tries. The *search space* is the swept words, such
as `model.C=interval(0.01,1)`, from which candidates are drawn.

A sweeper plugin draws candidates and hands them to its launcher. `_Candidates` takes the place of
that launcher. It runs them as the jobs of a `Sweep`, and answers with their validation scores.
The guards that keep test scores from the tuner are in `evaluation.tuning`.

Under `hydra.sweeper`, `n_trials` is the number of draws, and `n_jobs` how many are drawn at a time.
A repeated draw is not trained again. `sampler.seed` defaults to `seed`, so that a repeated command
draws the same candidates and resumes. `max_failure_rate` sets no limit by default, nor at 0.
"""

import copy
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.sweeper import Sweeper

from eegemo.cli.agent_words import words_from_agent
from eegemo.cli.display import print_flags, print_run, print_table
from eegemo.cli.hydra import Composed, Request, compose, plugin_context
from eegemo.cli.job import running_job
from eegemo.cli.overrides import as_sweep, key_of, with_choices
from eegemo.cli.sweep import Sweep
from eegemo.cli.sweep_folder import RANKING, RANKING_COLUMNS, TUNER_SUMMARY
from eegemo.core.csvfile import write_csv
from eegemo.core.errors import UserError
from eegemo.evaluation.run import Run, load_run
from eegemo.evaluation.tuning import (
    Tuning,
    require_tunable,
    require_validation_set,
    validation_score,
)
from eegemo.experiment.settings import Experiment
from eegemo.reporting.pages import percent
from eegemo.reporting.tuning_wording import winner_cautions
from eegemo.reporting.wording import flag_meanings
from eegemo.workflows import complete_report, train_and_report

# Optuna, Nevergrad and Ax also take a search space in forms of their own, under `hydra.sweeper`.
_PLUGIN_SPACE_KEYS = ("search_space", "custom_search_space", "parametrization", "ax_config.params")
# A candidate's report would show its test score, so only the winner gets one, at the end.
_CANDIDATE_WORDS = ("validation=true", "report=false")
# The printed ranking stays short, since its file lists every candidate.
_MAX_CANDIDATES_SHOWN = 10


def run_tuner(shared: Composed) -> int:
    """Run the candidates that the sweeper plugin draws, name the winner, and return the status."""
    words = with_choices(shared.sweep_words(), [])
    space = _search_space(shared, words)
    _require_maximising(shared)
    candidates = _Candidates(shared, words)
    with candidates.start("Tuning on the validation score", TUNER_SUMMARY):
        _search(candidates, space)
        if candidates.tuning.scores:
            _name_the_winner(candidates)
    return candidates.list_failures()


def run_for_wandb_agent(request: Request) -> int:
    """Run one candidate for `wandb agent`, which reads the validation score from W&B."""
    words = words_from_agent(request.overrides)
    composed = compose(replace(request, overrides=["logger=wandb", *words, "validation=true"]))
    experiment = composed.experiment()
    if request.multirun or experiment.logger.name != "wandb":
        raise UserError("Under wandb agent, train runs once and logs to W&B. Drop -m and logger=.")
    require_validation_set(experiment)
    with running_job(composed, train_and_report) as job:
        run = train_and_report(job.experiment, job.display)
        job.finish(run, run.folder)
    print(f"Validation balanced accuracy: {percent(validation_score(run))}%")
    print_flags(flag_meanings(run.summary))
    print(f"Run folder: {run.folder}. Only the winner's test score may be quoted.")
    return 0


class _Candidates(Sweep):
    """The candidates that a tuner draws. The sweeper plugin calls this as its launcher.

    A *draw* is the words that the tuner chose for a candidate, such as `("model.C=0.3",)`.

    Args:
        words: The sweep's KEY=VALUE words. A draw replaces the swept words among them.
    """

    def __init__(self, shared: Composed, words: Sequence[str]) -> None:
        super().__init__(shared, total=None)
        self.tuning = Tuning()
        self._words = words
        self._name_of_draw: dict[tuple[str, ...], str] = {}

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        """Run a batch of draws, and return an answer for each. The signature is Hydra's."""
        draws = [tuple(draw) for draw in job_overrides]
        for draw in draws:
            if draw not in self._name_of_draw:  # a repeated draw is not trained again
                words = with_choices(self._words, [*draw, *_CANDIDATE_WORDS])
                drawn_keys = [key_of(word) for word in draw]
                self._name_of_draw[draw] = self.add(words, drawn_keys)
        self.run([self._name_of_draw[draw] for draw in draws])
        return [self._answer(draw) for draw in draws]

    def check(self, experiment: Experiment) -> None:
        """Refuse a candidate that has no validation set, or that would test other windows."""
        self.tuning.admit(experiment)

    def describe(self, run: Run) -> str:
        """Return the validation score to print. A candidate's test score is not shown."""
        return f"Validation balanced accuracy {percent(validation_score(run))}%"

    def _answer(self, draw: tuple[str, ...]) -> JobReturn:
        """Return what the tuner is told of a draw: its validation score, or that it has none."""
        name = self._name_of_draw[draw]
        if self.outcomes[name].is_finished:
            try:
                score = self.tuning.record(name, load_run(self.folder / name))
                return JobReturn(draw, status=JobStatus.COMPLETED, _return_value=score)
            except UserError as error:
                self.refuse(name, error)
        return _QuietFailure(draw, _return_value=_NoScoreError(self.outcomes[name].message))


class _NoScoreError(Exception):
    """The error of a candidate with no score. The sweeper raises it if too many candidates fail."""


class _QuietFailure(JobReturn):
    """A failed job's return. Hydra's own would print the error, which the sweep lists anyway."""

    @property  # type: ignore[misc]
    def return_value(self) -> Any:
        """Raise the job's error without printing it. The sweeper reads this to get a score."""
        raise self._return_value


def _sweeper_settings(shared: Composed) -> dict[str, Any]:
    """Return the keys under `hydra.sweeper`, with any `${…}` left unresolved."""
    return shared.select("hydra.sweeper", resolve=False)


def _search_space(shared: Composed, words: Sequence[str]) -> list[str]:
    """Return the swept words, or [] if the plugin's own keys hold the search space.

    Refuse a key that may not be tuned, and a search over nothing.
    """
    space = [sweep for sweep in map(as_sweep, words) if sweep]
    require_tunable(map(key_of, space))
    if space:
        return space
    for key in _PLUGIN_SPACE_KEYS:
        if shared.select(f"hydra.sweeper.{key}", resolve=False):
            return []
    raise UserError("Nothing is swept. Give a key a range, as in 'model.C=interval(0.01,1)'.")


def _require_maximising(shared: Composed) -> None:
    """Refuse a sweeper that is told to minimise the score, or to expect several scores."""
    direction = _sweeper_settings(shared).get("direction", "maximize")
    if direction != "maximize":
        raise UserError(
            f"hydra.sweeper.direction={direction} is not valid. The tuner is given one number, "
            "the validation balanced accuracy, to maximise. Leave the key out."
        )


def _make_sweeper(candidates: _Candidates) -> Sweeper:
    """Return the sweeper plugin, with `candidates` in the place of its launcher."""
    shared = candidates.shared
    config = copy.deepcopy(shared.config)
    if "params" in _sweeper_settings(shared):
        config.hydra.sweeper.params = None  # the search space is passed as arguments
    with shared.resolving():
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=plugin_context(shared.loader),
            task_function=lambda _: None,  # only the replaced launcher would call it
            config=config,
        )
    implementation: Any = getattr(sweeper, "sweeper", sweeper)  # a plugin may be only a wrapper
    if not hasattr(implementation, "launcher"):
        raise UserError("This sweeper has no `launcher` to run its candidates. Use another.")
    implementation.launcher = candidates
    if not config.hydra.verbose:  # the sweep prints its own progress
        for name in ("optuna", "hydra_plugins.hydra_optuna_sweeper"):
            logging.getLogger(name).setLevel(logging.ERROR)
    return sweeper


def _search(candidates: _Candidates, space: Sequence[str]) -> None:
    """Let the sweeper plugin search the space, and explain the ways in which it gives up."""
    sweeper = _make_sweeper(candidates)
    parser = OverridesParser.create(candidates.shared.loader)
    arguments = [_without_glob(parser, word) for word in space]
    try:
        sweeper.sweep(arguments)
    except UserError:  # a UserError is a ValueError, and must not be caught below
        raise
    except AssertionError as error:
        # Before the first candidate and with a database, this means that the database is at fault.
        has_storage = _sweeper_settings(candidates.shared).get("storage")
        if candidates.names or not has_storage:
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
        # If all candidates failed, the sweeper cannot name a best one, and their list says why.
        all_failed = candidates.unfinished_outcomes() and not candidates.tuning.scores
        if not all_failed:
            raise
    except RuntimeError as error:
        # Optuna's grid sampler raises this after its last candidate. The plugin catches it only
        # if that candidate has a score, but the search is complete either way.
        if "`Study.stop`" not in str(error):
            raise
        candidates.require_a_job()


def _without_glob(parser: OverridesParser, word: str) -> str:
    """Spell out a `glob()`, since the plugins parse it without knowing the groups."""
    (parsed,) = parser.parse_overrides([word])
    if parsed.value_type != ValueType.GLOB_CHOICE_SWEEP:
        return word
    options = ",".join(parsed.sweep_string_iterator())
    return f"{key_of(word)}=choice({options})"


def _name_the_winner(candidates: _Candidates) -> None:
    """Write and print the ranking by validation, and show the test score of the winner alone."""
    ranking = candidates.tuning.ranking()
    ranking_path = candidates.folder / RANKING
    write_csv(ranking_path, pd.DataFrame(ranking, columns=RANKING_COLUMNS))
    rows = [(name, percent(score)) for name, score in ranking[:_MAX_CANDIDATES_SHOWN]]
    title = f"The best of {len(ranking)} candidates, all of which are in {ranking_path}"
    print_table(title, ("%", "Validation balanced accuracy"), rows)

    winner_name = ranking[0].name
    winner = load_run(candidates.folder / winner_name)
    if candidates.shared.select("report") is not False:
        complete_report(winner)
    print(f"\nWinner by validation: {winner_name}")
    print_run(winner)
    for caution in winner_cautions(candidates.tuning.optimism(winner)):
        print(caution, flush=True)
