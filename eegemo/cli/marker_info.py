"""`eegemo info` on a manifest that lists recordings and leaves their trials to the markers."""

from argparse import Namespace
from collections import Counter
from pathlib import Path

from eegemo.cli.facts import counted, override, print_training_command, show, tallied
from eegemo.core.errors import UserError
from eegemo.datasets.bids.survey import keys_for_markers
from eegemo.datasets.manifest.marked import Reading, markers_of_rows
from eegemo.datasets.manifest.rows import read_listing
from eegemo.io.text.table import refuse_rows

_MOST_MARKERS = 40


def show_marker_table(path: Path, options: Namespace) -> None:
    listing = read_listing(path, None, None, marked=True)
    refuse_rows(path, listing.faults)
    names = options.channels and tuple(options.channels)
    reading = Reading(options.sfreq, names, options.unit)
    markers = markers_of_rows(path, listing.entries, reading)
    labels = Counter(marker.label for own in markers for marker in own)
    ratings = list(dict.fromkeys(name for entry in listing.entries for name in entry.ratings))
    if not labels and not ratings:
        raise UserError(
            f"{path} has no label column, and its recordings have no markers. "
            "Name the column of classes label."
        )
    subjects = list(dict.fromkeys(entry.subject for entry in listing.entries))
    facts = {
        "Subjects": counted(subjects),
        "Rows": len(listing.entries),
        "Markers": tallied(labels, _MOST_MARKERS),
        "Ratings": ", ".join(ratings),
    }
    show(f"{path}: a manifest with no label column", facts)
    keys = keys_for_markers(markers, must_name=True) or [f"dataset.target={r}" for r in ratings[:1]]
    if keys:
        words = ["dataset=manifest", override("dataset.root", path), *keys]
        print_training_command(words, len(subjects))
