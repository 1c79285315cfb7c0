"""`eegemo explain`: show which bands and electrodes carry a configuration's score."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_config_arguments, config_help

if TYPE_CHECKING:
    from eegemo.analysis.explain.explanation import Explanation

SUMMARY = "show which bands and electrodes carry a configuration's score"
_MOST_ROWS = 8


def add_arguments(parser: ArgumentParser) -> None:
    add_config_arguments(parser)
    parser.epilog = config_help(
        "explain experiment=recommended",
        own_keys=["explain.retrain=auto|true|false  explain.counts=[4,8]  explain.subjects=[5,10]"],
    )


def run(options: Namespace) -> None:
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.job import running_job
    from eegemo.cli.queries import answered_query
    from eegemo.workflows import explain_and_report

    if answered_query(options):
        return
    composed = compose(Request.of(options))
    with running_job(composed, explain_and_report) as job:
        experiment = job.experiment
        explanation = explain_and_report(experiment, job.display)
        job.finish(explanation, explanation.folder)
    _print(explanation)
    print(f"\nFolder: {explanation.folder}{' (open report.html)' if experiment.report else ''}")


def _print(explanation: "Explanation") -> None:
    from eegemo.cli.display import plain_console, print_flags, print_table
    from eegemo.evaluation.summary import Results
    from eegemo.reporting import explain_report as report
    from eegemo.reporting.wording import flag_meanings

    results = explanation.results
    for caution in results["cautions"]:
        plain_console().print(caution, style="yellow")
    print_flags(flag_meanings(Results.from_dict(results["run"])))
    for kind in () if results["at_chance"] else ("bands", "electrodes"):
        if rows := report.ranking_rows(results, kind):
            some = f", the first {_MOST_ROWS} of {len(rows)}" * (len(rows) > _MOST_ROWS)
            title = f"{kind.capitalize()}{some} (* the interval lies above zero)"
            print_table(title, report.RANKING_HEADER, rows[:_MOST_ROWS])
    advice = report.recommendation(results)
    if advice:
        print_table("Fewer electrodes", report.CURVE_HEADER, report.curve_rows(results))
    print("", *results["findings"], sep="\n")
    if not results["method"]["retrained"]:
        print(report.retraining(results))
    if advice:
        print("", *advice, sep="\n")
