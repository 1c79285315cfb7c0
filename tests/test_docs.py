"""The manual's commands and snippets run, its links lead somewhere, and the notebooks execute."""

import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import eegemo
from eegemo.analysis.benchmark.suite import load_suite
from eegemo.cli.benchmark import BenchmarkSweep
from eegemo.cli.benchmark_words import Arguments
from eegemo.cli.main import parse_arguments
from eegemo.cli.overrides import expand_sweep
from eegemo.electrodes.channels import CHANNEL_SETS
from tests.support.commands import ROOT, results_in, run_apart
from tests.support.lightning import lightning_may_warn
from tests.support.recordings import noise, write_edf

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These have tests of their own.
OWN_MODELS = ROOT / "docs/own_models.md"
OWN_METHODS = ROOT / "docs/own_methods.md"
TUTORIAL = ROOT / "docs/tutorial.md"
PLUGINS = ROOT / "docs/plugins.md"


def blocks(page, language, lead=""):
    return re.findall(rf"(?ms)^{lead}```{language}\n(.*?)^```", page.read_text("utf-8"))


def commands(page, lead=""):
    text = "".join(blocks(page, "sh", lead)).replace("python -m eegemo.", "eegemo ")
    lines = [shlex.split(line, comments=True) for line in text.splitlines()]
    return [words[1:] for words in lines if words[:1] == ["eegemo"]]


def pages_with(find):
    return pytest.mark.parametrize("page", list(filter(find, PAGES)), ids=lambda page: page.name)


@pytest.fixture(scope="module")
def readers_folder(tmp_path_factory):
    """The files that the manual takes its reader to have."""
    folder = tmp_path_factory.mktemp("reader")
    (folder / "eeg").mkdir()
    names = CHANNEL_SETS["emotion8"]
    for seed, name in enumerate(["rest.edf", "eeg/p01.edf", "eeg/p02.bdf"]):
        write_edf(folder / name, np.round(noise(8, 150 * 256, seed) / 6), names, seconds=150)
    (folder / "study.csv").write_text(blocks(ROOT / "docs/study.md", "csv")[0])
    return folder


