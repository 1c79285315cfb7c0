"""A config from a kept merge is the one that Hydra composes."""

import shutil

import pytest
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import OmegaConf

import eegemo
from eegemo.cli import merged_options
from eegemo.cli.hydra import PRIMARY, hydra_session
from eegemo.cli.merged_options import compose_config
from eegemo.core.environment import CONF

KEY_WORDS = [
    "++seed=3",
    "++window={overlap:0.5}",
    "++out='runs/${model.name}=1'",
    "++model.augment=[noise,{name:shift}]",
    "++callbacks.mine._target_=lab.Mine",
    "++seed=null",
]


@pytest.fixture
def loader():
    with hydra_session() as hydra:
        yield hydra.config_loader


@pytest.mark.parametrize(
    ("words", "mode"),
    [
        ([], RunMode.RUN),
        (["++model.k=3", "model=knn", *KEY_WORDS, "feature=de"], RunMode.RUN),
        (["experiment=recommended", *KEY_WORDS], RunMode.MULTIRUN),
        (["++seed=1", "~seed", "++jobs=2"], RunMode.RUN),
        (["++hydra.job.name=mine", "++seed=1"], RunMode.RUN),
        (["hydra/launcher=joblib", "++seed=1,2"], RunMode.MULTIRUN),
        (["++seed=1,2"], RunMode.MULTIRUN),
        (["++hydra.job.num=2", "hydra/sweeper=optuna", "++hydra.sweeper.n_trials=3"], RunMode.RUN),
        (["++seed=1", "++hydra.mode=RUN", "++hydra.sweep.subdir=${seed}"], RunMode.RUN),
        (["++seed=1", "++hydra.job.config.override_dirname.kv_sep=-"], RunMode.RUN),
    ],
)
def test_the_config_is_hydras_and_a_change_to_it_reaches_no_other(
    loader, words, mode, tmp_path, monkeypatch
):
    compose_config(loader, PRIMARY, words, mode).window.sequence = 9
    monkeypatch.chdir(tmp_path)
    config = compose_config(loader, PRIMARY, words, mode)
    expected = loader.load_configuration(PRIMARY, words, mode)
    assert OmegaConf.to_yaml(config) == OmegaConf.to_yaml(expected)
    assert OmegaConf.is_struct(config)
    assert OmegaConf.get_type(config.hydra) is OmegaConf.get_type(expected.hydra)


def test_configs_that_differ_in_keys_share_one_merge(loader, monkeypatch):
    compose_config(loader, PRIMARY, ["model=knn", "++seed=1"], RunMode.RUN)
    monkeypatch.setattr(loader, "load_configuration", None)
    job_words = ["model=knn", "++model.k=3", "++hydra.job.num=1"]
    config = compose_config(loader, PRIMARY, job_words, RunMode.RUN)
    assert (config.seed, config.model.k, config.hydra.job.num) == (0, 3, 1)


@pytest.mark.parametrize(
    "word", ["++window=[1]", "++seed=1,2", "++model@other=knn", "++hydra.mode=x"]
)
def test_a_mistake_gets_hydras_error(loader, word):
    with pytest.raises(HydraException) as expected:
        loader.load_configuration(PRIMARY, [word], RunMode.RUN)
    with pytest.raises(HydraException) as raised:
        compose_config(loader, PRIMARY, [word], RunMode.RUN)
    assert str(raised.value) == str(expected.value)


def test_an_edited_built_in_file_is_read_again(tmp_path, monkeypatch):
    conf = shutil.copytree(CONF, tmp_path / "conf")
    monkeypatch.setattr("eegemo.cli.hydra.CONF", conf)
    monkeypatch.setattr(merged_options, "CONF", conf)
    for k in (3, 11):
        (conf / "model/knn.yaml").write_text(f"name: knn\nk: {k}\n")
        assert eegemo.configure("model=knn").model.k == (k,)


def test_a_users_folder_is_read_each_time(tmp_path):
    (tmp_path / "model").mkdir()
    for k in (3, 4):
        (tmp_path / "model/knn.yaml").write_text(f"name: knn\nk: {k}\n")
        with hydra_session(tmp_path) as hydra:
            config = compose_config(hydra.config_loader, PRIMARY, ["model=knn"], RunMode.RUN)
            expected = hydra.compose_config(PRIMARY, ["model=knn"], RunMode.RUN)
        assert OmegaConf.to_yaml(config) == OmegaConf.to_yaml(expected)


def test_an_option_from_hydras_store_is_read_each_time(monkeypatch):
    store = ConfigStore.instance()
    monkeypatch.setitem(store.repo, "model", {})
    for seed in (3, 4):
        store.store("stored", {"model": {"name": "knn"}, "seed": seed}, "model", "_global_")
        assert eegemo.configure("model=stored").seed == seed
