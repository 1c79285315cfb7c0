"""Ways to adapt a model that the manual describes, and gives no whole example of."""

import numpy as np
import pytest

import eegemo
from eegemo.electrodes.channels import CHANNEL_SETS
from tests.support.recordings import noise, write_edf


@pytest.mark.slow
def test_a_running_mean_trains_from_the_command_line(cli):
    keys = "feature=de model=ridge split=loso channels=emotion4 dataset.n_subjects=3 report=false"
    assert "ADAPTIVE" in cli("train", "normalize=running", *keys.split()).ok().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_a_run_is_calibrated_saved_and_used_in_python(tmp_path):
    for seed, name in enumerate(["calibration.edf", "rest.edf"]):
        samples = np.round(noise(8, 150 * 256, seed) / 6)
        write_edf(tmp_path / name, samples, CHANNEL_SETS["emotion8"], seconds=150)
    keys = ["experiment=recommended", "channels=emotion8", "dataset.n_subjects=4", "split.folds=2"]
    keys += ["normalize=subject", "save=final", "report=false", f"out={tmp_path / 'run'}"]
    model = eegemo.load_model(eegemo.evaluate(eegemo.configure(*keys)).folder)
    assert model.needs_calibration

    model = model.calibrate(eegemo.read_recording(tmp_path / "calibration.edf"))
    model.save(tmp_path / "me.safetensors")
    table = model.predict(eegemo.read_recording(tmp_path / "rest.edf"), span=(0, 60))
    assert table["start"].tolist() == list(range(0, 60, 3))
