import numpy as np
import pytest

from eegemo import DataWarning, Recording, UserError
from eegemo.data.pipeline import Pipeline
from eegemo.datasets.base import Trial
from tests.support.in_memory import pipeline, windows_of
from tests.support.segments import noise

NAMES = ["Fp1", "Fp2", "T7", "T8"]


def joined(*seconds, sfreq=128):
    """Parts at very different levels, each alone and all as one recording with breaks."""
    parts = [noise(4, round(s * sfreq), seed=n) + 5000 * n for n, s in enumerate(seconds)]
    breaks = np.cumsum([part.shape[1] for part in parts[:-1]]).tolist()
    whole = Recording(np.hstack(parts), NAMES, sfreq, breaks=breaks)
    return [Recording(part, NAMES, sfreq) for part in parts], whole


@pytest.mark.parametrize(
    "keys", [{"smoothing": "lds"}, {"feature": "plv", "bands": "alpha"}, {"feature": "raw"}]
)
@pytest.mark.parametrize("sfreq", [128, 250])
def test_each_side_of_a_break_is_treated_as_a_recording_of_its_own(keys, sfreq):
    (first, _, last), whole = joined(3.5, 0.5, 4, sfreq=sfreq)
    chosen = pipeline(preprocess={"band": (4, 45), "sfreq": 128}, **keys)
    found = chosen.extract(whole, None, "It")
    apart = [chosen.extract(part, None, "It").x for part in (first, last)]
    np.testing.assert_array_equal(found.x, np.vstack(apart))
    assert found.starts.tolist() == [0, 1, 2, 4, 5, 6, 7]


def test_a_whole_trial_is_its_longest_part_and_a_baseline_its_last():
    parts, whole = joined(2, 4, 3, 0.5)
    chosen = pipeline(window={"seconds": "trial"}, baseline="whole")
    with pytest.warns(DataWarning) as caught:
        found = chosen.extract(whole, whole, "It")
    text = " ".join(str(warning.message) for warning in caught)
    assert "longest unbroken 4 s of 9.5 s" in text and "last unbroken 3 s" in text
    np.testing.assert_array_equal(found.x, chosen.extract(parts[1], parts[2], "It").x)
    assert found.starts.tolist() == [2]
    with pytest.raises(UserError, match="1 s or more without a break"):
        chosen.extract(whole, joined(0.75, 0.75)[1], "It")


@pytest.mark.filterwarnings("error")
def test_chosen_windows_equal_those_of_the_whole_and_can_be_had_quietly():
    data = noise(4, 640)
    data[0] = 0
    recording = Recording(data, NAMES, 128)
    chosen = pipeline()
    one = chosen.extract(recording, None, "It", starts=range(384, 9999, 999), quiet=True)
    np.testing.assert_array_equal(one.x, chosen.extract(recording, None, "It", quiet=True).x[3:4])


def test_the_table_counts_breaks_and_a_shattered_trial_is_reported(tmp_path):
    signals = [joined(2.5, 0.5, 1)[1], joined(0.75, 0.75)[1]]
    with pytest.warns(DataWarning, match="trial 2 is left out: breaks cut its 1.5 s"):
        found = windows_of([Trial(s, n, "a") for n, s in enumerate(signals, 1)], tmp_path)
    assert found.table[["start", "part"]].to_numpy().tolist() == [[0, 0], [1, 0], [3, 2]]


@pytest.fixture
def silent_trials():
    """Trial 1 is silent for its third second, trial 2 throughout, and trial 3 in its baseline."""
    data = noise(4, 4, 512)
    rest = noise(4, 4, 256, seed=1)
    data[0, :, 256:384], data[1], rest[2, :, 128:] = np.nan, 7.0, 0
    return [
        Trial(Recording(x, NAMES, 128), n, "a", baseline=Recording(before, NAMES, 128))
        for n, (x, before) in enumerate(zip(data, rest, strict=True), 1)
    ]


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_silent_windows_and_baselines_are_left_out_and_reported(silent_trials, tmp_path):
    chosen = pipeline(baseline="last")
    cold, warm = (windows_of(silent_trials, tmp_path, chosen) for _ in range(2))
    assert (warm.n_computed, warm.warnings, warm.digest()) == (0, cold.warnings, cold.digest())
    assert warm.table.groupby("trial")["start"].agg(list).to_dict() == {
        1: [0, 1, 3],
        4: [0, 1, 2, 3],
    }
    assert [(trial["trial"], trial["reason"][:15]) for trial in warm.left_out] == [
        (2, "it is flat or m"),
        (3, "its baseline is"),
    ]
    assert "trial 1: 1 of its 4 windows had no signal" in " ".join(warm.warnings)

    stored = chosen.to_dict()
    del stored["window"]["keep_silent"]
    earlier = windows_of(silent_trials, tmp_path, Pipeline.from_dict(stored))
    np.testing.assert_array_equal(earlier.x[[0, 1, 3, 12, 13, 14, 15]], warm.x)


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_nothing_but_silence_is_refused_with_that_reason(silent_trials, tmp_path):
    with pytest.raises(UserError, match="flat or missing in every channel"):
        windows_of(silent_trials[1:2], tmp_path)


@pytest.mark.filterwarnings("ignore:It. flat or missing")
@pytest.mark.parametrize("eog", [False, True])
def test_channels_that_are_missing_throughout_change_nothing_in_the_others(eog):
    data = noise(4, 1280)
    data[0] += 300 * (np.arange(1280) % 256 < 30)  # blinks
    auxiliary = {"vEOG": data[0] + noise(1280, seed=1)} if eog else {}
    chosen = pipeline(preprocess={"eyes": True, "band": (4, 45)}, layout="channels")
    alone = chosen.extract(Recording(data, NAMES, 128, auxiliary), None, "It")
    bad = ["AF3", "Cz", "O1", "O2", "Pz"]
    padded = np.vstack([data, np.full((len(bad), 1280), np.nan)])
    found = chosen.extract(Recording(padded, NAMES + bad, 128, auxiliary), None, "It")
    np.testing.assert_allclose(found.x.reshape(10, 4, 9)[..., :4].reshape(10, -1), alone.x, 1e-5)
    assert found.amplitude == pytest.approx(alone.amplitude)
    assert found.eye_method == ("regression" if eog else "ica")
