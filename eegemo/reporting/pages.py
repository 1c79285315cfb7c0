"""Rendering self-contained HTML pages, and the number formats that they share with the screen."""

import functools
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from eegemo.core.atomic import write_text
from eegemo.core.version import __version__

METRIC_NAMES = {
    "accuracy": "Accuracy",
    "balanced_accuracy": "Balanced accuracy",
    "macro_f1": "Macro F1",
    "roc_auc": "ROC AUC (0–1)",
    "kappa": "Cohen's kappa",
}
_FRACTIONS = ("roc_auc", "kappa")  # papers give these as they are, and not in percent


def percent(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{100 * value:z.1f}"


def fraction(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:z.2f}"


def interval(bounds: Any, shown: Callable[[float], str] = percent) -> str:
    if bounds is None or math.isnan(bounds[0]):
        return "–"
    return f"{shown(bounds[0])} to {shown(bounds[1])}"


def p_value(value: float) -> str:
    return "–" if math.isnan(value) else "< 0.001" if value < 0.001 else f"{value:.3f}"


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


def score_rows(results: Mapping[str, Any]) -> list[list[str]]:
    """A run's score table, under `SCORE_HEADER`."""
    guessing = {"accuracy": results["majority_accuracy"], "balanced_accuracy": results["chance"]}
    guessing |= {"roc_auc": 0.5, "kappa": 0.0}
    rows = []
    for key, name in METRIC_NAMES.items():
        found, shown = results["metrics"][key], fraction if key in _FRACTIONS else percent
        per_trial = results["trial_metrics"][key]["mean"]
        others = map(shown, (found["std"], per_trial, guessing.get(key)))
        rows.append([name, shown(found["mean"]), interval(found["ci95"], shown), *others])
    return rows


SCORE_HEADER = ("%", "Model", "95% interval", "SD", "Per trial", "Majority class")


def write_page(path: Path, template: str, **values: Any) -> None:
    write_text(path, _environment().get_template(template).render(**values))


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("eegemo.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        percent=percent, fraction=fraction, interval=interval, p_value=p_value, duration=duration
    )
    environment.globals.update(version=__version__)
    return environment
