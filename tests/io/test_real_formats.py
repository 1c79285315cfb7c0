"""Files from other projects, against values decoded by other means."""

import edfio
import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.reader import open_recording, read_recording

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def formats(real_data):
    return real_data / "formats"


def own_names(count):
    return [f"site {number}" for number in range(count)]


@pytest.mark.parametrize(
    ("name", "channels", "rate", "rows"),
    [
        ("eegmat/Subject00_2.edf", None, 500, range(19)),
        ("formats/mne-python/test.bdf", None, 2048, range(64)),
        ("formats/mne-python/test_bdf_stim_channel.bdf", None, 500, range(3)),
        ("formats/mne-python/test.edf", own_names(136), 512, range(136)),
        ("formats/mne-python/duplicate_channel_labels.edf", ["-", "F2", "F1"], 250, [1, 2]),
    ],
)
def test_edf_and_bdf(real_data, name, channels, rate, rows):
    recording = read_recording(real_data / name, channels=channels)
    signals = (edfio.read_bdf if name.endswith("bdf") else edfio.read_edf)(real_data / name).signals
    assert recording.sfreq == rate
    np.testing.assert_allclose(recording.data, [signals[row].data for row in rows], atol=1e-6)


def test_brainvision_and_its_fif_twin(formats):
    folder = formats / "mne-python"
    expected = np.fromfile(folder / "test.eeg", "<i2").reshape(-1, 32).T[:26] * 0.5
    with pytest.warns(DataWarning, match=r"CP5 \(BS\), CP6 \(µS\)"):
        recording = read_recording(folder / "test.vhdr")
    twin = read_recording(folder / "test_bin_raw.fif", channels=recording.channels + ["-"] * 6)
    assert (recording.sfreq, twin.sfreq, recording.channels[:2]) == (1000, 1000, ["Fp1", "Fp2"])
    np.testing.assert_allclose(recording.data, expected, atol=1e-9)
    np.testing.assert_allclose(twin.data, expected, atol=1e-4)


def test_eeglab(formats):
    recording = read_recording(formats / "eeglab/eeglab_data.set")
    expected = np.fromfile(formats / "eeglab/eeglab_data.fdt", "<f4").reshape(-1, 32).T
    assert (recording.sfreq, recording.channels[:2]) == (128, ["Fpz", "F3"])
    np.testing.assert_allclose(recording.data, np.delete(expected, [1, 5], axis=0), rtol=1e-6)
    np.testing.assert_allclose(recording.auxiliary["EOG2"], expected[5], rtol=1e-6)


def test_muse_lsl(formats):
    (path,) = formats.glob("muse-lsl/*.csv")
    recording = read_recording(path)
    assert (recording.sfreq, recording.channels) == (256, ["TP9", "AF7", "AF8", "TP10"])
    np.testing.assert_array_equal(
        recording.data, np.loadtxt(path, delimiter=",", skiprows=1).T[1:5]
    )


def test_both_openbci_layouts(formats):
    (old,) = formats.glob("openbci_gui/*sample*")
    (new,) = formats.glob("openbci_gui/*v6*")
    expected = np.loadtxt(old, delimiter=",", comments="%", usecols=range(1, 9)).T
    for path in (old, new):
        recording = open_recording(path, channels=own_names(8))
        assert recording.sfreq == 250
        np.testing.assert_array_equal(recording.read(stop=expected.shape[1]).data, expected)


@pytest.mark.parametrize(
    ("name", "channels", "cause"),
    [
        ("eeglab/testmusemonitor.csv", None, "rows a second.*Constant"),
        ("mne-python/duplicate_channel_labels.edf", None, "more than one channel for F1"),
        ("mne-python/test.edf", None, "which electrodes its 136 channels"),
        ("mne-python/test_bin_raw.fif", None, "which electrodes its 32 channels"),
        ("mne-python/test_uneven_samp.edf", None, "which electrodes its 2 channels"),
        ("mne-python/test_uneven_samp.edf", ["C3", "C4"], "C3 at 100 Hz, C4 at 12.8 Hz"),
        ("openbci_gui/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt", None, "Give 8 names"),
    ],
)
def test_refusals(formats, name, channels, cause):
    with pytest.raises(UserError, match=cause):
        read_recording(formats / name, channels=channels)
