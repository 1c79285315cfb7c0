"""Every worked method is short, and can be copied out of the package."""

import ast
import re

import pytest

from tests.support.commands import ROOT
from tests.test_structure import PUBLIC

EXAMPLES = sorted((ROOT / "eegemo/examples").glob("[!_]*.py"))
MAX_LINES = 79


def private_names(source):
    """Return the attributes that begin with one underscore, and eegemo's unexported names."""
    exported = {f"{module}.{name}" for module in PUBLIC for name in PUBLIC[module].split()}
    used = set()
    private = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            package = "eegemo.examples." if node.level else ""
            used |= {f"{package}{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Attribute):
            used.add(ast.unparse(node))
            if re.match("_[^_]", node.attr):
                private.add(node.attr)
    ours = {name for name in used if name.startswith("eegemo.")}
    return private | (ours - exported - set(PUBLIC))


def test_the_examples_are_found():
    assert {path.stem for path in EXAMPLES} >= {"adversarial", "contrastive", "sequence"}


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_it_is_short_and_uses_only_public_names(path):
    source = path.read_text("utf-8")
    assert len(source.splitlines()) <= MAX_LINES
    assert not private_names(source)


@pytest.mark.parametrize(
    "source",
    [
        "self._data",
        "import eegemo.training",
        "from eegemo.training.batch import Batch",
        "from .sequence import WindowAttention",
        "eegemo.core.errors.warn('a')",
    ],
)
def test_a_private_name_is_noticed(source):
    assert private_names(source)
