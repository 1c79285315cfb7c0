"""What W&B gets: a run per experiment, and one for a sweep's table. No failure affects a folder.

In this file, `run` is eegemo's finished run and `wandb_run` is W&B's. An output folder's `wandb`
folder gets the file `logged` once the results have been sent.

Under `wandb agent`, which picks a sweep's candidates, nothing from the test windows is logged.

`audit`, `explain` and `score` log nothing to W&B. A grid adds a W&B run named `comparison` to its
group, with the rows of `report.csv` as `table` and the report as `page`. The means over folds are
logged as in `mean/val_loss`, and `mean/n_folds` counts the folds in each. In a W&B run that the
caller has open, the config goes under `eegemo`. An offline run must be synced before its folder is
moved, since the artifact holds only the models' paths.
"""

import contextlib
import hashlib
import io
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.atomic import write_text
from eegemo.core.environment import under_wandb_agent
from eegemo.core.errors import warn
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.metrics import window_confusions
from eegemo.evaluation.run import Run
from eegemo.evaluation.summary import Results
from eegemo.experiment.logger_settings import LoggerSettings
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.models.fit_context import EpochRow
from eegemo.reporting.figures import Picture
from eegemo.reporting.wandb_start import (
    WandbRequest,
    all_tags,
    chosen_mode,
    start_run,
    sweep_group,
    where_to_find,
)
from eegemo.splits.folds import Fold


class WandbLogger(Listener):
    """Logs curves as they come, and passes a training run's events on to another listener.

    Attributes:
        wandb_run: None before the start and after the end, and once W&B is off or has failed.
        is_borrowed: Whether the W&B run is one that the caller had open. It then stays open.
    """

    def __init__(self, inner: Listener) -> None:
        self.inner = inner
        self.wandb_run: Any = None
        self.is_borrowed = False
        self.folds_with_charts: set[str] = set()

    def on_note(self, text: str) -> None:
        """Pass the note on. W&B does not log it."""
        self.inner.on_note(text)

    def on_sources(self, done: int, total: int) -> None:
        """Pass on the progress of the features."""
        self.inner.on_sources(done, total)

    def on_progress(self, share: float, activity: str) -> None:
        """Pass on the progress of the folds."""
        self.inner.on_progress(share, activity)

    def on_folder(self, folder: Path) -> None:
        """Pass on the path of the output folder."""
        self.inner.on_folder(folder)

    def on_start(self, planned: PlannedRun, folder: Path, n_kept: int) -> None:
        """Open the W&B run as training starts, unless this run's results were logged before."""
        self.inner.on_start(planned, folder, n_kept)
        self.logged_file = folder / "wandb" / "logged"
        # An agent waits for a score, even from a candidate that was finished and logged before.
        if under_wandb_agent() or not self.logged_file.exists():
            self._open(planned.experiment, folder)

    def _open(self, experiment: Experiment, folder: Path) -> None:
        """Join the caller's W&B run, or start a run. If W&B cannot be reached, it logs offline."""
        with self._guard("W&B did not start"):
            request = _request_for(experiment, folder)
            self.wandb_run = _join_open_run(request)
            self.is_borrowed = self.wandb_run is not None
            if not self.is_borrowed:
                self.wandb_run = _start_or_go_offline(request)

    def on_epoch(self, fold: Fold, row: EpochRow) -> None:
        """Log an epoch's row of the curves. Each fold has separate charts against its epochs."""
        self.inner.on_epoch(fold, row)
        if self.wandb_run is None:
            return
        with self._guard("W&B failed and is off for the rest of this run"):
            if fold.name not in self.folds_with_charts:
                self.folds_with_charts.add(fold.name)
                _chart_against_epochs(self.wandb_run, fold.name)
            self.wandb_run.log({f"{fold.name}/{key}": row[key] for key in _loggable(row)})

    def finish(self, run: Run, pictures: Sequence[Picture]) -> None:
        """Log the finished run's mean curves, scores, tables, figures and models, and close."""
        if self.wandb_run is None:
            return
        with self._guard("W&B did not take the results"):
            _log_mean_curves(self.wandb_run, run.curves)
            _log_validation(self.wandb_run, run)
            if not under_wandb_agent():  # a sweep agent must not choose candidates by test scores
                _log_test(self.wandb_run, run, pictures)
            _log_models(self.wandb_run, run)
            where = where_to_find(self.wandb_run)
            if not self.is_borrowed:
                self.wandb_run.finish()
            self.wandb_run = None
            write_text(self.logged_file, "")
            self.inner.on_note(where)

    def abort(self) -> None:
        """Close the W&B run as failed, if it is still open and is not the caller's."""
        wandb_run = self.wandb_run
        self.wandb_run = None
        if wandb_run is not None and not self.is_borrowed:
            with contextlib.suppress(Exception):
                wandb_run.finish(exit_code=1)

    @contextlib.contextmanager
    def _guard(self, consequence: str) -> Iterator[None]:
        """Turn any error within into a warning that states its consequence, and stop logging."""
        try:
            yield
        except Exception as error:
            self.abort()
            warn(f"{consequence}: {error}. The run folder holds everything regardless.")


