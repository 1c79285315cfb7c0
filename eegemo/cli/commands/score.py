"""`eegemo score`: test a saved model on a labelled data set.

It writes a run folder as `train` does, but trains nothing. The model determines the channels,
the features and the scaling, so only a few of the config's keys apply.
"""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.cli.arguments import add_config_arguments
from eegemo.cli.model_use import add_network_argument, add_reset_argument, open_model
from eegemo.core.errors import UserError, warn
from eegemo.core.quoting import shell_line

if TYPE_CHECKING:
    from eegemo.cli.hydra import Composed
    from eegemo.evaluation.score_saved import Scoring
    from eegemo.prediction.trained import TrainedModel

SUMMARY = "test a saved model on a labelled data set"

_HELP = """example:
  eegemo score runs/mine dataset=manifest dataset.root=new_people.csv
  eegemo score runs/eegmat dataset=sam40 dataset.root=sam40 --map relaxed=rest --map stressed=task

keys:
  dataset=NAME  dataset.root=PATH  dataset.subjects=[01,02]  dataset.target=valence
  smoothing.seconds=6  calibration.trials=1  running.order=recorded|random
  out=FOLDER  cache=FOLDER  report=false

The channels, the features and the scaling are the model's. So are dataset.target and
dataset.threshold, unless you give them.
"""

# The top-level keys that apply, with everything under them.
_KEY_GROUPS = ("dataset", "smoothing", "calibration", "running", "out", "cache", "report", "seed")
# Single keys that apply, though the others of their groups do not.
_SINGLE_KEYS = ("trainer.enable_progress_bar", "hydra.output_subdir")


def add_arguments(parser: ArgumentParser) -> None:
    """Add the model, the config's keys, and the flags that match the data to the model."""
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
    add_reset_argument(parser)
    parser.epilog = _HELP


def run(options: Namespace) -> None:
    """Test the model on the data set, write the run folder and its report, and print the scores."""
    from eegemo.cli.display import Display, print_run_folder, print_scores
    from eegemo.cli.hydra import Request, compose
    from eegemo.cli.job import hydra_job, write_hydra_folder
    from eegemo.cli.queries import answer_query_if_asked
    from eegemo.datasets.base import trained_on
    from eegemo.evaluation.score_saved import run_scoring
    from eegemo.workflows import complete_report

    _refuse_keys_of_training(options)
    if answer_query_if_asked(options, lambda composed: _make_scoring(composed, options).config()):
        return
    composed = compose(Request.of(options))
    with hydra_job(composed, run_scoring) as outcome:
        scoring = _make_scoring(composed, options)
        with Display(scoring.experiment.trainer.enable_progress_bar) as display:
            finished = run_scoring(scoring, display, _command_to_repeat(options))
            if finished.summary.device:  # An earlier release's folder records none.
                display.on_note(f"Device: {finished.summary.device}")
        write_hydra_folder(composed, finished.folder, _KEY_GROUPS)
        print(f"Model: {options.model}, trained on {trained_on(scoring.model.about)}")
        print(f"Protocol: {finished.summary.protocol}")
        print_scores(finished)
        if scoring.experiment.report:
            complete_report(finished)
        outcome.return_value = finished
        outcome.working_dir = str(finished.folder)
    print_run_folder(finished)


def _refuse_keys_of_training(options: Namespace) -> None:
    """Refuse any typed key that `score` would otherwise accept and ignore."""
    from eegemo.cli.overrides import key_of

    for word in options.overrides:
        key = key_of(word).lstrip("~")  # Hydra's ~KEY deletes a key.
        group = key.partition(".")[0]
        if group not in _KEY_GROUPS and key not in _SINGLE_KEYS:
            raise UserError(
                f"{key} is not a key of score, which trains nothing and takes the features and "
                "the scaling from the model. Its keys are dataset, dataset.*, smoothing.seconds, "
                "calibration.trials, running.order, out, cache and report."
            )


