"""A batch of windows: the pair `(x, y)`, which also knows whose windows they are.

A window's *facts* are its subject, session, trial, stimulus and ratings. They stay in NumPy arrays
until they are asked for, so a step that uses none of them copies none to the device.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch.utils.weak import WeakTensorKeyDictionary

from eegemo.core.errors import UserError
from eegemo.splits.grouping import TRIAL_KEY

UNKNOWN = -1  # stands for a stimulus that is not known, and for whatever is withheld

# Lightning's precision plugins and DDP build a named tuple anew from its members, which would lose
# any attribute. They pass `y` on as it is, so a batch's facts are kept under that tensor.
_FACTS_BY_LABELS: Any = WeakTensorKeyDictionary()


def distinct(table: pd.DataFrame, column: str) -> tuple[str, ...]:
    """Return a column's known values, in the order in which they first occur."""
    return tuple(table[column].dropna().unique())


class WindowFacts(NamedTuple):
    """The facts of some windows, with a value for each window. `Batch` describes them."""

    subject: np.ndarray
    session: np.ndarray
    trial: np.ndarray
    stimulus: np.ndarray
    ratings: Mapping[str, np.ndarray]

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

    def take(self, rows: np.ndarray) -> "WindowFacts":
        """Return the facts of some of the windows."""
        ratings = {name: values[rows] for name, values in self.ratings.items()}
        return WindowFacts(
            self.subject[rows], self.session[rows], self.trial[rows], self.stimulus[rows], ratings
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
        x, y = move_data_to_device((self.x, self.y), device)
        return batch_of(x, y, _FACTS_BY_LABELS.get(self.y))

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

    def _as_tensor(self, values: np.ndarray) -> torch.Tensor:
        return move_data_to_device(torch.from_numpy(values), self.y.device)


def batch_of(x: torch.Tensor, y: torch.Tensor, facts: WindowFacts | None) -> Batch:
    """Return a batch with these facts."""
    _FACTS_BY_LABELS[y] = facts
    return Batch(x, y)
