"""The findings of `eegemo check` in words, and its `report.html`."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from eegemo.analysis.artefacts import MUSCLE_BAND
from eegemo.analysis.check import HUM_DECIBELS, Check, blink_rates, hum_of
from eegemo.core.text import counted, listed, natural_key
from eegemo.evaluation.run import REPORT
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    Picture,
    figure_style,
    name_ticks,
    new_figure,
    series_style,
    short,
)
from eegemo.reporting.pages import duration, write_page

_GRID_COLUMNS, _GRID_ROWS = 64, 40  # of one panel, so that its headings stay in sight
_MOST_NAMED = 5
_MOST_CLASSES = 12  # beyond it, the labels are likely to be no classes
_MOST_SESSIONS_DRAWN = 160
_CARD = (120, 56)  # a spectrum's width and height, in pixels

Table = tuple[list[str], list[list[str]]]  # the header and the rows


def findings(check: Check) -> dict[str, str]:
    """Return the summary that the terminal and the page share, as a sentence or two by topic."""
    is_uncut = not check.classes and check.trials["recording"].is_unique
    found = {
        "Recordings" if is_uncut else "Trials": _trials_in_words(check),
        "Classes": _classes_in_words(check),
        "Left out": _left_out_in_words(check),
        "Markers": listed([f"{name} ×{n}" for name, n in check.markers.most_common()], 12),
    }
    if "signal" in check.unmeasured:
        found["Signal"] = f"not measured, since {check.unmeasured['signal']}"
    else:
        found |= {
            "Electrodes": _electrodes_in_words(check),
            "Mains": _mains_in_words(check),
            "Blinks": _level_in_words(check, "blinks", "a minute"),
            "Muscle": _level_in_words(check, "muscle", "µV at {:g}–{:g} Hz".format(*MUSCLE_BAND)),
        }
    return {topic: text for topic, text in found.items() if text}


def _range(values: pd.Series, unit: str) -> str:
    low, high = (f"{value:.4g}" for value in (values.min().round(1), values.max().round(1)))
    return f"{low} {unit}" if low == high else f"{low}–{high} {unit}"


def _trials_in_words(check: Check) -> str:
    trials = check.trials
    n_sessions = len(trials.drop_duplicates(["subject", "session"]))
    n_subjects = trials["subject"].nunique()
    sessions = f" in {n_sessions:,} sessions" * (n_sessions > n_subjects)
    return (
        f"{len(trials):,} of {_range(trials['seconds'], 's')} ({duration(trials['seconds'].sum())} "
        f"in all) from {counted(n_subjects, 'subject')}{sessions}; "
        f"{_range(trials['channels'].map(len), 'electrodes')} at {_range(trials['sfreq'], 'Hz')}"
    )


def _classes_in_words(check: Check) -> str:
    if not check.classes:
        return "not known yet"
    counts = check.trials["class"].value_counts()
    named = listed([f"{name} ({counts[name]:,})" for name in check.classes], _MOST_CLASSES)
    each = check.trials.groupby("subject")["class"].nunique()
    lacking = list(each.index[each < len(counts)])
    if not lacking:
        return named
    who = "every subject" if len(lacking) == len(each) else f"subject {_named(lacking)}"
    return f"{named}; a class is missing for {who}"


def _named(subjects: Sequence[str]) -> str:
    return listed(sorted(subjects, key=natural_key), _MOST_NAMED)


def _left_out_in_words(check: Check) -> str:
    reasons = check.trials["left_out"].dropna()
    if reasons.empty or not check.classes:
        return ""
    kinds = reasons.str.replace(r"[\d.,]+", "", regex=True)
    example = reasons[kinds == kinds.mode()[0]].iloc[0]
    return (
        f"{counted(len(reasons), 'trial')} ({'for example, ' * (reasons.nunique() > 1)}{example})"
    )


def _electrodes_in_words(check: Check) -> str:
    quality = check.quality
    bad = quality[quality["status"] == "bad"]
    if bad.empty:
        return "none is bad"
    subjects = bad.groupby("channel")["subject"].nunique().sort_values(ascending=False)
    if len(bad) <= _MOST_NAMED:
        named = listed(
            dict.fromkeys(
                f"{r.channel} of subject {r.subject} ({r.reason})" for r in bad.itertuples()
            )
        )
    else:
        often = listed([f"{name} ({count})" for name, count in subjects.items()][:_MOST_NAMED])
        named = f"most often {often}"
    return (
        f"bad in {bad['subject'].nunique()} of {counted(quality['subject'].nunique(), 'subject')}: "
        f"{named}. preprocess.repair=true interpolates them"
    )


def _mains_in_words(check: Check) -> str:
    hum = hum_of(check.spectra)
    if hum.isna().all(axis=None):
        return "not measured, since the signal is flat or its rate too low"
    counts = (hum >= HUM_DECIBELS).sum()
    if not counts.any():
        return "no hum at 50 or 60 Hz"
    hertz = counts.idxmax()
    return (
        f"hum at {hertz} Hz in {counts[hertz]} of {counted(len(hum), 'subject')}, up to "
        f"{hum[hertz].max():.0f} dB. preprocess.mains={hertz} removes it, as does a band below it"
    )


def _level_in_words(check: Check, measure: str, unit: str) -> str:
    values = check.subjects[measure].dropna()
    if values.empty:
        return f"not measured, since {check.unmeasured.get(measure, 'the electrodes are flat')}"
    text = f"{_number(values.median())} {unit} for the median subject"
    if 1 < len(check.classes) <= 4:
        own = _by_class(check, measure)
        text += f" ({', '.join(f'{name} {_number(own[name].median())}' for name in check.classes)})"
    return text


def _by_class(check: Check, measure: str) -> pd.DataFrame:
    """Return a measure for each subject (rows) in each class (columns)."""
    columns = {
        name: blink_rates(own, "subject")
        if measure == "blinks"
        else own.groupby("subject")[measure].median()
        for name, own in check.trials.groupby("class")
    }
    return pd.DataFrame(columns).reindex(check.subjects.index)


def _number(value: float) -> str:
    if np.isnan(value):
        return "–"
    return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.1f}" if value >= 1 else f"{value:.2g}"


def write_check_report(check: Check, folder: Path, **texts: Any) -> Path:
    """Write the page. `texts` are what the command has worded: see the template."""
    flags = ["simulated"] * check.dataset.simulated
    with figure_style():
        signal = [_levels_picture(check, flags)] if len(check.spectra) else []
        order = _order_picture(check, flags)
    figures = folder / "figures"
    write_page(
        folder / REPORT,
        "check.html",
        title=f"Check of {check.dataset.display_name}",
        check=check,
        findings=findings(check),
        panels=list(_grid_panels(check)),
        letters=_letters(check),
        spectra=_spectrum_cards(check),
        signal_figures=[picture.publish(figures) for picture in signal],
        order_figures=[order.publish(figures)] if order else [],
        events=_event_table(check),
        subjects=_subject_table(check),
        left_out=_left_out_table(check),
        **texts,
    )
    return folder / REPORT


def _letters(check: Check) -> dict[str, str]:
    """Give each reason for a bad electrode a letter of its own."""
    letters: dict[str, str] = {}
    for reason in sorted(set(check.quality.loc[check.quality["status"] == "bad", "reason"])):
        free = (letter for letter in reason.upper() if letter not in letters.values())
        letters[reason] = next(free, "X")
    return letters


def _grid_panels(check: Check) -> Iterator[dict[str, Any]]:
    """Yield the grid of subjects by electrodes, in panels that fit the page."""
    quality, letters = check.quality, _letters(check)
    shares = quality.groupby(["subject", "channel"])["share"].mean()
    cells = dict.fromkeys(shares.index, ("good", "", ""))
    for key, own in quality[quality["status"] == "bad"].groupby(["subject", "channel"]):
        where = listed(
            f"{row.reason} for {row.share:.0%} of session {row.session}" for row in own.itertuples()
        )
        style = "bad" if shares[key] >= 0.5 else "some"
        cells[key] = style, letters[own["reason"].mode()[0]], f"{key[1]} of {key[0]}: {where}"
    channels, subjects = list(quality["channel"].unique()), list(check.subjects.index)
    for columns in _even_groups(channels, _GRID_COLUMNS):
        for rows in _even_groups(subjects, _GRID_ROWS):
            yield {
                "channels": columns,
                "rows": {
                    subject: [cells.get((subject, name), ("absent", "", "")) for name in columns]
                    for subject in rows
                },
            }


def _even_groups(names: list[str], most: int) -> list[list[str]]:
    size = -(-len(names) // max(1, -(-len(names) // most)))
    return [names[first : first + size] for first in range(0, len(names), size or 1)]


def _spectrum_cards(check: Check) -> dict[str, Any] | None:
    """Return each subject's spectrum as the points of an SVG line, all on one scale."""
    spectra = check.spectra.dropna(axis=1, how="all")
    if spectra.empty:
        return None
    hertz, (width, height) = spectra.columns.to_numpy(), _CARD
    top = 10 * math.ceil(spectra.max(axis=1).quantile(0.95) / 10)
    bottom = max(top - 70, 10 * math.ceil(spectra.min(axis=1).quantile(0.05) / 10 - 1))

    def points(decibels: pd.Series) -> str:
        y = (height * (top - decibels.to_numpy()) / (top - bottom)).clip(0, height)
        x = width * hertz / hertz[-1]
        return " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True) if not np.isnan(b))

    return {
        "lines": {str(name): points(row) for name, row in spectra.iterrows()},
        "median": points(spectra.median()),
        "ticks": {hz: round(width * hz / hertz[-1], 1) for hz in (10, 30, 50) if hz < hertz[-1]},
        "scale": f"1–{hertz[-1]} Hz across, and {bottom} to {top} dB of 1 µV²/Hz upwards",
    }


