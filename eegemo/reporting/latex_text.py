"""Any text as LaTeX that needs no package, and that never runs as a command.

pdflatex stops at a character that it does not know, so only those known to be safe are passed on.
Any other prints as its code, such as [U+4E2D], and under XeLaTeX or LuaLaTeX as itself.
"""

import hashlib
import math
import re
import textwrap
import unicodedata

_TEXT_COMMANDS = {character: rf"\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\symbol{34}}",  # of the default fonts, only the typewriter has a straight one
    "[": "{[}",  # after \\, a bare one would open an argument
    "]": "{]}",
    "–": "--",
    "\N{HYPHEN}": "{-}",
    "\N{NON-BREAKING HYPHEN}": r"\mbox{-}",
}

_MATH_COMMANDS = {
    "α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon", "ϵ": "epsilon",
    "ζ": "zeta", "η": "eta", "θ": "theta", "ϑ": "vartheta", "ι": "iota", "κ": "kappa",
    "λ": "lambda", "μ": "mu", "ν": "nu", "ξ": "xi", "π": "pi", "ρ": "rho", "σ": "sigma",
    "ς": "varsigma", "τ": "tau", "υ": "upsilon", "φ": "varphi", "ϕ": "phi", "χ": "chi",
    "ψ": "psi", "ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi",
    "Π": "Pi", "Σ": "Sigma", "Υ": "Upsilon", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega",
    "≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∼": "sim", "≡": "equiv", "∝": "propto",
    "∞": "infty", "∓": "mp", "√": "surd", "∑": "sum", "∂": "partial", "∇": "nabla", "∈": "in",
    "∩": "cap", "∪": "cup", "⊕": "oplus", "⊗": "otimes", "⋅": "cdot", "∗": "ast", "ℓ": "ell",
    "←": "leftarrow", "→": "rightarrow", "↑": "uparrow", "↓": "downarrow",
    "↔": "leftrightarrow", "⇒": "Rightarrow",
}  # fmt: skip

_FORMULAS = {character: rf"\{name}" for character, name in _MATH_COMMANDS.items()}
_FORMULAS |= {"−": "-", "′": "'", "″": "''", "ο": "o"}
# TeX has no commands for the Greek capitals that look like Latin ones.
_FORMULAS |= {
    greek: rf"\mathrm{{{latin}}}"
    for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
}
_FORMULAS |= {raised: f"{{}}^{sign}" for raised, sign in zip("⁰⁴⁵⁶⁷⁸⁹⁺⁻", "0456789+-", strict=True)}
_FORMULAS |= {lowered: f"{{}}_{digit}" for digit, lowered in enumerate("₀₁₂₃₄₅₆₇₈₉")}

# LaTeX's default font encoding, OT1, lacks these. Every installation has T1 as well.
_ONLY_IN_T1 = frozenset("«»‹›„‚ÐðÞþĐđŊŋĄąĘęĮįŲų")
# What pdflatex reads as it stands: Latin-1 and Latin Extended-A with some gaps, and a few signs.
_LATIN = frozenset(map(chr, range(0xA1, 0x180))) - frozenset("\N{SOFT HYPHEN}ĦħĸĿŀŉŦŧſ")
_KNOWN_TO_PDFLATEX = (_LATIN - _ONLY_IN_T1) | frozenset("ȘșȚț—‘’“”†‡•…‰€™")

# The combining marks with which LaTeX can build further letters, such as the ǎ of pinyin.
_ACCENTS = {
    "\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0304": "=", "\u0306": "u",
    "\u0307": ".", "\u0308": '"', "\u030a": "r", "\u030b": "H", "\u030c": "v", "\u0323": "d",
    "\u0327": "c", "\u0331": "b",
}  # fmt: skip

# TeX's fonts would join each of these pairs into another sign, as they make -- a dash.
_LIGATURE = re.compile("[-–—]{2}|['’]{2}|[‘!?]‘|,,|<<|>>")
# Codes are wide, but a short word should stay whole for the engines that print its letters.
_MIN_CHARACTERS_PER_LINE = 8
_WIDEST_CHARACTERS = frozenset("MWÆŒ—…‰™")


def escape(text: str) -> str:
    """Return the LaTeX that prints this text as it is, with a space for each line break."""
    pieces = []
    previous = ""
    for character in unicodedata.normalize("NFC", text):
        if _LIGATURE.fullmatch(previous + character):
            pieces.append(r"\mbox{}")
        pieces.append(_escape_character(character))
        previous = character
    # After the \\ that ends a row, LaTeX would take a star for a part of that command.
    return re.sub(r"^( *)\*", r"\1{*}", "".join(pieces))


def printed_length(text: str) -> int:
    """Estimate how wide pdflatex prints this text, in characters of average width."""
    composed = unicodedata.normalize("NFC", text)
    return math.ceil(sum(_printed_width(character) for character in composed))


def wrap(text: str, width: int) -> list[str]:
    """Break a text into lines that print about this many characters. There is at least one."""
    length = printed_length(text)
    if length <= width:
        return [text]
    composed = unicodedata.normalize("NFC", text)  # so that no accent is parted from its letter
    characters_per_line = max(_MIN_CHARACTERS_PER_LINE, width * len(composed) // length)
    return textwrap.wrap(composed, characters_per_line) or [""]


def shorten(text: str, max_length: int) -> str:
    """Cut a text that prints longer than this. A digest of the whole then keeps it distinct."""
    if printed_length(text) <= max_length:
        return text
    kept = text[:max_length]
    while printed_length(kept) > max_length:
        kept = kept[: len(kept) * 9 // 10]
    digest = hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()
    return f"{kept}… ({digest[:8]})"


def _printed_width(character: str) -> float:
    """Estimate a character's width in TeX's default font, where that of a digit is 1."""
    if _printable_form(character) is None:
        return 9  # as [U+4E2D] is in the typewriter font
    if character in _WIDEST_CHARACTERS:
        return 2
    if character.isupper() or character in "mw":
        return 1.5
    return 1


def _escape_character(character: str) -> str:
    """Return the LaTeX of one character, which is its code if it cannot be printed."""
    printable = _printable_form(character)
    if printable is not None:
        return printable
    code = rf"\texttt{{[U+{ord(character):04X}]}}\allowbreak"
    if not character.isprintable():  # such as a control character, which no font shows
        return code + "{}"
    return _by_engine(character, for_pdflatex=code)


def _printable_form(character: str) -> str | None:
    """Return the LaTeX with which pdflatex prints this character, or None if there is none."""
    if character in _TEXT_COMMANDS:
        return _TEXT_COMMANDS[character]
    if character == "\N{NO-BREAK SPACE}":
        return "~"
    if character.isspace():
        return " "
    if " " < character <= "~" or character in _KNOWN_TO_PDFLATEX:
        return character
    if character in _FORMULAS:
        return rf"\ensuremath{{{_FORMULAS[character]}}}"
    if character in _ONLY_IN_T1:
        return _by_engine(
            character, for_pdflatex=rf"{{\fontencoding{{T1}}\selectfont {character}}}"
        )
    decomposed = unicodedata.normalize("NFD", character)
    letter = decomposed[0]
    accent = _ACCENTS.get(decomposed[1:])
    if accent and letter.isascii() and letter.isalpha():
        return rf"\{accent}{{{letter}}}"
    return None


def _by_engine(character: str, for_pdflatex: str) -> str:
    """Return LaTeX that gives the character itself only to the engines that read Unicode."""
    return rf"\ifdefined\Umathchar {character}\else{for_pdflatex}\fi{{}}"
