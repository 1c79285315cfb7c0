"""What was found of one factor, as `audit.json` stores it under `factors`."""

from pydantic import Field

from eegemo.evaluation.summary import StoredPart


class HeldFixed(StoredPart):
    """The model's score with a factor held fixed.

    Attributes:
        share: How much of the model's lead over chance the factor could explain, from 0 to 1.
        score: The model's balanced accuracy without that share.
        p_value: Of the test that the model still beats chance. It is None if the factor gives the
            class away, so that no windows are left to compare.
        known: The share of the windows whose value is known. Only they were compared.
    """

    share: float
    score: float
    p_value: float | None
    known: float = 1.0


class FactorResult(StoredPart):
    """A factor's balanced accuracy with no EEG, and what follows from it.

    Attributes:
        score: None if the factor is not known.
        reason: Why it is not known, or why its test cannot show anything.
        p_value: Of that score against chance.
        goes_with_class: Whether that test holds, once the number of factors is allowed for.
        aspects: The aspects of the factor that predict the class, such as `trend` or `rate`.
        held_fixed: Given where a model was judged, and the factor's own p is at most 0.05.
        is_confound: Whether the model's score cannot be told from the factor's doing.
        only_jointly: Whether it is a confound only together with other factors.
    """

    score: float | None
    p_value: float | None
    reason: str | None = None
    goes_with_class: bool = False
    aspects: list[str] = Field(default_factory=list)
    held_fixed: HeldFixed | None = None
    is_confound: bool = False
    only_jointly: bool = False
