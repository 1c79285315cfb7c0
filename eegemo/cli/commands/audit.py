"""`eegemo audit`: find how much of a configuration's score is leakage."""

from argparse import ArgumentParser, Namespace

from eegemo.cli.arguments import add_config_arguments, config_help

SUMMARY = "find how much of a configuration's score is leakage"


def add_arguments(parser: ArgumentParser) -> None:
    """Add the config's arguments, and list the `audit.*` keys in the help."""
    add_config_arguments(parser, takes_run=True)
    parser.epilog = config_help(
        "audit runs/first",
        "audit feature=de model=svm",
        command_keys=[
            "audit.permutations=999  audit.retrain=auto|true|false  audit.minutes=null|10"
        ],
    )


def run(options: Namespace) -> None:
    """Audit the configuration, and print its scores and its verdict."""
    from eegemo.cli.display import print_flags, print_table
    from eegemo.cli.job import run_analysis
    from eegemo.core.output_folder import AUDIT
    from eegemo.reporting.wording import flag_meanings
    from eegemo.workflows import audit_and_report

    outcome = run_analysis(options, AUDIT, audit_and_report)
    if outcome is None:
        return
    audit, output = outcome

    # This imports Matplotlib, for which a refused configuration should not wait.
    from eegemo.reporting.audit_report import AUDIT_HEADER, audit_rows, audit_title

    results = audit.summary
    print_table(audit_title(results), AUDIT_HEADER, audit_rows(audit), wrapped=3)
    print_flags(flag_meanings(audit.runs["sound_split"].summary))
    headline, *details = results.verdict
    print(f"\n{headline}\n")
    for sentence in details:
        print(f"- {sentence}")
    print(f"Audit folder: {output}")
