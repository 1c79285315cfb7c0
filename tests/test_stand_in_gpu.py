"""The stand-in GPU refuses what a real one refuses, and notes what a real one waits for."""

import copy

import pytest
import torch
from torch import nn

from tests.support.stand_in_gpu import stand_in_gpu


@pytest.fixture
def gpu():
    with stand_in_gpu() as device:
        yield device


def test_results_copies_and_gradients_stay_on_the_device(gpu):
    layer = nn.Linear(3, 2).to("cuda")
    x = torch.ones(4, 3, device="cuda")
    loss = layer(x)[1:, 0].sum()
    loss.backward()
    for tensor in (loss, layer.weight.grad, copy.deepcopy(x), x.new_zeros(2), x.half()):
        assert tensor.device == torch.device("cuda:0")
    assert x.cpu().device.type == "cpu"
    assert x.is_cuda


@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(3),
        lambda x: nn.Linear(3, 2)(x),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x.sum()),
        lambda x: torch.allclose(x, x.cpu()),
    ],
)
def test_mixed_devices_are_refused(gpu, mistake):
    with pytest.raises(RuntimeError, match="same device"):
        mistake(torch.ones(3, device="cuda"))


def test_numpy_is_refused(gpu):
    with pytest.raises(TypeError, match="numpy"):
        torch.ones(3, device="cuda").numpy()


def test_mps_refuses_float64():
    with stand_in_gpu("mps"):
        x = torch.ones(3).to("mps")
        with pytest.raises(TypeError, match="float64"):
            x.double()
        with pytest.raises(TypeError, match="float64"):
            torch.ones(3, dtype=torch.float64).to("mps")


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "waiting",
    [
        lambda x: x.sum().item(),
        lambda x: bool(x.any()),
        lambda x: x.tolist(),
        lambda x: x.cpu(),
        lambda x: x.bincount(),
        lambda x: x.nonzero(),
        lambda x: x.unique(),
        lambda x: x[x > 0],
        lambda x: x[[0, 2]],
        lambda x: torch.tensor([1.0], device=x.device),
        lambda x: torch.ones(3).to(x.device),
    ],
)
def test_a_wait_is_noted_with_its_line(gpu, waiting, mode):
    with mode():
        waiting(torch.arange(3, device="cuda"))
    assert len(gpu.waits) == 1
    assert "tests/test_stand_in_gpu.py:" in gpu.waits[0]


def test_arithmetic_and_an_upload_without_blocking_do_not_wait(gpu):
    x = torch.arange(3).to("cuda", non_blocking=True)
    (nn.functional.one_hot(x, 3)[x] * torch.tensor(2.0)).sum()
    x[x > 1] = 0
    assert gpu.waits == []
    assert len(gpu.uploads) == 1
    assert gpu.n_operations > 0
