"""One page that compares runs, with its tables as CSV and LaTeX beside it."""

import os
import textwrap
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from eegemo.analysis.comparison import ProtocolGroup, all_scores, subject_scores
from eegemo.core.atomic import write_text
from eegemo.core.csvfile import write_csv
from eegemo.evaluation.run import REPORT, Run
from eegemo.reporting.comparison_wording import group_caveats, group_conclusion
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    Picture,
    figure_style,
    name_ticks,
    new_figure,
    percent_axis,
    series_style,
    short,
)
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import fraction, interval, p_value, percent, write_page
from eegemo.reporting.wording import describe_published, flag_meanings

_ESCAPES = str.maketrans(
    {character: rf"\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "–": "--",
        "\n": " ",
    }
)


def escape(text: str) -> str:
    return text.translate(_ESCAPES)


def comparison_table(group: ProtocolGroup) -> str:
    header = ["Run", "Balanced accuracy", "95% interval", "Accuracy", "Macro F1", "Majority"]
    header += ["AUC", "Kappa"]
    rows = [
        [
            row.run,
            percent(row.balanced_accuracy),
            interval((row.ci95_low, row.ci95_high)),
            *map(percent, (row.accuracy, row.macro_f1, row.majority_accuracy)),
            *map(fraction, (row.roc_auc, row.kappa)),
        ]
        for row in group.scores.itertuples()
    ]
    return _latex(header, rows, 1, f"{_heading(group)}. Scores other than AUC and kappa are in %.")


def pairs_table(group: ProtocolGroup) -> str:
    header = ["Run", "Against", "Difference", "95% interval", "p", "Corrected p"]
    rows = [
        [
            *(pair.run, pair.other, percent(pair.difference)),
            interval((pair.ci95_low, pair.ci95_high)),
            *map(p_value, (pair.p_value, pair.p_holm)),
        ]
        for pair in group.pairs.itertuples()
    ]
    tests = "Paired two-sided tests of balanced accuracy, in points, with Holm's correction."
    return _latex(header, rows, 2, f"{_heading(group)}. {tests}")


def _heading(group: ProtocolGroup) -> str:
    return group.title + (f" ({', '.join(group.best.flags)})" if group.best.flags else "")


def _latex(header: list[str], rows: list[list[str]], n_text: int, caption: str) -> str:
    """A booktabs table whose first `n_text` columns are text, and whose others are figures."""
    columns = "l" * n_text + "r" * (len(header) - n_text)
    head, *body = ("    " + " & ".join(map(escape, row)) + r" \\" for row in [header, *rows])
    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{escape(caption)}}}",
        rf"  \begin{{tabular}}{{{columns}}}",
        r"    \toprule",
        head,
        r"    \midrule",
        *body,
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


_MOST_LINES = 10


def write_comparison(groups: Sequence[ProtocolGroup], page: Path) -> None:
    sections = []
    for number, group in enumerate(groups, 1):
        with figure_style():
            pictures = [_forest(group, number), *_by_subject(group, number)]
        folder = page.with_name(f"{page.stem}_figures")
        sections.append(
            {
                "group": group,
                "flags": flag_meanings(group.best.summary),
                "conclusion": group_conclusion(group),
                "links": {label: _link(run, page) for label, run in group.runs.items()},
                "notes": _notes(group),
                "methods": {
                    label: describe_methods(run.full_config, run.summary)
                    for label, run in group.runs.items()
                },
                "figures": [picture.publish(folder) for picture in pictures],
            }
        )
    write_csv(page.with_suffix(".csv"), all_scores(groups))
    paired = [group for group in groups if len(group.pairs)]
    if paired:
        pairs = [group.pairs.assign(protocol=_heading(group)) for group in paired]
        write_csv(page.with_name(f"{page.stem}_pairs.csv"), pd.concat(pairs))
    tables = [*map(comparison_table, groups), *map(pairs_table, paired)]
    write_text(page.with_suffix(".tex"), "\n".join(tables))
    write_page(page, "comparison.html", sections=sections, stem=page.stem, paired=bool(paired))


def _link(run: Run, page: Path) -> str | None:
    report = run.folder / REPORT
    if "merged_from" in run.results or not report.is_file():
        return None
    return "./" + quote(Path(os.path.relpath(report, page.parent)).as_posix())


def _notes(group: ProtocolGroup) -> list[str]:
    notes = group_caveats(group)
    for label, run in group.runs.items():
        if jobs := run.results.get("merged_from"):
            notes.append(f"{label} is merged from {len(jobs)} jobs.")
        if published := describe_published(run.summary):
            notes.append(f"{label}: {published}")
    return notes


def _forest(group: ProtocolGroup, number: int) -> Picture:
    scores = group.scores
    figure = new_figure(1.1 + 0.36 * len(scores), group.best.marks)
    axes = figure.subplots()
    places = np.arange(len(scores))
    for place, run in enumerate(group.runs.values()):
        subjects = subject_scores(run)
        heights = place + np.linspace(-0.22, 0.22, len(subjects))
        axes.scatter(subjects, heights, s=7, color=GREY, alpha=0.5, linewidths=0)
    axes.hlines(places, scores["ci95_low"], scores["ci95_high"], color=COLOURS[0], linewidth=2)
    axes.scatter(scores["balanced_accuracy"], places, color=COLOURS[0], zorder=3)
    axes.axvline(scores["chance"].iloc[0], color=GREY, linestyle=":")
    axes.set_yticks(places, [textwrap.fill(short(label, 80), 42) for label in scores["run"]])
    axes.set(xlim=(0, 1.02), ylim=(len(scores) - 0.5, -0.5), xlabel="Balanced accuracy")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    caption = "Means with 95% intervals. Grey dots are subjects; the dotted line is chance."
    return Picture(f"scores_{number}", caption, figure)


def _by_subject(group: ProtocolGroup, number: int) -> list[Picture]:
    table = pd.DataFrame({label: subject_scores(run) for label, run in group.runs.items()})
    table = table.dropna(axis=1, how="all").iloc[:, :_MOST_LINES]
    if len(table) < 2:
        return []
    figure = new_figure(2.8 + 0.1 * table.shape[1], group.best.marks)
    axes = figure.subplots()
    lines = [
        axes.plot(table[label].to_numpy(), linewidth=0.8, markersize=4, **series_style(index))[0]
        for index, label in enumerate(table)
    ]
    axes.axhline(group.scores["chance"].iloc[0], color=GREY, linestyle=":")
    name_ticks(axes, list(table.index))
    axes.set_xlabel("Subject")
    percent_axis(axes, "Balanced accuracy")
    names = [short(label, 52) for label in table]
    columns = 2 if max(map(len, names)) > 22 else 4
    figure.legend(lines, names, loc="outside lower center", ncols=columns, fontsize=8)
    shown = "each run" if len(group.runs) <= _MOST_LINES else f"the best {_MOST_LINES} runs"
    return [Picture(f"per_person_{number}", f"Each subject's score under {shown}.", figure)]
