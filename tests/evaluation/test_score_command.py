"""`eegemo score`: a saved model on a labelled data set."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import eegemo
from eegemo.datasets.base import Dataset
from eegemo.evaluation.score_labels import labelled_as_model
from tests.support.commands import QUICK, ROOT, SMALL_DATA, balanced, evaluate
from tests.support.recordings import csv_lines, write_lines
from tests.support.trials import all_trials

NAMES = ["TP9", "AF7", "AF8", "TP10"]
RECIPE = ["feature=de", "model=logreg", "model.C=1", "validation=false", "report=false"]


def write_study(folder, subjects, seed, labels=("calm", "tense"), effect=3, seconds=(4,) * 6):
    """A file for each trial, whose class shows in the first channel's amplitude."""
    folder.mkdir(exist_ok=True)
    rng, rows = np.random.default_rng(seed), ["path,subject,label"]
    for subject in subjects:
        for trial, length in enumerate(seconds):
            data = rng.normal(0, 10, (4, 128 * length))
            data[0] *= effect ** (trial % 2)
            write_lines(folder / f"{subject}-{trial}.csv", csv_lines(data, NAMES))
            rows.append(f"{subject}-{trial}.csv,{subject},{labels[trial % len(labels)]}")
    write_lines(folder / "study.csv", rows)
    return keys_of(folder)


def keys_of(folder):
    return ["dataset=manifest", f"dataset.root={folder}/study.csv", "dataset.sfreq=128"]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("score")


@pytest.fixture(scope="module")
def study(home):
    return write_study(home / "study", ["01", "02", "03"], seed=0)


def train(out, study, *words):
    words = [*study, *RECIPE, "dataset.subjects=[01,02]", "split=loso", "save=final", *words]
    return evaluate(out, *words).models[0]


@pytest.fixture(scope="module")
def model(home, study):
    return train(home / "run", study, "smoothing.seconds=2")


@pytest.fixture
def score(cli):
    def run(model, *words):
        shutil.rmtree("scored", ignore_errors=True)
        shown = cli("score", model, "report=false", *words, "out=scored").ok().out
        return eegemo.load_run("scored"), shown

    return run


def read(path):
    return eegemo.read_recording(path, sfreq=128)


def assert_as_predict(run, model, folder):
    for (subject, trial), rows in run.predictions.groupby(["subject", "trial"]):
        expected = model.predict(read(folder / f"{subject}-{trial - 1}.csv"))
        columns = ["start", "p_calm", "p_tense"]
        np.testing.assert_allclose(rows[columns], expected[columns], atol=1e-5)


@pytest.mark.slow
def test_held_back_people_get_predicts_probabilities_and_a_report(score, model, study, home):
    run, shown = score(model, *study, "dataset.subjects=[03]", "report=true")
    assert_as_predict(run, eegemo.load_model(model), home / "study")
    assert (run.flags, len(run.predictions), balanced(run)) == ([], 24, 1)
    assert "smoothed over 2 s" in shown
    assert "eegemo.score" in (run.folder / "report.html").read_text("utf-8")
    assert eegemo.compare_runs(run)["smoothing_seconds"].tolist() == [2]


def test_people_that_it_was_trained_on_are_named(score, model, study):
    run, shown = score(model, *study)
    assert run.flags == ["leaky"] and "trained on these subjects: 01, 02." in shown
    assert len(run.results["scored_model"]["trained_on_trials"]) == 12


def test_a_training_recording_is_found_under_other_names(score, model, home, tmp_path):
    other = write_study(tmp_path / "other", ["x", "y"], seed=1)
    shutil.copy(home / "study/01-0.csv", tmp_path / "other/y-2.csv")
    run, shown = score(model, *other)
    assert run.results["leaky"] and run.results["scored_model"]["trained_on_people"] == ["y"]
    assert "subject y, session 1, trial 3" in shown and "y-2.csv" in shown


