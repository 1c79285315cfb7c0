"""A study's design: which of its factors are confounded with the class.

A *factor* is something other than the EEG that is known of a trial: its subject, session, file,
stimulus, place in time or length. It is *confounded* with the class if trials that share the factor
tend to share their class. A model can then score by recognising the factor, and learn nothing of
the class. Messages say that such a factor "goes with the class". In names, a factor that "fixes the
label" is one that determines the class, fully or in part.

A *block* is a set of trials of one class that were recorded together: in one session, in one file,
or one after another. If a subject's trials are, in order,

    sad sad sad sad happy happy happy happy

and other subjects' are alike, then each run of four is a block, and `time` is confounded.

`Design` works all this out from a table of labels. Default splits, flags, permutations, intervals
and the audit's confounds are derived from it. Within this file a factor is held as a *grouping*:
an array with the number of each trial's group, or `NO_GROUP`. `associations` has the statistics on
groupings. A *kappa* is Cohen's: how often two trials of a group share their class, from 0 for
chance to 1 for always.

`goes_with_class` in `results.json` names the confounded factors: `subject`, `session`, `recording`,
`time`, `stimulus`, `position`, `session_name` and `length`. No split can help with the last three.
"""

from collections.abc import Collection, Iterable, Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from eegemo.splits.associations import (
    NO_GROUP,
    Agreement,
    class_counts,
    group_agreement,
    group_by,
    group_sizes,
    in_improbably_pure_group,
    in_pure_group,
    lengths_differ_by_class,
    merge_groupings,
    runs_in_time,
)
from eegemo.splits.exchange import Exchange
from eegemo.splits.grouping import TRIAL_KEY

_OPTIONAL_COLUMNS = ["stimulus", "link", "recording", "position", "seconds"]

# From this kappa on, the subject determines the class. A subject's habit of rating high or low
# gives a lower kappa, and scoring each subject separately removes that bias.
_MIN_SUBJECT_KAPPA = 0.6
# From this kappa on, a stimulus that a subject sees again counts as keeping its class, and the
# default split holds out whole stimuli.
_MIN_REPEAT_KAPPA = 0.5
# If this share of the trials lies in sessions with several classes, the study is taken to have
# given every session all the classes. Below it, sessions may be mixed only by chance.
_MIN_MIXED_SESSION_SHARE = 0.9
# What holds for no more than this share of the trials is an exception, and not the study's design.
_MAX_EXCEPTION_SHARE = 0.25

# What the user is told about each factor, if it is confounded with the class.
_FINDINGS = {
    "subject": "Each subject has one class, or nearly, so only a split of whole subjects can tell "
    "the class from the subject.",
    "session": "Some sessions have one class, or nearly. A model can score by recognising the "
    "session, unless sessions are kept whole.",
    "recording": "Several trials of one class are cut from one file. A model can score by "
    "recognising the file, unless files are kept whole.",
    "time": "Trials of one class follow each other in blocks. A model can score by slow drift, "
    "unless blocks are kept whole.",
    "stimulus": "The stimulus gives the class away. A model can score by recognising the clip, "
    "unless it is tested on other clips.",
    "position": "The classes come in much the same order in every session, so drift or fatigue "
    "could be taken for the class. An audit shows whether that could explain a score.",
    "session_name": "Each class tends to have the same session for every subject, so practice or "
    "a change of set-up could be taken for the class. Only varied orders can rule that out.",
    "length": "A trial's length goes with its class, and features of whole trials depend on "
    "length. Use windows of a fixed length, or dataset.crop_seconds.",
}


class Sided(Protocol):
    """Anything with the row numbers of a training and a test set, such as a `Fold`."""

    @property
    def train(self) -> np.ndarray: ...

    @property
    def test(self) -> np.ndarray: ...