def log_table(
    settings: LoggerSettings,
    folder: Path,
    title: str,
    table: pd.DataFrame,
    page: Path | None = None,
    overrides: Sequence[str] = (),
) -> None:
    """Log a sweep's table and page as one W&B run, in the group of its jobs. A failure only warns.

    Nothing is logged unless the logger is W&B, or if the same table was logged before.

    Args:
        folder: The sweep's folder.
        title: The name of the W&B run.
        overrides: The user's KEY=VALUE words, so that a typed `logger.project=eegemo` counts.
    """
    if settings.name != "wandb":
        return
    if under_wandb_agent():
        warn("The table is not logged to W&B: an agent must not choose by test scores.")
        return
    logger = settings.model_copy(update={"group": sweep_group(settings, folder)})
    request = WandbRequest(logger, folder, overrides, name=title, is_aside=True)
    try:
        _log_table_once(request, table, page)
    except Exception as error:
        warn(f"W&B did not take the table: {error}. {folder} holds everything regardless.")


def _log_table_once(request: WandbRequest, table: pd.DataFrame, page: Path | None) -> None:
    """Start the table's W&B run, log and close it, unless `logged` has this table's digest."""
    rows = table.to_csv(index=False, lineterminator="\n")
    contents = [request.logger.to_dict(), request.name, page is not None, rows]
    digest = hashlib.sha256(json.dumps(contents).encode()).hexdigest()
    logged_file = request.folder / "wandb" / "logged"
    if logged_file.is_file() and logged_file.read_text("utf-8") == digest:
        return
    wandb_run = _start_or_go_offline(request)
    if wandb_run is None:
        return
    import wandb

    with wandb_run:  # which closes it, and as failed after an error
        media: dict[str, Any] = {"table": _wandb_table(table)}
        if page is not None:
            html = page.read_text("utf-8")
            media["page"] = wandb.Html(html, inject=False, data_is_not_path=True)
        wandb_run.log(media)
        where = where_to_find(wandb_run)
    write_text(logged_file, digest)
    print(where, file=sys.stderr)


def _wandb_table(table: pd.DataFrame) -> Any:
    """Return a W&B table, in which a missing value is empty whatever its column's type."""
    import wandb

    cells = table.astype(object).where(table.notna(), None)
    columns: list[str | int] = [str(name) for name in table.columns]
    rows = cells.to_numpy().tolist()
    try:
        return wandb.Table(columns, rows)
    except TypeError:  # a column has both numbers and text, which costs all columns their types
        return wandb.Table(columns, rows, allow_mixed_types=True)


def _start_or_go_offline(request: WandbRequest) -> Any:
    """Start a W&B run, offline if W&B cannot be reached. Return None if W&B is disabled."""
    mode = chosen_mode(request.logger)
    if mode == "disabled":
        return None
    if mode != "offline":
        try:
            return start_run(request, mode)
        except Exception as error:
            warn(f"W&B cannot be reached, so it logs offline: {error}.")
    return start_run(request, "offline")


def _request_for(experiment: Experiment, folder: Path) -> WandbRequest:
    """Describe an experiment's W&B run, whose config holds its keys and its flags."""
    raised_flags = [flag for flag, raised in experiment.flags.items() if raised]
    config = experiment.to_dict() | experiment.flags
    return WandbRequest(experiment.logger, folder, experiment.overrides, raised_flags, config)


def _join_open_run(request: WandbRequest) -> Any:
    """Add the config and flags to the caller's open W&B run, and return it, or else None."""
    wandb_run = getattr(sys.modules.get("wandb"), "run", None)  # with no import, none can be open
    if wandb_run is not None:
        wandb_run.config.update({"eegemo": request.config}, allow_val_change=True)
        wandb_run.tags = all_tags(request, wandb_run.tags)
    return wandb_run


