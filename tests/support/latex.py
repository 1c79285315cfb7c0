"""Compiling LaTeX, where pdflatex is installed."""

import shutil
import subprocess

import pytest


def compile_pdf(folder, body, preamble=""):
    """Compile an article with booktabs, and return the PDF's path. No glyph may be missing."""
    for program in ("pdflatex", "pdftotext"):
        if not shutil.which(program):
            pytest.skip(f"needs {program}, from texlive-latex-recommended and poppler-utils")
    document = rf"\documentclass{{article}}\usepackage{{booktabs}}{preamble}\begin{{document}}"
    document += f"\n{body}\n" + r"\end{document}"
    (folder / "paper.tex").write_text(document, "utf-8")
    command = ["pdflatex", "-no-shell-escape", "-interaction=batchmode", "-halt-on-error", "paper"]
    finished = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    log = (folder / "paper.log").read_text("utf-8", errors="replace")
    assert finished.returncode == 0, log[-2000:]
    assert "Missing character" not in log and "Float too large" not in log
    return folder / "paper.pdf"


def text_of(pdf, *options):
    return subprocess.check_output(["pdftotext", *options, pdf, "-"]).decode()
