"""The `report.html` of a check: its grid of electrodes, its spectra and its tables of trials.

The *grid* has a row for each subject and a column for each electrode, and is cut into *panels* that
fit the page. A *card* is a small chart of one subject's spectrum. The template is `check.html`.
"""

import math
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.check.output import WrittenCheck
from eegemo.analysis.check.study import Check
from eegemo.core.text import listed
from eegemo.evaluation.run import REPORT
from eegemo.reporting.account_wording import ACCOUNT_HEADER, account_rows
from eegemo.reporting.check_class_figures import class_pictures
from eegemo.reporting.check_figures import bands_picture, levels_picture, order_picture
from eegemo.reporting.check_wording import MAX_CLASSES, CheckTexts
from eegemo.reporting.figures import figure_style, publish_all
from eegemo.reporting.pages import write_page

# A panel of the grid is no larger than this, so that its headings stay in sight.
_MAX_PANEL_CHANNELS = 64
_MAX_PANEL_SUBJECTS = 40
# An electrode gets the darker colour from this share of the time. The page's key says "half".
_MOSTLY_BAD_SHARE = 0.5
# A cell of the subjects' table names this many bad electrodes. The grid has them all.
_MAX_BAD_NAMED = 4

# The size of one spectrum, in pixels. The template draws its frame at the same size.
_CARD_WIDTH = 120
_CARD_HEIGHT = 56
_CARD_TICK_HERTZ = (10, 30, 50)
# The spectra's scale spans no more than this, or a filter's stop band would flatten the rest.
_MAX_CARD_DECIBELS = 70
# The scale ignores this share of the subjects at each end, so that an outlier does not set it.
_OUTLIER_SHARE = 0.05


class _Table(NamedTuple):
    """A table for the template: its column titles, and its rows of formatted cells."""

    header: list[str]
    rows: list[list[str]]


class _Cell(NamedTuple):
    """One electrode of one subject in the grid.

    Attributes:
        style: The CSS class. `bad` is for most of the time, `some` for less, and `absent` for an
            electrode that was not judged.
        letter: Stands for the commonest reason why the electrode is bad.
        note: The tooltip.
    """

    style: Literal["good", "bad", "some", "absent"]
    letter: str = ""
    note: str = ""


class _Panel(NamedTuple):
    """A part of the grid, with a row of cells for each of its subjects."""

    channels: list[str]
    rows: dict[str, list[_Cell]]


class _SpectrumCards(NamedTuple):
    """The subjects' spectra, ready to be drawn as small SVG images on one scale.

    Attributes:
        lines: The points of each subject's line.
        median: The points of the median subject's line.
        ticks: The x of each marked frequency.
        scale: A description of both axes.
    """

    lines: dict[str, str]
    median: str
    ticks: dict[int, float]
    scale: str


def write_check_report(written: WrittenCheck, texts: CheckTexts) -> None:
    """Write the page and its figures into the check's folder."""
    check = written.check
    flags = ["simulated"] if check.dataset.simulated else []
    with figure_style():
        levels = levels_picture(check, flags) if len(check.spectra) else None
        bands = bands_picture(check, flags)
        order = order_picture(check, flags)
    of_classes = class_pictures(check.summary, flags)
    if bands:
        of_classes.append(bands)
    figures = written.folder / "figures"
    letters = _reason_letters(check)
    write_page(
        written.folder / REPORT,
        "check.html",
        title=f"Check of {check.dataset.display_name}",
        check=check,
        texts=texts,
        panels=_grid_panels(check, letters),
        letters=letters,
        spectra=_spectrum_cards(check.spectra),
        class_figures=publish_all(of_classes, figures),
        signal_figures=[levels.publish(figures)] if levels else [],
        order_figures=[order.publish(figures)] if order else [],
        events=_event_table(check),
        subjects=_subject_table(check),
        account=(ACCOUNT_HEADER, account_rows(check.summary.input)),
    )


# The grid of subjects by electrodes


def _reason_letters(check: Check) -> dict[str, str]:
    """Give each reason for a bad electrode a letter: its first that no other reason has taken."""
    letters: dict[str, str] = {}
    for reason in sorted(set(check.bad_electrodes["reason"])):
        free_letters = [letter for letter in reason.upper() if letter not in letters.values()]
        letters[reason] = free_letters[0] if free_letters else "X"
    return letters


def _grid_panels(check: Check, letters: dict[str, str]) -> list[_Panel]:
    """Return the grid in panels that fit the page."""
    cells = _grid_cells(check, letters)
    not_judged = _Cell("absent")
    panels = []
    for channels in _even_groups(list(check.quality["channel"].unique()), _MAX_PANEL_CHANNELS):
        for subjects in _even_groups(list(check.subjects.index), _MAX_PANEL_SUBJECTS):
            rows = {}
            for subject in subjects:
                rows[subject] = [cells.get((subject, name), not_judged) for name in channels]
            panels.append(_Panel(channels, rows))
    return panels


