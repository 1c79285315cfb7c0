"""What `eegemo info` prints for a table of labels or a schedule, which names no recording."""

from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.core.quoting import override, shell_line
from eegemo.core.text import listed
from eegemo.datasets.cells import EVENT, KEYS
from eegemo.datasets.feature_table.files import TABLE_ENDINGS
from eegemo.datasets.join import read_label_table
from eegemo.datasets.schedule_table import read_schedule
from eegemo.io.formats import READERS
from eegemo.io.text.table import Table
from eegemo.reporting.facts import count_and_names, fact_block

# A larger file is a recording, and would take long to parse as a table.
_MAX_BYTES = 1_000_000
# A table with one of these is meant as a manifest, whose own errors say what it lacks.
_PATH_COLUMNS = {"path", "file", "filename"}
_MAX_NAMED = 12


def show_if_labels(path: Path) -> bool:
    """Describe the file and say how to use it, if it is for `dataset.labels`. Return whether so."""
    is_table = path.is_file() and path.suffix.lower() in TABLE_ENDINGS
    if not is_table or path.stat().st_size > _MAX_BYTES:
        return False
    try:
        schedule = read_schedule(path, None)
        time_names = schedule.time_names if schedule and schedule.has_ends else []
        table = schedule.table if schedule and time_names else read_label_table(path, None)
    except UserError:  # The reader of recordings or of manifests says what is wrong.
        return False
    keys = [column for column in table.columns if column in (*KEYS, EVENT)]
    if _names_recordings(table) or not _has_row_per_key(table, [*keys, *time_names]):
        return False

    values = [column for column in table.columns if column not in (*keys, *time_names)]
    subjects = list(dict.fromkeys(row["subject"] for row in table.rows if row["subject"]))
    facts = {
        "Rows": len(table.rows),
        "Subjects": subjects and count_and_names(subjects),
        "Keys": ", ".join(keys),
        "Times": ", ".join(time_names),
        "Columns": values and listed(values, _MAX_NAMED),
    }
    kind = "a schedule" if time_names else "a table of labels"
    print(fact_block(f"{path}: {kind}, and not a manifest, as it has no column path", facts))
    print("`eegemo info` on the folder of recordings proposes a command. Add to that:")
    print(f"  {shell_line([override('dataset.labels', path)])}")
    if len(values) > 1:
        print("Choose the column that gives the classes with dataset.target.")
    return True


def _names_recordings(table: Table) -> bool:
    """Whether a table has a column of files, under whatever name."""
    if not _PATH_COLUMNS.isdisjoint(table.columns):
        return True
    cells = (cell.lower() for row in table.rows for cell in row.cells.values())
    return any(cell.endswith(tuple(READERS)) for cell in cells)


def _has_row_per_key(table: Table, keys: list[str]) -> bool:
    """Whether the keys tell most rows apart, unlike a recording's column `trial` or `event`."""
    identities = set()
    for row in table.rows:
        identities.add(tuple(row[key] for key in keys))
    return 2 * len(identities) > len(table.rows)
