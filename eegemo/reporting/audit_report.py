"""An audit's `report.html`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import PercentFormatter

from eegemo.analysis.audit import SCORES, WITHOUT_EEG, Audit
from eegemo.evaluation.flags import flag_meanings
from eegemo.evaluation.run import REPORT, describe_smoothing
from eegemo.reporting.figures import COLOURS, GREY, Picture, figure_style, new_figure, percent_axis
from eegemo.reporting.pages import interval, percent, write_page

AUDIT_HEADER = ("Balanced accuracy, %", "Score", "95% interval", "Marked as")


def audit_title(results: Mapping[str, Any]) -> str:
    title = f"Audit of {results['feature']} + {results['model']} on {results['dataset']}"
    seconds = results["smoothing_seconds"]
    return f"{title}, {describe_smoothing(seconds)}" if seconds else title


def audit_rows(audit: Audit) -> list[list[str]]:
    rows = []
    for name, title in SCORES.items():
        run = audit.runs[name]
        bounds = run.results["metrics"]["balanced_accuracy"]["ci95"]
        marks = ", ".join(run.flags)
        rows.append([title.capitalize(), percent(audit.results[name]), interval(bounds), marks])
    for name, title in WITHOUT_EEG.items():
        score = audit.results[name]
        rows.append([title, percent(score), "–", "not known" if score is None else ""])
    return rows


def write_audit_report(audit: Audit) -> Path:
    leak_free = audit.runs["sound_split"]
    with figure_style():
        picture = _picture(audit, leak_free.marks)
    write_page(
        audit.folder / REPORT,
        "audit.html",
        title=audit_title(audit.results),
        results=audit.results,
        flags=flag_meanings(leak_free.results),
        header=AUDIT_HEADER,
        rows=audit_rows(audit),
        figures=[picture.publish(audit.folder / "figures")],
    )
    return audit.folder / REPORT


def _picture(audit: Audit, flags: list[str]) -> Picture:
    results = audit.results
    figure = new_figure(3.1, flags)
    bars, null = figure.subplots(1, 2, width_ratios=(3, 2))
    series = (
        (-0.2, "window_split", "shuffled windows (leaky)", COLOURS[1]),
        (0.2, "sound_split", "leak-free split", COLOURS[0]),
    )
    for offset, key, label, colour in series:
        heights = [results[key], results[f"noise_{key}"]]
        drawn = bars.bar(np.arange(2) + offset, heights, 0.4, color=colour, label=label)
        bars.bar_label(drawn, [f"{h:.1%}" for h in heights], padding=1, fontsize=8)
    ticks, names = [0.0, 1.0], [results["dataset"], "noise\n(simulated)"]
    if known := [key for key in WITHOUT_EEG if results[key] is not None]:
        heights = [results[key] for key in known]
        places = 1.85 + 0.65 * np.arange(len(known))
        drawn = bars.bar(places, heights, 0.4, color=COLOURS[2], label="no EEG")
        bars.bar_label(drawn, [f"{h:.1%}" for h in heights], padding=1, fontsize=8)
        ticks += list(places)
        names += [key.replace("_", "\n") for key in known]
    bars.axhline(results["chance"], color="black", linestyle=":", label="chance")
    bars.set_xticks(ticks, names)
    percent_axis(bars, "Balanced accuracy")
    bars.set_ylim(top=1.1)
    null.hist(results["permutation"]["scores"], 15, color=GREY, alpha=0.6, label="permuted labels")
    null.axvline(results["sound_split"], color=COLOURS[0], linewidth=2)
    null.set(xlabel="Balanced accuracy", ylabel="Permutations", xlim=(0, 1.02))
    null.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=5)
    caption = "Left: the scores. Right: the leak-free score against those of permuted labels."
    return Picture("audit", caption, figure)