@pytest.fixture
def mylab_file(tmp_path, monkeypatch):
    """Where the reader saves `mylab.py`."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setitem(sys.modules, "mylab", None)  # so that the test's own import is undone
    del sys.modules["mylab"]
    return tmp_path / "mylab.py"


@pytest.fixture
def users_files(readers_folder, tmp_path, monkeypatch):
    """Run the test in a copy of the reader's folder."""
    shutil.copytree(readers_folder, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pages_with(lambda page: commands(page, "<!-- tested -->\n"))
def test_quick_commands_run(page, users_files, cli):
    for words in commands(page, "<!-- tested -->\n"):
        assert cli(*words).ok().out


@pytest.mark.slow
@pages_with(
    lambda page: page not in (PLUGINS, OWN_MODELS, OWN_METHODS, TUTORIAL) and commands(page)
)
def test_every_command_is_valid(page, users_files):
    for options in map(parse_arguments, commands(page)):
        if "hydra/sweeper=optuna" in getattr(options, "overrides", []):
            continue  # it has no grid to check, and the page runs it
        if options.command == "benchmark":
            arguments = Arguments.parse(options.overrides, options.noise)
            assert BenchmarkSweep(load_suite(options.suite), arguments, None).cells
            continue
        words = [
            word
            for word in getattr(options, "overrides", [])
            if not word.startswith(("hydra", "export"))
        ]
        if options.command in ("audit", "check", "explain"):
            words = [word for word in words if not word.startswith("runs/")]  # a run's folder
        for job in expand_sweep(words)[0] if getattr(options, "multirun", False) else [words]:
            assert eegemo.configure(*job).overrides == tuple(job)


@pytest.mark.slow
@pages_with(lambda page: page not in (PLUGINS, OWN_MODELS, TUTORIAL) and blocks(page, "python"))
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
@lightning_may_warn
def test_snippets_run(page, users_files):
    names = {"__name__": "manual"}
    exec("\n".join(blocks(page, "python")), names)
    assert len(names) > 2


@pytest.mark.slow
def test_the_first_method_is_swept_and_compared_as_the_manual_says(cli, mylab_file):
    mylab_file.write_text(blocks(OWN_METHODS, "python")[0])
    small = ["dataset.n_trials=8", "dataset.n_channels=4", "dataset.seconds=4", "report=false"]
    for words in commands(OWN_METHODS)[:3]:
        shown = cli(*words, *(small if words[0] == "train" else [])).ok().out
    assert "distance" in eegemo.load_run("runs/centres/model.classifier.weight=1").curves
    assert "mylab.CentreLoss" in shown


@pytest.mark.slow
def test_the_readmes_method_becomes_a_row_of_a_table(cli, mylab_file):
    readme = ROOT / "README.md"
    mylab_file.write_text(blocks(readme, "python")[0])
    (words,) = (words for words in commands(readme) if words[0] == "benchmark")
    small = ["dataset.subjects=[1,2,3,4]", "split.test=[1,2]", "split.validation=[3]"]
    shown = cli(*words, *small, "dataset.sessions=[1]", "trainer.max_steps=2").ok().out
    assert "Ours" in shown
    assert "from DGCNN" in shown


def test_the_readmes_table_is_that_of_the_results():
    results = (ROOT / "docs/results.md").read_text("utf-8")
    rows = re.findall(r"(?m)^\| (.*) \| ([\d.]+) \| (.*) \|$", PAGES[0].read_text("utf-8"))
    assert len(rows) == 4
    for method, shuffled, held_out in rows:
        name = "recommended" if "recommended" in method else method
        row = rf"\| {re.escape(name)} \| {shuffled} \(.*\) \| {re.escape(held_out)} \|"
        assert re.search(row, results), method


def test_windows_is_told_to_install_the_pinned_pytorch_with_cuda():
    pins = (ROOT / "constraints.txt").read_text("utf-8").split()
    (steps,) = blocks(ROOT / "docs/machines.md", "powershell")
    found = re.search(r"pip install (torch==\S+) --index-url \S+/whl/cu\d+\n.*--editable", steps)
    assert found and found[1] in pins


def test_the_manuals_built_in_augmentations_are_valid():
    lines = [words[1:] for words in commands(OWN_METHODS) if "model.augment" in " ".join(words)]
    one, sweep, _needs_braindecode = lines
    for job in [one, *expand_sweep(sweep[1:])[0]]:
        assert eegemo.configure(*job).model.augment


def test_the_manuals_optimizer_and_schedule_are_valid():
    (words,) = [words for words in commands(OWN_MODELS) if "model.optimizer.alpha=0.9" in words]
    assert eegemo.configure(*words[1:]).model.schedule.path.endswith("OneCycleLR")


@pytest.mark.slow
@lightning_may_warn
def test_the_manuals_lightning_program_runs(users_files):
    _mylab, _pipeline, *program = blocks(OWN_MODELS, "python")
    names = {"__name__": "manual"}
    exec("\n".join(program), names)
    assert eegemo.load_model("model.safetensors").classes == names["data"].classes


@pytest.mark.slow
@lightning_may_warn
def test_a_network_that_is_wrapped_by_hand_trains_with_an_overridden_loss(users_files):
    from lightning import Trainer
    from torch import nn

    modes = set()

    class FocalClassifier(eegemo.EEGClassifier):
        def loss(self, logits, y):
            modes.add(self.training)
            surprise = nn.functional.cross_entropy(logits, y, reduction="none")
            return ((1 - (-surprise).exp()) ** 2 * surprise).mean()

    experiment = eegemo.configure("dataset.n_subjects=3", "feature=de", "split=loso")
    data = eegemo.EEGDataModule(experiment, fold=1)
    network = nn.Sequential(nn.Flatten(), nn.Linear(math.prod(data.input_shape), 2))
    module = FocalClassifier(network, n_classes=2, lr=1e-3)
    trainer = Trainer(max_epochs=1)
    trainer.fit(module, data)
    trainer.test(module, data)
    assert modes == {True, False}


def test_the_example_preset_works(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/mine.yaml").write_text(blocks(ROOT / "docs/sweeps.md", "yaml")[0])
    assert eegemo.configure("experiment=mine", config_dir=tmp_path).model.name == "svm"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text("utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.slow
def test_a_package_made_from_the_manual_adds_a_data_set_a_feature_and_models(tmp_path):
    texts = [*blocks(PLUGINS, "toml"), *blocks(PLUGINS, "python")]
    files = [(text.splitlines()[0].removeprefix("# "), text) for text in texts]
    files += re.findall(r"\| `(mylab/\S+)` \| `(.*)` \|", PLUGINS.read_text("utf-8"))
    for name, text in files:
        (tmp_path / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "source" / name).write_text(text, "utf-8")
    install = [sys.executable, "-m", "pip", "install", "-q", "--no-index", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path / "site", tmp_path / "source"], check=True)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    (words,) = commands(PLUGINS)
    run_apart(*words, "report=false", **options).ok()
    for model in ("centroid", "mlp"):
        results = results_in(tmp_path / f"runs/mylab/model={model}")
        assert (results["dataset"], results["feature"]) == ("hum", "line_length")
        assert results["metrics"]["accuracy"]["mean"] > 0.9

    saved = tmp_path / "runs/mylab/model=centroid/models/subject-1.safetensors"
    write_edf(tmp_path / "new.edf", np.round(noise(3, 256) / 7), ["Pz", "Cz", "Fz"])
    uninstalled = {"PYTHONPATH": str(tmp_path / "source"), "EEGEMO_PLUGINS": "mylab"}
    shown = run_apart("predict", saved, tmp_path / "new.edf", env=os.environ | uninstalled).ok()
    assert "new.edf: loud" in shown.out
    with pytest.raises(eegemo.UserError, match="install that package"):
        eegemo.load_model(saved)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_execute_and_draw(path, tmp_path, monkeypatch, request):
    (tmp_path / "notebooks").mkdir()
    if "real" in path.stem:
        (tmp_path / "data").symlink_to(request.getfixturevalue("real_data"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    notebook = nbformat.read(path, as_version=4)
    assert '"image/png"' in path.read_text("utf-8"), "run `make notebooks` to store its outputs"
    folder = {"metadata": {"path": tmp_path / "notebooks"}}
    NotebookClient(notebook, timeout=200, resources=folder).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("Warning:" in str(output) for output in outputs)
