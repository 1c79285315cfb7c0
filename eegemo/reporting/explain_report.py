"""An explanation's `report.html`, made from its `explain.json` alone."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch
from matplotlib.ticker import MaxNLocator, NullLocator

from eegemo.analysis.explain.curves import NAMED_SETS, TOLERANCE
from eegemo.analysis.explain.explanation import Explanation
from eegemo.analysis.explain.findings import band_label, channels_key, claimed
from eegemo.core.text import counted, listed
from eegemo.datasets.base import study_name
from eegemo.electrodes.caps import directions_of, is_numbered
from eegemo.evaluation.run import REPORT
from eegemo.evaluation.summary import Results
from eegemo.reporting.figures import (
    COLOURS,
    GREY,
    WIDTH,
    Picture,
    figure_style,
    new_figure,
    scalp_painter,
    series_style,
    short,
)
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import interval, percent, write_page
from eegemo.reporting.wording import flag_meanings

Record = Mapping[str, Any]

RANKING_HEADER = ("", "Importance", "95% interval", "Lost without, points", "Alone, %")
CURVE_HEADER = ("Electrodes", "Score, %", "95% interval", "Lost, points", "95% interval")
_PALE = "#b8c2cc"
_HIGHER, _LOWER = "#b2182b", "#2166ac"
_MOST_BARS = 32
_FEWEST_INTERPOLATED = 12  # a map between fewer electrodes would be mostly invention
_MOST_COLUMNS = 6
_LEAST_D = 0.5  # colour scales reach at least this far, so that noise looks pale
_PANELS = ("Importance", "Lost without it, points", "Alone, balanced accuracy in %")


def explain_title(results: Record) -> str:
    run, name = results["run"], study_name(results["config"]["dataset"])
    return f"What carries the score of {run['feature']} + {run['model']} on {name}"


def ranking_rows(results: Record, kind: str) -> list[list[str]]:
    """A table of the `bands` or `electrodes` under `RANKING_HEADER`. A star marks a claim."""
    shown = _claimed(results, kind)
    return [
        [
            _label(row, kind) + " *" * (row["name"] in shown),
            f"{row['importance']:.3f}",
            "{:.3f} to {:.3f}".format(*row["ci95"]) if row["ci95"] else "–",
            *(percent(row[key] and row[key]["balanced_accuracy"]) for key in ("lost", "alone")),
        ]
        for row in results[kind]
    ]


def curve_rows(results: Record) -> list[list[str]]:
    """A table of the sets of electrodes under `CURVE_HEADER`, the smallest first."""
    points = sorted(
        results["electrode_curve"] + results["channel_sets"], key=lambda p: p["electrodes"]
    )
    return [
        [
            _set_name(point),
            percent(point["balanced_accuracy"]),
            interval(point["ci95"]),
            percent(point["lost"] and point["lost"]["balanced_accuracy"]),
            interval(point["lost"] and point["lost"]["ci95"]),
        ]
        for point in points
    ]


def _set_name(point: Record) -> str:
    if "name" in point:
        return point["name"] + f" without {listed(point['lacks'])}" * bool(point["lacks"])
    return f"{point['electrodes']} chosen" if point["lost"] else f"All {point['electrodes']}"


def recommendation(results: Record) -> tuple[str, str] | None:
    """Return the `channels` key to use, and a sentence on what it was chosen on."""
    if len(results["electrode_curve"]) < 2:
        return None
    if len(results["selection"]["orders"]) == 1:
        basis = "This list was chosen on the training set alone."
    else:
        basis = (
            "This list comes from all the training sets, which together hold the test windows "
            "too. Training with it on the same data would overstate its score: report "
            "the score given here, and use the list on new recordings."
        )
    if results["at_chance"]:
        basis += " Since the score is at chance, it is no better than any other list."
    return channels_key(results["channels"]), basis


def write_explain_report(explanation: Explanation) -> Path:
    results, folder = explanation.results, explanation.folder
    run = Results.from_dict(results["run"])
    marks = [*run.flags.raised, *["at chance"] * results["at_chance"]]
    head = _Head(results["run"]["channels"])
    with figure_style():
        pictures = {
            "bands": list(_bars(results, "bands", marks)),
            "electrodes": [*_maps(results, head, marks), *_bars(results, "electrodes", marks)],
            "differences": [*_differences(results, head, marks), *_links(results, head, marks)],
            "fewer": list(_electrode_curve(results, marks)),
            "subjects": list(_learning_curve(results, marks)),
        }
    analysis = list(_analysis(results))
    methods = describe_methods(results["config"], run, analysis)
    methods.save(folder)
    write_page(
        folder / REPORT,
        "explain.html",
        title=explain_title(results),
        results=results,
        flags=flag_meanings(run),
        figures={
            section: [picture.publish(folder / "figures") for picture in own]
            for section, own in pictures.items()
        },
        ranking_header=RANKING_HEADER,
        rankings={kind: ranking_rows(results, kind) for kind in ("bands", "electrodes")},
        curve_header=CURVE_HEADER,
        curve_rows=curve_rows(results),
        recommendation=recommendation(results),
        retraining=retraining(results),
        methods=methods,
    )
    return folder / REPORT


def retraining(results: Record) -> str:
    """Say what was trained anew, and what was not."""
    if results["method"]["retrained"]:
        return (
            "The model was trained anew in every fold without each band and electrode, keeping "
            "that fold's hyperparameters, and on each alone."
        )
    return (
        "The model was not retrained for each band and electrode: each fold's model was tested "
        "with the missing values held at their training mean. That shows what these models rely "
        "on; a retrained one may lose less, and do better with one alone (explain.retrain=true). "
        "Every point of the two curves was trained anew."
    )


def _analysis(results: Record) -> Iterator[str]:
    """Yield the sentences that the methods paragraph needs beyond the run's own."""
    method, compared = results["method"], len(results["bands"]) + len(results["electrodes"])
    if compared:
        yield retraining(results).replace(" (explain.retrain=true)", "")
        yield (
            "A band's or an electrode's importance was measured in Fisher's z of the held-out "
            "correlation between the model's log-odds and the class. It was the mean of what was "
            "lost without it, what it gave alone, and the share of the trained model's log-odds "
            f"that fell when it was withheld. Its intervals, over {method['intervals_over']}, had "
            f"Bonferroni's correction for {counted(compared, 'comparison')}."
        )
    if method["bands"] == "filtered":
        yield "Bands were removed from the preprocessed signal, and the feature was computed again."
    if method["electrodes"] == "silenced":
        yield "An electrode was left out by replacing its preprocessed signal with faint noise."
    elif method["electrodes"]:
        yield "Electrodes were left out after preprocessing, and before any step that mixes them."
    if method["alone_has_links"]:
        yield "Since the feature relates pairs, an electrode alone stood for all of its pairs."
    if selection := results["selection"]:
        yield (
            "Electrodes were chosen within each training set by forward stepwise regression on "
            f"{selection['feature']}, and their number as the fewest with which a ridge classifier "
            f"lost less than {100 * TOLERANCE:g} points on validation data from the training sets."
        )
    if results["learning_curve"]:
        yield (
            "For the learning curve, the model was trained on nested random subsets of the "
            f"training subjects, and tested on the same windows: {results['learning_protocol']}."
        )


