"""`eegemo explain`: show which bands and electrodes carry a configuration's score."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_config_arguments, config_help

if TYPE_CHECKING:
    from eegemo.analysis.explain.facts import Facts, RankedKind

SUMMARY = "show which bands and electrodes carry a configuration's score"
# The terminal shows so many rows of a ranking, to fit one screen. The report has them all.
_MAX_ROWS = 8


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's arguments, and list the command's own keys in the help."""
    add_config_arguments(parser, takes_run=True)
    parser.epilog = config_help(
        "explain runs/first",
        "explain experiment=recommended",
        command_keys=[
            "explain.retrain=auto|true|false  explain.counts=[4,8]  explain.subjects=[5,10]",
            "audit.permutations=999  audit.retrain=auto|true|false  audit.minutes=10",
        ],
    )


def run(options: Namespace) -> None:
    """Explain the configured experiment, and print what was found."""
    from eegemo.cli.job import run_analysis
    from eegemo.core.output_folder import EXPLANATION
    from eegemo.reporting.explain_wording import describe_band_power
    from eegemo.workflows import explain_and_report

    outcome = run_analysis(options, EXPLANATION, explain_and_report)
    if outcome is None:
        return
    explanation, output = outcome
    _print_facts(explanation.facts)
    if band_power := describe_band_power(explanation):
        print(f"\n{band_power}")
    print(f"\nFolder: {output}")


def _print_facts(facts: "Facts") -> None:
    """Print the cautions first, then the tables and the findings, and last the advice."""
    from eegemo.cli.display import plain_console, print_flags, print_table
    from eegemo.reporting.explain_tables import CURVE_HEADER, curve_rows
    from eegemo.reporting.explain_wording import audit_pointer, describe_retraining, recommendation
    from eegemo.reporting.wording import flag_meanings

    for caution in facts.cautions:
        plain_console().print(caution, style="yellow", soft_wrap=True)  # it may end in a command
    print_flags(flag_meanings(facts.run))
    _print_ranking(facts, "bands")
    _print_ranking(facts, "electrodes")
    if facts.has_electrode_curve and not facts.at_chance:
        print_table("Fewer electrodes", CURVE_HEADER, curve_rows(facts))

    print()
    for finding in facts.findings:
        print(finding)
    if not facts.method.retrained:
        print(describe_retraining(facts))
    if advice := recommendation(facts):
        print(f"\n{advice.key}\n{advice.basis}")
    if pointer := audit_pointer(facts):
        print(f"\n{pointer}")


def _print_ranking(facts: "Facts", kind: "RankedKind") -> None:
    """Print the first of the bands or electrodes that are shown to matter, if there are any."""
    from eegemo.cli.display import print_table
    from eegemo.reporting.explain_tables import RANKING_HEADER, ranking_rows

    rows = ranking_rows(facts, kind, only_supported=True)
    if not rows:
        return
    title = f"{kind.capitalize()} that are shown to matter (*)"
    if len(rows) > _MAX_ROWS:
        title += f", the first {_MAX_ROWS} of {len(rows)}"
    print_table(title, RANKING_HEADER, rows[:_MAX_ROWS])