def _log_mean_curves(wandb_run: Any, curves: pd.DataFrame) -> None:
    """Log each metric's mean by epoch, over the folds that were still training, as the page does.

    The stored curves are used, since they also hold the folds that an earlier command finished.
    """
    if curves["cell"].nunique() < 2:
        return
    metrics = _loggable(curves.columns.drop(["cell", "epoch"]))
    _chart_against_epochs(wandb_run, "mean")
    for epoch, folds in curves.groupby("epoch"):
        means = folds[metrics].mean().dropna()  # an epoch may have no validation
        row = {"epoch": int(epoch), "n_folds": len(folds), **means.to_dict()}
        wandb_run.log({f"mean/{key}": value for key, value in row.items()})


def _chart_against_epochs(wandb_run: Any, prefix: str) -> None:
    """Give the metrics under this prefix their own epochs as an axis."""
    wandb_run.define_metric(f"{prefix}/epoch", hidden=True)
    wandb_run.define_metric(f"{prefix}/*", step_metric=f"{prefix}/epoch")


def _loggable(curve_names: Iterable[str]) -> list[str]:
    """Return the names of the curves that may be logged: under an agent, no test curve."""
    if under_wandb_agent():
        return [name for name in curve_names if not name.startswith("test_")]
    return list(curve_names)


def _log_validation(wandb_run: Any, run: Run) -> None:
    """Log the flags, the protocol and the validation scores: all that a tuner may see."""
    results = run.summary
    wandb_run.summary.update(
        {
            **results.flags.to_dict(),
            "chance": results.chance,
            "protocol": results.protocol,
            "smoothing_seconds": results.smoothing_seconds,
            "run_folder": str(run.folder.absolute()),
        }
    )
    if results.validation_metrics is not None:
        metrics = results.validation_metrics.by_name()
        scores = {f"validation_{name}": score.mean for name, score in metrics.items()}
        wandb_run.log(scores)
        wandb_run.summary.update(scores)


def _log_test(wandb_run: Any, run: Run, pictures: Sequence[Picture]) -> None:
    """Log what comes from the test windows: two tables, the figures and the scores."""
    import wandb
    from PIL import Image

    subject_rows = [row.to_dict() for row in run.summary.per_subject]
    media: dict[str, Any] = {
        "per_subject": wandb.Table(
            list(subject_rows[0]), [list(row.values()) for row in subject_rows]
        ),
        "confusion_matrix": wandb.Table(["label", "predicted", "windows"], _confusion_rows(run)),
    }
    for picture in pictures:
        image = Image.open(io.BytesIO(picture.render("png")))
        media[f"figures/{picture.name}"] = wandb.Image(image, caption=picture.caption)
    wandb_run.log(media)
    wandb_run.summary.update(_test_scores(run.summary))


def _confusion_rows(run: Run) -> list[list[Any]]:
    """Return the true class, the answer and the number of windows, for every pair of classes."""
    classes = run.summary.classes
    counts_by_subject, _ = window_confusions(run.predictions, classes)
    counts = counts_by_subject.sum(axis=0)
    rows = []
    for (truth, answer), count in np.ndenumerate(counts):
        rows.append([classes[truth], classes[answer], int(count)])
    return rows


def _test_scores(results: Results) -> dict[str, float | None]:
    """Return the scores under flat names, such as `kappa_ci95_low`, for W&B's columns."""
    scores: dict[str, float | None] = {"majority_accuracy": results.majority_accuracy}
    trial_scores = results.trial_metrics.by_name()
    for name, score in results.metrics.by_name().items():
        low, high = score.ci95 or (None, None)
        scores[name] = score.mean
        scores[f"{name}_std"] = score.std
        scores[f"{name}_ci95_low"] = low
        scores[f"{name}_ci95_high"] = high
        scores[f"trial_{name}"] = trial_scores[name].mean
    return scores


def _log_models(wandb_run: Any, run: Run) -> None:
    """Log the saved models as one artifact, which carries the run's flags."""
    import wandb

    if not run.models:
        return
    flags = run.summary.flags.to_dict()
    artifact = wandb.Artifact(f"model-{wandb_run.id}", type="model", metadata=flags)
    for path in run.models:
        # An offline run keeps only the path, which `wandb sync` reads from wherever it runs.
        artifact.add_file(str(path.absolute()), policy="immutable", skip_cache=True)
    wandb_run.log_artifact(artifact)
