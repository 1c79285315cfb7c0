"""Recognising which data set a folder or file holds, for `eegemo info`."""

import contextlib
import re
from pathlib import Path

from eegemo.core.errors import UserError, collect_warnings
from eegemo.datasets.base import Dataset, Source, Trial

# A BIDS folder is recognised by its folders and its description, and not by trying loaders on it.
_NOT_BY_NAMES = ("manifest", "folder", "bids", "dens", "imagined_emotion")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def recognise_datasets(path: Path) -> list[tuple[Dataset, list[Source], list[Trial]]]:
    """Each published data set that `path` is the root of, its sources, and the first's trials."""
    if path.is_file() and path.suffix.lower() in _TABLES:
        return []
    found, faults = [], []
    for name in Dataset.names():
        if name in _NOT_BY_NAMES:
            continue
        form = {"format": "pkl"} if name == "faced" else {}
        try:
            dataset = Dataset.from_dict({"name": name, "root": path, **form})
            with collect_warnings():  # most are about other data sets' files
                sources = dataset.sources()
        except UserError:
            continue
        if not sources or not sources[0].files:
            continue
        try:
            found.append((dataset, sources, read_all(dataset, sources[:1])))
        except UserError as error:  # SEED's and SEED-IV's files are named alike
            faults.append(error)
    if faults and not found:
        raise faults[0]
    return found


def read_all(dataset: Dataset, sources: list[Source]) -> list[Trial]:
    try:
        return [trial for source in sources for trial in dataset.read_trials(source)]
    except UserError:
        dataset.check(sources)
        raise


def is_manifest(path: Path) -> bool:
    if not path.is_file() or path.suffix.lower() not in _TABLES:
        return False
    # A workbook is never a recording, so let the manifest explain any fault.
    if path.suffix.lower() in (".xlsx", ".xls"):
        return True
    # A misnamed column should get the manifest's advice, and not be taken for an electrode.
    with contextlib.suppress(OSError), path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"").lower()
        return bool(re.search(rb"(?m)(^|[,;\t\xbf\xfe])\W*(path|file|filename)\W*[,;\t\r\n]", head))
    return False
