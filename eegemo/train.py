"""`python -m eegemo.train`.

To see what it does, read `fit_network` in training/fitting.py: data, model, callbacks, logger,
fit and test on one page. cli/commands/train.py composes the config, and evaluation/runner.py calls
that for each fold.
"""

import sys

from eegemo.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
