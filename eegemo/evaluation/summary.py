"""The typed form of a run's `results.json`.

Each class is one part of that file, and its fields are the stored keys, in their stored order.
A run of an older format is upgraded before it gets here, so code may rely on every field.
Scores are fractions, and not percentages.

A *pool* is all test windows scored together, where subjects cannot be scored one by one.
A *factor* is something other than the EEG that is known of a trial, such as its session.
A *block* of features is one feature's array for a window.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from statistics import fmean
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from eegemo.evaluation.flags import Flags
from eegemo.experiment.advice import Advice

# The name of each trial's stimulus, by subject, then session, then trial.
Stimuli = dict[str, dict[str, dict[str, str]]]

# A network has fitted its training set from this balanced accuracy on. It is short of 100%, since
# weight decay and wrong labels keep a sound network from answering every window.
MIN_FITTED_SCORE = 0.9


class StoredPart(BaseModel):
    """A frozen part of `results.json`, which goes to and from its stored form."""

    # Keys without a field are kept, so that nothing is lost on the way through.
    # Validators are built at their first use, so that a command starts sooner.
    model_config = ConfigDict(frozen=True, extra="allow", defer_build=True, protected_namespaces=())

    @classmethod
    def from_dict(cls, values: Any) -> Self:
        """Check the stored form, and raise a `ValueError` that names the first faulty key."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            fault = error.errors()[0]
            key = ".".join(str(name) for name in fault["loc"])
            raise ValueError(f"{key}: {fault['msg']}") from error

    def to_dict(self) -> dict[str, Any]:
        """Return the stored form, without the fields that were never set.

        A field that was set is stored even if its value equals the default.
        """
        return self.model_dump(exclude_unset=True)

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with these fields changed."""
        return self.from_dict(self.to_dict() | changes)


class Score(StoredPart):
    """One metric's mean over subjects.

    Attributes:
        std: The spread over subjects. A pool and a single subject have none.
        ci95: The low and the high end of its 95% interval. A single subject has none.
    """

    mean: float
    std: float | None
    ci95: list[float] | None


class OptionalScore(StoredPart):
    """A `Score` that a run may lack, in which case all three values are None."""

    mean: float | None
    std: float | None
    ci95: list[float] | None


class Metrics(StoredPart):
    """Every metric of one set of predictions.

    Attributes:
        roc_auc: It is undefined where a saved model was tested on a single class.
        kappa: Like `roc_auc`, it is unknown for an older run's validation data.
    """

    accuracy: Score
    balanced_accuracy: Score
    macro_f1: Score
    roc_auc: OptionalScore
    kappa: OptionalScore

    def by_name(self) -> dict[str, Score | OptionalScore]:
        """Return each metric's score under its name, for code that goes through all of them."""
        return dict(self)


class PooledMetrics(StoredPart):
    """The scores of all test windows together, whichever subject they are of."""

    accuracy: float
    balanced_accuracy: float
    macro_f1: float


class SubjectScores(StoredPart):
    """One subject's scores on their test windows, and with `trial_` on their test trials.

    Attributes:
        scored: Whether they have enough test windows and classes to count in the run's mean.
        majority_accuracy: What always answering with the commonest class would get for them.
    """

    subject: str
    scored: bool
    n_windows: int
    n_trials: int
    majority_accuracy: float
    accuracy: float
    balanced_accuracy: float
    macro_f1: float
    roc_auc: float | None
    kappa: float | None
    trial_accuracy: float
    trial_balanced_accuracy: float
    trial_macro_f1: float
    trial_roc_auc: float | None
    trial_kappa: float | None


class Scores(StoredPart):
    """The fields of `Results` that follow from a table of predictions.

    Attributes:
        majority_accuracy: The accuracy of always answering with the commonest class.
        chance: The best balanced accuracy that a model can get without looking at the EEG.
        metrics: The scores of the windows.
        trial_metrics: The scores of the trials, each answered by its windows' mean probability.
        pooled_metrics: The scores of all windows together, as some papers give them.
        scored_over: `people` for a mean over subjects, and `pool` for all windows together.
        interval_method: A sentence on how the intervals were made; None if there are none.
        per_subject: The tested subjects, in natural order.
        never_predicted: The classes that were tested and were never an answer.
    """

    majority_accuracy: float
    chance: float
    metrics: Metrics
    trial_metrics: Metrics
    pooled_metrics: PooledMetrics
    scored_over: Literal["people", "pool"]
    interval_method: str | None
    per_subject: list[SubjectScores]
    never_predicted: list[str]


