import errno
import os
import shutil
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest

import eegemo
from eegemo import UserError
from eegemo.core.output_folder import RUN, OutputFolder
from eegemo.evaluation import cross_validation
from tests.support.commands import (
    QUICK,
    SMALL_DATA,
    TINY_NETWORK,
    balanced,
    evaluate,
    results_in,
    run_apart,
)
from tests.support.deap import random_deap, write_deap

FOLDS = [*SMALL_DATA, *TINY_NETWORK, "split=kfold", "split.folds=4", "report=false"]


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("unbroken"), *FOLDS)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A run of the QUICK keys, which tests only read or copy."""
    return evaluate(tmp_path_factory.mktemp("finished"), *QUICK)


def test_a_run_folder_holds_what_is_promised(cli, tmp_path):
    shown = cli("train", *QUICK, "out=run").ok()
    results = results_in("run")
    assert {key: results[key] for key in list(results)[:9]} == {
        "format": 4,
        "dataset": "simulated",
        "feature": "de",
        "model": "knn",
        "classes": ["negative", "positive"],
        "n_windows": 216,
        "simulated": True,
        "leaky": False,
        "transductive": False,
    }
    assert set(results["metrics"]["macro_f1"]) == {"mean", "std", "ci95"}
    header = "subject,session,trial,start,fold,label,predicted,p_negative,p_positive\n01,"
    assert (tmp_path / "run/predictions.csv").read_text().startswith(header)
    assert [path.stem for path in eegemo.load_run("run").models] == [f"subject-0{n}" for n in "123"]
    assert "Majority class" in shown.out and "SIMULATED" in shown.out


@pytest.mark.slow
@pytest.mark.parametrize("word", ["split.unit=window", "normalize=subject"])
def test_leaky_and_transductive_runs_are_marked(cli, word):
    flag = "leaky" if "window" in word else "transductive"
    assert flag.upper() in cli("train", *QUICK, word, "out=run").ok().out
    assert results_in("run")[flag]


@pytest.mark.slow
@pytest.mark.parametrize("split", ["holdout", "kfold", "loso", "session", "first_trials"])
@pytest.mark.parametrize("normalize", ["train", "window", "none", "subject"])
def test_every_split_and_scaling_finds_a_strong_signal(tmp_path, split, normalize):
    words = ["dataset.effect=4", "dataset.n_trials=24", f"split={split}", f"normalize={normalize}"]
    assert balanced(evaluate(tmp_path, *QUICK, *words)) > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("effect", "low", "high"), [(1, 0.65, 0.95), (0, 0.38, 0.62)])
def test_the_default_data_are_learnable_but_not_trivial(tmp_path, effect, low, high):
    run = evaluate(tmp_path, "model=svm", f"dataset.effect={effect}", "report=false")
    assert low < balanced(run) < high


@pytest.mark.slow
@pytest.mark.parametrize(
    ("save", "names"),
    [("auto", []), ("final", ["final"]), ("all", [f"pooled-fold-{n}" for n in "123"])],
)
def test_folds_keep_their_models_only_when_asked(tmp_path, save, names):
    run = evaluate(tmp_path, *QUICK, "split=loso", f"save={save}")
    assert [path.stem for path in run.models] == names


@pytest.mark.slow
def test_seed_zero_repeats_and_another_seed_does_not(unbroken, tmp_path):
    alone = [*FOLDS, "dataset.subjects=[02]", "split.only_fold=3"]
    expected = unbroken.predictions.query("subject == '02' and fold == 3").reset_index(drop=True)
    pd.testing.assert_frame_equal(evaluate(tmp_path / "a", *alone).predictions, expected)
    assert not evaluate(tmp_path / "b", *alone, "seed=1").predictions.equals(expected)


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["ctrl_c", "kill"])
def test_a_killed_run_resumes_to_the_same_predictions(unbroken, tmp_path, ending):
    if ending == "ctrl_c" and sys.platform == "win32":
        pytest.skip("Windows sends Ctrl-C only to a whole console")
    line = [sys.executable, "-m", "eegemo.train", *FOLDS, f"out={tmp_path}"]
    # A background job ignores Ctrl-C, and the new process would inherit that.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        process = subprocess.Popen(line, stderr=subprocess.PIPE, text=True)
    finally:
        signal.signal(signal.SIGINT, usual)
    with process:
        while len(list(tmp_path.glob("cells/*.safetensors"))) < 2 and process.poll() is None:
            time.sleep(0.005)
        if ending == "ctrl_c":
            process.send_signal(signal.SIGINT)
        else:
            process.kill()
        assert "Traceback" not in process.communicate()[1]
    killed_statuses = (-9, 1)  # the second is Windows'
    assert process.returncode in ((130,) if ending == "ctrl_c" else killed_statuses)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.glob("cells/*.safetensors")}
    assert 2 <= len(kept) < 12
    evaluate(tmp_path, *FOLDS)
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    for name in ("predictions.csv", "curves.csv"):
        assert (tmp_path / name).read_bytes() == (unbroken.folder / name).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("writes", range(0, 11, 2))
def test_a_full_disk_is_explained_and_the_run_resumes(cli, tmp_path, finished, writes):
    allowed = iter(range(writes))

    def fsync(descriptor):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "the disk is full" in cli("train", *QUICK, "out=run").refusal()
    assert not list(tmp_path.rglob("*.partial")) and not (tmp_path / "run/results.json").exists()
    pd.testing.assert_frame_equal(evaluate("run", *QUICK).predictions, finished.predictions)


@pytest.mark.slow
def test_a_run_never_overwrites_another(cli, tmp_path, monkeypatch):
    cli("train", *QUICK).ok()
    cli("train", *QUICK).ok()
    first, _ = sorted((tmp_path / "runs").iterdir())
    before = (first / "results.json").read_bytes()
    monkeypatch.setattr(cross_validation, "fit_fold", None)
    cli("train", *QUICK, f"out={first}").ok()
    assert "seed was 0, now 1" in cli("train", *QUICK, "seed=1", f"out={first}").refusal()
    assert "holds other files" in cli("train", *QUICK, "out=runs").refusal()
    assert (first / "results.json").read_bytes() == before


@pytest.mark.slow
def test_a_folder_in_use_is_refused(tmp_path):
    with OutputFolder(tmp_path, RUN).claim():
        assert "Another run is writing" in run_apart("train", *QUICK, f"out={tmp_path}").refusal()


@pytest.mark.slow
def test_changed_data_are_not_mixed_into_a_run(tmp_path):
    words = [
        "dataset=deap",
        f"dataset.root={tmp_path}/d",
        "feature=de",
        "model=knn",
        "report=false",
    ]
    write_deap(tmp_path / "d", *random_deap(1, seconds=2))
    evaluate(tmp_path / "run", *words)
    write_deap(tmp_path / "d", *random_deap(2, seconds=2))
    for _ in ("finished", "unfinished"):
        with pytest.raises(UserError, match="have changed"):
            evaluate(tmp_path / "run", *words)
        (tmp_path / "run/results.json").unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("results.json", lambda text: text.replace('"format": 4', '"format": 5'), "Upgrade eegemo"),
        ("results.json", lambda text: text[:50], "damaged"),
        ("results.json", lambda text: text.replace('"chance"', '"luck"'), "damaged: chance"),
        ("predictions.csv", lambda text: text[:400], "damaged"),
        ("config.yaml", lambda text: "", "damaged"),
    ],
)
def test_a_damaged_or_newer_run_is_refused(tmp_path, finished, name, change, message):
    shutil.copytree(finished.folder, tmp_path, dirs_exist_ok=True)
    (tmp_path / name).write_text(change((tmp_path / name).read_text("utf-8")), "utf-8")
    with pytest.raises(UserError, match=message):
        eegemo.load_run(tmp_path)
