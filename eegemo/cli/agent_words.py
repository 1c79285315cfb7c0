"""Turning the arguments that `wandb agent` writes into KEY=VALUE words.

The agent writes each parameter's value as Python prints it. Nested `parameters` arrive as one dict,
as in `model={'lr': 0.01, 'patience': None}`, and `${args_json}` is one JSON object of them all.
"""

import ast
import json
import re
from collections.abc import Sequence
from typing import Any

from eegemo.cli.arguments import GROUPS
from eegemo.cli.overrides import split_override
from eegemo.cli.value_text import value_text
from eegemo.core.errors import UserError

_NAME = re.compile(r"[A-Za-z_][\w.]*", re.ASCII)
# YAML takes 1e-3 for text, since it has no point. As a word of its own, it would be a number.
_NUMBER_WITH_EXPONENT = re.compile(r"-?\d+(\.\d*)?[eE][-+]?\d+")


def words_from_agent(arguments: Sequence[str]) -> list[str]:
    """Return the words that the agent's arguments mean. Any other word stays as it is.

    Examples:
        >>> words_from_agent(["feature=de", "model={'name': 'rcnn', 'patience': None}"])
        ['feature=de', 'model=rcnn', 'model.patience=null']
    """
    words = []
    for argument in arguments:
        if argument.startswith("{"):
            for key, value in _json_parameters(argument).items():
                words += _words_of(key, value)
            continue
        key, _, text = argument.partition("=")
        try:
            value = ast.literal_eval(text)
        except (ValueError, SyntaxError, TypeError):  # plain text, or Hydra's own syntax
            words.append(argument)
            continue
        if value is None or isinstance(value, dict | list):
            key, _ = split_override(f"{key}=null")
            words += _words_of(key, value)
        else:
            words.append(argument)
    return words


def _json_parameters(argument: str) -> dict[str, Any]:
    """Return the parameters that `${args_json}` holds."""
    try:
        return json.loads(argument)
    except ValueError as error:
        raise UserError(f"{argument!r} is neither KEY=VALUE nor JSON: {error}.") from error


def _words_of(key: str, value: Any) -> list[str]:
    """Return a word for each value within a parameter, under its dotted key."""
    if isinstance(value, str) and (key in GROUPS or _NUMBER_WITH_EXPONENT.fullmatch(value)):
        return [f"{key}={value}"]
    if not isinstance(value, dict) or not all(_NAME.fullmatch(str(name)) for name in value):
        return [f"{key}={value_text(value)}"]
    words = []
    for name, item in value.items():
        if name == "name" and key in GROUPS:  # The name alone would keep another option's keys.
            words += _words_of(key, item)
        else:
            words += _words_of(f"{key}.{name}", item)
    return words
