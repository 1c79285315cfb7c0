"""What an edit or an upgrade costs, and that no code that alters a value escapes the digests."""

import inspect
import json
import shutil
import subprocess
import sys
from importlib import metadata

import pytest

from eegemo.core import code_digest
from eegemo.core.code_digest import (
    CLASSICAL_MODELS,
    FEATURES,
    GPU_FEATURES,
    NETWORKS,
    feature_code_digest,
    model_code_digest,
)
from eegemo.core.ownership import is_plugin, package_of
from eegemo.features.base import DerivedFeature, Feature
from eegemo.legacy import is_other_version
from eegemo.models.base import Model
from eegemo.models.knn import NearestNeighbours
from eegemo.models.own import own_model
from eegemo.preprocessing.settings import Preprocessing
from tests.support.commands import ROOT
from tests.test_structure import imports

# What the code in a scope may import without it being hashed, and why no value depends on it.
# Each is the beginning of a path within eegemo, or the name of a library.
HARMLESS = {
    "core/atomic.py": "it only writes files, whose checksums are verified",
    "core/code_digest.py": "a change to what it hashes changes the digest anyway",
    "core/ownership.py": "likewise",
    "core/user_code.py": "likewise",
    "core/environment.py": "it finds the configs, which are hashed, and shares out the cores",
    "core/file_names.py": "it only decides how files are named, and which are hidden",
    "core/device.py": "it only chooses among the machine's devices, as the machine itself does",
    "core/gpu_hardware.py": "likewise",
    "core/tracebacks.py": "it only words errors",
    "core/version.py": "the version is only shown and recorded",
    "pydantic": "the settings that it parses are compared themselves",
    "pydantic-core": "likewise",
    "safetensors": "it stores values as they are",
    "threadpoolctl": "it only sets the number of threads",
}
HARMLESS_TO_FEATURES = HARMLESS | {
    "data/cache_folder.py": "it only finds and deletes files",
    "splits/grouping.py": "only the names of a trial's columns are taken from it",
}
CHECKSUMMED = "it reaches a model only through the windows, whose checksum is compared"
HARMLESS_TO_MODELS = HARMLESS | {
    "data/cache.py": CHECKSUMMED,
    "data/identity.py": CHECKSUMMED,
    "data/pipeline.py": CHECKSUMMED,
    "data/settings.py": CHECKSUMMED,
    "data/windows.py": CHECKSUMMED,
    "datasets/": CHECKSUMMED,
    "features/fusion.py": CHECKSUMMED,
    "preprocessing/": CHECKSUMMED,
    "evaluation/fold_store.py": "it stores finished folds as they are",
    "evaluation/kept_models.py": "it hands on a model whose fold has already been answered",
    "evaluation/listener.py": "it only reports progress",
    "evaluation/workers.py": "it only decides in which process a fold is fitted",
    "legacy": "it only opens older files",
    "prediction/fine_tuning.py": "it only settles keys, which are compared",
    "prediction/smoothing.py": "it acts on the stored answers, after the folds",
    "pyyaml": "it only reads the configs",
}
# A model uses one self-contained name of each of these, so their own imports are not followed.
ONLY_PARTLY_USED_BY_MODELS = ("features/", "prediction/")


def path_of(module):
    path = module.removeprefix("eegemo").lstrip(".").replace(".", "/")
    return f"{path}/__init__.py" if (ROOT / "eegemo" / path).is_dir() else f"{path}.py"


@pytest.fixture(scope="module")
def needs():
    """For each file of eegemo, the files and the libraries that it imports."""
    distributions = metadata.packages_distributions()
    needs = {}
    for module, imported in imports().items():
        needs[path_of(module)] = needed = set()
        for name in imported:
            package = package_of(name)
            if package == "eegemo":
                needed.add(path_of(name))
            elif package not in sys.stdlib_module_names:
                library = distributions.get(package, [package])[0]
                needed.add(library.lower().replace("_", "-"))
    return needs


def escapes(scope, needs, harmless, unfollowed=()):
    """Return each (file, import) that leads out of the scope, and has no excuse."""
    return {
        (path, needed)
        for path in needs
        if scope.has_file(path) and not path.startswith(unfollowed)
        for needed in needs[path]
        if not scope.has_file(needed) and needed not in scope.libraries
        if not needed.startswith(tuple(harmless))
    }


def test_all_that_features_import_is_hashed(needs):
    # These libraries count only where they are used; see the next two tests.
    assert escapes(FEATURES, needs, HARMLESS_TO_FEATURES) == {
        ("preprocessing/eyes.py", "scikit-learn"),
        ("features/batches.py", "torch"),
        ("features/gpu.py", "torch"),
    }


def test_every_feature_that_can_run_on_a_gpu_is_listed():
    def uses_gpu(cls):
        features = [base for base in cls.__mro__ if issubclass(base, Feature)]
        if issubclass(cls, DerivedFeature):
            features.append(type(cls().basis()))
        return any("gpu." in inspect.getsource(base) for base in features)

    built_in = [cls for cls in map(Feature.lookup, Feature.names()) if not is_plugin(cls)]
    assert {cls.name for cls in built_in if uses_gpu(cls)} == set(GPU_FEATURES)


@pytest.mark.parametrize(
    ("library", "unaffected", "affected"),
    [
        ("scikit-learn", Preprocessing(), Preprocessing(eyes=True)),
        ("torch", ["de", "mi"], ["de", "plv"]),
    ],
)
def test_a_library_counts_only_for_what_uses_it(monkeypatch, library, unaffected, affected):
    if library == "torch":
        unaffected = Feature.from_dict({"name": "fusion", "of": unaffected})
        affected = Feature.from_dict({"name": "fusion", "of": affected})
    before = [feature_code_digest(unaffected), feature_code_digest(affected)]
    monkeypatch.setitem(code_digest._LIBRARY_VERSIONS, library, "99")
    assert feature_code_digest(unaffected) == before[0]
    assert feature_code_digest(affected) != before[1]


