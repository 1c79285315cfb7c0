"""Which reader a file needs, and which other files belong to it."""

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
_OF_VARIABLES = {".npz": open_npz, ".mat": open_mat}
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
    **_OF_VARIABLES,
    ".csv": open_text,
    ".tsv": open_text,
    ".txt": open_text,
    ".easy": open_text,
}
_COMPANIONS: dict[str, Callable[[Path], list[Path]]] = {
    ".vhdr": brainvision_files,
    ".set": eeglab_files,
    ".fif": fif_files,
    ".fif.gz": fif_files,
    ".easy": enobio_files,
}
_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set", ".info": ".easy"}


def open_stored(path: Path, variable: str | None = None, as_fallback: bool = False) -> Stored:
    """Read the header of a recording. `open_recording` describes the arguments."""
    check_recording_path(path)
    if _ending(path) in _OF_VARIABLES:
        return _OF_VARIABLES[_ending(path)](path, variable)
    if variable is not None and not as_fallback:
        raise UserError(
            f"{path} has no named arrays, as .npz and .mat files do, so the variable {variable} "
            f"cannot be chosen. Drop it ({ways_to_give('variable')})."
        )
    return READERS[_ending(path)](path)


def check_recording_path(path: Path) -> None:
    """Refuse what can be seen to be no recording without opening it."""
    if not path.is_file():
        cause = "is a folder, not a recording" if path.is_dir() else "does not exist as a file"
        raise UserError(f"{path} {cause}. Check the path.")
    if header := _HEADER_OF.get(_ending(path)):
        raise UserError(f"{path} is only part of a recording. Use its {header} file instead.")
    if _ending(path) not in READERS:
        raise UserError(
            f"{path} is not in a supported format. Export it as one of {', '.join(READERS)}."
        )
    if path.stat().st_size == 0:
        raise UserError(f"{path} is empty. Copy or export it again.")


def companions(path: Path) -> list[Path]:
    """The other files that are read with this one. Any that holds its samples comes last."""
    find = _COMPANIONS.get(_ending(path))
    return [other for other in find(path) if other.is_file()] if find else []


def _ending(path: Path) -> str:
    return "".join(path.suffixes[-2 if path.suffix.lower() == ".gz" else -1 :]).lower()
