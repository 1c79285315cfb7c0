"""A summary of the features, stored so that figures can be made from the run folder alone."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.tensorfile import DamagedFileError, read_tensors, write_tensors
from eegemo.data.scaling import Scaler
from eegemo.data.windows import Windows
from eegemo.evaluation.run import RUN_FORMAT
from eegemo.features.base import Layout

MOST_POINTS = 400
_COMPONENTS = 30


@dataclass(frozen=True)
class Overview:
    """Class means, and the principal components of some windows.

    Attributes:
        layout: The blocks of the class means. For `te_hog` they are its underlying matrices.
        class_means: Unscaled, shaped (classes, layout.size). NaN for a class with no window.
        inputs: Principal components of a sample of all windows. `input_labels` and
            `input_people` (a stored name) number their classes and subjects.
        learnt: Principal components of the first fold's embedding, with their `learnt_labels`.
        subjects: The names that `input_people` numbers. Formats 1 and 2 lack them.
    """

    layout: Layout
    class_means: np.ndarray
    inputs: np.ndarray
    input_labels: np.ndarray
    input_people: np.ndarray
    learnt: np.ndarray
    learnt_labels: np.ndarray
    subjects: tuple[str, ...] = ()

    @classmethod
    def of(cls, windows: Windows, learnt: np.ndarray, learnt_labels: np.ndarray) -> "Overview":
        labels, layout = windows.labels, windows.layout
        rows = spread_sample(len(labels))
        sample = Scaler("train", layout).fit_transform(windows.x[rows])[1][:, layout.distinct()]
        numbers, names = windows.table["subject"].factorize()
        inputs = principal_components(sample), labels[rows], numbers[rows]
        return cls(*_class_means(windows), *inputs, learnt, learnt_labels, tuple(names))

    def save(self, path: Path) -> None:
        header = {"format": RUN_FORMAT, "layout": self.layout.to_dict(), "subjects": self.subjects}
        tensors = {name: values for name, values in vars(self).items() if name not in header}
        write_tensors(path, tensors, header)

    @classmethod
    def load(cls, path: Path) -> "Overview":
        try:
            tensors, header = read_tensors(path)
        except DamagedFileError as error:
            raise UserError(f"{path} cannot be read: {error}. Restore it from a copy.") from error
        subjects = tuple(header.get("subjects", ()))
        return cls(Layout.from_dict(header["layout"]), **tensors, subjects=subjects)


def _class_means(windows: Windows) -> tuple[Layout, np.ndarray]:
    members = (windows.labels == np.arange(len(windows.classes))[:, None]).astype(np.float32)
    parts = [(windows.layout, windows.x)]
    if windows.shown:
        parts = [*parts, windows.shown] if len(windows.layout.blocks) > 1 else [windows.shown]
    blocks = tuple(block for layout, _ in parts for block in layout.blocks)
    sums = np.concatenate([members @ x for _, x in parts], axis=1)
    counts = members.sum(axis=1, keepdims=True)
    return replace(windows.layout, blocks=blocks), sums / np.where(counts > 0, counts, np.nan)


def spread_sample(count: int) -> np.ndarray:
    """At most `MOST_POINTS` row numbers, evenly spaced."""
    return np.linspace(0, count - 1, min(count, MOST_POINTS)).astype(int)


def principal_components(x: np.ndarray) -> np.ndarray:
    centred = x - x.mean(axis=0)
    variances, directions = np.linalg.eigh(centred @ centred.T)
    scores = directions * np.sqrt(np.maximum(variances, 0))
    return scores[:, ::-1][:, :_COMPONENTS].astype(np.float32)
