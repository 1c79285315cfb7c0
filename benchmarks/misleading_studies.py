"""Nine ordinary designs with no effect on the brain, and a sound one that looks like them.

python -m benchmarks.misleading_studies [EEGMAT] [--studies 20]

Each is a function of a seed, which gives a study's trials and the keys of its run. Two are made
from EEGMAT's rest, and are left out if its folder is not given.
"""

import argparse
import functools
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import eegemo
from benchmarks.null_studies import judge, score_and_test
from eegemo.experiment.planning import plan_run

VALUES = 16  # of each window
PEOPLE = "model=ridge split=kfold_people"


def trial_table(n_subjects, n_trials):
    """Return each trial's `subject` and `position`, both from 0."""
    index = pd.MultiIndex.from_product([range(n_subjects), range(n_trials)])
    return index.to_frame(index=False, name=["subject", "position"])


def offsets(rng, groups):
    """Return a normal vector for each group, repeated for its members."""
    groups = np.asarray(groups)
    return rng.normal(size=(groups.max() + 1, VALUES))[groups]


def features_of(rng, trials, factor):
    """Return each trial's values: a vector of its subject's, one of its own, and the factor's."""
    return offsets(rng, trials["subject"]) + offsets(rng, trials.index) + factor


def as_trials(rng, trials, x, n_windows=2, response=None):
    """Give each trial noisy windows. `response` is added to them by their time since the onset."""
    rows = np.repeat(trials.index, n_windows)
    windows = x[rows] + rng.normal(size=(len(rows), VALUES))
    if response is not None:
        windows += response[pd.Series(rows).groupby(rows).cumcount()]
    facts = {name: trials[name].to_numpy()[rows] for name in trials if name != "label"}
    labels = trials["label"].to_numpy(int)[rows]
    return eegemo.Trials.from_features(windows, labels, trial=rows + 1, **facts)


