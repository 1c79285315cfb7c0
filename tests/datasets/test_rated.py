"""Classes that are cut from ratings, and the filters that publishers have applied."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.legacy import infer_publisher_filter


def deap(**keys):
    return Dataset.from_dict({"name": "deap", **keys})


def test_quadrants():
    dataset = deap(target="quadrant")
    pairs = [(2, 5), (5, 8), (8, 2), (5.01, 9)]
    found = [dataset.class_of(None, {"valence": v, "arousal": a}) for v, a in pairs]
    assert found == list(dataset.classes()) == ["LVLA", "LVHA", "HVLA", "HVHA"]
    with pytest.raises(UnlabelledTrialError, match="arousal"):
        dataset.class_of(None, {"valence": 2})


@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 9)), min_size=1, max_size=12))
def test_each_rating_is_cut_at_its_own_median(pairs):
    ratings = [{"valence": v, "arousal": a} for v, a in pairs]
    dataset = deap(target="quadrant", threshold="median")
    personal = dataset.for_person([*ratings, {"valence": math.nan}, {}])
    letters = np.where(pairs > np.median(pairs, axis=0), "H", "L")
    assert [personal.class_of(None, r) for r in ratings] == [f"{v}V{a}A" for v, a in letters]
    with pytest.raises(UserError, match="for_person"):  # no subject's median stays behind
        dataset.class_of(None, ratings[0])


def test_a_threshold_is_on_the_scale_or_the_median():
    assert "the subject's median" in deap(threshold="median").label_rule()
    for wrong in (10, "mean"):
        with pytest.raises(UserError, match="'median'"):
            deap(threshold=wrong)


BDF = {"drift": 0.5, "mains": 50, "eyes": True, "band": [4, 45], "sfreq": 128}


@pytest.mark.parametrize(
    ("name", "preprocess", "band"),
    [
        ("deap", {"sfreq": 128}, (4, 45)),
        ("deap", {"sfreq": 128, "band": [1, 50]}, (4, 45)),
        ("deap", BDF, None),
        ("deap", BDF | {"band": [1, 50]}, None),
        ("deap", {"sfreq": 512}, None),
        ("eegmat", {"sfreq": 128, "band": [4, 45]}, None),
        ("seed", {"sfreq": 200}, (0, 75)),
        ("manifest", {"sfreq": 128}, None),
    ],
)
def test_what_a_stored_models_publisher_had_applied(name, preprocess, band):
    assert infer_publisher_filter(name, preprocess).get("band") == band


def test_only_deaps_preprocessed_files_come_filtered():
    assert deap(format="dat").defaults().applied == {"band": (4, 45)}
    assert deap(format="bdf").defaults().applied == {}
