"""What the user froze stays frozen, and the rest trains."""

import copy
import math

import lightning as L
import pytest
import torch
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, UserError
from eegemo.extend import Block, Network
from eegemo.features.base import Layout
from eegemo.models.own import own_model
from eegemo.networks.freezing import frozen_layers, start_training_mode
from tests.support.lightning import lightning_may_warn, trainer

pytestmark = [
    lightning_may_warn,
    pytest.mark.filterwarnings("ignore:.*(never predict|has not fitted)"),
]

DATA = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.seconds=6", "channels=[F3,F4]"]
WORDS = [*DATA, "feature=de", "split=loso", "split.only_fold=1", "model.epochs=3", "report=false"]
LAYOUT = Layout(("F3", "F4"), 128.0, (Block("de", "matrix", (1, 2, 4)),))


class Net(nn.Module):
    def __init__(self, input_shape, n_classes, frozen=False, loaded=False, affine=True):
        super().__init__()
        self.body = nn.Sequential(
            nn.Flatten(),
            nn.Linear(math.prod(input_shape), 4),
            nn.BatchNorm1d(4, affine=affine),
            nn.Dropout(),
        )
        self.head = nn.Sequential(
            nn.BatchNorm1d(4, affine=False), nn.Dropout(), nn.Linear(4, n_classes)
        )
        self.body.requires_grad_(not frozen)
        self.train(not loaded)

    def forward(self, x):
        return self.head(self.body(x))


def net_in(module):
    return next(part for part in module.modules() if isinstance(part, Net))


class Modes(L.Callback):
    """Records for each epoch whether the body's norm and dropout, and then the head's, train."""

    def __init__(self):
        self.seen = []

    def on_before_backward(self, trainer, module, loss):
        net = net_in(module)
        layers = (net.body[2], net.body[3], net.head[0], net.head[1])
        del self.seen[trainer.current_epoch :]
        self.seen.append("".join("T" if layer.training else "-" for layer in layers))


def fit(*words, cls=EEGClassifier, callbacks=(), **arguments):
    keys = [f"model.network.{name}={value}" for name, value in arguments.items()]
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS, *words, *keys, model=Net))
    modes = Modes()
    module = cls.from_datamodule(data)
    trainer(max_epochs=3, callbacks=[modes, *callbacks]).fit(module, data)
    return modes.seen


@pytest.mark.parametrize(
    ("arguments", "modes"),
    [
        ({"loaded": True}, "TTTT"),
        ({"frozen": True}, "-TTT"),
        ({"frozen": True, "affine": False}, "-TTT"),
        ({"frozen": True, "loaded": True}, "--TT"),
    ],
)
def test_frozen_statistics_stay_and_the_rest_trains(arguments, modes):
    assert fit(**arguments) == [modes] * 3


@pytest.mark.parametrize(("loaded", "modes"), [(False, "-T-T"), (True, "----")])
def test_model_freeze_keeps_its_released_modes(loaded, modes):
    assert fit("model.freeze=true", loaded=loaded) == [modes] * 3


def test_adapt_says_that_it_changes_frozen_statistics():
    with pytest.warns(DataWarning, match="adapt=adabn.*frozen"):
        assert fit("adapt=adabn", frozen=True) == ["TTTT"] * 3


@pytest.mark.slow
def test_a_run_with_test_curves_and_averaging_saves_the_frozen_part_unchanged(tmp_path):
    torch.manual_seed(0)
    pretrained = nn.Sequential(nn.Flatten(), nn.LazyLinear(4), nn.BatchNorm1d(4), nn.Dropout())
    pretrained(torch.randn(9, *eegemo.EEGDataModule(eegemo.configure(*WORDS)).input_shape))
    pretrained.register_buffer("positions", torch.arange(1000))

    def network(shape, n_classes):
        net = Net(shape, n_classes)
        net.body = copy.deepcopy(pretrained).requires_grad_(False)
        return net.eval()

    words = ["model.test_curves=true", "model.weight_averaging=0.9", "model.patience=null"]
    experiment = eegemo.configure(*WORDS, *words, "save=all", f"out={tmp_path}", model=network)
    (path,) = eegemo.evaluate(experiment).models
    saved = net_in(eegemo.load_model(path, network=network).classifier.network)
    torch.testing.assert_close(saved.body.state_dict(), pretrained.state_dict(), rtol=0, atol=0)
    assert saved.head[0].running_mean.any()


def phases(changes):
    """Return a classifier that calls `changes[epoch]` on the body as that epoch starts."""

    class Phased(EEGClassifier):
        def on_train_epoch_start(self):
            super().on_train_epoch_start()
            if self.current_epoch in changes:
                changes[self.current_epoch](net_in(self).body)

    return Phased


def freeze(body):
    return body.requires_grad_(False)


def thaw(body):
    return body.requires_grad_(True)


