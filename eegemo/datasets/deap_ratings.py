"""DEAP's table of ratings, `participant_ratings.csv`, which comes in an archive of its own.

It has a row for each video that a subject watched:

- `Participant_id`: the subject.
- `Trial`: the video's place in the order in which that subject watched them, from 1.
- `Experiment_id`: the video.
- `Valence`, `Arousal`, `Dominance` and `Liking`: the subject's ratings, from 1 to 9.
"""

from dataclasses import dataclass
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.datasets.public import contents_of, files_under
from eegemo.io.text.table import Row, Table, read_table, refuse_rows

TABLE_NAME = "participant_ratings.csv"
_WORKBOOK_NAME = "participant_ratings.xlsx"
RATINGS = ("valence", "arousal", "dominance", "liking")
HIGHEST_RATING = 9
# How many levels of folders are searched below a folder above `root`. More levels would find a
# table that lies deeper, but would search more of the user's unrelated files.
_SIBLING_SEARCH_DEPTH = 2


@dataclass(frozen=True)
class Viewing:
    """One subject's viewing of one video: a row of the table.

    Attributes:
        position: Its place in the order in which the subject watched the videos, from 1.
        video: The video's number, which is the same for everyone.
    """

    position: int
    video: int
    ratings: dict[str, float]


def find_ratings_tables(root: Path) -> list[Path]:
    """Return every copy of the table in or near `root`. The caller uses only a unique copy.

    The publisher's folders of recordings have names such as `data_original`, and the table comes
    in a separate folder:

        deap/data_original/s01.bdf
        deap/metadata_csv/participant_ratings.csv

    So if a folder named `data_…` lacks the table, its parent is searched. The search climbs
    further only while the parent has such a name too.
    """
    folder = root.parent if root.is_file() else root
    contents = contents_of(folder)
    tables = _tables_among(contents.near)
    while not tables and folder.name.lower().startswith("data_"):
        folder = folder.parent
        tables = _tables_among(files_under(folder, depth=_SIBLING_SEARCH_DEPTH))
    return tables or _tables_among(contents.deep)


def _tables_among(files: list[Path]) -> list[Path]:
    """Return the copies of the table as CSV, or if there are none, those as XLSX."""
    tables = [path for path in files if path.name.lower() == TABLE_NAME]
    workbooks = [path for path in files if path.name.lower() == _WORKBOOK_NAME]
    return tables or workbooks


def read_viewings(path: Path, subject: int) -> list[Viewing]:
    """Return one subject's viewings in the order shown. Refuse a repeated position or video."""
    table = read_table(path, ("participant_id", "trial", "experiment_id", *RATINGS))
    viewings = []
    faults = []
    first_lines: dict[tuple[str, int], int] = {}
    for row in table.rows:
        participant = _whole_number(table, row, "participant_id")
        position = _whole_number(table, row, "trial")
        video = _whole_number(table, row, "experiment_id")
        if participant != subject:
            continue
        for column, number in (("Trial", position), ("Experiment_id", video)):
            first_line = first_lines.setdefault((column, number), row.line)
            if first_line != row.line:
                cause = f"subject {subject} has {column} {number} on line {first_line} too"
                faults.append((row.line, cause))
        ratings = {name: table.number(row, name) for name in RATINGS}
        viewings.append(Viewing(position, video, ratings))
    refuse_rows(path, faults)
    return sorted(viewings, key=lambda viewing: viewing.position)


def _whole_number(table: Table, row: Row, column: str) -> int:
    """Return a cell as a whole number from 1, or refuse the cell."""
    value = table.number(row, column)
    if not value.is_integer() or value < 1:
        raise UserError(
            f"{table.path}, line {row.line}: {column} should be a whole number from 1, "
            f"not {row[column]!r}. Correct that cell."
        )
    return int(value)
