"""The LightningDataModule: one fold of an experiment, split and scaled as `train` does it.

Each step is a cached property, which runs when it is first needed: `windows` loads the features,
`planned` splits them, `scaled` scales the chosen fold, and `batches` draws from that.
"""

import contextlib
import functools
import json
import zlib
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd
from lightning.pytorch import LightningDataModule

from eegemo.core.errors import UserError, warn
from eegemo.core.seeds import derive_seed
from eegemo.data.folds import FoldData
from eegemo.data.windows import Windows
from eegemo.experiment.leaks import warn_of_flags
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.running_traps import describe_running, running_facts
from eegemo.experiment.settings import Experiment
from eegemo.models.recipe import Recipe
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY
from eegemo.training.batch import distinct
from eegemo.training.batches import (
    MIN_BATCH_SIZE,
    SINGLE_PROCESS,
    Batches,
    Draw,
    FoldBatches,
    Process,
    input_shape_of,
)

# Windows' start times are rounded to microseconds, so that rounding errors leave a checksum alone.
_START_DECIMALS = 6
# The pipeline's keys that are newer than format 3, with their defaults. With those values they must
# leave `training_id` as it is in the checkpoints of that format.
_LATER_KEYS = {
    "subtract_baseline": False,
    "allow_filtered_bands": False,
    "log_base": "e",
    "sequence": 1,
}
# Likewise those that format 3 added, which the checkpoints of format 2 lack.
_KEYS_OF_FORMAT_3 = {"reference": None, "repair": False, "reject": None}


