"""The folds of a run: each is one model to train and to test.

`plan_folds` turns a table of windows and a `Split` into a `Plan`. It splits each subject's windows
separately, or all windows at once if the split is *pooled* (one model for everyone). Subjects whose
windows cannot be split are left out.

A split's *unit* is what it never divides between training and test: a trial, a stimulus, a block
or a subject. A *block* is a set of trials of one class that were recorded together, such as a
session in which only sad clips were shown. With `split.unit=auto`, the unit is chosen from the
study's `Design`, which says whether the class is confounded with stimuli or with blocks.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from eegemo.core.errors import UserError
from eegemo.core.file_names import folded
from eegemo.core.seeds import derive_seed
from eegemo.splits.design import Design, with_blocks
from eegemo.splits.schemes import Sides, Split, UnsplittableError

# A rare class may be missing from a fold's training set. Beyond this share of the test windows,
# the score measures the split and not the model.
_MAX_UNTRAINED_SHARE = 0.1
# A fold's name goes into file names, so it takes only this many characters of a subject's name.
_MAX_SUBJECT_NAME_LENGTH = 40


class PackedRows:
    """A descriptor for an array of row numbers, which it stores as a mask of one bit a row.

    A run may have hundreds of folds, and each lists nearly every window. A mask loses order and
    repeats, so row numbers that do not strictly ascend are stored as they are.
    """

    def __init__(self, name: str) -> None:
        self.key = f"_{name}"

    def __set__(self, instance: object, rows: np.ndarray) -> None:
        """Store the first row number, and a bit for each row from there to the last."""
        rows = np.asarray(rows, np.intp)
        if not len(rows) or (np.diff(rows) <= 0).any():
            vars(instance)[self.key] = rows
            return
        first_row = rows[0]
        mask = np.zeros(rows[-1] - first_row + 1, bool)
        mask[rows - first_row] = True
        vars(instance)[self.key] = (first_row, np.packbits(mask))

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        """Unpack the row numbers. Each access unpacks them again."""
        if instance is None:
            return self
        stored = vars(instance)[self.key]
        if isinstance(stored, np.ndarray):
            return stored
        first_row, bits = stored
        return first_row + np.flatnonzero(np.unpackbits(bits).view(bool))


@dataclass(frozen=True, eq=False)
class Fold:
    """The windows that one model trains on and is tested on.

    Attributes:
        name: Unique in the run, and safe in a file name.
        subject: None for a pooled model.
        number: Counts from 1.
        train: Row numbers of the training windows.
        test: Row numbers of the test windows.
        seed: Seeds the fitting of its model.
        split: The split that made this fold, with the unit that was really used.
        set_aside: Row numbers of the windows that the split keeps for validation. They are not
            among the training windows. Without any, a model may draw its own from those.

    With `window.sequence`, each row stands for the sequence that it ends; see `sequences`.
    """

    name: str
    subject: str | None
    number: int
    train: np.ndarray
    test: np.ndarray
    seed: int
    split: Split | None = None
    set_aside: np.ndarray = field(default_factory=lambda: np.arange(0))

    @property
    def validation(self) -> np.ndarray:
        """The row numbers on which the split has models validate, if it names any."""
        if self.split is not None and self.split.validation == "test":
            return self.test
        return self.set_aside

    @property
    def seen(self) -> np.ndarray:
        """The row numbers whose labels may shape the model: those that train or validate."""
        validation = self.validation
        return np.union1d(self.train, validation) if len(validation) else self.train

    @property
    def validation_seed(self) -> int:
        """Seeds the draw of validation windows from the training set. It follows `split.seed`."""
        if self.split is None or self.split.seed is None:
            return self.seed
        return _fold_seed(self.split.seed, self.subject, self.number)

    def with_set_aside_in_training(self) -> "Fold":
        """Return the fold as a search for leaks must see it, since validation shapes a model."""
        if not len(self.set_aside):
            return self
        return replace(self, train=np.union1d(self.train, self.set_aside), set_aside=np.arange(0))


# Set after the class is made, or `dataclass` would take the descriptors for default values.
for _side in ("train", "test", "set_aside"):
    setattr(Fold, _side, PackedRows(_side))


@dataclass(frozen=True)
class Plan:
    """The folds of a run.

    Attributes:
        left_out: A `subject` and a `reason` for each subject who has no fold.
        n_folds: How many fold numbers there are, whatever `split.only_fold` keeps.
    """

    folds: list[Fold]
    left_out: list[dict[str, Any]]
    n_folds: int = 1

    @property
    def split(self) -> Split:
        """The split with the unit that was really used."""
        assert self.folds[0].split is not None
        return self.folds[0].split

    def narrowed_to(
        self, folds: list[Fold], table: pd.DataFrame, reason_of: Callable[[str], str]
    ) -> "Plan":
        """Return the plan with folds that test less, and leave out whom they no longer test."""
        still_tested = set(_tested_subjects(folds, table))
        left_out = list(self.left_out)
        for subject in _tested_subjects(self.folds, table):
            if subject not in still_tested:
                left_out.append({"subject": subject, "reason": reason_of(subject)})
        return replace(self, folds=folds, left_out=left_out)


def _tested_subjects(folds: list[Fold], table: pd.DataFrame) -> list[str]:
    """List the subjects that these folds test, in the order in which they are first tested."""
    test_rows = np.concatenate([fold.test for fold in folds])
    subjects = table["subject"].to_numpy()[test_rows]
    return list(dict.fromkeys(subjects))


def plan_folds(table: pd.DataFrame, split: Split, seed: int, label_rule: str = "") -> Plan:
    """Make the folds of a run. With `split.unit=auto`, choose the unit first.

    Each subject's split has a seed of its own. So with a given unit and a model per subject, adding
    or removing other subjects does not change a subject's folds.

    Args:
        table: A row for each window, as in `Windows.table`.
        seed: Seeds the fitting of the models, and draws the split unless `split.seed` does.
        label_rule: How the classes were made. The error quotes it if there is only one class.
    """
    if table["label"].nunique() < 2:
        raise UserError(
            f"Every trial has the same class ({label_rule}), so there is nothing to learn. "
            "Choose another dataset.target or dataset.threshold, or more subjects."
        )
    if split.unit_is_open:  # the user left `split.unit=auto`
        return _select_only_fold(_plan_with_auto_unit(table, split, seed))
    return _select_only_fold(_plan(table, split, seed))


def untrained_rows(labels: np.ndarray, fold: Fold) -> np.ndarray:
    """Return the test windows whose class the fold's training set lacks."""
    train_counts = np.bincount(labels[fold.train], minlength=labels.max() + 1)
    test = fold.test
    return test[train_counts[labels[test]] == 0]


