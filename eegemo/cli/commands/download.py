"""`eegemo download`: fetch an open data set.

EEGMAT comes from PhysioNet, and the others from OpenNeuro. The command first says how much it will
fetch, and `--dry-run` ends there. For any other data set, it tells the user how to get the files.
"""

from __future__ import annotations

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.core.errors import UserError, choices_hint
from eegemo.core.quoting import override, shell_line
from eegemo.core.text import counted

if TYPE_CHECKING:
    from eegemo.datasets.openneuro import Hosted

SUMMARY = "fetch an open data set"

# These are open to anyone, but eegemo cannot fetch them. Others need their publisher's consent.
_FETCHED_BY_HAND = ("faced", "gameemo", "sam40")
# The size of one subject's two EDF files, from which the download's size is estimated.
_EEGMAT_BYTES_PER_SUBJECT = 5.1e6
# A trial of DENS lasts this long, so a recording that is truncated sooner holds no trial.
_DENS_TRIAL_SECONDS = 60
# The lists of subjects are wrapped at this width.
_LINE_WIDTH = 100


def add_arguments(parser: ArgumentParser) -> None:
    """Add the data set's name, and the flags that say what to fetch and where to put it."""
    parser.add_argument("name", metavar="NAME", help="eegmat, dens or imagined_emotion")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: data/NAME")
    parser.add_argument(
        "--subjects",
        metavar="00,01,…",
        help="default: everyone; `complete` takes those whose files are whole",
    )
    parser.add_argument("--url", help="for eegmat, a mirror to use instead of the publisher")
    parser.add_argument("--dry-run", action="store_true", help="show the size, and fetch nothing")


def run(options: Namespace) -> None:
    """Fetch the data set from its host, or refuse with advice on how to get it."""
    from eegemo.datasets.openneuro import HOSTED
    from eegemo.datasets.public import default_root

    if options.name != "eegmat" and options.name not in HOSTED:
        raise UserError(_why_not_fetched(options.name))
    folder = options.out.expanduser() if options.out else default_root(options.name)
    subjects = _parse_subjects(options.subjects)
    if options.name == "eegmat":
        _from_physionet(options, folder, subjects)
    else:
        _from_openneuro(options, HOSTED[options.name], folder, subjects)


def _parse_subjects(text: str | None) -> list[str] | None:
    """Split --subjects at its commas. Hydra's form of a list, [00,01], is accepted too."""
    if text is None:
        return None
    return text.strip("[]").split(",") if text else []


def _from_physionet(options: Namespace, folder: Path, subjects: Sequence[str] | None) -> None:
    """Fetch EEGMAT for these subjects, or for everyone."""
    from eegemo.cli.display import Display
    from eegemo.datasets.eegmat import PUBLISHER_URL, download_eegmat, eegmat_subjects

    n_subjects = len(eegmat_subjects(subjects))
    size = _format_bytes(n_subjects * _EEGMAT_BYTES_PER_SUBJECT)
    _announce(options.name, n_subjects, f"about {size}")
    if options.dry_run:
        return
    with Display() as display:

        def show_progress(file_name: str, n_done: int, n_files: int) -> None:
            display.show(n_done / n_files, f"{file_name}, {n_done} of {n_files}")

        paths = download_eegmat(folder, subjects, options.url or PUBLISHER_URL, show_progress)
    print(f"{len(paths)} files are in {folder}. Next: {_training_command(options, folder)}")
    print("Cite Zyma, Tukaev, Seleznov et al., Data 4(1):14, 2019 (Open Data Commons Attribution).")


def _from_openneuro(
    options: Namespace, hosted: Hosted, folder: Path, subjects: Sequence[str] | None
) -> None:
    """Fetch one of OpenNeuro's data sets for these subjects, or for everyone."""
    from eegemo.datasets.openneuro import fetch, plan_download

    if options.url:
        raise UserError(f"--url is for eegmat only; {options.name} comes from OpenNeuro.")
    download = plan_download(hosted, folder, subjects)
    size = _format_bytes(download.size)
    if not download.exact:
        size = f"about {size}"
    if download.missing is not None and download.missing < download.size:
        size += f", of which {_format_bytes(download.missing)} remain to be fetched"
    _announce(options.name, download.n_subjects, size)
    print(f"This is version {download.version} of OpenNeuro's {download.accession}.")
    if hosted.recordings:
        _print_who_is_complete(hosted, download.subjects)
    if options.dry_run:
        return
    fetch(download)
    print(f"The files are in {folder}. Next: {_training_command(options, folder)}")
    print(f"Cite {hosted.credit}, and OpenNeuro's {download.accession}, which states its licence.")


def _print_who_is_complete(hosted: Hosted, subjects: Sequence[str]) -> None:
    """List the subjects by how much of their recording the host has. Many files are truncated."""
    complete = []
    partly_usable = []
    too_short = []
    unusable = []
    for subject in subjects:
        recording = hosted.recordings.get(subject)
        if recording is None or not recording.is_rated:
            unusable.append(subject)
        elif recording.share >= 1:
            complete.append(subject)
        elif recording.seconds >= _DENS_TRIAL_SECONDS:
            partly_usable.append(f"{subject} ({recording.share:.0%})")
        else:
            too_short.append(subject)

    _print_subjects("Complete", complete)
    _print_subjects("Truncated at the source, so only their whole trials are used", partly_usable)
    _print_subjects("Truncated at the source before any trial", too_short)
    _print_subjects("Without ratings or EEG, so left out", unusable)
    if len(complete) < len(subjects):
        n_bytes = sum(hosted.recordings[subject].size for subject in hosted.complete)
        size = _format_bytes(n_bytes)
        print(f"`--subjects complete` takes the {len(hosted.complete)} complete ones, {size}.")
    sys.stdout.flush()  # In a log, this must come before the long download.


def _print_subjects(title: str, subjects: Sequence[str]) -> None:
    """Print an indented list under its title, or nothing if it is empty."""
    if subjects:
        line = f"{title}: {', '.join(subjects)}."
        print(textwrap.fill(line, _LINE_WIDTH, initial_indent="  ", subsequent_indent="    "))


def _announce(name: str, n_subjects: int, size: str) -> None:
    """Say what is about to be fetched."""
    print(f"{name}: {counted(n_subjects, 'subject')}, {size}.", flush=True)


def _format_bytes(n_bytes: float) -> str:
    """Return a size such as `5.1 MB` or `2.3 GB`."""
    if n_bytes >= 1e9:
        return f"{n_bytes / 1e9:.1f} GB"
    return f"{n_bytes / 1e6:.3g} MB"


def _training_command(options: Namespace, folder: Path) -> str:
    """Return the command that trains on the download, with `dataset.root` only after --out."""
    words = ["eegemo", "train", f"dataset={options.name}"]
    if options.out:
        words.append(override("dataset.root", folder))
    return shell_line(words)


def _why_not_fetched(name: str) -> str:
    """Return why eegemo cannot download the data set of this name, and what to do instead."""
    from eegemo.datasets.base import Dataset
    from eegemo.datasets.openneuro import HOSTED

    if name not in Dataset.names():
        hint = choices_hint(name, ["eegmat", *HOSTED])
        return f"There is no open data set named {name}. {hint}"
    how_to_get = Dataset.lookup(name).how_to_get
    if not how_to_get:
        return f"dataset={name} needs no download."
    way = "fetched by hand" if name in _FETCHED_BY_HAND else "requested from its publisher"
    return f"{name} must be {way}. {how_to_get} Then unpack it into data/{name}."
