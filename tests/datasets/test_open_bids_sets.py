"""FACED, DENS and the Imagined Emotion Study: their real tables, with generated signals.

What is expected is read from the tables here, with the csv module.
"""

import json
import os
import tracemalloc

import pytest

from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset, UnlabelledTrialError
from eegemo.electrodes.channels import CHANNEL_SETS, match_channels
from tests.support.bids import (
    copy_tables,
    edge_stamps,
    edges_of,
    rows_of,
    write_stamped_bdf,
    write_stamped_set,
)
from tests.support.recordings import write_lines
from tests.support.trials import all_trials

pytestmark = pytest.mark.filterwarnings("error")
NET = [*(f"E{n}" for n in range(1, 130)), "ECG", "EMG", "EMG_2"]


def dataset(name, root, **keys):
    return Dataset.from_dict({"name": name, "root": root, **keys})


def subject_of(folder):
    return folder.parent.name.removeprefix("sub-")


def table(folder, name):
    return rows_of(next(folder.glob(f"*_{name}.tsv")))


def sidecar(folder):
    path = next(folder.glob("*_eeg.json"))
    return path, json.loads(path.read_text("utf-8"))


def clips(folder):
    rows = [row for row in table(folder, "events") if row["video_index"] != "n/a"]
    return sorted(rows, key=lambda row: float(row["video_index"]))


@pytest.fixture(scope="module")
def faced(real_data, tmp_path_factory):
    root, folders = copy_tables(real_data, "nm000112", tmp_path_factory.mktemp("faced"))
    for folder in folders:
        path, facts = sidecar(folder)
        sfreq = round(facts["SamplingFrequency"])
        ends = [float(row["onset"]) + float(row["duration"]) for row in clips(folder)]
        stamps = edge_stamps([(end - 30, end) for end in ends], sfreq)
        labels = [row["name"] for row in table(folder, "channels")]
        seconds = round(facts["RecordingDuration"])
        write_stamped_bdf(path.with_suffix(".bdf"), labels, sfreq, seconds, stamps)
    return root, folders


def test_every_trial_of_faced(faced):
    root, folders = faced
    assert len(folders) == 5
    for folder in folders:
        keys = {"subjects": subject_of(folder)}
        trials = all_trials(dataset("faced", root, **keys))
        rows = clips(folder)
        onsets = sorted(float(row["onset"]) for row in rows)
        labels = [row["name"] for row in table(folder, "channels")]
        p8 = labels.index("T6" if "T6" in labels else "P8")
        assert len(trials) == 28
        for video, (trial, row) in enumerate(zip(trials, rows, strict=True), start=1):
            assert (trial.number, trial.stimulus) == (video, str(video))
            assert edges_of(trial.signal, "P8") == [1000 * video + p8, 1000 * video + 500 + p8]
            assert trial.signal.n_samples == 30 * trial.signal.sfreq
            assert trial.label == row["emotion_label"].lower().replace("\\", "neutral")
            assert trial.ratings == {k.lower(): float(v) for k, v in row.items() if k[0].isupper()}
            assert trial.position == onsets.index(float(row["onset"])) + 1
            assert len(trial.signal.channels) == 30 and len(trial.ratings) == 12
            for target, expected in (
                ("valence", row["binary_label"]),
                ("rated_valence", "high" if float(row["Valence"]) > 3.5 else "low"),
                ("joy", "high" if float(row["Joy"]) > 3.5 else "low"),
            ):
                rule = dataset("faced", root, target=target)
                assert rule.class_of(trial.label, trial.ratings) == expected


def test_only_the_trials_of_a_long_recording_are_read(faced):
    chosen = dataset("faced", faced[0], subjects=0)
    assert chosen.sources()[0].files[0].stat().st_size > 450e6
    tracemalloc.start()
    all_trials(chosen)[0].signal.read()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6


