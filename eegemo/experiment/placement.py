"""Where an experiment's models train, and what a user is told of that.

A classical model's answer needs no PyTorch, which takes seconds to import.
"""

from eegemo.core.device import CPU, Device, gpu_fault, usable_gpus
from eegemo.core.gpu_hardware import seems_to_have_gpu
from eegemo.experiment.settings import Experiment
from eegemo.models.fit_context import TrainerSettings


def training_device(experiment: Experiment) -> Device:
    """Return the device on which this process trains the experiment's models."""
    return experiment.trainer.device() if experiment.model.uses_gpu else CPU


def gpus_to_share(experiment: Experiment) -> list[Device]:
    """Return every GPU on which the experiment's models could train."""
    if training_device(experiment) == CPU:
        return []
    return usable_gpus(experiment.trainer.accelerator, experiment.trainer.devices)


def describe_device(experiment: Experiment) -> str:
    """Return a line that names the device, and says why a GPU that is present goes unused."""
    device = training_device(experiment)
    line = f"Device: {device.label}"
    if device != CPU:
        return line
    if experiment.model.uses_gpu:
        reason = _why_network_is_on_cpu(experiment.trainer)
    else:
        reason = _why_classical_is_on_cpu(experiment)
    return f"{line}. {reason}" if reason else line


def _why_network_is_on_cpu(trainer: TrainerSettings) -> str:
    """Return why a network leaves a GPU unused, or "" if the machine has none."""
    if trainer.accelerator == "cpu":
        if not seems_to_have_gpu():
            return ""
        return "trainer.accelerator=cpu leaves the GPU unused. To use it, set that key to auto."
    if usable_gpus(trainer.accelerator, trainer.devices):
        return "The GPU is unused, since a Mac's has no float64. Leave out trainer.precision."
    fault = gpu_fault(trainer.accelerator, trainer.devices)
    return f"The GPU is unused. {fault}" if fault else ""


def _why_classical_is_on_cpu(experiment: Experiment) -> str:
    """Return why a classical model leaves a GPU unused, or "" if the machine has none."""
    trainer = experiment.trainer
    only_cpu = f"model={experiment.model.name} does not train on a GPU, as networks do."
    if not experiment.computes_features_on_gpu:
        return only_cpu if seems_to_have_gpu() else ""
    gpus = usable_gpus(trainer.accelerator, trainer.devices)
    if gpus and gpus[0].kind == "cuda":
        return f"{only_cpu} Its features are computed on {gpus[0].label}."
    fault = gpu_fault(trainer.accelerator, trainer.devices) or "They can use only a CUDA GPU."
    return f"The features are computed there too. {fault}"
