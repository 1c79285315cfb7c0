"""The time and the memory that a Python program takes, in the same units on every system.

A process's peak memory counts its parent's size at the fork. So `measure` starts this file as a
small parent, which starts the program and prints what it took.
"""

import math
import os
import subprocess
import sys
import time
from typing import NamedTuple


class Usage(NamedTuple):
    """What a program took. On Windows its CPU time and memory are not measured, and are NaN."""

    seconds: float
    cpu_seconds: float
    peak_bytes: float
    printed: list[str]


def measure(*words: object, **environment: str) -> Usage:
    """Run Python with these arguments and further variables. Exit if it fails."""
    line = [sys.executable, "-P", __file__, sys.executable, *map(str, words)]
    done = subprocess.run(line, capture_output=True, text=True, env=os.environ | environment)
    if done.returncode:
        sys.exit(done.stderr)
    *printed, seconds, cpu_seconds, peak_bytes = done.stdout.split()
    return Usage(float(seconds), float(cpu_seconds), float(peak_bytes), printed)


def usage_of_children() -> tuple[float, float]:
    """Return the CPU seconds and the peak bytes of the processes that this one has waited for."""
    if sys.platform == "win32":
        return math.nan, math.nan
    import resource

    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit


if __name__ == "__main__":
    began = time.perf_counter()
    subprocess.run(sys.argv[1:], check=True)
    print("", time.perf_counter() - began, *usage_of_children())
