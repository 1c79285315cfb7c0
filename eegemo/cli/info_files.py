"""What `eegemo info` prints for a recording, a saved model and a run folder."""

from collections import Counter
from pathlib import Path

import numpy as np

from eegemo.cli.facts import count_and_names, show, tallied
from eegemo.core.text import listed
from eegemo.io.reader import RecordingFile
from eegemo.preprocessing.dropouts import repair

_SAMPLE_SECONDS = 60


def show_recording(recording: RecordingFile) -> None:
    sample, dropouts = repair(recording.read(stop=round(_SAMPLE_SECONDS * recording.sfreq)))
    spread = np.median(sample.data.std(axis=1))
    seconds = recording.n_samples / recording.sfreq
    labels = Counter(recording.events["label"])
    breaks = [f"{at / recording.sfreq:g}" for at in recording.breaks]
    facts: dict[str, object] = {
        "Rate": f"{recording.sfreq:g} Hz",
        "Length": f"{seconds:g} s ({recording.n_samples:,} samples)",
        "Channels": count_and_names(sample.channels),
        "Eye channels": " ".join(name for name in recording.auxiliary if "EOG" in name),
        "Auxiliary": " ".join(name for name in recording.auxiliary if "EOG" not in name),
        "Left out": ", ".join(recording.left_out),
        "Amplitude": f"{spread:.3g} µV (the median channel's SD in the first minute)",
        "Flat spans": " ".join(sample.channels[row] for row in dropouts.missing),
        "Events": labels and f"{labels.total()} ({tallied(labels)})",
        "Breaks": breaks and f"{len(breaks)} (at {listed(breaks, 5)} s)",
        "Notes": " ".join(recording.notes),
    }
    show(f"{recording.path}: {recording.format}", facts)


def show_model(path: Path) -> None:
    from eegemo.cli.display import print_provenance
    from eegemo.prediction.trained import inspect_model

    model = inspect_model(path)
    pipeline = model.pipeline
    needs = ["--baseline"] * pipeline.needs_baseline + ["--calibration"] * model.needs_calibration
    needs += [
        f"--network {own.path}" for key, own in model.model.targets().items() if key == "network"
    ]
    steps = (f"{key}={value}" for key, value in pipeline.preprocess.to_dict().items() if value)
    facts: dict[str, object] = {
        "Classes": ", ".join(model.classes),
        "Channels": count_and_names(model.channels),
        "Preprocess": ", ".join(steps),
        "Publisher": ", ".join(f"{key}={value}" for key, value in model.applied.items()),
        "Window": f"{model.window_seconds:g} s, giving {model.scaler.layout.describe()} values",
        "Normalize": model.scaler.mode,
        "Smoothing": model.smoothing.seconds and f"over the last {model.smoothing.seconds:g} s",
        "Needs": " and ".join(needs),
    }
    show(f"{path}: {pipeline.feature.name} + {model.model.name}", facts)
    print_provenance(model.about)


def show_run(folder: Path) -> None:
    from eegemo.cli.display import print_run
    from eegemo.evaluation.run import load_run

    finished = load_run(folder)
    print(finished.summary.command)
    print(finished.summary.protocol)
    print_run(finished)
