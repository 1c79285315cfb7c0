"""The version of the package, and the check on the format version of stored data."""

from pathlib import Path

from eegemo.core.errors import UserError

__version__ = "0.4.0"


def require_known_format(stated: object, newest: int, path: Path) -> None:
    """Refuse a file whose `stated` format is missing, or is newer than this release reads."""
    if not isinstance(stated, int) or stated < 1:
        raise UserError(f"{path} is damaged: it states no format version. Restore it from a copy.")
    if stated > newest:
        raise UserError(
            f"{path} has format {stated}, and eegemo {__version__} reads up to format {newest}. "
            "Upgrade eegemo to open it."
        )
