"""Recognising which data set a folder or file holds, for `eegemo info`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.datasets.bids.releases import RELEASES
from eegemo.datasets.editions import OtherEditionError
from eegemo.datasets.publishes_features import PublishesFeatures

# These data sets are recognised in other ways than by trying their loaders: a manifest by its
# header, and those in BIDS by their folders and description. Any folder could be a `folder`.
_NOT_TRIED = ("manifest", "folder", "table", "bids", "dens", "imagined_emotion")

_WORKBOOK_ENDINGS = (".xlsx", ".xls")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", *_WORKBOOK_ENDINGS)

# A manifest's header is looked for in this many bytes, since the file may be a large recording.
_HEADER_BYTES = 4096
# A cell that names a column of paths. `file` and `filename` count too, so that a misnamed column
# gets the manifest's advice, and is not taken for an electrode.
_PATH_HEADER = re.compile(
    rb"""
    (^|[,;\t\xbf\xfe])            # the start of a line, a delimiter, or a byte order mark's end
    \W*(path|file|filename)\W*    # the name, perhaps in quotes
    [,;\t\r\n]
    """,
    re.MULTILINE | re.VERBOSE,
)


class RecognisedDataset(NamedTuple):
    """A data set that was found at a path, its sources, and the trials of the first source."""

    dataset: Dataset
    sources: list[Source]
    first_trials: list[Trial]


def recognise_datasets(path: Path) -> list[RecognisedDataset]:
    """Return each published data set that `path` is the root of, by trying to read it as each.

    Raises:
        UserError: The files are named as a data set's are, but no data set can read them.
    """
    if path.is_file() and path.suffix.lower() in _TABLE_ENDINGS:
        return []
    recognised = []
    errors: list[UserError] = []
    other_editions = []
    for name in Dataset.names():
        for dataset in _ways_to_read(name, path):
            try:
                with collect_warnings():  # Most warnings would be about other data sets' files.
                    sources = dataset.sources()
            except OtherEditionError as error:
                other_editions.append(error.edition)
                continue
            except UserError:
                continue
            if not sources or not sources[0].files:  # A data set without files is at no path.
                continue
            try:
                first_trials = read_all(dataset, sources[:1])
            except UserError as error:  # Another may still fit: SEED and SEED-IV name files alike.
                errors.append(error)
                continue
            recognised.append(RecognisedDataset(dataset, sources, first_trials))
            break
    if errors and not recognised:
        raise errors[0]
    if not recognised:
        for edition in dict.fromkeys(other_editions):
            if not edition.keys:
                warn(f"{path} seems to hold {edition.what}. {edition.way_on(path)}")
    return recognised


def _ways_to_read(name: str, path: Path) -> list[Dataset]:
    """Return a data set at this path as recordings, and then as each kind of published features."""
    if name in _NOT_TRIED:
        return []
    keys: dict[str, Any] = {"name": name, "root": path}
    if name == "faced":
        keys["format"] = "pkl"  # Its other format is BIDS.
    try:
        dataset = Dataset.from_dict(keys)
    except UserError:
        return []
    if not isinstance(dataset, PublishesFeatures):
        return [dataset]
    # FACED keeps each feature in files of its own, while one of SEED's files has them all.
    variables = dataset.variables if name == "faced" else dataset.variables[:1]
    return [dataset, *map(dataset.reading, variables)]


def find_release(path: Path) -> Path | None:
    """Return the folder of a public data set in BIDS, at any depth below `path`."""
    with collect_warnings():  # `recognise_datasets` has searched the same folders.
        folder_of_each = [release.folder_in(path) for release in RELEASES]
    folders = list(filter(None, folder_of_each))
    return folders[0] if len(folders) == 1 else None


def read_all(dataset: Dataset, sources: list[Source]) -> list[Trial]:
    """Read the trials of these sources. If one fails, let the data set list all their faults."""
    try:
        return [trial for source in sources for trial in dataset.read_trials(source)]
    except UserError:
        dataset.check(sources)  # It raises a fuller error, if it can.
        raise


def is_manifest(path: Path) -> bool:
    """Return whether a file is meant as a manifest, and not as a recording in a table."""
    if not path.is_file() or path.suffix.lower() not in _TABLE_ENDINGS:
        return False
    # A workbook is never a recording, so let the manifest explain any fault.
    if path.suffix.lower() in _WORKBOOK_ENDINGS:
        return True
    try:
        with path.open("rb") as file:
            head = file.read(_HEADER_BYTES)
    except OSError:
        return False
    # Without its zero bytes, Latin text in UTF-16 reads as ASCII.
    head = head.replace(b"\0", b"").lower()
    return _PATH_HEADER.search(head) is not None
