"""Fetching one file, whole or not at all."""

import contextlib
import http.client
import urllib.error
import urllib.request
from collections.abc import Callable
from pathlib import Path

from eegemo.core.atomic import write_bytes
from eegemo.core.errors import UserError
from eegemo.core.version import __version__

MAX_BYTES = 64 << 20
TIMEOUT_SECONDS = 30.0


def download(url: str, path: Path, fault_in: Callable[[bytes], str | None]) -> None:
    """Save `url` as `path`, unless a valid copy is there already.

    Args:
        fault_in: Says what is wrong with a file's content, or gives None.
    """
    with contextlib.suppress(OSError):
        if fault_in(path.read_bytes()) is None:
            return
    content = _fetch(url)
    if fault := fault_in(content):
        raise _failure(url, f"what arrived {fault}")
    write_bytes(path, content)


def _fetch(url: str) -> bytes:
    try:
        request = urllib.request.Request(url, headers={"User-Agent": f"eegemo/{__version__}"})
        with urllib.request.urlopen(request, timeout=TIMEOUT_SECONDS) as response:
            content = response.read(MAX_BYTES + 1)
    except urllib.error.HTTPError as error:
        error.close()
        raise _failure(url, f"the server answered {error.code} {error.reason}") from error
    except (OSError, ValueError, http.client.HTTPException) as error:
        raise _failure(url, str(getattr(error, "reason", error))) from error
    if len(content) > MAX_BYTES:
        raise _failure(url, f"it is over the limit of {MAX_BYTES >> 20} MiB")
    return content


def _failure(url: str, cause: str) -> UserError:
    return UserError(
        f"Cannot download {url}: {cause}. Check the connection and any proxy, and run the same "
        "command again; finished files are kept."
    )
