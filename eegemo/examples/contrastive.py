"""Contrastive pretraining across people, and then a linear head on the frozen network.

Two people's windows of the same moment of a clip are drawn together, and other moments apart. The
idea is that of Shen, Liu, Hu, Zhang and Song, IEEE Transactions on Affective Computing 14(3), 2023.

    eegemo train experiment=contrastive model.classifier.temperature=0.1
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

import eegemo


class ContrastivePretraining(eegemo.EEGClassifier):
    """Spends the first `pretraining` of `model.epochs` on the contrast, the rest on the head."""

    def __init__(
        self,
        network: nn.Module,
        n_classes: int,
        pretraining: int = 20,
        temperature: float = 0.2,
        **recipe: Any,
    ) -> None:
        super().__init__(network, n_classes, **recipe)
        self.unranked_epochs = pretraining  # Early stopping begins after these.
        self.temperature = temperature

    @property
    def is_pretraining(self) -> bool:
        return self.current_epoch < self.unranked_epochs

    def draw_batches(
        self, windows: pd.DataFrame, batch_size: int, rng: np.random.Generator
    ) -> Iterator[Any]:
        """Pretrain on batches whose two halves are two people at the same moments."""
        if not self.is_pretraining:
            yield from super().draw_batches(windows, batch_size, rng)
            return
        clip = windows["stimulus"].fillna(windows["label"])  # A task stands in for a clip.
        shuffled = windows.assign(clip=clip, row=windows.index).sample(frac=1, random_state=rng)
        moments = shuffled.groupby(["clip", "start", "subject"])["row"].first().unstack().to_numpy()
        for _ in range(1 + len(windows) // batch_size):
            pairs = moments[:, rng.permutation(moments.shape[1])[:2]]
            pairs = pairs[~np.isnan(pairs).any(axis=1)]
            if min(pairs.shape) > 1:  # A contrast takes two people and two moments.
                yield rng.permutation(pairs)[: batch_size // 2].T.ravel().astype(int)

    def on_train_epoch_start(self) -> None:
        """Freeze all but the head once pretraining is over."""
        super().on_train_epoch_start()
        self.network.requires_grad_(self.is_pretraining).train(self.is_pretraining)
        self.network_head.requires_grad_(True)

    def training_step(self, batch: eegemo.Batch, batch_idx: int) -> torch.Tensor:
        """Find each window's partner among the other person's windows, or else its class."""
        if not self.is_pretraining:
            return super().training_step(batch, batch_idx)
        _, embedding = self.logits_and_embedding(batch.x)
        first, second = nn.functional.normalize(embedding.float(), dim=1).chunk(2)
        similarity = first @ second.T / self.temperature
        partner = torch.arange(len(first), device=self.device)
        self.log("partner_accuracy", (similarity.argmax(dim=1) == partner).float().mean())
        both_ways = torch.cat([similarity, similarity.T])
        return nn.functional.cross_entropy(both_ways, partner.repeat(2))
