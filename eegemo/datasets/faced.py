"""FACED: Chen, Wang, Huang, Hu, Shen and Zhang, Scientific Data 10:740, 2023.

It has two releases of EEG, and in both a trial is the last 30 s of a video:

- Pickles, one for each subject, that hold cleaned EEG as videos × rows × samples. They have no
  ratings, and do not name their rows.
- BIDS, with unprocessed recordings. Their `events.tsv` has a row for each video, with its
  `video_index`, its `emotion_label` and the subject's own ratings.

The pickles also come as features, shaped videos × rows × seconds × bands, in the folders
`EEG_Features/DE` and `EEG_Features/PSD`. `feature=published` reads these.

A class is either what the video aims at, which is the same for everyone, or is cut from a rating.

Other loaders disagree about the order of the pickles' rows; `PICKLE_ROWS` is this one's. Some BIDS
recordings are in volts and some in microvolts, so each one's unit is judged by its amplitude. In
both releases a trial's number is that of its video.
"""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator

from eegemo.core.account import note_left_out
from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.bids.events import EventTable
from eegemo.datasets.bids.files import Scan
from eegemo.datasets.bids.releases import FACED
from eegemo.datasets.bids.signal import open_source
from eegemo.datasets.bids.sources import bids_sources, chosen_scans, scan_trial
from eegemo.datasets.editions import Edition, FileNaming, lies_in, note_editions
from eegemo.datasets.listing import ListedTrial, trials_of
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    contents_of,
    default_root,
    one_per_subject,
    require_array,
    warn_of_count,
    warn_unless_microvolts,
)
from eegemo.datasets.publishes_features import FEATURE_KEYS, PUBLISHED_BANDS, PublishesFeatures
from eegemo.datasets.rated import Median, RatedDataset
from eegemo.electrodes.names import canonical_name
from eegemo.io.binary.pickles import load_arrays
from eegemo.io.channel_list import as_channel_names
from eegemo.io.recording import Recording
from eegemo.io.text.table import Row, Table

# The electrode in each row of the pickles.
PICKLE_ROWS = (
    "Fp1", "Fp2", "Fz", "F3", "F4", "F7", "F8", "FC1",
    "FC2", "FC5", "FC6", "Cz", "C3", "C4", "T7", "T8",
    "CP1", "CP2", "CP5", "CP6", "Pz", "P3", "P4", "P7",
    "P8", "PO3", "PO4", "Oz", "O1", "O2", "A2", "A1",
)  # fmt: skip
# A row with one of these names is skipped: the ears, and the mark for a row that is not wanted.
_SKIPPED_ROWS = ("A1", "A2", "-")
SFREQ = 250.0
TRIAL_SECONDS = 30
_VALENCE_OF_EMOTION = {
    "anger": "negative",
    "disgust": "negative",
    "fear": "negative",
    "sadness": "negative",
    "neutral": "neutral",
    "amusement": "positive",
    "inspiration": "positive",
    "joy": "positive",
    "tenderness": "positive",
}
# The emotion that each video aims at, from video 1 on.
VIDEO_EMOTIONS = (
    "anger", "anger", "anger",
    "disgust", "disgust", "disgust",
    "fear", "fear", "fear",
    "sadness", "sadness", "sadness",
    "neutral", "neutral", "neutral", "neutral",
    "amusement", "amusement", "amusement",
    "inspiration", "inspiration", "inspiration",
    "joy", "joy", "joy",
    "tenderness", "tenderness", "tenderness",
)  # fmt: skip
_N_VIDEOS = len(VIDEO_EMOTIONS)
# The columns of events.tsv that hold the subject's own ratings.
RATINGS = (
    "valence", "arousal", "liking", "familiarity",
    "anger", "disgust", "fear", "sadness",
    "amusement", "inspiration", "joy", "tenderness",
)  # fmt: skip
# The targets that the video determines. All other targets are ratings.
_VIDEO_TARGETS = ("emotion", "valence")
PUBLISHED_VARIABLES = ("de", "psd")
# The published features' bands lie end to end between these edges, in Hz.
PUBLISHED_EDGES = (1, 4, 8, 14, 30, 47)
_FEATURE_SECONDS = 1.0
_EEG_SHAPE = (_N_VIDEOS, len(PICKLE_ROWS), "samples")
_FEATURES_SHAPE = (_N_VIDEOS, len(PICKLE_ROWS), "seconds", len(PUBLISHED_BANDS))
_EDITIONS = (
    Edition(
        "FACED's cleaned recordings",
        r"Processed_data/sub\d+\.pkl",
        ("dataset=faced",),
        folder="Processed_data",
    ),
    Edition(
        "FACED's published DE features",
        r"DE/sub\d+(\.pkl)+",
        ("dataset=faced", *FEATURE_KEYS),
        folder="DE",
    ),
    Edition(
        "FACED's published PSD features",
        r"PSD/sub\d+(\.pkl)+",
        ("dataset=faced", *FEATURE_KEYS, "feature.variable=psd"),
        folder="PSD",
    ),
)
_BIDS_EDITION = Edition(
    "FACED's BIDS release",
    rf"eeg/sub-[^/]+_task-{FACED.task}_eeg\.bdf",
    ("dataset=faced", "dataset.format=bids"),
)
_UNPROCESSED_EDITION = Edition(
    "FACED's unprocessed recordings from Synapse",
    r"sub\d+/(data|evt)\.bdf",
    advice=f"{FACED.how_to_get} It has the same recordings, with their events.",
)
_PICKLES = FileNaming(
    name="faced",
    stem=r"sub(?P<subject>\d+)(?:\.pkl)?",  # the features are published as sub000.pkl.pkl
    suffixes=(".pkl",),
    wanted="FACED's Processed_data/sub000.pkl … sub122.pkl, or its BIDS folder",
    how_to_get=(
        f"{FACED.how_to_get} The pickles need a Synapse account: "
        "see https://doi.org/10.7303/syn50614194."
    ),
    folder="Processed_data",
    editions=(*_EDITIONS, _BIDS_EDITION, _UNPROCESSED_EDITION),
)


