"""Showing an error inside a user's code by their own lines.

Such an error passes through dozens of frames of eegemo, Lightning and PyTorch. The *user's frames*
are those of code that is neither eegemo's nor a library's; `core.ownership` decides that. An error
with none of them is eegemo's own, and keeps its whole traceback.

No call of a user's code has to be wrapped for this. It is done where an error leaves eegemo or a
process: by `report_error` in a command, `ShortTracebacks` in Python, and `for_another_process` in a
worker. A `UserError` quotes the user's lines of its cause.

`EEGEMO_TRACEBACK=1` or `HYDRA_FULL_ERROR=1` shows every frame.
"""

import linecache
import os
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import TracebackType

from eegemo.core.ownership import SCRIPT_MODULES, is_users_package, package_of

# With either of these set, nothing is left out. Hydra's users know the second.
_VARIABLES = ("EEGEMO_TRACEBACK", "HYDRA_FULL_ERROR")
_HOW_TO_SEE_ALL = f"{_VARIABLES[0]}=1 shows the whole traceback"
HEADING = f"Error in your code ({_HOW_TO_SEE_ALL}):"
# An exception loses its frames on the way from a worker, and brings their text in this attribute.
_CARRIED_LINES = "_eegemo_user_lines"


def wants_whole_traceback() -> bool:
    """Return whether the user has asked to see every frame."""
    return any(os.environ.get(name, "0") not in ("", "0") for name in _VARIABLES)


def user_lines(error: BaseException | None) -> str:
    """Quote the user's lines that led to an error or to its cause. Return "" if none did."""
    for link in _with_causes(error):
        if lines := _lines_of(link):
            return lines
    return ""


def report_error(error: BaseException) -> str:
    """Print an error that nothing expected, and return the user's lines in it, if there are any."""
    lines = user_lines(error)
    if wants_whole_traceback() or not lines:
        traceback.print_exception(error)
    if lines:
        print(HEADING, lines, _message_of(error), sep="\n", file=sys.stderr)
    return lines


class ShortTracebacks:
    """A `with` block that an error from the user's code leaves with only the frames that matter.

    It is still the same exception, so a program catches it as before, and a debugger finds the
    user's variables in it. This is a class since `contextmanager` puts a traceback back.
    """

    def __enter__(self) -> None:
        return None

    def __exit__(self, _kind: object, error: BaseException | None, _frames: object) -> None:
        if not isinstance(error, Exception) or wants_whole_traceback() or not user_lines(error):
            return
        if lines := carried_lines(error):
            error.__cause__ = None  # It is the worker's whole traceback, as text.
            if lines not in str(error):
                error.add_note(f"In a worker process:\n{lines}")
        for link in _with_causes(error):
            link.__traceback__ = _linked(_telling_frames(link))
        error.add_note(f"({_HOW_TO_SEE_ALL}.)")


def for_another_process(error: Exception, lines: str) -> Exception:
    """Return an error that keeps these lines of the user's when it is pickled.

    That is the error itself, unless its class cannot be unpickled.
    """
    import cloudpickle

    try:
        cloudpickle.loads(cloudpickle.dumps(error))
    except Exception:  # A class of the user's may take other arguments than its message.
        error = RuntimeError(_message_of(error))
    setattr(error, _CARRIED_LINES, lines)
    return error


def carried_lines(error: BaseException) -> str:
    """Return the user's lines that an error has brought from another process, or ""."""
    return getattr(error, _CARRIED_LINES, "")


def _with_causes(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an error, the one that it was raised from, and so on."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__


def _lines_of(error: BaseException) -> str:
    """Quote the telling frames of one error, as Python's tracebacks do."""
    if lines := carried_lines(error):
        return lines
    quoted = traceback.format_tb(_linked(_telling_frames(error)))
    # A file that does not compile has no frame.
    if isinstance(error, SyntaxError) and error.text and Path(error.filename or "").is_file():
        quoted.append(f'  File "{error.filename}", line {error.lineno}\n    {error.text.strip()}')
    return "".join(quoted).rstrip()


def _telling_frames(error: BaseException) -> list[TracebackType]:
    """Return the user's frames, and any of eegemo's below the last one. The fault may be there."""
    frames: list[TracebackType] = []
    our_frames_below: list[TracebackType] = []
    entry = error.__traceback__
    while entry is not None:
        if _is_users(entry):
            frames.append(entry)
            our_frames_below = []
        elif frames and _package_of(entry) == "eegemo":
            our_frames_below.append(entry)
        entry = entry.tb_next
    return frames + our_frames_below


def _is_users(entry: TracebackType) -> bool:
    """Return whether a frame runs code that the user wrote or named."""
    package = _package_of(entry)
    if package in SCRIPT_MODULES:
        return True
    if not is_users_package(package):
        return False
    # Libraries generate code that belongs to no package, and has no source to show.
    return bool(linecache.getline(entry.tb_frame.f_code.co_filename, entry.tb_lineno))


def _package_of(entry: TracebackType) -> str:
    """Return the top-level package of the code that a frame runs."""
    return package_of(entry.tb_frame.f_globals.get("__name__"))


def _linked(frames: list[TracebackType]) -> TracebackType | None:
    """Return a new traceback of only these frames."""
    first = None
    for entry in reversed(frames):
        first = TracebackType(first, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    return first


def _message_of(error: BaseException) -> str:
    """Return an error's type and text, and then its notes."""
    text = error.msg if isinstance(error, SyntaxError) else str(error)
    headline = f"{type(error).__name__}: {text}" if text else type(error).__name__
    return "\n".join([headline, *getattr(error, "__notes__", ())])
