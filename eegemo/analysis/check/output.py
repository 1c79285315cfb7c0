"""Writing the tables of a check into its folder.

- `quality.csv` has each electrode's `subject`, `session`, `channel`, `status` (`good` or `bad`) and
  `reason`.
- `trials.csv` has each trial's file, times, class, stimulus, event, position, ratings and further
  columns, with `dataset.offset_seconds` and `dataset.crop_seconds` already applied.
- `unlabelled.csv` has, in the same form, any trials that have no class while others have one.
"""

from dataclasses import dataclass
from pathlib import Path

from eegemo.analysis.bids_study import BidsStudy
from eegemo.analysis.check.folder import QUALITY
from eegemo.analysis.check.manifest import WrittenManifest, write_manifest
from eegemo.analysis.check.study import Check
from eegemo.analysis.check.subjects import QUALITY_COLUMNS
from eegemo.analysis.check.summary import write_check_summary
from eegemo.core.csvfile import write_csv
from eegemo.core.output_folder import OutputFolder
from eegemo.datasets.bids.files import find_root


@dataclass(frozen=True)
class WrittenCheck:
    """A check whose tables are in `folder`.

    Attributes:
        bids_study: The study's BIDS tables, if it is in BIDS and has fewer than two classes. They
            show where its labels could come from.
    """

    check: Check
    folder: Path
    manifest: WrittenManifest
    bids_study: BidsStudy | None


def write_check(check: Check, folder: OutputFolder) -> WrittenCheck:
    """Write `quality.csv`, `check.json` and the manifest into a claimed folder."""
    write_csv(folder.path / QUALITY, check.quality[QUALITY_COLUMNS])
    write_check_summary(folder.path, check.summary)
    manifest = write_manifest(check, folder)
    return WrittenCheck(check, folder.path, manifest, _bids_study_to_show(check))


def _bids_study_to_show(check: Check) -> BidsStudy | None:
    """Return the BIDS study if the user still has to choose its labels, or else None."""
    root = check.dataset.root
    if check.dataset.name != "bids" or root is None or len(check.classes) > 1:
        return None
    return BidsStudy(find_root(root) or root)
