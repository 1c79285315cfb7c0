import os
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from numpy.polynomial import chebyshev
from torch import nn

from eegemo import UserError, networks
from eegemo.features.base import Block, Layout
from eegemo.models.base import Model
from eegemo.models.network import Network
from eegemo.networks.dgcnn import ChebyshevConvolution
from tests.support.commands import ROOT


def layout(kind, shape):
    return Layout(tuple(f"c{n}" for n in range(shape[1])), 128, (Block("x", kind, shape),))


def build(name, kind, shape, classes=2, **keys):
    return Model.from_dict({"name": name, **keys}).build(layout(kind, shape), classes)


def count(network, kind=None):
    if kind:
        return sum(isinstance(module, kind) for module in network.modules())
    return sum(weight.numel() for weight in network.parameters())


def test_the_continuous_cnn_has_the_papers_size():
    assert count(build("ccnn", "electrodes", (4, 9, 9))) == 5_699_330
    assert count(build("ccnn", "matrix", (4, 32, 32))) == 5_699_330


def test_eegnet_has_the_size_that_its_layers_add_up_to():
    channels = 22
    samples = 256
    expected = 64 * 8 + 2 * 8 + channels * 16 + 2 * 16 + 16 * 16 + 16 * 16 + 2 * 16
    expected += 4 * (16 * samples // 32) + 4
    assert count(build("eegnet", "raw", (1, channels, samples), classes=4)) == expected


def test_the_resnet_has_the_papers_stages():
    x = torch.zeros(2, 1, 32, 32)
    shapes = []
    for stage in build("rcnn", "matrix", (1, 32, 32), classes=3).encoders[0]:
        x = stage(x)
        shapes.append(tuple(x.shape[1:]))
    assert list(dict.fromkeys(shapes)) == [
        (64, 32, 32),
        (128, 16, 16),
        (128, 8, 8),
        (8192,),
        (256,),
    ]


@pytest.mark.parametrize(
    ("name", "units", "norms", "convolutions"),
    [("rcnn", 1, 7, 6), ("rcnn", 2, 13, 10), ("cnn", 1, 5, 5)],
)
def test_shortcuts_and_units(name, units, norms, convolutions):
    network = build(name, "matrix", (1, 8, 8), units=units)
    assert (count(network, nn.BatchNorm2d), count(network, nn.Conv2d)) == (norms, convolutions)


def test_the_graph_convolution_is_a_chebyshev_filter_of_the_laplacian():
    torch.manual_seed(0)
    layer = ChebyshevConvolution(5, 1, 1, order=4)
    x = torch.randn(1, 5, 1)
    edges = (layer.adjacency + layer.adjacency.T).detach().numpy()
    degrees = edges.sum(axis=1)
    values, vectors = np.linalg.eigh(np.eye(5) - edges / np.sqrt(np.outer(degrees, degrees)))
    gains = chebyshev.chebval(values - 1, layer.mix.weight.detach().numpy()[0])
    expected = (vectors * gains) @ vectors.T @ x[0].numpy() + layer.mix.bias.item()
    np.testing.assert_allclose(layer(x)[0].detach(), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "kind", "shape"),
    [
        ("rcnn", "matrix", (1, 19, 19)),
        ("rcnn", "matrix", (1, 2, 2)),
        ("rcnn", "electrodes", (4, 14, 1)),
        ("ccnn", "electrodes", (4, 14, 1)),
        ("dgcnn", "electrodes", (4, 14, 1)),
        ("eegnet", "raw", (1, 19, 384)),
        ("tsception", "raw", (1, 8, 128)),
    ],
)
def test_bf16_computes_the_same_function(name, kind, shape):
    torch.manual_seed(0)
    network = build(name, kind, shape, dropout=0)
    x = torch.randn(8, np.prod(shape))
    with torch.autocast("cpu", torch.bfloat16):
        rounded = network(x)
    torch.testing.assert_close(rounded.float(), network(x), atol=0.03, rtol=0)


def test_the_continuous_cnn_is_selu_after_every_hidden_layer():
    def selu(x):
        return 1.0507009873554805 * torch.where(x > 0, x, 1.6732632423543772 * torch.expm1(x))

    torch.manual_seed(0)
    network = networks.ContinuousCNN((4, 9, 9), 2, hidden=8).eval()
    x = torch.randn(3, 4, 9, 9)
    weights = list(network.parameters())
    expected = x
    for weight, bias in zip(weights[0:8:2], weights[1:8:2], strict=True):
        expected = selu(nn.functional.conv2d(expected, weight, bias, padding="same"))
    expected = selu(expected.flatten(1) @ weights[8].T + weights[9]) @ weights[10].T + weights[11]
    torch.testing.assert_close(network(x), expected)


