"""A run chooses its device, names it, records it, and says why a GPU goes unused."""

import contextlib
import os
import subprocess
from pathlib import Path
from unittest import mock

import pytest
import torch

import eegemo
from eegemo.analysis.merging import find_runs, merge_runs
from eegemo.cli import launch
from eegemo.cli.hydra import Request
from eegemo.cli.job_process import Job
from eegemo.core import gpu_hardware
from eegemo.core.device import CPU, Device, choose_device
from eegemo.core.errors import UserError
from eegemo.evaluation import runner
from eegemo.experiment.placement import describe_device
from eegemo.models.fit_context import TrainerSettings
from eegemo.training.runtime import choosing_kernels
from eegemo.training.trainer import automatic_precision
from tests.support.commands import evaluate, results_in
from tests.support.stand_in_gpu import listing_cards, stand_in_gpu

STUDY = [
    *["dataset.n_subjects=3", "dataset.n_trials=4", "dataset.n_channels=4", "dataset.seconds=4"],
    *["feature=de", "split=loso", "report=false"],
]
NETWORK = [*STUDY, "model=dgcnn", "model.width=4", "model.hidden=8", "model.epochs=1"]
OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040). Please update it."

pytestmark = pytest.mark.filterwarnings("ignore:The (run never predicted|network has not fitted)")


@pytest.fixture(autouse=True)
def _plain_machine(monkeypatch, without_gpu):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(gpu_hardware, "is_apple_silicon", lambda: False)
    with listing_cards():
        yield


@contextlib.contextmanager
def built_without_cuda():
    with listing_cards("NVIDIA GeForce RTX 4060"), mock.patch.object(torch.version, "cuda", None):
        yield


@contextlib.contextmanager
def old_driver():
    """Once Lightning is imported, PyTorch counts the card, and fails only when CUDA starts."""
    with stand_in_gpu():
        torch.cuda.get_device_name.side_effect = RuntimeError(OLD_DRIVER)
        yield


@contextlib.contextmanager
def counted_but_not_available():
    with stand_in_gpu():
        torch.cuda.is_available.return_value = False
        yield


@contextlib.contextmanager
def hidden():
    with listing_cards("Tesla T4"), mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES=""):
        yield


@contextlib.contextmanager
def updated_driver():
    with listing_cards("Tesla T4") as run_nvidia_smi:
        printed = b"Failed to initialize NVML: Driver/library version mismatch\na, b, c, d"
        run_nvidia_smi.return_value.stdout = printed
        yield


def pascal():
    return stand_in_gpu(name="Tesla P100", capability=(6, 0))


def old_mac():
    return mock.patch.object(gpu_hardware, "is_apple_silicon", lambda: True)


FAULTS = [
    (built_without_cuda, "without CUDA, so it cannot use the NVIDIA GeForce RTX 4060. Run `pip"),
    (old_driver, "too old (found version 11040)). Update NVIDIA's driver"),
    (counted_but_not_available, "does not start. Update NVIDIA's driver"),
    (pascal, "Tesla P100, whose compute capability is 6.0. Install a build for an older CUDA"),
    (hidden, "CUDA_VISIBLE_DEVICES hides every GPU"),
    (updated_driver, "Restart the machine"),
    (old_mac, "Update macOS"),
]


def line_for(*words):
    return describe_device(eegemo.configure(*words))


@pytest.mark.parametrize(("machine", "reason"), FAULTS)
def test_an_unusable_gpu_is_explained_and_refused_only_when_asked_for(machine, reason):
    with machine():
        line = line_for(*NETWORK)
        with pytest.raises(UserError, match=r"trainer\.accelerator=cpu") as refusal:
            choose_device("gpu")
    assert line.startswith("Device: cpu. The GPU is unused.")
    assert reason in line
    assert reason in str(refusal.value)


@pytest.mark.slow
def test_a_run_beside_an_unusable_gpu_trains_on_the_cpu_and_says_so(cli, tmp_path):
    with pascal() as gpu:
        refusal = cli("train", *NETWORK, "trainer.accelerator=cuda", "cache=cache").refusal()
        assert not list(tmp_path.iterdir())
        done = cli("train", *NETWORK, "split.only_fold=1", "save=all", "out=run").ok()
        with pytest.raises(UserError, match="no kernels for the Tesla P100"):
            eegemo.load_model(eegemo.load_run("run").models[0], "cuda")
    assert "no kernels for the Tesla P100" in refusal
    assert "Device: cpu. The GPU is unused." in done.err
    assert gpu.n_operations == 0
    assert results_in("run")["device"] == "cpu"