@pytest.mark.slow
def test_a_namesake_in_another_study_is_new_unless_the_user_knows_better(score, model, tmp_path):
    other = write_study(tmp_path / "other", ["01"], seed=2)
    run, shown = score(model, *other)
    assert run.flags == [] and "--people same" in shown
    assert score(model, *other, "--people", "same")[0].flags == ["leaky"]


def test_a_new_session_in_the_same_study_is_no_new_person(score, model, home, tmp_path):
    write_study(tmp_path / "later", ["02"], seed=3)
    table = (tmp_path / "later/study.csv").read_text().replace("\n02-", f"\n{tmp_path}/later/02-")
    (home / "study/later.csv").write_text(table)
    run, _ = score(model, *keys_of(tmp_path), f"dataset.root={home}/study/later.csv")
    assert run.flags == ["leaky"] and not run.results["scored_model"]["trained_on_trials"]


@pytest.mark.slow
def test_classes_match_by_name_or_by_the_users_map(score, cli, model, tmp_path):
    other = write_study(tmp_path / "other", ["x"], 4, labels=("CALM", "紧张", "CALM", "odd"))
    assert "none for the data's odd, 紧张" in cli("score", model, *other).refusal()
    assert "Did you mean tense" in cli("score", model, *other, "--map", "odd=tens").refusal()
    assert "no class even" in cli("score", model, *other, "--map", "even=calm").refusal()
    run, _ = score(model, *other, "--map", "紧张=tense", "--map", "odd=")
    assert (balanced(run), len(run.predictions), len(run.results["left_out"])) == (1, 20, 1)
    swapped, _ = score(model, *other, "--map=紧张=calm", "--map=odd=calm", "--map=calm=tense")
    assert balanced(swapped) == 0
    assert swapped.predictions.query("trial != 4")["p_calm"].tolist() == pytest.approx(
        run.predictions["p_calm"].tolist()
    )


def test_noise_is_at_chance(score, model, tmp_path):
    noise = write_study(tmp_path / "noise", "xy", seed=5, effect=1, seconds=[2] * 12)
    assert balanced(score(model, *noise)[0]) == pytest.approx(0.5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "used"), [("subject", 6), ("session", 6), ("calibration", 4)])
def test_a_model_that_scales_each_person_is_calibrated(score, study, home, tmp_path, mode, used):
    path = train(tmp_path / "run", study, f"normalize={mode}", "calibration.trials=2")
    run, _ = score(path, *study, "dataset.subjects=[03]")
    own = [read(home / f"study/03-{trial}.csv") for trial in range(used)]
    assert_as_predict(run, eegemo.load_model(path).calibrate(*own), home / "study")
    assert run.flags == ([] if mode == "calibration" else ["transductive"])
    assert run.predictions["trial"].min() == (5 if mode == "calibration" else 1)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["train", "session", "calibration"])
def test_the_labels_of_scored_trials_change_no_answer(score, study, tmp_path, mode):
    path = train(tmp_path / "run", study, f"normalize={mode}", "smoothing.seconds=2")
    orders = (["calm", "tense"], ["calm", "tense", "tense", "tense", "calm", "calm"])
    first, second = (
        score(path, *write_study(tmp_path / str(len(labels)), ["x"], 7, labels))[0].predictions
        for labels in orders
    )
    assert not first["label"].equals(second["label"])
    assert first.drop(columns="label").equals(second.drop(columns="label"))


@pytest.mark.slow
def test_a_model_of_whole_trials_cuts_long_ones_as_predict_does(score, study, tmp_path):
    path = train(tmp_path / "run", study, "window.seconds=trial")
    run, _ = score(path, *write_study(tmp_path / "long", "x", seed=6, seconds=(9, 5, 3, 12)))
    assert run.predictions["trial"].tolist() == [1, 1, 2, 3, 4, 4, 4]
    assert_as_predict(run, eegemo.load_model(path), tmp_path / "long")


