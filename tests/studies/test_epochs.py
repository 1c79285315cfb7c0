"""Epochs from MNE's files and EEGLAB's as trials: their edges, classes, numbers and links."""

import shlex

import mne
import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, UserError
from eegemo.core.account import collect_account
from eegemo.datasets.folder import Folder
from eegemo.datasets.manifest import Manifest
from eegemo.io.reader import open_recording
from tests.support.epochs import (
    CLASSES,
    NAMES,
    RATE,
    continuous,
    mne_epochs,
    onsets_every,
    save,
    write_set,
)

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

BOTH = pytest.mark.parametrize("ending", ["-epo.fif", ".set"])
RIDGE = ["feature=de", "model=ridge"]
TRAINING = [*RIDGE, "split=loso", "report=false"]
VALENCE = [2.5, 7, 8, 1, 6.5, 3, 4, 9]


def write(folder, ending, subject=1, classes=CLASSES, onsets=None, removed=(), fields=None):
    """Write one subject's epochs, from -1 to 2 s, in either format."""
    path = folder / f"s{subject}{ending}"
    if ending == ".set":
        return write_set(path, subject, classes, onsets, removed, fields)
    epochs = mne_epochs(subject, classes, onsets, fields, tmax=2 - 1 / RATE)
    return save(epochs.drop(list(removed), verbose="error"), path)


def study(folder, ending, **keys):
    return Folder.parse({"root": folder, "pattern": "s{subject}" + ending, **keys}, "dataset")


def words(folder, ending):
    return ["dataset=folder", f"dataset.root={folder}", f"dataset.pattern='s{{subject}}{ending}'"]


def trials_in(dataset):
    return [trial for source in dataset.sources() for trial in dataset.read_trials(source)]


def classes_in(dataset):
    return [dataset.class_of(trial.label, trial.ratings) for trial in trials_in(dataset)]


def assert_cut(signal, start, end, subject=1):
    expected = continuous(subject)[:, round(start * RATE) : round(end * RATE)]
    np.testing.assert_allclose(signal.read().data, expected, rtol=1e-5)


def write_labels(folder, labels_by_trial):
    lines = [f"1,{trial},{label}" for trial, label in labels_by_trial]
    path = folder / "labels.csv"
    path.write_text("\n".join(["subject,trial,label", *lines]))
    return path


def test_a_trial_of_a_bids_table_ends_with_its_epoch(tmp_path):
    folder = tmp_path / "sub-1/eeg"
    folder.mkdir(parents=True)
    write_set(folder / "sub-1_task-a_eeg.set", 1, ["fear", "calm"] * 2, onsets_every(4, 4))
    rows = [f"{3 * index + 1}\t3\t{name}" for index, name in enumerate(["fear", "calm"] * 2)]
    events = "\n".join(["onset\tduration\ttrial_type", *rows])
    (folder / "sub-1_task-a_events.tsv").write_text(events)
    dataset = eegemo.configure("dataset=bids", f"dataset.root={tmp_path}", *TRAINING).dataset
    with pytest.warns(DataWarning, match="outlasts its epoch ends with it"):
        trials = trials_in(dataset)
    assert [trial.signal.n_samples for trial in trials] == [2 * RATE] * 4


def test_eeglab_epochs_give_72_windows_whatever_trial_seconds_says(tmp_path):
    for subject in (1, 2, 3):
        write_set(tmp_path / f"s{subject}.set", subject, ["fear", "calm"] * 6, onsets_every(4, 12))
    keys = ["dataset.events=[calm,fear]", "dataset.trial_seconds=3"]
    with pytest.warns(DataWarning, match="a trial ends with its epoch, after 2 s"):
        windows = eegemo.configure(*words(tmp_path, ".set"), *keys, *TRAINING).windows()
    assert len(windows.x) == 72


def test_mne_epochs_give_36_trials_with_classes_from_the_metadata(tmp_path):
    emotions = ["fear", "calm", "calm"] * 4
    for subject in (1, 2, 3):
        write(
            tmp_path,
            "-epo.fif",
            subject,
            ["clip"] * 12,
            onsets_every(4, 12),
            (),
            {"Emotion": emotions},
        )
    assert classes_in(study(tmp_path, "-epo.fif", target="emotion")) == emotions * 3
    with pytest.raises(UserError, match=r"all have the event clip.*dataset.target: emotion"):
        study(tmp_path, "-epo.fif").sources()


