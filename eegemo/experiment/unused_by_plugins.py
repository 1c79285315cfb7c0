"""Naming what a plugin inherits and never reads, and the hooks of its that are never called."""

import inspect
import sys
from collections.abc import Iterator

from eegemo.core.registry import Component
from eegemo.datasets.base import Dataset
from eegemo.experiment.settings import Experiment
from eegemo.experiment.unused_keys import Unused, is_built_in, set_keys, warn_of
from eegemo.models.classical import ClassicalModel
from eegemo.models.recipe import Recipe

# The base classes that declare a key, and leave it to their subclasses to act on it.
_KEY_LEFT_BY_BASE = {"Dataset": "root", "ClassicalModel": "class_weight", "Network": "dropout"}
# A `Network` describes a module and is none, so these methods of a LightningModule never run.
_MODULE_METHODS = (
    "forward",
    "training_step",
    "validation_step",
    "test_step",
    "predict_step",
    "configure_optimizers",
    "configure_callbacks",
)


def warn_of_unused_by_plugins(experiment: Experiment) -> None:
    """Warn of such keys and hooks in the experiment's data set and model."""
    dataset: Dataset = getattr(experiment.dataset, "original", experiment.dataset)
    for component in (dataset, experiment.model):
        if isinstance(component, Component) and not is_built_in(component):
            warn_of(_unread_keys(component))
            warn_of(_uncalled_hooks(component))


def _unread_keys(plugin: Component) -> Iterator[Unused]:
    """Find an inherited key that is set, and whose name the plugin's files never mention."""
    classes = type(plugin).__mro__
    base = next(cls for cls in classes if cls.__module__.startswith("eegemo."))
    name = _KEY_LEFT_BY_BASE.get(base.__name__)
    if name is None:
        return
    keys = set_keys(plugin.group, plugin, [name])
    if not keys:
        return
    for cls in classes[: classes.index(base)]:
        try:
            source = inspect.getsource(sys.modules[cls.__module__])
        except (OSError, TypeError, KeyError):  # A notebook has no file to read.
            return
        if name in source:
            return
    yield Unused(keys, f"the code of {plugin.group}={plugin.name} never reads it")


def _uncalled_hooks(plugin: Component) -> Iterator[Unused]:
    """Find the methods that look like hooks, and that this plugin's run does not come to."""
    cls = type(plugin)
    if isinstance(plugin, Recipe):
        hooks = [name for name in _MODULE_METHODS if callable(getattr(cls, name, None))]
        yield Unused(
            [f"{cls.__name__}.{name}" for name in hooks],
            "a Network only builds the layers. Put training into a subclass of EEGClassifier, and "
            "name that with model.classifier._target_",
        )
    if isinstance(plugin, ClassicalModel):
        has_own_calibration = not plugin.calibrate.__module__.startswith("eegemo.")
        has_usual_search = type(plugin).search is ClassicalModel.search
        if has_own_calibration and has_usual_search and len(plugin.candidates()) < 2:
            yield Unused(
                [f"{cls.__name__}.calibrate"], "it follows a search among two or more candidates"
            )