def _levels_picture(check: Check, flags: list[str]) -> Picture:
    subjects = check.subjects
    titles = {"amplitude": "Amplitude, µV", "hum": "Mains hum, dB"}
    titles |= {"blinks": "Blinks a minute", "muscle": "Muscle, µV"}
    titles = {key: title for key, title in titles.items() if subjects[key].notna().any()}
    figure = new_figure(0.9 + 1.15 * max(len(titles), 1), flags)
    panels = figure.subplots(max(len(titles), 1), sharex=True, squeeze=False)[:, 0]
    x, size = np.arange(len(subjects)), 4 if len(subjects) <= 60 else 2.5
    split_by_class, lines = 1 < len(check.classes) <= len(COLOURS), []
    for axes, (key, title) in zip(panels, titles.items(), strict=False):
        if split_by_class and key in ("blinks", "muscle"):
            own = _by_class(check, key)
            axes.vlines(x, own.min(axis=1), own.max(axis=1), color="#cccccc", lw=1)
            lines = [
                axes.plot(x, own[name], lw=0, ms=size, clip_on=False, **series_style(index))[0]
                for index, name in enumerate(check.classes)
            ]
        else:
            axes.plot(x, subjects[key], "o", ms=size, color=GREY, clip_on=False)
        axes.set_ylabel(title)
        if key in ("amplitude", "muscle") and subjects[key].max() > 30 * subjects[key].min():
            axes.set_yscale("log")
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter("")
        elif key == "hum":
            axes.axhline(HUM_DECIBELS, color="black", linestyle=":", lw=1)
        else:
            axes.set_ylim(0, 1.05 * max(axes.get_ylim()[1], 1e-9))
    name_ticks(panels[-1], list(subjects.index))
    panels[-1].set_xlabel("Subject")
    figure.align_ylabels()
    if lines:
        names = [short(name, 20) for name in check.classes]
        figure.legend(lines, names, loc="outside lower center", ncols=4)
    caption = (
        "Each subject's signal as recorded, before any cleaning. Above the dotted line there is "
        "hum. Where blinks or muscle differ between the classes, a model can use them: "
        "eegemo audit measures how much they give away."
    )
    return Picture("levels", caption, figure)


