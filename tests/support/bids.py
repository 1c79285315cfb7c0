"""BIDS folders: small generated ones, and real tables with generated signals beside them."""

import csv
import json
import shutil

import numpy as np
from scipy.io import savemat

from tests.support.recordings import noise, write_edf, write_lines

SITES = ["Fp1", "Fp2", "C3", "Cz", "C4", "O1", "O2"]


def write_tsv(path, *rows):
    """Each row is its cells with spaces between them; an underscore in a cell stays."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_lines(path, ["\t".join(row.split()) for row in rows])


def write_scan(root, name, *events, data=None, labels=SITES, seconds=40, sidecar=None):
    """An EDF file at 128 Hz named like `sub-01_ses-a_task-films`, and its events if any."""
    folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
    folder = root.joinpath(*folders, "eeg")
    folder.mkdir(parents=True, exist_ok=True)
    if events:
        write_tsv(folder / f"{name}_events.tsv", *events)
    if sidecar:
        (folder / f"{name}_eeg.json").write_text(json.dumps(sidecar))
    if data is None:
        data = noise(len(labels), seconds * 128, seed=list(name.encode()))
    return write_edf(folder / f"{name}_eeg.edf", data, labels, data.shape[1] // 128)


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def copy_tables(real_data, accession, folder):
    """A writable copy, and the `eeg` folder of each of its subjects."""
    root = shutil.copytree(
        real_data / "bids" / accession, folder / accession, copy_function=shutil.copyfile
    )
    for path in (root, *root.rglob("*")):
        path.chmod(0o755)
    return root, sorted(root.glob("sub-*/eeg"))


def write_stamped_set(path, labels, sfreq, n_samples, stamps):
    """A sparse EEGLAB recording of zeros. At each sample in `stamps` it holds the value given.

    Channel n, from 0, holds n more.
    """
    with path.with_suffix(".fdt").open("wb") as file:
        file.truncate(4 * len(labels) * n_samples)
        for sample, value in stamps.items():
            file.seek(4 * len(labels) * sample)
            file.write((value + np.arange(len(labels))).astype("<f4").tobytes())
    variables = {
        "data": f"{path.stem}.fdt",
        "nbchan": len(labels),
        "pnts": n_samples,
        "trials": 1,
        "srate": float(sfreq),
        "chanlocs": np.array([(label,) for label in labels], dtype=[("labels", object)]),
        "event": np.empty(0),
    }
    savemat(path, variables, appendmat=False)


def write_stamped_bdf(path, labels, sfreq, seconds, stamps):
    """As `write_stamped_set`, but a BDF file with records of 1 s."""
    write_edf(path, np.zeros((len(labels), sfreq)), labels, seconds=1, n_records=seconds)
    header = 256 * (len(labels) + 1)
    with path.open("r+b") as file:
        file.truncate(header + 3 * len(labels) * sfreq * seconds)
        for sample, value in stamps.items():
            record, within = divmod(sample, sfreq)
            for row in range(len(labels)):
                file.seek(header + 3 * ((record * len(labels) + row) * sfreq + within))
                file.write((value + row).to_bytes(3, "little"))


def edge_stamps(spans, sfreq):
    """For the n-th span in seconds, 1000 n at its first sample and 1000 n + 500 at its last."""
    stamps = {}
    for number, (start, end) in enumerate(spans, start=1):
        stamps[round(start * sfreq)] = 1000 * number
        stamps[round(end * sfreq) - 1] = 1000 * number + 500
    return stamps


def edges_of(signal, channel):
    """A signal's first and last value in one channel."""
    ends = (0, signal.n_samples - 1)
    return [round(signal.read([channel], at, at + 1).data.item()) for at in ends]
