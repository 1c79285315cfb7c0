"""How often `explain` names a band or an electrode that has no effect, and one that has.

python -m benchmarks.explain_names --studies 100

The features of 16 subjects are simulated, with an effect in one of 3 bands at one of 6 electrodes.
With `--studies 60`, these are the figures in %:

    Score           Beats chance  Names the band  Names the electrode  Names one with no effect
    50 (no effect)             3               0                    0                         0
    59                        88              67                   83                         0
    69                       100             100                  100                         0
"""

import argparse
import contextlib
import io
import tempfile

import numpy as np
import pandas as pd

import eegemo

BANDS = ("theta", "alpha", "beta")
CHANNELS = ("F3", "F4", "C3", "C4", "P3", "P4")
N_SUBJECTS = 16
N_TRIALS = 12
N_WINDOWS = 3
# Where the effect is, as `explain` names it, and as an index into a window's values.
PLANTED = {"bands": "4-8", "electrodes": "P3"}
PLANTED_CELL = (BANDS.index("theta"), CHANNELS.index("P3"))
KEYS = ["model=ridge", "split=kfold_people", "split.folds=4", "audit.permutations=99"]
KEYS += ["explain.counts=[]", "explain.subjects=[]", "report=false"]


def simulate(effect, seed):
    """Return ready-made features, each a sum of normal values for a subject, trial and window."""
    rng = np.random.default_rng(seed)
    cells = (len(BANDS), len(CHANNELS))
    x = rng.normal(size=(N_SUBJECTS, N_TRIALS, N_WINDOWS, *cells))
    x += rng.normal(size=(N_SUBJECTS, N_TRIALS, 1, *cells))
    x += rng.normal(size=(N_SUBJECTS, 1, 1, *cells))
    subjects, trials, _ = np.indices(x.shape[:3]).reshape(3, -1)
    trial_labels = np.array([rng.permutation(N_TRIALS) % 2 for _ in range(N_SUBJECTS)])
    labels = trial_labels[subjects, trials]
    x = x.reshape(-1, *cells)
    x[:, *PLANTED_CELL] += effect * labels
    return eegemo.Trials.from_features(
        x, labels, subject=subjects, trial=trials, channels=CHANNELS, bands=BANDS
    )


def outcomes(effect, seed):
    """Return what the explanation of one study claims."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        words = [*KEYS, f"seed={seed}", f"out={folder}/out", f"cache={folder}/cache"]
        facts = eegemo.explain_scores(eegemo.configure(*words, data=simulate(effect, seed))).facts
    bands = {row.name for row in facts.supported("bands")}
    electrodes = {row.name for row in facts.supported("electrodes")}
    true_names = set(PLANTED.values()) if effect else set()
    return {
        "score": facts.balanced_accuracy,
        "beats chance": not facts.at_chance,
        "names the band": PLANTED["bands"] in bands,
        "names the electrode": PLANTED["electrodes"] in electrodes,
        "names one without an effect": bool((bands | electrodes) - true_names),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--studies", type=int, default=100)
    parser.add_argument("--effects", type=float, nargs="+", default=[0, 1, 2])
    options = parser.parse_args()
    for effect in options.effects:
        studies = pd.DataFrame(outcomes(effect, seed) for seed in range(options.studies))
        means = [f"{name} {mean:.0%}" for name, mean in studies.mean().items()]
        print(f"effect {effect:g}: {', '.join(means)}", flush=True)


if __name__ == "__main__":
    main()
