"""GAMEEMO: Alakus, Gonen and Turkoglu, Biomedical Signal Processing and Control 60:101951, 2020.

A subject has one CSV file for each game, and each file is one trial. The files state neither their
rate nor their unit. The classes are what each game aims at, because the subjects' own ratings
exist only as scanned forms. Each file comes raw and preprocessed, with the same columns.

The games are, from trial 1 on, `boring` (LVLA), `calm` (HVLA), `horror` (LVHA) and `funny` (HVHA).
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.editions import Edition, FileNaming, report_stand_in
from eegemo.datasets.public import NameMatches, default_root, one_per_trial, warn_of_count
from eegemo.io.reader import open_recording

SFREQ = 128
_N_CHANNELS = 14
GAMES = ("boring", "calm", "horror", "funny")  # G1 to G4 in the files' names
# For each target, the class of each game. A game aims at one quadrant of valence and arousal.
_CLASSES = {
    "game": GAMES,
    "valence": ("negative", "positive", "negative", "positive"),
    "arousal": ("low", "low", "high", "high"),
    "quadrant": ("LVLA", "HVLA", "LVHA", "HVHA"),
}
_RAW = Edition(
    "GAMEEMO's raw recordings",
    r"S\d+G[1-4]AllRawChannels\.csv",
    ("dataset=gameemo", "dataset.format=raw"),
)
_PREPROCESSED = Edition(
    "GAMEEMO's preprocessed recordings",
    r"S\d+G[1-4]AllChannels\.csv",
    ("dataset=gameemo", "dataset.format=preprocessed"),
)
_MATLAB = Edition(
    "GAMEEMO's copies for MATLAB",
    r"S\d+G[1-4]All(Raw)?Channels\.mat",
    advice="The same download has them as CSV, in the hidden folders named .csv format.",
)
_FILES = FileNaming(
    name="gameemo",
    stem=r"S(?P<subject>\d+)G(?P<trial>[1-4])AllRawChannels",
    suffixes=(".csv",),
    wanted="GAMEEMO's (S01)/Raw EEG Data/.csv format/S01G1AllRawChannels.csv and its like",
    how_to_get="It is open: download it from https://doi.org/10.17632/b3pn4kwpmn.3.",
    editions=(_PREPROCESSED, _MATLAB),
)
_PREPROCESSED_FILES = dataclasses.replace(
    _FILES,
    stem=r"S(?P<subject>\d+)G(?P<trial>[1-4])AllChannels",
    wanted="GAMEEMO's (S01)/Preprocessed EEG Data/.csv format/S01G1AllChannels.csv and its like",
    editions=(_RAW, _MATLAB),
)


@register("gameemo")
class Gameemo(Dataset):
    """28 subjects play four computer games for five minutes each; 14 channels at 128 Hz.

    Attributes:
        target: The `game`, or the `valence`, `arousal` or `quadrant` that it aims at.
        format: The edition to read. `auto` takes the raw files if there are any.
    """

    how_to_get = _FILES.how_to_get
    # `format` only chooses a source's file, which is part of the cache key itself.
    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {"target", "format"}

    target: Literal["game", "valence", "arousal", "quadrant"] = "game"
    format: Literal["auto", "raw", "preprocessed"] = "auto"

    def defaults(self) -> Defaults:
        """Split by subject, and band-pass the EEG."""
        # A subject has one recording per game, so only splits of whole subjects are leak-free.
        return Defaults(split_unit="subject", preprocess={"band": [4, 45]})

    def classes(self) -> Sequence[str]:
        """Return the target's classes, in the order of the games."""
        return tuple(dict.fromkeys(_CLASSES[self.target]))

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return the target's class for a trial, whose label is its game."""
        game = super().class_of(label, ratings)
        return _CLASSES[self.target][GAMES.index(game)]

    def label_rule(self) -> str:
        """Say that the game gives the class.

        The text is compared with that stored in saved models, so its wording must not change.
        """
        if self.target == "game":
            return "the game"
        return f"the {self.target} that each game aims at"

    def find_sources(self) -> list[Source]:
        """Return a source per file. `details["game"]` is the game's number, from 1 to 4."""
        recordings = one_per_trial(self._find_files())
        return [Source(subject, (path,), {"game": game}) for subject, game, path in recordings]

    def _find_files(self) -> NameMatches:
        """Return the files of one edition. Editions are never mixed, as their cleaning differs."""
        is_chosen = self.format == "preprocessed"
        lacks_raw = self.format == "auto" and not _FILES.is_in(self.root)
        stands_in = lacks_raw and _PREPROCESSED_FILES.is_in(self.root)
        if not is_chosen and not stands_in:
            return _FILES.find(self.root)
        matches = _PREPROCESSED_FILES.find(self.root)
        place = self.root or default_root(self.name)
        report_stand_in(matches, place, _PREPROCESSED.what, is_chosen)
        return matches

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the whole file as one trial, labelled with its game."""
        (path,) = source.files
        game = source.details["game"]
        signal = open_recording(path, SFREQ, unit="uV")
        warn_of_count(len(signal.channels), _N_CHANNELS, "channels", path)
        yield Trial(signal, game, label=GAMES[game - 1], stimulus=f"G{game}")
