"""Downloading one file, so that it is saved whole and valid or not at all."""

import contextlib
import http.client
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path

from eegemo.core.atomic import write_bytes
from eegemo.core.errors import UserError
from eegemo.core.version import __version__

# A download is held in memory while it is checked, so a wrong address must not fill the memory.
MAX_BYTES = 64 * 2**20
# A server that is silent for this long is reported, so that a command does not hang.
TIMEOUT_SECONDS = 30.0


def download(url: str, path: Path, fault_in: Callable[[bytes], str | None]) -> None:
    """Save `url` as `path`, unless a valid copy is there already.

    Args:
        fault_in: Returns what is wrong with a file's content, such as "is truncated", or None.
    """
    with contextlib.suppress(OSError):  # there may be no copy yet
        if fault_in(path.read_bytes()) is None:
            return
    content = _fetch(url)
    if fault := fault_in(content):
        raise _download_error(url, f"what arrived {fault}")
    write_bytes(path, content)


def _fetch(url: str) -> bytes:
    """Return what the server sends, and turn any failure into a `UserError`."""
    try:
        request = urllib.request.Request(url, headers={"User-Agent": f"eegemo/{__version__}"})
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            content = response.read(MAX_BYTES + 1)
    except urllib.error.HTTPError as error:
        error.close()
        raise _download_error(url, f"the server answered {error.code} {error.reason}") from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _download_error(url, str(getattr(error, "reason", error))) from error
    if len(content) > MAX_BYTES:
        raise _download_error(url, f"it is over the limit of {MAX_BYTES // 2**20} MiB")
    return content


def _download_error(url: str, cause: str) -> UserError:
    """Return the error for a failed download, with its cause and the remedy."""
    return UserError(
        f"Cannot download {url}: {cause}. Check the connection and any proxy, and run the same "
        "command again; finished files are kept."
    )
