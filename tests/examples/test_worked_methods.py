"""The adversarial and the contrastive method, on studies in which the truth is known."""

import pandas as pd
import pytest
import torch

import eegemo
from tests.examples import studies

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

METHODS = ("adversarial", "contrastive")
# Every epoch runs. Validation subjects would share the training subjects' muscle shortcut.
ALL_EPOCHS = "model.patience=null"
BRIEFLY = {
    "adversarial": ("experiment=adversarial", "model.epochs=3"),
    "contrastive": ("experiment=contrastive", "model.epochs=3", "model.classifier.pretraining=2"),
}


@pytest.fixture
def train(tmp_path_factory):
    def train(study, *words):
        out = tmp_path_factory.mktemp("run")
        words = (*studies.FIXED_SPLIT, "report=false", "trainer.precision=32", *words, f"out={out}")
        return eegemo.evaluate(eegemo.configure(*words, data=study.trials()))

    return train


def score(run):
    return run.results["metrics"]["balanced_accuracy"]["mean"]


@pytest.mark.parametrize(
    ("method", "make_study", "without_mechanism"),
    [
        ("adversarial", studies.muscle_shortcut, "model.classifier.strength=0"),
        ("contrastive", studies.shared_response, "model.classifier.pretraining=0"),
    ],
)
def test_it_learns_what_the_plain_classifier_fails(method, make_study, without_mechanism, train):
    study = make_study(seed=0)
    words = (f"experiment={method}", ALL_EPOCHS)
    assert score(train(study, *words)) > 0.8
    assert score(train(study, *words, "model.classifier=null")) < 0.7
    assert score(train(study, *words, without_mechanism)) < 0.7


@pytest.mark.parametrize("method", METHODS)
def test_it_is_at_chance_on_noise(method, train):
    run = train(studies.noise(seed=0), f"experiment={method}", ALL_EPOCHS)
    assert score(run) == pytest.approx(0.5, abs=0.06)  # That is three standard errors.


@pytest.mark.parametrize(
    ("method", "has_clips"), [("adversarial", False), ("contrastive", True), ("contrastive", False)]
)
def test_the_test_labels_change_no_prediction(method, has_clips, train):
    study = studies.noise(seed=0)._replace(has_clips=has_clips)

    def predictions_with_other_labels(subjects):
        classes = study.classes.copy()
        classes[subjects] = [1, 1, 0, 0]
        return train(study._replace(classes=classes), *BRIEFLY[method]).predictions

    original = train(study, *BRIEFLY[method]).predictions
    other_test_labels = predictions_with_other_labels(slice(studies.N_TRAINING, None))
    assert (other_test_labels["label"] != original["label"]).mean() == 0.5
    pd.testing.assert_series_equal(other_test_labels["p_1"], original["p_1"], check_exact=True)

    other_training_labels = predictions_with_other_labels(slice(studies.N_TRAINING))
    assert (other_training_labels["p_1"] != original["p_1"]).any()


@pytest.mark.parametrize("method", METHODS)
def test_it_refuses_a_model_for_each_subject(method, tmp_path):
    words = (*BRIEFLY[method], "split=kfold", "split.folds=2", f"out={tmp_path}")
    with pytest.raises(eegemo.UserError, match="split=kfold_people"):
        eegemo.evaluate(eegemo.configure(*words, data=studies.noise(seed=0).trials()))


def test_pretraining_refuses_a_frozen_network(train):
    words = (*BRIEFLY["contrastive"], "save=all")
    (model,) = train(studies.noise(seed=0, n_windows=4), *words).models
    with pytest.raises(eegemo.UserError, match="A frozen network cannot be pretrained"):
        train(studies.noise(seed=1), *words, f"model.init={model}", "model.freeze=true")


def test_after_pretraining_only_the_head_changes(train):
    def weights_after(epochs):
        words = (*BRIEFLY["contrastive"], "model=rcnn", "model.width=2", "model.hidden=8")
        run = train(studies.noise(seed=0), *words, f"model.epochs={epochs}", ALL_EPOCHS, "save=all")
        return eegemo.load_model(run.models[0]).classifier.network.state_dict()

    earlier = weights_after(3)
    later = weights_after(4)
    assert any(name.endswith("running_mean") for name in earlier)
    changed = {name for name in earlier if not torch.equal(earlier[name], later[name])}
    assert changed == {"head.weight", "head.bias"}


@pytest.mark.parametrize("method", METHODS)
def test_on_augmented_sequences_its_model_opens_without_its_code(method, train):
    words = (*BRIEFLY[method], "window.sequence=3", "model.augment=[noise]", "save=all")
    run = train(studies.noise(seed=0, n_windows=8), *words)
    network = eegemo.load_model(run.models[0]).classifier.network
    assert network.input_shape[0] == 3
