"""The order of a table's rows changes no result, and runs that depended on it still resume."""

import random
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eegemo
from eegemo.core.errors import DataWarning, UserError
from eegemo.datasets.base import Dataset
from eegemo.datasets.row_order import sessions_in_order
from eegemo.evaluation import cross_validation
from tests.fixtures import make_format_3_unsorted as unsorted
from tests.fixtures.make_format_3 import FOLDER
from tests.support.recordings import NAMES, noise, write_edf, write_lines
from tests.support.trials import all_trials


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def manifest(*lines, **keys):
    """Write a manifest, and a recording for each file that it names."""
    for name in {line.split(",")[0] for line in lines[1:]}:
        write_edf(Path(name), noise(3, 8 * 128), seconds=8)
    table = write_lines(Path(f"study{len(list(Path().glob('*.csv')))}.csv"), lines)
    return Dataset.from_dict({"name": "manifest", "root": table, **keys})


def remove_later_keys(config):
    """Make a run's `config.yaml` as release 0.3 wrote it."""
    lines = config.read_text("utf-8").splitlines()
    later_keys = ("  row_order:", "  unmatched:", "  stimuli_by_class:", "  stimulus_column:")
    write_lines(config, [line for line in lines if not line.startswith(later_keys)])


def numbers_and_labels(dataset):
    return [(trial.number, trial.label) for trial in all_trials(dataset)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_one_manifest_in_three_row_orders():
    rows = []
    for index, subject in enumerate(("s1", "s2", "s10")):
        for offset, session in enumerate(("pre", "post")):
            path = Path(f"{subject}_{session}.edf")
            channels = NAMES[index:] + NAMES[:index]
            write_edf(path, noise(3, 14 * 128, seed=2 * index + offset), channels, seconds=14)
            spans = [(0, 2), (1, 4), (5, 7), (8, 10), (10, 12), (12, 14)]  # Two are linked.
            for (start, end), label in zip(spans, ["joy", "Joy", "sad"] * 2, strict=True):
                rows.append(f"{path},{subject},{session},{label},{start},{end}")

    outcomes = []
    orders = [rows, rows[::-1], random.Random(0).sample(rows, len(rows))]
    for index, order in enumerate(orders):
        write_lines(Path(f"{index}.csv"), ["path,subject,session,label,start,end", *order])
        words = ["dataset=manifest", f"dataset.root={index}.csv", "feature=de", "model=knn"]
        words += ["window.seconds=1", "split=kfold", "split.folds=2", "split.unit=trial"]
        experiment = eegemo.configure(*words, "report=false", f"out=run{index}")
        run = eegemo.evaluate(experiment)
        outcomes.append((run.summary.data_digest, (run.folder / "predictions.csv").read_bytes()))
    assert outcomes[0] == outcomes[1] == outcomes[2]
    assert list(run.predictions["subject"].unique()) == ["s1", "s2", "s10"]
    assert list(run.predictions["session"].unique()) == ["pre", "post"]


@pytest.mark.filterwarnings("error::eegemo.DataWarning")
def test_a_sorted_manifest_gives_the_sources_that_it_gave_as_listed():
    lines = ["path,subject,session,trial,label", "z.edf,2,pre,1,joy", "y.edf,2,pre,2,Joy"]
    lines += ["x.edf,2,post,1,sad", "w.edf,10,pre,1,sad"]
    assert manifest(*lines).sources() == manifest(*lines, row_order="listed").sources()


def test_the_classes_of_events_cells_do_not_follow_the_rows():
    rows = ["a.edf,1,S1:calm; S2:tense", "b.edf,2,S2:tense; S1:calm"]
    for order in (rows, rows[::-1]):
        assert manifest("path,subject,events", *order)._marker_class_names() == ("calm", "tense")


def test_the_spelling_in_a_table_of_labels_does_not_follow_its_rows():
    rows = ["1,joy", "2,Joy"]
    for index, order in enumerate((rows, rows[::-1])):
        labels = write_lines(Path(f"labels{index}.tsv"), ["subject,label", *order])
        dataset = manifest("path,subject", "a.edf,1", "b.edf,2", labels=labels)
        assert numbers_and_labels(dataset) == [(1, "joy"), (1, "joy")]


@pytest.mark.parametrize(
    "sessions",
    [
        ["pre", "post", "follow-up"],
        ["Baseline", "PostTest"],
        ["day1_morning", "day1_evening", "day2_morning", "day10_morning"],
        ["first", "second", "third", "fourth"],
        ["train", "test"],
        ["2", "10"],
        ["calm", "pressure"],
    ],
)
def test_sessions_are_in_the_order_that_their_names_tell(sessions):
    assert sessions_in_order(sessions[::-1]) == sessions


def test_a_folder_orders_its_sessions_as_a_manifest_does():
    Path("study").mkdir()
    for session in ("post", "pre"):
        write_edf(Path(f"study/1_{session}_joy.edf"), noise())
    keys = {"name": "folder", "root": "study", "pattern": "{subject}_{session}_{label}.edf"}
    assert [trial.session for trial in all_trials(Dataset.from_dict(keys))] == ["pre", "post"]
    as_released = Dataset.from_stored(keys)
    assert [trial.session for trial in all_trials(as_released)] == ["post", "pre"]


def test_an_order_that_only_names_give_is_told():
    lines = ["path,subject,label", "sad.edf,1,sad", "joy.edf,1,joy"]
    with pytest.warns(DataWarning, match=r"line 3 \(joy.edf\) before line 2.*row_order=listed"):
        assert numbers_and_labels(manifest(*lines)) == [(1, "joy"), (2, "sad")]
    assert numbers_and_labels(manifest(*lines, row_order="listed")) == [(1, "sad"), (2, "joy")]
    with pytest.warns(DataWarning, match="in the order home and lab, and not in that of the rows"):
        manifest("path,subject,session,label", "a.edf,1,lab,x", "b.edf,1,home,y").sources()


def test_labels_that_may_count_unsorted_rows_are_refused_with_a_way_on():
    labels = write_lines(Path("labels.tsv"), ["subject,trial,label", "1,1,sad", "1,2,joy"])
    lines = ["path,subject,start,end", "a.edf,1,4,8", "a.edf,1,0,4"]
    with pytest.raises(UserError, match=r"goes by trial numbers.*dataset.row_order=listed"):
        manifest(*lines, labels=labels).sources()
    first, _ = all_trials(manifest(*lines, labels=labels, row_order="listed"))
    assert (first.label, first.position) == ("sad", 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_a_released_run_on_an_unsorted_manifest_resumes_and_is_audited(cli, monkeypatch):
    unsorted.write_study()
    shutil.copytree(FOLDER / "unsorted/run", "run", copy_function=shutil.copy)
    config = Path("run/config.yaml")
    config.write_text(config.read_text("utf-8").replace("labels.csv", f"{Path.cwd()}/labels.csv"))
    fitted_folds = []
    fit_fold = cross_validation.fit_fold

    def watched(planned, fold, *others):
        fitted_folds.append(fold.number)
        return fit_fold(planned, fold, *others)

    with monkeypatch.context() as patch:
        patch.setattr(cross_validation, "fit_fold", watched)
        found = eegemo.evaluate(eegemo.configure(*unsorted.WORDS, "out=run")).predictions
    assert fitted_folds == [3]
    expected = pd.read_csv(FOLDER / "unsorted/predictions.csv", dtype={"subject": str})
    for column in ("subject", "trial", "fold"):
        assert list(found[column]) == list(expected[column])
    np.testing.assert_allclose(found["p_joy"], expected["p_joy"], atol=1e-4)

    remove_later_keys(config)
    cli("audit", "run", "audit.permutations=19", "report=false").ok()

    # An audit that the release began by keys has such a run in its folder, and goes on with it.
    audit_folder = Path("run/audit")
    (audit_folder / "audit.json").unlink()
    remove_later_keys(audit_folder / "sound_split/config.yaml")
    cli("audit", *unsorted.WORDS, "audit.permutations=19", f"out={audit_folder}").ok()
