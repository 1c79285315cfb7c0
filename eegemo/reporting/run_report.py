"""One run's `report.html` and figures, made from its folder alone."""

from pathlib import Path

import yaml

from eegemo.evaluation.caveats import caveats, describe_shares
from eegemo.evaluation.flags import flag_meanings
from eegemo.evaluation.overview import Overview
from eegemo.evaluation.results import describe_published
from eegemo.evaluation.run import OVERVIEW, REPORT, Run
from eegemo.reporting import feature_figures, score_figures
from eegemo.reporting.pages import SCORE_HEADER, score_rows, write_page
from eegemo.reporting.style import Picture, figure_style


def run_pictures(run: Run) -> list[Picture]:
    overview = Overview.load(run.folder / OVERVIEW)
    with figure_style():
        return [
            score_figures.per_subject(run),
            score_figures.per_class(run),
            score_figures.confusion(run),
            *([score_figures.curves(run)] if len(run.curves) else []),
            *feature_figures.embedding(run, overview),
            *feature_figures.class_means(run, overview),
        ]


def write_run_report(run: Run, pictures: list[Picture]) -> Path:
    write_page(
        run.folder / REPORT,
        "run.html",
        results=run.results,
        config=run.config,
        config_text=yaml.safe_dump(run.config, sort_keys=False, allow_unicode=True),
        flags=flag_meanings(run.results),
        shares=(shares := run.results.get("shares")) and describe_shares(shares),
        header=SCORE_HEADER,
        rows=score_rows(run.results),
        notes=caveats(run),
        published=describe_published(run.results),
        figures=[picture.publish(run.folder / "figures") for picture in pictures],
    )
    return run.folder / REPORT
