"""The real W&B client, offline, checked by reading back what it wrote."""

import csv
import json
import socket
import statistics
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wandb

from eegemo import DataWarning
from eegemo.evaluation import cross_validation
from eegemo.evaluation.flags import FLAGS
from eegemo.experiment.logger_settings import LoggerSettings
from eegemo.reporting.wandb_logger import log_table
from tests.support.commands import QUICK, SMALL_DATA, TINY_NETWORK, balanced, evaluate, results_in
from tests.support.wandb import logged_file, records, values

WANDB = LoggerSettings(name="wandb")


@pytest.mark.slow
def test_one_run_holds_config_curves_scores_tables_figures_and_models(cli, tmp_path):
    shown = cli("train", *SMALL_DATA, *TINY_NETWORK, "logger=wandb", "out=run").ok()
    folder, results = tmp_path / "run", results_in("run")
    assert "wandb sync" in shown.err
    run = records(folder, "run")[0]
    assert values(run.config.update)["model"]["width"] == 4 and "simulated" in run.tags

    history = [values(record.item) for record in records(folder, "history")]
    steps = {metric.glob_name: metric.step_metric for metric in records(folder, "metric")}
    for cell in ("subject-01", "subject-02", "subject-03"):
        assert [row[f"{cell}/epoch"] for row in history if f"{cell}/val_loss" in row] == [1, 2]
        assert steps[f"{cell}/*"] == f"{cell}/epoch"
    media = " ".join(history[-1])
    assert all(name in media for name in ("per_subject", "confusion_matrix", "figures/tsne"))

    summary = values(item for record in records(folder, "summary") for item in record.update)
    assert summary["balanced_accuracy"] == results["metrics"]["balanced_accuracy"]["mean"]
    (model,) = [artifact for artifact in records(folder, "artifact") if artifact.type == "model"]
    assert len(model.manifest.contents) == 3
    assert all(Path(entry.local_path).is_absolute() for entry in model.manifest.contents)
    assert summary["smoothing_seconds"] == 0 and "same_stimuli" in summary


@pytest.mark.slow
def test_a_sweeps_runs_share_a_group_and_a_repeat_adds_none(cli, tmp_path):
    for _ in range(2):
        cli("train", "-m", *QUICK, "seed=0,1", "logger=wandb", "out=my sweep").ok()
    for seed in (0, 1):
        assert records(tmp_path / f"my sweep/seed={seed}", "run")[0].run_group == "my sweep"
    sweep = tmp_path / "my sweep"
    assert "holds runs" in cli("info", "my sweep").ok().out
    assert records(sweep, "run")[0].run_group == "my sweep"
    table = json.loads(logged_file(sweep, "table"))
    scores = [row[table["columns"].index("balanced_accuracy")] for row in table["data"]]
    jobs = [results_in(sweep / f"seed={seed}")["metrics"] for seed in (0, 1)]
    expected = statistics.mean(job["balanced_accuracy"]["mean"] for job in jobs)
    assert statistics.mean(scores) == pytest.approx(expected)


@pytest.mark.slow
def test_the_mean_curve_covers_folds_that_stopped_early_or_were_resumed(cli, tmp_path, monkeypatch):
    words = [*SMALL_DATA, *TINY_NETWORK, "model.epochs=6", "model.patience=1", "model.lr=0.03"]
    words += ["report=false", "out=run"]
    fit_fold = cross_validation.fit_fold
    started = []

    def fail_in_the_second_fold(*arguments, **keys):
        started.append(True)
        if len(started) == 2:
            raise ZeroDivisionError
        return fit_fold(*arguments, **keys)

    monkeypatch.setattr(cross_validation, "fit_fold", fail_in_the_second_fold)
    failed = cli("train", *words)  # An error from this file counts as one in the user's code.
    assert failed.status == 1 and "ZeroDivisionError" in failed.err
    cli("train", *words, "logger=wandb").ok()
    assert len(started) == 4  # the first fold was kept

    with (tmp_path / "run/curves.csv").open() as file:
        stored = list(csv.DictReader(file))
    history = [values(record.item) for record in records(tmp_path / "run", "history")]
    means = [row for row in history if "mean/epoch" in row]
    assert [row["mean/epoch"] for row in means] == sorted({int(row["epoch"]) for row in stored})
    assert means[0]["mean/n_folds"] == 3 > means[-1]["mean/n_folds"]
    for mean in means:
        folds = [row for row in stored if int(row["epoch"]) == mean["mean/epoch"]]
        assert mean["mean/n_folds"] == len(folds)
        for metric in ("train_loss", "train_accuracy", "val_loss", "val_balanced_accuracy"):
            expected = statistics.mean(float(row[metric]) for row in folds)
            assert mean[f"mean/{metric}"] == pytest.approx(expected)
    steps = {metric.glob_name: metric.step_metric for metric in records(tmp_path / "run", "metric")}
    assert steps["mean/*"] == "mean/epoch"


