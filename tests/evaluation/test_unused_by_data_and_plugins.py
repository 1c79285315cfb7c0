"""Keys that a study's files or a plugin's code leave without effect are named."""

import importlib

import numpy as np
import pytest

import eegemo
from eegemo.core.errors import collect_warnings
from eegemo.experiment.unused_by_data import warn_of_keys_unused_by_data
from eegemo.experiment.unused_by_plugins import warn_of_unused_by_plugins
from tests.support.recordings import NAMES, noise, write_edf

PLUGIN = """
from eegemo.extend import ClassicalModel, Dataset, Network

class Plain(Network):
    name = "plain"
    def encoder(self, block, channels, sfreq): ...
    def training_step(self, batch): ...

class Means(ClassicalModel):
    name = "means"
    def fit_vectors(self, x, y, chosen): ...
    def predict_vectors(self, x, tensors): ...
    def calibrate(self, chosen, scores, y): ...

class Hum(Dataset):
    name = "hum"
    def find_sources(self): ...
    def read(self, source): ...
"""
FILE_KEYS = ["dataset.sfreq=100", "dataset.channel_names=[O1,O2,Oz]", "dataset.unit=mV"]


def unused_by(check, argument):
    with collect_warnings() as warnings:
        check(argument)
    return " ".join(text.partition(" not used")[0] for text in warnings)


def unused_by_data(*words):
    return unused_by(warn_of_keys_unused_by_data, eegemo.configure("model=ridge", *words).dataset)


def folder_of(root, ending, write):
    for label in ("calm", "tense"):
        write(root / f"01_{label}{ending}")
    pattern = f"dataset.pattern={{subject}}_{{label}}{ending}"
    return ["dataset=folder", f"dataset.root={root}", pattern]


@pytest.mark.parametrize(
    ("data", "moot_target", "rating"),
    [
        ("deap", "calm_stress", "arousal"),
        ("faced", "valence", "arousal"),
        ("sam40", "task", "stress"),
    ],
)
def test_a_threshold_is_named_where_no_rating_is_cut(data, moot_target, rating):
    words = [f"dataset={data}", "dataset.threshold=4", "dataset.at_threshold=high"]
    named = unused_by_data(*words, f"dataset.target={moot_target}")
    assert named == "dataset.threshold and dataset.at_threshold are"
    assert unused_by_data(*words, f"dataset.target={rating}") == ""
    assert unused_by_data(f"dataset={data}", f"dataset.target={moot_target}") == ""


@pytest.mark.slow
def test_keys_for_what_the_files_state_themselves_are_named(tmp_path):
    words = folder_of(tmp_path, ".edf", lambda path: write_edf(path, noise()))
    keys = [*FILE_KEYS, "dataset.variable=eeg", "dataset.bad_channels=drop", "dataset.threshold=2"]
    named = unused_by_data(*words, *keys)
    assert [key for key in keys if key.partition("=")[0] not in named] == []


@pytest.mark.slow
def test_keys_for_what_the_files_lack_are_not_named(tmp_path):
    words = folder_of(tmp_path, ".npy", lambda path: np.save(path, noise(len(NAMES)) / 1000))
    assert unused_by_data(*words, *FILE_KEYS) == ""


def unused_by_plugin(tmp_path, monkeypatch, source):
    (tmp_path / f"{tmp_path.name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    plugin = importlib.import_module(tmp_path.name)
    experiment = eegemo.configure("model=ridge")
    changes = [
        {"model": plugin.Plain(dropout=0.1)},
        {"model": plugin.Means(class_weight="none")},
        {"dataset": plugin.Hum(root=tmp_path)},
    ]
    variants = [experiment.model_copy(update=change) for change in changes]
    return " ".join(unused_by(warn_of_unused_by_plugins, variant) for variant in variants)


def test_what_a_plugin_never_reads_or_has_called_is_named(tmp_path, monkeypatch):
    named = unused_by_plugin(tmp_path, monkeypatch, PLUGIN)
    expected = "model.dropout Plain.training_step model.class_weight Means.calibrate dataset.root"
    assert named.replace(" is", "") == expected


def test_a_plugin_that_uses_them_gets_no_warning(tmp_path, monkeypatch):
    source = PLUGIN.replace("sfreq): ...", "sfreq): return self.dropout")
    source = source.replace("chosen): ...", "chosen): return self.class_weights(y)")
    source = source.replace("source): ...", "source): return self.root")
    source = source.replace("training_step(self, batch)", "layer(self)")
    source = source.replace('"means"', '"means"\n    def candidates(self): return [{}, {"k": 1}]')
    assert unused_by_plugin(tmp_path, monkeypatch, source).strip() == ""
