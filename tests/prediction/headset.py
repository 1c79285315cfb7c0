"""Plays a headset and a game around `eegemo live`. Run it only where there is just loopback.

Its arguments are a model and a recording. It leaves `answers.csv` and `published.json`.
"""

import json
import socket
import sys
import threading
import time
from pathlib import Path

import numpy as np

import eegemo
from eegemo.cli.main import main

SENT = [(0, 5), (6, 11)]  # seconds of the recording, before and after the restart
LOST = (8.0, 8.024)  # one packet
PACKET = 12


def open_outlet(pylsl, name, labels, sfreq):
    info = pylsl.StreamInfo(name, "EEG", len(labels), sfreq, "double64", f"{name}-1")
    channels = info.desc().append_child("channels")
    for label in labels:
        channels.append_child("channel").append_child_value("label", label).append_child_value(
            "unit", "volts"
        )
    return pylsl.StreamOutlet(info)


def send(pylsl, recording, listening, stamps_at_zero):
    rng = np.random.default_rng(0)
    sfreq = recording.sfreq
    for start, end in SENT:
        order = rng.permutation(len(recording.channels))
        outlet = open_outlet(pylsl, "cap", [recording.channels[row] for row in order], sfreq)
        assert outlet.wait_for_consumers(60) and listening.wait(60)
        zero = pylsl.local_clock() - start
        stamps_at_zero.append(zero)
        for first in range(round(start * sfreq), round(end * sfreq), PACKET):
            numbers = np.arange(first, min(first + PACKET, round(end * sfreq)))
            numbers = numbers[(numbers < LOST[0] * sfreq) | (numbers >= LOST[1] * sfreq)]
            time.sleep(max(0, zero + (first + PACKET) / sfreq - pylsl.local_clock()))
            for number in numbers:
                outlet.push_sample(recording.data[order, number] / 1e6, zero + number / sfreq)
        time.sleep(2)
        del outlet


def listen(pylsl, listening, done, published):
    (info,) = pylsl.resolve_byprop("name", "eegemo", timeout=60)
    inlet = pylsl.StreamInlet(info, recover=False)
    published["labels"] = inlet.info().get_channel_labels()
    inlet.open_stream()
    listening.set()
    try:
        while not done.is_set():
            sample, stamp = inlet.pull_sample(0.2)
            if sample:
                published["answers"].append([stamp, *sample])
    except pylsl.util.LostError:
        pass


def play(model, path):
    assert [name for _, name in socket.if_nameindex() if name.startswith(("e", "w"))] == []
    import pylsl

    recording = eegemo.read_recording(path)
    two = [open_outlet(pylsl, name, ["Cz"], 128) for name in ("left", "right")]
    published = {"status_with_two": main(["live", model]), "answers": [], "stamps_at_zero": []}
    del two

    listening = threading.Event()
    done = threading.Event()
    threads = [
        threading.Thread(
            target=send,
            args=(pylsl, recording, listening, published["stamps_at_zero"]),
            daemon=True,
        ),
        threading.Thread(target=listen, args=(pylsl, listening, done, published), daemon=True),
    ]
    for thread in threads:
        thread.start()
    published["status"] = main(["live", model, "--seconds", "9.9", "--out", "answers.csv"])
    done.set()
    for thread in threads:
        thread.join(10)
    Path("published.json").write_text(json.dumps(published))


if __name__ == "__main__":
    play(*sys.argv[1:])