@pytest.mark.slow
def test_a_table_keeps_its_gaps_texts_and_booleans_and_is_logged_again_if_changed(tmp_path):
    table = pd.DataFrame(
        {
            "method": ["情绪 <b>", None],
            "mean": [np.nan, 0.5],
            "leaky": [True, False],
            "n": pd.array([3, None], dtype="Int64"),
            "published": [0.8, "none"],
        }
    )
    page = tmp_path / "report.html"
    page.write_text("<p>82.5 ± 3.1</p>", "utf-8")
    settings = LoggerSettings(name="wandb", project="lab", group="mine", tags=("a",))
    for _ in range(2):
        log_table(settings, tmp_path, "LibEER", table, page)
    run = records(tmp_path, "run")[0]
    assert (run.project, run.run_group, run.display_name) == ("lab", "mine", "LibEER")
    logged = json.loads(logged_file(tmp_path, "table"))
    assert logged["columns"] == list(table)
    expected = [["情绪 <b>", None, True, 3, 0.8], [None, 0.5, False, None, "none"]]
    assert json.dumps(logged["data"]) == json.dumps(expected)  # in which true is not 1
    assert logged_file(tmp_path, "page") == "<p>82.5 ± 3.1</p>"

    (first,) = tmp_path.glob("wandb/offline-run-*")
    first.rename(tmp_path / "synced")
    log_table(settings, tmp_path, "LibEER", table.assign(mean=0.75), page)
    assert records(tmp_path, "run")[0].run_id == run.run_id
    assert json.loads(logged_file(tmp_path, "table"))["data"][0][1] == 0.75


@pytest.mark.slow
def test_a_table_leaves_a_callers_run_alone(tmp_path):
    with wandb.init(dir=tmp_path, settings={"silent": True}) as mine:
        log_table(WANDB, tmp_path / "sweep", "table", pd.DataFrame({"mean": [0.5]}))
        assert wandb.run is mine
        mine.log({"still_open": 1})
    assert json.loads(logged_file(tmp_path / "sweep", "table"))["data"] == [[0.5]]


@pytest.mark.slow
def test_a_table_that_wandb_did_not_take_is_sent_by_the_repeated_command(tmp_path, monkeypatch):
    table = pd.DataFrame({"mean": [0.5]})
    with monkeypatch.context() as patch, pytest.warns(DataWarning, match="did not take the table"):
        patch.setattr(wandb, "init", lambda **keys: 1 / 0)
        log_table(WANDB, tmp_path, "table", table)
    log_table(WANDB, tmp_path, "table", table)
    assert json.loads(logged_file(tmp_path, "table"))["data"] == [[0.5]]


def test_no_table_goes_to_another_logger_or_to_an_agent(tmp_path, monkeypatch):
    table = pd.DataFrame({"mean": [0.5]})
    log_table(LoggerSettings(), tmp_path, "table", table)
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    with pytest.warns(DataWarning, match="agent"):
        log_table(WANDB, tmp_path, "table", table)
    assert not (tmp_path / "wandb").exists()


@pytest.fixture
def fresh_wandb(monkeypatch, tmp_path):
    """W&B reads its settings anew, from an empty home."""
    wandb.teardown()
    for name in ("WANDB_API_KEY", "WANDB_IDENTITY_TOKEN_FILE", "WANDB_BASE_URL", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    yield
    wandb.teardown()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("login", "settings", "modes"),
    [
        (False, "", ["offline"]),
        (True, "", ["online", "offline"]),
        (True, "mode = offline", ["offline"]),  # as `wandb offline` writes it
        (True, "mode = disabled", []),
    ],
)
def test_the_mode_is_wandbs_own(cli, monkeypatch, fresh_wandb, login, settings, modes):
    asked = []

    def never_start(mode, **_):
        asked.append(mode)
        raise RuntimeError("not in a test")

    monkeypatch.setattr(wandb, "init", never_start)
    monkeypatch.delenv("WANDB_MODE")
    monkeypatch.setenv("WANDB_CONFIG_DIR", "config")
    Path("wandb").mkdir()
    Path("wandb/settings").write_text(f"[default]\n{settings}\n")
    with socket.create_server(("127.0.0.1", 0)) as server:  # a stand-in for W&B's host
        host = f"127.0.0.1:{server.getsockname()[1]}"
        Path("config").mkdir()
        Path("config/settings").write_text(f"[default]\nbase_url = http://{host}\n")
        if settings:  # otherwise only wandb's own settings name the host, as after a fresh login
            monkeypatch.setenv("WANDB_BASE_URL", f"http://{host}")
        if login:
            Path(".netrc").write_text(f"machine {host} login user password {'0' * 40}\n")
            Path(".netrc").chmod(0o600)
        cli("train", *QUICK, "logger=wandb", "out=run").ok()
    assert asked == modes