@pytest.mark.parametrize("ending", ["-epo.fif", "-epo.fif.gz", ".fif", ".set"])
def test_an_epoch_is_a_trial_from_time_zero_with_its_baseline_before(tmp_path, ending):
    write(tmp_path, ending)
    dataset = study(tmp_path, ending)
    trials = trials_in(dataset)
    assert [trial.label for trial in trials] == CLASSES
    assert dataset.defaults().has_baseline
    for trial, onset in zip(trials, onsets_every(5), strict=True):
        assert_cut(trial.signal, onset, onset + 2)
        assert_cut(trial.baseline, onset - 1, onset)
        assert trial.link is None


@BOTH
@pytest.mark.parametrize("events", [None, ["calm", "fear"]])
@pytest.mark.parametrize(
    ("keys", "start", "end"),
    [
        ({"offset_seconds": 0.5}, 0.5, 2),
        ({"offset_seconds": 0.5, "trial_seconds": 1}, 0.5, 1.5),
        ({"offset_seconds": -3, "trial_seconds": 9}, -1, 2),
        ({"baseline_seconds": 4}, 0, 2),
    ],
)
def test_no_key_moves_a_trial_out_of_its_epoch(tmp_path, ending, events, keys, start, end):
    write(tmp_path, ending)
    trials = trials_in(study(tmp_path, ending, events=events, **keys))
    for trial, onset in zip(trials, onsets_every(5), strict=True):
        assert_cut(trial.signal, onset + start, onset + end)
        assert trial.start == start
        if start < 0:
            assert trial.baseline is None
        else:
            assert_cut(trial.baseline, onset - 1, onset)


def test_a_short_time_before_zero_is_named_and_is_no_baseline(tmp_path):
    save(mne_epochs(1, tmin=-0.25), tmp_path / "s1-epo.fif")
    with pytest.warns(DataWarning, match="The first 0.25 s of each are not used"):
        assert not study(tmp_path, "-epo.fif").defaults().has_baseline


@BOTH
def test_ratings_factors_and_stimuli_come_from_the_metadata(tmp_path, ending):
    fields = {"valence": VALENCE, "room": list("aabbaabb"), "stimulus": list("stuvwxyz")}
    write(tmp_path, ending, fields=fields)
    dataset = study(tmp_path, ending, target="valence", threshold=5, factors=["room"])
    assert classes_in(dataset) == ["high" if value > 5 else "low" for value in VALENCE]
    assert dataset.columns_of(dataset.listed_trials())["room"] == fields["room"]
    assert [trial.stimulus for trial in trials_in(dataset)] == fields["stimulus"]
    with collect_account() as account:
        dataset.replace(factors=None).sources()
    uses = {entry["names"][0]: entry["used"] for entry in account.to_list() if entry["where"]}
    assert uses == {"valence": True, "stimulus": True, "room": False}


def test_a_set_in_hdf5_has_its_metadata_and_dropped_epochs(tmp_path):
    write_set(
        tmp_path / "s1.set",
        1,
        removed=[1],
        fields={"condition": list("abababab")},
        form="7.3",
        condition="x",
    )
    trials = trials_in(study(tmp_path, ".set", target="condition"))
    assert [(trial.number, trial.label) for trial in trials[:2]] == [(1, "a"), (3, "a")]


def test_events_choose_epochs_by_mnes_tags(tmp_path):
    events = ["fear/film", "calm/film", "rest", "fear/music", "calm/music"]
    save(mne_epochs(1, events), tmp_path / "s1-epo.fif")
    assert classes_in(study(tmp_path, "-epo.fif", events=["fear", "calm"])) == ["fear", "calm"] * 2
    with pytest.raises(UserError, match="Name events that exclude each other"):
        study(tmp_path, "-epo.fif", events=["fear", "film"]).sources()


def test_a_neighbours_event_within_an_epoch_gives_it_no_class(tmp_path):
    write(tmp_path, ".set", 1, ["rest", "fear", "rest", "calm"], [3, 4.5, 13, 14.5])
    trials = trials_in(study(tmp_path, ".set", events=["fear", "calm"]))
    assert [trial.label for trial in trials] == ["fear", "calm"]
    assert_cut(trials[0].signal, 4.5, 6.5)


def test_the_epochs_of_several_people_are_not_one_subjects(tmp_path):
    write(tmp_path, "-epo.fif", fields={"participant": list("aaaabbbb")})
    with pytest.raises(UserError, match=r"the epochs of a and b\. Save a file for each"):
        study(tmp_path, "-epo.fif").sources()