@pytest.mark.parametrize(
    ("changes", "arguments", "modes"),
    [
        ({1: freeze, 2: thaw}, {}, ["TTTT", "-TTT", "TTTT"]),
        ({1: thaw}, {"frozen": True, "loaded": True}, ["--TT", "TTTT", "TTTT"]),
        ({1: lambda body: freeze(body).train()}, {}, ["TTTT", "TTTT", "TTTT"]),
        ({1: lambda body: thaw(body).eval()}, {"frozen": True}, ["-TTT", "--TT", "--TT"]),
        ({1: nn.Module.train}, {"frozen": True}, ["-TTT", "TTTT", "TTTT"]),
        ({1: nn.Module.eval}, {}, ["TTTT", "--TT", "--TT"]),
    ],
)
def test_a_classifier_freezes_and_thaws_between_epochs_and_is_obeyed(changes, arguments, modes):
    assert fit(cls=phases(changes), **arguments) == modes


class ThawsWithoutSuper(EEGClassifier):
    def on_train_epoch_start(self):
        net_in(self).body.requires_grad_(self.current_epoch == 1)


@pytest.mark.slow
def test_in_a_run_the_modes_follow_a_hook_that_does_not_call_super(tmp_path, monkeypatch):
    modes = Modes()
    monkeypatch.setattr("eegemo.training.fitting.make_callbacks", lambda config: [modes])
    classifier = f"model.classifier._target_={__name__}.ThawsWithoutSuper"
    words = [*WORDS, classifier, "save=none", f"out={tmp_path}"]
    eegemo.evaluate(eegemo.configure(*words, model=Net))
    assert modes.seen == ["-TTT", "TTTT", "-TTT"]


def test_a_callback_that_switches_everything_to_training_does_not_thaw():
    class Evaluates(L.Callback):
        def on_train_epoch_end(self, trainer, module):
            module.eval()
            module.train()

    assert fit(callbacks=[Evaluates()], frozen=True, loaded=True) == ["--TT"] * 3


def test_a_resumed_fit_has_what_an_earlier_epoch_froze(tmp_path):
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS, model=Net))
    cls = phases({1: freeze})
    whole, stopped, resumed = (cls.from_datamodule(data) for _ in range(3))
    trainer(max_epochs=3).fit(whole, data)
    first_part = trainer(max_epochs=2)
    first_part.fit(stopped, data)
    first_part.save_checkpoint(tmp_path / "a.ckpt")
    trainer(max_epochs=3).fit(resumed, data, ckpt_path=tmp_path / "a.ckpt", weights_only=True)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_network_that_is_wrapped_by_hand_is_treated_alike():
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS))
    module = EEGClassifier(Net(data.input_shape, 2, frozen=True, loaded=True), n_classes=2)
    modes = Modes()
    trainer(max_epochs=1, callbacks=[modes]).fit(module, data)
    assert modes.seen == ["--TT"]


def test_a_norm_with_no_weights_goes_with_the_layer_before_it_but_not_with_a_whole_part():
    def is_frozen(before):
        norm = nn.BatchNorm1d(2, affine=False)
        return norm in frozen_layers(nn.Sequential(freeze(before), norm, nn.Linear(2, 2)))

    assert is_frozen(nn.Linear(2, 2))
    assert not is_frozen(nn.Sequential(nn.Linear(2, 2)))


def test_a_loaded_part_is_switched_to_training_and_a_single_norm_is_not():
    loaded = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout()).eval()
    for network in (nn.Sequential(loaded, nn.Linear(2, 2)), nn.Sequential(*copy.deepcopy(loaded))):
        start_training_mode(network)
        assert all(layer.training for layer in network.modules())
    loaded[1].eval()
    start_training_mode(loaded)
    assert not loaded[1].training


class Plugin(Network):
    name = "frozen_parts"

    def encoder(self, block, channels, sfreq):
        return Net(block.shape, 3, frozen=True, loaded=True)


def test_a_plugins_frozen_encoder_keeps_its_mode():
    net = net_in(Plugin().start(LAYOUT, ["low", "high"]))
    assert net.head[1].training
    assert not net.body[3].training


def test_a_plugins_encoder_with_hooks_is_refused_and_one_wrapped_by_hand_is_warned_of():
    class Lit(Net, L.LightningModule):
        def training_step(self, batch, batch_idx):
            raise AssertionError("never called")

    class Hooked(Plugin):
        def encoder(self, block, channels, sfreq):
            return Lit(block.shape, 3)

    with pytest.raises(UserError, match=r"never its training_step.*model\.classifier\._target_"):
        Hooked().start(LAYOUT, ["low", "high"])
    data = eegemo.EEGDataModule(eegemo.configure(*WORDS))
    with pytest.warns(DataWarning, match="never its training_step"):
        trainer(max_epochs=1).fit(EEGClassifier(Lit(data.input_shape, 2), n_classes=2), data)


def test_model_weights_draws_the_new_layers_and_names_the_pretrained_ones():
    pretrained = Net((1, 2, 4), 2)

    def with_new_head(shape, n_classes):
        net = Net(shape, n_classes)
        net.body.load_state_dict(pretrained.body.state_dict())
        return net

    def start(factory):
        return net_in(own_model(factory, {"weights": "lecun"}).start(LAYOUT, ["low", "high"]))

    with pytest.warns(DataWarning, match=r"as they are: body\.1\."):
        net = start(with_new_head)
    assert torch.equal(net.body[1].weight, pretrained.body[1].weight)
    assert not net.head[2].bias.any()
    with pytest.warns(DataWarning, match="replaces weights that the network's own code loads"):
        start(lambda shape, n_classes: copy.deepcopy(pretrained))
