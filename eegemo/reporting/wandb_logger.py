"""One W&B run per experiment. Whatever goes wrong here, the run folder is not affected."""

import contextlib
import io
import os
import shlex
import sys
import uuid
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from eegemo.core.atomic import write_text
from eegemo.core.environment import under_wandb_agent
from eegemo.core.errors import warn
from eegemo.data.windows import Windows
from eegemo.evaluation.metrics import window_confusions
from eegemo.evaluation.run import Run
from eegemo.evaluation.runner import Listener
from eegemo.experiment.settings import Experiment
from eegemo.models.recipe import EpochRow, LoggerSettings
from eegemo.reporting.figures import Picture
from eegemo.splits.folds import Fold

_TIMEOUT_SECONDS = 30


class WandbLogger(Listener):
    """Logs curves as they come, and passes every event on to another listener."""

    def __init__(self, inner: Listener) -> None:
        self.inner = inner
        self.run: Any = None
        self.borrowed = False  # the run is the caller's, and stays open
        self.folds: set[str] = set()

    def on_note(self, text: str) -> None:
        self.inner.on_note(text)

    def on_sources(self, done: int, total: int) -> None:
        self.inner.on_sources(done, total)

    def on_progress(self, share: float, activity: str) -> None:
        self.inner.on_progress(share, activity)

    def on_start(
        self, experiment: Experiment, windows: Windows, folder: Path, n_folds: int, n_kept: int
    ) -> None:
        self.inner.on_start(experiment, windows, folder, n_folds, n_kept)
        self.home = folder / "wandb"
        if (self.home / "logged").exists() and not under_wandb_agent():
            return
        mode = "disabled"
        with self._guard("W&B did not start"):
            self.run = join_open_run(experiment)
            self.borrowed = self.run is not None
            if not self.borrowed:
                mode = chosen_mode(experiment)
        if mode not in ("offline", "disabled"):
            with self._guard("W&B cannot be reached, so it logs offline"):
                self.run = start_run(experiment, folder, mode)
        if self.run is None and mode != "disabled":
            with self._guard("W&B did not start"):
                self.run = start_run(experiment, folder, "offline")

    def on_epoch(self, fold: Fold, row: EpochRow) -> None:
        self.inner.on_epoch(fold, row)
        if self.run is None:
            return
        with self._guard("W&B failed and is off for the rest of this run"):
            if fold.name not in self.folds:
                self.folds.add(fold.name)
                self.run.define_metric(f"{fold.name}/epoch", hidden=True)
                self.run.define_metric(f"{fold.name}/*", step_metric=f"{fold.name}/epoch")
            shown = [key for key in row if not (under_wandb_agent() and key.startswith("test_"))]
            self.run.log({f"{fold.name}/{key}": row[key] for key in shown})

    def finish(self, run: Run, pictures: Sequence[Picture]) -> None:
        """Log the finished run's scores, tables, figures and models, and close."""
        if self.run is None:
            return
        with self._guard("W&B did not take the results"):
            _log_validation(self.run, run)
            if not under_wandb_agent():  # a sweep agent must not choose candidates by test scores
                _log_test(self.run, run, pictures)
            _log_models(self.run, run)
            if self.run.offline:
                offline = shlex.quote(str(Path(self.run.dir).parent))
                where = f"W&B logged offline. To upload: wandb login, then wandb sync {offline}"
            else:
                where = f"W&B: {self.run.url}"
            if not self.borrowed:
                self.run.finish()
            self.run = None
            write_text(self.home / "logged", "")
            self.inner.on_note(where)

    def abort(self) -> None:
        """Close the W&B run as failed, if it is still open and is not the caller's."""
        run, self.run = self.run, None
        if run is not None and not self.borrowed:
            with contextlib.suppress(Exception):
                run.finish(exit_code=1)

    @contextlib.contextmanager
    def _guard(self, consequence: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self.abort()
            warn(f"{consequence}: {error}. The run folder holds everything regardless.")


def join_open_run(experiment: Experiment) -> Any:
    """Add the config and flags to the caller's open W&B run, and return it, or else None."""
    run = getattr(sys.modules.get("wandb"), "run", None)
    if run is not None:
        run.config.update({"eegemo": _config(experiment)}, allow_val_change=True)
        run.tags = _tags(experiment, run.tags)
    return run


def chosen_mode(experiment: Experiment) -> str:
    """The mode in W&B's settings, but `offline` with no login, where W&B would prompt for one."""
    settings = _settings()
    mode = settings.mode
    if mode == "disabled":
        return mode
    if experiment.logger.offline or mode in ("offline", "dryrun"):
        return "offline"
    silent, settings.silent = settings.silent, True  # or login fetches the user's name
    try:
        return mode if _import_wandb().login(prompt=False, verify=False) else "offline"
    finally:
        settings.silent = silent


def start_run(experiment: Experiment, folder: Path, mode: str) -> Any:
    """Start the experiment's run. A `logger.*` key that was given wins over W&B's settings."""
    wandb, settings, logger = _import_wandb(), _settings(), experiment.logger
    typed = any(word.lstrip("+").startswith("logger.project=") for word in experiment.overrides)
    own_project = typed or logger.project != LoggerSettings().project
    identity = {
        "id": _kept_id(folder),
        "project": logger.project if own_project else settings.project or logger.project,
        "entity": logger.entity,
        "resume": None if mode == "offline" else "allow",
    }
    return wandb.init(
        **({} if under_wandb_agent() else identity),  # an agent has settled these
        mode=mode,
        dir=folder.absolute(),
        name=settings.run_name or folder.resolve().name,
        group=logger.group,
        tags=_tags(experiment, settings.run_tags),
        config=_config(experiment),
        settings=wandb.Settings(silent=True, console="off", init_timeout=_TIMEOUT_SECONDS),
    )


def _import_wandb() -> Any:
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    return wandb


def _settings() -> Any:
    """Return W&B's settings, from the environment and the files of `wandb offline` and `init`."""
    return _import_wandb().setup().settings


def _kept_id(folder: Path) -> str:
    """Return the id stored in the run folder, so that a resumed experiment keeps its W&B run."""
    path = folder / "wandb" / "id"
    if not path.is_file():
        write_text(path, uuid.uuid4().hex[:12])
    return path.read_text()


def _config(experiment: Experiment) -> dict[str, Any]:
    return experiment.to_dict() | experiment.flags


def _tags(experiment: Experiment, others: tuple[str, ...] | None) -> tuple[str, ...]:
    flags = [flag for flag, raised in experiment.flags.items() if raised]
    return tuple(dict.fromkeys([*(others or ()), *experiment.logger.tags, *flags]))


def _log_validation(target: Any, run: Run) -> None:
    """Log the flags, the protocol and the validation scores: all that a tuner may see."""
    results = run.results
    target.summary.update(
        run.summary.flags.to_dict()
        | {key: results[key] for key in ("chance", "protocol")}
        | {"smoothing_seconds": results.get("smoothing_seconds", 0)}
        | {"run_folder": str(run.folder.absolute())}
    )
    if metrics := results.get("validation_metrics"):
        scores = {f"validation_{name}": values["mean"] for name, values in metrics.items()}
        target.log(scores)
        target.summary.update(scores)


def _log_test(target: Any, run: Run, pictures: Sequence[Picture]) -> None:
    import wandb
    from PIL import Image

    results, classes = run.results, run.results["classes"]
    subjects = results["per_subject"]
    counts = window_confusions(run.predictions, classes)[0].sum(axis=0)
    confusion = [
        [true, predicted, int(counts[row, column])]
        for row, true in enumerate(classes)
        for column, predicted in enumerate(classes)
    ]
    media: dict[str, Any] = {
        "per_subject": wandb.Table(
            list(subjects[0]), [list(subject.values()) for subject in subjects]
        ),
        "confusion_matrix": wandb.Table(["label", "predicted", "windows"], confusion),
    }
    for picture in pictures:
        image = Image.open(io.BytesIO(picture.render("png")))
        media[f"figures/{picture.name}"] = wandb.Image(image, caption=picture.caption)
    target.log(media)

    summary = {"majority_accuracy": results["majority_accuracy"]}
    for metric, values in results["metrics"].items():
        low, high = values["ci95"] or (None, None)
        summary |= {metric: values["mean"], f"{metric}_std": values["std"]}
        summary |= {f"{metric}_ci95_low": low, f"{metric}_ci95_high": high}
        summary[f"trial_{metric}"] = results["trial_metrics"][metric]["mean"]
    target.summary.update(summary)


def _log_models(target: Any, run: Run) -> None:
    import wandb

    if run.models:
        artifact = wandb.Artifact(
            f"model-{target.id}", type="model", metadata=run.summary.flags.to_dict()
        )
        for path in run.models:
            # An offline run keeps only the path, which `wandb sync` reads from wherever it runs.
            artifact.add_file(str(path.absolute()), policy="immutable", skip_cache=True)
        target.log_artifact(artifact)
