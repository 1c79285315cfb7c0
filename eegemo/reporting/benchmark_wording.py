"""The texts of a benchmark's table, for the terminal, the page, LaTeX and Markdown alike.

A *row* here is one cell's row of `Benchmark.table`, in which a missing value is NaN.
"""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from eegemo.analysis.benchmark.table import NOT_FITTED, Benchmark
from eegemo.analysis.chance import ALPHA
from eegemo.analysis.seeds import RECALL_PREFIX
from eegemo.core.text import counted, listed
from eegemo.experiment.leaks import FLAG_MEANINGS
from eegemo.reporting.pages import interval, mean_and_sd, p_value, percent

NOISE_MEANING = (
    "The data are simulated noise of each data set's shape, with no signal. A score that is "
    "clearly above that of one answer comes from the protocol. Published figures are for real EEG."
)
ONE_ANSWER = "Always one answer"
_FLAG_MEANINGS = FLAG_MEANINGS | {
    NOT_FITTED: "The network has not fitted its training set, so longer training may score higher."
}
_METRIC_NAMES = {
    "accuracy": "accuracy",
    "balanced_accuracy": "balanced accuracy",
    "macro_f1": "macro F1",
}
_STATUS_TEXTS = {"failed": "failed", "refused": "could not run", "quoted": "not in eegemo"}
_AVERAGE_NAMES = {"windows": "pooled", "folds": "over models"}
_AVERAGE_MEANINGS = {
    "windows": "The pooled score is over all test windows together, as in the source.",
    "folds": "The score over models averages the models and not the subjects, as in the source.",
}
# A reason that stops many cells names only this many of them.
_MAX_CELLS_NAMED = 4


def metric_name(metric: str) -> str:
    """Return "macro F1" for `macro_f1`, and "recall of positive" for `recall_positive`."""
    return _METRIC_NAMES.get(metric) or f"recall of {metric.removeprefix(RECALL_PREFIX)}"


def describe_metric(benchmark: Benchmark) -> str:
    """Return what the table's numbers are, such as "accuracy on simulated noise, %"."""
    name = metric_name(benchmark.suite.metric)
    return f"{name} on simulated noise, %" if benchmark.noise else f"{name}, %"


def published_text(mean: float, sd: float = float("nan")) -> str:
    """Return a published figure with no more digits than its source gives, or a dash."""
    if pd.isna(mean):
        return percent(None)
    numbers = [100 * value for value in (mean, sd) if pd.notna(value)]
    n_decimals = 0 if all(round(number, 6).is_integer() for number in numbers) else 2
    return " ± ".join(f"{number:.{n_decimals}f}" for number in numbers)


def _score_text(row: Any) -> str:
    """Return a cell's mean and SD, or else why it has none."""
    return _STATUS_TEXTS.get(row.status) or mean_and_sd(row.mean, row.sd)


def _shown_flags(benchmark: Benchmark, flags: str) -> list[str]:
    """Return the flags to show in a cell. On noise, the heading says that all are simulated."""
    hidden = [*_STATUS_TEXTS, "simulated"] if benchmark.noise else list(_STATUS_TEXTS)
    return [flag for flag in flags.split() if flag not in hidden]


def _leak_free_text(row: Any) -> str:
    """Return the score that stands beside a leaky cell, or else why it has none."""
    if pd.isna(row.leak_free_flags):
        return percent(None)
    return _STATUS_TEXTS.get(row.leak_free_flags) or mean_and_sd(
        row.leak_free_mean, row.leak_free_sd
    )


def cell_lines(benchmark: Benchmark, row: Any) -> tuple[str, ...]:
    """Return all that the table of methods by tasks says in one cell, as short lines."""
    lines = [_score_text(row)]
    if pd.notna(row.ci95_low):
        lines.append(f"({interval((row.ci95_low, row.ci95_high))})")
    if flags := _shown_flags(benchmark, row.flags):
        lines.append(", ".join(flags))
    if pd.notna(row.seed_sd):
        lines.append(f"SD of {row.n_seeds:.0f} seeds {percent(row.seed_sd)}")
    if pd.notna(row.original_mean):
        average = _AVERAGE_NAMES[row.original_average]
        lines.append(f"{average} {mean_and_sd(row.original_mean, row.original_sd)}")
    if pd.notna(row.published):
        lines.append(f"published {published_text(row.published, row.published_sd)}")
    if pd.notna(row.leak_free_flags):
        lines.append(f"held out {_leak_free_text(row)}")
        if pd.notna(row.leak_free_ci95_low):
            lines.append(f"({interval((row.leak_free_ci95_low, row.leak_free_ci95_high))})")
        if flags := _shown_flags(benchmark, row.leak_free_flags):
            lines.append(f"held out: {', '.join(flags)}")
    return tuple(lines)


