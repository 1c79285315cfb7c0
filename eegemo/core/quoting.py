"""Writing the commands and keys that a user is to type.

What a user is to type is read twice: by their shell, and then by Hydra. `override` writes a
KEY=VALUE word for Hydra, and `shell_line` quotes words in a form that bash, zsh and PowerShell all
read alike. `to_type` does both for one key within a sentence.
"""

import itertools
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import PurePath

# The values of these keys are paths, in which only an interpolation is syntax.
PATH_KEYS = ("dataset.root", "dataset.labels", "model.init", "out", "cache", "export")
# The values of these keys are plain text, braces and commas included.
TEXT_KEYS = ("dataset.pattern", "dataset.title")

# The texts that Hydra reads back as they are without quotes.
_BARE_TEXT = re.compile(
    r"""
    (?!(?:true|false|null|nan|inf)$) [a-z/][\w/.:+@-]*    # a word, unless it stands for a value
    | \d+                                                 # digits alone: 1e3 would become 1000.0
    | -
    """,
    re.IGNORECASE | re.ASCII | re.VERBOSE,
)
# Hydra takes no quotes around a dict's key, and wants these characters escaped in one.
_SPECIAL_IN_DICT_KEY = re.compile(r"[\\()\[\]{}:=, \t]")

# The words that no shell alters. zsh expands a leading =, and PowerShell splits -a.b in two.
_BARE_WORD = re.compile(r"(?!=|-\w.*[.:])[\w/.:+=-]+")
_BARE_START = re.compile(r"(?:--|[\w/.+])[\w/.:+=-]*")
# PowerShell takes the typographic quotes for plain ones.
_SINGLE_QUOTES = "'\u2018\u2019\u201a\u201b"
_SPECIAL_IN_DOUBLE_QUOTES = re.compile('["\u201c\u201d\u201e$`!]' + r"|\\(?:\\|\n|\Z)")
# Python stands these in for the bytes of a file's name that are not UTF-8.
_RAW_BYTES = "\udc80-\udcff"
_RAW_BYTE = re.compile(f"[{_RAW_BYTES}]")
_ESCAPED_BYTE = re.compile(r"\$'\\x([89a-f][0-9a-f])'")
_PIECE_TO_QUOTE = re.compile(f"[{_RAW_BYTES}]|[{_SINGLE_QUOTES}]+|[^{_SINGLE_QUOTES}{_RAW_BYTES}]+")


def shell_line(words: Iterable[str | PurePath]) -> str:
    """Join words into a command that runs as printed in bash, zsh and PowerShell.

    Give a path that is a word of its own as a `Path`. A name that is not UTF-8 is written for bash
    and zsh alone, since PowerShell cannot pass one on.

    Examples:
        >>> print(shell_line(["eegemo", "train", "channels=[Fz,Cz]", "out=$5 runs"]))
        eegemo train "channels=[Fz,Cz]" 'out=$5 runs'
    """
    texts = [path_word(word) if isinstance(word, PurePath) else word for word in words]
    return " ".join(_quote_for_shell(text) for text in texts)


def shell_words(line: str) -> list[str]:
    """Return the words of a line that `shell_line` wrote, in this release or an earlier one."""
    with_raw_bytes = _ESCAPED_BYTE.sub(lambda match: os.fsdecode(bytes.fromhex(match[1])), line)
    return shlex.split(with_raw_bytes)


def split_flags(words: Iterable[str]) -> tuple[list[str], list[str]]:
    """Return a command's KEY=VALUE words, and the flags that follow them, as --config-dir does."""
    all_words = list(words)
    key_words = list(itertools.takewhile(lambda word: not word.startswith("--"), all_words))
    return key_words, all_words[len(key_words) :]


def path_word(path: PurePath) -> str:
    """Return a path as a word that is taken for no flag or key, and that every shell can quote."""
    text = str(path)
    if path.anchor or not path.parts:
        return text
    looks_like_key = len(path.parts) == 1 and "=" in text
    needs_bare_start = _needs_mixed_quotes(text) and not _BARE_START.match(text)
    if text.startswith("-") or looks_like_key or needs_bare_start:
        return f"./{text}"
    return text


