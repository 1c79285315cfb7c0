"""The tables with which commands end."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich import box
from rich.table import Table

from eegemo.analysis.comparison import ProtocolGroup
from eegemo.cli.display import plain_console
from eegemo.evaluation.caveats import caveats
from eegemo.evaluation.flags import STIMULI_UNKNOWN, flag_meanings, flag_values
from eegemo.evaluation.results import describe_published
from eegemo.evaluation.run import REPORT, Run, describe_smoothing
from eegemo.reporting.pages import SCORE_HEADER, interval, percent, score_rows


def print_table(
    title: str, header: Sequence[str], rows: Iterable[Sequence[str]], wrapped: int = 0
) -> None:
    """Print a table in which only the column `wrapped` gives way on a narrow screen."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(
            name, justify="right" if index else "left", no_wrap=index != wrapped, overflow="fold"
        )
    for row in rows:
        table.add_row(*row)
    console = plain_console()
    console.print(f"\n{title}", style="bold")
    console.print(table, soft_wrap=False)


def print_flags(meanings: Mapping[str, str]) -> None:
    for flag, meaning in meanings.items():
        plain_console().print(f"{flag.upper()}: {meaning}", style="yellow")


def print_run(run: Run) -> None:
    results = run.results
    title = f"{results['feature']} + {results['model']} on {results['dataset']}"
    if seconds := results.get("smoothing_seconds"):
        title += f", {describe_smoothing(seconds)}"
    print_table(title, SCORE_HEADER, score_rows(results))
    print_flags(flag_meanings(results))
    for note in [*caveats(run), describe_published(results)]:
        if note:
            print(note)
    report = f" (open {REPORT})" if (run.folder / REPORT).exists() else ""
    print(f"Run folder: {run.folder}{report}")


def print_comparison(groups: Sequence[ProtocolGroup]) -> None:
    header = ("%", "Balanced\naccuracy", "95% interval", "Accuracy", "Majority\nclass")
    for group in groups:
        rows = [
            (
                row.run,
                percent(row.balanced_accuracy),
                interval((row.ci95_low, row.ci95_high)),
                percent(row.accuracy),
                percent(row.majority_accuracy),
            )
            for row in group.scores.itertuples()
        ]
        print_table(group.title, header, rows)
        print_flags(group.flag_meanings)
        print(*group.caveats(), group.conclusion(), sep="\n")


def print_provenance(about: Mapping[str, Any]) -> None:
    """What a saved model was trained on, and how well it did."""
    balanced = about["metrics"]["balanced_accuracy"]
    bounds = f" (95% interval {interval(balanced['ci95'])})" if balanced["ci95"] else ""
    print(f"Trained on: {about['dataset']}, subjects {', '.join(about['subjects'])}")
    print(f"Held-out balanced accuracy: {percent(balanced['mean'])}%{bounds}")
    print(f"Protocol: {about['protocol']}. The score is that of {about['scored']}.")
    print_flags(flag_meanings(about))
    if flag_values(about)["same_stimuli"] is None:
        print(f"This model is of format 1. {STIMULI_UNKNOWN}")
