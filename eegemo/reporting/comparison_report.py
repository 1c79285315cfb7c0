"""One page that compares runs, with its tables as CSV and LaTeX beside it.

A *group* holds the runs of one protocol, and gets a section of the page. A run's *label* is its
name within the group, such as "de + svm". See `analysis.comparison`.
"""

import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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
from eegemo.reporting.latex import latex_table
from eegemo.reporting.methods import Methods, describe_methods
from eegemo.reporting.pages import fraction, interval, p_value, percent, write_page
from eegemo.reporting.wording import describe_published, flag_meanings

# Each run is a line in the figure of the subjects' scores, and there are no more distinct markers.
_MAX_RUNS_IN_LINES = 10
# With a longer name, only two entries of that figure's legend fit side by side, and not four.
_MAX_SHORT_NAME_LETTERS = 22


@dataclass(frozen=True)
class _Section:
    """What the page shows of one group. `links` and `methods` are by the runs' labels."""

    group: ProtocolGroup
    flags: dict[str, str]
    conclusion: str
    links: dict[str, str | None]
    notes: list[str]
    methods: dict[str, Methods]
    figures: list[dict[str, str]]


def write_comparison(groups: Sequence[ProtocolGroup], page: Path) -> None:
    """Write the page. Its tables and its folder of figures go beside it, under its name."""
    sections = [_section(group, number, page) for number, group in enumerate(groups, 1)]
    paired_groups = [group for group in groups if len(group.pairs)]

    write_csv(page.with_suffix(".csv"), all_scores(groups))
    if paired_groups:
        pairs = [group.pairs.assign(protocol=_heading(group)) for group in paired_groups]
        write_csv(page.with_name(f"{page.stem}_pairs.csv"), pd.concat(pairs))
    tables = [_scores_in_latex(group) for group in groups]
    tables += [_pairs_in_latex(group) for group in paired_groups]
    write_text(page.with_suffix(".tex"), "\n".join(tables))
    write_page(
        page, "comparison.html", sections=sections, stem=page.stem, paired=bool(paired_groups)
    )


def _section(group: ProtocolGroup, number: int, page: Path) -> _Section:
    """Gather a group's part of the page, and save its figures under its `number`."""
    with figure_style():
        pictures = [_forest_plot(group, number), *_subject_lines(group, number)]
    figure_folder = page.with_name(f"{page.stem}_figures")
    runs = group.runs.items()
    return _Section(
        group=group,
        flags=flag_meanings(group.best.summary),
        conclusion=group_conclusion(group),
        links={label: _link_to_report(run, page) for label, run in runs},
        notes=_notes(group),
        methods={label: describe_methods(run.full_config, run.summary) for label, run in runs},
        figures=[picture.publish(figure_folder) for picture in pictures],
    )


def _link_to_report(run: Run, page: Path) -> str | None:
    """Return the relative address of a run's own report. A merged run has none."""
    report = run.folder / REPORT
    if run.summary.merged_from or not report.is_file():
        return None
    relative = Path(os.path.relpath(report, page.parent))
    return "./" + quote(relative.as_posix())


def _notes(group: ProtocolGroup) -> list[str]:
    """Return the runs' caveats, and say which runs are merged or have a published figure."""
    notes = group_caveats(group)
    for label, run in group.runs.items():
        if run.summary.merged_from:
            notes.append(f"{label} is merged from {len(run.summary.merged_from)} jobs.")
        published = describe_published(run.summary)
        if published:
            notes.append(f"{label}: {published}")
    return notes


def _heading(group: ProtocolGroup) -> str:
    """Return the group's title with its flags, for a table that is read away from the page."""
    if group.best.flags:
        return f"{group.title} ({', '.join(group.best.flags)})"
    return group.title


