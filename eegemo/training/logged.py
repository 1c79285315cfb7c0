"""Collecting what a module logs in an epoch, for that epoch's row of the learning curves.

Lightning keeps only the last value of each name, even if it is of an earlier epoch or a single
batch. A curve needs each epoch's own mean, and a gap where a phase of training logs nothing.
"""

from collections.abc import Mapping
from typing import Any

import torch


class RunningMean:
    """The mean of some numbers. They stay on their device, so adding one never waits for it."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self.count = 0

    def add(self, value: torch.Tensor | float) -> None:
        """Count one more number."""
        if isinstance(value, torch.Tensor):
            value = value.detach().float()
        self.total = self.total + value
        self.count += 1

    @property
    def value(self) -> float:
        """The mean so far."""
        return float(self.total) / self.count


class LoggedValues:
    """The names that were logged in the latest epoch, and by whom."""

    def __init__(self) -> None:
        self._begin(epoch=None)

    def _begin(self, epoch: int | None) -> None:
        self._epoch = epoch
        self._means: dict[str, RunningMean] = {}  # An empty one leaves the value to Lightning.
        self._users_names: set[str] = set()

    def add(self, epoch: int, name: str, step_value: torch.Tensor | float | None) -> None:
        """Note a logged name, with its value unless Lightning makes the epoch's value itself."""
        if epoch != self._epoch:
            self._begin(epoch)
        if name not in self._users_names:  # Any value so far is ours, which this one replaces.
            self._means[name] = RunningMean()
        if step_value is not None:
            self._means[name].add(step_value)
        self._users_names.add(name)

    def mark_as_ours(self, names: Mapping[str, Any]) -> None:
        """Note that it was `EEGClassifier` itself that logged these names."""
        self._users_names.difference_update(names)

    def is_users(self, epoch: int, name: str) -> bool:
        """Whether a subclass or a callback has logged this name in this epoch."""
        return epoch == self._epoch and name in self._users_names

    def of_epoch(self, epoch: int, latest: Mapping[str, torch.Tensor]) -> dict[str, float]:
        """Return an epoch's value of each name. `latest` is Lightning's `callback_metrics`."""
        if epoch != self._epoch:
            return {}
        values = {}
        for name, mean in sorted(self._means.items()):
            if mean.count:
                values[name] = mean.value
            elif name in latest:
                values[name] = float(latest[name])
        return values
