"""The part of `EEGClassifier` that logs each epoch's metrics.

The built-in steps count their batches in a `Meter`. A subclass's own step does not, and only the
loss that it returns is known. A metric that a subclass logs itself is never overwritten.
"""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule

from eegemo.training.lightning_internals import require_lightning_internals
from eegemo.training.logged import LoggedValues, RunningMean
from eegemo.training.meter import Meter


class MeteredModule(LightningModule):
    """Has a meter for each stage, and remembers what is logged for the learning curves."""

    def __init__(self, n_classes: int) -> None:
        super().__init__()
        require_lightning_internals(self)
        self.train_meter = Meter("train", n_classes)
        self.val_meter = Meter("val", n_classes, with_f1=True)
        self.test_meter = Meter("test", n_classes)
        self.logged_values = LoggedValues()
        self._step_losses = RunningMean()  # What a subclass's own `training_step` has returned.
        self._our_results: set[str] = set()  # Lightning's keys of the metrics that we logged last.

    @property
    def _is_in_training_loop(self) -> bool:
        """Whether a Trainer is training, even if a subclass has chosen evaluation mode."""
        return self._trainer is not None and self.trainer.training

    def on_train_epoch_start(self) -> None:
        """Start new counts, since an interrupted epoch leaves its own behind."""
        self.train_meter.reset()
        self._step_losses = RunningMean()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        """Count the loss that a subclass's own step returned, to log it as `train_loss`."""
        if self.train_meter.n_batches or not isinstance(outputs, Mapping) or "loss" not in outputs:
            return
        # Lightning has divided the loss by the number of batches that it accumulates.
        self._step_losses.add(outputs["loss"].detach() * self.trainer.accumulate_grad_batches)

    def _log_training_metrics(self) -> dict[str, torch.Tensor]:
        """Log and return the epoch's `train_` metrics. A second call finds none."""
        metrics = self._finish(self.train_meter)
        if not metrics and self._step_losses.count:
            mean_loss = torch.tensor(self._step_losses.value, device=self.device)
            metrics = {"train_loss": self.trainer.strategy.reduce(mean_loss)}
        self._step_losses = RunningMean()
        self._log_metrics(metrics)
        return metrics

    def on_validation_epoch_end(self) -> None:
        """Log the `val_` metrics, by which `BestEpoch` chooses."""
        self._log_metrics(self._finish(self.val_meter))

    def on_test_epoch_end(self) -> None:
        """Log the `test_` metrics."""
        self._log_metrics(self._finish(self.test_meter))

    def _finish(self, meter: Meter) -> dict[str, torch.Tensor]:
        """Return a meter's metrics, or none if a subclass's step has counted nothing in it."""
        has_counts = self.trainer.strategy.reduce_boolean_decision(meter.n_batches > 0, all=False)
        if not has_counts:
            return {}
        sum_over_processes = functools.partial(self.trainer.strategy.reduce, reduce_op="sum")
        return meter.finish(self.device, sum_over_processes)

    def _log_metrics(self, metrics: Mapping[str, torch.Tensor]) -> None:
        """Log an epoch's metrics, but for those that a subclass logs under the same name."""
        ours = {
            name: value
            for name, value in metrics.items()
            if not self.logged_values.is_users(self.current_epoch, name)
        }
        for name in ours:
            key = self._result_key(name)
            if key in self._our_results:
                # Lightning's record is kept, since making one takes as long as a small step.
                self._our_results.remove(key)
            else:  # A subclass may have logged it here in an earlier epoch.
                self._drop_result(name)
        self.log_dict(ours, sync_dist=True)
        self._our_results.update(self._result_key(name) for name in ours)
        self.logged_values.mark_as_ours(ours)

    def _result_key(self, name: str) -> str:
        """Return the key under which Lightning keeps what the present hook logs by this name."""
        return f"{self._current_fx_name}.{name}"

    def _drop_result(self, name: str) -> None:
        """Make Lightning forget what the present hook has logged by this name."""
        key = self._result_key(name)
        self._our_results.discard(key)
        if self.trainer._results is not None:
            self.trainer._results.pop(key, None)

    @torch.compiler.disable
    def log(self, name: str, value: Any, *arguments: Any, **options: Any) -> None:
        """Log as Lightning does. In a run, the epoch's mean also goes into the learning curves."""
        if self._trainer is not None and self._result_key(name) in self._our_results:
            self._drop_result(name)  # Lightning would give the mean of ours and the subclass's.
        super().log(name, value, *arguments, **options)
        if self._trainer is None or self.trainer.sanity_checking:
            return
        is_number = isinstance(value, torch.Tensor | int | float)  # It may be a metric's object.
        is_of_step = self.trainer.training and is_number and not options.get("on_epoch")
        self.logged_values.add(self.current_epoch, name, value if is_of_step else None)
