"""Contrastive pretraining across people, and then a linear head on the frozen network.

    eegemo train experiment=contrastive model.classifier.temperature=0.1

Two people's windows of the same moment of a clip are drawn together, and other moments apart, after
CLISA: Shen, Liu, Hu, Zhang and Song, IEEE Transactions on Affective Computing 14(3), 2023. That
learns from the signal, normalises each subject within a batch, and has a projector and a deeper
classifier. This has none of those, and contrasts the embedding of any network.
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
        temperature: float = 0.03,
        **recipe: Any,
    ) -> None:
        super().__init__(network, n_classes, **recipe)
        self.unranked_epochs = pretraining  # Early stopping begins after these.
        self.temperature = temperature  # The lower, the more the most similar wrong moments count.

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
        clip = windows["stimulus"].fillna(windows["label"])  # With no clip, the task stands in.
        shuffled = windows.assign(clip=clip, row=windows.index).sample(frac=1, random_state=rng)
        # This has a row for each moment, and in each subject's column one of their windows of it.
        moments = shuffled.pivot_table("row", ["clip", "start"], "subject", aggfunc="first")
        for _ in range(1 + len(windows) // batch_size):
            two_people = rng.permutation(moments.columns)[:2]
            shared_moments = moments[two_people].dropna().to_numpy(int)
            pairs = rng.permutation(shared_moments)[: batch_size // 2]
            if min(pairs.shape) > 1:  # A contrast takes two people and two moments.
                yield pairs.T.ravel()

    def on_train_epoch_start(self) -> None:
        """Freeze all but the head once pretraining is over."""
        super().on_train_epoch_start()
        if not self.is_pretraining:
            self.network.requires_grad_(False).eval()
            self.network_head.requires_grad_(True)

    def training_step(self, batch: eegemo.Batch, batch_idx: int) -> torch.Tensor:
        """Find each window's partner among the other person's windows, or else its class."""
        if not self.is_pretraining:
            return super().training_step(batch, batch_idx)
        _, embedding = self.logits_and_embedding(batch.x)
        if not embedding.requires_grad:
            raise eegemo.UserError("A frozen network cannot be pretrained. Set model.freeze=false.")
        first, second = nn.functional.normalize(embedding, dim=1).chunk(2)
        similarity = first @ second.T / self.temperature
        partner = torch.arange(len(first), device=self.device)
        self.log("partner_accuracy", (similarity.argmax(dim=1) == partner).float().mean())
        both_ways = torch.cat([similarity, similarity.T])
        return nn.functional.cross_entropy(both_ways, partner.repeat(2))
