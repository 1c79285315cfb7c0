"""The error and the warning that users see, and the check for an optional library."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from types import ModuleType


class UserError(ValueError):
    """Bad input. The message names the file or key, the cause and the remedy.

    Example:
        >>> import eegemo
        >>> try:
        ...     eegemo.configure("model=svn")
        ... except eegemo.UserError as error:
        ...     print(str(error).partition(" Valid")[0])
        model=svn is not valid. Did you mean svm?
    """


class DataWarning(UserWarning):
    """Something in the data that was worked around, and that the user should know of.

    Example:
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DataWarning)  # to stop at the first one
    """


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)


def choices_hint(given: object, choices: Iterable[str]) -> str:
    """List the valid choices, led by the nearest one when `given` looks like a typo."""
    valid = list(choices)
    nearest = difflib.get_close_matches(str(given), valid, n=1)
    guess = f"Did you mean {nearest[0]}? " if nearest else ""
    return f"{guess}Valid choices: {', '.join(valid)}."


def require_extra(module: str, package: str, purpose: str) -> ModuleType:
    """Import `module`, or refuse with the line that installs `package`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(f"{purpose} needs {package}. Install it: pip install {package}") from error
