"""A network pretrained on SAM 40 and fine-tuned on EEGMAT, against one trained from nothing.

    python -m benchmarks.fine_tuning EEGMAT SAM40 [KEY=VALUE…]

All use `experiment=rcnn_new_people` and any further keys, on the electrodes that both sets have.

The network is pretrained on the four tasks of SAM 40's first 20 subjects, on 19 electrodes. It is
tested on rest or arithmetic in EEGMAT's first 24, in six folds of whole subjects, where chance is
50. With `model.input_shortcut=false model.optimizer=adam`, one seed gives these balanced accuracies
and 95% intervals:

    Start                                             Score                  Gain
    From nothing                        58.2 (46.5 to 70.0)
    Fine-tuned                          62.5 (51.1 to 73.9)  +4.3 (−4.5 to +13.0)
    Fine-tuned, with model.freeze=true  53.3 (47.1 to 59.5)  −4.9 (−17.0 to +7.2)

Pretraining gained nothing beyond noise, and SAM 40 is no larger a set. Without those two keys, all
three score 74.3, since the preset owes most of its score to a linear shortcut in its last layer,
which is new in each. The preset was also chosen on EEGMAT.
"""

import contextlib
import sys
import tempfile

import eegemo
from benchmarks.real_data import (
    EEGMAT,
    FOUR_TASKS,
    folder_parser,
    markdown,
    per_subject,
    tasks_in,
    with_interval,
)
from eegemo.evaluation.run import Run

SHARED = "Fp1,Fp2,F7,F3,Fz,F4,F8,T7,C3,Cz,C4,T8,P7,P3,Pz,P4,P8,O1,O2"
COMMON = ["experiment=rcnn_new_people", f"channels=[{SHARED}]", "report=false"]


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("keys", nargs="*", metavar="KEY=VALUE", help="for every run")
    options = parser.parse_args()
    tasks, common = tasks_in(options), [*COMMON, *options.keys]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):

        def train(name: str, *words: str) -> Run:
            return eegemo.evaluate(eegemo.configure(*common, *words, f"out={folder}/{name}"))

        train("sam40", *tasks[FOUR_TASKS], "split.only_fold=1", "save=final")
        init = f"model.init={folder}/sam40"
        starts = {
            "From nothing": [],
            "Fine-tuned": [init],
            "Fine-tuned, with `model.freeze=true`": [init, "model.freeze=true"],
        }
        runs = {name: train(str(len(keys)), *tasks[EEGMAT], *keys) for name, keys in starts.items()}
    scores = {name: per_subject(run.predictions) for name, run in runs.items()}
    rows = [
        [name, with_interval(own), with_interval(own - scores["From nothing"], sign="+")]
        for name, own in scores.items()
    ]
    rows[0][-1] = ""
    print(markdown(["On EEGMAT", "Balanced accuracy", "Less from nothing"], rows))
    print("Flags:", {name: run.flags for name, run in runs.items()})


if __name__ == "__main__":
    main()
