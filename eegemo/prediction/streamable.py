"""Whether a model can predict live, and how long each answer must wait.

The filters of training run both ways in time. So a window's answer waits for some signal past the
window's end, and that wait is called the delay. A step that needs the whole rest of a trial cannot
run live at all.
"""

import math
from numbers import Real
from typing import NamedTuple

from eegemo.core.errors import UserError
from eegemo.data.margins import default_delay
from eegemo.data.pipeline import Pipeline
from eegemo.features.base import Feature
from eegemo.features.spectral import LevelFeature
from eegemo.features.transfer import TransferEntropy
from eegemo.prediction.predictor import Predictor

_WHY_SMOOTHING_LOOKS_AHEAD = {
    "lds": "LDS smoothing runs back from a trial's end",
    "kalman": "its Kalman filter starts from the mean of the whole trial",
}


class _Obstacle(NamedTuple):
    """Why a model cannot predict live, and what to train with instead."""

    cause: str
    remedy: str


def check_timing(model: Predictor, step: float, delay: float | None) -> float:
    """Refuse a model, a step or a delay that cannot run live, and return the delay to use."""
    pipeline = model.prediction_pipeline()
    require_streamable(pipeline)
    require_at_least("step", step, 1 / model.sfreq, "seconds")
    if delay is None:
        return default_delay(pipeline.preprocess, pipeline.feature, model.sfreq)
    require_at_least("delay", delay, 0, "seconds")
    return delay


def require_at_least(key: str, value: object, least: float, unit: str) -> None:
    """Refuse a value of the argument `key` that is not a finite number of `least` or more."""
    if not isinstance(value, Real) or not least <= float(value) < math.inf:
        raise UserError(f"{key}={value!r} is not valid. Give {least:.3g} {unit} or more.")


def require_streamable(pipeline: Pipeline) -> None:
    """Refuse a pipeline that needs the rest of a trial, and say what to train instead."""
    obstacles = _obstacles_in(pipeline)
    if not obstacles:
        return

    # Several parts of a fusion may share a cause or a remedy, which is then named once.
    causes = dict.fromkeys(obstacle.cause for obstacle in obstacles)
    remedies = dict.fromkeys(obstacle.remedy for obstacle in obstacles)
    raise UserError(
        f"This model cannot predict live: {', and '.join(causes)}. "
        f"Train one with {' and '.join(remedies)}."
    )


def is_streamable(pipeline: Pipeline) -> bool:
    """Whether the pipeline can run live."""
    return not _obstacles_in(pipeline)


def _obstacles_in(pipeline: Pipeline) -> list[_Obstacle]:
    """Return all that keeps a pipeline from running live."""
    obstacles = []
    if pipeline.window.seconds == "trial":
        obstacles.append(_Obstacle("it takes whole trials", "window.seconds=3"))
    if pipeline.preprocess.eyes:
        cause = "it fits the removal of eye artefacts (ICA or regression) to a whole recording"
        obstacles.append(_Obstacle(cause, "preprocess.eyes=false"))
    if pipeline.preprocess.subtract_baseline:
        cause = "it subtracts a waveform that is aligned to a trial's start, which a stream lacks"
        remedy = "preprocess.subtract_baseline=false (feature.baseline works live)"
        obstacles.append(_Obstacle(cause, remedy))
    for part in pipeline.feature.parts():
        if obstacle := _obstacle_in(part):
            obstacles.append(obstacle)
    return obstacles


def _obstacle_in(feature: Feature) -> _Obstacle | None:
    """Return what keeps a feature from being computed live, if anything does."""
    another_feature = "another feature, such as feature=de"
    if feature.auxiliary:
        return _Obstacle(f"feature={feature.name} needs signals other than EEG", another_feature)
    if isinstance(feature, TransferEntropy) and feature.bands:
        return _Obstacle("its wavelet packets span many seconds to come", "feature.bands=null")
    if isinstance(feature, LevelFeature) and feature.smoothing != "none":
        remedy = "feature.smoothing=none (smoothing.seconds averages over the past alone)"
        return _Obstacle(_WHY_SMOOTHING_LOOKS_AHEAD[feature.smoothing], remedy)
    # `finish` sees all of a trial's windows at once, so an override may use later windows.
    overrides_finish = type(feature).finish not in (Feature.finish, LevelFeature.finish)
    if overrides_finish:
        return _Obstacle(f"feature={feature.name} reworks a whole trial's windows", another_feature)
    return None
