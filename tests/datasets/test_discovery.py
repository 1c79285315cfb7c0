import re
import subprocess
import sys

import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset

pytestmark = pytest.mark.filterwarnings("error", "ignore:Only one of the two EEGMAT")
# Each data set's files, by subject. They are left empty, since listing must not parse them.
PEOPLE = {
    "deap": {"02": "s02.dat", "10": "s10.dat"},
    "seed": {"2": "2_20140404.mat", "10": "10_20131130.mat"},
    "seed_iv": {"2": "1/2_20150915.mat", "10": "1/10_20151014.mat"},
    "eegmat": {"00": "Subject00_1.edf", "10": "Subject10_1.edf"},
    "amigos": {"02": "Data_Preprocessed_P02.mat", "10": "Data_Preprocessed_P10.mat"},
    "faced": {"000": "sub000.pkl", "100": "sub100.pkl"},
}
ALL = [*PEOPLE, "dreamer"]


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def people_in(name, root=None):
    return [source.subject for source in Dataset.from_dict({"name": name, "root": root}).sources()]


@pytest.mark.parametrize("name", PEOPLE)
def test_files_are_found_among_clutter_and_nesting(tmp_path, name):
    root = tmp_path / "数据 (1)"
    files = list(PEOPLE[name].values())
    touch(root / name / name, *files, ".DS_Store", "readme.txt", f"._{files[0]}")
    touch(root / "__MACOSX", *files)
    (root / "loop").symlink_to(root)
    assert people_in(name, root) == list(PEOPLE[name])
    assert people_in(name, root / name / name / files[1]) == list(PEOPLE[name])[1:]


@pytest.mark.parametrize("name", PEOPLE)
def test_the_root_defaults_to_the_data_folder(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(UserError, match=re.escape(str(tmp_path / "data" / name))):
        people_in(name)
    touch(tmp_path / "data" / name, *PEOPLE[name].values())
    assert people_in(name) == list(PEOPLE[name])


@pytest.mark.parametrize("name", PEOPLE)
def test_two_copies_of_a_recording_are_refused(tmp_path, name):
    for copy in ("old", "new"):
        touch(tmp_path / copy, *PEOPLE[name].values())
    with pytest.raises(UserError, match=r"new.* and .*old.* are two files for the same recording"):
        people_in(name, tmp_path)


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize(
    ("files", "finding"),
    [([], "does not exist"), (["notes.txt"], "holds notes.txt"), (["all.zip"], "unpack all.zip")],
)
def test_a_wrong_root_says_what_where_and_how(tmp_path, name, files, finding):
    touch(tmp_path / "root", *files)
    with pytest.raises(UserError) as refusal:
        people_in(name, tmp_path / "root")
    where, how = re.escape(str(tmp_path / "root")), "(https://|eegemo download)"
    what = name.upper().replace("_", "-")
    assert re.search(f"looked for {what}.* in {where}, .*{finding}.*{how}", str(refusal.value))


def test_a_renamed_file_is_not_passed_over_in_silence(tmp_path):
    touch(tmp_path, "S01.DAT", "s02 (1).dat")
    with pytest.warns(DataWarning, match=r"Not read.*s02 \(1\)\.dat"):
        assert people_in("deap", tmp_path) == ["01"]


@pytest.mark.slow
def test_choosing_a_data_set_imports_no_heavy_library():
    script = (
        "import sys; from eegemo.datasets.base import Dataset\n"
        f"for name in {ALL}: Dataset.from_dict(dict(name=name))\n"
        "assert not {'scipy', 'mne', 'pandas', 'torch'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
