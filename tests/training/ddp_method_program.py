"""Trains a user's classifier in two CPU processes, and writes down what each of them saw."""

import json
from pathlib import Path

import lightning as L

import eegemo
from tests.support.methods import TINY, Phased, named


def weights_of(module):
    return [weight.sum().item() for weight in module.parameters()]


if __name__ == "__main__":
    data = eegemo.EEGDataModule(eegemo.configure(*TINY, named(Phased), "model.patience=null"))
    module = eegemo.EEGClassifier.from_datamodule(data)
    initial_weights = weights_of(module)
    trainer = L.Trainer(accelerator="cpu", devices=2, strategy="ddp", max_epochs=3, logger=False)
    trainer.fit(module, data)
    record = {
        "initial_weights": initial_weights,
        "weights": weights_of(module),
        "train_loss": float(trainer.callback_metrics["train_loss"]),
        "subjects": [sorted(set(subjects)) for epoch, subjects, _ in module.seen if epoch == 0],
    }
    Path(f"rank-{trainer.global_rank}.json").write_text(json.dumps(record))