def test_faced_in_bids_is_cleaned_and_brought_to_one_rate(faced, tmp_path):
    defaults = dataset("faced", faced[0]).defaults()
    assert (defaults.preprocess["sfreq"], defaults.applied) == (250, {})
    (tmp_path / "sub000.pkl").touch()
    with pytest.raises(UserError, match="ratings, which FACED's pickles lack"):
        dataset("faced", tmp_path, target="arousal").sources()


def test_any_bids_reader_finds_faceds_clips_too(faced):
    keys = {"label_column": "binary_label", "stimulus_column": "video_index", "subjects": "122"}
    trials = all_trials(dataset("bids", faced[0], **keys))
    rows = sorted(clips(faced[1][-1]), key=lambda row: float(row["onset"]))
    assert [(t.label, t.stimulus, t.signal.n_samples) for t in trials] == [
        (r["binary_label"], r["video_index"], round(float(r["duration"]) * 1000)) for r in rows
    ]


def onsets(rows, kind):
    return [float(row["onset"]) / 250 for row in rows if row["trial_type"] == kind]


@pytest.fixture
def dens(real_data, tmp_path):
    root, folders = copy_tables(real_data, "ds003751", tmp_path)
    for folder in folders:
        rows = table(folder, "events")
        spans = [*zip(onsets(rows, "stm"), onsets(rows, "vlnc"), strict=True)]
        stamps = edge_stamps([*spans, (*onsets(rows, "base"), *onsets(rows, "bend"))], 250)
        path = folder / f"{folder.parent.name}_task-Emotion_eeg.set"
        write_stamped_set(path, NET, 250, 674_000, stamps)
    return root, folders


def test_every_trial_of_dens(dens):
    root, folders = dens
    for folder in folders:
        trials = all_trials(dataset("dens", root, subjects=subject_of(folder)))
        answers = table(folder.parent / "beh", "beh")  # in the order shown, for these two subjects
        assert len(trials) == 11
        for number, (trial, row) in enumerate(zip(trials, answers, strict=True), start=1):
            assert (trial.number, trial.position) == (number, number)
            assert edges_of(trial.signal, "E3") == [1000 * number + 2, 1000 * number + 502]
            assert edges_of(trial.baseline, "E1") == [12_000, 12_500]
            assert trial.stimulus == row["stimuliName"][:-4]
            assert trial.ratings == {name: float(row[name]) for name in list(row)[1:7]}
            assert (trial.signal.channels, trial.link) == (NET[:128], None)
            for target, middle in (("valence", 5), ("liking", 3)):
                found = dataset("dens", root, target=target).class_of(None, trial.ratings)
                assert found == ("high" if float(row[target]) > middle else "low")


@pytest.mark.parametrize(
    ("n_bytes", "n_trials"), [(74_643_816, 3), (132_643_928, 6), (47_657_480, 1), (1_245_184, 0)]
)
def test_dens_gives_the_whole_trials_of_a_truncated_recording(dens, n_bytes, n_trials):
    """The sizes are those of four published files. The clips end at 310, 412, 503, 631, … s."""
    root, (_, folder) = dens
    whole = all_trials(dataset("dens", root, subjects="mit004"))
    lengths = [trial.signal.n_samples for trial in whole[:n_trials]]
    os.truncate(next(folder.glob("*.fdt")), n_bytes)
    with pytest.warns(DataWarning, match="truncated"):
        trials = all_trials(dataset("dens", root))[11:]
    assert [trial.signal.n_samples for trial in trials] == lengths
    edges = [[1000 * number, 1000 * number + 500] for number in range(1, n_trials + 1)]
    assert [edges_of(trial.signal, "E1") for trial in trials] == edges


def test_dens_cuts_are_breaks_although_their_onsets_count_samples(dens):
    root, (folder, _) = dens
    cuts = [round(250 * onset) for onset in onsets(table(folder, "events"), "boundary")]
    trial = all_trials(dataset("dens", root, subjects=subject_of(folder)))[0]
    assert list(trial.signal.whole.breaks) == cuts != []


