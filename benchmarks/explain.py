"""Whether `explain` finds an effect that is planted in real EEG, and none where there is none.

python -m benchmarks.explain EEGMAT_FOLDER
python -m benchmarks.explain EEGMAT_FOLDER --model ccnn --studies 1
python -m benchmarks.explain EEGMAT_FOLDER --model ridge-de --cases none --studies 40

Each simulated study cuts the rest recordings of 12 subjects into ten trials of 6 s with random
classes, adds a rhythm to one class, and holds out whole subjects. A rhythm "around" an electrode
has about 60% of its amplitude at the nearest ones. `ridge` gets log-covariances, and `ccnn` the DE
of 2 s windows.

    Planted                    Model  Score, %  Studies  Band first  Electrode first
    13–20 Hz, 2 µV at P3       ridge        79        1           1                1
    4–8 Hz, 20 µV at C4        ridge        95        1           1                1
    13–20 Hz, 4 µV around P3   ridge        93        1           1                1
    20–30 Hz, 20 µV around F3  ridge       100        3           3                3
    30–45 Hz, 4 µV around T7   ridge        93        1           1                1
    13–20 Hz, 4 µV at P3        ccnn        93        1           1                1
    20–30 Hz, 20 µV around F3   ccnn       100        1           1                1

At T7 it also notes muscle. The rhythms that spread served to choose the measure of importance, so
they flatter it.
"""

import argparse
import functools
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import signal

import eegemo
from eegemo.electrodes.caps import directions_of
from eegemo.extend import Dataset, Source, Trial, register

# EEGMAT's recordings are resampled to this rate in Hz, and their first minute is cut into trials.
RATE = 128
N_TRIALS = 10
TRIAL_SECONDS = 6
BANDS = "feature.bands=[[4,8],[8,13],[13,20],[20,30],[30,45]]"
MODELS = {
    "ridge": ["feature=log_covariance", "model=ridge"],
    "ridge-de": ["feature=de", BANDS, "model=ridge"],
    "ccnn": ["feature=de", BANDS, "model=ccnn", "split.folds=3"],
}


class Rhythm(NamedTuple):
    """What is added to one class: a band of noise that is strongest at one electrode."""

    site: str
    band: tuple[float, float]
    microvolts: float
    spread_radians: float


CASES = {
    "weak": Rhythm("P3", (13, 20), 2, 0),
    "clear": Rhythm("P3", (13, 20), 4, 0),
    "saturating": Rhythm("C4", (4, 8), 20, 0),
    "spreading": Rhythm("P3", (13, 20), 4, 0.6),
    "saturating and spreading": Rhythm("F3", (20, 30), 20, 0.6),
    "muscle": Rhythm("T7", (30, 45), 4, 0.5),
    "none": Rhythm("P3", (13, 20), 0, 0),
}


@functools.cache
def read_rest(path):
    """Return the samples and the channels of one rest recording."""
    recording = eegemo.read_recording(path)
    data = signal.resample_poly(recording.data, RATE, round(recording.sfreq), axis=1)
    return data[:, : RATE * N_TRIALS * TRIAL_SECONDS], tuple(recording.channels)


def scalp_pattern(rhythm, channels):
    """Return each electrode's gain: a Gaussian of its angle from the rhythm's site."""
    directions = directions_of(channels)
    cosines = [np.dot(directions[name], directions[rhythm.site]) for name in channels]
    angles = np.arccos(np.clip(cosines, -1, 1))
    spread = max(rhythm.spread_radians, 0.01)  # a spread of 0 would divide by zero
    return np.exp(-0.5 * (angles / spread) ** 2)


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
        data, channels = read_rest(source.files[0])
        rhythm = CASES[self.case]
        pattern = scalp_pattern(rhythm, channels)
        rng = np.random.default_rng([self.seed, int(source.subject)])
        bandpass = signal.butter(6, rhythm.band, "bandpass", fs=RATE, output="sos")
        labels = rng.permutation(N_TRIALS) % 2
        for number, trial in enumerate(np.split(data, N_TRIALS, axis=1)):
            # The middle third of a longer noise has none of the filter's edges.
            noise = signal.sosfiltfilt(bandpass, rng.normal(size=3 * trial.shape[1]))
            wave = np.split(noise, 3)[1]
            added = labels[number] * rhythm.microvolts * np.outer(pattern, wave / wave.std())
            recording = eegemo.Recording(trial + added, channels, RATE)
            yield Trial(recording, number + 1, label="ab"[labels[number]])


def explain(root, model, case, seed, folder, keys):
    """Return the facts of one simulated study, without the two curves."""
    words = [*MODELS[model], "split=kfold_people", "preprocess.band=[4,45]", f"seed={seed}"]
    words += ["explain.counts=[]", "explain.subjects=[]", "report=false"]
    words += ["feature.baseline=none", "trainer.enable_progress_bar=false", *keys]
    experiment = eegemo.configure(*words, f"cache={folder}", f"out={folder}/{case}-{seed}")
    dataset = Planted(root=root, case=case, seed=seed)
    return eegemo.explain_scores(experiment.replace(dataset=dataset)).facts


def claims_anything(facts):
    return bool(facts.supported("bands") or facts.supported("electrodes"))


def print_case(case, studies):
    """Print in how many studies each outcome occurred, and the first study's leaders."""
    rhythm = CASES[case]
    low, high = rhythm.band
    counts = {
        "band first": sum(facts.bands[0].name == f"{low}-{high}" for facts in studies),
        "electrode first": sum(facts.electrodes[0].name == rhythm.site for facts in studies),
        "names any": sum(claims_anything(facts) for facts in studies),
        "at chance": sum(facts.at_chance for facts in studies),
        "called an artefact": sum(bool(facts.looks_like) for facts in studies),
    }
    score = np.mean([facts.balanced_accuracy for facts in studies])
    outcomes = ", ".join(f"{name} {count}" for name, count in counts.items())
    print(f"{case}: {score:.1%}; of {len(studies)} studies: {outcomes}", flush=True)
    for kind in ("bands", "electrodes"):
        leaders = [f"{row.name} {row.importance:.2f}" for row in studies[0].ranking(kind)[:3]]
        print(f"    the first study's {kind}: {', '.join(leaders)}", flush=True)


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
        with tempfile.TemporaryDirectory() as folder:
            studies = [
                explain(options.root, options.model, case, seed, folder, options.keys)
                for seed in range(options.studies)
            ]
        print_case(case, studies)


if __name__ == "__main__":
    main()
