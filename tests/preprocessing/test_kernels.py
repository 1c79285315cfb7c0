"""Compiled kernels on disk, and the threads that run them."""

import ast
import multiprocessing
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import eegemo
from eegemo.core import threads
from eegemo.features import plv
from tests.support.segments import noise

MANY = 10**9
SCRIPT = """
from eegemo.core.kernels import kernel

@kernel("i8")
def double(x):
    return 2 * x

print("result", double(21))
"""


@pytest.fixture
def start(tmp_path):
    """Starts a process that runs a kernel, with a user's cache folder of its own."""
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"NUMBA_DEBUG_CACHE": "1", "XDG_CACHE_HOME": str(tmp_path / "user")}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, tmp_path / "script.py"]
    return lambda: subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    output = process.communicate()[0]
    assert "result 42" in output
    return output


@pytest.mark.slow
def test_two_processes_fill_the_cache_and_a_damaged_one_is_survived(start, tmp_path):
    for process in [start(), start()]:
        finish(process)
    assert "data loaded" in finish(start())
    (entry,) = tmp_path.rglob("*.nbc")
    entry.write_bytes(entry.read_bytes()[:100])
    assert "data loaded" not in finish(start())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
def test_kernels_run_where_folders_cannot_be_written(start, tmp_path):
    # A file in a folder's place stops even root.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "user").touch()
    assert "data saved" not in finish(start())
    (tmp_path / "user").unlink()
    finish(start())
    assert list((tmp_path / "user").rglob("*.nbc"))


def test_thread_limits_are_respected(monkeypatch):
    def threads_used():
        used = set()
        threads.for_each_slice(
            lambda _: (time.sleep(0.002), used.add(threading.get_ident())), 9, 1, MANY
        )
        return len(used)

    if threads.blas_libraries().lib_controllers:  # a Mac's Accelerate heeds only its variable
        with threadpool_limits(1):
            assert threads_used() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert threads_used() == 1


def test_every_item_is_visited_once_and_a_helpers_error_is_raised(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 2)
    visits = np.zeros(1000)
    both = threading.Barrier(2, timeout=60)
    threads.for_each_slice(lambda part: np.add(visits[part], 1, out=visits[part]), 1000, 7, MANY)
    assert (visits == 1).all()

    def fail_in_the_helper(_):
        both.wait()
        if threading.current_thread().name.startswith("eegemo"):
            raise KeyError

    with pytest.raises(KeyError):
        threads.for_each_slice(fail_in_the_helper, 2, 1, MANY)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_features_run_in_a_child_process(method):
    if method == "fork" and sys.platform != "linux":
        pytest.skip("Windows has no fork, and a Mac's Accelerate does not survive one")
    x = noise(40, 16, 600)
    expected = plv(x)
    with multiprocessing.get_context(method).Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(plv, [x]).get(120), expected)


@pytest.mark.slow
def test_no_kernel_uses_a_constant_of_another_file_which_numba_would_not_see_change():
    kernels = 0
    for path in Path(eegemo.__file__).parent.rglob("*.py"):
        tree = ast.parse(path.read_text("utf-8"))
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
        imported = {alias.name for node in imports for alias in node.names}
        for function in (node for node in tree.body if isinstance(node, ast.FunctionDef)):
            if any(ast.unparse(mark).startswith("kernel(") for mark in function.decorator_list):
                nodes = [node for statement in function.body for node in ast.walk(statement)]
                used = {node.id for node in nodes if isinstance(node, ast.Name)}
                assert not imported & used, path
                kernels += 1
    assert kernels > 5
