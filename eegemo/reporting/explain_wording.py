"""What an explanation shows, in sentences, for `explain.json`, the terminal and the page.

*Cautions* come first, and say why the rest may mislead. *Findings* then say what matters.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from eegemo.analysis.explain.facts import (
    RANKED_KINDS,
    TOLERANCE,
    Accuracy,
    Facts,
    Ranked,
    RankedKind,
)
from eegemo.analysis.explain.suspects import Peak, suspect_peaks
from eegemo.core.text import counted, listed, override_list

_ARTEFACT_SIGNS = {
    "eyes": "Blinks and eye movements are slow, and strongest at the forehead",
    "muscle": "Muscle activity is fast, and strongest at the edge of the cap",
}
# Of a score that is not shown to beat chance: within this much of it, the method is the likely
# fault. A higher score more likely lacks the data for a narrow interval.
_NEAR_CHANCE = 0.1
# A sentence names at most so many bands or electrodes, to stay readable.
_MAX_NAMED = 8


def with_sentences(facts: Facts) -> Facts:
    """Return the facts with their `cautions` and `findings`."""
    if facts.at_chance:
        cautions = [_chance_caution(facts)]
        findings = []
    else:
        cautions = [
            _artefact_caution(facts, artefact, peaks)
            for artefact, peaks in suspect_peaks(facts).items()
        ]
        findings = [
            f"The balanced accuracy is {_score(facts)}, and chance is {facts.chance:.1%}.",
            _ranking_finding(facts, "bands"),
            _ranking_finding(facts, "electrodes"),
            *_untested_findings(facts),
        ]
        if facts.has_electrode_curve:
            findings.append(_fewer_electrodes_finding(facts))
    if facts.config["explain"]["subjects"]:
        findings.append(_more_subjects_finding(facts))
    return facts.replace(cautions=cautions, findings=findings)


def label_of(row: Ranked, kind: RankedKind) -> str:
    """Return a band or an electrode as it is shown, such as `13–20 Hz` or `P3`."""
    return _band_label(row.name) if kind == "bands" else row.name


def _band_label(name: str) -> str:
    """Return a stored band name, such as `13-20`, as `13–20 Hz`."""
    return f"{name.replace('-', '–')} Hz"


def _score(facts: Facts) -> str:
    """Return the whole feature's score, such as `76.6% (95% interval 70.1 to 83.0)`."""
    return f"{facts.balanced_accuracy:.1%}{_in_brackets(facts.ci95)}"


def _points(change: Accuracy) -> str:
    """Return a difference of scores, such as `+2.0 points (95% interval 0.5 to 3.5)`."""
    return f"{100 * change.balanced_accuracy:+.1f} points{_in_brackets(change.ci95)}"


def _in_brackets(bounds: Sequence[float] | None) -> str:
    """Return an interval as it follows a score, or nothing if there is none."""
    if not bounds:
        return ""
    return f" (95% interval {100 * bounds[0]:.1f} to {100 * bounds[1]:.1f})"


# The cautions.


def _chance_caution(facts: Facts) -> str:
    """Say that the score is not shown to beat chance, and suggest a remedy."""
    if facts.balanced_accuracy < facts.chance + _NEAR_CHANCE:
        verdict = "is at chance"
        remedy = "Try another feature or model"
    else:
        verdict = "may be at chance"
        remedy = "Add subjects, trials or stimuli"
    return (
        f"The score {verdict}, so there is nothing to explain: a balanced accuracy of "
        f"{_score(facts)} is not shown to beat {facts.chance:.1%}. Report no band or electrode as "
        f"important. {remedy}."
    )


def _artefact_caution(facts: Facts, artefact: str, peaks: Sequence[Peak]) -> str:
    """Say that these peaks look like `eyes` or `muscle`, and point to the audit."""
    has_first_band = peaks[0].band == facts.bands[0].name
    what_matters = "What matters most" if has_first_band else "A part of what matters"
    places = [f"{_band_label(peak.band)} around {peak.electrode}" for peak in peaks]
    return (
        f"{what_matters} looks like {artefact}: {listed(places)}. {_ARTEFACT_SIGNS[artefact]}. "
        "Before you call this a brain effect, run eegemo audit with the same keys, which "
        "scores the eyes, the muscles and the inner electrodes alone."
    )