def _label(row: Record, kind: str) -> str:
    return band_label(row["name"]) if kind == "bands" else str(row["name"])


def _claimed(results: Record, kind: str) -> list[str]:
    return [] if results["at_chance"] else [row["name"] for row in claimed(results[kind])]


def _columns(rows: Sequence[Record]) -> list[np.ndarray]:
    """Return each of the `_PANELS` as (rows, 3): the value and its bounds, or NaN."""

    def numbers(value: float, bounds: Sequence[float] | None) -> list[float]:
        return [value, *(bounds or [np.nan] * 2)]

    scores = [
        [
            numbers(r[key]["balanced_accuracy"], r[key]["ci95"]) if r[key] else [np.nan] * 3
            for r in rows
        ]
        for key in ("lost", "alone")
    ]
    return [np.array([numbers(r["importance"], r["ci95"]) for r in rows]), *100 * np.array(scores)]


def _bars(results: Record, kind: str, marks: Sequence[str]) -> Iterator[Picture]:
    rows = results[kind][:_MOST_BARS]
    if not rows:
        return
    figure = new_figure(0.75 + len(rows) * (0.22 if len(rows) < 12 else 0.135), marks)
    panels, places = figure.subplots(1, 3, sharey=True), np.arange(len(rows))
    origins = (0, 0, 100 * results["chance"])
    for axes, title, origin, column in zip(panels, _PANELS, origins, _columns(rows), strict=True):
        values, low, high = column.T
        colours = np.where((low > origin) & (not results["at_chance"]), COLOURS[0], _PALE)
        axes.barh(places, np.nan_to_num(values - origin), 0.72, origin, color=colours)
        axes.hlines(places, low, high, color="black", linewidth=0.7)
        axes.axvline(origin, color=GREY, linewidth=0.8)
        axes.use_sticky_edges = False
        axes.set_title(title)
        axes.tick_params(axis="y", length=0)
        axes.spines["left"].set_visible(False)
    names = [short(_label(row, kind), 14) for row in rows]
    panels[0].set_yticks(places, names, fontsize=9 if len(rows) < 12 else 7.5)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    some = f"The first {len(rows)} of {len(results[kind])}" if rows != results[kind] else "The"
    caption = (
        f"{some} {kind}, the most important first. Lines are 95% intervals that allow for all the "
        "bands and electrodes compared. "
    )
    blue = "A bar is blue if its interval lies above zero, or on the right above chance."
    caption += "The score is at chance, so none is marked." if results["at_chance"] else blue
    yield Picture(kind, caption, figure)


