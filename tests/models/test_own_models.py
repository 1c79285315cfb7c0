"""A user's network, loss, logger and estimator, and fine-tuning."""

import math
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from mne.decoding import CSP
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import clone
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, GroupKFold
from sklearn.multiclass import OutputCodeClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from torch import nn

import eegemo
from eegemo import DataWarning, EEGClassifier, UserError
from eegemo.core.code_digest import model_code_digest
from eegemo.core.targets import Target
from eegemo.core.tensorfile import read_tensors, write_tensors
from eegemo.features.base import Block, Layout
from eegemo.models.own import own_model
from eegemo.training.loss import make_loss
from eegemo.workflows import compare_and_report
from tests.support.commands import ROOT, evaluate, results_in
from tests.support.lightning import lightning_may_warn, of_run, probabilities, trainer

pytestmark = [lightning_may_warn, pytest.mark.filterwarnings("ignore:.*never predict")]

PAGE = (ROOT / "docs/own_models.md").read_text("utf-8")
DATA = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.seconds=6", "channels=[F3,F4,P3,P4]"]
RUN = [*DATA, "split=loso", "report=false"]
ONE_FOLD = [*RUN, "split.only_fold=1", "model.epochs=1", "trainer.precision=32", "save=all"]
OWN = ["model=module", "model.network._target_=mylab.Net", "model.loss._target_=mylab.FocalLoss"]
RCNN = ["model=rcnn", "model.width=2", "model.hidden=4", "model.patience=null"]


