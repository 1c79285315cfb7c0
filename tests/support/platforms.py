"""Imitations of Windows and macOS, for tests that run on Linux.

Only this project's own code sees another `sys.platform` or misses a name, since the libraries that
are installed here could not work as on those systems. The rules for files hold for all code. A
process that a test starts is not imitated.

To try other tests so, run `python -m pytest -p tests.support.platforms --as-windows FILE`. A test
that compares the project's text of a path with a library's then fails, though it would pass there.
"""

import builtins
import contextlib
import ctypes
import errno
import io
import os
import pathlib
import pkgutil
import posixpath
import re
import signal
import subprocess
import sys
import tempfile
import types
from pathlib import Path

import filelock
import pytest

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="the imitations are for Linux")

_ROOT = Path(__file__).parents[2]
_PROJECT_FOLDERS = tuple(f"{_ROOT / name}{os.sep}" for name in ("eegemo", "tests", "benchmarks"))

_POSIX_NAMES_IN_OS = """chown fork geteuid getgid getloadavg getpgid getuid killpg mkfifo nice pread
register_at_fork sched_getaffinity sched_setaffinity setsid statvfs sysconf uname wait4"""
_POSIX_SIGNALS = "SIGALRM SIGCHLD SIGHUP SIGKILL SIGPIPE SIGQUIT SIGSTOP SIGUSR1 SIGUSR2 alarm"
_LINUX_NAMES_IN_OS = "sched_getaffinity sched_setaffinity posix_fadvise"

MAX_PATH = 259
_MAX_FOLDER_PATH = 247
_FORBIDDEN_NAME = re.compile(
    r'.*[<>:"|?*\x00-\x1f].*|.*[ .]|(con|prn|aux|nul|com\d|lpt\d)(\..*)?', re.IGNORECASE | re.DOTALL
)
NO_RIGHT_TO_LINK = 1314  # Windows' error for a symbolic link without Developer Mode
# A library that is first imported during an imitation may keep a wrapper, which must then rest.
_state = types.SimpleNamespace(is_windows=False)


def imitate_windows(patch, long_paths=False):
    """Behave as Windows does, until the `MonkeyPatch` is undone."""
    patch.setattr(_state, "is_windows", True)
    _show_project(patch, sys, {"platform": "win32"})
    _show_project(patch, os, {"name": "nt", "sep": "\\"}, missing=_POSIX_NAMES_IN_OS.split())
    _show_project(patch, signal, {}, missing=_POSIX_SIGNALS.split())
    _add_windll(patch, long_paths)
    _use_windows_text(patch)
    _use_backslashes(patch)
    _apply_rules_for_names(patch, long_paths)
    _protect_open_files(patch)
    _restrict_processes(patch)


def imitate_macos(patch):
    """Behave as a Mac does, whose BLAS threadpoolctl does not know."""
    from threadpoolctl import ThreadpoolController

    _show_project(patch, sys, {"platform": "darwin"})
    _show_project(patch, os, {}, missing=_LINUX_NAMES_IN_OS.split())
    no_libraries = ThreadpoolController().select(user_api="none")
    patch.setattr("eegemo.core.threads.blas_libraries", lambda: no_libraries)


def add_finder_files(folder):
    """Add what macOS leaves on a USB drive: `.DS_Store`, and a `._NAME` beside each entry."""
    apple_double = b"\0\5\x16\7\0\2\0\0Mac OS X        ".ljust(4096, b"\0")
    for path in list(folder.rglob("*")):
        path.with_name(f"._{path.name}").write_bytes(apple_double)
        path.with_name(".DS_Store").write_bytes(b"\0\0\0\1Bud1")


# What the project's code sees.


def _is_called_by_project():
    """Whether the function that asks was called from this project, other than from this file."""
    file = sys._getframe(2).f_code.co_filename
    return file.startswith(_PROJECT_FOLDERS) and file != __file__


def _show_project(patch, module, values, missing=()):
    """Give some of a module's names other values, or none, in the eyes of this project's code."""

    def disguised(name):
        def get(self):
            names = values if _is_called_by_project() else vars(self)
            if name not in names:
                raise AttributeError(f"module '{self.__name__}' has no attribute '{name}'")
            return names[name]

        return property(get, lambda self, value: vars(self).update({name: value}))

    properties = {name: disguised(name) for name in (*values, *missing)}
    patch.setattr(module, "__class__", type("module", (types.ModuleType,), properties))


def _add_windll(patch, long_paths):
    """Supply the functions of Windows that the project calls."""
    ntdll = types.SimpleNamespace(RtlAreLongPathsEnabled=lambda: long_paths)
    # It fails, as it does in some virtual machines.
    kernel32 = types.SimpleNamespace(GetPhysicallyInstalledSystemMemory=lambda kilobytes: 0)
    windll = types.SimpleNamespace(ntdll=ntdll, kernel32=kernel32)
    _show_project(patch, ctypes, {"windll": windll})


def _use_backslashes(patch):
    """Make the project see backslashes in a path's text, and let a `Path` accept them."""
    with_slashes = pathlib.PurePath.__str__

    def as_text(path):
        text = with_slashes(path)
        return text.replace("/", "\\") if _is_called_by_project() else text

    patch.setattr(pathlib.PosixPath, "__str__", as_text)
    patch.setattr(posixpath, "altsep", "\\")
    if hasattr(pathlib, "_posix_flavour"):  # Python 3.11 keeps its own copy
        patch.setattr(pathlib._posix_flavour, "altsep", "\\")
    # The functions that `_check_before` wraps accept backslashes, which libraries hand on to them.
    for name in ("stat", "lstat", "listdir", "scandir", "chdir"):
        _check_before(patch, os, name, lambda *_, **__: None)
    for name in ("abspath", "realpath"):
        _check_before(patch, posixpath, name, lambda *_, **__: None)

    def find_modules_in(folder):
        if "\\" not in folder:
            raise ImportError  # the next hook is asked
        return pkgutil.get_importer(folder.replace("\\", "/"))

    patch.setattr(sys, "path_hooks", [find_modules_in, *sys.path_hooks])


