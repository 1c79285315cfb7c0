"""A stream's work per window and its memory, on simulated data; its agreement with predict.

python -m benchmarks.live
python -m benchmarks.live --windows 0 --hours 8 --step 2
python -m benchmarks.live --windows 0 --hours 0 --eegmat data/eegmat

The work is that of pushing a quarter of a second of 32 channels at 256 Hz, which are resampled to
128 Hz and filtered to 4–45 Hz. Set OMP_NUM_THREADS=1 to time it on one thread. The memory is that
of a replay with smoothing, the display and a CSV.

The agreement is the largest difference in probability over every window of the first minute of
eight EEGMAT recordings (subjects 20–23), for models of subjects 00–11. The rule for the delay was
chosen on three of those recordings.
"""

import argparse
import io
import math
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from rich.console import Console

import eegemo
from eegemo.cli.live_display import Dashboard
from eegemo.prediction.live.feed import Feed
from eegemo.prediction.live.inputs import Replay
from eegemo.prediction.live.outputs import AnswerFile
from eegemo.prediction.live.session import answer_live
from eegemo.preprocessing.filters import resample

SFREQ = 256  # a headset's rate, which the models resample to 128 Hz
DE = "feature=de feature.baseline=none model=logreg"
RUNNING = "experiment=recommended normalize=running"
CASES = (
    DE,
    "feature=plv model=logreg",
    "experiment=recommended",
    RUNNING,
    "feature=plv model=rcnn",
    "feature=de model=ccnn",
    f"{DE} preprocess=raw preprocess.eyes=false",
)
COMMON = (
    "dataset.n_subjects=2 dataset.n_trials=8 dataset.n_channels=32 preprocess.band=[4,45] "
    "split=holdout trainer.max_epochs=1 validation=false report=false"
)
WARM_UP = 20  # windows, in which compiled code is loaded


class Loop:
    """A recording, repeated for as long as is asked."""

    def __init__(self, recording, seconds):
        self.data, self.channels, self.sfreq = recording.data, recording.channels, recording.sfreq
        self.n_samples = round(seconds * self.sfreq)

    def read(self, channels=None, start=0, stop=None):
        data = self.data.take(np.arange(start, stop), axis=1, mode="wrap")
        return eegemo.Recording(data, self.channels, self.sfreq).read(channels)


def train(words):
    """A model, and a recording like those that it was trained on."""
    with tempfile.TemporaryDirectory() as folder:
        experiment = eegemo.configure(*f"{words} {COMMON}".split(), f"out={folder}")
        model = eegemo.load_model(eegemo.evaluate(experiment).models[0])
    trials = experiment.dataset.read(experiment.dataset.sources()[0])
    data = np.hstack([trial.signal.read(model.channels).data for trial in trials])
    return model, eegemo.Recording(resample(data, 128, SFREQ), model.channels, SFREQ)


def work_per_window(model, recording, count, clock):
    """Milliseconds for each push of a quarter of a second, which finishes one window."""
    baseline = recording.read(stop=5 * SFREQ) if model.pipeline.needs_baseline else None
    stream = model.stream(SFREQ, model.channels, baseline=baseline)
    signal, piece, times = Loop(recording, 0), SFREQ // 4, []
    for start in range(0, 2 * (count + 100) * piece, piece):
        samples = signal.read(None, start, start + piece).data
        began = clock()
        answers = stream.push(samples)
        if len(answers):
            times.append(1000 * (clock() - began))
        if len(times) == WARM_UP + count:
            return stream.delay, times[WARM_UP:]
    raise RuntimeError("most windows got no answer")


class MemoryWatch:
    """An output that draws the display now and then, and notes the resident memory."""

    def __init__(self, dashboard, every):
        self.dashboard, self.every, self.sizes, self.drawn = dashboard, every, [], 0

    def write(self, answer):
        if answer.start >= self.drawn + 60:
            self.drawn = answer.start
            Console(file=io.StringIO(), width=100).print(self.dashboard)
        if answer.start >= self.every * (len(self.sizes) + 1):
            self.sizes.append(psutil.Process().memory_info().rss / 2**20)


def memory_over(hours, step):
    """Run all of `eegemo live --replay`: the stream, smoothing, the display and the CSV."""
    model, recording = train(f"{DE} smoothing.seconds=5")
    dashboard = Dashboard(model, "replay", print)
    watch = MemoryWatch(dashboard, hours * 3600 / 8)
    source = Replay(Loop(recording, hours * 3600 + step + 5), model.channels, "replay", math.inf)
    stream = model.stream(SFREQ, model.channels, step=step)
    with tempfile.TemporaryDirectory() as folder:
        outputs = [AnswerFile(Path(folder) / "live.csv", model.classes, "replay"), watch]
        count = answer_live(Feed(source, dashboard), model, stream, outputs)
    sizes = ", ".join(f"{size:.1f}" for size in watch.sizes)
    print(f"\n{count:,} windows, one every {step:g} s of a replay of {hours:g} h.")
    print(f"Resident MiB after each eighth of it: {sizes}")


def agreement(root):
    """Train on subjects 00–11, and compare a stream with `predict` on a minute of 20–23's files."""
    files = sorted(root.glob("Subject2[0-3]_?.edf"))
    recordings = [eegemo.read_recording(file).read(stop=60 * 500) for file in files]
    people = ",".join(f"{person:02}" for person in range(12))
    data = ["dataset=eegmat", f"dataset.root={root}", f"dataset.subjects=[{people}]"]
    rows = ["\n| Model | Windows | Largest difference | With `delay=0.5` |", "|---|--:|--:|--:|"]
    for case in CASES[:4]:
        with tempfile.TemporaryDirectory() as folder:
            words = f"{case} split=holdout validation=false report=false".split()
            eegemo.evaluate(eegemo.configure(*data, *words, f"out={folder}"))
            model = eegemo.load_model(folder)
        usual, short = (
            np.concatenate([differences(model, recording, delay) for recording in recordings])
            for delay in (None, 0.5)
        )
        rows.append(f"| `{case}` | {len(usual)} | {usual.max():.4f} | {short.max():.4f} |")
    print("\n".join(rows))


def differences(model, recording, delay):
    stream = model.stream(500, recording.channels, step=model.window_seconds, delay=delay)
    live = pd.concat([stream.push(recording.data), stream.flush()]).set_index("start")["p_task"]
    return (live - model.predict(recording).set_index("start")["p_task"][live.index]).abs()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--windows", type=int, default=500, help="timed for each model")
    parser.add_argument("--hours", type=float, default=0.25, help="of replay; 0 for none")
    parser.add_argument("--step", type=float, default=0.25, help="between the replay's windows")
    parser.add_argument("--only", default="", help="time only the models whose keys hold this")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--eegmat", type=Path, metavar="DIR", help="also compare with predict")
    options = parser.parse_args()
    if options.hours:  # first, so that the memory is not PyTorch's
        memory_over(options.hours, options.step)
    if options.eegmat:
        agreement(options.eegmat)
    if options.windows:
        rows = ["\n| Model | Delay, s | Median, ms | 99th percentile, ms |", "|---|--:|--:|--:|"]
        clock = time.process_time if options.cpu_time else time.perf_counter
        for case in [case for case in CASES if options.only in case]:
            delay, times = work_per_window(*train(case), options.windows, clock)
            median, slow = np.percentile(times, [50, 99])
            rows.append(f"| `{case}` | {delay:.2g} | {median:.1f} | {slow:.1f} |")
        print("\n".join(rows))


if __name__ == "__main__":
    main()
