"""An audit's table of scores, which the terminal shows too, and its `report.html`."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from eegemo.analysis.artefacts.central import CENTRAL_TITLE
from eegemo.analysis.audit import RUN_TITLES, Audit
from eegemo.analysis.audit_summary import AuditResults, PermutationDetails
from eegemo.analysis.factors.results import FactorResult
from eegemo.evaluation.run import REPORT, describe_smoothing
from eegemo.reporting.figures import COLOURS, GREY, Picture, figure_style, new_figure
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.methods_audit import audit_sentences
from eegemo.reporting.pages import interval, percent, write_page
from eegemo.reporting.wording import flag_meanings

AUDIT_HEADER = ("Balanced accuracy, %", "Score", "95% interval", "Marked as")
_ARTEFACT_TITLES = {"eyes": "Eyes only", "muscle": "Muscle only"}

_LEAK_FREE_COLOUR = COLOURS[0]
_SHUFFLED_COLOUR = COLOURS[1]
_DESIGN_COLOUR = COLOURS[2]
_ARTEFACT_COLOUR = COLOURS[3]


class _ScoreRow(NamedTuple):
    """One score, as a row of the table and as a bar of the figure."""

    title: str
    score: float | None
    ci95: list[float] | None
    mark: str
    colour: str


def audit_title(results: AuditResults) -> str:
    """Return the title of the table and the page, such as `Audit of de + svm on deap`."""
    title = f"Audit of {results.feature} + {results.model} on {results.dataset}"
    if results.smoothing_seconds:
        title += f", {describe_smoothing(results.smoothing_seconds)}"
    return title


def audit_rows(audit: Audit) -> list[list[str]]:
    """Return the table of scores, with the columns of `AUDIT_HEADER`."""
    return [
        [row.title, percent(row.score), interval(row.ci95), row.mark] for row in _score_rows(audit)
    ]


def write_audit_report(audit: Audit) -> Path:
    """Write the page, with its figure and its methods paragraph, and return the page's path."""
    results = audit.summary
    leak_free = audit.runs["sound_split"]
    controls = audit_sentences(results, leak_free.summary)
    methods = describe_methods(leak_free.full_config, leak_free.summary, controls)
    methods.save(audit.folder)
    write_page(
        audit.folder / REPORT,
        "audit.html",
        title=audit_title(results),
        results=results,
        flags=flag_meanings(leak_free.summary),
        methods=methods,
        header=AUDIT_HEADER,
        rows=audit_rows(audit),
        figures=[audit_picture(audit).publish(audit.folder / "figures")],
        permutations=describe_permutations(results.permutation),
    )
    return audit.folder / REPORT


def audit_picture(audit: Audit) -> Picture:
    """Return the figure of the scores and the permutations."""
    with figure_style():
        return _picture(audit, audit.runs["sound_split"].marks)


def _score_rows(audit: Audit) -> list[_ScoreRow]:
    """Return the scores of the four runs, of the factors, and of the inner electrodes."""
    results = audit.summary
    rows = []
    for name, title in RUN_TITLES.items():
        run = audit.runs[name]
        score = run.summary.metrics.balanced_accuracy
        colour = _SHUFFLED_COLOUR if name.endswith("window_split") else _LEAK_FREE_COLOUR
        rows.append(_ScoreRow(title, score.mean, score.ci95, ", ".join(run.flags), colour))

    for name, factor in results.all_factors.items():
        title = _ARTEFACT_TITLES.get(name, f"No EEG, {name} only")
        colour = _ARTEFACT_COLOUR if name in _ARTEFACT_TITLES else _DESIGN_COLOUR
        rows.append(_ScoreRow(title, factor.score, None, _mark(factor), colour))

    central = results.central
    mark = "not known" if central.score is None else ""
    ci95 = central.details.ci95
    rows.append(_ScoreRow(CENTRAL_TITLE, central.score, ci95, mark, _ARTEFACT_COLOUR))
    return rows


def _mark(factor: FactorResult) -> str:
    """Return the table's last cell for a factor."""
    if factor.score is None:
        return "not known"
    if factor.is_confound:
        return "confound"
    return "goes with the class" if factor.goes_with_class else ""


def describe_permutations(test: PermutationDetails) -> str:
    """Return a text such as "999, against fixed predictions (exact)"."""
    if not test.scores:
        return "None"
    how = "each split and trained anew" if test.retrained else "against fixed predictions"
    exactness = "exact" if test.exact else "approximate"
    return f"{len(test.scores)}, {how} ({exactness})"


def _picture(audit: Audit, marks: list[str]) -> Picture:
    """Draw the scores as bars, beside a histogram of the permutations' scores."""
    figure = new_figure(4.2, marks)
    score_axes, permutation_axes = figure.subplots(1, 2, width_ratios=(3, 2))
    _draw_scores(score_axes, _score_rows(audit), audit.summary.chance)
    _draw_permutations(permutation_axes, audit.summary)
    figure.legend(loc="outside lower center", ncols=3)
    caption = "Left: the scores. Right: the leak-free score against those of permuted labels."
    return Picture("audit", caption, figure)


def _draw_scores(axes: Axes, rows: list[_ScoreRow], chance: float) -> None:
    """Draw a labelled bar for each score that is known, from the top down."""
    titles = []
    scores = []
    colours = []
    for row in rows:
        if row.score is not None:
            titles.append(row.title)
            scores.append(row.score)
            colours.append(row.colour)
    bars = axes.barh(titles, scores, color=colours)
    axes.bar_label(bars, [f"{score:.1%}" for score in scores], padding=2, fontsize=8)
    axes.axvline(chance, color="black", linestyle=":", label="chance")
    # The axis goes on beyond 100%, to leave room for a full bar's label.
    axes.set(xlabel="Balanced accuracy", xlim=(0, 1.2), xticks=np.linspace(0, 1, 5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.invert_yaxis()


def _draw_permutations(axes: Axes, results: AuditResults) -> None:
    """Draw the permutations' scores, with a line at the leak-free score."""
    axes.hist(results.permutation.scores, bins=15, color=GREY, alpha=0.6, label="permuted labels")
    axes.axvline(results.sound_split, color=_LEAK_FREE_COLOUR, linewidth=2, label="leak-free score")
    axes.set(xlabel="Balanced accuracy", ylabel="Permutations", xlim=(0, 1.02))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
