"""FACED: Chen, Wang, Huang, Hu, Shen and Zhang, Scientific Data 10:740, 2023."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Literal

from pydantic import Field, field_validator

from eegemo.core.errors import UserError
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.bids.files import EventTable, Scan
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import FACED, bids_sources, chosen_scans, scan_trial
from eegemo.datasets.listing import ListedTrial, trials_of
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    FileNaming,
    numbers,
    one_per_subject,
    warn_of_count,
    warn_unless_microvolts,
)
from eegemo.datasets.rated import Median, RatedDataset
from eegemo.electrodes.names import canonical_name
from eegemo.io.binary.pickles import load_arrays
from eegemo.io.recording import Recording

# The rows of the pickles.
ROWS = (
    *("Fp1", "Fp2", "Fz", "F3", "F4", "F7", "F8", "FC1", "FC2", "FC5", "FC6", "Cz", "C3", "C4"),
    *("T7", "T8", "CP1", "CP2", "CP5", "CP6", "Pz", "P3", "P4", "P7", "P8", "PO3", "PO4", "Oz"),
    *("O1", "O2", "A2", "A1"),
)
SFREQ = 250.0
SECONDS = 30
VALENCE_OF = {
    **dict.fromkeys(("anger", "disgust", "fear", "sadness"), "negative"),
    "neutral": "neutral",
    **dict.fromkeys(("amusement", "inspiration", "joy", "tenderness"), "positive"),
}
# The emotion that each video aims at, from video 1 on.
VIDEOS = tuple(emotion for emotion in VALENCE_OF for _ in range(4 if emotion == "neutral" else 3))
RATINGS = (
    *("valence", "arousal", "liking", "familiarity"),
    *(emotion for emotion in VALENCE_OF if emotion != "neutral"),
)


def find_trials(scan: Scan, events: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
    """The last 30 s of each clip, in the order of the videos, as the pickles have them."""
    if events is None:
        return [], [f"{scan.path} has no events.tsv, and is left out."]
    table = events.table
    trials: dict[int, ListedTrial] = {}
    notes = []
    for row, (onset, duration) in zip(events.rows, events.times, strict=True):
        if not row["video_index"]:
            continue
        where, index = f"{table.path}, line {row.line}", table.number(row, "video_index")
        if not (index.is_integer() and 1 <= index <= len(VIDEOS)):
            raise UserError(
                f"{where}: FACED has no video {index:g}. Use the publisher's own table."
            )
        video, emotion = int(index), VIDEOS[int(index) - 1]
        if duration < SECONDS or video in trials:
            cause = "was shown before" if video in trials else f"lasts only {duration:g} s"
            notes.append(f"{where} is left out: video {video} {cause}.")
            continue
        # Neutral videos are labelled with a backslash.
        if (stated := row["emotion_label"].lower()) not in (emotion, "\\", ""):
            notes.append(f"{where} has {stated} for video {video}, which is taken as {emotion}.")
        trials[video] = scan_trial(
            scan,
            (onset + duration - SECONDS, onset + duration),
            number=video,
            label=emotion,
            ratings={name: table.number(row, name) for name in RATINGS if row[name]},
            stimulus=str(video),
            start=duration - SECONDS,
        )
    if len(trials) != len(VIDEOS):
        notes.append(f"Subject {scan.subject} has {len(trials)} of FACED's {len(VIDEOS)} videos.")
    return [trials[video] for video in sorted(trials)], notes


def read_raw(source: Source) -> Iterator[Trial]:
    """The 30 scalp channels that both cohorts have, in the order of the pickles."""
    # Some recordings are in volts and others in microvolts, whatever their headers say.
    signal = open_source(source, unit="auto")
    scalp = {name: name for name in ROWS if name in signal.channels}
    return trials_of(source, signal.keeping(scalp))


_NOT_SCALP = ("A1", "A2", "-")
_AIMS = ("emotion", "valence")  # the targets that the video fixes
_FILES = FileNaming(
    name="faced",
    stem=r"sub(\d+)",
    suffixes=(".pkl",),
    wanted="FACED's Processed_data/sub000.pkl … sub122.pkl, or its BIDS folder",
    how_to_get=(
        f"{FACED.how_to_get} The pickles need a Synapse account: "
        "see https://doi.org/10.7303/syn50614194."
    ),
    folder="Processed_data",
)


@register("faced")
class Faced(RatedDataset):
    """123 subjects watch 28 videos that each aim at one of nine emotions; 30 channels.

    Attributes:
        target: The `emotion` or `valence` that the video aims at, or in the BIDS release one of
            the subject's own ratings from 0 to 7. Their rating of valence is `rated_valence`.
        format: `auto` takes the pickles if they are there and the target needs no ratings.
        channel_names: A name for each row of the pickles.
    """

    how_to_get = _FILES.how_to_get

    target: Literal[
        "emotion",
        "valence",
        "rated_valence",
        "arousal",
        "quadrant",
        "liking",
        "familiarity",
        "anger",
        "disgust",
        "fear",
        "sadness",
        "amusement",
        "inspiration",
        "joy",
        "tenderness",
    ] = "emotion"
    threshold: Annotated[float, Field(ge=0, le=7)] | Median = 3.5
    format: Literal["auto", "pkl", "bids"] = "auto"
    channel_names: tuple[str, ...] | None = None

    @field_validator("channel_names")
    @classmethod
    def _name_every_row(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        if names is None:
            return None
        if len(names) != len(ROWS):
            raise ValueError(f"it should name all {len(ROWS)} rows, not {len(names)}")
        scalp = [name for name in names if name.upper() not in _NOT_SCALP]
        if unknown := [name for name in scalp if not canonical_name(name)]:
            raise ValueError(f"{unknown[0]} is no scalp electrode; write - for a row to skip")
        if not scalp or len(set(map(canonical_name, scalp))) < len(scalp):
            raise ValueError("it should name at least one electrode, and none twice")
        return names

    def defaults(self) -> Defaults:
        raw = self.format == "bids" or self.target not in _AIMS
        # Settings can be composed without the files, whose absence `find_sources` reports.
        with contextlib.suppress(UserError):
            raw = bool(self._scans())
        if raw:  # near to what the publisher did for the pickles
            return Defaults(preprocess={"mains": 50, "band": [0.5, 47], "sfreq": SFREQ})
        return Defaults(applied=PUBLISHER_FILTERS["faced"])

    def classes(self) -> Sequence[str] | None:
        if self.target not in _AIMS:
            return super().classes()
        return tuple(dict.fromkeys(VALENCE_OF if self.target == "emotion" else VALENCE_OF.values()))

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        if self.target not in _AIMS:
            rule = self.replace(target=self.target.removeprefix("rated_"))
            return RatedDataset.class_of(rule, label, ratings)
        emotion = Dataset.class_of(self, label, ratings)
        return VALENCE_OF[emotion] if emotion and self.target == "valence" else emotion

    def label_rule(self) -> str:
        if self.target not in _AIMS:
            return super().label_rule()
        return f"the {self.target} that each video aims at"

    def find_sources(self) -> list[Source]:
        if scans := self._scans():
            if self.channel_names:
                raise UserError(
                    "dataset.channel_names is for FACED's pickles; the files of the BIDS release "
                    "name their channels. Leave it out."
                )
            return bids_sources(chosen_scans(self, scans), find_trials)
        return [Source(name, (path,)) for name, path in one_per_subject(_FILES.find(self.root))]

    def read(self, source: Source) -> Iterator[Trial]:
        return read_raw(source) if "rows" in source.details else self._read_pickle(source)

    def _scans(self) -> list[Scan]:
        """The recordings of the BIDS release, or none where the pickles are to be read."""
        if self.format == "bids":
            return FACED.require_scans(self.root)
        scans = FACED.scans(self.root) if self.format == "auto" else []
        if self.target in _AIMS:
            with contextlib.suppress(UserError):
                return [] if scans and _FILES.find(self.root) else scans
        elif not scans:
            raise UserError(
                f"dataset.target={self.target} needs subjects' own ratings, which FACED's pickles "
                f"lack. Set dataset.root to the BIDS folder. {FACED.how_to_get}"
            )
        return scans

    def _read_pickle(self, source: Source) -> Iterator[Trial]:
        (path,) = source.files
        data = numbers(load_arrays(path), (len(VIDEOS), len(ROWS), "samples"), "the EEG", path)
        names = enumerate(map(canonical_name, self.channel_names or ROWS))
        scalp = {name: row for row, name in names if name}
        rows = list(scalp.values())
        # A slice is a view, where a list of rows would copy.
        pick = slice(len(rows)) if rows == list(range(len(rows))) else rows
        warn_of_count(data.shape[2], round(SECONDS * SFREQ), "samples a trial", path)
        warn_unless_microvolts(data[0][pick], path)
        for video, (trial, emotion) in enumerate(zip(data, VIDEOS, strict=True), start=1):
            signal = Recording(trial[pick], list(scalp), SFREQ)
            yield Trial(signal, video, label=emotion, stimulus=str(video))
