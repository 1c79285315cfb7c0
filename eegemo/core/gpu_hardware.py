"""The GPUs that the machine has, whether or not PyTorch can use them. This imports no PyTorch."""

import os
import platform
import shutil
import subprocess
import sys
from dataclasses import dataclass

_QUERY = ["--query-gpu=uuid,memory.free,compute_mode,name", "--format=csv,noheader,nounits"]
# Waking an idle driver takes a second or two. One that hangs must not stop the run.
_TIMEOUT_SECONDS = 10


@dataclass(frozen=True)
class Card:
    """An NVIDIA card, as its driver describes it.

    Attributes:
        free_bytes: Its free memory, or None if the driver does not tell.
        is_exclusive: Whether it admits only one process, as some clusters set it to.
    """

    uuid: str
    name: str
    free_bytes: int | None
    is_exclusive: bool


def ask_driver() -> str:
    """Return what `nvidia-smi` prints, even as it fails, or "" if it is absent or hangs."""
    program = shutil.which("nvidia-smi")
    if program is None:
        return ""
    try:
        listing = subprocess.run([program, *_QUERY], capture_output=True, timeout=_TIMEOUT_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return ""
    return listing.stdout.decode("utf-8", "replace")


def awaits_restart(answer: str) -> bool:
    """Whether the driver's answer shows that it was updated, while the old one is still running."""
    return "version mismatch" in answer


def cards_in(answer: str) -> list[Card]:
    """Return the cards that the driver's answer lists, which are none if it failed."""
    cards = []
    for line in answer.splitlines():
        fields = [field.strip() for field in line.split(",", 3)]
        if len(fields) < 4 or not fields[0].startswith("GPU-"):  # It may also print a warning.
            continue
        uuid, free_mebibytes, compute_mode, name = fields
        free_bytes = int(free_mebibytes) * 2**20 if free_mebibytes.isdigit() else None
        cards.append(Card(uuid, name, free_bytes, compute_mode.startswith("Exclusive")))
    return cards


def are_cards_hidden() -> bool:
    """Whether CUDA_VISIBLE_DEVICES keeps every NVIDIA card from this process."""
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")


def is_apple_silicon() -> bool:
    """Whether this is a Mac with Apple's own processor, all of which have a GPU."""
    return sys.platform == "darwin" and platform.machine() == "arm64"


def seems_to_have_gpu() -> bool:
    """Whether a GPU's driver is installed. This starts no program, so nobody waits for it."""
    has_nvidia_driver = shutil.which("nvidia-smi") is not None
    return is_apple_silicon() or (has_nvidia_driver and not are_cards_hidden())
