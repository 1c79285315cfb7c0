"""The public data sets in BIDS that have a dedicated loader, and how to find each on disk."""

from dataclasses import dataclass
from pathlib import Path

from eegemo.core.errors import UserError
from eegemo.datasets.bids.files import Scan, find_root, find_scans, read_json
from eegemo.datasets.public import default_root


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
        # Among several data sets, the folder that is named after the accession is this one.
        folder = find_root(place / self.accession) or find_root(place)
        if folder is None:
            return []
        return [scan for scan in find_scans(folder) if scan.task.lower() == self.task.lower()]

    def require_scans(self, root: Path | None) -> list[Scan]:
        """Return its recordings in `root`, or raise an error that says how to get them."""
        scans = self.scans(root)
        if scans:
            return scans
        place = root or default_root(self.name)
        lead = "dataset.root" if root else "dataset.root is not set"
        raise UserError(
            f"{lead}: looked for sub-*/eeg/*_task-{self.task}_eeg.* in {place}, and found none. "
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