class _Head:
    """Draws values and links at the electrodes, seen from above with the nose up."""

    def __init__(self, channels: Sequence[str]) -> None:
        self.channels = list(channels)
        self.places = {}
        for name, (right, forward, up) in directions_of(channels).items():
            # In this azimuthal equidistant projection, Fpz, T7 and Oz lie at a radius of 0.8.
            radius, azimuth = np.arccos(up) * 1.6 / np.pi, np.arctan2(right, forward)
            self.places[name] = (radius * np.sin(azimuth), radius * np.cos(azimuth))
        self.is_known = 2 * len(self.places) >= len(channels)
        self.is_dense = len(self.places) >= _FEWEST_INTERPOLATED and not is_numbered(channels)
        self._painter = scalp_painter(channels) if self.is_dense or not self.is_known else None
        if not self.is_known:  # links are then drawn between places on a ring
            angles = np.linspace(0, 2 * np.pi, len(channels), endpoint=False)
            self.places = dict(
                zip(channels, 0.9 * np.c_[np.sin(angles), np.cos(angles)], strict=True)
            )

    def outline(self, axes: Axes) -> None:
        if self.is_known:
            axes.add_patch(Circle((0, 0), 1, fill=False, linewidth=1))
            axes.plot([-0.16, 0, 0.16], [0.99, 1.15, 0.99], color="black", linewidth=1)
        axes.set(xlim=(-1.15, 1.15), ylim=(-1.12, 1.18), aspect="equal", xticks=[], yticks=[])
        axes.spines[:].set_visible(False)

    def paint(
        self, axes: Axes, values: np.ndarray, scale: ScalarMappable, marked: np.ndarray
    ) -> None:
        """Draw a value for each channel, with a dot on those that are `marked`."""
        if self._painter:
            self._painter(axes, values, scale.cmap, scale.get_clim(), marked)
            return
        self.outline(axes)
        radius = min(0.2, 0.75 / np.sqrt(len(self.places)))
        for name, value, mark in zip(self.channels, values, marked, strict=True):
            if name in self.places:
                colour, (x, y) = scale.to_rgba(value), self.places[name]
                axes.add_patch(Circle((x, y), radius, facecolor=colour, edgecolor=GREY, lw=0.4))
                if mark:
                    axes.plot(x, y, "o", color="white", mec="black", mew=0.6, ms=3)
                if len(self.places) < _FEWEST_INTERPOLATED:
                    axes.text(x, y - radius - 0.02, name, ha="center", va="top", fontsize=6)

    def link(self, axes: Axes, links: Sequence[Record], reach: float, directed: bool) -> None:
        """Draw links in red or blue by their sign, the widest for a difference of `reach`."""
        self.outline(axes)
        across, forward = np.transpose(list(self.places.values()))
        axes.scatter(across, forward, s=2.5, color=GREY, linewidths=0)
        links = [link for link in links if {link["from"], link["to"]} <= self.places.keys()]
        for link in reversed(links):
            arrow = FancyArrowPatch(
                *(self.places[link[end]] for end in ("from", "to")),
                arrowstyle="-|>" if directed else "-",
                connectionstyle="arc3,rad=0.15",
                color=_HIGHER if link["d"] > 0 else _LOWER,
                linestyle="-" if link["certain"] else (0, (2, 1.2)),
                linewidth=0.4 + 1.4 * abs(link["d"]) / reach,
                mutation_scale=6,
                shrinkA=0,
                shrinkB=0,
            )
            axes.add_patch(arrow)
        ends = dict.fromkeys(link[end] for link in links for end in ("from", "to"))
        backing = {"facecolor": "white", "alpha": 0.75, "linewidth": 0, "pad": 0.3}
        for name in list(ends)[:8]:
            x, y = self.places[name]
            axes.text(x, y + 0.04, name, ha="center", va="bottom", fontsize=6, bbox=backing)