@pytest.mark.slow
def test_wandbs_variables_count_unless_a_key_is_given(cli, tmp_path, monkeypatch, fresh_wandb):
    for name, value in {"PROJECT": "lab", "NAME": "pilot", "TAGS": "a,b"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    cli("train", *QUICK, "logger=wandb", "logger.tags=[c]", "out=one").ok()
    cli("train", *QUICK, "logger=wandb", "logger.project=eegemo", "out=two").ok()
    one, two = (records(tmp_path / name, "run")[0] for name in ("one", "two"))
    assert (one.project, one.display_name, two.project) == ("lab", "pilot", "eegemo")
    assert {"a", "b", "c", "simulated"} <= set(one.tags)


@pytest.mark.slow
def test_a_callers_run_is_used_and_left_open(tmp_path):
    with wandb.init(dir=tmp_path, config={"seed": 99}, settings={"silent": True}) as mine:
        run = evaluate(tmp_path / "run", *QUICK, "logger=wandb")
        assert wandb.run is mine and "simulated" in mine.tags
        assert (mine.config["seed"], mine.config["eegemo"]["seed"]) == (99, 0)
        assert mine.summary["balanced_accuracy"] == balanced(run)


@pytest.mark.slow
def test_an_agent_is_told_validation_scores_only(cli, tmp_path, monkeypatch, fresh_wandb):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "trial")
    words = ["train", *QUICK, "report=true", "validation=false", "--model.k=3", "out=run"]
    assert "Validation balanced accuracy" in cli(*words).ok().out
    run = records(tmp_path / "run", "run")[0]
    assert (run.run_id, run.sweep_id) == ("trial", "sweep")
    updates = [record.update for record in records(tmp_path / "run", "summary")]
    updates += [record.item for record in records(tmp_path / "run", "history")]
    logged = values(item for update in updates for item in update)
    score = results_in("run")["validation_metrics"]["balanced_accuracy"]["mean"]
    assert logged["validation_balanced_accuracy"] == score
    others = {key for key in logged if not key.startswith(("validation_", "_"))}
    assert others == {*FLAGS, "chance", "protocol", "smoothing_seconds", "run_folder"}


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "name"), [(wandb, "init"), (wandb.Run, "log")])
def test_a_wandb_failure_loses_no_result(cli, monkeypatch, owner, name):
    def broken(*arguments, **keys):
        raise RuntimeError("out of order")

    monkeypatch.setattr(owner, name, broken)
    shown = cli("train", *SMALL_DATA, *TINY_NETWORK, "report=false", "logger=wandb", "out=r").ok()
    assert "out of order" in shown.err and len(results_in("r")["per_subject"]) == 3


@pytest.mark.slow
def test_a_wandb_failure_loses_no_comparison(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(wandb, "init", lambda **keys: 1 / 0)
    shown = cli("train", "-m", *QUICK, "model.k=3,5", "logger=wandb", "out=sweep").ok()
    assert "W&B did not take the table" in shown.err
    assert "Sweep folder: " in shown.out and len(list(tmp_path.glob("sweep/*/results.json"))) == 2


@pytest.mark.slow
def test_a_failed_experiment_closes_its_run_as_failed(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(cross_validation, "fit_fold", lambda *arguments: 1 / 0)
    failed = cli("train", *QUICK, "logger=wandb", "out=run")
    assert failed.status == 1 and "ZeroDivisionError" in failed.err
    assert [record.exit_code for record in records(tmp_path / "run", "exit")] == [1]


@pytest.mark.slow
@pytest.mark.parametrize("under_agent", [False, True])
def test_what_callbacks_log_reaches_wandb_but_not_an_agent(
    cli, tmp_path, monkeypatch, fresh_wandb, under_agent
):
    if under_agent:
        monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    words = [*SMALL_DATA, *TINY_NETWORK, "dataset.subjects=[01,02]", "report=false", "out=run"]
    cli("train", *words, "logger=wandb", "callbacks=lr_monitor", "model.test_curves=true").ok()
    logged = " ".join(" ".join(values(row.item)) for row in records(tmp_path / "run", "history"))
    assert ("lr-Adam" in logged, "test_" in logged) == (not under_agent, not under_agent)
    assert ("mean/val_loss" in logged, "mean/test_loss" in logged) == (True, not under_agent)
    assert ("lightning-test_" in logged) == (not under_agent)
