"""Drawing batches of `(x, y)` from one scaled fold.

A fold has three *sides*: the windows to train on, those set aside from its training set for
validation, and the test windows. A *row* is a window's number within the fold's training set, or,
for the test side, within its test set. Each pass first lists the rows of every batch, and then cuts
one batch at a time from the fold's features.

Under DDP, several processes train together. Each lists the same rows, and takes its own share.

A *pass* is one iteration over a loader. `adapt` names a method that adapts a network to the test
subjects: AdaBN takes batch norm's statistics from each subject, and CORAL and DANN add a loss that
compares training windows with unlabelled test windows. `networks.adaptation` has all three.
"""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import torch

from eegemo.core.errors import UserError
from eegemo.core.seeds import derive_seed
from eegemo.data.folds import FoldData
from eegemo.data.settings import Adapt
from eegemo.data.windows import Windows
from eegemo.networks import adaptation
from eegemo.training.batch import UNKNOWN, Batch, WindowFacts, batch_of
from eegemo.training.channel_dropout import channel_membership, drop_channels
from eegemo.training.uploads import uploaded_in_blocks

Side = Literal["train", "validation", "test"]
# A user's way to draw an epoch's batches. Each batch lists positions within the training side.
Draw = Callable[[np.random.Generator], Iterable[Any]]

# Batch norm cannot train on a single window.
MIN_BATCH_SIZE = 2
# Under AdaBN a sample has few subjects, so that each has enough windows for batch norm.
_MAX_SAMPLED_GROUPS = 4


class Process(NamedTuple):
    """This process's number, from 0, and how many processes train together."""

    rank: int
    world_size: int


SINGLE_PROCESS = Process(rank=0, world_size=1)


class Batches:
    """A loader of `(x, y)`. It is faster than a DataLoader, which collates single windows.

    Args:
        rows_of_pass: Takes the number of earlier passes, and returns the rows of each batch. The
            loader's length is that of the first pass.
        make_batch: Takes rows, and returns their batch.
        window_bytes: The size of one window in a batch.
    """

    def __init__(
        self,
        rows_of_pass: Callable[[int], Sequence[np.ndarray]],
        make_batch: Callable[[np.ndarray], Batch],
        window_bytes: int,
    ) -> None:
        self._rows_of_pass = rows_of_pass
        self._make_batch = make_batch
        self._window_bytes = window_bytes
        self._n_passes = 0
        self._next_device: torch.device | None = None
        first_pass = rows_of_pass(0)
        self._n_batches = len(first_pass)
        # Lightning's Tuner takes the length of `dataset` as the largest batch size to try.
        n_windows = sum(len(rows) for rows in first_pass)
        self.dataset = range(n_windows)

    def __len__(self) -> int:
        return self._n_batches

    def __iter__(self) -> Iterator[Batch]:
        """Yield the batches of the next pass."""
        n_earlier_passes = self._n_passes
        self._n_passes += 1
        rows_of_batches = self._rows_of_pass(n_earlier_passes)
        device = self._next_device
        self._next_device = None
        if device is None:
            yield from map(self._make_batch, rows_of_batches)
        else:
            yield from uploaded_in_blocks(
                rows_of_batches, self._make_batch, self._window_bytes, device
            )

    def serve_next_pass_on(self, device: torch.device) -> None:
        """Have the next pass's batches on a GPU already. Any later pass is on the CPU again."""
        self._next_device = device


