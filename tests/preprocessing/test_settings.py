"""The steps that the `preprocess.*` keys switch on."""

from pathlib import Path

import numpy as np
import pytest
import yaml

from eegemo.core.errors import DataWarning, UserError
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.io.recording import Recording
from eegemo.preprocessing.settings import Preprocessing
from tests.support.segments import noise, tone

CONF = Path(__file__).parents[2] / "conf" / "preprocess"
TE10 = CHANNEL_SETS["te10"]
BLINK_WEIGHTS = np.array([1, 1, 0.05, 0.05, 0.15, 0.15, 0.02, 0.02, 0.4, 0.4])[:, None]


def preset(name):
    values = yaml.safe_load((CONF / f"{name}.yaml").read_text(encoding="utf-8"))
    return Preprocessing.parse(values, "preprocess")


def blinks(sfreq, seconds):
    time = np.arange(round(sfreq * seconds)) / sfreq
    wave = sum(
        150 * np.exp(-0.5 * ((time - at) / 0.07) ** 2) for at in np.arange(1.5, seconds, 3.7)
    )
    return wave - wave.mean()


@pytest.mark.parametrize("settings", [preset("auto"), preset("none"), Preprocessing(sfreq=128)])
def test_with_nothing_to_do_the_input_comes_back(settings):
    recording = Recording(noise(10, 256), TE10, 128)
    assert settings.apply(recording, recording) == (recording, recording)
    assert settings.apply(recording) == (recording, None)


def test_raw_keeps_the_band_and_the_level_of_auxiliary_signals():
    unwanted = tone(0.2, 512, 20, 200) + tone(50, 512, 20, 50) + tone(100, 512, 20)
    recording = Recording(
        np.tile(tone(15, 512, 20) + unwanted, (10, 1)), TE10, 512, {"GSR": 5e4 + tone(0.5, 512, 20)}
    )
    cleaned, rest = preset("raw").apply(recording, recording.read(stop=512))
    assert (cleaned.sfreq, cleaned.n_samples, rest.n_samples) == (128, 2560, 128)
    np.testing.assert_allclose(cleaned.data[3, 128:-128], tone(15, 128, 20)[128:-128], atol=0.05)
    assert np.std(rest.data[3] - tone(15, 128, 1)) < 1
    np.testing.assert_allclose(cleaned.auxiliary["GSR"], 5e4 + tone(0.5, 128, 20), atol=0.01)


def test_mains_harmonics_go_too():
    hum = tone(60, 500) + tone(120, 500) + tone(180, 500)
    cleaned, _ = Preprocessing(mains=60).apply(Recording(hum[None], ["Cz"], 500))
    assert cleaned.data.std() < 0.02 * hum.std()


@pytest.mark.parametrize("with_eog", [True, False])
def test_blinks_leave_the_baseline_by_what_was_fitted_on_the_trial(with_eog):
    def recorded(eeg):
        eyes = blinks(128, eeg.shape[1] / 128)
        auxiliary = {"vEOG": 2 * eyes + 900, "hEOG": 0 * eyes} if with_eog else {}
        return Recording(eeg + weights * eyes, TE10, 128, auxiliary)

    weights = BLINK_WEIGHTS.copy()
    eeg = noise(10, 63 * 128) / 2
    eeg[:9] -= eeg[:9].mean(axis=0)  # an average reference, and
    eeg[9] = weights[9] = 0  # a dead channel, lower the rank
    parts = eeg[:, 384:], eeg[:, :384]
    cleaned = Preprocessing(eyes=True).apply(*map(recorded, parts))
    for result, part in zip(cleaned, parts, strict=True):
        assert np.var(result.data - part) < 0.03 * np.var(recorded(part).data - part)
        assert np.abs(result.data[9]).max() < 1e-9
    again, _ = Preprocessing(eyes=True).apply(recorded(parts[0]))
    np.testing.assert_array_equal(again.data, cleaned[0].data)


def test_a_recording_without_blinks_is_left_alone():
    recording = Recording(noise(10, 2560), TE10, 128)
    np.testing.assert_array_equal(Preprocessing(eyes=True).apply(recording)[0].data, recording.data)


@pytest.mark.parametrize("data", [noise(10, 128), np.zeros((10, 1280))])
def test_too_little_for_ica_is_left_alone_with_a_warning(data):
    with pytest.warns(DataWarning, match="Eye artefacts were left"):
        cleaned, _ = Preprocessing(eyes=True).apply(Recording(data, TE10, 128))
    np.testing.assert_array_equal(cleaned.data, data)


@pytest.mark.parametrize("subject", ["00", "06", "12"])
@pytest.mark.parametrize("with_eog", [True, False])
def test_blinks_and_mains_are_removed_from_real_eeg(real_data, subject, with_eog):
    from eegemo.io.reader import read_recording

    eeg = (
        read_recording(real_data / "eegmat" / f"Subject{subject}_1.edf").read(TE10, 0, 30_000).data
    )
    eeg = eeg - eeg.mean(axis=1, keepdims=True)
    added = BLINK_WEIGHTS * blinks(500, 60) + tone(50.03, 500, 60, amplitude=20)
    # A real EOG electrode picks up frontal EEG as well.
    auxiliary = {"vEOG": 2 * blinks(500, 60) + 0.3 * eeg[0]} if with_eog else {}
    plain = Preprocessing(drift=0.5, sfreq=128)
    truth, artefact = (plain.apply(Recording(data, TE10, 500))[0].data for data in (eeg, added))
    full = plain.replace(mains=50, eyes=True)
    cleaned = full.apply(Recording(eeg + added, TE10, 500, auxiliary))[0].data
    assert np.var(cleaned - truth) < 0.05 * artefact.var()
    assert np.corrcoef(cleaned.ravel(), truth.ravel())[0, 1] > 0.95


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"band": [45, 4]}, r"preprocess\.band.*low < high"),
        ({"band": [4, 70]}, r"preprocess\.band.*above 64 Hz"),
        ({"band": [4, 45], "sfreq": 64}, r"preprocess\.band.*above 32 Hz"),
        ({"drift": 64}, r"preprocess\.drift"),
        ({"mains": 55}, "50 or 60"),
        ({"sfreq": 0}, r"preprocess\.sfreq"),
        ({"eyes": True}, r"preprocess\.eyes=false"),
    ],
)
def test_what_cannot_be_done_is_refused(keys, cause):
    with pytest.raises(UserError, match=cause):
        Preprocessing.parse(keys, "preprocess").apply(Recording(noise(2, 1280), ["O1", "O2"], 128))
