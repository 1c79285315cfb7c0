"""What can go wrong between a user's table and a score."""

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning, UserError
from tests.support.commands import balanced, evaluate
from tests.support.recordings import noise, write_edf, write_lines

pytestmark = pytest.mark.filterwarnings("ignore::eegemo.DataWarning")


@pytest.fixture
def study(tmp_path):
    """Writes a table of two files a subject, each cut into five rows; returns its words.

    Each file has gains of its own, and nothing else tells the classes apart.
    """
    for file in range(8):
        gains = np.random.default_rng(file).uniform(0.05, 0.3, (3, 1))
        write_edf(tmp_path / f"{file}.edf", np.round(gains * noise(3, 2560, file)), seconds=20)

    def write(label, stimulus=lambda file, row: row):
        rows = [
            f"{file}.edf,{file // 2},{label(file, row)},{stimulus(file, row)},"
            f"{4 * row},{4 * row + 4}"
            for file in range(8)
            for row in range(5)
        ]
        write_lines(tmp_path / "study.csv", ["path,subject,label,stimulus,start,end", *rows])
        root = f"dataset.root={tmp_path}/study.csv"
        return ["dataset=manifest", root, "feature=de", "model=knn", "report=false"]

    return write


def by_file(file, row):
    return ("None", "Stress")[file % 2]


def by_row(file, row):
    return ("None", "Stress")[row % 2]


@pytest.mark.slow
def test_cutting_one_class_recordings_into_rows_is_marked_as_leaky(study, tmp_path):
    with pytest.warns(DataWarning, match="marked as leaky"):
        run = evaluate(tmp_path / "a", *study(by_file), "split.unit=trial")
    assert run.flags == ["leaky"] and balanced(run) > 0.9
    assert eegemo.load_model(run.models[0]).about["leaky"]
    words = study(by_file)
    for _ in range(2):  # the second finds the finished run, whose split the data settled
        with pytest.warns(DataWarning, match="whole subjects are held out"):
            assert evaluate(tmp_path / "b", *words).flags == []
    assert evaluate(tmp_path / "c", *study(by_row)).flags == []


@pytest.mark.slow
def test_the_audit_of_such_rows_holds_out_people_and_permutes_recordings(study, tmp_path):
    words = [*study(by_file), "audit.permutations=39", f"out={tmp_path}/audit"]
    found = eegemo.audit_leakage(eegemo.configure(*words)).results
    assert "whole subjects" in found["sound_protocol"]
    assert found["window_split"] > 0.9 and found["p_value"] > 0.05
    assert len(set(found["permutation"]["scores"])) <= 8  # four subjects' two files can only swap


@pytest.mark.slow
def test_runs_on_an_edited_table_are_not_ranked_together(study, tmp_path):
    first = evaluate(tmp_path / "a", *study(by_row), "split=loso")
    second = evaluate(tmp_path / "b", *study(by_file), "split=loso", "model=logreg")
    assert eegemo.compare_runs(first, second)["protocol"].nunique() == 2


@pytest.mark.slow
def test_regrouped_stimuli_do_not_resume_an_old_run(study, tmp_path):
    evaluate(tmp_path / "a", *study(by_row), "split.unit=stimulus")
    with pytest.raises(UserError, match="have changed"):
        evaluate(
            tmp_path / "a", *study(by_row, lambda file, row: file + row), "split.unit=stimulus"
        )


@pytest.mark.slow
def test_a_misspelt_class_is_pointed_out(study, tmp_path):
    with pytest.warns(DataWarning, match="Only one trial has the class Stres"):
        evaluate(tmp_path / "a", *study(lambda *at: "Stres" if at == (0, 1) else by_row(*at)))


def test_each_person_is_cut_at_their_own_median_over_all_their_recordings(study, tmp_path):
    words = study(by_file)
    # Subject 1 rates everything above subject 0, and each rates their second file higher.
    rows = [f"{file}.edf,{file // 2},{2 * file + 1}" for file in range(4)]
    write_lines(tmp_path / "study.csv", ["path,subject,valence", *rows])
    windows = eegemo.configure(*words, "dataset.threshold=median").windows()
    assert [windows.classes[label] for label in windows.trials()["label"]] == ["low", "high"] * 2