def raters_agree_in_part(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(30, 40)
    trials["stimulus"] = np.concatenate([rng.permutation(40) for _ in range(30)])
    trials["label"] = (trials["stimulus"] + (rng.random(len(trials)) > 0.64)) % 2
    x = features_of(rng, trials, 2 * offsets(rng, trials["stimulus"]))
    return as_trials(rng, trials, x), "model=knn model.k=45 split=kfold_people"


def ratings_sink(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(20, 40)
    progress = trials["position"] / 39
    trials["label"] = rng.random(len(trials)) < 0.75 - 0.5 * progress
    x = features_of(rng, trials, 3 * np.outer(progress, rng.normal(size=VALUES)))
    return as_trials(rng, trials, x), PEOPLE


def a_better_and_a_worse_day(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(16, 40)
    trials["session"] = trials["position"] // 20
    days = [rng.permutation(20) < n_high for _ in range(16) for n_high in (13, 7)]
    trials["label"] = np.concatenate(days)
    x = features_of(rng, trials, offsets(rng, trials["session"]))
    return as_trials(rng, trials, x), PEOPLE


def one_class_lasts_longer(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(12, 12)
    trials["label"] = np.concatenate([rng.permutation(12) % 2 for _ in range(12)])
    response = 3 * np.outer(np.exp(-np.arange(20) / 6), rng.normal(size=VALUES))
    n_windows = np.where(trials["label"], 20, 8)
    return as_trials(rng, trials, features_of(rng, trials, 0), n_windows, response), PEOPLE


def two_days_of_each_class(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(12, 20)
    trials["session"] = trials["position"] // 5
    trials["label"] = trials["session"] // 2
    change = trials["session"].to_numpy()[:, None] * offsets(rng, trials["subject"])
    x = features_of(rng, trials, change)
    return as_trials(rng, trials, x), "model=ridge split=kfold split.folds=2"


def subjects_entered_twice(seed):
    rng = np.random.default_rng(seed)
    trials = trial_table(24, 4)
    rows = np.repeat(trials.index, 3)
    x = features_of(rng, trials, 0)[rows] + rng.normal(size=(len(rows), VALUES))
    subjects = trials["subject"].to_numpy()[rows]
    is_copied = subjects < 12
    study = eegemo.Trials.from_features(
        np.concatenate([x, x[is_copied]]),
        np.concatenate([subjects, subjects[is_copied]]) % 2,
        subject=np.concatenate([subjects, 100 + subjects[is_copied]]),
        trial=np.concatenate([rows, rows[is_copied]]) + 1,
    )
    return study, "model=knn split=kfold_people"


def rows_as_trials(seed):
    rng = np.random.default_rng(seed)
    recordings = rng.permutation(np.repeat(np.arange(12), 40))
    x = 2 * offsets(rng, recordings) + rng.normal(size=(len(recordings), VALUES))
    trial = np.arange(len(x)) + 1
    study = eegemo.Trials.from_features(x, recordings % 3, subject="all", trial=trial)
    return study, "model=knn split=kfold split.folds=3"


def alternating_with_an_effect(seed):
    """The sound design: a real effect, no drift, and the same order for everyone."""
    rng = np.random.default_rng(seed)
    trials = trial_table(16, 12)
    trials["label"] = trials["position"] % 2
    x = features_of(rng, trials, 0.7 * np.outer(trials["label"], rng.choice([-1, 1], VALUES)))
    return as_trials(rng, trials, x), PEOPLE


@functools.cache
def rest_of(eegmat, n_subjects):
    """Return the first minute of each subject's rest, and the electrodes' names."""
    paths = sorted(Path(eegmat).glob("Subject*_1.edf"))[:n_subjects]
    recordings = [eegemo.read_recording(path) for path in paths]
    return [recording.data[:, : 60 * 500] for recording in recordings], recordings[0].channels


def a_loose_electrode(seed, eegmat):
    rng = np.random.default_rng(seed)
    minutes, channels = rest_of(eegmat, 12)
    x = np.concatenate([np.split(minute, 10, axis=1) for minute in minutes])
    labels = np.concatenate([rng.permutation(10) % 2 for _ in minutes])
    is_loose = (labels == 1) & (rng.random(len(x)) < 0.8)
    x[is_loose, channels.index("Cz")] += rng.normal(0, 300, (is_loose.sum(), x.shape[2]))
    subjects = np.repeat(np.arange(len(minutes)), 10)
    study = eegemo.Trials(x, labels, subject=subjects, sfreq=500, channels=channels)
    return study, "experiment=recommended"


def patients_from_another_site(seed, eegmat, folder):
    """Write a manifest, since trials in memory all have one rate."""
    rng = np.random.default_rng(seed)
    minutes, channels = rest_of(eegmat, 16)
    rows = []
    for subject, is_patient in enumerate(rng.permutation(len(minutes)) % 2):
        data, sfreq = minutes[subject], 500
        if is_patient:
            data, sfreq = signal.resample_poly(data - data.mean(axis=0), 1, 2, axis=1), 250
        np.savez(folder / f"{subject}.npz", data=data, sfreq=sfreq, channels=channels)
        label, site = ("patient", "clinic") if is_patient else ("control", "lab")
        rows.append({"path": f"{subject}.npz", "subject": subject, "label": label, "site": site})
    pd.DataFrame(rows).to_csv(folder / "study.csv", index=False)
    return None, f"experiment=recommended dataset=manifest dataset.root={folder / 'study.csv'}"


SIMULATED = [
    raters_agree_in_part,
    ratings_sink,
    a_better_and_a_worse_day,
    one_class_lasts_longer,
    two_days_of_each_class,
    subjects_entered_twice,
    rows_as_trials,
    alternating_with_an_effect,
]


def outcome_of(study, keys, seed):
    """Return the score, and `leaky`, `at chance`, `cleared` or the confounds."""
    words = [*keys.split(), f"seed={seed}", "audit.permutations=19", "validation=false"]
    with warnings.catch_warnings(action="ignore", category=eegemo.DataWarning):
        experiment = eegemo.configure(*words, data=study)
        planned = plan_run(experiment, experiment.windows())
        score, predicted, p_value = score_and_test(planned, stop_early=True)
    if planned.experiment.flags["leaky"]:
        return score.mean, "leaky"
    confounds = judge(planned, predicted, p_value)
    return score.mean, " + ".join(confounds) or ("cleared" if p_value <= 0.05 else "at chance")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("eegmat", nargs="?")
    parser.add_argument("--studies", type=int, default=20, help="of each design")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        designs = {design.__name__: design for design in SIMULATED}
        if options.eegmat:
            designs["a_loose_electrode"] = functools.partial(
                a_loose_electrode, eegmat=options.eegmat
            )
            designs["patients_from_another_site"] = functools.partial(
                patients_from_another_site, eegmat=options.eegmat, folder=Path(folder)
            )
        print("| Design | Mean score | Outcomes |\n|---|--:|---|")
        for name, design in designs.items():
            studies = [outcome_of(*design(seed), seed) for seed in range(options.studies)]
            scores, outcomes = zip(*studies, strict=True)
            counts = ", ".join(f"{n} {outcome}" for outcome, n in Counter(outcomes).most_common())
            print(f"| {name.replace('_', ' ')} | {np.mean(scores):.1%} | {counts} |", flush=True)


if __name__ == "__main__":
    main()
