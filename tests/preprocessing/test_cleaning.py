"""Finding and repairing electrodes, re-referencing, and leaving out spoilt windows."""

import subprocess
import sys
from dataclasses import replace

import mne
import numpy as np
import pytest

import eegemo
from eegemo import Recording
from eegemo.core.errors import DataWarning, UserError, collect_warnings
from eegemo.datasets.base import Trial
from eegemo.electrodes.caps import directions_of
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.electrodes.interpolation import interpolation_weights
from eegemo.io.recording import Excerpt
from eegemo.preprocessing.filters import keep_band
from eegemo.preprocessing.rejection import Loss
from tests.support.in_memory import pipeline, windows_of

CAP = CHANNEL_SETS["deap32"]
C3 = CAP.index("C3")
CZ = CAP.index("Cz")


def eeg(seconds=12, seed=0, names=CAP):
    """Smooth fields of 2–20 Hz against a far reference, and each electrode's own noise."""
    rng = np.random.default_rng(seed)
    places = np.array(list(directions_of(names).values()))
    centres = np.random.default_rng(0).normal(size=(30, 3))
    fields = np.exp(2 * (places @ (centres.T / np.linalg.norm(centres, axis=1)) - 1))
    sources = keep_band(rng.normal(0, 12, (31, seconds * 128)), 128, 2, 20)
    electrode_noise = rng.normal(0, 0.7, (len(names), seconds * 128))
    return Recording(fields @ sources[1:] + sources[0] + electrode_noise, names, 128)


def spoil(recording, fault, row=C3):
    data = recording.data.copy()
    rng = np.random.default_rng(1)
    t = np.arange(recording.n_samples) / 128
    data[row] = {
        "flat": lambda x: 0 * x,
        "noisy": lambda x: x + rng.normal(0, 40, len(t)),
        "popping": lambda x: x + 150 * np.exp(-((t + 1.5) % 5) / 0.2),
        "clipping": lambda x: x.clip(-x.std(), x.std()),
        "mains": lambda x: x + 60 * np.sin(2 * np.pi * 50 * t),
        "unlike its neighbours": lambda x: x[::-1],
        "bridged": lambda x: data[row - 1],
    }[fault](data[row])
    return replace(recording, data=data)


def extract(recording, baseline=None, feature="raw", channels=None, reject=None, **preprocess):
    keys = {"baseline": "mean"} if baseline else {}
    chosen = pipeline(feature, channels, preprocess, {"reject": reject}, **keys)
    return chosen.extract(recording, baseline, "It")


def samples(found):
    return np.hstack(found.x.reshape(len(found.x), -1, 128))


def named(recording):
    return {each.channel: each.reason for each in pipeline().findings(recording, "It")}


@pytest.mark.parametrize("scale", [1, 0.1])
@pytest.mark.parametrize(
    "fault", ["flat", "noisy", "popping", "clipping", "mains", "unlike its neighbours", "bridged"]
)
def test_each_fault_is_named_and_repaired(fault, scale):
    clean = eeg()
    faulty = spoil(clean, fault)
    faulty = replace(faulty, data=scale * faulty.data + 4000)
    assert named(faulty) == dict.fromkeys(["FC1", "C3"] if fault == "bridged" else ["C3"], fault)
    assert np.corrcoef(samples(extract(faulty, repair=True))[C3], clean.data[C3])[0, 1] > 0.98


@pytest.mark.parametrize("seed", range(3))
def test_blinks_and_shared_artefacts_condemn_no_electrode(seed):
    clean = eeg(seed=seed)
    forward = np.array(list(directions_of(CAP).values()))[:, 1]
    blinks = 300 * np.tile(np.pad(np.hanning(40), 44), 12)
    data = clean.data + np.outer(np.exp(4 * (forward - 0.95)), blinks)
    data[:, 500:] += 2000
    assert named(replace(clean, data=data)) == {}


