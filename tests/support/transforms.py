"""Transforms as users write them, and a stand-in for braindecode's."""

import random

import numpy as np
import torch
from torch import nn


def negate(x):
    return -x


def negate_in_place(x):
    return x.neg_()


def add(x, amount):
    return x + amount


def add_label(x, y):
    return x + y.view(-1, *[1] * (x.ndim - 1)), y


def reverse_with_numpy(x):
    return x.cpu().numpy()[..., ::-1]


def add_facts(x, sfreq, channels, n_samples=7):
    return x + sfreq + len(channels) + n_samples


def make_adder(sfreq, amount=1):
    return lambda x: x + amount * sfreq


class Scale(nn.Module):
    def __init__(self, n_channels, factor=2.0):
        super().__init__()
        self.register_buffer("factors", torch.full((n_channels, 1), factor))

    def forward(self, x):
        return x * self.factors


def add_global_numpy_draw(x):
    return x + np.random.rand()  # noqa: NPY002


def add_python_draw(x):
    return x + random.random()


def add_given_draw(x, rng):
    return x + rng.random()


class AddOwnDraw:
    def __init__(self):
        self.numpy = np.random.default_rng()
        self.torch = torch.Generator()

    def __call__(self, x):
        return x + self.numpy.random() + float(torch.rand((), generator=self.torch))


class Shift(nn.Module):
    def __init__(self):
        super().__init__()
        self.rng = np.random.RandomState()

    def forward(self, x):
        return x + self.rng.rand()


def crop(x):
    return x[..., :-1]


def forget_to_return(x):
    x.neg_()


def flip_labels(x, y):
    return x, 1 - y


def flip_labels_in_place(x, y):
    y.neg_().add_(1)
    return x


def shuffle_labels(x, y):
    return x, y.flip(0)


def fail(x):
    return x.no_such_method()


class LibraryTransform(nn.Module):
    """Is called as braindecode's transforms are, and draws from its own generator as they do."""

    def __init__(self, probability=1.0, random_state=None):
        super().__init__()
        self.probability = probability
        self.rng = random_state or np.random.RandomState()

    def forward(self, X, y=None):
        assert X.ndim == 3
        assert y is None or len(y) == len(X)
        is_chosen = torch.from_numpy(self.rng.uniform(size=len(X)) < self.probability)
        changed, labels = self.change(X, y)
        X[is_chosen] = changed[is_chosen]
        return X if y is None else (X, labels)


class SwapSides(LibraryTransform):
    def __init__(self, probability, ordered_ch_names, random_state=None):
        super().__init__(probability, random_state)
        self.order = np.argsort(ordered_ch_names).tolist()

    def change(self, x, y):
        return x[:, self.order], y


class Shuffle(LibraryTransform):
    def change(self, x, y):
        return x.flip(0), y.flip(0)


class Blend(LibraryTransform):
    def change(self, x, y):
        return x, (y, y.flip(0), torch.ones(len(y)))


for stand_in in (LibraryTransform, SwapSides, Shuffle, Blend):
    stand_in.__module__ = "braindecode.augmentation"
