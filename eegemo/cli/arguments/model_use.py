"""The arguments that `predict` and `live` share."""

from argparse import ArgumentParser, BooleanOptionalAction
from pathlib import Path


def add_model_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model", type=Path, metavar="MODEL", help="a saved model, or its run folder"
    )
    group = parser.add_argument_group("what a model may need")
    group.add_argument(
        "--baseline", metavar="START:END|FILE", help="seconds of the signal, or a second file"
    )
    group.add_argument(
        "--calibration",
        nargs="+",
        action="extend",
        default=[],
        metavar="FILE",
        help="this subject's recordings, spanning all classes, if the model scales per subject; "
        "put it after the other files",
    )
    group.add_argument(
        "--save-model", type=Path, metavar="F.safetensors", help="keep the calibrated model"
    )
    group.add_argument(
        "--filtered",
        action=BooleanOptionalAction,
        help="whether the signal has been filtered as the training data's publisher did; "
        "by default its spectrum decides",
    )
    group.add_argument("--device", help="where a network runs, such as cuda:1 or mps; default: cpu")


def output_path(text: str) -> Path:
    """Windows's shells leave a ~ as it is, and so does any shell in --out=~/file."""
    return Path(text).expanduser() if Path(text).parts[:1] == ("~",) else Path(text)
