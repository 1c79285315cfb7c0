"""`python -m eegemo.train`, which is the same as `eegemo train`.

Six calls lead from the command to Lightning:

1. `run` in cli/commands/train.py composes the config, and calls
2. `train_and_report` in workflows.py, which plans the folds, and calls
3. `run_planned` in evaluation/runner.py, which claims the run's folder, and calls
4. `cross_validate` in evaluation/cross_validation.py, which for each fold calls
5. `fit_fold` beside it, which scales the fold's windows, and calls
6. `fit_network` in training/fitting.py, which builds the model and calls `Trainer.fit`.
"""

import sys

from eegemo.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