@register("faced")
class Faced(RatedDataset, PublishesFeatures):
    """123 subjects watch 28 videos that each aim at one of nine emotions; 30 channels.

    Attributes:
        target: The `emotion` or `valence` that the video aims at, or in the BIDS release one of
            the subject's own ratings from 0 to 7. Their rating of valence is `rated_valence`.
        format: `auto` takes the pickles if they are there and the target needs no ratings.
        channel_names: A name for each row of the pickles.
    """

    how_to_get = _PICKLES.how_to_get
    variables: ClassVar[Sequence[str]] = PUBLISHED_VARIABLES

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
    channel_names: Annotated[tuple[str, ...] | None, BeforeValidator(as_channel_names)] = None

    @field_validator("channel_names")
    @classmethod
    def _name_every_row(cls, names: tuple[str, ...] | None) -> tuple[str, ...] | None:
        """Require a distinct electrode, or a mark to skip it, for each row of the pickles."""
        if names is None:
            return None
        if len(names) != len(PICKLE_ROWS):
            raise ValueError(f"it should name all {len(PICKLE_ROWS)} rows, not {len(names)}")
        scalp = [name for name in names if name.upper() not in _SKIPPED_ROWS]
        for name in scalp:
            if not canonical_name(name):
                raise ValueError(f"{name} is no scalp electrode; write - for a row to skip")
        electrodes = {canonical_name(name) for name in scalp}
        if not scalp or len(electrodes) < len(scalp):
            raise ValueError("it should name at least one electrode, and none twice")
        return names

    @property
    def _needs_ratings(self) -> bool:
        """Whether the target is a subject's rating, which only the BIDS release has."""
        return self.target not in _VIDEO_TARGETS

    @property
    def _needs_bids(self) -> bool:
        """Whether the keys rule out the pickles."""
        return self.format == "bids" or self._needs_ratings

    @property
    def window_seconds(self) -> float:
        """The length of the published features' windows."""
        return _FEATURE_SECONDS

    def reading(self, variable: str | None) -> Self:
        """Refuse published features together with a key that needs the BIDS release."""
        if variable and self._needs_bids:
            key = f"dataset.target={self.target}" if self._needs_ratings else "dataset.format=bids"
            raise UserError(
                f"{key} needs FACED's BIDS release, which has no published features. Leave that "
                "key out, or use a feature that is computed from the signal, such as feature=de."
            )
        return super().reading(variable)

    def _reads_bids(self) -> bool:
        """Return whether the BIDS release is read, and not the pickles."""
        try:
            return bool(self._bids_scans())
        except UserError:
            # Settings can be composed without the files, whose absence `find_sources` reports.
            return self._needs_bids

    def defaults(self) -> Defaults:
        """Filter and resample the BIDS recordings. The pickles are filtered already."""
        if self.published:
            return Defaults()
        if self._reads_bids():
            # This is near to what the publisher did for the pickles.
            return Defaults(preprocess={"mains": 50, "band": [0.5, 47], "sfreq": SFREQ})
        return Defaults(applied=PUBLISHER_FILTERS["faced"])

    def classes(self) -> Sequence[str] | None:
        """Return a rating's classes, the nine emotions, or the three valences of the videos."""
        if self._needs_ratings:
            return super().classes()
        if self.target == "emotion":
            return tuple(_VALENCE_OF_EMOTION)
        return ("negative", "neutral", "positive")

    def class_of(self, label: str | None, ratings: Mapping[str, float]) -> str | None:
        """Return a trial's class from its ratings, or from its label, the video's emotion."""
        if self._needs_ratings:
            # The rating behind `rated_valence` is stored as `valence`.
            by_rating = self.replace(target=self.target.removeprefix("rated_"))
            return RatedDataset.class_of(by_rating, label, ratings)
        emotion = Dataset.class_of(self, label, ratings)
        if emotion and self.target == "valence":
            return _VALENCE_OF_EMOTION[emotion]
        return emotion

    def label_rule(self) -> str:
        """Describe the rating's threshold, or say that the video gives the class.

        The text is compared with that stored in saved models, so its wording must not change.
        """
        if self._needs_ratings:
            return super().label_rule()
        return f"the {self.target} that each video aims at"

    def find_sources(self) -> list[Source]:
        """Return a source per BIDS recording, or per pickle where the pickles are to be read."""
        if self.published:
            return self._feature_sources(self.published)
        scans = self._bids_scans()
        if not scans:
            pickles = one_per_subject(_PICKLES.find(self.root))
            return [Source(subject, (path,)) for subject, path in pickles]
        if self.channel_names:
            raise UserError(
                "dataset.channel_names is for FACED's pickles; the files of the BIDS release "
                "name their channels. Leave it out."
            )
        place = self.root or default_root(self.name)
        note_editions((*_EDITIONS, _UNPROCESSED_EDITION), contents_of(place).files, place)
        return bids_sources(chosen_scans(self, scans), _find_trials)

    def _feature_sources(self, variable: str) -> list[Source]:
        """Return a source per file of a published feature. Only its folder says which that is."""
        folder = variable.upper()
        wanted = f"FACED's EEG_Features/{folder}/sub000.pkl.pkl … sub122.pkl.pkl"
        matches = dataclasses.replace(_PICKLES, folder=folder, wanted=wanted).find(self.root)
        example = next(iter(matches))
        if not lies_in(example, folder):
            warn(
                f"The files in {example.parent} are taken for FACED's {folder} features, though "
                "only a folder named DE or PSD can tell. Check feature.variable."
            )
        return [Source(subject, (path,)) for subject, path in one_per_subject(matches)]

    def read(self, source: Source) -> Iterator[Trial]:
        """Read a source's trials with the reader for its release."""
        is_bids = "rows" in source.details  # only `bids_sources` lists the trials there
        if is_bids:
            return _read_bids(source)
        read_file = _read_features if self.published else _read_pickle
        return read_file(source, self.channel_names or PICKLE_ROWS)

    def _bids_scans(self) -> list[Scan]:
        """Return the recordings of the BIDS release, or none where the pickles are to be read."""
        if self.format == "bids":
            return FACED.require_scans(self.root)
        # Where both releases are present and either will do, the cleaned pickles are preferred.
        if not self._needs_ratings and _PICKLES.is_in(self.root):
            return []
        scans = FACED.scans(self.root) if self.format == "auto" else []
        if self._needs_ratings and not scans:
            raise UserError(
                f"dataset.target={self.target} needs subjects' own ratings, which FACED's pickles "
                f"lack. Set dataset.root to the BIDS folder. {FACED.how_to_get}"
            )
        return scans


