"""Each class's spectrum, and the subjects whose class difference is unlike the others'.

A subject's *class difference* is the power of their median trial of one class less that of another
class, in dB. There is one for each *measure*, which is a band in a region of the scalp.

`trials` is a table of the form that `eegemo.analysis.check.trials` describes. A table of *powers*
has a row for each trial, indexed by subject and class, and a column for each (region, band).
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from eegemo.analysis.check.measures import FREQUENCIES, REGIONS
from eegemo.analysis.check.summary import ClassSpectrum, Pattern, UnlikeSubjects
from eegemo.analysis.check.two_groups import TwoGroups, find_two_groups

# Each band's first and last frequency, in Hz. Below them, blinks and drift outweigh the brain.
BANDS = {"theta": (4, 7), "alpha": (8, 13), "beta": (14, 30), "gamma": (31, 45)}
# Fewer subjects cannot show what is usual.
MIN_SUBJECTS = 8

# Two groups must be this many times likelier than one, for each difference that was searched.
_MIN_ODDS = 30
# A subject is named only if the others' difference is this many of the subject's standard errors
# from their own. That spares a subject who has few trials of a class.
_MIN_STANDARD_ERRORS = 3
# If a lower share of the subjects shows a difference, it is they who are unlike the others.
_MIN_SHARE_WITH_EFFECT = 0.2
# A difference counts as absent beside another if it is under this share of the other's size.
_MAX_ABSENT_RATIO = 0.25
_DECIMALS = 2


class _Difference(NamedTuple):
    """One class difference of every subject who has it. An unknown standard error is NaN."""

    classes: tuple[str, str]
    region: str
    band: str
    decibels: pd.Series
    standard_errors: pd.Series


def regional_spectra(trials: pd.DataFrame) -> pd.DataFrame:
    """Return a row for each region of each trial that has a class, with `FREQUENCIES` as columns.

    The index holds the `region`, `subject` and `class`, and the trial's `row` in `trials`.
    """
    labelled = trials.dropna(subset=["class", "regional_spectra"])
    keys = []
    spectra = []
    for row, trial in labelled[["subject", "class", "regional_spectra"]].iterrows():
        for region, spectrum in trial["regional_spectra"].items():
            keys.append((region, trial["subject"], trial["class"], row))
            spectra.append(spectrum)
    index = pd.MultiIndex.from_tuples(keys, names=["region", "subject", "class", "row"])
    return pd.DataFrame(spectra, index=index, columns=FREQUENCIES, dtype=float)


def class_spectra(spectra: pd.DataFrame, classes: Sequence[str]) -> list[ClassSpectrum]:
    """Pool the `regional_spectra` by region and class. Each subject counts alike."""
    subject_spectra = spectra.groupby(["region", "class", "subject"]).median()
    spectra_by_key = dict(list(subject_spectra.groupby(["region", "class"])))
    pooled = []
    for region, name in itertools.product(REGIONS, classes):
        if (region, name) not in spectra_by_key:
            continue
        of_subjects = spectra_by_key[region, name]
        # A frequency that some subject's rate cannot show is left out, or the mean would jump.
        mean = of_subjects.mean(skipna=False).dropna()
        spectrum = ClassSpectrum(
            name=name,
            region=region,
            n_subjects=len(of_subjects),
            hertz=mean.index.tolist(),
            decibels=mean.round(_DECIMALS).tolist(),
        )
        pooled.append(spectrum)
    return pooled


def band_powers(spectra: pd.DataFrame) -> pd.DataFrame:
    """Turn the `regional_spectra` into a table of powers, in dB of 1 µV²."""
    densities = 10 ** (spectra / 10)
    powers = {}
    for band, (low, high) in BANDS.items():
        powers[band] = 10 * np.log10(densities.loc[:, low:high].sum(axis=1, skipna=False))
    by_region = pd.DataFrame(powers).unstack("region").swaplevel(axis=1)
    return by_region.droplevel("row")


def find_unlike_subjects(
    powers: pd.DataFrame, classes: Sequence[str]
) -> list[UnlikeSubjects] | None:
    """Name the subjects who stand apart. Return None if too few subjects can be compared.

    Those who are named are set aside, and the rest are searched again. So nobody is named twice.
    """
    differences = _class_differences(powers, classes)
    if not differences:
        return None
    min_evidence = math.log(_MIN_ODDS * len(differences))
    findings = []
    named: list[str] = []
    while finding := _clearest_finding(differences, named, min_evidence):
        findings.append(finding)
        named += finding.subjects
    return findings


def _class_differences(powers: pd.DataFrame, classes: Sequence[str]) -> list[_Difference]:
    """Return the difference of each pair of classes in each measure, if enough subjects have it."""
    cells = powers.groupby(["class", "subject"], sort=False)
    medians = cells.median()
    # The trials of all subjects and classes are taken to scatter alike.
    squared_errors = cells.var().mean() / cells.count()
    measured = [name for name in classes if name in medians.index]
    differences = []
    for first, second in itertools.combinations(measured, 2):
        decibels = medians.loc[first] - medians.loc[second]
        standard_errors = np.sqrt(squared_errors.loc[first] + squared_errors.loc[second])
        for region, band in powers.columns:
            known = decibels[region, band].dropna()
            if len(known) >= MIN_SUBJECTS:
                errors = standard_errors[region, band]
                differences.append(_Difference((first, second), region, band, known, errors))
    return differences


def _clearest_finding(
    differences: Sequence[_Difference], named: Sequence[str], min_evidence: float
) -> UnlikeSubjects | None:
    """Return the finding with the most evidence, among the subjects who are not yet `named`."""
    clearest = None
    for difference in differences:
        if named:
            remaining = difference.decibels.drop(named, errors="ignore")
            difference = difference._replace(decibels=remaining)
        if len(difference.decibels) < MIN_SUBJECTS:
            continue
        groups = find_two_groups(difference.decibels.to_numpy(), min_evidence)
        if groups is None:
            continue
        finding = _finding_of(difference, groups)
        if finding.subjects:
            clearest = finding
            min_evidence = groups.evidence
    return clearest


def _finding_of(difference: _Difference, groups: TwoGroups) -> UnlikeSubjects:
    """Decide which of two groups is the unlike one, and keep those of it who clearly are."""
    decibels = difference.decibels
    unlike, usual = sorted([decibels[~groups.is_high], decibels[groups.is_high]], key=len)
    pattern = _pattern_of(unlike, usual)
    # Where the labels may be wrong for most subjects, it is the larger group that lacks the effect.
    is_more_than_a_few = len(unlike) >= _MIN_SHARE_WITH_EFFECT * len(decibels)
    if _pattern_of(usual, unlike) == "absent" and is_more_than_a_few:
        unlike, usual = usual, unlike
        pattern = "absent"

    distances = (unlike - usual.median()).abs()
    could_be_noise = distances < _MIN_STANDARD_ERRORS * difference.standard_errors[unlike.index]
    return UnlikeSubjects(
        pattern=pattern,
        classes=difference.classes,
        band=difference.band,
        region=difference.region,
        subjects=unlike[~could_be_noise].round(_DECIMALS).to_dict(),
        others=usual.round(_DECIMALS).to_dict(),
    )


def _pattern_of(unlike: pd.Series, usual: pd.Series) -> Pattern:
    """Say how one group's class differences relate to another's."""
    size = abs(unlike.median())
    usual_size = abs(usual.median())
    if size < _MAX_ABSENT_RATIO * usual_size:
        return "absent"
    is_opposite = unlike.median() * usual.median() < 0
    if is_opposite and usual_size >= _MAX_ABSENT_RATIO * size:
        return "reversed"
    return "apart"
