"""The audit's estimates of the work of one retraining, beside the CPU time that it takes here.

    OMP_NUM_THREADS=1 python -m benchmarks.retraining [EEGMAT]

The data are simulated, or real if the folder of EEGMAT is given. The estimates are those of
`eegemo/analysis/retraining_budget.py`, and should be right to within a factor of about three.
"""

import argparse
import time
import warnings

import eegemo
from eegemo.analysis.retraining_budget import estimate_retraining
from eegemo.evaluation.cross_validation import cross_validate
from eegemo.experiment.planning import plan_run

SIMULATED = "dataset.n_subjects=6 dataset.n_trials=12 dataset.n_channels=16"
CASES = [
    "experiment=recommended",
    "feature=de model=ridge",
    "feature=de model=knn",
    "feature=de model=logreg",
    "feature=de model=svm",
    "feature=de model=ensemble",
    "feature=plv model=logreg",
    "feature=covariance model=riemann",
    "feature=de model=dgcnn trainer.max_epochs=2",
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("eegmat", nargs="?", help="the folder of EEGMAT")
    options = parser.parse_args()
    data = SIMULATED.split()
    if options.eegmat:
        data = ["dataset=eegmat", f"dataset.root={options.eegmat}"]
    warnings.simplefilter("ignore", eegemo.DataWarning)

    print("| Keys | Estimated, s | Measured, s |\n|---|--:|--:|")
    for case in CASES:
        experiment = eegemo.configure(*data, *case.split(), "split=kfold_people")
        planned = plan_run(experiment, experiment.windows())
        cross_validate(planned.with_folds(planned.folds[:1]))  # this imports the libraries
        began = time.process_time()
        cross_validate(planned.with_labels(planned.windows.labels))
        seconds = time.process_time() - began
        print(f"| `{case}` | {estimate_retraining(planned):.2f} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
