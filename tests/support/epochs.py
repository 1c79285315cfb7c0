"""Files of epochs, cut from a continuous recording whose samples a test can compare them with."""

import numpy as np

from tests.support.recordings import write_eeglab

NAMES = ["Fp1", "Fp2", "O1", "O2"]
RATE = 128
CLASSES = ["fear", "calm", "calm", "fear", "calm", "fear", "fear", "calm"]


def continuous(subject, seconds=60):
    return np.random.default_rng(subject).normal(0, 10, (len(NAMES), seconds * RATE))


def onsets_every(seconds, count=8):
    return [3 + seconds * index for index in range(count)]


def mne_epochs(subject, events=CLASSES, onsets=None, metadata=None, tmin=-1, tmax=2, **options):
    """Cut epochs as a user would. With MNE's inclusive `tmax`, they last one sample more."""
    import mne
    import pandas as pd

    info = mne.create_info(NAMES, RATE, "eeg")
    raw = mne.io.RawArray(continuous(subject) * 1e-6, info, verbose="error")
    raw.set_annotations(options.pop("annotations", None))
    codes = {name: code for code, name in enumerate(sorted(set(events)), start=1)}
    onsets = onsets or onsets_every(5, len(events))
    rows = [[round(time * RATE), 0, codes[name]] for time, name in zip(onsets, events, strict=True)]
    wanted = {name: codes[name] for name in options.pop("only", codes)}
    table = pd.DataFrame(metadata) if metadata else None
    options = {"baseline": None, "preload": True, "verbose": "error"} | options
    return mne.Epochs(raw, np.array(rows), wanted, tmin, tmax, metadata=table, **options)


def save(epochs, path, **options):
    path.parent.mkdir(exist_ok=True)
    epochs.save(path, fmt="double", overwrite=True, verbose="error", **options)
    return path


def write_set(path, subject, classes=CLASSES, onsets=None, removed=(), fields=None, **changes):
    """Write epochs from -1 to 2 s as pop_epoch does. `removed` counts from 0, as does `fields`."""
    onsets = onsets or onsets_every(5, len(classes))
    signal = continuous(subject)
    kept = [index for index in range(len(classes)) if index not in removed]
    starts = [round((onsets[index] - 1) * RATE) for index in kept]
    data = np.stack([signal[:, start : start + 3 * RATE] for start in starts], axis=2)

    fields = fields or {}
    events = []
    for place, start in enumerate(starts):
        # An epoch lists every event that falls within it, also a neighbour's.
        for index, onset in enumerate(onsets):
            if 0 <= onset * RATE - start < 3 * RATE:
                latency = place * 3 * RATE + onset * RATE - start + 1.0
                own = [values[index] for values in fields.values()]
                events.append((classes[index], latency, place + 1.0, index + 1.0, *own))
    names = ["type", "latency", "epoch", "urevent", *fields]
    originals = [(name, onset * RATE + 1.0) for name, onset in zip(classes, onsets, strict=True)]
    variables = {
        "trials": len(kept),
        "xmin": -1.0,
        "event": np.array(events, [(name, object) for name in names]),
        "urevent": np.array(originals, [("type", object), ("latency", object)]),
    }
    path.parent.mkdir(exist_ok=True)
    return write_eeglab(path, data, NAMES, embedded=True, **(variables | changes))
