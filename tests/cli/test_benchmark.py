"""`eegemo benchmark`, on a lab's own suite of simulated data."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from sklearn.metrics import accuracy_score, f1_score

import eegemo
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.cli.benchmark import BenchmarkSweep
from eegemo.cli.benchmark_words import Arguments
from eegemo.extend import Feature
from tests.support.commands import ROOT, evaluate, results_in, run_apart, visible_names
from tests.support.latex import compile_pdf, text_of
from tests.support.wandb import logged_file

DATA = (
    "dataset.n_subjects=4 dataset.n_trials=12 dataset.n_channels=4 dataset.seconds=4 "
    "dataset.effect=0.5 feature=de"
)
SUITE = {
    "title": "Lab",
    "metric": "accuracy",
    "source": "A paper",
    "keys": f"{DATA} model=ridge model.epochs=1",
    "departures": ["The data are simulated."],
    "tasks": {
        "Trials": {"keys": "split=kfold split.folds=2", "average": "windows"},
        "Shuffled, 80/20": {"keys": "split=holdout_windows"},
    },
    "methods": {
        "Ridge": {"cells": {"Trials": {"published": {"accuracy": "61.5 ± 4", "macro_f1": 60}}}},
        "KNN": {"keys": "model=knn", "tasks": "Trials", "cells": {"Trials": {"departures": "K."}}},
    },
}
NETWORKS = """
from torch import nn


def linear(input_shape, n_classes):
    return nn.Sequential(nn.Flatten(), nn.LazyLinear(n_classes))


def broken(input_shape, n_classes):
    def slip(gradient):
        raise KeyError("a slip")

    network = linear(input_shape, n_classes)
    network.append(nn.Linear(n_classes, n_classes))
    network[-1].bias.register_hook(slip)
    return network
