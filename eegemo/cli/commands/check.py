"""`eegemo check`: show the trials and the signal's quality, before any training."""

from argparse import ArgumentParser, Namespace

from eegemo.cli.arguments import add_config_arguments, config_help
from eegemo.core.errors import warn

SUMMARY = "show the trials and the signal's quality, before any training"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's keys and Hydra's flags."""
    add_config_arguments(parser, takes_run=True)
    parser.epilog = config_help(
        "check dataset=eegmat", "check dataset=manifest dataset.root=a.csv", "check runs/first"
    )


def run(options: Namespace) -> None:
    """Check the study, write its folder and page, and print the warnings and the findings."""
    from eegemo.cli.display import Display, describe_output
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.queries import answer_query_if_asked, answer_query_on_run
    from eegemo.cli.run_argument import source_run_of
    from eegemo.core.output_folder import CHECK
    from eegemo.evaluation.source_run import part_folder
    from eegemo.reporting.check_wording import terminal_summary, terminal_warnings
    from eegemo.workflows import check_and_report, check_run_and_report

    display = Display()

    def on_progress(done: int, total: int) -> None:
        display.show(done / total, f"Reading recording {min(done + 1, total)} of {total}")

    source = source_run_of(options, CHECK)
    if source:
        values = source.experiment.to_dict()
        if answer_query_on_run(options, values):
            return
        with display:
            outcome = check_run_and_report(source, display, on_progress)
        if outcome is None:
            output = describe_output(part_folder(source.run.folder, CHECK), values["report"])
            print(f"The run has been checked already. Check folder: {output}")
            return
        written, texts = outcome
    else:
        if answer_query_if_asked(options):
            return
        request = Request.of(options)
        composed = compose(request)
        composed.require_single()
        with composed.environment(), display:
            values = composed.values()
            words = [*request.overrides, *request.flags]
            written, texts = check_and_report(values, words, on_progress)

    for message in terminal_warnings(written.check):
        warn(message)
    print(terminal_summary(written.check, texts))
    print(f"Check folder: {describe_output(written.folder, values.get('report', True))}")
