import shutil
from collections import Counter

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
FILE_OF = {name.lower(): name for name in ("Relax", "Arithmetic", "Mirror_image", "Stroop")}


def sam40(root, **keys):
    return Dataset.from_dict({"name": "sam40", "root": root, **keys})


def class_counts(dataset):
    return Counter(dataset.class_of(t.label, t.ratings) for t in all_trials(dataset))


def write(folder, variable="Data", value=0.0):
    folder.mkdir(parents=True)
    data = np.random.default_rng(0).normal(value, 10, (32, 3200))
    for task in FILE_OF.values():
        for number in (1, 2, 3):
            savemat(folder / f"{task}_sub_7_trial{number}.mat", {variable: data})


def test_real_trials_match_their_files_and_tables(real_data):
    import xlrd

    root = real_data / "sam40"
    sheet = xlrd.open_workbook(root / "scales.xls").sheet_by_index(0)
    names = [line.split()[-1] for line in (root / "Coordinates.locs").read_text().splitlines()]
    dataset = sam40(root)
    assert [source.subject for source in dataset.sources()] == [str(n) for n in range(1, 21)]
    for person in (2, 17):
        trials = all_trials(sam40(root, subjects=person))
        assert [trial.number for trial in trials] == list(range(1, 13))
        for trial in trials:
            round_ = (trial.number + 3) // 4
            file = root / f"raw_data/{FILE_OF[trial.label]}_sub_{person}_trial{round_}.mat"
            np.testing.assert_array_equal(trial.signal.data, loadmat(file)["Data"])
            assert (trial.signal.channels, trial.signal.sfreq) == (names, 128)
            column = {"arithmetic": 1, "mirror_image": 2, "stroop": 3}.get(trial.label)
            rating = column and sheet.cell_value(person + 1, 3 * (round_ - 1) + column)
            assert trial.ratings.get("stress") == rating


def test_the_stress_target_leaves_relaxing_out(real_data):
    dataset = sam40(real_data / "sam40", subjects=1, target="stress")
    assert class_counts(dataset) == {None: 3, "low": 6, "high": 3}


def test_files_as_published_are_read(real_data):
    with pytest.warns(DataWarning, match="2 of SAM 40's 12 files"):
        relax, mirror = all_trials(sam40(real_data / "formats/sam40"))
    assert (relax.label, mirror.label, mirror.signal.n_samples) == ("relax", "mirror_image", 3200)


def test_targets_and_a_choice_of_tasks(tmp_path):
    write(tmp_path / "raw_data")
    assert class_counts(sam40(tmp_path)) == {"relaxed": 3, "stressed": 9}
    assert class_counts(sam40(tmp_path, target="task")) == dict.fromkeys(FILE_OF, 3)
    pair = sam40(tmp_path, target="task", tasks=["Arithmetic", "Relax"])
    assert pair.classes() == ("relax", "arithmetic")
    assert class_counts(pair) == {"relax": 3, "arithmetic": 3, None: 6}
    with pytest.raises(UserError, match="nothing to tell apart"):
        sam40(tmp_path, tasks=["stroop", "arithmetic"])
    with pytest.raises(UserError, match=r"needs SAM 40's scales\.xls"):
        sam40(tmp_path, target="stress").sources()


def test_raw_files_come_before_filtered_ones(tmp_path):
    write(tmp_path / "raw_data")
    write(tmp_path / "filtered_data", "Clean_data", 100)
    assert abs(all_trials(sam40(tmp_path))[0].signal.data.mean()) < 1
    shutil.rmtree(tmp_path / "raw_data")
    with pytest.warns(DataWarning, match="filtered recordings and no raw ones"):
        assert all_trials(sam40(tmp_path))[0].signal.data.mean() > 99
    assert all_trials(sam40(tmp_path / "filtered_data"))[0].signal.data.mean() > 99
