"""An error inside a user's code shows their own line, wherever that code is called from."""

import sys
import traceback

import pytest

import eegemo
from eegemo import UserError
from eegemo.cli.job_process import Process
from eegemo.core import ownership, registry
from tests.support.lightning import lightning_may_warn

pytestmark = lightning_may_warn

DATA = ["dataset.n_subjects=2", "dataset.n_trials=8", "dataset.seconds=4", "channels=[F3,F4]"]
RUN = [*DATA, "feature=de", "split=loso", "report=false"]
NETWORK = [*RUN, "model=module", "model.epochs=1", "model.network._target_=faulty.Net"]
ESTIMATOR = [*RUN, "model=sklearn", "model.estimator._target_=faulty_estimator.Estimator"]

# Each faulty line ends in a comment, by which the tests find its number.
FAULTY = """
import math

import lightning as L
from torch import nn

import eegemo


class Net(nn.Module):
    def __init__(self, input_shape, n_classes, fault=None):
        super().__init__()
        self.fault = fault
        self.layer = nn.Linear(math.prod(input_shape), n_classes)
        if fault == "constructor":
            self.width = 1 / 0  # constructor

    def forward(self, x):
        if self.fault == "forward":
            x = x.no_such_method()  # forward
        if self.fault == "training" and self.training:
            x = x.view(7, 11, 13)  # training
        return self.layer(x.flatten(1))


class Classifier(eegemo.EEGClassifier):
    def training_step(self, batch, batch_idx):
        return self.loss(self(batch.x), batch.y[:1])  # step


def transform(x):
    return x.no_such_mask()  # transform


def loss(logits, y):
    return logits[:, 99]  # loss


class Callback(L.Callback):
    def __init__(self, early=False):
        if early:
            raise OSError("no such table")  # arguments

    def on_train_epoch_end(self, trainer, module):
        print({}["absent"])  # callback
"""
FAULTY_ESTIMATOR = """
from sklearn.dummy import DummyClassifier


class TwoArguments(Exception):
    def __init__(self, what, why):
        super().__init__(f"{what} is {why}")


class Estimator(DummyClassifier):
    def fit(self, x, y):
        if self.constant == "odd":
            raise TwoArguments("fit", "odd")  # odd
        return [][len(x)]  # estimator
"""
SOURCES = {
    "faulty": FAULTY,
    "faulty_estimator": FAULTY_ESTIMATOR,
    "faulty_import": "\nrate = undefined_name  # import\n",
    "faulty_dependency": "\nimport no_such_library  # dependency\n",
    "faulty_syntax": "\ndef broken(:  # syntax\n",
}


@pytest.fixture(autouse=True)
def _faulty_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path, str(tmp_path)])
    monkeypatch.setattr(ownership, "_named_packages", set())
    for variable in ("EEGEMO_TRACEBACK", "HYDRA_FULL_ERROR"):
        monkeypatch.delenv(variable, raising=False)
    for name, source in SOURCES.items():
        (tmp_path / f"{name}.py").write_text(source, "utf-8")
    yield
    for name in SOURCES:
        sys.modules.pop(name, None)


