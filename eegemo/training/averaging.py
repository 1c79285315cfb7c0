"""The key `model.weight_averaging`: a moving average of the weights, kept on their device."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer, callbacks


# Checkpoints store its state under the name of its class, which is that of Lightning's.
class WeightAveraging(callbacks.WeightAveraging):
    """Lightning's callback, with an update that never waits for the device.

    Lightning keeps the average on the CPU, and PyTorch's update reads its count from the device.

    Args:
        decay: The share of the average that each step keeps.
    """

    def __init__(self, decay: float) -> None:
        super().__init__()
        self.decay = decay

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        """Make the average on the device to which the module is about to move."""
        self._device = trainer.strategy.root_device
        super().setup(trainer, module, stage)

    @torch.no_grad()
    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        """Move the average towards the weights, if the optimizer has stepped."""
        if trainer.global_step <= self._latest_update_step:
            return
        is_first = self._latest_update_step == 0
        self._latest_update_step = trainer.global_step
        assert self._average_model is not None
        self._average_model.n_averaged.add_(1)

        averages = []
        latest = []
        # A classifier may have added parts since the average was made.
        pairs = zip(_tensors_of(self._average_model.module), _tensors_of(pl_module), strict=False)
        for average, values in pairs:
            # An average of whole numbers would alter a frozen part's buffer of indices.
            is_fractional = average.is_floating_point() or average.is_complex()
            if is_fractional and not is_first:
                averages.append(average)
                latest.append(values.to(average.dtype))
            else:
                average.copy_(values)
        if averages:
            torch.optim.swa_utils.get_ema_multi_avg_fn(self.decay)(averages, latest, None)


def _tensors_of(module: torch.nn.Module) -> list[torch.Tensor]:
    """Return a module's weights and buffers."""
    return [*module.parameters(), *module.buffers()]
