"""Folders, manifests and tables of labels lose, join and renumber nothing in silence."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import eegemo
from eegemo.core.account import collect_account
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from eegemo.datasets.path_pattern import MEANINGFUL_NAMES, PathPattern, propose_pattern
from tests.support.recordings import NAMES, noise, write_edf, write_lines
from tests.support.trials import all_trials, classes_of

SUBJECTS = ("01", "02", "03")
BY_TRIAL = "{subject}/{trial}.npz"
QUICK = ["feature=de", "model=knn", "window.seconds=1", "report=false"]
strict = pytest.mark.filterwarnings("error::eegemo.DataWarning")
lenient = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_study(*names, root="study"):
    """Give every subject a recording of each name."""
    paths = [Path(root, subject, f"{name}.npz") for subject in SUBJECTS for name in names]
    for seed, path in enumerate(paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, data=noise(3, 512, seed), sfreq=128, channels=NAMES)


def table(*lines):
    return write_lines(Path(f"table{len(list(Path().glob('*.csv')))}.csv"), lines)


def labels_of(numbers, subjects=SUBJECTS):
    return [f"{s},{n},{'calm' if n % 2 else 'tense'}" for s in subjects for n in numbers]


def folder(pattern=BY_TRIAL, **keys):
    return Dataset.from_dict({"name": "folder", "root": "study", "pattern": pattern, **keys})


def labelled(rows, **keys):
    return folder(labels=table("subject,trial,label", *rows), **keys)


def words_of(pattern, root="study"):
    return ["dataset=folder", f"dataset.root={root}", f"dataset.pattern='{pattern}'"]


def account_of(dataset):
    """Return the names under each heading, as `(kind, used, reason)`, of what listing notes."""
    with collect_account() as account:
        dataset.sources()
    return {(e["kind"], e["where"], e["used"], e["reason"]): e["names"] for e in account.to_list()}


@lenient
def test_paths_count_from_zero_and_the_table_from_one(cli):
    write_study(0, 1, 2, 3)
    labels = table("subject,trial,label", *labels_of([1, 2, 3, 4]))
    error = cli("train", *words_of(BY_TRIAL), f"dataset.labels={labels}", *QUICK).refusal()
    assert "counts from 1 and the trials from 0" in " ".join(error.split())
    assert "subtract 1" in " ".join(error.split())
    assert classes_of(labelled(labels_of([0, 1, 2, 3])))[:2] == ["tense", "calm"]


def test_paths_that_count_from_zero_are_named_even_if_no_row_is_over():
    write_study(0, 1, 2, 3)
    with pytest.warns(DataWarning, match="no row for trial 0"):
        labelled(labels_of([1, 2, 3])).sources()


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (
            labels_of([1, 2, 3], ["01"]) + labels_of([4, 5, 6], ["02", "03"]),
            "For subject 02, the table counts from 4 and the trials from 1.*subtract 3",
        ),
        (
            labels_of([1, 2, 3], ["01", "02", "O3"]),
            "Only the table has subject O3, and only the recordings have 03",
        ),
        (
            [*labels_of([1, 2, 3])[:-1], "01,33,calm"],
            r"line 10\), and no row for 1 trial \(such as subject 03, trial 3\). Check those rows",
        ),
    ],
)
@lenient
def test_a_join_that_is_unmatched_on_both_sides_is_refused_with_its_cause(rows, cause):
    write_study(1, 2, 3)
    with pytest.raises(UserError, match=f"{cause}.*dataset.unmatched=skip"):
        labelled(rows).sources()
    assert len(labelled(rows, unmatched="skip").sources()) == 9


@lenient
def test_ordinary_partial_tables_stay_usable():
    write_study(1, 2, 3)
    rows = labels_of([1, 2, 3])
    assert len(labelled(rows[1:]).sources()) == 9  # One trial is unrated.
    assert len(labelled(rows[1:], exclude=["03"]).sources()) == 6
    Path("study/02/2.npz").unlink()
    assert len(labelled(rows).sources()) == 8
    assert len(labelled(["01,1,", *rows[1:]]).sources()) == 8  # An empty cell is a match.


@lenient
def test_a_table_that_counts_otherwise_is_refused_for_any_data_set():
    labels = table("subject,trial,label", *labels_of([2, 3, 4, 5], ["1"]))
    keys = {"name": "simulated", "n_subjects": 1, "n_trials": 4, "seconds": 2, "labels": labels}
    with pytest.raises(UserError, match="counts from 2 and the trials from 1"):
        all_trials(Dataset.from_dict(keys))
    assert all_trials(Dataset.from_dict(keys | {"unmatched": "skip"}))[0].label is None


@lenient
def test_a_bids_table_of_trials_that_counts_otherwise_is_refused():
    eeg = Path("bids/sub-01/eeg")
    eeg.mkdir(parents=True)
    write_edf(eeg / "sub-01_task-film_eeg.edf", noise(3, 12 * 128), seconds=12)
    events = [f"{onset}\t2\tclip" for onset in (1, 4, 7)]
    write_lines(eeg / "sub-01_task-film_events.tsv", ["onset\tduration\ttrial_type", *events])
    eeg.with_name("beh").mkdir()
    ratings = ["trial\tvalence\tmood", "2\t1\tx", "3\t9\tx", "4\t2\tx"]
    write_lines(eeg.with_name("beh") / "sub-01_task-film_beh.tsv", ratings)
    keys = {"name": "bids", "root": "bids", "events": ["clip"], "target": "valence"}
    with pytest.raises(UserError, match="table counts from 2 and the trials from 1"):
        Dataset.from_dict(keys).sources()
    account = account_of(Dataset.from_dict(keys | {"unmatched": "skip"}))
    assert account["row", "sub-01_task-film_beh.tsv", False, "no trial matches"] == ["4"]


@strict
def test_ratings_with_exponents():
    write_study(1, 2)
    rows = [f"{s},{cells}" for s in SUBJECTS for cells in ("1,2.500E+00", "2,7.500e0")]
    keys = {"target": "valence", "threshold": 5}
    dataset = folder(labels=table("subject,trial,valence", *rows), **keys)
    assert classes_of(dataset) == ["low", "high"] * 3
    in_every_column = ["trial;valence", "1.000e+00;2.500E+00", "2E+00;7.500E+00"]
    assert classes_of(folder(labels=table(*in_every_column), **keys)) == ["low", "high"] * 3
    with pytest.raises(UserError, match="line 2: valence 'seven' is not a number"):
        folder(labels=table("subject,trial,valence", "01,1,seven", *rows[1:]), **keys).sources()


@lenient
def test_a_threshold_for_a_column_without_any_number_is_refused():
    write_study(1, 2)
    labels = table("trial,valence", "1,2 of 9", "2,7 of 9")
    words = [*words_of(BY_TRIAL), f"dataset.labels={labels}", "dataset.threshold=5", *QUICK]
    with pytest.raises(UserError, match=r"no cell of the column valence of table0.csv is one"):
        eegemo.evaluate(eegemo.configure(*words, "out=run"))


@strict
def test_clips_numbered_by_class():
    write_study("calm_1", "calm_2", "tense_1", "tense_2")
    pattern = "{subject}/{label}_{stimulus}.npz"
    with pytest.warns(DataWarning, match=r"Is that one clip\?.*stimuli_by_class=true"):
        all_trials(folder(pattern))
    for answer, n_clips in ((True, 4), (False, 2)):
        trials = all_trials(folder(pattern, stimuli_by_class=answer))
        assert len({trial.stimulus for trial in trials}) == n_clips


@pytest.mark.slow
@lenient
def test_signed_classes_read_back_from_the_manifest_of_a_check(cli):
    write_study("1_+ve", "2_-ve", "3_+ve", "4_-ve")
    words = words_of("{subject}/{trial}_{label}.npz")
    paths = [path.relative_to("study").as_posix() for path in sorted(Path("study").glob("*/*"))]
    assert propose_pattern(paths) == "{subject}/{trial}_{label}.npz"
    printed = cli("check", *words, "report=false", "out=check").ok().out
    assert "dataset=manifest" in printed
    assert set(pd.read_csv("check/trials.csv")["label"]) == {"'+ve", "'-ve"}
    manifest = Dataset.from_dict({"name": "manifest", "root": "check/trials.csv"})
    assert classes_of(manifest) == ["+ve", "-ve"] * 6


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
@lenient
def test_a_folder_whose_name_is_not_utf_8(cli):
    root = os.fsdecode(b"st\xe4dy")
    write_study("1_joy", "2_sad", "3_joy", "4_sad", root=root)
    Path(root, "03").rename(Path(root, os.fsdecode(b"M\xfcller")))
    words = words_of("{subject}/{trial}_{label}.npz", root)
    cli("train", *words, *QUICK, "save=final", "out=run").ok()
    assert set(eegemo.load_run("run").predictions["subject"]) == {"01", "02", "Müller"}
    # The check finds the folder by the run's keys, and its manifest finds the files again.
    assert "dataset=manifest" in cli("check", "run", "report=false").ok().out


def test_a_pattern_of_nine_names_on_a_long_file_name():
    """A regular expression would take years over the paths that do not match."""
    name = "_".join(["x"] * 120)
    nine_names = PathPattern("{subject}_{b}_{c}_{d}_{e}_{f}_{g}_{h}_{i}.edf")
    assert nine_names.match(f"{name}.bdf") is None
    assert nine_names.match(f"{name}.edf")["i"] == name[16:]
    assert PathPattern("{subject}" + "_*" * 8 + "-{i}.edf").match(f"{name}.edf") is None
    assert PathPattern("_".join(f"{{{n}}}" for n in MEANINGFUL_NAMES) + "-a").is_ambiguous(
        name + "-a"
    )


REGEX_OF_TOKEN = {"*": "[^/]*", "**/": "(?:[^/]+/)*", "{x}": "[^/]+", "{subject}": "(?P=subject)"}


@settings(max_examples=150)
@given(
    st.lists(st.sampled_from([*REGEX_OF_TOKEN, "_", "/", "a"]), min_size=1, max_size=6),
    st.lists(st.text("aA_", min_size=1, max_size=5), min_size=1, max_size=3).map("/".join),
)
def test_a_pattern_reads_a_path_as_its_regular_expression_does(tokens, path):
    text = "".join(tokens)
    regex = ""
    for token in re.findall(r"\{\w+\}|\*\*/|.", text):
        is_first = token.startswith("{") and f"<{token[1:-1]}>" not in regex
        regex += f"(?P<{token[1:-1]}>[^/]+?)" if is_first else REGEX_OF_TOKEN.get(token, token)
    expected = re.fullmatch(regex, path, re.IGNORECASE)
    assert PathPattern(text).match(path) == (expected.groupdict() if expected else None)


@lenient
def test_the_account_of_a_folder_and_its_table():
    write_study(0, 1, 2)
    Path("study/notes.docx").touch()
    Path("study/stray.edf").touch()
    classes = ("calm", "tense", "rest", "calm")
    rows = [f"{s},{n},{name},a,30" for s in SUBJECTS[:2] for n, name in enumerate(classes)]
    labels = table("subject,trial,label,site,age", *rows)
    keys = {"exclude": ["03"], "factors": ["site"], "class_map": ["calm", "tense"]}
    account = account_of(folder(labels=labels, **keys))
    left_out = {key[3]: names for key, names in account.items() if not key[2]}
    assert left_out == {
        "in no format of recordings": ["notes.docx"],
        "no match for dataset.pattern": ["stray.edf"],
        "of a subject who is not chosen": ["03/0.npz", "03/1.npz", "03/2.npz"],
        "no trial matches": ["5", "9"],
        "not in dataset.target or dataset.factors": ["age"],
        "dataset.class_map has no class for that label": ["01/1/3", "02/1/3"],
    }
    assert account["row", "table0.csv", True, "for their trials"] == ["2-4", "6-8"]
    assert account["column", "table0.csv", True, "as factors"] == ["site"]
    [renumbered] = [names for key, names in account.items() if "new trial numbers" in key[3]]
    assert len(renumbered) == 6


@lenient
def test_the_account_of_a_manifest():
    write_study(1)
    rows = [f"study/{subject}/1.npz,{subject},joy,7,3" for subject in SUBJECTS]
    root = table("path,subject,label,valence,arousal", *rows)
    keys = {"name": "manifest", "root": root, "target": "valence", "subjects": ["01", "03"]}
    account = account_of(Dataset.from_dict(keys))
    assert {key[3]: names for key, names in account.items()} == {
        "for trials that are numbered by position, path and start": ["2", "4"],
        "of a subject who is not chosen": ["3"],
        "to find the samples": ["path"],
        "to name and order the trials": ["subject"],
        "for the classes": ["valence"],
        "not in dataset.target or dataset.factors": ["arousal", "label"],
    }
