import pytest

import eegemo
from eegemo.evaluation.results import published_for
from tests.support.commands import balanced, evaluate, results_in
from tests.support.deap import random_deap, write_deap
from tests.support.seed import random_seed_trials, write_seed, write_seed_labels

BRIEF = ["trainer.max_epochs=1", "trainer.limit_train_batches=1", "report=false"]


def published(words):
    found = published_for(eegemo.configure(*words.split()))
    return found and found.accuracy


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "accuracy"),
    [
        ("experiment=scf_rcnn", 0.9338),
        ("experiment=scf_rcnn feature=mi seed=3", 0.7436),
        ("experiment=scf_rcnn model=cnn_paper", 0.9013),
        ("experiment=scf_rcnn model=svm", 0.8632),
        ("experiment=de_ccnn", 0.9513),
        ("experiment=de_ccnn channels=deap32 feature.baseline=whole dataset.target=arousal", 0.898),
        ("experiment=de_ccnn channels=emotion4", 0.7841),
        ("experiment=te_hog_svm", 0.9521),
        ("experiment=scf_rcnn dataset=simulated", None),
        ("experiment=scf_rcnn split.unit=trial", None),
        ("experiment=scf_rcnn feature.bands=alpha", None),
        ("experiment=de_ccnn split.folds=5", None),
        ("experiment=de_ccnn dataset.target=liking", None),
        ("experiment=de_ccnn model=svm", None),
        ("experiment=de_ccnn smoothing.seconds=3", None),
        ("experiment=de_ccnn normalize=calibration", None),
        ("experiment=scf_rcnn adapt=dann", None),
    ],
)
def test_a_published_figure_needs_its_data_set_and_protocol(words, accuracy):
    assert published(words) == accuracy


def test_presets_hold_the_papers_training_settings():
    keys = ("epochs", "batch_size", "lr", "weight_decay", "schedule", "patience")
    for name, expected in {
        "scf_rcnn": (50, 128, 1e-4, 0, "plateau", None),
        "de_ccnn": (100, 128, 1e-6, 0.5, "constant", None),
    }.items():
        model = eegemo.configure(f"experiment={name}").model
        assert tuple(getattr(model, key) for key in keys) == expected


@pytest.mark.slow
def test_scf_rcnn_runs_on_seed_files(cli, tmp_path):
    write_seed(tmp_path / "seed", random_seed_trials(seconds=[6] * 15))
    write_seed_labels(tmp_path / "seed")
    shown = cli("train", "experiment=scf_rcnn", "dataset.root=seed", *BRIEF, "out=run").ok().out
    assert results_in("run")["input_shapes"] == [[1, 32, 32]]
    assert (
        "LEAKY" in shown and "93.38 ± 3.35% accuracy over 15 subjects; this run tested 1" in shown
    )


@pytest.mark.slow
def test_de_ccnn_runs_on_deap_files(cli, tmp_path):
    write_deap(tmp_path / "deap", *random_deap(seconds=2))
    cli("train", "experiment=de_ccnn", "dataset.root=deap", *BRIEF, "out=run").ok()
    results = results_in("run")
    assert (len(results["cells"]), len(results["channels"]), results["leaky"]) == (10, 22, True)


@pytest.mark.slow
def test_te_hog_svm_runs_on_deap_files_and_prints_its_counts(cli, tmp_path):
    for subject in (1, 2):
        data, ratings = random_deap(subject, seconds=4)
        ratings[:, :2] = [[5, 2]] * 6 + [[2, 7]] * 7 + [[8, 8]] * 27
        write_deap(tmp_path / "deap", data, ratings, subject)
    shown = cli("train", "experiment=te_hog_svm", "dataset.root=deap", "report=false").ok().out
    assert "calm 12 (published 125), stress 14 (published 127)" in shown
    assert "The same subjects are on both sides" in shown


@pytest.mark.slow
def test_te_hog_svm_finds_a_direction_of_coupling_that_phase_locking_cannot(tmp_path):
    words = ["experiment=te_hog_svm", "dataset=simulated", "dataset.signal=direction"]
    words += ["dataset.n_subjects=3", "split.folds=4", "report=false"]
    assert balanced(evaluate(tmp_path / "te", *words)) > 0.9
    assert balanced(evaluate(tmp_path / "plv", *words, "feature=plv")) < 0.65


@pytest.mark.slow
@pytest.mark.parametrize("model", ["svm", "rcnn"])
def test_peripheral_channels_fuse_with_eeg(tmp_path, model):
    data, ratings = random_deap(seconds=30)  # With fewer windows, a network's seed decides.
    data[ratings[:, 0] > 5, 32:, 384:] *= 3  # only the peripheral signals carry the class
    write_deap(tmp_path / "deap", data, ratings)
    words = ["dataset=deap", f"dataset.root={tmp_path}/deap", "channels=emotion4", "report=false"]
    words += ["feature=fusion", "feature.of=[plv,peripheral]", f"model={model}"]
    assert (
        balanced(evaluate(tmp_path / "run", *words, *["model.lr=1e-3"] * (model == "rcnn"))) > 0.9
    )


@pytest.mark.parametrize("name", ["scf_rcnn", "de_ccnn", "te_hog_svm"])
def test_each_preset_runs_on_eegmat(real_data, tmp_path, name):
    words = [f"experiment={name}", "dataset=eegmat", f"dataset.root={real_data}/eegmat"]
    words += ["channels=te10", "split.unit=subject", "feature.baseline=none", "split.only_fold=1"]
    run = evaluate(tmp_path, *words, *BRIEF)
    assert (run.results["classes"], run.flags) == (["rest", "task"], [])
    assert run.results["shared_by_both_sides"] == [] and run.results["published"] is None
