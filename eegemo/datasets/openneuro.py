"""Fetching the data sets that OpenNeuro hosts, through openneuro-py.

`HOSTED` describes each data set. `plan_download` determines which subjects' files are needed and
how large they are, so that the command can say so first. `fetch` then carries out that `Order`.
"""

import importlib
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from eegemo.core.errors import UserError, require_extra
from eegemo.datasets.base import match_subject
from eegemo.datasets.bids.releases import DENS, IMAGINED_EMOTION, Release

# In place of subjects' names, this word asks for all who have a whole recording and its labels.
COMPLETE = "complete"
# A subject's number with more digits is taken for the end of a name, such as DENS's mitb2017007.
_MAX_REGULAR_DIGITS = 4


class Published(NamedTuple):
    """A subject's recording as the host has it, which may be truncated.

    Attributes:
        size: The bytes of its samples.
        share: How much of the recording they hold, from 0 to 1.
        seconds: How much of the recording they hold, in seconds.
        is_rated: Whether the host has the subject's ratings too.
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
_DENS_BYTES_PER_SAMPLE = 132 * 4  # 132 channels of float32
_DENS_SFREQ = 250


def _dens_recordings() -> dict[str, Published]:
    """Return how much of each subject's recording DENS has. Most were truncated at the source."""
    recordings = {}
    for subject, (size, n_stated_samples) in _DENS_FILES.items():
        n_samples = size // _DENS_BYTES_PER_SAMPLE
        recordings[subject] = Published(
            size=size,
            share=n_samples / n_stated_samples,
            seconds=n_samples / _DENS_SFREQ,
            is_rated=subject not in _DENS_UNRATED,
        )
    return recordings


@dataclass(frozen=True)
class Hosted:
    """A data set on OpenNeuro.

    Attributes:
        version: The snapshot that its loader was written for, which is the one fetched.
        bytes_per_subject: A typical recording's size, for when the host does not list its files.
        prefix: What the subjects' names have before their number.
        digits: How wide that number is.
        credit: Whom to cite.
        recordings: Each subject's recording in that version, where some are incomplete.
    """

    release: Release
    version: str
    n_subjects: int
    bytes_per_subject: float
    prefix: str
    digits: int
    credit: str
    recordings: Mapping[str, Published] = field(default_factory=dict)

    @property
    def complete(self) -> list[str]:
        """The subjects known to have a whole recording and its labels."""
        return [
            subject
            for subject, recording in self.recordings.items()
            if recording.share >= 1 and recording.is_rated
        ]


HOSTED = {
    "dens": Hosted(
        release=DENS,
        version="1.0.2",
        n_subjects=40,
        bytes_per_subject=0.12e9,
        prefix="mit",
        digits=3,
        credit="Mishra, Asif, Tiwary and Srinivasan",
        recordings=_dens_recordings(),
    ),
    "imagined_emotion": Hosted(
        release=IMAGINED_EMOTION,
        version="1.1.1",
        n_subjects=34,
        bytes_per_subject=1.1e9,
        prefix="",
        digits=2,
        credit="Onton and Makeig, Front. Hum. Neurosci. 3:61, 2009",
    ),
}


@dataclass(frozen=True)
class Order:
    """What a download will fetch.

    Attributes:
        folder: Where the files go.
        include: The subjects' folders, as openneuro-py takes them.
        subjects: The subjects' names, as far as they are known.
        size: The bytes of all the files; an estimate unless `exact`.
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
        """Whether the sizes come from the host's own list of files."""
        return self.missing is not None


def plan_download(hosted: Hosted, folder: Path, subjects: Sequence[str] | None) -> Order:
    """Determine which subjects' files are fetched and how large they are. Nothing is written.

    Args:
        subjects: The subjects as the user names them, or `[COMPLETE]`, or None for everyone.
    """
    file_sizes = _hosted_file_sizes(hosted.release.accession, hosted.version)
    if file_sizes:
        available = list(dict.fromkeys(map(_subject_of_file, file_sizes)))
    else:
        available = list(hosted.recordings)
    chosen = _chosen_subjects(subjects or [], available, hosted)
    names = chosen or available
    n_subjects = len(names) or hosted.n_subjects

    size: float
    if file_sizes:
        wanted = {
            name: size for name, size in file_sizes.items() if _subject_of_file(name) in names
        }
        size = sum(wanted.values())
        missing = _missing_bytes(wanted, folder)
    else:
        size = sum(hosted.recordings[name].size for name in names if name in hosted.recordings)
        if not size:
            size = n_subjects * hosted.bytes_per_subject
        missing = None

    return Order(
        accession=hosted.release.accession,
        version=hosted.version,
        folder=folder,
        include=[f"sub-{subject}" for subject in chosen] if chosen else ["sub-*"],
        subjects=names,
        n_subjects=n_subjects,
        size=size,
        missing=missing,
    )


