"""Fetching the data sets that OpenNeuro hosts, through openneuro-py."""

import importlib
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from eegemo.core.errors import UserError, require_extra
from eegemo.datasets.base import match_subject
from eegemo.datasets.bids.sources import DENS, IMAGINED_EMOTION, Release

COMPLETE = "complete"  # in place of the subjects' names


class Published(NamedTuple):
    """A subject's recording as the host has it.

    Attributes:
        size: The bytes of its samples.
        share: How much of the recording they hold, from 0 to 1.
        seconds: The same in seconds.
    """

    size: int
    share: float
    seconds: float
    is_rated: bool


# DENS 1.0.2: the bytes in each .fdt file, and its stated duration in samples.
_DENS_FILES = {
    "mit003": (355_919_520, 674_089),
    "mit004": (227_318_256, 430_526),
    "mit007": (74_643_816, 433_803),
    "mit014": (74_429_688, 414_750),
    "mit017": (74_591_272, 405_587),
    "mit022": (74_397_672, 412_770),
    "mit023": (96_318_712, 404_860),
    "mit024": (96_647_144, 435_398),
    "mit032": (96_188_392, 384_684),
    "mit035": (96_141_312, 458_046),
    "mit039": (132_643_928, 358_918),
    "mit040": (133_003_624, 400_516),
    "mit051": (132_675_944, 529_431),
    "mit052": (132_840_536, 762_062),
    "mit054": (1_245_184, 451_805),
    "mit061": (180_498_912, 341_853),
    "mit067": (1_309_032, 466_678),
    "mit072": (1_261_184, 810_309),
    "mit074": (185_990_214, 402_210),
    "mit076": (256_348_224, 485_507),
    "mit079": (174_240_246, 483_718),
    "mit080": (170_635_014, 483_162),
    "mit082": (47_657_480, 454_544),
    "mit096": (48_020_184, 376_266),
    "mit097": (47_952_392, 461_474),
    "mit099": (47_954_648, 634_217),
    "mit104": (167_017_542, 386_683),
    "mit106": (164_985_926, 381_439),
    "mit107": (165_555_974, 339_511),
    "mit111": (4_700_888, 364_913),
    "mit113": (4_846_472, 537_102),
    "mit114": (4_470_008, 610_374),
    "mit116": (4_848_728, 636_473),
    "mit117": (328_619_808, 622_385),
    "mit121": (263_898_096, 499_806),
    "mit122": (247_987_270, 496_670),
    "mit123": (174_915_840, 331_279),
    "mitb2017007": (206_491_824, 391_082),
}
_DENS_UNRATED = ("mit074", "mit079", "mit080", "mit104", "mit106", "mit107")
_DENS_SAMPLE_BYTES, _DENS_SFREQ = 132 * 4, 250  # 132 channels of float32


def _dens_recordings() -> dict[str, Published]:
    recordings = {}
    for subject, (size, stated) in _DENS_FILES.items():
        held = size // _DENS_SAMPLE_BYTES
        is_rated = subject not in _DENS_UNRATED
        recordings[subject] = Published(size, held / stated, held / _DENS_SFREQ, is_rated)
    return recordings


@dataclass(frozen=True)
class Hosted:
    """A data set on OpenNeuro.

    Attributes:
        version: The snapshot that its loader was written for, which is the one fetched.
        bytes_each: A typical subject's recording, for when the host's listing is not to be had.
        prefix: What the subjects' names have before their number.
        digits: How wide that number is.
        recordings: Each subject's recording in that version, where some are incomplete.
    """

    release: Release
    version: str
    n_subjects: int
    bytes_each: float
    prefix: str
    digits: int
    credit: str
    recordings: Mapping[str, Published] = field(default_factory=dict)

    @property
    def complete(self) -> list[str]:
        """The subjects known to have a whole recording and its labels."""
        return [name for name, own in self.recordings.items() if own.share >= 1 and own.is_rated]


