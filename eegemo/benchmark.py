"""`python -m eegemo.benchmark`."""

import sys

from eegemo.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["benchmark", *sys.argv[1:]]))
