"""One order for everyone, where the stimuli give the class away too."""

import numpy as np
import pytest

from benchmarks.null_studies import configured
from benchmarks.running_traps import simulate
from eegemo.analysis.factors.known import known_factors
from eegemo.analysis.factors.scoring import score_factors
from eegemo.experiment.planning import plan_run
from eegemo.reporting.factor_wording import factor_sentences


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
@pytest.mark.parametrize("has_one_order", [True, False])
def test_an_order_that_the_clips_hide_is_not_said_to_be_harmless(has_one_order):
    windows = simulate(0, lambda rng: [0, 1] * 4, 2, values=2)
    table = windows.table
    table["stimulus"] = table["trial"].astype(str)
    if not has_one_order:
        rng = np.random.default_rng(0)
        table["position"] = np.concatenate([rng.permutation(8) + 1.0 for _ in range(18)]).repeat(2)
    planned = plan_run(configured("model=ridge split=kfold_people"), windows)
    text = " ".join(factor_sentences(score_factors(planned, known_factors(table))))
    assert ("no sign that the class goes with the order" in text) != has_one_order
    assert ("the two cannot be told apart" in text) == has_one_order
