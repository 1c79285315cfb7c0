"""What an explanation shows, in sentences, for `explain.json`, the terminal and the page.

*Cautions* come first, and say why the rest may mislead. *Findings* then say what matters. No
sentence says so of a band or an electrode that is not in `Facts.supported`.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from eegemo.analysis.explain.band_power import BAND_POWER_FILE
from eegemo.analysis.explain.explanation import Explanation
from eegemo.analysis.explain.facts import (
    RANKED_KINDS,
    TOLERANCE,
    Accuracy,
    Facts,
    Ranked,
    RankedKind,
)
from eegemo.analysis.explain.suspects import Peak, suspect_peaks
from eegemo.core.quoting import to_type
from eegemo.core.text import counted, listed
from eegemo.experiment.advice import advised
from eegemo.reporting.chance_wording import (
    against_chance,
    describe_score,
    describe_test,
)

_WHERE_STRONG = {
    "eyes": "where blinks and eye movements are strong too",
    "muscle": "where muscle activity is strong too",
}
# A sentence names at most so many bands or electrodes, to stay readable.
_MAX_NAMED = 8
_NOTHING_NAMED = "No band or electrode is named, since the score is not shown to beat chance."


def with_sentences(facts: Facts) -> Facts:
    """Return the facts with their `cautions` and `findings`."""
    if facts.at_chance:
        cautions = [_chance_caution(facts), *_fault_cautions(facts)]
        findings = []
    else:
        cautions = [*_fault_cautions(facts), *_place_cautions(facts)]
        findings = [
            _score_finding(facts),
            _ranking_finding(facts, "bands"),
            _ranking_finding(facts, "electrodes"),
            *_untested_findings(facts),
        ]
        if facts.has_electrode_curve:
            findings.append(_fewer_electrodes_finding(facts))
    if facts.config["explain"]["subjects"]:
        findings.append(_more_subjects_finding(facts))
    return facts.replace(cautions=cautions, findings=findings)


def opening_sentences(explanation: Explanation) -> list[str]:
    """Say what carries the score, for a page that has given the score and its controls itself."""
    facts = explanation.facts
    if facts.at_chance:
        return [_NOTHING_NAMED, *_fault_cautions(facts)]
    rankings = [_ranking_finding(facts, kind) for kind in RANKED_KINDS]
    return [*rankings, *_fault_cautions(facts)]


def chance_sentence(facts: Facts) -> str:
    """Say whether the score beats chance, in the audit's words."""
    if facts.permutation is None or facts.p_value is None:
        score = describe_score(facts.balanced_accuracy, facts.ci95)
        return f"The {score} was not tested against chance, which is {facts.chance:.0%}."
    return f"{against_chance(facts.run, facts.p_value, facts.permutation)}."


def label_of(row: Ranked, kind: RankedKind) -> str:
    """Return a band or an electrode as it is shown, such as `13–20 Hz` or `P3`."""
    return _band_label(row.name) if kind == "bands" else row.name


def _band_label(name: str) -> str:
    """Return a stored band name, such as `13-20`, as `13–20 Hz`."""
    return f"{name.replace('-', '–')} Hz"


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
    """Say that the score is not shown to beat chance, and how to make the test exact."""
    return advised(f"{chance_sentence(facts)} {_NOTHING_NAMED}", facts.advice.exact_test)


def _fault_cautions(facts: Facts) -> Iterator[str]:
    """Say which electrodes were interpolated or flat, and whether that goes with the class."""
    for fault in ("interpolated", "flat"):
        electrodes = [row for row in facts.faulty_electrodes if row.fault == fault]
        if not electrodes:
            continue
        names = listed([row.name for row in electrodes], _MAX_NAMED)
        shares = [f"{row.share:.0%}" for row in sorted(electrodes, key=lambda row: row.share)]
        extent = shares[0] if shares[0] == shares[-1] else f"{shares[0]} to {shares[-1]}"
        verb, pronoun = ("was", "it") if len(electrodes) == 1 else ("were", "them")
        caution = (
            f"{names} {verb} {fault} in {extent} of the windows, so nothing is claimed of "
            f"{pronoun}."
        )
        if unequal := [row.name for row in electrodes if row.goes_with_class]:
            caution += (
                f" At {listed(unequal, _MAX_NAMED)} that happened more often in one class. A model "
                "can score by the fault alone, and other electrodes may then seem to matter."
            )
        yield caution


def _place_cautions(facts: Facts) -> Iterator[str]:
    """Say which findings lie where the eyes or the muscles are strong, and claim no cause."""
    for artefact, peaks in suspect_peaks(facts).items():
        yield (
            f"What is shown to matter includes {_places(peaks)}, {_WHERE_STRONG[artefact]}. "
            "The place does not tell the cause: an audit tests that."
        )


def _places(peaks: Sequence[Peak]) -> str:
    """Return a text such as "4–8 Hz at Fp1"."""
    return listed(f"{_band_label(peak.band)} at {peak.electrode}" for peak in peaks)


