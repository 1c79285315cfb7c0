"""Networks on new subjects, each paired with `experiment=recommended` in the same mode.

python -m benchmarks.networks data/eegmat data/sam40
"""

import tempfile

import eegemo
from benchmarks.real_data import (
    EEGMAT,
    TWO_TASKS,
    folder_parser,
    markdown,
    per_subject,
    tasks_in,
    with_interval,
)

PRESET = "experiment=rcnn_new_people"
PLAIN = f"{PRESET} model.input_shortcut=false model.optimizer=adam"
ROWS = [
    ("The preset", PRESET, "train"),
    ("The preset", PRESET, "subject"),
    ("The preset", PRESET, "calibration"),
    ("Without the shortcut, with Adam", PLAIN, "train"),
    *(
        (f"That, with `adapt={a}`", f"{PLAIN} adapt={a}", "train")
        for a in ("adabn", "coral", "dann")
    ),
]


def scores(*words):
    with tempfile.TemporaryDirectory() as folder:
        experiment = eegemo.configure(*words, "report=false", f"out={folder}")
        return per_subject(eegemo.evaluate(experiment).predictions)


def main():
    tasks, rows = tasks_in(folder_parser(__doc__).parse_args()), []
    for name, words, mode in ROWS:
        cells = []
        for task in (EEGMAT, TWO_TASKS):
            if (task, mode) == (EEGMAT, "calibration"):  # it has one trial of each class
                cells += ["", ""]
                continue
            common = [*tasks[task], f"normalize={mode}"]
            network = scores(*words.split(), *common)
            linear = scores("experiment=recommended", *common)
            cells += [f"{network.mean():.1f}", with_interval(network - linear, sign="+")]
        rows.append([name, f"`{mode}`", *cells])
    header = [word for task in (EEGMAT, TWO_TASKS) for word in (task, "Less `recommended`")]
    print(markdown(["Network", "`normalize`", *header], rows))


if __name__ == "__main__":
    main()
