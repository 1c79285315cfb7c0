"""The commands' arguments and help: a module here for each one in `cli/commands`.

Each has a `SUMMARY` and `add_arguments(parser)`. They are all imported for any command, so they
import nothing heavy.
"""

import argparse
import importlib
import re

from eegemo.core.environment import under_wandb_agent
from eegemo.core.version import __version__

COMMANDS = ("train", "prepare", "audit", "score", "report", "predict", "live", "info", "download")


def parse_arguments(words: list[str]) -> argparse.Namespace:
    parser = build_parser()
    # wandb agent writes --key=value unless told otherwise.
    if words[:1] == ["train"] and under_wandb_agent():
        words = [re.sub(r"^--(?!(?:cfg|info|package)=)(?=[\w.]+=)", "", word) for word in words]
    # argparse would take a list of names that begins with - for a flag.
    words = [
        f"[{word}]" if flag == "--channels" and word.startswith("-,") else word
        for flag, word in zip(["", *words], words, strict=False)
    ]
    # argparse takes only the first run of positional words, but flags may stand among them.
    options, rest = parser.parse_known_args(words)
    many = next((key for key in ("overrides", "recordings", "folders") if key in options), None)
    if rest and (many is None or any(word.startswith("-") for word in rest)):
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    if many:
        getattr(options, many).extend(rest)
    for flag, default in (("cfg", "job"), ("info", "all")):
        value = getattr(options, flag, None) if "overrides" in options else None
        if value and ("=" in value or value.startswith("~")):  # a bare flag took the next word
            setattr(options, flag, default)
            options.overrides.append(value)
            options.overrides.sort(key=lambda word: len(words) - words[::-1].index(word))
    return options


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="eegemo",
        description="Emotion recognition from EEG, with scores that can be believed.",
        epilog="Each command also runs as python -m eegemo.COMMAND.",
    )
    parser.add_argument("--version", action="version", version=f"eegemo {__version__}")
    parser.add_argument(
        "-sc",
        "--shell-completion",
        metavar="install=SHELL",
        help='tab completion for bash, zsh or fish: eval "$(eegemo -sc install=bash)"',
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"{__name__}.{name}")
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=f"{module.SUMMARY[0].upper()}{module.SUMMARY[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
    return parser
