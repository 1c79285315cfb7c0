"""One page that compares runs, with its tables as CSV and LaTeX beside it.

A *group* holds the runs of one protocol, and gets a section of the page. Runs that differ only in
`seed` are one *row* of it, with a *label* such as "de + svm". See `analysis.comparison`.
"""

import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from eegemo.analysis.comparison import RANKED_METRIC, ProtocolGroup, all_scores
from eegemo.analysis.merging import folders_of
from eegemo.analysis.seeds import SeedGroup
from eegemo.core.atomic import write_text
from eegemo.core.csvfile import write_csv
from eegemo.evaluation.run import REPORT, Run
from eegemo.reporting.comparison_wording import (
    CROSS_PAIRS_CAUTION,
    CROSS_PAIRS_TITLE,
    describe_spread,
    group_caveats,
    group_conclusion,
    group_flag_meanings,
    with_flags,
)
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    Picture,
    figure_style,
    name_ticks,
    new_figure,
    percent_axis,
    publish_all,
    series_style,
    short,
)
from eegemo.reporting.latex import latex_table
from eegemo.reporting.methods import Methods, describe_methods
from eegemo.reporting.pages import fraction, interval, mean_and_sd, p_value, percent, write_page
from eegemo.reporting.wording import describe_published

# Each run is a line in the figure of the subjects' scores, and there are no more distinct markers.
_MAX_RUNS_IN_LINES = 10
# With a longer name, only two entries of that figure's legend fit side by side, and not four.
_MAX_SHORT_NAME_LETTERS = 22
_TEST_HEADER = ("Difference", "95% interval", "p", "Corrected p")
_TEST_CAPTION = "Paired two-sided tests of balanced accuracy, in points, with Holm's correction."


@dataclass(frozen=True)
class _Section:
    """What the page shows of one group.

    Attributes:
        spread: Which SDs its table gives.
        links: By the row's label and then by seed, the address of each run that has a report.
        methods: By the row's label.
    """

    group: ProtocolGroup
    flags: dict[str, str]
    conclusion: str
    spread: str
    links: dict[str, dict[int, str]]
    notes: list[str]
    methods: dict[str, Methods]
    figures: list[dict[str, str]]


def write_comparison(groups: Sequence[ProtocolGroup], page: Path) -> None:
    """Write the page. Its tables and its folder of figures go beside it, under its name."""
    sections = [_section(group, number, page) for number, group in enumerate(groups, 1)]
    pair_tables = [group.pairs for group in groups] + [group.cross_pairs for group in groups]
    pair_tables = [table for table in pair_tables if len(table)]

    write_csv(page.with_suffix(".csv"), all_scores(groups))
    if pair_tables:
        write_csv(page.with_name(f"{page.stem}_pairs.csv"), pd.concat(pair_tables))
    tables = [_scores_in_latex(group) for group in groups]
    tables += [_pairs_in_latex(group) for group in groups if len(group.pairs)]
    tables += [_cross_pairs_in_latex(group) for group in groups if len(group.cross_pairs)]
    write_text(page.with_suffix(".tex"), "\n".join(tables))
    write_page(
        page,
        "comparison.html",
        sections=sections,
        stem=page.stem,
        paired=bool(pair_tables),
        cross_pairs_title=CROSS_PAIRS_TITLE,
        cross_pairs_caution=CROSS_PAIRS_CAUTION,
    )


def _section(group: ProtocolGroup, number: int, page: Path) -> _Section:
    """Gather a group's part of the page, and save its figures under its `number`."""
    with figure_style():
        pictures = [_forest_plot(group, number), *_subject_lines(group, number)]
    figure_folder = page.with_name(f"{page.stem}_figures")
    runs = group.runs.items()
    return _Section(
        group=group,
        flags=group_flag_meanings(group),
        conclusion=group_conclusion(group),
        spread=describe_spread(group),
        links={label: _links_by_seed(row, page) for label, row in group.rows.items()},
        notes=_notes(group),
        methods={label: describe_methods(run.full_config, run.summary) for label, run in runs},
        figures=publish_all(pictures, figure_folder),
    )


def _links_by_seed(row: SeedGroup, page: Path) -> dict[int, str]:
    """Return the addresses of the reports that a row's runs have."""
    links = {run.config["seed"]: _link_to_report(run, page) for run in row.runs}
    return {seed: link for seed, link in links.items() if link}