def _rows_of_electrodes(row_names: Sequence[str]) -> dict[str, int]:
    """Return the row of each scalp electrode, and note the other rows as left out."""
    row_of_electrode = {}
    for row, name in enumerate(row_names):
        electrode = canonical_name(name)
        if electrode:
            row_of_electrode[electrode] = row
        elif name == "-":
            note_left_out("channel", [f"row {row + 1}"], "skipped by dataset.channel_names")
        else:
            note_left_out("channel", [name], "no scalp EEG")
    return row_of_electrode


def _read_features(source: Source, row_names: Sequence[str]) -> Iterator[Trial]:
    """Yield the trials in a file of published features, with the rows of scalp electrodes."""
    (path,) = source.files
    stored = load_arrays(path)
    if isinstance(stored, np.ndarray) and stored.ndim == len(_EEG_SHAPE):
        raise UserError(
            f"{path} is shaped {stored.shape}, like FACED's recordings and not its features. Use a "
            "feature such as feature=de, or set dataset.root to the folder EEG_Features."
        )
    data = require_array(stored, _FEATURES_SHAPE, "the features", path)
    warn_of_count(data.shape[2], TRIAL_SECONDS, "seconds a trial", path)
    row_of_electrode = _rows_of_electrodes(row_names)
    for video, (features, emotion) in enumerate(zip(data, VIDEO_EMOTIONS, strict=True), start=1):
        of_scalp = features[list(row_of_electrode.values())]
        values = of_scalp.transpose(1, 2, 0)[..., None]  # windows × bands × rows × 1
        rows = FeatureRows(values, tuple(row_of_electrode), PUBLISHED_BANDS, _FEATURE_SECONDS)
        yield Trial(rows, video, label=emotion, stimulus=str(video))