@pytest.mark.parametrize(
    ("capability", "is_usable"),
    [((7, 0), False), ((7, 5), True), ((8, 9), True), ((11, 0), False), ((13, 0), True)],
)
def test_kernels_serve_their_generation_and_source_any_later_one(capability, is_usable):
    with stand_in_gpu(capability=capability):
        assert (choose_device("auto") != CPU) == is_usable


def test_an_unusable_first_card_is_passed_over():
    with stand_in_gpu():
        torch.cuda.device_count.return_value = 2
        torch.cuda.get_device_capability.side_effect = [(6, 1), (7, 5)].__getitem__
        assert str(choose_device("auto")) == "cuda:1"
        with pytest.raises(UserError, match=r"devices=\[0\] cannot be used.* no kernels"):
            choose_device("auto", (0,))


def test_the_number_of_a_gpu_is_never_ignored():
    with pytest.raises(UserError, match="no such GPU"):
        choose_device("auto", (1,))
    with stand_in_gpu(), pytest.raises(UserError, match="Leave one out"):
        choose_device("cpu", (0,))
    with stand_in_gpu("mps"), pytest.raises(UserError, match="GPU 1, but there are only 1"):
        choose_device("auto", (1,))


def test_a_gpu_that_the_keys_leave_unused_is_mentioned():
    assert line_for(*NETWORK) == line_for(*NETWORK, "trainer.accelerator=cpu") == "Device: cpu"
    assert line_for(*STUDY, "model=svm") == "Device: cpu"
    with stand_in_gpu(), listing_cards("Tesla T4"):
        assert line_for(*NETWORK) == "Device: cuda (Tesla T4)"
        assert "accelerator=cpu leaves the GPU" in line_for(*NETWORK, "trainer.accelerator=cpu")
        assert "model=svm does not train on a GPU" in line_for(*STUDY, "model=svm")
        asked = line_for("feature=plv", "model=svm", "trainer.accelerator=gpu")
        assert "features are computed on cuda (Tesla T4)" in asked
    with stand_in_gpu("mps"):
        assert line_for(*NETWORK) == "Device: mps"
        assert "cpu. The GPU is unused, since" in line_for(*NETWORK, "trainer.precision=64")


def test_a_classical_model_asks_neither_pytorch_nor_the_driver(tmp_path):
    with stand_in_gpu() as gpu, listing_cards("Tesla T4") as run_nvidia_smi:
        words = ["feature=pcc", "feature.bands=[alpha]", "model=knn", f"cache={tmp_path / 'cache'}"]
        run = evaluate(tmp_path / "run", *STUDY, *words)
        assert not torch.cuda.is_available.called
    assert not run_nvidia_smi.called
    assert gpu.n_operations == 0
    assert run.results["device"] == "cpu"


@pytest.mark.parametrize("error", [subprocess.TimeoutExpired("", 10), PermissionError()])
def test_a_driver_that_does_not_answer_stops_nothing(error):
    with listing_cards("Tesla T4") as run_nvidia_smi:
        run_nvidia_smi.side_effect = error
        assert line_for(*NETWORK) == "Device: cpu"


@pytest.mark.slow
def test_a_resumed_run_records_each_folds_device_and_its_page_names_both(cli, monkeypatch):
    after_fold = runner._after_fold

    def stop_at_second(folder, planned, fitted):
        if fitted.data.fold.number == 2:
            raise KeyboardInterrupt
        return after_fold(folder, planned, fitted)

    words = [*NETWORK, "out=run"]
    with stand_in_gpu(), mock.patch.object(runner, "_after_fold", stop_at_second):
        assert "Device: cuda (Tesla T4)\n" in cli("train", *words).err
    assert "Device: cpu\n" in cli("train", *words).ok().err

    results = results_in("run")
    assert [fold["device"] for fold in results["cells"]] == ["cuda (Tesla T4)", "cpu", "cpu"]
    assert results["device"] == "cuda (Tesla T4) and cpu"
    cli("report", "run").ok()
    page = Path("run/report.html").read_text("utf-8")
    assert "<dt>Device</dt><dd>cuda (Tesla T4) and cpu</dd>" in page
    assert "Training ran on a GPU (Tesla T4) and a CPU." in page


