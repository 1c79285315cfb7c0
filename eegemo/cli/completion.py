"""Tab completion: Hydra's own, with eegemo's commands and flags before it."""

import argparse
import contextlib
import itertools
import os
import sys
from pathlib import Path

from eegemo.core.errors import UserError, choices_hint

_SHELLS = ("bash", "zsh", "fish")


def serve_shell(request: str, parser: argparse.ArgumentParser) -> None:
    """Answer `install=SHELL`, `uninstall=SHELL`, or the `query=SHELL` that a tab then sends."""
    valid = [f"{action}={shell}" for action in ("install", "uninstall") for shell in _SHELLS]
    if request.startswith("query="):
        line = os.environ.get("COMP_LINE", "")
        with contextlib.suppress(UserError):  # a half-typed line is no mistake
            matches = completions(line[: int(os.environ.get("COMP_POINT") or len(line))], parser)
            print(*matches, sep="\n")
    elif request in valid:
        _print_script(request)
    else:
        raise UserError(
            f"--shell-completion {request} is not valid. {choices_hint(request, valid)}"
        )


def completions(line: str, parser: argparse.ArgumentParser) -> list[str]:
    """List the completions of a command line's last word. The shell completes file names."""
    *before, word = [*line.split(), *[""] * line.endswith(" ")][1:] or [""]
    (commands,) = [a for a in parser._actions if isinstance(a, argparse._SubParsersAction)]
    if not before:
        return [name for name in commands.choices if name.startswith(word)]
    command = commands.choices.get(before[0])
    flags = (
        [flag for action in command._actions for flag in action.option_strings] if command else []
    )
    if word.startswith("-"):
        return [flag for flag in flags if flag.startswith(word)]
    if "--cfg" not in flags or before[-1] in ("-cd", "--config-dir", "score"):
        return []
    return _keys(before[1:], word)


def _keys(before: list[str], word: str) -> list[str]:
    from hydra.plugins.completion_plugin import DefaultCompletionPlugin

    from eegemo.cli.hydra import PRIMARY, Request, hydra_session, hydra_words
    from eegemo.cli.overrides import as_sweep

    following = dict(itertools.pairwise(before))
    folder = following.get("--config-dir") or following.get("-cd")
    name = following.get("--config-name") or following.get("-cn") or PRIMARY
    # Only the groups decide which keys there are.
    typed = [text for text in before if "=" in text and text[0] != "-" and not as_sweep(text)]
    with hydra_session(Path(folder).expanduser() if folder else None) as hydra:
        words = hydra_words(hydra, Request(typed, config_name=name))
        groups = [text for text in words if not text.startswith("++")]
        return DefaultCompletionPlugin(hydra.config_loader)._query(name, " ".join([*groups, word]))


def _print_script(request: str) -> None:
    from eegemo.cli.hydra import PRIMARY, hydra_session

    program, sys.argv[0] = sys.argv[0], "eegemo"  # Hydra's script completes this name
    try:
        with hydra_session() as hydra:
            hydra.shell_completion(PRIMARY, [request])
    finally:
        sys.argv[0] = program