def test_faults_in_a_dense_numbered_cap_are_repaired():
    clean = eeg(4, names=[f"E{n}" for n in range(1, 129)])
    faulty = spoil(spoil(clean, "noisy", 35), "unlike its neighbours", 70)
    found = extract(faulty, repair=True)
    assert found.repaired == {"E36", "E71"}
    assert np.corrcoef(samples(found)[70], clean.data[70])[0, 1] > 0.98


def test_positions_and_splines_are_those_of_mne():
    raw = mne.io.RawArray(np.eye(32), mne.create_info(list(CAP), 1.0, "eeg"), verbose=False)
    places = mne.channels.make_standard_montage("easycap-M1").get_positions()["ch_pos"]
    raw.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    raw.info["bads"] = list(CAP[:2])
    expected = raw.interpolate_bads(origin=(0, 0, 0), verbose=False).get_data()[:2, 2:]
    found = interpolation_weights(CAP[:2], CAP[2:], directions_of(CAP))
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_sites_of_the_10_05_system_lie_between_their_neighbours():
    between = {"FCC3h": ["FC1", "C3"], "CPP5h": ["CP5", "P3"], "AFF1h": ["AFz", "F1"]}
    for site, ends in between.items():
        direction, *others = directions_of([site, *ends], fine=True).values()
        middle = np.mean(others, axis=0)
        assert np.degrees(np.arccos(middle @ direction / np.linalg.norm(middle))) < 6


