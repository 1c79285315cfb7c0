import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.experiment.settings import Experiment

STOP = {"_target_": "no.such.module.Callback", "patience": 2}


def experiment(model="rcnn", **keys):
    return Experiment.from_dict(eegemo.configure(f"model={model}").to_dict() | keys)


def test_callbacks_are_plain_data_and_null_removes_one():
    assert experiment(callbacks={"stop": STOP, "off": None}).callbacks == {"stop": STOP}


def test_a_classical_model_warns_of_callbacks_and_refuses_to_adapt():
    with pytest.warns(DataWarning, match="not used: stop"):
        experiment("logreg", callbacks={"stop": STOP})
    with pytest.raises(UserError, match="model=logreg is not one"):
        experiment("logreg", adapt="coral")


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, False),
        ({"adapt": "dann"}, True),
        ({"normalize": "subject"}, True),
        ({"normalize": "session"}, True),
        ({"normalize": "calibration"}, False),
    ],
)
def test_a_run_that_sees_test_windows_is_transductive(keys, expected):
    assert experiment().replace(**keys).flags["transductive"] is expected


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [0, True, "many"])
def test_jobs_is_a_count_or_auto(jobs):
    assert experiment(jobs="auto").jobs == "auto"
    with pytest.raises(UserError, match="jobs="):
        experiment(jobs=jobs)