def _diverging(reach: float, centre: float = 0) -> ScalarMappable:
    return ScalarMappable(Normalize(centre - reach, centre + reach), mpl.colormaps["RdBu_r"])


def _maps(results: Record, head: _Head, marks: Sequence[str]) -> Iterator[Picture]:
    by_name = {row["name"]: row for row in results["electrodes"]}
    if len(by_name) < 2 or not head.is_known:
        return
    figure = new_figure(2.25, marks)
    figure.set_layout_engine("constrained", rect=(0, 0, 0.97, 1))  # room for the last tick labels
    columns = _columns([by_name[name] for name in head.channels])
    each = zip(_PANELS, (0, 0, 100 * results["chance"]), (0.1, 5, 10), columns, strict=True)
    for axes, (title, origin, least, column) in zip(figure.subplots(1, 3), each, strict=True):
        values = np.nan_to_num(column[:, 0], nan=origin)
        reach = max(least, np.abs(values - origin).max())
        scale = _diverging(reach, origin)
        head.paint(axes, values, scale, (column[:, 1] > origin) & (not results["at_chance"]))
        bar = figure.colorbar(scale, ax=axes, shrink=0.7, ticks=MaxNLocator(4, steps=[1, 2, 5]))
        bar.ax.set_ylim(max(origin - reach, min(values.min(), origin)), origin + reach)
        axes.set_title(title)
    caption = (
        "The electrodes, seen from above with the nose up. A white dot marks one whose interval "
        "lies above zero, or on the right above chance."
    )
    yield Picture("electrode_maps", caption, figure)


def _grid(
    contrasts: Sequence[str], planes: Sequence[str], marks: Sequence[str], most: int
) -> tuple[Figure, dict[tuple[str, str], Axes]]:
    """Return a figure with a titled panel for each contrast and plane, `most` to a row."""
    if len(planes) == 1:  # the contrasts then share a row
        rows = [[(contrast, planes[0]) for contrast in contrasts]]
    else:
        rows = [[(contrast, plane) for plane in planes] for contrast in contrasts]
    rows = [row[start : start + most] for row in rows for start in range(0, len(row), most)]
    side = min(2.2, (WIDTH - 0.9) / len(rows[0]))
    width = min(WIDTH, 1.2 + side * len(rows[0]))
    figure = new_figure(0.25 + 0.2 * bool(marks) + (side + 0.2) * len(rows), marks, width)
    panels: dict[tuple[str, str], Axes] = {}
    for row, line in zip(
        rows, figure.subplots(len(rows), len(rows[0]), squeeze=False), strict=True
    ):
        for axes in line[len(row) :]:
            axes.remove()
        panels |= dict(zip(row, line, strict=False))
    return figure, panels


def _title_grid(panels: Mapping[tuple[str, str], Axes]) -> None:
    by_plane = len({plane for _, plane in panels}) > 1
    for (contrast, plane), axes in panels.items():
        first, _, second = contrast.partition(" − ")
        words = f"{short(first, 16)}\n− {short(second, 14)}"
        axes.set_title(
            plane if by_plane else f"{words}, {plane}".replace("\n", " ", len(panels) < 3)
        )
        if by_plane and axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(words)


def _differences(results: Record, head: _Head, marks: Sequence[str]) -> Iterator[Picture]:
    found = results["differences"]
    if not found:
        return
    figure, panels = _grid(found["contrasts"], found["planes"], marks, _MOST_COLUMNS)
    sizes = np.array(found["d"])
    scale = _diverging(max(_LEAST_D, np.abs(sizes).max()))
    for (contrast, plane), axes in panels.items():
        row, column = found["contrasts"].index(contrast), found["planes"].index(plane)
        head.paint(axes, sizes[row, column], scale, np.array(found["certain"][row][column]))
    _title_grid(panels)
    shrink = min(0.9, 2 / figure.get_figheight())
    figure.colorbar(scale, ax=list(panels.values()), shrink=shrink, pad=0.02, label="Cohen's d")
    caption = (
        f"Differences between the classes in {found['measure']}, in standard deviations within a "
        "subject and class. Red is higher in the class named first. A white dot marks p ≤ 0.05 "
        f"with Bonferroni's correction for all {sizes.size} values."
    )
    yield Picture("differences", caption, figure)


