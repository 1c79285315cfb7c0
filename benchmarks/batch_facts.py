"""What the batch's facts cost an epoch of `dgcnn`, which has the quickest steps of the networks.

python -m benchmarks.batch_facts
"""

import argparse
import time

import lightning as L
import numpy as np
import torch

import eegemo
from eegemo.training.batches import Batches
from eegemo.training.runtime import quiet_lightning

WORDS = "feature=de model=dgcnn model.patience=null split=loso dataset.n_subjects=3"
WAYS = ("bare pairs", "batches", "batches, every fact read")


class ReadsFacts(eegemo.EEGClassifier):
    """Takes the three ways in turn, an epoch each, so that they meet the same machine."""

    def __init__(self, *arguments, **recipe):
        super().__init__(*arguments, **recipe)
        self.seconds = []

    @property
    def way(self):
        return WAYS[self.current_epoch % len(WAYS)]

    def on_train_epoch_start(self):
        super().on_train_epoch_start()
        self.began = time.process_time()

    def training_step(self, batch, batch_idx):
        if self.way == WAYS[2]:
            self.facts = batch.subject, batch.session, batch.trial, batch.stimulus, batch.ratings
        return super().training_step(batch, batch_idx)

    def on_train_epoch_end(self):
        self.seconds.append(time.process_time() - self.began)
        super().on_train_epoch_end()


def loader_for(module, data):
    """The DataModule's loader, which cuts plain tuples in the epochs of bare pairs."""
    loader = data.train_dataloader()
    train = data.scaled.train

    def make_batch(rows):
        if module.way != WAYS[0]:
            return loader._make_batch(rows)
        x = torch.from_numpy(train.features[rows]).view(-1, *data.input_shape)
        return x, torch.from_numpy(np.take(data.scaled.learnt, train.y[rows]))

    return Batches(loader._rows_of_pass, make_batch, loader._window_bytes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=60)
    rounds = parser.parse_args().rounds
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS.split()))
    module = ReadsFacts.from_datamodule(data)
    with quiet_lightning():
        trainer = L.Trainer(max_epochs=len(WAYS) * (1 + rounds), accelerator="cpu", barebones=True)
        trainer.fit(module, loader_for(module, data))

    seconds = np.reshape(module.seconds, (-1, len(WAYS)))[1:]  # The first round warms up.
    print(f"An epoch of {len(data.train_windows)} windows, as the median of {rounds} rounds.\n")
    print("| Served as | Processor time, ms | More than bare pairs |\n|---|--:|--:|")
    for way, times in zip(WAYS, seconds.T, strict=True):
        extra = np.median(times / seconds[:, 0]) - 1
        print(f"| {way} | {1000 * np.median(times):.1f} | {extra:+.1%} |")


if __name__ == "__main__":
    main()
