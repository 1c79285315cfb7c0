"""Files that end early: what they hold is read, and nothing else."""

import gzip
import warnings

import numpy as np
import pytest
from scipy.io import savemat

from eegemo.core.errors import DataWarning, UserError
from eegemo.io.formats import companions
from eegemo.io.reader import open_recording
from tests.support import recordings as write
from tests.support.recordings import NAMES, noise

DATA = noise(n_samples=20 * 128)


def xdf(path):
    stream = write.xdf_stream("amp", "EEG", 128, DATA, np.arange(DATA.shape[1]) / 128)
    content = write.write_xdf(path, stream).read_bytes()
    path.write_bytes(content if path.suffix == ".xdf" else gzip.compress(content))


def brainvision(path, setting, content):
    write.write_brainvision(path, DATA, extra=f"DataPoints={DATA.shape[1]}\n")
    path.write_text(path.read_text("utf-8").replace(*setting), "utf-8")
    path.with_suffix(".eeg").write_bytes(content)


def emotiv(path):
    title = f"title:a, headset type:INSIGHT, sampling rate:128, samples:{DATA.shape[1]}"
    lines = write.csv_lines(DATA + 0.0, [f"EEG.{name}" for name in NAMES])
    write.write_lines(
        path, [title, *(f"{line},{'0' if n else 'EEG.RawCq'}" for n, line in enumerate(lines))]
    )


TEXT = "\n".join(write.csv_lines(DATA, None, " ")).encode()
MULTIPLEXED = {
    "a.edf": lambda path: write.write_edf(path, DATA, seconds=20),
    "a.bdf": lambda path: write.write_edf(path, DATA, seconds=20),
    "a.vhdr": lambda path: write.write_brainvision(path, DATA, markers=["Stimulus,S 1,2559,1,0"]),
    "text.vhdr": lambda path: brainvision(path, ("BINARY", "ASCII"), TEXT),
    "a.set": lambda path: write.write_eeglab(path, DATA),
    "new.set": lambda path: write.write_eeglab(path, DATA, form="7.3"),
    "a.fif": lambda path: write.write_fif(path, DATA),
    "a.fif.gz": lambda path: write.write_fif(path, DATA),
    "a.xdf": xdf,
    "a.xdfz": xdf,
    "a.npy": lambda path: np.save(path, DATA.T.copy()),
    "a.npz": lambda path: np.savez(path, fs=128, data=DATA.T.copy()),
    "packed.npz": lambda path: np.savez_compressed(path, data=DATA.T.copy()),
    "a.mat": lambda path: savemat(path, {"fs": 128, "data": DATA}),
    "packed.mat": lambda path: savemat(path, {"rec": {"fs": 128, "x": DATA}}, do_compression=True),
    "whole.set": lambda path: embedded_set(path, as_struct=False),
    "packed.set": lambda path: embedded_set(path, as_struct=True),
    "a.csv": emotiv,
}
BY_CHANNEL = {
    "b.npy": lambda path: np.save(path, DATA),
    "b.npz": lambda path: np.savez(path, data=DATA),
    "b.mat": lambda path: savemat(path, {"data": DATA.T}),
    "b.vhdr": lambda p: brainvision(p, ("MULTIPLEXED", "VECTORIZED"), DATA.astype("<f4").tobytes()),
}


def embedded_set(path, as_struct):
    """The fields are in EEGLAB's order, in which the names follow the samples."""
    fields = {"nbchan": 3, "trials": 1, "pnts": DATA.shape[1], "srate": 128.0}
    fields["data"] = DATA.astype("f4")
    fields["chanlocs"] = np.array([(name,) for name in NAMES], [("labels", object)])
    savemat(path, {"EEG": fields} if as_struct else fields, False, do_compression=as_struct)


def cut(path, size):
    victim = [path, *companions(path)][-1]
    content = victim.read_bytes()
    victim.write_bytes(content[: size(len(content))])
    return path


def read_cut(path):
    with pytest.warns(DataWarning, match="truncated"):
        file = open_recording(path, 128, NAMES)
    assert file.truncated
    np.testing.assert_allclose(file.read().data, DATA[:, : file.n_samples], atol=1e-9)
    np.testing.assert_allclose(file.read(["T7"], 9, 99).data, DATA[2:, 9:99], atol=1e-9)
    return file.n_samples / DATA.shape[1]


@pytest.mark.parametrize("name", MULTIPLEXED)
def test_what_a_truncated_file_holds_is_read(tmp_path, name):
    for share, extra in ((0.4, 0), (0.8, 5)):
        MULTIPLEXED[name](tmp_path / name)
        with warnings.catch_warnings(action="error", category=DataWarning):
            assert not open_recording(tmp_path / name, 128, NAMES).truncated
        held = read_cut(cut(tmp_path / name, lambda n: int(n * share) + extra))  # noqa: B023
        assert share - 0.12 < held < share + 0.05
        (tmp_path / name).unlink()


@pytest.mark.parametrize("name", BY_CHANNEL)
def test_channel_after_channel_is_read_as_far_as_the_last_one_goes(tmp_path, name):
    BY_CHANNEL[name](tmp_path / name)
    assert read_cut(cut(tmp_path / name, lambda n: int(n * 5 / 6))) == pytest.approx(0.5, abs=0.02)
    with pytest.raises(UserError, match="one channel after another, so only 1 of its 3"):
        open_recording(cut(tmp_path / name, lambda n: n // 2), 128, NAMES)


@pytest.mark.parametrize("name", sorted(MULTIPLEXED.keys() - {"a.csv"}))
def test_a_file_cut_before_its_first_sample_is_refused(tmp_path, name):
    MULTIPLEXED[name](tmp_path / name)
    with pytest.raises(UserError, match=r"truncated|not an EDF"):
        open_recording(cut(tmp_path / name, lambda n: 10), 128, NAMES)


def test_a_brainvision_file_that_is_two_bytes_short(tmp_path):
    path = cut(write.write_brainvision(tmp_path / "a.vhdr", DATA), lambda n: n - 2)
    assert read_cut(path) == 2559 / 2560


@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_every_cut_of_an_xdf_file_gives_only_true_samples(tmp_path):
    stream = write.xdf_stream("amp", "EEG", 128, DATA[:, :70], np.arange(70) / 128)
    stream.insert(-2, stream[1])  # a clock offset between two chunks of samples
    whole = write.write_xdf(tmp_path / "a.xdf", stream).read_bytes()
    counts = []
    for size in range(len(whole) - 260, len(whole), 13):
        (tmp_path / "a.xdf").write_bytes(whole[:size])
        data = open_recording(tmp_path / "a.xdf", channels=NAMES).read().data
        np.testing.assert_array_equal(data, DATA[:, : data.shape[1]])
        counts.append(data.shape[1])
    assert counts == sorted(counts) and set(counts) >= set(range(63, 71))
