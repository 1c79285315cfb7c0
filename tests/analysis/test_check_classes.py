"""`eegemo check`: each class's spectrum, and the subjects whose class difference is unlike."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import signal

from eegemo.analysis.check.class_differences import find_unlike_subjects
from eegemo.analysis.check.summary import read_check_summary
from eegemo.core.errors import UserError

CAP = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "Pz", "P4", "O1", "O2"]
BACK = slice(CAP.index("P3"), None)
RATE = 100
KEYS = ["feature=de", "model=ridge", "out=checked"]


def minute(rng, alpha, seconds):
    """Coloured noise that all electrodes share in part, with `alpha` µV of alpha at the back."""
    noise = signal.lfilter([1], [1, -0.8], rng.normal(0, 4, (len(CAP) + 1, seconds * RATE)))
    data = noise[1:] + 2 * noise[0]
    data[BACK] += alpha * np.sin(2 * np.pi * 10 * np.arange(seconds * RATE) / RATE)
    return data * rng.lognormal(0, 0.05)


def write_study(closed_alpha, open_alpha, channels=CAP, seconds=10):
    """Write a recording of each class for each subject. Return the keys, and the recordings."""
    rng = np.random.default_rng(0)
    Path("data").mkdir()
    recordings = {"closed": [], "open": []}
    for number, amplitudes in enumerate(zip(closed_alpha, open_alpha, strict=True), 1):
        for name, amplitude in zip(recordings, amplitudes, strict=True):
            data = minute(rng, amplitude * rng.lognormal(0, 0.25), seconds)
            np.save(f"data/{number}_{name}.npy", data)
            recordings[name].append(data)
    keys = ["root=data", "pattern={subject}_{label}.npy", f"sfreq={RATE}"]
    keys.append(f"channel_names=[{','.join(channels)}]")
    return ["dataset=folder", *(f"dataset.{key}" for key in keys), *KEYS], recordings


@pytest.mark.slow
def test_alpha_in_12_subjects_and_not_in_18_names_the_18(cli):
    has_alpha = np.arange(30) % 5 < 2
    words, _ = write_study(20 * has_alpha, np.zeros(30))
    said = cli("check", *words).ok().out

    (finding,) = read_check_summary(Path("checked")).unlike_subjects
    assert (finding.pattern, finding.band, finding.region) == ("absent", "alpha", "back")
    assert set(finding.subjects) == {str(number + 1) for number in np.flatnonzero(~has_alpha)}
    page = Path("checked/report.html").read_text("utf-8")
    for text in (said, page):
        assert "is absent in 18 subjects" in text and "3, 4, 5, 8, 9, 10, 13" in text
        assert "labels" in text and "would inflate the score" in text
        assert "dataset.exclude" not in text
    assert "Nobody stands out" not in page
    assert pd.read_csv("checked/trials.csv")["subject"].nunique() == 30
    for name in ("class_spectra", "unlike_subjects"):
        assert Path(f"checked/figures/{name}.svg").exists()


@pytest.mark.slow
def test_subjects_with_swapped_labels_are_named(cli):
    is_swapped = np.isin(np.arange(1, 15), [4, 11])
    words, _ = write_study(20 * ~is_swapped, 20 * is_swapped, seconds=6)
    said = cli("check", *words, "report=false").ok().out
    assert "reversed in 2 subjects, as if the labels were swapped: 4 and 11." in said
    unlike, usual = re.search(r"is (\S+) dB in closed against open.* is (\S+) dB", said).groups()
    assert float(unlike) < -5 and float(usual) > 5


@pytest.mark.parametrize("has_positions", [True, False])
def test_the_spectra_agree_with_scipy(has_positions, cli):
    channels = CAP if has_positions else [f"E{letter}" for letter in "abcdefghijk"]
    words, recordings = write_study([20, 10, 5], [0, 0, 0], channels)
    # A loose electrode must not sway its region.
    loose = recordings["open"][0]
    loose[-1] = np.random.default_rng(1).normal(0, 500, loose.shape[1])
    np.save("data/1_open.npy", loose)
    loose[-1] = 0
    cli("check", *words, "channels=all", "report=false").ok()

    summary = read_check_summary(Path("checked"))
    rows = {"front": slice(3), "centre": slice(3, 6), "back": BACK}
    if not has_positions:
        rows = {"unplaced": slice(None)}
    assert len(summary.class_spectra) == 2 * len(rows)
    for spectrum in summary.class_spectra:
        expected = []
        for data in recordings[spectrum.name]:
            region = data[rows[spectrum.region]]
            _, density = signal.welch(region[region.any(axis=1)], RATE, nperseg=RATE, noverlap=0)
            expected.append(10 * np.log10(density).mean(axis=0))
        assert spectrum.hertz == list(range(1, RATE // 2))
        assert spectrum.decibels == pytest.approx(np.mean(expected, axis=0)[1:-1], abs=0.01)
    assert summary.unlike_subjects is None  # three subjects cannot show what is usual


def powers_of(trials_by_class):
    """Return a table of powers in one measure, from each class's list of each subject's trials."""
    rows = []
    for name, subjects in trials_by_class.items():
        for subject, values in enumerate(subjects):
            rows += [(name, str(subject), value) for value in np.atleast_1d(values)]
    table = pd.DataFrame(rows, columns=["class", "subject", "power"])
    return pd.concat({"back": table.set_index(["class", "subject"])}, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("mean_effect", [0, 1, 6])
def test_sound_studies_seldom_have_anyone_named(mean_effect):
    rng = np.random.default_rng(mean_effect)
    n_alarms = 0
    for _ in range(60):
        effects = rng.gamma(2, mean_effect / 2, 30) + 0.7 * rng.standard_t(6, 30)
        powers = powers_of({"a": effects, "b": np.zeros(30)})
        n_alarms += bool(find_unlike_subjects(powers, ["a", "b"]))
    assert n_alarms <= 3


def test_each_kind_of_fault_is_found_among_three_classes():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal([[0], [0], [10]], 0.7, (3, 24))
    a[[2, 3]], c[[2, 3]] = c[[2, 3]], a[[2, 3]]
    b[7] += 40
    findings = find_unlike_subjects(powers_of({"a": a, "b": b, "c": c}), ["a", "b", "c"])
    assert sorted(sorted(finding.subjects) for finding in findings) == [["2", "3"], ["7"]]


def test_a_subject_with_one_noisy_trial_of_a_class_is_not_named():
    rng = np.random.default_rng(0)
    a, b = rng.normal([[[5]], [[0]]], 4, (2, 20, 200))
    few_trials = powers_of({"a": [-5.0, *a[1:]], "b": b})
    assert find_unlike_subjects(few_trials, ["a", "b"]) == []
    many_trials = powers_of({"a": [a[0] - 10, *a[1:]], "b": b})
    (finding,) = find_unlike_subjects(many_trials, ["a", "b"])
    assert list(finding.subjects) == ["0"]


def test_subjects_of_one_class_each_are_not_compared():
    powers = powers_of({"a": [1.0] * 10 + [[]] * 10, "b": [[]] * 10 + [2.0] * 10})
    assert find_unlike_subjects(powers, ["a", "b"]) is None


def test_a_missing_or_damaged_summary(tmp_path):
    assert read_check_summary(tmp_path) is None
    (tmp_path / "check.json").write_text('{"has_signal": "often"}')
    with pytest.raises(UserError, match=r"check\.json cannot be read \(has_signal"):
        read_check_summary(tmp_path)
