"""Completing the account of a run's input with what holds for every data set.

A data set notes what only it can know, as it lists and reads; see `core.account`. The files of its
sources, the channels of its signals and the fate of its trials are added here.
"""

import itertools
from collections.abc import Sequence
from typing import Any

from eegemo.core.account import AS_FEATURES, Account, Heading
from eegemo.core.errors import UserError, choices_hint
from eegemo.data.cache import Entry
from eegemo.data.pipeline import Pipeline
from eegemo.data.trial_selection import Selection
from eegemo.datasets.base import Dataset, Source, file_names
from eegemo.datasets.feature_table.electrodes import arrange
from eegemo.electrodes.channels import matching_key
from eegemo.features.base import Layout


def add_files(account: Account, dataset: Dataset, sources: Sequence[Source]) -> None:
    """Note the files of the sources as used, by their paths within the data set's folder."""
    account.add(Heading("file", "", True, ""), file_names(dataset, sources))


def add_channels(
    account: Account, entries: Sequence[Entry], pipeline: Pipeline, layout: Layout
) -> None:
    """Note what reading each source found, and which of its electrodes are used."""
    reason = "not among the chosen channels" if pipeline.channels else "not in every recording"
    for entry in entries:
        account.add_stored(entry.account)
        account.add(Heading("channel", "", False, reason), entry.spare_channels)
    account.add(Heading("channel", "", True, ""), layout.channels)


def narrow_feature_columns(account: Account, layout: Layout) -> None:
    """Note as left out the columns of a table whose electrode or band the model does not get."""
    channels = set(map(matching_key, layout.channels))
    for heading in [heading for heading in account.items if heading.reason == AS_FEATURES]:
        features = arrange(sorted(map(str, account.items[heading])))
        cells = itertools.product(features.planes or [None], features.channels)
        for column, (plane, channel) in zip(features.columns, cells, strict=False):
            if matching_key(channel) not in channels:
                reason = "of an electrode that is left out"
            elif plane and plane not in layout.blocks[0].planes:
                reason = "of a band that is not in feature.bands"
            else:
                continue
            account.items[heading].remove(column)
            account.add(Heading("column", heading.where, False, reason), [column])


def require_dropped_channels(account: Account, dataset: Dataset, layout: Layout) -> None:
    """Refuse a name in `dataset.drop_channels` that no recording has, since it may be a typo."""
    if dataset.dropped_channels() and not layout.channels:
        raise UserError(
            "dataset.drop_channels: these features are a plain vector, which is not arranged by "
            "electrode. Leave the key out. To leave out a table's columns, use dataset.ignore."
        )
    found: set[str] = set()
    for heading, names in account.items.items():
        if heading.kind == "channel":
            found.update(matching_key(str(name)) for name in names)
    for name in dataset.dropped_channels():
        if matching_key(name) not in found:
            hint = choices_hint(name, layout.channels)
            raise UserError(f"dataset.drop_channels: no recording has {name}. {hint}")


def with_trials(account: Account, selection: Selection, left_out: Sequence[Any]) -> list[Any]:
    """Return the stored form of the account, with the trials that are used and left out."""
    for row in left_out:
        if "trial" in row:
            name = f"{row['subject']}/{row['session']}/{row['trial']}"
            account.add(Heading("trial", "", False, row["reason"]), [name])
    if selection.n_in_other_sessions:
        heading = Heading("trial", "", False, "not in dataset.sessions")
        account.add_count(heading, selection.n_in_other_sessions)
    # A trial may be left out late, for holding no sequence. Used ones are too many to name.
    n_used = len(selection.used) - (len(left_out) - len(selection.left_out))
    account.add_count(Heading("trial", "", True, ""), n_used)
    return account.to_list()
