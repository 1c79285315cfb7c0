"""LaTeX tables in which a user's text stays text, and never runs as a command."""

from collections.abc import Sequence

_ESCAPES = str.maketrans(
    {character: rf"\{character}" for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "–": "--",
        "\n": " ",
    }
)


def escape(text: str) -> str:
    """Return the LaTeX that prints this text as it is."""
    return text.translate(_ESCAPES)


def latex_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], n_text_columns: int, caption: str
) -> str:
    """Return a booktabs table. Its first columns are text, and the others are set to the right."""
    alignment = "l" * n_text_columns + "r" * (len(header) - n_text_columns)
    lines = [
        r"\begin{table}",
        r"  \centering",
        rf"  \caption{{{escape(caption)}}}",
        rf"  \begin{{tabular}}{{{alignment}}}",
        r"    \toprule",
        _table_line(header),
        r"    \midrule",
        *(_table_line(row) for row in rows),
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _table_line(cells: Sequence[str]) -> str:
    """Return one row of a table, with its cells escaped."""
    joined = " & ".join(escape(cell) for cell in cells)
    return rf"    {joined} \\"
