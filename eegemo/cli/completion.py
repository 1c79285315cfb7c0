"""Tab completion. eegemo completes its commands and flags, and Hydra the KEY=VALUE words.

`eegemo -sc install=bash` prints Hydra's script for that shell. At each tab, the script runs
`eegemo -sc query=bash` with the line so far in COMP_LINE, and offers what that prints.
"""

import argparse
import contextlib
import itertools
import os
import sys
from pathlib import Path

from eegemo.core.errors import UserError, choices_hint

_SHELLS = ("bash", "zsh", "fish")
# After these words comes a path, which the shell completes itself.
_WORDS_BEFORE_A_PATH = ("-cd", "--config-dir", "score")


def serve_shell(request: str, parser: argparse.ArgumentParser) -> None:
    """Handle `install=SHELL`, `uninstall=SHELL`, or the `query=SHELL` that a tab then sends."""
    if request.startswith("query="):
        line = os.environ.get("COMP_LINE", "")
        cursor = int(os.environ.get("COMP_POINT") or len(line))
        with contextlib.suppress(UserError):  # a half-typed line is not a mistake
            print("\n".join(completions(line[:cursor], parser)))
        return
    valid = [f"install={shell}" for shell in _SHELLS]
    valid += [f"uninstall={shell}" for shell in _SHELLS]
    if request not in valid:
        raise UserError(
            f"--shell-completion {request} is not valid. {choices_hint(request, valid)}"
        )
    _print_script(request)


def completions(line: str, parser: argparse.ArgumentParser) -> list[str]:
    """List the completions of a command line's last word. The shell completes file names."""
    words = line.split()[1:]  # without the program's name
    if not words or line.endswith(" "):
        words.append("")
    unfinished_word = words.pop()
    commands = _command_parsers(parser)
    if not words:
        return [name for name in commands if name.startswith(unfinished_word)]

    flags: list[str] = []
    if words[0] in commands:
        for action in commands[words[0]]._actions:
            flags.extend(action.option_strings)
    if unfinished_word.startswith("-"):
        return [flag for flag in flags if flag.startswith(unfinished_word)]
    takes_keys = "--cfg" in flags
    if not takes_keys or words[-1] in _WORDS_BEFORE_A_PATH:
        return []
    return _complete_key(words[1:], unfinished_word)


def _command_parsers(parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
    """Return each command's parser by its name. argparse has no public way to list them."""
    (subparsers,) = [
        action for action in parser._actions if isinstance(action, argparse._SubParsersAction)
    ]
    return subparsers.choices


def _complete_key(arguments: list[str], unfinished_word: str) -> list[str]:
    """Ask Hydra to complete a KEY=VALUE word, under the config that the arguments choose."""
    from hydra.plugins.completion_plugin import DefaultCompletionPlugin

    from eegemo.cli.hydra import PRIMARY, Request, hydra_session, hydra_words
    from eegemo.cli.overrides import as_sweep

    word_after = dict(itertools.pairwise(arguments))
    config_dir = word_after.get("--config-dir") or word_after.get("-cd")
    config_name = word_after.get("--config-name") or word_after.get("-cn") or PRIMARY
    overrides = [word for word in arguments if "=" in word and not word.startswith("-")]
    fixed_overrides = [word for word in overrides if not as_sweep(word)]
    with hydra_session(Path(config_dir).expanduser() if config_dir else None) as hydra:
        words = hydra_words(hydra, Request(fixed_overrides, config_name=config_name))
        # Only the chosen groups decide which keys exist. A word with `++` sets a single key.
        group_words = [word for word in words if not word.startswith("++")]
        line = " ".join([*group_words, unfinished_word])
        return DefaultCompletionPlugin(hydra.config_loader)._query(config_name, line)


def _print_script(request: str) -> None:
    """Print Hydra's shell script that installs or removes the completion."""
    from eegemo.cli.hydra import PRIMARY, hydra_session

    program = sys.argv[0]
    sys.argv[0] = "eegemo"  # Hydra's script completes the program of this name
    try:
        with hydra_session() as hydra:
            hydra.shell_completion(PRIMARY, [request])
    finally:
        sys.argv[0] = program
