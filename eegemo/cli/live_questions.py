"""Asking on a terminal for what a stream does not state."""

import sys
from dataclasses import replace
from typing import Any

from eegemo.cli.arguments.reading import channel_names
from eegemo.core.errors import UserError
from eegemo.prediction.live.lsl import FORMS, Given, Stated, unstated
from eegemo.prediction.trained import TrainedModel


def ask_for_unstated(stated: Stated, given: Given, model: TrainedModel) -> Given:
    """`given` with the user's answers. What stays open is refused later, with its flag."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stdout.isatty()):
        return given
    flags = []
    while missing := unstated(stated, given, model):
        key, what = next(iter(missing.items()))
        print(f"{stated.title} does not state {what}.")
        try:
            text = input(f"Type {FORMS[key]}: ").strip()
        except EOFError:
            text = ""
        if not text:
            return given
        try:
            value = _value(key, text)
            answered = replace(given, **{key: value})
            unstated(stated, answered, model)  # which refuses a wrong answer
        except UserError as error:
            print(error)
            continue
        given = answered
        flags.append(f"--{key} {','.join(value) if key == 'channels' else text}")
    if flags:
        print(f"To skip these questions next time, add {' '.join(flags)}")
    return given


def _value(key: str, text: str) -> Any:
    if key != "sfreq":
        return channel_names(text) if key == "channels" else text
    try:
        return float(text)
    except ValueError:
        raise UserError(f"{text} is not a number such as 250.") from None