class ClassCount(StoredPart):
    """How much of the data has one class."""

    trials: int
    windows: int


class Shares(StoredPart):
    """The shares of the models' windows that trained, validated and tested. They sum to 1."""

    train: float
    validation: float
    test: float


class LeftOut(StoredPart):
    """A trial that was not used, or a whole subject if it names no trial."""

    subject: str
    session: str | None = None
    trial: int | None = None
    reason: str


class BadElectrode(StoredPart):
    """An electrode that was bad for a `share` of one session's time."""

    subject: str
    session: str
    channel: str
    reason: str
    share: float
    repaired: bool


class LostWindows(StoredPart):
    """How many of a class's `windows` were lost to each cause, and the `share` lost in all."""

    windows: int
    rejected: int
    bad_electrode: int
    annotated: int
    share: float


class Cleaning(StoredPart):
    """The values of the keys `reference`, `repair` and `reject`, and what the cleaning found.

    Attributes:
        flat_references: The electrodes that were flat because they were the recording's reference.
        lost: For each class, the windows that were left out.
        lost_unequally: Whether one class lost more windows than another.
        repaired_unequally: The electrodes that were interpolated more often in one class.
    """

    reference: str | list[str] | None
    repair: bool
    reject: float | Literal["auto"] | None
    flat_references: list[str]
    bad_electrodes: list[BadElectrode]
    trials_repaired: int
    lost: dict[str, LostWindows]
    lost_unequally: bool
    repaired_unequally: list[str]


class PublishedFigure(StoredPart):
    """The accuracy that a paper reports for the run's data set, method and protocol.

    Attributes:
        trial_counts: The paper's number of trials in each class, if it states them.
    """

    accuracy: float
    std: float | None
    citation: str
    n_subjects: int
    trial_counts: dict[str, int] | None


class TrainingFit(StoredPart):
    """How well a fold's network, in evaluation mode, answers a sample of its training windows.

    Attributes:
        n_windows: The size of the sample.
        balanced_accuracy: The score of the weights that were kept and tested.
        last_balanced_accuracy: The score of the last epoch's weights, where training ran to its
            end and validation chose an earlier epoch.
        epochs: How many epochs ran.
        stopped_early: Whether training ended because the validation score no longer improved.
    """

    n_windows: int
    balanced_accuracy: float
    last_balanced_accuracy: float | None
    epochs: int
    stopped_early: bool

    @property
    def best_score(self) -> float:
        """The higher of the two scores, which shows how far training came."""
        return max(self.balanced_accuracy, self.last_balanced_accuracy or 0.0)

    @property
    def falls_short(self) -> bool:
        """Whether training ran out before the network had fitted. Early stopping is on purpose."""
        return not self.stopped_early and self.best_score < MIN_FITTED_SCORE


@dataclass(frozen=True)
class Underfitting:
    """The finding that a run's networks have not fitted their training sets.

    Attributes:
        n_short: The networks that fall short.
        n_measured: The networks whose fit was measured.
        balanced_accuracy: The mean score on their training windows of those that fall short.
        epochs: The most epochs that one of those had.
    """

    n_short: int
    n_measured: int
    balanced_accuracy: float
    epochs: int


class ValidationSet(StoredPart):
    """What one fold's model was validated on.

    Attributes:
        n_windows: 0 if it was not validated.
        unit: What was set aside whole, such as `trial`. None if nothing was, or if the model
            cross-validated its training set.
        n_groups: How many of that unit validated, among the `of_groups` that trained or validated.
    """

    n_windows: int
    unit: str | None = None
    n_groups: int = 0
    of_groups: int = 0


class FoldSummary(StoredPart):
    """One fold's sizes in windows, its time, and the epoch or settings that its model chose.

    Attributes:
        training_fit: None for a classical model, a saved model and older runs.
        validation: None for older runs.
        device: As in `Results`. None for a fold that an earlier release trained.
    """

    name: str
    n_train: int
    n_test: int
    seconds: float
    chosen: dict[str, Any]
    validation: ValidationSet | None = None
    training_fit: TrainingFit | None = None
    device: str | None = None


