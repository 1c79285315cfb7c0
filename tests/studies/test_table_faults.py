"""Tables with the slips that people make, and what is said of them."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core.errors import choices_hint
from eegemo.splits.sequences import PLACE

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")

CHANNELS = ["Fp1", "Fp2", "O1", "O2"]
POWERS = [f"POW.{channel}.{band}" for channel in CHANNELS for band in ("Theta", "Alpha")]


@pytest.fixture
def table():
    """Three people see four videos, for five rows each."""
    index = pd.MultiIndex.from_product(
        [["P01", "P02", "P03"], range(1, 5), range(5)], names=["subject", "video", "time"]
    )
    table = index.to_frame(index=False)
    table["label"] = np.where(table["video"] % 2, "calm", "fear")
    table[POWERS] = np.random.default_rng(0).normal(size=(len(table), len(POWERS))).round(4)
    return table


@pytest.fixture
def read(tmp_path):
    """Saves a table, and returns its windows and the text of all the warnings."""

    def read(table, *words):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.csv"
        table.to_csv(path, index=False)
        return windows_and_warnings("dataset=table", f"dataset.root={path}", *words)

    return read


def windows_and_warnings(*words):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        windows = eegemo.configure(*words).windows()
    return windows, "\n".join(str(warning.message) for warning in caught)


def names_in(account, kind, used, reason=""):
    entries = [entry for entry in account if (entry["kind"], entry["used"]) == (kind, used)]
    return {name for entry in entries if reason in entry["reason"] for name in entry["names"]}


def write_recordings(folder):
    folder.mkdir()
    for subject in (1, 2, 3):
        samples = np.random.default_rng(subject).normal(0, 10, (8 * 128, 4)).round(2)
        recording = pd.DataFrame(samples, columns=CHANNELS)
        recording.insert(0, "time", np.arange(len(samples)) / 128)
        recording.to_csv(folder / f"P0{subject}.csv", index=False)
    (folder / "timetable.csv").write_text("start,end,label\n0,4,calm\n4,8,fear\n")


def test_a_sound_table_gets_no_warning(read, table):
    assert read(table)[1] == ""


@pytest.mark.parametrize("name", ["ID", "Name"])
def test_one_trial_of_several_people_is_never_merged(read, table, name):
    if name == "ID":
        table["subject"] = table["subject"].str[1:].astype(int)
    table = table.rename(columns={"subject": name})
    with pytest.raises(eegemo.UserError, match=f"dataset.columns={{{name}:subject}}"):
        read(table)
    windows, _ = read(table, f"dataset.columns={{{name}:subject}}")
    assert windows.table["subject"].nunique() == 3
    assert "taken for one person's" in read(table, f"dataset.ignore={name}")[1]


def test_a_column_of_any_name_is_offered_as_the_subject(read, table):
    assert "dataset.columns={Wer:subject}" in read(table.rename(columns={"subject": "Wer"}))[1]


@pytest.mark.parametrize(
    ("ratings", "codes"),
    [([2, 8, 99, -1], "-1 and 99"), ([20, 80, 99, 5], None), ([-3, 3, -1, 2], None)],
)
@pytest.mark.parametrize("is_joined", [False, True])
def test_codes_among_ratings_are_named(read, table, tmp_path, ratings, codes, is_joined):
    table = table.drop(columns="label")
    labels = pd.DataFrame({"stimulus": range(1, 5), "valence": ratings})
    words = ["dataset.target=valence", "dataset.threshold=median"]
    if is_joined:
        labels.to_csv(tmp_path / "labels.csv", index=False)
        words.append(f"dataset.labels={tmp_path / 'labels.csv'}")
    else:
        table["valence"] = np.array(ratings)[table["video"] - 1]
    _, said = read(table, *words)
    assert f"also holds {codes}," in said if codes else "also holds" not in said


def test_codes_among_the_ratings_of_a_manifest_are_named(tmp_path):
    write_recordings(tmp_path / "study")
    manifest = tmp_path / "study/trials.csv"
    manifest.write_text("path,subject,valence\nP01.csv,1,2\nP02.csv,2,8\nP03.csv,3,99\n")
    _, said = windows_and_warnings("dataset=manifest", f"dataset.root={manifest}", "model=ridge")
    assert "also holds 99" in said


def test_dropouts_and_codes_are_not_trained_on(read, table):
    expected, _ = read(table.drop([1, 2, 7]))
    table.loc[[1, 2], POWERS] = 0
    table.loc[7, POWERS[3]] = -999
    windows, said = read(table)
    np.testing.assert_array_equal(windows.x, expected.x)
    assert names_in(windows.account, "row", used=False) == {"3-4", "9"}
    assert "0 for every feature" in said
    assert POWERS[3] in said
    assert read(table, f"dataset.columns={{{POWERS[3]}:feature}}")[0].x.min() == -999


def test_a_person_who_is_pasted_twice_is_used_once(read, table):
    twice = pd.concat([table, table[:20]])
    windows, said = read(twice)
    np.testing.assert_array_equal(windows.x, read(table)[0].x)
    assert "20 of 80 rows" in said
    assert "recur in 20 rows" in read(twice.drop(columns="time"))[1]


def test_a_subject_without_a_usable_row_is_named(read, table):
    table.loc[table["subject"] == "P03", POWERS[0]] = np.nan
    assert "No row is left of 1 subject: P03" in read(table)[1]


@pytest.mark.parametrize(
    ("word", "gone"),
    [
        ("dataset.drop_channels=[fp1]", "Fp1"),
        ("channels=[fp1,Fp2,O1]", "O2"),
        ("feature.bands=[theta]", "Alpha"),
    ],
)
def test_the_account_has_the_columns_that_the_model_gets(read, table, word, gone):
    windows, _ = read(table, word)
    left_out = {name for name in POWERS if gone in name}
    assert names_in(windows.account, "column", used=False) == left_out
    assert len(names_in(windows.account, "column", True, "as features")) == windows.x.shape[1]


def test_the_column_that_makes_a_plain_vector_is_named(read, table):
    misspelt = table.rename(columns={"POW.O1.Alpha": "POW.01.Alpha"})
    _, said = read(misspelt)
    assert "POW.01.Alpha" in said
    assert "If O1 is meant" in said
    assert "lack POW.O1.Alpha" in read(table, "dataset.ignore=[POW.O1.Alpha]")[1]
    with pytest.raises(eegemo.UserError, match="plain vector"):
        read(misspelt, "dataset.drop_channels=[Fp2]")


def test_the_nearest_choice_is_sought_among_all(read, table):
    for band in ("Delta", "Beta", "Gamma", "Mean", "Peak", "Slope"):
        for channel in CHANNELS:
            table[f"POW.{channel}.{band}"] = table[POWERS[0]]
    with pytest.raises(eegemo.UserError, match=r"Did you mean POW\.O2\.Slope"):
        read(table, "dataset.ignore=[POW.O2.Slop]")
    assert choices_hint("x", "abc", 2) == "Valid choices: a, b and 1 more."


def test_the_unmatched_rows_of_all_subjects_are_counted(read, table, tmp_path):
    table = table.rename(columns={"video": "trial"})
    labels = table[["subject", "trial", "label"]].drop_duplicates()
    labels.assign(trial=labels["trial"] + 1).to_csv(tmp_path / "labels.csv", index=False)
    with pytest.raises(eegemo.UserError, match="3 rows that no trial matches"):
        read(table.drop(columns="label"), f"dataset.labels={tmp_path / 'labels.csv'}")


def test_milliseconds_from_zero_get_a_hint(read, table):
    table["time"] *= 500
    assert "dataset.step_seconds=0.5" in read(table)[1]
    assert read(table, "dataset.step_seconds=0.5")[1] == ""


@pytest.mark.slow
def test_nothing_speaks_of_a_signal_that_a_table_lacks(cli, table):
    table.to_csv("a.csv", index=False)
    words = ["dataset=table", "dataset.root=a.csv"]
    assert "4 electrodes\n" in cli("check", *words, "report=false").out
    vector = cli("check", *words, "dataset.ignore=[POW.O1.Alpha]", "report=false").out
    assert "from 3 subjects\n" in vector
    cli("train", *words, "split=kfold_people", "split.allow_fewer=true", "save=final", "out=run")
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "from a recording.</dd>" in page
    assert "cannot predict from a recording" in cli("predict", "run", "a.csv").err


def test_info_proposes_a_timetable_and_the_time_column_is_used(cli):
    write_recordings(Path("study"))
    shown = cli("info", "study").out
    assert "Not matched" not in shown
    assert "dataset.labels=" in shown.splitlines()[-1]
    words = ["dataset.root=study", "dataset.pattern='P{subject}.csv'", "model=ridge"]
    windows, _ = windows_and_warnings(
        "dataset=folder", "dataset.labels=study/timetable.csv", *words
    )
    assert not names_in(windows.account, "channel", used=False)
    assert "time" in names_in(windows.account, "column", used=True)


@pytest.mark.parametrize("step", [1, 0.11, 0.9])
def test_no_sequence_spans_a_row_that_is_left_out(read, table, step):
    table.loc[2, POWERS[0]] = np.nan
    shuffled = pd.concat([table, table[5:7]]).sample(frac=1, random_state=0)
    windows, _ = read(shuffled, "window.sequence=2", "model=ridge", f"dataset.step_seconds={step}")
    assert windows.table["part"][:9].tolist() == [0, 0, 1, 1, 0, 0, 0, 0, 0]
    assert (np.diff(windows.table[PLACE][:4]) == 1).tolist() == [True, False, True]
