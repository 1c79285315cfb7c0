"""GAMEEMO: Alakus, Gonen and Turkoglu, Biomedical Signal Processing and Control 60:101951, 2020.

A subject has one CSV file for each game, and each file is one trial. The files state neither their
rate nor their unit. The classes are what each game aims at, because the subjects' own ratings
exist only as scanned forms.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import ClassVar, Literal

from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.public import FileNaming, one_per_trial, warn_of_count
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
_FILES = FileNaming(
    name="gameemo",
    stem=r"S(?P<subject>\d+)G(?P<trial>[1-4])AllRawChannels",
    suffixes=(".csv",),
    wanted="GAMEEMO's (S01)/Raw EEG Data/.csv format/S01G1AllRawChannels.csv and its like",
    how_to_get="It is open: download it from https://doi.org/10.17632/b3pn4kwpmn.3.",
)


@register("gameemo")
class Gameemo(Dataset):
    """28 subjects play four computer games for five minutes each; 14 channels at 128 Hz.

    Attributes:
        target: The `game`, or the `valence`, `arousal` or `quadrant` that it aims at.
    """

    how_to_get = _FILES.how_to_get
    keys_outside_cache: ClassVar[frozenset[str]] = Dataset.keys_outside_cache | {"target"}

    target: Literal["game", "valence", "arousal", "quadrant"] = "game"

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
        recordings = one_per_trial(_FILES.find(self.root))
        return [Source(subject, (path,), {"game": game}) for subject, game, path in recordings]

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield the whole file as one trial, labelled with its game."""
        (path,) = source.files
        game = source.details["game"]
        signal = open_recording(path, SFREQ, unit="uV")
        warn_of_count(len(signal.channels), _N_CHANNELS, "channels", path)
        yield Trial(signal, game, label=GAMES[game - 1], stimulus=f"G{game}")
