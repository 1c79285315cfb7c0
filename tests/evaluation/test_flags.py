"""`same_stimuli` wherever a score goes, and flags through merged jobs and older files."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import eegemo
from eegemo import DataWarning
from eegemo.analysis.comparison import compare
from eegemo.analysis.merging import merge_runs
from eegemo.evaluation.run import warn_of_unpredicted
from eegemo.legacy.stimuli import infer_same_stimuli
from eegemo.reporting.caveats import caveats, describe_unpredicted
from tests.support.commands import QUICK, ROOT, balanced, evaluate
from tests.support.recordings import csv_lines, write_lines


@pytest.fixture(scope="module")
def films(tmp_path_factory):
    """Two subjects see 12 clips twice. Each clip has its own signature, and no class has one."""
    folder, rng = tmp_path_factory.mktemp("films"), np.random.default_rng(0)
    rows = ["path,subject,session,stimulus,label,start,end"]
    for subject in "ab":
        gains = np.repeat(rng.lognormal(2, 1, (4, 12)), 256, axis=1)
        for session in (1, 2):
            name, data = f"{subject}{session}.csv", gains * rng.normal(size=gains.shape)
            write_lines(folder / name, csv_lines(data, ["TP9", "AF7", "AF8", "TP10"]))
            rows += [
                f"{name},{subject},{session},clip{n},{'xy'[n % 2]},{2 * n},{2 * n + 2}"
                for n in range(12)
            ]
    write_lines(folder / "study.csv", rows)
    data = ["dataset=manifest", f"dataset.root={folder}/study.csv", "dataset.sfreq=128"]
    return [*data, "feature=de", "model=knn", "model.k=1", "validation=false", "report=false"]


@pytest.mark.slow
def test_repeated_clips_score_nothing_by_default_and_are_flagged_otherwise(films, cli, tmp_path):
    leak_free = evaluate(tmp_path / "sound", *films, "split=kfold")
    assert (
        leak_free.config["split"]["unit"] == "stimulus"
        and "stimuli" in leak_free.results["protocol"]
    )
    assert leak_free.results["same_stimuli"] is False and balanced(leak_free) < 0.7
    assert evaluate(tmp_path / "sound", *films, "split=kfold").results == leak_free.results

    assert "SAME_STIMULI" in cli("train", *films, "split.unit=trial", "out=leak").ok().out
    run = eegemo.load_run("leak")
    assert run.flags == ["same_stimuli"] and balanced(run) > 0.85
    assert eegemo.load_model(run.models[0]).about["same_stimuli"] is True
    assert "SAME_STIMULI" in cli("info", run.models[0]).ok().out
    assert "SAME_STIMULI" in cli("report", "leak").ok().out
    written = ["leak/report.html", "leak/figures/confusion.svg", "comparison_figures/scores_1.svg"]
    for name in (*written, "comparison.html", "comparison.tex", "comparison.csv"):
        assert "same_stimuli" in (tmp_path / name).read_text("utf-8").lower().replace("\\", "")


@pytest.mark.slow
def test_the_audit_holds_out_repeated_clips(films, tmp_path):
    words = [*films, "split.unit=window", "audit.permutations=1", f"out={tmp_path}"]
    audit = eegemo.audit_leakage(eegemo.configure(*words))
    assert "whole stimuli" in audit.results["sound_protocol"]
    assert (audit.results["same_stimuli"], audit.results["stimulus_only"]) == (False, 0.5)
    assert audit.runs["window_split"].flags == ["leaky", "same_stimuli"]


@pytest.mark.parametrize(
    ("dataset", "protocol", "shared", "expected"),
    [
        ("seed", "20% of whole trials held out, one model per subject", ["stimulus"], True),
        ("seed", "20% of whole trials held out, one model per subject", [], False),
        ("deap", "each subject held out in turn, one model for everyone", ["stimulus"], False),
        ("manifest", "each subject held out in turn, one model for everyone", ["stimulus"], None),
        ("manifest", "each subject held out in turn, one model for everyone", [], False),
        # A model does not record what its sides shared.
        ("seed", "20% of whole trials held out, one model per subject", None, None),
        ("seed", "each session held out in turn, one model per subject", None, True),
        ("seed", "10 folds of whole stimuli, one model for everyone", None, False),
        ("faced", "each subject held out in turn, one model for everyone", None, True),
        ("faced", "20% of whole trials held out, one model per subject", None, False),
        ("manifest", "20% of whole trials held out, one model per subject", None, None),
    ],
)
def test_format_1_is_never_said_to_be_clear_unless_it_is(dataset, protocol, shared, expected):
    record = {"dataset": dataset, "protocol": protocol}
    record |= {} if shared is None else {"shared_by_both_sides": shared}
    assert infer_same_stimuli(record) is expected


def test_a_format_1_run_that_cannot_tell_says_so(tmp_path):
    run = eegemo.load_run(ROOT / "tests/fixtures/format_1/run")
    folder = shutil.copytree(run.folder, tmp_path / "run")
    stored = json.loads((folder / "results.json").read_text("utf-8"))
    (folder / "results.json").write_text(json.dumps(stored | {"dataset": "manifest"}), "utf-8")
    unknown = eegemo.load_run(folder)
    assert "may have had them" in " ".join(caveats(unknown))
    assert "may have had them" not in " ".join(caveats(run))


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    """One run of two folds, whole and as a job for each subject and fold."""
    folder = tmp_path_factory.mktemp("jobs")
    words = [*QUICK, "split=kfold", "split.folds=2", "validation=false"]
    parts = [
        evaluate(folder / f"{n}{k}", *words, f"dataset.subjects={n}", f"split.only_fold={k}")
        for n in (1, 2)
        for k in (1, 2)
    ]
    return evaluate(folder / "whole", *words, "dataset.subjects=[1,2]"), parts


@pytest.mark.slow
def test_jobs_split_by_fold_and_subject_merge_into_the_whole_run(jobs):
    whole, parts = jobs
    (merged,) = merge_runs(parts[::-1])
    for key in ("n_windows", "class_counts", "protocol", "chance"):
        assert merged.results[key] == whole.results[key]
    assert balanced(merged) == pytest.approx(balanced(whole))
    assert len(merged.results["merged_from"]) == len(merged.results["cells"]) == 4
    assert len(compare([whole, *parts])) == 1


@pytest.mark.slow
def test_a_fold_is_never_counted_twice_nor_a_part_ranked_with_the_whole(jobs):
    whole, parts = jobs
    assert len(merge_runs([parts[0], parts[0], parts[1]])) == 2
    titles = [group.title for group in compare([whole, parts[0], parts[2]])]
    assert [title.endswith("fold 1 alone") for title in titles] == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["leaky", "same_stimuli"])
@pytest.mark.parametrize("index", range(4))
def test_a_merged_run_has_the_flag_of_any_job(jobs, flag, index):
    parts = list(jobs[1])
    parts[index] = replace(parts[index], results=parts[index].results | {flag: True})
    assert [flag in run.flags for run in merge_runs(parts)] == [True]


@pytest.mark.slow
def test_pooled_folds_merge_and_name_the_folds_until_all_are_there(tmp_path):
    words = [*QUICK, "split=loso", "validation=false"]
    parts = [evaluate(tmp_path / f"{k}", *words, f"split.only_fold={k}") for k in (1, 2, 3)]
    assert merge_runs(parts[::2])[0].results["protocol"].endswith(", folds 1, 3 alone")
    (merged,) = merge_runs(parts)
    assert merged.results["protocol"] == "each subject held out in turn, one model for everyone"
    assert balanced(merged) == pytest.approx(np.mean([balanced(run) for run in parts]))


def test_a_run_that_never_predicts_a_class_says_so_once(cli, tmp_path, recwarn):
    words = [*QUICK, "dataset.n_trials=7", "dataset.n_subjects=1", "model.k=30", "validation=false"]
    shown = cli("train", *words, "out=run").ok()
    assert (shown.out + shown.err).count("never predicted positive") == 1 and not recwarn
    assert json.loads((tmp_path / "run/results.json").read_text())["never_predicted"] == [
        "positive"
    ]
    with pytest.warns(DataWarning, match="never predicted positive"):
        warn_of_unpredicted(eegemo.load_run("run"))


@pytest.mark.slow
def test_so_does_a_run_in_which_only_some_subjects_miss_one(jobs):
    table = jobs[0].predictions.assign(predicted=lambda rows: rows["label"])
    assert describe_unpredicted(replace(jobs[0], predictions=table)) is None
    table.loc[table["subject"] == "01", "predicted"] = "negative"
    assert "for 1 of 2 subjects" in describe_unpredicted(replace(jobs[0], predictions=table))
