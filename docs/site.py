"""MkDocs hooks that make a site of Markdown which is written to be read in the repository."""

import importlib
import re
from pathlib import Path

import keys  # MkDocs puts this folder on the path while it loads the hooks.
from mkdocs.structure.files import File

README = Path(__file__).parents[1] / "README.md"
PUBLIC_MODULES = ("eegemo", "eegemo.features", "eegemo.networks", "eegemo.extend")
# These classes are private, but their docstrings describe the keys of a released file.
STORED_FILES = {
    "results.json": "eegemo.evaluation.summary.Results",
    "audit.json": "eegemo.analysis.audit_summary.AuditResults",
    "explain.json": "eegemo.analysis.explain.facts.Facts",
}


def on_files(files, config):
    """Add the README as the first page, and references of every key and every public name."""
    readme = re.sub(r"\]\((?!https?:|#)", "](../", README.read_text("utf-8"))
    readme = readme.replace("](../docs/", "](").replace('src="docs/', 'src="')
    files.append(File.generated(config, "index.md", content=readme))
    files.append(File.generated(config, "keys.md", content=keys.page()))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown, **_):
    """The site holds no source files, so a link to one becomes plain text."""
    markdown = markdown.replace("](../README.md", "](index.md")
    return re.sub(r"\[([^\]]+)\]\(\.\./[^)]*\)", r"\1", markdown)


def _reference():
    lines = ["# API reference", "[The Python API](api.md) says which members are released."]
    for name in PUBLIC_MODULES:
        public = [each for each in importlib.import_module(name).__all__ if each[0] != "_"]
        lines += [f"## `{name}`", *(f"::: {name}.{each}" for each in public)]
    for file_name, name in STORED_FILES.items():
        lines += [f"## The keys of `{file_name}`", f"::: {name}\n    options: {{members: false}}"]
    return "\n\n".join(lines)
