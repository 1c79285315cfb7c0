"""A summary of the features, stored so that figures can be made from the run folder alone.

The file holds each array of `Overview` under its field's name. Its header holds the layout and
the subjects' names.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from eegemo.core.errors import UserError
from eegemo.core.tensorfile import DamagedFileError, read_tensors, write_tensors
from eegemo.data.scaling import Scaler
from eegemo.data.windows import Windows
from eegemo.evaluation.run import OVERVIEW, RUN_FORMAT, Run
from eegemo.features.base import Block, Layout
from eegemo.legacy.runs import overview_subjects

# The windows that a t-SNE figure shows. More would make every report slower.
_MAX_POINTS = 400
# The principal components kept of each. More would keep finer detail, in a larger file.
_MAX_COMPONENTS = 30


@dataclass(frozen=True)
class Overview:
    """Class means, and the principal components of some windows.

    Attributes:
        layout: The blocks of the class means. For `te_hog` they are its underlying matrices.
        class_means: Unscaled, shaped (classes, layout.size). NaN for a class with no window.
        inputs: Principal components of a sample of all windows. `input_labels` and
            `input_people` (a stored name) number their classes and subjects.
        learnt: Principal components of the first fold's embedding, with their `learnt_labels`.
        subjects: The names that `input_people` numbers. It is empty if they are unknown.
    """

    layout: Layout
    class_means: np.ndarray
    inputs: np.ndarray
    input_labels: np.ndarray
    input_people: np.ndarray
    learnt: np.ndarray
    learnt_labels: np.ndarray
    subjects: tuple[str, ...]

    @classmethod
    def of(cls, windows: Windows, learnt: np.ndarray, learnt_labels: np.ndarray) -> "Overview":
        """Summarise a run's windows. `learnt` has no rows for a model without an embedding."""
        rows = spread_sample(len(windows.labels))
        _, scaled = Scaler("train", windows.layout).fit_transform(windows.x[rows])
        subject_numbers, subjects = windows.table["subject"].factorize()
        layout, class_means = _class_means(windows)
        return cls(
            layout=layout,
            class_means=class_means,
            inputs=principal_components(scaled[:, windows.layout.distinct()]),
            input_labels=windows.labels[rows],
            input_people=subject_numbers[rows],
            learnt=learnt,
            learnt_labels=learnt_labels,
            subjects=tuple(subjects),
        )

    def save(self, path: Path) -> None:
        """Write the overview to a `.safetensors` file, which `load` reads."""
        header = {"format": RUN_FORMAT, "layout": self.layout.to_dict(), "subjects": self.subjects}
        tensors = {name: values for name, values in vars(self).items() if name not in header}
        write_tensors(path, tensors, header)

    @classmethod
    def load(cls, run: Run) -> "Overview":
        """Read the overview in a finished run's folder."""
        path = run.folder / OVERVIEW
        try:
            tensors, header = read_tensors(path)
        except DamagedFileError as error:
            raise UserError(f"{path} cannot be read: {error}. Restore it from a copy.") from error
        subjects = overview_subjects(header, run.predictions, len(run.summary.label_digests))
        return cls(layout=Layout.from_dict(header["layout"]), subjects=tuple(subjects), **tensors)


def _class_means(windows: Windows) -> tuple[Layout, np.ndarray]:
    """Return the layout of the values that are shown, and their mean in each class.

    A feature such as `te_hog` cannot be drawn, and offers the values that it was made from
    (`Windows.shown`). Those replace a single feature, and are appended to a fusion of several.
    """
    if windows.shown is None:
        layouts_and_values = [(windows.layout, windows.x)]
    elif len(windows.layout.blocks) == 1:
        layouts_and_values = [windows.shown]
    else:
        layouts_and_values = [(windows.layout, windows.x), windows.shown]

    class_numbers = np.arange(len(windows.classes))
    is_in_class = (windows.labels == class_numbers[:, None]).astype(np.float32)
    blocks: list[Block] = []
    sums = []
    for layout, values in layouts_and_values:
        blocks.extend(layout.blocks)
        sums.append(is_in_class @ values)
    counts = is_in_class.sum(axis=1, keepdims=True)
    means = np.concatenate(sums, axis=1) / np.where(counts > 0, counts, np.nan)
    return replace(windows.layout, blocks=tuple(blocks)), means


def spread_sample(count: int) -> np.ndarray:
    """Return evenly spaced row numbers below `count`, as many as a figure shows."""
    return np.linspace(0, count - 1, min(count, _MAX_POINTS)).astype(int)


def principal_components(x: np.ndarray) -> np.ndarray:
    """Return each row's leading principal components, the largest first."""
    centred = x - x.mean(axis=0)
    # The rows are few and may be very long, so their Gram matrix is decomposed.
    variances, directions = np.linalg.eigh(centred @ centred.T)
    components = directions * np.sqrt(np.maximum(variances, 0))
    largest_first = components[:, ::-1]
    return largest_first[:, :_MAX_COMPONENTS].astype(np.float32)
