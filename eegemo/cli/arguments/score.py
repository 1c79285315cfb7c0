"""The arguments of `eegemo score`."""

from argparse import ArgumentParser
from pathlib import Path

from eegemo.cli.arguments.config import add_config_arguments

SUMMARY = "test a saved model on a labelled data set"

_HELP = """example:
  eegemo score runs/mine dataset=manifest dataset.root=new_people.csv
  eegemo score runs/eegmat dataset=sam40 dataset.root=sam40 --map relaxed=rest --map stressed=task

keys:
  dataset=NAME  dataset.root=PATH  dataset.subjects=[01,02]  dataset.target=valence
  smoothing.seconds=6  calibration.trials=1  out=FOLDER  cache=FOLDER  report=false

The channels, the features and the scaling are the model's.
"""


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="a saved model, or its run folder"
    )
    add_config_arguments(parser)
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
    parser.epilog = _HELP