def _plan_with_auto_unit(table: pd.DataFrame, split: Split, seed: int) -> Plan:
    """Choose the unit for `split.unit=auto`, and return the plan that uses it.

    The aim is that a model cannot score by recognising a clip or a sitting from its training set.
    The first of these that applies, and that the data allow, is taken:

    1. Whole stimuli, if subjects see a stimulus several times with the same class, and holding out
       stimuli also keeps every block whole.
    2. Whole blocks, or else whole subjects, if the study has blocks.
    3. Whole stimuli as in 1, although that divides blocks.
    4. Whole trials. This is the usual case: a study with neither repeated stimuli nor blocks.

    If the result divides a block or a repeated stimulus, `experiment.leaks` flags the run later.

    Args:
        split: Its unit is still the data set's default. If that is `stimulus`, 1 and 3 apply even
            without repeats.
    """
    design = Design(table)
    split = split.replace(unit_is_open=False)

    # A stimulus that keeps its class would leak if one showing trained and another were tested.
    stimulus_plan = None
    if split.unit == "stimulus" or (design.repeats_fix_label and split.separates_repeats(table)):
        stimulus_plan = _try_plan_by_stimulus(table, split, seed)

    # Only `holdout` and `kfold` can change to blocks or subjects, and `by_design=false` forbids it.
    may_coarsen_unit = split.deals_groups and split.by_design
    if may_coarsen_unit and design.has_blocks:
        if stimulus_plan is not None:
            leaking_factors = set(design.leaks(stimulus_plan.folds))
            divides_blocks = bool(leaking_factors - {"stimulus"})
            if not divides_blocks:
                return stimulus_plan
        for coarser_split in _splits_that_keep_blocks_whole(design, split):
            plan = _try_plan(table, coarser_split, seed)
            if plan is not None:
                return plan

    if stimulus_plan is not None:
        return stimulus_plan
    return _plan(table, split.replace(unit="trial"), seed)


def _splits_that_keep_blocks_whole(design: Design, split: Split) -> list[Split]:
    """List copies of the split whose unit never divides a block, in the order in which to try them.

    Holding out blocks comes first, since it still tests a model on subjects that it has seen.
    Holding out subjects also keeps blocks whole, but measures how well a model does on new people.
    """
    candidates = []
    # A subject needs one block of a class to train on, and another to test on.
    if design.has_blocks_to_spare():
        candidates.append(split.replace(unit="block"))
    # Changing the question is justified if whole subjects, sessions or files have one class. It is
    # not if the blocks are only runs of consecutive trials, which is the factor `time`.
    has_one_class_groups = {"subject", "session", "recording"}.intersection(design.factors)
    if has_one_class_groups and not split.by_session:
        candidates.append(split.by_subject())
    return candidates


