import cProfile
import multiprocessing
import os
import threading
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, UserError
from eegemo.core import threads
from eegemo.core.errors import TrialWarning
from eegemo.data.windows import load_windows
from eegemo.datasets.deap import Deap
from tests.support.deap import random_deap, write_deap

# The small files have this many trials of 4 s, and so four times as many windows of 1 s.
N_TRIALS = 8
WINDOWS_PER_FILE = 4 * N_TRIALS


@pytest.fixture
def deap(tmp_path):
    """The words that select two small DEAP files, in a folder with an awkward name."""
    root = tmp_path / "数据 deap (1)"
    for subject in (1, 2):
        write_deap(root, *random_deap(subject, N_TRIALS, seconds=4), subject)
    return ["dataset=deap", f"dataset.root={root}", "feature=de", "model=knn", f"cache={root}/c"]


def windows(*words):
    return eegemo.configure(*words).windows()


def entries(words):
    return sorted(eegemo.configure(*words).cache.glob("features/*.safetensors"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["model=svm", "split=kfold", "seed=4", "normalize=none", "dataset.target=arousal"]
)
def test_other_keys_parse_no_source(deap, change):
    first = windows(*deap)
    profile = cProfile.Profile()
    again = profile.runcall(windows, *deap, change)
    assert Deap.read.__code__ not in [call.code for call in profile.getstats()]
    assert (first.n_computed, again.n_computed) == (2, 0)
    np.testing.assert_array_equal(again.x, first.x)


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        "window.seconds=2",
        "window.overlap=0.5",
        "feature.bands=[alpha]",
        "feature.baseline=none",
        "channels=emotion4",
        "preprocess.band=[3,50]",
    ],
)
def test_a_changed_setting_rebuilds(deap, change):
    first = windows(*deap)
    changed = windows(*deap, change)
    assert changed.n_computed == 2
    assert changed.digest() != first.digest()


def test_only_a_changed_file_is_rebuilt_even_with_its_old_size_and_time(deap):
    first = windows(*deap)
    path = eegemo.configure(*deap).dataset.root / "s02.dat"
    before = path.stat()
    write_deap(path.parent, *random_deap(9, N_TRIALS, seconds=4), 2)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    again = windows(*deap)
    assert again.n_computed == 1
    np.testing.assert_array_equal(again.x[:WINDOWS_PER_FILE], first.x[:WINDOWS_PER_FILE])
    assert not np.allclose(again.x[WINDOWS_PER_FILE:], first.x[WINDOWS_PER_FILE:])


@pytest.mark.slow
@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b"", lambda b: b[:-1] + b"\x7f"])
def test_a_damaged_entry_is_rebuilt(deap, damage):
    first = windows(*deap)
    entry = entries(deap)[0]
    entry.write_bytes(damage(entry.read_bytes()))
    again = windows(*deap)
    assert (again.n_computed, again.digest()) == (1, first.digest())


@pytest.mark.slow
def test_a_build_that_dies_halfway_or_has_a_wrong_path_leaves_nothing_wrong(deap, tmp_path):
    clean = windows(*deap, f"cache={tmp_path}/clean")
    with pytest.raises(UserError, match="looked for"):
        windows(*deap, f"dataset.root={tmp_path}/nowhere")

    def dying(path, *arguments, **options):
        if entries(deap):
            raise KeyboardInterrupt
        return replace(path, *arguments, **options)

    replace = os.replace
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "replace", dying)
        windows(*deap)
    resumed = windows(*deap)
    assert (resumed.n_computed, resumed.digest()) == (1, clean.digest())


@pytest.mark.slow
def test_two_spawned_builds_at_once_agree_with_a_clean_one(deap, tmp_path):
    experiment = eegemo.configure(*deap)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        builds = [pool.submit(experiment.windows) for _ in range(2)]
        digests = {build.result().digest() for build in builds}
    assert digests == {windows(*deap, f"cache={tmp_path}/clean").digest()}
    assert len(entries(deap)) == 2


def test_a_warm_cache_repeats_its_warnings(tmp_path):
    data, ratings = random_deap(seconds=2)
    data[4, 0, -40:] = data[5, 1] = 0
    ratings[:4, 0] = 4.96, 5.0, 5.04, np.nan
    write_deap(tmp_path, data, ratings)
    for _ in range(2):
        with pytest.warns(DataWarning) as caught:
            found = windows("dataset=deap", f"dataset.root={tmp_path}", "feature=de", "model=knn")
        text = " ".join(str(warning.message) for warning in caught)
        assert "Subject 01, session 1, trial 5: flat or missing signal in Fp1" in text
        assert "Bad electrodes were found in subject 01: AF3 (flat, 3% of the time)" in text
        assert "trial 4 is left out: its valence rating is missing" in text
        assert found.trials()["label"].tolist()[:3] == [0, 0, 1]
        assert 4 not in found.table["trial"].to_numpy()


@pytest.mark.slow
def test_sources_computed_side_by_side_give_the_same_windows_and_warnings(tmp_path, monkeypatch):
    for subject in range(1, 5):
        data, ratings = random_deap(subject, N_TRIALS, seconds=1)
        data[subject, 0, :40] = 0
        write_deap(tmp_path, data, ratings, subject)
    readers = set()
    read = Deap.read
    monkeypatch.setattr(Deap, "read", lambda *a: readers.add(threading.get_ident()) or read(*a))

    def load(count):
        monkeypatch.setattr(threads, "thread_count", lambda: count)
        words = (f"dataset.root={tmp_path}", f"cache={tmp_path}/{count}", "channels=emotion4")
        with pytest.warns(TrialWarning):
            return windows("dataset=deap", "feature=de", "model=knn", *words)

    alone = load(1)
    together = load(3)
    assert len(readers) > 1 and len(alone.warnings) >= 4
    assert (together.digest(), together.warnings) == (alone.digest(), alone.warnings)


def test_a_plugin_is_checked_first_read_in_one_thread_and_its_warnings_are_kept(deap, monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)
    experiment = eegemo.configure(*deap, "channels=emotion4")
    write_deap(experiment.dataset.root, *random_deap(3, N_TRIALS, seconds=1), 3)

    class Mine(Deap):
        def check(self, sources):
            calls.append(len(sources))

        def read(self, source):
            calls.append(threading.get_ident())
            warnings.warn("Mine.", DataWarning, stacklevel=1)
            return super().read(source)

    calls = []
    dataset = Mine(root=experiment.dataset.root)
    for _ in range(2):
        with pytest.warns(DataWarning, match="Mine."):
            found = load_windows(dataset, experiment.pipeline(), experiment.cache)
        assert "Mine." in found.warnings
    assert calls == [3, *[threading.get_ident()] * 3]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_subjects(tmp_path):
    def peak(subjects):
        words = ("feature=raw", "model=knn", "dataset.n_trials=8", f"dataset.n_subjects={subjects}")
        experiment = eegemo.configure(*words, f"cache={tmp_path}/{subjects}")
        tracemalloc.start()
        experiment.windows(keep_features=False)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)
    assert peak(20) < 1.2 * peak(2)
