"""The top of a run's page: what was found, how far to believe it, and what is still to be done.

Each finding is in the words of the command that made it. Only their absence is worded here.
"""

from dataclasses import dataclass

from eegemo.analysis.audit import Audit
from eegemo.analysis.check.summary import CheckSummary
from eegemo.analysis.run_parts import RunParts
from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION, FolderKind
from eegemo.core.text import counted, listed
from eegemo.datasets.base import study_name
from eegemo.datasets.table import NEEDS_TRIALS
from eegemo.evaluation.run import Run
from eegemo.evaluation.stored_keys import command_on_run
from eegemo.experiment.advice import Advice
from eegemo.experiment.leaks import LEAKS
from eegemo.reporting.caveats import caveats, describe_underfitting, is_table_without_trials
from eegemo.reporting.chance_wording import describe_score
from eegemo.reporting.check_findings import (
    describe_class_differences,
    describe_telling_factors,
    describe_unused_columns,
)
from eegemo.reporting.explain_wording import chance_sentence, opening_sentences
from eegemo.reporting.factor_wording import factor_names
from eegemo.reporting.pages import interval
from eegemo.reporting.verdict import shuffling_sentence
from eegemo.splits.design import describe_factors

# What each command would add to the page.
_PURPOSES = {
    AUDIT: "To test it against noise, chance and confounds",
    CHECK: "This run holds no check of the signal and the labels. To add one",
    EXPLANATION: "To find which bands and electrodes carry the score",
}


@dataclass(frozen=True)
class Opening:
    """The verdict of a run's page.

    Attributes:
        headline: It can be quoted alone.
        study: Whose EEG was classified into what, and how it was tested.
        doubts: What limits belief in the score.
        carriers: The bands and electrodes that carry it.
        next_steps: A command for each part that has not been made.
    """

    headline: str
    study: str
    doubts: list[str]
    carriers: list[str]
    next_steps: list[str]


def word_opening(run: Run, parts: RunParts) -> Opening:
    """Return the verdict on a run, from the parts that it has."""
    if parts.audit:
        headline = _audited_headline(run, parts.audit)
        if untested := _describe_untested_columns(parts.audit, parts.check):
            headline = f"{headline} {untested}"
        controls = asides_of_audit(run, parts.audit)
        doubts = [text for text in parts.audit.summary.verdict[1:] if text not in controls]
    else:
        headline = _unaudited_headline(run, parts)
        doubts = _known_doubts(run, parts)
    if parts.check:
        audited = parts.audit.summary.factors if parts.audit else ()
        doubts = [*doubts, *describe_unused_columns(parts.check, audited)]
    if parts.check and parts.check.unlike_subjects:
        doubts = [*doubts, *describe_class_differences(parts.check)[:-1]]  # the last is advice
    return Opening(
        headline=headline,
        study=_describe_study(run),
        doubts=doubts,
        carriers=_carriers(run, parts),
        next_steps=_next_steps(run, parts),
    )


def further_caveats(run: Run, parts: RunParts, opening: Opening) -> list[str]:
    """Return the run's caveats without those that the verdict gives, or that its audit settles."""
    on_design = describe_factors(run.summary.goes_with_class)
    given = " ".join([*opening.doubts, *opening.next_steps, *on_design])
    # An audit gives the same finding with another command, so only first sentences are compared.
    notes = [note for note in caveats(run) if note.partition(". ")[0] not in given]
    if _has_older_interval(run, parts):
        notes.append("The verdict has today's interval, and this table that of an earlier release.")
    return notes


def asides_of_audit(run: Run, audit: Audit) -> list[str]:
    """Return the sentences of an audit's verdict that say nothing against this run's score."""
    if run.config["split"]["unit"] == "window":
        return []
    return [text for text in audit.summary.verdict if text == shuffling_sentence(audit)]


def _is_of_other_run(run: Run, audit: Audit) -> bool:
    """Whether the run is leaky, and the audit's verdict is about a leak-free one that it made."""
    return bool(audit.summary.avoided_leaks) or run.config["split"]["unit"] == "window"


def _has_older_interval(run: Run, parts: RunParts) -> bool:
    """Whether the verdict's interval, which comes from the same answers, differs from the run's."""
    if parts.audit and not _is_of_other_run(run, parts.audit):
        scored_again = parts.audit.runs["sound_split"].summary
    elif parts.explanation and not parts.audit:
        scored_again = parts.explanation.facts.run
    else:
        return False
    bounds = scored_again.metrics.balanced_accuracy.ci95
    return interval(bounds) != interval(run.summary.metrics.balanced_accuracy.ci95)