def _try_plan_by_stimulus(table: pd.DataFrame, split: Split, seed: int) -> Plan | None:
    """Plan with whole stimuli as the unit, or return None if the data do not allow it."""
    # A *pool* holds the windows that are split together: one subject's, or everyone's.
    with_pools = table.assign(pool=0 if split.pooled else table["subject"])
    stimuli_per_class = with_pools.groupby(["pool", "label"])["stimulus"].nunique()
    stimuli_of_rarest_class = stimuli_per_class.groupby("pool").min()
    # Each class needs one stimulus to train on and another to test on, in at least one pool.
    has_enough_stimuli = stimuli_of_rarest_class >= 2
    if not has_enough_stimuli.any():
        return None
    stimuli_per_pool = with_pools.groupby("pool")["stimulus"].nunique()
    stimulus_split = split.by_stimulus(fewest_stimuli=int(stimuli_per_pool.min()))
    return _try_plan(table, stimulus_split, seed)


def _try_plan(table: pd.DataFrame, split: Split, seed: int) -> Plan | None:
    """Plan with the split's unit, or return None if the data do not allow it."""
    try:
        return _plan(table, split, seed)
    except UserError:
        return None


def _plan(table: pd.DataFrame, split: Split, seed: int) -> Plan:
    """Make the folds of each subject, or of all subjects together, with the split's unit.

    A subject whose windows cannot be split is left out. If no fold remains, raise a `UserError`.
    """
    if split.unit == "stimulus" and table["stimulus"].isna().any():
        raise UserError(
            "split.unit=stimulus needs every trial's stimulus, and this data set does not name "
            "them. Use split.unit=trial or split.unit=subject."
        )
    if split.unit == "subject" and table["subject"].nunique() == 1:
        raise UserError(
            "There is only one subject, so none can be held out. Add subjects, or record several "
            "trials of each class and use split=kfold split.unit=trial. If the data are of several "
            'people, name them: a table takes "dataset.columns={NAME:subject}".'
        )
    if split.unit == "block":
        table = with_blocks(table)  # adds the column `block`, by which the split groups windows

    split_seed = seed if split.seed is None else split.seed
    matched_split = split.as_matched(table).replace(seed=split_seed)
    folds = []
    left_out = []
    for subject, rows in _rows_to_split(table, split.pooled):
        try:
            folds += _make_folds(table.iloc[rows], rows, subject, matched_split, seed)
        except UnsplittableError as error:
            left_out.append({"subject": subject, "reason": str(error)})
    if not folds:
        raise UserError(_no_folds_message(split, left_out))
    folds = _with_distinct_file_names(folds)
    n_folds = len({fold.number for fold in folds})
    # Record the real number of folds or test share, which may differ from what was asked for.
    split = split.as_planned(table, (fold.test for fold in folds), n_folds)
    return Plan([replace(fold, split=split) for fold in folds], left_out, n_folds)


def _rows_to_split(table: pd.DataFrame, pooled: bool) -> list[tuple[str | None, np.ndarray]]:
    """Pair each subject with their row numbers. A pooled split has one pair: None and all rows."""
    if pooled:
        return [(None, np.arange(len(table)))]
    rows_of = table.groupby("subject", sort=False).indices
    subjects = sorted(rows_of, key=lambda subject: rows_of[subject][0])
    return [(subject, rows_of[subject]) for subject in subjects]


def _select_only_fold(plan: Plan) -> Plan:
    """Drop all folds but those that `split.only_fold` names, if it is set."""
    number = plan.split.only_fold
    if number is None:
        return plan
    folds = [fold for fold in plan.folds if fold.number == number]
    if not folds:
        last = max(fold.number for fold in plan.folds)
        raise UserError(f"split.only_fold={number} is not among the folds 1–{last}.")
    return replace(plan, folds=folds)


