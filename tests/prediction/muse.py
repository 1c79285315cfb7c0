"""The route from a Muse: record with markers, train, and go live. Run it only on loopback.

The outlet is described and stamped as `muselsl stream` does by default: in Unix time. The recorder
stands in for LabRecorder. As in the README, the model adapts, and the wearer gives no calibration.
It leaves `p1.xdf` and the like, the folder `run`, `me.safetensors` and `muse.json`.
"""

import json
import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))

from eegemo.cli.main import main
from tests.support.recordings import write_xdf, xdf_stream

NAMES, SFREQ, PACKET = ["TP9", "AF7", "AF8", "TP10", "Right AUX"], 256, 12
DESCRIBED = [(name, "EEG", "microvolts") for name in NAMES]
RNG = np.random.default_rng(0)
LABELS = RNG.permutation(["calm", "happy"] * 6).tolist()
ONSETS = [1 + 4 * number for number in range(len(LABELS))]
# Each subject has an amplitude of their own, and an order of the classes.
GAINS = {"p1": 1.0, "p2": 1.3, "p3": 0.8}
ORDERS = {"p1": LABELS, "p2": LABELS[::-1], "p3": LABELS[5:] + LABELS[:5]}
WEARERS_GAIN = 1.15


def eeg(seconds, calm_spans):
    """Noise, with alpha in the calm spans."""
    times = np.arange(seconds * SFREQ) / SFREQ
    is_calm = sum((start <= times) & (times < end) for start, end in calm_spans)
    return RNG.normal(0, 10, (len(NAMES), len(times))) + 20 * is_calm * np.sin(20 * np.pi * times)


def open_muse(pylsl):
    info = pylsl.StreamInfo("Muse", "EEG", len(NAMES), SFREQ, "float32", "Muse00:55")
    channels = info.desc().append_child("channels")
    for described in DESCRIBED:
        channel = channels.append_child("channel")
        for key, value in zip(("label", "type", "unit"), described, strict=True):
            channel.append_child_value(key, value)
    return pylsl.StreamOutlet(info, PACKET)


def connect(pylsl, name):
    (info,) = pylsl.resolve_byprop("name", name, timeout=60)
    inlet = pylsl.StreamInlet(info, recover=False)
    inlet.open_stream(60)
    return inlet


def take(pylsl, inlet, count):
    """A stream's samples and raw stamps, and its clock offset every 5 s, with a network's error."""
    values, stamps = zip(*(inlet.pull_sample(60) for _ in range(count)), strict=True)
    offset = inlet.time_correction(60)
    now = pylsl.local_clock()
    return values, stamps, [(now + 5 * n, offset + RNG.normal(0, 2e-5)) for n in range(10)]


def record_all(pylsl, muse):
    cues = pylsl.StreamOutlet(pylsl.StreamInfo("Cues", "Markers", 1, 0, "string", "cues"))
    inlets = [connect(pylsl, name) for name in ("Muse", "Cues")]
    for subject in GAINS:
        record(pylsl, muse, cues, inlets, subject)


def record(pylsl, muse, cues, inlets, subject):
    """Send a session of 50 s at once, and write what arrives as XDF."""
    zero = time.time()
    trials = list(zip(ONSETS, ORDERS[subject], strict=True))
    data = GAINS[subject] * eeg(50, [(at, at + 3) for at, name in trials if name == "calm"])
    for number, sample in enumerate(data.T):
        muse.push_sample(sample, zero + number / SFREQ)
    for onset, label in trials:
        cues.push_sample([label], zero + onset)
    values, stamps, clock = take(pylsl, inlets[0], data.shape[1])
    signal = xdf_stream("Muse", "EEG", SFREQ, np.transpose(values), stamps, DESCRIBED, clock=clock)
    values, stamps, clock = take(pylsl, inlets[1], len(LABELS))
    markers = xdf_stream("Cues", "Markers", 0, values, stamps, clock=clock)
    write_xdf(Path(f"{subject}.xdf"), signal, markers)


def wear(pylsl, muse, found):
    """Send a calm subject's EEG as it happens, and keep the answers with their ages."""
    answers = connect(pylsl, "eegemo")
    assert muse.wait_for_consumers(60)
    data = WEARERS_GAIN * eeg(6, [(0, 6)])
    zero = time.time()
    found["began"] = pylsl.local_clock()
    for first in range(0, data.shape[1], PACKET):
        time.sleep(max(0, zero + (first + PACKET) / SFREQ - time.time()))
        for number in range(first, first + PACKET):
            muse.push_sample(data[:, number], zero + number / SFREQ)
        try:
            for sample, stamp in zip(*answers.pull_chunk(), strict=True):
                found["answers"].append([stamp, pylsl.local_clock() - stamp, sample[0]])
        except pylsl.util.LostError:
            return


def play():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    import pylsl

    record_all(pylsl, open_muse(pylsl))
    Path("study.csv").write_text("path,subject\np1.xdf,01\np2.xdf,02\np3.xdf,03\n")
    study = ["dataset=manifest", "dataset.root=study.csv", "dataset.events=[calm,happy]"]
    keys = ["dataset.trial_seconds=3", "window.seconds=1", "normalize=running"]
    rest = ["experiment=recommended", "save=final", "report=false", "out=run"]
    assert main(["train", *rest, *study, *keys]) == 0

    found = {"labels": LABELS, "onsets": ONSETS, "answers": []}
    sender = threading.Thread(target=wear, args=(pylsl, open_muse(pylsl), found), daemon=True)
    sender.start()
    assert main(["live", "run", "--seconds", "4.5", "--save-model", "me.safetensors"]) == 0
    sender.join(10)
    Path("muse.json").write_text(json.dumps(found))


if __name__ == "__main__":
    play()
