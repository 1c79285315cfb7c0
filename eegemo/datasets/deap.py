"""DEAP: Koelstra et al., IEEE Transactions on Affective Computing 3(1), 2012.

A subject has one file, which is preprocessed (`s01.dat` or `s01.mat`) or original (`s01.bdf`).
This module chooses the form and finds the files. `deap_trials` reads them, and `deap_ratings`
reads the table of ratings, without which the original files have no labels.

The eight peripheral signals are kept apart from the EEG, under the names in `DEAP_PERIPHERAL`.
`GSR` is in ohms.

In an original file, electrodes are matched by name and average-referenced. A subject whose video
markers differ in number from their rows of ratings cannot be paired with them, and is left out with
a warning. Expect that of subject 28.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import ClassVar, Literal

from eegemo.core.account import collect_account, note_left_out
from eegemo.core.errors import UserError, collect_warnings, warn
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.deap_ratings import TABLE_NAME, find_ratings_tables
from eegemo.datasets.deap_trials import read_original, read_preprocessed
from eegemo.datasets.editions import Edition, FileNaming, relative_names
from eegemo.datasets.public import PUBLISHER_FILTERS, default_root, one_per_subject
from eegemo.datasets.rated import NinePointThreshold, RatedDataset

# With `format=auto`, the first of these that is there is read.
_SUFFIXES_BY_PREFERENCE = (".dat", ".mat", ".bdf")
_EDITION_OF_FORMAT = {
    form: Edition(what, rf"s\d+\.{form}", ("dataset=deap", f"dataset.format={form}"))
    for form, what in (
        ("dat", "DEAP's preprocessed files for Python"),
        ("mat", "DEAP's preprocessed files for MATLAB"),
        ("bdf", "DEAP's original recordings"),
    )
}
_FILES = FileNaming(
    name="deap",
    stem=r"s(?P<subject>\d+)",
    suffixes=_SUFFIXES_BY_PREFERENCE,
    wanted="DEAP's s01 … s32 (.dat, .mat or .bdf)",
    how_to_get="It needs a signed licence: see https://www.eecs.qmul.ac.uk/mmv/datasets/deap/.",
)


@register("deap")
class Deap(RatedDataset):
    """32 subjects rate 40 music videos; 32 EEG channels and 8 peripheral ones.

    Attributes:
        format: The form to read. `auto` takes the first of `dat`, `mat` and `bdf` that is there.
        ratings_file: The table of ratings. With None it is looked for in or beside `root`.
    """

    how_to_get = _FILES.how_to_get
    # These two only choose a source's files, which are part of the cache key themselves.
    keys_outside_cache: ClassVar[frozenset[str]] = RatedDataset.keys_outside_cache | {
        "format",
        "ratings_file",
    }

    target: Literal["valence", "arousal", "dominance", "liking", "quadrant", "calm_stress"] = (
        "valence"
    )
    threshold: NinePointThreshold = 5.0
    format: Literal["auto", "dat", "mat", "bdf"] = "auto"
    ratings_file: Path | None = None

    def defaults(self) -> Defaults:
        """Filter, clean and resample the original files. The preprocessed files need none of it."""
        try:
            reads_originals = _are_original(self._recordings())
        except UserError:
            # Settings can be composed without the files, whose absence `find_sources` reports.
            reads_originals = self.format == "bdf"
        if not reads_originals:
            return Defaults(has_baseline=True, applied=PUBLISHER_FILTERS["deap"])
        cleaning = {"drift": 0.5, "mains": 50, "eyes": True, "band": [4, 45], "sfreq": 128}
        return Defaults(preprocess=cleaning, has_baseline=True)

    def find_sources(self) -> list[Source]:
        """Return a source per subject: their recording, and the table of ratings if it is found."""
        recordings = self._recordings()
        table = self._ratings_table(is_needed=_are_original(recordings))
        sources = []
        for subject, path in recordings:
            files = (path, table) if table else (path,)
            sources.append(Source(subject, files))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        """Read a subject's trials with the reader for their file's form."""
        path = source.files[0]
        table = source.files[1] if len(source.files) > 1 else None
        subject = int(source.subject)
        if _is_original(path):
            assert table is not None  # `find_sources` requires it for the original files.
            return read_original(path, subject, table)
        return read_preprocessed(path, subject, table)

    def _recordings(self) -> list[tuple[str, Path]]:
        """Return each subject's name and file. Forms are never mixed, as their cleaning differs."""
        if self.format != "auto":
            return one_per_subject(_naming_of(self.format).find(self.root))
        with collect_warnings(), collect_account():  # The search for one form reports for itself.
            matches = _FILES.find(self.root)
        suffixes = {path.suffix.lower() for path in matches}
        suffix = min(suffixes, key=_SUFFIXES_BY_PREFERENCE.index)
        chosen = _naming_of(suffix.removeprefix(".")).find(self.root)

        subjects = {int(match["subject"]) for match in chosen.values()}
        left_out = [path.name for path in matches if int(matches[path]["subject"]) not in subjects]
        if left_out:
            warn(
                f"DEAP is read from its {suffix} files, which leaves out the subjects of "
                f"{listed(left_out, most=5)}. Set dataset.format to choose a form."
            )
        return one_per_subject(chosen)

    def _ratings_table(self, is_needed: bool) -> Path | None:
        """Return `ratings_file`, or else the only copy of the table near `root`.

        Args:
            is_needed: Raise an error, and do not return None, if there is no copy or several.
        """
        if self.ratings_file:
            path = self.ratings_file.expanduser().absolute()
            if not path.is_file():
                raise UserError(f"dataset.ratings_file: {path} is not a file. Name {TABLE_NAME}.")
            return path
        root = self.root or default_root(self.name)
        tables = find_ratings_tables(root)
        if len(tables) == 1:
            return tables[0]
        if not is_needed:
            reason = "one of several copies; dataset.ratings_file chooses one"
            note_left_out("file", relative_names(tables, root), reason)
            return None
        finding = (
            f"there are several: {listed(tables, most=5)}" if tables else f"it is not in {root}"
        )
        raise UserError(
            f"DEAP's BDF files need {TABLE_NAME}, from the publisher's metadata_csv archive, "
            f"but {finding}. Name it with dataset.ratings_file."
        )


def _naming_of(form: str) -> FileNaming:
    """Return how the files of one form are named."""
    wanted = f"DEAP's s01.{form} … s32.{form} (dataset.format={form})"
    others = tuple(edition for name, edition in _EDITION_OF_FORMAT.items() if name != form)
    return dataclasses.replace(_FILES, suffixes=(f".{form}",), wanted=wanted, editions=others)


def _is_original(path: Path) -> bool:
    """Return whether a file is an unprocessed recording, and not a preprocessed array."""
    return path.suffix.lower() == ".bdf"


def _are_original(recordings: list[tuple[str, Path]]) -> bool:
    return all(_is_original(path) for _, path in recordings)
