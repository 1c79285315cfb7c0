"""Recognising which data set a folder or file holds, for `eegemo info`."""

import contextlib
import re
from pathlib import Path

from eegemo.core.errors import UserError, collect_warnings
from eegemo.datasets.base import Dataset, Source, Trial
from eegemo.io.text.table import read_table

# A BIDS folder is recognised by its folders and its description, and not by trying loaders on it.
_BIDS_ONLY = ("bids", "dens", "imagined_emotion")
_TABLES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")


def recognise_datasets(path: Path) -> list[tuple[Dataset, list[Source], list[Trial]]]:
    """Each data set that `path` is the root of, with its sources and some trials.

    These are all of a manifest's trials, and otherwise those of the first source.
    """
    if path.is_file() and path.suffix.lower() in _TABLES:
        names = ["manifest"] if _is_manifest(path) else []
    else:
        names = [name for name in Dataset.names() if name not in ("manifest", *_BIDS_ONLY)]
    found, faults = [], []
    for name in names:
        form = {"format": "pkl"} if name == "faced" else {}
        try:
            dataset = Dataset.from_dict({"name": name, "root": path, **form})
            with collect_warnings():  # most are about other data sets' files
                sources = dataset.sources()
        except UserError:
            if name == "manifest":
                raise
            continue
        if not sources or not sources[0].files:
            continue
        try:
            sample = sources if name == "manifest" else sources[:1]  # its trials stay on disk
            found.append((dataset, sources, _read_all(dataset, sample)))
        except UserError as error:  # SEED's and SEED-IV's files are named alike
            faults.append(error)
    if faults and not found:
        raise faults[0]
    return found


def _read_all(dataset: Dataset, sources: list[Source]) -> list[Trial]:
    try:
        return [trial for source in sources for trial in dataset.read_trials(source)]
    except UserError:
        dataset.check(sources)
        raise


def lists_recordings_only(path: Path) -> bool:
    """Whether `path` is a manifest without classes or ratings, which markers must then give."""
    if not (path.is_file() and path.suffix.lower() in _TABLES and _is_manifest(path)):
        return False
    with collect_warnings():  # reading the manifest repeats them
        columns = read_table(path, ("path", "subject"), keep_faulty=True).columns
    return not {"label", "valence"}.intersection(columns)


def _is_manifest(path: Path) -> bool:
    # A workbook is never a recording, so let the manifest explain any fault.
    if path.suffix.lower() in (".xlsx", ".xls"):
        return True
    # A misnamed column should get the manifest's advice, and not be taken for an electrode.
    with contextlib.suppress(OSError), path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"").lower()
        return bool(re.search(rb"(?m)(^|[,;\t\xbf\xfe])\W*(path|file|filename)\W*[,;\t\r\n]", head))
    return False
