"""Make the tables in docs/results.md, from EEGMAT and SAM 40.

    python -m benchmarks.results data/eegmat data/sam40 [--tables recipe gains …]

The runs go to runs/results, and an interrupted call resumes there. The networks take far longer
than all the rest.
"""

import re
from collections.abc import Callable
from pathlib import Path

import eegemo
from benchmarks.real_data import (
    EEGMAT,
    FOUR_TASKS,
    STATE,
    STRESS,
    TWO_TASKS,
    folder_parser,
    markdown,
    tasks_in,
)
from eegemo.analysis.comparison import estimate_score
from eegemo.evaluation.intervals import Estimate, Sample, Sampling
from eegemo.evaluation.run import Run

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
RECOMMENDED, ENSEMBLE = "experiment=recommended", "experiment=tangent_ensemble"
COMMON = "window.seconds=3 split=kfold_people report=false validation=false"
SHUFFLED = "split.unit=window split.pooled=true"
CLASSICAL = [
    RECOMMENDED,
    ENSEMBLE,
    "feature=covariance model=riemann",
    "feature=plv model=svm",
    "feature=plv model=knn",
    "feature=de model=svm",
    "feature=te_hog model=svm channels=te10 window.seconds=15",
    "feature=te model=svm channels=te10 window.seconds=15",
]
PRESET = "experiment=rcnn_new_people"
PLAIN = f"{PRESET} model.input_shortcut=false model.optimizer=adam"
NETWORKS = [
    *(("The preset", PRESET, mode) for mode in ("train", "subject", "calibration")),
    ("Without the shortcut, with Adam", PLAIN, "train"),
    *(
        (f"That, with `adapt={name}`", f"{PLAIN} adapt={name}", "train")
        for name in ("adabn", "coral", "dann")
    ),
]
ADDITIONS = {
    "`normalize=subject` (transductive)": "normalize=subject",
    "`normalize=calibration`": "normalize=calibration",
    "`smoothing.seconds=10`": "smoothing.seconds=10",
}

Runs = Callable[[str, str], Run]  # of a task and a method


def score(run: Run) -> str:
    return with_interval(estimate_score(run))


def difference(first: Run, second: Run) -> str:
    """The first's score less the second's, subject by subject, on the first's windows."""
    keys = ["subject", "session", "trial", "start"]
    table = first.predictions
    other = table[keys].merge(second.predictions, "left", keys)["predicted"]
    gain = (table["predicted"] == table["label"]) * 1.0 - (other == table["label"])
    sample = Sample(table, Sampling.of_run(first.summary, first.config))
    return with_interval(sample.mean(gain.to_numpy()), sign="+")


def with_interval(estimate: Estimate, sign: str = "") -> str:
    low, high = (min(100, 100 * bound) for bound in estimate.ci95)
    return f"{100 * estimate.mean:{sign}.1f} ({low:{sign}.1f} to {high:{sign}.1f})".replace(
        "-", "−"
    )


def recipe(run: Runs) -> str:
    rows = []
    for task in (EEGMAT, TWO_TASKS, FOUR_TASKS, STATE, STRESS):
        ours, other = run(task, RECOMMENDED), run(task, ENSEMBLE)
        chance = f"{100 / len(ours.results['classes']):.0f}"
        rows.append([task, chance, score(ours), score(other), difference(ours, other)])
    return markdown(["Task", "Chance", "`recommended`", "`tangent_ensemble`", "Difference"], rows)


def gains(run: Runs) -> str:
    rows = []
    for name, words in ADDITIONS.items():
        for task in (EEGMAT, TWO_TASKS, FOUR_TASKS, STATE):
            if (task, words) != (EEGMAT, "normalize=calibration"):  # nothing would be left to test
                added = run(task, f"{RECOMMENDED} {words}")
                gain = difference(added, run(task, RECOMMENDED))
                rows.append([f"{name}: {task}", score(added), gain])
    return markdown(["Added to `recommended`", "Score", "Gain"], rows)


def classical(run: Runs) -> str:
    rows = [
        [f"`{name}`", score(run(EEGMAT, f"{name} {SHUFFLED}")), score(run(EEGMAT, name))]
        for name in CLASSICAL
    ]
    return markdown(["Method", "Shuffled windows (leaky)", "Subjects held out"], rows)


def networks(run: Runs) -> str:
    rows = []
    for name, words, mode in NETWORKS:
        cells, scaling = [], f" normalize={mode}" * (mode != "train")
        for task in (EEGMAT, TWO_TASKS):
            if (task, mode) == (EEGMAT, "calibration"):  # it has one trial of each class
                cells += ["", ""]
                continue
            network, linear = run(task, words + scaling), run(task, RECOMMENDED + scaling)
            cells += [score(network).split()[0], difference(network, linear)]
        rows.append([name, f"`{mode}`", *cells])
    header = [word for task in (EEGMAT, TWO_TASKS) for word in (task, "Less `recommended`")]
    return markdown(["Network", "`normalize`", *header], rows)


TABLES: dict[str, Callable[[Runs], str]] = {
    "recipe": recipe,
    "gains": gains,
    "classical": classical,
    "networks": networks,
}


def main() -> None:
    parser = folder_parser(__doc__)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    options = parser.parse_args()
    tasks = tasks_in(options)

    def run(task: str, method: str) -> Run:
        out = Path("runs/results", *(re.sub(r"\W+", "_", part) for part in (task, method)))
        words = [*tasks[task], *COMMON.split(), *method.split(), f"out={out}"]
        return eegemo.evaluate(eegemo.configure(*words))

    for name in options.tables:
        table = TABLES[name](run)
        print(table, end="\n\n", flush=True)
        between_marks = rf"(?s)(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
        PAGE.write_text(re.sub(between_marks, f"{table}\n", PAGE.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    main()