def _scores_in_latex(group: ProtocolGroup) -> str:
    """Return a LaTeX table with a row of scores for each run of the group."""
    header = [
        "Run",
        "Balanced accuracy",
        "95% interval",
        "Accuracy",
        "Macro F1",
        "Majority",
        "AUC",
        "Kappa",
    ]
    rows = [
        [
            row.run,
            percent(row.balanced_accuracy),
            interval((row.ci95_low, row.ci95_high)),
            percent(row.accuracy),
            percent(row.macro_f1),
            percent(row.majority_accuracy),
            fraction(row.roc_auc),
            fraction(row.kappa),
        ]
        for row in group.scores.itertuples()
    ]
    caption = f"{_heading(group)}. Scores other than AUC and kappa are in %."
    return latex_table(header, rows, n_text_columns=1, caption=caption)


def _pairs_in_latex(group: ProtocolGroup) -> str:
    """Return a LaTeX table with the paired test of each two runs of the group."""
    header = ["Run", "Against", "Difference", "95% interval", "p", "Corrected p"]
    rows = [
        [
            pair.run,
            pair.other,
            percent(pair.difference),
            interval((pair.ci95_low, pair.ci95_high)),
            p_value(pair.p_value),
            p_value(pair.p_holm),
        ]
        for pair in group.pairs.itertuples()
    ]
    caption = (
        f"{_heading(group)}. Paired two-sided tests of balanced accuracy, in points, with Holm's "
        "correction."
    )
    return latex_table(header, rows, n_text_columns=2, caption=caption)


def _forest_plot(group: ProtocolGroup, number: int) -> Picture:
    """Draw a row for each run, best on top: its mean, its interval and its subjects' scores."""
    scores = group.scores
    figure = new_figure(1.1 + 0.36 * len(scores), group.best.marks)
    axes = figure.subplots()
    places = np.arange(len(scores))
    for place, run in enumerate(group.runs.values()):
        by_subject = subject_scores(run)
        heights = place + np.linspace(-0.22, 0.22, len(by_subject))  # so that equal scores all show
        axes.scatter(by_subject, heights, s=7, color=GREY, alpha=0.5, linewidths=0)
    axes.hlines(places, scores["ci95_low"], scores["ci95_high"], color=COLOURS[0], linewidth=2)
    axes.scatter(scores["balanced_accuracy"], places, color=COLOURS[0], zorder=3)
    axes.axvline(scores["chance"].iloc[0], color=GREY, linestyle=":")
    axes.set_yticks(
        places, [textwrap.fill(short(label, max_length=80), width=42) for label in scores["run"]]
    )
    axes.set(xlim=(0, 1.02), ylim=(len(scores) - 0.5, -0.5), xlabel="Balanced accuracy")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    caption = "Means with 95% intervals. Grey dots are subjects; the dotted line is chance."
    return Picture(f"scores_{number}", caption, figure)


def _subject_lines(group: ProtocolGroup, number: int) -> Iterator[Picture]:
    """Yield a figure with a line across the subjects for each run, given two or more subjects."""
    table = pd.DataFrame({label: subject_scores(run) for label, run in group.runs.items()})
    table = table.dropna(axis=1, how="all")  # a run that is scored as a pool has no line
    table = table.iloc[:, :_MAX_RUNS_IN_LINES]
    n_subjects, n_runs = table.shape
    if n_subjects < 2:
        return

    figure = new_figure(2.8 + 0.1 * n_runs, group.best.marks)
    axes = figure.subplots()
    lines = []
    for index, label in enumerate(table):
        scores = table[label].to_numpy()
        lines += axes.plot(scores, linewidth=0.8, markersize=4, **series_style(index))
    axes.axhline(group.scores["chance"].iloc[0], color=GREY, linestyle=":")
    name_ticks(axes, list(table.index))
    axes.set_xlabel("Subject")
    percent_axis(axes, "Balanced accuracy")
    names = [short(label, max_length=52) for label in table]
    has_long_names = any(len(name) > _MAX_SHORT_NAME_LETTERS for name in names)
    n_columns = 2 if has_long_names else 4
    figure.legend(lines, names, loc="outside lower center", ncols=n_columns, fontsize=8)

    caption = "Each subject's score under each run."
    if len(group.runs) > _MAX_RUNS_IN_LINES:
        caption = f"Each subject's score under the best {_MAX_RUNS_IN_LINES} runs."
    yield Picture(f"per_person_{number}", caption, figure)
