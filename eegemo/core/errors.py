"""The errors and warnings that users see, and the check for an optional library."""

import contextlib
import difflib
import importlib
import warnings
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from types import ModuleType

from eegemo.core.tracebacks import carried_lines, user_lines


class UserError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy.

    Examples:
        >>> import eegemo
        >>> try:
        ...     eegemo.configure("model=svn")
        ... except eegemo.UserError as error:
        ...     print(str(error).partition(" Valid")[0])
        model=svn is not valid. Did you mean svm?
    """

    def __str__(self) -> str:
        """Return the message, and the user's own lines if their code raised this error's cause."""
        message = super().__str__()
        lines = carried_lines(self) or user_lines(self.__cause__)
        if lines in message:  # A message may quote its cause's.
            return message
        return f"{message}\nIn your code:\n{lines}"


class NoBaselineError(UserError):
    """The feature subtracts a baseline, and the data have none."""


class AbsentChannelsError(UserError):
    """A data set lacks a chosen channel. `__cause__` says which, without the remedy."""


class DataWarning(UserWarning):
    """Something in the data that was worked around, and that the user should know of.

    Examples:
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DataWarning)  # to stop at the first one
    """


class TrialWarning(DataWarning):
    """A warning about a single trial, of which a study may have hundreds."""


Warnings = dict[str, type[DataWarning]]  # each message once, in order, with its category
# Where `warn` records its messages, or None while it shows them.
_COLLECTED: ContextVar[Warnings | None] = ContextVar("collected_warnings", default=None)


def warn(message: str, category: type[DataWarning] = DataWarning) -> None:
    """Warn the user, or within `collect_warnings` only record the message."""
    collected = _COLLECTED.get()
    if collected is None:
        warnings.warn(message, category, stacklevel=2)
    else:
        collected.setdefault(message, category)


def warn_of_each(collected: Warnings) -> None:
    """Give the warnings that `collect_warnings` held back."""
    for message, category in collected.items():
        warn(message, category)


@contextlib.contextmanager
def collect_warnings() -> Iterator[Warnings]:
    """Collect what `warn` is given in this thread, instead of showing it.

    Unlike `warnings.catch_warnings`, this is thread-safe.
    """
    collected: Warnings = {}
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


def choices_hint(typed: object, choices: Iterable[str], most: int | None = None) -> str:
    """List the first `most` choices, led by the nearest of all when `typed` looks like a typo."""
    valid = list(choices)
    nearest = difflib.get_close_matches(str(typed), valid, n=1)
    guess = f"Did you mean {nearest[0]}? " if nearest else ""
    shown = valid[:most]
    rest = f" and {len(valid) - len(shown):,} more" if len(shown) < len(valid) else ""
    return f"{guess}Valid choices: {', '.join(shown)}{rest}."


def require_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import an optional library, or refuse with the line that installs it.

    Args:
        module: Its name for `import`.
        package: Its name for pip.
        purpose: What needs it, as the start of a sentence, such as "Reading a.xdf".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(f"{purpose} needs {package}. Install it: pip install {package}") from error
