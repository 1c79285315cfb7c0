"""What `benchmark` shows on the terminal: its cost before it starts, and its table at the end."""

import sys
from collections.abc import Mapping, Sequence

from eegemo.analysis.benchmark.forecast import Forecast
from eegemo.analysis.benchmark.table import Benchmark
from eegemo.cli.display import print_flags, print_table
from eegemo.cli.job_process import Outcome
from eegemo.core.text import counted, listed
from eegemo.reporting import benchmark_wording as wording
from eegemo.reporting.pages import duration

# A reason that stops many jobs names only this many of them.
_MAX_JOBS_NAMED = 3


def print_plan(
    job_names: Sequence[str], forecasts: Mapping[str, Forecast], refusals: Mapping[str, Outcome]
) -> None:
    """Print a row for each job. Its name holds those of its task and method, as they are typed."""
    rows = []
    for name in job_names:
        if name in forecasts:
            rows.append([name, f"{forecasts[name].n_fits:,}", duration(forecasts[name].seconds)])
        else:
            rows.append([name, "", "refused" if name in refusals else "finished"])
    print_table("Jobs", ["task-method", "Fits", "Time"], rows)


def print_forecast(
    job_names: Sequence[str],
    forecasts: Mapping[str, Forecast],
    refusals: Mapping[str, Outcome],
    has_launcher: bool,
) -> None:
    """Print which jobs cannot run and why, and then the fits and the time of the others."""
    names_by_reason: dict[str, list[str]] = {}
    for name, outcome in refusals.items():
        names_by_reason.setdefault(outcome.message, []).append(name)
    for reason, names in names_by_reason.items():
        print(f"{listed(names, most=_MAX_JOBS_NAMED)} cannot run: {reason}", file=sys.stderr)

    n_fits = sum(forecast.n_fits for forecast in forecasts.values())
    seconds = sum(forecast.seconds for forecast in forecasts.values())
    line = f"{counted(n_fits, 'fit')} in {counted(len(forecasts), 'job')}"
    if forecasts:
        line += f": about {duration(seconds)}"
        line += ", if this machine ran them one by one" if has_launcher else " on this machine"
    n_finished = len(job_names) - len(forecasts) - len(refusals)
    if n_finished:
        line += f". {counted(n_finished, 'job')} finished earlier"
    print(f"{line}.", flush=True)


def print_benchmark(benchmark: Benchmark) -> None:
    """Print each task's scores, the tests of the user's own rows, and what to know of them."""
    for task in benchmark.tasks:
        header, *rows = wording.task_rows(benchmark, task)
        print_table(f"{task}: {wording.describe_metric(benchmark)}", header, rows)
        if score := wording.one_answer_text(benchmark, task):
            print(f"{wording.ONE_ANSWER} scores {score}.")
        for line in wording.task_findings(benchmark, task):
            print(line)
    print()
    print_flags(wording.flag_meanings(benchmark))
    for note in wording.failures(benchmark):
        print(note, file=sys.stderr)
