"""Convolutions in tiles give PyTorch's values and gradients, and are used only to train."""

import copy

import pytest
import torch
from torch import nn

from eegemo.networks import ContinuousCNN, ResidualCNN, winograd


@pytest.fixture
def tiled_shapes(monkeypatch):
    """The kernels' shapes of the convolutions that have been done in tiles."""
    shapes = []
    convolve = winograd.convolve_in_tiles

    def watched(x, weight, bias):
        shapes.append(tuple(weight.shape[:2]))
        return convolve(x, weight, bias)

    monkeypatch.setattr(winograd, "convolve_in_tiles", watched)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 1)
    return shapes


def assert_same_but_for_rounding(found, expected, tolerance=1e-5):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize("shape", [(40, 9, 9), (5, 32, 32), (3, 14, 14), (2, 7, 10), (1, 62, 1)])
@pytest.mark.parametrize("memory_format", [torch.contiguous_format, torch.channels_last])
def test_values_and_gradients_are_those_of_double_precision(shape, memory_format):
    torch.manual_seed(0)
    n_windows, rows, columns = shape
    x = torch.randn(n_windows, 5, rows, columns).contiguous(memory_format=memory_format)
    inputs = [tensor.requires_grad_() for tensor in (x, torch.randn(6, 5, 3, 3), torch.randn(6))]
    doubles = [tensor.detach().double().requires_grad_() for tensor in inputs]

    found = winograd.convolve_in_tiles(*inputs)
    expected = nn.functional.conv2d(*doubles, padding=1)
    assert_same_but_for_rounding(found, expected)
    direction = torch.randn_like(expected)
    found.backward(direction.float())
    expected.backward(direction)
    for single, double in zip(inputs, doubles, strict=True):
        assert_same_but_for_rounding(single.grad, double.grad)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cls", "shape", "tiled"),
    [
        (ContinuousCNN, (16, 4, 9, 9), [(128, 64), (256, 128)]),
        (ResidualCNN, (8, 1, 16, 16), [(64, 64), (64, 64)]),
    ],
)
def test_a_network_trains_as_with_stock_layers(tiled_shapes, cls, shape, tiled):
    torch.manual_seed(0)
    network = cls(shape[1:], 2, hidden=8, dropout=0)
    stock = copy.deepcopy(network).double()
    for layer in stock.modules():
        if isinstance(layer, nn.Conv2d):
            layer.__class__ = nn.Conv2d
    x = torch.randn(shape)

    logits, expected = network(x), stock(x.double())
    assert tiled_shapes == tiled
    assert_same_but_for_rounding(logits, expected, 1e-4)
    logits.square().sum().backward()
    expected.square().sum().backward()
    gradients = [
        torch.cat([weight.grad.flatten() for weight in each.parameters()])
        for each in (network, stock)
    ]
    # Rounding puts a few values on the other side of an activation's kink.
    assert_same_but_for_rounding(*gradients, 1e-2)


@pytest.mark.slow
def test_answers_mixed_precision_and_compilers_get_the_direct_convolution(tiled_shapes):
    layer = winograd.Convolution(64, 64, 3, padding=1)
    x = torch.randn(16, 64, 9, 9)
    with torch.no_grad():
        layer(x)
    with torch.autocast("cpu"):
        assert not layer._trains_on_cpu(x)
    torch.export.export(layer, (x,))
    layer.eval()(x)
    assert not tiled_shapes
    layer.train()(x)
    assert tiled_shapes == [(64, 64)]