@pytest.mark.slow
def test_repair_does_not_import_mne():
    code = (
        "import sys; from eegemo.electrodes.caps import *; import eegemo.preprocessing.montage;"
        "from eegemo.electrodes.interpolation import interpolation_weights;"
        "interpolation_weights(['Cz'], ['T3'], directions_of(['Cz', 'T3']));"
        "sys.exit('mne' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_references_subtract_the_mean_of_their_electrodes():
    clean = eeg()
    ear = np.sin(np.arange(12 * 128))
    clean = replace(clean, auxiliary={"M1": ear})
    chosen, data = clean.read(["C3", "C4", "Fz"]).data, clean.data
    for reference, subtracted in [
        ("average", chosen.mean(axis=0)),
        (["T3", "C3"], data[[CAP.index("T7"), C3]].mean(axis=0)),
        (["M1", "Cz"], (ear + data[CZ]) / 2),
    ]:
        found = extract(clean, channels=("C3", "C4", "Fz"), reference=reference)
        expected = chosen - subtracted
        np.testing.assert_allclose(samples(found), (expected.T - expected.mean(1)).T, atol=1e-4)
    with pytest.raises(UserError, match=r"lacks M2, which preprocess\.reference names"):
        extract(clean, reference=["M1", "M2"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("channels", [None, ("Cz", "C3", "O1", "Fp1")])
@pytest.mark.parametrize("reference", ["average", ["Cz"], ["T7", "T8"]])
@pytest.mark.parametrize("repair", [False, True])
def test_features_do_not_depend_on_the_recorded_reference(channels, reference, repair):
    trial = spoil(eeg(), "noisy") if repair else eeg()
    rest = eeg(3, seed=1)

    def features(against):
        given = (replace(r, data=r.data - against(r.data)) for r in (trial, rest))
        return extract(*given, "de", channels, reference=reference, repair=repair).x

    for against in (lambda d: d[CZ], lambda d: d[CAP.index("T7")], lambda d: d.mean(axis=0)):
        np.testing.assert_allclose(features(against), features(lambda d: 0), atol=1e-4)


def test_a_dead_electrode_is_not_taken_for_the_reference():
    clean = eeg()
    found = extract(spoil(clean, "flat"), reference="average", repair=True)
    assert (found.reference, found.repaired) == (None, {"C3"})


def test_a_few_chosen_channels_are_repaired_from_the_whole_cap():
    clean = eeg()
    found = extract(spoil(clean, "noisy"), channels=("C3", "O1"), repair=True)
    assert np.corrcoef(samples(found)[0], clean.data[C3])[0, 1] > 0.98


def test_a_short_gap_is_filled_and_the_rest_is_kept():
    clean = eeg()
    data = clean.data.copy()
    data[C3, 256:384] = np.nan
    error = samples(extract(replace(clean, data=data), repair=True))[C3] - clean.data[C3]
    assert np.ptp(error[384:]) < 1e-4 and error[256:384].std() < 0.2 * clean.data[C3].std()


def test_a_baseline_is_repaired_too():
    trial = eeg()
    rest = eeg(3, seed=1)
    found = extract(trial, spoil(rest, "noisy"), "de", repair=True).x
    assert np.abs(found - extract(trial, rest, "de").x).max() < 1
    assert np.abs(found - extract(trial, spoil(rest, "noisy"), "de").x).max() > 2


def test_a_muse_loses_only_the_windows_in_which_an_electrode_is_bad(tmp_path):
    muse = eeg(names=["TP9", "AF7", "AF8", "TP10"])
    muse.data[1, :640] = spoil(muse, "noisy", 1).data[1, :640]
    with pytest.warns(DataWarning) as caught:
        found = windows_of([Trial(muse, 1, "a")], tmp_path, pipeline(preprocess={"repair": True}))
    assert found.table["start"].tolist() == list(range(5, 12))
    assert any("Too few good" in str(w.message) and "AF7" in str(w.message) for w in caught)


def test_a_limit_rejects_by_the_peak_to_peak_range():
    clean = eeg()
    ranges = np.ptp(clean.data.reshape(32, 12, 128), axis=2).max(axis=0)
    limit = float(np.median(ranges))
    assert extract(clean, reject=limit).lost.tolist() == (ranges > limit).tolist()


@pytest.mark.parametrize("scale", [1, 0.05])
def test_auto_judges_each_window_by_itself(scale):
    data = eeg().data
    data[:5, 300:340] += 700 * np.hanning(40)
    assert np.flatnonzero(extract(Recording(scale * data, CAP, 128), reject="auto").lost) == [2]
    data[:, 512:] *= 1e-3  # a limit that was learnt from these would reject the first four
    lost = extract(Recording(scale * data, CAP, 128), reject="auto").lost
    assert lost[:4].tolist() == [0, 0, 1, 0]


def test_a_spoilt_baseline_spoils_its_trial():
    rest = eeg(3, seed=1)
    assert extract(eeg(), replace(rest, data=20 * rest.data), "de", reject=200).lost.all()
    assert not extract(eeg(), rest, "de", reject=200).lost.any()


def test_nothing_under_a_bad_annotation_reaches_a_feature():
    events = [(0.5, 2.0, "BAD_move"), (6.2, 0, "bad_pop"), (8, 2, "bad"), (9, 1, "badminton")]
    clean = replace(eeg(), events=events)
    data = clean.data.copy()
    data[:3, 64:320] = np.random.default_rng(0).normal(0, 5000, (3, 256))
    chosen = pipeline(preprocess={"band": (4, 45)}, smoothing="lds")
    first, second = (
        chosen.extract(Excerpt(each, 128, 1536), None, "It")
        for each in (clean, replace(clean, data=data))
    )
    assert np.flatnonzero(second.lost == Loss.ANNOTATED).tolist() == [0, 1, 5]
    np.testing.assert_allclose(second.x, first.x, atol=1e-5)
    assert not second.findings


@pytest.mark.parametrize(("seconds", "differ"), [((6, 0), True), ((3, 3), False)])
def test_losses_are_stated_by_class(tmp_path, seconds, differ):
    trials = []
    for n, (label, lost) in enumerate(zip("abab", seconds * 2, strict=True)):
        events = [(0, lost, "BAD_")] if lost else []
        trials.append(Trial(replace(eeg(seed=n), events=events), n + 1, label))
    with collect_warnings() as told:
        found = windows_of(trials, tmp_path)
    shares = [losses["share"] for losses in found.cleaning["lost"].values()]
    assert shares == [lost / 12 for lost in seconds] and len(found.x) == 36
    assert f"a {shares[0]:.1%}, b {shares[1]:.1%}" in next(iter(told))
    assert found.cleaning["lost_unequally"] == differ == any("confound" in text for text in told)


@pytest.mark.parametrize(("spoilt", "named"), [(range(0, 12, 2), ["C3"]), (range(6), [])])
def test_a_repair_that_goes_with_the_class_is_a_confound(tmp_path, spoilt, named):
    signals = [spoil(eeg(4, n), "noisy") if n in spoilt else eeg(4, n) for n in range(12)]
    trials = [Trial(signal, n + 1, "ab"[n % 2]) for n, signal in enumerate(signals)]
    with collect_warnings() as told:
        found = windows_of(trials, tmp_path, pipeline(preprocess={"repair": True}))
    assert (found.cleaning["trials_repaired"], found.cleaning["repaired_unequally"]) == (6, named)
    assert any("confound" in text for text in told) == bool(named)


def test_bad_electrodes_get_one_summary_also_from_a_warm_cache(tmp_path):
    trials = [Trial(spoil(spoil(eeg(4, n), "flat"), "noisy", 0), n + 1, "a") for n in range(4)]
    for _ in range(2):
        with collect_warnings() as told:
            found = windows_of(trials, tmp_path)
        (text,) = told
        assert "Fp1 (noisy) and C3 (flat)" in text and "without preprocess.repair" in text
    assert not found.n_computed
    assert [row["channel"] for row in found.cleaning["bad_electrodes"]] == ["Fp1", "C3"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    x = [eeg(4, seed).data * (1 + seed % 2) for seed in range(12)]
    trials = eegemo.Trials(x, ["a", "b"] * 6, subject=["1"] * 12, sfreq=128, channels=CAP)
    keys = ("feature=de", "model=ridge", "preprocess.reference=average", "window.reject=400")
    out = tmp_path_factory.mktemp("cleaning")
    return eegemo.evaluate(
        eegemo.configure(*keys, "report=false", f"out={out}/run", f"cache={out}", data=trials)
    )


def test_predict_sums_up_bad_electrodes_and_repairs_them(run, cli, tmp_path):
    assert run.results["cleaning"]["reference"] == "average"
    files = [tmp_path / "one.npy", tmp_path / "two.npy"]
    for file, fault in zip(files, ("popping", "mains"), strict=True):
        np.save(file, spoil(eeg(), fault).data)
    words = ("predict", run.models[0], *files, "--sfreq", 128, "--channels", ",".join(CAP))
    (line,) = (line for line in cli(*words).err.splitlines() if "electrodes were" in line)
    assert all(text in line for text in ("C3 (popping)", "two.npy: C3 (mains)", "--repair"))
    assert "were interpolated" in cli(*words, "--repair").err


@pytest.mark.parametrize("fault", ["flat", "noisy"])
def test_a_stream_carries_on_with_a_repaired_electrode(run, fault):
    model = eegemo.load_model(run.models[0])
    clean = eeg(6)
    faulty = spoil(replace(clean, data=clean.data - clean.data[CZ]), fault)
    stream = model.stream(128, CAP, step=1, repair=True)
    with collect_warnings():
        live = stream.push(faulty.data)
        whole = model.predict(faulty, repair=True)
    assert (stream.repaired, stream.faults, stream.quality["Cz"]) == (("C3",), "", "good")
    np.testing.assert_allclose(live["p_a"], whole["p_a"][:5], atol=0.02)


def test_a_stream_does_not_answer_for_a_rejected_window(run):
    stream = eegemo.load_model(run.models[0]).stream(128, CAP, step=1)
    data = eeg(6).data
    data[0, 300] = 900
    with pytest.warns(DataWarning, match=r"beyond window\.reject"):
        assert stream.push(data)["start"].tolist() == [0, 1, 3, 4]


def test_the_recommended_recipe_repairs_unless_features_come_ready_made():
    assert eegemo.configure("experiment=recommended").preprocess.repair
    x = np.random.default_rng(0).normal(size=(8, 3))
    ready = eegemo.Trials.from_features(x, ["a", "b"] * 4, subject=["1"] * 8, trial=range(1, 9))
    assert not eegemo.configure("experiment=recommended", data=ready).preprocess.repair
