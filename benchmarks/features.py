"""Time eegemo's features beside their peers on the same input: python -m benchmarks.features

The sides take turns on one thread, and each keeps its best time. The exit status is 1 if any
answers disagree.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.feature_cases import FEATURES, PARTS, Case
from benchmarks.feature_peers import Method
from eegemo.core.threads import blas_libraries, thread_count

TURN_SECONDS = 0.15  # the same for each side, so that a fast one gets as long to warm up
FIRST_CALL = """
import time
from benchmarks.feature_cases import FEATURES
case = FEATURES[{name!r}]
method, signal = [case.ours, *case.peers.values()][{side}], case.signal(1)
start = time.perf_counter()
method(signal)
print(time.perf_counter() - start)
"""


class Race:
    """Several methods' seconds per result, and how far the others' answers are from the first's."""

    def __init__(self, entrants: Sequence[tuple[Method, np.ndarray]], rounds: int) -> None:
        ours, *theirs = (method(signal) for method, signal in entrants)
        self.difference = max(difference(ours, answers) for answers in theirs)
        self.seconds = [math.inf] * len(entrants)
        for _ in range(rounds):
            for side, (method, signal) in enumerate(entrants):
                deadline = time.perf_counter() + TURN_SECONDS
                while (start := time.perf_counter()) < deadline:
                    count = len(method(signal))
                    taken = (time.perf_counter() - start) / count
                    self.seconds[side] = min(self.seconds[side], taken)

    def cells(self, side: int) -> list[str]:
        """A peer's time, and its ratio to eegemo's."""
        return [milliseconds(self.seconds[side]), f"{self.seconds[side] / self.seconds[0]:.1f}×"]


def difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    found = np.abs(ours[: len(theirs)] - theirs).max() / np.abs(theirs).max()
    return float(np.nan_to_num(found, nan=np.inf))


def milliseconds(seconds: float) -> str:
    return f"{seconds * 1e3:#.3g}"


def race(case: Case, rounds: int) -> Race:
    signal = case.signal()
    first, *others = case.peers.values()
    entrants = [(case.ours, signal), (first, signal[: case.first_peer_items])]
    with threadpool_limits(1):
        return Race(entrants + [(other, signal) for other in others], rounds)


def threaded_race(case: Case, rounds: int, threads: int) -> Race:
    """Plain NumPy gets an equal share of the input on each thread."""

    def shared(signal: np.ndarray) -> np.ndarray:
        shares = np.array_split(signal, min(threads, len(signal)))
        with blas_libraries().limit(limits=1):
            return np.concatenate(list(pool.map(case.peers["plain"], shares)))

    signal = case.signal()
    with ThreadPoolExecutor(threads) as pool:
        return Race([(case.ours, signal), (shared, signal)], rounds)


def first_calls(name: str) -> list[str]:
    """Seconds for a first call in a new process: eegemo's as it compiles, then every side's."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache, "OMP_NUM_THREADS": "1"}
        commands = (
            [sys.executable, "-c", FIRST_CALL.format(name=name, side=s)] for s in (0, 0, 1, 2)
        )
        return [f"{float(subprocess.check_output(c, env=environment)):.2f}" for c in commands]


def show(caption: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        rule = ["---" if cell[0].isalpha() or cell[0] == "`" else "--:" for cell in rows[0]]
        lines = (f"| {' | '.join(cells)} |" for cells in (headings, rule, *rows))
        print(caption, "", *lines, "", sep="\n", flush=True)


def parse_options() -> argparse.Namespace:
    names = [*FEATURES, *PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--no-first-calls", action="store_true", help="skip the slowest table")
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error("--rounds must be 1 or more")
    return options


def main() -> int:
    options, threads = parse_options(), thread_count()
    features = {name: case for name, case in FEATURES.items() if name in options.only}
    faults = []

    def checked(case: Case, found: float) -> str:
        if found > case.tolerance:
            faults.append(case.title)
        return f"{found:.0e}"

    def row(case: Case, found: Race) -> list[str]:
        sides = (found.cells(side) for side in range(1, len(found.seconds)))
        start = [case.title, milliseconds(found.seconds[0]), next(iter(case.peers))]
        return [*start, *(cell for side in sides for cell in side), checked(case, found.difference)]

    alone = {name: race(case, options.rounds) for name, case in features.items()}
    rows = [row(features[name], found) for name, found in alone.items()]
    headings = ["eegemo", "Usual call", "Its time", "Ratio", "Plain NumPy", "Ratio", "Difference"]
    show("Milliseconds per window, on one thread:", ["Feature", *headings], rows)

    rows = []
    for name, case in features.items() if threads > 1 else ():
        found = threaded_race(case, options.rounds, threads)
        checked(case, found.difference)
        gain = f"{alone[name].seconds[0] / found.seconds[0]:.1f}×"
        rows.append([case.title, milliseconds(found.seconds[0]), gain, *found.cells(1)])
    headings = ["Feature", "eegemo", "Gain on one thread", "Plain NumPy", "Ratio"]
    show(f"The same on {threads} threads:", headings, rows)

    parts = [case for name, case in PARTS.items() if name in options.only]
    rows = [row(case, race(case, options.rounds)) for case in parts]
    headings = ["Part", "eegemo", "Library", "Its time", "Ratio", "Difference"]
    show("Milliseconds for the parts that are eegemo's own, on one thread:", headings, rows)

    if not options.no_first_calls:
        rows = [[case.title, *first_calls(name)] for name, case in features.items()]
        headings = ["Feature", "eegemo, compiling", "eegemo, later", "Usual call", "Plain NumPy"]
        show("Seconds for the first call in a new process, with its imports:", headings, rows)
    if faults:
        print(f"The answers differ for {'; '.join(faults)}.", file=sys.stderr)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
