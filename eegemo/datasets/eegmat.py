"""EEG During Mental Arithmetic Tasks: Zyma, Tukaev, Seleznov et al., Data 4(1):14, 2019."""

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.public import PUBLISHER_FILTERS, FileNaming, brief, one_each
from eegemo.io.binary.edf import parse_header
from eegemo.io.reader import open_recording
from eegemo.io.recording import excerpt

PUBLISHER_URL = "https://physionet.org/files/eegmat/1.0.0"
N_SUBJECTS = 36
_CLASSES = {1: "rest", 2: "task"}
# Files end in two flat seconds, and equal lengths balance the classes.
_SECONDS = 60.0
_FILES = FileNaming(
    name="eegmat",
    stem=r"Subject(\d+)_([12])",
    suffixes=(".edf",),
    wanted="EEGMAT's Subject00_1.edf … Subject35_2.edf",
    how_to_get="To fetch it, run: eegemo download eegmat",
)


@register("eegmat")
class Eegmat(Dataset):
    """36 subjects at rest and during serial subtraction; 19 channels at 500 Hz."""

    def defaults(self) -> Defaults:
        # A subject has one recording per class, so only splits of whole subjects are leak-free.
        return Defaults(
            split_unit="subject",
            preprocess={"sfreq": 128, "band": [4, 45]},
            applied=PUBLISHER_FILTERS["eegmat"],
        )

    def classes(self) -> Sequence[str]:
        return tuple(_CLASSES.values())

    def find_sources(self) -> list[Source]:
        found = _FILES.find(self.root)
        files = one_each(found, lambda path: tuple(map(int, found[path].groups())))
        return [Source(found[path][1], (path,), {"trial": int(found[path][2])}) for path in files]

    def sources(self) -> list[Source]:
        chosen = super().sources()
        subjects = [source.subject for source in chosen]
        if halves := [subject for subject in subjects if subjects.count(subject) < len(_CLASSES)]:
            warn(
                f"Only one of the two EEGMAT recordings is there for subject {brief(halves)}. "
                f"{_FILES.how_to_get}"
            )
        return chosen

    def read(self, source: Source) -> Iterator[Trial]:
        (path,), number = source.files, source.details["trial"]
        whole = open_recording(path)
        seconds = min(whole.n_samples / whole.sfreq, _SECONDS)
        if seconds < _SECONDS:
            warn(f"{path} lasts only {seconds:g} s, where {_SECONDS:g} s are expected.")
        signal = excerpt(whole, 0, seconds, str(path))
        yield Trial(signal, number, label=_CLASSES[number], position=number)


def download_eegmat(
    folder: Path,
    subjects: Sequence[str | int] | None = None,
    base_url: str = PUBLISHER_URL,
    on_progress: Callable[[str, int, int], None] | None = None,
) -> list[Path]:
    """Fetch these subjects' recordings, or everyone's, skipping the files already whole.

    `on_progress` gets a file's name, the files done and the files in all, before and after each.
    """
    from eegemo.io.download import download

    numbers = eegmat_subjects(subjects)
    paths = [
        folder / f"Subject{subject:02}_{trial}.edf" for subject in numbers for trial in _CLASSES
    ]
    report = on_progress or (lambda name, done, total: None)
    for done, path in enumerate(paths):
        report(path.name, done, len(paths))
        download(f"{base_url.rstrip('/')}/{path.name}", path, _fault_in_edf)
        report(path.name, done + 1, len(paths))
    return paths


def eegmat_subjects(subjects: Sequence[str | int] | None) -> Sequence[int]:
    """The numbers of these subjects, or of everyone."""
    return range(N_SUBJECTS) if subjects is None else sorted(set(map(_subject_number, subjects)))


def _subject_number(name: str | int) -> int:
    digits = str(name).strip().lower().removeprefix("subject")
    if not digits.isdecimal() or int(digits) >= N_SUBJECTS:
        raise UserError(f"EEGMAT has no subject {name}. Choose among 00 to {N_SUBJECTS - 1}.")
    return int(digits)


def _fault_in_edf(content: bytes) -> str | None:
    """Compare a file's size with what its header promises."""
    if not content.startswith(b"0       "):
        return "is not an EDF file"
    try:
        header = parse_header(Path("download.edf"), io.BytesIO(content), len(content))
    except UserError:
        return "has a damaged header"
    size = header.offset_of(header.n_records)
    return None if len(content) == size else f"has {len(content):,} bytes instead of {size:,}"
