"""Whether `explain` finds an effect that is planted in real EEG, and none where there is none.

python -m benchmarks.explain EEGMAT_FOLDER
python -m benchmarks.explain EEGMAT_FOLDER --model ccnn --studies 1
python -m benchmarks.explain EEGMAT_FOLDER --model ridge-de --cases none --studies 40
"""

import argparse
import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import signal

import eegemo
from eegemo.analysis.explain.findings import claimed
from eegemo.electrodes.caps import directions_of
from eegemo.extend import Dataset, Source, Trial, register

RATE, TRIALS, SECONDS = 128, 10, 6
BANDS = "feature.bands=[[4,8],[8,13],[13,20],[20,30],[30,45]]"
MODELS = {
    "ridge": ["feature=log_covariance", "model=ridge"],
    "ridge-de": ["feature=de", BANDS, "model=ridge"],
    "ccnn": ["feature=de", BANDS, "model=ccnn", "split.folds=3"],
}
# The electrode, the band, its amplitude in µV, and how far it spreads, in radians.
CASES = {
    "weak": ("P3", (13, 20), 2, 0),
    "clear": ("P3", (13, 20), 4, 0),
    "saturating": ("C4", (4, 8), 20, 0),
    "spreading": ("P3", (13, 20), 4, 0.6),
    "saturating and spreading": ("F3", (20, 30), 20, 0.6),
    "muscle": ("T7", (30, 45), 4, 0.5),
    "none": ("P3", (13, 20), 0, 0),
}


@functools.cache
def rest(path):
    recording = eegemo.read_recording(path)
    data = signal.resample_poly(recording.data, RATE, round(recording.sfreq), axis=1)
    return data[:, : RATE * TRIALS * SECONDS], tuple(recording.channels)


@register("planted")
class Planted(Dataset):
    """EEGMAT's rest recordings, cut into trials with random classes, of which one gets a rhythm."""

    case: str = "none"
    seed: int = 0
    n_subjects: int = 12

    def find_sources(self):
        paths = sorted(self.root.glob("Subject*_1.edf"))
        chosen = np.random.default_rng(self.seed).permutation(len(paths))[: self.n_subjects]
        return [Source(str(number), [paths[number]]) for number in sorted(chosen)]

    def read(self, source):
        data, channels = rest(source.files[0])
        site, band, microvolts, spread = CASES[self.case]
        places = directions_of(channels)
        angles = np.arccos(
            np.clip([np.dot(places[name], places[site]) for name in channels], -1, 1)
        )
        pattern = np.exp(-0.5 * (angles / max(spread, 0.01)) ** 2)
        rng = np.random.default_rng([self.seed, int(source.subject)])
        passing = signal.butter(6, band, "bandpass", fs=RATE, output="sos")
        labels = rng.permutation(TRIALS) % 2
        for number, trial in enumerate(np.split(data, TRIALS, axis=1)):
            rhythm = signal.sosfiltfilt(passing, rng.normal(size=3 * trial.shape[1]))
            rhythm = np.split(rhythm, 3)[1]
            added = labels[number] * microvolts * np.outer(pattern, rhythm / rhythm.std())
            recording = eegemo.Recording(trial + added, channels, RATE)
            yield Trial(recording, number + 1, label="ab"[labels[number]])


def explain(root, model, case, seed, folder, keys):
    words = [*MODELS[model], "split=kfold_people", "preprocess.band=[4,45]", f"seed={seed}"]
    words += ["explain.counts=[]", "explain.subjects=[]", "report=false"]
    words += ["feature.baseline=none", "trainer.enable_progress_bar=false", *keys]
    experiment = eegemo.configure(*words, f"cache={folder}", f"out={folder}/{case}-{seed}")
    dataset = Planted(root=root, case=case, seed=seed)
    return eegemo.explain_scores(experiment.replace(dataset=dataset)).results


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path)
    parser.add_argument("keys", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--model", choices=MODELS, default="ridge")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--studies", type=int, default=3)
    options = parser.parse_args()
    warnings.simplefilter("ignore", eegemo.DataWarning)  # a planted electrode looks bad
    for case in options.cases:
        site, (low, high), *_ = CASES[case]
        with tempfile.TemporaryDirectory() as folder:
            studies = [
                explain(options.root, options.model, case, seed, folder, options.keys)
                for seed in range(options.studies)
            ]
        counts = {
            "band first": [found["bands"][0]["name"] == f"{low}-{high}" for found in studies],
            "electrode first": [found["electrodes"][0]["name"] == site for found in studies],
            "any interval above 0": [claimed(f["bands"] + f["electrodes"]) for f in studies],
            "at chance": [found["at_chance"] for found in studies],
            "called an artefact": [found["looks_like"] for found in studies],
        }
        score = np.mean([found["balanced_accuracy"] for found in studies])
        shown = ", ".join(f"{name} {sum(map(bool, each))}" for name, each in counts.items())
        print(f"{case}: {score:.1%}; of {len(studies)} studies: {shown}", flush=True)
        for kind in ("bands", "electrodes"):
            leaders = (f"{row['name']} {row['importance']:.2f}" for row in studies[0][kind][:3])
            print(f"    the first study's {kind}: {', '.join(leaders)}", flush=True)


if __name__ == "__main__":
    main()