def _read_pickle(source: Source, row_names: Sequence[str]) -> Iterator[Trial]:
    """Yield a pickle's trials, with the rows whose names are scalp electrodes."""
    (path,) = source.files
    stored = load_arrays(path)
    if isinstance(stored, np.ndarray) and stored.ndim == len(_FEATURES_SHAPE):
        raise UserError(
            f"{path} is shaped {stored.shape}, like FACED's published features, where its "
            "recordings are shaped (28, 32, samples). Read it with feature=published, or set "
            "dataset.root to the folder Processed_data."
        )
    data = require_array(stored, _EEG_SHAPE, "the EEG", path)
    row_of_electrode = _rows_of_electrodes(row_names)

    rows = list(row_of_electrode.values())
    are_leading_rows = rows == list(range(len(rows)))
    # A slice is a view, where a list of rows would copy.
    scalp_rows = slice(len(rows)) if are_leading_rows else rows
    warn_of_count(data.shape[2], round(TRIAL_SECONDS * SFREQ), "samples a trial", path)
    warn_unless_microvolts(data[0][scalp_rows], path)
    for video, (eeg, emotion) in enumerate(zip(data, VIDEO_EMOTIONS, strict=True), start=1):
        signal = Recording(eeg[scalp_rows], list(row_of_electrode), SFREQ)
        yield Trial(signal, video, label=emotion, stimulus=str(video))


def _read_bids(source: Source) -> Iterator[Trial]:
    """Return a recording's trials, with the scalp channels of the pickles in the pickles' order."""
    # Some recordings are in volts and others in microvolts, whatever their headers say.
    signal = open_source(source, unit="auto")
    scalp = {name: name for name in PICKLE_ROWS if name in signal.channels}
    return trials_of(source, signal.keeping(scalp))


def _find_trials(scan: Scan, events: EventTable | None) -> tuple[list[ListedTrial], list[str]]:
    """List a BIDS recording's trials in the order of the videos, as the pickles have them."""
    if events is None:
        return [], [f"{scan.path} has no events.tsv, and is left out."]
    table = events.table
    trial_of_video: dict[int, ListedTrial] = {}
    notes = []
    for row, (onset, duration) in zip(events.rows, events.times, strict=True):
        if not row["video_index"]:
            continue
        video = _video_number(table, row)
        where = f"{table.path}, line {row.line}"
        if video in trial_of_video:
            notes.append(f"{where} is left out: video {video} was shown before.")
            continue
        if duration < TRIAL_SECONDS:
            notes.append(f"{where} is left out: video {video} lasts only {duration:g} s.")
            continue
        emotion = VIDEO_EMOTIONS[video - 1]
        stated = row["emotion_label"].lower()
        # Neutral videos are labelled with a backslash.
        if stated not in (emotion, "\\", ""):
            notes.append(f"{where} has {stated} for video {video}, which is taken as {emotion}.")
        end = onset + duration
        trial_of_video[video] = scan_trial(
            scan,
            (end - TRIAL_SECONDS, end),
            number=video,
            label=emotion,
            ratings={name: table.number(row, name) for name in RATINGS if row[name]},
            stimulus=str(video),
            start=duration - TRIAL_SECONDS,
        )
    trials = [trial_of_video[video] for video in sorted(trial_of_video)]
    if len(trials) != _N_VIDEOS:
        notes.append(f"Subject {scan.subject} has {len(trials)} of FACED's {_N_VIDEOS} videos.")
    return trials, notes


def _video_number(table: Table, row: Row) -> int:
    """Return the video that a row of events.tsv is about, and refuse one that FACED lacks."""
    number = table.number(row, "video_index")
    if not number.is_integer() or not 1 <= number <= _N_VIDEOS:
        raise UserError(
            f"{table.path}, line {row.line}: FACED has no video {number:g}. "
            "Use the publisher's own table."
        )
    return int(number)
