"""One study gives the same trials as a folder, manifest, epochs, schedule and state column."""

from dataclasses import dataclass

import mne
import numpy as np
import pandas as pd
import pytest

from eegemo.datasets.base import Dataset

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

NAMES = ["Fp1", "Fp2", "O1", "O2"]
CLASS_SETS = [["0", "1"], ["calm", "fear", "joy"], ["-1", "0", "1"], ["+ve", "-ve"]]


@dataclass(frozen=True)
class Session:
    """A continuous recording in µV, and its trials in time order as (first, stop, class)."""

    subject: str
    name: str
    sfreq: int
    data: np.ndarray
    trials: list[tuple[int, int, str]]

    @property
    def stem(self):
        return f"{self.subject}_{self.name}"


def draw_study(rng):
    """Draw subjects, sessions, classes and times. Ten trials or more test that 10 follows 9."""
    sfreq = int(rng.choice([128, 200, 250]))
    classes = CLASS_SETS[rng.integers(len(CLASS_SETS))]
    length = int(rng.integers(sfreq, 2 * sfreq))  # epochs all have one length
    sessions = []
    for subject in rng.choice(["1", "2", "10", "11"], size=2, replace=False):
        for name in ["1", "2"][: rng.integers(1, 3)]:
            trials = []
            stop = 0
            previous = None
            for label in rng.choice(classes, size=rng.integers(4, 12)):
                # Two trials of one class that touch would be one run.
                touches = label != previous and rng.random() < 0.5
                first = stop if touches else stop + int(rng.integers(sfreq // 4, sfreq))
                stop = first + length
                trials.append((first, stop, str(label)))
                previous = label
            data = rng.normal(0, 10, (len(NAMES), stop + rng.integers(sfreq))).round(3)
            sessions.append(Session(str(subject), name, sfreq, data, trials))
    return shuffled(sessions, rng)


def shuffled(items, rng):
    return [items[index] for index in rng.permutation(len(items))]


def save_array(path, data, sfreq):
    np.savez(path, data=data, channels=NAMES, sfreq=sfreq)


def save_times(path, sessions, rng, with_paths):
    """Write a row for each trial, with the rows and the columns in random order."""
    rows = []
    for session in sessions:
        for first, stop, label in session.trials:
            row = {"subject": session.subject, "session": session.name, "label": label}
            row |= {"start": first / session.sfreq, "end": stop / session.sfreq}
            if with_paths:
                row["path"] = f"{session.stem}.npz"
            rows.append(row)
    table = pd.DataFrame(shuffled(rows, rng))
    table[shuffled(list(table.columns), rng)].to_csv(path, index=False)


def as_folder(root, sessions, rng):
    files = []
    for session in sessions:
        for number, (first, stop, label) in enumerate(session.trials, start=1):
            path = root / f"{label}_{session.stem}_{number}.npz"
            files.append((path, session.data[:, first:stop], session.sfreq))
    for file in shuffled(files, rng):
        save_array(*file)
    return {"name": "folder", "root": root, "pattern": "{label}_{subject}_{session}_{trial}.npz"}


def as_manifest(root, sessions, rng):
    for session in sessions:
        save_array(root / f"{session.stem}.npz", session.data, session.sfreq)
    save_times(root / "manifest.csv", sessions, rng, with_paths=True)
    return {"name": "manifest", "root": root / "manifest.csv"}


def as_epochs(root, sessions, rng):
    for session in sessions:
        labels = shuffled(sorted({label for _, _, label in session.trials}), rng)
        codes = {label: code for code, label in enumerate(labels, start=1)}
        events = np.array([[first, 0, codes[label]] for first, _, label in session.trials])
        volts = [session.data[:, first:stop] * 1e-6 for first, stop, _ in session.trials]
        info = mne.create_info(NAMES, session.sfreq, "eeg")
        epochs = mne.EpochsArray(np.array(volts), info, events, event_id=codes, verbose="error")
        epochs.save(root / f"{session.stem}-epo.fif", fmt="double", verbose="error")
    return {"name": "folder", "root": root, "pattern": "{subject}_{session}-epo.fif"}


def as_schedule(root, sessions, rng):
    for session in sessions:
        save_array(root / f"{session.stem}.npz", session.data, session.sfreq)
    table = root / "schedule.csv"
    save_times(table, sessions, rng, with_paths=False)
    return {"name": "folder", "root": root, "pattern": "{subject}_{session}.npz", "labels": table}


def as_state_column(root, sessions, rng):
    for session in sessions:
        states = np.full(session.data.shape[1], "", object)
        for first, stop, label in session.trials:
            states[first:stop] = label
        table = pd.DataFrame(session.data.T, columns=NAMES)
        table.insert(int(rng.integers(len(NAMES) + 1)), "mood", states)
        table.to_csv(root / f"{session.stem}.csv", index=False)
    keys = {"sfreq": sessions[0].sfreq, "state_column": "mood"}
    return {"name": "folder", "root": root, "pattern": "{subject}_{session}.csv", **keys}


WAYS = [as_folder, as_manifest, as_epochs, as_schedule, as_state_column]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("write", WAYS)
def test_every_way_in_gives_the_trials_that_were_written(write, seed, tmp_path):
    rng = np.random.default_rng(seed)
    sessions = draw_study(rng)
    dataset = Dataset.from_dict(write(tmp_path, sessions, rng))
    trials = [
        (source.subject, trial)
        for source in dataset.sources()
        for trial in dataset.read_trials(source)
    ]

    # The order counts too, since it decides the folds.
    expected_facts = []
    expected_samples = []
    for session in sorted(sessions, key=lambda session: (int(session.subject), session.name)):
        for number, (first, stop, label) in enumerate(session.trials, start=1):
            expected_facts.append((session.subject, session.name, number, number, label))
            expected_samples.append(session.data[:, first:stop])

    facts = []
    for subject, trial in trials:
        class_name = dataset.class_of(trial.label, trial.ratings)
        facts.append((subject, trial.session, trial.number, trial.position, class_name))
    assert facts == expected_facts
    for (_, trial), samples in zip(trials, expected_samples, strict=True):
        recording = trial.signal.read()
        assert (recording.channels, recording.sfreq) == (NAMES, sessions[0].sfreq)
        np.testing.assert_allclose(recording.data, samples, rtol=0, atol=1e-9)
