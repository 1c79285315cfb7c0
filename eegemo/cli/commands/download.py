"""`eegemo download`: fetch an open data set."""

from __future__ import annotations

import sys
import textwrap
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from eegemo.core.errors import UserError, choices_hint
from eegemo.reporting.suggestions import command_line, override

if TYPE_CHECKING:
    from eegemo.datasets.openneuro import Hosted

SUMMARY = "fetch an open data set"

_OPEN_ELSEWHERE = ("faced", "gameemo", "sam40")
_EEGMAT_BYTES_EACH = 5.1e6
_USABLE_SECONDS = 60  # a trial of DENS


def add_arguments(parser: ArgumentParser) -> None:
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
    from eegemo.datasets.openneuro import HOSTED
    from eegemo.datasets.public import default_root

    if options.name not in ("eegmat", *HOSTED):
        raise UserError(_refusal(options.name))
    folder = options.out.expanduser() if options.out else default_root(options.name)
    subjects = options.subjects and options.subjects.strip("[]").split(",")
    if options.name == "eegmat":
        _from_physionet(options, folder, subjects)
    else:
        _from_openneuro(options, HOSTED[options.name], folder, subjects)


def _from_physionet(options: Namespace, folder: Path, subjects: Sequence[str] | None) -> None:
    from eegemo.cli.display import Display
    from eegemo.datasets.eegmat import PUBLISHER_URL, download_eegmat, eegmat_subjects

    n_subjects = len(eegmat_subjects(subjects))
    _announce(options.name, n_subjects, f"about {_in_bytes(n_subjects * _EEGMAT_BYTES_EACH)}")
    if options.dry_run:
        return
    with Display() as display:
        paths = download_eegmat(
            folder,
            subjects,
            options.url or PUBLISHER_URL,
            lambda name, done, total: display.show(done / total, f"{name}, {done} of {total}"),
        )
    print(f"{len(paths)} files are in {folder}. Next: {_next_command(options, folder)}")
    print("Cite Zyma, Tukaev, Seleznov et al., Data 4(1):14, 2019 (Open Data Commons Attribution).")


def _from_openneuro(
    options: Namespace, hosted: Hosted, folder: Path, subjects: Sequence[str] | None
) -> None:
    from eegemo.datasets.openneuro import fetch, plan_download

    if options.url:
        raise UserError(f"--url is for eegmat only; {options.name} comes from OpenNeuro.")
    order = plan_download(hosted, folder, subjects)
    size = f"{'about ' * (not order.exact)}{_in_bytes(order.size)}"
    if order.missing is not None and order.missing < order.size:
        size += f", of which {_in_bytes(order.missing)} remain to be fetched"
    _announce(options.name, order.n_subjects, size)
    print(f"This is version {order.version} of OpenNeuro's {order.accession}.")
    if hosted.recordings:
        _tell_who_is_complete(hosted, order.subjects)
    if options.dry_run:
        return
    fetch(order)
    print(f"The files are in {folder}. Next: {_next_command(options, folder)}")
    print(f"Cite {hosted.credit}, and OpenNeuro's {order.accession}, which states its licence.")


def _tell_who_is_complete(hosted: Hosted, subjects: Sequence[str]) -> None:
    known = {name: hosted.recordings[name] for name in subjects if name in hosted.recordings}
    rated = {name: own for name, own in known.items() if own.is_rated}
    cut = {name: own for name, own in rated.items() if own.share < 1}
    groups = {
        "Complete": [name for name in rated if name not in cut],
        "Truncated at the source, so only their whole trials are used": [
            f"{name} ({own.share:.0%})"
            for name, own in cut.items()
            if own.seconds >= _USABLE_SECONDS
        ],
        "Truncated at the source before any trial": [
            name for name, own in cut.items() if own.seconds < _USABLE_SECONDS
        ],
        "Without ratings or EEG, so left out": [name for name in subjects if name not in rated],
    }
    for title, names in groups.items():
        if names:
            line = f"{title}: {', '.join(names)}."
            print(textwrap.fill(line, 100, initial_indent="  ", subsequent_indent="    "))
    if len(groups["Complete"]) < len(subjects):
        size = _in_bytes(sum(hosted.recordings[name].size for name in hosted.complete))
        print(f"`--subjects complete` takes the {len(hosted.complete)} complete ones, {size}.")
    sys.stdout.flush()


def _announce(name: str, n_subjects: int, size: str) -> None:
    print(
        f"{name}: {n_subjects} {'subject' if n_subjects == 1 else 'subjects'}, {size}.", flush=True
    )


def _in_bytes(size: float) -> str:
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _next_command(options: Namespace, folder: Path) -> str:
    root = [override("dataset.root", folder)] if options.out else []
    return command_line(["eegemo", "train", f"dataset={options.name}", *root])


def _refusal(name: str) -> str:
    from eegemo.datasets.base import Dataset
    from eegemo.datasets.openneuro import HOSTED

    if name not in Dataset.names():
        return f"There is no open data set named {name}. {choices_hint(name, ['eegmat', *HOSTED])}"
    if how_to_get := Dataset.lookup(name).how_to_get:
        how = "fetched by hand" if name in _OPEN_ELSEWHERE else "requested from its publisher"
        return f"{name} must be {how}. {how_to_get} Then unpack it into data/{name}."
    return f"dataset={name} needs no download."
