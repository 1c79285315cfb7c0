"""Turning the recordings of a BIDS folder into sources, without opening a recording.

Data sets differ in how their events mark trials, so each passes a `FindTrials` function, which
makes its trials with `scan_trial`. This module adds what is common to all: each recording's files,
its place in the session, and what its sidecars say of its signal.

A *scan* is one recording, and a *sidecar* is a table or JSON file about it; see `files`. A scan's
*details* are the JSON values that its `Source` carries, and a *note* is the text of a warning.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from eegemo.core.account import NOT_CHOSEN, note_left_out
from eegemo.core.errors import UserError
from eegemo.core.text import listed
from eegemo.datasets.base import Dataset, Source
from eegemo.datasets.bids.events import EventTable, read_events
from eegemo.datasets.bids.files import Scan, read_sidecar, require_fetched
from eegemo.datasets.bids.signal import BadChannels, describe_scans
from eegemo.datasets.listing import Details, ListedTrial, sources_of
from eegemo.datasets.markers import Span
from eegemo.io.formats import companions

# Given a recording and its events, it returns the trials, and notes on those that are left out.
FindTrials = Callable[[Scan, EventTable | None], tuple[list[ListedTrial], list[str]]]
# A function that corrects a table of events that departs from BIDS, as DENS's tables do.
MendEvents = Callable[[EventTable], EventTable]


def chosen_scans(dataset: Dataset, scans: Sequence[Scan]) -> list[Scan]:
    """Select the scans of `dataset.subjects`, so that other subjects' faults stop no run."""
    subjects = dataset.chosen_among([scan.subject for scan in scans])
    others = [scan.path.name for scan in scans if scan.subject not in subjects]
    note_left_out("file", others, NOT_CHOSEN)
    return [scan for scan in scans if scan.subject in subjects]


def scan_trial(scan: Scan, span: Span, **fields: Any) -> ListedTrial:
    """Return a trial that spans part of this recording. `fields` are those of `ListedTrial`."""
    columns = {key: scan.entities[key] for key in ("task", "run") if key in scan.entities}
    return ListedTrial(
        line=0,
        files=(scan.path,),
        subject=scan.subject,
        session=scan.session,
        span=span,
        marked=True,
        columns=columns,
        **fields,
    )


def bids_sources(
    scans: Sequence[Scan], find_trials: FindTrials, mend: MendEvents | None = None
) -> list[Source]:
    """Return a source for each recording, to be read with `open_source` and `trials_of`."""
    trials, details = list_scans(scans, find_trials, mend=mend)
    return sources_of(trials, details)


def list_scans(
    scans: Sequence[Scan],
    find_trials: FindTrials,
    bad_channels: BadChannels = "auto",
    encoding: str | None = None,
    mend: MendEvents | None = None,
) -> tuple[list[ListedTrial], Details]:
    """Return the trials of all these scans, and each scan's details, as `sources_of` takes them.

    A scan that has only sidecars is left out with a note.
    """
    require_fetched(scans)
    with_signal = [scan for scan in scans if scan.has_signal_file]
    if not with_signal:
        raise UserError(
            f"{scans[0].root} has sidecars such as {scans[0].path.name}, but no signal file "
            "(.edf, .bdf, .vhdr or .set) beside them. Download the signals too."
        )
    event_tables = [read_events(scan, encoding) for scan in with_signal]
    if mend:
        event_tables = [mend(events) if events else None for events in event_tables]
    descriptions = describe_scans(with_signal, event_tables, bad_channels, encoding)

    all_trials: list[ListedTrial] = []
    details: Details = {}
    for scan, events, description in zip(with_signal, event_tables, descriptions, strict=True):
        files = (scan.path, *companions(scan.path))
        trials, notes = find_trials(scan, events)
        place = _place_in_session(scan, with_signal, encoding)
        all_trials += [replace(trial, files=files, sequence=place) for trial in trials]
        notes += description["notes"]
        if events:
            notes += events.doubts()
        details[scan.subject, files] = description | {"notes": notes}

    without_signal = [scan.path.name for scan in scans if not scan.has_signal_file]
    note_left_out("file", without_signal, "there is no signal file beside it")
    if without_signal:
        # Those scans get no source, so the first source carries the note.
        first_details = next(iter(details.values()))
        first_details["notes"].append(
            f"There is no signal file beside {listed(without_signal, most=5)}, so it is left out."
        )
    return all_trials, details


def _place_in_session(scan: Scan, scans: Sequence[Scan], encoding: str | None) -> float | None:
    """Return a number that sorts a session's recordings in time; None if unknown or not needed.

    It comes from the times in `scans.tsv`, or else from the run, if the session has one task.
    """
    session = [
        other for other in scans if other.subject == scan.subject and other.session == scan.session
    ]
    if len(session) == 1:
        return None

    time_of_file = _acquisition_times(scan, encoding)
    times = {time_of_file.get(other.path.name, "") for other in session} - {""}
    # The times must all differ. Anonymised data sets give every recording the same time.
    if len(times) == len(session):
        return sorted(times).index(time_of_file[scan.path.name])  # ISO 8601 sorts as text

    run = scan.entities.get("run", "")
    tasks = {other.task for other in session}
    if len(tasks) == 1 and run.isdecimal():
        return int(run)
    return None


def _acquisition_times(scan: Scan, encoding: str | None) -> dict[str, str]:
    """Return when each recording began, by its file's name, if a scan has a `scans.tsv`."""
    path = scan.table("scans")
    if path is None:
        return {}
    times = {}
    for row in read_sidecar(scan, path, ["filename"], encoding).rows:
        _, _, name = row["filename"].rpartition("/")
        times[name] = row["acq_time"]
    return times
