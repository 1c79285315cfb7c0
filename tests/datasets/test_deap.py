import warnings

import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import UnlabelledTrialError
from eegemo.datasets.deap import Deap
from tests.support.deap import GENEVA_ORDER, random_deap, write_deap, write_deap_bdf, write_ratings
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
PERIPHERAL = ["hEOG", "vEOG", "zEMG", "tEMG", "GSR", "Respiration", "Plethysmograph", "Temperature"]
DATA, LABELS = random_deap(seconds=1)
ORDER = (np.random.default_rng(1).permutation(40) + 1).tolist()


def all_rows(trial):
    """The baseline and the signal joined, with the peripheral rows below the EEG."""
    parts = [part.read() for part in (trial.baseline, trial.signal)]
    return np.hstack([np.vstack([part.data, *part.auxiliary.values()]) for part in parts])


@pytest.mark.parametrize("form", ["dat", "mat"])
@pytest.mark.parametrize("layout", ["C", "F"])
def test_preprocessed_trials_are_views_in_video_order(tmp_path, form, layout):
    write_deap(tmp_path, np.asarray(DATA, order=layout), LABELS, person=7, format=form)
    dataset = Deap(root=tmp_path)
    trials = all_trials(dataset)
    assert [source.subject for source in dataset.sources()] == ["07"]
    assert [(t.number, t.stimulus) for t in trials] == [(n, str(n)) for n in range(1, 41)]
    np.testing.assert_array_equal([all_rows(trial) for trial in trials], DATA)
    last = trials[-1]
    assert list(last.ratings) == ["valence", "arousal", "dominance", "liking"]
    assert list(last.ratings.values()) == LABELS[-1].tolist()
    assert (last.signal.channels, last.signal.sfreq) == (GENEVA_ORDER, 128)
    assert (last.baseline.n_samples, list(last.baseline.auxiliary)) == (384, PERIPHERAL)
    assert not last.signal.data.flags.owndata
    assert dataset.defaults().has_baseline and not dataset.defaults().preprocess


def test_ratings_beside_the_threshold(tmp_path):
    labels = LABELS.copy()
    labels[:4, 1] = 4.96, 5.0, 5.04, np.nan
    write_deap(tmp_path, DATA, labels)
    dataset = Deap(root=tmp_path, target="arousal")
    ratings = [trial.ratings for trial in all_trials(dataset)]
    assert [dataset.class_of(None, r) for r in ratings[:3]] == ["low", "low", "high"]
    assert dataset.replace(at_threshold="high").class_of(None, ratings[1]) == "high"
    with pytest.raises(UnlabelledTrialError, match="arousal"):
        dataset.class_of(None, ratings[3])


def test_calm_and_stress(tmp_path):
    labels = LABELS.copy()
    labels[:5, :2] = [5, 3.9], [2.9, 5.1], [4, 3], [2, 5], [8, 8]
    write_deap(tmp_path, DATA, labels)
    dataset = Deap(root=tmp_path, target="calm_stress")
    classes = [dataset.class_of(None, trial.ratings) for trial in all_trials(dataset)[:5]]
    assert classes == ["calm", "stress", None, None, None]


def test_an_altered_copy_is_read_with_warnings(tmp_path):
    altered = LABELS.copy()
    altered[4, 0] = 0.5
    write_deap(tmp_path / "data_preprocessed_python", DATA * 1e-6, altered)
    write_ratings(tmp_path / "metadata_csv", LABELS, ORDER)
    with pytest.warns(DataWarning) as caught:
        assert all_trials(Deap(root=tmp_path))[4].ratings["valence"] == 0.5
    unit, scale, table = (str(warning.message) for warning in caught)
    assert "another unit" in unit and "outside 1–9" in scale and "for trial 5," in table


def test_a_broken_table_does_not_stop_the_preprocessed_files(tmp_path):
    write_deap(tmp_path, DATA[:, :32], LABELS)
    (tmp_path / "participant_ratings.csv").write_text("a,b\n1,2\n")
    with pytest.warns(DataWarning, match="could not be checked"):
        assert all_trials(Deap(root=tmp_path))[0].signal.auxiliary == {}


@pytest.mark.parametrize(
    ("data", "labels"),
    [
        (DATA[:, :30], LABELS),
        (DATA[:, :, :384], LABELS),
        (DATA.swapaxes(1, 2), LABELS),
        (DATA[0], LABELS),
        (DATA, LABELS[:39]),
    ],
)
def test_wrong_shapes_are_refused(tmp_path, data, labels):
    write_deap(tmp_path, data, labels)
    with pytest.raises(UserError, match=r"s01\.dat.*shaped"):
        all_trials(Deap(root=tmp_path))


def test_preprocessed_forms_come_first(tmp_path):
    for name in ("s01.bdf", "s01.mat", "s01.dat", "participant_ratings.csv"):
        (tmp_path / name).touch()
    for form, chosen in {"auto": ".dat", "mat": ".mat", "bdf": ".bdf"}.items():
        assert Deap(root=tmp_path, format=form).sources()[0].files[0].suffix == chosen
    assert Deap(root=tmp_path, format="bdf").defaults().preprocess["eyes"]
    (tmp_path / "s02.bdf").touch()
    with pytest.warns(DataWarning, match=r"leaves out the subjects of s02\.bdf"):
        assert len(Deap(root=tmp_path).sources()) == 1


