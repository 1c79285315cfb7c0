"""Classifiers as a researcher might write them, and a small study with ratings."""

import random
import sys

import numpy as np
import pandas as pd
import torch
from torch import nn

import eegemo
from tests.support.commands import evaluate
from tests.support.recordings import noise, write_edf

TINY = [
    *["dataset.n_subjects=4", "dataset.n_trials=8", "dataset.n_channels=4", "dataset.seconds=4"],
    *["feature=de", "model=dgcnn", "model.width=4", "model.hidden=8", "model.batch_size=16"],
    *["model.epochs=3", "split=loso", "split.only_fold=1", "report=false"],
    *["trainer.precision=32", "trainer.accelerator=cpu"],
]


def named(cls):
    """The word that makes a class of a test module the run's classifier."""
    return f"model.classifier._target_={cls.__module__}.{cls.__name__}"


def class_runner(tmp_path, monkeypatch):
    """Return a function that evaluates a class of the test's own in a new folder."""

    def evaluate_class(cls, *words, study=TINY):
        monkeypatch.setattr(sys.modules[cls.__module__], cls.__name__, cls, raising=False)
        return evaluate(
            tmp_path / f"run{len(list(tmp_path.iterdir()))}", *study, named(cls), *words
        )

    return evaluate_class


def rated_study(folder, test_valence=(2, 8, 3, 7)):
    """Write four people's noise, with two sessions and ratings. The first person is tested."""
    rows = []
    for person, subject in enumerate(["ann", "bo", "cy", "di"]):
        write_edf(folder / f"{subject}.edf", np.round(noise(3, 16 * 128, person) / 6), seconds=16)
        valence = test_valence if person == 0 else (8, 2, 7, 3)
        for index, clip in enumerate(["cat", "war", "sea", None]):
            rows.append(
                {
                    "path": f"{subject}.edf",
                    "subject": subject,
                    "session": ["am", "pm"][index // 2],
                    "trial": 10 + index,
                    "start": 4 * index,
                    "end": 4 * index + 4,
                    "stimulus": clip,
                    "valence": valence[index] + person / 10,
                    "arousal": None if (person, index) == (1, 0) else 1 + person + index / 4,
                }
            )
    table = pd.DataFrame(rows)
    table.to_csv(folder / "study.csv", index=False)
    words = [word for word in TINY if not word.startswith(("dataset.", "split"))]
    study = ["dataset=manifest", f"dataset.root={folder / 'study.csv'}"]
    return table, [*words, *study, "split=fixed", "split.test=[ann]", "split.unit=subject"]


class Centres(eegemo.EEGClassifier):
    """Answers with a part of its own: the distance to a learnt centre of each class."""

    def __init__(self, network, n_classes, n_subjects, sharpness=1.0, **recipe):
        super().__init__(network, n_classes, **recipe)
        self.sharpness = sharpness
        self.centres = nn.Parameter(torch.randn(n_classes, self.network_head.in_features))
        self.subject_head = nn.Linear(self.network_head.in_features, n_subjects)

    def forward(self, x):
        _, embedding = self.logits_and_embedding(x)
        return -self.sharpness * (embedding[:, None] - self.centres).square().mean(dim=2)

    def training_step(self, batch, batch_idx):
        x, y = batch
        _, embedding = self.logits_and_embedding(x)
        subject_loss = nn.functional.cross_entropy(self.subject_head(embedding), batch.subject)
        self.log("subject_loss", subject_loss)
        return self.loss(self(x), y) + 0.1 * subject_loss


class Careless(eegemo.EEGClassifier):
    """Has Lightning's hooks with no call of `super()`, and draws from every generator."""

    def __init__(self, network, n_classes, activation=None, **recipe):
        super().__init__(network, n_classes, **recipe)
        self.save_hyperparameters(logger=False)

    def setup(self, stage):
        if stage == "fit":
            self.mixer = nn.Linear(2, 2)

    def training_step(self, batch, batch_idx):
        x, y = batch
        jitter = random.random() + np.random.rand() + torch.rand(())  # noqa: NPY002
        return self.loss(self.mixer(self(x + jitter / 10)) + self(x), y)

    def validation_step(self, batch, batch_idx):
        self.log("val_size", float(len(batch.y)))

    def nothing(self, *arguments):
        pass

    on_train_start = on_train_epoch_start = on_train_batch_end = on_train_epoch_end = nothing
    on_train_end = on_validation_epoch_end = on_save_checkpoint = on_load_checkpoint = nothing
    test_step = on_test_epoch_end = nothing


class Phased(eegemo.EEGClassifier):
    """Two optimizers by hand, and batches that change in number after the first two epochs."""

    def __init__(self, network, n_classes, **recipe):
        super().__init__(network, n_classes, **recipe)
        self.automatic_optimization = False
        self.unranked_epochs = 2
        self.seen = []

    def configure_optimizers(self):
        body = self.network.encoders.parameters()
        return [self.recipe_optimizer(body), self.recipe_optimizer(self.network_head.parameters())]

    def draw_batches(self, windows, batch_size, rng):
        if self.current_epoch >= 2:
            return super().draw_batches(windows, batch_size, rng)
        return [rng.permutation(rows) for rows in windows.groupby("subject").indices.values()]

    def training_step(self, batch, batch_idx):
        x, y = batch
        self.seen.append((self.current_epoch, batch.subject.tolist(), x.sum().item()))
        optimizer = self.optimizers()[self.current_epoch >= 2]
        loss = self.loss(self(x), y)
        self.zero_grad()
        self.manual_backward(loss)
        optimizer.step()
        if self.current_epoch < 2:
            self.log("batch_number", float(batch_idx))
        return loss
