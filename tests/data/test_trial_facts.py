import hashlib

import numpy as np
import pytest

from eegemo import Recording
from eegemo.data.identity import signal_fingerprint
from eegemo.datasets.base import Trial
from tests.support.in_memory import pipeline, windows_of
from tests.support.segments import noise

NAMES = ["Fp1", "Fp2", "T7", "T8"]


def fingerprint(data):
    return signal_fingerprint(Recording(data, NAMES[: len(data)], 128), NAMES[: len(data)])


def test_a_fingerprint_ignores_order_unit_offset_and_precision():
    data = noise(4, 1000)
    assert fingerprint(data) == fingerprint(((data[::-1] + 50) / 1000).astype(np.float32))
    assert len({fingerprint(noise(1, 300, seed=seed)) for seed in range(200)}) == 200
    data[:, 300:700] = 0
    assert fingerprint(data) and fingerprint(0 * data) is None


def test_a_fingerprint_keeps_its_definition_since_saved_models_hold_it():
    expected = hashlib.sha256(b"\xaa" * 32 + b"\xff" * 32).hexdigest()[:16]
    assert fingerprint(np.array([np.arange(257), np.arange(257) % 2])) == expected


def test_the_table_holds_positions_and_fingerprints_whatever_the_feature(tmp_path):
    data = noise(2, 4, 256)
    trials = [
        Trial(Recording(data[0], NAMES, 128), 1, "a", position=5),
        Trial(Recording(data[1], NAMES, 128), 2, "b"),
    ]
    for chosen in (pipeline(), pipeline("pcc", preprocess={"sfreq": 64})):
        table = windows_of(trials, tmp_path, chosen).trials()
        np.testing.assert_array_equal(table["position"], [5, np.nan])
        assert table["fingerprint"].tolist() == [fingerprint(x) for x in data]


@pytest.mark.parametrize(
    ("eyes", "with_eog", "methods"),
    [(False, [1], ()), (True, [1], ("regression",)), (True, [1, 0], ("ica", "regression"))],
)
def test_the_way_that_eyes_were_removed_is_kept_in_the_cache(tmp_path, eyes, with_eog, methods):
    trials = [
        Trial(Recording(noise(4, 640, seed=n), NAMES, 128, {"EOG": eog * noise(640)}), n, "a")
        for n, eog in enumerate(with_eog, 1)
    ]
    for _ in range(2):
        found = windows_of(trials, tmp_path, pipeline(preprocess={"eyes": eyes}))
        assert found.eye_methods == methods


def test_hog_keeps_the_matrices_that_it_was_made_from_also_in_a_fusion(tmp_path):
    trials = [Trial(Recording(noise(4, 256, seed=n), NAMES, 128), n, "a") for n in (1, 2)]
    matrices = windows_of(trials, tmp_path, pipeline("te", bins=4))
    fusion = pipeline("fusion", of=["pcc", {"name": "te_hog", "bins": 4}])
    for _ in range(2):
        layout, shown = windows_of(trials, tmp_path, fusion).shown
        assert layout == matrices.layout and matrices.shown is None
        np.testing.assert_array_equal(shown, matrices.x)
