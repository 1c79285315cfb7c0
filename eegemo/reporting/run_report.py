"""One run's `report.html`, which is made from the run folder alone."""

from pathlib import Path

import yaml

from eegemo.core.text import counted
from eegemo.datasets.base import study_name
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.run import REPORT, Run
from eegemo.reporting import feature_figures, score_figures
from eegemo.reporting.averages import AVERAGES_HEADER, average_rows
from eegemo.reporting.caveats import caveats
from eegemo.reporting.figures import Picture, figure_style
from eegemo.reporting.methods import describe_methods
from eegemo.reporting.pages import SCORE_HEADER, score_rows, write_page
from eegemo.reporting.wording import describe_published, describe_shares, flag_meanings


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
        if len(run.curves):
            pictures.append(score_figures.curves(run))
            pictures.extend(score_figures.logged_curves(run))
        pictures.extend(feature_figures.embedding(run, overview))
        pictures.extend(feature_figures.class_means(run, overview))
    return pictures


def write_run_report(run: Run, pictures: list[Picture]) -> Path:
    """Write the page, the figures and the methods into the run's folder. Return the page's path."""
    results = run.summary
    methods = describe_methods(run.full_config, results)
    methods.save(run.folder)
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
        header=SCORE_HEADER,
        rows=score_rows(results),
        averages_header=AVERAGES_HEADER,
        averages=average_rows(run),
        notes=caveats(run),
        methods=methods,
        published=describe_published(results),
        figures=[picture.publish(run.folder / "figures") for picture in pictures],
    )
    return page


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
