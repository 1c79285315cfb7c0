"""SEED: Zheng and Lu, IEEE Transactions on Autonomous Mental Development 7(3), 2015.

A session has one MAT file, named `<subject>_<date>.mat`, with a variable for each trial. The
publisher gives such files twice, under the same names in different folders:

- Recordings, whose variables are named like `ww_eeg1` and hold 62 channels × samples.
- Features, whose variables are named like `de_LDS1` and hold rows × windows × bands. A row is an
  electrode, or for some features a pair of electrodes. `feature=published` reads these.

SEED-IV's files have the same layout, so `seed_iv` shares the first half of this module.
"""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.core.text import listed
from eegemo.datasets.base import Defaults, Source, Trial
from eegemo.datasets.editions import SESSION_FOLDER, Edition, FileNaming, lies_in, session_of_folder
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    NameMatches,
    contents_of,
    default_root,
    last_seconds_of,
    require_array,
    sorted_recordings,
    warn_of_count,
    warn_unless_microvolts,
)
from eegemo.datasets.publishes_features import FEATURE_KEYS, PUBLISHED_BANDS, PublishesFeatures
from eegemo.datasets.seed_sessions import sessions_of_files
from eegemo.electrodes.channels import GRID_CELLS
from eegemo.io.binary.matfile import load_mat
from eegemo.io.recording import Recording, Signal

CHANNELS = tuple(GRID_CELLS)
SFREQ = 200.0
HOW_TO_GET = "It is free for research: apply at https://bcmi.sjtu.edu.cn/home/seed/."
# The published features' bands lie end to end between these edges, in Hz.
PUBLISHED_EDGES = (1, 4, 8, 14, 31, 50)
# The published features by name, each with its number of rows: electrodes, or pairs of them.
PUBLISHED_ROWS = {"de": 62, "psd": 62, "dasm": 27, "rasm": 27, "asm": 54, "dcau": 23}
_SEED_FEATURE_FOLDERS = {
    "ExtractedFeatures": 1.0,
    "ExtractedFeatures_1s": 1.0,
    "ExtractedFeatures_4s": 4.0,
}
# Each published feature comes smoothed in two ways.
PUBLISHED_VARIABLES = tuple(
    f"{feature}_{smoothing}" for feature in PUBLISHED_ROWS for smoothing in ("LDS", "movingAve")
)


def _edition(what: str, folder: str, date: str, *keys: str) -> Edition:
    """Return the edition whose files lie in a folder, or in its folders of sessions."""
    path = rf"{folder}/({SESSION_FOLDER}/)?[a-z\d]+_{date}\.mat"
    return Edition(what, path, keys, folder=folder)


def seed_editions(date: str = r"\d+") -> list[Edition]:
    """Return SEED's recordings and features. `date` is a regular expression for their dates."""
    editions = [_edition("SEED's recordings", "Preprocessed_EEG", date, "dataset=seed")]
    for folder, seconds in _SEED_FEATURE_FOLDERS.items():
        what = f"SEED's published features of {seconds:g} s"
        editions.append(_edition(what, folder, date, "dataset=seed", *FEATURE_KEYS))
    return editions


def seed_iv_editions(date: str = r"\d+") -> list[Edition]:
    """Return SEED-IV's recordings, features and eye movements; see `seed_editions`."""
    key = "dataset=seed_iv"
    return [
        _edition("SEED-IV's recordings", "eeg_raw_data", date, key),
        _edition("SEED-IV's published features", "eeg_feature_smooth", date, key, *FEATURE_KEYS),
        Edition(
            "SEED-IV's eye movements",
            r"eye_(feature_smooth|raw_data)/([^/]+/)?[^/]+\.mat",
            advice="Its EEG is in eeg_raw_data and eeg_feature_smooth, from the same download.",
        ),
    ]


def read_trials(path: Path, n_labels: int) -> dict[int, np.ndarray]:
    """Return each trial's EEG, shaped (62, samples), by its number and in that order.

    Args:
        n_labels: How many trials have a label. A trial with a higher number is refused.
    """
    variables = load_mat(path)
    names = _variables_by_trial(variables, r".*eeg_?", n_labels, path)
    if not names:
        contents = listed(variables, most=5) or "none"
        raise UserError(
            f"{path} has no variables named like ww_eeg1; it holds {contents}. "
            "Set dataset.root to the recordings, not to the extracted features, or read those "
            "with feature=published."
        )
    trials = {}
    for number, name in names.items():
        trials[number] = require_array(variables[name], (len(CHANNELS), "samples"), name, path)
    warn_of_count(len(trials), n_labels, "trials", path)
    warn_unless_microvolts(trials[min(trials)], path)
    return trials


