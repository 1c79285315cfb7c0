"""Each task together with its report, for the commands and the Python API."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import filelock

from eegemo.analysis.audit import AUDIT_FILE, Audit, finish_audit, run_audit
from eegemo.analysis.audit_remedies import with_advice
from eegemo.analysis.comparison import ProtocolGroup, compare
from eegemo.analysis.explain.explanation import Explanation, claim_explanation
from eegemo.analysis.merging import find_runs
from eegemo.analysis.run_parts import is_part, mark_as_part
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.garbage import collector_paused
from eegemo.core.output_folder import CHECK
from eegemo.data.cache import SourceProgress
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.resuming.listing import listed_as_in
from eegemo.evaluation.run import CONFIG, CURVES, PREDICTIONS, REPORT, RESULTS, Run
from eegemo.evaluation.runner import plan_training, run_planned
from eegemo.evaluation.source_run import SourceRun
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_by_data import (
    require_numbers_for_threshold,
    warn_of_keys_unused_by_data,
)
from eegemo.experiment.unused_by_plugins import warn_of_unused_by_plugins
from eegemo.experiment.unused_keys import warn_of_unused_keys

if TYPE_CHECKING:
    from eegemo.analysis.check.output import WrittenCheck
    from eegemo.reporting.check_wording import CheckTexts
    from eegemo.reporting.figures import Picture

# The reporting modules are imported where they are used, so that training does not wait for them.

_PAGE_LOCK = ".eegemo-page.lock"


def train_and_report(
    experiment: Experiment, listener: Listener, on_scored: Callable[[Run], None] = lambda run: None
) -> Run:
    """Train and test every fold, and write the run's folder and its report.

    Args:
        on_scored: Called with the finished run, before any figure is drawn.
    """
    _warn_of_all_unused(experiment)
    if experiment.logger.name == "wandb":
        return _train_with_wandb(experiment, listener, on_scored)
    planned = plan_training(experiment, listener)
    run = run_planned(planned, listener, experiment.command("train"), with_advice=True)
    on_scored(run)
    if experiment.report:
        complete_report(run)
    return run


def _warn_of_all_unused(experiment: Experiment) -> None:
    """Name every key and hook that will have no effect."""
    warn_of_unused_keys(experiment)  # `replace` may have changed them since they were composed
    warn_of_unused_by_plugins(experiment)
    has_begun = experiment.out is not None and (experiment.out.expanduser() / CONFIG).exists()
    if not has_begun:  # an earlier release accepted such a threshold, and its runs still resume
        require_numbers_for_threshold(experiment.dataset, experiment.overrides)
    warn_of_keys_unused_by_data(experiment.dataset)


def _train_with_wandb(
    experiment: Experiment, listener: Listener, on_scored: Callable[[Run], None]
) -> Run:
    """Do as `train_and_report` does, and send W&B the curves, the scores and the figures."""
    from eegemo.reporting.run_report import run_pictures
    from eegemo.reporting.wandb_logger import WandbLogger

    logger = WandbLogger(listener)
    try:
        planned = plan_training(experiment, logger)
        run = run_planned(planned, logger, experiment.command("train"), with_advice=True)
        on_scored(run)
        pictures = []
        if experiment.report:
            pictures = run_pictures(run)  # they are drawn once, for both the page and W&B
            complete_report(run, pictures)
        logger.finish(run, pictures)
    finally:
        logger.abort()  # after `finish`, this does nothing
    return run


def complete_report(run: Run, pictures: "list[Picture] | None" = None) -> None:
    """Write a run's report, unless it has one."""
    if (run.folder / REPORT).exists():
        return
    with collector_paused():
        from eegemo.reporting.run_report import run_pictures, write_run_report

        write_run_report(run, pictures or run_pictures(run))


def audit_and_report(
    experiment: Experiment, listener: Listener, source: SourceRun | None = None
) -> Audit:
    """Audit an experiment, add the verdict, and write `audit.json` and the report.

    Args:
        source: The experiment's finished run, if the user has named one.
    """
    from eegemo.reporting.verdict import verdict

    if source is None:  # otherwise they were named when the run was made
        _warn_of_all_unused(experiment)
    if experiment.logger.name == "wandb":
        warn("An audit is not logged to W&B. Its folder holds everything.")
    if source is None and experiment.out:
        experiment = listed_as_in(experiment, experiment.out / "sound_split")
    with run_audit(experiment, listener, experiment.command("audit"), source) as audit:
        if not audit.summary.verdict:  # an audit that was finished earlier has a verdict
            audit = with_advice(audit, experiment)
            audit = finish_audit(audit, verdict(audit))
        if experiment.report and _lacks_current_report(audit.folder / AUDIT_FILE):
            from eegemo.reporting.audit_report import write_audit_report

            write_audit_report(audit)
    _add_to_run(source)
    return audit