def fetch(order: Order) -> None:
    """Download what is missing. A download that was interrupted goes on where it stopped."""
    folder = order.folder.absolute()
    free = _free_bytes(folder)
    if order.missing and order.missing > free:
        raise UserError(
            f"The download needs {order.missing / 1e9:.1f} GB more, but the disk of {folder} has "
            f"{free / 1e9:.1f} GB free. Choose another folder with --out, or fewer --subjects."
        )
    try:
        _import_client().download(
            dataset=order.accession,
            tag=order.version,
            target_dir=folder,
            include=list(order.include),
        )
    except FileExistsError as error:
        raise UserError(
            f"{folder} holds something other than version {order.version} of {order.accession}, "
            "which eegemo fetches. Choose another folder with --out, or move that one away."
        ) from error
    except (OSError, RuntimeError) as error:
        raise UserError(
            f"Cannot download {order.accession} from OpenNeuro: {str(error).rstrip('.')}. Check "
            "the connection and any proxy, and run the same command again; finished files are kept."
        ) from error


def _import_client() -> ModuleType:
    """Import openneuro-py, or refuse with the command that installs it."""
    return require_extra("openneuro", "openneuro-py", "Downloading from OpenNeuro")


def _hosted_file_sizes(accession: str, version: str) -> dict[str, int]:
    """Return the size of each file in the subjects' folders; nothing if the host does not tell."""
    _import_client()  # It is called only to refuse a missing package. Later failures are ignored.
    try:
        # openneuro-py has no public way to list files, so this may change under us.
        private_module = importlib.import_module("openneuro._download")
        metadata = private_module._get_download_metadata(
            dataset_id=accession, tag=version, max_retries=0
        )
        subject_files = [file for file in metadata.files if file.filename.startswith("sub-")]
        return {file.filename: file.size or 0 for file in subject_files}
    except (ImportError, AttributeError, TypeError, KeyError, OSError, RuntimeError):
        return {}


def _subject_of_file(filename: str) -> str:
    """Return `01` for `sub-01/eeg/…`."""
    return filename.split("/")[0].removeprefix("sub-")


def _chosen_subjects(requested: Sequence[str], available: list[str], hosted: Hosted) -> list[str]:
    """Return the host's name for each subject that the user asked for, once each."""
    if list(requested) == [COMPLETE]:
        requested = hosted.complete
    names = [_hosted_name(name, available, hosted) for name in requested]
    return list(dict.fromkeys(names))


def _hosted_name(requested: str, available: list[str], hosted: Hosted) -> str:
    """Return the host's name for a subject, such as `mit003` for `3`.

    Args:
        available: The host's subjects, among which the name must be. Empty if they are not known.
    """
    name = requested.strip().removeprefix("sub-")
    if name.isdecimal():
        matching = [subject for subject in available if subject.endswith(name)]
        if matching and len(name) > _MAX_REGULAR_DIGITS:
            name = matching[0]
        else:
            name = f"{hosted.prefix}{int(name):0{hosted.digits}}"
    if not name.isalnum():
        raise UserError(f"--subjects: {requested!r} is no subject's name. List them as in 3,4.")
    if not available:
        return name
    return match_subject(name, available, "--subjects")


def _missing_bytes(file_sizes: Mapping[str, int], folder: Path) -> int:
    """Count the bytes of these files that are not in the folder yet."""
    missing = 0
    for name, size in file_sizes.items():
        path = folder / name
        fetched = path.stat().st_size if path.is_file() else 0
        missing += max(size - fetched, 0)
    return missing


def _free_bytes(folder: Path) -> int:
    """Return the free space on the disk of a folder, which need not exist yet."""
    nearest_existing = next(path for path in (folder, *folder.parents) if path.exists())
    return shutil.disk_usage(nearest_existing).free