# The findings.


def _score_finding(facts: Facts) -> str:
    """Say that the score beats chance, and how to make the test exact."""
    return advised(chance_sentence(facts), facts.advice.exact_test)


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

    if len(rows) == 1:
        return f"There is only one {noun}, so {kind} cannot be compared."
    supported = facts.supported(kind)
    if not supported:
        return (
            f"No single {noun} is shown to matter, once the number of comparisons is allowed for."
        )

    labels = [label_of(row, kind) for row in supported]
    verb = "is" if len(labels) == 1 else "are"
    finding = (
        f"Of {len(rows)} {kind}, {len(labels)} {verb} shown to matter: "
        f"{listed(labels, _MAX_NAMED)}."
    )
    if not rows[0].is_above_zero:  # its estimate is the highest, but is too uncertain to name
        return f"{finding} Which {noun} matters most cannot be told."
    sentences = [finding, _describe_first(facts, kind)]
    rivals = [row for row in rows[1:] if row.name not in facts.faulty_names]
    if n_rivals := sum(not row.behind_first for row in rivals):
        how_many = "any" if n_rivals == len(rivals) else n_rivals
        sentences.append(f"It is not shown to be ahead of {how_many} of the others.")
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
    assert facts.selection and facts.selection.count
    n_chosen = facts.selection.count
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
    finding = (
        f"{verdict} With {chosen} chosen in this way, the held-out score is "
        f"{point.balanced_accuracy:.1%}. Using all {n_all} changes it by {_points(point.lost)}."
    )
    if facts.selection.is_enough and not facts.channels:
        finding += " No list is given, since too few of those chosen are shown to matter."
    return finding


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
    """The electrodes to use as a `channels=[…]` key, and how they were chosen and can be used."""

    key: str
    basis: str


def recommendation(facts: Facts) -> Recommendation | None:
    """Return the electrodes to use, or None if no set of them is shown to matter."""
    supported_names = {row.name for row in facts.supported("electrodes")}
    # Release 0.3 stored a list whatever the tests showed.
    if not facts.channels or not facts.selection or not supported_names.issuperset(facts.channels):
        return None
    sentences = []
    n_chosen = facts.selection.count
    if n_chosen and len(facts.channels) < n_chosen:
        sentences.append(
            f"Of the {n_chosen} electrodes that were chosen, the list has only the "
            f"{len(facts.channels)} shown to matter, and so may score less than the {n_chosen}."
        )
    sentences.append(
        "The test windows have had a part in this list, so its score on the same data would be "
        "overstated: report the score given here."
    )
    basis = advised(" ".join(sentences), facts.advice.fewer_electrodes)
    return Recommendation(to_type("channels", facts.channels), basis)


def audit_pointer(facts: Facts) -> str | None:
    """Say that an explanation does not test a score's cause, and give the command that does."""
    if not facts.advice.audit:
        return None
    return advised("This shows what carries the score, and not why.", facts.advice.audit)


def describe_band_power(explanation: Explanation) -> str | None:
    """Point to the table of band power, or say that there can be none."""
    if (explanation.folder / BAND_POWER_FILE).is_file():
        return (
            f"{BAND_POWER_FILE} has the power in µV² of each subject, class, electrode and band, "
            "for your own statistics."
        )
    if not explanation.facts.method.has_signal:
        return f"There is no {BAND_POWER_FILE}, since ready-made features come without a signal."
    return None


def describe_retraining(facts: Facts, advises: bool = True) -> str:
    """Say what was trained anew, and what was not.

    Args:
        advises: End with the command that retrains. A paper's methods have no use for that.
    """
    if facts.method.retrained:
        return (
            "The model was trained anew in every fold without each band and electrode, keeping "
            "that fold's hyperparameters, and on each alone."
        )
    description = (
        "The model was not retrained for each band and electrode: each fold's model was tested "
        "with the missing values held at their training mean. That shows what these models rely "
        "on; a retrained one may lose less, and do better with one alone. "
        "Every point of the two curves was trained anew."
    )
    return advised(description, facts.advice.retraining if advises else None)


def methods_sentences(facts: Facts) -> Iterator[str]:
    """Yield the sentences that the methods paragraph needs beyond the run's own."""
    method = facts.method
    n_comparisons = len(facts.bands) + len(facts.electrodes)
    test = facts.permutation
    if test and test.scores:
        yield describe_test(test)
    if n_comparisons:
        yield describe_retraining(facts, advises=False)
        yield (
            "A band's or an electrode's importance was measured in Fisher's z of the held-out "
            "correlation between the model's log-odds and the class. It was the mean of what was "
            "lost without it, what it gave alone, and the share of the trained model's log-odds "
            f"that fell when it was withheld. Its intervals, over {method.intervals_over}, had "
            f"Bonferroni's correction for {counted(n_comparisons, 'comparison')}."
        )
    if facts.faulty_electrodes:
        yield (
            f"No importance was claimed for {listed(facts.faulty_names)}, because of interpolated "
            "or flat signal."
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
