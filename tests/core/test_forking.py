"""Sharing tasks with a fork."""

import os
import sys
import threading
import time

import pytest

from eegemo.core import forking
from eegemo.reporting.figures import Picture, figure_style, new_figure, publish_all

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture(autouse=True)
def two_free_cores(monkeypatch):
    """The tests run on one thread, and beside the threads of their runner."""
    monkeypatch.setattr(forking, "thread_count", lambda: 2)
    monkeypatch.setattr(forking.threading, "enumerate", lambda: [threading.current_thread()])


def meeting_tasks(folder, in_fork=lambda: None):
    """Two tasks that note their process. Each waits for the other, so one process gets only one."""
    parent = os.getpid()

    def task(name, other):
        (folder / f"{name}.begun").touch()
        deadline = time.monotonic() + 60
        while not (folder / f"{other}.begun").exists() and time.monotonic() < deadline:
            time.sleep(0.001)
        if os.getpid() != parent:
            in_fork()
        (folder / f"{name}.done").write_text(str(os.getpid()))

    return [lambda: task("a", "b"), lambda: task("b", "a")]


def processes_in(folder):
    return [int(path.read_text()) for path in folder.glob("*.done")]


def test_two_processes_share_the_tasks_and_both_have_ended(tmp_path):
    forking.share_with_fork(meeting_tasks(tmp_path, in_fork=lambda: time.sleep(0.1)))
    (child,) = set(processes_in(tmp_path)) - {os.getpid()}
    assert len(processes_in(tmp_path)) == 2
    with pytest.raises(ChildProcessError):
        os.waitpid(child, os.WNOHANG)


def test_the_tasks_of_a_failed_fork_are_done_again(tmp_path):
    forking.share_with_fork(meeting_tasks(tmp_path, in_fork=lambda: 1 / 0))
    assert processes_in(tmp_path) == [os.getpid()] * 2


def test_an_error_is_raised_whichever_process_meets_it():
    with pytest.raises(ZeroDivisionError):
        forking.share_with_fork([lambda: None, lambda: 1 / 0, lambda: None])


@pytest.mark.parametrize("hindrance", ["thread", "platform", "one core"])
def test_there_is_no_fork_where_it_is_unsafe_or_useless(monkeypatch, hindrance):
    monkeypatch.setattr(forking.os, "fork", None)
    if hindrance == "thread":
        monkeypatch.setattr(forking.threading, "enumerate", lambda: [threading.Thread()])
    if hindrance == "platform":
        monkeypatch.setattr(forking.sys, "platform", "darwin")
    if hindrance == "one core":
        monkeypatch.setattr(forking, "thread_count", lambda: 1)
    done = []
    forking.share_with_fork([lambda: done.append(1), lambda: done.append(2)])
    assert done == [1, 2]


def test_shared_figures_are_those_that_one_process_draws(tmp_path):
    def pictures():
        for n_panels in (1, 3, 2):
            with figure_style():
                figure = new_figure(2, [])
                figure.subplots(1, n_panels)
            yield Picture(f"of_{n_panels}", f"{n_panels} panels", figure)

    alone = [picture.publish(tmp_path / "alone") for picture in pictures()]
    assert publish_all(list(pictures()), tmp_path / "shared") == alone
