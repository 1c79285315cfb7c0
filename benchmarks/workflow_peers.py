"""Generated data sets for `benchmarks.workflows`, and the plain scripts that it compares with.

python -m benchmarks.workflow_peers FOLDER     # pyRiemann on files in SAM 40's layout
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from scipy import io, signal

BANDS = [(4, 8), (8, 10), (10, 13), (13, 20), (20, 30), (30, 45)]
TASKS = ("Relax", "Arithmetic", "Mirror_image", "Stroop")
FACED_VALENCES = [0] * 12 + [1] * 4 + [2] * 12


def simulated_trials(subject: int, classes: list[int], samples: int) -> np.ndarray:
    """Noise mixed in a subject's own way, in which each class makes one source a little louder."""
    rng = np.random.default_rng(subject)
    mixing = 10 * np.eye(32) + rng.normal(size=(32, 32))
    sources = rng.standard_normal((len(classes), 32, samples), np.float32)
    sources[np.arange(len(classes)), classes] *= 1.15
    return mixing.astype(np.float32) @ sources


def write_sam40(folder: Path, subjects: int) -> None:
    folder.mkdir()
    for subject in range(1, subjects + 1):
        for number, data in enumerate(simulated_trials(subject, [0, 1, 2, 3] * 3, 3200)):
            name = f"{TASKS[number % 4]}_sub_{subject}_trial{number // 4 + 1}.mat"
            io.savemat(folder / name, {"Data": data.astype(np.float64)})


def write_faced(folder: Path, subjects: int) -> None:
    folder.mkdir()
    for subject in range(subjects):
        trials = simulated_trials(subject, FACED_VALENCES, 7500)
        (folder / f"sub{subject:03}.pkl").write_bytes(pickle.dumps(trials, protocol=4))


def pyriemann_score(folder: Path) -> float:
    """Relaxing against arithmetic: a tangent space per band into logistic regression, no search."""
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace
    from sklearn.linear_model import LogisticRegression
    from sklearn.metrics import balanced_accuracy_score
    from sklearn.model_selection import GroupKFold

    paths = [path for task in TASKS[:2] for path in sorted(folder.rglob(f"{task}_sub_*.mat"))]
    trials = np.stack([io.loadmat(path)["Data"] for path in paths])
    y = np.repeat([path.name.startswith(TASKS[1]) for path in paths], 8)
    subjects = np.repeat([path.name.split("_")[2] for path in paths], 8)
    bands = []
    for edges in BANDS:
        sos = signal.butter(3, edges, "bandpass", fs=128, output="sos")
        windows = signal.sosfiltfilt(sos, trials)[..., : 8 * 384].reshape(len(paths), 32, 8, 384)
        sample = Covariances().transform(windows.swapaxes(1, 2).reshape(-1, 32, 384))
        level = np.trace(sample, axis1=1, axis2=2)[:, None, None] / 32
        bands.append(0.97 * sample + 0.03 * level * np.eye(32))
    predicted = np.empty_like(y)
    for train, test in GroupKFold(min(6, len(set(subjects)))).split(y, groups=subjects):
        x = np.hstack([TangentSpace().fit(band[train]).transform(band) for band in bands])
        predicted[test] = LogisticRegression(max_iter=500).fit(x[train], y[train]).predict(x[test])
    return float(balanced_accuracy_score(y, predicted))


def plain_ridge(x: np.ndarray, y: np.ndarray, test: np.ndarray) -> np.ndarray:
    """One fold of the recommended recipe in scikit-learn, on (windows, bands, n, n) features."""
    from sklearn.linear_model import Ridge
    from sklearn.preprocessing import StandardScaler
    from sklearn.utils.class_weight import compute_sample_weight

    rows, columns = np.triu_indices(x.shape[-1])
    x = x[..., rows, columns].reshape(len(x), -1)
    x = StandardScaler().fit(x[~test]).transform(x)
    classes, train_y = np.unique(y[~test], return_inverse=True)
    weights = compute_sample_weight("balanced", train_y)
    targets = weights[:, None] * (np.eye(len(classes))[train_y] - 1 / len(classes))
    slopes = Ridge(alpha=10 * x.shape[1]).fit(x[~test], targets).coef_
    centre = weights @ x[~test] / len(weights)
    return classes[((x[test] - centre) @ slopes.T).argmax(axis=1)]


if __name__ == "__main__":
    print(pyriemann_score(Path(sys.argv[1])))