def _carriers(run: Run, parts: RunParts) -> list[str]:
    """Name what the model uses, and warn if that may be a leak or a confound."""
    if parts.explanation is None:
        return []
    sentences = opening_sentences(parts.explanation)
    if parts.explanation.facts.at_chance:
        return sentences
    if run.summary.leaky:
        sentences.append("This is what the leaky run uses, so it may show the leak.")
    elif parts.audit and parts.audit.summary.confounds:
        confounds = factor_names(parts.audit.summary.confounds)
        sentences.append(f"What the model uses may reflect {confounds}, and not the classes.")
    return sentences


def _audited_headline(run: Run, audit: Audit) -> str:
    """Return the audit's first sentence, and say so if it is about another run."""
    headline = audit.summary.verdict[0]
    if not _is_of_other_run(run, audit):
        return headline
    return (
        f"This run's {_score_of(run)} is leaky, and should not be reported. So the audit made a "
        f"leak-free run ({audit.summary.sound_protocol}), and judged that instead. {headline}"
    )


def _describe_untested_columns(audit: Audit, check: CheckSummary | None) -> str:
    """Name the unused columns that go with the class, if the audit's verdict leaves them out."""
    if check is None or check.factors is None or check.factors.unused_columns is None:
        return ""
    telling = check.factors.unused_columns.names
    untested = [name for name in telling if name not in audit.summary.factors]
    if not untested:
        return ""
    verb, pronoun = ("goes", "it") if len(untested) == 1 else ("go", "them")
    return (
        f"The check found that {factor_names(untested)} {verb} with the class, and the audit has "
        f"not tested {pronoun}."
    )


def _unaudited_headline(run: Run, parts: RunParts) -> str:
    """Give the score, and say what it has not been tested against."""
    results = run.summary
    if parts.explanation and parts.explanation.facts.permutation:
        tested = chance_sentence(parts.explanation.facts)
        headline = f"{tested} It has not been tested against confounds."
    else:
        headline = (
            f"The {_score_of(run)} has not been tested against chance, {results.chance:.0%}, or "
            "against confounds."
        )
    if results.leaky:
        return f"This run is leaky, so its score should not be reported. {headline}"
    return headline


def _known_doubts(run: Run, parts: RunParts) -> list[str]:
    """Return those of the run's caveats that could account for its score, high or low."""
    results = run.summary
    on_design = describe_factors(results.goes_with_class)
    on_leaks = tuple(LEAKS[leak] for leak in results.leaks)
    doubts = [note for note in caveats(run) if note in on_design or note.startswith(on_leaks)]
    if parts.check and parts.check.factors:  # Their scores say more than the design alone.
        other_doubts = [note for note in doubts if note not in on_design]
        doubts = [*describe_telling_factors(parts.check), *other_doubts]
    if underfitting := describe_underfitting(run):
        doubts.append(underfitting)
    return doubts


def _score_of(run: Run) -> str:
    """Return the run's balanced accuracy with its interval, as a part of a sentence."""
    score = run.summary.metrics.balanced_accuracy
    assert score.mean is not None
    return describe_score(score.mean, score.ci95)


def _describe_study(run: Run) -> str:
    """Say what the model was to tell apart, in whom, and how it was tested."""
    results = run.summary
    subjects = counted(len(results.per_subject), "subject")
    n_trials = sum(count.trials for count in results.class_counts.values())
    study = f"{study_name(run.config['dataset'])}, with {counted(n_trials, 'trial')}"
    text = (
        f"The aim was to tell {listed(results.classes)} apart from the EEG ({study}). "
        f"It was tested on {subjects}: {results.protocol}."
    )
    if n_left_out := len({*results.subjects_left_out, *results.subjects_without_trials}):
        text += f" {counted(n_left_out, 'subject')} had to be left out."
    return text


def _next_steps(run: Run, parts: RunParts) -> list[str]:
    """Return the command for each part that the run lacks and can have."""
    if run.summary.scored_model:
        return []
    made: dict[FolderKind, object] = {
        AUDIT: parts.audit,
        CHECK: parts.check,
        EXPLANATION: parts.explanation,
    }
    steps = []
    for kind, purpose in _PURPOSES.items():
        line = command_on_run(run, kind)
        if kind is AUDIT and is_table_without_trials(run):
            steps.append(NEEDS_TRIALS)
        elif line and made[kind] is None:
            steps.append(str(Advice(purpose, [], line)))
    return steps
