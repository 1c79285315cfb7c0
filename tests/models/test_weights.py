"""`model.weights`, on the networks as training starts them."""

from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import eegemo
from eegemo.core.errors import UserError
from eegemo.extend import Block, Network
from eegemo.features.base import Layout
from eegemo.models.weights import redraw_weights

GRID = Layout(("Fp1", "Fp2"), 128.0, (Block("de", "electrodes", (4, 9, 9)),))
RAW = Layout(("Fp1", "Fp2"), 128.0, (Block("raw", "raw", (1, 2, 128)),))


def started(*words, layout=GRID):
    torch.manual_seed(0)
    return eegemo.configure(*words).model.start(layout, ["low", "high"])


def layers_of(network):
    return [layer for layer in network.modules() if isinstance(layer, nn.Conv2d | nn.Linear)]


def sample_of(layer):
    return layer.weight.detach().flatten()[:3000].numpy()


def test_the_converged_preset_starts_every_layer_from_the_truncated_normal():
    layers = layers_of(started("experiment=de_ccnn_converged", "model.hidden=64"))
    assert len(layers) == 6
    for layer in layers:
        assert stats.kstest(sample_of(layer), stats.truncnorm(-2, 2, scale=0.1).cdf).pvalue > 1e-3
        assert torch.all(layer.bias == 0.1)


def test_lecun_has_a_variance_of_one_over_the_inputs():
    network = started("model=ccnn", "feature=de", "model.weights=lecun", "model.hidden=64")
    for layer in layers_of(network):
        sd = 1 / np.sqrt(layer.weight[0].numel())
        assert stats.kstest(sample_of(layer), stats.norm(scale=sd).cdf).pvalue > 1e-3
        assert not layer.bias.any()


def test_the_converged_preset_differs_from_the_printed_one_only_in_its_training():
    printed = eegemo.configure("experiment=de_ccnn").to_dict()
    converged = eegemo.configure("experiment=de_ccnn_converged").to_dict()
    changes = {"weights": "truncated_normal", "lr": 1e-4, "epochs": 50}
    assert converged == printed | {"model": printed["model"] | changes}
    assert (printed["model"]["lr"], printed["model"]["weights"]) == (1e-6, "torch")


def test_a_layer_with_a_limited_norm_is_drawn_and_batch_norm_is_not():
    words = ("model=eegnet", "feature=raw")
    usual = started(*words, layout=RAW).state_dict()
    network = started(*words, "model.weights=truncated_normal", layout=RAW)
    limited = [name for name in usual if name.endswith("original")]
    assert limited
    for name in limited:
        assert not torch.equal(network.state_dict()[name], usual[name])
    for layer in network.modules():
        if isinstance(layer, nn.BatchNorm2d):
            assert not layer.bias.any()


def test_a_network_with_nothing_to_draw_is_refused():
    with pytest.raises(UserError, match="has none that learns"):
        redraw_weights(nn.Sequential(nn.GRU(2, 2), nn.Linear(2, 2).requires_grad_(False)), "lecun")


def test_a_plugins_own_key_named_weights_keeps_its_meaning():
    class Pretrained(Network):
        weights: str = "lecun"

        def encoder(self, block, channels, sfreq):
            return nn.Flatten()

    assert Pretrained().start(GRID, ["low", "high"]).head.bias.any()


def test_a_plugins_method_property_or_constant_keeps_a_name_that_a_key_took_later():
    class Weighted(Network):
        name = "weighted"
        label_smoothing: ClassVar[float] = 0.5

        def weights(self):
            return 3

        @property
        def monitor(self):
            return 4

        def encoder(self, block, channels, sfreq):
            return nn.Sequential(nn.Flatten(), nn.Linear(block.size, self.weights() * self.monitor))

    assert Weighted().start(GRID, ["low", "high"]).head.in_features == 12
    assert Weighted().to_dict().keys().isdisjoint(["weights", "monitor", "label_smoothing"])
    assert Weighted().shared_key("label_smoothing") == 0
