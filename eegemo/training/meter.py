"""The loss and the accuracies that `EEGClassifier` logs for each epoch."""

from collections.abc import Callable

import torch

# It adds up a tensor over the processes that train together.
SumOverProcesses = Callable[[torch.Tensor], torch.Tensor]


class Meter:
    """Accumulates the loss and the accuracies of one epoch, and never waits for the device.

    A step only keeps its answers, and they are counted at the epoch's end. torchmetrics would count
    them at each step with `bincount`, for which the host waits.

    Args:
        stage: `train`, `val` or `test`, with which the metrics' names begin.
        n_classes: The number of classes.
        with_f1: Whether to give the macro F1 too.
    """

    def __init__(self, stage: str, n_classes: int, with_f1: bool = False) -> None:
        self.stage = stage
        self.n_classes = n_classes
        self.with_f1 = with_f1
        self.reset()

    def reset(self) -> None:
        """Start new counts."""
        self._summed_losses: list[torch.Tensor] = []
        self._cells: list[torch.Tensor] = []  # Each window's cell of the flat confusion matrix.

    @torch.compiler.disable  # A compiled step would be compiled again for each length of the lists.
    def update(self, loss: torch.Tensor, logits: torch.Tensor, y: torch.Tensor) -> None:
        """Count one batch, whose mean loss is `loss`."""
        self._summed_losses.append(loss.detach().float().reshape(()) * len(y))
        answers = logits.detach().argmax(dim=1)
        self._cells.append(answers.add(y.flatten(), alpha=self.n_classes))

    @property
    def n_batches(self) -> int:
        """How many batches this process has counted since the last reset."""
        return len(self._cells)

    def finish(
        self, device: torch.device | None = None, sum_over_processes: SumOverProcesses | None = None
    ) -> dict[str, torch.Tensor]:
        """Return the epoch's metrics under their logged names, and reset the meter.

        Args:
            device: Where a process that has counted no batch puts its zeros.
            sum_over_processes: Under DDP, it makes the metrics those of all processes together.
        """
        total_loss, confusion = self._totals(device)
        self.reset()
        if sum_over_processes:
            total_loss = sum_over_processes(total_loss)
            confusion = sum_over_processes(confusion)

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

    def _totals(self, device: torch.device | None) -> tuple[torch.Tensor, torch.Tensor]:
        """Return this process's summed loss, and its counts by true class and by answer."""
        shape = (self.n_classes, self.n_classes)
        if not self._cells:
            no_counts = torch.zeros(shape, dtype=torch.int64, device=device)
            return torch.zeros((), dtype=torch.float32, device=device), no_counts
        cells = torch.cat(self._cells)
        counts = cells.new_zeros(shape)
        counts.view(-1).index_add_(0, cells, torch.ones_like(cells))
        return torch.stack(self._summed_losses).sum(), counts