"""


def write_suite(**changes):
    Path("lab.yaml").write_text(yaml.safe_dump(SUITE | changes, sort_keys=False), "utf-8")


@pytest.fixture
def benchmark(cli):
    write_suite()
    return lambda *words: cli("benchmark", "lab.yaml", "out=b", *words)


def table(folder="b"):
    return pd.read_csv(f"{folder}/table.csv").set_index(["method", "task"])


def words_of_cells(*words):
    sweep = BenchmarkSweep(load_suite("lab.yaml"), Arguments.parse(words), None)
    return {(cell.method, cell.task): cell.words for cell in sweep.cells}


def accuracy_by_subject(folder):
    predictions = eegemo.load_run(folder).predictions
    return (predictions["label"] == predictions["predicted"]).groupby(predictions["subject"]).mean()


@pytest.mark.slow
def test_each_cell_is_what_train_gives_with_its_figure_flags_and_held_out_score(benchmark, cli):
    done = benchmark().ok()
    header = Path("b/table.csv").read_text("utf-8").partition("\n")[0]
    assert header.startswith("method,task,mean,sd,ci95_low,ci95_high,published,flags,")
    cells = table()
    assert len(cells) == 3

    ridge = [*DATA.split(), "model=ridge", "report=false"]
    by_train = evaluate("t", *ridge, "split=kfold", "split.folds=2")
    cell = cells.loc["Ridge", "Trials"]
    by_subject = accuracy_by_subject("t")
    assert (cell["mean"], cell["sd"]) == pytest.approx((by_subject.mean(), by_subject.std()))
    interval = by_train.results["metrics"]["accuracy"]["ci95"]
    assert [cell["ci95_low"], cell["ci95_high"]] == pytest.approx(interval)
    assert (cell["published"], cell["published_sd"], cell["source"]) == (0.615, 0.04, "A paper")
    assert cell["flags"] == "simulated" and np.isnan(cell["leak_free_mean"])
    answers = by_train.predictions["label"], by_train.predictions["predicted"]
    assert cell["original_mean"] == pytest.approx(accuracy_score(*answers))
    further = pd.read_csv("b/further.csv").iloc[0]
    assert further["original_mean"] == pytest.approx(f1_score(*answers, average="macro"))

    leaky = cells.loc["Ridge", "Shuffled, 80/20"]
    evaluate("h", *ridge, "split=holdout", "split.unit=trial")
    assert (leaky["flags"], leaky["leak_free_flags"]) == ("simulated leaky", "simulated")
    assert leaky["leak_free_mean"] == pytest.approx(accuracy_by_subject("h").mean())

    for name in ("report.html", "table.tex", "table.md"):
        text = Path("b", name).read_text("utf-8")
        for part in ("published 61.50 ± 4.00", "quoted from A paper", "The data are simulated."):
            assert part in text
        assert "KNN (Trials): K." in text
        assert f"held out {100 * leaky['leak_free_mean']:.1f}" in text

    assert cell["one_answer"] == pytest.approx(0.5)  # each subject has six trials of each class
    assert "| Always one answer | 50.0 | " in Path("b/table.md").read_text("utf-8")

    n_fits = sum(len(results_in(path.parent)["cells"]) for path in Path("b").glob("*/results.json"))
    assert done.out.index(f"{n_fits} fits in 4 jobs: about") < done.out.index("[1/4]")
    assert "0 fits in 0 jobs. 4 jobs finished earlier" in benchmark("--dry-run").ok().out
    assert "holds runs" in cli("info", "b").ok().out


@pytest.mark.slow
def test_a_users_network_is_a_row_by_one_key_and_is_tested_against_each_other(benchmark):
    Path("bench_nets.py").write_text(NETWORKS)
    done = benchmark("model.network._target_=bench_nets.linear", "tasks=trials").ok()
    own = "b/trials-bench_nets_linear"
    assert eegemo.load_run(own).config["model"]["epochs"] == 1  # the suite's rule for networks
    keys = ["subject", "session", "trial", "start", "fold"]
    own_windows = eegemo.load_run(own).predictions[keys]
    pairs = pd.read_csv("b/pairs.csv")
    assert list(pairs["method"]) == ["bench_nets.linear"] * 2
    for other, pair in zip(("ridge", "knn"), pairs.itertuples(), strict=True):
        folder = f"b/trials-{other}"
        assert own_windows.equals(eegemo.load_run(folder).predictions[keys])
        test = stats.ttest_rel(accuracy_by_subject(own), accuracy_by_subject(folder))
        assert pair.p_value == pytest.approx(test.pvalue)
    assert pairs["p_holm"].min() == pytest.approx(min(2 * pairs["p_value"].min(), 1))
    assert done.out.count("corrected p") == 2
    assert "not_fitted" in table().loc[("bench_nets.linear", "Trials"), "flags"]


@pytest.mark.slow
def test_a_failed_cell_and_missing_data_are_shown_and_the_rest_go_on(benchmark, cli):
    Path("bench_nets.py").write_text(NETWORKS)
    write_suite(
        keys="feature=de model=ridge",
        tasks={"Licensed": {"keys": "dataset=deap"}, "Here": {"keys": DATA}},
        methods={
            "Broken": {"keys": "model=module model.network._target_=bench_nets.broken"},
            "Ridge": None,
            "Theirs": {"keys": None, "cells": {"Here": {"published": 70}}},
        },
    )
    done = benchmark()
    assert done.status == 1 and "signed licence" in done.err
    cells = table()
    assert list(cells["status"]) == ["refused", "refused", "failed", "finished", "quoted"]
    assert list(cells["mean"].notna()) == [False, False, False, True, False]
    assert cells.loc[("Broken", "Here"), "flags"] == "failed"
    page = Path("b/report.html").read_text("utf-8")
    assert "a slip" in page and "signed licence" in page
    Path("b/logs").mkdir()  # as a launcher leaves it
    assert "holds runs" in cli("info", "b").ok().out

    refusal = benchmark("tasks=licensed", "out=none").refusal()
    assert "signed licence" in refusal and "Set data.deap to" in refusal and "--noise" in refusal
    assert not Path("none").exists()


@pytest.mark.slow
def test_a_finished_table_outlasts_changed_keys_and_is_not_shown_for_an_edited_network(benchmark):
    Path("edited_nets.py").write_text(NETWORKS)
    chosen = ("methods=ridge", "tasks=trials")
    benchmark(*chosen).ok()
    # A key that only networks use leaves the ridge classifier's cell as it is.
    own_row = ("model.network._target_=edited_nets.linear", "trainer.max_epochs=1")
    assert "1 job finished earlier" in benchmark(*chosen, *own_row).ok().out
    finished_table = Path("b/table.csv").read_bytes()

    assert "split.folds was 2" in benchmark(*chosen, "split.folds=3").refusal()
    Path("edited_nets.py").write_text(NETWORKS.replace("nn.Flatten(),", "nn.Flatten(), nn.Tanh(),"))
    edited = run_apart("benchmark", "lab.yaml", "out=b", *chosen, *own_row)
    assert "another name=" in edited.refusal()
    assert Path("b/table.csv").read_bytes() == finished_table

    assert "and not trials-edited_nets_linear" in benchmark(*chosen).ok().err


@pytest.mark.slow
def test_seeds_are_one_cell_and_can_be_added_later(benchmark):
    chosen = ("methods=ridge", "tasks=trials")
    benchmark(*chosen).ok()
    assert "1 job finished earlier" in benchmark(*chosen, "seed=0,1").ok().out
    seeds = [accuracy_by_subject(f"b/trials-ridge{end}") for end in ("", "-seed_1")]
    (cell,) = table().itertuples()
    assert cell.n_seeds == 2
    assert cell.sd == pytest.approx(((seeds[0] + seeds[1]) / 2).std())
    assert cell.seed_sd == pytest.approx(np.std([seed.mean() for seed in seeds], ddof=1))
    assert cell.seed_sd > 0


@pytest.mark.slow
def test_a_suite_that_is_killed_halfway_resumes_to_the_same_table(benchmark):
    line = [sys.executable, "-m", "eegemo.benchmark", "lab.yaml", "out=killed"]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(Path("killed").glob("*-knn/cells/*.safetensors")):
            time.sleep(0.005)
        process.kill()
    assert not Path("killed/table.csv").exists()
    first_cell = Path("killed/trials-ridge/results.json").stat().st_mtime_ns

    benchmark("out=killed").ok()
    benchmark().ok()
    assert Path("killed/trials-ridge/results.json").stat().st_mtime_ns == first_cell
    for name in ("table.csv", "table.tex", "pairs.csv"):
        assert Path("killed", name).read_bytes() == Path("b", name).read_bytes()


@pytest.mark.slow
def test_any_name_gets_a_folder_of_its_own_and_compiles(benchmark, tmp_path):
    names = [r"\end{table} 50%_&#$^~", "[A] <b>|", "a/../B", "a?B", "残差网络 α", "=1+1", "!?"]
    write_suite(
        keys=f"{DATA} dataset.n_subjects=2 model=ridge",
        tasks={"x & y": {}},
        methods={name: {} for name in names},
    )
    benchmark().ok()
    assert len([name for name in visible_names("b") if name.startswith("x_y-")]) == len(names)
    assert "<b>" not in Path("b/report.html").read_text("utf-8")
    assert "'=1+1" in Path("b/table.csv").read_text("utf-8")
    text = text_of(compile_pdf(tmp_path, Path("b/table.tex").read_text("utf-8")))
    assert "a/../B" in text and "50%" in text


@pytest.mark.slow
def test_wandb_gets_the_table(benchmark, tmp_path):
    benchmark("methods=ridge", "tasks=trials", "logger=wandb").ok()
    logged = json.loads(logged_file(tmp_path / "b", "table"))
    row = dict(zip(logged["columns"], logged["data"][0], strict=True))
    assert row["mean"] == pytest.approx(table()["mean"].item())


@pytest.mark.slow
def test_the_manuals_suite_can_run(cli):
    page = (ROOT / "docs/benchmarks.md").read_text("utf-8")
    Path("lab.yaml").write_text(re.search(r"(?s)```yaml\n(.*?)```", page)[1], "utf-8")
    assert "24 fits in 4 jobs" in cli("benchmark", "lab.yaml", "--dry-run").ok().out
    assert visible_names(".") == ["lab.yaml"]


def test_a_file_of_the_users_is_not_overwritten(benchmark):
    Path("b").mkdir()
    Path("b/table.tex").write_text("mine")
    assert "would overwrite" in benchmark("methods=knn").refusal()
    assert Path("b/table.tex").read_text() == "mine"


def test_a_methods_keys_go_to_the_own_row_and_the_protocols_to_all(benchmark):
    cells = words_of_cells("model=knn", "model.k=3", "normalize=subject", "split.folds=3")
    own = cells["knn, model.k=3, normalize=subject", "Trials"]
    assert {"model=knn", "model.k=3", "normalize=subject", "split.folds=3"} <= set(own)
    assert "model.epochs=1" not in own
    assert "split.folds=3" in cells["KNN", "Trials"]
    assert not {"model.k=3", "normalize=subject"} & set(cells["KNN", "Trials"])


def test_without_an_own_row_a_key_goes_to_the_rows_that_have_it(benchmark):
    cells = words_of_cells("model.k=3")
    assert "model.k=3" in cells["KNN", "Trials"]
    assert "model.k=3" not in cells["Ridge", "Trials"]
    with pytest.warns(eegemo.DataWarning, match="None of these methods uses model.lr"):
        words_of_cells("model.lr=1")


def test_a_preset_keeps_its_method_and_takes_the_tasks_split(benchmark):
    words = words_of_cells("experiment=recommended", "tasks=trials")["recommended", "Trials"]
    experiment = eegemo.configure(*words)
    assert (experiment.feature.name, experiment.split.folds) == ("log_covariance", 2)
    assert experiment.split.unit == "trial"


def test_an_own_feature_does_not_take_the_keys_of_the_tasks_and_can_run_alone(benchmark):
    write_suite(keys=f"{DATA} feature.bands=[alpha] model=ridge")
    cells = words_of_cells("feature=plv,de", "methods=plv", "tasks=trials")
    bands = {method: "feature.bands=[alpha]" in words for (method, _), words in cells.items()}
    assert bands == {"plv": False, "de": True}


@pytest.mark.slow
def test_a_feature_that_raises_as_the_cells_are_planned_stops_only_its_own(benchmark, monkeypatch):
    def slip(*arguments):
        raise RuntimeError("a slip")

    monkeypatch.setattr(Feature.lookup("pcc"), "compute", slip)
    assert benchmark("feature=pcc", "methods=ridge", "tasks=trials", "cache=c").status == 1
    assert list(table()["status"]) == ["finished", "failed"]


def test_an_own_row_never_takes_the_place_of_the_suites(benchmark):
    cells = words_of_cells("model=knn,svm", "tasks=trials")
    assert [method for method, _ in cells] == ["Ridge", "KNN", "knn (yours)", "svm"]


@pytest.mark.slow
def test_a_chosen_cell_that_the_suite_lacks_is_explained(benchmark):
    shown = benchmark("methods=ridge,knn", "tasks=trials,shuffled*").ok()
    assert "has KNN only for tasks=trials" in " ".join(shown.err.split())
    assert "A cell is blank where" in Path("b/table.md").read_text("utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["methods=rigde"], "Did you mean ridge"),
        (["methods=knn", "tasks=shuffled*"], "has KNN only for tasks=trials"),
        (["methods=knn", "model.kk=3"], "model.kk is not a key"),
        (["split.folds=2,3"], "only seed"),
        (["name=Ours"], "row of your own"),
        (["data.daep=x"], "no such data set"),
        (["dataset=deap"], "tasks choose the data sets"),
        (["--noise", "data=x"], "reads no files"),
    ],
)
def test_a_mistake_on_the_command_line_is_named(benchmark, words, message):
    assert message in benchmark(*words).refusal()
    assert not Path("b").exists()


ONE_CELL = "tasks: {A: {}}\nsource: S\nmethods:\n  M: {cells: {A: {published: %s}}}\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ONE_CELL % "0.83", "not in percent"),
        (ONE_CELL % "'82,5'", "not a figure"),
        (ONE_CELL % "{acuracy: 80}", "Did you mean accuracy"),
        ((ONE_CELL % "80").replace("source: S\n", ""), "needs a source"),
        (ONE_CELL % "80" + "  M: {}\n", "line 5 repeats 'M'"),
        ("tasks: {A: {}}\nmethods: {M: {tasks: [B]}}", "unknown task 'B'"),
        ("tasks: {A: {}}\nmethods: {M: {model: svm}}", "goes under `keys`"),
        ("tasks: {A: {}}\nmethods: {M: {keys: model svm}}", "keys of M (A): 'model' is not"),
        ("tasks:\n\tA: {}", "not with tabs"),
        ("tasks: {A: {}}", "methods: Field required"),
        ("", "is not a suite"),
    ],
)
def test_a_mistake_in_a_suites_file_is_named(benchmark, text, message):
    Path("lab.yaml").write_text(text)
    assert message in benchmark().refusal()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_suite_is_read_as_it_was_written(tmp_path, encoding):
    keys = """dataset.root='my data' "feature.bands=[alpha,beta]" """
    text = f"keys: {keys}\r\ntasks:\r\n  No:\r\n  1.10:\r\nmethods:\r\n  情绪:\r\n"
    (tmp_path / "s.yaml").write_bytes(text.encode(encoding))
    suite = load_suite(str(tmp_path / "s.yaml"))
    assert (list(suite.tasks), list(suite.methods)) == (["No", "1.10"], ["情绪"])
    assert suite.keys == ("dataset.root='my data'", "feature.bands=[alpha,beta]")