@BOTH
def test_epochs_that_overlapped_are_linked(tmp_path, ending):
    # The third's baseline lies in the second. The fourth and fifth only touch.
    write(tmp_path, ending, onsets=[3, 10, 12.5, 20, 23, 30, 31, 40])
    with pytest.warns(DataWarning, match="4 epochs .* overlapped"):
        links = [trial.link for trial in trials_in(study(tmp_path, ending))]
    assert links == [None, "1/1/2", "1/1/2", None, None, "1/1/6", "1/1/6", None]


def test_links_follow_the_samples_through_resampling_and_made_up_events(tmp_path):
    def links_of(epochs):
        save(epochs, tmp_path / "s1-epo.fif")
        return [bool(trial.link) for trial in trials_in(study(tmp_path, "-epo.fif"))]

    resampled = mne_epochs(1, CLASSES[:4], [3, 5, 20, 30]).resample(64, verbose="error")
    assert links_of(resampled) == [True, True, False, False]
    assert not any(links_of(mne_epochs(1, onsets=onsets_every(3))))  # They share MNE's last sample.
    apart = mne_epochs(1)
    events = apart.events.copy()
    events[:, 0] = np.arange(8) * RATE
    made_up = mne.EpochsArray(
        apart.get_data(), apart.info, events, -1, apart.event_id, verbose="error"
    )
    assert not any(links_of(made_up))


def test_epochs_of_one_trial_stay_together(tmp_path):
    write(tmp_path, "-epo.fif", fields={"trial": [1, 2, 2, 3, 4, 5, 5, 6]})
    links = [trial.link for trial in trials_in(study(tmp_path, "-epo.fif"))]
    assert links == [None, "1/1/2", "1/1/2", None, None, "1/1/6", "1/1/6", None]


def test_shuffled_epochs_keep_their_numbers_and_their_order_in_time(tmp_path):
    save(mne_epochs(1)[[5, 2, 7, 0, 1, 6, 3, 4]], tmp_path / "s1-epo.fif")
    trials = trials_in(study(tmp_path, "-epo.fif"))
    for number, (trial, onset) in enumerate(zip(trials, onsets_every(5), strict=True), start=1):
        assert (trial.number, trial.position) == (number, number)
        assert_cut(trial.baseline, onset - 1, onset)


@BOTH
def test_dropped_epochs_are_accounted_for_and_shift_no_label(tmp_path, ending):
    write(tmp_path, ending, removed=[2, 7])
    labels = write_labels(tmp_path, enumerate("abcdefgh", start=1))
    assert classes_in(study(tmp_path, ending, labels=labels)) == list("abdefg")

    account = eegemo.configure(*words(tmp_path, ending), *RIDGE).windows().account
    (entry,) = [entry for entry in account if entry["kind"] == "trial" and not entry["used"]]
    assert entry["names"] == ["1/1/3", "1/1/8"]
    assert ("EEGLAB" if ending == ".set" else "MNE (USER)") in entry["reason"]


@BOTH
def test_a_table_that_counts_only_the_remaining_epochs_is_refused(tmp_path, ending):
    write(tmp_path, ending, removed=[2])
    labels = write_labels(tmp_path, enumerate("abdefgh", start=1))
    with pytest.raises(UserError, match="count only the epochs that remain"):
        study(tmp_path, ending, labels=labels).sources()
    labels = write_labels(tmp_path, zip([1, 2, 4, 5, 6, 7, 8], "abdefgh", strict=True))
    assert classes_in(study(tmp_path, ending, labels=labels)) == list("abdefgh")


@BOTH
def test_a_table_is_refused_where_the_file_does_not_say_which_epochs_are_gone(tmp_path, ending):
    if ending == ".set":
        write_set(tmp_path / "s1.set", 1, removed=[2], urevent=np.empty(0))
    else:
        save(mne_epochs(1)[[0, 1, 3, 4, 5, 6, 7]], tmp_path / "s1-epo.fif")
    labels = write_labels(tmp_path, enumerate("abcdefgh", start=1))
    with pytest.raises(UserError, match=r"has a trial 8 for subject 1, .* only 7 epochs"):
        study(tmp_path, ending, labels=labels).sources()


