"""Refusing a join that leaves both rows and trials without a match, and finding the likely cause.

A missing file leaves only rows over, and an unrated trial only a trial. With both, the two sides
may name the trials differently, and then the rows that did match have gone to the wrong trials.
The terms are those of `join`. A *spare* row matches no trial, and a *bare* trial has no row.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence

from eegemo.core.errors import UserError
from eegemo.core.text import counted, listed, natural_key
from eegemo.datasets.cells import key_of
from eegemo.datasets.join import Identity, Join
from eegemo.io.text.table import Row

# A message names this many lines or values, so that it stays short.
_MAX_NAMED = 5


def require_fit(join: Join, ignored: Collection[int]) -> None:
    """Refuse a join with spare rows and bare trials. Rows on the `ignored` lines do not count."""
    spare_rows = [row for row in join.unmatched if row.line not in ignored]
    bare_indices = []
    for index, trial in enumerate(join.trials):
        if not join.rows[index] and not trial.unused:
            bare_indices.append(index)
    if not spare_rows or not bare_indices:
        return

    cause = (
        _other_counting(join, spare_rows, bare_indices)
        or _other_names(join, spare_rows, bare_indices)
        or "Check those rows for a slip in a name or a number."
    )
    first_bare = _describe(join, bare_indices[0], join.keys)
    noun = "subject" if list(join.keys) == ["subject"] else "trial"
    n_bare = len(bare_indices)
    if noun == "subject":
        n_bare = len({join.trials[index].subject for index in bare_indices})
    raise UserError(
        f"{join.table.path} does not fit the recordings. It has {counted(len(spare_rows), 'row')} "
        f"that no trial matches (line {listed([row.line for row in spare_rows], _MAX_NAMED)}), and "
        f"no row for {counted(n_bare, noun)} (such as {first_bare}). {cause} If recordings and "
        "labels are just missing, set dataset.unmatched=skip to leave those out."
    )


def _other_counting(join: Join, spare_rows: Sequence[Row], bare_indices: Sequence[int]) -> str:
    """Describe the first session whose rows fit its trials once a number is added to them all."""
    if "trial" not in join.keys:
        return ""
    place = join.keys.index("trial")
    row_numbers = _numbers_by_group(join.row_identities.values(), place)
    trial_numbers = _numbers_by_group(join.identities, place)
    spare_groups = {_without(join.row_identities[row.line], place) for row in spare_rows}
    for index in bare_indices:
        group = _without(join.identities[index], place)
        in_table = row_numbers[group]
        in_study = trial_numbers[group]
        if group not in spare_groups or not in_table or not in_study:
            continue
        shift = min(in_study) - min(in_table)
        shifted = {number + shift for number in in_table}
        if not shift or not (shifted <= in_study or in_study <= shifted):
            continue
        whose = _describe(join, index, [key for key in join.keys if key != "trial"])
        remedy = f"add {shift} to" if shift > 0 else f"subtract {-shift} from"
        return (
            f"{f'For {whose}, the' if whose else 'The'} table counts from {min(in_table)} and the "
            f"trials from {min(in_study)}, so labels would go to the wrong trials. Wherever that "
            f"is so, {remedy} its column trial."
        )
    return ""


def _numbers_by_group(identities: Iterable[Identity], place: int) -> dict[Identity, set[int]]:
    """Return the trial numbers, which stand at `place`, by the rest of the identity."""
    numbers = defaultdict(set)
    for identity in identities:
        if identity[place].isdecimal():
            numbers[_without(identity, place)].add(int(identity[place]))
    return numbers


def _without(identity: Identity, place: int) -> Identity:
    """Return an identity without the value at one place."""
    return identity[:place] + identity[place + 1 :]


def _other_names(join: Join, spare_rows: Sequence[Row], bare_indices: Sequence[int]) -> str:
    """Describe the first key of which each side has values that the other lacks."""
    for place, key in enumerate(join.keys):
        in_table = {identity[place] for identity in join.row_identities.values()}
        in_study = {identity[place] for identity in join.identities}
        only_in_table = set()
        for row in spare_rows:
            if join.row_identities[row.line][place] not in in_study:
                only_in_table.add(row[key] or "(empty)")
        only_in_study = set()
        for index in bare_indices:
            if join.identities[index][place] not in in_table:
                only_in_study.add(_value(join, index, key))
        if only_in_table and only_in_study:
            return (
                f"Only the table has {key} {_some(only_in_table)}, and only the recordings have "
                f"{_some(only_in_study)}. If those are the same, name them alike."
            )
    return ""


def _some(values: Collection[str]) -> str:
    """List the first few values."""
    return listed(sorted(values, key=natural_key), _MAX_NAMED)


def _describe(join: Join, index: int, keys: Sequence[str]) -> str:
    """Return such text as "subject 01, trial 3" for the trial at this index."""
    return ", ".join(f"{key} {_value(join, index, key)}" for key in keys)


def _value(join: Join, index: int, key: str) -> str:
    """Return a trial's value of a key as the study spells it, or its number as the join took it."""
    if key == "trial":
        return join.identities[index][join.keys.index(key)]
    return key_of(join.trials[index], key) or "(empty)"