def _restrict_processes(patch):
    real_init = subprocess.Popen.__init__
    folders = (tempfile.gettempdir(), os.fspath(_ROOT))
    path_starts = [folder.replace("/", "\\") for folder in folders]

    def for_linux(word):
        has_path = isinstance(word, str) and any(start in word for start in path_starts)
        return word.replace("\\", "/") if has_path else word

    def init(self, args, *more, **options):
        if options.get("preexec_fn") and _is_called_by_project():
            raise ValueError("preexec_fn is not supported on Windows platforms")
        if isinstance(args, list):
            args = [for_linux(word) for word in args]
        variables = options.get("env") or os.environ
        options["env"] = {name: for_linux(value) for name, value in variables.items()}
        real_init(self, args, *more, **options)

    patch.setattr(subprocess.Popen, "__init__", init)


# The rules for files.


def _use_windows_text(patch):
    """Make cp1252 the default encoding, and CRLF the default end of a written line."""
    real_open = io.open

    def open_on_windows(
        file, mode="r", buffering=-1, encoding=None, errors=None, newline=None, *more, **options
    ):
        if _state.is_windows and "b" not in mode:
            if encoding in (None, "locale"):
                encoding = "cp1252"
            if newline is None and "r" not in mode:
                newline = "\r\n"
        return real_open(file, mode, buffering, encoding, errors, newline, *more, **options)

    patch.setattr(io, "open", open_on_windows)
    patch.setattr(builtins, "open", open_on_windows)
    patch.setattr(io, "text_encoding", lambda encoding, stacklevel=2: encoding or "locale")
    patch.setattr(os, "linesep", "\r\n")


def _check_before(patch, module, name, check):
    """Let `check` refuse a call of a function whose first argument is a path."""
    real_function = getattr(module, name)

    def checked(*arguments, **options):
        has_path = bool(arguments) and isinstance(arguments[0], str | os.PathLike)
        if not (has_path and _state.is_windows):
            return real_function(*arguments, **options)
        path = os.fspath(arguments[0]).replace("\\", "/")
        check(path, *arguments[1:], **options)
        return real_function(path, *arguments[1:], **options)

    patch.setattr(module, name, checked)


def _apply_rules_for_names(patch, long_paths):
    """Refuse long paths, forbidden names, names that differ only in case, and symbolic links."""

    def check_name(path, limit=MAX_PATH):
        folder, name = posixpath.split(posixpath.abspath(path))
        if not long_paths and len(f"{folder}/{name}") > limit:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", path)
        if _FORBIDDEN_NAME.fullmatch(name):
            raise OSError(errno.EINVAL, "Invalid argument", path)
        with contextlib.suppress(OSError):
            twins = [other for other in os.listdir(folder) if other.lower() == name.lower()]  # noqa: PTH208
            assert twins in ([], [name]), f"On Windows, {path} is the file {twins[0]}"

    def check_open(path, mode="r", *_, **__):
        if "r" not in mode:
            check_name(path)

    def check_low_level_open(path, flags, *_, **__):
        if flags & os.O_CREAT:
            check_name(path)

    def refuse_link(*_, **__):
        error = OSError(errno.EINVAL, "A required privilege is not held by the client")
        error.winerror = NO_RIGHT_TO_LINK
        raise error

    _check_before(patch, io, "open", check_open)
    _check_before(patch, builtins, "open", check_open)
    _check_before(patch, os, "open", check_low_level_open)
    _check_before(patch, os, "mkdir", lambda path, *_, **__: check_name(path, _MAX_FOLDER_PATH))
    for name in ("replace", "rename"):
        _check_before(patch, os, name, lambda _, target, **__: check_name(os.fsdecode(target)))
    patch.setattr(os, "symlink", refuse_link)


def _protect_open_files(patch):
    """Refuse to delete, rename or replace a file that this process has open or mapped."""

    def check_closed(path, dir_fd=None):
        if dir_fd is not None:
            path = f"/proc/self/fd/{dir_fd}/{path}"
        real_path = posixpath.realpath(path)
        if posixpath.isfile(real_path) and real_path in _files_in_use():
            raise PermissionError(errno.EACCES, "The process cannot access the file", path)

    def check_both_closed(source, target, **_):
        check_closed(source)
        check_closed(os.fsdecode(target))

    for name in ("unlink", "remove"):
        _check_before(patch, os, name, check_closed)
    for name in ("replace", "rename"):
        _check_before(patch, os, name, check_both_closed)

    real_release = filelock.FileLock._release

    def release_and_delete(lock):
        real_release(lock)
        Path(lock.lock_file).unlink(missing_ok=True)

    patch.setattr(filelock.FileLock, "_release", release_and_delete)


def _files_in_use():
    mappings = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    files = {line.split(maxsplit=5)[-1] for line in mappings}
    for descriptor in Path("/proc/self/fd").iterdir():
        with contextlib.suppress(OSError):
            files.add(os.fspath(descriptor.readlink()))
    return files


# As a plugin of pytest.


def pytest_addoption(parser):
    parser.addoption("--as-windows", action="store_true", help="imitate Windows in every test")


def pytest_configure(config):
    if config.getoption("--as-windows"):
        patch = pytest.MonkeyPatch()
        imitate_windows(patch)
        config.add_cleanup(patch.undo)
