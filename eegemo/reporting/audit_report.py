"""An audit's `report.html`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from eegemo.analysis.artefacts import ARTEFACT_SCORES
from eegemo.analysis.audit import SCORES, WITHOUT_EEG, Audit
from eegemo.analysis.verdict import UNITS
from eegemo.evaluation.run import REPORT, describe_smoothing
from eegemo.reporting.figures import COLOURS, GREY, Picture, figure_style, new_figure
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import interval, percent, write_page
from eegemo.reporting.wording import flag_meanings

AUDIT_HEADER = ("Balanced accuracy, %", "Score", "95% interval", "Marked as")


def audit_title(results: Mapping[str, Any]) -> str:
    title = f"Audit of {results['feature']} + {results['model']} on {results['dataset']}"
    seconds = results["smoothing_seconds"]
    return f"{title}, {describe_smoothing(seconds)}" if seconds else title


def audit_rows(audit: Audit) -> list[list[str]]:
    rows = []
    for name, title in SCORES.items():
        run = audit.runs[name]
        bounds = run.summary.metrics.balanced_accuracy.ci95
        marks = ", ".join(run.flags)
        rows.append([title.capitalize(), percent(audit.results[name]), interval(bounds), marks])
    for name, title in (WITHOUT_EEG | ARTEFACT_SCORES).items():
        score = audit.results.get(name)
        bounds = audit.results.get("artefacts", {}).get(name, {}).get("ci95")
        mark = "confound" * (name.removesuffix("_only") in audit.results.get("confounds", []))
        mark = "not known" if score is None else mark
        rows.append([title, percent(score), interval(bounds), mark])
    return rows


def write_audit_report(audit: Audit) -> Path:
    leak_free = audit.runs["sound_split"]
    with figure_style():
        picture = _picture(audit, leak_free.marks)
    methods = describe_methods(leak_free.full_config, leak_free.summary, _analysis(audit.results))
    methods.save(audit.folder)
    write_page(
        audit.folder / REPORT,
        "audit.html",
        title=audit_title(audit.results),
        results=audit.results,
        flags=flag_meanings(leak_free.summary),
        methods=methods,
        header=AUDIT_HEADER,
        rows=audit_rows(audit),
        figures=[picture.publish(audit.folder / "figures")],
    )
    return audit.folder / REPORT


def _analysis(results: Mapping[str, Any]) -> list[str]:
    """Return the methods paragraph's sentences on what the audit did beyond its runs."""
    test = results["permutation"]
    sentences = [
        "As controls, we repeated the analysis on Gaussian noise with the data's shapes, labels "
        "and average spectrum, and predicted the class from the study's design without the EEG."
    ]
    if test["scores"]:
        how = "retraining for each" if test["retrained"] else "with the predictions held fixed"
        sentences.append(
            f"The score was tested against {len(test['scores'])} permutations of the labels "
            f"between whole {UNITS[test['unit']]}, {how}."
        )
    return sentences


def _picture(audit: Audit, flags: list[str]) -> Picture:
    results = audit.results
    figure = new_figure(3.6, flags)
    bars, null = figure.subplots(1, 2, width_ratios=(3, 2))
    titles = {key: title.capitalize() for key, title in SCORES.items()}
    colours = {key: COLOURS[1 if "window" in key else 0] for key in SCORES}
    colours |= dict.fromkeys(WITHOUT_EEG, COLOURS[2]) | dict.fromkeys(ARTEFACT_SCORES, COLOURS[3])
    titles |= WITHOUT_EEG | ARTEFACT_SCORES
    known = [key for key in titles if results.get(key) is not None]
    scores = [results[key] for key in known]
    drawn = bars.barh([titles[key] for key in known], scores, color=[colours[key] for key in known])
    bars.bar_label(drawn, [f"{score:.1%}" for score in scores], padding=2, fontsize=8)
    bars.axvline(results["chance"], color="black", linestyle=":", label="chance")
    bars.set(xlabel="Balanced accuracy", xlim=(0, 1.2), xticks=np.linspace(0, 1, 5))
    bars.invert_yaxis()
    null.hist(results["permutation"]["scores"], 15, color=GREY, alpha=0.6, label="permuted labels")
    null.axvline(results["sound_split"], color=COLOURS[0], linewidth=2, label="leak-free score")
    null.set(xlabel="Balanced accuracy", ylabel="Permutations", xlim=(0, 1.02))
    for axes in (bars, null):
        axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=3)
    caption = "Left: the scores. Right: the leak-free score against those of permuted labels."
    return Picture("audit", caption, figure)