def _link_to_report(run: Run, page: Path) -> str | None:
    """Return the relative address of a run's own report. A merged run has none."""
    report = run.folder / REPORT
    if run.summary.merged_from or not report.is_file():
        return None
    try:
        relative = Path(os.path.relpath(report, page.parent))
    except ValueError:  # no relative path leads from one of Windows' drives to another
        return report.absolute().as_uri()
    return "./" + quote(relative.as_posix())


def _notes(group: ProtocolGroup) -> list[str]:
    """Return the runs' caveats, and say which runs are merged or have a published figure."""
    notes = group_caveats(group)
    for label, row in group.rows.items():
        if any(run.summary.merged_from for run in row.runs):
            n_jobs = sum(len(folders_of(run)) for run in row.runs)
            notes.append(f"{label} is merged from {n_jobs} jobs.")
        published = describe_published(row.runs[0].summary)
        if published:
            notes.append(f"{label}: {published}")
    return notes


def _scores_in_latex(group: ProtocolGroup) -> str:
    """Return a LaTeX table with a line of scores for each row of the group."""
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
    if group.has_seeds:
        header += ["Seeds", "SD over seeds"]
    lines = []
    for row in group.scores.itertuples():
        line = [
            row.run,
            mean_and_sd(row.balanced_accuracy, row.balanced_accuracy_sd),
            interval((row.ci95_low, row.ci95_high)),
            mean_and_sd(row.accuracy, row.accuracy_sd),
            mean_and_sd(row.macro_f1, row.macro_f1_sd),
            percent(row.majority_accuracy),
            fraction(row.roc_auc),
            fraction(row.kappa),
        ]
        if group.has_seeds:
            line += [str(row.n_seeds), percent(row.balanced_accuracy_seed_sd)]
        lines.append(line)
    caption = f"{group.heading}. Scores other than AUC and kappa are in %. {describe_spread(group)}"
    return latex_table(header, lines, n_text_columns=1, caption=caption.strip())


def _pairs_in_latex(group: ProtocolGroup) -> str:
    """Return a LaTeX table with the paired test of each two rows of the group."""
    lines = [[pair.run, pair.other, *_test_cells(pair)] for pair in group.pairs.itertuples()]
    caption = f"{group.heading}. {_TEST_CAPTION}"
    return latex_table(["Run", "Against", *_TEST_HEADER], lines, n_text_columns=2, caption=caption)


def _cross_pairs_in_latex(group: ProtocolGroup) -> str:
    """Return a LaTeX table with the tests of the group's rows against other protocols' rows."""
    # A protocol's words are too long for a cell, so the caption has them under a number.
    pairs = group.cross_pairs
    has_other_split = pairs["other_split"] != pairs["split"]
    other_splits = list(pairs.loc[has_other_split, "other_split"].unique())
    lines = []
    for pair in pairs.itertuples():
        other = with_flags(pair.other, pair.other_flags)
        if pair.other_split in other_splits:
            other += f" ({other_splits.index(pair.other_split) + 1})"
        lines.append([with_flags(pair.run, pair.flags), other, *_test_cells(pair)])
    caption = f"{group.heading}. {CROSS_PAIRS_TITLE}. {_TEST_CAPTION} {CROSS_PAIRS_CAUTION}"
    for number, split in enumerate(other_splits, 1):
        caption += f" ({number}) With {split}."
    return latex_table(["Run", "Against", *_TEST_HEADER], lines, n_text_columns=2, caption=caption)


def _test_cells(pair: Any) -> list[str]:
    """Return the cells under `_TEST_HEADER`, for one line of a table of pairs."""
    return [
        percent(pair.difference),
        interval((pair.ci95_low, pair.ci95_high)),
        p_value(pair.p_value),
        p_value(pair.p_holm),
    ]


def _forest_plot(group: ProtocolGroup, number: int) -> Picture:
    """Draw a row for each run, best on top: its mean, its interval and its subjects' scores."""
    scores = group.scores
    figure = new_figure(1.1 + 0.36 * len(scores), group.best.marks)
    axes = figure.subplots()
    places = np.arange(len(scores))
    for place, row in enumerate(group.rows.values()):
        by_subject = row.subject_scores(RANKED_METRIC)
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
    by_label = {label: row.subject_scores(RANKED_METRIC) for label, row in group.rows.items()}
    table = pd.DataFrame(by_label)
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
    if len(group.rows) > _MAX_RUNS_IN_LINES:
        caption = f"Each subject's score under the best {_MAX_RUNS_IN_LINES} runs."
    yield Picture(f"per_person_{number}", caption, figure)
