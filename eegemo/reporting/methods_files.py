"""Saving a methods paragraph and its references, which the user may go on to edit.

A page shows both texts. So a file is unedited if the page beside it still has the file's text, and
that holds for the folders of earlier releases too.
"""

import html
from pathlib import Path

from eegemo.core.atomic import write_text
from eegemo.evaluation.run import REPORT

METHODS = "methods.txt"
REFERENCES = "references.bib"


def save_methods(folder: Path, text: str, bibtex: str) -> bool:
    """Write both files, before the folder's page is written anew. Return whether that was done.

    If the user has edited either, both are kept, since the paragraph cites the references.
    """
    contents = {METHODS: f"{text}\n", REFERENCES: bibtex}
    has_edits = any(_is_edited(folder / name, content) for name, content in contents.items())
    for name, content in contents.items():
        if not has_edits or not (folder / name).exists():
            write_text(folder / name, content)
    return not has_edits


def _is_edited(file: Path, new_content: str) -> bool:
    """Whether a file holds something that neither this page nor the one before it has."""
    if not file.exists():
        return False
    content = _read(file).strip()
    if content in ("", new_content.strip()):
        return False
    page = html.unescape(_read(file.with_name(REPORT)))
    return f"<p>{content}</p>" not in page and f"<pre>{content}\n</pre>" not in page


def _read(file: Path) -> str:
    """Return a file's text, in whatever encoding an editor has left it, or "" if it is absent."""
    return file.read_text("utf-8", errors="replace") if file.exists() else ""
