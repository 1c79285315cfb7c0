"""The encoding of a text file, and its numbers as different countries write them."""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path

from eegemo.core.errors import UserError

GUESSED_ENCODINGS = {"gb18030": "GBK", "cp1252": "Windows-1252"}

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
# Two accented letters within a word, as in Größe or ação, would also pass for a Chinese character.
_ACCENTS_IN_WORD = re.compile(
    rb"(?<=[A-Za-z])[\xdf-\xff]{2}(?![\x80-\xff])|(?<![\x80-\xff])[\xc0-\xff][\xdf-\xff](?=[a-z])"
)
# Some Chinese characters in GBK, such as 喜 and 怒, are valid UTF-8 for a lone, rare letter.
_STRAY_LETTER = re.compile(r"(?<!\w)[\u0100-\u0390\u03ca-\u03ff\u0460-\u07ff](?!\w)")


def detect_encoding(path: Path, head: bytes, stated: str | None = None) -> str:
    """The codec for a file that begins with `head`. Refuses what is not text.

    A `stated` codec takes the place of a guess, but yields to a byte-order mark.
    """
    if stated is not None:
        check_encoding(stated)
    encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    encoding = encoding or stated or _unmarked_encoding(head)
    text = head.decode(encoding, errors="replace").rstrip("\0")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise UserError(
            f"{path} is not plain text: line {line} holds the control character {control[0]!r}. "
            "Give it the ending of its real format, or save it again as CSV."
        )
    return encoding


def check_encoding(name: str) -> None:
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise UserError(
            f"{name!r} is not a text encoding. Use one such as utf-8, cp1251 (Russian), cp932 "
            "(Japanese), cp949 (Korean) or gbk (Chinese)."
        ) from None


def _unmarked_encoding(head: bytes) -> str:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < len(head) / 32:
        return "utf-16-be" if even > odd else "utf-16-le"
    if _decodes(head, "utf-8"):
        rest, n_strays = _STRAY_LETTER.subn("", head.decode(errors="replace"))
        return "gb18030" if n_strays and rest.isascii() and _decodes(head, "gb2312") else "utf-8"
    has_chinese = re.search(rb"[\xa1-\xf7][\xa1-\xfe]", _ACCENTS_IN_WORD.sub(b"", head))
    return "gb18030" if has_chinese and _decodes(head, "gb18030") else "cp1252"


def _decodes(head: bytes, encoding: str) -> bool:
    try:
        # The head of a long file may end within a character.
        codecs.getincrementaldecoder(encoding)().decode(head, final=len(head) < 2**16)
    except UnicodeDecodeError:
        return False
    return True


_MISSING = {"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
_GROUP_SPACE = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234: about one, or a thousand?
_WITH_MARK = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that a file's cells show, or None where they leave it open."""
    shown, doubtful = set(), set()
    for cell in map(_tidy, set(cells)):
        marks = [mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            shown.add(marks[0])
        elif either := _EITHER_WAY.fullmatch(cell):
            doubtful.add(either[1])
    if shown:
        return shown.pop() if len(shown) == 1 else None
    usual = "," if delimiter == ";" else "."
    return usual if doubtful <= {usual} else None


def parse_number(text: str, decimal: str | None) -> float:
    """The number in a cell, or NaN if it is empty or marked as missing.

    `decimal` is the file's decimal mark. It is needed only for a number such as 1,234.

    Raises:
        ValueError: With the cause, worded to follow the name of the column.
    """
    cell = _tidy(text)
    if cell.lower() in _MISSING:
        return math.nan
    if decimal is None and _EITHER_WAY.fullmatch(cell):
        digits = re.sub("[.,]", "", cell)
        raise ValueError(
            f"{text!r} may have a decimal mark or a thousands separator; write {cell}0 or {digits}"
        )
    for mark, group in (",.", ".,") if decimal == "," else (".,", ",."):
        if _WITH_MARK[mark].fullmatch(cell):
            value = float(cell.replace(group, "").replace(mark, "."))
            if math.isfinite(value):
                return value
    raise ValueError(f"{text[:40]!r} is not a number")


def _tidy(text: str) -> str:
    return _GROUP_SPACE.sub("", text.strip().replace("−", "-"))
