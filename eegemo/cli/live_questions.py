"""The questions that `eegemo live` asks about a stream that does not describe itself.

Each answer supplies the value of one of the flags `--sfreq`, `--channels` and `--unit`.
"""

import sys
from dataclasses import replace
from typing import Any

from eegemo.cli.arguments import channel_names
from eegemo.core.errors import UserError
from eegemo.core.quoting import shell_line
from eegemo.prediction.live.lsl_description import (
    FLAG_FORMS,
    StreamDescription,
    StreamFlags,
    find_unstated,
)
from eegemo.prediction.trained import TrainedModel


def ask_for_unstated(
    stream: StreamDescription, flags: StreamFlags, model: TrainedModel
) -> StreamFlags:
    """Ask for what neither the stream nor the flags state, and return the flags with the answers.

    Without a terminal, or after an empty answer, the flags are returned incomplete. Opening the
    stream then fails, and names the flags that are needed.
    """
    is_terminal = sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()
    if not is_terminal:
        return flags

    flags_for_next_time: list[str] = []
    unstated = find_unstated(stream, flags, model)
    while unstated:
        key = next(iter(unstated))
        print(f"{stream.title} does not state {unstated[key]}.")
        answer = _ask(f"Type {FLAG_FORMS[key]}: ")
        if not answer:
            return flags
        try:
            value = _parse_answer(key, answer)
            answered_flags = replace(flags, **{key: value})
            unstated = find_unstated(stream, answered_flags, model)  # This refuses a wrong answer.
        except UserError as error:
            print(error)
            continue
        flags = answered_flags
        flag_value = ",".join(value) if key == "channels" else answer
        flags_for_next_time += [f"--{key}", flag_value]

    if flags_for_next_time:
        print(f"To skip these questions next time, add {shell_line(flags_for_next_time)}")
    return flags


def _ask(prompt: str) -> str:
    """Return the line that the user types. Ctrl-D counts as an empty one."""
    try:
        return input(prompt).strip()
    except EOFError:
        return ""


def _parse_answer(key: str, answer: str) -> Any:
    """Convert a typed answer to the type of the field `key` of `StreamFlags`."""
    if key == "channels":
        return channel_names(answer)
    if key == "sfreq":
        try:
            return float(answer)
        except ValueError:
            raise UserError(f"{answer} is not a number such as 250.") from None
    return answer
