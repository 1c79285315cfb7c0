"""An explanation's tables, as rows of text for the terminal and the page."""

from eegemo.analysis.explain.facts import (
    Accuracy,
    ChannelSet,
    ElectrodePoint,
    Facts,
    Ranked,
    RankedKind,
)
from eegemo.core.text import listed
from eegemo.reporting.explain_wording import label_of
from eegemo.reporting.pages import interval, percent

RANKING_HEADER = ("", "Importance", "95% interval", "Lost without, points", "Alone, %")
CURVE_HEADER = ("Electrodes", "Score, %", "95% interval", "Lost, points", "95% interval")


def ranking_rows(facts: Facts, kind: RankedKind, only_supported: bool = False) -> list[list[str]]:
    """Return the bands or electrodes under `RANKING_HEADER`. A star marks those that matter."""
    rows = []
    for ranked in facts.supported(kind) if only_supported else facts.ranking(kind):
        row = [
            _marked_label(facts, ranked, kind),
            _importance(ranked.importance),
            interval(ranked.ci95, _importance),
            _percent_of(ranked.lost),
            _percent_of(ranked.alone),
        ]
        rows.append(row)
    return rows


def _marked_label(facts: Facts, ranked: Ranked, kind: RankedKind) -> str:
    """Return a row's label, with its star or its fault."""
    label = label_of(ranked, kind)
    for electrode in facts.faulty_electrodes:
        if electrode.name == ranked.name:
            return f"{label} ({electrode.fault})"
    return f"{label} *" if ranked in facts.supported(kind) else label


def curve_rows(facts: Facts) -> list[list[str]]:
    """Return the chosen and the named sets of electrodes under `CURVE_HEADER`, smallest first."""
    points: list[ElectrodePoint | ChannelSet] = [*facts.electrode_curve, *facts.channel_sets]
    points.sort(key=lambda point: point.electrodes)
    rows = []
    for point in points:
        row = [
            set_label(point),
            percent(point.balanced_accuracy),
            interval(point.ci95),
            _percent_of(point.lost),
            interval(point.lost.ci95 if point.lost else None),
        ]
        rows.append(row)
    return rows


def set_label(point: ElectrodePoint | ChannelSet) -> str:
    """Name a set of electrodes, such as `4 chosen`, `All 32` or `emotion8 without AF3`."""
    if isinstance(point, ElectrodePoint):
        return f"{point.electrodes} chosen" if point.lost else f"All {point.electrodes}"
    if point.lacks:
        return f"{point.name} without {listed(point.lacks)}"
    return point.name


def _importance(value: float) -> str:
    """Format an importance, which is in Fisher's z."""
    return f"{value:.3f}"


def _percent_of(score: Accuracy | None) -> str:
    """Format a score, or the lack of one, as `percent` does."""
    return percent(score.balanced_accuracy if score else None)
