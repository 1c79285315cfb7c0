"""Sentences on a group of compared runs, for the terminal and the comparison page."""

from typing import Any

from eegemo.analysis.chance import ALPHA
from eegemo.analysis.comparison import ProtocolGroup
from eegemo.analysis.seeds import SeedGroup
from eegemo.core.text import listed
from eegemo.reporting.caveats import caveats_without_advice
from eegemo.reporting.pages import interval, p_value, percent
from eegemo.reporting.wording import flag_meanings

CROSS_PAIRS_TITLE = "Against runs of other protocols, on the same test trials"
CROSS_PAIRS_CAUTION = (
    "Such a difference includes whatever a flag or an easier split adds, so it ranks no method."
)


def group_flag_meanings(group: ProtocolGroup) -> dict[str, str]:
    """Return the group's raised flags, each with a sentence that says what it means."""
    meanings: dict[str, str] = {}
    for run in group.best.runs:
        meanings |= flag_meanings(run.summary)
    return meanings


def describe_spread(group: ProtocolGroup) -> str:
    """Say which SDs the group's table gives, and how its seeds count. It may have none."""
    sentences = []
    if group.scores["balanced_accuracy_sd"].notna().any():
        sentences.append("± is the SD over subjects.")
    if group.has_seeds:
        sentences.append(
            "Runs that differ only in seed are averaged, and count as no further subjects. "
            "The SD over seeds is that of their balanced accuracies."
        )
    return " ".join(sentences)


def group_caveats(group: ProtocolGroup) -> list[str]:
    """Return the rows' caveats, prefixed by the row's label unless all rows share the caveat."""
    caveats_by_label = {label: _row_caveats(row) for label, row in group.rows.items()}
    notes = []
    for label, row_caveats in caveats_by_label.items():
        for caveat in row_caveats:
            is_common = all(caveat in others for others in caveats_by_label.values())
            notes.append(caveat if is_common else f"{label}: {caveat}")
    return list(dict.fromkeys(notes))


def _row_caveats(row: SeedGroup) -> list[str]:
    """Return the caveats of a row's runs, each with its seeds unless it holds for all of them."""
    seeds_by_caveat: dict[str, list[str]] = {}
    for run in row.runs:
        for caveat in dict.fromkeys(caveats_without_advice(run)):
            seeds_by_caveat.setdefault(caveat, []).append(str(run.config["seed"]))
    notes = []
    for caveat, seeds in seeds_by_caveat.items():
        if len(seeds) == len(row.runs):
            notes.append(caveat)
        else:
            noun = "Seed" if len(seeds) == 1 else "Seeds"
            notes.append(f"{noun} {listed(seeds)}: {caveat}")
    for copy in row.copies:
        notes.append(
            f"{copy.folder} repeats seed {copy.config['seed']} with the same answers, so it is "
            "not counted again."
        )
    return notes


def with_flags(label: str, flags: str) -> str:
    """Return a run's label with its flags, for a line that sets it beside one with other flags."""
    return f"{label} [{flags or 'no flag'}]"


def describe_cross_pair(pair: Any) -> str:
    """Return a sentence on the test of one line of `ProtocolGroup.cross_pairs`."""
    other = with_flags(pair.other, pair.other_flags)
    if pair.other_split != pair.split:
        other += f", with {pair.other_split}"
    bounds = interval((pair.ci95_low, pair.ci95_high))
    return (
        f"{with_flags(pair.run, pair.flags)} minus {other}: {percent(pair.difference)} points "
        f"({bounds}), corrected p {p_value(pair.p_holm)}"
    )


def group_conclusion(group: ProtocolGroup) -> str:
    """Say how many intervals lie above chance, which run is best, and whether that is certain.

    Only the permutation test says that a score beats chance, and a comparison makes none.
    """
    scores = group.scores
    if scores["p_chance"].isna().all():
        return "With no scores from two or more subjects, nothing can be tested."
    is_above_chance = scores["ci95_low"] > scores["chance"]
    if len(scores) == 1:
        if is_above_chance.all():
            return "Its 95% interval lies above chance."
        return "Its 95% interval reaches down to chance. An audit tests the score more sharply."

    best = scores["run"].iloc[0]
    tests_of_best = group.pairs[group.pairs["run"] == best]
    close_rivals = tests_of_best.loc[tests_of_best["p_holm"] > ALPHA, "other"]
    if len(tests_of_best) < len(scores) - 1:
        standing = "some runs have no scores per subject to test it against"
    elif len(close_rivals):
        standing = f"it cannot be told apart from {' or '.join(close_rivals)}"
    else:
        standing = "it is ahead of every other run"
    return (
        f"In {is_above_chance.sum()} of {len(scores)} runs the 95% interval lies above chance. "
        f"{best} scores highest, and {standing} "
        f"(tests at the {ALPHA:.0%} level, corrected for their number)."
    )
