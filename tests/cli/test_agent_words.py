"""The arguments of `wandb agent`, as W&B's own code writes them."""

import pytest
import wandb
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

import eegemo
from eegemo.cli.agent_words import words_from_agent
from eegemo.cli.hydra import Request, compose
from eegemo.cli.main import parse_arguments
from tests.support.commands import QUICK
from tests.support.wandb import records, values

MACROS = ["args", "args_no_hyphens", "args_json", "args_append_hydra", "args_override_hydra"]
AWKWARD = {
    "_target_": "mylab.Method",
    "head": None,
    "frozen": True,
    "words": ["it's", 'a "b", c', "x y=z", "C:\\data\\", "01", "None", "情绪"],
    "note": "a, b=c",
    "layers": [{"width": 8, "norm": None}, [1, False]],
    "loss": {"weight": 1e-05, "names": {"S 1": "joy"}},
}


def agents_arguments(parameters, macro):
    command = {"args": {key: {"value": value} for key, value in parameters.items()}}
    return create_sweep_command_args(command)[macro]


@pytest.fixture(autouse=True)
def _under_agent(monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    monkeypatch.setenv("WANDB_RUN_ID", "trial")


def config_from(parameters, macro):
    options = parse_arguments(["train", *agents_arguments(parameters, macro)])
    return compose(Request(words_from_agent(options.overrides))).values()


@pytest.mark.parametrize("macro", MACROS)
def test_nested_parameters_arrive_as_the_sweep_gave_them(macro):
    parameters = {
        "model": {"lr": 0.01, "patience": None, "classifier": AWKWARD},
        "window": {"reject": None, "keep_silent": True},
        "feature.bands": ["alpha", [13, 20]],
        "trainer.checkpoint_minutes": None,
    }
    config = config_from(parameters, macro)
    assert config["model"] | parameters["model"] == config["model"]
    assert (config["model"]["name"], config["model"]["width"]) == ("rcnn", 64)
    assert config["window"] == {
        "seconds": "auto",
        "overlap": 0,
        "sequence": 1,
        **parameters["window"],
    }
    assert config["feature"]["bands"] == ["alpha", [13, 20]]
    assert config["trainer"]["checkpoint_minutes"] is None


def test_a_nested_name_chooses_the_option_and_an_exponent_makes_a_number():
    config = config_from({"model": {"C": "1e-3", "name": "logreg"}}, "args")
    assert config["model"] == {"name": "logreg", "C": 0.001, "class_weight": "balanced"}


def test_words_in_hydras_syntax_stay():
    words = ["dataset.subjects=[01,02]", "dataset.events={1:joy}", "~window.overlap", "seed=1"]
    assert words_from_agent(words) == words


@pytest.mark.slow
def test_a_candidate_with_nested_parameters_runs(cli, tmp_path):
    parameters = {"model": {"k": 3, "class_weight": "none"}, "feature": {"zero_phase": False}}
    wandb.teardown()  # W&B reads the agent's variables anew
    cli("train", *QUICK, "out=run", *agents_arguments(parameters, "args")).ok()
    logged = values(records(tmp_path / "run", "run")[0].config.update)
    for config in (logged, eegemo.load_run("run").config):
        assert config["model"] == {"name": "knn", "k": [3], "class_weight": "none"}
        assert config["feature"]["zero_phase"] is False