def test_an_epoch_that_is_marked_for_rejection_keeps_its_number_and_is_left_out(tmp_path):
    write_set(tmp_path / "s1.set", 1, reject={"rejmanual": np.arange(8) == 2})
    account = eegemo.configure(*words(tmp_path, ".set"), *RIDGE).windows().account
    (entry,) = [entry for entry in account if entry["kind"] == "trial" and not entry["used"]]
    assert entry["names"] == ["1/1/3"]


def test_later_markers_end_and_rate_the_trial_of_their_own_epoch(tmp_path):
    # The second epoch has no such markers, and must not take those of the third.
    later = mne.Annotations([4, 4.5, 14.5, 14.75], 0, ["stop", "good", "stop", "poor"])
    save(mne_epochs(1, CLASSES[:3], annotations=later), tmp_path / "s1-epo.fif")
    keys = {"events": ["fear", "calm"], "end_event": "stop", "answers": ["good", "poor"]}
    trials = trials_in(study(tmp_path, "-epo.fif", **keys))
    assert [trial.label for trial in trials] == ["good", None, "poor"]
    assert [trial.signal.n_samples for trial in trials] == [RATE, 2 * RATE + 1, 1.5 * RATE]


def test_events_at_which_no_epoch_was_cut_take_no_number(tmp_path):
    events = ["cross", "fear", "cross", "calm"]
    save(mne_epochs(1, events, only=["fear", "calm"]), tmp_path / "s1-epo.fif")
    assert [trial.number for trial in trials_in(study(tmp_path, "-epo.fif"))] == [1, 2]


def test_a_bad_annotation_stays_within_its_epoch(tmp_path):
    bad = mne.Annotations([9.5], [2], ["BAD_blink"])
    epochs = mne_epochs(1, annotations=bad, reject_by_annotation=False, tmax=2 - 1 / RATE)
    events = open_recording(save(epochs, tmp_path / "s1-epo.fif")).events
    assert events[events["label"] == "BAD_blink"].to_numpy().tolist() == [[5.5, 0.5, "BAD_blink"]]


@pytest.mark.parametrize("naming", ["neuromag", "bids"])
def test_a_split_file_is_read_once_and_whole(tmp_path, naming):
    volts = np.random.default_rng(0).normal(0, 1e-5, (8, 4, 4096))
    events = np.array([[5000 * index, 0, index % 2] for index in range(8)])
    epochs = mne.EpochsArray(volts, mne.create_info(NAMES, RATE, "eeg"), events, verbose="error")
    save(epochs, tmp_path / "s1_epo.fif", split_size="1.5MB", split_naming=naming)
    parts = sorted(tmp_path.iterdir(), key=lambda path: (len(path.name), path.name))
    assert len(parts) > 1

    dataset = study(tmp_path, "_{rest}.fif")
    data = [trial.signal.read().data for trial in trials_in(dataset)]
    np.testing.assert_allclose(data, volts * 1e6)
    parts[-1].unlink()
    with pytest.raises(UserError, match=f"goes on in {parts[-1].name}, which is not there"):
        open_recording(parts[0])


@BOTH
def test_a_manifest_lists_files_of_epochs_with_or_without_a_label(tmp_path, ending):
    path = write(tmp_path, ending)
    manifest = tmp_path / "m.csv"
    manifest.write_text(f"path,subject\n{path.name},1\n")
    assert classes_in(Manifest.parse({"root": manifest}, "dataset")) == CLASSES
    manifest.write_text(f"path,subject,label\n{path.name},1,joy\n")
    assert classes_in(Manifest.parse({"root": manifest}, "dataset")) == ["joy"] * 8
    manifest.write_text(f"path,subject,trial,label\n{path.name},1,4,joy\n")
    with pytest.warns(DataWarning, match="A trial spans several epochs"):
        (trial,) = trials_in(Manifest.parse({"root": manifest}, "dataset"))
    assert (trial.number, len(trial.signal.breaks)) == (4, 7)


@pytest.mark.slow
@BOTH
def test_the_manifest_of_a_check_reads_back_with_its_links(tmp_path, cli, ending):
    for subject in (1, 2):
        write(
            tmp_path / "study", ending, subject, onsets=[3, 10, 12, 20, 25, 30, 35, 40], removed=[4]
        )
    printed = cli(
        "check", *words(tmp_path / "study", ending), *TRAINING, f"out={tmp_path / 'c'}"
    ).ok()
    assert "dataset=manifest" in printed.out

    def facts(dataset):
        return [
            (trial.number, trial.label, trial.link, trial.position, trial.baseline.first)
            for trial in trials_in(dataset)
        ]

    manifest = Manifest.parse({"root": tmp_path / "c/trials.csv"}, "dataset")
    assert facts(manifest) == facts(study(tmp_path / "study", ending))


