"""Several features of the same windows."""

import numpy as np
import pytest

from eegemo.core.errors import UserError
from eegemo.features.base import Feature
from tests.support.segments import feature, noise, segment


def test_parts_keep_their_own_settings():
    fusion = feature("fusion", of=[{"name": "plv", "bands": "alpha"}, {"name": "mi", "bins": 4}])
    assert fusion.parts() == (feature("plv", bands="alpha"), feature("mi", bins=4))
    assert fusion.to_dict()["of"] == [part.to_dict() for part in fusion.parts()]
    assert Feature.from_dict(fusion.to_dict()) == fusion


def test_a_fusion_within_a_fusion_is_flattened_with_its_baseline():
    fusion = feature("fusion", of=["psd", {"name": "fusion", "baseline": "mean"}]).resolve(True)
    modes = [(part.name, part.baseline) for part in fusion.parts()]
    assert modes == [("psd", "last"), ("plv", "none"), ("de", "mean")]


@pytest.mark.parametrize(
    ("mode", "has_baseline", "expected"),
    [
        ("auto", True, "last"),
        ("auto", False, "none"),
        ("mean", True, "mean"),
        ("none", True, "none"),
    ],
)
def test_the_baseline_reaches_the_parts_that_subtract_one(mode, has_baseline, expected):
    parts = ["plv", "de", {"name": "psd", "baseline": "whole"}]
    resolved = feature("fusion", of=parts, baseline=mode).resolve(has_baseline)
    assert [part.baseline for part in resolved.parts()] == ["none", expected, "whole"]
    assert resolved.resolve(has_baseline) == resolved


@pytest.mark.parametrize(
    ("parts", "seconds"), [(["de", "plv"], 3), (["te", "de"], 1), (["te", "te_hog"], "trial")]
)
def test_the_default_window_is_the_longest(parts, seconds):
    assert feature("fusion", of=parts).default_seconds() == seconds


def test_computed_as_one_it_is_the_parts_end_to_end():
    cut = segment(noise(3, 256))
    fusion = feature("fusion")
    expected = np.hstack([part.compute(cut).reshape(2, -1) for part in fusion.parts()])
    np.testing.assert_array_equal(fusion.compute(cut)[:, 0, :, 0], expected)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"of": []}, "empty"),
        ({"of": None}, "empty"),
        ({"of": ["plv", "dee"]}, "Did you mean de"),
        ({"of": [{"bands": "alpha"}]}, "no name"),
        ({"of": [{"name": "mi", "bin": 4}]}, r"Did you mean feature\.of\[0\]\.bins"),
        ({"of": ["plv", "mi"], "baseline": "last"}, "subtracts a baseline"),
    ],
)
def test_mistakes_are_refused(keys, cause):
    with pytest.raises(UserError, match=cause):
        feature("fusion", **keys).resolve(has_baseline=True)
