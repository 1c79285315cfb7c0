"""SEED: Zheng and Lu, IEEE Transactions on Autonomous Mental Development 7(3), 2015."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.memory import FeatureRows
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    FileNaming,
    brief,
    default_root,
    files_under,
    last_seconds_of,
    numbers,
    one_each,
    warn_of_count,
    warn_unless_microvolts,
)
from eegemo.electrodes.channels import GRID_CELLS
from eegemo.io.binary.matfile import load_mat
from eegemo.io.recording import Recording, Signal

CHANNELS = tuple(GRID_CELLS)
SFREQ = 200.0
HOW_TO_GET = "It is free for research: apply at https://bcmi.sjtu.edu.cn/home/seed/."
PUBLISHED_BANDS = ("delta", "theta", "alpha", "beta", "gamma")
# The rows of each published feature: electrodes, or pairs of them.
PUBLISHED_ROWS = {"de": 62, "psd": 62, "dasm": 27, "rasm": 27, "asm": 54, "dcau": 23}


def read_trials(path: Path, n_labels: int) -> dict[int, np.ndarray]:
    """Each trial's EEG by its number and in that order, shaped (62, samples)."""
    variables = load_mat(path)
    names = _numbered(variables, r".*eeg_?", n_labels, path)
    if not names:
        raise UserError(
            f"{path} has no variables named like ww_eeg1; it holds {brief(variables) or 'none'}. "
            "Set dataset.root to the recordings, not to the extracted features, or read those "
            "with feature=published."
        )
    trials = {
        number: numbers(variables[name], (len(CHANNELS), "samples"), name, path)
        for number, name in names.items()
    }
    warn_of_count(len(trials), n_labels, "trials", path)
    warn_unless_microvolts(trials[min(trials)], path)
    return trials


def _numbered(variables: Iterable[str], prefix: str, n_labels: int, path: Path) -> dict[int, str]:
    """The variables that are named `prefix` and then a trial's number, in the order of that."""
    names: dict[int, str] = {}
    for name in variables:
        match = re.fullmatch(rf"{prefix}(\d+)", name, re.IGNORECASE)
        if match and (other := names.setdefault(int(match[1]), name)) != name:
            raise UserError(
                f"{path}: {other} and {name} are both trial {int(match[1])}. "
                "Use the publisher's own file."
            )
    if unlabelled := [names[number] for number in sorted(names) if not 1 <= number <= n_labels]:
        raise UserError(
            f"{path} holds {brief(unlabelled)}, but there are labels for trials 1–{n_labels} only. "
            "SEED has 15 trials (dataset=seed), and SEED-IV has 24 (dataset=seed_iv)."
        )
    return dict(sorted(names.items()))


def has_electrodes(variable: str) -> bool:
    """Whether a published feature has a value for each electrode, and not for pairs."""
    return PUBLISHED_ROWS[variable.partition("_")[0]] == len(CHANNELS)


class PublishesFeatures(Dataset):
    """A data set that comes as recordings and also as features, in files of the same names.

    Attributes:
        feature_folders: The publisher's folders of features, each with its seconds a window.
        published: `feature.variable` with `feature=published`. None reads the recordings.
    """

    recordings: ClassVar[FileNaming]
    feature_folders: ClassVar[Mapping[str, float]]

    published: str | None = Field(None, exclude=True)

    def find_files(self) -> dict[Path, re.Match[str]]:
        if not self.published:
            return self.recordings.find(self.root)
        folder = self._feature_folder()
        wanted = self.recordings.wanted.replace(str(self.recordings.folder), folder)
        return replace(self.recordings, folder=folder, wanted=wanted).find(self.root)

    @property
    def window_seconds(self) -> float:
        """The length of the published features' windows."""
        return self.feature_folders[self._feature_folder()]

    def _feature_folder(self) -> str:
        place = self.root or default_root(self.name)
        files = files_under(place) if os.path.isdir(place) else [place]  # noqa: PTH112
        present = {parent.name for path in files for parent in path.parents[:2]}
        return min(self.feature_folders, key=lambda name: name not in present)

    def read_features(self, path: Path, n_labels: int) -> dict[int, FeatureRows]:
        """Each trial's published features, by its number and in that order."""
        variables, variable = load_mat(path), str(self.published)
        names = _numbered(variables, variable, n_labels, path)
        if not names:
            held = dict.fromkeys(name.rstrip("0123456789") for name in variables)
            raise UserError(
                f"{path} has no variables named like {variable}1; it holds "
                f"{brief(held, 12) or 'none'}. Change feature.variable, or set dataset.root to the "
                f"folder that holds {next(iter(self.feature_folders))}."
            )
        warn_of_count(len(names), n_labels, "trials", path)
        shape = (PUBLISHED_ROWS[variable.partition("_")[0]], "windows", len(PUBLISHED_BANDS))
        channels, seconds = CHANNELS * has_electrodes(variable), self.window_seconds
        return {
            number: FeatureRows(
                numbers(variables[name], shape, name, path).transpose(1, 2, 0)[..., None],
                channels,
                PUBLISHED_BANDS,
                seconds,
            )
            for number, name in names.items()
        }


