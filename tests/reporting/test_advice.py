"""Every piece of advice that the pages give is a whole command, which runs and does something new.

The studies here draw every kind of advice between them. Their pages are read as they were written.
"""

import html
import json
import re
import shlex
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import yaml

import eegemo
from eegemo.cli.arguments import GROUPS
from eegemo.experiment.keys import flatten
from eegemo.experiment.settings import Experiment
from eegemo.reporting import run_report
from eegemo.reporting.figures import Picture
from tests.support.commands import TINY_NETWORK

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::eegemo.DataWarning")]

_TOP_KEYS = "|".join({*GROUPS, *Experiment.model_fields})
KEY_WITH_VALUE = re.compile(rf"(?<![\w.])(?:{_TOP_KEYS})(?:\.\w+)*=\S+")
COMMAND = re.compile(r'([^.<>]+): <code class="command">(.*?)</code>')
CAP = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "O1"]
QUIET = ["trainer.enable_progress_bar=false", "validation=false"]


class Given(NamedTuple):
    """A piece of advice, as a page gives it."""

    purpose: str
    line: str


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch):
    """They would take most of the time, and hold no advice."""
    monkeypatch.setattr(run_report, "run_pictures", lambda run: [])
    monkeypatch.setattr(Picture, "publish", lambda picture, folder: {"source": "", "caption": ""})


def page_of(folder):
    return (Path(folder) / "report.html").read_text("utf-8")


def advice_on(folder):
    """Return a page's advice, and fail if it names a KEY=VALUE anywhere else."""
    page = page_of(folder)
    given = [Given(purpose.strip(), html.unescape(line)) for purpose, line in COMMAND.findall(page)]
    assert len(given) == page.count('class="command"')
    # A `pre` holds the command that was run, its configuration or its references.
    prose = re.sub(r'(?s)<code class="command">.*?</code>|<pre>.*?</pre>|<.*?>', " ", page)
    assert KEY_WITH_VALUE.findall(html.unescape(prose)) == []
    return given


def keys_in(folder):
    """Return the keys of the work in a run's, an audit's or an explanation's folder."""
    folder = Path(folder)
    if (folder / "explain.json").exists():
        config = json.loads((folder / "explain.json").read_text("utf-8"))["config"]
    else:
        run_folder = folder / "sound_split" if (folder / "audit.json").exists() else folder
        config = yaml.safe_load((run_folder / "config.yaml").read_text("utf-8"))
    ignored = ("out", "report", "save")
    return {key: value for key, value in flatten(config).items() if key not in ignored}


class Follower:
    """Runs advice as a user would paste it, and keeps the folders that result."""

    def __init__(self, cli, data=None):
        self.cli = cli
        self.data = data
        self.folders = {}

    def start(self, function, out, *words):
        function(eegemo.configure(*words, *QUIET, f"out={out}", data=self.data))

    def follow(self, folder, ran=None):
        """Run each command on this page that has keys, and return their purposes.

        Args:
            ran: The folder that holds the keys behind the page, if that is not its own.
        """
        given = [advice for advice in advice_on(folder) if KEY_WITH_VALUE.search(advice.line)]
        # The run's page also offers the audit, explanation and check. One test follows those.
        given = [advice for advice in given if "experiment.replace" not in advice.line]
        for advice in given:
            if advice.line not in self.folders:
                self.folders[advice.line] = self._run(advice.line)
            assert keys_in(self.folders[advice.line]) != keys_in(ran or folder), advice
        return [advice.purpose for advice in given]

    def run_of(self, folder, purpose):
        """Return the run that this advice of a page gave."""
        (line,) = [advice.line for advice in advice_on(folder) if advice.purpose == purpose]
        return eegemo.load_run(self.folders[line]).summary

    def _run(self, line):
        out = f"followed/{len(self.folders)}"
        if self.data is None:
            assert line.startswith("python -m eegemo.")
            self.cli(*words_of(line), "report=false", f"out={out}").ok()
        else:
            call = line.replace("data=…", f"'report=false', 'out={out}', data=data")
            eval(call, {"eegemo": eegemo, "data": self.data})
        return out


def words_of(line):
    return shlex.split(line.removeprefix("python -m eegemo."))


