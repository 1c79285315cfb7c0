"""The commands, for Python programs and notebooks.

`configure` turns the commands' KEY=VALUE words into an `Experiment`, which the other functions
take. They write the same folders as the commands, and return their results instead of printing.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from eegemo.analysis.audit import Audit
from eegemo.analysis.comparison import all_scores
from eegemo.analysis.explain.explanation import Explanation
from eegemo.cli.configure import compose_experiment
from eegemo.cli.display import Display
from eegemo.cli.run_argument import open_source_run, source_run_in_out
from eegemo.core.errors import UserError, warn
from eegemo.core.output_folder import AUDIT, EXPLANATION, FolderKind
from eegemo.core.tracebacks import ShortTracebacks
from eegemo.data.windows import export_arrays
from eegemo.datasets.memory import Trials
from eegemo.evaluation.run import Run, warn_of_unpredicted
from eegemo.evaluation.source_run import SourceRun
from eegemo.experiment.settings import Experiment
from eegemo.reporting.caveats import describe_underfitting
from eegemo.workflows import (
    audit_and_report,
    compare_and_report,
    explain_and_report,
    train_and_report,
)


def configure(
    *overrides: str,
    config_dir: str | Path | None = None,
    data: Trials | None = None,
    model: object = None,
) -> Experiment:
    """Make an experiment: every config key, checked and frozen.

    Args:
        overrides: KEY=VALUE words as the commands take them, one in each argument.
        config_dir: A folder of your own configs, laid out like `conf`.
        data: Your own trials, in place of a `dataset`.
        model: A scikit-learn classifier, or a function (input_shape, n_classes) that returns an
            `nn.Module`, in place of a built-in model.

    Examples:
        >>> configure("model=svm", "split=loso").split.unit
        'subject'
    """
    if any(isinstance(word, Trials) for word in overrides):
        raise UserError('Give the trials by name: configure("split=loso", data=trials).')
    if not all(isinstance(word, str) for word in overrides):
        raise UserError('Give each KEY=VALUE as its own string: configure("model=svm", "seed=1").')
    config_folder = Path(config_dir) if config_dir else None
    with ShortTracebacks():
        return compose_experiment(overrides, config_folder, data, model)


def load_features(experiment: Experiment) -> dict[str, np.ndarray]:
    """Compute an experiment's features, or take them from the cache.

    Returns:
        `x`, unscaled and shaped (windows, planes, height, width). For each window its `label`,
        `subject`, `session`, `trial` and `start`. Also `classes`, `channels`, `sfreq` and
        `simulated`.

    Examples:
        >>> import eegemo
        >>> words = ["model=knn", "dataset.n_subjects=2", "dataset.n_channels=4", "report=false"]
        >>> eegemo.load_features(eegemo.configure(*words))["x"].shape[1:]
        (1, 4, 4)
    """
    with ShortTracebacks(), _display(experiment) as display:
        windows = experiment.windows(display.on_sources)
    return export_arrays(windows, experiment.dataset.simulated)


def evaluate(experiment: Experiment) -> Run:
    """Train and test every fold of an experiment, as `train` does.

    Returns:
        The finished run, which is written to the experiment's `out` or to a new folder in `runs`.

    Examples:
        >>> import eegemo
        >>> words = ["model=knn", "dataset.n_subjects=2", "dataset.n_channels=4", "report=false"]
        >>> run = eegemo.evaluate(eegemo.configure(*words))
        >>> run.flags, list(run.results["metrics"])
        (['simulated'], ['accuracy', 'balanced_accuracy', 'macro_f1', 'roc_auc', 'kappa'])
    """
    with ShortTracebacks(), _display(experiment) as display:
        run = train_and_report(experiment, display)
    warn_of_unpredicted(run)
    if underfitting := describe_underfitting(run):
        warn(underfitting)
    return run


def audit_leakage(experiment: Experiment | Run | str | Path, *overrides: str) -> Audit:
    """Find how much of an experiment's score is leakage, as `audit` does.

    Args:
        experiment: An experiment, or a finished run or its folder, whose answers are then reused.
            For data or a model in memory, give the experiment whose `out` is the finished run.
        overrides: Beside a run, the KEY=VALUE words that `audit RUN` takes.

    Returns:
        The audit: its `folder`, its `results` as in `audit.json`, and its four `runs` by name.

    Examples:
        >>> import eegemo
        >>> words = ["model=knn", "dataset.n_subjects=2", "dataset.n_channels=4", "report=false"]
        >>> audit = eegemo.audit_leakage(eegemo.configure(*words, "audit.permutations=19"))
        >>> sorted(audit.runs)
        ['noise_sound_split', 'noise_window_split', 'sound_split', 'window_split']
    """
    with ShortTracebacks():
        experiment, source = _experiment_and_run(experiment, overrides, AUDIT)
        with _display(experiment) as display:
            return audit_and_report(experiment, display, source)


def explain_scores(experiment: Experiment | Run | str | Path, *overrides: str) -> Explanation:
    """Find which bands and electrodes carry an experiment's score, as `explain` does.

    Args:
        experiment: An experiment or a finished run, as for `audit_leakage`.
        overrides: Beside a run, the KEY=VALUE words that `explain RUN` takes.

    Returns:
        The explanation: its `folder`, and its `results` as in `explain.json`.

    Examples:
        >>> import eegemo
        >>> words = ["feature=de", "model=ridge", "dataset.n_subjects=2", "dataset.n_channels=4"]
        >>> results = eegemo.explain_scores(eegemo.configure(*words, "report=false")).results
        >>> sorted(band["name"] for band in results["bands"])
        ['12-30', '30-45', '4-8', '8-12']
    """
    with ShortTracebacks():
        experiment, source = _experiment_and_run(experiment, overrides, EXPLANATION)
        with _display(experiment) as display:
            return explain_and_report(experiment, display, source)


def compare_runs(*runs: Run | str | Path, out: str | Path | None = None) -> pd.DataFrame:
    """Compare runs, as `report` does.

    Args:
        runs: Runs, or folders under which to find them.
        out: An HTML page to write, with the paired tests.

    Returns:
        A row of scores for each run. Runs that differ only in `seed` are one row, and `n_seeds`
        counts them. `accuracy_sd` is over subjects, and `accuracy_seed_sd` over seeds.
        `pooled_accuracy` is the score of all test windows together. `balanced_accuracy` and
        `macro_f1` have the same three columns.

    Examples:
        >>> import eegemo
        >>> words = ["model=knn", "dataset.n_subjects=2", "dataset.n_channels=4", "report=false"]
        >>> runs = [eegemo.evaluate(eegemo.configure(*words, f"model.k={k}")) for k in (1, 9)]
        >>> eegemo.compare_runs(*runs)[["run", "balanced_accuracy"]].shape
        (2, 2)
    """
    if not runs or not all(isinstance(run, Run | str | Path) for run in runs):
        raise UserError("Give compare_runs one or more runs or folders, each as its own argument.")
    folders = [run.folder if isinstance(run, Run) else Path(run).expanduser() for run in runs]
    page = Path(out).expanduser() if out else None
    return all_scores(compare_and_report(folders, page))


def _experiment_and_run(
    given: Experiment | Run | str | Path, overrides: Sequence[str], kind: FolderKind
) -> tuple[Experiment, SourceRun | None]:
    """Return the experiment to audit or explain, and its finished run if the user names one."""
    if not all(isinstance(word, str) for word in overrides):
        raise UserError('Give each KEY=VALUE as its own string, such as "jobs=2".')
    if isinstance(given, Experiment):
        if overrides:
            raise UserError(
                f"An experiment has its keys already. Give {overrides[0]} to configure."
            )
        source = source_run_in_out(given, kind)
        return (source.experiment, source) if source else (given, None)
    folder = given.folder if isinstance(given, Run) else given
    if not isinstance(folder, str | Path) or not Path(folder).expanduser().exists():
        raise UserError(
            f"{given!r} is not an Experiment, a run or a run's folder. Make an experiment with "
            "eegemo.configure."
        )
    source = open_source_run(Path(folder), overrides, kind, in_python=True)
    return source.experiment, source


def _display(experiment: Experiment) -> Display:
    """Return the display of an experiment's progress, and refuse any other argument."""
    if not isinstance(experiment, Experiment):
        raise UserError(f"{experiment!r} is not an Experiment. Make one with eegemo.configure.")
    return Display(experiment.trainer.enable_progress_bar)
