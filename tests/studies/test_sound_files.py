"""A sound file is never called damaged: its refusal says what it is, and gives a way on."""

import gzip
import pickle
import struct
import zipfile

import mne
import numpy as np
import pytest
from scipy.io import savemat

from eegemo import UserError, read_recording
from eegemo.io.binary.pickles import load_arrays
from eegemo.io.stored import parsing
from eegemo.io.text.table import read_table
from tests.support.epochs import NAMES, mne_epochs, save
from tests.support.recordings import write_eeglab

DATA = np.random.default_rng(0).normal(0, 10, (4, 256))


def refusal(read, path):
    with pytest.raises(UserError) as caught:
        read(path)
    message = str(caught.value).replace(str(path), "")
    assert "damaged" not in message
    assert "truncated" not in message
    return message


def save_ica(path):
    ica = mne.preprocessing.ICA(2, method="infomax", max_iter=2, random_state=0)
    ica.fit(mne_epochs(1)).save(path)


def save_forward(path):
    """Write the blocks of a forward solution. Computing a real one takes many seconds."""
    constants = mne.io.constants.FIFF
    blocks = [constants.FIFFB_MNE_SOURCE_SPACE, constants.FIFFB_MNE_FORWARD_SOLUTION]
    tags = [struct.pack(">4i20x", constants.FIFF_FILE_ID, 31, 20, 0)]
    for block in blocks:
        for edge in (constants.FIFF_BLOCK_START, constants.FIFF_BLOCK_END):
            tags.append(struct.pack(">5i", edge, 3, 4, 0, block))
    path.write_bytes(b"".join(tags) + struct.pack(">4i", constants.FIFF_NOP, 0, 0, -1))


FIF_FILES = {
    "evoked responses": lambda path: mne_epochs(1).average().save(path),
    "an ICA solution": save_ica,
    "a forward solution": save_forward,
    "a noise covariance": lambda path: mne.make_ad_hoc_cov(mne_epochs(1).info).save(path),
    "only annotations": lambda path: mne.Annotations([1], [1], ["joy"]).save(path),
    "only a list of events": lambda path: mne.write_events(path, np.array([[1, 0, 1]])),
    "only the description": lambda path: mne.io.write_info(path, mne_epochs(1).info),
    "only a transform": lambda path: mne.transforms.Transform("head", "mri").save(path),
    "no epoch": lambda path: mne_epochs(1).drop(range(8)).save(path),
    "complex numbers": lambda path: mne_epochs(1).apply_hilbert().save(path),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("contents", FIF_FILES)
def test_a_fif_file_of_another_kind(tmp_path, contents):
    path = tmp_path / "a.fif"
    with mne.use_log_level("error"):
        FIF_FILES[contents](path)
    assert f"holds {contents}" in refusal(read_recording, path)


@pytest.mark.parametrize("name", ["a-epo.fif", "a-epo.fif.gz"])
def test_epochs_that_are_cut_off_are_called_truncated(tmp_path, name):
    path = save(mne_epochs(1), tmp_path / name)
    path.write_bytes(path.read_bytes()[:30_000])
    with pytest.raises(UserError, match="is truncated within its epochs"):
        read_recording(path)


@pytest.mark.parametrize("variable", ["STUDY", "ALLEEG", "ERP", "de_features"])
def test_a_set_that_is_another_matlab_file(tmp_path, variable):
    savemat(tmp_path / "a.set", {variable: {"name": "joy"}}, appendmat=False)
    assert "no single EEGLAB data set" in refusal(read_recording, tmp_path / "a.set")


@pytest.mark.parametrize("form", ["flat", "struct", "7.3"])
def test_a_set_with_only_its_ica_weights(tmp_path, form):
    empty = np.empty((0, 0))
    path = write_eeglab(
        tmp_path / "a.set", empty, NAMES, True, form, nbchan=4, icaweights=np.eye(4)
    )
    assert "without samples" in refusal(read_recording, path)


def test_a_mat_file_of_features(tmp_path):
    savemat(tmp_path / "a.mat", {"de": np.ones((62, 235, 5))})
    assert "Trials.from_features" in refusal(read_recording, tmp_path / "a.mat")


def write_zip(path, member):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, "")


def write_with(function):
    def write(path):
        with path.open("wb") as file:
            function(file, DATA)

    return write


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("a.npy", write_with(np.savez), "Rename it to end in .npz"),
        ("a.npz", write_with(np.save), "Rename it to end in .npy"),
        ("a.npy", write_with(np.savetxt), "rename it to end in .csv"),
        ("a.npy", lambda path: path.write_bytes(pickle.dumps(DATA)), "a Python pickle"),
        ("a.xdf", lambda path: path.write_bytes(b"<!DOCTYPE html><p>Sign in"), "a web page"),
        ("a.fif", lambda path: path.write_text("version https://git-lfs.github.com"), "lfs pull"),
        ("a.npz", lambda path: path.write_bytes(gzip.compress(b"x")), "Unpack it"),
        ("a.fif", lambda path: savemat(path, {"x": DATA}, appendmat=False), "a MATLAB file"),
        ("a.vhdr", lambda path: path.write_text("notes"), "does not begin like"),
    ],
)
def test_a_file_with_the_wrong_ending(tmp_path, name, write, cause):
    write(tmp_path / name)
    assert cause in refusal(read_recording, tmp_path / name)


def test_a_packed_pickle(tmp_path):
    (tmp_path / "a.pkl").write_bytes(gzip.compress(pickle.dumps(DATA)))
    assert "Unpack it" in refusal(load_arrays, tmp_path / "a.pkl")


def test_a_workbook_of_another_kind_or_with_a_password(tmp_path):
    def read(path):
        read_table(path, required=())

    write_zip(tmp_path / "a.xlsb", "xl/workbook.bin")
    assert "as XLSX or CSV" in refusal(read, tmp_path / "a.xlsb")
    locked = b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le")
    (tmp_path / "a.xlsx").write_bytes(locked)
    assert "locked with a password" in refusal(read, tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("error", "cause"), [(PermissionError(13, "Denied"), "permissions"), (MemoryError(), "memory")]
)
def test_a_fault_of_the_computer_is_none_of_the_file(tmp_path, error, cause):
    def read(path):
        with parsing(path, "FIF"):
            raise error

    assert cause in refusal(read, tmp_path / "a.fif")
