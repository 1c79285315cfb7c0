"""An explanation's `report.html`, made from its `explain.json` alone."""

from pathlib import Path

from eegemo.analysis.explain.explanation import Explanation
from eegemo.analysis.explain.facts import RANKED_KINDS
from eegemo.datasets.base import study_name
from eegemo.evaluation.run import REPORT
from eegemo.reporting.explain_figures import explain_pictures
from eegemo.reporting.explain_tables import CURVE_HEADER, RANKING_HEADER, curve_rows, ranking_rows
from eegemo.reporting.explain_wording import (
    audit_pointer,
    describe_band_power,
    describe_retraining,
    methods_sentences,
    recommendation,
)
from eegemo.reporting.figures import publish_all
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import write_page
from eegemo.reporting.wording import flag_meanings


def write_explain_report(explanation: Explanation) -> Path:
    """Write the page, its figures and the methods paragraph, and return the page's path."""
    facts = explanation.facts
    folder = explanation.folder
    figures = {}
    for section, pictures in explain_pictures(facts).items():
        figures[section] = publish_all(pictures, folder / "figures")
    methods = describe_methods(facts.config, facts.run, list(methods_sentences(facts)))
    methods.save(folder)

    study = study_name(facts.config["dataset"])
    write_page(
        folder / REPORT,
        "explain.html",
        title=f"What carries the score of {facts.run.feature} + {facts.run.model} on {study}",
        facts=facts,
        flags=flag_meanings(facts.run),
        figures=figures,
        ranking_header=RANKING_HEADER,
        rankings={kind: ranking_rows(facts, kind) for kind in RANKED_KINDS},
        curve_header=CURVE_HEADER,
        curve_rows=curve_rows(facts),
        recommendation=recommendation(facts),
        retraining=describe_retraining(facts),
        audit_pointer=audit_pointer(facts),
        band_power=describe_band_power(explanation),
        methods=methods,
    )
    return folder / REPORT