class EEGDataModule(LightningDataModule):
    """Serves `(x, y)` batches of one fold: float32 windows and int64 indices into `classes`.

    A `Batch` also tells each window's subject, session, trial, stimulus and ratings.
    The scaler is fitted on the training set, and validation takes whole trials or subjects from
    that set, as in `train`. Under DDP each process gets its own windows.

    The loaders are plain iterables that need no workers. The training loader shuffles anew at each
    pass, and `predict_dataloader` serves the test windows.

    Args:
        experiment: From `eegemo.configure`.
        fold: Counts from 1. By default the first, or the experiment's `split.only_fold`.
        subject: Whose model it is, where the split gives each subject their own model.
        batch_size: By default the experiment's `model.batch_size`.
        validation_share: Of the training set; 0 for none. By default `model.validation_share`,
            or 0 with `model.patience=null`. A split with its own validation set takes none.

    Examples:
        >>> import eegemo
        >>> words = "dataset.n_subjects=3 dataset.n_trials=4 dataset.n_channels=8 split=loso"
        >>> data = eegemo.EEGDataModule(eegemo.configure(*words.split()), fold=1)
        >>> data.input_shape, data.classes, data.n_folds
        ((1, 8, 8), ('negative', 'positive'), 3)
        >>> x, y = next(iter(data.train_dataloader()))
    """

    def __init__(
        self,
        experiment: Experiment,
        fold: int | None = None,
        subject: str | None = None,
        *,
        batch_size: int | None = None,
        validation_share: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(experiment, Experiment):
            raise UserError(f"{experiment!r} is not an Experiment. Make one with eegemo.configure.")
        if validation_share is not None and experiment.split.names_validation:
            raise UserError("This split has its own validation set. Leave out validation_share=.")
        self.experiment = experiment
        self.fold = fold
        self.subject = subject
        self._hides_test_set = False

        # The experiment's model may be a classical one, which lacks the keys of a recipe.
        keys = Recipe().to_dict() | experiment.model.to_dict()
        if validation_share is None:
            validation_share = keys["validation_share"] if keys["patience"] else 0.0
        self.batch_size = keys["batch_size"] if batch_size is None else batch_size
        self.validation_share = validation_share
        self.channel_dropout = keys["channel_dropout"]
        if self.batch_size < MIN_BATCH_SIZE or not 0 <= self.validation_share < 1:
            raise UserError("batch_size must be 2 or more, and validation_share from 0 to under 1.")

    @classmethod
    def of_scaled(cls, planned: PlannedRun, scaled: FoldData) -> Self:
        """Wrap a fold that is already scaled, so that a run's folds share their windows."""
        data = cls(planned.experiment, scaled.fold.number, scaled.fold.subject)
        # A cached property that is set is never computed.
        data.planned = planned
        data.windows = planned.windows
        data.scaled = scaled
        return data

    def prepare_data(self) -> None:
        """Compute the features that the cache lacks. Under DDP, only one process does this."""
        is_loaded = "windows" in vars(self)
        if not is_loaded:
            self.experiment.windows(keep_features=False)

    def setup(self, stage: str | None = None) -> None:
        """Load, split and scale the windows, unless an earlier use has done so."""
        _ = self.batches  # Reading this cached property runs every step.

    @functools.cached_property
    def windows(self) -> Windows:
        """All the experiment's windows, unscaled."""
        return self.experiment.windows()

    @functools.cached_property
    def planned(self) -> PlannedRun:
        """The planned run: the experiment's folds and flags, as `train` would plan them."""
        return plan_run(self.experiment, self.windows)

    @functools.cached_property
    def _folds(self) -> list[Fold]:
        """The folds to choose from. If each subject has their own model, only that subject's."""
        folds = self.planned.folds
        warn_of_flags(self.flags)
        if facts := running_facts(self.planned.experiment, self.windows.table, folds):
            for sentence in describe_running(**facts):
                warn(sentence)
        # A fold whose model is for all subjects has None as its subject.
        subjects = list(dict.fromkeys(fold.subject for fold in folds))
        if self.subject is None and len(subjects) == 1:
            return folds
        if subjects == [None]:
            raise UserError("This split has one model for all subjects. Leave out subject=.")
        if self.subject not in subjects:
            choices = ", ".join(repr(subject) for subject in subjects)
            raise UserError(
                "This split gives each subject their own model. Choose one with subject= "
                f"({choices}), or configure split.pooled=true or split=loso."
            )
        return [fold for fold in folds if fold.subject == self.subject]

    @functools.cached_property
    def scaled(self) -> FoldData:
        """The chosen fold, scaled with the statistics of its training set."""
        number = self.fold
        if number is None:
            number = self.experiment.split.only_fold or 1
        for fold in self._folds:
            if fold.number == number:
                return self.planned.scale(fold)
        numbers = ", ".join(str(fold.number) for fold in self._folds)
        raise UserError(f"There is no fold {number}. The folds are {numbers}.")

    @functools.cached_property
    def batches(self) -> FoldBatches:
        """The fold's training, validation and test rows, from which the loaders are made."""
        return FoldBatches(self.windows, self.scaled, self.validation_share, self.experiment.adapt)

    @property
    def flags(self) -> list[str]:
        """Which of `simulated`, `leaky`, `transductive`, `same_stimuli` and `adaptive` apply."""
        return [flag for flag, raised in self.planned.experiment.flags.items() if raised]

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names, in the order of `y` and of the logits."""
        return self.windows.classes

    @functools.cached_property
    def subjects(self) -> tuple[str, ...]:
        """The names of all the experiment's subjects, which `batch.subject` indexes."""
        return distinct(self.windows.table, "subject")

    @functools.cached_property
    def sessions(self) -> tuple[str, ...]:
        """The names of the sessions, which `batch.session` indexes."""
        return distinct(self.windows.table, "session")

    @functools.cached_property
    def stimuli(self) -> tuple[str, ...]:
        """The names of the known stimuli, which `batch.stimulus` indexes."""
        return distinct(self.windows.table, "stimulus")

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one window: (planes, height, width), or (values,) for a fusion.

        With `window.sequence`, its length comes first, and the oldest window is at index 0.
        """
        return input_shape_of(self.windows)

    @property
    def n_folds(self) -> int:
        """How many folds the split has."""
        return len(self._folds)

    @property
    def seed(self) -> int:
        """The fold's own seed, derived from the experiment's."""
        return self.scaled.fold.seed

    @property
    def class_weights(self) -> list[float]:
        """A weight for each class, from the training set and `model.class_weight`."""
        weights = np.ones(len(self.classes))  # A class that the training set lacks keeps its 1.
        weights[list(self.scaled.learnt)] = self.experiment.model.class_weights(self.scaled.train.y)
        return weights.tolist()

    @property
    def test_windows(self) -> pd.DataFrame:
        """`subject`, `session`, `trial`, `start` and `label` of the test windows, as served."""
        self._require_test_set()
        table_rows = self.scaled.fold.test[self.batches.order("test")]
        return self._describe(table_rows).drop(columns="stimulus")

    @functools.cached_property  # Unlike a property, it lets a subclass assign to the name.
    def train_windows(self) -> pd.DataFrame:
        """The same columns and `stimulus`, of the windows that train. None of them validates."""
        return self._describe(self.scaled.seen_rows[self.batches.rows["train"]])

    def _describe(self, table_rows: np.ndarray) -> pd.DataFrame:
        """Return what users may know of these rows of the windows' table."""
        table = self.windows.table.iloc[table_rows]
        class_names = np.array(self.classes, dtype=object)[table["label"]]
        described = table[[*TRIAL_KEY, "start"]]
        described = described.assign(label=class_names, stimulus=table["stimulus"])
        return described.reset_index(drop=True)

    @contextlib.contextmanager
    def hiding_test_set(self) -> Iterator[None]:
        """Refuse the test windows within the block, in which a run trains a user's classifier."""
        self._hides_test_set = True
        try:
            yield
        finally:
            self._hides_test_set = False

    def _require_test_set(self) -> None:
        """Refuse the test windows if they are hidden."""
        if self._hides_test_set:
            raise UserError(
                "The test windows are withheld while a classifier trains. With adapt=own, "
                "self.unlabelled_batch() gives them without their labels."
            )

    @functools.cached_property
    def training_id(self) -> str:
        """A checksum that changes with the training set, its scaling or the split's validation set.

        A module remembers it, and so notices when it is tested or saved with another fold's data.
        Checkpoints store it, so the way in which it is computed must not change.
        """
        return self._checksum_with(_as_in_format_3(self.experiment.pipeline().to_dict()))

    def has_training_id(self, stored: str) -> bool:
        """Whether a module's stored `training_id` is that of these data, in any format."""
        if stored == self.training_id:
            return True
        pipeline = _as_in_format_3(self.experiment.pipeline().to_dict())
        return stored == self._checksum_with(_without_defaults(pipeline, _KEYS_OF_FORMAT_3))

    def _checksum_with(self, pipeline_keys: dict[str, Any]) -> str:
        """Return the `training_id` of these data under a pipeline with these keys."""
        experiment = self.experiment
        table = self.scaled.seen.table
        labelled_trials = table[[*TRIAL_KEY, "label"]].drop_duplicates()
        trials = labelled_trials.to_csv(index=False, lineterminator="\n")  # on Windows too
        # Folds of shuffled windows have the same trials, and differ only in their windows' starts.
        starts = table["start"].to_numpy(float).round(_START_DECIMALS)
        starts_checksum = zlib.crc32(starts.tobytes())
        pipeline = json.dumps(pipeline_keys, sort_keys=True)
        parts = [experiment.dataset.name, experiment.normalize, pipeline, trials, starts_checksum]
        if n_validating := len(self.scaled.validation_rows):  # they are the last rows of `table`
            parts.append(n_validating)
        return f"{derive_seed(0, *parts):08x}"

    def train_dataloader(self) -> Batches:
        """Return the training batches, which are shuffled anew at each pass."""
        draw = self._users_draw()
        if draw:
            trainer: Any = self.trainer
            # Only a new loader tells Lightning that the number of batches has changed.
            trainer.reload_dataloaders_every_n_epochs = 1
        return self.batches.training(
            self.batch_size, self.channel_dropout, self._process, self._epoch_of_pass, draw
        )

    def _users_draw(self) -> Draw | None:
        """Return the `draw_batches` of the module that is being trained, if it has its own."""
        module: Any = self.trainer.lightning_module if self.trainer else None
        if not getattr(module, "has_own_draw", False):
            return None
        return functools.partial(module.draw_batches, self.train_windows.copy(), self.batch_size)

    def val_dataloader(self) -> Batches | list[Batches]:
        """Return the validation batches, or an empty list, on which Lightning skips validation."""
        if len(self.batches.rows["validation"]) == 0:
            return []
        return self.batches.evaluation("validation", self.batch_size, self._process)

    def test_dataloader(self) -> Batches:
        """Return the test batches, in the order of `test_windows`."""
        self._require_test_set()
        return self.batches.evaluation("test", self.batch_size, self._process)

    def predict_dataloader(self) -> Batches:
        """Return the test batches, for `Trainer.predict`."""
        return self.test_dataloader()

    def _epoch_of_pass(self, n_earlier_passes: int) -> int:
        """Return the epoch that seeds the shuffle of a pass over the training batches.

        During a fit this is the Trainer's epoch, which survives a resume. Outside a fit it is the
        number of earlier passes.
        """
        if self.trainer is None or not self.trainer.training:
            return n_earlier_passes
        if getattr(self.trainer, "overfit_batches", 0):
            return 0  # Overfitting needs the same batches in every epoch.
        return self.trainer.current_epoch

    @property
    def _process(self) -> Process:
        """This process's place among those that train together."""
        if not self.trainer:
            return SINGLE_PROCESS
        return Process(self.trainer.global_rank, self.trainer.world_size)


def _as_in_format_3(pipeline: dict[str, Any]) -> Any:
    """Return a pipeline's settings without the newer keys, as far as those change nothing."""
    preprocess = dict(pipeline["preprocess"])
    if not preprocess["repair"] or preprocess["repair_by"] == "trial":
        del preprocess["repair_by"]
    return _without_defaults(pipeline | {"preprocess": preprocess}, _LATER_KEYS)


def _without_defaults(values: Any, defaults: dict[str, Any]) -> Any:
    """Return nested settings without those of these keys that have their default."""
    if isinstance(values, list):
        return [_without_defaults(item, defaults) for item in values]
    if not isinstance(values, dict):
        return values
    return {
        key: _without_defaults(value, defaults)
        for key, value in values.items()
        if (key, value) not in defaults.items()
    }
