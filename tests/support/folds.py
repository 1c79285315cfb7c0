from eegemo.evaluation.cross_validation import FitOptions, cross_validate
from eegemo.experiment.planning import PlannedRun
from eegemo.splits.folds import Plan


def fit_folds(experiment, windows, folds, **options):
    """Cross-validate these folds as they are, without the warnings that planning gives."""
    planned = PlannedRun.of(experiment, windows, Plan(list(folds), []))
    return cross_validate(planned, FitOptions(**options))
