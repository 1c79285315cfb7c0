"""The public names, and the direction of imports."""

import ast
import importlib

import pytest

from tests.support.commands import ROOT

LAYERS = """core electrodes io datasets preprocessing features splits data networks training models
legacy prediction evaluation analysis reporting workflows cli api"""
PUBLIC = {
    "eegemo": "BestEpoch DataWarning EEGClassifier EEGDataModule Recording UserError __version__ "
    "audit_leakage compare_runs configure evaluate load_features load_model load_run "
    "read_recording save_model",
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


def test_imports_run_one_way_and_only_the_commands_know_hydra():
    order = LAYERS.split()
    for path in (ROOT / "eegemo").rglob("*.py"):
        layer = path.relative_to(ROOT / "eegemo").parts[0].removesuffix(".py")
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        modules += [a.name for node in nodes if isinstance(node, ast.Import) for a in node.names]
        for top, second, *_ in (f"{module}.".split(".") for module in modules):
            assert top not in ("hydra", "omegaconf") or layer == "cli", path
            if top == "eegemo" and layer in order:
                assert order.index(second) <= order.index(layer), path
