"""`eegemo report`: compare runs and sweeps in one page."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

SUMMARY = "compare runs and sweeps in one page"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the folders to compare, and the page to write."""
    parser.add_argument("folders", nargs="+", metavar="DIR", help="folders of runs or sweeps")
    parser.add_argument(
        "--out", type=Path, default="comparison.html", metavar="F.html", help="default: %(default)s"
    )


def run(options: Namespace) -> None:
    """Compare the runs under the folders, write the page, and print the tables."""
    from eegemo.cli.display import print_comparison
    from eegemo.workflows import compare_and_report

    page = options.out.expanduser()
    folders = [Path(folder) for folder in options.folders]
    groups = compare_and_report(folders, page)
    print_comparison(groups)
    print(f"\nComparison: {page}, with {page.stem}.csv and {page.stem}.tex beside it")