def _links(results: Record, head: _Head, marks: Sequence[str]) -> Iterator[Picture]:
    for number, found in enumerate(results["links"], 1):
        links = found["strongest"]
        planes = [plane for plane in found["planes"] if any(e["plane"] == plane for e in links)]
        most = 3 if len(found["contrasts"]) == 1 and len(planes) != 4 else _MOST_COLUMNS
        figure, panels = _grid(found["contrasts"], planes, marks, most)
        reach = max(0.1, *(abs(link["d"]) for link in links))
        for key, axes in panels.items():
            own = [link for link in links if (link["contrast"], link["plane"]) == key]
            head.link(axes, own, reach, found["directed"])
        _title_grid(panels)
        caption = (
            f"The {len(links) // len(found['contrasts'])} links, of {found['n_links']:,}, whose "
            f"{found['measure']} differs most between the classes. Red is higher in the class "
            f"named first, blue is lower, and the widest has a Cohen's d of {reach:.2f}. Solid "
            "lines have p ≤ 0.05 with Bonferroni's correction for all links; dashed ones may be "
            "chance. Electrodes also look linked when they pick up one source."
        )
        yield Picture("links" if number == 1 else f"links_{number}", caption, figure)


def _curve(
    results: Record, marks: Sequence[str], points: Sequence[Record], key: str, label: str
) -> tuple[Figure, Axes]:
    figure = new_figure(2.5, marks)
    axes = figure.subplots()
    x, y = np.array([(point[key], 100 * point["balanced_accuracy"]) for point in points]).T
    low, high = 100 * np.array([point["ci95"] or [np.nan] * 2 for point in points]).T
    axes.fill_between(x, low, high, color=COLOURS[0], alpha=0.15, linewidth=0)
    axes.plot(x, y, label=label, ms=4, **series_style(0))
    axes.axhline(100 * results["chance"], color=GREY, linestyle=":", label="chance")
    axes.set_ylabel("Balanced accuracy, %")
    return figure, axes


def _electrode_curve(results: Record, marks: Sequence[str]) -> Iterator[Picture]:
    points = results["electrode_curve"]
    if len(points) < 2:
        return
    figure, axes = _curve(results, marks, points, "electrodes", "chosen in training")
    for number, named in enumerate(results["channel_sets"], 1):
        x, style = 1.04 * named["electrodes"], series_style(number)
        axes.plot(
            x,
            100 * named["balanced_accuracy"],
            ls="",
            ms=5,
            label=_set_name(named).replace(" without", "\nwithout"),
            **style,
        )
        low, high = 100 * np.array(named["ci95"] or [np.nan] * 2)
        axes.vlines(x, low, high, style["color"], lw=1)
    counts = sorted({point["electrodes"] for point in points + results["channel_sets"]})
    axes.set(xscale="log", xlabel="Electrodes")
    axes.set_xticks(counts, [str(count) for count in counts])
    axes.xaxis.set_minor_locator(NullLocator())
    figure.legend(loc="outside right center")
    caption = (
        "The score against the number of electrodes, with 95% intervals. Each fold chose its own "
        "electrodes from its training set, and was trained anew on them."
    )
    shown = [named["name"] for named in results["channel_sets"]]
    if absent := [name for name in NAMED_SETS if name not in shown]:
        caption += f" This montage and feature cannot give {listed(absent)}."
    yield Picture("fewer_electrodes", caption, figure)


def _learning_curve(results: Record, marks: Sequence[str]) -> Iterator[Picture]:
    points = results["learning_curve"]
    if len(points) < 2:
        return
    figure, axes = _curve(results, marks, points, "subjects", "new subjects")
    axes.set(xlabel="Subjects trained on", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right center")
    caption = (
        "The score against the number of training subjects, with its 95% interval. Every point is "
        f"tested on the same subjects: {results['learning_protocol']}."
    )
    if results["learning_protocol"] != results["run"]["protocol"]:
        caption += " The rest of this page has another split, so its score differs."
    yield Picture("learning_curve", caption, figure)