# The findings.


def _ranking_finding(facts: Facts, kind: RankedKind) -> str:
    """Say which bands or electrodes matter, or why that cannot be told."""
    rows = facts.ranking(kind)
    noun = kind.removesuffix("s")
    if not rows and not facts.method.has_signal:
        return (
            f"Which {kind} matter cannot be told: the features are ready-made, and do not say "
            f"which {noun} each value belongs to. Give eegemo the signal, and choose a feature."
        )
    if not rows:
        return f"Which {kind} matter cannot be told, since this feature does not use the EEG."

    first_label = label_of(rows[0], kind)
    if len(rows) == 1:
        key = "feature.bands" if kind == "bands" else "channels"
        return f"There is one {noun}, {first_label}. To compare {kind}, add to {key}."
    labels = [label_of(row, kind) for row in rows if row.is_shown_to_matter]
    if not labels:
        return (
            f"No single {noun} is shown to matter, once the number of comparisons is allowed for. "
            f"The first in the ranking, {first_label}, may be there by chance."
        )

    verb = "is" if len(labels) == 1 else "are"
    sentences = [
        f"Of {len(rows)} {kind}, {len(labels)} {verb} shown to matter: "
        f"{listed(labels, _MAX_NAMED)}.",
        _describe_first(facts, kind),
    ]
    n_rivals = sum(not row.behind_first for row in rows[1:])
    if n_rivals:
        sentences.append(f"It is not shown to be ahead of {n_rivals} of the others.")
    return " ".join(sentences)


def _describe_first(facts: Facts, kind: RankedKind) -> str:
    """Name the first band or electrode, with whichever of its two scores could be measured."""
    first = facts.ranking(kind)[0]
    scores = []
    if first.alone:
        scores.append(f"alone it scores {first.alone.balanced_accuracy:.1%}")
    if first.lost:
        score_without = facts.balanced_accuracy - first.lost.balanced_accuracy
        scores.append(f"without it the score is {score_without:.1%}")
    if not scores:
        return f"{label_of(first, kind)} ranks first."
    return f"{label_of(first, kind)} ranks first: {', and '.join(scores)}."


def _untested_findings(facts: Facts) -> Iterator[str]:
    """Name the bands and electrodes with which a test could not be run."""
    cannot_lack = []
    cannot_stand_alone = []
    for kind in RANKED_KINDS:
        for row in facts.ranking(kind):
            if row.lost is None:
                cannot_lack.append(label_of(row, kind))
            if row.alone is None:
                cannot_stand_alone.append(label_of(row, kind))
    for how, labels in (("without", cannot_lack), ("on nothing but", cannot_stand_alone)):
        if labels:
            yield (
                f"This feature and model cannot run {how} {listed(labels, _MAX_NAMED)}, so that "
                "part of their importance counts as zero."
            )


def _fewer_electrodes_finding(facts: Facts) -> str:
    """Say how many electrodes will do, and what they score."""
    assert facts.channels and facts.selection
    n_chosen = len(facts.channels)
    n_all = facts.electrode_curve[-1].electrodes
    point = next(point for point in facts.electrode_curve if point.electrodes == n_chosen)
    assert point.lost is not None
    chosen = counted(n_chosen, "electrode")
    if facts.selection.is_enough:
        verdict = f"{chosen} of {n_all} will do, judged within the training sets."
    else:
        verdict = (
            f"Within the training sets, no smaller set came within {100 * TOLERANCE:g} points of "
            f"all {n_all} electrodes. The largest that was tried has {n_chosen}."
        )
    return (
        f"{verdict} With {chosen} chosen in this way, the held-out score is "
        f"{point.balanced_accuracy:.1%}. Using all {n_all} changes it by {_points(point.lost)}."
    )


