import functools
import http.server
import io
import os
import subprocess
import sys
import threading

import pytest

import eegemo
from eegemo.cli import display
from eegemo.cli.main import COMMANDS, main
from eegemo.core.errors import TrialWarning, warn
from tests.support.commands import (
    QUICK,
    ROOT,
    SMALL_DATA,
    TINY_NETWORK,
    evaluate,
    results_in,
    run_apart,
)
from tests.support.deap import random_deap, write_deap
from tests.support.recordings import csv_lines, noise, write_edf, write_lines
from tests.support.seed import random_seed_trials, write_seed


def traced(*words, **options):
    """The modules that a command imports, and the other lines of its standard error."""
    done = run_apart(*words, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"}, **options).ok()
    imports = [line for line in done.err.splitlines() if line.startswith("import time:")]
    others = [line for line in done.err.splitlines() if not line.startswith("import time:")]
    return {line.rpartition("|")[2].strip() for line in imports}, others


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_help_imports_nothing_heavy(command):
    modules, _ = traced(command, "--help")
    assert "argparse" in modules and not modules & {"numpy", "hydra", "pydantic"}


@pytest.mark.slow
def test_only_training_a_network_imports_lightning_and_it_prints_no_banner(tmp_path):
    data = [*SMALL_DATA, "dataset.subjects=[1]", "channels=[Fp1,Fp2]"]
    modules, lines = traced("train", *data, *TINY_NETWORK, cwd=tmp_path)
    assert "lightning" in modules
    assert [line.split()[0] for line in lines[:3]] == ["simulated:", "Labels:", "Training"]
    assert lines[3].startswith("Device: ")
    del lines[3]
    assert not any(word in "".join(lines) for word in ("GPU", "arning", "Trainer", "Tip"))
    assert [path.name for path in tmp_path.iterdir()] == ["runs"]

    (run,) = (tmp_path / "runs").iterdir()
    write_lines(tmp_path / "eeg.csv", csv_lines(noise(2, 512), ["Fp1", "Fp2"]))
    modules, _ = traced("predict", run, tmp_path / "eeg.csv", "--sfreq", 128)
    assert "torch" in modules and "lightning" not in modules
    for words in (["prepare", *data], ["train", *QUICK, f"out={tmp_path}/knn"]):
        assert not traced(*words)[0] & {"torch", "lightning"}


def test_a_long_run_is_told_its_length_early(capsys, monkeypatch):
    shown = display.Display()
    for second in range(6):
        monkeypatch.setattr(display.time, "monotonic", lambda second=second: second)
        shown.on_progress(second / 7200, "cell")
    assert capsys.readouterr().err.count("Estimated time: about 2.0 h") == 1


@pytest.mark.slow
def test_trial_warnings_beyond_twelve_are_counted_and_listed_in_the_run(cli, tmp_path):
    rows = ["path,subject,label"]
    for number in range(16):
        signal = noise(3, 1024, number)
        signal[0, 100:150] = 0
        write_lines(tmp_path / f"{number}.csv", csv_lines(signal, ["Fp1", "Fp2", "Cz"]))
        rows.append(f"{number}.csv,1,{'ab'[number % 2]}")
    write_lines(tmp_path / "study.csv", rows)
    words = ["dataset=manifest", "dataset.root=study.csv", "dataset.sfreq=128", "split=holdout"]
    for cache in ("cold", "warm"):
        shown = cli("train", *words, "feature=de", "model=knn", "report=false", f"out={cache}")
        listed = [text for text in results_in(cache)["warnings"] if "flat" in text]
        assert len(listed) == 16 and sum(text in shown.ok().err for text in listed) == 12
        assert "For the other 4, see Warnings in the report.html" in shown.err


def test_a_warning_is_held_back_by_its_type_and_not_its_wording(cli, monkeypatch):
    def run(options):
        for number in range(14):
            warn(f"Subject 1, trial {number}")
            warn(f"Flat {number}", TrialWarning)
        raise eegemo.UserError("Nothing is left.")

    monkeypatch.setattr("eegemo.cli.commands.info.run", run)
    shown = cli("info").refusal()
    assert (shown.count("Subject 1"), shown.count("Flat")) == (14, 12)
    assert "Only 12 of 14" in shown and shown.endswith("Error: Nothing is left.\n")


@pytest.mark.slow
def test_info_knows_recordings_data_sets_runs_and_models(cli, tmp_path):
    write_lines(tmp_path / "eeg.csv", csv_lines(noise(3, 500), ["EEG FP1-REF", "T3", "ECG"]))
    write_lines(tmp_path / "study.csv", ["path,subject,label", "eeg.edf,07,calm"])
    write_edf(tmp_path / "eeg.edf", noise())
    write_deap(tmp_path / "deap", *random_deap(seconds=1))
    write_seed(tmp_path / "seed", random_seed_trials(seconds=[2] * 15))
    run = evaluate("run", *QUICK)
    for words, facts in [
        (["eeg.csv", "--sfreq", 250], ["250 Hz", "2 s", "2 (Fp1 T7)", "ECG"]),
        (["study.csv"], ["dataset=manifest", "1 (07)", "calm 1"]),
        (["deap"], ["dataset=deap", "high is valence > 5"]),
        (["seed"], ["dataset=seed ", "200 Hz", "neutral 5"]),
        (["run"], ["de + knn on simulated"]),
        ([run.models[0]], ["negative, positive", "--baseline", "whole trials held out"]),
    ]:
        shown = cli("info", *words).ok().out
        assert all(fact in shown for fact in facts), shown
    write_lines(tmp_path / "misnamed.csv", ["file,participant,emotion", "eeg.edf,1,calm"])
    assert "subject" in cli("info", "misnamed.csv").refusal()
    assert "--sfreq" in cli("info", "eeg.csv").refusal()
    assert "does not exist" in cli("info", "nothing.edf").refusal()


@pytest.mark.parametrize(("encoding", "name"), [("gbk", "脑电"), ("ascii", r"\u8111\u7535")])
def test_no_output_encoding_is_a_crash(tmp_path, monkeypatch, encoding, name):
    write_edf(tmp_path / "脑电.edf", noise())
    output = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", output)
    assert main(["info", str(tmp_path / "脑电.edf")]) == 0
    with pytest.raises(SystemExit, match="0"):
        main(["predict", "--help"])
    shown = output.buffer.getvalue().decode(encoding)
    assert " uV" in shown and f"{name}.edf" in shown and "Fp1,Fp2," in shown


@pytest.mark.slow
def test_a_run_is_read_without_importing_what_it_names(cli, tmp_path, monkeypatch):
    (tmp_path / "lab_callbacks.py").write_text(
        "from lightning import Callback\n\nclass Mine(Callback): ...\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    words = [*SMALL_DATA, *TINY_NETWORK, "dataset.subjects=[1]", "channels=[Fp1,Fp2]"]
    words += ["callbacks.mine._target_=lab_callbacks.Mine", "report=false", "out=run"]
    cli("train", *words).ok()
    del sys.modules["lab_callbacks"]  # training did import it
    run = eegemo.load_run("run")
    assert run.config["callbacks"]["mine"]["_target_"] == "lab_callbacks.Mine"
    for command in (["info", "run"], ["info", run.models[0]], ["report", "run"]):
        cli(*command).ok()
    assert "lab_callbacks" not in sys.modules


def test_download_fetches_from_a_mirror(cli, tmp_path):
    (tmp_path / "mirror").mkdir()
    for trial in (1, 2):
        write_edf(tmp_path / f"mirror/Subject03_{trial}.edf", noise())
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "mirror")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = ["--url", f"http://127.0.0.1:{server.server_port}"]
        fetched = cli("download", "eegmat", "--subjects", "3", *url)
        missing = cli("download", "eegmat", "--subjects", "4", *url)
        licensed = cli("download", "deap", *url)
        server.shutdown()
    assert "2 files" in fetched.ok().out and "404" in missing.refusal()
    assert "requested from its publisher" in licensed.refusal()
    assert len(list((tmp_path / "data/eegmat").iterdir())) == 2


@pytest.mark.slow
@pytest.mark.parametrize("source", [str(ROOT), f"git+{ROOT.as_uri()}"], ids=["wheel", "git"])
def test_an_installed_copy_trains_in_an_empty_folder(tmp_path, source):
    if source.startswith("git") and not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    site, empty = tmp_path / "site", tmp_path / "empty"
    empty.mkdir()
    offline = ["--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--no-compile"]
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", site, source], check=True
    )
    options = {"cwd": empty, "env": os.environ | {"PYTHONPATH": str(site)}}
    probe = [sys.executable, "-c", "from eegemo.core.environment import CONF; print(CONF)"]
    assert subprocess.check_output(probe, text=True, **options).strip() == str(site / "eegemo/conf")
    run_apart("train", *SMALL_DATA, "model=knn", "out=run", **options).ok()
    assert (empty / "run/report.html").exists()
