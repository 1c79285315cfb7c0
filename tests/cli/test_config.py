import re

import pytest
import yaml
from hydra.core.global_hydra import GlobalHydra
from hypothesis import assume, given
from hypothesis import strategies as st

import eegemo
from eegemo.cli.arguments import GROUPS
from eegemo.core.environment import CONF
from eegemo.datasets.base import Dataset
from eegemo.features.base import Feature
from eegemo.models.base import Model
from eegemo.splits.schemes import Split
from tests.support.presets import compose_values

OPTIONS = [f"{g}={path.stem}" for g in GROUPS for path in sorted((CONF / g).glob("*.yaml"))]
# Their defaults come from the data, or they need Python objects.
NEED_FILES = (
    "dataset=manifest",
    "dataset=bids",
    "dataset=folder",
    "dataset=table",
    "feature=given",
)
NEEDED_WITH = {
    "feature=published": ["dataset=seed"],
    "split=fixed": ["split.test=[1]"],
    "model=module": ["model.network._target_=eegemo.networks.ResidualCNN"],
    "model=sklearn": ["model.estimator._target_=sklearn.svm.SVC"],
}
# These set keys that only a network has.
NETWORK_PRESETS = ("experiment=adversarial", "experiment=contrastive", "experiment=sequence")
FEATURE_FOR = {"model=eegnet": "raw", "model=tsception": "raw", "model=riemann": "covariance"}


@pytest.mark.slow
@pytest.mark.parametrize("option", [name for name in OPTIONS if name not in NEED_FILES])
def test_every_config_composes_and_survives_being_saved(option):
    words = [option] if option in NETWORK_PRESETS else ["model=knn", option]
    if option.startswith("model"):
        words.append(f"feature={FEATURE_FOR.get(option, 'plv')}")
    words += NEEDED_WITH.get(option, [])
    experiment = eegemo.configure(*words)
    saved = yaml.safe_load(yaml.safe_dump(experiment.to_dict()))
    assert type(experiment).from_dict(saved).to_dict() == experiment.to_dict()


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Dataset, Feature, Model, Split])
def test_each_components_yaml_states_its_own_defaults(kind):
    for name in set(kind.names()) - {"module", "sklearn"}:  # these have no default `_target_`
        stated = compose_values([f"{kind.group}={name}"])[kind.group]
        required = {"test": ["1"]} if name == "fixed" else {}
        by_class = kind.lookup(name)(**required)
        assert kind.from_dict(stated | required).to_dict() == by_class.to_dict()


@pytest.mark.slow
def test_data_sets_and_features_bring_their_defaults():
    seed = eegemo.configure("dataset=seed", "feature=de")
    mat = eegemo.configure("dataset=eegmat", "feature=de")
    deap = eegemo.configure("dataset=deap", "feature=de")
    assert (seed.channels, seed.feature.baseline, seed.window.seconds) == ("deap32", "none", 1)
    assert (mat.preprocess.sfreq, mat.preprocess.band) == (128, (4, 45))
    assert (mat.split.unit, mat.split.pooled, deap.feature.baseline) == ("subject", True, "last")
    assert eegemo.configure("dataset=eegmat", "preprocess.band=null").preprocess.sfreq == 128
    assert eegemo.configure("dataset=eegmat", "preprocess=none").preprocess.sfreq is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("modle=rcnn", "Did you mean model?"),
        ("model=rcn", "Did you mean rcnn?"),
        ("model=yours", "needs conf/model/yours.yaml"),
        ("experiment=best", "recommended"),
        ("model.epoch=3", "Did you mean model.epochs?"),
        ("trainer.max_epoch=3", "Did you mean trainer.max_epochs?"),
        ("split.folds=6", "split=kfold"),
        ("split.unit=person", "'subject'"),
        ("normalize=zscore", "'window'"),
        ("channels=emotion", "emotion22"),
        ("channels=[Fp1,FP1]", "each channel once"),
        ("feature.bands=alfa", "Did you mean alpha?"),
        ("feature.baseline=last", "subtracts no baseline"),
        ("window.seconds=0", "greater than 0"),
        ("window.seconds=0.01", "at least 8 samples"),
        ("window.seconds=99", "the longest lasts 15 s"),
        ("window=3", "window.seconds"),
        ("seed=-1", "seed=-1 is not valid"),
        ("seed=${nothing}", "nothing"),
        ("model.lr=true", "model.lr=True is not valid"),
        ("trainer.devices=2", "one device"),
        ("dataset.subjects=[9]", "no subject 9"),
        ("model=svm,knn", "Add -m"),
        ("rcnn", "KEY=VALUE"),
        ("seed=", "no value"),
        ("export=a.npz", "export is not a key"),
        ("hydra/launcher=joblib", "Add -m"),
        ("dataset.root=study.csv", "dataset=manifest"),
        ("model=svm seed=1", "its own argument"),
        ("shares_recordings=true", "not a key"),
        ("split.unit=subject", "only one subject"),
        ("dataset=deap", "signed licence"),
        ("feature=peripheral", "cannot use"),
    ],
)
def test_a_mistake_gets_status_2_and_advice(cli, tmp_path, word, advice):
    assert advice in cli("train", "dataset.subjects=[1]", word).refusal()
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@given(st.text("数据 (1),=[]{}'\"\\:*&a.${", min_size=1, max_size=12))
def test_any_path_but_an_interpolation_arrives_as_typed(name):
    assume(not re.search(r"\$\{[a1]", name))
    assert compose_values([f"dataset.root=/{name}"])["dataset"]["root"] == f"/{name}"


def test_people_are_found_however_hydra_reads_their_numbers():
    dataset = eegemo.configure("dataset.n_subjects=12", "dataset.subjects=[02,1,10]").dataset
    assert [source.subject for source in dataset.sources()] == ["01", "02", "10"]


def test_hydras_plus_signs_are_allowed_and_cfg_shows_every_key(cli):
    shown = cli("train", "--cfg", "+experiment=de_ccnn", "+trainer.max_steps=5", "++seed=3").ok()
    config = yaml.safe_load(shown.out)
    assert (config["trainer"]["max_steps"], config["seed"], config["model"]["lr"]) == (5, 3, 1e-6)


def test_a_users_own_configs_are_found(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text("# @package _global_\nseed: 7\n")
    assert eegemo.configure("experiment=mine", config_dir=tmp_path).seed == 7
    assert not GlobalHydra.instance().is_initialized()
