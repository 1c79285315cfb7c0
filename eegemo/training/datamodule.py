"""The LightningDataModule: one fold of an experiment, split and scaled as `train` does it."""

import functools
import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, Self

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningDataModule

from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.data.folds import FoldData
from eegemo.data.settings import Adapt
from eegemo.data.windows import Windows
from eegemo.experiment.leaks import warn_of_flags
from eegemo.experiment.planning import PlannedRun, plan_run
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Layout
from eegemo.splits.folds import Fold
from eegemo.splits.grouping import TRIAL_KEY

Batch = tuple[torch.Tensor, torch.Tensor]


class Batches:
    """A loader of `(x, y)`. A DataLoader's indexing and collating of single windows cost more.

    Args:
        plan: From the number of earlier passes to the row numbers of each batch. The number of
            batches must not vary.
        take: Takes row numbers, and returns their batch.
    """

    def __init__(
        self, plan: Callable[[int], Sequence[np.ndarray]], take: Callable[[np.ndarray], Batch]
    ) -> None:
        self.plan, self.take = plan, take
        first = plan(0)
        self.count, self.passes = len(first), 0
        # Lightning's Tuner takes the length of `dataset` as the largest batch size to try.
        self.dataset = range(sum(map(len, first)))

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Batch]:
        self.passes += 1
        for rows in self.plan(self.passes - 1):
            yield self.take(rows)