@pytest.mark.slow
def test_a_baseline_comes_from_the_data_or_is_asked_for(score, cli, tmp_path):
    path = evaluate(tmp_path / "run", *QUICK, "dataset.subjects=1", "validation=false").models[0]
    run, _ = score(path, *SMALL_DATA, "dataset.subjects=2")
    trial = all_trials(eegemo.configure(*QUICK, "dataset.subjects=2").dataset)[0]
    expected = eegemo.load_model(path).predict(trial.signal, baseline=trial.baseline)
    np.testing.assert_allclose(run.predictions["p_positive"][:6], expected["p_positive"], atol=1e-5)
    assert run.flags == ["simulated"]

    write_lines(tmp_path / "a.csv", csv_lines(trial.signal.data, list(trial.signal.channels)))
    write_lines(tmp_path / "study.csv", ["path,subject,label", "a.csv,1,positive"])
    assert "subtracts a baseline" in cli("score", path, *keys_of(tmp_path)).refusal()


def test_the_device_is_named(cli, model, study):
    assert "Device: cpu\n" in cli("score", model, *study, "report=false").ok().err


def test_a_format_1_model_is_matched_by_name(score):
    words = ["dataset.n_subjects=3", "dataset.n_trials=2", "dataset.n_channels=4"]
    run, shown = score(ROOT / "tests/fixtures/format_1/models/logreg.safetensors", *words)
    assert run.results["leaky"] and "03" not in run.results["scored_model"]["trained_on_people"]
    assert "format 1" in shown and "--people different" in shown


def test_a_format_1_model_keeps_the_checksum_that_earlier_score_folders_hold(score):
    words = ["dataset.n_subjects=3", "dataset.n_trials=2", "dataset.n_channels=4"]
    run, _ = score(ROOT / "tests/fixtures/format_1/models/knn.safetensors", *words)
    assert run.results["data_digest"].endswith("fbf2c0e7")  # as release 0.3.0 stored it


@pytest.mark.slow
def test_silent_windows_are_left_out_as_in_predict_though_the_model_trained_on_them(
    score, study, tmp_path
):
    path, keys = train(tmp_path / "run", study, "window.keep_silent=true"), keys_of(tmp_path)
    write_study(tmp_path, ["x"], seed=6, seconds=(20, 20))
    data = np.random.default_rng(0).normal(0, 10, (4, 128 * 20))
    data[:, 128 * 8 : 128 * 12] = 0
    write_lines(tmp_path / "x-0.csv", csv_lines(data, NAMES))
    run, _ = score(path, *keys)
    assert len(run.predictions) < 40
    assert_as_predict(run, eegemo.load_model(path), tmp_path)


@pytest.mark.slow
def test_bad_requests_are_refused(cli, model, study, tmp_path):
    assert "feature is not a key of score" in cli("score", model, "feature=plv").refusal()
    assert "Train a model on those" in cli("score", model, *SMALL_DATA).refusal()
    assert "DATA_CLASS=MODEL_CLASS" in cli("score", model, *study, "--map", "calm").refusal()
    shutil.copy(model, "model.safetensors")
    words = ["score", "model.safetensors", *study, "smoothing.seconds=0", "report=false", "out=a"]
    assert cli(*words).ok().out == cli(*words).ok().out
    shutil.copy(train(tmp_path / "other", study, "dataset.subjects=[02,03]"), "model.safetensors")
    assert "another model" in cli(*words).refusal()


def cut(folder, start, end, subjects=("01", "02", "03")):
    """A manifest of other spans of the study's files, under other names, in another folder."""
    rows = [
        f"{subject}-{trial}.csv,x{subject},{('calm', 'tense')[trial % 2]},{start},{end}"
        for subject in subjects
        for trial in range(6)
    ]
    write_lines(folder / "study.csv", ["path,subject,label,start,end", *rows])
    return keys_of(folder)


@pytest.mark.slow
def test_copied_files_are_recognised_even_in_spans_that_were_not_trained_on(home, study, score):
    for name in ("first", "second"):
        shutil.copytree(home / "study", name)
    words = [*cut(Path("first"), 0, 2, ["01", "02"]), *RECIPE, "split=loso", "save=final"]
    run, _ = score(evaluate("run", *words).models[0], *cut(Path("second"), 2, 4))
    assert run.results["scored_model"]["trained_on_people"] == ["x01", "x02"]


