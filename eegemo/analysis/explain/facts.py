"""The typed form of `explain.json`.

Each class is one part of that file, and its fields are the stored keys, in their stored order.
Scores are fractions. Every `ci95` is the low and the high end of a 95% interval, or None where too
few subjects, trials or stimuli were tested to give one.
"""

from typing import Any, Literal

from pydantic import Field

from eegemo.analysis.audit_summary import PermutationDetails
from eegemo.evaluation.summary import Results, StoredPart
from eegemo.experiment.advice import Advice

EXPLANATION_FORMAT = 1
# A loss of balanced accuracy below this does not matter. A smaller set of electrodes that loses
# less will do, and more subjects who would gain less "help little".
TOLERANCE = 0.02

RankedKind = Literal["bands", "electrodes"]
RANKED_KINDS: tuple[RankedKind, ...] = ("bands", "electrodes")


class Accuracy(StoredPart):
    """A balanced accuracy, or a paired difference between two of them."""

    balanced_accuracy: float
    ci95: list[float] | None


class Ranked(StoredPart):
    """How much one band or electrode matters.

    Attributes:
        name: Such as `13-20` for a band in Hz, or `P3`.
        importance: In Fisher's z, where 0 is no effect. See `ranking`.
        lost: How much the score falls without it. None if the feature or the model needs it.
        alone: The score with only this one. None if the feature or the model needs more.
        behind_first: Whether it is shown to matter less than the first in the ranking.
    """

    name: str
    importance: float
    ci95: list[float] | None
    lost: Accuracy | None
    alone: Accuracy | None
    behind_first: bool

    @property
    def is_above_zero(self) -> bool:
        """Whether the whole interval of its importance is. `Facts.supported` asks for more."""
        return self.ci95 is not None and self.ci95[0] > 0


class FaultyElectrode(StoredPart):
    """An electrode that had this `fault` in this `share` of the windows. See `faulty`.

    Attributes:
        goes_with_class: Whether that happened more often in one class than in another.
    """

    name: str
    fault: Literal["interpolated", "flat"]
    share: float
    goes_with_class: bool


class Method(StoredPart):
    """How the bands and electrodes were left out.

    Attributes:
        retrained: Whether a model was trained anew for each.
        bands: Whether the feature's `planes` were dropped, or the signal was `filtered`.
        electrodes: Whether the feature's values were `cut`, or the signal was `silenced`.
        alone_has_links: Whether an electrode alone stood for its pairs with all the others.
        has_signal: False for ready-made features, which cannot be computed again.
    """

    retrained: bool
    bands: Literal["planes", "filtered"] | None
    electrodes: Literal["cut", "silenced"] | None
    alone_has_links: bool
    has_signal: bool
    intervals_over: Literal["subjects", "trials"]


class ElectrodePoint(StoredPart):
    """The score with so many `electrodes`, which each fold chose on its own training set.

    Attributes:
        lost: The score with all the electrodes, minus this score. None for the last point.
        channels: So many electrodes from the top of the folds' pooled order.
    """

    electrodes: int
    balanced_accuracy: float
    ci95: list[float] | None
    lost: Accuracy | None
    channels: list[str]


class ChannelSet(StoredPart):
    """The score of a named set, such as `emotion4`, without the sites that the montage `lacks`."""

    name: str
    electrodes: int
    lacks: list[str]
    balanced_accuracy: float
    ci95: list[float] | None
    lost: Accuracy


class Selection(StoredPart):
    """How the electrodes were chosen.

    Attributes:
        feature: The name of the feature that they were chosen on.
        is_enough: Whether some smaller set lost less than `TOLERANCE` within the training sets.
        orders: By fold name, all the electrodes, the most useful first and the faulty ones last.
        count: The size of the smallest set that will do, or else of the largest that was scored.
    """

    feature: str
    is_enough: bool
    orders: dict[str, list[str]]
    count: int | None = None


class SubjectPoint(StoredPart):
    """The score of a model that was trained on so many `subjects`.

    Attributes:
        lost: The score with all the training subjects, minus this score. None for the last point.
    """

    subjects: int
    balanced_accuracy: float
    ci95: list[float] | None
    lost: Accuracy | None