def _variables_by_trial(
    variables: Iterable[str], prefix: str, n_labels: int, path: Path
) -> dict[int, str]:
    """Return the name of each trial's variable, by the trial's number and in that order.

    Args:
        prefix: A regular expression for what the names have before the number.
    """
    names: dict[int, str] = {}
    for name in variables:
        match = re.fullmatch(rf"{prefix}(\d+)", name, re.IGNORECASE)
        if not match:
            continue
        number = int(match[1])
        if number in names:
            raise UserError(
                f"{path}: {names[number]} and {name} are both trial {number}. "
                "Use the publisher's own file."
            )
        names[number] = name
    names = dict(sorted(names.items()))

    unlabelled = [name for number, name in names.items() if not 1 <= number <= n_labels]
    if unlabelled:
        raise UserError(
            f"{path} holds {listed(unlabelled, most=5)}, but there are labels for trials "
            f"1–{n_labels} only. SEED has 15 trials (dataset=seed), and SEED-IV has 24 "
            "(dataset=seed_iv)."
        )
    return names


def _n_rows(variable: str) -> int:
    """Return the number of rows of a published feature, given its name, such as `de_LDS`."""
    feature, _, _ = variable.partition("_")
    return PUBLISHED_ROWS[feature]


def has_electrodes(variable: str) -> bool:
    """Return whether a published feature has a row for each electrode, and not for pairs."""
    return _n_rows(variable) == len(CHANNELS)


class SeedLike(PublishesFeatures):
    """A data set whose recordings and features are files of the same names.

    Attributes:
        recordings: How its recordings are named.
        feature_folders: The publisher's folders of features, the preferred one first, each with
            the length of its windows in seconds.
    """

    variables: ClassVar[Sequence[str]] = PUBLISHED_VARIABLES
    recordings: ClassVar[FileNaming]
    feature_folders: ClassVar[Mapping[str, float]]

    def find_files(self) -> NameMatches:
        """Return the files of features if `published` is set, and else the recordings."""
        if not self.published:
            return self.recordings.find(self.root)
        # The files of features are named like the recordings, but lie in another folder.
        naming = self.recordings
        folder = self._feature_folder()
        # `wanted` describes the files in the error for missing data, so it must name that folder.
        description = naming.wanted.replace(str(naming.folder), folder)
        feature_naming = dataclasses.replace(naming, folder=folder, wanted=description)
        return feature_naming.find(self.root)

    @property
    def window_seconds(self) -> float:
        """The length of the published features' windows."""
        return self.feature_folders[self._feature_folder()]

    def _feature_folder(self) -> str:
        """Return the first of `feature_folders` that holds files, or else the first of all."""
        contents = contents_of(self.root or default_root(self.name))
        for files in (contents.near, contents.deep):
            for folder in self.feature_folders:
                if any(lies_in(path, folder) for path in files):
                    return folder
        return next(iter(self.feature_folders))

    def sessions_of(self, source: Source) -> Sequence[str]:
        """Return the one session of a file."""
        session = source.details.get("session")
        return [session] if session else []

    def read_features(self, path: Path, n_labels: int) -> dict[int, FeatureRows]:
        """Return each trial's published features, by its number and in that order."""
        variables = load_mat(path)
        feature = str(self.published)
        names = _variables_by_trial(variables, feature, n_labels, path)
        if not names:
            other_features = dict.fromkeys(name.rstrip("0123456789") for name in variables)
            contents = listed(other_features, most=12) or "none"
            preferred_folder = next(iter(self.feature_folders))
            raise UserError(
                f"{path} has no variables named like {feature}1; it holds {contents}. Change "
                "feature.variable, or set dataset.root to the folder that holds "
                f"{preferred_folder}."
            )
        warn_of_count(len(names), n_labels, "trials", path)

        shape = (_n_rows(feature), "windows", len(PUBLISHED_BANDS))
        channels = CHANNELS if has_electrodes(feature) else ()
        seconds = self.window_seconds
        trials = {}
        for number, name in names.items():
            stored = require_array(variables[name], shape, name, path)
            values = stored.transpose(1, 2, 0)[..., None]  # windows × bands × rows × 1
            trials[number] = FeatureRows(values, channels, PUBLISHED_BANDS, seconds)
        return trials


CLASS_OF_LABEL = {-1: "negative", 0: "neutral", 1: "positive"}
# The label of each trial, for a copy without label.mat. It is the same in every session.
PUBLISHED_LABELS = [1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1]
_FILES = FileNaming(
    name="seed",
    # Some copies have a name for the subject's number, or the session's number for its date.
    stem=r"(?P<subject>\d+|[a-z]+)_(?P<session>\d{8}|[123](?!\d))",
    suffixes=(".mat",),
    wanted="SEED's Preprocessed_EEG/<subject>_<date>.mat",
    how_to_get=HOW_TO_GET,
    folder="Preprocessed_EEG",
    editions=(
        *seed_editions(),
        # SEED-IV's files are named alike, but were recorded in later years.
        *seed_iv_editions(date=r"201[56]\d{4}"),
        Edition(
            "SEED's unprocessed recordings",
            r"\d+_[123]\.cnt",
            advice="Download Preprocessed_EEG, which has the same sessions cut into trials.",
        ),
    ),
)


