"""The typed form of a check's `check.json`: what it found, for the pages that word it.

A *region* is a part of the scalp: see `eegemo.analysis.check.measures.REGIONS`. A subject's *class
difference* is their power in one class less that in another, in dB, in one band and region.
"""

import json
from pathlib import Path
from typing import Literal

from pydantic import Field

from eegemo.analysis.factors.results import FactorResult
from eegemo.core.atomic import write_json
from eegemo.core.errors import UserError
from eegemo.evaluation.summary import AccountEntry, StoredPart
from eegemo.experiment.advice import Advice

SUMMARY = "check.json"

Pattern = Literal["reversed", "absent", "apart"]


class ClassSpectrum(StoredPart):
    """One class's spectrum in one region: the mean over subjects of their median trials.

    Attributes:
        decibels: The power density in dB of 1 µV²/Hz, at each of `hertz`.
    """

    name: str
    region: str
    n_subjects: int
    hertz: list[int]
    decibels: list[float]


class UnlikeSubjects(StoredPart):
    """Subjects whose class difference is unlike the others'.

    Attributes:
        pattern: Their difference is the others' `reversed`, or is `absent`, or just lies `apart`.
        classes: The difference is the first class's power less the second's.
        subjects: The class difference of each subject who is named. They may be the majority.
        others: The class difference of each subject with whom they were compared.
    """

    pattern: Pattern
    classes: tuple[str, str]
    band: str
    region: str
    subjects: dict[str, float]
    others: dict[str, float]


class SubjectFault(StoredPart):
    """A reason to exclude a subject.

    Attributes:
        kind: No trial could be read (`unread`), the signal is `flat`, there are many
            `bad_electrodes`, the amplitude is too `strong` or `weak`, or there is much `muscle`.
        size: For `bad_electrodes`, their share. For `strong`, `weak` and `muscle`, how many times
            the subject differs from the median subject.
    """

    kind: Literal["unread", "flat", "bad_electrodes", "strong", "weak", "muscle"]
    size: float = 0.0


class UnusedColumns(StoredPart):
    """Columns that go with the class and are no factors, with the command that makes them so."""

    names: list[str]
    advice: Advice | None


class CheckedFactors(StoredPart):
    """Each factor's score with no model, as an audit would give it.

    Attributes:
        protocol: Describes the folds, which are an audit's leak-free ones.
        is_own_split: Whether those are the folds that training would use.
        column_results: The scores of the columns that `dataset.factors` does not name.
        unused_columns: Those of them that go with the class, other than the `unused_ratings`.
        unused_ratings: Those that go with the class, and may be further rating scales.
    """

    results: dict[str, FactorResult]
    protocol: str
    is_own_split: bool
    column_results: dict[str, FactorResult]
    unused_columns: UnusedColumns | None
    unused_ratings: UnusedColumns | None


class CheckSummary(StoredPart):
    """What a check found of the subjects, the classes and the factors.

    Attributes:
        has_signal: Whether any trial's signal was measured. Ready-made features have no signal.
        worth_excluding: The faults of each subject who has any. No class or score decides them.
        unlike_subjects: The clearest finding comes first. None if too few subjects have the signal
            of two classes to be compared.
        design_factors: The names of `Design.factors`, which need no folds. None if there are fewer
            than two classes.
        factors: None if the windows cannot be cut or split.
        cleaning_advice: The command that repairs electrodes or removes hum, where that is needed.
        exclusion_advice: The command that leaves out those who are `worth_excluding`.
        input: What was found, used and left out. Where training would stop, it is only a part.
        findings: A sentence or two on each topic, such as `Mains`. It is empty until `reporting`
            has written them.
    """

    has_signal: bool
    worth_excluding: dict[str, list[SubjectFault]]
    class_spectra: list[ClassSpectrum]
    unlike_subjects: list[UnlikeSubjects] | None
    design_factors: list[str] | None = None
    factors: CheckedFactors | None = None
    cleaning_advice: Advice | None = None
    exclusion_advice: Advice | None = None
    input: list[AccountEntry] = Field(default_factory=list)
    findings: dict[str, str] = Field(default_factory=dict)


def write_check_summary(folder: Path, summary: CheckSummary) -> None:
    """Write `check.json` into a claimed folder."""
    write_json(folder / SUMMARY, summary.to_dict())


def read_check_summary(folder: Path) -> CheckSummary | None:
    """Return what the check in this folder found, or None if the folder has no `check.json`."""
    path = folder / SUMMARY
    if not path.is_file():
        return None
    try:
        return CheckSummary.from_dict(json.loads(path.read_bytes()))
    except (OSError, ValueError) as error:
        raise UserError(
            f"{path} cannot be read ({error}). Move its folder away, and run eegemo check again."
        ) from error
