"""With `jobs=auto`, small folds share a GPU, as far as the cores and both memories allow."""

import os

import pytest
import torch

import eegemo
from eegemo.core.errors import DataWarning
from eegemo.evaluation import gpu_sharing, workers
from eegemo.evaluation.workers import Workers, worker_environments
from tests.support.stand_in_gpu import listing_cards, stand_in_gpu

GIB = 2**30


@pytest.fixture
def machine(monkeypatch):
    """Gives the host this many cores and GiB."""
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def set_size(cores=16, memory=128):
        monkeypatch.setattr(workers, "thread_count", lambda: cores)
        monkeypatch.setattr("joblib.cpu_count", lambda: cores)
        monkeypatch.setattr(gpu_sharing, "available_memory", lambda: memory * GIB)

    set_size()
    return set_size


def gpus_of_workers(*words, n_items=99, data_bytes=0):
    environments = worker_environments(eegemo.configure(*words), n_items, data_bytes)
    return [variables.get("CUDA_VISIBLE_DEVICES") for variables in environments]


@pytest.mark.parametrize(
    ("host", "card", "data_gib", "n_workers"),
    [
        ({}, {"free_gib": 80}, 0, 8),
        ({"cores": 2, "memory": 12}, {"free_gib": 15}, 0, 2),  # Colab
        ({"memory": 8}, {"free_gib": 80}, 0, 3),
        ({"memory": 32}, {"free_gib": 80}, 3, 3),
        ({}, {"free_gib": 5}, 0, 2),
        ({}, {"free_gib": 15}, 3, 3),
        ({}, {"free_gib": 1}, 0, 1),
        ({}, {"free_gib": 80, "mode": "Exclusive_Process"}, 0, 1),
    ],
)
def test_the_scarcest_resource_bounds_the_workers(machine, host, card, data_gib, n_workers):
    machine(**host)
    with stand_in_gpu(memory=80 * GIB), listing_cards("Tesla T4", **card):
        assert gpus_of_workers("jobs=auto", data_bytes=data_gib * GIB) == ["0"] * n_workers


def test_workers_take_the_visible_gpus_in_turn(machine, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,6")
    with stand_in_gpu(memory=4 * GIB), listing_cards():
        torch.cuda.device_count.return_value = 2
        assert gpus_of_workers("jobs=auto") == ["4", "6", "4", "6"]
        assert gpus_of_workers("jobs=auto", n_items=2) == ["4", "6"]
        assert gpus_of_workers("jobs=3") == ["4", "6", "4"]
        assert gpus_of_workers("jobs=auto", "trainer.devices=[1]") == [None] * 2
        assert gpus_of_workers("jobs=auto", "trainer.accelerator=cpu") == [None] * 16
        assert gpus_of_workers("jobs=auto", "model=svm") == [None] * 16


def test_a_macs_workers_fit_its_one_memory(machine):
    machine(cores=10, memory=16)
    with stand_in_gpu("mps"):
        assert gpus_of_workers("jobs=auto") == [None] * 3


@pytest.mark.slow
def test_a_gpu_that_fills_up_is_no_longer_shared(machine, monkeypatch, tmp_path):
    def square_if_alone(number):
        is_sharing = os.environ["OMP_NUM_THREADS"] == "1"
        if is_sharing and number == 3:
            raise RuntimeError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        return number**2

    machine(cores=2)
    room = gpu_sharing.GPURoom(n_gpus=1, free_bytes=16 * GIB)
    monkeypatch.setattr(workers, "room_for", lambda experiment: room)
    experiment = eegemo.configure("jobs=auto", "model=knn")  # Its workers start sooner.
    with Workers(experiment, tmp_path) as pool, pytest.warns(DataWarning, match="one at a time"):
        results = sorted(pool.map(square_if_alone, range(6)))
    assert results == [(number, number**2) for number in range(6)]
    assert not list(tmp_path.iterdir())
