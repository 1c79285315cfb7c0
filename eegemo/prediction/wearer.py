"""Following one wearer with a model of `normalize=running`.

The model's scaler holds the wearer's *mean*; see `data.running`. A recording and a stream must give
it the same windows, or their later answers would differ. Those are the windows on the *grid*, which
are the ones that `predict` cuts: a step of training apart, and beginning anew after each break. Of
them, only those that count in an answer are followed.

To *freeze* the mean is to centre on it without following any further.
"""

from collections import deque

import numpy as np

from eegemo.core.errors import warn
from eegemo.data.running import RunningScaler
from eegemo.prediction.predictor import Predictor

# A warning comes once one class's lead over the others makes up this share of the mean. Above a
# half, so that a first trial which is as long as the prior passes.
_MAX_LEAD_SHARE = 0.6


class StreamMean:
    """The wearer's mean in a stream, as it stood at each time that an answer may still need.

    A window is centred on the mean up to the last window of the grid that starts no later than it
    does. So an answer does not depend on which other windows the stream is asked for.

    Attributes:
        scaler: It has followed the windows that have counted in an answer so far.
    """

    def __init__(self, model: Predictor) -> None:
        assert isinstance(model.scaler, RunningScaler)
        assert model.pipeline.window.step_seconds is not None
        self.scaler = model.scaler
        self._step_seconds = model.pipeline.window.step_seconds
        self._sequence = model.sequence
        # The start of each of the grid's latest windows, and the scaler after it.
        self._history: deque[tuple[float, RunningScaler]] = deque(maxlen=model.sequence)
        self._n_consecutive = 0

    def follow(self, start: float, x: np.ndarray | None) -> None:
        """Take the grid's next window, as features shaped (1, size), or None if it has a fault."""
        if x is None:
            self._n_consecutive = 0
            self._history.append((start, self.scaler))
            return
        previous = self._history[-1][1] if self._n_consecutive else self.scaler
        following, _ = previous.follow(x, self._step_seconds)
        self._history.append((start, following))
        self._n_consecutive += 1
        # The windows of a sequence that is never completed count in no answer.
        if self._n_consecutive >= self._sequence:
            self.scaler = following

    def restart(self) -> None:
        """Begin a new grid, as after a break. The mean goes on."""
        self._history.clear()
        self._n_consecutive = 0

    def scale(self, starts: list[float], x: np.ndarray) -> np.ndarray:
        """Scale one input's windows, each by the mean as it stood at its start."""
        rows = []
        for start, row in zip(starts, x, strict=True):
            scalers = [scaler for grid_start, scaler in self._history if grid_start <= start]
            rows.append(scalers[-1].transform(row[None]))
        return np.concatenate(rows)


class LongStay:
    """Warns once when a single class has been answered for most of the time that the mean covers.

    Args:
        model: The model as it was before these answers.
        name: What the warning calls the signal.
    """

    def __init__(self, model: Predictor, name: str) -> None:
        assert isinstance(model.scaler, RunningScaler)
        self._classes = model.classes
        self._name = name
        self._earlier_seconds = model.scaler.prior_seconds + model.scaler.followed_seconds
        self._class_seconds = np.zeros(len(model.classes))
        self._has_warned = False

    def add(self, probabilities: np.ndarray, seconds: float) -> None:
        """Count the next answer, which stands for so many seconds of signal."""
        if self._has_warned:
            return
        self._class_seconds[probabilities.argmax()] += seconds
        total = self._class_seconds.sum()
        longest = self._class_seconds.max()
        mean_of_others = (total - longest) / (len(self._classes) - 1)
        if longest - mean_of_others <= _MAX_LEAD_SHARE * (self._earlier_seconds + total):
            return
        self._has_warned = True
        warn(
            f"{self._name} was answered “{self._classes[self._class_seconds.argmax()]}” for "
            f"{longest:.0f} of its first {total:.0f} s. If the wearer really stays in that state, "
            "it is being taken for their normal, and the answers drift towards chance. To track a "
            "lasting state, calibrate on all the classes and add --freeze (Python: freeze=True)."
        )


def describe_mean(model: Predictor) -> str:
    """Return a phrase on how far a model's running mean has come."""
    assert isinstance(model.scaler, RunningScaler)
    followed = model.scaler.followed_seconds
    share = followed / (followed + model.scaler.prior_seconds)
    return f"{followed:.0f} s of the wearer make up {share:.0%} of the mean"


def is_settling(model: Predictor) -> bool:
    """Whether a model's running mean is still more the training subjects' than the wearer's."""
    scaler = model.scaler
    return isinstance(scaler, RunningScaler) and scaler.followed_seconds < scaler.prior_seconds


def mean_follows(model: Predictor, freeze: bool) -> bool:
    """Return whether the mean is to follow the signal, and warn of a useless `freeze`."""
    if not model.adapts:
        if freeze:
            warn("This model keeps no running mean, so there is nothing to freeze.")
        return False
    if freeze and not model.followed_seconds:
        warn(
            "The mean is frozen before it has followed anyone, so the wearer's offset stays. "
            "Calibrate first, or use a model that was saved after following them."
        )
    return not freeze