def _make_scoring(composed: Composed, options: Namespace) -> Scoring:
    """Load the model, and combine it with the config and the flags."""
    from eegemo.cli.overrides import key_of
    from eegemo.evaluation.score_saved import Scoring

    model = open_model(options)
    if options.repair:
        model = model.repairing(True)
    typed_keys = {key_of(word) for word in options.overrides}
    _warn_of_unused_calibration(model, typed_keys)
    _default_to_model(composed, model, typed_keys)
    composed.require_single()
    values = composed.values()
    _warn_of_unused_running(model, values["running"], typed_keys)
    class_map = _parse_class_map(options.map)
    return Scoring.of(model, options.model, values, class_map, options.people, typed_keys)


def _warn_of_unused_calibration(model: TrainedModel, typed_keys: Collection[str]) -> None:
    """Warn if `calibration.trials`, or a calibration that the model holds, will have no effect."""
    if "calibration.trials" in typed_keys and model.scaler.mode != "calibration":
        warn("This model was not trained with normalize=calibration, so no trial calibrates it.")
    if "calibration_windows" in model.about:
        warn(
            "The calibration that this model holds is not used: each subject is scaled by their "
            "own recordings, as in training."
        )


def _warn_of_unused_running(
    model: TrainedModel, values: object, typed_keys: Collection[str]
) -> None:
    """Warn of the `running.*` keys that were typed or set in a file, and will have no effect."""
    from eegemo.data.running import RunningSettings
    from eegemo.experiment.unused_keys import Unused, set_keys, warn_of

    settings = RunningSettings.parse(values, "running")
    keys = {*typed_keys, *set_keys("running", settings, RunningSettings.model_fields)}
    keys = {key for key in keys if key.startswith("running.")}
    if model.adapts:
        warn_of([Unused(sorted(keys - {"running.order"}), "the model keeps its own")])
    else:
        warn_of([Unused(sorted(keys), "this model keeps no running mean")])


def _default_to_model(composed: Composed, model: TrainedModel, typed_keys: Collection[str]) -> None:
    """Use the model's `smoothing.seconds` and `calibration.trials`, unless the user set them."""
    from omegaconf import OmegaConf, open_dict

    eegemo_defaults = {"smoothing.seconds": 0, "calibration.trials": 1}
    model_values = {
        "smoothing.seconds": model.smoothing.seconds,
        "calibration.trials": model.about.get("calibration_trials", 1),
    }
    with open_dict(composed.config):
        for key, model_value in model_values.items():
            # A value that was not typed, and is not the default, comes from the user's config file.
            is_default = composed.select(key) in (None, eegemo_defaults[key])
            if key not in typed_keys and is_default:
                OmegaConf.update(composed.config, key, model_value)


def _parse_class_map(pairs: list[str]) -> dict[str, str | None]:
    """Return the model's class for each data class that --map names. None leaves that class out."""
    class_map: dict[str, str | None] = {}
    for pair in pairs:
        left, equals_sign, right = pair.rpartition("=")
        data_class = left.strip()
        model_class = right.strip() or None
        if not equals_sign or not data_class:
            raise UserError(f"--map {pair} is not valid. Write --map DATA_CLASS=MODEL_CLASS.")
        if data_class in class_map and class_map[data_class] != model_class:
            raise UserError(f"--map gives {data_class} two classes. Keep one.")
        class_map[data_class] = model_class
    return class_map


def _command_to_repeat(options: Namespace) -> str:
    """Return the command that repeats the work in a new folder. The run records it."""
    from eegemo.cli.hydra import Request
    from eegemo.cli.overrides import key_of

    words = ["python", "-m", "eegemo.score", options.model]
    words += [word for word in options.overrides if key_of(word) != "out"]
    words += [f"--map={pair}" for pair in options.map]
    if options.people != "auto":
        words += ["--people", options.people]
    if options.network:
        words += ["--network", options.network]
    if options.repair:
        words.append("--repair")
    if options.reset:
        words.append("--reset")
    words += Request.of(options).flags
    return shell_line(words)
