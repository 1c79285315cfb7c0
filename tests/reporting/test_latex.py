"""LaTeX tables: their source, and what TeX really makes of it."""

import random
import re
import string
from xml.etree import ElementTree

import pytest

from eegemo.reporting.latex import latex_table
from eegemo.reporting.latex_text import escape
from tests.support.latex import compile_pdf, text_of

HOSTILE_NAMES = [
    string.punctuation,
    "*starred",
    " [1cm] bracket",
    "a--b---c !` ?` ,, '' <<>>",
    '"quoted" `ticked`',
    r"\input{absent} \end{table} ^^M",
    "± − × µ † ‡ ° ≥ R² CO₂",
    "αβγ ΔΩ Α μ-rhythm",
    "Müller Łęcka Þór ǎ Nguyễn e\u0301",
    "情绪识别",
    "Эмоции",
    "🙂👍🏽",
    "nul\x00 esc\x1b del\x7f \u200b\ufeff\ud800",
    "blank\n\n\r\n\x0c\u2029lines",
    "",
    "W" * 20_000,
    "long name " * 30,
    "中" * 5000,
]
SCORE = ("82.5 ± 3.1", "(80.1 to 84.9)", "published 82.55")
# Every command that `escape` may write outside a formula.
HARMLESS = re.compile(
    r"""\\ifdefined\\Umathchar\ .\\else | \\fi\{\} | \\ensuremath | \\mbox | \\allowbreak
    | \\text(backslash|asciitilde|asciicircum|asciigrave|less|greater|bar|tt)
    | \\symbol | \\fontencoding\{T1\}\\selectfont | \\[&%$\#_{}] | \\[`'^~=.\"urHvdcb](?=\{)""",
    re.VERBOSE,
)
FORMULA = re.compile(r"\\ensuremath\{(\\mathrm\{.\}|\\[A-Za-z]+|\{\}[_^].|[-'o]+)\}")


def random_name(rng):
    pools = [string.punctuation, string.printable, "".join(name[:40] for name in HOSTILE_NAMES)]
    characters = [rng.choice(rng.choice(pools)) for _ in range(rng.randrange(12))]
    characters += [chr(rng.randrange(limit)) for limit in (0x250, 0x2300, 0x110000)]
    rng.shuffle(characters)
    return "".join(characters)


def test_an_ordinary_table_is_a_bare_tabular():
    source = latex_table(["Run", "95% interval"], [["de_é + svm", "-1.0–2.5*"]], 1, "Holm's ±.")
    comment, *lines = source.splitlines()
    assert comment.startswith("%") and "booktabs" in comment and "graphicx" in comment
    assert lines == [
        r"\begin{table}",
        r"  \centering",
        r"  \caption{Holm's ±.}",
        r"  \begin{tabular}{lr}",
        r"    \toprule",
        r"    Run & 95\% interval \\",
        r"    \midrule",
        r"    de\_é + svm & -1.0--2.5* \\",
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]


def test_no_text_keeps_a_character_that_means_something_to_tex():
    rng = random.Random(0)
    for _ in range(2000):
        name = random_name(rng)
        source = escape(name)
        assert source.isprintable(), repr(name)  # so it has no line break, and can be stored
        assert not source.lstrip().startswith(("*", "[")), repr(name)
        rest = HARMLESS.sub("", FORMULA.sub("", source))
        assert not set(rest) & set('\\&%$#_^"`<>|'), repr(name)
        assert rest.count("{") == rest.count("}"), repr(name)
        assert all(ord(letter) < 0x21C or letter in "—‘’“”„‚‹›†‡•…‰€™" for letter in rest)


def test_names_that_cannot_be_printed_stay_distinct():
    names = ["方法", "模型", "a\x00", "a\x01", "x" * 5000 + "1", "x" * 5000 + "2"]
    sources = {latex_table(["Run"], [[name]], 1, "") for name in names}
    for_pdflatex = {re.sub(r"\\Umathchar .", "", source) for source in sources}
    assert len(for_pdflatex) == len(names)


@pytest.mark.slow
@pytest.mark.parametrize("preamble", ["", r"\usepackage[T1]{fontenc}"])
def test_hostile_names_compile_wherever_they_stand(tmp_path, preamble):
    rng = random.Random(1)
    names = HOSTILE_NAMES + [random_name(rng) for _ in range(30)]
    tables = [latex_table([name], [[name], [name]], 1, name) for name in names]
    stacked_rows = [[name, ("1", name[:40])] for name in names]
    tables.append(latex_table(["Run", "Score"], stacked_rows, 1, "Stacked", notes=names))
    # These blocks hold every character that is passed on, or is given a command.
    codes = [*range(0x400), *range(0x1E00, 0x1F00), *range(0x2000, 0x2300)]
    every_character = escape(" ".join(map(chr, codes)))
    preamble += r"\pdfpagewidth=60cm"  # without graphicx, nothing shrinks to fit the paper
    pdf = compile_pdf(tmp_path, "\\clearpage\n".join([*tables, every_character]), preamble)
    text = text_of(pdf)
    for printed in ("*starred", "[1cm] bracket", "a--b---c", "blank lines", "[U+60C5][U+7EEA]"):
        assert text.count(printed) >= 7, printed


@pytest.mark.slow
def test_a_wide_tall_table_and_its_notes_are_whole_and_within_the_margins(tmp_path):
    header = ["Method", *(f"DEAP valence, across subjects {task}" for task in range(9))]
    rows = [[f"method{number:02}", *[SCORE] * 9] for number in range(30)]
    notes = [f"note{number:02} " + "The original differs in this. " * 8 for number in range(20)]
    notes.append("https://example.org/" + "path" * 60)
    source = latex_table(header, rows, 1, "Scores.", notes)
    pdf = compile_pdf(tmp_path, source, r"\usepackage{graphicx}")

    words = ElementTree.fromstring(text_of(pdf, "-bbox")).findall(".//{*}word")
    # On an article's page, the text lies between these points, and the page number ends at 706.
    assert all(133 < float(word.get("xMin")) < float(word.get("xMax")) < 479 for word in words)
    assert all(float(word.get("yMax")) < 706 for word in words)
    texts = [word.text for word in words]
    labels = [text for text in texts if re.fullmatch(r"(method|note)\d\d", text)]
    assert labels == [row[0] for row in rows] + [note[:6] for note in notes[:20]]
    assert texts.count("82.55") == 30 * 9


@pytest.mark.slow
def test_the_pairs_of_a_large_sweep_compile(tmp_path):
    rows = [[f"pair{number}", "0.5"] for number in range(2500)]
    pdf = compile_pdf(tmp_path, latex_table(["Run", "p"], rows, 1, "Pairs."))
    assert re.findall(r"pair\d+", text_of(pdf)) == [name for name, _ in rows]
