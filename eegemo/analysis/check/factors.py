"""Which factors go with the class, before anything is trained.

The factors are an audit's, and are scored on the folds that an audit would use. So both commands
give the same figures. The study's *unused* columns, which the user has not named as factors, are
tested among themselves, and leave those figures as they are.
"""

import pandas as pd

from eegemo.analysis.artefacts.measures import measure_artefacts
from eegemo.analysis.audit_plans import plan_audit
from eegemo.analysis.check.summary import CheckedFactors, UnusedColumns
from eegemo.analysis.controls import all_factors
from eegemo.analysis.factors.known import column_factor
from eegemo.analysis.factors.results import FactorResult
from eegemo.analysis.factors.scoring import score_factors
from eegemo.core.errors import UserError, collect_warnings
from eegemo.core.text import listed
from eegemo.data.windows import Windows
from eegemo.datasets.factor_columns import unused_columns
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.advice import Adviser, Remedy
from eegemo.experiment.planning import PlannedRun
from eegemo.experiment.settings import Experiment
from eegemo.splits.grouping import TRIAL_KEY


def check_factors(experiment: Experiment, windows: Windows) -> CheckedFactors | None:
    """Score every factor and every unused column. Return None if an audit would have no folds.

    Args:
        windows: Only their table is read, so they need no features.
    """
    with collect_warnings():  # The rehearsal of training has given those that concern the user.
        try:
            plan = plan_audit(experiment, windows, None, Listener())
        except UserError:
            return None
        planned = plan.leak_free
        measures = measure_artefacts(planned, Steps(), Listener())
        results = score_factors(planned, all_factors(experiment.dataset, windows.table, measures))
        columns = _unused_columns_of_windows(experiment, windows.table)
        column_results = _score_columns(planned, columns)

    adviser = Adviser(experiment, "check", windows.table)
    telling = [name for name, result in column_results.items() if result.goes_with_class]
    ratings = [name for name in telling if _may_be_rating(columns[name], windows.table["subject"])]
    others = [name for name in telling if name not in ratings]
    return CheckedFactors(
        results=results,
        protocol=planned.plan.split.describe(),
        is_own_split=planned.plan.split == experiment.plan(windows.table).split,
        column_results=column_results,
        unused_columns=_with_advice(adviser, others),
        unused_ratings=_with_advice(adviser, ratings),
    )


def _unused_columns_of_windows(experiment: Experiment, table: pd.DataFrame) -> pd.DataFrame:
    """Return the unused columns, with a row for each window."""
    by_trial = unused_columns(experiment.dataset).set_index(TRIAL_KEY)
    trials_of_windows = pd.MultiIndex.from_frame(table[TRIAL_KEY])
    return by_trial.reindex(trials_of_windows).set_axis(table.index)


def _score_columns(planned: PlannedRun, columns: pd.DataFrame) -> dict[str, FactorResult]:
    """Score each column that has more than one value, and can be read as names or a quantity."""
    factors = []
    for name, values in columns.items():
        if values.nunique() < 2:
            continue
        factor = column_factor(str(name), values, planned.windows.table)
        if factor.views:
            factors.append(factor)
    return score_factors(planned, factors) if factors else {}


def _may_be_rating(values: pd.Series, subjects: pd.Series) -> bool:
    """Whether a column holds numbers that vary within a subject, as a rating scale does."""
    is_numeric = pd.api.types.is_numeric_dtype(values)
    return is_numeric and bool(values.groupby(subjects).nunique().max() > 1)


def _with_advice(adviser: Adviser, names: list[str]) -> UnusedColumns | None:
    """Return these columns with the audit that names them as factors, or None if there are none."""
    if not names:
        return None
    keys = {"dataset.factors": [*adviser.experiment.dataset.factor_names(), *names]}
    remedy = Remedy(f"To test a model with {listed(names)} held fixed", keys, "audit")
    return UnusedColumns(names=names, advice=adviser.offer(remedy))
