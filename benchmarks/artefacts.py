"""The audit's eye, muscle and central scores, on planted effects and on real tasks.

    python benchmarks/artefacts.py EEGMAT SAM40 [--only planted|rates|real] [--studies N]

`planted` cuts twelve subjects' rest recordings of EEGMAT into 6 s trials with random labels, and
adds something to one class. `rates` repeats that with other labels and subjects, and counts how
often the eyes and muscle are named as confounds. `real` audits the two real tasks.

`real` gives these balanced accuracies for `experiment=recommended`, which was chosen on these
subjects:

    Task               Everything  eyes_only  muscle_only  central_only  confounds
    EEGMAT                   75.0       60.7         56.7          65.6      order
    SAM 40 arithmetic        70.5       63.2         59.2          70.9       eyes

In both, the classes differ in the eyes. With them held fixed, 67.2% is left on EEGMAT, and 59.6% on
SAM 40, which is under half of its lead. SAM 40's classes differ in muscle too, which leaves 61.0%.
The inner electrodes beat chance in both, so the brain appears to differ as well, unless on EEGMAT
that is the order's doing.

The additions are simulated, the model is `experiment=recommended`, and chance is 50%. Each row of
`planted` is one study, with its own draw of subjects and labels. So a row may hold a false alarm,
which the test allows in one study in twenty for all the factors together. Theta lies outside the
central score's 8–20 Hz, so that score stays low for an effect in theta.
"""

import argparse
import functools
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from real_data import EEGMAT, TWO_TASKS, folder_parser, markdown, tasks_in
from scipy import signal

import eegemo
from eegemo.analysis.audit_summary import AuditResults
from eegemo.analysis.controls import run_controls
from eegemo.analysis.permutation import permutation_test
from eegemo.electrodes.caps import Direction, directions_of
from eegemo.evaluation.listener import Listener
from eegemo.evaluation.metrics import class_indices
from eegemo.evaluation.runner import plan_training, run_planned
from eegemo.evaluation.steps import Steps
from eegemo.extend import Dataset, Defaults, Source, Trial

EEGMAT_SFREQ = 500
SFREQ = 128
TRIAL_SECONDS = 6
N_TRIALS = 10  # of each subject, which fills the minute of rest that all of them have
N_SUBJECTS = 12
EVENTS_PER_TRIAL = 4  # blinks or glances
SPREAD_DEGREES = 25  # how far an effect reaches over the scalp
BANDS = {"muscle": (25, 60), "beta": (13, 20), "alpha": (8, 12), "theta": (4, 8)}
SCORE_HEADER = ["Model", "Eyes", "Muscle", "Central", "Confounds"]


class Effect(NamedTuple):
    """What is added to one class: a wave, where it peaks if not everywhere, and its size."""

    kind: str
    sites: tuple[str, ...]
    microvolts: float


def cells_of(results: AuditResults) -> list[str]:
    """Return an audit's cells under `SCORE_HEADER`."""
    scores = [results.sound_split, results.eyes_only, results.muscle_only, results.central_only]
    cells = ["–" if score is None else f"{100 * score:.1f}" for score in scores]
    return [*cells, ", ".join(results.confounds) or "none"]


JAW = Effect("muscle", ("T7", "T8"), 4)
BLINKS = Effect("blinks", ("Fp1", "Fp2"), 120)
BETA = Effect("beta", ("P3",), 4)
CASES: dict[str, tuple[Effect, ...]] = {
    "Nothing": (),
    "Muscle, 4 µV at T7 and T8": (JAW,),
    "Muscle, 2 µV at T8": (Effect("muscle", ("T8",), 2),),
    "Muscle, 4 µV at O1 and O2": (Effect("muscle", ("O1", "O2"), 4),),
    "Muscle, 10 µV at Fp1 and Fp2": (Effect("muscle", ("Fp1", "Fp2"), 10),),
    "Muscle, 2 µV at the reference": (Effect("muscle", (), 2),),
    "Blinks, 120 µV": (BLINKS,),
    "Blinks, 40 µV": (Effect("blinks", ("Fp1", "Fp2"), 40),),
    "Glances, 30 µV at F7 and F8": (
        Effect("glances", ("F7",), 30),
        Effect("glances", ("F8",), -30),
    ),
    "Brain, 13–20 Hz, 4 µV at P3": (BETA,),
    "Brain, 13–20 Hz, 8 µV at F4": (Effect("beta", ("F4",), 8),),
    "Brain, 8–12 Hz, 8 µV at C4": (Effect("alpha", ("C4",), 8),),
    "Brain, 4–8 Hz, 8 µV at Fz": (Effect("theta", ("Fz",), 8),),
    "Brain at P3, and muscle": (BETA, JAW),
    "Brain at P3, and blinks": (BETA, BLINKS),
}


@functools.cache
def rest_recordings(folder: Path) -> list[eegemo.Recording]:
    """Return the first minute of each subject's rest, at `SFREQ`."""
    recordings = []
    for path in sorted(folder.glob("Subject*_1.edf")):
        whole = eegemo.read_recording(path)
        first_minute = whole.data[:, : round(60 * whole.sfreq)]
        data = signal.resample_poly(first_minute, SFREQ, EEGMAT_SFREQ, axis=1)
        recordings.append(eegemo.Recording(data, whole.channels, SFREQ))
    return recordings


