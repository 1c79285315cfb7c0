"""`--channels Coordinates.locs` reads the names from the file, as `dataset.channel_names` does."""

from pathlib import Path

import numpy as np
import pytest

import eegemo
from eegemo.cli.arguments import channel_names
from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset

NAMES = ["Cz", "Fp1", "O2"]
LOCS = "1\t   0\t0.0005\t  Cz\n2\t -18\t 0.536\t Fp1\n3\t 162\t 0.5\t  O2\n"
FILES = {
    "Coordinates.locs": LOCS,
    "padded.loc": "1 0 0 Cz..\r\n2 -18 .35 Fp1.\r\n\r\n3 162 5e-1 O2..\r\n",
    "cap.ced": "Number\tlabels\tX\ttype\t\n1\tCz\t0\t\t\n2\tFp1\t\t\t\n3\tO2\t1\t\n4\tNz\t0\tFID\n",
    "channels.tsv": "\ufeffname\ttype\tunits\nCz\tEEG\tuV\nFp1\tEEG\tuV\nO2\tEEG\tuV\n",
    "net.sfp": "FidNz 0 9 -2\nCz 0 0 9\nFp1 -2 8 1\nO2 2 -8 1\n",
    "my cap, v2.txt": "# from the manual\nCz\nFp1\nO2\n",
    "row.csv": "Cz, Fp1, O2",
    "spaces": "Cz Fp1\nO2",
    "python.txt": "['Cz', 'Fp1', 'O2']",
    "numbered.csv": "channel;label\n1;Cz\n2;Fp1\n3;O2\n",
}


@pytest.fixture(autouse=True)
def _bare_array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.random.default_rng(0).normal(0, 10, (3, 512)))


@pytest.mark.parametrize("name", FILES)
def test_each_way_in_reads_the_names(cli, name):
    Path(name).write_bytes(FILES[name].encode())
    assert "3 (Cz Fp1 O2)" in cli("info", "a.npy", "--sfreq", 128, "--channels", name).ok().out
    assert eegemo.read_recording("a.npy", 128, name).channels == NAMES
    dataset = Dataset.from_dict({"name": "manifest", "root": "a.csv", "channel_names": name})
    assert dataset.to_dict()["channel_names"] == NAMES


def test_a_channel_of_another_type_is_no_electrode():
    Path("channels.tsv").write_text("name\ttype\nPhoto\tMISC\nFp1\tEEG\nLeft\tVEOG\n")
    recording = eegemo.read_recording("a.npy", 128, Path("channels.tsv"))
    assert recording.channels == ["Fp1"]
    assert list(recording.auxiliary) == ["EOG Left"]
    assert (recording.data[0] == np.load("a.npy")[1]).all()


@pytest.mark.parametrize("typed", ["Cordinates.locs", "Coordinates.lcos", "Coordinates"])
def test_a_misspelt_file_is_not_taken_for_an_electrode(cli, typed):
    Path("Coordinates.locs").write_text(LOCS)
    np.save("one.npy", np.random.default_rng(0).normal(0, 10, 512))
    refused = cli("info", "one.npy", "--sfreq", 128, "--channels", typed)
    assert f"There is no file {typed}. Did you mean Coordinates.locs?" in refused.err
    with pytest.raises(UserError, match="There is no file"):
        Dataset.from_dict({"name": "manifest", "root": "a.csv", "channel_names": typed})


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"2 0 0 Cz\n1 0 1 Fp1\n3 1 1 O2\n", "channel 1 after channel 2"),
        (b"1 0 0 Cz\n2 0 1\n", "one channel's name in its row '2 0 1'"),
        (b"\n", "names no channel"),
        (b"\x93NUMPY\x01\x00v\x00", "no list of channels"),
    ],
)
def test_a_doubtful_file_is_refused(content, cause):
    Path("cap.locs").write_bytes(content)
    with pytest.raises(UserError, match=cause):
        channel_names("cap.locs")


def test_names_stay_names():
    Path("Cz").write_text("Fp1")
    assert channel_names("Cz") == ["Cz"]
    assert channel_names("EEG.AF3,EEG.F7") == ["EEG.AF3", "EEG.F7"]
    assert channel_names("eeg.cz,eeg.fz") == ["eeg.cz", "eeg.fz"]
    assert len(channel_names(",".join(f"E{number}" for number in range(256)))) == 256
