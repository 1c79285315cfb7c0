"""Citing the entries of references.bib. In a text, [@key] stands for the entry with that key."""

import functools
import re
from pathlib import Path

_CITATION = re.compile(r"\[@(\w+)\]")
# In references.bib, an entry ends with a brace on a line of its own, and each field takes a line.
_BIBTEX_ENTRY = re.compile(r"^@\w+\{(?P<key>\w+),.*?^\}\n", re.MULTILINE | re.DOTALL)
_BIBTEX_FIELD = re.compile(r"^  (\w+) = \{(.*)\},$", re.MULTILINE)


def with_citations(text: str) -> tuple[str, str]:
    """Return the text with each citation as its authors and year, and the BibTeX that it cites."""
    entries = references()
    cited_entries = []
    for key in dict.fromkeys(_CITATION.findall(text)):
        if key in entries:  # a user's own text may look like a citation
            text = text.replace(f"[@{key}]", f"({_author_and_year(entries[key])})")
            cited_entries.append(entries[key])
    return text, "\n".join(cited_entries)


@functools.cache
def references() -> dict[str, str]:
    """Return the text of each entry of references.bib, by its key."""
    text = Path(__file__).with_name("references.bib").read_text("utf-8")
    return {entry["key"]: entry[0] for entry in _BIBTEX_ENTRY.finditer(text)}


def _author_and_year(entry: str) -> str:
    """Cite a BibTeX entry as "Zheng and Lu, 2015". One without a year says where it is found."""
    fields = dict(_BIBTEX_FIELD.findall(entry))
    surnames = [author.partition(",")[0] for author in fields["author"].split(" and ")]
    authors = " and ".join(surnames) if len(surnames) <= 2 else f"{surnames[0]} et al."
    return f"{authors}, {fields.get('year') or fields['howpublished']}"
