"""The commands that an explanation advises, each of which has been tried on the study."""

from eegemo.analysis.audit import AUDIT_FILE
from eegemo.analysis.audit_remedies import advise_exact_test
from eegemo.analysis.explain.facts import Facts, NextSteps
from eegemo.core.output_folder import AUDIT
from eegemo.evaluation.source_run import SourceRun, part_folder
from eegemo.evaluation.stored_keys import command_on_run
from eegemo.experiment.advice import Advice, Adviser, Remedy
from eegemo.experiment.planning import PlannedRun


def next_steps(planned: PlannedRun, facts: Facts, source: SourceRun | None = None) -> NextSteps:
    """Return the advice that these facts call for."""
    adviser = Adviser(planned.experiment, "explain", planned.windows.table)
    return NextSteps(
        exact_test=_exact_test(adviser, facts),
        audit=_audit(adviser, facts, source),
        retraining=_retraining(adviser, facts),
        fewer_electrodes=_fewer_electrodes(adviser, facts),
    )


def _exact_test(adviser: Adviser, facts: Facts) -> Advice | None:
    """Advise retraining for each permutation, if the test against chance lacked that."""
    if facts.permutation is None or facts.permutation.exact:
        return None
    return advise_exact_test(adviser)


def _audit(adviser: Adviser, facts: Facts, source: SourceRun | None) -> Advice | None:
    """Advise an audit, if there is a score for something other than the brain to explain."""
    if facts.at_chance:
        return None
    purpose = "To test whether the design, the signal's quality, the eyes or the muscles explain it"
    if source is None:
        return adviser.offer(Remedy(purpose, command="audit"))
    line = command_on_run(source.run, AUDIT)
    is_audited = (part_folder(source.run.folder, AUDIT) / AUDIT_FILE).is_file()
    return Advice(purpose, [], line) if line and not is_audited else None


def _retraining(adviser: Adviser, facts: Facts) -> Advice | None:
    """Advise retraining for each band and electrode, if that was not done."""
    if facts.at_chance or facts.method.retrained or not (facts.bands or facts.electrodes):
        return None
    return adviser.offer(Remedy("To retrain for each", {"explain.retrain": True}))


def _fewer_electrodes(adviser: Adviser, facts: Facts) -> Advice | None:
    """Advise training on the electrodes to use, if there are any."""
    if not facts.channels:
        return None
    purpose = "To train on them, for use on new recordings"
    return adviser.offer(Remedy(purpose, {"channels": facts.channels}, command="train"))
