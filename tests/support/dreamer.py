"""Files in DREAMER's format."""

import numpy as np
from scipy.io import savemat

from tests.support.matlab import cells

CHANNELS = ["AF3", "F7", "F3", "FC5", "T7", "P7", "O1", "O2", "P8", "T8", "FC6", "F4", "F8", "AF4"]


def person(seed, n_samples=256):
    rng = np.random.default_rng(seed)

    def signals(columns):
        return {
            "baseline": cells(*rng.normal(4200, 10, (18, 128, columns))).T,
            "stimuli": cells(
                *(rng.normal(4200, 10, (n_samples + n, columns)) for n in range(18))
            ).T,
        }

    scores = {
        f"Score{name}": rng.integers(1, 6, (18, 1), np.uint8)
        for name in ("Valence", "Arousal", "Dominance")
    }
    return {"Age": "22", "Gender": "male", "EEG": signals(14), "ECG": signals(2), **scores}


def write_dreamer(folder, people, compressed=False, **changes):
    fields = {
        "Data": cells(*people),
        "EEG_SamplingRate": 128.0,
        "ECG_SamplingRate": 256.0,
        "EEG_Electrodes": cells(*CHANNELS),
        "noOfSubjects": len(people),
        "noOfVideoSequences": 18,
        "Disclaimer": "Generated.",
    }
    savemat(folder / "DREAMER.mat", {"DREAMER": fields | changes}, do_compression=compressed)
    return folder / "DREAMER.mat"
