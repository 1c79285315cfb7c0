"""Ranking the bands, or the electrodes, by their importance.

Importance is the mean of three tests, each measured as `Measured.agreement`. Their weaknesses
differ:

- What is lost without the band or electrode. That misses whatever its neighbours share.
- What it gives alone. That misses what shows only against the others, and favours a quiet
  electrode at the edge of an effect.
- The trained model's reliance on it, which is greatest at the centre of an effect.

The intervals have Bonferroni's correction for all the bands and electrodes together. With a single
subject they are over trials, and hold for that subject alone.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from eegemo.analysis.explain.cuts import CutAnswers
from eegemo.analysis.explain.facts import Ranked
from eegemo.analysis.explain.scoring import Answers, Measured, Scoring
from eegemo.analysis.explain.variants import Cut, Variants


class Candidate(NamedTuple):
    """A band or an electrode, and the two cuts that test it."""

    name: str
    without: Cut
    alone: Cut


def band_candidates(variants: Variants) -> list[Candidate]:
    """Return the bands that can be left out."""
    candidates = []
    for number, name in enumerate(variants.band_names):
        without = Cut("without", bands=_all_but(number, len(variants.bands)))
        candidates.append(Candidate(name, without, Cut("alone", bands=(number,))))
    return candidates


def electrode_candidates(variants: Variants) -> list[Candidate]:
    """Return the electrodes that can be left out."""
    if not variants.has_electrodes:
        return []
    channels = variants.layout.channels
    candidates = []
    for number, name in enumerate(channels):
        without = Cut("without", channels=_all_but(number, len(channels)))
        candidates.append(Candidate(str(name), without, Cut("alone", channels=(number,))))
    return candidates


def _all_but(number: int, count: int) -> tuple[int, ...]:
    """Return the numbers below `count`, without `number`."""
    return tuple(other for other in range(count) if other != number)


class _Tests(NamedTuple):
    """The three tests of a candidate. The first two are None where they could not be run."""

    without: Measured | None
    alone: Measured | None
    reliance: np.ndarray | float


def rank(
    candidates: Sequence[Candidate],
    by_cut: Mapping[Cut, CutAnswers],
    whole_answers: Answers,
    scoring: Scoring,
    n_comparisons: int,
    faulty_names: Collection[str] = (),
) -> list[Ranked]:
    """Return the candidates with their scores, the most important first.

    Args:
        by_cut: The answers with each candidate's two cuts.
        whole_answers: The answers with the whole feature.
        n_comparisons: How many bands and electrodes there are in all, which widens the intervals.
        faulty_names: These come last, whatever they score.
    """
    whole = scoring.measure(whole_answers)
    rows = []
    window_importance = {}
    for candidate in candidates:
        if len(candidates) == 1:  # without it nothing is left, and alone it is the whole
            tests = _Tests(without=scoring.guessing(), alone=whole, reliance=whole.agreement)
        else:
            tests = _measure_tests(candidate, by_cut, whole_answers, scoring)
        window_importance[candidate.name] = _window_importance(tests, whole)
        importance, bounds = scoring.estimate(window_importance[candidate.name], n_comparisons)

        lost = None
        if tests.without:
            lost = scoring.change(whole.hits - tests.without.hits, n_comparisons)
        alone = None
        if tests.alone:
            alone = scoring.accuracy(tests.alone.hits, n_comparisons)
        row = Ranked(
            name=candidate.name,
            importance=importance,
            ci95=bounds,
            lost=lost,
            alone=alone,
            behind_first=False,
        )
        rows.append(row)

    rows.sort(key=lambda row: (row.name in faulty_names, -row.importance))
    return _with_leads_tested(rows, window_importance, scoring)


def _measure_tests(
    candidate: Candidate, by_cut: Mapping[Cut, CutAnswers], whole_answers: Answers, scoring: Scoring
) -> _Tests:
    """Measure the answers without a candidate and with it alone, and the models' reliance."""
    without = by_cut[candidate.without]
    alone = by_cut[candidate.alone]
    return _Tests(
        without=scoring.measure(without.answers) if without.answers else None,
        alone=scoring.measure(alone.answers) if alone.answers else None,
        reliance=scoring.reliance(whole_answers, without.withheld) if without.withheld else 0,
    )


def _window_importance(tests: _Tests, whole: Measured) -> np.ndarray:
    """Return each test window's part in the importance. A test that could not run gives zero."""
    zeros = np.zeros_like(whole.agreement)
    lost = whole.agreement - tests.without.agreement if tests.without else zeros
    alone = tests.alone.agreement if tests.alone else zeros
    return (lost + alone + tests.reliance) / 3


def _with_leads_tested(
    rows: Sequence[Ranked], window_importance: Mapping[str, np.ndarray], scoring: Scoring
) -> list[Ranked]:
    """Set `behind_first` in each row, by a paired test against the first row's importance."""
    # Any of them might have come first, so every pair counts as a comparison.
    n_pairs = max(1, math.comb(len(rows), 2))
    tested_rows = []
    for row in rows:
        lead = window_importance[rows[0].name] - window_importance[row.name]
        _, bounds = scoring.estimate(lead, n_pairs)
        tested_rows.append(row.replace(behind_first=bool(bounds and bounds[0] > 0)))
    return tested_rows