_CLASSES = {-1: "negative", 0: "neutral", 1: "positive"}
_LABELS = [1, 0, -1, -1, 0, 1, -1, 0, 1, 1, 0, -1, 0, 1, -1]
_N_SESSIONS = 3
_FILES = FileNaming(
    name="seed",
    stem=r"(\d+|[a-z]+)_(\d{8}|[123](?!\d))",
    suffixes=(".mat",),
    wanted="SEED's Preprocessed_EEG/<subject>_<date>.mat",
    how_to_get=HOW_TO_GET,
    folder="Preprocessed_EEG",
)


@register("seed")
class Seed(PublishesFeatures):
    """15 subjects watch 15 film clips in each of three sessions; 62 channels at 200 Hz."""

    how_to_get = _FILES.how_to_get
    recordings = _FILES
    feature_folders: ClassVar[Mapping[str, float]] = {
        "ExtractedFeatures": 1.0,
        "ExtractedFeatures_1s": 1.0,
        "ExtractedFeatures_4s": 4.0,
    }

    last_seconds: float | None = Field(180.0, gt=0)

    def defaults(self) -> Defaults:
        # Every session shows the same clips, so a held-out trial's clip would be in training.
        if self.published:
            return Defaults(split_unit="stimulus")
        return Defaults(channels="deap32", split_unit="stimulus", applied=PUBLISHER_FILTERS["seed"])

    def classes(self) -> Sequence[str]:
        return tuple(_CLASSES.values())

    def find_sources(self) -> list[Source]:
        found = self.find_files()
        # The same recording can go by 1_20131027, dujingcheng_20131027 or 1_1.
        styles = {(match[1].isdigit(), len(match[2])): path for path, match in found.items()}
        if len(styles) > 1:
            first, second, *_ = styles.values()
            raise UserError(
                f"{first} and {second} are named differently, so subjects and sessions cannot "
                "be told apart. Keep one copy, with every file named <subject>_<date>.mat."
            )

        def subject_of(path: Path) -> int | str:
            name = found[path][1]
            return int(name) if name.isdigit() else name.lower()

        sources = []
        files = one_each(found, lambda path: (subject_of(path), found[path][2]))
        for _, group in itertools.groupby(files, subject_of):
            paths = list(group)
            subject = found[paths[0]][1]
            if len(paths) > _N_SESSIONS:
                warn(f"SEED has three sessions a subject, but subject {subject} has {len(paths)}.")
            for rank, path in enumerate(paths, start=1):
                session = found[path][2] if len(found[path][2]) == 1 else str(rank)
                labels = path.with_name("label.mat")
                needed = (path, labels) if labels.is_file() else (path,)
                sources.append(Source(subject, needed, {"session": session}))
        return sources

    def read(self, source: Source) -> Iterator[Trial]:
        path, *label_file = source.files
        labels = _read_labels(*label_file) if label_file else _LABELS
        for number, signal, start in self._signals(path, len(labels)):
            yield Trial(
                signal,
                number,
                label=_CLASSES[labels[number - 1]],
                session=source.details["session"],
                stimulus=str(number),
                start=start,
                position=number,
            )

    def _signals(self, path: Path, n_labels: int) -> Iterator[tuple[int, Signal, float]]:
        """Yield each trial's number, its `last_seconds`, and the time at which those start."""
        if not self.published:
            for number, data in read_trials(path, n_labels).items():
                yield number, *last_seconds_of(Recording(data, CHANNELS, SFREQ), self.last_seconds)
            return
        for number, rows in self.read_features(path, n_labels).items():
            kept = max(1, round(self.last_seconds / rows.seconds)) if self.last_seconds else None
            first = max(len(rows.x) - kept, 0) if kept else 0
            yield number, replace(rows, x=rows.x[first:]), first * rows.seconds


def _read_labels(path: Path) -> list[int]:
    stored = load_mat(path, ["label"])["label"]
    labels = numbers(stored.reshape(-1), ("trials",), "label", path).tolist()
    if not set(labels) <= set(_CLASSES):
        raise UserError(
            f"{path} should hold only -1, 0 and 1, but holds {labels[:15]}. "
            "Restore it, or remove it to use the published labels."
        )
    if labels != _LABELS[: len(labels)]:
        warn(f"{path} differs from SEED's published labels. The file's own are used.")
    return labels
