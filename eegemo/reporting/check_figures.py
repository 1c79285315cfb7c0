"""The figures of a check: each subject's signal levels, and the order of the classes.

A *level* is a subject's value of one measure: amplitude, hum, blinks or muscle. A trial's *place*
is its rank in time within its session. `flags` are warnings such as "simulated", which are stamped
on a figure. Figure sizes are in inches.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from eegemo.analysis.check.class_differences import BANDS
from eegemo.analysis.check.measures import HUM_DECIBELS
from eegemo.analysis.check.study import Check
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    WIDTH,
    Picture,
    name_ticks,
    new_figure,
    series_style,
    short,
)

_MEASURE_TITLES = {
    "amplitude": "Amplitude, µV",
    "hum": "Mains hum, dB",
    "blinks": "Blinks a minute",
    "muscle": "Muscle, µV",
}
# With more subjects, the dots are drawn smaller, so that they do not touch.
_MAX_LARGE_DOTS = 60
# If the highest level is over this many times the lowest, a linear axis would hide the low ones.
_MAX_LINEAR_RATIO = 30
# The order figure grows up to this many rows. Beyond that, its rows get thinner and skip names.
_MAX_NAMED_SESSIONS = 80
# Longer names are cut, so that they leave room for the figure.
_MAX_CLASS_LETTERS = 20
_MAX_SESSION_LETTERS = 18
# The class index of a trial that has no class, as pandas's `get_indexer` gives it.
_NO_CLASS = -1
_NO_CLASS_COLOUR = "#dddddd"


def levels_picture(check: Check, flags: Sequence[str]) -> Picture:
    """Draw a panel for each measure that was taken, with a dot for each subject."""
    subjects = check.subjects
    measures = [measure for measure in _MEASURE_TITLES if subjects[measure].notna().any()]
    n_panels = max(len(measures), 1)  # a study that is flat throughout gets an empty one
    figure = new_figure(0.9 + 1.15 * n_panels, flags)
    panels = figure.subplots(n_panels, sharex=True, squeeze=False)[:, 0]
    dot_size = 4 if len(subjects) <= _MAX_LARGE_DOTS else 2.5
    can_colour_classes = 1 < len(check.classes) <= len(COLOURS)

    class_dots = []
    for axes, measure in zip(panels, measures, strict=False):
        if can_colour_classes and measure in ("blinks", "muscle"):
            levels = check.levels_by_class(measure)[check.classes]
            class_dots = _draw_by_class(axes, levels, dot_size)
        else:
            x = np.arange(len(subjects))
            axes.plot(x, subjects[measure], "o", ms=dot_size, color=GREY, clip_on=False)
        _label_level_axis(axes, measure, subjects[measure])
    name_ticks(panels[-1], list(subjects.index))
    panels[-1].set_xlabel("Subject")
    figure.align_ylabels()
    if class_dots:
        figure.legend(class_dots, _class_names(check), loc="outside lower center", ncols=4)
    caption = (
        "Each subject's signal as recorded, before any cleaning. Above the dotted line there is "
        "hum. Where blinks or muscle differ between the classes, a model can use them: "
        "eegemo audit measures how much they give away."
    )
    return Picture("levels", caption, figure)


def _draw_by_class(axes: Axes, levels: pd.DataFrame, dot_size: float) -> list[Line2D]:
    """Draw levels (subjects × classes), with each subject's joined. Return each class's dots."""
    x = np.arange(len(levels))
    axes.vlines(x, levels.min(axis=1), levels.max(axis=1), color="#cccccc", lw=1)
    class_dots = []
    for index, name in enumerate(levels.columns):
        style = series_style(index)
        class_dots += axes.plot(x, levels[name], lw=0, ms=dot_size, clip_on=False, **style)
    return class_dots


def _label_level_axis(axes: Axes, measure: str, levels: pd.Series) -> None:
    """Give a panel its title, and a scale that suits its levels."""
    axes.set_ylabel(_MEASURE_TITLES[measure])
    is_in_microvolts = measure in ("amplitude", "muscle")
    if is_in_microvolts and levels.max() > _MAX_LINEAR_RATIO * levels.min():
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
    elif measure == "hum":
        axes.axhline(HUM_DECIBELS, color="black", linestyle=":", lw=1)
    else:
        _, top = axes.get_ylim()
        axes.set_ylim(0, 1.05 * max(top, 1e-9))  # the two limits must differ


def bands_picture(check: Check, flags: Sequence[str]) -> Picture | None:
    """Draw a panel for each band, with each subject's classes around that subject's own mean.

    Return None if no subject has two classes, or if there are too many classes to colour.
    """
    if check.powers.empty or not 1 < len(check.classes) <= len(COLOURS):
        return None
    medians = check.powers.groupby(["subject", "class"]).median()
    deviations = medians - medians.groupby("subject").transform("mean")
    if not deviations.any(axis=None):
        return None
    by_band = deviations.T.groupby(level=1).mean().T  # the mean of the regions
    bands = [band for band in BANDS if by_band[band].notna().any()]
    subjects = check.subjects.index
    dot_size = 4 if len(subjects) <= _MAX_LARGE_DOTS else 2.5

    figure = new_figure(0.9 + 0.95 * len(bands), flags)
    panels = figure.subplots(len(bands), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, band in zip(panels, bands, strict=True):
        levels = by_band[band].unstack("class").reindex(index=subjects, columns=check.classes)
        class_dots = _draw_by_class(axes, levels, dot_size)
        axes.set_ylabel(f"{band.capitalize()}, dB")
    name_ticks(panels[-1], list(subjects))
    panels[-1].set_xlabel("Subject")
    figure.legend(class_dots, _class_names(check), loc="outside lower center", ncols=4)
    caption = (
        "Each subject's band power in each class, around their own mean and averaged over the "
        "scalp. Wrong labels would make the classes change places, or not differ. But people "
        "also vary by nature."
    )
    return Picture("bands", caption, figure)


def order_picture(check: Check, flags: Sequence[str]) -> Picture | None:
    """Draw a row for each session, with its trials in order and coloured by class.

    Return None if the order is unknown, or if there are no classes or too many to colour.
    """
    trials = check.trials.dropna(subset="position")
    n_classes = len(check.classes)
    if trials.empty or not 0 < n_classes <= len(COLOURS):
        return None
    grid, sessions = _order_grid(trials, check.classes)
    n_sessions, n_places = grid.shape
    if trials["session"].nunique() > 1:
        row_title = "Subject, session"
        row_names = [f"{subject}, {session}" for subject, session in sessions]
    else:
        row_title = "Subject"
        row_names = [subject for subject, _ in sessions]

    height = 1.1 + 0.11 * min(n_sessions, _MAX_NAMED_SESSIONS)
    figure = new_figure(height, flags, width=min(WIDTH, 3.6 + 0.15 * n_places))
    axes = figure.subplots()
    colours = [_NO_CLASS_COLOUR, *COLOURS[:n_classes]]
    axes.imshow(
        grid,
        ListedColormap(colours),
        aspect="auto",
        interpolation="none",
        # Each index lies in the middle of its colour's range, and places count from 1.
        vmin=_NO_CLASS - 0.5,
        vmax=n_classes - 0.5,
        extent=(0.5, n_places + 0.5, n_sessions - 0.5, -0.5),
    )
    step = math.ceil(n_sessions / _MAX_NAMED_SESSIONS)
    tick_names = [short(name, _MAX_SESSION_LETTERS) for name in row_names[::step]]
    axes.set_yticks(range(0, n_sessions, step), tick_names, fontsize=7)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Place in the session", ylabel=row_title)

    legend = []
    if (grid == _NO_CLASS).any():
        legend.append(Patch(color=_NO_CLASS_COLOUR, label="no class"))
    for colour, name in zip(COLOURS, _class_names(check), strict=False):
        legend.append(Patch(color=colour, label=name))
    figure.legend(handles=legend, loc="outside lower center", ncols=4)
    caption = "The order of the classes. Look for columns of one colour, and for long blocks."
    return Picture("order", caption, figure)


def _order_grid(trials: pd.DataFrame, classes: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """Return each trial's class index (sessions × places), and each row's (subject, session).

    The places after a session's last trial are NaN.
    """
    rows, sessions = pd.MultiIndex.from_frame(trials[["subject", "session"]]).factorize()
    places = trials.groupby(rows)["position"].rank(method="first")
    columns = places.astype(int).to_numpy() - 1
    grid = np.full((len(sessions), columns.max() + 1), np.nan)
    grid[rows, columns] = pd.Index(classes).get_indexer(trials["class"])
    return grid, sessions


def _class_names(check: Check) -> list[str]:
    """Return the class names, shortened for a legend."""
    return [short(name, _MAX_CLASS_LETTERS) for name in check.classes]
