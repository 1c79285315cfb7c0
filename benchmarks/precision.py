"""Whether bf16 costs accuracy: both networks on the simulated data, over seeds, in both precisions.

python -m benchmarks.precision
"""

import argparse
import tempfile

import numpy as np

import eegemo
from eegemo.analysis.comparison import paired_test

CASES = ("model=rcnn feature=plv", "model=ccnn feature=de")
# Half of the trials are tested, to steady each score.
COMMON = "dataset.n_subjects=4 split.test_share=0.5 report=false save=none"


def score(words):
    with tempfile.TemporaryDirectory() as folder:
        run = eegemo.evaluate(eegemo.configure(*words.split(), f"out={folder}"))
    return 100 * run.results["metrics"]["balanced_accuracy"]["mean"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=6)
    seeds = range(parser.parse_args().seeds)
    print("| Simulated | float32 | bf16 | Difference (95% interval) |\n|---|--:|--:|--:|")
    for case in CASES:
        full, half = (
            np.array([score(f"{COMMON} {case} seed={s} trainer.precision={kind}") for s in seeds])
            for kind in ("32", "bf16")
        )
        test = paired_test(half - full, resolution=0.5)
        means = " | ".join(f"{each.mean():.1f} ± {each.std(ddof=1):.1f}" for each in (full, half))
        low, high = test.ci95
        print(f"| `{case}` | {means} | {test.difference:+.1f} ({low:+.1f} to {high:+.1f}) |")


if __name__ == "__main__":
    main()