class Design:
    """The factors of a study's trials, and which of them are confounded with the class.

    Private arrays hold a value for each trial. Public arrays hold one for each row of the table.

    Args:
        table: A row per window or per trial, with `subject`, `session`, `trial` and `label`. These
            further columns may be absent or empty: `stimulus`, `link` (equal for trials that share
            samples), `recording` (the file), `position` (the place in the session's order) and
            `seconds` (the trial's length).

    Attributes:
        trial_of: The number of each row's trial, counted from 0.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        self.trial_of = group_by(*(table[key] for key in TRIAL_KEY))
        _, first_rows = np.unique(self.trial_of, return_index=True)
        columns = [*TRIAL_KEY, "label", *_OPTIONAL_COLUMNS]
        self._trials = table.iloc[first_rows].reindex(columns=columns)
        self._labels = group_by(self._trials["label"])
        self._subjects = group_by(self._trials["subject"])
        self._sessions = group_by(self._subjects, self._trials["session"])
        # The two trivial groupings: all trials in one group, and no trial in any.
        self._whole_study = np.zeros(len(first_rows), int)
        self._ungrouped = np.full(len(first_rows), NO_GROUP)

    @cached_property
    def factors(self) -> list[str]:
        """The names of the confounded factors. `_FINDINGS` explains each, and sets their order."""
        factors = set(self._blocks_by_factor)
        if (self._telling_stimuli >= 0).any():
            factors.add("stimulus")
        if self._fixes_label_across_subjects("position"):
            factors.add("position")
        # For example, everyone's session 1 is sad and everyone's session 2 is happy.
        if "session" in factors and self._fixes_label_across_subjects("session"):
            factors.add("session_name")
        if lengths_differ_by_class(self._trials["seconds"].to_numpy(float), self._labels):
            factors.add("length")
        return [name for name in _FINDINGS if name in factors]

    def findings(self, factors: Iterable[str] | None = None) -> list[str]:
        """Return a sentence on each of these factors, or by default on every confounded factor."""
        return describe_factors(self.factors if factors is None else factors)

    @cached_property
    def stimuli_fix_label(self) -> bool:
        """Whether the subjects agree on a stimulus's class, fully or in part."""
        return self._fixes_label_across_subjects("stimulus")

    @cached_property
    def repeats_fix_label(self) -> bool:
        """Whether subjects see a stimulus more than once, and it keeps its class when they do."""
        return bool(self._repeat_agreement.kappa >= _MIN_REPEAT_KAPPA)

    @property
    def blocks(self) -> np.ndarray:
        """The number of each row's block. A trial that is in no block gets one of its own."""
        return self._block_of_trial[self.trial_of]

    @property
    def has_blocks(self) -> bool:
        """Whether some block holds several trials."""
        return bool(self._blocks_by_factor)

    def has_blocks_to_spare(self) -> bool:
        """Whether there are enough blocks to hold some out and still train on the rest.

        That takes two blocks in each of at least two classes, for more than half of the subjects.
        """
        _, first_trials = np.unique(self._block_of_trial, return_index=True)
        subject_of_block = self._subjects[first_trials]
        class_of_block = class_counts(self._block_of_trial, self._labels).argmax(axis=1)
        block_counts = class_counts(subject_of_block, class_of_block)  # (subjects, classes)
        n_splittable_classes = (block_counts > 1).sum(axis=1)
        return bool((n_splittable_classes > 1).mean() > 0.5)

    def leaks(self, folds: Sequence[Sided]) -> list[str]:
        """Return the confounded factors that have a group in both the training and the test set.

        The result has `session`, for example, if some fold divides a session of a single class.
        Only blocks and stimuli are checked, since no split can keep an order or a length apart.
        """
        return [
            name
            for name, groups in self._groups_by_factor.items()
            if on_both_sides(groups[self.trial_of], folds)
        ]

    def scaling_leaks(self, normalize: str, folds: Sequence[Sided]) -> bool:
        """Whether a subject or session is centred as a whole, and then split.

        Centred trials sum to zero, so a test trial is minus the sum of its group's training
        trials. The training labels thus give the test trial's label away. A fold that trains on a
        single group is safe, since centring shifts all its windows alike.
        """
        if normalize == "subject":
            groups = self._subjects[self.trial_of]
        elif normalize == "session":
            groups = self._sessions[self.trial_of]
        else:
            return False
        folds_of_several_groups = [fold for fold in folds if np.ptp(groups[fold.train]) > 0]
        return on_both_sides(groups, folds_of_several_groups)

    def exchange(self, across_sessions: bool = False, apart: Collection[str] = ()) -> Exchange:
        """Return how a permutation test may shuffle this study's labels.

        This chooses the units, strata and slots that the module `exchange` defines. The units are
        the confounded groups, such as blocks, or else single trials. Shuffling anything smaller
        would treat dependent trials as independent, and give too small a p-value.

        Args:
            across_sessions: Let a subject's units be exchanged between their sessions.
            apart: Confounded factors whose groups are to be taken apart, to test those factors.
        """
        groups_by_factor = self._groups_to_permute_whole()
        groups_by_factor = {
            name: groups for name, groups in groups_by_factor.items() if name not in apart
        }
        # Trials with the same link share samples. If they share a class, they move together.
        links = group_by(self._trials["link"])
        pure_links = np.where(in_pure_group(links, self._labels), links, NO_GROUP)
        units = merge_groupings(*groups_by_factor.values(), pure_links)

        factors = [name for name, groups in groups_by_factor.items() if (groups >= 0).any()]
        unit_name = _name_of_unit(factors)
        if "subject" in factors:  # each subject has one class, so subjects swap with each other
            strata = self._whole_study
        else:
            may_cross_sessions = across_sessions or unit_name == "session"
            strata = self._strata_within_subjects(units, may_cross_sessions)

        # A stimulus holds trials of many subjects. Each subject gets separate slots in it, so that
        # a permutation moves a subject's label only to another trial of the same subject.
        raters = self._subjects if unit_name == "stimulus" else self._whole_study
        place_in_unit = pd.Series(units).groupby([units, raters]).cumcount()
        slots = group_by(raters, place_in_unit)
        return Exchange(
            unit_name, units[self.trial_of], strata[self.trial_of], slots[self.trial_of]
        )

    def _groups_to_permute_whole(self) -> dict[str, np.ndarray]:
        """Return, for each factor, the groups that a permutation must not take apart."""
        if not self.stimuli_fix_label:
            return self._groups_by_factor
        # The stimuli are the units. A factor whose blocks hold only a few trials is ignored, since
        # a single one-class session would otherwise merge all its stimuli into one unit.
        return {
            name: groups
            for name, groups in self._groups_by_factor.items()
            if name == "stimulus" or np.mean(groups >= 0) > _MAX_EXCEPTION_SHARE
        }

    def _strata_within_subjects(self, units: np.ndarray, may_cross_sessions: bool) -> np.ndarray:
        """Return strata that keep each unit in its session if possible, or else with its subject.

        A unit that spans several sessions or subjects joins them into one stratum.
        """
        in_mixed_session = ~in_pure_group(self._sessions, self._labels)
        if not may_cross_sessions and in_mixed_session.mean() >= _MIN_MIXED_SESSION_SHARE:
            # Sessions that were given every class keep them under a permutation.
            return merge_groupings(units, self._sessions)
        return merge_groupings(units, self._subjects)

    def _fixes_label_across_subjects(self, column: str) -> bool:
        """Whether trials with one value in this column tend to share a class, across subjects."""
        groups = group_by(self._trials[column])
        return group_agreement(self._labels, groups, self._whole_study).is_real

    @cached_property
    def _repeats(self) -> np.ndarray:
        """The grouping that joins a subject's showings of one stimulus."""
        return group_by(self._subjects, self._trials["stimulus"])

    @cached_property
    def _repeat_agreement(self) -> Agreement:
        """How far a stimulus keeps its class when the same subject sees it again."""
        return group_agreement(self._labels, self._repeats, self._subjects)

    @cached_property
    def _telling_stimuli(self) -> np.ndarray:
        """The trials grouped by stimulus if it predicts their class, and otherwise ungrouped."""
        if self.stimuli_fix_label:
            return group_by(self._trials["stimulus"])
        # The subjects disagree with each other, but each may still rate a stimulus alike twice.
        if self.repeats_fix_label or self._repeat_agreement.is_real:
            return self._repeats
        return self._ungrouped

    @property
    def _groups_by_factor(self) -> dict[str, np.ndarray]:
        """The groups whose trials give each other's class away: the blocks, and the stimuli."""
        return self._blocks_by_factor | {"stimulus": self._telling_stimuli}

    @cached_property
    def _block_of_trial(self) -> np.ndarray:
        """Each trial's block, with overlapping blocks of different factors merged."""
        return merge_groupings(self._ungrouped, *self._blocks_by_factor.values())

    @cached_property
    def _blocks_by_factor(self) -> dict[str, np.ndarray]:
        """The blocks that each factor makes. A factor that makes none is absent."""
        if self._subjects_fix_label():  # every session, file and run then lies within such a block
            return {"subject": self._subjects}
        positions = self._trials["position"].to_numpy(float)
        candidates = {
            "session": self._session_blocks(),
            "recording": self._file_blocks(),
            "time": runs_in_time(self._labels, self._sessions, positions),
        }
        return {
            name: blocks for name, blocks in candidates.items() if group_sizes(blocks).max() > 1
        }

    def _subjects_fix_label(self) -> bool:
        """Whether each subject has one class, or nearly."""
        agreement = group_agreement(self._labels, self._subjects, self._whole_study)
        if agreement.kappa >= _MIN_SUBJECT_KAPPA:
            return True
        # With one trial each, subjects have no agreement to measure.
        return bool(in_pure_group(self._subjects, self._labels).all())

    def _session_blocks(self) -> np.ndarray:
        """Return a grouping of the sessions that are blocks.

        If sessions are confounded with the class, all are blocks. Otherwise a session is a block
        only if it has a single class, and chance would hardly give that.
        """
        if group_agreement(self._labels, self._sessions, self._subjects).is_real:
            return self._sessions
        is_block = in_improbably_pure_group(self._sessions, self._labels, self._subjects)
        return np.where(is_block, self._sessions, NO_GROUP)

    def _file_blocks(self) -> np.ndarray:
        """Return a grouping of the files that are blocks.

        If files are confounded with the class, all are blocks. Otherwise the one-class files are.
        """
        files = group_by(self._trials["recording"])
        # A few subjects of one class are not scored, so their files give nothing away.
        is_unscored = in_pure_group(self._subjects, self._labels)
        if is_unscored.mean() <= _MAX_EXCEPTION_SHARE:
            files = np.where(is_unscored, NO_GROUP, files)
        if group_agreement(self._labels, files, self._sessions).is_real:
            return files
        return np.where(in_pure_group(files, self._labels), files, NO_GROUP)