class Differences(StoredPart):
    """How the classes differ in one `measure`, such as log power, at each band and electrode.

    Attributes:
        contrasts: The classes that are compared, such as `task − rest`.
        planes: The bands' names in the measure.
        bands: The same bands' names in the ranking, such as `13-20`.
        d: Cohen's d, shaped (contrasts, planes, electrodes).
        certain: For each of those, whether p ≤ 0.05 with Bonferroni's correction for all of them.
            It is never true of a faulty electrode.
    """

    measure: str
    contrasts: list[str]
    planes: list[str]
    bands: list[str]
    d: list[list[list[float]]]
    certain: list[list[list[bool]]]


class Link(StoredPart):
    """How the classes differ in one pair of electrodes. `Differences` explains the fields."""

    contrast: str
    plane: str
    source: str = Field(alias="from")
    target: str = Field(alias="to")
    d: float
    certain: bool


class Links(StoredPart):
    """Of the `n_links` of one connectivity measure, the `strongest` in each contrast."""

    measure: str
    directed: bool
    contrasts: list[str]
    planes: list[str]
    n_links: int
    strongest: list[Link]


class NextSteps(StoredPart):
    """The commands to advise. Each is None if it is not called for, or could not be followed."""

    exact_test: Advice | None = None
    audit: Advice | None = None
    retraining: Advice | None = None
    fewer_electrodes: Advice | None = None


class Facts(StoredPart):
    """Everything in `explain.json`. A field with a default is absent from release 0.3's.

    Attributes:
        at_chance: Whether the whole feature's score is not shown to beat `chance`.
        p_value: That score's, from the test that an audit makes. `permutation` says how.
        looks_like: Which of `eyes` and `muscle` are strong where a leading finding lies.
        cautions: Like `findings`, these are sentences. The analysis leaves both to reporting.
        bands: Like `electrodes`, the most important first, and the faulty electrodes last. Empty
            if they cannot be told.
        channels: The electrodes to use: those of the chosen set that are `supported`, if they do.
        learning_protocol: The split of the learning curve, in words.
        run: What `results.json` would hold for the whole feature.
        digest: The digest of the windows, followed by the digest of the model's code.
    """

    format: int
    at_chance: bool
    looks_like: list[str]
    cautions: list[str] = Field(default_factory=list)
    findings: list[str] = Field(default_factory=list)
    balanced_accuracy: float
    ci95: list[float] | None
    chance: float
    bands: list[Ranked]
    electrodes: list[Ranked]
    method: Method
    electrode_curve: list[ElectrodePoint]
    channel_sets: list[ChannelSet]
    channels: list[str] | None
    selection: Selection | None
    learning_curve: list[SubjectPoint]
    learning_protocol: str | None
    differences: Differences | None
    links: list[Links]
    run: Results
    config: dict[str, Any]
    digest: str
    p_value: float | None = None
    permutation: PermutationDetails | None = None
    faulty_electrodes: list[FaultyElectrode] = Field(default_factory=list)
    advice: NextSteps = Field(default_factory=NextSteps)

    def ranking(self, kind: RankedKind) -> list[Ranked]:
        """Return the bands or the electrodes, the most important first."""
        return self.bands if kind == "bands" else self.electrodes

    def supported(self, kind: RankedKind) -> list[Ranked]:
        """Return the bands or electrodes that are shown to matter. No other may be said to."""
        if self.at_chance:
            return []
        rows = [row for row in self.ranking(kind) if row.is_above_zero]
        return [row for row in rows if row.name not in self.faulty_names]

    @property
    def faulty_names(self) -> list[str]:
        """The electrodes that were interpolated or flat."""
        return [electrode.name for electrode in self.faulty_electrodes]

    @property
    def has_electrode_curve(self) -> bool:
        """Whether some smaller set was scored, besides all the electrodes."""
        return len(self.electrode_curve) > 1

    @property
    def has_learning_curve(self) -> bool:
        """Whether some smaller group was trained on, besides all the subjects."""
        return len(self.learning_curve) > 1

    def to_dict(self) -> dict[str, Any]:
        """Return the stored form, in which a link's ends are `from` and `to`."""
        return self.model_dump(exclude_unset=True, by_alias=True)
