"""The recordings of a BIDS folder as sources, given a way to find each one's trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from eegemo.core.errors import UserError
from eegemo.datasets.base import Dataset, Source
from eegemo.datasets.bids.files import (
    DESCRIPTION,
    EventTable,
    Scan,
    find_root,
    find_scans,
    read_events,
    read_json,
    read_sidecar,
    require_fetched,
)
from eegemo.datasets.bids.signal import BadChannels, describe_scans
from eegemo.datasets.listing import Details, ListedTrial, sources_of
from eegemo.datasets.markers import Span
from eegemo.datasets.public import brief, default_root
from eegemo.io.formats import companions

# A recording's trials, and notes on those that it lacks.
FindTrials = Callable[[Scan, EventTable | None], tuple[list[ListedTrial], list[str]]]


def chosen_scans(dataset: Dataset, scans: Sequence[Scan]) -> list[Scan]:
    """Select the scans of `dataset.subjects`, so that other subjects' faults stop no run."""
    subjects = dataset.chosen_among([scan.subject for scan in scans])
    return [scan for scan in scans if scan.subject in subjects]


def scan_trial(scan: Scan, span: Span, line: int = 0, **fields: Any) -> ListedTrial:
    """Return a listed trial of this recording, for a `FindTrials` function."""
    columns = {key: scan.entities[key] for key in ("task", "run") if key in scan.entities}
    return ListedTrial(
        line, (scan.path,), scan.subject, scan.session, span, marked=True, columns=columns, **fields
    )


def bids_sources(
    scans: Sequence[Scan],
    find_trials: FindTrials,
    mend: Callable[[EventTable], EventTable] | None = None,
) -> list[Source]:
    """A source per recording, for `open_source` and `trials_of`."""
    return sources_of(*list_scans(scans, find_trials, mend=mend))


def list_scans(
    scans: Sequence[Scan],
    find_trials: FindTrials,
    bad_channels: BadChannels = "auto",
    encoding: str | None = None,
    mend: Callable[[EventTable], EventTable] | None = None,
) -> tuple[list[ListedTrial], Details]:
    """List the trials of these scans, and each one's details. Only the sidecars are read.

    Args:
        mend: Corrects a table of events that departs from BIDS.
    """
    require_fetched(scans)
    present = [scan for scan in scans if scan.has_signal_file]
    if not present:
        raise UserError(
            f"{scans[0].root} has sidecars such as {scans[0].path.name}, but no signal file "
            "(.edf, .bdf, .vhdr or .set) beside them. Download the signals too."
        )
    tables = [read_events(scan, encoding) for scan in present]
    tables = [mend(events) if events and mend else events for events in tables]
    described = describe_scans(present, tables, bad_channels, encoding)
    listed: list[ListedTrial] = []
    details: Details = {}
    for scan, events, facts in zip(present, tables, described, strict=True):
        files = (scan.path, *companions(scan.path))
        trials, notes = find_trials(scan, events)
        sequence = _sequence(scan, present, encoding)
        listed += [replace(trial, files=files, sequence=sequence) for trial in trials]
        notes += [*facts["notes"], *(events.doubts() if events else ())]
        details[scan.subject, files] = facts | {"notes": notes}
    if absent := [scan.path.name for scan in scans if not scan.has_signal_file]:
        next(iter(details.values()))["notes"].append(
            f"There is no signal file beside {brief(absent)}, so it is left out."
        )
    return listed, details


def _sequence(scan: Scan, scans: Sequence[Scan], encoding: str | None) -> float | None:
    """A recording's place in its session: by `scans.tsv`, or among one task's by its run."""
    fellows = [s for s in scans if (s.subject, s.session) == (scan.subject, scan.session)]
    if len(fellows) == 1:
        return None
    if table := scan.table("scans"):
        rows = read_sidecar(scan, table, ["filename"], encoding).rows
        times = {row["filename"].rpartition("/")[2]: row["acq_time"] for row in rows}
        # ISO 8601 sorts as text. Anonymised data sets give all recordings one time.
        known = sorted({times.get(fellow.path.name, "") for fellow in fellows} - {""})
        if len(known) == len(fellows):
            return known.index(times[scan.path.name])
    run = scan.entities.get("run", "")
    one_task = len({fellow.task for fellow in fellows}) == 1
    return int(run) if one_task and run.isdecimal() else None


@dataclass(frozen=True)
class Release:
    """A data set's BIDS release.

    Attributes:
        name: The registered name of the data set.
        accession: Its number at OpenNeuro or NEMAR, which its DOI contains.
        task: The task that holds its trials.
        how_to_get: A sentence.
    """

    name: str
    accession: str
    task: str
    how_to_get: str

    def scans(self, root: Path | None) -> list[Scan]:
        """Its recordings in `root`, or none if it is not there."""
        place = root or default_root(self.name)
        folder = find_root(place / self.accession) or find_root(place)
        found = find_scans(folder) if folder else []
        return [scan for scan in found if scan.task.lower() == self.task.lower()]

    def require_scans(self, root: Path | None) -> list[Scan]:
        if scans := self.scans(root):
            return scans
        raise UserError(
            f"{'dataset.root' if root else 'dataset.root is not set'}: looked for "
            f"sub-*/eeg/*_task-{self.task}_eeg.* in {root or default_root(self.name)}, and found "
            f"none. Set dataset.root to the folder that holds the data. {self.how_to_get}"
        )

    def is_in(self, folder: Path) -> bool:
        """Whether a BIDS folder says that it is this data set."""
        path = folder / DESCRIPTION
        return path.is_file() and self.accession in str(read_json(path).get("DatasetDOI"))


FACED = Release(
    "faced",
    "nm000112",
    "watchingVideoClips",
    "Its BIDS release is open: download it from https://doi.org/10.82901/nemar.nm000112.",
)
DENS = Release("dens", "ds003751", "Emotion", "To fetch it, run: eegemo download dens")
IMAGINED_EMOTION = Release(
    "imagined_emotion",
    "ds003004",
    "ImaginedEmotion",
    "To fetch it, run: eegemo download imagined_emotion",
)
RELEASES = (FACED, DENS, IMAGINED_EMOTION)
