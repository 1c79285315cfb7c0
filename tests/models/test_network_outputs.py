"""`model.output`, and a LightningModule that is given as a network."""

import math
from collections import namedtuple
from dataclasses import dataclass

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, UserError
from eegemo.core.tensorfile import read_tensors, write_tensors
from eegemo.extend import Block
from eegemo.features.base import Layout
from eegemo.models.own import own_model
from tests.support.lightning import lightning_may_warn, of_run

pytestmark = [lightning_may_warn, pytest.mark.filterwarnings("ignore:.*never predict")]

LAYOUT = Layout(("F3", "F4"), 128.0, (Block("de", "vector", (1, 2, 4)),))
CLASSES = ["low", "middle", "high"]
DATA = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.seconds=6", "channels=[F3,F4,P3,P4]"]
ONE_FOLD = [*DATA, "split=loso", "split.only_fold=1", "model.epochs=1", "save=all", "report=false"]

Pair = namedtuple("Pair", "tokens scores")


@dataclass
class Answer:
    tokens: torch.Tensor
    scores: torch.Tensor


class Conformer(nn.Module):
    """Returns its embedding first, and its logits second."""

    def __init__(self, input_shape, n_classes, width=5, pack=Pair):
        super().__init__()
        self.body = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), width))
        self.head = nn.Linear(width, n_classes)
        self.pack = pack

    def forward(self, x):
        tokens = self.body(x)
        return self.pack(tokens, self.head(tokens))


def as_dict(tokens, scores):
    return {"tokens": tokens, "scores": scores}


def started(factory, **keys):
    return own_model(factory, keys).start(LAYOUT, CLASSES)


@pytest.mark.parametrize(("pack", "output"), [(Pair, 1), (as_dict, "scores"), (Answer, "scores")])
def test_the_refusal_names_the_output_that_holds_the_logits(pack, output):
    def network(shape, n):
        return Conformer(shape, n, pack=pack)

    with pytest.raises(UserError, match=rf"Say which holds them: model\.output={output}\.$"):
        started(network)
    adapted = started(network, output=output)
    x = torch.randn(4, 1, 2, 4)
    assert torch.equal(adapted(x), adapted.network.head(adapted.network.body(x)))


@pytest.mark.parametrize("output", [-1, "scores"])
def test_a_tuples_member_is_also_found_from_the_end_or_by_its_name(output):
    assert started(Conformer, output=output)(torch.zeros(4, 1, 2, 4)).shape == (4, 3)


def test_an_output_that_is_wrong_absent_or_of_no_use_is_refused():
    with pytest.raises(UserError, match=r"holds them: model\.output=1"):
        started(Conformer, output=0)
    with pytest.raises(UserError, match=r"model\.output=2 is not among.*0, 1"):
        started(Conformer, output=2)
    with pytest.raises(UserError, match="returns one tensor"):
        started(lambda shape, n: Conformer(shape, n, pack=lambda _, scores: scores), output=1)


@pytest.mark.filterwarnings("error::eegemo.DataWarning")
def test_two_outputs_with_the_logits_shape_are_warned_of_until_one_is_chosen():
    with pytest.warns(DataWarning, match=r"model\.output=0 or model\.output=1"):
        adapted = started(Conformer, network={"width": 3})
    x = torch.randn(4, 1, 2, 4)
    assert torch.equal(adapted(x), adapted.network.body(x))  # as released
    started(Conformer, network={"width": 3}, output=0)


def test_a_network_may_return_several_outputs_only_while_it_trains():
    class Auxiliary(Conformer):
        def forward(self, x):
            result = super().forward(x)
            return result if self.training else result.scores

    adapted = started(Auxiliary, output=1)
    x = torch.randn(4, 1, 2, 4)
    assert torch.equal(adapted.train()(x), adapted.eval()(x))


def first_trial():
    dataset = eegemo.configure(*DATA, "model=knn").dataset
    return next(dataset.read(dataset.sources()[0])).signal


@pytest.mark.slow
def test_the_saved_model_keeps_its_output(tmp_path):
    words = [*ONE_FOLD, "model.network.width=2", "model.output=1", f"out={tmp_path}"]
    run = eegemo.evaluate(eegemo.configure(*words, model=Conformer))
    model = eegemo.load_model(run.models[0], network=Conformer)
    answers = model.predict(first_trial()).filter(like="p_")
    np.testing.assert_allclose(answers, of_run(run)[:2], atol=1e-5)
    assert model.model.output == 1


class Plain(L.LightningModule):
    def __init__(self, input_shape, n_classes):
        super().__init__()
        self.layers = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(input_shape), n_classes))

    def forward(self, x):
        return self.layers(x)


class Lit(Plain):
    def training_step(self, batch, batch_idx):
        raise AssertionError("never called")

    def configure_optimizers(self):
        raise AssertionError("never called")


class Hooked(Plain):
    def on_train_epoch_end(self):
        raise AssertionError("never called")


class WithoutForward(L.LightningModule):
    def training_step(self, batch, batch_idx):
        raise AssertionError("never called")


@pytest.mark.parametrize(
    ("network", "hooks"),
    [
        (Lit, "training_step, configure_optimizers"),
        (Hooked, "on_train_epoch_end"),
        (WithoutForward, "training_step"),
        (lambda shape, n: nn.Sequential(nn.Sequential(Lit(shape, n))), "training_step"),
        (EEGClassifier, "training_step"),
    ],
)
def test_hooks_that_would_never_run_are_refused_with_the_key_that_runs_them(network, hooks):
    with pytest.raises(UserError, match=rf"never its {hooks}.*model\.classifier\._target_"):
        started(network)


def test_a_lightning_module_with_no_hooks_or_called_plain_is_a_network():
    class OnPurpose(Lit):
        plain_network = True

    def holder(shape, n):
        network = nn.Sequential(Lit(shape, n))
        network.plain_network = True
        return network

    for network in (Plain, OnPurpose, holder):
        assert started(network)(torch.zeros(4, 1, 2, 4)).shape == (4, 3)


@pytest.mark.slow
def test_an_earlier_releases_model_of_a_lightning_module_still_opens(tmp_path):
    run = eegemo.evaluate(eegemo.configure(*ONE_FOLD, f"out={tmp_path}", model=Plain))
    (path,) = run.models
    tensors, header = read_tensors(path)
    del header["model"]["output"]
    write_tensors(path, tensors, header)
    answers = eegemo.load_model(path, network=Lit).predict(first_trial()).filter(like="p_")
    np.testing.assert_allclose(answers, of_run(run)[:2], atol=1e-5)
