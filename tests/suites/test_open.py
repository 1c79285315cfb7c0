"""The suite `open`, on files in the formats of EEGMAT and SAM 40."""

import edfio
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import eegemo
from eegemo.analysis.benchmark.suite import load_suite

SUBJECTS = (1, 2, 3, 4)
EEGMAT_ELECTRODES = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz"
# Each task has its own rhythm, in Hz, so that a method can tell them apart.
SAM40_RHYTHMS = {"Relax": 6, "Arithmetic": 11, "Mirror_image": 17, "Stroop": 25}
# One fold, no search and one epoch of narrow networks keep the test short.
QUICKLY = [
    *("split.folds=2", "split.only_fold=1", "model.C=1", "model.gamma=0.01"),
    *("model.width=2", "model.hidden=4", "trainer.max_epochs=1"),
]


def rhythm_in_noise(rng, hertz, n_channels, sfreq, seconds):
    time = np.arange(sfreq * seconds) / sfreq
    return 10 * np.sin(2 * np.pi * hertz * time) + rng.normal(0, 10, (n_channels, len(time)))


def write_eegmat(folder, rng):
    folder.mkdir(parents=True)
    labels = [*(f"EEG {name}" for name in EEGMAT_ELECTRODES.split()), "EEG A2-A1", "ECG ECG"]
    for subject in SUBJECTS:
        for trial, hertz in ((1, 10), (2, 20)):
            rows = rhythm_in_noise(rng, hertz, len(labels), sfreq=500, seconds=16)
            signals = [
                edfio.EdfSignal(row, 500, label=label, physical_dimension="uV")
                for row, label in zip(rows, labels, strict=True)
            ]
            edfio.Edf(signals, annotations=[]).write(folder / f"Subject{subject:02}_{trial}.edf")


def write_sam40(folder, rng):
    (folder / "raw_data").mkdir(parents=True)
    # The publisher's workbook is of the older kind, which no dependency writes.
    workbook = openpyxl.Workbook()
    workbook.active.append(["Subject No.", "Trial_1", "", "", "Trial_2", "", "", "Trial_3"])
    workbook.active.append(["", *["Maths", "Symmetry", "Stroop"] * 3])
    for subject in SUBJECTS:
        workbook.active.append([subject, *[8, 5, 2] * 3])
        for task, hertz in SAM40_RHYTHMS.items():
            for number in (1, 2, 3):
                data = rhythm_in_noise(rng, hertz, n_channels=32, sfreq=128, seconds=25)
                savemat(folder / f"raw_data/{task}_sub_{subject}_trial{number}.mat", {"Data": data})
    workbook.save(folder / "scales.xls")


@pytest.mark.slow
def test_every_method_and_task_runs_on_files_in_the_publishers_formats(cli, tmp_path):
    rng = np.random.default_rng(0)
    write_eegmat(tmp_path / "data/eegmat", rng)
    write_sam40(tmp_path / "data/sam40", rng)
    tables = []
    for chosen in (
        ["tasks=eegmat"],
        ["methods=recommended"],
        ["methods=*calibration", "tasks=sam_40_arithmetic"],
    ):
        cli("benchmark", "open", "data=data", "out=b", *QUICKLY, *chosen).ok()
        tables.append(pd.read_csv("b/table.csv", dtype={"flags": str}))
    cells = pd.concat(tables).drop_duplicates(["method", "task"]).set_index(["method", "task"])

    suite = load_suite("open")
    assert set(cells.index.unique("method")) == set(suite.methods)
    assert set(cells.index.unique("task")) == set(suite.tasks)
    assert cells["mean"].between(0, 1).all()
    assert (cells.loc["recommended", "mean"] > 0.9).all()

    leaky = cells[cells["flags"].str.contains("leaky", na=False)]
    assert list(leaky.index) == [("recommended", "EEGMAT shuffled")]
    held_out = eegemo.load_run("b/eegmat_shuffled-recommended-leak_free").predictions
    pd.testing.assert_frame_equal(held_out, eegemo.load_run("b/eegmat-recommended").predictions)

    trials_by_class = {}
    for task, folder in cells.loc["recommended", "folder"].filter(like="SAM").items():
        trials = eegemo.load_run(f"b/{folder}").predictions.drop_duplicates(["subject", "trial"])
        trials_by_class[task] = trials["label"].value_counts().to_dict()
    assert trials_by_class == {  # of the fold's two subjects
        "SAM 40 arithmetic": {"relax": 6, "arithmetic": 6},
        "SAM 40 four tasks": {"relax": 6, "arithmetic": 6, "mirror_image": 6, "stroop": 6},
        "SAM 40 stressed": {"relaxed": 6, "stressed": 18},
        "SAM 40 rating": {"low": 12, "high": 6},
    }


@pytest.mark.parametrize(
    ("method", "twin", "without_method"),
    [
        ("adversarial", "DE + DGCNN", "model.classifier=null"),
        ("contrastive", "DE + DGCNN", "model.classifier=null"),
        ("sequence", "Single window", "window.sequence=1"),
    ],
)
def test_a_worked_method_differs_from_its_twin_in_nothing_else(method, twin, without_method):
    methods = load_suite("open").methods
    stripped = eegemo.configure(*methods[method].keys, without_method, "split=kfold_people")
    plain = eegemo.configure(*methods[twin].keys, "split=kfold_people")
    assert stripped.to_dict() == plain.to_dict()
