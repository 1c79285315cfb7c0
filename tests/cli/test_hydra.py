"""What users of Hydra expect: its flags, its syntax, and a `hydra` block in a preset."""

import datetime
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hydra.experimental.callback import Callback

import eegemo
from eegemo.cli.completion import completions
from eegemo.cli.main import build_parser
from eegemo.cli.overrides import expand_sweep
from tests.support.commands import QUICK, SMALL_DATA, results_in, visible_names
from tests.support.presets import compose_values, write_preset


def shown(cli, *words):
    return yaml.safe_load(cli("train", *words).ok().out)


def test_paths_are_interpolated(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PLACE", "数据 (1)")
    before = datetime.date.today().year
    values = compose_values(
        ["model=knn", "out=my runs/${model.name}_${now:%Y}", r"cache=${oc.env:PLACE}\${seed}\${"]
    )
    assert values["out"] in {f"my runs/knn_{year}" for year in (before, datetime.date.today().year)}
    assert values["cache"] == "数据 (1)\\0\\${"
    assert "model.nme" in cli("train", "out=runs/${model.nme}").refusal()
    (tmp_path / "${seed}").mkdir()
    assert compose_values(["dataset.root=${seed}"])["dataset"]["root"] == "${seed}"


@pytest.mark.slow
def test_a_run_keeps_hydras_folder_and_can_be_repeated_from_it(cli, tmp_path):
    words = [*QUICK, "out=runs/${model.name}"]
    cli("train", *words).ok()
    kept = {p.stem: yaml.safe_load(p.read_text()) for p in tmp_path.glob("runs/knn/.hydra/*")}
    assert kept["overrides"] == words and kept["config"]["model"]["name"] == "knn"
    assert kept["hydra"]["hydra"]["runtime"]["output_dir"] == str(Path("runs/knn").absolute())

    cli("train", "-cd", "runs/knn/.hydra", "-cn", "config", "out=again").ok()
    assert Path("again/predictions.csv").read_text() == Path("runs/knn/predictions.csv").read_text()
    assert results_in("again")["command"].endswith("--config-name config")


@pytest.mark.slow
def test_a_score_keeps_hydras_folder_with_its_own_keys(cli):
    cli("train", *QUICK, "dataset.subjects=[1]", "smoothing.seconds=2", "out=run").ok()
    words = [*SMALL_DATA, "dataset.subjects=[2]", "report=false", "smoothing.seconds=3", "out=a"]
    cli("score", "run", *words).ok()
    kept = {p.stem: yaml.safe_load(p.read_text()) for p in Path("a/.hydra").iterdir()}
    assert kept["overrides"] == words and not {"model", "feature"} & set(kept["config"])
    cli("score", "run", "-cd", "a/.hydra", "-cn", "config", "out=b").ok()
    assert Path("b/predictions.csv").read_text() == Path("a/predictions.csv").read_text()
    assert cli("score", "run", "--cfg", "-p", "feature.name").ok().out == "de\n"


@pytest.mark.slow
def test_every_command_has_a_presets_environment(cli, tmp_path):
    preset = write_preset(tmp_path, "hydra: {job: {env_set: {EEGEMO_CACHE: '${out}_cache'}}}")
    words = [*QUICK, "dataset.subjects=[1]", "audit.permutations=9", *preset]
    for command in ("prepare", "audit"):
        cli(command, *words, f"out={command}").ok()
        assert any(Path(f"{command}_cache").iterdir())
    assert Path("audit/.hydra/config.yaml").is_file()


def test_a_primary_config_and_a_group_of_ones_own(cli, tmp_path):
    (tmp_path / "c/speed").mkdir(parents=True)
    (tmp_path / "c/speed/fast.yaml").write_text("# @package _global_\nreport: false\n")
    (tmp_path / "c/lab.yaml").write_text("defaults: [train, _self_, override model: knn]\nseed: 4")
    config = shown(cli, "--cfg", "-cd", "c", "--config-name", "lab", "+feature=de", "speed=fast")
    assert (config["model"]["name"], config["feature"]["name"]) == ("knn", "de")
    assert (config["seed"], config["report"]) == (4, False)
    assert "--config-name lap was not found" in cli("train", "-cd", "c", "-cn", "lap").refusal()


@pytest.mark.slow
def test_a_deleted_key_falls_back_to_its_default(cli, tmp_path):
    preset = write_preset(tmp_path, "seed: 7\nwindow: {overlap: 0.5}")
    config = shown(cli, "--cfg", "~window.overlap", "model=knn", *preset)
    assert (config["seed"], config["window"]["overlap"]) == (7, 0)
    assert eegemo.configure("model=knn", "~logger", "experiment=null").logger.name == "csv"
    assert "sed" in cli("train", "~sed").refusal()


@pytest.mark.slow
def test_cfg_and_info_show_hydras_side(cli):
    slurm = [
        "-m",
        "out=s",
        "hydra/launcher=submitit_slurm",
        "--cfg",
        "hydra",
        "-p",
        "hydra.launcher",
    ]
    assert shown(cli, *slurm)["submitit_folder"].startswith("${hydra.sweep.dir}")
    resolved = shown(cli, *slurm, "--resolve")["submitit_folder"]
    assert Path(resolved) == Path("s/logs/submitit/%j").absolute()
    assert shown(cli, "-m", "model=svm,knn", "--cfg", "job", "-p", "model.name") == "svm"
    assert "model: knn" in cli("train", "--info", "defaults-tree", "model=knn").ok().out
    assert "JoblibLauncher" in cli("prepare", "--info", "model=knn").ok().out
    assert "Did you mean plugins?" in cli("train", "--info", "plugin").refusal()
    assert not list(Path().iterdir())


def test_a_grid_is_expanded_in_the_order_typed():
    jobs, swept = expand_sweep(["a=1,2,1", "out=x,y", "+b=range(2)", "c=3", "c=é", "d=5,5", "~e"])
    assert swept == ["a", "b"]
    assert jobs == [
        [f"a={a}", "out=x,y", f"b={b}", "c=é", "d=5", "~e"] for a in (1, 2) for b in (0, 1)
    ]


@pytest.mark.slow
def test_glob_sweeps_over_a_groups_options(cli, tmp_path):
    cli("train", "-m", *QUICK, "feature=glob(p*,exclude=[pe*,ps*,pu*])", "out=s").ok()
    assert visible_names("s") == ["feature=pcc", "feature=plv"]
    assert "gives no value" in cli("train", "-m", "model=glob(zz*)").refusal()


SWEEP = """
hydra:
  mode: MULTIRUN
  sweep: {dir: 'runs/${model.name}', subdir: '${hydra.job.num}_${window.seconds}'}
  sweeper:
    params: {window.seconds: '2,3', seed: 'range(5)'}
"""


@pytest.mark.slow
def test_a_preset_describes_a_sweep_and_the_command_line_wins(cli, tmp_path):
    cli("train", *QUICK, *write_preset(tmp_path, SWEEP), "seed=1").ok()
    assert visible_names("runs/knn") == ["0_2", "1_3"]
    run = eegemo.load_run("runs/knn/1_3")
    assert (run.config["window"]["seconds"], run.config["seed"]) == (3, 1)
    assert "hydra.mode=RUN" in run.results["command"] and (run.folder / ".hydra").is_dir()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="submitit needs POSIX signals")