def wave(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Return one trial of an effect: noise with an SD of 1, or events with a height of 1."""
    n_samples = TRIAL_SECONDS * SFREQ
    if kind in BANDS:
        sections = signal.butter(4, BANDS[kind], "bandpass", fs=SFREQ, output="sos")
        noise = signal.sosfiltfilt(sections, rng.standard_normal(3 * n_samples))
        return noise[n_samples:-n_samples] / noise.std()  # the middle has no edge effects

    # Each event lies somewhere in the middle of its own part of the trial.
    places = np.arange(EVENTS_PER_TRIAL) + rng.uniform(0.2, 0.8, EVENTS_PER_TRIAL)
    onsets = places[:, None] * TRIAL_SECONDS / EVENTS_PER_TRIAL
    since_onset = np.arange(n_samples) / SFREQ - onsets  # (events, samples), in seconds
    if kind == "blinks":
        return np.exp(-0.5 * (since_onset / 0.07) ** 2).sum(axis=0)
    there_and_back = (-1) ** np.arange(EVENTS_PER_TRIAL)
    return there_and_back @ np.tanh(since_onset / 0.02) / 2


def on_scalp(
    effect: Effect,
    directions: dict[str, Direction],
    eye_waves: dict[str, np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Return what an effect adds to the electrodes. All effects of the eyes share `eye_waves`."""
    if not effect.sites:
        return effect.microvolts * wave(effect.kind, rng)
    peaks = np.array([directions[site] for site in effect.sites])
    cosines = np.array(list(directions.values())) @ peaks.T
    angles = np.degrees(np.arccos(cosines.clip(-1, 1)))  # (electrodes, sites)
    if effect.kind in eye_waves:  # the eyes' field falls off slowly
        gains = np.exp(-angles.min(axis=1) / (1.5 * SPREAD_DEGREES))
        return effect.microvolts * gains[:, None] * eye_waves[effect.kind]
    gains = np.exp(-0.5 * (angles / SPREAD_DEGREES) ** 2)
    return effect.microvolts * gains @ [wave(effect.kind, rng) for _ in effect.sites]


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
        directions = directions_of(whole.channels)
        rng = np.random.default_rng([self.seed, int(source.subject)])
        n_samples = TRIAL_SECONDS * SFREQ
        for index, label in enumerate(rng.permutation(N_TRIALS) % 2):
            data = whole.data[:, index * n_samples : (index + 1) * n_samples].copy()
            eye_waves = {kind: wave(kind, rng) for kind in ("blinks", "glances")}
            if label == 1:
                for effect in self.effects:
                    data += on_scalp(effect, directions, eye_waves, rng)
            recording = eegemo.Recording(data, whole.channels, SFREQ)
            yield Trial(recording, index + 1, label="ab"[label])


def audit_planted(folder: str, effects: tuple[Effect, ...], seed: int) -> AuditResults:
    """Return the leak-free score and the three others, without the rest of an audit."""
    keys = ["experiment=recommended", "preprocess.band=[4,45]", "validation=false", f"seed={seed}"]
    dataset = Planted(root=folder, effects=effects, seed=seed)
    with tempfile.TemporaryDirectory() as out:
        experiment = eegemo.configure(*keys).replace(
            dataset=dataset, cache=Path(out, "cache"), out=Path(out, "run"), save="none"
        )
        planned = plan_training(experiment, Listener())
        run = run_planned(planned, Listener(), command="")
        predicted = class_indices(run.predictions["predicted"], planned.windows.classes)
        p_value = permutation_test(planned, predicted).p_value
        chance = run.summary.chance
        controls = run_controls(planned, predicted, chance, p_value, Path(out), Steps(), Listener())
    score = run.summary.metrics.balanced_accuracy.mean
    return AuditResults.model_construct(sound_split=score, **controls.stored_keys())


def planted_table(options: argparse.Namespace) -> str:
    """Return the scores of one study of each case."""
    rows = []
    for index, (name, effects) in enumerate(CASES.items()):
        outcome = audit_planted(options.eegmat, effects, seed=1000 * index)
        rows.append([name, *cells_of(outcome)])
    return markdown(["Added to one class", *SCORE_HEADER], rows)


def rates_table(options: argparse.Namespace) -> str:
    """Return how often each artefact is named, over several studies of three cases."""
    cases = {"Nothing": (), "Brain at P3": (BETA,), "Muscle and blinks": (JAW, BLINKS)}
    rows = []
    for index, (name, effects) in enumerate(cases.items()):
        first_seed = 1 + index * options.studies
        named = []
        for seed in range(first_seed, first_seed + options.studies):
            named += audit_planted(options.eegmat, effects, seed).confounds
        counts = [f"{named.count(kind)} of {options.studies}" for kind in ("eyes", "muscle")]
        rows.append([name, *counts])
    return markdown(["Added to one class", "Eyes named", "Muscle named"], rows)


def real_table(options: argparse.Namespace) -> str:
    """Return the scores of a whole audit of each real task."""
    rows = []
    for name in (EEGMAT, TWO_TASKS):
        with tempfile.TemporaryDirectory() as out:
            keys = [*tasks_in(options)[name], "experiment=recommended", f"out={out}"]
            began = time.process_time()
            results = eegemo.audit_leakage(eegemo.configure(*keys, "report=false")).summary
        rows.append([name, *cells_of(results), f"{time.process_time() - began:.0f}"])
    return markdown(["Task", *SCORE_HEADER, "CPU seconds"], rows)


def main() -> None:
    tables = {"planted": planted_table, "rates": rates_table, "real": real_table}
    parser = folder_parser(__doc__)
    parser.add_argument("--only", choices=list(tables))
    parser.add_argument("--studies", type=int, default=10, help="of each case, for the rates")
    options = parser.parse_args()
    warnings.simplefilter("ignore", eegemo.DataWarning)
    for name, make_table in tables.items():
        if options.only in (None, name):
            print(make_table(options), end="\n\n")


if __name__ == "__main__":
    main()
