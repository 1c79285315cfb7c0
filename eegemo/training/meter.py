"""The loss and the accuracies that `EEGClassifier` logs for each epoch."""

import torch
from torch import nn
from torchmetrics import SumMetric
from torchmetrics.classification import MulticlassConfusionMatrix


class Meter(nn.Module):
    """Accumulates the loss and the accuracies of one epoch, over all processes under DDP.

    Args:
        stage: `train`, `val` or `test`, with which the metrics' names begin.
        n_classes: The number of classes.
        with_f1: Whether to give the macro F1 too.
    """

    def __init__(self, stage: str, n_classes: int, with_f1: bool = False) -> None:
        super().__init__()
        self.stage = stage
        self.with_f1 = with_f1
        # The loss is summed, since MeanMetric ignores its weights unless it checks for NaN, and
        # that check makes each step wait for the device.
        self.loss = SumMetric(nan_strategy="disable")
        self.confusion = MulticlassConfusionMatrix(n_classes, validate_args=False)

    def update(self, loss: torch.Tensor, logits: torch.Tensor, y: torch.Tensor) -> None:
        """Count one batch, whose mean loss is `loss`."""
        self.loss.update(loss.detach().float() * len(y))
        self.confusion.update(logits.argmax(dim=1), y)

    @property
    def n_batches(self) -> int:
        """How many batches this process has counted since the last reset."""
        return self.confusion.update_count

    @torch.inference_mode(False)
    def reset(self) -> None:
        """Start new counts.

        They are made outside inference mode, since training could not update them otherwise.
        """
        self.loss.reset()
        self.confusion.reset()

    def finish(self) -> dict[str, torch.Tensor]:
        """Return the epoch's metrics under their logged names, and reset the meter."""
        total_loss = self.loss.compute()
        confusion = self.confusion.compute()
        self.reset()

        correct_per_class = confusion.diagonal()
        windows_per_class = confusion.sum(dim=1)
        n_windows = windows_per_class.sum()
        recalls = correct_per_class / windows_per_class  # NaN for a class with no windows
        metrics = {
            f"{self.stage}_loss": total_loss / n_windows,
            f"{self.stage}_accuracy": correct_per_class.sum() / n_windows,
            f"{self.stage}_balanced_accuracy": recalls.nanmean(),
        }
        if self.with_f1:
            answers_per_class = confusion.sum(dim=0)
            # As in scikit-learn, a class counts unless it has neither a window nor an answer.
            f1_scores = 2 * correct_per_class / (windows_per_class + answers_per_class)
            metrics[f"{self.stage}_macro_f1"] = f1_scores.nanmean()
        return metrics
