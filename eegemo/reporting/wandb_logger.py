"""One W&B run per experiment. Whatever goes wrong here, the run folder is not affected.

In this file, `run` is eegemo's finished run and `wandb_run` is W&B's. The run folder's `wandb`
folder holds the W&B run's `id`, and the empty file `logged` once the results have been sent.

Under `wandb agent`, which picks a sweep's candidates, nothing from the test windows is logged.
"""

import contextlib
import io
import os
import shlex
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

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
from eegemo.splits.folds import Fold

# How long W&B may take to start. After that, the run logs offline and training goes on.
_START_TIMEOUT_SECONDS = 30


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
        mode = "disabled"  # it stays so if there is a run to join, or if W&B fails at once
        with self._guard("W&B did not start"):
            self.wandb_run = join_open_run(experiment)
            self.is_borrowed = self.wandb_run is not None
            if not self.is_borrowed:
                mode = chosen_mode(experiment)
        if mode == "disabled":
            return
        if mode != "offline":
            with self._guard("W&B cannot be reached, so it logs offline"):
                self.wandb_run = start_run(experiment, folder, mode)
        if self.wandb_run is None:
            with self._guard("W&B did not start"):
                self.wandb_run = start_run(experiment, folder, "offline")

    def on_epoch(self, fold: Fold, row: EpochRow) -> None:
        """Log an epoch's row of the curves. Each fold has separate charts against its epochs."""
        self.inner.on_epoch(fold, row)
        if self.wandb_run is None:
            return
        with self._guard("W&B failed and is off for the rest of this run"):
            if fold.name not in self.folds_with_charts:
                self.folds_with_charts.add(fold.name)
                self.wandb_run.define_metric(f"{fold.name}/epoch", hidden=True)
                self.wandb_run.define_metric(f"{fold.name}/*", step_metric=f"{fold.name}/epoch")
            keys = list(row)
            if under_wandb_agent():
                keys = [key for key in keys if not key.startswith("test_")]
            self.wandb_run.log({f"{fold.name}/{key}": row[key] for key in keys})

    def finish(self, run: Run, pictures: Sequence[Picture]) -> None:
        """Log the finished run's scores, tables, figures and models, and close."""
        if self.wandb_run is None:
            return
        with self._guard("W&B did not take the results"):
            _log_validation(self.wandb_run, run)
            if not under_wandb_agent():  # a sweep agent must not choose candidates by test scores
                _log_test(self.wandb_run, run, pictures)
            _log_models(self.wandb_run, run)
            where = _where_to_find(self.wandb_run)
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


def join_open_run(experiment: Experiment) -> Any:
    """Add the config and flags to the caller's open W&B run, and return it, or else None."""
    wandb_run = getattr(sys.modules.get("wandb"), "run", None)  # with no import, none can be open
    if wandb_run is not None:
        wandb_run.config.update({"eegemo": _config(experiment)}, allow_val_change=True)
        wandb_run.tags = _tags(experiment, wandb_run.tags)
    return wandb_run


def chosen_mode(experiment: Experiment) -> str:
    """Return the mode in W&B's settings, or `offline` where W&B would prompt for a login."""
    settings = _settings()
    mode = settings.mode
    if mode == "disabled":
        return mode
    if experiment.logger.offline or mode in ("offline", "dryrun"):
        return "offline"
    was_silent = settings.silent
    settings.silent = True  # otherwise `login` fetches the user's name from the server
    try:
        is_logged_in = _import_wandb().login(prompt=False, verify=False)
    finally:
        settings.silent = was_silent
    return mode if is_logged_in else "offline"


def start_run(experiment: Experiment, folder: Path, mode: str) -> Any:
    """Start the experiment's run. A `logger.*` key that was given wins over W&B's settings."""
    wandb = _import_wandb()
    settings = _settings()
    logger = experiment.logger
    identity = {
        "id": _stored_id(folder),
        "project": _project(experiment, settings.project),
        "entity": logger.entity,
        "resume": None if mode == "offline" else "allow",
    }
    if under_wandb_agent():
        identity = {}  # the agent has settled all of these
    return wandb.init(
        **identity,
        mode=mode,
        dir=folder.absolute(),
        name=settings.run_name or folder.resolve().name,
        group=logger.group,
        tags=_tags(experiment, settings.run_tags),
        config=_config(experiment),
        settings=wandb.Settings(silent=True, console="off", init_timeout=_START_TIMEOUT_SECONDS),
    )


def _project(experiment: Experiment, project_in_settings: str | None) -> str:
    """Return `logger.project` if the user gave it, and otherwise prefer W&B's own setting."""
    project = experiment.logger.project
    was_typed = any(word.lstrip("+").startswith("logger.project=") for word in experiment.overrides)
    if was_typed or project != LoggerSettings().project:
        return project
    return project_in_settings or project


def _import_wandb() -> Any:
    """Import W&B. It reports no errors to its makers, unless the user has enabled that."""
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _settings() -> Any:
    """Return W&B's settings, from the environment and the files of `wandb offline` and `init`."""
    return _import_wandb().setup().settings


def _stored_id(folder: Path) -> str:
    """Return the id stored in the run folder, so that a resumed experiment keeps its W&B run."""
    path = folder / "wandb" / "id"
    if not path.is_file():
        write_text(path, uuid.uuid4().hex[:12])
    return path.read_text()


def _config(experiment: Experiment) -> dict[str, Any]:
    """Return the config that W&B shows: the experiment's keys and its flags."""
    return experiment.to_dict() | experiment.flags


def _tags(experiment: Experiment, existing: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return the existing tags, the user's `logger.tags` and the raised flags, each once."""
    flags = [flag for flag, raised in experiment.flags.items() if raised]
    tags = [*(existing or ()), *experiment.logger.tags, *flags]
    return tuple(dict.fromkeys(tags))


def _where_to_find(wandb_run: Any) -> str:
    """Return a note with the W&B run's address, or with the commands that upload it."""
    if wandb_run.offline:
        folder = shlex.quote(str(Path(wandb_run.dir).parent))
        return f"W&B logged offline. To upload: wandb login, then wandb sync {folder}"
    return f"W&B: {wandb_run.url}"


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
