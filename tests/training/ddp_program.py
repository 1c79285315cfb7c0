"""Trains and tests in two CPU processes, and writes down what each of them saw."""

import json
import sys
from pathlib import Path

import lightning as L

import eegemo


class Witness(L.Callback):
    """Notes each window of the second epoch and of the test, by the sum of its values."""

    def __init__(self):
        self.seen = {"train": [], "test": []}

    def on_train_batch_start(self, trainer, module, batch, index):
        if trainer.current_epoch == 1:
            self.seen["train"] += [window.sum().item() for window in batch[0]]

    def on_test_batch_start(self, trainer, module, batch, index):
        self.seen["test"] += [window.sum().item() for window in batch[0]]


if __name__ == "__main__":
    experiment = eegemo.configure(*sys.argv[1:], "dataset.seconds=9", "dataset.n_trials=11")
    data = eegemo.EEGDataModule(experiment, batch_size=8)
    witness = Witness()
    module = eegemo.EEGClassifier.from_datamodule(data)
    trainer = L.Trainer(
        accelerator="cpu", devices=2, strategy="ddp", max_epochs=2, callbacks=[witness]
    )
    trainer.fit(module, data)
    trainer.save_checkpoint("ddp.ckpt")
    (scores,) = trainer.test(module, data)
    scores |= trainer.validate(module, data)[0]
    record = witness.seen | {"scores": scores}
    Path(f"rank-{trainer.global_rank}.json").write_text(json.dumps(record))
