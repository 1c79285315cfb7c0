"""A list of a group's options is used whole, or refused."""

import pytest

import eegemo
from eegemo import UserError
from tests.support.commands import SMALL_DATA, results_in


def feature_of(*words):
    return eegemo.configure("model=ridge", *words).feature


def test_a_list_of_features_is_their_fusion():
    assert feature_of("feature=[pcc,plv]") == feature_of("feature=fusion", "feature.of=[pcc,plv]")
    assert feature_of("feature=[plv]") == feature_of("feature=plv")
    assert feature_of("feature=[pcc,plv]", "feature=de") == feature_of("feature=de")


def test_each_part_has_the_keys_of_its_option():
    parts = feature_of("experiment=recommended", "feature=[covariance_fine,de_paper]").parts()
    assert parts == (feature_of("feature=covariance_fine"), feature_of("feature=de_paper"))


def test_a_parts_key_beside_a_list_is_refused_with_the_way_to_write_it():
    with pytest.raises(UserError, match=r"feature\.bands cannot go with it.*name:pcc,bands:alpha"):
        feature_of("feature=[pcc,plv]", "feature.bands=alpha")


@pytest.mark.slow
def test_a_sweep_runs_a_list_of_features_as_one_job(cli):
    words = [*SMALL_DATA, "model=knn", "report=false", "out=sweep"]
    cli("train", "-m", *words, "feature=[pcc,plv],plv").ok()
    parts = eegemo.load_run("sweep/feature=pcc,plv").config["feature"]["of"]
    assert [part["name"] for part in parts] == ["pcc", "plv"]
    assert (
        results_in("sweep/feature=pcc,plv")["metrics"] != results_in("sweep/feature=plv")["metrics"]
    )


@pytest.mark.parametrize(
    ("group", "options"),
    [
        ("model", "logreg,svm"),
        ("split", "loso,session"),
        ("dataset", "eegmat,seed_iv"),
        ("preprocess", "raw,none"),
        ("logger", "tensorboard,wandb"),
        ("experiment", "recommended,tangent_ensemble"),
    ],
)
def test_a_list_that_would_lose_a_key_is_refused_with_the_sweep(group, options):
    with pytest.raises(UserError, match=f"cannot be used whole.* train -m {group}={options}"):
        eegemo.configure(f"{group}=[{options}]")


@pytest.mark.slow
def test_lists_that_lose_nothing_are_used(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/short.yaml").write_text("# @package _global_\nwindow: {seconds: 2}")
    words = ["callbacks=[checkpoint,lr_monitor]", "experiment=[rcnn_new_people,short]"]
    experiment = eegemo.configure(*words, "logger=[csv,wandb]", config_dir=tmp_path)
    assert list(experiment.callbacks) == ["checkpoint", "lr_monitor"]
    assert (experiment.model.width, experiment.window.seconds) == (8, 2)
    assert experiment.logger.name == "wandb"


def test_a_list_in_a_preset_is_checked_too(tmp_path):
    (tmp_path / "experiment").mkdir()
    preset = "# @package _global_\ndefaults:\n  - override /feature: [pcc, plv]"
    (tmp_path / "experiment/both.yaml").write_text(preset)
    with pytest.raises(UserError, match=r"pcc's feature\.name would be replaced.*feature\.of"):
        eegemo.configure("experiment=both", config_dir=tmp_path)


def test_keys_in_braces_are_refused_with_their_dotted_form():
    with pytest.raises(UserError, match=r"a word of its own, as model\.KEY=VALUE"):
        eegemo.configure("model={lr:0.1}")