def _order_picture(check: Check, flags: list[str]) -> Picture | None:
    trials, classes = check.trials.dropna(subset="position"), check.classes
    if trials.empty or not 0 < len(classes) <= len(COLOURS):
        return None
    rows, sessions = pd.MultiIndex.from_frame(trials[["subject", "session"]]).factorize()
    columns = trials.groupby(rows)["position"].rank(method="first").astype(int).to_numpy() - 1
    grid = np.full((len(sessions), columns.max() + 1), np.nan)
    grid[rows, columns] = pd.Index(classes).get_indexer(trials["class"])
    several = trials["session"].nunique() > 1
    names = [short(f"{subject}, {own}" if several else subject, 18) for subject, own in sessions]
    height = 0.11 * min(len(names), _MOST_SESSIONS_DRAWN // 2)
    figure = new_figure(1.1 + height, flags, width=min(7.2, 3.6 + 0.15 * grid.shape[1]))
    axes, colours = figure.subplots(), ["#dddddd", *COLOURS[: len(classes)]]
    axes.imshow(
        grid,
        ListedColormap(colours),
        aspect="auto",
        interpolation="none",
        vmin=-1.5,
        vmax=len(classes) - 0.5,
        extent=(0.5, grid.shape[1] + 0.5, len(names) - 0.5, -0.5),
    )
    step = 1 + (len(names) - 1) // (_MOST_SESSIONS_DRAWN // 2)
    axes.set_yticks(range(0, len(names), step), names[::step], fontsize=7)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="Place in the session", ylabel="Subject, session" if several else "Subject")
    labels = ["no class", *(short(name, 20) for name in classes)]
    patches = [Patch(color=c, label=text) for c, text in zip(colours, labels, strict=True)]
    figure.legend(handles=patches[not (grid == -1).any() :], loc="outside lower center", ncols=4)
    caption = "The order of the classes. Look for columns of one colour, and for long blocks."
    return Picture("order", caption, figure)