@register("seed")
class Seed(SeedLike):
    """15 subjects watch 15 film clips in each of three sessions; 62 channels at 200 Hz.

    Attributes:
        last_seconds: How much of each trial's end is kept. None keeps the whole trial.
    """

    how_to_get = _FILES.how_to_get
    recordings = _FILES
    feature_folders: ClassVar[Mapping[str, float]] = _SEED_FEATURE_FOLDERS

    last_seconds: float | None = Field(180.0, gt=0)

    def defaults(self) -> Defaults:
        """Split by stimulus. For the recordings, also use DEAP's 32 electrodes."""
        # Every session shows the same clips, so a held-out trial's clip would be in training.
        if self.published:
            return Defaults(split_unit="stimulus")
        # The connectivity paper uses 32 of the 62 electrodes; see docs/methods.md.
        # `applied` states the filter that the publisher has already run on the recordings.
        return Defaults(channels="deap32", split_unit="stimulus", applied=PUBLISHER_FILTERS["seed"])

    def classes(self) -> Sequence[str]:
        """Return negative, neutral and positive."""
        return tuple(CLASS_OF_LABEL.values())

    def find_sources(self) -> list[Source]:
        """Return a source per session: its file, and the label.mat beside it if there is one."""
        matches = self.find_files()
        _require_one_naming_style(matches)

        def subject_key(path: Path) -> int | str:
            name = matches[path]["subject"]
            return int(name) if name.isdigit() else name.lower()

        def recording_key(path: Path) -> tuple[int | str, str]:
            return subject_key(path), matches[path]["session"]

        files_of_subject = {}
        for _, group in itertools.groupby(sorted_recordings(matches, recording_key), subject_key):
            paths = list(group)
            files_of_subject[matches[paths[0]]["subject"]] = paths
        chosen = self.chosen_among(list(files_of_subject))
        place = self.root or default_root(self.name)
        session_of_file = sessions_of_files(files_of_subject, matches, chosen, place)

        sources = []
        for subject, paths in files_of_subject.items():
            for path in sorted(paths, key=lambda path: int(session_of_file[path])):
                details = {"session": session_of_file[path]}
                sources.append(Source(subject, _with_label_file(path), details))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        """Yield one session's trials, labelled by its label.mat or else by the published labels."""
        path = source.files[0]
        has_label_file = len(source.files) > 1
        labels = _read_labels(source.files[1]) if has_label_file else PUBLISHED_LABELS
        for number, signal, start in self._last_seconds_of_trials(path, len(labels)):
            yield Trial(
                signal,
                number,
                label=CLASS_OF_LABEL[labels[number - 1]],
                session=source.details["session"],
                stimulus=str(number),
                start=start,
                position=number,
            )

    def _last_seconds_of_trials(
        self, path: Path, n_labels: int
    ) -> Iterator[tuple[int, Signal, float]]:
        """Yield each trial's number, its `last_seconds`, and the time at which those start."""
        if self.published:
            for number, features in self.read_features(path, n_labels).items():
                last_windows, start = last_windows_of(features, self.last_seconds)
                yield number, last_windows, start
        else:
            for number, eeg in read_trials(path, n_labels).items():
                signal, start = last_seconds_of(Recording(eeg, CHANNELS, SFREQ), self.last_seconds)
                yield number, signal, start


def _require_one_naming_style(matches: NameMatches) -> None:
    """Refuse a mix of names, as one recording can be 1_20131027, dujingcheng_20131027 or 1_1."""
    example_of_style = {}
    for path, match in matches.items():
        # A style is whether the subject is a number, and whether the session is a date or a digit.
        style = (match["subject"].isdigit(), len(match["session"]))
        example_of_style[style] = path
    examples = list(example_of_style.values())
    if len(examples) > 1:
        raise UserError(
            f"{examples[0]} and {examples[1]} are named differently, so subjects and sessions "
            "cannot be told apart. Keep one copy, with every file named <subject>_<date>.mat."
        )


def _with_label_file(path: Path) -> tuple[Path, ...]:
    """Return a file, and any label.mat that lies beside it or beside its session's folder."""
    folders = path.parents[:2] if session_of_folder(path) else [path.parent]
    for folder in folders:
        if (folder / "label.mat").is_file():
            return path, folder / "label.mat"
    return (path,)


def last_windows_of(features: FeatureRows, seconds: float | None) -> tuple[FeatureRows, float]:
    """Return the windows of a trial's last `seconds`, at least one, and the time they start at."""
    first_window = 0
    if seconds:
        n_windows = max(1, round(seconds / features.seconds))
        first_window = max(len(features.x) - n_windows, 0)
    last_windows = dataclasses.replace(features, x=features.x[first_window:])
    return last_windows, first_window * features.seconds


def _read_labels(path: Path) -> list[int]:
    """Return each trial's label from label.mat, and warn if they are not the published ones."""
    stored = load_mat(path, ["label"])["label"]
    labels = require_array(stored.reshape(-1), ("trials",), "label", path).tolist()
    if not set(labels) <= set(CLASS_OF_LABEL):
        raise UserError(
            f"{path} should hold only -1, 0 and 1, but holds {labels[: len(PUBLISHED_LABELS)]}. "
            "Restore it, or remove it to use the published labels."
        )
    # A copy may hold only the first trials, so only that many labels are compared.
    if labels != PUBLISHED_LABELS[: len(labels)]:
        warn(f"{path} differs from SEED's published labels. The file's own are used.")
    return labels
