"""Markers that name clips serve as the stimuli, or else the user is asked whether they do."""

from pathlib import Path

import numpy as np
import pytest

import eegemo
from eegemo.core.account import NOT_CHOSEN, collect_account
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset, Source
from tests.support.bids import write_scan
from tests.support.epochs import mne_epochs, save
from tests.support.recordings import noise, write_brainvision, write_lines
from tests.support.trials import all_trials, classes_of

CLIPS = ["c1", "c2", "c3", "c4"]
EMOTIONS = ["joy", "fear", "joy", "fear"]
CLASSES = dict(zip(CLIPS, EMOTIONS, strict=True))
QUESTION = r"markers c1, c2, c3 and c4 tell more than the class.*dataset.stimulus_column=event"
strict = pytest.mark.filterwarnings("error::eegemo.DataWarning")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("study").mkdir()


def write_marked(subject, clips, data):
    """A recording with a clip every 4 s, whose markers BrainVision spells as `Stimulus/c1`."""
    markers = [f"Stimulus,{clip},{512 * index + 1},1,0" for index, clip in enumerate(clips)]
    write_brainvision(Path(f"study/{subject}.vhdr"), data, ["C3", "Cz", "C4"], markers=markers)


def table(*lines):
    return write_lines(Path(f"table{len(list(Path().glob('*.csv')))}.csv"), lines)


def study(kind, **keys):
    """One subject who saw the four clips in order."""
    keys = {"events": CLIPS, "trial_seconds": 2} | keys
    if kind == "bids":
        rows = [f"{4 * index} 0 {clip}" for index, clip in enumerate(CLIPS)]
        write_scan(Path("study"), "sub-01_task-films", "onset duration trial_type", *rows)
        return Dataset.from_dict({"name": "bids", "root": "study", **keys})
    if kind == "epochs":
        save(mne_epochs(1, CLIPS), Path("study/01-epo.fif"))
        keys["pattern"] = "{subject}-epo.fif"
        return Dataset.from_dict({"name": "folder", "root": "study", **keys})
    write_marked("01", CLIPS, noise(3, 2048))
    if kind == "manifest":
        root = table("path,subject", "study/01.vhdr,01")
        return Dataset.from_dict({"name": "manifest", "root": root, **keys})
    return Dataset.from_dict({"name": kind, "root": "study", "pattern": "{subject}.vhdr", **keys})


def stimuli_of(dataset):
    return [trial.stimulus for trial in all_trials(dataset)]


every_kind = pytest.mark.parametrize("kind", ["folder", "manifest", "bids", "epochs"])


@strict
@every_kind
def test_several_markers_of_a_class_raise_a_question_that_one_key_answers(kind):
    with pytest.warns(DataWarning, match=QUESTION):
        assert stimuli_of(study(kind, events=CLASSES)) == [None] * 4
    assert stimuli_of(study(kind, events=CLASSES, stimulus_column="event")) == CLIPS
    assert stimuli_of(study(kind, events=CLASSES, stimulus_column=None)) == [None] * 4
    assert stimuli_of(study(kind)) == [None] * 4  # A marker for each class tells no more.


@strict
@every_kind
def test_ratings_are_joined_by_the_markers(kind):
    rows = ["01,c4,2", "01,c3,8", "01,c2,9", "01,c1,1"]
    dataset = study(kind, labels=table("Participant,stimulus,valence", *rows))
    assert classes_of(dataset) == ["low", "high", "high", "low"]
    assert stimuli_of(dataset) == CLIPS

    # A column `event` does not say that the markers are clips.
    dataset = study(kind, labels=table("Participant,event,valence", *rows))
    with pytest.warns(DataWarning, match=QUESTION):
        assert classes_of(dataset) == ["low", "high", "high", "low"]


@strict
def test_a_table_gives_each_marker_its_class_and_its_clip():
    rows = [f"{clip},{emotion}" for clip, emotion in CLASSES.items()]
    assert classes_of(study("folder", labels=table("stimulus,label", *rows))) == EMOTIONS

    named = [f"Stimulus/{row},film{number}" for number, row in enumerate(rows)]
    films = ["film0", "film1", "film2", "film3"]
    assert stimuli_of(study("folder", labels=table("event,label,stimulus", *named))) == films
    dataset = study("folder", labels=table("event,label,Film", *named), stimulus_column="Film")
    with collect_account() as account:
        assert stimuli_of(dataset) == films
    assert all(entry["used"] for entry in account.to_list() if entry["kind"] == "column")