def features(labels_of_subject, effect=1.0, offset=0.0, seconds=1, **columns):
    """Four windows of each trial. `labels_of_subject` has a row of trials for each subject."""
    labels = np.array(labels_of_subject)
    subject, trial = np.divmod(np.arange(labels.size * 4) // 4, labels.shape[1])
    rng = np.random.default_rng(0)
    x = rng.normal(size=(len(trial), 3))
    x[:, 0] += effect * labels[subject, trial] + offset * subject
    by_window = {name: np.array(values)[trial] for name, values in columns.items()}
    return eegemo.Trials.from_features(
        x, labels[subject, trial], subject=subject, trial=trial + 1, seconds=seconds, **by_window
    )


def shuffled(n_subjects, labels):
    rng = np.random.default_rng(0)
    return [rng.permutation(labels) for _ in range(n_subjects)]


def write_study(folder):
    """Six subjects have two trials of each of two classes, whose alpha differs at C3.

    The signal hums. Cz is dead in one class, and so is much of the last subject's cap.
    """
    rng = np.random.default_rng(0)
    time = np.arange(2 * 128) / 128
    rows = []
    folder.mkdir()
    for subject in range(6):
        for number, trial in enumerate(rng.permutation(4), start=1):
            data = rng.normal(0, 8, len(time)) + rng.normal(0, 4, (len(CAP), len(time)))
            data += 12 * np.sin(2 * np.pi * 50 * time) * rng.uniform(0.5, 1, (len(CAP), 1))
            if trial % 2:
                data[CAP.index("C3")] += 12 * np.sin(2 * np.pi * 10 * time)
                data[CAP.index("Cz")] = 0
            if subject == 5:
                data[:3] = 0
            np.savez(folder / f"{subject}_{trial}.npz", data=data, channels=CAP, sfreq=128)
            rows.append([f"{subject}_{trial}.npz", subject, number, "ab"[trial % 2]])
    pd.DataFrame(rows, columns=["path", "subject", "trial", "label"]).to_csv(
        folder / "study.csv", index=False
    )
    return ["dataset=manifest", f"dataset.root={folder / 'study.csv'}", "dataset.unit=uV"]


def test_a_study_of_files_through_all_four_pages(cli, tmp_path):
    keys = [*write_study(tmp_path / "my study"), "feature=de", "feature.bands=[alpha,beta]"]
    keys += ["model=ridge", "split=kfold_people", "split.folds=2", "preprocess=none"]
    keys += ["audit.permutations=39", "audit.retrain=false"]
    keys += ["explain.retrain=false", "explain.counts=[2]", "explain.subjects=[]"]
    follower = Follower(cli)
    follower.start(eegemo.evaluate, "run", *keys)
    assert "To interpolate them" in follower.follow("run")
    assert follower.run_of("run", "To interpolate them").cleaning.trials_repaired

    further = [advice for advice in advice_on("run") if not KEY_WITH_VALUE.search(advice.line)]
    assert sorted(words_of(advice.line)[0] for advice in further) == ["audit", "check", "explain"]
    for advice in further:
        cli(*words_of(advice.line)).ok()
    assert follower.follow("run/audit") == ["For an exact test, which takes longer"]
    assert len(follower.follow("run/explain")) == 3
    assert follower.follow("run/check", ran="run") == [
        "To interpolate the bad electrodes and remove the hum",
        "To leave out 1 subject",
    ]
    (on_manifest,) = re.findall("<pre>eegemo (train .*)</pre>", page_of("run/check"))
    cli(*words_of(html.unescape(on_manifest)), "report=false", "out=on_manifest").ok()
    assert len(follower.follow("run")) == len(advice_on("run")) >= 3

    # Repair is not advised where it is on.
    follower.start(eegemo.evaluate, "repaired", *keys, "preprocess.repair=true")
    purposes = follower.follow("repaired")
    assert "To do without those electrodes" in purposes and "To interpolate them" not in purposes


def test_a_model_of_everyone_stays_one_when_it_is_tested_on_new_clips(cli):
    follower = Follower(cli, features([[0, 1, 2] * 2] * 3, effect=4, stimulus=list("abcdef")))
    follower.start(eegemo.evaluate, "run", "split=kfold_pooled", "split.folds=3")
    assert "To test on new stimuli" in follower.follow("run")
    followed = follower.run_of("run", "To test on new stimuli")
    assert followed.protocol == "2 folds of whole stimuli, one model for everyone"

    # A model that was tested on new subjects still is.
    keys = ["split=loso", "audit.permutations=19"]
    follower.start(eegemo.audit_leakage, "audit", *keys)
    assert "To test on new subjects and new stimuli" in follower.follow("audit")
    (followed,) = [folder for line, folder in follower.folders.items() if "split=loso" in line]
    assert eegemo.load_run(f"{followed}/sound_split").summary.shared_by_both_sides == []

    # With one test clip of each class there is no interval, and only a holdout can test more.
    by_clip = ["split.unit=stimulus", "split.pooled=true"]
    follower.start(eegemo.evaluate, "holdout", *by_clip)
    assert "To test all of the data, by cross-validation" in follower.follow("holdout")


def test_each_leak_is_removed_by_its_advice(cli):
    days = np.repeat([1, 2, 3, 4], 3)
    follower = Follower(cli, features([days % 2] * 3, session=days))
    keys = ["split=kfold_pooled", "split.folds=2", "normalize=subject", "split.validation=test"]
    follower.start(eegemo.evaluate, "run", *keys)
    purposes = {
        "validation": "To validate within the training set",
        "session": "To keep each on one side",
        "scaling": "To scale by the training set alone",
    }
    assert follower.follow("run") == list(purposes.values())
    for leak, purpose in purposes.items():
        assert leak not in follower.run_of("run", purpose).leaks

    follower.start(eegemo.audit_leakage, "audit", *keys, "audit.permutations=19")
    assert follower.follow("audit")[:3] == list(purposes.values())


def test_subjects_of_one_class_are_held_out_if_there_are_enough(cli):
    keys = ["split=kfold_pooled", "split.folds=2"]
    follower = Follower(cli, features([[0] * 4, [1] * 4] * 3))
    follower.start(eegemo.evaluate, "six", *keys)
    assert follower.follow("six") == ["To test on new subjects"]
    assert not follower.run_of("six", "To test on new subjects").leaky

    follower = Follower(cli, features([[0] * 4, [1] * 4]))
    follower.start(eegemo.evaluate, "two", *keys)
    assert follower.follow("two") == []
    assert "needs two or more subjects of each class" in page_of("two")


def test_shuffled_windows_and_a_class_that_is_never_predicted(cli):
    follower = Follower(cli, features(shuffled(2, [0] * 8 + [1] * 2), effect=0))
    follower.start(eegemo.evaluate, "run", "split=holdout_windows", "model.class_weight=none")
    whole_trials = "To keep each trial on one side"
    assert follower.follow("run") == [whole_trials, "To give each class the same weight"]
    assert not follower.run_of("run", whole_trials).leaky


@pytest.mark.parametrize(
    ("trials", "seconds", "purpose"),
    [
        ([0, 1, 1, 0, 1, 0], 1, "To centre each subject on their first trials"),
        # As in EEGMAT, no trial would follow a calibration.
        ([0, 1], 1, "To centre each subject on their windows so far"),
        # With trials of a minute in one order, a running mean would tell the time.
        ([0, 1], 15, "To centre each subject on all their windows, which is transductive"),
    ],
)
def test_calibration_is_advised_only_where_trials_follow_it(cli, trials, seconds, purpose):
    follower = Follower(cli, features([trials] * 4, effect=3, offset=9, seconds=seconds))
    follower.start(eegemo.evaluate, "run", "split=loso")
    assert follower.follow("run") == [purpose]


def test_folds_are_advised_only_to_an_audit_that_has_none(cli):
    follower = Follower(cli, features(shuffled(1, [0, 1] * 3)))
    brief = "audit.permutations=39"
    follower.start(eegemo.audit_leakage, "few", "audit.permutations=9")
    assert follower.follow("few") == ["To make more permutations"]
    follower.start(eegemo.audit_leakage, "holdout", brief)
    assert follower.follow("holdout") == ["To test all of the data, by cross-validation"]

    follower = Follower(cli, features([[0, 1, 1, 0]], effect=5))
    follower.start(eegemo.audit_leakage, "folds", brief, "split=kfold", "split.folds=2")
    assert follower.follow("folds") == []
    assert "That needs more trials." in page_of("folds")


def test_a_network_that_has_not_fitted_and_was_pretrained_on_a_test_subject(cli):
    keys = ["dataset.n_subjects=3", "dataset.n_trials=4", "dataset.n_channels=4", *TINY_NETWORK]
    keys += ["dataset.seconds=3", "model.epochs=1", "model.patience=null", "trainer.precision=32"]
    follower = Follower(cli)
    follower.start(eegemo.evaluate, "first", *keys, "dataset.subjects=[1]", "report=false")
    (model,) = eegemo.load_run("first").models
    follower.start(eegemo.evaluate, "run", *keys, f"model.init={model}")
    assert {"To leave them out", "To train for longer"} <= set(follower.follow("run"))
    assert not follower.run_of("run", "To leave them out").leaky
