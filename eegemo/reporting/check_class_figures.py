"""The figures of what a check stores: each class's spectrum, and the subjects who are unlike.

`flags` are warnings such as "simulated", which are stamped on a figure. Sizes are in inches.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from eegemo.analysis.check.class_differences import BANDS
from eegemo.analysis.check.summary import CheckSummary, ClassSpectrum, UnlikeSubjects
from eegemo.core.text import natural_key
from eegemo.reporting.check_findings import PLACES, measure_name
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    Picture,
    class_labels,
    figure_style,
    name_ticks,
    new_figure,
)

# The spectra end with the last band, below the mains.
_MAX_HERTZ = max(high for _, high in BANDS.values())
# The scale spans no more than this, or a filter's stop band would flatten the rest.
_MAX_DECIBELS = 50
# The lines also differ in style, so that they can be told apart in print.
_LINE_STYLES = ("-", "--", ":")
# With more classes than this, no lines could be told apart.
_MAX_CLASSES = 12
_MAX_FINDINGS_DRAWN = 3


def class_pictures(summary: CheckSummary, flags: Sequence[str]) -> list[Picture]:
    """Draw the classes' spectra and the unlike subjects, as far as there are any."""
    pictures = []
    classes = list(dict.fromkeys(spectrum.name for spectrum in summary.class_spectra))
    with figure_style():
        if 0 < len(classes) <= _MAX_CLASSES:
            pictures.append(_spectra_picture(summary.class_spectra, classes, flags))
        if summary.unlike_subjects:
            findings = summary.unlike_subjects[:_MAX_FINDINGS_DRAWN]
            pictures.append(_unlike_picture(findings, flags))
    return pictures


def _spectra_picture(
    spectra: Sequence[ClassSpectrum], classes: Sequence[str], flags: Sequence[str]
) -> Picture:
    """Draw a panel for each region, with a line for each class."""
    regions = list(dict.fromkeys(spectrum.region for spectrum in spectra))
    figure = new_figure(2.9, flags)
    panels = figure.subplots(1, len(regions), sharex=True, sharey=True, squeeze=False)[0]
    line_of_class = {}
    for spectrum in spectra:
        index = classes.index(spectrum.name)
        hertz = np.array(spectrum.hertz)
        is_shown = hertz <= _MAX_HERTZ
        (line_of_class[spectrum.name],) = panels[regions.index(spectrum.region)].plot(
            hertz[is_shown],
            np.array(spectrum.decibels)[is_shown],
            color=COLOURS[index % len(COLOURS)],
            linestyle=_LINE_STYLES[index % len(_LINE_STYLES)],
            lw=1.3,
        )
    for axes, region in zip(panels, regions, strict=True):
        axes.set(title=PLACES[region].capitalize(), xlabel="Hz")
    bottom, top = panels[0].get_ylim()
    panels[0].set(ylim=(max(bottom, top - _MAX_DECIBELS), top), ylabel="dB of 1 µV²/Hz")
    lines = [line_of_class[name] for name in classes]
    figure.legend(lines, class_labels(classes), loc="outside lower center", ncols=4)
    caption = (
        "Each class's spectrum as recorded, before any cleaning: the mean over subjects of their "
        "median trial. It describes the data, and is no test that the classes differ."
    )
    return Picture("class_spectra", caption, figure)


def _unlike_picture(findings: Sequence[UnlikeSubjects], flags: Sequence[str]) -> Picture:
    """Draw a panel for each finding, with a dot for each subject's class difference."""
    figure = new_figure(0.4 + 2 * len(findings), flags)
    panels = figure.subplots(len(findings), squeeze=False)[:, 0]
    for axes, finding in zip(panels, findings, strict=True):
        _draw_differences(axes, finding)
    panels[-1].set_xlabel("Subject")
    caption = "Each subject's class difference. The orange squares are the subjects who are named."
    return Picture("unlike_subjects", caption, figure)


def _draw_differences(axes: Axes, finding: UnlikeSubjects) -> None:
    """Draw the subjects in the order of their names, in which a change of procedure would show."""
    names = sorted([*finding.subjects, *finding.others], key=natural_key)
    axes.axhline(0, color="#cccccc", lw=1)
    for group, marker, colour in ((finding.others, "o", GREY), (finding.subjects, "s", COLOURS[1])):
        x = [names.index(name) for name in group]
        axes.plot(x, list(group.values()), marker, ms=4, color=colour)
    name_ticks(axes, names)
    first, second = class_labels(finding.classes)
    axes.set_title(f"{first} against {second}: {measure_name(finding)}", loc="left")
    axes.set_ylabel("dB")