def _grid_cells(check: Check, letters: dict[str, str]) -> dict[tuple[str, str], _Cell]:
    """Return the cell of each (subject, electrode) that was judged, over all sessions."""
    bad_shares = check.quality.groupby(["subject", "channel"])["share"].mean()
    cells = dict.fromkeys(bad_shares.index, _Cell("good"))
    for (subject, channel), sessions in check.bad_electrodes.groupby(["subject", "channel"]):
        faults = listed(
            f"{row.reason} for {row.share:.0%} of session {row.session}"
            for row in sessions.itertuples()
        )
        cells[subject, channel] = _Cell(
            style="bad" if bad_shares[subject, channel] >= _MOSTLY_BAD_SHARE else "some",
            letter=letters[sessions["reason"].mode()[0]],
            note=f"{channel} of {subject}: {faults}",
        )
    return cells


def _even_groups(names: list[str], max_size: int) -> list[list[str]]:
    """Split the names into as few groups as `max_size` allows, of about equal size."""
    if not names:
        return []
    n_groups = math.ceil(len(names) / max_size)
    size = math.ceil(len(names) / n_groups)
    return [names[start : start + size] for start in range(0, len(names), size)]


# The spectra


def _spectrum_cards(spectra: pd.DataFrame) -> _SpectrumCards | None:
    """Scale the subjects' spectra to their cards. Return None if none was measured."""
    spectra = spectra.dropna(axis=1, how="all")
    if spectra.empty:
        return None
    hertz = spectra.columns.to_numpy()
    max_hertz = hertz[-1]
    # Both ends of the scale are rounded outwards to 10 dB.
    top = 10 * math.ceil(spectra.max(axis=1).quantile(1 - _OUTLIER_SHARE) / 10)
    bottom = 10 * math.ceil(spectra.min(axis=1).quantile(_OUTLIER_SHARE) / 10 - 1)
    bottom = max(bottom, top - _MAX_CARD_DECIBELS)

    def svg_points(decibels: pd.Series) -> str:
        xs = _CARD_WIDTH * hertz / max_hertz
        ys = _CARD_HEIGHT * (top - decibels.to_numpy()) / (top - bottom)
        points = zip(xs, ys.clip(0, _CARD_HEIGHT), strict=True)
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in points if not np.isnan(y))

    tick_hertz = [tick for tick in _CARD_TICK_HERTZ if tick < max_hertz]
    return _SpectrumCards(
        lines={str(subject): svg_points(spectrum) for subject, spectrum in spectra.iterrows()},
        median=svg_points(spectra.median()),
        ticks={tick: round(_CARD_WIDTH * tick / max_hertz, 1) for tick in tick_hertz},
        scale=f"1–{max_hertz} Hz across, and {bottom} to {top} dB of 1 µV²/Hz upwards",
    )


# The tables of trials


def _event_table(check: Check) -> _Table:
    """Return a row for each class and the event that began its trials."""
    header = ["Class", "Began with the event", "Trials", "Subjects"]
    header += ["Shortest, s", "Median, s", "Longest, s"]
    # The categories keep the classes in order, with the trials that have none at the end.
    class_names = pd.Categorical(check.trials["class"].fillna(""), [*check.classes, ""])
    trials = check.trials.assign(name=class_names, event=check.trials["event"].fillna("none"))
    rows = []
    for (name, event), group in trials.groupby(["name", "event"], observed=True):
        counts = [f"{len(group):,}", f"{group['subject'].nunique():,}"]
        lengths = [f"{seconds:.1f}" for seconds in group["seconds"].quantile([0, 0.5, 1])]
        rows.append([name or "no class", event, *counts, *lengths])
    return _Table(header, rows)


def _subject_table(check: Check) -> _Table:
    """Return a row for each subject, with their trials in each class and their bad electrodes."""
    trials = check.trials
    classes = check.classes[:MAX_CLASSES]
    n_sessions = trials.groupby("subject")["session"].nunique()
    n_trials = trials.groupby(["subject", "class"]).size()
    n_unused = trials["left_out"].notna().groupby(trials["subject"]).sum()
    bad_channels = check.bad_electrodes.groupby("subject")["channel"].unique()
    rows = []
    for subject in check.subjects.index:
        row = [str(subject), str(n_sessions.get(subject, 0))]
        row += [str(n_trials.get((subject, name), 0)) for name in classes]
        row.append(str(n_unused.get(subject, 0)))
        row.append(listed(bad_channels.get(subject, ()), _MAX_BAD_NAMED) or "–")
        rows.append(row)
    return _Table(["Subject", "Sessions", *classes, "Not used", "Bad electrodes"], rows)
