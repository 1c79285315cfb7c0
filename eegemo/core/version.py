"""The version of the package, and the check on the format version of stored data."""

from pathlib import Path

from eegemo.core.errors import UserError

__version__ = "0.3.0"


def require_known_format(found: object, newest: int, path: Path) -> None:
    if not isinstance(found, int) or found < 1:
        raise UserError(f"{path} is damaged: it states no format version. Restore it from a copy.")
    if found > newest:
        raise UserError(
            f"{path} has format {found}, and eegemo {__version__} reads up to format {newest}. "
            "Upgrade eegemo to open it."
        )
