"""The audit's eye, muscle and central scores, on planted effects and on real tasks.

    python benchmarks/artefacts.py EEGMAT SAM40 [--only planted|rates|real] [--studies N]

`planted` cuts twelve subjects' rest recordings of EEGMAT into 6 s trials with random labels, and
adds something to one class. `rates` repeats that with other labels and subjects, and counts how
often the eyes and muscle are named as confounds. `real` audits the two real tasks.
"""

import functools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from real_data import EEGMAT, TWO_TASKS, folder_parser, markdown, tasks_in
from scipy import signal

import eegemo
from eegemo.analysis.artefacts import ARTEFACT_SCORES, artefact_confounds, artefact_scores
from eegemo.electrodes.caps import directions_of
from eegemo.evaluation.interim import run_experiment
from eegemo.evaluation.listener import Listener
from eegemo.extend import Dataset, Defaults, Source, Trial

SFREQ, SECONDS, N_TRIALS, N_SUBJECTS = 128, 6, 10, 12
Effect = tuple[str, tuple[str, ...], float]  # its kind, where it peaks (if not everywhere), and µV
JAW: Effect = ("muscle", ("T7", "T8"), 4)
BLINKS: Effect = ("blinks", ("Fp1", "Fp2"), 120)
BETA: Effect = ("beta", ("P3",), 4)
CASES: dict[str, tuple[Effect, ...]] = {
    "Nothing": (),
    "Muscle, 4 µV at T7 and T8": (JAW,),
    "Muscle, 2 µV at T8": (("muscle", ("T8",), 2),),
    "Muscle, 4 µV at O1 and O2": (("muscle", ("O1", "O2"), 4),),
    "Muscle, 10 µV at Fp1 and Fp2": (("muscle", ("Fp1", "Fp2"), 10),),
    "Muscle, 2 µV at the reference": (("muscle", (), 2),),
    "Blinks, 120 µV": (BLINKS,),
    "Blinks, 40 µV": (("blinks", ("Fp1", "Fp2"), 40),),
    "Glances, 30 µV at F7 and F8": (("glances", ("F7",), 30), ("glances", ("F8",), -30)),
    "Brain, 13–20 Hz, 4 µV at P3": (BETA,),
    "Brain, 13–20 Hz, 8 µV at F4": (("beta", ("F4",), 8),),
    "Brain, 8–12 Hz, 8 µV at C4": (("alpha", ("C4",), 8),),
    "Brain, 4–8 Hz, 8 µV at Fz": (("theta", ("Fz",), 8),),
    "Brain at P3, and muscle": (BETA, JAW),
    "Brain at P3, and blinks": (BETA, BLINKS),
}
BANDS = {"muscle": (25, 60), "beta": (13, 20), "alpha": (8, 12), "theta": (4, 8)}
SPREAD_DEGREES = 25


@functools.cache
def rest_recordings(folder: Path) -> list[eegemo.Recording]:
    found = []
    for path in sorted(folder.glob("Subject*_1.edf")):
        whole = eegemo.read_recording(path)
        data = signal.resample_poly(whole.data[:, : round(60 * whole.sfreq)], SFREQ, 500, axis=1)
        found.append(eegemo.Recording(data, whole.channels, SFREQ))
    return found


