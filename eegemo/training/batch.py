"""A batch of windows: the pair `(x, y)`, which also knows whose windows they are.

A window's *facts* are its subject, session, trial, stimulus and ratings. They stay in NumPy arrays
until they are asked for, unless many batches go to the device at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch.utils.weak import WeakTensorKeyDictionary

from eegemo.core.errors import UserError
from eegemo.splits.grouping import TRIAL_KEY

UNKNOWN = -1  # stands for a stimulus that is not known, and for whatever is withheld

Values = Any  # A NumPy array, or its copy on a device.

# Lightning's precision plugins and DDP build a named tuple anew from its members, which would lose
# any attribute. They pass `y` on as it is, so a batch's facts are kept under that tensor.
_FACTS_BY_LABELS: Any = WeakTensorKeyDictionary()


def upload(values: Any, device: torch.device | str) -> Any:
    """Move a tensor, or a collection of them, to a device. On CUDA the host does not wait."""
    if not isinstance(values, torch.Tensor):
        return move_data_to_device(values, device)
    kind = torch.device(device).type
    if values.device.type == kind:
        return values.to(device)
    if kind == "cuda" and values.is_cpu:
        # From ordinary memory, even a non-blocking copy waits for the work that is queued.
        values = values.pin_memory()
    return move_data_to_device(values, device)


def distinct(table: pd.DataFrame, column: str) -> tuple[str, ...]:
    """Return a column's known values, in the order in which they first occur."""
    return tuple(table[column].dropna().unique())


class WindowFacts(NamedTuple):
    """The facts of some windows, with a value for each window. `Batch` describes them."""

    subject: Values
    session: Values
    trial: Values
    stimulus: Values
    ratings: Mapping[str, Values]

    @classmethod
    def of(cls, table: pd.DataFrame, rows: np.ndarray) -> "WindowFacts":
        """Take the facts of these rows of `Windows.table`, numbered as in the whole table."""
        chosen = table.iloc[rows]

        def indices(column: str) -> np.ndarray:
            names = pd.Index(distinct(table, column), dtype=object)
            return names.get_indexer(chosen[column]).astype(np.int64)

        return cls(
            subject=indices("subject"),
            session=indices("session"),
            trial=chosen["trial"].to_numpy(np.int64),
            stimulus=indices("stimulus"),
            ratings=_ratings_of(chosen),
        )

    def take(self, rows: np.ndarray | slice) -> "WindowFacts":
        """Return the facts of some of the windows."""
        return self._with_each(lambda values: values[rows])

    def to(self, device: torch.device) -> "WindowFacts":
        """Return the facts as tensors on a device."""
        return self._with_each(lambda values: upload(torch.as_tensor(values), device))

    def _with_each(self, change: Callable[[Values], Values]) -> "WindowFacts":
        """Apply a function to the values of each fact."""
        return WindowFacts(
            subject=change(self.subject),
            session=change(self.session),
            trial=change(self.trial),
            stimulus=change(self.stimulus),
            ratings={name: change(values) for name, values in self.ratings.items()},
        )

    def without_clues_to_the_class(self) -> "WindowFacts":
        """Withhold the ratings, the stimulus and the trial's number.

        In many studies, a training window with the same stimulus or number has the same class.
        """
        withheld = np.full(len(self.subject), UNKNOWN, np.int64)
        return self._replace(trial=withheld, stimulus=withheld, ratings={})


def _ratings_of(table: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return each scale's rating of each window, which is NaN where its trial has none."""
    trial_of_window = table.groupby(list(TRIAL_KEY), sort=False).ngroup().to_numpy()
    by_trial = pd.DataFrame(table.drop_duplicates(TRIAL_KEY)["ratings"].tolist())
    return {str(name): by_trial[name].to_numpy(np.float32)[trial_of_window] for name in by_trial}


class _Ratings(dict[str, torch.Tensor]):
    """A batch's ratings by the name of their scale, with a message for a scale that it lacks."""

    def __missing__(self, name: str) -> torch.Tensor:
        available = ", ".join(self) or "none"
        raise KeyError(f"The batch has no ratings of {name}. Its ratings are: {available}.")


class Batch(NamedTuple):
    """Unpacks as `x, y`. Its other members have a value for each window, on the same device.

    Attributes:
        x: Scaled features, shaped (windows, *data.input_shape).
        y: Indices into `data.classes`.

    Examples:
        >>> import eegemo
        >>> words = "dataset.n_subjects=3 dataset.n_trials=4 dataset.n_channels=8 split=loso"
        >>> data = eegemo.EEGDataModule(eegemo.configure(*words.split()), validation_share=0)
        >>> batch = next(iter(data.train_dataloader()))
        >>> x, y = batch
        >>> [data.subjects[index] for index in batch.subject.unique()]
        ['02', '03']
    """

    x: torch.Tensor
    y: torch.Tensor

    @property
    def subject(self) -> torch.Tensor:
        """Indices into `data.subjects`."""
        return self._as_tensor(self._facts.subject)

    @property
    def session(self) -> torch.Tensor:
        """Indices into `data.sessions`."""
        return self._as_tensor(self._facts.session)

    @property
    def trial(self) -> torch.Tensor:
        """The trial's number within its subject's session."""
        return self._as_tensor(self._facts.trial)

    @property
    def stimulus(self) -> torch.Tensor:
        """Indices into `data.stimuli`, or -1 where the stimulus is not known."""
        return self._as_tensor(self._facts.stimulus)

    @property
    def ratings(self) -> dict[str, torch.Tensor]:
        """The float32 ratings of each scale, such as `arousal`. A missing one is NaN."""
        ratings = self._facts.ratings
        return _Ratings({name: self._as_tensor(values) for name, values in ratings.items()})

    def to(self, device: torch.device | str) -> "Batch":
        """Return the batch on another device. Lightning calls this."""
        return batch_of(
            upload(self.x, device), upload(self.y, device), _FACTS_BY_LABELS.get(self.y)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Give a copy the facts too."""
        return batch_of, (self.x, self.y, _FACTS_BY_LABELS.get(self.y))

    @property
    def _facts(self) -> WindowFacts:
        facts: WindowFacts | None = _FACTS_BY_LABELS.get(self.y)
        if facts is None:
            raise UserError(
                "This batch has another y than it was served with, so it no longer knows its "
                "windows. Read batch.subject and the like before you replace y."
            )
        return facts

    def _as_tensor(self, values: Values) -> torch.Tensor:
        return upload(torch.as_tensor(values), self.y.device)


def batch_of(x: torch.Tensor, y: torch.Tensor, facts: WindowFacts | None) -> Batch:
    """Return a batch with these facts."""
    _FACTS_BY_LABELS[y] = facts
    return Batch(x, y)


def parts_on_device(whole: Batch, sizes: Sequence[int], device: torch.device) -> Iterator[Batch]:
    """Copy a batch and its facts to a device, and yield consecutive views of these sizes."""
    x, y = whole.to(device)
    facts = whole._facts.to(device)
    start = 0
    for size in sizes:
        rows = slice(start, start + size)
        yield batch_of(x[rows], y[rows], facts.take(rows))
        start += size
