"""The account of a run's input, in lines for the terminal and in a table for the pages."""

from collections.abc import Sequence

from eegemo.core.account import AS_FEATURES
from eegemo.core.text import counted, listed
from eegemo.evaluation.summary import AccountEntry

ACCOUNT_HEADER = ["Found", "Number", "Fate", "Which"]
# These keep what `train` prints to a few short lines.
_MAX_LINES = 6
_MAX_NAMES_IN_LINE = 6


def left_out_lines(account: Sequence[AccountEntry]) -> list[str]:
    """Return a line on the first few groups that were left out, and one that counts the rest."""
    entries = [entry for entry in account if not entry.used]
    lines = [f"Left out: {_describe(entry)}" for entry in entries[:_MAX_LINES]]
    if n_hidden := sum(entry.count for entry in entries[_MAX_LINES:]):
        lines.append(f"Left out: {n_hidden:,} more. `eegemo check` lists them all.")
    return lines


def feature_lines(account: Sequence[AccountEntry]) -> list[str]:
    """Return a line on the columns that became features, if the input is a table of them."""
    entries = [entry for entry in account if entry.used and entry.reason == AS_FEATURES]
    return [f"Used: {_describe(entry)}." for entry in entries]


def account_lines(account: Sequence[AccountEntry]) -> list[str]:
    """Return a line on every group, with what is used first."""
    lines = [f"Used: {_describe(entry)}" for entry in account if entry.used]
    return lines + [f"Left out: {_describe(entry)}" for entry in account if not entry.used]


def account_rows(account: Sequence[AccountEntry]) -> list[list[str]]:
    """Return a row under `ACCOUNT_HEADER` for every group, with all its names."""
    rows = []
    for entry in account:
        found = f"{entry.kind.capitalize()}s{_of_table(entry)}"
        fate = f"Used {entry.reason}".strip() if entry.used else f"Left out: {entry.reason}"
        rows.append([found, f"{entry.count:,}", fate, _names(entry, len(entry.names))])
    return rows


def _describe(entry: AccountEntry) -> str:
    """Return a text such as "2 channels (ECG and Status): no scalp EEG"."""
    text = counted(entry.count, entry.kind) + _of_table(entry)
    if entry.used and entry.reason:
        text += f" {entry.reason}"
    if entry.names:
        text += f" ({_names(entry, _MAX_NAMES_IN_LINE)})"
    return text if entry.used else f"{text}: {entry.reason.removesuffix('.')}."


def _of_table(entry: AccountEntry) -> str:
    """Return " of labels.csv", or "" for what is in no table."""
    return f" of {entry.where}" if entry.where else ""


def _names(entry: AccountEntry, most: int) -> str:
    """List a group's items, and say what the names of rows and trials consist of."""
    if not entry.names:
        return ""
    names = listed(entry.names, most)
    if entry.kind == "row" and entry.names[0][0].isdecimal():
        return f"line {names}"
    if entry.kind == "trial" and entry.names[0].count("/") == 2:
        return f"subject/session/trial {names}"
    return names
