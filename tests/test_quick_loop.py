"""`make test-quick` leaves out the tests that are marked as slow, but no package of eegemo."""

import importlib
import inspect

import pytest

from tests.support.commands import ROOT

PACKAGES = sorted(path.parent.name for path in (ROOT / "eegemo").glob("*/__init__.py"))
# A package's tests are in tests/<package>, unless their files are named here.
TESTED_ELSEWHERE = {
    "experiment": "evaluation/test_experiment.py",
    "legacy": "test_format_1.py",
}


def is_marked_slow(module_or_function):
    marks = getattr(module_or_function, "pytestmark", [])
    if not isinstance(marks, list):
        marks = [marks]
    return any(mark.name == "slow" for mark in marks)


def has_a_quick_test(path):
    """Tell whether a file has a test that is not marked as slow and asks for no real data."""
    module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
    if is_marked_slow(module):
        return False
    for name, function in inspect.getmembers(module, inspect.isfunction):
        needs_real_data = "real_data" in inspect.signature(function).parameters
        if name.startswith("test_") and not is_marked_slow(function) and not needs_real_data:
            return True
    return False


@pytest.mark.parametrize("package", PACKAGES)
def test_every_package_has_a_quick_test(package):
    pattern = TESTED_ELSEWHERE.get(package, f"{package}/test_*.py")
    files = sorted((ROOT / "tests").glob(pattern))
    assert any(has_a_quick_test(path) for path in files), f"tests/{pattern} has no quick test"
