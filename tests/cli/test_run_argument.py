"""`audit RUN`, `explain RUN` and `check RUN`."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

import eegemo
from eegemo.analysis.merging import find_runs
from eegemo.cli.run_argument import open_source_run
from eegemo.core.output_folder import AUDIT, CHECK
from eegemo.evaluation import cross_validation
from eegemo.evaluation.listener import Listener
from tests.support.commands import ROOT, evaluate
from tests.support.recordings import noise, write_edf

SMALL = ["dataset.n_subjects=3", "dataset.n_trials=8", "dataset.n_channels=4", "dataset.seconds=2"]
RIDGE = ["feature=de", "model=ridge", "split=loso", "report=false"]
BRIEF = ["audit.permutations=19", "audit.retrain=false", "report=false"]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    return evaluate(tmp_path_factory.mktemp("trained") / "run", *SMALL, *RIDGE).folder


@pytest.fixture
def run(trained, tmp_path):
    return Path(shutil.copytree(trained, tmp_path / "run"))


@pytest.fixture
def trained_into(monkeypatch):
    """The name of the folder of each fold that is trained, if it has one."""
    names = []
    fit_fold = cross_validation.fit_fold

    def recording_fit(planned, fold, options, listener=None):
        if options.log_folder:
            names.append(options.log_folder.name)
        return fit_fold(planned, fold, options, listener)

    monkeypatch.setattr(cross_validation, "fit_fold", recording_fit)
    return names


def edit_config(folder, **groups):
    config = yaml.safe_load((folder / "config.yaml").read_text("utf-8"))
    (folder / "config.yaml").write_text(yaml.safe_dump(config | groups), "utf-8")


def command_in(message):
    return shlex.split(message.rpartition(": eegemo ")[2])


@pytest.mark.slow
def test_the_audit_of_a_run_trains_it_not_again_and_equals_that_of_its_keys(cli, run, trained_into):
    cli("audit", run, *BRIEF).ok()
    assert "sound_split" not in trained_into and "window_split" in trained_into
    predictions = (run / "audit" / "sound_split" / "predictions.csv").read_bytes()
    assert predictions == (run / "predictions.csv").read_bytes()
    words = [*SMALL, "feature=de", "model=ridge", "split=loso", *BRIEF, "out=keys"]
    of_keys = eegemo.audit_leakage(eegemo.configure(*words)).results
    of_run = json.loads((run / "audit" / "audit.json").read_text("utf-8"))
    assert of_run == of_keys

    # The audit's own runs are not taken for the user's, and the run still resumes.
    assert [found.folder for found in find_runs([run])] == [run]
    assert len(find_runs([run / "audit"])) >= 4
    assert "It has an audit" in cli("info", run).ok().out
    cli("train", *SMALL, *RIDGE, f"out={run}").ok()


@pytest.mark.slow
def test_a_leaky_run_lends_its_answers_to_the_shuffled_control(cli, trained_into):
    evaluate("leaky", *SMALL, *RIDGE, "split=holdout", "split.unit=window")
    done = cli("audit", "leaky", *BRIEF, "out=elsewhere").ok()
    assert "is leaky, so the audit makes a leak-free one" in done.out + done.err
    assert "sound_split" in trained_into and "window_split" not in trained_into
    assert not eegemo.load_run("elsewhere/sound_split").results["leaky"]
    assert not Path("leaky/audit").exists()


def test_another_key_is_refused_with_the_command_that_takes_it(cli, run):
    refusal = cli("audit", run, "model=knn", "jobs=2").refusal()
    config = yaml.safe_load(cli(*command_in(refusal), "--cfg").ok().out)
    assert (config["model"]["name"], config["jobs"], config["split"]["name"]) == ("knn", 2, "loso")
    assert config["dataset"]["n_trials"] == 8
    assert "audit.permutation " in cli("audit", run, "audit.permutation=9").refusal()


@pytest.mark.parametrize("command", ["audit", "explain", "check"])
def test_a_folder_that_is_no_finished_run_is_named_for_what_it_is(cli, run, command):
    shutil.copytree(run, "sweep/model=ridge")
    refusal = cli(command, "sweep").refusal()
    assert command_in(refusal) == [command, str(Path("sweep/model=ridge"))]
    cli(*command_in(refusal), "--cfg").ok()
    assert "is not a run's folder" in cli(command, "nowhere").refusal()
    assert "takes one run" in cli(command, run, "sweep").refusal()
    (run / "results.json").unlink()
    assert "is unfinished" in cli(command, run).refusal()


@pytest.mark.slow
def test_the_score_of_a_saved_model_is_refused(cli):
    evaluate("fitted", *SMALL, *RIDGE, "save=final")
    cli("score", "fitted", *SMALL, "dataset.seed=1", "report=false", "out=scored").ok()
    assert "the score of a saved model" in cli("audit", "scored").refusal()


def write_study(folder, seed):
    for subject in range(3):
        for trial in range(4):
            path = folder / f"s{subject}" / f"{'ab'[trial % 2]}_{trial}.edf"
            path.parent.mkdir(parents=True, exist_ok=True)
            write_edf(path, noise(n_samples=512, seed=seed + 4 * subject + trial))


@pytest.mark.slow
def test_the_data_are_found_from_another_folder_or_named_or_refused(cli, tmp_path, monkeypatch):
    write_study(tmp_path / "data", seed=0)
    study = ["dataset=folder", "dataset.root=data", "dataset.pattern={subject}/{label}_{trial}.edf"]
    cli("train", *study, *RIDGE, "out=run").ok()
    run = tmp_path / "run"
    stored_dataset = eegemo.load_run(run).config["dataset"]
    edit_config(run, dataset=stored_dataset | {"root": "data"})
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.chdir(tmp_path / "elsewhere")
    cli("check", run, "report=false").ok()
    (run / "check" / "trials.csv").write_text("corrected")
    assert "checked already" in cli("check", run, "report=false").ok().out
    assert (run / "check" / "trials.csv").read_text() == "corrected"

    edit_config(run, dataset=stored_dataset)
    (tmp_path / "data").rename("moved")
    assert "add dataset.root=PATH" in cli("check", run, "out=second").refusal()
    cli("check", run, "dataset.root=moved", "out=second", "report=false").ok()
    write_study(Path("other"), seed=1)
    for command in ("audit", "explain", "check"):
        assert "have changed" in cli(command, run, "dataset.root=other", "out=third").refusal()


@pytest.mark.slow
def test_a_factor_that_is_added_later_is_tested_without_training_again(cli, trained_into):
    write_study(Path("data"), seed=0)
    rows = ["path,subject,label,site"]
    for path in sorted(Path("data").rglob("*.edf")):
        label = path.name[0]
        rows.append(f"{path.as_posix()},{path.parent.name},{label},lab_{label}")
    Path("study.csv").write_text("\n".join(rows))
    evaluate("run", "dataset=manifest", "dataset.root=study.csv", *RIDGE)
    assert "site" not in eegemo.audit_leakage("run", *BRIEF).results["factors"]
    trained_into.clear()
    Path("study.csv").rename("renamed.csv")
    added = ["dataset.factors=[site]", "dataset.root=renamed.csv"]
    factors = eegemo.audit_leakage("run", *BRIEF, *added).results["factors"]
    assert factors["site"]["score"] == 1 and not trained_into


def test_other_folds_than_the_keys_give_are_refused(cli, run):
    predictions = eegemo.load_run(run).predictions
    predictions["fold"] = predictions["fold"].to_numpy()[::-1]
    predictions.to_csv(run / "predictions.csv", index=False)
    assert "has other folds" in cli("audit", run).refusal()


STORED_CODE = {
    "model.estimator._target_": {"name": "sklearn", "estimator": "stored_lab.Code"},
    "model.network._target_": {"name": "module", "network": {"_target_": "stored_lab.Code"}},
    "model.loss._target_": {"name": "rcnn", "loss": {"_target_": "stored_lab.Code"}},
    "model.classifier._target_": {"name": "rcnn", "classifier": "stored_lab.Code"},
    "model.optimizer._target_": {"name": "rcnn", "optimizer": "stored_lab.Code"},
    "model.augment.1._target_": {"name": "rcnn", "augment": ["noise", "stored_lab.Code"]},
    "model.estimator.steps.0._target_": {
        "name": "sklearn",
        "estimator": {"_target_": "sklearn.svm.SVC", "steps": [{"_target_": "stored_lab.Code"}]},
    },
}


@pytest.fixture
def stored_lab(tmp_path, monkeypatch):
    source = "from sklearn.dummy import DummyClassifier as Code\n"
    (tmp_path / "stored_lab.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield
    sys.modules.pop("stored_lab", None)


@pytest.mark.parametrize("key", STORED_CODE)
def test_stored_code_is_not_imported_unasked(cli, run, stored_lab, key):
    edit_config(run, model=STORED_CODE[key], callbacks={"mine": {"_target_": "stored_lab.Code"}})
    words = command_in(cli("audit", run, "jobs=1").refusal())
    assert {f"{key}=stored_lab.Code", "callbacks.mine._target_=stored_lab.Code"} < set(words)
    assert words[:3] == ["audit", str(run), "jobs=1"]
    cli(*words[:-1]).refusal()  # each must be named
    open_source_run(run, [], CHECK)
    assert "stored_lab" not in sys.modules


@pytest.mark.slow
def test_stored_code_runs_once_it_is_named_again(cli, stored_lab):
    own_model = ["model=sklearn", "model.estimator._target_=stored_lab.Code"]
    evaluate("own", *SMALL, *RIDGE, *own_model)
    cli(*command_in(cli("audit", "own", *BRIEF).refusal())).ok()
    assert Path("own/audit/audit.json").is_file()


def test_a_stored_logger_or_interpolation_is_not_followed(run, stored_lab):
    dataset = eegemo.load_run(run).config["dataset"] | {"title": "${oc.env:PATH}"}
    edit_config(run, dataset=dataset, logger={"name": "csv", "_target_": "stored_lab.Code"})
    experiment = open_source_run(run, [], AUDIT).experiment
    assert experiment.logger.own is None and experiment.dataset.title == "${oc.env:PATH}"
    assert open_source_run(run, ["logger._target_=stored_lab.Code"], AUDIT).experiment.logger.own


@pytest.mark.slow
@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_run_of_an_earlier_release_lends_its_folds(tmp_path, release):
    folder = shutil.copytree(ROOT / f"tests/fixtures/format_{release}/run", tmp_path / "run")
    source = open_source_run(folder, [], AUDIT)
    planned = source.require_same(source.experiment.windows(), Listener())
    store = cross_validation.FoldStore(tmp_path / "folds", "data", "code")
    source.lend_folds(planned, store)
    assert len(store.load_finished_folds(planned)) == len(source.run.summary.cells)
    assert source.experiment.audit.minutes is None


@pytest.mark.slow
def test_python_takes_a_run_or_the_experiment_that_made_it(tmp_path, trained_into):
    x = np.random.default_rng(0).normal(size=(24, 5))
    subjects = np.repeat([1, 2, 3], 8)
    trials = eegemo.Trials.from_features(x, [0, 1] * 12, subject=subjects, trial=np.arange(24))
    experiment = eegemo.configure("split=loso", *BRIEF, f"out={tmp_path / 'run'}", data=trials)
    run = eegemo.evaluate(experiment)
    with pytest.raises(eegemo.UserError, match=r"given its data in Python.*experiment\.replace"):
        eegemo.audit_leakage(run)
    with pytest.raises(eegemo.UserError, match="seed was 0, now 1"):
        eegemo.audit_leakage(experiment.replace(seed=1))
    assert eegemo.audit_leakage(experiment).folder == run.folder / "audit"
    assert "sound_split" not in trained_into


@pytest.mark.slow
def test_explain_takes_a_run(run):
    brief = ["explain.counts=[]", "explain.subjects=[]", *BRIEF]
    explanation = eegemo.explain_scores(eegemo.load_run(run), *brief)
    assert explanation.folder == run / "explain"
    assert explanation.results["run"]["metrics"] == eegemo.load_run(run).results["metrics"]


@pytest.mark.slow
def test_a_misspelt_key_is_corrected_and_not_advised(trained):
    def refusal(word):
        with pytest.raises(eegemo.UserError) as caught:
            open_source_run(trained, [word], AUDIT)
        return str(caught.value)

    said = refusal("dataset.factor=[room]")
    assert "Did you mean dataset.factors?" in said and "eegemo audit" not in said
    said = refusal("dataset.n_trials=6")
    assert "Did you mean" not in said and "dataset.n_trials=6" in command_in(said)