@pytest.mark.slow
def test_arrays_are_recognised_in_files_that_are_cut_at_other_times(home, study, score):
    files = [home / f"study/{name}-{trial}.csv" for name in ("01", "02") for trial in range(6)]
    x = np.array([read(file).data[::-1, 37:400] * 0.5 + 100 for file in files], np.float32)
    labels, subject = ["calm", "tense"] * 6, np.repeat(["a", "b"], 6)
    trials = eegemo.Trials(x, labels, subject=subject, sfreq=128, channels=NAMES[::-1])
    run = eegemo.evaluate(eegemo.configure(*RECIPE, "split=loso", "save=final", data=trials))
    scored, shown = score(run.models[0], *study)
    assert scored.results["scored_model"]["trained_on_people"] == ["01", "02"] and "LEAKY" in shown


@pytest.mark.slow
def test_the_label_rule_is_the_models_unless_it_is_typed(home, study, score):
    rows = [
        f"{home}/study/{subject}-{trial}.csv,{subject},{(8, 2)[trial % 2]},{(6, 9)[trial % 2]}"
        for subject in ("01", "02", "03")
        for trial in range(6)
    ]
    write_lines(Path("study.csv"), ["path,subject,valence,arousal", *rows])
    keys = [*keys_of("."), "dataset.subjects=[03]"]
    model = train("run", keys_of("."), "dataset.target=arousal", "dataset.threshold=7")
    run, shown = score(model, *keys)
    assert run.results["label_rule"] == "high is arousal > 7" and "differs" not in shown
    assert balanced(run) > 0.9
    run, shown = score(model, *keys, "dataset.target=valence")
    assert "In training: high is arousal > 7. Here: high is valence > 7." in shown


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trained", "tested", "rule"),
    [
        ("deap dataset.target=arousal dataset.threshold=4.5", "deap", "high is arousal > 4.5"),
        ("deap dataset.target=arousal dataset.threshold=4.5", "dreamer", "high is arousal > 3"),
        ("deap dataset.target=liking", "dreamer", "high is valence > 3"),
        ("deap dataset.target=quadrant dataset.threshold=median", "deap", None),
        ("deap dataset.at_threshold=high dataset.threshold=6", "amigos", "high is valence ≥ 6"),
        ("deap_calm_stress", "deap", None),
        ("gameemo dataset.target=arousal", "gameemo", None),
        ("sam40 dataset.target=task dataset.tasks=[relax,stroop]", "sam40", None),
    ],
)
def test_an_older_models_rule_is_read_from_its_words(trained, tested, rule, monkeypatch):
    monkeypatch.setattr(Dataset, "sources", lambda self: ["a source"])
    dataset = eegemo.configure("model=knn", *f"dataset={trained}".split()).dataset
    about = {"dataset": dataset.name, "label_rule": dataset.label_rule()}
    found = Dataset.from_dict(labelled_as_model({"name": tested}, about, ()))
    assert found.label_rule() == (rule or dataset.label_rule())


@pytest.mark.slow
def test_an_added_position_gets_no_old_run_or_audit(home, study, cli):
    rows = (home / "study/study.csv").read_text().splitlines()
    rows = [rows[0], *(f"{home}/study/{row}" for row in rows[1:])]
    write_lines(Path("study.csv"), rows)
    words = [*keys_of("."), *RECIPE, "split=loso", "audit.permutations=3"]
    for command in ("train", "audit"):
        cli(command, *words, f"out={command}").ok()
    places = ["position", *(6 - number % 6 for number in range(18))]
    write_lines(Path("study.csv"), [f"{row},{at}" for row, at in zip(rows, places, strict=True)])
    for command in ("train", "audit"):
        assert "have changed" in cli(command, *words, f"out={command}").err
