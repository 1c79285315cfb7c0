"""What an explanation shows, in sentences: first the cautions, and then the findings."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from eegemo.analysis.artefacts import Sites
from eegemo.analysis.explain.curves import TOLERANCE
from eegemo.core.text import counted, listed, override_list
from eegemo.electrodes.caps import directions_of

Record = Mapping[str, Any]

_EYE_RANGE, _MUSCLE_RANGE = (0, 8), (20, np.inf)  # Hz
_SIGNS = {
    "eyes": "Blinks and eye movements are slow, and strongest at the forehead",
    "muscle": "Muscle activity is fast, and strongest at the edge of the cap",
}
_NEAR_CHANCE = 0.1
_MOST_NAMED = 8
_RIVAL = 0.5  # a band or electrode leads if it has this share of the highest importance


def findings(results: Record) -> dict[str, Any]:
    """Return the keys `at_chance`, `looks_like`, `cautions` and `findings` of `explain.json`."""
    bounds, chance = results["ci95"], results["chance"]
    at_chance = not bounds or bounds[0] <= chance
    score = f"{results['balanced_accuracy']:.1%}{_within(bounds)}"
    artefacts = {} if at_chance else dict(_artefacts(results))
    cautions, found = list(artefacts.values()), []
    if at_chance:
        is_near = results["balanced_accuracy"] < chance + _NEAR_CHANCE
        verdict = "is at chance" if is_near else "may be at chance"
        remedy = "Try another feature or model" if is_near else "Add subjects, trials or stimuli"
        cautions = [
            f"The score {verdict}, so there is nothing to explain: a balanced accuracy of {score} "
            f"is not shown to beat {chance:.1%}. Report no band or electrode as important. "
            f"{remedy}."
        ]
    else:
        found = [f"The balanced accuracy is {score}, and chance is {chance:.1%}."]
        found += [_ranking(results, "bands"), _ranking(results, "electrodes")]
        found += [*_untested(results), *_fewer(results)]
    if results["config"]["explain"]["subjects"]:
        found.append(_more_subjects(results))
    return {
        "at_chance": at_chance,
        "looks_like": list(artefacts),
        "cautions": cautions,
        "findings": found,
    }


def claimed(rows: Sequence[Record]) -> list[Record]:
    """Return the bands or electrodes whose whole interval lies above zero."""
    return [row for row in rows if row["ci95"] and row["ci95"][0] > 0]


def band_label(name: str) -> str:
    return f"{name.replace('-', '–')} Hz"


def channels_key(channels: Sequence[str]) -> str:
    return f"channels={override_list(channels)}"


def _within(bounds: Sequence[float] | None) -> str:
    return f" (95% interval {100 * bounds[0]:.1f} to {100 * bounds[1]:.1f})" if bounds else ""


def _points(change: Record) -> str:
    return f"{100 * change['balanced_accuracy']:+.1f} points{_within(change['ci95'])}"


def _artefacts(results: Record) -> Iterator[tuple[str, str]]:
    """Yield `eyes` or `muscle` with a caution, if a leading band peaks where theirs would.

    A band peaks at the electrode where the classes differ most in it, which must lead too.
    """

    def leading(rows: Sequence[Record]) -> list[str]:
        shown = [*rows[:1], *claimed(rows[1:])]
        return [row["name"] for row in shown if row["importance"] >= _RIVAL * rows[0]["importance"]]

    differences, channels = results["differences"], results["run"]["channels"]
    if not differences or not differences["bands"]:
        return
    sites = Sites.of(directions_of(channels))
    sizes = dict(zip(differences["bands"], np.abs(differences["d"]).max(axis=0), strict=True))
    best = results["electrodes"][0]["importance"]
    electrodes = [e["name"] for e in results["electrodes"] if e["importance"] >= _RIVAL * best]
    suspects = {
        "eyes": (sites.forehead + sites.temples, _EYE_RANGE),
        "muscle": ([name for names in sites.ring.values() for name in names], _MUSCLE_RANGE),
    }
    for kind, (places, (lowest, highest)) in suspects.items():
        peaks = []
        for band in leading(results["bands"]):
            low, high = map(float, band.split("-"))
            peak = channels[sizes[band].argmax()]
            if lowest <= low and high <= highest and peak in places and peak in electrodes:
                peaks.append(f"{band_label(band)} around {peak}")
        if peaks:
            is_first = peaks[0].startswith(band_label(results["bands"][0]["name"]))
            what = "What matters most" if is_first else "A part of what matters"
            caution = (
                f"{what} looks like {kind}: {listed(peaks)}. {_SIGNS[kind]}. "
                "Before you call this a brain effect, run eegemo audit with the same keys, which "
                "scores the eyes, the muscles and the inner electrodes alone."
            )
            yield kind, caution


def _ranking(results: Record, kind: str) -> str:
    rows, noun = results[kind], kind.removesuffix("s")
    if not rows and not results["method"]["has_signal"]:
        return (
            f"Which {kind} matter cannot be told: the features are ready-made, and do not say "
            f"which {noun} each value belongs to. Give eegemo the signal, and choose a feature."
        )
    if not rows:
        return f"Which {kind} matter cannot be told, since this feature does not use the EEG."
    names = {
        row["name"]: band_label(row["name"]) if kind == "bands" else row["name"] for row in rows
    }
    if len(rows) == 1:
        key = "feature.bands" if kind == "bands" else "channels"
        return f"There is one {noun}, {names[rows[0]['name']]}. To compare {kind}, add to {key}."
    shown = claimed(rows)
    if not shown:
        return (
            f"No single {noun} is shown to matter, once the number of comparisons is allowed for. "
            f"The first in the ranking, {names[rows[0]['name']]}, may be there by chance."
        )
    first, details = rows[0], []
    if first["alone"]:
        details.append(f"alone it scores {first['alone']['balanced_accuracy']:.1%}")
    if first["lost"]:
        rest = results["balanced_accuracy"] - first["lost"]["balanced_accuracy"]
        details.append(f"without it the score is {rest:.1%}")
    leader = f"{names[first['name']]} ranks first{': ' * bool(details)}{', and '.join(details)}."
    rivals = sum(not row["behind_first"] for row in rows[1:])
    order = f" It is not shown to be ahead of {rivals} of the others." * bool(rivals)
    return (
        f"Of {len(rows)} {kind}, {len(shown)} {'is' if len(shown) == 1 else 'are'} shown to "
        f"matter: {listed((names[row['name']] for row in shown), _MOST_NAMED)}. {leader}{order}"
    )


def _untested(results: Record) -> Iterator[str]:
    rows = [{**row, "name": band_label(row["name"])} for row in results["bands"]]
    for key, how in (("lost", "without"), ("alone", "on nothing but")):
        if names := [row["name"] for row in rows + results["electrodes"] if not row[key]]:
            yield (
                f"This feature and model cannot run {how} {listed(names, _MOST_NAMED)}, so that "
                "part of their importance counts as zero."
            )


def _fewer(results: Record) -> Iterator[str]:
    channels, curve = results["channels"], results["electrode_curve"]
    if len(curve) < 2:
        return
    point = next(point for point in curve if point["electrodes"] == len(channels))
    few, total = counted(len(channels), "electrode"), curve[-1]["electrodes"]
    verdict = (
        f"{few} of {total} will do, judged within the training sets."
        if results["selection"]["is_enough"]
        else f"Within the training sets, no smaller set came within {100 * TOLERANCE:g} points of "
        f"all {total} electrodes. The largest that was tried has {len(channels)}."
    )
    yield (
        f"{verdict} With {few} chosen in this way, the held-out score is "
        f"{point['balanced_accuracy']:.1%}. Using all {total} changes it by "
        f"{_points(point['lost'])}."
    )


def _more_subjects(results: Record) -> str:
    curve = results["learning_curve"]
    if len(curve) < 2:
        return (
            "Whether more subjects would help cannot be told: that needs at least three subjects, "
            "of whom some can be held out with all the classes left to train on."
        )
    last = curve[-1]
    half = min(curve[:-1], key=lambda point: abs(point["subjects"] - last["subjects"] / 2))
    step = (
        f"going from {half['subjects']} to {last['subjects']} training subjects changes the score "
        f"for new subjects by {_points(half['lost'])}"
    )
    low, high = half["lost"]["ci95"] or (-1, 1)
    if low > 0:
        return f"More subjects would probably help: {step}."
    if high < TOLERANCE:
        return f"More subjects would probably help little: {step}."
    return f"It is open whether more subjects would help: {step}."
