"""The cells of the Colab notebook that tests/test_docs.py passes by, as it sets no form field."""

import sys
import zipfile
from types import SimpleNamespace

import nbformat
import numpy as np
import pytest

import eegemo
from tests.support.commands import ROOT
from tests.support.recordings import noise, write_edf

NOTEBOOK = ROOT / "notebooks/colab.ipynb"


def run_cells(*cell_ids, **fields):
    """Run cells with their form fields set as a reader would set them, and return their names."""
    sources = {cell.id: cell.source for cell in nbformat.read(NOTEBOOK, as_version=4).cells}
    lines = []
    for cell_id in cell_ids:
        for line in sources[cell_id].splitlines():
            name = line.partition(" = ")[0]
            lines.append(f"{name} = {fields.pop(name)!r}" if name in fields else line)
    assert not fields
    names = {}
    exec("\n".join(lines), names)
    return names


@pytest.fixture(autouse=True)
def _offline_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_TARGET", str(tmp_path / "site"))


def test_without_a_source_or_eegemo_the_reader_is_told_what_to_do(monkeypatch):
    monkeypatch.setitem(sys.modules, "eegemo", None)
    with pytest.raises(RuntimeError, match="Set GIT_URL, or upload a wheel"):
        run_cells("install")


@pytest.mark.slow
def test_an_uploaded_wheel_is_installed(tmp_path):
    with zipfile.ZipFile("eegemo-9-py3-none-any.whl", "w") as wheel:
        wheel.writestr("eegemo/__init__.py", "")
        wheel.writestr(
            "eegemo-9.dist-info/METADATA", "Metadata-Version: 2.1\nName: eegemo\nVersion: 9"
        )
        wheel.writestr("eegemo-9.dist-info/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        wheel.writestr("eegemo-9.dist-info/RECORD", "")
    run_cells("install")
    assert (tmp_path / "site/eegemo/__init__.py").is_file()


@pytest.mark.slow
def test_a_wrong_address_stops_the_notebook(tmp_path):
    with pytest.raises(RuntimeError, match=r"pip could not install git\+file:"):
        run_cells("install", GIT_URL=(tmp_path / "nothing").as_uri())


def test_with_drive_the_runs_lie_where_it_is_mounted(monkeypatch):
    mounted = []
    colab = SimpleNamespace(drive=SimpleNamespace(mount=mounted.append))
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    runs = run_cells("drive", USE_DRIVE=True)["runs"]
    assert runs.startswith(f"{mounted[0]}/MyDrive/")


def test_a_folder_of_ones_own_takes_the_place_of_the_simulation(tmp_path):
    folder = tmp_path / "my study"
    for number, subject in enumerate(["ann", "bo"]):
        (folder / subject).mkdir(parents=True)
        for trial, label in enumerate(["calm", "tense"]):
            signal = np.round(noise(3, 4 * 128, 2 * number + trial) / 6)
            path = folder / subject / f"{label}_{trial}.edf"
            write_edf(path, signal, ["Fz", "Cz", "Pz"], seconds=4)
    data = run_cells("install", "data", FOLDER=str(folder))["data"]
    features = eegemo.load_features(eegemo.configure("feature=pcc", "model=ridge", *data))
    assert set(features["subject"]) == {"ann", "bo"}
    assert list(features["classes"]) == ["calm", "tense"]
    assert not features["simulated"]
