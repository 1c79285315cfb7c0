"""Files in the format of SEED and SEED-IV."""

import numpy as np
from scipy.io import savemat

LABELS = (1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1)
SECONDS = (235, 233, 206, 238, 185, 195, 237, 216, 265, 237, 235, 233, 235, 238, 206)


def random_seed_trials(seed=0, seconds=SECONDS):
    """White noise, a trial for each length, shaped (62, 200 × seconds + 1)."""
    rng = np.random.default_rng(seed)
    return [rng.normal(0, 10, (62, round(200 * length) + 1)) for length in seconds]


def write_seed(folder, trials, person=1, date="20131027", prefix="djc_eeg", compressed=False):
    """Write <subject>_<date>.mat with its variables in text order (1, 10, …); return its path."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{person}_{date}.mat"
    variables = {f"{prefix}{number}": data for number, data in enumerate(trials, start=1)}
    savemat(path, dict(sorted(variables.items())), do_compression=compressed)
    return path


def write_seed_labels(folder, labels=LABELS):
    folder.mkdir(parents=True, exist_ok=True)
    savemat(folder / "label.mat", {"label": np.array([labels], np.int16)})


def write_published(folder, windows, subject=1, date="20131027", labels=LABELS, rows=None):
    """Write a file of extracted features as the publisher does, and return its variables.

    Each is (rows, windows, 5). Each class raises its own band of `de_LDS` at T7, the 24th row.
    """
    rows = rows or {"de": 62, "psd": 62, "dasm": 27, "rasm": 27, "asm": 54, "dcau": 23}
    rng, variables = np.random.default_rng([subject, int(date)]), {}
    for number, (count, label) in enumerate(zip(windows, labels, strict=True), start=1):
        for name, height in rows.items():
            for smoothing in ("movingAve", "LDS"):
                variables[f"{name}_{smoothing}{number}"] = rng.normal(20, 1, (height, count, 5))
        variables[f"de_LDS{number}"][23, :, label + 1] += 10
    folder.mkdir(parents=True, exist_ok=True)
    savemat(folder / f"{subject}_{date}.mat", variables)
    return variables
