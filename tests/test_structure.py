"""The public names, and the direction of imports."""

import ast
import functools
import graphlib
import importlib

import pytest

from eegemo.cli.main import COMMANDS
from tests.support.commands import ROOT

LAYERS = """core electrodes io datasets preprocessing features splits data networks models legacy
prediction experiment training evaluation analysis reporting workflows cli api"""
PUBLIC = {
    "eegemo": "Audit Batch BestEpoch DataWarning EEGClassifier EEGDataModule Experiment "
    "Explanation Recording Run Stream TrainedModel Trials UserError __version__ "
    "audit_leakage compare_runs configure evaluate explain_scores load_features load_model "
    "load_run read_recording save_model",
    "eegemo.networks": "ContinuousCNN DGCNN EEGNet ResidualCNN TSception",
    "eegemo.features": "differential_entropy mutual_information pcc plv transfer_entropy",
    "eegemo.extend": "Block ClassicalModel Dataset Defaults Feature Network Segment Source Trial "
    "register",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_the_public_names_are_these(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == PUBLIC[name].split()
    assert all(getattr(module, public) for public in module.__all__)


@functools.cache
def imports():
    """Each module's imports, with those inside functions and those only for type checking."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "eegemo").rglob("*.py")
    }
    found = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                found[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                for member in (f"{node.module}.{alias.name}" for alias in node.names):
                    is_module = member in paths or member == "hydra._internal"
                    found[name].add(member if is_module else node.module)
    # main imports the commands by name.
    found["eegemo.cli.main"] |= {f"eegemo.cli.commands.{command}" for command in COMMANDS}
    return found


def layer_of(module):
    return f"{module}.".split(".")[1]


def importers_of(package):
    return {
        name
        for name, modules in imports().items()
        if any(f"{module}.".startswith(f"{package}.") for module in modules)
    }


def test_imports_run_one_way_through_the_layers():
    order = LAYERS.split()
    for name, modules in imports().items():
        for module in modules:
            if module.partition(".")[0] == "eegemo" and layer_of(name) in order:
                assert order.index(layer_of(module)) <= order.index(layer_of(name)), name


def test_only_the_commands_know_hydra_and_only_one_module_its_internals():
    assert set(map(layer_of, importers_of("hydra") | importers_of("omegaconf"))) == {"cli"}
    assert importers_of("hydra._internal") == {"eegemo.cli.hydra"}


def test_no_modules_import_each_other_in_a_circle():
    graphlib.TopologicalSorter(imports()).prepare()  # its CycleError names the modules