def devices_of(folds: Iterable[FoldSummary]) -> str | None:
    """Return `Results.device` for these folds, or None if none of them recorded its device."""
    labels = dict.fromkeys(fold.device for fold in folds)
    if not any(labels):
        return None
    return " and ".join(label or "an unrecorded device" for label in labels)


class LostHits(StoredPart):
    """How many right answers each test subject loses when one subject is not trained on.

    Attributes:
        without: The training subjects.
        counts: By test subject and then class, a number of windows for each of `without`.
    """

    without: list[str]
    counts: dict[str, dict[str, list[int]]]


class AccountEntry(StoredPart):
    """A group of the input's files, rows, columns, channels or trials; see `core.account`."""

    kind: str
    where: str
    used: bool
    reason: str
    count: int
    names: list[str]

    @classmethod
    def all_of(cls, stored: Iterable[Any]) -> list[Self]:
        """Return the entries of an account's stored form."""
        return [cls.from_dict(entry) for entry in stored]


class RunningFacts(StoredPart):
    """How `normalize=running` met the test subjects; see `experiment.running_traps`.

    Attributes:
        order: That of their trials. It is `numbered` where the recorded one is unknown.
        sessions: The sessions as they were taken, if their names do not tell their order.
        faded_share: The share of the test windows whose class was mostly centred away.
    """

    order: Literal["recorded", "numbered", "random"]
    sessions: list[str]
    faded_share: float


class Timings(StoredPart):
    """How long the features took, and the sum of the folds' times."""

    features_seconds: float
    training_seconds: float


class Pretraining(StoredPart):
    """The data that a network had been trained on before this run fine-tuned it."""

    dataset: str
    n_subjects: int


class ScoredModel(StoredPart):
    """The saved model that `eegemo score` tested.

    Attributes:
        dataset: The data set that it was trained on.
        classes: The model's class for each class of the data; None for one that was left out.
        trained_on_people: The tested subjects whom it was trained on.
        trained_on_trials: The tested trials that it was trained on.
    """

    path: str
    dataset: str
    classes: dict[str, str | None]
    trained_on_people: list[str]
    trained_on_trials: list[dict[str, Any]]