def test_dens_pairs_ratings_by_clip_and_leaves_out_people_without_any(dens):
    root, (first, second) = dens
    path = next(first.parent.glob("beh/*.tsv"))
    header, _, *rows = path.read_text().splitlines()
    write_lines(path, [header, *reversed(rows)])
    next(second.parent.glob("beh/*.tsv")).unlink()
    with pytest.warns(DataWarning, match="mit004 is left out: DENS has no ratings"):
        unrated, *trials = all_trials(dataset("dens", root))
    assert [t.ratings["valence"] for t in trials] == [float(row.split("\t")[1]) for row in rows]
    with pytest.raises(UnlabelledTrialError):
        dataset("dens", root).class_of(None, unrated.ratings)


def test_onsets_in_samples_are_refused_where_they_are_not_expected(dens):
    generic = dataset("bids", dens[0], events=["stm", "base"], trial_seconds=60)
    with pytest.raises(UserError, match="Onsets must be in seconds"):
        all_trials(generic)


def felt_periods(folder):
    periods, emotion, felt = {}, None, None
    rows = table(folder, "events")
    for before, row in zip(rows, rows[1:], strict=False):  # noqa: RUF007
        if before["value"] == "enter":
            emotion, felt = row["value"], None
        elif row["value"] == "press1":
            felt = float(row["onset"])
        elif row["value"] == "exit" and felt:
            periods[emotion], felt = (felt, float(row["onset"])), None
    return periods


@pytest.fixture
def imagined(real_data, tmp_path):
    root, folders = copy_tables(real_data, "ds003004", tmp_path)
    for folder in folders:
        path, facts = sidecar(folder)
        labels = [row["name"] for row in table(folder, "channels")]
        stamps = edge_stamps(felt_periods(folder).values(), 256)
        n_samples = 256 * facts["RecordingDuration"]
        write_stamped_set(path.with_suffix(".set"), labels, 256, n_samples, stamps)
    return root, folders


def test_every_trial_of_imagined_emotion(imagined):
    root, folders = imagined
    negative = {"frustration", "anger", "sad", "fear", "jealousy", "grief", "disgust"}
    chosen = dataset("imagined_emotion", root)
    with pytest.warns(DataWarning, match="Subject 01: grief is left out"):
        people = [list(chosen.read(source)) for source in chosen.sources()]
    assert list(map(len, people)) == [14, 15]
    for folder, trials in zip(folders, people, strict=True):
        labels = [row["name"] for row in table(folder, "channels") if "EXG" not in row["name"]]
        for at, (trial, emotion) in enumerate(zip(trials, felt_periods(folder), strict=True), 1):
            assert (trial.label, trial.stimulus, trial.position) == (emotion, emotion, at)
            assert edges_of(trial.signal, "A1") == [1000 * at, 1000 * at + 500]
            assert trial.signal.channels == labels
            assert round(trial.baseline.n_samples / 256) == 120
            assert (chosen.class_of(trial.label, {}) == "negative") == (emotion in negative)


def test_imagined_emotions_sites_are_found_by_position_and_not_by_name(imagined):
    root, folders = imagined
    sites = CHANNEL_SETS["deap32"]
    for folder in folders:
        with pytest.warns(DataWarning, match="nearest electrode|grief"):
            trial = all_trials(dataset("imagined_emotion", root, subjects=subject_of(folder)))[0]
            taken = dict(zip(sites, match_channels(sites, trial.signal.channels, ""), strict=True))
        # In metres, with x forward, y to the left and z up.
        at = {}
        for row in table(folder, "electrodes"):
            at[row["name"]] = [float(row[axis]) for axis in "xyz"]
        assert len(set(taken.values())) == 32 and taken["C3"] != "C3"
        assert at[taken["Cz"]][2] >= 0.09
        assert at[taken["Fp1"]][0] >= 0.07 and at[taken["Oz"]][0] <= -0.09
        assert at[taken["T7"]][1] >= 0.07 and at[taken["T8"]][1] <= -0.07