def trials_in_memory(epochs, **arguments):
    data = eegemo.Trials.from_epochs({"1": epochs}, **arguments)
    return trials_in(eegemo.configure(*RIDGE, data=data).dataset)


def test_from_epochs_takes_classes_from_the_metadata():
    metadata = {"emotion": CLASSES, "valence": VALENCE, "gap": [None, *CLASSES[1:]]}
    epochs = mne_epochs(1, ["clip"] * 8, metadata=metadata)
    assert [trial.label for trial in trials_in_memory(epochs, target="emotion")] == CLASSES
    rated = trials_in_memory(epochs, target="valence", threshold=4)
    assert [trial.label == "high" for trial in rated] == [value > 4 for value in VALENCE]
    for arguments, message in [
        ({"target": "emotoin"}, "no column emotoin.*emotion"),
        ({"target": "valence"}, "holds ratings"),
        ({"target": "gap"}, "lacks gap for 1 epoch"),
        ({"target": "emotion", "threshold": 5}, "has text in emotion"),
        ({"threshold": 5}, "needs target"),
    ]:
        with pytest.raises(UserError, match=message):
            trials_in_memory(epochs, **arguments)


def test_from_epochs_gives_the_windows_of_the_file_if_it_takes_the_baseline(tmp_path):
    epochs = mne_epochs(1)
    save(epochs, tmp_path / "s1-epo.fif")
    from_file = eegemo.configure(*words(tmp_path, "-epo.fif"), *RIDGE).windows()
    data = eegemo.Trials.from_epochs({"1": epochs}, baseline=True)
    in_memory = eegemo.configure(*RIDGE, data=data).windows()
    np.testing.assert_allclose(in_memory.x, from_file.x, atol=1e-5)
    assert_cut(trials_in_memory(epochs)[0].signal, 2, 5 + 1 / RATE)
    with pytest.raises(UserError, match=r"runs from -0\.25 to 2 s"):
        trials_in_memory(mne_epochs(1, tmin=-0.25), baseline=True)


@pytest.mark.slow
def test_info_describes_mne_epochs_and_prints_a_command_that_runs(tmp_path, cli):
    folder = tmp_path / "study"
    for subject in (1, 2, 3):
        epochs = mne_epochs(subject, ["clip"] * 8, metadata={"emotion": CLASSES})
        save(epochs.drop([0], verbose="error"), folder / f"s{subject}-epo.fif")
    printed = " ".join(cli("info", folder / "s1-epo.fif").ok().out.split())
    for fact in ("7 epochs from -1 to 2.008 s", "emotion (calm ×4, fear ×3)", "dropped in MNE"):
        assert fact in printed

    command = shlex.split(cli("info", folder).ok().out.splitlines()[-1])
    assert "dataset.target=emotion" in command
    cli(*command[1:], "report=false", f"out={tmp_path / 'run'}").ok()


@pytest.mark.slow
@BOTH
def test_predict_answers_for_each_epoch_as_training_saw_it(tmp_path, cli, ending):
    paths = [write(tmp_path / "study", ending, subject, removed=[2]) for subject in (1, 2)]
    keys = [*words(tmp_path / "study", ending), *TRAINING, "normalize=train", "save=final"]
    experiment = eegemo.configure(*keys, f"out={tmp_path / 'run'}")
    eegemo.evaluate(experiment)
    model_file = min((tmp_path / "run/models").iterdir())
    model = eegemo.load_model(model_file)
    assert model.pipeline.needs_baseline

    table = model.predict(paths[0])
    assert table["epoch"].tolist() == np.repeat([1, 2, 4, 5, 6, 7, 8], 2).tolist()
    signal = eegemo.Recording(continuous(1), NAMES, RATE)
    onset = onsets_every(5)[3] * RATE
    alone = model.predict(
        signal.read(None, onset, onset + 2 * RATE), baseline=signal.read(None, onset - RATE, onset)
    )
    np.testing.assert_allclose(table[table["epoch"] == 4]["p_fear"], alone["p_fear"], atol=1e-4)
    assert "7 epochs, of 14 windows" in cli("predict", model_file, paths[0]).ok().out
