"""`eegemo report`: compare runs and sweeps in one page."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

SUMMARY = "compare runs and sweeps in one page"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", metavar="DIR", help="folders of runs or sweeps")
    parser.add_argument(
        "--out", type=Path, default="comparison.html", metavar="F.html", help="default: %(default)s"
    )


def run(options: Namespace) -> None:
    from eegemo.cli.display import print_comparison
    from eegemo.workflows import compare_and_report

    page = options.out.expanduser()
    print_comparison(compare_and_report(map(Path, options.folders), page))
    print(f"\nComparison: {page}, with {page.stem}.csv and {page.stem}.tex beside it")
