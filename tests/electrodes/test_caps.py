import copy

import mne
import numpy as np
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.electrodes.caps import PlacedName
from eegemo.electrodes.channels import CHANNEL_SETS, match_channels, mirror_pairs
from tests.support.commands import evaluate
from tests.support.recordings import noise, write_eeglab

pytestmark = pytest.mark.filterwarnings("error")
DEAP = CHANNEL_SETS["deap32"]


def positions(montage):
    return mne.channels.make_standard_montage(montage).get_positions()["ch_pos"]


def nearest(wanted, present):
    with pytest.warns(DataWarning, match="nearest electrode"):
        return dict(zip(wanted, match_channels(wanted, list(present), "a.set"), strict=True))


@pytest.mark.parametrize(
    "montage", ["GSN-HydroCel-128", "GSN-HydroCel-256", "biosemi128", "biosemi160", "biosemi256"]
)
def test_each_site_gets_an_electrode_of_its_own_close_by(montage):
    cap = positions(montage)
    sites = positions("biosemi32")
    stand_ins = nearest(DEAP, cap)
    assert len(set(stand_ins.values())) == 32
    for site, name in stand_ins.items():
        cosine = cap[name] @ sites[site] / np.linalg.norm(cap[name]) / np.linalg.norm(sites[site])
        assert np.degrees(np.arccos(min(cosine, 1))) < 20, site


def test_the_usual_equivalents_are_taken():
    egi = nearest(DEAP, [*positions("GSN-HydroCel-128"), "Cz"])
    assert [egi[s] for s in ("Fp1", "F4", "T7", "O2", "Cz")] == ["E22", "E124", "E45", "E83", "Cz"]
    biosemi = nearest(["Cz", "C3", "F4", "Oz"], positions("biosemi128"))
    assert biosemi == {"Cz": "A1", "C3": "D19", "F4": "C4", "Oz": "A23"}


def test_a_removed_electrode_gives_way_to_a_neighbour():
    cap = positions("GSN-HydroCel-128")
    gone = cap.pop("E36")
    assert np.linalg.norm(cap[nearest(["C3"], cap)["C3"]] - gone) < 0.03
    with pytest.raises(UserError, match="lacks the channels CB1"):
        match_channels(["CB1"], list(cap), "a.set")


def test_sockets_of_an_unknown_cap_are_no_sites():
    sockets = list(positions("biosemi256"))[:230]
    with pytest.raises(UserError, match="positions are not known"):
        match_channels(["C3", "F4"], sockets, "a.set")
    assert match_channels(sockets, sockets, "a.set") == sockets
    with pytest.warns(DataWarning, match="left and right"):
        mirror_pairs(tuple(sockets))


def test_measured_positions_serve_any_cap():
    cap = positions("biosemi64")
    placed = [PlacedName.at(f"B{n}", at) for n, at in enumerate(cap.values(), start=1)]
    assert nearest(DEAP, copy.deepcopy(placed)) == {s: f"B{list(cap).index(s) + 1}" for s in DEAP}


def test_a_saved_model_takes_the_nearest_electrodes_of_a_file(tmp_path):
    keys = ["dataset.n_subjects=1", "dataset.n_channels=4", "dataset.n_trials=12"]
    run = evaluate(
        tmp_path / "run", *keys, "feature=de", "feature.baseline=none", "model=knn", "report=false"
    )
    model = eegemo.load_model(run.models[0])
    data = np.round(noise(128, 512) / 8)
    net = write_eeglab(tmp_path / "net.set", data, [f"E{n}" for n in range(1, 129)])
    sites = eegemo.Recording(data[[21, 8, 44, 107]], ["Fp1", "Fp2", "T7", "T8"], 128)
    with pytest.warns(DataWarning) as caught:
        predicted = model.predict(eegemo.read_recording(net))
        expected = model.predict(sites)
    assert any("Fp1=E22, Fp2=E9, T7=E45, T8=E108" in str(warning.message) for warning in caught)
    assert predicted.equals(expected)
