"""EEG During Mental Arithmetic Tasks: Zyma, Tukaev, Seleznov et al., Data 4(1):14, 2019.

A subject has two EDF files: `Subject00_1.edf` at rest, and `Subject00_2.edf` during the task. Each
is one trial. The data are open, and `download_eegmat` fetches them from PhysioNet.
"""

import io
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.editions import FileNaming
from eegemo.datasets.public import PUBLISHER_FILTERS, one_per_trial
from eegemo.io.binary.edf_header import parse_header
from eegemo.io.reader import open_recording
from eegemo.io.recording import excerpt

PUBLISHER_URL = "https://physionet.org/files/eegmat/1.0.0"
N_SUBJECTS = 36
CLASS_OF_TRIAL = {1: "rest", 2: "task"}
# A trial is this much of a file's beginning. Files end in two flat seconds, and equal lengths
# balance the classes.
TRIAL_SECONDS = 60.0
# Every EDF file begins with the format's version, padded to eight bytes.
_EDF_SIGNATURE = b"0       "
_FILES = FileNaming(
    name="eegmat",
    stem=r"Subject(?P<subject>\d+)_(?P<trial>[12])",
    suffixes=(".edf",),
    wanted="EEGMAT's Subject00_1.edf … Subject35_2.edf",
    how_to_get="To fetch it, run: eegemo download eegmat",
)


@register("eegmat")
class Eegmat(Dataset):
    """36 subjects at rest and during serial subtraction; 19 channels at 500 Hz."""

    def defaults(self) -> Defaults:
        """Split by subject, and use the usual filter and rate."""
        # A subject has one recording per class, so only splits of whole subjects are leak-free.
        return Defaults(
            split_unit="subject",
            preprocess={"sfreq": 128, "band": [4, 45]},
            applied=PUBLISHER_FILTERS["eegmat"],
        )

    def classes(self) -> Sequence[str]:
        """Return `rest` and `task`."""
        return tuple(CLASS_OF_TRIAL.values())

    def find_sources(self) -> list[Source]:
        """Return a source per file. `details["trial"]` is 1 for rest, and 2 for the task."""
        recordings = one_per_trial(_FILES.find(self.root))
        return [Source(subject, (path,), {"trial": trial}) for subject, trial, path in recordings]

    def sources(self) -> list[Source]:
        """Return the chosen subjects' sources, and warn of a subject who lacks one of the two."""
        sources = super().sources()
        subjects = [source.subject for source in sources]
        incomplete = [name for name in subjects if subjects.count(name) < len(CLASS_OF_TRIAL)]
        if incomplete:
            warn(
                "Only one of the two EEGMAT recordings is there for subject "
                f"{listed(incomplete, most=5)}. {_FILES.how_to_get}"
            )
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the file's one trial, which is its first minute."""
        (path,) = source.files
        number = source.details["trial"]
        recording = open_recording(path)
        seconds = min(recording.n_samples / recording.sfreq, TRIAL_SECONDS)
        if seconds < TRIAL_SECONDS:
            warn(f"{path} lasts only {seconds:g} s, where {TRIAL_SECONDS:g} s are expected.")
        signal = excerpt(recording, 0, seconds, str(path))
        yield Trial(signal, number, label=CLASS_OF_TRIAL[number], position=number)


def download_eegmat(
    folder: Path,
    subjects: Sequence[str | int] | None = None,
    base_url: str = PUBLISHER_URL,
    on_progress: Callable[[str, int, int], None] | None = None,
) -> list[Path]:
    """Fetch these subjects' recordings, or everyone's, and return their paths.

    A file that is already in `folder`, and is whole, is not fetched again.

    Args:
        on_progress: It is called before and after each file, with the file's name, the number of
            files that are done and the number of all files.
    """
    from eegemo.io.download import download

    paths = []
    for subject in eegmat_subjects(subjects):
        for trial in CLASS_OF_TRIAL:
            paths.append(folder / f"Subject{subject:02}_{trial}.edf")
    for n_done, path in enumerate(paths):
        if on_progress:
            on_progress(path.name, n_done, len(paths))
        download(f"{base_url.rstrip('/')}/{path.name}", path, _fault_in_edf)
        if on_progress:
            on_progress(path.name, n_done + 1, len(paths))
    return paths


def eegmat_subjects(subjects: Sequence[str | int] | None) -> Sequence[int]:
    """Return the numbers of these subjects in order, or everyone's for None."""
    if subjects is None:
        return range(N_SUBJECTS)
    return sorted({_subject_number(name) for name in subjects})


def _subject_number(name: str | int) -> int:
    """Return 3 for `3`, `03` or `Subject03`, and refuse a subject that EEGMAT does not have."""
    digits = str(name).strip().lower().removeprefix("subject")
    if not digits.isdecimal() or int(digits) >= N_SUBJECTS:
        raise UserError(f"EEGMAT has no subject {name}. Choose among 00 to {N_SUBJECTS - 1}.")
    return int(digits)


def _fault_in_edf(content: bytes) -> str | None:
    """Say what is wrong with a download, or return None if it has the size its header promises."""
    if not content.startswith(_EDF_SIGNATURE):
        return "is not an EDF file"
    try:
        header = parse_header(Path("download.edf"), io.BytesIO(content), len(content))
    except UserError:
        return "has a damaged header"
    promised_size = header.offset_of(header.n_records)
    if len(content) != promised_size:
        return f"has {len(content):,} bytes instead of {promised_size:,}"
    return None