def one_answer_text(benchmark: Benchmark, task: str) -> str:
    """Return what the commonest class scores on a task, or a range if the cells' windows differ."""
    table = benchmark.table
    scores = table.loc[table["task"] == task, "one_answer"].dropna()
    if scores.empty:
        return ""
    return " to ".join(dict.fromkeys([percent(scores.min()), percent(scores.max())]))


def task_rows(benchmark: Benchmark, task: str) -> list[list[str]]:
    """Return a header and a row for each method of one task, with only the columns in use."""
    table = benchmark.table[benchmark.table["task"] == task]
    rows: list[Any] = list(table.itertuples())
    columns = {"Method": [row.method for row in rows]}
    columns["Mean ± SD"] = [_score_text(row) for row in rows]
    columns["95% interval"] = [interval((row.ci95_low, row.ci95_high)) for row in rows]
    if table["seed_sd"].notna().any():
        columns["SD of\nseeds"] = [percent(row.seed_sd) for row in rows]
    if table["original_mean"].notna().any():
        average = _AVERAGE_NAMES[benchmark.suite.tasks[task].average]
        scores = [mean_and_sd(row.original_mean, row.original_sd) for row in rows]
        columns[average.capitalize()] = [score.replace(" ±", "\n±") for score in scores]
    if table["published"].notna().any():
        columns["Published"] = [published_text(row.published) for row in rows]
    if table["leak_free_flags"].notna().any():
        columns["Held out"] = [percent(row.leak_free_mean) for row in rows]
    flags = ["\n".join(_shown_flags(benchmark, row.flags)) for row in rows]
    if any(flags):
        columns["Flags"] = flags
    return [list(columns), *(list(values) for values in zip(*columns.values(), strict=True))]


def task_findings(benchmark: Benchmark, task: str) -> list[str]:
    """Return a sentence for each test of the user's own rows on this task."""
    if not benchmark.own_methods:
        return []
    pairs = benchmark.pairs[benchmark.pairs["task"] == task]
    return [_describe_pair(pair) for pair in pairs.itertuples()]


def _describe_pair(pair: Any) -> str:
    """Say whether one row is ahead of another, with any flags in which the two differ."""
    method = pair.method
    other = pair.other
    if only_own := [flag for flag in pair.flags.split() if flag not in pair.other_flags.split()]:
        method += f" ({', '.join(only_own)})"
    if only_other := [flag for flag in pair.other_flags.split() if flag not in pair.flags.split()]:
        other += f" ({', '.join(only_other)})"
    start = "Held out, " if pair.leak_free else ""
    if pd.notna(pair.untested):
        return f"{start}{method} is not tested against {other}: {pair.untested}."
    verdict = "cannot be told from"
    if pair.p_holm <= ALPHA:
        verdict = "is ahead of" if pair.difference > 0 else "is behind"
    return (
        f"{start}{method} {verdict} {other}: {100 * pair.difference:+z.1f} points "
        f"({interval((pair.ci95_low, pair.ci95_high))}), corrected p {p_value(pair.p_holm)}."
    )


def flag_meanings(benchmark: Benchmark) -> dict[str, str]:
    """Return each flag in the table, with a sentence that says what it means."""
    texts = [*benchmark.table["flags"], *benchmark.table["leak_free_flags"].dropna()]
    meanings = {"noise": NOISE_MEANING} if benchmark.noise else {}
    for flag in _shown_flags(benchmark, " ".join(texts)):
        meanings[flag] = _FLAG_MEANINGS[flag]
    return meanings