@pytest.mark.slow
@pytest.mark.parametrize("person", [2, 22, 23, 24, 29])
def test_a_bdf_file_matches_its_preprocessed_twin(tmp_path, person):
    write_deap(tmp_path / "data_preprocessed_python", DATA, LABELS, person)
    write_deap_bdf(tmp_path / "data_original", DATA, ORDER, person, sfreq=128)
    write_ratings(tmp_path / "metadata_csv", LABELS[::-1], ORDER, person=1)
    write_ratings(tmp_path / "metadata_csv", LABELS, ORDER, person)
    twins = all_trials(Deap(root=tmp_path))
    with pytest.warns(DataWarning, match="ends before 60 s"):
        trials = all_trials(Deap(root=tmp_path / "data_original"))
    for trial, twin in zip(trials, twins, strict=True):
        assert (trial.number, trial.stimulus) == (twin.number, twin.stimulus)
        assert trial.ratings == twin.ratings
        assert (ORDER[trial.position - 1], twin.position) == (trial.number, None)
        assert list(trial.baseline.auxiliary) == PERIPHERAL
        found = all_rows(trial)
        expected = all_rows(twin)
        np.testing.assert_allclose(found[32:], expected[32:], atol=0.05)
        difference = found[:32] - (expected[:32] - expected[:32].mean(axis=0))
        assert np.ptp(difference, axis=1).max() < 0.07  # only an offset, and quantisation


def write_original(folder, n_trials=2, seconds=1, shown=(2, 1), sfreq=128):
    data, labels = random_deap(n_trials=n_trials, seconds=seconds, sfreq=sfreq)
    data[:, 5] = 0
    write_deap_bdf(folder, data, shown, person=28, sfreq=sfreq)
    return write_ratings(folder, labels, range(n_trials, 0, -1), person=28)


def quiet_trials(dataset):
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return all_trials(dataset)


@pytest.mark.parametrize("seconds", [59.9, 60.2])
def test_a_video_lasts_60_seconds_despite_jitter(tmp_path, seconds):
    write_original(tmp_path, n_trials=1, seconds=seconds, shown=[1], sfreq=512)
    (trial,) = quiet_trials(Deap(root=tmp_path))
    assert (trial.signal.sfreq, trial.signal.n_samples) == (512, 60 * 512)
    assert trial.baseline.n_samples == 3 * 512


def test_a_dead_electrode_stays_flat(tmp_path):
    write_original(tmp_path)
    eeg = quiet_trials(Deap(root=tmp_path))[0].signal.data
    assert np.flatnonzero(np.ptp(eeg, axis=1) == 0).tolist() == [5]


def test_missing_onsets_are_never_paired_by_position(tmp_path):
    write_original(tmp_path, n_trials=3)
    with pytest.warns(DataWarning, match="Subject 28 is left out.*marks 2 videos.*has 3 trials"):
        assert all_trials(Deap(root=tmp_path)) == []


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("\n28,", "\n27,", "no rows for subject 28"),
        ("28,2,1,", "28,2,2,", "line 3: subject 28 has Experiment_id 2 on line 2"),
        ("28,2,1,", "28,1,1,", "line 3: subject 28 has Trial 1 on line 2"),
        ("28,2,1,", "28,,1,", "line 3: trial should be a whole number"),
        ("Valence", "Mood", "no column named valence"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, old, new, cause):
    table = write_original(tmp_path)
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(UserError, match=cause):
        all_trials(Deap(root=tmp_path))


def test_a_table_saved_by_a_spreadsheet_gives_the_same_ratings(tmp_path):
    table = write_original(tmp_path)
    expected = [trial.ratings for trial in quiet_trials(Deap(root=tmp_path))]
    header, *rows = table.read_text().replace(",", ";").replace(".", ",").splitlines()
    table.write_text("\r\n".join(["Ratings", header.upper(), *rows[::-1]]), encoding="utf-16")
    assert [trial.ratings for trial in quiet_trials(Deap(root=tmp_path))] == expected


def test_the_table_can_lie_elsewhere(tmp_path):
    table = write_original(tmp_path / "bdf").rename(tmp_path / "mine.csv")
    with pytest.raises(UserError, match=r"need participant_ratings\.csv.*dataset\.ratings_file"):
        Deap(root=tmp_path / "bdf").sources()
    assert len(quiet_trials(Deap(root=tmp_path / "bdf", ratings_file=table))) == 2


def test_a_truncated_bdf_file_gives_its_whole_trials(tmp_path):
    write_original(tmp_path, seconds=10)
    first = next(trial for trial in quiet_trials(Deap(root=tmp_path)) if trial.position == 1)
    path = tmp_path / "s28.bdf"
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * 0.8)])
    with pytest.warns(DataWarning) as caught:
        (trial,) = all_trials(Deap(root=tmp_path))
    assert "s28.bdf is truncated, so only its first 1" in str(caught[0].message)
    assert trial.ratings == first.ratings
    np.testing.assert_array_equal(trial.signal.data, first.signal.data)


def test_defaults_need_no_files(tmp_path):
    assert Deap(root=tmp_path).defaults().preprocess == {}
    assert Deap(root=tmp_path, format="bdf").defaults().preprocess["sfreq"] == 128