HOSTED = {
    "dens": Hosted(
        DENS,
        "1.0.2",
        40,
        0.12e9,
        "mit",
        3,
        "Mishra, Asif, Tiwary and Srinivasan",
        _dens_recordings(),
    ),
    "imagined_emotion": Hosted(
        IMAGINED_EMOTION,
        "1.1.1",
        34,
        1.1e9,
        "",
        2,
        "Onton and Makeig, Front. Hum. Neurosci. 3:61, 2009",
    ),
}


@dataclass(frozen=True)
class Order:
    """What a download will fetch.

    Attributes:
        include: The subjects' folders, as openneuro-py takes them.
        subjects: Their names, as far as they are known.
        size: Their bytes in all; an estimate unless `exact`.
        missing: The bytes that are not in the folder yet, where that is known.
    """

    accession: str
    version: str
    folder: Path
    include: Sequence[str]
    subjects: Sequence[str]
    n_subjects: int
    size: float
    missing: float | None

    @property
    def exact(self) -> bool:
        return self.missing is not None


def plan_download(hosted: Hosted, folder: Path, subjects: Sequence[str] | None) -> Order:
    """Settle who is fetched and how large they are. Nothing is written."""
    snapshot = hosted.release.accession, hosted.version
    sizes = _listing(*snapshot)
    folders = (name.split("/")[0].removeprefix("sub-") for name in sizes)
    listed = list(dict.fromkeys(folders)) or list(hosted.recordings)
    if list(subjects or ()) == [COMPLETE]:
        subjects = hosted.complete
    chosen = list(dict.fromkeys(_subject(name, listed, hosted) for name in subjects or ()))
    include = [f"sub-{subject}" for subject in chosen] or ["sub-*"]
    names = chosen or listed
    who = *snapshot, folder, include, names, len(names) or hosted.n_subjects
    if not sizes:
        known = sum(hosted.recordings[name].size for name in names if name in hosted.recordings)
        return Order(*who, known or who[-1] * hosted.bytes_each, None)
    wanted = {n: size for n, size in sizes.items() if not chosen or n.split("/")[0] in include}
    missing = sum(max(size - _size_of(folder / name), 0) for name, size in wanted.items())
    return Order(*who, sum(wanted.values()), missing)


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
        _client().download(
            dataset=order.accession, tag=order.version, target_dir=place, include=[*order.include]
        )
    except FileExistsError as error:
        raise UserError(
            f"{place} holds something other than version {order.version} of {order.accession}, "
            "which eegemo fetches. Choose another folder with --out, or move that one away."
        ) from error
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"Cannot download {order.accession} from OpenNeuro: {str(error).rstrip('.')}. Check "
            "the connection and any proxy, and run the same command again; finished files are kept."
        ) from error


def _client() -> ModuleType:
    return require_extra("openneuro", "openneuro-py", "Downloading from OpenNeuro")


def _listing(accession: str, version: str) -> dict[str, int]:
    """The size of each file in the subjects' folders, or nothing if the host does not tell."""
    _client()
    try:
        # openneuro-py has no public way to list files, so this may change under us.
        metadata = importlib.import_module("openneuro._download")._get_download_metadata
        files = metadata(dataset_id=accession, tag=version, max_retries=0).files
        return {file.filename: file.size or 0 for file in files if file.filename.startswith("sub-")}
    except (ImportError, AttributeError, TypeError, KeyError, OSError, RuntimeError):
        return {}


def _subject(name: str, subjects: list[str], hosted: Hosted) -> str:
    bare = name.strip().removeprefix("sub-")
    if bare.isdecimal():
        # DENS's last subject is mitb2017007.
        longer = [subject for subject in subjects if len(bare) > 4 and subject.endswith(bare)]
        bare = longer[0] if longer else f"{hosted.prefix}{int(bare):0{hosted.digits}}"
    if not bare.isalnum():
        raise UserError(f"--subjects: {name!r} is no subject's name. List them as in 3,4.")
    return match_subject(bare, subjects, "--subjects") if subjects else bare


def _size_of(path: Path) -> int:
    return path.stat().st_size if path.is_file() else 0