class FoldBatches:
    """Sets a validation set aside, and decides which windows share a batch.

    Args:
        windows: All the experiment's windows.
        scaled: The fold, with its features scaled.
        validation_share: The share of the training set to validate on; 0 for none. It is not
            used if the split has a validation set of its own.
        adapt: The experiment's `adapt`. It changes which windows share a batch.

    Attributes:
        rows: The rows of each side.
        input_shape: The shape of one window; see `input_shape_of`.
    """

    def __init__(
        self, windows: Windows, scaled: FoldData, validation_share: float, adapt: Adapt
    ) -> None:
        self.windows = windows
        self.scaled = scaled
        self.adapt = adapt
        self.rows = _rows_of_sides(scaled, validation_share)
        self.input_shape = input_shape_of(windows)
        self._window_bytes = math.prod(self.input_shape) * torch.float32.itemsize

    def training(
        self,
        batch_size: int,
        channel_dropout: float,
        process: Process,
        epoch_of_pass: Callable[[int], int],
        draw: Draw | None = None,
    ) -> Batches:
        """Return one process's loader of training batches.

        Args:
            batch_size: The windows in a batch of each process.
            channel_dropout: The chance that a channel's values in a window are set to 0.
            process: Whose share of the windows it is.
            epoch_of_pass: Takes the number of earlier passes, and returns the epoch. The shuffle is
                seeded from the epoch, so that a resumed run draws the same batches.
            draw: Chooses each batch's windows, in place of the shuffle.
        """
        groups = [rows for rows in self._groups("train") if len(rows) >= MIN_BATCH_SIZE]
        membership = channel_membership(self.windows.layout) if channel_dropout else None

        @functools.lru_cache(
            maxsize=1
        )  # An epoch is drawn for the loader's length, and then served.
        def rows_of_epoch(epoch: int) -> list[np.ndarray]:
            rng = np.random.default_rng(derive_seed(self.scaled.fold.seed, "batches", epoch))
            if draw is None:
                return training_batches(groups, batch_size, process, rng)
            return _share_of_batches(self._rows_of_drawn(draw(rng)), process)

        def rows_of_pass(n_earlier_passes: int) -> list[np.ndarray]:
            return rows_of_epoch(epoch_of_pass(n_earlier_passes))

        def make_batch(rows: np.ndarray) -> Batch:
            batch = self._from_training_set(rows)
            if membership is not None:
                x = drop_channels(batch.x, torch.from_numpy(membership), channel_dropout)
                return batch._replace(x=x)
            return batch

        return Batches(rows_of_pass, make_batch, self._window_bytes)

    def _rows_of_drawn(self, drawn: Iterable[Any] | None) -> list[np.ndarray]:
        """Check the batches that a user has drawn, and turn their positions into rows."""
        rows = self.rows["train"]
        batches = [] if drawn is None else [_as_positions(batch, len(rows)) for batch in drawn]
        if not batches:
            raise UserError(
                f"draw_batches gave no batch of this fold's {len(rows)} training windows. If it "
                "pairs subjects, the split must pool them, as split=kfold_people does."
            )
        subjects = self._seen_facts.subject[rows]
        if self.adapt == "adabn" and any(np.ptp(subjects[batch]) for batch in batches):
            raise UserError("Under adapt=adabn, each of draw_batches' batches needs one subject.")
        return [rows[batch] for batch in batches]

    def evaluation(self, side: Side, batch_size: int, process: Process = SINGLE_PROCESS) -> Batches:
        """Return a loader of one process's share of the validation or the test windows."""
        rows = self.rows[side]
        if self.adapt == "adabn":
            if process.world_size > 1:
                raise UserError(
                    "adapt=adabn tests each subject whole, on one device. Use devices=1."
                )
            rows_of_batches = self._groups(side)
        elif self.adapt in adaptation.METHODS and side == "validation":
            # Batch norm takes its statistics from this one batch, which must span the classes.
            rows_of_batches = [rows[process.rank :: process.world_size]]
        else:
            rows_of_batches = evaluation_batches(rows, batch_size, process)
        make_batch = self._from_test_set if side == "test" else self._from_training_set
        return Batches(lambda n_earlier_passes: rows_of_batches, make_batch, self._window_bytes)

    def training_sample(self, max_windows: int, batch_size: int) -> list[Batch]:
        """Return batches of evenly spaced training windows, with no channel dropped."""
        groups = self._groups("train")
        numbers = _evenly_spaced(np.arange(len(groups)), _MAX_SAMPLED_GROUPS)
        samples = [_evenly_spaced(groups[n], max_windows // len(numbers)) for n in numbers]
        # Under one of those methods, batch norm takes its statistics from a whole sample.
        if self.adapt not in adaptation.METHODS:
            samples = evaluation_batches(samples[0], batch_size, SINGLE_PROCESS)
        return [self._from_training_set(rows) for rows in samples]

    def order(self, side: Side) -> np.ndarray:
        """Return the side's rows in the order in which `evaluation` serves them."""
        return np.concatenate(self._groups(side))

    def unlabelled(self, n_windows: int | None) -> Batch:
        """Draw test windows at random, or with None take them all, and withhold their classes."""
        rows = self.rows["test"]
        if n_windows is not None:
            rows = torch.randint(len(rows), (n_windows,)).numpy()
        x = self._as_input(self.scaled.test_features[rows])
        facts = self._test_facts.take(rows).without_clues_to_the_class()
        return batch_of(x, torch.full((len(rows),), UNKNOWN), facts)

    @functools.cached_property
    def _seen_facts(self) -> WindowFacts:
        """The facts of the training and validation windows."""
        return WindowFacts.of(self.windows.table, self.scaled.seen_rows)

    @functools.cached_property
    def _test_facts(self) -> WindowFacts:
        """The facts of the test windows."""
        return WindowFacts.of(self.windows.table, self.scaled.fold.test)

    def _groups(self, side: Side) -> list[np.ndarray]:
        """Return the groups of rows that may share a batch.

        AdaBN takes its statistics from one subject at a time, so each subject is a group. Otherwise
        the whole side is one.
        """
        rows = self.rows[side]
        if self.adapt != "adabn" or len(rows) == 0:
            return [rows]
        scaled = self.scaled
        table_rows = scaled.fold.test[rows] if side == "test" else scaled.seen_rows[rows]
        subject_numbers, _ = pd.factorize(self.windows.table["subject"].iloc[table_rows])
        n_subjects = subject_numbers.max() + 1
        return [rows[subject_numbers == number] for number in range(n_subjects)]

    def _from_training_set(self, rows: np.ndarray) -> Batch:
        """Return a training or validation batch."""
        train = self.scaled.seen
        x = self._as_input(train.features[rows])
        # `train.y` counts among the classes that the training set has. A network has them all.
        y = np.take(self.scaled.learnt, train.y[rows])
        return batch_of(x, torch.from_numpy(y).long(), self._seen_facts.take(rows))

    def _from_test_set(self, rows: np.ndarray) -> Batch:
        """Return a test batch."""
        x = self._as_input(self.scaled.test_features[rows])
        y = self.windows.labels[self.scaled.fold.test[rows]]
        return batch_of(x, torch.from_numpy(y).long(), self._test_facts.take(rows))

    def _as_input(self, features: np.ndarray) -> torch.Tensor:
        """View flat rows of features as a tensor shaped (windows, *input_shape)."""
        return torch.from_numpy(features).view(len(features), *self.input_shape)


def input_shape_of(windows: Windows) -> tuple[int, ...]:
    """Return one input's shape: (planes, height, width), or (values,) for several features.

    With `window.sequence`, its length comes first.
    """
    layout = windows.layout
    if len(layout.blocks) == 1:
        return layout.of_input(layout.blocks[0].shape)
    return layout.of_input((layout.size,))


def _rows_of_sides(scaled: FoldData, validation_share: float) -> dict[Side, np.ndarray]:
    """Return each side's rows. Validation gets none if too few trials or subjects are there."""
    train_rows = np.arange(len(scaled.train.y))
    validation_rows = np.arange(0)
    if validation_share or len(scaled.validation_rows):
        split = scaled.seen.validation_split(validation_share)
        if split is not None:
            train_rows, validation_rows = split
    test_rows = np.arange(len(scaled.fold.test))
    return {"train": train_rows, "validation": validation_rows, "test": test_rows}


def training_batches(
    groups: Sequence[np.ndarray], batch_size: int, process: Process, rng: np.random.Generator
) -> list[np.ndarray]:
    """Return the rows of one process's shuffled batches. No batch mixes two of the groups.

    A *step* is the rows that all processes together train on at once. The rows are cut into steps,
    and each step is dealt out among the processes. So every row goes to exactly one process, and
    all processes get the same number of batches, as DDP needs.
    """
    step_size = batch_size * process.world_size
    smallest_step = MIN_BATCH_SIZE * process.world_size
    steps = []
    for rows in groups:
        # A remainder that is too small for a step joins the step before it.
        last_possible_cut = len(rows) - smallest_step
        cuts = np.arange(step_size, last_possible_cut + 1, step_size)
        steps += np.split(rng.permutation(rows), cuts)
    if len(groups) > 1:
        steps = [steps[index] for index in rng.permutation(len(steps))]
    return [step[process.rank :: process.world_size] for step in steps]


def _as_positions(batch: Any, n_windows: int) -> np.ndarray:
    """Return one batch of a user's `draw_batches` as an array, or explain what is wrong with it."""
    positions = np.asarray(batch)
    is_integer = np.issubdtype(positions.dtype, np.integer)
    if positions.ndim != 1 or not is_integer or len(positions) == 0:
        raise UserError(
            "draw_batches must give a list of batches, each a list of row numbers in `windows`. "
            f"One batch has the shape {positions.shape} and the type {positions.dtype}."
        )
    if positions.min() < 0 or positions.max() >= n_windows:
        raise UserError(
            f"draw_batches gave rows from {positions.min()} to {positions.max()}, and `windows` "
            f"has rows 0 to {n_windows - 1}."
        )
    return positions


def _share_of_batches(batches: list[np.ndarray], process: Process) -> list[np.ndarray]:
    """Deal whole batches out to the processes. The first few repeat, so that all get as many."""
    n_each = math.ceil(len(batches) / process.world_size)
    numbers = range(process.rank, n_each * process.world_size, process.world_size)
    return [batches[number % len(batches)] for number in numbers]


def evaluation_batches(rows: np.ndarray, batch_size: int, process: Process) -> list[np.ndarray]:
    """Return the rows of one process's batches, in order.

    No row is repeated to even out the processes, since it would count twice in the scores.
    """
    share = np.array_split(rows, process.world_size)[process.rank]
    starts = range(0, len(share), batch_size)
    return [share[start : start + batch_size] for start in starts]


def _evenly_spaced(values: np.ndarray, max_count: int) -> np.ndarray:
    """Return at most `max_count` of the values, from the first to the last."""
    count = min(len(values), max_count)
    return values[np.linspace(0, len(values) - 1, count).round().astype(int)]