class Results(StoredPart):
    """Everything in a run's `results.json`. The fields that hold scores are as in `Scores`.

    Attributes:
        format: The format in which the run was written, even after it is upgraded.
        model_code: A digest of the user's own network, loss or estimator, if there is one.
        simulated: The flag that the data are not real EEG.
        leaky: The flag that the split lets a model score without recognising the classes.
        transductive: The flag that the test windows were used before the test, without labels.
        same_stimuli: The flag that stimuli which give the class away are in training and in test.
            It is None for an older run that did not record it.
        adaptive: The flag that the scaling followed each test subject through their windows.
        pooled_metrics: None for an older run, which did not store them.
        validation_metrics: Scores from within the training sets; None if a fold has none.
        protocol: A text that describes the split, with any calibration and smoothing.
        input_shapes: The shape of each block of a window's features.
        shared_by_both_sides: Which of `subject` and `stimulus` are in training and in test.
        goes_with_class: The factors of the study's design that are confounded with the class.
        leaks: Why the run is leaky, other than by shuffled windows.
        n_folds: The folds of the whole split, even if only one was run. None in older runs.
        shares: None for a saved model, a merged run and older runs.
        cleaning: None in older runs, which did not look at the signal's quality.
        cells: A summary of each fold. `cell` is the file format's word for a fold.
        new_stimuli: The trials' stimuli, if the models were tested on ones that were new to them.
        device: What trained the models, or ran a saved one: `cpu`, `mps` or, with the card's name,
            `cuda (Tesla T4)`. A resumed or merged run may join several with "and". None in older
            runs.
        lost_hits: What the intervals' allowance for shared training data is estimated from. With
            None, as for every model but the ridge classifier, the allowance is a constant.
        data_digest: A checksum of the features and of everything that the split depends on.
        label_digests: For every subject, tested or not, a checksum of their trials' classes.
        input: What was found, used and left out. It is empty in older and in merged runs.
        running: None unless the run has `normalize=running`.
        notes: What `eegemo score` found when it compared the data with the model's.
        trial_seconds: The lengths of the shortest and the longest trial, if they were recorded.
        eye_methods: How eye artefacts were removed, if that was recorded: `regression` or `ica`.
        advice: A command for each finding that one can help; see `remedies`. None if no advice
            was tried, as in older runs.
        merged_from: The folders of the jobs that this run was joined from.
        chance_allows_for_subjects: False for an older run, whose `chance` in a pool ignores that
            a model can learn each subject's commonest class.
    """

    format: int
    dataset: str
    feature: str
    model: str
    model_code: str | None = None
    pretraining: list[Pretraining] = []
    classes: list[str]
    n_windows: int
    simulated: bool
    leaky: bool
    transductive: bool
    same_stimuli: bool | None
    adaptive: bool = False
    smoothing_seconds: float
    majority_accuracy: float
    chance: float
    metrics: Metrics
    trial_metrics: Metrics
    pooled_metrics: PooledMetrics | None = None
    scored_over: Literal["people", "pool"]
    interval_method: str | None
    per_subject: list[SubjectScores]
    never_predicted: list[str]
    validation_metrics: Metrics | None
    protocol: str
    label_rule: str
    class_counts: dict[str, ClassCount]
    channels: list[str]
    sfreq: float
    input_shapes: list[list[int]]
    shared_by_both_sides: list[str]
    goes_with_class: list[str]
    leaks: list[str]
    n_folds: int | None
    shares: Shares | None
    left_out: list[LeftOut]
    warnings: list[str]
    cleaning: Cleaning | None
    published: PublishedFigure | None
    cells: list[FoldSummary]
    new_stimuli: Stimuli
    command: str
    data_digest: str
    label_digests: dict[str, str]
    versions: dict[str, str]
    timings: Timings
    device: str | None = None
    lost_hits: LostHits | None = None
    running: RunningFacts | None = None
    input: list[AccountEntry] = []
    notes: list[str] = []
    scored_model: ScoredModel | None = None
    trial_seconds: list[float] = []
    eye_methods: list[str] = []
    advice: dict[str, Advice] | None = None
    merged_from: list[str] = []
    chance_allows_for_subjects: bool = True

    @property
    def flags(self) -> Flags:
        """The flags as one object."""
        return Flags(
            self.simulated, self.leaky, self.transductive, self.same_stimuli, self.adaptive
        )

    @property
    def tested_subjects(self) -> list[str]:
        """The names of all subjects who have test windows, whether or not they are scored."""
        return [row.subject for row in self.per_subject]

    @property
    def scored_subjects(self) -> list[SubjectScores]:
        """The rows of the subjects who count in the mean."""
        return [row for row in self.per_subject if row.scored]

    @property
    def subjects_left_out(self) -> list[str]:
        """The names of the subjects who were left out as a whole."""
        return [entry.subject for entry in self.left_out if entry.trial is None]

    @property
    def subjects_without_trials(self) -> list[str]:
        """The names of the subjects who had no usable trial. Every other has a label digest."""
        subjects = dict.fromkeys(entry.subject for entry in self.left_out)
        return [subject for subject in subjects if subject not in self.label_digests]

    @property
    def n_trials_left_out(self) -> int:
        """The number of single trials that were left out. Whole subjects do not count."""
        return sum(entry.trial is not None for entry in self.left_out)

    @property
    def underfitting(self) -> Underfitting | None:
        """The finding that at least half of the networks fall short, or else None.

        A few among many are no finding, since each is scored on a small sample.
        """
        fits = [fold.training_fit for fold in self.cells if fold.training_fit]
        short_fits = [fit for fit in fits if fit.falls_short]
        if not short_fits or 2 * len(short_fits) < len(fits):
            return None
        return Underfitting(
            n_short=len(short_fits),
            n_measured=len(fits),
            balanced_accuracy=fmean(fit.best_score for fit in short_fits),
            epochs=max(fit.epochs for fit in short_fits),
        )

    def with_scores(self, scores: Scores) -> Self:
        """Return a copy that has these scores in place of its own."""
        return self.replace(**scores.to_dict())
