"""The three papers' suites: their figures, their protocols, and a run on files in their formats."""

import numpy as np
import pandas as pd
import pytest
import yaml

import eegemo
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.cli.benchmark import BenchmarkSweep
from eegemo.cli.benchmark_words import Arguments
from eegemo.experiment.keys import essential, flatten
from tests.support.commands import ROOT
from tests.support.deap import random_deap, write_deap
from tests.support.seed import random_seed_trials, write_seed, write_seed_labels

PUBLISHED = yaml.safe_load((ROOT / "eegemo/evaluation/published.yaml").read_text("utf-8"))
# Each suite's row that is the paper's final system, and the preset of that system.
SYSTEMS = {
    "scf_rcnn": ("PLV + ResNet", "SEED", "scf_rcnn"),
    "de_ccnn": ("22 electrodes", "Valence", "de_ccnn_converged"),
    "te_hog_svm": ("TE + HOG + SVM", "Calm or stress", "te_hog_svm"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_a_suite_has_every_figure_that_a_single_run_is_shown_under_the_same_keys(name):
    suite = load_suite(name)
    keys_by_figure = {}
    keys_by_cell = {}
    for cell in BenchmarkSweep(suite, Arguments(), None).cells:
        config = eegemo.configure(*cell.words).to_dict()
        keys_by_cell[cell.method, cell.task] = essential(config)
        if figure := cell.in_suite.figures("accuracy").get("accuracy"):
            keys_by_figure[round(100 * figure.mean, 2)] = flatten(config)

    paper = PUBLISHED[name]
    assert sorted(keys_by_figure) == sorted(figure["accuracy"] for figure in paper["figures"])
    for figure in paper["figures"]:
        wanted = paper["protocol"] | figure["when"]
        assert {key: keys_by_figure[figure["accuracy"]][key] for key in wanted} == wanted

    method, task, preset = SYSTEMS[name]
    words = [f"experiment={preset}", "validation=false", "save=none"]
    assert keys_by_cell[method, task] == essential(eegemo.configure(*words).to_dict())


def finished_table(cli, name, *words):
    cli("benchmark", name, "data=data", "trainer.max_epochs=1", "out=b", *words).ok()
    table = pd.read_csv("b/table.csv")
    assert table["mean"].between(0, 1).all()
    return table


@pytest.mark.slow
def test_de_ccnn_runs_on_files_in_deaps_format(cli, tmp_path):
    data, ratings = random_deap(seconds=1)
    write_deap(tmp_path / "data/deap", data, ratings)
    table = finished_table(cli, "de_ccnn", "tasks=arousal", "split.only_fold=1", "model.hidden=8")
    assert len(table) == 7
    assert table["flags"].str.contains("leaky").all() and table["leak_free_mean"].notna().all()
    assert not table["leak_free_flags"].fillna("").str.contains("leaky").any()


@pytest.mark.slow
def test_scf_rcnn_runs_on_files_in_seeds_format(cli, tmp_path):
    folder = tmp_path / "data/seed/Preprocessed_EEG"
    write_seed(folder, random_seed_trials(seconds=[6] * 15))
    write_seed_labels(folder)
    table = finished_table(cli, "scf_rcnn", "model.width=4", "model.hidden=8")
    assert len(table) == 6 and table["leak_free_mean"].notna().all()
    further = pd.read_csv("b/further.csv").set_index(["method", "metric"])
    answers = eegemo.load_run("b/seed-plv_resnet").predictions.query("label == 'neutral'")
    neutral = further.loc["PLV + ResNet", "recall_neutral"]
    assert neutral["published"] == 0.924
    assert neutral["mean"] == pytest.approx((answers["predicted"] == "neutral").mean())


@pytest.mark.slow
def test_te_hog_svm_runs_on_files_in_deaps_format(cli, tmp_path):
    calm_stress_and_neither = [[5, 2, 5, 5], [2, 7, 5, 5]] * 6 + [[8, 8, 5, 5]] * 28
    for subject in (1, 2):
        data, _ = random_deap(subject, seconds=4)
        write_deap(tmp_path / "data/deap", data, np.array(calm_stress_and_neither), subject)
    table = finished_table(cli, "te_hog_svm", "model.C=1", "model.gamma=1")
    assert list(table["method"]) == ["TE + HOG + SVM", "TE + SVM"]
    assert len(eegemo.load_run("b/calm_or_stress-te_svm").predictions) == 24