def _quote_for_shell(word: str) -> str:
    """Quote a word. Double quotes come first, since Windows's cmd knows no others."""
    if _BARE_WORD.fullmatch(word):
        return word
    if _needs_mixed_quotes(word):
        # PowerShell joins quoted pieces into one word only if that begins without a quote.
        bare_start = _BARE_START.match(word)
        start = bare_start[0] if bare_start else ""
        pieces = _PIECE_TO_QUOTE.findall(word.removeprefix(start))
        return start + "".join(_quote_piece(piece) for piece in pieces)
    if _SPECIAL_IN_DOUBLE_QUOTES.search(word):
        return f"'{word}'"
    return f'"{word}"'


def _needs_mixed_quotes(word: str) -> bool:
    """Whether neither kind of quotes can hold the whole word."""
    if _RAW_BYTE.search(word):
        return True
    has_single_quote = any(quote in word for quote in _SINGLE_QUOTES)
    return has_single_quote and bool(_SPECIAL_IN_DOUBLE_QUOTES.search(word))


def _quote_piece(piece: str) -> str:
    """Quote a byte that is not UTF-8, a run of single quotes, or a text that has neither."""
    if _RAW_BYTE.fullmatch(piece):
        return f"$'\\x{os.fsencode(piece).hex()}'"
    if piece[0] in _SINGLE_QUOTES:
        return f'"{piece}"'
    return f"'{piece}'"


def to_type(key: str, value: object) -> str:
    """Return KEY=VALUE as it is typed in a shell, for a sentence that advises one key.

    Examples:
        >>> print(to_type("preprocess.band", [1, 45]), to_type("out", "runs/a"))
        "preprocess.band=[1,45]" out=runs/a
    """
    return shell_line([override(key, value)])


def override(key: str, value: object) -> str:
    """Return the word that gives a key this value. `shell_line` quotes it for the shell.

    Examples:
        >>> override("preprocess.repair", True), override("channels", ["Fz", "EEG 1"])
        ('preprocess.repair=true', "channels=[Fz,'EEG 1']")
    """
    if not isinstance(value, str | PurePath):
        return f"{key}={_value_for_hydra(value)}"
    text = str(value)
    if key in PATH_KEYS:
        is_syntax = text in ("", "null") or "${" in text or text[0] in "'\""
        return f"{key}={literal(text) if is_syntax else text}"
    if key in TEXT_KEYS and not _BARE_TEXT.fullmatch(text):
        return f"{key}='{text}'"  # nothing is escaped within these keys' quotes
    return f"{key}={_value_for_hydra(text)}"


def override_list(names: Iterable[object]) -> str:
    """Return "[a,'b c']", which Hydra reads back as these names."""
    return _value_for_hydra([str(name) for name in names])


def _value_for_hydra(value: object) -> str:
    """Write a value, with quotes where Hydra would misread it, as it would `b c` or `1e3`."""
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)
    if isinstance(value, Mapping):
        entries = [f"{dict_key(name)}:{_value_for_hydra(item)}" for name, item in value.items()]
        return "{" + ",".join(entries) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(_value_for_hydra(item) for item in value) + "]"
    text = str(value)
    return text if _BARE_TEXT.fullmatch(text) else literal(text)


def dict_key(name: object) -> str:
    """Return a dict's key, escaped for Hydra."""
    return _SPECIAL_IN_DICT_KEY.sub(r"\\\g<0>", str(name))


def literal(text: str) -> str:
    """Quote and escape a text, so that Hydra takes it literally."""
    return hydra_quoted(without_interpolations(text))


def hydra_quoted(text: str) -> str:
    """Put a text within single quotes. Hydra wants a backslash doubled only before a quote."""
    with_doubled_backslashes = re.sub(r"\\+(?='|\Z)", r"\g<0>\g<0>", text)
    escaped = with_doubled_backslashes.replace("'", "\\'")
    return f"'{escaped}'"


def without_interpolations(text: str) -> str:
    """Put a backslash before each `${`, and double any backslashes before it, for OmegaConf."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
