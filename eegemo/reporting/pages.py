"""Rendering self-contained HTML pages, and the number formats that they share with the screen.

The commands import this module for its formats, so Jinja is imported only to write a page.
"""

import functools
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eegemo.core.atomic import write_text
from eegemo.core.version import __version__
from eegemo.evaluation.summary import Results
from eegemo.experiment.advice import COMMAND_IN_TEXT, Advice

if TYPE_CHECKING:
    import jinja2

SCORE_HEADER = ("%", "Model", "95% interval", "SD", "Per trial", "Majority class")
METRIC_TITLES = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "macro_f1": "Macro F1",
    "roc_auc": "ROC AUC (0–1)",
    "kappa": "Cohen's kappa",
}
# Papers give these metrics as they are, and not in percent.
_SHOWN_AS_FRACTIONS = ("roc_auc", "kappa")
# A table shows this text for a value that does not exist.
_NO_VALUE = "–"


def percent(value: float | None) -> str:
    """Return 0.625 as "62.5", without the percent sign."""
    if value is None or math.isnan(value):
        return _NO_VALUE
    return f"{100 * value:z.1f}"


def mean_and_sd(mean: float, sd: float | None) -> str:
    """Return a text such as "62.5 ± 4.0", in percent, or the mean alone if it has no SD."""
    if sd is None or math.isnan(sd):
        return percent(mean)
    return f"{percent(mean)} ± {percent(sd)}"


def fraction(value: float | None) -> str:
    """Return 0.625 as "0.62", or a dash for a missing value."""
    if value is None or math.isnan(value):
        return _NO_VALUE
    return f"{value:z.2f}"


def interval(bounds: Sequence[float] | None, format_value: Callable[[float], str] = percent) -> str:
    """Return a text such as "55.0 to 70.0", with each end formatted by `format_value`."""
    if bounds is None or math.isnan(bounds[0]):
        return _NO_VALUE
    return f"{format_value(bounds[0])} to {format_value(bounds[1])}"


def p_value(value: float) -> str:
    """Return a p-value to three decimals, "< 0.001" if it is smaller, or a dash for NaN."""
    if math.isnan(value):
        return _NO_VALUE
    if value < 0.001:
        return "< 0.001"
    return f"{value:.3f}"


def duration(seconds: float) -> str:
    """Return a time in the smallest unit in which it is below 100."""
    minutes = seconds / 60
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 100:
        return f"{seconds:.0f} s"
    if minutes < 100:
        return f"{minutes:.0f} min"
    return f"{seconds / 3600:.1f} h"


def score_rows(results: Results) -> list[list[str]]:
    """Return a row for each metric of a run, with the columns of `SCORE_HEADER`."""
    # What always giving one answer would get. A run records no such level for macro F1.
    without_eeg = {
        "accuracy": results.majority_accuracy,
        "balanced_accuracy": results.chance,
        "macro_f1": None,
        "roc_auc": 0.5,
        "kappa": 0.0,
    }
    window_scores = results.metrics.by_name()
    trial_scores = results.trial_metrics.by_name()
    rows = []
    for metric, title in METRIC_TITLES.items():
        format_value = fraction if metric in _SHOWN_AS_FRACTIONS else percent
        score = window_scores[metric]
        row = [
            title,
            format_value(score.mean),
            interval(score.ci95, format_value),
            format_value(score.std),
            format_value(trial_scores[metric].mean),
            format_value(without_eeg[metric]),
        ]
        rows.append(row)
    return rows


def write_page(path: Path, template: str, **values: Any) -> None:
    """Fill a template of `reporting/templates` with these values, whose text is escaped."""
    write_text(path, _environment().get_template(template).render(**values))


def _with_commands_set_off(value: object) -> object:
    """Set off the command of any advice in a text, so that one click selects all of it."""
    from markupsafe import Markup, escape

    is_text = isinstance(value, str | Advice) and not isinstance(value, Markup)
    if not is_text or not COMMAND_IN_TEXT.search(str(value)):
        return value
    return Markup(COMMAND_IN_TEXT.sub(r' <code class="command">\1</code>', str(escape(value))))


@functools.cache
def _environment() -> "jinja2.Environment":
    """Return Jinja's environment, in which templates can use this module's formats as filters."""
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("eegemo.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_with_commands_set_off,
    )
    environment.filters.update(
        percent=percent, fraction=fraction, interval=interval, p_value=p_value, duration=duration
    )
    environment.globals.update(version=__version__, mean_and_sd=mean_and_sd)
    return environment
