"""Fetching the data sets that OpenNeuro hosts, through openneuro-py."""

import importlib
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from eegemo.core.errors import UserError, require_extra
from eegemo.datasets.base import match_subject
from eegemo.datasets.bids.sources import DENS, IMAGINED_EMOTION, Release


@dataclass(frozen=True)
class Hosted:
    """A data set on OpenNeuro.

    Attributes:
        bytes_each: A typical subject's recording, for when the host's listing is not to be had.
        prefix: What the subjects' names have before their number.
        digits: How wide that number is.
    """

    release: Release
    n_subjects: int
    bytes_each: float
    prefix: str
    digits: int
    credit: str


HOSTED = {
    "dens": Hosted(DENS, 40, 0.35e9, "mit", 3, "Mishra, Asif, Tiwary and Srinivasan"),
    "imagined_emotion": Hosted(
        IMAGINED_EMOTION, 34, 1.1e9, "", 2, "Onton and Makeig, Front. Hum. Neurosci. 3:61, 2009"
    ),
}


@dataclass(frozen=True)
class Order:
    """What a download will fetch.

    Attributes:
        include: The subjects' folders, as openneuro-py takes them.
        size: Their bytes in all; an estimate unless `exact`.
        missing: The bytes that are not in the folder yet, where that is known.
    """

    accession: str
    folder: Path
    include: Sequence[str]
    n_subjects: int
    size: float
    missing: float | None

    @property
    def exact(self) -> bool:
        return self.missing is not None


def plan_download(hosted: Hosted, folder: Path, subjects: Sequence[str] | None) -> Order:
    """Settle who is fetched and how large they are. Nothing is written."""
    accession = hosted.release.accession
    sizes = _listing(accession)
    listed = list(dict.fromkeys(name.split("/")[0].removeprefix("sub-") for name in sizes))
    chosen = list(dict.fromkeys(_subject(name, listed, hosted) for name in subjects or ()))
    include = [f"sub-{subject}" for subject in chosen] or ["sub-*"]
    n_subjects = len(chosen) or len(listed) or hosted.n_subjects
    if not sizes:
        return Order(accession, folder, include, n_subjects, n_subjects * hosted.bytes_each, None)
    wanted = {n: size for n, size in sizes.items() if not chosen or n.split("/")[0] in include}
    missing = sum(max(size - _size_of(folder / name), 0) for name, size in wanted.items())
    return Order(accession, folder, include, n_subjects, sum(wanted.values()), missing)


def fetch(order: Order) -> None:
    """Download what is missing. A download that was interrupted goes on where it stopped."""
    place = order.folder.absolute()
    free = shutil.disk_usage(next(path for path in (place, *place.parents) if path.exists())).free
    if order.missing and order.missing > free:
        raise UserError(
            f"The download needs {order.missing / 1e9:.1f} GB more, but the disk of {place} has "
            f"{free / 1e9:.1f} GB free. Choose another folder with --out, or fewer --subjects."
        )
    try:
        _client().download(dataset=order.accession, target_dir=place, include=list(order.include))
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"Cannot download {order.accession} from OpenNeuro: {str(error).rstrip('.')}. Check "
            "the connection and any proxy, and run the same command again; finished files are kept."
        ) from error


def _client() -> ModuleType:
    return require_extra("openneuro", "openneuro-py", "Downloading from OpenNeuro")


def _listing(accession: str) -> dict[str, int]:
    """The size of each file in the subjects' folders, or nothing if the host does not tell."""
    _client()
    try:
        # openneuro-py has no public way to list files, so this may change under us.
        metadata = importlib.import_module("openneuro._download")._get_download_metadata
        files = metadata(dataset_id=accession, max_retries=0).files
        return {file.filename: file.size or 0 for file in files if file.filename.startswith("sub-")}
    except (ImportError, AttributeError, TypeError, KeyError, OSError, RuntimeError):
        return {}


def _subject(name: str, subjects: list[str], hosted: Hosted) -> str:
    bare = name.strip().removeprefix("sub-")
    if bare.isdecimal():
        bare = f"{hosted.prefix}{int(bare):0{hosted.digits}}"
    if not bare.isalnum():
        raise UserError(f"--subjects: {name!r} is no subject's name. List them as in 1,2,3.")
    return match_subject(bare, subjects, "--subjects") if subjects else bare


def _size_of(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