def _make_folds(
    table: pd.DataFrame, rows: np.ndarray, subject: str | None, split: Split, seed: int
) -> list[Fold]:
    """Make the folds of one subject, or of all subjects together if `subject` is None.

    Args:
        table: Only the windows to split.
        rows: Their row numbers in the whole table, which the folds hold.
        split: Its `seed` is set, and draws the split.
        seed: Seeds the fitting of the models.

    Raises:
        UnsplittableError: If a fold would train on a single class, if no fold has a test window,
            or if too many test windows are of classes that their fold does not train on.
    """
    labels = table["label"].to_numpy()
    if len(np.unique(labels)) < 2:
        raise UnsplittableError("all their trials have one class")
    base_name = "pooled" if subject is None else f"subject-{_file_safe(subject)}"
    # Trials with the same `link` share samples. A split of windows divides even single trials.
    has_links = split.unit != "window" and table["link"].notna().any()

    folds = []
    n_splits = 0  # includes the splits that are skipped for having nothing to test
    n_tested = 0
    n_untrained = 0  # test windows whose class is absent from their fold's training set
    for number, sides in enumerate(_draw_sides(table, subject, split), start=1):
        n_splits += 1
        if not sides.test.any():
            continue
        is_train, is_test, is_set_aside = _unlinked(sides, table["link"]) if has_links else sides
        if is_set_aside is not None and not is_set_aside.any():
            raise UnsplittableError(f"fold {number} would have no trial to validate on")
        trained_classes = np.unique(labels[is_train])
        if len(trained_classes) < 2:
            raise UnsplittableError(f"fold {number} would have fewer than two classes to train on")
        n_tested += is_test.sum()
        n_untrained += np.isin(labels[is_test], trained_classes, invert=True).sum()
        name = f"{base_name}-fold-{number}"
        fold_seed = _fold_seed(seed, subject, number)
        fold = Fold(name, subject, number, rows[is_train], rows[is_test], fold_seed)
        if is_set_aside is not None:
            fold = replace(fold, set_aside=rows[is_set_aside])
        folds.append(fold)

    if not folds:
        raise UnsplittableError("no fold has anything to test on")
    if n_untrained > _MAX_UNTRAINED_SHARE * n_tested and not split.allow_untrained_classes:
        raise UnsplittableError(
            f"{n_untrained / n_tested:.0%} of the test windows would be of classes that their "
            "model was never trained on (split.allow_untrained_classes=true accepts that)"
        )
    if n_splits == 1:  # a single fold needs no number in its name
        return [replace(folds[0], name=base_name)]
    return folds


def _fold_seed(seed: int, subject: str | None, number: int) -> int:
    """Derive the seed of one fold."""
    # "cell" is the stored name for a fold. Another word would change every seed.
    return derive_seed(seed, "cell", subject, number)


def _draw_sides(table: pd.DataFrame, subject: str | None, split: Split) -> Iterator[Sides]:
    """Yield the sides of each fold. With `by_session`, one session's folds follow another's."""
    assert split.seed is not None
    if not split.by_session:
        rng = np.random.default_rng(derive_seed(split.seed, "split", subject))
        yield from split.sides(table, rng)
        return
    for session in table["session"].unique():
        in_session = (table["session"] == session).to_numpy()
        # With a seed of its own, a session is split alike whichever other sessions are used.
        rng = np.random.default_rng(derive_seed(split.seed, "split", subject, session))
        try:
            for sides in split.sides(table[in_session], rng):
                yield _within(sides, in_session)
        except UnsplittableError as error:
            raise UnsplittableError(f"in session {session}, {error}") from None


def _within(sides: Sides, is_included: np.ndarray) -> Sides:
    """Turn masks over some of a table's rows into masks over all of them."""

    def widened(mask: np.ndarray) -> np.ndarray:
        whole = np.zeros(len(is_included), bool)
        whole[is_included] = mask
        return whole

    validation = None if sides.validation is None else widened(sides.validation)
    return Sides(widened(sides.train), widened(sides.test), validation)


def _unlinked(sides: Sides, links: pd.Series) -> Sides:
    """Leave out the trials that share samples with a held-out trial, which they would give away."""

    def linked_to(mask: np.ndarray) -> np.ndarray:
        return links.isin(links[mask].dropna()).to_numpy()

    train = sides.train & ~linked_to(sides.test)
    if sides.validation is None:
        return Sides(train, sides.test)
    validation = sides.validation & ~linked_to(sides.test)
    return Sides(train & ~linked_to(validation), sides.test, validation)


def _file_safe(name: str) -> str:
    """Make a subject's name safe in a file name. A hash keeps the changed names distinct."""
    safe = re.sub(r"[^\w.]", "_", name)[:_MAX_SUBJECT_NAME_LENGTH]
    if safe == name:
        return name
    return f"{safe}_{_short_digest(name)}"


def _with_distinct_file_names(folds: list[Fold]) -> list[Fold]:
    """Rename the folds that would share a file on Windows and macOS, as subjects `a` and `A` do."""
    taken_names = set()
    distinct_folds = []
    for fold in folds:
        name = fold.name
        if folded(name) in taken_names:
            name = f"{name}_{_short_digest(name)}"
        taken_names.add(folded(name))
        distinct_folds.append(replace(fold, name=name))
    return distinct_folds


def _short_digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:6]


def _no_folds_message(split: Split, left_out: list[dict[str, Any]]) -> str:
    """Return the error message for a split that gives no fold at all."""
    reasons = "; ".join(dict.fromkeys(subject["reason"] for subject in left_out))
    if split.pooled:
        return (
            f"split={split.name} does not fit these data: {reasons}. "
            "Choose another split or split.unit, a lower split.folds or more subjects."
        )
    return (
        f"split={split.name} fits no subject's data: {reasons}. Choose another split or a lower "
        "split.folds, or hold out whole subjects with split.unit=subject."
    )
