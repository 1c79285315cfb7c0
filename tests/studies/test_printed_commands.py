"""A path with a quote or `$`; `--config-dir`: every printed command runs as printed.

Each line is given to the real shell, in which `eegemo` only writes down its arguments. Those are
then run here.
"""

import json
import os
import random
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import eegemo
from eegemo.cli.hydra import Request, compose, recompose
from eegemo.core.quoting import override, shell_line, shell_words
from eegemo.evaluation.stored_keys import stored_command

_SHELLS = {
    "bash": ["bash", "--norc", "-H", "-o", "history"],  # ! counts, as it does at a prompt
    "zsh": ["zsh", "-f", "-o", "extendedglob"],
    "pwsh": ["pwsh", "-NoProfile", "-NonInteractive", "-File"],
}
_AWKWARD_NAME = 'Bob\'s "$HOME" `x` a,b [1] {c,d} e=f #! ${seed} \\ é’s 脑电'
_CHARACTERS = "'\"$`\\ ,[]{}()=#!*?~@%&;|<>^-.:é’“”脑a1"

posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows forbids these names")


@pytest.fixture(params=_SHELLS)
def in_shell(request, tmp_path):
    """Gives the words that a shell passes on for each of some lines."""
    if os.name == "nt" or not shutil.which(request.param):
        pytest.skip(f"{request.param} is not on PATH, or cannot start a POSIX script")
    programs = tmp_path / ".bin"
    programs.mkdir()
    record = programs / "words"
    for name in ("eegemo", "python"):
        script = f"#!/bin/sh\nprintf '%s\\0' \"$@\" END-OF-LINE >> '{record}'\n"
        (programs / name).write_text(script)
        (programs / name).chmod(0o755)
    environment = os.environ | {
        "PATH": f"{programs}:{os.environ['PATH']}",
        "HOME": str(programs),
        "POWERSHELL_TELEMETRY_OPTOUT": "1",
        "POWERSHELL_UPDATECHECK": "Off",
    }

    def run(*lines):
        record.write_bytes(b"")
        script = programs / "lines.ps1"
        script.write_text("\n".join(lines) + "\n", "utf-8")
        command = [*_SHELLS[request.param], script]
        subprocess.run(command, env=environment, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
        calls = os.fsdecode(record.read_bytes()).split("END-OF-LINE\0")[:-1]
        return [call.split("\0")[:-1] for call in calls]

    run.name = request.param
    return run


def _random_texts(count):
    rng = random.Random(0)
    return ["".join(rng.choices(_CHARACTERS, k=rng.randint(1, 7))) for _ in range(count)]


def _write_study(root):
    rng = np.random.default_rng(0)
    for subject in ("s1", "s2"):
        (root / subject).mkdir(parents=True)
        for trial, label in enumerate(["calm", "fear"] * 3, 1):
            signal = rng.normal(0, 10, (4, 128 * 4))
            path = root / subject / f"{trial}_{label}.npz"
            np.savez(path, data=signal, sfreq=128, channels=["F3", "F4", "O1", "O2"])


def _write_config(folder):
    (folder / "experiment").mkdir(parents=True)
    preset = "# @package _global_\ndefaults:\n  - override /model: knn\n  - override /split: loso\n"
    (folder / "experiment" / "mine.yaml").write_text(preset + "report: false\n")


@pytest.mark.slow
def test_a_shell_passes_on_any_word_as_it_is(in_shell):
    texts = [_AWKWARD_NAME, *_random_texts(300)]
    words = [f"key={text}" for text in texts] + [f"--map={text}" for text in texts]
    words += ["seed=01,02", "=x", "-a.b", "@a", "1e3", "0x10", "1kb", "--", "a=~/b"]
    paths = [Path(text) for text in texts]
    line = shell_line([*words, *paths])

    [passed] = in_shell(f"eegemo {line}")
    assert passed[: len(words)] == words
    assert [Path(word) for word in passed[len(words) :]] == paths
    assert shell_words(line) == passed


@posix_only
def test_a_name_that_is_not_utf8_reaches_bash_and_zsh(in_shell):
    if in_shell.name == "pwsh":
        pytest.skip("PowerShell cannot pass on such a name")
    word = os.fsdecode(b"dataset.root=caf\xe9 d'or")
    assert in_shell(shell_line(["eegemo", word])) == [[word]]
    assert shell_words(shell_line([word])) == [word]


@pytest.mark.slow
def test_hydra_reads_back_any_value():
    texts = [_AWKWARD_NAME, "null", "1e3", "'a'", "a\\", "a\\${b}", "a\\'b", *_random_texts(15)]
    for text in texts:
        values = {"root": text, "pattern": text, "variable": text, "events": [text, "b"]}
        values["class_map"] = {"a b": text}
        if text == "null":
            del values["pattern"]
        words = [override(f"dataset.{key}", value) for key, value in values.items()]
        dataset = compose(Request(["dataset=folder", *words])).select("dataset")
        assert {key: dataset[key] for key in values} == values


@posix_only
@pytest.mark.slow
def test_info_leads_to_check_to_train_and_to_its_repeat(cli, in_shell, tmp_path):
    home = tmp_path / _AWKWARD_NAME
    _write_study(home / "study")
    _write_config(home / "conf")

    [words] = in_shell(cli("info", home / "study").ok().out.splitlines()[-1])
    dataset_words = [word for word in words if word.startswith("dataset")]
    own_words = ["experiment=mine", "--config-dir", home / "conf"]
    checked = cli("check", *dataset_words, override("out", home / "check"), *own_words).ok()

    [words] = in_shell(re.search(r"eegemo train .*", checked.out)[0])
    cli(*words, "out=first").ok()
    first = json.loads(Path("first/results.json").read_text())
    assert eegemo.load_run("first").config["model"]["name"] == "knn"

    [[_, _, *words]] = in_shell(first["command"])
    cli("train", *words, "out=second").ok()
    assert eegemo.load_run("second").config["dataset"] == eegemo.load_run("first").config["dataset"]
    stored_words = stored_command(eegemo.load_run("first")).words
    assert recompose(stored_words)["dataset"]["root"] == str(home / "check" / "trials.csv")


@pytest.mark.slow
def test_a_command_that_builds_on_a_run_keeps_its_config_dir(cli, tmp_path, monkeypatch):
    _write_config(tmp_path / "conf")
    cli("train", "experiment=mine", "dataset.n_subjects=2", "out=run", "-cd", "conf").ok()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")

    refusal = cli("check", tmp_path / "run", "seed=1").err
    words = shell_words(refusal.rpartition(": eegemo ")[2])
    assert words[-3:] == ["seed=1", "--config-dir", str(tmp_path / "conf")]
    cli(*words).ok()


def test_python_is_told_the_config_dir_as_an_argument(tmp_path):
    from sklearn.dummy import DummyClassifier

    (tmp_path / "split").mkdir()
    experiment = eegemo.configure("seed=1", config_dir=tmp_path, model=DummyClassifier())
    assert "--config-dir" not in experiment.command("train")
    assert f"config_dir={str(tmp_path)!r}, model=…" in experiment.command("train")
