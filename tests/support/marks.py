"""Keeping a few cases of a slow test among the quick tests."""

import pytest


def slow_except(quick_cases, cases):
    """Return `cases` for `parametrize`, with all but the `quick_cases` marked as slow."""
    assert set(quick_cases) <= set(cases)
    return [
        case if case in quick_cases else pytest.param(case, marks=pytest.mark.slow)
        for case in cases
    ]