def legend(benchmark: Benchmark) -> list[str]:
    """Return the sentences that say how to read a cell, and where its published figure is from."""
    table = benchmark.table
    sentences = [
        "A cell has the mean ± SD over subjects, and in brackets the mean's 95% interval, which "
        "also allows for the trials being a sample."
    ]
    if len(table) < len(benchmark.methods) * len(benchmark.tasks):
        sentences.append("A cell is blank where the suite does not have that method for that task.")
    if table["one_answer"].notna().any():
        sentences.append("The last row is the best score of a fixed answer, which needs no EEG.")
    if (table["mean"].notna() & table["sd"].isna()).any():
        sentences.append("A cell without an SD has too few subjects or trials to score them apart.")
    widths = table["ci95_high"] - table["ci95_low"]
    leak_free_widths = table["leak_free_ci95_high"] - table["leak_free_ci95_low"]
    if 1 in (widths.max(), leak_free_widths.max()):
        sentences.append("An interval of 0 to 100 rests on too few test subjects or test stimuli.")
    if table["seed_sd"].notna().any():
        sentences.append("Each subject's score is first averaged over the seeds.")
    for average in table["original_average"].dropna().unique():
        sentences.append(_AVERAGE_MEANINGS[average])
    if table["leak_free_flags"].notna().any():
        sentences.append("The held-out score is that of the same method without the leak.")
    sources = table["source"].dropna().unique()
    for source in sources:
        which = "Published figures"
        if len(sources) > 1:
            quoted = table[table["source"] == source]
            which += f" of {listed(_cell_name(row) for row in quoted.itertuples())}"
        sentences.append(f"{which} are quoted from {source.removesuffix('.')}.")
    return sentences


def protocols(benchmark: Benchmark) -> list[str]:
    """Return a sentence for each task, on how many subjects were tested and how."""
    tasks_by_text: dict[str, list[str]] = {}
    for cell in benchmark.cells:
        if cell.result.runs is None:
            continue
        summary = cell.result.runs.runs[0].summary
        text = f"{counted(len(summary.tested_subjects), 'subject')} scored; {summary.protocol}."
        if cell.leak_free and cell.leak_free.runs:
            text += f" Held out: {cell.leak_free.runs.runs[0].summary.protocol}."
        tasks = tasks_by_text.setdefault(text, [])
        if cell.task not in tasks:
            tasks.append(cell.task)
    return [f"{'; '.join(tasks)}: {text}" for text, tasks in tasks_by_text.items()]


def departures(benchmark: Benchmark) -> list[str]:
    """Return each departure from the original protocol that concerns the chosen cells."""
    suite = benchmark.suite
    sentences = []
    if benchmark.changes:
        sentences.append(f"This run changed the suite's keys: {' '.join(benchmark.changes)}.")
    sentences += suite.departures

    names_by_sentence: dict[str, list[str]] = {}
    for task in benchmark.tasks:
        for sentence in suite.tasks[task].departures:
            names_by_sentence.setdefault(sentence, []).append(task)
    for name, method in suite.methods.items():
        if name in benchmark.methods:
            for sentence in method.departures:
                names_by_sentence.setdefault(sentence, []).append(name)
    for cell in benchmark.cells:
        for sentence in cell.departures:
            names_by_sentence.setdefault(sentence, []).append(_cell_name(cell))
    return sentences + [f"{'; '.join(names)}: {text}" for text, names in names_by_sentence.items()]


def failures(benchmark: Benchmark) -> list[str]:
    """Return each reason why cells have no score, once, with the cells that it stopped."""
    names_by_cause: dict[tuple[str, str], list[str]] = {}
    for cell in benchmark.cells:
        results = {_cell_name(cell): cell.result}
        if cell.leak_free and cell.leak_free.reason != cell.result.reason:
            results[f"{_cell_name(cell)}, held out,"] = cell.leak_free
        for name, result in results.items():
            if result.status in ("failed", "refused"):
                names_by_cause.setdefault((result.status, result.reason), []).append(name)
    return [
        f"{listed(names, most=_MAX_CELLS_NAMED)} {_STATUS_TEXTS[status]}: {reason}"
        for (status, reason), names in names_by_cause.items()
    ]


def _cell_name(cell: Any) -> str:
    """Return "SVM (SEED, within)" for a cell or for its row."""
    return f"{cell.method} ({cell.task})"


def further_rows(benchmark: Benchmark) -> list[Sequence[str]]:
    """Return a header and a row for each further published figure, or nothing if there is none."""
    further = benchmark.further
    if further.empty:
        return []
    rows: list[Sequence[str]] = [
        ["Method", "Task", "Metric", "Flags", "Mean", "As the source averages", "Published"]
    ]
    for row in further.itertuples():
        original_mean = row.mean if pd.isna(row.original_mean) else row.original_mean
        flags = ", ".join(_shown_flags(benchmark, row.flags))
        scores = [percent(row.mean), percent(original_mean), published_text(row.published)]
        rows.append([row.method, row.task, metric_name(row.metric), flags, *scores])
    return rows
