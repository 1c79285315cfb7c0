"""Networks on `window.sequence`: the recurrent head, the extra axis and the worked method."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn

import eegemo
import eegemo.examples.sequence
from eegemo import UserError
from eegemo.features.base import Block, Layout
from eegemo.models.base import Model
from eegemo.networks.adaptation import last_linear
from tests.support.lightning import lightning_may_warn, trainer
from tests.support.sequences import CHANNELS, KEYS, circling

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

DGCNN = ("model=dgcnn", "model.epochs=12", "model.lr=0.01", "model.patience=null")
METHODS = {
    "attention": ("experiment=sequence",),
    "gru": (*DGCNN, "model.batch_size=32", "window.sequence=4"),
}
MATRIX = Block("plv", "matrix", (2, 4, 4))
RAW = Block("raw", "raw", (1, 4, 128))


def train(out, *words, **task):
    words = (*KEYS, "trainer.precision=32", *words, f"out={out}")
    return eegemo.evaluate(eegemo.configure(*words, data=circling(**task)))


def accuracy(run):
    return (run.predictions["predicted"] == run.predictions["label"]).mean()


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_it_learns_the_order_of_windows_and_never_from_the_test_labels(method, tmp_path):
    run = train(tmp_path / "true", *METHODS[method])
    assert accuracy(run) > 0.9
    flipped = train(tmp_path / "flipped", *METHODS[method], flipped_subject=1)
    assert (flipped.predictions["label"] != run.predictions["label"]).all()
    pd.testing.assert_series_equal(flipped.predictions["p_1"], run.predictions["p_1"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "gain"),
    [
        pytest.param(DGCNN, 4, id="single windows"),
        pytest.param((*METHODS["attention"], "window.sequence=1"), 4, id="attention to one window"),
        pytest.param(METHODS["attention"], 1, id="attention on noise"),
        pytest.param(METHODS["gru"], 1, id="gru on noise"),
    ],
)
def test_it_is_at_chance_without_sequences_or_without_a_signal(words, gain, tmp_path):
    run = train(tmp_path, *words, gain=gain, n_trials=40, n_subjects=2)
    assert abs(accuracy(run) - 0.5) < 0.15


def test_the_worked_method_is_short_and_imports_nothing_of_ours():
    source = Path(eegemo.examples.sequence.__file__).read_text("utf-8")
    assert len(source.splitlines()) < 80
    assert "import eegemo" not in source and "from eegemo" not in source


@pytest.mark.parametrize(
    ("name", "blocks"),
    [
        ("rcnn", [MATRIX]),
        ("ccnn", [MATRIX]),
        ("dgcnn", [MATRIX, Block("hjorth", "vector", (1, 3, 1))]),
        ("eegnet", [RAW]),
        ("tsception", [RAW]),
    ],
)
def test_each_built_in_network_reads_the_windows_in_order_and_ends_in_its_head(name, blocks):
    torch.manual_seed(0)
    layout = Layout(tuple(CHANNELS), 128.0, tuple(blocks), sequence=3)
    network = Model.lookup(name)().build(layout, n_classes=5).eval()
    x = torch.randn(2, *network.input_shape)
    logits = network(x)
    _, head = last_linear(network)
    torch.testing.assert_close(head(network.embed(x)), logits)
    torch.testing.assert_close(network(x[1:].flatten(2)), logits[1:])
    assert not torch.equal(network(x[:, [1, 0, 2]]), logits)


class Recorder(nn.Module):
    """Remembers its facts and its last input."""

    def __init__(self, input_shape, n_classes, sequence_length=99):
        super().__init__()
        self.facts = (input_shape, sequence_length)
        self.head = nn.Linear(torch.Size(input_shape).numel(), n_classes)

    def forward(self, x):
        self.seen = x
        return self.head(x.flatten(1))


@pytest.mark.parametrize("arrangement", ["planes", "channels", "flat"])
def test_a_users_network_gets_each_step_as_it_would_get_that_window(arrangement):
    model = eegemo.configure(f"model.input={arrangement}", model=Recorder).model
    on_grid = Block("de", "electrodes", (2, 9, 9), cells=(3, 5, 60, 40))
    single, whole = (
        model.build(Layout(tuple(CHANNELS), 128.0, (on_grid,), length), 2) for length in (1, 3)
    )
    x = torch.randn(5, 3, 2, 9, 9)
    whole(x)
    for step in range(3):
        single(x[:, step])
        assert torch.equal(whole.network.seen[:, step], single.network.seen)
    assert whole.network.facts == (whole.network.seen.shape[1:], 3)
    assert single.network.facts[1] == 99


def test_a_users_network_of_single_windows_is_refused_for_that_reason():
    model = eegemo.configure(model=lambda in_features, n_classes: nn.Linear(32, n_classes)).model
    with pytest.raises(UserError, match=r"The second axis is the 3 windows of window.sequence"):
        model.build(Layout(tuple(CHANNELS), 128.0, (MATRIX,), sequence=3), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "adapt=adabn save=all",
        "experiment=adversarial",
        "adapt=dann +model.mixup=0.3 trainer.precision=bf16-mixed",
        "feature=fusion feature.of=[de,covariance] +model.channel_dropout=0.2 save=final",
    ],
)
def test_the_recurrent_head_trains_with_other_keys(words, tmp_path):
    run = train(tmp_path, *METHODS["gru"], "model.epochs=1", *words.split(), n_trials=6)
    assert run.predictions["start"].unique().tolist() == [3, 4, 5, 6, 7]
    assert run.predictions["p_1"].between(0, 1).all()


@pytest.mark.slow
def test_a_pretrained_network_of_sequences_is_frozen_but_for_its_head(tmp_path):
    words = (*METHODS["gru"], "model.epochs=1", "save=all")
    first = train(tmp_path / "first", *words, n_trials=6).models[0]
    tuning = (*words, f"+model.init={first}", "+model.freeze=true")
    with pytest.raises(UserError, match=r"Set: window.sequence=4"):
        train(tmp_path / "single", *tuning, "window.sequence=1", n_trials=6)
    second = train(tmp_path / "second", *tuning, "window.sequence=3", n_trials=6).models[0]
    before, after = (eegemo.load_model(path).classifier.tensors() for path in (first, second))
    changed = {name for name in before if (before[name] != after[name]).any()}
    assert changed == {"head.weight", "head.bias"}


@pytest.mark.slow
@lightning_may_warn
def test_a_module_of_sequences_comes_back_from_a_checkpoint_and_from_a_saved_model(tmp_path):
    data = eegemo.EEGDataModule(eegemo.configure(*KEYS, *METHODS["gru"], data=circling(n_trials=6)))
    module = eegemo.EEGClassifier.from_datamodule(data)
    two_steps = trainer(max_steps=2)
    two_steps.fit(module, data)
    two_steps.save_checkpoint(tmp_path / "last.ckpt")
    eegemo.save_model(module, data, tmp_path / "model.safetensors")
    x, _ = next(iter(data.test_dataloader()))
    expected = module.eval()(x)
    restored = eegemo.EEGClassifier.load_from_checkpoint(tmp_path / "last.ckpt", "cpu")
    torch.testing.assert_close(restored.eval()(x), expected)
    saved = eegemo.load_model(tmp_path / "model.safetensors")
    torch.testing.assert_close(saved.classifier.network(x), expected)


@pytest.mark.slow
def test_explain_finds_that_an_order_shows_in_three_electrodes_and_not_in_one(tmp_path):
    words = [*KEYS, *METHODS["gru"], "explain.subjects=[]", "explain.counts=[]", f"out={tmp_path}"]
    experiment = eegemo.configure(*words, "trainer.precision=32", "report=true", data=circling())
    results = eegemo.explain_scores(experiment).results
    assert results["run"]["metrics"]["accuracy"]["mean"] > 0.9
    for electrode in results["electrodes"]:
        assert electrode["lost"]["balanced_accuracy"] < 0.2
        assert electrode["alone"]["balanced_accuracy"] < 0.7
    assert "gated recurrent unit" in (tmp_path / "methods.txt").read_text("utf-8")