def test_all_that_networks_import_is_hashed(needs):
    assert escapes(NETWORKS, needs, HARMLESS_TO_MODELS, ONLY_PARTLY_USED_BY_MODELS) == set()


def test_classical_models_reach_the_networks_code_only_where_a_network_is_fitted(needs):
    leaving = escapes(CLASSICAL_MODELS, needs, HARMLESS_TO_MODELS, ONLY_PARTLY_USED_BY_MODELS)
    # It imports these only for a network, since a classical model never imports PyTorch.
    assert leaving == {
        ("evaluation/cross_validation.py", "training/datamodule.py"),
        ("evaluation/cross_validation.py", "training/fitting.py"),
        ("evaluation/cross_validation.py", "training/runtime.py"),
    }


@pytest.mark.parametrize("function", ["fit_classical", "class_probabilities", "scale_fold"])
def test_the_steps_of_a_fold_are_hashed_wherever_they_lie(needs, function):
    texts = {path: (ROOT / "eegemo" / path).read_text("utf-8") for path in needs if path[0] != "/"}
    (home,) = [path for path, text in texts.items() if f"\ndef {function}(" in text]
    assert CLASSICAL_MODELS.has_file(home)


@pytest.mark.parametrize("scope", [FEATURES, NETWORKS, CLASSICAL_MODELS])
def test_every_listed_path_exists(scope):
    for path in scope.paths + scope.without:
        assert any(file.startswith(path) for file in code_digest._FILE_HASHES), path


def test_a_users_code_counts_with_all_that_it_could_call(monkeypatch):
    class Mine(Feature.lookup("de")):
        pass

    class MyModel(NearestNeighbours):
        pass

    def digests():
        return [feature_code_digest(Mine), model_code_digest(MyModel())]

    before = digests()
    monkeypatch.setitem(code_digest._FILE_HASHES, "networks/eegnet.py", "edited")
    assert all(map(is_other_version, before, digests()))


def test_a_changed_model_of_the_users_differs_only_after_the_hyphen():
    first = model_code_digest(own_model(lambda input_shape, n_classes: 1))
    second = model_code_digest(own_model(lambda input_shape, n_classes: Model))
    assert first != second
    assert not is_other_version(first, second)
    assert is_other_version(f"v0x3x0py311-{32 * 'a'}", first)
    assert first.count("-") == 1
    assert "." not in first


def test_only_a_network_depends_on_the_networks_and_on_pytorch(monkeypatch):
    models = [Model.from_dict({"name": name}) for name in ("svm", "rcnn")]
    svm, rcnn = map(model_code_digest, models)
    changes = [
        (code_digest._FILE_HASHES, "training/classifier.py"),
        (code_digest._FILE_HASHES, "training/fitting.py"),
        (code_digest._FILE_HASHES, "conf/model/rcnn.yaml"),
        (code_digest._LIBRARY_VERSIONS, "torch"),
    ]
    for table, key in changes:
        assert key in table
        with monkeypatch.context() as patch:
            patch.setitem(table, key, "changed")
            assert model_code_digest(models[0]) == svm
            assert is_other_version(rcnn, model_code_digest(models[1]))


PREPARE = """
import json, pathlib
from eegemo.core.code_digest import model_code_digest
from eegemo.data.pipeline import Pipeline, Windowing
from eegemo.data.windows import load_windows
from eegemo.datasets.simulated import Simulated
from eegemo.features.base import Feature
from eegemo.models.base import Model
from eegemo.preprocessing.settings import Preprocessing

dataset = Simulated(n_subjects=2, n_trials=4, n_channels=4, seconds=2)
feature = Feature.from_dict({"name": "raw", "baseline": "none"})
pipeline = Pipeline(None, Preprocessing(), Windowing(seconds=1), feature)
windows = load_windows(dataset, pipeline, pathlib.Path("cache"))
print(json.dumps([windows.n_computed, model_code_digest(Model.from_dict({"name": "knn"}))]))
"""


@pytest.mark.slow
def test_edits_to_a_copy_of_the_package_cost_only_what_they_could_alter(tmp_path):
    for folder in ("eegemo", "conf"):
        shutil.copytree(ROOT / folder, tmp_path / folder)

    def prepare():
        """Return how many sources were computed, and the model's digest."""
        return json.loads(subprocess.check_output([sys.executable, "-c", PREPARE], cwd=tmp_path))

    def append(path, line="# An edit."):
        with (tmp_path / "eegemo" / path).open("a", encoding="utf-8") as file:
            file.write(f"{line}\n")

    n_sources, model = prepare()
    assert n_sources > 0

    append("reporting/pages.py")
    append("cli/main.py")
    append("core/version.py", '__version__ = "99.0.0"')
    assert prepare() == [0, model]

    append("preprocessing/filters.py")
    assert prepare() == [n_sources, model]

    append("models/knn.py")
    n_computed, edited_model = prepare()
    assert n_computed == 0
    assert edited_model != model

    # The current folder comes first on the path, so this is the version that is found.
    (tmp_path / "scipy-99.dist-info").mkdir()
    (tmp_path / "scipy-99.dist-info/METADATA").write_text("Name: scipy\nVersion: 99\n")
    n_computed, upgraded_model = prepare()
    assert n_computed == n_sources
    assert is_other_version(edited_model, upgraded_model)
