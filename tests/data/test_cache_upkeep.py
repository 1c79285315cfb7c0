"""What retires a cached feature, how the cache is bounded, and how features are held."""

import importlib
import os
import sys
import time
import tracemalloc

import numpy as np
import pytest

import eegemo
from eegemo import UserError
from eegemo.core import environment, registry
from eegemo.data import cache as cache_module
from eegemo.data.cache_folder import cache_usage, prune
from eegemo.data.windows import load_windows
from eegemo.datasets.simulated import Simulated
from tests.support.in_memory import pipeline

PLUGIN = """
import numpy as np
from eegemo.extend import Block, Feature, register

@register("constant")
class Constant(Feature):
    kind = "vector"

    def block(self, channels, sfreq, length):
        return Block(self.name, self.kind, (1, 1, 1))

    def compute(self, segment):
        return np.full((segment.n_windows, 1, 1, 1), 1.0)
"""


@pytest.fixture
def load(tmp_path):
    def windows(*feature, subjects=2, seconds=2, on_progress=None, **keys):
        dataset = Simulated(n_subjects=subjects, n_trials=4, n_channels=4, seconds=seconds)
        return load_windows(dataset, pipeline(*feature, **keys), tmp_path, on_progress)

    return windows


def age(folder, seconds):
    for path in folder.glob("features/*"):
        then = path.stat().st_mtime - seconds
        os.utime(path, (then, then))


def test_a_plugin_edited_after_its_import_does_not_poison_the_cache(load, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(registry._REGISTERED, "feature", dict(registry._REGISTERED["feature"]))
    path = tmp_path / "edited_plugin.py"
    path.write_text(PLUGIN)
    plugin = importlib.import_module(path.stem)
    path.write_text(PLUGIN.replace("1.0", "2.0"))
    assert load("constant").x.max() == 1
    importlib.reload(plugin)
    assert load("constant").x.max() == 2
    importlib.reload(plugin)
    assert load("constant").n_computed == 0
    del sys.modules[path.stem]


def test_the_least_recently_used_entries_go_first(load, tmp_path, monkeypatch):
    for band in ("theta", "alpha", "theta"):
        load(bands=band)
        age(tmp_path, 10)
    monkeypatch.setenv("EEGEMO_CACHE_GB", str(cache_usage(tmp_path).size * 1.1e-9))
    load(bands="beta")
    usage = cache_usage(tmp_path)
    assert usage.n_files == 4 and usage.size <= usage.bound
    assert [load(bands=band).n_computed for band in ("beta", "theta", "alpha")] == [0, 0, 2]


def test_pruning_spares_what_is_in_use_and_what_is_not_the_caches(load, tmp_path, monkeypatch):
    monkeypatch.setenv("EEGEMO_CACHE_GB", "0")
    load("pcc")
    folder = tmp_path / "features"
    abandoned, written = (folder / f".{digit * 32}.partial" for digit in "01")
    mine, mapped = folder / "model.safetensors", folder / f"{'a' * 32}.npy"
    abandoned.touch(), mine.touch()
    age(tmp_path, 10**6)
    written.touch(), mapped.touch()
    age(tmp_path, 600)
    load("de")
    assert not abandoned.exists() and written.exists() and mine.exists() and mapped.exists()
    assert [load(name).n_computed for name in ("de", "pcc")] == [0, 2]


def test_a_job_whose_entries_are_pruned_under_it_gets_the_same_features(
    load, tmp_path, monkeypatch
):
    expected = load()
    monkeypatch.setenv("EEGEMO_CACHE_GB", "0")
    monkeypatch.setattr(cache_module, "_HELD_BYTES", 0)
    found = load(on_progress=lambda *_: prune(tmp_path, (), time.time() + 9))
    assert found.digest() == expected.digest()


@pytest.mark.parametrize("variable", ["EEGEMO_CACHE_GB", "EEGEMO_MEMORY_GB"])
@pytest.mark.parametrize("text", ["20GB", "-1", "nan"])
def test_a_bound_that_is_no_number_is_refused(load, monkeypatch, variable, text):
    monkeypatch.setenv(variable, text)
    with pytest.raises(UserError, match=f"{variable}={text} is not valid"):
        load()


def test_features_are_held_once(load):
    load("raw", subjects=16, seconds=40)
    tracemalloc.start()
    size = load("raw", subjects=16, seconds=40).x.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.3 * size


def test_features_beyond_the_allowance_are_mapped_and_checked(load, tmp_path, monkeypatch):
    expected = load("raw")
    monkeypatch.setenv("EEGEMO_MEMORY_GB", "0")
    found = load("raw")
    assert isinstance(found.x, np.memmap) and found.digest() == expected.digest()
    (path,) = tmp_path.glob("features/*.npy")
    inode = path.stat().st_ino
    assert load("raw").digest() == expected.digest() and path.stat().st_ino == inode
    del found
    path.write_bytes(path.read_bytes()[:-4] + b"oops")
    assert load("raw").digest() == expected.digest()


@pytest.mark.slow
def test_a_run_on_mapped_features_predicts_the_same(tmp_path, monkeypatch):
    def predictions(name):
        small = ("dataset.n_subjects=2", "dataset.n_channels=4", "dataset.seconds=3")
        words = ("model=logreg", "normalize=subject", "report=false", f"out={tmp_path / name}")
        return eegemo.evaluate(eegemo.configure(*small, *words)).predictions

    held = predictions("held")
    monkeypatch.setenv("EEGEMO_MEMORY_GB", "0")
    assert predictions("mapped").equals(held)


def test_a_jobs_memory_limit_is_found_in_any_group_above_it(tmp_path):
    for name, limit in [
        ("slurm/job/memory.max", "max"),
        ("slurm/memory.max", "4000\n"),
        ("memory/old/memory.limit_in_bytes", "5000"),
    ]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit)
    (tmp_path / "groups").write_text("0::/slurm/job\n3:cpu:/x\n4:memory:/old\n")
    assert list(environment._cgroup_memory_limits(tmp_path / "groups", tmp_path)) == [4000, 5000]
