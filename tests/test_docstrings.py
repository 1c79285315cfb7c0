"""Every public name has an example, and every example in a docstring runs."""

import doctest
import importlib

import pytest

from tests.fixtures.interface import MODULES
from tests.support.commands import ROOT

WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "eegemo").rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("name", MODULES)
def test_every_public_name_has_an_example(name):
    module = importlib.import_module(name)
    names = [public for public in module.__all__ if public != "__version__"]
    assert [public for public in names if ">>> " not in getattr(module, public).__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
@pytest.mark.filterwarnings("ignore::eegemo.DataWarning")
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed
