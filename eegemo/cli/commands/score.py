"""`eegemo score`: test a saved model on a labelled data set."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_config_arguments
from eegemo.cli.model_use import add_network_argument
from eegemo.core.errors import UserError, warn
from eegemo.core.text import shell_line

if TYPE_CHECKING:
    from eegemo.cli.hydra import Composed
    from eegemo.evaluation.score_saved import Scoring

SUMMARY = "test a saved model on a labelled data set"

_HELP = """example:
  eegemo score runs/mine dataset=manifest dataset.root=new_people.csv
  eegemo score runs/eegmat dataset=sam40 dataset.root=sam40 --map relaxed=rest --map stressed=task

keys:
  dataset=NAME  dataset.root=PATH  dataset.subjects=[01,02]  dataset.target=valence
  smoothing.seconds=6  calibration.trials=1  out=FOLDER  cache=FOLDER  report=false

The channels, the features and the scaling are the model's. So are dataset.target and
dataset.threshold, unless you give them.
"""

_KEYS = ("dataset", "smoothing", "calibration", "out", "cache", "report", "seed")
_OTHER_KEYS = ("trainer.enable_progress_bar", "hydra.output_subdir")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="a saved model, or its run folder"
    )
    add_config_arguments(parser)
    add_network_argument(parser)
    parser.add_argument(
        "--map",
        action="append",
        default=[],
        metavar="DATA_CLASS=MODEL_CLASS",
        help="match a class that the model names otherwise; nothing after = leaves it out",
    )
    parser.add_argument(
        "--people",
        choices=("auto", "same", "different"),
        default="auto",
        help="whether a name means the same subject as in the model's training data; "
        "by default, only within the same study",
    )
    parser.add_argument("--repair", action="store_true", help="interpolate bad electrodes")
    parser.epilog = _HELP


def run(options: Namespace) -> None:
    from eegemo.cli.display import Display, print_run
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.job import hydra_job, write_hydra_folder
    from eegemo.cli.queries import answered_query
    from eegemo.evaluation.score_saved import run_scoring
    from eegemo.workflows import complete_report

    _require_own_keys(options)
    if answered_query(options, lambda composed: _scoring(composed, options).config()):
        return
    composed = compose(Request.of(options))
    with hydra_job(composed, run_scoring) as outcome:
        scoring = _scoring(composed, options)
        with Display(scoring.experiment.trainer.enable_progress_bar) as display:
            finished = run_scoring(scoring, display, _command(options))
        write_hydra_folder(composed, finished.folder, _KEYS)
        if scoring.experiment.report:
            complete_report(finished)
        outcome.return_value, outcome.working_dir = finished, str(finished.folder)
    print(f"Model: {options.model}, trained on {scoring.model.about['dataset']}")
    print(f"Protocol: {finished.summary.protocol}")
    print_run(finished)


def _require_own_keys(options: Namespace) -> None:
    from eegemo.cli.overrides import key_of

    for key in (key_of(word).lstrip("~") for word in options.overrides):
        if key.partition(".")[0] not in _KEYS and key not in _OTHER_KEYS:
            raise UserError(
                f"{key} is not a key of score, which trains nothing and takes the features and "
                "the scaling from the model. Its keys are dataset, dataset.*, smoothing.seconds, "
                "calibration.trials, out, cache and report."
            )


def _scoring(composed: Composed, options: Namespace) -> Scoring:
    from omegaconf import OmegaConf, open_dict

    from eegemo.cli.overrides import key_of
    from eegemo.evaluation.score_saved import Scoring
    from eegemo.prediction.trained import load_model

    model = load_model(options.model, network=options.network)
    model = model.repairing(options.repair or None)
    typed = {key_of(word) for word in options.overrides}
    if "calibration.trials" in typed and model.scaler.mode != "calibration":
        warn("This model was not trained with normalize=calibration, so no trial calibrates it.")
    if "calibration_windows" in model.about:
        warn(
            "The calibration that this model holds is not used: each subject is scaled by their "
            "own recordings, as in training."
        )
    config = composed.config
    with open_dict(config):
        for key, default, saved in (
            ("smoothing.seconds", 0, model.smoothing.seconds),
            ("calibration.trials", 1, model.about.get("calibration_trials", 1)),
        ):
            if key not in typed and composed.select(key) in (None, default):
                OmegaConf.update(config, key, saved)
    composed.require_single()
    values = composed.values()
    return Scoring.of(model, options.model, values, _class_map(options.map), options.people, typed)


def _class_map(pairs: list[str]) -> dict[str, str | None]:
    mapping: dict[str, str | None] = {}
    for pair in pairs:
        source, equals, target = (side.strip() for side in pair.rpartition("="))
        if not equals or not source:
            raise UserError(f"--map {pair} is not valid. Write --map DATA_CLASS=MODEL_CLASS.")
        if mapping.setdefault(source, target or None) != (target or None):
            raise UserError(f"--map gives {source} two classes. Keep one.")
    return mapping


def _command(options: Namespace) -> str:
    """The command that repeats the work in a new folder."""
    from eegemo.cli.hydra import Request
    from eegemo.cli.overrides import key_of

    words = [word for word in options.overrides if key_of(word) != "out"]
    words += [f"--map={pair}" for pair in options.map]
    words += ["--people", options.people] * (options.people != "auto")
    words += ["--network", options.network] if options.network else []
    words += ["--repair"] * options.repair
    words += Request.of(options).flags
    return shell_line(["python", "-m", "eegemo.score", str(options.model), *words])