def wave(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Return one trial of an effect: noise with an SD of 1, or events with a height of 1."""
    seconds = np.arange(SECONDS * SFREQ) / SFREQ
    if kind in BANDS:
        sections = signal.butter(4, BANDS[kind], "bandpass", fs=SFREQ, output="sos")
        noise = signal.sosfiltfilt(sections, rng.standard_normal(3 * len(seconds)))
        return noise[len(seconds) : -len(seconds)] / noise.std()
    onsets = (np.arange(4) + rng.uniform(0.2, 0.8, 4))[:, None] * SECONDS / 4
    if kind == "blinks":
        return np.exp(-0.5 * ((seconds - onsets) / 0.07) ** 2).sum(axis=0)
    return (-1) ** np.arange(4) @ np.tanh((seconds - onsets) / 0.02) / 2


class Planted(Dataset):
    """Real EEG with random labels, and `effects` added to one class."""

    name = "planted"
    simulated = True

    effects: tuple[Effect, ...]
    seed: int

    def find_sources(self) -> list[Source]:
        available = len(rest_recordings(self.root))
        chosen = np.random.default_rng(self.seed).permutation(available)[:N_SUBJECTS]
        return [Source(str(subject)) for subject in sorted(chosen)]

    def defaults(self) -> Defaults:
        return Defaults(preprocess={"band": [4, 45]})

    def read(self, source: Source) -> Iterator[Trial]:
        whole = rest_recordings(self.root)[int(source.subject)]
        places = directions_of(whole.channels)
        rng = np.random.default_rng([self.seed, int(source.subject)])
        for number, label in enumerate(rng.permutation(N_TRIALS) % 2):
            data = whole.data[:, number * SECONDS * SFREQ :][:, : SECONDS * SFREQ].copy()
            shared = {kind: wave(kind, rng) for kind in ("blinks", "glances")}
            for kind, sites, microvolts in self.effects if label else ():
                if not sites:
                    data += microvolts * wave(kind, rng)
                    continue
                cosines = np.array(list(places.values())) @ np.array([places[s] for s in sites]).T
                angles = np.degrees(np.arccos(cosines.clip(-1, 1)))
                if kind in shared:  # the eyes' field falls off slowly
                    gains = np.exp(-angles.min(axis=1) / (1.5 * SPREAD_DEGREES))
                    data += microvolts * gains[:, None] * shared[kind]
                else:
                    gains = np.exp(-0.5 * (angles / SPREAD_DEGREES) ** 2)
                    data += microvolts * gains @ [wave(kind, rng) for _ in sites]
            recording = eegemo.Recording(data, whole.channels, SFREQ)
            yield Trial(recording, number + 1, label="ab"[label])


def planted_scores(folder: str, effects: tuple[Effect, ...], seed: int) -> dict[str, Any]:
    """Return the leak-free score and the three others, without the rest of an audit."""
    with tempfile.TemporaryDirectory() as out:
        dataset = Planted(root=folder, effects=effects, seed=seed)
        experiment = eegemo.configure(
            "experiment=recommended", "preprocess.band=[4,45]", "validation=false", f"seed={seed}"
        ).replace(dataset=dataset, cache=Path(out, "cache"), save="none")
        windows = experiment.windows()
        run = run_experiment(experiment.replace(out=Path(out, "run")), Listener(), "", windows)
        folds = experiment.plan(windows.table).folds
        found = artefact_scores(experiment, windows, folds, Listener(), Path(out))
    score = run.results["metrics"]["balanced_accuracy"]["mean"]
    results = found | {"sound_split": score, "chance": run.results["chance"]}
    return results | {"confounds": artefact_confounds(results)}


def score_cells(results: dict[str, Any]) -> list[str]:
    scores = [results[key] for key in ("sound_split", *ARTEFACT_SCORES)]
    cells = ["–" if score is None else f"{100 * score:.1f}" for score in scores]
    return [*cells, ", ".join(results["confounds"]) or "none"]


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("--only", choices=["planted", "rates", "real"])
    parser.add_argument("--studies", type=int, default=10, help="of each case, for the rates")
    options = parser.parse_args()
    warnings.simplefilter("ignore", eegemo.DataWarning)
    header = ["Model", "Eyes", "Muscle", "Central", "Confounds"]
    if options.only in (None, "planted"):
        rows = [
            [name, *score_cells(planted_scores(options.eegmat, effects, 1000 * index))]
            for index, (name, effects) in enumerate(CASES.items())
        ]
        print(markdown(["Added to one class", *header], rows), end="\n\n")
    if options.only in (None, "rates"):
        rows = []
        cases = {"Nothing": (), "Brain at P3": (BETA,), "Muscle and blinks": (JAW, BLINKS)}
        for index, (name, effects) in enumerate(cases.items()):
            seeds = range(1 + index * options.studies, 1 + (index + 1) * options.studies)
            named = [planted_scores(options.eegmat, effects, seed)["confounds"] for seed in seeds]
            counts = (sum(kind in own for own in named) for kind in ("eyes", "muscle"))
            rows.append([name, *(f"{count} of {len(named)}" for count in counts)])
        print(markdown(["Added to one class", "Eyes named", "Muscle named"], rows), end="\n\n")
    if options.only in (None, "real"):
        rows = []
        for name in (EEGMAT, TWO_TASKS):
            with tempfile.TemporaryDirectory() as out:
                keys = [*tasks_in(options)[name], "experiment=recommended", f"out={out}"]
                began = time.process_time()
                results = eegemo.audit_leakage(eegemo.configure(*keys, "report=false")).results
            rows.append([name, *score_cells(results), f"{time.process_time() - began:.0f}"])
        print(markdown(["Task", *header, "CPU seconds"], rows))


if __name__ == "__main__":
    main()
