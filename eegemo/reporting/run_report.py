"""One run's `report.html`, which is made from the run's folder alone.

It gathers the run's check, audit and explanation, if it has any; see `analysis.run_parts`. Their
sentences, tables and figures come from the functions that make their own pages.
"""

from pathlib import Path
from typing import Any

import yaml

from eegemo.analysis.audit import Audit
from eegemo.analysis.check.summary import CheckSummary
from eegemo.analysis.explain.explanation import Explanation
from eegemo.analysis.explain.facts import RANKED_KINDS
from eegemo.analysis.run_parts import RunParts, read_parts
from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION
from eegemo.core.text import counted
from eegemo.datasets.base import study_name
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.run import REPORT, Run
from eegemo.evaluation.source_run import part_folder
from eegemo.reporting import feature_figures, score_figures
from eegemo.reporting.account_wording import ACCOUNT_HEADER, account_rows
from eegemo.reporting.audit_report import (
    AUDIT_HEADER,
    audit_picture,
    audit_rows,
    describe_permutations,
)
from eegemo.reporting.averages import AVERAGES_HEADER, average_rows
from eegemo.reporting.check_class_figures import class_pictures
from eegemo.reporting.check_findings import describe_class_differences, describe_exclusion
from eegemo.reporting.explain_figures import main_picture
from eegemo.reporting.explain_tables import RANKING_HEADER, ranking_rows
from eegemo.reporting.explain_wording import chance_sentence, methods_sentences
from eegemo.reporting.figures import Picture, figure_style, publish_all
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.methods_audit import audit_sentences
from eegemo.reporting.pages import SCORE_HEADER, score_rows, write_page
from eegemo.reporting.run_opening import Opening, asides_of_audit, further_caveats, word_opening
from eegemo.reporting.running_figure import over_time
from eegemo.reporting.wording import describe_published, describe_shares, flag_meanings

# The run itself gives these facts, so a check's are not repeated.
_TOPICS_OF_RUN = ("Classes", "Signal")


def run_pictures(run: Run) -> list[Picture]:
    """Draw the run's figures, in the order of its page."""
    overview = Overview.load(run)
    with figure_style():
        pictures = [
            score_figures.per_subject(run),
            score_figures.per_class(run),
            score_figures.confusion(run),
            score_figures.roc(run),
            score_figures.reliability(run),
        ]
        if run.summary.running:
            pictures.insert(1, over_time(run))
        if len(run.curves):
            pictures.append(score_figures.curves(run))
            pictures.extend(score_figures.logged_curves(run))
        pictures.extend(feature_figures.embedding(run, overview))
        pictures.extend(feature_figures.class_means(run, overview))
    return pictures


def write_run_report(run: Run, pictures: list[Picture]) -> Path:
    """Write the page, the figures and the methods into the run's folder. Return the page's path."""
    results = run.summary
    parts = read_parts(run)
    opening = word_opening(run, parts)
    methods = describe_methods(run.full_config, results, _analysis_sentences(run, parts))
    has_edited_methods = not methods.save(run.folder)
    page = run.folder / REPORT
    write_page(
        page,
        "run.html",
        results=results,
        config=run.config,
        config_text=yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True),
        flags=flag_meanings(results),
        split=_describe_split(run),
        study=study_name(run.config["dataset"]),
        account=(ACCOUNT_HEADER, account_rows(results.input)),
        header=SCORE_HEADER,
        rows=score_rows(results),
        averages_header=AVERAGES_HEADER,
        averages=average_rows(run),
        opening=opening,
        notes=further_caveats(run, parts, opening),
        check=_check_section(run, parts.check) if parts.check else None,
        controls=_controls_section(run, parts.audit) if parts.audit else None,
        carriers=_carriers_section(parts.explanation, opening) if parts.explanation else None,
        part_names=_pages_of_parts(run),
        methods=methods,
        has_edited_methods=has_edited_methods,
        published=describe_published(results),
        figures=publish_all(pictures, run.folder / "figures"),
    )
    return page


def _check_section(run: Run, check: CheckSummary) -> dict[str, Any]:
    """Return what the check adds to the section on the data."""
    sentences = describe_class_differences(check)
    for subject, faults in check.worth_excluding.items():
        sentences.append(describe_exclusion(subject, faults))
    flags = ["simulated"] if run.summary.simulated else []
    folder = part_folder(run.folder, CHECK) / "figures"
    figures = publish_all(class_pictures(check, flags), folder)
    facts = {}
    for topic, text in check.findings.items():
        if topic not in _TOPICS_OF_RUN:
            facts["Trials as recorded" if topic == "Trials" else topic] = text
    return {"facts": facts, "sentences": sentences, "figures": figures}


def _controls_section(run: Run, audit: Audit) -> dict[str, Any]:
    """Return the audit's table and figure, and the sentences that the verdict has left out."""
    return {
        "results": audit.summary,
        "sentences": asides_of_audit(run, audit),
        "header": AUDIT_HEADER,
        "rows": audit_rows(audit),
        "figures": [audit_picture(audit).publish(audit.folder / "figures")],
        "permutations": describe_permutations(audit.summary.permutation),
    }


def _carriers_section(explanation: Explanation, opening: Opening) -> dict[str, Any]:
    """Return the explanation's rankings and main picture, and its sentences not yet given."""
    facts = explanation.facts
    given = (*opening.carriers, chance_sentence(facts))
    sentences = [text for text in [*facts.cautions, *facts.findings] if not text.startswith(given)]
    picture = main_picture(explanation)
    figures = [picture.publish(explanation.folder / "figures")] if picture else []
    rankings = {kind: ranking_rows(facts, kind, only_supported=True) for kind in RANKED_KINDS}
    return {
        "rankings": {kind: rows for kind, rows in rankings.items() if rows},
        "header": RANKING_HEADER,
        "figures": figures,
        "sentences": sentences or opening.carriers,
    }


def _analysis_sentences(run: Run, parts: RunParts) -> list[str]:
    """Return what the parts add to the methods paragraph."""
    sentences: list[str] = []
    if parts.audit:
        sentences += audit_sentences(parts.audit.summary, run.summary)
    if parts.explanation:
        sentences += methods_sentences(parts.explanation.facts)
    return list(dict.fromkeys(sentences))  # both tell of the one test against chance


def _pages_of_parts(run: Run) -> list[str]:
    """Name the parts' own pages. They are not linked, since this page may be sent alone."""
    names = [f"{kind.name}/{REPORT}" for kind in (CHECK, AUDIT, EXPLANATION)]
    return [name for name in names if (run.folder / name).is_file()]


def _describe_split(run: Run) -> str | None:
    """Describe a model's training and test sets: in windows, or in held-out subjects."""
    results = run.summary
    if results.shares is None:
        return None
    if "subject" in results.shared_by_both_sides:
        return f"Of the windows that each model has, {describe_shares(results.shares)}"
    tested_by_fold = run.predictions.groupby("fold")["subject"].nunique()
    n_tested = round(tested_by_fold.mean())
    n_subjects = len(results.label_digests)  # every subject has a digest, tested or not
    n_trained = n_subjects - n_tested
    return f"Each model trains on about {counted(n_trained, 'subject')} and is tested on {n_tested}"