def training_batches(
    groups: Sequence[np.ndarray], size: int, rank: int, world: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """One process's shuffled batches, each from one of the groups of rows.

    Every row goes to exactly one process, and all of them get as many batches, as DDP needs.
    """
    shared = []
    for rows in groups:
        # Batch norm cannot train on one window, so a remainder that small joins the batch before.
        cuts = np.arange(size * world, len(rows) - 2 * world + 1, size * world)
        shared += np.split(rng.permutation(rows), cuts)
    order = rng.permutation(len(shared)) if len(groups) > 1 else range(len(shared))
    return [shared[index][rank::world] for index in order]


def evaluation_batches(rows: np.ndarray, size: int, rank: int, world: int) -> list[np.ndarray]:
    """One process's batches, in order. No row is repeated to even out the processes."""
    own = np.array_split(rows, world)[rank]
    return [own[start : start + size] for start in range(0, len(own), size)]


def channel_membership(layout: Layout) -> np.ndarray:
    """Return a (channels, layout.size) mask: 1 where a window's value depends on the channel."""
    own = np.eye(len(layout.channels), dtype=np.float32)
    blocks = []
    for block in layout.blocks:
        member = np.zeros((len(own), *block.shape), np.float32)
        if block.cells:
            member.reshape(len(own), block.shape[0], -1)[..., list(block.cells)] = own[:, None]
        elif block.kind in ("matrix", "covariance"):
            member[:] = np.maximum(own[:, None, :, None], own[:, None, None, :])
        elif block.kind != "vector":
            member[:] = own[:, None, :, None]
        blocks.append(member.reshape(len(own), -1))
    if not (membership := np.concatenate(blocks, axis=1)).any():
        raise UserError(
            "model.channel_dropout needs a feature whose values belong to channels, and this one "
            "is a plain vector. Set model.channel_dropout=0."
        )
    return membership


Side = Literal["train", "validation", "test"]
Process = tuple[int, int]  # its rank, and the number of processes


class FoldBatches:
    """Sets a validation set aside, and decides which windows share a batch.

    Attributes:
        rows: For each side, row numbers within the fold's training set, or within its test set.
        input_shape: The shape of one window: (planes, height, width), or (values,) for a fusion.
    """

    def __init__(
        self, windows: Windows, scaled: FoldData, validation_share: float, adapt: Adapt
    ) -> None:
        self.windows, self.scaled, self.adapt = windows, scaled, adapt
        every = np.arange(len(scaled.train.y))
        parted = scaled.train.validation_split(validation_share) if validation_share else None
        train, validation = parted or (every, every[:0])
        test = np.arange(len(scaled.fold.test))
        self.rows = {"train": train, "validation": validation, "test": test}
        self.input_shape = input_shape_of(windows)

    def order(self, side: Side) -> np.ndarray:
        """The side's `rows` in the order in which `evaluation` serves them."""
        return np.concatenate(self._groups(side))

    def training(
        self, size: int, channel_dropout: float, process: Process, epoch_of: Callable[[int], int]
    ) -> Batches:
        """One process's batches, shuffled by the epoch that `epoch_of` gives for each pass."""
        groups = [rows for rows in self._groups("train") if len(rows) > 1]
        membership = channel_membership(self.windows.layout) if channel_dropout else None

        def plan(passes: int) -> list[np.ndarray]:
            seed = derive_seed(self.scaled.fold.seed, "batches", epoch_of(passes))
            return training_batches(groups, size, *process, np.random.default_rng(seed))

        def take(rows: np.ndarray) -> Batch:
            x, y = self._from_training_set(rows)
            if membership is not None:
                dropped = torch.rand(len(x), len(membership)) < channel_dropout
                x *= (dropped.float() @ torch.from_numpy(membership) == 0).view_as(x)
            return x, y

        return Batches(plan, take)

    def evaluation(self, side: Side, size: int, process: Process = (0, 1)) -> Batches:
        """One process's share of the validation or the test windows; by default all of them."""
        rows, (rank, world) = self.rows[side], process
        if self.adapt == "adabn":
            if world > 1:
                raise UserError(
                    "adapt=adabn tests each subject whole, on one device. Use devices=1."
                )
            plan = self._groups(side)
        elif self.adapt != "none" and side == "validation":
            # Batch norm takes its statistics from this one batch, which must span the classes.
            plan = [rows[rank::world]]
        else:
            plan = evaluation_batches(rows, size, rank, world)
        take = self._from_test_set if side == "test" else self._from_training_set
        return Batches(lambda passes: plan, take)

    def unlabelled(self, count: int) -> torch.Tensor:
        """Test windows drawn at random, for `adapt`."""
        rows = torch.randint(len(self.rows["test"]), (count,)).numpy()
        return self._shaped(self.scaled.test_features[rows])

    def _groups(self, side: Side) -> list[np.ndarray]:
        """The rows that may share a batch. AdaBN takes its statistics from one subject's."""
        rows, fold = self.rows[side], self.scaled.fold
        if self.adapt != "adabn" or not len(rows):
            return [rows]
        among_all = (fold.test if side == "test" else fold.train)[rows]
        codes = pd.factorize(self.windows.table["subject"].iloc[among_all])[0]
        return [rows[codes == code] for code in range(codes.max() + 1)]

    def _from_training_set(self, rows: np.ndarray) -> Batch:
        y = np.take(self.scaled.learnt, self.scaled.train.y[rows])
        return self._shaped(self.scaled.train.features[rows]), torch.from_numpy(y).long()

    def _from_test_set(self, rows: np.ndarray) -> Batch:
        y = self.windows.labels[self.scaled.fold.test[rows]]
        return self._shaped(self.scaled.test_features[rows]), torch.from_numpy(y).long()

    def _shaped(self, x: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(x).view(len(x), *self.input_shape)


def input_shape_of(windows: Windows) -> tuple[int, ...]:
    layout = windows.layout
    return layout.blocks[0].shape if len(layout.blocks) == 1 else (layout.size,)


class EEGDataModule(LightningDataModule):
    """Serves `(x, y)` batches of one fold: float32 windows and int64 indices into `classes`.

    The scaler is fitted on the training set, and validation takes whole trials or subjects from
    that set, as in `train`. Under DDP each process gets its own windows.

    Args:
        experiment: From `eegemo.configure`.
        fold: Counts from 1. By default the first, or the experiment's `split.only_fold`.
        subject: Whose model it is, where the split gives each subject their own.
        batch_size: By default the experiment's `model.batch_size`.
        validation_share: Of the training set; 0 for none. By default `model.validation_share`,
            or 0 with `model.patience=null`.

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
        self.experiment, self.fold, self.subject = experiment, fold, subject
        keys = experiment.model.to_dict()  # a classical model lacks these keys
        share = keys.get("validation_share", 0.2) if keys.get("patience", True) else 0.0
        self.batch_size = keys.get("batch_size", 64) if batch_size is None else batch_size
        self.validation_share = share if validation_share is None else validation_share
        self.channel_dropout = keys.get("channel_dropout", 0.0)
        if self.batch_size < 2 or not 0 <= self.validation_share < 1:
            raise UserError("batch_size must be 2 or more, and validation_share from 0 to under 1.")

    @classmethod
    def of_scaled(cls, planned: PlannedRun, scaled: FoldData) -> Self:
        """Wrap a fold that is already scaled, so that a run's folds share their windows."""
        data = cls(planned.experiment, scaled.fold.number, scaled.fold.subject)
        data.planned = planned
        data.windows = planned.windows
        data.scaled = scaled
        return data

    def prepare_data(self) -> None:
        """Compute the features that the cache lacks."""
        if "windows" not in vars(self):
            self.experiment.windows(keep_features=False)

    def setup(self, stage: str | None = None) -> None:
        """Split and scale. It is done once, here or when something below first needs it."""
        self.batches  # noqa: B018

    @functools.cached_property
    def windows(self) -> Windows:
        return self.experiment.windows()

    @functools.cached_property
    def scaled(self) -> FoldData:
        number = (self.experiment.split.only_fold or 1) if self.fold is None else self.fold
        chosen = [fold for fold in self._folds if fold.number == number]
        if not chosen:
            numbers = ", ".join(str(fold.number) for fold in self._folds)
            raise UserError(f"There is no fold {number}. The folds are {numbers}.")
        return self.planned.scale(chosen[0])

    @functools.cached_property
    def planned(self) -> PlannedRun:
        """The experiment and its folds as `train` settles them, with the same warnings."""
        return plan_run(self.experiment, self.windows)

    @property
    def flags(self) -> list[str]:
        """Which of `simulated`, `leaky`, `transductive` and `same_stimuli` apply to its scores."""
        return [flag for flag, raised in self.planned.experiment.flags.items() if raised]

    @functools.cached_property
    def _folds(self) -> list[Fold]:
        folds = self.planned.folds
        warn_of_flags(self.flags)
        subjects = list(dict.fromkeys(fold.subject for fold in folds))
        if self.subject is None and len(subjects) == 1:
            return folds
        if subjects == [None]:
            raise UserError("This split has one model for all subjects. Leave out subject=.")
        if self.subject not in subjects:
            raise UserError(
                "This split gives each subject their own model. Choose one with subject= "
                f"({', '.join(map(repr, subjects))}), or configure split.pooled=true or split=loso."
            )
        return [fold for fold in folds if fold.subject == self.subject]

    @functools.cached_property
    def batches(self) -> FoldBatches:
        return FoldBatches(self.windows, self.scaled, self.validation_share, self.experiment.adapt)

    @property
    def classes(self) -> tuple[str, ...]:
        """The class names, in the order of `y` and of the logits."""
        return self.windows.classes

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one window: (planes, height, width), or (values,) for a fusion."""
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
        weights = np.ones(len(self.classes))
        weights[list(self.scaled.learnt)] = self.experiment.model.class_weights(self.scaled.train.y)
        return weights.tolist()

    @property
    def test_windows(self) -> pd.DataFrame:
        """`subject`, `session`, `trial`, `start` and `label` of the test windows, as served."""
        table = self.windows.table.iloc[self.scaled.fold.test[self.batches.order("test")]]
        labels = np.array(self.classes, dtype=object)[table["label"]]
        return table[[*TRIAL_KEY, "start"]].assign(label=labels).reset_index(drop=True)

    @functools.cached_property
    def training_id(self) -> str:
        """A checksum that changes with the training set or its scaling."""
        experiment, train = self.experiment, self.scaled.train.table
        trials = train[[*TRIAL_KEY, "label"]].drop_duplicates().to_csv(index=False)
        starts = zlib.crc32(train["start"].to_numpy(float).round(6).tobytes())
        pipeline = json.dumps(experiment.pipeline().to_dict(), sort_keys=True)
        facts = (experiment.dataset.name, experiment.normalize, pipeline, trials, starts)
        return f"{derive_seed(0, *facts):08x}"

    def train_dataloader(self) -> Batches:
        size, dropout = self.batch_size, self.channel_dropout
        return self.batches.training(size, dropout, self._process, self._epoch)

    def val_dataloader(self) -> Batches | list[Batches]:
        if not len(self.batches.rows["validation"]):
            return []
        return self.batches.evaluation("validation", self.batch_size, self._process)

    def test_dataloader(self) -> Batches:
        return self.batches.evaluation("test", self.batch_size, self._process)

    def predict_dataloader(self) -> Batches:
        return self.test_dataloader()

    def _epoch(self, passes: int) -> int:
        """Return the Trainer's epoch, which survives a resume, or without one the pass count."""
        if self.trainer is None or not self.trainer.training:
            return passes
        return 0 if getattr(self.trainer, "overfit_batches", 0) else self.trainer.current_epoch

    @property
    def _process(self) -> Process:
        return (self.trainer.global_rank, self.trainer.world_size) if self.trainer else (0, 1)
