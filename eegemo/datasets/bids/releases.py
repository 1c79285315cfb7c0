"""The public data sets in BIDS that have a dedicated loader, and how to find each on disk."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from eegemo.core.account import note_left_out
from eegemo.core.errors import UserError
from eegemo.core.text import listed
from eegemo.datasets.bids.files import Scan, find_root, find_scans, read_json, scan_at
from eegemo.datasets.editions import relative_names
from eegemo.datasets.public import contents_of, default_root


@dataclass(frozen=True)
class Release:
    """A data set's BIDS release.

    Attributes:
        name: The registered name of the data set.
        accession: Its number at OpenNeuro or NEMAR, which its DOI contains.
        task: The task that holds its trials.
        how_to_get: A sentence that says where to get the data.
    """

    name: str
    accession: str
    task: str
    how_to_get: str

    def scans(self, root: Path | None) -> list[Scan]:
        """Return its recordings in `root`, or none if it is not there."""
        place = root or default_root(self.name)
        if find_root(place) == place and find_root(place / self.accession) is None:
            return self._scans_in(place)
        files_of_copy = self._copies_in(place)
        # Among several data sets, the folder that is named after the accession is this one.
        folder = find_root(place / self.accession) or find_root(place)
        if folder not in files_of_copy:
            folder = self._choose_copy(list(files_of_copy)) or folder
        if folder is None:
            return []
        for other_folder, files in files_of_copy.items():
            if other_folder != folder:
                reason = f"outside the copy that is read, in {relative_names([folder], place)[0]}"
                note_left_out("file", relative_names(files, place), reason)
        return self._scans_in(folder)

    def _scans_in(self, folder: Path) -> list[Scan]:
        """Return the recordings of its task in a BIDS folder."""
        return [scan for scan in find_scans(folder) if self._has_task(scan)]

    def _has_task(self, scan: Scan) -> bool:
        return scan.task.lower() == self.task.lower()

    def _copies_in(self, place: Path) -> dict[Path, list[Path]]:
        """Return each BIDS folder below `place` that has its task, with those recordings' files."""
        files_of_copy = defaultdict(list)
        for path in contents_of(place).files:
            scan = scan_at(path) if path.parent.name == "eeg" else None
            if scan is None or not self._has_task(scan):
                continue
            # `scan.root` has lost any `..` of the user's, so the folder is taken from `path`.
            folder = path.parents[scan.path.parents.index(scan.root)]
            if place in folder.parents and folder != path.parent:
                files_of_copy[folder].append(path)
        return files_of_copy

    def _choose_copy(self, folders: list[Path]) -> Path | None:
        """Return the folder that holds this data set, and refuse several that might."""
        # A folder within another holds what was derived from it.
        outermost = [folder for folder in folders if set(folders).isdisjoint(folder.parents)]
        candidates = [folder for folder in outermost if self.is_in(folder)] or outermost
        if len(candidates) > 1:
            raise UserError(
                f"{listed(candidates, most=3)} each hold recordings of task-{self.task}. "
                "Set dataset.root to the folder of the copy to use."
            )
        return candidates[0] if candidates else None

    def folder_in(self, place: Path) -> Path | None:
        """Return the only folder below `place` whose description says that it is this data set."""
        folders = [folder for folder in self._copies_in(place) if self.is_in(folder)]
        return folders[0] if len(folders) == 1 else None

    def require_scans(self, root: Path | None) -> list[Scan]:
        """Return its recordings in `root`, or raise an error that says how to get them."""
        scans = self.scans(root)
        if scans:
            return scans
        place = root or default_root(self.name)
        lead = "dataset.root" if root else "dataset.root is not set"
        contents = contents_of(place)
        has_cause = contents.archives or contents.stopped_at is not None
        finding = contents.describe() if has_cause else "and found none"
        raise UserError(
            f"{lead}: looked for sub-*/eeg/*_task-{self.task}_eeg.* in {place}, {finding}. "
            f"Set dataset.root to the folder that holds the data. {self.how_to_get}"
        )

    def is_in(self, folder: Path) -> bool:
        """Return whether a BIDS folder's description says that it is this data set."""
        path = folder / "dataset_description.json"
        if not path.is_file():
            return False
        doi = str(read_json(path).get("DatasetDOI"))
        return self.accession in doi


FACED = Release(
    name="faced",
    accession="nm000112",
    task="watchingVideoClips",
    how_to_get=(
        "Its BIDS release is open: download it from https://doi.org/10.82901/nemar.nm000112."
    ),
)
DENS = Release(
    name="dens",
    accession="ds003751",
    task="Emotion",
    how_to_get="To fetch it, run: eegemo download dens",
)
IMAGINED_EMOTION = Release(
    name="imagined_emotion",
    accession="ds003004",
    task="ImaginedEmotion",
    how_to_get="To fetch it, run: eegemo download imagined_emotion",
)
RELEASES = (FACED, DENS, IMAGINED_EMOTION)
