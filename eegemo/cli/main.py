"""`eegemo COMMAND …`: parse the arguments, run the command, and print errors and warnings."""

import argparse
import codecs
import contextlib
import importlib
import io
import itertools
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

from eegemo.core.environment import under_wandb_agent
from eegemo.core.errors import DataWarning, TrialWarning, UserError
from eegemo.core.version import __version__

COMMANDS = (
    "check",
    "train",
    "prepare",
    "audit",
    "explain",
    "score",
    "report",
    "predict",
    "live",
    "info",
    "download",
)

_MOST_TRIAL_WARNINGS = 12
_ENCODING_HANDLER = "eegemo.plain"
_ASCII = {"µ": "u", "μ": "u", "×": "x", "…": "...", "±": "+/-", "–": "-", "−": "-", "—": "-"}
_ASCII |= {"≥": ">=", "≤": "<=", "²": "^2", "→": "->", "·": ".", "’": "'", "“": '"', "”": '"'}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for a mistake, 130 after Ctrl-C."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    _tolerate_any_encoding()
    if not words:
        build_parser().print_help()
        return 0
    try:
        for flag, request in itertools.pairwise(words):
            if flag in ("-sc", "--shell-completion"):
                from eegemo.cli.completion import serve_shell

                serve_shell(request, build_parser())
                return 0
        options = parse_arguments(words)
        with _plain_warnings():
            return _command(options.command).run(options) or 0
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130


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
        module = _command(name)
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=f"{module.SUMMARY[0].upper()}{module.SUMMARY[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
    return parser


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"eegemo.cli.commands.{name}")


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each data warning once, as a plain sentence, and only count most trial warnings."""
    seen: set[str] = set()
    n_trial_warnings = 0
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **_: Any) -> None:
        nonlocal n_trial_warnings
        if not issubclass(category, DataWarning):
            show_other(message, category, *where)
        elif str(message) not in seen:
            seen.add(str(message))
            about_a_trial = issubclass(category, TrialWarning)
            n_trial_warnings += about_a_trial
            if not about_a_trial or n_trial_warnings <= _MOST_TRIAL_WARNINGS:
                print(f"Warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            if n_trial_warnings > _MOST_TRIAL_WARNINGS:
                print(
                    f"Warning: Only {_MOST_TRIAL_WARNINGS} of {n_trial_warnings:,} warnings about "
                    "single trials were shown. For the other "
                    f"{n_trial_warnings - _MOST_TRIAL_WARNINGS:,}, see Warnings in the report.html "
                    "of a finished run on these data, or `warnings` in its results.json.",
                    file=sys.stderr,
                )


def _tolerate_any_encoding() -> None:
    """Spell in ASCII, or else escape, what the output's encoding lacks, as GBK lacks µ."""
    codecs.register_error(_ENCODING_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ENCODING_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = "".join(_ASCII.get(letter, letter) for letter in error.object[error.start : error.end])
    return text.encode("ascii", "backslashreplace").decode(), error.end
