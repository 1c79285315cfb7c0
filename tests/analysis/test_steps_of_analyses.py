"""What the steps of an audit or an explanation may keep, and what they must not."""

import numpy as np
import pytest
import torch

import eegemo
from eegemo.analysis import audit
from eegemo.analysis.artefacts import central
from eegemo.analysis.explain import explanation
from eegemo.analysis.explain.refits import retrain_on
from eegemo.analysis.explain.variants import Cut, Variants
from eegemo.analysis.permutation import permutation_test
from eegemo.core import code_digest
from eegemo.core.atomic import WriteError
from eegemo.data import cache
from eegemo.evaluation import cross_validation
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.steps import Steps
from eegemo.experiment.planning import plan_run

CHANNELS = ["Fp1", "C3", "C4", "T7"]
OUT_OF_MEMORY = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"),
    RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 9 bytes"),
]


def experiment_on(*words, forehead_gain=1):
    """Three subjects' noise. The forehead is left out of the features, but not out of the data."""
    x = np.random.default_rng(0).normal(0, 10, (24, len(CHANNELS), 512))
    x[:, 0] *= forehead_gain
    data = eegemo.Trials(
        x, ["a", "b"] * 12, subject=np.repeat([1, 2, 3], 8), channels=CHANNELS, sfreq=128
    )
    keys = ["feature=de", "feature.baseline=none", "model=ridge", "channels=[C3,C4]", "split=loso"]
    return eegemo.configure(*keys, *words, data=data)


def planned_on(*words):
    experiment = experiment_on(*words)
    return plan_run(experiment, experiment.windows())


def raising(error):
    def fail(*arguments, **keywords):
        raise error

    return fail


def steps_folder_of(command, experiment, out, monkeypatch):
    """Begin an audit or an explanation, and return the folder in which it would keep its steps."""
    folders = []

    def stop(*arguments):
        folders.extend(steps.folder for steps in arguments if isinstance(steps, audit.Steps))
        raise KeyboardInterrupt

    monkeypatch.setattr(audit, "_make_runs", lambda *arguments: {})
    monkeypatch.setattr(audit, "_examine", stop)
    monkeypatch.setattr(explanation, "find_facts", stop)
    with pytest.raises(KeyboardInterrupt):
        command(experiment.replace(out=out))
    return folders[0]


@pytest.mark.parametrize("command", [eegemo.audit_leakage, eegemo.explain_scores])
def test_steps_are_not_reused_after_a_change_that_the_features_do_not_show(
    command, tmp_path, monkeypatch
):
    def steps_folder(experiment):
        return steps_folder_of(command, experiment, tmp_path / "out", monkeypatch)

    original = experiment_on()
    with_blinks = experiment_on(forehead_gain=5)
    assert original.windows().digest() == with_blinks.windows().digest()
    first_folder = steps_folder(original)
    assert steps_folder(experiment_on("jobs=2")) == first_folder
    assert steps_folder(with_blinks) != first_folder


@pytest.mark.parametrize("command", [eegemo.audit_leakage, eegemo.explain_scores])
def test_steps_are_not_reused_after_an_edit_of_the_analysis(command, tmp_path, monkeypatch):
    first_folder = steps_folder_of(command, experiment_on(), tmp_path / "out", monkeypatch)
    monkeypatch.setitem(code_digest._FILE_HASHES, "analysis/explain/cuts.py", "edited")
    assert steps_folder_of(command, experiment_on(), tmp_path / "out", monkeypatch) != first_folder


@pytest.mark.parametrize("error", OUT_OF_MEMORY, ids=["gpu", "cpu"])
def test_a_lack_of_memory_is_not_blamed_on_the_electrodes(error, tmp_path, monkeypatch):
    planned = planned_on()
    (variant,) = Variants(planned.experiment, planned.windows).of([Cut("alone", channels=(0,))])
    monkeypatch.setattr(cross_validation, "fit_fold", raising(error))
    with pytest.raises(RuntimeError, match="memory"):
        retrain_on(variant, planned)
    with pytest.raises(RuntimeError, match="memory"):
        central.score_central(planned, {}, tmp_path / "central", Steps(), Listener())


def test_a_full_disk_is_not_blamed_on_a_band(monkeypatch):
    planned = planned_on("feature=raw")
    variants = Variants(planned.experiment, planned.windows)
    monkeypatch.setattr(cache, "write_tensors", raising(WriteError("The disk is full.")))
    with pytest.raises(WriteError):
        list(variants.of([Cut("alone", bands=(0,))]))


def test_a_permutation_test_leaves_no_scaled_features_in_the_run():
    planned = planned_on("audit.permutations=3")
    assert permutation_test(planned, planned.windows.labels).details.retrained
    assert planned.scaler._shared_scaling is None