def _more_subjects_finding(facts: Facts) -> str:
    """Judge whether more subjects would help, by what the second half of them has added."""
    if not facts.has_learning_curve:
        return (
            "Whether more subjects would help cannot be told: that needs at least three subjects, "
            "of whom some can be held out with all the classes left to train on."
        )
    *smaller_points, whole = facts.learning_curve
    half = min(smaller_points, key=lambda point: abs(point.subjects - whole.subjects / 2))
    gain = half.lost
    assert gain is not None
    evidence = (
        f"going from {half.subjects} to {whole.subjects} training subjects changes the score "
        f"for new subjects by {_points(gain)}"
    )
    if gain.ci95 and gain.ci95[0] > 0:
        return f"More subjects would probably help: {evidence}."
    if gain.ci95 and gain.ci95[1] < TOLERANCE:
        return f"More subjects would probably help little: {evidence}."
    return f"It is open whether more subjects would help: {evidence}."


# What is shown beside the findings, and is not stored.


class Recommendation(NamedTuple):
    """The electrodes to use as a `channels=[…]` key, and a sentence on what they were chosen on."""

    key: str
    basis: str


def recommendation(facts: Facts) -> Recommendation | None:
    """Return the electrodes to use, or None if no smaller set was scored."""
    if not facts.has_electrode_curve:
        return None
    assert facts.channels and facts.selection
    if len(facts.selection.orders) == 1:
        basis = "This list was chosen on the training set alone."
    else:
        basis = (
            "This list comes from all the training sets, which together hold the test windows "
            "too. Training with it on the same data would overstate its score: report "
            "the score given here, and use the list on new recordings."
        )
    if facts.at_chance:
        basis += " Since the score is at chance, it is no better than any other list."
    return Recommendation(f"channels={override_list(facts.channels)}", basis)


def describe_retraining(facts: Facts, name_key: bool = True) -> str:
    """Say what was trained anew, and what was not.

    Args:
        name_key: Point to the key that retrains. A paper's methods have no use for that.
    """
    if facts.method.retrained:
        return (
            "The model was trained anew in every fold without each band and electrode, keeping "
            "that fold's hyperparameters, and on each alone."
        )
    key = " (explain.retrain=true)" if name_key else ""
    return (
        "The model was not retrained for each band and electrode: each fold's model was tested "
        "with the missing values held at their training mean. That shows what these models rely "
        f"on; a retrained one may lose less, and do better with one alone{key}. "
        "Every point of the two curves was trained anew."
    )


def methods_sentences(facts: Facts) -> Iterator[str]:
    """Yield the sentences that the methods paragraph needs beyond the run's own."""
    method = facts.method
    n_comparisons = len(facts.bands) + len(facts.electrodes)
    if n_comparisons:
        yield describe_retraining(facts, name_key=False)
        yield (
            "A band's or an electrode's importance was measured in Fisher's z of the held-out "
            "correlation between the model's log-odds and the class. It was the mean of what was "
            "lost without it, what it gave alone, and the share of the trained model's log-odds "
            f"that fell when it was withheld. Its intervals, over {method.intervals_over}, had "
            f"Bonferroni's correction for {counted(n_comparisons, 'comparison')}."
        )
    if method.bands == "filtered":
        yield "Bands were removed from the preprocessed signal, and the feature was computed again."
    if method.electrodes == "silenced":
        yield "An electrode was left out by replacing its preprocessed signal with faint noise."
    elif method.electrodes == "cut":
        yield "Electrodes were left out after preprocessing, and before any step that mixes them."
    if method.alone_has_links:
        yield "Since the feature relates pairs, an electrode alone stood for all of its pairs."
    if facts.selection:
        yield (
            "Electrodes were chosen within each training set by forward stepwise regression on "
            f"{facts.selection.feature}, and their number as the fewest with which a ridge "
            f"classifier lost less than {100 * TOLERANCE:g} points on validation data from the "
            "training sets."
        )
    if facts.learning_curve:
        yield (
            "For the learning curve, the model was trained on nested random subsets of the "
            f"training subjects, and tested on the same windows: {facts.learning_protocol}."
        )