def _event_table(check: Check) -> Table:
    """Return a row for each class and the event that began its trials."""
    names = pd.Categorical(check.trials["class"].fillna(""), [*check.classes, ""])
    trials = check.trials.assign(name=names, event=check.trials["event"].fillna("none"))
    rows = [
        [name or "no class", event, f"{len(own):,}", f"{own['subject'].nunique():,}"]
        + [f"{value:.1f}" for value in own["seconds"].quantile([0, 0.5, 1])]
        for (name, event), own in trials.groupby(["name", "event"], observed=True)
    ]
    header = ["Class", "Began with the event", "Trials", "Subjects"]
    return [*header, "Shortest, s", "Median, s", "Longest, s"], rows


def _subject_table(check: Check) -> Table:
    trials, classes = check.trials, check.classes[:_MOST_CLASSES]
    counts = trials.groupby(["subject", "class"]).size()
    unused = trials["left_out"].notna().groupby(trials["subject"]).sum()
    sessions = trials.groupby("subject")["session"].nunique()
    bad = check.quality[check.quality["status"] == "bad"].groupby("subject")["channel"].unique()
    rows = [
        [str(name), str(sessions.get(name, 0))]
        + [str(counts.get((name, own), 0)) for own in classes]
        + [str(unused.get(name, 0)), listed(bad.get(name, ()), 4) or "–"]
        for name in check.subjects.index
    ]
    return ["Subject", "Sessions", *classes, "Not used", "Bad electrodes"], rows


def _left_out_table(check: Check) -> Table:
    trials = check.trials[check.trials["left_out"].notna() & check.trials["class"].notna()]
    rows = trials[["subject", "session", "trial", "class", "left_out"]].astype(str)
    return ["Subject", "Session", "Trial", "Class", "Why it is left out"], rows.to_numpy().tolist()
