"""The typed form of `audit.json`.

The fields of each `StoredPart` are the stored keys, in their stored order. Every score is a
balanced accuracy, as a fraction.
"""

from typing import Any, Literal, NamedTuple, Self

from pydantic import Field

from eegemo.analysis.factors.results import FactorResult
from eegemo.evaluation.summary import StoredPart
from eegemo.experiment.advice import Advice

# The format of the `audit.json` that this release writes.
AUDIT_FORMAT = 4
# A finished audit of one of these formats keeps its verdict. One of another is made again.
REUSED_AUDIT_FORMATS = (3, AUDIT_FORMAT)
# These factors' scores also have keys of their own, such as `order_only`.
FACTORS_WITH_KEYS = ("stimulus", "order", "length", "eyes", "muscle")


class PermutationDetails(StoredPart):
    """How a permutation test was made.

    Attributes:
        unit: What the labels were permuted between; see `Exchange.name`.
        retrained: Whether the models were trained anew for each permutation.
        exact: False if cross-validated predictions were held fixed.
        scores: The score under each permutation.
        untestable: Why there are no scores, so that p is 1. It is `design` if nothing can be
            exchanged, and `time` if only retraining would do, and that was not allowed.
    """

    unit: str
    retrained: bool
    exact: bool
    scores: list[float]
    untestable: Literal["design", "time"] | None


class ArtefactDetails(StoredPart):
    """How the eyes, the muscles or the inner electrodes were scored. Only what applies is stored.

    Attributes:
        reason: Why there is no score.
        p_value: That of the score against chance.
        measures: For the eyes or the muscles, the names of the band powers that were used.
        ci95: For the inner electrodes, their score's interval. A single subject has none.
        electrodes: The names of the inner electrodes.
    """

    reason: str | None = None
    p_value: float | None = None
    measures: list[str] = Field(default_factory=list)
    ci95: list[float] | None = None
    electrodes: list[str] = Field(default_factory=list)


class ArtefactScore(NamedTuple):
    """The score of the inner electrodes, or None if there can be none."""

    score: float | None
    details: ArtefactDetails

    @classmethod
    def missing(cls, reason: str) -> Self:
        """Return an absent score, with the reason for its absence."""
        return cls(None, ArtefactDetails(reason=reason))


class AuditResults(StoredPart):
    """Everything in `audit.json`. The names, `chance` and the flags are the leak-free run's.

    Attributes:
        window_split: The score with shuffled windows.
        sound_split: The score on the leak-free split.
        noise_window_split: Like `noise_sound_split`, that split's score on the noise twin.
        stimulus_only: Like `order_only` and `length_only`, the score of that factor without EEG.
            None if the data lack the factor.
        noise_beats_chance: Whether the noise twin beats chance on the leak-free split.
        goes_with_class: The factors of the study's design that are confounded with the class.
        avoided_leaks: The keys of `LEAKS` that the user's own configuration has, and the audit's
            leak-free one does not.
        p_value: The p-value of the leak-free score against chance.
        same_stimulus_on_both_sides: Whether the leak-free split trains and tests on one stimulus.
        sound_protocol: The leak-free split in words. `window_protocol` is the shuffled one.
        settings: The `audit.*` keys.
        artefacts: For `eyes_only`, `muscle_only` and `central_only`, how the score was made.
        factors: What was found of each factor, by its name.
        columns_digest: A checksum of the user's own factors, which no run's data digest covers.
        confounds: What could explain the leak-free score.
        advice: A command for each finding that one can help; see `audit_remedies`.
        verdict: The findings in sentences. It is empty until `reporting` has written them.
    """

    format: int
    dataset: str
    feature: str
    model: str
    chance: float
    simulated: bool
    transductive: bool
    same_stimuli: bool | None
    adaptive: bool = False
    smoothing_seconds: float
    window_split: float
    sound_split: float
    noise_window_split: float
    noise_sound_split: float
    stimulus_only: float | None
    order_only: float | None
    length_only: float | None
    noise_beats_chance: bool
    goes_with_class: list[str]
    avoided_leaks: list[str]
    p_value: float
    same_stimulus_on_both_sides: bool
    sound_protocol: str
    window_protocol: str
    command: str
    settings: dict[str, Any]
    permutation: PermutationDetails
    eyes_only: float | None
    muscle_only: float | None
    central_only: float | None
    artefacts: dict[str, ArtefactDetails]
    factors: dict[str, FactorResult] = Field(default_factory=dict)
    columns_digest: str | None = None
    confounds: list[str]
    advice: dict[str, Advice] = Field(default_factory=dict)
    verdict: list[str] = Field(default_factory=list)

    @property
    def central(self) -> ArtefactScore:
        """The score of the inner electrodes, with its details."""
        return ArtefactScore(self.central_only, self.artefacts["central_only"])

    @property
    def all_factors(self) -> dict[str, FactorResult]:
        """`factors`, or for an audit of release 0.3 the scores that it had."""
        if self.factors:
            return self.factors
        return {
            name: FactorResult(
                score=getattr(self, f"{name}_only"),
                p_value=None,
                is_confound=name in self.confounds,
            )
            for name in FACTORS_WITH_KEYS
        }
