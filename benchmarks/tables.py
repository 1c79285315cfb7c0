"""Reading a table of features of growing length, from the file to the windows: time and memory.

    python -m benchmarks.tables [ROWS…]

Each reading is a new process with an empty cache. The largest file takes about 500 MB.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import usage

ELECTRODES = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"
BANDS = ("Theta", "Alpha", "BetaL", "BetaH", "Gamma")
ROWS_PER_TRIAL = 250
TRIALS_PER_SUBJECT = 100
# Rows are drawn from this many distinct halves, since formatting every number would take minutes.
N_HALVES = 20_000

READ = """
import sys
import eegemo
path, cache, n_rows = sys.argv[1:]
experiment = eegemo.configure("dataset=table", f"dataset.root={path}", f"cache={cache}")
assert experiment.windows().x.shape == (int(n_rows), 70)
"""
# pandas alone, which parses the file and makes no trials.
READ_WITH_PANDAS = """
import sys
import pandas
pandas.read_csv(sys.argv[1])
"""


def write_table(path, n_rows, with_trials):
    """Write 70 band powers and a label, with or without the subject, the trial and the time."""
    rng = np.random.default_rng(0)
    names = [f"POW.{electrode}.{band}" for electrode in ELECTRODES.split() for band in BANDS]
    powers = rng.lognormal(size=(N_HALVES, len(names) // 2))
    halves = [",".join(f"{power:.4f}" for power in row) for row in powers]
    facts = ["subject", "trial", "time"] if with_trials else []
    with path.open("w") as file:
        file.write(",".join([*facts, "label", *names]) + "\n")
        for row in range(n_rows):
            trial = row // ROWS_PER_TRIAL
            subject, number = divmod(trial, TRIALS_PER_SUBJECT)
            if with_trials:
                file.write(f"{subject + 1},{number + 1},{row / 8},")
            label = "calm" if trial % 2 else "fear"
            n_rounds, first_half = divmod(row, N_HALVES)
            second_half = (first_half + n_rounds) % N_HALVES
            file.write(f"{label},{halves[first_half]},{halves[second_half]}\n")


def measure(program, *arguments):
    """Return the CPU seconds and the peak megabytes of a program."""
    taken = usage.measure("-W", "ignore", "-c", program, *arguments)
    return f"{taken.cpu_seconds:.1f} s, {taken.peak_bytes / 1e6:,.0f} MB"


def main():
    print("| Rows | With trials | With no trial or subject | `pandas.read_csv` alone |")
    print("|--:|--:|--:|--:|")
    for n_rows in [int(word) for word in sys.argv[1:]] or [250_000, 500_000, 1_000_000]:
        cells = []
        for with_trials in (True, False):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "powers.csv")
                write_table(path, n_rows, with_trials)
                cells.append(measure(READ, path, Path(folder, "cache"), n_rows))
                if not with_trials:
                    cells.append(measure(READ_WITH_PANDAS, path))
        print(f"| {n_rows:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