@pytest.mark.parametrize("shape", [(32, 32), (19, 19), (14, 1), (10, 9)])
def test_the_continuous_cnn_pools_as_pytorch_does_without_its_kernel(shape):
    """That kernel refuses 32 → 9 on MPS, and has no deterministic gradient on CUDA."""
    network = networks.ContinuousCNN((1, *shape), 2, hidden=2)
    x = torch.randn(2, 3, *shape)
    pooled = [min(size, 9) for size in shape]
    expected = nn.functional.adaptive_avg_pool2d(x, pooled)
    torch.testing.assert_close(network.encoders[0][8](x), expected)
    with torch.profiler.profile(acc_events=True) as profile:
        network(torch.randn(2, 1, *shape)).sum().backward()
    assert not [event for event in profile.events() if "adaptive_avg_pool" in event.name]


def test_channels_last_stays_behind_when_a_network_moves_to_another_kind_of_device():
    network = networks.ResidualCNN((4, 8, 8), 2, width=4)
    seen = []
    norm = network.encoders[0][1]
    norm.register_forward_pre_hook(lambda _, given: seen.append(given[0].is_contiguous()))
    network(torch.zeros(2, 4, 8, 8))
    assert not network.encoders[0][0].weight.is_contiguous()
    network.to("meta")(torch.zeros(2, 4, 8, 8, device="meta"))  # stands in for MPS
    assert seen == [False, True]
    assert all(weight.is_contiguous() for weight in network.parameters())


def test_a_plugins_layers_get_the_ordinary_memory_layout():
    class Strided(Network):
        def encoder(self, block, channels, sfreq):
            return nn.Sequential(nn.Conv2d(4, 4, 3), nn.Conv2d(4, 8, 1, stride=2), nn.Flatten())

    network = Strided().build(layout("matrix", (4, 8, 8)), 2)
    assert all(weight.is_contiguous() for weight in network.parameters())


@pytest.mark.parametrize(
    ("sfreq", "keys", "expected"),
    [
        (128, {}, [64, 4, 16, 8]),
        (256, {}, [128, 8, 32, 16]),
        (64, {}, [32, 2, 8, 4]),
        (256, {"scale_with_rate": False}, [128, 4, 16, 8]),
    ],
)
def test_eegnets_kernels_and_pools_follow_the_rate(sfreq, keys, expected):
    model = Model.from_dict({"name": "eegnet", **keys})
    network = model.build(Layout(("a", "b"), sfreq, (Block("raw", "raw", (1, 2, 512)),)), 2)
    lengths = [m.kernel_size[1] for m in network.modules() if hasattr(m, "kernel_size")]
    assert [length for length in lengths if length > 1] == expected


def test_a_wrong_shape_is_explained():
    with pytest.raises(UserError, match="from_datamodule"):
        networks.ResidualCNN((100,), 2)
    with pytest.raises(UserError, match=r"takes batches of \(1, 4, 4\), not \(1, 2, 8\)"):
        networks.ResidualCNN((1, 4, 4), 2)(torch.zeros(3, 1, 2, 8))


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="AVX2 is x86's")
def test_every_network_trains_at_odd_sizes_with_avx2_kernels():
    """Those kernels corrupted the heap, which ends the process."""
    kernels = {"ONEDNN_MAX_CPU_ISA": "AVX2", "ATEN_CPU_CAPABILITY": "avx2", "MALLOC_CHECK_": "3"}
    line = [sys.executable, "-m", "tests.networks.odd_sizes"]
    done = subprocess.run(line, cwd=ROOT, env=os.environ | kernels, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == networks.__all__


def test_the_input_shortcut_adds_a_linear_classifier_that_starts_from_zero():
    network = networks.ResidualCNN((2, 5, 5), 3, width=2, hidden=4, input_shortcut=True).eval()
    x = torch.randn(6, 2, 5, 5)
    weights = torch.randn(3, 50)
    assert not network(x).any()
    network.head.weight.data[:, 4:] = weights
    torch.testing.assert_close(network(x), x.flatten(1) @ weights.T)
