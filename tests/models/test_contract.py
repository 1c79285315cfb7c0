"""What every registered model must do."""

import numpy as np
import pytest

import eegemo
from eegemo.electrodes.channels import CHANNEL_SETS
from eegemo.features.base import Feature, Layout
from eegemo.models.base import FitContext, Model
from eegemo.models.network import Network
from tests.support.commands import balanced, evaluate
from tests.support.marks import slow_except
from tests.support.windows import make_table, training_set

# The other two need code of the user's, and have test_own_models.py.
MODELS = [name for name in Model.names() if name not in ("module", "sklearn")]
# The trivial baseline is meant to learn nothing, and has test_majority.py.
LEARNERS = [name for name in MODELS if name != "majority"]
FEATURES = ["plv", "de", "covariance", "raw", "te_hog"]
EASY = [
    "dataset.n_subjects=1",
    "dataset.n_trials=30",
    "dataset.n_channels=8",
    "dataset.seconds=8",
    "dataset.effect=8",
    "window.seconds=1",
    "feature.baseline=none",
    "report=false",
]


def layout_of(names, channels):
    features = [Feature.from_dict({"name": name}).resolve(False) for name in names]
    return Layout(channels, 128.0, tuple(f.block(channels, 128.0, 128) for f in features))


def fitting_features(model):
    return [name for name in FEATURES if model.fits([Feature.lookup(name).kind])]


@pytest.mark.parametrize("name", slow_except(["rcnn", "svm"], LEARNERS))
def test_it_learns_and_its_saved_copy_gives_the_tested_probabilities(name, tmp_path):
    model = Model.lookup(name)()
    feature = "de" if "de" in fitting_features(model) else fitting_features(model)[0]
    words = ["model.epochs=12" if feature == "raw" else "model.epochs=4"] * model.uses_gpu
    run = evaluate(tmp_path, *EASY, f"model={name}", f"feature={feature}", *words)
    assert balanced(run) > 0.75

    dataset = eegemo.configure(*EASY).dataset
    tested = run.predictions[run.predictions["trial"] == run.predictions["trial"].iloc[-1]]
    trial = list(dataset.read(dataset.sources()[0]))[tested["trial"].iloc[0] - 1]
    again = eegemo.load_model(run.models[0]).predict(trial.signal)
    np.testing.assert_allclose(again["p_positive"], tested["p_positive"], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("n_channels", [2, 5, 19])
@pytest.mark.parametrize("name", MODELS)
def test_it_takes_every_feature_it_accepts_at_any_channel_count(name, n_channels):
    model = Model.lookup(name)()
    channels = CHANNEL_SETS["emotion22"][:n_channels]
    names = fitting_features(model)
    fusions = (
        [[names[0], "te_hog"]] if model.fits([Feature.lookup(names[0]).kind, "vector"]) else []
    )
    for chosen in [*([each] for each in names), *fusions]:
        layout = layout_of(chosen, channels)
        x = np.random.default_rng(0).normal(size=(6, layout.size)).astype(np.float32)
        if isinstance(model, Network):
            tensors = {k: v.numpy() for k, v in model.build(layout, 3).state_dict().items()}
            classifier = model.restore(layout, 3, tensors)
        else:
            table = make_table(people=1, sessions=1, trials=3, windows=2, classes=3)
            classifier = model.fit(training_set(x, table, layout), FitContext()).classifier
        probabilities = classifier.probabilities(x)
        assert probabilities.shape == (6, 3)
        np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-5)
        np.testing.assert_allclose(classifier.probabilities(x[2:3]), probabilities[2:3], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "feature"),
    [("eegnet", "plv"), ("rcnn", "raw"), ("ccnn", "te_hog"), ("riemann", "de")],
)
def test_a_senseless_pairing_is_refused_before_any_work(cli, tmp_path, model, feature):
    refusal = cli("train", f"model={model}", f"feature={feature}", "cache=cache").refusal()
    assert f"model={model} cannot use feature={feature}" in refusal
    assert not list(tmp_path.iterdir())
