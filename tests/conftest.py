"""Settings and fixtures that every test shares."""

import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

from tests.support.commands import run_here
from tests.support.platforms import NO_RIGHT_TO_LINK

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

# Subprocesses inherit these too, so no test can reach W&B's servers.
os.environ.update(WANDB_MODE="offline", WANDB_ERROR_REPORTING="false", no_proxy="127.0.0.1")

# The workers of `-n auto` start after this file is read, and each has a core to itself.
os.environ["OMP_NUM_THREADS"] = "1"

# Every Python that a test starts runs the sitecustomize.py in this folder.
_STARTUP_FOLDER = str(Path(__file__).parent / "support/startup")
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [os.environ.get("PYTHONPATH"), _STARTUP_FOLDER])
)


@pytest.hookimpl(tryfirst=True)  # before pytest selects tests by their marks
def pytest_collection_modifyitems(items):
    """Mark every test on real recordings as slow, so that the quick tests are the same anywhere."""
    for item in items:
        if "real_data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector its walks through every imported library, which never go away."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.enable()
        gc.collect()
        gc.freeze()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    """Skip a test that makes a symbolic link, where Windows does not let this user make one."""
    try:
        return (yield)
    except OSError as error:
        if getattr(error, "winerror", None) == NO_RIGHT_TO_LINK:
            pytest.skip("Windows makes symbolic links only in Developer Mode")
        raise


@pytest.fixture(scope="session")
def real_data():
    """The folder of real recordings, which holds eegmat/ and formats/."""
    if not os.environ.get("EEGEMO_TEST_DATA"):
        pytest.skip("EEGEMO_TEST_DATA does not name a folder of real recordings")
    return Path(os.environ["EEGEMO_TEST_DATA"])


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: run_here(capsys, *words)


@pytest.fixture
def without_gpu(monkeypatch):
    """Makes `trainer.accelerator=auto` choose the CPU, where a stored run fixes that key."""
    monkeypatch.setattr("torch.cuda.is_available", lambda: False)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    monkeypatch.setattr("torch.backends.mps.is_available", lambda: False)


@pytest.fixture
def had_checkpoint(monkeypatch):
    """For each fold that is fitted, by its number, whether a checkpoint was there to go on from."""
    from eegemo.evaluation import cross_validation

    had_checkpoint = {}
    fit_fold = cross_validation.fit_fold

    def watched(planned, fold, options, *listener):
        had_checkpoint[fold.number] = options.store.checkpoint(fold.name).exists()
        return fit_fold(planned, fold, options, *listener)

    monkeypatch.setattr(cross_validation, "fit_fold", watched)
    return had_checkpoint


@pytest.fixture
def portable_dropout(monkeypatch):
    """Draws dropout's masks as they were drawn for the stored answers, under any PyTorch."""
    from tests.support.dropout import use_portable_dropout

    use_portable_dropout(monkeypatch)


@pytest.fixture(autouse=True)
def _usual_algorithms():
    """Undo a test's `deterministic=True`, which Lightning sets for the whole process."""
    yield
    torch = sys.modules.get("torch")
    if torch and torch.are_deterministic_algorithms_enabled():
        torch.use_deterministic_algorithms(False)


@pytest.fixture(scope="session", autouse=True)
def _private_folders(tmp_path_factory):
    """Keep the tests out of the user's feature cache and W&B folders."""
    for name in ("WANDB_CACHE_DIR", "WANDB_CONFIG_DIR", "WANDB_DATA_DIR"):
        os.environ[name] = str(tmp_path_factory.mktemp("wandb"))
    os.environ["EEGEMO_CACHE"] = str(tmp_path_factory.mktemp("cache"))
