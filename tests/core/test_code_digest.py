import importlib
import os
import subprocess
import sys

import pytest

from eegemo.core.code_digest import feature_code_digest
from eegemo.core.ownership import is_library, is_plugin
from eegemo.datasets.base import Dataset
from eegemo.features.base import Feature

HELPER = "GAIN = 2\n\ndef boost(x):\n    return GAIN * x\n\ndef late(x):\n    return x - 5\n"
PLUGIN = """
import functools
import re
import numpy as np
import digest_helper

TAPS, KEYS, MEMO = np.array([1.0, 0.5]), {"a": 7}, {}
PATTERN, CLIP = re.compile("Fp"), functools.partial(np.clip, a_max=40)

@functools.cache
def cached(x):
    return x + 11

def make(offset):
    return lambda x: x + offset

shift = make(13)

class Base:
    floor = 17

    @property
    def level(self):
        return 19

class Mine(Base):
    def compute(self, x, power=23):
        from digest_helper import late

        class Inner:
            width = 29

        MEMO[x] = x in {"left", "right", "middle"}
        return [digest_helper.boost(x), late(x), TAPS, KEYS, PATTERN, CLIP, cached, shift, Inner]

def unrelated():
    return 31
"""


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Imports the plugin anew, with one piece of text replaced in it or in its helper."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        is_library.cache_clear()
        for name in ("digest_helper", "digest_plugin"):
            sys.modules.pop(name, None)

    def imported(old="", new="", more=""):
        assert old in HELPER + PLUGIN + more
        (tmp_path / "digest_helper.py").write_text(HELPER.replace(old, new))
        (tmp_path / "digest_plugin.py").write_text((PLUGIN + more).replace(old, new))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("digest_plugin")

    yield imported
    forget()


@pytest.mark.parametrize(
    "old", ["GAIN = 2", "x - 5", "0.5", ": 7", '"Fp', "=40", "11", "13", "17", "19", "23", "29"]
)
def test_whatever_the_code_reaches_counts(load, old):
    assert feature_code_digest(load().Mine) != feature_code_digest(load(old, old + "1").Mine)


@pytest.mark.parametrize(
    ("setup", "body", "old", "new"),
    [
        ("", "return x.clip(min=3)", "min=", "max="),
        ("F = np.log", "return F(x)", "np.log", "np.log1p"),
        ("from math import sin as f", "return f(x)", "import sin", "import sinh"),
        ("import pandas\nW = pandas.Series({'T7': 1.0})", "return W", "T7", "T8"),
        ("import collections\nW = collections.deque([37])", "return W", "37", "38"),
        ("F = functools.lru_cache(41)", "return F(abs)", "41", "42"),
        ("", "return getattr(digest_helper, x)(1)", "x - 5", "x - 6"),
        ("STEPS = [digest_helper]", "return STEPS[0].late(x)", "x - 5", "x - 6"),
        ("", "return globals()[x]()", "return 31", "return 32"),
        (
            "import pydantic\nclass S(pydantic.BaseModel):\n"
            "    _taps = pydantic.PrivateAttr(default_factory=unrelated)",
            "return S()",
            "return 31",
            "return 32",
        ),
    ],
)
def test_less_direct_ways_to_reach_code_count_too(load, setup, body, old, new):
    more = f"{setup}\ndef measure(x):\n    {body}\n"
    assert feature_code_digest(load(more=more).measure) != feature_code_digest(
        load(old, new, more).measure
    )


@pytest.mark.parametrize("old", ["GAIN = 2", "0.5", "11", "13", "17", "19", "23", "29"])
def test_a_file_edited_after_its_import_does_not_pass_for_the_new_code(load, tmp_path, old):
    plugin = load()
    for path in tmp_path.glob("digest_*.py"):
        path.write_text(path.read_text().replace(old, old + "1"))
    assert feature_code_digest(plugin.Mine) != feature_code_digest(load(old, old + "1").Mine)


def test_a_notebooks_class_counts_with_what_it_uses_and_without_other_variables(load):
    def digest(cells):
        scope = {"__name__": "__main__"}
        exec(cells, scope)
        return feature_code_digest(scope["Mine"])

    load()
    assert digest(PLUGIN) == digest(PLUGIN + "result = 5")
    for old in ("0.5", ": 7", '"Fp', "=40", "11", "13", "17", "19", "23", "29"):
        assert digest(PLUGIN) != digest(PLUGIN.replace(old, old + "1"))


def test_a_library_installed_outside_site_packages_counts_by_name(load, tmp_path):
    (tmp_path / "helper-1.dist-info").mkdir()
    (tmp_path / "helper-1.dist-info/RECORD").write_text("digest_helper.py,,\n")
    assert feature_code_digest(load().Mine) == feature_code_digest(
        load("GAIN = 2", "GAIN = 3").Mine
    )


def test_other_libraries_estimators_and_a_components_version_count(monkeypatch):
    from sklearn.svm import SVC, LinearSVC

    assert feature_code_digest(SVC()) == feature_code_digest(SVC) != feature_code_digest(LinearSVC)
    before = feature_code_digest(Feature.lookup("plv"))
    monkeypatch.setattr(Feature.lookup("plv"), "version", 2)
    assert feature_code_digest(Feature.lookup("plv")) != before


def test_it_is_of_the_loaded_code_and_running_that_code_changes_nothing(load, tmp_path):
    plugin = load()
    before = feature_code_digest(plugin.Mine)
    (tmp_path / "digest_plugin.py").write_text(PLUGIN.replace("23", "24"))
    plugin.Mine().compute(1)
    assert feature_code_digest(plugin.Mine()) == before
    plugin.KEYS["a"] = 8
    assert feature_code_digest(plugin.Mine) != before


def test_a_tensor_counts_by_its_values(load):
    more = "import torch\nW = torch.tensor([37.0])\ndef weigh(x):\n    return W * x\n"
    plugin = load(more=more)
    before = feature_code_digest(plugin.weigh)
    plugin.W = plugin.W.clone()
    assert feature_code_digest(plugin.weigh) == before
    plugin.W += 1
    assert feature_code_digest(plugin.weigh) != before


def test_a_fusion_counts_its_parts():
    fusions = [Feature.from_dict({"name": "fusion", "of": of}) for of in (["plv"], ["de"])]
    assert feature_code_digest(fusions[0]) != feature_code_digest(fusions[1])


@pytest.mark.slow
def test_another_process_agrees_on_all_built_in_data_code_without_importing_torch(load, tmp_path):
    script = (
        "import sys, digest_plugin\n"
        "from eegemo.core.code_digest import feature_code_digest\n"
        "from eegemo.datasets.base import Dataset\n"
        "from eegemo.features.base import Feature\n"
        "every = [g.lookup(name) for g in (Dataset, Feature) for name in NAMES[g.group]]\n"
        "found = feature_code_digest(digest_plugin.Mine, *every)\n"
    )
    names = {}
    for group in (Dataset, Feature):
        names[group.group] = [name for name in group.names() if not is_plugin(group.lookup(name))]
    load()
    here = {"NAMES": names}
    exec(script, here)
    command = [
        sys.executable,
        "-c",
        f"NAMES = {names}\n{script}print(found, 'torch' in sys.modules)",
    ]
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": paths}
    there = subprocess.check_output(command, env=environment, text=True)
    assert there.split() == [here["found"], "False"]
