"""`eegemo check`: show the trials and the signal's quality, before any training."""

from argparse import ArgumentParser, Namespace

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.errors import warn

SUMMARY = "show the trials and the signal's quality, before any training"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's keys and Hydra's flags."""
    add_config_arguments(parser)
    parser.epilog = config_help("check dataset=eegmat", "check dataset=manifest dataset.root=a.csv")


def run(options: Namespace) -> None:
    """Check the study, write its folder and page, and print the warnings and the findings."""
    from eegemo.cli.display import Display
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.queries import answer_query_if_asked
    from eegemo.reporting.check_wording import terminal_summary, terminal_warnings
    from eegemo.workflows import check_and_report

    if answer_query_if_asked(options):
        return
    composed = compose(Request.of(options))
    composed.require_single()
    with composed.environment(), Display() as display:

        def on_progress(done: int, total: int) -> None:
            display.show(done / total, f"Reading recording {min(done + 1, total)} of {total}")

        values = composed.values()
        written, texts = check_and_report(values, options.overrides, on_progress)

    for message in terminal_warnings(written.check):
        warn(message)
    print(terminal_summary(written.check, texts))
    hint = " (open report.html)" if values.get("report", True) else ""
    print(f"Check folder: {written.folder}{hint}")
