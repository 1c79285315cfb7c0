"""Dropout whose masks are the same under any PyTorch, for tests that rest on one seed's outcome."""

import torch


def use_portable_dropout(patch):
    """Draw the masks as the pinned PyTorch does, until the `MonkeyPatch` is undone.

    Some builds, such as 2.6 for x86, leave those draws to MKL, whose numbers differ. They do not
    if the probability is a tensor.
    """

    def dropout(x, p=0.5, training=True, inplace=False):
        if not training or p == 0:
            return x
        mask = torch.empty_like(x).bernoulli_(torch.tensor(1 - p, dtype=torch.float64))
        return x * (mask / (1 - p))

    patch.setattr(torch.nn.functional, "dropout", dropout)