def describe_factors(factors: Iterable[str]) -> list[str]:
    """Return a sentence on each of these `Design.factors`."""
    return [_FINDINGS[name] for name in factors]


def with_blocks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a `block` column, which numbers each row's block.

    If the table has that column already it is kept, so that permuted labels keep the real blocks.
    """
    if "block" in table:
        return table
    return table.assign(block=Design(table).blocks)


def on_both_sides(groups: np.ndarray | pd.Series, folds: Sequence[Sided]) -> bool:
    """Whether some fold has one of these groups in both its training and its test set.

    Args:
        groups: Each window's group, as a grouping or as a column. Missing values are no group.
    """
    if isinstance(groups, pd.Series):
        groups = groups.factorize()[0]
    codes = groups + 1  # `NO_GROUP` becomes 0, since `bincount` refuses negative numbers
    if not codes.any():
        return False
    for fold in folds:
        is_in_training = np.bincount(codes[fold.train], minlength=codes.max() + 1) > 0
        is_in_training[0] = False  # windows with no group have nothing in common
        if is_in_training[codes[fold.test]].any():
            return True
    return False


def _name_of_unit(factors: list[str]) -> str:
    """Name the units that a permutation moves, given the factors that make them up."""
    for name in ("stimulus", "subject", "session"):
        if name in factors:
            return name
    return "block" if factors else "trial"