def test_a_presets_launcher_is_never_dropped_in_silence(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    text = "defaults: [override /hydra/launcher: submitit_slurm]\nhydra: {launcher: {mem_gb: 2}}"
    preset = write_preset(tmp_path, text)
    asked = shown(cli, *preset, "-m", "-c", "hydra", "-p", "hydra.launcher")
    assert (asked["mem_gb"], asked["timeout_min"]) == (2, 720)
    assert "Slurm was not found" in cli("train", "-m", *QUICK, *preset, "seed=0,1").refusal()
    assert "only to `train -m`" in cli("train", *QUICK, *preset).ok().err
    assert "only to `train -m`" in cli("prepare", "-m", *QUICK, *preset).ok().err
    mixed = cli("train", "-m", *QUICK, *preset, "experiment=mine,null")
    assert "experiment=mine was refused: Its preset sets Hydra's launcher" in mixed.refusal()


def test_a_sweeps_folder_cannot_depend_on_a_swept_key(cli):
    refusal = cli("train", "-m", *QUICK, "seed=1,2", "out=runs/${seed}").refusal()
    assert "hydra.sweep.subdir" in refusal and not list(Path().iterdir())


class Recorder(Callback):
    """Prints each of its calls, with the environment variable that the test sets."""

    def __getattribute__(self, name):
        if not name.startswith("on_"):
            return super().__getattribute__(name)
        return lambda **_: print("heard", name, os.environ.get("LAB"))


@pytest.mark.slow
def test_the_rest_of_a_hydra_block_is_honoured(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "recorder", sys.modules[__name__])
    text = """hydra:
      run: {dir: 'named/${hydra:job.name}'}
      output_subdir: .kept
      job: {name: trial, env_set: {LAB: here}}
      callbacks: {mine: {_target_: recorder.Recorder}}"""
    words = ["train", *QUICK, *write_preset(tmp_path, text)]

    def heard(*more):
        return [line[6:] for line in cli(*words, *more).ok().out.splitlines() if "heard" in line]

    job = ["on_job_start here", "on_job_end here"]
    assert heard() == ["on_run_start here", *job, "on_run_end here"]
    assert Path("named/trial/.kept/hydra.yaml").is_file() and "LAB" not in os.environ
    assert heard("-m") == ["on_multirun_start None", *job, "on_multirun_end None"]


@pytest.mark.parametrize(
    ("line", "matches"),
    [
        ("eegemo tr", ["train"]),
        ("eegemo predict m --sp", ["--span"]),
        ("eegemo predict m", []),
        ("eegemo train -m feature=pl", ["feature=plv"]),
        ("eegemo audit out=数据 model=logreg model.cl", ["model.class_weight="]),
        ("eegemo train hydra/launcher=j", ["hydra/launcher=joblib"]),
    ],
)
def test_completion(line, matches):
    assert completions(line, build_parser()) == matches


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it takes bash")
def test_bash_completes_through_the_installed_script(cli, tmp_path):
    (tmp_path / "eegemo").write_text(f'#!/bin/sh\nexec "{sys.executable}" -m eegemo "$@"\n')
    (tmp_path / "eegemo").chmod(0o755)
    script = cli("-sc", "install=bash").ok().out
    script += 'COMP_LINE="eegemo train feature=pl" COMP_CWORD=2 hydra_bash_completion\n'
    env = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    answer = subprocess.check_output(["bash", "-c", script + "echo $COMPREPLY"], env=env, text=True)
    assert answer == "feature=plv\n"
