"""`python -m eegemo.check`."""

import sys

from eegemo.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["check", *sys.argv[1:]]))
