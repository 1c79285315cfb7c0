"""A network answers in full float32 on a GPU, and the program's own settings survive that."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from eegemo import EEGClassifier
from eegemo.models.network import NetworkClassifier

# PyTorch's switches are global and cannot all be reset, so each case has its own process.
SWITCHES = """
import sys, torch
from torch import backends
from eegemo.networks.float32 import full_precision

def precisions():
    operations = [backends.cudnn.conv, backends.cudnn.rnn, backends.cuda.matmul]
    return [operation.fp32_precision for operation in operations]

exec(sys.argv[1])
before = precisions()
assert "tf32" in before
with full_precision(torch.device("cuda")):
    assert "tf32" not in precisions()
assert precisions() == before
"""


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.9", reason="this PyTorch has no fp32_precision")
@pytest.mark.parametrize(
    "setting", ["torch.set_float32_matmul_precision('high')", "backends.fp32_precision = 'tf32'"]
)
def test_tf32_is_off_within_the_block_by_either_kind_of_switch(setting):
    subprocess.run([sys.executable, "-c", SWITCHES, setting], check=True)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="TF32 needs a CUDA GPU")
def test_a_gpu_gives_the_probabilities_of_float64():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(64, 64, 3), nn.Flatten(), nn.Linear(64 * 14 * 14, 2))
    x = 5 * torch.randn(64, 64, 16, 16)
    with torch.no_grad():
        expected = network.double()(x.double()).softmax(dim=1)
        module = EEGClassifier(network.float(), 2).cuda()
        y = torch.zeros(len(x), dtype=torch.int64)
        tested = module.test_step((x.cuda(), y.cuda()), 0).cpu()
        predicted = module.predict_step(x.cuda()).cpu()
    saved = NetworkClassifier(network).probabilities(x.numpy())
    for probabilities in (tested, predicted, saved):
        np.testing.assert_allclose(probabilities, expected, atol=1e-5)
