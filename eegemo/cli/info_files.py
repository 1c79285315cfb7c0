"""What `eegemo info` prints for a recording, a saved model and a run folder."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegemo.cli.info_epochs import epoch_facts
from eegemo.core.errors import UserError, warn
from eegemo.core.text import listed
from eegemo.io.reader import RecordingFile
from eegemo.preprocessing.dropouts import repair
from eegemo.reporting.facts import count_and_names, fact_block, tallied

if TYPE_CHECKING:
    from eegemo.prediction.trained import TrainedModel

# Only the first minute is read, so that a long recording is shown at once.
_SAMPLE_SECONDS = 60
# The times of this many breaks, at which the recording paused or was cut, fit on one line.
_MAX_BREAKS_NAMED = 5


def show_recording(recording: RecordingFile) -> None:
    """Print what was understood of a recording's header, events and first minute."""
    sample, dropouts = repair(recording.read(stop=round(_SAMPLE_SECONDS * recording.sfreq)))
    amplitude = np.median(sample.data.std(axis=1))
    seconds = recording.n_samples / recording.sfreq
    events = Counter(recording.events["label"])
    break_times = [f"{index / recording.sfreq:g}" for index in recording.breaks]
    facts = {
        "Rate": f"{recording.sfreq:g} Hz",
        "Length": f"{seconds:g} s ({recording.n_samples:,} samples)",
        "Channels": count_and_names(sample.channels),
        "Eye channels": " ".join(name for name in recording.auxiliary if "EOG" in name),
        "Auxiliary": " ".join(name for name in recording.auxiliary if "EOG" not in name),
        "Left out": ", ".join(recording.left_out),
        "Amplitude": f"{amplitude:.3g} µV (the median channel's SD in the first minute)",
        "Flat spans": " ".join(sample.channels[row] for row in dropouts.missing),
    }
    if events:
        facts["Events"] = f"{events.total()} ({tallied(events)})"
    if recording.epochs:
        facts |= epoch_facts(recording.epochs)
    elif break_times:
        break_list = listed(break_times, _MAX_BREAKS_NAMED)
        facts["Breaks"] = f"{len(break_times)} (at {break_list} s)"
    facts["Notes"] = " ".join(recording.notes)
    print(fact_block(f"{recording.path}: {recording.format}", facts))


def show_model(path: Path) -> None:
    """Print what a saved model expects of a recording, and where it came from."""
    from eegemo.cli.display import print_provenance
    from eegemo.data.running import RunningScaler
    from eegemo.prediction.file_memory import describe_reading
    from eegemo.prediction.trained import inspect_model
    from eegemo.prediction.wearer import describe_mean

    model = inspect_model(path)
    pipeline = model.pipeline
    steps = pipeline.preprocess.to_dict()
    facts = {
        "Classes": ", ".join(model.classes),
        "Channels": count_and_names(model.channels),
        "Preprocess": ", ".join(f"{key}={value}" for key, value in steps.items() if value),
        "Publisher": ", ".join(f"{key}={value}" for key, value in model.applied.items()),
        "Window": f"{model.window_seconds:g} s, giving {model.scaler.layout.describe()} values",
        "Normalize": model.scaler.mode,
    }
    if isinstance(model.scaler, RunningScaler):
        prior = f"the training mean counts as {model.scaler.prior_seconds:g} s"
        wearer = describe_mean(model) if model.followed_seconds else "it has followed no one yet"
        facts["Running mean"] = f"{wearer}; {prior}"
    if model.sequence > 1:
        facts["Sequence"] = f"{model.sequence} windows, which span {model.input_seconds:g} s"
    if model.smoothing.seconds:
        facts["Smoothing"] = f"over the last {model.smoothing.seconds:g} s"
    if model.file_memory:
        facts["Files read as"] = describe_reading(model.file_memory.reading)
    facts["Needs"] = _needed_flags(model, path)
    print(fact_block(f"{path}: {pipeline.feature.name} + {model.model.name}", facts))
    print_provenance(model.about)


def _needed_flags(model: "TrainedModel", path: Path) -> str:
    """Name the flags without which the model in this file gives no answer."""
    from eegemo.core.tensorfile import under_prefix
    from eegemo.models.files import read_model_file

    flags = []
    if model.pipeline.needs_baseline:
        flags.append("--baseline")
    if model.needs_calibration:
        flags.append("--calibration")
    tensors = under_prefix("classifier", read_model_file(path).tensors)
    if import_paths := model.model.code_to_name(tensors):
        flags.append(f"--network {','.join(import_paths)}")
    return " and ".join(flags)


def _show_saved_models(folder: Path, files: list[Path]) -> None:
    """Print which of a run's models its folder stands for, and what that one needs."""
    from eegemo.models.files import find_model_file
    from eegemo.prediction.trained import inspect_model

    try:
        path = find_model_file(folder)
        title = f"As a model, it stands for {path}"
    except UserError:
        path = files[0]
        title = f"It has {len(files)} saved models, such as {path}"
    try:
        needs = _needed_flags(inspect_model(path), path)
    except UserError as error:  # The run's scores are still worth showing.
        warn(str(error))
        return
    print(fact_block(title, {"Needs": needs}))


def show_run(folder: Path) -> None:
    """Print a finished run's command, protocol and scores, and what its models need."""
    from eegemo.cli.display import print_run
    from eegemo.core.output_folder import AUDIT, CHECK, EXPLANATION, OutputFolder
    from eegemo.evaluation.run import load_run
    from eegemo.evaluation.source_run import part_folder

    run = load_run(folder)
    print(run.summary.command)
    print(run.summary.protocol)
    print_run(run)
    if run.models:
        _show_saved_models(folder, run.models)
    for kind in (CHECK, AUDIT, EXPLANATION):
        part = OutputFolder(part_folder(folder, kind), kind)
        if part.exists and part.stored_kind() is kind:
            state = ", which is unfinished" if part.is_unfinished else ""
            print(f"It has {kind.description} in {part.path}{state}.")
