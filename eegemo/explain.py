"""`python -m eegemo.explain`."""

import sys

from eegemo.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["explain", *sys.argv[1:]]))
