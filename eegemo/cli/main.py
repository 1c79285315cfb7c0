"""`eegemo COMMAND …`: parse the arguments, run the command, and print errors and warnings.

`--help` must be quick, so this module imports nothing heavy.
"""

import argparse
import codecs
import contextlib
import importlib
import io
import itertools
import re
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

from eegemo.core.environment import pass_thread_limit_to_accelerate, under_wandb_agent
from eegemo.core.errors import DataWarning, TrialWarning, UserError
from eegemo.core.file_names import with_wildcards_expanded
from eegemo.core.tracebacks import report_error, user_lines, wants_whole_traceback
from eegemo.core.version import __version__

COMMANDS = (
    "check",
    "train",
    "benchmark",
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

# A study may have hundreds of warnings about single trials, which would bury all else.
_MAX_TRIAL_WARNINGS = 12
# The arguments, of one command or another, that take any number of paths or other words.
_PATH_LIST_ARGUMENTS = ("recordings", "folders")
_LIST_ARGUMENTS = ("overrides", *_PATH_LIST_ARGUMENTS)
# The flags whose value may be left out, and the value that they then have.
_BARE_FLAG_VALUES = {"cfg": "job", "info": "all"}
# The dashes of --key=value, unless it is one of the flags that have this form.
_DASHES_BEFORE_A_KEY = re.compile(r"^--(?!(?:cfg|info|package)=)(?=[\w.]+=)")

# The name under which `_spell_out` is registered as a handler of encoding errors.
_ENCODING_HANDLER = "eegemo.plain"
_ASCII_SPELLINGS = {
    "µ": "u",  # the micro sign
    "μ": "u",  # the Greek letter
    "×": "x",
    "…": "...",
    "±": "+/-",
    "–": "-",
    "−": "-",
    "—": "-",
    "≥": ">=",
    "≤": "<=",
    "²": "^2",
    "→": "->",
    "·": ".",
    "’": "'",
    "“": '"',
    "”": '"',
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for a mistake, 130 after Ctrl-C.

    An error in the user's own code gives 1. One in eegemo's is raised.
    """
    words = list(sys.argv[1:] if arguments is None else arguments)
    _tolerate_any_encoding()
    pass_thread_limit_to_accelerate()
    if not words:
        build_parser().print_help()
        return 0
    try:
        shell_request = _shell_request(words)
        if shell_request is not None:
            from eegemo.cli.completion import serve_shell

            serve_shell(shell_request, build_parser())
            return 0
        options = parse_arguments(words)
        with _plain_warnings():
            status = _command_module(options.command).run(options)
        return status or 0
    except UserError as error:
        if wants_whole_traceback():
            traceback.print_exception(error)
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    except Exception as error:
        if not user_lines(error):
            raise
        report_error(error)
        return 1


def parse_arguments(words: list[str]) -> argparse.Namespace:
    """Parse a command line, in which flags may stand anywhere among the other words."""
    parser = build_parser()
    if words[:1] == ["train"] and under_wandb_agent():  # the agent writes --key=value
        words = [_DASHES_BEFORE_A_KEY.sub("", word) for word in words]
    words = _with_channel_lists_bracketed(words)

    # argparse takes only the first run of positional words, and leaves over those after a flag.
    options, leftover = parser.parse_known_args(words)
    if leftover:
        list_arguments = [name for name in _LIST_ARGUMENTS if name in options]
        if not list_arguments or any(word.startswith("-") for word in leftover):
            parser.error(f"unrecognized arguments: {' '.join(leftover)}")
        getattr(options, list_arguments[0]).extend(leftover)
    if "overrides" in options:
        _take_back_overrides(options, words)
    for name in _PATH_LIST_ARGUMENTS:
        if name in options:
            setattr(options, name, with_wildcards_expanded(getattr(options, name)))
    return options


def build_parser() -> argparse.ArgumentParser:
    """Return the parser of `eegemo`, with a parser under it for each command."""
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
        module = _command_module(name)
        command = commands.add_parser(
            name,
            help=module.SUMMARY,
            description=f"{module.SUMMARY[0].upper()}{module.SUMMARY[1:]}.",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_arguments(command)
    return parser


def _shell_request(words: Sequence[str]) -> str | None:
    """Return the word after --shell-completion. It needs no command, so argparse is not asked."""
    for flag, request in itertools.pairwise(words):
        if flag in ("-sc", "--shell-completion"):
            return request
    return None


def _with_channel_lists_bracketed(words: Sequence[str]) -> list[str]:
    """Turn `--channels -,Fp1` into `--channels [-,Fp1]`, since argparse takes `-,…` for a flag."""
    bracketed = list(words)
    for index in range(1, len(words)):
        if words[index - 1] == "--channels" and words[index].startswith("-,"):
            bracketed[index] = f"[{words[index]}]"
    return bracketed


def _take_back_overrides(options: argparse.Namespace, words: Sequence[str]) -> None:
    """Move an override that argparse took for a flag's value back among the overrides.

    In `--cfg model=knn`, the user means a bare `--cfg` and the override `model=knn`.
    """
    last_position = {word: position for position, word in enumerate(words)}
    for flag, bare_value in _BARE_FLAG_VALUES.items():
        value = getattr(options, flag, None)
        if value and ("=" in value or value.startswith("~")):
            setattr(options, flag, bare_value)
            options.overrides.append(value)
            # The order as typed matters, since a key's last value wins.
            options.overrides.sort(key=lambda word: last_position.get(word, len(words)))


def _command_module(name: str) -> ModuleType:
    """Import the module of the command of this name."""
    return importlib.import_module(f"eegemo.cli.commands.{name}")


class _WarningPrinter:
    """Prints each data warning once, as a plain sentence, and limits those about single trials."""

    def __init__(self) -> None:
        self._show_as_usual = warnings.showwarning
        self._messages_seen: set[str] = set()
        self._n_trial_warnings = 0

    def show(
        self, message: Warning | str, category: type[Warning], *location: Any, **_: Any
    ) -> None:
        """Print or count one warning. Python calls this in place of `warnings.showwarning`."""
        if not issubclass(category, DataWarning):
            self._show_as_usual(message, category, *location)
            return
        if str(message) in self._messages_seen:
            return
        self._messages_seen.add(str(message))
        if issubclass(category, TrialWarning):
            self._n_trial_warnings += 1
            if self._n_trial_warnings > _MAX_TRIAL_WARNINGS:
                return
        print(f"Warning: {message}", file=sys.stderr)

    def report_withheld(self) -> None:
        """Say how many trial warnings were not printed, and where to find them."""
        n_withheld = self._n_trial_warnings - _MAX_TRIAL_WARNINGS
        if n_withheld > 0:
            print(
                f"Warning: Only {_MAX_TRIAL_WARNINGS} of {self._n_trial_warnings:,} warnings about "
                f"single trials were shown. For the other {n_withheld:,}, see Warnings in the "
                "report.html of a finished run on these data, or `warnings` in its results.json.",
                file=sys.stderr,
            )


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Send the warnings of a command to a `_WarningPrinter`."""
    printer = _WarningPrinter()
    with warnings.catch_warnings():
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = printer.show
        try:
            yield
        finally:
            printer.report_withheld()


def _tolerate_any_encoding() -> None:
    """Let stdout and stderr write ASCII for a letter that their encoding lacks, as GBK lacks µ."""
    codecs.register_error(_ENCODING_HANDLER, _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_ENCODING_HANDLER)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Return ASCII for the letters that could not be encoded, and the position to go on from."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    spelled = "".join(_ASCII_SPELLINGS.get(letter, letter) for letter in letters)
    escaped = spelled.encode("ascii", "backslashreplace").decode()
    return escaped, error.end
