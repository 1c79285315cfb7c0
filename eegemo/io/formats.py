"""Which reader a file needs, and which other files belong to it.

A file's *ending* is its extension, such as `.edf` or `.fif.gz`. Its *companions* are the other
files of the same recording, such as the `.eeg` and `.vmrk` files of a `.vhdr` header.
"""

from collections.abc import Callable
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.io.binary.arrays import open_mat, open_npy, open_npz
from eegemo.io.binary.brainvision import brainvision_files, open_brainvision
from eegemo.io.binary.edf import open_edf
from eegemo.io.binary.eeglab import eeglab_files, open_eeglab
from eegemo.io.binary.fif import fif_files, open_fif
from eegemo.io.binary.xdf import open_xdf
from eegemo.io.stored import Stored, ways_to_give
from eegemo.io.text.headsets import enobio_files
from eegemo.io.text.recording import open_text

# These formats hold named arrays, of which `variable` chooses one.
VARIABLE_READERS = {".npz": open_npz, ".mat": open_mat}
READERS: dict[str, Callable[[Path], Stored]] = {
    ".edf": open_edf,
    ".bdf": open_edf,
    ".vhdr": open_brainvision,
    ".set": open_eeglab,
    ".fif": open_fif,
    ".fif.gz": open_fif,
    ".xdf": open_xdf,
    ".xdfz": open_xdf,
    ".xdf.gz": open_xdf,
    ".npy": open_npy,
    **VARIABLE_READERS,
    ".csv": open_text,
    ".tsv": open_text,
    ".txt": open_text,
    ".easy": open_text,
}
# These formats may hold epochs in place of a continuous recording.
EPOCH_ENDINGS = (".set", ".fif", ".fif.gz")
# These formats spread a recording over several files.
_COMPANION_FINDERS: dict[str, Callable[[Path], list[Path]]] = {
    ".vhdr": brainvision_files,
    ".set": eeglab_files,
    ".fif": fif_files,
    ".fif.gz": fif_files,
    ".easy": enobio_files,
}
# A user who gives a file with one of these endings is pointed to the file that opens it.
_MAIN_ENDING_OF_COMPANION = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set", ".info": ".easy"}


def open_stored(path: Path, variable: str | None = None, as_fallback: bool = False) -> Stored:
    """Read the header of a recording. `open_recording` describes the arguments."""
    check_recording_path(path)
    ending = ending_of(path)
    if ending in VARIABLE_READERS:
        return VARIABLE_READERS[ending](path, variable)
    if variable is not None and not as_fallback:
        raise UserError(
            f"{path} has no named arrays, as .npz and .mat files do, so the variable {variable} "
            f"cannot be chosen. Drop it ({ways_to_give('variable')})."
        )
    return READERS[ending](path)


def check_recording_path(path: Path) -> None:
    """Refuse a path that is missing, empty or of no supported format, without opening it."""
    if not path.is_file():
        cause = "is a folder, not a recording" if path.is_dir() else "does not exist as a file"
        raise UserError(f"{path} {cause}. Check the path.")
    ending = ending_of(path)
    if main_ending := _MAIN_ENDING_OF_COMPANION.get(ending):
        raise UserError(f"{path} is only part of a recording. Use its {main_ending} file instead.")
    if ending not in READERS:
        raise UserError(
            f"{path} is not in a supported format. Export it as one of {', '.join(READERS)}."
        )
    if path.stat().st_size == 0:
        raise UserError(f"{path} is empty. Copy or export it again.")


def companions(path: Path) -> list[Path]:
    """Return the other files that are read with this one. Any that holds its samples comes last."""
    find_companions = _COMPANION_FINDERS.get(ending_of(path))
    if find_companions is None:
        return []
    return [companion for companion in find_companions(path) if companion.is_file()]


def ending_of(path: Path) -> str:
    """Return a file's ending in lower case. That of a gzip file has two parts, as in `.fif.gz`."""
    n_parts = 2 if path.suffix.lower() == ".gz" else 1
    return "".join(path.suffixes[-n_parts:]).lower()
