"""Whole epochs through `train`'s code, beside plain PyTorch loops on the same network and data.

python -m benchmarks.training [--device cuda]
"""

import argparse
import copy
import tempfile
import time

import numpy as np
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import eegemo
from eegemo.core.device import choose_device
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.runner import plan_training, run_planned
from eegemo.training.trainer import automatic_precision

BATCH = 128
EPOCHS = 3  # the first warms up, and is not counted
# One subject, with a training set of 3 batches for rcnn and 10 for ccnn.
DATA = "dataset.n_subjects=1 dataset.n_trials=40 report=false save=none"
RECIPE = f"model.batch_size={BATCH} model.epochs={EPOCHS} model.patience=null"
CASES = {"rcnn": "feature=plv dataset.seconds=36", "ccnn": "feature=de dataset.seconds=40"}


class EpochClock(Listener):
    def __init__(self):
        self.ends = []

    def on_epoch(self, fold, row):
        self.ends.append(time.perf_counter())


def through_train(experiment, precision):
    """The times at which each epoch of a real run ended."""
    clock = EpochClock()
    with tempfile.TemporaryDirectory() as folder:
        words = [*experiment.overrides, f"trainer.precision={precision}", f"out={folder}"]
        run_planned(plan_training(eegemo.configure(*words), clock), clock, "")
    return clock.ends


def with_stock_layers(network):
    """A copy whose convolutions are PyTorch's own, so that the peers share no trick of ours."""
    stock = copy.deepcopy(network)
    for layer in stock.modules():
        if isinstance(layer, nn.Conv2d):
            layer.__class__ = nn.Conv2d
    return stock


def plain_network(network):
    """A copy with those layers, in the default memory layout."""
    stock = with_stock_layers(network)
    return nn.Sequential(stock.encoders[0].to(memory_format=torch.contiguous_format), stock.head)


def plain_loop(network, x, y):
    """The default memory layout, a DataLoader and the default Adam."""
    plain = plain_network(network)
    loader = DataLoader(TensorDataset(x, y), BATCH, shuffle=True)
    return loop(plain, torch.optim.Adam(plain.parameters(), 1e-4), lambda: loader)


def tuned_loop(network, x, y):
    """Sliced batches, channels-last and fused Adam, with no metrics and no hooks."""
    network = with_stock_layers(network)

    def batches():
        return ((x[rows], y[rows]) for rows in torch.randperm(len(y)).split(BATCH))

    return loop(network, torch.optim.Adam(network.parameters(), 1e-4, fused=True), batches)


def loop(network, optimizer, batches):
    device = next(network.parameters()).device
    ends = []
    for _ in range(EPOCHS):
        for x, y in batches():
            loss = nn.functional.cross_entropy(network(x.to(device)), y.to(device))
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        loss.item()  # This waits until a GPU has finished the epoch.
        ends.append(time.perf_counter())
    return ends


def require_equal_answers(network, x):
    """The plain loop's network and ours compute one function while they train."""
    answers = []
    for way in (plain_network(network), network):
        torch.manual_seed(0)  # for the same dropout
        answers.append(way.train()(x))
    torch.testing.assert_close(*answers, atol=1e-4, rtol=1e-4)


def measure(name, rounds, device):
    """Windows a second of each way to train, from its median epoch. The ways take turns."""
    words = f"{DATA} {RECIPE} {CASES[name]} model={name} trainer.accelerator={device}"
    experiment = eegemo.configure(*words.split())
    data = eegemo.EEGDataModule(experiment)
    x, y = map(torch.cat, zip(*data.train_dataloader(), strict=True))

    def network():
        return eegemo.EEGClassifier.from_datamodule(data).network.to(device)

    require_equal_answers(network().cpu(), x[:16])
    ways = {
        "train": lambda: through_train(experiment, "32"),
        "plain": lambda: plain_loop(network(), x, y),
        "tuned": lambda: tuned_loop(network(), x, y),
    }
    if automatic_precision(choose_device(device)) == "bf16-mixed":
        ways["bf16"] = lambda: through_train(experiment, "bf16")
    epochs = {way: [] for way in ways}
    for _ in range(rounds):
        for way, run in ways.items():
            epochs[way].extend(np.diff(run()))
    return {way: len(x) / np.median(seconds) for way, seconds in epochs.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    options = parser.parse_args()
    place = f"{torch.get_num_threads()} threads"
    if options.device == "cuda":
        place = torch.cuda.get_device_name()
    print(f"Windows a second on {place}, in float32 but for bf16.\n")
    print(
        "| Network | `train` | Plain loop | Ratio | Tuned loop | Ratio | `train` in bf16 | Gain |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name in CASES:
        rates = measure(name, options.rounds, options.device)
        ours = rates["train"]
        cells = [f"{rates[way]:.0f} | {ours / rates[way]:.2f}×" for way in ("plain", "tuned")]
        bf16 = rates.get("bf16")
        cells.append(f"{bf16:.0f} | {bf16 / ours:.2f}×" if bf16 else "not native | ")
        print(f"| `{name}` | {ours:.0f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