def blocks(language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", PAGE)


@pytest.fixture
def mylab(tmp_path, monkeypatch):
    """The manual's mylab.py, in the current folder and not on Python's path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry not in ("", ".")])
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "mylab.py").write_text(blocks("python")[0], "utf-8")
    yield tmp_path / "mylab.py"
    sys.modules.pop("mylab", None)


def edit(file, old, new):
    file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")
    sys.modules.pop("mylab", None)


def first_trial(*words):
    dataset = eegemo.configure(*words, "model=knn").dataset
    return next(dataset.read(dataset.sources()[0])).signal


@pytest.mark.slow
def test_the_manuals_command_compares_a_local_network_with_the_recommended_recipe(mylab, cli):
    words = shlex.split(blocks("sh")[0])[1:]
    cli(*words, *DATA[:3], "model.epochs=1", "report=false").ok()
    sweep = mylab.parent / "runs/mine"
    module_run = eegemo.load_run(sweep / "model=module")
    assert module_run.config["model"]["loss"] == {"_target_": "mylab.FocalLoss", "gamma": 2}
    assert results_in(sweep / "model=ridge")["protocol"] == module_run.results["protocol"]
    (group,) = compare_and_report([sweep], None)
    assert len(group.pairs) == 1 and 0 < group.pairs["p_value"][0] <= 1
    assert "model.epoch is not a key" in cli(*words, "model.epoch=1").refusal()


@pytest.mark.slow
def test_the_manuals_pipeline_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("python")[1], names)
    assert names["run"].config["normalize"] == "none"


@pytest.mark.slow
def test_a_saved_network_is_imported_only_where_the_user_names_it(mylab, cli):
    run = evaluate("run", *ONE_FOLD, *OWN, "model.network.hidden=3")
    (path,), net = run.models, sys.modules.pop("mylab").Net
    with pytest.raises(UserError, match=r"--network mylab\.Net"):
        eegemo.load_model(path)
    assert "--network mylab.Net" in cli("info", path).ok().out
    cli("report", "run").ok()
    model = eegemo.load_model(path, network=net)
    assert "mylab" not in sys.modules
    answers = model.predict(first_trial(*DATA)).filter(like="p_")
    np.testing.assert_allclose(answers, of_run(run)[:2], atol=1e-5)

    edit(mylab, "class FocalLoss", "class Renamed")  # scoring has no use for the loss
    cli("score", path, *DATA[:3], "report=false", "--network", "mylab.Net").ok()
    edit(mylab, "nn.ReLU()", "nn.Tanh()")
    with pytest.warns(DataWarning, match="does not answer as mylab.Net did"):
        eegemo.load_model(path, network="mylab.Net")

    tensors, header = read_tensors(path)
    trap = {"_target_": "os.mkdir", "_args_": ["trap"]}
    nested = header["model"] | {"network": {"_target_": "mylab.Net", "hidden": trap}}
    for keys in (nested, {"name": "sklearn", "estimator": trap}):
        write_tensors(path, tensors, header | {"model": keys})
        with pytest.raises(UserError, match=r"also names os\.mkdir|pickle"):
            eegemo.load_model(path, network=net)
    assert not (mylab.parent / "trap").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The network has not fitted")
def test_info_on_a_run_says_what_its_model_needs(mylab, cli):
    evaluate("run", *ONE_FOLD, *OWN)
    sys.modules.pop("mylab")
    for path in ("run", "run/models"):
        assert re.search(r"Needs: +--network mylab\.Net\n", cli("info", path).ok().out)
    assert "mylab" not in sys.modules


def test_a_null_classifier_is_told_the_name_of_the_built_in_one():
    with pytest.raises(UserError, match=r"eegemo\.EEGClassifier"):
        eegemo.configure(*RCNN, "model.classifier._target_=null")


def test_a_checkpoint_waits_for_its_network_to_be_named(mylab):
    data = eegemo.EEGDataModule(eegemo.configure(*RUN, *OWN))
    module = EEGClassifier.from_datamodule(data)
    fitter = trainer(max_epochs=1)
    fitter.fit(module, data)
    fitter.save_checkpoint("a.ckpt")
    net = sys.modules.pop("mylab").Net
    with pytest.raises(UserError, match=r"network=mylab\.Net"):
        EEGClassifier.load_from_checkpoint("a.ckpt", weights_only=True)
    with pytest.raises(UserError, match=r"Give mylab\.Net itself"):
        EEGClassifier.load_from_checkpoint("a.ckpt", network=net(data.input_shape, 2))
    again = EEGClassifier.load_from_checkpoint("a.ckpt", network=net, weights_only=True)
    assert "mylab" not in sys.modules
    np.testing.assert_array_equal(probabilities(again, data), probabilities(module, data))
    eegemo.save_model(again, data, "model.safetensors")


def test_a_module_from_an_earlier_releases_checkpoint_is_saved_with_its_own_network(mylab):
    data = eegemo.EEGDataModule(eegemo.configure(*RUN, *OWN))
    module = EEGClassifier.from_datamodule(data)
    module.trained_on = data.training_id
    for later_key in ("weights", "monitor", "label_smoothing"):
        del module.blueprint["model"][later_key]
    eegemo.save_model(module, data, "model.safetensors")
    saved = eegemo.load_model("model.safetensors", network="mylab.Net")
    assert saved.classes == tuple(data.classes)


@pytest.mark.slow
@pytest.mark.parametrize(("old", "new"), [("nn.ReLU", "nn.Tanh"), ("gamma=2.0", "gamma=1.0")])
def test_an_edit_never_blends_into_a_resumed_run(mylab, old, new):
    (evaluate("run", *ONE_FOLD, *OWN).folder / "results.json").unlink()
    edit(mylab, old, new)
    with pytest.raises(UserError, match="code has changed"):
        evaluate("run", *ONE_FOLD, *OWN)


def test_objects_that_look_alike_have_different_digests():
    def factory(width):
        return lambda shape, n: nn.Linear(width, n)

    weights = [{0: 1, 1: 1}, {0: 1, 1: 2}]
    given = [factory(1), factory(2), SVC(), SVC(C=2), *(SVC(class_weight=w) for w in weights)]
    given += [make_pipeline(SVC(kernel=k)) for k in (lambda a, b: a @ b.T, lambda a, b: a @ -b.T)]
    digests = [model_code_digest(own_model(each)) for each in given]
    assert len(set(digests)) == len(given)
    assert digests == [model_code_digest(own_model(each)) for each in given]


class Braindecode(nn.Module):
    def __init__(self, n_chans=None, n_outputs=None, n_times=None, chs_info=None, sfreq=None):
        super().__init__()
        assert [each["ch_name"] for each in chs_info] == ["F3", "F4"] and sfreq == 128
        assert chs_info[0]["loc"][0] < 0 < chs_info[1]["loc"][0]  # left and right
        self.last = nn.Conv1d(n_chans, n_outputs, n_times)

    def forward(self, x):
        self.seen = x
        return self.last(x), "attention"


class TorchEeg(nn.Module):
    def __init__(self, in_channels=5, num_electrodes=62, num_classes=9, channels=7):
        super().__init__()
        self.first = nn.Conv1d(num_electrodes, channels, in_channels)
        self.last = nn.Linear(channels, num_classes)

    def forward(self, x):
        self.seen = x
        return self.last(self.first(x)[..., 0]).softmax(dim=1)


def test_other_libraries_networks_get_their_arguments_and_their_input():
    raw = Layout(("F3", "F4"), 128.0, (Block("raw", "raw", (1, 2, 16)),))
    network = own_model(Braindecode).build(raw, 3)
    x = torch.randn(5, 1, 2, 16)
    assert network(x).shape == (5, 3) and torch.equal(network.network.seen, x[:, 0])

    grid = Layout(("F3", "F4"), 128.0, (Block("de", "electrodes", (4, 9, 9), cells=(20, 24)),))
    network = own_model(TorchEeg).build(grid, 3)
    x = torch.randn(5, 4, 9, 9)
    answers = network(x).softmax(dim=1)
    seen = network.network.seen
    assert torch.equal(seen, torch.stack([x[:, :, 2, 2], x[:, :, 2, 6]], dim=1))
    torch.testing.assert_close(answers, network.network(seen))  # no second softmax

    flat = own_model(lambda shape, n: nn.Linear(math.prod(shape), n)).build(grid, 3)
    assert flat.shape == (324,)
    with pytest.warns(DataWarning, match="differently in another batch"):
        own_model(lambda shape, n: nn.RNN(shape[-1], n)).build(raw, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "words", "message"),
    [
        (None, ["model=module"], "_target_ must be set"),
        (None, ["model=module", "model.network._target_=absent.Net"], "current folder"),
        (TorchEeg, ["model.network.chanels=3"], "Did you mean channels"),
        (lambda shape, n: nn.Linear(7, n), [], r"With \(batch, 16\)"),
        (nn.Linear(2, 2), [], "already built"),
        (LinearRegression(), [], "not a classifier"),
        (MDM(), [], "Use feature=covariance"),
        (SVC(), ["save=all"], "without a pickle"),
        (None, [*RCNN, "model.loss._target_=torch.nn.BCEWithLogitsLoss"], "A loss takes logits"),
        (None, [*RCNN, "model.freeze=true"], "random weights"),
    ],
)
def test_mistakes_are_explained(model, words, message, tmp_path):
    with pytest.raises(UserError, match=message):
        eegemo.evaluate(eegemo.configure(*RUN, *words, f"out={tmp_path}", model=model))


@pytest.mark.parametrize(
    "path", ["nn.CrossEntropyLoss", "nn.NLLLoss", "nn.functional.cross_entropy"]
)
def test_a_loss_gets_the_class_weights(path):
    logits = torch.tensor([[0.0, math.log(3)], [0.0, 0.0]])
    y = torch.tensor([0, 1])
    loss = make_loss(Target(f"torch.{path}", {"reduction": "none"}), [0.5, 1.5])
    assert float(loss(logits, y)) == pytest.approx((0.5 * math.log(4) + 1.5 * math.log(2)) / 2)


@pytest.mark.slow
def test_the_named_loss_trains_and_the_named_logger_logs(mylab):
    logger = ["logger._target_=lightning.pytorch.loggers.CSVLogger", "logger.name=mine"]
    focal = evaluate("focal", *ONE_FOLD, *RCNN, OWN[2], *logger)
    level = evaluate("level", *ONE_FOLD, *RCNN, OWN[2], "model.loss.gamma=0")
    plain = evaluate("plain", *ONE_FOLD, *RCNN)
    np.testing.assert_allclose(level.curves["train_loss"], plain.curves["train_loss"], rtol=1e-5)
    assert focal.curves["train_loss"][0] < 0.8 * plain.curves["train_loss"][0]
    logs = focal.folder / "lightning/mine"
    logged = pd.read_csv(logs / focal.results["cells"][0]["name"] / "metrics.csv")
    assert logged["train_loss"].dropna().tolist() == pytest.approx(list(focal.curves["train_loss"]))
    assert "balanced_accuracy" in pd.read_csv(logs / "run/metrics.csv")


VECTORS = ["feature=de", "feature.layout=channels", "normalize=none"]
MATRICES = ["feature=covariance", "feature.bands=alpha"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (make_pipeline(StandardScaler(), SVC()), VECTORS),  # it has no predict_proba
        (OutputCodeClassifier(SVC(), code_size=4, random_state=0), VECTORS),  # only predict
        (FixedThresholdClassifier(LogisticRegression(), threshold=0.4), VECTORS),
        (MDM(metric="euclid"), MATRICES),
        (make_pipeline(Covariances(), TangentSpace(), LogisticRegression()), ["feature=raw"]),
        (make_pipeline(CSP(2), LogisticRegression()), ["feature=raw"]),
    ],
)
def test_predictions_are_scikit_learns(estimator, words, tmp_path):
    keys = [*RUN, *words, "validation=false", f"out={tmp_path}"]
    experiment = eegemo.configure(*keys, model=estimator)
    run = eegemo.evaluate(experiment)
    data = eegemo.load_features(experiment)
    x = data["x"].reshape(len(data["x"]), -1) if words is VECTORS else data["x"][:, 0].astype(float)
    for subject, rows in run.predictions.groupby("subject"):
        test = data["subject"] == subject
        reference = clone(estimator).fit(x[~test], data["label"][~test])
        assert list(reference.predict(x[test])) == list(rows["predicted"])
        if hasattr(reference, "predict_proba") and not hasattr(reference, "threshold"):
            np.testing.assert_allclose(
                rows.filter(like="p_"), reference.predict_proba(x[test]), atol=1e-3
            )
    assert not hasattr(estimator, "classes_")


@pytest.mark.slow
def test_an_unseeded_search_repeats_on_groups_and_is_not_saved(tmp_path, capsys):
    search = GridSearchCV(RandomForestClassifier(3), {"max_depth": [1, 2]}, cv=GroupKFold(2))
    keys = [*DATA, "dataset.subjects=[1]", "report=false"]
    first, second = (
        eegemo.evaluate(eegemo.configure(*keys, f"out={tmp_path / name}", model=search))
        for name in "ab"
    )
    assert first.predictions.equals(second.predictions) and not first.models
    assert first.results["cells"][0]["chosen"]["max_depth"] in (1, 2)
    assert "without a pickle" in "".join(capsys.readouterr())


@pytest.fixture(scope="module")
def pretrained(tmp_path_factory):
    """A network that was trained on subjects 02 and 03."""
    return evaluate(tmp_path_factory.mktemp("pretrained"), *ONE_FOLD, *RCNN).models[0]


def weights_of(path):
    return eegemo.load_model(path).classifier.tensors()


@pytest.mark.slow
def test_a_frozen_network_changes_in_its_last_layer_alone(pretrained, tmp_path):
    words = [*ONE_FOLD, *RCNN, f"model.init={pretrained}", "model.freeze=true"]
    run = evaluate(tmp_path, *words)
    before = weights_of(pretrained)
    after = weights_of(run.models[0])
    changed = {name for name in before if not np.array_equal(before[name], after[name])}
    assert changed == {"head.weight", "head.bias"} and any("running_mean" in n for n in before)
    assert "leaky" not in run.flags and str(pretrained) not in str(read_tensors(run.models[0])[1])


@pytest.mark.slow
@pytest.mark.parametrize("classes", [("negative", "positive"), ("a", "b"), ("a", "b", "c")])
def test_the_last_layer_is_new_if_the_classes_differ(pretrained, classes):
    model = eegemo.configure(*RCNN, f"model.init={pretrained}").model
    start = model.start(eegemo.load_model(pretrained).scaler.layout, classes).state_dict()
    changed = {
        n for n, saved in weights_of(pretrained).items() if not np.array_equal(start[n], saved)
    }
    assert changed == (set() if "negative" in classes else {"head.weight", "head.bias"})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "remedy"),
    [
        ("channels=[F4,F3,P3,P4]", "channels=[F3,F4,P3,P4]"),
        ("feature=pcc", "feature=plv"),
        ("normalize=window", "normalize=train"),
        ("window.seconds=2", "window.seconds=3"),
        ("model.width=3", "model.width=2"),
    ],
)
def test_fine_tuning_names_the_key_that_differs(pretrained, tmp_path, word, remedy):
    with pytest.raises(UserError, match=re.escape(remedy)):
        evaluate(tmp_path, *ONE_FOLD, *RCNN, f"model.init={pretrained}", word)


@pytest.mark.slow
def test_fine_tuning_quotes_a_channel_name_so_that_the_key_can_be_pasted(tmp_path):
    def train(out, channels, *words):
        data = np.random.default_rng(0).normal(0, 10, (12, 2, 384))
        trials = eegemo.Trials(data, [0, 1] * 6, subject=[1] * 12, sfreq=128, channels=channels)
        keys = [*RCNN, "model.epochs=1", "split.only_fold=1", "report=false", f"out={out}", *words]
        return eegemo.evaluate(eegemo.configure(*keys, data=trials))

    saved = train(tmp_path / "first", ["left (1)", "right (2)"]).models[0]
    with pytest.raises(UserError, match=re.escape("channels=['left (1)','right (2)']")):
        train(tmp_path / "second", ["right (2)", "left (1)"], f"model.init={saved}")


@pytest.mark.slow
def test_pretraining_on_a_test_subject_is_leaky_even_at_second_hand(pretrained, tmp_path):
    words = [*ONE_FOLD, *RCNN]
    other = evaluate(tmp_path / "other", *words, "dataset.seed=5", f"model.init={pretrained}")
    assert "leaky" not in other.flags
    for name, path in (("first", pretrained), ("second", other.models[0])):
        with pytest.warns(DataWarning, match="model.init .* They are 02"):
            run = evaluate(tmp_path / name, *words, "split.only_fold=2", f"model.init={path}")
        assert "leaky" in run.flags