def slots_for(*words):
    jobs = [Job("job", Request([]), eegemo.configure(*words), {})] * 8
    with mock.patch("joblib.cpu_count", lambda: 4):
        return [slot.get("CUDA_VISIBLE_DEVICES") for slot in launch._make_slots({}, jobs)]


def test_a_sweep_runs_one_job_on_each_gpu_and_otherwise_one_on_each_core():
    with stand_in_gpu():
        assert slots_for("feature=plv", "model=svm") == [None] * 4
        assert slots_for("feature=plv", "model=svm", "trainer.accelerator=gpu") == ["0"]
        assert slots_for(*NETWORK) == ["0"]
    with pascal():
        assert slots_for(*NETWORK) == [None] * 4


def test_a_launched_sweep_names_its_device_once(capsys):
    jobs = [Job("job", Request([]), eegemo.configure(*NETWORK), {})] * 2
    with pascal():
        launch._name_devices(jobs)
    assert capsys.readouterr().out.count("Device: cpu. The GPU is unused.") == 1


@pytest.mark.slow
def test_a_run_that_is_merged_from_two_machines_names_both_devices(cli):
    words = [*NETWORK, "dataset.n_subjects=2", "model.patience=null"]
    with stand_in_gpu("mps"):
        cli("train", *words, "split.only_fold=1", "out=jobs/1").ok()
    cli("train", *words, "split.only_fold=2", "out=jobs/2").ok()
    (merged,) = merge_runs(find_runs([Path("jobs")]))
    assert merged.summary.device == "mps and cpu"


@pytest.mark.parametrize(("capability", "precision"), [((7, 5), "32-true"), ((8, 0), "bf16-mixed")])
def test_a_gpu_gets_bf16_only_where_it_is_native(capability, precision):
    with stand_in_gpu(capability=capability):
        assert automatic_precision(choose_device("auto")) == precision
    assert automatic_precision(Device("mps")) == "32-true"


@pytest.mark.parametrize(("native", "precision"), [(True, "bf16-mixed"), (False, "32-true")])
def test_a_cpu_gets_bf16_only_where_any_version_of_pytorch_tells_of_it(
    monkeypatch, native, precision
):
    private_name = "_is_avx512_bf16_supported"
    monkeypatch.delattr(torch.cpu, private_name, raising=False)
    monkeypatch.delattr(torch.cpu, "get_capabilities", raising=False)
    assert automatic_precision(CPU) == "32-true"
    with mock.patch.object(torch.cpu, private_name, lambda: native, create=True):
        assert automatic_precision(CPU) == precision
    capabilities = {"avx512_bf16": native}
    with mock.patch.object(torch.cpu, "get_capabilities", lambda: capabilities, create=True):
        assert automatic_precision(CPU) == precision


@pytest.mark.parametrize(
    ("keys", "repeats"),
    [({}, True), ({"deterministic": False}, False), ({"benchmark": True}, False)],
)
def test_a_gpus_convolutions_repeat_unless_the_keys_prefer_speed(monkeypatch, keys, repeats):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    with stand_in_gpu(), choosing_kernels(TrainerSettings(**keys)):
        assert torch.backends.cudnn.deterministic == repeats
        assert os.environ["CUBLAS_WORKSPACE_CONFIG"] == ":4096:8"
    assert not torch.backends.cudnn.deterministic


@pytest.mark.slow
def test_deterministic_refuses_a_kernel_with_the_remedy_and_ends_with_its_run(tmp_path):
    class Scatters(torch.nn.Module):
        def __init__(self, in_features, n_classes):
            super().__init__()
            self.layer = torch.nn.Linear(in_features, n_classes)

        def forward(self, x):
            x = x.flatten(1).clone()
            x.put_(torch.zeros(1, dtype=torch.int64), x.new_zeros(1))  # It is so on a CPU too.
            return self.layer(x)

    words = [*STUDY, "trainer.deterministic=true", f"out={tmp_path}"]
    with pytest.raises(UserError, match=r"uses put_, .* trainer\.deterministic=warn"):
        eegemo.evaluate(eegemo.configure(*words, model=Scatters))
    assert not torch.are_deterministic_algorithms_enabled()
