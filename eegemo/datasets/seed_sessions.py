"""Which session each of SEED's files holds, also where some of a subject's files are missing.

A file's name has only a date. The rank of that date is the session only if no file is missing.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path

from eegemo.core.account import note_used
from eegemo.core.errors import warn
from eegemo.core.text import listed
from eegemo.datasets.editions import relative_names, session_of_folder
from eegemo.datasets.public import NameMatches

N_SESSIONS = 3
# The dates in the names of each subject's published files, in the order of the sessions.
_PUBLISHED_DATES = {
    1: ("20131027", "20131030", "20131107"),
    2: ("20140404", "20140413", "20140419"),
    3: ("20140603", "20140611", "20140629"),
    4: ("20140621", "20140702", "20140705"),
    5: ("20140411", "20140418", "20140506"),
    6: ("20130712", "20131016", "20131113"),
    7: ("20131027", "20131030", "20131106"),
    8: ("20140511", "20140514", "20140521"),
    9: ("20140620", "20140627", "20140704"),
    10: ("20131130", "20131204", "20131211"),
    11: ("20140618", "20140625", "20140630"),
    12: ("20131127", "20131201", "20131207"),
    13: ("20140527", "20140603", "20140610"),
    14: ("20140601", "20140615", "20140627"),
    15: ("20130709", "20131016", "20131105"),
}


def sessions_of_files(
    files_of_subject: Mapping[str, Sequence[Path]],
    matches: NameMatches,
    chosen: set[str],
    place: Path,
) -> dict[Path, str]:
    """Return the session of each file, and report where the numbers may not be the publisher's.

    Args:
        files_of_subject: Each subject's files, in the order of their dates.
        chosen: The subjects who are reported on.
    """
    by_folder = _is_sorted_by_session(files_of_subject)
    most_files = max(map(len, files_of_subject.values()))
    session_of_file: dict[Path, str] = {}
    for subject, paths in files_of_subject.items():
        dates = [matches[path]["session"] for path in paths]
        folders = [str(session_of_folder(path)) for path in paths] if by_folder else None
        ranks = [str(rank) for rank in range(1, len(paths) + 1)]
        is_whole = len(paths) >= N_SESSIONS
        are_session_numbers = len(dates[0]) == 1

        sessions: list[str] | None
        if are_session_numbers:
            sessions = dates
        elif is_whole:
            sessions = ranks
        else:
            sessions = folders or _published_sessions(subject, dates)
        session_of_file.update(zip(paths, sessions or ranks, strict=True))

        if subject not in chosen:
            continue
        if len(paths) > N_SESSIONS:
            warn(f"SEED has three sessions a subject, but subject {subject} has {len(paths)}.")
        if sessions is None:
            _report_numbered_anew(subject, paths, place, is_one_session=most_files == 1)
        elif folders and folders != sessions:
            warn(
                f"Subject {subject}'s files in the folders {listed(folders)} are taken as sessions "
                f"{listed(sessions)}, as their names say. Move or rename them if that is wrong."
            )
        elif len(paths) < most_files and not is_whole:
            warn(f"Subject {subject} has only session {listed(sessions)} of SEED's three.")
    return session_of_file


def _is_sorted_by_session(files_of_subject: Mapping[str, Sequence[Path]]) -> bool:
    """Return whether every file lies in the folder of a session, and not of a subject."""
    could_be_subjects = True
    for subject, paths in files_of_subject.items():
        folders = {session_of_folder(path) for path in paths}
        if None in folders or len(folders) < len(paths):
            return False
        if folders != {subject.lstrip("0")}:
            could_be_subjects = False
    return not could_be_subjects


def _published_sessions(subject: str, dates: Sequence[str]) -> list[str] | None:
    """Return the sessions that the publisher recorded on these dates; None if one is unknown."""
    published = _PUBLISHED_DATES.get(int(subject), ()) if subject.isdigit() else ()
    if not set(dates) <= set(published):
        return None
    return [str(published.index(date) + 1) for date in dates]


def _report_numbered_anew(
    subject: str, paths: Sequence[Path], place: Path, is_one_session: bool
) -> None:
    """Note files whose sessions are only the ranks of their dates.

    Args:
        is_one_session: Everyone has one file, so no subject's sessions can be confused.
    """
    use = "with sessions numbered anew by date, since some of the subject's files are missing"
    note_used("file", relative_names(paths, place), use)
    if not is_one_session:
        warn(
            f"Subject {subject} has {len(paths)} of SEED's three files, so their sessions are "
            "numbered anew from 1, by date. To give the true sessions, sort all the files into "
            "folders named 1, 2 and 3."
        )
