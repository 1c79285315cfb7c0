"""Repair touches only the windows that a fault reaches, and reports no more than that."""

from dataclasses import replace

import numpy as np
import pytest

import eegemo
from eegemo.core.errors import collect_warnings
from eegemo.data import window_repair
from eegemo.data.pipeline import Pipeline
from eegemo.datasets.base import Trial
from eegemo.experiment.keys import essential
from eegemo.experiment.unused_keys import warn_of_unused_keys
from tests.preprocessing.test_cleaning import C3, CAP, eeg, extract, named, samples, spoil
from tests.support.in_memory import pipeline, windows_of

FAULTS = ["flat", "noisy", "popping", "clipping", "mains", "unlike its neighbours", "bridged"]


def passing(recording, fault, start, end):
    data = recording.data.copy()
    during = slice(round(start * 128), round(end * 128))
    data[:, during] = spoil(recording, fault).data[:, during]
    return replace(recording, data=data)


def test_good_signal_is_as_without_repair():
    clean = eeg(12).read(stop=12 * 128 - 40)
    repaired, plain = (extract(clean, feature="de", repair=on).x for on in (True, False))
    np.testing.assert_array_equal(repaired, plain)


def test_a_passing_movement_leaves_the_typical_amplitude():
    clean = eeg(30)
    data = clean.data.copy()
    data[:, 10 * 128 : 12 * 128] *= 50
    amplitude = extract(replace(clean, data=data), repair=True).amplitude
    assert amplitude == pytest.approx(extract(clean, repair=True).amplitude, rel=0.2)


def test_only_the_windows_that_a_fault_reaches_are_interpolated():
    clean = eeg(20)
    found = extract(passing(clean, "noisy", 10, 13), repair=True)
    # A window of 1 s has margins of 1.5 s before it and 0.5 s after it.
    repaired = [second for second, window in enumerate(found.judged) if window.outcome.repaired]
    assert repaired == list(range(9, 15))
    errors = np.ptp((samples(found)[C3] - clean.data[C3]).reshape(20, 128), axis=1)
    assert np.flatnonzero(errors > 1e-3).tolist() == repaired
    assert found.findings == (("C3", "noisy", pytest.approx(6), True),)


def test_the_summary_gives_the_share_that_was_repaired_and_check_judges_the_whole(tmp_path):
    faulty = passing(eeg(20), "noisy", 10, 17)
    with collect_warnings() as told:
        chosen = pipeline("raw", preprocess={"repair": True})
        found = windows_of([Trial(faulty, 1, "a")], tmp_path, chosen)
    assert any("C3 (noisy, 50% of the time)" in text for text in told)
    assert [(row["channel"], row["share"]) for row in found.faults] == [("C3", 0.5)]
    assert found.table["quality:faults"].unique().tolist() == ["C3"]
    assert named(faulty) == {"C3": "noisy"}


def test_clipping_is_filled_in_and_the_other_samples_are_kept():
    clean = eeg()
    clipped = spoil(clean, "clipping")
    error = samples(extract(clipped, repair=True))[C3] - clean.data[C3]
    is_kept = clipped.data[C3] == clean.data[C3]
    assert np.ptp(error[:128][is_kept[:128]]) < 0.2 * np.ptp(error[:128])
    assert error.std() < 0.5 * (clipped.data[C3] - clean.data[C3]).std()


def test_clipped_noise_is_replaced_throughout():
    clean = eeg()
    found = extract(spoil(spoil(clean, "noisy"), "clipping"), repair=True)
    assert np.corrcoef(samples(found)[C3], clean.data[C3])[0, 1] > 0.98
    assert [finding.reason for finding in found.findings] == ["clipping"]


@pytest.mark.parametrize("fault", FAULTS)
def test_judging_windows_at_once_changes_nothing(fault, monkeypatch):
    faulty = passing(eeg(20), fault, 6.3, 12.6)
    quick = extract(faulty, feature="de", repair=True)
    monkeypatch.setattr(window_repair, "are_faultless", lambda signals, _: [False] * len(signals))
    slow = extract(faulty, feature="de", repair=True)
    assert quick.judged == slow.judged and "C3" in quick.repaired
    np.testing.assert_array_equal(quick.x, slow.x)


def test_a_long_signal_is_repaired_alike_in_any_chunks(monkeypatch):
    faulty = passing(eeg(60), "noisy", 18.5, 21)
    whole = extract(faulty, feature="de", repair=True, sfreq=100)
    monkeypatch.setattr("eegemo.data.pipeline.CHUNK_SECONDS", 20)
    chunked = extract(faulty, feature="de", repair=True, sfreq=100)
    assert chunked.judged == whole.judged
    np.testing.assert_allclose(chunked.x, whole.x, atol=1e-3)


def test_a_fault_long_before_the_subtracted_second_of_a_baseline_changes_nothing():
    chosen = pipeline("de", preprocess={"repair": True}, baseline="last")
    rest = eeg(20, seed=1)
    baselines = (rest, passing(rest, "noisy", 0, 8))
    np.testing.assert_array_equal(*(chosen.extract(eeg(4), each, "It").x for each in baselines))


def test_a_pipeline_that_was_stored_without_the_key_repairs_whole_trials():
    stored = pipeline(preprocess={"repair": True}).to_dict()
    del stored["preprocess"]["repair_by"]
    clean = eeg(20)
    early, late = (passing(clean, "noisy", start, start + 7) for start in (0, 13))
    features = [Pipeline.from_dict(stored).extract(each, None, "It").x for each in (early, late)]
    np.testing.assert_allclose(*features, atol=1e-4)


def test_the_key_counts_only_with_repair():
    def keys(*words):
        return essential(eegemo.configure(*words).to_dict())

    by_trial = "preprocess.repair_by=trial"
    assert keys(by_trial) == keys()
    assert keys("preprocess.repair=true", by_trial) != keys("preprocess.repair=true")
    with collect_warnings() as told:
        warn_of_unused_keys(eegemo.configure(by_trial))
    assert list(told) == ["preprocess.repair_by is not used, since preprocess.repair is false."]


def test_a_stretch_gives_more_nearly_the_whole_signals_features_than_plain_filters_do():
    clean = eeg(40, names=CAP[:8])
    errors = {}
    for repair in (False, True):
        window = {"seconds": 3}
        chosen = pipeline("log_covariance", preprocess={"repair": repair}, window=window)
        whole = chosen.extract(clean, None, "It").x
        stretches = [clean.read(None, first, first + 7 * 128) for first in range(0, 3840, 384)]
        alone = [chosen.extract(each, None, "It", starts=range(384, 385)).x for each in stretches]
        errors[repair] = np.linalg.norm(np.vstack(alone) - whole[1:11])
    assert errors[True] < 0.85 * errors[False]