def test_a_table_with_trial_numbers_still_gives_the_stimuli():
    rows = ["1,c2,joy", "2,c1,fear", "3,c4,joy", "4,c3,fear"]
    dataset = study("folder", labels=table("trial,stimulus,label", *rows))
    assert stimuli_of(dataset) == ["c2", "c1", "c4", "c3"]


def test_rows_that_cannot_be_matched_are_not_to_be_removed():
    labels = table("subject,stimulus,valence", "01,lion,2", "01,baby,8")
    with pytest.raises(UserError, match=r"apart by stimulus \(lion and baby\).*markers \(c1, c2"):
        study("folder", labels=labels).sources()
    with pytest.raises(UserError, match="stimulus_column: no trial has a value for film"):
        study("folder", stimulus_column="film").sources()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_an_audit_does_not_clear_an_effect_of_the_clips():
    clips = np.array([f"c{number}" for number in range(1, 7)])
    random = np.random.default_rng(0)
    patterns = random.normal(size=(6, 3, 1))
    waves = np.sin(np.outer(random.uniform(5, 40, 6), 2 * np.pi * np.arange(512) / 128))
    for subject in range(1, 7):
        order = random.permutation(6)
        data = np.hstack([30 * patterns[clip] * waves[clip] for clip in order])
        write_marked(subject, clips[order], data + random.normal(0, 10, data.shape))
    words = [
        *("dataset=folder", "dataset.root=study", "dataset.pattern='{subject}.vhdr'"),
        *("dataset.events={c1:a,c2:b,c3:a,c4:b,c5:a,c6:b}", "dataset.trial_seconds=4"),
        *("feature=de", "model=ridge", "split=loso", "audit.permutations=99", "report=false"),
    ]
    unsaid = eegemo.audit_leakage(eegemo.configure(*words, "out=unsaid")).results
    assert "dataset.stimulus_column=event" in " ".join(unsaid["verdict"])
    assert "but the markers may name clips" in unsaid["verdict"][0]
    assert "the stimulus could explain it too" in " ".join(unsaid["verdict"])

    words += ["dataset.stimulus_column=event", "out=said"]
    said = eegemo.audit_leakage(eegemo.configure(*words)).results
    assert said["p_value"] > 0.05
    assert said["factors"]["stimulus"]["score"] == 1


def test_info_tells_a_table_of_labels_from_a_manifest(cli):
    from openpyxl import Workbook

    workbook = Workbook()
    for row in (["Participant", "trial", "Arousal"], ["P01", 1, 4], ["P01", 2, 7]):
        workbook.active.append(row)
    workbook.save("ratings.xlsx")
    for path in ("ratings.xlsx", table("stimulus,label", "c1,joy"), table("start,end", "0,9")):
        assert f"dataset.labels={path}" in cli("info", str(path)).out

    misnamed = table("recording,subject,label", "study/01.edf,01,joy")
    samples = table("Fp1,Fp2,event", *(f"{number},{-number},0" for number in range(9)))
    for path in (misnamed, samples):
        assert "dataset.labels=" not in cli("info", str(path)).out


def test_every_file_of_an_unchosen_subject_is_counted():
    class Lab(Dataset):
        def find_sources(self):
            files = [[self.root / name / f"{number}.mat" for number in (1, 2)] for name in "abc"]
            shared = self.root / "ratings.csv"
            return [Source(own[0].parent.name, [*own, shared]) for own in files]

        def read(self, source):
            return iter(())

    for subject in ("a", "b"):
        write_marked(subject, CLIPS, noise(3, 2048))
    folder = {"name": "folder", "root": "study", "pattern": "{subject}.vhdr", "events": CLIPS}
    folder |= {"trial_seconds": 2, "subjects": ["a"]}
    for dataset, expected in (
        (Lab(root="study", subjects=["a"]), ["b/1.mat", "b/2.mat", "c/1.mat", "c/2.mat"]),
        (Dataset.from_dict(folder), ["b.eeg", "b.vhdr", "b.vmrk"]),
    ):
        with collect_account() as account:
            dataset.sources()
        (entry,) = [entry for entry in account.to_list() if entry["reason"] == NOT_CHOSEN]
        assert entry["names"] == expected