def assert_shows_only(mark, text):
    """Check that the text quotes the line that ends in this comment, and none of a library's."""
    ((name, number, line),) = [
        (name, number, line.strip())
        for name, source in SOURCES.items()
        for number, line in enumerate(source.splitlines(), 1)
        if line.endswith(f"# {mark}")
    ]
    assert f'{name}.py", line {number}' in text
    assert line in text
    assert "site-packages" not in text
    assert "fitting.py" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mark", "words", "status", "error"),
    [
        ("constructor", [*NETWORK, "model.network.fault=constructor"], 2, "ZeroDivisionError"),
        ("forward", [*NETWORK, "model.network.fault=forward"], 2, "AttributeError"),
        ("training", [*NETWORK, "model.network.fault=training"], 1, "RuntimeError: shape"),
        ("loss", [*NETWORK, "model.loss._target_=faulty.loss"], 2, "IndexError"),
        ("callback", [*NETWORK, "+callbacks.a._target_=faulty.Callback"], 1, "KeyError: 'absent'"),
        (
            "arguments",
            [*NETWORK, "+callbacks.a._target_=faulty.Callback", "+callbacks.a.early=true"],
            2,
            "no such table",
        ),
        ("step", [*NETWORK, "model.classifier._target_=faulty.Classifier"], 1, "classifier.py"),
        ("transform", [*NETWORK, "model.augment=[{_target_:faulty.transform}]"], 1, "no_such_mask"),
        ("estimator", ESTIMATOR, 1, "IndexError"),
        ("import", [*NETWORK, "model.loss._target_=faulty_import.loss"], 1, "NameError"),
        ("dependency", [*NETWORK, "model.loss._target_=faulty_dependency.loss"], 2, "No module"),
        ("syntax", [*NETWORK, "model.loss._target_=faulty_syntax.loss"], 2, "invalid syntax"),
    ],
)
def test_a_command_shows_the_users_line(cli, mark, words, status, error):
    done = cli("train", *words)
    assert done.status == status
    assert error in done.err
    assert_shows_only(mark, done.err)


def test_a_plugin_that_was_installed_counts_as_the_users_code(cli, tmp_path, monkeypatch):
    installed = tmp_path / "site-packages"
    installed.mkdir()
    (installed / "installed_plugin.py").write_text("rate = 1 / 0\n", "utf-8")
    monkeypatch.syspath_prepend(installed)
    monkeypatch.setenv("EEGEMO_PLUGINS", "installed_plugin")
    registry.load_plugins.cache_clear()
    done = cli("train", *RUN, "model=knn")
    assert done.status == 1
    assert 'installed_plugin.py", line 1' in done.err
    assert done.err.count('File "') == 1


def test_the_whole_traceback_can_be_asked_for(cli, monkeypatch):
    assert "EEGEMO_TRACEBACK=1" in cli("train", *ESTIMATOR).err
    monkeypatch.setenv("EEGEMO_TRACEBACK", "1")
    assert "cross_validation.py" in cli("train", *ESTIMATOR).err
    with pytest.raises(IndexError) as caught:
        eegemo.evaluate(eegemo.configure(*ESTIMATOR))
    assert "cross_validation.py" in "".join(traceback.format_exception(caught.value))


def test_a_fault_of_our_own_keeps_its_traceback(cli, monkeypatch):
    monkeypatch.setattr("eegemo.evaluation.cross_validation.fit_fold", None)
    with pytest.raises(TypeError) as caught:
        cli("train", *ESTIMATOR)
    assert "cross_validation.py" in "".join(traceback.format_exception(caught.value))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mark", "words", "kind"),
    [
        ("training", [*NETWORK, "model.network.fault=training"], RuntimeError),
        ("forward", [*NETWORK, "model.network.fault=forward"], UserError),
        ("estimator", [*ESTIMATOR, "jobs=2"], IndexError),
    ],
)
def test_in_python_the_error_keeps_its_type_and_loses_our_frames(mark, words, kind):
    with pytest.raises(kind) as caught:
        eegemo.evaluate(eegemo.configure(*words))
    assert caught.type is kind
    assert_shows_only(mark, "".join(traceback.format_exception(caught.value)))


@pytest.mark.slow
def test_a_workers_error_arrives_even_if_its_class_cannot_be_unpickled(cli):
    done = cli("train", *ESTIMATOR, "model.estimator.constant=odd", "jobs=2")
    assert done.status == 1
    assert "TwoArguments: fit is odd" in done.err
    assert_shows_only("odd", done.err)


def test_a_sweep_shows_the_line_of_each_job_that_failed(cli):
    done = cli("train", "-m", *ESTIMATOR, "seed=1,2")
    assert done.status == 1
    assert_shows_only("estimator", done.err)
    assert_shows_only("estimator", done.err.partition("seed=2 failed: IndexError")[2])


@pytest.mark.slow
def test_a_launched_job_reports_the_line_from_its_log(tmp_path):
    outcome = Process("job", ESTIMATOR, {}, tmp_path, tmp_path, slots=[])()
    assert outcome.message.endswith("IndexError: list index out of range")
    assert_shows_only("estimator", outcome.message)
