"""The encoding of a text file, and its numbers as different countries write them.

A file's encoding comes from its byte-order mark, or else from the user, or else is guessed from its
*head*: the first bytes, which the caller has read.

A number has a point or a comma as its *decimal mark*, and may have the other between its
thousands. Most numbers can be read only one way. `1,234` cannot, and is read only if other cells
of the file show which mark it uses.
"""

import codecs
import math
import re
from collections.abc import Iterable
from pathlib import Path

from eegemo.core.errors import UserError

# The codecs that are only ever a guess, with the names by which users know them.
GUESSED_ENCODINGS = {"gb18030": "GBK", "cp1252": "Windows-1252"}

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In UTF-16, each ASCII character has a zero byte, always on the same side. So text is taken for
# UTF-16 if its zeros on one side are over the first share of all bytes, and those on the other
# side are under the second.
_MIN_UTF16_ZERO_SHARE = 1 / 8
_MAX_UTF16_STRAY_ZERO_SHARE = 1 / 32
# A head shorter than this is a whole file. A longer one may end within a character.
_MAX_WHOLE_HEAD_BYTES = 2**16
# Characters that no text has. White space and DOS's end-of-file mark are allowed.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
_CHINESE_CHARACTER_IN_GBK = re.compile(rb"[\xa1-\xf7][\xa1-\xfe]")
# Two accented letters within a word, as in Größe or ação, would also pass for a Chinese character.
_ACCENTS_IN_WORD = re.compile(
    rb"(?<=[A-Za-z])[\xdf-\xff]{2}(?![\x80-\xff])|(?<![\x80-\xff])[\xc0-\xff][\xdf-\xff](?=[a-z])"
)
# Some Chinese characters in GBK, such as 喜 and 怒, are valid UTF-8 for a lone, rare letter.
_STRAY_LETTER = re.compile(r"(?<!\w)[\u0100-\u0390\u03ca-\u03ff\u0460-\u07ff](?!\w)")

