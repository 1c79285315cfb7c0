"""SEED: Zheng and Lu, IEEE Transactions on Autonomous Mental Development 7(3), 2015."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from pydantic import Field

from eegemo.core.errors import UserError, warn
from eegemo.core.registry import register
from eegemo.datasets.base import Dataset, Defaults, Source, Trial
from eegemo.datasets.public import (
    PUBLISHER_FILTERS,
    FileNaming,
    brief,
    last_seconds_of,
    numbers,
    one_each,
    warn_of_count,
    warn_unless_microvolts,
)
from eegemo.electrodes.channels import GRID_CELLS
from eegemo.io.binary.matfile import load_mat
from eegemo.io.recording import Recording

CHANNELS = tuple(GRID_CELLS)
SFREQ = 200.0
HOW_TO_GET = "It is free for research: apply at https://bcmi.sjtu.edu.cn/home/seed/."


def read_trials(path: Path, n_labels: int) -> dict[int, np.ndarray]:
    """Each trial's EEG by its number and in that order, shaped (62, samples)."""
    variables = load_mat(path)
    names: dict[int, str] = {}
    for name in variables:
        match = re.search(r"eeg_?(\d+)$", name, re.IGNORECASE)
        if match and (other := names.setdefault(int(match[1]), name)) != name:
            raise UserError(
                f"{path}: {other} and {name} are both trial {int(match[1])}. "
                "Use the publisher's own file."
            )
    if not names:
        raise UserError(
            f"{path} has no variables named like ww_eeg1; it holds {brief(variables) or 'none'}. "
            "Set dataset.root to the recordings, not to the extracted features."
        )
    if unlabelled := [names[number] for number in sorted(names) if not 1 <= number <= n_labels]:
        raise UserError(
            f"{path} holds {brief(unlabelled)}, but there are labels for trials 1–{n_labels} only. "
            "SEED has 15 trials (dataset=seed), and SEED-IV has 24 (dataset=seed_iv)."
        )
    trials = {
        number: numbers(variables[name], (len(CHANNELS), "samples"), name, path)
        for number, name in sorted(names.items())
    }
    warn_of_count(len(trials), n_labels, "trials", path)
    warn_unless_microvolts(trials[min(trials)], path)
    return trials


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
class Seed(Dataset):
    """15 subjects watch 15 film clips in each of three sessions; 62 channels at 200 Hz."""

    how_to_get = _FILES.how_to_get

    last_seconds: float | None = Field(180.0, gt=0)

    def defaults(self) -> Defaults:
        # Every session shows the same clips, so a held-out trial's clip would be in training.
        return Defaults(channels="deap32", split_unit="stimulus", applied=PUBLISHER_FILTERS["seed"])

    def classes(self) -> Sequence[str]:
        return tuple(_CLASSES.values())

    def find_sources(self) -> list[Source]:
        found = _FILES.find(self.root)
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
        for number, data in read_trials(path, len(labels)).items():
            signal, start = last_seconds_of(Recording(data, CHANNELS, SFREQ), self.last_seconds)
            yield Trial(
                signal,
                number,
                label=_CLASSES[labels[number - 1]],
                session=source.details["session"],
                stimulus=str(number),
                start=start,
                position=number,
            )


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