def _add_to_run(source: SourceRun | None) -> None:
    """Write a run's page anew, with the part that has just been finished in its folder."""
    if source is None or not source.keeps_output:
        return
    mark_as_part(source.run, source.kind)
    if source.experiment.report:
        from eegemo.reporting.run_report import run_pictures, write_run_report

        pictures = run_pictures(source.run)
        # Two commands may end together, and the later one must see the other's part.
        with filelock.FileLock(source.run.folder / _PAGE_LOCK):
            write_run_report(source.run, pictures)


def _lacks_current_report(findings_file: Path) -> bool:
    """Whether the report beside this file is absent, or is that of an earlier test."""
    page = findings_file.with_name(REPORT)
    return not page.exists() or page.stat().st_mtime_ns < findings_file.stat().st_mtime_ns


def explain_and_report(
    experiment: Experiment, listener: Listener, source: SourceRun | None = None
) -> Explanation:
    """Explain an experiment, or open its finished explanation, and write the report.

    Args:
        source: The experiment's finished run, if the user has named one.
    """
    from eegemo.reporting.explain_wording import with_sentences

    if source is None:  # otherwise they were named when the run was made
        _warn_of_all_unused(experiment)
    if experiment.logger.name != "csv":
        warn(f"explain does not use logger={experiment.logger.name}. Its folder holds everything.")
    with claim_explanation(experiment, listener, source) as task:
        explanation = task.load_finished()
        if explanation is None:
            facts = task.compute_facts()
            explanation = task.save(with_sentences(facts))
        if experiment.report and not (explanation.folder / REPORT).exists():
            from eegemo.reporting.explain_report import write_explain_report

            write_explain_report(explanation)
    _add_to_run(source)
    return explanation


def check_and_report(
    values: Mapping[str, Any],
    overrides: Sequence[str] = (),
    on_progress: SourceProgress = lambda done, total: None,
) -> "tuple[WrittenCheck, CheckTexts]":
    """Check a study, write its tables and its page, and return the findings and their wording.

    Args:
        values: The config's keys, as composed or from `Experiment.to_dict`. A study that has no
            labels yet can be checked, though it cannot be an `Experiment`.
        overrides: The KEY=VALUE words that gave them, for the commands that the report suggests.
    """
    from eegemo.analysis.check.folder import claim_check_folder, require_check_folder
    from eegemo.analysis.check.output import write_check
    from eegemo.analysis.check.study import check_study
    from eegemo.analysis.check.summary import write_check_summary
    from eegemo.reporting.check_wording import word_check

    out = Path(str(values["out"])) if values.get("out") else None
    require_check_folder(out)
    check = check_study(values, overrides, on_progress)
    with claim_check_folder(out, check.dataset.name) as folder:
        written = write_check(check, folder)
        texts = word_check(written, overrides)
        write_check_summary(folder.path, check.summary.replace(findings=texts.findings))
        if values.get("report", True):
            from eegemo.reporting.check_report import write_check_report

            write_check_report(written, texts)
    return written, texts


def check_run_and_report(
    source: SourceRun, listener: Listener, on_progress: SourceProgress
) -> "tuple[WrittenCheck, CheckTexts] | None":
    """Check the study of a finished run, as `check_and_report` does with the run's keys.

    Return None if the run has that check already. Only the run's page is then written anew.
    """
    from eegemo.analysis.check.folder import require_check_folder

    experiment = source.experiment
    own_factors = source.run.config["dataset"].get("factors")
    adds_factors = experiment.dataset.to_dict().get("factors") != own_factors
    is_checked = source.keeps_output and not adds_factors and is_part(source.run, CHECK)
    if not is_checked:
        require_check_folder(experiment.out)
    with collect_warnings():  # the check gathers the same warnings
        windows = experiment.windows(on_progress)
    source.require_same(windows, listener)
    del windows  # the check needs no features
    outcome = None
    if not is_checked:
        outcome = check_and_report(experiment.to_dict(), experiment.overrides, on_progress)
    _add_to_run(source)
    return outcome


def compare_and_report(folders: Iterable[Path], page: Path | None) -> Sequence[ProtocolGroup]:
    """Compare the runs under these folders, and write the page if one is named.

    A run that is given alone also gets its own report, if it has none.
    """
    if page:
        _require_page_name(page)
    runs = find_runs(folders)
    groups = compare(runs)
    if page:
        from eegemo.reporting.comparison_report import write_comparison

        if len(runs) == 1 and os.access(runs[0].folder, os.W_OK):
            complete_report(runs[0])
        write_comparison(groups, page)
    return groups


def _require_page_name(page: Path) -> None:
    """Refuse a name that does not end in .html, or that would overwrite a file of a run.

    The comparison's tables take the page's name, so `predictions.html` would write
    `predictions.csv`.
    """
    if page.suffix.lower() not in (".html", ".htm"):
        raise UserError(f"{page} is not the name of a page. End it with .html.")
    stems_of_run_files = {Path(name).stem for name in (REPORT, PREDICTIONS, CURVES)}
    if page.stem in stems_of_run_files and page.with_name(RESULTS).exists():
        raise UserError(f"{page} would overwrite a file of that run. Choose another name.")