_WORDS_FOR_MISSING = {"", "-", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"}
# A space or apostrophe between thousands, as in 1 234 or 1'234.
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[ '’\xa0\u202f\u2009](?=\d{3}(?!\d))")
# 1,234 may be about one, or about a thousand.
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}")
_THOUSANDS_MARK = {".": ",", ",": "."}  # for each decimal mark
# A refusal quotes this much of a cell, so that it stays short.
MAX_QUOTED_CHARACTERS = 40


def detect_encoding(path: Path, head: bytes, stated: str | None = None) -> str:
    """Return the codec for a file that begins with `head`, and refuse a file that is not text.

    A `stated` codec takes the place of a guess, but yields to a byte-order mark.
    """
    if stated is not None:
        check_encoding(stated)
    encoding = _marked_encoding(head) or stated or _guess_encoding(head)
    # A recorder that was stopped may leave zeros at the end of its file.
    text = head.decode(encoding, errors="replace").rstrip("\0")
    if control := _CONTROL_CHARACTER.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise UserError(
            f"{path} is not plain text: line {line} holds the control character {control[0]!r}. "
            "Give it the ending of its real format, or save it again as CSV."
        )
    return encoding


def check_encoding(name: str) -> None:
    """Refuse a name that Python does not know as a codec for text."""
    try:
        b"a".decode(name, errors="replace")
    except (LookupError, ValueError):
        raise UserError(
            f"{name!r} is not a text encoding. Use one such as utf-8, cp1251 (Russian), cp932 "
            "(Japanese), cp949 (Korean) or gbk (Chinese)."
        ) from None


def _marked_encoding(head: bytes) -> str | None:
    """Return the codec that a file's byte-order mark names, if it has one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    return None


def _guess_encoding(head: bytes) -> str:
    """Choose among UTF-16, UTF-8, GBK and Windows-1252 for a file with no byte-order mark."""
    n_even_zeros = head[0::2].count(0)
    n_odd_zeros = head[1::2].count(0)
    one_side_has_many = max(n_even_zeros, n_odd_zeros) > _MIN_UTF16_ZERO_SHARE * len(head)
    other_side_has_few = min(n_even_zeros, n_odd_zeros) < _MAX_UTF16_STRAY_ZERO_SHARE * len(head)
    if one_side_has_many and other_side_has_few:
        return "utf-16-be" if n_even_zeros > n_odd_zeros else "utf-16-le"

    if _decodes_as(head, "utf-8"):
        return "gb18030" if _is_gbk_passing_for_utf8(head) else "utf-8"

    has_chinese = _CHINESE_CHARACTER_IN_GBK.search(_ACCENTS_IN_WORD.sub(b"", head))
    return "gb18030" if has_chinese and _decodes_as(head, "gb18030") else "cp1252"


def _is_gbk_passing_for_utf8(head: bytes) -> bool:
    """Return whether text that is valid UTF-8 is more likely Chinese in GBK.

    That is so if UTF-8 gives only ASCII and lone rare letters, and the same bytes are also valid in
    GB2312, the part of GBK with the common characters.
    """
    remainder, n_stray_letters = _STRAY_LETTER.subn("", head.decode(errors="replace"))
    return n_stray_letters > 0 and remainder.isascii() and _decodes_as(head, "gb2312")


def _decodes_as(head: bytes, encoding: str) -> bool:
    """Return whether the head of a file is valid in this encoding."""
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        decoder.decode(head, final=len(head) < _MAX_WHOLE_HEAD_BYTES)
    except UnicodeDecodeError:
        return False
    return True


def _number_pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number that is written with this decimal mark."""
    grouped_digits = rf"[1-9]\d{{0,2}}(?:[{_THOUSANDS_MARK[decimal]}]\d{{3}})+"
    fraction = rf"(?:[{decimal}]\d*)?"
    fraction_only = rf"[{decimal}]\d+"
    exponent = r"(?:[eE][+-]?\d+)?"
    # Digits are never grouped before an exponent, so the point in 2.500E+00 is a decimal one.
    ungrouped = rf"(?:\d+{fraction}|{fraction_only}){exponent}"
    return re.compile(rf"[+-]?(?:{ungrouped}|{grouped_digits}{fraction})")


_NUMBER_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """Return the decimal mark that a file's cells show, or None if it cannot be determined.

    A cell such as `1,5` proves a mark. If no cell proves one, the mark that is usual with this
    delimiter is taken, unless an ambiguous cell such as `1,234` has the other mark.
    """
    proven_marks = set()
    ambiguous_marks = set()
    for cell in map(_tidy_number, set(cells)):
        fitting = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            proven_marks.add(fitting[0])
        elif ambiguous := _AMBIGUOUS_NUMBER.fullmatch(cell):
            ambiguous_marks.add(ambiguous["mark"])
    if proven_marks:
        return proven_marks.pop() if len(proven_marks) == 1 else None
    # Spreadsheets separate cells by semicolons in the countries that have decimal commas.
    usual_mark = "," if delimiter == ";" else "."
    return usual_mark if ambiguous_marks <= {usual_mark} else None


def is_missing(text: str) -> bool:
    """Whether a cell among numbers is empty, or holds a word such as NA."""
    return _tidy_number(text).lower() in _WORDS_FOR_MISSING


def parse_number(text: str, decimal: str | None) -> float:
    """Return the number in a cell, or NaN if the cell is empty or marked as missing.

    `decimal` is the file's decimal mark. It is needed only for a number such as 1,234.

    Raises:
        ValueError: If the cell is not a number. The caller puts the column's name before the text.
    """
    cell = _tidy_number(text)
    if cell.lower() in _WORDS_FOR_MISSING:
        return math.nan
    if decimal is None and _AMBIGUOUS_NUMBER.fullmatch(cell):
        digits = re.sub("[.,]", "", cell)
        raise ValueError(
            f"{text!r} may have a decimal mark or a thousands separator; write {cell}0 or {digits}"
        )
    # The file's own mark is tried first, so that it decides for an ambiguous number.
    marks = (",", ".") if decimal == "," else (".", ",")
    for mark in marks:
        if _NUMBER_PATTERNS[mark].fullmatch(cell):
            ungrouped = cell.replace(_THOUSANDS_MARK[mark], "")
            value = float(ungrouped.replace(mark, "."))
            if math.isfinite(value):
                return value
    raise ValueError(f"{text[:MAX_QUOTED_CHARACTERS]!r} is not a number")


def _tidy_number(text: str) -> str:
    """Remove the spaces around and within a number, and make a typographic minus a plain one."""
    return _THOUSANDS_SPACE.sub("", text.strip().replace("−", "-"))
