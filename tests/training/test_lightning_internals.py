"""A Lightning that has dropped a private name which eegemo needs is refused with the remedy."""

import pytest
from lightning.pytorch import LightningModule, Trainer
from torch import nn

import eegemo


@pytest.mark.parametrize(
    ("owner", "name"), [(LightningModule, "_apply_batch_transfer_handler"), (Trainer, "_results")]
)
def test_a_lost_name_is_refused_before_training(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name)
    with pytest.raises(eegemo.UserError, match=f"lacks {name}, .* pip install"):
        eegemo.EEGClassifier(nn.Linear(3, 2), n_classes=2)
