import tracemalloc

import numpy as np
import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.dreamer import Dreamer
from tests.support.dreamer import CHANNELS, person, write_dreamer
from tests.support.matlab import cells
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("n_subjects", [1, 3])
def test_each_clip_has_its_own_baseline_and_scores(tmp_path, n_subjects, compressed):
    people = [person(seed) for seed in range(n_subjects)]
    path = write_dreamer(tmp_path, people, compressed)
    assert [s.subject for s in Dreamer(root=tmp_path).sources()] == ["1", "2", "3"][:n_subjects]
    trials = all_trials(Dreamer(root=path, subjects=n_subjects))
    last = people[-1]
    assert [(t.number, t.stimulus) for t in trials] == [(n, str(n)) for n in range(1, 19)]
    assert (trials[0].signal.channels, trials[0].signal.sfreq) == (CHANNELS, 128)
    for clip, trial in enumerate(trials):
        np.testing.assert_array_equal(trial.signal.data.T, last["EEG"]["stimuli"][clip, 0])
        np.testing.assert_array_equal(trial.baseline.data.T, last["EEG"]["baseline"][clip, 0])
        for name in ("valence", "arousal", "dominance"):
            assert trial.ratings[name] == last[f"Score{name.title()}"][clip, 0]


def test_the_cut_is_at_three():
    assert [Dreamer().class_of(None, {"valence": score}) for score in (3, 4)] == ["low", "high"]
    with pytest.raises(UserError, match="'valence', 'arousal', 'dominance' or 'quadrant'"):
        Dreamer.parse({"target": "liking"}, "dataset")


def test_last_seconds(tmp_path):
    write_dreamer(tmp_path, [person(0)])
    third = all_trials(Dreamer(root=tmp_path, last_seconds=1))[2]
    assert (third.signal.n_samples, third.start) == (128, 130 / 128)


def test_only_one_person_is_in_memory_at_a_time(tmp_path):
    size = write_dreamer(tmp_path, [person(seed) for seed in range(20)]).stat().st_size
    dataset = Dreamer(root=tmp_path)
    tracemalloc.start()
    try:
        count = sum(1 for source in dataset.sources() for _ in dataset.read(source))
        kept, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert count == 360
    assert peak < size / 4 and kept < size / 40


def test_a_replaced_file_is_read_afresh(tmp_path):
    write_dreamer(tmp_path, [person(0)])
    all_trials(Dreamer(root=tmp_path))
    write_dreamer(tmp_path, [person(1) | {"ScoreArousal": np.full((18, 1), 7)}, person(2)])
    with pytest.warns(DataWarning, match="Subject 1 .* outside 1–5"):
        assert len(all_trials(Dreamer(root=tmp_path))) == 36


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Data": np.ones(3)}, r"no cell array DREAMER\.Data"),
        ({"Data": cells()}, "holds no subjects"),
        ({"Data": cells({"Age": "22"})}, r"has no EEG\.stimuli"),
        ({"Data": cells(person(0) | {"ScoreValence": np.ones(5)})}, r"ScoreValence.*\(18\)"),
        ({"EEG_Electrodes": cells(*CHANNELS[:13])}, r"shaped \(samples, 13\)"),
        ({"EEG_Electrodes": cells(*["Cz"] * 14)}, "distinct scalp electrodes"),
        ({"EEG_SamplingRate": "fast"}, "EEG_SamplingRate"),
    ],
)
def test_other_structures_are_refused(tmp_path, changes, cause):
    write_dreamer(tmp_path, [person(0)], **changes)
    with pytest.raises(UserError, match=cause):
        all_trials(Dreamer(root=tmp_path))
